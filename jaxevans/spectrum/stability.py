"""Whether any mode grows, with no region and no guess."""

import dataclasses
import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Rectangle
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.growth import Growth, GrowthRule
from jaxevans.spectrum.search import Spectrum, eigenvalues
from jaxevans.spectrum.survey import Survey, unstable_box
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_EIGENVALUES = 200  # that are located. A problem with more is searched in part.
_RETREATS, _RETREAT = 4, 8  # how often a search that fails is tried again, and in how much smaller a region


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
        rows = [
            [format_complex(value, error), f"{error:.1e}", str(multiplicity), kind]
            for kind, part in (("unstable", self.unstable), ("neutral", self.neutral))
            for value, error, multiplicity in zip(part.values[::-1], part.errors[::-1], part.multiplicities[::-1])
        ]
        return Table(f"{title[self.stable]}.", ["λ", "error", "multiplicity", ""], rows, self.notes)


def selected(spectrum: Spectrum, chosen: np.ndarray, **changes: Any) -> Spectrum:
    """Some of a spectrum's eigenvalues."""
    names = "values", "multiplicities", "errors", "converged", "resonances", "on_boundary"
    return dataclasses.replace(spectrum, **{name: getattr(spectrum, name)[chosen] for name in names}, **changes)


def _nothing(problem: Problem, region: Rectangle) -> Spectrum:
    values, counts, errors, flags = (np.zeros(0, kind) for kind in (complex, int, float, bool))
    return Spectrum(values, counts, errors, flags, flags, flags, 0.0, (), errors, region, problem)


def _searched(
    problem: Problem, growth: Growth, radius: float, tol: float, progress: Any
) -> tuple[Spectrum, float, str]:
    """The eigenvalues on the unstable side, how far the search got, and why no further."""
    failure = ""
    for _ in range(_RETREATS):
        region = unstable_box(growth, radius)
        try:
            return eigenvalues(problem, region, tol=tol, max_count=MOST_EIGENVALUES, progress=progress), radius, failure
        except (ConvergenceError, ProblemError) as error:
            failure = failure or f"The search out to |λ| = {radius:.3g} failed. {error}"
            radius /= _RETREAT
    return _nothing(problem, region), 0.0, failure


def sorted_out(spectrum: Spectrum, growth: Growth) -> tuple[Spectrum, Spectrum]:
    """The unstable eigenvalues and the neutral ones."""
    values, weights = growth.linearized(spectrum.values)
    errors = abs(weights) * spectrum.errors
    unstable, neutral = (values > errors) & ~spectrum.resonances, (abs(values) <= errors) & ~spectrum.resonances
    return selected(spectrum, unstable, notes=()), selected(spectrum, neutral, notes=())


def stability(
    problem: Problem, *, growth: GrowthRule = jnp.real, tol: float = DEFAULT_TOL, progress: bool | None = None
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
    system, tol = known_system(problem, "stability"), float(checked_tol(tol))
    rule = Growth(growth, problem.params)
    with eagerly(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # only that of the eigenvalues which are reported matters
        survey = Survey.of(problem, system, rule)
        spectrum, radius, failure = _searched(problem, rule, survey.radius, tol, progress)
    unstable, neutral = sorted_out(spectrum, rule)
    essential = survey.essential.growth
    settled = survey.bounded and not failure and not math.isnan(essential)
    stable = False if len(unstable) or essential > 0 else True if settled else None
    if (missed := ~unstable.converged & (unstable.multiplicities == 1)).any():
        message = f"tol = {tol:g} could not be met: errors reach {unstable.errors[missed].max():.1e}."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    notes = [*survey.notes(radius), failure]
    return Stability(stable, unstable, neutral, essential, radius, tuple(filter(None, notes)))
