"""D'/D on the host, on one mesh and on the rougher one that checks it."""

from typing import Any

import numpy as np

from jaxevans.problem import System
from jaxevans.shooting.adaptive import adapted_mesh
from jaxevans.shooting.grids import make_grid, rougher
from jaxevans.shooting.methods import Method
from jaxevans.shooting.sweep import Grid, newton_step
from jaxevans.threads import side_by_side


def scale(lam: Any) -> Any:
    """What tolerances are relative to."""
    return np.maximum(1.0, abs(lam))


class Sampler:
    """All calls have the same shapes, so a whole search compiles once. `bar` counts the evaluations."""

    def __init__(
        self,
        system: System,
        method: Method,
        lams: np.ndarray,
        level: float,
        bar: Any = None,
        roots_only: bool = True,
        probes: int = 7,
    ) -> None:
        self.system, self.method, self.level, self.bar = system, method, level, bar
        self.probes = probes
        self.nodes = adapted_mesh(system, method.stepper, lams, level, roots_only, probes)
        self.grid = make_grid(system.form, self.nodes)
        self.rough = rougher(system.form, self.grid)

    def remeshed(self, lams: np.ndarray, level: float) -> "Sampler":
        return Sampler(self.system, self.method, lams, level, self.bar, probes=self.probes)

    def evaluate(self, lam: np.ndarray, grid: Grid | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step -D/D' and log |D| at each λ of a 1-d array."""
        lanes = {1: 8, 2: 8, 3: 8, 4: 4, 5: 4}.get(self.system.form.n, 2)  # few, so that a panel fills several cores
        chunks = np.resize(lam.astype(complex), (-(-len(lam) // lanes), lanes))
        results = side_by_side(newton_step, [(self.system, self.method, grid or self.grid, chunk) for chunk in chunks])
        step, height = (np.concatenate(parts)[: len(lam)] for parts in zip(*results))
        if self.bar is not None:
            self.bar.update(len(lam))
        return np.where(height == -np.inf, 0, step), height

    def log_slope(self, lam: np.ndarray, grid: Grid | None = None) -> np.ndarray:
        step, height = self.evaluate(lam, grid)
        with np.errstate(all="ignore"):
            # Where D' is exactly zero, the step is not finite but D is.
            return np.where(np.isfinite(height) & ~np.isfinite(step), 0, -1 / step)

    def newton(self, lam: np.ndarray, reach: float | np.ndarray, iterations: int = 8) -> tuple[np.ndarray, np.ndarray]:
        """Iterates from good guesses until rounding stops it. Returns λ and the last step, infinite beyond `reach`."""
        start, lam, size = lam, lam.astype(complex), np.full(len(lam), np.inf)
        active = np.ones(len(lam), bool)
        for _ in range(iterations):
            step = np.zeros(len(lam), complex)
            step[active] = self.evaluate(lam[active])[0]
            lost = active & ~(abs(lam + step - start) <= reach)
            falling = active & ~lost & (abs(step) < 0.9 * size)
            lam = np.where(falling, lam + step, lam)
            size = np.where(lost, np.inf, np.where(active, abs(step), size))
            active = falling & (size > 1e-13 * abs(lam) + 1e-15)
            if not active.any():
                break
        return lam, size
