"""The linear spreading speed. SymPy is optional, so the work is in modules that are imported on first use."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxevans.arrays import HostArray, Scalar
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import PerField, Relations, SymbolValues, Unknowns, require_sympy
from jaxevans.tracing import eagerly, is_traced, known, require_x64


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SpreadingSpeed(Printable):
    """The result of `spreading_speed`. Far ahead, the front goes as exp(rate · (x - speed · t) + i · frequency · t).

    Attributes:
        speed: that of the right edge of a disturbance. It is negative if that edge is swept to the left.
        rate: the complex spatial exponent, whose real part is negative.
        frequency: in the frame of the front. For real fields it is not negative, as the conjugate mode is there too.
        error: an estimate from above of the error of the speed.
        branches: the paths of the two exponents that meet at `rate`, as the growth is raised. The first decays.
    """

    speed: Scalar
    rate: Scalar
    frequency: Scalar
    error: float
    branches: tuple[HostArray, ...]

    def _table(self) -> Table:
        # Only the speed has an error of its own. The others are shown to ten figures of the front's own scales.
        scales = {"rate": abs(self.rate), "frequency": abs(self.frequency) + abs(self.speed * self.rate)}
        rows = [["speed", format_complex(self.speed, self.error)]]
        rows += [[name, format_complex(getattr(self, name), 1e-10 * scale)] for name, scale in scales.items()]
        return Table(
            "The linear spreading speed, to the right", ["", "value"], rows, [f"Its error is {self.error:.1e}."]
        )


def spreading_speed(
    equations: Relations, unknowns: Unknowns, state: PerField, params: SymbolValues | None = None
) -> SpreadingSpeed:
    """The speed at which a small, localized disturbance of an unstable uniform state spreads to the right.

    It is that of the fastest frame in which a pinched double root of the linearization is neutral. A pulled front moves
    at this speed, and a pushed one is faster. The result can be differentiated in `params` with `grad` or `jacfwd`.

    Args:
        equations, unknowns, params: as for `from_pde`.
        state: the equilibrium: numbers or formulas in the parameters, one for each unknown.

    Returns:
        A `SpreadingSpeed`, with `.speed`, `.rate` and `.frequency`.

    Raises:
        ProblemError: if the state is stable or no equilibrium, the PDE is ill posed, or the front is a jump.

    Example:
        >>> x, t, r = sympy.symbols("x t r")
        >>> u = sympy.Function("u")(x, t)
        >>> je.spreading_speed(u.diff(t) - u.diff(x, 2) - r * u * (1 - u), [u], 0, {r: 4}).speed     # 2√r
    """
    require_x64()
    require_sympy("spreading_speed")
    from jaxevans.modeling.pdes.reading import Pde
    from jaxevans.modeling.spreading.symbol import Linearization, marginal, with_derivatives

    if is_traced([state]):
        raise ProblemError("`state` holds a traced value. Give it as formulas in the parameters, or as plain numbers.")
    if isinstance(params, Mapping) and known(list(params.values())) is None:
        raise ProblemError(
            "`spreading_speed` searches in Python, and cannot run under jit or vmap. Use grad or jacfwd, and a loop."
        )
    with eagerly(), np.errstate(all="ignore"):
        pde = Pde(equations, unknowns, params)
        found = marginal(linear := Linearization(pde, state))
    speed, sigma, nu = with_derivatives(linear, found, p) if is_traced(p := pde.words.params) else found.root[:3]
    return SpreadingSpeed(speed, nu, (sigma + speed * nu).imag, float(found.root.error), found.branches)
