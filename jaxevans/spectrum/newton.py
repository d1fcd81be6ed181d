"""Damped Newton iteration on one grid, traceable throughout."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevans.problem import System
from jaxevans.shooting.grids import rougher
from jaxevans.shooting.methods import Method
from jaxevans.shooting.sweep import Grid, newton_step

_MOST_ITERATIONS = 60
ROUNDING = 1.5e-14  # no error is stated below this, relative to max(1, |λ|)

# One loop runs all the passes, so that D is compiled once.
_ITERATE, _COMPARE, _PROBE, _FINISHED = range(4)


class Roots(NamedTuple):
    """JAX or NumPy arrays, with one entry for each lane."""

    value: Any  # NaN if no root was approached
    error: Any
    converged: Any
    multiplicity: Any  # an estimate, or 1 if not probed
    iterations: Any


class _Search(NamedTuple):
    point: Array  # the last accepted iterate
    step: Array  # Newton's step from it
    older_point: Array  # the same for the one before
    older_step: Array
    ceiling: Array  # the greatest log |D| at which the trial is accepted
    steepness: Array  # log |D'| at `point`
    trial: Array
    refusals: Array
    remaining: Array  # the estimated distance from `point + step` to the root
    done: Array
    quadratic: Array  # whether the last full step shrank the next as it does at a simple root
    iterations: Array


def _scale(lam: Array) -> Array:
    return jnp.maximum(1.0, abs(lam))


def towards_pole(z: Sequence[Any], f: Sequence[Any]) -> Any:
    """The move from the last of three points z to r, where m / (z - r) + constant takes the values f = D'/D.

    The constant takes up D's exponential trend, which in a stiff problem leads Newton's method past the nearest root.
    """
    return (z[2] - z[0]) / ((f[2] - f[1]) / (z[2] - z[1]) * (z[1] - z[0]) / (f[1] - f[0]) - 1)


def _advanced(s: _Search, step: Array, height: Array, tol: Array) -> _Search:
    """The search after D was evaluated at `s.trial`. No rule depends on the size of D."""
    # The local basis changes |D| by a bounded factor from point to point, hence slack, and a limit on refusals.
    accept = jnp.isfinite(step) & ((height < s.ceiling) | (s.refusals >= 5) | (abs(step) < abs(s.step) / 4))
    full = (s.refusals == 0) & (s.trial == s.point + s.step)
    ratio = jnp.where(full, jnp.minimum(abs(step) / abs(s.step), 0.95), 0.95)
    fit = towards_pole((s.older_point, s.point, s.trial), (1 / s.older_step, 1 / s.step, 1 / step))
    fitted = accept & (abs(step) > 0.3 * abs(s.step)) & jnp.isfinite(fit) & (s.iterations < _MOST_ITERATIONS // 2)
    wandering = accept & (abs(step) > abs(s.step)) & (s.iterations > 5)
    accepted = s._replace(
        point=s.trial,
        step=step,
        older_point=s.point,
        older_step=s.step,
        ceiling=jnp.where(fitted, jnp.inf, height + 1),
        steepness=height - jnp.log(abs(step)),
        refusals=0 * s.refusals,
        remaining=abs(step) * ratio / (1 - ratio),
    )
    s = jax.tree.map(functools.partial(jnp.where, accept), accepted, s._replace(refusals=s.refusals + 1))

    size, move = _scale(s.point), jnp.where(fitted, fit, s.step)
    move = jnp.where(abs(move) > 0.9 * size, 0.9 * size * move / abs(move), move) * 0.4**s.refusals
    move *= jnp.exp(0.5j * (jnp.maximum(s.refusals - 1, 0) * (-1.0) ** s.refusals + wandering))  # off the real axis
    # D/D' is 0/0 on a multiple root, and NaN on a cut. A point beside it tells which.
    move = jnp.where(jnp.isnan(s.step), (1e-9 + 1e-10j) * size * 10.0**s.refusals, move)
    done = accept & ((s.remaining <= tol * size / 4) | (abs(s.step) <= 4e-16 * abs(s.point)))
    return s._replace(trial=s.point + move, done=done, quadratic=ratio < 0.1, iterations=s.iterations + 1)


@functools.partial(jax.jit, static_argnames="method")
def newton(system: System, method: Method, grid: Grid, guess: Array, tol: Array, probe: Array) -> Roots:
    """Roots of D on `grid` from (lanes,) guesses. With `probe`, or in doubt, a pass checks multiplicity and noise."""
    system, guess = lax.stop_gradient((system, guess))
    rough = rougher(system.form, grid)
    lanes = len(guess)

    def offset(s: _Search, shift: Array) -> Array:
        return jnp.clip(8 * (abs(shift) + s.remaining), 1e-9 * _scale(s.point), 1e-4 * _scale(s.point))

    def body(state: tuple[Array, _Search, Array, Array]) -> tuple[Array, _Search, Array, Array]:
        phase, s, shift, back = state
        lam = jnp.where(phase == _ITERATE, s.trial, s.point + s.step + jnp.where(phase == _PROBE, offset(s, shift), 0))
        step, height = newton_step(
            system, method, Grid(jnp.where(phase == _COMPARE, rough.nodes, grid.nodes), grid.match), lam
        )
        moves = (phase == _ITERATE) & ~s.done
        s = jax.tree.map(functools.partial(jnp.where, moves), _advanced(s, step, height, tol), s)
        searching = (phase == _ITERATE) & (~s.done & (s.iterations < _MOST_ITERATIONS) & (s.refusals < 12)).any()
        shift = jnp.where(phase == _COMPARE, jnp.where(height == -jnp.inf, 0, step), shift)
        if method.representation.has_poles:
            # Past a blow-up, a Riccati flow gives D a thicket of false zeros, and a slope that no two meshes share.
            false = (phase == _COMPARE) & (abs(height - jnp.log(abs(step)) - s.steepness) > 1)
            s = s._replace(point=jnp.where(false, jnp.nan, s.point))
        following = jnp.where((phase == _COMPARE) & ~probe & s.quadratic.all(), _FINISHED, phase + 1)
        return jnp.where(searching, _ITERATE, following), s, shift, jnp.where(phase == _PROBE, step, back)

    nan, zero = jnp.full(lanes, jnp.nan, complex), jnp.zeros(lanes, int)
    inf = jnp.full(lanes, jnp.inf, float)
    start = _Search(guess, nan, nan, nan, inf, inf, guess, zero, inf, zero > 0, zero > 0, zero)
    _, s, shift, back = lax.while_loop(lambda state: state[0] < _FINISHED, body, (jnp.array(_ITERATE), start, nan, nan))

    # From a distance d, Newton's step towards a root of multiplicity m is d/m. For m = 1 what is left is noise.
    value, distance = s.point + s.step, offset(s, shift)
    probed = probe | ~s.quadratic.all()
    multiplicity = jnp.where(probed, jnp.clip(jnp.round(distance / abs(back)), 1, 20), 1)
    noise = jnp.where(probed & (multiplicity == 1), abs(back + distance), 0)
    error = 2 * multiplicity * abs(shift) + s.remaining + 3 * noise + ROUNDING * _scale(value)
    # Newton's step is small beside a branch point or a pole too, but there it does not lead back.
    genuine = ~probed | ((-distance / back).real > 0.8)
    found = (
        genuine & jnp.isfinite(value) & (s.done | (abs(s.step) < 1e-5 * _scale(value)))
    )  # rounding stalls it near a multiple root
    measurable = found & jnp.isfinite(error) & (grid.nodes[1] < grid.nodes[-1])
    return Roots(
        jnp.where(found, value, jnp.nan),
        jnp.where(measurable, error, jnp.inf),
        s.done & found,
        multiplicity,
        s.iterations,
    )
