"""D: the one sweep that carries a subspace from each end to the matching point, and the determinant that joins the two.

Every method and every caller comes through `shoot`. With a plan in NumPy its loops run in Python, over stages that are
compiled already. Under `jit` the same loops are traced.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, Scalar
from jaxevans.devices import CACHED_ENTRIES, on_accelerator
from jaxevans.linalg.elimination import determinant, inverse
from jaxevans.linalg.lanes import Scaled, identity
from jaxevans.problem import LEFT, RIGHT, System
from jaxevans.shooting import long_steps, short_steps
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.long_steps import Series
from jaxevans.shooting.plan import End, Plan, Steps, Stretch
from jaxevans.shooting.representations import Frame, Representation
from jaxevans.shooting.samples import transfers
from jaxevans.shooting.stages import differentiating, in_chunks, repeat, stage, values_of

_WIDE = 512  # At most this many λ are stepped together, so that their frames stay in cache.
# In a narrow batch of short steps each λ brings a whole block of steps, so only this many entries of A fit in cache.
_NARROW_ENTRIES = 72

Side = int | np.integer | Array  # LEFT or RIGHT. It is traced where both legs share one loop.
Advance = Callable[[Frame, Steps], Frame]


class Shot(NamedTuple):
    d: Scaled
    size: Array  # the logarithm of the size that D would have for well-separated subspaces


@stage(2)
def _crossed(
    representation: Representation, width: int, frame: Frame, maps: Array, face: Scalar, crosses: Scalar, back: Scalar
) -> Frame:
    """The frame beyond one of the interfaces, if it `crosses` that, and from the right if it goes `back`."""
    transfer = jnp.where(crosses, maps[face], identity(maps.shape[1]))
    # Going back takes the inverse. Its determinant is put into the scale, so that it leaves no pole in D.
    undone = jnp.where(back, transfer, identity(maps.shape[1]))
    frame = frame._replace(scale=frame.scale.times(determinant(undone)))
    return representation.jump(frame, jnp.where(back, inverse(undone)[0], transfer), width) if width else frame


def first_frame(system: System, plan: Plan, side: int, end: End) -> Frame:
    frame = Frame(end.basis, end.scale, np.zeros(values_of(end.basis).shape[::2], bool))  # type: ignore[arg-type]
    if plan.is_long or not system.structure.width(side):  # the basis is in a chart already
        return frame
    return differentiating(lambda frame: plan.method.representation.start(frame, system.structure, side))(frame)


def leg(
    system: System,
    plan: Plan,
    lam: AnyArray,
    side: Side,
    width: int,
    frame: Frame,
    advance: Advance,
    size: int,
    reverse: bool = False,
) -> Frame:
    """A frame of `width` columns, carried from a side's cut-off to the matching point in blocks of `size` steps."""
    xp, faces, back = plan.xp, system.structure.interfaces, side == RIGHT
    # The interfaces divide the way into stretches. Those beyond the matching point have no steps.
    places = np.array([face.at for face in faces])
    stops = xp.where(back, xp.maximum(places[::-1], plan.match), xp.minimum(places, plan.match))
    stops = xp.concatenate([plan.cuts[side][None], stops, xp.reshape(plan.match, 1)])
    maps = transfers(system, plan.sizes, lam) if any(face.transfer is not None for face in faces) else None
    most = -(-max(len(plan.nodes) - 1, plan.most_steps) // size) if reverse else None

    def over(index: int | Array, frame: Frame) -> Frame:
        stretch = Stretch(plan, stops[index], stops[index + 1])
        if width:
            blocks = -(-stretch.count // size)
            frame = repeat(blocks, lambda block, frame: advance(frame, stretch.block(block, size)), frame, most)
        if maps is None:
            return frame
        face = xp.clip(xp.where(back, len(faces) - 1 - index, index), 0, len(faces) - 1)
        crosses = (index < len(faces)) & ((xp.asarray(places)[face] > plan.match) == back)
        return _crossed(plan.method.representation, width, frame, maps, face, crosses, xp.asarray(back))

    if xp is np or not faces:
        return repeat(len(faces) + 1, over, frame)
    return lax.fori_loop(0, len(faces) + 1, over, frame)


@stage(2)
def _joined(
    representation: Representation, k: int, frames: list[Frame], rates: list[AnyArray], ways: AnyArray, sizes: AnyArray
) -> Shot:
    """`ways` are the signed distances from the cut-offs to the matching point."""
    left, right = frames
    angle = representation.pair(left.y, right.y, len(sizes), k)
    if representation.has_poles:
        return Shot(angle, jnp.zeros(len(angle.log)))
    growth = sum(rates[side] * ways[side] for side in (LEFT, RIGHT))
    scale = left.scale.times(right.scale).times_exp(jnp.log(sizes).sum() - growth)
    return Shot(angle.times(scale), scale.log.real)


def _shot(
    system: System, plan: Plan, series: Series | None, reverse: bool, lam: AnyArray, ends: tuple[End, End]
) -> Shot:
    structure = system.structure
    if plan.most_steps:
        plan = long_steps.divided_for(system, plan, lam)

    def carried(width: int, side: Side, frame: Frame, rate: AnyArray) -> Frame:
        if plan.is_long:
            size, whole = long_steps.block_size(plan, series is not None), reverse or on_accelerator()
            advance = functools.partial(long_steps.advance, system, plan, lam, series, whole)
        else:
            size, advance = short_steps.BLOCK, functools.partial(short_steps.advance, system, plan, lam, width, rate)
        return leg(system, plan, lam, side, width, frame, advance, size, reverse)

    legs = [(np.int64(side), first_frame(system, plan, side, ends[side]), ends[side].rate) for side in (LEFT, RIGHT)]
    if plan.xp is jnp and structure.width(LEFT) == structure.width(
        RIGHT
    ):  # one copy of the loop halves the time to compile
        both = lax.map(lambda one: carried(structure.k, *one), jax.tree.map(lambda *parts: jnp.stack(parts), *legs))
        frames = [jax.tree.map(lambda a, side=side: a[side], both) for side in (LEFT, RIGHT)]
    else:
        frames = [carried(structure.width(side), *legs[side]) for side in (LEFT, RIGHT)]
    rates = [end.rate for end in ends]
    return _joined(plan.method.representation, structure.k, frames, rates, plan.match - plan.cuts, plan.sizes)


def shoot(
    system: System,
    plan: Plan,
    lam: AnyArray,
    ends: tuple[End, End] | None = None,
    series: Series | None = None,
    reverse: bool = False,
) -> Shot:
    """D at the (lanes,) values of λ. If λ or the parameters hold `Dual`s, so does the result.

    Args:
        ends: their subspaces, by default in the local bases that serve for D'/D and for zeros.
        series: the propagators, if they are known as series on a disk that holds these λ.
        reverse: whether reverse derivatives must be possible, which costs a little time.
    """
    n, lanes = system.structure.n, len(values_of(lam))
    most = max(
        min(_WIDE, CACHED_ENTRIES // n**2) if plan.is_long or lanes > short_steps.NARROW else _NARROW_ENTRIES // n**2, 1
    )
    function = functools.partial(_shot, system, plan, series, reverse)
    return in_chunks(function, lanes if plan.xp is np else most, lam, ends or end_subspaces(system, plan, lam))
