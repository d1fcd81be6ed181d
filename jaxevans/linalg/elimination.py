"""Gauss-Jordan elimination: QOGE, determinants and inverses."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.arrays import ArrayLike
from jaxevans.errors import ProblemError
from jaxevans.linalg.lanes import SMALL, Scaled, columns, one_hot, product, row, square, transpose
from jaxevans.tracing import require_x64


class Elimination(NamedTuple):
    reduced: Array  # (n, m, lanes), with a one at each pivot and zeros in the rest of its row
    rows: Array  # (rank, lanes), like the next two, in the order chosen
    columns: Array
    pivots: Array

    @property
    def chart(self) -> Array:
        """(n, lanes): which rows hold pivots."""
        return (jnp.arange(self.reduced.shape[0])[:, None, None] == self.rows[None]).any(1)


def eliminate(matrix: Array, rank: int | None = None, allowed: Array | None = None) -> Elimination:
    """Column operations with a full pivot search, among the `allowed` (n, lanes) rows if given."""
    n, m, lanes = matrix.shape
    rank = m if rank is None else rank
    if rank == 0:
        none = jnp.zeros((0, lanes), int)
        return Elimination(matrix, none, none, none.astype(matrix.dtype))

    def position(index: Array) -> tuple[Array, Array]:
        i = (index * -(-(2**40) // m)) >> 40  # index // m, in a form that XLA does not give a kernel of its own
        return i, index - m * i

    def body(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        a, free = carry
        size = jnp.where(free, square(lax.stop_gradient(a)), -1.0)
        best = jnp.argmax(size.reshape(n * m, lanes), axis=0)
        i, j = position(best)
        in_row, in_column = one_hot(i, n)[:, None], one_hot(j, m)[None]
        line, column = row(a, i), row(transpose(a), j)
        pivot = jnp.where(in_column[0], line, 0).sum(0)
        # An exactly singular matrix keeps its zero in `pivots`, and all else stays finite.
        column = jnp.where(in_row, 1, column[:, None] * (1 / jnp.where(pivot == 0, 1, pivot))[None, None])
        a = jnp.where(in_column, column, a - column * line[None])
        return (a, free & ~in_row & ~in_column), (best, pivot)

    free = jnp.ones(matrix.shape, bool) if allowed is None else jnp.broadcast_to(allowed[:, None], matrix.shape)
    (reduced, _), (chosen, pivots) = lax.scan(body, (matrix, free), length=rank)
    return Elimination(reduced, *position(chosen), pivots)


def _inversions(order: Array) -> Array:
    before = np.triu(np.ones((len(order),) * 2, bool), 1)[:, :, None]
    return (before & (order[:, None] > order[None])).sum((0, 1))


def in_chart(done: Elimination) -> tuple[Array, Scaled]:
    """`(y, det U)` with `matrix = y U`, where the pivot rows of y, from the top down, form the identity."""
    place = (done.rows[:, None] > done.rows[None]).sum(1)
    order = jnp.where(jnp.arange(len(place))[:, None, None] == place[None], done.columns[None], 0).sum(1)
    return columns(done.reduced, order), Scaled.product(done.pivots).signed(_inversions(order))


def determinant(matrix: Array) -> Scaled:
    """Unlike `jnp.linalg.det`, it has the right derivatives when the last pivot is exactly zero."""
    if 0 < len(matrix) <= 2:
        return Scaled.product(
            (matrix[0, 0] if len(matrix) == 1 else matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])[None]
        )
    done = eliminate(matrix)
    return Scaled.product(done.pivots).signed(_inversions(done.rows) + _inversions(done.columns))


def null_space(rows: Array) -> tuple[Array, Scaled]:
    """A basis Y of the null space, and the factor f with `f det[Y Z] = det(rows Z)` for every Z.

    f times the wedge of Y is a polynomial in `rows`, so it is holomorphic whichever pivots are chosen.
    """
    m, n, lanes = rows.shape
    done = eliminate(transpose(rows))
    (y, factor), bound = in_chart(done), done.chart
    rank = jnp.cumsum(bound, axis=0)
    units = ~bound[:, None] & ((jnp.arange(n)[:, None] - rank)[:, None] == jnp.arange(n - m)[None, :, None])
    places = bound[:, None] & (rank[:, None] - 1 == jnp.arange(m)[None, :, None])
    basis = units - jnp.einsum("iml,jml,jkl->ikl", places.astype(y.dtype), y, units.astype(y.dtype))
    return basis, factor.signed(jnp.where(bound, 0, rank).sum(0))


def inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log |det|, by partial pivoting in place, or at a large order by the library's LU."""
    n, _, lanes = matrix.shape
    if n > SMALL:

        def one(a: Array) -> tuple[Array, Array]:
            factors = jax.scipy.linalg.lu_factor(a)
            log = jnp.log(abs(factors[0].diagonal())).sum()
            return jax.scipy.linalg.lu_solve(factors, jnp.eye(n, dtype=a.dtype)), log

        # One at a time, since two batched LAPACK calls at once can deadlock XLA's pool.
        result, log = lax.map(one, jnp.moveaxis(matrix, 2, 0))
        return jnp.moveaxis(result, 0, 2), log

    def body(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        a, used_at = carry
        column = lax.dynamic_index_in_dim(a, j, 1)
        i = jnp.argmax(jnp.where(used_at < 0, square(lax.stop_gradient(column[:, 0])), -1.0), axis=0)
        in_row, in_column = one_hot(i, n), (jnp.arange(n) == j)[None, :, None]
        line = row(a, i)
        pivot = lax.dynamic_index_in_dim(line, j, 0)
        line = jnp.where(in_column, 1, line[None]) * (1 / pivot)[None]
        a = jnp.where(in_row[:, None], line, jnp.where(in_column, 0, a) - column * line)
        return (a, jnp.where(in_row, j, used_at)), (i, square(pivot[0]))

    (a, used_at), (order, sizes) = lax.scan(body, (matrix, jnp.full((n, lanes), -1)), jnp.arange(n))
    return columns(transpose(columns(transpose(a), order)), used_at % n), jnp.log(sizes).sum(0) / 2


@jax.custom_jvp
def _inverse_from_factors(matrix: Array, factors: Array) -> tuple[Array, Array]:
    """The inverse and log det of one matrix, given its LU factors with no exchange of rows."""
    lower = lax.linalg.triangular_solve(
        factors, jnp.eye(len(matrix), dtype=complex), left_side=True, lower=True, unit_diagonal=True
    )
    return lax.linalg.triangular_solve(factors, lower, left_side=True), jnp.log(factors.diagonal()).sum()


@_inverse_from_factors.defjvp
def _inverse_from_factors_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    result, log = _inverse_from_factors(*primals)
    return (result, log), (-product(product(result, tangents[0]), result), (result.T * tangents[0]).sum())


def by_partial_pivoting(frames: Array) -> tuple[Array, Scaled, Array]:
    """`(y, det U, chart)` with `frames = y U`, where the rows of y in the (n, lanes) chart are a permuted identity.

    At a large order LAPACK's partial pivoting is many times quicker than a full search, and in practice as stable.
    """
    n, k, _ = frames.shape

    def one(frame: Array) -> tuple[Array, Array, Array]:
        factors, _, order = lax.linalg.lu(lax.stop_gradient(frame))
        result, log = _inverse_from_factors(frame[order[:k]], factors[:k])
        return product(frame, result), log, (jnp.arange(n)[:, None] == order[None, :k]).any(1)

    y, log, chart = lax.map(one, jnp.moveaxis(frames, 2, 0))
    return jnp.moveaxis(y, 0, 2), Scaled(jnp.ones_like(log), log), chart.T


class Decomposition(NamedTuple):
    """The result of `qoge`."""

    frame: Array
    rows: Array
    det: Array


@jax.jit
def _qoge(frames: Array) -> Decomposition:
    size = lax.stop_gradient(abs(frames).max((0, 1), keepdims=True, initial=0))
    size = jnp.where(size > 0, 2.0 ** jnp.round(jnp.log2(size)), 1.0)  # keeps the squares in the search in range
    done = eliminate(frames / size)
    det = jnp.prod(done.pivots * size[0], axis=0) * (1 - 2 * (_inversions(done.columns) % 2))
    return Decomposition(jnp.moveaxis(columns(done.reduced, done.columns), 2, 0), done.rows.T, det)


def qoge(frame: ArrayLike) -> Decomposition:
    """Quasi-optimal Gaussian elimination: `Y = y U`, with a full search for each pivot.

    Works under `jit`, `vmap` and differentiation.

    Args:
        frame: Y, of shape (..., n, k) with 0 <= k <= n.

    Returns:
        `(frame, rows, det)`: y of shape (..., n, k); the k pivot rows in the order chosen, so that `y[rows]` is
        the identity and `U = Y[rows]`; and det U with its sign.

    Example:
        >>> y, rows, det = je.qoge([[1, 2], [3, 4], [5, 7]])      # rows [2, 0], det 3
    """
    require_x64()
    frame = jnp.asarray(frame)
    if frame.ndim < 2 or frame.shape[-1] > frame.shape[-2]:
        raise ProblemError(f"qoge needs an (n, k) matrix with k <= n, not one of shape {frame.shape}. Transpose it?")
    batch, frame = frame.shape[:-2], frame.astype(complex if jnp.iscomplexobj(frame) else float)
    result = _qoge(jnp.moveaxis(frame.reshape(int(np.prod(batch)), *frame.shape[-2:]), 0, 2))
    chex.assert_rank(list(result), [3, 2, 1])
    return Decomposition(*(part.reshape(batch + part.shape[1:]) for part in result))
