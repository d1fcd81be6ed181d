"""Refusing a derivative in a parameter along which the wave does not persist.

The wave's derivative is a least-squares solution, so it is finite even where no wave lies nearby. Parameters that each
break a condition may keep it when they move together, and a reverse derivative cannot tell whether they do. So only
one that moves without the others is refused.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxevans.errors import ProblemError
from jaxevans.modeling.waves.equations import Equations
from jaxevans.problem.parameters import Params
from jaxevans.tracing import host_callback, is_traced

_NUDGE = 1e-5  # relative to a parameter: far above what the checks of the end states put down to rounding


def _breaks(equations: Equations, p: Params, name: str) -> bool:
    """Whether the wave is ruled out on both sides of this parameter's value. One side alone is the end of its range."""
    for sign in (1, -1):
        try:
            with np.errstate(all="ignore"):
                equations.require(p | {name: p[name] + sign * _NUDGE * (abs(p[name]) or 1)})
        except ProblemError:
            continue
        return False
    return True


def require_persistence(equations: Equations, p: Params, values: Params) -> None:
    """For parameters whose `values` are known, so that those which are traced are being differentiated."""
    breaking = [name for name in p if is_traced(p[name]) and _breaks(equations, values, name)]
    if len(breaking) == 1:
        raise ProblemError(
            f"There is no derivative in {breaking[0]!r} alone: changing it breaks a Rankine–Hugoniot condition or the "
            "equilibrium of an end state, so the wave does not persist. Give the states and the speed as formulas in "
            "one set of free parameters."
        )


def guard(equations: Equations) -> Callable[[Params], Params]:
    """For `jit` and `vmap`: the identity, with a derivative of NaN where `require_persistence` would refuse."""

    def on_host(p: Params) -> Params:
        return {name: np.bool_(_breaks(equations, p, name)) for name in p}

    breaking = jax.jit(lambda p: host_callback(on_host, dict.fromkeys(p, np.False_), p))
    same = jax.custom_jvp(lambda p: p)

    def rule(primals: tuple[Params], tangents: tuple[Params]) -> tuple[Any, Params]:
        varied = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        breaks = breaking(jax.lax.stop_gradient(primals[0]))
        alone = sum(breaks[name].astype(int) for name in varied) == 1
        changes = {name: change * jnp.where(alone & breaks[name], np.nan, 1.0) for name, change in varied.items()}
        return same(*primals), tangents[0] | changes

    same.defjvp(rule, symbolic_zeros=True)
    return same
