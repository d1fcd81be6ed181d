"""A PDE in the frame of its wave: the equations of the profile, and the first-order system of a perturbation."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from scipy.optimize import linear_sum_assignment
from sympy.core.function import AppliedUndef

from jaxevans.errors import ProblemError
from jaxevans.modeling.pdes.reading import TIME, Pde, jet, jets_in, partial, total
from jaxevans.modeling.symbolic.formula import LAM, Formula, X
from jaxevans.modeling.symbolic.linear import Linear, Reduction, combine, is_zero, pivots, table
from jaxevans.profiles.equations import Jets, Key

SPEED, WAVENUMBER = sp.Symbol("<speed>", real=True), sp.Symbol("<wavenumber>", real=True)


def steady(key: Key) -> sp.Symbol:
    return jet(key[0], (key[1], 0, 0))


def _keys(expr: sp.Expr) -> list[Key]:
    return [(j, orders[0]) for j, orders in jets_in(expr).values()]


class Equation:
    """One equation on a wave of this speed, and its linearization."""

    def __init__(self, expr: sp.Expr, speed: sp.Expr) -> None:
        symbols = jets_in(expr)
        on_wave = {s: (-speed) ** t * steady((j, x + t)) * int(not y) for s, (j, (x, y, t)) in symbols.items()}
        self.residual = expr.xreplace(on_wave)
        terms: dict[tuple[int, int], list[tuple[sp.Expr, Linear]]] = {}
        for symbol, (j, (x, y, t)) in symbols.items():
            slope = partial(expr, symbol).xreplace(on_wave)
            for power in range(t + 1):  # ∂/∂t is λ - c ∂/∂x
                factor = sp.binomial(t, power) * (-speed) ** (t - power)
                terms.setdefault((power, y), []).append((factor, {(j, x + t - power): slope}))
        # By the power of λ, and the order of the derivative in y.
        self.forms = {powers: combine(*parts) for powers, parts in terms.items()}

    def planar(self, power: int) -> Linear:
        return self.forms.get((power, 0), {})

    def flux(self) -> Linear | None:
        """The form whose x-derivative is the linearization at λ = 0, if this is a conservation law."""
        rest, flux = self.planar(0), Linear()
        while rest and (order := max(k for _, k in rest)) > 0:
            lowered = {(j, k - 1): a for (j, k), a in rest.items() if k == order}
            lower = {key: a for key, a in rest.items() if key[1] < order}
            rest, flux = combine((1, lower), (-1, {key: total(a) for key, a in lowered.items()})), flux | lowered
        return flux if flux and all(is_zero(a) or is_zero(sp.expand(a)) for a in rest.values()) else None

    def unsteady(self) -> Linear:
        """The terms of the linearization that hold λ or the wavenumber."""
        factors = {(power, y): LAM**power * (sp.I * WAVENUMBER) ** y for power, y in self.forms if power or y}
        return combine(*((factor, self.forms[powers]) for powers, factor in factors.items()))


def _offsets(forms: Sequence[Linear], names: Sequence[str]) -> tuple[list[int], list[int]]:
    """How often to differentiate each equation, and the order that each unknown then has, by Pryce's method."""
    orders = np.full((len(forms), len(names)), -np.inf)
    for row, form in zip(orders, forms):
        for j, k in form:
            row[j] = max(row[j], k)
    try:
        matched = linear_sum_assignment(orders, maximize=True)
    except ValueError:
        raise ProblemError(
            f"In a wave of this speed the equations do not determine all of {', '.join(names)}. Check them."
        ) from None
    times = np.zeros(len(forms))
    while True:
        highest = (orders + times[:, None]).max(axis=0)
        previous, times = times, highest[matched[1]] - orders[matched]
        if np.array_equal(previous, times):
            return times.astype(int).tolist(), highest.astype(int).tolist()


def order_at(pde: Pde, speed: sp.Expr) -> int:
    """The order of the profile's equations, for a wave of this speed."""
    times, orders = _offsets([Equation(expr, speed).planar(0) for expr in pde.equations], pde.names)
    return sum(orders) - sum(times)


