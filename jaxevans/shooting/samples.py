"""The only stages of D that hold the user's functions. Their matrices are in balanced units, with λ last."""

import functools

import jax
import jax.numpy as jnp

from jaxevans.arrays import AnyArray, Array
from jaxevans.problem import LEFT, RIGHT, Decay, System, Wall
from jaxevans.problem.system import Structure, kernel
from jaxevans.shooting.stages import differentiating


def _balanced(matrices: Array, sizes: AnyArray) -> Array:
    ratios = sizes[None] / sizes[:, None]
    return matrices * ratios.reshape(*[1] * (matrices.ndim - 3), *ratios.shape, 1)


def matrices_at(system: System, sizes: AnyArray, x: AnyArray, lam: AnyArray) -> Array:
    """A at (points, steps) values of x and (lanes,) λ, as (points, n, n, steps * lanes)."""
    sample = jax.vmap(jax.vmap(system.matrix, (None, 0), 2), (0, None), 2)
    a = jax.vmap(sample, (0, None))(jnp.asarray(x), jnp.asarray(lam))
    return _balanced(a.reshape(*a.shape[:3], -1), sizes)


matrices = kernel()(differentiating(matrices_at))


def distinct_sides(structure: Structure) -> list[int]:
    """The open sides that have far fields of their own. A pulse has only one."""
    return (
        structure.open_sides[:1] if structure.ends[LEFT] == structure.ends[RIGHT] != Decay() else structure.open_sides
    )


def far_field(system: System, side: int, sizes: AnyArray, cuts: AnyArray, lam: AnyArray) -> Array:
    return _balanced(
        jax.vmap(functools.partial(system.limit, side, jnp.asarray(cuts)[side]), out_axes=2)(jnp.asarray(lam)), sizes
    )


@kernel("anchored")
@differentiating
def end_matrices(system: System, sizes: AnyArray, cuts: AnyArray, lam: AnyArray, anchored: bool) -> list[Array | None]:
    """For each side, a wall's rows or the far field's matrix, which if `anchored` has the anchor as one more lane.

    It is None for a constant wall, and for the right side of a pulse, which is the same as its left.
    """
    structure, found = system.structure, list[Array | None]()
    for side, end in enumerate(structure.ends):
        if isinstance(end, Wall):
            rows = jax.vmap(functools.partial(system.rows, side), out_axes=2)
            found.append(rows(jnp.asarray(lam)) * sizes[None, :, None] if callable(end.rows) else None)
        else:
            points = jnp.append(lam, structure.anchor) if anchored else lam
            found.append(far_field(system, side, sizes, cuts, points) if side in distinct_sides(structure) else None)
    return found


@kernel()
@differentiating
def transfers(system: System, sizes: AnyArray, lam: AnyArray) -> Array:
    """The (interfaces, n, n, lanes) maps across the interfaces."""
    faces, lam = range(len(system.structure.interfaces)), jnp.asarray(lam)
    return _balanced(
        jnp.stack([jax.vmap(functools.partial(system.transfer, i), out_axes=2)(lam) for i in faces]), sizes
    )
