"""A profile as piecewise polynomials, on a mesh that adapts to it.

It is held by its highest derivatives at the Gauss points of each element, and its lower ones at the edges. All else
follows by integration, so nothing is lost to differencing. `xp` is NumPy or `jax.numpy`.
"""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxevans.arrays import Array, HostArray
from jaxevans.linalg.floats import EPS, TINY
from jaxevans.profiles.equations import SPEED, End, Equations, Jets, Key

DEGREE = 12  # Polynomials of this degree reach rounding on a few dozen elements.
MOST_ELEMENTS = 2048  # With this many elements, one Newton step takes about half a second.

# The mesh follows this derivative. A higher one would be lost in rounding where the mesh is already fine.
_MONITORED = 8
# The length scale grows at most this fast with distance, so that neighbouring elements are of like size.
_GRADING = 12.0
# The element at an axis is this much shorter than its error asks, since more of its terms are taken to vanish.
_AT_AXIS = 4.0
_LONG = 100.0  # An element this many times as long as the shortest magnifies errors when it is resampled.

_TO_POWERS = np.array([np.pad(legendre.leg2poly([0] * q + [1]), (0, DEGREE - q)) for q in range(DEGREE + 1)]).T
_NOISE = 1e-17  # This roughness, which is below rounding, is added so that a level element has a finite length.


class Profile(NamedTuple):
    """A profile, or a change of one."""

    edges: HostArray  # (elements + 1,)
    lower: HostArray  # (elements + 1, n)
    tops: HostArray  # (elements, degree, unknowns)
    constants: HostArray  # the speed and the frequency. A change also has those of any free parameters.

    @property
    def speed(self) -> float:
        return self.constants[SPEED]

    def plus(self, change: "Profile", factor: float) -> "Profile":
        return Profile(*(a + factor * b[: len(a)] for a, b in zip(self, change)))


class Rule(NamedTuple):
    """Gauss's rule on an element of length 1. Series are in Legendre polynomials, and have DEGREE + 1 terms."""

    points: HostArray
    weights: HostArray
    integral: HostArray  # from values at the points to their integrals up to the points
    to_ends: HostArray  # (2, degree): from those values to the values at 0 and 1
    slope: HostArray  # and to the slopes at the points
    to_series: HostArray
    to_integral_series: HostArray


@functools.cache
def rule(degree: int) -> Rule:
    t, weights = legendre.leggauss(degree)
    to_series = np.linalg.inv(legendre.legvander(t, degree - 1))
    integrated = legendre.legint(to_series, lbnd=-1) / 2
    to_ends = legendre.legvander(np.array([-1.0, 1.0]), degree - 1) @ to_series
    slope = legendre.legvander(t, degree - 2) @ legendre.legder(to_series, scl=2)
    padded = (np.pad(a, ((0, DEGREE + 1 - len(a)), (0, 0))) for a in (to_series, integrated))
    return Rule((t + 1) / 2, weights / 2, legendre.legvander(t, degree) @ integrated, to_ends, slope, *padded)


def gauss_points(edges: HostArray, degree: int = DEGREE) -> HostArray:
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * rule(degree).points[None, :]


def quadrature(profile: Profile) -> tuple[HostArray, HostArray]:
    """The Gauss points (elements, degree), and their weights."""
    edges, degree = profile.edges, profile.tops.shape[1]
    return gauss_points(edges, degree), (edges[1:] - edges[:-1])[:, None] * rule(degree).weights[None, :]


def jet_of(xp: ModuleType, jets: Jets, profile: Profile) -> HostArray:
    """(elements, degree, size): the jet at the Gauss points."""
    h, integral = xp.diff(profile.edges)[:, None], rule(profile.tops.shape[1]).integral
    columns = {int(place): profile.tops[:, :, j] for j, place in enumerate(jets.tops)}
    for i, place in reversed(list(enumerate(jets.lower.tolist()))):
        columns[place] = profile.lower[:-1, i, None] + h * (columns[place + 1] @ integral.T)
    return xp.stack([columns[place] for place in sorted(columns)], axis=2)


def flat_jet(jets: Jets, profile: Profile) -> tuple[HostArray, HostArray]:
    """All the Gauss points (points,), and the jet there (points, size), on the host."""
    return quadrature(profile)[0].ravel(), jet_of(np, jets, profile).reshape(-1, len(jets.keys))


def values_of(jets: Jets, profile: Profile) -> HostArray:
    """(elements, degree, unknowns): the unknowns at the Gauss points, on the host."""
    return jet_of(np, jets, profile)[:, :, jets.values]


