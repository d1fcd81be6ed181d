"""Every eigenvalue in a region."""

import dataclasses
import math

import numpy as np

from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, warn
from jaxevans.planning.cutoffs import OCTAVES
from jaxevans.problem import SIDES, Problem
from jaxevans.problem.outgoing.restatement import ambiguity_notes
from jaxevans.problem.statement import known_system
from jaxevans.roots.certify import centres
from jaxevans.roots.regions import Rectangle, Region, bounding, require_region
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.essential import RESONANCE_NOTE
from jaxevans.spectrum.findings import Findings, RegionSearch, in_parts
from jaxevans.spectrum.sheet import Gap, TooOscillatory
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_COUNT = 100_000  # One search locates at most this many eigenvalues, whatever `max_count` is.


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
        unresolved: those of the `excluded` rectangles that are no margins, but parts of the region where the search
            gave no answer. If there are any, the list is incomplete, and the notes say why.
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
    unresolved: tuple[Rectangle, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def _table(self) -> Table:
        flags = {"resonance": self.resonances, "on the boundary": self.on_boundary, "above tol": ~self.converged}
        # Nearly equal errors are printed to the same digit, so that the values line up.
        tidy = self.errors.max(initial=0, where=self.converged)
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
        title = f"Incomplete: {total} found in {self.region}" if self.unresolved else title
        scan = f"A was scanned out to |x| = {self.scanned:.0e}. Put an Interface at any feature that is far and narrow."
        return Table(title, ["λ", "error", "multiplicity", ""], rows, [*self.notes, *[scan] * (self.scanned > 0)])


def _exclusion_note(excluded: tuple[Rectangle, ...], margin: float) -> str:
    def place(box: Rectangle) -> str:
        step = 10 ** np.ceil(np.log10(margin) + 0.5)
        low, high = (format_complex(np.round(z / step) * step) for z in (box.lower_left, box.upper_right))
        return f"at {low}" if low == high else f"from {low} to {high}"

    places = (
        " and ".join(named) if len(named := dict.fromkeys(map(place, excluded))) <= 3 else f"in {len(excluded)} boxes"
    )
    return (
        f"D has a cut or a pole, so a margin of {margin:.1e} is left out {places}. An eigenvalue there may be missing, "
        "and so may any number that accumulate there. See `.excluded`."
    )


def _gap_note(gap: Gap, boxes: list[Rectangle]) -> str:
    hull = Rectangle(*bounding([corner for box in boxes for corner in (box.lower_left, box.upper_right)]))
    where = hull if len(boxes) == 1 else f"{len(boxes)} boxes within {hull}"
    return f"This list is incomplete in {where}. {gap.value} See `.unresolved`."


def _other_sheet_note(sides: tuple[int, ...], anchor: complex) -> str:
    ends = " and the ".join(SIDES[side] for side in sides)
    return (
        f"The region lies across the essential spectrum of the {ends} end from the anchor, {format_complex(anchor)}. "
        "The solutions that decay here were kept, and they do not continue those that decay at the anchor. For "
        "resonances or quasinormal modes, state such an end as Outgoing()."
    )


def _assembled(search: RegionSearch, found: Findings, problem: Problem) -> Spectrum:
    """The findings that lie in the region, in order, with the notes that they call for."""
    region, tolerance, structure = search.region, search.tolerance, search.system.structure
    values, errors = centres(found.clusters), np.array([c.radius for c in found.clusters], float)
    counts, resonances = np.array([c.multiplicity for c in found.clusters], int), np.array(found.resonances, bool)
    # Rounding the real parts keeps a conjugate pair in one order.
    step = 1e3 * max(tolerance.tol, 1e-12) * tolerance.scale(abs(values).min() if len(values) else 0)
    order = np.lexsort((values.imag, np.round(values.real / step)))
    order = order[(region.outside(values) <= errors)[order]]
    values, counts, errors, resonances = (a[order] for a in (values, counts, errors, resonances))
    converged, on_boundary = errors <= tolerance.allowed(values), region.outside(values) >= -errors
    margins = tuple(dict.fromkeys(box for box, _ in found.margins))
    margin = max((width for _, width in found.margins), default=0.0)
    gaps = {gap: boxes for gap in Gap if (boxes := [box for box, own in found.gaps if own is gap])}
    notes = [_gap_note(gap, boxes) for gap, boxes in gaps.items()]
    notes += [_exclusion_note(margins, margin)] if margins else []
    notes += [_other_sheet_note(found.crossed, structure.anchor)] if found.crossed and not found.essential else []
    notes += ambiguity_notes(search.system, values, errors)
    remarks = {
        "The region meets the essential spectrum, which je.essential_spectrum gives.": found.essential,
        "A root within its error of the boundary is included, as if that were moved outwards.": on_boundary.any(),
        RESONANCE_NOTE: resonances.any(),
        "A multiple eigenvalue stands for that many zeros within its error, which rounding cannot tell apart. "
        "Its value is their mean.": (counts > 1).any(),
        f"tol = {tolerance.tol:g} could not be met for all; the errors are those reached.": not converged.all(),
    }
    unresolved = tuple(box for box, _ in found.gaps)
    return Spectrum(
        *(values, counts, errors, converged, resonances, on_boundary, margin),
        notes=(*notes, *(remark for remark, applies in remarks.items() if applies)),
        mesh=found.mesh(values),
        region=region,
        problem=problem,
        excluded=margins + unresolved,
        scanned=0.0
        if math.isfinite(structure.interval[1] - structure.interval[0])
        else structure.length * 2.0 ** OCTAVES[1],
        unresolved=unresolved,
    )


def _incomplete(reason: str, found: Spectrum) -> ConvergenceError:
    return ConvergenceError(f"{reason} The error's `.found` has the rest:\n{found}", found)


def _complete(search: RegionSearch, found: Findings, problem: Problem, allowed: tuple[Gap, ...] = ()) -> Spectrum:
    """The spectrum of the findings. It raises `ConvergenceError` if they have a gap that is not `allowed`."""
    spectrum = _assembled(search, found, problem)
    if any(gap not in allowed for _, gap in found.gaps):
        raise _incomplete("A part of the region could not be searched.", spectrum)
    return spectrum


def warn_of_errors(spectrum: Spectrum, tol: float) -> None:
    """Warns of every entry whose error is above `tol`, be it one eigenvalue or a cluster, and of ambiguous ones."""
    for note in ambiguity_notes(known_system(spectrum.problem, "eigenvalues"), spectrum.values, spectrum.errors):
        warn(note)
    if spectrum.converged.all():
        return
    worst = int(np.argmax(np.where(spectrum.converged, 0, spectrum.errors)))
    count, error = spectrum.multiplicities[worst], spectrum.errors[worst]
    cluster = f", for {count} eigenvalues round {format_complex(spectrum.values[worst])} that cannot be told apart"
    warn(f"tol = {tol:g} could not be met: errors reach {error:.1e}{cluster if count > 1 else ''}. See `.errors`.")


def spectrum_in(
    problem: Problem,
    region: Region,
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    max_count: int = 100,
    progress: bool | None = None,
) -> Spectrum:
    """`eigenvalues` for the drivers that build on it: it gives no warning, and never returns an incomplete list.

    A part of the region that cannot be resolved raises `ConvergenceError`, and Ctrl-C is left to the caller.
    """
    system = known_system(problem, "eigenvalues")
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "eigenvalues", unit="λ") as bar:
        search = RegionSearch(system, region, tol, as_method(method), min(max_count, MOST_COUNT), bar)
        return _complete(search, search.findings(), problem)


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
    Eigenvalues that rounding does not let one tell apart are given as one cluster. Where they cannot even be counted,
    that part of the region is given in `.unresolved`. Both draw an `AccuracyWarning`. Ctrl-C stops the search, which
    then returns what it has found, if anything, with a warning too.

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
        search = RegionSearch(system, region, tol, as_method(method), min(max_count, MOST_COUNT), bar)
        try:
            found = search.findings()
        except KeyboardInterrupt:
            if not (found := search.so_far(Gap.INTERRUPTED)).clusters:
                raise
        except TooOscillatory as failure:  # Parts of the region would take as long again to fail.
            raise _incomplete(str(failure), _assembled(search, search.so_far(Gap.FAILED), problem)) from None
        except ConvergenceError as failure:
            if (rest := in_parts(search)) is None:
                raise
            found = rest
            if any(gap is Gap.FAILED for _, gap in found.gaps):
                raise _incomplete(str(failure), _assembled(search, found, problem)) from None
        spectrum = _complete(search, found, problem, allowed=(Gap.DROWNED, Gap.INTERRUPTED))
    if spectrum.unresolved:
        warn(spectrum.notes[0])
    warn_of_errors(spectrum, tol)
    return spectrum


