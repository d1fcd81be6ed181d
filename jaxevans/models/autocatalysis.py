"""Fronts of the autocatalytic reaction U + mV → (m + 1)V."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, Scalar
from jaxevans.errors import ProblemError
from jaxevans.modeling.fronts.statement import travelling_wave
from jaxevans.problem import Problem
from jaxevans.problem.arguments import as_interval
from jaxevans.tracing import eagerly

GUESS = 0.02 + 0.09j
# Below this v counts as 0. Rounding leaves v at or below 0 ahead of the front, where v^m has no derivative in m.
_ABSENT = 1e-30


def _reaction(state: Array, p: Params) -> list[Array]:
    u, v = state
    present = v > _ABSENT
    rate = jnp.where(present, u * jnp.exp(p["m"] * jnp.log(jnp.where(present, v, 1.0))), 0.0)
    return [-rate, rate]


def _diffusivities(p: Params) -> list[Scalar]:
    return [p["delta"], 1.0]


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    with eagerly():
        params = {"delta": 0.1, "m": 9.0}
        return travelling_wave(
            _reaction, _diffusivities, [0, 1], [1, 0], params, interval=interval, anchor=1.0, growth="real"
        )


def autocatalysis(
    delta: Scalar = 0.1, m: Scalar = 9, *, wavenumber: Scalar = 0.0, interval: tuple[float, float] = (-np.inf, np.inf)
) -> Problem:
    """The slowest front of `u_t = δ Δu - u v^m`, `v_t = Δv + u v^m`, from (u, v) = (0, 1) on the left to (1, 0).

    Y = (u, v, u′, v′), and perturbations go as exp(λt + iky). The front is centred on x = 0; `wave_profile` returns it.

    Args:
        delta: δ > 0, the diffusivity of the reactant over that of the autocatalyst.
        m: the order of the reaction, a real number of at least 2.
        wavenumber: the transverse wavenumber k.
        interval: truncates the line.

    Example:
        >>> je.refine(je.models.autocatalysis(delta=0.1, m=9), 0.02 + 0.09j).value      # 0.0166717 + 0.0939995i
    """
    if isinstance(m, int | float | np.number) and m < 2:
        raise ProblemError(f"The order of the autocatalytic reaction must be m >= 2, not {m:g}.")
    return _base(as_interval(interval)).with_params(delta=delta, m=m, wavenumber=wavenumber)
