"""`jax.jit` for the library's own functions, which a user waits for at each first call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

# With this option, XLA compiles our many small loops for a CPU in little over half the time, and they run no slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any] | None:
    """XLA's options come and go, so this one is used only if a trial shows that it still works."""
    try:
        doubled = jax.jit(lambda a: a + a, compiler_options=_QUICK)(np.ones(2, np.float32))
        return _QUICK if np.asarray(doubled).tolist() == [2, 2] else None
    except (RuntimeError, TypeError, ValueError):
        return None


def jit(function: Callable[..., Result], **static: Any) -> Callable[..., Result]:
    """`jax.jit`, compiled the quick way in a plain call. Inside a transformation JAX allows no options."""
    nested = jax.jit(function, **static)
    outermost = functools.cache(lambda: jax.jit(function, **static, compiler_options=_options()))

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> Result:
        return (outermost() if get_opaque_trace_state() == _UNTRANSFORMED else nested)(*args, **kwargs)

    return call
