"""Rough shapes of a profile, the user's or those that the equations suggest, and a first mesh for them."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError
from jaxevans.profiles import mesh, tails
from jaxevans.profiles.equations import Bvp, Equations
from jaxevans.profiles.mesh import MOST_ELEMENTS, Profile
from jaxevans.profiles.scales import balancing_length, balancing_rate, growth_rates, symbol
from jaxevans.profiles.states import is_pulse, path

Shape = Callable[[HostArray], HostArray]  # from x (points,) to u (points, m), with NaN where it has no value

# A shape of unknown width is inspected at these points, in units of the equations' own length.
LINE = 1e-6 * np.sinh(np.linspace(-28, 28, 1401))
CONSTANT_WITHIN = 1e-9  # A shape that varies by less than this part of its size is constant.
_OCTAVES = 2.0 ** np.arange(-60, 61)  # These span every length in any units.
# The height of a pulse or a wave train is sought among these, which cover any units.
_HEIGHTS = np.geomspace(1e-30, 1e30, 1000)
_PEAK_CHANGE = 0.1  # A peak in the relative change of the coefficients is more than noise if it is this high.
_MISSED = 0.25  # A shape that ends further than this part of its amplitude from a state is that of another wave.
# The outer two of these quantiles of a shape's variation bound all that is seen of it, and the inner two its core.
_QUANTILES = [1e-3, 0.1, 0.9, 1 - 1e-3]
_SMOOTHED = 0.85  # Smoothing must leave this share of a rough shape's variation, or peaks would be lost.
_INTERPOLATED = 1e-9  # An exact shape is interpolated with this error, relative to its amplitude.


def completed(shape: Shape, states: HostArray, line: HostArray) -> Shape:
    """The shape, with the end states wherever it has no value."""
    known = line[np.isfinite(shape(line)).all(axis=1)]
    middle = np.median(known) if len(known) else 0.0
    return lambda x: np.where(np.isfinite(u := shape(x)), u, states[(x > middle).astype(int)])


def jumps(states: HostArray) -> HostArray:
    """The sizes of the unknowns, as far as the end states tell."""
    sizes = abs(states[1] - states[0])
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def own_length(bvp: Bvp, speed: float) -> float:
    """The length on which the terms of a wave's equations balance."""
    return balancing_length(bvp.jets, bvp.at_rest(path(bvp.states, 65), speed), jumps(bvp.states))


def steady_length(bvp: Bvp, shape: Shape) -> float:
    """The length on which the terms of a steady state's equations balance.

    They may hold x, so this is the greatest distance from the origin that is less than the balancing length there.
    """
    infinite, domain = bvp.equations.infinite, bvp.equations.domain(np, bvp.p)
    if not infinite.any():
        return float(domain[1] - domain[0])
    side = int(infinite[1])
    x = (0.0 if infinite.all() else domain[1 - side]) + (2 * side - 1) * _OCTAVES
    sample, sizes = bvp.at_rest(np.nan_to_num(shape(x), posinf=0, neginf=0), 0.0, x), np.ones(len(bvp.jets.orders))
    lengths = [balancing_length(bvp.jets, sample._replace(slopes=slopes[None]), sizes) for slopes in sample.slopes]
    short = np.flatnonzero(np.array(lengths) > _OCTAVES)
    return float(_OCTAVES[short[-1]]) if len(short) and short[-1] < len(_OCTAVES) - 1 else 1.0


def height(bvp: Bvp, state: HostArray, direction: HostArray, mu: float, speed: float, x: float = 0.0) -> float:
    """How far from `state` the coefficients have changed by about their own size, or else as much as they will."""
    jets = bvp.jets
    slopes = bvp.at_rest(state + _HEIGHTS[:, None] * direction, speed, x).slopes[:, 0]
    weights = mu**jets.order * abs(direction)[jets.unknown]
    # The terms of highest order count only in proportion, or a short wave would seem to need a great height.
    terms = abs(slopes[0]) @ weights
    change = np.nan_to_num((abs(slopes - slopes[0]) @ weights)[:, terms > 0] / terms[terms > 0]).max(axis=1, initial=0)
    enough = (change[:-1] > 1) | ((change[1:] < change[:-1]) & (change[:-1] > _PEAK_CHANGE))
    return _HEIGHTS[enough.argmax()] if enough.any() else np.nan


