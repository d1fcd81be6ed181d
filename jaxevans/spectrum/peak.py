"""The greatest growth on the branches λ(t) of the roots of an analytic function, over a real t.

Between two samples a branch is a cubic, from its values and slopes, plus a bound on its error. This fails where
two branches collide, as each then has a square root. But their mean m and the square s of their difference stay
analytic there, so those are interpolated instead, and the pair reaches m ± √s / 2. A bubble of growth, however narrow,
is a place where the cubic for s changes sign. Samples are added wherever these bounds exceed the best growth seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.linalg.floats import EPS, TINY
from jaxevans.roots.arclength import hermite
from jaxevans.spectrum.growth import Growth

_MOST_BISECTIONS = 60  # This many rounds suffice to halve an interval down to rounding.
# A round adds at most this many samples, so that a high peak can rule out lesser ones before they are refined.
_MOST_ADDED = 64
# Bounds are tried at these fractions of an interval, as well as at the extremes of the cubics.
_SHARES = np.r_[1 / 32, np.arange(1, 8) / 8, 31 / 32]


class Branches(NamedTuple):
    """The roots at some values of t, as (t, roots) arrays in any order. A row is padded with NaN."""

    lams: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray  # dλ/dt
    slope_errors: np.ndarray


class Top(NamedTuple):
    """The root whose growth, less its error, is greatest."""

    point: float
    lam: complex
    growth: float
    error: float  # This is the error of the growth.


class _Ends(NamedTuple):
    """Branches at both ends of intervals, as (2, ...) arrays. Slopes are changes over the whole interval."""

    lams: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray
    growths: np.ndarray
    weights: np.ndarray  # The growth changes by Re(w dλ), for these w.

    def at(self, interval: np.ndarray, branch: np.ndarray) -> "_Ends":
        return _Ends(*(field[:, interval, branch] for field in self))

    @property
    def rises(self) -> np.ndarray:
        """The slopes of the growth."""
        return _denoised((self.weights * self.slopes).real, abs(self.weights) * self.slope_errors)

    @property
    def noise(self) -> np.ndarray:
        return 2 * (abs(self.weights) * self.errors).min(axis=0)


def _denoised(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Values that are within their errors of 0 become 0, so that a neutral branch is exactly neutral."""
    return np.where(abs(values) > errors, values, 0)


