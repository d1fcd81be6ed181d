"""Finding a contour round a region on which the argument principle can be trusted."""

from typing import Any, NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import System
from jaxevans.shooting.grids import rougher
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.contour import POINTS, Contours, Exhausted, Panel, Unresolved
from jaxevans.spectrum.essential import Cuts
from jaxevans.spectrum.holomorphy import INSIDE, clear_of_poles, require_holomorphic, singularity
from jaxevans.spectrum.regions import EDGES, Circle, Region
from jaxevans.spectrum.sampler import Sampler, scale

_LEVELS = (1e-7, 1e-10, 1e-13)  # the accuracies of the meshes that a count is tried on
# Lengths in the region's unit. A root nearer the contour than the first is on it. The others are the moves that an
# edge then tries in turn: outwards if it can, which loses nothing, and otherwise inwards.
_NEAREST = 1e-3
_MOVES = (1e-2, 3.1e-2, 1e-3, 1e-4, 1e-1, 1e-7, 1e-12, -1e-6, -1e-7, -1e-5, -1e-4, -1e-3, -1e-2, -1e-1)
_FIRST_INWARDS = -1e-6


class Disagreement(Unresolved):
    """The rougher mesh sees D differently at `place`."""


class SlopeContours(Contours):
    """Contours of D'/D."""

    def __init__(self, sampler: Sampler, region: Region, shortest: float, budget: float = np.inf) -> None:
        super().__init__(region, sampler.log_slope, lambda panel: bool(panel.roughness() < 1e-3), shortest, budget)

    def noisy(self, panel: Panel) -> bool:
        length = abs(panel.weights).sum()
        shift = 1e-9 * length + 1e-15 * max(1, abs(panel.lam[0]))
        change = abs(self.function(panel.lam[2::4] + shift * (1 + 1j)) - panel.values[2::4])
        return not np.median(change) * length < 5e-3


class _Outline(SlopeContours):
    def __init__(self, sampler: Sampler, cuts: Cuts, region: Region, shortest: float, budget: float) -> None:
        super().__init__(sampler, region, shortest, budget)
        self.cuts = cuts

    def clear(self, lam: np.ndarray, weights: np.ndarray) -> bool:
        # From afar, zeros cancel against a singularity beside them, and a panel that passes between looks smooth.
        return self.cuts.clear_of_branch_points(lam) and clear_of_poles(self.cuts.system, lam, weights)


def _telling_points(cuts: Cuts, region: Region) -> np.ndarray:
    """Points of the boundary that a mesh must serve. They crowd towards the branch points, where tails are long."""
    graded = Contours(
        region,
        lambda lam: lam,
        lambda panel: (
            abs(panel.weights).sum() < 1e-9 * abs(panel.lam[0]) + 1e-9 * region._unit
            or cuts.clear_of_branch_points(panel.lam)
        ),
        0.0,
    )
    return np.append(graded.round().lam, region.boundary(1025))


def winding(samples: Panel) -> complex:
    return complex(samples.weights @ samples.values / (2j * np.pi))


def _panels(samples: Panel) -> list[Panel]:
    return [Panel(*parts) for parts in zip(*(a.reshape(-1, POINTS) for a in samples))]


def confirm(sampler: Sampler, samples: Panel) -> Panel:
    """How D'/D changes on the rougher mesh. Raises `Disagreement` if a root comes near or crosses the contour."""
    change = samples._replace(values=sampler.log_slope(samples.lam, sampler.rough) - samples.values)
    panels = _panels(change)
    roughness = np.nan_to_num([panel.roughness() for panel in panels], nan=np.inf)
    if roughness.max() > 0.02 or abs(winding(change)) > 0.1:
        raise Disagreement(panels[np.argmax(roughness)].lam.mean())
    return change


def _require_steady(sampler: Sampler, samples: Panel, change: Panel) -> None:
    """Raises `Disagreement` if a root moves with the mesh by as much as its distance from the contour.

    The mesh splits a multiple root, and both meshes may put a part of it on the same wrong side.
    """
    form = sampler.system.form

    def unsteady(panel: Panel, change: np.ndarray) -> bool:
        return bool(abs(panel.weights) @ abs(change) > 0.1 * max(1.0, float(abs(panel.weights) @ abs(panel.values))))

    for panel, moved in zip(_panels(samples), _panels(change)):
        # Where A does not settle, D'/D also changes with the cut-off, which moves no root.
        if unsteady(panel, moved.values) and (
            form.settles
            or unsteady(panel, sampler.log_slope(panel.lam, rougher(form, sampler.grid, False)) - panel.values)
        ):
            raise Disagreement(panel.lam.mean())


