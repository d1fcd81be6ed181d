"""Filling in a neutral curve between the steps that traced it, until its polygon looks smooth."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.corrector import CONFIRMED, Corrector, Node, Root
from jaxevans.continuation.family import Family
from jaxevans.continuation.interpolant import Interpolant, Neutral, from_plane, to_plane
from jaxevans.continuation.zero_growth import ZeroGrowth
from jaxevans.roots.arclength import Point, StepFailed, turn
from jaxevans.roots.newton import mesh_error

# The curve may turn by this many radians between two points. A polygon that turns by θ at each corner misses θ²/6 of
# the area of a circle. Angles and lengths here are those of a plot that the curve fills.
_TURN = 0.11
_SPAN = 0.06  # No side of the polygon is longer than this.
_UNSEEN = 1e-4  # A side this short cannot show its corners.
_THINNEST = 1e-6  # The plot is taken to have at least this aspect ratio, so that rounding is not drawn.
_SEGMENT_SAMPLES = 32  # Each segment is sampled at this many points, to share out its turning.
_SIDE_POINTS = 3  # A segment is interpolated from this many more points on each side, which gives degree 15.
_MOST_PASSES = 4  # Points are added in at most this many passes, though one usually suffices.


class _Guess(NamedTuple):
    segment: int
    x: np.ndarray
    lam: complex
    corrector: Corrector  # Its node stands for both ends of the segment.
    measured: bool  # This tells whether the ends share a mesh, whose error is then known close by on both sides.


def _between(a: Node, b: Node) -> Node:
    trend, drifts = (a.trend + b.trend) / 2, (a.drifts + b.drifts) / 2
    return b._replace(trend=trend, drifts=drifts, spacing=min(a.spacing, b.spacing), error=max(a.error, b.error))


def _guesses(zeros: ZeroGrowth, points: list[Point[Neutral]], plot: np.ndarray) -> Iterator[_Guess]:
    """Interpolated points that divide each coarse segment into parts of equal turning or length."""
    for i, (a, b) in enumerate(zip(points, points[1:])):
        span = abs(to_plane(b.x - a.x, plot))
        if span <= _SPAN and (span < _UNSEEN or turn(a, b, plot) <= _TURN):
            continue
        scale = min((plot, a.scale, b.scale), key=lambda scale: turn(a, b, scale))
        curve, near = Interpolant(points, i, _SIDE_POINTS, scale), _between(a.state.node, b.state.node)
        samples = curve(s := np.linspace(-curve.length, 0, _SEGMENT_SAMPLES + 1))
        headings, sides = to_plane(samples.tangent, plot), abs(np.diff(to_plane(samples.x, plot)))
        shares = np.cumsum(np.r_[0, np.maximum(abs(np.angle(headings[1:] / headings[:-1])) / _TURN, sides / _SPAN)])
        if np.isfinite(shares[-1]):
            parts = np.linspace(0, shares[-1], max(int(np.ceil(1.02 * shares[-1])), 2) + 1)[1:-1]
            for x, lam, tangent, _ in zip(*curve(np.interp(parts, shares, s))):
                across = from_plane(1j * to_plane(tangent, scale), scale)
                corrector = Corrector(zeros.family, near, zeros.neutral_along(across, scale))
                yield _Guess(i, np.clip(x, *zeros.bounds), complex(lam), corrector, a.state.node.mesh is near.mesh)


def _stepped(
    family: Family, guesses: list[_Guess], starts: dict[int, tuple[np.ndarray, complex]], fine: bool
) -> dict[int, Root]:
    """One step for some of the guesses, from the (x, λ) given for each. Those that fail are left out."""
    roots: dict[int, Root] = {}
    if starts:
        xs, lams = map(np.array, zip(*starts.values()))
        for i, x, lam, changes in zip(starts, xs, lams, family.derivatives_at(xs, lams, fine)):
            with contextlib.suppress(StepFailed):
                roots[i] = guesses[i].corrector.updated(x, complex(lam), changes)
    return roots


def _corrected(family: Family, guesses: list[_Guess]) -> Iterator[tuple[_Guess, Node]]:
    """The nodes for guesses that share a mesh, corrected together as far as may be."""
    family.mesh = mesh = guesses[0].corrector.near.mesh
    allowed = [max(CONFIRMED * guess.corrector.allowed(guess.lam), guess.corrector.near.error) for guess in guesses]
    fine = _stepped(family, guesses, {i: (guess.x, guess.lam) for i, guess in enumerate(guesses)}, True)
    far = {i: root[:2] for i, root in fine.items() if mesh_error(root.change) > allowed[i]}
    fine |= _stepped(family, guesses, far, True)
    unsure = {
        i: root[:2] for i, root in fine.items() if mesh_error(root.change) > allowed[i] or not guesses[i].measured
    }
    rough = _stepped(family, guesses, unsure, False)
    for i, root in fine.items():
        guess, near, last = guesses[i], guesses[i].corrector.near, rough.get(i, root)
        error = max(mesh_error(last.change) + mesh.tolerance.rounding(root.lam), near.error)
        node = near._replace(x=root.x, lam=root.lam, slopes=last.slopes, error=float(error))
        with contextlib.suppress(StepFailed):
            if error > allowed[i] or (i in unsure and i not in rough):
                family.mesh = mesh
                node = guess.corrector.node(root.x, root.lam)
            if abs(node.lam - guess.lam - node.slopes @ (node.x - guess.x)) < near.spacing / 10:
                yield guess, node


def fill(zeros: ZeroGrowth, points: list[Point[Neutral]], tick: Callable[[], object]) -> None:
    """Adds points where the polygon would show corners. Only now is the size of the whole curve known."""
    family, plot = zeros.family, np.ptp([point.x for point in points], axis=0)
    plot = np.maximum(plot, _THINNEST * family.scale * (plot / family.scale).max())
    for _ in range(_MOST_PASSES):
        ends, added = list(points), 0
        for _, guesses in itertools.groupby(_guesses(zeros, ends, plot), lambda guess: guess.corrector.near.mesh.d):
            for guess, node in _corrected(family, list(guesses)):
                a, b = ends[guess.segment : guess.segment + 2]
                new = zeros.point(node, b)
                if turn(a, new, b.scale) < np.pi / 2:  # Otherwise the point is on another piece of the curve.
                    added += 1
                    points.insert(guess.segment + added, new)
                    tick()
        if not added:
            break
