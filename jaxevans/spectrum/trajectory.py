"""The frames along x, for seeing how a method behaves."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, ArrayLike, Scalar
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.planning.grids import given_nodes
from jaxevans.problem import LEFT, RIGHT, SIDES, Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.problem.system import kernel
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import Plan, Steps
from jaxevans.shooting.representations import Frame, Pivoted
from jaxevans.shooting.short_steps import BLOCK, Block
from jaxevans.shooting.sweep import first_frame, leg
from jaxevans.spectrum.values import as_lambda, method_for, value_request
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


@kernel("width")
def _recorded(
    system: System, plan: Plan, lam: AnyArray, width: int, rate: AnyArray, frame: Frame, nodes: AnyArray
) -> tuple[Frame, Frame]:
    """The frame after all the steps between `nodes`, and the frames after each of them."""
    last, each = Block(system, plan, width, jnp.asarray(lam), jnp.asarray(rate)).advance(
        True, frame, jnp.asarray(nodes)
    )
    assert each is not None
    return last, each


def _path(system: System, plan: Plan, side: int, lam: AnyArray) -> Path:
    end, width, method = end_subspaces(system, plan, lam)[side], system.structure.width(side), plan.method
    first = first_frame(system, plan, side, end)
    parts: list[tuple[AnyArray, ...]] = [
        (plan.cuts[side][None], np.asarray(first.y)[None], np.asarray(first.chart)[None])
    ]

    def advance(frame: Frame, steps: Steps) -> Frame:
        frame, each = _recorded(system, plan, lam, width, end.rate, frame, steps.nodes)
        parts.append(tuple(np.asarray(part)[: steps.taken] for part in (steps.nodes[1:], each.y, each.chart)))
        return frame

    leg(system, plan, lam, side, width, first, advance, BLOCK)
    x, frames, charts = map(np.concatenate, zip(*parts))
    frames, charts = frames[..., 0], charts[..., 0]
    if isinstance(method.representation, Pivoted) and frames.size:
        # The sweep leaves the columns in any order. Here they are put in that of their pivot rows.
        frames = frames @ np.array([np.round(frame[chart].real).T for frame, chart in zip(frames, charts)])
    return Path(x, frames, charts)


def trajectory(
    problem: Problem,
    lam: complex,
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: ArrayLike | None = None,
    match: Scalar | None = None,
) -> Trajectory:
    """The frame after each step from each end, at one λ, and the changes of patch. Arguments are as for `evans`.

    Returns:
        A `Trajectory`. `.left.x` has shape (m,), and `.left.frames` (m, n, k).

    Example:
        >>> wave = je.models.boussinesq(interval=(-8, 8))
        >>> je.trajectory(wave, 0.15543141, method="riccati-qoge", steps=512, match=8).patch_changes
    """
    system, method, value = known_system(problem, "trajectory"), method_for(method, steps), as_lambda(lam)
    if is_traced(value) or value.size != 1:
        raise ProblemError("`trajectory` takes one known value of λ.")
    with eagerly():
        nodes = given_nodes(system, steps, mesh)
        # Frames are shown in the user's units and at every node, as a classical method has them.
        request = value_request(system, method or Method(), lams := value.ravel(), match)._replace(roots_only=True)
        plan = (request.discretized(lams) if nodes is None else request.on_mesh(nodes, lams)).plan(lams)
        return Trajectory(value.item(), *(_path(system, plan, side, value.ravel()) for side in (LEFT, RIGHT)))
