"""Verdicts on one problem at many parameters, each of which reuses what it can from those that are alike."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxevans.errors import ConvergenceError
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.far_field import is_resonance
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system, system_at
from jaxevans.spectrum.bands import is_periodic
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.layers import GENERIC, SMALL_ORDER
from jaxevans.spectrum.recount import Count, Recount
from jaxevans.spectrum.refine import refine
from jaxevans.spectrum.stability import Stability, judged
from jaxevans.spectrum.subsets import extended, no_spectrum
from jaxevans.spectrum.survey import Survey, unstable_box

# How far the entries of a wall or an interface, and those of A, may differ for a radius to serve when it is doubled.
# A wall's eigenvalue goes as a high power of its entries.
_WALLS_ALIKE, _ALIKE = 0.15, 0.5
_SPARE = 3  # times the |λ| beyond which D itself was seen to do nothing, which is enough for a problem alike
_MOST_COMPARED = 24  # surveys, the latest used first
_FIRST_SURVEYS = 4  # whose layers say where all problems are compared


@dataclasses.dataclass
class _Lender:
    survey: Survey
    growth: Growth
    entries: list[np.ndarray]
    radius: float  # for a problem alike
    recount: Recount | None = None
    mesh: np.ndarray | None = None  # on which roots were last polished


class _Place:
    """The problem at some parameters. Its checks cost a tenth of a count, and a problem alike has passed them."""

    def __init__(self, base: Problem, params: dict[str, Any]) -> None:
        self.base, self._params, self.unchecked = base, params, system_at(base, params)

    @functools.cached_property
    def problem(self) -> Problem:
        return self.base.with_params(**self._params)

    def like(self, lender: _Lender) -> System:
        return System(lender.survey.layers.system.form, self.unchecked.p)


def _alike(a: np.ndarray, b: np.ndarray, share: float) -> bool:
    return bool((abs(a - b).max(axis=1) <= share * np.maximum(abs(a), abs(b)).max(axis=1)).all())


class Neighbours:
    def __init__(self, tol: float, all_phases: bool) -> None:
        self.tol, self.all_phases = tol, all_phases
        self._lenders: list[_Lender] = []
        self._points = np.zeros(0)
        self._latest: Stability | None = None

    def _entries(self, system: System, growth: Growth, survey: Survey) -> list[np.ndarray]:
        """All that the radius rests on, at both ends of the range where it was checked, as (λ, x, ...) arrays."""
        lams, points = GENERIC * np.array([survey.radius, survey.bound.horizon])[:, None], survey.layers.points
        values, weights = growth.linearized(np.array([0, survey.radius]))
        edge = weights[1] / abs(weights[1]), survey.radius + abs(values[0] / weights[1])
        parts = [system.sample(self._points, lams), np.reshape(edge, (2, 1))]
        parts += [system.sample_end(side, points[-side], lams) for side in (0, 1)]
        return parts + [system.sample_transfer(index, lams) for index in range(len(system.form.interfaces))]

    def _lender(self, system: System, growth: Growth) -> _Lender | None:
        form = system.form
        shares = [_ALIKE, _ALIKE, *(_ALIKE if side in form.open_sides else _WALLS_ALIKE for side in (0, 1))]
        shares += [_WALLS_ALIKE] * len(form.interfaces)
        for lender in self._lenders[:_MOST_COMPARED]:
            entries = self._entries(system, growth, lender.survey)
            if lender.survey.bounded and all(map(_alike, lender.entries, entries, shares)):
                self._lenders = [lender, *(other for other in self._lenders if other is not lender)]
                return lender
        return None

    def _surveyed(self, system: System, growth: Growth) -> _Lender:
        survey = Survey.of(system, growth)
        if len(self._lenders) < _FIRST_SURVEYS:
            self._points = np.union1d(self._points, survey.layers.points)
            for other in self._lenders:
                other.entries = self._entries(other.survey.layers.system, other.growth, other.survey)
        self._lenders = [
            lender := _Lender(survey, growth, self._entries(system, growth, survey), 2 * survey.radius),
            *self._lenders,
        ]
        return lender

    def _polished(self, place: _Place, lender: _Lender, guesses: np.ndarray) -> tuple[np.ndarray, ...]:
        """The roots, their errors, and whether each is sound. The last mesh is tried first, as it costs half."""
        system = place.like(lender)
        tolerance = tolerance_for(system, self.tol, guesses)
        if lender.mesh is not None:
            roots = (d := Request(system, None, tolerance).on_mesh(lender.mesh, guesses)).search(guesses, True)
            if (roots.converged & (roots.error <= tolerance.allowed(roots.value))).all():
                return roots.value, roots.error, ~is_resonance(system, d.nodes, roots.value, roots.error)
        found = refine(place.problem, guesses, tol=self.tol)
        lender.mesh = found.mesh
        return np.asarray(found.value), np.asarray(found.error), np.asarray(found.converged) & ~found.resonance

    def _located(self, place: _Place, growth: Growth, lender: _Lender, count: Count, zeros: int) -> Stability | None:
        """The verdict, if each root can be polished, and is clearly on one side of the edge or else at 0."""
        unstable = neutral = no_spectrum(place.base, count.box)
        if len(guesses := np.r_[np.zeros(zeros, complex), count.roots]):
            try:
                lams, errors, good = self._polished(place, lender, guesses)
            except ConvergenceError:
                return None
            values, weights = growth.linearized(lams)
            at_zero, ones = np.arange(len(lams)) < zeros, np.ones(len(lams), int)
            good = good & np.where(at_zero, abs(lams) <= errors, abs(values) > abs(weights) * errors)
            if not good.all() or (abs(lams[:, None] - lams) <= errors[:, None] + errors).sum() > len(lams):
                return None
            unstable, neutral = (
                extended(neutral, lams[i], ones[i], errors[i], good[i]) for i in (~at_zero & (values > 0), at_zero)
            )
        return Stability(not len(unstable), unstable, neutral, -np.inf, abs(count.box.upper_right), ())

    def _recounted(self, place: _Place, growth: Growth, lender: _Lender, own: bool) -> Stability | None:
        """The verdict by a count. A lender's `own` covers its whole radius, and shows how little of that matters."""
        survey, latest, system = lender.survey, self._latest, place.like(lender)
        if latest is None or not survey.bounded or not survey.essential.growth <= 0 or system.form.n > SMALL_ORDER:
            return None
        zeros = int(latest.neutral.multiplicities[abs(latest.neutral.values) <= latest.neutral.errors].sum())
        if zeros > 1 or (self.all_phases and is_periodic(system, survey.radius)):
            return None
        box = unstable_box(growth, survey.radius if own else lender.radius)
        recount = Recount(system, box) if own else lender.recount
        count = recount(system, box, survey.scale, zeros, latest.unstable.values) if recount else None
        if count is None or (verdict := self._located(place, growth, lender, count, zeros)) is None:
            return None
        if own:
            reach = max(count.reach, abs(verdict.unstable.values).max(initial=0))
            lender.radius = min(_SPARE * reach or np.inf, lender.radius)
            lender.recount = Recount(system, unstable_box(growth, lender.radius))
        # Unless the far field is plainly clear of the edge, its spectrum must be looked at.
        return (
            verdict
            if own or count.hyperbolic or survey.lent(system, growth, lender.radius).essential.growth <= 0
            else None
        )

    def verdict(self, problem: Problem, params: dict[str, Any], growth: Growth) -> Stability:
        """As `stability` at these parameters, but `.essential` is right only in whether it is positive."""
        place = _Place(problem, params)
        with np.errstate(all="ignore"):
            found = self._lender(place.unchecked, growth)
            lender = found or self._surveyed(known_system(place.problem, "stability_map"), growth)
            verdict = self._recounted(place, growth, lender, found is None)
            if verdict is None:
                system = known_system(place.problem, "stability_map")
                survey = lender.survey.lent(system, growth, lender.radius) if found else lender.survey
                self._latest = verdict = judged(place.problem, system, survey, growth, self.tol, False, self.all_phases)
                if found is None:  # now that the neutral roots are known
                    self._recounted(place, growth, lender, True)
        self._latest = verdict
        return verdict
