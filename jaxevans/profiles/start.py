"""Starts for Newton's method: a shape with a speed, sizes and a setting, and variants of it."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.problem.checks import GROWS
from jaxevans.profiles import marching, mesh, shapes
from jaxevans.profiles.collocation import Pin, Setting, centroid
from jaxevans.profiles.equations import SPEED, Bvp, Jets, by_constants
from jaxevans.profiles.iterate import Iterate, Solution
from jaxevans.profiles.mesh import MOST_ELEMENTS, Profile
from jaxevans.profiles.newton import VANISHED, newton_step
from jaxevans.profiles.scales import amplitudes, balancing_rate, must_move, shortest_length, term_sizes
from jaxevans.profiles.shapes import CONSTANT_WITHIN, Shape
from jaxevans.profiles.states import is_pulse

_HEADROOM = 4  # Traced code has room for this many times the elements that are in use at first.
# A guess at a pulse is fitted among these multiples of its width and its height.
_FIT_WIDTHS, _FIT_HEIGHTS = 2.0 ** np.arange(-3, 3.1, 1 / 3), 2.0 ** np.arange(-5, 5.1, 1 / 5)
_FROZEN = 1e4  # An unknown hardly moves in a time step this many times shorter than its own time scale.
_SAMPLES = 256  # A period is sampled at this many points to find its greatest harmonic.
# The factors for the width and the height of a shape, in the order in which they are tried.
_FRONTS: list[tuple[float, float]] = [(1, 1), (3, 1), (1 / 3, 1)]
_PULSES = [*_FRONTS, (1, 2), (1 / 3, 2), (1, 1 / 2), (1 / 3, 4)]
_TRAINS: list[tuple[float, float]] = [(1, 1), (1, 2), (1, 1 / 2), (1, 4), (1, 1 / 8)]

# The coefficients are compared at these fractions of an unknown, to see if they are singular at 0.
_NEAR_ZERO = (1e-10, 1e-20)
_DOMINANT = 0.9  # The first harmonic that reaches this share of the greatest is pinned, so that rounding breaks no tie.
_FITS = 0.1  # A fitted pulse is used only if the square of its residual is below this share of the equations' terms.


class Guess(NamedTuple):
    """What the user knows of a solution."""

    shape: Shape | None
    speed: float | None
    elements: int
    fixed: tuple[bool, ...] = (False, True)  # whether the speed and the frequency are known exactly
    exact: bool = False  # the shape is said to be the solution itself
    jumps: bool = False  # a jump condition gave the speed, which is held in the search but then follows the states


def require_elements(elements: object) -> None:
    if not isinstance(elements, int | np.integer) or not 8 <= elements <= MOST_ELEMENTS:
        raise ProblemError(
            f"`elements` must be a whole number, at least 8 and at most {MOST_ELEMENTS}, not {elements!r}."
        )


def capacity_for(profile: Profile) -> int:
    return min(_HEADROOM * len(profile.tops), MOST_ELEMENTS)


def _sizes(bvp: Bvp, profile: Profile) -> HostArray:
    """The sizes of the unknowns. One that the shape leaves at 0 gets the size at which it would matter."""
    jets, (x, jet) = bvp.jets, mesh.flat_jet(bvp.jets, profile)
    sizes, span = amplitudes(bvp.equations, jet[:, jets.values]), np.ptp(profile.edges)
    if not sizes.any():
        ones, middle = np.ones(len(sizes)), x[len(x) // 2]
        return ones * np.nan_to_num(shapes.height(bvp, 0 * ones, ones, np.pi / span, 0.0, middle), nan=1.0)
    stand_ins = np.where(sizes > 0, sizes, sizes.max())
    length = min(shortest_length(jets, jet, stand_ins), span)
    terms = term_sizes(jets, bvp.sample(x, jet, profile.constants), np.ones(len(sizes)))[0] / length**jets.order
    terms = terms @ (jets.unknown[:, None] == np.arange(len(sizes)))
    ratios = (terms @ sizes)[:, None] / terms
    least = np.where(ratios > 0, ratios, np.inf).min(axis=0)
    return np.where(sizes > 0, sizes, np.where(np.isfinite(least), least, stand_ins))


def _positive(bvp: Bvp, profile: Profile) -> HostArray:
    """The unknowns that keep one sign, and at whose zero a coefficient is unbounded."""
    equations, jets, (x, jet) = bvp.equations, bvp.jets, mesh.flat_jet(bvp.jets, profile)
    ends = mesh.end_jets(np, jets, profile, len(profile.tops))[:, jets.values]
    ends = ends * (abs(ends) > VANISHED * abs(jet[:, jets.values]).max(axis=0))
    u = np.vstack([jet[:, jets.values], bvp.states if equations.travels and not equations.periodic else ends])
    # A coefficient that is singular at 0 keeps growing as the unknown nears it.
    near, nearer = (
        abs(bvp.at_rest(u.mean(axis=0) * np.where(np.eye(u.shape[1]), factor, 1), 1.0, x[len(x) // 2]).slopes)
        for factor in _NEAR_ZERO
    )
    return (u.min(axis=0) * u.max(axis=0) > 0) & ~(nearer <= GROWS * near).all(axis=(1, 2, 3))


def _speeds(bvp: Bvp, wave: Profile, exact: bool) -> list[float]:
    """The speeds to start from. The first choice is the one that fits the shape best, by Gauss–Newton steps."""
    jets, (x, jet) = bvp.jets, mesh.flat_jet(bvp.jets, wave)
    sizes, standing = _sizes(bvp, wave), bvp.sample(x, jet, bvp.moving(0.0))
    length = shortest_length(jets, jet, sizes)
    natural = length * balancing_rate(jets, standing, sizes, length)
    rows = term_sizes(jets, standing, sizes) @ length ** -jets.order.astype(float)
    rows = (natural / length) ** np.arange(len(rows)) @ rows
    weights = mesh.quadrature(wave)[1].reshape(-1, 1) / rows**2
    linear = standing.slopes[:, 1].any()
    speed = 0.0 if linear else natural  # with only u_tt, the equations are flat in the speed at 0
    for _ in range(1 if standing.slopes.shape[1] == 2 else 30):
        sample = bvp.sample(x, jet, bvp.moving(speed))
        slope = by_constants(bvp.equations, sample, jet)[..., SPEED]
        speed -= np.nan_to_num(np.nansum(weights * slope * sample.values) / np.nansum(weights * slope**2))
    speed = speed if abs(speed) > (CONSTANT_WITHIN if linear else np.sqrt(CONSTANT_WITHIN)) * natural else 0.0
    if must_move(jets, standing):  # then the speed divides, and must not start near 0
        return [speed] * bool(speed) + [sign * np.copysign(natural / 4, speed) for sign in (1, -1)]
    return [speed] if linear or exact or not speed else [0.0, speed]


def _pins(bvp: Bvp, shape: Shape, period: float, name: str) -> tuple[Pin, ...]:
    """The phase of the shape's greatest harmonic, and its mean wherever that is conserved."""
    u = shape((np.arange(_SAMPLES) + 0.5) * period / _SAMPLES)
    if not np.isfinite(u).all():
        raise ProblemError(f"The {name} must have a value at every x from 0 to the period, {period:g}.")
    if not (np.ptp(u, axis=0) > CONSTANT_WITHIN * abs(u).max(axis=0)).any():
        raise ProblemError(f"The {name} is constant. It must have the shape of the wave.")
    sizes = np.maximum(amplitudes(bvp.equations, u), CONSTANT_WITHIN * abs(u).max())
    harmonics = np.fft.rfft(u / sizes, axis=0)[1:]
    k, j = np.argwhere(abs(harmonics) > _DOMINANT * abs(harmonics).max())[0]
    phase = np.pi * (k + 1) / _SAMPLES - np.angle(harmonics[k, j]) + np.pi / 2
    means = np.where(abs(u.mean(axis=0)) > ROUNDED_VALUE * sizes, u.mean(axis=0), 0.0)
    return Pin(int(j), int(k + 1), phase, 0.0), *(Pin(j, 0, 0.0, means[j]) for _, j in bvp.equations.conserved)


