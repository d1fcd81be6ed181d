"""A dense scan of A, and the coarsest mesh that misses nothing in it."""

import functools
import math

import numpy as np
from numpy.polynomial import legendre

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.transport import lobatto
from jaxevans.planning.scales import least_sizes
from jaxevans.problem import System
from jaxevans.problem.checks import not_finite
from jaxevans.problem.system import MATRIX
from jaxevans.shooting.steppers import inside

MOST_STEPS = 2**16  # A mesh of short steps may have this many.
SCAN_POINTS = 3  # Each cell of the scan is sampled by Gauss's rule on this many points.
_SCAN_CELLS = 2048  # The scan starts with this many cells, and so sets the narrowest feature that is sure to be seen.


class TooStiff(ConvergenceError):
    """A mesh would need more steps than it may have."""


def too_many_steps(most: int, x: float) -> TooStiff:
    return TooStiff(
        f"The mesh would need more than the limit of {most} steps, most densely near x = {x:.6g}. A is too stiff, "
        "noisy or nearly singular for this λ and tolerance. Ask for a smaller region or fewer digits."
    )


def singular_near(x: float) -> ProblemError:
    return ProblemError(
        f"A coefficient is singular near x = {x:.6g}. If that depends on λ, as at a critical layer, keep λ away from "
        "it. Otherwise solve on each side of it, with a Regular end there."
    )


def divided(nodes: np.ndarray, parts: np.ndarray | int, most: float = 2 * MOST_STEPS) -> np.ndarray:
    parts = np.broadcast_to(parts, len(nodes) - 1).astype(int)
    if parts.sum() > most:
        raise too_many_steps(int(most), nodes[np.argmax(parts)])
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(nodes[:-1], parts) + within * np.repeat(np.diff(nodes) / parts, parts), nodes[-1])


@functools.cache
def _rules(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of [0, 1], and the weights of two rules of equal degree. Lobatto's has the ends, so no jump can hide."""
    (t, weights), ends = legendre.leggauss(count), lobatto(count + 1)[0]
    others = 1 / (count * (count + 1) * legendre.Legendre.basis(count)(2 * ends - 1) ** 2)
    # A middle point is moved a little, lest it fall on a removable singularity such as sin(x)/x.
    points = np.r_[(t + 1) / 2, ends]
    return points + 1e-15 * (abs(points - 0.5) < 1e-9), np.c_[np.r_[weights / 2, 0 * others], np.r_[0 * t, others]]


def _scan_nodes(system: System, a: float, b: float, landmarks: np.ndarray) -> np.ndarray:
    """A dense partition that holds the landmarks, and crowds towards the core of a long cut interval."""
    structure = system.structure
    cells = int(np.clip(2**19 // max(len(system.functions[MATRIX].slots), 1), 32, _SCAN_CELLS))
    centre = sum(structure.core) / 2
    unit = (b - a) * (1.0 if math.isfinite(structure.interval[1] - structure.interval[0]) else 0.02)
    low, high = np.arcsinh((np.array([a, b]) - centre) / unit)
    nodes = centre + unit * np.sinh(np.linspace(low, high, cells + 1))
    return np.unique(np.r_[a, nodes[1:-1], b, landmarks])


def resolving(
    system: System, a: float, b: float, landmarks: np.ndarray, lams: np.ndarray, tol: float, points: int
) -> np.ndarray:
    """The coarsest mesh on which Gauss's rule on that many points sees narrow features, kinks and jumps of A.

    The landmarks are among its nodes.
    """

    def finite(x: np.ndarray, lam: complex) -> np.ndarray:
        values = system.sample_entries(x, lam)
        if not np.isfinite(values.sum()) and (bad := ~np.isfinite(values).all(axis=-1)).any():
            raise not_finite(x[bad][0], lam)
        return values

    nodes = _scan_nodes(system, a, b, landmarks)
    h = np.diff(nodes)
    scans = (finite(nodes[:-1] + 0.4 * h, lam) for lam in lams)
    typical = np.array([np.maximum(h @ abs(scan) / (b - a), least_sizes(system, scan)) for scan in scans])
    # One number stands for all the entries, each relative to its own size, in phases that do not cancel.
    phases = np.exp(1j * np.arange(typical.size) ** 2).reshape(typical.shape)
    weights = phases / np.where(typical > 0, typical, 1.0) / math.sqrt(max(int(np.count_nonzero(typical)), 1))
    allowed = max(tol / 10, 1e-14) * (b - a)

    def integrals(start: np.ndarray, h: np.ndarray, count: int = SCAN_POINTS) -> np.ndarray:
        fractions, rules = _rules(count)
        x = inside(start, h, fractions)
        values = sum(finite(x.ravel(), lam) @ w for lam, w in zip(lams, weights))
        return h[:, None] * (np.reshape(values, x.shape) @ rules)

    def excessive(error: np.ndarray, h: np.ndarray, integral: np.ndarray) -> np.ndarray:
        # A step that holds a jump is shrunk to nothing, since no rougher mesh would show its error.
        return error > np.minimum(allowed, 1e-4 * np.maximum(h, abs(integral)))

    values = integrals(nodes[:-1], h)
    while (rough := excessive(abs(values[:, 0] - values[:, 1]), np.diff(nodes), values[:, 0])).any():
        tiny = rough & (np.diff(nodes) < 1e-15 * (b - a) + 1e-14 * abs(nodes[1:]))
        if tiny.any():
            if abs(values[tiny]).max() > 1e-9 * (b - a):
                raise singular_near(nodes[1:][tiny][0])
            values[tiny, 1] = values[tiny, 0]
            continue
        nodes, new, values = divided(nodes, 1 + rough), np.repeat(rough, 1 + rough), np.repeat(values, 1 + rough, 0)
        values[new] = integrals(nodes[:-1][new], np.diff(nodes)[new])

    total = np.append(0, np.cumsum(values[:, 0]))
    kept = np.unique(np.append(np.linspace(0, len(nodes) - 1, 5), np.searchsorted(nodes, landmarks)).astype(int))
    low, high = kept[:-1], kept[1:]
    while len(low):
        h, whole = nodes[high] - nodes[low], total[high] - total[low]
        split = excessive(abs(integrals(nodes[low], h, points) - whole[:, None]).max(axis=1), h, whole) & (
            high - low > 1
        )
        low, high = low[split], high[split]
        middle = (low + high) // 2
        kept, low, high = np.append(kept, middle), np.append(low, middle), np.append(middle, high)
    return nodes[np.sort(kept)]
