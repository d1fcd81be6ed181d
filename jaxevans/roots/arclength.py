"""Pseudo-arclength continuation (Keller, 1977) of a curve on which n - 1 equations in n real unknowns hold.

`Arc` chooses the steps, lands on bounds and notices a loop. A `Curve` says how a predicted point is corrected, so it
may keep a mesh, or any other state, of its own. `Zeros` is the curve of a residual with a dense or a sparse Jacobian.

Example:
    >>> circle = Zeros(lambda x: (np.array([x @ x - 1]), 2 * x[None]))
    >>> arc = Arc(circle, circle.start(np.array([1.0, 0.0]), direction=np.array([0.0, 1.0]), scale=np.ones(2)))
    >>> points = list(arc)                                  # arc.status is then Status.CLOSED
    >>> a, b = next(pair for pair in itertools.pairwise(points) if pair[1].tangent[1] < 0)
    >>> locate(circle, a, b, lambda point: point.tangent[1], 1e-12)[0].x           # the fold, (0, 1)
"""

import abc
import contextlib
import dataclasses
import enum
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS

State = TypeVar("State")
T = TypeVar("T")

_SAFETY = 0.7  # the next step aims at this fraction of the length that the last one showed to be safe
_MOST_GROWTH = 2.5  # of the length from one step to the next
_STRETCH = 1.1  # a step may be so much longer if it then reaches a bound or the start, and so leaves no sliver
_SAME = 1e-3  # a point within this fraction of a step from the first point is the first point
_GRAZING = 1e-3  # a curve that meets a bound at a lesser angle, in radians, may be only touching it
_CONTRACTION = 0.4  # Newton's steps halve beside a pair of solutions, so they must shrink faster to single out one
_MOST_ITERATIONS = 10


class Status(enum.Enum):
    """Why an arc has ended."""

    RUNNING = enum.auto()  # it has not, or its caller stopped asking for points
    BOUND = enum.auto()
    CLOSED = enum.auto()
    STALLED = enum.auto()  # even the shortest step failed, and `Arc.failure` says how


class StepFailed(Exception):
    """A corrector found no point that it trusts. The step is tried again at `factor` times its length."""

    factor = 0.4


class TooLong(StepFailed):
    """A step that is `excess` times the safe length."""

    def __init__(self, excess: float) -> None:
        super().__init__()
        self.factor = float(np.clip(_SAFETY / np.nan_to_num(excess, nan=np.inf), 0.1, 0.5))


@dataclasses.dataclass(frozen=True, eq=False)
class Point(Generic[State]):
    """A point of a curve, or a guess at one. Lengths and angles are those of x / scale.

    Attributes:
        x: (n,) the unknowns, with any that have bounds last.
        tangent: (n,) the direction of travel. It is given unit length on construction.
        scale: (n,) a large change of each unknown. For N values of a function, √N times its size gives the L² norm.
        state: whatever else the curve keeps for this point.
    """

    x: HostArray
    tangent: HostArray
    scale: HostArray
    state: State

    def __post_init__(self) -> None:
        object.__setattr__(self, "tangent", self.tangent / self.norm(self.tangent))

    def norm(self, change: HostArray) -> float:
        return float(np.linalg.norm(change / self.scale))

    @property
    def normal(self) -> HostArray:
        """The row whose product with a change of x is the distance gained along the tangent."""
        return self.tangent / self.scale**2

    def replace(self, **changes: object) -> "Point[State]":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def reversed(self) -> "Point[State]":
        return self.replace(tangent=-self.tangent)


def hermite(a: T, da: T, b: T, db: T, length: float, t: float | HostArray) -> tuple[HostArray, HostArray]:
    """The cubic with these values and slopes at 0 and `length`, and its slope, at t times `length`."""
    start, slope, end, end_slope = map(np.asarray, (a, da, b, db))
    secant = (end - start) / length
    square, cube = 3 * secant - 2 * slope - end_slope, slope + end_slope - 2 * secant
    return start + length * t * (slope + t * (square + t * cube)), slope + t * (2 * square + 3 * t * cube)


def _angle(a: HostArray, b: HostArray) -> float:
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    return float(2 * np.arctan2(np.linalg.norm(a - b), np.linalg.norm(a + b)))


def turn(a: Point[State], b: Point[State], scale: HostArray) -> float:
    """The angle through which a curve turns from a to b. It is taken by way of the chord, so that an S counts too."""
    chord = (b.x - a.x) / scale
    return _angle(a.tangent / scale, chord) + _angle(chord, b.tangent / scale)


