"""Problems from PDEs. SymPy is optional, so the work is in modules that are imported on first use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import require_sympy
from jaxevans.modeling.waves.start import require_elements
from jaxevans.problem import Problem
from jaxevans.tracing import eagerly, is_traced, require_x64


def from_pde(
    equations: Any,
    unknowns: Any,
    left_state: Any = None,
    right_state: Any = None,
    params: Mapping[Any, Any] | None = None,
    *,
    speed: Any = None,
    fixed_speed: bool = False,
    guess: Any = None,
    profile: Any = None,
    period: Any = None,
    anchor: complex | None = None,
    elements: int = 48,
) -> Problem:
    """The stability problem of a front, shock, pulse or wave train u(x - ct) of a PDE.

    The profile and the speed are computed, and follow the parameters; `wave_profile` returns them. Perturbations go
    as exp(λt + iky). Y lists each unknown in turn, followed by its x-derivatives below the highest, and then the flux
    of each conservation law, which takes the place of one derivative. A complex field counts as its two real parts.

    Args:
        equations: a SymPy `Eq` or an expression that equals zero, or a list of them, one for each unknown.
        unknowns: `[u(x, t), ...]`, or `[u(x, y, t), ...]`, which adds the parameter `wavenumber`.
        left_state, right_state: the states at -∞ and +∞: numbers or formulas in the parameters, one for each unknown.
            One alone serves for both. By default they are the limits of a `profile` formula, or else 0.
        params: a value for each other symbol, keyed by the symbol or its name. The problem knows them by name.
        speed: a rough value of c. Where waves exist for a range of speeds, as solitons do, it chooses one, and then
            becomes the parameter `speed`, unless it is a formula in the others.
        fixed_speed: take `speed` as exact. A front into an unstable state, such as Fisher's, needs this.
        guess: the rough shape: formulas in x, a function of a scalar x, or a table `(x, values)`.
        profile: the wave itself, given in the same ways. It is checked against the PDE, and keeps its position.
        period: of a wave train: a number, which becomes the parameter `period`, or a formula in the others. The
            problem then has the parameter `phase`, as from `periodic`. A mean that is conserved stays the guess's.
        anchor: as for `Problem`. By default, a real λ to the right of the essential spectrum.
        elements: the size of the profile's adaptive mesh, which grows if it must.

    Raises:
        ProblemError: if the end states are no equilibria or no shock joins them, or `profile` is no solution. Also
            on a derivative in one parameter whose change leaves no wave. Under `jit` and `vmap` that is NaN instead.
        ConvergenceError: if no wave is found, here or in `with_params`. Under `jit` and `vmap` it is NaN instead.

    Example:
        >>> x, t, p = sympy.symbols("x t p")
        >>> u = sympy.Function("u")(x, t)
        >>> soliton = je.from_pde(u.diff(t) + u**p * u.diff(x) + u.diff(x, 3), [u], 0, 0, {p: 5}, speed=1)
        >>> je.stability(soliton).unstable.values       # 0.634507643483
    """
    require_x64()
    require_sympy("from_pde")
    from jaxevans.modeling.pdes.assembly import assemble
    from jaxevans.modeling.pdes.reading import Pde

    require_elements(elements)
    if guess is not None and profile is not None:
        raise ProblemError("Give `profile` if you know the wave, or `guess` if you know it roughly, but not both.")
    values = list(params.values()) if isinstance(params, Mapping) else []
    if any(map(is_traced, [*values, *([part] for part in (speed, period))])):
        raise ProblemError(
            "The first wave cannot be found from traced values. Call from_pde outside the transformation, with all "
            "that varies in `params`, and call problem.with_params(...) inside it."
        )
    shape = ("guess", guess) if profile is None else ("profile", profile)
    with eagerly(), np.errstate(all="ignore"):
        pde = Pde(equations, unknowns, params)
        return assemble(pde, (left_state, right_state), shape, speed, fixed_speed, period, anchor, elements)
