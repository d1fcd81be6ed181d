"""The host's cores: BLAS keeps to one, and work that is large enough is shared out in whole tasks."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_MOST_WORKERS = 8  # each holds the equations of one step, which at order 200 take 100 MB

_lock = threading.Lock()
_holders, _restore = 0, contextlib.ExitStack()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """NumPy and SciPy each bring threads that spin between calls. Used in turn, they can make work ten times slower.

    The limit is the whole process's, so the last thread to leave gives the user's own setting back.
    """
    global _holders
    with _lock:
        if not _holders:
            _restore.enter_context(_blas().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _restore.close()


def past_the_queue(task: Callable[[], T]) -> T:
    """The result of a task whose calls of JAX need not wait for those that this thread has queued."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> T:
        with jax.enable_x64(True), jax.default_device(device):  # the caller may have set these for its own thread
            return task()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(contextvars.copy_context().run, run).result()


def side_by_side(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The results of tasks that run no JAX, in order. Only as many are taken from `tasks` as there are free cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers, running = min(cores, _MOST_WORKERS), collections.deque[Future[T]]()
    with ThreadPoolExecutor(workers) as pool:
        for task in tasks:
            running.append(pool.submit(contextvars.copy_context().run, task))  # which holds NumPy's `errstate`
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
