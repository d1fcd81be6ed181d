"""Locating an event, such as a fold, between two points of a curve."""

import contextlib
import itertools
from collections.abc import Callable

import scipy

from jaxevans.linalg.floats import EPS
from jaxevans.roots.arclength.curve import Curve, Point, State, StepFailed


def locate(
    curve: Curve[State], a: Point[State], b: Point[State], test: Callable[[Point[State]], float], tol: float
) -> tuple[Point[State], float]:
    """The point between neighbours a and b at which `test` changes sign, and a bound on its distance from the event.

    The distance is along the curve, and is at most `tol` unless the corrector fails so near the event.
    """
    found, length = {0.0: (a, test(a)), 1.0: (b, test(b))}, b.norm(b.x - curve.carried(a, b).x)

    def value(fraction: float) -> float:
        if fraction not in found:
            guess = curve.between(a, b, fraction)
            point = curve.corrected(a, guess, guess.normal)[0]
            found[fraction] = point, test(point)
        return found[fraction][1]

    with contextlib.suppress(StepFailed):
        scipy.optimize.brentq(value, 0.0, 1.0, xtol=max(tol / length / 2, EPS), disp=False)
    brackets = [pair for pair in itertools.pairwise(sorted(found)) if found[pair[0]][1] * found[pair[1]][1] <= 0]
    low, high = min(brackets, key=lambda pair: pair[1] - pair[0])
    point, left = min(found[low], found[high], key=lambda entry: abs(entry[1]))
    return point, (high - low) * length if left else 0.0
