"""The operator as a matrix on its states, for many λ or many times at once.

Both start from T, the resolvent at a shift σ, and never form L = σ - T⁻¹, whose roughest modes are all rounding.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, HostArray, Scalar
from jaxevans.compiling import jit
from jaxevans.linalg.floats import EPS
from jaxevans.linalg.lanes import square
from jaxevans.spectrum.nonmodal.green import States
from jaxevans.spectrum.nonmodal.lanczos import Greatest, greatest

_PADDING = 16  # The orders of matrices are padded to multiples of this, so that few are compiled.
_BLOCKS = 8  # The diagonal of a Schur form is divided into this many blocks.
# The Padé approximant of exp has a denominator of this degree. That of its numerator is one less, so that stiff modes
# are damped.
_DEGREE = 5
_FLOW_LANCZOS_STEPS = 12  # Once its rough modes have decayed, a flow has only a few large singular values.
_BINOMIAL_TERMS = 8  # The flow over a fraction of a step takes this many terms of the binomial series.


def compact(states: States, least: int = 0) -> HostArray:
    """The matrix of the resolvent, without most of its padding."""
    resolvent = np.asarray(states.resolvent)
    order = int(resolvent.any(axis=1).sum())
    size = max(-(-order // _PADDING) * _PADDING, least)
    return np.pad(resolvent[:order, :order], (0, size - order))


def _as_real(matrix: HostArray) -> HostArray:
    """The matrix for real and imaginary parts side by side. XLA multiplies real matrices three times as fast."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def _times(matrix: AnyArray, v: Array) -> Array:
    """The product with a matrix from `_as_real`."""
    parts = (matrix @ jnp.stack([v.real, v.imag], axis=1).ravel()).reshape(-1, 2)
    return lax.complex(parts[:, 0], parts[:, 1])


class Triangle(NamedTuple):
    """An upper triangular matrix with its diagonal blocks diagonalized, so that a shifted solve is only products.

    The eigenvectors of the whole may be all but parallel. Those of a small block are far less so.
    """

    eigenvalues: AnyArray  # (blocks, size)
    vectors: AnyArray  # This and the next two have one matrix for each block, in the form that `_as_real` gives.
    inverses: AnyArray
    couplings: list[HostArray]  # These are the rows to the right of each block.

    @classmethod
    def of(cls, triangle: HostArray) -> "Triangle":
        rows, size = np.split(triangle, _BLOCKS), len(triangle) // _BLOCKS
        values, vectors = np.linalg.eig([row[:, i * size : (i + 1) * size] for i, row in enumerate(rows)])
        couplings = [_as_real(row[:, (i + 1) * size :]) for i, row in enumerate(rows)]
        # Where a block is too nearly defective, NaN sends every λ to a factorization of its own.
        inverses = np.where(np.linalg.cond(vectors).max() < EPS**-0.5 * 100, np.linalg.pinv(vectors), np.nan)
        vectors, inverses = (np.array([_as_real(a) for a in each]) for each in (vectors, inverses))
        return cls(values, vectors, inverses, couplings)

    def solve(self, factor: Array, b: Array) -> Array:
        """The solution x of (1 + factor · triangle) x = b."""
        x, blocks = b[:0], b.reshape(_BLOCKS, -1)
        for i in reversed(range(_BLOCKS)):
            rest = _times(self.inverses[i], blocks[i] - factor * _times(self.couplings[i], x))
            pivots = 1 + factor * self.eigenvalues[i]
            x = jnp.concatenate([_times(self.vectors[i], rest * pivots.conj() * (1 / square(pivots))), x])
        return x


class SchurForm(NamedTuple):
    shift: Scalar
    triangle: Triangle
    adjoint: Triangle  # Its rows and columns are reversed, which makes it upper triangular.

    @classmethod
    def of(cls, states: States, shift: complex, order: int = 0) -> "SchurForm":
        from scipy.linalg import schur

        triangle = schur(compact(states, order), "complex")[0]
        return cls(np.complex128(shift), Triangle.of(triangle), Triangle.of(triangle.conj().T[::-1, ::-1]))

    @property
    def order(self) -> int:
        return self.triangle.eigenvalues.size


