"""Converging on a solution: damped Gauss–Newton steps, on a mesh and with cut-offs that keep up with them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS, ROUNDED_VALUE
from jaxevans.profiles import layers, mesh, tails
from jaxevans.profiles.equations import End, Equations, Key
from jaxevans.profiles.iterate import LONGEST_STEP, Iterate, Solution, Status
from jaxevans.profiles.mesh import Profile
from jaxevans.profiles.scales import amplitudes

# Steps and errors are relative to the size of each unknown. The iteration ends with a step below this.
_CONVERGED = 2e-11
_STALLED = 1e-7  # A step below this that has stopped shrinking is rounding. The stated error then shows it.
CLOSE = 1e-3  # After a step of this size the iterate is close enough for the next ones to converge.
_AIM = 1e-12  # The mesh is refined until the last Legendre coefficient on every element is below this.
_RESOLVED = 2e-11  # A mesh that can take no more elements is accepted with this error.
_CONSISTENT = 1e-10  # If least squares leaves more of the equations than this, they have no solution.
# No error is stated below this. The less accurate solution may share the rounding of the accurate one, so their
# difference can miss it.
LEAST_ERROR = 64 * EPS
VANISHED = 1e-6  # A profile whose amplitude has fallen to this is a constant.

_PATIENCE = 16  # The iteration is stuck if the step has not halved in this many Newton steps.
_GARBLED = 0.03  # With an error this large, the mesh no longer represents the iterate at all.

# The reach of a tail is the distance at which it is flat, over that of the mesh's end. Up to this reach, the mesh
# covers the tail.
_COVERED = 1.1
_TOO_WIDE = 0.5  # Below this reach the mesh wastes elements, and its end moves in.
# An end moves by at most these factors in one step, since the reach is only extrapolated.
_MOST_SHRINKING, _MOST_WIDENING = 0.7, 1.5
_WIDENING_WHEN_CLOSE = 3.0  # It may move further for a tail that has no end in sight, such as a power of x.
_OUTRUN = 5.0  # A tail that is still not flat on this many times the first span does not settle.
# A tail is inspected at these multiples of the profile's length, out to where x has lost its digits.
_OUTWARDS = 1.4 ** np.arange(105)
# A mesh whose error is this far below the misfit, or the step, does not hold the iteration back.
_BELOW_MISFIT, _BELOW_STEP = 1e-4, 1e-2
# A misfit this far above the step, and above the error of the mesh, will not go away.
_OVER_STEP, _OVER_ERROR = 10, 1e3

# In pseudo-transient continuation, time steps are lengthened or shortened to change the profile by this much.
_STEADY_STEP = 0.1
_AT_REST = 1e-4  # Once a time step changes it by less than this, Newton's method takes over.
_LEAST_SHIFT = 1e-9  # It also takes over when 1 / (time step) has fallen to this part of its first value.


class Effort(NamedTuple):
    """How hard to try. The defaults refuse any start that is not close, which keeps continuation on its branch."""

    iterations: int = 24
    patient: bool = False
    shift: float = 0.0  # one over the first time step, if the start is to relax before Newton's method takes over
    deflated: bool = False  # divides the equations by the amplitude, so that a constant no longer solves them
    final: bool = True  # a stage on the way to other parameters need only come close


class Step(NamedTuple):
    """What a linear solve proposes."""

    change: Profile  # to be subtracted
    misfit: float  # what it leaves of the scaled equations
    units: HostArray  # of the change's constants
    finish: Callable[[Solution, float], Solution] = lambda moved, factor: moved  # applies any change of parameters


def newton_step(now: Iterate) -> Step:
    linearized = now.linearized()
    change, misfit = linearized.solve(now.defect)
    return Step(change, float(np.linalg.norm(misfit)), linearized.constant_units)


def damping(size: float) -> float:
    """The factor that shortens a Newton step of this relative size to at most `LONGEST_STEP`."""
    return LONGEST_STEP / max(size, LONGEST_STEP)


def _step_factor(now: Iterate, change: Profile, size: float, deflated: bool) -> float:
    """What the step is multiplied by. Deflation changes only the length of Newton's step, not its direction."""
    factor, profile = 1.0, now.solution.profile
    if deflated:
        weights = np.diff(profile.edges)[:, None, None] / now.sizes**2
        mean = (now.u * weights).sum(axis=(0, 1)) / (weights.sum(axis=0)[0] * now.u.shape[1])
        swing = now.u - (mean if now.equations.periodic else now.solution.bvp.states[min(now.tails, default=0)])
        du = mesh.values_of(now.jets, change._replace(edges=profile.edges))
        factor = 1 / (1 - (weights * swing * du).sum() / (weights * swing**2).sum())
    return factor * damping(abs(factor * size))


