"""How solutions behave at a singular end, from samples of A at distances d that fall geometrically.

With s = log d, the system is dY/ds = a Y, and each entry of a behaves as some power of d: its order. A shear
Y_i = d^σ_i Z_i turns the entry (i, j) into one of order `orders[i, j] + σ_j - σ_i`, so the order of a cycle of entries
is the same for every shear. Cycles of order zero tie components into groups, whose leading terms give the exponents.
A cycle of negative order makes the end irregular.
"""

from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray

# log₂ of the distances. They lie close where an irregular end grows, and reach 1e-72, where d^0.2 is below rounding.
RUNGS = -np.r_[np.arange(0, 8, 0.25), np.arange(8, 40), np.arange(40, 241, 4)]
SAME = 1e-6  # orders that differ by less are equal
LOGARITHM = 1e-4  # the order that a factor of log d takes away: more than SAME, and less than any power in use
NEGLIGIBLE = 1e-7  # relative to a balanced matrix or vector: above the error in a double eigenvalue

_FASTEST = 1e4  # an irregular end is followed until solutions change by this many factors e for one in d
_SMALLEST = 1e-280  # entries below this may have lost digits to underflow
_RESOLVED = 1e-10  # relative to x, a distance whose powers any formula still shows
_KINK = 0.2  # if an entry's order changes by more than this closer in, its formula has lost its digits
_DENOMINATOR = 2520  # orders that are fractions with a denominator up to 10 are made exact
_SIMPLE = 1e-10  # how near to such a fraction a measured order must be
_BEFORE_UNDERFLOW = 0.75  # the part of the way to an overflow in which no part of a formula has underflowed
_OTHER_ORDER = 0.5  # a difference between the orders at two λ that no logarithm explains
_MINOR = 1e-6  # the weight in balancing of an entry that does not lead
_FREE_UNIT = 1e-11  # a singular value far below that weight belongs to a unit that nothing fixes
_LARGEST_EXPONENT = 1000  # of 2, in a factor that stays finite

LOSES_DIGITS = (
    "cannot be approached: a coefficient loses its digits there. Write it with the distance from the end as a factor, "
    "as (1 - x)**2 in place of 1 - 2*x + x**2, or shift x so that the end is 0."
)


class Unresolved(Exception):
    """Holds why the end has no principal solutions, as the rest of a sentence about it."""


class Solution(NamedTuple):
    group: int
    exponent: complex  # of the group's first component
    powers: HostArray  # (n,): the orders of the components in its leading term
    terms: HostArray  # (powers of log d, n): the coefficients of that term, in balanced units
    forced: HostArray  # (n,): the orders of what that term drives through entries of higher order

    @property
    def leading(self) -> HostArray:
        """`powers`, where the leading term has a component."""
        logarithms = np.arange(len(self.terms))[:, None]
        return np.where(self.terms != 0, self.powers - LOGARITHM * logarithms, np.inf).min(axis=0)

    @property
    def orders(self) -> HostArray:
        return np.minimum(self.leading, self.forced)


def orders_of(sizes: HostArray) -> HostArray:
    """The power of d in each entry of (rungs, ...) magnitudes, at the last rungs. Infinite where all are zero."""
    alive = (sizes[1:] > _SMALLEST) & (sizes[:-1] > _SMALLEST)
    last = len(alive) - 1 - np.argmax(alive[::-1], axis=0)
    above, below = (np.take_along_axis(sizes, (last + i)[None], 0)[0] for i in (0, 1))
    with np.errstate(all="ignore"):
        slopes = np.log2(below / above) / (RUNGS[last + 1] - RUNGS[last])
    simple = np.round(slopes * _DENOMINATOR) / _DENOMINATOR
    slopes = np.where(abs(slopes - simple) < _SIMPLE, simple, slopes)
    return np.where(alive[-1], slopes, np.where(alive.any(axis=0), np.maximum(slopes, 1), np.inf))


def shortest_paths(weights: HostArray) -> HostArray:
    paths = np.minimum(weights, np.where(np.eye(len(weights)), 0, np.inf))
    for via in range(len(paths)):
        paths = np.minimum(paths, paths[:, via, None] + paths[via])
    return paths


def _least_cycle_mean(weights: HostArray) -> float:
    """The least mean weight of any cycle of entries, by Karp's formula."""
    n, walks = len(weights), [np.zeros(len(weights))]
    for _ in range(n):
        walks.append((weights + walks[-1]).min(axis=1))
    ends = np.isfinite(walks[-1])
    means = (walks[-1][ends] - np.array(walks[:-1])[:, ends]) / (n - np.arange(n))[:, None]
    return float(means.max(axis=0).min(initial=np.inf))