def drawn(bvp: Bvp, guess: Guess, shape: Shape) -> Solution:
    """The shape as it was given, with the setting that it implies."""
    equations, jets, pins, centre = bvp.equations, bvp.jets, tuple[Pin, ...](), None
    if equations.periodic:
        cell = equations.domain(np, bvp.p)
        pins = _pins(bvp, shape, cell[1], "profile" if guess.exact else "guess")
        profile = shapes.sampled(bvp, lambda x: shape(x % cell[1]), cell, cell, guess.elements, guess.exact)
    elif equations.travels:
        profile = shapes.on_the_line(bvp, shape, guess.speed or 0.0, guess.elements, guess.exact)
    else:
        profile = shapes.on_domain(bvp, shape, guess.elements, guess.exact)
    slides = equations.autonomous and equations.infinite.all() and not equations.degrees.any()
    if slides and (equations.travels or not level_unknowns(jets, profile).all()):
        centre = float(centroid(np, jets, profile, mesh.jet_of(np, jets, profile)))
        if equations.travels and not guess.exact:
            profile, centre = profile._replace(edges=profile.edges - centre), 0.0
    profile = profile._replace(constants=bvp.moving(guess.speed or 0.0))
    setting = Setting(guess.fixed, not guess.fixed[SPEED], _positive(bvp, profile), capacity_for(profile), centre, pins)
    return Solution(bvp, profile, setting, _sizes(bvp, profile))


