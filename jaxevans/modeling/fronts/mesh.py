"""Piecewise polynomials on a mesh that adapts to them.

A function is held by its values at the Chebyshev points of each element, with shared ends: (elements·DEGREE + 1, n).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

DEGREE = 10

_POINTS = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
GAUSS, WEIGHTS = legendre.leggauss(DEGREE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, DEGREE))
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly([0] * q + [1]), (0, DEGREE - q)) for q in range(DEGREE + 1)]).T
# From an element's values to its values and its slopes at the Gauss points of [-1, 1].
AT_GAUSS = chebyshev.chebvander(GAUSS, DEGREE) @ _TO_SERIES
SLOPE_AT_GAUSS = chebyshev.chebvander(GAUSS, DEGREE - 1) @ chebyshev.chebder(_TO_SERIES)

# The mesh follows this derivative. A higher one would be lost in rounding where the mesh is already fine.
_MONITORED = 8
# Bounds how fast the length scale may grow with distance, so that neighbouring elements are of like size.
_GRADING = 12.0


def nodes(edges: Array | np.ndarray) -> Array:
    inner = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * (_POINTS[None, :-1] + 1) / 2
    return jnp.append(inner.ravel(), edges[-1])


def split(values: Array) -> tuple[Array, Array]:
    """Each element's first value (elements, 1, n), and its values less that one, which keeps rounding small."""
    body = values[:-1].reshape(-1, DEGREE, values.shape[1])
    return body[:, :1], jnp.concatenate([body, values[DEGREE::DEGREE, None]], axis=1) - body[:, :1]


def apply(matrix: np.ndarray, elements: Array) -> Array:
    return jnp.einsum("qr,krn->kqn", matrix, elements)


def series(values: Array) -> Array:
    """(elements, DEGREE + 1, n): the Chebyshev coefficients of each element's change from its first value."""
    return apply(_TO_SERIES, split(values)[1])


def powers(values: Array, beyond: Array) -> Array:
    """(elements + 2, DEGREE + 1, n): coefficients for `evaluate`, with the constants `beyond` (2, n) outside."""
    inside = apply(_TO_POWERS, series(values)).at[:, :1].add(split(values)[0])
    outside = jnp.pad(beyond[:, None], ((0, 0), (0, DEGREE), (0, 0)))
    return jnp.concatenate([outside[:1], inside, outside[1:]])


def evaluate(edges: Array, coefficients: Array, x: Array) -> Array:
    """The function at x of any shape, as (..., n)."""
    piece = jnp.searchsorted(edges, x, method="compare_all")
    element = jnp.clip(piece - 1, 0, len(edges) - 2)
    a, b = edges[element], edges[element + 1]
    t = jnp.where(piece == element + 1, (2 * x - a - b) / (b - a), 0.0)[..., None]
    local = coefficients[piece]
    value = local[..., DEGREE, :]
    for q in reversed(range(DEGREE)):
        value = value * t + local[..., q, :]
    return value


def adapted(edges: Array, scaled: Array, span: Array) -> Array:
    """As many edges from `span[0]` to `span[1]`, spread so that each element has a like error in `scaled`."""
    roughness = abs(series(scaled)[:, _MONITORED:]).sum(axis=1).max(axis=1)
    lengths = jnp.diff(edges) / (roughness + 1e-17) ** (1 / _MONITORED)
    centres = (edges[1:] + edges[:-1]) / 2
    outwards = np.linspace(0, 1, 17)[1:] ** 2
    before = edges[0] + jnp.minimum(span[0] - edges[0], 0) * outwards[::-1]
    after = edges[-1] + jnp.maximum(span[1] - edges[-1], 0) * outwards
    x = jnp.clip(jnp.concatenate([before, nodes(edges)[::2], after]), span[0], span[1])
    middles = (x[1:] + x[:-1]) / 2
    length = (lengths[None, :] + _GRADING * abs(middles[:, None] - centres[None, :])).min(axis=1)
    count = jnp.append(0.0, jnp.cumsum(jnp.diff(x) / length))
    inner = jnp.interp(count[-1] * np.linspace(0, 1, len(edges))[1:-1], count, x)
    return jnp.concatenate([span[:1], inner, span[1:]])
