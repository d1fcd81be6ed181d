"""Counting again on a mesh and a contour that were made for a problem alike, at a tenth of the cost of a search.

It answers only the plain case. Anything in doubt, such as a root or a cut on the contour, is left to the search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.discretization.far_field import far_rates, sorted_rates
from jaxevans.discretization.features import divided
from jaxevans.discretization.long_steps import LongSteps
from jaxevans.discretization.meshes import probes, skeleton
from jaxevans.problem import System
from jaxevans.roots.regions import Rectangle
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.collocation import STAGES, STIFFEST_GIVEN

_LEVEL = 1e-5  # of the mesh
_SHORTEST = 1e-4  # step of the contour, relative to |λ| or the problem's scale. A root nearer than that is in doubt.
# The most that a step times the change of D'/D over it may be. A root within a step of the contour makes it 4 or more.
_SMOOTH = 1.0
_QUIET = 0.3  # the same for λD'/D, which a root as far from the contour as from 0 changes by less
_BATCH = 64  # points that cost as little as fewer do
_MOST_ROUNDS = 7
_MOST_ITERATIONS, _NEAR = 8, 1e-3  # of Newton's method, and the relative step at which it has found a root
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
    """That many different roots in the box, by Newton's method from all the guesses at once."""
    if not total:
        return lams[:0]
    for _ in range(_MOST_ITERATIONS):
        steps = -1 / slope(lams)
        lams, steps = (a[box.contains(lams + steps)] for a in (lams + steps, steps))
        near = _NEAR * (abs(lams) + scale)
        roots, near = lams[abs(steps) < near], near[abs(steps) < near]
        roots = roots[~np.tril(abs(roots[:, None] - roots) < 2 * near, -1).any(axis=1)]
        if len(roots) == total:
            return roots
    return None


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
        d = LongSteps(system, self.nodes, None, lams, Tolerance(_LEVEL, size), None)

        def slope(lams: np.ndarray) -> np.ndarray:
            return d.slope(lams) - (zeros / lams if zeros else 0)

        slopes = slope(lams)
        busy = ~(abs(np.diff(lams * slopes)) < _QUIET)
        reach = np.maximum(abs(lams[1:]), abs(lams[:-1]))[busy].max(initial=0)
        for _ in range(_MOST_ROUNDS):
            steps = np.diff(lams)
            if not len(rough := np.flatnonzero(~(abs(steps * np.diff(slopes)) < _SMOOTH))):
                break
            if not (np.isfinite(slopes).all() and (abs(steps) > _SHORTEST * (abs(lams[1:]) + scale))[rough].all()):
                return None
            parts = min(max(_BATCH // len(rough), 1), 8) + 1
            places, shares = np.repeat(rough, parts - 1), np.tile(np.arange(1, parts) - 0.03, len(rough)) / parts
            added = lams[places] + shares * steps[places]
            lams, slopes = np.insert(lams, places + 1, added), np.insert(slopes, places + 1, slope(added))
        turns = np.trapezoid(slopes, lams) / (2j * np.pi)
        if len(rough) or (total := round(turns.real)) < 0 or abs(turns.real - total) > _WHOLE:
            return None
        # A whole batch costs no more than one guess, and Newton's step from the contour heads for any root near it.
        starts = (lams - 1 / slopes)[np.argsort(-abs(slopes))]
        roots = _settled(slope, np.r_[guesses, starts[box.contains(starts)]][:_BATCH], box, total, scale)
        return None if roots is None else Count(box, roots, reach, self._hyperbolic(system, lams))

    def _hyperbolic(self, system: System, lams: np.ndarray) -> bool:
        rates, k = far_rates(system, self.nodes, lams).real, system.form.k
        margins = (rates * np.where(np.arange(system.form.n) < k, 1, -1)).min(axis=-1)
        return bool((np.minimum(margins[:, 1:], margins[:, :-1]) > abs(np.diff(margins)) / 2).all())
