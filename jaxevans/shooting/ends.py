"""The subspace that each end prescribes, with a basis that is holomorphic in λ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, HostArray
from jaxevans.devices import batch_size
from jaxevans.linalg.elimination import determinant, eliminate, in_chart, null_space
from jaxevans.linalg.lanes import SMALL, Scaled, identity, matmul, trace_of_product, transpose
from jaxevans.linalg.projector import factor_projector, projector
from jaxevans.linalg.transport import gauge, gauged
from jaxevans.problem import LEFT, RIGHT, System, Wall
from jaxevans.problem.system import in_rows
from jaxevans.shooting.plan import End, Plan
from jaxevans.shooting.samples import end_matrices
from jaxevans.shooting.stages import stage


class _Kinds(NamedTuple):
    """All that the compiled code knows of a problem's ends, so that problems alike in this share it."""

    k: int
    walls: tuple[bool, ...]
    anchored: bool


def decaying(a: Array, k: int, side: int) -> Array:
    """On the rates that decay towards `side`: the k greatest at the left, and the others at the right."""
    n, _, lanes = a.shape
    greatest = projector(a, k) if 0 < k < n else identity(n, lanes) * (k == n)
    return greatest if side == LEFT else identity(n) - greatest


@stage(1)
def signature(k: int, a: AnyArray) -> Array:
    """Two numbers for each far field, as (2, lanes), that jump at its cuts and are holomorphic elsewhere.

    They are a fixed mixture of the projector's entries, and the sum of one group's rates less that of the other's.
    """
    a = jnp.asarray(a)
    p = decaying(a, k, LEFT)
    return jnp.stack([(p * gauge(len(a), len(a))).sum((0, 1)), trace_of_product(a, 2 * p - identity(len(a)))])


def signatures(k: int, a: HostArray) -> HostArray:
    """`signature` of any number of (m, n, n) matrices, as (2, m), from calls of one size."""
    rows = in_rows(np.arange(len(a)), batch_size(32 if a.shape[1] <= SMALL else 1))
    return np.concatenate([signature(k, np.moveaxis(a[row], 0, 2)) for row in rows], axis=1)[:, : len(a)]


def spanning(p: Array, width: int) -> Array:
    """A basis whose derivative is P'Y, as in Kato's transport."""
    return matmul(p, factor_projector(p, width)[0])


def end_subspaces(system: System, plan: Plan, lam: AnyArray, anchored: bool = False) -> tuple[End, End]:
    """Both ends at the (lanes,) λ.

    If `anchored`, D lacks only the factor from `normalization` to be that of bases which Kato's transport brings from
    orthonormal ones at the anchor. Otherwise a basis follows that transport only to first order, at each λ by itself.
    D is then off by a constant that varies from point to point, but D'/D and the zeros of D are right.
    """
    structure = system.structure
    kinds = _Kinds(
        structure.k, tuple(isinstance(end, Wall) for end in structure.ends), anchored and bool(structure.open_sides)
    )
    matrices: list[Array | None] = [None, None]
    if not all(plan.walls):
        matrices = end_matrices(system, plan.sizes, plan.cuts, lam, kinds.anchored)
    return _subspaces(kinds, matrices, plan.walls, plan.sizes, lam)


def _wall(rows: Array, sizes: AnyArray, side: int) -> End:
    m, n, lanes = rows.shape
    # The search for pivots squares the entries, which rows of any size must survive.
    norms = lax.stop_gradient((abs(rows.real) + abs(rows.imag)).max(1, keepdims=True, initial=0))
    norms = jnp.where(norms > 0, norms, 1.0)
    basis, scale = null_space(rows / norms)
    if side == RIGHT:
        scale = scale.signed(jnp.array(m * (n - m)))  # its basis stands last in the determinant
    # The rows already hold the units of Y, which the determinant of the two bases brings in once more.
    return End(basis, scale.times_exp(jnp.log(norms).sum((0, 1)) - jnp.log(sizes).sum()), jnp.zeros(lanes, complex))


