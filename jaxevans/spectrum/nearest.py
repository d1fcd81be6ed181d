"""The eigenvalues nearest a point."""

import cmath
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import cast

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError, held_warnings, warn
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.roots.partition import NEAR, complement
from jaxevans.roots.regions import Cell, Circle, Rectangle
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.roots.zeros import TooMany
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.bound.layers import Layers, layered
from jaxevans.spectrum.bound.radius import unstable_radius
from jaxevans.spectrum.essential import RESONANCE_NOTE
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.search import Spectrum, spectrum_in, warn_of_errors
from jaxevans.spectrum.subsets import joined, selected
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_NEAREST = 2000  # So many eigenvalues take many minutes.
_WIDENING = 3.7  # The disk grows by no round factor, so that its edge does not run through round eigenvalues.
# The radius is bisected until one that holds too few is within this ratio of one that holds too many, or that fails.
_CROWDED_RATIO, _FAILED_RATIO = 1.01, 1.3
_SPARE_COUNT = 30  # Locating this many eigenvalues in vain costs less than searching another disk.
_MOST_DISKS = 60
_CHECKED = 1e6  # A bound on the eigenvalues is trusted if it was checked out to this many times itself.
_SPARE_PHASE = 100  # With an essential spectrum, the search ends this many radians of phase beyond what `count` needs.

Search = Callable[..., Spectrum]  # This is `spectrum_in`, with all but the region and `max_count` given.


def _furthest(layers: Layers, scale: float) -> tuple[float, bool]:
    """How far from 0 the half-planes that have a radius can hold eigenvalues, and whether they cover the plane."""
    rules = "real", lambda lam: -lam.real, "imag", lambda lam: -lam.imag
    bounds = [unstable_radius(layers, Growth(rule), scale) for rule in rules]
    # A radius that was checked only a little further out may lie in a wide gap before the first eigenvalue.
    certain = np.reshape([bound.horizon > _CHECKED * bound.radius for bound in bounds], (2, 2))
    return max((b.radius for b in bounds if math.isfinite(b.radius)), default=0.0), bool(certain.all(axis=1).any())


def _chosen(spectrum: Spectrum, lam: complex, count: int, radius: float) -> Spectrum:
    """The nearest of a disk's eigenvalues, in a disk that holds just those."""
    order = np.argsort(distances := abs(spectrum.values - lam), kind="stable")
    kept, rest = np.split(order, [np.searchsorted(np.cumsum(spectrum.multiplicities[order]), count) + 1])
    notes = spectrum.notes
    if len(rest):
        last, following = kept[-1], rest[0]
        radius = (distances[last] + distances[following]) / 2
        if distances[following] - distances[last] <= spectrum.errors[[last, following]].sum():
            value = format_complex(spectrum.values[following], spectrum.errors[following])
            notes = (*notes, f"The eigenvalue {value} is as near as the last of these.")
    return selected(spectrum, np.sort(kept), region=Circle(lam, radius), notes=notes)


def _total(spectrum: Spectrum) -> int:
    return int(spectrum.multiplicities[~spectrum.resonances].sum())


class _Disks:
    """Widens a disk round `lam` until it holds `count` eigenvalues. `found` is the spectrum of the best disk so far."""

    def __init__(self, search: Search, lam: complex, count: int) -> None:
        self._search, self._lam, self._count = search, lam, count
        self.found: Spectrum | None = None
        self.radius = 0.0  # This is the radius of that disk.
        self.holds_all = False  # This is set if no eigenvalue lies outside it.
        self.obstacle = ""  # This says why the disk could not be wider.

    def _try(self, radius: float, most: int) -> None:
        try:
            found = self._search(Circle(self._lam, radius), max_count=most)
        except ConvergenceError as error:
            if error.found is None or _total(error.found) < self._count:
                raise
            found = error.found  # The part that failed matters only if it is nearer than these.
        self.found, self.radius = found, radius

    def widen(self, system: System, tol: float) -> None:
        """Without an essential spectrum the eigenvalues seldom come to an end, so only a failure ends the search."""
        lam, count, (layers, scale) = self._lam, self._count, layered(system)
        radius = max(layers.reach(scale, np.pi * count, all_modes=True), math.sqrt(tol) * abs(lam)) * _WIDENING / 4
        limit, bounded = abs(lam) + layers.reach(scale, _SPARE_PHASE + 2 * np.pi * count), None
        high, failure = math.inf, None
        for _ in range(_MOST_DISKS):
            if radius >= limit and bounded is None:
                furthest, bounded = _furthest(layers, scale)
                limit = max(limit, abs(lam) + furthest)
            if self.radius < limit:
                radius = min(radius, limit)
            crowded = isinstance(failure, TooMany) and high < _CROWDED_RATIO * self.radius
            try:
                self._try(high if crowded else radius, MOST_NEAREST if crowded else 3 * count + _SPARE_COUNT)
            except (ConvergenceError, ProblemError) as error:  # A smaller disk may keep clear of the trouble.
                if crowded or (self.found is None and not isinstance(error, ConvergenceError | TooMany)):
                    raise
                high, failure = radius, error
            if (found := self.found) is not None:
                self.holds_all = bool(bounded) and self.radius >= limit
                continuous = len(found.excluded) or found.resonances.any()
                if _total(found) >= count or self.holds_all or crowded or (continuous and self.radius >= limit):
                    return
                if not isinstance(failure, TooMany) and high < _FAILED_RATIO * self.radius:
                    self.obstacle = f" A wider search failed. {str(failure).splitlines()[0]}"
                    return
            low = self.radius
            radius = low * _WIDENING if math.isinf(high) else math.sqrt(low * high) or high / _WIDENING**2
        if self.found is None:
            raise failure or ConvergenceError(f"No disk round {format_complex(lam)} could be searched.")

    def shrink(self) -> None:
        """Where λ is in the ends alone, errors are relative to the disk, which may be far wider than it need be."""
        if (found := self.found) is not None and not found.converged[found.multiplicities == 1].all():
            needed = 2 * np.max(abs(found.values - self._lam) + found.errors)
            if needed < self.radius / _WIDENING:
                self.found = self._search(Circle(self._lam, needed), max_count=MOST_NEAREST)


