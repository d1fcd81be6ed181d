"""Dividing long steps until they resolve the fastest rate, and two orders of collocation agree on each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS
from jaxevans.linalg.lanes import SMALL
from jaxevans.linalg.series import Disk
from jaxevans.planning.features import singular_near, too_many_steps
from jaxevans.problem import System
from jaxevans.problem.checks import not_finite
from jaxevans.problem.system import in_rows
from jaxevans.shooting.collocation import MOST_TERMS, STAGES, STIFFEST, fastest_rate, gauss
from jaxevans.shooting.long_steps import block_size, expansion, propagators, steps_at_once
from jaxevans.shooting.plan import Plan

_STEP_ROUNDING = 2e-12  # Rounding alone makes two propagators of the longest step differ by this much.
_FAR_OFF = 1e-5  # One halving is unlikely to cure a step whose error is greater than this.
_EXPANDED = 24  # One call expands this many steps, which is all that most meshes have.

# From the left ends of steps, their lengths, and whether to use the lower order, to (steps, n, n, m) arrays.
Flows = Callable[[HostArray, HostArray, bool], HostArray]


class Divergent(Exception):
    """No series of a useful length holds on this disk. If A was not `fitted`, more samples of it might help."""

    def __init__(self, fitted: bool) -> None:
        self.fitted = fitted


def rates(system: System, sizes: HostArray, x: HostArray, lams: HostArray) -> HostArray:
    """The fastest rate of A at each x, among these λ."""
    a = system.sample(x[..., None], lams) * sizes / sizes[:, None]
    return np.nan_to_num(fastest_rate(a), posinf=0).max(axis=-1, initial=0)


def _in_blocks(plan: Plan, start: HostArray, h: HostArray, size: int) -> Iterator[tuple[HostArray, HostArray]]:
    """The steps in blocks, each from the end at which the sweep enters it."""
    back = start + h / 2 > plan.match
    return zip(in_rows(np.where(back, start + h, start), size), in_rows(np.where(back, -h, h), size))


def at_points(system: System, plan: Plan, lams: HostArray) -> Flows:
    """The propagators at each of these λ."""

    def flows(start: HostArray, h: HostArray, lower: bool) -> HostArray:
        own = plan.replace(lower=np.bool_(lower))
        blocks = [propagators(system, own, *block, lams) for block in _in_blocks(plan, start, h, block_size(plan))]
        return np.concatenate(blocks)[: len(h)]

    return flows


def stacked(series: list[HostArray]) -> HostArray:
    """(steps, n, n, terms) arrays as one, with zeros for the terms that some lack."""
    whole = np.zeros((sum(map(len, series)), *series[0].shape[1:3], max(part.shape[3] for part in series)), complex)
    for part, end in zip(series, np.cumsum(list(map(len, series)))):
        whole[end - len(part) : end, ..., : part.shape[3]] = part
    return whole


def on_disk(system: System, plan: Plan, disk: Disk) -> Flows:
    """The terms of the propagators' series."""

    def flows(start: HostArray, h: HostArray, lower: bool) -> HostArray:
        own, parts = plan.replace(lower=np.bool_(lower)), []
        for block in (
            expansion(system, own, *steps, disk) for steps in _in_blocks(plan, start, h, steps_at_once(plan, _EXPANDED))
        ):
            terms, (count, fits) = jax.tree.map(np.asarray, block)
            sizes = abs(terms[..., :count]).max(axis=(1, 2))
            if not (fits and count <= MOST_TERMS and np.isfinite(sizes).all()):
                raise Divergent(bool(fits))
            needed = np.flatnonzero((sizes >= EPS / 8 * sizes.max(axis=1, keepdims=True)).any(axis=0))[-1]
            # A series is padded to one of a few lengths, since each is a compilation. Small orders can spare the work.
            least = 32 if terms.shape[1] <= 4 else 16 if terms.shape[1] <= SMALL else 8
            parts.append(terms[..., : max(least, 2 ** int(needed).bit_length())].copy())
        return stacked(parts)[: len(h)]

    return flows


class Adapted(NamedTuple):
    nodes: HostArray
    flows: list[HostArray]  # of the higher order and of the lower


def adapted(
    system: System, plan: Plan, lams: HostArray, flows: tuple[Flows, Flows], series: bool, level: float, most: int
) -> Adapted:
    """The plan's steps, divided until the two orders agree to `level`. The steps must resolve the rates at `lams`."""
    nodes, points = np.asarray(plan.nodes), gauss(STAGES).points
    start, h, spare, done = nodes[:-1], np.diff(nodes), most, []
    while len(h):
        near_the_ends = start[:, None] + h[:, None] * points[[1, -2]]
        needed = np.ceil(h[:, None] * rates(system, np.asarray(plan.sizes), near_the_ends, lams) / STIFFEST)
        # Where the rate changes much within a step, equal parts would be far too short at one end.
        parts = np.maximum(np.minimum(needed.max(axis=1), np.maximum(needed.min(axis=1) * 2, 4)), 1)
        # Steps are tried only when none is too long, which fills the blocks that they are solved in.
        if (parts == 1).all() and len(h) <= spare:
            both = [own(start, h, lower) for own, lower in zip(flows, (False, True))]
            # For a series, the sum of the terms is the value on the rim.
            fine, rough = (part.sum(axis=3, keepdims=True) if series else part for part in both)
            errors = abs(fine - rough).max(axis=(1, 2))
            if np.isnan(errors).any():
                _require_finite(system, start[:, None] + h[:, None] * points, lams)
            close = (errors <= max(level, _STEP_ROUNDING) * abs(fine).max(axis=(1, 2))).all(axis=1)
            tiny = h < 1e-15 * (nodes[-1] - nodes[0]) + 1e-14 * abs(start)
            if (hopeless := tiny & ~(errors < 1e-9).all(axis=1)).any():
                raise singular_near(start[hopeless][0])
            # A step that is far off lies beside a singularity, and would only be halved again and again.
            far_off = ~(errors <= _FAR_OFF * abs(fine).max(axis=(1, 2))).all(axis=1)
            parts, kept = np.where(close | tiny, 0, np.where(far_off, 4, 2)), close | tiny
            done.append((start[kept], *(part[kept] for part in both)))
            spare -= int(kept.sum())
        if not parts.sum() <= spare:
            raise too_many_steps(most, start[np.argmax(parts / h)])
        parts = parts.astype(int)
        within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
        start, h = np.repeat(start, parts), np.repeat(h / np.maximum(parts, 1), parts)
        start = start + within * h
    starts, *versions = zip(*done)
    order = np.argsort(start := np.concatenate(starts))
    return Adapted(np.append(start[order], nodes[-1]), [stacked(list(version))[order] for version in versions])


def _require_finite(system: System, x: HostArray, lams: HostArray) -> None:
    if (broken := ~np.isfinite(system.sample_entries(x.reshape(-1, 1), lams)).all(axis=2)).any():
        place, lane = np.argwhere(broken)[0]
        raise not_finite(x.flat[place], lams[lane])