def level_unknowns(jets: Jets, profile: Profile) -> HostArray:
    """Which unknowns a shape leaves constant, but for the rounding of its spline."""
    u = mesh.values_of(jets, profile)
    return np.ptp(u, axis=(0, 1)) <= np.sqrt(CONSTANT_WITHIN) * abs(u).max(axis=(0, 1))


def wave_starts(first: Solution, guess: Guess, guessed: bool) -> Iterator[Solution]:
    """The shape as it is, and then wider, narrower, higher and lower."""
    bvp, jets, wave = first.bvp, first.bvp.jets, first.profile
    level, variants = bvp.states[0], _FRONTS
    if bvp.equations.periodic:
        level, variants = mesh.values_of(jets, wave).mean(axis=(0, 1)), _TRAINS
    elif is_pulse(bvp.states) and not guess.exact:
        # Such equations may have several pulses, and the user's own width and height choose among them.
        variants = [*([] if guessed and selects_its_speed(bvp) else _fitted(bvp, wave, level)), *_PULSES]
    for width, height in [(1, 1)] if guess.exact else variants:
        start = _scaled(jets, wave, level, width, height)
        for speed in _speeds(bvp, start, guess.exact) if guess.speed is None else [guess.speed]:
            moving = start._replace(constants=bvp.moving(speed))
            start_at_speed = first._replace(profile=moving, sizes=_sizes(bvp, moving))
            yield start_at_speed if guess.exact else _with_responses(start_at_speed)


def steady_starts(first: Solution, guess: Guess, guessed: bool) -> Iterator[Solution]:
    """The shape as it is, and then higher and lower."""
    bvp, jets, profile = first.bvp, first.bvp.jets, first.profile
    u, level = mesh.values_of(jets, profile), level_unknowns(jets, profile)
    for _, height in [(1, 1)] if guess.exact or level.all() else _TRAINS[:3]:
        scaled = _scaled(jets, profile, u[-1, -1] if bvp.equations.infinite[1] else u[0, 0], 1.0, height)
        start = first._replace(profile=scaled, sizes=_sizes(bvp, scaled))
        if level.any():  # a constant says little of an unknown's size, and Newton's first step says more
            with contextlib.suppress(np.linalg.LinAlgError):
                change = mesh.values_of(jets, newton_step(Iterate(start)).change._replace(edges=profile.edges))
                start = start._replace(sizes=np.fmax(start.sizes, level * abs(change).max(axis=(0, 1))))
        yield start


