"""From a PDE and what is known of its wave or steady state to a first solution."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import Expression, PerField, Relations
from jaxevans.modeling.pdes import given
from jaxevans.modeling.pdes.conditions import read_conditions
from jaxevans.modeling.pdes.domain import DomainEquations, UniformEquations
from jaxevans.modeling.pdes.equations import PdeEquations
from jaxevans.modeling.pdes.frame import SPEED, Frame, order_at
from jaxevans.modeling.pdes.given import Known
from jaxevans.modeling.pdes.reading import Pde, split
from jaxevans.problem import SIDES
from jaxevans.profiles import shapes, tails
from jaxevans.profiles.equations import CONSTANTS, Bvp
from jaxevans.profiles.iterate import Solution
from jaxevans.profiles.search import first_problem, first_solution
from jaxevans.profiles.shapes import Shape
from jaxevans.profiles.start import Guess
from jaxevans.profiles.states import ROUGHLY, is_pulse

States = Sequence[Sequence[sp.Expr]]  # a formula for each field, at each end
StatesGiven = tuple[PerField | None, PerField | None]  # `left_state` and `right_state`
ShapeOf = tuple[str, PerField | None]  # "guess" or "profile", and the argument of that name

# How far a wave that is said to be known may lie from the solution, relative to its amplitude.
_FORMULA_ERROR, _TABLE_ERROR = 1e-6, 1e-3
# These parameters belong to the perturbation, and the wave does not depend on them.
_PERTURBATION = ("wavenumber", "phase")
_FEWEST_ELEMENTS = 8  # A uniform state is solved on the smallest mesh that the solver takes.


def _require_modes(bvp: Bvp, speed: float) -> None:
    """A wave of known speed needs a way to leave the one state and to reach the other."""
    states = bvp.states
    try:
        units = bvp.jets.units(np.ones(states.shape[1]), shapes.own_length(bvp, speed))
        counts = np.array(list(map(tails.decaying, tails.far_fields(bvp, speed, units))))
    except np.linalg.LinAlgError:
        raise ProblemError(
            f"At speed {speed:g} the coefficient of a highest derivative vanishes at an end state, so no smooth wave "
            "nears it exponentially."
        ) from None
    if not counts.all():
        side, shock = int(counts.argmin()), bvp.equations.conserved and not is_pulse(states)
        raise ProblemError(
            f"No {'shock' if shock else 'wave'} of speed {speed:.12g} joins these states: no solution nears "
            f"{SIDES[side]}_state = {states[side]} exponentially. "
            + ("They fail the entropy condition, and may have to be swapped." if shock else "Check it and the speed.")
        )


class _Statement:
    """What a wave and a steady state share: the shape, the constants, and the parameters that they add."""

    def __init__(
        self, pde: Pde, shape_of: ShapeOf, constants: Sequence[Expression | None], periodic: bool = False
    ) -> None:
        (name, shape), self.pde, self.params = shape_of, pde, dict(pde.words.values)
        self.known: Known | None = None if shape is None else given.known_shape(pde, shape, name, periodic)
        self.exact, self.probes = name == "profile", given.probes(pde, self.known)
        self.constants = [given.real_number(pde, value, name) for name, value in zip(CONSTANTS, constants)]

    def resolve(self, states: States, far: float = 0.0) -> Shape | None:
        """Splits the complex fields, and returns the shape of the real ones."""
        given.resolve_fields(self.pde, self.probes, states, far)
        if self.constants[1] is not None:
            self.pde.turn()
        return self.known and given.real_shape(self.pde, self.known)

    def value(self, constant: int) -> float | None:
        formula = self.constants[constant]
        return None if formula is None else float(given.value_of(self.pde, formula).real)

    def hold(self, equations: PdeEquations, constant: int, value: float = 0.0) -> None:
        """Makes a constant a parameter, unless it is a formula in the others."""
        name, formula = CONSTANTS[constant], self.constants[constant]
        setattr(equations, name, given.named(name, sp.Float(value) if formula is None else formula, self.params))

    def posed(self, make: Callable[[States], PdeEquations], candidates: Sequence[States], shape: Shape | None) -> Bvp:
        """The problem, posed with the first of the candidates for the end states that are near equilibria."""
        errors = []
        for states in candidates:
            equations = make([given.real_parts(self.pde, state, split) for state in states])
            try:
                bvp = first_problem(equations, self.params, self.value(1) or 0.0, shape)
            except ProblemError as error:
                errors.append(error)
                continue
            # The frequency of a background that turns is not the profile's to choose.
            if equations.rotation is not None and not equations.periodic and (bvp.states @ equations.rotation).any():
                self.hold(equations, 1)
            return bvp
        raise errors[0]

    def solved(self, bvp: Bvp, guess: Guess) -> tuple[Solution, Params]:
        """The solution at its own parameters, and all the parameters."""
        equations, formulas = bvp.equations, (self.known and self.known.formulas) or []
        assert isinstance(equations, PdeEquations)
        fixed = guess.fixed[0], equations.rotation is None or equations.frequency is not None
        solution = first_solution(bvp, guess._replace(fixed=fixed), _FORMULA_ERROR if formulas else _TABLE_ERROR)
        for constant, name in enumerate(CONSTANTS):
            free = equations.travels if constant == 0 else equations.rotation is not None
            if free and solution.setting.held[constant] and getattr(equations, name) is None:
                self.hold(equations, constant, solution.profile.constants[constant])
        if equations.on_the_line is None:
            equations.require_real(solution)

        # A parameter that only shaped the start would no longer change anything.
        used = given.parameter_names([*self.pde.equations, *equations.formulas])
        idle = given.parameter_names([*formulas, *(c for c in self.constants if c is not None)]) - used
        params = {name: value for name, value in self.params.items() if name not in idle}
        own = _PERTURBATION[not self.pde.planar : 1 + equations.periodic]
        if clash := used & set(own):
            raise ProblemError(f"The name {clash.pop()!r} is kept for the perturbation. Rename that parameter.")
        p = {name: value for name, value in params.items() if name not in own}
        return solution._replace(bvp=dataclasses.replace(solution.bvp, p=p)), dict.fromkeys(own, 0.0) | params


def _candidates(statement: _Statement, states: StatesGiven) -> list[States]:
    """The end states to try: those that are given, or else the limits of the shape and then 0."""
    pde, (left, right) = statement.pde, states
    if left is not None or right is not None:
        both = right if left is None else left, left if right is None else right
        return [[given.uniform_state(pde, state, f"{side}_state") for side, state in zip(SIDES, both)]]
    limits, zeros = given.rough_limits(statement.probes), [[sp.S.Zero] * len(pde.fields)] * 2
    return [limits, zeros] if any(not value.is_zero for state in limits for value in state) else [zeros]


def _uniform(statement: _Statement, line: Bvp, shape: Shape) -> tuple[Solution, Params]:
    states, value = line.states, shape(np.zeros(1))[0]
    if not is_pulse(states) or abs(value - states[0]).max() > ROUGHLY * abs(states).max():
        raise ProblemError(f"The profile is the constant {value}, but the end states are {states[0]} and {states[1]}.")
    assert isinstance(line.equations, PdeEquations)
    if statement.constants[1] is not None:
        statement.hold(line.equations, 1)
    equations = UniformEquations(statement.pde, line.equations, statement.params)
    bvp = Bvp(equations, statement.params, states, 0 * states, line.frequency)

    def level(x: HostArray) -> HostArray:
        return np.tile(states[0], (len(x), 1))

    return statement.solved(bvp, Guess(level, statement.value(0), _FEWEST_ELEMENTS, (True, True)))


def on_the_line(
    pde: Pde,
    given_states: StatesGiven,
    shape_of: ShapeOf,
    constants: tuple[Expression | None, Expression | None],
    fixed: bool,
    period: Expression | None,
    elements: int,
) -> tuple[Solution, Params]:
    """A wave, a wave train or a uniform state, with the parameters of its stability problem."""
    speed, period = (
        sp.Symbol(name) if value is None and name in pde.words.values else value
        for name, value in (("speed", constants[0]), ("period", period))
    )
    statement = _Statement(pde, shape_of, (speed, constants[1]), period is not None)
    known, period, far = statement.known, given.real_number(pde, period, "period"), 0.0
    if fixed and speed is None:
        raise ProblemError("`fixed_speed=True` needs the `speed` to fix.")
    level = statement.exact and period is None and not np.ptp(statement.probes, axis=0).any()
    unstated = all(state is None for state in given_states)
    if unstated and period is not None:
        candidates: list[States] = [[[sp.S.Zero] * len(pde.fields)] * 2]
    elif unstated and statement.exact and known and known.formulas:
        states, far = (
            ([known.formulas] * 2, 0.0) if level else given.limits_of_formulas(known, known.formulas, statement.params)
        )
        candidates = [states]
    else:
        candidates = _candidates(statement, given_states)
    shape = statement.resolve(candidates[0], far)

    # A wave that stands may have a lower order than one that moves, and then cannot be set moving.
    speed = sp.S.Zero if level and speed is None else statement.constants[0]
    stands = speed == 0 and order_at(pde, sp.S.Zero) < order_at(pde, SPEED)
    frame = Frame(pde, sp.S.Zero if stands else SPEED)
    period = None if period is None else given.named("period", period, statement.params)

    def make(states: States) -> PdeEquations:
        equations = PdeEquations(pde, frame, states, far, period)
        if stands or (level and statement.constants[0] is None):
            equations.speed = sp.S.Zero
        elif fixed or level:
            statement.hold(equations, 0)
        return equations

    bvp = statement.posed(make, candidates, shape)
    if level and shape:
        return _uniform(statement, bvp, shape)
    equations = bvp.equations
    assert isinstance(equations, PdeEquations)
    shock = None if equations.periodic else equations.shock_speed(bvp)
    guess = Guess(shape, statement.value(0) if shock is None else shock, elements, exact=statement.exact)
    if (equations.speed is not None or shock is not None) and not equations.periodic:
        _require_modes(bvp, guess.speed or 0.0)
    return statement.solved(bvp, guess._replace(fixed=(equations.speed is not None, True), jumps=shock is not None))


def on_a_domain(
    pde: Pde,
    conditions: Relations,
    given_states: StatesGiven,
    shape_of: ShapeOf,
    frequency: Expression | None,
    elements: int,
) -> tuple[Solution, Params]:
    """A steady state, with the parameters of its stability problem."""
    infinite = np.isinf(pde.words.interval)
    if not infinite.any() and any(state is not None for state in given_states):
        raise ProblemError("`left_state` and `right_state` hold at infinity. At a finite end, give `conditions`.")
    default = next((state for state in given_states[::-1] if state is not None and not callable(state)), 0)
    statement = _Statement(pde, ("guess", default) if shape_of[1] is None else shape_of, (None, frequency))
    candidates = _candidates(statement, given_states)
    candidates = [[state if far else [sp.S.Zero] * len(state) for far, state in zip(infinite, c)] for c in candidates]
    shape = statement.resolve(candidates[0])
    assert shape is not None
    stated = read_conditions(pde, conditions)
    bvp = statement.posed(lambda states: DomainEquations(pde, stated, states, shape), candidates, shape)
    return statement.solved(bvp, Guess(shape, 0.0, elements, (True, True), statement.exact))
