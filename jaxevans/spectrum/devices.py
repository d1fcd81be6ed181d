"""Spreading lanes over all devices, on one machine or on many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("lanes",))


@functools.lru_cache(maxsize=64)
def _sharded(function: Callable[..., Any], static: tuple[Any, ...]) -> Callable[..., Any]:
    lanes, whole = PartitionSpec("lanes"), PartitionSpec()
    # Each device runs its own adaptive loops. Only the results are exchanged, so that every process has them all.
    local = jax.shard_map(
        functools.partial(function, *static), mesh=_mesh(), in_specs=(whole, lanes), out_specs=lanes, check_vma=False
    )
    return jax.jit(local, out_shardings=NamedSharding(_mesh(), whole))


def _placed(tree: Any, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(_mesh(), spec)
    return jax.tree.map(lambda a: jax.make_array_from_callback(np.shape(a), sharding, np.asarray(a).__getitem__), tree)


def over_devices(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, items: Any, lanes: int, bar: Any = None
) -> Any:
    """`function(*static, shared, items)` along the first axis of `items`, `lanes` at a time on each device.

    With `jax.distributed`, every process must make the same call, and gets the whole result, in NumPy.
    """
    count, devices = len(jax.tree.leaves(items)[0]), jax.device_count()
    if devices > 1:
        shared = _placed(shared, PartitionSpec())
    results = []
    for start in range(0, count, lanes * devices):
        # Each device gets a run of neighbours, padded with copies of its last.
        runs = np.array_split(np.arange(start, min(start + lanes * devices, count)), devices)
        order = np.concatenate(
            [np.pad(run, (0, lanes - len(run)), "edge") if len(run) else [start] * lanes for run in runs]
        )
        real = np.concatenate([np.arange(lanes) < len(run) for run in runs])
        chunk = jax.tree.map(lambda a, order=order: a[order], items)
        if devices > 1:
            result = _sharded(function, static)(shared, _placed(chunk, PartitionSpec("lanes")))
        else:
            result = function(*static, shared, chunk)
        results.append(jax.tree.map(lambda a, real=real: np.asarray(a)[real], result))
        if bar is not None:
            bar.update(int(real.sum()))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
