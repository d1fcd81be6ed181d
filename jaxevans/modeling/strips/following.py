"""Following a front that is not planar as the parameters change, with derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params
from jaxevans.errors import ConvergenceError, warn
from jaxevans.linalg.floats import TINY
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.kinetics import Kinetics
from jaxevans.modeling.strips.start import (
    AT_STATE,
    CONVERGED,
    FLAT,
    RESOLVED,
    Failure,
    Found,
    last_harmonic,
    polished,
)
from jaxevans.modeling.strips.steady import Front, amplitudes, correction, newton_step, residual
from jaxevans.profiles.iterate import LONGEST_STEP

_USABLE = 1e-6  # the defect of a mesh that is no longer adapted. Stated errors include it.
_LAST_HARMONIC = 1e-4  # beyond this the speed is off by more than about 1e-8
_SHORTEST_STAGE = 1e-3
_MOST_STAGES = 100
_MOST_ITERATIONS = 8
_QUICK = 3  # Newton steps, within which a stage was easy
_AFTER_QUICK, _AFTER_SLOW, _AFTER_FAILURE = 2.0, 1.2, 0.35  # factors for the length of the next stage
_SAME_WRINKLES = 0.5  # the least overlap of the wrinkles with those that were predicted


class _Path(NamedTuple):
    front: Front
    slope: Front  # from the last two stages
    reached: Any  # the fraction of the way to the new parameters
    stage: Any  # the length of the next stage
    stages: Any


def _between(old: Params, new: Params, fraction: Any) -> Params:
    return jax.tree.map(lambda a, b: b + (1 - fraction) * (a - b), old, new)


def _distance(old: Any, new: Any) -> float:
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new))
    return max((np.max(abs(a - b) / (abs(a) + abs(b) + TINY), initial=0) for a, b in pairs), default=0)


def warn_if_coarse(found: Found) -> None:
    if (last := last_harmonic(found)) > _LAST_HARMONIC:
        warn(
            f"The last of the front's {found.layout.harmonics.highest} harmonics is {last:.0e} of its amplitude, so "
            "it is only that accurate. If the parameters have changed, state the problem again at these."
        )


class Branch:
    """A front at one set of parameters, from which those at all others are reached. Its sizes stay fixed."""

    def __init__(self, kinetics: Kinetics, found: Found, params: Params) -> None:
        self.kinetics, self.found, self.params = kinetics, found, params
        self._latest = params, found.front
        self._follow = jax.jit(self._continued)
        self._implicit = jax.custom_jvp(lambda front, pinned, p: front)
        self._implicit.defjvp(self._implicit_jvp)
        self.differentiable = jax.jit(lambda front, p: self._implicit(front, front, p))

    def __reduce__(self) -> tuple[Any, ...]:
        return Branch, (self.kinetics, self.found, self.params)

    def _terms(self, front: Front, p: Params) -> Any:
        return self.kinetics.terms(self.found.layout, front, p, self.found.wrinkles)

    def _implicit_jvp(
        self, primals: tuple[Front, Front, Params], tangents: tuple[Any, Any, Any]
    ) -> tuple[Front, Front]:
        (_, pinned, p), layout = primals, self.found.layout
        front = self._implicit(*primals)  # so that higher derivatives see how the front moves
        defect = jax.jvp(lambda p: residual(layout, front, self._terms(front, p)), (p,), (tangents[2],))[1]
        change = correction(layout, front, self._terms(front, p), defect, 0.0, pinned)
        return front, Front(jnp.zeros_like(front.edges), *change)

    def _converged(self, start: Front, p: Params, tol: Array) -> tuple[Front, Array, Array]:
        """Newton's method, which refuses a start that is not close, and so stays on its branch."""

        def iterate(state: tuple[Front, Array, Array, Array]) -> tuple[Front, Array, Array, Array]:
            front, _, size, steps = state
            change, freed = newton_step(
                self.found.layout, front, self._terms(front, p), np.zeros((front.values.shape[1], 1))
            )
            return Front(front.edges, front.values + change, front.free + freed), size, abs(change).max(), steps + 1

        def unfinished(state: tuple[Front, Array, Array, Array]) -> Array:
            _, before, size, steps = state
            return (size > tol) & (size <= before) & (steps < _MOST_ITERATIONS)

        first = start, jnp.array(LONGEST_STEP), jnp.array(LONGEST_STEP), jnp.array(0)
        front, _, size, steps = jax.lax.while_loop(unfinished, iterate, first)
        old, new = start.values[:, 1:], front.values[:, 1:]
        # The planar front and the front shifted by half a period are solutions too.
        same_wrinkles = (jnp.sum(old * new) > _SAME_WRINKLES * jnp.sum(old * old)) & (jnp.abs(new).max() > FLAT)
        at_states = jnp.abs(front.values[np.array([0, -1]), 0] - self.kinetics.states(p)).max() < AT_STATE
        return front, (size <= tol) & same_wrinkles & at_states, steps

    def _continued(self, start: Front, old: Params, new: Params) -> tuple[Front, Array]:
        """The front on the mesh of `start`, as far towards `new` as it exists and the mesh serves, and how far."""

        def stage(path: _Path) -> _Path:
            fraction = jnp.minimum(path.reached + path.stage, 1.0)
            length = fraction - path.reached
            predicted = jax.tree.map(lambda a, slope: a + length * slope, path.front, path.slope)
            tol = jnp.where(fraction < 1, np.sqrt(CONVERGED), CONVERGED)
            front, found, steps = self._converged(predicted, _between(old, new, fraction), tol)
            slope = jax.tree.map(lambda a, b: (a - b) / length, front, path.front)
            kept = jax.tree.map(lambda a, b: jnp.where(found, a, b), (front, slope, fraction), path[:3])
            factor = jnp.where(found, jnp.where(steps <= _QUICK, _AFTER_QUICK, _AFTER_SLOW), _AFTER_FAILURE)
            return _Path(kept[0], kept[1], kept[2], length * factor, path.stages + 1)

        def unfinished(path: _Path) -> Array:
            going = (path.reached < 1) & (path.stage > _SHORTEST_STAGE) & (path.stages < _MOST_STAGES)
            return going & (elements.defect(path.front.values) < _USABLE)

        first = _Path(start, jax.tree.map(jnp.zeros_like, start), jnp.array(0.0), jnp.array(1.0), jnp.array(0))
        last = jax.lax.while_loop(unfinished, stage, first)
        return last.front, last.reached

    def traced(self, p: Params) -> Front:
        """The front at parameters that have no values yet: NaN if it is lost, or outgrows its mesh."""
        front, reached = self._follow(self.found.front, self.params, jax.lax.stop_gradient(p))
        usable = (reached == 1) & (elements.defect(front.values) < _USABLE)
        return jax.tree.map(lambda a: jnp.where(usable, a, jnp.nan), front)

    def at(self, p: Params) -> Front:
        """The front at known parameters, on a mesh adapted to it."""
        old, front = min((self.params, self.found.front), self._latest, key=lambda known: _distance(known[0], p))
        if not _distance(old, p):
            return front
        while True:
            front, reached = jax.device_get(self._follow(front, old, p))
            old = _between(old, p, reached)
            found = self.found._replace(front=front)
            if reached < 1 and (not reached or elements.defect(front.values) < _USABLE):
                raise self._lost(found, old, p)
            if elements.defect(front.values) > RESOLVED:
                try:
                    found = polished(self.kinetics, found, old, False)
                except Failure as failure:
                    raise self._lost(found, old, p, f"There {failure}.") from None
            front = found.front
            if reached == 1:
                warn_if_coarse(found)
                self._latest = p, front
                return front

    def _lost(self, found: Found, last: Params, new: Params, cause: str = "") -> ConvergenceError:
        changed = [name for name in new if _distance(self.params[name], new[name])]

        def show(p: Params) -> str:
            return ", ".join(
                f"{name} = {p[name].item():.6g}" if getattr(p[name], "shape", None) == () else name for name in changed
            )

        before, after = (amplitudes(found.layout.harmonics, one.front.values)[1:].max() for one in (self.found, found))
        flattens = "There it flattens into the planar front." if after < before / 4 else "It may cease to exist there."
        return ConvergenceError(
            f"The front could not be followed from {show(self.params)} to {show(new)}: it was lost near {show(last)}. "
            f"{cause or flattens} To look for another, state the problem again at the new parameters."
        )