def laplacian(weights: HostArray) -> HostArray:
    return np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T


def clusters(values: HostArray, size: float) -> list[HostArray]:
    """Masks of the eigenvalues that are one multiple eigenvalue, which rounding splits by its m-th root."""
    found, free = [], np.ones(len(values), bool)
    while free.any():
        distances = np.where(free, abs(values - values[np.argmax(free)]), np.inf)
        counts = np.arange(1, len(values) + 1)
        within = np.sort(distances) <= 2 * size * (NEGLIGIBLE**2) ** (1 / np.minimum(counts, 4))
        found.append(distances <= np.sort(distances)[np.flatnonzero(within)[-1]])
        free &= ~found[-1]
    return found


def spectral_projector(matrix: HostArray, values: HostArray, chosen: HostArray) -> HostArray:
    """The projector on those of the matrix's eigenvalues `values` that the mask chooses."""
    from scipy.linalg import schur, solve_sylvester

    if chosen.all() or not chosen.any():
        return np.eye(len(matrix), dtype=complex) * chosen.all()
    t, q, k = schur(matrix, output="complex", sort=lambda value: chosen[np.argmin(abs(values - value))])
    return q[:, :k] @ np.c_[np.eye(k), solve_sylvester(t[:k, :k], -t[k:, k:], t[:k, k:])] @ q.conj().T


def _chains(block: HostArray) -> list[tuple[complex, HostArray]]:
    """For each solution d^e (v₀ + v₁ log d + ...) of dZ/ds = block Z, the exponent e and the vectors v."""
    values, size, found = np.linalg.eigvals(block), float(np.linalg.norm(block)), []
    for cluster in clusters(values, size):
        exponent = values[cluster].mean()
        rest = np.linalg.svd(spectral_projector(block, values, cluster))[0][:, : cluster.sum()]
        nilpotent = (block - exponent * np.eye(len(block))) / (size or 1)
        for length in range(1, cluster.sum() + 1):
            _, singular, directions = np.linalg.svd(np.linalg.matrix_power(nilpotent, length) @ rest)
            rank = int(np.sum(singular > NEGLIGIBLE)) if length < cluster.sum() else 0
            rest, ended = np.split(rest @ directions.conj().T, [rank], axis=1)
            for vector in ended.T:
                terms = np.array([np.linalg.matrix_power(nilpotent, j) @ vector for j in range(length)])
                found.append((exponent, np.where(abs(terms) > NEGLIGIBLE * abs(terms).max(), terms, 0)))
            if not rank:
                break
    return found


