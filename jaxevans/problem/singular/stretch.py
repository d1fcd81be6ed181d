"""The variables in which a singular end is regular.

The stretch next to the end keeps its place on the interval, but the distance d falls exponentially along it, and the
components are sheared by powers of d. Beyond it, x and Y are the user's own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.problem import restating
from jaxevans.problem.parameters import Params
from jaxevans.problem.program import Program, Traced
from jaxevans.problem.restating import Solution, as_stated
from jaxevans.problem.singular import offsets
from jaxevans.problem.system import LEFT, MATRIX, SIDES

_NEAR = 1 / 64  # the part of a stretch in which offsets are followed; beyond it, cancellation costs under two digits
_LARGEST_LOG = 600.0  # keeps a factor finite, so that an entry that is zero stays so
_MEASURING = 0.01  # the step in log d over which a power is measured: short enough to keep its phase
_NODES = np.arange(1.0, 5.0)  # the multiples of a distance from which a component is extrapolated


class Stretch(NamedTuple):
    side: int
    end: float
    length: float

    @property
    def sign(self) -> int:
        return 1 if self.side == LEFT else -1

    @property
    def junction(self) -> float:
        return self.end + self.sign * self.length

    @property
    def key(self) -> str:
        """Its entry in p."""
        return f"<{SIDES[self.side]} end>"

    @property
    def depth_key(self) -> str:
        """The entry that the rough version replaces."""
        return f"<{SIDES[self.side]} depth>"

    def place(self, distance: Any) -> Any:
        """x, kept off the end itself, where a user's formula may switch."""
        return self.end + self.sign * jnp.maximum(distance, np.spacing(abs(self.end)) if self.end else 0)


@dataclasses.dataclass(frozen=True)
class Stated:
    """The user's own functions, evaluated accurately however close to an end."""

    program: Program
    stretches: tuple[Stretch, ...]
    closure: tuple[Any, ...] = dataclasses.field(compare=False)
    _marks: dict[Any, tuple[offsets.Marks, ...]] = dataclasses.field(compare=False, default_factory=dict)

    def own(self, p: Params) -> Params:
        """p as those functions were traced for it."""
        return as_stated(
            p, [key for stretch in self.stretches for key in (stretch.key, stretch.depth_key)], self.closure
        )

    def marks(self, name: str, p: Params, lam: complex | None = None) -> tuple[offsets.Marks, ...]:
        """For each stretch. They are found when a `lam` is first given, with known values for p."""
        function = self.program.functions(p)[name]
        if function.jaxpr not in self._marks:
            assert lam is not None
            searches = [functools.partial(offsets.marked, s.end, s.sign * s.length * 1e-6) for s in self.stretches]
            self._marks[function.jaxpr] = tuple(function.entries(0.0, lam, p, search) for search in searches)
        return self._marks[function.jaxpr]

    def entries(self, name: str, x: Any, distances: Sequence[Any], lam: Any, p: Params) -> tuple[Traced, list[Array]]:
        """`distances` are those of x from each end, which x itself may not show."""
        function = self.program.functions(p)[name]
        ends = [
            (stretch.end, marks, distance < _NEAR * stretch.length, stretch.sign * distance)
            for stretch, marks, distance in zip(self.stretches, self.marks(name, p), distances)
        ]
        return function, function.entries(x, lam, p, functools.partial(offsets.evaluated, ends))

    def beside(self, name: str, stretch: Stretch, distance: Any, lam: Any, p: Params) -> Array:
        """A function's value at a distance from one end."""
        distances = [distance if other == stretch else math.inf for other in self.stretches]
        function, entries = self.entries(name, stretch.place(distance), distances, lam, p)
        return function.assembled(entries)


