"""A step of GGEM for large orders, as matrix products and one factorization. The same code runs in NumPy and in JAX.

Arrays are (2, lanes, rows, columns): a value and its change.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Frame(NamedTuple):
    y: Any
    log: Any  # (2, lanes): of the determinant that has been divided out


def _pivots(xp: Any, y: Any) -> tuple[Any, Any, Any]:
    """The (lanes, k) rows that elimination with partial pivoting takes, their inverse, and the pivots."""
    k = y.shape[2]
    if xp is not np:
        factors, _, order = jax.lax.linalg.lu(y)
        inverse = jnp.linalg.inv(jnp.take_along_axis(y, order[:, :k, None], axis=1))
        return order[:, :k], inverse, jnp.diagonal(factors, axis1=1, axis2=2)
    from scipy.linalg.lapack import zgetrf, zgetri

    parts, unmoved = [], np.arange(k, dtype=np.int32)
    for frame in y:
        (factors, swaps, _), moved = zgetrf(frame), list(range(len(frame)))
        for i, j in enumerate(swaps.tolist()):
            moved[i], moved[j] = moved[j], moved[i]
        inverse, singular = zgetri(factors[:k], unmoved, lwork=k * k)
        parts.append((moved[:k], inverse * np.nan if singular else inverse, factors.diagonal()))
    rows, inverses, pivots = map(np.array, zip(*parts))
    return rows, inverses, pivots


def _moved(xp: Any, flow: Any, y: Any) -> Any:
    return xp.stack([flow[0] @ y[0], flow[1] @ y[0] + flow[0] @ y[1]])


def advanced(xp: Any, frame: Frame, flow: Any) -> Frame:
    """One step, and then the change of basis that makes the frame's pivot rows the identity."""
    y = _moved(xp, flow, frame.y)
    rows, inverse, pivots = _pivots(xp, y[0])
    value, top = y[0] @ inverse, y[1, xp.arange(len(rows))[:, None], rows]
    log = xp.stack([xp.log(pivots).sum(axis=1), (top * inverse.swapaxes(1, 2)).sum(axis=(1, 2))])
    return Frame(xp.stack([value, (y[1] - value @ top) @ inverse]), frame.log + log)


advanced_on_device = jax.jit(functools.partial(advanced, jnp))


def closed(frame: Frame, rows: np.ndarray) -> np.ndarray:
    """(2, lanes): log det(rows Y) and its change, with all that was divided out."""
    value, change = _moved(np, rows, np.asarray(frame.y))
    finite, eye = np.isfinite(value).all(axis=(1, 2))[:, None, None], np.eye(value.shape[1])
    value = np.where(finite, value, eye)
    # On a root the matrix may be exactly singular. A rounding error then keeps ratios of derivatives right.
    singular = (np.linalg.slogdet(value)[0] == 0)[:, None, None]
    value = value + singular * np.finfo(float).eps * (abs(value).max(axis=(1, 2), keepdims=True) + 1e-100) * eye
    sign, size = np.linalg.slogdet(value)
    log = np.stack([size + np.log(sign), np.linalg.solve(value, change).trace(axis1=1, axis2=2)])
    return np.where(finite[:, 0, 0], np.asarray(frame.log) + log, np.nan)
