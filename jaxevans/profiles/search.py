"""Finding a first solution from a rough guess or from none, with the guards that every caller shares."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxevans.arrays import Params
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.profiles import failures, guards, mesh, shapes, states
from jaxevans.profiles.collocation import Defect, Pin
from jaxevans.profiles.equations import SPEED, Bvp, Equations
from jaxevans.profiles.iterate import Iterate, Solution, Status, absorbs
from jaxevans.profiles.newton import Effort, converge
from jaxevans.profiles.shapes import Shape
from jaxevans.profiles.start import (
    Guess,
    capacity_for,
    drawn,
    marched,
    own_rate,
    selects_its_speed,
    steady_starts,
    wave_starts,
)
from jaxevans.profiles.states import is_pulse

# A search may take this many Newton steps on a mesh of the first size, so that a hopeless one ends within seconds.
_STEP_BUDGET = 1500
_NEAR = 0.3  # A pulse within this relative distance of the guess is taken for the one that was meant.
_MOST_VARIANTS = 3  # Once a distant solution is found, this many variants of the guess are tried for a nearer one.
_OVERESTIMATED = 100  # A solution this many times smaller than its start is solved again, to its own size.
_NEWTON = Effort(60, patient=True)

Attempt = tuple[Solution, Solution]  # a start, and what came of it


def _holds_first(bvp: Bvp, guess: Guess) -> bool:
    """Whether to try the constants as they are before solving for them, since there may be a wave at every value."""
    return not all(guess.fixed) and not (bvp.equations.travels and selects_its_speed(bvp))


def _efforts(start: Solution, guess: Guess, guessed: bool) -> list[Effort]:
    """Relaxing in time finds stable solutions from afar, and Newton's method any from nearby."""
    bvp, equations = start.bvp, start.bvp.equations
    if guess.exact:
        return [_NEWTON]
    relaxing, deflated = Effort(200, patient=True, shift=own_rate(start)), _NEWTON._replace(deflated=True)
    if not equations.travels:
        return [_NEWTON, deflated, *[relaxing] * equations.evolves]
    if equations.periodic:
        return [*[_NEWTON] * guessed, deflated, relaxing]
    if is_pulse(bvp.states):
        return [_NEWTON, relaxing, deflated] if guessed else [deflated, relaxing]
    return [_NEWTON, relaxing] if guessed or guess.fixed[SPEED] or not selects_its_speed(bvp) else [relaxing, _NEWTON]


def _runs(start: Solution, guess: Guess, effort: Effort) -> Iterator[Solution]:
    held = None
    if _holds_first(start.bvp, guess) and not effort.shift:
        yield (held := converge(start.with_setting(held=(True, True)), effort))
    yield (solution := converge(start, effort))
    if held is not None and held.status == Status.INCONSISTENT:  # it has the shape of a wave of another speed
        yield converge(held.with_setting(held=guess.fixed), effort)
    if solution.status == Status.UNRESOLVED:  # a long tail, as one that oscillates, only needs more steps
        yield converge(solution, _NEWTON)


def _starts(first: Solution, guess: Guess, guessed: bool) -> Iterator[Solution]:
    return (wave_starts if first.bvp.equations.travels else steady_starts)(first, guess, guessed)


def _attempts(first: Solution, guess: Guess, guessed: bool) -> Iterator[Attempt]:
    """Newton's method may wander to another solution than the user drew, which then waits for the other efforts."""
    bvp, equations = first.bvp, first.bvp.equations
    pulse = equations.travels and not equations.periodic and is_pulse(bvp.states)
    distant: list[tuple[float, Attempt]] = []
    for count, start in enumerate(_starts(first, guess, guessed), 1):
        for effort in _efforts(start, guess, guessed):
            for solution in _runs(start, guess, effort):
                if solution.status == Status.FOUND and guessed and not guess.exact:
                    distance = guards.distance(start, solution)
                    if distance > _NEAR if pulse else not equations.travels and guards.unlikeness(first, solution):
                        distant.append((distance, (start, solution)))
                        break
                yield start, solution
        if distant and ((pulse and min(far for far, _ in distant) < 2 * _NEAR) or count >= _MOST_VARIANTS):
            break
    if distant:
        yield min(distant, key=lambda pair: pair[0])[1]


def _suggested(bvp: Bvp, guess: Guess) -> Iterator[Solution]:
    """The equations' own shapes, for a wave that has no guess, or a front or pulse whose guess has failed."""
    equations, given = bvp.equations, guess.shape
    if given and (guess.exact or equations.periodic or not equations.travels):
        return
    own = list(shapes.suggested(bvp, guess.speed or 0.0))
    if given and len(own) > 1:  # a pulse of the other sign is not what was asked for
        x, state = shapes.LINE[::10] * shapes.own_length(bvp, guess.speed or 0.0), bvp.states[0]
        own = [shape for shape in own if np.nansum((shape(x) - state) * (given(x) - state)) > 0]
    if not (given or own):
        kind = "The wave is periodic" if equations.periodic else "The end states are equal, so the wave is a pulse"
        raise ProblemError(f"{kind}, and none could be guessed. Pass its rough shape as `guess`, and a rough `speed`.")
    yield from (drawn(bvp, guess, shape) for shape in own)


