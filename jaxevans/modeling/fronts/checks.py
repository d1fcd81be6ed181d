"""Refusing a reaction–diffusion system that is wrong as stated."""

from collections.abc import Callable

import jax
import numpy as np

from jaxevans.arrays import Params, PyTree
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import vector, with_advice
from jaxevans.problem.arguments import require_params
from jaxevans.profiles.start import require_elements
from jaxevans.tracing import is_traced

NAMES = ("diffusivities", "left_state", "right_state")
Given = Callable[[Params], PyTree] | tuple[float, ...]


def traceable_leaves(tree: PyTree, like: PyTree = None) -> list[PyTree]:
    """The leaves that may be traced: all but those that are Python integers, in `like` if that is given."""
    leaves = jax.tree.leaves(tree)
    return [a for a, b in zip(leaves, leaves if like is None else jax.tree.leaves(like)) if type(b) is not int]


def traceable(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> Callable[..., PyTree]:
    """`function` of the `traceable_leaves` leaves of its arguments."""
    leaves, treedef = jax.tree.flatten(arguments)

    def of_leaves(*values: PyTree) -> PyTree:
        rest = iter(values)
        return function(*jax.tree.unflatten(treedef, [a if type(a) is int else next(rest) for a in leaves]))

    return of_leaves


def require_arguments(
    reaction: object, params: Params | None, speed: object, fixed_speed: bool, elements: object
) -> None:
    if not callable(reaction):
        raise ProblemError("`reaction` must be a function reaction(u, p).")
    require_params(params)
    if speed is not None and not is_traced(speed):
        value = np.asarray(speed)
        if value.ndim or value.dtype.kind not in "iuf" or not np.isfinite(value):
            raise ProblemError(f"`speed` must be a real number, not {speed!r}.")
    if fixed_speed and speed is None and "speed" not in (params or {}):
        raise ProblemError("`fixed_speed=True` needs the `speed` to fix.")
    require_elements(elements)


def traced() -> ProblemError:
    return ProblemError(
        "The first wave cannot be found from traced values. Call travelling_wave outside the transformation, with all "
        "that varies in `params`, and call problem.with_params(...) inside it."
    )


def size(name: str, function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """How many real values a user's function returns."""
    returns = "one number for each component, of which the end states and the diffusivities set the count"
    with with_advice(name, arguments[-1], returns):
        result = jax.eval_shape(
            traceable(lambda *values: vector(function(*values)), arguments), *traceable_leaves(arguments)
        )
    if result.dtype.kind == "c":
        raise ProblemError(f"{name} must be real. Split a complex field into its real and imaginary parts.")
    return result.size


def given(name: str, value: PyTree, p: Params) -> tuple[Given, int]:
    if callable(value):
        return value, size(f"{name}(p)", value, p)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        hint = " Cross-diffusion is not supported: give the diagonal." if name == NAMES[0] and array.ndim == 2 else ""
        raise ProblemError(f"`{name}` must be a real number, a list of them or a function of p, not {value!r}.{hint}")
    return tuple(array.astype(float).ravel().tolist()), array.size
