"""A front that is not planar, as an eigenvalue problem on a strip.

The numbers of harmonics, of elements and of modes are those chosen at the first parameters, and the stated errors show
when they no longer suffice.
"""

import functools
import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray, Params, Scalar
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.modeling.arguments import OfParams, ReactionFunction, ShapeGiven
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.arguments import (
    held,
    known_params,
    require_diffusion,
    require_modes,
    require_real,
    value_of,
)
from jaxevans.modeling.strips.bases import Fourier, namespace
from jaxevans.modeling.strips.following import Branch, warn_if_coarse
from jaxevans.modeling.strips.kinetics import Kinetics
from jaxevans.modeling.strips.operator import Across, Medium, Projection
from jaxevans.modeling.strips.profile import NonplanarProfile
from jaxevans.modeling.strips.start import Shape, from_guess, from_planar
from jaxevans.modeling.strips.steady import Found, Front
from jaxevans.modeling.strips.truncation import MOST_UNKNOWNS, anchor_beyond, greatest_growth
from jaxevans.modeling.waves.profile import WaveProfile
from jaxevans.problem import LEFT, RIGHT, Decay, Problem
from jaxevans.problem.parameters import as_parameter
from jaxevans.problem.prepared import Prepared
from jaxevans.profiles.scales import WAVE_OFFSET
from jaxevans.tracing import eagerly, is_traced, known, require_x64

Planar = Callable[[ShapeGiven | None], WaveProfile]  # from a guess to the planar wave

_TRUNCATION = 1e-11  # The modes are chosen for this error in λ, relative to the reaction's rate.


class _Wrinkled:
    """The `matrix` of a front. Y holds the modes of the perturbation, as for `strip`."""

    def __init__(self, branch: Branch, projection: Projection) -> None:
        self.branch, self.projection = branch, projection

    def _own(self, p: Params) -> Params:
        """The parameters on which the front depends."""
        return {name: p[name] for name in self.branch.params}

    def prepare(self, params: Params) -> Params:
        p = self._own(params)
        with eagerly():
            front = None if (values := known(p)) is None else self._known_front(jax.device_get(values))
        if is_traced(p):
            front = self.branch.differentiable(self.branch.traced(p) if front is None else front, p)
        assert front is not None
        layout, scales = self.branch.found.layout, self.branch.kinetics.scales
        xp, orders = namespace(front.values), layout.harmonics.orders
        # One more element at each end holds the end state itself, so that the far field has no trace of the front.
        constant = np.outer(np.arange(elements.DEGREE + 1) == 0, orders == 0)[None, :, :, None]
        rest = constant * self.branch.kinetics.states(p)[:, None, None, :]
        series = xp.concatenate([rest[:1], elements.series(front.values), rest[1:]]) * scales[None, None, None]
        edges = front.edges - elements.centroid(front.edges, front.values)
        # Without its last terms along and across, the front is rougher by about its own error.
        kept = (np.arange(elements.DEGREE + 1) < elements.DEGREE)[:, None] & (orders < orders.max())
        entries = {
            "_front_edges": xp.concatenate([2 * edges[:1], edges, 2 * edges[-1:]]),
            "_front_series": series,
            "_front_speed": front.free[0] if layout.invaded is None else p["speed"],
            "_front_drift": np.float64(0) if layout.harmonics.even else front.free[1],
        }
        return self.projection.entries | Prepared(entries, {"_front_series": series * kept[None, :, :, None]})

    def _known_front(self, p: Params) -> Front:
        require_real("width", p["width"], positive=True)
        require_diffusion(self.branch.kinetics.diffusivities(p), None, self.projection.diffuses)
        return self.branch.at(p)

    def profile(self, p: Params) -> NonplanarProfile:
        found = self.branch.found
        data = (p[name] for name in ("_front_edges", "_front_series", "_front_speed", "_front_drift", "width"))
        edges, series, speed, drift, width = map(jnp.asarray, data)
        return NonplanarProfile(edges, series, speed, drift, width, found.wrinkles, found.layout.harmonics)

    def _linearized(self, scaled: AnyArray, lam: Array, p: Params) -> Array:
        kinetics, own = self.branch.kinetics, self._own(p)
        samples = kinetics.jacobian(scaled, own) * np.outer(kinetics.scales, 1 / kinetics.scales)[None]
        drift = None if self.branch.found.layout.harmonics.even else p["_front_drift"]
        medium = Medium(kinetics.diffusivities(own), p["_front_speed"], p["width"], p["phase"], drift)
        return self.projection.matrix(samples, lam, medium, p)

    def __call__(self, x: Array, lam: Array, p: Params) -> Array:
        u = self.profile(p).section(x, self.projection.nodes(p))
        return self._linearized(u / self.branch.kinetics.scales[None], lam, p)

    def limit(self, side: int, lam: Array, p: Params) -> Array:
        return self._linearized(jnp.asarray(self.branch.kinetics.states(self._own(p))[side][None]), lam, p)

    def across(self, p: Params) -> Across:
        return Across(self.projection.basis, len(self.projection.diffuses), float(p["width"]), float(p["phase"]))


