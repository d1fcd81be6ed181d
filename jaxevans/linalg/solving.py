"""Factoring a batch of square matrices once, to solve with them and with their transposes many times."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxevans.arrays import Array
from jaxevans.linalg.lanes import stored, transpose

Solver = Callable[[Array], Array]  # from (n, m, lanes) right sides to solutions


def _inverse_without_pivoting(matrix: Array) -> Array:
    """Gauss-Jordan elimination in place, for pivots near 1.

    Changing the pivot's entry of the column by -1 and of the row by +1 makes one update of rank one do all the work
    of a step, with no masks.
    """

    def step(a: Array, j: Array) -> tuple[Array, None]:
        unit = (jnp.arange(len(a)) == j)[:, None]
        line, column = (lax.dynamic_index_in_dim(a, j, axis, False) for axis in (0, 1))
        line = stored((line + unit) * (1 / lax.dynamic_index_in_dim(line, j, 0)))
        return a - stored(column - unit)[:, None] * line[None], None

    return lax.scan(step, matrix, jnp.arange(len(matrix)))[0]


def _multiplier(matrix: Array) -> Solver:
    """Products with the matrices, which at these sizes are quickest in real arithmetic with the lanes first."""
    a = jnp.moveaxis(matrix, 2, 0)
    parts = jnp.concatenate([a.real, a.imag], axis=1)

    def multiply(right: Array) -> Array:
        b = jnp.moveaxis(right, 2, 0)
        both = parts @ jnp.concatenate([b.real, b.imag], axis=2)
        (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=2) for half in jnp.split(both, 2, axis=1))
        return jnp.moveaxis(lax.complex(rr - ii, ri + ir), 0, 2)

    return multiply


def factored(matrix: Array, pivoting: bool) -> tuple[Solver, Solver]:
    """Solvers for the (n, n, lanes) matrices and for their transposes."""
    if not pivoting:
        inverse = _inverse_without_pivoting(matrix)
        return _multiplier(inverse), _multiplier(transpose(inverse))
    # One at a time, since two batched LAPACK calls at once can deadlock XLA's pool of threads.
    factors, orders = lax.map(lambda a: lax.linalg.lu(a)[::2], jnp.moveaxis(matrix, 2, 0))

    def solver(transposed: bool) -> Solver:
        # `lu_solve` would turn the pivots into this order again at every call, which takes as long as solving.
        def one(item: tuple[Array, Array, Array]) -> Array:
            lu, order, b = item
            solve = functools.partial(lax.linalg.triangular_solve, lu, left_side=True, transpose_a=transposed)
            if transposed:
                return solve(solve(b), lower=True, unit_diagonal=True)[jnp.argsort(order)]
            return solve(solve(b[order], lower=True, unit_diagonal=True))

        return lambda right: jnp.moveaxis(lax.map(one, (factors, orders, jnp.moveaxis(right, 2, 0))), 0, 2)

    return solver(False), solver(True)
