"""Finding a first wave from a rough guess or from none. Runs on the host."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxevans.errors import ProblemError
from jaxevans.modeling.fronts import mesh
from jaxevans.modeling.fronts.collocation import Wave
from jaxevans.modeling.fronts.equations import Equations, Params
from jaxevans.modeling.fronts.solver import Effort, Outcome, Status, follow

Shape = Callable[[np.ndarray], np.ndarray]  # from x (points,) to u (points, m)

_SAMPLES = 1024
# Where a guess of unknown width is inspected.
_LINE = 1e-6 * np.sinh(np.linspace(-28, 28, 1401))


@functools.partial(jax.jit, static_argnums=0)
def _kinetics(equations: Equations, u: Array, p: Params) -> tuple[Array, Array]:
    return jax.vmap(lambda u: (equations.source(u, p), equations.jacobian(u, p)))(u)


def kinetics(equations: Equations, u: np.ndarray, p: Params) -> tuple[np.ndarray, np.ndarray]:
    """The reaction and its Jacobian at the states u (points, m), in batches of one size, so compiled once."""
    batches = np.resize(u, (-(-len(u) // _SAMPLES), _SAMPLES, equations.m))
    source, jacobian = zip(*(_kinetics(equations, batch, p) for batch in batches))
    return np.concatenate(source)[: len(u)], np.concatenate(jacobian)[: len(u)]


def fastest_rate(equations: Equations, u: np.ndarray, p: Params) -> float:
    """One over the reaction's shortest time scale among the states u."""
    jacobian = kinetics(equations, u, p)[1]
    return float(abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).max()) or 1.0


def _users_shape(guess: Callable[..., Any], states: np.ndarray) -> Shape:
    def at(x: np.float64) -> np.ndarray:
        try:
            u = np.array(guess(x), float).ravel()
        except (OverflowError, ProblemError):  # far out, a formula overflows and a table ends
            u = np.full(states.shape[1], np.nan)
        if u.shape != states[0].shape:
            raise ProblemError(f"guess(x) must return {states.shape[1]} components at a scalar x, not {u.size}.")
        return np.where(np.isfinite(u), u, states[int(x > 0)])

    return lambda x: np.array([at(point) for point in x])


def _default_shape(equations: Equations, states: np.ndarray, p: Params, sign: float) -> Shape | None:
    """A tanh front, or for one equation a sech² pulse of this sign, as high as the conservation of energy requires."""
    top = states[1]
    if equations.pulse:
        if equations.m > 1:
            return None
        height = sign * np.geomspace(1e-8, 1e8, _SAMPLES)
        energy = np.cumsum(kinetics(equations, states[:1] + height[:, None], p)[0][:, 0] * np.gradient(height))
        turning = height[1:][(energy[:-1] < 0) & (energy[1:] >= 0)]
        if not turning.size:
            return None
        top = states[0] + turning[0]
    jump = (top - states[0])[None, :]
    rate = fastest_rate(equations, states[:1] + np.linspace(0, 1, 65)[:, None] * jump, p)
    width = 2 * np.sqrt(np.max(equations.diffusivities(p)) / rate)
    if equations.pulse:
        return lambda x: states[:1] + jump * (1 - np.tanh(x / width)[:, None] ** 2)
    return lambda x: states[:1] + jump * (1 + np.tanh(x / width)[:, None]) / 2


def _shapes(equations: Equations, p: Params, guess: Callable[..., Any] | None) -> list[Shape]:
    """The user's guess first, and then what can be guessed without it."""
    states, shapes, signs = np.asarray(equations.states(p)), [], [1.0, -1.0] if equations.pulse else [1.0]
    if guess is not None:
        shapes = [_users_shape(guess, states)]
        signs = [np.copysign(1.0, (shapes[0](_LINE[::10]) - states[:1]).sum())]
    shapes += filter(None, (_default_shape(equations, states, p, sign) for sign in signs))
    if not shapes:
        raise ProblemError(
            "The end states are equal, so the wave is a pulse, and none could be guessed. Pass its rough shape, "
            "such as guess=lambda x: [jnp.exp(-x**2 / 20), 0], and a rough `speed` if it travels."
        )
    return shapes


