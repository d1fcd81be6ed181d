"""Adaptive Gauss quadrature along the edges of a region's cells. All the open panels are sampled together."""

import abc
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxevans.roots.regions import Cell, Region

POINTS = 16  # Each panel has this many Gauss points.
# Panels and cells are cut off-centre, because roots favour lines of symmetry, and alike, so that they share samples.
SPLIT = 0.4871
SHORTEST = 1e-12  # On a panel this short, relative to λ, the points are only a few hundred roundings apart.

_NODES, _WEIGHTS = legendre.leggauss(POINTS)
_TO_TAIL = np.linalg.inv(legendre.legvander(_NODES, POINTS - 1))[-3:]

Line = tuple[complex, complex]  # A line is given by its two ends, as points of the chart.


class Unresolved(Exception):
    """The integrand is singular or noisy at the point `place` of the chart."""

    def __init__(self, place: complex) -> None:
        self.place = place


class Exhausted(Exception):
    """The work allowed ran out near `lam`."""

    def __init__(self, lam: complex) -> None:
        self.lam = lam


class Panels(NamedTuple):
    """The Gauss points of some straight pieces of a contour, and a function's values there."""

    lam: np.ndarray  # (panels, POINTS), like the weights
    weights: np.ndarray  # These are the weights of the quadrature, times dλ.
    values: np.ndarray  # (panels, POINTS, ...)

    def at(self, index: np.ndarray) -> "Panels":
        return Panels(*(part[index] for part in self))

    @property
    def lengths(self) -> np.ndarray:
        return abs(self.weights).sum(axis=1)

    def roughness(self) -> np.ndarray:
        """The last Legendre coefficients of the integrand. The error of the integral is about their square."""
        integrand = np.moveaxis(self.values, 1, -1).T * (self.weights / _WEIGHTS).T.reshape(
            POINTS, *[1] * (self.values.ndim - 2), -1
        )
        return abs(np.tensordot(_TO_TAIL, integrand, 1)).max(axis=0).T

    def integral(self, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """The integral of the values times (panels, POINTS) factors, divided by 2πi."""
        return np.tensordot(self.weights * factor, self.values, 2) / (2j * np.pi)


def between(a: complex, b: complex, fraction: float = SPLIT) -> complex:
    return a + fraction * (b - a)


def _ordered(line: Line) -> Line:
    a, b = line
    return (a, b) if (a.real, a.imag) < (b.real, b.imag) else (b, a)


class Contours(abc.ABC):
    """Samples a function on straight lines of the region's chart, and remembers the samples.

    A panel is cut in two until it is smooth. `budget` is the number of panels that may still be sampled, and `divided`
    holds those that are known to need cutting.
    """

    def __init__(self, region: Region, budget: float, divided: Iterable[Line] = ()) -> None:
        self.region, self.budget, self.divided = region, budget, set(divided)
        self._values: dict[Line, np.ndarray] = {}
        self._smooth: set[Line] = set()

    @abc.abstractmethod
    def sample(self, lam: np.ndarray) -> np.ndarray:
        """The function at a 1-d array of λ."""

    @abc.abstractmethod
    def judge(self, panels: Panels, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Which panels are smooth, and which would not become so by cutting. They have been cut `depth` times."""

    def panels(self, lines: Sequence[Line]) -> Panels:
        a, b = np.array(lines).T[..., None]
        lam, along_u, along_v = self.region.chart((a + b) / 2 + _NODES * (b - a) / 2)
        if new := [i for i, line in enumerate(lines) if line not in self._values]:
            self.budget -= len(new)
            if self.budget < 0:
                raise Exhausted(lam[new[0], 0])
            values = self.sample(lam[new].ravel())
            self._values.update(zip((lines[i] for i in new), values.reshape(len(new), POINTS, *values.shape[1:])))
        weights = _WEIGHTS * (along_u * (b - a).real + along_v * (b - a).imag) / 2
        return Panels(lam, weights, np.array([self._values[line] for line in lines]))

    def leaves(self, line: Line) -> list[Line]:
        """The panels that a line is now cut into, in order."""
        if line not in self.divided:
            return [line]
        middle = between(*line)
        return self.leaves((line[0], middle)) + self.leaves((middle, line[1]))

    def resolve(self, cells: Sequence[Cell], shortest: Sequence[complex]) -> list[Unresolved | None]:
        """Makes the edges of the cells smooth, and tells for each cell where that failed, if it did.

        `shortest` gives for each cell the extent in u and v below which a panel fails. One that starts near that
        extent may still be cut a few times.
        """
        failures: list[Unresolved | None] = [None] * len(cells)
        owners: dict[Line, tuple[float, list[int]]] = {}
        for index, (cell, least) in enumerate(zip(cells, shortest)):
            for a, b in (leaf for edge in cell.edges for leaf in self.leaves(_ordered(edge))):
                floor = min(least.real if a.imag == b.imag else least.imag, abs(b - a) / 16)
                owners.setdefault((a, b), (floor, []))[1].append(index)
        for depth in range(2**10):
            lines = [
                line
                for line, (_, own) in owners.items()
                if line not in self._smooth and not all(failures[i] for i in own)
            ]
            if not lines:
                break
            panels = self.panels(lines)
            smooth, hopeless = self.judge(panels, depth)
            hopeless = hopeless | (panels.lengths < SHORTEST * abs(panels.lam[:, 0]))
            following: dict[Line, tuple[float, list[int]]] = {}
            for (a, b), done, lost in zip(lines, smooth, hopeless):
                floor, own = owners[a, b]
                if done:
                    self._smooth.add((a, b))
                elif lost or abs(b - a) < floor:
                    for index in own:
                        failures[index] = failures[index] or Unresolved((a + b) / 2)
                else:
                    self.divided.add((a, b))
                    following |= dict.fromkeys(self.leaves((a, b)), (floor, own))
            owners = following
        return failures

    def outline(self, cell: Cell) -> tuple[list[Line], np.ndarray]:
        """The panels round a cell, and for each whether it runs anticlockwise, as ±1."""
        parts = [self.leaves(_ordered(edge)) for edge in cell.edges]
        return [line for part in parts for line in part], np.repeat([1, 1, -1, -1], list(map(len, parts)))

    def round(self, cell: Cell) -> Panels:
        """All the samples round a cell that has been resolved."""
        lines, signs = self.outline(cell)
        panels = self.panels(lines)
        return panels._replace(weights=panels.weights * signs[:, None])
