"""Kato's transport `Y' = P'(λ) Y` of a basis along paths in the complex plane.

Only det(G Y) is carried, for one fixed generic matrix G: given the subspace, it fixes the basis up to a change of
determinant one. Its logarithm adds up over the pieces of a path, so pieces are integrated in any order, in batches.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxevans.linalg.elimination import determinant, inverse
from jaxevans.linalg.lanes import matmul, square, trace_of_product
from jaxevans.linalg.projector import factor_projector

Projectors = Callable[[Array], Array]  # (lanes,) values of λ to (n, n, lanes)

_DEEPEST = 44  # bisections of a path towards an end, which may lie very near a branch point
_FINEST = 2.0**-11  # elsewhere, a piece this short beside its distance from the ends is taken to cross a cut
_FINEST_HOP = 2.0**-4
_LONGEST_CHAIN = 512
_RESOLVED = 3e-7  # of the last Legendre coefficient. The error of a piece is about its square.


@functools.cache
def gauge(k: int, n: int) -> np.ndarray:
    """G, of shape (k, n, 1). Any matrix with no structure serves."""
    real, imag = np.random.RandomState(0).normal(size=(2, k, n, 1))
    return (real + 1j * imag) / np.sqrt(2 * n)


def gauged(basis: Array) -> Array:
    n, k, lanes = basis.shape
    return matmul(jnp.broadcast_to(gauge(k, n), (k, n, lanes)), basis)


@functools.cache
def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], the form B with ∫ f dg = f·Bg, and the rows that give the last two Legendre coefficients."""
    last = legendre.Legendre.basis(count - 1)
    t = np.concatenate([[-1], last.deriv().roots().real, [1]])
    to_series = np.linalg.inv(legendre.legvander(t, count - 1))
    derivative = legendre.legval(t, legendre.legder(to_series)).T
    weights = 2 / (count * (count - 1) * last(t) ** 2)
    return (t + 1) / 2, weights[:, None] * derivative, to_series[-2:]


def _pieces(projectors: Projectors, k: int, a: Array, b: Array, count: int) -> tuple[Array, Array, Array]:
    """The change in log det(G Y) from each a to each b, whether it is resolved, and whether P exists there."""
    t, form, to_tail = _lobatto(count)
    lanes = len(a)
    p = projectors(((1 - t)[:, None] * a[None] + t[:, None] * b[None]).ravel())
    n = p.shape[0]
    v, u = (jnp.tile(part, (1, 1, count)) for part in factor_projector(p[..., :lanes], k))
    # Z spans the subspace in the chart of the starting point, and LZ = I. Then Y = Z C with (log det C)' = -tr LZ'.
    left, spanning = matmul(u, p), matmul(p, v)
    z = matmul(spanning, inverse(matmul(u, spanning))[0])

    def combined(weights: np.ndarray, values: Array) -> Array:
        values = values.reshape(n * k, 1, count, lanes)
        return (weights[None, :, :, None] * (values - values[:, :, :1])).sum(2)

    def resolved(values: Array) -> Array:
        values = lax.stop_gradient(values)
        tail = square(combined(to_tail, values)).max(0) / square(values[..., :lanes]).max((0, 1))[None]
        return (tail[1] < _RESOLVED**2) & (tail[0] < _RESOLVED ** (2 * (count - 2) / (count - 1)))

    twist = trace_of_product(left, combined(form, z).reshape(z.shape)).reshape(count, lanes).sum(0)
    ends = determinant(gauged(jnp.concatenate([z[..., :lanes], z[..., -lanes:]], axis=2))).logarithm()
    exists = jnp.isfinite(p[0, 0]).reshape(count, lanes).all(0)
    return ends[lanes:] - ends[:lanes] - twist, resolved(z) & resolved(left), exists


class _Stack(NamedTuple):
    start: Array
    end: Array
    owner: Array
    shortest: Array  # below this length a piece is not divided


