"""The family of waves or steady states through a user's problem, as a curve in some of its parameters."""

from collections.abc import Sequence

import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ProblemError
from jaxevans.modeling.pdes.steady import SteadyState, restarted, solutions_of
from jaxevans.modeling.waves.linearization import Preparation
from jaxevans.problem import Problem
from jaxevans.problem.statement import prepare_of, with_prepare
from jaxevans.profiles import mesh
from jaxevans.profiles.equations import End
from jaxevans.profiles.family import Family, Lost, Member
from jaxevans.profiles.parametric import SolutionMap
from jaxevans.profiles.states import is_pulse
from jaxevans.roots.arclength import Point
from jaxevans.tracing import eagerly, is_traced


class StatedFamily(Family):
    """A family whose points can be turned back into what the user stated."""

    def __init__(self, stated: Problem | SteadyState, solutions: SolutionMap, names: Sequence[str]) -> None:
        self.stated, self.solutions, self.names = stated, solutions, tuple(names)
        super().__init__(solutions.solution(stated.params), self._params_at)

    def _params_at(self, values: HostArray) -> Params:
        return {**self.start.bvp.p, **dict(zip(self.names, values))}

    def restated(self, point: Point[Member]) -> Problem | SteadyState:
        """The problem or state at this very point, which its parameters alone do not determine beyond a fold."""
        values = dict(zip(self.names, point.x[-len(self.names) :]))
        with eagerly(), np.errstate(all="ignore"):
            solution = point.state.solution.at(self._params_at(point.x[-len(self.names) :]))
            solutions = self.solutions.restarted(solution, self.rough(point)[0])
        if isinstance(self.stated, SteadyState):
            return restarted(self.stated, solutions)
        return with_prepare(self.stated, Preparation(solutions), values)  # type: ignore[arg-type]

    def error(self, point: Point[Member]) -> HostArray:
        """(k,): how far the parameters are from those of a less accurate solution."""
        return self.rough(point)[1]

    def measures(self, point: Point[Member]) -> tuple[float, float]:
        """The L² norm, and the speed of a wave or NaN.

        On an infinite domain the norm is that of u less its limit, or of its slope if it has no one limit.
        """
        bvp, profile = point.state.solution[:2]
        equations, jets, weights = bvp.equations, bvp.jets, mesh.quadrature(profile)[1][..., None]
        jet, degrees = mesh.jet_of(np, jets, profile), equations.degrees.max(axis=0)
        u = jet[:, :, jets.values + degrees]
        limits = np.where([[end is End.TAIL] for end in equations.ends], bvp.states, u[[0, -1], [0, -1]])
        if equations.infinite.all() and not is_pulse(limits + point.state.solution.sizes):
            u = jet[:, :, jets.order == 1]
        elif equations.infinite.any():
            u = u - limits[int(equations.infinite[1])]
        return float(np.sqrt((weights * u**2).sum())), float(profile.speed) if equations.travels else np.nan


def family_of(start: Problem | SteadyState, names: Sequence[str]) -> tuple[StatedFamily, Point[Member]]:
    """The family through `start` in these parameters, and its first point, where the first of them rises."""
    prepare = prepare_of(start) if isinstance(start, Problem) else None
    preparation = getattr(getattr(prepare, "__self__", None), "preparation", prepare)  # as in an old pickle
    if not isinstance(start, SteadyState) and not isinstance(preparation, Preparation):
        raise ProblemError(
            "This holds no computed wave or steady state. Start from the result of `from_pde`, `steady_state`, or "
            "`travelling_wave` for a planar wave."
        )
    solutions = solutions_of(start) if isinstance(start, SteadyState) else preparation.solutions  # type: ignore[union-attr]
    if is_traced(start):
        raise ProblemError(
            "A family is followed in Python, and cannot be traced. Call this outside jit, vmap and grad."
        )
    for name in names:
        if name not in solutions.params:
            raise ProblemError(f"The profile has no parameter {name!r}. It depends on {list(solutions.params)}.")
        if not isinstance(value := start.params[name], float | np.ndarray) or np.shape(value) or np.iscomplexobj(value):
            raise ProblemError(f"The parameter {name!r} must be one real number to be followed.")
    values = np.array([float(start.params[name]) for name in names])
    with eagerly(), np.errstate(all="ignore"):
        family = StatedFamily(start, solutions, names)
        try:
            return family, family.first(values, np.where(values, abs(values), 1.0))
        except Lost:
            raise ProblemError(
                f"The end states cease to exist when {' and '.join(map(repr, names))} changes."
            ) from None
