"""A Python function with the variables that it reads held at their present values.

Tracing freezes a function exactly, but `prepare` may not be traceable, and a new shape of parameter needs a new trace.
"""

import dis
import functools
import types
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import numpy as np

from jaxevans.devices import off_mesh

# A container that is longer, or nested more deeply, holds data and not settings, and is shared.
_MOST_ITEMS, _MOST_DEPTH = 1000, 4
_CHANGING_METHODS = {"append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


@functools.lru_cache(maxsize=256)
def _variables(code: types.CodeType) -> tuple[frozenset[str], bool, bool]:
    """The globals that the code reads, whether it assigns to one or to a cell, and whether it changes a container."""
    steps = list(_instructions(code))
    assigns = any(
        s.opname == "STORE_GLOBAL" or (s.opname == "STORE_DEREF" and s.argval in code.co_freevars) for s in steps
    )
    changes = any(s.opname == "STORE_SUBSCR" for s in steps) or not _CHANGING_METHODS.isdisjoint(code.co_names)
    return frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL"), assigns, changes


class Snapshot:
    """Calls as `function` did when this was made. Equal to another if it has the same function and the same values."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.original, self._values, self._copies = function, list[Any](), dict[int, Any]()
        self._function = self._copied(function, None)

    def _copied(self, value: Any, namespace: dict[str, Any] | None, depth: int = 0) -> Any:
        """`depth` is how many levels of containers are copied."""
        if isinstance(value, np.ndarray):
            self._values.append((value.shape, value.tobytes()))
            return value.copy()
        if type(value) is functools.partial:
            return functools.partial(self._copied(value.func, namespace), *value.args, **value.keywords)
        if depth and type(value) in (dict, list, tuple) and 0 < len(value) <= _MOST_ITEMS:
            self._values.append(tuple(value) if type(value) is dict else len(value))
            if type(value) is dict:
                return {key: self._copied(item, namespace, depth - 1) for key, item in value.items()}
            return type(value)(self._copied(item, namespace, depth - 1) for item in value)
        # Only the user's own module is followed. A function that keeps state must go on sharing it.
        own = isinstance(value, types.FunctionType) and (namespace is None or value.__globals__ is namespace)
        if not own or _variables(value.__code__)[1]:
            if value is not self.original:  # which is compared by its own equality
                self._values.append(value if isinstance(value, int | float | complex | str) else id(value))
            return value if isinstance(value, Collection) and not isinstance(value, jax.Array) else off_mesh(value)
        if id(value) not in self._copies:
            self._copy_function(value)
        return self._copies[id(value)]

    def _copy_function(self, function: types.FunctionType) -> None:
        source, cells = function.__globals__, function.__closure__ or ()
        namespace = {name: value for name, value in source.items() if name.startswith("__")}
        closure = [types.CellType() for _ in cells]
        read, _, changes = _variables(function.__code__)
        names, depth = sorted(read & source.keys()), 0 if changes else _MOST_DEPTH  # a log or a cache stays shared
        for index, cell in enumerate(cells):
            if cell == types.CellType():  # not yet assigned
                closure[index] = cell
        copy = types.FunctionType(
            function.__code__, namespace, function.__name__, function.__defaults__, tuple(closure)
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        self._copies[id(function)] = copy
        namespace.update({name: self._copied(source[name], source, depth) for name in names})
        for new, old in zip(closure, cells):
            if new is not old:
                new.cell_contents = self._copied(old.cell_contents, source, depth)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.original,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and (self.original, self._values) == (other.original, other._values)

    def __hash__(self) -> int:
        return hash(self.original)
