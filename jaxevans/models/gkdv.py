"""The solitary wave of the generalized Korteweg–de Vries equation."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.models._ranges import positive
from jaxevans.problem import Decay, Problem
from jaxevans.problem.arguments import as_interval
from jaxevans.tracing import eagerly

GUESS = 0.6


def _prepare(p: Params) -> Params:
    power, c = (positive(p[name], f"The solitary wave needs {name} > 0.") for name in ("power", "c"))
    return {"height": c * (power + 1) * (power + 2) / 2, "rate": power * c**0.5 / 2}


def _linearized(potential: Scalar, lam: Array, p: Params) -> Rows:
    return [[0, 1, 0], [0, 0, 1], [-lam, p["c"] - potential, 0]]


def _matrix(x: Array, lam: Array, p: Params) -> Rows:
    tail = jnp.exp(-2 * p["rate"] * abs(x))  # cosh would overflow far out, and its derivatives with it
    return _linearized(4 * p["height"] * tail / (1 + tail) ** 2, lam, p)


_END = Decay(functools.partial(_linearized, 0))


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    with eagerly():
        return Problem(_matrix, interval, _END, _END, {"power": 5, "c": 1}, prepare=_prepare, growth="real")


def gkdv(power: Scalar = 5, c: Scalar = 1.0, *, interval: tuple[float, float] = (-np.inf, np.inf)) -> Problem:
    """The solitary wave of `u_t + u^p u_x + u_xxx = 0`, which has u^p = ½c(p + 1)(p + 2) sech²(p√c x/2).

    A perturbation w′ exp(λt) obeys `w‴ = (c - u^p) w′ - λw`, and Y = (w, w′, w″). The essential spectrum is the
    imaginary axis, and there is one unstable eigenvalue if p > 4.

    Args:
        power: p > 0.
        c: the wave's speed, c > 0.
        interval: truncates the line.

    Example:
        >>> je.refine(je.models.gkdv(power=5), 0.6).value       # 0.634507643483
    """
    return _base(as_interval(interval)).with_params(power=power, c=c)
