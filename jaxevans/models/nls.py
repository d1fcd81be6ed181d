"""The standing pulse of the nonlinear Schrödinger equation."""

import functools

from jaxevans.arrays import Scalar
from jaxevans.modeling.arguments import require_sympy
from jaxevans.modeling.pdes.statement import from_pde
from jaxevans.problem import Problem
from jaxevans.problem.statement import with_rules

GUESS = 3.0


@functools.cache
def _base() -> Problem:
    sp = require_sympy()
    (x, t), power = sp.symbols("x t"), sp.Symbol("power", positive=True)
    psi = sp.Function("psi")(x, t)
    equation = sp.I * psi.diff(t) + psi.diff(x, 2) + abs(psi) ** power * psi - psi
    return with_rules(from_pde(equation, [psi], 0, 0, {power: 6}), growth="real")


def nls(power: Scalar = 6, *, speed: Scalar = 0.0) -> Problem:
    """The pulse of `iψ_t + ψ_xx + |ψ|^power ψ = ψ`. Needs SymPy.

    It has one unstable eigenvalue if power > 4. Y = (Re ψ, Re ψ′, Im ψ, Im ψ′).

    Args:
        power: of the nonlinearity, positive.
        speed: between -2 and 2.

    Example:
        >>> je.refine(je.models.nls(power=6), 3.0).value        # 2.905088378
    """
    return _base().with_params(power=power, speed=speed)
