"""Kato's transport `Y' = P'(λ) Y` of a basis along paths in the complex plane.

Only det(G Y) is carried, for one fixed generic matrix G: given the subspace, it fixes the basis up to a change of
determinant one. Its logarithm adds up over the pieces of a path, so pieces are integrated in any order, in batches.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
_PATHS = 5
_RESOLVED = 3e-7  # of the last Legendre coefficient. The error of a piece is about its square.
_CLOSES = 1e-9  # how well hops must agree with the paths at their ends: far below the jump across a cut


@functools.cache
def gauge(k: int, n: int) -> np.ndarray:
    """G, of shape (k, n, 1). Any matrix with no structure serves."""
    real, imag = np.random.RandomState(0).normal(size=(2, k, n, 1))
    return (real + 1j * imag) / np.sqrt(2 * n)


def gauged(basis: Array) -> Array:
    n, k, lanes = basis.shape
    return matmul(jnp.broadcast_to(gauge(k, n), (k, n, lanes)), basis)


@functools.cache
def lobatto(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], the form B with ∫ f dg = f·Bg, and the rows that give the last two Legendre coefficients."""
    last = legendre.Legendre.basis(count - 1)
    t = np.concatenate([[-1], last.deriv().roots().real, [1]])
    to_series = np.linalg.inv(legendre.legvander(t, count - 1))
    derivative = legendre.legval(t, legendre.legder(to_series)).T
    weights = 2 / (count * (count - 1) * last(t) ** 2)
    return (t + 1) / 2, weights[:, None] * derivative, to_series[-2:]


def _pieces(projectors: Projectors, k: int, a: Array, b: Array, count: int) -> tuple[Array, Array, Array]:
    """The change in log det(G Y) from each a to each b, whether it is resolved, and whether P exists there."""
    t, form, to_tail = lobatto(count)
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
        return is_resolved(tail, count)

    twist = trace_of_product(left, combined(form, z).reshape(z.shape)).reshape(count, lanes).sum(0)
    ends = determinant(gauged(jnp.concatenate([z[..., :lanes], z[..., -lanes:]], axis=2))).logarithm()
    exists = jnp.isfinite(p[0, 0]).reshape(count, lanes).all(0)
    return ends[lanes:] - ends[:lanes] - twist, resolved(z) & resolved(left), exists


class Pieces(NamedTuple):
    start: Any
    end: Any
    owner: Any
    shortest: Any  # below this length a piece is not divided

    def divisible(self, ends: Any) -> Any:
        length, middle = abs(self.end - self.start), (self.start + self.end) / 2
        return (length > self.shortest) & (length > _FINEST * abs(ends[:, self.owner] - middle[None]).min(0))


def _by_parts(scatter: Callable[[Array, Array], Array], old: Array, new: Array) -> Array:
    """A GPU scatters complex128 serially, so real and imaginary parts go separately."""
    if not jnp.iscomplexobj(old):
        return scatter(old, new)
    return lax.complex(scatter(old.real, new.real), scatter(old.imag, new.imag))


def is_resolved(tail: Any, count: int) -> Any:
    """From the squares of the last two Legendre coefficients on `count` points, relative to that of the values."""
    return (tail[1] < _RESOLVED**2) & (tail[0] < _RESOLVED ** (2 * (count - 2) / (count - 1)))


def _integrate(projectors: Projectors, k: int, width: int, jobs: Pieces, wanted: Array, ends: Array) -> Array:
    """For each owner, the sum over its wanted pieces, bisected until resolved, or else NaN. `ends` is (2, owners)."""
    owners = ends.shape[1]
    capacity = len(wanted) + width * (_DEEPEST + 2)

    def push(stack: Pieces, height: Array, new: Pieces, keep: Array) -> tuple[Pieces, Array]:
        places = jnp.where(keep, height + jnp.cumsum(keep) - 1, capacity)
        parts = (_by_parts(lambda old, new: old.at[places].set(new, mode="drop"), *pair) for pair in zip(stack, new))
        return Pieces(*parts), height + keep.sum()

    def body(state: tuple[Pieces, Array, Array]) -> tuple[Pieces, Array, Array]:
        stack, height, sums = state
        base = jnp.maximum(height - width, 0)
        top = Pieces(*(lax.dynamic_slice_in_dim(part, base, width) for part in stack))
        live = (base + jnp.arange(width) < height) & jnp.isfinite(sums[top.owner])
        a, b = (jnp.where(live, points, points[0]) for points in (top.start, top.end))
        change, resolved, exists = _pieces(projectors, k, a, b, 5 if owners > 128 else 9)
        middle = (a + b) / 2
        split = live & ~resolved & exists & top._replace(start=a, end=b).divisible(ends)
        change = jnp.where(live & ~split, jnp.where(resolved, change, jnp.nan), 0)
        sums = _by_parts(lambda old, new: old.at[top.owner].add(new), sums, change)
        pairs = [(a, middle), (middle, b), (top.owner,) * 2, (top.shortest,) * 2]
        halves = Pieces(*(jnp.stack(pair, axis=1).ravel() for pair in pairs))
        return *push(stack, base, halves, jnp.repeat(split, 2)), sums

    empty = Pieces(*(jnp.zeros(capacity, part.dtype) for part in jobs))
    start = (*push(empty, jnp.array(0), jobs, wanted), jnp.zeros(owners, complex))
    return lax.while_loop(lambda state: state[1] > 0, body, start)[2]


