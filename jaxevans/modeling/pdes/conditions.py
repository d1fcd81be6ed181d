"""Reading the conditions of a steady state, and the points at which its coefficients switch."""

from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import Relations
from jaxevans.modeling.pdes.frame import Equation, at_end
from jaxevans.modeling.pdes.reading import TIME, Pde, jets_in, off_zero, split
from jaxevans.modeling.symbolic.formula import X
from jaxevans.modeling.symbolic.linear import is_zero
from jaxevans.modeling.symbolic.pieces import end_at
from jaxevans.modeling.symbolic.pieces import split as split_domain
from jaxevans.modeling.symbolic.reading import residuals, sentence

_SWITCHES = (sp.Rel, sp.Heaviside, sp.sign, sp.Abs, sp.Min, sp.Max, sp.floor)


class Condition(NamedTuple):
    """One real condition. Its unknowns at the right end are numbered after all those at the left."""

    label: str
    equation: Equation
    sides: set[int]


def _side(pde: Pde, given: sp.Expr, label: str) -> int:
    words = pde.words
    if (side := end_at(words, words.point(given, f"the point in {label}"))) is not None:
        return side
    raise ProblemError(
        f"{sentence(label)} is at {pde.x} = {given}, which is not an end of the domain "
        f"({', '.join(map(words.show, words.ends))}). Write the end as it stands in `domain`."
    )


def _evaluated(pde: Pde, part: sp.Basic) -> tuple[sp.Expr, sp.Expr] | None:
    """If this is a value at a point: the expression in x, and the point."""
    place = [variable.name for variable in pde.fields[0].args].index(pde.x)
    x = pde.fields[0].args[place]
    if isinstance(part, sp.Subs) and len(part.variables) == 1:
        return part.expr.xreplace({part.variables[0]: x}), part.point[0]
    if isinstance(part, sp.Limit):
        return part.args[0].xreplace({part.args[1]: x}), part.args[2]
    call = part.expr if isinstance(part, sp.Derivative) else part
    if not isinstance(call, AppliedUndef) or len(call.args) != len(pde.fields[0].args):
        return None
    point, inner = call.args[place], call.func(*call.args[:place], x, *call.args[place + 1 :])
    if isinstance(part, sp.Derivative):  # in t, or in a symbol that `subs` has put for x
        inner = sp.Derivative(inner, *(x if variable == point else variable for variable in part.variables))
    return inner, point


def _read(pde: Pde, expr: sp.Expr, label: str) -> sp.Expr:
    values: dict[sp.Symbol, sp.Expr] = {}

    def extract(part: sp.Basic) -> sp.Basic:
        if not part.has(AppliedUndef):
            return pde.formula(part, label) if isinstance(part, sp.Expr) else part
        if isinstance(part, sp.Derivative) and not isinstance(part.expr, AppliedUndef):
            part = part.doit(deep=False)
        if (found := _evaluated(pde, part)) is None:
            return part.func(*map(extract, part.args))
        side, inner = _side(pde, found[1], label), pde.read(found[0], label)
        if pde.turns and any(orders[TIME] for _, orders in jets_in(inner).values()):
            raise ProblemError(f"{sentence(label)} holds a derivative in {pde.t}, which cannot go with a `frequency`.")
        value = at_end(inner, side * len(pde.names), pde.with_real_parameters(pde.words.ends[side]))
        if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise ProblemError(f"{sentence(label)} has a factor that is not finite at the end. Write in its limit.")
        values[stand_in := sp.Dummy()] = value
        return stand_in

    if not expr.has(AppliedUndef) or expr.has(sp.Integral) or pde.x in {symbol.name for symbol in expr.free_symbols}:
        u = pde.fields[0]
        raise ProblemError(
            f"{sentence(label)} must hold values of the unknowns at the ends, and no free {pde.x} or integral. Write "
            f"them as {u}.subs({pde.x}, a) and {u}.diff({pde.x}).subs({pde.x}, a)."
        )
    outer = extract(expr).xreplace(values)
    return outer.replace(sp.sech, lambda z: 1 / sp.cosh(z))


def read_conditions(pde: Pde, given: Relations) -> list[Condition]:
    """A complex condition gives two. One that a factor such as r makes empty at an axis gives none."""
    conditions, m = [], len(pde.names)
    for label, expr in residuals(given, "condition"):
        whole = _read(pde, expr, label)
        if pde.turns:
            pde.require_phase_symmetry(whole, label)
        for part in split(whole):
            if unknowns := jets_in(part):
                conditions.append(
                    Condition(label, Equation(off_zero(part), sp.S.Zero), {j // m for j, _ in unknowns.values()})
                )
            elif not is_zero(part):
                raise ProblemError(f"{sentence(label)} is complex, but its unknowns are real. Give a complex `guess`.")
    return conditions


def breaks_of(pde: Pde) -> tuple[float, ...]:
    """The x inside the domain at which a coefficient jumps or has a kink."""
    switches = [
        (label, part)
        for label, expr in zip(pde.labels, pde.equations)
        for part in expr.atoms(*_SWITCHES)
        if part.has(X) and not jets_in(part)
    ]
    pieces = split_domain(pde.words, switches, []) if switches else []
    if any(e.free_symbols - {X} for piece in pieces[: None if pieces[1:] else 0] for e in piece.ends):
        raise ProblemError(
            f"Where a coefficient switches, neither that point nor an end of the domain may depend on a parameter. Put "
            f"in its value with .subs, or rescale {pde.x}."
        )
    return tuple(float(np.real(piece.interval[1])) for piece in pieces[:-1])
