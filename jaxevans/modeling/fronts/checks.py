"""Refusing a reaction–diffusion system that is wrong as stated, and saying why a wave was not found."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.modeling.fronts.collocation import Wave
from jaxevans.modeling.fronts.equations import Equations, Given, Params, vector
from jaxevans.modeling.fronts.solver import Outcome, Status, between
from jaxevans.modeling.fronts.start import kinetics
from jaxevans.problem import SIDES
from jaxevans.tracing import is_traced

_NAMES = ("diffusivities", "left_state", "right_state")


def require_arguments(reaction: Any, params: Any, guess: Any, speed: Any, fixed_speed: bool, elements: Any) -> None:
    if not callable(reaction):
        raise ProblemError("`reaction` must be a function reaction(u, p).")
    if params is not None and not isinstance(params, Mapping):
        raise ProblemError("`params` must be a dict of names and values, such as {'a': 0.25}.")
    if guess is not None and not callable(guess):
        raise ProblemError("`guess` must be a function guess(x). For arrays, pass je.tabulated(x, values).")
    if speed is not None and not is_traced(speed):
        value = np.asarray(speed)
        if value.ndim or value.dtype.kind not in "iuf" or not np.isfinite(value):
            raise ProblemError(f"`speed` must be a real number, not {speed!r}.")
    if fixed_speed and speed is None and "speed" not in (params or {}):
        raise ProblemError("`fixed_speed=True` needs the `speed` to fix.")
    if not isinstance(elements, int | np.integer) or elements < 8:
        raise ProblemError(f"`elements` must be a whole number, at least 8, not {elements!r}.")


def traced() -> ProblemError:
    return ProblemError(
        "The first wave cannot be found from traced values. Call travelling_wave outside the transformation, with all "
        "that varies in `params`, and call problem.with_params(...) inside it."
    )


def _size(name: str, function: Callable[..., Any], *arguments: Any) -> int:
    """How many real values a user's function returns."""
    try:
        result = jax.eval_shape(lambda *values: vector(function(*values)), *arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ProblemError(
            f"{name} passes a traced value to NumPy, math or a Python `if`. Use jax.numpy and jnp.where in their place."
        ) from error
    except KeyError as error:
        raise ProblemError(
            f"{name} reads the parameter {error}, but `params` has {sorted(arguments[-1])}. Correct the name or add it."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ProblemError(
            f"{name} must take these arguments and return one number for each component, of which the end states and "
            f"the diffusivities set the count. It failed with: {error}"
        ) from error
    if result.dtype.kind == "c":
        raise ProblemError(f"{name} must be real. Split a complex field into its real and imaginary parts.")
    return result.size


def _given(name: str, value: Any, p: Params) -> tuple[Given, int]:
    if callable(value):
        return value, _size(f"{name}(p)", value, p)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        hint = " Cross-diffusion is not supported: give the diagonal." if name == _NAMES[0] and array.ndim == 2 else ""
        raise ProblemError(f"`{name}` must be a real number, a list of them or a function of p, not {value!r}.{hint}")
    return tuple(array.astype(float).ravel().tolist()), array.size


def stated(reaction: Callable[..., Any], values: tuple[Any, Any, Any], p: Params, fixed_speed: bool) -> Equations:
    """The user's system, after the checks of its shapes."""
    given, sizes = zip(*(_given(name, value, p) for name, value in zip(_NAMES, values)))
    m = max(sizes)
    if set(sizes) - {1, m}:
        raise ProblemError(
            f"The diffusivities, left_state and right_state must each have one entry a component, but have {sizes}."
        )
    if (size := _size("reaction(u, p)", reaction, np.zeros(m), p)) != m:
        raise ProblemError(f"reaction(u, p) returns {size} values, but the end states and diffusivities have {m}.")
    equations = Equations(reaction, given, (True,) * m, fixed_speed)
    d, states = equations.diffusivities(p), equations.states(p)
    if is_traced((d, states, equations.source(states[0], p))):
        raise traced()
    if not np.any(np.asarray(d)):
        raise ProblemError("All the diffusivities are 0. At least one must be positive.")
    pulse = np.allclose(states[0], states[1], rtol=1e-12, atol=0)
    return dataclasses.replace(equations, diffuses=tuple((np.asarray(d) != 0).tolist()), pulse=bool(pulse))


def require_consistent(equations: Equations, p: Params) -> None:
    """The checks that depend on the parameters' values."""
    d, states = np.asarray(equations.diffusivities(p)), np.asarray(equations.states(p))
    if not (np.isfinite(d) & (d >= 0)).all():
        raise ProblemError(f"The diffusivities must be finite and not negative, but are {d}.")
    if tuple(d > 0) != equations.diffuses:
        raise ProblemError(
            f"The diffusivities {d} are not 0 in the same places as when the problem was stated, which changes its "
            "order. Call travelling_wave again with these parameters."
        )
    source, jacobian = kinetics(equations, states[0] + np.linspace(0, 1, 17)[:, None] * (states[1] - states[0]), p)
    for side, state, index in zip(SIDES, states, (0, -1)):
        if not all(np.isfinite(array).all() for array in (state, source[index], jacobian[index])):
            raise ProblemError(f"The reaction or its derivative is not finite at {side}_state = {state}. Check both.")
        scale = np.nanmax(abs(source), axis=0) + abs(jacobian[index]) @ abs(states).max(axis=0)
        if (abs(source[index]) > 1e-11 * scale + 1e-15 * abs(jacobian[index]).max()).any():
            raise ProblemError(
                f"{side}_state = {state} is not an equilibrium: the reaction there is {source[index]}. Give it to "
                "full precision, and as a function of p if it depends on the parameters."
            )
    if equations.fixed_speed:
        _require_family(equations, p)


def _require_family(equations: Equations, p: Params) -> None:
    speed = p["speed"]
    rates = np.linalg.eigvals(np.nan_to_num(np.asarray(equations.far_matrices(speed, p))))
    tiny, growing = 1e-9 * abs(rates).max(), equations.growing(speed)
    spares = np.sum(rates[0].real > tiny) - growing, np.sum(rates[1].real < -tiny) - (equations.n - growing)
    spare = spares[int(speed >= 0)]
    if spare != 1:
        reason = (
            f"The state invaded at speed {speed:g} is unstable in {spare} directions, so no speed fixes a front."
            if spare > 1
            else f"At speed {speed:g} the wave does not invade an unstable state, so its speed cannot be chosen."
        )
        raise ProblemError(f"{reason} Check the sign of `speed`, or leave out `fixed_speed` to have it computed.")


def warn_if_kinked(equations: Equations, wave: Wave, p: Params) -> None:
    """A kink in the reaction is a jump in A at a point that moves with the parameters, which autodiff cannot see."""
    u = np.asarray(wave.values)[:, : equations.m]
    jacobian = kinetics(equations, u, p)[1].reshape(len(u), -1)
    steps = abs(np.diff(jacobian, axis=0)).max(axis=1)
    jumps = steps[1:-1] > 30 * (steps[:-2] + steps[2:]) + 1e-6 * abs(jacobian).max()
    if jumps.any():
        warnings.warn(
            f"The reaction has a kink near u = {u[jumps.argmax() + 1]}. The profile holds, but eigenvalues converge "
            "slowly and their derivatives in the parameters are wrong. Smooth the kink if you need those.",
            AccuracyWarning,
            stacklevel=3,
        )


def _cause(equations: Equations, outcome: Outcome, p: Params) -> str:
    status = Status(int(outcome.status))
    jacobians = kinetics(equations, np.asarray(equations.states(p)), p)[1]
    rates = np.linalg.eigvals(jacobians)
    unstable = [side for side, rate in zip(SIDES, rates) if rate.real.max() > 1e-9 * abs(rates).max()]
    if unstable and not equations.fixed_speed and not equations.pulse:
        return (
            f"The {unstable[0]} state is unstable, so fronts may exist for a range of speeds, as in Fisher's equation. "
            "Choose one with `speed=..., fixed_speed=True`."
        )
    if status == Status.UNRESOLVED:
        return (
            f"The profile is not resolved on {len(outcome.wave.edges) - 1} elements. Raise `elements`, and check that "
            "the reaction is smooth and that the wave nears its end states exponentially."
        )
    if status == Status.OTHER_STATE:
        ends = np.asarray(outcome.wave.values)[[0, -1], : equations.m].round(12) + 0.0
        return f"The nearest wave joins {ends[0]} to {ends[1]}, which are not the end states given. Check them."
    if status == Status.NOT_SELECTED:
        return "The wave does not near its end states exponentially. Check that both are stable."
    if status == Status.COLLAPSED:
        return "The profile collapsed to the constant state. If there is a pulse, give a closer `guess` and `speed`."
    hint = "" if all(equations.diffuses) else " With a diffusivity of 0, only a wave that moves can be found."
    return f"Newton's method did not converge. If there is such a wave, give a closer `guess` and `speed`.{hint}"


def not_found(equations: Equations, outcome: Outcome, p: Params) -> ConvergenceError:
    return ConvergenceError(f"No travelling wave was found. {_cause(equations, outcome, p)}")


def lost(equations: Equations, outcome: Outcome, old: Params, new: Params) -> ConvergenceError:
    changed = [name for name in new if not np.array_equal(old[name], new[name])]

    def show(p: Params) -> str:
        return ", ".join(name if np.ndim(p[name]) else f"{name} = {p[name].item():.6g}" for name in changed)

    last = between(old, new, outcome.reached)
    cause = _cause(equations, outcome, new)
    if cause.startswith("Newton") or outcome.status == Status.COLLAPSED:
        cause = "It may cease to exist there. If it does not, call travelling_wave with a guess at the new parameters."
    return ConvergenceError(
        f"The wave could not be followed from {show(old)} to {show(new)}: it was lost near {show(last)}. {cause}"
    )
