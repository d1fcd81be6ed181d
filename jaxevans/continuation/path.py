"""Following a branch along a straight line in the parameters."""

import numpy as np

from jaxevans.continuation.branch import (
    COLLISION,
    ESSENTIAL,
    TooLong,
    diagnosis,
    hermite,
    is_escaping,
    require_isolated,
    shortening,
    step_excess,
)
from jaxevans.continuation.corrector import Corrector, Node, Root
from jaxevans.continuation.family import Family, Lost

_MOST_STEPS = 5000  # towards one target
_GRAPHIC = 1 / 16  # of the path, the longest step that may not pass over a whole wiggle of λ
_SHAPE = 0.2  # of the change of λ in a step: a cubic that predicted it so well also interpolates it
# The shortest steps, relative to the path or to the parameter, whichever is less.
_SHORTEST = 1e-11  # short enough to turn at the narrowest avoided crossing that can be resolved
_LOCATED = 1e-7  # enough to say where the problem fails, or the essential spectrum begins
_ROUNDING = 1e-15  # of the path or of the parameter, whichever is greater


class Path:
    """The branch through `start`, towards `end`. Lengths are fractions of that distance.

    A `graphic` path takes steps short enough that cubics between its nodes show the shape of λ.
    """

    def __init__(self, family: Family, start: Node, end: np.ndarray, graphic: bool = False) -> None:
        self.family, self.direction, self.graphic, self.nodes = family, end - start.x, graphic, [start]
        self.leapt = False  # whether the last step went over a crossing with another branch
        self._longest = _GRAPHIC if graphic else 1.0
        self._length = self._longest / 4 if graphic else 1.0
        self._axis = int(np.argmax(abs(self.direction) / family.scale))
        self._steps = 0
        family.mesh = start.mesh

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return float((b - a)[self._axis] / self.direction[self._axis])

    def rate(self, root: Root | Node) -> complex:
        return complex(root.slopes @ self.direction)

    def drift(self, node: Node) -> complex:
        return node.drifts @ self.direction

    def between(self, a: Node, b: Node, x: np.ndarray) -> tuple[complex, complex]:
        """λ and its rate at x, from the cubic through two nodes."""
        length = self.distance(a.x, b.x)
        return hermite(a.lam, self.rate(a), b.lam, self.rate(b), length, self.distance(a.x, x) / length)

    def _predicted(self, x: np.ndarray) -> tuple[complex, complex]:
        node = self.nodes[-1]
        length = self.distance(node.x, x)
        for earlier in self.nodes[-2:-10:-1]:
            if self.distance(earlier.x, node.x) > length / 5:  # a cubic from closer nodes would magnify their errors
                return self.between(earlier, node, x)
        return node.lam + length * self.rate(node), self.rate(node)

    def _attempt(self, x: np.ndarray, lam: complex, rate: complex) -> tuple[Node, float, float]:
        """The node at x from this prediction, how far that missed, and the step's excess if the path is graphic."""
        old = self.nodes[-1]
        length = self.distance(old.x, x)

        def miss(root: Root | Node) -> float:
            # By chance a prediction may hit a neighbour. The error in the rate still shows how far off it can be.
            return max(abs(root.lam - lam), length * abs(self.rate(root) - rate))

        node = Corrector(self.family, old, miss=miss).node(x, lam)
        unseen = old.radius / 10 + 2 * (old.error + node.error)
        allowed = _SHAPE * length * max(abs(self.rate(old)), abs(self.rate(node))) + unseen
        excess = (miss(node) / allowed) ** 0.5 if self.graphic else 0.0
        if excess > 1:
            raise TooLong(excess)
        require_isolated(old, node)
        return node, miss(node), excess

    def advance(self, target: np.ndarray) -> Node:
        """The next node on the way to `target`. Only a leap can pass it."""
        old, cause = self.nodes[-1], Lost()
        remaining, here = self.distance(old.x, target), abs(self.distance(0 * old.x, old.x))
        shortest = max(_SHORTEST * min(here, 1), _ROUNDING * max(10 * here, 1))
        self.leapt, self._steps = False, self._steps + 1
        if self._steps > _MOST_STEPS:
            raise Lost(f"{_MOST_STEPS} steps did not suffice, with another eigenvalue {old.spacing:.1e} away")
        if is_escaping(self.nodes[0], old) and abs(old.lam) < _LOCATED / 10 * abs(self.rate(old)):
            raise Lost(diagnosis(self.family, self.nodes[0], old, cause))
        self._length = max(self._length, shortest)
        closing = len(self.nodes) > 1 and old.spacing < min(4 * old.resolution, self.nodes[-2].spacing)
        while self._length >= shortest and not closing:
            lands = remaining <= 1.1 * self._length
            length = remaining if lands else min(self._length, remaining / 2)
            x = target if lands else old.x + length * self.direction
            try:
                node, miss, excess = self._attempt(x, *self._predicted(x))
                excess = max(excess, step_excess(node, length * (self.drift(node) - self.drift(old)), miss))
            except Lost as lost:
                cause, self._length, self.family.mesh = lost, length * shortening(lost), old.mesh
                shortest = max(shortest, _LOCATED * min(here, 1)) if str(lost) else shortest
                continue
            longest = min(2.5 * length, self._longest)
            self._length = min(0.7 * length / np.float64(excess), max(longest, self._length))
            self.nodes.append(node)
            self._steps *= not lands
            return node
        reason = diagnosis(self.family, self.nodes[0], old, cause)
        if reason != COLLISION:
            raise Lost(reason)
        return self._leap()

    def at_collision(self, target: np.ndarray) -> tuple[complex, float] | None:
        """λ and its error at `target`, if that is the very place of the collision at which the path has stopped."""
        old = self.nodes[-1]
        if not abs(self.distance(old.x, target) * self.drift(old)) < 12:  # the drift is 1 / the distance to it
            return None
        lam = self._predicted(target)[0]
        step = self.family.step(target, lam)
        return (lam, 2 * (old.spacing + old.error) + 4 * abs(step)) if abs(step) < 10 * old.spacing else None

    def _leap(self) -> Node:
        """The node beyond a point where two branches cross with no gap that can be resolved, each keeping its slope."""
        old = self.nodes[-1]
        rate, drift = self.rate(old), self.drift(old)
        for length in np.array([4, 16]) / abs(drift):
            try:
                node, miss, _ = self._attempt(old.x + length * self.direction, old.lam + length * rate, rate)
            except Lost as lost:
                if str(lost) == ESSENTIAL:
                    raise
                continue
            if miss < node.spacing / 10 and self.drift(node).real > 0 > drift.real and node.spacing > old.spacing:
                self.nodes.append(node)
                self.leapt, self._length = True, length / 4
                return node
        raise Lost(COLLISION)


def walk(family: Family, start: Node, end: np.ndarray) -> Node:
    """The node at `end` of the branch through `start`."""
    if np.array_equal(start.x, end):
        return start
    path = Path(family, start, end)
    while path.distance((node := path.advance(end)).x, end) > 0:
        pass
    if path.leapt:
        raise Lost(COLLISION)
    return node
