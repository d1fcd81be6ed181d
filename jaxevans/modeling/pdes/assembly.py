"""From a PDE and what is known of its wave to a `Problem`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from jaxevans.errors import ProblemError
from jaxevans.modeling.pdes.equations import FAR, PdeEquations, on_points
from jaxevans.modeling.pdes.frame import SPEED, Frame, order_at
from jaxevans.modeling.pdes.reading import Pde, split
from jaxevans.modeling.symbolic.formula import X
from jaxevans.modeling.symbolic.reading import listed
from jaxevans.modeling.tables import tabulated
from jaxevans.modeling.waves import failures, mesh, shapes, tails
from jaxevans.modeling.waves.branch import Branch
from jaxevans.modeling.waves.shapes import Shape
from jaxevans.modeling.waves.solver import Iterate, Outcome, Status
from jaxevans.modeling.waves.start import Request, first_wave, holding
from jaxevans.problem import SIDES, Problem
from jaxevans.problem.parameters import Params

# How far a wave that is said to be known may lie from the solution, relative to its amplitude.
_FORMULA_ERROR, _TABLE_ERROR = 1e-6, 1e-3
_PERTURBATION = ("wavenumber", "phase")  # parameters on which the wave does not depend
_BEYOND = 20.0  # a formula has reached its limit this many times further out than it visibly changes
_DISTANCES = np.geomspace(1e-15, 1e15, 400)  # at which a profile is inspected, whatever the unit of x
_PROBES = np.geomspace(1e-12, 1e12, 49)  # at which a shape is tested for being complex
_VISIBLE = 0.99  # the share of a profile's variation that it visibly makes
_ZERO = 1e-14  # an end state this far below the profile's size is rounding
_REAL = 1e-12  # an imaginary part this far below the field's size is rounding


class Known(NamedTuple):
    """A guess or a profile, in the user's own fields."""

    values: Callable[[np.ndarray], np.ndarray]  # complex (points, fields)
    formulas: list[sp.Expr] | None


def _known(pde: Pde, given: Any, name: str) -> Known:
    count, parts = len(pde.fields), list(given) if isinstance(given, list | tuple) else [given]
    if len(parts) == 2 and all(isinstance(part, np.ndarray) or hasattr(part, "__array_namespace__") for part in parts):
        x, values = map(np.asarray, parts)
        tables = [tabulated(x, part(values), name=name, extend=True) for part in (np.real, np.imag)]
        if values.size != count * len(x):
            raise ProblemError(f"The values of `{name}` must have the shape (points, {count}), not {values.shape}.")
        return Known(lambda x: (np.asarray(tables[0](x)) + 1j * np.asarray(tables[1](x))).reshape(len(x), -1), None)
    if all(callable(part) and not isinstance(part, sp.Expr) for part in parts):
        function = given if callable(given) else lambda x: [part(x) for part in parts]
        return Known(shapes.pointwise(function, name, count, complex), None)
    formulas = [pde.formula(part, f"`{name}`", of_x=True) for part in _one_each(pde, given, name)]
    return Known(on_points(formulas, X, pde.words.values), formulas)