class Singularity:
    """One end, from (3, rungs, n, n) samples of dY/ds: at the anchor, at another λ, and the derivative in λ there."""

    def __init__(self, samples: HostArray, place: float, joined: bool = False) -> None:
        """`place` is the end's distance from 0, in the units of d.

        Where one group drives another at one of its exponents, a logarithm is assumed. With `joined` they become one
        group, whose leading terms show whether it cancels. A condition on a sum of several limits needs to know that.
        """
        samples = np.array(samples)
        usable = int(np.cumprod(np.isfinite(samples[1:]).all(axis=(0, 2, 3))).sum())
        first, second = (orders_of(abs(a[: max(int(_BEFORE_UNDERFLOW * usable), 2)])) for a in samples[:2])
        with np.errstate(invalid="ignore"):
            if not np.isfinite(samples[0, : usable // 2]).all() or (abs(first - second) > _OTHER_ORDER).any():
                samples[0] = samples[1]  # the anchor is special: a pole of A, or a critical layer on the axis
        usable = int(np.cumprod(np.isfinite(samples).all(axis=(0, 2, 3))).sum())
        # Before a formula overflows, parts of it have already underflowed.
        self._cut(samples, usable if usable == len(RUNGS) else np.sum(_BEFORE_UNDERFLOW * RUNGS[usable] <= RUNGS))
        if self.irregular:
            fast = np.flatnonzero(abs(np.linalg.eigvals(self.samples[0])).max(axis=1) > _FASTEST)
            self._cut(samples, max(fast[0], 1) + 1 if len(fast) else self.samples.shape[1])
        self._require_digits(place)
        self.n = len(self.orders)
        self._group(self.orders + self.rank)
        while joined and not self.irregular and (link := self._resonant_entry()):
            weights = self.paths.copy()
            weights[link[::-1]] = -self.orders[link]  # closes a cycle of order zero
            self._group(weights)

    def _resonant_entry(self) -> tuple[int, int] | None:
        """An entry free of λ by which one group drives another at one of the latter's own exponents, if any."""
        free = orders_of(abs(self.samples[2])) > self.orders + SAME
        between = (self.groups[:, None] != self.groups) & (self.orders < self.paths + SAME) & free
        for i, j in np.argwhere(between).tolist():
            driven, driving = ([s.powers[k] for s in self.solutions if s.group == self.groups[k]] for k in (i, j))
            if (abs(np.subtract.outer(driven, driving) - self.orders[i, j]) < SAME).any():
                return i, j
        return None

    def _group(self, weights: HostArray) -> None:
        n, self.paths = self.n, shortest_paths(weights)
        tied = np.ones((n, n), bool) if self.irregular else self.paths + self.paths.T < SAME
        self.groups = np.argmax(tied, axis=1)  # named by their first components
        # The shear within each group. An irregular end is sheared as little as it can be.
        self.offsets = self.paths.min(axis=1) if self.irregular else self.paths[np.arange(n), self.groups]
        self.critical = tied & (self.orders + self.offsets - self.offsets[:, None] < SAME)
        self.units = self._balancing()
        self.solutions = self._solutions()

    def _cut(self, samples: HostArray, count: int) -> None:
        if count < 2:
            raise Unresolved("cannot be approached: the matrix holds NaN or infinity beside it. Check its formula.")
        self.samples, self.rungs = samples[:, :count], RUNGS[:count]
        self.orders = orders_of(abs(self.samples[:2]).max(axis=0))
        self.rank = max(-_least_cycle_mean(self.orders), 0.0)
        self.irregular = self.rank > SAME

    def _require_digits(self, place: float) -> None:
        """A formula that still cancels follows one power until x rounds to the end, and then another."""
        rungs = np.flatnonzero(np.exp2(self.rungs) > _RESOLVED * place)
        if 2 < len(rungs) < len(self.rungs) and not self.irregular:
            before = orders_of(abs(self.samples[:2, rungs]).max(axis=0))
            if ((before < 1 - _KINK) & (self.orders > before + _KINK)).any():
                raise Unresolved(LOSES_DIGITS)

    def _balancing(self) -> HostArray:
        """Units for the components, in which the leading entries are near 1, and then as far as may be the others."""
        self.units = np.ones(self.n)
        leading = abs(self.sheared(self.offsets, slice(-1, None))[:2, 0]).max(axis=0)
        sizes = np.where(self.critical, leading, abs(self.samples[:2, :8]).max(axis=(0, 1)))
        weights = np.where(self.critical, 1, _MINOR) * (sizes > 0) * (1 - np.eye(self.n))
        logs = weights * np.log2(np.where(sizes > 0, sizes, 1))
        return np.exp2(
            np.round(np.linalg.lstsq(laplacian(weights), logs.sum(axis=1) - logs.sum(axis=0), _FREE_UNIT)[0])
        )

    def sheared(self, shear: HostArray, rungs: slice = slice(None)) -> HostArray:
        """The samples for Z, in balanced units."""
        factors = np.exp2(
            np.clip((shear - shear[:, None]) * self.rungs[rungs, None, None], -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        )
        with np.errstate(over="ignore", invalid="ignore"):
            samples = self.samples[:, rungs] * factors * (self.units / self.units[:, None])
        samples[:2] -= np.diag(shear)
        return samples

    def _solutions(self) -> list[Solution]:
        limit = self.sheared(self.offsets, slice(-1, None))[0, 0]
        limit = np.where(self.critical | self.irregular, limit, -np.diag(self.offsets))
        found = []
        for group in np.unique(self.groups):
            inside = self.groups == group
            for exponent, terms in _chains(limit[np.ix_(inside, inside)]):
                whole = terms @ np.eye(self.n)[inside]
                found.append(Solution(group, exponent, exponent.real + self.offsets, whole, np.full(self.n, np.inf)))
        if self.irregular:
            return found
        # A term that is driven at an exponent of its own group gains a logarithm.
        own = np.array([np.where(self.groups == solution.group, solution.powers, np.nan) for solution in found])
        for index, solution in enumerate(found):
            driven = (np.where(self.critical, np.inf, self.orders) + solution.leading).min(axis=1)
            forced = (self.paths + driven).min(axis=1)
            found[index] = solution._replace(forced=forced - LOGARITHM * (abs(forced - own) < SAME).any(axis=0))
        return found

    @property
    def unknowns(self) -> HostArray:
        """Which components are not just the derivative, or the flux, of an earlier one."""
        present = np.isfinite(self.orders)
        return ~np.triu(present & (present.sum(axis=1) == 1)[:, None], 1).any(axis=0)
