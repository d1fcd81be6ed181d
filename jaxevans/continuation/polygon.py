"""Filling in a neutral curve between the steps that traced it, until its polygon looks smooth."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.arc import Tracer
from jaxevans.continuation.corrector import Constraint, Corrector, Node
from jaxevans.continuation.curve import Interpolant, Point, from_plane, to_plane, turn
from jaxevans.continuation.family import Family, Lost
from jaxevans.roots.newton import mesh_error

# In a plot that the curve fills. A polygon that turns by θ at each corner misses θ²/6 of the area of a circle.
_TURN = 0.11  # radians, the most between two points
_SPAN = 0.06  # the longest side
_UNSEEN = 1e-4  # a side that is too short to show its corners
_THINNEST = 1e-6  # the least aspect of that plot, so that rounding is not drawn
_SAMPLES = 32  # of each segment, to share out its turning
_REACH = 3  # points on each side that interpolate a segment, to degree 15
_MOST_PASSES = 4  # one usually suffices


class _Guess(NamedTuple):
    segment: int
    x: np.ndarray
    lam: complex
    constraint: Constraint


def _guesses(tracer: Tracer, points: list[Point], plot: np.ndarray) -> Iterator[_Guess]:
    """Interpolated points that divide each coarse segment into parts of equal turning or length."""
    for i, (a, b) in enumerate(zip(points, points[1:])):
        span = abs(to_plane(b.x - a.x, plot))
        if span <= _SPAN and (span < _UNSEEN or turn(a, b, plot) <= _TURN):
            continue
        scale = min((plot, a.scale, b.scale), key=lambda scale: turn(a, b, scale))
        curve = Interpolant(points, i, _REACH, scale)
        samples = curve(s := np.linspace(-curve.length, 0, _SAMPLES + 1))
        headings, sides = to_plane(samples.tangent, plot), abs(np.diff(to_plane(samples.x, plot)))
        shares = np.cumsum(np.r_[0, np.maximum(abs(np.angle(headings[1:] / headings[:-1])) / _TURN, sides / _SPAN)])
        if np.isfinite(shares[-1]):
            parts = np.linspace(0, shares[-1], max(int(np.ceil(1.02 * shares[-1])), 2) + 1)[1:-1]
            for x, lam, tangent, _ in zip(*curve(np.interp(parts, shares, s))):
                across = from_plane(1j * to_plane(tangent, scale), scale)
                yield _Guess(i, np.clip(x, *tracer.bounds), complex(lam), tracer.neutral_along(across, scale))


def _corrected(family: Family, guess: _Guess, a: Node, b: Node, changes: np.ndarray) -> Node:
    """The node between two others, given the derivatives of log D at the guess on the fine version of b's mesh."""
    near = b._replace(
        trend=(a.trend + b.trend) / 2, drifts=(a.drifts + b.drifts) / 2, spacing=min(a.spacing, b.spacing)
    )
    corrector = Corrector(family, near, guess.constraint)
    root, allowed = corrector.updated(guess.x, guess.lam, changes), max(corrector.allowed(b.lam), 2 * b.error)
    error = max(a.error, b.error, root.change)  # the mesh has been measured close by, on both sides
    if mesh_error(root.change) > allowed / 2 or a.mesh is not b.mesh:
        again = corrector.updated(root.x, root.lam, family.derivatives(root.x, [root.lam])[:, 0])
        root, error = root._replace(slopes=again.slopes), mesh_error(again.change) + b.mesh.tolerance.rounding(b.lam)
    if error <= allowed / 2:
        node = near._replace(x=root.x, lam=root.lam, slopes=root.slopes, error=float(error))
    else:
        node = corrector.node(root.x, root.lam)
    if not abs(node.lam - guess.lam - node.slopes @ (node.x - guess.x)) < near.spacing / 10:
        raise Lost()
    return node


def fill(tracer: Tracer, points: list[Point], tick: Callable[[], object]) -> None:
    """Adds points where the polygon would show corners. Only now is the size of the whole curve known."""
    family, plot = tracer.family, np.ptp([point.x for point in points], axis=0)
    plot = np.maximum(plot, _THINNEST * family.scale * (plot / family.scale).max())
    for _ in range(_MOST_PASSES):
        ends, added = list(points), 0
        for guess in _guesses(tracer, ends, plot):
            a, b = ends[guess.segment : guess.segment + 2]
            family.mesh = b.node.mesh
            try:
                changes = family.derivatives(guess.x, [guess.lam], fine=True)[:, 0]
                node = _corrected(family, guess, a.node, b.node, changes)
                new = b._replace(node=node, normal=tracer.growth.gradient(node))
            except Lost:
                continue
            if turn(a, new, b.scale) < np.pi / 2:  # or else it is on another piece of the curve
                added += 1
                points.insert(guess.segment + added, new)
                tick()
        if not added:
            break