def _laid_out(shape: Shape, states: np.ndarray, elements: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges that suit the shape, their nodes and u there, moved so that the wave is centred on 0."""
    u = shape(_LINE)
    steps = np.diff(u, axis=0)
    amplitude = np.ptp(u, axis=0).max()
    if not amplitude > 0:
        raise ProblemError("The guess is constant. It must have the rough shape of the wave, near x = 0.")
    if abs(u[[0, -1]] - states).max() > 0.25 * amplitude:
        raise ProblemError(
            f"The guess goes from {u[0]} to {u[-1]}, but must go from left_state = {states[0]} at x = -∞ to "
            f"right_state = {states[1]} at x = +∞."
        )
    arc = np.append(0, np.cumsum(abs(steps).max(axis=1)))
    first, lower, upper, last = np.interp([1e-3, 0.1, 0.9, 1 - 1e-3], arc / arc[-1], _LINE)
    width, middle = upper - lower, (upper + lower) / 2
    reach = np.arcsinh(4 * (np.array([first, last]) - middle) / width)
    x = middle + width * np.sinh(np.linspace(reach[0], reach[1], 400))
    weights = (np.diff(shape(x), axis=0) ** 2).sum(axis=1) / np.diff(x)
    centre = np.average((x[1:] + x[:-1]) / 2, weights=weights)
    # Half of the elements go where the shape changes, and half are graded outwards.
    x = np.union1d(x, centre + width * np.array([-5, 5]))
    share = np.interp(x, _LINE, arc / arc[-1])
    graded = np.arcsinh((x - middle) / width)
    share += graded / np.ptp(graded)
    edges = np.interp(np.linspace(share[0], share[-1], elements + 1), share, x)
    nodes = np.asarray(mesh.nodes(edges))
    return edges - centre, nodes - centre, shape(nodes)


def _wave(equations: Equations, edges: np.ndarray, x: np.ndarray, u: np.ndarray, speed: Any, p: Params) -> Wave:
    slope = np.gradient(u, x, axis=0)
    if speed is None:  # multiply the wave equation by u′ and integrate
        source = kinetics(equations, u, p)[0]
        speed = -np.trapezoid((source * slope).sum(axis=1), x) / np.trapezoid((slope**2).sum(axis=1), x)
    values: Any = np.hstack([u, slope[:, equations.mobile]])
    return Wave(edges, values, np.float64(speed))  # type: ignore[arg-type]


def _attempts(
    equations: Equations, p: Params, shape: Shape, speed: float | None, elements: int, relax_first: bool
) -> Iterator[tuple[Wave, float]]:
    """Starts, each with its first shift. Relaxing in time finds stable waves from afar, and Newton any from nearby."""
    states = np.asarray(equations.states(p))
    edges, x, u = _laid_out(shape, states, elements)
    rate = fastest_rate(equations, u, p)
    natural = np.sqrt(np.max(equations.diffusivities(p)) * rate)
    variants: list[tuple[float, float]] = [(1, 1), (3, 1), (1 / 3, 1)]
    if equations.pulse:
        variants += [(1, 2), (1 / 3, 2), (1, 1 / 2), (1 / 3, 4)]
    for stretch, height in variants:
        wave = _wave(equations, stretch * edges, stretch * x, states[:1] + height * (u - states[:1]), speed, p)
        speeds = [wave.speed]
        if speed is None and not all(equations.diffuses):  # then the speed divides, and must not start near 0
            speeds = [sign * np.copysign(natural / 2, wave.speed) for sign in (1, -1)]
        for start in speeds:
            for shift in (rate, 0.0) if relax_first else (0.0, rate):
                yield wave._replace(speed=start), shift


def first_wave(
    equations: Equations, p: Params, guess: Callable[..., Any] | None, speed: float | None, elements: int
) -> Outcome:
    """The first wave found, or else the most telling failure."""
    failures = []
    with np.errstate(all="ignore"):
        for shape in _shapes(equations, p, guess):
            for start, shift in _attempts(equations, p, shape, speed, elements, guess is None and not equations.pulse):
                effort = Effort(200 if shift else 50, float(shift), patient=True)
                outcome = jax.device_get(follow(equations, start, p, p, effort))
                if outcome.status == Status.FOUND:
                    return outcome
                failures.append(outcome)
    telling = [Status.OTHER_STATE, Status.UNRESOLVED, Status.NOT_SELECTED, Status.COLLAPSED, Status.DIVERGED]
    return min(failures, key=lambda outcome: telling.index(Status(int(outcome.status))))
