"""Finding a first front that is not planar, from a guess or from the planar front. Runs on the host."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ConvergenceError
from jaxevans.linalg.floats import EPS
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.elements import DEGREE
from jaxevans.modeling.strips.kinetics import Kinetics
from jaxevans.modeling.strips.newton import ELEMENTS, HARMONICS, RESOLVED, Failure, polished, relaxed
from jaxevans.modeling.strips.steady import Found, Front, Harmonics, Layout, element_matrices

Shape = Callable[[HostArray, HostArray], HostArray]  # from x (a,) and y / width (b,) to U (a, b, m)

_SEED = 0.05  # The unstable mode is added to the planar front at this size, which is small enough to grow linearly.
_PLANAR_ELEMENTS = 14  # These are enough for the sign of a growth rate and the shape of its mode.
_MOST_WRINKLES = 16  # The search tries up to this many wrinkles across the width.
_MOST_ATTEMPTS = 3  # Each unstable mode takes seconds to follow, so the search gives up after this many.


def _transverse_modes(
    kinetics: Kinetics, layout: Layout, planar: Front, p: Params
) -> Iterator[tuple[int, complex, HostArray]]:
    """Each number of waves across the width to which the planar front is unstable, with λ and the mode."""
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
    least = np.sqrt(EPS) * abs(np.linalg.eigvals(jacobian)).max()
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

    edges = elements.fitted(projected, edges, ELEMENTS[0])
    return Front(edges, projected(elements.nodes(edges)), np.array(free))


def _layout(kinetics: Kinetics, p: Params, speed: float, fixed_speed: bool, even: bool) -> Layout:
    lead, invaded = -1 if speed >= 0 else 0, None
    if fixed_speed:
        values, vectors = np.linalg.eig(np.asarray(kinetics.sampled(kinetics.states(p)[None], p)[1])[0, lead])
        invaded = tuple(vectors[:, values.real.argmax()].real.tolist())
    return Layout(Harmonics(HARMONICS[0], even), tuple((kinetics.diffusivities(p) > 0).tolist()), lead, invaded)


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
            return polished(kinetics.step, relaxed(kinetics.step, start, p, 2 * rate.real), p, may_grow=True)
        except Failure as failure:
            failures.append(f"With {waves} across the width, {failure}.")
        if len(failures) == _MOST_ATTEMPTS:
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
    edges, t = elements.octaves(p["width"]), Harmonics(HARMONICS[0], False).nodes
    probe = guess(edges, t)
    even = bool(abs(probe - probe[:, ::-1]).max() < RESOLVED)
    layout = _layout(kinetics, p, speed, fixed_speed, even)
    front = _sampled(guess, layout.harmonics, edges, [0.0 if fixed_speed else speed] + [0.0] * (not even))
    # Diffusion across the width sets the pace at which wrinkles form.
    pace = kinetics.diffusivities(p).max() * (2 * np.pi / p["width"]) ** 2
    failures = []
    for shift, mean_too in ((0.0, False), (pace, True), (pace, False)):
        try:
            close = relaxed(kinetics.step, Found(layout, front, 1), p, shift, mean_too)
            return polished(kinetics.step, close, p, may_grow=True)
        except Failure as failure:
            failures.append(failure)
    raise ConvergenceError(
        f"No front that is not planar was found from the guess. By Newton's method, {failures[0]}; by time steps, "
        f"{failures[1]}. Give a closer `guess(x, y)` and `speed`, or another `width`."
    )
