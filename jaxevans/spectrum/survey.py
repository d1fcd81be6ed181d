"""What is known of the unstable side before any eigenvalue is sought: the essential spectrum, and where to look."""

import math
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.problem import Problem, System
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.dispersion import Essential, essential_growth
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.layers import Layers, layered
from jaxevans.spectrum.radius import Radius, unstable_arcs, unstable_radius

# Without a radius, the search goes as far as adds this many radians to the solutions: some 50 eigenvalues.
_BLIND_PHASE = 150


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


class Survey(NamedTuple):
    layers: Layers
    bound: Radius
    radius: float  # within which to search
    essential: Essential

    @classmethod
    def of(cls, problem: Problem, system: System, growth: Growth) -> "Survey":
        layers, scale = layered(problem, system)
        bound = unstable_radius(layers, growth, scale)
        radius = bound.radius if math.isfinite(bound.radius) else layers.reach(scale, _BLIND_PHASE)
        inside = radius * np.exp(1j * unstable_arcs(growth, np.array([radius]))[0] @ [0.55, 0.45])
        essential = essential_growth(layers, growth, scale, radius, complex(inside))
        return cls(layers, bound, radius, essential)

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.bound.radius)

    def notes(self, searched: float) -> list[str]:
        growth, place, remark = self.essential
        if math.isfinite(growth) and growth:
            where = format_complex(place, 1e-6 * abs(place))
            remark = f"The greatest growth on the essential spectrum is {growth:.6g}, at λ = {where}."
        elif growth == 0:
            remark = "The essential spectrum is neutral: it reaches a growth of 0, and no more."
        if self.bounded:
            reason = (
                f"No eigenvalue grows beyond |λ| = {self.radius:.3g}. From there to {self.bound.horizon:.0e}, the "
                "rates of A were found to part faster than their subspaces turn, and the ends to stay transversal."
            )
        else:
            reason = f"No radius bounds the eigenvalues that grow: {self.bound.obstacle}."
        short = "" if self.bounded and searched == self.radius else f"The search went as far as |λ| = {searched:.3g}."
        return [remark, reason, short]
