"""Locating the zeros that contours have counted: moments, Newton's method, and subdivision, in all cells together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxevans.roots.contour import SHORTEST, SPLIT, Panels, between
from jaxevans.roots.counting import DISTINCT, SlopeContours, mean_root, poles_at, repulsion, round_circle, winding
from jaxevans.roots.newton import polish
from jaxevans.roots.regions import WHOLE, Cell, Circle, Region

_MOST_AT_ONCE = 12  # More roots than this are too ill-conditioned as functions of one set of moments.
_ITERATIONS, _PATIENCE = 18, 8  # These suffice to take apart a pair that is 1e-6 of the cell's size across.
# A cell is cut at each in turn, until the line misses the roots.
_CUT_FRACTIONS = SPLIT, 0.3719, 0.6311, 0.2347, 0.7793
CLOSEST = 4 * SHORTEST  # No contour can pass between two roots that are closer than this, relative to λ.


class Cluster(NamedTuple):
    """That many zeros, of mean `centre`, all within `radius` of it."""

    centre: complex
    multiplicity: int
    radius: float
    shift: complex = np.nan  # A simple zero moves this far on the rough version of f. It is NaN if not measured.


def from_power_sums(sums: Sequence[complex] | np.ndarray) -> np.ndarray:
    """The m numbers z for which Σz, Σz², ..., Σzᵐ are these, by Newton's identities."""
    terms = [1 + 0j]
    for order in range(1, len(sums) + 1):
        terms.append(-np.dot(terms[::-1], sums[:order]) / order)
    return np.roots(terms)


def _estimates(samples: Panels, count: int) -> np.ndarray:
    """The roots of the polynomial whose power sums are the moments of f'/f (Delves and Lyness, 1967)."""
    origin = mean_root(samples, count)
    size = abs(samples.lam - origin).max()
    z = (samples.lam - origin) / size
    return origin + size * from_power_sums([complex(samples.integral(z**power)) for power in range(1, count + 1)])


def halved(region: Region, cell: Cell, fraction: float = SPLIT) -> tuple[Cell, Cell]:
    """The cell cut across the side that is longer in the λ-plane."""
    (low, high), (_, along_u, along_v) = cell, region.chart(cell.middle)
    cut = between(low, high, fraction)
    if np.abs(along_v) * cell.extent.imag > np.abs(along_u) * cell.extent.real:
        return Cell(low, complex(high.real, cut.imag)), Cell(complex(low.real, cut.imag), high)
    return Cell(low, complex(cut.real, high.imag)), Cell(complex(cut.real, low.imag), high)


class _Open(NamedTuple):
    """A cell with roots that are not yet known."""

    cell: Cell
    samples: Panels
    whole: Cluster


