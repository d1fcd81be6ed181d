"""A problem with `Regular` ends, restated with regular ones.

The principal solutions become a `Wall` deep inside the stretch. Where their leading terms depend on λ they become a
`Decay` end, which keeps a basis holomorphic, and knows the cuts that such an end brings.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, EndFunction, HostArray, Params, Scalar
from jaxevans.errors import ProblemError
from jaxevans.problem import checks
from jaxevans.problem.conditions import Decay, Interface, Regular, Wall
from jaxevans.problem.prepared import Prepared, Restated, Restatement, with_closure
from jaxevans.problem.program import Kernels, as_matrix
from jaxevans.problem.restating import Extension, Statement, as_arrays, for_end, on_host
from jaxevans.problem.singular.principal import Conditions, bounded, choose, counts
from jaxevans.problem.singular.solutions import LOSES_DIGITS, RUNGS, Singularity, Unresolved
from jaxevans.problem.singular.start import Start, blank, start_of, wall_rows
from jaxevans.problem.singular.stretch import LARGEST_LOG, Stated, Stretch, Stretched
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import LEFT, MATRIX, RIGHT, SIDES, System
from jaxevans.tracing import eagerly, is_traced, standing_in

T = TypeVar("T")

_OCTAVES = 2.0 ** np.arange(-100, 101)  # every length in any units
_RESOLVED = 1e-6  # the least distance, relative to the end's place, at which plain samples of A show its size


@dataclasses.dataclass(frozen=True)
class _End:
    """What is known of a singular end that stays the same for all parameters."""

    stretch: Stretch
    rows: ArrayLike | EndFunction  # the user's own
    n: int
    k: int = 0  # how many solutions are kept
    moves: bool = False  # whether their leading terms depend on λ
    followed: bool = True  # whether `offsets` can keep the user's formulas from cancelling

    @property
    def name(self) -> str:
        return SIDES[self.stretch.side]

    def user_rows(self, stated: Stated, distance: float | Array, lam: Scalar, p: Params) -> Array:
        rows = stated.beside(self.name, self.stretch, distance, lam, p) if callable(self.rows) else as_matrix(self.rows)
        return rows.reshape(-1, self.n)

    def refusal(self, reason: str | Unresolved) -> ProblemError:
        return ProblemError(f"The singular {self.name} end, x = {self.stretch.end:g}, {reason}")

    def analysed(self, samples: HostArray, rows: HostArray) -> tuple[Singularity, Conditions]:
        mixes = self.n > 2 and bool(((np.asarray(rows)[0] != 0).sum(axis=1) > 1).any())
        place = abs(self.stretch.end) / self.stretch.length
        if not self.followed:  # a formula such as 1 - exp(-x) may then lose its digits at 0 too
            place = max(place, 1)
            if not np.isfinite(samples[1]).all():
                raise Unresolved(LOSES_DIGITS)
        singularity = Singularity(samples, place, mixes)
        return singularity, Conditions.of(singularity, np.asarray(rows), callable(self.rows))

    def start(self, samples: HostArray, rows: HostArray) -> Start:
        try:
            start = start_of(*self.analysed(samples, rows), self.k)
        except Unresolved as reason:
            raise self.refusal(reason) from None
        if (start.moves and not self.moves) or (self.moves and start.cluster.any()):
            raise self.refusal("is of another kind at these parameters. State the problem again with them.")
        return start

    def blank(self, samples: AnyArray, rows: AnyArray) -> Start:
        return blank(self.n, self.k, rows.shape[1])


@dataclasses.dataclass(frozen=True)
class _Rows(Restated):
    """The rows of the wall that stands for an end."""

    stated: Stated
    end: _End

    def __call__(self, lam: Array, p: Prepared) -> AnyArray:
        stretch = self.end.stretch
        start = stretch.start(p)
        rows = start["rows"]
        if start["mixing"].size:
            given = self.end.user_rows(self.stated, stretch.length * 2.0 ** RUNGS[-1], lam, self.stated.own(p))
            rows = rows + start["mixing"] @ given @ start["limits"]
        # Without the growth along the stretch, D does not depend on how deep it starts.
        return rows * jnp.exp(-start["growth"] / max(len(rows), 1))


@jax.custom_jvp
def _projector(matrix: Array, value: Array) -> Array:
    """A spectral projector of `matrix`, whose value is known."""
    return value


@_projector.defjvp
def _projector_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """[B, dP] = [P, dB], and dP maps the range of P and that of Q = 1 - P into each other."""
    b, p = primals[0], _projector(*primals)
    q = jnp.eye(len(b)) - p
    operator = sum(jnp.kron(u @ b, v.T) - jnp.kron(u, (b @ v).T) + jnp.kron(u, u.T) for u, v in ((p, q), (q, p)))
    return p, jnp.linalg.solve(operator, (p @ tangents[0] - tangents[0] @ p).ravel()).reshape(b.shape)


def _varying(value: AnyArray) -> AnyArray:
    """Zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


