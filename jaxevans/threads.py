"""Running independent calls of compiled kernels on several cores.

A kernel is mostly a chain of operations too small for XLA to share out, and JAX queues the calls from one thread.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

_CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)
_pool = ThreadPoolExecutor(_CORES, "jaxevans")  # starts no thread until it is used

Calls = Sequence[tuple[Any, ...]]  # the arguments of a jitted kernel, all of the same shapes


@dataclasses.dataclass
class _Program:
    safe: bool | None = None  # to run beside another
    compiled: bool = False


@functools.lru_cache(maxsize=256)
def _remembered(*key: Any) -> _Program:
    return _Program()


def _program(kernel: Any, arguments: tuple[Any, ...]) -> _Program:
    leaves, structure = jax.tree.flatten(arguments)
    program = _remembered(kernel, structure, *(() if np.isscalar(a) else getattr(a, "shape", a) for a in leaves))
    if program.safe is None:
        # A user's callback may not be thread-safe, and FFTs and LAPACK can deadlock on XLA's own pool.
        text = kernel.lower(*arguments).as_text()
        program.safe = "custom_call" not in text and "stablehlo.fft" not in text
    return program


def _run(kernel: Any, calls: Calls) -> list[Any]:
    with jax.enable_x64(True):  # the caller may have set it for its own thread alone
        return [jax.tree.map(np.asarray, kernel(*arguments)) for arguments in calls]


def in_background(kernel: Any, calls: Calls) -> Callable[[], list[Any]]:
    """Starts the calls, one after another. The function returned waits for their results, in NumPy."""
    if _CORES > 1 and _program(kernel, calls[0]).safe:
        return _pool.submit(_run, kernel, calls).result
    return functools.partial(_run, kernel, calls)


def side_by_side(kernel: Any, calls: Calls) -> list[Any]:
    """The results of the calls, in NumPy."""
    if _CORES == 1 or len(calls) < 2 or not (program := _program(kernel, calls[0])).safe:
        return _run(kernel, calls)
    first = [] if program.compiled else _run(kernel, calls[:1])  # alone, or each thread would compile it
    program.compiled = True
    return first + list(_pool.map(lambda arguments: _run(kernel, [arguments])[0], calls[len(first) :]))
