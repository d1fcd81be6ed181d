"""Counting the zeros in a region, on contours that keep clear of cuts, poles and roots that are lost in noise."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.roots.certify import simple_clusters
from jaxevans.roots.contour import Exhausted
from jaxevans.roots.counting import Function, SimpleRoots, SlopeContours, winding
from jaxevans.roots.locate import Cluster, Locator
from jaxevans.roots.partition import MARGINS, Partition
from jaxevans.roots.regions import Circle, Straight

F = TypeVar("F", bound=Function)

_MOST_DETOURS = 12  # rounds of moving the contours
_PANELS, _PANELS_FOR_A_ROOT = 2000, 60
_SEEN, _SEEN_FOR_A_ROOT = 1000, 4  # roots that contours may pass, inside the region or not
NEAR = MARGINS[2]  # in the region's yardstick, how far outside a root may still belong to one inside


class TooMany(ProblemError):
    """The region holds more roots than may be located."""


class Enclosure(Generic[F]):
    """Resolved contours round the cells of a partition, on a function that `make(outline)` gives for their λ.

    `explain(f, λ)` may raise the reason why f cannot be resolved at λ, if that is no fault of the contour.
    """

    def __init__(
        self, partition: Partition, make: Callable[[np.ndarray], F], explain: Callable[[F, complex], None], most: int
    ) -> None:
        self.partition, self.f, self._most = partition, make(partition.outline()), most
        self.contours = self._fresh()
        for detour in range(_MOST_DETOURS + 1):
            cells, shortest = partition.cells, NEAR / 4 * partition.yardstick
            self.contours.divided |= partition.test.divided
            try:
                troubles = list(filter(None, self.contours.resolve(cells, [shortest] * len(cells))))
            except Exhausted as trouble:
                raise self._oscillating(trouble) from None
            if not (troubles := troubles or self.contours.confirm(cells)):
                break
            place = complex(partition.region.chart(troubles[0].place)[0])
            explain(self.f, place)
            if detour == _MOST_DETOURS or not partition.avoid([trouble.place for trouble in troubles]):
                raise ConvergenceError(
                    f"D cannot be resolved on the boundary near λ = {format_complex(place)}: it is singular there, or "
                    "lost in rounding beside a multiple root. Move the boundary further from that point."
                )
            if partition.region is not self.contours.region:
                self.f = make(partition.outline())
                self.contours = self._fresh()
        self.counts = [winding(self.contours.round(cell)) for cell in cells]

    def _fresh(self) -> SlopeContours:
        budget = _PANELS + _PANELS_FOR_A_ROOT * self._most + 4 * len(self.partition.test.divided)
        return SlopeContours(
            self.f, self.partition.region, SimpleRoots(_SEEN + _SEEN_FOR_A_ROOT * self._most), budget, True
        )

    def _oscillating(self, trouble: Exhausted) -> ConvergenceError:
        place = format_complex(self.partition.region.straightened().chart(trouble.place)[0])
        return ConvergenceError(
            f"D oscillates too much along the contours, as near λ = {place}: very many eigenvalues lie close to them. "
            "Search a smaller region, or raise the limit `max_count`."
        )

    def searched(self, lam: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each λ is in a cell, or within `slack` of one in the yardstick."""
        region, margin = self.partition.region, slack * self.partition.yardstick
        if not isinstance(region, Straight):
            return region.outside(lam) <= slack * np.ptp(region.boundary().real)
        w = region.coordinates(lam)
        return np.any([cell.padded(margin).holds(w) for cell in self.partition.cells], axis=0).reshape(lam.shape)

    @property
    def total(self) -> int:
        """The number of zeros in the cells, leaving out any cell that gives no count."""
        return sum(filter(None, self.counts)) + int(self.searched(self.contours.known.values).sum())

    def located(self) -> tuple[list[Cluster], list[Circle]]:
        """The zeros in the cells and those seen just outside them, and the places where none could be made out."""
        locator = Locator()
        try:
            locator.locate(self.contours, self.partition.cells)
        except Exhausted as trouble:
            raise self._oscillating(trouble) from None
        known = self.contours.known
        near = self.searched(known.values, NEAR) | (self.partition.region.outside(known.values) <= 0)
        return [cluster for cluster, keep in zip(simple_clusters(known), near) if keep] + locator.clusters, locator.lost
