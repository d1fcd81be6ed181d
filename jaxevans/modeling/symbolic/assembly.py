"""From equations and conditions to a `Problem`."""

import math
from collections.abc import Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import Relations
from jaxevans.modeling.coupling import coupled
from jaxevans.modeling.symbolic.energy import Source
from jaxevans.modeling.symbolic.formula import LAM, Formula, X, number, on_host
from jaxevans.modeling.symbolic.jumps import Break, vanishes
from jaxevans.modeling.symbolic.linear import Linear, Reduction, combine, pivots, table
from jaxevans.modeling.symbolic.matrix import Layout, Matrix, Rows
from jaxevans.modeling.symbolic.pieces import Piece, end_at, split
from jaxevans.modeling.symbolic.poles import is_singular, require_regular
from jaxevans.modeling.symbolic.reading import Vocabulary, residuals, sentence
from jaxevans.modeling.symbolic.scalars import as_functions
from jaxevans.problem import LEFT, RIGHT, SIDES, Decay, Interface, Outgoing, Problem, Regular, Wall
from jaxevans.problem.apparent import NotApparent
from jaxevans.problem.arguments import as_interfaces
from jaxevans.problem.checks import Unbalanced
from jaxevans.problem.conditions import MatrixGiven, Weighted
from jaxevans.problem.statement import GrowthRule, Options, system_of

_UNDEFINED = (sp.nan, sp.zoo, sp.oo, -sp.oo)


def assemble(
    words: Vocabulary,
    given: Relations,
    conditions: Relations,
    interfaces: Sequence[Interface],
    energy: Relations | None,
    outgoing: str | None,
    anchor: complex,
    growth: GrowthRule | None,
) -> Problem:
    if not (outgoing is None or (isinstance(outgoing, str) and outgoing in (*SIDES, "both"))):
        raise ProblemError(f'`outgoing` must be "left", "right" or "both", not {outgoing!r}.')
    leaving = [side for side in (LEFT, RIGHT) if outgoing in (SIDES[side], "both")]
    typed, stated = as_functions(words, residuals(given, "equation"), residuals(conditions, "condition"))
    equations = [(label, words.read(expr, label)) for label, expr in typed]
    if len(equations) != len(words.names):
        raise ProblemError(
            f"There are too {'few' if len(equations) < len(words.names) else 'many'} equations: {len(equations)} for "
            f"the unknowns {', '.join(words.names)}. Give one for each, and put end conditions in `conditions`."
        )
    for label, equation in equations:
        _require_switches_in_x(words, equation, label)
    declared = {face.at: face for face in as_interfaces(interfaces, words.interval)}
    pieces = split(words, equations, list(declared))
    forms = tuple(_forms(piece, equations) for piece in pieces)
    reductions = [Reduction(own, words.names, [label for label, _ in equations]) for own in forms]
    _require_one_order(pieces, reductions)
    formulas = tuple(reduction.formula() for reduction in reductions)
    singular = [is_singular(pieces[-side], formulas[-side], side) for side in (LEFT, RIGHT)]
    spared = [end for end, chosen in zip(words.interval, singular) if chosen]
    inner = {
        x: error for part in zip(pieces, reductions, formulas) for x, error in require_regular(*part, spared).items()
    }

    breaks = tuple(piece.interval[1] for piece in pieces[:-1])
    faces = []
    for i, at in enumerate(breaks):
        point = Break(pieces[i : i + 2], reductions[i : i + 2])
        if at not in declared:
            for label, equation in equations:
                point.require_deltas_kept(label, equation)
        if at in declared and declared[at].transfer is not None:
            faces.append(declared[at])
        else:
            transfer = point.transfer(equations)
            faces.append(Interface(at, None if transfer is None else _simplest(transfer)))
    faces += map(Interface, inner)  # a mesh point is never sampled

    ends = [(pieces[0], reductions[0]), (pieces[-1], reductions[-1])]
    rows = {label: row for label, expr in stated if (row := _condition(words, ends, singular, expr, label))}
    if any(singular) and any(len({side for side, _ in row}) > 1 for row in rows.values()):
        for side in (LEFT, RIGHT):
            require_regular(*ends[side], formulas[-side], ())
        singular = [False, False]
        rows = {label: row for label, expr in stated if (row := _condition(words, ends, singular, expr, label))}
    mentions = any(symbol.name == words.lam for _, expr in stated for symbol in expr.free_symbols)
    if not (mentions or declared or any(equation.has(LAM) for _, equation in equations)):
        raise ProblemError(f"The eigenvalue {words.lam} appears in no equation or condition. Check `eigenvalue`.")
    layout = Layout.of(pieces)
    source = Source(tuple(words.names), (words.x, *words.ends), words.lam, words.values, layout.points[1:-1], forms)
    measure = None if energy is None else source.energy(energy)
    options = Options(anchor=anchor, interfaces=faces, prepare=layout, growth=growth, energy=measure)
    for label, row in rows.items():
        if any(side in leaving for side, _ in row):
            raise ProblemError(f"{sentence(label)} is at an end where waves are outgoing, which takes no condition.")
    matrix = Matrix(formulas, breaks, source, -leaving[0] if len(leaving) == 1 else None)
    try:
        problem = _problem(words, matrix, reductions[0], rows, singular, leaving, options)
    except NotApparent as error:
        raise inner.get(error.at) or error from None
    # Where a singularity is apparent, the path no longer passes through it.
    for face in system_of(problem).structure.interfaces if any(inner.values()) else ():
        if (remaining := inner.get(face.at)) is not None:
            raise remaining
    return problem


