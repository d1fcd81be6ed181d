"""The variables in which a singular end is regular.

The stretch next to the end keeps its place on the interval, but the distance d falls exponentially along it, and the
components are sheared by powers of d. Beyond it, x and Y are the user's own.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxevans.arrays import AnyArray, Array, ArrayLike, Params, Scalar
from jaxevans.problem.prepared import Prepared, Restated, Restatement, Slot
from jaxevans.problem.program import Program, Traced
from jaxevans.problem.restating import Matrix, Restorer, as_stated, restorers
from jaxevans.problem.singular import offsets
from jaxevans.problem.singular.restorer import Unsheared
from jaxevans.problem.system import LEFT, MATRIX

_NEAR = 1 / 64  # the part of a stretch in which offsets are followed; beyond it, cancellation costs under two digits
LARGEST_LOG = 600.0  # keeps a factor finite, so that an entry that is zero stays so
_PROBE = 1e-6  # the part of a stretch at which cancellation is looked for: small, but x still shows it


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

    def start(self, p: Prepared) -> dict[str, AnyArray]:
        """The parts of this end's `Start` that the restated functions read."""
        return p.restated[Slot(Restatement.SINGULAR, self.side)]

    def depth(self, p: Prepared) -> AnyArray:
        """The depth to which this version of the problem follows A. That of the rough version is less."""
        return p.restated[Slot(Restatement.SINGULAR, self.side, versioned=True)]

    def place(self, distance: float | Array) -> Array:
        """x, kept off the end itself, where a user's formula may switch."""
        return self.end + self.sign * jnp.maximum(distance, np.spacing(abs(self.end)) if self.end else 0)


@dataclasses.dataclass(frozen=True)
class Stated:
    """The user's own functions, evaluated accurately however close to an end."""

    program: Program
    stretches: tuple[Stretch, ...]
    closure: tuple[Array, ...] = dataclasses.field(compare=False)
    _marks: dict[Jaxpr, tuple[offsets.Marks | None, ...]] = dataclasses.field(compare=False, default_factory=dict)

    def own(self, p: Params) -> Prepared:
        """p as those functions were traced for it."""
        return as_stated(p, [Restatement.APPARENT, Restatement.OUTGOING], self.closure)

    def marks(self, name: str, p: Params, lam: complex | None = None) -> tuple[offsets.Marks | None, ...]:
        """The marks of a function for each stretch. A first call finds them, and needs a `lam` and known values."""
        function = self.program.functions(p)[name]
        if function.jaxpr not in self._marks:
            assert lam is not None
            searches = [functools.partial(offsets.marked, s.end, s.sign * s.length * _PROBE) for s in self.stretches]
            self._marks[function.jaxpr] = tuple(function.entries(0.0, lam, p, search) for search in searches)
        return self._marks[function.jaxpr]

    def entries(
        self, name: str, x: Scalar, distances: Sequence[float | Array], lam: Scalar, p: Params
    ) -> tuple[Traced, list[Array]]:
        """`distances` are those of x from each end, which x itself may not show."""
        function = self.program.functions(p)[name]
        ends = [
            (stretch.end, marks, distance < _NEAR * stretch.length, stretch.sign * distance)
            for stretch, marks, distance in zip(self.stretches, self.marks(name, p), distances)
        ]
        return function, function.entries(x, lam, p, functools.partial(offsets.evaluated, ends))

    def beside(self, name: str, stretch: Stretch, distance: float | Array, lam: Scalar, p: Params) -> Array:
        """A function's value at a distance from one end."""
        distances = [distance if other == stretch else math.inf for other in self.stretches]
        function, entries = self.entries(name, stretch.place(distance), distances, lam, p)
        return function.assembled(entries)


@dataclasses.dataclass(frozen=True)
class Stretched(Restated):
    """`matrix(x, lam, p)` in the new variables."""

    stated: Stated
    original: Matrix

    def variables(self, t: Array, p: Prepared) -> tuple[Array, Array, Array]:
        """The user's x, dx/dt, and the (n,) factors that turn this Y into the user's."""
        x, speed, logs, *_ = self._change(t, p)
        return x, speed, jnp.exp(logs)

    def _change(self, t: Array, p: Prepared) -> tuple[Array, Array, Array, Array, list[Array]]:
        """x, dx/dt, the logarithms of the factors, their derivatives in t, and the distance of x from each end."""
        x, speed, distances = t, jnp.ones(()), []
        logs = rates = jnp.zeros(1)
        for stretch in self.stated.stretches:
            along = jnp.maximum(stretch.sign * (stretch.junction - t) / stretch.length, 0)
            inside, depth, shear = along > 0, stretch.start(p)["depth"], stretch.start(p)["shear"]
            # The rough version holds the matrix as it is at a lesser depth, which leaves D's normalization alone.
            s = -jnp.minimum(along * depth, stretch.depth(p))
            rate = jnp.where(inside, stretch.sign * depth / stretch.length, 0)
            distances.append(distance := stretch.length * jnp.exp(s))
            x = jnp.where(inside, stretch.place(distance), x)
            speed = jnp.where(inside, stretch.sign * distance * rate, speed)
            logs, rates = logs + shear * s, rates + shear * rate
        return x, speed, logs, rates, distances

    def __call__(self, t: Array, lam: Array, p: Prepared) -> ArrayLike:
        x, speed, logs, rates, distances = self._change(t, p)
        function, entries = self.stated.entries(MATRIX, x, distances, lam, self.stated.own(p))
        n = len(function.template)
        factors = speed * jnp.exp(jnp.minimum(logs[None, :] - logs[:, None], LARGEST_LOG))
        if len(function.slots) == n * n:
            return function.assembled(entries) * factors - jnp.diag(rates)
        values = dict(zip(function.slots, entries))

        def entry(i: int, j: int) -> ArrayLike:
            value = values.get(i * n + j, function.template[i, j])
            absent = i * n + j not in values and value == 0
            if i == j:
                return -rates[i] if absent else speed * value - rates[i]
            return 0 if absent else factors[i, j] * value

        return [[entry(i, j) for j in range(n)] for i in range(n)]

    def restorers(self, p: Prepared, lam: complex | None) -> list[Restorer]:
        own = [
            Unsheared.of(stretch.end, stretch.sign * stretch.length, stretch.start(p))
            for stretch in self.stated.stretches
        ]
        return [*restorers(self.original, p, lam), *own]
