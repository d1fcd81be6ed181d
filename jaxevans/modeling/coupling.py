"""Conditions that tie the two ends together.

A constant copy Z = Y(a) is carried along beside Y, so that each condition involves one end only: Y = Z at a, and
`left_rows @ Z + right_rows @ Y = 0` at b. D is then det(left_rows + right_rows Φ), multiplicities included. The
fundamental matrix Φ is never formed: the solver follows its graph as a subspace, which is stable however stiff A is.

The callables are frozen dataclasses so that a problem made of them can be pickled.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, EndFunction, MatrixFunction, ParamDict, Params, PrepareFunction, PyTree, Rows, Scalar
from jaxevans.errors import ProblemError
from jaxevans.problem import Interface, Problem, Wall
from jaxevans.problem.anchors import DEFAULT_ANCHOR
from jaxevans.problem.arguments import require_matrix
from jaxevans.problem.conditions import MatrixGiven, as_hashable
from jaxevans.problem.statement import Energy, GrowthRule, showing_half
from jaxevans.problem.system import LARGEST_SPARSE, Stretches, as_matrix


def coupled(
    matrix: MatrixFunction,
    interval: tuple[float, float],
    left_rows: MatrixGiven,
    right_rows: MatrixGiven,
    params: Params | None = None,
    *,
    interfaces: Sequence[Interface] = (),
    anchor: complex = DEFAULT_ANCHOR,
    prepare: PrepareFunction | None = None,
    growth: GrowthRule | None = None,
    energy: Energy | None = None,
) -> Problem:
    """The problem `Y' = A Y` with `left_rows @ Y(a) + right_rows @ Y(b) = 0`.

    The result has order 2n, because it carries a copy of Y(a). Eigenfunctions report Y alone.

    Args:
        matrix, params, interfaces, anchor, prepare, growth, energy: as for `Problem`.
        interval: `(a, b)`, both finite.
        left_rows, right_rows: (n, n) arrays, or functions of `(lam, p)` that return them. Row i of the two makes
            condition i, so a condition at one end alone has a row of zeros for the other.

    Example:
        y'' = λy with y(0) = 0 and y'(0) = y'(π):

        >>> je.coupled(lambda x, lam, p: [[0, 1], [lam, 0]], (0, jnp.pi), [[1, 0], [0, 1]], [[0, 0], [0, -1]])
    """
    left, right = as_hashable(left_rows, "rows in `left_rows`"), as_hashable(right_rows, "rows in `right_rows`")
    return _doubled(
        matrix, interval, _Conditions(matrix, left, right), params, interfaces, anchor, prepare, growth, energy
    )


def periodic(
    matrix: MatrixFunction,
    interval: tuple[float, float],
    params: Params | None = None,
    phase: Scalar = 0.0,
    *,
    interfaces: Sequence[Interface] = (),
    anchor: complex = DEFAULT_ANCHOR,
    prepare: PrepareFunction | None = None,
    growth: GrowthRule | None = None,
    energy: Energy | None = None,
) -> Problem:
    """The problem `Y' = A Y` with `Y(b) = exp(i·phase) Y(a)`.

    Args:
        matrix, params, interfaces, anchor, prepare, growth, energy: as for `Problem`.
        interval: one period, `(a, b)`.
        phase: the Bloch wavenumber times the period: 0 for periodic solutions, π for antiperiodic ones. It becomes
            the parameter `"phase"`, so `track` along it gives a band.

    Example:
        >>> def matrix(x, lam, p):
        ...     return [[0, 1], [2 * p["q"] * jnp.cos(2 * x) - lam, 0]]
        >>> mathieu = je.periodic(matrix, (0, jnp.pi), {"q": 5}, phase=jnp.pi)
    """
    if params is not None and not isinstance(params, Mapping):
        raise ProblemError("`params` must be a dict of names and values. Give the phase by keyword, as phase=...")
    if params and "phase" in params:
        raise ProblemError("`periodic` adds the parameter 'phase' itself. Pass it as phase=..., or rename your own.")
    params = {**(params or {}), "phase": phase}
    return _doubled(matrix, interval, _Bloch(matrix), params, interfaces, anchor, prepare, growth, energy)


def _doubled(
    matrix: MatrixFunction,
    interval: tuple[float, float],
    closing: EndFunction,
    params: Params | None,
    interfaces: Sequence[Interface],
    anchor: complex,
    prepare: PrepareFunction | None,
    growth: GrowthRule | None,
    energy: Energy | None,
) -> Problem:
    """The problem of order 2n for Y and Z, where `closing` gives the rows of the wall at the right end."""
    require_matrix(matrix)
    if np.iterable(interval) and any(end in (-math.inf, math.inf) for end in interval if np.isscalar(end)):
        raise ProblemError(f"Coupled or periodic ends need a finite interval, not {interval}. Use Problem with Decay.")
    faces = [
        Interface(face.at, _Transfer(matrix, face))
        if isinstance(face, Interface) and face.transfer is not None
        else face
        for face in ([interfaces] if isinstance(interfaces, Interface) else interfaces)
    ]
    ends = Wall(_Copy(matrix)), Wall(closing)
    problem = Problem(
        Padded(matrix), interval, *ends, params, anchor, faces, prepare=prepare, growth=growth, energy=energy
    )
    return showing_half(problem)


def _order(matrix: MatrixFunction, p: ParamDict) -> int:
    return jax.eval_shape(lambda x, lam: as_matrix(matrix(x, lam, p)), np.float64(0), np.complex128(0)).shape[0]


def _square(given: MatrixGiven, name: str, n: int, lam: Array, p: ParamDict, advice: str = "") -> Array:
    value = jnp.atleast_2d(as_matrix(given(lam, p) if callable(given) else given))
    if value.shape != (n, n):
        raise ProblemError(f"{name} must have the shape of the matrix, {(n, n)}, but has {value.shape}.{advice}")
    return value


@dataclass(frozen=True)
class Padded:
    """diag(A, 0), with literal zeros wherever the solver can skip them."""

    matrix: MatrixFunction

    def __call__(self, x: Array, lam: Array, p: ParamDict) -> Array | Rows:
        value: PyTree = self.matrix(x, lam, p)
        dense = as_matrix(value)
        if dense.ndim != 2 or dense.shape[0] != dense.shape[1] or not dense.size:
            raise ProblemError(f"matrix(x, lam, p) must return a square (n, n) matrix, but its shape is {dense.shape}.")
        n = len(dense)
        if 2 * n > LARGEST_SPARSE:
            return jnp.pad(dense, (0, n))
        return [[value[i][j] if i < n and j < n else 0 for j in range(2 * n)] for i in range(2 * n)]

    def position(self, p: ParamDict) -> Stretches | None:
        return getattr(self.matrix, "position", lambda p: None)(p)

    @property
    def energy(self) -> Callable[..., Energy]:
        """The matrix's own way to read an energy from expressions. Like the matrix, this may lack the attribute."""
        return self.matrix.energy  # type: ignore[attr-defined]


