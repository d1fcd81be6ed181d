"""A problem with `Outgoing` ends, restated on a finite interval between walls."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params
from jaxevans.problem import checks
from jaxevans.problem.conditions import Interface, Outgoing, Wall
from jaxevans.problem.outgoing import riccati
from jaxevans.problem.outgoing.tail import DISTANCES, Cut, blank, centre, cut_of, graph_order
from jaxevans.problem.prepared import Prepared, with_closure
from jaxevans.problem.program import Kernels, Program
from jaxevans.problem.restating import (
    Extension,
    Restorer,
    Solution,
    Statement,
    as_arrays,
    as_stated,
    on_host,
    restorers,
)
from jaxevans.problem.singular.stretch import KEYS as SINGULAR_KEYS
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import LEFT, MATRIX, RIGHT, SIDES, System
from jaxevans.tracing import is_traced, standing_in

# Rounding and the cut each leave about 1e-16 in the tail. Magnified by more than this, they would cost the seventh
# digit, and not far beyond, a row of false roots hides the true ones.
MOST_MAGNIFIED = 1e9

_KEYS = [f"<{side} {part}>" for side in SIDES for part in ("tail", "cut")]


@dataclasses.dataclass(frozen=True)
class _Tail:
    """One end, with the user's functions. The part of the interval beyond `core` is stretched to reach the cut."""

    program: Program
    closure: tuple[Any, ...] = dataclasses.field(compare=False)
    side: int
    anchor: complex
    core: float
    length: float  # the unit of the scan
    order: tuple[int, ...]  # of the components: the first k determine an outgoing solution
    k: int
    span: float = 0.0  # of that part of the interval

    @property
    def sign(self) -> int:
        return 1 if self.side == RIGHT else -1

    @property
    def keys(self) -> list[str]:
        """Its entries in p. The rough version replaces the second."""
        return _KEYS[2 * self.side : 2 * self.side + 2]

    @property
    def generic(self) -> complex:
        return checks.generic_points(self.anchor)[1]

    def own(self, p: Params) -> Params:
        return as_stated(p, [*_KEYS, *SINGULAR_KEYS], self.closure)

    def outwards(self, distance: Any, lam: Any, own: Params, limit: bool = False) -> Array:
        """A, or its limit, for the outward direction."""
        functions = self.program.functions(own)
        function = functions.get(SIDES[self.side], functions[MATRIX]) if limit else functions[MATRIX]
        return self.sign * function(self.core + self.sign * distance, lam, own)

    def samples(self, own: Params) -> tuple[Array, Array]:
        lams = np.array([self.anchor, self.generic])
        along = jax.vmap(lambda distance, lam: self.outwards(distance, lam, own), (0, None))
        limits = jnp.zeros(0)
        if SIDES[self.side] in self.program.functions(own):
            limits = jax.vmap(lambda lam: self.outwards(0.0, lam, own, True))(lams)
        return jax.vmap(along, (None, 0))(self.length * DISTANCES, lams), limits

    def cut(self, kernels: Kernels, p: Params) -> Cut:
        bare = dataclasses.replace(self, closure=(), span=0.0)
        found = functools.partial(cut_of, SIDES[self.side], self.length, self.order, self.k)
        sample = kernels.get((_Tail.samples, bare), bare.samples)
        return on_host(found, lambda *_: blank(len(self.order), self.k), sample, self.own(p))

    def rates(self, cut: Cut, own: Params) -> Array:
        """The cut's, with their derivatives."""

        def size(distance: Array) -> Array:
            limit = self.outwards(cut.far, self.generic, own, True)
            return (cut.weights * (self.outwards(distance, self.generic, own) - limit)).sum()

        sizes = jnp.where(cut.exponential > 0, jax.vmap(size)(jnp.concatenate([cut.earlier, cut.distances])), 1)
        rates = jnp.log(sizes[:2] / sizes[2:]) / (cut.distances - cut.earlier)
        return cut.rates + rates - jax.lax.stop_gradient(rates)

    def framed(self, a: Array, p: Params) -> Array:
        """In balanced units, and in `order`."""
        units, order = p[self.keys[0]]["units"], np.array(self.order)
        a = a * (units[None] / units[:, None])
        return a if (np.diff(order) > 0).all() else a[order][:, order]

    def limit(self, lam: Any, p: Params) -> Array:
        return self.framed(self.outwards(p[self.keys[0]]["far"], lam, self.own(p), True), p)

    def graph(self, lam: Any, p: Params) -> Array:
        # What the functions close over must lose its derivatives inside the loop too.
        bare, whole = dataclasses.replace(self, closure=()), with_closure(p, self.closure)
        return riccati.continued(bare.limit, whole, self.anchor, p[self.keys[0]]["graph"], lam + 0j)

    def departure(self, distance: Any, lam: Any, p: Params) -> Array:
        """Of A from its limit."""
        own = self.own(p)
        return self.outwards(distance, lam, own) - self.outwards(p[self.keys[0]]["far"], lam, own, True)