def _require_switches_in_x(words: Vocabulary, expr: sp.Expr, label: str) -> None:
    for part in expr.atoms(sp.Function, sp.Rel, sp.Min, sp.Max):
        if not isinstance(part, AppliedUndef | sp.Piecewise) and part.has(AppliedUndef):
            raise words.nonlinear(part, label)


def _forms(piece: Piece, equations: Sequence[tuple[str, sp.Expr]]) -> list[Linear]:
    words, forms = piece.words, []
    for label, equation in equations:
        smooth = piece.resolve(equation)
        if smooth.has(*_UNDEFINED):
            raise ProblemError(
                f"{sentence(label)} is undefined or infinite for {words.x} in ({piece.interval[0]:g}, "
                f"{piece.interval[1]:g}). A Piecewise must cover the domain, and an infinite wall is a condition."
            )
        for at in set(piece.interval) & set(words.interval) - {-math.inf, math.inf}:
            if any(vanishes(piece, delta.args[0], at) for delta in equation.atoms(sp.DiracDelta)):
                raise ProblemError(
                    f"{sentence(label)} has a delta function at the end {words.x} = {at:g}. Put its effect into the "
                    "conditions, or shift a periodic cell so that it lies inside."
                )
        forms.append(words.homogeneous(smooth, label))
        _require_evaluable(words, forms[-1], label)
    return forms


def _require_evaluable(words: Vocabulary, form: Linear, label: str) -> None:
    try:
        for value in form.values():
            on_host(value, words.values)
    except ProblemError as error:
        raise ProblemError(f"In {label}, {error}") from None


def _require_one_order(pieces: Sequence[Piece], reductions: Sequence[Reduction]) -> None:
    first = reductions[0]
    for piece, other in zip(pieces, reductions):
        if other.orders != first.orders:
            before, after = (", ".join(map(r.name, r.tops)) for r in (first, other))
            raise ProblemError(
                f"The highest derivatives change from {before} to {after} at {piece.words.x} = {piece.interval[0]:g}, "
                "so they cannot be solved for throughout. A leading coefficient must not vanish on a piece."
            )
    if not first.components:
        raise ProblemError(f"No derivative is left to integrate.{_lowered(first)} Check the equations.")


def _lowered(reduction: Reduction) -> str:
    if not reduction.constraints:
        return ""
    labels = " and ".join(dict.fromkeys(reduction.constraints))
    return f" The highest derivatives cannot all be solved for, so {labels} lowers the order."


