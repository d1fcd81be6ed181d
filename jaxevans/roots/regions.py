"""Regions of the λ-plane. Each is the image of the unit square, so that one algorithm subdivides them all."""

import abc
import cmath
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from jaxevans.arrays import ArrayLike
from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import TINY

Points = complex | np.ndarray  # This is one point of the plane or of a chart, or an array of them.
Chart = tuple[np.ndarray, Points, Points]  # A chart gives λ, and its derivatives in u and in v.
Number = TypeVar("Number", float, complex)

_LEAST_MARGIN_UNIT = 1e-4  # This keeps the thinnest margin many roundings of the chart wide.


def _number(owner: object, name: str, kind: type[Number]) -> Number:
    """Converts a field of a frozen region to a finite number, in place, or refuses it."""
    value = getattr(owner, name)
    try:
        number = kind(value)
    except (TypeError, ValueError):
        number = kind(math.nan)
    if not cmath.isfinite(number):
        raise ProblemError(f"A {type(owner).__name__}'s `{name}` must be a finite {kind.__name__}, not {value!r}.")
    object.__setattr__(owner, name, number)
    return number


class Cell(NamedTuple):
    """A box of a region's chart, by two corners u + iv."""

    low: complex
    high: complex

    @property
    def middle(self) -> complex:
        return (self.low + self.high) / 2

    @property
    def extent(self) -> complex:
        """The width and the height, as u + iv."""
        return self.high - self.low

    @property
    def edges(self) -> list[tuple[complex, complex]]:
        """Anticlockwise from the bottom."""
        low, high = self
        return list(itertools.pairwise([low, complex(high.real, low.imag), high, complex(low.real, high.imag), low]))

    def rim(self, points: int) -> np.ndarray:
        """That many points along each edge, in order."""
        return np.concatenate([np.linspace(a, b, points) for a, b in self.edges])

    def padded(self, margin: complex) -> "Cell":
        return Cell(self.low - margin, self.high + margin)

    def overlap(self, other: "Cell") -> "Cell | None":
        low = complex(max(self.low.real, other.low.real), max(self.low.imag, other.low.imag))
        high = complex(min(self.high.real, other.high.real), min(self.high.imag, other.high.imag))
        return Cell(low, high) if low.real < high.real and low.imag < high.imag else None

    def holds(self, w: Points) -> np.ndarray:
        return np.asarray(
            (self.low.real <= w.real)
            & (w.real < self.high.real)
            & (self.low.imag <= w.imag)
            & (w.imag < self.high.imag)
        )


def bounding(points: Sequence[complex] | np.ndarray) -> Cell:
    """The least box that holds these points."""
    w = np.asarray(points)
    return Cell(complex(w.real.min(), w.imag.min()), complex(w.real.max(), w.imag.max()))


WHOLE = Cell(0j, 1 + 1j)


class Region(abc.ABC):
    @abc.abstractmethod
    def chart(self, w: Points) -> Chart:
        """λ at w = u + iv, and its derivatives in u and v."""

    @abc.abstractmethod
    def coordinates(self, lam: Points) -> np.ndarray:
        """The inverse of `chart`, or NaN where that does not reach."""

    @abc.abstractmethod
    def outside(self, lam: Points) -> np.ndarray:
        """The distance outside the boundary, negative inside. Exact close to an edge."""

    @abc.abstractmethod
    def straightened(self) -> "Straight":
        """This region, or one round it, whose chart keeps the axes straight and goes on beyond its edges."""

    def boundary(self, points: int = 257) -> np.ndarray:
        """`points` values of λ that go once round the boundary, anticlockwise. The last repeats the first."""
        edge, t = np.divmod(np.linspace(0, 4, max(points, 2)), 1)
        start, end = np.array(WHOLE.edges)[edge.astype(int) % 4].T
        return self.chart(start + t * (end - start))[0]

    def box_round(self, cell: Cell = WHOLE) -> "Rectangle":
        """The least rectangle that holds a cell of the chart, to within the bulge between samples of its edges."""
        low, high = bounding(self.chart(cell.rim(9))[0])
        # Rounding may have flattened a very thin cell.
        above = complex(math.nextafter(high.real, math.inf), math.nextafter(high.imag, math.inf))
        return Rectangle(low, high if low.real < high.real and low.imag < high.imag else above)

    def contains(self, lam: ArrayLike) -> np.ndarray:
        """Whether each λ is inside or on the boundary."""
        return self.outside(np.asarray(lam, complex)) <= 0


class Straight(Region):
    @abc.abstractmethod
    def margin_unit(self, unit: float) -> complex:
        """The extent in u and in v of what margins are measured in: no more than the region, or than the λ at its edge.

        `unit` is the size below which λ counts as zero.
        """

    def straightened(self) -> "Straight":
        return self


def require_region(region: object) -> None:
    if not isinstance(region, Region):
        raise ProblemError(
            f"The region must be a je.Rectangle, je.Circle or je.HalfDisk, not {region!r}. "
            "For example: je.Rectangle(-1 - 1j, 1 + 1j)."
        )


