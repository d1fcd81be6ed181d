"""Finding a first front that is not planar, from a guess or from the planar front. Runs on the host."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ConvergenceError
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.elements import DEGREE
from jaxevans.modeling.strips.kinetics import Kinetics
from jaxevans.modeling.strips.steady import Front, Harmonics, Layout, amplitudes, element_matrices, newton_step
from jaxevans.profiles.iterate import LONGEST_STEP

Shape = Callable[[HostArray, HostArray], HostArray]  # from x (a,) and y / width (b,) to U (a, b, m)

# All relative to each component's amplitude.
CONVERGED = 1e-7  # Newton's last step, which leaves about its square
RESOLVED = 1e-10  # the defect of the mesh along x
FLAT = 1e-6  # a front whose harmonics are all smaller is planar
AT_STATE = 1e-6  # the distance of the trailing end from its state
_LAST_HARMONIC = 1e-8  # errors of the speed and of eigenvalues are about its square
_ROUGHLY = 1e-3  # what suffices for both while the front is still on its way
_SEED = 0.05  # the size of the unstable mode that is added to the planar front

# Sizes come from short lists, so that few are compiled.
_HARMONICS = (7, 11, 17, 25, 37, 49)
_ELEMENTS = (32, 48, 72, 108)
_MOST_UNKNOWNS = 110  # at each node: beyond this a step takes many seconds
_PLANAR_ELEMENTS = 14  # enough for the sign of a growth rate and the shape of its mode
_MOST_WRINKLES = 16
_MOST_STEPS = 150


class Found(NamedTuple):
    layout: Layout
    front: Front
    wrinkles: int  # how many periods the width holds


class Failure(Exception):
    """One attempt failed. The message says how, as a clause."""


def _remeshed(front: Front, count: int) -> Front:
    edges = elements.adapted(front.edges, front.values, count)
    return Front(
        edges, elements.evaluate(front.edges, elements.series(front.values), elements.nodes(edges)), front.free
    )


def _with_more_harmonics(found: Found) -> Found | None:
    layout, front, _ = found
    highest = next((size for size in _HARMONICS if size > layout.harmonics.highest), None)
    harmonics = Harmonics(highest or 0, layout.harmonics.even)
    if highest is None or len(harmonics.orders) * len(layout.diffuses) > _MOST_UNKNOWNS:
        return None
    values = np.pad(front.values, ((0, 0), (0, len(harmonics.orders) - front.values.shape[1]), (0, 0)))
    return found._replace(layout=dataclasses.replace(layout, harmonics=harmonics), front=front._replace(values=values))


def last_harmonic(found: Found) -> float:
    """The greater of the last two, since a symmetry may empty every other one."""
    return float(amplitudes(found.layout.harmonics, found.front.values)[-2:].max())


def _on_its_own_period(found: Found) -> Found:
    """A front that repeats itself across the width needs only the harmonics of the shorter period."""
    (layout, front, wrinkles), orders = found, found.layout.harmonics.orders
    repeats = int(np.gcd.reduce(np.flatnonzero(amplitudes(layout.harmonics, front.values) > FLAT)))
    highest = next(size for size in _HARMONICS if size >= orders.max() // repeats)
    harmonics, values = Harmonics(highest, layout.harmonics.even), front.values[:, orders % repeats == 0]
    values = np.pad(values, ((0, 0), (0, len(harmonics.orders) - values.shape[1]), (0, 0)))
    return Found(dataclasses.replace(layout, harmonics=harmonics), front._replace(values=values), wrinkles * repeats)


def _step(kinetics: Kinetics, found: Found, p: Params, shift: float, mean_too: bool = False) -> tuple[Found, float]:
    layout, front, wrinkles = found
    terms = kinetics.terms(layout, front, p, wrinkles)
    shifts = shift * ((layout.harmonics.orders[:, None] > 0) | mean_too)
    change, freed = jax.device_get(newton_step(layout, front, terms, shifts))
    size = abs(change).sum(axis=1).max()
    if not np.isfinite(size):
        raise Failure("the iteration broke down")
    damping = LONGEST_STEP / max(size, LONGEST_STEP)
    return found._replace(front=Front(front.edges, front.values + damping * change, front.free + damping * freed)), size


def _require_wrinkled(found: Found) -> None:
    if amplitudes(found.layout.harmonics, found.front.values)[1:].max() < FLAT:
        raise Failure("it fell back to the planar front")


def _relaxed(kinetics: Kinetics, found: Found, p: Params, first_shift: float, mean_too: bool = False) -> Found:
    """Implicit time steps, which lengthen into Newton's method as the front comes to rest.

    While the front gathers pace they stay short, because a long implicit step would damp the mode that grows.
    Unless `mean_too`, the mean across the width takes Newton's steps throughout, so it need not be stable.
    """
    shift, pace, slowing = first_shift, 0.0, 0
    for _ in range(_MOST_STEPS if shift else _MOST_STEPS // 5):
        moved, size = _step(kinetics, found, p, shift, mean_too)
        if shift and size > LONGEST_STEP:
            if shift > first_shift / _ROUGHLY:
                break
            shift, slowing = 2 * shift, 0
            continue
        found = moved
        _require_wrinkled(found)
        if not shift and size < _ROUGHLY * amplitudes(found.layout.harmonics, found.front.values)[1:].max():
            return _on_its_own_period(found)
        if elements.defect(found.front.values) > _ROUGHLY**2:
            found = found._replace(front=_remeshed(found.front, len(found.front.edges) - 1))
        if last_harmonic(found) > _ROUGHLY:
            found = _with_more_harmonics(found) or found
        slowing, pace = (slowing + 1 if size * shift < pace else 0), size * shift
        if slowing >= 3:
            shift = shift / 2 if shift > first_shift / 30 else 0.0
        elif size < LONGEST_STEP / 3 and shift > first_shift:
            shift = max(shift / 1.5, first_shift)
    raise Failure("it did not come to rest")


def polished(kinetics: Kinetics, found: Found, p: Params, may_grow: bool) -> Found:
    """A front that is close, converged on a mesh adapted to it. If it `may_grow`, it is given the sizes it needs."""
    count = len(found.front.edges) - 1
    for attempt in range(4 * len(_ELEMENTS) if may_grow else 3):
        found = found._replace(front=_remeshed(found.front, count))
        for _ in range(8):
            found, size = _step(kinetics, found, p, 0.0)
            if size < CONVERGED:
                break
        else:
            raise Failure("Newton's method did not converge")
        _require_wrinkled(found)
        if may_grow and last_harmonic(found) > _LAST_HARMONIC and (larger := _with_more_harmonics(found)):
            found = larger
        elif elements.defect(found.front.values) < RESOLVED:
            break
        elif may_grow and attempt % 4 == 3:
            count = next((size for size in _ELEMENTS if size > count), count)
    if max(elements.defect(found.front.values), last_harmonic(found) ** 2) > _ROUGHLY**2:
        raise Failure("it has too much structure to be resolved")
    if np.abs(found.front.values[[0, -1], 0] - kinetics.states(p)).max() > AT_STATE:
        raise Failure("it ends at other states than those given")
    return found


def _transverse_modes(
    kinetics: Kinetics, layout: Layout, planar: Front, p: Params
) -> Iterator[tuple[int, complex, HostArray]]:
    """For 1, 2, ... waves across the width, if the planar front is unstable to them: λ, and the mode at its nodes."""
    edges = elements.adapted(planar.edges, planar.values, _PLANAR_ELEMENTS)
    u = elements.evaluate(planar.edges, elements.series(planar.values), elements.nodes(edges))[:, :1]
    jacobian, d, m = np.asarray(kinetics.sampled(u, p)[1])[:, 0], kinetics.diffusivities(p), u.shape[2]
    speed, half = planar.free[0] if layout.invaded is None else p["speed"], np.diff(edges) / 2
    operator: HostArray = np.zeros((len(u), m, len(u), m))
    mass = np.zeros((len(u), m))
    for i, matrix in enumerate(element_matrices(layout.weights, half, elements.split(jacobian), d, speed)):
        own = slice(i * DEGREE, (i + 1) * DEGREE + 1)
        operator[own, :, own] += matrix
        mass[own] += half[i] * layout.weights
    free = np.delete(np.arange(len(u)), layout.lead)
    operator = (operator[free][:, :, free] / mass[free][:, :, None, None]).reshape(len(free) * m, -1)
    least = np.sqrt(np.finfo(float).eps) * abs(np.linalg.eigvals(jacobian)).max()
    for waves in range(1, _MOST_WRINKLES + 1):
        values, vectors = np.linalg.eig(
            operator - np.diag(np.tile(d, len(free))) * (2 * np.pi * waves / p["width"]) ** 2
        )
        if values.real.max() > least:
            mode: HostArray = np.zeros((len(u), m))
            mode[free] = vectors[:, values.real.argmax()].real.reshape(-1, m)
            # The sign puts the crest at y = 0.
            mode *= np.copysign(1 / abs(mode).max(), -np.sum(mode[1:] * np.diff(u[:, 0], axis=0)))
            mode = np.asarray(elements.evaluate(edges, elements.series(mode), elements.nodes(planar.edges)))
            yield waves, values[values.real.argmax()], mode


def _sampled(shape: Shape, harmonics: Harmonics, edges: HostArray, free: list[float]) -> Front:
    table = harmonics.values(harmonics.nodes)

    def projected(x: HostArray) -> HostArray:
        return np.einsum("yi,nya->nia", table / len(table), shape(x, harmonics.nodes))

    edges = elements.fitted(projected, edges, _ELEMENTS[0])
    return Front(edges, projected(elements.nodes(edges)), np.array(free))


def _layout(kinetics: Kinetics, p: Params, speed: float, fixed_speed: bool, even: bool) -> Layout:
    lead, invaded = -1 if speed >= 0 else 0, None
    if fixed_speed:
        values, vectors = np.linalg.eig(np.asarray(kinetics.sampled(kinetics.states(p)[None], p)[1])[0, lead])
        invaded = tuple(vectors[:, values.real.argmax()].real.tolist())
    return Layout(Harmonics(_HARMONICS[0], even), tuple((kinetics.diffusivities(p) > 0).tolist()), lead, invaded)


def from_planar(kinetics: Kinetics, planar: Shape, speed: float, fixed_speed: bool, p: Params) -> Found:
    """The front with the fewest wrinkles that grows out of the planar one."""
    layout = _layout(kinetics, p, speed, fixed_speed, even=True)
    flat = _sampled(planar, layout.harmonics, elements.octaves(p["width"]), [0.0 if fixed_speed else speed])
    failures = []
    for waves, rate, mode in _transverse_modes(kinetics, layout, flat, p):
        try:
            if rate.imag:
                raise Failure("the mode that grows oscillates, and so leads to no steady front")
            values = flat.values.copy()
            values[:, 1] = _SEED * mode
            start = Found(layout, flat._replace(values=values), waves)
            return polished(kinetics, _relaxed(kinetics, start, p, 2 * rate.real), p, may_grow=True)
        except Failure as failure:
            failures.append(f"With {waves} across the width, {failure}.")
        if len(failures) == 3:
            break
    if failures:
        raise ConvergenceError(
            f"The planar front is unstable, but no steady front with wrinkles was found. {' '.join(failures)} Try a "
            "smaller `width`, or give a `guess(x, y)`."
        )
    raise ConvergenceError(
        f"Only the planar front was found: it is stable across the width {p['width']:g}, so no wrinkles grow from it. "
        "Try a greater `width` or give a `guess(x, y)`, or leave out `width` for the planar front's own problem."
    )


def from_guess(kinetics: Kinetics, guess: Shape, speed: float, fixed_speed: bool, p: Params) -> Found:
    """The front that Newton's method reaches from the guess, or else the one that the guess relaxes to."""
    edges, t = elements.octaves(p["width"]), Harmonics(_HARMONICS[0], False).nodes
    probe = guess(edges, t)
    even = bool(abs(probe - probe[:, ::-1]).max() < RESOLVED)
    layout = _layout(kinetics, p, speed, fixed_speed, even)
    front = _sampled(guess, layout.harmonics, edges, [0.0 if fixed_speed else speed] + [0.0] * (not even))
    # Diffusion across the width sets the pace at which wrinkles form.
    pace = kinetics.diffusivities(p).max() * (2 * np.pi / p["width"]) ** 2
    failures = []
    for shift, mean_too in ((0.0, False), (pace, True), (pace, False)):
        try:
            return polished(kinetics, _relaxed(kinetics, Found(layout, front, 1), p, shift, mean_too), p, may_grow=True)
        except Failure as failure:
            failures.append(failure)
    raise ConvergenceError(
        f"No front that is not planar was found from the guess. By Newton's method, {failures[0]}; by time steps, "
        f"{failures[1]}. Give a closer `guess(x, y)` and `speed`, or another `width`."
    )
