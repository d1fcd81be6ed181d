"""Reading the arguments that the continuation drivers share."""

import numbers
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxevans.arrays import ArrayLike
from jaxevans.continuation.coordinates import is_real
from jaxevans.errors import ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.statement import require_names
from jaxevans.spectrum.values import as_lambda
from jaxevans.tracing import is_traced

Names = str | Sequence[str]
Interval = Sequence[float | None]  # An interval is (low, high), where None leaves a side open.
Bounds = Mapping[str, Interval] | Sequence[Interval | None] | None


def parameter_names(
    problem: Problem, given: Names, argument: str, arrays: bool = False, real: bool = True
) -> tuple[str, ...]:
    """One name or several, each of a different parameter. Unless they must be `real`, they may be complex numbers."""
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise ProblemError(f"`{argument}` must name parameters, out of {list(problem.params)}, but is {given!r}.")
    require_names(problem, names)
    for name in names:
        value = problem.params[name]
        leaves = jax.tree.leaves(value)
        if names.count(name) > 1:
            raise ProblemError(f"The parameter {name!r} is repeated in `{argument}`. Name different parameters.")
        if isinstance(value, complex) and not real:
            continue
        if any(map(np.iscomplexobj, leaves)):
            raise ProblemError(
                f"The parameter {name!r} is complex. State it as two real parameters, or give je.track an array of "
                "complex values, which it follows as a path."
            )
        if not any(is_real(leaf) and np.size(leaf) for leaf in leaves):
            raise ProblemError(
                f"The parameter {name!r} is an index or a count, so `{argument}` cannot vary it continuously. "
                "Loop over its values with with_params."
            )
        if not (arrays or isinstance(value, float)):
            raise ProblemError(
                f"The parameter {name!r} is an array or a pytree, but `{argument}` needs single numbers. "
                "Add a parameter that scales it, or that stands for one entry."
            )
    return names


def one_guess(guess: ArrayLike) -> complex:
    lam = as_lambda(guess, "guess")
    if is_traced(lam) or lam.size != 1 or not np.isfinite(lam).all():
        raise ProblemError(f"`guess` must be one finite number near an eigenvalue, not {guess!r}.")
    return complex(lam.item())


def box(bounds: Bounds, names: tuple[str, ...]) -> np.ndarray:
    """The lower and the upper bounds, as (2, parameters)."""
    advice = f"Give {{name: (low, high)}}, or one (low, high) for each of {list(names)}. None leaves a side open."
    if bounds is None or isinstance(bounds, Mapping):
        for name in bounds or ():
            if name not in names:
                raise ProblemError(f"`bounds` names {name!r}, which is not varied. {advice}")
        bounds = [bounds.get(name) if bounds else None for name in names]
    try:
        pairs = [(None, None) if pair is None else pair for pair in bounds]
        limits = np.array([[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs], float)
        limits = limits.reshape(len(names), 2)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"Cannot read `bounds` = {bounds!r}. {advice}") from error
    for name, (low, high) in zip(names, limits):
        if not low < high:
            raise ProblemError(f"The bounds ({low:g}, {high:g}) of {name!r} are reversed or empty. Give low < high.")
    return limits.T


def require_max_points(max_points: int) -> None:
    if not isinstance(max_points, numbers.Integral) or max_points < 2:
        raise ProblemError(f"`max_points` must be an integer of at least 2, not {max_points!r}.")
