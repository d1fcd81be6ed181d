"""Following a branch along a straight line in the parameters."""

import numpy as np

from jaxevans.continuation.branch import (
    COLLISION,
    ESSENTIAL,
    Node,
    TooLong,
    diagnosis,
    headed,
    hermite,
    isolated,
    strain_of,
)
from jaxevans.continuation.family import Family, Lost, size

_MOST_STEPS = 5000  # towards one target


class Path:
    """The branch through `start`, towards `end`. Lengths are fractions of that distance.

    A `graphic` path takes steps short enough that cubics between its nodes show the shape of λ.
    """

    def __init__(self, family: Family, start: Node, end: np.ndarray, graphic: bool = False) -> None:
        self.family, self.direction, self.graphic = family, end - start.x, graphic
        self.nodes = [headed(family, start, self.direction)]
        self.leapt = False  # whether the last step went over a crossing with another branch
        self._longest = 1 / 16 if graphic else 1.0
        self._length = self._longest / 4 if graphic else 1.0
        self._axis = int(np.argmax(abs(self.direction) / family.scale))
        self._steps = 0

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return float((b - a)[self._axis] / self.direction[self._axis])

    def between(self, a: Node, b: Node, x: np.ndarray) -> tuple[complex, complex]:
        """λ and its rate at x, from the cubic through two nodes."""
        length = self.distance(a.x, b.x)
        return hermite(a.lam, a.rate, b.lam, b.rate, length, self.distance(a.x, x) / length)

    def _predicted(self, x: np.ndarray) -> tuple[complex, complex]:
        node = self.nodes[-1]
        length = self.distance(node.x, x)
        for earlier in self.nodes[-2:-10:-1]:
            if self.distance(earlier.x, node.x) > length / 5:
                return self.between(earlier, node, x)
        return node.lam + length * node.rate, node.rate

    def _attempt(self, x: np.ndarray, lam: complex, rate: complex) -> tuple[Node, float, float]:
        """The node at x from this prediction, the doubt in the prediction, and the strain on the shape."""
        family, old = self.family, self.nodes[-1]
        length = self.distance(old.x, x)
        root = family.newton(x, lam, old.room)
        if abs(root.lam - lam) > size(old.lam):
            raise Lost()
        root = family.certified(root, old.room)
        found = complex(family.slopes(x, root.lam, self.direction[None])[0])
        # By chance a prediction may hit a neighbour. The error in the rate still shows how far off it can be.
        doubt = max(abs(root.lam - lam), length * abs(found - rate))
        allowed = 0.2 * length * max(abs(old.rate), abs(found)) + 1e-6 * old.room + 2 * (old.error + root.error)
        strain = (doubt / allowed) ** 0.5 if self.graphic else 0.0
        if strain > 1:
            raise TooLong(strain)
        return isolated(family, old, root, self.direction, found, doubt), doubt, strain

    def advance(self, target: np.ndarray) -> Node:
        """The next node on the way to `target`. Only a leap can pass it."""
        old, cause = self.nodes[-1], Lost()
        remaining, here = self.distance(old.x, target), abs(self.distance(0 * old.x, old.x))
        shortest = max(1e-11 * min(here, 1), 1e-14 * here, 1e-15)
        self.leapt, self._steps = False, self._steps + 1
        if self._steps > _MOST_STEPS:
            raise Lost(f"{_MOST_STEPS} steps did not suffice, with another eigenvalue {old.room:.1e} away")
        if abs(old.lam) > 1e8 * size(self.nodes[0].lam) and self._length < 1e-6:
            raise Lost(diagnosis(self.family, self.nodes[0], old, cause))
        self._length = max(self._length, shortest)
        closing = len(self.nodes) > 1 and old.room < min(4 * old.resolution, self.nodes[-2].room)
        while self._length >= shortest and not closing:
            lands = remaining <= 1.1 * self._length
            length = remaining if lands else min(self._length, remaining / 2)
            x = target if lands else old.x + length * self.direction
            try:
                node, doubt, strain = self._attempt(x, *self._predicted(x))
                strain = max(strain, strain_of(old, node, length, doubt))
            except Lost as lost:
                cause, self._length = lost, length * getattr(lost, "factor", 0.4)
                shortest = max(shortest, 1e-7 * min(here, 1)) if str(lost) else shortest
                continue
            self._length = min(length * 0.7 / max(strain, 1e-9), 2.5 * max(length, self._length / 2.5), self._longest)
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
        if not abs(self.distance(old.x, target) * old.drift) < 12:
            return None
        lam = self._predicted(target)[0]
        step = self.family.step(target, lam)
        return (lam, 2 * (old.room + old.error) + 4 * abs(step)) if abs(step) < 10 * old.room else None

    def _leap(self) -> Node:
        """The node beyond a point where two branches cross with no gap that can be resolved, each keeping its slope."""
        old = self.nodes[-1]
        for length in np.array([4, 16]) / abs(old.drift):
            try:
                node, doubt, _ = self._attempt(old.x + length * self.direction, old.lam + length * old.rate, old.rate)
            except Lost as lost:
                if str(lost) == ESSENTIAL:
                    raise
                continue
            if doubt < node.room / 10 and node.drift.real > 0 > old.drift.real and node.room > old.room:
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
