"""Problems from SymPy equations. SymPy is optional, so the work is in modules that are imported on first use."""

from collections.abc import Sequence

from jaxevans.modeling.arguments import Domain, Name, Relations, SymbolValues, Unknowns, require_sympy
from jaxevans.problem import Interface, Problem
from jaxevans.problem.anchors import DEFAULT_ANCHOR
from jaxevans.problem.statement import GrowthRule
from jaxevans.tracing import require_x64


def from_sympy(
    equations: Relations,
    unknowns: Unknowns,
    domain: Domain,
    eigenvalue: Name,
    conditions: Relations = (),
    params: SymbolValues | None = None,
    anchor: complex = DEFAULT_ANCHOR,
    *,
    interfaces: Sequence[Interface] = (),
    growth: GrowthRule | None = None,
    energy: Relations | None = None,
    outgoing: str | None = None,
) -> Problem:
    """A problem from linear, homogeneous differential equations of any order.

    Y lists each unknown in turn, followed by its derivatives below the highest: `(u, u', v, v', v'')` for equations
    in u'' and v'''. An unknown that is never differentiated is eliminated. An equation that holds no highest
    derivative, such as continuity in a flow, lowers an order: `(u, u', v, p)` for plane flow in primitive variables.

    The break points of `Piecewise`, `Heaviside`, `Abs`, `sign`, `Min`, `Max`, `floor` and `DiracDelta` become
    interfaces, with the transfer matrix that the equations imply. Write a flux with a jump unevaluated, as
    `Derivative(p * u(x).diff(x), x)`, because `diff` drops the delta function of a `Piecewise`.

    Args:
        equations: an `Eq` or an expression that equals zero, or a list of them, one for each unknown.
        unknowns: `[u(x), ...]`. On a finite domain a plain symbol is an unknown number, whose equation may hold values
            at the ends. It takes its place in Y as a constant.
        domain: `(x, a, b)`. Solutions decay at an infinite end. A singular end is `Regular`, and needs no condition.
        eigenvalue: the symbol λ. It may appear anywhere, as long as it does so holomorphically.
        conditions: `Eq`s or expressions in values at the ends, such as `u(0)` and `u(x).diff(x).subs(x, 1)`. They
            may hold derivatives of any order, and may couple the ends.
        params: a value for each other symbol, keyed by the symbol or its name. The problem knows them by name. They
            may also set ends and break points.
        anchor: a λ off the essential spectrum, as for `Problem`.
        interfaces: further `Interface`s, acting on Y. A transfer given at a break point replaces the automatic one.
        growth: what counts as growth, as for `Problem`.
        energy: a list of linear expressions in the unknowns, the sum of whose squared moduli is the density of the
            energy. By default, the unknowns that λ multiplies.
        outgoing: `"left"`, `"right"` or `"both"`: the ends, infinite or singular, that are `Outgoing`. The `anchor`
            must then be a λ at which outgoing waves decay.

    Example:
        >>> x, lam, load = sympy.symbols("x lambda load")
        >>> u = sympy.Function("u")
        >>> beam = u(x).diff(x, 4) + load * u(x).diff(x, 2) - lam * u(x)
        >>> clamped = [u(x).diff(x, k).subs(x, end) for k in (0, 1) for end in (0, 1)]
        >>> je.from_sympy(beam, [u(x)], (x, 0, 1), lam, clamped, {load: 10})
    """
    require_x64()
    require_sympy("from_sympy")
    from jaxevans.modeling.symbolic.assembly import assemble
    from jaxevans.modeling.symbolic.reading import Vocabulary

    words = Vocabulary(unknowns, domain, eigenvalue, params)
    return assemble(words, equations, conditions, interfaces, energy, outgoing, anchor, growth)
