"""Reading a PDE into real equations in the derivatives of real unknowns, each derivative a symbol of its own."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from jaxevans.errors import ProblemError
from jaxevans.modeling.symbolic.formula import X
from jaxevans.modeling.symbolic.reading import Vocabulary, listed, residuals, sentence
from jaxevans.problem.parameters import Params

# Added under each root, where a zero would make 0/0 of a derivative that is 0. Its fifth power is still a double.
_TINY, _TINY_VALUE = sp.Symbol("<tiny>", positive=True), np.float64(1e-60)

ALONG, ACROSS, TIME = range(3)
Orders = tuple[int, int, int]  # of a derivative in x, y and t

_TIME_FIRST = 100  # weighs a derivative in t above any in x
_TIE_BREAK = 1e-3  # less than one derivative, even when summed over the equations


def jet(unknown: int, orders: Orders) -> sp.Symbol:
    return sp.Symbol("<{} {} {} {}>".format(unknown, *orders), real=True)


def jets_in(expr: sp.Expr) -> dict[sp.Symbol, tuple[int, Orders]]:
    """The unknown and the orders of each derivative that the expression holds."""
    parts = {s: s.name[1:-1].split() for s in expr.free_symbols if s.name[0] == "<" and s.name[1].isdigit()}
    return {s: (int(j), (int(x), int(y), int(t))) for s, (j, x, y, t) in sorted(parts.items(), key=lambda i: i[0].name)}


def partial(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative away from any kink."""
    result = expr.diff(symbol)
    return result.replace(sp.DiracDelta, lambda *_: sp.S.Zero) if result.has(sp.DiracDelta) else result


def total(expr: sp.Expr, axis: int = ALONG) -> sp.Expr:
    """The derivative along an axis, by the chain rule."""
    terms = []
    for symbol, (j, (x, y, t)) in jets_in(expr).items():
        raised = jet(j, (x + (axis == ALONG), y + (axis == ACROSS), t + (axis == TIME)))
        terms += [term * raised for term in sp.Add.make_args(partial(expr, symbol))]
    return sp.Add(*terms)


def split(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and imaginary parts, where all that holds no i is real. SymPy's own would doubt each power."""
    if not expr.has(sp.I):
        return expr, sp.S.Zero
    if expr.is_Add:
        real, imaginary = zip(*map(split, expr.args))
        return sp.Add(*real), sp.Add(*imaginary)
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp > 0):
        factors = map(split, expr.args) if expr.is_Mul else [split(expr.base)] * int(expr.exp)
        return functools.reduce(lambda a, b: (a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]), factors)
    if expr.is_Pow and expr.exp.is_Integer:
        a, b = split(expr.base)
        return split(((a - sp.I * b) / (a**2 + b**2)) ** -expr.exp)
    return expr.as_real_imag()


def _off_zero(expr: sp.Expr) -> sp.Expr:
    """With `_TINY` added to the base of each fractional power, also where SymPy has divided by that base."""
    bases = {part.base for part in expr.atoms(sp.Pow) if not part.exp.is_Integer and jets_in(part.base)}

    def at_risk(part: sp.Basic) -> bool:
        return part.is_Pow and part.base in bases and not (part.exp.is_Integer and part.exp > 0)

    result = expr.replace(at_risk, lambda part: (part.base + _TINY) ** part.exp)
    return result.replace(lambda part: isinstance(part, sp.log), lambda part: sp.log(part.args[0] + _TINY))


def bound(xp: Any, p: Params) -> dict[str, Any]:
    """The values of the symbols that stand for parameters."""
    parts = {f"<{f.__name__} {name}>": f(p[name]) for name in p if xp.iscomplexobj(p[name]) for f in (xp.real, xp.imag)}
    return {**p, **parts, _TINY.name: _TINY_VALUE}


