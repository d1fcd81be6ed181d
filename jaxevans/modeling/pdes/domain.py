"""The equations of a steady state on a given domain, and those of a uniform state on the line."""

from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import sympy as sp

from jaxevans.arrays import AnyArray, Array, HostArray, Params, Rows
from jaxevans.errors import ProblemError
from jaxevans.modeling.pdes.conditions import Condition, breaks_of
from jaxevans.modeling.pdes.equations import PdeEquations
from jaxevans.modeling.pdes.frame import WAVENUMBER, Equation, Frame, steady
from jaxevans.modeling.pdes.reading import Pde, jets_in
from jaxevans.modeling.symbolic.formula import LAM, Formula, X
from jaxevans.modeling.symbolic.poles import nudged
from jaxevans.modeling.symbolic.reading import sentence
from jaxevans.problem.checks import GROWS
from jaxevans.profiles import tails
from jaxevans.profiles.equations import Bvp, End, Jets, Key, Sample
from jaxevans.profiles.shapes import Shape, inspected
from jaxevans.profiles.states import as_given

_OFFSETS = np.array(
    [1e-12, 1e-6]
)  # To see whether A is unbounded, it is compared at these parts of a length from an end.
_INWARDS = 30  # Over this many of the points at which a guess is inspected, x changes about threefold.


def _at_both_ends(keys: Sequence[Key], m: int) -> list[Key]:
    return [(j + side * m, k) for side in (0, 1) for j, k in keys]


class _Conditioned(PdeEquations):
    """Equations with conditions on the jets at both ends."""

    travels = False

    def _set_conditions(self, conditions: Sequence[Equation]) -> None:
        self._end_keys = _at_both_ends(self.jets.keys, len(self.jets.orders))
        self._conditions = Formula((tuple(condition.residual for condition in conditions),))
        slopes = (tuple(c.planar(0).get(key, sp.S.Zero) for key in self._end_keys) for c in conditions)
        self._condition_slopes = Formula(tuple(slopes))

    @property
    def formulas(self) -> list[sp.Expr]:
        return [*super().formulas, *self._conditions.entries[0]]

    def _at_ends(self, xp: ModuleType, formula: Formula, ends: AnyArray, constants: AnyArray, p: Params) -> HostArray:
        values = self._values(xp, np.zeros(()), self._end_keys, ends.ravel(), constants, p)
        return xp.real(xp.asarray(formula.evaluate(xp, values))) + 0.0

    def conditions(self, xp: ModuleType, ends: HostArray, constants: HostArray, p: Params) -> HostArray:
        return self._at_ends(xp, self._conditions, ends, constants, p).ravel()

    def condition_slopes(self, ends: HostArray, constants: HostArray, p: Params) -> HostArray:
        return self._at_ends(np, self._condition_slopes, ends, constants, p).reshape(-1, *ends.shape).swapaxes(0, 1)


