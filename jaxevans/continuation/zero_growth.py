"""The curve in two parameters on which one mode has zero growth, as a `Curve` for arclength continuation."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.corrector import Constraint, Corrector, Node, Root
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.interpolant import Interpolant, Neutral, from_plane, to_plane
from jaxevans.continuation.mode import diagnosis, require_isolated, step_excess
from jaxevans.continuation.rate import GrowthRate
from jaxevans.continuation.scaling import set_scale
from jaxevans.roots.arclength import Arc, Curve, Point, Status, StepFailed

_UNBOUNDED_REACH = 30  # Without a bound, a parameter may go this many times its scale from the start.
_VANISHING = 1e-3  # A gradient that has fallen to this share of the steepest on the curve is vanishing.


def _along_zero(gradient: HostArray) -> HostArray:
    """The direction of the curve that has the unstable side on its left."""
    return np.array([gradient[1], -gradient[0]])


class ZeroGrowth(Curve[Neutral]):
    """The curve through a neutral node, within the (2, 2) bounds. `start` has the unstable side on its left."""

    def __init__(self, family: Family, growth: GrowthRate, bounds: HostArray, node: Node) -> None:
        self.family, self.growth, self.bounds = family, growth, bounds
        scale, gradient = set_scale(family, node, growth, bounds[1] - bounds[0]), growth.gradient(node)
        if not np.linalg.norm(gradient * family.scale) > 10 * growth.weight(node) * node.resolution:
            raise Lost("the growth does not change with these parameters, so it defines no curve")
        self.start = Point(node.x, _along_zero(gradient), family.scale, Neutral(node, gradient))
        self._reach = _UNBOUNDED_REACH * np.maximum(scale, abs(node.x))
        # An open curve is also far from its start where its mesh has grown tenfold, and is costly.
        self._most_nodes = max(10 * len(family.mesh.d.nodes), 4096 if family.method else 400)
        self._fit: tuple[Point[Neutral], Interpolant] | None = None

    def neutral_along(self, across: HostArray, scale: HostArray) -> Constraint:
        """The constraint of zero growth, met by short moves along `across` that never leave the bounds."""

        def constraint(root: Root) -> Root:
            moved = self.growth.zeroed(root, across)
            if not abs(to_plane(moved.x - root.x, scale)) < self.longest:
                raise StepFailed()
            x = np.clip(moved.x, *self.bounds)
            return moved._replace(x=x, lam=complex(moved.lam + moved.slopes @ (x - moved.x)))

        return constraint

    def point(self, node: Node, neighbour: Point[Neutral]) -> Point[Neutral]:
        """The point at a node, with the unstable side where its neighbour has it.

        On another piece of the curve that passes close by, its tangent then points backwards, which gives it away.
        """
        gradient, scale = self.growth.gradient(node), neighbour.scale
        sense = np.sign(neighbour.normal @ _along_zero(neighbour.state.gradient))
        return Point(node.x, sense * _along_zero(gradient), scale, Neutral(node, gradient))

    def prepared(self, points: Sequence[Point[Neutral]]) -> Point[Neutral]:
        return points[-1].replace(scale=np.maximum(self.family.scale, np.ptp([point.x for point in points], axis=0)))

    def predicted(self, points: Sequence[Point[Neutral]], length: float) -> Point[Neutral]:
        """The guess has a node too, whose λ and whose rate along the tangent are predicted."""
        old = points[-1]
        if len(points) > 1 and (self._fit is None or self._fit[0] is not old):
            self._fit = old, Interpolant(points, len(points) - 2, 1, old.scale)
        if len(points) == 1 or self._fit is None or not length < 5 * self._fit[1].length:
            return old.replace(x=old.x + length * old.tangent)
        x, lam, tangent, rate = (part[0] for part in self._fit[1](np.array([length])))
        slopes = old.state.node.slopes + (rate - old.state.node.slopes @ tangent) * tangent / old.scale**2
        node = old.state.node._replace(x=x, lam=lam, slopes=slopes)
        return Point(x, tangent, old.scale, old.state._replace(node=node))

    def corrected(self, old: Point[Neutral], guess: Point[Neutral], normal: HostArray) -> tuple[Point[Neutral], float]:
        before, ahead, length = old.state.node, guess.state.node, old.norm(guess.x - old.x)
        self.family.mesh = before.mesh

        def miss(root: Root | Node) -> float:
            # By chance a prediction may hit a neighbour. The error in the rate still shows how far off it can be.
            off = root.lam - ahead.lam - root.slopes @ (root.x - ahead.x)
            return max(abs(off), length * abs((ahead.slopes - root.slopes) @ guess.tangent))

        across = from_plane(1j * complex(*normal * old.scale), old.scale)
        corrector = Corrector(self.family, before, self.neutral_along(across, old.scale), miss)
        node = corrector.node(guess.x, complex(ahead.lam + ahead.slopes @ (guess.x - ahead.x)))
        require_isolated(before, node)
        new = self.point(node, old)
        return new, step_excess(node, length * (node.drifts @ new.tangent - before.drifts @ old.tangent), miss(node))

    def coincide(self, a: Point[Neutral], b: Point[Neutral]) -> bool:
        return abs(a.state.node.lam - b.state.node.lam) < a.state.node.spacing / 10

    def _runs_away(self, point: Point[Neutral]) -> bool:
        unbounded = np.isinf(np.where(point.tangent > 0, self.bounds[1], self.bounds[0]))
        if len(point.state.node.mesh.d.nodes) > self._most_nodes:
            return bool(unbounded.all())
        return bool((unbounded & (abs(point.x - self.start.x) > self._reach)).any())

    def extend(self, arc: Arc[Neutral], most: int, tick: Callable[[], object]) -> str:
        """Follows the arc until it ends, and says why it did."""
        for point in arc:
            tick()
            if arc.status is Status.CLOSED or point.state.node.spacing < 2 * point.state.node.resolution:
                break
            if len(arc.points) >= most:
                return f"it has {most} points (raise `max_points`, or give `bounds`)"
            if self._runs_away(point):
                return "the curve runs on, far from its start (give `bounds` to follow it further)"
        if arc.status is Status.CLOSED:
            return "the curve has closed"
        if arc.status is Status.BOUND:
            return f"the bound {self.family.names[arc.bound[1]]} = {self.bounds[arc.bound]:g} is reached"
        last = arc.points[-1]
        slopes = [np.linalg.norm(point.state.gradient * last.scale) for point in arc.points]
        if slopes[-1] < _VANISHING * max(slopes) and not isinstance(arc.failure, Lost):
            return "the gradient of the growth vanishes, as it does where neutral curves cross"
        self.family.mesh = last.state.node.mesh
        return str(diagnosis(self.family, self.start.state.node, last.state.node, arc.failure))
