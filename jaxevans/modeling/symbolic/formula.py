"""Evaluating SymPy expressions, with JAX for the solvers and with NumPy for the checks.

`lambdify` is not used: it lacks sech, erf and others for JAX, passes on integers too large for it, takes real roots
where SymPy means complex ones, gives NaN for sinh(x)/cosh(x)**3 far out and for the gradient of a `Piecewise`, and
returns functions that cannot be pickled.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
import sympy as sp

from jaxevans.arrays import AnyArray, ParamDict, Params, Rows, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE, TINY
from jaxevans.modeling.symbolic import cuts

# Every problem is rewritten in these two symbols. Parameters keep their names and lose their assumptions.
X = sp.Symbol("<x>", real=True)
LAM = sp.Symbol("<lam>")

_NAMED = {name: name for name in ("sin", "cos", "tan", "tanh", "conjugate", "sign")}
_NAMED |= {"Abs": "abs", "re": "real", "im": "imag"}
_COMPOSED: dict[str, Callable[..., AnyArray]] = cuts.FUNCTIONS | {
    "sinc": lambda xp, z: xp.sinc(z / np.pi),
    "coth": lambda xp, z: 1 / xp.tanh(z),
    "floor": lambda xp, z: xp.floor(z.real) + 1j * xp.floor(z.imag) if xp.iscomplexobj(z) else xp.floor(z),
}
# These take real arguments only. The first argument holds the array module, the second its special functions.
_REAL: dict[str, Callable[..., AnyArray]] = {
    "erf": lambda xp, special, z: special.erf(z),
    "erfc": lambda xp, special, z: special.erfc(z),
    "gamma": lambda xp, special, z: special.gamma(z),
    "atan2": lambda xp, special, y, x: cuts.arg(xp, x + 1j * y),
    "Heaviside": lambda xp, special, z, middle: xp.heaviside(z, middle),
    "Max": lambda xp, special, *z: functools.reduce(xp.maximum, z),
    "Min": lambda xp, special, *z: functools.reduce(xp.minimum, z),
}
_ORDER = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_LOGIC: dict[str, Callable[..., AnyArray]] = {
    "And": lambda xp, *z: functools.reduce(xp.logical_and, z),
    "Or": lambda xp, *z: functools.reduce(xp.logical_or, z),
    "Not": lambda xp, *z: xp.logical_not(*z),
    "ITE": lambda xp, *z: xp.where(*z),
}
REAL_ONLY = frozenset(_REAL)

# Exponentials are taken directly up to this argument. cosh(20) is exp(20)/2 to rounding.
_DIRECT = 20.0
_SMALLEST, _LARGEST = 1e-100, 1e100  # A few numbers between these can be multiplied within the range of a double.


_Scaled = tuple[Any, Any]  # (m, s): Python numbers, or arrays of the module in use, and s may be None


class _Evaluator:
    """Holds each value as `(m, s)`, meaning m·exp(s), so that ratios of huge exponentials stay finite.

    s is None where there is no exponential, and carries no derivative.
    """

    def __init__(self, xp: ModuleType, values: ParamDict) -> None:
        self.xp, self.values = xp, values
        self.memo: dict[sp.Basic, _Scaled] = {}

    def __call__(self, expr: sp.Basic) -> AnyArray:
        m, s = self.scaled(expr)
        return m if s is None else m * self.xp.exp(s)

    def frozen(self, value: AnyArray) -> AnyArray:
        return jax.lax.stop_gradient(value) if self.xp is jnp else value

    def scaled(self, expr: sp.Basic) -> _Scaled:
        if expr not in self.memo:
            self.memo[expr] = self._scaled(expr)
        return self.memo[expr]

    def _scaled(self, expr: sp.Basic) -> _Scaled:
        xp = self.xp
        if expr.is_Symbol:
            return self.values[expr.name], None
        if expr.is_number and is_extreme(expr):
            return number(expr / abs(expr)), number(sp.log(abs(expr)))
        if expr.is_number:
            return number(expr), None
        if expr.is_Add or expr.is_Mul:
            parts = [self.scaled(term) for term in expr.args]
            scales = [s for _, s in parts if s is not None]
            if expr.is_Mul:
                return functools.reduce(operator.mul, (m for m, _ in parts)), sum(scales) if scales else None
            if not scales:
                return functools.reduce(operator.add, (m for m, _ in parts)), None
            top = functools.reduce(xp.maximum, scales + [0.0] * (len(scales) < len(parts)))
            return sum(m * xp.exp((0.0 if s is None else s) - top) for m, s in parts), top
        if expr.is_Pow:
            return self._power(*expr.args)
        if isinstance(expr, sp.exp | sp.cosh | sp.sinh):
            z = self(expr.args[0])
            size = self.frozen(xp.clip(xp.real(z), -1 / TINY, 1 / TINY))  # an infinite argument would give ∞ - ∞
            shift = size - xp.clip(size, -_DIRECT, _DIRECT)
            return getattr(xp, type(expr).__name__)(z - shift), shift if isinstance(expr, sp.exp) else abs(shift)
        if isinstance(expr, sp.log):
            m, s = self.scaled(expr.args[0])
            return (xp.log(m) if expr.args[0].is_nonnegative else cuts.log(xp, m)) + (0.0 if s is None else s), None
        return (self._choice(expr) if isinstance(expr, sp.Piecewise) else self._function(expr)), None

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> _Scaled:
        m, s = self.scaled(base)
        if exponent.is_Integer:
            return m ** int(exponent), None if s is None else s * int(exponent)
        xp, power = self.xp, self(exponent)
        if (2 * exponent).is_Integer:
            m = (xp.sqrt(m) if base.is_nonnegative else cuts.sqrt(xp, m)) ** int(2 * exponent)
        else:
            m = xp.power(m, power) if base.is_nonnegative else cuts.power(xp, m, power)
        if s is None:
            return m, None
        scale = s * self.frozen(xp.real(power))
        return m * xp.exp(s * power - scale), scale

    def _choice(self, expr: sp.Piecewise) -> AnyArray:
        result, open_ = np.asarray(np.nan), True
        for branch, condition in expr.args:
            holds = True if condition is sp.true else self(condition)
            chosen, open_ = self.xp.logical_and(open_, holds), self.xp.logical_and(open_, self.xp.logical_not(holds))
            values = gated(chosen, self.values) if self.xp is jnp else self.values
            result = self.xp.where(chosen, _Evaluator(self.xp, values)(branch), result)
        return result

    def _function(self, expr: sp.Basic) -> AnyArray:
        xp, name = self.xp, type(expr).__name__
        if hasattr(expr, "evaluated"):  # an unknown of a steady state
            return expr.evaluated(xp, self(expr.args[0]))
        if expr.is_Relational:
            return _ORDER[expr.rel_op](self._real(expr.lhs), self._real(expr.rhs))
        if name in _REAL:
            return _REAL[name](xp, jax.scipy.special if xp is jnp else scipy.special, *map(self._real, expr.args))
        if name in _NAMED:
            return getattr(xp, _NAMED[name])(self(expr.args[0]))
        if name in _COMPOSED or name in _LOGIC:
            return (_COMPOSED | _LOGIC)[name](xp, *map(self, expr.args))
        raise ProblemError(
            f"`{name}` has no counterpart in JAX. Write it in elementary functions, or state the matrix yourself, "
            "with je.tabulated for this coefficient."
        )

    def _real(self, expr: sp.Basic) -> AnyArray:
        z = self(expr)
        if not self.xp.iscomplexobj(z):
            return z
        return self.xp.where(abs(self.xp.imag(z)) <= ROUNDED_VALUE * self.xp.abs(z), self.xp.real(z), np.nan)


def number(expr: sp.Expr) -> float | complex:
    value = complex(expr.evalf(20)) if expr.is_finite is not False or expr.is_extended_real else complex(np.nan)
    return value if value.imag else value.real


def is_extreme(expr: sp.Expr) -> bool:
    """Whether a number may leave the range of a double. SymPy turns exp(x - 1000.0) into 5e-435 exp(x)."""
    size = abs(expr.evalf())
    return bool(size.is_Float and not size.is_zero and not _SMALLEST < size < _LARGEST)


def gated(chosen: Scalar, values: ParamDict) -> ParamDict:
    """The same values, with derivatives only where `chosen`, so that a NaN in an unused branch stays there."""
    return jax.tree.map(lambda value: jnp.where(chosen, value, jax.lax.stop_gradient(value)), values)


def bind(p: Params, x: Scalar = 0.0, lam: Scalar = 0j) -> ParamDict:
    return {**p, X.name: x, LAM.name: lam}


def traced(expr: sp.Expr, values: ParamDict) -> AnyArray:
    return _Evaluator(jnp, values)(expr)


def on_host(expr: sp.Expr, p: Params, x: Scalar = 0.0, lam: complex = 0j) -> np.ndarray:
    """The expression at each x, as complex numbers."""
    x = np.asarray(x, float)
    with np.errstate(all="ignore"):
        return np.asarray(_Evaluator(np, bind(p, x, np.complex128(lam)))(expr), complex) + np.zeros(x.shape)


Table = tuple[tuple[sp.Expr, ...], ...]


def solved_entry(row: int, column: int) -> sp.Symbol:
    return sp.Symbol(f"<solved {row} {column}>")


@dataclass(frozen=True)
class Formula:
    """A matrix of expressions. They may hold `solved_entry` symbols, for the entries of `lhs⁻¹ rhs`."""

    entries: Table
    lhs: Table = ()
    rhs: Table = ()

    def __call__(self, lam: Scalar, p: Params) -> Rows:
        return self.evaluate(jnp, bind(p, lam=lam))

    def evaluate(self, xp: ModuleType, values: ParamDict) -> Rows:
        """Nested lists, in which constants are Python numbers."""
        value = _Evaluator(xp, dict(values))
        if self.lhs:
            lhs, rhs = (xp.array([[value(e) for e in row] for row in t], dtype=complex) for t in (self.lhs, self.rhs))
            scale = value.frozen(abs(lhs).max(axis=1, keepdims=True))
            solution = xp.linalg.solve(lhs / scale, rhs / scale)
            value.values.update({solved_entry(*index).name: solution[index] for index in np.ndindex(solution.shape)})
        return [[0 if entry == 0 else value(entry) for entry in row] for row in self.entries]

    def on_host(self, p: Params, x: float, lam: complex) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                return np.array(self.evaluate(np, bind(p, np.float64(x), np.complex128(lam))), complex)
            except np.linalg.LinAlgError:
                return np.full((len(self.entries), len(self.entries[0])), np.nan)