def _entry(start: Start, shear: AnyArray, rows: AnyArray, limits: AnyArray, growth: AnyArray) -> Params:
    kept = {name: getattr(start, name) for name in ("mixing", "reach", "orders", "measured")}
    return kept | {"shear": shear, "depth": start.depths[0], "rows": rows, "limits": limits, "growth": growth}


@dataclasses.dataclass(frozen=True, eq=False)
class _Prepare(Extension):
    """The user's `prepare`, and then each end's start."""

    stated: Stated
    ends: tuple[_End, ...]
    anchor: complex
    kernels: Kernels

    @property
    def generic(self) -> complex:
        return checks.generic_points(self.anchor)[1]

    def entries(self, p: Params) -> Prepared:
        own, entries = self.stated.own(p), Prepared({})
        for end in self.ends:
            start = on_host(end.start, end.blank, functools.partial(self.sampled, end), own)
            if is_traced(own):
                entry = self._compiled(_Prepare._traced_entry, end, own)(own, start)
            else:
                rows, limits, _ = wall_rows(np, start, start.limit, lambda matrix, value: value)
                entry = _entry(start, start.shear, rows, limits, start.growth)
            entries |= for_end(Restatement.SINGULAR, end.stretch.side, entry, start.depths[0], start.depths[1])
        return entries

    def sampled(self, end: _End, p: Params) -> tuple[Array, Array]:
        """What `Singularity` and `Conditions` take."""
        return self._compiled(_Prepare._samples, dataclasses.replace(end, k=0, moves=False), p)(p)

    def _compiled(self, method: Callable[..., T], end: _End, p: Params) -> Callable[..., T]:
        with eagerly():
            names = self.stated.program.functions(p).keys() & {MATRIX, *(other.name for other in self.ends)}
            marks = [self.stated.marks(name, standing_in(p), self.generic) for name in sorted(names)]
        bare = dataclasses.replace(self, stated=dataclasses.replace(self.stated, closure=()), kernels=Kernels())
        key = (
            method,
            end,
            self.stated.stretches,
            self.anchor,
            jax.tree.structure(p),
            *map(np.shape, jax.tree.leaves(p)),
            *marks,
        )
        return self.kernels.get(key, functools.partial(method, bare, end))

    def _scaled(self, end: _End, distance: float | Array, lam: Scalar, p: Params) -> Array:
        """The matrix of dY/ds, for s = log d."""
        return end.stretch.sign * distance * self.stated.beside(MATRIX, end.stretch, distance, lam, p)

    def _samples(self, end: _End, p: Params) -> tuple[Array, Array]:
        distances = end.stretch.length * 2.0**RUNGS

        def one(distance: AnyArray, lam: Scalar) -> tuple[Array, Array]:
            return jax.jvp(lambda lam: self._scaled(end, jnp.asarray(distance), lam, p), (lam,), (jnp.ones_like(lam),))

        values, slopes = jax.vmap(one)(np.tile(distances, 2), np.repeat([self.anchor, self.generic], len(RUNGS)))
        samples = jnp.concatenate([values, slopes[len(RUNGS) :]]).reshape(3, -1, end.n, end.n)
        return samples, jax.vmap(lambda distance: end.user_rows(self.stated, distance, self.generic, p))(distances)

    def _traced_entry(self, end: _End, p: Params, start: Start) -> Params:
        """The host's values, with derivatives. The shear follows the orders of the entries, so that a limit exists."""
        distances = end.stretch.length * jnp.exp(start.probe - np.arange(2.0))
        near, nearer = jax.vmap(lambda distance: self._scaled(end, distance, self.generic, p))(distances)
        orders = _varying(jnp.log(jnp.where(start.critical > 0, near, 1) / jnp.where(start.critical > 0, nearer, 1)))
        shear = start.shear + start.response @ (orders.sum(axis=1) - orders.sum(axis=0)).real
        if end.moves:
            return _entry(start, shear, start.selection, start.cluster, start.growth)
        logs = shear * start.probe + jnp.log(start.units)
        limit = start.limit + _varying(
            near * jnp.exp(jnp.minimum(logs[None] - logs[:, None], LARGEST_LOG)) - jnp.diag(shear)
        )
        rows, limits, growth = wall_rows(jnp, start, limit, _projector)
        return _entry(start, shear, rows, limits, start.growth + _varying(growth) * start.depths[0])


