"""Rough shapes of a wave: the user's, or those that the equations suggest."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from jaxevans.errors import ProblemError
from jaxevans.modeling.waves import mesh, tails
from jaxevans.modeling.waves.equations import Equations, Jets, balancing_length, balancing_rate, growth_rates, symbol
from jaxevans.modeling.waves.failures import is_pulse, path
from jaxevans.modeling.waves.mesh import Wave
from jaxevans.problem.parameters import Params

Shape = Callable[[np.ndarray], np.ndarray]  # from x (points,) to u (points, m), with NaN where it has no value

# Where a shape of unknown width is inspected, in units of the equations' own length.
LINE = 1e-6 * np.sinh(np.linspace(-28, 28, 1401))
_HEIGHTS = np.geomspace(1e-30, 1e30, 1000)  # among which that of a pulse or a wave train is sought
_CHANGED = 0.1  # a relative change of the coefficients whose peak is more than noise
_MISSED = 0.25  # a shape that ends further than this part of its amplitude from a state is of another wave
_QUANTILES = [1e-3, 0.1, 0.9, 1 - 1e-3]  # of a shape's variation: they bound all that is seen of it, and its core


def pointwise(function: Callable[..., Any], name: str, size: int, dtype: type = float) -> Shape:
    """A user's function of a scalar x."""

    def at(x: np.float64) -> np.ndarray:
        try:
            u: np.ndarray = np.array(function(x), dtype).ravel()
        except (OverflowError, ProblemError):  # far out, a formula overflows and a table ends
            return np.full(size, np.nan)
        if u.size != size:
            raise ProblemError(f"{name}(x) must return {size} components at a scalar x, not {u.size}.")
        return u

    return lambda x: np.array([at(point) for point in x])


def completed(shape: Shape, states: np.ndarray, line: np.ndarray) -> Shape:
    """With the end states where it has no value."""
    known = line[np.isfinite(shape(line)).all(axis=1)]
    middle = np.median(known) if len(known) else 0.0
    return lambda x: np.where(np.isfinite(u := shape(x)), u, states[(x > middle).astype(int)])


def jumps(states: np.ndarray) -> np.ndarray:
    """The sizes of the unknowns, as far as the end states tell."""
    sizes = abs(states[1] - states[0])
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def own_length(equations: Equations, speed: float, p: Params) -> float:
    states = equations.states(np, p)
    return balancing_length(equations.jets, equations.at_rest(path(states, 65), speed, p), jumps(states))


def _height(
    equations: Equations, state: np.ndarray, direction: np.ndarray, mu: float, speed: float, p: Params
) -> float:
    """How far from `state` the coefficients have changed by about their own size, or else as much as they will."""
    jets = equations.jets
    slopes = equations.at_rest(state + _HEIGHTS[:, None] * direction, speed, p).slopes[:, 0]
    weights = mu**jets.order * abs(direction)[jets.unknown]
    # The terms of highest order count only in proportion, or a short wave would seem to need a great height.
    terms = abs(slopes[0]) @ weights
    change = np.nan_to_num((abs(slopes - slopes[0]) @ weights)[:, terms > 0] / terms[terms > 0]).max(axis=1, initial=0)
    enough = (change[:-1] > 1) | ((change[1:] < change[:-1]) & (change[:-1] > _CHANGED))
    return _HEIGHTS[enough.argmax()] if enough.any() else np.nan


def _mode(matrix: np.ndarray) -> np.ndarray:
    """A null vector whose greatest entry is 1. Among several it prefers the first unknown."""
    vector = np.linalg.svd(np.nan_to_num(matrix[:, ::-1]))[2][-1, ::-1].conj()
    return vector / vector[abs(vector).argmax()]


def _sech_squared(state: np.ndarray, top: np.ndarray, rate: float, x: np.ndarray) -> np.ndarray:
    return state + top * (1 - np.tanh(rate * x / 2)[:, None] ** 2)


