"""Letting an optax optimizer climb the growth of one branch."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, PyTree
from jaxevans.continuation.corrector import Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.path import walk
from jaxevans.continuation.rate import GrowthRate

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer

_LONGEST_STRIDE = 0.5  # No step of the optimizer is longer than this, in units of the parameters' scale.
_ENOUGH = 1e-2  # Once the slope has fallen to this share of the steepest so far, Newton's method is quicker.
_FIRST = 0.1  # The default optimizer's first step has this length, in units of the scale.
_FURTHEST_CLIMB = 10  # A climb that goes on for this many scales is left to Newton's method, whose steps grow.
_MOST_CLIMB_LOSSES = 3  # The mode may be lost only this often, since each loss takes many short steps.


class _Loss:
    """Minus the growth, as a function of x in these units. It is infinite out of reach."""

    def __init__(self, family: Family, node: Node, growth: GrowthRate, units: np.ndarray, weight: float) -> None:
        self.family, self.growth, self.units, self.weight = family, growth, units, weight
        self.base, self.losses = node, 0
        self._table: dict[bytes, tuple[Node | None, np.ndarray]] = {}

    def stride(self, change: np.ndarray) -> float:
        """The length of a step, over the longest allowed."""
        scale = self.family.scale_at(self.base.x, self.family.origin)
        return float(abs(change * self.units / scale).max() / _LONGEST_STRIDE)

    def compute(self, y: np.ndarray) -> tuple[Node | None, np.ndarray]:
        """The node, and the loss followed by its gradient."""
        if (key := y.tobytes()) not in self._table:
            self._table[key] = None, np.append(np.inf, 0 * y)
            try:
                if self.stride(y - self.base.x / self.units) < 1.001 and self.losses < _MOST_CLIMB_LOSSES:
                    node = walk(self.family, self.base, y * self.units)
                    gradient = self.units * self.growth.gradient(node)
                    self._table[key] = node, -self.weight * np.append(self.growth(node), gradient)
            except Lost:
                self.losses += 1
        return self._table[key]

    def step(self, optimizer: "Optimizer", y: np.ndarray, state: PyTree) -> tuple[np.ndarray, PyTree]:
        """The optimizer's change of y, and its next state."""
        import optax

        coordinates = self.family.coordinates

        def flat(params: Params) -> Array:
            return jnp.concatenate([leaf.ravel() for leaf in coordinates.leaves(params)])

        def both(y: Array) -> np.ndarray:
            with jax.disable_jit(False):
                return self.compute(np.asarray(y))[1]

        loss = jax.custom_jvp(lambda y: jnp.asarray(both(y)[0]))
        loss.defjvp(lambda y, dy: (jnp.asarray((found := both(y[0]))[0]), found[1:] @ dy[0]))
        values = self.compute(y)[1]
        params, grad = jax.tree.map(jnp.asarray, (coordinates.varied(y), coordinates.varied(values[1:])))
        # A line search asks for the loss at points of its own, which takes host code. So its loop runs in Python.
        with jax.disable_jit():
            updates, state = optax.with_extra_args_support(optimizer).update(
                grad, state, params, value=values[0], grad=grad, value_fn=lambda params: loss(flat(params))
            )
        return np.asarray(flat(updates)), state


@functools.cache
def _default_optimizer() -> "Optimizer":
    import optax

    return optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(6, initial_guess_strategy="one"))


def ascend(
    family: Family,
    node: Node,
    growth: GrowthRate,
    optimizer: "Optimizer | None",
    steps: int,
    tick: Callable[[], object],
) -> Node:
    """The node of greatest growth that the optimizer meets."""
    best, steepest = node, float(np.linalg.norm(family.scale * growth.gradient(node)))
    if not steepest > 100 * growth.error(node):
        return node
    patience, heights = 2 if optimizer is None else 20, []
    if optimizer is None:
        # Its first step is the gradient itself, so the loss is weighted to make that a modest one.
        optimizer, loss = _default_optimizer(), _Loss(family, node, growth, family.scale, _FIRST / steepest)
    else:
        loss = _Loss(family, node, growth, np.ones(len(node.x)), 1.0)
    y = node.x / loss.units
    state = optimizer.init(jax.tree.map(jnp.asarray, family.coordinates.varied(y)))
    for _ in range(steps):
        found, values = loss.compute(y)
        if found is None:
            break
        loss.base, slope = found, float(np.linalg.norm(family.scale * values[1:] / loss.units) / loss.weight)
        best, steepest = max(best, found, key=growth), max(steepest, slope)
        gone = family.is_far(best.x, family.origin, _FURTHEST_CLIMB)
        heights.append(growth(best) - growth(node))
        stalled = len(heights) > patience and heights[-1] <= 1.001 * heights[-1 - patience]
        if gone or stalled or (slope < _ENOUGH * steepest and best is found):
            break
        change, state = loss.step(optimizer, y, state)
        y = y + change / max(loss.stride(change), 1)
        tick()
    return best
