"""Where to cut an infinite end. Runs on the host."""

import math

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import LEFT, RIGHT, SIDES, System
from jaxevans.problem.checks import not_finite, outwards

DRAWN_IN = 0.85  # errors are measured on a mesh that reaches only this far out, so it must already suffice


def sorted_rates(a: np.ndarray) -> np.ndarray:
    """The eigenvalues of (..., n, n) matrices by falling real part, and NaN for a matrix that is not finite."""
    finite = np.isfinite(a).all(axis=(-1, -2))
    rates = np.linalg.eigvals(np.where(finite[..., None, None], a, 0))
    return np.where(finite[..., None], -np.sort(-rates, axis=-1), np.nan)


def gap(rates: np.ndarray, k: int) -> np.ndarray:
    """By how much the k greatest real parts exceed the rest."""
    return (rates[..., k - 1] - rates[..., k]).real if 0 < k < rates.shape[-1] else np.full(rates.shape[:-1], np.inf)


def _last(where: np.ndarray) -> int:
    return int(np.flatnonzero(where)[-1]) if where.any() else 0


def _damping(system: System, x: np.ndarray, lam: complex, core: int) -> np.ndarray:
    """The factor by which an error made at each x has shrunk on reaching the last place that could hold a mode."""
    g = gap(sorted_rates(system.sample(x, lam)), system.form.k)
    if not np.isfinite(g).all():
        return np.ones(len(x))
    h, lesser = abs(np.diff(x)), np.minimum(g[1:], g[:-1])
    turning = (abs(np.diff(g)) > 0.5 * h * lesser**2) | (lesser <= 1e-7 * g.max())
    valley = g < 0.9 * np.minimum(np.maximum.accumulate(g), np.maximum.accumulate(g[::-1])[::-1])
    # Past the bottom of the last valley the gap only widens, so what remains of its flank does count.
    bottom = valley[1:-1] & (g[1:-1] <= g[2:]) & (g[1:-1] <= g[:-2])
    core = max(core, _last(turning) + 1, _last(bottom) + 2)
    return np.exp(-np.append(0, np.cumsum(h * lesser * (np.arange(len(h)) >= core))))


def _cut(system: System, side: int, lams: np.ndarray, scanned: np.ndarray, tol: float, roots_only: bool) -> float:
    form = system.form
    fine = 8 if form.n <= 16 else 1  # A is scanned this many times more densely than its rates
    x = outwards(form, side, 2.0 ** np.arange(-20, 27, 1 / (fine * (12 if form.n <= 16 else 4))))
    a = system.sample(x[:, None], scanned)
    size = abs(a).max(axis=(1, 2, 3))
    usable = int(np.cumprod(size <= 1e14 * max(size[0], 1.0)).sum())  # far out, formulas overflow harmlessly
    if usable <= 4 * fine:
        raise not_finite(x[usable], lams[0])
    broke_at = x[usable] if usable < len(x) and not np.isfinite(size[usable]) else None
    x, a = x[:usable], a[:usable]
    away = abs(a - system.sample_end(side, x[-1], scanned)) / np.maximum(abs(a).max(axis=0), 1e-300)
    away = away.max(axis=(1, 2, 3))
    away = np.maximum.accumulate(away[::-1])[::-1][::fine]
    x = x[::fine]
    if away[-1] > 1e-3 and getattr(form.ends[side], "limit", None) and broke_at is None:
        raise ProblemError(f"A does not approach the {SIDES[side]} limit(lam, p) as x goes to infinity. Correct it.")

    error = np.maximum(away, 1e-300) if form.settles else np.ones(len(x))
    if roots_only or not form.settles:
        stop = _last(error > 1e-15) + 2  # nothing beyond this matters
        core = _last(away > 1e-3) if form.settles else 0
        error[:stop] *= np.max([_damping(system, x[:stop], lam, core) for lam in lams], axis=0)
    enough = error < max(tol, 1e-14)
    if enough.any():
        return outwards(form, side, abs(x[np.argmax(enough)] - form.core[side]) / DRAWN_IN)
    if form.settles:  # A is noisy at the level asked for
        return x[np.argmax(error <= 2 * error[-3])]
    if broke_at is not None:
        raise not_finite(broke_at, lams[0])
    raise ConvergenceError(
        f"Found no place to cut the {SIDES[side]} end for λ near {format_complex(lams[0])}: A does not settle quickly, "
        "and solutions do not clearly decay. Keep further from the essential spectrum, or state a finite interval."
    )


def cut_interval(
    system: System, lams: np.ndarray, scanned: np.ndarray, tol: float, roots_only: bool
) -> tuple[float, float]:
    """The interval, cut so that the error is about `tol` for these λ. A is scanned densely at those in `scanned`.

    D's zeros settle sooner than its values do, because errors in the far field are damped on their way in.
    """
    interval = system.form.interval
    a, b = (
        _cut(system, s, lams, scanned, tol, roots_only) if math.isinf(interval[s]) else interval[s]
        for s in (LEFT, RIGHT)
    )
    return float(a), float(b)
