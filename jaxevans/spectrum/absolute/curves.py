"""The curves on which the last rising rate and the first falling one have the same real part.

Two rates of A differ by iγ where iγ is an eigenvalue of the commutator X ↦ AX - XA. So the candidates are that map's
essential spectrum, which one eigenvalue problem gives for each γ, with no guess and no loop missed. Those are kept at
which the two rates are the ones on either side of the split. A curve ends at a branch point where γ is 0.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxevans.arrays import HostArray, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS, GENERIC
from jaxevans.planning.far_field import sorted_rates
from jaxevans.roots.newton import polish
from jaxevans.roots.regions import Region
from jaxevans.spectrum.absolute.ends import FarField
from jaxevans.spectrum.dispersion import Relation

# At most this many rates may all be coupled. The work grows as the sixth power of their number, and at this one it
# takes a minute.
LARGEST_BLOCK = 14
_GAMMA_RANGE = 1e4  # γ runs from the slowest rate divided by this to the fastest rate times this.
_PER_DECADE = 6  # The first sampling has this many values of γ in each decade.
# A step along a curve is at most this share of the region's diameter. The curve's ends are found to its square.
_CHORD = 1 / 200
_COARSE_CHORD = 0.1  # Wherever a curve could hold the greatest growth, a step is at most this share of |λ|.
_MOST_DIVISIONS = 16  # The steps of γ are divided at most this often.
# If two rates differ from iγ by more than this share of γ, they belong to a root that rounding has made.
_MISFIT = 1e-3
_NEIGHBOURS = 4  # Only the blocks that hold one of this many rates on either side of the split are paired.


class Points(NamedTuple):
    """Places at which two rates differ by iγ. The arrays have one shape."""

    gammas: HostArray
    lams: HostArray
    errors: HostArray  # These are the errors of λ.
    middles: HostArray  # This is the mean of the two rates.
    kept: HostArray  # This tells whether they are the two rates on either side of the split.

    def at(self, index: int | np.integer | slice | HostArray | tuple[HostArray, int]) -> "Points":
        return Points(*(a[index] for a in self))


class Top(NamedTuple):
    """The place of greatest growth on a part of the absolute spectrum."""

    growth: float
    error: float  # This is the error of the growth.
    lam: complex
    rate: complex  # This is the mean of the two rates there.
    at_branch_point: bool


class Absolute(NamedTuple):
    curves: list[HostArray]
    branch_points: HostArray
    top: Top


def _blocks(end: FarField, lams: HostArray) -> list[HostArray]:
    """The sets of components whose rates are their own, of those that come near the split at some of these λ."""
    a = end.sample(lams)
    a = a[np.isfinite(a).all(axis=(1, 2))]
    # A projection leaves rounding where modes are not coupled.
    sizes = scipy.linalg.matrix_balance(abs(end.sample(end.size * GENERIC ** np.arange(2))).max(axis=0), False)[0]
    count, labels = scipy.sparse.csgraph.connected_components(sizes > 16 * EPS * sizes.max(), connection="strong")
    blocks = [np.flatnonzero(labels == label) for label in range(count)]
    real = np.concatenate([sorted_rates(a[:, own[:, None], own]).real for own in blocks], axis=1)
    near = np.argsort(-real, axis=1, kind="stable")[:, max(end.index - _NEIGHBOURS, 0) : end.index + _NEIGHBOURS]
    return [blocks[label] for label in np.unique(np.sort(labels)[near])]


class _Pair:
    """The places at which a rate of one block exceeds one of another, or of the same, by iγ."""

    def __init__(self, end: FarField, first: HostArray, second: HostArray) -> None:
        self.end, self.blocks = end, (first, second)
        self.relation = Relation(self._commutator, end.size)
        if not self.relation.converges:
            raise ProblemError(
                f"A far field branches or varies too fast within |λ| = {end.size:.3g}, so its absolute spectrum cannot "
                "be found. State the problem in a variable in which A is single-valued, or pass a region nearer to 0."
            )

    def _parts(self, a: HostArray) -> list[HostArray]:
        return [a[..., own[:, None], own] for own in self.blocks]

    def _commutator(self, lams: HostArray) -> HostArray:
        """The matrix of X ↦ AX - XB for the two blocks, whose eigenvalues are the differences of their rates."""
        a, b = self._parts(self.end.sample(lams))
        return np.kron(a, np.eye(b.shape[-1])) - np.kron(np.eye(a.shape[-1]), b)

    def points(self, gammas: HostArray) -> Points:
        """The places for a 1-d array of γ, as (γ, roots) arrays in which a false root is NaN."""
        lams, errors = self.relation.roots(gammas)
        gammas, found = np.broadcast_to(gammas[:, None], lams.shape), np.isfinite(lams)
        a, gamma = self.end.sample(lams[found]), gammas[found]
        first, second = map(sorted_rates, self._parts(a))
        misfits = abs(first[:, :, None] - second[:, None] - 1j * gamma[:, None, None])
        misfits = np.nan_to_num(misfits, nan=np.inf).reshape(len(a), first.shape[1] * second.shape[1])
        misfit, rates = misfits.min(axis=1), sorted_rates(a)
        middle = first[np.arange(len(a)), misfits.argmin(axis=1) // second.shape[1]] - 0.5j * gamma
        noise = 10 * misfit + EPS**0.75 * abs(rates).max(axis=1)
        off = abs(rates.real[:, self.end.index - 1 : self.end.index + 1] - middle.real[:, None]).max(axis=1)
        middles, kept = np.full(lams.shape, np.nan, complex), np.zeros(lams.shape, bool)
        middles[found] = np.where(misfit < _MISFIT * abs(gamma), middle, np.nan)
        kept[found] = off <= noise
        true = np.isfinite(middles)
        return Points(gammas, np.where(true, lams, np.nan), errors, middles, kept & true)

    def traced(self, gammas: HostArray, region: Region | None, least: float) -> Points:
        """As `points`, with continuous columns, and with γ divided until no piece of a curve can hide."""
        found = _in_order(self.points(gammas))
        for _ in range(_MOST_DIVISIONS):
            gammas = found.gammas[:, 0] if found.lams.size else gammas[:0]
            parts = _parts_needed(found, self.end, region, least) if found.lams.size else gammas
            added = [
                np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(gammas, gammas[1:], parts) if n > 1 and a * b > 0
            ]
            if not added:
                break
            both = Points(*map(np.concatenate, zip(found, self.points(np.concatenate(added)))))
            found = _in_order(both.at(np.argsort(both.gammas[:, 0])))
        return found

    def peak(self, curve: Points, place: int) -> Points:
        """The point of greatest growth between the neighbours of the one at `place`."""
        near, best = curve.at(slice(place - 1, place + 2)), [curve.at(place)]

        def fall(gamma: float) -> float:
            found = self.points(np.array([gamma])).at(0)
            distances = np.nan_to_num(abs(found.lams - np.interp(gamma, near.gammas, near.lams)), nan=np.inf)
            if (point := found.at(distances.argmin())).kept:
                best.append(point)
            return -float(self.end.growth.linearized(best[-1].lams if point.kept else near.lams[0])[0])

        bounds = near.gammas[0], near.gammas[-1]
        options = {"xatol": EPS**0.5 * (bounds[1] - bounds[0])}
        scipy.optimize.minimize_scalar(fall, bounds=bounds, method="bounded", options=options)
        return max(best, key=lambda point: float(self.end.growth.linearized(point.lams)[0]))

    def branch_point(self, start: Points, least: float) -> tuple[complex, complex] | None:
        """λ and the rate where the two rates of a curve's first point meet, if they do so at the split.

        Rates that branch as the j-th root of λ - λ₀ have a sum of j-th powers, about their mean, with a simple zero.
        That of rates which merely cross has a double zero.
        """

        def cluster(lams: HostArray) -> HostArray:
            rates = sorted_rates(self._parts(self.end.sample(lams))[0])
            return np.take_along_axis(rates, np.argsort(abs(rates - start.middles), axis=1), 1)

        def moment(lams: HostArray, power: int) -> HostArray:
            rates = cluster(lams)[:, :count]
            return ((rates - rates.mean(axis=1, keepdims=True)) ** power).sum(axis=1)

        def step(lam: HostArray, _: HostArray) -> HostArray:
            here, ahead, behind = moment(lam + nudge * np.array([0, 1, -1]), power)
            return np.array([-2 * nudge * here / (ahead - behind)])

        lam, gamma, size = np.array([start.lams]), abs(start.gammas), abs(start.lams) + least
        count, nudge = int(np.sum(abs(cluster(lam) - start.middles) < 2 * gamma)), EPS**0.5 * size
        power = next((j for j in range(2, count + 1) if abs(moment(lam, j)[0]) > 0.1 * (gamma / 2) ** j), 2)
        lam, remaining, _ = polish(step, lam, size, EPS * size, 12)
        if not remaining[0] < EPS**0.5 * size:
            return None
        beside = lam + (abs(lam) + least) * _MISFIT * np.arange(3)
        (_, near, further), meeting = abs(moment(beside, power)), cluster(beside)[:, :count]
        rate, (spread, wider, _) = meeting[0].mean(), abs(meeting - meeting.mean(axis=1, keepdims=True)).max(axis=1)
        off = abs(np.add(self.end.weights_at(lam[0]), rate.real)).max()
        at_split = off <= 2 * spread + EPS**0.75 * abs(self.end.rates(lam)).max()
        return (complex(lam[0]), complex(rate)) if at_split and 10 * spread < wider and further < 3 * near else None


def _in_order(found: Points) -> Points:
    """Puts each γ's roots in the columns of the nearest ones before. A lost root's column is kept for it."""
    orders, last, waiting = np.zeros(found.lams.shape, int), found.lams[0], np.zeros(found.lams.shape[1], bool)
    for order, lams in zip(orders, found.lams):
        # The distance is relative, so that to lose one root and gain another costs more than any move.
        moves = abs(last[:, None] - lams) / (abs(last[:, None]) + abs(lams))
        costs = np.where(waiting[:, None] & (moves > _CHORD), 2, moves**2)
        costs = np.where(np.isnan(costs), (np.isnan(last[:, None]) != np.isnan(lams)) / 2, costs)
        order[:] = scipy.optimize.linear_sum_assignment(costs)[1]
        last = np.where(waiting := np.isnan(lams[order]), last, lams[order])
    return Points(*(np.take_along_axis(a, orders, 1) for a in found))


def _parts_needed(found: Points, end: FarField, region: Region | None, least: float) -> HostArray:
    """Into how many parts to divide each step of γ."""
    lams, (values, slopes) = found.lams, end.growth.linearized(found.lams)
    chords, ends = abs(np.diff(lams, axis=0)), found.kept[1:] != found.kept[:-1]
    rivals = np.maximum(values[1:], values[:-1]) + abs(slopes[1:]) * chords > values.max(
        where=found.kept, initial=-np.inf
    )
    allowed = np.where(rivals, _COARSE_CHORD ** (1 + 2 * ends) * (abs(lams[1:]) + least), np.inf)
    if region is not None:
        edge, outside = region.boundary(), region.outside(lams)
        longest = np.hypot(np.ptp(edge.real), np.ptp(edge.imag)) * _CHORD
        longest *= np.where(ends, _CHORD, np.where(found.kept[1:], 1, 4))
        allowed = np.minimum(allowed, np.maximum(longest, np.minimum(outside[1:], outside[:-1])))
    return np.ceil(np.nan_to_num(chords / allowed).max(axis=1).clip(1, 8)).astype(int)


def runs(where: HostArray) -> Iterator[slice]:
    """The stretches of a 1-d array that are true throughout."""
    edges = np.flatnonzero(np.diff(np.r_[False, where, False]))
    return map(slice, edges[::2], edges[1::2])


def _curves(found: Points, least: float) -> Iterator[Points]:
    """The stretches of each column that are kept. They bridge a short gap in which rounding has hidden the root."""
    for column, lams in enumerate(found.lams.T):
        rows = np.flatnonzero(np.isfinite(lams))
        jumps = (np.diff(rows) > 1) & (abs(np.diff(lams[rows])) > _CHORD * (abs(lams[rows[1:]]) + least))
        for piece in np.split(rows, 1 + np.flatnonzero(jumps)):
            yield from (found.at((piece[run], column)) for run in runs(found.kept[piece, column]))


def _gammas(end: FarField, lams: HostArray) -> HostArray:
    """The first values of γ, which span the sizes that the rates have at these λ, and more."""
    rates = np.nan_to_num(abs(end.rates(lams)))
    low, high = max(np.median(rates.min(axis=1)), rates.max() * EPS**0.5) / _GAMMA_RANGE, rates.max() * _GAMMA_RANGE
    return np.geomspace(low, high, round(_PER_DECADE * math.log10(high / low)))


def absolute_of(end: FarField, region: Region | None = None, largest: int = LARGEST_BLOCK) -> Absolute:
    """All of one end's absolute spectrum, drawn finely within the region. A block may hold the `largest` rates."""
    nothing, least = Top(-math.inf, 0.0, complex("nan"), 0j, False), end.size / _GAMMA_RANGE
    probes = (end.size * np.geomspace(1 / _GAMMA_RANGE, 1, 5)[:, None] * GENERIC ** np.arange(1, 10)).ravel()
    if not 0 < end.index < end.rates(probes[0]).size or np.array_equal(*end.sample(probes[-2:])):
        return Absolute([], np.zeros(0, complex), nothing)
    probes = probes if region is None else np.r_[probes, region.boundary(33)]
    blocks, gammas = _blocks(end, probes), _gammas(end, probes)
    if (order := max(map(len, blocks))) > largest:
        raise ProblemError(
            f"A far field couples {order} rates, and its absolute spectrum can be found for at most {largest}. Use "
            "fewer transverse modes, or je.pinch_point for the mode that grows."
        )
    curves, branches, tops = [], list[complex](), [nothing]
    for first, second in itertools.combinations_with_replacement(blocks, 2):
        if first is second and len(first) == 1:
            continue
        pair = _Pair(end, first, second)
        found = pair.traced(gammas if first is second else np.r_[-gammas[::-1], gammas], region, least)
        for curve in _curves(found, least):
            lams, starts = curve.lams, first is second and curve.gammas[0] < gammas[-1] / _GAMMA_RANGE
            if starts and (branch := pair.branch_point(curve.at(0), least)):
                tops.append(_top(end, branch[0], EPS**0.75 * (abs(branch[0]) + least), branch[1], True))
                if not np.isclose(branches, branch[0], EPS**0.5, EPS**0.5 * least).any():
                    branches.append(branch[0])
                if abs(branch[0] - lams[0]) < _CHORD**2 * (abs(lams[0]) + end.size):
                    lams = np.r_[branch[0], lams]
            curves.append(lams)
            tops += _peaks(pair, curve, max(top.growth - top.error for top in tops), gammas[-1])
    # The points beside a branch point are less accurate than it is, and may seem to grow a little more.
    best = max(tops, key=lambda top: top.growth + (top.error if top.at_branch_point else -top.error))
    best = best if abs(best.growth) > best.error else best._replace(growth=0.0)
    return Absolute(curves, np.array(branches, complex), best)


