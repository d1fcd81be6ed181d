"""The one scan that carries a subspace from an end to the matching point, and the determinant that joins two."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.linalg.elimination import determinant, inverse
from jaxevans.linalg.lanes import Scaled, identity
from jaxevans.problem import LEFT, RIGHT, System
from jaxevans.problem.system import kernel
from jaxevans.shooting.blocks import BLOCK, NARROW, Block
from jaxevans.shooting.ends import End
from jaxevans.shooting.methods import Method
from jaxevans.shooting.representations import Frame

_WIDE = 512  # the most λ stepped together, to stay in cache
_CACHED = 72  # the same for a narrow batch, in entries of A, since each λ brings a block of steps

# The derivatives that a sweep must allow, or that it keep the frame after every step.
Mode = Literal["forward", "reverse", "record"]


class Grid(NamedTuple):
    """A mesh in a shape that compiled code can be reused for."""

    nodes: Array  # 1 + a multiple of BLOCK, padded with copies of the last one
    match: Array

    def end(self, side: int) -> Array:
        return self.nodes[-1 if side == RIGHT else 0]


class _Leg(NamedTuple):
    """One side's work. Interfaces divide it into pieces, which all hold the whole mesh clipped to their span."""

    frame: Frame
    rate: Array
    nodes: Array  # (pieces, nodes), in the order of travel
    jumps: Array | None  # (pieces, n, n, lanes): the map after each piece


def _leg(system: System, method: Method, side: int, end: End, lam: Array, grid: Grid) -> _Leg:
    form, lanes = system.form, len(lam)
    places = np.array([face.at for face in form.interfaces])
    nodes = jnp.clip(grid.nodes[None], np.append(-np.inf, places)[:, None], np.append(places, np.inf)[:, None])
    nodes = jnp.minimum(nodes, grid.match) if side == LEFT else jnp.maximum(nodes, grid.match)[::-1, ::-1]
    frame, jumps = Frame(end.basis, Scaled.one(lanes), jnp.zeros((form.n, lanes), bool)), None
    if any(face.transfer is not None for face in form.interfaces):
        maps = [jax.vmap(functools.partial(system.transfer, i), out_axes=2)(lam) for i in range(len(places))]
        crossed = (places <= grid.match) == (side == LEFT)
        jumps = jnp.where(crossed[:, None, None, None], jnp.stack(maps), identity(form.n)[None])
        if side == RIGHT:
            # Going backwards takes the inverse. Its determinant is put back, so that it leaves no pole in D.
            dets = lax.map(determinant, jumps)
            frame = frame._replace(scale=frame.scale.times(Scaled(dets.mantissa.prod(0), dets.log.sum(0))))
            jumps = lax.map(lambda t: inverse(t)[0], jumps)[::-1]
        jumps = jnp.concatenate([jumps, identity(form.n, lanes)[None]])
    if form.width(side):
        frame = method.representation.start(frame, form, side)
    return _Leg(frame, end.rate, nodes, jumps)


def _sweep(system: System, method: Method, width: int, mode: Mode, lam: Array, leg: _Leg) -> tuple[Frame, Any]:
    record = mode == "record"
    advance = functools.partial(Block(system, method, width, lam, leg.rate).advance, record)

    def skip(frame: Frame, nodes: Array) -> tuple[Frame, Frame | None]:
        return frame, jax.tree.map(lambda a: jnp.broadcast_to(a, (BLOCK, *a.shape)), frame) if record else None

    def piece(frame: Frame, work: tuple[Array, Array | None]) -> tuple[Frame, Any]:
        nodes, jump = work

        def block(index: Array) -> Array:
            return lax.dynamic_slice_in_dim(nodes, BLOCK * index, BLOCK + 1)

        busy, frames = nodes[:-1:BLOCK] != nodes[BLOCK::BLOCK], None
        if mode == "forward":  # a loop of varying length has no reverse derivative, but pays nothing for padding
            last = jnp.max(jnp.where(busy, jnp.arange(len(busy)), -1))
            frame = lax.fori_loop(jnp.argmax(busy), last + 1, lambda i, frame: advance(frame, block(i))[0], frame)
        else:
            saving = jax.checkpoint(advance, prevent_cse=False)
            frame, frames = lax.scan(
                lambda frame, i: lax.cond(busy[i], saving, skip, frame, block(i)), frame, jnp.arange(len(busy))
            )
        return frame if jump is None else method.representation.jump(frame, jump, width), frames

    return lax.scan(piece, leg.frame, (leg.nodes, leg.jumps)) if width else (leg.frame, None)


def _joined(
    system: System, method: Method, mode: Mode, grid: Grid, lam: Array, ends: tuple[End, End]
) -> tuple[Scaled, Array]:
    form = system.form
    legs = [_leg(system, method, side, ends[side], lam, grid) for side in (LEFT, RIGHT)]

    def sweep(side: int, leg: _Leg) -> Frame:
        return _sweep(system, method, form.width(side), mode, lam, leg)[0]

    if form.width(LEFT) == form.width(RIGHT):  # one copy of the loop halves the time to compile
        both = lax.map(functools.partial(sweep, LEFT), jax.tree.map(lambda *parts: jnp.stack(parts), *legs))
        left, right = (jax.tree.map(lambda a, side=side: a[side], both) for side in (LEFT, RIGHT))
    else:
        left, right = map(sweep, (LEFT, RIGHT), legs)
    angle = method.representation.pair(left.y, right.y, form)
    if method.representation.has_poles:
        return angle, jnp.zeros(len(lam))
    growth = sum(ends[side].rate * (grid.match - grid.end(side)) for side in (LEFT, RIGHT))
    scale = left.scale.times(right.scale).times(ends[LEFT].scale).times(ends[RIGHT].scale).times_exp(-growth)
    return angle.times(scale), scale.log.real


def in_chunks(function: Callable[..., Any], most: int, *args: Any) -> Any:
    """`function` over the last axis of its arguments, at most `most` lanes at a time."""
    lanes = jax.tree.leaves(args)[0].shape[-1]
    count = -(-lanes // most)
    if count == 1:
        return function(*args)
    order = np.minimum(np.arange(count * -(-lanes // count)), lanes - 1).reshape(count, -1)
    results = lax.map(lambda chunk: function(*chunk), jax.tree.map(lambda a: jnp.moveaxis(a[..., order], -2, 0), args))
    return jax.tree.map(lambda a: a.ravel()[:lanes], results)


@kernel("method", "mode")
def shoot(
    system: System, method: Method, grid: Grid, lam: Array, ends: tuple[End, End], mode: Mode = "reverse"
) -> tuple[Scaled, Array]:
    """D at the (lanes,) values of λ, and the logarithm of the size that it would have for well-separated subspaces."""
    chex.assert_rank([lam, grid.nodes, grid.match], [1, 1, 0])
    most = max(1, min(_WIDE, 2**15 // system.form.n**2) if len(lam) > NARROW else _CACHED // system.form.n**2)
    return in_chunks(functools.partial(_joined, system, method, mode, grid), most, lam, ends)


@kernel("method", "side")
def recorded(system: System, method: Method, side: int, grid: Grid, lam: Array, end: End) -> tuple[Array, Frame, Frame]:
    """One side's (pieces, nodes) positions, its first frame, and its frame after every step."""
    leg = _leg(system, method, side, end, lam, grid)
    return leg.nodes, leg.frame, _sweep(system, method, system.form.width(side), "record", lam, leg)[1]
