"""The growth of a mode along its branch, and the constraint that it be zero."""

import numpy as np

from jaxevans.continuation.corrector import Node, Root
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.limit import Side
from jaxevans.roots.arclength import StepFailed
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule


class GrowthRate:
    """The user's `growth` at roots, each with its own parameters."""

    def __init__(self, family: Family, rule: GrowthRule | None) -> None:
        self._family, self.rule = family, growth_rule(family.problem, rule)
        self._growth = Growth(self.rule, family.problem.params)
        self._last = family.origin, self._growth

    def _at(self, root: Root | Node) -> Growth:
        if root.x is not self._last[0]:  # A value, a gradient and a weight are usually asked for in turn.
            self._last = root.x, self._growth.at(self._family.params(root.x))
        return self._last[1]

    def __call__(self, root: Root | Node) -> float:
        return self._at(root)(root.lam)

    def gradient(self, root: Root | Node) -> np.ndarray:
        """The gradient of the growth in x, along the branch."""
        growth = self._at(root)
        gradient = growth.change(root.lam, root.slopes) + growth.partials(root.lam, self._family.names)
        if not np.isfinite(gradient).all():
            raise Lost("`growth` has no finite derivative there")
        return gradient

    def weight(self, root: Root | Node) -> float:
        """The most that the growth changes for a unit change of λ."""
        return np.abs(self._at(root).linearized(root.lam)[1])[()]

    def error(self, node: Node) -> float:
        return self.weight(node) * node.error

    def side(self, sign: float) -> Side:
        """The side of the line of zero growth on which the growth has this sign."""

        def height(x: np.ndarray, lam: complex) -> tuple[float, complex]:
            distance, up = self._growth.at(self._family.params(x)).heights(lam)
            return float(sign * distance), complex(sign * up)

        return height

    def zeroed(self, root: Root, across: np.ndarray) -> Root:
        """`root` after Newton's step for zero growth, along the direction `across`."""
        value = self(root)
        shift = across * (-value / (self.gradient(root) @ across) if value else 0.0)
        if not np.isfinite(shift).all():
            raise StepFailed()
        # A growth such as k Im c does not depend on λ at all where k = 0.
        weight, moved = self.weight(root), complex(root.slopes @ shift)
        change = max(root.change, abs(value) / weight if weight else 0.0, abs(moved))
        return Root(root.x + shift, root.lam + moved, root.slopes, change)
