"""D as a function of λ and of chosen parameters, on a mesh that follows them. Runs on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevans.discretization.base import Discretized
from jaxevans.discretization.choice import Request, tolerance_for
from jaxevans.discretization.directions import ALONG_LAMBDA, Directions
from jaxevans.discretization.far_field import far_rates, gap, is_resonance
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system, system_at
from jaxevans.roots.newton import mesh_error, polish
from jaxevans.roots.tolerance import ROUNDING
from jaxevans.shooting.methods import Method
from jaxevans.tracing import is_traced


class Lost(Exception):
    """The eigenvalue could not be followed. The message, if any, is a clause that says why."""


class Root(NamedTuple):
    x: np.ndarray  # the varied parameters, flattened
    lam: complex
    error: float
    polish: complex = 0j  # what a finer, longer mesh adds to λ


class Mesh(NamedTuple):
    d: Discretized
    nodes: np.ndarray
    x: np.ndarray  # this and what follows are what it was made for
    lam: complex
    separation: float


def size(lam: complex) -> float:
    return max(1.0, abs(lam))


class Family:
    """A problem whose parameters `names` vary, as one real vector x.

    All the work is done on the rougher of two grids. The finer is used once for each root, to measure its error.
    """

    def __init__(self, problem: Problem, names: tuple[str, ...], tol: float, method: Method | None) -> None:
        self.problem, self.names, self.tol, self.method = problem, names, max(tol, 2 * ROUNDING), method
        self.origin = np.concatenate([np.ravel(problem.params[name]) for name in names]).astype(float)
        self.scale = np.where(self.origin == 0, 1.0, abs(self.origin))  # a large change of each parameter
        self._level: float | None = None  # the accuracy of the last mesh
        self._attainable, self._x, self._system = 0.0, self.origin, known_system(problem, "")
        self._directions: Directions | None = None
        self._last: tuple[complex, np.ndarray] | None = None  # a λ, and there the derivatives of log D in λ and x

    def params(self, x: Any) -> dict[str, Any]:
        shapes = [np.shape(self.problem.params[name]) for name in self.names]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        return {name: x[a:b].reshape(shape)[()] for name, shape, a, b in zip(self.names, shapes, ends, ends[1:])}

    def place(self, x: np.ndarray) -> str:
        values = self.params(x).items()
        return ", ".join(f"{name} = {value:.8g}" if not value.ndim else f"{name} = [...]" for name, value in values)

    def system(self, x: np.ndarray) -> System:
        if not np.array_equal(x, self._x):
            try:
                system = system_at(self.problem, self.params(x))
            except (ConvergenceError, ProblemError) as error:
                raise Lost(f"the problem cannot be stated beyond it ({str(error).rstrip('.')})") from error
            self._x, self._system, self._last = x.copy(), system, None
            self._directions = None if system.form.prepare else self._directions
        return self._system

    def _along_each(self, x: np.ndarray) -> Directions:
        """The direction of λ, and then of each parameter. Only the leaves of the system that they reach are moved."""
        self.system(x)
        if self._directions is not None:
            return self._directions

        def moved(params: dict[str, Any]) -> dict[int, Any]:
            leaves = jax.tree.leaves(system_at(self.problem, params))
            return {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf) and leaf.dtype.kind in "fc"}

        try:
            changes = [jax.jvp(moved, (self.params(x),), (self.params(row),))[1] for row in np.eye(len(x))]
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ProblemError(
                f"`prepare` cannot be differentiated in {list(self.names)}, because it passes them to NumPy, SciPy "
                "or math. Write it with jax.numpy, or give it a derivative with jax.custom_jvp."
            ) from error
        reached = {
            i: np.array([np.zeros_like(first), *(change[i] for change in changes)]) for i, first in changes[0].items()
        }
        self._directions = Directions(np.eye(1 + len(x), dtype=complex)[0], reached)
        return self._directions

    def _probed(self, x: np.ndarray, lams: Any, in_x: bool = False, fine: bool = False) -> np.ndarray:
        """(derivatives, λ): those of log D in λ, and if asked in each parameter. On the rough version unless `fine`."""
        directions = self._along_each(x) if in_x else ALONG_LAMBDA
        return self.mesh.d.moved(self.system(x)).changes(np.asarray(lams, complex), directions, not fine)[1:]

    def search(self, x: np.ndarray, guess: complex) -> complex:
        """The root that damped Newton iteration reaches, or NaN."""
        return complex(self.mesh.d.moved(self.system(x)).search(np.array([guess]), False).value[0])

    def step(self, x: np.ndarray, lam: complex, slopes: bool = False) -> complex:
        """Newton's step in λ. If asked, the `slopes` are prepared beside it."""
        changes = self._probed(x, [lam], slopes)[:, 0]
        self._last = (lam, changes) if slopes else self._last
        return complex(-1 / changes[0])

    def slopes(self, x: np.ndarray, lam: complex, directions: np.ndarray | None = None) -> np.ndarray:
        """dλ along each row of `directions`, or in each parameter, for the root at or beside λ."""
        self.system(x)
        if self._last is None or not abs(self._last[0] - lam) <= 1e-9 * size(lam):
            self.step(x, lam, True)
        assert self._last is not None
        slopes = -self._last[1][1:] / self._last[1][0]
        slopes = slopes if directions is None else np.where(directions == 0, 0, directions * slopes).sum(axis=1)
        if not np.isfinite(slopes).all():
            raise Lost("the eigenvalue has no finite derivative there")
        return slopes

    def target(self, lam: complex, room: float) -> float:
        """The length of a last Newton step. Slopes are taken before it, and must be right to a fraction of `room`."""
        return max(min(min(self.tol, 1e-9) * size(lam), 1e-5 * room), 1e-15 * size(lam))

    def newton(self, x: np.ndarray, lam: complex, room: float) -> Root:
        """The root beside λ, if Newton's method contracts briskly."""
        steps = lambda lam, _: np.array([self.step(x, lam[0])])  # noqa: E731
        (value,), (remaining,), _ = polish(steps, np.array([lam]), size(lam), self.target(lam, room), 10, slowest=0.4)
        if remaining <= self.target(lam, room):
            return Root(x, complex(value), 0.0)
        if remaining < min(1e-6 * size(lam), room / 100):  # rounding has the last word
            return Root(x, complex(value), 3 * remaining)
        raise Lost()

    def separation(self, x: np.ndarray, lam: Any, nodes: np.ndarray) -> np.ndarray:
        """The least gap between the far-field rates that D keeps and those that it drops."""
        system = self.system(x)
        return gap(far_rates(system, nodes, np.asarray(lam)), system.form.k).min(axis=0, initial=np.inf)

    def is_resonance(self, root: Root) -> bool:
        slack = root.error + 1e-9 * size(root.lam)
        return bool(is_resonance(self.system(root.x), self.mesh.nodes, np.array([root.lam]), slack)[0])

    def use(self, mesh: Mesh) -> None:
        self.mesh, self._last = mesh, None

    def _request(self, x: np.ndarray, lam: complex) -> Request:
        return Request(self.system(x), self.method, tolerance_for(self.system(x), self.tol, lam))

    def _fix(self, d: Discretized, x: np.ndarray, lam: complex) -> None:
        """Takes the steps that `d` has for λ as the mesh, which then serves nearby parameters too."""
        self._level, lams = d.level, np.array([lam])
        fixed = self._request(x, lam).on_mesh(d.mesh(lams), lams)
        self.use(Mesh(fixed, fixed.nodes, x, lam, float(self.separation(x, lam, fixed.nodes))))

    def remesh(self, x: np.ndarray, lam: complex) -> None:
        self._fix(self._request(x, lam).discretized(np.array([lam])), x, lam)

    def _stale(self, root: Root) -> bool:
        """Whether the mesh may miss something that no comparison on it would show, such as a feature beyond its end."""
        mesh = self.mesh
        far = abs(root.x - mesh.x) > np.where(mesh.x == 0, 0, np.maximum(abs(mesh.x), np.minimum(self.scale, 1)))
        if far.any() or abs(root.lam - mesh.lam) > size(mesh.lam) / 2:
            return True
        return bool(mesh.separation < np.inf and self.separation(root.x, root.lam, mesh.nodes) < mesh.separation / 3)

    def _measured(self, root: Root) -> Root:
        polish = complex(-1 / self._probed(root.x, [root.lam], fine=True)[0, 0])
        error = root.error + mesh_error(polish) + ROUNDING * size(root.lam)
        return Root(root.x, root.lam, error if np.isfinite(error) else np.inf, polish)

    def certified(self, root: Root, room: float, solve: Callable[[np.ndarray, complex], Root] | None = None) -> Root:
        """`root` with its error, after `solve` has found it again on better meshes if that was needed."""
        solve = solve or functools.partial(self.newton, room=room)
        allowed = max(min(self.tol * size(root.lam), room / 100), 2 * ROUNDING * size(root.lam))
        if not self._stale(root) and (root := self._measured(root)).error <= max(allowed, self._attainable):
            return root

        def measure(d: Discretized) -> tuple[float, np.ndarray, tuple[Root, Mesh]]:
            self._fix(d, root.x, root.lam)
            found = self._measured(solve(root.x, root.lam))
            return 2 * found.error / allowed, np.array([found.lam]), (found, self.mesh)

        request = self._request(root.x, root.lam)
        try:
            first = request.discretized(np.array([root.lam]), min(3 * (self._level or 1), request.first_level))
        except (ConvergenceError, ProblemError) as error:
            raise Lost(f"no mesh can be made beyond it ({str(error).rstrip('.')})") from error
        (root, mesh), _ = request.tightened(first, measure)
        if mesh is not self.mesh:
            self.use(mesh)
        if not np.isfinite(root.error):
            raise Lost()
        self._attainable = 4 * root.error if root.error > allowed / 2 else 0.0
        return root

    def crowding(self, root: Root, radius: float) -> float:
        """About (radius / distance)² for the nearest other root, and at least about 1/2 if that is within `radius`.

        It is the argument principle by the trapezoidal rule on two points, less the root itself.
        """
        offset = radius * np.exp(1.1j)  # off the axes, along which roots and cuts like to lie
        slopes = self._probed(root.x, root.lam + np.array([offset, -offset]))[0]
        return float(np.nan_to_num(abs(offset * (slopes[0] - slopes[1]) / 2 - 1), nan=np.inf))

    def drift(self, root: Root, direction: np.ndarray, rate: complex, radius: float) -> complex:
        """The derivative of log D′ along the branch. It has a pole wherever another root meets this one."""
        changes = self._probed(root.x, [root.lam + radius * np.exp(1.1j)], True)[:, 0]
        return complex(rate * changes[0] + changes[1:] @ direction)