def _mode(matrix: HostArray) -> HostArray:
    """A null vector whose greatest entry is 1. Among several it prefers the first unknown."""
    vector = np.linalg.svd(np.nan_to_num(matrix[:, ::-1]))[2][-1, ::-1].conj()
    return vector / vector[abs(vector).argmax()]


def _sech_squared(state: HostArray, top: HostArray, rate: float, x: HostArray) -> HostArray:
    return state + top * (1 - np.tanh(rate * x / 2)[:, None] ** 2)


def _pulses(bvp: Bvp, speed: float) -> Iterator[Shape]:
    jets, state = bvp.jets, bvp.states[0]
    try:
        rates = tails.rates_of(tails.far_fields(bvp, speed, jets.units(np.ones(len(state)), own_length(bvp, speed)))[0])
    except np.linalg.LinAlgError:
        return
    if rates[0].real > 0:
        mu = rates[rates.real > 0][-1]
        mode = _mode(symbol(jets, bvp.at_rest(state[None], speed), mu)[0, 0]).real
        for direction in (mode, -mode):
            if np.isfinite(top := height(bvp, state, direction, abs(mu), speed)):
                yield functools.partial(_sech_squared, state, top * direction, abs(mu))


def _trains(bvp: Bvp, speed: float) -> Iterator[Shape]:
    jets, state, k = bvp.jets, bvp.states[0], 2 * np.pi / bvp.equations.domain(np, bvp.p)[1]
    rest = bvp.at_rest(state[None], speed)
    symbols = symbol(jets, rest, 1j * k)
    rates = growth_rates(symbols, balancing_rate(jets, rest, np.ones(len(state)), 1 / k))[0]
    if np.isfinite(rates).any():
        lam = rates[np.nanargmin(abs(rates))]
        mode = _mode(np.tensordot(lam ** np.arange(symbols.shape[1]), symbols[0], 1))
        if np.isfinite(top := height(bvp, state, abs(mode), k, speed)):
            yield lambda x: state + (top / 2 * mode * np.exp(1j * k * x)[:, None]).real


def suggested(bvp: Bvp, speed: float) -> Iterator[Shape]:
    """A tanh front, sech² pulses of the slowest mode of the tail, or a train of the mode that is nearest to steady."""
    if bvp.equations.periodic or is_pulse(bvp.states):
        yield from (_trains if bvp.equations.periodic else _pulses)(bvp, speed)
        return
    width = 2 * own_length(bvp, speed)
    yield lambda x: (1 + np.tanh(x / width)[:, None] * np.array([-1, 1])) / 2 @ bvp.states


def _graded(line: HostArray, u: HostArray, origin: float | None, length: float) -> tuple[HostArray, HostArray]:
    """Points x, and the share of the elements left of each. Half go where u changes, and half are graded outwards."""
    arc = np.append(0, np.cumsum(abs(np.diff(u, axis=0)).max(axis=1)))
    if arc[-1] > np.sqrt(CONSTANT_WITHIN) * abs(u).max():
        arc = arc / arc[-1]
        first, lower, upper, last = np.interp(_QUANTILES, arc, line)
    else:
        arc, (first, lower, upper, last) = 0 * arc, (origin or 0.0) + length * np.array([-5, -2, 2, 5])
    width, middle = upper - lower, (upper + lower) / 2 if origin is None else origin
    reach = np.arcsinh(4 * (np.array([first, last]) - middle) / width)
    x = np.union1d(
        middle + width * np.sinh(np.linspace(reach[0], reach[1], 400)), middle + width * np.array([-5, 0, 5])
    )
    x = np.unique(np.clip(x, line[0], line[-1]))
    graded = np.arcsinh((x - middle) / width)
    return x, np.interp(x, line, arc) + graded / np.ptp(graded)


def on_the_line(bvp: Bvp, shape: Shape, speed: float, elements: int, exact: bool) -> Profile:
    """A front or a pulse of this shape."""
    states, name, line = bvp.states, "profile" if exact else "guess", LINE * own_length(bvp, speed)
    shape = completed(shape, states, line)
    u = shape(line)
    amplitude = np.ptp(u, axis=0).max()
    if not amplitude > 0:
        raise ProblemError(f"The {name} is constant. It must have the shape of the wave, near x = 0.")
    if abs(u[[0, -1]] - states).max() > _MISSED * amplitude:
        raise ProblemError(
            f"The {name} goes from {u[0]} to {u[-1]}, but must go from left_state = {states[0]} at x = -∞ to "
            f"right_state = {states[1]} at x = +∞."
        )
    return sampled(bvp, shape, *_graded(line, u - u[0], None, 1.0), elements, exact)


