"""Converging on a wave, and following it as the parameters change."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevans.modeling.waves import mesh, tails
from jaxevans.modeling.waves.collocation import Defect, Linearized, Setting, Slopes, centroid, defect
from jaxevans.modeling.waves.equations import Equations, Jets, Sample, balancing_rate, by_speed
from jaxevans.modeling.waves.mesh import Wave
from jaxevans.problem.parameters import Params

# All relative to the size of each unknown.
_CONVERGED = 2e-11  # the last step
_STALLED = 1e-7  # a step that has stopped shrinking is rounding if it is below this, and the rough wave shows it
_CLOSE = 1e-3  # a step from which the next ones converge
_LONGEST_STEP = 0.3
_AIM, _RESOLVED = 1e-12, 2e-11  # the last Legendre coefficient on any element: sought, and accepted at capacity
_CONSISTENT = 1e-10  # what least squares may leave of the equations
_STANDING = 1e-14  # a speed that changes the equations by less than this is rounding
_COLLAPSED = 1e-6  # the amplitude of a constant
_OFFSET = 1e-3  # an unknown that rides on an offset counts as this much of it, since rounding goes with the offset

_DEEPEST = 37.0  # e-folds, by which a tail has fallen to rounding
_FAST = 100.0  # a λ this many times the equations' own rate lies beyond the essential spectrum
_PATIENCE = 16  # Newton steps in which the step must halve
_GARBLED = 0.03  # an error at which the iterate is no longer a function that the mesh holds
_MOST_STAGES = 300
_SHORTEST_STAGE = 1e-4

# The mesh. Its tails' reach is in units of its present ends.
_COVERED, _TOO_WIDE = 1.1, 0.5  # a reach between these leaves the ends alone
_MOST_SHRINKING, _MOST_WIDENING = 0.7, 1.5  # in one step, since the reach is only extrapolated
_BELOW_MISFIT, _BELOW_STEP = 1e-4, 1e-2  # a mesh whose error is this far below them does not hold the iteration back
_OVER_STEP, _OVER_ERROR = 10, 1e3  # a misfit this far above them will not go away

# Relaxing in time.
_STEADY_STEP = 0.1  # the change at which time steps keep their length
_AT_REST = 1e-4  # a change from which Newton's method takes over
_LEAST_SHIFT = 1e-9  # of the first: a time step this long is one of Newton's

# Continuation.
QUICK = 3  # Newton steps, within which a stage was easy
AFTER_QUICK, AFTER_SLOW, AFTER_FAILURE = 2.0, 1.2, 0.35  # factors for the length of the next stage
_LAST_STAGE = 0.01  # a wave that fails at the end of a stage this short was not just too far away


class Status(enum.IntEnum):
    """In the order of how much a failure tells."""

    FOUND = 0
    UNRESOLVED = 1
    NOT_SELECTED = 2
    INCONSISTENT = 3
    COLLAPSED = 4
    DIVERGED = 5


class Effort(NamedTuple):
    """How hard to try. The defaults refuse any start that is not close, which keeps continuation on its branch."""

    iterations: int = 24
    patient: bool = False
    shift: float = 0.0  # one over the first time step, if the start is to relax before Newton's method takes over
    deflated: bool = False  # divides the equations by the amplitude, so that a constant no longer solves them


class Outcome(NamedTuple):
    wave: Wave
    setting: Setting
    sizes: np.ndarray  # of the unknowns. One that vanishes keeps the size at which it would matter.
    status: Status = Status.DIVERGED
    steps: int = 0
    reached: float = 0.0  # the fraction of the way to the new parameters


def amplitudes(u: np.ndarray) -> np.ndarray:
    """Of the unknowns u (..., m)."""
    u = u.reshape(-1, u.shape[-1])
    return np.ptp(u, axis=0) + _OFFSET * abs(u).max(axis=0)


def shortest_length(jets: Jets, jet: np.ndarray, sizes: np.ndarray) -> float:
    """The least distance over which an unknown changes by its amplitude."""
    jet, first = jet.reshape(-1, jet.shape[-1]), np.flatnonzero(jets.order == 1)
    swings = np.maximum(np.ptp(jet[:, first - 1], axis=0), _OFFSET * sizes[jets.unknown[first]])
    return float(1 / (abs(jet[:, first]).max(axis=0) / swings).max())


class Iterate:
    """A wave with the equations evaluated on it. With `shift`, a step is one of implicit Euler, of length 1/shift."""

    def __init__(self, equations: Equations, start: Outcome, p: Params, shift: Any = 0.0) -> None:
        self.jets, self.wave, self.setting = jets, wave, setting = equations.jets, start.wave, start.setting
        self.states, self.jet = equations.states(np, p), mesh.jet_of(np, jets, wave)
        self.u = self.jet[:, :, jets.values]
        self.sizes = np.maximum(amplitudes(self.u), start.sizes / 10)
        self.length = shortest_length(jets, self.jet, self.sizes)
        self.scales = np.where(setting.positive, np.minimum(self.sizes, abs(self.u).min(axis=1)), self.sizes)
        units = self.scales[:, jets.unknown] / self.length**jets.order

        rest, points = jets.constant(self.states), self.jet.reshape(-1, len(jets.keys))
        sample = equations.sample(np.concatenate([points, rest]), wave.speed, p)
        self.sample, ends = (
            Sample(sample.values[:-2], sample.slopes[:-2]),
            Sample(sample.values[-2:], sample.slopes[-2:]),
        )
        self.kept = setting.kept
        if equations.periodic:
            self.tails = tails.closed(units[0, jets.lower])
        else:
            inwards = tails.inward_matrices(jets, ends.slopes[:, 0], units[[0, -1]])
            if self.kept is None:
                self.kept = tails.decaying(inwards)
                if setting.steep:  # as many modes as decay when λ is large, if there are more than that
                    fast = ends.at(_FAST * balancing_rate(jets, self.sample, self.sizes, self.length))
                    self.kept = np.minimum(self.kept, tails.decaying(tails.inward_matrices(jets, fast, units[[0, -1]])))
            self.tails = tails.confined(inwards, self.kept, units[[0, -1]][:, jets.lower])
            # A mode that is barred although it decays would leave no trace at the end, unless the units decay with it.
            outwards = ((wave.edges[1:] + wave.edges[:-1]) / 2 - setting.centre) * np.array([[-1], [1]])
            weights = np.exp(-np.minimum(self.tails.barred @ np.maximum(outwards, 0), _DEEPEST))
            units = units * weights[:, None]
            self.tails = self.tails._replace(rows=self.tails.rows / weights[[0, -1], None, None])
        away = wave.lower[[0, -1]] - rest[:, jets.lower]
        conditions = np.einsum("sij,sj->i", self.tails.rows, away)
        self.defect = defect(np, jets, setting, wave, self.jet, self.sample.values, conditions)
        if not setting.pins:
            self.defect.others[-1] = 0  # `centred` sees to the position
        shape = (*self.jet.shape[:2], -1)
        by_jet = self.sample.at(shift).reshape(*shape, len(jets.keys))
        self.slopes = Slopes(by_jet, by_speed(jets, self.sample, points).reshape(shape), self.tails.rows, units)

    @functools.cached_property
    def linearized(self) -> Linearized:
        return Linearized(self.jets, self.setting, self.wave, self.slopes, self.sizes)

    def moved(self, change: Wave, factor: float) -> Wave:
        return Wave(self.wave.edges, *(a - factor * b for a, b in zip(self.wave[1:], change[1:])))

    def frees_speed(self) -> bool:
        """Whether there are waves at nearby speeds too: a change of the wave can then make up for one of the speed."""
        held = Linearized(self.jets, dataclasses.replace(self.setting, held=True), self.wave, self.slopes)
        elements = np.pad(self.slopes.by_speed.reshape(len(self.jet), -1), ((0, 0), (0, len(self.jets.lower))))
        push = Defect(elements, np.zeros_like(self.defect.others))
        return held.solve(push)[1] <= _STALLED * held.norm(push)


def centred(jets: Jets, setting: Setting, wave: Wave) -> Wave:
    if setting.pins:
        return wave
    return wave._replace(edges=wave.edges + (setting.centre - centroid(np, jets, wave, mesh.jet_of(np, jets, wave))))


def _damping(now: Iterate, change: np.ndarray, size: float, deflated: bool, periodic: bool) -> float:
    factor = 1.0
    if deflated:
        weights = np.diff(now.wave.edges)[:, None, None] / now.sizes**2
        level = (now.u * weights).sum(axis=(0, 1)) / (weights.sum(axis=0)[0] * now.u.shape[1])
        swing = now.u - (level if periodic else now.states[0])
        factor = 1 / (1 - (weights * swing * change).sum() / (weights * swing**2).sum())
    return factor * min(1.0, _LONGEST_STEP / abs(factor * size)) if size else factor


def _span(equations: Equations, now: Iterate, wave: Wave, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends that the mesh should have next, and how far the tails reach in units of the present ends."""
    if equations.periodic:
        return wave.edges[[0, -1]], np.ones(2)
    centre, ends = now.setting.centre, wave.edges[[0, -1]] - now.setting.centre
    heights = (abs(u - u[[0, -1], [0, -1]][:, None, None]) / now.scales[:, None]).max(axis=3).reshape(2, -1)
    ratios = tails.reach(mesh.gauss_points(wave.edges).ravel() - centre, heights, now.tails.decay) / abs(ends)
    return centre + ends * np.clip(ratios, _MOST_SHRINKING, _MOST_WIDENING), ratios


