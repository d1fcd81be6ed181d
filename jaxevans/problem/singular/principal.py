"""Choosing the principal solutions at a singular end, and a shear in which they are the ones that decay towards it."""

from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import TINY
from jaxevans.problem.singular.solutions import (
    NEGLIGIBLE,
    SAME,
    Singularity,
    Solution,
    Unresolved,
    orders_of,
    shortest_paths,
)

OSCILLATES = (
    "has solutions that oscillate without limit, so that none is the smallest and no condition follows from the "
    "equation. If that is so only for some λ, pass an `anchor` away from them. Otherwise stop short of the end, with a "
    "Wall that states the physics there."
)
UNDECIDED = "has no solutions that are smaller than the others. State which to keep, as in Regular(rows)."
_UNMET = (
    "has too few solutions that meet its conditions. It needs no condition where boundedness or smallness settles "
    "it. A condition must be on a limit that exists: at p = 0, on the flux pu′ and not on u′."
)


class Conditions(NamedTuple):
    """Rows that behave as `coefficients * d**powers`, in balanced units."""

    coefficients: HostArray
    powers: HostArray
    vary: bool  # whether they depend on λ or the parameters, so that no fixed choice of solutions can meet them

    @classmethod
    def of(cls, end: Singularity, samples: HostArray, vary: bool) -> "Conditions":
        """From (rungs, m, n) samples."""
        samples = samples[: len(end.rungs)]
        powers = orders_of(abs(samples))
        with np.errstate(all="ignore"):
            coefficients = np.where(samples[-1] != 0, samples[-1] / np.exp2(powers * end.rungs[-1]), 0)
        return cls(coefficients * end.units, powers, vary)


class Choice(NamedTuple):
    shear: HostArray
    kept: list[Solution]  # the principal solutions, or all the bounded ones if rows choose among them
    imposed: HostArray  # the rows that do so


def bounded(end: Singularity, components: HostArray | slice = slice(None)) -> list[Solution]:
    return [solution for solution in end.solutions if solution.orders[components].min() > -SAME]


def _meets(solution: Solution, rows: Conditions) -> bool:
    """Whether the rows tend to zero on it."""
    for coefficients, powers in zip(rows.coefficients, rows.powers):
        if (powers + solution.forced < SAME).any():
            return False
        orders = powers + solution.powers
        for order in orders[orders < SAME]:
            terms = (solution.terms * coefficients)[:, abs(orders - order) < SAME]
            if (abs(terms.sum(axis=1)) > NEGLIGIBLE * abs(terms).sum(axis=1)).any():
                return False
    return True


def _limit(solution: Solution) -> HostArray:
    return np.where(abs(solution.powers) < SAME, solution.terms[0], 0)


def _independent(end: Singularity, rows: Conditions) -> HostArray:
    """The rows that each remove a further bounded solution."""
    limits = np.array([_limit(solution) for solution in bounded(end)]).reshape(-1, end.n).T
    coefficients = np.where(abs(rows.powers) < SAME, rows.coefficients, 0)
    values = coefficients @ limits / np.maximum((abs(coefficients) @ abs(limits)).max(axis=1, initial=0), TINY)[:, None]
    chosen: list[int] = []
    for index in range(len(values) if values.size else 0):
        if np.linalg.matrix_rank(values[[*chosen, index]], tol=NEGLIGIBLE) > len(chosen):
            chosen.append(index)
    return np.array(chosen, int)