@dataclass(frozen=True)
class _Copy:
    matrix: MatrixFunction

    def __call__(self, lam: Array, p: ParamDict) -> np.ndarray:
        identity = np.eye(_order(self.matrix, p))
        return np.hstack([identity, -identity])


@dataclass(frozen=True)
class _Conditions:
    matrix: MatrixFunction
    left: MatrixGiven
    right: MatrixGiven

    # Messages use these in place of the name of the wall, which the user never saw.
    function_title: ClassVar[str] = "Each of left_rows(lam, p) and right_rows(lam, p)"
    rows_title: ClassVar[str] = "The conditions in `left_rows` and `right_rows`"

    def __call__(self, lam: Array, p: ParamDict) -> Array:
        n = _order(self.matrix, p)
        advice = f" There must be n = {n} conditions; one that does not involve this end has a row of zeros here."
        left = _square(self.left, "`left_rows`", n, lam, p, advice)
        return jnp.hstack([_square(self.right, "`right_rows`", n, lam, p, advice), left])


@dataclass(frozen=True)
class _Bloch:
    matrix: MatrixFunction

    def __call__(self, lam: Array, p: ParamDict) -> Array:
        if jnp.ndim(p["phase"]):
            raise ProblemError("`phase` must be one number. For a band, use je.track(problem, guess, 'phase', values).")
        identity = np.eye(_order(self.matrix, p))
        return jnp.hstack([identity, -jnp.exp(1j * p["phase"]) * identity])


@dataclass(frozen=True)
class _Transfer:
    matrix: MatrixFunction
    face: Interface

    def __call__(self, lam: Array, p: ParamDict) -> Array:
        n = _order(self.matrix, p)
        assert self.face.transfer is not None
        transfer = _square(self.face.transfer, f"The transfer matrix at x = {self.face.at:g}", n, lam, p)
        return jnp.eye(2 * n, dtype=complex).at[:n, :n].set(transfer)