class DomainEquations(_Conditioned):
    """`states` are formulas for the real unknowns at any infinite end that has too few conditions of its own."""

    def __init__(
        self, pde: Pde, conditions: Sequence[Condition], states: Sequence[Sequence[sp.Expr]], shape: Shape
    ) -> None:
        infinite = np.isinf(pde.words.interval)
        for label, _, sides in conditions:
            if len(sides) > 1 and infinite.any():
                raise ProblemError(f"{sentence(label)} couples the ends, so both must be finite.")
        # A perturbation decays at infinity, whatever the conditions there.
        finite = [condition for condition in conditions if not infinite[min(condition.sides)]]
        super().__init__(pde, Frame(pde, sp.S.Zero, [condition.equation for condition in finite]), states, 0.0)
        self.evolves, self.caller = pde.evolves, "from_pde" if pde.evolves else "steady_state"
        self.autonomous, self.breaks = not any(expr.has(X) for expr in pde.equations), breaks_of(pde)
        self._ends = [None if far else pde.with_real_parameters(end) for far, end in zip(infinite, pde.words.ends)]
        self.moves, self._sides = any(end.free_symbols for end in pde.words.ends), [c.sides for c in finite]
        self.implied = self._frame.implied
        self._require_low_orders(pde, conditions)

        p = pde.words.values
        self.ends = tuple(End.TAIL if far else End.WALL for far in infinite)  # type: ignore[assignment]
        line = inspected(self, self.domain(np, p), 1.0)
        u = shape(line)
        line, u = (a[np.isfinite(u).all(axis=1)] for a in (line, u))
        self.far_degrees, kinds, kept = np.zeros((2, len(pde.names)), int), [], list(finite)
        for side in (0, 1):
            own = [c for c in conditions if c.sides == {side}]
            if not infinite[side]:
                kinds.append(End.AXIS if self._is_singular(side, p, u) else End.WALL)
            elif self._takes_conditions(side, own, p, line, u):
                kinds, kept = [*kinds, End.FAR], [*kept, *own]
            else:
                kinds.append(End.TAIL)
                self._set_state(side, own)
        self.ends = kinds[0], kinds[1]
        self._set_conditions([condition.equation for condition in kept])
        self._require_count(kept)

    @property
    def formulas(self) -> list[sp.Expr]:
        return [*super().formulas, *(end for end in self._ends if end is not None)]

    def _require_low_orders(self, pde: Pde, conditions: Sequence[Condition]) -> None:
        m = len(pde.names)
        for label, equation, _ in conditions:
            for j, (order, _, _) in jets_in(equation.residual).values():
                if order > self.jets.orders[j % m]:
                    raise ProblemError(
                        f"{sentence(label)} holds a higher derivative of {pde.names[j % m]} than the equations do. "
                        "Use them to replace it."
                    )

    def _require_count(self, conditions: Sequence[Condition]) -> None:
        """Refuses a wrong number of conditions between walls. At any other end that number depends on the solution."""
        needed = len(self.jets.lower) - self.implied
        if End.AXIS in self.ends and any(len(condition.sides) > 1 for condition in conditions):
            raise ProblemError("The equations are singular at an end, so no condition can tie that end to the other.")
        if set(self.ends) == {End.WALL} and len(conditions) != needed:
            given = "; ".join(dict.fromkeys(condition.label for condition in conditions)) or "none"
            raise ProblemError(
                f"There are too {'few' if len(conditions) < needed else 'many'} conditions: {len(conditions)}, where "
                f"{needed} are needed.{' A complex one counts twice.' * self.is_complex} Given: {given}."
            )

    def _is_singular(self, side: int, p: Params, u: HostArray) -> bool:
        """Whether the first-order system is unbounded at this end, for a profile and parameters in general position."""
        domain, fixed = self.domain(np, p), {s.name for end in self._ends if end is not None for s in end.free_symbols}
        length = abs(domain[side]) or 1.0 if self.infinite.any() else domain[1] - domain[0]
        sizes = abs(u).max(axis=0, initial=0)
        generic = np.where(sizes > 0, sizes, 1.0)[self.jets.unknown] / np.sqrt(np.arange(len(self.jets.keys)) + np.e)
        x = domain[side] + (1 - 2 * side) * length * _OFFSETS
        slopes = self.sample(x, np.tile(generic, (2, 1)), np.ones(2), nudged(p, fixed)).at(1.0)
        try:
            near, far = (abs(tails.inward_matrix(self.jets, own, np.ones(len(generic)), side)) for own in slopes)
        except np.linalg.LinAlgError:
            return True
        return bool((near > GROWS * far + _OFFSETS[0] * far.max()).any() or not np.isfinite(near).all())

    def _takes_conditions(self, side: int, own: Sequence[Condition], p: Params, x: HostArray, u: HostArray) -> bool:
        """Whether those at an infinite end suffice to keep out the modes that grow. It also sets `far_degrees`."""
        assert self.far_degrees is not None
        if not own:
            return False
        m = len(self.jets.orders)
        for condition in own:
            symbols = jets_in(residual := condition.equation.residual)
            if all(orders[0] for _, orders in symbols.values()) and residual.xreplace(dict.fromkeys(symbols, 0)) != 0:
                j, (order, _, _) = next(iter(symbols.values()))
                self.far_degrees[side, j % m] = order
        if len(x) > _INWARDS:  # the guess shows how an unknown grows that no condition names
            inner = -side + (1 - 2 * side) * _INWARDS
            powers = np.nan_to_num(np.log(abs(u[-side] / u[inner])) / np.log(abs(x[-side] / x[inner])), posinf=0)
            growing = (
                (abs(powers - np.round(powers)) < 0.25) & (powers > 0) & (powers < np.array(self.jets.orders) + 0.5)
            )
            self.far_degrees[side] = np.maximum(self.far_degrees[side], np.round(powers) * growing)
        if self.far_degrees[side].any() or not len(x):
            return True
        far = x[[-side]]
        slopes = self.sample(far, self.jets.constant(u[-side][None]), np.zeros(2), p).slopes[0, 0]
        try:
            rates = tails.rates_of(tails.inward_matrix(self.jets, slopes, np.ones(len(self.jets.keys)), side))
        except np.linalg.LinAlgError:
            return True
        return len(own) >= int(np.sum(rates.real < 0))

    def _set_state(self, side: int, own: Sequence[Condition]) -> None:
        """Sets the state at an infinite end from those conditions there that give the limit of an unknown."""
        m, states = len(self.jets.orders), [list(row) for row in self._states.entries]
        for label, equation, _ in own:
            symbols = jets_in(equation.residual)
            level = equation.residual.xreplace({s: 0 for s, (_, orders) in symbols.items() if orders[0]})
            if level == 0:
                continue
            (symbol, (j, _)), *others = jets_in(level).items()
            if others or level.diff(symbol).has(symbol):
                raise ProblemError(f"{sentence(label)} must give the limit of one unknown, or have more beside it.")
            states[side][j % m] = -level.xreplace({symbol: 0}) / level.diff(symbol)
        self._states = Formula(tuple(map(tuple, states)))

    def domain(self, xp: ModuleType, p: Params) -> HostArray:
        return self._numbers(xp, self._ends, p)

    def require(self, bvp: Bvp) -> None:
        a, b = self.domain(np, bvp.p)
        if not (self.infinite.any() or a < b):
            raise ProblemError(f"At these parameters the domain ({a:g}, {b:g}) is reversed or empty.")

    @property
    def condition_sides(self) -> list[set[int]]:
        return self._sides

    def condition_rows(self, side: int, ends: Array, constants: Array, lam: Array, p: Params) -> Rows:
        keys = _at_both_ends(self.shown, len(self.jets.orders))
        values = self._values(jnp, jnp.zeros(()), keys, ends.ravel(), constants, p)
        return self._frame.rows[side].evaluate(jnp, values | {LAM.name: lam, WAVENUMBER.name: p.get("wavenumber")})


