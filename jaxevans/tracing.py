"""Telling values that are known now from those that JAX is tracing."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxevans.errors import ProblemError


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ProblemError(
            "jaxevans needs double precision. Add this line at the top of your program:\n"
            '    import jax; jax.config.update("jax_enable_x64", True)'
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(tree: Any) -> Any:
    """The values of `tree` without their derivatives, or None under `jit` and `vmap`, where there are none yet."""
    if is_traced(tree):
        tree = jax.lax.stop_gradient(tree)
    return None if is_traced(tree) else tree


def eagerly() -> contextlib.AbstractContextManager[Any]:
    """Lets host code run on known values inside a caller's `jit`."""
    # Entered only when needed, because it has compilation caches of its own.
    return jax.ensure_compile_time_eval() if is_traced(jax.lax.neg(0.0)) else contextlib.nullcontext()
