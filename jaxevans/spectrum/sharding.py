"""Spreading lanes over the chosen devices, on one machine or on many."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxevans.devices import chosen_devices
from jaxevans.problem import System


def over_devices(
    system: System, key: Hashable, function: Callable[..., Any], shared: Any, items: Any, lanes: int, bar: Any = None
) -> Any:
    """`function(shared, items)` along the first axis of `items`, `lanes` at a time on each device.

    Its code is kept under `key` with the system's own. With `jax.distributed`, every process must make the same call,
    and gets the whole result, in NumPy.
    """
    devices, count = chosen_devices(), len(jax.tree.leaves(items)[0])
    mesh, split, whole = Mesh(np.array(devices), ("lanes",)), PartitionSpec("lanes"), PartitionSpec()

    def placed(tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(np.shape(a), sharding, np.asarray(a).__getitem__), tree
        )

    def spread(shared: Any, items: Any) -> Any:
        # Each device runs its own adaptive loops. Only the results are exchanged, so that every process has them all.
        local = jax.shard_map(function, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        return jax.lax.with_sharding_constraint(local(shared, items), NamedSharding(mesh, whole))

    several = len(devices) > 1
    compiled = system.structure.program.kernels.get(
        (key, system.structure, *devices), spread if several else lambda *a: function(*a)
    )
    shared, results = placed(shared, whole) if several else shared, []
    for start in range(0, count, lanes * len(devices)):
        # Each device gets a run of neighbours, padded with copies of its last.
        runs = np.array_split(np.arange(start, min(start + lanes * len(devices), count)), len(devices))
        order = np.concatenate(
            [np.pad(run, (0, lanes - len(run)), "edge") if len(run) else [start] * lanes for run in runs]
        )
        real = np.concatenate([np.arange(lanes) < len(run) for run in runs])
        chunk = jax.tree.map(lambda a, order=order: a[order], items)
        with jax.set_mesh(mesh if several else jax.sharding.get_mesh()):
            result = compiled(shared, placed(chunk, split) if several else chunk)
        results.append(jax.tree.map(lambda a, real=real: np.asarray(a)[real], result))
        if bar is not None:
            bar.update(int(real.sum()))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
