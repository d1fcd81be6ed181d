"""Reading the arguments that the continuation drivers share."""

import copy
import inspect
import math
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
GrowthRule = Callable[..., Any] | str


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


def _takes_params(rule: Callable[..., Any]) -> bool:
    try:
        inspect.signature(rule).bind(0j)
    except TypeError:
        return True
    except ValueError:  # it is built in, and has no signature
        pass
    return False


class Growth:
    """A real function of λ, and perhaps of the parameters, with its derivatives.

    It reads the parameters that it was given. `at` gives the same rule at others, and compiles nothing.
    """

    def __init__(self, rule: GrowthRule, params: Mapping[str, Any] | None = None) -> None:
        linear = [(jnp.real, 1), (np.real, 1), ("real", 1), (jnp.imag, -1j), (np.imag, -1j), ("imag", -1j)]
        self._weight = next((weight for known, weight in linear if rule == known), None)
        self._params: dict[str, Any] = {}
        if self._weight is not None:
            return
        advice = (
            "`growth` must be a function from λ, or from (λ, params), to one real number, written with jax.numpy, "
            "such as jnp.imag."
        )
        if not callable(rule):
            raise ProblemError(f"{advice} It is {rule!r}.")
        both = _takes_params(rule)
        self._params = dict(params or {}) if both else {}

        def function(lam: Any, p: dict[str, Any]) -> Array:
            return jnp.asarray(rule(lam, p) if both else rule(lam))

        try:
            result = jax.eval_shape(function, np.complex128(0), self._params)
        except KeyError as error:
            raise ProblemError(f"`growth` reads the parameter {error}, but there are {list(self._params)}.") from error
        except (TypeError, ValueError) as error:
            raise ProblemError(f"{advice} It failed with: {error}") from error
        if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
            raise ProblemError(f"{advice} It returns {result.dtype} of shape {result.shape}.")
        self._in_lam = jax.jit(jax.vmap(jax.value_and_grad(function), (0, None)))
        self._in_params = jax.jit(jax.grad(lambda varied, lam, p: function(lam, p | varied)))

    def at(self, changes: Mapping[str, Any]) -> "Growth":
        """The same rule, with these parameters changed."""
        moved = copy.copy(self)
        moved._params = {name: changes.get(name, value) for name, value in self._params.items()}
        return moved

    def linearized(self, lams: Any) -> tuple[np.ndarray, np.ndarray]:
        """At each λ the growth g, which may be NaN, and the w for which dg = Re(w dλ)."""
        lams = np.asarray(lams, complex)
        if self._weight is not None:
            return (self._weight * lams).real, np.full(lams.shape, self._weight, complex)
        padded = np.resize(lams, 16 ** math.ceil(math.log(max(lams.size, 1), 16)))  # few sizes, few compilations
        value, weight = (np.asarray(a)[: lams.size].reshape(lams.shape) for a in self._in_lam(padded, self._params))
        return value, weight

    def _at(self, lam: complex) -> tuple[float, complex]:
        if self._weight is not None:
            return (self._weight * lam).real, self._weight
        value, weight = self.linearized(lam)
        if not np.isfinite(value):
            raise ProblemError(f"`growth` is not finite at the eigenvalue {lam:.6g}. Check its formula.")
        return float(value), complex(weight)

    def __call__(self, lam: complex) -> float:
        return self._at(lam)[0]

    def change(self, lam: complex, dlam: Any) -> Any:
        """The change of growth that goes with each change of λ."""
        return np.real(self._at(lam)[1] * dlam)

    def partials(self, lam: complex, names: Sequence[str]) -> np.ndarray | float:
        """The derivatives at fixed λ in these real parameters, end to end. Just 0 if the rule does not take them."""
        if not self._params:
            return 0.0
        varied = {name: np.asarray(self._params[name], float) for name in names}
        found = self._in_params(varied, np.complex128(lam), self._params)
        return np.concatenate([np.ravel(found[name]) for name in names])

    def doubt(self, lam: complex, error: float) -> float:
        """The error of the growth, if λ has this one."""
        return np.abs(self._at(lam)[1]) * error
