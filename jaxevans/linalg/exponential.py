"""The matrix exponential.

`jax.scipy.linalg.expm` loses up to nine digits at some norms, and in a batch always pays for its worst case.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxevans.linalg.lanes import identity, matmul, scaled, square

# The degree 12 Taylor polynomial is exact to rounding while ‖X⁴‖^(1/4) is below this. Powers of X, unlike X itself,
# have norms near the spectral radius even when the rows are badly scaled (Al-Mohy and Higham, 2009).
_RADIUS = 0.3
_MOST_SQUARINGS = 20


def expm(x: Array) -> Array:
    """exp of (n, n, lanes) matrices. Each lane is scaled by itself, and is NaN if its norm is beyond reach."""
    x2 = matmul(x, x)
    x3, x4 = matmul(x2, x), matmul(x2, x2)
    size = square(lax.stop_gradient(x4)).sum((0, 1))
    halvings = jnp.maximum(jnp.ceil(jnp.log2(size / _RADIUS**8) / 8), 0)
    halvings = jnp.where(halvings <= _MOST_SQUARINGS, halvings, jnp.nan)
    t = jnp.ldexp(1.0, -jnp.nan_to_num(halvings).astype(int)) + 0 * halvings
    powers = [identity(x.shape[0]), x, x2, x3, x4]

    def terms(first: int, count: int = 4) -> Array:
        parts = [scaled(powers[j], t ** (first + j) / math.factorial(first + j)) for j in range(count)]
        return sum(parts[1:], parts[0])

    taylor = terms(0) + matmul(x4, terms(4) + matmul(x4, terms(8, 5)))
    return _squared(taylor, halvings)


def _squared(a: Array, times: Array) -> Array:
    """A `while_loop` has no reverse derivative, so this is a bounded scan that skips what no lane needs."""

    def once(a: Array, done: Array) -> tuple[Array, None]:
        needed = done < times
        return lax.cond(needed.any(), lambda: jnp.where(needed[None, None], matmul(a, a), a), lambda: a), None

    return lax.cond((times > 0).any(), lambda: lax.scan(once, a, jnp.arange(_MOST_SQUARINGS))[0], lambda: a)