def _harmonics_needed(found: Found, damping: float) -> int:
    """The first harmonic of U_x, the mode of translation, that holds too little energy to move an eigenvalue.

    `damping` is the decay rate of the first harmonic, over the reaction's rate.
    """
    orders, front = found.layout.harmonics.orders, found.front
    slopes = elements.applied(elements.SLOPE, elements.split(front.values))
    energy = np.bincount(orders, np.einsum("eqia,q,e->i", slopes**2, elements.WEIGHTS, 1 / np.diff(front.edges)))
    errors = damping * np.arange(len(energy)) ** 2 * energy / energy.sum()
    return int(np.flatnonzero(errors > _TRUNCATION).max(initial=1)) + 1


def _takes_y(guess: ShapeGiven | None) -> bool:
    if not callable(guess):
        return False
    try:
        inspect.signature(guess).bind(0.0)
    except TypeError:
        return True
    except ValueError:  # a built-in function, such as np.tanh
        pass
    return False


def _users_shape(guess: Callable[..., ArrayLike], states: HostArray, width: float) -> Shape:
    def one(x: Scalar, y: Scalar) -> AnyArray:
        value = guess(x, y)
        parts = value if isinstance(value, list | tuple) else [value]
        xp = namespace(x, *parts)
        return xp.concatenate([xp.ravel(xp.asarray(part, float)) for part in parts])

    def at(x: np.float64, y: np.float64) -> AnyArray:
        try:
            return one(x, y)
        except OverflowError:
            return states[int(x > 0)]

    compiled = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))

    def shape(x: HostArray, t: HostArray) -> HostArray:
        try:
            u = np.asarray(compiled(x, width * t))
        except (jax.errors.JAXTypeError, TypeError):  # a guess need not be written with jax.numpy
            with np.errstate(all="ignore"):
                u = np.array([[at(a, b) for b in width * t] for a in x])
        if u.shape[2] != states.shape[1]:
            raise ProblemError(f"guess(x, y) must return {states.shape[1]} components at a point, not {u.shape[2]}.")
        return np.where(np.isfinite(u), u, states[(x > 0).astype(int), None])  # far out, formulas overflow

    return shape


