"""Rayleigh–Bénard convection."""

from typing import Any

from jax import Array

from jaxevans.models._ranges import positive
from jaxevans.problem import Problem, Wall

GUESS = 2.0


def _matrix(z: Array, lam: Array, p: dict[str, Array]) -> list[list[Any]]:
    square = p["wavenumber"] ** 2
    return [
        [0, 1, 0, 0, 0, 0],
        [square, 0, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, square + lam / p["prandtl"], 0, p["rayleigh"] * square, 0],
        [0, 0, 0, 0, 0, 1],
        [-1, 0, 0, 0, square + lam, 0],
    ]


def rayleigh_benard(rayleigh: Any = 2000.0, wavenumber: Any = 3.0, prandtl: Any = 1.0) -> Problem:
    """A Boussinesq fluid heated from below, between rigid walls at z = 0 and 1 that are held at fixed temperatures.

    Perturbations go as exp(λt + ikx), with time in units of thermal diffusion across the layer. With L = d²/dz² - k²,
    the vertical velocity and the temperature obey (L - λ/Pr) L w = Ra k² θ and (L - λ) θ = -w.
    Y = (w, w′, Lw, (Lw)′, θ, θ′).

    Args:
        rayleigh: the Rayleigh number Ra. Convection sets in at 1707.76, with k = 3.116.
        wavenumber: the horizontal wavenumber k.
        prandtl: the Prandtl number Pr > 0. It changes the growth rates, but not where they vanish.

    Example:
        >>> je.critical_point(je.models.rayleigh_benard(), 2.0, minimize="rayleigh", over="wavenumber")
    """
    rigid = Wall([[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
    prandtl = positive(prandtl, "The Prandtl number must be positive.")
    params = {"rayleigh": rayleigh, "wavenumber": wavenumber, "prandtl": prandtl}
    return Problem(_matrix, (0, 1), rigid, rigid, params, growth="real")
