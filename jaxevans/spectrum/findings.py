"""The search of one region on all the sheets of D, and of its parts if the whole of it fails."""

import dataclasses
import functools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.choice import tolerance_for
from jaxevans.planning.far_field import far_points, growing_modes, is_resonance, require_outgoing_waves, sorted_rates
from jaxevans.problem import System
from jaxevans.roots.certify import centres
from jaxevans.roots.locate import Cluster, halved
from jaxevans.roots.regions import WHOLE, Rectangle, Region
from jaxevans.roots.singularities import jumps
from jaxevans.roots.zeros import Enclosure, TooMany
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.sheet import INSIDE, Gap, Progress, Sheet, TooOscillatory

# The far field's modes are counted at this many points of the boundary, and on a lattice of this side within it.
_BOUNDARY_POINTS, _INNER_LATTICE = 97, 6
# Searching a region in parts stops after this many failures. Most come at once, when no mesh can be made. Those that
# come after evaluating D, or after passing very many roots, cost far more, and weigh accordingly.
_MOST_FAILURES, _LATE_FAILURE, _CROWDED_FAILURE = 40, 5, 20


class Findings(NamedTuple):
    clusters: list[Cluster]  # Their radii are their errors.
    resonances: list[bool]  # This tells for each cluster whether it is a resonance.
    margins: list[tuple[Rectangle, float]]  # Each is a box round a margin at a cut or a pole, and the margin's width.
    gaps: list[tuple[Rectangle, Gap]]
    essential: bool  # This tells whether the region meets the essential spectrum.
    crossed: tuple[int, ...]  # These ends have a cut between the anchor and the region.
    mesh: Callable[[np.ndarray], np.ndarray]  # It gives nodes that resolve the eigenvalues passed to it.


def _no_mesh(values: np.ndarray) -> np.ndarray:
    return np.zeros(0)


def _crossed_ends(system: System, lam: complex) -> tuple[int, ...]:
    """The ends at which the line from the anchor to λ crosses a cut, where a kept mode changes places with another.

    The sum of the kept rates is holomorphic on either side of such a cut, and jumps across it.
    """
    structure = system.structure

    def kept_rates(side: int, lam: np.ndarray) -> np.ndarray:
        rates = sorted_rates(system.sample_end(side, far_points(system)[side], lam))
        return rates[:, : structure.k].sum(axis=1, keepdims=True) - rates[:, structure.k :].sum(axis=1, keepdims=True)

    nodes, precision = (
        np.linspace(structure.anchor, lam, 2 + 3 * (structure.n <= SMALL)),
        1e-6 * abs(lam - structure.anchor),
    )
    return tuple(
        side
        for side in (structure.open_sides if 0 < structure.k < structure.n and precision else ())
        if np.isfinite(jumps(functools.partial(kept_rates, side), nodes[:-1], nodes[1:], precision)).any()
    )


