"""The steady cells of the Kuramoto–Sivashinsky equation."""

import functools
import math

from jaxevans.arrays import Scalar
from jaxevans.modeling.arguments import require_sympy
from jaxevans.modeling.pdes.statement import from_pde
from jaxevans.problem import Problem

GUESS = 0.25


@functools.cache
def _base() -> Problem:
    sp = require_sympy()
    x, t, k = sp.symbols("x t k")
    u = sp.Function("u")(x, t)
    equation = u.diff(t) + u * u.diff(x) + u.diff(x, 2) + u.diff(x, 4)
    return from_pde(equation, [u], params={k: 0.8}, period=2 * sp.pi / k, guess=-2.5 * sp.sin(k * x), growth="real")


def kuramoto_sivashinsky(k: Scalar = 0.9, *, phase: Scalar = math.pi) -> Problem:
    """The odd steady wave of `u_t + u u_x + u_xx + u_xxxx = 0` of period 2π/k. Needs SymPy.

    It is stable at k = 0.8, and not at 0.9. Y = (u, u′, u″, the flux).

    Args:
        k: the wavenumber of the cells, between 1/2 and 1.
        phase: of a perturbation across one cell, as for `periodic`.

    Example:
        >>> je.refine(je.models.kuramoto_sivashinsky(k=0.9, phase=1), 0.2).value        # 0.192897210932
    """
    return _base().with_params(k=k, phase=phase)