def _monitored(equations: Equations) -> list[Key]:
    """The derivatives that the mesh must resolve."""
    keys = equations.jets.keys
    lower = [] if equations.travels else [keys[place] for place in equations.jets.lower]
    return [key for key in dict.fromkeys([*equations.shown, *lower]) if key in keys]


def _resolution(now: Iterate, profile: Profile) -> tuple[HostArray, float]:
    """The scaled Legendre series of what the mesh must resolve, and the greatest of their last coefficients."""
    jets, keys = now.jets, _monitored(now.equations)
    places = [jets.keys.index(key) for key in keys]
    # A derivative is measured against its own size, which in a profile of many scales may far exceed its unit.
    units = now.units[:, places]
    units = units * np.maximum(1, abs(now.jet[:, :, places] / units[:, None]).max(axis=(0, 1)))
    scaled = mesh.series(np, jets, profile, keys) / units[:, None]
    last = mesh.DEGREE - np.isin(places, jets.tops)  # a highest derivative has one term fewer
    return scaled, abs(scaled[:, last, np.arange(len(keys))]).max()


def _has_known_tail(equations: Equations, side: int) -> bool:
    """Whether the tail is a sum of exponentials whose rates are known."""
    return equations.ends[side] is End.TAIL and equations.autonomous


def _forced_ends(now: Iterate, solution: Solution) -> HostArray:
    """The x to which the mesh must reach because the equations hold x, or else the origin."""
    equations, ends = now.equations, np.full(2, now.origin)
    for side in np.flatnonzero(equations.infinite & ~equations.degrees.any(axis=1) & (not equations.autonomous)):
        state = solution.bvp.states[side] if side in now.tails else now.u[-side, -side]
        x = now.origin + (2 * side - 1) * now.length * _OUTWARDS
        ends[side] = tails.forced_reach(solution.bvp, state, now.sizes, x) or now.origin
    return ends


def _extended(now: Iterate, solution: Solution, ends: HostArray) -> Solution:
    """Adds elements out to these ends. Their lengths grow geometrically, as suits a tail that is a power of x."""
    edges, parts = solution.profile.edges - now.origin, []
    for old, new in zip(edges[[0, -1]], ends - now.origin):
        count = int(np.ceil(np.log(new / old) / np.log(_OUTWARDS[1]))) if abs(new) > abs(old) else 0
        parts.append(old * _OUTWARDS[1 : count + 1])
    edges = np.concatenate([now.origin + parts[0][::-1], solution.profile.edges, now.origin + parts[1]])
    capacity = min(max(solution.setting.capacity, 2 * len(edges)), solution.setting.limit)
    edges = mesh.subdivided(edges, capacity) if len(edges) > capacity else edges
    return solution._replace(profile=mesh.resampled(now.equations, solution.profile, edges)).with_setting(
        capacity=capacity
    )


def _tail(now: Iterate, solution: Solution, jet: HostArray, side: int) -> tuple[HostArray, HostArray]:
    """(points,) each: the distance outwards, and how far the profile is from its limit there, relative to its size."""
    equations, profile, degrees = now.equations, solution.profile, now.equations.degrees[side]
    u = jet[:, :, now.jets.values + degrees]
    limit = solution.bvp.states[side] if side in now.tails and not equations.autonomous else u[-side, -side]
    heights = (abs(u - limit) / (now.scales / np.ptp(profile.edges) ** degrees)[:, None]).max(axis=2)
    return (2 * side - 1) * (mesh.quadrature(profile)[0] - now.origin).ravel(), heights.ravel()


