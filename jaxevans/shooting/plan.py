"""What the host decides before D is evaluated, as plain data."""

import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Scalar
from jaxevans.linalg.lanes import Scaled
from jaxevans.shooting.collocation import Gauss
from jaxevans.shooting.methods import Method
from jaxevans.tracing import is_traced


class End(NamedTuple):
    """The subspace that an end prescribes."""

    basis: AnyArray  # (n, width, lanes), in balanced units
    scale: Scaled  # the factor that goes with the wedge of the basis
    rate: AnyArray  # the sum of the far-field rates in the subspace, or zero at a wall


class Steps(NamedTuple):
    """A block of consecutive steps, in the order of travel. Those after the first `taken` have length zero."""

    nodes: AnyArray  # (steps + 1,)
    cells: AnyArray  # (steps,): the step of the mesh that each lies in
    taken: Scalar  # an integer, which may be traced


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["nodes", "cuts", "match", "sizes", "walls", "unit", "lower", "parts"],
    meta_fields=["method", "most_steps", "circle", "stiff", "checked"],
)
@dataclasses.dataclass(frozen=True)
class Plan:
    """With the parameters and λ, this fixes D."""

    nodes: AnyArray  # increasing, and padded with copies of the last
    cuts: AnyArray  # (2,): where the two legs start. The steps beyond are left out.
    match: AnyArray | np.float64  # where they meet
    sizes: AnyArray  # (n,): Y is measured in these units, which balance A
    walls: tuple[End | None, ...]  # for each side, if it is a wall that does not depend on λ or the parameters
    method: Method
    unit: Scalar = np.float64(1)  # the size of λ below which it counts as zero
    lower: Scalar = np.False_  # whether collocation uses its lower order, which checks the higher
    parts: Scalar = np.int64(1)  # into how many equal parts the steps are divided: one number, or one for each
    most_steps: int = 0  # how many steps compiled code may make by dividing those that are too long for its λ
    circle: int = 0  # how many samples round a circle give A as a series in λ, or 0 if no series is to be tried
    stiff: bool = False  # whether long steps may leave the fastest modes unresolved, which keeps only the zeros of D
    checked: bool = False  # whether compiled code compares each long step with the lower order

    @property
    def is_long(self) -> bool:
        """Whether this is the default method, with collocation steps that were fitted to the pattern of A."""
        return isinstance(self.method.stepper, Gauss) and self.method.stepper.free is not None

    @property
    def xp(self) -> ModuleType:
        return jnp if is_traced(self.nodes) else np

    def replace(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, **changes)


class Stretch:
    """The steps of a mesh from a to b, in either direction. A step that holds one of those two is cut there."""

    def __init__(self, plan: Plan, a: AnyArray, b: AnyArray) -> None:
        xp = self._xp = plan.xp
        self._forwards = a <= b
        self._nodes = xp.minimum(xp.maximum(plan.nodes, xp.minimum(a, b)), xp.maximum(a, b))
        self._parts = xp.where(self._nodes[1:] > self._nodes[:-1], plan.parts, 0)
        self._totals = xp.cumsum(self._parts)
        self.count = self._totals[-1]

    def block(self, index: Scalar, size: int) -> Steps:
        xp = self._xp
        travelled = xp.minimum(index * size + np.arange(size + 1), self.count)
        # The parts are counted from the left, whichever way they are travelled.
        places = xp.where(self._forwards, travelled, self.count - travelled)
        cells = xp.minimum(xp.searchsorted(self._totals, places, side="right"), len(self._parts) - 1)
        left, right, parts = self._nodes[cells], self._nodes[cells + 1], self._parts[cells]
        nodes = left + (places - self._totals[cells] + parts) / xp.maximum(parts, 1) * (right - left)
        return Steps(nodes, xp.minimum(cells[:-1], cells[1:]), travelled[-1] - travelled[0])