def _cubic(values: np.ndarray, slopes: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hermite's cubic through (2, m) values and slopes at the (m, shares) places, and a bound on its error.

    The error has double zeros at both ends. Its size is taken from the cubic and quadratic terms, as the quartic one is
    unknown, and is smaller than those wherever the cubic serves at all.
    """
    (a, b), (p, q) = values[..., None], slopes[..., None]
    error = (shares * (1 - shares)) ** 2 * (abs(p + q - 2 * (b - a)) + abs(q - p) / 4)
    return hermite(a, p, b, q, 1, shares)[0], error


def _extremes(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The (m, 2) places where that cubic is stationary, with the middle in place of any that is outside."""
    change, (p, q) = values[1] - values[0], slopes
    linear, square = 3 * change - 2 * p - q, 3 * (p + q - 2 * change)
    pivot = -(linear + np.copysign(np.sqrt(linear**2 - square * p), linear))
    shares = np.c_[pivot / square, p / pivot]
    return np.where((shares > 0) & (shares < 1), shares, 0.5)


def _highest(heights: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heights = np.where(np.isnan(heights), -np.inf, heights)
    return heights.max(axis=1), shares[np.arange(len(shares)), heights.argmax(axis=1)]


def _alone(ends: _Ends) -> tuple[np.ndarray, np.ndarray]:
    """For each of (2, m) branches, a bound on its growth, and the share of the interval at which that is reached."""
    shares = np.c_[_extremes(ends.growths, ends.rises), np.tile(_SHARES, (ends.lams.shape[1], 1))]
    return _highest(np.add(*_cubic(ends.growths, ends.rises, shares)) - ends.noise[:, None], shares)


def _together(one: _Ends, other: _Ends) -> tuple[np.ndarray, np.ndarray]:
    """The same for pairs of branches. Their difference z is turned so that its real part is that of the growths."""
    weights = (one.weights + other.weights) / 2
    errors, slope_errors = (abs(weights) * (one[i] + other[i]) for i in (1, 3))
    z, dz = weights * (one.lams - other.lams), weights * (one.slopes - other.slopes)
    z, dz = _denoised(z.real, errors) + 1j * z.imag, _denoised(dz.real, slope_errors) + 1j * dz.imag
    # The slopes of Re s are moved by their errors in the direction that would open a bubble.
    square, slopes = z**2, 2 * z * dz + 2 * abs(z) * slope_errors * np.array([[1], [-1]])
    mean, rises = (one.growths + other.growths) / 2, (one.rises + other.rises) / 2
    shares = np.c_[_extremes(square.real, slopes.real), _extremes(mean, rises), np.tile(_SHARES, (z.shape[1], 1))]
    imag, imag_error = _cubic(square.imag, slopes.imag, shares)
    worst = np.add(*_cubic(square.real, slopes.real, shares)) + 1j * (abs(imag) + imag_error)
    heights = np.add(*_cubic(mean, rises, shares)) + np.sqrt(worst).real / 2
    return _highest(heights - (one.noise + other.noise)[:, None], shares)


def _matched(ends: _Ends) -> tuple[_Ends, np.ndarray]:
    """(2, intervals, roots) ends with each root across from its partner, and which of them have none.

    A root with no partner has left what `sample` covers. It is continued along its tangent.
    """
    from scipy.optimize import linear_sum_assignment

    (a, b), (p, q), errors = ends.lams, ends.slopes, ends.errors[0][:, :, None] + ends.errors[1][:, None]
    misses = abs(b[:, None] - a[:, :, None] - (p[:, :, None] + q[:, None]) / 2)
    speeds = abs(ends.slopes) + ends.slope_errors
    possible = misses <= 2 * np.maximum(speeds[0][:, :, None], speeds[1][:, None]) + errors
    # The costs are logarithms, because the roots may differ in size by many powers of ten.
    costs = np.where(possible, np.log(misses + errors + TINY), -2 * np.log(TINY))
    order = np.array([linear_sum_assignment(cost)[1] for cost in costs])
    joined = np.take_along_axis(possible, order[..., None], 2)[..., 0]
    left, right = np.array([f[0] for f in ends]), np.array([np.take_along_axis(f[1], order, 1) for f in ends])

    def continued(known: np.ndarray, sign: int) -> np.ndarray:
        rise = _denoised((known[5] * known[2]).real, abs(known[5]) * known[3].real)
        return np.array([known[0] + sign * known[2], *known[1:4], known[4] + sign * rise, known[5]])

    forth = np.stack([left, np.where(joined, right, continued(left, 1))], axis=1)
    back = np.where(joined, np.nan, np.stack([continued(right, -1), right], axis=1))
    return _typed(np.concatenate([forth, back], axis=-1)), np.c_[~joined, ~joined]


def _typed(fields: np.ndarray) -> _Ends:
    """The `_Ends` whose fields are stacked in one complex array."""
    lams, errors, slopes, slope_errors, growths, weights = fields
    return _Ends(lams, errors.real, slopes, slope_errors.real, growths.real, weights)


def _approaching(ends: _Ends) -> tuple[np.ndarray, ...]:
    """The interval and the two branches of each pair whose tangents, from either end, would halve their distance."""
    interval, *pair = np.nonzero(np.triu(np.isfinite(ends.lams[0][:, :, None] + ends.lams[0][:, None]), 1))
    lams, errors, slopes, slope_errors = (np.array([f[:, interval, branch] for branch in pair]) for f in ends[:4])
    apart, closing = lams[0] - lams[1], (slopes[0] - slopes[1]) * np.array([[1], [-1]])
    time = np.clip(np.nan_to_num((-apart / closing).real), 0, 1)
    near = (abs(apart + time * closing) <= abs(apart) / 2).any(axis=0)
    distinct = abs(apart).max(axis=0) > (errors + slope_errors).sum(axis=0).min(axis=0)
    return tuple(index[near & distinct] for index in (interval, *pair))


def _bounds(ends: _Ends) -> tuple[np.ndarray, np.ndarray]:
    """For each interval, a bound on all growth inside, and the share of it at which to sample next."""
    ends, lost = _matched(ends)
    interval, branch = np.nonzero(np.isfinite(ends.lams[0]))
    heights, shares = _alone(ends.at(interval, branch))
    shares[lost[interval, branch]] = 0.5
    shared, one, other = _approaching(ends)
    pairs = _together(ends.at(shared, one), ends.at(shared, other))
    interval, heights, shares = np.r_[interval, shared], np.r_[heights, pairs[0]], np.r_[shares, pairs[1]]
    found, order = np.full((2, len(lost)), -np.inf), np.argsort(heights)
    # For each interval, the last bound to be written is the greatest.
    found[:, interval[order]] = heights[order], shares[order]
    return found[0], found[1]


class Envelope:
    """The growth of all the branches that `sample(t)` gives, at first at the increasing `points`."""

    def __init__(self, sample: Callable[[np.ndarray], Branches], growth: Growth, points: np.ndarray) -> None:
        self._sample, self._growth = sample, growth
        self.points, self._fields = np.zeros(0), np.zeros((len(_Ends._fields), 0, 1), complex)
        self._add(points)

    def _add(self, points: np.ndarray) -> None:
        found = self._sample(points)
        unknown = ~np.isfinite(found.slopes + found.slope_errors)
        slopes, slope_errors = (np.where(unknown, 0, part) for part in found[2:])
        new = np.array([found.lams, found.errors, slopes, slope_errors, *self._growth.linearized(found.lams)])
        width = max(new.shape[2], self._fields.shape[2])
        both = [
            np.pad(f, ((0, 0), (0, 0), (0, width - f.shape[2])), constant_values=np.nan) for f in (self._fields, new)
        ]
        self.points, self._fields = np.r_[self.points, points], np.concatenate(both, axis=1)

    def _lows(self) -> np.ndarray:
        known = _typed(self._fields)
        lows = known.growths - abs(known.weights) * known.errors
        return np.where(np.isnan(lows), -np.inf, lows)

    @property
    def lows(self) -> np.ndarray:
        """At each of `points`, the greatest growth less its error."""
        return self._lows().max(axis=1)

    @property
    def top(self) -> Top | None:
        """The root of greatest growth, or None if there is no root. Of two that tie, it is the later."""
        lows = self._lows()
        point, root = np.unravel_index(lows.size - 1 - np.argmax(lows.ravel()[::-1]), lows.shape)
        known = _typed(self._fields[:, point, root])
        error = float(abs(known.weights) * known.errors)
        found = Top(float(self.points[point]), complex(known.lams), float(known.growths), error)
        return found if np.isfinite(lows[point, root]) else None

    def refine(self, enough: float) -> float:
        """Adds samples until no branch can rise `enough` above the best. Returns -inf, or else a bound on the rest."""
        order, closest = np.argsort(self.points), 16 * EPS * np.diff(np.sort(self.points)).min()
        fresh, waiting = np.array([order[:-1], order[1:]]), np.zeros((4, 0))
        for _ in range(_MOST_BISECTIONS):
            fields, (start, end) = self._fields[:, fresh], self.points[fresh]
            fields[2:4] *= (end - start)[:, None]
            with np.errstate(all="ignore"):
                heights, shares = _bounds(_typed(fields))
            inside = start + shares.clip(0, 1) * (end - start)
            room = np.minimum(inside - start, end - inside) > closest + 16 * EPS * abs(inside)
            waiting = np.c_[waiting, np.array([heights, inside, *fresh])[:, room]]
            waiting = waiting[:, waiting[0] > self.lows.max() + enough]
            if not waiting.size:
                return -np.inf
            chosen, waiting = np.split(waiting[:, np.argsort(-waiting[0])], [_MOST_ADDED], axis=1)
            added, (before, after) = len(self.points) + np.arange(chosen.shape[1]), chosen[2:].astype(int)
            self._add(chosen[1])
            fresh = np.array([np.r_[before, added], np.r_[added, after]])
        return float(chosen[0, 0])
