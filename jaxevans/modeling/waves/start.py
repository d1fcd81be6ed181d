"""Finding a first wave from a rough guess or from none."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.modeling.waves import marching, mesh, shapes
from jaxevans.modeling.waves.collocation import Pin, Setting, centroid
from jaxevans.modeling.waves.equations import Equations, Jets, balancing_rate, by_speed, must_move, term_sizes
from jaxevans.modeling.waves.failures import is_pulse
from jaxevans.modeling.waves.mesh import Wave
from jaxevans.modeling.waves.shapes import Shape
from jaxevans.modeling.waves.solver import Effort, Iterate, Outcome, Status, amplitudes, converge, shortest_length
from jaxevans.problem.parameters import Params

HEADROOM = 4  # how many times the elements may grow, in the search and again when the parameters change
_NEGLIGIBLE = 1e-9  # relative to its natural size, a speed or a mean this small is rounding
_MOST_ELEMENTS = 2048  # adapting the mesh takes memory as their square
_MOST_STEPS = 1500  # on a mesh of the size asked for, so that a hopeless search ends within seconds
_WIDTHS, _HEIGHTS = 2.0 ** np.arange(-3, 3.1, 1 / 3), 2.0 ** np.arange(-5, 5.1, 1 / 5)  # among which a pulse is fitted
_NEAR = 0.3  # the relative distance within which a wave is taken for the one that was guessed
_FROZEN = 1e4  # an unknown hardly moves in a time step this many times shorter than its own
_SAMPLES = 256  # of a period
# The factors for the width and the height of a shape, in the order in which they are tried.
_FRONTS: list[tuple[float, float]] = [(1, 1), (3, 1), (1 / 3, 1)]
_PULSES = [*_FRONTS, (1, 2), (1 / 3, 2), (1, 1 / 2), (1 / 3, 4)]
_TRAINS: list[tuple[float, float]] = [(1, 1), (1, 2), (1, 1 / 2), (1, 4), (1, 1 / 8)]

_NEAR_ZERO = (1e-10, 1e-20)  # fractions of an unknown, between which a coefficient that is singular at 0 grows
_BOUNDED = 1.5  # and the most that any other does
_DOMINANT = 0.9  # of the greatest harmonic: the first that is this large is pinned, so rounding breaks no tie
_ZERO_MEAN = 1e-14  # relative to the amplitude, a mean that is the rounding of a sum
_FITS = 0.1  # the most that a fitted pulse may leave of the equations' terms, squared


class Request(NamedTuple):
    shape: Shape | None
    speed: float | None
    elements: int
    fixed: bool = False  # the speed is the user's to choose
    exact: bool = False  # the shape is said to be the wave itself
    hold_first: bool = False  # tries the speed as it is before solving for it, since waves may exist at every speed


def require_elements(elements: Any) -> None:
    if not isinstance(elements, int | np.integer) or not 8 <= elements <= _MOST_ELEMENTS:
        raise ProblemError(
            f"`elements` must be a whole number, at least 8 and at most {_MOST_ELEMENTS}, not {elements!r}."
        )


def _sizes(equations: Equations, wave: Wave, p: Params) -> np.ndarray:
    """Of the unknowns. One that the shape leaves at 0 gets the size at which it would matter in an equation."""
    jets = equations.jets
    jet = mesh.flat_jet(jets, wave)
    sizes = amplitudes(jet[:, jets.values])
    stand_ins = np.where(sizes > 0, sizes, sizes.max())
    length = shortest_length(jets, jet, stand_ins)
    terms = term_sizes(jets, equations.sample(jet, wave.speed, p), np.ones(len(sizes)))[0] / length**jets.order
    terms = terms @ (jets.unknown[:, None] == np.arange(len(sizes)))
    ratios = (terms @ sizes)[:, None] / terms
    least = np.where(ratios > 0, ratios, np.inf).min(axis=0)
    return np.where(sizes > 0, sizes, np.where(np.isfinite(least), least, stand_ins))


def _positive(equations: Equations, wave: Wave, p: Params) -> np.ndarray:
    """The unknowns that keep one sign, and at whose zero a coefficient is unbounded."""
    u = mesh.jet_of(np, equations.jets, wave)[:, :, equations.jets.values].reshape(-1, wave.tops.shape[2])
    u = u if equations.periodic else np.concatenate([u, equations.states(np, p)])
    middle = u.mean(axis=0)
    near, nearer = (
        abs(equations.at_rest(middle * np.where(np.eye(len(middle)), factor, 1), 1.0, p).slopes)
        for factor in _NEAR_ZERO
    )
    return (u.min(axis=0) * u.max(axis=0) > 0) & ~(nearer <= _BOUNDED * near).all(axis=(1, 2, 3))


def _speeds(equations: Equations, wave: Wave, p: Params, exact: bool) -> list[float]:
    """Those to start from: the best fit to the shape, by Gauss–Newton steps."""
    jets = equations.jets
    jet = mesh.flat_jet(jets, wave)
    sizes, standing = _sizes(equations, wave, p), equations.sample(jet, 0.0, p)
    length = shortest_length(jets, jet, sizes)
    natural = length * balancing_rate(jets, standing, sizes, length)
    rows = term_sizes(jets, standing, sizes) @ length ** -jets.order.astype(float)
    rows = (natural / length) ** np.arange(len(rows)) @ rows
    weights = (np.diff(wave.edges)[:, None] * mesh.rule(mesh.DEGREE).weights).reshape(-1, 1) / rows**2
    linear = standing.slopes[:, 1].any()
    speed = 0.0 if linear else natural  # with only u_tt, the equations are flat in the speed at 0
    for _ in range(1 if standing.slopes.shape[1] == 2 else 30):
        sample = equations.sample(jet, speed, p)
        slope = by_speed(jets, sample, jet)
        speed -= np.nan_to_num(np.nansum(weights * slope * sample.values) / np.nansum(weights * slope**2))
    speed = speed if abs(speed) > (_NEGLIGIBLE if linear else np.sqrt(_NEGLIGIBLE)) * natural else 0.0
    if must_move(jets, standing):  # then the speed divides, and must not start near 0
        return [speed] * bool(speed) + [sign * np.copysign(natural / 4, speed) for sign in (1, -1)]
    return [speed] if linear or exact or not speed else [0.0, speed]


def _pins(equations: Equations, shape: Shape, period: float, name: str) -> tuple[Pin, ...]:
    """The phase of the shape's greatest harmonic, and its mean wherever that is conserved."""
    u = shape((np.arange(_SAMPLES) + 0.5) * period / _SAMPLES)
    if not np.isfinite(u).all():
        raise ProblemError(f"The {name} must have a value at every x from 0 to the period, {period:g}.")
    if not (np.ptp(u, axis=0) > _NEGLIGIBLE * abs(u).max(axis=0)).any():
        raise ProblemError(f"The {name} is constant. It must have the shape of the wave.")
    sizes = np.maximum(amplitudes(u), _NEGLIGIBLE * abs(u).max())
    harmonics = np.fft.rfft(u / sizes, axis=0)[1:]
    k, j = np.argwhere(abs(harmonics) > _DOMINANT * abs(harmonics).max())[0]
    phase = np.pi * (k + 1) / _SAMPLES - np.angle(harmonics[k, j]) + np.pi / 2
    means = np.where(abs(u.mean(axis=0)) > _ZERO_MEAN * sizes, u.mean(axis=0), 0.0)
    return Pin(int(j), int(k + 1), phase, 0.0), *(Pin(j, 0, 0.0, means[j]) for _, j in equations.conserved)


