"""Which devices the user has chosen, and the batches that suit them."""

import functools
import os
from typing import Any

import jax
import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.tracing import eagerly, is_traced, untraced

# A call to an accelerator costs about as much as this many CPU batches, and it has the threads to take them at once.
_ACCELERATOR_BATCHES = 16
# About this many complex numbers stay in a core's own cache, so work on the CPU is done in pieces of that size.
CACHED_ENTRIES = 2**15


def chosen_devices() -> list[Any]:
    """Those of `jax.set_mesh`, else that of `jax.default_device`, else all."""
    if not (mesh := jax.sharding.get_mesh()).empty:
        return list(mesh.devices.flat)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None:
        return jax.devices()
    return jax.local_devices(backend=default)[:1] if isinstance(default, str) else [default]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def off_mesh(tree: Any) -> Any:
    """With the arrays that lie on a mesh of devices gathered. A trace that met one would run under no other mesh."""

    def lies_on_mesh(leaf: Any) -> bool:
        known = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.is_fully_addressable
        return known and isinstance(leaf.dtype, np.dtype) and isinstance(leaf.sharding, jax.sharding.NamedSharding)

    if not any(map(lies_on_mesh, jax.tree.leaves(tree))):
        return tree
    with eagerly():
        device = jax.local_devices()[0]
        return jax.tree.map(lambda a: jax.device_put(np.asarray(a), device) if lies_on_mesh(a) else a, tree)


@functools.cache
def _has_complex128(device: Any) -> bool:
    try:
        with untraced(), jax.enable_x64(True):
            z = jax.device_put(np.complex128(1 + 2.0**-40 * 1j), device)
            return complex(z * z - 1).imag == 2.0**-39
    except (RuntimeError, TypeError, ValueError):
        return False


def require_complex128() -> None:
    """TPUs and Apple's GPUs have no complex numbers of double precision, and D is worthless without them."""
    if not on_accelerator():
        return
    device = next(device for device in chosen_devices() if device.process_index == jax.process_index())
    if not _has_complex128(device):
        raise ProblemError(
            f"jaxevans needs complex128, which the device {device} lacks. Compute on the CPU instead, inside\n"
            '    with jax.default_device(jax.devices("cpu")[0]):'
        )


def on_accelerator() -> bool:
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default or jax.default_backend()) != "cpu"


def batch_size(on_cpu: int) -> int:
    """The lanes of one call, given the number that stays in a CPU's cache."""
    return on_cpu * _ACCELERATOR_BATCHES if on_accelerator() else on_cpu
