"""Telling whether the eigenvalues at neighbouring parameters belong to one mode."""

import contextlib

import numpy as np

from jaxevans.discretization.choice import Request
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.statement import system_at

_MOST_CHECKS = 64  # pairs of neighbours that are followed from one to the other, the least smooth first
_SMOOTH = 0.03  # a third difference this small beside the first shows one mode
_NUDGE = 1e-5  # of the way between two points, for the rate at one of them
_MOST_STEPS = 48  # between two points
_MISS = 0.15  # how far a step's change of λ may be from that predicted, relative to it


def _same_mode(problem: Problem, request: Request, places: dict[str, np.ndarray], lams: np.ndarray) -> bool:
    """Whether the branch through the first of two points reaches the second. If it is lost, nothing is alleged."""
    d, meshed_at = None, np.inf

    def root(t: float, guess: complex) -> complex:
        nonlocal d, meshed_at
        system, near = system_at(problem, {name: a + t * (b - a) for name, (a, b) in places.items()}), np.array([guess])
        if d is None or abs(t - meshed_at) > 0.3:
            there = request._replace(system=system, method=None)
            d, meshed_at = there.on_mesh(there.discretized(near).mesh(near), near), t
        return complex(d.moved(system).search(near, False).value[0])

    with contextlib.suppress(ConvergenceError, ProblemError):
        noise, lam = 1e-5 * float(request.tolerance.size(lams).max()), root(0, lams[0])
        t, length, rate = 0.0, 1.0, (root(_NUDGE, lam) - lam) / _NUDGE
        for _ in range(_MOST_STEPS):
            length = min(length, 1 - t)
            new = root(t + length, lam + length * rate)
            slope = (root(t + length - _NUDGE, new) - new) / -_NUDGE if np.isfinite(new) else np.nan
            # On one branch the trapezoidal rule on the two rates gives the change, and the rates are alike.
            change = _MISS * length * max(abs(rate), abs(slope)) + noise
            if abs(new - lam - length * (rate + slope) / 2) <= change / 4 and length * abs(slope - rate) <= 4 * change:
                t, lam, rate, length = t + length, new, slope, 1.5 * length
                if t >= 1:
                    return bool(abs(lam - lams[1]) <= 100 * noise)
            else:
                length /= 2.5
    return True


def mode_switches(problem: Problem, request: Request, values: dict[str, np.ndarray], lams: np.ndarray) -> np.ndarray:
    """Whether each λ is on another mode than its predecessor along some axis on which the parameters change."""
    switches, index = np.zeros(lams.size, bool), np.arange(lams.size).reshape(lams.shape)
    if any(isinstance(problem.params[name], int | np.integer) for name in values):
        return switches.reshape(lams.shape)
    pairs: list[tuple[float, int, int]] = []
    for axis in (axis for axis in range(lams.ndim) if lams.shape[axis] > 1):
        own, z = np.moveaxis(index, axis, 0), np.moveaxis(lams, axis, 0)
        roughness = np.full(own[1:].shape, np.inf)
        if len(z) > 3:
            third = np.pad(abs(np.diff(z, 3, axis=0)), [(1, 1)] + [(0, 0)] * (z.ndim - 1), "edge")
            third = np.maximum(third - 1e-8 * request.tolerance.size(z[1:]), 0)
            roughness = np.nan_to_num(third / (abs(np.diff(z, axis=0)) + 1e-300), nan=np.inf)
        moves = np.any([a[own[1:]] != a[own[:-1]] for a in values.values()], axis=0)
        doubtful = moves & np.isfinite(z[1:] + z[:-1]) & (roughness > _SMOOTH)
        pairs += zip(roughness[doubtful], own[:-1][doubtful], own[1:][doubtful])
    for _, *pair in sorted(pairs, reverse=True)[:_MOST_CHECKS]:
        places = {name: a[pair] for name, a in values.items()}
        switches[pair[1]] |= not _same_mode(problem, request, places, lams.flat[pair])
    return switches.reshape(lams.shape)
