"""A wave as piecewise polynomials, on a mesh that adapts to it.

It is held by its highest derivatives at the Gauss points of each element, and its lower ones at the edges. All else
follows by integration, so nothing is lost to differencing. `xp` is NumPy or `jax.numpy`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxevans.modeling.waves.equations import Jets, Key

DEGREE = 12

# The mesh follows this derivative. A higher one would be lost in rounding where the mesh is already fine.
_MONITORED = 8
# Bounds how fast the length scale may grow with distance, so that neighbouring elements are of like size.
_GRADING = 12.0

_TO_POWERS = np.array([np.pad(legendre.leg2poly([0] * q + [1]), (0, DEGREE - q)) for q in range(DEGREE + 1)]).T
_NOISE = 1e-17  # a roughness below rounding, which keeps the length of a level element finite


class Wave(NamedTuple):
    edges: Any  # (elements + 1,)
    lower: Any  # (elements + 1, n)
    tops: Any  # (elements, degree, unknowns)
    speed: Any


class Rule(NamedTuple):
    """Gauss's rule on an element of length 1. Series are in Legendre polynomials, and have DEGREE + 1 terms."""

    points: np.ndarray
    weights: np.ndarray
    integral: np.ndarray  # from values at the points to their integrals up to the points
    to_series: np.ndarray
    to_integral_series: np.ndarray


@functools.cache
def rule(degree: int) -> Rule:
    t, weights = legendre.leggauss(degree)
    to_series = np.linalg.inv(legendre.legvander(t, degree - 1))
    integrated = legendre.legint(to_series, lbnd=-1) / 2
    padded = (np.pad(a, ((0, DEGREE + 1 - len(a)), (0, 0))) for a in (to_series, integrated))
    return Rule((t + 1) / 2, weights / 2, legendre.legvander(t, degree) @ integrated, *padded)


def gauss_points(edges: Any, degree: int = DEGREE) -> Any:
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * rule(degree).points[None, :]


def jet_of(xp: Any, jets: Jets, wave: Wave) -> Any:
    """(elements, degree, size): the jet at the Gauss points."""
    h, integral = xp.diff(wave.edges)[:, None], rule(wave.tops.shape[1]).integral
    columns = {int(place): wave.tops[:, :, j] for j, place in enumerate(jets.tops)}
    for i, place in reversed(list(enumerate(jets.lower.tolist()))):
        columns[place] = wave.lower[:-1, i, None] + h * (columns[place + 1] @ integral.T)
    return xp.stack([columns[place] for place in sorted(columns)], axis=2)


def flat_jet(jets: Jets, wave: Wave) -> np.ndarray:
    """(points, size): the jet at all the Gauss points, on the host."""
    return jet_of(np, jets, wave).reshape(-1, len(jets.keys))


def series(xp: Any, jets: Jets, wave: Wave, keys: Sequence[Key]) -> Any:
    """(elements, DEGREE + 1, keys): the Legendre coefficients of these derivatives."""
    jet, gauss, h = jet_of(xp, jets, wave), rule(wave.tops.shape[1]), xp.diff(wave.edges)[:, None]
    first = np.eye(1, DEGREE + 1)

    def one(j: int, k: int) -> Any:
        if (excess := k - jets.orders[j]) < 0:
            place = jets.values[j] + k
            return wave.lower[:-1, place - j, None] * first + h * (jet[:, :, place + 1] @ gauss.to_integral_series.T)
        derivative = np.pad(legendre.legder(gauss.to_series, excess, scl=2), ((0, excess), (0, 0)))
        return wave.tops[:, :, j] @ derivative.T / xp.where(h > 0, h, 1.0) ** excess

    return xp.stack([one(*key) for key in keys], axis=2)


def powers(xp: Any, coefficients: Any, beyond: Any) -> Any:
    """(elements + 2, DEGREE + 1, keys): a `series` for `evaluate`, with the constants `beyond` (2, keys) outside."""
    outside = beyond[:, None, :] * np.eye(DEGREE + 1, 1)[None]
    return xp.concatenate([outside[:1], _TO_POWERS[None] @ coefficients, outside[1:]])


def evaluate(edges: Array, coefficients: Array, x: Array, periodic: bool = False) -> Array:
    """The `powers` at x of any shape, as (..., keys). Traced."""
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
        value = value * t + local[..., q, :]
    return value


def resampled(jets: Jets, wave: Wave, edges: np.ndarray, degree: int = DEGREE) -> Wave:
    """The wave on another mesh. It stays level beyond the old one."""
    x = np.concatenate([edges, gauss_points(edges, degree).ravel()])
    element = np.clip(np.searchsorted(wave.edges, x) - 1, 0, len(wave.tops) - 1)
    t = 2 * (x - wave.edges[element]) / np.diff(wave.edges)[element] - 1
    basis = legendre.legvander(np.clip(t, -1, 1), DEGREE)
    jet = np.einsum("pq,pqj->pj", basis, series(np, jets, wave, jets.keys)[element])
    jet[np.ix_((x < wave.edges[0]) | (x > wave.edges[-1]), jets.order > 0)] = 0
    tops = jet[len(edges) :, jets.tops].reshape(len(edges) - 1, degree, -1)
    return Wave(edges, jet[: len(edges), jets.lower], tops, wave.speed)


def stretched(jets: Jets, wave: Wave, factor: float) -> Wave:
    shrink = float(factor) ** -jets.order.astype(float)
    return Wave(factor * wave.edges, wave.lower * shrink[jets.lower], wave.tops * shrink[jets.tops], wave.speed)


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """With its last entry repeated, which for edges adds empty elements. JAX needs one shape for all meshes."""
    return array[np.minimum(np.arange(length), len(array) - 1)]


def adapted(edges: np.ndarray, scaled: np.ndarray, span: np.ndarray, elements: int) -> np.ndarray:
    """Edges from `span[0]` to `span[1]`, spread so that each element has a like error in the series `scaled`."""
    roughness = abs(scaled[:, _MONITORED:]).sum(axis=1).max(axis=1)
    lengths = np.diff(edges) / (roughness + _NOISE) ** (1 / _MONITORED)
    centres = (edges[1:] + edges[:-1]) / 2
    outwards = np.linspace(0, 1, 17)[1:] ** 2
    before = edges[0] + min(span[0] - edges[0], 0) * outwards[::-1]
    after = edges[-1] + max(span[1] - edges[-1], 0) * outwards
    within = np.interp(np.arange(4 * len(centres) + 1) / 4, np.arange(len(edges)), edges)
    x = np.clip(np.concatenate([before, within, after]), span[0], span[1])
    middles = (x[1:] + x[:-1]) / 2
    length = (lengths[None, :] + _GRADING * abs(middles[:, None] - centres[None, :])).min(axis=1)
    count = np.append(0.0, np.cumsum(np.diff(x) / length))
    inner = np.interp(count[-1] * np.linspace(0, 1, elements + 1)[1:-1], count, x)
    return np.concatenate([span[:1], inner, span[1:]])
