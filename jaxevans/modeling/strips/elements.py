"""Piecewise polynomials along x, on a mesh that adapts to them.

A function is held by its values at the Lobatto points of each element, with shared ends: (elements·DEGREE + 1, ...).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxevans.arrays import AnyArray, Array, HostArray
from jaxevans.modeling.strips.bases import chebyshev_row, namespace
from jaxevans.profiles import mesh, tails

DEGREE = 13  # It must be odd, or d/dx would be singular on an element's inner points.

_LEGENDRE = legendre.Legendre.basis(DEGREE)
_POINTS = np.r_[-1, np.sort(_LEGENDRE.deriv().roots().real), 1]
WEIGHTS = 2 / (DEGREE * (DEGREE + 1) * _LEGENDRE(_POINTS) ** 2)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, DEGREE))
SLOPE = chebyshev.chebvander(_POINTS, DEGREE - 1) @ chebyshev.chebder(_TO_SERIES)
STIFFNESS = SLOPE.T * WEIGHTS @ SLOPE

_NOISE = 1e-15  # This roughness, which is rounding, is added so that a level element has a finite length.

# The mesh follows this derivative. A higher one would be lost in rounding where the mesh is fine.
_MONITORED = DEGREE - 3
# The length scale grows at most this fast with distance, so that neighbouring elements are of like size.
_GRADING = 3.0
_MOST_WIDENING = 3.0  # For a tail that runs to its end, the mesh widens by at most this factor at a time.


def nodes(edges: AnyArray) -> HostArray:
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * (_POINTS[:-1] + 1) / 2, edges[-1])


def split(values: AnyArray) -> AnyArray:
    """(elements, DEGREE + 1, ...)."""
    return values[np.arange(0, len(values) - 1, DEGREE)[:, None] + np.arange(DEGREE + 1)]


def assembled(parts: Array) -> Array:
    """The transpose of `split`: shared ends add up."""
    rest = ((0, 0),) * (parts.ndim - 2)
    ends = jnp.pad(parts[:, -1:], ((0, 0), (DEGREE - 1, 0), *rest)).reshape(-1, *parts.shape[2:])
    return jnp.pad(parts[:, :-1].reshape(ends.shape), ((0, 1), *rest)) + jnp.pad(ends, ((1, 0), *rest))


def applied(matrix: HostArray, parts: AnyArray) -> AnyArray:
    """`matrix` on each element's change from its first value, which keeps rounding small."""
    return namespace(parts).einsum("qr,er...->eq...", matrix, parts - parts[:, :1])


def series(values: AnyArray) -> AnyArray:
    """(elements, DEGREE + 1, ...): Chebyshev coefficients."""
    parts = split(values)
    changes = applied(_TO_SERIES, parts)
    return namespace(values).concatenate([changes[:, :1] + parts[:, :1], changes[:, 1:]], axis=1)


def evaluate(edges: AnyArray, coefficients: AnyArray, x: AnyArray) -> AnyArray:
    """The function with this `series` at the (points,) x. It is constant beyond the mesh."""
    xp = namespace(edges, coefficients, x)
    edges, coefficients = xp.asarray(edges), xp.asarray(coefficients)
    x = xp.where(x < edges[0], edges[0], xp.where(x > edges[-1], edges[-1], x))
    element = (x[:, None] > edges[None, 1:-1]).sum(axis=1)
    a, b = edges[element], edges[element + 1]
    return xp.einsum("iq,iq...->i...", chebyshev_row((2 * x - a - b) / (b - a), DEGREE + 1), coefficients[element])


def defect(values: AnyArray) -> AnyArray:
    """How badly the mesh suits a function: its last coefficients, or its change over an outermost element."""
    outermost = values[np.array([DEGREE, -1 - DEGREE])] - values[np.array([0, -1])]
    xp = namespace(values)
    return xp.maximum(xp.abs(series(values)[:, -1]).max(), xp.abs(outermost).max())


def centroid(edges: AnyArray, values: AnyArray) -> AnyArray:
    """The centre of |u_x|², which marks the place of fronts and pulses alike."""
    half = (edges[1:] - edges[:-1])[:, None] / 2
    slopes = applied(SLOPE, split(values)).reshape(len(half), DEGREE + 1, -1)
    weights = (slopes**2).sum(axis=2) * WEIGHTS[None, :] / half
    return (weights * (edges[:-1, None] + half * (_POINTS[None, :] + 1))).sum() / weights.sum()


def _span(edges: HostArray, values: HostArray) -> HostArray:
    x, flat, centre = nodes(edges), values.reshape(len(values), -1), centroid(edges, values)
    signs, ends = np.array([-1, 1]), abs(edges[[0, -1]] - centre)
    heights = (abs(flat - flat[end]).max(axis=1) for end in (0, -1))
    reaches = np.array([tails.reach(sign * (x - centre), own, None, 0.0) for sign, own in zip(signs, heights)])
    return centre + signs * np.minimum(reaches, _MOST_WIDENING * ends)


def adapted(edges: AnyArray, values: AnyArray, count: int) -> HostArray:
    """The edges of `count` elements that span the tails, spread so that each has a like error."""
    edges, values = np.asarray(edges), np.asarray(values)
    roughness = np.abs(series(values)[:, _MONITORED:]).sum(axis=1).reshape(len(edges) - 1, -1).max(axis=1)
    lengths = np.diff(edges) / (roughness + _NOISE) ** (1 / _MONITORED)
    span = _span(edges, values)
    x = np.r_[np.linspace(span[0], edges[0], 33), nodes(edges), np.linspace(edges[-1], span[1], 33)]
    x = np.unique(np.clip(x, *span))
    middles = (x[1:] + x[:-1])[:, None] / 2
    length = (lengths + _GRADING * np.maximum(np.maximum(edges[:-1] - middles, middles - edges[1:]), 0)).min(axis=1)
    total = np.append(0, np.cumsum(np.diff(x) / length))
    return mesh.spread(x, total, count, ())


def octaves(length: float) -> HostArray:
    """Edges on which to look at a function whose scale is within a factor of a million of `length`."""
    distances = length * 2.0 ** np.arange(-20, 21)
    return np.r_[-distances[::-1], 0, distances]


def fitted(function: Callable[[HostArray], HostArray], edges: HostArray, count: int) -> HostArray:
    """The edges of `count` elements for a function of size 1, starting from any that show its features."""
    for _ in range(3):
        edges = adapted(edges, function(nodes(edges)), count)
    return edges
