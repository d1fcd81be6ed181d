"""A family of waves or steady states as a curve to follow, with the stability problem at each of its points."""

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
# Relative to a parameter's size, the accuracy at which the profile solver aims. The rougher solution shares the cut-offs
# of the fine one, so their agreement shows nothing below this.
_FINEST = 5e-11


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
        self.first = self._scaled(first, 0.0)

    def _scaled(self, point: Point[Member], extent: HostArray | float) -> Point[Member]:
        width, size = self.bounds[1] - self.bounds[0], np.maximum(abs(self._origin), extent)
        # Nothing tells the size of a parameter that starts at 0 and has no bounds.
        scale = np.where(
            np.isfinite(width), np.clip(size, _LEAST_SCALE * width, _MOST_SCALE * width), size + (size == 0)
        )
        return point.replace(scale=np.append(point.scale[: -len(scale)], scale))

    def prepared(self, points: Sequence[Point[Member]]) -> Point[Member]:
        extent = np.ptp([point.x[-len(self.names) :] for point in points], axis=0)
        return self._scaled(self.family.prepared(points), extent)

    def corrected(self, old: Point[Member], guess: Point[Member], normal: HostArray) -> tuple[Point[Member], float]:
        return self.family.corrected(old, guess, normal)

    def between(self, a: Point[Member], b: Point[Member], fraction: float) -> Point[Member]:
        return self.family.between(a, b, fraction)

    def shortest(self, old: Point[Member], failure: StepFailed | None) -> float:
        return 1e-4  # each point takes a verdict, so the end of a branch is not approached for long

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
        """That of the first parameter which is due to the state's own."""
        k = len(self.names)
        return float(self.family.error(point)[0] + _FINEST * max(abs(point.x[-k]), point.scale[-k]))

    def place(self, point: Point[Member]) -> str:
        return ", ".join(f"{name} = {value:.8g}" for name, value in zip(self.names, point.x[-len(self.names) :]))
