"""Whether a mesh that was made for other parameters still sees all of A. It runs under JAX's transformations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.linalg.projector import growing_count
from jaxevans.planning.cutoffs import DRAWN_IN, scan_density
from jaxevans.problem import LEFT, RIGHT, System
from jaxevans.problem.checks import outwards
from jaxevans.problem.system import MATRIX, kernel
from jaxevans.shooting.local import AnyGrid
from jaxevans.shooting.long_sweep import LongGrid

_OCTAVES = 20  # of distance beyond a cut-off that are scanned
_PARTS = 16  # of a long step, each sampled as densely as the whole is
_FAINT = 1e-7  # relative to an entry's size, a feature that may go unnoticed


@kernel()
def is_sound(system: System, grid: AnyGrid, lam: Array) -> Array:
    """False if, at this λ, A has a feature beyond a cut-off or between the points of a long step."""
    system, lam = lax.stop_gradient((system, lam))
    form, sound = system.form, jnp.array(True)

    def entries(x: Array) -> Array:
        values = jax.vmap(system.functions[MATRIX].compact, (0, None, None))(x.ravel(), lam, system.p)
        return values.reshape(*x.shape, values.shape[1])

    def size(a: Array) -> Array:
        return abs(a.real) + abs(a.imag)

    inner = entries(grid.nodes[:-1:4] + 0.4 * jnp.diff(grid.nodes)[::4])
    sizes = jnp.nanmax(size(inner), axis=0, initial=1e-300)
    for side in (side for side in (LEFT, RIGHT) if form.settles and math.isinf(form.interval[side])):
        factors = DRAWN_IN * np.exp2(np.arange(0, _OCTAVES, 1 / math.prod(scan_density(form))))
        a = entries(outwards(form, side, abs(grid.nodes[-side] - form.core[side]) * factors))
        usable = jnp.cumsum(~jnp.isfinite(a).all(1)) == 0  # far out, formulas overflow harmlessly
        away = jnp.where(usable[:, None], size(a - a[usable.sum() - 1][None]) / sizes[None], 0).max(1, initial=0)
        # A tail only falls. The mesh's own check measures the part of it that is cut off.
        sound &= (away <= 2 * jnp.max(jnp.where(factors <= 1, away, 0)) + _FAINT).all()
    if isinstance(grid, LongGrid):
        points, weights = grid.rule.points, grid.rule.weights
        a = entries(grid.points(jnp.append(points, (np.arange(_PARTS)[:, None] + points[None]).ravel() / _PARTS)))
        missed = jnp.tensordot(a, jnp.append(weights, -jnp.tile(weights, _PARTS) / _PARTS), (1, 0))
        lengths = jnp.diff(grid.nodes)[:, None] / (grid.nodes[-1] - grid.nodes[0])
        sound &= ~(size(missed) * lengths > _FAINT * sizes[None]).any()
    for side in form.open_sides if form.guessed else ():
        sound &= growing_count(system.limit(side, grid.nodes[-side], jnp.asarray(form.anchor))[..., None])[0] == form.k
    return sound
