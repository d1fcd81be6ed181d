"""Travelling fronts and pulses of reaction–diffusion systems, as eigenvalue problems."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError
from jaxevans.modeling.fronts import checks, mesh
from jaxevans.modeling.fronts.collocation import Wave
from jaxevans.modeling.fronts.equations import Equations, Params
from jaxevans.modeling.fronts.solver import Effort, Outcome, Status, follow, profile
from jaxevans.modeling.fronts.start import fastest_rate, first_wave, kinetics
from jaxevans.modeling.strips.nonplanar import nonplanar_wave
from jaxevans.problem import LEFT, RIGHT, Decay, Problem
from jaxevans.problem.statement import _parameter, require_problem
from jaxevans.tracing import eagerly, is_traced, known, require_x64

_ENTRIES = ("_wave_edges", "_wave_coefficients", "_wave_speed")


@functools.partial(jax.tree_util.register_dataclass, data_fields=["_edges", "_coefficients", "speed"], meta_fields=[])
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WaveProfile(Printable):
    """A wave u(x - ct). Call it at x of any shape for u, of shape `x.shape + (components,)`. `speed` is c."""

    _edges: Array
    _coefficients: Array
    speed: Array

    def __call__(self, x: Any) -> Array:
        return _evaluate(self._edges, self._coefficients, jnp.asarray(x, float))

    def _table(self) -> Table:
        u = np.asarray(self(mesh.nodes(self._edges)))
        columns = [*np.asarray(self._coefficients)[[0, -1], 0], u.min(axis=0), u.max(axis=0)]
        rows = [[str(i), *(f"{round(value, 12) + 0.0:.6g}" for value in row)] for i, row in enumerate(zip(*columns))]
        title = f"Travelling wave of speed {round(float(self.speed), 13) + 0.0:.10g}"
        return Table(title, ["component", "left", "right", "least", "greatest"], rows)


_evaluate = jax.jit(mesh.evaluate)


class _Branch:
    """A wave at one set of parameters, from which those at all others are reached. Its methods state the Problem."""

    def __init__(self, equations: Equations, start: Wave, params: Params) -> None:
        self.equations, self.start, self.params = equations, start, params
        self._latest: tuple[Params, Outcome] | None = None

    def prepare(self, params: Params) -> Params:
        p = {name: value for name, value in params.items() if name != "wavenumber"}
        with eagerly():
            values = known(p)
            outcome = None if values is None else self._known_outcome(jax.device_get(values))
        if outcome is None:
            outcome = follow(self.equations, self.start, self.params, jax.lax.stop_gradient(p), Effort())
        return dict(zip(_ENTRIES, profile(self.equations, outcome, p)))

    def _known_outcome(self, p: Params) -> Outcome:
        latest = self._latest  # a sweep of the wavenumber, or a derivative, asks for the same wave again
        if latest is not None and all(np.array_equal(latest[0][name], p[name]) for name in p):
            return latest[1]
        outcome = jax.device_get(follow(self.equations, self.start, self.params, p, Effort()))
        if outcome.status != Status.FOUND:
            checks.require_consistent(self.equations, p)
            raise checks.lost(self.equations, outcome, self.params, p)
        self._latest = p, outcome
        return outcome

    def _linearized(self, u: Array, lam: Array, p: Params) -> list[list[Any]]:
        return self.equations.matrix(u, p["_wave_speed"], lam, p["wavenumber"], {name: p[name] for name in self.params})

    def matrix(self, x: Array, lam: Array, p: Params) -> list[list[Any]]:
        return self._linearized(mesh.evaluate(p["_wave_edges"], p["_wave_coefficients"], x), lam, p)

    def limit(self, side: int, lam: Array, p: Params) -> list[list[Any]]:
        return self._linearized(p["_wave_coefficients"][0 if side == LEFT else -1, 0], lam, p)


def _anchor(equations: Equations, wave: Wave, p: Params) -> float:
    """A λ of the reaction's own scale, well to the right of the essential spectrum."""
    rate = fastest_rate(equations, np.asarray(wave.values)[:, : equations.m], p)
    jacobians, d = kinetics(equations, np.asarray(equations.states(p)), p)[1], np.asarray(equations.diffusivities(p))
    squares = np.append(0, np.geomspace(1e-4 / d.max(), 1e4 / d[d > 0].min(), 100)) * rate
    growth = np.linalg.eigvals(jacobians[:, None] - squares[:, None, None] * np.diag(d)).real.max()
    return float(f"{max(rate, 10 * growth):.2g}")


