"""Unknowns that are numbers, such as the height of a surface. Each becomes a function whose derivative is zero."""

import math

import sympy as sp
from sympy.core.function import AppliedUndef

from jaxevans.errors import ProblemError
from jaxevans.modeling.symbolic.reading import Vocabulary

Labelled = list[tuple[str, sp.Expr]]


def as_functions(words: Vocabulary, equations: Labelled, conditions: Labelled) -> tuple[Labelled, Labelled]:
    """The equations and the conditions with those functions. An equation without x is one more condition."""
    if not words.scalars:
        return equations, conditions
    if math.isinf(words.interval[1] - words.interval[0]):
        raise ProblemError(
            f"The unknown {words.scalars[0]} is a number, which needs a finite domain. If it appears only in "
            "conditions, solve its equation for it, put that into the others and clear the denominator. Or else "
            "truncate the domain, and give conditions at the new end."
        )

    def at(expr: sp.Expr, point: sp.Expr) -> sp.Expr:
        return expr.xreplace({s: sp.Function(s.name)(point) for s in expr.free_symbols if s.name in words.scalars})

    def at_its_end(expr: sp.Expr) -> sp.Expr:
        """Taking the numbers at an end that the condition names anyway keeps it from coupling the two."""
        points = [part.point[0] for part in expr.atoms(sp.Subs)] + [part.args[2] for part in expr.atoms(sp.Limit)]
        points += [
            call.args[0] for call in expr.atoms(AppliedUndef) if all(s.name in words.params for s in call.free_symbols)
        ]
        return at(expr, min(points, key=str, default=words.ends[1]))

    x = sp.Symbol(words.x)
    varying = [(label, e) for label, e in equations if any(symbol.name == words.x for symbol in e.free_symbols)]
    constant = [(f"the number {name}", sp.Function(name)(x).diff(x)) for name in words.scalars]
    conditions = [*(equation for equation in equations if equation not in varying), *conditions]
    return [(label, at(e, x)) for label, e in varying] + constant, [(label, at_its_end(e)) for label, e in conditions]
