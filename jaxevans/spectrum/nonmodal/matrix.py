"""The operator as a matrix on its states, for many λ or many times at once.

Both start from T, the resolvent at a shift σ, and never form L = σ - T⁻¹, whose roughest modes are all rounding.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, HostArray, Scalar
from jaxevans.spectrum.nonmodal.green import States
from jaxevans.spectrum.nonmodal.lanczos import Greatest, greatest

_BLOCK = 16  # the order of the diagonal blocks of a triangular matrix that are inverted for each λ
_DEGREE = 5  # of the denominator of the Padé approximant of exp. That of the numerator is one less, for stiff modes.
_TERMS = 8  # of the binomial series for a fraction of a step


def compact(states: States, least: int = 0) -> HostArray:
    """The matrix of the resolvent, with only so much padding that few sizes are compiled."""
    resolvent = np.asarray(states.resolvent)
    order = int(resolvent.any(axis=1).sum())
    size = max(-(-order // _BLOCK) * _BLOCK, least)
    return np.pad(resolvent[:order, :order], (0, size - order))


def _triangular_solver(triangle: Array, factor: Array) -> Callable[[Array], Array]:
    """The solver of (1 + factor · triangle) x = b.

    Under `vmap` over the factor, nearly all its work is in products of the shared matrix with many vectors.
    """
    count = len(triangle) // _BLOCK
    diagonal = jnp.einsum("aiaj->aij", triangle.reshape(count, _BLOCK, count, _BLOCK))
    identity = jnp.broadcast_to(jnp.eye(_BLOCK, dtype=complex), diagonal.shape)

    def substitute(inverses: Array, i: Array) -> tuple[Array, None]:
        row = identity[:, i] - factor * (diagonal[:, i, :, None] * inverses).sum(axis=1)
        return inverses.at[:, i].set(row / (1 + factor * diagonal[:, i, i, None])), None

    inverses = lax.scan(substitute, 0 * identity, jnp.arange(_BLOCK), reverse=True)[0]

    def solve(b: Array, first: int = 0) -> Array:
        if len(b) == _BLOCK:
            return (inverses[first // _BLOCK] * b[None]).sum(axis=1)
        half = len(b) // (2 * _BLOCK) * _BLOCK
        lower = solve(b[half:], first + half)
        corner = triangle[first : first + half, first + half : first + len(b)]
        return jnp.concatenate([solve(b[:half] - factor * (corner @ lower), first), lower])

    return solve


def schur_gains(steps: int, shared: tuple[Array, Array], lams: Array) -> tuple[Array, Array]:
    """The gains at (λ,) values, and their residuals, from the shift and the triangular Schur form of T."""
    shift, triangle = shared

    def one(lam: Array) -> tuple[Array, Array]:
        # The resolvent at σ + δ is (1 - (1 + δT)⁻¹) / δ. The adjoint of T is upper triangular if read backwards.
        delta = lam - shift
        solve, back = (
            _triangular_solver(triangle, delta),
            _triangular_solver(triangle.conj().T[::-1, ::-1], delta.conj()),
        )

        def gram(v: Array) -> tuple[Array, Array]:
            image = v - solve(v)
            return image - back(image[::-1])[::-1], image

        found = greatest(gram, len(triangle), steps)
        return found.value / abs(delta), found.residual

    return jax.vmap(one)(lams)


@functools.cache
def _pade_roots() -> tuple[HostArray, HostArray]:
    """The reciprocals of the zeros of the approximant, with 0 for the one that it lacks, and those of its poles."""

    def roots(degree: int) -> HostArray:
        return np.roots([math.comb(degree, j) / math.perm(2 * _DEGREE - 1, j) for j in range(degree + 1)])

    return np.append(roots(_DEGREE - 1), 0) + 0j, -roots(_DEGREE) + 0j


@functools.partial(jax.jit, static_argnames="levels")
def doubled_flows(resolvent: AnyArray, shift: Scalar, step: Scalar, needed: Scalar, levels: int) -> Array:
    """(levels, order, order): the flows over step · 2ʲ for each j below `needed`, and then the identity."""
    identity = jnp.eye(len(resolvent), dtype=complex)
    scaled = step * (shift * resolvent - identity)  # step · L T

    def factor(flow: Array, roots: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.linalg.solve(resolvent - roots[1] * scaled, (resolvent - roots[0] * scaled) @ flow), None

    def square(flow: Array, level: Array) -> tuple[Array, Array]:
        return lax.cond(level + 1 < needed, lambda: flow @ flow, lambda: identity), flow

    return lax.scan(square, lax.scan(factor, identity, _pade_roots())[0], jnp.arange(levels))[1]


@functools.partial(jax.jit, static_argnames="steps")
def growths(flows: Array, counts: AnyArray, steps: int) -> Greatest:
    """The norm of the flow over (lanes,) times, which are counted in the least step of the `flows`."""

    def flow(flows: Array, count: Array, v: Array) -> Array:
        whole = jnp.floor(count).astype(int)

        def term(total: Array, j: Array) -> tuple[Array, None]:  # Horner's rule for the fraction of a step
            return v + (count - whole - j + 1) / j * (flows[0] @ total - total), None

        def digit(total: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where((whole >> level[0]) % 2 == 1, level[1] @ total, total), None

        fraction = lax.scan(term, v, jnp.arange(1, _TERMS), reverse=True)[0]
        return lax.scan(digit, fraction, (jnp.arange(len(flows)), flows))[0]

    def one(count: Array) -> Greatest:
        return greatest(lambda v: (flow(adjoints, count, image := flow(flows, count, v)), image), flows.shape[1], steps)

    adjoints = flows.conj().swapaxes(1, 2)
    return jax.vmap(one)(counts)
