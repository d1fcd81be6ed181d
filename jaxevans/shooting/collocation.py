"""Long steps: Gauss collocation of very high order. The same code runs in NumPy and in JAX.

Most rows of A only say that one component is the derivative of another. Those rows, C, are constant and nilpotent, so
they are integrated in closed form, and the unknowns of a step are just the slopes w of the other, free rows E:

    Y = Σ (hS)^m C^m (Y₀ + hS E w) at the stages, where S is the rule's matrix, and w = A_free Y.
"""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

# Orders 28 and 24. The lower one checks the higher, and is itself exact to 1e-12 on the longest step allowed.
STAGES, CHECK_STAGES = 14, 12
# The most that a step's length times the fastest rate may be. Rounding within a step grows as its exponential.
STIFFEST = 6.0
STIFFEST_GIVEN = 10.0  # the same on a mesh made for other λ, where the higher order still gives 1e-10


class Rule(NamedTuple):
    """A Gauss rule on [0, 1]."""

    points: Any  # (stages,), like the weights
    weights: Any
    integrals: Any  # (stages, stages): from values to the integral of their interpolant up to each point
    remainders: Any  # (stages + 1, stages): Chebyshev coefficients in t of the weights for the integral from t to 1


@functools.cache
def gauss(stages: int, size: int | None = None) -> Rule:
    """The rule, padded to `size` with stages of no effect so that compiled code can take either."""
    t, weights = legendre.leggauss(stages)
    primitives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(t, stages - 1)), lbnd=1) / -2
    spare = (0, (size or stages) - stages)
    integrals = weights / 2 - chebyshev.chebvander(t, stages) @ primitives
    points = np.pad((t + 1) / 2, spare, "edge")
    return Rule(points, np.pad(weights / 2, spare), np.pad(integrals, spare), np.pad(primitives, spare))


def weights_beyond(xp: Any, rule: Rule, start: Any, h: Any, x: Any) -> Any:
    """(steps, stages) weights for the integral over the part of each step that lies to the right of x."""
    t = xp.clip(2 * (x - start) / xp.where(h > 0, h, 1) - 1, -1, 1)
    return h[:, None] * (xp.cos(xp.arccos(t)[:, None] * np.arange(len(rule.remainders))[None]) @ rule.remainders)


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


def _powers(xp: Any, a: Any, count: int) -> Any:
    return xp.stack(
        list(itertools.accumulate([a] * (count - 1), operator.matmul, initial=xp.eye(len(a), dtype=complex)))
    )


class Steps:
    """Steps for the matrices that equal `constant` (n, n) outside the rows `free`. The methods take their lengths h.

    The slopes w of a step are ordered by row, and then by stage.
    """

    def __init__(self, xp: Any, rule: Rule, constant: Any, free: np.ndarray, depth: int) -> None:
        n, self._orders = len(constant), np.arange(depth + 1)[None]
        c = _powers(xp, constant * (np.bincount(free, minlength=n) == 0)[:, None], depth)
        s = _powers(xp, rule.integrals, depth + 1)
        inverse_factorials = 1 / np.cumprod(np.maximum(self._orders[:, :-1], 1.0), axis=1)
        self._c, self._integrals = c, s[1:]
        self._powers, self._fed = (a.transpose(1, 2, 0).reshape(n, -1) for a in (c, c[:, :, free]))
        self._taylor = rule.points[:, None] ** self._orders[:, :-1] * inverse_factorials + 0j
        self._start = c.reshape(depth, -1) * inverse_factorials.T
        self._finish = (c[:, :, free, None] * (rule.weights @ s[:-1])[:, None, None]).reshape(depth, -1)

    def propagator(self, h: Any) -> tuple[Any, Any]:
        """P and F, where that of each step is `P + F w`."""
        lengths, shape = h[:, None] ** self._orders + 0j, (len(h), len(self._powers), -1)
        return (lengths[:, :-1] @ self._start).reshape(shape), (lengths[:, 1:] @ self._finish).reshape(shape)

    def equations(self, h: Any, a: Any) -> tuple[Any, Any]:
        """N and r in `w = N w + r`, from (batch, steps, stages, free, n) samples. Both are linear in the samples."""
        batch, steps, stages, rows, n = a.shape
        lengths, depth = h[:, None] ** self._orders, len(self._c)
        # With the stages first, each is one large product.
        a = a.transpose(2, 0, 1, 3, 4).reshape(-1, n)

        def summed(powers: Any, lengths: Any, table: Any) -> Any:
            g = (a @ powers).reshape(stages, batch, steps, -1, depth) * lengths[None, None, :, None]
            whole = (g.reshape(stages, -1, depth) @ table).reshape(stages, batch, steps, rows, -1)
            return whole.transpose(1, 2, 3, 0, 4).reshape(batch, steps, rows * stages, -1)

        coupling = summed(self._fed, lengths[:, 1:], self._integrals.swapaxes(0, 1))
        return coupling, summed(self._powers, lengths[:, :-1], self._taylor[..., None])

    def at_stages(self, h: Any, w: Any) -> Any:
        """The (steps, stages, n, n) solutions that start as the identity, from their slopes."""
        (depth, stages, _), (steps, _, n), lengths = self._integrals.shape, w.shape, h[:, None] ** self._orders
        z = self._integrals.reshape(-1, stages) @ w.reshape(steps, -1, stages, n)
        z = z.reshape(steps, -1, depth, stages * n) * lengths[:, None, 1:, None]
        driven = (self._fed @ z.reshape(steps, -1, stages * n)).reshape(steps, n, stages, n).swapaxes(1, 2)
        plain = (lengths[:, None, :-1] * self._taylor[None]).reshape(-1, depth) @ self._c.reshape(depth, -1)
        return plain.reshape(driven.shape) + driven


def fastest_rate(xp: Any, a: Any) -> Any:
    """A bound on the spectral radius of (..., n, n) matrices, from a power high enough to forget their scaling."""
    size = (abs(a.real) + abs(a.imag)).sum((-1, -2), keepdims=True) + 1e-300
    power = a / size
    for _ in range(4):
        power = power @ power
    return size[..., 0, 0] * (abs(power.real) + abs(power.imag)).max((-1, -2)) ** (1 / 16)