class Pde:
    """What the user typed. `equations` are real, in the `jet`s of the real unknowns `names`."""

    def __init__(self, equations: Any, unknowns: Any, params: Mapping[Any, Any] | None) -> None:
        self.fields = listed(unknowns)
        self._read_variables()
        self._params, self._given = params, residuals(equations, "equation")
        self.words = self._vocabulary([field.name for field in self.fields])
        if len(self._given) != len(self.fields):
            raise ProblemError(
                f"There are {len(self._given)} equations for the unknowns {', '.join(self.words.names)}. Give one each."
            )
        self.assumptions = self.words.assumptions
        self.complex = [False] * len(self.fields)

    def _read_variables(self) -> None:
        arguments = {field.args if isinstance(field, AppliedUndef) else () for field in self.fields}
        variables = arguments.pop() if len(arguments) == 1 else ()
        if len(set(variables)) not in (2, 3) or not all(isinstance(v, sp.Symbol) for v in variables):
            raise ProblemError(
                "`unknowns` must list functions of the same variables, as in [u(x, t), v(x, t)] or [u(x, y, t)], "
                f"not {self.fields}."
            )
        names = [variable.name for variable in variables]
        self.t = "t" if "t" in names else names[-1]
        self.x, *across = (name for name in names if name != self.t)
        self.axes = {self.x: ALONG, self.t: TIME} | dict.fromkeys(across, ACROSS)
        self.planar = bool(across)

    def _vocabulary(self, names: Sequence[str]) -> Vocabulary:
        return Vocabulary([sp.Function(name) for name in names], (self.x, -sp.oo, sp.oo), "<λ>", self._params)

    def formula(self, given: Any, label: str, of_x: bool = False) -> sp.Expr:
        """A number or a formula in the parameters, and `of_x` in x too, which is then taken at t = 0."""
        try:
            expr = sp.sympify(given, strict=True).doit()
            time = {symbol: sp.S.Zero for symbol in expr.free_symbols if of_x and symbol.name == self.t}
        except (sp.SympifyError, AttributeError):
            expr = None
        if not isinstance(expr, sp.Expr) or expr.has(AppliedUndef):
            raise ProblemError(f"{sentence(label)} must be a number or a SymPy formula, not {given!r}.")
        expr = self.words.read(expr.xreplace(time), label)
        if expr.has(X) and not of_x:
            raise ProblemError(f"{sentence(label)} must not depend on {self.x}.")
        self.assumptions = tuple(dict.fromkeys(self.assumptions + self.words.assumptions))
        return self._with_real_parameters(expr)

    def _with_real_parameters(self, expr: sp.Expr) -> sp.Expr:
        def real(name: str) -> sp.Expr:
            if not np.iscomplexobj(self.words.values[name]):
                return sp.Symbol(name, real=True)
            return sp.Symbol(f"<real {name}>", real=True) + sp.I * sp.Symbol(f"<imag {name}>", real=True)

        return expr.xreplace({s: real(s.name) for s in expr.free_symbols if s.name in self.words.values})

    def resolve(self, given_complex: Sequence[bool]) -> None:
        """Settles which fields are complex, from those that were given complex values, and splits them.

        A field is also complex if it is conjugated, if its modulus is squared, or if its equation is not real.
        """
        marks = [part for _, expr in self._given for part in expr.atoms(sp.conjugate, sp.re, sp.im, sp.arg)]
        powers = [part for _, expr in self._given for part in expr.atoms(sp.Pow)]
        marks += [part for part in powers if isinstance(part.base, sp.Abs) and part.exp.is_even]
        self.complex = [
            bool(not field.is_real and (given or any(mark.has(field) for mark in marks)))
            for field, given in zip(self.fields, given_complex)
        ]
        while True:
            self.starts = np.cumsum([0, *(1 + np.array(self.complex))]).tolist()
            parts = [split(self._read(expr, label)) for label, expr in self._given]
            owners = self._owners([real + sp.I * imaginary for real, imaginary in parts])
            unreal = [
                j for j, pair in zip(owners, parts) if not self.complex[j] and all(sp.expand(e) != 0 for e in pair)
            ]
            if not unreal:
                break
            if self.fields[unreal[0]].is_real:
                raise ProblemError(f"{self.fields[unreal[0]]} is declared real, but its equation is complex.")
            self.complex[unreal[0]] = True
        self.names, self.labels, self.owners, self.equations = list[str](), list[str](), list[int](), list[sp.Expr]()
        for field, both in zip(self.fields, self.complex):
            self.names += [f"Re {field.name}", f"Im {field.name}"] if both else [field.name]
        for (label, _), pair, j in zip(self._given, parts, owners):
            own = list(pair) if self.complex[j] else [pair[0] + pair[1]]
            self.equations += map(_off_zero, own)
            self.labels += [label] * len(own)
            self.owners += range(self.starts[j], self.starts[j + 1])
        if not any(orders[TIME] for expr in self.equations for _, orders in jets_in(expr).values()):
            raise ProblemError(f"No equation holds a derivative in {self.t}, so there is no question of stability.")

    def _owners(self, equations: Sequence[sp.Expr]) -> list[int]:
        """For each equation the field that it governs: that of its highest derivative in t, or else in x."""
        from scipy.optimize import linear_sum_assignment

        merit = np.zeros((len(equations), len(equations)))
        for row, expr in zip(merit, equations):
            for unknown, (x, _, t) in jets_in(expr).values():
                j = np.searchsorted(self.starts, unknown, side="right") - 1
                row[j] = max(row[j], _TIME_FIRST * t + x + 1)
        merit += _TIE_BREAK * np.eye(len(merit))  # in a tie, the order in which they were given
        return linear_sum_assignment(merit, maximize=True)[1].tolist()

    def _cancelled(self, expr: sp.Expr) -> sp.Expr:
        """Without the terms that SymPy's derivative of |u|² has, which are singular at u = 0 and cancel."""
        there, back = dict[sp.Expr, sp.Expr](), dict[sp.Expr, sp.Expr]()
        for first in np.array(self.starts[:-1])[self.complex].tolist():
            a, b, (z, w) = jet(first, (0, 0, 0)), jet(first + 1, (0, 0, 0)), (sp.Dummy(positive=True) for _ in "zw")
            there |= {a: (z + w) / 2, b: (z - w) / (2 * sp.I)}
            back |= {z: a + sp.I * b, w: a - sp.I * b}
        expanded = sp.expand(expr.xreplace(there))
        return sp.expand(expanded.xreplace(back)) if back and expanded.is_polynomial(*back) else expr

    def _read(self, expr: sp.Expr, label: str) -> sp.Expr:
        def converted(part: sp.Basic) -> sp.Basic:
            if part in self.fields:
                first = self.starts[j := self.fields.index(part)]
                return jet(first, (0, 0, 0)) + (sp.I * jet(first + 1, (0, 0, 0)) if self.complex[j] else 0)
            if isinstance(part, AppliedUndef | sp.Integral):
                raise ProblemError(
                    f"{sentence(label)} holds {part}. Only the unknowns {self.fields} and their derivatives may appear."
                )
            if isinstance(part, sp.Symbol) and part.name in self.axes:
                raise ProblemError(
                    f"{sentence(label)} depends on {part} itself. A wave can travel unchanged only where the equations "
                    "are the same at all places and times. For a steady state of such an equation, use from_sympy."
                )
            if isinstance(part, sp.Derivative):
                result = converted(part.expr)
                for variable in part.variables:
                    if getattr(variable, "name", None) not in self.axes or not variable.is_Symbol:
                        return converted(part.doit(deep=False)) if part.doit(deep=False) != part else part
                    result = total(result, self.axes[variable.name])
                return result
            if isinstance(part, sp.sign) and (z := converted(part.args[0])).has(sp.I):
                return z / sp.Abs(z)
            return part.func(*map(converted, part.args)) if part.args else part

        # The common reader takes each derivative for an unknown of its own.
        result = self._cancelled(converted(expr)) if expr.has(sp.sign) else converted(expr)
        calls = {symbol: sp.Function(symbol.name)(X) for symbol in jets_in(result)}
        if not calls:
            raise ProblemError(f"{sentence(label)} holds none of the unknowns.")
        words, x = self._vocabulary([symbol.name for symbol in calls]), sp.Symbol(self.x)
        result = words.read(result.xreplace({s: call.func(x) for s, call in calls.items()}), label)
        self.assumptions = tuple(dict.fromkeys(self.assumptions + words.assumptions))
        return self._with_real_parameters(result.xreplace({call: symbol for symbol, call in calls.items()}))
