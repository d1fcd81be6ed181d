"""Reading a PDE into real equations in the derivatives of real unknowns, each derivative a symbol of its own."""

import functools
from collections.abc import Sequence
from types import ModuleType

import numpy as np
import scipy
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from jaxevans.arrays import ParamDict, Params
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.modeling.arguments import Domain, Expression, Name, Relations, SymbolValues, Unknowns
from jaxevans.modeling.symbolic.formula import Formula, X
from jaxevans.modeling.symbolic.reading import Vocabulary, listed, residuals, sentence

# This is added under each root, where a zero would turn a derivative that is 0 into 0/0. Its fifth power is still a
# double.
_SHIFT, _SHIFT_VALUE = sp.Symbol("<tiny>", positive=True), np.float64(1e-60)

FREQUENCY = sp.Symbol("<frequency>", real=True)
_JUMPS = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling)

ALONG, ACROSS, TIME = range(3)
Orders = tuple[int, int, int]  # of a derivative in x, y and t

_TIME_FIRST = 100  # When equations are matched to fields, a derivative in t outweighs this many in x.
_TIE_BREAK = 1e-3  # This weighs less than one derivative, even when it is summed over the equations.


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
    terms = [partial(expr, X)] if axis == ALONG else []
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


def off_zero(expr: sp.Expr) -> sp.Expr:
    """Adds `_SHIFT` to the base of each fractional power, also where SymPy has divided by that base."""
    bases = {part.base for part in expr.atoms(sp.Pow) if not part.exp.is_Integer and jets_in(part.base)}

    def at_risk(part: sp.Basic) -> bool:
        return part.is_Pow and part.base in bases and not (part.exp.is_Integer and part.exp > 0)

    result = expr.replace(at_risk, lambda part: (part.base + _SHIFT) ** part.exp)
    return result.replace(lambda part: isinstance(part, sp.log), lambda part: sp.log(part.args[0] + _SHIFT))


def bound(xp: ModuleType, p: Params) -> ParamDict:
    """The values of the symbols that stand for parameters."""
    parts = {f"<{f.__name__} {name}>": f(p[name]) for name in p if xp.iscomplexobj(p[name]) for f in (xp.real, xp.imag)}
    return {**p, **parts, _SHIFT.name: _SHIFT_VALUE}


