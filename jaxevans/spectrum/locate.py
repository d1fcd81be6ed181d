"""Locating the zeros that a contour has counted, on one mesh: moments, Newton's method and subdivision."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError
from jaxevans.spectrum.contour import POINTS, SPLIT, Contours, Panel, Unresolved, between
from jaxevans.spectrum.enclose import SlopeContours, confirm, winding
from jaxevans.spectrum.regions import Circle
from jaxevans.spectrum.sampler import Sampler, scale

_MOST_AT_ONCE = 5  # roots from one set of moments; more are too ill-conditioned


class Cluster(NamedTuple):
    """That many zeros, of mean `centre`, all within `radius` of it."""

    centre: complex
    multiplicity: int
    radius: float


def _count(samples: Panel) -> int | None:
    total = winding(samples)
    return round(total.real) if abs(total - round(total.real)) < 0.01 and total.real > -0.5 else None


def mean_root(samples: Panel, count: int) -> complex:
    origin = samples.lam.mean()
    return complex(origin + winding(samples._replace(values=samples.values * (samples.lam - origin))) / count)


def _estimates(samples: Panel, count: int) -> np.ndarray:
    """The roots of the polynomial whose power sums are the moments of D'/D (Delves and Lyness, 1967)."""
    origin = mean_root(samples, count)
    size = abs(samples.lam - origin).max()
    z = (samples.lam - origin) / size
    sums = [winding(samples._replace(values=samples.values * z**power)) for power in range(1, count + 1)]
    terms = [1 + 0j]
    for order in range(1, count + 1):
        terms.append(-np.dot(terms[::-1], sums[:order]) / order)
    return origin + size * np.roots(terms)


def separations(lam: np.ndarray) -> np.ndarray:
    """The distance from each λ to the nearest other."""
    return (abs(lam[:, None] - lam) + np.diag(np.full(len(lam), np.inf))).min(axis=1, initial=np.inf)


def _inconsistent(place: complex) -> ConvergenceError:
    return ConvergenceError(
        f"The zeros of D near λ = {format_complex(place)} do not add up to their count: D has a pole or a branch point "
        "there, or is lost in rounding. Search a region that leaves this point out."
    )


def circle_samples(
    sampler: Sampler, circle: Circle, count: int, confirmed: bool = False
) -> tuple[Contours, Panel] | None:
    """Samples round a circle that holds `count` roots well inside it, if `confirmed` on the rougher mesh too.

    None if it does not, or D is noise there.
    """
    contours = SlopeContours(sampler, circle, circle.radius / 4)
    try:
        samples = contours.round()
        if _count(samples) != count:
            return None
        if confirmed:
            confirm(sampler, samples)
    except Unresolved:
        return None
    return contours, samples


class Locator:
    """Clusters are not taken apart below `tol`."""

    def __init__(self, sampler: Sampler, tol: float) -> None:
        self.sampler, self.tol = sampler, tol

    def roots(self, contours: Contours, low: complex = 0j, high: complex = 1 + 1j) -> Iterator[Cluster]:
        """The zeros in a cell whose edges are already resolved."""
        samples = contours.round(low, high)
        count, middle = _count(samples), contours.region._chart((low + high) / 2)[0]
        size = abs(samples.lam - middle).max()
        if count is None or (count == 0 and abs(mean_root(samples, 1) - samples.lam.mean()) > 1e-3 * size):
            raise _inconsistent(middle)
        if count == 0:
            return
        mean = mean_root(samples, count)
        if not abs(mean - middle) <= 1.01 * size:
            raise _inconsistent(middle)
        whole = Cluster(mean, count, float(abs(samples.lam - mean).max()))
        if count > 1 and whole.radius < max(self.tol / 2, 4e-12) * scale(mean):
            yield whole
            return
        estimates = _estimates(samples, count)
        if count <= _MOST_AT_ONCE and (simple := self._polished(samples, estimates, size)):
            yield from simple
            return
        room = abs(samples.lam - mean).min()
        radius = max(3 * abs(estimates - mean).max(), 1e-4 * room, max(self.tol / 4, 2e-12) * scale(mean))
        huddled = count > 1 and radius < 0.6 * room
        if huddled and (closer := self._zoomed(whole, radius, 0.6 * room)):
            yield from self.roots(closer)
            return
        # If no smaller circle would do, errors blur all inside this one, and dividing it would show nothing.
        divisible = size > 1e-13 * scale(mean) and not (huddled and whole.radius < 4 * room)
        if divisible and (halves := self._halves(contours, low, high, 30 + 20 * count + len(samples.lam) // POINTS)):
            yield from (cluster for half in halves for cluster in self.roots(contours, *half))
        else:
            yield whole

    def _polished(self, samples: Panel, estimates: np.ndarray, size: float) -> list[Cluster]:
        """Simple roots, if Newton's method takes each estimate to one of its own inside the contour."""
        lam, steps = self.sampler.newton(estimates, np.minimum(separations(estimates) / 3, size))
        offsets = samples.lam - lam[:, None]
        room = np.minimum(separations(lam), abs(offsets).min(axis=1))
        inside = abs((1 / offsets) @ samples.weights / (2j * np.pi) - 1) < 0.1
        if not (inside.all() and (steps + 1e-16 * abs(lam) < 1e-3 * room).all()):
            return []
        if abs(lam.sum() - estimates.sum()) > 1e-2 * size:
            raise _inconsistent(lam[0])
        return [Cluster(complex(z), 1, float(step)) for z, step in zip(lam, steps)]

    def _zoomed(self, whole: Cluster, radius: float, most: float) -> Contours | None:
        """The smallest circle from `radius` up to `most` that holds the whole cluster clear of all errors."""
        while radius < most:
            if found := circle_samples(self.sampler, Circle(whole.centre, radius), whole.multiplicity, confirmed=True):
                return found[0]
            radius *= 4
        return None

    def _halves(self, contours: Contours, low: complex, high: complex, budget: int) -> list[tuple[complex, complex]]:
        """The cell cut across its longer side, on a line that misses the roots."""
        _, along_u, along_v = contours.region._chart((low + high) / 2)
        across, up = abs(along_u) * (high - low).real, abs(along_v) * (high - low).imag
        contours.shortest = min(contours.shortest, 1e-3 * min(across, up))
        for fraction in (SPLIT, 0.3719, 0.6311, 0.2347, 0.7793):
            contours.budget = budget
            cut = between(low, high, fraction)
            ends = complex(cut.real, high.imag), complex(cut.real, low.imag)
            if up > across:
                ends = complex(high.real, cut.imag), complex(low.real, cut.imag)
            halves = [(low, ends[0]), (ends[1], high)]
            try:
                if None not in [_count(contours.round(*half)) for half in halves]:
                    return halves
            except Unresolved:
                continue
        return []