def _first(bvp: Bvp, guess: Guess, given: Solution | None) -> Solution:
    """The first solution found from the `given` start or from others, or the most telling failure."""
    attempts = itertools.chain(
        ((start, converge(start, _NEWTON)) for start in (marched(bvp, guess) if bvp.equations.travels else ())),
        _attempts(given, guess, True) if given else (),
        (attempt for start in _suggested(bvp, guess) for attempt in _attempts(start, guess, False)),
    )
    failed, spent = [], 0.0
    for start, solution in attempts:
        if solution.status == Status.FOUND and (solution.sizes < start.sizes / _OVERESTIMATED).any():
            solution = min(converge(solution, _NEWTON), solution, key=lambda one: one.status)
        if solution.status == Status.FOUND:
            return solution.with_setting(capacity=capacity_for(solution.profile))
        failed.append(solution)
        if (spent := spent + solution.steps * len(solution.profile.tops) / len(start.profile.tops)) > _STEP_BUDGET:
            break
    own_kind = [solution for solution in failed if solution.setting.held == guess.fixed]
    return min(own_kind or failed, key=lambda solution: solution.status)


def _with_families_held(solution: Solution, guess: Guess) -> Solution:
    """Holds the speed or the frequency if solutions exist at all nearby values of it, and otherwise frees it."""
    bvp, held = solution.bvp, list(guess.fixed)
    for constant in np.flatnonzero(~np.array(guess.fixed)).tolist():
        held[constant] = Iterate(solution.with_setting(held=tuple(held))).frees(constant)
    drifted = np.array(held) & ~np.array(solution.setting.held)
    if held[SPEED] and guess.speed is None and solution.profile.speed and not guess.exact:
        raise ProblemError(
            f"Such waves exist for a range of speeds, as at {solution.profile.speed:.6g}. Choose one with `speed`."
        )
    if drifted[1:].any() or (drifted[SPEED] and guess.speed is not None):
        speed = guess.speed if guess.speed is not None or not held[SPEED] else float(solution.profile.speed)
        guess = guess._replace(fixed=tuple(held), speed=speed)
        solution = _first(bvp, guess, guess.shape and drawn(bvp, guess, guess.shape))
    return solution.with_setting(held=tuple(held))


def _with_means_held(solution: Solution, start: Solution) -> Solution:
    """Where nothing passes the ends of a finite domain, gives each conserved unknown the mean of the guess."""
    for _, j in solution.bvp.equations.conserved:
        weights = mesh.quadrature(start.profile)[1]
        mean = np.average(mesh.values_of(start.bvp.jets, start.profile)[..., j], weights=weights)
        pinned = solution.with_setting(pins=(*solution.setting.pins, Pin(j, 0, 0.0, mean)))
        now = Iterate(pinned)
        forcing = Defect(0 * now.defect.elements, np.eye(len(now.defect.others))[-1])
        if absorbs(now.linearized(), forcing) and (solution := converge(pinned, _NEWTON)).status != Status.FOUND:
            break
    return solution


def _as_given(start: Solution, solution: Solution, guess: Guess, tolerance: float) -> Solution:
    """The solution that a shape is said to be. The shape is blamed only if it is shown not to solve the equations."""
    assert guess.shape is not None
    if guards.gap(solution, guess.shape) > tolerance and not guess.fixed[SPEED] and not start.bvp.equations.periodic:
        # A front into an unstable state has a slow tail, and the speed that fits it.
        solution = min(
            solution,
            converge(start.with_setting(held=(True, *guess.fixed[1:]), steep=False), _NEWTON),
            key=lambda one: guards.gap(one, guess.shape),  # type: ignore[arg-type]
        )
    if (gap := guards.gap(solution, guess.shape)) <= tolerance:
        return solution
    nearest = f"The solution found from it differs by {gap:.1e} of its amplitude. " if np.isfinite(gap) else ""
    if (left := guards.residual(start)) > tolerance:
        raise ProblemError(
            f"`profile` does not solve the PDE: it leaves {left:.1e} of the terms. {nearest}Check it, the ends, and "
            "any speed or frequency, or pass it as `guess` if it is only rough."
        )
    raise ConvergenceError(
        f"`profile` solves the equations to {left:.0e} of their terms, but could not be reproduced with these ends. "
        + (nearest or failures.cause(solution))
    )


def first_problem(equations: Equations, p: Params, frequency: float, shape: Shape | None) -> Bvp:
    """The problem at its first parameters, with rough end states solved for. The guess shows the profile's size."""
    equations.limits = states.one_sided(equations, p, frequency)
    try:
        bvp = states.posed(equations, p, frequency)
    except ProblemError:
        if shape is None:
            raise
        u = shape(shapes.inspected(equations, equations.domain(np, p), 1.0))
        bvp = states.posed(equations, p, frequency, size=np.nan_to_num(abs(u), posinf=0).max())
    equations.require(bvp)
    return bvp


def first_solution(bvp: Bvp, guess: Guess, tolerance: float = 0.0) -> Solution:
    """The solution that the guess leads to. An `exact` guess must be within `tolerance` of it."""
    equations, searched = bvp.equations, guess._replace(fixed=(guess.fixed[SPEED] or guess.jumps, *guess.fixed[1:]))
    start = None if guess.shape is None else drawn(bvp, searched, guess.shape)
    solution = _first(bvp, searched, start)
    if not equations.travels:
        guards.require_conditions(solution)
    if solution.status == Status.FOUND and _holds_first(bvp, guess):
        solution = _with_families_held(solution, guess)
    if solution.status == Status.FOUND and start and not (equations.travels or equations.infinite.any()):
        solution = _with_means_held(solution, start)
    if start and guess.exact:
        solution = _as_given(next(_starts(start, guess, True)), solution, guess, tolerance)
    if solution.status != Status.FOUND:
        raise failures.not_found(solution)
    guards.require_within_limits(solution)
    guards.warn_if_kinked(solution)
    if start and not guess.exact:
        guards.warn_if_far(start, solution)
    return solution
