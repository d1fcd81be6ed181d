"""Every eigenvalue in a region."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import AccuracyWarning, ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.shooting.evans import DEFAULT_TOL, checked_tol
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.certify import certified
from jaxevans.spectrum.enclose import Enclosure, enclose
from jaxevans.spectrum.essential import RESONANCE_NOTE, is_resonance
from jaxevans.spectrum.locate import Cluster, Locator
from jaxevans.spectrum.regions import Region, require_region
from jaxevans.spectrum.sampler import scale
from jaxevans.tracing import eagerly


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Printable):
    """The result of `eigenvalues`. The arrays have one entry for each distinct eigenvalue, by rising real part.

    Attributes:
        values: the eigenvalues.
        multiplicities: their algebraic multiplicities.
        errors: how far at most, by estimate, the true eigenvalue lies from each value.
        converged: whether each error meets `tol`.
        resonances: whether each lies beyond the essential spectrum, so that its mode grows at infinity.
        on_boundary: whether each is within its error of the region's boundary. These are included.
        margin: the width of the strip that was left out along a cut of D, or 0.
        notes: in words, whatever the reader should know of the above.
        mesh: nodes that resolve these eigenvalues, to pass as `mesh=`.
        region, problem: what was searched.
    """

    values: np.ndarray
    multiplicities: np.ndarray
    errors: np.ndarray
    converged: np.ndarray
    resonances: np.ndarray
    on_boundary: np.ndarray
    margin: float
    notes: tuple[str, ...]
    mesh: np.ndarray
    region: Region
    problem: Problem

    def __len__(self) -> int:
        return len(self.values)

    def _table(self) -> Table:
        flags = {"resonance": self.resonances, "on the boundary": self.on_boundary, "above tol": ~self.converged}
        tidy = self.errors.max(initial=0, where=self.converged)  # so that the digits line up
        rows = [
            [
                format_complex(z, max(error, tidy)),
                f"{error:.1e}",
                str(m),
                ", ".join(name for name in flags if flags[name][i]),
            ]
            for i, (z, error, m) in enumerate(zip(self.values, self.errors, self.multiplicities))
        ]
        total = int(self.multiplicities.sum())
        title = f"{total or 'No'} eigenvalue{'' if total == 1 else 's'} in {self.region}"
        return Table(title, ["λ", "error", "multiplicity", ""], rows, self.notes)


def _moves(region: Region, searched: Region) -> tuple[float, float]:
    """How far inwards and how far outwards the boundary was moved."""
    before, after = region.boundary(), searched.boundary()
    return max(0.0, searched._outside(before).max()), max(0.0, region._outside(after).max())


def _margin_note(margin: float) -> str:
    return (
        f"An edge touches a cut of D, so the count keeps a margin of {margin:.1e} there. A root in it may be missing."
    )


def _located(problem: Problem, region: Region, found: Enclosure, tol: float, bar: Any) -> Spectrum:
    clusters = [Cluster(complex(stray), 1, 0.0) for stray in found.strays]
    for cluster in Locator(found.sampler, tol).roots(found.contours):
        clusters.append(cluster)
        bar.set_postfix_str(f"{sum(c.multiplicity for c in clusters)} of {found.total} located", refresh=False)
    clusters, sampler = certified(found.sampler, clusters, tol, float(np.ptp(region.boundary().real)) + region._width)
    assert sum(cluster.multiplicity for cluster in clusters) == found.total + len(found.strays)

    # Rounding the real parts keeps a conjugate pair in one order.
    clusters.sort(key=lambda c: (round(c.centre.real / max(tol, 1e-12) / 1e3), c.centre.imag))
    values, errors = np.array([c.centre for c in clusters], complex), np.array([c.radius for c in clusters], float)
    counts = np.array([c.multiplicity for c in clusters], int)
    outside = region._outside(values)
    values, counts, errors, outside = (a[outside <= errors] for a in (values, counts, errors, outside))
    converged, on_boundary = errors <= tol * scale(values), outside >= -errors
    resonances = is_resonance(sampler.system, sampler.nodes, values, errors)
    inwards, outwards = _moves(region, found.contours.region)
    margin = inwards if (found.margins < 0).any() else 0.0

    notes = {
        _margin_note(margin): margin > 0,
        f"A root lies on or near the boundary, so the contour was moved outwards by {outwards:.1e}. Roots within their "
        "error of the boundary are included, and those beyond it are not.": (found.margins > 0).any(),
        RESONANCE_NOTE: resonances.any(),
        "A multiple eigenvalue stands for that many zeros within its error, which rounding cannot tell apart. "
        "Its value is their mean.": (counts > 1).any(),
        f"tol = {tol:g} could not be met for every eigenvalue; the errors are those reached.": not converged.all(),
    }
    said = tuple(note for note, applies in notes.items() if applies)
    return Spectrum(
        values, counts, errors, converged, resonances, on_boundary, margin, said, sampler.nodes, region, problem
    )


def eigenvalues(
    problem: Problem,
    region: Region,
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    max_count: int = 100,
    progress: bool | None = None,
) -> Spectrum:
    """Every eigenvalue in a region, each with its multiplicity and its error.

    Args:
        problem: the problem.
        region: a `Rectangle`, `Circle` or `HalfDisk`, with its boundary.
        tol: the error allowed in λ, relative to max(1, |λ|). If it cannot be met, the result says so.
        method: as for `evans`, but not a fixed chart.
        max_count: the most eigenvalues to locate. A region that holds more is refused.
        progress: whether to show a progress bar. By default, on long searches in a terminal or a notebook.

    Returns:
        A `Spectrum`, with 1-d arrays `.values`, `.multiplicities` and `.errors`.

    Raises:
        ProblemError: if D is not holomorphic in the region, or is identically zero.
        ConvergenceError: if the count or the roots cannot be trusted.

    Example:
        >>> je.eigenvalues(je.models.boussinesq(), je.HalfDisk(1.0, 0.02))        # 0.1558845727
    """
    system, tol = known_system(problem, "eigenvalues"), float(checked_tol(tol))
    require_region(region)
    with eagerly(), progress_bar(progress, "eigenvalues", unit="λ") as bar:
        found = enclose(system, as_method(method), region, 2000 + 60 * max_count, bar)
        if found.total > max_count:
            raise ProblemError(
                f"The region holds {found.total} eigenvalues, more than the limit max_count = {max_count}. "
                "Raise `max_count`, or search a smaller region."
            )
        spectrum = _located(problem, region, found, tol, bar)
    if (missed := ~spectrum.converged & (spectrum.multiplicities == 1)).any():
        message = f"tol = {tol:g} could not be met: errors reach {spectrum.errors[missed].max():.1e}. See `.errors`."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return spectrum


def count(problem: Problem, region: Region, *, method: Method | str | None = None, progress: bool | None = None) -> int:
    """The number of eigenvalues in a region, with multiplicity, by the argument principle.

    It counts what `eigenvalues` would list: resonances too, and roots on the boundary. An `AccuracyWarning` tells of
    a root on the boundary, or of a margin kept along a cut.

    Example:
        >>> je.count(je.models.boussinesq(), je.Circle(0.15, 0.1))        # 1
    """
    system = known_system(problem, "count")
    require_region(region)
    with eagerly(), progress_bar(progress, "count", unit="λ") as bar:
        found = enclose(system, as_method(method), region, 50_000, bar)
        total = found.total
        if (found.margins > 0).any() or len(found.strays):
            spectrum = _located(problem, region, found, DEFAULT_TOL, bar)
            total = int(spectrum.multiplicities.sum())
            for value in spectrum.values[spectrum.on_boundary]:
                message = f"The eigenvalue {format_complex(value, 1e-9)} lies on the boundary, and is counted."
                warnings.warn(message, AccuracyWarning, stacklevel=2)
    if (found.margins < 0).any():
        warnings.warn(_margin_note(_moves(region, found.contours.region)[0]), AccuracyWarning, stacklevel=2)
    return total
