"""The control of the steps along a curve, up to a bound or round a loop."""

import enum
from collections.abc import Iterator
from typing import Generic

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.roots.arclength.curve import MOST_GROWTH, SAFETY, Curve, Point, State, StepFailed, TooLong, angle, turn

_STRETCH = 1.1  # A step may be this many times longer if it then reaches a bound or the start, and so leaves no sliver.
_CLOSING_GAP = 1e-3  # The curve has closed if it comes back to within this fraction of a step of its first point.
_TANGENCY = 1e-3  # A curve that meets a bound at a lesser angle, in radians, may be only touching it.


class Status(enum.Enum):
    """Why an arc has ended."""

    RUNNING = enum.auto()  # It has not ended, or its caller has stopped asking for points.
    BOUND = enum.auto()
    CLOSED = enum.auto()
    STALLED = enum.auto()  # Even the shortest step failed, and `Arc.failure` says how.


class Arc(Generic[State]):
    """The points of a curve from `start` on, in the direction of its tangent. Iterating gives each new one.

    The caller may stop at any point, and go on later, also with other `bounds`. Ctrl-C leaves `points` valid.

    Attributes:
        points: those so far. The last of a closed curve is the first again.
        bounds: (2, k) the least and the greatest values of the last k unknowns.
        length: that of the next step.
        status: why the arc has ended.
        failure: that of the last step that was refused since the last point.
        bound: the side and the column of `bounds` on which the arc has ended.
    """

    def __init__(
        self, curve: Curve[State], start: Point[State], bounds: HostArray | None = None, length: float | None = None
    ) -> None:
        self.curve, self.points, self.status = curve, [start], Status.RUNNING
        self.bounds = np.zeros((2, 0)) if bounds is None else np.asarray(bounds, float)
        self.length = curve.longest / 8 if length is None else length
        self.failure: StepFailed | None = None
        self.bound = (0, 0)
        self._planned = self.length

    def __iter__(self) -> Iterator[Point[State]]:
        while self.advance():
            yield self.points[-1]

    def advance(self) -> bool:
        """Adds one point, or else sets `status` and returns False."""
        if self.status is Status.CLOSED:
            return False
        curve, self.status, self.failure = self.curve, Status.RUNNING, None
        old = curve.prepared(self.points)
        points = [*self.points[:-1], old]
        self.length = max(self.length, curve.shortest(old, None))
        while not self._leaves(old):
            if self.length < curve.shortest(old, self.failure):
                self.status = Status.STALLED
                return False
            try:
                new, excess = self._closing(points) or self._step(points)
            except StepFailed as failure:
                self.failure, self.length = failure, self.length * failure.factor
                continue
            self.points.append(new)
            taken = new.norm(new.x - curve.carried(old, new).x)
            # A step that a bound has cut short says nothing against the length that was planned.
            longest = min(max(MOST_GROWTH * taken, self._planned), curve.longest)
            self.length = min(SAFETY * taken / excess, longest) if excess else longest
            return True
        self.status = Status.BOUND
        return False

    def _bounded(self, values: HostArray) -> HostArray:
        """The entries of a vector that belong to the unknowns with bounds, as a view."""
        return values[len(values) - self.bounds.shape[1] :]

    def _clipped(self, point: Point[State]) -> Point[State]:
        x = point.x.copy()
        self._bounded(x)[:] = np.clip(self._bounded(x), *self.bounds)
        return point.replace(x=x)

    def _leaves(self, point: Point[State]) -> bool:
        """Whether the curve leaves the bounds here. One that touches a bound goes on, unless its steps then fail."""
        scale, sides = self._bounded(point.scale), np.array([[-1], [1]])
        there = sides * (self.bounds - self._bounded(point.x)) <= 0
        near = abs(self.bounds - self._bounded(point.x)) <= 2 * self.curve.shortest(point, None) * scale
        outwards = sides * self._bounded(point.tangent) / scale
        failing = self.failure is not None and self.length < _TANGENCY * self.curve.longest
        found = np.argwhere((there | near) & (outwards > -_TANGENCY) if failing else there & (outwards > _TANGENCY))
        if len(found):
            self.bound = int(found[0, 0]), int(found[0, 1])
        return bool(len(found))

    def _tried(self, old: Point[State], guess: Point[State], normal: HostArray) -> tuple[Point[State], float]:
        """The corrected point, and its step's length over the safe length. A step beyond that raises `TooLong`."""
        new, excess = self.curve.corrected(old, guess, normal)
        bend = turn(self.curve.carried(old, new), new, new.scale) / self.curve.most_turn
        if not (bend <= 1 and excess <= 1):
            raise TooLong(np.maximum(bend, excess))
        return new, max(bend, excess)

    def _closing(self, points: list[Point[State]]) -> tuple[Point[State], float] | None:
        """The step to the first point, if that lies just ahead."""
        self._planned = self.length
        if len(points) < 4:
            return None
        old, first = points[-1], self.curve.carried(points[0], points[-1])
        distance = old.norm(first.x - old.x)
        if not (distance < _STRETCH * self.length and turn(old, first, old.scale) < self.curve.most_turn):
            return None
        self.length = distance
        new, excess = self._tried(old, self.curve.predicted(points, distance).replace(x=first.x), first.normal)
        first = self.curve.carried(points[0], new)
        if new.norm(new.x - first.x) < _CLOSING_GAP * distance and self.curve.coincide(new, first):
            new, self.status = points[0], Status.CLOSED
        return new, excess

    def _step(self, points: list[Point[State]]) -> tuple[Point[State], float]:
        """One step of the present length, or one that ends on a bound if the curve would pass that."""
        curve, old = self.curve, points[-1]
        bend = angle(curve.predicted(points, self.length).tangent / old.scale, old.tangent / old.scale)
        self._planned = self.length = self.length / float(np.clip(bend / (SAFETY * curve.most_turn), 1, 3))
        if crossing := self._crossing(old, curve.predicted(points, _STRETCH * self.length)):
            fraction, axis, value = crossing
            self.length *= _STRETCH * fraction
            guess = curve.predicted(points, self.length)
            try:
                return self._landed(old, guess, axis, value)
            except StepFailed:
                # Only a curve that meets the bound at a shallow angle may turn back before it, or only touch it.
                if abs(guess.tangent[axis] / guess.scale[axis]) > np.sin(curve.most_turn):
                    raise
                self.length = self._planned
        guess = self._clipped(curve.predicted(points, self.length))
        new, excess = self._tried(old, guess, guess.normal)
        if crossing := self._crossing(old, new):
            return self._landed(old, curve.between(old, new, crossing[0]), *crossing[1:])
        if not np.array_equal(self._clipped(new).x, new.x):  # The step began on a bound, and has left the bounds.
            raise StepFailed()
        return new, excess

    def _crossing(self, old: Point[State], new: Point[State]) -> tuple[float, int, float] | None:
        """The fraction of the chord at which it first passes a bound, that unknown from the end of x, and the bound."""
        start, end = self._bounded(old.x), self._bounded(new.x)
        edge = np.clip(end, *self.bounds)
        passed = np.flatnonzero((edge != end) & (edge != start))
        if not len(passed):
            return None
        fractions = (edge - start)[passed] / (end - start)[passed]
        axis = passed[np.argmin(fractions)]
        return float(fractions.min()), int(axis) - len(start), float(edge[axis])

    def _landed(self, old: Point[State], guess: Point[State], axis: int, value: float) -> tuple[Point[State], float]:
        """The step to the point at which one unknown has exactly this value."""

        def on_bound(point: Point[State]) -> Point[State]:
            x = point.x.copy()
            x[axis] = value
            return point.replace(x=x)

        normal = np.zeros(len(guess.x))
        normal[axis] = np.copysign(1 / guess.scale[axis], guess.tangent[axis])
        new, excess = self._tried(old, self._clipped(on_bound(guess)), normal)
        if not np.array_equal(self._clipped(new := on_bound(new)).x, new.x):  # The curve meets another bound first.
            raise StepFailed()
        return new, excess
