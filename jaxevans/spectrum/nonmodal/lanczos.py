"""The greatest singular value of a linear map, by Lanczos's iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxevans.arrays import Array
from jaxevans.linalg.floats import EPS


class Greatest(NamedTuple):
    value: Array
    residual: Array  # This bounds its relative distance from a singular value.
    vector: Array  # This input, of norm one, attains the value.
    image: Array  # This is the image of that input.


def generic(size: int) -> Array:
    """A vector with no symmetry, which so has a share in every mode."""
    return jnp.exp(1j * jnp.sqrt(2.0) * jnp.arange(size) ** 2) / size**0.5


def greatest(gram: Callable[[Array], tuple[Array, Array]], size: int, steps: int, memory: int = 0) -> Greatest:
    """The greatest singular value of a map T on (size,) vectors.

    `gram(v)` gives T*Tv, and any image of v that is linear in it, such as Tv.

    Each vector is made orthogonal to all before it, or to the last `memory`. Two suffice for a few steps and digits.
    """
    memory = memory or steps

    def step(state: tuple[Array, Array, Array], j: Array) -> tuple[tuple[Array, Array, Array], tuple[Array, ...]]:
        basis, q, scale = state
        basis, (product, image) = basis.at[j % memory].set(q), gram(q)
        height = jnp.vdot(q, product).real
        # One pass of Gram and Schmidt leaves too much behind once the iteration has converged.
        w = lax.fori_loop(0, 1 + (memory == steps), lambda _, w: w - (basis @ w.conj()).conj() @ basis, product)
        length, scale = jnp.linalg.norm(w), jnp.maximum(scale, height)
        # What is only rounding shows that the space is exhausted, and the remaining steps are idle.
        length = jnp.where(length > 64 * EPS * scale, length, 0)
        return (basis, w * jnp.where(length > 0, 1 / length, 0), scale), (height, length, product, image)

    first = jnp.zeros((memory, size), complex), generic(size), jnp.zeros(())
    diagonal, beside, products, images = lax.scan(step, first, jnp.arange(steps))[1]
    values, vectors = jnp.linalg.eigh(jnp.diag(diagonal) + jnp.diag(beside[:-1], -1), symmetrize_input=False)
    top, weights = values[-1], vectors[:, -1].astype(complex)
    residual = jnp.where(top > 0, abs(beside[-1] * vectors[-1, -1]) / (2 * top), 0)
    # As a sum of products, and not of the basis, the vector is accurate relative to its own size where that is slight.
    return Greatest(jnp.sqrt(top), residual, weights @ products / top, jnp.tensordot(weights, images, 1))
