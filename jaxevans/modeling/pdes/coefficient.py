"""A steady state as SymPy expressions, so that it can be a coefficient in `from_sympy`."""

import itertools
from types import ModuleType

import numpy as np
import sympy as sp

from jaxevans.arrays import AnyArray
from jaxevans.modeling.arguments import padded_points
from jaxevans.modeling.pdes.steady import SteadyState
from jaxevans.tracing import eagerly

_serials = itertools.count()


class _Handle(sp.AtomicExpr):
    """Holds a state inside an expression. Expressions are compared by their text, so each state has its own."""

    is_number, is_commutative = False, True

    def __new__(cls, state: SteadyState) -> "_Handle":
        handle = super().__new__(cls)
        handle.state, handle.serial = state, vars(state).setdefault("_serial", next(_serials))
        return handle

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[SteadyState]]:
        return _Handle, (self.state,)

    def _hashable_content(self) -> tuple[int]:
        return (self.serial,)

    def _sympystr(self, printer: object) -> str:
        return f"state_{self.serial}"

    _latex = _sympystr


class Unknown(sp.Function):
    """`Unknown(x, handle, j, k)` is the k-th derivative of a state's j-th unknown."""

    nargs = 4

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        x, handle, j, k = self.args
        return x.diff(symbol) * Unknown(x, handle, j, k + 1)

    def _eval_is_real(self) -> bool | None:
        return len(self.args[1].state._source.layout.parts[self.args[2]]) == 1 or None

    def _eval_evalf(self, precision: int) -> None:
        """It has no value as a number, since it follows the parameters of the problem."""

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        x, handle, j, k = self.args
        return f"{handle}.{handle.state._source.names[j]}{chr(39) * int(k)}({printer.doprint(x)})"

    def evaluated(self, xp: ModuleType, x: AnyArray) -> AnyArray:
        """Called by the evaluator of formulas. On the host it serves only checks, which may look beyond the domain."""
        _, handle, j, k = self.args
        if xp is not np:
            return handle.state.derivative(xp.real(x), int(k))[..., int(j)]
        points = padded_points(np.clip(np.asarray(x).real, *handle.state.interval))
        with eagerly():
            values = np.asarray(handle.state.derivative(points, int(k)))
        return values[: np.size(x), int(j)].reshape(np.shape(x))


def as_expressions(state: SteadyState, x: sp.Expr, order: int) -> sp.ImmutableMatrix:
    handle = _Handle(state)
    return sp.ImmutableMatrix([Unknown(x, handle, j, order) for j in range(len(state._source.names))])
