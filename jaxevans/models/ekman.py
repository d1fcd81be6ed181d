"""The Ekman boundary layer on a rigid wall."""

import functools
import math

import jax.numpy as jnp

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.problem import Decay, Problem, Wall
from jaxevans.problem.arguments import as_interval
from jaxevans.tracing import eagerly

GUESS = 0.002 - 0.117j


def _system(lam: Array, p: Params, u: Scalar, uzz: Scalar, vz: Scalar) -> Rows:
    reynolds, gamma = p["reynolds"], p["gamma"]
    doppler = reynolds * lam + 1j * gamma * reynolds * u
    return [
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [-(gamma**4 + 1j * gamma * reynolds * uzz) - gamma**2 * doppler, 0, 2 * gamma**2 + doppler, 0, 0, -2],
        [0, 0, 0, 0, 0, 1],
        [1j * gamma * reynolds * vz, 2, 0, 0, gamma**2 + doppler, 0],
    ]


def _matrix(z: Array, lam: Array, p: Params) -> Rows:
    sine, cosine = jnp.exp(-z) * jnp.sin(z + p["epsilon"]), jnp.exp(-z) * jnp.cos(z + p["epsilon"])
    return _system(lam, p, sine - jnp.sin(p["epsilon"]), -2 * cosine, sine + cosine)


def _limit(lam: Array, p: Params) -> Rows:
    return _system(lam, p, -jnp.sin(p["epsilon"]), 0, 0)


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    """It is built once so that all calls share compiled code, and eagerly because the first may come under `jit`."""
    with eagerly():
        no_slip = Wall([[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
        params = {"reynolds": 140, "epsilon": 0.014156, "gamma": 0.70575}
        return Problem(_matrix, interval, no_slip, Decay(_limit), params, growth="real")


def ekman(
    reynolds: Scalar = 140,
    epsilon: Scalar = 0.014156,
    gamma: Scalar = 0.70575,
    *,
    interval: tuple[float, float] = (0, math.inf),
) -> Problem:
    """Rolls of wavenumber `gamma` at the angle `epsilon` in the Ekman layer, as Allen and Bridges state them.

    Y = (φ, φ', φ'', φ''', w, w') holds the stream function and the velocity along the rolls.

    Example:
        >>> je.refine(je.models.ekman(), 0.002 - 0.117j).value       # 0.00159127 - 0.11691412i
    """
    return _base(as_interval(interval)).with_params(reynolds=reynolds, epsilon=epsilon, gamma=gamma)