class RegionSearch:
    """Searches D's own sheet, and one more for each other number of decaying modes at which the conditions add up."""

    def __init__(
        self, system: System, region: Region, tol: float, method: Method | None, most: int, bar: Progress
    ) -> None:
        if method is not None and method.representation.has_poles:
            raise ProblemError(
                "With a fixed chart D has poles, which the argument principle would subtract from the count. "
                'Use the default method, "ggem-lg" or "ggem-rk".'
            )
        self.system, self.region, self._settings = system, region, (tol, method, most, bar)
        self.tolerance = tolerance_for(system, tol, region.boundary(17))
        self._counted: dict[Sheet, Enclosure] = {}
        self._sheets: list[Sheet] = []
        self._essential = False

    def of_part(self, part: Region) -> "RegionSearch":
        return RegionSearch(self.system, part, *self._settings)

    @property
    def planned(self) -> bool:
        return any(sheet.planned for sheet in self._sheets)

    def _count_on(self, system: System) -> None:
        self._sheets.append(sheet := Sheet(system, self.region, *self._settings, true_only=system is not self.system))
        self._counted[sheet] = sheet.count()

    def _count(self) -> None:
        if self._counted:
            return
        system, structure, boundary = self.system, self.system.structure, self.region.boundary(_BOUNDARY_POINTS)
        require_outgoing_waves(system, boundary)
        self._count_on(system)
        if not structure.open_sides:
            return
        t = (np.arange(_INNER_LATTICE) + 0.43) / _INNER_LATTICE
        lam = np.append(boundary, self.region.chart(t + 1j * t[:, None])[0])
        counts = growing_modes(system, far_points(system), lam[:: 1 + structure.n // SMALL])
        self._essential = bool((counts != structure.k).any()) or self._sheets[0].meets_a_cut()
        if len(counts) == 2:
            for k in set(counts[0][counts[0] == counts[1]].tolist()) - {-1, 0, structure.k, structure.n}:
                self._count_on(System(dataclasses.replace(structure, k=k), system.p))

    def plain_count(self) -> int | None:
        """The number of eigenvalues, unless they must be located to tell which of them count."""
        self._count()
        (sheet, enclosure), *others = self._counted.items()
        return None if others else sheet.plain_count(enclosure)

    def margins(self) -> list[tuple[Rectangle, float]]:
        return [box for sheet in self._sheets for box in sheet.excluded()]

    def _collected(self, zeros: dict[Sheet, list[Cluster]], gaps: list[tuple[Rectangle, Gap]]) -> Findings:
        clusters, resonances = [], []
        for sheet, own in zeros.items():
            slack = np.array([cluster.radius for cluster in own]) + 1e-9 * self.tolerance.size(centres(own))
            beyond = is_resonance(sheet.system, sheet.d.nodes, centres(own), slack) if own else ()
            for cluster, resonance in zip(own, beyond):
                if not (resonance and sheet.true_only):
                    clusters.append(cluster)
                    resonances.append(bool(resonance))
        crossed = () if self._essential else _crossed_ends(self.system, complex(self.region.chart(INSIDE[0])[0]))
        mesh = self._sheets[0].mesh if self._counted or clusters else _no_mesh
        return Findings(clusters, resonances, self.margins(), gaps, self._essential, crossed, mesh)

    def findings(self) -> Findings:
        self._count()
        zeros, gaps = {}, []
        for sheet, enclosure in self._counted.items():
            zeros[sheet], own = sheet.zeros(enclosure)
            gaps += [(box, gap) for box, gap in own if _meets(self.region, box)]
        return self._collected(zeros, gaps)

    def so_far(self, why: Gap) -> Findings:
        """What had been found when the search was stopped."""
        zeros = {sheet: sheet.zeros_so_far() for sheet in self._sheets}
        return self._collected(zeros, [(self.region.box_round(), why)])


def _meets(region: Region, box: Rectangle) -> bool:
    """False only if the box is clear of the region."""
    middle = (box.lower_left + box.upper_right) / 2
    return bool(region.outside(middle) <= abs(box.upper_right - middle))


def in_parts(search: RegionSearch) -> Findings | None:
    """The findings in those halves, quarters and so on of a region that can be searched, or None if there are none."""
    region = search.region
    failed = deque([region if isinstance(region, Rectangle) else region.straightened().box_round()])
    parts, failures = dict[Rectangle, Findings](), 0
    while failed and failures < _MOST_FAILURES:
        box = failed.popleft()
        for part in filter(functools.partial(_meets, region), map(box.box_round, halved(box, WHOLE))):
            own = search.of_part(part)
            try:
                parts[part] = own.findings()
            except (ConvergenceError, ProblemError) as error:
                failed.append(part)
                crowded = isinstance(error, TooMany | TooOscillatory)
                failures += _CROWDED_FAILURE if crowded else _LATE_FAILURE if own.planned else 1
            except KeyboardInterrupt:
                failed.append(box)
                failures = _MOST_FAILURES
                break
    if not parts:
        return None
    clusters, resonances = list[Cluster](), list[bool]()
    for part, found in parts.items():
        earlier = list(clusters)
        for cluster, resonance in zip(found.clusters, found.resonances):
            # Two parts both have a root that is on the line between them.
            repeated = any(abs(cluster.centre - other.centre) <= cluster.radius + other.radius for other in earlier)
            if part.outside(cluster.centre) <= cluster.radius and not repeated:
                clusters.append(cluster)
                resonances.append(resonance)
    return Findings(
        clusters,
        resonances,
        [margin for found in parts.values() for margin in found.margins],
        [*((box, Gap.FAILED) for box in failed), *(gap for found in parts.values() for gap in found.gaps)],
        any(found.essential for found in parts.values()),
        tuple(sorted({side for found in parts.values() for side in found.crossed})),
        max(parts.items(), key=lambda item: abs(item[0].boundary(5)).max())[1].mesh,
    )
