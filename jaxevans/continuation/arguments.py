"""Reading the arguments that the continuation drivers share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.errors import ProblemError
from jaxevans.problem import Problem
from jaxevans.shooting.evans import as_lambda
from jaxevans.tracing import is_traced

Names = str | Sequence[str]
GrowthRule = Callable[[Any], Any] | str


def parameter_names(problem: Problem, given: Any, argument: str, arrays: bool = False) -> tuple[str, ...]:
    """One name or several, each of a different real parameter."""
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise ProblemError(f"`{argument}` must name parameters, out of {list(problem.params)}, but is {given!r}.")
    problem._require_names(names)
    for name in names:
        value = problem.params[name]
        if names.count(name) > 1:
            raise ProblemError(f"The parameter {name!r} is repeated in `{argument}`. Name different parameters.")
        if np.iscomplexobj(value):
            raise ProblemError(f"The parameter {name!r} is complex. To vary it, state it as two real parameters.")
        if np.ndim(value) and not arrays:
            raise ProblemError(
                f"The parameter {name!r} is an array, but `{argument}` needs single numbers. "
                "Add a parameter that scales it, or that stands for one entry."
            )
    return names


def one_guess(guess: Any) -> complex:
    lam = as_lambda(guess, "guess")
    if is_traced(lam) or lam.size != 1 or not np.isfinite(lam).all():
        raise ProblemError(f"`guess` must be one finite number near an eigenvalue, not {guess!r}.")
    return complex(lam.item())


def box(bounds: Any, names: tuple[str, ...]) -> np.ndarray:
    """The lower and the upper bounds, as (2, parameters)."""
    advice = f"Give {{name: (low, high)}}, or one (low, high) for each of {list(names)}. None leaves a side open."
    if bounds is None or isinstance(bounds, Mapping):
        for name in bounds or ():
            if name not in names:
                raise ProblemError(f"`bounds` names {name!r}, which is not varied. {advice}")
        bounds = [(bounds or {}).get(name) for name in names]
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


class Growth:
    """A real function of λ, with its derivative."""

    def __init__(self, rule: GrowthRule) -> None:
        linear = [(jnp.real, 1), (np.real, 1), ("real", 1), (jnp.imag, -1j), (np.imag, -1j), ("imag", -1j)]
        self._weight = next((weight for known, weight in linear if rule == known), None)
        if self._weight is not None:
            return
        advice = "`growth` must be a function from λ to one real number, written with jax.numpy, such as jnp.imag."
        if not callable(rule):
            raise ProblemError(f"{advice} It is {rule!r}.")
        try:
            result = jax.eval_shape(lambda lam: jnp.asarray(rule(lam)), np.complex128(0))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"{advice} It failed with: {error}") from error
        if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
            raise ProblemError(f"{advice} It returns {result.dtype} of shape {result.shape}.")
        self._both: Callable[[Any], tuple[Array, Array]] = jax.jit(jax.value_and_grad(lambda lam: rule(lam)))

    def _at(self, lam: complex) -> tuple[float, complex]:
        """The growth g, and the w for which dg = Re(w dλ)."""
        if self._weight is not None:
            return (self._weight * lam).real, self._weight
        value, weight = self._both(np.complex128(lam))
        if not np.isfinite(float(value)):
            raise ProblemError(f"`growth` is not finite at the eigenvalue {lam:.6g}. Check its formula.")
        return float(value), complex(weight)

    def __call__(self, lam: complex) -> float:
        return self._at(lam)[0]

    def change(self, lam: complex, dlam: Any) -> Any:
        """The change of growth that goes with each change of λ."""
        return np.real(self._at(lam)[1] * dlam)

    def doubt(self, lam: complex, error: float) -> float:
        """The error of the growth, if λ has this one."""
        return np.abs(self._at(lam)[1]) * error
