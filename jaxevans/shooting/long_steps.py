"""Carrying a frame over one block of long steps, with propagators solved for at each λ or summed from series in λ."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, HostArray, PyTree, Scalar
from jaxevans.devices import CACHED_ENTRIES
from jaxevans.linalg.floats import EPS
from jaxevans.linalg.lanes import matmul, square
from jaxevans.linalg.series import Disk, powers, summed, taylor
from jaxevans.problem import System
from jaxevans.shooting.collocation import MOST_TERMS, Gauss, fastest_rate, gauss, is_rounding
from jaxevans.shooting.plan import Plan, Steps
from jaxevans.shooting.representations import Frame, Pivoted
from jaxevans.shooting.samples import matrices, matrices_at
from jaxevans.shooting.stages import Dual, differentiating, greatest, in_chunks, stage, values_of
from jaxevans.shooting.steppers import off_empty_steps

# On a mesh that was made for other λ, a step is divided if its length times the fastest rate exceeds the first of
# these, where its error is 1e-14. Beyond the second, where the error is 1e-9, its propagator is NaN.
STIFFEST_GIVEN, _TOO_STIFF = 7.0, 10.5
PLACES = np.array([0.1, 0.45, 0.9])  # That rate is measured at these fractions of a step.
# Summing a series loses about eps · radius / |λ| in relative accuracy, so the radius is kept below this many |λ|.
WIDEST_DISK = 8
# A series costs as much as solving at about ten λ, so a traced batch takes one only if it has more than this.
FEWEST_FOR_A_SERIES = 16
SERIES_FIT = 1e-13  # A series must give A this closely, which leaves room for rounding in the user's formulas.
# A step must agree this well with the lower order. The error of the higher order is some 1,000 times less.
_STEP_AGREEMENT = 1e-9
PROBES = 8  # A mesh for a wide batch is measured at only this many of its λ.


class Series(NamedTuple):
    """The propagators of a plan's steps, each in the direction of travel, as Taylor series on a disk of λ."""

    disk: Disk
    terms: HostArray  # (steps, n, n, terms)


def _gauss(plan: Plan) -> Gauss:
    assert isinstance(plan.method.stepper, Gauss)
    return plan.method.stepper