class UniformEquations(_Conditioned):
    """A uniform state of a wave's equations, as the solution of u′ = 0 on (0, 1) whose value is an equilibrium."""

    ends = (End.WALL, End.WALL)

    def __init__(self, pde: Pde, line: PdeEquations, p: Params) -> None:
        vars(self).update(vars(line))
        m, formulas = len(pde.names), line._states.entries[0]
        self.on_the_line, self.jets, self.conserved = line, Jets((1,) * m), ()
        self.shown, self.rotation = tuple((j, 0) for j in range(m)), None
        level = [e.xreplace({s: 0 for s, (_, orders) in jets_in(e).items() if any(orders)}) for e in pde.equations]
        # A formula that holds for all parameters is the state. Otherwise it gives only what a conservation law leaves.
        exact = as_given(line, nudged(p)) is not None
        given = range(m) if exact else [pde.owners[i] for i, expr in enumerate(level) if expr == 0]
        conditions = [*(expr for expr in level if expr != 0), *(steady((j, 0)) - formulas[j] for j in given)]
        self._set_conditions([Equation(expr, sp.S.Zero) for expr in conditions])

    def domain(self, xp: ModuleType, p: Params) -> HostArray:
        return np.arange(2.0)

    def residual(self, x: Array, jet: Array, constants: Array, p: Params) -> Array:
        return jet[:, self.jets.tops]

    def sample(self, x: HostArray, jet: HostArray, constants: HostArray, p: Params) -> Sample:
        slopes = np.zeros((len(jet), 2, len(self.shown), jet.shape[1]))
        slopes[:, 0] = np.eye(jet.shape[1])[self.jets.tops]
        return Sample(jet[:, self.jets.tops], slopes)

    def require(self, bvp: Bvp) -> None:
        """Any equilibrium will do."""

    def matrix(self, x: Array, shown: Array, constants: Array, lam: Array, p: Params) -> Rows:
        assert self.on_the_line
        level = jnp.pad(shown, (0, len(self.on_the_line.shown) - len(shown)))
        return self.on_the_line.matrix(x, level, constants, lam, p)
