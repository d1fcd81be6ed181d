"""Rayleigh–Bénard convection."""

import functools

import jax.numpy as jnp

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.models._ranges import positive
from jaxevans.problem import Problem, Wall
from jaxevans.tracing import eagerly

GUESS = 2.0


def _matrix(z: Array, lam: Array, p: Params) -> Rows:
    square = p["wavenumber"] ** 2
    return [
        [0, 1, 0, 0, 0, 0],
        [square, 0, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, square + lam / p["prandtl"], 0, p["rayleigh"] * square, 0],
        [0, 0, 0, 0, 0, 1],
        [-1, 0, 0, 0, square + lam, 0],
    ]


def _energy(z: Array, p: Params) -> Array:
    weights = jnp.array([1, 1 / p["wavenumber"], jnp.sqrt(abs(p["rayleigh"] * p["prandtl"]))])
    return weights[:, None] * jnp.eye(6)[jnp.array([0, 1, 4])]


@functools.cache
def _base() -> Problem:
    with eagerly():
        rigid = Wall([[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
        params = {"rayleigh": 2000, "wavenumber": 3, "prandtl": 1}
        return Problem(_matrix, (0, 1), rigid, rigid, params, growth="real", energy=_energy)


def rayleigh_benard(rayleigh: Scalar = 2000.0, wavenumber: Scalar = 3.0, prandtl: Scalar = 1.0) -> Problem:
    """A Boussinesq fluid heated from below, between rigid walls at z = 0 and 1 that are held at fixed temperatures.

    Perturbations go as exp(λt + ikx), with time in units of thermal diffusion across the layer. With L = d²/dz² - k²,
    the vertical velocity and the temperature obey (L - λ/Pr) L w = Ra k² θ and (L - λ) θ = -w.
    Y = (w, w′, Lw, (Lw)′, θ, θ′). The energy is ∫ |w|² + |w′/k|² + |Ra| Pr |θ|² dz, in which the operator is normal.

    Args:
        rayleigh: the Rayleigh number Ra. Convection sets in at 1707.76, with k = 3.116.
        wavenumber: the horizontal wavenumber k.
        prandtl: the Prandtl number Pr > 0. It changes the growth rates, but not where they vanish.

    Example:
        >>> je.critical_point(je.models.rayleigh_benard(), 2.0, minimize="rayleigh", over="wavenumber")
    """
    prandtl = positive(prandtl, "The Prandtl number must be positive.")
    return _base().with_params(rayleigh=rayleigh, wavenumber=wavenumber, prandtl=prandtl)