class Enclosure(NamedTuple):
    sampler: Sampler
    contours: Contours  # on the region with its edges moved
    total: int
    margins: np.ndarray  # how each edge was moved: outwards if positive
    strays: np.ndarray  # simple roots that were seen in the margins left out


def _first_sampler(system: System, method: Method, region: Region, points: np.ndarray, bar: Any) -> Sampler:
    """The cheapest mesh on which D stands clear of its own errors."""
    lam = region._chart(INSIDE)[0]
    for level in _LEVELS if system.form.n <= 8 else (1e-4, *_LEVELS):  # a large system is dear at every step
        sampler = Sampler(system, method, np.append(points, lam), level, bar)
        rough = rougher(system.form, sampler.grid, shorter=system.form.settles)
        fine, other = (sampler.evaluate(lam, grid)[1] for grid in (sampler.grid, rough))
        with np.errstate(invalid="ignore"):
            # Pivots may differ between the two meshes, and |D| with them, but not at every point.
            if np.sum(abs(fine - other) < 0.02) >= 2:
                return sampler if system.form.n > 8 else _serving_the_boundary(sampler, region, points)
    if np.isnan(fine).all():
        raise ConvergenceError(f"D is NaN at λ = {format_complex(lam[0])}. Check the ends and interfaces at that λ.")
    raise ProblemError(
        "D is identically zero in the region, as far as rounding lets one tell: every λ is an eigenvalue. "
        "Check that the end conditions are independent, and remove any solution that a symmetry always allows."
    )


def _serving_the_boundary(sampler: Sampler, region: Region, points: np.ndarray) -> Sampler:
    """A mesh made for a few λ may not serve the others, as when each has a critical layer of its own."""
    lam = region.boundary(34)[1:-1]
    for probes in (48, 256, None):
        rough = rougher(sampler.system.form, sampler.grid, shorter=False)
        fine, other = sampler.log_slope(lam), sampler.log_slope(lam, rough)
        missed = ~(abs(fine - other) <= 0.01 * (abs(fine) + 1 / region._width))
        if missed.sum() <= 2:  # these may have hit a root
            return sampler
        if probes:
            sampler = Sampler(sampler.system, sampler.method, points, sampler.level, sampler.bar, probes=probes)
    raise ConvergenceError(
        f"No one mesh serves the whole boundary, as near λ = {format_complex(lam[missed][0])}. A is nearly singular "
        "there, or D is lost in rounding. Keep the region further from such λ, or search it in smaller parts."
    )


def _strays(sampler: Sampler, cuts: Cuts, region: Region, moved: Region, samples: Panel) -> np.ndarray:
    """Roots in a margin. They were not counted, but D'/D on the contour beside them gives them away."""
    with np.errstate(all="ignore"):
        guesses, distances = samples.lam - 1 / samples.values, 1 / abs(samples.values)
        # Neighbouring samples point to one place only if the root is simple.
        agree = abs(np.diff(guesses)) < 0.25 * abs(np.diff(samples.lam))
    likely = (
        (moved._outside(guesses) > 0) & (region._outside(guesses) < 0.1 * distances) & (distances < 0.1 * region._unit)
    )
    likely &= region._outside(samples.lam) < -0.01 * distances
    likely &= np.append(agree, False) | np.append(False, agree)
    roots: list[complex] = []
    for guess, distance in sorted(zip(guesses[likely], distances[likely]), key=lambda pair: pair[1])[:200]:
        if all(abs(guess - root) > distance / 2 for root in roots):
            (root,), (step,) = sampler.newton(np.array([guess]), distance / 2)
            if step < 1e-5 * distance and moved._outside(root) > 0:
                roots.append(root)
    if not roots:
        return np.zeros(0, complex)
    # The mesh moves a root that is on a cut off it, and splits a multiple one. Those belong to the essential spectrum.
    lam = np.array(roots)
    doubts = 4 * abs(sampler.evaluate(lam, sampler.rough)[0]) + 1e-12 * scale(lam)
    return lam[[doubt < region._unit and cuts.within(Circle(z, doubt)) is None for z, doubt in zip(lam, doubts)]]


