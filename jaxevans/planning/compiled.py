"""Values and roots of D as compiled code, each checked against a rougher plan. Failure is NaN, never an error."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, Scalar
from jaxevans.devices import on_accelerator
from jaxevans.linalg.lanes import Scaled
from jaxevans.planning.audit import MOST_PARTS, is_sound
from jaxevans.planning.directions import ALONG_LAMBDA
from jaxevans.planning.grids import rougher
from jaxevans.problem import System
from jaxevans.problem.system import kernel
from jaxevans.roots.newton import Roots, search
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.normalization import normalization
from jaxevans.shooting.plan import End, Plan
from jaxevans.shooting.stages import greatest
from jaxevans.shooting.sweep import shoot

T = TypeVar("T")

# D on short steps must agree this well with D on every other node, whose error is 15 to 60 times greater.
_MESH_AGREEMENT = 1e-6


def in_lanes(lam: AnyArray) -> AnyArray:
    """λ in a flat array, padded to one of a few sizes so that batches of like size share compiled code."""
    lanes = lam.size if lam.size <= 4 else 8 if lam.size <= 8 else -(-lam.size // 16) * 16
    return lam.ravel() if lanes == lam.size else lam.ravel()[np.minimum(np.arange(lanes), lam.size - 1)]


def checked_shot(system: System, plan: Plan, lam: AnyArray, ends: tuple[End, End], reverse: bool = False) -> Scaled:
    """D, or NaN where a rougher version disagrees: step by step for long steps, and in D itself for short ones."""
    if plan.is_long:
        return shoot(system, plan.replace(checked=True), lam, ends, reverse=reverse).d
    plans = jax.tree.map(
        lambda *parts: jnp.stack(parts), plan, rougher(system.structure, plan, system.structure.settles)
    )
    both, sizes = lax.map(lambda plan: shoot(system, plan, lam, ends, reverse=reverse), plans)
    fine, rough = lax.stop_gradient(both.times_exp(-sizes[:1]).value())
    # Near a zero, D is compared with the size that it has round about.
    resolved = abs(fine - rough) <= _MESH_AGREEMENT * (abs(fine) + 0.01)
    return Scaled(both.mantissa[0] * jnp.where(resolved, 1, jnp.nan), both.log[0])


@kernel("checked", "audited")
def compiled_values(system: System, plan: Plan, lam: AnyArray, checked: bool, audited: bool) -> Scaled:
    """D in its normalization. It is `audited` for features of A that a mesh made for other parameters may miss."""
    normalized = not plan.method.representation.has_poles
    ends = end_subspaces(system, plan, lam, normalized)
    d = checked_shot(system, plan, lam, ends, True) if checked else shoot(system, plan, lam, ends, reverse=True).d
    if audited:
        sound = is_sound(system, plan, lam[jnp.nanargmin(jnp.abs(lam))], flat_tails=plan.is_long)
        d = d._replace(mantissa=d.mantissa * jnp.where(sound, 1, jnp.nan))
    return d.times_exp(jnp.asarray(normalization(system, plan, lam))) if normalized else d


def _search(system: System, plan: Plan, guess: AnyArray, tolerance: Tolerance, probe: Scalar) -> Roots:
    system, guess = lax.stop_gradient((system, guess))
    versions = (system.rough, rougher(system.structure, plan)), (system, plan)

    def evaluate(lam: Array, rough: Array) -> tuple[Array, Array]:
        system, plan = jax.tree.map(lambda a, b: a if a is b else jnp.where(rough, a, b), *versions)
        system, dual = ALONG_LAMBDA.seeded(system, lam)
        (mantissa, moved), (log, grown) = shoot(system, plan, dual).d  # type: ignore[arg-type]
        return -mantissa / (moved[0] + mantissa * grown[0]), jnp.log(abs(mantissa)) + log.real

    roots = search(evaluate, guess, tolerance, probe, True, plan.method.representation.has_poles)
    # One short step has no rougher version.
    measurable = plan.is_long | (plan.nodes[1] < plan.nodes[-1])
    return roots._replace(error=jnp.where(measurable, roots.error, jnp.inf))


@kernel()
def compiled_search(system: System, plan: Plan, guess: AnyArray, tolerance: Tolerance, probe: Scalar) -> Roots:
    """Roots of D on this plan, from (lanes,) guesses."""
    return _search(system, plan, guess, tolerance, probe)


def _audited(system: System, plan: Plan, guess: AnyArray, tolerance: Tolerance, probe: Scalar) -> Roots:
    roots, sound = _search(system, plan, guess, tolerance, probe), is_sound(system, plan, guess[0])
    return roots._replace(error=jnp.where(sound, roots.error, jnp.inf), converged=roots.converged & sound)


def _divided(plan: Plan, parts: Array) -> Plan:
    """With each step in that many parts, and unless that is one, on the whole of the mesh."""
    return plan.replace(parts=parts, cuts=jnp.where(parts > 1, plan.nodes[np.array([0, -1])], plan.cuts))


def _tightening(
    system: System, plan: Plan, guess: AnyArray, tolerance: Tolerance, probe: Scalar
) -> tuple[Array, Roots]:
    """Into how many parts the steps had to be divided, and the roots on those."""

    def unfinished(state: tuple[Array, Roots]) -> Array:
        parts, roots = state
        missed = ~(roots.error <= tolerance.allowed(roots.value))
        curable = jnp.isfinite(roots.value) & (roots.multiplicity == 1) & missed
        return (parts == 0) | (greatest(curable.any()) & (parts < MOST_PARTS))

    def attempt(state: tuple[Array, Roots]) -> tuple[Array, Roots]:
        parts, last = jnp.maximum(2 * state[0], 1), state[1].value
        start = jnp.where(jnp.isfinite(last), last, guess)
        return parts, _audited(system, _divided(plan, parts), start, tolerance, probe)

    blanks = np.complex128("nan"), np.float64("inf"), False, np.float64(1), np.int64(0)
    nothing = Roots(*(jnp.full(len(guess), blank) for blank in blanks))
    return lax.while_loop(unfinished, attempt, (jnp.zeros((), int), nothing))


def _point_by_point(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, a CPU takes the points in turn, since the steps of one are enough to fill its vector units.

    Each point then stays in cache, and stops after its own iterations and not after those of the slowest.
    """
    mapped = function if on_accelerator() else jax.custom_batching.sequential_vmap(function)
    return lambda *arguments: mapped(*lax.stop_gradient(arguments))


@kernel("tightens")
def audited_search(
    system: System, plan: Plan, guess: AnyArray, tolerance: Tolerance, probe: Scalar, tightens: bool
) -> tuple[Roots, Plan]:
    """The same on a plan that was made for other parameters, which may have moved a feature of A to where it is missed.

    If it `tightens`, a search that misses `tol` is repeated on the whole of the mesh, with its steps halved, and once
    more. The plan that was last used comes back too.
    """

    if not (tightens and plan.is_long):
        return _point_by_point(_audited)(system, plan, guess, tolerance, probe), plan
    parts, roots = _point_by_point(_tightening)(system, plan, guess, tolerance, probe)
    return roots, _divided(plan, greatest(parts))
