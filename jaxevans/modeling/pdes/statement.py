"""Problems from PDEs. SymPy is optional, so the work is in modules that are imported on first use."""

from collections.abc import Mapping

import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import Domain, Expression, PerField, Relations, SymbolValues, Unknowns, require_sympy
from jaxevans.modeling.waves.linearization import stability_problem
from jaxevans.problem import Problem
from jaxevans.problem.statement import GrowthRule
from jaxevans.profiles.start import require_elements
from jaxevans.tracing import eagerly, is_traced, require_x64


def from_pde(
    equations: Relations,
    unknowns: Unknowns,
    left_state: PerField | None = None,
    right_state: PerField | None = None,
    params: SymbolValues | None = None,
    *,
    speed: Expression | None = None,
    fixed_speed: bool = False,
    guess: PerField | None = None,
    profile: PerField | None = None,
    period: Expression | None = None,
    anchor: complex | None = None,
    elements: int = 48,
    domain: Domain | None = None,
    conditions: Relations = (),
    frequency: Expression | None = None,
    growth: GrowthRule | None = None,
) -> Problem:
    """The stability problem of a front, shock, pulse or wave train u(x - ct) of a PDE, or of a steady state.

    The profile and the speed are computed, and follow the parameters; `wave_profile` returns them. Perturbations go
    as exp(λt + iky). Y lists each unknown in turn, followed by its x-derivatives below the highest, and then the flux
    of each conservation law, which takes the place of one derivative unless there is a `domain`. A complex field counts
    as its two real parts.

    Args:
        equations: a SymPy `Eq` or an expression that equals zero, or a list of them, one for each unknown.
        unknowns: `[u(x, t), ...]`, or `[u(x, y, t), ...]`, which adds the parameter `wavenumber`.
        left_state, right_state: the states at -∞ and +∞: numbers or formulas in the parameters, one for each unknown.
            One alone serves for both. By default they are the limits of the `profile` or the `guess`, or else 0. A
            state that is only roughly right is solved for, and followed as the parameters change.
        params: a value for each other symbol, keyed by the symbol or its name. The problem knows them by name.
        speed: a rough value of c. Where waves exist for a range of speeds, as solitons do, it chooses one, and then
            becomes the parameter `speed`, unless it is a formula in the others.
        fixed_speed: take `speed` as exact. A front into an unstable state, such as Fisher's, needs this.
        guess: the rough shape: formulas in x, a function of a scalar x, or a table `(x, values)`.
        profile: the wave itself, given in the same ways. It is checked against the PDE, and keeps its position.
            A constant is a uniform state.
        period: of a wave train: a number, which becomes the parameter `period`, or a formula in the others. The
            problem then has the parameter `phase`, as from `periodic`. A mean that is conserved stays the guess's.
        anchor: as for `Problem`. By default, a real λ to the right of the essential spectrum.
        elements: the first size of the profile's adaptive mesh, which grows if it must, up to 2048.
        domain: `(x, a, b)`, for a steady state. The equations may then hold x, and the guess is 0 by default. An end
            may be infinite, singular like an axis, or a formula in the parameters.
        conditions: at the ends of the `domain`, such as `u.subs(x, 0)`, as for `steady_state`. They may hold
            derivatives in t. A mean that they conserve stays the guess's.
        frequency: a rough ω, if the complex fields turn as exp(iωt). Where there are solutions for a range of ω it
            chooses one, and becomes a parameter as `speed` does. λ is that of the frame that turns with them.
        growth: as for `Problem`.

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
    from jaxevans.modeling.pdes.assembly import on_a_domain, on_the_line
    from jaxevans.modeling.pdes.reading import Pde
    from jaxevans.modeling.symbolic.reading import listed

    require_elements(elements)
    if guess is not None and profile is not None:
        raise ProblemError("Give `profile` if you know the wave, or `guess` if you know it roughly, but not both.")
    given = list(params.values()) if isinstance(params, Mapping) else []
    if any(map(is_traced, [*given, *([part] for part in (speed, period, frequency))])):
        raise ProblemError(
            "The first wave cannot be found from traced values. Call from_pde outside the transformation, with all "
            "that varies in `params`, and call problem.with_params(...) inside it."
        )
    shape = ("guess", guess) if profile is None else ("profile", profile)
    if domain is None and listed(conditions):
        raise ProblemError("`conditions` hold at the ends of a `domain=(x, a, b)`. Give that too.")
    if domain is not None and (period is not None or fixed_speed or speed not in (None, 0)):
        raise ProblemError(
            "A state on a `domain` has no `speed` or `period`. Put a moving frame into the equations, or give "
            "conditions that couple the ends."
        )
    with eagerly(), np.errstate(all="ignore"):
        pde, states = Pde(equations, unknowns, params, domain), (left_state, right_state)
        if domain is None:
            solution, values = on_the_line(pde, states, shape, (speed, frequency), fixed_speed, period, elements)
        else:
            solution, values = on_a_domain(pde, conditions, states, shape, frequency, elements)
        return stability_problem(solution, values, anchor, growth)
