"""Telling whether the eigenvalues at neighbouring parameters belong to one mode."""

import contextlib

import numpy as np

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import TINY
from jaxevans.planning.choice import Request
from jaxevans.problem import Problem
from jaxevans.problem.statement import system_at
from jaxevans.roots.tolerance import DEFAULT_TOL

_MOST_CHECKS = 64  # At most this many pairs of neighbours are followed from one to the other, the least smooth first.
# A third difference of λ that is this small beside the first suggests that the values are on one mode.
_SMOOTH_RATIO = 0.03
_RATE_STEP = 1e-5  # The rate of λ at a point is a difference over this share of the way to the next.
_MOST_STEPS_BETWEEN = 48  # A mode counts as lost if it takes more steps than this from one point to the next.
_MISS = 0.15  # The change of λ in a step may differ from the predicted one by this share.
_SAME_MESH = 0.3  # One mesh is kept for this share of the way between two points.
_RATE_NOISE = 1e-7  # Rounding, divided by `_RATE_STEP`, may add this share of λ to a rate.


def _same_mode(problem: Problem, request: Request, places: dict[str, np.ndarray], lams: np.ndarray) -> bool | None:
    """Whether the branch through the first of two points reaches the second, or None if it is lost."""
    d, meshed_at, tolerance = None, np.inf, request.tolerance._replace(tol=np.float64(DEFAULT_TOL))

    def root(t: float, guess: complex) -> complex:
        nonlocal d, meshed_at
        system, near = system_at(problem, {name: a + t * (b - a) for name, (a, b) in places.items()}), np.array([guess])
        if d is None or abs(t - meshed_at) > _SAME_MESH:
            there = Request(system, None, tolerance)
            d, meshed_at = there.fixed(there.discretized(near), near), t
        return complex(d.moved(system).search(near, False).value[0])

    with contextlib.suppress(ConvergenceError, ProblemError):
        noise, lam = _RATE_NOISE * float(tolerance.rounding_scale(lams).max()), root(0, lams[0])
        t, length, rate = 0.0, 1.0, (root(_RATE_STEP, lam) - lam) / _RATE_STEP
        for _ in range(_MOST_STEPS_BETWEEN if np.isfinite(rate) else 0):
            length = min(length, 1 - t)
            new = root(t + length, lam + length * rate)
            slope = (root(t + length - _RATE_STEP, new) - new) / -_RATE_STEP if np.isfinite(new) else np.nan
            # On one branch the trapezoidal rule on the two rates gives the change, and the rates are alike.
            change = _MISS * length * max(abs(rate), abs(slope)) + noise
            if abs(new - lam - length * (rate + slope) / 2) <= change / 4 and length * abs(slope - rate) <= 4 * change:
                t, lam, rate, length = t + length, new, slope, 1.5 * length
                if t >= 1:  # The sweep's own value may come from a rough mesh, so it is found again.
                    return not abs(lam - root(1, lams[1])) > noise
            else:
                length /= 2.5
    return None


def _neighbours(request: Request, values: dict[str, np.ndarray], lams: np.ndarray) -> list[tuple[float, int, int]]:
    """The roughness and the flat indices of each pair between which the parameters change, the roughest first."""
    index, parts = np.arange(lams.size).reshape(lams.shape), [np.zeros((3, 0))]
    for axis in (axis for axis in range(lams.ndim) if lams.shape[axis] > 1):
        own, z = np.moveaxis(index, axis, 0), np.moveaxis(lams, axis, 0)
        roughness = np.full(own[1:].shape, np.inf)
        if len(z) > 3:
            third = np.pad(abs(np.diff(z, 3, axis=0)), [(1, 1)] + [(0, 0)] * (z.ndim - 1), "edge")
            third = np.maximum(third - _RATE_NOISE * request.tolerance.rounding_scale(z[1:]), 0)
            roughness = np.nan_to_num(third / (abs(np.diff(z, axis=0)) + TINY), nan=np.inf)
        moves = np.any([a[own[1:]] != a[own[:-1]] for a in values.values()], axis=0) & np.isfinite(z[1:] + z[:-1])
        parts.append(np.array([roughness[moves], own[:-1][moves], own[1:][moves]]))
    pairs = np.hstack(parts)
    return [(r, int(a), int(b)) for r, a, b in pairs.T[np.argsort(-pairs[0], kind="stable")[:_MOST_CHECKS]]]


def mode_switches(problem: Problem, request: Request, values: dict[str, np.ndarray], lams: np.ndarray) -> np.ndarray:
    """Whether each λ is on another mode than its predecessor along some axis. Where that is unsure, it is not set."""
    switches, smooth = np.zeros(lams.size, bool), False
    if any(isinstance(problem.params[name], int | np.integer) for name in values):
        return switches.reshape(lams.shape)
    for roughness, *pair in _neighbours(request, values, lams):
        # Values may lie on a smooth curve because each is on the next mode, so one smooth pair is followed too.
        if roughness <= _SMOOTH_RATIO and smooth:
            break
        for ends in (pair, pair[::-1]):
            if (
                same := _same_mode(problem, request, {n: a[ends] for n, a in values.items()}, lams.flat[ends])
            ) is not None:
                switches[pair[1]] |= not same
                break
        smooth = roughness <= _SMOOTH_RATIO and same is not False
    return switches.reshape(lams.shape)