def _condition(
    words: Vocabulary, ends: Sequence[tuple[Piece, Reduction]], singular: Sequence[bool], expr: sp.Expr, label: str
) -> Linear:
    """The coefficients by (side, component of Y), still in x at a singular end. Empty if they only restate decay."""
    parts: dict[sp.Expr, tuple[sp.Expr, sp.Expr]] = {}  # a stand-in for each value: what is evaluated, and where
    x = sp.Symbol(words.x)

    def extract(part: sp.Basic) -> sp.Basic:
        if not part.has(AppliedUndef):
            return part
        if isinstance(part, sp.Subs) and len(part.variables) == 1:
            inner, point = part.expr.xreplace({part.variables[0]: x}), part.point[0]
        elif isinstance(part, sp.Limit):
            inner, point = part.args[0].xreplace({part.args[1]: x}), part.args[2]
        elif isinstance(part, sp.Derivative) and len(set(part.variables)) == 1:  # what subs gives for a symbol
            inner, point = part.xreplace({part.variables[0]: x}), part.variables[0]
        elif isinstance(part, AppliedUndef) and len(part.args) == 1:
            inner, point = part.func(x), part.args[0]
        elif isinstance(part, sp.Integral):
            return words.read(part, label)  # refuses, and says what to do
        else:
            return part.func(*map(extract, part.args))
        stand_in = sp.Dummy(str(part))
        parts[stand_in] = inner, point
        return stand_in

    outer = extract(expr)
    if not parts or any(symbol.name == words.x for symbol in expr.free_symbols):
        u = f"{words.names[0]}({words.x})"
        raise ProblemError(
            f"{sentence(label)} must hold values of the unknowns at the ends, and no free {words.x}. Write them as "
            f"{u}.subs({words.x}, a) and {u}.diff({words.x}).subs({words.x}, a). Where a factor vanishes at the "
            f"end, keep it from SymPy's sight with Limit(..., {words.x}, a)."
        )
    terms, decays = [], False
    for stand_in, factor in words.homogeneous(outer, label, {part: part for part in parts}).items():
        inner, point = parts[stand_in]
        side = _side(words, words.point(point, f"the point in {label}"), label)
        piece, reduction = ends[side]
        inner = words.read(inner, label)
        _require_switches_in_x(words, inner, label)
        if math.isinf(words.interval[side]):
            words.homogeneous(inner, label)
            decays = True
            continue
        form = words.homogeneous(piece.resolve_at_end(inner, side), label)
        at = X if singular[side] else words.ends[side]
        values = {(side, key): value.subs(X, at) for key, value in reduction.reduce(form).items()}
        terms.append((words.read(factor, label), values))
    row = combine(*terms)
    if any(value.has(*_UNDEFINED) for value in row.values()):
        raise ProblemError(f"{sentence(label)} has a coefficient that is undefined at the end. Write in its limit.")
    if not row and not decays:
        raise ProblemError(f"{sentence(label)} says nothing: it cancels, or follows from the equations. Replace it.")
    _require_evaluable(words, row, label)
    return row


def _side(words: Vocabulary, point: sp.Expr, label: str) -> int:
    if (side := end_at(words, point)) is not None:
        return side
    a, b = map(words.show, words.ends)
    raise ProblemError(
        f"{sentence(label)} is at {words.x} = {words.show(point)}, which is not an end of the domain ({a}, {b}). "
        "Write the end as it stands in `domain`. For a condition inside, use `interfaces`."
    )


def _simplest(formula: Formula) -> MatrixGiven:
    """A constant matrix as numbers, and any other as a function of (lam, p)."""
    if any(entry.free_symbols for row in formula.entries for entry in row):
        return formula
    return [[number(entry) for entry in row] for row in formula.entries]


def _problem(
    words: Vocabulary,
    matrix: Matrix,
    reduction: Reduction,
    rows: dict[str, Linear],
    singular: Sequence[bool],
    leaving: Sequence[int],
    options: Options,
) -> Problem:
    n, forms = len(reduction.components), list(rows.values())
    keys = [[(side, key) for key in reduction.components] for side in (LEFT, RIGHT)]
    order = f"The system has order {n}, with Y = ({', '.join(map(reduction.name, reduction.components))})."
    order += _lowered(reduction)
    listing = f" Given: {'; '.join(rows)}." if rows else ""
    finite = [math.isfinite(end) for end in words.interval]
    if not (any(singular) or leaving) and (len(forms) > n or (all(finite) and len(forms) < n)):
        raise ProblemError(
            f"There are too {'few' if len(forms) < n else 'many'} conditions: {len(forms)}, where "
            f"{'' if all(finite) else 'at most '}{n} are needed. {order}{listing}"
        )
    for label, pivot in zip(rows, pivots(forms, keys[LEFT] + keys[RIGHT])):
        if pivot is None:
            raise ProblemError(f"{sentence(label)} is linearly dependent on the conditions before it. Replace it.")

    def block(side: int, chosen: list[Linear]) -> MatrixGiven:
        return _simplest(Formula(table(chosen, keys[side])))

    at = [[form for form in forms if any(key[0] == side for key in form)] for side in (LEFT, RIGHT)]
    if len(at[LEFT]) + len(at[RIGHT]) > len(forms):
        return coupled(matrix, words.interval, block(LEFT, forms), block(RIGHT, forms), words.params, **options)

    def end(side: int) -> Decay | Wall | Regular:
        if side in leaving:
            return Outgoing()
        if not singular[side]:
            return Wall(block(side, at[side])) if finite[side] else Decay()
        if any(value.has(X) for form in at[side] for value in form.values()):
            return Weighted(Rows(Formula(table(at[side], keys[side])), -side))
        return Regular(block(side, at[side]))

    try:
        return Problem(matrix, words.interval, end(LEFT), end(RIGHT), words.params, **options)
    except Unbalanced as error:
        raise ProblemError(f"There are too few or too many conditions. {error} {order}{listing}") from None
