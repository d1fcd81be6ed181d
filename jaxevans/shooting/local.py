"""D on either kind of grid, up to a constant at each λ: enough for D'/D, for zeros, and for their derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxevans.linalg.lanes import Scaled
from jaxevans.problem import System
from jaxevans.problem.system import kernel
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.long_sweep import LongGrid, shoot_long
from jaxevans.shooting.methods import Method
from jaxevans.shooting.sweep import Grid, Mode, shoot

AnyGrid = Grid | LongGrid


def cuts_of(grid: AnyGrid) -> Array:
    return grid.nodes[:: len(grid.nodes) - 1]


def local_evans(system: System, method: Method | None, grid: AnyGrid, lam: Array, mode: Mode = "forward") -> Scaled:
    ends = end_subspaces(system, cuts_of(grid), lam, False)
    if isinstance(grid, LongGrid):
        return shoot_long(system, grid, lam, ends)
    return shoot(system, method or Method(), grid, lam, ends, mode)[0]


@kernel("method")
def newton_step(system: System, method: Method | None, grid: AnyGrid, lam: Array) -> tuple[Array, Array]:
    """-D/D', which is zero on a simple root, and log |D| in the local basis."""
    d, slope = jax.jvp(functools.partial(local_evans, system, method, grid), (lam,), (jnp.ones_like(lam),))
    return -d.mantissa / (slope.mantissa + d.mantissa * slope.log), jnp.log(abs(d.mantissa)) + d.log.real
