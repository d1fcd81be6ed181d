"""Adaptive Gauss quadrature along the edges of a region's cells."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxevans.spectrum.regions import Region

POINTS = 16
# Panels and cells are cut off-centre, because roots favour lines of symmetry, and alike, so that they share samples.
SPLIT = 0.4871

_NODES, _WEIGHTS = legendre.leggauss(POINTS)
_TO_TAIL = np.linalg.inv(legendre.legvander(_NODES, POINTS - 1))[-3:]


class Unresolved(Exception):
    """The integrand is singular or noisy at `place`."""

    def __init__(self, place: complex) -> None:
        self.place = place


class Exhausted(Unresolved):
    """The panels allowed ran out at `place`."""


class Panel(NamedTuple):
    lam: np.ndarray  # (POINTS,), like the weights
    weights: np.ndarray  # dλ
    values: np.ndarray  # (POINTS, ...)

    def roughness(self) -> np.ndarray:
        """The last Legendre coefficients of the integrand. The error of the integral is about their square."""
        return abs(np.tensordot(_TO_TAIL * (self.weights / _WEIGHTS), self.values, 1)).max(axis=0)


def joined(panels: list[Panel]) -> Panel:
    return Panel(*map(np.concatenate, zip(*panels)))


def between(a: complex, b: complex, fraction: float = SPLIT) -> complex:
    return a + fraction * (b - a)


class Contours:
    """Samples `function` on straight lines of the region's unit square, and remembers the samples.

    A panel is cut in two until it is `clear` and `smooth`, or raises `Unresolved` on becoming shorter than `shortest`.
    `budget` is the number of panels that may still be sampled.
    """

    def __init__(
        self,
        region: Region,
        function: Callable[[np.ndarray], np.ndarray],
        smooth: Callable[[Panel], bool],
        shortest: float,
        budget: float = np.inf,
    ) -> None:
        self.region, self.function, self.smooth, self.shortest = region, function, smooth, shortest
        self.budget = budget
        self._sampled: dict[tuple[complex, complex], Panel] = {}

    def _points(self, a: complex, b: complex) -> tuple[np.ndarray, np.ndarray]:
        lam, along_u, along_v = self.region._chart((a + b) / 2 + _NODES * (b - a) / 2)
        return lam, _WEIGHTS * (along_u * (b - a).real + along_v * (b - a).imag) / 2

    def _panel(self, a: complex, b: complex) -> Panel:
        if (a, b) not in self._sampled:
            lam, weights = self._points(a, b)
            self.budget -= 1
            if self.budget < 0:
                raise Exhausted(lam.mean())
            self._sampled[a, b] = Panel(lam, weights, self.function(lam))
        return self._sampled[a, b]

    def _panels(self, a: complex, b: complex, clear: bool = False) -> Iterator[Panel]:
        lam, weights = self._points(a, b)
        clear = clear or (a, b) in self._sampled or self.clear(lam, weights)
        if clear and self.smooth(self._panel(a, b)):
            yield self._panel(a, b)
            return
        if abs(weights).sum() < max(self.shortest, 1e-12 * abs(lam[0])):
            raise Unresolved(lam.mean())
        halves = (a, between(a, b)), (between(a, b), b)
        # Short enough panels would pass for smooth in noise too, at great cost. A root spoils just one half.
        if clear and not any(self.smooth(self._panel(*half)) for half in halves) and self.noisy(self._panel(a, b)):
            raise Unresolved(lam.mean())
        for half in halves:
            yield from self._panels(*half, clear)

    def clear(self, lam: np.ndarray, weights: np.ndarray) -> bool:
        """Whether a panel is short enough to be worth sampling."""
        return True

    def noisy(self, panel: Panel) -> bool:
        """Whether rounding, and not a singularity nearby, makes this panel rough."""
        return False

    def line(self, a: complex, b: complex) -> list[Panel]:
        if (a.real, a.imag) > (b.real, b.imag):
            return [panel._replace(weights=-panel.weights) for panel in self.line(b, a)]
        return list(self._panels(a, b))

    def round(self, low: complex = 0j, high: complex = 1 + 1j) -> Panel:
        """All the samples round the cell with these corners."""
        corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag), low]
        return joined([panel for a, b in itertools.pairwise(corners) for panel in self.line(a, b)])
