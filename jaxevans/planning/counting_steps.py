"""Long steps that serve only to count: on a mesh that is given, at the lower order, and with no rough version."""

import functools
from collections.abc import Callable

import numpy as np

from jaxevans.planning.directions import Directions
from jaxevans.planning.ends import Ends
from jaxevans.planning.far_field import far_rates
from jaxevans.planning.long_steps import LongSteps
from jaxevans.planning.propagators import Flows, Source, on_steps
from jaxevans.problem import System
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.collocation import CHECK_STAGES


class CountingSteps(LongSteps):
    """It remembers the far field's rates, which cost as much to find as the rest of D."""

    _negligible = 1e-8  # which is about the error of the lower order on the longest step

    def __init__(self, system: System, nodes: np.ndarray, lams: np.ndarray, tolerance: Tolerance) -> None:
        super().__init__(system, nodes, None, lams, tolerance, None)
        self._rates: dict[complex, np.ndarray] = {}

    def _versions(self, source: Callable[[System], Source]) -> Callable[[bool], Flows]:
        return functools.cache(lambda rough: on_steps(source(self.system), CHECK_STAGES, self.nodes))

    def _ends(self, system: System, cuts: np.ndarray, lam: np.ndarray, directions: Directions) -> Ends:
        ends = super()._ends(system, cuts, lam, directions)
        rates = np.reshape(ends.rates, (len(ends.rates), len(lam), system.form.n))
        self._rates.update(zip(lam.tolist(), rates.swapaxes(0, 1)))
        return ends

    def far_rates(self, lam: np.ndarray) -> np.ndarray:
        """(ends, λ, n), by falling real part, at λ where D has been evaluated."""
        if self.system.form.k in (0, self.system.form.n):  # D then needs only their sum
            return far_rates(self.system, self.nodes, lam)
        return np.stack([self._rates[z] for z in lam.tolist()], axis=1)
