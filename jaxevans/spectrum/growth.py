"""The real function of λ that is positive where a mode grows."""

import copy
import inspect
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.arrays import ArrayLike, Params, PyTree, Scalar
from jaxevans.errors import ProblemError
from jaxevans.problem import Problem

GrowthRule = Callable[..., Scalar] | str


def growth_rule(problem: Problem, given: GrowthRule | None) -> GrowthRule:
    """The rule that a driver's `growth=` stands for: the one given, or else the problem's own, or else Re λ."""
    return next(rule for rule in (given, problem.growth, "real") if rule is not None)


def _takes_params(rule: Callable[..., Scalar]) -> bool:
    """Whether the rule is a function of (λ, params), and not of λ alone."""
    try:
        inspect.signature(rule).bind(0j)
    except TypeError:
        return True
    except ValueError:  # The rule is built in, and has no signature.
        pass
    return False


def rule_value(rule: GrowthRule, lam: Scalar, params: Params) -> Array:
    """The growth, as a function that JAX can trace."""
    if isinstance(rule, str):
        return getattr(jnp, rule)(lam)
    return jnp.asarray(rule(lam, params) if _takes_params(rule) else rule(lam))


def _unless_whole(leaf: ArrayLike) -> ArrayLike | None:
    return leaf if np.asarray(leaf).dtype.kind in "fc" else None


def _merged(varied: dict[str, PyTree], params: dict[str, PyTree]) -> dict[str, PyTree]:
    """`params`, with the leaves of `varied` that are not None."""
    old = {name: params[name] for name in varied}
    return params | jax.tree.map(lambda a, b: b if a is None else a, varied, old, is_leaf=lambda leaf: leaf is None)


class Growth:
    """A real function of λ, and perhaps of the parameters, with its derivatives.

    It reads the parameters that it was given. `at` gives the same rule at others, and compiles nothing.
    """

    def __init__(self, rule: GrowthRule, params: Params | None = None) -> None:
        linear = [(jnp.real, 1), (np.real, 1), ("real", 1), (jnp.imag, -1j), (np.imag, -1j), ("imag", -1j)]
        self._weight = next((weight for known, weight in linear if rule == known), None)
        self._params: dict[str, PyTree] = {}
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

        def function(lam: Scalar, p: dict[str, PyTree]) -> Array:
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
        self._in_params = jax.jit(jax.grad(lambda varied, lam, p: function(lam, _merged(varied, p))))

    def at(self, changes: Params) -> "Growth":
        """The same rule, with these parameters changed."""
        moved = copy.copy(self)
        moved._params = {name: changes.get(name, value) for name, value in self._params.items()}
        return moved

    def linearized(self, lams: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """At each λ the growth g, which may be NaN, and the w for which dg = Re(w dλ)."""
        lams = np.asarray(lams, complex)
        if self._weight is not None:
            return (self._weight * lams).real, np.full(lams.shape, self._weight, complex)
        # Padding to a few sizes keeps the compilations few.
        padded = np.resize(lams, 16 ** math.ceil(math.log(max(lams.size, 1), 16)))
        value, weight = (np.asarray(a)[: lams.size].reshape(lams.shape) for a in self._in_lam(padded, self._params))
        return value, weight

    def heights(self, lams: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance of each λ from the line of zero growth, to first order, and the direction up from it."""
        values, weights = self.linearized(lams)
        return values / abs(weights), weights.conj() / abs(weights)

    def _at(self, lam: complex) -> tuple[float, complex]:
        if self._weight is not None:
            return (self._weight * lam).real, self._weight
        value, weight = self.linearized(lam)
        if not np.isfinite(value):
            raise ProblemError(f"`growth` is not finite at the eigenvalue {lam:.6g}. Check its formula.")
        return float(value), complex(weight)

    def __call__(self, lam: complex) -> float:
        return self._at(lam)[0]

    def change(self, lam: complex, dlam: np.ndarray) -> np.ndarray:
        """The change of growth that goes with each change of λ."""
        return np.real(self._at(lam)[1] * dlam)

    def partials(self, lam: complex, names: Sequence[str]) -> np.ndarray | float:
        """The derivatives at fixed λ in these parameters' leaves, end to end. Just 0 if the rule takes none.

        Integers are left out, and a complex number gives two: in its real and in its imaginary part.
        """
        if not self._params:
            return 0.0
        varied = {name: jax.tree.map(_unless_whole, self._params[name]) for name in names}
        found = self._in_params(varied, np.complex128(lam), self._params)
        leaves = [leaf for name in names for leaf in jax.tree.leaves(found[name])]
        return np.concatenate([np.ravel(np.conj(leaf)).view(float) for leaf in leaves])