def _pulses(equations: Equations, state: np.ndarray, speed: float, p: Params) -> Iterator[Shape]:
    jets, ends = equations.jets, equations.at_rest(np.stack([state, state]), speed, p)
    try:
        units = np.tile(own_length(equations, speed, p) ** -jets.order.astype(float), (2, 1))
        rates = tails.rates_of(tails.inward_matrices(jets, ends.slopes[:, 0], units)[0])
    except np.linalg.LinAlgError:
        return
    if rates[0].real > 0:
        mu = rates[rates.real > 0][-1]
        mode = _mode(symbol(jets, ends, mu)[0, 0]).real
        for direction in (mode, -mode):
            if np.isfinite(height := _height(equations, state, direction, abs(mu), speed, p)):
                yield functools.partial(_sech_squared, state, height * direction, abs(mu))


def _trains(equations: Equations, state: np.ndarray, speed: float, p: Params) -> Iterator[Shape]:
    jets, k, rest = equations.jets, 2 * np.pi / equations.period(np, p), equations.at_rest(state[None], speed, p)
    symbols = symbol(jets, rest, 1j * k)
    rates = growth_rates(symbols, balancing_rate(jets, rest, np.ones(len(state)), 1 / k))[0]
    if np.isfinite(rates).any():
        lam = rates[np.nanargmin(abs(rates))]
        mode = _mode(np.tensordot(lam ** np.arange(symbols.shape[1]), symbols[0], 1))
        if np.isfinite(height := _height(equations, state, abs(mode), k, speed, p)):
            yield lambda x: state + (height / 2 * mode * np.exp(1j * k * x)[:, None]).real


def suggested(equations: Equations, speed: float, p: Params) -> Iterator[Shape]:
    """A tanh front, sech² pulses of the slowest mode of the tail, or a train of the mode that is nearest to steady."""
    states = equations.states(np, p)
    if equations.periodic or is_pulse(states):
        yield from (_trains if equations.periodic else _pulses)(equations, states[0], speed, p)
        return
    width = 2 * own_length(equations, speed, p)
    yield lambda x: (1 + np.tanh(x / width)[:, None] * np.array([-1, 1])) / 2 @ states


def edges_for(shape: Shape, states: np.ndarray, line: np.ndarray, elements: int, name: str) -> np.ndarray:
    """Edges on the line. Half of the elements go where the shape changes, and half are graded outwards."""
    u = shape(line)
    amplitude = np.ptp(u, axis=0).max()
    if not amplitude > 0:
        raise ProblemError(f"The {name} is constant. It must have the shape of the wave, near x = 0.")
    if abs(u[[0, -1]] - states).max() > _MISSED * amplitude:
        raise ProblemError(
            f"The {name} goes from {u[0]} to {u[-1]}, but must go from left_state = {states[0]} at x = -∞ to "
            f"right_state = {states[1]} at x = +∞."
        )
    arc = np.append(0, np.cumsum(abs(np.diff(u, axis=0)).max(axis=1)))
    first, lower, upper, last = np.interp(_QUANTILES, arc / arc[-1], line)
    width, middle = upper - lower, (upper + lower) / 2
    reach = np.arcsinh(4 * (np.array([first, last]) - middle) / width)
    x = np.union1d(middle + width * np.sinh(np.linspace(reach[0], reach[1], 400)), middle + width * np.array([-5, 5]))
    graded = np.arcsinh((x - middle) / width)
    share = np.interp(x, line, arc / arc[-1]) + graded / np.ptp(graded)
    return np.interp(np.linspace(share[0], share[-1], elements + 1), share, x)


def sampled(jets: Jets, shape: Shape, edges: np.ndarray, exact: bool) -> Wave:
    """The shape as a wave of speed 0. A rough one is smoothed, by Schoenberg's spline, which never overshoots."""
    degree = max(jets.orders) + 2
    if exact:
        x = np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)
        spline = scipy.interpolate.make_interp_spline(x, shape(x), max(degree, 9) | 1)
    else:
        beyond = np.arange(1, degree + 1)
        knots = np.r_[edges[0] - (edges[1] - edges[0]) * beyond[::-1], edges, edges[-1] + np.diff(edges)[-1] * beyond]
        middles = np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
        spline = scipy.interpolate.BSpline(knots, shape(middles), degree)
    lower = [spline(edges, jets.order[i])[:, jets.unknown[i]] for i in jets.lower]
    tops = [spline(mesh.gauss_points(edges), order)[..., j] for j, order in enumerate(jets.orders)]
    return Wave(edges, np.stack(lower, axis=1), np.stack(tops, axis=2), 0.0)
