"""A mode's frequency as a function of a complex wavenumber and of real parameters, and curves along which to follow it.

A point is the complex vector z = (ω, k, x...). The frequency ω is the eigenvalue λ, or kλ if λ is a phase speed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray, PyTree
from jaxevans.continuation.coordinates import directions_along
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.directions import Directions
from jaxevans.planning.far_field import far_rates, gap
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import system_at
from jaxevans.roots.arclength import Point, StepFailed, Zeros
from jaxevans.roots.newton import mesh_error
from jaxevans.tracing import known

# Second derivatives are differences of exact slopes. At this relative step, truncation and rounding balance.
_DIFFERENCE = EPS ** (1 / 3)
# A path serves only to keep to one mode, so its points need no more than this relative accuracy.
PATH_TOL = 1e-3
_MESH_TOL = 1e-5  # An error of the mesh grows quickly towards a critical layer, so the mesh is remade sooner.


class Expansion(NamedTuple):
    """The mode near a point z."""

    shift: complex  # This leads from the ω of z to that of the mode.
    slopes: HostArray  # These are the derivatives of ω in k and in each x.
    bends: HostArray  # These are the derivatives of the slopes in k, which are also those of dω/dk in k and in each x.

    @property
    def on_mode(self) -> tuple[HostArray, HostArray]:
        """The equation D = 0, and its derivatives in z."""
        return np.array([-self.shift]), np.r_[1, -self.slopes][None]

    @property
    def at_saddle(self) -> tuple[HostArray, HostArray]:
        """The equations D = 0 and dω/dk = 0, and their derivatives in z."""
        return np.array([-self.shift, self.slopes[0]]), np.array([np.r_[1, -self.slopes], np.r_[0, self.bends]])


class Frequency:
    """Evaluates D on one mesh at a time. Where D is undefined, its methods raise `StepFailed`.

    Attributes:
        origin: the point (NaN, k, x...) of the problem's own parameters.
        scale: a large change of each entry of z.
    """

    d: Discretized

    def __init__(self, problem: Problem, names: Sequence[str], phase_speed: bool, tol: float) -> None:
        self.problem, self.names, self.phase_speed, self.tol = problem, tuple(names), phase_speed, tol
        self.origin = np.array([np.nan, *(problem.params[name] for name in names)], complex)
        self._structure = self.system(self.origin).structure
        # A wavenumber of 0 has no size of its own, but is mostly an inverse length.
        fallback = np.r_[np.nan, 1 / self._structure.length, np.ones(len(names) - 1)]
        self.scale = np.where(abs(self.origin) > 0, abs(self.origin), fallback)
        self._directions = self._along(self.origin)

    def params(self, z: Sequence[PyTree] | HostArray) -> dict[str, PyTree]:
        return dict(zip(self.names, [z[1], *(x.real for x in z[2:])]))

    def place(self, z: HostArray) -> str:
        values = {"λ": self.eigenvalue(z), **self.params(z)}
        return ", ".join(f"{name} = {format_complex(value, 1e-6 * abs(value))}" for name, value in values.items())

    def factor(self, k: PyTree) -> PyTree:
        """ω / λ."""
        return k if self.phase_speed else 1.0

    def eigenvalue(self, z: HostArray) -> complex:
        return complex(z[0] / self.factor(z[1]))

    def system(self, z: HostArray) -> System:
        return known(system_at(self.problem, self.params(z)))

    def request(self, z: HostArray) -> Request:
        system = self.system(z)
        return Request(system, None, tolerance_for(system, self.tol, self.eigenvalue(z)))

    def use(self, request: Request, d: Discretized, z: HostArray) -> None:
        """Takes the nodes that `d` has for z as the mesh, which then serves nearby points too."""
        lams = np.array([self.eigenvalue(z)])
        self.d = request.fixed(d, lams)

    def remesh(self, z: HostArray) -> None:
        try:
            request = self.request(z)
            self.use(request, request.discretized(np.array([self.eigenvalue(z)])), z)
        except (ConvergenceError, ProblemError) as error:
            raise StepFailed() from error

    def _along(self, z: HostArray, turn: complex = 1) -> Directions:
        """The directions of λ, of k times `turn`, and of each x."""
        units = np.diag(np.r_[1, turn, np.ones(len(z) - 2)]).astype(complex)
        return directions_along(self.problem, dict, self.params(z), [self.params(unit) for unit in units[1:]])

    def _first_order(self, z: HostArray, rough: bool = False, turn: complex = 1) -> HostArray:
        """Newton's step to the mode and the ratios -D_k / D_ω and -D_x / D_ω, which on the mode are its slopes."""
        lam = self.eigenvalue(z)
        try:
            # The directions stay as they are unless `prepare` has made further leaves of these parameters.
            constant = turn == 1 and len(self._directions.p) == len(self.names)
            directions = self._directions if constant else self._along(z, turn)
            changes = self.d.moved(self.system(z)).changes(np.array([lam]), directions, rough)[1:, 0]
        except (ConvergenceError, ProblemError) as error:
            raise StepFailed() from error
        result = -self.factor(z[1]) * np.r_[1, changes[1:]] / changes[0]
        result[1] += turn * lam * self.phase_speed
        if not np.isfinite(result).all():
            raise StepFailed()
        return result

    def expansion(self, z: HostArray, sides: Sequence[int] = ()) -> Expansion:
        """The mode near z. Its bends come from a forward difference if `sides` is (1,), or a central one if (1, -1).

        Without any there are no bends, and the slopes are right only as far as z is on the mode.
        """
        here, units = self._first_order(z), np.eye(len(z))
        slopes, bends = here[1:], np.zeros(len(z) - 1, complex)
        for h in _DIFFERENCE * max(self.scale[1], abs(z[1])) * np.array(sides):
            bends += (self._first_order(z + h * (here[1] * units[0] + units[1])) - here)[1:] / h / len(sides)
        if sides and abs(here[0]) > 16 * EPS * self.scale[0]:
            h = _DIFFERENCE * self.scale[0]
            slopes = slopes + (self._first_order(z + h * units[0]) - here)[1:] * here[0] / h
        return Expansion(here[0], slopes, bends)

    def errors(self, z: HostArray, found: Expansion) -> HostArray:
        """The errors of ω and of dω/dk in an expansion at z, measured against the rougher version of D."""
        return mesh_error(self._first_order(z, rough=True)[:2] - np.array([found.shift, found.slopes[0]]))

    def require_holomorphic(self, z: HostArray) -> None:
        along, across = (self._first_order(z, turn=turn)[1] for turn in (1, 1j))
        if abs(across - 1j * along) > EPS**0.5 * (abs(along) + self.scale[0] / self.scale[1]):
            k = self.names[0]
            raise ProblemError(
                f"The problem is not holomorphic in {k!r}, so it has no saddle points. Write it without abs, real, "
                f"imag or conj of {k}: where Re {k} > 0, |{k}| continues as {k}."
            )

    def gap(self, z: HostArray) -> float:
        """The gap between the far-field rates that D keeps and those that it drops. D has a cut where it closes."""
        rates = far_rates(self.system(z), self.d.nodes, np.array(self.eigenvalue(z)))
        return float(gap(rates, self._structure.k).min(initial=np.inf))