def _first_front(
    planar: Planar,
    reaction: ReactionFunction,
    given: tuple[OfParams, ...],
    guess: ShapeGiven | None,
    speed: float | None,
    fixed_speed: bool,
    p: Params,
) -> tuple[Kinetics, Found]:
    across = guess if callable(guess) and _takes_y(guess) else None
    try:
        wave = planar(guess if across is None else lambda x: across(x, 0 * x))
        speed = float(wave.speed) if speed is None or across is None else speed
        ends = np.asarray(wave(np.array([-np.inf, np.inf])))
        if not all(
            np.allclose(value_of(state, p), end, rtol=ROUNDED_VALUE, atol=0) for state, end in zip(given[1:], ends)
        ):
            raise ProblemError(
                f"With `width`, the end states must be exact. They are {ends[0].tolist()} and {ends[1].tolist()} here. "
                "Give them in terms of the parameters if they depend on them."
            )
    except ConvergenceError:
        if across is None:
            raise
    if across is not None:
        states = np.broadcast_arrays(*(np.ravel(value_of(one, p)) for one in given))[1:]
        shape = _users_shape(across, np.array(states, float), p["width"])
    else:

        def shape(x: HostArray, t: HostArray) -> HostArray:
            return np.repeat(np.asarray(wave(x))[:, None], len(t), axis=1)

    u = shape(elements.nodes(elements.octaves(p["width"])), np.linspace(0, 1, 8, endpoint=False))
    ranges = np.ptp(u, axis=(0, 1))
    if not ranges.any():
        raise ProblemError("guess(x, y) is constant. Give the rough shape of the front, near x = 0.")
    # A component that the guess leaves constant takes the scale of the others.
    scales = np.where(ranges > 0, ranges + WAVE_OFFSET * abs(u).max(axis=(0, 1)), ranges.max())
    kinetics = Kinetics(held(reaction), tuple(map(held, given)), scales)
    start, speed = (from_planar if across is None else from_guess), float(p["speed"] if fixed_speed else speed or 0)
    require_diffusion(d := kinetics.diffusivities(p), speed, tuple(d > 0))
    return kinetics, start(kinetics, lambda x, t: shape(x, t) / kinetics.scales, speed, fixed_speed, p)


def nonplanar_wave(
    planar: Planar,
    reaction: ReactionFunction,
    given: tuple[OfParams, OfParams, OfParams],
    params: Params | None,
    *,
    width: float | None,
    modes: int | None,
    guess: ShapeGiven | None,
    speed: float | None,
    fixed_speed: bool,
    interval: tuple[float, float],
    anchor: complex | None,
) -> Problem:
    """`travelling_wave` with a `width`.

    `planar(guess)` checks the system and returns its planar wave. `given` holds the diffusivities and the end states.
    """
    require_x64()
    if width is None:
        raise ProblemError("`modes` is for a front that is not planar. Give its `width` too.")
    require_modes(modes)
    params = {} if params is None else params
    with eagerly():
        p = known_params(params, "travelling_wave")
        if "width" in p or "wavenumber" in p:
            raise ProblemError(
                "With `width`, `params` may hold neither 'width', which is added, nor 'wavenumber', whose place is "
                "taken by 'phase'. Rename or remove it."
            )
        require_real("width", known(width) if known(width) is not None else width, positive=True)
        added = {"width": width, **({"speed": speed} if fixed_speed and speed is not None else {})}
        p = {**p, **known_params(added, "travelling_wave")}
        p = {name: as_parameter(name, value) for name, value in p.items() if name != "phase"}
        kinetics, found = _first_front(planar, reaction, given, guess, speed, fixed_speed, p)
        require_modes(modes, len(kinetics.scales))
        warn_if_coarse(found)
        terms = jax.device_get(kinetics.terms(found.layout, found.front, p, found.wrinkles))
    rate = abs(np.linalg.eigvals(terms.jacobian)).max()
    highest = _harmonics_needed(found, terms.diffusivities.max() * (2 * np.pi / terms.period) ** 2 / rate)
    count = modes or min(2 * found.wrinkles * (highest + 1) + 1, MOST_UNKNOWNS // len(kinetics.scales))
    projection = Projection(Fourier(count), found.layout.diffuses, 2 * found.wrinkles * highest)
    matrix = _Wrinkled(Branch(kinetics, found, p), projection)
    left, right = (Decay(functools.partial(matrix.limit, side)) for side in (LEFT, RIGHT))
    anchor = anchor_beyond(greatest_growth(terms.jacobian[[0, -1]]).max(), rate) if anchor is None else anchor
    params = {"phase": 0.0, **params, **added}
    return Problem(matrix, interval, left, right, params, anchor, prepare=matrix.prepare, energy=projection.energy)
