"""The viscous shock of an isentropic gas."""

import functools

from jaxevans.arrays import Scalar
from jaxevans.modeling.arguments import require_sympy
from jaxevans.modeling.pdes.statement import from_pde
from jaxevans.problem import Problem

GUESS = 0.01


@functools.cache
def _base() -> Problem:
    sp = require_sympy()
    x, t = sp.symbols("x t")
    v_plus, gamma = sp.symbols("v_plus gamma", positive=True)
    v, u = sp.Function("v")(x, t), sp.Function("u")(x, t)
    pressure = (v_plus - 1) / (1 - v_plus**-gamma) * v**-gamma
    equations = [v.diff(t) - u.diff(x), u.diff(t) + (pressure - u.diff(x) / v).diff(x)]
    return from_pde(equations, [v, u], [1, 0], [v_plus, v_plus - 1], {v_plus: 0.1, gamma: 5 / 3}, growth="real")


def isentropic_shock(v_plus: Scalar = 0.1, gamma: Scalar = 5 / 3) -> Problem:
    """The shock of `v_t = u_x`, `u_t + (a v^-γ)_x = (u_x/v)_x` from (v, u) = (1, 0) to (v₊, v₊ - 1). Needs SymPy.

    With a = (v₊ - 1)/(1 - v₊^-γ) its speed is -1. It is stable at every strength. Y = (v, u, the flux of momentum).

    Args:
        v_plus: the specific volume behind the shock, between 0 (infinitely strong) and 1.
        gamma: the adiabatic index γ.

    Example:
        >>> je.stability(je.models.isentropic_shock(v_plus=1e-3)).stable        # True
    """
    return _base().with_params(v_plus=v_plus, gamma=gamma)