@stage(1)
def _subspaces(
    kinds: _Kinds, matrices: list[Array | None], walls: tuple[End | None, ...], sizes: AnyArray, lam: AnyArray
) -> tuple[End, End]:
    n, sides = len(sizes), [side for side in (LEFT, RIGHT) if not kinds.walls[side]]
    ends = {
        side: walls[side] or _wall(jnp.asarray(matrices[side]), sizes, side)
        for side in (LEFT, RIGHT)
        if kinds.walls[side]
    }
    ends = jax.tree.map(lambda a: jnp.broadcast_to(a, a.shape[:-1] + lam.shape), ends)
    if sides:
        # The far fields go in one batch, so that they share one copy of the code.
        far = [a for side in sides if (a := matrices[side]) is not None]
        a, lanes = jnp.concatenate(far, axis=2), far[0].shape[2]
        p = decaying(a, kinds.k, sides[0])
        projectors = dict(zip(sides, (p, identity(n) - p)))
        bases = [spanning(projectors[side], n - kinds.k if side == RIGHT else kinds.k) for side in sides]
        logs = _anchored_scales(bases, sizes, lanes) if kinds.anchored else [jnp.zeros(a.shape[2], complex)] * 2
        for place, (side, basis, log) in enumerate(zip(sides, bases, logs)):
            end = End(basis, Scaled(jnp.ones_like(log), log), trace_of_product(a, projectors[side]))
            start = lanes * min(place, len(far) - 1)
            ends[side] = jax.tree.map(lambda a, start=start: a[..., start : start + lanes - kinds.anchored], end)
    return ends[LEFT], ends[RIGHT]


def _log_determinants(blocks: list[Array]) -> list[Array]:
    """Of square matrices of any sizes, in one batch so that they share one copy of the code."""
    size = max(map(len, blocks))
    spares = [size - len(block) for block in blocks]
    padded = [
        jnp.pad(block, ((0, spare), (0, spare), (0, 0))) + np.diag(np.arange(size) >= size - spare)[..., None]
        for block, spare in zip(blocks, spares)
    ]
    flat = determinant(jnp.concatenate(padded, axis=2)).logarithm()
    return jnp.split(flat, np.cumsum([block.shape[2] for block in blocks])[:-1])


def _anchored_scales(bases: list[Array], sizes: AnyArray, lanes: int) -> list[Array]:
    """For each open side, the logarithm of a factor for its basis. Each far field has `lanes`, the anchor's last.

    The bases become orthonormal at the anchor in the user's units, and det(G Y) of the first becomes the same at
    every λ.
    """
    n, fields = len(sizes), bases[0].shape[2] // lanes
    # In the user's units the columns may be nearly parallel. In a chart they are not, so their Gram matrix is accurate.
    charts = [in_chart(eliminate(basis[..., lanes - 1 :: lanes] * sizes[:, None, None])) for basis in bases]
    if not all(0 < basis.shape[1] < n for basis in bases):
        return [jnp.repeat(-det.logarithm(), lanes) for _, det in charts]
    blocks = [gauged(bases[0])]
    for y, _ in charts:
        # A real functional fixes the phase at the anchor, so that D is real on the real axis if the problem is.
        blocks += [matmul(transpose(y).conj(), y), matmul(jnp.asarray(gauge(y.shape[1], n).real, complex), y)]
    if len(bases) == 2:
        blocks.append(jnp.concatenate(bases, axis=1))
    logs = [part.reshape(fields, -1) for part in _log_determinants(blocks)]

    at_anchor = [
        -det.logarithm()[:, None] - logs[2 * i + 1].real / 2 - 1j * logs[2 * i + 2].imag
        for i, (_, det) in enumerate(charts)
    ]
    changes = [logs[0][:, -1:] - logs[0]]
    if len(bases) == 2:  # the transport keeps the determinant of two complementary bases constant
        changes.append(logs[-1][:, -1:] - logs[-1] - changes[0])
    return [(start + change).ravel() for start, change in zip(at_anchor, changes)]
