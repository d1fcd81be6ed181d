"""A problem with `Outgoing` ends, restated on a finite interval between walls."""

import contextlib
import dataclasses
import math
from typing import NamedTuple, TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray
from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.problem import checks
from jaxevans.problem.conditions import Interface, Outgoing, Regular, Wall
from jaxevans.problem.outgoing import riccati
from jaxevans.problem.outgoing.analytic import AnalyticEnd
from jaxevans.problem.outgoing.chart import Kind, NotAnalytic
from jaxevans.problem.outgoing.cut import CutEnd
from jaxevans.problem.outgoing.end import OutgoingEnd
from jaxevans.problem.outgoing.tail import DISTANCES, SlowTail, centre, graph_order
from jaxevans.problem.prepared import Prepared, Restated, Restatement, with_closure
from jaxevans.problem.program import Kernels, Program
from jaxevans.problem.restating import Extension, Matrix, Restorer, Solution, Statement, as_arrays, restorers
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import LEFT, MATRIX, RIGHT, SIDES, System, in_rows
from jaxevans.tracing import standing_in

_NUDGE = 1e-3  # of each parameter: far above rounding, and too small to change which modes decay
_LONG_TAIL = 30  # in units of `Structure.length`: a tail that is not exponential and is this long may fall as a power
_LANES = 16  # values of λ in one call, which is one size so that it is compiled once
_SAFETY = 10  # the factor by which the error of a root is enlarged, before rows are said not to vanish within it


@dataclasses.dataclass(frozen=True)
class OutgoingRows(Restated):
    """The rows of the wall that stands for an end. They are NaN where the waves cannot be followed."""

    end: OutgoingEnd
    closure: tuple[Array, ...] = dataclasses.field(compare=False)  # the values of the end's own, for the host

    def __call__(self, lam: Array, p: Prepared) -> Array:
        n, k = len(self.end.order), self.end.k
        return jnp.eye(n)[k:] if k in (0, n) else self.end.rows(lam, p)


def grows_outwards(system: System, side: int, lam: HostArray) -> HostArray:
    """Whether a solution that an `Outgoing` end keeps grows towards it, or at a finite end, outgrows one left out."""
    rows = cast(OutgoingRows, cast(Wall, system.structure.ends[side]).rows)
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


def for_values_of_d(system: System) -> System:
    """The system whose D has the normalization that `evans` gives. It shares all compiled code with this one.

    That D has poles, which the D that is searched for zeros must not have: see `AnalyticEnd.rows`.
    """
    changed = {
        slot: part | {"normalized": np.float64(1)}
        for slot, part in system.p.restated.items()
        if slot.restatement is Restatement.OUTGOING and "normalized" in part
    }
    if not changed:
        return system
    return system.memo.setdefault(for_values_of_d, System(system.structure, system.p | Prepared({}, restated=changed)))


def ambiguity_notes(system: System, lam: HostArray, errors: HostArray) -> list[str]:
    """A note that names those of the eigenvalues at which an `Outgoing` end imposes no condition, if there are any.

    Where the exponents differ by a whole number, the outgoing solution has a pole in λ, which the wall's rows cancel.
    If no solution has a logarithm there, the pole's residue is zero, so the rows vanish and D with them. The least
    change in A brings the pole back, and makes this zero a true resonance. So rounding cannot decide the matter.
    """
    found = np.isfinite(lam) & np.isfinite(errors)
    lam, errors, free = lam[found], errors[found], np.zeros(found.sum(), bool)
    for side in system.structure.outgoing_sides if lam.size else ():
        reach = _SAFETY * (errors + EPS * abs(lam))
        rows = system.sample_end(side, 0.0, lam + reach * np.array([0, 1, 1j, -1, -1j])[:, None])
        if rows.size:  # each entry changes by more than its value, and so may have a zero within that reach
            free |= (abs(rows[0]) <= abs(rows[1:] - rows[0]).max(axis=0)).all(axis=(1, 2))
    named = ", ".join(format_complex(z, max(error, 1e-6 * abs(z))) for z, error in zip(lam[free], errors[free]))
    note = (
        f"At λ = {named}, the exponents at an Outgoing end differ by a whole number and no logarithm can be seen, so "
        "every solution counts as outgoing there. Each such end adds one to the multiplicity, as in spectral methods. "
        "What it adds is a limit of resonances of nearby problems, but need not be a pole of this one's resolvent."
    )
    return [note] if named else []


