"""Finding the problem that MODEL names."""

import difflib
import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from jaxevans import models
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem


class Model(NamedTuple):
    problem: Problem
    guess: Any
    growth: Any


def _built_in(name: str, settings: dict[str, Any]) -> Model:
    make = getattr(models, name)
    # The model's own arguments go through it, because it checks their ranges.
    own = {key: value for key, value in settings.items() if key in inspect.signature(make).parameters}
    problem, module = make(**own), sys.modules[make.__module__]
    if others := {key: value for key, value in settings.items() if key not in own}:
        problem = problem.with_params(**others)
    return Model(problem, module.GUESS, getattr(module, "GROWTH", "real"))


def _from_file(path: str, settings: dict[str, Any]) -> Model:
    if not Path(path).is_file():
        raise ProblemError(f"There is no file {path}.")
    folder = str(Path(path).resolve().parent)
    sys.path.insert(0, folder)  # so that it can import its neighbours, as a script can
    try:
        names = runpy.run_path(path)
    except SystemExit as stop:
        raise ProblemError(f'{path} exits as it is read. Put that under `if __name__ == "__main__":`.') from stop
    finally:
        sys.path.remove(folder)
    if not isinstance(problem := names.get("problem"), Problem):
        found = f"it is a {type(problem).__name__}" if "problem" in names else "it has no such name"
        raise ProblemError(f"{path} must define `problem = je.Problem(...)`, but {found}.")
    return Model(problem.with_params(**settings), names.get("guess"), names.get("growth", "real"))


def load(name: str, settings: dict[str, Any]) -> Model:
    if name.endswith(".py"):
        return _from_file(name, settings)
    if (key := name.lower().replace("-", "_")) in models.__all__:
        return _built_in(key, settings)
    close = difflib.get_close_matches(key, models.__all__, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise ProblemError(f"Unknown model {name!r}. Give a .py file, or one of {', '.join(models.__all__)}.{hint}")


def explain(error: Exception, name: str) -> str:
    """The error's message, with the line of the user's file at which it arose, in place of a traceback."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == name]
    place = f"{name}, line {lines[-1]}: " if lines else ""
    kind = "" if isinstance(error, ProblemError | ConvergenceError | ImportError) else f"{type(error).__name__}: "
    return f"{place}{kind}{error}"
