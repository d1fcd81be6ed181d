"""Whether any mode grows, with no region and no guess."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, held_warnings
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.bands import Bands, is_periodic
from jaxevans.spectrum.bound.survey import Survey, unstable_box
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule
from jaxevans.spectrum.margins import examined
from jaxevans.spectrum.peak import peak
from jaxevans.spectrum.search import Spectrum, eigenvalues
from jaxevans.spectrum.subsets import no_spectrum, selected, warn_of_errors
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_EIGENVALUES = 200  # that are located. A problem with more is searched in part.
_RETREATS, _RETREAT = 4, 8  # how often a search that fails is tried again, and in how much smaller a region
_NEUTRAL_ROWS = 6  # that are printed. A conservative problem has any number.
_FAINT = 1e-6  # of the radius
_FAINT_NOTE = (
    "An eigenvalue is very near 0. If a symmetry should put it there, a table or a finite interval has moved it."
)
_DEPTHS = 1 / 32, 1 / 4, 2  # of the radius: how far into the stable side the bands are sought, until one is seen
_PEAK = 1e-8  # of the radius: how much growth may lie unseen between two phases


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Stability(Printable):
    """The result of `stability`.

    Attributes:
        stable: True if no spectrum grows, False if some does, and None if that could not be settled.
        unstable: the `Spectrum` of the eigenvalues whose growth exceeds its error.
        neutral: the `Spectrum` of those whose growth is within its error of 0, such as symmetries give.
        essential: the greatest growth on the essential spectrum: -inf if there is none, inf if it has no bound, and
            NaN if it could not be found. For a periodic problem, that over all phases.
        radius: how far from 0 the search went. Unless the notes say otherwise, no eigenvalue beyond it grows.
        notes: in words, what the verdict rests on.
    """

    stable: bool | None
    unstable: Spectrum
    neutral: Spectrum
    essential: float
    radius: float
    notes: tuple[str, ...]

    def __bool__(self) -> bool:
        raise TypeError("Test `.stable`, which is True, False or None, and not the result itself.")

    def _table(self) -> Table:
        count = int(self.unstable.multiplicities.sum())
        causes = [f"{count} eigenvalue{' grows' if count == 1 else 's grow'}"] if count else []
        causes += ["the essential spectrum grows"] if self.essential > 0 else []
        title = {True: "Stable: nothing grows", False: f"Unstable: {', and '.join(causes)}", None: "Not settled"}
        nearest = np.argsort(abs(self.neutral.values), kind="stable")[:_NEUTRAL_ROWS]
        rows = [
            [format_complex(part.values[i], part.errors[i]), f"{part.errors[i]:.1e}", str(part.multiplicities[i]), kind]
            for kind, part, shown in (
                ("unstable", self.unstable, range(len(self.unstable))[::-1]),
                ("neutral", self.neutral, nearest),
            )
            for i in shown
        ]
        more = [f"{rest} more are neutral."] if (rest := len(self.neutral) - len(nearest)) else []
        return Table(f"{title[self.stable]}.", ["λ", "error", "multiplicity", ""], rows, [*more, *self.notes])


class _Found(NamedTuple):
    unstable: Spectrum
    neutral: Spectrum
    essential: float
    notes: tuple[str, ...] = ()
    settled: bool = True


def _sorted_out(spectrum: Spectrum, growth: Growth) -> tuple[Spectrum, Spectrum]:
    """The unstable eigenvalues and the neutral ones."""
    values, weights = growth.linearized(spectrum.values)
    errors = abs(weights) * spectrum.errors
    unstable, neutral = (values > errors) & ~spectrum.resonances, (abs(values) <= errors) & ~spectrum.resonances
    return selected(spectrum, unstable, notes=()), selected(spectrum, neutral, notes=())


def _over_phases(
    problem: Problem, system: System, growth: Growth, radius: float, tol: float, tick: Callable[[], object]
) -> _Found:
    """The unstable eigenvalues at the phase of greatest growth, and the neutral ones at phase 0."""
    for depth in _DEPTHS:
        bands = Bands(problem, system, unstable_box(growth, radius, depth * radius), tol, tick)
        if any(len(bands.at(phase)[0]) for phase in bands.phases):
            break
    else:
        return _Found(*_sorted_out(bands.spectrum(0.0), growth), -math.inf)

    def near_the_edge(lams: np.ndarray, apart: np.ndarray) -> np.ndarray:
        values, weights = growth.linearized(lams)
        return abs(values) <= abs(weights) * apart / 4

    def heights(phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [bands.at(phase) for phase in phases]
        table = np.full((2, len(phases), max(1, *(len(lams) for lams, _ in found))), np.nan)
        for i, (lams, errors) in enumerate(found):
            values, weights = growth.linearized(lams)
            table[:, i, : len(lams)] = values, abs(weights) * errors
        return table[0], table[1]

    if not bands.refine(lambda values, errors: bands.meetings(values, errors, near_the_edge)):
        raise ConvergenceError("The bands could not be told apart where they meet.")
    phases, lows = peak(heights, bands.phases, 2, _PEAK * radius * float(abs(growth.linearized(radius)[1])))
    best = max(np.flatnonzero(lows == lows.max()))
    values, errors = (a[0] for a in heights(phases[[best]]))
    top, phase = np.nanargmax(values - errors), float(phases[best])
    greatest, (_, neutral) = float(values[top]), _sorted_out(bands.spectrum(0.0), growth)
    # A symmetry's multiple root has a wide error, so a phase beside it may have the greater lower bound.
    if greatest <= errors[top] and (len(neutral) or greatest >= -errors[top]):
        greatest, phase = 0.0, 0.0 if len(neutral) else phase
    note = f"Over all phases the greatest growth is {greatest:.7g}, at phase {phase:.5g}."
    note += " The unstable eigenvalues are those at that phase." * (greatest > 0)
    return _Found(_sorted_out(bands.spectrum(phase), growth)[0], neutral, greatest, (note,))


def verdict_on(problem: Problem, growth: Growth, tol: float, progress: bool | None, all_phases: bool) -> Stability:
    """The verdict, by a search of what the survey leaves open. One that fails is tried again nearer to 0."""
    system = known_system(problem, "stability")
    survey = Survey.of(system, growth)
    radius, failure, essential = survey.radius, "", survey.essential.growth
    for _ in range(_RETREATS):
        region = unstable_box(growth, radius)
        try:
            if all_phases and is_periodic(system, radius):
                with progress_bar(progress, "Stability", unit="phases") as bar:
                    found = _over_phases(problem, system, growth, radius, tol, bar.update)
            else:
                spectrum = eigenvalues(problem, region, tol=tol, max_count=MOST_EIGENVALUES, progress=progress)
                spectrum, settled, note = examined(problem, system, spectrum, growth, radius, tol)
                found = _Found(*_sorted_out(spectrum, growth), essential, (note,), settled)
            break
        except (ConvergenceError, ProblemError) as error:
            failure = failure or f"The search out to |λ| = {radius:.3g} failed. {str(error).split(' This error')[0]}"
            if (part := getattr(error, "found", None)) is not None and len(_sorted_out(part, growth)[0]):
                found = _Found(*_sorted_out(part, growth), essential)
                break
            radius /= _RETREAT
    else:
        found, radius = _Found(no_spectrum(problem, region), no_spectrum(problem, region), essential), 0.0
    settled = found.settled and survey.bounded and not failure and not math.isnan(found.essential)
    stable = False if len(found.unstable) or found.essential > 0 else True if settled else None
    faint = (abs(found.unstable.values) < _FAINT * radius).any() and not len(found.neutral)
    notes = tuple(filter(None, [*survey.notes(radius), *found.notes, _FAINT_NOTE * bool(faint), failure]))
    return Stability(stable, found.unstable, found.neutral, found.essential, radius, notes)


def stability(
    problem: Problem, *, growth: GrowthRule | None = None, tol: float = DEFAULT_TOL, progress: bool | None = None
) -> Stability:
    """Whether the problem has any spectrum that grows.

    It finds the greatest growth on the essential spectrum, and a radius beyond which no eigenvalue grows, and then
    searches within that. For a `periodic` problem it covers all phases.

    Args:
        problem: the problem.
        growth: a real function of λ, or of `(λ, params)`, that is positive where a mode grows. For a phase speed,
            `jnp.imag`.
        tol: the error allowed in each eigenvalue, as for `eigenvalues`.
        progress: whether to show a progress bar. By default, on long searches in a terminal or a notebook.

    Returns:
        A `Stability`, with `.stable`, the spectra `.unstable` and `.neutral`, `.essential`, `.radius` and `.notes`.

    Example:
        >>> je.stability(je.models.boussinesq(c=0.4)).unstable.values        # 0.1558845727
    """
    known_system(problem, "stability")
    rule, tol = Growth(growth_rule(problem, growth), problem.params), float(checked_tol(tol))
    with eagerly(), held_warnings():
        verdict = verdict_on(problem, rule, tol, progress, True)
    warn_of_errors(verdict.unstable, tol)
    return verdict
