"""Keeping BLAS to one thread while a call runs."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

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