def _top(end: FarField, lam: Scalar, error: Scalar, rate: Scalar, at_branch_point: bool = False) -> Top:
    value, slope = end.growth.linearized(lam)
    if math.isnan(value):
        raise ProblemError(f"`growth` is not finite at {lam:.6g}, on the absolute spectrum. Check its formula.")
    return Top(float(value), float(np.abs(slope * error)), complex(lam), complex(rate), at_branch_point)


def _peaks(pair: _Pair, curve: Points, best: float, last: float) -> list[Top]:
    """The highest point of a curve, and the local peaks that might exceed the `best` growth once refined."""
    values, slopes = pair.end.growth.linearized(curve.lams)
    errors = abs(slopes) * curve.errors
    top = int(np.argmax(values - errors))
    # Growth without bound still rises steeply at the last γ.
    before = abs(values[abs(curve.gammas) < last / 10])[-1:].max(initial=0)
    if abs(curve.gammas[top]) >= last and values[top] - errors[top] > 2 * before:
        return [Top(math.inf, 0.0, complex("nan"), 0j, False)]
    rises = np.diff(values)
    bulge = np.where((rises[:-1] > 0) & (rises[1:] <= 0), np.maximum(rises[:-1], -rises[1:]), 0)
    visible = bulge > 2 * (errors[:-2] + errors[1:-1] + errors[2:])
    places = 1 + np.flatnonzero(visible & (values[1:-1] + 4 * bulge > max(best, values[top] - errors[top])))
    points = [curve.at(top), *(pair.peak(curve, int(place)) for place in places)]
    return [_top(pair.end, point.lams, point.errors, point.middles) for point in points]
