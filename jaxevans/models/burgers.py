"""The viscous shock of Burgers' equation."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.models._ranges import positive
from jaxevans.problem import Decay, Problem
from jaxevans.problem.arguments import as_interval
from jaxevans.tracing import eagerly

GUESS = 0.1


def _prepare(p: Params) -> Params:
    return {
        "half_jump": positive((p["left"] - p["right"]) / 2, "A shock needs left > right."),
        "nu": positive(p["viscosity"], "The viscosity must be positive."),
    }


def _linearized(flow: Array, lam: Array, p: Params) -> Rows:
    return [[flow / p["nu"], 1 / p["nu"]], [lam, 0]]


def _matrix(x: Array, lam: Array, p: Params) -> Rows:
    return _linearized(-p["half_jump"] * jnp.tanh(p["half_jump"] * x / (2 * p["nu"])), lam, p)


def _limit(sign: int, lam: Array, p: Params) -> Rows:
    return _linearized(sign * p["half_jump"], lam, p)


def _energy(x: Array, p: Params) -> Rows:
    return [[1, 0]]


_LEFT, _RIGHT = Decay(functools.partial(_limit, 1)), Decay(functools.partial(_limit, -1))


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    with eagerly():
        params = {"left": 1, "right": -1, "viscosity": 1}
        return Problem(_matrix, interval, _LEFT, _RIGHT, params, prepare=_prepare, growth="real", energy=_energy)


def burgers(
    left: Scalar = 1.0,
    right: Scalar = -1.0,
    viscosity: Scalar = 1.0,
    *,
    interval: tuple[float, float] = (-np.inf, np.inf),
) -> Problem:
    """The shock of `u_t + u u_x = ν u_xx`, in its own frame: U = -a tanh(ax/2ν), with a = (left - right)/2.

    A perturbation v exp(λt) obeys `λv + (Uv)′ = νv″`, and Y = (v, νv′ - Uv). The only eigenvalue is 0, from
    translation. It touches the essential spectrum, across which D continues as far as the branch point -a²/4ν.
    The energy is ∫ |v|² dx.

    Args:
        left, right: u at -∞ and +∞, with left > right.
        viscosity: ν > 0.
        interval: truncates the line.

    Example:
        >>> je.refine(je.models.burgers(), 0.1).value       # 0
    """
    return _base(as_interval(interval)).with_params(left=left, right=right, viscosity=viscosity)
