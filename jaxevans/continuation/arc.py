"""Pseudo-arclength continuation of zero growth in two parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.continuation.approach import set_scale
from jaxevans.continuation.arguments import Growth
from jaxevans.continuation.branch import Node, TooLong, diagnosis, headed, hermite, isolated, strain_of
from jaxevans.continuation.family import Family, Lost, Mesh, Root, size

# A polygon that turns by θ at each corner misses θ²/6 of the area of a circle.
_TURN = 0.11  # the most between the points of the finished curve, in a plot that it fills
_STRIDE = 0.3  # the most in one step of continuation
_LONGEST, _SHORTEST = 0.25, 1e-8  # steps, in units of the scale
_REACH = 30  # without a bound, a parameter may go this many times its scale

CLOSED = "closed"


class Point(NamedTuple):
    node: Node  # its rate and drift are along `tangent`
    slopes: np.ndarray  # ∂λ/∂x
    normal: np.ndarray  # the gradient of the growth
    tangent: np.ndarray
    mesh: Mesh  # on which it was found

    @property
    def x(self) -> np.ndarray:
        return self.node.x

    def heading(self, scale: np.ndarray) -> "Point":
        """The same point, with a tangent of unit length in these units."""
        return self.times(1 / float(np.linalg.norm(self.tangent / scale)))

    def times(self, factor: float) -> "Point":
        node = self.node._replace(rate=factor * self.node.rate, drift=factor * self.node.drift)
        return self._replace(node=node, tangent=factor * self.tangent)


def _angle(a: np.ndarray, b: np.ndarray) -> float:
    return float(abs(np.arctan2(a[0] * b[1] - a[1] * b[0], a @ b)))


def _turn(a: Point, b: Point, scale: np.ndarray) -> float:
    """The angle through which the curve turns, by way of the chord so that an S counts too."""
    chord = (b.x - a.x) / scale
    return _angle(a.tangent / scale, chord) + _angle(chord, b.tangent / scale)


def _cubic(a: Point, b: Point, scale: np.ndarray) -> tuple[Callable[[float], tuple[np.ndarray, np.ndarray]], float]:
    """(x, λ) and their derivatives as a function of the arc length from a, and the arc length to b."""
    a, b = a.heading(scale), b.heading(scale)
    length = float(np.linalg.norm((b.x - a.x) / scale)) * (1 + _turn(a, b, scale) ** 2 / 24)
    start, leaving, end, arriving = (
        np.append(*v) for p in (a, b) for v in ((p.x, p.node.lam), (p.tangent, p.node.rate))
    )
    return lambda s: hermite(start, leaving, end, arriving, length, s / length), length


class Tracer:
    """Extends the curve through a neutral node. With `sense` = 1 the unstable side is on the left."""

    def __init__(self, family: Family, growth: Growth, bounds: np.ndarray, start: Node) -> None:
        self.family, self.growth, self.bounds = family, growth, bounds
        scale = set_scale(family, start, growth, bounds[1] - bounds[0])
        slopes = family.slopes(start.x, start.lam)
        normal = growth.change(start.lam, slopes)
        if not np.linalg.norm(normal * family.scale) > growth.doubt(start.lam, 100 * start.error + 1e-10 * start.room):
            raise Lost("the growth does not change with these parameters, so it defines no curve")
        tangent = np.array([normal[1], -normal[0]])
        self.start = Point(headed(family, start, tangent), slopes, normal, tangent, family.mesh).heading(family.scale)
        self._reach = _REACH * np.maximum(np.maximum(scale, abs(start.x)), 1)
        self._most_nodes = max(10 * len(family.mesh.nodes), 4096 if family.method else 400)

    def _corrected(self, across: np.ndarray, room: float, x: np.ndarray, lam: complex) -> Root:
        """Newton's method for D = 0 and zero growth, with x on the line along `across`."""
        family, last = self.family, np.inf
        for _ in range(10):
            step = family.step(x, lam, True)
            if not abs(step) < size(lam):
                break
            rate = family.slopes(x, lam, across[None])[0]
            shift = -self.growth(lam + step) / self.growth.change(lam + step, rate)
            change = max(abs(step), abs(self.growth(lam + step)) / self.growth.doubt(lam + step, 1.0))
            if change <= family.target(lam, room):
                return Root(x, lam + step, 0.0)
            if not change < last / 2.5:
                noisy = abs(step) > change / 30 or (abs(shift * across) <= 1e-15 * abs(x)).all()
                if noisy and change < min(1e-6 * size(lam), room / 100):  # rounding has the last word
                    return Root(x, lam, 3 * change)
                break
            x, lam = x + shift * across, lam + step + shift * rate
            if not (abs(shift) < _LONGEST and self._inside(x)):
                break
            last = change
        raise Lost()

    def _inside(self, x: np.ndarray) -> bool:
        return bool(((self.bounds[0] <= x) & (x <= self.bounds[1])).all())

    def _point(self, old: Point, root: Root, sense: int) -> Point:
        """The point at `root`, with the room and drift of `old`."""
        slopes = self.family.slopes(root.x, root.lam)
        normal = self.growth.change(root.lam, slopes)
        tangent = sense * np.array([normal[1], -normal[0]])
        node = old.node._replace(**root._asdict(), rate=complex(slopes @ tangent))
        return Point(node, slopes, normal, tangent, self.family.mesh)

    def _step(
        self, points: list[Point], length: float, scale: np.ndarray, sense: int
    ) -> tuple[Point, float, str | None]:
        """The next point, the strain of the step, and what ends the curve there, if anything."""
        old, end = points[-1].heading(scale), None

        def predicted(s: float) -> tuple[np.ndarray, np.ndarray]:
            if len(points) > 1 and s < 5 * (cubic := _cubic(points[-2], old, scale))[1]:
                return cubic[0](cubic[1] + s)
            slope = np.append(old.tangent, old.node.rate)
            return np.append(old.x, old.node.lam) + s * slope, slope

        bend = _angle(old.tangent / scale, predicted(length)[1][:2].real / scale)
        length /= np.clip(bend / (0.62 * _STRIDE), 1, 3)
        home = (points[0].x - old.x) / scale
        homing = len(points) > 3 and np.linalg.norm(home) < 1.3 * length and _turn(old, points[0], scale) < 2 * _STRIDE
        length = float(np.linalg.norm(home)) if homing else length
        z, dz = predicted(length)
        x, ahead = z[:2].real, dz[:2].real / scale
        across = scale * np.array([-ahead[1], ahead[0]]) / np.linalg.norm(ahead)
        if homing:
            x = points[0].x
        elif not self._inside(x):
            fractions = np.where(x == (edge := np.clip(x, *self.bounds)), np.inf, (edge - old.x) / (x - old.x))
            axis = int(np.argmin(fractions))
            end = f"the bound {self.family.names[axis]} = {edge[axis]:g} is reached"
            if fractions[axis] * length < _SHORTEST:
                if old.tangent[axis] * (x - edge)[axis] < -1e-6 * scale[axis] * abs(x - edge)[axis]:
                    raise Lost()  # the curve first bends inwards
                return old, 0.0, end
            length *= fractions[axis]
            z, dz = predicted(length)
            x = np.where(np.arange(2) == axis, edge, np.clip(z[:2].real, *self.bounds))
            across = scale * (np.arange(2) != axis)

        solve = functools.partial(self._corrected, across, old.node.room)
        root = solve(x, z[2] + old.slopes @ (x - z[:2].real))
        root = self.family.certified(root, old.node.room, solve)
        new = self._point(old, root, sense).heading(scale)
        bend = _turn(old, new, scale) / _STRIDE
        if not bend <= 1:
            raise TooLong(bend)
        miss = new.node.lam - z[2] - new.slopes @ (new.x - z[:2].real)
        doubt = max(abs(miss), length * abs(dz[2] - new.slopes @ dz[:2].real))
        new = new._replace(node=isolated(self.family, old.node, new.node.root, new.tangent, new.node.rate, doubt))
        strain = max(bend, strain_of(old.node, new.node, length, doubt))
        if homing and np.linalg.norm((new.x - x) / scale) < 1e-3 * length:
            end = CLOSED if abs(new.node.lam - points[0].node.lam) < new.node.room / 10 else None
        return new, strain, end

    def extend(self, points: list[Point], sense: int, most: int, tick: Callable[[], object]) -> str:
        """Appends to `points` until the curve ends, and says why it did."""
        length, cause = _LONGEST / 8, Lost()
        self.family.use(points[0].mesh)
        while len(points) < most:
            old, places = points[-1], np.array([point.x for point in points])
            scale = np.maximum(self.family.scale, np.ptp(places, axis=0))
            if length < _SHORTEST or old.node.room < 2 * old.node.resolution:
                steepest = max(np.linalg.norm(point.normal * scale) for point in points)
                if np.linalg.norm(old.normal * scale) < 1e-3 * steepest and not str(cause):
                    return "the gradient of the growth vanishes, as it does where neutral curves cross"
                return diagnosis(self.family, points[0].node, old.node, cause)
            unbounded = np.isinf(np.where(old.tangent > 0, self.bounds[1], self.bounds[0]))
            far = (abs(old.x - points[0].x) > self._reach) | (len(self.family.mesh.nodes) > self._most_nodes)
            if (unbounded & far).any() and (unbounded.all() or len(self.family.mesh.nodes) <= self._most_nodes):
                return "the curve runs on, far from its start (give `bounds` to follow it further)"
            try:
                new, strain, end = self._step(points, length, scale, sense)
            except Lost as lost:
                cause, length = lost, length * getattr(lost, "factor", 0.4)
                continue
            if new.x is not old.x:
                points.append(points[0] if end == CLOSED else new)
                tick()
            if end:
                return end
            length = min(float(np.linalg.norm((new.x - old.x) / scale)) * 0.8 / max(strain, 0.4), _LONGEST)
        return f"it has {most} points (raise `max_points`, or give `bounds`)"

    def smooth(self, points: list[Point], tick: Callable[[], object]) -> None:
        """Adds points where the polygon would show corners. Only now is the size of the whole curve known."""
        scale = np.ptp([point.x for point in points], axis=0)
        scale = np.maximum(scale, 1e-6 * self.family.scale * (scale / self.family.scale).max())
        i, most = 0, 4 * len(points) + 200
        while i < len(points) - 1 and len(points) < most:
            a, b = points[i : i + 2]
            span = float(np.linalg.norm((b.x - a.x) / scale))
            coarse = span > 0.06 or (span > 1e-4 and _turn(a, b, scale) > _TURN)
            if coarse and (middle := self._middle(a, b, scale)):
                points.insert(i + 1, middle)
                tick()
            else:
                i += 1

    def polished(self, point: Point) -> tuple[np.ndarray, complex]:
        """x and λ, moved across the curve to where the finer mesh has zero growth. A point on a bound stays on it."""
        node, scale = point.node, self.family.scale
        across = point.normal * scale**2 * (node.x != self.bounds).all(axis=0)
        move = -self.growth(node.value) * across / (point.normal @ across)
        change = complex(point.slopes @ move)
        linear = (abs(move) < 1e-5 * scale).all() and abs(change) < node.room / 100 and self._inside(node.x + move)
        return (node.x + move, node.value + change) if linear else (node.x, node.value)

    def _middle(self, a: Point, b: Point, scale: np.ndarray) -> Point | None:
        # Where the plot's units make a sharp corner of the step, those in which it was taken serve better.
        scale = min((scale, self.family.scale), key=lambda scale: max(_turn(a, b, scale), 2 * _STRIDE))
        cubic, length = _cubic(a, b, scale)
        z, dz = cubic(length / 2)
        across = scale * np.array([-dz[1].real / scale[1], dz[0].real / scale[0]])
        self.family.use(b.mesh)
        try:
            solve = functools.partial(self._corrected, across, a.node.room)
            root = solve(np.clip(z[:2].real, *self.bounds), z[2])
            if a.mesh is b.mesh:  # it has been measured close by on both sides
                error, polish = max(a.node.error, b.node.error), (a.node.polish + b.node.polish) / 2
                root = root._replace(error=root.error + error, polish=polish)
            else:
                root = self.family.certified(root, a.node.room, solve)
            new = self._point(a, root, 1)
        except Lost:
            return None
        miss = abs(new.node.lam - z[2] - new.slopes @ (new.x - z[:2].real))
        return new if miss < min(a.node.room, b.node.room) / 10 and _turn(a, new, scale) < 1 else None
