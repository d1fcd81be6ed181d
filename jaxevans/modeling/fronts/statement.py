"""Travelling fronts and pulses of reaction–diffusion systems, as eigenvalue problems."""

import jax
import numpy as np

from jaxevans.arrays import Params
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import OfParams, ReactionFunction, ShapeGiven
from jaxevans.modeling.fronts import checks
from jaxevans.modeling.fronts.reaction import Reaction
from jaxevans.modeling.strips.nonplanar import nonplanar_wave
from jaxevans.modeling.waves.guesses import numerical_shape
from jaxevans.modeling.waves.linearization import stability_problem
from jaxevans.modeling.waves.profile import WaveProfile, wave_profile
from jaxevans.problem import Problem
from jaxevans.problem.parameters import unwrapped, with_fewest_integers
from jaxevans.problem.statement import GrowthRule, with_rules
from jaxevans.profiles import states
from jaxevans.profiles.search import first_problem, first_solution
from jaxevans.profiles.start import Guess
from jaxevans.tracing import eagerly, is_traced, known, require_x64


def travelling_wave(
    reaction: ReactionFunction,
    diffusivities: OfParams,
    left_state: OfParams,
    right_state: OfParams,
    params: Params | None = None,
    *,
    guess: ShapeGiven | None = None,
    speed: float | None = None,
    fixed_speed: bool = False,
    interval: tuple[float, float] = (-np.inf, np.inf),
    anchor: complex | None = None,
    elements: int = 64,
    width: float | None = None,
    modes: int | None = None,
    growth: GrowthRule | None = None,
) -> Problem:
    """The stability problem of a front or pulse u(x - ct) of `u_t = D Δu + reaction(u, p)`.

    The profile and the speed are computed, and follow the parameters; `wave_profile` returns them. Perturbations go
    as exp(λt + iky), where k is the parameter `wavenumber`, 0 by default. Y holds the m components, and then the
    x-derivatives of those that diffuse.

    Args:
        reaction: `reaction(u, p)` for u of shape (m,): m real values, written with `jax.numpy`.
        diffusivities: the diagonal of D: a number, m numbers, or a function of p. Some may be 0 if the wave moves.
        left_state, right_state: the equilibria at -∞ and +∞, given in the same ways. They are equal for a pulse.
            One that is only roughly right is solved for, and followed as the parameters change.
        params: a dict of numbers, arrays or pytrees of them, which the functions receive as `p`.
        guess: the rough shape of u: a function of a scalar x, or a table `(x, values)`. A pulse of a system needs one.
        speed: a rough value of c, which is positive for a wave that moves to the right.
        fixed_speed: take `speed` as exact, and as a parameter of that name. This is for fronts into an unstable
            state, such as Fisher's, which exist for a range of speeds.
        interval: truncates the eigenvalue problem. The wave is still that of the whole line, centred on x = 0.
        anchor: as for `Problem`. By default, a real λ to the right of the essential spectrum.
        elements: the first size of the profile's adaptive mesh, which grows if it must, up to 2048.
        width: seek a front u(x - ct, y) that is not planar, with this period in y. It grows from the planar front
            where that is unstable, or is found from a `guess(x, y)`. The problem is then as from `strip`, with the
            parameters `width` and `phase` in place of `wavenumber`.
        modes: with `width`, how many transverse modes a perturbation has. By default, as many as the front needs.
        growth: as for `Problem`.

    Raises:
        ConvergenceError: if no wave is found, here or in `with_params`. Under `jit` and `vmap` it is NaN instead.

    Example:
        >>> front = je.travelling_wave(lambda u, p: u * (1 - u) * (u - p["a"]), 1, 1, 0, {"a": 0.25})
        >>> je.refine(front.with_params(wavenumber=0.1), 0.0).value     # -0.01
    """
    require_x64()
    checks.require_arguments(reaction, params, speed, fixed_speed, elements)
    if width is not None or modes is not None:
        given = diffusivities, left_state, right_state

        def planar(guess: ShapeGiven | None) -> WaveProfile:
            return wave_profile(
                travelling_wave(
                    reaction,
                    *given,
                    params,
                    guess=guess,
                    elements=elements,
                    speed=speed,
                    fixed_speed=fixed_speed,
                    interval=interval,
                    anchor=anchor,
                )
            )

        front = nonplanar_wave(
            planar,
            reaction,
            given,
            params,
            width=width,
            modes=modes,
            guess=guess,
            speed=speed,
            fixed_speed=fixed_speed,
            interval=interval,
            anchor=anchor,
        )
        return with_rules(front, growth=growth)
    params = {"wavenumber": 0.0, **(params or {}), **({"speed": speed} if fixed_speed and speed is not None else {})}

    def stated(values: Params) -> Reaction:
        p = known({name: value for name, value in values.items() if name != "wavenumber"})
        if p is None or is_traced((diffusivities, left_state, right_state)):
            raise checks.traced()
        return Reaction(reaction, (diffusivities, left_state, right_state), unwrapped(jax.device_get(p)), fixed_speed)

    with eagerly(), np.errstate(all="ignore"):
        equations = with_fewest_integers(params, stated)
        p, m = equations.params, len(equations.jets.orders)
        equations.require_diffusivities(p)
        given_shape = None if guess is None else numerical_shape(guess, "guess", m)
        if guess is not None and given_shape is None:
            raise ProblemError("`guess` must be a function guess(x), or a table (x, values).")
        shape = given_shape and (lambda x: given_shape(x).real)
        bvp = first_problem(equations, p, 0.0, shape)
        if guess is None and m > 1 and states.is_pulse(bvp.states):
            raise ProblemError(
                "The end states are equal, so the wave is a pulse, and a system may have many. Pass its rough shape, "
                "such as guess=lambda x: [jnp.exp(-x**2 / 20), 0], and a rough `speed` if it travels."
            )
        speed = p["speed"] if fixed_speed else known(speed)
        rough = Guess(shape, None if speed is None else float(speed), elements, (fixed_speed, True))
        solution = first_solution(bvp, rough)
    return stability_problem(solution, params, anchor, growth, interval)
