"""The frames along x, for seeing how a method behaves."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.planning.grids import given_nodes, make_grid
from jaxevans.problem import LEFT, RIGHT, SIDES, Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.local import cuts_of
from jaxevans.shooting.methods import Method, as_method
from jaxevans.shooting.representations import Pivoted
from jaxevans.shooting.sweep import Grid, recorded
from jaxevans.spectrum.values import as_lambda, value_request
from jaxevans.tracing import eagerly, is_traced


class Path(NamedTuple):
    """One side's travel from its end to the matching point, over m nodes."""

    x: np.ndarray  # (m,)
    frames: np.ndarray  # (m, n, k)
    charts: np.ndarray  # (m, n): the rows that form the identity. None is set if the method has no chart.

    @property
    def patch_changes(self) -> int:
        return int((self.charts[1:] != self.charts[:-1]).any(axis=1).sum())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Printable):
    """The result of `trajectory`. `left` and `right` each have `.x`, `.frames`, `.charts` and `.patch_changes`."""

    lam: complex
    left: Path
    right: Path

    @property
    def patch_changes(self) -> int:
        """How often the chart changed, on both sides together."""
        return self.left.patch_changes + self.right.patch_changes

    def _table(self) -> Table:
        rows = [
            [name, f"{path.x[0]:g}", f"{path.x[-1]:g}", str(len(path.x) - 1), str(path.patch_changes)]
            for name, path in zip(SIDES, (self.left, self.right))
        ]
        return Table(
            f"Frames at λ = {format_complex(self.lam)}", ["side", "from", "to", "steps", "patch changes"], rows
        )


def _path(system: System, method: Method, side: int, grid: Grid, lam: Any) -> Path:
    pieces, first, later = recorded(
        system, method, side, grid, lam, end_subspaces(system, cuts_of(grid), lam, False)[side]
    )
    nodes, frames, charts = np.asarray(pieces), np.asarray(first.y)[None, ..., 0], np.asarray(first.chart).T
    moved = np.diff(nodes).ravel() != 0 if later else np.zeros(nodes[:, 1:].size, bool)
    if later:
        frames, charts = (
            np.concatenate([start, np.asarray(rest).reshape(-1, *start.shape[1:])[moved]])
            for start, rest in ((frames, later.y), (charts, later.chart))
        )
    if isinstance(method.representation, Pivoted) and frames.size:
        # The sweep leaves the columns in any order. Here they are put in that of their pivot rows.
        frames = frames @ np.array([np.round(frame[chart].real).T for frame, chart in zip(frames, charts)])
    return Path(np.r_[grid.end(side), nodes[:, 1:].ravel()[moved]], frames, charts)


def trajectory(
    problem: Problem,
    lam: complex,
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: Any = None,
    match: Any = None,
) -> Trajectory:
    """The frame after each step from each end, at one λ, and the changes of patch. Arguments are as for `evans`.

    Returns:
        A `Trajectory`. `.left.x` has shape (m,), and `.left.frames` (m, n, k).

    Example:
        >>> wave = je.models.boussinesq(interval=(-8, 8))
        >>> je.trajectory(wave, 0.15543141, method="riccati-qoge", steps=512, match=8).patch_changes
    """
    system, method, value = known_system(problem, "trajectory"), as_method(method) or Method(), as_lambda(lam)
    if is_traced(value) or value.size != 1:
        raise ProblemError("`trajectory` takes one known value of λ.")
    with eagerly():
        nodes = given_nodes(system, steps, mesh)
        if nodes is None:
            nodes = value_request(system, method, value, match)._replace(roots_only=True).discretized(value).nodes
        grid = make_grid(system.form, nodes, match, reverse=True)
        return Trajectory(value.item(), *(_path(system, method, side, grid, value.ravel()) for side in (LEFT, RIGHT)))
