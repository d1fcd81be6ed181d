"""Telling values that are known now from those that JAX is tracing."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxevans.arrays import AnyArray, HostArray, PyTree
from jaxevans.errors import ProblemError
from jaxevans.threads import serial_blas

_PIECE = 2**14  # This many 32-bit words stay below the 100 kB that JAX copies synchronously.


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ProblemError(
            "jaxevans needs double precision. Add this line at the top of your program:\n"
            '    import jax; jax.config.update("jax_enable_x64", True)'
        )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(tree: PyTree) -> PyTree:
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


def _as_words(a: AnyArray) -> jax.Array:
    """The bytes of an array, in 32-bit words."""
    a = jnp.asarray(a)
    a = jnp.stack([a.real, a.imag], -1) if jnp.iscomplexobj(a) else a if a.dtype.itemsize >= 4 else a.astype(np.int32)
    return lax.bitcast_convert_type(a, np.uint32).ravel()


def _from_words(words: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    if dtype.kind == "c":
        parts = _from_words(words, (*shape, 2), np.zeros(0, dtype).real.dtype)
        return lax.complex(parts[..., 0], parts[..., 1])
    words = words.reshape(shape + (2,) * (dtype.itemsize == 8))
    return lax.bitcast_convert_type(words, _stored_as(dtype)).astype(dtype)


def _stored_as(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.itemsize >= 4 else np.dtype(np.int32)


def host_callback(function: Callable[..., PyTree], like: PyTree, *arguments: PyTree) -> PyTree:
    """`function(*arguments)` in NumPy from traced code, with a result shaped as `like`. It must not run JAX.

    A callback runs on a thread of JAX's own, which knows nothing of the caller's `with jax.enable_x64(True)` and would
    round its arguments and results. So both travel as 32-bit words.

    JAX copies a large argument of a callback on the pool whose thread the callback holds, and on one core that
    deadlocks. So the arguments go in pieces that are copied at once.
    """
    leaves, treedef = jax.tree.flatten(arguments)
    given = [(np.shape(a), np.dtype(jnp.result_type(a))) for a in leaves]
    wanted, results = jax.tree.flatten(
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), np.result_type(a)), like)
    )
    pieces = [[a[i : i + _PIECE] for i in range(0, max(a.size, 1), _PIECE)] for a in map(_as_words, leaves)]

    def whole(pieces: list[list[HostArray]]) -> list[np.ndarray]:
        arrays = [
            np.concatenate(list(map(np.array, own))).view(_stored_as(dtype)).astype(dtype).reshape(shape)[()]
            for own, (shape, dtype) in zip(pieces, given)
        ]
        with serial_blas(), jax.enable_x64(True):
            found = jax.tree.leaves(function(*jax.tree.unflatten(treedef, arrays)))
        return [np.ascontiguousarray(a, _stored_as(w.dtype)).ravel().view(np.uint32) for a, w in zip(found, wanted)]

    sizes = [jax.ShapeDtypeStruct((w.size * _stored_as(w.dtype).itemsize // 4,), np.uint32) for w in wanted]
    words = jax.pure_callback(whole, sizes, pieces, vmap_method="sequential")
    return jax.tree.unflatten(results, [_from_words(a, w.shape, w.dtype) for a, w in zip(words, wanted)])


def as_real_vector(tree: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """The real and imaginary parts of all the arrays in `tree` as one vector, and the function that undoes this."""
    leaves, treedef = jax.tree.flatten(tree)
    vector, unravel = ravel_pytree([(a.real, a.imag) if np.iscomplexobj(a) else (a,) for a in leaves])

    def rebuild(vector: jax.Array) -> PyTree:
        return jax.tree.unflatten(treedef, [jax.lax.complex(*z) if z[1:] else z[0] for z in unravel(vector)])

    return vector.astype(float), rebuild


def standing_in(tree: PyTree) -> PyTree:
    """The values of `tree`, with ones for those that `jit` or `vmap` hides. What rests on them is checked later."""
    with eagerly():
        return jax.tree.map(lambda a: np.ones(a.shape, a.dtype) if (value := known(a)) is None else value, tree)
