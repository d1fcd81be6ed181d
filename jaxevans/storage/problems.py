"""A problem as the arguments that state it, with samples that show whether its functions still mean the same."""

import contextlib
import contextvars
import math
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError, warn
from jaxevans.problem import LEFT, RIGHT, Problem, System
from jaxevans.problem.checks import generic_points, outwards
from jaxevans.problem.parameters import unwrapped
from jaxevans.problem.statement import prepare_of, prepared_system, with_leaves
from jaxevans.problem.system import MATRIX, Structure
from jaxevans.tracing import eagerly

_POINTS = 16  # A is sampled at this many points between the finite ends, and again towards each infinite one.
_DISTANCES = np.geomspace(0.03, 1000, _POINTS)  # The latter lie at these multiples of `Structure.length`.
_MOST_SAMPLES = 2**22  # At most this many entries are computed, so a large order takes fewer points.
_KEPT_ENTRIES = 32  # This many entries of each function are kept, so that the pickle stays small.
_UNCHANGED = 1e-8  # Samples must agree to this, which is above another machine's rounding and the error of a profile.

_CHANGED = (
    "The functions of this problem no longer give the values that they gave when it was built: one of them, or a "
    "variable that it reads, has changed."
)
_strict = contextvars.ContextVar("strict", default=False)

_TYPICAL = 0.75  # This quantile of an entry's samples stands for its size.


class _Changed(ProblemError):
    pass


@contextlib.contextmanager
def strictly() -> Iterator[None]:
    """Gives up on the block if a problem in it cannot be had as it was. A result must not pass for that of another."""
    token = _strict.set(True)
    try:
        yield
    except _Changed:
        warn(f"{_CHANGED} So this result has no `.problem`.")
    except Exception:  # unpickling imports the user's modules, which may raise anything
        pass
    finally:
        _strict.reset(token)


def _stated_system(problem: Problem) -> System | None:
    """The system at the last parameters that were checked, and in the user's own variables."""
    (params,), static = problem.tree_flatten()
    if static.last_known is None or static.structure.stated is None:
        return static.last_known
    return prepared_system(static.structure.stated, {name: static.last_known.p[name] for name in params})


def _places(structure: Structure, length: float) -> np.ndarray:
    (a, b), infinite = structure.core, [side for side in (LEFT, RIGHT) if math.isinf(structure.interval[side])]
    inner = a + (b - a) * (np.arange(_POINTS * (a < b)) + 0.382) / _POINTS  # off the points of any symmetry
    return np.concatenate([inner, *(outwards(structure, side, length * _DISTANCES) for side in infinite)])


def _values(system: System, name: str, x: np.ndarray, lam: complex) -> np.ndarray:
    return system.functions[name].expanded(system.sample_entries(x, lam, name)).reshape(len(x), -1)


def _samples(system: System, length: float) -> dict[str, tuple[HostArray, complex, HostArray, HostArray]]:
    """For each function: x, λ, the flat places of some entries, and their values."""
    structure, samples = system.structure, {}
    x, lam = _places(structure, length), complex(generic_points(structure.anchor)[1])
    x = x[:: 1 + len(x) * structure.n**2 // _MOST_SAMPLES]
    for name in system.functions:
        values = _values(system, name, at := x if name == MATRIX else x[:1], lam)
        entries = np.flatnonzero(values.any(axis=0))
        entries = entries[:: 1 + len(entries) // _KEPT_ENTRIES]
        samples[name] = at, lam, entries, values[:, entries]
    return samples


def _agrees(system: System, name: str, x: np.ndarray, lam: complex, entries: np.ndarray, old: np.ndarray) -> bool:
    if name not in system.functions or (new := _values(system, name, x, lam)).shape[1] <= entries.max(initial=-1):
        return False
    finite = np.isfinite(old)
    # An entry's typical size, which neither its tails nor its growth far out should set.
    sizes = np.quantile(np.where(finite, abs(old), 0), _TYPICAL, axis=0)
    with np.errstate(all="ignore"):
        return bool(np.all(abs(new[:, entries] - old) <= _UNCHANGED * (abs(old) + sizes), where=finite))


class _FromJax:
    """Pickles as the function of `jax.numpy` with this name. `pickle` cannot find those functions by itself."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Callable[[str], object], tuple[str]]:
        return pkgutil.resolve_name, (f"jax.numpy:{self.name}",)


def _portable(function: object) -> object:
    name = getattr(function, "__name__", "")
    return _FromJax(name) if name and getattr(jnp, name, None) is function else function


def statement(problem: Problem) -> dict[str, Any]:
    (leaves,), static = problem.tree_flatten()
    structure = static.structure.stated or static.structure
    with jax.enable_x64(True), eagerly():
        system = _stated_system(problem)
        samples = {} if system is None else _samples(system, static.structure.length)
    # The leaves may be any numbers, such as a gradient, so it is built at the last that were checked.
    params = leaves if system is None else {name: system.p[name] for name in leaves}
    arguments = {
        "matrix": structure.matrix,
        "interval": structure.interval,
        "left": structure.ends[LEFT],
        "right": structure.ends[RIGHT],
        "params": unwrapped(jax.device_get(params)),
        "anchor": static.structure.anchor,
        "interfaces": structure.interfaces,
        "prepare": prepare_of(problem),
        "growth": _portable(problem.growth),
        "energy": problem.energy,
    }
    return {
        "arguments": arguments,
        "leaves": jax.device_get(leaves),
        "shown": static.structure.shown,
        "samples": samples,
    }


def restated(record: dict[str, Any]) -> Problem:
    # A program may well load its data before it switches double precision on.
    with jax.enable_x64(True), eagerly():
        problem = Problem(**record["arguments"])
        system = _stated_system(problem)
        if system is not None and not all(_agrees(system, name, *kept) for name, kept in record["samples"].items()):
            if _strict.get():
                raise _Changed
            warn(f"{_CHANGED} The loaded problem means them as they are now.")
    return with_leaves(problem, record["leaves"], record["shown"])
