"""Taylor series of holomorphic functions from samples round a circle, with a check of their accuracy."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, HostArray, Scalar
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.linalg.lanes import square

_INNER_POINT = 0.31 + 0.17j  # A series is tested off the axes, where a function's symmetry could hide an error.
# Differentiating a series divides its rounding by the radius, so that is kept above this share of the size of λ.
LEAST_RADIUS = 0.03


@functools.cache
def circle(count: int) -> HostArray:
    """`count` points round the unit circle, and last one inside it at which a series is tested."""
    return np.append(np.exp(2j * np.pi * np.arange(count) / count), _INNER_POINT)


@functools.cache
def _transform(count: int) -> HostArray:
    fourier = np.exp(-2j * np.pi * (np.outer(np.arange(count), np.arange(count)) % count) / count) / count
    return np.block([[fourier, (fourier @ _INNER_POINT ** np.arange(count))[:, None]], [np.zeros(count), -1]])


def taylor(values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """From (..., count + 1) values at `circle(count)`: the coefficients, and their miss at the inner point.

    A pole or a cut in the disk shows as negative powers, which land on the last coefficients. A value that is the same
    at all the points gives exact zeros after the first coefficient.
    """
    count, first = values.shape[-1] - 1, values[..., :1]
    result = (values - first) @ _transform(count)
    return result[..., :-1] + first * (np.arange(count) == 0).reshape(*[1] * (values.ndim - 1), -1), result[..., -1]


def powers(z: Array, count: int) -> Array:
    """(count, lanes): z to the powers from 0 up."""
    table, exponents = jnp.ones((1, len(z)), complex), np.arange(count)[:, None]
    for bit in range((count - 1).bit_length()):  # by squaring, which compiles to one loop
        table, z = table * jnp.where(exponents >> bit & 1, z[None], 1), z * z
    return table


def summed(terms: AnyArray, table: Array) -> Array:
    """(..., terms) coefficients at the points whose `powers` are given, as (..., lanes)."""
    # One real product is quicker than a complex one.
    rows = jnp.concatenate([terms.real, terms.imag], -1)
    both = rows @ jnp.block([[table.real, table.imag], [-table.imag, table.real]])
    return lax.complex(*jnp.split(both, 2, axis=-1))


class Disk(NamedTuple):
    """A disk of the plane, on which series are in the coordinate (λ - centre) / radius."""

    centre: Any  # one number, which may be traced, like the radius
    radius: Any

    @classmethod
    def around(cls, lam: AnyArray, unit: Scalar = 1.0) -> "Disk":
        """One that holds the finite λ of a batch. `unit` is the size below which λ counts as zero."""
        xp, lam = (np, lam) if isinstance(lam, np.ndarray) else (jnp, lax.stop_gradient(lam))
        centre = sum(axis * (xp.nanmin(part) + xp.nanmax(part)) / 2 for axis, part in ((1, lam.real), (1j, lam.imag)))
        return cls(centre, xp.maximum(xp.nanmax(abs(lam - centre)), LEAST_RADIUS * xp.maximum(unit, abs(centre))))

    def samples(self, count: int) -> AnyArray:
        return self.centre + self.radius * circle(count)

    def coordinates(self, lam: AnyArray) -> AnyArray:
        return (lam - self.centre) / self.radius


def matrix_series(values: Array) -> tuple[Array, Array]:
    """`taylor` of (..., n, n, samples) matrices, and whether all the series are accurate to rounding."""
    terms, miss = taylor(values)
    sizes = square(lax.stop_gradient(jnp.concatenate([terms, miss[..., None]], axis=-1)))
    converged = (sizes[..., -3:].max(-1) <= ROUNDED_VALUE**2 * sizes.max(-1)).all()
    # Rounding is relative to the largest values on the circle, which must not dwarf the rest.
    flat = (sizes[..., 1:].max((-1, -2, -3)) <= sizes[..., 0].max((-1, -2))).all()
    return jnp.asarray(terms), converged & flat