class Curve(abc.ABC, Generic[State]):
    """A way to find points of a curve. Only `corrected` has no default."""

    longest = 0.25  # step, so that a wiggle or another piece of the curve is not passed over
    most_turn = 0.6  # radians in one step

    @abc.abstractmethod
    def corrected(self, old: Point[State], guess: Point[State], normal: HostArray) -> tuple[Point[State], float]:
        """The point near `guess` with normal · (x - guess.x) = 0, on the piece of the curve that leads on from `old`.

        Its tangent points the way that the guess's does. The number is the length of the step over the length that
        would be safe, or 0 if the corrector has no opinion. On failure it raises `StepFailed`.
        """

    def carried(self, point: Point[State], onto: Point[State]) -> Point[State]:
        """`point` in the unknowns and the scale of another. A curve whose mesh changes interpolates here."""
        return point.replace(scale=onto.scale)

    def prepared(self, points: Sequence[Point[State]]) -> Point[State]:
        """The last point, with the scale and the mesh for a step from it."""
        return points[-1]

    def shortest(self, old: Point[State], failure: StepFailed | None) -> float:
        """The length below which a step is not tried again. By default, one whose square is lost in rounding."""
        return EPS**0.5

    def coincide(self, a: Point[State], b: Point[State]) -> bool:
        """Whether two points with the same x have the same state too, so that the curve has closed."""
        return True

    def between(self, a: Point[State], b: Point[State], fraction: float) -> Point[State]:
        """A guess from the cubic through two points, which are at fractions 0 and 1. It has the state of b."""
        a = self.carried(a, b)
        # The cubic is closest to a circle if its parameter runs for this length, which slightly exceeds the chord.
        length = b.norm(b.x - a.x) / np.cos(_angle(a.tangent / b.scale, b.tangent / b.scale) / 4) ** 2
        x, tangent = hermite(a.x, a.tangent, b.x, b.tangent, length, fraction)
        return b.replace(x=x, tangent=tangent)

    def predicted(self, points: Sequence[Point[State]], length: float) -> Point[State]:
        """A guess at the point that lies `length` beyond the last."""
        old = points[-1]
        if len(points) > 1:
            before = self.carried(points[-2], old)
            # A cubic through points that are much closer than the step would magnify their errors.
            if length < 2 * _MOST_GROWTH * (last := old.norm(old.x - before.x)):
                return self.between(before, old, 1 + length / last)
        return old.replace(x=old.x + length * old.tangent)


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
            longest = min(max(_MOST_GROWTH * taken, self._planned), curve.longest)
            self.length = min(_SAFETY * taken / excess, longest) if excess else longest
            return True
        self.status = Status.BOUND
        return False

    def _bounded(self, values: HostArray) -> HostArray:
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
        failing = self.failure is not None and self.length < _GRAZING * self.curve.longest
        found = np.argwhere((there | near) & (outwards > -_GRAZING) if failing else there & (outwards > _GRAZING))
        if len(found):
            self.bound = int(found[0, 0]), int(found[0, 1])
        return bool(len(found))

    def _tried(self, old: Point[State], guess: Point[State], normal: HostArray) -> tuple[Point[State], float]:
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
        if new.norm(new.x - first.x) < _SAME * distance and self.curve.coincide(new, first):
            new, self.status = points[0], Status.CLOSED
        return new, excess

    def _step(self, points: list[Point[State]]) -> tuple[Point[State], float]:
        curve, old = self.curve, points[-1]
        bend = _angle(curve.predicted(points, self.length).tangent / old.scale, old.tangent / old.scale)
        self._planned = self.length = self.length / float(np.clip(bend / (_SAFETY * curve.most_turn), 1, 3))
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
        if not np.array_equal(self._clipped(new).x, new.x):  # it set out from the bound itself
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
        if not np.array_equal(self._clipped(new := on_bound(new)).x, new.x):  # another bound comes first
            raise StepFailed()
        return new, excess


