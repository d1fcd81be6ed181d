"""A family of waves or steady states as a curve to follow, with the stability problem at each of its points."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.branches.census import Census, census
from jaxevans.modeling.pdes.steady import SteadyState
from jaxevans.modeling.waves.family import family_of
from jaxevans.problem import Problem
from jaxevans.profiles.family import Member
from jaxevans.roots.arclength import Curve, Point, StepFailed
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule

# A parameter's scale is its size or its range so far, but within these fractions of the width of its bounds.
_LEAST_SCALE, _MOST_SCALE = 1 / 8, 1 / 3
# Relative to a parameter's size, the accuracy at which the profile solver aims. The rougher solution shares the
# cut-offs of the fine one, so their agreement shows nothing below this.
_PROFILE_ACCURACY = 5e-11
_SPREAD = 10  # A state's coordinates are about a hundred averages, so their length is about this many times their size.
# A turn of this many radians that was not predicted shows a jump to another family. Families that cross at a lesser
# angle are told apart only if the steps are short.
_SURPRISE = 0.12


class States(Curve[Member]):
    """The states through `start` as the parameters `names` vary within the (2, parameters) bounds."""

    longest = 0.4

    def __init__(
        self,
        start: Problem | SteadyState,
        names: tuple[str, ...],
        bounds: HostArray,
        rule: GrowthRule | None,
        tol: float,
    ) -> None:
        self.family, first = family_of(start, names)
        self.names, self.bounds, self.tol = names, bounds, tol
        self._growth = Growth(growth_rule(start, rule), start.params) if isinstance(start, Problem) else None
        self._origin, self._restated = first.x[-len(names) :], (first, start)
        self._range = np.array([first.x, first.x])
        self.first = self._stepping = self._scaled(first)

    def _scaled(self, point: Point[Member]) -> Point[Member]:
        """The scale grows with the range so far. A nearly uniform state has a small amplitude, but may move far."""
        k, extent = len(self.names), self._range[1] - self._range[0]
        width, size = self.bounds[1] - self.bounds[0], np.maximum(abs(self._origin), extent[-k:])
        # Nothing tells the size of a parameter that starts at 0 and has no bounds.
        bounded, free = np.clip(size, _LEAST_SCALE * width, _MOST_SCALE * width), size + (size == 0)
        own = np.maximum(point.scale, _SPREAD * extent)[:-k]
        return point.replace(scale=np.append(own, np.where(np.isfinite(width), bounded, free)))

    def prepared(self, points: Sequence[Point[Member]]) -> Point[Member]:
        self._range = np.array([np.minimum(self._range[0], points[-1].x), np.maximum(self._range[1], points[-1].x)])
        self._stepping = self._scaled(points[-1])
        return self._stepping

    def corrected(self, old: Point[Member], guess: Point[Member], normal: HostArray) -> tuple[Point[Member], float]:
        # The family compares the shapes of the two states, for which it needs a scale that is the same at every x.
        even = self.family.averages.scale(old.state.solution.sizes, len(old.x) - 1)
        new, excess = self.family.corrected(old.replace(scale=np.append(even, old.scale[-1])), guess, normal)
        new = self._scaled(new)
        # Beside a branch point a step may land on the other family, which shows as a turn that was not predicted.
        unforeseen, foreseen = (
            old.norm(point.replace(scale=old.scale).tangent - guess.tangent) for point in (new, old)
        )
        if old is self._stepping and unforeseen > _SURPRISE + foreseen / 2:
            raise StepFailed()
        return new, excess

    def switch(self, probe: float, slope: float) -> None:
        """Turns `first`, which is a branch point, onto the family whose norm does not have this slope in the parameter.

        The tangent at the point itself may be any mixture of those of the two families. A step of length `probe` across
        it finds one of them, and a step across that one finds the other.
        """
        start, norm, found = self.first, self.family.measures(self.first)[0], []
        heading, unit = start, (norm or 1.0) / start.scale[-1]
        with contextlib.suppress(StepFailed):
            for _ in range(2):
                across = self.family.switched(heading)
                beside = self.family.solved(across.replace(x=across.x + probe * across.tangent), across.normal[None])
                heading = start.replace(tangent=beside.tangent)
                own = (self.family.measures(beside)[0] - norm) / (beside.x[-1] - start.x[-1])
                oblique = across.norm(heading.tangent - across.tangent) > _SURPRISE
                apart = abs(np.sin(np.arctan(own / unit) - np.arctan(slope / unit)))
                found.append((np.nan_to_num(apart), heading.replace(state=beside.state) if oblique else across))
        self.first = max(found, key=lambda pair: pair[0])[1] if found else self.family.switched(start)

    def shortest(self, old: Point[Member], failure: StepFailed | None) -> float:
        return 1e-4  # Each point takes a verdict, so the end of a branch is not approached for long.

    def restated(self, point: Point[Member]) -> Problem | SteadyState:
        """The problem or the steady state at a point."""
        if point.state is not self._restated[0].state:
            self._restated = point, self.family.restated(point)
        return self._restated[1]

    def problem(self, point: Point[Member]) -> Problem:
        """The stability problem at a point, for a family that has one."""
        found = self.restated(point)
        assert isinstance(found, Problem)
        return found

    def growth_of(self, problem: Problem) -> Growth:
        assert self._growth is not None
        return self._growth.at(problem.params)

    def census(self, point: Point[Member], damped: bool = True) -> Census | None:
        if self._growth is None:
            return None
        return census(problem := self.problem(point), self.growth_of(problem), damped)

    def error(self, point: Point[Member]) -> float:
        """The error of the first parameter that is due to the error of the state."""
        k = len(self.names)
        return float(self.family.error(point)[0] + _PROFILE_ACCURACY * max(abs(point.x[-k]), point.scale[-k]))

    def place(self, point: Point[Member]) -> str:
        return ", ".join(f"{name} = {value:.8g}" for name, value in zip(self.names, point.x[-len(self.names) :]))