def converge(equations: Equations, start: Outcome, p: Params, effort: Effort, final: bool = True) -> Outcome:
    """Damped steps, on a mesh that keeps up with them. A stage that is not `final` need only come close."""
    jets, setting, shift = equations.jets, start.setting, effort.shift
    shown = [jets.keys.index(key) for key in equations.shown if key in jets.keys]
    last = mesh.DEGREE - np.isin(shown, jets.tops)  # a highest derivative has one term fewer
    outcome, previous, strained, best = start._replace(status=Status.DIVERGED), np.inf, 0, (np.inf, 0)
    for steps in range(1, effort.iterations + 1):
        outcome = outcome._replace(steps=steps)
        try:
            now = Iterate(equations, outcome, p, shift)
            change, misfit = now.linearized.solve(now.defect)
        except np.linalg.LinAlgError:
            return outcome._replace(status=Status.DIVERGED)
        du = mesh.jet_of(np, jets, change._replace(edges=now.wave.edges))[:, :, jets.values]
        size = abs(du / now.scales[:, None]).max()
        if not np.isfinite(size):
            return outcome._replace(status=Status.DIVERGED)
        factor = _damping(now, du, size, effort.deflated, equations.periodic)
        wave, u = centred(jets, setting, now.moved(change, factor)), now.u - factor * du
        if (np.ptp(u, axis=(0, 1)) < _COLLAPSED * start.sizes).all():
            return outcome._replace(wave=wave, status=Status.COLLAPSED)

        # A derivative is measured against its own size, which in a wave of many scales may far exceed its unit.
        units = now.slopes.units[:, shown]
        units = units * np.maximum(1, abs(now.jet[:, :, shown] / units[:, None]).max(axis=(0, 1)))
        scaled = mesh.series(np, jets, wave, [jets.keys[i] for i in shown]) / units[:, None]
        error, count = abs(scaled[:, last, np.arange(len(shown))]).max(), len(scaled)
        span, ratios = _span(equations, now, wave, u)
        step = max(size, abs(change.speed) / now.linearized.speed_unit)
        close, covered = shift == 0 and step < _CLOSE, (ratios < _COVERED).all()
        resolved = covered and error < (_AIM if count < setting.capacity else _RESOLVED)
        still = step < _CONVERGED or previous / 2 < step < _STALLED

        status = Status.DIVERGED
        if close and not now.tails.separated:
            status = Status.NOT_SELECTED
        elif close and (not final or (resolved and still and misfit < _CONSISTENT)):
            if not setting.held and abs(wave.speed) < _STANDING * now.linearized.speed_unit:
                wave = wave._replace(speed=0.0)
            found = amplitudes(u)
            sizes = np.where(found > _COLLAPSED * start.sizes, found, start.sizes * (found / start.sizes).max())
            return Outcome(wave, dataclasses.replace(setting, kept=now.kept), sizes, Status.FOUND, steps)
        elif shift == 0 and covered and misfit > max(_CONSISTENT, _OVER_STEP * step, _OVER_ERROR * error):
            return outcome._replace(wave=wave, status=Status.INCONSISTENT)
        elif close and not resolved:
            status = Status.UNRESOLVED
        outcome = outcome._replace(wave=wave, status=status)
        straying = not close and size > min(previous, 2 * _LONGEST_STEP) and not effort.patient
        best = (step, steps) if step < best[0] / 2 or close else best
        stuck = steps - best[1] > _PATIENCE * (4 if shift else 1) or (error > _GARBLED and size > 1)
        if straying or stuck or (status == Status.NOT_SELECTED and step < _STALLED):
            break

        if error > max(_AIM, _BELOW_MISFIT * misfit) or not covered or (ratios < _TOO_WIDE).any():
            # More elements are needed once moving them has failed to keep the error below the steps.
            strained = strained + 1 if error > max(_AIM, _BELOW_STEP * size * (size > _CLOSE**2)) else 0
            if strained > 1:
                count, strained = min(count * 3 // 2, setting.capacity), 0
            outcome = outcome._replace(wave=mesh.resampled(jets, wave, mesh.adapted(wave.edges, scaled, span, count)))
        # Time steps lengthen as the wave comes to rest, and end as Newton's method.
        shift = (
            0.0
            if size < _AT_REST or shift < _LEAST_SHIFT * effort.shift
            else shift * float(np.clip(size / _STEADY_STEP, 0.5, 2.0))
        )
        previous = step
    return outcome


def between(old: Params, new: Params, fraction: float) -> Params:
    """Parameters part of the way, geometrically where the sign allows, since they often range over decades."""

    def one(a: Any, b: Any) -> Any:
        if fraction == 1 or np.issubdtype(np.result_type(b), np.integer):
            return b
        if np.iscomplexobj(a) or np.iscomplexobj(b):
            return a + fraction * (b - a)
        geometric = a * b > 0
        return np.where(geometric, a * (b / np.where(geometric, a, 1)) ** fraction, a + fraction * (b - a))[()]

    return jax.tree.map(one, old, new)


def _carried(equations: Equations, last: Outcome, old: Params, new: Params) -> Outcome:
    """The wave stretched to the new period or the new end states, as a start."""
    jets, wave = equations.jets, last.wave
    if last.setting.held:
        wave = wave._replace(speed=float(equations.held_speed(np, new)))
    if equations.periodic:
        return last._replace(wave=mesh.stretched(jets, wave, equations.period(np, new) / wave.edges[-1]))
    before, after = equations.states(np, old), equations.states(np, new)
    jumps = abs(before[1] - before[0]) > last.sizes / 10
    ratios = np.where(jumps, (after[1] - after[0]) / np.where(jumps, before[1] - before[0], 1), 1.0)
    factors, offsets = ratios[jets.unknown], jets.constant(after[0] - ratios * before[0])
    lower, tops = (a * factors[at] + offsets[at] for a, at in ((wave.lower, jets.lower), (wave.tops, jets.tops)))
    return last._replace(
        wave=wave._replace(lower=lower, tops=tops), sizes=last.sizes * np.where(ratios, abs(ratios), 1)
    )


def follow(equations: Equations, start: Outcome, old: Params, new: Params) -> Outcome:
    """The wave at the parameters `new`, by continuation from `start` at `old`."""
    last, length, status = start._replace(reached=0.0), 1.0, Status.DIVERGED
    for _ in range(_MOST_STAGES):
        fraction = min(last.reached + length, 1.0)
        p = between(old, new, fraction)
        carried = _carried(equations, last, between(old, new, last.reached), p)
        result = converge(equations, carried, p, Effort(), final=fraction == 1)
        length, status = fraction - last.reached, result.status
        if status == Status.FOUND:
            last, length = (
                result._replace(reached=fraction),
                length * (AFTER_QUICK if result.steps <= QUICK else AFTER_SLOW),
            )
            if fraction == 1:
                return last
            continue
        length *= AFTER_FAILURE
        # Shorter stages do not help a wave that was reached and found wanting.
        wanting = fraction == 1 and status in (Status.UNRESOLVED, Status.INCONSISTENT) and length < _LAST_STAGE
        if wanting or length < _SHORTEST_STAGE:
            break
    return last._replace(status=status or Status.DIVERGED)


def rougher(equations: Equations, found: Outcome, p: Params) -> Wave:
    """The wave by polynomials of two degrees less, which also has rounding errors of its own."""
    wave = mesh.resampled(equations.jets, found.wave, found.wave.edges, mesh.DEGREE - 2)
    now = Iterate(equations, found._replace(wave=wave), p)
    return now.moved(now.linearized.solve(now.defect)[0], 1.0)
