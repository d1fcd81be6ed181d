"""The matrix exponential.

`jax.scipy.linalg.expm` loses up to nine digits at some norms, and in a batch always pays for its worst case.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.linalg.lanes import identity, matmul, scaled, square, stored

# The degree 12 Taylor polynomial is exact to rounding while ‖X⁴‖^(1/4) is below this. Powers of X, unlike X itself,
# have norms near the spectral radius even when the rows are badly scaled (Al-Mohy and Higham, 2009).
_RADIUS = 0.3
_MOST_SQUARINGS = 20
# Entry (j, s) is the coefficient of X^j in exp(X / 2^s). The last column marks a norm beyond reach.
_SERIES = np.array(
    [[*(0.5 ** (j * s) / math.factorial(j) for s in range(_MOST_SQUARINGS + 1)), math.nan] for j in range(13)]
)


def expm(x: Array) -> Array:
    """exp of (n, n, lanes) matrices. Each lane is scaled by itself, and is NaN if its norm is beyond reach."""
    x = stored(x)
    x2 = matmul(x, x)
    powers = [identity(x.shape[0]), x, x2, matmul(x2, x), matmul(x2, x2)]
    size = square(lax.stop_gradient(powers[4])).sum((0, 1))
    halvings = (~(size[None] <= (_RADIUS * 2.0 ** np.arange(_MOST_SQUARINGS + 1)[:, None]) ** 8)).sum(0)
    series = stored(jnp.take(_SERIES, halvings, axis=1, mode="clip"))

    def terms(first: int, count: int = 4) -> Array:
        parts = [scaled(powers[j], series[first + j]) for j in range(count)]
        return sum(parts[1:], parts[0])

    taylor = terms(0) + matmul(powers[4], stored(terms(4) + matmul(powers[4], stored(terms(8, 5)))))
    return _squared(taylor, halvings % (_MOST_SQUARINGS + 1))


def expm_times(x: Array, y: Array) -> Array:
    """exp(X) Y. Forms exp(X) only if X is too large for one Taylor polynomial, or Y too wide to gain by it."""
    if 3 * y.shape[1] > x.shape[0]:
        return matmul(expm(x), y)

    def horner() -> Array:
        return lax.scan(lambda total, j: (y + matmul(x, total) / j, None), y, jnp.arange(18.0, 0, -1))[0]

    small = (abs(lax.stop_gradient(x)).sum(1) <= 1).all()  # then the terms beyond degree 18 are below rounding
    return lax.cond(small, horner, lambda: matmul(expm(x), y))


def _squared(a: Array, times: Array) -> Array:
    """A `while_loop` has no reverse derivative, so this is a bounded scan that skips what no lane needs."""

    def once(a: Array, done: Array) -> tuple[Array, None]:
        needed = done < times
        return lax.cond(needed.any(), lambda: jnp.where(needed[None, None], matmul(a, a), a), lambda: a), None

    def several(a: Array, done: Array) -> tuple[Array, None]:
        return lax.cond((done[0] < times).any(), lambda: lax.scan(once, a, done)[0], lambda: a), None

    return lax.scan(several, a, jnp.arange(_MOST_SQUARINGS).reshape(4, -1))[0]