class Pde:
    """What the user typed. `equations` are real, in `X` and the `jet`s of the real unknowns `names`.

    With a `domain` they may hold x. Unless it `evolves`, the unknowns are functions of x alone.
    """

    def __init__(
        self,
        equations: Relations,
        unknowns: Unknowns,
        params: SymbolValues | None,
        domain: Domain | None = None,
        evolves: bool = True,
    ) -> None:
        self.fields, self.evolves, self.bounded = listed(unknowns), evolves, domain is not None or not evolves
        if self.bounded and (not isinstance(domain, tuple | list | sp.Tuple) or len(domain) != 3):
            raise ProblemError(f"`domain` must be (x, a, b), with the variable first, not {domain!r}.")
        self._read_variables(None if domain is None else domain[0])
        self._params, self._given = params, residuals(equations, "equation")
        self._domain = (self.x, -sp.oo, sp.oo) if domain is None else domain
        self.words = self._vocabulary([field.name for field in self.fields])
        if len(self._given) != len(self.fields):
            raise ProblemError(
                f"There are {len(self._given)} equations for the unknowns {', '.join(self.words.names)}. Give one each."
            )
        self.assumptions = self.words.assumptions
        self.complex, self.turns = [False] * len(self.fields), False

    def _read_variables(self, along: Name | None) -> None:
        if not self.evolves:
            symbol = along if isinstance(along, sp.Symbol) else sp.Symbol(str(along))
            self.fields = [field(symbol) if isinstance(field, UndefinedFunction) else field for field in self.fields]
        arguments = {field.args if isinstance(field, AppliedUndef) else () for field in self.fields}
        variables = arguments.pop() if len(arguments) == 1 else ()
        counts = (2, 3) if self.evolves else (1,)
        if len(set(variables)) not in counts or not all(isinstance(v, sp.Symbol) for v in variables):
            examples = "[u(x, t), v(x, t)] or [u(x, y, t)]" if self.evolves else "[f(x), g(x)]"
            raise ProblemError(
                f"`unknowns` must list functions of the same variables, as in {examples}, not {self.fields}."
            )
        names = [variable.name for variable in variables]
        given = None if along is None else getattr(along, "name", along)
        self.t = "<t>" if not self.evolves else "t" if "t" in names else [n for n in names if n != given][-1]
        space = [name for name in names if name != self.t]
        if (x := space[0] if given is None else given) not in space:
            raise ProblemError(f"`domain` is in {x}, but the unknowns are functions of {' and '.join(space)} in space.")
        self.x, self.planar = x, len(space) > 1
        self.axes = dict.fromkeys(space, ACROSS) | {self.x: ALONG, self.t: TIME}

    def _vocabulary(self, names: Sequence[str]) -> Vocabulary:
        return Vocabulary([sp.Function(name) for name in names], self._domain, "<λ>", self._params)

    def formula(self, given: Expression, label: str, of_x: bool = False) -> sp.Expr:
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
        return self.with_real_parameters(expr)

    def with_real_parameters(self, expr: sp.Expr) -> sp.Expr:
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
            parts = [split(self.read(expr, label)) for label, expr in self._given]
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
        self._wholes: list[tuple[str, sp.Expr]] = []
        for field, both in zip(self.fields, self.complex):
            self.names += [f"Re {field.name}", f"Im {field.name}"] if both else [field.name]
        for (label, _), pair, j in zip(self._given, parts, owners):
            own = list(pair) if self.complex[j] else [pair[0] + pair[1]]
            self.equations += map(off_zero, own)
            self._wholes.append((label, pair[0] + sp.I * pair[1]))
            self.labels += [label] * len(own)
            self.owners += range(self.starts[j], self.starts[j + 1])
        if self.evolves and not any(orders[TIME] for expr in self.equations for _, orders in jets_in(expr).values()):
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
        """Removes the terms of SymPy's derivative of |u|² that are singular at u = 0 and cancel."""
        there, back = dict[sp.Expr, sp.Expr](), dict[sp.Expr, sp.Expr]()
        for first in np.array(self.starts[:-1])[self.complex].tolist():
            a, b, (z, w) = jet(first, (0, 0, 0)), jet(first + 1, (0, 0, 0)), (sp.Dummy(positive=True) for _ in "zw")
            there |= {a: (z + w) / 2, b: (z - w) / (2 * sp.I)}
            back |= {z: a + sp.I * b, w: a - sp.I * b}
        expanded = sp.expand(expr.xreplace(there))
        return sp.expand(expanded.xreplace(back)) if back and expanded.is_polynomial(*back) else expr

    @property
    def rotation(self) -> np.ndarray:
        """(unknowns, unknowns): multiplication of each complex field by i."""
        matrix = np.zeros((self.starts[-1],) * 2)
        for first in np.array(self.starts[:-1])[self.complex]:
            matrix[first : first + 2, first : first + 2] = [[0, -1], [1, 0]]
        return matrix

    def require_phase_symmetry(self, expr: sp.Expr, label: str) -> None:
        """Refuses an expression whose modulus changes when the complex fields turn, at values in general position."""
        random, m, symbols = np.random.default_rng(0), len(self.names), jets_in(expr)
        values = bound(np, {s.name: random.uniform(0.5, 1) for s in sorted(expr.free_symbols, key=str)})
        slots = sorted({(j // m, orders) for j, orders in symbols.values()})
        fields, moduli = dict(zip(slots, random.uniform(0.5, 1, (len(slots), m)))), []
        for turn in (np.eye(m), scipy.linalg.expm(self.rotation)):
            values |= {s.name: turn[j % m] @ fields[j // m, orders] for s, (j, orders) in symbols.items()}
            moduli.append(np.abs(Formula(((expr,),)).evaluate(np, values)[0][0]))
        if abs(moduli[0] - moduli[1]) > np.sqrt(EPS) * moduli[0]:
            raise ProblemError(
                f"{sentence(label)} changes when the phase of the complex fields does, so they cannot turn. Leave out "
                "`frequency`."
            )

    def turn(self) -> None:
        """Goes to the frame that turns with the complex fields, where their ∂/∂t is ∂/∂t + iω."""
        if not any(self.complex):
            raise ProblemError("`frequency` is for a complex field, and these are real. Give a complex `guess`.")
        for label, expr in self._wholes:
            self.require_phase_symmetry(expr, label)
        self.equations, self.turns = list(map(self._turning, self.equations)), True

    def _turning(self, expr: sp.Expr) -> sp.Expr:
        rotation, rules = sp.Matrix(self.rotation.astype(int)), {}
        for symbol, (j, (x, y, t)) in jets_in(expr).items():
            powers = (sp.binomial(t, k) * (FREQUENCY * rotation) ** k for k in range(1, t + 1))
            terms = (a * jet(i, (x, y, t - k)) for k, power in enumerate(powers, 1) for i, a in enumerate(power.row(j)))
            rules[symbol] = symbol + sp.Add(*terms)
        return expr.xreplace(rules)

    def _converted(self, part: sp.Basic, label: str) -> sp.Basic:
        if isinstance(part, AppliedUndef) and str(part) in (calls := list(map(str, self.fields))):
            first = self.starts[j := calls.index(str(part))]
            return jet(first, (0, 0, 0)) + (sp.I * jet(first + 1, (0, 0, 0)) if self.complex[j] else 0)
        if isinstance(part, AppliedUndef | sp.Integral) or hasattr(part, "evaluated"):
            raise ProblemError(
                f"{sentence(label)} holds {part}. Only the unknowns {self.fields} and their derivatives may appear."
            )
        if isinstance(part, sp.Symbol) and part.name in self.axes:
            if self.bounded and part.name == self.x:
                return X
            hint = f" For a steady state, give `domain=({part}, a, b)`." * (part.name == self.x)
            raise ProblemError(
                f"{sentence(label)} depends on {part} itself. A solution can keep its shape only where the equations "
                f"are the same at all times, and at all places along which it travels or is uniform.{hint}"
            )
        if isinstance(part, sp.Derivative):
            result = self._converted(part.expr, label)
            for variable in part.variables:
                if getattr(variable, "name", None) not in self.axes or not variable.is_Symbol:
                    return self._converted(part.doit(deep=False), label) if part.doit(deep=False) != part else part
                if variable.name == self.x and any(jump.has(X) for jump in result.atoms(*_JUMPS)):
                    raise _delta(label)
                result = total(result, self.axes[variable.name])
            return result
        if isinstance(part, sp.DiracDelta) and self._converted(part.args[0], label).has(X):
            raise _delta(label)
        if isinstance(part, sp.sign) and (z := self._converted(part.args[0], label)).has(sp.I):
            return z / sp.Abs(z)
        return part.func(*(self._converted(arg, label) for arg in part.args)) if part.args else part

    def read(self, expr: sp.Expr, label: str) -> sp.Expr:
        """An expression in the unknowns, as a complex one in `X`, their `jet`s and the real parameters."""
        result = self._converted(expr, label)
        result = self._cancelled(result) if expr.has(sp.sign) else result
        # The common reader takes each derivative for an unknown of its own.
        calls = {symbol: sp.Function(symbol.name)(X) for symbol in jets_in(result)}
        if not calls:
            raise ProblemError(f"{sentence(label)} holds none of the unknowns.")
        words, x = self._vocabulary([symbol.name for symbol in calls]), sp.Symbol(self.x, real=True)
        result = words.read(result.xreplace({X: x} | {s: call.func(x) for s, call in calls.items()}), label)
        self.assumptions = tuple(dict.fromkeys(self.assumptions + words.assumptions))
        return self.with_real_parameters(result.xreplace({call: symbol for symbol, call in calls.items()}))


def _delta(label: str) -> ProblemError:
    return ProblemError(
        f"{sentence(label)} holds a delta function in space, or the derivative of a coefficient that jumps. Smooth it, "
        "or make the flux that is continuous an unknown of its own."
    )