@dataclasses.dataclass(frozen=True)
class Stretched:
    """`matrix(x, lam, p)` in the new variables."""

    stated: Stated
    original: Callable[..., Any]

    def __call__(self, t: Array, lam: Array, p: Params) -> Any:
        x, speed, distances = t, jnp.ones(()), []
        logs = rates = jnp.zeros(1)
        for stretch in self.stated.stretches:
            along = jnp.maximum(stretch.sign * (stretch.junction - t) / stretch.length, 0)
            inside, depth, shear = along > 0, p[stretch.key]["depth"], p[stretch.key]["shear"]
            # The rough version stops short, by a term that leaves the rest of the stretch to the same mesh.
            bend = (depth - p[stretch.depth_key]) * along**4
            s, rate = -along * (depth - bend), jnp.where(inside, stretch.sign * (depth - 5 * bend) / stretch.length, 0)
            distances.append(distance := stretch.length * jnp.exp(s))
            x = jnp.where(inside, stretch.place(distance), x)
            speed = jnp.where(inside, stretch.sign * distance * rate, speed)
            logs, rates = logs + shear * s, rates + shear * rate
        function, entries = self.stated.entries(MATRIX, x, distances, lam, self.stated.own(p))
        n = len(function.template)
        factors = speed * jnp.exp(jnp.minimum(logs[None, :] - logs[:, None], _LARGEST_LOG))
        if len(function.slots) == n * n:
            return function.assembled(entries) * factors - jnp.diag(rates)
        values = dict(zip(function.slots, entries))

        def entry(i: int, j: int) -> Any:
            value = values.get(i * n + j, function.template[i, j])
            absent = i * n + j not in values and value == 0
            if i == j:
                return -rates[i] if absent else speed * value - rates[i]
            return 0 if absent else factors[i, j] * value

        return [[entry(i, j) for j in range(n)] for i in range(n)]

    def position(self, x: Any, p: Params) -> Any:
        """Where the user's x lies on the interval. What is closer to an end than the start lies on that end."""
        return self._placed(restating.position(self.original, x, p), p)

    def restored(self, solution: Solution, x: Any, lam: Any, p: Params) -> Any:
        return restating.restored(self.original, lambda x: self._unsheared(solution, x, p), x, lam, p)

    def _placed(self, x: Any, p: Params) -> Any:
        t = x
        for stretch in self.stated.stretches:
            s, inside = _logarithm(stretch, x)
            along = jnp.minimum(-s / p[stretch.key]["depth"], 1)
            t = jnp.where(inside, _along(stretch, along), t)
        return t

    def _unsheared(self, solution: Solution, x: Any, p: Params) -> Any:
        y = solution(self._placed(x, p))
        for stretch in self.stated.stretches:
            start, (s, inside) = p[stretch.key], _logarithm(stretch, x)
            s = s[:, None, None]
            shear, reach = start["shear"][None, :, None], start["reach"][None, :, None]
            near = y * jnp.exp(shear * jnp.maximum(s, reach))
            y = jnp.where(inside[:, None, None], jnp.where(s < reach, _continued(stretch, start, solution, s), near), y)
        return y


def _logarithm(stretch: Stretch, x: Any) -> tuple[Any, Any]:
    """log of the distance from the end as a part of the stretch, and whether x lies in the stretch."""
    distance = stretch.sign * (x - stretch.end) / stretch.length
    return jnp.log(jnp.clip(distance, 0, 1)), distance < 1


def _along(stretch: Stretch, along: Any) -> Any:
    return stretch.end + stretch.sign * stretch.length * (1 - along)


def _continued(stretch: Stretch, start: Params, solution: Solution, s: Any) -> Any:
    """Each component as a power of the distance times a cubic, from its values just beyond its reach."""
    n, reach = len(start["shear"]), start["reach"][None, :, None]
    steps = jnp.where(start["measured"] > 0, _MEASURING * (_NODES - 1), np.log(_NODES))[:, None, None]
    nodes = reach + steps
    values = solution(_along(stretch, jnp.clip(-nodes.ravel() / start["depth"], 0, 1)))
    values = values.reshape(len(_NODES), n, n, -1)[:, np.arange(n), np.arange(n)]
    values = values * jnp.exp(start["shear"][None, :, None] * nodes)
    seen = jnp.log(jnp.where(values[:1] == 0, 1, values[1:2] / jnp.where(values[:1] == 0, 1, values[:1]))) / _MEASURING
    orders = jnp.where(start["measured"] > 0, jnp.where(abs(seen) < 1e-8, 0, seen), start["orders"][None, :, None])
    values, ratio = values * jnp.exp(-orders * steps), jnp.exp(jnp.minimum(s - reach, 0))
    weights = [math.prod((ratio - b) / (a - b) for b in _NODES if b != a) for a in _NODES]
    smooth = jnp.where(start["measured"] > 0, values[:1], sum(w * value[None] for w, value in zip(weights, values)))
    at_end = jnp.where(orders == 0, smooth, jnp.where((orders.real > 0) | (smooth == 0), 0, np.inf))
    return jnp.where(s == -np.inf, at_end, smooth * jnp.exp(orders * jnp.minimum(s - reach, 0)))
