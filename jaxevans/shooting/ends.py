"""The subspace that each end prescribes, with a basis that is holomorphic in λ."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.linalg.elimination import determinant, null_space
from jaxevans.linalg.lanes import Scaled, identity, matmul, trace_of_product, transpose
from jaxevans.linalg.projector import factor_projector, projector
from jaxevans.linalg.transport import gauge, gauged
from jaxevans.problem import LEFT, RIGHT, Decay, System, Wall
from jaxevans.problem.system import Form, kernel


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


def decaying(a: Array, k: int, side: int) -> Array:
    """On the rates that decay towards `side`: the k greatest at the left, and the others at the right."""
    n, _, lanes = a.shape
    greatest = projector(a, k) if 0 < k < n else identity(n, lanes) * (k == n)
    return greatest if side == LEFT else identity(n) - greatest


def spanning(p: Array, width: int) -> Array:
    """A basis whose derivative is P'Y, as in Kato's transport."""
    return matmul(p, factor_projector(p, width)[0])


def distinct_sides(form: Form) -> list[int]:
    """The open sides that have far fields of their own. A pulse has only one."""
    return form.open_sides[:1] if form.ends[LEFT] == form.ends[RIGHT] != Decay() else form.open_sides


def limits(system: System, cuts: Array, lam: Array) -> Array:
    """The (far fields, n, n) matrices at one λ."""
    return jnp.stack([system.limit(side, cuts[side], lam) for side in distinct_sides(system.form)])


def in_one_batch(limits: Callable[[Array], Array], lam: Array) -> Array:
    """The far-field matrices as (n, n, far fields * λ), so that they share one copy of the code."""
    a = jnp.moveaxis(jax.vmap(limits, out_axes=3)(lam), 0, 2)
    return a.reshape(*a.shape[:2], -1)


@kernel("anchored")
def end_subspaces(system: System, cuts: Array, lam: Array, anchored: bool) -> tuple[End, End]:
    """Both ends, cut at `cuts`. Compiled apart from the sweep, so that it serves every method and mesh.

    If `anchored`, D lacks only the factor from `normalization` to be that of bases which Kato's transport brings from
    orthonormal ones at the anchor. Otherwise a basis follows that transport only to first order, at each λ by itself.
    D is then off by a constant that varies from point to point, but D'/D and the zeros of D are right.
    """
    form, sides, distinct = system.form, system.form.open_sides, distinct_sides(system.form)
    ends = {side: _wall(system, side, lam) for side in (LEFT, RIGHT) if side not in sides}
    if sides:
        anchored &= 0 < form.k < form.n
        points = jnp.append(lam, form.anchor) if anchored else lam
        a = in_one_batch(functools.partial(limits, system, cuts), points)
        p = decaying(a, form.k, sides[0])
        projectors = dict(zip(sides, (p, identity(form.n) - p)))
        bases = [spanning(projectors[side], form.width(side)) for side in sides]
        logs = _anchored_scales(bases, len(points)) if anchored else [jnp.zeros(a.shape[2], complex)] * 2
        for side, basis, log in zip(sides, bases, logs):
            end = End(basis, Scaled(jnp.ones_like(log), log), trace_of_product(a, projectors[side]))
            start = len(points) * distinct.index(side) if side in distinct else 0
            ends[side] = jax.tree.map(lambda a, start=start: a[..., start : start + len(lam)], end)
    return ends[LEFT], ends[RIGHT]


def _anchored_scales(bases: list[Array], lanes: int) -> list[Array]:
    """For each open side, the logarithm of a factor for its basis. Each far field has `lanes`, the anchor's last.

    The bases become orthonormal at the anchor, and det(G Y) of the first becomes the same at every λ.
    """
    n = len(bases[0])
    blocks = [gauged(bases[0])]
    for basis in bases:
        z = basis[..., lanes - 1 :: lanes]
        # A real functional fixes the phase at the anchor, so that D is real on the real axis if the problem is.
        blocks += [matmul(transpose(z).conj(), z), matmul(jnp.asarray(gauge(z.shape[1], n).real, complex), z)]
    if len(bases) == 2:
        blocks.append(jnp.concatenate(bases, axis=1))
    size = max(map(len, blocks))
    spares = [size - len(block) for block in blocks]
    padded = [
        jnp.pad(block, ((0, spare), (0, spare), (0, 0))) + np.diag(np.arange(size) >= size - spare)[..., None]
        for block, spare in zip(blocks, spares)
    ]
    flat = determinant(jnp.concatenate(padded, axis=2)).logarithm()
    logs = [
        part.reshape(bases[0].shape[2] // lanes, -1)
        for part in jnp.split(flat, np.cumsum([b.shape[2] for b in blocks])[:-1])
    ]

    at_anchor = [-logs[2 * i + 1].real / 2 - 1j * logs[2 * i + 2].imag for i in range(len(bases))]
    changes = [logs[0][:, -1:] - logs[0]]
    if len(bases) == 2:  # the transport keeps the determinant of two complementary bases constant
        changes.append(logs[-1][:, -1:] - logs[-1] - changes[0])
    return [(start + change).ravel() for start, change in zip(at_anchor, changes)]
