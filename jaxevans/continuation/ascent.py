"""Letting an optax optimizer climb the growth of one branch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.continuation.approach import growth_gradient
from jaxevans.continuation.arguments import Growth
from jaxevans.continuation.branch import Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.path import walk

_LONGEST = 0.5  # step, in units of the scale
_ENOUGH = 1e-2  # of the steepest slope so far. From there, Newton's method is quicker.


class _Loss:
    """Minus the growth, as a function of a dict of the parameters in these units. It is infinite out of reach."""

    def __init__(self, family: Family, node: Node, growth: Growth, units: np.ndarray) -> None:
        self.family, self.growth, self.units = family, growth, units
        self.base, self.weight, self.losses = node, 1.0, 0
        self._seen: dict[bytes, tuple[Node, np.ndarray] | None] = {}

    def flat(self, params: dict[str, Any]) -> np.ndarray:
        return np.concatenate([np.ravel(np.asarray(params[name])) for name in self.family.names]) * self.units

    def stride(self, x: np.ndarray) -> float:
        """The length of the step to x, over the longest allowed."""
        scale = np.maximum(self.family.scale, abs(self.base.x - self.family.origin))
        return float(abs((x - self.base.x) / scale).max() / _LONGEST)

    def at(self, x: np.ndarray) -> tuple[Node, np.ndarray] | None:
        """The node and the gradient of the growth."""
        if (key := x.tobytes()) not in self._seen:
            self._seen[key] = None
            if self.stride(x) <= 1.001 and self.losses < 3:
                try:
                    with jax.disable_jit(False):
                        node = walk(self.family, self.base, x)
                        self._seen[key] = node, growth_gradient(self.family, node, self.growth)
                except Lost:
                    self.losses += 1
        return self._seen[key]

    def value_and_grad(self, params: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        if (found := self.at(self.flat(params))) is None:
            return np.float64(np.inf), self.family.params(0 * self.units)
        with jax.disable_jit(False):
            value = np.float64(-self.weight * self.growth(found[0].lam))
        return value, self.family.params(-self.weight * self.units * found[1])

    def function(self) -> Callable[[dict[str, Any]], Any]:
        """The loss for a line search to call and differentiate, as long as its argument is known."""
        loss = jax.custom_jvp(lambda params: jnp.asarray(self.value_and_grad(params)[0]))

        def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
            value, grad = self.value_and_grad(*primals)
            return jnp.asarray(value), sum(jnp.sum(grad[name] * tangents[0][name]) for name in grad)

        loss.defjvp(rule)
        return loss


def ascend(family: Family, node: Node, growth: Growth, optimizer: Any, steps: int, tick: Callable[[], object]) -> Node:
    """The node of greatest growth that the optimizer meets."""
    import optax

    loss = _Loss(family, node, growth, family.scale if optimizer is None else np.ones(len(node.x)))
    best, steepest = node, float(np.linalg.norm(family.scale * growth_gradient(family, node, growth)))
    if not steepest > growth.doubt(node.lam, 100 * node.error):
        return node
    if optimizer is None:
        # Its first step is the gradient itself, so the loss is scaled to make that a modest one.
        optimizer, loss.weight = optax.lbfgs(), 0.1 / steepest
    optimizer, function = optax.with_extra_args_support(optimizer), loss.function()
    params = family.params(node.x / loss.units)
    state = optimizer.init(jax.tree.map(jnp.asarray, params))
    for _ in range(steps):
        if (found := loss.at(loss.flat(params))) is None:
            break
        loss.base, slope = found[0], float(np.linalg.norm(family.scale * found[1]))
        best, steepest = max(best, loss.base, key=lambda node: growth(node.lam)), max(steepest, slope)
        gone = (abs(best.x - family.origin) > 100 * np.maximum(family.scale, 1)).any()
        if gone or (slope < _ENOUGH * steepest and best is loss.base):
            break
        value, grad, current = jax.tree.map(jnp.asarray, (*loss.value_and_grad(params), params))
        # Without jit a line search loops in Python, so it can call code that makes meshes.
        with jax.disable_jit():
            updates, state = optimizer.update(grad, state, current, value=value, grad=grad, value_fn=function)
        stride = loss.stride(loss.base.x + loss.flat(updates))
        params = {name: params[name] + np.asarray(updates[name]) / max(stride, 1) for name in params}
        tick()
    return best
