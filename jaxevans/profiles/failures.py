"""Saying why a solution was not found, or was lost on the way to other parameters."""

import jax
import numpy as np

from jaxevans.arrays import Params
from jaxevans.errors import ConvergenceError
from jaxevans.problem import SIDES
from jaxevans.problem.parameters import brief
from jaxevans.profiles.equations import SPEED, Equations
from jaxevans.profiles.iterate import Solution, Status
from jaxevans.profiles.scales import balancing_rate, growth_rates, must_move, symbol
from jaxevans.profiles.states import is_pulse

_GROWING = 1e-6  # A state is unstable if it grows at this fraction of the equations' own rate, far above rounding.


def noun(equations: Equations) -> str:
    return "wave" if equations.travels else "steady state"


def clause(failed: Solution) -> str:
    """What went wrong, with no advice."""
    return {
        Status.UNRESOLVED: f"the profile is not resolved on {len(failed.profile.tops)} elements",
        Status.NOT_SETTLING: "the profile does not near its limits at infinity fast enough",
        Status.INCONSISTENT: "nothing nearby solves the equations",
        Status.COLLAPSED: "the profile collapsed to a constant",
    }.get(failed.status, "Newton's method did not converge")


def _unstable_side(failed: Solution) -> str | None:
    bvp = failed.bvp
    if bvp.equations.periodic or is_pulse(bvp.states) or not failed.setting.steep:
        return None
    sample = bvp.at_rest(bvp.states, 0.0)
    scale = balancing_rate(bvp.jets, sample, failed.sizes, np.ptp(failed.profile.edges))
    rates = np.nan_to_num(growth_rates(symbol(bvp.jets, sample, 0.0), scale))
    return next((side for side, rate in zip(SIDES, rates) if rate.real.max() > _GROWING * scale), None)


def _remedy(failed: Solution) -> str | None:
    """Advice that holds for a first search and for continuation alike."""
    equations, status = failed.bvp.equations, failed.status
    if side := _unstable_side(failed):
        return (
            f"The {side} state is unstable, so fronts may exist for a range of speeds, as in Fisher's equation. "
            "Choose one with `speed=..., fixed_speed=True`."
        )
    if status == Status.UNRESOLVED:
        count = len(failed.profile.tops)
        more = "which is the limit" if count >= failed.setting.limit else "and more did not help"
        return f"The profile is not resolved on {count} elements, {more}. Check that the {equations.subject} is smooth."
    if status == Status.NOT_SETTLING and equations.travels:
        return "The wave does not near its end states exponentially. Check them and the speed."
    if status == Status.NOT_SETTLING:
        return (
            "The profile does not settle at infinity, or only as a power of x. Check the conditions there. For a slow "
            "tail, change the variable so that the end is finite."
        )
    if status == Status.INCONSISTENT:
        given = "conditions" if not equations.travels else "period" if equations.periodic else "end states"
        held = " and the speed" * (equations.travels and failed.setting.held[SPEED])
        turns = " If a complex field may turn, give a rough `frequency`." * (equations.evolves and equations.is_complex)
        return f"Nothing nearby solves the equations with the {given}{held} given. Check them.{turns}"
    return None


def cause(failed: Solution) -> str:
    bvp, equations = failed.bvp, failed.bvp.equations
    closer = f"If there is such a {noun(equations)}, give a closer `guess`{' and `speed`' * equations.travels}."
    if remedy := _remedy(failed):
        return f"{remedy} {closer}" if failed.status == Status.INCONSISTENT else remedy
    moves = equations.travels and not failed.setting.held[SPEED] and must_move(bvp.jets, bvp.at_rest(bvp.states, 0.0))
    hint = " With a component that does not diffuse, the wave must move." * (moves and failed.status == Status.DIVERGED)
    return f"{clause(failed)[0].upper()}{clause(failed)[1:]}. {closer}{hint}"


def not_found(failed: Solution) -> ConvergenceError:
    kind = "travelling wave" if failed.bvp.equations.travels else "steady state"
    return ConvergenceError(f"No {kind} was found. {cause(failed)}")


def lost_near(subject: str, stated: Params, last: Params, new: Params) -> str:
    """The sentence that says where a solution was lost, in those parameters that have changed."""
    changed = [name for name in new if not jax.tree.all(jax.tree.map(np.array_equal, stated[name], new[name]))]

    def show(p: Params) -> str:
        return ", ".join(f"{name} = {brief(p[name])}" for name in changed)

    return f"The {subject} could not be followed from {show(stated)} to {show(new)}: it was lost near {show(last)}."


def lost(failed: Solution, stated: Params, last: Params, new: Params, fold: bool | None) -> ConvergenceError:
    """The error for a solution that was stated at `stated`, and got no further than `last` on the way to `new`.

    `fold` is None unless its family was seen to turn back there.
    """
    equations = failed.bvp.equations
    again = f"call {equations.caller} with a guess at the new parameters."
    if fold:
        reason = f"There it turns back in a fold, round which je.branch goes on. To look for another, {again}"
    elif fold is not None:
        reason = f"There it ends at a branch point, on another family. To look for that one, {again}"
    elif failed.status == Status.COLLAPSED:
        reason = f"There the profile collapsed to a constant. To look for another, {again}"
    else:
        reason = _remedy(failed) or f"Newton's method did not converge beyond that. To go on, {again}"
    return ConvergenceError(f"{lost_near(noun(equations), stated, last, new)} {reason}")
