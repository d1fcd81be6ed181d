"""Neutral curves as polygonal lines in the plane of a map, and the places where such lines cross."""

import numpy as np

from jaxevans.continuation.neutral import NeutralCurve
from jaxevans.roots.arclength import hermite

BETWEEN = 16  # This many points are interpolated in each step of a neutral curve.
SLACK = 0.01  # An interpolated curve may miss a point that is on it by this share of a grid step.


def intersections(one: np.ndarray, other: np.ndarray, slack: float = 0) -> np.ndarray:
    """Where two polygonal lines of complex points cross, as (m, 2) fractional indices into them."""
    a, b, offsets = np.diff(one)[:, None], np.diff(other), other[:-1] - one[:-1, None]
    with np.errstate(all="ignore"):
        s, t = ((offsets * side.conj()).imag / (a * b.conj()).imag for side in (b, a))
    i, j = np.nonzero((s >= 0) & (s < 1) & (abs(t - 0.5) <= 0.5 + slack))
    return np.c_[i + s[i, j], j + t[i, j]]


def point_along(line: np.ndarray, place: float) -> complex:
    """The point of a line at a fractional index."""
    return complex(np.interp(place, np.arange(len(line)), line))


class Polyline:
    """A neutral curve, and a finer line through it, in units of the grid's steps."""

    def __init__(self, curve: NeutralCurve, units: np.ndarray) -> None:
        self.curve, z = curve, curve.points / units @ [1, 1j]
        tangents = -1j * np.exp(1j * np.angle(curve.normals * units @ [1, 1j]))
        lengths, t = abs(np.diff(z))[:, None], np.arange(BETWEEN) / BETWEEN
        cubics = hermite(z[:-1, None], lengths * tangents[:-1, None], z[1:, None], lengths * tangents[1:, None], 1, t)[
            0
        ]
        # An open curve is drawn out a little, so that it crosses the edge or the other curve at which it ends.
        spare = 0 if curve.closed else 10 * SLACK
        self.line = np.r_[z[0] - spare * tangents[0], cubics.ravel(), z[-1], z[-1] + spare * tangents[-1]]

    def between(self, first: float, last: float) -> np.ndarray:
        """The curve's own points from one place on the line to another."""
        places = 1 + BETWEEN * np.arange(len(self.curve.points) - self.curve.closed)
        if not self.curve.closed:
            return self.curve.points[(places > first) & (places < last)]
        period = BETWEEN * len(places)
        # A place that is just behind the first is so by rounding, and not by a whole turn.
        ahead, length = (places - first) % period, (last - first + BETWEEN) % period - BETWEEN
        return self.curve.points[np.argsort(ahead)[: np.sum(ahead < length)]]
