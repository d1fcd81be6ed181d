"""Pseudo-arclength continuation of zero growth in two parameters."""

from collections.abc import Callable

import numpy as np

from jaxevans.continuation.branch import TooLong, diagnosis, require_isolated, shortening, step_excess
from jaxevans.continuation.corrector import Constraint, Corrector, Node, Root
from jaxevans.continuation.curve import Interpolant, Point, Prediction, from_plane, to_plane, turn
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.rate import GrowthRate
from jaxevans.continuation.scaling import set_scale

STRIDE = 0.6  # radians: the most that the curve turns in one step
# Lengths in units of the scale.
_LONGEST = 0.25  # step, so that a wiggle or another piece of the curve is not passed over
_SHORTEST = 1e-8  # step, which locates the end of a curve to about `tol`
_SAME = 1e-3  # of a step: a point this near the first is the first
_GRAZING = 1e-3  # radians: a curve that meets a bound at less than this may be only touching it
_REACH = 30  # without a bound, a parameter may go this many times its scale
_FLAT = 1e-3  # of the steepest gradient on the curve, one that is vanishing

CLOSED = "closed"


class Tracer:
    """Extends the curve through a neutral node, within the (2, 2) bounds."""

    def __init__(self, family: Family, growth: GrowthRate, bounds: np.ndarray, start: Node) -> None:
        self.family, self.growth, self.bounds = family, growth, bounds
        scale = set_scale(family, start, growth, bounds[1] - bounds[0])
        self.start = Point(start, growth.gradient(start), 1, family.scale)
        if not np.linalg.norm(self.start.normal * family.scale) > 10 * growth.weight(start) * start.resolution:
            raise Lost("the growth does not change with these parameters, so it defines no curve")
        self._reach = _REACH * np.maximum(scale, abs(start.x))
        # An open curve is also far from its start where its mesh has grown tenfold, and is costly.
        self._most_nodes = max(10 * len(family.mesh.d.nodes), 4096 if family.method else 400)

    def neutral_along(self, across: np.ndarray, scale: np.ndarray) -> Constraint:
        """Zero growth, by moves along `across` that are short and never leave the bounds."""

        def constraint(root: Root) -> Root:
            moved = self.growth.zeroed(root, across)
            if not abs(to_plane(moved.x - root.x, scale)) < _LONGEST:
                raise Lost()
            x = np.clip(moved.x, *self.bounds)
            return moved._replace(x=x, lam=complex(moved.lam + moved.slopes @ (x - moved.x)))

        return constraint

    def _point(self, old: Point, length: float, ahead: Prediction, across: np.ndarray) -> tuple[Point, float]:
        """The point that `ahead` predicts, and the excess of the step to it. `old` carries the units."""
        scale, x = old.scale, np.clip(ahead.x, *self.bounds)

        def miss(root: Root | Node) -> float:
            # By chance a prediction may hit a neighbour. The error in the rate still shows how far off it can be.
            off = root.lam - ahead.lam - root.slopes @ (root.x - ahead.x)
            return max(abs(off), length * abs(ahead.rate - root.slopes @ ahead.tangent))

        corrector = Corrector(self.family, old.node, self.neutral_along(across, scale), miss)
        node = corrector.node(x, complex(ahead.lam + old.node.slopes @ (x - ahead.x)))
        new = old._replace(node=node, normal=self.growth.gradient(node))
        if not (excess := turn(old, new, scale) / STRIDE) <= 1:
            raise TooLong(excess)
        require_isolated(old.node, node)
        bend = length * (node.drifts @ new.tangent(scale) - old.node.drifts @ old.tangent(scale))
        return new, max(excess, step_excess(node, bend, miss(node)))

    def _step(self, points: list[Point], length: float, scale: np.ndarray) -> tuple[Point, float]:
        """The next point, which is the first if the curve has closed, and the excess of the step."""
        old = points[-1]._replace(scale=scale)
        curve = Interpolant(points, len(points) - 2, 1, scale) if len(points) > 1 else None

        def predicted(s: float) -> Prediction:
            if curve and s < 5 * curve.length:
                return Prediction(*(part[0] for part in curve(np.array([s]))))
            tangent = old.tangent(scale)
            return Prediction(
                old.x + s * tangent, old.node.lam + s * (rate := old.node.slopes @ tangent), tangent, rate
            )

        bend = abs(np.angle(to_plane(predicted(length).tangent, scale) / old.heading(scale)))
        length /= np.clip(bend / (0.7 * STRIDE), 1, 3)
        home = float(abs(to_plane(points[0].x - old.x, scale)))
        if len(points) > 3 and home < 1.2 * length and turn(old, points[0], scale) < STRIDE:
            ahead = predicted(home)
            ahead = ahead._replace(x=points[0].x, lam=ahead.lam + old.node.slopes @ (points[0].x - ahead.x))
            new, excess = self._point(old, home, ahead, from_plane(1j * points[0].heading(scale), scale))
            there = abs(to_plane(new.x - points[0].x, scale)) < _SAME * home
            closed = there and abs(new.node.lam - points[0].node.lam) < new.node.spacing / 10
            return (new._replace(node=points[0].node, normal=points[0].normal) if closed else new), excess
        ahead = predicted(length)
        edge = np.clip(ahead.x, *self.bounds)
        fractions = np.where(ahead.x == edge, np.inf, (edge - old.x) / (ahead.x - old.x))
        if _SHORTEST < (part := fractions.min() * length) < np.inf:
            on, landing = np.arange(2) == np.argmin(fractions), predicted(part)
            x = np.where(on, edge, landing.x)
            landing = landing._replace(x=x, lam=landing.lam + old.node.slopes @ (x - landing.x))
            try:
                return self._point(old, part, landing, scale * ~on)
            except Lost:
                self.family.mesh = old.node.mesh  # the curve may turn back before the bound, or only touch it
        return self._point(old, length, ahead, from_plane(1j * to_plane(ahead.tangent, scale), scale))

    def _bound(self, point: Point, scale: np.ndarray, least: float) -> str:
        """Names the bound on which the point lies, if the curve leaves through it at an angle of at least `least`."""
        outwards = np.array([[-1], [1]]) * point.tangent(scale) / scale
        for side, axis in np.argwhere((abs(point.x - self.bounds) <= 2 * _SHORTEST * scale) & (outwards > least)):
            return f"the bound {self.family.names[axis]} = {self.bounds[side, axis]:g} is reached"
        return ""

    def extend(self, points: list[Point], most: int, tick: Callable[[], object]) -> str:
        """Appends to `points` until the curve ends, and says why it did."""
        length, cause = _LONGEST / 8, Lost()
        while True:
            old, self.family.mesh = points[-1], points[-1].node.mesh
            scale = np.maximum(self.family.scale, np.ptp([point.x for point in points], axis=0))
            # A curve that touches a bound goes on, unless it does so from outside.
            if end := self._bound(old, scale, _GRAZING if length > _GRAZING * _LONGEST else -_GRAZING):
                return end
            if len(points) >= most:
                return f"it has {most} points (raise `max_points`, or give `bounds`)"
            if length < _SHORTEST or old.node.spacing < 2 * old.node.resolution:
                steepest = max(np.linalg.norm(point.normal * scale) for point in points)
                if np.linalg.norm(old.normal * scale) < _FLAT * steepest and not str(cause):
                    return "the gradient of the growth vanishes, as it does where neutral curves cross"
                return diagnosis(self.family, points[0].node, old.node, cause)
            unbounded = np.isinf(np.where(old.tangent(scale) > 0, self.bounds[1], self.bounds[0]))
            costly = len(old.node.mesh.d.nodes) > self._most_nodes
            if unbounded.all() if costly else (unbounded & (abs(old.x - points[0].x) > self._reach)).any():
                return "the curve runs on, far from its start (give `bounds` to follow it further)"
            try:
                new, excess = self._step(points, length, scale)
            except Lost as lost:
                cause, length = lost, length * shortening(lost)
                continue
            points.append(new)
            tick()
            if new.node is points[0].node:
                return CLOSED
            length = min(float(abs(to_plane(new.x - old.x, scale))) * 0.75 / max(excess, 0.35), _LONGEST)