def end_jets(xp: ModuleType, jets: Jets, profile: Profile, count: int) -> HostArray:
    """(2, size): the jet at both ends of the first `count` elements."""
    to_ends = rule(profile.tops.shape[1]).to_ends
    tops = xp.stack([to_ends[0] @ profile.tops[0], to_ends[1] @ profile.tops[count - 1]])
    whole = xp.concatenate([xp.stack([profile.lower[0], profile.lower[count]]), tops], axis=1)
    return whole[:, np.argsort(np.append(jets.lower, jets.tops))]


def series(xp: ModuleType, jets: Jets, profile: Profile, keys: Sequence[Key]) -> HostArray:
    """(elements, DEGREE + 1, keys): the Legendre coefficients of these derivatives."""
    jet, gauss, h = jet_of(xp, jets, profile), rule(profile.tops.shape[1]), xp.diff(profile.edges)[:, None]
    first = np.eye(1, DEGREE + 1)

    def one(j: int, k: int) -> HostArray:
        if (excess := k - jets.orders[j]) < 0:
            place = jets.values[j] + k
            rise = h * (jet[:, :, place + 1] @ gauss.to_integral_series.T)
            return profile.lower[:-1, place - j, None] * first + rise
        derivative = np.pad(legendre.legder(gauss.to_series, excess, scl=2), ((0, excess), (0, 0)))
        return profile.tops[:, :, j] @ derivative.T / xp.where(h > 0, h, 1.0) ** excess

    return xp.stack([one(*key) for key in keys], axis=2)


def _far_polynomials(equations: Equations, side: int, keys: Sequence[Key]) -> HostArray:
    """(DEGREE + 1, keys, size): from the jet at an infinite end to the Taylor coefficients of these keys beyond it."""
    jets = equations.jets
    table = np.zeros((DEGREE + 1, len(keys), len(jets.keys)))
    for i, (j, k) in enumerate(keys):
        for power in range(equations.degrees[side, j] - k + 1):
            table[power, i, jets.values[j] + k + power] = 1 / math.factorial(power)
    return table


def powers(xp: ModuleType, equations: Equations, profile: Profile, count: int, states: HostArray) -> HostArray:
    """(elements + 2, DEGREE + 1, shown), for `evaluate`: the first and the last piece hold beyond the ends."""
    jets, keys = equations.jets, equations.shown
    inside = series(xp, jets, profile, keys)

    def beyond(side: int) -> HostArray:
        if equations.infinite[side]:
            tail = equations.ends[side] is End.TAIL
            jet = jets.constant(states[side]) if tail else end_jets(xp, jets, profile, count)[side]
            return _far_polynomials(equations, side, keys) @ jet
        at_end = (2.0 * side - 1) ** np.arange(DEGREE + 1) @ inside[side * (count - 1)]
        return np.eye(DEGREE + 1, 1) * at_end[None]

    return xp.concatenate([beyond(0)[None], _TO_POWERS[None] @ inside, beyond(1)[None]])


def evaluate(edges: Array, coefficients: Array, x: Array, periodic: bool = False, far_degree: int = 0) -> Array:
    """The `powers` at x of any shape, as (..., keys). Beyond the mesh they have at most `far_degree`. Traced."""
    if periodic:
        x = x - edges[-1] * (jnp.ceil(x / edges[-1]) - 1)
        x = jnp.where((x <= 0) | (x > edges[-1]), x - jnp.sign(x) * edges[-1], x)  # rounding may overshoot an end
    piece = jnp.searchsorted(edges, x, method="compare_all")
    element = jnp.clip(piece - 1, 0, len(edges) - 2)
    a, b, inside = edges[element], edges[element + 1], piece == element + 1
    t = ((2 * jnp.where(inside, x, a) - a - b) / jnp.where(inside, b - a, 1.0) * inside)[..., None]
    local = coefficients[piece]
    value = local[..., -1, :]
    for q in reversed(range(local.shape[-2] - 1)):
        if q == far_degree - 1:
            # An infinite x would give 0 · ∞.
            outside = jnp.clip(x, -1 / TINY, 1 / TINY) - jnp.where(piece == 0, a, b)
            t = jnp.where(inside[..., None], t, outside[..., None])
        value = value * t + local[..., q, :]
    return value