def marched(bvp: Bvp, guess: Guess) -> Iterator[Solution]:
    """Fronts of a known speed that need no shape."""
    jets, states = bvp.jets, bvp.states
    if not all(guess.fixed) or guess.speed is None or guess.exact or bvp.equations.periodic or is_pulse(states):
        return
    units = jets.units(shapes.jumps(states), shapes.own_length(bvp, guess.speed))
    for wave in marching.orbits(bvp, guess.speed, units, MOST_ELEMENTS // 2):
        wave = wave._replace(edges=wave.edges - centroid(np, jets, wave, mesh.jet_of(np, jets, wave)))
        wave = mesh.resampled(bvp.equations, wave, mesh.subdivided(wave.edges, max(guess.elements, len(wave.tops))))
        yield Solution(
            bvp, wave, Setting(guess.fixed, False, _positive(bvp, wave), capacity_for(wave), 0.0), _sizes(bvp, wave)
        )


def selects_its_speed(bvp: Bvp) -> bool:
    """Whether it is a front or a pulse of reaction and diagonal diffusion, which has no family of speeds."""
    equations, jets = bvp.equations, bvp.jets
    if equations.periodic or equations.conserved or equations.rotation is not None or max(jets.orders) > 2:
        return False
    present = (bvp.at_rest(bvp.states, 1.0).slopes != 0).any(axis=0)
    if present.shape[:2] != (2, len(jets.orders)):
        return False
    timed = present[1][:, jets.values]
    own = timed[:, jets.unknown]  # the jet of the one unknown whose time derivative each equation holds
    return bool((timed.sum(axis=1) == 1).all() and not (present[1] | (present[0] & ~own))[:, jets.order > 0].any())


def own_rate(start: Solution) -> float:
    """The rate at which a start would change in time."""
    jets, (x, jet) = start.bvp.jets, mesh.flat_jet(start.bvp.jets, start.profile)
    length = min(shortest_length(jets, jet, start.sizes), np.ptp(x))
    sample = start.bvp.sample(x, jet, start.profile.constants)
    if not start.bvp.equations.autonomous:  # its coefficients may be unbounded at the ends
        sample = sample._replace(slopes=sample.slopes[len(x) // 4 : len(x) // 2])
    return balancing_rate(jets, sample, start.sizes, length)


def _with_responses(start: Solution) -> Solution:
    """Sets each unknown that the shape left constant to its response to the others.

    That gives a symmetric guess the wake by which a pulse knows which way it moves.
    """
    bvp, jets, solution = start.bvp, start.bvp.jets, start.with_setting(held=(True, True))
    x, jet = mesh.flat_jet(jets, start.profile)
    level = np.ptp(jet[:, jets.values], axis=0) <= CONSTANT_WITHIN * start.sizes
    terms = term_sizes(jets, bvp.sample(x, jet, start.profile.constants), start.sizes)
    own_rows = ~terms[1:, :, ~level[jets.unknown]].any(axis=(0, 2))  # which hold no time derivative of the others
    level &= (terms[0][own_rows][:, jets.values] > CONSTANT_WITHIN * terms[0][own_rows].max(initial=0)).any(axis=0)
    if not level.any():
        return start
    shifts = np.where(level[jets.unknown], 0.0, _FROZEN * own_rate(start))
    try:
        for _ in range(3):
            change = newton_step(Iterate(solution, shifts)).change
            change = change._replace(lower=change.lower * level[jets.unknown[jets.lower]], tops=change.tops * level)
            solution = solution._replace(profile=solution.profile.plus(change, -1.0))
    except np.linalg.LinAlgError:
        return start
    found = amplitudes(bvp.equations, mesh.values_of(jets, solution.profile))
    if not (found < _FROZEN * start.sizes).all():
        return start
    return start._replace(
        profile=solution.profile, sizes=np.where(found > CONSTANT_WITHIN * start.sizes, found, start.sizes)
    )


def _scaled(jets: Jets, profile: Profile, level: HostArray, width: float, height: float) -> Profile:
    rest, wide = jets.constant(level), mesh.stretched(jets, profile, width)
    lower, tops = (rest[at] + height * (a - rest[at]) for a, at in ((wide.lower, jets.lower), (wide.tops, jets.tops)))
    return wide._replace(lower=lower, tops=tops)


def _fitted(bvp: Bvp, wave: Profile, level: HostArray) -> list[tuple[float, float]]:
    """The width and height at which a pulse leaves least of the equations' terms, if that is clearly less than now."""
    jets, (widths, heights) = bvp.jets, (a.ravel() for a in np.meshgrid(_FIT_WIDTHS, _FIT_HEIGHTS))
    swing = mesh.jet_of(np, jets, wave)[:, mesh.DEGREE // 2] - (rest := jets.constant(level))
    swings = (swing * (heights[:, None] / widths[:, None] ** jets.order)[:, None, :]).reshape(-1, 1, len(rest))
    values, slopes = bvp.sample(0.0, rest + swings[:, 0], wave.constants)
    terms, linear = (abs(a[:, 0] * swings).sum(axis=2) for a in (slopes, bvp.at_rest(level[None], wave.speed).slopes))
    shape = len(widths), len(swing), -1
    left, whole = (np.diff(wave.edges) @ a.reshape(shape) ** 2 for a in (values, np.minimum(terms, linear)))
    shares = np.nan_to_num(np.where(whole == 0, 0, left / whole), nan=np.inf).max(axis=1)
    best, present = shares.argmin(), np.argmin(abs(np.log(widths)) + abs(np.log(heights)))
    return [(widths[best], heights[best])] if shares[best] < min(shares[present] / 2, _FITS) else []