@dataclasses.dataclass(frozen=True)
class OutgoingRows:
    """Those of the wall that stands for an end. NaN where the waves grow too fast to be followed."""

    tail: _Tail

    def __call__(self, lam: Array, p: Params) -> Array:
        tail, n = self.tail, len(self.tail.order)
        if tail.k in (0, n):
            return jnp.eye(n)[tail.k :]
        fixed, distance = p[tail.keys[0]], p[tail.keys[1]][0].real
        limit, graph = tail.limit(lam, p), tail.graph(lam, p)
        # A tail E exp(-βx) moves the graph by K exp(-βx), where -βK is the change in its drift.
        rate, exponential = p[tail.keys[1]][1], fixed["exponential"] > 0
        inverse = riccati.inverse_slope(limit, graph, rate)
        change = riccati.applied(inverse, riccati.drift(tail.framed(tail.departure(distance, lam, p), p), graph))
        rows = jnp.hstack([jnp.where(exponential, change, 0) - graph, jnp.eye(n - tail.k)])
        if n == 2:  # that change has a pole, as the outgoing solution itself has
            rows = rows * jnp.where(exponential, riccati.reciprocal(inverse[0, 0] * rate), 1)
        # The wave is normalized at the core, so that D does not depend on the cut.
        rows = rows * jnp.exp(jnp.trace(riccati.blocks(limit, graph)[0]) * distance / (n - tail.k))
        units = fixed["units"][np.array(tail.order)]
        rows = (rows * (units[tail.k :, None] / units[None]))[:, np.argsort(tail.order)]
        return jnp.where(self._magnification(limit, graph, p) <= math.log(MOST_MAGNIFIED), rows, np.nan)

    def _magnification(self, limit: Array, graph: Array, p: Params) -> Array:
        kept, others = riccati.blocks(*jax.lax.stop_gradient((limit, graph)))
        length = p[self.tail.keys[0]]["tail"]
        return riccati.log_size(kept, length) + riccati.log_size(-others, length)


def grows_outwards(system: System, side: int, lam: np.ndarray) -> np.ndarray:
    """Whether a solution that an `Outgoing` end keeps grows towards it."""
    annihilator = np.nan_to_num(system.sample_end(side, 0.0, lam))
    basis = np.linalg.svd(annihilator)[2][..., annihilator.shape[-2] :, :].conj().swapaxes(-1, -2)
    a = (1 if side == RIGHT else -1) * np.nan_to_num(system.sample(system.form.interval[side], lam))
    return (np.linalg.eigvals(basis.conj().swapaxes(-1, -2) @ a @ basis).real > 0).any(axis=-1)


