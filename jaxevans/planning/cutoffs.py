"""Where to cut an infinite end."""

import math
from types import ModuleType

import numpy as np

from jaxevans.arrays import AnyArray, Scalar
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import GENERIC, TINY
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.far_field import gap, settles, sorted_rates
from jaxevans.planning.scales import least_sizes
from jaxevans.problem import LEFT, RIGHT, SIDES, System
from jaxevans.problem.checks import growth, not_finite, outwards
from jaxevans.problem.system import MATRIX, Structure

# Errors are measured on a mesh that reaches only this share of the way out, so that much must already suffice.
DRAWN_IN = 0.85
OCTAVES = -16, 30  # A tail is scanned between these powers of two, times `Structure.length`.
_RATES_PER_OCTAVE, _SAMPLES_PER_RATE = 12, 8
_MOST_PEAKS = 4  # At most this many faint traces of a feature far out are followed up.


def drawn_in(xp: ModuleType, structure: Structure, a: Scalar, b: Scalar) -> AnyArray:
    """The ends of the rougher mesh, for one that runs from a to b."""
    cores = [xp.clip(x, a, b) for x in structure.core]
    return xp.stack(
        [c + DRAWN_IN * (x - c) if math.isinf(e) else x for c, x, e in zip(cores, (a, b), structure.interval)]
    )


