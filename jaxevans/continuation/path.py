"""Following a mode along a straight line in the parameters."""

from collections.abc import Sequence

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.corrector import Corrector, Node, Root
from jaxevans.continuation.family import Absorbed, Collision, Family, Lost
from jaxevans.continuation.mode import diagnosis, is_escaping, require_isolated, step_excess
from jaxevans.roots.arclength import Arc, Curve, Point, StepFailed, TooLong, hermite

RESOLVING = 1 / 16  # A step of up to this share of a path is trusted not to pass over a whole wiggle of λ.
_MOST_PATH_STEPS = 5000  # The mode counts as lost after this many steps towards one target.
_CUBIC_MISS = 0.2  # A cubic that predicted the change of λ in a step to within this share also interpolates it.
# A step this short can turn at the narrowest avoided crossing that can be resolved. Like the next, it is relative to
# the path or to the parameter, whichever is less.
_SHORTEST_STEP = 1e-11
# A step this short suffices to say where the problem fails, or where the essential spectrum begins.
_FAILURE_STEP = 1e-7
_INVISIBLE_STEP = 1e-15  # Rounding hides a step below this share of the path or of the parameter, whichever is greater.


class Path(Curve[Node]):
    """The mode through `start`, on the line to `end`. Lengths are fractions of that distance.

    The one unknown that `Arc` sees is the parameter that moves most, so each correction is at fixed parameters. Given
    the `longest` step, the steps are also kept so short that cubics between the nodes show the shape of λ.
    """

    def __init__(self, family: Family, start: Node, end: HostArray, longest: float | None = None) -> None:
        self.family, self.direction, self._target = family, end - start.x, end
        self.longest, self._shaped = longest or 1.0, longest is not None
        self.leapt = False  # This tells whether the last step went over a crossing with another mode.
        self._axis = int(np.argmax(abs(self.direction) / family.scale))
        self._steps = 0
        self.arc = Arc(self, self.point(start), length=self.longest / 4 if self._shaped else 1.0)

    @property
    def last(self) -> Node:
        return self.arc.points[-1].state

    def point(self, node: Node) -> Point[Node]:
        heading = self.direction[[self._axis]]
        return Point(node.x[[self._axis]], heading, abs(heading), node)

    def distance(self, a: HostArray, b: HostArray) -> float:
        """The signed distance from a to b along the path, as a fraction of its length."""
        return float((b - a)[self._axis] / self.direction[self._axis])

    def rate(self, root: Root | Node) -> complex:
        """The derivative of λ along the path."""
        return complex(root.slopes @ self.direction)

    def drift(self, node: Node) -> complex:
        """The derivative of log D′ along the path, which has a pole where another root meets this one."""
        return node.drifts @ self.direction

    def interpolated(self, a: Node, b: Node, x: HostArray) -> tuple[complex, complex]:
        """λ and its rate at x, from the cubic through two nodes."""
        length = self.distance(a.x, b.x)
        lam, rate = hermite(a.lam, self.rate(a), b.lam, self.rate(b), length, self.distance(a.x, x) / length)
        return complex(lam), complex(rate)

    def _extrapolated(self, x: HostArray) -> tuple[complex, complex]:
        node, length = self.last, self.distance(self.last.x, x)
        for earlier in self.arc.points[-2:-10:-1]:
            # A cubic from closer nodes would magnify their errors.
            if self.distance(earlier.state.x, node.x) > length / 5:
                return self.interpolated(earlier.state, node, x)
        return node.lam + length * self.rate(node), self.rate(node)

    def _attempt(self, x: HostArray, lam: complex, rate: complex) -> tuple[Node, float, float]:
        """The node at x from this prediction, how far that missed, and the step's excess for the shape of λ."""
        old, self.family.mesh = self.last, self.last.mesh
        length = self.distance(old.x, x)

        def miss(root: Root | Node) -> float:
            # By chance a prediction may hit a neighbour. The error in the rate still shows how far off it can be.
            return max(abs(root.lam - lam), length * abs(self.rate(root) - rate))

        node = Corrector(self.family, old, miss=miss).node(x, lam)
        unseen = old.radius / 10 + 2 * (old.error + node.error)
        allowed = _CUBIC_MISS * length * max(abs(self.rate(old)), abs(self.rate(node))) + unseen
        excess = (miss(node) / allowed) ** 0.5 if self._shaped else 0.0
        if excess > 1:
            raise TooLong(excess)
        require_isolated(old, node)
        return node, miss(node), excess

    def predicted(self, points: Sequence[Point[Node]], length: float) -> Point[Node]:
        return points[-1].replace(x=points[-1].x + length * points[-1].tangent)

    def corrected(self, old: Point[Node], guess: Point[Node], normal: HostArray) -> tuple[Point[Node], float]:
        length, lands = float((guess.x - old.x)[0] / old.tangent[0]), guess.x[0] == self._target[self._axis]
        x = self._target if lands else old.state.x + length * self.direction
        node, miss, excess = self._attempt(x, *self._extrapolated(x))
        bend = length * (self.drift(node) - self.drift(old.state))
        return self.point(node), max(excess, step_excess(node, bend, miss))

    def shortest(self, old: Point[Node], failure: StepFailed | None) -> float:
        here = float(abs(old.x / old.scale)[0])
        return max(
            (_FAILURE_STEP if isinstance(failure, Lost) else _SHORTEST_STEP) * min(here, 1),
            _INVISIBLE_STEP * max(10 * here, 1),
        )

    def advance(self, target: HostArray) -> Node:
        """The next node on the way to `target`. Only a leap can pass it."""
        arc, old, first = self.arc, self.last, self.arc.points[0].state
        self.leapt, self._steps, self._target, arc.failure = False, self._steps + 1, target, None
        if self._steps > _MOST_PATH_STEPS:
            raise Lost(f"{_MOST_PATH_STEPS} steps did not suffice, with another eigenvalue {old.spacing:.1e} away")
        escaped = is_escaping(first, old) and abs(old.lam) < _FAILURE_STEP / 10 * abs(self.rate(old))
        merging = len(arc.points) > 1 and old.spacing < min(4 * old.resolution, arc.points[-2].state.spacing)
        arc.bounds = np.sort([target[self._axis], -np.inf * self.direction[self._axis]])[:, None]
        if not (escaped or merging) and arc.advance():
            self._steps *= self.distance(self.last.x, target) > 0
            return self.last
        self.family.mesh = old.mesh
        lost = diagnosis(self.family, first, old, arc.failure)
        if not isinstance(lost, Collision):
            raise lost
        return self._leap()

    def at_collision(self, target: HostArray) -> tuple[complex, float] | None:
        """λ and its error at `target`, if that is the very place of the collision at which the path has stopped."""
        old = self.last
        # The drift is the reciprocal of the distance to the collision.
        if not abs(self.distance(old.x, target) * self.drift(old)) < 12:
            return None
        lam = self._extrapolated(target)[0]
        step = self.family.step(target, lam)
        return (lam, 2 * (old.spacing + old.error) + 4 * abs(step)) if abs(step) < 10 * old.spacing else None

    def _leap(self) -> Node:
        """The node beyond a point where two modes cross with no gap that can be resolved, each keeping its slope."""
        old = self.last
        rate, drift = self.rate(old), self.drift(old)
        for length in np.array([4, 16]) / abs(drift):
            try:
                node, miss, _ = self._attempt(old.x + length * self.direction, old.lam + length * rate, rate)
            except Absorbed:
                raise
            except StepFailed:
                continue
            if miss < node.spacing / 10 and self.drift(node).real > 0 > drift.real and node.spacing > old.spacing:
                self.arc.points.append(self.point(node))
                self.leapt, self.arc.length = True, length / 4
                return node
        raise Collision()


def walk(family: Family, start: Node, end: HostArray) -> Node:
    """The node at `end` of the mode through `start`. It raises `Lost` if the mode cannot be followed so far."""
    if np.array_equal(start.x, end):
        return start
    path = Path(family, start, end)
    while path.distance((node := path.advance(end)).x, end) > 0:
        pass
    if path.leapt:
        raise Collision()
    return node
