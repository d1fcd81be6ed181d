"""How D is compiled: in stages, so that only the small ones which sample the user's functions are new for each problem.

Under `jit` the stages are traced into one program. In a plain call each runs as it was compiled for an earlier problem
of the same order. Calling `jax.jvp` round the whole would then cost more Python than the stages cost arithmetic, so a
derivative travels with its value instead, as a `Dual`, and each stage applies `jax.jvp` to itself.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, PyTree
from jaxevans.compiling import jit
from jaxevans.tracing import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

# Each compiled stage takes about 100 of the 65,530 memory maps that Linux allows a process. One order needs about ten.
_MOST_COMPILED = 200
_RUN = 32  # A bounded loop skips this many of its unused turns at a time.


class Dual(NamedTuple):
    """An array and its derivatives along d directions, which have one more axis in front."""

    value: AnyArray
    changes: AnyArray


def _is_dual(node: object) -> bool:
    return isinstance(node, Dual)


def values_of(tree: PyTree) -> PyTree:
    """`tree` without the derivatives that it carries."""
    if _is_dual(tree):
        return tree.value
    return jax.tree.map(lambda a: a.value if _is_dual(a) else a, tree, is_leaf=_is_dual)


def differentiating(function: Function) -> Function:
    """Lets `function` take `Dual`s in place of arrays. It then returns one for each of its floating-point results."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, treedef = jax.tree.flatten((args, kwargs), is_leaf=_is_dual)
        duals = {i: leaf for i, leaf in enumerate(leaves) if _is_dual(leaf)}
        if not duals:
            return function(*args, **kwargs)

        def floats(values: dict[int, Array]) -> tuple[PyTree, PyTree]:
            args, kwargs = jax.tree.unflatten(treedef, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
            result = function(*args, **kwargs)
            return jax.tree.map(lambda a: a if jnp.issubdtype(a.dtype, jnp.inexact) else None, result), result

        def along(changes: dict[int, Array]) -> tuple[PyTree, PyTree]:
            return jax.jvp(floats, (values_of(duals),), (changes,), has_aux=True)[1:]

        changes = {i: dual.changes for i, dual in duals.items()}
        if len(jax.tree.leaves(changes)[0]) > 1:
            changes, result = jax.vmap(along, out_axes=(0, None))(changes)
        else:  # this is traced sooner
            changes, result = along({i: lax.squeeze(change, [0]) for i, change in changes.items()})
            changes = jax.tree.map(lambda change: lax.expand_dims(change, [0]), changes)
        return jax.tree.map(lambda a, change: a if change is None else Dual(a, change), result, changes)

    return cast(Function, call)


@functools.lru_cache(maxsize=_MOST_COMPILED)
def _compiled(function: Callable[..., Any], static: tuple[Hashable, ...], shapes: Hashable) -> Callable[..., Any]:
    """A function of its own for each of these shapes, since JAX frees compiled code only with its function."""
    return jit(differentiating(function), static_argnums=range(len(static)))


def stage(static: int) -> Callable[[Function], Function]:
    """Compiles a part of D that holds no function of the user's. That many of its leading arguments are static."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(args[static:]))
            return _compiled(function, args[:static], shapes)(*args)

        return cast(Function, call)

    return decorate


def repeat(count: Any, body: Callable[[Any, State], State], state: State, most: int | None = None) -> State:
    """`body(i, state)` for each i below `count`: in Python if that is known, and else in a compiled loop.

    A loop whose length is not fixed has no reverse derivative. Given a bound `most`, it is a scan that skips the rest.
    """
    if not is_traced(count):
        for index in range(count):
            state = body(index, state)
        return state
    if most is None:
        return lax.fori_loop(0, count, body, state)
    if most > 2 * _RUN:  # a scan of scans skips many turns at once

        def run(outer: Array, state: State) -> State:
            return repeat(count - _RUN * outer, lambda inner, state: body(_RUN * outer + inner, state), state, _RUN)

        return repeat(-(-count // _RUN), run, state, -(-most // _RUN))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(state: State, index: Array) -> tuple[State, None]:
        return lax.cond(index < count, body, lambda _, state: state, index, state), None

    return lax.scan(turn, state, jnp.arange(most))[0]


@jax.custom_batching.custom_vmap
def _greatest(a: Array) -> Array:
    return a


@_greatest.def_vmap
def _greatest_of_a_batch(size: int, batched: list[bool], a: Array) -> tuple[Array, bool]:
    return _greatest(a.max(0)), False


def greatest(a: Array) -> Array:
    """The maximum of integers or flags over the axes that `vmap` hides, if there are any.

    A branch on it is then taken or skipped for the whole batch. Under `vmap`, any other `cond` runs both its branches.
    """
    return _greatest(lax.stop_gradient(a))


def in_chunks(function: Callable[..., PyTree], most: int, *args: PyTree) -> PyTree:
    """`function` over the last axis of its arguments and results, at most `most` lanes at a time."""
    lanes = jax.tree.leaves(args)[0].shape[-1]
    count = -(-lanes // most)
    if count == 1:
        return function(*args)
    order = np.minimum(np.arange(count * -(-lanes // count)), lanes - 1).reshape(count, -1)
    results = lax.map(lambda chunk: function(*chunk), jax.tree.map(lambda a: jnp.moveaxis(a[..., order], -2, 0), args))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], order.size)[..., :lanes], results)
