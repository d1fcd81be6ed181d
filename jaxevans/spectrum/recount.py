"""Counting again on a mesh and a contour that were made for a problem alike, at a tenth of the cost of a search.

It answers only the plain case. Anything in doubt, such as a root or a cut on the contour, is left to the search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.planning.counting_steps import CountingSteps
from jaxevans.planning.far_field import sorted_rates
from jaxevans.planning.features import divided
from jaxevans.planning.meshes import probes, skeleton
from jaxevans.problem import System
from jaxevans.roots.newton import towards_pole
from jaxevans.roots.regions import Rectangle
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.collocation import STAGES, STIFFEST_GIVEN

_LEVEL = 1e-5  # of the mesh
_SHORTEST = 1e-4  # step of the contour, relative to |λ| or the problem's scale. A root nearer than that is in doubt.
# The most that a step times the change of D'/D over it may be. A root within a step of the contour makes it 4 or more.
_SMOOTH = 1.0
_QUIET = 2.0  # the second derivative of λD'/D in log λ, which a root further from the contour than from 0 keeps below
_BATCH = 64  # points that cost as little as fewer do
_FEW = 16  # points that are added in a round, unless more steps than that are rough
_MOST_ROUNDS = 10
_MOST_ITERATIONS, _NEAR = 8, 1e-3  # of the search for roots, and the relative step at which it has found one
_TRIANGLE = np.exp(2j * np.pi * (np.arange(3) + 0.2) / 3)
_WHOLE = 0.2  # how far from an integer the trapezium rule may leave a count


def _graded(box: Rectangle) -> np.ndarray:
    """A closed contour round the box, with steps in proportion to |λ| down to a hundredth of its size."""
    corners, points = box.boundary(5), []
    least = abs(corners).max() / 100
    for a, b in zip(corners, corners[1:]):
        along = (b - a) / abs(b - a)
        start, offset = (a / along).real, max(abs((a / along).imag), least)
        points.append((along, (a / along).imag, offset, np.arcsinh(np.array([start, start + abs(b - a)]) / offset)))
    total = sum(np.ptp(ends) for *_, ends in points)
    edges = [
        along * (offset * np.sinh(np.linspace(a, b, max(int((_BATCH - 4) * (b - a) / total), 2), False)) + 1j * y)
        for along, y, offset, (a, b) in points
    ]
    return np.concatenate([*edges, corners[:1]])


def _settled(
    slope: Callable[..., np.ndarray], lams: np.ndarray, box: Rectangle, total: int, scale: float
) -> np.ndarray | None:
    """That many different roots in the box, by iteration from all the guesses at once."""
    for _ in range(_MOST_ITERATIONS if total else 0):
        if len(lams) < total:
            break
        near = _NEAR * (abs(lams) + scale)
        z = lams + near * _TRIANGLE[:, None]
        slopes = slope(z.ravel()).reshape(z.shape)
        steps = z[2] + towards_pole(z, slopes) - lams
        # The fit would also find a pole of D'/D that is no simple root.
        arrived = (abs(steps) < near / 2) & (abs(((z - lams - steps) * slopes).mean(axis=0) - 1) < _WHOLE)
        lams, near, arrived = (a[box.contains(lams + steps)] for a in (lams + steps, near, arrived))
        roots, near = lams[arrived], near[arrived]
        roots = roots[~np.tril(abs(roots[:, None] - roots) < 2 * near, -1).any(axis=1)]
        if len(roots) == total:
            return roots
    return None if total else lams[:0]


class Count(NamedTuple):
    box: Rectangle
    roots: np.ndarray  # roughly
    reach: float  # the greatest |λ| at which a root or a branch point is about as near the contour as 0 is
    hyperbolic: bool  # whether the far field's rates keep plainly off the imaginary axis all round the contour


class Recount:
    def __init__(self, system: System, box: Rectangle) -> None:
        corners = box.boundary(5)
        nodes = skeleton(system, probes(system, _graded(box)), _LEVEL, True, STAGES)
        x = nodes[:-1, None] + np.diff(nodes)[:, None] * np.array([0.03, 0.5, 0.97])
        rates = abs(sorted_rates(system.sample(x, corners[:4, None, None]))).max(axis=(0, 2, 3))
        self.nodes = divided(nodes, np.maximum(np.ceil(np.nan_to_num(rates) * np.diff(nodes) / STIFFEST_GIVEN), 1))

    def __call__(self, system: System, box: Rectangle, scale: float, zeros: int, guesses: np.ndarray) -> Count | None:
        """The roots in the box, but for as many `zeros` at λ = 0. `scale` is a λ that hardly matters."""
        size, lams = abs(box.boundary(5)).max(), _graded(box)
        lams = lams[abs(lams) > _SHORTEST * size] if zeros else lams
        # With the box's size as the unit of λ, one series serves the whole contour.
        d = CountingSteps(system, self.nodes, lams, Tolerance(_LEVEL, size))

        def slope(lams: np.ndarray) -> np.ndarray:
            return d.slope(lams) - (zeros / lams if zeros else 0)

        slopes = slope(lams)
        spans = np.log(lams[1:] / lams[:-1])
        bends = 2 * np.diff(np.diff(lams * slopes) / spans) / (spans[1:] + spans[:-1])
        reach = abs(lams[1:-1])[~(abs(bends) < _QUIET)].max(initial=0)
        for _ in range(_MOST_ROUNDS):
            steps = np.diff(lams)
            if not len(rough := np.flatnonzero(~(abs(steps * np.diff(slopes)) < _SMOOTH))):
                break
            if not (np.isfinite(slopes).all() and (abs(steps) > _SHORTEST * (abs(lams[1:]) + scale))[rough].all()):
                return None
            parts = min(max(_FEW // len(rough), 1), 8) + 1
            places, shares = np.repeat(rough, parts - 1), np.tile(np.arange(1, parts) - 0.03, len(rough)) / parts
            added = lams[places] + shares * steps[places]
            lams, slopes = np.insert(lams, places + 1, added), np.insert(slopes, places + 1, slope(added))
        turns = np.trapezoid(slopes, lams) / (2j * np.pi)
        if len(rough) or (total := round(turns.real)) < 0 or abs(turns.real - total) > _WHOLE:
            return None
        # The neighbour's roots usually suffice. If not, Newton's step from the contour heads for any root near it.
        starts = (lams - 1 / slopes)[np.argsort(-abs(slopes))]
        if (roots := _settled(slope, guesses, box, total, scale)) is None:
            roots = _settled(slope, np.r_[guesses, starts[box.contains(starts)]][: _BATCH // 3], box, total, scale)
        if roots is None:
            return None
        margins = (d.far_rates(lams).real * np.where(np.arange(system.form.n) < system.form.k, 1, -1)).min(axis=-1)
        hyperbolic = (np.minimum(margins[:, 1:], margins[:, :-1]) > abs(np.diff(margins)) / 2).all()
        return Count(box, roots, reach, bool(hyperbolic))
