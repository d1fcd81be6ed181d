"""Whether a mesh that was made for other parameters still sees all of A. It runs under JAX's transformations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.arrays import AnyArray
from jaxevans.linalg.projector import growing_count
from jaxevans.planning.cutoffs import DRAWN_IN, scan_density
from jaxevans.problem import LEFT, RIGHT, System
from jaxevans.problem.checks import outwards
from jaxevans.problem.system import MATRIX
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.collocation import STAGES, gauss
from jaxevans.shooting.plan import Plan
from jaxevans.shooting.steppers import off_empty_steps

_OCTAVES_BEYOND = 20  # A is scanned for this many doublings of the distance beyond a cut-off.
# If a plan does not meet its tolerance, compiled code divides all its long steps into up to this many parts.
MOST_PARTS = 4
# The true integral of A over a long step is taken from this many parts, each sampled as densely as the whole is.
_TRUE_PARTS = 16
_BLOCK = 4  # This many steps are sampled at a time.
_UNNOTICED = 1e-7  # A feature below this share of an entry's size may go unnoticed.


def is_sound(system: System, plan: Plan, lam: AnyArray, flat_tails: bool = False) -> Array:
    """False if, at this λ, A has a feature beyond a cut-off or between the points of a long step.

    With `flat_tails`, A must also have reached its limit at each cut-off, since no comparison will measure that.
    """
    system, lam = lax.stop_gradient((system, lam))
    structure, sound = system.structure, jnp.array(True)

    def entries(x: AnyArray) -> Array:
        values = jax.vmap(system.functions[MATRIX].compact, (0, None, None))(x.ravel(), lam, system.p)
        return values.reshape(*x.shape, values.shape[1])

    def size(a: Array) -> Array:
        return abs(a.real) + abs(a.imag)

    start, h = off_empty_steps(plan.nodes[:-1], jnp.diff(plan.nodes))
    inner = entries((start + 0.4 * h)[:: 1 if plan.is_long else 4])
    sizes = jnp.nanmax(size(inner), axis=0, initial=1e-300)
    for side in (side for side in (LEFT, RIGHT) if structure.settles and math.isinf(structure.interval[side])):
        factors = DRAWN_IN * np.exp2(np.arange(0, _OCTAVES_BEYOND, 1 / math.prod(scan_density(structure))))
        a = entries(outwards(structure, side, abs(plan.cuts[side] - structure.core[side]) * factors))
        usable = jnp.cumsum(~jnp.isfinite(a).all(1)) == 0  # far out, formulas overflow harmlessly
        away = jnp.where(usable[:, None], size(a - a[usable.sum() - 1][None]) / sizes[None], 0).max(1, initial=0)
        # A tail only falls. The mesh's own check measures the part of it that is cut off.
        sound &= (away <= 2 * jnp.max(jnp.where(factors <= 1, away, 0)) + _UNNOTICED).all()
        if flat_tails:
            sound &= (jnp.where(factors >= 1, away, 0) <= DEFAULT_TOL).all()
    if plan.is_long:
        rule, counts = gauss(STAGES), [*2 ** np.arange(int(np.log2(MOST_PARTS)) + 1), _TRUE_PARTS]
        points = np.concatenate([(np.arange(count)[:, None] + rule.points).ravel() / count for count in counts])
        weights = [np.tile(rule.weights, count) / count for count in counts]
        used = [weight * (plan.parts == count) for weight, count in zip(weights[:-1], counts)]
        difference, lengths = jnp.concatenate([*used, -weights[-1]]), jnp.diff(plan.nodes) / jnp.ptp(plan.nodes)

        def block(index: Array, sound: Array) -> Array:
            own = (lax.dynamic_slice_in_dim(part, _BLOCK * index, _BLOCK) for part in (start, h, lengths))
            first, length, share = (part[:, None] for part in own)
            missed = jnp.tensordot(entries(first + length * points[None]), difference, (1, 0))
            return sound & ~(size(missed) * share > _UNNOTICED * sizes[None]).any()

        sound = lax.fori_loop(0, -(-(plan.nodes < plan.cuts[RIGHT]).sum() // _BLOCK), block, sound)
    for side in structure.open_sides if structure.guessed else ():
        sound &= (
            growing_count(system.limit(side, plan.cuts[side], jnp.asarray(structure.anchor))[..., None])[0]
            == structure.k
        )
    return sound
