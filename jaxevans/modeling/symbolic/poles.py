"""Finding where the first-order system is singular, so that the equation at fault can be named."""

import functools
import math
from collections.abc import Callable, Container, Sequence

import numpy as np
import sympy as sp

from jaxevans.arrays import ParamDict, Params
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_SUM, ROUNDED_VALUE, TINY
from jaxevans.modeling.symbolic.formula import Formula, X, on_host
from jaxevans.modeling.symbolic.linear import Reduction, table
from jaxevans.modeling.symbolic.pieces import Piece
from jaxevans.problem.checks import BOUNDED, END_OFFSETS, GROWS, equilibrated

# Where a coefficient vanishes only for special λ, those λ are spectrum, not a fault of the statement.
_ANY_LAMBDA = 0.7313 + 0.4127j
# An inner point is inspected at these parts of a length. They are wider than at an end, since a double zero is located
# only to the square root of rounding.
_INNER_OFFSETS = np.array([0, 1e-7, 1e-5, 1e-3])
# Parameters are moved by about this part of themselves. It is no simple fraction, so they leave any special value.
_NUDGE = 0.0137
_SHALLOW_DIP = 0.9  # A minimum on the grid that is above this part of its greater neighbour hides no zero.
_DEEP_DIP = 1e-8  # One that falls to this part of that neighbour, when it is looked at closely, is a zero.


def nudged(p: Params, kept: Container[str] = ()) -> ParamDict:
    """Parameters nearby, at which no coefficient vanishes by chance. Those named in `kept` do not move."""
    moved = {name: value + _NUDGE * np.sqrt(i + 1) * (abs(value) or 1) for i, (name, value) in enumerate(p.items())}
    return {name: p[name] if name in kept else moved[name] for name in p}