def resampled(equations: Equations, profile: Profile, edges: HostArray, degree: int = DEGREE) -> Profile:
    """The profile on another mesh. Beyond the old one it goes on as it does at infinity."""
    jets, old = equations.jets, profile.edges
    x = np.concatenate([edges, gauss_points(edges, degree).ravel()])
    element = np.clip(np.searchsorted(old, x) - 1, 0, len(profile.tops) - 1)
    t = 2 * (x - old[element]) / np.diff(old)[element] - 1
    basis = legendre.legvander(np.clip(t, -1, 1), DEGREE)
    jet = np.einsum("pq,pqj->pj", basis, series(np, jets, profile, jets.keys)[element])
    for side, (outside, end) in enumerate(zip((x < old[0], x > old[-1]), end_jets(np, jets, profile, len(old) - 1))):
        if equations.infinite[side] and outside.any():
            taylor = (_far_polynomials(equations, side, jets.keys) @ end)[: equations.degrees.max() + 1]
            jet[outside] = np.vander(x[outside] - old[-side], len(taylor), increasing=True) @ taylor
    tops = jet[len(edges) :, jets.tops].reshape(len(edges) - 1, degree, -1)
    new, h = Profile(edges, jet[: len(edges), jets.lower], tops, profile.constants), np.diff(edges)
    if not equations.travels and (long := h > _LONG * h.min()).any():
        # A long element magnifies the error of its derivatives by powers of its length, so it is fitted to the values.
        u = jet[len(edges) :, jets.values].reshape(tops.shape)
        missed = u - values_of(jets, new)
        for j, order in enumerate(jets.orders):
            chosen = long & (abs(missed[..., j]).max(axis=1) > np.sqrt(EPS) * abs(u[..., j]).max())
            integral = np.linalg.matrix_power(rule(degree).integral, order)
            tops[chosen, :, j] += np.linalg.solve(integral, missed[chosen, :, j].T).T / h[chosen, None] ** order
    return new


def stretched(jets: Jets, profile: Profile, factor: float, origin: float = 0.0) -> Profile:
    shrink, edges = float(factor) ** -jets.order.astype(float), origin + factor * (profile.edges - origin)
    return Profile(edges, profile.lower * shrink[jets.lower], profile.tops * shrink[jets.tops], profile.constants)


def on_domain(infinite: HostArray, edges: HostArray, domain: HostArray) -> HostArray:
    """The edges, stretched or shifted so that each finite end is where `domain` has it."""
    if not infinite.any():
        share = (edges - edges[0]) / (edges[-1] - edges[0])
        return (1 - share) * domain[0] + share * domain[1]
    side = int(infinite[0])
    return edges if infinite.all() else edges - edges[-side] + domain[side]


def padded(array: HostArray, length: int) -> HostArray:
    """Repeats the last entry up to this length, which adds empty elements. JAX needs one shape for all meshes."""
    return array[np.minimum(np.arange(length), len(array) - 1)]


def subdivided(edges: HostArray, elements: int) -> HostArray:
    """The edges of this many elements, graded as the given ones are."""
    return np.interp(np.linspace(0, len(edges) - 1, elements + 1), np.arange(len(edges)), edges)


def spread(x: HostArray, share: HostArray, elements: int, breaks: Sequence[float]) -> HostArray:
    """Edges that divide `share`, which rises with x, about equally, with one on each break that lies inside."""
    fixed = np.array([x[0], *(at for at in breaks if x[0] < at < x[-1]), x[-1]])
    marks = np.interp(fixed, x, share)
    spare = max(elements - len(fixed) + 1, 0)  # after each piece has had one
    places = np.round((marks - marks[0]) / np.ptp(marks) * spare).astype(int) + np.arange(len(fixed))
    edges = np.interp(np.interp(np.arange(places[-1] + 1), places, marks), share, x)
    edges[places] = fixed
    return edges


def adapted(equations: Equations, edges: HostArray, scaled: HostArray, span: HostArray, elements: int) -> HostArray:
    """Edges from `span[0]` to `span[1]`, spread so that each element has a like error in the series `scaled`."""
    roughness = abs(scaled[:, _MONITORED:]).sum(axis=1).max(axis=1)
    lengths = np.diff(edges) / (roughness + _NOISE) ** (1 / _MONITORED)
    lengths[[0, -1]] /= [_AT_AXIS if end is End.AXIS else 1 for end in equations.ends]
    centres = (edges[1:] + edges[:-1]) / 2
    outwards = np.linspace(0, 1, 17)[1:] ** 2
    before = edges[0] + min(span[0] - edges[0], 0) * outwards[::-1]
    after = edges[-1] + max(span[1] - edges[-1], 0) * outwards
    x = np.unique(np.clip(np.concatenate([span, before, subdivided(edges, 4 * len(centres)), after]), *span))
    middles = (x[1:] + x[:-1]) / 2
    # The least of lengths + _GRADING · distance, over the centres to the left and over those to the right.
    place = np.searchsorted(centres, middles)
    left = np.append(np.inf, np.minimum.accumulate(lengths - _GRADING * centres))[place] + _GRADING * middles
    right = np.append(np.minimum.accumulate((lengths + _GRADING * centres)[::-1])[::-1], np.inf)[place]
    share = np.append(0.0, np.cumsum(np.diff(x) / np.minimum(left, right - _GRADING * middles)))
    return spread(x, share, elements, equations.breaks)
