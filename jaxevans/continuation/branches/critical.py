"""The curve of a fold or of a Hopf point in two parameters.

The states then form a surface, and the curve is where one test function vanishes on it: the growth of the critical
eigenvalue, or at a fold the determinant of the surface's projection on the plane of the parameters.
"""

from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.branches.census import Census, discretized
from jaxevans.continuation.branches.states import States
from jaxevans.continuation.family import Lost
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.profiles.family import Member
from jaxevans.roots.arclength import Point, StepFailed, TooLong, contracted

# The test function's gradient is a difference over this length. It only steers, so it need not be accurate.
_GRADIENT_STEP = 1e-4
_DRIFT = 0.2  # The critical eigenvalue may differ from its prediction by this share of its size.


class Critical(NamedTuple):
    """What is known of the test function at a point of the curve."""

    across: HostArray  # This is the unit tangent of the surface that is normal to the curve.
    eigenvalue: complex  # This is 0 at a fold.
    rate: complex  # This is the eigenvalue's derivative along `tangent`.
    tangent: HostArray
    error: float  # This is the error of the first parameter.


class CriticalStates(States):
    """The states at which `eigenvalue` stays neutral, or if it is 0, at which the family folds."""

    def begin(self, eigenvalue: complex) -> None:
        """Moves `first` onto the curve, heading towards greater values of the second parameter."""
        self._known: dict[int, tuple[Member, Critical]] = {}
        first, (one, other), rising = self.first, self.first.state.slopes, np.eye(len(self.first.x))[-1]
        across = one * other[-1] - other * one[-1]  # This points along the branch on which the point was found.
        self.first = self._found(
            first.replace(tangent=rising), rising / first.scale, across / first.norm(across), eigenvalue
        )

    def at(self, point: Point[Member]) -> Critical:
        return self._known[id(point.state)][1]

    def _test(self, point: Point[Member], normals: HostArray, lam: complex) -> tuple[float, complex, float]:
        """The test function, the critical eigenvalue near `lam`, and the error of the first."""
        if not lam:
            return float(np.linalg.det(self.family.tangents(point, normals)[:, -2:] / point.scale[-2:])), 0j, 0.0
        problem, guess = self.problem(point), np.array([lam])
        try:
            root = discretized(problem, guess, self.tol / 100).search(guess, False)
        except (ConvergenceError, ProblemError) as error:
            raise StepFailed() from error
        if not abs(root.value[0] - lam) < _DRIFT * abs(lam):
            raise StepFailed()
        return float(self.growth_of(problem).heights(root.value[0])[0]), complex(root.value[0]), float(root.error[0])

    def _found(self, guess: Point[Member], normal: HostArray, across: HostArray, lam: complex) -> Point[Member]:
        """The point of the curve in the plane through `guess`, by the secant method in the direction `across`."""
        normals = np.array([normal, across / guess.scale**2])
        point = self.family.solved(guess, normals)
        tangents = self.family.tangents(point, normals)
        value, lam, noise = self._test(point, normals, lam)

        def shifted(distance: float, tangent: HostArray) -> tuple[Point[Member], float, complex, float]:
            there = self.family.solved(point.replace(x=point.x + distance * tangent), normals)
            return there, *self._test(there, normals, lam)

        slope = (shifted(_GRADIENT_STEP, tangents[1])[1] - value) / _GRADIENT_STEP

        def step(_: None) -> tuple[None, float]:
            nonlocal point, value, lam, noise, slope
            if not abs(distance := -value / slope) < self.longest:
                raise StepFailed()
            if abs(distance) > self.tol / 100:
                before, (point, value, lam, noise) = value, shifted(distance, tangents[1])
                slope = (value - before) / distance if abs(distance) > EPS**0.5 else slope
            return None, abs(value / slope)

        contracted(step, None, self.tol / 100, EPS**0.5)
        tangents = self.family.tangents(point, normals)
        (_, ahead, lam_ahead, _), (_, aside, lam_aside, _) = (shifted(_GRADIENT_STEP, tangent) for tangent in tangents)
        mixture = np.array([1, -(ahead - value) / (aside - value)]) * np.sign(normal @ guess.tangent)
        found = self._scaled(point.replace(tangent=mixture @ tangents))
        rate = mixture @ (np.array([lam_ahead, lam_aside]) - lam) / _GRADIENT_STEP / found.norm(mixture @ tangents)
        across = tangents[1] - (found.normal @ tangents[1]) * found.tangent
        doubt = 2 * (abs(value) + noise) / abs(slope)
        error = super().error(found) + doubt * (abs(tangents[1, -2]) + doubt * found.scale[-2])
        known = Critical(across / found.norm(across), lam, rate, found.tangent, float(error))
        self._known[id(found.state)] = found.state, known
        return found

    def corrected(self, old: Point[Member], guess: Point[Member], normal: HostArray) -> tuple[Point[Member], float]:
        known = self.at(old)
        lam = known.eigenvalue + known.rate * old.norm(guess.x - old.x) * np.sign(old.normal @ known.tangent)
        if abs(known.eigenvalue) < 100 * self.shortest(old, None) * abs(known.rate):
            raise Lost("the frequency falls to zero, as it does at a Bogdanov–Takens point")
        if abs(lam - known.eigenvalue) > 2 * _DRIFT * abs(known.eigenvalue):
            raise TooLong(abs(lam / known.eigenvalue - 1) / (2 * _DRIFT))
        return self._found(guess, normal, known.across / guess.norm(known.across), lam), 0.0

    def error(self, point: Point[Member]) -> float:
        return self.at(point).error

    def census(self, point: Point[Member], damped: bool = False) -> Census | None:
        """The critical eigenvalue is neutral by construction, whatever is left of its growth."""
        if (found := super().census(point, False)) is None:
            return None
        lam, unstable = self.at(point).eigenvalue, found.unstable
        critical = np.minimum(abs(unstable - lam), abs(unstable - lam.conjugate())) < self.tol**0.5 * found.radius
        only = critical.all() and len(unstable) and found.settled and found.essential <= 0
        return found._replace(unstable=unstable[~critical], stable=bool(found.stable or only))
