"""Telling values that are known now from those that JAX is tracing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxevans.errors import ProblemError
from jaxevans.threads import serial_blas

_PIECE = 4096  # numbers, which as complex128 stay below the 100 kB that JAX copies synchronously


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


def under_jit() -> bool:
    """Whether even operations on known values are being staged."""
    return is_traced(jax.lax.neg(0.0))


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """The setting for host code: it can run on known values inside a caller's `jit`, and BLAS keeps to one thread."""
    # Entered only when needed, because it has compilation caches of its own.
    with jax.ensure_compile_time_eval() if under_jit() else contextlib.nullcontext(), serial_blas():
        yield


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """`eagerly`, for code that meets no traced value. Inside `grad` it then reuses what was compiled outside."""
    with jax.core.eval_context(), serial_blas():
        yield


def host_callback(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)` in NumPy from traced code, with a result shaped as `like`. It must not run JAX.

    JAX copies a large argument of a callback on the pool whose thread the callback holds, and on one core that
    deadlocks. So the arguments go in pieces that are copied at once.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes, flat = [np.shape(a) for a in leaves], map(jax.numpy.ravel, leaves)
    pieces = [[a[i : i + _PIECE] for i in range(0, max(a.size, 1), _PIECE)] for a in flat]

    def whole(pieces: list[list[Any]]) -> Any:
        arrays = [np.concatenate(list(map(np.array, own))).reshape(shape)[()] for own, shape in zip(pieces, shapes)]
        with serial_blas():
            return function(*jax.tree.unflatten(structure, arrays))

    results = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), np.result_type(a)), like)
    return jax.pure_callback(whole, results, pieces, vmap_method="sequential")


def as_real_vector(tree: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """The real and imaginary parts of all the arrays in `tree` as one vector, and the function that undoes this."""
    leaves, structure = jax.tree.flatten(tree)
    vector, unravel = ravel_pytree([(a.real, a.imag) if np.iscomplexobj(a) else (a,) for a in leaves])

    def rebuild(vector: jax.Array) -> Any:
        return jax.tree.unflatten(structure, [jax.lax.complex(*z) if z[1:] else z[0] for z in unravel(vector)])

    return vector.astype(float), rebuild


def standing_in(tree: Any) -> Any:
    """The values of `tree`, with ones for those that `jit` or `vmap` hides. What rests on them is checked later."""
    with eagerly():
        return jax.tree.map(lambda a: np.ones(a.shape, a.dtype) if (value := known(a)) is None else value, tree)
