"""The one factor of D that needs a path in λ: Kato's transport of the far-field bases from the anchor."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxevans.arrays import AnyArray, HostArray
from jaxevans.devices import batch_size
from jaxevans.linalg.elimination import inverse
from jaxevans.linalg.lanes import SMALL, matmul, trace_of_product
from jaxevans.linalg.tours import is_curve, tour
from jaxevans.linalg.transport import Widths, gauged, over_pieces, piece_points, transport
from jaxevans.problem import LEFT, System
from jaxevans.problem.system import Structure, in_rows, kernel
from jaxevans.shooting.ends import decaying, signatures, spanning
from jaxevans.shooting.plan import Plan
from jaxevans.shooting.samples import distinct_sides, far_field
from jaxevans.shooting.stages import stage
from jaxevans.tracing import as_real_vector

# A batch of at most this many λ spends most of its time on paths from the anchor, and a wider one on hops.
_NARROW_BATCH = 64
# The projector is sampled at this many points of a piece. The short hops of a wide batch need fewer.
_PATH_POINTS, _HOP_POINTS = 9, 5


def needs_a_path(structure: Structure) -> bool:
    """Not without two groups of rates, nor for a pulse, whose two ends' factors cancel."""
    return (
        bool(structure.open_sides)
        and distinct_sides(structure) == structure.open_sides
        and 0 < structure.k < structure.n
    )


def _widths(lanes: int, n: int) -> Widths:
    narrow, wide = (batch_size(8), batch_size(64)) if n <= SMALL else (1, 2)
    return narrow, wide if lanes > _NARROW_BATCH else narrow


@stage(3)
def _over_pieces(k: int, side: int, count: int, a: Array) -> tuple[Array, Array, Array]:
    return over_pieces(decaying(a, k, side), k if side == LEFT else len(a) - k, count)


def _changes(xp: ModuleType, structure: Structure, far_field: Callable[[AnyArray], Array], lam: AnyArray) -> AnyArray:
    """That of log det(G Y) from the anchor, in one far field, for the first open side's group of rates."""
    widths = _widths(len(lam), structure.n)

    def over(a: AnyArray, b: AnyArray) -> tuple[Array, Array, Array]:
        count = _PATH_POINTS if len(a) == widths[0] else _HOP_POINTS
        return _over_pieces(structure.k, structure.open_sides[0], count, far_field(piece_points(a, b, count)))

    return transport(xp, over, structure.anchor, lam, widths)


def _changes_on_a_tour(structure: Structure, far_field: Callable[[AnyArray], Array], lam: HostArray) -> AnyArray:
    """`_changes` of known λ, in an order that needs few paths from the anchor.

    A hop from one λ to the next is cheap unless a cut lies between them. The sum of a group's rates jumps at a cut,
    so points that are near in that sum too are on the same side.
    """
    if len(lam) <= _NARROW_BATCH or is_curve(lam):
        return _changes(np, structure, far_field, lam)
    fields = [far_field(row) for row in in_rows(lam, _widths(len(lam), structure.n)[1] * _HOP_POINTS)]
    rates = signatures(structure.k, np.moveaxis(np.concatenate(fields, axis=2), 2, 0)[: len(lam)])[1]
    order = tour(np.c_[lam, rates])
    return _changes(np, structure, far_field, lam[order])[np.argsort(order)]


_far_field = kernel("side")(far_field)


def normalization(system: System, plan: Plan, lam: AnyArray) -> AnyArray:
    """The logarithm of the factor at (lanes,) λ."""
    structure = system.structure
    if not needs_a_path(structure):
        return np.zeros(len(lam), complex)
    changes: AnyArray
    if plan.xp is np:
        fields = (functools.partial(_far_field, system, side, plan.sizes, plan.cuts) for side in structure.open_sides)
        changes = np.array([_changes_on_a_tour(structure, field, np.asarray(lam)) for field in fields])
    else:
        changes = _differentiable_changes(system, plan, lam)
    return changes[0] - changes[1:].sum(0)  # the second side takes the complementary group


def _differentiable_changes(system: System, plan: Plan, lam: AnyArray) -> AnyArray:
    """`_changes` in each far field, as (far fields, lanes), with derivatives of every order in both modes."""
    structure = system.structure
    side = structure.open_sides[0]

    def limits(lam: Array) -> Array:
        return jnp.stack(
            [far_field(system, own, plan.sizes, plan.cuts, lam[None])[..., 0] for own in structure.open_sides]
        )

    # Derivatives are taken in just the values that the limits read, not in a whole tabulated profile.
    converted, read = jax.closure_convert(limits, np.complex128(0))
    theta, unflatten = as_real_vector(read)

    def far_fields(theta: Array, lam: AnyArray) -> Array:
        return jax.vmap(lambda lam: converted(lam, *unflatten(theta)), out_axes=3)(lam)

    def along_path(lam: Array, theta: Array) -> Array:
        def one(index: Array) -> AnyArray:
            return _changes(jnp, structure, lambda lam: far_fields(theta, lam)[index], lam)

        return lax.map(one, jnp.arange(len(structure.open_sides)))

    def slope(lam: Array, theta: Array) -> Array:
        def projectors(lam: Array) -> Array:
            return decaying(jnp.concatenate(list(far_fields(theta, lam)), axis=2), structure.k, side)

        p, dp = jax.jvp(projectors, (lam,), (jnp.ones_like(lam),))
        z = spanning(p, structure.width(side))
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

    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        value = wrapped(*primals)
        change = jnp.zeros_like(value)
        if not isinstance(tangents[0], SymbolicZero):
            change += (slope or _reversible(forward_slope))(*primals) * jnp.broadcast_to(tangents[0], value.shape)
        if not isinstance(tangents[1], SymbolicZero):
            change += jnp.tensordot(tangents[1].astype(complex), _reversible(jacobian)(*primals), 1)
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