def counts(end: Singularity, rows: Conditions) -> tuple[int, range]:
    """How many bounded solutions meet the rows, and how many solutions the end could be asked to keep.

    Where boundedness does not settle it, the smallest half are principal, as for a self-adjoint equation.
    """
    natural, n = len(bounded(end)) - len(_independent(end, rows)), end.n
    finite = len(bounded(end, end.unknowns))  # their derivatives need not be
    most = max(natural, min(finite, n - 1), (n + 1) // 2 if n > 1 else 0)
    return natural, range(min(natural or n, n // 2), most + 1)


def _smallest(end: Singularity, pool: list[Solution], count: int) -> list[Solution]:
    """The `count` smallest, by the size of Y and then of the unknowns. At order 2 the size of u comes first."""
    if len(pool) < count:
        raise Unresolved(_UNMET)

    def order(solution: Solution) -> tuple[float, ...]:
        if end.irregular:
            return (solution.exponent.real,)
        sizes = solution.orders.min(), solution.orders[end.unknowns].min()
        return (*np.round(np.array(sizes[:: -1 if end.n == 2 else 1]) / SAME), solution.exponent.real)

    ranked = sorted(pool, key=order, reverse=True)
    if 0 < count < len(pool):
        last, dropped = ranked[count - 1 : count + 1]
        if order(last)[:2] == order(dropped)[:2] and (last.group != dropped.group or last.exponent == dropped.exponent):
            raise Unresolved(UNDECIDED)
    return ranked[:count]


def _between(low: float, high: float) -> float:
    """A point well inside an interval that may be unbounded."""
    if np.isfinite(high - low):
        return (low + high) / 2
    return low + 0.5 if np.isfinite(low) else high - 0.5 if np.isfinite(high) else 0.0


def _shear(end: Singularity, kept: list[Solution], pinned: list[Solution]) -> HostArray:
    """A shear in which no entry grows, `kept` do not grow, the others do not decay, and `pinned` tend to constants.

    These bound the differences between the groups' shifts. Each is put in the middle of its range in turn, so that
    what can decay does so.
    """
    groups = np.unique(end.groups)
    bounds = np.full((len(groups) + 1, len(groups) + 1), np.inf)  # on shift[i] - shift[j]; the last shift is zero
    bounds[:-1, :-1] = (end.paths + end.offsets - end.offsets[:, None])[np.ix_(groups, groups)]
    for solution in end.solutions:
        index, exponent = int(np.searchsorted(groups, solution.group)), solution.exponent.real
        if stays := any(solution is other for other in kept):
            bounds[index, -1] = min(bounds[index, -1], exponent)
        if not stays or any(solution is other for other in pinned):
            bounds[-1, index] = min(bounds[-1, index], -exponent)
    bounds = shortest_paths(bounds)
    if (np.diag(bounds) < -SAME).any():
        raise Unresolved("cannot keep the solutions that its conditions ask for, because they drive the others.")
    shifts = np.zeros(len(bounds))
    for index in range(len(groups)):
        fixed = [*range(index), -1]
        low, high = (shifts - bounds[:, index])[fixed].max(), (shifts + bounds[index])[fixed].min()
        shifts[index] = _between(low, high)
        if end.irregular and high - low > 1 and abs(shifts[index]) > end.n * (1 + end.rank):
            shifts[index] = np.clip(0, low + 0.5, high - 0.5)  # the middle moves with d, so no power follows it
    return end.offsets + shifts[np.searchsorted(groups, end.groups)]


def choose(end: Singularity, rows: Conditions, count: int) -> Choice:
    """The `count` smallest solutions that meet the rows."""
    finite, imposed = bounded(end), _independent(end, rows)
    pool = [solution for solution in end.solutions if _meets(solution, rows)]
    # Rows may choose a combination of the bounded solutions, if its limits are those of the leading terms.
    combine = len(imposed) and len(finite) - len(imposed) == count and not end.irregular
    if combine and not any((rows.powers + s.forced < SAME).any() for s in finite):
        aligned = sum(solution.orders.min() > -SAME for solution in pool) == count
        if (rows.vary or not aligned) and (rows.powers > -SAME).all():
            return Choice(_shear(end, finite, [s for s in finite if _limit(s).any()]), finite, imposed)
    kept = _smallest(end, pool, count)
    return Choice(_shear(end, kept, []), kept, imposed[:0])