@dataclass(frozen=True)
class Rectangle(Straight):
    """The box with these two corners.

    Example:
        >>> je.Rectangle(-20 - 1j, -0.5 + 1j)
    """

    lower_left: complex
    upper_right: complex

    def __post_init__(self) -> None:
        low, high = _number(self, "lower_left", complex), _number(self, "upper_right", complex)
        if not (low.real < high.real and low.imag < high.imag):
            raise ProblemError(
                f"A Rectangle's upper right corner, {high}, must lie above and to the right of its lower left, {low}. "
                "To search the real axis, give the box some height: Rectangle(a - 1j, b + 1j)."
            )

    def __str__(self) -> str:
        return f"the box from {format_complex(self.lower_left)} to {format_complex(self.upper_right)}"

    def chart(self, w: Points) -> Chart:
        low, high, w = self.lower_left, self.upper_right, np.asarray(w)
        lam = (1 - w.real) * low.real + w.real * high.real + 1j * ((1 - w.imag) * low.imag + w.imag * high.imag)
        return lam, (high - low).real, 1j * (high - low).imag

    def outside(self, lam: Points) -> np.ndarray:
        below, above = self.lower_left - np.asarray(lam), np.asarray(lam) - self.upper_right
        return np.max([below.real, below.imag, above.real, above.imag], axis=0)

    def nearest_to(self, lam: complex) -> complex:
        """The point of the box that is nearest to λ."""
        low, high = self.lower_left, self.upper_right
        return complex(min(max(lam.real, low.real), high.real), min(max(lam.imag, low.imag), high.imag))

    def coordinates(self, lam: Points) -> np.ndarray:
        offset, diagonal = np.asarray(lam) - self.lower_left, self.upper_right - self.lower_left
        return offset.real / diagonal.real + 1j * offset.imag / diagonal.imag

    def margin_unit(self, unit: float) -> complex:
        diagonal = self.upper_right - self.lower_left
        length = min(diagonal.real, diagonal.imag, max(unit, abs(float(self.outside(0j)))))
        return complex(max(length / diagonal.real, _LEAST_MARGIN_UNIT), max(length / diagonal.imag, _LEAST_MARGIN_UNIT))


@dataclass(frozen=True)
class Circle(Region):
    """The disk of this center and radius.

    Example:
        >>> je.Circle(0.15, 0.1)
    """

    center: complex
    radius: float

    def __post_init__(self) -> None:
        _number(self, "center", complex)
        if _number(self, "radius", float) <= 0:
            raise ProblemError(f"A Circle's radius must be positive, not {self.radius}.")

    def __str__(self) -> str:
        return f"the disk of radius {self.radius:g} round {format_complex(self.center)}"

    def chart(self, w: Points) -> Chart:
        # Unlike polar coordinates, this puts no edge through the center, where users tend to put a root.
        s, t, r = 2 * w.real - 1, 2 * w.imag - 1, self.radius
        p, q = np.sqrt(1 - t * t / 2), np.sqrt(1 - s * s / 2)
        return self.center + r * (s * p + 1j * t * q), r * (2 * p - 1j * s * t / q), r * (2j * q - s * t / p)

    def coordinates(self, lam: Points) -> np.ndarray:
        z = np.where(self.contains(lam), (lam - self.center) / self.radius, np.nan)
        s, t = (
            (np.sqrt(abs(2 + a * a - b * b + math.sqrt(8) * a)) - np.sqrt(abs(2 + a * a - b * b - math.sqrt(8) * a)))
            / 2
            for a, b in ((z.real, z.imag), (z.imag, z.real))
        )
        return (s + 1) / 2 + 1j * (t + 1) / 2

    def outside(self, lam: Points) -> np.ndarray:
        return np.abs(lam - self.center) - self.radius

    def straightened(self) -> Straight:
        # The box is uneven, so that no edge or line of division falls on a round number.
        return Rectangle(self.center - self.radius * (1.0137 + 1.0171j), self.center + self.radius * (1.0113 + 1.0193j))


@dataclass(frozen=True)
class HalfDisk(Straight):
    """Re λ > 0 and `indent` < |λ| < `radius`: the unstable half-plane, without the translation eigenvalue at 0.

    Example:
        >>> je.HalfDisk(2.0, 0.01)
    """

    radius: float
    indent: float

    def __post_init__(self) -> None:
        if not 0 < _number(self, "indent", float) < _number(self, "radius", float):
            raise ProblemError(
                f"A HalfDisk needs 0 < indent < radius, not indent = {self.indent} and radius = {self.radius}. "
                "To include λ = 0, use a Rectangle."
            )

    def __str__(self) -> str:
        return f"the right half-plane with {self.indent:g} < |λ| < {self.radius:g}"

    @property
    def _depth(self) -> float:
        return math.log(self.radius / self.indent)

    def chart(self, w: Points) -> Chart:
        lam = self.indent * np.exp(w.real * self._depth + 1j * math.pi * (w.imag - 0.5))
        return lam, lam * self._depth, 1j * math.pi * lam

    def outside(self, lam: Points) -> np.ndarray:
        r = np.abs(lam)
        return np.max([self.indent - r, r - self.radius, r * (abs(np.angle(lam)) - math.pi / 2)], axis=0)

    def coordinates(self, lam: Points) -> np.ndarray:
        return np.log(np.abs(lam) / self.indent + TINY) / self._depth + 1j * (np.angle(lam) / math.pi + 0.5)

    def margin_unit(self, unit: float) -> complex:
        return min(1.0, self._depth) * complex(1 / self._depth, 1 / math.pi)
