"""Locating the zeros that contours have counted: moments, Newton's method, and subdivision, in all cells together."""

from typing import NamedTuple

import numpy as np

from jaxevans.roots.contour import SPLIT, Panels, between
from jaxevans.roots.counting import SlopeContours, mean_root, poles_at, round_circle, winding
from jaxevans.roots.newton import polish
from jaxevans.roots.regions import WHOLE, Cell, Circle

_MOST_AT_ONCE = 12  # roots from one set of moments; more are too ill-conditioned
_ITERATIONS, _PATIENCE = 18, 8  # enough to take apart a pair that is 1e-6 of the cell's size across
_FRACTIONS = SPLIT, 0.3719, 0.6311, 0.2347, 0.7793  # where a cell is cut, in turn, until the line misses the roots
CLOSEST = 4e-12  # relative to λ, roots that a contour can pass between


class Cluster(NamedTuple):
    """That many zeros, of mean `centre`, all within `radius` of it."""

    centre: complex
    multiplicity: int
    radius: float


def _estimates(samples: Panels, count: int) -> np.ndarray:
    """The roots of the polynomial whose power sums are the moments of f'/f (Delves and Lyness, 1967)."""
    origin = mean_root(samples, count)
    size = abs(samples.lam - origin).max()
    z = (samples.lam - origin) / size
    sums = [samples.integral(z**power) for power in range(1, count + 1)]
    terms = [1 + 0j]
    for order in range(1, count + 1):
        terms.append(-np.dot(terms[::-1], sums[:order]) / order)
    return origin + size * np.roots(terms)


class _Open(NamedTuple):
    """A cell with roots that are not yet known."""

    cell: Cell
    samples: Panels
    whole: Cluster


class Locator:
    """Adds simple roots to `contours.known`. The rest become `clusters`, and cells that make no sense, `lost`."""

    def __init__(self) -> None:
        self.clusters: list[Cluster] = []
        self.lost: list[Circle] = []

    def _opened(self, contours: SlopeContours, cells: list[Cell]) -> list[_Open]:
        found = []
        for cell in cells:
            samples = contours.round(cell)
            count, middle = winding(samples), complex(contours.region.chart(cell.middle)[0])
            size = float(abs(samples.lam - middle).max())
            # A pole that cancels a zero in the count still shows in the first moment.
            mean = mean_root(samples, count or 1)
            if count is None or not (
                abs(mean - middle) <= 1.01 * size if count else abs(mean - samples.lam.mean()) <= 1e-3 * size
            ):
                self.lost.append(Circle(middle, size))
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
                others = (1 / (lam[own, None] - lam[own] + np.diag(np.full(own.sum(), np.inf)))).sum(axis=1)
                slopes[own] -= others + np.where(inside, kernel @ trends[index].ravel() / kernel.sum(axis=1), 0)
            return -1 / slopes[active]

        guess, reach = np.concatenate(estimates), np.array([cell.whole.radius for cell in cells])[owner]
        return contours.known.add(polish(steps, guess, reach, contours.target(guess), _ITERATIONS, _PATIENCE))

    def locate(self, contours: SlopeContours, cells: list[Cell]) -> None:
        """For cells whose edges are already resolved."""
        tolerance = contours.f.tolerance
        while opened := self._opened(contours, cells):
            if (few := [c for c in opened if c.whole.multiplicity <= _MOST_AT_ONCE]) and self._polish(contours, few):
                opened = self._opened(contours, [c.cell for c in opened])
            divisible = []
            for c in opened:
                mean = c.whole.centre
                least, room = (
                    max(tolerance.allowed(mean) / 2, CLOSEST * tolerance.grain(mean)),
                    abs(c.samples.lam - mean).min(),
                )
                spread = (
                    abs(_estimates(c.samples, c.whole.multiplicity) - mean).max()
                    if c.whole.multiplicity <= _MOST_AT_ONCE
                    else np.inf
                )
                radius = max(3 * spread, 1e-4 * room, least / 2)
                huddled = radius < 0.6 * room
                if c.whole.radius < least:
                    self.clusters.append(c.whole)
                elif huddled and (closer := self._zoomed(contours, c.whole, radius, 0.6 * room)):
                    self._within(closer, c.whole.multiplicity)
                elif huddled and c.whole.radius < 4 * room:
                    # If no smaller circle would do, errors blur all inside this one, and dividing it shows nothing.
                    self.clusters.append(c.whole)
                else:
                    divisible.append(c)
            cells = self._halves(contours, divisible)

    def _within(self, contours: SlopeContours, count: int) -> None:
        """Locates the roots in a circle, or else takes them as one cluster."""
        inner, before = Locator(), len(contours.known.values)
        samples = contours.round(WHOLE)
        inner.locate(contours, [WHOLE])
        if inner.lost:
            contours.known.values, contours.known.remaining = (
                contours.known.values[:before],
                contours.known.remaining[:before],
            )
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
        """Each cell cut across its longer side. One that no line can cut is taken as a cluster."""
        done = []
        for fraction in _FRACTIONS:
            halves = []
            for low, high in (c.cell for c in cells):
                _, along_u, along_v = contours.region.chart((low + high) / 2)
                cut = between(low, high, fraction)
                ends = complex(cut.real, high.imag), complex(cut.real, low.imag)
                if abs(along_v) * (high - low).imag > abs(along_u) * (high - low).real:
                    ends = complex(high.real, cut.imag), complex(low.real, cut.imag)
                halves += [Cell(low, ends[0]), Cell(ends[1], high)]
            failures = contours.resolve(halves, [1e-3 * (high - low) for low, high in halves])
            sound = np.reshape(
                [not f and winding(contours.round(h)) is not None for h, f in zip(halves, failures)], (-1, 2)
            )
            done += [half for half, ok in zip(halves, np.repeat(sound.all(axis=1), 2)) if ok]
            cells = [c for c, ok in zip(cells, np.all(sound, axis=1).ravel()) if not ok]
        # Lines that failed may still have revealed some of their roots.
        self.clusters += [c.whole for c in self._opened(contours, [c.cell for c in cells])]
        return done