def _stretch(system: System, side: int) -> Stretch:
    """The stretch. It goes as far as solutions vary no faster than the singularity makes them, and meets no other."""
    structure, end = system.structure, system.structure.interval[side]
    others = [x for x in (*structure.interval, *(face.at for face in structure.interfaces)) if x != end]
    room = min(abs(x - end) for x in others) / 2
    lengths = _OCTAVES[(min(_RESOLVED * abs(end), room / 4) < _OCTAVES) & (room > _OCTAVES)]
    samples = system.sample(end + (1 if side == LEFT else -1) * lengths, structure.anchor)
    last = checks.last_calm(samples, lengths)
    return Stretch(
        side, end, float(lengths[last] if last < len(lengths) - 1 or math.isfinite(room) else structure.length)
    )


def _widths(system: System, ends: list[_End], analyses: list[tuple[Singularity, Conditions]]) -> list[int]:
    """How many solutions each singular end keeps, so that the conditions add up."""
    n, (natural, possible) = system.structure.n, zip(*(counts(*analysis) for analysis in analyses))
    if len(ends) == 2:
        options = [[k, n - k] for k in possible[LEFT] if n - k in possible[RIGHT]]
        given = [n - count for count in natural]
    else:
        side = ends[0].stretch.side
        other = checks.conditions_at(system, 1 - side)[0]
        options = [[other]] if other in possible[0] else []
        given = [n - min(possible[0], key=lambda k: abs(k - other), default=0), other][:: 1 if side == LEFT else -1]
    if not options:
        raise checks.unbalanced(system.structure, given)
    return min(options, key=lambda ks: (np.abs(np.subtract(ks, natural)).sum(), abs(2 * ks[0] - n)))


def _warn_of_a_bounded_rival(end: _End, singularity: Singularity, rows: Conditions) -> None:
    finite = bounded(singularity)
    if (
        end.n == 2
        and not len(rows.powers)
        and len(finite) == 1
        and choose(singularity, rows, 1).kept[0] is not finite[0]
    ):
        warnings.warn(
            f"At the {end.name} end, x = {end.stretch.end:g}, both solutions u are bounded. The one that vanishes is "
            "kept, though its derivative is unbounded. Confirm this with the condition u = 0, or choose the other by "
            "a condition that its flux pu′ tends to zero.",
            stacklevel=2,
        )


def restated(system: System, closure: tuple[Array, ...]) -> tuple[Statement, Prepared]:
    """`system` is as the user stated it."""
    structure, p = system.structure, as_arrays(system.p)
    system = System(structure, standing_in(with_closure(p, closure)))
    system = System(dataclasses.replace(structure, length=checks.length_of(system)), system.p)
    ends = [
        _End(_stretch(system, i), () if end.rows is None else end.rows, structure.n)
        for i, end in enumerate(structure.ends)
        if isinstance(end, Regular)
    ]
    stated = Stated(structure.program, tuple(end.stretch for end in ends), closure)
    prepare = _Prepare(structure.prepare, stated, tuple(ends), structure.anchor, structure.program.kernels)

    followed = None not in stated.marks(MATRIX, stated.own(system.p), prepare.generic)
    ends = [dataclasses.replace(end, followed=followed) for end in ends]

    def at_each(action: Callable[..., T], *arguments: Sequence[object]) -> list[T]:
        results = []
        for end, *rest in zip(ends, *arguments):
            try:
                results.append(action(end, *rest))
            except Unresolved as reason:
                raise end.refusal(reason) from None
        return results

    analyses = at_each(lambda end: end.analysed(*prepare.sampled(end, stated.own(system.p))))
    widths = _widths(system, ends, analyses)
    starts = at_each(lambda end, analysis, k: start_of(analysis[0], analysis[1], k), analyses, widths)
    at_each(lambda end, analysis: _warn_of_a_bounded_rival(end, *analysis), analyses)
    ends = [dataclasses.replace(end, k=k, moves=bool(start.moves)) for end, k, start in zip(ends, widths, starts)]
    prepare, conditions = dataclasses.replace(prepare, ends=tuple(ends)), list(structure.ends)
    for end in ends:
        conditions[end.stretch.side] = Decay() if end.moves else Wall(_Rows(stated, end))
    faces = sorted(
        [*structure.interfaces, *(Interface(end.stretch.junction) for end in ends)], key=lambda face: face.at
    )
    p = p | prepare.entries(system.p)
    return Statement(
        Stretched(stated, structure.matrix),
        structure.interval,
        (conditions[LEFT], conditions[RIGHT]),
        tuple(faces),
        Snapshot(prepare),
    ), p
