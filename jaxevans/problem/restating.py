"""What is shared by the ways of restating a problem, so that the solvers meet only `Wall` and `Decay` ends."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.problem.conditions import Interface
from jaxevans.problem.parameters import Fixed, Params
from jaxevans.problem.program import CLOSURE
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import ROUGH
from jaxevans.tracing import eagerly, known

T = TypeVar("T")
Solution = Callable[[Any], Any]  # from (points,) positions to (points, n, m) values


class Statement(NamedTuple):
    matrix: Callable[..., Any]
    interval: tuple[float, float]
    ends: Any
    interfaces: tuple[Interface, ...]
    prepare: Snapshot | None


def as_arrays(tree: Any) -> Any:
    """Leaves no Python integer, which `as_stated` would take for a count."""
    return jax.tree.map(lambda leaf: np.int64(leaf) if type(leaf) is int else leaf, tree)


def as_stated(p: Params, added: Collection[str], closure: tuple[Any, ...]) -> Params:
    """p as the functions were traced for it, before a restatement added its entries."""
    p = {name: value for name, value in p.items() if name != ROUGH and name not in added}
    p = jax.tree.map(lambda leaf: Fixed(leaf) if type(leaf) is int else leaf, p)
    return ({CLOSURE: closure} if closure else {}) | p


def on_host(function: Callable[..., T], blank: Callable[..., T], sample: Callable[[Params], Any], p: Params) -> T:
    """`function(*sample(p))` in NumPy, without derivatives. Under `jit` and `vmap` a refusal becomes `blank`'s NaN."""
    with eagerly():
        if (values := known(p)) is not None:
            return function(*map(np.asarray, sample(values)))

    def guarded(*samples: Any) -> T:
        try:
            return function(*map(np.asarray, samples))
        except (ProblemError, np.linalg.LinAlgError):
            return blank(*samples)

    samples = sample(jax.lax.stop_gradient(p))
    return jax.pure_callback(guarded, blank(*samples), *samples, vmap_method="sequential")


def position(matrix: Callable[..., Any], x: Any, p: Params) -> Any:
    """Where the user's x lies on the interval of this matrix."""
    return matrix.position(x, p) if hasattr(matrix, "position") else x


def restored(matrix: Callable[..., Any], solution: Solution, x: Any, lam: Any, p: Params) -> Any:
    """The user's Y at (points,) x, from a solution in the variables of this matrix."""
    return matrix.restored(solution, x, lam, p) if hasattr(matrix, "restored") else solution(position(matrix, x, p))
