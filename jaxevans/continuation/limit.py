"""D on a cut, as the limit from one side. An inviscid neutral mode lies on the continuous spectrum in this way.

At a critical layer A has a pole in x, so D cannot be evaluated. From either side it still has a smooth limit, and for
analytic coefficients a holomorphic continuation across the cut. Newton's step D/D′ and the slopes D_p/D′ are
holomorphic near a root, so their Taylor series about a point that is clear of the cut gives them on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS
from jaxevans.linalg.series import circle, taylor
from jaxevans.problem import System

# The series is summed at _CLEARANCE times the distance to the next root, and converges to about half that distance.
# Its error is then about (2 _CLEARANCE)^_TERMS = 2e-13, and it magnifies those of D by _RADIUS^-_TERMS = 100.
_TERMS, _CLEARANCE, _RADIUS = 16, 0.08, 0.75
_ROUGHER = 1.15  # The rough version is summed from this many times as far off, which makes its error 9 times greater.
# A pole is sought in this many rounds of this many samples. Each round narrows the search 16 times.
_ZOOMS, _ZOOM_POINTS = 5, 33

# From x and λ to the height of λ above the cut, and the unit complex number that points up from it.
Side = Callable[[HostArray, complex], tuple[float, complex]]


class Circle(NamedTuple):
    """A circle on which D can be evaluated."""

    centre: complex
    spoke: complex  # This leads from the centre to the point that is nearest to the cut.

    @classmethod
    def beside(cls, lam: complex, height: float, up: complex, spacing: float, rough: bool) -> "Circle":
        # A circle for a λ beyond the cut is wider, so that the series is never summed far outside it.
        clearance = max(_CLEARANCE * spacing, -3 * height) * (_ROUGHER if rough else 1)
        return cls(lam + up * max(clearance - height, 0), -up * _RADIUS * clearance)

    @property
    def points(self) -> HostArray:
        return self.centre + self.spoke * circle(_TERMS)

    @property
    def hardest(self) -> HostArray:
        """The points for which a mesh is made. Those nearest to the cut have the thinnest critical layers."""
        return self.points[[0, _TERMS // 8, -_TERMS // 8, _TERMS // 2]]

    def summed(self, changes: HostArray, lams: HostArray) -> HostArray:
        """(d, m) derivatives of log D at m values of λ, the first of them in λ, from the same at the points."""
        ratios = np.concatenate([np.ones_like(changes[:1]), changes[1:]]) / changes[0]
        step, *others = polynomial.polyval((lams - self.centre) / self.spoke, taylor(ratios)[0].T)
        return np.array([np.ones_like(step), *others]) / np.where(step == 0, EPS * self.spoke, step)


def has_a_pole(system: System, nodes: HostArray, lam: complex, regular: complex) -> bool:
    """Whether A has a pole in x at λ, which it has not at the value `regular` nearby."""
    x, peaks = np.linspace(nodes[:-1], nodes[1:], 4, endpoint=False).T.ravel()[1:], []
    for _ in range(_ZOOMS):
        here, there = system.sample_entries(x, np.array([[lam], [regular]]))
        sizes = np.nan_to_num(abs(here - there), nan=0.0, posinf=np.inf).max(axis=1, initial=0)
        best = int(np.argmax(sizes))
        peaks.append(sizes[best])
        if len(peaks) == 3 and peaks[2] < 2 * peaks[0]:
            return False
        x = np.linspace(x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)], _ZOOM_POINTS)
    return bool(peaks[-1] > _ZOOM_POINTS * peaks[0])