def as_real(z: HostArray) -> HostArray:
    """(Re ω, Im ω, Re k, Im k, x...), the unknowns of a curve."""
    return np.r_[z[0].real, z[0].imag, z[1].real, z[1].imag, z[2:].real]


def as_complex(unknowns: HostArray) -> HostArray:
    """The inverse of `as_real`, along the first axis."""
    return np.concatenate([unknowns[0:4:2] + 1j * unknowns[1:4:2], unknowns[4:]])


def real_system(values: HostArray, jacobian: HostArray) -> tuple[HostArray, HostArray]:
    """Holomorphic equations in z as twice as many real ones in `as_real(z)`."""
    jacobian = jacobian @ as_complex(np.eye(jacobian.shape[1] + 2))
    return np.r_[values.real, values.imag], np.r_[jacobian.real, jacobian.imag]


# From the unknowns of a curve and the expansion there, to its real equations and their Jacobian.
Equations = Callable[[HostArray, Expansion], tuple[HostArray, HostArray]]


class ModeCurve(Zeros):
    """A curve whose unknowns are `as_real(z)` and perhaps one more. The mesh is remade wherever it fails.

    Attributes:
        last: the z at which the equations were last evaluated, and the expansion there.
        error: that of ω at the last point.
    """

    least = 2 * PATH_TOL  # No step is shorter than this.
    exact_tangent = False
    longest = 0.5  # The scale grows with the unknowns, so this lets them grow by half in a step.

    def __init__(self, mode: Frequency, equations: Equations, sides: Sequence[int], tol: float = PATH_TOL) -> None:
        super().__init__(self._residual, tol)
        self.mode, self.error, self._equations, self._sides = mode, 0.0, equations, sides

    def point(self, unknowns: HostArray) -> HostArray:
        """The z that these unknowns stand for."""
        return as_complex(unknowns)[: len(self.mode.origin)]

    def _residual(self, unknowns: HostArray) -> tuple[HostArray, HostArray]:
        z = self.point(unknowns)
        self.last = z, self.mode.expansion(z, self._sides)
        return self._equations(unknowns, self.last[1])

    def corrected(self, old: Point[None], guess: Point[None], normal: HostArray) -> tuple[Point[None], float]:
        new, excess = super().corrected(old, guess, normal)
        self.error = self.mode.errors(*self.last)[0]
        if self.error > min(self.tol, _MESH_TOL) * new.scale[0]:
            self.mode.remesh(self.point(new.x))
            new = super().corrected(old, new, normal)[0]
            self.error = self.mode.errors(*self.last)[0]
            if self.error > PATH_TOL * new.scale[0]:
                raise StepFailed()
        return new, excess

    def prepared(self, points: Sequence[Point[None]]) -> Point[None]:
        sizes = abs(as_complex(points[-1].x - points[0].x))
        return points[-1].replace(scale=np.maximum(points[0].scale, doubled(sizes)))

    def shortest(self, old: Point[None], failure: StepFailed | None) -> float:
        """The least length at which a failed step is worth trying again."""
        return self.least


def doubled(sizes: HostArray) -> HostArray:
    """Sizes of the entries of z, as those of `as_real(z)`."""
    return np.r_[np.repeat(sizes[:2], 2), sizes[2:]]


def holding(equations: Equations, rows: HostArray, start: HostArray) -> Equations:
    """The same equations, and the linear ones that keep `rows @ unknowns` as it is at `start`."""

    def extended(unknowns: HostArray, found: Expansion) -> tuple[HostArray, HostArray]:
        values, jacobian = equations(unknowns, found)
        return np.r_[values, rows @ (unknowns - start)], np.r_[jacobian, rows]

    return extended