def schur_gains(steps: int, memory: int, structure: SchurForm, lams: Array) -> tuple[Array, Array]:
    """The gains at (λ,) values, and their residuals. `steps` and `memory` are those of Lanczos's iteration."""

    def one(delta: Array) -> tuple[Array, Array]:
        def gram(v: Array) -> tuple[Array, Array]:  # The resolvent at σ + δ is (1 - (1 + δT)⁻¹) / δ.
            image = v - structure.triangle.solve(delta, v)
            return image - structure.adjoint.solve(delta.conj(), image[::-1])[::-1], image

        found = greatest(gram, structure.order, steps, memory)
        return found.value / abs(delta), found.residual

    return jax.vmap(one)(lams - structure.shift)


@functools.cache
def _pade_roots() -> tuple[HostArray, HostArray]:
    """The reciprocals of the zeros of the approximant, with 0 for the one that it lacks, and those of its poles."""

    def roots(degree: int) -> HostArray:
        return np.roots([math.comb(degree, j) / math.perm(2 * _DEGREE - 1, j) for j in range(degree + 1)])

    return np.append(roots(_DEGREE - 1), 0) + 0j, -roots(_DEGREE) + 0j


@functools.partial(jit, static_argnames="levels")
def doubled_flows(resolvent: AnyArray, shift: Scalar, step: Scalar, needed: Scalar, levels: int) -> Array:
    """(levels, order, order): the flows over step · 2ʲ for each j below `needed`, and then the identity."""
    identity = jnp.eye(len(resolvent), dtype=complex)
    scaled = step * (shift * resolvent - identity)  # step · L T

    def factor(flow: Array, roots: tuple[HostArray, HostArray]) -> tuple[Array, None]:
        return jnp.linalg.solve(resolvent - roots[1] * scaled, (resolvent - roots[0] * scaled) @ flow), None

    def square(flow: Array, level: Array) -> tuple[Array, Array]:
        return lax.cond(level + 1 < needed, lambda: flow @ flow, lambda: identity), flow

    return lax.scan(square, lax.scan(factor, identity, _pade_roots())[0], jnp.arange(levels))[1]


def _flow(flows: Array, count: Array, v: Array) -> Array:
    """What v becomes in a time that is counted in the least step of the `flows`."""
    whole = jnp.floor(count).astype(int)

    def term(total: Array, j: Array) -> tuple[Array, None]:  # Horner's rule for the fraction of a step
        return v + (count - whole - j + 1) / j * (flows[0] @ total - total), None

    def digit(total: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where((whole >> level[0]) % 2 == 1, level[1] @ total, total), None

    fraction = lax.scan(term, v, jnp.arange(1, _BINOMIAL_TERMS), reverse=True)[0]
    return lax.scan(digit, fraction, (jnp.arange(len(flows)), flows))[0]


@jit
def growths(flows: Array, counts: AnyArray) -> Greatest:
    """The norm of the flow over (lanes,) times, as far as a few steps of Lanczos's iteration find it."""

    def one(count: Array) -> Greatest:
        def gram(v: Array) -> tuple[Array, Array]:
            image = _flow(flows, count, v)
            return _flow(adjoints, count, image), image

        return greatest(gram, flows.shape[1], _FLOW_LANCZOS_STEPS)

    adjoints = flows.conj().swapaxes(1, 2)
    return jax.vmap(one)(jnp.asarray(counts))


@jit
def exact_growth(flows: Array, count: Scalar) -> Greatest:
    """The same for one time, from the whole matrix. At early times, singular values are too close for the iteration."""
    flow = _flow(flows, jnp.asarray(count), jnp.eye(flows.shape[1], dtype=complex))
    values, vectors = jnp.linalg.eigh(flow.conj().T @ flow)
    return Greatest(jnp.sqrt(values[-1]), jnp.zeros(()), vectors[:, -1], flow @ vectors[:, -1])
