"""D by a classical method, and Newton's method as one compiled loop, on either kind of grid."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.devices import batch_size
from jaxevans.planning.base import Discretized
from jaxevans.planning.directions import Directions
from jaxevans.planning.grids import make_grid, rougher
from jaxevans.problem import System
from jaxevans.problem.system import in_rows, kernel
from jaxevans.roots.newton import Roots, search
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.blocks import NARROW
from jaxevans.shooting.local import AnyGrid, local_evans, newton_step
from jaxevans.shooting.methods import Method


def in_lanes(lam: Any) -> Any:
    """λ in a flat array, padded to one of a few sizes so that batches of like size share compiled code."""
    lanes = lam.size if lam.size < 2 else 8 if lam.size <= 8 else 32 if lam.size <= 32 else -(-lam.size // 16) * 16
    return lam.ravel() if lanes == lam.size else lam.ravel()[np.minimum(np.arange(lanes), lam.size - 1)]


@kernel("method")
def compiled_search(
    system: System, method: Method | None, grid: AnyGrid, guess: Array, tolerance: Tolerance, probe: Any
) -> Roots:
    """Roots of D on `grid` from (lanes,) guesses."""
    system, guess = lax.stop_gradient((system, guess))
    versions = (system.rough.p, rougher(system.form, grid)), (system.p, grid)

    def evaluate(lam: Array, rough: Array) -> tuple[Array, Array]:
        p, grid = jax.tree.map(lambda a, b: a if a is b else jnp.where(rough, a, b), *versions)
        return newton_step(System(system.form, p), method, grid, lam)

    roots = search(evaluate, guess, tolerance, probe, True, method is not None and method.representation.has_poles)
    # One short step has no rougher version.
    measurable = grid.nodes[1] < grid.nodes[-1] if len(grid) == 2 else True
    return roots._replace(error=jnp.where(measurable, roots.error, jnp.inf))


@kernel("method")
def _change(system: System, method: Method | None, grid: AnyGrid, lam: Any, direction: Directions) -> Array:
    """log D and its derivative. The direction is data, so that one compilation serves every parameter."""
    leaves, tree = jax.tree.flatten(system)

    def evans(lam: Array, moved: dict[int, Array]) -> Any:
        return local_evans(jax.tree.unflatten(tree, [moved.get(i, a) for i, a in enumerate(leaves)]), method, grid, lam)

    primal = {i: jnp.asarray(leaves[i], change.dtype) for i, change in direction.p.items()}
    d, change = jax.jvp(evans, (lam[None], primal), (direction.lam[None], direction.p))
    mantissa = jnp.where(d.mantissa == 0, 1e-150, d.mantissa)  # so that ratios of derivatives are right on a root
    return jnp.concatenate([jnp.log(mantissa) + d.log, change.mantissa / mantissa + change.log])


class ShortSteps(Discretized):
    def __init__(
        self, system: System, method: Method, nodes: np.ndarray, match: Any, tolerance: Tolerance, level: float | None
    ) -> None:
        self.system, self.method, self.nodes, self.tolerance, self.level = system, method, nodes, tolerance, level
        self._grid = make_grid(system.form, nodes, match)

    def _version(self, rough: bool, shorter: bool = True) -> tuple[System, Method | None, AnyGrid]:
        if rough:
            return self.system.rough, self.method, rougher(self.system.form, self._grid, shorter)
        return self.system, self.method, self._grid

    def evaluate(self, lam: np.ndarray, rough: bool = False, shorter: bool = True) -> tuple[np.ndarray, np.ndarray]:
        lanes = min(batch_size(8 if self.system.form.n <= 16 else 2), NARROW)
        results = list(map(functools.partial(newton_step, *self._version(rough, shorter)), in_rows(lam + 0j, lanes)))
        step, height = (np.concatenate(parts)[: len(lam)] for parts in zip(*results))
        if self.bar is not None:
            self.bar.update(len(lam))
        # Where D' is exactly zero, the step is not finite but D is.
        slope = np.where(np.isfinite(height) & ~np.isfinite(step), 0, -1 / np.where(step == 0, 1e-300, step))
        return np.where(height == -np.inf, 1e300, slope), height

    def changes(self, lam: np.ndarray, directions: Directions, rough: bool = False) -> np.ndarray:
        each = [jax.tree.map(lambda a, i=i: a[i], directions) for i in range(len(directions.lam))]
        version = self._version(rough)
        found = np.array([[_change(*version, np.complex128(z), direction) for z in lam] for direction in each])
        return np.concatenate([found[:1, :, 0], found[..., 1]])

    def search(self, guess: np.ndarray, probe: bool) -> Roots:
        roots = compiled_search(*self._version(False), in_lanes(guess), self.tolerance, np.bool_(probe))
        return Roots(*(np.asarray(part)[: len(guess)] for part in roots))

    def mesh(self, lam: np.ndarray) -> np.ndarray:
        return self.nodes

    def moved(self, system: System) -> Discretized:
        assert self.method is not None
        return ShortSteps(system, self.method, self.nodes, self._grid.match, self.tolerance, None)
