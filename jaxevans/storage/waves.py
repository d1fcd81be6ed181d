"""Pickles of waves from before there was a package `profiles`. They name the solver's classes where those were."""

import types
from typing import Any, NamedTuple

import numpy as np

from jaxevans.arrays import Array, Params, Rows
from jaxevans.modeling.waves.linearization import Linearization, Preparation
from jaxevans.profiles.collocation import Pin, Setting
from jaxevans.profiles.equations import End, Jets
from jaxevans.profiles.iterate import Solution, Status
from jaxevans.profiles.mesh import Profile
from jaxevans.profiles.parametric import SolutionMap
from jaxevans.profiles.states import posed


class _Fields(tuple[Any, ...]):
    """A named tuple that no longer exists."""

    def __new__(cls, *fields: object) -> "_Fields":
        return super().__new__(cls, fields)


class _Parts(NamedTuple):
    matrix: Linearization
    preparation: Preparation


class _Branch:
    """Stands for the object that was the problem's matrix, and the owner of its other functions."""

    equations: Any
    start: _Fields
    params: Params

    @property
    def _parts(self) -> _Parts:
        if "parts" not in vars(self):
            equations, ((edges, lower, tops, speed), old, sizes, *_) = self.equations, self.start
            if periodic := vars(equations).get("periodic", False):
                equations.ends, equations.moves = (End.PERIODIC, End.PERIODIC), True
            centre, kept = (None, None) if periodic else (old.centre, tuple(old.kept))
            setting = Setting((old.held, True), old.steep, old.positive, old.capacity, centre, old.pins, kept)
            profile = Profile(edges, lower, tops, np.array([speed, 0.0]))
            with np.errstate(all="ignore"):
                solution = Solution(posed(equations, self.params), profile, setting, sizes, Status.FOUND)
            interval = (0.0, edges[-1]) if periodic else (-np.inf, np.inf)
            vars(self)["parts"] = _Parts(Linearization(equations, interval), Preparation(SolutionMap(solution)))
        return vars(self)["parts"]

    @property
    def preparation(self) -> Preparation:
        return self._parts.preparation

    def prepare(self, params: Params) -> Params:
        return self.preparation(params)

    def __call__(self, x: Array, lam: Array, p: Params) -> Rows:
        return self._parts.matrix(x, lam, p)

    def limit(self, side: int, lam: Array, p: Params) -> Rows:
        return self._parts.matrix.limit(side, lam, p)

    def position(self, p: Params) -> object:
        return self._parts.matrix.position(p)

    def profile(self, p: Params) -> object:
        return self._parts.matrix.profile(p)


# The classes that such a pickle names, by the module in which it looks for them.
MOVED: dict[str, dict[str, type]] = {
    "modeling.waves.branch": {"Branch": _Branch},
    "modeling.waves.collocation": {"Pin": Pin, "Setting": types.SimpleNamespace, "Slopes": _Fields},
    "modeling.waves.equations": {"Jets": Jets},
    "modeling.waves.implicit": {"Found": _Fields},
    "modeling.waves.mesh": {"Wave": _Fields},
    "modeling.waves.solver": {"Outcome": _Fields, "Status": Status},
}
