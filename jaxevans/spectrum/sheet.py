"""The zeros in a region of D for one number of decaying modes: the root finder, on a discretization chosen for it."""

from typing import Any

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import MOST_LONG_STEPS, Request, tolerance_for
from jaxevans.planning.far_field import far_points, growing_modes
from jaxevans.planning.holomorphy import Coefficients, require_holomorphic
from jaxevans.problem import System
from jaxevans.roots.certify import centres, recentred, relocated, with_errors
from jaxevans.roots.locate import Cluster
from jaxevans.roots.partition import Partition
from jaxevans.roots.regions import WHOLE, Cell, Circle, Rectangle, Region, bounding
from jaxevans.roots.zeros import NEAR, Enclosure, TooMany
from jaxevans.shooting.methods import Method

_INSIDE = np.array([0.31 + 0.43j, 0.67 + 0.23j, 0.53 + 0.79j, 0.17 + 0.71j, 0.83 + 0.59j])  # of the chart
_BESIDE = 1e-7  # of the region: far more than rounding, and too little to change a slope
_STEPS_BESIDE_A_CUT = 3000  # beyond which a wider margin costs far less
_ROOTS_BESIDE_A_CUT = 1000  # the same
_MOST_PROPORTION = 1e8
_COUNTING_LEVEL = 1e-8  # at which a classical method counts. Its steps are dear, so only the roots get finer ones.
_FINEST_FOR_A_CLUSTER = 1e-13  # beyond this level, rounding spreads a multiple root further than the mesh does


