"""The eigenvalues nearest a point."""

import cmath
import dataclasses
import math
import numbers

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError, held_warnings, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Circle
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.roots.zeros import TooMany
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.bound.layers import Layers, layered
from jaxevans.spectrum.bound.radius import unstable_radius
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.search import Spectrum, eigenvalues
from jaxevans.spectrum.subsets import selected, warn_of_errors
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_NEAREST = 2000  # which take many minutes
_WIDENING = 3.7  # of the disk. It is no round number, so that its edge does not run through round eigenvalues.
_NARROWEST = 1.01  # ratio of a radius that holds too many to one that holds too few
_SPARE_COUNT = 30  # eigenvalues that may be located in vain, as that costs less than another disk
_MOST_DISKS = 60
_SPARE_PHASE = 100  # radians across the interval, beyond what the eigenvalues asked for would add


def _furthest(layers: Layers, scale: float) -> tuple[float, bool]:
    """How far from 0 the half-planes that have a radius can hold eigenvalues, and whether they cover the plane."""
    rules = "real", lambda lam: -lam.real, "imag", lambda lam: -lam.imag
    radii = np.array([unstable_radius(layers, Growth(rule), scale).radius for rule in rules])
    return float(radii.max(where=np.isfinite(radii), initial=0)), bool(np.isfinite(radii).reshape(2, 2).all(1).any())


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
    found, the notes and a warning say how far the search went.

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
    with eagerly(), held_warnings():
        layers, scale = layered(system)
        radius = max(layers.reach(scale, np.pi * count, all_modes=True), math.sqrt(tol) * abs(lam)) * _WIDENING / 4
        limit, everywhere = abs(lam) + layers.reach(scale, _SPARE_PHASE + 2 * np.pi * count), None
        low, high, failure = 0.0, math.inf, None
        for _ in range(_MOST_DISKS):
            if radius >= limit and everywhere is None:
                furthest, everywhere = _furthest(layers, scale)
                limit = max(limit, abs(lam) + furthest)
            radius = min(radius, limit)
            last = radius == limit or high < _NARROWEST * low
            try:
                most = 3 * count + _SPARE_COUNT if high >= _NARROWEST * low else MOST_NEAREST
                found = eigenvalues(
                    problem, Circle(lam, radius), tol=tol, method=method, max_count=most, progress=progress
                )
                if found.multiplicities[~found.resonances].sum() >= count or last:
                    break
                low = radius
            except (ConvergenceError, TooMany) as error:  # a smaller disk may keep clear of the trouble
                if high < _NARROWEST * low:
                    raise
                high, failure = radius, error
            radius = low * _WIDENING if math.isinf(high) else math.sqrt(low * high) or high / _WIDENING**2
        else:
            raise failure or ConvergenceError(f"The eigenvalues crowd round {format_complex(lam)} without end.")
        # Where λ is in the ends alone, errors are relative to the disk, which may be far wider than it need be.
        needed = 2 * np.max(abs(found.values - lam) + found.errors, initial=0)
        if needed < radius / _WIDENING and not found.converged[found.multiplicities == 1].all():
            found = eigenvalues(problem, Circle(lam, needed), tol=tol, method=method, max_count=most, progress=progress)
    found = _chosen(selected(found, ~found.resonances), lam, count, radius)
    if (total := int(found.multiplicities.sum())) < count:
        fewer = f"Only {total} of the {count} eigenvalues asked for"
        note = (
            f"{fewer} exist."
            if everywhere and radius == limit
            else f"{fewer} lie within {radius:.3g}, which is as far as the search went."
        )
        found = dataclasses.replace(found, notes=(*found.notes, note))
        warn(note)
    warn_of_errors(found, tol)
    return found
