"""Keeping a model's parameters where its formulas hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.tracing import is_traced, known


def positive(value: Any, message: str) -> Any:
    """`value` if it is positive. Otherwise an error, or NaN under `jit` and `vmap`."""
    at_hand = known(value)
    if at_hand is not None and not np.all(np.asarray(at_hand) > 0):
        raise ProblemError(message)
    return value * jnp.where(value > 0, 1.0, jnp.nan) if is_traced(value) else value
