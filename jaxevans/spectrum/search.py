"""Every eigenvalue in a region."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.planning.cutoffs import OCTAVES
from jaxevans.planning.far_field import far_points, growing_modes, is_resonance, require_outgoing_waves
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.roots.certify import centres
from jaxevans.roots.regions import Circle, Rectangle, Region, require_region
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.essential import RESONANCE_NOTE
from jaxevans.spectrum.sheet import Sheet
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_COUNT = 100_000  # eigenvalues in one search
_INDEX_POINTS = (
    96,
    6,
)  # on the boundary, and along each side of a lattice inside, where the far field's modes are counted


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
        margin: the greatest width that was left out beside a cut or a pole of D, or 0.
        notes: in words, whatever the reader should know of the above.
        mesh: nodes that resolve these eigenvalues, to pass as `mesh=`.
        region, problem: what was searched.
        excluded: the `Rectangle`s round what was left out. An eigenvalue in one of them may be missing.
        scanned: how far out A was scanned at an infinite end, or 0 if there is none.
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
    excluded: tuple[Rectangle, ...] = ()
    scanned: float = 0.0

    def __len__(self) -> int:
        return len(self.values)

    def _table(self) -> Table:
        flags = {"resonance": self.resonances, "on the boundary": self.on_boundary, "above tol": ~self.converged}
        tidy = self.errors.max(initial=0, where=self.converged)  # so that the digits line up
        rows = [
            [
                format_complex(z, max(error, min(tidy, 100 * error))),
                f"{error:.1e}",
                str(m),
                ", ".join(name for name in flags if flags[name][i]),
            ]
            for i, (z, error, m) in enumerate(zip(self.values, self.errors, self.multiplicities))
        ]
        total = int(self.multiplicities.sum())
        title = f"{total or 'No'} eigenvalue{'' if total == 1 else 's'} in {self.region}"
        scan = f"A was scanned out to |x| = {self.scanned:.0e}. Put an Interface at any feature that is far and narrow."
        return Table(title, ["λ", "error", "multiplicity", ""], rows, [*self.notes, *[scan] * (self.scanned > 0)])


def _exclusion_note(excluded: tuple[Rectangle, ...], margin: float) -> str:
    def place(box: Rectangle) -> str:
        grain = 10 ** np.ceil(np.log10(margin) + 0.5)
        low, high = (format_complex(np.round(z / grain) * grain) for z in (box.lower_left, box.upper_right))
        return f"at {low}" if low == high else f"from {low} to {high}"

    places = (
        " and ".join(named) if len(named := dict.fromkeys(map(place, excluded))) <= 3 else f"in {len(excluded)} boxes"
    )
    return (
        f"D has a cut or a pole, so a margin of {margin:.1e} is left out {places}. An eigenvalue there may be missing, "
        "and so may any number that accumulate there. See `.excluded`."
    )


class _Search:
    """D's own sheet, and one more for each other number of decaying modes at which the conditions add up."""

    def __init__(self, system: System, region: Region, tol: float, method: Method | None, most: int, bar: Any) -> None:
        if method is not None and method.representation.has_poles:
            raise ProblemError(
                "With a fixed chart D has poles, which the argument principle would subtract from the count. "
                'Use the default method, "ggem-lg" or "ggem-rk".'
            )
        form, self.system, self.region = system.form, system, region
        require_outgoing_waves(system, region.boundary(_INDEX_POINTS[0] + 1))
        self.sheets, self.essential = [Sheet(system, region, tol, method, most, bar)], False
        if not form.open_sides:
            return
        t = (np.arange(_INDEX_POINTS[1]) + 0.43) / _INDEX_POINTS[1]
        lam = np.append(region.boundary(_INDEX_POINTS[0] + 1), region.chart(t + 1j * t[:, None])[0])
        counts = growing_modes(system, far_points(system), lam[:: 1 + form.n // 16])
        self.essential = bool((counts != form.k).any()) or self.sheets[0].meets_a_cut()
        if len(counts) == 2:
            for k in set(counts[0][counts[0] == counts[1]].tolist()) - {-1, 0, form.k, form.n}:
                other = System(dataclasses.replace(form, k=k), system.p)
                self.sheets.append(Sheet(other, region, tol, method, most, bar, true_only=True))

    def exclusions(self) -> tuple[tuple[Rectangle, ...], float]:
        boxes = [box for sheet in self.sheets for box in sheet.excluded()]
        return tuple(dict.fromkeys(box for box, _ in boxes)), max((width for _, width in boxes), default=0.0)

    def spectrum(self, problem: Problem) -> Spectrum:
        clusters, flags, lost, form = [], [], list[Circle](), self.system.form
        for sheet in self.sheets:
            own, missed = sheet.clusters()
            slack = np.array([cluster.radius for cluster in own]) + 1e-9 * sheet.tolerance.size(centres(own))
            beyond = is_resonance(sheet.system, sheet.d.nodes, centres(own), slack)
            clusters += [cluster for cluster, false in zip(own, beyond) if not (false and sheet.true_only)]
            flags += [false for false in beyond if not (false and sheet.true_only)]
            lost += missed
        tolerance = self.sheets[0].tolerance
        values, errors = centres(clusters), np.array([c.radius for c in clusters], float)
        counts, resonances = np.array([c.multiplicity for c in clusters], int), np.array(flags, bool)
        # Rounding the real parts keeps a conjugate pair in one order.
        grain = 1e3 * max(tolerance.tol, 1e-12) * tolerance.scale(abs(values).min(initial=np.inf) if clusters else 0)
        order = np.lexsort((values.imag, np.round(values.real / grain)))
        order = order[(self.region.outside(values) <= errors)[order]]
        values, counts, errors, resonances = (a[order] for a in (values, counts, errors, resonances))
        converged, on_boundary = errors <= tolerance.allowed(values), self.region.outside(values) >= -errors
        excluded, margin = self.exclusions()
        notes = {
            _exclusion_note(excluded, margin): margin > 0,
            "The region meets the essential spectrum, which je.essential_spectrum gives.": self.essential,
            "A root within its error of the boundary is included, as if that were moved outwards.": on_boundary.any(),
            RESONANCE_NOTE: resonances.any(),
            "A multiple eigenvalue stands for that many zeros within its error, which rounding cannot tell apart. "
            "Its value is their mean.": (counts > 1).any(),
            f"tol = {tolerance.tol:g} could not be met for all; the errors are those reached.": not converged.all(),
        }
        said = tuple(note for note, applies in notes.items() if applies)
        scanned = 0.0 if math.isfinite(form.interval[1] - form.interval[0]) else form.length * 2.0 ** OCTAVES[1]
        mesh = self.sheets[0].mesh(values)
        found = values, counts, errors, converged, resonances, on_boundary, margin, said, mesh, self.region, problem
        spectrum = Spectrum(*found, excluded, scanned)
        if lost:
            where = " and ".join(map(str, lost[:3]))
            incomplete = dataclasses.replace(spectrum, notes=(f"This list is incomplete in {where}.", *said))
            raise ConvergenceError(
                f"The zeros of D in {where} do not add up to their count: D has a pole or a branch point there, or is "
                f"lost in rounding. Search a region that leaves it out. Its `.found` has the rest:\n{incomplete}",
                incomplete,
            )
        return spectrum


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

    The region may hold cuts and poles of D. A thin margin round them is left out, and is given in `.excluded`.

    Args:
        problem: the problem.
        region: a `Rectangle`, `Circle` or `HalfDisk`, with its boundary.
        tol: the error allowed in λ, relative to |λ| or, near 0, to the problem's own size of λ, which is taken as at
            most 1. If it cannot be met, the result says so.
        method: as for `evans`, but not a fixed chart.
        max_count: the most eigenvalues to locate. A region that holds more is refused.
        progress: whether to show a progress bar. By default, on long searches in a terminal or a notebook.

    Returns:
        A `Spectrum`, with 1-d arrays `.values`, `.multiplicities` and `.errors`.

    Raises:
        ProblemError: if the problem is not holomorphic in λ, or D is identically zero.
        ConvergenceError: if the count or the roots cannot be trusted. If only a part of the region failed, the
            error's `.found` is the `Spectrum` of the rest.

    Example:
        >>> je.eigenvalues(je.models.boussinesq(), je.HalfDisk(1.0, 0.02))        # 0.1558845727
    """
    system, tol = known_system(problem, "eigenvalues"), float(checked_tol(tol))
    require_region(region)
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "eigenvalues", unit="λ") as bar:
        spectrum = _Search(system, region, tol, as_method(method), min(max_count, MOST_COUNT), bar).spectrum(problem)
    if (missed := ~spectrum.converged & (spectrum.multiplicities == 1)).any():
        message = f"tol = {tol:g} could not be met: errors reach {spectrum.errors[missed].max():.1e}. See `.errors`."
        warn(message)
    return spectrum


def count(problem: Problem, region: Region, *, method: Method | str | None = None, progress: bool | None = None) -> int:
    """The number of eigenvalues in a region, with multiplicity, by the argument principle.

    It counts what `eigenvalues` would list: resonances too, and roots on the boundary. An `AccuracyWarning` tells of
    a root on the boundary, or of a margin kept round a cut or a pole.

    Example:
        >>> je.count(je.models.boussinesq(), je.Circle(0.15, 0.1))        # 1
    """
    system = known_system(problem, "count")
    require_region(region)
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "count", unit="λ") as bar:
        search = _Search(system, region, DEFAULT_TOL, as_method(method), MOST_COUNT, bar)
        if len(search.sheets) > 1 or (total := search.sheets[0].plain_count()) is None:
            spectrum = search.spectrum(problem)
            total = int(spectrum.multiplicities.sum())
            for value, error in zip(spectrum.values[spectrum.on_boundary], spectrum.errors[spectrum.on_boundary]):
                message = f"The eigenvalue {format_complex(value, error)} lies on the boundary, and is counted."
                warn(message)
        excluded, margin = search.exclusions()
    if excluded:
        warn(_exclusion_note(excluded, margin))
    return total
