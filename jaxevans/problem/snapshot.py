"""A Python function with the variables that it reads held at their present values.

Tracing freezes a function exactly, but `prepare` may not be traceable, and a new shape of parameter needs a new trace.
"""

import dis
import functools
import types
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevans.arrays import PyTree
from jaxevans.devices import off_mesh

# A container that is longer, or nested more deeply, holds data and not settings, and is shared.
_MOST_ITEMS, _MOST_DEPTH = 1000, 4
_CHANGING_METHODS = {"append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}
_READ_ANY_NAME = {"eval", "exec", "globals"}


class _Effects(NamedTuple):
    """What a function does to the state around it, such as counting its calls or filling a cache.

    Such state stays shared with the user. This is all that bytecode is read for. If a later Python names its
    instructions otherwise, the function works on a copy of that state, and returns the same values.
    """

    assigns: bool  # to a global variable, or to one of an enclosing function
    changes: bool  # a container or an attribute


def _blocks(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _blocks(constant)


def _names(code: types.CodeType) -> set[str]:
    """The names of all the globals and attributes that the code mentions."""
    return {name for block in _blocks(code) for name in block.co_names}


@functools.lru_cache(maxsize=256)
def _effects(code: types.CodeType) -> _Effects:
    steps = [step for block in _blocks(code) for step in dis.get_instructions(block)]
    kinds = {step.opname for step in steps}
    enclosing = any(step.opname == "STORE_DEREF" and step.argval in code.co_freevars for step in steps)
    changes = kinds & {"STORE_SUBSCR", "STORE_ATTR"} or _CHANGING_METHODS & _names(code)
    return _Effects("STORE_GLOBAL" in kinds or enclosing, bool(changes))


class Snapshot:
    """Calls as `function` did when this was made."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.original, self._copies = function, dict[int, types.FunctionType]()
        self._function = self._copied(function, None)

    def _copied(self, value: Any, namespace: dict[str, Any] | None, depth: int = 0) -> Any:
        """`depth` is how many levels of containers are copied."""
        if isinstance(value, np.ndarray):
            return value.copy()
        if type(value) is functools.partial:
            return functools.partial(self._copied(value.func, namespace), *value.args, **value.keywords)
        if depth and type(value) in (dict, list, tuple) and 0 < len(value) <= _MOST_ITEMS:
            if type(value) is dict:
                return {key: self._copied(item, namespace, depth - 1) for key, item in value.items()}
            return type(value)(self._copied(item, namespace, depth - 1) for item in value)
        # Only the user's own module is followed. A function that keeps state must go on sharing it.
        own = isinstance(value, types.FunctionType) and (namespace is None or value.__globals__ is namespace)
        if not own or _effects(value.__code__).assigns:
            return value if isinstance(value, Collection) and not isinstance(value, jax.Array) else off_mesh(value)
        if id(value) not in self._copies:
            self._copy_function(value)
        return self._copies[id(value)]

    def _copy_function(self, function: types.FunctionType) -> None:
        source, cells, names = function.__globals__, function.__closure__ or (), _names(function.__code__)
        # Other globals are left out if they cannot be read, or a problem would keep a whole notebook alive.
        namespace = {name: value for name, value in source.items() if name.startswith("__") or names & _READ_ANY_NAME}
        closure = tuple(cell if cell == types.CellType() else types.CellType() for cell in cells)  # empty ones stay
        copy = types.FunctionType(function.__code__, namespace, function.__name__, function.__defaults__, closure)
        copy.__kwdefaults__ = function.__kwdefaults__
        self._copies[id(function)] = copy
        depth = 0 if _effects(function.__code__).changes else _MOST_DEPTH
        copy.__dict__ = self._copied(vars(function), source, depth)
        namespace.update({name: self._copied(source[name], source, depth) for name in sorted(names & source.keys())})
        for new, old in zip(closure, cells):
            if new is not old:
                new.cell_contents = self._copied(old.cell_contents, source, depth)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[type, tuple[Callable[..., PyTree]]]:
        return Snapshot, (self.original,)
