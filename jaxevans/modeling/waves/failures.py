"""Refusing end states that no wave can join, and saying why a wave was not found."""

import jax
import numpy as np

from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.modeling.waves import mesh
from jaxevans.modeling.waves.equations import Equations, balancing_rate, growth_rates, must_move, symbol
from jaxevans.modeling.waves.solver import Outcome, Status, between
from jaxevans.problem import SIDES
from jaxevans.problem.parameters import Params, brief

_AT_REST = 1e-11  # what may be left of an equation at an end state, relative to its terms
_SAME_STATE = 1e-12  # end states that agree to this differ by rounding
_LEAST_SIZE = 1e-4  # of an unknown, relative to the greatest
_REGULARIZED = 1e-50  # what is left of an equation at 0 by the shift that keeps roots and logarithms off 0
_KINK = 30  # a step in a coefficient this many times those beside it is a jump
_LEAST_JUMP = 1e-3  # relative to the coefficient, so that noise on a level stretch is none
_NEGLIGIBLE = 1e-9  # a coefficient this far below the greatest may be all noise
_GROWING = 1e-6  # relative to the equations' own rate, a growth that is more than rounding


def is_pulse(states: np.ndarray) -> bool:
    return bool(np.allclose(states[0], states[1], rtol=_SAME_STATE, atol=0))


def path(states: np.ndarray, points: int) -> np.ndarray:
    """States on the straight line between the two ends."""
    return np.linspace(states[0], states[1], points)


def require_equilibria(equations: Equations, p: Params) -> None:
    states = equations.states(np, p)
    values, slopes = equations.at_rest(path(states, 17), 0.0, p)
    for side, state, index in zip(SIDES, states, (0, -1)):
        if not all(np.isfinite(array).all() for array in (state, values[index], slopes[index])):
            raise ProblemError(
                f"The {equations.subject} or its derivative is not finite at {side}_state = {state}. Check both."
            )
        jacobian = abs(slopes[index, 0][:, equations.jets.values])
        # A state such as 0 has no size of its own, and may hold the rounding of a formula in the others.
        sizes = abs(states).max(axis=0) + _LEAST_SIZE * abs(states).max()
        if (abs(values[index]) > _AT_REST * (np.nanmax(abs(values), axis=0) + jacobian @ sizes) + _REGULARIZED).any():
            raise ProblemError(
                f"{side}_state = {state} is not an equilibrium: the {equations.subject} there is {values[index]}. Give "
                "it to full precision, and in terms of the parameters if it depends on them."
            )


def warn_if_kinked(equations: Equations, outcome: Outcome, p: Params) -> None:
    """A kink is a jump in A at a point that moves with the parameters, which autodiff cannot see."""
    jets = equations.jets
    jet = mesh.flat_jet(jets, outcome.wave)
    slopes = equations.sample(jet, outcome.wave.speed, p).slopes[:, 0].reshape(len(jet), -1)
    steps = abs(np.diff(slopes, axis=0))
    jumps = (steps[1:-1] > _KINK * (steps[:-2] + steps[2:]) + _LEAST_JUMP * abs(slopes).max(axis=0))[
        :, abs(slopes).max(axis=0) > _NEGLIGIBLE * abs(slopes).max()
    ].any(axis=1)
    if jumps.any():
        warn(
            f"The {equations.subject} has a kink near u = {jet[jumps.argmax() + 1, jets.values]}. The profile holds, "
            "but eigenvalues converge slowly and their derivatives in the parameters are wrong. Smooth the kink if you "
            "need those."
        )


def _unstable_side(equations: Equations, outcome: Outcome, p: Params) -> str | None:
    jets, states = equations.jets, equations.states(np, p)
    if equations.periodic or is_pulse(states) or not outcome.setting.steep:
        return None
    sample = equations.at_rest(states, 0.0, p)
    scale = balancing_rate(jets, sample, outcome.sizes, np.ptp(outcome.wave.edges))
    rates = np.nan_to_num(growth_rates(symbol(jets, sample, 0.0), scale))
    return next((side for side, rate in zip(SIDES, rates) if rate.real.max() > _GROWING * scale), None)


def _cause(equations: Equations, outcome: Outcome, p: Params) -> str:
    if side := _unstable_side(equations, outcome, p):
        return (
            f"The {side} state is unstable, so fronts may exist for a range of speeds, as in Fisher's equation. "
            "Choose one with `speed=..., fixed_speed=True`."
        )
    if outcome.status == Status.UNRESOLVED:
        return (
            f"The profile is not resolved on {outcome.setting.capacity} elements. Raise `elements`, and check that "
            f"the {equations.subject} is smooth and that the wave nears its end states exponentially."
        )
    if outcome.status == Status.INCONSISTENT:
        given = "period" if equations.periodic else "end states"
        return (
            f"Nothing near the guess solves the equations with the {given}{' and the speed' * outcome.setting.held} "
            "given. Check them, give them to full precision, or give a closer `guess`."
        )
    if outcome.status == Status.NOT_SELECTED:
        return "The wave does not near its end states exponentially. Check them and the speed."
    if outcome.status == Status.COLLAPSED:
        return "The profile collapsed to a constant. If there is such a wave, give a closer `guess` and `speed`."
    moves = must_move(equations.jets, equations.at_rest(equations.states(np, p), 0.0, p))
    hint = " With a component that does not diffuse, the wave must move." * (moves and not outcome.setting.held)
    return f"Newton's method did not converge. If there is such a wave, give a closer `guess` and `speed`.{hint}"


def not_found(equations: Equations, outcome: Outcome, p: Params) -> ConvergenceError:
    return ConvergenceError(f"No travelling wave was found. {_cause(equations, outcome, p)}")


def lost(equations: Equations, outcome: Outcome, stated: Params, old: Params, new: Params) -> ConvergenceError:
    """For a wave that was stated at `stated`, and lost on the way from `old` to `new`."""
    changed = [name for name in new if not jax.tree.all(jax.tree.map(np.array_equal, stated[name], new[name]))]

    def show(p: Params) -> str:
        return ", ".join(f"{name} = {brief(p[name])}" for name in changed)

    cause = _cause(equations, outcome, new)
    if cause.startswith("Newton") or outcome.status == Status.COLLAPSED:
        cause = "The profile collapsed to a constant. " * (outcome.status == Status.COLLAPSED)
        cause += f"It may cease to exist there. If not, call {equations.caller} with a guess at the new parameters."
    last = show(between(old, new, outcome.reached))
    return ConvergenceError(
        f"The wave could not be followed from {show(stated)} to {show(new)}: it was lost near {last}. {cause}"
    )
