"""D as a function of λ and of chosen parameters, on a mesh that follows them. Runs on the host."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.coordinates import Coordinates
from jaxevans.continuation.limit import Circle, Side
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.directions import ALONG_LAMBDA, Directions
from jaxevans.planning.far_field import far_rates, gap, is_resonance
from jaxevans.planning.scales import spread
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system, system_at
from jaxevans.roots.arclength import StepFailed
from jaxevans.roots.tolerance import ROUNDING, Tolerance
from jaxevans.shooting.methods import Method

OFF_AXIS = np.exp(1.1j)  # This direction in λ avoids the axes, along which roots and cuts tend to lie.
# No error below this share of the unit of λ is aimed at. Where that unit is huge, `tol` near λ = 0 would ask for less
# than rounding leaves.
_LEAST_ERROR = 1e-12
_ON_THE_CUT = 1e-9  # A root within this share of the size of λ from the essential spectrum is on neither side of it.
_MARGIN = 3  # A mesh is trusted until the size of λ, or the gap between the far field's rates, changes by this factor.
# Rounding in the parameters moves λ by 1e-16 of its sensitivity to them, which is within `tol` of this much of it.
_SENSITIVE = 1e-3
# Exactly on a root, the stand-in for a zero pivot turns a slope of 0 into 1e-75 max(size, 1). Anything below this
# multiple of that maximum is therefore taken as 0.
_NO_SLOPE = 1e-60


class Lost(StepFailed):
    """The eigenvalue cannot be followed, for a reason that is known. The message is a clause that gives it."""


class Collision(Lost):
    def __init__(self, which: str = "") -> None:
        super().__init__(f"the eigenvalue is in collision with another{which}")


class Absorbed(Lost):
    def __init__(self) -> None:
        super().__init__("the eigenvalue reaches the essential spectrum")


class NoDerivative(Lost):
    def __init__(self) -> None:
        super().__init__("the eigenvalue has no finite derivative there")


class Mesh(NamedTuple):
    d: Discretized
    tolerance: Tolerance
    level: float | None  # This field and those below say what the mesh was made for.
    x: np.ndarray
    lam: complex
    gap: float
    spacing: float  # This is the distance from λ to the next root, if D is a limit on a cut. Otherwise it is 0.


class Family:
    """A problem whose parameters `names` vary, as one real vector x."""

    mesh: Mesh

    def __init__(self, problem: Problem, names: tuple[str, ...], tol: float, method: Method | None) -> None:
        self.problem, self.names, self.tol, self.method = problem, names, max(tol, 2 * ROUNDING), method
        self.coordinates = Coordinates(problem, names)
        self.origin, self.params, self.place = self.coordinates.origin, self.coordinates.params, self.coordinates.place
        self.scale = abs(self.origin)  # This is a large change of each parameter. The drivers set better ones.
        self.attainable = 0.0  # Tighter meshes have failed to better this error.
        self._x, self._system = self.origin, known_system(problem, "")
        self.structure = self._system.structure
        self._directions: Directions | None = None
        self.side: Side | None = None  # Once a cut has been met, it is approached from this side.

    def size(self, lam: complex) -> float:
        """A large change of λ."""
        return self.mesh.tolerance.size(lam)

    def scale_at(self, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """A large change of each parameter. It grows with the distance travelled, so that the steps can grow too."""
        return np.maximum(self.scale, abs(x - origin))

    def is_far(self, x: np.ndarray, origin: np.ndarray, scales: float) -> bool:
        """Whether some parameter has moved from the origin by more than this many times its scale or its size."""
        return bool((abs(x - origin) > scales * np.maximum(self.scale, abs(origin))).any())

    def allowed(self, lam: complex) -> float:
        """The error of λ to aim at."""
        tolerance = self.mesh.tolerance
        return max(tolerance.allowed(lam), 2 * tolerance.rounding(lam), self.noise)

    @property
    def noise(self) -> float:
        """An error that is good enough even where |λ| is small."""
        return min(self.tol, _LEAST_ERROR) * self.mesh.tolerance.unit

    def system(self, x: np.ndarray) -> System:
        if not np.array_equal(x, self._x):
            try:
                system = system_at(self.problem, self.params(x))
            except (ConvergenceError, ProblemError) as error:
                raise Lost(f"the problem cannot be stated beyond it ({str(error).rstrip('.')})") from error
            self._x, self._system = x.copy(), system
            # What `prepare` makes of the parameters has other derivatives at each x.
            self._directions = None if self.structure.prepare else self._directions
        return self._system

    def derivatives(
        self, x: np.ndarray, lams: Sequence[complex] | np.ndarray, fine: bool = False, in_x: bool = True
    ) -> np.ndarray:
        """The derivatives of log D in λ and in x, as (1 + parameters, λ), on the rough mesh unless `fine`."""
        d = self.mesh.d.moved(self.system(x))
        if in_x and self._directions is None:
            self._directions = self.coordinates.directions(x)
        lams, directions = np.asarray(lams, complex), in_x and self._directions or ALONG_LAMBDA
        if not (self.side and self.mesh.spacing):
            return self._changes(d, lams, directions, fine)
        circle = Circle.beside(lams[0], *self.side(x, lams[0]), self.mesh.spacing, not fine)
        return circle.summed(self._changes(d, circle.points, directions, fine), lams)

    def served(self, x: np.ndarray, lam: complex, spacing: float) -> np.ndarray:
        """The values that a mesh must serve for the sake of a root λ, with this distance to the next."""
        if not (self.side and spacing):
            return np.array([lam])
        return Circle.beside(lam, *self.side(x, lam), spacing, False).hardest

    def _changes(self, d: Discretized, lams: np.ndarray, directions: Directions, fine: bool) -> np.ndarray:
        changes = d.changes(lams, directions, not fine)[1:]
        zero = abs(changes[1:]) < _NO_SLOPE * abs(changes[0]) * np.maximum(self.mesh.tolerance.size(lams), 1)
        return np.concatenate([changes[:1], np.where(zero, 0, changes[1:])])

    def derivatives_at(self, xs: np.ndarray, lams: np.ndarray, fine: bool) -> np.ndarray:
        """(points, 1 + parameters): the same at pairs of x and λ, for scalar parameters. NaN where it fails."""
        if not (self.structure.prepare or self.mesh.d.method or self.side) and self._directions is not None:
            # Then each leaf that moves is one of the parameters, and one evaluation serves all the points.
            own = {i: xs @ change[1:] for i, change in self._directions.p.items()}
            return self._changes(self.mesh.d, lams, self._directions._replace(at=own), fine).T
        found = np.full((len(lams), 1 + xs.shape[1]), np.nan, complex)
        for row, x, lam in zip(found, xs, lams):
            with contextlib.suppress(StepFailed):
                row[:] = self.derivatives(x, [lam], fine)[:, 0]
        return found

    def step(self, x: np.ndarray, lam: complex) -> complex:
        """Newton's step in λ."""
        return complex(-1 / self.derivatives(x, [lam], in_x=False)[0, 0])

    def search(self, x: np.ndarray, guess: complex) -> complex:
        """The root that damped Newton iteration reaches, or NaN."""
        return complex(self.mesh.d.moved(self.system(x)).search(np.array([guess]), False).value[0])

    def gap(self, x: np.ndarray, lam: complex | np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The least gap between the far-field rates that D keeps and those that it drops."""
        return gap(far_rates(self.system(x), nodes, np.asarray(lam)), self.structure.k).min(axis=0, initial=np.inf)

    def is_resonance(self, x: np.ndarray, lam: complex, error: float) -> bool:
        lam, slack = self.served(x, lam, self.mesh.spacing).mean(), error + _ON_THE_CUT * self.size(lam)
        return bool(is_resonance(self.system(x), self.mesh.d.nodes, np.array([lam]), slack)[0])

    def request(self, x: np.ndarray, lam: complex, motion: float) -> Request:
        """The request for a mesh at a root that is known to move as far as `motion`."""
        system = self.system(x)
        tolerance = tolerance_for(system, self.tol, lam)
        if self.side:  # A has a pole in λ, and so no unit of its own. The size of the first root serves.
            tolerance = tolerance._replace(unit=np.float64(self.mesh.tolerance.size(0 if self.mesh.spacing else lam)))
        elif motion > tolerance.unit:
            # If λ is in the ends alone, that unit is just the size of a root, and this one may be passing through 0.
            a = system.sample_entries(spread(system, 7), lam + OFF_AXIS * motion * np.arange(2)[:, None])
            if np.array_equal(a[0], a[1], equal_nan=True):
                tolerance = tolerance._replace(unit=np.float64(motion))
        return Request(system, self.method, tolerance)

    def motion(self, lam: complex) -> float:
        """How far the root has moved since the mesh was made. Near λ = 0, where it may stay, the last unit stands."""
        unit = self.mesh.tolerance.unit
        return max(abs(lam - self.mesh.lam), unit * (abs(lam) < unit / _MARGIN**3))

    def fix(self, request: Request, d: Discretized, x: np.ndarray, lam: complex, spacing: float = 0.0) -> None:
        """Takes the steps that `d` has for λ as the mesh, which then serves nearby parameters too."""
        lams = self.served(x, lam, spacing)
        fixed = request.fixed(d, lams)
        apart = float(self.gap(x, lams, fixed.nodes).min())
        self.mesh = Mesh(fixed, request.tolerance, d.level, x, lam, apart, spacing if self.side else 0.0)

    def begin(self, x: np.ndarray, lam: complex) -> None:
        """Makes a first mesh, for a λ that need not be a root."""
        request = self.request(x, lam, 0.0)
        self.fix(request, d := request.discretized(np.array([lam])), x, lam)
        changes = self.derivatives(x, [lam])[:, 0]
        motion = _SENSITIVE * np.nan_to_num(abs(changes[1:] / changes[0]), posinf=0) @ np.maximum(abs(x), self.scale)
        if motion > request.tolerance.unit:
            self.fix(self.request(x, lam, motion), d, x, lam)

    def is_stale(self, x: np.ndarray, lam: complex) -> bool:
        """Whether the mesh may miss something that no comparison on it would show, such as a feature beyond its end."""
        mesh = self.mesh
        # A parameter that was 0 may have hidden a feature altogether.
        far = abs(x - mesh.x) > np.where(mesh.x == 0, 0, np.maximum(abs(mesh.x), self.scale))
        if far.any() or not 1 / _MARGIN < self.size(lam) / self.size(mesh.lam) < _MARGIN:
            return True
        return bool(mesh.gap < np.inf and self.gap(x, lam, mesh.d.nodes) < mesh.gap / _MARGIN)
