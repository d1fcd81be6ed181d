"""A wave that the host has found, as a differentiable function of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.modeling.waves import mesh
from jaxevans.modeling.waves.collocation import Defect, Linearized, Setting, Slopes, defect
from jaxevans.modeling.waves.equations import Equations
from jaxevans.modeling.waves.mesh import Wave
from jaxevans.modeling.waves.solver import Iterate, Outcome, rougher
from jaxevans.problem.parameters import Params
from jaxevans.tracing import host_callback


class Found(NamedTuple):
    """All that traced code needs of a wave, padded to one shape."""

    wave: Wave
    slopes: Slopes
    elements: Any  # how many are in use
    rough: Any  # the coefficients and the speed of a less accurate wave
    valid: Any  # 1, or NaN for a wave that only stands in for one that was not found


def _padded(wave: Wave, capacity: int) -> Wave:
    edges, lower = mesh.padded(wave.edges, capacity + 1), mesh.padded(wave.lower, capacity + 1)
    return Wave(edges, lower, mesh.padded(wave.tops, capacity), np.float64(wave.speed))


def coefficients(xp: Any, equations: Equations, wave: Wave, p: Params) -> Any:
    """For `mesh.evaluate`: what the matrix reads of the wave."""
    states = equations.states(xp, p)
    beyond = xp.concatenate([states, np.zeros((2, len(equations.shown) - states.shape[1]))], axis=1)
    return mesh.powers(xp, mesh.series(xp, equations.jets, wave, equations.shown), beyond)


def packed(equations: Equations, outcome: Outcome, p: Params) -> Found:
    capacity, slopes = outcome.setting.capacity, Iterate(equations, outcome, p).slopes
    by_jet, by_speed, units = (mesh.padded(a, capacity) for a in (slopes.by_jet, slopes.by_speed, slopes.units))
    rough = _padded(rougher(equations, outcome, p), capacity)
    return Found(
        _padded(outcome.wave, capacity),
        Slopes(by_jet, by_speed, slopes.rows, units),
        np.int64(len(outcome.wave.tops)),
        (coefficients(np, equations, rough, p), rough.speed),
        np.float64(1),
    )


def _solver(equations: Equations, setting: Setting, transposed: bool) -> Callable[[Found, np.ndarray], np.ndarray]:
    """Solves the linearized equations on flat vectors, which are padded to the same length for JAX's sake."""

    def solve(found: Found, given: np.ndarray) -> np.ndarray:
        count, (by_jet, by_speed, rows, units), whole = int(found.elements), found.slopes, found.wave
        wave = Wave(whole.edges[: count + 1], whole.lower[: count + 1], whole.tops[:count], whole.speed)
        slopes = Slopes(by_jet[:count], by_speed[:count], rows, units[:count])
        linearized = Linearized(equations.jets, setting, wave, slopes)
        result = np.zeros(len(given))
        change, elements, others = _parts(
            setting, found, given if transposed else result, result if transposed else given
        )
        if transposed:
            change = Wave(0.0, change.lower[: count + 1], change.tops[:count], change.speed[0])
            elements[:count], others[:] = linearized.solve_transposed(change)
        else:
            solution = linearized.solve(Defect(elements[:count], others))[0]
            change.lower[: count + 1], change.tops[:count], change.speed[0] = solution[1:]
        return result

    return solve


def _layout(setting: Setting, found: Found) -> tuple[np.ndarray, np.ndarray]:
    """Where the parts of the unknowns end in a flat vector, and where those of the equations do."""
    wave, n = found.wave, found.wave.lower.shape[1]
    heights = found.slopes.by_speed.size + setting.capacity * n, 2 * n + max(len(setting.pins), 1)
    return np.cumsum([wave.lower.size, wave.tops.size, 1]), np.cumsum(heights)


def _parts(setting: Setting, found: Found, unknowns: Any, equations: Any) -> tuple[Wave, Any, Any]:
    """Views of two flat vectors."""
    ((a, b, c), (d, e)), wave = _layout(setting, found), found.wave
    change = Wave(
        wave.edges, unknowns[:a].reshape(wave.lower.shape), unknowns[a:b].reshape(wave.tops.shape), unknowns[b:c]
    )
    return change, equations[:d].reshape(setting.capacity, -1), equations[d:e]


def differentiable(equations: Equations, setting: Setting, found: Found, p: Params) -> Wave:
    """`found.wave`, whose derivatives of any order keep the discrete equations solved on its mesh."""
    jets, length = equations.jets, max(ends[-1] for ends in _layout(setting, found))

    def flat(*parts: Any) -> Array:
        vector = jnp.concatenate([jnp.ravel(part) for part in parts])
        return jnp.pad(vector, (0, length - len(vector)))

    def unpacked(found: Found, vector: Array, p: Params) -> Wave:
        wave = _parts(setting, found, vector, vector)[0]
        edges = wave.edges / wave.edges[-1] * equations.period(jnp, p) if equations.periodic else wave.edges
        return wave._replace(edges=edges, speed=equations.held_speed(jnp, p) if setting.held else wave.speed[0])

    def residual(found: Found, vector: Array, p: Params) -> Array:
        wave = unpacked(found, vector, p)
        jet = mesh.jet_of(jnp, jets, wave)
        values = equations.residual(jet.reshape(-1, jet.shape[2]), wave.speed, p)
        # The rows multiply tails that have fallen to rounding, so their own derivatives do not count.
        away = (
            jnp.stack([wave.lower[0], wave.lower[found.elements]])
            - jets.constant(equations.states(jnp, p))[:, jets.lower]
        )
        return flat(*defect(jnp, jets, setting, wave, jet, values, jnp.einsum("sij,sj->i", found.slopes.rows, away)))

    @jax.custom_jvp
    def solution(found: Found, p: Params) -> Array:
        return flat(*found.wave[1:])

    @solution.defjvp
    def tangent(primals: tuple[Found, Params], tangents: tuple[Any, Params]) -> tuple[Array, Array]:
        found, p = jax.lax.stop_gradient(primals[0]), primals[1]
        vector = solution(found, p)  # so that higher derivatives see how the wave moves
        push = jax.jvp(lambda p: residual(found, vector, p), (p,), (tangents[1],))[1]

        def solver(transposed: bool) -> Callable[..., Array]:
            return lambda _, given: host_callback(
                _solver(equations, setting, transposed), np.zeros(length), found, given
            )

        def jacobian(change: Array) -> Array:
            return jax.jvp(lambda vector: residual(found, vector, p), (vector,), (change,))[1]

        return vector, jax.lax.custom_linear_solve(jacobian, -push, solver(False), solver(True))

    return unpacked(found, solution(found, p), p)