@dataclasses.dataclass(frozen=True)
class _Truncated:
    """`matrix(x, lam, p)` on the finite interval."""

    tails: tuple[_Tail, ...]
    original: Callable[..., Any]

    def __call__(self, t: Array, lam: Array, p: Params) -> Any:
        x, speed = t, jnp.ones(())
        for tail in self.tails:
            along, fine = tail.sign * (t - tail.core) / tail.span, p[tail.keys[0]]["distance"]
            # The rough version stops short, by a term that leaves the rest to the same mesh.
            bend = (fine - p[tail.keys[1]][0].real) * along**3
            x = jnp.where(along >= 0, tail.core + tail.sign * along * (fine - bend), x)
            speed = jnp.where(along >= 0, (fine - 4 * bend) / tail.span, speed)
        own = self.tails[0].own(p)
        function = self.tails[0].program.functions(own)[MATRIX]
        if len(function.slots) == function.template.size:
            return speed * function(x, lam, own)
        values = dict(enumerate(function.template.flat)) | dict(zip(function.slots, function.entries(x, lam, own)))
        flat = [speed * value if i in function.slots or value else 0 for i, value in values.items()]
        n = len(function.template)
        return [flat[i : i + n] for i in range(0, n * n, n)]

    def restorers(self, p: Params) -> list[Restorer]:
        own = []
        for tail in self.tails:
            distance, length = (float(p[tail.keys[0]][name]) for name in ("distance", "tail"))
            own.append(_Unstretched(tail.core, tail.sign, tail.span / distance, max(distance - length, distance / 8)))
        return [*restorers(self.original, p), *own]


class _Unstretched(NamedTuple):
    core: float
    sign: int
    ratio: float
    feature: float  # the distance within which the mode is scaled, since beyond it the wave only grows

    def __call__(self, solution: Solution, adjoint: bool, x: Any) -> Any:
        return solution(x + (self.sign * (x - self.core) > 0) * (x - self.core) * (self.ratio - 1))

    def factors(self, t: np.ndarray) -> np.ndarray:
        return self.sign * (t[:, None] - self.core) <= self.ratio * self.feature


@dataclasses.dataclass(frozen=True, eq=False)
class _Prepare(Extension):
    """The user's `prepare`, and then each end's cut."""

    tails: tuple[_Tail, ...]
    kernels: Kernels

    def entries(self, p: Params) -> Prepared:
        entries, rough = {}, {}
        for tail in self.tails:
            cut, (fixed, varying) = tail.cut(self.kernels, p), tail.keys
            entries[fixed] = {name: getattr(cut, name) for name in ("exponential", "far", "tail", "units", "graph")}
            entries[fixed]["distance"] = cut.distances[0]
            rates, own = cut.rates, tail.own(p)
            if is_traced(own):
                bare = dataclasses.replace(tail, closure=(), span=0.0)
                rates = self.kernels.get((_Tail.rates, bare), bare.rates)(cut, own)
            entries[varying], rough[varying] = (jnp if is_traced(rates) else np).stack([cut.distances, rates], axis=1)
        return Prepared(entries, rough)


def restated(system: System, closure: tuple[Any, ...]) -> tuple[Statement, Prepared]:
    """`system` is as the user stated it."""
    form, p = system.form, as_arrays(system.p)
    system = System(form, standing_in(with_closure(p, closure)))
    length, cores = checks.length_of(system), form.core
    system = System(dataclasses.replace(form, length=length), system.p)
    if not form.interfaces and all(map(math.isinf, form.interval)):
        x = length * np.r_[-DISTANCES[::-1], DISTANCES]
        cores = (centre(x, system.sample(x, checks.generic_points(form.anchor)[1]), length),) * 2
    tails, interval, ends = [], list(form.interval), list(form.ends)
    for side in (side for side in (LEFT, RIGHT) if isinstance(form.ends[side], Outgoing)):
        k = form.n - checks.conditions_at(system, side)[0]
        limit = (1 if side == RIGHT else -1) * system.sample_end(side, checks.far_point(system, side)[0], form.anchor)
        tail = _Tail(form.program, closure, side, form.anchor, cores[side], length, graph_order(limit), k)
        tails.append(
            tail := dataclasses.replace(tail, span=float(tail.cut(form.program.kernels, system.p).distances[0]))
        )
        interval[side], ends[side] = tail.core + tail.sign * tail.span, Wall(OutgoingRows(tail))
    kinks = {tail.core for tail in tails} - {*form.interval, *(face.at for face in form.interfaces)}
    faces = tuple(sorted([*form.interfaces, *map(Interface, kinks)], key=lambda face: face.at))
    prepare, matrix = _Prepare(form.prepare, tuple(tails), form.program.kernels), _Truncated(tuple(tails), form.matrix)
    statement = Statement(matrix, (interval[LEFT], interval[RIGHT]), tuple(ends), faces, Snapshot(prepare))
    return statement, p | prepare.entries(system.p)
