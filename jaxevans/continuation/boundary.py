"""The boundary of the unstable points of a grid: which edges it crosses, and the neutral curves that it is made of.

Along each such edge the growing modes are followed until they are neutral. A mode that merges into a symmetry's root
has its growth extrapolated to zero. Where neither serves, the edge is bisected: to 1e-6 of its length with one
parameter, and to 1/500 with two. Where long waves grow first, as at the Eckhaus boundary, the growth is
quadratic in the distance from the threshold, which then has about five digits.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.arguments import Bounds
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.mode import first_node
from jaxevans.continuation.neutral import neutral_curve
from jaxevans.continuation.path import walk
from jaxevans.continuation.polyline import BETWEEN, SLACK, Polyline, intersections, point_along
from jaxevans.continuation.track import track
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.growth import Growth, GrowthRule
from jaxevans.spectrum.stability import Stability

Index = tuple[int, ...]
Edge = tuple[Index, Index]  # An edge runs from an unstable point of the grid to a stable neighbour.

# An eigenvalue beyond this many times the radius is leaving for infinity, and each search costs more than the last.
_ESCAPED = 30
# An edge that no mode can be followed across is halved this often, by the number of parameters.
_EDGE_HALVINGS = {1: 20, 2: 8}
# A zero of the growth is extrapolated from samples along an edge. The first is at this share of its length, and there
# are at most this many.
_FIRST_APPROACH, _MOST_EXTRAPOLATIONS = 0.02, 8


@dataclasses.dataclass(frozen=True)
class Point:
    """What is kept of the verdict at one point of the grid."""

    count: int
    growth: float
    leading: complex
    unstable: bool
    settled: bool
    # These are the unstable eigenvalues, with one of each conjugate pair. It is empty if the essential spectrum grows.
    modes: np.ndarray
    doubt: str
    radius: float
    complete: bool

    @classmethod
    def of(cls, verdict: Stability, growth: Growth) -> "Point":
        found, values = verdict.unstable, growth.linearized(verdict.unstable.values)[0]
        twins = abs(found.values[:, None] - found.values.conj()) <= found.errors[:, None] + found.errors
        twins &= np.isclose(values[:, None], values, rtol=1e-6, atol=0)
        modes = found.values[~np.tril(twins, -1).any(axis=1) & (not verdict.essential > 0)]
        top, leading = max(zip(values, found.values), key=lambda pair: pair[0], default=(np.nan, np.nan))
        doubt = " ".join(verdict.notes) if verdict.stable is None else ""
        return cls(
            int(found.multiplicities.sum()),
            top,
            leading,
            verdict.stable is False,
            not doubt,
            modes,
            doubt,
            verdict.radius,
            verdict.complete,
        )


def chains(grows: np.ndarray, known: np.ndarray) -> list[list[Edge]]:
    """The edges that the boundary crosses, in order, with the unstable side on the left. A loop repeats its first."""
    if grows.ndim == 1:
        changes = np.flatnonzero(np.diff(grows) & known[1:] & known[:-1]).tolist()
        return [[((i,), (i + 1,)) if grows[i] else ((i + 1,), (i,))] for i in changes]
    following: dict[Edge, Edge] = {}
    for i, j in np.ndindex(grows.shape[0] - 1, grows.shape[1] - 1):
        ring = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        if all(known[corner] for corner in ring):
            crossed = [(a, b) for a, b in zip(ring, ring[1:] + ring[:1]) if grows[a] != grows[b]]
            following |= {(a, b): crossed[m - 1][::-1] for m, (a, b) in enumerate(crossed) if grows[a]}
    found = []
    while following:
        chain = [min(following.keys() - following.values() or following)]
        while chain[-1] in following:
            chain.append(following.pop(chain[-1]))
        found.append(chain)
    return found


class _Mark(NamedTuple):
    """A point of the boundary, and its place on the neutral curve that runs through it, if any does."""

    point: np.ndarray
    arc: Polyline | None = None
    place: float = 0.0


class Boundary:
    """Finds the boundary between the `points` of a grid. `judge` gives the verdict at any other parameters."""

    def __init__(
        self,
        problem: Problem,
        axes: Mapping[str, np.ndarray],
        points: Mapping[Index, Point],
        judge: Callable[[dict[str, float]], Point],
        growth: GrowthRule,
    ) -> None:
        self.problem, self.axes, self.points, self.judge, self.growth = problem, axes, points, judge, growth
        self.bounds = [(a[0], a[-1]) for a in axes.values()]
        self.units = np.array([np.ptp(a) / max(len(a) - 1, 1) for a in axes.values()])
        self.arcs: list[Polyline] = []
        self.corners: list[np.ndarray] = []
        self.bisected = 0  # This counts the points that were found only by bisection.
        self.bridged = 0  # This counts the straight links between curves that do not meet.

    def _point(self, index: Index) -> np.ndarray:
        return np.array([values[i] for values, i in zip(self.axes.values(), index)])

    def _params(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.axes, point.tolist()))

    def _stop(self, edge: Edge, lam: complex) -> tuple[np.ndarray, complex] | None:
        """Where one mode stops growing along an edge, and its λ there. None if it cannot be followed so far."""
        (point, end), axis = map(self._point, edge), int(np.argmax(np.not_equal(*edge)))
        name, radius, step = list(self.axes)[axis], self.points[edge[0]].radius, (end - point)[axis] / BETWEEN
        # The mode is followed in stages, because it may leave through infinity, and `track` would go after it.
        while abs(lam) < 2 * radius:
            there, rest = self.problem.with_params(**self._params(point)), end[axis] - point[axis]
            values = [point[axis], end[axis] if abs(rest) <= abs(step) else point[axis] + step]
            path = track(there, lam, name, values, growth=self.growth, progress=False)
            if len(path.crossings):
                point[axis] = min(path.crossings, key=lambda value: abs(value - end[axis]))
                family = Family(there, (name,), DEFAULT_TOL, None)
                with contextlib.suppress(Lost), np.errstate(all="ignore"):
                    lam = walk(family, first_node(family, family.origin, lam), point[[axis]]).lam
                return point, lam
            if not path.complete:
                break
            point[axis], lam = values[1], complex(path.values[1])
            if point[axis] == end[axis]:  # The mode is neutral exactly at the end of the edge.
                return point, lam
            step *= min(BETWEEN, max(abs(lam), radius) / (4 * abs(np.diff(path.values)[0])))
        return None

    def _followed(self, edge: Edge) -> tuple[np.ndarray, complex] | None:
        """The same for the last of the modes that grow at the edge's unstable end."""
        with contextlib.suppress(ConvergenceError, ProblemError), np.errstate(divide="ignore"):
            stops = [self._stop(edge, lam) for lam in self.points[edge[0]].modes]
            if stops and all(stops):
                return min(filter(None, stops), key=lambda stop: abs(stop[0] - self._point(edge[1])).sum())
        return None

    def _clear_beyond(self, edge: Edge, point: np.ndarray) -> bool:
        """Whether nothing grows just past a point of an edge. A mode that grows at neither end may do so between."""
        inside, outside = map(self._point, edge)
        step = _FIRST_APPROACH / 2 * (outside - inside)
        if abs(outside - point).sum() <= abs(step).sum():
            return True
        with contextlib.suppress(ConvergenceError, ProblemError):
            return not self.judge(self._params(point + step)).unstable
        return True

    def _extrapolated(self, edge: Edge) -> np.ndarray | None:
        """Where the leading growth tends to zero along an edge, if it does so smoothly and nothing grows beyond.

        A mode that merges into a symmetry's root is lost in that root's error before it is neutral, so bisection would
        stop short. The place as a polynomial in the growth is smooth, also if two modes meet there.
        """
        (inside, outside), ts, growths = map(self._point, edge), [0.0], [self.points[edge[0]].growth]
        t, zero = _FIRST_APPROACH, np.inf
        with contextlib.suppress(ConvergenceError, ProblemError):
            while len(ts) <= _MOST_EXTRAPOLATIONS:
                found = self.judge(self._params(inside + t * (outside - inside)))
                if not (found.unstable and 0 < found.growth < growths[-1]):
                    return None
                ts, growths, before = [*ts, t], [*growths, found.growth], zero
                zero = float(np.polyfit(np.divide(growths, growths[0])[-5:], ts[-5:], min(len(ts), 5) - 1)[-1])
                if abs(zero - before) < 0.5 ** _EDGE_HALVINGS[len(inside)] and t < zero < 1 + SLACK:
                    point = inside + zero * (outside - inside)
                    return point if self._clear_beyond(edge, point) else None
                t = (t + np.clip(zero, t, 1)) / 2
        return None

    def _bisected(self, edge: Edge) -> np.ndarray:
        """The place on an edge at which the verdict changes, by bisection."""
        inside, outside = map(self._point, edge)
        with contextlib.suppress(ConvergenceError, ProblemError):
            for _ in range(_EDGE_HALVINGS[len(inside)]):
                middle = (inside + outside) / 2
                found = self.judge(self._params(middle))
                if not found.settled:
                    break
                inside, outside = (middle, outside) if found.unstable else (inside, middle)
                if abs(found.leading) > _ESCAPED * self.points[edge[0]].radius:
                    break
        self.bisected += 1
        return (inside + outside) / 2

    def _traced(self, point: np.ndarray, lam: complex, bounds: Bounds) -> Polyline | None:
        """The neutral curve of the mode λ through a point, or None if it cannot be traced."""
        with contextlib.suppress(ConvergenceError, ProblemError):
            there = self.problem.with_params(**self._params(point))
            curve = neutral_curve(there, lam, list(self.axes), bounds=bounds, growth=self.growth, progress=False)
            return Polyline(curve, self.units) if len(curve.points) > 1 else None
        return None

    def _marks_on(self, edge: Edge, arcs: list[Polyline]) -> list[_Mark]:
        """Where these curves cross an edge, from its unstable end on."""
        ends = np.array([self._point(index) for index in edge])
        found = [(t, arc, s) for arc in arcs for s, t in intersections(arc.line, ends / self.units @ [1, 1j], SLACK)]
        return [_Mark(ends[0] + t * (ends[1] - ends[0]), arc, s) for t, arc, s in sorted(found, key=lambda f: f[0])]

    def _mark(self, edge: Edge) -> _Mark:
        """Where the boundary crosses an edge: on a neutral curve if possible, else by extrapolation or bisection."""
        marks = self._marks_on(edge, self.arcs)
        if len(marks) == len(self.points[edge[0]].modes) == 1:
            return marks[0]
        if (followed := self._followed(edge)) is None or not self._clear_beyond(edge, followed[0]):
            point = self._extrapolated(edge) if self.points[edge[0]].growth > 0 else None
            return _Mark(self._bisected(edge) if point is None else point)
        point, lam = followed

        def through(marks: list[_Mark]) -> list[_Mark]:
            return [
                mark._replace(point=point) for mark in marks if abs((mark.point - point) / self.units).max() < SLACK
            ]

        if len(point) == 2 and not through(marks) and (arc := self._traced(point, lam, self.bounds)):
            self.arcs.append(arc)
            marks = self._marks_on(edge, [arc])
        return next(iter(through(marks)), _Mark(point))

    def _corner(self, before: _Mark, after: _Mark) -> list[_Mark]:
        """Where the curves through two marks cross, as a mark on each."""
        if before.arc is None or after.arc is None or before.arc is after.arc:
            return []
        arcs, middle = (before.arc, after.arc), (before.point + after.point) / 2 / self.units @ [1, 1j]
        if not len(crossings := intersections(*(arc.line for arc in arcs))):
            return []
        places = min(crossings, key=lambda places: abs(point_along(arcs[0].line, places[0]) - middle))
        z = point_along(arcs[0].line, places[0])
        # The curves are traced again in a small box, where their steps are short.
        point = np.array([z.real, z.imag]) * self.units
        box = point[:, None] + SLACK * self.units[:, None] * [-1, 1]
        starts = [
            min(max(int(place - 1) // BETWEEN + i, 0), len(arc.curve.points) - 1)
            for i, (arc, place) in enumerate(zip(arcs, places))
        ]
        one, other = (
            self._traced(arc.curve.points[i], arc.curve.eigenvalues[i], box.tolist()) for arc, i in zip(arcs, starts)
        )
        if one and other and len(crossings := intersections(one.line, other.line)) == 1:
            z = point_along(one.line, crossings[0, 0])
            point = np.array([z.real, z.imag]) * self.units
        self.corners.append(point)
        return [_Mark(point, arc, place) for arc, place in zip(arcs, places)]

    def curve(self, chain: list[Edge], tick: Callable[[], object]) -> np.ndarray:
        """The (points, parameters) boundary along a chain of edges. `tick` is called after each."""
        closed = len(chain) > 1 and chain[0] == chain[-1]
        marks = []
        for edge in chain[: len(chain) - closed]:
            marks.append(self._mark(edge))
            tick()
        # A mark on a curve was only interpolated, and is left out unless the boundary leaves the curve there.
        points = [] if closed else [self._exact(marks[0], chain[0])]
        for before, after in itertools.pairwise(marks + marks[:closed]):
            corner = self._corner(before, after)
            if before.arc and before.arc is after.arc:
                points += list(before.arc.between(before.place, after.place))
            elif corner and before.arc and after.arc:
                points += [*before.arc.between(before.place, corner[0].place), corner[0].point]
                points += list(after.arc.between(corner[1].place, after.place))
            elif after.arc is None:
                points.append(after.point)
            elif before.arc:
                self.bridged += 1
        points += points[:1] if closed else [self._exact(marks[-1], chain[-1])] if marks[-1].arc else []
        found = np.reshape(points, (-1, len(self.axes)))
        return found[np.r_[True, (abs(np.diff(found, axis=0)) > SLACK**4 * self.units).any(axis=1)]]

    def _exact(self, mark: _Mark, edge: Edge) -> np.ndarray:
        """The mark's point, found again by following the mode if it was only interpolated on a curve."""
        followed = self._followed(edge) if mark.arc else None
        return followed[0] if followed else mark.point
