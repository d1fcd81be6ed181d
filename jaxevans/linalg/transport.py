"""Kato's transport `Y' = P'(λ) Y` of a basis along paths in the complex plane.

Only det(G Y) is carried, for one fixed generic matrix G: given the subspace, it fixes the basis up to a change of
determinant one. Its logarithm adds up over the pieces of a path, so pieces are integrated in any order, in batches.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxevans.arrays import AnyArray, Scalar
from jaxevans.linalg.elimination import determinant, inverse
from jaxevans.linalg.lanes import matmul, square, trace_of_product
from jaxevans.linalg.projector import factor_projector

State = TypeVar("State")
# From the two ends of some pieces to what `over_pieces` gives for them.
OverPieces = Callable[[AnyArray, AnyArray], tuple[AnyArray, AnyArray, AnyArray]]
Widths = tuple[int, int]  # how many pieces are integrated at a time when few are left, and otherwise

_DEEPEST = 44  # An end may lie very near a branch point, so a path is halved towards it up to this many times.
# Elsewhere, an unresolved piece that is this short beside its distance from the ends is taken to cross a cut.
_FINEST = 2.0**-11
_FINEST_HOP = 2.0**-6  # A hop is given up sooner, at this share of its length, since a path can take its place.
_LONGEST_CHAIN = 512  # A chain of hops is checked against a path at least this often.
_PARTS = 8  # A chain that fails that check is cut into this many.
_PATHS = 5  # This many paths are tried to each point; see `corners`.
# A piece is resolved if its last Legendre coefficient is below this. Its error is about the square of that.
_RESOLVED = 3e-7
_CONTINUOUS = 1e8  # A piece with a roughness below this may be far from resolved, but it holds no jump.
_CLOSES = 1e-9  # Hops must agree this well with the paths at their ends, which is far below the jump across a cut.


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


def piece_points(a: AnyArray, b: AnyArray, count: int) -> AnyArray:
    """The (count * pieces,) λ at which the pieces from each a to each b need the projector."""
    t = lobatto(count)[0]
    return ((1 - t)[:, None] * a[None] + t[:, None] * b[None]).ravel()


def over_pieces(p: Array, k: int, count: int) -> tuple[Array, Array, Array]:
    """The change in log det(G Y) on each piece, its roughness, and whether P exists there.

    A piece is resolved if its roughness is below 1. The (n, n, lanes) projectors of rank k are at `piece_points`.
    """
    _, form, to_tail = lobatto(count)
    lanes = p.shape[2] // count
    n = p.shape[0]
    v, u = (jnp.tile(part, (1, 1, count)) for part in factor_projector(p[..., :lanes], k))
    # Z spans the subspace in the chart of the starting point, and LZ = I. Then Y = Z C with (log det C)' = -tr LZ'.
    left, spanning = matmul(u, p), matmul(p, v)
    z = matmul(spanning, inverse(matmul(u, spanning))[0])

    def combined(weights: np.ndarray, values: Array) -> Array:
        values = values.reshape(n * k, 1, count, lanes)
        return (weights[None, :, :, None] * (values - values[:, :, :1])).sum(2)

    def roughness(values: Array) -> Array:
        values = lax.stop_gradient(values)
        tail = square(combined(to_tail, values)).max(0) / square(values[..., :lanes]).max((0, 1))[None]
        # These are the squares of the last two Legendre coefficients, relative to that of the values.
        return jnp.maximum(tail[1] / _RESOLVED**2, tail[0] / _RESOLVED ** (2 * (count - 2) / (count - 1)))

    twist = trace_of_product(left, combined(form, z).reshape(z.shape)).reshape(count, lanes).sum(0)
    ends = determinant(gauged(jnp.concatenate([z[..., :lanes], z[..., -lanes:]], axis=2))).logarithm()
    exists = jnp.isfinite(p[0, 0]).reshape(count, lanes).all(0)
    return ends[lanes:] - ends[:lanes] - twist, jnp.maximum(roughness(z), roughness(left)), exists


class Pieces(NamedTuple):
    start: AnyArray
    end: AnyArray
    owner: AnyArray
    shortest: AnyArray  # below this length a piece is not divided

    def divisible(self, xp: ModuleType, ends: AnyArray) -> AnyArray:
        length, middle = xp.abs(self.end - self.start), (self.start + self.end) / 2
        return (length > self.shortest) & (length > _FINEST * xp.abs(ends[:, self.owner] - middle[None]).min(0))


def _scattered(old: AnyArray, places: AnyArray, new: AnyArray, add: bool = False) -> AnyArray:
    """`old`, with `new` written or added at these places."""
    if isinstance(old, np.ndarray):
        np.add.at(old, places, new) if add else old.put(places, new)
        return old
    if jnp.iscomplexobj(old):  # a GPU scatters complex128 serially, so the two parts go separately
        return lax.complex(*(_scattered(a, places, b, add) for a, b in ((old.real, new.real), (old.imag, new.imag))))
    return old.at[places].add(new) if add else old.at[places].set(new)


def _loop(xp: ModuleType, going: Callable[[State], Scalar], body: Callable[[State], State], state: State) -> State:
    if xp is jnp:
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def _integrate(
    xp: ModuleType, over: OverPieces, widths: Widths, jobs: Pieces, wanted: AnyArray, ends: AnyArray, allowed: Scalar
) -> AnyArray:
    """For each owner, the sum over its wanted pieces, bisected until resolved, or else NaN. `ends` is (2, owners)."""
    spare = len(wanted) + widths[1] * (_DEEPEST + 2)  # the place on the stack where unwanted pieces are dropped

    def push(stack: Pieces, height: AnyArray, new: Pieces, keep: AnyArray) -> tuple[Pieces, AnyArray]:
        places = xp.where(keep, xp.minimum(height + xp.cumsum(keep) - 1, spare), spare)
        return Pieces(*(_scattered(old, places, part) for old, part in zip(stack, new))), height + keep.sum()

    def body(state: tuple[Pieces, AnyArray, AnyArray]) -> tuple[Pieces, AnyArray, AnyArray]:
        stack, height, sums = state
        width = widths[int(xp is jnp or height > 2 * widths[0])]
        base = xp.maximum(height - width, 0)
        places = base + xp.arange(width)
        top = Pieces(*(part[places] for part in stack))
        live = (places < height) & xp.isfinite(sums[top.owner])
        a, b = (xp.where(live, points, points[0]) for points in (top.start, top.end))
        change, roughness, exists = map(xp.asarray, over(a, b))
        middle, resolved = (a + b) / 2, roughness < allowed
        split = live & ~resolved & exists & top._replace(start=a, end=b).divisible(xp, ends)
        sums = _scattered(sums, top.owner, xp.where(live & ~split, xp.where(resolved, change, np.nan), 0), add=True)
        pairs = [(a, middle), (middle, b), (top.owner,) * 2, (top.shortest,) * 2]
        halves = Pieces(*(xp.stack(pair, axis=1).ravel() for pair in pairs))
        return *push(stack, base, halves, xp.repeat(split, 2)), sums

    empty = Pieces(*(xp.zeros(spare + 1, part.dtype) for part in jobs))
    start = (*push(empty, xp.array(0), jobs, wanted), xp.zeros(ends.shape[1], complex))
    return _loop(xp, lambda state: state[1] > 0, body, start)[2]


def _screened(
    xp: ModuleType, over: OverPieces, widths: Widths, jobs: Pieces, wanted: AnyArray, ends: AnyArray
) -> AnyArray:
    """`_integrate`, after a first pass over the paths that only looks for cuts. That saves resolving one in vain."""
    is_path = jobs.owner < ends.shape[1] // 2

    def one_pass(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        first, clear = state[0] == 0, xp.isfinite(state[1])
        chosen, allowed = wanted & clear[jobs.owner] & (is_path | ~first), xp.where(first, _CONTINUOUS, 1)
        return state[0] + 1, xp.where(clear, _integrate(xp, over, widths, jobs, chosen, ends, allowed), np.nan)

    return _loop(xp, lambda state: state[0] < 2, one_pass, (xp.array(0), xp.zeros(ends.shape[1], complex)))[1]


def corners(xp: ModuleType, anchor: complex, lam: AnyArray) -> AnyArray:
    """The paths to try, each by its one corner: the straight one, then four that may go round a cut."""
    middle, across = (anchor + lam) / 2, 0.5j * (lam - anchor)
    return xp.stack([lam, anchor.real + 1j * lam.imag, lam.real + 1j * anchor.imag, middle + across, middle - across])


class Progress(NamedTuple):
    """What is known of the change from the anchor to each of a batch of λ, in NumPy or in JAX.

    Neighbours in a batch are usually close, and a hop from one to the next costs far less than a path. So only some
    points get paths. The hops between two such points are used if they close the loop, which shows that they agree
    with the paths they replace: no value depends on the rest of the batch.
    """

    direct: AnyArray  # along a path, or NaN
    hops: AnyArray  # hop i leads from point i - 1 to point i
    tries: AnyArray  # how many paths have been tried

    @classmethod
    def start(cls, xp: ModuleType, count: int) -> "Progress":
        return cls(xp.full(count, np.nan, complex), xp.zeros(count, complex), xp.zeros(count, int))

    def assess(self, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """The changes that are known, and which points should get a path next."""
        count, direct, broken = len(self.hops), self.direct, ~xp.isfinite(self.hops)
        index, running = xp.arange(count), np.maximum.accumulate if xp is np else lax.cummax
        seed = (index % _LONGEST_CHAIN == 0) | (index == count - 1) | broken | xp.roll(broken, -1) | (self.tries > 0)
        before, after = running(xp.where(seed, index, 0)), -running(xp.where(seed, -index, -count)[::-1])[::-1]
        travelled = xp.cumsum(xp.where(broken, 0, self.hops))
        offset = xp.where(xp.isfinite(direct), direct - travelled, np.nan)
        closes = ~seed & (abs(xp.exp(offset[before] - offset[after]) - 1) < _CLOSES)
        values = xp.where(closes, offset[before] + travelled, direct)
        # A chain that does not close is cut into parts. If no path reaches either end of a short one, it is given up.
        reached, length = xp.isfinite(direct[before]) | xp.isfinite(direct[after]), after - before
        hopeful = seed | ((index - before) % xp.maximum(length // _PARTS, 1) == 0) & (reached | (length > _PARTS**2))
        missing = ~xp.isfinite(values) & hopeful & (self.tries < _PATHS)
        return values, missing & (seed | ~(missing & seed).any())

    def advanced(
        self, xp: ModuleType, anchor: complex, lam: AnyArray, todo: AnyArray, integrate: Callable[..., AnyArray]
    ) -> "Progress":
        """After one more path to each point in `todo`. `integrate(pieces, wanted, ends)` sums them by owner."""
        count, first = len(lam), (self.tries == 0).all()
        index, anchors = xp.arange(count), xp.full(count, anchor, complex)
        corner = corners(xp, anchor, lam)[self.tries % _PATHS, index]
        start, end = xp.concatenate([xp.roll(lam, 1), anchors, corner]), xp.concatenate([lam, corner, lam])
        shortest = abs(end - start) * np.repeat([_FINEST_HOP, 2.0**-_DEEPEST, 2.0**-_DEEPEST], count)
        pieces = Pieces(start, end, np.r_[count : 2 * count, :count, :count], shortest)
        # A path's first leg is taken even if it has no length, so that a first call compiles what later ones need.
        wanted = xp.concatenate([first & (index > 0) & (lam != xp.roll(lam, 1)), todo, todo & (corner != lam)])
        sums = integrate(pieces, wanted, xp.tile(xp.stack([anchors, lam]), (1, 2)))
        return Progress(
            xp.where(todo, sums[:count], self.direct), xp.where(first, sums[count:], self.hops), self.tries + todo
        )


def transport(xp: ModuleType, over: OverPieces, anchor: complex, lam: AnyArray, widths: Widths) -> AnyArray:
    """The change in log det(G Y) from the anchor to each λ, or NaN where no path was found.

    Which pieces to integrate next is decided with `xp`, which is NumPy for a plain call.
    """

    def body(carry: tuple[Progress, AnyArray, AnyArray]) -> tuple[Progress, AnyArray, AnyArray]:
        state = carry[0].advanced(xp, anchor, lam, carry[2], functools.partial(_screened, xp, over, widths))
        return state, *state.assess(xp)

    start = Progress.start(xp, len(lam))
    return _loop(xp, lambda carry: carry[2].any(), body, (start, *start.assess(xp)))[1]
