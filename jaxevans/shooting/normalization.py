"""The one factor of D that needs a path in λ: Kato's transport of the far-field bases from the anchor."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxevans.linalg.elimination import inverse
from jaxevans.linalg.lanes import SMALL, matmul, trace_of_product
from jaxevans.linalg.transport import gauged, transport
from jaxevans.problem import System
from jaxevans.problem.system import Form, kernel
from jaxevans.shooting.ends import decaying, distinct_sides, in_one_batch, limits, spanning
from jaxevans.tracing import as_real_vector


def needs_a_path(form: Form) -> bool:
    """Not without two groups of rates, nor for a pulse, whose two ends' factors cancel."""
    return bool(form.open_sides) and distinct_sides(form) == form.open_sides and 0 < form.k < form.n


def normalization(system: System, cuts: Array, lam: Array) -> Any:
    """The logarithm of the factor at (lanes,) λ."""
    return _factor(system, cuts, lam) if needs_a_path(system.form) else np.zeros(len(lam), complex)


@kernel()
def _factor(system: System, cuts: Array, lam: Array) -> Array:
    """From the change in log det(G Y) in each far field, for the first open side's group of rates."""
    form = system.form
    side = form.open_sides[0]
    width = form.width(side)
    # Derivatives are taken in just the values that the limits read, not in a whole tabulated profile.
    converted, read = jax.closure_convert(functools.partial(limits, system, cuts), np.complex128(0))
    theta, unflatten = as_real_vector(read)

    def far_fields(theta: Array, lam: Array) -> Array:
        return converted(lam, *unflatten(theta))

    def along_path(lam: Array, theta: Array) -> Array:
        def one(index: Array) -> Array:
            limit = jax.vmap(lambda lam: far_fields(theta, lam)[index], out_axes=2)
            return transport(lambda lam: decaying(limit(lam), form.k, side), width, form.anchor, lam, pieces)

        pieces = int(np.clip(len(lam) // 16, 4, 24)) if form.n <= SMALL else 1
        return lax.map(one, jnp.arange(len(form.open_sides)))

    def slope(lam: Array, theta: Array) -> Array:
        def projectors(lam: Array) -> Array:
            return decaying(in_one_batch(functools.partial(far_fields, theta), lam), form.k, side)

        p, dp = jax.jvp(projectors, (lam,), (jnp.ones_like(lam),))
        z = spanning(p, width)
        return trace_of_product(inverse(gauged(z))[0], gauged(matmul(dp, z))).reshape(-1, len(lam))

    changes = _reversible(along_path, slope)(lam, theta)
    return changes[0] - changes[1:].sum(0)  # the second side takes the complementary group


def _reversible(f: Callable[..., Array], slope: Callable[..., Array] | None = None) -> Callable[..., Array]:
    """Gives reverse derivatives to `f(lam, theta)`, whose adaptive loops have forward ones only.

    f is holomorphic and acts lane by lane in λ, its last axis. `slope` is its derivative in λ, if that is known.
    """
    wrapped = jax.custom_jvp(f)

    def forward_slope(lam: Array, theta: Array) -> Array:
        return jax.jvp(lambda lam: f(lam, theta), (lam,), (jnp.ones_like(lam),))[1]

    def jacobian(lam: Array, theta: Array) -> Array:
        return jnp.moveaxis(jax.jacfwd(f, 1)(lam, theta), -1, 0)

    def rule(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        value = wrapped(*primals)
        change = jnp.zeros_like(value)
        if not isinstance(tangents[0], SymbolicZero):
            change += (slope or _reversible(forward_slope))(*primals) * jnp.broadcast_to(tangents[0], value.shape)
        if not isinstance(tangents[1], SymbolicZero):
            change += jnp.tensordot(tangents[1].astype(complex), _reversible(jacobian)(*primals), 1)
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
