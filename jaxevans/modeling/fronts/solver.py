"""Converging on a travelling wave, and following it as the parameters change. All of it can be traced."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.modeling.fronts import mesh
from jaxevans.modeling.fronts.collocation import Wave, correction, far_field, residual
from jaxevans.modeling.fronts.equations import Equations, Params

# All relative to each component's amplitude.
_CONVERGED = 2e-11  # Newton's last step
_RESOLVED = 1e-11  # the last Chebyshev coefficient on any element
_AT_REST = 1e-10  # the distance of the mesh's ends from the end states
_LONGEST_STEP = 0.3

_MOST_STAGES = 600
_SHORTEST_STAGE = 1e-4


class Status(enum.IntEnum):
    FOUND = 0
    DIVERGED = 1
    UNRESOLVED = 2
    OTHER_STATE = 3
    NOT_SELECTED = 4
    COLLAPSED = 5


class Effort(NamedTuple):
    """How hard to try. The defaults refuse any start that is not close, which keeps continuation on its branch."""

    iterations: int = 16
    shift: float = 0.0  # one over the first time step, if the start is to relax before Newton's method takes over
    patient: bool = False


class Outcome(NamedTuple):
    wave: Wave
    status: Array
    reached: Array  # the fraction of the way to the new parameters


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _scales(u: Array) -> Array:
    """(1, m): each component's amplitude, with floors for one that is constant or rides on a large offset."""
    amplitude = u.max(axis=0) - u.min(axis=0)
    return (amplitude + 1e-3 * abs(u).max(axis=0) + 1e-5 * amplitude.max())[None, :]


def _span(edges: Array, scaled: Array, decay: Array) -> Array:
    """Where the tails fall to rounding, extrapolated from where they are still well above it."""
    outwards = mesh.nodes(edges)[None, :] * np.array([[-1.0], [1.0]])
    height = abs(scaled[None] - jnp.stack([scaled[:1], scaled[-1:]])).max(axis=2)
    reach = jnp.where(height > 1e-6, outwards + jnp.log(height / 1e-16) / decay[:, None], 0.0).max(axis=1)
    return reach * np.array([-1.0, 1.0])


class _Iterate(NamedTuple):
    wave: Wave
    shift: Array
    size: Array
    steps: Array
    status: Array
    stop: Array


def _converge(equations: Equations, start: Wave, p: Params, effort: Effort, final: Array) -> _Iterate:
    """Damped Newton steps, each followed by a new mesh. A stage that is not `final` need only come close."""
    m = equations.m
    least_amplitude = 1e-4 * jnp.ptp(start.values[:, :m], axis=0).max()

    def iterate(state: _Iterate) -> _Iterate:
        wave = state.wave
        far = far_field(equations, wave.speed, p)
        change, faster = correction(equations, wave, far.rows, p, residual(equations, wave, far.rows, p), state.shift)
        scales = _scales(wave.values[:, :m])
        size = abs(change[:, :m] / scales).max()
        damping = jnp.minimum(1.0, _LONGEST_STEP / size)
        wave = Wave(wave.edges, wave.values + damping * change, wave.speed + damping * faster)

        scaled = wave.values[:, :m] / scales
        span, ends = _span(wave.edges, scaled, far.decay), jnp.stack([wave.edges[0], wave.edges[-1]])
        resolved = (abs(mesh.series(scaled)[:, -1]).max() < _RESOLVED) & (span / ends < 1.1).all()
        at_rest = abs(jnp.stack([scaled[0], scaled[-1]]) - equations.states(p) / scales).max() < _AT_REST
        close = (state.shift == 0) & (size < 1e-3)
        collapsed = jnp.ptp(wave.values[:, :m], axis=0).max() < least_amplitude
        faults = [
            (collapsed, Status.COLLAPSED),
            (~close | ~equations.admissible(p), Status.DIVERGED),
            (~far.separated, Status.NOT_SELECTED),
            (final & ~resolved, Status.UNRESOLVED),
            (final & ~(size < _CONVERGED), Status.DIVERGED),
            (final & ~at_rest, Status.OTHER_STATE),
        ]
        status = jnp.array(int(Status.FOUND))
        for fault, code in reversed(faults):
            status = jnp.where(fault, int(code), status)
        straying = ~close & (size > jnp.minimum(state.size, 2 * _LONGEST_STEP))
        stop = (status == 0) | collapsed | ~jnp.isfinite(size) | (straying & ~effort.patient)

        edges = mesh.adapted(wave.edges, scaled, ends * jnp.clip(span / ends, 0.7, 1.5))
        coefficients = mesh.powers(wave.values, jnp.stack([wave.values[0], wave.values[-1]]))
        moved = Wave(edges, mesh.evaluate(wave.edges, coefficients, mesh.nodes(edges)), wave.speed)
        # Time steps lengthen as the wave comes to rest, and end as Newton's method.
        shift = jnp.where(size < 1e-4, 0.0, state.shift * jnp.clip(size / 0.1, 0.5, 2.0))
        return _Iterate(_choose(stop, wave, moved), shift, size, state.steps + 1, status, stop)

    first = _Iterate(start, *map(jnp.asarray, (effort.shift, np.inf, 0, int(Status.DIVERGED), False)))
    return jax.lax.while_loop(lambda state: ~state.stop & (state.steps < effort.iterations), iterate, first)