def require_regular(
    piece: Piece, reduction: Reduction, formula: Formula, spared: Sequence[float]
) -> dict[float, ProblemError | None]:
    """Refuses a pole of A at an end of the piece, except at `spared`.

    Returns the points inside it where A is 0/0, and those where it has a pole, each with the error to raise unless the
    singularity is only apparent.
    """
    words = piece.words

    def mass(x: np.ndarray) -> np.ndarray:
        rows = table(reduction.equations, reduction.tops)
        values = np.array([[on_host(entry, words.values, x, _ANY_LAMBDA) for entry in row] for row in rows])
        return np.moveaxis(values, (0, 1), (-2, -1))

    def determinant(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.linalg.det(mass(x))

    _require_solvable(mass(piece.grid[::40]), reduction)
    functions: list[Callable[[np.ndarray], np.ndarray]] = [determinant]
    functions += [
        functools.partial(on_host, divisor, words.values, lam=_ANY_LAMBDA) for divisor in _divisors(reduction)
    ]
    inside = sorted({zero for function in functions for zero in _zeros(function, piece.grid)})

    a, b = piece.interval
    ends = [(x, _offsets(piece, side)) for side, x in enumerate((a, b)) if math.isfinite(x) and x not in spared]
    found: dict[float, ProblemError | None] = {
        x: None for x in inside if not np.isfinite(formula.on_host(words.values, x, _ANY_LAMBDA)).all()
    }
    for x, offsets in ends + [(x, min(_length(piece), b - x) * _INNER_OFFSETS) for x in inside]:
        if _blows_up(np.array([formula.on_host(words.values, x + offset, _ANY_LAMBDA) for offset in offsets])):
            found[x] = error = _singular(piece, reduction, x, offsets, abs(determinant(x + offsets)))
            if x not in inside:
                raise error
    # A zero that two functions share is located twice, to different roundings.
    return {
        x: found[x]
        for i, x in enumerate(sorted(found))
        if not i or x - sorted(found)[i - 1] > _INNER_OFFSETS[1] * _length(piece)
    }


def _length(piece: Piece) -> float:
    a, b = piece.interval
    return b - a if math.isfinite(b - a) else 1.0


def _offsets(piece: Piece, side: int) -> np.ndarray:
    return (-1 if side else 1) * _length(piece) * END_OFFSETS


def _blows_up(samples: np.ndarray) -> bool:
    """Whether an entry of A is unbounded, from its values at a point and at three distances from it."""
    at, nearest, near, far = abs(samples)
    return bool(
        (~(nearest <= GROWS * near) & ~(near <= GROWS * far) & np.isfinite(far) & ~(at < BOUNDED * nearest)).any()
    )


def is_singular(piece: Piece, formula: Formula, side: int) -> bool:
    """Whether A has no limit at an end, here or for parameters nearby, as l(l + 1)/x² has none but for l = 0."""
    words, x = piece.words, piece.interval[side]
    if math.isinf(x):
        return False
    fixed = {symbol.name for symbol in piece.ends[side].free_symbols}
    for values in (words.values, nudged(words.values, fixed)):
        samples = np.array([formula.on_host(values, x + offset, _ANY_LAMBDA) for offset in _offsets(piece, side)])
        with np.errstate(invalid="ignore"):
            at, nearest, near, far = samples
            # A logarithm beside a large constant hardly grows, but its steps do not shrink.
            drifts = ~np.isfinite(at) & (abs(nearest - near) > abs(near - far) / 2 + ROUNDED_SUM * abs(far))
        if _blows_up(samples) or drifts.any():
            return True
    return False


def _require_solvable(mass: np.ndarray, reduction: Reduction) -> None:
    mass = mass[np.isfinite(mass).all(axis=(1, 2))]
    if (alive := mass.any(axis=2).all(axis=1)).any():  # tails may underflow
        mass = mass[alive]
    if len(mass) and np.median(np.linalg.matrix_rank(equilibrated(mass), tol=ROUNDED_VALUE)) < len(reduction.tops):
        raise ProblemError(
            f"The highest derivative ({', '.join(map(reduction.name, reduction.tops))}) cannot be solved for in "
            f"{' and '.join(reduction.labels)}: the leading coefficient, or the determinant of them, is zero at these "
            "values of the parameters. Put those values in with .subs, so that the order drops."
        )


def _divisors(reduction: Reduction) -> set[sp.Expr]:
    """Expressions whose zeros may be poles of a coefficient."""
    found = set()
    for value in (value for form in reduction.equations for value in form.values()):
        found |= {power.base for power in value.atoms(sp.Pow) if not power.exp.is_positive}
        found |= {sp.cos(call.args[0]) for call in value.atoms(sp.tan)}
        found |= {call.args[0] for call in value.atoms(sp.log, sp.coth)}
    return {divisor for divisor in found if divisor.has(X)}


def _rounded(x: float, decimals: int, length: float) -> float:
    """x to this many decimals, or to as many more as a short length needs, so that a point near 0 becomes 0."""
    return round(x, decimals - min(math.ceil(math.log10(length)), 0)) + 0.0


def _zeros(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> list[float]:
    """Zooms in on each dip of |f|, since f may be complex, or touch zero without changing sign."""
    size = abs(function(grid))
    around = np.maximum(size[:-2], size[2:])
    dips = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]) & (size[1:-1] < _SHALLOW_DIP * around))
    dips = dips[size[dips + 2] > 0][:50]  # a tail that underflows is no zero
    if not len(dips):
        return []
    low, high, each = grid[dips], grid[dips + 2], np.arange(len(dips))
    for _ in range(12):
        x = np.linspace(low, high, 41)
        size = abs(function(x))
        best = np.nan_to_num(size, nan=np.inf).argmin(axis=0)
        low, high = x[np.maximum(best - 1, 0), each], x[np.minimum(best + 1, 40), each]
    return [
        _rounded(float(zero), 15, np.ptp(grid)) for zero in x[best, each][size[best, each] <= _DEEP_DIP * around[dips]]
    ]


def _singular(piece: Piece, reduction: Reduction, x: float, offsets: np.ndarray, leading: np.ndarray) -> ProblemError:
    words = piece.words

    def change(value: sp.Expr) -> float:
        near, far = abs(on_host(value, words.values, x + offsets[[1, 3]], _ANY_LAMBDA))
        return (near + TINY) / (far + TINY)

    vanishing = leading[1] < 0.5 * leading[3]
    labels = [
        label
        for label, form in zip(reduction.labels, reduction.equations)
        if any(key in reduction.tops and change(e) < 0.5 if vanishing else change(e) > 2 for key, e in form.items())
    ]
    names, place = " and ".join(labels or reduction.labels), f"{words.x} = {_rounded(x, 7, _length(piece)):g}"
    cause = f"A coefficient of {names} is singular"
    if vanishing:
        cause = f"The problem is singular: the leading coefficient of {names} vanishes, so that the highest derivative "
        cause += "cannot be solved for,"
    if x not in words.interval:
        return ProblemError(f"{cause} at {place}, inside the domain. State the problem on one side of that point.")
    side = "left" if x == words.interval[0] else "right"
    return ProblemError(f"{cause} at the {side} end, {place}, so no condition can tie that end to the other.")
