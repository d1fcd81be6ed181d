"""Running independent calls of one compiled kernel on several cores.

A narrow batch is a chain of operations too small for XLA to share out, and JAX queues the calls from one thread.
"""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

_CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)
_pool = ThreadPoolExecutor(_CORES, "jaxevans")  # starts no thread until it is used


@functools.lru_cache(maxsize=256)
def _verdict(kernel: Any, structure: Any, shapes: tuple[Any, ...]) -> list[bool]:
    """Whether the kernel may run beside itself, once that is known."""
    return []


def _shape(leaf: Any) -> Any:
    """A static argument stands for itself."""
    return () if np.isscalar(leaf) else getattr(leaf, "shape", leaf)


def _run(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    with jax.enable_x64(True):  # the caller may have set it for its own thread alone
        return jax.tree.map(np.asarray, kernel(*arguments))


def side_by_side(kernel: Any, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The jitted `kernel(*arguments)`, in NumPy, for each of `calls`, whose arguments all have the same shapes."""
    if len(calls) > 1 and _CORES > 1:
        leaves, structure = jax.tree.flatten(calls[0])
        verdict = _verdict(kernel, structure, tuple(map(_shape, leaves)))
        if not verdict:
            first = _run(kernel, calls[0])  # alone, so that it is compiled once
            # A user's callback may not be thread-safe, and FFTs and LAPACK can deadlock on XLA's own pool.
            program = kernel.lower(*calls[0]).as_text()
            verdict.append("custom_call" not in program and "stablehlo.fft" not in program)
            return [first, *side_by_side(kernel, calls[1:])]
        if verdict[0]:
            return list(_pool.map(functools.partial(_run, kernel), calls))
    return [_run(kernel, arguments) for arguments in calls]
