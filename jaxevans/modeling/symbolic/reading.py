"""Reading what the user typed into expressions in one set of symbols."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import cast

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from jaxevans.arrays import ParamDict
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.modeling.arguments import Domain, Expression, Name, PerField, Relations, SymbolValues, Unknowns
from jaxevans.modeling.symbolic.assumptions import Assumption, assumed, enforced
from jaxevans.modeling.symbolic.formula import LAM, REAL_ONLY, X, number, on_host
from jaxevans.modeling.symbolic.linear import Linear, Nonlinear, linear
from jaxevans.problem.parameters import as_parameter
from jaxevans.tracing import eagerly, known

_NOT_HOLOMORPHIC = (sp.Abs, sp.re, sp.im, sp.arg, sp.conjugate, sp.sign, sp.floor, sp.DiracDelta, sp.Rel)
_REWRITTEN = {
    sp.sech: lambda z: 1 / sp.cosh(z),
    sp.csch: lambda z: 1 / sp.sinh(z),
    sp.sec: lambda z: 1 / sp.cos(z),
    sp.csc: lambda z: 1 / sp.sin(z),
    sp.cot: lambda z: sp.cos(z) / sp.sin(z),
    sp.ceiling: lambda z: -sp.floor(-z),
    sp.frac: lambda z: z - sp.floor(z),
    sp.Mod: lambda a, b: a - b * sp.floor(a / b),
    sp.Contains: lambda z, where: where.as_relational(z),
    sp.SingularityFunction: lambda *args: sp.SingularityFunction(*args).rewrite(sp.Heaviside),
    sp.UnevaluatedExpr: lambda z: z,
    sp.Sum: lambda *args: sp.Sum(*args).doit(deep=False),
}
_LARGEST_WHOLE = 1e6  # A whole float below this is made an integer, so that a power with it needs no cut.


def listed(given: Relations | Unknowns | PerField | None) -> list[sp.Basic]:
    if isinstance(given, Mapping):  # {u(0): 0}, as for dsolve
        return [sp.Eq(key, value, evaluate=False) for key, value in given.items()]
    if given is None:
        return []
    if isinstance(given, sp.MatrixBase) or (np.iterable(given) and not isinstance(given, str)):
        return [item for part in cast(Iterable[sp.Basic], given) for item in listed(part)]
    return [given]


def residuals(given: Relations | None, kind: str) -> list[tuple[str, sp.Expr]]:
    """Each equation or condition as an expression that must vanish, with a label for messages."""
    found: list[tuple[str, sp.Expr]] = []
    for item in listed(given):
        text = str(item)
        label = f"{kind} {len(found) + 1} ({text if len(text) <= 120 else text[:117] + '...'})"
        if isinstance(item, bool | sp.logic.boolalg.BooleanAtom):
            raise ProblemError(
                f"{sentence(label)} was decided before it got here. Write sympy.Eq(lhs, rhs) or lhs - rhs, not "
                "`lhs == rhs`, and write a derivative at a point as u(x).diff(x).subs(x, a)."
            )
        expr = item.lhs - item.rhs if isinstance(item, sp.Equality) else item
        if isinstance(expr, sp.MatrixBase | sp.MatrixExpr):
            found += [(f"row {i + 1} of {label}", row) for i, row in enumerate(sp.Matrix(expr))]
        elif isinstance(expr, sp.Expr):
            found.append((label, expr))
        else:
            raise ProblemError(f"{sentence(label)} must be a SymPy expression or an Eq, not a {type(item).__name__}.")
    return found


def sentence(label: str) -> str:
    return label[0].upper() + label[1:]


def _name(symbol: Name, what: str) -> str:
    if not isinstance(symbol, sp.Symbol | str):
        raise ProblemError(f"{what} must be a SymPy Symbol or its name, not {symbol!r}.")
    return symbol if isinstance(symbol, str) else symbol.name


class Vocabulary:
    """The variable, eigenvalue, unknowns and parameters. Symbols are told apart by name, whatever they assume."""

    def __init__(self, unknowns: Unknowns, domain: Domain, eigenvalue: Name, params: SymbolValues | None) -> None:
        if not isinstance(domain, tuple | list | sp.Tuple) or len(domain) != 3:
            raise ProblemError(f"`domain` must be (x, a, b), with the variable first, not {domain!r}.")
        self.x, self.lam = _name(domain[0], "The first entry of `domain`"), _name(eigenvalue, "`eigenvalue`")
        self._read_params(params)
        self.scalars: list[str] = []  # the unknowns that are numbers
        self.names = [self._unknown(unknown) for unknown in listed(unknowns)]
        if not self.names or len(set(self.names)) < len(self.names):
            raise ProblemError(f"`unknowns` must list each unknown function once, as in [u({self.x})].")
        if len(self.scalars) == len(self.names):
            raise ProblemError(f"Some unknown must be a function of {self.x}, such as Function('u')({self.x}).")
        self.unknowns = {sp.Function(name)(X): (j, 0) for j, name in enumerate(self.names)}
        self.ends = self.point(domain[1], "the left end"), self.point(domain[2], "the right end")
        a, b = self.interval = self.place(self.ends[0]), self.place(self.ends[1])
        if not a < b:
            raise ProblemError(f"The domain ({a:g}, {b:g}) is reversed or empty. Give it as (x, a, b) with a < b.")
        x = domain[0]
        if isinstance(x, sp.Symbol) and ((a < 0 and x.is_nonnegative) or (b > 0 and x.is_nonpositive)):
            warnings.warn(
                f"{self.x} is declared {'positive' if x.is_nonnegative else 'negative'}, but the domain is "
                f"({a:g}, {b:g}). SymPy may already have dropped an Abs, a Heaviside or a branch of a Piecewise. "
                "Declare it with real=True.",
                stacklevel=4,
            )

    def _read_params(self, params: SymbolValues | None) -> None:
        if params is not None and not isinstance(params, Mapping):
            raise ProblemError("`params` must be a dict of symbols or names and their values, such as {'depth': 20}.")
        self.params: ParamDict = {}
        self.assumptions: tuple[Assumption, ...] = ()  # of every symbol for a parameter that has been read
        for key, value in (params or {}).items():
            name = _name(key, "A key of `params`")
            if name in self.params:
                raise ProblemError(f"`params` gives {name} twice.")
            self.params[name] = as_parameter(name, number(value) if getattr(value, "is_number", False) else value)
            if np.ndim(self.params[name]):
                raise ProblemError(f"The parameter {name!r} stands for a symbol, so it must be one number.")
        if self.x == self.lam or {self.x, self.lam} & set(self.params):
            raise ProblemError(
                f"The variable {self.x}, the eigenvalue {self.lam} and the parameters {list(self.params)} must all "
                "have different names."
            )
        with eagerly():
            values = known(self.params)
        if values is None:
            raise ProblemError(
                "`from_sympy` needs the parameters' values. Call it outside jit and vmap, and use "
                "problem.with_params(...) inside them."
            )
        self.values = {name: np.asarray(value)[()] for name, value in values.items()}
        self._assume(key for key in params or {} if isinstance(key, sp.Symbol))

    def _assume(self, symbols: Iterable[sp.Symbol]) -> None:
        new = assumed(symbol for symbol in symbols if symbol.name in self.params)
        enforced(new, self.values)
        self.assumptions = tuple(dict.fromkeys(self.assumptions + new))

    def _unknown(self, unknown: sp.Basic | UndefinedFunction) -> str:
        if isinstance(unknown, UndefinedFunction):
            return unknown.__name__
        if isinstance(unknown, sp.Symbol) and unknown.name not in (self.x, self.lam, *self.params):
            self.scalars.append(unknown.name)
            return unknown.name
        if not isinstance(unknown, AppliedUndef) or [getattr(arg, "name", None) for arg in unknown.args] != [self.x]:
            raise ProblemError(
                f"An unknown must be a function of {self.x} alone, such as Function('u')({self.x}), not {unknown}."
            )
        return unknown.name

    def point(self, given: Expression, label: str) -> sp.Expr:
        """A position, which may depend on the parameters."""
        try:
            point = given if isinstance(given, sp.Expr) else sp.Float(float(cast(float, given)))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"{sentence(label)} must be a real number, not {given!r}.") from error
        point = self.read(point, label)
        if point.has(X, LAM) or not abs((value := on_host(point, self.values)).imag) <= ROUNDED_VALUE * abs(value):
            raise ProblemError(f"{sentence(label)} must be a real number or a formula in the parameters, not {given}.")
        return point

    def place(self, point: sp.Expr) -> float:
        return float(on_host(point, self.values).real)

    def read(self, expr: sp.Expr, label: str) -> sp.Expr:
        """The expression in `X`, `LAM`, plain parameters and the functions that the rest of the code knows."""
        own = {name: sp.Symbol(name) for name in self.params} | {self.x: X, self.lam: LAM}
        if missing := sorted({str(symbol) for symbol in expr.free_symbols if symbol.name not in own}):
            raise ProblemError(f"There is no value for {', '.join(missing)} in {label}. Add it to `params`.")
        self._assume(expr.free_symbols)
        expr = expr.xreplace({symbol: own[symbol.name] for symbol in expr.free_symbols})
        whole = [
            f for f in expr.atoms(sp.Float) if f.is_zero or (1 <= abs(f) < _LARGEST_WHOLE and float(f).is_integer())
        ]
        expr = expr.xreplace({f: sp.Integer(int(f)) for f in whole})
        for function, rule in _REWRITTEN.items():
            expr = expr.replace(function, rule) if expr.has(function) else expr
        expr = expr.replace(lambda e: isinstance(e, sp.Subs), lambda e: e.doit())
        # For an x that is not declared real, the derivative of Abs(x) leaves x * Derivative(x, x) / x.
        expr = expr.xreplace({sp.Derivative(X, (X, k)): sp.S(int(k == 1)) for k in range(1, 9)})
        expr = expr.replace(lambda e: isinstance(e, sp.Derivative) and e.expr.is_number, lambda e: sp.S.Zero)
        for integral in expr.atoms(sp.Integral):
            if integral.has(AppliedUndef):
                raise ProblemError(
                    f"{sentence(label)} holds an integral of an unknown. Add an unknown whose derivative is the "
                    "integrand, and use its values instead."
                )
        for call in expr.atoms(AppliedUndef):
            if call.name not in self.names:
                raise ProblemError(
                    f"{sentence(label)} holds {self.show(call)}, which is not among the unknowns. Add it to them, or "
                    "put its formula in with .subs."
                )
            if call.args != (X,):
                raise ProblemError(
                    f"{sentence(label)} holds {self.show(call)}. Only {call.name}({self.x}) and its derivatives may "
                    "appear: delays and values at other points are not supported."
                )
        for part in sp.preorder_traversal(expr):
            if (isinstance(part, _NOT_HOLOMORPHIC) or type(part).__name__ in REAL_ONLY) and part.has(LAM):
                raise ProblemError(
                    f"{sentence(label)} holds {self.show(part)}, which is not holomorphic in {self.lam} or has no "
                    f"complex form in JAX. Rewrite it, and declare {self.lam} with no assumptions such as real=True."
                )
        return expr.xreplace({call: sp.Function(call.name)(X) for call in expr.atoms(AppliedUndef)})

    def homogeneous(self, expr: sp.Expr, label: str, unknowns: Mapping[sp.Expr, Hashable] | None = None) -> Linear:
        """The coefficients of an expression that must be linear and homogeneous."""
        try:
            form = linear(expr, unknowns or self.unknowns)
        except Nonlinear as error:
            raise self.nonlinear(error.args[0], label) from None
        if None in form:
            raise ProblemError(
                f"{sentence(label)} is inhomogeneous: the term {self.show(form[None])} multiplies no unknown. "
                "An eigenvalue problem must be solved by zero, so drop the term."
            )
        return form

    def nonlinear(self, term: sp.Expr, label: str) -> ProblemError:
        return ProblemError(
            f"{sentence(label)} is nonlinear in the unknowns, through {self.show(term)}. Linearize it about the base "
            "state; a conjugate needs an unknown of its own."
        )

    def show(self, expr: sp.Basic) -> str:
        return str(expr).replace(X.name, self.x).replace(LAM.name, self.lam)