class Sheet:
    """The zeros are counted when this is made. If `true_only`, it is searched for modes that decay."""

    def __init__(
        self,
        system: System,
        region: Region,
        tol: float,
        method: Method | None,
        most: int,
        bar: Any,
        true_only: bool = False,
    ) -> None:
        self.system, self.region, self.true_only, self._bar = system, region, true_only, bar
        self._inside, boundary = region.chart(_INSIDE)[0], region.boundary(17)
        self.tolerance, self._reach = tolerance_for(system, tol, boundary), float(abs(boundary - boundary[0]).max())
        self._request = Request(system, method, self.tolerance)
        require_holomorphic(system, self._inside, 1e-5 * float(self.tolerance.size(self._inside).min()))
        self._partition = Partition(region, Coefficients(system, self._inside), 4 * float(self.tolerance.unit))
        self._dropped: list[Cell] = []
        self._require_in_proportion()
        while True:
            try:
                limit = min(most, _ROOTS_BESIDE_A_CUT) if self._partition.can_widen else most
                self._enclosure = Enclosure(self._partition, self._discretized, self._explain, limit)
                self._require_few(limit)
                break
            except (ConvergenceError, TooMany):
                if not self._partition.widen():
                    raise
        self.d = self._enclosure.f

    def _require_in_proportion(self) -> None:
        """A box's chart is rounded relative to the box, so the margin round a cut near 0 would swallow all there."""
        searched = self._partition.region
        for hole in self._partition.holes if isinstance(searched, Rectangle) else ():
            low, high = (searched.chart(corner)[0] for corner in hole)
            nearest = complex(np.clip(0, low.real, high.real), np.clip(0, low.imag, high.imag))
            if self._reach > _MOST_PROPORTION * self.tolerance.size(nearest):
                raise ProblemError(
                    f"The region has a cut or a pole of D near λ = {format_complex(nearest)}, and is beyond the limit "
                    f"of {_MOST_PROPORTION:.0e} times the size of λ there. Search a smaller one, or use je.stability."
                )

    def _discretized(self, outline: np.ndarray) -> Discretized:
        request = self._request._replace(most=_STEPS_BESIDE_A_CUT if self._partition.can_widen else MOST_LONG_STEPS)
        d = request.discretized(outline, _COUNTING_LEVEL if request.method else None)
        d.bar = self._bar
        return d

    def _explain(self, d: Discretized, place: complex) -> None:
        if d.failure is not None and np.isnan(d.slope(np.array([place]))).all():
            raise ConvergenceError(str(d.failure)) if self._partition.can_widen else d.failure
        # Rounding alone tells two neighbouring points apart, if the two versions cannot be compared.
        fine, beside = d.slope(self._inside), self._inside + _BESIDE * self._reach
        rough = d.slope(beside) if d.up_to_a_factor else d.slope(self._inside, True, False)
        if np.isnan(fine).all():
            raise d.failure or ConvergenceError(
                f"D is NaN at λ = {format_complex(self._inside[0])}. Check the ends and interfaces at that λ."
            )
        agree = (abs(fine - rough) < 0.01 * (abs(fine) + 1 / self._reach)) & (abs(fine) * self._reach < 1e20)
        if not agree.any():
            raise ProblemError(
                "D is identically zero in the region, as far as rounding lets one tell: every λ is an eigenvalue. "
                "Check that the end conditions are independent, and remove any solution that a symmetry always allows."
            )

    def _require_few(self, most: int) -> None:
        # A box round a disk holds more than the disk does.
        if (total := self._enclosure.total) > (most if self._partition.region is self.region else 2 * most):
            raise TooMany(
                f"The region holds {total} eigenvalues, more than the limit max_count = {most}. "
                "Raise `max_count`, or search a smaller region."
            )

    def plain_count(self) -> int | None:
        """The count, unless the roots must be located to tell which of them are in the region."""
        enclosure, known = self._enclosure, self._enclosure.contours.known.values
        near = enclosure.searched(known, NEAR) != enclosure.searched(known, -NEAR)
        simple = self._partition.region is self.region and not self._partition.has_detours
        return enclosure.total if simple and not near.any() and None not in enclosure.counts else None

    def clusters(self) -> tuple[list[Cluster], list[Circle]]:
        """The zeros with their errors as radii, and the places where they could not be made out."""
        open_, lost = self._enclosure.located()
        finished: list[Cluster] = []
        first = self.d

        def excess(cluster: Cluster) -> float:
            return float(self.tolerance.excess(cluster.radius, cluster.centre))

        def measure(d: Discretized) -> tuple[float, np.ndarray, list[Cluster]]:
            nonlocal open_, finished
            found = open_ if d is first else relocated(d, open_)
            if found is None:  # an error was too hopeful, so all that are still open get the benefit of the doubt
                found = relocated(d, [cluster._replace(radius=30 * cluster.radius) for cluster in open_])
            if found is None:
                raise ConvergenceError(
                    "An eigenvalue moves by more than its error as the mesh is refined. Is A smooth?"
                )
            clusters = with_errors(d, found, finished, self._reach)
            if (level := d.level or 0) > 3 * self.tolerance.tol:
                # A faint, narrow feature of A may lie between the samples of both versions.
                floors = np.minimum(level / 2 * self.tolerance.scale(centres(clusters)), self._reach)
                clusters = [c._replace(radius=max(c.radius, floor)) for c, floor in zip(clusters, floors)]
            clusters = self._off_the_cuts(clusters)
            done = [excess(c) <= 1 or (c.multiplicity > 1 and level <= _FINEST_FOR_A_CLUSTER) for c in clusters]
            finished, open_ = ([c for c, ok in zip(clusters, done) if ok == wanted] for wanted in (True, False))
            return max((excess(cluster) for cluster in open_), default=0.0), centres(clusters), clusters

        clusters, self.d = self._request.tightened(first, measure)
        return recentred(self.d, clusters, self._reach), lost

    def _off_the_cuts(self, clusters: list[Cluster]) -> list[Cluster]:
        """Errors move a root that is on a cut off it, and split a multiple one. Those belong to the margin."""
        partition, region, kept = self._partition, self._partition.region.straightened(), []
        for cluster in clusters if partition.holes else ():
            box = bounding(region.coordinates(cluster.centre + 4 * cluster.radius * np.array([1, 1j, -1, -1j])))
            if any(map(box.overlap, partition.holes)) and not partition.test.clean([box])[0]:
                self._dropped.append(box)
            else:
                kept.append(cluster)
        return kept if partition.holes else clusters

    def mesh(self, values: np.ndarray) -> np.ndarray:
        return self.d.mesh(values if len(values) else self._inside[:1])

    def _holes(self) -> list[Cell]:
        return list(filter(None, map(WHOLE.overlap, [*self._partition.holes, *self._dropped])))

    def meets_a_cut(self) -> bool:
        """Whether the far field has a neutral mode in the middle of a part that was left out, or a different count."""
        holes = [
            hole.low + (hole.high - hole.low).real * u + 1j * (hole.high - hole.low).imag * v
            for hole in self._partition.holes
            for u, v in ((0.5, 0.5), (0.3, 0.5), (0.5, 0.3))
        ]
        if not holes:
            return False
        lam = self._partition.region.chart(np.array(holes))[0]
        return bool((growing_modes(self.system, far_points(self.system), lam, 1e-4) != self.system.form.k).any())

    def excluded(self) -> list[tuple[Rectangle, float]]:
        """A box round each part of the region that was left out, and that part's width."""
        boxes, region = [], self._partition.region
        for hole in self._holes():
            lam, along_u, along_v = region.chart(hole.rim(9))
            wanted = self.region.outside(lam) <= abs(lam - lam[0]).max() / 8 if region is not self.region else True
            if self.true_only:
                wanted = wanted & (growing_modes(self.system, far_points(self.system), lam) == self.system.form.k).all(
                    axis=0
                )
            low, high = bounding(lam)
            if np.any(wanted) and low.real < high.real and low.imag < high.imag:
                size = hole.high - hole.low
                width = np.max(np.minimum(abs(along_u) * size.real, abs(along_v) * size.imag))
                boxes.append((Rectangle(low, high), float(width)))
        return boxes
