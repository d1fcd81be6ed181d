"""Regions of the λ-plane. Each is the image of the unit square, so that one algorithm subdivides them all."""

import abc
import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ProblemError

# The edges of the unit square u + iv, anticlockwise from the bottom.
CORNERS = (0j, 1 + 0j, 1 + 1j, 1j)
EDGES = tuple(zip(CORNERS, CORNERS[1:] + CORNERS[:1]))


def _number(owner: Any, name: str, kind: type) -> Any:
    value = getattr(owner, name)
    try:
        number = kind(value)
    except (TypeError, ValueError):
        number = math.nan
    if not cmath.isfinite(number):
        raise ProblemError(f"A {type(owner).__name__}'s `{name}` must be a finite {kind.__name__}, not {value!r}.")
    object.__setattr__(owner, name, number)
    return number


class Region(abc.ABC):
    @abc.abstractmethod
    def _chart(self, w: Any) -> tuple[Any, Any, Any]:
        """λ at w = u + iv, and its derivatives in u and v."""

    @abc.abstractmethod
    def _outside(self, lam: Any) -> Any:
        """The distance outside the boundary, negative inside. Exact close to an edge."""

    @abc.abstractmethod
    def _moved(self, margins: np.ndarray) -> "Region":
        """With each of the four edges moved outwards by that fraction of `_unit`."""

    @property
    @abc.abstractmethod
    def _width(self) -> float:
        """The extent in the narrowest direction."""

    @property
    def _unit(self) -> float:
        """The length that margins are measured in: small beside the region, and beside the λ on its boundary."""
        return min(self._width, max(1.0, abs(float(self._outside(np.complex128(0))))))

    def boundary(self, points: int = 257) -> np.ndarray:
        """`points` values of λ that go once round the boundary, anticlockwise. The last repeats the first."""
        edge, t = np.divmod(np.linspace(0, 4, max(points, 2)), 1)
        start, end = np.array(EDGES)[edge.astype(int) % 4].T
        return self._chart(start + t * (end - start))[0]

    def contains(self, lam: Any) -> np.ndarray:
        """Whether each λ is inside or on the boundary."""
        return self._outside(np.asarray(lam, complex)) <= 0


def require_region(region: Any) -> None:
    if not isinstance(region, Region):
        raise ProblemError(
            f"The region must be a je.Rectangle, je.Circle or je.HalfDisk, not {region!r}. "
            "For example: je.Rectangle(-1 - 1j, 1 + 1j)."
        )


@dataclass(frozen=True)
class Rectangle(Region):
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

    def _chart(self, w: Any) -> tuple[Any, Any, Any]:
        low, high = self.lower_left, self.upper_right
        lam = (1 - w.real) * low.real + w.real * high.real + 1j * ((1 - w.imag) * low.imag + w.imag * high.imag)
        return lam, (high - low).real, 1j * (high - low).imag

    def _outside(self, lam: Any) -> Any:
        below, above = self.lower_left - lam, lam - self.upper_right
        return np.max([below.real, below.imag, above.real, above.imag], axis=0)

    def _moved(self, margins: np.ndarray) -> "Rectangle":
        bottom, right, top, left = margins * self._unit
        return Rectangle(self.lower_left - complex(left, bottom), self.upper_right + complex(right, top))

    @property
    def _width(self) -> float:
        diagonal = self.upper_right - self.lower_left
        return min(diagonal.real, diagonal.imag)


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

    def _chart(self, w: Any) -> tuple[Any, Any, Any]:
        # Unlike polar coordinates, this puts no edge through the center, where users tend to put a root.
        s, t, r = 2 * w.real - 1, 2 * w.imag - 1, self.radius
        p, q = np.sqrt(1 - t * t / 2), np.sqrt(1 - s * s / 2)
        return self.center + r * (s * p + 1j * t * q), r * (2 * p - 1j * s * t / q), r * (2j * q - s * t / p)

    def _outside(self, lam: Any) -> Any:
        return abs(lam - self.center) - self.radius

    def _moved(self, margins: np.ndarray) -> "Circle":
        return Circle(self.center, self.radius + self._unit * margins.min())

    @property
    def _width(self) -> float:
        return self.radius


class _Polar(Region):
    """Part of an annulus round 0."""

    @property
    @abc.abstractmethod
    def _bounds(self) -> tuple[float, float, float, float]:
        """The inner and outer radii, and the first and last angles."""

    def _chart(self, w: Any) -> tuple[Any, Any, Any]:
        inner, outer, first, last = self._bounds
        lam = inner * np.exp(w.real * math.log(outer / inner) + 1j * (first + w.imag * (last - first)))
        return lam, lam * math.log(outer / inner), 1j * lam * (last - first)

    def _outside(self, lam: Any) -> Any:
        inner, outer, first, last = self._bounds
        r, angle = abs(lam), np.angle(lam)
        return np.max([inner - r, r - outer, r * (first - angle), r * (angle - last)], axis=0)

    def _moved(self, margins: np.ndarray) -> "_Sector":
        inner, outer, first, last = self._bounds
        below, beyond, above, within = margins * min(1.0, math.log(outer / inner))
        return _Sector(inner * (1 - within), outer * (1 + beyond), first - below, last + above)

    @property
    def _width(self) -> float:
        return min(self._bounds[0], self._bounds[1] - self._bounds[0])


@dataclass(frozen=True)
class _Sector(_Polar):
    inner: float
    outer: float
    first: float
    last: float

    @property
    def _bounds(self) -> tuple[float, float, float, float]:
        return self.inner, self.outer, self.first, self.last


@dataclass(frozen=True)
class HalfDisk(_Polar):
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
    def _bounds(self) -> tuple[float, float, float, float]:
        return self.indent, self.radius, -math.pi / 2, math.pi / 2
