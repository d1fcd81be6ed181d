"""Conditions at the ends and at interfaces."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxevans.arrays import ArrayLike, EndFunction
from jaxevans.errors import ProblemError
from jaxevans.problem.program import require_order
from jaxevans.tracing import is_traced

# A matrix as a condition takes it: as numbers, or as a function of (λ, p). A `Weighted` end's function takes x too.
MatrixGiven: TypeAlias = ArrayLike | Callable[..., ArrayLike]
FrozenMatrix: TypeAlias = tuple[tuple[complex, ...], ...] | Callable[..., ArrayLike]  # the same, as it is kept


def as_hashable(matrix: MatrixGiven, name: str) -> FrozenMatrix:
    """Constant matrices become tuples, so that a condition can be hashed and cannot be changed."""
    if callable(matrix):
        return matrix
    if is_traced(matrix):
        raise ProblemError(f"The {name} hold a traced value. Make it a parameter and pass a function of (lam, p).")
    require_order(matrix)
    try:
        array = np.asarray(matrix, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The {name} must be a rectangular array of numbers, or a function of (lam, p).") from error
    if array.ndim not in (1, 2) or not np.isfinite(array).all():
        raise ProblemError(f"The {name} must be a finite 2-d array; got {matrix!r}.")
    return tuple(map(tuple, np.atleast_2d(array).tolist())) if array.size else ()


@dataclass(frozen=True)
class Decay:
    """Solutions decay beyond this end.

    Args:
        limit: `limit(lam, p)`, the (n, n) matrix A at infinity. Without it, A where the mesh ends.

    Example:
        >>> je.Decay(lambda lam, p: [[0, 1], [-lam, 0]])
    """

    limit: EndFunction | None = None

    def __post_init__(self) -> None:
        if self.limit is not None and not callable(self.limit):
            raise ProblemError(
                f"{type(self).__name__}'s limit must be a function of (lam, p) that returns A at infinity."
            )


class Outgoing(Decay):
    """An end through which waves leave, for resonances, leaky modes and quasinormal modes.

    It keeps the modes that decay at the problem's `anchor`, continued along the straight line from there to λ, also
    where they grow. So put the anchor just across the essential spectrum from the λ that you seek.

    The end may be infinite, or a pole of A such as a horizon. Strongly damped modes are within reach if A is written
    in functions that take a complex x, and is a power series in the distance from a finite end, in 1/x, or in
    exp(-βx). Any other tail must fall faster than the waves grow.

    Args:
        limit: as for `Decay`.

    Example:
        >>> def barrier(x, lam, p):                 # -u'' + sech²(x) u = λ²u
        ...     return [[0, 1], [1 / jnp.cosh(x) ** 2 - lam**2, 0]]
        >>> je.Problem(barrier, (-jnp.inf, jnp.inf), je.Outgoing(), je.Outgoing(), anchor=1j)
    """


@dataclass(frozen=True, init=False)
class Wall:
    """`rows @ Y = 0` at this end.

    Args:
        rows: an (m, n) array, or a function `rows(lam, p)` that returns one. With `[]` the end is free.

    Example:
        >>> je.Wall([[1, 0]])                       # u = 0
        >>> je.Wall(lambda lam, p: [[1, lam]])      # u + λu' = 0
    """

    rows: FrozenMatrix

    def __init__(self, rows: MatrixGiven) -> None:
        object.__setattr__(self, "rows", as_hashable(rows, "rows of a Wall"))


@dataclass(frozen=True)
class Regular:
    """A finite end at which A is singular, such as the axis of a pipe. It keeps the principal solutions.

    These are the solutions Y that stay bounded or, where that does not settle it, the smallest, as many as the other
    end leaves room for. For a second-order equation it is the one with the smaller u.

    Args:
        rows: further conditions `lim rows @ Y = 0`, as an (m, n) array or a function `rows(lam, p)`. They may repeat
            what the principal solutions meet anyway.

    Example:
        >>> def drum(r, lam, p):                    # u'' + u'/r - m²u/r² = -λu
        ...     return [[0, 1], [p["m"] ** 2 / r**2 - lam, -1 / r]]
        >>> je.Problem(drum, (0, 1), je.Regular(), je.Wall([[1, 0]]), {"m": 0})
    """

    rows: MatrixGiven | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", () if self.rows is None else as_hashable(self.rows, "rows of a Regular end"))


class Weighted(Regular):
    """A `Regular` end whose `rows(x, lam, p)` may themselves vanish or blow up there, as p does in the flux pu′."""


End = Decay | Wall | Regular


@dataclass(frozen=True)
class Interface:
    """A mesh point where A may jump, and where `Y(at+) = transfer @ Y(at-)`.

    Args:
        at: a fixed point inside the interval.
        transfer: an invertible (n, n) array, or a function `transfer(lam, p)`. Without it, Y is continuous.

    Example:
        >>> je.Interface(0.0, lambda lam, p: [[1, 0], [-p["strength"], 1]])     # a delta well
    """

    at: float
    transfer: MatrixGiven | None = None

    def __post_init__(self) -> None:
        if is_traced(self.at):
            raise ProblemError("An Interface's position must be a fixed number. To vary it, rescale x in the matrix.")
        object.__setattr__(self, "at", float(self.at))
        if self.transfer is not None:
            object.__setattr__(self, "transfer", as_hashable(self.transfer, "entries of a transfer matrix"))
