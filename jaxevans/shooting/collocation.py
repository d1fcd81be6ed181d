"""Long steps: Gauss collocation of very high order.

Most rows of A only say that one component is the derivative of another. Those rows, C, are constant and nilpotent, so
they are integrated in closed form, and the unknowns of a step are just the slopes w of the other, free rows E:

    Y = Σ (hS)^m C^m (Y₀ + hS E w) at the stages, where S is the rule's matrix, and w = A_free Y.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, legendre

from jaxevans.arrays import Array, HostArray, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS, TINY
from jaxevans.linalg.lanes import SMALL, identity, matmul, scaled, square, stored
from jaxevans.linalg.solving import factored
from jaxevans.shooting.steppers import Stepper

Matrices = TypeVar("Matrices", Array, HostArray)
Table = TypeVar("Table")

# Orders 28 and 24. The lower one checks the higher, and is itself exact to 1e-12 on the longest step that is planned.
STAGES, CHECK_STAGES = 14, 12
# The most that a step's length times the fastest rate may be when it is planned. Rounding within a step grows as the
# exponential of that product.
STIFFEST = 6.0
# The most terms of a propagator's series in λ. If the rates grow as λ itself, the m-th is about STIFFEST^m / m!,
# and the series is seen to end only after as many small terms as A itself has.
MOST_TERMS = 64
# If a step's equations have more unknowns than this, LAPACK is quicker than elimination across the lanes.
_MOST_UNKNOWNS = 48


class Rule(NamedTuple):
    """A Gauss rule on [0, 1]."""

    points: HostArray  # (stages,), like the weights
    weights: HostArray
    integrals: HostArray  # (stages, stages): from values to the integral of their interpolant up to each point
    remainders: (
        HostArray  # (stages + 1, stages): Chebyshev coefficients in t of the weights for the integral from t to 1
    )


@functools.cache
def gauss(stages: int, size: int | None = None) -> Rule:
    """The rule, padded to `size` with stages of no effect so that compiled code can take either."""
    t, weights = legendre.leggauss(stages)
    primitives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(t, stages - 1)), lbnd=1) / -2
    spare = (0, (size or stages) - stages)
    integrals = weights / 2 - chebyshev.chebvander(t, stages) @ primitives
    points = np.pad((t + 1) / 2, spare, "edge")
    return Rule(points, np.pad(weights / 2, spare), np.pad(integrals, spare), np.pad(primitives, spare))


@functools.lru_cache(maxsize=256)
def _free_rows(pattern: bytes, varies: bytes) -> tuple[np.ndarray, int]:
    free = np.frombuffer(varies, bool).copy()
    reads = np.frombuffer(pattern, bool).reshape(len(free), -1)
    free[-1] |= not free.any()
    depth, done = 1, free.copy()
    while not done.all():
        ready = ~done & ~reads[:, ~done].any(axis=1)
        if not ready.any():  # the constant rows hold a cycle
            free[np.flatnonzero(~done)[-1]] = True
            return _free_rows(pattern, free.tobytes())
        depth, done = depth + 1, done | ready
    return np.flatnonzero(free), depth


def free_rows(constant: np.ndarray, varies: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows to solve for, given which (n,) rows vary, and a power of the other rows that is zero."""
    return _free_rows((constant != 0).tobytes(), varies.tobytes())


@functools.cache
def _tables(stages: int, size: int, depth: int) -> tuple[HostArray, HostArray]:
    """For each stage and then the step's end, and each power m of C: the weights of Y₀, and those of the slopes."""
    rule, powers = gauss(stages, size), np.arange(depth)
    taylor = np.append(rule.points, 1)[:, None] ** powers / [[math.factorial(m) for m in powers]]
    once = np.vstack([rule.integrals, rule.weights])
    return taylor + 0j, np.stack([once @ np.linalg.matrix_power(rule.integrals, m) for m in powers], axis=1)


_at_each_stage = jax.vmap(matmul)


def is_rounding(change: Array, value: Array) -> Array:
    return square(change) <= (16 * EPS) ** 2 * square(value)


