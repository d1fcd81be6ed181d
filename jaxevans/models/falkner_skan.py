"""Tollmien–Schlichting waves in the boundary layer on a wedge."""

import functools

import numpy as np

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.modeling.arguments import require_sympy
from jaxevans.modeling.pdes.steady import SteadyState, steady_state
from jaxevans.models._growth import of_phase_speed
from jaxevans.models.blasius import FREE_STREAM, NO_SLIP, orr_sommerfeld
from jaxevans.problem import Problem
from jaxevans.tracing import eagerly

GUESS = 0.36 + 0.01j

_OUTSIDE = 30.0  # This η is beyond the layer for every β, so η - f there is the displacement thickness.


def _flow() -> SteadyState:
    sp = require_sympy()
    eta, beta = sp.symbols("eta beta")
    f = sp.Function("f")(eta)
    equation = f.diff(eta, 3) + f * f.diff(eta, 2) + beta * (1 - f.diff(eta) ** 2)
    conditions = [f.subs(eta, 0), f.diff(eta).subs(eta, 0), f.diff(eta).subs(eta, sp.oo) - 1]
    return steady_state(equation, [f], (eta, 0, sp.oo), conditions, {beta: 0}, guess=eta - sp.tanh(eta))


def _matrix(flow: SteadyState, y: Array, c: Array, p: Params) -> Rows:
    thickness = _OUTSIDE - flow(_OUTSIDE)[0]
    u, curvature = (flow.derivative(thickness * y, order)[0] for order in (1, 3))
    return orr_sommerfeld(u, thickness**2 * curvature, c, p)


@functools.cache
def _base() -> Problem:
    with eagerly():
        matrix, params = functools.partial(_matrix, _flow()), {"beta": 0.0, "reynolds": 1000.0, "alpha": 0.3}
        return Problem(matrix, (0, np.inf), NO_SLIP, FREE_STREAM, params, 0.4 + 0.1j, growth=of_phase_speed)


def falkner_skan(beta: Scalar = 0.0, reynolds: Scalar = 1000.0, alpha: Scalar = 0.3) -> Problem:
    """The Orr–Sommerfeld problem of U = f′, where f‴ + ff″ + β(1 - f′²) = 0, for the phase speed c. Needs SymPy.

    The stream function is φ(y) exp(iα(x - ct)), so a mode grows if Im c > 0. Lengths are in displacement thicknesses,
    and Y = (φ, φ′, ω, ω′) with ω = φ″ - α²φ. The flow is a `steady_state`, so there are derivatives in β too.

    Args:
        beta: Hartree's β: 0 for a flat plate, 1 at a stagnation point. The layer separates at -0.1988.
        reynolds: on the displacement thickness and the speed outside the layer.
        alpha: the streamwise wavenumber α.

    Example:
        >>> je.critical_point(je.models.falkner_skan(beta=0), 0.36 + 0.01j, minimize="reynolds", over="alpha")  # 519.06
    """
    return _base().with_params(beta=beta, reynolds=reynolds, alpha=alpha)
