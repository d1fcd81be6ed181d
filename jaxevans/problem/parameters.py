"""Parameters: any pytrees of arrays, in a few dtypes so that new values share compiled code."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, ParamDict, PyTree, Scalar
from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.tracing import is_traced, known

T = TypeVar("T")

# What goes wrong when a float, or a traced integer, stands where Python or JAX needs an integer.
_NEEDS_AN_INTEGER = (ProblemError, TypeError, IndexError)


@jax.tree_util.register_static
class Fixed(int):
    """An integer that the functions need as a Python number, such as a count of layers. Each value is traced anew."""


def _is_fixed(leaf: object) -> bool:
    return isinstance(leaf, Fixed)


def unwrapped(tree: PyTree) -> PyTree:
    """A copy of the containers, with plain integers for the `Fixed` ones."""
    return jax.tree.map(lambda leaf: int(leaf) if _is_fixed(leaf) else leaf, tree, is_leaf=_is_fixed)


def _arrays(name: str, value: PyTree) -> PyTree:
    """`value` with an array for each leaf and each rectangular list, in the dtypes given."""
    children, treedef = jax.tree.flatten(value, is_leaf=lambda part: part is not value)
    leaf = len(children) == 1 and children[0] is value
    if leaf or value is None or type(value) in (list, tuple):
        try:
            if isinstance(value, str) or value is None:
                raise TypeError
            array = jnp.asarray(value) if is_traced(value) else np.array(value)
            if array.dtype.kind in "US":
                raise TypeError
            return array.astype(complex if np.iscomplexobj(value) else float) if array.dtype == object else array
        except (TypeError, ValueError) as error:
            if leaf or value is None:
                raise ProblemError(
                    f"The parameter {name!r} must be a number, an array of numbers, or a pytree of them, not {value!r}."
                ) from error
    return jax.tree.unflatten(treedef, [None if child is None else _arrays(name, child) for child in children])


def _converted(name: str, array: AnyArray, like: Scalar = 0.0) -> Scalar:
    """A real or complex number, unless the leaf that it replaces is an integer."""
    whole = _is_fixed(like) or np.issubdtype(getattr(like, "dtype", float), np.integer)
    values = known(array)
    if values is not None and not np.isfinite(values := np.asarray(values)).all():
        raise ProblemError(f"The parameter {name!r} holds NaN or infinity.")
    if whole and (_is_fixed(like) if values is None else np.any(values != np.round(values.real))):
        raise ProblemError(
            f"The problem uses {name!r} as an index or a count, so it must be a whole number"
            + (" that is not traced." if values is None else f", not {values}.")
        )
    if _is_fixed(like):
        return Fixed(values.real)
    dtype = np.int64 if whole else np.complex128 if np.iscomplexobj(array) else np.float64
    if is_traced(array):
        return jax.lax.convert_element_type(array, dtype)
    array = np.array(array, dtype)
    array.flags.writeable = False
    return array[()]


def as_parameter(name: str, value: PyTree, like: PyTree = None) -> PyTree:
    """Floats for all real numbers, so that 140 and 140.5 share compiled code, except where `like` has integers."""
    leaves, treedef = jax.tree.flatten(_arrays(name, value))
    old, old_treedef = jax.tree.flatten(like, is_leaf=_is_fixed)
    models = old if len({treedef, old_treedef}) == 1 else [0.0] * len(leaves)
    return jax.tree.unflatten(treedef, [_converted(name, leaf, model) for leaf, model in zip(leaves, models)])


def with_fewest_integers(given: Mapping[str, PyTree], attempt: Callable[[ParamDict], T]) -> T:
    """`attempt(params)`, with an integer left as one only if the attempt fails without that."""
    leaves, treedef = jax.tree.flatten({name: _arrays(name, value) for name, value in given.items()})

    def stated(kinds: list[Scalar]) -> T:
        like = jax.tree.unflatten(treedef, kinds)
        return attempt({name: as_parameter(name, value, like[name]) for name, value in given.items()})

    real, whole, fixed = 0.0, np.int64(0), Fixed(0)
    try:
        return stated([real] * len(leaves))
    except _NEEDS_AN_INTEGER as error:
        integers = [i for i, leaf in enumerate(leaves) if leaf.dtype.kind in "iu"]
        if not integers:
            raise
        kinds: list[Scalar] = [real] * len(leaves)
        for i in integers:
            kinds[i] = whole if leaves[i].ndim or is_traced(leaves[i]) else fixed
        try:
            result = stated(kinds)
        except _NEEDS_AN_INTEGER:
            raise error from error.__cause__
    for i in integers:
        for kind in (real, whole):
            try:
                result, kinds[i] = stated([*kinds[:i], kind, *kinds[i + 1 :]]), kind
                break
            except _NEEDS_AN_INTEGER:
                continue
    return result


def brief(value: PyTree) -> str:
    """A parameter's value, for one cell of a table."""
    if not isinstance(value, int | float | complex | np.number | np.bool_ | np.ndarray | jax.Array):
        return f"{type(value).__name__} of {sum(map(np.size, jax.tree.leaves(value)))} numbers"
    if np.ndim(value):
        return f"array of shape {np.shape(value)}"
    return format_complex(value) if np.iscomplexobj(value) else f"{value:.12g}"
