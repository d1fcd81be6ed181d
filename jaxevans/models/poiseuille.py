"""Plane Poiseuille flow."""

import functools

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.models._growth import of_phase_speed
from jaxevans.models.blasius import NO_SLIP, orr_sommerfeld
from jaxevans.problem import Problem
from jaxevans.tracing import eagerly

GUESS = 0.24 + 0.004j


def _matrix(y: Array, c: Array, p: Params) -> Rows:
    return orr_sommerfeld(1 - y**2, -2, c, p)


@functools.cache
def _base() -> Problem:
    with eagerly():
        return Problem(_matrix, (-1, 1), NO_SLIP, NO_SLIP, {"reynolds": 1e4, "alpha": 1}, growth=of_phase_speed)


def poiseuille(reynolds: Scalar = 1e4, alpha: Scalar = 1.0) -> Problem:
    """The Orr–Sommerfeld problem of the flow U = 1 - y² between walls at y = ±1, for the phase speed c.

    The stream function is φ(y) exp(iα(x - ct)), so a mode grows if α Im c > 0, which is the problem's own `growth`.
    Y = (φ, φ′, ω, ω′) with ω = φ″ - α²φ. Both the even and the odd modes are present.

    Args:
        reynolds: the Reynolds number, from the centre-line speed and the half-width.
        alpha: the streamwise wavenumber α.

    Example:
        >>> je.refine(je.models.poiseuille(), 0.24).value       # 0.23752649 + 0.00373967i
    """
    return _base().with_params(reynolds=reynolds, alpha=alpha)
