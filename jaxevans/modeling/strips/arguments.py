"""Reading the arguments that `strip` and fronts of finite width share."""

import copy
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Params, Scalar
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import OfParams
from jaxevans.problem.arguments import require_params
from jaxevans.problem.program import MOST_ORDER
from jaxevans.problem.snapshot import Snapshot
from jaxevans.tracing import is_traced, known

Given = TypeVar("Given")


def held(given: Given) -> Given:
    """An argument as it is now, whatever happens later to the variables that it reads."""
    return cast(Given, Snapshot(given)) if callable(given) else copy.copy(given)


def value_of(given: OfParams, p: Params) -> AnyArray:
    """An argument that is a number, a list of them or a function of p."""
    value = given(dict(p)) if callable(given) else given
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def known_params(params: Params, caller: str) -> Params:
    """The parameters without their derivatives."""
    require_params(params)
    values = known(dict(params))
    if values is None:
        raise ProblemError(
            f"The transverse modes cannot be chosen from traced values. Call {caller} outside the transformation, with "
            "all that varies in `params`, and call problem.with_params(...) inside it."
        )
    return jax.device_get(values)


def require_real(name: str, value: object, positive: bool = False) -> None:
    if is_traced(value):
        raise ProblemError(f"`{name}` is traced. Put what varies in `params`, and use problem.with_params(...).")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not np.isfinite(array) or (positive and array <= 0):
        raise ProblemError(f"`{name}` must be a {'positive' if positive else 'real'} number, not {value}.")


def require_modes(modes: object, components: int = 1) -> None:
    if modes is None:
        return
    if not isinstance(modes, int | np.integer) or modes < 1:
        raise ProblemError(f"`modes` must be a positive whole number, not {modes!r}.")
    if modes > (most := MOST_ORDER // (2 * components)):
        raise ProblemError(
            f"{modes} modes would give a problem of order {2 * components * int(modes)}, and the limit is "
            f"{MOST_ORDER}. Take at most {most}, or leave out `modes` to have as many as are needed."
        )


def require_diffusion(diffusivities: AnyArray, speed: Scalar | None, diffuses: tuple[bool, ...]) -> None:
    """The first-order system was laid out for the components that `diffuses` marks."""
    if not (np.isfinite(diffusivities) & (diffusivities >= 0)).all() or not diffusivities.any():
        raise ProblemError(f"The diffusivities must be finite, not negative and not all 0, but are {diffusivities}.")
    if tuple(diffusivities > 0) != diffuses:
        raise ProblemError(
            f"The diffusivities {diffusivities} are not 0 in the same places as when the problem was stated, which "
            "changes its order. State it again with these parameters."
        )
    if not all(diffuses) and speed == 0:
        raise ProblemError("A component that does not diffuse needs a `speed` other than 0.")