def _nearer_gap(spectrum: Spectrum, lam: complex, count: int) -> complex | None:
    """The nearest point that was left out, if an eigenvalue there would displace one of the `count` nearest."""
    distances = np.sort(np.repeat(abs(spectrum.values - lam) - spectrum.errors, spectrum.multiplicities))
    points = [box.nearest_to(lam) for box in spectrum.excluded]
    point = min(points, key=lambda point: abs(point - lam), default=None)
    return point if point is not None and (len(distances) < count or abs(point - lam) < distances[count - 1]) else None


def _looked_closer(search: Search, spectrum: Spectrum, place: complex, radius: float) -> Spectrum:
    """The spectrum with what a search of a small box round `place` adds, since its margins are far thinner."""
    if not 0 < spectrum.margin < NEAR * radius or spectrum.unresolved:
        return spectrum
    box = Cell(place, place).padded(math.sqrt(spectrum.margin * radius) * (1.03 + 0.97j))
    try:
        close = search(Rectangle(*box), max_count=_SPARE_COUNT)
    except (ConvergenceError, ProblemError):
        return spectrum
    rest = [part for old in spectrum.excluded for part in complement(Cell(old.lower_left, old.upper_right), [box])]
    spectrum = joined(spectrum, close)
    return dataclasses.replace(spectrum, excluded=(*(Rectangle(*part) for part in rest), *close.excluded))


def nearest(
    problem: Problem,
    lam: complex,
    count: int = 1,
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """The `count` eigenvalues nearest `lam`, with none left out between them.

    They are counted with multiplicity, and a multiple one is kept whole. Resonances are not counted. If fewer are
    found, the notes and a warning say how far the search went, also after Ctrl-C. There is a warning too if
    a margin round a cut, or another part that was left out, is near enough to hide one of them.

    Args:
        problem: the problem.
        lam: any number. It need not be near an eigenvalue.
        count: how many.
        tol, method, progress: as for `eigenvalues`.

    Returns:
        A `Spectrum`, by rising real part. Its `.region` is a disk round `lam` that holds them.

    Example:
        >>> je.nearest(je.models.rayleigh_benard(), 0, count=5).values
    """
    system, tol = known_system(problem, "nearest"), float(checked_tol(tol))
    if np.shape(lam) or np.asarray(lam).dtype.kind not in "iufc" or not cmath.isfinite(lam := complex(lam)):
        raise ProblemError(f"`lam` must be one finite number, not {lam!r}.")
    if not isinstance(count, numbers.Integral) or not 0 < count <= MOST_NEAREST:
        raise ProblemError(f"`count` must be an integer from 1 to the limit of {MOST_NEAREST}, not {count!r}.")
    search = functools.partial(spectrum_in, problem, tol=tol, method=method, progress=progress)
    disks, cautions = _Disks(search, lam, count), []
    with eagerly(), held_warnings():
        try:
            disks.widen(system, tol)
            disks.shrink()
        except KeyboardInterrupt:
            if disks.found is None or not _total(disks.found):
                raise
            disks.obstacle = " It was interrupted."
        found = cast(Spectrum, disks.found)
        found = selected(found, ~found.resonances, notes=tuple(note for note in found.notes if note != RESONANCE_NOTE))
        if not disks.obstacle and (place := _nearer_gap(found, lam, count)) is not None:
            found = _looked_closer(search, found, place, disks.radius)
    if (total := _total(found)) < count:
        reach = f"lie within {disks.radius:.3g}, which is as far as the search went.{disks.obstacle}"
        cautions.append(f"Only {total} of the {count} eigenvalues asked for {'exist.' if disks.holds_all else reach}")
    elif (place := _nearer_gap(found, lam, count)) is not None:
        cautions.append(
            f"A nearer eigenvalue may lie in a part that was left out, which comes as close as λ = "
            f"{format_complex(place, 1e-4 * disks.radius)}. See `.excluded`."
        )
    found = _chosen(found, lam, count, disks.radius)
    for caution in cautions:
        warn(caution)
    warn_of_errors(found, tol)
    return dataclasses.replace(found, notes=(*found.notes, *cautions))