def inspected(equations: Equations, domain: HostArray, length: float) -> HostArray:
    """The points of the domain at which to look at a shape."""
    infinite = equations.infinite
    if not infinite.any():
        return mesh.on_domain(infinite, -np.cos(np.linspace(0, np.pi, len(LINE))), domain)
    half = LINE[(infinite[0] | (LINE >= 0)) & (infinite[1] | (LINE <= 0))]
    return mesh.on_domain(infinite, length * half, domain)


def on_domain(bvp: Bvp, shape: Shape, elements: int, exact: bool) -> Profile:
    """A steady state of this shape. Where that has no value, it keeps the nearest."""
    equations, length = bvp.equations, steady_length(bvp, shape)
    infinite, domain = equations.infinite, equations.domain(np, bvp.p)
    line = inspected(equations, domain, length)
    known = np.flatnonzero(np.isfinite(shape(line)).all(axis=1))
    if len(known) < mesh.DEGREE:
        raise ProblemError(f"The {'profile' if exact else 'guess'} has no finite value on the domain. Check it.")
    first, last = line[known[[0, -1]]]
    line = line[(~infinite[0] | (line >= first)) & (~infinite[1] | (line <= last))]

    def whole(x: HostArray) -> HostArray:
        return np.nan_to_num(shape(np.clip(x, first, last)), posinf=0, neginf=0)

    u = whole(line)
    for j, degree in enumerate(equations.degrees.max(axis=0)):
        for _ in range(degree):  # what settles at infinity is this derivative
            u[:, j] = length * np.gradient(u[:, j], line)
    if infinite.any():
        x, share = _graded(line, u, None if infinite.all() else domain[int(infinite[0])], length)
    else:
        arc = np.append(0, np.cumsum(abs(np.diff(u, axis=0)).max(axis=1)))
        x, share = line, (line - line[0]) / length + arc / (arc[-1] + abs(u).max() or 1.0)
    return sampled(bvp, whole, x, share, elements, exact)


def _spline(equations: Equations, shape: Shape, edges: HostArray, exact: bool) -> Callable[..., HostArray]:
    """A rough shape is smoothed, by Schoenberg's spline, which never overshoots."""
    degree = max(equations.jets.orders) + 2
    if exact:
        x = mesh.subdivided(edges, 4 * len(edges) - 4)
        return scipy.interpolate.make_interp_spline(x, shape(x), max(degree, 9) | 1)
    beyond = np.arange(1, degree + 1) * equations.travels  # a spline with repeated knots keeps the end values
    knots = np.r_[edges[0] - (edges[1] - edges[0]) * beyond[::-1], edges, edges[-1] + np.diff(edges)[-1] * beyond]
    middles = np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
    return scipy.interpolate.BSpline(knots, shape(middles), degree)


def sampled(bvp: Bvp, shape: Shape, x: HostArray, share: HostArray, elements: int, exact: bool) -> Profile:
    """The shape as a profile at rest, on elements that divide `share` equally: so many, or as many as it needs."""
    jets, previous = bvp.jets, np.inf
    while True:
        edges = mesh.spread(x, share, elements, bvp.equations.breaks)
        spline, points = _spline(bvp.equations, shape, edges, exact), mesh.gauss_points(edges, 5).ravel()
        u, smooth = shape(points), spline(points)
        if exact:  # an error that stops falling is that of a table, or of a corner
            error = abs(smooth - u).max()
            enough, previous = not _INTERPOLATED * np.ptp(u, axis=0).max() < error < previous / 2, error
        else:
            given, kept = (abs(np.diff(a, axis=0)).sum(axis=0) for a in (u, smooth))
            enough = (kept >= _SMOOTHED * given - np.sqrt(CONSTANT_WITHIN) * abs(u).max()).all()
        if enough or 4 * elements > MOST_ELEMENTS:
            break
        elements = 3 * elements // 2
    lower = [spline(edges, jets.order[i])[:, jets.unknown[i]] for i in jets.lower]
    tops = [spline(mesh.gauss_points(edges), order)[..., j] for j, order in enumerate(jets.orders)]
    return Profile(edges, np.stack(lower, axis=1), np.stack(tops, axis=2), bvp.moving(0.0))