def corners(xp: Any, anchor: complex, lam: Any) -> Any:
    """The paths to try, each by its one corner: the straight one, then four that may go round a cut."""
    middle, across = (anchor + lam) / 2, 0.5j * (lam - anchor)
    return xp.stack([lam, anchor.real + 1j * lam.imag, lam.real + 1j * anchor.imag, middle + across, middle - across])


class Progress(NamedTuple):
    """What is known of the change from the anchor to each of a batch of λ, in NumPy or in JAX.

    Neighbours in a batch are usually close, and a hop from one to the next costs far less than a path. So only some
    points get paths. The hops between two such points are used if they close the loop, which shows that they agree
    with the paths they replace: no value depends on the rest of the batch.
    """

    direct: Any  # along a path, or NaN
    hops: Any  # hop i leads from point i - 1 to point i
    tries: Any  # how many paths have been tried

    @classmethod
    def start(cls, xp: Any, count: int) -> "Progress":
        return cls(xp.full(count, np.nan, complex), xp.zeros(count, complex), xp.zeros(count, int))

    def assess(self, xp: Any) -> tuple[Any, Any]:
        """The changes that are known, and which points should get a path next."""
        count, direct, broken = len(self.hops), self.direct, ~xp.isfinite(self.hops)
        index, running = xp.arange(count), np.maximum.accumulate if xp is np else lax.cummax
        seed = (index % _LONGEST_CHAIN == 0) | (index == count - 1) | broken | xp.roll(broken, -1)
        before, after = running(xp.where(seed, index, 0)), -running(xp.where(seed, -index, -count)[::-1])[::-1]
        travelled = xp.cumsum(xp.where(broken, 0, self.hops))
        offset = xp.where(xp.isfinite(direct), direct - travelled, np.nan)
        closes = ~seed & (abs(xp.exp(offset[before] - offset[after]) - 1) < _CLOSES)
        values = xp.where(closes, offset[before] + travelled, direct)
        # Between two points that no path reaches, with no cut between them, there is no use in trying.
        hopeful = seed | xp.isfinite(direct[before]) | xp.isfinite(direct[after])
        missing = ~xp.isfinite(values) & hopeful & (self.tries < _PATHS)
        return values, missing & (seed | ~(missing & seed).any())

    def advanced(self, xp: Any, anchor: complex, lam: Any, todo: Any, integrate: Callable[..., Any]) -> "Progress":
        """After one more path to each point in `todo`. `integrate(pieces, wanted, ends)` sums them by owner."""
        count, first = len(lam), (self.tries == 0).all()
        index, anchors = xp.arange(count), xp.full(count, anchor, complex)
        corner = corners(xp, anchor, lam)[self.tries % _PATHS, index]
        start, end = xp.concatenate([xp.roll(lam, 1), anchors, corner]), xp.concatenate([lam, corner, lam])
        shortest = abs(end - start) * np.repeat([_FINEST_HOP, 2.0**-_DEEPEST, 2.0**-_DEEPEST], count)
        pieces = Pieces(start, end, np.r_[count : 2 * count, :count, :count], shortest)
        wanted = xp.concatenate([first & (index > 0), todo, todo]) & (start != end)
        sums = integrate(pieces, wanted, xp.tile(xp.stack([anchors, lam]), (1, 2)))
        return Progress(
            xp.where(todo, sums[:count], self.direct), xp.where(first, sums[count:], self.hops), self.tries + todo
        )


def transport(projectors: Projectors, k: int, anchor: complex, lam: Array, width: int) -> Array:
    """The change in log det(G Y) from the anchor to each λ, or NaN where no path was found.

    `width` pieces are integrated at a time.
    """

    def body(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        state = carry[0].advanced(jnp, anchor, lam, carry[2], functools.partial(_integrate, projectors, k, width))
        return state, *state.assess(jnp)

    start = Progress.start(jnp, len(lam))
    return lax.while_loop(lambda carry: carry[2].any(), body, (start, *start.assess(jnp)))[1]
