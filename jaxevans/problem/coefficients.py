"""Coefficients that are solved for, such as a base flow, and that a problem's functions simply call.

Such a coefficient depends on the parameters, and is costly. So when it is called while a problem is being stated, it
asks for an entry of p. The problem adds that entry to its `prepare`, and traces its functions again, whereupon the
coefficient finds it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import numpy as np

from jaxevans.arrays import Params, PyTree

Maker = Callable[[Params], PyTree]

# The entry that is 0, and 1 in the rough version of the problem, where each coefficient is less accurate too.
ROUGHNESS = "_roughness"

_p: contextvars.ContextVar[Params | None] = contextvars.ContextVar("p", default=None)
_asked: contextvars.ContextVar[dict[str, Maker] | None] = contextvars.ContextVar("asked", default=None)


@contextlib.contextmanager
def reading(p: Params | None) -> Iterator[None]:
    """The setting in which one of a problem's functions is called with p."""
    token = _p.set(p)
    try:
        yield
    finally:
        _p.reset(token)


@contextlib.contextmanager
def asked_for() -> Iterator[dict[str, Maker]]:
    """Collects the entries that coefficients miss in p."""
    makers: dict[str, Maker] = {}
    token = _asked.set(makers)
    try:
        yield makers
    finally:
        _asked.reset(token)


def present_params() -> Params | None:
    """The p of the function that is being traced, if one is."""
    return _p.get()


def entry(name: str, maker: Maker) -> PyTree | None:
    """The entry of that p which `maker` gives. It is None until the problem has added it, and outside a problem."""
    if (p := _p.get()) is None:
        return None
    if name not in p and (makers := _asked.get()) is not None:
        makers[name] = maker
    return p.get(name)


def _exact(p: Params) -> np.int64:
    return np.int64(0)


def roughness() -> PyTree:
    """1 in the rough version of the problem whose function is being traced, and otherwise 0."""
    value = entry(ROUGHNESS, _exact)
    return 0 if value is None else value