def _span(
    now: Iterate, solution: Solution, jet: HostArray, noise: float, close: bool, least: HostArray
) -> tuple[HostArray, HostArray]:
    """The ends that the mesh should have next, and how far the tails reach in units of the present ends."""
    span, ratios = solution.profile.edges[[0, -1]], np.ones(2)
    for side in np.flatnonzero(now.equations.infinite).tolist():
        decay = now.tails[side].decay if _has_known_tail(now.equations, side) else None
        reach = max(tails.reach(*_tail(now, solution, jet, side), decay, noise), abs(least[side] - now.origin))
        ratios[side] = reach / abs(span[side] - now.origin)
        most = _WIDENING_WHEN_CLOSE if close and np.isinf(ratios[side]) else _MOST_WIDENING
        span[side] = now.origin + (span[side] - now.origin) * np.clip(ratios[side], _MOST_SHRINKING, most)
    return span, ratios


def _found(now: Iterate, solution: Solution, start: Solution, units: HostArray) -> Solution:
    equations, profile, setting = now.equations, solution.profile, solution.setting
    # A speed or a frequency that changes the equations by no more than rounding is 0.
    standing = ~np.array(setting.held) & (abs(profile.constants) < ROUNDED_VALUE * units[:2])
    profile = profile._replace(constants=np.where(standing, 0.0, profile.constants))
    found = amplitudes(equations, mesh.values_of(now.jets, profile))
    visible = found > VANISHED * start.sizes
    sizes = np.where(visible, found, start.sizes * ((found / start.sizes).max() if visible.any() else 1.0))
    setting = dataclasses.replace(setting, kept=now.kept if equations.autonomous else None)
    return solution._replace(profile=profile, setting=setting, sizes=sizes, status=Status.FOUND)


