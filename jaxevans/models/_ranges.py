"""Keeping a model's parameters where its formulas hold."""

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import PyTree
from jaxevans.errors import ProblemError
from jaxevans.tracing import is_traced, known


def positive(value: PyTree, message: str) -> PyTree:
    """`value` if it is positive. Otherwise an error, or NaN under `jit` and `vmap`."""
    at_hand = known(value)
    if at_hand is not None and not np.all(np.asarray(at_hand) > 0):
        raise ProblemError(message)
    return value * jnp.where(value > 0, 1.0, jnp.nan) if is_traced(value) else value