def _starts(equations: Equations, p: Params, request: Request, shape: Shape) -> Iterator[Outcome]:
    jets, states, name = equations.jets, equations.states(np, p), "profile" if request.exact else "guess"
    pins, centre, level = tuple[Pin, ...](), 0.0, states[0]
    if equations.periodic:
        period, cell = float(equations.period(np, p)), shape
        pins, variants = _pins(equations, shape, period, name), _TRAINS
        wave = shapes.sampled(
            jets, lambda x: cell(x % period), np.linspace(0, period, request.elements + 1), request.exact
        )
        level = mesh.jet_of(np, jets, wave)[:, :, jets.values].mean(axis=(0, 1))
    else:
        line = shapes.LINE * shapes.own_length(equations, request.speed or 0.0, p)
        shape, variants = shapes.completed(shape, states, line), _PULSES if is_pulse(states) else _FRONTS
        wave = shapes.sampled(jets, shape, shapes.edges_for(shape, states, line, request.elements, name), request.exact)
        centre = float(centroid(np, jets, wave, mesh.jet_of(np, jets, wave)))
        wave, centre = (wave, centre) if request.exact else (wave._replace(edges=wave.edges - centre), 0.0)
    capacity = min(HEADROOM * request.elements, _MOST_ELEMENTS)
    setting = Setting(request.fixed, not request.fixed, _positive(equations, wave, p), capacity, centre, pins)
    if variants is _PULSES and request.hold_first and not request.exact:
        variants = [*_fitted(equations, wave._replace(speed=request.speed or 0.0), level, p), *variants]
    for width, height in [(1, 1)] if request.exact else variants:
        start = _scaled(jets, wave, level, width, height)
        for speed in _speeds(equations, start, p, request.exact) if request.speed is None else [request.speed]:
            moving = start._replace(speed=speed)
            yield _slaved(equations, Outcome(moving, setting, _sizes(equations, moving, p)), p)


