"""The inviscid mixing layer."""

import functools
import math

import jax.numpy as jnp

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.problem import Decay, Problem
from jaxevans.tracing import eagerly

GUESS = 0.4j


def _matrix(y: Array, c: Array, p: Params) -> Rows:
    flow = jnp.tanh(y)
    return [[0, 1], [p["alpha"] ** 2 - 2 * flow / jnp.cosh(y) ** 2 / (flow - c), 0]]


def _limit(c: Array, p: Params) -> Rows:
    return [[0, 1], [p["alpha"] ** 2, 0]]


@functools.cache
def _base() -> Problem:
    with eagerly():
        end = Decay(_limit)
        return Problem(_matrix, (-math.inf, math.inf), end, end, {"alpha": 0.4446}, anchor=1j, growth="imag")


def mixing_layer(alpha: Scalar = 0.4446) -> Problem:
    """Rayleigh's equation (U - c)(v″ - α²v) = U″v for U = tanh y, and the phase speed c.

    A mode grows at the rate α Im c, and there is one for each α < 1. Y = (v, v′). For c in [-1, 1] the equation is
    singular at a critical layer, so that segment is a cut.

    Args:
        alpha: the streamwise wavenumber α. The default is the one that grows fastest.

    Example:
        >>> je.refine(je.models.mixing_layer(), 0.4j).value       # 0.42668022i
    """
    return _base().with_params(alpha=alpha)
