"""The two exceptions and the one warning that the library raises."""

from typing import Any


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
