"""Following a front that is not planar as the parameters change, with derivatives."""

import contextlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.linalg.floats import TINY
from jaxevans.modeling.strips import elements, newton
from jaxevans.modeling.strips.kinetics import Kinetics
from jaxevans.modeling.strips.newton import CONVERGED, RESOLVED, USABLE, Failure, Stepper
from jaxevans.modeling.strips.steady import Found, Front, Step, Terms, correction, residual
from jaxevans.profiles.failures import lost_near
from jaxevans.profiles.relay import relayed
from jaxevans.profiles.stages import Stages, between
from jaxevans.roots.arclength import Point, StepFailed

_COARSE_HARMONIC = 1e-4  # With a last harmonic larger than this, the speed is off by more than about 1e-8.
_SAME_WRINKLES = 0.5  # Wrinkles that overlap less than this with the predicted ones belong to another solution.


def _distance(old: Params, new: Params) -> float:
    """The greatest relative change of a parameter. It is NaN if one of them is not finite."""
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new))
    return np.max([np.max(abs(a - b) / (abs(a) + abs(b) + TINY), initial=0) for a, b in pairs], initial=0)


def warn_if_coarse(found: Found) -> None:
    if (last := newton.last_harmonic(found)) > _COARSE_HARMONIC:
        warn(
            f"The last of the front's {found.layout.harmonics.highest} harmonics is {last:.0e} of its amplitude, so "
            "it is only that accurate. If the parameters have changed, state the problem again at these."
        )


class _FrontStages(Stages[Found]):
    """`branch` is where the front was stated, which is the start that an error speaks of."""

    shortest_stage = 1e-3  # A step costs far more here than for a planar wave, so the front is given up sooner.

    def __init__(self, branch: "Branch", stepper: Stepper, old: Params, new: Params) -> None:
        super().__init__(old, new)
        self.branch, self.stepper = branch, stepper

    def predicted(self, points: Sequence[Point[Found]], length: float) -> Point[Found]:
        """It extrapolates from the last two fronts, if they share a mesh."""
        guess, last = super().predicted(points, length), points[-1]
        if len(points) == 1 or not np.array_equal(points[-2].state.front.edges, last.state.front.edges):
            return guess
        factor = length / (last.x[0] - points[-2].x[0])
        front = jax.tree.map(lambda a, b: b + factor * (b - a), points[-2].state.front, last.state.front)
        return guess.replace(state=last.state._replace(front=front))

    def solved(self, old: Point[Found], guess: Point[Found], p: Params) -> tuple[Found, int]:
        tol, defect = (CONVERGED, RESOLVED) if guess.x[0] == 1 else (np.sqrt(CONVERGED), USABLE)
        try:
            found, steps, states = newton.converged(self.stepper, guess.state, p, tol, patient=False)
            newton.require_at_states(found, states)
        except Failure:
            raise StepFailed from None
        # The front shifted by half a period is a solution too.
        before, after = guess.state.front.values[:, 1:], found.front.values[:, 1:]
        if not np.sum(before * after) > _SAME_WRINKLES * np.sum(before * before):
            raise StepFailed
        if elements.defect(found.front.values) > defect:
            try:
                found = newton.polished(self.stepper, found, p, may_grow=False)
            except Failure as failure:  # a shorter stage would not resolve it either
                raise self._lost(p, f"There {failure}.") from None
        return found, steps

    def arrived(self, start: Found) -> Found:
        """The front at the new parameters, on a mesh adapted to it."""
        last, fraction, _ = self.followed(start)
        if fraction == 1:
            return last
        flattens = newton.wrinkle_size(last) < newton.wrinkle_size(self.branch.found) / 4
        cause = "There it flattens into the planar front." if flattens else "It may cease to exist there."
        raise self._lost(between(self.old, self.new, fraction), cause)

    def _lost(self, last: Params, cause: str) -> ConvergenceError:
        return ConvergenceError(
            f"{lost_near('front', self.branch.params, last, self.new)} {cause} To look for another, state the problem "
            "again at the new parameters."
        )


class Branch:
    """A front at one set of parameters, from which those at all others are reached. Its sizes stay fixed."""

    def __init__(self, kinetics: Kinetics, found: Found, params: Params) -> None:
        self.kinetics, self.found, self.params = kinetics, found, params
        self._latest = params, found.front
        self.traced = jax.jit(self._relayed)
        self._implicit = jax.custom_jvp(lambda front, pinned, p: front)
        self._implicit.defjvp(self._implicit_jvp)
        self.differentiable = jax.jit(lambda front, p: self._implicit(front, front, p))

    def __reduce__(self) -> tuple[type, tuple[Kinetics, Found, Params]]:
        return Branch, (self.kinetics, self.found, self.params)

    def _terms(self, front: Front, p: Params) -> Terms:
        return self.kinetics.terms(self.found.layout, front, p, self.found.wrinkles)

    def _implicit_jvp(
        self, primals: tuple[Front, Front, Params], tangents: tuple[Front, Front, Params]
    ) -> tuple[Front, Front]:
        (_, pinned, p), layout = primals, self.found.layout
        front = self._implicit(*primals)  # so that higher derivatives see how the front moves
        defect = jax.jvp(lambda p: residual(layout, front, self._terms(front, p)), (p,), (tangents[2],))[1]
        change = correction(layout, front, self._terms(front, p), defect, 0.0, pinned)
        return front, Front(jnp.zeros_like(front.edges), *change)

    def at(self, p: Params) -> Front:
        """The front at known parameters."""
        old, front = min((self.params, self.found.front), self._latest, key=lambda known: _distance(known[0], p))
        if not _distance(old, p):
            return front
        found = _FrontStages(self, self.kinetics.step, old, p).arrived(self.found._replace(front=front))
        warn_if_coarse(found)
        self._latest = p, found.front
        return found.front

    def _relayed(self, p: Params) -> Front:
        """The front at parameters that have no values yet, or NaN if it is lost.

        The same continuation runs in a callback, and hands each of Newton's steps back to the traced code.
        """
        p, first = jax.lax.stop_gradient(p), self.found

        def step(front: Front, p: Params, shifts: HostArray) -> Step:
            return self.kinetics.step(first._replace(front=front), p, shifts)

        def front_or_nan(p: Params, ask: Callable[[Front, Params, HostArray], Step]) -> Front:
            stages = _FrontStages(self, lambda found, p, shifts: ask(found.front, p, shifts), self.params, p)
            with contextlib.suppress(ProblemError, ConvergenceError), np.errstate(all="ignore"):
                if np.isfinite(distance := _distance(self.params, p)):
                    return stages.arrived(first).front if distance else first.front
            return jax.tree.map(lambda a: np.nan * a, first.front)

        like = jax.tree.map(lambda a: np.ones(a.shape, a.dtype), p)
        return relayed(
            front_or_nan, first.front, p, step, (first.front, like, np.zeros((first.front.values.shape[1], 1)))
        )
