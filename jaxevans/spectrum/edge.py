"""Searching the unstable side up to its edge, along which D may have a cut."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import GENERIC
from jaxevans.linalg.series import circle, taylor
from jaxevans.planning.cutoffs import cut_interval
from jaxevans.planning.far_field import settles, sorted_rates
from jaxevans.problem import Problem, System
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.bound.survey import MOST_PHASE, Survey, unstable_box
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.margins import examined
from jaxevans.spectrum.poles import poles
from jaxevans.spectrum.search import Spectrum, spectrum_in
from jaxevans.spectrum.signs import Findings, by_sign
from jaxevans.spectrum.subsets import joined

MOST_EIGENVALUES = 200  # At most this many eigenvalues are located. A problem that has more is searched in part.
# The search comes this near to a costly edge, as shares of the radius. Beside critical layers it comes nearest only if
# nothing grows so far.
_CLEARANCES = 1e-2, 1e-3, 1e-4


def _has_critical_layers(survey: Survey, growth: Growth, radius: float) -> bool:
    """Whether A has a pole near the edge that moves with x. D then varies ever faster as λ nears the edge."""
    system, points = survey.layers.system, survey.layers.points
    x = points[np.linspace(1, len(points) - 2, 5).astype(int)]
    lams = radius * GENERIC * circle(32)
    terms = np.abs(taylor(np.moveaxis(system.sample_entries(x, lams[:, None]), 0, -1))[0])
    # A pole within the circle shows as negative powers, which land on the last terms.
    if not (terms[..., -4:].max(axis=-1) > 1e-12 * terms.max(axis=-1)).any():
        return False
    rings = (lams[:-1:4] * GENERIC ** np.arange(4)[:, None] / 3.0 ** np.arange(4)[:, None]).reshape(1, -1)
    near = []
    for point in x:
        found = poles(functools.partial(system.sample_entries, point), rings)
        values, weights = growth.linearized(found)
        near.append(found[abs(values) < _CLEARANCES[-1] * radius * abs(weights)])
    return any(
        abs(one[:, None] - other).min(axis=1).max() > _CLEARANCES[-1] * radius
        for one in near
        for other in near
        if len(one) and len(other)
    )


def _is_affordable(system: System, growth: Growth, box: Rectangle, tol: float) -> bool:
    """Whether the solutions on the side of the box that faces the edge turn few enough times between the cut-offs."""
    lams = box.boundary(33)
    lams = lams[np.argsort(growth.linearized(lams)[0], kind="stable")[:9]]
    with np.errstate(all="ignore"):
        a, b, _ = cut_interval(system, lams, lams[:1], tol, True)
        rates = abs(sorted_rates(system.sample(np.linspace(a, b, 7)[1:-1], lams[:, None])))
    return bool((b - a) * np.median(rates.max(axis=(0, 2))) < MOST_PHASE)


def searched(
    problem: Problem,
    survey: Survey,
    growth: Growth,
    radius: float,
    tol: float,
    progress: bool | None,
    seen: Callable[[Spectrum], object],
) -> Findings:
    """The eigenvalues within `radius` that do not decay. `seen` is called with each spectrum on the way.

    Two kinds of edge cost more the nearer one comes: one with critical layers, and one on the essential spectrum of a
    tail that decays slowly. These are approached in steps, and the strip that is left is named as a doubt.
    """
    system, essential = survey.layers.system, survey.essential.growth

    def search(clearance: float) -> Spectrum:
        box = unstable_box(growth, radius, -clearance * radius)
        seen(spectrum := spectrum_in(problem, box, tol=tol, max_count=MOST_EIGENVALUES, progress=progress))
        return spectrum

    def completed(spectrum: Spectrum) -> Findings:
        if essential > 0:  # The cuts cross the unstable side, and the verdict does not rest on what lies beside them.
            return by_sign(system, spectrum, growth)
        spectrum, settled, note = examined(problem, system, spectrum, growth, radius, tol)
        found = by_sign(system, spectrum, growth)
        return found.adding(note) if settled else found.adding(doubt=note)

    with np.errstate(all="ignore"):
        critical = _has_critical_layers(survey, growth, radius)
    if not critical and (essential != 0 or all(settles(system, side) for side in system.structure.open_sides)):
        return completed(search(0))
    reached, found = _CLEARANCES[0], by_sign(system, search(_CLEARANCES[0]), growth)

    def comes_within(clearance: float) -> bool:
        nonlocal reached, found
        with contextlib.suppress(ConvergenceError, ProblemError):
            if _is_affordable(system, growth, unstable_box(growth, radius, -clearance * radius), tol):
                reached, found = clearance, by_sign(system, search(clearance), growth)
        return reached == clearance

    if critical:  # The edge itself is out of reach, and each search costs about as much, so one more must do.
        if len(found.unstable) or not comes_within(_CLEARANCES[2]):
            comes_within(_CLEARANCES[1])
    elif all(map(comes_within, _CLEARANCES[1:])):
        with contextlib.suppress(ConvergenceError, ProblemError):
            return completed(search(0))
    cause = "critical layers" if critical else "the essential spectrum of a slowly decaying tail"
    return found.adding(doubt=f"The edge has {cause} on it, so the search kept {reached * radius:.0e} away from it.")


def widened(
    found: Findings, problem: Problem, system: System, growth: Growth, radius: float, tol: float, progress: bool | None
) -> Findings:
    """Adds what grows out to a greater radius, clear of the edge and so of the countless eigenvalues along it."""
    clearance = _CLEARANCES[0] * radius
    box = unstable_box(growth, radius, -clearance)
    spectrum = spectrum_in(problem, box, tol=tol, max_count=MOST_EIGENVALUES, progress=progress)
    note = f"Out to |λ| = {radius:.3g} it also covered all that is more than {clearance:.1g} from the edge."
    unstable = joined(dataclasses.replace(found.unstable, region=box), by_sign(system, spectrum, growth).unstable)
    return dataclasses.replace(found, unstable=unstable, notes=(note, *found.notes))
