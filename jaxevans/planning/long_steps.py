"""D by long steps. The plane is covered by disks, each with a mesh of its own and its propagators as series in λ."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray, Scalar
from jaxevans.devices import batch_size, on_accelerator
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.lanes import SMALL, Scaled
from jaxevans.linalg.series import LEAST_RADIUS, Disk
from jaxevans.planning.adaptation import Divergent, adapted, at_points, on_disk, rates
from jaxevans.planning.base import Discretized, in_batches
from jaxevans.planning.cutoffs import drawn_in
from jaxevans.planning.directions import ALONG_LAMBDA, Directions
from jaxevans.planning.features import divided, too_many_steps
from jaxevans.planning.grids import make_plan, matching_point, padded
from jaxevans.planning.patterns import circle_size, circle_sizes, fitted_stepper
from jaxevans.planning.scales import component_sizes, with_rounding_of_x
from jaxevans.problem import System
from jaxevans.problem.system import in_rows
from jaxevans.roots.newton import Roots, search
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.collocation import STAGES
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.long_steps import PLACES, STIFFEST_GIVEN, WIDEST_DISK, Series
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import Plan
from jaxevans.shooting.sweep import shoot

# Below this level the rounding of a series may be all that is left of the error, so disks are kept small.
_CAREFUL = 5e-13
# Where a disk fails, fewer λ than this are solved for one by one, and more are given two smaller disks.
_FEWEST_FOR_A_DISK = 24
_FEW_LANES = 4  # A call for only a few λ has this many lanes.
_NEIGHBOURS = 16  # Where no disk serves them, this many neighbouring λ share a mesh.
RIM = np.exp(2j * np.pi * (np.arange(3) + 0.4) / 3)  # The rates of A on a disk are measured at these points of its rim.


def _series_lanes(n: int, count: int) -> int:
    """The lanes of a call for that many λ. Each width is a compilation, so there are two only where both pay."""
    if n > 2 and count <= _FEW_LANES * (1 if on_accelerator() else 2):
        return _FEW_LANES
    return batch_size(64 if n <= SMALL // 2 else 16 if n <= SMALL else _FEW_LANES)


class Patch(NamedTuple):
    """A disk, with the mesh that serves it."""

    disk: Disk
    plan: Plan
    terms: dict[int, HostArray]  # those of the series, by whether it is the rough version


class LongSteps(Discretized):
    """`nodes` are divided as each λ needs, to at most `most` steps. `lams` are typical.

    If `level` is None, the mesh was given, and a step is divided only where it is too long for the rates of A.
    """

    method = None
    for_roots = False  # whether the rough version is likely to be asked for
    _stages = STAGES

    def __init__(
        self,
        system: System,
        nodes: HostArray,
        match: Scalar | None,
        lams: HostArray,
        tolerance: Tolerance,
        level: float | None,
        most: int,
    ) -> None:
        self.system, self.level, self._most = system, level, most
        structure, match = system.structure, matching_point(system.structure, nodes, match)
        # A step's series is for one direction of travel, so every place where the sweep stops is a node.
        self.nodes = nodes = np.union1d(nodes, [match, *(face.at for face in structure.interfaces)])
        lams = lams[np.isfinite(lams)] if np.isfinite(lams).any() else np.array([structure.anchor])
        self._middles = nodes[:-1] + 0.4 * np.diff(nodes)
        sizes = component_sizes(system, self._middles, lams[:: 1 + len(lams) // 4])
        stepper = fitted_stepper(system, nodes, lams[0], float(tolerance.unit), self._stages)
        self._plan = make_plan(structure, Method(stepper=stepper), nodes, match, sizes, tolerance.unit)
        self.tolerance = with_rounding_of_x(tolerance, system, self._plan, lams[0])
        self._patches: list[Patch] = []
        careful = level is not None and level < _CAREFUL
        self._widest, self._size = (2, tolerance.rounding_scale) if careful else (WIDEST_DISK, tolerance.size)
        self._drawn_in = drawn_in(np, structure, nodes[0], nodes[-1])

    def prepare(self, lams: HostArray) -> None:
        """Covers these λ, or raises the reason why it cannot. Any others may later take a few times their steps."""
        patches = [patch for patch, _ in self._cover(lams[np.isfinite(lams)]) if patch is not None]
        if self.failure is not None and not patches:
            raise self.failure
        if patches and self.failure is None:
            self._most = min(self._most, 8 * max(len(patch.plan.nodes) for patch in patches) + 256)

    def stiffness(self, lams: HostArray) -> HostArray:
        """Each undivided step's length times its fastest rate at these λ."""
        h = np.diff(self.nodes)
        x = self.nodes[:-1, None] + h[:, None] * PLACES
        return h * rates(self.system, np.asarray(self._plan.sizes), x, lams).max(axis=1)

    def for_the_rates(self, lams: HostArray) -> Plan:
        """The plan whose steps are divided only where they are too long for the rates of A at these λ."""
        parts = np.maximum(np.ceil(self.stiffness(lams) / STIFFEST_GIVEN), 1)
        if parts.sum() > max(self._most, len(parts)):
            raise too_many_steps(self._most, self.nodes[np.argmax(parts)])
        return self._plan.replace(nodes=divided(self.nodes, parts, int(parts.sum())))

    def _terms(self, patch: Patch, rough: bool) -> HostArray:
        """A series is made when it is first asked for, unless choosing the steps needed it."""
        if rough not in patch.terms:
            nodes, flows = (
                patch.plan.nodes,
                on_disk(self.system.rough if rough else self.system, patch.plan, patch.disk),
            )
            patch.terms[rough] = flows(np.asarray(nodes[:-1]), np.diff(nodes), rough)
        return patch.terms[rough]

    def _expanded(self, disk: Disk, circle: int) -> Patch:
        rim, known = disk.centre + disk.radius * RIM, list[HostArray]()
        if self.level is None:
            plan = self.for_the_rates(rim).replace(circle=circle)
        else:
            plan = self._plan.replace(circle=circle)
            # The orders are compared at one point of the rim. The errors of roots and counts will need the whole
            # series of the lower order anyway.
            both = self.for_roots and not self.system.has_rough
            point = Disk(disk.centre + disk.radius, np.float64(0))
            fine, lower = on_disk(self.system, plan, disk), on_disk(self.system, plan, disk if both else point)
            nodes, known = adapted(self.system, plan, rim, (fine, lower), True, self.level, self._most)
            plan, known = plan.replace(nodes=nodes), known[: 1 + both]
        return Patch(disk, plan, dict(enumerate(known)))

    def _patch(self, disk: Disk) -> Patch | None:
        least = circle_size(self.system, self._middles[:: 1 + len(self._middles) // 8], disk)
        # Those few samples may have missed the place where A needs more.
        for circle in (size for size in circle_sizes(self.system.structure.n) if 0 < least <= size):
            try:
                self._terms(patch := self._expanded(disk, circle), False)
            except Divergent as error:
                if error.fitted:
                    break
            except (ConvergenceError, ProblemError) as error:
                self.failure = error
                raise
            else:
                self._patches.append(patch)
                return patch
        return None

    def _serves(self, patch: Patch, lam: HostArray) -> HostArray:
        centre, radius = patch.disk
        return (abs(lam - centre) <= radius) & (radius <= self._widest * self._size(lam))

    def _cover(self, lam: HostArray, index: HostArray | None = None) -> Iterator[tuple[Patch | None, HostArray]]:
        """Groups of indices, each with the patch that serves it, or None. Those with no mesh are left out."""
        index = np.flatnonzero(np.isfinite(lam)) if index is None else index
        tried, failed = 0, False
        while len(index):
            for patch in self._patches[tried:]:
                if (served := self._serves(patch, lam[index])).any():
                    yield patch, index[served]
                    index = index[~served]
            tried = len(self._patches)
            if not len(index):
                return
            z, size = lam[index], self._size(lam[index]).max()
            low, high = complex(z.real.min(), z.imag.min()), complex(z.real.max(), z.imag.max())
            # The margin lets Newton's method move inside the disk.
            centre, radius = (low + high) / 2, 1.02 * abs(z - (low + high) / 2).max() + LEAST_RADIUS * size
            if radius > size / 4 and any(abs(c) <= r > size for c, r in (patch.disk for patch in self._patches)):
                centre, radius = 0j, 1.5 * size  # inside a wider disk, so this one will serve later λ too
            try:
                if self._patch(Disk(np.complex128(centre), np.float64(radius))) is not None:
                    continue
            except (ConvergenceError, ProblemError):
                failed = True
            if len(index) < _FEWEST_FOR_A_DISK or (failed and radius < size / 4):
                yield from [] if failed else [(None, index)]
                return
            order = index[np.argsort(z.real if (high - low).real > (high - low).imag else z.imag)]
            for half in np.array_split(order, 2):
                yield from self._cover(lam, half)
            return

    def at_points(self, lam: HostArray) -> Plan:
        """A plan for just these few λ."""
        if self.level is None:
            return self.for_the_rates(lam)
        if patch := next((patch for patch in self._patches if self._serves(patch, lam).all()), None):
            return patch.plan
        plan = self._plan
        for some in in_rows(lam, self._direct_lanes(len(lam))):
            flows = at_points(self.system, plan, some)
            plan = plan.replace(
                nodes=adapted(self.system, plan, some, (flows, flows), False, self.level, self._most).nodes
            )
        return plan

    def _direct_lanes(self, count: int) -> int:
        if count < _FEW_LANES or self.system.structure.n > SMALL:
            return 1
        return _FEW_LANES if count <= 2 * _FEW_LANES else _NEIGHBOURS

    def _version(self, plan: Plan, rough: bool, shorter: bool) -> Plan:
        plan = plan.replace(lower=np.bool_(rough))
        if not (rough and shorter):
            return plan
        # The rough version ends on nodes, so that it can share the fine one's steps.
        nodes, (a, b) = np.asarray(plan.nodes), self._drawn_in + 1e-12 * np.ptp(self.nodes) * np.array([-1, 1])
        a, b = nodes[nodes >= a][0], nodes[nodes <= b][-1]
        return plan.replace(cuts=np.array([min(a, plan.match), max(b, plan.match)]))

    def _shot(
        self, system: System, plan: Plan, lam: HostArray, directions: Directions | None, series: Series | None
    ) -> HostArray:
        def evans(system: System, lam: HostArray) -> Scaled:
            return shoot(system, plan, lam, end_subspaces(system, plan, lam, anchored=directions is None), series).d

        lanes = self._direct_lanes(len(lam)) if series is None else _series_lanes(system.structure.n, len(lam))
        return in_batches(evans, system, lam, directions, lanes)

    def _solved(
        self, system: System, lam: HostArray, directions: Directions | None, rough: bool, shorter: bool
    ) -> HostArray:
        """`_logs` without series."""
        if self.level is None:  # a given mesh mostly suffices as it is, and a step that does not gives NaN
            logs = self._shot(system, self._version(self._plan, rough, shorter), lam, directions, None)
            if not np.isnan(logs[0]).any():
                return logs
        plan = (self if self.level else self.moved(system)).at_points(lam)
        return self._shot(system, self._version(plan, rough, shorter), lam, directions, None)

    def _logs(
        self, system: System, lam: HostArray, directions: Directions | None, rough: bool, shorter: bool
    ) -> HostArray:
        result = np.full((1 if directions is None else 1 + len(directions.lam), len(lam)), np.nan, complex)
        # A series is in λ alone. On a given mesh, it costs more than a whole search for one root does without it.
        by_series = (directions is None or directions is ALONG_LAMBDA) and (self.level is not None or len(lam) > 1)
        groups = list(self._cover(lam)) if by_series else [(None, np.flatnonzero(np.isfinite(lam)))]
        single = np.concatenate([np.zeros(0, int), *(index for patch, index in groups if patch is None)])
        groups = [group for group in groups if group[0] is not None]
        groups += [(None, single[i : i + _NEIGHBOURS]) for i in range(0, len(single), _NEIGHBOURS)]
        while groups:
            patch, index = groups.pop()
            try:
                if patch is not None:
                    plan, series = (
                        self._version(patch.plan, rough, shorter),
                        Series(patch.disk, self._terms(patch, rough)),
                    )
                    result[:, index] = self._shot(system, plan, lam[index], directions, series)
                elif len(index):
                    result[:, index] = self._solved(system, lam[index], directions, rough, shorter)
            except (Divergent, ConvergenceError, ProblemError) as error:
                if not isinstance(error, Divergent):
                    self.failure = error
                if len(index) > 1 or patch is not None:  # the fault may be with one of them alone
                    groups += [(None, half) for half in np.array_split(index, 2)]
        return result

    def search(self, guess: HostArray, probe: bool) -> Roots:
        def evaluate(lam: HostArray, rough: bool) -> tuple[HostArray, HostArray]:
            slope, height = self.evaluate(lam, bool(rough))
            return -1 / slope, height

        with np.errstate(all="ignore"):
            return search(evaluate, guess, self.tolerance, np.bool_(probe))

    def nodes_for(self, lam: HostArray) -> HostArray:
        if self.level is None:
            return self.nodes
        with np.errstate(all="ignore"):
            plans = [
                patch.plan if patch else self.at_points(lam[index[:: 1 + len(index) // _FEW_LANES]])
                for patch, index in self._cover(lam)
            ]
        nodes = np.unique(np.concatenate([self.nodes, *(plan.nodes for plan in plans)]))
        # Meshes for different λ share nodes only to rounding.
        twins = (np.diff(nodes) < 4e-16 * abs(nodes).max()) & ~np.isin(nodes[1:], self.nodes)
        return nodes[np.append(True, ~twins)]

    def plan(self, lam: HostArray) -> Plan:
        lam = lam[np.isfinite(lam)]
        return self._plan.replace(nodes=padded(self.nodes_for(lam) if self.level else self.for_the_rates(lam).nodes))

    def moved(self, system: System) -> "LongSteps":
        new = copy.copy(self)
        new.system, new.level, new._patches, new.failure = system, None, [], None
        return new
