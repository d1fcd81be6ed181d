"""An invariant subspace of a matrix as a graph, Y₂ = M Y₁, and its analytic continuation.

Y₁ is the first k components. Under Y' = A Y a graph moves by M' = `drift(A, M)`, so it is invariant where that is zero.
Unlike a projector or an eigenvector, M is holomorphic where two rates merely cross, as ±iλ do at 0.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, PyTree, Scalar
from jaxevans.linalg.lanes import square

# The first step, as a share of the path. It is no simple fraction, so that no step lands where two rates cross.
_FIRST_STEP = 0.37
_MOST_STEPS = 200  # enough to pass a branch point at the distance of rounding
_TRUSTED = 0.1  # the part of the distance to another graph by which a prediction may miss
_NEWTON_STEPS = 5  # enough to reduce a miss of that size to rounding
_MERGED = 1e-7  # near a branch point a graph is known only to about √EPS, so graphs this close count as one
# exp(a) is estimated as (1 + a/2ˢ) squared s times. With this s, an oscillation of 1e4 radians shows no false growth.
_SQUARINGS = 30
_LONGER, _SHORTER = 1.7, 0.4  # factors for the next step, after one that held and one that did not


def product(a: Array, b: Array) -> Array:
    """`a @ b` for small matrices, in a form that XLA fuses with its neighbours."""
    return a * b if a.shape[1] == 1 else (a[:, :, None] * b[None]).sum(axis=1)


def reciprocal(z: Array) -> Array:
    """1/z, or 0. XLA's own complex division guards against overflow at length, and is slow to compile."""
    size = square(z)
    return z.conj() * (1 / jnp.where(size > 0, size, 1))


def size(a: Array) -> Array:
    """A norm that needs no square root."""
    return (abs(a.real) + abs(a.imag)).sum()


def blocks(a: Array, m: Array) -> tuple[Array, Array]:
    """The matrices by which A acts on the graph and on the quotient by it. Their eigenvalues are the two groups."""
    k = m.shape[1]
    return a[:k, :k] + product(a[:k, k:], m), a[k:, k:] - product(m, a[:k, k:])


def drift(a: Array, m: Array) -> Array:
    """The right side of Riccati's equation, A₂₁ + A₂₂M - M(A₁₁ + A₁₂M)."""
    k = m.shape[1]
    return a[k:, :k] + product(a[k:, k:], m) - product(m, blocks(a, m)[0])


def inverse_slope(a: Array, m: Array, shift: Scalar = 0) -> Array:
    """The inverse of the derivative of `drift` in M, plus a shift, for a flattened M."""
    kept, others = blocks(a, m)
    if m.size == 1:
        return reciprocal(others - kept + shift)
    slope = jnp.kron(others, jnp.eye(len(kept))) - jnp.kron(jnp.eye(len(others)), kept.T) + shift * jnp.eye(m.size)
    return jnp.linalg.inv(slope)


def applied(operator: Array, m: Array) -> Array:
    return product(operator, m.reshape(-1, 1)).reshape(m.shape)


@jax.custom_jvp
def _invariant(a: Array, m: Array) -> Array:
    """The invariant graph of `a`, whose value is known."""
    return m


@_invariant.defjvp
def _invariant_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    m = _invariant(*primals)
    return m, -applied(inverse_slope(primals[0], m), drift(tangents[0], m))


def continued(
    matrix: Callable[[Array, PyTree], Array], p: PyTree, anchor: complex, start: AnyArray, lam: Array
) -> Array:
    """The graph of `matrix(lam, p)` that is `start` at the anchor, followed along a line. NaN if it is lost."""
    fixed, start, end = jax.lax.stop_gradient((p, start, lam))

    def corrected(t: Array, guess: Array) -> tuple[Array, Array, Array, Array]:
        """M, its derivative in t, the distance to another graph, and Newton's last step."""
        a, change = jax.jvp(lambda z: matrix(z, fixed), (end + (1 - t) * (anchor - end),), (end - anchor,))

        def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            inverse = inverse_slope(a, state[0])
            step = applied(inverse, drift(a, state[0]))
            return state[0] - step, inverse, step

        m, inverse, step = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (guess, jnp.eye(guess.size) + 0j, guess))
        k = m.shape[1]
        return m, -applied(inverse, drift(change, m)), 1 / (size(inverse) * size(a[:k, k:])), step

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, h, *known = state
        (m, slope, gap), ahead = known, jnp.minimum(t + h, 1)
        new, new_slope, new_gap, step = corrected(ahead, m + (ahead - t) * slope)
        # Each end of the step must predict the other, or it might have changed sheets.
        good = size(new - m - (ahead - t) * slope) <= _TRUSTED * new_gap + _MERGED
        good &= size(new - m - (ahead - t) * new_slope) <= _TRUSTED * gap + _MERGED
        good &= size(step) <= _MERGED * (1 + size(new))
        t, *known = (jnp.where(good, *pair) for pair in zip((ahead, new, new_slope, new_gap), (t, *known)))
        return count + 1, t, jnp.where(count == 0, _FIRST_STEP, jnp.where(good, _LONGER * h, _SHORTER * h)), *known

    # The first step has no length, and finds the slope.
    first = tuple(map(jnp.asarray, (0, 0.0, 0.0, start, 0 * start, np.inf)))
    _, t, _, m, *_ = jax.lax.while_loop(lambda state: (state[1] < 1) & (state[0] < _MOST_STEPS), advance, first)
    return _invariant(matrix(lam, p), jnp.where(t < 1, np.nan, m))


def _log_size(a: Array, length: Scalar) -> Array:
    """log of the size of exp(length·a), to a few digits."""

    def squared(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power = product(state[0], state[0])
        return power * (1 / size(power)), 2 * state[1] + jnp.log(size(power))

    if len(a) == 1:
        return a[0, 0].real * length
    return jax.lax.fori_loop(0, _SQUARINGS, squared, (jnp.eye(len(a)) + a * length / 2**_SQUARINGS, 0.0))[1]


def log_dominance(kept: Array, others: Array, length: Scalar) -> Array:
    """log of the factor by which solutions of the first block can outgrow those of the second over this length."""
    kept, others, length = jax.lax.stop_gradient((kept, others, length))
    return _log_size(kept, length) + _log_size(-others, length)
