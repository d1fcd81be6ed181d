"""A problem with `Outgoing` ends, restated on a finite interval between walls."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray
from jaxevans.errors import ProblemError
from jaxevans.problem import checks
from jaxevans.problem.conditions import Interface, Outgoing, Regular, Wall
from jaxevans.problem.outgoing import riccati
from jaxevans.problem.outgoing.analytic import AnalyticEnd
from jaxevans.problem.outgoing.chart import Kind, NotAnalytic
from jaxevans.problem.outgoing.cut import CutEnd
from jaxevans.problem.outgoing.end import OutgoingEnd
from jaxevans.problem.outgoing.tail import DISTANCES, SlowTail, centre, graph_order
from jaxevans.problem.prepared import Prepared, Restated, with_closure
from jaxevans.problem.program import Kernels
from jaxevans.problem.restating import Extension, Restorer, Solution, Statement, as_arrays, restorers
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import LEFT, MATRIX, RIGHT, SIDES, System, in_rows
from jaxevans.tracing import standing_in

_NUDGE = 1e-3  # of each parameter: far above rounding, and too small to change which modes decay
_LONG_TAIL = 30  # in units of `Structure.length`: a tail that is not exponential and is this long may fall as a power
_LANES = 16


@dataclasses.dataclass(frozen=True)
class OutgoingRows(Restated):
    """Those of the wall that stands for an end. NaN where the waves cannot be followed."""

    end: OutgoingEnd
    closure: tuple[Array, ...] = dataclasses.field(compare=False)  # the values of the end's own, for the host

    def __call__(self, lam: Array, p: Prepared) -> Array:
        n, k = len(self.end.order), self.end.k
        return jnp.eye(n)[k:] if k in (0, n) else self.end.rows(lam, p)


def grows_outwards(system: System, side: int, lam: HostArray) -> HostArray:
    """Whether a solution that an `Outgoing` end keeps grows towards it, or at a finite end, outgrows one left out."""
    rows: Any = system.structure.ends[side].rows  # type: ignore[union-attr]
    end = dataclasses.replace(rows.end, closure=())
    if isinstance(end, CutEnd) or end.k in (0, len(end.order)):
        # A is at its limit at the wall, so the kernel of the rows is an invariant subspace of A there.
        annihilator = np.nan_to_num(system.sample_end(side, 0.0, lam))
        basis = np.linalg.svd(annihilator)[2][..., annihilator.shape[-2] :, :].conj().swapaxes(-1, -2)
        a = end.sign * np.nan_to_num(system.sample(system.structure.interval[side], lam))
        return np.linalg.eigvals(basis.conj().swapaxes(-1, -2) @ a @ basis).real.max(axis=-1, initial=0) > 0

    def blocks(p: Prepared, lam: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda lam: riccati.blocks(end.limit(lam, p), end.graph(lam, p)))(lam)

    compiled, p = system.structure.program.kernels.get((grows_outwards, side), blocks), system.p.arguments
    parts = [compiled(with_closure(p, rows.closure), row) for row in in_rows(np.asarray(lam, complex), _LANES)]
    kept, others = (np.linalg.eigvals(np.nan_to_num(np.concatenate(part))).real for part in zip(*parts))
    finite = isinstance(end, AnalyticEnd) and end.kind is Kind.FINITE
    return (kept.max(axis=1) > (others.min(axis=1) if finite else 0))[: np.size(lam)].reshape(np.shape(lam))


@dataclasses.dataclass(frozen=True)
class _Truncated(Restated):
    """`matrix(x, lam, p)` on the finite interval."""

    ends: tuple[OutgoingEnd, ...]
    original: Callable[..., Any]

    def __call__(self, t: Array, lam: Array, p: Prepared) -> Any:
        x, speed = t, jnp.ones(())
        for end in self.ends:
            along, fine = end.sign * (t - end.core) / end.span, end.shared(p)["distance"]
            # The rough version may stop short, by a term that leaves the rest to the same mesh.
            bend = (fine - end.versioned(p)["distance"]) * along**3
            x = jnp.where(along >= 0, end.core + end.sign * along * (fine - bend), x)
            speed = jnp.where(along >= 0, (fine - 4 * bend) / end.span, speed)
        own = self.ends[0].own(p)
        function = self.ends[0].program.functions(own)[MATRIX]
        if len(function.slots) == function.template.size:
            return speed * function(x, lam, own)
        values = dict(enumerate(function.template.flat)) | dict(zip(function.slots, function.entries(x, lam, own)))
        flat = [speed * value if i in function.slots or value else 0 for i, value in values.items()]
        n = len(function.template)
        return [flat[i : i + n] for i in range(0, n * n, n)]

    def restorers(self, p: Prepared, lam: complex | None) -> list[Restorer]:
        beyond, stretches = [], []
        for end in self.ends:
            distance, length = (float(end.shared(p)[name]) for name in ("distance", "length"))
            feature = max(distance - length, distance / 8) if isinstance(end, CutEnd) else distance
            stretches.append(_Unstretched(end.core, end.sign, end.span / distance, feature))
            beyond += [] if lam is None else end.restorers(end.program.kernels, lam, p)
        return [*restorers(self.original, p, lam), *beyond, *stretches]


class _Unstretched(NamedTuple):
    core: float
    sign: int
    ratio: float
    feature: float  # the distance within which the mode is scaled, since beyond it the wave only grows

    def __call__(self, solution: Solution, adjoint: bool, x: AnyArray) -> AnyArray:
        return solution(x + (self.sign * (x - self.core) > 0) * (x - self.core) * (self.ratio - 1))

    def factors(self, t: HostArray) -> HostArray:
        return self.sign * (t[:, None] - self.core) <= self.ratio * self.feature


@dataclasses.dataclass(frozen=True, eq=False)
class _Prepare(Extension):
    """The user's `prepare`, and then what places each end's wall."""

    ends: tuple[OutgoingEnd, ...]
    kernels: Kernels

    def entries(self, p: Prepared) -> Prepared:
        entries = Prepared({})
        for end in self.ends:
            entries |= end.entries(self.kernels, p)
        return entries


def _nudged(p: Prepared) -> Prepared:
    """Each real or complex number changed a little, and by a different amount."""
    leaves, treedef = jax.tree.flatten(p)
    changes = _NUDGE * np.random.default_rng(0).uniform(0.5, 1, len(leaves))
    moved = [
        leaf + change * (np.abs(leaf).max(initial=0) or 1) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
        for leaf, change in zip(map(np.asarray, leaves), changes)
    ]
    return jax.tree.unflatten(treedef, moved)


def _analytic(system: System, end: AnalyticEnd, k: int | None) -> AnalyticEnd:
    """The end, if A can be continued to complex x and has a series there."""
    program = system.structure.program
    if not program.continue_in_x(system.p):
        raise NotAnalytic("it cannot be evaluated at a complex x")
    end = end.examined(program.kernels, system.p, k)
    # A tail that has a series only at these very parameters would give wrong derivatives in them.
    if end.kind is not Kind.FINITE and len(jax.tree.leaves(system.p)):
        end.entries(program.kernels, _nudged(system.p))
    return end


def _infinite_end(system: System, common: dict[str, Any], middle: float) -> OutgoingEnd:
    """By a series where there is one, and otherwise by a cut. `middle` is the centre for a series in 1/x."""
    structure, side = system.structure, common["side"]
    k = structure.n - checks.conditions_at(system, side)[0]
    limit = (1 if side == RIGHT else -1) * system.sample_end(side, checks.far_point(system, side)[0], structure.anchor)
    common = common | {"order": graph_order(limit), "k": k}
    tail, power = CutEnd(**common), AnalyticEnd(**common, kind=Kind.POWER, origin=middle)
    try:
        cut = tail.cut(structure.program.kernels, system.p)
    except SlowTail:
        with contextlib.suppress(NotAnalytic):
            return _analytic(system, power, k)
        raise
    with contextlib.suppress(ProblemError):
        if cut.exponential:
            return _analytic(system, AnalyticEnd(**common, kind=Kind.EXPONENTIAL, origin=0.0, tail=tail), k)
        if cut.tail > _LONG_TAIL * structure.length:
            return _analytic(system, power, k)
    return tail


def _finite_end(system: System, common: dict[str, Any]) -> OutgoingEnd:
    """It keeps as many solutions as the other end leaves room for."""
    structure, side = system.structure, common["side"]
    other = structure.ends[1 - side]
    counted = not isinstance(other, Regular | Outgoing) or math.isinf(structure.interval[1 - side])
    end = AnalyticEnd(**common, order=(), k=0, kind=Kind.FINITE, origin=structure.interval[side])
    try:
        return _analytic(system, end, checks.conditions_at(system, 1 - side)[0] if counted else None)
    except NotAnalytic as reason:
        raise ProblemError(
            f"Outgoing at the {SIDES[side]} end, x = {end.origin:g}, needs a matrix that is analytic in x but for a "
            f"pole there, and {reason}. Write it in elementary functions of jax.numpy, with no root, logarithm or "
            "modulus of the distance from that end. Or else send the end to infinity, by taking the logarithm of that "
            "distance as x."
        ) from None


def _cores(system: System) -> tuple[list[float], list[float]]:
    """For each end, the point beyond which the interval is stretched, and the centre for a series in 1/x."""
    structure = system.structure
    if not structure.interfaces and all(map(math.isinf, structure.interval)):
        x = structure.length * np.r_[-DISTANCES[::-1], DISTANCES]
        middle = [centre(x, system.sample(x, checks.generic_points(structure.anchor)[1]), structure.length)] * 2
        return middle, middle
    cores, points = list(structure.core), [*structure.interval, *(face.at for face in structure.interfaces)]
    for side, sign in ((LEFT, 1), (RIGHT, -1)):
        if isinstance(structure.ends[side], Outgoing) and math.isfinite(end := structure.interval[side]):
            room = min(abs(x - end) for x in points if x != end)
            cores[side] = end + sign * (room / 2 if math.isfinite(room) else structure.length)
            if math.isinf(room):
                cores[1 - side] = cores[side]
    # Two finite ends share the middle of the interval, which must not differ by rounding.
    return cores if cores[LEFT] < cores[RIGHT] - 1e-9 * structure.length else [cores[LEFT]] * 2, list(structure.core)


def restated(system: System, closure: tuple[Array, ...]) -> tuple[Statement, Prepared]:
    """`system` is as the user stated it."""
    structure, p = system.structure, as_arrays(system.p)
    system = System(structure, standing_in(with_closure(p, closure)))
    system = System(dataclasses.replace(structure, length=checks.length_of(system)), system.p)
    (cores, middles), ends, interval, walls = _cores(system), [], list(structure.interval), list(structure.ends)
    for side in (side for side in (LEFT, RIGHT) if isinstance(structure.ends[side], Outgoing)):
        common = {"program": structure.program, "closure": closure, "side": side, "anchor": structure.anchor}
        common |= {"core": cores[side], "length": system.structure.length}
        finite = math.isfinite(structure.interval[side])
        end = _finite_end(system, common) if finite else _infinite_end(system, common, middles[side])
        p |= end.entries(structure.program.kernels, system.p)
        ends.append(end := dataclasses.replace(end, span=float(end.shared(p)["distance"])))
        interval[side], walls[side] = end.core + end.sign * end.span, Wall(OutgoingRows(end, system.p.closure))
    kinks = {end.core for end in ends} - {*structure.interval, *(face.at for face in structure.interfaces)}
    faces = tuple(sorted([*structure.interfaces, *map(Interface, kinks)], key=lambda face: face.at))
    prepare, matrix = (
        _Prepare(structure.prepare, tuple(ends), structure.program.kernels),
        _Truncated(tuple(ends), structure.matrix),
    )
    return Statement(matrix, (interval[LEFT], interval[RIGHT]), tuple(walls), faces, Snapshot(prepare)), p
