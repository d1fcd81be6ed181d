"""The subspace that each end prescribes, with a basis that is holomorphic in λ."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxevans.linalg.elimination import determinant, inverse, null_space
from jaxevans.linalg.lanes import Scaled, identity, matmul, trace_of_product, transpose
from jaxevans.linalg.projector import factor_projector, projector
from jaxevans.linalg.transport import gauge, gauged, transport
from jaxevans.problem import LEFT, RIGHT, System, Wall


class End(NamedTuple):
    basis: Array  # (n, width, lanes)
    scale: Scaled  # the factor that goes with the wedge of the basis
    rate: Array  # the sum of the far-field rates in the subspace, or zero at a wall


def _wall(system: System, side: int, lam: Array) -> End:
    form, end = system.form, system.form.ends[side]
    assert isinstance(end, Wall)
    basis, scale = null_space(
        jax.vmap(functools.partial(system.rows, side), out_axes=2)(lam[: None if callable(end.rows) else 1])
    )
    if side == RIGHT:
        scale = scale.signed(jnp.array(form.k * (form.n - form.k)))  # its basis stands last in the determinant
    end_data = End(basis, scale, jnp.zeros(1, complex))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, a.shape[:-1] + lam.shape), end_data)


def _projectors(limit: Callable[[Array], Array], side: int, k: int, lam: Array) -> tuple[Array, Array]:
    a = jax.vmap(limit, out_axes=2)(lam)
    n = a.shape[0]
    greatest = projector(a, k) if 0 < k < n else identity(n, len(lam)) * (k == n)
    return a, greatest if side == LEFT else identity(n) - greatest


def local_end(system: System, side: int, x: Array, lam: Array) -> End:
    """The end at x, in a basis that follows Kato's transport to first order at each λ by itself.

    D is then off by a constant that varies from point to point, but D'/D and the zeros of D are right.
    """
    form = system.form
    if isinstance(form.ends[side], Wall):
        return _wall(system, side, lam)
    a, p = _projectors(functools.partial(system.limit, side, x), side, form.k, lam)
    return End(matmul(p, factor_projector(p, form.width(side))[0]), Scaled.one(len(lam)), trace_of_product(a, p))


def transported_end(system: System, side: int, x: Array, lam: Array) -> End:
    """The end at x, in the basis that Kato's transport brings from an orthonormal one at the anchor."""
    form, width = system.form, system.form.width(side)
    if isinstance(form.ends[side], Wall) or width in (0, form.n):
        return local_end(system, side, x, lam)
    end = local_end(system, side, x, jnp.append(lam, form.anchor))
    z = end.basis[..., -1:]
    # A real functional fixes the phase at the anchor, so that D is real on the real axis if the problem is.
    real = jnp.asarray(gauge(width, form.n).real, complex)
    logs = determinant(jnp.concatenate([gauged(end.basis), matmul(transpose(z).conj(), z), matmul(real, z)], 2))
    logs = logs.logarithm()
    at_anchor = logs[-3] - logs[-2].real / 2 - 1j * logs[-1].imag
    end = jax.tree.map(lambda a: a[..., :-1], end)
    return end._replace(scale=end.scale.times_exp(at_anchor + _transported(system, side, x, lam) - logs[:-3]))


def _transported(system: System, side: int, x: Array, lam: Array) -> Array:
    form, width = system.form, system.form.width(side)
    # Derivatives are taken in just the values that the limit reads, not in a whole tabulated profile.
    limit, read = jax.closure_convert(lambda lam: system.limit(side, x, lam), np.complex128(0))
    theta, unravel = ravel_pytree([(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in read])

    def projectors(theta: Array, lam: Array) -> Array:
        values = [jax.lax.complex(*parts) if len(parts) == 2 else parts[0] for parts in unravel(theta)]
        return _projectors(lambda lam: limit(lam, *values), side, form.k, lam)[1]

    def along_path(lam: Array, theta: Array) -> Array:
        lanes = int(np.clip(min(len(lam) // 8, 32), 4, None)) if form.n <= 16 else 1
        return transport(functools.partial(projectors, theta), width, form.anchor, lam, lanes)

    def slope(lam: Array, theta: Array) -> Array:
        p, dp = jax.jvp(functools.partial(projectors, theta), (lam,), (jnp.ones_like(lam),))
        z = matmul(p, factor_projector(p, width)[0])
        return trace_of_product(inverse(gauged(z))[0], gauged(matmul(dp, z)))

    return _reversible(along_path, slope)(lam, theta)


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
