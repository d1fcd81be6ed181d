"""Solitary waves of the good Boussinesq equation."""

import functools
import math

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.errors import ProblemError
from jaxevans.problem import Decay, Problem
from jaxevans.tracing import eagerly, is_traced

GUESS = 0.2


def _companion(lam: Array, c: Array, u: Scalar, ux: Scalar, uxx: Scalar) -> Rows:
    return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [-(lam**2) - 2 * uxx, 2 * lam * c - 4 * ux, 1 - c**2 - 2 * u, 0]]


def _matrix(x: Array, lam: Array, p: Params) -> Rows:
    width = jnp.sqrt(1 - p["c"] ** 2)
    slope = jnp.tanh(width * x / 2)
    u = 1.5 * width**2 * (1 - slope**2)
    return _companion(lam, p["c"], u, -width * slope * u, width**2 * u - u**2)


def _limit(lam: Array, p: Params) -> Rows:
    return _companion(lam, p["c"], 0, 0, 0)


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    with eagerly():
        return Problem(_matrix, interval, Decay(_limit), Decay(_limit), {"c": 0.4}, growth="real")


def boussinesq(c: Scalar = 0.4, *, interval: tuple[float, float] = (-math.inf, math.inf)) -> Problem:
    """The solitary wave of speed c, |c| < 1, of `u_tt = u_xx - u_xxxx - (u²)_xx`, with Y = (u, u', u'', u''').

    For |c| < 1/2 it has the unstable eigenvalue (√3/4)(1 - 4c²). The imaginary axis is essential spectrum.

    Example:
        >>> je.refine(je.models.boussinesq(c=0.4), 0.15).value       # 0.1558845727
    """
    if not is_traced(c) and not np.abs(c) < 1:
        raise ProblemError(f"The Boussinesq equation has solitary waves only for |c| < 1, not c = {c}.")
    return _base(tuple(interval)).with_params(c=c)
