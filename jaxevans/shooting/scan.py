"""GGEM over propagators that are given. No user's function is in this code, so it compiles once for each order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevans.linalg.elimination import eliminate
from jaxevans.linalg.lanes import matmul, square

BLOCK = 32  # steps in one call
# On a root a pivot may be exactly zero. This stands in for it, so that ratios of derivatives of log D are still right.
_TINY = 1e-150


class Carried(NamedTuple):
    frame: Array  # (n, k, 2, lanes): its value and its change
    product: (
        Array  # (3, lanes), of all the pivots: its phase, the logarithm of its size, and the change of its logarithm
    )


def pivoted(flow: Array, y: Array) -> tuple[Array, Array]:
    """One step and then QOGE: the new (n, k, lanes) frame, and the (k, lanes) pivots that were divided out."""
    done = eliminate(matmul(flow, y))
    return done.reduced, done.pivots


@jax.jit
def carry(state: Carried, flows: Array, count: Array | None) -> Carried:
    """Moves a frame and its change through (BLOCK, n, n, 2, lanes) flows and their changes.

    With a `count`, it stops after that many. An accelerator goes without, as it would wait for the host at each step.
    """

    def step(state: Carried, flow: Array) -> Carried:
        values, changes = ((flow[:, :, i], state.frame[:, :, i]) for i in (0, 1))
        (y, pivots), (dy, moved) = jax.jvp(pivoted, values, changes)
        zero = pivots == 0
        pivots = jnp.where(zero, _TINY, pivots)
        change = (moved / pivots + jnp.where(zero, _TINY**-0.5, 0)).sum(0)
        sizes, (phase, log, before) = square(pivots), state.product
        phase *= (pivots * lax.rsqrt(sizes)).prod(0)
        return Carried(jnp.stack([y, dy], axis=2), jnp.stack([phase, log + jnp.log(sizes).sum(0) / 2, before + change]))

    if count is None:
        return lax.scan(lambda state, flow: (step(state, flow), None), state, flows)[0]
    return lax.fori_loop(0, count, lambda i, state: step(state, flows[i]), state)