def count(problem: Problem, region: Region, *, method: Method | str | None = None, progress: bool | None = None) -> int:
    """The number of eigenvalues in a region, with multiplicity, by the argument principle.

    It counts what `eigenvalues` would list: resonances too, and roots on the boundary. An `AccuracyWarning` tells of
    a root on the boundary, or of a margin kept round a cut or a pole.

    Raises:
        ConvergenceError: if a part of the region cannot be counted.

    Example:
        >>> je.count(je.models.boussinesq(), je.Circle(0.15, 0.1))        # 1
    """
    system = known_system(problem, "count")
    require_region(region)
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "count", unit="λ") as bar:
        search = RegionSearch(system, region, DEFAULT_TOL, as_method(method), MOST_COUNT, bar)
        # At order 2 an Outgoing end can give ambiguous roots, which show only once they are located.
        if (system.structure.outgoing_sides and system.structure.n == 2) or (total := search.plain_count()) is None:
            spectrum = _complete(search, search.findings(), problem)
            total = int(spectrum.multiplicities.sum())
            for note in ambiguity_notes(system, spectrum.values, spectrum.errors):
                warn(note)
            for index in np.flatnonzero(spectrum.on_boundary):
                value, error, times = spectrum.values[index], spectrum.errors[index], spectrum.multiplicities[index]
                how = f" {times} times. It stands for that many zeros within {error:.1e}" if times > 1 else ""
                warn(f"The eigenvalue {format_complex(value, error)} lies on the boundary, and is counted{how}.")
        margins = search.margins()
    if margins:
        warn(_exclusion_note(tuple(box for box, _ in margins), max(width for _, width in margins)))
    return total
