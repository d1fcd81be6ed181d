"""Counting the zeros in a region, on contours that keep clear of cuts, poles and roots that are lost in noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.roots.certify import simple_clusters
from jaxevans.roots.contour import Unresolved
from jaxevans.roots.counting import Function, SimpleRoots, SlopeContours, winding
from jaxevans.roots.locate import Cluster, Locator
from jaxevans.roots.noise import noisy_share, sifted
from jaxevans.roots.partition import MARGINS, NEAR, Partition
from jaxevans.roots.regions import WHOLE, Cell, Straight

_MOST_DETOURS = 12  # The contours are moved at most this many times.
# The limits on the work are a fixed part, and a part for each root that the caller allows.
_PANELS, _PANELS_FOR_A_ROOT = 2000, 60
_SEEN, _SEEN_FOR_A_ROOT = 1000, 4  # These count the roots that contours pass, inside the region or not.


class TooMany(ProblemError):
    """The region holds more roots than may be located."""


class Zeros(NamedTuple):
    clusters: list[Cluster]  # These were located, in the cells or just outside them.
    blurred: list[Cluster]  # These could be counted, but noise kept them from being located.
    uncounted: list[Cell]  # In these cells noise prevents even a count.
    lost: list[Cell]  # In these cells the integrals are not those of any set of zeros.


class Enclosure:
    """Contours round the cells of a partition, which `count` resolves, and from which `located` finds the zeros.

    `make(outline)` gives the function for contours through those λ. The work is limited to what `most` roots need, and
    `Exhausted` is raised beyond that.
    """

    def __init__(self, partition: Partition, make: Callable[[np.ndarray], Function], most: int) -> None:
        self.partition, self._make, self._most = partition, make, most
        self.contours, self._locator = self._new_contours(), Locator(sifting=True)
        # For each resolved cell, this is the number of its zeros that are not yet known.
        self.counts: dict[Cell, int | None] = {}
        self._noisy: list[Cell] = []

    def _new_contours(self) -> SlopeContours:
        budget = _PANELS + _PANELS_FOR_A_ROOT * self._most + 4 * len(self.partition.test.divided)
        known = SimpleRoots(_SEEN + _SEEN_FOR_A_ROOT * self._most)
        return SlopeContours(self._make(self.partition.outline()), self.partition.region, known, budget, True)

    def _troubles(self) -> list[Unresolved]:
        """Resolves the edges of all the cells, and tells where that failed."""
        partition = self.partition
        if partition.region is not self.contours.region:
            self.contours = self._new_contours()
        self.contours.divided |= partition.test.divided
        failures = self.contours.resolve(partition.cells, self._shortest())
        return list(filter(None, failures)) or sum(self.contours.confirm(partition.cells), [])

    def _shortest(self) -> list[complex]:
        return [NEAR / 4 * self.partition.margin_unit] * len(self.partition.cells)

    def _widespread(self, places: list[complex]) -> bool:
        """Whether the noise at these places of the chart reaches further than a detour is worth."""
        if self.partition.holes or self.contours.f.up_to_a_factor:
            return False  # Beside a cut the two versions differ for other reasons.
        boxes = [Cell(w, w).padded(MARGINS[-1] * self.partition.margin_unit).overlap(WHOLE) for w in places]
        # One of the points that are tried may be the troubled place itself.
        return bool((noisy_share(self.contours, list(filter(None, boxes))) > 0.2).any())

    def count(self, explain: Callable[[complex], None] = lambda lam: None) -> None:
        """Counts the zeros in each cell. The contours make detours round small patches of noise.

        `explain(λ)` may raise the reason why f cannot be resolved at λ, if that is no fault of the contour.
        """
        partition = self.partition
        for detour in range(_MOST_DETOURS + 1):
            if not (troubles := self._troubles()):
                break
            place = complex(partition.region.chart(troubles[0].place)[0])
            explain(place)
            places = [trouble.place for trouble in troubles]
            if detour == _MOST_DETOURS or (not detour and self._widespread(places)) or not partition.avoid(places):
                if partition.can_widen and partition.beside_a_hole(place):
                    raise ConvergenceError("No contour can pass beside a cut or a pole at this margin.")
                # The noise is too wide to go round, so the cells that it touches are sifted instead.
                partition.drop_detours()
                self._troubles()
                countable = self.contours.countable(partition.cells, self._shortest())
                self._noisy = [cell for cell, ok in zip(partition.cells, countable) if not ok]
                break
        self.counts = {cell: winding(self.contours.round(cell)) for cell in partition.cells if cell not in self._noisy}

    def searched(self, lam: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each λ is in a cell, or within `slack` times the partition's `margin_unit` of one."""
        region, margin = self.partition.region, slack * self.partition.margin_unit
        if not isinstance(region, Straight):
            return region.outside(lam) <= slack * np.ptp(region.boundary().real)
        w = region.coordinates(lam)
        return np.any([cell.padded(margin).holds(w) for cell in self.partition.cells], axis=0).reshape(lam.shape)

    @property
    def all_counted(self) -> bool:
        return not self._noisy and None not in self.counts.values()

    @property
    def total(self) -> int:
        """The number of zeros in the cells, or a lower bound unless `all_counted`."""
        return sum(filter(None, self.counts.values())) + int(self.searched(self.contours.known.values).sum())

    def so_far(self) -> list[Cluster]:
        """The zeros that have been located until now, in the cells or just outside them."""
        known = self.contours.known
        near = self.searched(known.values, NEAR) | (self.partition.region.outside(known.values) <= 0)
        return [cluster for cluster, keep in zip(simple_clusters(known), near) if keep] + self._locator.clusters

    def located(self) -> Zeros:
        self._locator.locate(self.contours, list(self.counts))
        blurred, uncounted = list[Cluster](), list[Cell]()
        if noisy := self._noisy + self._locator.noisy:
            blurred, uncounted = sifted(self.contours, self.partition, self._locator, noisy)
        return Zeros(self.so_far(), blurred, uncounted, self._locator.lost)