@dataclasses.dataclass(frozen=True)
class _Truncated(Restated):
    """`matrix(x, lam, p)` on the finite interval.

    A series lets a wall stand well inside the tail. The interval still ends where the tail is negligible, so that the
    meshes and matching points that serve, and the value of D, do not depend on whether A has a series. Beyond such a
    wall the matrix is tr A / n times the identity. That moves no subspace, and changes volumes as A itself does.
    """

    ends: tuple[OutgoingEnd, ...]
    original: Matrix

    def __call__(self, t: Array, lam: Array, p: Prepared) -> ArrayLike:
        x, speed, beyond = t, jnp.ones(()), jnp.asarray(False)
        for end in self.ends:
            along, fine = end.sign * (t - end.core) / end.span, end.shared(p)["distance"]
            # The rough version may stop short. A quartic term takes up the difference, so that one mesh serves both.
            bend = (fine - end.versioned(p)["distance"]) * along**3
            x = jnp.where(along >= 0, end.core + end.sign * along * (fine - bend), x)
            speed = jnp.where(along >= 0, (fine - 4 * bend) / end.span, speed)
            beyond = beyond | (along > 1) if end.is_padded else beyond
        own = self.ends[0].own(p)
        function = self.ends[0].program.functions(own)[MATRIX]
        n, padded = len(function.template), any(end.is_padded for end in self.ends)
        if len(function.slots) == n * n:
            a = speed * function(x, lam, own)
            return jnp.where(beyond, jnp.trace(a) / n * jnp.eye(n), a) if padded else a
        values = dict(enumerate(function.template.flat)) | dict(zip(function.slots, function.entries(x, lam, own)))
        entries = {divmod(i, n): speed * value for i, value in values.items() if i in function.slots or value}
        if padded:
            diagonal = [value for (i, j), value in entries.items() if i == j]
            scalar = {(i, i): sum(diagonal) / n for i in range(n)} if diagonal else {}
            entries = {at: jnp.where(beyond, scalar.get(at, 0), entries.get(at, 0)) for at in entries | scalar}
        return [[entries.get((i, j), 0) for j in range(n)] for i in range(n)]

    def restorers(self, p: Prepared, lam: complex | None) -> list[Restorer]:
        beyond, stretches = [], []
        for end in self.ends:
            distance, length = (float(end.shared(p)[name]) for name in ("distance", "length"))
            feature = max(distance - length, distance / 8) if isinstance(end, CutEnd) else distance
            stretches.append(_Unstretched(end.core, end.sign, end.span / distance, feature))
            beyond += [] if lam is None else end.restorers(end.program.kernels, lam, p)
        return [*restorers(self.original, p, lam), *beyond, *stretches]


class _Unstretched(NamedTuple):
    """Undoes the stretch beyond the core, which keeps the interval fixed while parameters move the wall."""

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


class _Common(TypedDict):
    """The fields of an `OutgoingEnd` that are known before its kind is."""

    program: Program
    closure: tuple[Array, ...]
    side: int
    anchor: complex
    core: float
    length: float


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


def _infinite_end(system: System, common: _Common, middle: float) -> OutgoingEnd:
    """The end with a series if A has one, and otherwise with a cut. `middle` is the centre for a series in 1/x."""
    structure, side = system.structure, common["side"]
    k = structure.n - checks.conditions_at(system, side)[0]
    limit = (1 if side == RIGHT else -1) * system.sample_end(side, checks.far_point(system, side)[0], structure.anchor)
    tail = CutEnd(**common, order=graph_order(limit), k=k)
    power = AnalyticEnd(**common, order=tail.order, k=k, kind=Kind.POWER, origin=middle)
    try:
        cut = tail.cut(structure.program.kernels, system.p)
    except SlowTail:
        with contextlib.suppress(NotAnalytic):
            return _analytic(system, power, k)
        raise
    if k in (0, structure.n):  # no wave has to be told from another, so a series would gain nothing
        return tail
    extent = float(cut.distances[0])
    with contextlib.suppress(ProblemError):
        if cut.exponential:
            return _analytic(
                system,
                AnalyticEnd(**common, order=tail.order, k=k, kind=Kind.EXPONENTIAL, origin=0, tail=tail, extent=extent),
                k,
            )
        if cut.tail > _LONG_TAIL * structure.length:
            return _analytic(system, dataclasses.replace(power, extent=extent), k)
    return tail


def _finite_end(system: System, common: _Common) -> OutgoingEnd:
    """The end at a pole of A. It keeps as many solutions as the other end leaves room for."""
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
            "modulus of the distance from that end, and fit a polynomial to any table. For weakly damped modes, you "
            "may instead send the end to infinity, by taking the logarithm of that distance as x."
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
        common = _Common(
            program=structure.program,
            closure=closure,
            side=side,
            anchor=structure.anchor,
            core=cores[side],
            length=system.structure.length,
        )
        finite = math.isfinite(structure.interval[side])
        end = _finite_end(system, common) if finite else _infinite_end(system, common, middles[side])
        p |= end.entries(structure.program.kernels, system.p)
        ends.append(end := dataclasses.replace(end, span=float(end.shared(p)["distance"])))
        interval[side] = end.core + end.sign * max(end.span, end.extent)
        walls[side] = Wall(OutgoingRows(end, system.p.closure))
    kinks = {end.core for end in ends} | {end.core + end.sign * end.span for end in ends if end.is_padded}
    kinks -= {*structure.interval, *(face.at for face in structure.interfaces)}
    faces = tuple(sorted([*structure.interfaces, *map(Interface, kinks)], key=lambda face: face.at))
    prepare, matrix = (
        _Prepare(structure.prepare, tuple(ends), structure.program.kernels),
        _Truncated(tuple(ends), structure.matrix),
    )
    return Statement(
        matrix, (interval[LEFT], interval[RIGHT]), (walls[LEFT], walls[RIGHT]), faces, Snapshot(prepare)
    ), p
