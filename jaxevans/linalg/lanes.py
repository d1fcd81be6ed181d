"""Products, selections and overflow-proof scalars in the (rows, columns, lanes) layout."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Above this size a matrix fills the vector units by itself, and library kernels win.
SMALL = 16


def product(a: Array, b: Array) -> Array:
    """`a @ b`. XLA's real products of large matrices are several times quicker than its complex ones."""
    if min(a.shape[-2], *b.shape[-2:]) <= SMALL or not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return a @ b
    both = jnp.concatenate([a.real, a.imag], -1) @ jnp.block([[b.real, b.imag], [-b.imag, b.real]])
    return lax.complex(*jnp.split(both, 2, axis=-1))


def matmul(a: Array, b: Array) -> Array:
    if a.shape[1] > SMALL:
        return jnp.moveaxis(product(jnp.moveaxis(a, 2, 0), jnp.moveaxis(b, 2, 0)), 0, 2)
    return (a[:, :, None] * b[None]).sum(1)


def commutator(a: Array, b: Array) -> Array:
    return matmul(a, b) - matmul(b, a)


def stored(a: Array) -> Array:
    """`a`, computed once.

    XLA fuses elementwise work into a product and redoes it for every column, even across `optimization_barrier`.
    It does not do so with a reduction, and this one costs nothing.
    """
    return jnp.where(np.array([True, False]).reshape(2, *[1] * a.ndim), a[None], 0).sum(0)


def identity(n: int, lanes: int = 1) -> Array:
    return jnp.broadcast_to(np.eye(n, dtype=complex)[:, :, None], (n, n, lanes))


def transpose(a: Array) -> Array:
    return a.swapaxes(0, 1)


def trace_of_product(a: Array, b: Array) -> Array:
    return (a * transpose(b)).sum((0, 1))


def scaled(a: Array, factor: Array) -> Array:
    """Each matrix times its own scalar."""
    if jnp.iscomplexobj(factor):
        return a * factor[None, None]
    return lax.complex(a.real * factor[None, None], a.imag * factor[None, None])  # half the work of promoting it


def square(z: Array) -> Array:
    """|z|², which is much cheaper than |z|."""
    return z.real**2 + z.imag**2


def one_hot(index: Array, size: int) -> Array:
    """(size, lanes) booleans from (lanes,) indices."""
    return jnp.arange(size)[:, None] == index[None]


def row(a: Array, index: Array) -> Array:
    """Row `index[l]` of matrix l, as (columns, lanes)."""
    if a.shape[0] > SMALL:
        return jnp.take_along_axis(a, index[None, None], 0, mode="promise_in_bounds")[0]
    return jnp.where(one_hot(index, a.shape[0])[:, None], a, 0).sum(0)


def columns(a: Array, index: Array) -> Array:
    """Columns `index[:, l]` of matrix l."""
    return jnp.take_along_axis(a, index[None], 1, mode="promise_in_bounds")


class Scaled(NamedTuple):
    """The number `mantissa * exp(log)`. A zero stays in the mantissa, where it has finite derivatives."""

    mantissa: Array
    log: Array

    @classmethod
    def one(cls, lanes: int) -> "Scaled":
        return cls(jnp.ones(lanes, complex), jnp.zeros(lanes, complex))

    @classmethod
    def product(cls, factors: Array) -> "Scaled":
        """The product over the first axis."""
        size = lax.stop_gradient(abs(factors))
        size = jnp.where(size > 0, size, 1.0)
        return cls(jnp.prod(factors * (1 / size), axis=0), jnp.log(size).sum(0).astype(complex))

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.mantissa * other.mantissa, self.log + other.log)

    def times_exp(self, exponent: Array) -> "Scaled":
        return Scaled(self.mantissa, self.log + exponent)

    def signed(self, swaps: Array) -> "Scaled":
        return Scaled(jnp.where(swaps % 2 == 1, -self.mantissa, self.mantissa), self.log)

    def value(self) -> Array:
        return self.mantissa * jnp.exp(self.log)

    def logarithm(self) -> Array:
        return jnp.log(self.mantissa) + self.log