def between(old: Params, new: Params, fraction: Any) -> Params:
    """Parameters part of the way, geometrically where the sign allows, since they often range over decades."""

    def one(a: Array, b: Array) -> Array:
        value = a + fraction * (b - a)
        if not jnp.iscomplexobj(value):
            value = jnp.where(a * b > 0, a * abs(b / a) ** fraction, value)
        return jnp.where(fraction == 1, b, value)

    return {name: one(jnp.asarray(old[name]), jnp.asarray(new[name])) for name in new}


@functools.partial(jax.jit, static_argnums=0)
def follow(equations: Equations, start: Wave, old: Params, new: Params, effort: Effort) -> Outcome:
    """The wave at the parameters `new`, by continuation from `start` at `old`. Not differentiable."""

    def stage(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        last, length, stages = state
        fraction = jnp.minimum(last.reached + length, 1.0)
        result = _converge(equations, last.wave, between(old, new, fraction), effort, fraction == 1)
        found = result.status == 0
        wave = _choose(found | effort.patient, result.wave, last.wave)
        length = (fraction - last.reached) * jnp.where(found, jnp.where(result.steps <= 3, 2.0, 1.2), 0.35)
        # Shorter stages do not help a wave that was reached and found wanting.
        hopeless = effort.patient | ((fraction == 1) & (result.size < 1e-6) & (length < 0.01))
        outcome = Outcome(wave, result.status, jnp.where(found, fraction, last.reached))
        return outcome, jnp.where(hopeless, 0.0, length), stages + 1

    def unfinished(state: tuple[Outcome, Array, Array]) -> Array:
        return (state[0].reached < 1) & (state[1] > _SHORTEST_STAGE) & (state[2] < _MOST_STAGES)

    first = Outcome(start, jnp.array(int(Status.DIVERGED)), jnp.array(0.0))
    last = jax.lax.while_loop(unfinished, stage, (first, jnp.array(1.0), jnp.array(0)))[0]
    return last._replace(status=jnp.where((last.reached < 1) & (last.status == 0), int(Status.DIVERGED), last.status))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(equations: Equations, wave: Wave, p: Params) -> Wave:
    """A converged `wave`, as a function of p on its own mesh."""
    return wave


@_implicit.defjvp
def _implicit_jvp(equations: Equations, primals: tuple[Wave, Params], tangents: tuple[Any, Any]) -> tuple[Wave, Wave]:
    p = primals[1]
    wave = _implicit(equations, *primals)  # so that higher derivatives see how the wave moves
    # The rows multiply tails that have fallen to rounding, so their own derivatives do not count.
    rows = far_field(equations, *jax.lax.stop_gradient((wave.speed, p))).rows
    defect = jax.jvp(lambda p: residual(equations, wave, rows, p), (p,), (tangents[1],))[1]
    return wave, Wave(jnp.zeros_like(wave.edges), *correction(equations, wave, rows, p, defect))


@functools.partial(jax.jit, static_argnums=0)
def profile(equations: Equations, outcome: Outcome, p: Params) -> tuple[Array, Array, Array]:
    """The edges, the coefficients of u and the speed: differentiable in p, and NaN unless the wave was found."""
    wave = _implicit(equations, outcome.wave, p)
    valid = jnp.where(outcome.status == 0, 1.0, jnp.nan)
    coefficients = mesh.powers(wave.values[:, : equations.m], equations.states(p))
    return outcome.wave.edges, valid * coefficients, valid * wave.speed
