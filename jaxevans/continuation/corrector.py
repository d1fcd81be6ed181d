"""From a predicted point of a branch to a root, with its error, its derivatives and its distance from the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.family import OFF_AXIS, Family, Lost, Mesh, NoDerivative
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.base import Discretized
from jaxevans.roots.arclength import StepFailed, contracted
from jaxevans.roots.newton import mesh_error

# A root's neighbours are probed at this share of the size of λ. Its square is small, yet well above rounding.
PROBE = 1e-5
RESOLVED = 1e-2  # An error of more than this share of the spacing would blur a root with its neighbour.
CONFIRMED = 0.1  # A difference below this share of the allowed error may be left over from the iteration.
_NOISIEST = 1e-6  # Steps that stall above this share of the size of λ are not put down to rounding.
_LEAST_CORRECTION = 1e-15  # Rounding hides a step that is shorter than this share of the size of λ.
# In a gap narrower than this share of the size of λ, the slopes of two roots lose all but a few digits.
_LEAST_RESOLVED = 2e-11


class Root(NamedTuple):
    x: np.ndarray
    lam: complex
    slopes: np.ndarray  # ∂λ/∂x
    change: float = np.inf  # This is the size of the correction that gave the root, as a distance in λ.


class Node(NamedTuple):
    """A root, about which `log D = log(z - λ) + trend (z - λ) + O((z - λ)² / spacing²)`."""

    x: np.ndarray
    lam: complex
    slopes: np.ndarray
    error: float
    spacing: float  # This is about the distance to the nearest other root, and at most the size of λ.
    # This is (radius / spacing)² for the circle that was probed. It is about 1/2 or more if that holds another root.
    others: float
    trend: complex
    drifts: np.ndarray  # This is ∂ log D′ / ∂x along the branch, which has a pole wherever another root meets this one.
    resonance: bool
    mesh: Mesh

    @property
    def size(self) -> float:
        return float(self.mesh.tolerance.size(self.lam))

    @property
    def resolution(self) -> float:
        """The distance below which another root cannot be told from this one."""
        return max(5 * self.error, _LEAST_RESOLVED * self.size)

    @property
    def radius(self) -> float:
        """The radius of a circle that shows the nearest other root, and keeps well clear of it."""
        return min(PROBE * self.size, self.spacing / 16)


# A constraint moves a root along its tangent plane, to where one more condition holds.
Constraint = Callable[[Root], Root]


def expansion(lam: complex, radius: float, changes: np.ndarray) -> tuple[complex, np.ndarray, float]:
    """The trend, the drifts, and the weight of other roots, from the derivatives of log D at `stencil(lam, radius)`.

    The last is the argument principle by the trapezoidal rule on two points, less the root itself.
    """
    offsets, trend = stencil(lam, radius)[1:] - lam, 0j
    for _ in range(2):
        step = -1 / (changes[0, 0] - trend)
        regular = changes[0, 1:] - 1 / (offsets - step)
        trend = complex(regular.mean())
    others = float(abs(offsets[0] * (regular[0] - regular[1]) / 2))
    # Along the branch the poles of the two derivatives cancel.
    drifts = (changes[1:, 1:] - changes[1:, :1] / changes[0, 0] * changes[0, 1:]).mean(axis=1)
    return trend, drifts, others if np.isfinite(others) else np.inf


def stencil(lam: complex, radius: float) -> np.ndarray:
    """λ itself, and two opposite points on a circle round it."""
    return lam + radius * OFF_AXIS * np.array([0, 1, -1])


class Corrector:
    """Finds roots beside the node `near`, whose trend and drifts make the steps those of Halley's method.

    Evaluations are what costs. So a root is found on the rough version of the mesh, and one evaluation on the fine
    version gives a last step, the error, and the other roots nearby. `miss` says how far a root is from its prediction.
    """

    def __init__(
        self,
        family: Family,
        near: Node,
        constraint: Constraint | None = None,
        miss: Callable[[Root], float] = lambda root: 0.0,
    ) -> None:
        self.family, self.near, self.constraint, self.miss = family, near, constraint, miss

    def allowed(self, lam: complex) -> float:
        """The error to aim at: within the tolerance, and far less than the distance to the next root."""
        family = self.family
        return max(min(family.allowed(lam), RESOLVED * self.near.spacing), 2 * family.mesh.tolerance.rounding(lam))

    def updated(self, x: np.ndarray, lam: complex, changes: np.ndarray, near: Node | None = None) -> Root:
        """One step from (x, λ), where log D has these derivatives."""
        near = near or self.near
        step = -1 / changes[0]
        slopes = (changes[1:] - near.drifts) * step
        step = complex(step / (1 + near.trend * step) if abs(near.trend * step) < 0.5 else step)
        if not abs(step) < self.family.size(lam):
            raise StepFailed()
        if not np.isfinite(slopes).all():
            raise NoDerivative()
        root = Root(x, lam + step, slopes, abs(step))
        return self.constraint(root) if self.constraint else root

    def converged(self, x: np.ndarray, lam: complex, target: float | None = None, fine: bool = False) -> Root:
        """The root on one version, if the steps contract briskly. By default, far within the allowed error."""
        size = self.family.size(lam)
        target = max(target or RESOLVED * self.allowed(lam), _LEAST_CORRECTION * size)

        def step(root: Root) -> tuple[Root, float]:
            root = self.updated(root.x, root.lam, self.family.derivatives(root.x, [root.lam], fine)[:, 0])
            return root, root.change

        noise = min(_NOISIEST * size, RESOLVED * self.near.spacing)
        root, remaining, _ = contracted(step, Root(x, lam, self.near.slopes), target, noise)
        return root._replace(change=0.0 if remaining <= target else 3 * remaining)

    def _measured(self, root: Root) -> Node:
        """The node on the fine version, with an error that holds whatever kept `root` from it."""
        family = self.family
        # A limit on a cut is less accurate than D, and only a wider circle shows other roots above its errors.
        radius = max(1.5 * self.miss(root), self.near.radius, RESOLVED * family.mesh.spacing)
        changes = family.derivatives(root.x, stencil(root.lam, radius), fine=True)
        trend, drifts, others = expansion(root.lam, radius, changes)
        node = self.near._replace(others=others, mesh=family.mesh)
        if others < 1 and np.isfinite(drifts).all():
            spacing = min(radius / np.sqrt(others), family.size(root.lam))
            node = node._replace(trend=trend, drifts=drifts, spacing=spacing)
        else:
            node = node._replace(others=np.inf)
        fine = self.updated(root.x, root.lam, changes[:, 0], node)
        error = root.change + mesh_error(fine.change) + family.mesh.tolerance.rounding(fine.lam)
        return node._replace(x=fine.x, lam=fine.lam, slopes=fine.slopes, error=float(error))

    def _tightened(self, x: np.ndarray, lam: complex) -> Node:
        """The node on a new mesh, and on tighter ones until its error is met."""
        family = self.family
        request, spacing = family.request(x, lam, family.motion(lam)), self.near.spacing

        def measure(d: Discretized) -> tuple[float, np.ndarray, Node]:
            nonlocal x, lam
            family.fix(request, d, x, lam, spacing)
            node = self._measured(self.converged(x, lam))
            x, lam = node.x, node.lam
            return 2 * node.error / self.allowed(lam), family.served(x, lam, spacing), node

        try:  # The first mesh is a little looser than the last, so that meshes can also grow coarser.
            level = min(3 * (family.mesh.level or 1), request.first_level)
            first = request.discretized(family.served(x, lam, spacing), level)
        except (ConvergenceError, ProblemError) as error:
            raise Lost(f"no mesh can be made beyond it ({str(error).rstrip('.')})") from error
        node, _ = request.tightened(first, measure)
        family.mesh, family.attainable = node.mesh, 4 * node.error * (node.error > self.allowed(lam) / 2)
        return node

    def _on_this_mesh(self, root: Root) -> Node | None:
        """The node, unless the mesh is to blame for too great an error."""
        allowed = max(self.allowed(root.lam), self.family.attainable)
        node = self._measured(root)
        if node.error > allowed / 2 and node.others < 1:
            # `root` may not have converged. The fine step has, so the rough version now differs by the mesh alone.
            again = self.updated(node.x, node.lam, self.family.derivatives(node.x, [node.lam])[:, 0], node)
            error = mesh_error(again.change) + float(node.mesh.tolerance.rounding(node.lam))
            if error <= CONFIRMED * allowed:
                return node._replace(slopes=again.slopes, error=error)
            if error < node.error / 2:
                node = self._measured(self.converged(again.x, again.lam))
        return node if node.error <= allowed or node.others >= 1 else None

    def node(self, x: np.ndarray, lam: complex) -> Node:
        """The node that (x, λ) predicts. It is sound only if `others` is small, which callers check."""
        spacing, node = self.near.spacing, None
        # Beside a cut, a mesh resolves the critical layer only where that was, so each node has a mesh of its own.
        if not self.family.side:
            # Two more steps follow, and each squares the distance in units of the spacing.
            target = max(spacing * (self.allowed(lam) / spacing) ** 0.25 / 10, self.allowed(lam))
            x, lam = (root := self.converged(x, lam, target))[:2]
            node = None if self.family.is_stale(x, lam) else self._on_this_mesh(root)
        node = node or self._tightened(x, lam)
        return node._replace(resonance=self.family.is_resonance(node.x, node.lam, node.error))
