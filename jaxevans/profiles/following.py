"""Carrying a solution to other parameters, and saying where it ends if it does."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ProblemError
from jaxevans.profiles import failures, mesh
from jaxevans.profiles.family import Family, Lost
from jaxevans.profiles.iterate import Solution, Status
from jaxevans.profiles.newton import CLOSE, Effort, converge
from jaxevans.profiles.stages import Stages, between
from jaxevans.roots import arclength
from jaxevans.roots.arclength import Arc, Point, StepFailed

_LAST_STAGE = 0.01  # If a final stage this short fails, its length was not the cause.
_SHRUNK = 0.1  # A steady state that shrinks by this factor in one stage may have jumped to a constant solution.
_MOST_ARC_STEPS = 40  # Where the stages stall, this many arclength steps show whether the family turns back.


def _predicted(last: Solution, p: Params) -> Solution:
    """A start at p. A front is scaled to join the new end states, and a pulse is raised with them."""
    moved, jets = last.at(p), last.bvp.jets
    before, after, profile = last.bvp.states, moved.bvp.states, moved.profile
    if not last.bvp.equations.travels or last.bvp.equations.periodic:
        return moved
    jumps = abs(before[1] - before[0]) > last.sizes / 10
    ratios = np.where(jumps, (after[1] - after[0]) / np.where(jumps, before[1] - before[0], 1), 1.0)
    factors, offsets = ratios[jets.unknown], jets.constant(after[0] - ratios * before[0])
    lower, tops = (a * factors[at] + offsets[at] for a, at in ((profile.lower, jets.lower), (profile.tops, jets.tops)))
    sizes = last.sizes * np.where(ratios, abs(ratios), 1)
    return moved._replace(profile=profile._replace(lower=lower, tops=tops), sizes=sizes)


def _swing(solution: Solution) -> HostArray:
    return np.ptp(mesh.values_of(solution.bvp.jets, solution.profile), axis=(0, 1))


class _ProfileStages(Stages[Solution]):
    def solved(self, old: Point[Solution], guess: Point[Solution], p: Params) -> tuple[Solution, int]:
        fraction, last = float(guess.x[0]), old.state
        try:
            start = _predicted(last, p)
        except ProblemError:  # an end state has moved too far, or is gone
            raise Lost(last._replace(status=Status.DIVERGED)) from None
        found = converge(start, Effort(final=fraction == 1))
        if found.status != Status.FOUND:
            raise Lost(found)
        # A state may end as a constant, as when its forcing is turned off, but it must not become one on the way.
        before, after = _swing(start), _swing(found)
        varies = before > CLOSE * start.sizes
        shrunk = varies.any() and (after < _SHRUNK * before)[varies].all()
        if shrunk and not last.bvp.equations.travels and not (fraction == 1 and old.x[0] > 1 - _LAST_STAGE):
            raise Lost(found._replace(status=Status.COLLAPSED))
        return found, found.steps

    def shortest(self, old: Point[Solution], failure: StepFailed | None) -> float:
        """Shorter stages do not help a solution that was reached and found wanting."""
        wanting = isinstance(failure, Lost) and failure.failed.status in (Status.UNRESOLVED, Status.INCONSISTENT)
        return _LAST_STAGE if wanting and old.x[0] > 1 - 3 * _LAST_STAGE else self.shortest_stage


class _Ending(NamedTuple):
    solution: Solution  # FOUND at the new parameters, or else the failure
    fraction: float
    fold: bool | None = None  # where the family turns back, whether that is a fold


def _by_arclength(last: Solution, fraction: float, old: Params, new: Params, failed: Solution) -> _Ending:
    """Goes on from where the stages have stalled: to the new parameters, or to a point where the family turns back."""
    family = Family(last, lambda values: between(old, new, values[0]))
    try:
        arc = Arc(family, family.first(np.array([fraction]), np.ones(1)), np.array([[-np.inf], [1.0]]))
        for point in itertools.islice(arc, _MOST_ARC_STEPS):
            if point.tangent[-1] < 0:
                tip = arclength.locate(family, arc.points[-2], point, lambda one: one.tangent[-1], CLOSE**3)[0]
                return _Ending(failed, tip.x[-1], family.is_fold(tip))
    except StepFailed:
        return _Ending(failed, fraction)
    end = arc.points[-1]
    if arc.status is arclength.Status.BOUND:
        return _Ending(converge(end.state.solution.at(new), Effort()), end.x[-1])
    return _Ending(arc.failure.failed if isinstance(arc.failure, Lost) else failed, end.x[-1])


def follow(start: Solution, new: Params, stated: Params) -> Solution:
    """The solution at `new`, by continuation from `start`. If it is lost, the error speaks of `stated` as the start."""
    old = start.bvp.p
    last, fraction, failure = _ProfileStages(old, new).followed(start)
    if fraction == 1:
        return last
    failed = failure.failed if isinstance(failure, Lost) else last._replace(status=Status.DIVERGED)
    ending = _Ending(failed, fraction)
    if failed.status == Status.DIVERGED and (polished := converge(last, Effort())).status == Status.FOUND:
        ending = _by_arclength(polished, fraction, old, new, failed)
    if ending.solution.status == Status.FOUND:
        return ending.solution
    raise failures.lost(ending.solution, stated, between(old, new, ending.fraction), new, ending.fold)