def _integrate(projectors: Projectors, k: int, jobs: _Stack, wanted: Array, ends: Array, width: int) -> Array:
    """For each owner, the sum over its wanted pieces, bisected until resolved, or else NaN. `ends` is (2, owners)."""
    owners = ends.shape[1]
    capacity = len(wanted) + width * (_DEEPEST + 2)

    def push(stack: _Stack, height: Array, new: _Stack, keep: Array) -> tuple[_Stack, Array]:
        places = jnp.where(keep, height + jnp.cumsum(keep) - 1, capacity)
        return _Stack(*(old.at[places].set(part, mode="drop") for old, part in zip(stack, new))), height + keep.sum()

    def body(state: tuple[_Stack, Array, Array]) -> tuple[_Stack, Array, Array]:
        stack, height, sums = state
        base = jnp.maximum(height - width, 0)
        top = _Stack(*(lax.dynamic_slice_in_dim(part, base, width) for part in stack))
        live = (base + jnp.arange(width) < height) & jnp.isfinite(sums[top.owner])
        a, b = (jnp.where(live, points, points[0]) for points in (top.start, top.end))
        change, resolved, exists = _pieces(projectors, k, a, b, 5 if owners > 128 else 9)
        middle = (a + b) / 2
        shortest = jnp.maximum(top.shortest, _FINEST * abs(ends[:, top.owner] - middle[None]).min(0))
        split = live & ~resolved & exists & (abs(b - a) > shortest)
        sums = sums.at[top.owner].add(jnp.where(live & ~split, jnp.where(resolved, change, jnp.nan), 0))
        pairs = [(a, middle), (middle, b), (top.owner,) * 2, (top.shortest,) * 2]
        halves = _Stack(*(jnp.stack(pair, axis=1).ravel() for pair in pairs))
        return *push(stack, base, halves, jnp.repeat(split, 2)), sums

    empty = _Stack(*(jnp.zeros(capacity, part.dtype) for part in jobs))
    start = (*push(empty, jnp.array(0), jobs, wanted & (jobs.start != jobs.end)), jnp.zeros(owners, complex))
    return lax.while_loop(lambda state: state[1] > 0, body, start)[2]


def _corners(anchor: complex, lam: Array) -> Array:
    """The paths to try, each by its one corner: the straight one, then four that may go round a cut."""
    middle, across = (anchor + lam) / 2, 0.5j * (lam - anchor)
    return jnp.stack([lam, anchor.real + 1j * lam.imag, lam.real + 1j * anchor.imag, middle + across, middle - across])


def transport(projectors: Projectors, k: int, anchor: complex, lam: Array, width: int) -> Array:
    """The change in log det(G Y) from the anchor to each λ, or NaN where no path was found.

    Neighbours in a batch are usually close, and a hop from one to the next costs far less than a path. So only some
    points get paths. The hops between two such points are used if they close the loop, which shows that they agree
    with the paths they replace: no value depends on the rest of the batch. `width` pieces are integrated at a time.
    """
    count = len(lam)
    index, corners = jnp.arange(count), _corners(anchor, lam)
    anchors = jnp.full(count, anchor, complex)
    ends = jnp.tile(jnp.stack([anchors, lam]), (1, 2))

    def chained(direct: Array, hops: Array) -> tuple[Array, Array, Array]:
        broken = ~jnp.isfinite(hops)  # hop i leads from point i - 1 to point i
        seed = (index % _LONGEST_CHAIN == 0) | (index == count - 1) | broken | jnp.roll(broken, -1)
        before, after = lax.cummax(jnp.where(seed, index, 0)), lax.cummin(jnp.where(seed, index, count), reverse=True)
        travelled = jnp.cumsum(jnp.where(broken, 0, hops))
        offset = jnp.where(jnp.isfinite(direct), direct - travelled, jnp.nan)
        closes = ~seed & (abs(jnp.exp(offset[before] - offset[after]) - 1) < 1e-9)
        # Between two points that no path reaches, with no cut between them, there is no use in trying.
        hopeful = seed | jnp.isfinite(direct[before]) | jnp.isfinite(direct[after])
        return jnp.where(closes, offset[before] + travelled, direct), seed, hopeful

    def pending(state: tuple[Array, Array, Array]) -> Array:
        direct, hops, tries = state
        values, seed, hopeful = chained(direct, hops)
        missing = ~jnp.isfinite(values) & hopeful & (tries < len(corners))
        return missing & (seed | ~(missing & seed).any())

    def body(carry: tuple[tuple[Array, Array, Array], Array]) -> tuple[tuple[Array, Array, Array], Array]:
        (direct, hops, tries), todo = carry
        first, corner = (tries == 0).all(), corners[tries % len(corners), index]
        start, end = jnp.concatenate([jnp.roll(lam, 1), anchors, corner]), jnp.concatenate([lam, corner, lam])
        shortest = abs(end - start) * np.repeat([_FINEST_HOP, 2.0**-_DEEPEST, 2.0**-_DEEPEST], count)
        jobs = _Stack(start, end, np.r_[count : 2 * count, :count, :count], shortest)
        sums = _integrate(projectors, k, jobs, jnp.concatenate([first & (index > 0), todo, todo]), ends, width)
        state = jnp.where(todo, sums[:count], direct), jnp.where(first, sums[count:], hops), tries + todo
        return state, pending(state)

    state = jnp.full(count, jnp.nan, complex), jnp.zeros(count, complex), jnp.zeros(count, int)
    (direct, hops, _), _ = lax.while_loop(lambda carry: carry[1].any(), body, (state, pending(state)))
    return chained(direct, hops)[0]