def _rate(equations: Equations, start: Outcome, p: Params) -> float:
    jets = equations.jets
    jet = mesh.flat_jet(jets, start.wave)
    sample = equations.sample(jet, start.wave.speed, p)
    return balancing_rate(jets, sample, start.sizes, shortest_length(jets, jet, start.sizes))


def _slaved(equations: Equations, start: Outcome, p: Params) -> Outcome:
    """With each unknown that the shape left level set to its response to the others.

    That gives a symmetric guess the wake by which a pulse knows which way it moves.
    """
    jets, outcome = equations.jets, holding(start, True)
    jet = mesh.flat_jet(jets, start.wave)
    level = np.ptp(jet[:, jets.values], axis=0) <= _NEGLIGIBLE * start.sizes
    terms = term_sizes(jets, equations.sample(jet, start.wave.speed, p), start.sizes)
    own_rows = ~terms[1:, :, ~level[jets.unknown]].any(axis=(0, 2))  # which hold no time derivative of the others
    level &= (terms[0][own_rows][:, jets.values] > _NEGLIGIBLE * terms[0][own_rows].max(initial=0)).any(axis=0)
    if not level.any():
        return start
    shifts = np.where(level[jets.unknown], 0.0, _FROZEN * _rate(equations, start, p))
    try:
        for _ in range(3):
            now = Iterate(equations, outcome, p, shifts)
            change = now.linearized.solve(now.defect)[0]
            lower, tops = change.lower * level[jets.unknown[jets.lower]], change.tops * level
            outcome = outcome._replace(wave=now.moved(change._replace(lower=lower, tops=tops), 1.0))
    except np.linalg.LinAlgError:
        return start
    found = amplitudes(mesh.jet_of(np, jets, outcome.wave)[:, :, jets.values])
    if not (found < _FROZEN * start.sizes).all():
        return start
    return start._replace(wave=outcome.wave, sizes=np.where(found > _NEGLIGIBLE * start.sizes, found, start.sizes))


