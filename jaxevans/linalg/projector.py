"""Spectral projectors by the matrix sign function.

No eigenvector is formed, so the result is smooth where eigenvalues collide within a group, has derivatives of every
order, and needs only inverses: `eig` and `schur` offer none of this, and may go through the host on a GPU.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevans.linalg.elimination import eliminate, inverse
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.linalg.lanes import columns, identity, matmul, scaled, stored, trace_of_product, transpose

_MOST_ITERATIONS = 90  # An eigenvalue within rounding of the dividing line needs about half as many.
_SCALED_UNTIL = 0.05  # Once the relative step is below this, scaling would only slow the convergence.
_CONVERGED = 2e-8  # A last step this short leaves an error of its square, which is rounding.
_ACCEPTED = 1e-7  # An iteration that has stalled a little above that still serves.
_OFFSET = 1e-12 + 0.0123j  # The shift lies this share of the spread of the eigenvalues away from their mean.


def _size(a: Array) -> Array:
    """A measure of size that no rescaling of the unknowns changes."""
    sizes = abs(a.real) + abs(a.imag)
    return jnp.sqrt((sizes * transpose(sizes)).sum((0, 1)))


def _newton(x: Array, corner: Array | None = None) -> tuple[Array, Array | None]:
    """sign(X) by Newton's iteration. With `corner` C, also the upper right block of sign([[X, C], [0, -X]])."""
    n, _, lanes = x.shape

    def body(state: tuple[Array, Array | None, Array, Array]) -> tuple[Array, Array | None, Array, Array]:
        x, corner, change, count = state
        inv, log_det = inverse(x)
        # Scaling to |det| = 1 exactly would send a pair near ±i to zero, and lose it to cancellation.
        c = jnp.where(change > _SCALED_UNTIL, jnp.where(count % 2 == 0, 1.06, 0.97) * jnp.exp(-log_det / n), 1.0)
        new = scaled(x, c / 2) + scaled(inv, 0.5 / c)
        if corner is not None:
            corner = scaled(corner, c / 2) + scaled(matmul(matmul(inv, corner), inv), 0.5 / c)
        return new, corner, _size(new - x) / _size(new), count + 1

    def unfinished(state: tuple[Array, Array | None, Array, Array]) -> Array:
        return (state[2] > _CONVERGED).any() & (state[3] < _MOST_ITERATIONS)

    x, corner, change, _ = lax.while_loop(unfinished, body, (x, corner, jnp.ones(lanes), jnp.array(0)))
    return jnp.where((change <= _ACCEPTED)[None, None], x, jnp.nan), corner


class _Search(NamedTuple):
    wide: Array  # a projector on more than k eigenvalues
    narrow: Array  # one on fewer
    found: Array
    shift: Array
    active: Array


def _split(a: Array, k: int) -> tuple[Array, Array]:
    """The projector, and a shift whose real part lies in the gap.

    The mean of the undecided eigenvalues always divides them, unless their real parts are all equal.
    """
    n, _, lanes = a.shape
    eye = identity(n, lanes)

    def rank(p: Array) -> Array:
        return jnp.round(jnp.trace(p).real)

    def body(s: _Search) -> _Search:
        group = s.wide - s.narrow
        mean = trace_of_product(a, group) / rank(group)
        spread = _size(matmul(a - scaled(eye, mean), group))
        # The real offset breaks ties to one side. The imaginary one keeps the shift off an eigenvalue.
        shift = mean + (_OFFSET) * spread + ROUNDED_VALUE * abs(mean)
        p = (eye + _newton(jnp.where(s.active[None, None], a - scaled(eye, shift), eye))[0]) / 2
        count = jnp.where(s.active & (rank(s.narrow) < rank(p)) & (rank(p) < rank(s.wide)), rank(p), jnp.nan)

        def update(where: Array, old: Array) -> Array:
            return jnp.where(where[None, None], p, old)

        shift = jnp.where(count == k, shift, s.shift)
        active = (count < k) | (count > k)
        return _Search(
            update(count > k, s.wide), update(count < k, s.narrow), update(count == k, s.found), shift, active
        )

    start = _Search(eye, 0 * eye, jnp.nan * eye, jnp.zeros(lanes, complex), jnp.ones(lanes, bool))
    end = lax.while_loop(lambda s: s.active.any(), body, start)
    return end.found, end.shift


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _projector(a: Array, k: int) -> tuple[Array, Array]:
    return _split(a, k)


@_projector.defjvp
def _projector_jvp(
    k: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # S = 2P - I commutes with X = A - shift and squares to I. Hence N dS + dS N = dA - S dA S, where N = XS has all
    # its eigenvalues in the right half-plane.
    (a,), (da,) = primals, tangents
    p, shift = _projector(a, k)
    eye = identity(a.shape[0])
    sign = 2 * p - eye
    positive = matmul(a - scaled(eye, shift), sign)

    def solve(n: Array, right: Array) -> Array:
        corner = _newton(n, right)[1]
        assert corner is not None
        return corner / 2

    change = lax.custom_linear_solve(
        lambda e: matmul(positive, e) + matmul(e, positive),
        da - matmul(matmul(sign, da), sign),
        solve=lambda _, right: solve(positive, right),
        transpose_solve=lambda _, right: solve(transpose(positive), right),
    )
    return (p, shift), (change / 2, jnp.zeros_like(shift))


def projector(a: Array, k: int) -> Array:
    """The projector on the k eigenvalues of greatest real part, 0 < k < n. NaN where no gap separates them."""
    if len(a) > 2:
        return _projector(a, k)[0]
    # A matrix of order 2 with no trace squares to a multiple of I, so its sign needs no iteration.
    half = (a[0, 0] - a[1, 1]) / 2
    rate = stored(jnp.sqrt(half**2 + a[0, 1] * a[1, 0]))
    factor = jnp.where(rate.real > ROUNDED_VALUE * (abs(rate) + abs(a[0, 0] + a[1, 1])), 0.5, jnp.nan) / rate
    return identity(2) / 2 + scaled(jnp.array([[half, a[0, 1]], [a[1, 0], -half]]), factor)


def growing_count(a: Array) -> Array:
    """The number of eigenvalues of positive real part, or NaN if one has none."""
    return jnp.round((len(a) + jnp.trace(_newton(a)[0]).real) / 2)


def factor_projector(p: Array, k: int) -> tuple[Array, Array]:
    """V (n, k) and U (k, n) with `P = V U` and `U V = I`, as constants of differentiation."""
    p = lax.stop_gradient(p)
    done = eliminate(p, k)
    return columns(done.reduced, done.columns), transpose(columns(transpose(p), done.rows))
