"""D on a part of the plane, with a rougher version that measures its error. This is all that the drivers see of it."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import TINY
from jaxevans.linalg.lanes import Scaled
from jaxevans.planning.directions import ALONG_LAMBDA, Directions, with_leaves
from jaxevans.planning.grids import mesh_of
from jaxevans.problem import System
from jaxevans.problem.system import in_rows
from jaxevans.roots.newton import Roots
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.methods import Method
from jaxevans.shooting.normalization import normalization
from jaxevans.shooting.plan import Plan

_ZERO = 1e-150  # This stands in for a D that is exactly zero, so that ratios of derivatives of log D are still right.
_DIRECTIONS = 3  # One call takes this many directions, which is enough for λ and two parameters.


class Discretized(abc.ABC):
    """All the methods take a 1-d array of λ, and give NaN where D is undefined or no mesh can be made."""

    system: System
    method: Method | None  # None for the default
    tolerance: Tolerance
    nodes: HostArray  # from cut-off to cut-off
    level: float | None  # the accuracy that the mesh was made for, or None if it was given
    bar: Any = None  # counts the evaluations
    failure: ConvergenceError | ProblemError | None = None  # why there was last no mesh for some λ
    _plan: Plan

    @abc.abstractmethod
    def _logs(
        self, system: System, lam: HostArray, directions: Directions | None, rough: bool, shorter: bool
    ) -> HostArray:
        """(1 + d, λ): log D and its derivatives. With no directions, D lacks only the factor from `normalization`."""

    @abc.abstractmethod
    def search(self, guess: HostArray, probe: bool) -> Roots:
        """Damped Newton iteration from each guess."""

    @abc.abstractmethod
    def nodes_for(self, lam: HostArray) -> HostArray:
        """The ends of steps that serve these λ."""

    @abc.abstractmethod
    def plan(self, lam: HostArray) -> Plan:
        """A plan that serves these λ in compiled code."""

    @abc.abstractmethod
    def moved(self, system: System) -> "Discretized":
        """Another system of the same structure on these nodes, as if they had been given."""

    def mesh(self, lam: HostArray) -> HostArray:
        """A mesh that serves these λ, as users get it."""
        return mesh_of(self._plan.replace(nodes=self.nodes_for(lam)))

    def evaluate(self, lam: HostArray, rough: bool = False, shorter: bool = True) -> tuple[HostArray, HostArray]:
        """D'/D, and log |D| to within a bounded term. The rough version has `shorter` infinite ends too."""
        log, slope = self._counted(self.system.rough if rough else self.system, lam, ALONG_LAMBDA, rough, shorter)
        return slope, log.real

    def slope(self, lam: HostArray, rough: bool = False, shorter: bool = True) -> HostArray:
        return self.evaluate(lam, rough, shorter)[0]

    def changes(self, lam: HostArray, directions: Directions, rough: bool = False) -> HostArray:
        """(1 + d, λ): log D to within a bounded term, and then its derivative along each direction."""
        system, count = self.system.rough if rough else self.system, len(directions.lam)
        cases = [(system, lam)]
        if directions.at:
            cases = [
                (with_leaves(system, {i: values[j] for i, values in directions.at.items()}), lam[j : j + 1])
                for j in range(len(lam))
            ]
        groups = directions.in_groups(_DIRECTIONS if count > 1 else 1)
        parts = [np.hstack([self._counted(*case, group, rough, True) for case in cases]) for group in groups]
        return np.vstack([parts[0][:1], *(part[1:] for part in parts)])[: 1 + count]

    def log_values(self, lam: HostArray) -> HostArray:
        """A logarithm of D in its normalization."""
        logs = self._counted(self.system, lam, None, False, False)[0]
        if not self._plan.method.representation.has_poles:
            logs += normalization(self.system, self._plan, lam)
        return logs

    def _counted(
        self, system: System, lam: HostArray, directions: Directions | None, rough: bool, shorter: bool
    ) -> HostArray:
        with np.errstate(all="ignore"):
            logs = self._logs(system, np.asarray(lam, complex), directions, rough, shorter)
        if self.bar is not None:
            self.bar.update(len(lam))
        return logs

    @property
    def up_to_a_factor(self) -> bool:
        """Whether the two versions differ by a factor that varies with λ, though it has no roots."""
        return self.system.altered

    def limited_by_the_model(self, lam: HostArray) -> bool:
        """Whether the mesh is known to be good enough at these roots, so that their errors are the model's own."""
        return False


def in_batches(
    evans: Callable[..., Scaled], system: System, lam: HostArray, directions: Directions | None, lanes: int
) -> HostArray:
    """(1 + d, λ): log D and its derivatives, from calls of `evans(system, λ)` that all have that many lanes."""
    batches = ((system, row) if directions is None else directions.seeded(system, row) for row in in_rows(lam, lanes))
    # All the calls are made before any result is read, so that a device need not wait for the host.
    results = [evans(*batch) for batch in batches]
    if directions is None:
        mantissa, log = (np.concatenate(parts)[: len(lam)] for parts in zip(*results))
        return (np.log(mantissa) + log)[None]
    (mantissa, moved), (log, grown) = (
        [np.concatenate(parts, axis=-1)[..., : len(lam)] for parts in zip(*duals)] for duals in zip(*results)
    )
    zero = mantissa == 0
    mantissa = np.where(zero, _ZERO, mantissa)
    # On a multiple root the derivative in λ vanishes too, and D'/D must still be huge.
    moved = np.where(zero & (moved == 0).all(axis=0), directions.lam[:, None] * TINY**0.25, moved)
    return np.vstack([np.log(mantissa) + log, moved / mantissa + grown])
