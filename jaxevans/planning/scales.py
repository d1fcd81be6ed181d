"""The natural sizes of λ and of each component of Y. That of x is `Structure.length`."""

import math

import numpy as np

from jaxevans.linalg.floats import EPS, GENERIC
from jaxevans.linalg.lanes import SMALL
from jaxevans.problem import LEFT, RIGHT, System, Wall
from jaxevans.problem.system import MATRIX
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.long_steps import PLACES
from jaxevans.shooting.plan import Plan

_DECADES = np.arange(-40.0, 41, 2)  # Changes of λ are tried at these powers of ten, which cover any units.
_FAINT = 0.1  # In a dense A, no entry is judged against less than this share of the greatest change along x.
_LEAST_DENSE = 4  # A matrix of lower order is written entry by entry, so its entries do not share rounding.
_WALL_WEIGHT = 0.01  # This is small, so that a wall's rows settle only the sizes that A leaves open.


def spread(system: System, count: int) -> np.ndarray:
    """Increasing x that sample the core evenly and each tail geometrically, from 1/100 to 30 times the length."""
    structure = system.structure
    (a, b), (low, high) = structure.interval, structure.core
    t = (np.arange(count) + 0.382) / count  # off the round numbers, where A may be 0/0
    reach = 0.01 * structure.length * np.expm1(8 * t)
    tails = low - reach[: count * math.isinf(a)], high + reach[: count * math.isinf(b)]
    return np.sort(np.r_[low + t[: count * (high > low)] * (high - low), *tails])


def _crossing(measures: np.ndarray) -> float:
    """The change of λ at which a measure, given for each of `_DECADES`, reaches one. NaN if it never does."""
    logs = np.log10(np.clip(np.nan_to_num(measures, nan=np.inf), 1e-8, 1e8))
    index = int(np.argmax(logs >= 0))
    return 10 ** float(np.interp(0, logs[index - 1 : index + 1], _DECADES[index - 1 : index + 1])) if index else np.nan


def lambda_unit(system: System, near: np.ndarray) -> float:
    """A quarter of the change of λ from 0 that changes the rates of A by as much as they are.

    Both are measured on cycles of entries of A, which no rescaling of x or of Y's components alters. If λ is in the
    ends alone, it is the change that doubles or halves an entry there. The values `near` serve where the problem gives
    no size.
    """
    if "unit" in system.memo:
        return system.memo["unit"]
    structure, function = system.structure, system.functions[MATRIX]
    x, typical = (
        spread(system, 7 if structure.n <= SMALL else 2),
        float(np.nanmax(abs(near), initial=0, where=np.isfinite(near))),
    )
    with np.errstate(all="ignore"):
        for origin in (0, GENERIC * (typical or abs(structure.anchor))):
            lam = origin + np.append(0, GENERIC * 10**_DECADES)
            values = system.sample_entries(x, lam[:, None])
            if not (usable := np.isfinite(values[0]).all(axis=1)).any():
                continue
            values = values[:, usable]
            sizes = abs(function.expanded(np.median(abs(values[0]), axis=0)))
            rate = abs(np.linalg.eigvals(sizes)).max() + 1 / min(np.ptp(structure.interval), 4 * structure.length)
            # How much a change in each entry moves the fastest rate, relative to itself.
            weights = abs(np.linalg.inv(2 * rate * np.eye(structure.n) - sizes)).T.ravel()[function.slots]
            if np.isfinite(unit := _crossing(abs(values[1:] - values[0]).mean(axis=1) @ weights)):
                # If A is singular at 0, λ is never large or small but beside its distance from there.
                return min(unit / 4, abs(origin)) if origin else system.memo.setdefault("unit", unit / 4)
            ends = [system.sample_entries(0.0, lam, name) for name in system.functions if name != MATRIX]
            values = np.concatenate([np.zeros((len(lam), 0)), *ends], axis=1)
            values = values[:, np.isfinite(values[0]) & (values[0] != 0)]
            # Against the lesser of the two values, an entry such as 1/λ changes as soon as its reciprocal does.
            changes = abs(values[1:] - values[0]) / np.minimum(abs(values[1:]), abs(values[0]))
            return float(np.fmax(_crossing(changes.max(axis=1, initial=0)), typical)) or 1.0
    return typical or 1.0


