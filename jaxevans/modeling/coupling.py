"""Conditions that tie the two ends together.

A constant copy Z = Y(a) is carried along beside Y, so that each condition involves one end only: Y = Z at a, and
`left_rows @ Z + right_rows @ Y = 0` at b. D is then det(left_rows + right_rows Φ), multiplicities included. The
fundamental matrix Φ is never formed: the solver follows its graph as a subspace, which is stable however stiff A is.

The callables are frozen dataclasses so that a problem made of them can be pickled.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.errors import ProblemError
from jaxevans.problem import Interface, Problem, Wall
from jaxevans.problem.anchors import DEFAULT_ANCHOR
from jaxevans.problem.apparent import NotApparent
from jaxevans.problem.conditions import as_hashable
from jaxevans.problem.statement import Energy, GrowthRule, showing_half
from jaxevans.problem.system import LARGEST_SPARSE, as_matrix


def coupled(
    matrix: Callable[..., Any],
    interval: tuple[float, float],
    left_rows: Any,
    right_rows: Any,
    params: Mapping[str, Any] | None = None,
    *,
    interfaces: Sequence[Interface] = (),
    anchor: complex = DEFAULT_ANCHOR,
    prepare: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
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
    options: dict[str, Any] = {"prepare": prepare, "growth": growth, "energy": energy}
    return _doubled(matrix, interval, _Conditions(matrix, left, right), params, interfaces, anchor, **options)


def periodic(
    matrix: Callable[..., Any],
    interval: tuple[float, float],
    params: Mapping[str, Any] | None = None,
    phase: Any = 0.0,
    *,
    interfaces: Sequence[Interface] = (),
    anchor: complex = DEFAULT_ANCHOR,
    prepare: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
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
    options: dict[str, Any] = {"prepare": prepare, "growth": growth, "energy": energy}
    return _doubled(matrix, interval, _Bloch(matrix), params, interfaces, anchor, **options)


def _doubled(
    matrix: Any, interval: Any, closing: Callable[..., Any], params: Any, interfaces: Any, anchor: Any, **options: Any
) -> Problem:
    if not callable(matrix):
        raise ProblemError("`matrix` must be a function matrix(x, lam, p) that returns A.")
    if np.iterable(interval) and any(end in (-math.inf, math.inf) for end in interval if np.isscalar(end)):
        raise ProblemError(f"Coupled or periodic ends need a finite interval, not {interval}. Use Problem with Decay.")
    faces = [
        Interface(face.at, _Transfer(matrix, face))
        if isinstance(face, Interface) and face.transfer is not None
        else face
        for face in ([interfaces] if isinstance(interfaces, Interface) else interfaces)
    ]
    ends = Wall(_Copy(matrix)), Wall(closing)
    try:
        problem = Problem(Padded(matrix), interval, *ends, params, anchor, faces, **options)
    except NotApparent:
        raise
    except ProblemError as error:
        # The user never saw the wall that holds their conditions.
        message = str(error).replace(
            "The right wall's rows(lam, p)", "Each of left_rows(lam, p) and right_rows(lam, p)"
        )
        message = message.replace("The rows of the right wall", "The conditions in `left_rows` and `right_rows`")
        raise ProblemError(message) from error.__cause__
    return showing_half(problem)


def _order(matrix: Callable[..., Any], p: dict[str, Any]) -> int:
    return jax.eval_shape(lambda x, lam: as_matrix(matrix(x, lam, p)), np.float64(0), np.complex128(0)).shape[0]


def _square(given: Any, name: str, n: int, lam: Array, p: dict[str, Any], advice: str = "") -> Array:
    value = jnp.atleast_2d(as_matrix(given(lam, p) if callable(given) else given))
    if value.shape != (n, n):
        raise ProblemError(f"{name} must have the shape of the matrix, {(n, n)}, but has {value.shape}.{advice}")
    return value


@dataclass(frozen=True)
class Padded:
    """diag(A, 0), with literal zeros wherever the solver can skip them."""

    matrix: Callable[..., Any]

    def __call__(self, x: Array, lam: Array, p: dict[str, Any]) -> Any:
        value = self.matrix(x, lam, p)
        dense = as_matrix(value)
        if dense.ndim != 2 or dense.shape[0] != dense.shape[1] or not dense.size:
            raise ProblemError(f"matrix(x, lam, p) must return a square (n, n) matrix, but its shape is {dense.shape}.")
        n = len(dense)
        if 2 * n > LARGEST_SPARSE:
            return jnp.pad(dense, (0, n))
        return [[value[i][j] if i < n and j < n else 0 for j in range(2 * n)] for i in range(2 * n)]

    def position(self, p: dict[str, Any]) -> Any:
        return getattr(self.matrix, "position", lambda p: None)(p)

    @property
    def energy(self) -> Callable[..., Energy]:
        """The matrix's own way to read an energy from expressions. Like the matrix, this may lack the attribute."""
        return self.matrix.energy  # type: ignore[attr-defined]


@dataclass(frozen=True)
class _Copy:
    matrix: Callable[..., Any]

    def __call__(self, lam: Array, p: dict[str, Any]) -> np.ndarray:
        identity = np.eye(_order(self.matrix, p))
        return np.hstack([identity, -identity])


@dataclass(frozen=True)
class _Conditions:
    matrix: Callable[..., Any]
    left: Any
    right: Any

    def __call__(self, lam: Array, p: dict[str, Any]) -> Array:
        n = _order(self.matrix, p)
        advice = f" There must be n = {n} conditions; one that does not involve this end has a row of zeros here."
        left = _square(self.left, "`left_rows`", n, lam, p, advice)
        return jnp.hstack([_square(self.right, "`right_rows`", n, lam, p, advice), left])


@dataclass(frozen=True)
class _Bloch:
    matrix: Callable[..., Any]

    def __call__(self, lam: Array, p: dict[str, Any]) -> Array:
        if jnp.ndim(p["phase"]):
            raise ProblemError("`phase` must be one number. For a band, use je.track(problem, guess, 'phase', values).")
        identity = np.eye(_order(self.matrix, p))
        return jnp.hstack([identity, -jnp.exp(1j * p["phase"]) * identity])


@dataclass(frozen=True)
class _Transfer:
    matrix: Callable[..., Any]
    face: Interface

    def __call__(self, lam: Array, p: dict[str, Any]) -> Array:
        n = _order(self.matrix, p)
        transfer = _square(self.face.transfer, f"The transfer matrix at x = {self.face.at:g}", n, lam, p)
        return jnp.eye(2 * n, dtype=complex).at[:n, :n].set(transfer)
