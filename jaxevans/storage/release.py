"""Pickles of version 0.1.0, which name its classes by their modules and hold their attributes as they were."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxevans.arrays import ParamDict
from jaxevans.errors import ProblemError
from jaxevans.modeling.fronts.statement import travelling_wave
from jaxevans.modeling.waves.profile import WaveProfile
from jaxevans.problem import Problem
from jaxevans.problem.statement import with_leaves
from jaxevans.problem.system import Structure
from jaxevans.roots.regions import Circle, HalfDisk, Rectangle
from jaxevans.spectrum.eigenfunction import Eigenfunction, eigenfunction
from jaxevans.spectrum.trajectory import Path, Trajectory
from jaxevans.storage.deferred import defer
from jaxevans.storage.problems import strictly
from jaxevans.storage.records import add_defaults
from jaxevans.tracing import eagerly

_SAME_MODE = 1e-6  # A mode that is found again must fit the stored values to this part of its peak.


class _Gone:
    """Holds the fields of a class that no longer exists."""

    def __new__(cls, *fields: object) -> "_Gone":
        return super().__new__(cls)


class _Front(_Gone):
    """The owner of the methods that stated the problem of a travelling wave."""

    def matrix(self) -> None:
        """Never called, but a pickle looks it up."""

    limit = prepare = matrix


# The classes that such a pickle names, by the module in which it looks for them.
MOVED: dict[str, dict[str, type]] = {
    "modeling.fronts.collocation": {"Wave": _Gone},
    "modeling.fronts.equations": {"Equations": _Gone},
    "modeling.fronts.solver": {"Outcome": _Gone},
    "modeling.fronts.statement": {"WaveProfile": WaveProfile, "_Branch": _Front},
    "problem.system": {"Form": Structure},
    "shooting.trajectory": {"Path": Path, "Trajectory": Trajectory},
    "spectrum.eigenfunction": {"_Solution": _Gone},
    "spectrum.regions": {"Circle": Circle, "HalfDisk": HalfDisk, "Rectangle": Rectangle},
}


def _front(form: Any, p: ParamDict) -> Problem:
    """The problem of a front, solved again from the stored wave so that it goes on following the parameters."""
    branch = form.matrix.__self__
    equations, wave = branch.equations, WaveProfile(p["_wave_edges"], p["_wave_coefficients"], p["_wave_speed"])
    diffusivities, left, right = equations.given
    return travelling_wave(
        equations.reaction,
        diffusivities,
        left,
        right,
        {name: p[name] for name in (*branch.params, "wavenumber")},
        guess=wave,
        speed=float(wave.speed),
        fixed_speed=equations.fixed_speed,
        interval=form.interval,
        anchor=form.anchor,
        elements=len(p["_wave_edges"]) - 1,
    )


def _problem(form: Any, p: ParamDict, leaves: ParamDict | None = None) -> Problem:
    """`p` holds the parameters at which it was checked, and what `prepare` made of them. A mode kept no `leaves`."""
    with jax.enable_x64(True), eagerly():
        if isinstance(getattr(form.matrix, "__self__", None), _Front):
            problem = _front(form, p)
        else:
            (left, right), params = form.ends, {name: p[name] for name in leaves or ()}
            prepare = (lambda _: p) if leaves is None else form.prepare
            problem = Problem(
                form.matrix, form.interval, left, right, params, form.anchor, form.interfaces, prepare=prepare
            )
    return with_leaves(problem, leaves or {}, form.shown)


def _mode(old: Any) -> dict[str, object]:
    """The release held values at nodes, and shot from them. Here the mode is found again, and fitted to those."""
    with jax.enable_x64(True):
        mode = eigenfunction(_problem(old.system.form, old.system.p), old.lam)
    new = vars(mode)["_solution"]
    single = ~np.isin(old.origins, [face.at for face in old.system.form.interfaces])  # where Y has one value
    stored, found = np.moveaxis(old.values, 2, 0)[single, : new.shown], new.mode(old.origins[single])[:, : new.shown]
    peaks = abs(stored).max(axis=(0, 2))[:, None]
    stored, found = ((a / np.maximum(peaks, _SAME_MODE * peaks.max())).reshape(-1, a.shape[2]) for a in (stored, found))
    mixing = np.linalg.lstsq(found, stored)[0]
    if not abs(found @ mixing - stored).max() < _SAME_MODE:
        raise ProblemError("This mode was saved by jaxevans 0.1.0 with functions that have changed since.")
    fitted = new.mode._replace(series=new.mode.series @ mixing, limits=new.mode.limits @ mixing)
    return {"_solution": new._replace(mode=fitted, adjoint=new.adjoint and new.adjoint.times(1 / mixing[0, 0]))}


def restore(item: object, state: dict[str, Any]) -> None:
    """Gives a new object the attributes that were stored for it."""
    if isinstance(item, Problem):
        static, leaves = state["_static"], state["_params"]
        p = static.guide.p if static.guide else leaves
        defer(item, state, lambda: vars(_problem(static.form, p, leaves)))
        return
    if isinstance(item, Eigenfunction) and isinstance(old := state["_solution"], _Gone):
        del state["_solution"]
        defer(item, ["_solution"], lambda: _mode(old))
    if isinstance(problem := state.get("problem"), Problem):
        del state["problem"]
        defer(item, ["problem"], lambda: _if_stated(problem))
    vars(item).update(state)
    if dataclasses.is_dataclass(item):
        add_defaults(item)


def _if_stated(problem: Problem) -> dict[str, object]:
    with strictly():
        problem.tree_flatten()
        return {"problem": problem}
    return {}
