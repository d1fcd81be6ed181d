"""What is known of the unstable side before any eigenvalue is sought: the essential spectrum, and where to look."""

import math
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.planning.scales import lambda_unit
from jaxevans.problem import System
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.bound.layers import Layers, layered
from jaxevans.spectrum.bound.radius import Radius, unstable_radius
from jaxevans.spectrum.dispersion import Essential, essential_growth
from jaxevans.spectrum.growth import Growth

# Without a radius, the search goes as far as adds this many radians to the solutions: some 50 eigenvalues.
_MODEST_PHASE = 150
_NARROWING = np.pi / 8  # At this angle from the edge of the unstable side, any wave is damped within a few wavelengths.
MOST_PHASE = 1e4  # No search goes beyond the |λ| that adds this many radians to the solutions, which take some seconds.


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


def _affordable(layers: Layers, scale: float, radius: float) -> float:
    """The radius, or a smaller one if the solutions would oscillate too fast to be searched there."""
    if layers.system.structure.open_sides:  # At an open end the mesh shortens as the rates rise, so the cost stays low.
        return radius
    return min(radius, layers.reach(max(scale, radius / 4**12), MOST_PHASE))


class Survey(NamedTuple):
    layers: Layers
    scale: float
    bound: Radius
    radius: float  # The search is to go out to this |λ|.
    essential: Essential

    @classmethod
    def of(cls, system: System, growth: Growth) -> "Survey":
        layers, scale = layered(system)
        bound = unstable_radius(layers, growth, scale)
        radius = bound.radius if math.isfinite(bound.radius) else layers.reach(scale, _MODEST_PHASE)
        # Margins beside cuts are in proportion to the region, and one far below the problem's own size of λ is slow.
        if radius < (least := lambda_unit(system, np.array([radius])) / 16):
            radius = max(radius, min(least, layers.reach(scale, _MODEST_PHASE)))
        radius = _affordable(layers, scale, radius)
        return cls(
            layers, scale, bound, radius, essential_growth(system, growth, scale, radius, _inside(growth, radius))
        )

    @property
    def modest_radius(self) -> float:
        """A radius that is quick to search."""
        return self.layers.reach(self.scale, _MODEST_PHASE)

    def interior_radius(self, growth: Growth) -> float:
        """A radius that holds the eigenvalues well inside the unstable side, or 0 if there is none.

        It may exist even if other eigenvalues go on for ever along the edge.
        """
        radius = unstable_radius(self.layers, growth, self.scale, _NARROWING).radius
        return _affordable(self.layers, self.scale, radius) if math.isfinite(radius) else 0.0

    @property
    def bounded(self) -> bool:
        """Whether a search out to `radius` covers every eigenvalue that can grow."""
        return self.bound.radius <= self.radius

    def notes(self) -> list[str]:
        growth, place, remark = self.essential
        if math.isfinite(growth) and growth:
            where = format_complex(place, 1e-6 * abs(place))
            remark = f"The greatest growth on the essential spectrum is {growth:.6g}, at λ = {where}."
        elif growth == 0:
            remark = "The essential spectrum is neutral: it reaches a growth of 0, and no more."
        if math.isfinite(self.bound.radius):
            reason = (
                f"No eigenvalue grows beyond |λ| = {self.bound.radius:.3g}. That was checked on samples of λ, out to "
                f"{self.bound.horizon:.0e}, and is not proved."
            )
        else:
            reason = f"No radius bounds the eigenvalues that grow: {self.bound.obstacle}."
        return [remark, reason]