def _obstacle(system: System, cuts: Cuts, region: Region) -> str | None:
    if (found := singularity(system, region)) is not None:
        return (
            f"The matrix or an end condition {found}. Choose a region without it, "
            "or multiply through to clear the denominator."
        )
    if (found := cuts.within(region)) is not None:
        return (
            f"The region holds {found}, on or beyond the essential spectrum, so eigenvalues cannot be counted in it. "
            "Choose a region to one side; an edge may lie along the cut. je.essential_spectrum gives the curves."
        )
    return None


def _nearest_edge(region: Region, place: complex) -> int:
    t = np.linspace(0, 1, 2049)
    distances = []
    for a, b in EDGES:
        lam = region._chart(a + t * (b - a))[0]
        along = np.clip(((place - lam[:-1]) / np.diff(lam)).real, 0, 1)
        distances.append(abs(lam[:-1] + along * np.diff(lam) - place).min())
    return int(np.argmin(distances))


def enclose(system: System, method: Method, region: Region, most_panels: int, bar: Any) -> Enclosure:
    """Counts the zeros of D in the region, after moving any edge that a root or a cut lies on."""
    if method.representation.has_poles:
        raise ProblemError(
            "With a fixed chart D has poles, which the argument principle would subtract from the count. "
            'Use the default method, "ggem-lg" or "ggem-rk".'
        )
    lam = region._chart(INSIDE)[0]
    require_holomorphic(system, lam, max(1e-4 * region._unit, 1e-7 * abs(lam).max()))
    cuts = Cuts(system)
    margins = _FIRST_INWARDS * cuts.along_edges(region)
    if (obstacle := _obstacle(system, cuts, region._moved(margins))) is not None:
        raise ProblemError(obstacle)
    points = _telling_points(cuts, region._moved(margins))
    sampler = _first_sampler(system, method, region._moved(margins), points, bar)

    def moved_further(edge: int, least: float) -> np.ndarray | None:
        edges = np.ones(4, bool) if isinstance(region, Circle) else np.arange(4) == edge
        for move in _MOVES[_MOVES.index(margins[edge]) + 1 if margins[edge] else 0 :]:
            trial = np.where(edges, move, margins)
            if abs(move) > least and _obstacle(system, cuts, region._moved(trial)) is None:
                return trial
        return None

    if isinstance(region, Circle):
        margins[:] = margins.min()
    while True:
        moved = region._moved(margins)
        shortest = region._unit * min([_NEAREST, *abs(margins[margins != 0]) / 8])
        contours = _Outline(sampler, cuts, moved, shortest, most_panels)
        try:
            samples = contours.round()
            _require_steady(sampler, samples, confirm(sampler, samples))
            return Enclosure(
                sampler, contours, _integer(winding(samples)), margins, _strays(sampler, cuts, region, moved, samples)
            )
        except Exhausted as trouble:
            raise ConvergenceError(
                f"D oscillates too much along the boundary, as near λ = {format_complex(trouble.place)}: very many "
                "eigenvalues lie close to it. Search a smaller region, or raise the limit `max_count`."
            ) from None
        except Unresolved as trouble:
            place, edge = trouble.place, _nearest_edge(moved, trouble.place)
            # Beside a cut, a wider margin costs far less than the finest mesh.
            finer = [level for level in _LEVELS[: 2 if margins[edge] < 0 else None] if level < sampler.level]
            if isinstance(trouble, Disagreement) and finer:
                sampler = sampler.remeshed(np.append(points, place), finer[0])
                continue
            least = -10 * margins[edge] if isinstance(trouble, Disagreement) else 0.0
        if (further := moved_further(edge, least)) is None:
            raise ConvergenceError(
                f"D cannot be resolved on the boundary near λ = {format_complex(place)}: it is singular there, or "
                "lost in rounding beside a multiple root. Move the boundary further from that point"
                + (", or rescale λ so that the region is not so small." if region._width < 1e-8 else ".")
            )
        margins = further


def _integer(count: complex) -> int:
    if abs(count - round(count.real)) > 0.01 or count.real < -0.5:
        raise ProblemError(
            f"The argument principle gives {format_complex(count, 1e-3)}, which is no count: D has a pole or a branch "
            "point in the region. Choose a region clear of the essential spectrum and of singularities in λ."
        )
    return round(count.real)
