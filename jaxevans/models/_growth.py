"""What grows, in the models whose eigenvalue is a phase speed."""

import jax.numpy as jnp

from jaxevans.arrays import Array, Params


def of_phase_speed(c: Array, p: Params) -> Array:
    """A wave exp(iα(x - ct)) grows at the rate α Im c. This is Im c with the sign of that rate."""
    return jnp.where(jnp.real(p["alpha"]) < 0, -1.0, 1.0) * jnp.imag(c)
