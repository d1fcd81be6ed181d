"""A neutral curve between and beyond its points, to high order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.corrector import Node
from jaxevans.roots.arclength import Point

# The curve is a smooth graph over the circle while its tangent is within this many radians of the circle's.
_STEEPEST = 0.8
_NEAREST = 0.15  # Points closer to each other than this share of the segment would magnify their errors.
_LEAST_TURN = 0.01  # The circle turns by at least this many radians along the segment, so that its centre is finite.


class Neutral(NamedTuple):
    """What is kept at a point of a neutral curve."""

    node: Node
    gradient: np.ndarray  # This is the gradient of the growth.


def to_plane(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Two parameters, in units of their scale, as one complex number."""
    return x / scale @ np.array([1, 1j])


def from_plane(z: complex | np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.stack([np.real(z), np.imag(z)], axis=-1) * scale


class Prediction(NamedTuple):
    x: np.ndarray
    lam: np.ndarray
    tangent: np.ndarray  # This and `rate` are dx and dλ for a unit of length.
    rate: np.ndarray


class Interpolant:
    """The curve near the segment that starts at `points[first]`, from up to `reach` more points on each side.

    It is Hermite's polynomial for a graph over the circle that fits the segment. Arc length would serve as well, but
    is not known to high order. Its argument is the distance along that circle from the segment's end.
    """

    def __init__(self, points: Sequence[Point[Neutral]], first: int, reach: int, scale: np.ndarray) -> None:
        window = points[max(first - reach, 0) : first + 2 + reach]
        first, self._scale = min(first, reach), scale
        self._end = window[first + 1].state.node
        z = to_plane(np.array([point.x for point in window]) - self._end.x, scale)
        headings = to_plane(np.array([point.tangent for point in window]), scale)
        headings /= abs(headings)
        angle = np.angle(headings[first + 1] / headings[first])
        angle = np.copysign(max(abs(angle), _LEAST_TURN), angle)
        self.length = float(abs(z[first]) * angle / 2 / np.sin(angle / 2))
        self._axis, self._bend = -z[first] / abs(z[first]) * np.exp(0.5j * angle), 1j * angle / self.length
        # In w the circle is the real axis, and the segment runs from -1 to 0.
        stretch = 1 + self._bend * z / self._axis
        w, dw = np.log(stretch) / (1j * angle), headings / (self._axis * stretch * self.length)
        used = [first, first + 1]
        for last, sense in ((first, -1), (first + 1, 1)):
            for i in range(last + sense, len(window) if sense > 0 else -1, sense):
                if not (abs(np.angle(dw[i])) < _STEEPEST and sense * (w[i] - w[last]).real > 0):
                    break
                if abs(w[i] - w[last]) > _NEAREST:
                    used.append(last := i)
        lams = np.array([point.state.node.lam for point in window]) - self._end.lam
        rates = (np.array([point.state.node.slopes for point in window]) * from_plane(headings, scale)).sum(axis=1)
        values, slopes = np.stack([w.imag, lams], 1), np.stack([dw.imag, rates], 1) / dw.real[:, None]
        self._span = abs(w.real[used]).max()
        self._terms = np.linalg.solve(
            np.concatenate(self._powers(w.real[used], 2 * len(used))), np.concatenate([values[used], slopes[used]])
        )

    def _powers(self, u: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        powers = np.vander(u / self._span, count, increasing=True)
        return powers, np.roll(powers, 1, axis=1) * np.arange(count) / self._span

    def __call__(self, s: np.ndarray) -> Prediction:
        """The curve at these (m,) distances from the segment's end."""
        (offset, lam), (tilt, rate) = ((a @ self._terms).T for a in self._powers(s / self.length, len(self._terms)))
        stretch = np.exp(self._bend * (s + 1j * self.length * offset.real))
        z, dz = self._axis * (stretch - 1) / self._bend, self._axis * stretch * (1 + 1j * tilt.real)
        x, tangent = self._end.x + from_plane(z, self._scale), from_plane(dz / abs(dz), self._scale)
        return Prediction(x, self._end.lam + lam, tangent, rate / self.length / abs(dz))
