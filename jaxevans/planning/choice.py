"""Choosing a discretization, and the one loop that tightens it until an error is met."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxevans.arrays import ArrayLike, HostArray, Scalar
from jaxevans.errors import ConvergenceError
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning import stiff_steps
from jaxevans.planning.base import Discretized
from jaxevans.planning.features import MOST_STEPS, TooStiff, too_many_steps
from jaxevans.planning.grids import reaching, without_stages
from jaxevans.planning.long_steps import LongSteps
from jaxevans.planning.meshes import probes, short_mesh, skeleton
from jaxevans.planning.scales import lambda_unit
from jaxevans.planning.short_steps import ShortSteps
from jaxevans.planning.stiff_steps import StiffSteps
from jaxevans.problem import System
from jaxevans.roots.tolerance import DEFAULT_TOL, Tolerance
from jaxevans.shooting.collocation import CHECK_STAGES, STIFFEST
from jaxevans.shooting.long_steps import STIFFEST_GIVEN
from jaxevans.shooting.methods import Method
from jaxevans.shooting.short_steps import NARROW

T = TypeVar("T")

MOST_LONG_STEPS = 20_000  # This many steps hold some 20,000 wavelengths, and take seconds for each thousand λ.
# One term of the series of a mesh's propagators may have this many entries, which bounds the memory.
_MOST_SERIES_ENTRIES = 2**23
# Where long steps would be too many, a region is searched with at most this many Magnus steps.
_MOST_MAGNUS_STEPS = 2048
FINEST_LEVEL = 1e-15  # A smaller error in a step would be lost in rounding.
# For D itself no root tells how accurate the mesh is, so room is left for a badly conditioned one.
VALUE_LEVEL = DEFAULT_TOL / 100
_MOST_MESHES = 8  # This is enough to go from the first level to the finest, and to follow a root that moves.


def tolerance_for(system: System | None, tol: Scalar, near: ArrayLike) -> Tolerance:
    """`tol` in the units of a system, if one is known, for λ like those `near`."""
    return Tolerance(tol, np.float64(1 if system is None else lambda_unit(system, np.asarray(near, complex))))


class Request(NamedTuple):
    """What a mesh is wanted for."""

    system: System
    method: Method | None
    tolerance: Tolerance
    roots_only: bool = True  # or else values of D too, which need longer tails
    match: Scalar | None = None
    most: int = MOST_LONG_STEPS

    @property
    def first_level(self) -> float:
        """The accuracy that usually suffices. For long steps, further digits cost next to nothing."""
        tol = float(self.tolerance.tol)
        return max(tol if self.method else min(tol, 1e-8) / 10, 1e-14)

    def discretized(self, lams: HostArray, level: float | None = None) -> Discretized:
        """D with errors of about `level` in each step, at these λ and round them."""
        lams, level = np.asarray(lams, complex).ravel(), level or self.first_level
        if self.method is not None:
            return self._short(self.method, lams, level, MOST_STEPS)
        try:
            with np.errstate(all="ignore"):
                return self._long(lams, level)
        except TooStiff as error:
            if self.most < MOST_LONG_STEPS:
                raise
            # A Magnus step is exact at any length where A is constant, so it may still serve.
            with contextlib.suppress(TooStiff):
                return self._short(Method(), lams, level, MOST_STEPS if len(lams) <= NARROW else _MOST_MAGNUS_STEPS)
            raise error

    def long_steps(self, lams: HostArray, level: float, points: int = CHECK_STAGES) -> LongSteps:
        """Long steps on a mesh where a rule of that many points resolves A, before they are divided for any λ."""
        system, chosen = self.system, probes(self.system, lams)
        stiff = self.roots_only and system.structure.n > SMALL
        kind, points = (StiffSteps, stiff_steps.SKELETON_POINTS) if stiff else (LongSteps, points)
        nodes = reaching(skeleton(system, chosen, level, self.roots_only, points), system.structure, self.match)
        d = kind(system, nodes, self.match, lams, self.tolerance, level, most := self._most_steps)
        d.for_roots = self.roots_only
        if len(lams) > NARROW and not stiff and (spans := d.stiffness(chosen[:1])).sum() > STIFFEST * most:
            raise too_many_steps(most, d.nodes[np.argmax(spans)])  # at once, and not after every smaller disk
        return d

    @property
    def _most_steps(self) -> int:
        return min(self.most, _MOST_SERIES_ENTRIES // self.system.structure.n**2)

    def _long(self, lams: HostArray, level: float) -> LongSteps:
        (d := self.long_steps(lams, level)).prepare(lams)
        if isinstance(d.failure, TooStiff):
            raise d.failure
        return d

    def _short(self, method: Method, lams: HostArray, level: float, most: int) -> ShortSteps:
        nodes = short_mesh(self.system, method.stepper, lams, level, self.roots_only, most)
        return ShortSteps(
            self.system, method, reaching(nodes, self.system.structure, self.match), self.match, self.tolerance, level
        )

    def on_mesh(self, mesh: HostArray, lams: HostArray) -> Discretized:
        """D on a mesh that was given."""
        if self.method is None:
            with np.errstate(all="ignore"):
                nodes = np.asarray(without_stages(mesh))
                d = LongSteps(self.system, nodes, self.match, lams, self.tolerance, None, self._most_steps)
                spans = d.stiffness(probes(self.system, lams, tails=False))
            if np.ceil(spans / STIFFEST_GIVEN).sum() <= self._most_steps:
                return d
        # As in `discretized`, Magnus steps serve where long ones would be too many.
        return ShortSteps(self.system, self.method or Method(), mesh, self.match, self.tolerance, None)

    def fixed(self, d: Discretized, lams: HostArray) -> Discretized:
        """D on the steps that `d` has for these λ, as if they had been given. They then serve nearby parameters too."""
        return self.on_mesh(d.nodes_for(lams), lams)

    def tightened(
        self, d: Discretized, measure: Callable[[Discretized], tuple[float, HostArray, T]]
    ) -> tuple[T, Discretized]:
        """The best result of `measure` on `d` and on finer meshes, until its errors are met or stop falling.

        `measure` gives the error over that allowed, the λ that the next mesh must serve, and its result. An excess of
        NaN asks for a mesh of the same accuracy that is made for those λ.
        """
        tried: list[tuple[float, T, Discretized]] = []
        for _ in range(_MOST_MESHES):
            excess, lams, result = measure(d)
            level = d.level or self.first_level
            if not np.isnan(excess):
                tried.append((excess, result, d))
                if excess <= 1 or level <= FINEST_LEVEL or (len(tried) > 2 and excess > tried[-3][0] / 2):
                    break
                if d.limited_by_the_model(lams):
                    break
                level = max(level / float(np.clip(5 * excess, 30, 1e4)), FINEST_LEVEL)
            try:
                bar, d = d.bar, self.discretized(lams, level)
                d.bar = bar
            except ConvergenceError:
                if not tried:
                    raise
                break  # the errors so far stand
        if not tried:
            raise ConvergenceError("The root moves each time that the mesh is remade for it, so it is no eigenvalue.")
        return min(tried, key=lambda attempt: attempt[0])[1:]
