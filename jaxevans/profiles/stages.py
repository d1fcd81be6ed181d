"""Natural-parameter continuation: going from one set of parameters to another in stages.

Each stage solves the equations a little further along the way, starting from the last solution. That is far cheaper
than arclength continuation in the profile. It cannot go round a fold, which is right: beyond a fold lies another
solution than the one that was asked for.
"""

import abc
import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.roots.arclength import Arc, Curve, Point, StepFailed

State = TypeVar("State")

_MOST_STAGES = 300  # A solution that needs more is creeping towards a point at which it ends.
_QUICK = 4  # A stage that takes at most this many Newton steps was easy, so the next one may be much longer.
# Any other stage is reported as this fraction of the safe length, so the next one is only a little longer.
_SLOW_STAGE = 0.55


def between(old: Params, new: Params, fraction: float) -> Params:
    """Parameters part of the way, geometrically where the sign allows, since they often range over decades."""

    def one(a: HostArray, b: HostArray) -> HostArray:
        if fraction == 1 or np.issubdtype(np.result_type(b), np.integer):
            return b
        if np.iscomplexobj(a) or np.iscomplexobj(b):
            return a + fraction * (b - a)
        geometric = a * b > 0
        return np.where(geometric, a * (b / np.where(geometric, a, 1)) ** fraction, a + fraction * (b - a))[()]

    return jax.tree.map(one, old, new)


class Stages(Curve[State]):
    """The solutions on the way from the parameters `old` to `new`. The only coordinate is the fraction of the way."""

    longest = 1.0
    shortest_stage = 1e-4  # The solution is taken for lost when a stage of this fraction of the way fails.

    def __init__(self, old: Params, new: Params) -> None:
        self.old, self.new = old, new

    @abc.abstractmethod
    def solved(self, old: Point[State], guess: Point[State], p: Params) -> tuple[State, int]:
        """The solution at p, and how many Newton steps it took from the guess. On failure it raises `StepFailed`."""

    def corrected(self, old: Point[State], guess: Point[State], normal: HostArray) -> tuple[Point[State], float]:
        state, steps = self.solved(old, guess, between(self.old, self.new, float(guess.x[0])))
        return guess.replace(state=state), 0.0 if steps <= _QUICK else _SLOW_STAGE

    def predicted(self, points: Sequence[Point[State]], length: float) -> Point[State]:
        return points[-1].replace(x=points[-1].x + length)

    def shortest(self, old: Point[State], failure: StepFailed | None) -> float:
        return self.shortest_stage

    def followed(self, start: State) -> tuple[State, float, StepFailed | None]:
        """The last solution that is reached from `start`, its fraction of the way, and any failure beyond it."""
        arc = Arc(self, Point(np.zeros(1), np.ones(1), np.ones(1), start), np.array([[0.0], [1.0]]), 1.0)
        for point in itertools.islice(arc, _MOST_STAGES):
            if point.x[0] == 1:
                break
        return arc.points[-1].state, arc.points[-1].x[0], arc.failure