class Locator:
    """Adds simple roots to `contours.known`, and gathers the roots that cannot be parted in `clusters`.

    `lost` gathers the cells whose integrals are not those of any set of zeros. A cell that no line can cut, because
    each runs into noise, goes to `noisy` if the locator is `sifting`, and is otherwise taken as one cluster.
    """

    def __init__(self, sifting: bool = False) -> None:
        self.clusters: list[Cluster] = []
        self.lost: list[Cell] = []
        self.noisy: list[Cell] = []
        self._sifting = sifting

    def _opened(self, contours: SlopeContours, cells: list[Cell]) -> list[_Open]:
        """The cells that hold roots not yet known. A cell whose moments fit no set of zeros goes to `lost`."""
        found = []
        for cell in cells:
            samples = contours.round(cell)
            count, middle = winding(samples), complex(contours.region.chart(cell.middle)[0])
            size = float(abs(samples.lam - middle).max())
            error = size * max(1e-3, samples.roughness().sum() / 10)  # of a first moment, by quadrature
            mean = mean_root(samples, count or 1)
            if count:  # The mean of the roots must lie in the cell.
                consistent = abs(mean - middle) <= size + 10 * error
            else:  # The first moment must vanish too. A pole that cancels a zero in the count still shows in it.
                consistent = count is not None and abs(mean - samples.lam.mean()) <= error
            if not consistent:
                self.lost.append(cell)
            elif count:
                found.append(_Open(cell, samples, Cluster(mean, count, float(abs(samples.lam - mean).max()))))
        return found

    def _polish(self, contours: SlopeContours, cells: list[_Open]) -> int:
        """Newton's method in which the iterates of a cell repel each other (Ehrlich and Aberth)."""
        estimates = [_estimates(cell.samples, cell.whole.multiplicity) for cell in cells]
        owner = np.repeat(np.arange(len(cells)), [cell.whole.multiplicity for cell in cells])
        # What is left of f'/f without the roots inside is f's trend. Cauchy's formula gives it, in barycentric form.
        trends = [c.samples.values - poles_at(c.samples.lam, e) for c, e in zip(cells, estimates)]

        def steps(lam: np.ndarray, active: np.ndarray) -> np.ndarray:
            slopes = np.zeros(len(lam), complex)
            slopes[active] = contours.f.slope(lam[active]) - poles_at(lam[active], contours.known.values)
            for index in np.unique(owner[active]):
                own, samples = owner == index, cells[index].samples
                kernel = samples.weights.ravel() / (samples.lam.ravel() - lam[own, None])
                inside = abs(kernel.sum(axis=1) / (2j * np.pi) - 1) < 0.5
                trend = np.where(inside, kernel @ trends[index].ravel() / kernel.sum(axis=1), 0)
                slopes[own] -= repulsion(lam[own]) + trend
            return -1 / slopes[active]

        guess, reach = np.concatenate(estimates), np.array([cell.whole.radius for cell in cells])[owner]
        found = polish(steps, guess, reach, contours.target(guess), _ITERATIONS, _PATIENCE)
        # Noise may stall an iterate before it shows quadratic convergence. A cell has one iterate for each root, so
        # one that stands well clear of all the others has a simple root to itself.
        simple = found.simple.copy()
        for own in (owner == index for index in np.unique(owner[~simple])):
            lam, errors = found.value[own], found.remaining[own]
            gaps = abs(lam[:, None] - lam) - 10 * errors
            np.fill_diagonal(gaps, reach[own])
            simple[own] |= DISTINCT * errors < gaps.min(axis=1)
        return contours.known.add(found._replace(simple=simple))

    def locate(self, contours: SlopeContours, cells: list[Cell]) -> None:
        """Locates all the roots in these cells, whose edges must already be resolved."""
        while opened := self._opened(contours, cells):
            if (few := [c for c in opened if c.whole.multiplicity <= _MOST_AT_ONCE]) and self._polish(contours, few):
                opened = self._opened(contours, [c.cell for c in opened])
            cells = self._halves(contours, [c for c in opened if not self._enclosed(contours, c)])

    def _enclosed(self, contours: SlopeContours, cell: _Open) -> bool:
        """Deals with a cell's roots if they lie close together, by a circle round them, and tells whether it has."""
        whole, tolerance = cell.whole, contours.f.tolerance
        least = max(tolerance.allowed(whole.centre) / 2, CLOSEST * tolerance.rounding_scale(whole.centre))
        if whole.radius >= least:
            if whole.multiplicity > _MOST_AT_ONCE:
                return False
            room = abs(cell.samples.lam - whole.centre).min()
            spread = abs(_estimates(cell.samples, whole.multiplicity) - whole.centre).max()
            if (radius := max(3 * spread, 1e-4 * room, least / 2)) >= 0.6 * room:
                return False
            if closer := self._zoomed(contours, whole, radius, 0.6 * room):
                self._within(closer, whole.multiplicity)
                return True
            if whole.radius >= 4 * room:
                return False
        # The cell is within the tolerance, or errors blur every smaller circle, so dividing it would show nothing.
        self.clusters.append(whole)
        return True

    def _within(self, contours: SlopeContours, count: int) -> None:
        """Locates the roots in a circle, or else takes them as one cluster."""
        inner, before = Locator(), len(contours.known.values)
        samples = contours.round(WHOLE)
        inner.locate(contours, [WHOLE])
        if inner.lost:
            contours.known.keep(slice(before))
            mean = mean_root(samples, count)
            inner.clusters = [Cluster(mean, count, float(abs(samples.lam - mean).max()))]
        self.clusters += inner.clusters

    def _zoomed(self, contours: SlopeContours, whole: Cluster, radius: float, most: float) -> SlopeContours | None:
        """The smallest circle from `radius` up to `most` that holds the whole cluster clear of all errors."""
        while radius < most:
            if found := round_circle(contours.f, Circle(whole.centre, radius), whole.multiplicity, contours.known):
                return found
            radius *= 4
        return None

    def _halves(self, contours: SlopeContours, cells: list[_Open]) -> list[Cell]:
        """The resolved halves of each cell that some line can cut."""
        done = []
        for fraction in _CUT_FRACTIONS:
            halves = [half for c in cells for half in halved(contours.region, c.cell, fraction)]
            failures = contours.resolve(halves, [1e-3 * half.extent for half in halves])
            sound = np.reshape(
                [not f and winding(contours.round(h)) is not None for h, f in zip(halves, failures)], (-1, 2)
            )
            done += [half for half, ok in zip(halves, np.repeat(sound.all(axis=1), 2)) if ok]
            cells = [c for c, ok in zip(cells, np.all(sound, axis=1).ravel()) if not ok]
        # Lines that failed may still have revealed some of their roots.
        uncut = self._opened(contours, [c.cell for c in cells])
        if self._sifting:
            self.noisy += [c.cell for c in uncut]
        else:
            self.clusters += [c.whole for c in uncut]
        return done
