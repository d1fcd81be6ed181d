"""Finding the problem that MODEL names."""

import ast
import contextlib
import difflib
import importlib.util
import inspect
import json
import numbers
import sys
import traceback
import types
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxevans import models
from jaxevans.arrays import ParamDict, Params
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.statement import GrowthRule

_MODULE = "jaxevans_model"  # the `__name__` of a user's file


class Model(NamedTuple):
    problem: Problem
    guess: complex | None
    growth: GrowthRule


def _fitted(settings: ParamDict, present: Params) -> ParamDict:
    """The settings, each of the same kind as the value that it replaces."""
    fitted = dict(settings)
    for name, value in settings.items():
        old = present.get(name)
        if not isinstance(old, numbers.Number) and getattr(old, "ndim", None) != 0:
            continue
        if isinstance(value, list):
            raise ProblemError(
                f"The parameter {name!r} is one number, but --set gave it a list of {len(value)}. A comma separates "
                "the entries of an array: write decimals with a point, as 0.3, and thousands with no separator."
            )
        if np.issubdtype(np.asarray(old).dtype, np.integer) and isinstance(value, float) and value.is_integer():
            fitted[name] = int(value) if abs(value) < 2**53 else value
    return fitted


def _built_in(name: str, settings: ParamDict) -> Model:
    make = getattr(models, name)
    # The model's own arguments go through it, because it checks their ranges.
    defaults = {key: argument.default for key, argument in inspect.signature(make).parameters.items()}
    own = _fitted({key: value for key, value in settings.items() if key in defaults}, defaults)
    problem, module = make(**own), sys.modules[make.__module__]
    if others := {key: value for key, value in settings.items() if key not in own}:
        problem = problem.with_params(**_fitted(others, problem.params))
    return Model(problem, module.GUESS, problem.growth or "real")


def _source(data: bytes, path: str) -> str:
    """The text of a file in any Unicode encoding, or in the one that it declares."""
    if (encoding := json.detect_encoding(data)) != "utf-8":  # by its byte-order mark, or by its zero bytes
        return data.decode(encoding)
    try:
        return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeDecodeError):
        text, unknown = data.decode(errors="replace"), "\N{REPLACEMENT CHARACTER}"
    # The code page cannot be told, and need not be if only comments depend on it.
    with contextlib.suppress(SyntaxError):
        if unknown not in ast.unparse(ast.parse(text)):
            return text
    line = next((i for i, line in enumerate(text.splitlines(), 1) if unknown in line.partition("#")[0]), 1)
    raise ProblemError(f"{path}, line {line}: the file's encoding is not UTF-8, and cannot be told. Save it as UTF-8.")


def _from_file(path: str, settings: ParamDict) -> Model:
    if not (file := Path(path).expanduser()).is_file():
        raise ProblemError(f"There is no file {path}.")
    code = compile(_source(file.read_bytes(), path), path, "exec")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__, names, folder = str(file), vars(module), str(file.resolve().parent)
    sys.path.insert(0, folder)  # so that it can import its neighbours, as a script can
    try:
        exec(code, names)
    except SystemExit as stop:
        raise ProblemError(f'{path} exits as it is read. Put that under `if __name__ == "__main__":`.') from stop
    finally:
        sys.path.remove(folder)
    if not isinstance(problem := names.get("problem"), Problem):
        found = f"it is a {type(problem).__name__}" if "problem" in names else "it has no such name"
        raise ProblemError(f"{path} must define `problem = je.Problem(...)`, but {found}.")
    problem = problem.with_params(**_fitted(settings, problem.params))
    return Model(problem, names.get("guess"), names.get("growth", problem.growth or "real"))


def load(name: str, settings: ParamDict) -> Model:
    if (key := name.lower().replace("-", "_")) in models.__all__:
        return _built_in(key, settings)
    if key.endswith(".py") or Path(name).is_file():
        return _from_file(name, settings)
    close = difflib.get_close_matches(key, models.__all__, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise ProblemError(f"Unknown model {name!r}. Give a .py file, or one of {', '.join(models.__all__)}.{hint}")


def explain(error: Exception, name: str) -> str:
    """The error's message, with the line of the user's file at which it arose, in place of a traceback."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == name]
    place = f"{name}, line {lines[-1]}: " if lines else ""
    kind = "" if isinstance(error, ProblemError | ConvergenceError | ImportError) else f"{type(error).__name__}: "
    return f"{place}{kind}{error}"
