"""The eigenvalues in a small disk, as smooth functions along a branch, also where they meet those of symmetries.

Newton's method loses an eigenvalue just where it passes through another. The power sums of the roots in a disk stay
smooth, and a root that a symmetry holds at the centre adds nothing to them.
"""

from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.branches.census import Census, discretized
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem
from jaxevans.roots.arclength import StepFailed
from jaxevans.roots.locate import from_power_sums

# The moments of D′/D come from the trapezoidal rule at these points of the unit circle.
_TURNS = np.exp(2j * np.pi * (np.arange(128) + 0.5) / 128)
_HALVED = 1e-6  # On half of the points the rule may have this error. On all of them it then has the square of that.
_MOST_ROOTS = 6  # More eigenvalues than this are too ill-conditioned as the roots of a polynomial.
# These radii are tried for a disk, relative to the distance of the eigenvalues that it must hold.
_WIDTHS = np.geomspace(1.3, 3, 9)


class Disk(NamedTuple):
    centre: complex
    radius: float
    held: int  # A symmetry holds this many roots at the centre.

    @classmethod
    def around(cls, lams: HostArray, a: Census, b: Census) -> "Disk":
        """A disk on the line of zero growth that holds `lams`, with its edge clear of the eigenvalues at a and b."""
        height, up = a.growth.heights(lams.mean())
        centre, held = complex(lams.mean() - height * up), min(a.zeros, b.zeros)
        if abs(centre) < _WIDTHS[-1] * _WIDTHS[0] * abs(lams - centre).max() * (1 if held else _HALVED):
            centre = 0j
        radii, others = _WIDTHS * abs(lams - centre).max(), abs(np.concatenate([lams, a.known, b.known]) - centre)
        clearances = abs(np.log(others / radii[:, None])).min(axis=1)
        # The least radius that is clear enough is best, since the essential spectrum may be near too.
        return cls(centre, radii[np.argmax(np.minimum(clearances, np.log(_WIDTHS[1])))], 0 if centre else held)

    def holds(self, lams: HostArray | complex) -> HostArray:
        return abs(np.asarray(lams) - self.centre) < self.radius

    def roots(self, problem: Problem, tol: float, rough: bool = False) -> HostArray:
        """The eigenvalues in the disk that no symmetry holds. A root or a cut near its edge raises `StepFailed`."""
        lams = self.centre + self.radius * _TURNS
        try:
            slopes = discretized(problem, lams, tol).slope(lams, rough)
        except (ConvergenceError, ProblemError) as error:
            raise StepFailed() from error
        terms = self.radius * slopes * _TURNS ** np.arange(1, _MOST_ROOTS + 2)[:, None]
        sums = terms.mean(axis=1)
        count = np.round(sums[0].real) - self.held
        # On the points in alternate places, the rule's leading error has opposite signs.
        if not (abs(terms[:, ::2].mean(axis=1) - sums).max() < _HALVED and 0 <= count <= _MOST_ROOTS):
            raise StepFailed()
        return self.centre + self.radius * from_power_sums(sums[1 : int(count) + 1])
