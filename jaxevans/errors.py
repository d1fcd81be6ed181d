"""The two exceptions and the one warning that the library raises."""


class ProblemError(ValueError):
    """The problem or an argument is wrong as stated. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A computation did not reach an answer that can be trusted."""


class AccuracyWarning(UserWarning):
    """A result is right within its stated error, but is not quite what was asked for."""