class Frame:
    """The formulas of a profile. They hold `X`, `steady` jets, the parameters, the constants, `WAVENUMBER` and λ.

    In the `conditions`, the unknowns at the right end are numbered after all those at the left.
    """

    fields: tuple[tuple[float, ...], ...] | None = None

    def __init__(self, pde: Pde, speed: sp.Expr, conditions: Sequence[Equation] = ()) -> None:
        given = [Equation(expr, speed) for expr in pde.equations]
        times, orders = _offsets([equation.planar(0) for equation in given], pde.names)
        self.jets = Jets(tuple(orders))
        if not sum(orders):
            raise ProblemError(f"The equations hold no derivative in {pde.x}, so they have no profile.")
        # An equation that holds no highest derivative is differentiated until it does, and is also kept as it was.
        rows, places, raised = list(given), list(range(len(given))), list(pde.equations)
        for i in np.flatnonzero(times):
            for _ in range(times[i]):
                raised[i] = total(raised[i])
            rows[i], places[i] = Equation(raised[i], speed), len(rows)
            rows.append(given[i])
        if None in pivots([row.planar(0) for row in rows[: len(given)]], list(enumerate(orders))):
            raise ProblemError(
                "The equations of the profile cannot be solved for their highest derivatives. Combine them so that "
                "those cancel in one of them."
            )
        fluxes = [equation.flux() if pde.evolves else None for equation in given]
        self.conserved = tuple((places[i], pde.owners[i]) for i, flux in enumerate(fluxes) if flux)
        self.residuals, self.implied = Formula((tuple(row.residual for row in rows),)), sum(times)

        powers = 1 + max(1, *(power for row in rows for power, _ in row.forms))
        self.shape = powers, len(rows), len(self.jets.keys)
        slopes = {
            (power, i, place): row.planar(power)[key]
            for power in range(powers)
            for i, row in enumerate(rows)
            for place, key in enumerate(self.jets.keys)
            if key in row.planar(power)
        }
        self.places = list(slopes)
        self.linearized = Formula((*self.residuals.entries, tuple(slopes.values())))
        read = set(self.jets.keys)
        if pde.evolves:
            # A flux would be singular on an axis, and conditions are plainer without it.
            read = self._linearize(pde, given, [None] * len(given) if pde.bounded else fluxes, conditions)
        values = [(j, 0) for j in range(len(orders))]
        self.shown = (*values, *sorted(read - set(values)))

    def _linearize(
        self, pde: Pde, equations: Sequence[Equation], fluxes: Sequence[Linear | None], conditions: Sequence[Equation]
    ) -> set[Key]:
        """Sets A and the rows of the conditions at each end. Returns what they read of the profile."""
        reduction, m = _first_order(pde, equations, fluxes), len(pde.names)
        formula, components = reduction.formula(), reduction.components
        tables = [tuple(tuple(map(_as_symbols, row)) for row in t) for t in (formula.entries, formula.lhs, formula.rhs)]
        self.matrix, self.rows = Formula(*tables), []
        for side, end in enumerate(pde.words.ends):
            forms = []
            for condition in conditions:
                whole = combine((1, condition.planar(0)), (1, condition.unsteady()))
                own = {(j - side * m, k): factor for (j, k), factor in whole.items() if j // m == side}
                reduced = {key: reduction.reduce({key: sp.S.One}) for key in own}
                place = pde.with_real_parameters(end)
                terms = (
                    (own[key], {y: at_end(_as_symbols(a), side * m, place) for y, a in reduced[key].items()})
                    for key in own
                )
                forms.append(combine(*terms))
            self.rows.append(Formula(table(forms, components)))
            tables.append(self.rows[-1].entries)
        timed = sorted({j for expr in pde.equations for j, orders in jets_in(expr).values() if orders[TIME]})
        if all((j, 0) in components for j in timed):
            self.fields = tuple(tuple(float(key == (j, 0)) for key in components) for j in timed)
        return {(j % m, k) for rows in tables for row in rows for entry in row for j, k in _keys(entry)}


def at_end(expr: sp.Expr, first: int, place: sp.Expr) -> sp.Expr:
    """The expression at the end x = `place`, whose unknowns are numbered from `first`."""
    return expr.xreplace({symbol: jet(j + first, orders) for symbol, (j, orders) in jets_in(expr).items()}).subs(
        X, place
    )


def _as_symbols(expr: sp.Expr) -> sp.Expr:
    """Undoes the change of the profile's jets into functions of x."""
    calls = {call: _keys(sp.Symbol(call.name))[0] for call in expr.atoms(AppliedUndef)}
    raised = {d: (calls[d.expr], int(d.derivative_count)) for d in expr.atoms(sp.Derivative) if d.expr in calls}
    symbols = {d: steady((j, k + times)) for d, ((j, k), times) in raised.items()}
    return expr.xreplace(symbols | {call: steady(key) for call, key in calls.items()})


def _first_order(pde: Pde, equations: Sequence[Equation], fluxes: Sequence[Linear | None]) -> Reduction:
    """The system of a perturbation, where the flux of a conservation law takes the place of a highest derivative.

    That keeps A bounded in a strong shock, where the expanded equation has large terms that cancel.
    """
    forms, names, labels = [], list(pde.names), list[str]()
    for equation, flux, label in zip(equations, fluxes, pde.labels):
        rest = equation.unsteady()
        if flux and rest and max(k for _, k in flux) >= max(1, *(k for _, k in rest)):
            own = len(names)
            forms += [flux | {(own, 0): -sp.S.One}, rest | {(own, 1): sp.S.One}]
            names, labels = [*names, f"flux {len(names) - len(pde.names) + 1}"], [*labels, label, label]
        else:
            forms, labels = [*forms, combine((1, equation.planar(0)), (1, rest))], [*labels, label]

    # The reduction may differentiate the coefficients, so it is shown the wave as functions of x.
    keys = {key for form in forms for value in form.values() for key in _keys(value)}
    functions = {steady(key): sp.Function(steady(key).name, real=True)(X) for key in keys}
    return Reduction([{key: value.xreplace(functions) for key, value in form.items()} for form in forms], names, labels)