def _scaled(jets: Jets, wave: Wave, level: np.ndarray, width: float, height: float) -> Wave:
    rest, wave = jets.constant(level), mesh.stretched(jets, wave, width)
    lower, tops = (rest[at] + height * (a - rest[at]) for a, at in ((wave.lower, jets.lower), (wave.tops, jets.tops)))
    return wave._replace(lower=lower, tops=tops)


def _fitted(equations: Equations, wave: Wave, level: np.ndarray, p: Params) -> list[tuple[float, float]]:
    """The width and height at which a pulse leaves least of the equations' terms, if that is clearly less than now."""
    jets, (widths, heights) = equations.jets, (a.ravel() for a in np.meshgrid(_WIDTHS, _HEIGHTS))
    swing = mesh.jet_of(np, jets, wave)[:, mesh.DEGREE // 2] - (rest := jets.constant(level))
    swings = swing * (heights[:, None] / widths[:, None] ** jets.order)[:, None, :]
    values, slopes = equations.sample((rest + swings).reshape(-1, len(rest)), wave.speed, p)
    terms = abs(slopes[:, 0] * swings.reshape(-1, 1, len(rest))).sum(axis=2)
    linear = abs(equations.at_rest(level[None], wave.speed, p).slopes[:, 0] * swings.reshape(-1, 1, len(rest))).sum(
        axis=2
    )
    left, whole = (
        np.diff(wave.edges) @ a.reshape(*swings.shape[:2], -1) ** 2 for a in (values, np.minimum(terms, linear))
    )
    shares = np.nan_to_num(np.where(whole == 0, 0, left / whole), nan=np.inf).max(axis=1)
    best, present = shares.argmin(), np.argmin(abs(np.log(widths)) + abs(np.log(heights)))
    return [(widths[best], heights[best])] if shares[best] < min(shares[present] / 2, _FITS) else []


def _marched(equations: Equations, p: Params, request: Request) -> Iterator[Outcome]:
    jets, states = equations.jets, equations.states(np, p)
    if not request.fixed or request.speed is None or request.exact or equations.periodic or is_pulse(states):
        return
    units = shapes.jumps(states)[jets.unknown] / shapes.own_length(equations, request.speed, p) ** jets.order
    for wave in marching.orbits(equations, request.speed, units, _MOST_ELEMENTS // 2, p):
        wave = wave._replace(edges=wave.edges - centroid(np, jets, wave, mesh.jet_of(np, jets, wave)))
        count = max(request.elements, len(wave.tops))
        wave = mesh.resampled(
            jets, wave, np.interp(np.linspace(0, len(wave.tops), count + 1), np.arange(len(wave.edges)), wave.edges)
        )
        setting = Setting(True, False, _positive(equations, wave, p), min(HEADROOM * count, _MOST_ELEMENTS))
        yield converge(equations, Outcome(wave, setting, _sizes(equations, wave, p)), p, Effort(30, patient=True))


def _efforts(equations: Equations, start: Outcome, p: Params, request: Request, guessed: bool) -> list[Effort]:
    """Relaxing in time finds stable waves from afar, and Newton's method any from nearby."""
    newton = Effort(60, patient=True)
    if request.exact:
        return [newton]
    relaxing, deflated = Effort(200, patient=True, shift=_rate(equations, start, p)), newton._replace(deflated=True)
    if equations.periodic or is_pulse(equations.states(np, p)):
        return (
            ([newton, deflated, relaxing] if equations.periodic else [newton, relaxing, deflated])
            if guessed
            else [deflated, relaxing]
        )
    return [newton, relaxing] if guessed or start.setting.held or request.hold_first else [relaxing, newton]


def holding(outcome: Outcome, held: bool) -> Outcome:
    return outcome._replace(setting=dataclasses.replace(outcome.setting, held=held))


def _runs(equations: Equations, p: Params, request: Request, start: Outcome, effort: Effort) -> Iterator[Outcome]:
    held = None
    if request.hold_first and not request.fixed and not effort.shift:
        yield (held := converge(equations, holding(start, True), p, effort))
    yield (outcome := converge(equations, start, p, effort))
    if held is not None and held.status == Status.INCONSISTENT:  # it has the shape of a wave of another speed
        yield converge(equations, holding(held, False), p, effort)
    if outcome.status == Status.UNRESOLVED:  # a long tail, as one that oscillates, only needs more room
        roomier = dataclasses.replace(
            outcome.setting, capacity=min(HEADROOM * outcome.setting.capacity, _MOST_ELEMENTS)
        )
        yield converge(equations, outcome._replace(setting=roomier), p, Effort(40, patient=True))


def _distance(jets: Jets, start: Outcome, found: Outcome) -> float:
    """In the mean square, relative to the start, and in the unknowns that the start did not leave level."""
    u, other = (
        mesh.jet_of(np, jets, w)[:, :, jets.values]
        for w in (start.wave, mesh.resampled(jets, found.wave, start.wave.edges))
    )
    weights = np.diff(start.wave.edges)[:, None, None] * (np.ptp(u, axis=(0, 1)) > 0) / start.sizes**2
    return float(np.sqrt((weights * (other - u) ** 2).sum() / (weights * (u - u[0, 0]) ** 2).sum()))


def _attempts(equations: Equations, p: Params, request: Request, shape: Shape) -> Iterator[Outcome]:
    """Newton's method may wander to another pulse than the user drew, which then waits for the other efforts."""
    guessed = shape is request.shape
    choosy = guessed and not request.exact and not equations.periodic and is_pulse(equations.states(np, p))
    distant: list[tuple[float, Outcome]] = []
    for count, start in enumerate(_starts(equations, p, request, shape), 1):
        for effort in _efforts(equations, start, p, request, guessed):
            for outcome in _runs(equations, p, request, start, effort):
                if (
                    outcome.status == Status.FOUND
                    and choosy
                    and (far := _distance(equations.jets, start, outcome)) > _NEAR
                ):
                    distant.append((far, outcome))
                    break
                yield outcome
        if distant and (min(far for far, _ in distant) < 2 * _NEAR or count >= len(_FRONTS)):
            break
    if distant:
        yield min(distant, key=lambda pair: pair[0])[1]


def first_wave(equations: Equations, p: Params, request: Request) -> Outcome:
    """The first wave found, from the user's shape and then from the equations' own, or the most telling failure."""
    candidates = [] if request.shape is None else [request.shape]
    if not (candidates and (request.exact or equations.periodic)):
        own = list(shapes.suggested(equations, request.speed or 0.0, p))
        if candidates and len(own) > 1:  # a pulse of the other sign is not what was asked for
            x, state = (
                shapes.LINE[::10] * shapes.own_length(equations, request.speed or 0.0, p),
                equations.states(np, p)[0],
            )
            own = [shape for shape in own if np.nansum((shape(x) - state) * (candidates[0](x) - state)) > 0]
        candidates += own
    if not candidates:
        kind = "The wave is periodic" if equations.periodic else "The end states are equal, so the wave is a pulse"
        raise ProblemError(f"{kind}, and none could be guessed. Pass its rough shape as `guess`, and a rough `speed`.")
    failures, spent = [], 0
    for outcome in itertools.chain(
        _marched(equations, p, request), *(_attempts(equations, p, request, s) for s in candidates)
    ):
        if outcome.status == Status.FOUND:
            capacity = min(HEADROOM * max(request.elements, len(outcome.wave.tops)), _MOST_ELEMENTS)
            return outcome._replace(setting=dataclasses.replace(outcome.setting, capacity=capacity))
        failures.append(outcome)
        if (spent := spent + outcome.steps * len(outcome.wave.tops)) > _MOST_STEPS * request.elements:
            break
    own_kind = [outcome for outcome in failures if outcome.setting.held == request.fixed]
    return min(own_kind or failures, key=lambda outcome: outcome.status)
