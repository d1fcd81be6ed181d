"""The transfer matrix at a break point, from reading the equations as distributions.

Each unknown is smooth on either side. Differentiating across the point leaves multiples of δ and its derivatives,
and these must cancel. A product of δ and a jump has no meaning, so one of the two must vanish. If all this gives
exactly n conditions, they are the transfer; if not, the problem is refused.
"""

import math
import warnings
from collections.abc import Sequence

import sympy as sp

from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_SUM
from jaxevans.modeling.symbolic.formula import Formula, X
from jaxevans.modeling.symbolic.linear import (
    Linear,
    Reduction,
    combine,
    differentiate,
    linear,
    pivots,
    same,
    solved_formula,
)
from jaxevans.modeling.symbolic.pieces import Piece
from jaxevans.modeling.symbolic.reading import sentence

BEFORE, AFTER = 0, 1
# The coefficients of δ, δ', ..., by order. Their keys are (side, component of Y), or None.
Singular = dict[int, Linear]


class _Undefined(Exception):
    """The equations do not say how Y crosses the point."""


class Break:
    """The point between two pieces."""

    def __init__(self, pieces: Sequence[Piece], reductions: Sequence[Reduction]) -> None:
        self.pieces, self.reductions, self.words = pieces, reductions, pieces[0].words
        self.point, self.at = pieces[BEFORE].ends[1], pieces[BEFORE].interval[1]
        self.where = f"{self.words.x} = {self.at:g}"
        self.required: list[Linear] = []

    def transfer(self, equations: Sequence[tuple[str, sp.Expr]]) -> Formula | None:
        """The transfer matrix across the point, or None if Y is continuous there."""
        for attempt in (lambda label, equation: equation, self._regrouped):
            try:
                return self._transfer([attempt(*equation) for equation in equations])
            except _Undefined:
                continue
        labels = [label for label, e in equations if self.pieces[BEFORE].resolve(e) != e]
        raise ProblemError(
            f"It is not determined how the solution crosses {self.where} in {' and '.join(labels)}: a delta function "
            "multiplies something that jumps there. Keep fluxes unevaluated, as sympy.Derivative(p * u.diff(x), x), "
            f"or give the transfer matrix yourself with interfaces=[je.Interface({self.at!r}, transfer)]."
        )

    def _transfer(self, equations: Sequence[sp.Expr]) -> Formula | None:
        self.required = []
        for equation in equations:
            for form in self._singular(equation).values():
                self._require(form)
        before, after = ([(side, key) for key in self.reductions[side].components] for side in (BEFORE, AFTER))
        forms = sorted(self.required, key=len)
        found = pivots(forms, after + before)
        forms = [form for form, key in zip(forms, found) if key is not None]
        if set(found) - {None} != set(after) or None in pivots(forms, before):
            raise _Undefined
        formula = solved_formula(forms, after, after, before)
        identity = all(same(e, sp.S(int(i == j))) for i, row in enumerate(formula.entries) for j, e in enumerate(row))
        return None if identity else formula

    def _require(self, form: Linear) -> None:
        if None in form or any(value.has(sp.nan, sp.zoo, sp.oo, -sp.oo) for value in form.values()):
            raise _Undefined
        self.required.append(form)

    def _value(self, expr: sp.Expr, order: int, side: int) -> Linear:
        """The one-sided limit of a derivative."""
        form = differentiate(linear(self.pieces[side].resolve(expr), self.words.unknowns), order)
        form = self.reductions[side].reduce(form)
        return combine((1, {key and (side, key): value.subs(X, self.point) for key, value in form.items()}))

    def _jump(self, expr: sp.Expr, order: int) -> Linear:
        before, after = self._value(expr, order, BEFORE), self._value(expr, order, AFTER)
        jump = combine((1, after), (-1, before))
        if same(before.get(None, sp.S.Zero), after.get(None, sp.S.Zero)):
            jump.pop(None, None)
        return jump

    def _singular(self, expr: sp.Basic) -> Singular:
        if not expr.has(X) or expr == X or expr in self.words.unknowns:
            return {}
        if isinstance(expr, sp.DiracDelta):
            return self._delta(*expr.args)
        if expr.is_Add:
            return _total([(k, 1, form) for term in expr.args for k, form in self._singular(term).items()])
        if expr.is_Mul and self._divides_a_delta(expr):
            if (expanded := sp.expand_mul(expr, deep=False)) == expr:
                raise _Undefined
            return self._singular(expanded)
        if expr.is_Mul:
            last = max(expr.args, key=lambda factor: factor.has(*self.words.unknowns))
            return self._product(sp.Mul(*(factor for factor in expr.args if factor is not last)), last)
        if isinstance(expr, sp.Derivative) and set(expr.variables) == {X}:
            count = int(expr.derivative_count)
            terms = [(k + count, 1, form) for k, form in self._singular(expr.expr).items()]
            return _total(terms + [(count - 1 - i, 1, self._jump(expr.expr, i)) for i in range(count)])
        parts = expr.args
        if isinstance(expr, sp.Piecewise):
            parts = tuple({branch: None for piece in self.pieces for branch, _ in piece.branches(expr)})
            if len(parts) == 1:
                return self._singular(parts[0])
        for part in parts:
            for form in self._singular(part).values():
                self._require(form)
        return {}

    def _divides_a_delta(self, product: sp.Mul) -> bool:
        """x δ(x) counts as zero, which is wrong if it is then divided by x."""
        if all(term.has(*self.words.unknowns) for term in product.atoms(sp.DiracDelta, sp.Derivative)):
            return False
        divisors = [factor.base for factor in product.args if factor.is_Pow and factor.exp.is_negative]
        return any(None not in self._value(divisor, 0, BEFORE) for divisor in divisors)

    def _delta(self, argument: sp.Expr, order: int = 0) -> Singular:
        if not vanishes(self.pieces[BEFORE], argument, self.at):
            return {}
        slope = self._value(argument, 1, BEFORE).get(None)
        if slope is None or self._jump(argument, 1) or (order and argument.diff(X, 2) != 0):
            raise _Undefined
        return {int(order): {None: 1 / (slope**order * sp.Abs(slope))}}

    def _product(self, factor: sp.Expr, other: sp.Expr) -> Singular:
        """`factor` holds no unknown. f δ⁽ᵏ⁾ is the sum over i of (-1)ⁱ C(k, i) f⁽ⁱ⁾ δ⁽ᵏ⁻ⁱ⁾."""
        terms, deltas = [], self._singular(factor)
        for k, form in self._singular(other).items():
            if deltas or any(self._jump(factor, i) for i in range(k + 1)):
                self._require(form)
                continue
            for i in range(k + 1):
                terms.append((k - i, (-1) ** i * math.comb(k, i) * self._value(factor, i, BEFORE).get(None, 0), form))
        for k, form in deltas.items():
            for i in range(k + 1):
                self._require(self._jump(other, i))
                terms.append((k - i, (-1) ** i * math.comb(k, i) * form[None], self._value(other, i, BEFORE)))
        return _total(terms)

    def _regrouped(self, label: str, equation: sp.Expr) -> sp.Expr:
        """Puts (p u')' and (p u'')'' together again, after SymPy has multiplied them out for a p with a Heaviside."""
        if equation.has(sp.Piecewise):
            return equation
        form, total = self.words.homogeneous(equation, label), sp.S.Zero
        functions = list(self.words.unknowns)
        while form:
            j, k = key = max(form, key=lambda key: key[1])
            value = form[key]
            outer = (k + 1) // 2 if value.has(sp.Heaviside, sp.sign, sp.Abs) and not value.has(sp.DiracDelta) else 0
            inner = value * functions[j].diff(X, k - outer)
            total += sp.Derivative(inner, (X, outer)) if outer else inner
            form = combine((1, form), (-1, differentiate({(j, k - outer): value}, outer)))
            form.pop(key, None)
        return total

    def require_deltas_kept(self, label: str, equation: sp.Expr) -> None:
        """`diff` takes a Piecewise branch by branch, so an evaluated (p u')' looks exactly like p u''."""
        choices = equation.atoms(sp.Piecewise)
        if not choices or any(term.has(sp.Piecewise) for term in equation.atoms(sp.Derivative)):
            return
        earlier = equation.xreplace({choice: self.pieces[BEFORE].resolve(choice) for choice in choices})
        old, new = (linear(self.pieces[AFTER].resolve(e), self.words.unknowns) for e in (earlier, equation))

        def sides(key: tuple[int, int], order: int = 0) -> list[sp.Expr]:
            return [form.get(key, sp.S.Zero).diff(X, order).subs(X, self.point) for form in (old, new)]

        advice = (
            "SymPy's diff drops the delta function from the derivative of a Piecewise. If you differentiated one, "
            "keep the derivative unevaluated, as sympy.Derivative(p * u.diff(x), x). If the equation is meant as it "
            "stands, with continuous derivatives, {}pass "
            f"interfaces=[je.Interface({self.at!r})]."
        )
        top = max(k for _, k in old | new)
        doubtful = any(
            choice != (slope := choice.diff(X)) and slope in choices and self._jump(choice, 0) for choice in choices
        )
        for j, k in old | new:
            jumps = not same(*sides((j, k)))
            if jumps and k == top >= 2:
                raise ProblemError(
                    f"{sentence(label)} is ambiguous: its leading coefficient jumps at {self.where}. "
                    + advice.format("divide it by that coefficient, or ")
                )
            # A kink in p is harmless in (p u')', where p' stands before u'.
            slopes, below = sides((j, k), 1), sides((j, k - 1))
            kinked = not same(*slopes) and not (k == 2 and same(slopes[0] + below[1], slopes[1] + below[0]))
            doubtful |= (jumps and k == top) or (k >= 2 and (jumps or kinked))
        if doubtful:
            warnings.warn(f"{sentence(label)} is taken as it stands at {self.where}. {advice.format('')}", stacklevel=4)


def vanishes(piece: Piece, argument: sp.Expr, at: float) -> bool:
    """Whether a delta function of this argument sits at an end of the piece."""
    argument = piece.resolve(argument)
    value, slope = (piece.words.place(e.subs(X, at)) for e in (argument, argument.diff(X)))
    return abs(value) <= ROUNDED_SUM * abs(slope * at)


def _total(terms: list[tuple[int, sp.Expr, Linear]]) -> Singular:
    sums = {k: combine(*((factor, form) for i, factor, form in terms if i == k)) for k, _, _ in terms}
    return {k: form for k, form in sums.items() if form}
