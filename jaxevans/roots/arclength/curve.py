"""The points of a curve, the prediction of the next one, and what a corrector has to provide."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from jaxevans.arrays import HostArray, Scalar
from jaxevans.linalg.floats import EPS

State = TypeVar("State")

SAFETY = 0.7  # The next step aims at this fraction of the length that the last one showed to be safe.
MOST_GROWTH = 2.5  # A step is at most this many times as long as the one before.


class StepFailed(Exception):
    """A corrector found no point that it trusts. The step is tried again at `factor` times its length."""

    factor = 0.4


class TooLong(StepFailed):
    """A step that is `excess` times the safe length."""

    def __init__(self, excess: float) -> None:
        super().__init__()
        self.factor = float(np.clip(SAFETY / np.nan_to_num(excess, nan=np.inf), 0.1, 0.5))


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
        """The same point, heading the other way."""
        return self.replace(tangent=-self.tangent)


def hermite(
    a: Scalar, da: Scalar, b: Scalar, db: Scalar, length: float, t: float | HostArray
) -> tuple[HostArray, HostArray]:
    """The cubic with these values and slopes at 0 and `length`, and its slope, at t times `length`."""
    start, slope, end, end_slope = map(np.asarray, (a, da, b, db))
    secant = (end - start) / length
    square, cube = 3 * secant - 2 * slope - end_slope, slope + end_slope - 2 * secant
    return start + length * t * (slope + t * (square + t * cube)), slope + t * (2 * square + 3 * t * cube)


def angle(a: HostArray, b: HostArray) -> float:
    """The angle between two vectors, by a formula that is accurate for small angles too."""
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    return float(2 * np.arctan2(np.linalg.norm(a - b), np.linalg.norm(a + b)))


def turn(a: Point[State], b: Point[State], scale: HostArray) -> float:
    """The angle through which a curve turns from a to b. It is taken by way of the chord, so that an S counts too."""
    chord = (b.x - a.x) / scale
    return angle(a.tangent / scale, chord) + angle(chord, b.tangent / scale)


class Curve(abc.ABC, Generic[State]):
    """A way to find points of a curve. Only `corrected` has no default."""

    longest = 0.25  # No step is longer, so that a wiggle or another piece of the curve is not passed over.
    most_turn = 0.6  # The tangent may turn by this many radians in one step.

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
        length = b.norm(b.x - a.x) / np.cos(angle(a.tangent / b.scale, b.tangent / b.scale) / 4) ** 2
        x, tangent = hermite(a.x, a.tangent, b.x, b.tangent, length, fraction)
        return b.replace(x=x, tangent=tangent)

    def predicted(self, points: Sequence[Point[State]], length: float) -> Point[State]:
        """A guess at the point that lies `length` beyond the last."""
        old = points[-1]
        if len(points) > 1:
            before = self.carried(points[-2], old)
            # A cubic through points that are much closer than the step would magnify their errors.
            if length < 2 * MOST_GROWTH * (last := old.norm(old.x - before.x)):
                return self.between(before, old, 1 + length / last)
        return old.replace(x=old.x + length * old.tangent)
