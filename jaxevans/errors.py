"""The two exceptions and the one warning that the library raises."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held_warnings", default=None)


class ProblemError(ValueError):
    """The problem or an argument is wrong as stated. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A computation did not reach an answer that can be trusted.

    `found` is the part of the answer that can, if there is one.
    """

    def __init__(self, message: str = "", found: Any = None) -> None:
        super().__init__(message)
        self.found = found


class AccuracyWarning(UserWarning):
    """A result is right within its stated error, but is not quite what was asked for."""


def warn(message: str) -> None:
    """Gives an `AccuracyWarning` that points at the user's own line, unless a caller holds warnings back."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxevans", "contextlib"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collects the messages of `warn` in a list instead of showing them, so that a driver can choose which to pass on.

    It acts on this thread alone. `warnings.catch_warnings` would change the filters of the whole process.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
