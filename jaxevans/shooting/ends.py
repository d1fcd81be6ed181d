"""The subspace that each end prescribes, with a basis that is holomorphic in λ."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxevans.linalg.elimination import determinant, inverse, null_space
from jaxevans.linalg.lanes import SMALL, Scaled, identity, matmul, trace_of_product, transpose
from jaxevans.linalg.projector import factor_projector, projector
from jaxevans.linalg.transport import gauge, gauged, transport
from jaxevans.problem import LEFT, RIGHT, Decay, System, Wall
from jaxevans.problem.system import Form
from jaxevans.tracing import as_real_vector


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


def _projector(a: Array, k: int, side: int) -> Array:
    """On the rates that decay towards `side`: the k greatest at the left, and the others at the right."""
    n, _, lanes = a.shape
    greatest = projector(a, k) if 0 < k < n else identity(n, lanes) * (k == n)
    return greatest if side == LEFT else identity(n) - greatest


def _basis(p: Array, width: int) -> Array:
    """A basis whose derivative is P'Y, as in Kato's transport."""
    return matmul(p, factor_projector(p, width)[0])


@functools.partial(jax.jit, static_argnames="transported")
def end_subspaces(system: System, cuts: Array, lam: Array, transported: bool) -> tuple[End, End]:
    """Both ends, cut at `cuts`. Compiled apart from the sweep, so that it serves every method and mesh.

    If `transported`, a far-field basis is the one that Kato's transport brings from an orthonormal one at the anchor.
    Otherwise it follows that transport only to first order, at each λ by itself. D is then off by a constant that
    varies from point to point, but D'/D and the zeros of D are right, and no path is needed.
    """
    form, sides = system.form, system.form.open_sides
    ends = {side: _wall(system, side, lam) for side in (LEFT, RIGHT) if side not in sides}
    if sides:
        # The far fields share one batch, and so one copy of the code. A pulse has only one.
        alike = form.ends[LEFT] == form.ends[RIGHT] != Decay()
        distinct = sides[:1] if alike else sides

        def limits(lam: Array) -> Array:
            return jnp.stack([system.limit(side, cuts[side], lam) for side in distinct])

        transported &= 0 < form.k < form.n
        points = jnp.append(lam, form.anchor) if transported else lam
        a = _in_lanes(limits, points)
        p = _projector(a, form.k, sides[0])
        projectors = dict(zip(sides, (p, identity(form.n) - p)))
        bases = [_basis(projectors[side], form.width(side)) for side in sides]
        logs = _kato_scales(form, limits, bases, lam) if transported else [jnp.zeros(a.shape[2], complex)] * 2
        for side, basis, log in zip(sides, bases, logs):
            end = End(basis, Scaled(jnp.ones_like(log), log), trace_of_product(a, projectors[side]))
            start = len(points) * distinct.index(side) if side in distinct else 0
            ends[side] = jax.tree.map(lambda a, start=start: a[..., start : start + len(lam)], end)
    return ends[LEFT], ends[RIGHT]


def _in_lanes(limits: Callable[[Array], Array], lam: Array) -> Array:
    """The far-field matrices as (n, n, far fields * λ)."""
    a = jnp.moveaxis(jax.vmap(limits, out_axes=3)(lam), 0, 2)
    return a.reshape(*a.shape[:2], -1)


def _kato_scales(form: Form, limits: Callable[[Array], Array], bases: list[Array], lam: Array) -> list[Array]:
    """For each open side, the logarithm of the factor that turns its basis into the transported one.

    Each far field has a lane for each λ, and then one for the anchor.
    """
    n, lanes = form.n, len(lam) + 1
    blocks = [gauged(bases[0])]
    for basis in bases:
        z = basis[..., lanes - 1 :: lanes]
        # A real functional fixes the phase at the anchor, so that D is real on the real axis if the problem is.
        blocks += [matmul(transpose(z).conj(), z), matmul(jnp.asarray(gauge(z.shape[1], n).real, complex), z)]
    if len(bases) == 2:
        blocks.append(jnp.concatenate(bases, axis=1))
    size = max(map(len, blocks))
    padded = [identity(size, block.shape[2]).at[: len(block), : len(block)].set(block) for block in blocks]
    flat = determinant(jnp.concatenate(padded, axis=2)).logarithm()
    logs = [
        part.reshape(bases[0].shape[2] // lanes, -1)
        for part in jnp.split(flat, np.cumsum([b.shape[2] for b in blocks])[:-1])
    ]

    at_anchor = [-logs[2 * i + 1].real / 2 - 1j * logs[2 * i + 2].imag for i in range(len(bases))]
    changes = [jnp.pad(_transported(form, limits, lam), ((0, 0), (0, 1))) + logs[0][:, -1:] - logs[0]]
    if len(bases) == 2:  # the transport keeps the determinant of two complementary bases constant
        changes.append(logs[-1][:, -1:] - logs[-1] - changes[0])
    return [(start + change).ravel() for start, change in zip(at_anchor, changes)]


def _transported(form: Form, limits: Callable[[Array], Array], lam: Array) -> Array:
    """The change in log det(G Y) from the anchor, as (far fields, λ), for the first open side's group of rates."""
    side = form.open_sides[0]
    width = form.width(side)
    # Derivatives are taken in just the values that the limits read, not in a whole tabulated profile.
    converted, read = jax.closure_convert(limits, np.complex128(0))
    theta, unflatten = as_real_vector(read)

    def far_fields(theta: Array, lam: Array) -> Array:
        return converted(lam, *unflatten(theta))

    def along_path(lam: Array, theta: Array) -> Array:
        def one(index: Array) -> Array:
            limit = jax.vmap(lambda lam: far_fields(theta, lam)[index], out_axes=2)
            return transport(lambda lam: _projector(limit(lam), form.k, side), width, form.anchor, lam, pieces)

        pieces = int(np.clip(len(lam) // 16, 4, 24)) if form.n <= SMALL else 1
        return lax.map(one, jnp.arange(jax.eval_shape(far_fields, theta, lam[0]).shape[0]))

    def slope(lam: Array, theta: Array) -> Array:
        def projectors(lam: Array) -> Array:
            return _projector(_in_lanes(functools.partial(far_fields, theta), lam), form.k, side)

        p, dp = jax.jvp(projectors, (lam,), (jnp.ones_like(lam),))
        z = _basis(p, width)
        return trace_of_product(inverse(gauged(z))[0], gauged(matmul(dp, z))).reshape(-1, len(lam))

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
