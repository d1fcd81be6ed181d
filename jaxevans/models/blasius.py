"""Tollmien–Schlichting waves in the Blasius boundary layer."""

import functools

import numpy as np

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.errors import ProblemError
from jaxevans.modeling.tables import Tabulated, tabulated
from jaxevans.models._growth import of_phase_speed
from jaxevans.problem import Decay, Problem, Wall
from jaxevans.problem.arguments import as_interval
from jaxevans.tracing import eagerly

GUESS = 0.36 + 0.01j


@functools.cache
def _flow() -> Tabulated:
    """(U, U″) = (f′, f‴), where 2f‴ + ff″ = 0, f(0) = f′(0) = 0 and f′(∞) = 1."""
    from scipy.integrate import solve_ivp

    # If g solves the equation then so does a·g(ay), so one initial-value problem is enough (Töpfer's scaling).
    s, accuracy = np.linspace(0, 11, 551), {"max_step": 0.04, "rtol": 1e-13, "atol": 1e-18}
    path = solve_ivp(lambda _, g: [g[1], g[2], -g[0] * g[2] / 2], (0, 11), [0, 0, 1], "DOP853", s, **accuracy)
    g, slope, curvature = path.y
    a = slope[-1] ** -0.5
    return tabulated(s / a, np.stack([slope / slope[-1], -(a**4) * g * curvature / 2], axis=1), extend=True)


def orr_sommerfeld(u: Scalar, curvature: Scalar, c: Array, p: Params) -> Rows:
    square, inertia = p["alpha"] ** 2, 1j * p["alpha"] * p["reynolds"]
    return [[0, 1, 0, 0], [square, 0, 1, 0], [0, 0, 0, 1], [-inertia * curvature, 0, square + inertia * (u - c), 0]]


def _matrix(y: Array, c: Array, p: Params) -> Rows:
    u, curvature = _flow()(y)
    return orr_sommerfeld(u, curvature, c, p)


_linearized = orr_sommerfeld  # the name by which stored problems know it
NO_SLIP = Wall([[1, 0, 0, 0], [0, 1, 0, 0]])
FREE_STREAM = Decay(functools.partial(orr_sommerfeld, 1.0, 0.0))


@functools.cache
def _base(interval: tuple[float, float]) -> Problem:
    if interval[0] != 0:
        raise ProblemError(f"The Blasius layer starts at the wall, so `interval` must be (0, b), not {interval}.")
    with eagerly():
        params = {"reynolds": 580, "alpha": 0.179}
        return Problem(_matrix, interval, NO_SLIP, FREE_STREAM, params, 0.4 + 0.1j, growth=of_phase_speed)


def blasius(reynolds: Scalar = 580, alpha: Scalar = 0.179, *, interval: tuple[float, float] = (0, np.inf)) -> Problem:
    """The Orr–Sommerfeld problem of the boundary layer on a flat plate, for the phase speed c.

    The stream function is φ(y) exp(iα(x - ct)), so a mode grows if Im c > 0. Lengths are in √(νx/U), and
    Y = (φ, φ′, ω, ω′) with ω = φ″ - α²φ.

    Args:
        reynolds: √(Ux/ν). That based on the displacement thickness is 1.7208 times as large.
        alpha: the streamwise wavenumber α.
        interval: `(0, b)` truncates the half-line.

    Example:
        >>> je.refine(je.models.blasius(), 0.36 + 0.01j).value      # 0.3641229 + 0.0079597i
    """
    return _base(as_interval(interval)).with_params(reynolds=reynolds, alpha=alpha)