@dataclasses.dataclass(frozen=True)
class Gauss(Stepper):
    """Collocation at the Gauss points, of order twice `stages`. Its steps must resolve the fastest rate of A.

    Args:
        stages: the number of points in a step.

    Example:
        >>> je.Method(je.methods.Pivoted(), je.methods.Gauss(4))
    """

    stages: int = STAGES
    # A plan sets these two: the rows of A to solve for, if not all, and a power of the other rows that is zero.
    free: tuple[int, ...] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    depth: int = dataclasses.field(default=1, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.stages, int) and 1 <= self.stages <= 2 * STAGES):
            raise ProblemError(f"`stages` must be an integer from 1 to {2 * STAGES}, not {self.stages!r}.")

    @property
    def order(self) -> int:  # type: ignore[override]
        return 2 * self.stages

    @property
    def nodes(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(gauss(self.stages).points)

    def rows(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The free rows of A, which are solved for, and the constant ones."""
        free = np.arange(n) if self.free is None else np.array(self.free)
        return free, np.delete(np.arange(n), free)

    def unknowns(self, n: int) -> int:
        """The order of the equations of one step."""
        return self.stages * (n if self.free is None else len(self.free))

    def either(self, lower: Scalar, table: Callable[[int, int], Table]) -> Table:
        """`table(stages, size)` for this rule, or if `lower` for that with two stages fewer, padded to this size.

        The choice is data, so that one compilation serves a value and its check.
        """
        higher = table(self.stages, self.stages)
        other = table(self.stages - 2, self.stages) if self.stages > 2 else higher
        if isinstance(lower, jax.Array):
            return jax.tree.map(lambda a, b: jnp.where(lower, a, b), other, higher)
        return other if lower else higher

    def propagator(self, samples: Sequence[Array] | Array, h: Array, lower: Scalar = False) -> Array:
        equations = StageEquations(self, jnp.asarray(samples), h, lower)
        return equations.propagator(equations.slopes())

    def series(self, a: Array, rows: Array, degree: Array, h: Array, lower: Scalar = False) -> tuple[Array, Array]:
        """The (MOST_TERMS, n, n, lanes) Taylor coefficients in λ of the propagators.

        `a` is A at the centre, as (stages, n, n, lanes). The coefficients of its free rows are `rows`, which are
        (terms, stages, free, n, lanes) and zero beyond `degree`. One factorization gives all the terms, because each
        term of the slopes solves the same equations, driven by earlier ones.
        The second result is how many were computed before the rest fell below rounding, or more than all if never.
        """
        equations = StageEquations(self, a, h, lower)
        gains = jnp.concatenate(list(jax.vmap(equations.gain)(rows[1:])), axis=2)
        sources = jax.vmap(equations.source)(rows)

        def term(index: Array, earlier: Array, largest: Array, quiet: Array) -> tuple[tuple[Array, ...], Array]:
            own = jnp.where(index <= degree, sources[jnp.minimum(index, degree)], 0)
            integrals = equations.integrated(equations.solve(own + _at_each_stage(gains, earlier)))
            flow = matmul(equations.fed, integrals[-1])
            size = square(lax.stop_gradient(flow)).max((0, 1))
            # Each term comes from as many earlier ones as A's degree, so only that many small ones end the series.
            quiet = jnp.where((size > (EPS / 8) ** 2 * largest).any(), 0, quiet + 1)
            earlier = jnp.concatenate([integrals[:-1], earlier], axis=1)[:, : earlier.shape[1]]
            return (earlier, jnp.maximum(largest, size), quiet), flow

        def turn(state: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
            going = (state[2] < degree) | (index <= degree)
            state, flow = lax.cond(going, term, lambda _, *state: (state, jnp.zeros_like(plain)), index, *state)
            return state, (flow, going)

        plain = equations.plain[-1]
        earlier = jnp.zeros((self.stages, gains.shape[2], *plain.shape[1:]), complex)
        start: tuple[Array, ...] = earlier, jnp.zeros(len(h)), jnp.array(0)
        (*_, quiet), (flows, going) = lax.scan(turn, start, jnp.arange(MOST_TERMS))
        return jnp.concatenate([flows[:1] + plain[None], flows[1:]]), going.sum() + (quiet < degree)


class StageEquations:
    """Those of steps of (lanes,) lengths h, for the (stages, n, n, lanes) samples `a` of A.

    Slopes are (stages, free rows, columns, lanes). A lane is NaN if its other rows are not as the stepper says.
    """

    def __init__(self, stepper: Gauss, a: Array, h: Array, lower: Scalar = False) -> None:
        stages, n, _, lanes = a.shape
        self.free, self.fixed = stepper.rows(n)
        is_fixed = np.isin(np.arange(n), self.fixed)[:, None, None]
        c, powers = stored(scaled(jnp.where(is_fixed, a[0], 0), h)), [identity(n, lanes)]
        for power in range(stepper.depth):
            powers.append(matmul(powers[-1], c) if power else c)
        constant = is_rounding(a[:, self.fixed] - a[:1, self.fixed], a[:1, self.fixed]).all((0, 1, 2))
        constant &= (powers.pop() == 0).all((0, 1))

        taylor, self._integrals = stepper.either(lower, functools.partial(_tables, depth=stepper.depth))
        # (stages + 1, n, n, lanes): the solutions if all the slopes were zero.
        self.plain = jnp.tensordot(taylor, jnp.stack(powers), 1) * jnp.where(constant, 1, jnp.nan)[None, None, None]
        # (n, depth * free, lanes): how the repeated integrals of the slopes feed each component.
        self.fed = stored(scaled(jnp.concatenate([power[:, self.free] for power in powers], axis=1), h))
        self._rows = a[:, self.free]
        self._gain = self.gain(self._rows)

        gain, rows = lax.stop_gradient(self._gain), len(self.free)
        coupling = sum(
            gain[:, :, None, m * rows : (m + 1) * rows] * self._integrals[:-1, None, m, :, None, None]
            for m in range(stepper.depth)
        )
        size = stages * rows
        # Ordered by stage, the equations march along the step, and need no pivoting while it resolves every rate.
        self._solvers = factored(
            identity(size) - jnp.reshape(coupling, (size, size, lanes)), pivoting=n > SMALL or size > _MOST_UNKNOWNS
        )

    def gain(self, rows: Array) -> Array:
        """From the integrals of the slopes to the slopes that they drive, for (stages, free, n, lanes) rows."""
        return matmul(rows.reshape(-1, *rows.shape[2:]), self.fed).reshape(*rows.shape[:2], *self.fed.shape[1:])

    def source(self, rows: Array) -> Array:
        return _at_each_stage(rows, self.plain[:-1])

    def integrated(self, slopes: Array) -> Array:
        """(stages + 1, depth * free, columns, lanes): repeated integrals up to each stage and to the step's end."""
        both = jnp.tensordot(self._integrals, jnp.stack([slopes.real, slopes.imag], axis=1), 1)
        return lax.complex(both[:, :, 0], both[:, :, 1]).reshape(len(self._integrals), -1, *slopes.shape[2:])

    def solve(self, source: Array) -> Array:
        """The slopes w with `w = A_free Y(w) + source`. Derivatives of every order reuse the one factorization."""

        def by(solver: Callable[[Array], Array]) -> Callable[[object, Array], Array]:
            return lambda _, b: solver(b.reshape(-1, *b.shape[2:])).reshape(b.shape)

        def apply(w: Array) -> Array:
            return w - _at_each_stage(self._gain, self.integrated(w)[:-1])

        return lax.custom_linear_solve(apply, source, *map(by, self._solvers))

    def slopes(self) -> Array:
        """Those of the solutions that start as the identity."""
        return self.solve(self.source(self._rows))

    def propagator(self, slopes: Array) -> Array:
        return self.plain[-1] + matmul(self.fed, self.integrated(slopes)[-1])

    def at_stages(self, slopes: Array) -> Array:
        """The (stages, n, n, lanes) solutions that start as the identity."""
        return self.plain[:-1] + jax.vmap(matmul, (None, 0))(self.fed, self.integrated(slopes)[:-1])


def fastest_rate(a: Matrices) -> Matrices:
    """A bound on the spectral radius of (..., n, n) matrices, from a power high enough to forget their scaling."""
    size = (abs(a.real) + abs(a.imag)).sum((-1, -2), keepdims=True) + TINY
    power = a / size
    for _ in range(4):
        power = power @ power
    return size[..., 0, 0] * (abs(power.real) + abs(power.imag)).max((-1, -2)) ** (1 / 16)
