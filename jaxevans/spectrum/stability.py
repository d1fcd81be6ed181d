"""Whether any mode grows, with no region and no guess."""

import contextlib
import dataclasses
import math

import numpy as np

from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, held_warnings, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.absolute.verdict import instability
from jaxevans.spectrum.bands import is_periodic
from jaxevans.spectrum.bound.survey import Survey, unstable_box
from jaxevans.spectrum.edge import searched, widened
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule
from jaxevans.spectrum.phases import over_phases
from jaxevans.spectrum.search import Spectrum, warn_of_errors
from jaxevans.spectrum.signs import Findings, by_sign
from jaxevans.spectrum.subsets import no_spectrum
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

# A search that fails is tried up to five times, each in a region that is at least eight times smaller.
_RETREATS, _RETREAT = 5, 8
_NEUTRAL_ROWS = 6  # Only this many neutral eigenvalues are printed, since a conservative problem has any number.
_NEAR_ZERO = 1e-6  # An unstable eigenvalue within this share of the radius from 0 draws the note below.
_FAINT_NOTE = (
    "An eigenvalue is very near 0. If a symmetry should put it there, a table or a finite interval has moved it."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Stability(Printable):
    """The result of `stability`.

    Attributes:
        stable: True if no spectrum grows, False if some does, and None if that could not be settled.
        unstable: the `Spectrum` of the eigenvalues whose growth exceeds its error.
        neutral: the `Spectrum` of those whose growth is 0 to within an error that is small, such as symmetries give.
        essential: the greatest growth on the essential spectrum: -inf if there is none, inf if it has no bound, and
            NaN if it could not be found. For a periodic problem, that over all phases.
        radius: how far from 0 the search went.
        notes: in words, what the verdict rests on.
        complete: whether no eigenvalue beyond `radius` can grow. If not, `unstable` may lack the one that matters.
        instability: "absolute" or "convective", if the essential spectrum of an infinite end grows.
        weights: the rates for `weighted` with which that spectrum does not grow, if there are any.
    """

    stable: bool | None
    unstable: Spectrum
    neutral: Spectrum
    essential: float
    radius: float
    notes: tuple[str, ...]
    complete: bool = True
    instability: str | None = None
    weights: tuple[float, float] | None = None

    def __bool__(self) -> bool:
        raise TypeError("Test `.stable`, which is True, False or None, and not the result itself.")

    def _title(self) -> str:
        count, least = int(self.unstable.multiplicities.sum()), "" if self.complete else "at least "
        causes = [f"{least}{count} eigenvalue{' grows' if count == 1 else 's grow'}"] if count else []
        causes += ["the essential spectrum grows"] if self.essential > 0 else []
        short = f"the search stopped short at |λ| = {self.radius:.3g}"
        if self.stable is None:
            return "Not settled." if self.complete else f"Not settled: {short}."
        if self.stable:
            return "Stable: nothing grows."
        return f"Unstable{'' if self.complete else f', but {short}'}: {', and '.join(causes)}."

    def _table(self) -> Table:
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
        return Table(self._title(), ["λ", "error", "multiplicity", ""], rows, [*more, *self.notes])


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the verdict on what had been found."""

    def __init__(self, verdict: Stability) -> None:
        super().__init__()
        self.verdict = verdict


class _Inquiry:
    """The search of what the survey leaves open. `found` holds what is known so far, out to `radius`."""

    def __init__(self, problem: Problem, growth: Growth, tol: float, progress: bool | None, all_phases: bool) -> None:
        self.problem, self.growth, self.tol, self.progress = problem, growth, tol, progress
        self.system = known_system(problem, "stability")
        self.survey = Survey.of(self.system, growth)
        self.periodic = all_phases and is_periodic(self.system, self.survey.radius)
        nothing = no_spectrum(problem, unstable_box(growth, self.survey.radius))
        self.found, self.radius, self.failure = Findings(nothing, nothing), 0.0, ""

    def _greatest(self, found: Findings) -> float:
        return float(self.growth.linearized(found.unstable.values)[0].max(initial=0))

    def _keep(self, spectrum: Spectrum) -> None:
        """Takes a part of a search, if it holds a faster growth than any before."""
        part = by_sign(self.system, spectrum, self.growth)
        self.found = max(self.found, part, key=self._greatest)

    def _within(self, radius: float, tol: float) -> Findings:
        problem, system, growth = self.problem, self.system, self.growth
        if self.periodic:
            with progress_bar(self.progress, "Stability", unit="phases") as bar:

                def seen(spectrum: Spectrum) -> None:
                    self._keep(spectrum)
                    bar.update()

                return over_phases(problem, system, growth, radius, tol, seen)
        return searched(problem, self.survey, growth, radius, tol, self.progress, self._keep)

    def search(self) -> None:
        """Searches the survey's radius. A search that fails is tried again nearer to 0."""
        radius = self.survey.radius
        for _ in range(_RETREATS):
            try:
                found = self._within(radius, self.tol)
                # A loose tolerance was asked of the eigenvalues' digits, and must not decide their signs.
                if self.tol > DEFAULT_TOL and (found.doubt or len(found.neutral) or found.essential == 0):
                    found = self._within(radius, DEFAULT_TOL)
                if len(found.unstable) or not len(self.found.unstable) or not self.failure:
                    self.found = found
                self.radius = radius
                return
            except (ConvergenceError, ProblemError) as error:
                part = getattr(error, "found", None)
                reason = str(error) if part is None else " ".join(part.notes[:1])
                self.failure = self.failure or f"The search out to |λ| = {radius:.3g} failed. {reason}"
                if part is not None:
                    self._keep(part)
                    if len(self.found.unstable):
                        self.radius = radius
                        return
                radius = min(radius / _RETREAT, self.survey.modest_radius)

    def widen(self) -> None:
        """A search that stopped short may have missed the eigenvalue that grows fastest, which is cheap to look for."""
        if self.complete or (radius := self.survey.interior_radius(self.growth)) <= self.radius:
            return
        with contextlib.suppress(ConvergenceError, ProblemError):
            found = widened(self.found, self.problem, self.system, self.growth, radius, self.tol, self.progress)
            greatest = self._greatest(found)
            if not self.periodic:
                self.found = found
            elif greatest > self._greatest(self.found):
                note = f"At the problem's own phase, an eigenvalue beyond that has the growth {greatest:.7g}."
                self.found = dataclasses.replace(found, notes=(note,), essential=greatest)

    @property
    def complete(self) -> bool:
        return self.survey.bound.radius <= self.radius and not self.failure

    def verdict(self) -> Stability:
        found, survey = self.found, self.survey
        essential = survey.essential.growth if found.essential is None else found.essential
        essential = math.nan if self.periodic and found.essential is None else essential
        settled = self.complete and not found.doubt and not math.isnan(essential)
        stable = False if len(found.unstable) or essential > 0 else True if settled else None
        faint = (abs(found.unstable.values) < _NEAR_ZERO * self.radius).any() and not len(found.neutral)
        short = f"The search went as far as |λ| = {self.radius:.3g}." * (self.radius < survey.bound.radius)
        notes = short, self.failure, found.doubt, *found.notes, *survey.notes(), _FAINT_NOTE * bool(faint)
        return Stability(
            stable, found.unstable, found.neutral, essential, self.radius, tuple(filter(None, notes)), self.complete
        )


def verdict_on(problem: Problem, growth: Growth, tol: float, progress: bool | None, all_phases: bool) -> Stability:
    """`stability` for drivers that ask it many times: with no checks of the arguments, and Ctrl-C passed on."""
    inquiry = _Inquiry(problem, growth, tol, progress, all_phases)
    try:
        inquiry.search()
        inquiry.widen()
    except KeyboardInterrupt as interruption:
        inquiry.failure = "The search was interrupted."
        raise Interrupted(inquiry.verdict()) from interruption
    return inquiry.verdict()


def stability(
    problem: Problem, *, growth: GrowthRule | None = None, tol: float = DEFAULT_TOL, progress: bool | None = None
) -> Stability:
    """Whether the problem has any spectrum that grows.

    It finds the greatest growth on the essential spectrum, and a radius beyond which no eigenvalue grows, and then
    searches within that. For a `periodic` problem it covers all phases. Ctrl-C keeps what has been found.

    Args:
        problem: the problem.
        growth: a real function of λ, or of `(λ, params)`, that is positive where a mode grows, such as `jnp.imag`
            for a phase speed. By default the problem's own, or else Re λ.
        tol: the error allowed in each eigenvalue, as for `eigenvalues`.
        progress: whether to show a progress bar. By default, on long searches in a terminal or a notebook.

    Returns:
        A `Stability`, with `.stable`, the spectra `.unstable` and `.neutral`, `.essential`, `.radius` and `.notes`.

    Example:
        >>> je.stability(je.models.boussinesq(c=0.4)).unstable.values        # 0.1558845727
    """
    system = known_system(problem, "stability")
    rule, tol = Growth(growth_rule(problem, growth), problem.params), float(checked_tol(tol))
    try:
        with eagerly(), held_warnings():
            verdict = verdict_on(problem, rule, tol, progress, True)
            if 0 < verdict.essential < math.inf and system.structure.open_sides:
                kind, weights, note = instability(system, rule)
                notes = tuple(filter(None, (*verdict.notes, note)))
                verdict = dataclasses.replace(verdict, instability=kind, weights=weights, notes=notes)
    except Interrupted as interruption:
        verdict = interruption.verdict
        warn("The search was interrupted, so the verdict holds only what had been found.")
    warn_of_errors(verdict.unstable, tol)
    return verdict
