"""The zeros in a region of D for one number of decaying modes: the root finder, on a discretization chosen for it."""

import contextlib
import enum
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import FINEST_LEVEL, MOST_LONG_STEPS, Request, tolerance_for
from jaxevans.planning.far_field import far_points, growing_modes
from jaxevans.planning.holomorphy import SystemCoefficients, require_holomorphic
from jaxevans.problem import System
from jaxevans.roots.certify import centres, recentred, relocated, with_errors
from jaxevans.roots.contour import Exhausted
from jaxevans.roots.counting import CountsDiffer
from jaxevans.roots.locate import Cluster
from jaxevans.roots.partition import NEAR, Partition
from jaxevans.roots.regions import WHOLE, Cell, Circle, Rectangle, Region, bounding
from jaxevans.roots.zeros import Enclosure, TooMany
from jaxevans.shooting.methods import Method

# These points of the chart stand for the region wherever typical values of λ are needed.
INSIDE = np.array([0.31 + 0.43j, 0.67 + 0.23j, 0.53 + 0.79j, 0.17 + 0.71j, 0.83 + 0.59j])
_NEIGHBOURING = 1e-7  # This share of the region is far more than rounding, and too little to change a slope.
_STEPS_BESIDE_A_CUT, _ROOTS_BESIDE_A_CUT = 3000, 1000  # Beyond either, a wider margin costs far less.
_MOST_PROPORTION = 1e8  # A box that holds a cut may be this many times the size of λ there.
_COUNTING_LEVEL = 1e-8  # A classical method counts at this accuracy. Its steps are dear, so only roots get finer ones.
_FINEST_FOR_A_CLUSTER = 1e-13  # Beyond this level, rounding spreads a multiple root further than the mesh does.


class Progress(Protocol):
    """A progress bar, which counts the evaluations of D."""

    def update(self, count: int, /) -> object: ...


class TooOscillatory(ConvergenceError):
    """The contours pass more roots than the work allowed can resolve."""


class Gap(enum.Enum):
    """Why a part of the region has no answer."""

    INTERRUPTED = "The search was interrupted."
    FAILED = "The search failed there."
    UNDEFINED = "D is NaN there. Check A, the ends and the interfaces at those λ."
    LOST = (
        "The zeros of D do not add up to their count there, or they move as the mesh is refined. D may have a pole or "
        "a branch point, or A may not be smooth. Search a region that leaves it out."
    )
    DROWNED = (
        "Rounding drowns D there, so the eigenvalues can be neither located nor counted. They are too ill-conditioned "
        "for double precision."
    )