def least_sizes(system: System, samples: np.ndarray) -> np.ndarray:
    """The (entries,) sizes against which changes along x are judged, at least, from (x, entries) samples.

    Where A is computed as one array, as by a projection, its small entries carry the rounding errors of its large ones.
    """
    from scipy.linalg.lapack import dgebal

    n = system.structure.n
    if samples.shape[1] < n * n or n < _LEAST_DENSE:
        return np.zeros(samples.shape[1])
    sizes = dgebal(abs(samples).mean(axis=0).reshape(n, n), scale=1, permute=0)[3]
    ratios, changes = (sizes / sizes[:, None]).ravel(), abs(samples - samples[-1])
    return _FAINT * (changes.mean(axis=0) * ratios).max() / ratios


def with_rounding_of_x(tolerance: Tolerance, system: System, plan: Plan, lam: complex) -> Tolerance:
    """The tolerance, with a higher floor if A changes far from x = 0.

    The points at which A is sampled are rounded by eps |x|, which distorts a feature by that much over its width. Two
    meshes may be distorted alike by chance, so comparing them is not enough.
    """
    nodes, sizes, h = np.asarray(plan.nodes), np.asarray(plan.sizes), np.diff(plan.nodes)
    a = np.nan_to_num(system.sample(nodes[:-1, None] + h[:, None] * PLACES, lam), posinf=0, neginf=0)
    change, rate = ((abs(part) * sizes / sizes[:, None]).max(axis=(1, 2, 3)) for part in (a - a[:, :1], a))
    # This is the reciprocal of the feature's width. Solutions do not feel a width below their own usual length.
    sharpness = np.minimum(change / np.maximum(rate * h, 1), rate @ h / h.sum())
    return tolerance._replace(floor=np.max(4 * EPS * abs(nodes[1:]) * sharpness, initial=tolerance.floor))


def component_sizes(system: System, x: np.ndarray, lams: np.ndarray) -> np.ndarray:
    """Powers of two that balance A over these x and λ. They follow any rescaling of Y's components."""
    from scipy.linalg.lapack import dgebal

    structure = system.structure
    samples = abs(system.sample_entries(x, np.reshape(lams, (-1, 1))))
    samples = np.where(np.isfinite(samples), samples, 0).mean(axis=(0, 1))
    a = abs(system.functions[MATRIX].expanded(samples))
    # Balancing cannot size components that A couples one way or not at all. So first all entries are brought as near
    # as can be, by least squares, to the fastest rate, and those of each row of a wall to each other.
    linked = (a > 0) & ~np.eye(structure.n, dtype=bool)
    rate = abs(np.linalg.eigvals(a)).max() + 1 / structure.length
    logs = np.log2(np.where(linked, a / rate, 1))
    weights, pull = linked * 1.0, logs.sum(axis=1) - logs.sum(axis=0)
    for side in (side for side in (LEFT, RIGHT) if isinstance(structure.ends[side], Wall)):
        rows = abs(system.sample_end(side, 0.0, np.ravel(lams)[0]))
        used = 1.0 * (np.isfinite(rows) & (rows > 0))
        logs = np.log2(np.where(used > 0, rows, 1))
        weights = weights + _WALL_WEIGHT * used.T @ used / 2
        pull = pull + _WALL_WEIGHT * (used.T @ logs.sum(axis=1) - logs.T @ used.sum(axis=1))
    weights = weights + weights.T
    laplacian = np.diag(weights.sum(axis=1) + 1e-9) - weights
    sizes = 2.0 ** np.round(np.linalg.solve(laplacian, pull))
    return sizes * dgebal(a * sizes / sizes[:, None], scale=1, permute=0)[3]
