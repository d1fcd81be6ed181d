"""The greatest value on a family of curves that are known only as an unordered set of values at each point."""

from collections.abc import Callable

import numpy as np

_MOST_ROUNDS = 24  # each at least halves the intervals that matter, and quarters what they can hide
_MOST_INTERVALS = 8  # that are divided in a round


def peak(
    heights: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    points: np.ndarray,
    parts: int,
    enough: float,
    level: float = np.nan,
) -> tuple[np.ndarray, np.ndarray]:
    """Adds to the (m,) `points`, in `parts` to an interval, until no curve can rise `enough` above the best one seen.

    `heights` gives the (points, curves) values, NaN where there is none, and their errors. A narrow peak may lie
    beneath a flat curve at every point so far, so the second, third and later values are watched as the first is.
    With a `level`, it stops as soon as it is known whether any curve rises above that.
    Returns the points, and at each the greatest value less its error.
    """

    def ranked(points: np.ndarray) -> np.ndarray:
        values, errors = heights(points)
        return np.take_along_axis(np.array([values, errors]), np.argsort(-values, axis=1)[None], axis=2)

    def widened(a: np.ndarray, width: int) -> np.ndarray:
        return np.pad(a, ((0, 0), (0, 0), (0, width - a.shape[2])), constant_values=np.nan)

    known = ranked(points)
    for _ in range(_MOST_ROUNDS):
        (values, errors), steps = known, np.diff(points)[:, None]
        spans = steps[1:] + steps[:-1]
        slack = (errors[1:] + errors[:-1]) / steps
        bends = np.maximum(-np.diff(np.diff(values, axis=0) / steps, axis=0) - slack[1:] - slack[:-1], 0) / spans
        bends = np.pad(np.nan_to_num(bends), ((1, 1), (0, 0)))
        lows = np.nan_to_num(values - errors, nan=-np.inf)
        # Four times the bulge of a parabola that bends as much as the curve does at either end.
        bounds = np.maximum(lows[1:], lows[:-1]) + np.maximum(bends[1:], bends[:-1]) * steps**2
        if (best := lows.max(initial=-np.finfo(float).max)) > level:
            break
        gains = bounds.max(axis=1, initial=-np.inf) - np.fmax(best, level)
        chosen = np.argsort(-gains)[:_MOST_INTERVALS]
        if not len(chosen := chosen[gains[chosen] > enough]):
            break
        added = (points[chosen, None] + steps[chosen] * np.arange(1, parts) / parts).ravel()
        new = ranked(added)
        width = max(known.shape[2], new.shape[2])
        points, order = np.unique(np.r_[points, added], return_index=True)
        known = np.concatenate([widened(known, width), widened(new, width)], axis=1)[:, order]
    return points, np.nan_to_num(known[0] - known[1], nan=-np.inf, neginf=-np.inf).max(axis=1, initial=-np.inf)
