"""Results as plain data: numbers, strings, NumPy arrays, lists and dicts, with a tagged tuple for all else.

    ("record", name, fields)     a result or a part of one: the name of its class, without the module, and its fields
    ("tuple", parts)             a tuple
    ("jax", array)               a JAX array, which loads as a NumPy array where double precision is off
    ("sealed", content, arrays)  any other object: its own pickle or None, and the arrays in it or None
    ("problem", statement)       a `Problem`: its arguments, its parameters and samples. Only this names other code.

A field that a class has gained since takes its default, and a class that is gone loads as a namespace of its fields.
"""

import contextlib
import dataclasses
import functools
import pickle
import sys
import types
from typing import Any

import jax
import numpy as np

from jaxevans.problem import Problem
from jaxevans.storage import problems
from jaxevans.storage.deferred import builder_of, defer

Record = Any  # as in the table above. It comes from a file, so nothing is known of it before it is matched.

_ATOMS = (type(None), bool, int, float, complex, str, bytes)
_PROTOCOL = 5  # Every supported Python reads this protocol of pickle.


def _fields(kind: Any) -> tuple[str, ...]:
    return tuple(f.name for f in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else kind._fields


def is_plain(kind: type) -> bool:
    """Whether it is a class of the library that is no more than its fields."""
    has_fields = dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))
    return has_fields and str(kind.__module__).startswith("jaxevans.")


@functools.cache
def _class(name: str, fields: frozenset[str]) -> type | None:
    """The class of that name, wherever it lives now. Of several, that with the most like fields."""
    modules = [module for path, module in list(sys.modules.items()) if path.startswith("jaxevans.") and module]
    kinds = [kind for module in modules if isinstance(kind := vars(module).get(name), type) and is_plain(kind)]
    return min(kinds, key=lambda kind: len(fields ^ set(_fields(kind))), default=None)


@dataclasses.dataclass(frozen=True)
class _Sealed:
    """A field that may hold the user's functions or classes, as a pickle of its own."""

    name: str
    content: bytes

    def __call__(self) -> dict[str, object]:
        with problems.strictly():
            return {self.name: pickle.loads(self.content)}
        return {}


def _sealed(value: object) -> tuple[str, bytes | None, list[np.ndarray] | None]:
    content = None
    with contextlib.suppress(Exception):  # pickling runs the user's code, which may raise anything
        content = pickle.dumps(value, _PROTOCOL)
    leaves = [] if isinstance(value, Problem) else jax.tree.leaves(value)
    numbers = [np.asarray(leaf) for leaf in leaves if isinstance(leaf, np.ndarray | np.number | jax.Array | float)]
    return "sealed", content, numbers or None


def _encoded_field(item: object, name: str) -> Record:
    builder = builder_of(item, name)
    return ("sealed", builder.content, None) if isinstance(builder, _Sealed) else encoded(getattr(item, name))


def encoded(value: Any) -> Record:
    kind = type(value)
    if kind in _ATOMS or (isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject):
        return value
    if isinstance(value, jax.Array):
        return "jax", np.asarray(value)
    if kind in (list, tuple):
        parts = [encoded(part) for part in value]
        return parts if kind is list else ("tuple", parts)
    if kind is dict and all(type(key) in _ATOMS for key in value):
        return {key: encoded(part) for key, part in value.items()}
    if is_plain(kind):
        return "record", kind.__name__, {name: _encoded_field(value, name) for name in _fields(kind)}
    return _sealed(value)


def _instance(name: str, stored: dict[str, Record]) -> Any:
    kind = _class(name, frozenset(stored))
    if kind is None:
        return types.SimpleNamespace(**decoded(stored))
    if issubclass(kind, tuple):
        return kind(**{field: decoded(part) for field, part in stored.items() if field in _fields(kind)})
    item = object.__new__(kind)
    for field, part in stored.items():
        sealed = isinstance(part, tuple) and part[0] == "sealed" and part[1] and not part[2]
        if sealed and hasattr(kind, "__getattr__") and not hasattr(kind, field):
            defer(item, [field], _Sealed(field, part[1]))
        else:
            vars(item)[field] = decoded(part)
    add_defaults(item)
    return item


def add_defaults(item: Any) -> None:
    """Fills in the fields that its class has gained since it was saved. A plain default is found on the class."""
    for field in dataclasses.fields(item):
        if field.default_factory is not dataclasses.MISSING:
            vars(item).setdefault(field.name, field.default_factory())


def decoded(record: Record) -> Any:
    match record:
        case np.ndarray():  # which a recent NumPy would match as a sequence
            return record
        case list():
            return [decoded(part) for part in record]
        case dict():
            return {key: decoded(part) for key, part in record.items()}
        case ("tuple", parts):
            return tuple(decoded(parts))
        case ("jax", array):
            # In single precision, JAX would drop digits.
            return jax.device_put(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
        case ("record", name, stored):
            return _instance(name, stored)
        case ("sealed", content, numbers):
            return _Sealed("value", content)().get("value", numbers) if content else numbers
    return record