def converge(start: Solution, effort: Effort, stepper: Callable[[Iterate], Step] = newton_step) -> Solution:
    """The solution near `start`, or the last iterate with the reason why there is none."""
    equations, jets, shift = start.bvp.equations, start.bvp.jets, effort.shift
    solution, previous, strained, best = start._replace(status=Status.DIVERGED), np.inf, 0, (np.inf, 0)
    outran = False
    for steps in range(1, effort.iterations + 1):
        solution = solution._replace(steps=steps, status=Status.DIVERGED)
        try:
            now = Iterate(solution, shift)
            change, misfit, units, finish = stepper(now)
            if not np.isfinite(size := layers.size_of(equations, solution.profile, change, now.scales)):
                return solution
            if size > CLOSE and not effort.patient:
                change, size = layers.with_moving_mesh(equations, solution.profile, change, now.scales)
            factor = _step_factor(now, change, size, effort.deflated)
            solution = finish(solution._replace(profile=solution.profile.plus(change, -factor)), factor).centred()
        except ValueError:  # NumPy's LinAlgError, or a ProblemError where a free parameter has left its range
            return solution
        profile, setting, jet = solution.profile, solution.setting, mesh.jet_of(np, jets, solution.profile)
        if equations.travels and (np.ptp(jet[:, :, jets.values], axis=(0, 1)) < VANISHED * start.sizes).all():
            return solution._replace(status=Status.COLLAPSED)

        (scaled, error), count = _resolution(now, profile), len(profile.tops)
        step = max(size, abs(change.constants / units).max())
        close = shift == 0 and step < CLOSE
        least = _forced_ends(now, solution)
        if (abs(least - now.origin) > _WIDENING_WHEN_CLOSE * abs(profile.edges[[0, -1]] - now.origin)).any():
            solution, previous = _extended(now, solution, least), np.inf
            continue
        span, ratios = _span(now, solution, jet, max(error, min(step, 1) ** 2), close, least)
        covered = (ratios < _COVERED).all()
        resolved = covered and error < (_AIM if count < setting.capacity else _RESOLVED)
        still = step < _CONVERGED or previous / 2 < step < _STALLED
        # Where the equations hold x, a mode that does not decay at the cut-off may yet do so further out.
        confined = all(tail.separated for tail in now.tails.values()) or not (covered or equations.autonomous)

        status = Status.DIVERGED
        if close and not confined:
            status = Status.NOT_SETTLING
        elif close and (
            (not effort.final and np.isfinite(ratios).all()) or (resolved and still and misfit < _CONSISTENT)
        ):
            return _found(now, solution, start, units)
        elif shift == 0 and covered and misfit > max(_CONSISTENT, _OVER_STEP * step, _OVER_ERROR * error):
            return solution._replace(status=Status.INCONSISTENT)
        elif close and not resolved:
            status = Status.UNRESOLVED if np.isfinite(ratios).all() else Status.NOT_SETTLING
        # A tail that has outrun so many cut-offs explains whatever goes wrong afterwards.
        outran |= np.isinf(ratios).any() and step < _GARBLED and np.ptp(span) > _OUTRUN * np.ptp(start.profile.edges)
        solution = solution._replace(status=Status.NOT_SETTLING if outran else status)
        straying = not close and size > min(max(previous, CLOSE), 2 * LONGEST_STEP) and not effort.patient
        best = (step, steps) if step < best[0] / 2 or close else best
        stuck = steps - best[1] > _PATIENCE * (4 if shift else 1) or (error > _GARBLED and size > 1)
        endless = not np.ptp(span) < now.length / EPS or not np.isfinite(error)
        if straying or stuck or endless or (not confined and close and step < _STALLED):
            break

        if error > max(_AIM, _BELOW_MISFIT * misfit) or not covered or (ratios < _TOO_WIDE).any():
            # More elements are needed once moving them has failed to keep the error below the steps.
            strained = strained + 1 if error > max(_AIM, _BELOW_STEP * size * (size > CLOSE**2)) else 0
            if strained > 1:
                if count >= setting.capacity and error > _RESOLVED and size < LONGEST_STEP:
                    solution = solution.with_setting(capacity=min(2 * setting.capacity, setting.limit))
                count, strained = min(count * 3 // 2, solution.setting.capacity), 0
            edges = mesh.adapted(equations, profile.edges, scaled, span, count)
            solution = solution._replace(profile=mesh.resampled(equations, profile, edges))
        # Time steps lengthen as the profile comes to rest, and end as Newton's method.
        at_rest = size < _AT_REST or shift < _LEAST_SHIFT * effort.shift
        shift = 0.0 if at_rest else shift * float(np.clip(size / _STEADY_STEP, 0.5, 2.0))
        # A cut-off that has just moved changes the problem, so the next step may be longer than this one.
        previous = LONGEST_STEP if close and not covered else step
    return solution


def rougher(solution: Solution, stepper: Callable[[Iterate], Step] = newton_step) -> tuple[Profile, HostArray]:
    """The solution by polynomials of two degrees less, and the change of the constants and any free parameters.

    It has rounding errors of its own, and a cut-off that was only measured lies further in.
    """
    equations, edges = solution.bvp.equations, solution.profile.edges
    for side in (side for side in np.flatnonzero(equations.infinite).tolist() if not _has_known_tail(equations, side)):
        now = Iterate(solution)
        cut = now.origin + (2 * side - 1) * tails.nearer_cut(*_tail(now, solution, now.jet, side))
        inner = edges[edges < cut] if side else edges[edges > cut]
        edges = np.append(inner, cut) if side else np.append(cut, inner)
    profile = mesh.resampled(equations, solution.profile, edges, mesh.DEGREE - 2)
    change = stepper(Iterate(solution._replace(profile=profile))).change
    return profile.plus(change, -1.0), change.constants
