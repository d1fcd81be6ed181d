"""Damped Newton iteration on one grid, traceable throughout."""

import functools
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
    height: Array  # log |D| there
    trial: Array
    refusals: Array
    remaining: Array  # the estimated distance from `point + step` to the root
    done: Array
    quadratic: Array  # whether the last full step shrank the next as it does at a simple root
    iterations: Array


def _scale(lam: Array) -> Array:
    return jnp.maximum(1.0, abs(lam))


def _advanced(s: _Search, step: Array, height: Array, tol: Array) -> _Search:
    """The search after D was evaluated at `s.trial`. No rule depends on the size of D."""
    first = jnp.isnan(s.step)
    # The local basis changes |D| by a bounded factor from point to point, hence the slack, and the limit on refusals.
    accept = jnp.isfinite(step) & (first | (height < s.height + 1) | (s.refusals >= 5) | (abs(step) < abs(s.step) / 4))
    full = (s.refusals == 0) & (s.trial == s.point + s.step)
    ratio = jnp.where(full, jnp.minimum(abs(step) / abs(s.step), 0.95), 0.95)
    wandering = accept & (abs(step) > abs(s.step)) & (s.iterations > 3)
    remaining = jnp.where(accept, abs(step) * ratio / (1 - ratio), s.remaining)
    refusals = jnp.where(accept, 0, s.refusals + 1)
    point, step = jnp.where(accept, s.trial, s.point), jnp.where(accept, step, s.step)
    done = accept & ((remaining <= tol * _scale(point) / 4) | (abs(step) <= 4e-16 * abs(point)))

    move = jnp.where(abs(step) > 0.9 * _scale(point), 0.9 * _scale(point) * step / abs(step), step) * 0.4**refusals
    move *= jnp.exp(0.5j * (jnp.maximum(refusals - 1, 0) * (-1.0) ** refusals + wandering))  # off the real axis
    # D/D' is 0/0 on a multiple root, and NaN on a cut. A point beside it tells which.
    move = jnp.where(jnp.isnan(step), (1e-9 + 1e-10j) * _scale(point) * 10.0**refusals, move)
    height = jnp.where(accept, height, s.height)
    return _Search(point, step, height, point + move, refusals, remaining, done, ratio < 0.1, s.iterations + 1)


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
        following = jnp.where((phase == _COMPARE) & ~probe & s.quadratic.all(), _FINISHED, phase + 1)
        return jnp.where(searching, _ITERATE, following), s, shift, jnp.where(phase == _PROBE, step, back)

    nan, zero = jnp.full(lanes, jnp.nan, complex), jnp.zeros(lanes, int)
    start = _Search(
        guess, nan, jnp.full(lanes, jnp.inf), guess, zero, jnp.full(lanes, jnp.inf), zero > 0, zero > 0, zero
    )
    _, s, shift, back = lax.while_loop(lambda state: state[0] < _FINISHED, body, (jnp.array(_ITERATE), start, nan, nan))

    # From a distance d, Newton's step towards a root of multiplicity m is d/m. For m = 1 what is left is noise.
    value, distance = s.point + s.step, offset(s, shift)
    probed = probe | ~s.quadratic.all()
    multiplicity = jnp.where(probed, jnp.clip(jnp.round(distance / abs(back)), 1, 20), 1)
    noise = jnp.where(probed & (multiplicity == 1), abs(back + distance), 0)
    error = 2 * multiplicity * abs(shift) + s.remaining + 3 * noise + ROUNDING * _scale(value)
    # Newton's step is small beside a branch point or a pole too, but there it does not lead back.
    genuine = ~probed | ((-distance / back).real > 0.8)
    found = genuine & (s.done | (abs(s.step) < 1e-5 * _scale(value)))  # rounding stalls it near a multiple root
    measurable = found & jnp.isfinite(error) & (grid.nodes[1] < grid.nodes[-1])
    return Roots(
        jnp.where(found, value, jnp.nan),
        jnp.where(measurable, error, jnp.inf),
        s.done & found,
        multiplicity,
        s.iterations,
    )