def travelling_wave(
    reaction: Callable[..., Any],
    diffusivities: Any,
    left_state: Any,
    right_state: Any,
    params: Mapping[str, Any] | None = None,
    *,
    guess: Callable[..., Any] | None = None,
    speed: float | None = None,
    fixed_speed: bool = False,
    interval: tuple[float, float] = (-np.inf, np.inf),
    anchor: complex | None = None,
    elements: int = 64,
    width: float | None = None,
    modes: int | None = None,
) -> Problem:
    """The stability problem of a front or pulse u(x - ct) of `u_t = D Δu + reaction(u, p)`.

    The profile and the speed are computed, and follow the parameters; `wave_profile` returns them. Perturbations go
    as exp(λt + iky), where k is the parameter `wavenumber`, 0 by default. Y holds the m components, and then the
    x-derivatives of those that diffuse.

    Args:
        reaction: `reaction(u, p)` for u of shape (m,): m real values, written with `jax.numpy`.
        diffusivities: the diagonal of D: a number, m numbers, or a function of p. Some may be 0 if the wave moves.
        left_state, right_state: the equilibria at -∞ and +∞, given in the same ways. They are equal for a pulse.
        params: a dict of numbers or arrays, which the functions receive as `p`.
        guess: `guess(x)`, the rough shape of u at a scalar x. A pulse of a system needs one.
        speed: a rough value of c, which is positive for a wave that moves to the right.
        fixed_speed: take `speed` as exact, and as a parameter of that name. This is for fronts into an unstable
            state, such as Fisher's, which exist for a range of speeds.
        interval: truncates the eigenvalue problem. The wave is still that of the whole line, centred on x = 0.
        anchor: as for `Problem`. By default, a real λ to the right of the essential spectrum.
        elements: the size of the profile's adaptive mesh.
        width: seek a front u(x - ct, y) that is not planar, with this period in y. It grows from the planar front
            where that is unstable, or is found from a `guess(x, y)`. The problem is then as from `strip`, with the
            parameters `width` and `phase` in place of `wavenumber`.
        modes: with `width`, how many transverse modes a perturbation has. By default, as many as the front needs.

    Raises:
        ConvergenceError: if no wave is found, here or in `with_params`. Under `jit` and `vmap` it is NaN instead.

    Example:
        >>> front = je.travelling_wave(lambda u, p: u * (1 - u) * (u - p["a"]), 1, 1, 0, {"a": 0.25})
        >>> je.refine(front.with_params(wavenumber=0.1), 0.0).value     # -0.01
    """
    require_x64()
    checks.require_arguments(reaction, params, guess, speed, fixed_speed, elements)
    if width is not None or modes is not None:
        given = diffusivities, left_state, right_state
        options: dict[str, Any] = {"speed": speed, "fixed_speed": fixed_speed, "interval": interval, "anchor": anchor}

        def planar(guess: Any) -> Any:
            return wave_profile(travelling_wave(reaction, *given, params, guess=guess, elements=elements, **options))

        return nonplanar_wave(planar, reaction, given, params, width=width, modes=modes, guess=guess, **options)
    params = {"wavenumber": 0.0, **(params or {}), **({"speed": speed} if fixed_speed and speed is not None else {})}
    params = {name: _parameter(name, value) for name, value in params.items()}
    with eagerly():
        p = known({name: value for name, value in params.items() if name != "wavenumber"})
        if p is None or is_traced((diffusivities, left_state, right_state)):
            raise checks.traced()
        p = jax.device_get(p)
        equations = checks.stated(reaction, (diffusivities, left_state, right_state), p, fixed_speed)
        checks.require_consistent(equations, p)
        outcome = first_wave(equations, p, guess, p["speed"] if fixed_speed else known(speed), elements)
        if outcome.status != Status.FOUND:
            raise checks.not_found(equations, outcome, p)
        checks.warn_if_kinked(equations, outcome.wave, p)
        anchor = _anchor(equations, outcome.wave, p) if anchor is None else anchor
    branch = _Branch(equations, outcome.wave, p)
    left, right = (Decay(functools.partial(branch.limit, side)) for side in (LEFT, RIGHT))
    return Problem(branch.matrix, interval, left, right, params, anchor, prepare=branch.prepare)


def wave_profile(problem: Problem) -> WaveProfile:
    """The wave of a problem made by `travelling_wave`. Differentiable in x and in the parameters.

    Example:
        >>> wave = je.wave_profile(je.models.autocatalysis())
        >>> wave.speed, wave(jnp.linspace(-20, 20, 101)).shape      # 0.29283, (101, 2)
    """
    require_problem(problem)
    p = problem._system.p
    if own := getattr(problem._form.matrix, "profile", None):
        return own(p)
    if _ENTRIES[0] not in p:
        raise ProblemError("This problem holds no computed wave. `wave_profile` needs one made by `travelling_wave`.")
    return WaveProfile(*(jnp.asarray(p[name]) for name in _ENTRIES))
