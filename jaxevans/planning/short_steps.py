"""D by a classical method. Its steps are many and cheap, so the whole sweep is compiled for each problem."""

import functools

import numpy as np

from jaxevans.arrays import AnyArray, HostArray, Scalar
from jaxevans.devices import batch_size
from jaxevans.linalg.lanes import SMALL, Scaled
from jaxevans.planning.base import Discretized, in_batches
from jaxevans.planning.compiled import checked_shot, compiled_search, in_lanes
from jaxevans.planning.directions import Directions
from jaxevans.planning.grids import rougher, short_plan
from jaxevans.problem import System
from jaxevans.problem.system import kernel
from jaxevans.roots.newton import Roots
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import End, Plan
from jaxevans.shooting.short_steps import NARROW
from jaxevans.shooting.sweep import shoot

_CAPACITY = 8192  # One compilation serves this many steps. Unused ones cost nothing unless derivatives are reversed.
_MOST_LANES = 2**12  # One call takes at most this many λ.


@kernel("checked")
def _compiled(system: System, plan: Plan, lam: AnyArray, ends: tuple[End, End], checked: bool) -> Scaled:
    return checked_shot(system, plan, lam, ends) if checked else shoot(system, plan, lam, ends).d


def _evans(plan: Plan, anchored: bool, checked: bool, system: System, lam: HostArray) -> Scaled:
    # The ends are compiled apart from the sweep, so that they serve every method.
    return _compiled(system, plan, lam, end_subspaces(system, plan, lam, anchored), checked)


class ShortSteps(Discretized):
    def __init__(
        self,
        system: System,
        method: Method,
        nodes: HostArray,
        match: Scalar | None,
        tolerance: Tolerance,
        level: float | None,
    ) -> None:
        self.system, self.method, self.nodes, self.tolerance, self.level = system, method, nodes, tolerance, level
        self._plan = short_plan(system.structure, method, nodes, match, tolerance.unit, _CAPACITY)

    def _logs(
        self, system: System, lam: HostArray, directions: Directions | None, rough: bool, shorter: bool
    ) -> HostArray:
        plan, values = rougher(system.structure, self._plan, shorter) if rough else self._plan, directions is None
        if values:
            lanes = min(len(in_lanes(lam)), batch_size(_MOST_LANES))
        else:
            lanes = 1 if len(lam) == 1 else min(batch_size(8 if system.structure.n <= SMALL else 2), NARROW)
        anchored = values and not plan.method.representation.has_poles
        evans = functools.partial(_evans, plan, anchored, values and self.level is not None)
        return in_batches(evans, system, lam, directions, lanes)

    def search(self, guess: HostArray, probe: bool) -> Roots:
        roots = compiled_search(self.system, self._plan, in_lanes(guess), self.tolerance, np.bool_(probe))
        return Roots(*(np.asarray(part)[: len(guess)] for part in roots))

    def nodes_for(self, lam: HostArray) -> HostArray:
        return self.nodes

    def plan(self, lam: HostArray) -> Plan:
        return short_plan(self.system.structure, self._plan.method, self.nodes, self._plan.match, self._plan.unit)

    def moved(self, system: System) -> Discretized:
        return ShortSteps(system, self._plan.method, self.nodes, self._plan.match, self.tolerance, None)
