"""Letting an optax optimizer climb the growth of one branch."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.continuation.approach import growth_gradient
from jaxevans.continuation.arguments import Growth
from jaxevans.continuation.branch import Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.path import walk

_LONGEST = 0.5  # step, in units of the scale
_ENOUGH = 1e-2  # of the steepest slope so far. From there, Newton's method is quicker.


class _Loss:
    """Minus the growth, as a function of x in these units. It is infinite out of reach.

    A line search is compiled, and cannot call code that makes meshes and runs JAX. So it only looks values up here.
    If one is missing, it is computed afterwards, and the search is run again.
    """

    def __init__(self, family: Family, node: Node, growth: Growth, units: np.ndarray, weight: float) -> None:
        self.family, self.growth, self.units, self.weight = family, growth, units, weight
        self.base, self.losses = node, 0
        self.missing: list[np.ndarray] = []
        self._table: dict[bytes, tuple[Node | None, np.ndarray]] = {}
        _LOSSES[id(self)] = self

    def stride(self, change: np.ndarray) -> float:
        """The length of a step, over the longest allowed."""
        scale = np.maximum(self.family.scale, abs(self.base.x - self.family.origin))
        return float(abs(change * self.units / scale).max() / _LONGEST)

    def compute(self, y: np.ndarray) -> tuple[Node | None, np.ndarray]:
        """The node, and the loss followed by its gradient."""
        if (key := y.tobytes()) not in self._table:
            self._table[key] = None, np.append(np.inf, 0 * y)
            try:
                if self.stride(y - self.base.x / self.units) < 1.001 and self.losses < 3:
                    node = walk(self.family, self.base, y * self.units)
                    gradient = self.units * growth_gradient(self.family, node, self.growth)
                    self._table[key] = node, -self.weight * np.append(self.growth(node.lam), gradient)
            except Lost:
                self.losses += 1
        return self._table[key]

    def look_up(self, y: np.ndarray) -> np.ndarray:
        if y.tobytes() in self._table:
            return self._table[y.tobytes()][1]
        self.missing.append(y)
        return np.append(np.inf, 0 * y)


# Compiled code finds its loss by number, so that it serves one search after another.
_LOSSES: weakref.WeakValueDictionary[int, _Loss] = weakref.WeakValueDictionary()


def _look_up(handle: Any, bits: Any) -> np.ndarray:
    number = int(np.array(handle).view(np.uint64)[0])
    return _LOSSES[number].look_up(np.array(bits).view(float).ravel()).view(np.uint32).reshape(-1, 2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(
    optimizer: Any, names: tuple[str, ...], handle: Array, params: Any, value: Array, grad: Any, state: Any
) -> Any:
    import optax

    def flat(params: dict[str, Array]) -> Array:
        return jnp.concatenate([params[name].ravel() for name in names])

    def both(y: Array) -> Array:
        # As bits, because the callback's thread does not see x64 if that was switched on by a context manager.
        shape = jax.ShapeDtypeStruct((len(y) + 1, 2), np.uint32)
        bits = jax.pure_callback(_look_up, shape, handle, lax.bitcast_convert_type(y, np.uint32))
        return lax.bitcast_convert_type(bits, np.float64)

    loss = jax.custom_jvp(lambda y: both(y)[0])
    loss.defjvp(lambda y, dy: ((found := both(y[0]))[0], found[1:] @ dy[0]))
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(grad, state, params, value=value, grad=grad, value_fn=lambda params: loss(flat(params)))
    return flat(updates), state


@functools.cache
def _default_optimizer() -> Any:
    import optax

    return optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(6, initial_guess_strategy="one"))


def ascend(family: Family, node: Node, growth: Growth, optimizer: Any, steps: int, tick: Callable[[], object]) -> Node:
    """The node of greatest growth that the optimizer meets."""
    best, steepest = node, float(np.linalg.norm(family.scale * growth_gradient(family, node, growth)))
    if not steepest > growth.doubt(node.lam, 100 * node.error):
        return node
    patience, heights = 2 if optimizer is None else 20, []
    if optimizer is None:
        # Its first step is the gradient itself, so the loss is weighted to make that a modest one.
        optimizer, loss = _default_optimizer(), _Loss(family, node, growth, family.scale, 0.1 / steepest)
    else:
        loss = _Loss(family, node, growth, np.ones(len(node.x)), 1.0)
    y, handle = node.x / loss.units, np.array([id(loss)], np.uint64).view(np.uint32)
    # Weak types in the first state would cost a second compilation.
    state = jax.tree.map(np.asarray, optimizer.init(family.params(y)))
    for _ in range(steps):
        found, values = loss.compute(y)
        if found is None:
            break
        loss.base, slope = found, float(np.linalg.norm(family.scale * values[1:] / loss.units) / loss.weight)
        best, steepest = max(best, found, key=lambda node: growth(node.lam)), max(steepest, slope)
        gone = (abs(best.x - family.origin) > 10 * np.maximum(family.scale, abs(family.origin))).any()
        heights.append(growth(best.lam) - growth(node.lam))
        stalled = len(heights) > patience and heights[-1] <= 1.001 * heights[-1 - patience]
        if gone or stalled or (slope < _ENOUGH * steepest and best is found):
            break
        arguments = optimizer, family.names, handle, family.params(y), values[0], family.params(values[1:]), state
        while True:
            loss.missing.clear()
            change, state = jax.block_until_ready(_update(*arguments))
            if not loss.missing:
                break
            loss.compute(loss.missing[0])
        y = y + np.asarray(change) / max(loss.stride(np.asarray(change)), 1)
        tick()
    return best