def _one_each(pde: Pde, given: Any, name: str) -> list[Any]:
    if isinstance(given, dict) and set(given) == set(pde.fields):
        return [given[field] for field in pde.fields]
    parts = [given] if getattr(given, "ndim", 1) == 0 else listed(given)
    if len(parts) not in (1, len(pde.fields)):
        raise ProblemError(f"`{name}` must have one entry for each of {pde.fields}, but has {len(parts)}.")
    return parts * (len(pde.fields) // len(parts))


def _state(pde: Pde, given: Any, name: str) -> list[sp.Expr]:
    if callable(given) and not isinstance(given, sp.Basic):  # of p, as for travelling_wave
        try:
            given = given({key: sp.Symbol(key) for key in pde.words.values})
        except (TypeError, KeyError) as error:
            raise ProblemError(
                f"{name}(p) is given SymPy symbols, and failed with {error!r}. Give formulas."
            ) from error
    parts = (np.asarray(part).item() if hasattr(part, "dtype") else part for part in _one_each(pde, given, name))
    return [pde.formula(part, f"`{name}`") for part in parts]


def _limits(known: Known, formulas: list[sp.Expr], p: Params) -> tuple[list[list[sp.Expr]], float]:
    """The end states of a profile, as its formulas at ±`FAR`, and the value of that. They follow the parameters."""
    x = _DISTANCES
    u = np.concatenate([known.values(-x), known.values(x)], axis=1)
    changes = np.nan_to_num(abs(np.diff(u, axis=0)), posinf=0).max(axis=1)
    far = _BEYOND * x[np.argmax(np.cumsum(changes) >= _VISIBLE * changes.sum())]

    def at_present_rate(call: sp.Expr) -> sp.Expr:  # so that FAR stays far, and nothing overflows
        rate = on_points([call.args[0].diff(X)], X, p)(np.zeros(1))[0, 0]
        return call.func(sp.sympify(rate if rate.imag else rate.real) * X + call.args[0].subs(X, 0))

    formulas = [
        f.replace(lambda e: e.is_Function and e.has(X) and not e.args[0].diff(X).has(X), at_present_rate)
        for f in formulas
    ]
    ends = on_points(formulas, X, p)(np.array([-far, far]))
    noise = _ZERO * np.nanmax(abs(u[x < far]).reshape(-1, len(formulas)), axis=0)
    left, right = (
        [
            f.xreplace({X: side * FAR}) if not abs(value) <= level else sp.S.Zero
            for f, value, level in zip(formulas, end, noise)
        ]
        for side, end in zip((-1, 1), ends)
    )
    return [left, right], far


def _real_parts(pde: Pde, values: Any, parts: Callable[[Any], Any]) -> list[Any]:
    return [part for value, both in zip(values, pde.complex) for part in parts(value)[: 1 + both]]


def _require_modes(equations: PdeEquations, speed: float, p: Params) -> None:
    """A wave of known speed needs a way to leave the one state and to reach the other."""
    states, jets = equations.states(np, p), equations.jets
    units = np.tile(shapes.own_length(equations, speed, p) ** -jets.order.astype(float), (2, 1))
    try:
        counts = tails.decaying(tails.inward_matrices(jets, equations.at_rest(states, speed, p).slopes[:, 0], units))
    except np.linalg.LinAlgError:
        raise ProblemError(
            f"At speed {speed:g} the coefficient of a highest derivative vanishes at an end state, so no smooth wave "
            "nears it exponentially."
        ) from None
    if not counts.all():
        side, shock = int(counts.argmin()), equations.conserved and not failures.is_pulse(states)
        raise ProblemError(
            f"No {'shock' if shock else 'wave'} of speed {speed:.12g} joins these states: no solution nears "
            f"{SIDES[side]}_state = {states[side]} exponentially. "
            + ("They fail the entropy condition, and may have to be swapped." if shock else "Check it and the speed.")
        )


def _distance(equations: PdeEquations, outcome: Outcome, shape: Shape) -> float:
    """Of a wave from a shape, relative to its size."""
    jets, wave = equations.jets, outcome.wave
    u = mesh.jet_of(np, jets, wave)[:, :, jets.values].reshape(-1, len(jets.orders))
    return float(np.nanmax(abs(u - shape(mesh.gauss_points(wave.edges).ravel())) / outcome.sizes))


def _search(equations: PdeEquations, p: Params, request: Request, tolerance: float) -> Outcome:
    """The wave, with its speed held if the user fixed it or if waves exist at all nearby speeds."""
    shock = None if equations.periodic else equations.shock_speed(p)
    request = request if shock is None else request._replace(speed=shock)
    if (request.fixed or shock is not None) and not equations.periodic:
        _require_modes(equations, request.speed or 0.0, p)
    outcome = first_wave(equations, p, request._replace(fixed=request.fixed or shock is not None))
    if outcome.status == Status.FOUND and not request.fixed:
        family = Iterate(equations, outcome, p).frees_speed()
        if family and not outcome.setting.held and request.speed is not None:
            outcome = first_wave(equations, p, request._replace(fixed=True))
        elif family and request.speed is None and outcome.wave.speed and not request.exact:
            raise ProblemError(
                f"Such waves exist for a range of speeds, as at {outcome.wave.speed:.6g}. Choose one with `speed`."
            )
        outcome = holding(outcome, family)
    if request.exact and request.shape is not None:
        found = outcome.status == Status.FOUND
        if not found or (distance := _distance(equations, outcome, request.shape)) > tolerance:
            nearest = f"the nearest wave differs by {distance:.1e} of its amplitude" if found else "no wave is near it"
            raise ProblemError(
                f"`profile` does not solve the PDE: {nearest}. Check it, the end states and the speed, or pass it as "
                "`guess` if it is only rough."
            )
    if outcome.status != Status.FOUND:
        raise failures.not_found(equations, outcome, p)
    return outcome


def _named(name: str, formula: sp.Expr, params: Params) -> sp.Expr:
    """A number becomes the parameter `name`."""
    if formula.free_symbols:
        return formula
    if name in params and params[name] != float(formula):
        raise ProblemError(f"`{name}` is given twice, as {float(formula):g} and in `params` as {params[name]:g}.")
    params[name] = np.float64(formula)
    return sp.Symbol(name, real=True)


def _real_number(pde: Pde, given: Any, name: str) -> sp.Expr | None:
    if given is None:
        return sp.Symbol(name, real=True) if name in pde.words.values else None
    formula = pde.formula(np.asarray(given).item() if getattr(given, "shape", None) == () else given, f"`{name}`")
    value = on_points([formula], X, pde.words.values)(np.zeros(1))[0, 0]
    if value.imag or not np.isfinite(value):
        raise ProblemError(f"`{name}` must be real and finite, but is {value}.")
    return formula


def assemble(
    pde: Pde,
    given_states: tuple[Any, Any],
    shape_of: tuple[str, Any],
    speed: Any,
    fixed: bool,
    period: Any,
    anchor: complex | None,
    elements: int,
) -> Problem:
    params, (name, given) = dict(pde.words.values), shape_of
    known = None if given is None else _known(pde, given, name)
    speed, period = _real_number(pde, speed, "speed"), _real_number(pde, period, "period")
    if fixed and speed is None:
        raise ProblemError("`fixed_speed=True` needs the `speed` to fix.")
    (left, right), far = given_states, 0.0
    if left is None and right is None and period is None and name == "profile" and known and known.formulas:
        states, far = _limits(known, known.formulas, params)
    else:
        left, right = (next((s for s in pair if s is not None), 0) for pair in ((left, right), (right, left)))
        states = [_state(pde, left, "left_state"), _state(pde, right, "right_state")]

    samples = [on_points(state, FAR, params)(np.array([far])) for state in states]
    samples += [] if known is None else [known.values(_PROBES)]
    samples = np.nan_to_num(np.concatenate(samples), posinf=0, neginf=0)
    pde.resolve(abs(samples.imag).max(axis=0) > _REAL * abs(samples).max(axis=0))
    # A wave that stands may have a lower order than one that moves, and then cannot be set moving.
    stands = speed == 0 and order_at(pde, sp.S.Zero) < order_at(pde, SPEED)
    frame = Frame(pde, sp.S.Zero if stands else SPEED)
    period = None if period is None else _named("period", period, params)
    equations = PdeEquations(pde, frame, [_real_parts(pde, state, split) for state in states], far, period, params)
    if fixed or stands:
        equations.speed = speed if stands else _named("speed", speed, params)

    def shape(x: np.ndarray) -> np.ndarray:
        assert known is not None
        return np.stack(_real_parts(pde, known.values(x).T, lambda u: (u.real, u.imag)), axis=1)

    equations.require(params)
    start = None if speed is None else float(on_points([speed], X, params)(np.zeros(1))[0, 0].real)
    exact = name == "profile"
    request = Request(known and shape, start, elements, equations.speed is not None, exact, hold_first=True)
    outcome = _search(equations, params, request, _FORMULA_ERROR if known and known.formulas else _TABLE_ERROR)
    if outcome.setting.held and equations.speed is None:
        equations.speed = _named("speed", sp.Float(outcome.wave.speed) if speed is None else speed, params)
    jet = mesh.flat_jet(equations.jets, outcome.wave)
    equations.require_real(jet, outcome.wave.speed, params)
    failures.warn_if_kinked(equations, outcome, params)

    # A parameter that only shaped the start would no longer change anything.
    used = [*pde.equations, *states[0], *states[1], equations.speed or sp.S.Zero, period or sp.S.Zero]
    idle = _names([*(known and known.formulas or []), speed or sp.S.Zero]) - _names(used)
    params = {key: value for key, value in params.items() if key not in idle}
    own = _PERTURBATION[not pde.planar : 1 + equations.periodic]
    if clash := _names(used) & set(own):
        raise ProblemError(f"The name {clash.pop()!r} is kept for the perturbation. Rename that parameter.")
    branch = Branch(equations, outcome, {key: value for key, value in params.items() if key not in own})
    return branch.problem(dict.fromkeys(own, 0.0) | params, (-np.inf, np.inf), anchor)


def _names(formulas: list[sp.Expr]) -> set[str]:
    """Of the parameters in them. A complex one stands there as its two parts."""
    names = {symbol.name for formula in formulas for symbol in formula.free_symbols}
    return {name[6:-1] if name.startswith(("<real ", "<imag ")) else name for name in names}
