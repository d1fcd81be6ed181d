"""What is known of the unstable side before any eigenvalue is sought: the essential spectrum, and where to look."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.problem import System
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.dispersion import Essential, essential_growth
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.layers import GENERIC, Layers, layered
from jaxevans.spectrum.radius import Radius, unstable_radius

# Without a radius, the search goes as far as adds this many radians to the solutions: some 50 eigenvalues.
_BLIND_PHASE = 150
_MOST_PHASE = 3e4  # and this many take a minute
# How far the entries of an end, and those of A, may differ for a radius to serve when it is doubled. A wall's
# eigenvalue goes as a high power of its entries.
_ENDS_ALIKE, _ALIKE = 0.15, 0.5
_MOST_COMPARED = 12  # surveys, the latest used first
_FIRST_SURVEYS = 4  # whose layers say where all problems are compared


def unstable_box(growth: Growth, radius: float, depth: float = 0.0) -> Rectangle:
    """A box round all that grows within `radius` of 0, and `depth` beyond. A straight edge of that is an edge of it."""
    side = radius * np.linspace(-1, 1, 33)
    grid = side + 1j * side[:, None]
    values, weights = growth.linearized(grid)
    low, high, weight, step = grid[0, 0], grid[-1, -1], weights[16, 16], side[1] - side[0]
    if (weights == weight).all() and weight and not weight.real * weight.imag:
        inwards, edge = weight.conjugate() / abs(weight), -values[16, 16] / abs(weight) - depth
        corners = inwards * np.array([max(edge, -radius) - 1j * radius, max(radius, 2 * edge) + 1j * radius])
    elif (values > 0).any():
        corners = (grid[values > 0, None] + (step + depth) * np.array([1 + 1j, -1 - 1j])).ravel()
    else:
        corners = np.array([low, high])
    (left, right), (bottom, top) = (np.sort(part)[[0, -1]] + 0.0 for part in (corners.real, corners.imag))
    return Rectangle(complex(left, bottom), complex(right, top))


def _inside(growth: Growth, radius: float) -> complex:
    """A λ of this size that grows, off any axis of symmetry."""
    values = growth.linearized(lams := radius * np.exp(2j * np.pi * (np.arange(16) + 0.3) / 16))[0]
    return complex(lams[np.argmax(np.nan_to_num(values, nan=-np.inf))])


class Survey(NamedTuple):
    layers: Layers
    scale: float
    bound: Radius
    radius: float  # within which to search
    essential: Essential

    @classmethod
    def of(cls, system: System, growth: Growth) -> "Survey":
        layers, scale = layered(system)
        bound = unstable_radius(layers, growth, scale)
        radius = bound.radius if math.isfinite(bound.radius) else layers.reach(scale, _BLIND_PHASE)
        if not system.form.open_sides:  # at an open end the mesh shortens as the rates rise
            radius = min(radius, layers.reach(max(scale, radius / 4**12), _MOST_PHASE))
        return cls(
            layers, scale, bound, radius, essential_growth(layers, growth, scale, radius, _inside(growth, radius))
        )

    @property
    def bounded(self) -> bool:
        return self.bound.radius <= self.radius

    def notes(self, searched: float) -> list[str]:
        growth, place, remark = self.essential
        if math.isfinite(growth) and growth:
            where = format_complex(place, 1e-6 * abs(place))
            remark = f"The greatest growth on the essential spectrum is {growth:.6g}, at λ = {where}."
        elif growth == 0:
            remark = "The essential spectrum is neutral: it reaches a growth of 0, and no more."
        if math.isfinite(self.bound.radius):
            reason = (
                f"No eigenvalue grows beyond |λ| = {self.bound.radius:.3g}. From there to {self.bound.horizon:.0e}, "
                "the rates of A were found to part faster than their subspaces turn, and the ends to stay transversal."
            )
        else:
            reason = f"No radius bounds the eigenvalues that grow: {self.bound.obstacle}."
        short = "" if searched >= self.bound.radius else f"The search went as far as |λ| = {searched:.3g}."
        return [remark, reason, short]


class Surveys:
    """Surveys of one problem at many parameters. One lends its radius to any problem that is alike entry by entry."""

    def __init__(self) -> None:
        self._known: list[tuple[Survey, Growth, list[np.ndarray]]] = []
        self._points, self._count = np.zeros(0), 0

    def _entries(self, system: System, growth: Growth, survey: Survey) -> list[np.ndarray]:
        """All that the radius rests on, at both ends of the range where it was checked, as (λ, x, ...) arrays."""
        lams, points = GENERIC * np.array([survey.radius, survey.bound.horizon])[:, None], survey.layers.points
        parts = [system.sample_end(side, points[-side], lams) for side in (0, 1)]
        parts += [system.sample_transfer(index, lams) for index in range(len(system.form.interfaces))]
        values, weights = growth.linearized(np.array([0, survey.radius]))
        edge = weights[1] / abs(weights[1]), survey.radius + abs(values[0] / weights[1])
        return [*parts, np.reshape(edge, (2, 1)), system.sample(self._points, lams)]

    def at(self, system: System, growth: Growth) -> Survey:
        with np.errstate(all="ignore"):
            for known in self._known[:_MOST_COMPARED]:
                survey, _, old = known
                new = self._entries(system, growth, survey)
                walls = [side not in system.form.open_sides for side in (0, 1)] + [True] * (len(new) - 4) + [False] * 2
                if survey.bounded and all(map(_alike, old, new, walls)):
                    self._known = [known, *(other for other in self._known if other is not known)]
                    layers, radius = dataclasses.replace(survey.layers, system=system), 2 * survey.radius
                    essential = essential_growth(layers, growth, survey.scale, radius, _inside(growth, radius), True)
                    return survey._replace(layers=layers, radius=radius, essential=essential)
            survey, self._count = Survey.of(system, growth), self._count + 1
            if self._count <= _FIRST_SURVEYS:
                self._points = np.union1d(self._points, survey.layers.points)
                self._known = [(s, g, self._entries(s.layers.system, g, s)) for s, g, _ in self._known]
            self._known = [(survey, growth, self._entries(system, growth, survey)), *self._known]
        return survey


def _alike(a: np.ndarray, b: np.ndarray, at_a_wall: bool) -> bool:
    share = _ENDS_ALIKE if at_a_wall else _ALIKE
    return bool((abs(a - b).max(axis=1) <= share * np.maximum(abs(a), abs(b)).max(axis=1)).all())
