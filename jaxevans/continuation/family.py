"""D as a function of λ and of chosen parameters, on a mesh that follows them. Runs on the host, round one kernel."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem, System
from jaxevans.shooting.adaptive import adapted_mesh
from jaxevans.shooting.cutoffs import gap
from jaxevans.shooting.grids import make_grid, rougher
from jaxevans.shooting.methods import Method
from jaxevans.shooting.sweep import Grid, local_evans
from jaxevans.spectrum.essential import far_rates, is_resonance
from jaxevans.spectrum.newton import ROUNDING
from jaxevans.threads import side_by_side


class Lost(Exception):
    """The eigenvalue could not be followed. The message, if any, is a clause that says why."""


class Root(NamedTuple):
    x: np.ndarray  # the varied parameters, flattened
    lam: complex
    error: float
    polish: complex = 0j  # what a finer, longer mesh adds to λ


class Mesh(NamedTuple):
    nodes: np.ndarray
    fine: Grid
    rough: Grid
    x: np.ndarray  # this and what follows are what it was made for
    lam: complex
    separation: float


class _Probe(NamedTuple):
    """A derivative of D to take: at `lam`, along (dlam, dx), and on the rough grid unless `fine`."""

    lam: complex
    dlam: complex = 1
    dx: np.ndarray | None = None
    fine: bool = False


class _Local(NamedTuple):
    """What is known of D at one λ."""

    lam: complex
    slope: complex
    changes: dict[tuple[float, ...], complex]  # along directions in x


def size(lam: complex) -> float:
    return max(1.0, abs(lam))


@functools.partial(jax.jit, static_argnames="method")
def _kernel(system: System, tangent: dict[int, Array], method: Method, grid: Grid, lam: Array) -> Array:
    """D's mantissa, its derivative, and its exponent. `lam` is (λ, dλ), and `tangent` moves some leaves of `system`.

    The direction is data, so that one compilation serves every derivative in every parameter.
    """
    leaves, tree = jax.tree.flatten(system)

    def evans(moved: dict[int, Array], lam: Array) -> Any:
        return local_evans(jax.tree.unflatten(tree, [moved.get(i, a) for i, a in enumerate(leaves)]), method, grid, lam)

    primal = {i: jnp.asarray(leaves[i], tangent[i].dtype) for i in tangent}
    d, change = jax.jvp(evans, (primal, lam[:1]), (tangent, lam[1:]))
    return jnp.concatenate([d.mantissa, change.mantissa + d.mantissa * change.log, d.log])


class Family:
    """A problem whose parameters `names` vary, as one real vector x.

    All the work is done on the rougher of two grids. The finer is used once for each root, to measure its error.
    """

    def __init__(self, problem: Problem, names: tuple[str, ...], tol: float, method: Method) -> None:
        self.problem, self.names, self.tol, self.method = problem, names, max(tol, 2 * ROUNDING), method
        self.origin = np.concatenate([np.ravel(problem.params[name]) for name in names]).astype(float)
        self.scale = np.where(self.origin == 0, 1.0, abs(self.origin))  # a large change of each parameter
        self._loosest = min(4 * self.tol, 1e-7)  # the accuracy first asked of a mesh, which tends to do better
        self._level, self._attainable = self._loosest, 0.0
        self._x, self._system = self.origin, problem._system
        self._tangents: dict[int, dict[int, Any]] = {}
        self._last: _Local | None = None
        leaves = map(np.asarray, jax.tree.leaves(self._system))
        self._still = {i: np.zeros_like(a) for i, a in enumerate(leaves) if a.dtype.kind in "fc"}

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
                system = self.problem._replacing(self.params(x.copy()))._system
            except (ConvergenceError, ProblemError) as error:
                raise Lost(f"the problem cannot be stated beyond it ({str(error).rstrip('.')})") from error
            self._x, self._system, self._tangents, self._last = x.copy(), system, {}, None
        return self._system

    def _tangent(self, x: np.ndarray, direction: np.ndarray) -> dict[int, Any]:
        """How the leaves of the system move with x."""
        if self.problem._form.prepare is None:
            zeros = {name: np.zeros_like(value) for name, value in self._system.p.items()}
            leaves = jax.tree.leaves(zeros | self.params(direction))
            return {i: np.asarray(leaves[i]) for i in self._still}

        def along(direction: np.ndarray) -> dict[int, Any]:
            try:
                moved = jax.jvp(
                    lambda p: self.problem._replacing(p)._system, (self.params(x),), (self.params(direction),)
                )
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
                raise ProblemError(
                    f"`prepare` cannot be differentiated in {list(self.names)}, because it passes them to NumPy, SciPy "
                    "or math. Write it with jax.numpy, or give it a derivative with jax.custom_jvp."
                ) from error
            leaves = jax.tree.leaves(moved[1])
            return {i: np.asarray(leaves[i], zero.dtype) for i, zero in self._still.items()}

        if len(x) > 3:
            return along(direction)
        used = np.flatnonzero(direction).tolist()
        self._tangents |= {j: along(np.eye(len(x))[j]) for j in used if j not in self._tangents}
        return {
            i: np.asarray(sum((direction[j] * self._tangents[j][i] for j in used), zero), zero.dtype)
            for i, zero in self._still.items()
        }

    def _probed(self, x: np.ndarray, probes: list[_Probe]) -> list[np.ndarray]:
        system = self.system(x)

        def arguments(probe: _Probe) -> tuple[Any, ...]:
            tangent = self._still if probe.dx is None else self._tangent(x, probe.dx)
            grid = self.mesh.fine if probe.fine else self.mesh.rough
            return system, tangent, self.method, grid, np.array([probe.lam, probe.dlam], complex)

        return side_by_side(_kernel, list(map(arguments, probes)))

    def evaluate(self, x: np.ndarray, lam: complex) -> np.ndarray:
        """D, its derivative in λ, and the logarithm of a factor that both lack."""
        return self._probed(x, [_Probe(lam)])[0]

    def hold_the_rest(self) -> bool:
        """Stops differentiating in the other parameters, where 0·∞ may arise as in √0. Tells if there were any."""
        fixed = set(self.problem.params) - set(self.names)
        owners = [name for name, value in sorted(self._system.p.items()) for _ in jax.tree.leaves(value)]
        before, self._tangents = len(self._still), {}
        self._still = {i: zero for i, zero in self._still.items() if owners[i] not in fixed}
        return len(self._still) < before

    def step(self, x: np.ndarray, lam: complex, directions: Any = ()) -> complex:
        """Newton's step in λ. The `slopes` along the rows of `directions` are prepared beside it."""
        (d, slope, _), *others = self._probed(x, [_Probe(lam), *(_Probe(lam, 0, row) for row in directions)])
        self._last = _Local(lam, slope, {tuple(row): other[1] for row, other in zip(directions, others)})
        return complex(-d / slope) if d != 0 else 0j

    def _local(self, x: np.ndarray, lam: complex) -> _Local | None:
        self.system(x)
        return self._last if self._last is not None and abs(self._last.lam - lam) <= 1e-9 * size(lam) else None

    def _complete(self, x: np.ndarray, local: _Local, rows: Any, *others: _Probe) -> list[np.ndarray]:
        """Adds the changes along `rows` that `local` lacks, and returns the results of the `others`."""
        missing = [row for row in rows if tuple(row) not in local.changes]
        results = self._probed(x, [*others, *(_Probe(local.lam, 0, row) for row in missing)])
        local.changes.update((tuple(row), result[1]) for row, result in zip(missing, results[len(others) :]))
        return results[: len(others)]

    def slopes(self, x: np.ndarray, lam: complex, directions: np.ndarray | None = None) -> np.ndarray:
        """dλ along each row of `directions`, or in each parameter, for the root at or beside λ."""
        rows = np.eye(len(x)) if directions is None else directions
        if self._local(x, lam) is None:
            self.step(x, lam, rows)
        assert self._last is not None
        self._complete(x, self._last, rows)
        slopes = np.array([-self._last.changes[tuple(row)] / self._last.slope for row in rows])
        if not np.isfinite(slopes).all():
            raise Lost("the eigenvalue has no finite derivative there")
        return slopes

    def target(self, lam: complex, room: float) -> float:
        """The length of a last Newton step. Slopes are taken before it, and must be right to a fraction of `room`."""
        return max(min(min(self.tol, 1e-9) * size(lam), 1e-5 * room), 1e-15 * size(lam))

    def newton(self, x: np.ndarray, lam: complex, room: float) -> Root:
        """The root beside λ, if Newton's method contracts briskly."""
        last = np.inf
        for _ in range(10):
            step = self.step(x, lam)
            if abs(step) <= self.target(lam, room):
                return Root(x, lam + step, 0.0)
            if not abs(step) < last / 2.5:
                if abs(step) < min(1e-6 * size(lam), room / 100):  # rounding has the last word
                    return Root(x, lam, 3 * abs(step))
                break
            lam, last = lam + step, abs(step)
        raise Lost()

    def separation(self, x: np.ndarray, lam: Any, nodes: np.ndarray) -> np.ndarray:
        """The least gap between the far-field rates that D keeps and those that it drops."""
        system = self.system(x)
        return gap(far_rates(system, nodes, np.asarray(lam)), system.form.k).min(axis=0, initial=np.inf)

    def is_resonance(self, root: Root) -> bool:
        if not self.problem._form.open_sides:
            return False
        return bool(is_resonance(self.system(root.x), self.mesh.nodes, np.array([root.lam]), root.error)[0])

    def use(self, mesh: Mesh) -> None:
        self.mesh, self._last = mesh, None

    def remesh(self, x: np.ndarray, lam: complex) -> None:
        form = self.problem._form
        nodes = adapted_mesh(self.system(x), self.method.stepper, np.array([lam]), self._level)
        fine = make_grid(form, nodes)
        fine, rough = jax.device_put((fine, rougher(form, fine)))
        self.use(Mesh(nodes, fine, rough, x, lam, float(self.separation(x, lam, nodes))))

    def _stale(self, root: Root) -> bool:
        """Whether the mesh may miss something that no comparison on it would show, such as a feature beyond its end."""
        mesh = self.mesh
        far = abs(root.x - mesh.x) > np.where(mesh.x == 0, 0, np.maximum(abs(mesh.x), np.minimum(self.scale, 1)))
        if far.any() or abs(root.lam - mesh.lam) > size(mesh.lam) / 2:
            return True
        return bool(mesh.separation < np.inf and self.separation(root.x, root.lam, mesh.nodes) < mesh.separation / 3)

    def _measured(self, root: Root, directions: Any) -> Root:
        fine, local = _Probe(root.lam, fine=True), self._local(root.x, root.lam)
        d, slope, _ = (self._complete(root.x, local, directions, fine) if local else self._probed(root.x, [fine]))[0]
        polish = complex(-d / slope) if d != 0 else 0j
        error = root.error + 2 * abs(polish) + ROUNDING * size(root.lam)
        return Root(root.x, root.lam, error if np.isfinite(error) else np.inf, polish)

    def certified(
        self, root: Root, room: float, solve: Callable[[np.ndarray, complex], Root] | None = None, directions: Any = ()
    ) -> Root:
        """`root` with its error, after `solve` has found it again on better meshes if that was needed.

        The `slopes` along the rows of `directions` are prepared beside the error.
        """
        solve = solve or functools.partial(self.newton, room=room)
        allowed = max(min(self.tol * size(root.lam), room / 100), 2 * ROUNDING * size(root.lam))
        accepted = max(allowed, self._attainable)
        if not self._stale(root) and (root := self._measured(root, directions)).error <= accepted:
            return root
        self._level, self._attainable, before = min(3 * self._level, self._loosest), 0.0, np.inf
        while True:
            try:
                self.remesh(root.x, root.lam)
            except (ConvergenceError, ProblemError) as error:
                if before == np.inf:
                    raise Lost(f"no mesh can be made beyond it ({str(error).rstrip('.')})") from error
                break
            root = self._measured(solve(root.x, root.lam), directions)
            if root.error <= allowed / 2 or not root.error < before / 2 or self._level <= 1e-15:
                break
            self._level = max(self._level / np.clip(10 * root.error / allowed, 10, 1e4), 1e-15)
            before = root.error
        if not np.isfinite(root.error):
            raise Lost()
        self._attainable = 4 * root.error if root.error > allowed / 2 else 0.0
        return root

    def crowding(self, root: Root, radius: float) -> float:
        """About (radius / distance)² for the nearest other root, and at least about 1/2 if that is within `radius`.

        It is the argument principle by the trapezoidal rule on two points, less the root itself.
        """
        offset = radius * np.exp(1.1j)  # off the axes, along which roots and cuts like to lie
        values = np.array(self._probed(root.x, [_Probe(root.lam + z, z) for z in (offset, -offset)]))
        return float(np.nan_to_num(abs(np.mean(values[:, 1] / values[:, 0]) - 1), nan=np.inf))

    def drift(self, root: Root, direction: np.ndarray, rate: complex, radius: float) -> complex:
        """The derivative of log D′ along the branch. It has a pole wherever another root meets this one."""
        d, change, _ = self._probed(root.x, [_Probe(root.lam + radius * np.exp(1.1j), rate, direction)])[0]
        return complex(change / d)
