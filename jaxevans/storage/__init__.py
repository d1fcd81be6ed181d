"""How results and problems are pickled and copied. `records` states the format.

Pickles name `jaxevans.storage.load`, so that function never moves, and reads every format that was ever written.
"""

import copy
import importlib.util
import sys
import types

from jaxevans.display import Printable, Storage, use_storage
from jaxevans.errors import ProblemError
from jaxevans.problem import Problem
from jaxevans.storage import problems, records, release, waves
from jaxevans.storage.deferred import attribute
from jaxevans.storage.release import restore

__all__ = ["load"]

FORMAT = 1


def _keep_names(moved: dict[str, dict[str, type]]) -> None:
    """Lets `pickle` find each class where it was, in an empty module if its own is gone."""
    for name, classes in moved.items():
        path = f"jaxevans.{name}"
        if path not in sys.modules and importlib.util.find_spec(path) is None:
            sys.modules[path] = types.ModuleType(path)
        vars(importlib.import_module(path)).update(classes)


def load(version: int, record: records.Record) -> object:
    """What `pickle` calls to turn a record into the result or the problem again."""
    if version > FORMAT:
        raise ProblemError(
            f"This was saved in format {version} by a later jaxevans, and this one reads up to {FORMAT}. Upgrade it."
        )
    return problems.restated(record[1]) if record[0] == "problem" else records.decoded(record)


def reduced(item: Printable) -> tuple[object, ...]:
    if isinstance(item, Problem):
        return load, (FORMAT, ("problem", problems.statement(item)))
    if records.is_plain(type(item)):
        return load, (FORMAT, records.encoded(item))
    return object.__new__, (type(item),), vars(item)  # a user's subclass


def copied(item: Printable, memo: dict[int, object] | None = None) -> Printable:
    """A copy, deep if there is a `memo`. Unlike a pickle it keeps all functions, and their compiled code."""
    if isinstance(item, Problem):
        children, static = item.tree_flatten()
        return item.tree_unflatten(static, children if memo is None else copy.deepcopy(children, memo))
    new = object.__new__(type(item))
    vars(new).update(vars(item) if memo is None else copy.deepcopy(vars(item), memo))
    return new


_keep_names(release.MOVED | waves.MOVED)
use_storage(Storage(reduced, restore, copied, attribute))
