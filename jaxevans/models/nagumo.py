"""The front of the bistable Nagumo equation."""

import functools

import numpy as np

from jaxevans.arrays import Array, Params, Scalar
from jaxevans.modeling.fronts.statement import travelling_wave
from jaxevans.problem import Problem
from jaxevans.problem.arguments import as_interval
from jaxevans.tracing import eagerly

GUESS = 0.05


def _reaction(u: Array, p: Params) -> Array:
    return u * (1 - u) * (u - p["a"])


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    with eagerly():
        return travelling_wave(_reaction, 1, 1, 0, {"a": 0.25}, interval=interval, anchor=1.0, growth="real")


def nagumo(a: Scalar = 0.25, *, wavenumber: Scalar = 0.0, interval: tuple[float, float] = (-np.inf, np.inf)) -> Problem:
    """The front of `u_t = Δu + u(1 - u)(u - a)` from 1 on the left to 0, computed by `travelling_wave`.

    Exactly, u = 1/(1 + exp(x/√2)), the speed is (1 - 2a)/√2, and the leading eigenvalue is -k². Y = (u, u′), and
    perturbations go as exp(λt + iky).

    Args:
        a: the threshold. Both states are stable for 0 < a < 1.
        wavenumber: the transverse wavenumber k.
        interval: truncates the line.

    Example:
        >>> je.refine(je.models.nagumo(a=0.5), -0.35).value     # -3/8
    """
    return _base(as_interval(interval)).with_params(a=a, wavenumber=wavenumber)