def scan_density(structure: Structure) -> tuple[int, int]:
    """How often in an octave of distance the rates of A are found, and how many samples of A there are for each."""
    return (_RATES_PER_OCTAVE, _SAMPLES_PER_RATE) if structure.n <= SMALL else (_RATES_PER_OCTAVE // 3, 1)


def _last(where: np.ndarray) -> int:
    return int(np.flatnonzero(where)[-1]) if where.any() else 0


def _damping(system: System, x: np.ndarray, lam: complex, core: int) -> np.ndarray:
    """The factor by which an error made at each x has shrunk on reaching the last place that could hold a mode."""
    g = gap(sorted_rates(system.sample(x, lam)), system.structure.k)
    if not np.isfinite(g).all():
        return np.ones(len(x))
    h, lesser = abs(np.diff(x)), np.minimum(g[1:], g[:-1])
    turning = (abs(np.diff(g)) > 0.5 * h * lesser**2) | (lesser <= 1e-7 * g.max())
    valley = g < 0.9 * np.minimum(np.maximum.accumulate(g), np.maximum.accumulate(g[::-1])[::-1])
    # Past the bottom of the last valley the gap only widens, so what remains of its flank does count.
    bottom = valley[1:-1] & (g[1:-1] <= g[2:]) & (g[1:-1] <= g[:-2])
    core = max(core, _last(turning) + 1, _last(bottom) + 2)
    return np.exp(-np.append(0, np.cumsum(h * lesser * (np.arange(len(h)) >= core))))


def _far_peaks(system: System, x: np.ndarray) -> np.ndarray:
    """The places of features that are narrow beside the spacing of x.

    Their tails may still reach a sample. At λ = 0 there is nothing to round them away against.
    """
    base = system.sample_entries(x, 0.0)

    def heights(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(abs((values - base[-1]).view(float)).sum(axis=-1), posinf=0)

    h = heights(base)
    sharp = 1 + np.flatnonzero((h[1:-1] >= np.maximum(h[2:], h[:-2])) & (h[1:-1] > 1e3 * np.minimum(h[2:], h[:-2])))
    sharp = sharp[np.argsort(-h[sharp])[:_MOST_PEAKS]]
    places, reach, index = x[sharp], abs(x[sharp + 1] - x[sharp]), np.arange(len(sharp))
    for _ in range(3 if len(sharp) else 0):
        near = places[:, None] + reach[:, None] * np.linspace(-1, 1, 65)
        found = heights(system.sample_entries(near, 0.0))
        places, reach = near[index, found.argmax(axis=1)], reach / 32
    return places[found.max(axis=1) > 10 * h[sharp]] if len(sharp) else places


def _cut(
    system: System, side: int, lams: np.ndarray, scanned: np.ndarray, tol: float, roots_only: bool
) -> tuple[float, np.ndarray]:
    structure, function = system.structure, system.functions[MATRIX]
    (coarse, fine), settled = scan_density(structure), settles(system, side)
    distances = np.exp2(np.arange(*OCTAVES, 1 / (coarse * fine)))
    x = outwards(structure, side, structure.length * distances)
    peaks = _far_peaks(system, x[distances > 16]) if settled else x[:0]
    x[np.searchsorted(distances, abs(peaks - structure.core[side]) / structure.length)] = peaks
    a = system.sample_entries(x[:, None], scanned)
    # Far out, formulas overflow harmlessly.
    finite = np.isfinite(a.sum(axis=(1, 2)))
    usable = int(np.argmin(np.append(finite if settled else finite & (growth(a, distances) <= 1e14), False)))
    if usable <= 4 * fine:
        raise not_finite(x[usable], lams[0])
    broke_at = x[usable] if usable < len(x) and not finite[usable] else None
    least = np.concatenate([least_sizes(system, one) for one in a[:usable].swapaxes(0, 1)]) if structure.settles else 0
    x, a = x[:usable], np.ascontiguousarray(a[:usable].reshape(usable, -1).T)
    limit, last = system.sample_end(side, x[-1], scanned), function.expanded(a[:, -1].reshape(len(scanned), -1))
    # An entry such as λ + k² may cancel to rounding at this very λ, so its size at a λ nearby counts too.
    nearby = abs(system.sample_entries(x[-1], scanned * (1 + 0.01 * GENERIC))).ravel()
    sizes = np.maximum(abs(a).max(axis=1), np.maximum(least, np.nan_to_num(nearby, posinf=0)) + TINY)[:, None]
    away = (abs(a - limit.reshape(len(scanned), -1)[:, function.slots].reshape(-1, 1)) / sizes).max(axis=0, initial=0)
    away = np.maximum.accumulate(away[::-1])[::-1][::fine]
    x = x[::fine]
    whole = abs(function.expanded(sizes.reshape(len(scanned), -1)))
    if broke_at is None and (abs(last - limit) > 1e-3 * np.where(whole > 0, whole, whole.max())).any():
        raise ProblemError(f"A does not approach the {SIDES[side]} limit(lam, p) as x goes to infinity. Correct it.")

    error = np.maximum(away, TINY) if settled else np.ones(len(x))
    if roots_only or not settled:
        core = _last(away > 1e-3) if settled else 0
        tail = slice(max(core - 2, 0), _last(error > max(tol, 1e-15)) + 2)  # nothing else matters
        if len(x[tail]) > 2:
            error[tail] *= np.max([_damping(system, x[tail], lam, core - tail.start) for lam in lams], axis=0)
    enough = error < max(tol, 1e-14)
    if enough.any():
        cut = outwards(structure, side, abs(x[np.argmax(enough)] - structure.core[side]) / DRAWN_IN)
    elif settled:  # A is noisy at the level asked for
        cut = x[np.argmax(error <= 2 * error[-3])]
    elif broke_at is not None:
        raise not_finite(broke_at, lams[0])
    else:
        raise ConvergenceError(
            f"Found no place to cut the {SIDES[side]} end for λ near {format_complex(lams[0])}: A does not settle "
            "quickly, and solutions do not clearly decay. Keep further from the essential spectrum, or state a finite "
            "interval. If Y holds a flux pu′ with a weight p that decays, take u′ in its place."
        )
    return cut, peaks[abs(peaks - structure.core[side]) < abs(cut - structure.core[side])]


def cut_interval(
    system: System, lams: np.ndarray, scanned: np.ndarray, tol: float, roots_only: bool
) -> tuple[float, float, np.ndarray]:
    """The interval, cut so that the error is about `tol` for these λ, and the places of narrow features far out in it.

    A is scanned densely at the λ in `scanned`. D's zeros settle sooner than its values do, because errors in the far
    field are damped on their way in.
    """
    interval = system.structure.interval
    (a, before), (b, after) = (
        _cut(system, s, lams, scanned, tol, roots_only) if math.isinf(interval[s]) else (interval[s], np.zeros(0))
        for s in (LEFT, RIGHT)
    )
    return float(a), float(b), np.r_[before, after]