def locate(
    curve: Curve[State], a: Point[State], b: Point[State], test: Callable[[Point[State]], float], tol: float
) -> tuple[Point[State], float]:
    """The point between neighbours a and b at which `test` changes sign, and a bound on its distance from the event.

    The distance is along the curve, and is at most `tol` unless the corrector fails so near the event.
    """
    found, length = {0.0: (a, test(a)), 1.0: (b, test(b))}, b.norm(b.x - curve.carried(a, b).x)

    def value(fraction: float) -> float:
        if fraction not in found:
            guess = curve.between(a, b, fraction)
            point = curve.corrected(a, guess, guess.normal)[0]
            found[fraction] = point, test(point)
        return found[fraction][1]

    with contextlib.suppress(StepFailed):
        scipy.optimize.brentq(value, 0.0, 1.0, xtol=max(tol / length / 2, EPS), disp=False)
    brackets = [pair for pair in itertools.pairwise(sorted(found)) if found[pair[0]][1] * found[pair[1]][1] <= 0]
    low, high = min(brackets, key=lambda pair: pair[1] - pair[0])
    point, left = min(found[low], found[high], key=lambda entry: abs(entry[1]))
    return point, (high - low) * length if left else 0.0


def contracted(step: Callable[[T], tuple[T, float]], start: T, target: float, noise: float) -> tuple[T, float, float]:
    """The limit of a Newton iteration that contracts briskly. Otherwise it raises `StepFailed`.

    Args:
        step: from an iterate to the next, and the size of that change.
        start: the first iterate.
        target: the distance from the limit that is near enough.
        noise: the size below which steps that have stopped shrinking are put down to rounding.

    Returns:
        The last iterate, its distance from the limit, and the ratio of the second change to the first, or 0.
    """
    sizes: list[float] = []
    for _ in range(_MOST_ITERATIONS):
        start, size = step(start)
        ratio = size / sizes[-1] if sizes else 0.0
        sizes.append(size)
        # Once the convergence is plainly quadratic, the next change is at most this one times their ratio.
        remaining = size * ratio if 0 < ratio < _CONTRACTION**2 else size
        if remaining <= target or not ratio < _CONTRACTION or not np.isfinite(size):
            break
    if not remaining <= max(target, noise):
        raise StepFailed()
    return start, remaining, sizes[1] / sizes[0] if len(sizes) > 1 and sizes[1] > max(target, noise) else 0.0


class Zeros(Curve[None]):
    """The curve on which a residual vanishes.

    Args:
        residual: from (n,) unknowns to the (n - 1,) equations and their (n - 1, n) Jacobian, which is a NumPy array or
            a SciPy sparse one. It may raise `StepFailed`.
        tol: the error allowed in a point, in units of the scale.
    """

    exact_tangent = True  # Without it, a point costs one evaluation less.

    def __init__(self, residual: Callable[[HostArray], tuple[HostArray, HostArray]], tol: float = 1e-10) -> None:
        self.residual, self.tol = residual, tol

    def start(self, x: HostArray, direction: HostArray, scale: HostArray) -> Point[None]:
        """The point near x, with a tangent that has a positive part along `direction`."""
        guess = Point(np.asarray(x, float), np.asarray(direction, float), np.asarray(scale, float), None)
        return self.corrected(guess, guess, guess.normal)[0]

    def corrected(self, old: Point[None], guess: Point[None], normal: HostArray) -> tuple[Point[None], float]:
        def step(point: Point[None]) -> tuple[Point[None], float]:
            values, jacobian = self.residual(point.x)
            # The second column gives the tangent, which keeps the equations and advances along the normal.
            targets = np.zeros((len(point.x), 2))
            targets[:-1, 0], targets[-1] = -values, (normal @ (guess.x - point.x), normal @ guess.tangent)
            change, tangent = _bordered(jacobian, normal, targets).T
            return point.replace(x=point.x + change, tangent=tangent), point.norm(change)

        point, _, ratio = contracted(step, guess, self.tol, EPS**0.5)
        # The last Jacobian was taken one change before the end, and events such as folds need the tangent itself.
        return step(point)[0] if self.exact_tangent else point, (ratio / _CONTRACTION) ** 0.5


def _bordered(jacobian: HostArray, row: HostArray, targets: HostArray) -> HostArray:
    """The solution of the square system that has one more row under the Jacobian."""
    try:
        if scipy.sparse.issparse(jacobian):
            solution = scipy.sparse.linalg.splu(scipy.sparse.vstack([jacobian, row[None]], "csc")).solve(targets)
        else:
            solution = np.linalg.solve(np.vstack([jacobian, row]), targets)
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise StepFailed() from error
    if not np.isfinite(solution).all():
        raise StepFailed()
    return solution
