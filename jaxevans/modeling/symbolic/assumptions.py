"""Holding parameters to what their symbols assume.

SymPy simplifies by assumptions as an expression is typed: Abs(k) is k for a positive k, and leaves no trace. So the
equations say nothing about a value that contradicts them.
"""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
import sympy as sp

from jaxevans.arrays import ParamDict, PyTree, Scalar
from jaxevans.errors import ProblemError
from jaxevans.tracing import eagerly, known

# SymPy deduces these from all that a symbol may declare of a double: nonnegative is real and not negative.
_FACTS: dict[str, Callable[[PyTree, PyTree], Scalar]] = {
    "real": lambda re, im: im == 0,
    "imaginary": lambda re, im: (re == 0) & (im != 0),
    "positive": lambda re, im: (im == 0) & (re > 0),
    "negative": lambda re, im: (im == 0) & (re < 0),
    "zero": lambda re, im: (im == 0) & (re == 0),
    "integer": lambda re, im: (im == 0) & (re % 1 == 0),
    "even": lambda re, im: (im == 0) & (re % 2 == 0),
    "odd": lambda re, im: (im == 0) & (re % 2 == 1),
}

Assumption = tuple[str, str, bool]  # a parameter's name, a fact, and whether it holds


def assumed(symbols: Iterable[sp.Symbol]) -> tuple[Assumption, ...]:
    facts = [(symbol.name, fact, symbol.assumptions0.get(fact)) for symbol in symbols for fact in _FACTS]
    return tuple(dict.fromkeys(entry for entry in facts if entry[2] is not None))


def enforced(assumptions: Iterable[Assumption], p: ParamDict) -> ParamDict:
    """Refuses a known value that contradicts an assumption. Returns the traced ones, as NaN where they do."""
    guarded: ParamDict = {}
    for name, fact, holds in assumptions:
        with eagerly():
            value = known(p[name])
        if value is None:
            agrees = _FACTS[fact](jnp.real(p[name]), jnp.imag(p[name])) == holds
            guarded[name] = (p | guarded)[name] * jnp.where(agrees, 1.0, np.nan)
        elif np.isfinite(z := complex(value)) and _FACTS[fact](z.real, z.imag) != holds:
            raise ProblemError(
                f"The value {name} = {z if z.imag else z.real:.12g} contradicts the assumptions of the symbol {name}, "
                f"by which it is {'' if holds else 'not '}{fact}. SymPy may have simplified the equations by them. "
                "Declare the symbol without that assumption, and state the equations again."
            )
    return guarded