def block_size(plan: Plan, by_series: bool = False) -> int:
    """How many steps are carried together."""
    n = len(plan.sizes)
    return max(min(CACHED_ENTRIES // (8 * n**2), 64), 1) if by_series else steps_at_once(plan, 8)


def steps_at_once(plan: Plan, most: int) -> int:
    """How many steps' equations are solved together."""
    return max(min(CACHED_ENTRIES // _gauss(plan).unknowns(len(plan.sizes)) ** 2, most), 1)


def _points(plan: Plan, start: AnyArray, h: AnyArray) -> AnyArray:
    """The (stages, steps) places at which A is sampled."""
    start, h = off_empty_steps(start, h)
    return start[None] + h[None] * _gauss(plan).either(plan.lower, gauss).points[:, None]


def _stiffness(a: Array, h: AnyArray) -> Array:
    """The length of each step times its fastest rate, from (n, n, lanes) samples."""
    return fastest_rate(jnp.moveaxis(lax.stop_gradient(a), 2, 0)) * jnp.abs(h)


def divided_for(system: System, plan: Plan, lam: AnyArray) -> Plan:
    """The plan, with its steps divided as far as these λ need and it allows. This runs in compiled code."""
    system, lam = lax.stop_gradient(values_of((system, lam)))
    if len(lam) > PROBES:
        extremes = jnp.stack([jnp.nanargmax(part) for part in (abs(lam), lam.real, -lam.real, lam.imag, -lam.imag)])
        lam = jnp.append(lam[extremes], lam[:: math.ceil(len(lam) / PROBES)])
    h = jnp.diff(plan.nodes)
    a = matrices_at(system, plan.sizes, plan.nodes[None, :-1] + PLACES[:, None] * h[None], lam)
    stiffness = jax.vmap(_stiffness, (0, None))(a, jnp.repeat(h, len(lam))).reshape(len(PLACES), len(h), len(lam))
    needed = jnp.ceil(jnp.nan_to_num(stiffness, posinf=0).max(0) / STIFFEST_GIVEN)
    parts = jnp.where((h > 0)[:, None], jnp.maximum(needed, 1), 0) * plan.parts
    # A λ that is out of reach gets NaN from its steps, and should not slow the others.
    parts = greatest(jnp.where((parts.sum(0) <= plan.most_steps)[None], parts, 0).astype(int).max(1))
    least = jnp.where(h > 0, plan.parts, 0)
    return plan.replace(
        parts=jnp.where(jnp.maximum(parts, least).sum() <= plan.most_steps, jnp.maximum(parts, least), least)
    )


@stage(2)
def _solved(stepper: Gauss, guarded: bool, a: Array, h: AnyArray, lower: Scalar) -> Array:
    """(steps, n, n, λ) propagators from (stages, n, n, steps * λ) samples."""
    steps, n = len(h), a.shape[1]
    h = jnp.repeat(h, a.shape[3] // steps)
    most = max(4 * CACHED_ENTRIES // stepper.unknowns(n) ** 2, 1)
    flows = in_chunks(functools.partial(stepper.propagator, lower=lower), most, a, h)
    if guarded:
        flows *= jnp.where(_stiffness(a[len(a) // 2], h) > _TOO_STIFF, jnp.nan, 1)[None, None]
    return jnp.moveaxis(flows.reshape(n, n, steps, -1), 2, 0)


def _checked(plan: Plan, compute: Callable[[Plan], tuple[Array, PyTree]], series: bool) -> tuple[Array, PyTree]:
    """The (steps, n, n, m) flows that `compute` gives. If the plan asks, they are NaN where the lower order differs."""
    if not plan.checked:
        return compute(plan)
    both, rest = lax.map(lambda lower: compute(plan.replace(lower=lower)), jnp.array([False, True]))
    errors, sizes = (square(a).max((1, 2), keepdims=True) for a in lax.stop_gradient((both[0] - both[1], both[0])))
    if series:  # an error in any term reaches every λ
        errors, sizes = errors.max(3, keepdims=True), sizes[..., :1]
    return both[0] * jnp.where(errors <= _STEP_AGREEMENT**2 * sizes, 1, jnp.nan), rest


def propagators(system: System, plan: Plan, start: AnyArray, h: AnyArray, lam: AnyArray) -> Array:
    """The (steps, n, n, λ) flows over steps from `start` of signed lengths h, by solving at each λ."""

    def solved(plan: Plan) -> tuple[Array, None]:
        a = matrices(system, plan.sizes, _points(plan, start, h), lam)
        return _solved(_gauss(plan), not plan.stiff, a, h, plan.lower), None

    return _checked(plan, solved, False)[0]


@stage(1)
def _expanded(stepper: Gauss, a: Array, h: AnyArray, lower: Scalar) -> tuple[Array, tuple[Array, Array]]:
    a, (free, fixed) = a.reshape(*a.shape[:3], len(h), -1), stepper.rows(a.shape[1])
    constant, a = a[:, fixed], a[:, free]
    terms, miss = taylor(a)
    sizes, misses, values = (jnp.abs(part.real) + jnp.abs(part.imag) for part in lax.stop_gradient((terms, miss, a)))
    scale = values.max((0, 4))[None]  # of each entry in each step
    fits = (misses <= SERIES_FIT * scale).all()
    # The degree of A leaves out the terms that are only rounding.
    orders = np.arange(terms.shape[-1])
    degree = jnp.where((sizes > 4 * EPS * scale[..., None]).any((0, 1, 2, 3)) & fits, orders, 1).max(initial=1)
    terms = jnp.where((orders <= degree).reshape(-1, 1, 1, 1, 1), jnp.moveaxis(terms, -1, 0), 0)
    centre = jnp.concatenate([terms[0], constant[..., 0]], axis=1)[:, np.argsort(np.r_[free, fixed])]
    # A step is NaN if the rows that were taken for constant depend on λ after all.
    holds = is_rounding(constant - constant[..., :1], constant[..., :1]).all((0, 1, 2, 4))
    flows, count = stepper.series(centre, terms, degree, jnp.where(holds, h, jnp.nan), lower)
    return flows.transpose(3, 1, 2, 0), (count, fits)


def expansion(
    system: System, plan: Plan, start: AnyArray, h: AnyArray, disk: Disk
) -> tuple[Array, tuple[Array, Array]]:
    """The same flows as (steps, n, n, MOST_TERMS) series on the disk, from `plan.circle` samples of A round it.

    With them come the number of terms that matter, which is more than all if the series did not converge, and whether
    those samples gave A inside the disk.
    """
    a = matrices(system, plan.sizes, _points(plan, start, h), disk.samples(plan.circle))
    return _expanded(_gauss(plan), a, h, plan.lower)


@differentiating
def _by_series_if_accurate(system: System, plan: Plan, start: AnyArray, h: AnyArray, lam: AnyArray) -> Array:
    """For a traced batch, whose disk no plan could know."""
    disk = Disk.around(lam, plan.unit)
    terms, (count, fits) = _checked(plan, lambda plan: expansion(system, plan, start, h, disk), True)
    near = disk.radius <= WIDEST_DISK * jnp.maximum(jnp.nanmin(jnp.abs(lam)), plan.unit)
    rim = matrices_at(system, plan.sizes, (start + h / 2)[None], disk.samples(3))[0]
    resolved = ~(_stiffness(rim, jnp.repeat(h, 4)) > _TOO_STIFF).any() & jnp.isfinite(terms[..., 0]).all()
    count = greatest(jnp.where(fits.all() & near & resolved, count.max(), MOST_TERMS + 1))

    def solved() -> Array:
        return in_chunks(functools.partial(propagators, system, plan, start, h), FEWEST_FOR_A_SERIES, lam)

    def first(count: int) -> Array:
        return summed(terms[..., :count], powers(jnp.asarray(disk.coordinates(lam)), count))

    lengths = MOST_TERMS // 3, MOST_TERMS
    return lax.switch(sum(count > most for most in lengths), [*(functools.partial(first, m) for m in lengths), solved])


@stage(0)
def _carried(frame: Frame, flows: AnyArray, count: Scalar | None, z: AnyArray | None = None) -> Frame:
    """GGEM over the first `count` of the (steps, n, n, lanes) flows, or over all. Given z, they are series in that."""
    table = None if z is None else powers(jnp.asarray(z), flows.shape[-1])

    def step(frame: Frame, flow: AnyArray) -> Frame:
        return Pivoted().settle(frame, matmul(jnp.asarray(flow) if table is None else summed(flow, table), frame.y))

    if count is None:
        return lax.scan(lambda frame, flow: (step(frame, flow), None), frame, flows)[0]
    return lax.fori_loop(0, count, lambda i, frame: step(frame, flows[i]), frame)


def advance(
    system: System, plan: Plan, lam: AnyArray, series: Series | None, whole: bool, frame: Frame, steps: Steps
) -> Frame:
    """The frame after a block. If `whole`, the steps of length zero are taken too, so that no loop depends on data."""
    start, h, count = steps.nodes[:-1], steps.nodes[1:] - steps.nodes[:-1], None if whole else steps.taken
    if series is not None:
        terms, z = series.terms[steps.cells], series.disk.coordinates(values_of(lam))
        if whole:
            terms[steps.taken :] = np.eye(terms.shape[1])[..., None] * (np.arange(terms.shape[-1]) == 0)
        return _carried(frame, terms, count, Dual(z, lam.changes / series.disk.radius) if isinstance(lam, Dual) else z)
    if plan.circle and plan.xp is jnp and len(values_of(lam)) > FEWEST_FOR_A_SERIES:
        return _carried(frame, _by_series_if_accurate(system, plan, start, h, lam), count)
    return _carried(frame, propagators(system, plan, start, h, lam), count)