class Sheet:
    """One branch of D in a region. Call `count` first, and then `zeros`.

    If `true_only`, the sheet is searched only for modes that decay.
    """

    d: Discretized

    def __init__(
        self,
        system: System,
        region: Region,
        tol: float,
        method: Method | None,
        most: int,
        bar: Progress,
        true_only: bool = False,
    ) -> None:
        self.system, self.region, self.true_only, self._most, self._bar = system, region, true_only, most, bar
        self._inside, boundary = region.chart(INSIDE)[0], region.boundary(17)
        self.tolerance, self._reach = tolerance_for(system, tol, boundary), float(abs(boundary - boundary[0]).max())
        self._request, self._level = Request(system, method, self.tolerance), _COUNTING_LEVEL if method else None
        require_holomorphic(system, self._inside, 1e-5 * float(self.tolerance.size(self._inside).min()))
        self._partition = Partition(region, SystemCoefficients(system, self._inside), 4 * float(self.tolerance.unit))
        self._dropped: list[Cell] = []
        self._enclosure: Enclosure | None = None
        self._require_in_proportion()

    def _require_in_proportion(self) -> None:
        """Refuses a box so large that its rounding would make the margin round a cut wider than the λ there."""
        searched = self._partition.region
        for hole in self._partition.holes if isinstance(searched, Rectangle) else ():
            nearest = searched.box_round(hole).nearest_to(0j)
            if self._reach > _MOST_PROPORTION * self.tolerance.size(nearest):
                raise ProblemError(
                    f"The region has a cut or a pole of D near λ = {format_complex(nearest)}, and is beyond the limit "
                    f"of {_MOST_PROPORTION:.0e} times the size of λ there. Search a smaller one, or use je.stability."
                )

    def _discretized(self, outline: np.ndarray) -> Discretized:
        request = self._request._replace(most=_STEPS_BESIDE_A_CUT if self._partition.can_widen else MOST_LONG_STEPS)
        self.d = request.discretized(outline, self._level)
        self.d.bar = self._bar
        return self.d

    @contextlib.contextmanager
    def _in_the_users_words(self) -> Iterator[None]:
        """Restates the failures of the root finder, which knows nothing of eigenvalues."""
        try:
            yield
        except Exhausted as trouble:
            place = format_complex(trouble.lam)
            raise TooOscillatory(
                f"D oscillates too much along the contours, as near λ = {place}: very many eigenvalues lie close to "
                "them. Search a smaller region, or raise the limit `max_count`."
            ) from None
        except CountsDiffer:
            raise ConvergenceError(
                "The number of eigenvalues in the region changes with the discretization. On a strip, some belong "
                "to the last transverse modes: pass more `modes`, or search further to the right."
            ) from None

    def count(self) -> Enclosure:
        """Counts the zeros, with wider and wider margins round the cuts and poles until that succeeds."""
        while True:
            try:
                limit = min(self._most, _ROOTS_BESIDE_A_CUT) if self._partition.can_widen else self._most
                self._enclosure = enclosure = Enclosure(self._partition, self._discretized, limit)
                with self._in_the_users_words():
                    enclosure.count(self._explain)
                # A box round a disk holds more than the disk does, and so do contours that make detours.
                if enclosure.total > (limit if self._as_asked else 2 * limit) and enclosure.all_counted:
                    raise TooMany(
                        f"The region holds {'' if self._as_asked else 'about '}{enclosure.total} eigenvalues, more "
                        f"than the limit max_count = {limit}. Raise `max_count`, or search a smaller region."
                    )
                return enclosure
            except (ConvergenceError, TooMany):
                if not self._partition.widen():
                    raise

    @property
    def planned(self) -> bool:
        """Whether the search came as far as to evaluate D."""
        return self._enclosure is not None

    @property
    def _as_asked(self) -> bool:
        """Whether the outer contour is the region's own boundary."""
        return self._partition.region is self.region and not self._partition.has_detours

    def _explain(self, place: complex) -> None:
        """Raises the reason why D cannot be resolved at this λ, if no other contour would do better."""
        d, lam = self.d, np.append(self._inside, self.region.boundary(13)[:-1])
        if d.failure is not None and np.isnan(d.slope(np.array([place]))).all():
            raise ConvergenceError(str(d.failure)) if self._partition.can_widen else d.failure
        # If the two versions cannot be compared, two neighbouring points can, as only rounding tells them apart.
        for some in np.split(lam, [len(self._inside)]):
            fine = d.slope(some)
            rough = d.slope(some + _NEIGHBOURING * self._reach) if d.up_to_a_factor else d.slope(some, True, False)
            if np.isnan(fine).all():
                raise d.failure or ConvergenceError(
                    f"D is NaN at λ = {format_complex(some[0])}. Check the ends and interfaces at that λ."
                )
            if ((abs(fine - rough) < 0.01 * (abs(fine) + 1 / self._reach)) & (abs(fine) * self._reach < 1e20)).any():
                return
        raise ProblemError(
            "D is identically zero in the region, as far as rounding lets one tell. If that is so in any region, every "
            "λ is an eigenvalue: check that the end conditions are independent, and remove any solution that a "
            "symmetry always allows. Otherwise the eigenvalues here are too ill-conditioned for double precision."
        )

    def plain_count(self, enclosure: Enclosure) -> int | None:
        """The count, unless the roots must be located to tell which of them are in the region."""
        known = enclosure.contours.known.values
        near = enclosure.searched(known, NEAR) != enclosure.searched(known, -NEAR)
        return enclosure.total if self._as_asked and not near.any() and enclosure.all_counted else None

    def _finer_mesh_helps(self, lam: np.ndarray) -> bool:
        """Whether it is the mesh, and not rounding, that drowns D at these λ."""
        if not len(lam) or self._level == FINEST_LEVEL:
            return False
        try:
            both = self.d, self._request.discretized(lam, FINEST_LEVEL)
        except (ConvergenceError, ProblemError):
            return False
        before, after = (abs(d.slope(lam) - d.slope(lam, True)) for d in both)
        return bool(np.median(after / before) < 0.01)

    def zeros(self, enclosure: Enclosure) -> tuple[list[Cluster], list[tuple[Rectangle, Gap]]]:
        """The zeros that were counted, with their errors as radii, and the parts that have no answer."""
        with self._in_the_users_words():
            zeros = enclosure.located()
        first, middles = self.d, self._partition.region.chart(np.array([c.middle for c in zeros.uncounted], complex))[0]
        if self._finer_mesh_helps(np.r_[centres(zeros.blurred), middles]):
            self._level = FINEST_LEVEL
            return self.zeros(self.count())
        clusters, moved = self._tightened(zeros.clusters)
        box_round, undefined = self._partition.region.box_round, np.isnan(first.slope(middles) if len(middles) else ())
        gaps = [
            (box_round(cell), Gap.UNDEFINED if nan else Gap.DROWNED) for cell, nan in zip(zeros.uncounted, undefined)
        ]
        gaps += [(box_round(cell), Gap.LOST) for cell in zeros.lost]
        gaps += [(Circle(cluster.centre, cluster.radius).box_round(), Gap.LOST) for cluster in moved]
        return clusters + self._off_the_cuts(zeros.blurred), gaps

    def zeros_so_far(self) -> list[Cluster]:
        """The zeros that had been located when the search was stopped, with their errors on the present mesh."""
        if self._enclosure is None:
            return []
        return self._off_the_cuts(self._with_errors(self.d, self._enclosure.so_far(), []))

    def _with_errors(self, d: Discretized, clusters: list[Cluster], finished: list[Cluster]) -> list[Cluster]:
        clusters = with_errors(d, clusters, finished, self._reach)
        if (level := d.level or 0) <= 3 * self.tolerance.tol:
            return clusters
        # A faint, narrow feature of A may lie between the samples of both versions.
        floors = np.minimum(level / 2 * self.tolerance.scale(centres(clusters)), self._reach)
        return [c._replace(radius=max(c.radius, floor)) for c, floor in zip(clusters, floors)]

    def _tightened(self, pending: list[Cluster]) -> tuple[list[Cluster], list[Cluster]]:
        """The zeros with their errors, on meshes as fine as `tol` needs, and those that a finer mesh does not have."""
        first, finished, moved = self.d, list[Cluster](), list[Cluster]()

        def excess(cluster: Cluster) -> float:
            return float(self.tolerance.excess(cluster.radius, cluster.centre))

        def measure(d: Discretized) -> tuple[float, np.ndarray, list[Cluster]]:
            nonlocal pending, finished
            found, missing = (pending, []) if d is first else relocated(d, pending)
            if missing:  # One error was too hopeful, so all the others get the benefit of the doubt.
                found, missing = relocated(d, [cluster._replace(radius=30 * cluster.radius) for cluster in pending])
            moved.extend(missing)
            clusters = self._off_the_cuts(self._with_errors(d, found, finished))
            finest = (d.level or 0) <= _FINEST_FOR_A_CLUSTER
            done = [excess(c) <= 1 or (c.multiplicity > 1 and finest) for c in clusters]
            finished, pending = ([c for c, ok in zip(clusters, done) if ok == wanted] for wanted in (True, False))
            lams = centres(clusters + moved)
            return max(map(excess, pending), default=0.0), lams, clusters

        clusters, self.d = self._request.tightened(first, measure)
        clusters = [c for c in clusters if not any(abs(c.centre - m.centre) < m.radius / 30 for m in moved)]
        return recentred(self.d, clusters, self._reach), moved

    def _off_the_cuts(self, clusters: list[Cluster]) -> list[Cluster]:
        """Leaves a root to the margin if it may be on a cut. Errors move such a root off it, or split it in two."""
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
        return bool((growing_modes(self.system, far_points(self.system), lam, 1e-4) != self.system.structure.k).any())

    def excluded(self) -> list[tuple[Rectangle, float]]:
        """A box round each part of the region that was left out, and that part's width."""
        boxes, region = [], self._partition.region
        for hole in self._holes():
            lam, along_u, along_v = region.chart(hole.rim(9))
            wanted = self.region.outside(lam) <= abs(lam - lam[0]).max() / 8 if region is not self.region else True
            if self.true_only:
                counts = growing_modes(self.system, far_points(self.system), lam)
                wanted = wanted & (counts == self.system.structure.k).all(axis=0)
            low, high = bounding(lam)
            if np.any(wanted) and low.real < high.real and low.imag < high.imag:
                size = hole.high - hole.low
                width = np.max(np.minimum(np.abs(along_u) * size.real, np.abs(along_v) * size.imag))
                boxes.append((Rectangle(low, high), float(width)))
        return boxes
