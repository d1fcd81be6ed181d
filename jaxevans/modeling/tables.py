"""Profiles given as arrays, as smooth functions of x."""

import dataclasses
import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike
from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError, warn
from jaxevans.linalg.floats import ROUNDED_SUM, ROUNDED_VALUE, TINY
from jaxevans.problem.checks import OutOfRange
from jaxevans.tracing import is_traced, known, require_x64

_DEGREE = 7  # A spline of this degree has six continuous derivatives, so that a sixth-order integrator keeps its order.
# An end has levelled off if the values change by less than these shares of their range: over the last twentieth of
# the table, and from its end to infinity.
_LAST_CHANGE, _FURTHER_CHANGE = 1e-4, 1e-5
_LEAST_RANGE = 1e-10  # Values vary by at least this share of their size, so that noise in a constant is no variation.
_STEEPEST = 10  # An end's slope may be this many times that of an exponential with the change seen there.
_COARSE = 1e-2  # Splines of two degrees that differ by more than this share of the range draw a warning.


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["_x", "_pieces", "_tails", "_rates"], meta_fields=["_name", "_order"]
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tabulated(Printable):
    """What `tabulated` returns: a function of x, and a pytree."""

    _x: Array  # (points,), ascending
    _pieces: Array  # (points - 1, degree + 1, ...): Taylor coefficients at the start of each interval
    _tails: Array  # (2, 2, ...): at each end, the limit and the end's value less the limit; NaN if there is no limit
    _rates: Array  # (2, ...): how fast each tail nears its limit
    _name: str
    _order: int = 0

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Array:
        """The values, or their `derivative`-th derivative, with shape `x.shape + values.shape[1:]`."""
        function = self.derivative(derivative)
        if jnp.iscomplexobj(x := jnp.asarray(x)):
            raise TypeError(f"The {self._name} is defined only for real x, but was given a complex one.")
        x = x.astype(float)
        at_hand = known((x, self._x, self._tails))
        if at_hand is not None:
            self._require_covered(*map(np.asarray, at_hand))
        return _evaluate(function, x)

    def derivative(self, order: int = 1) -> "Tabulated":
        """The derivative of this order, as a function of the same kind."""
        most = self._pieces.shape[1] - 1 - self._order
        if not isinstance(order, int | np.integer) or not 0 <= order <= most:
            raise ProblemError(f"This table has derivatives of order 0 to {most}, not {order!r}. See `degree`.")
        return dataclasses.replace(self, _order=self._order + int(order))

    def _require_covered(self, x: np.ndarray, grid: np.ndarray, tails: np.ndarray) -> None:
        left, right = _beyond(grid, x)
        outside = x[(left & np.isnan(tails[0]).any()) | (right & np.isnan(tails[1]).any())]
        if outside.size:
            raise OutOfRange(
                f"The {self._name} is too short: it covers [{grid[0]:g}, {grid[-1]:g}] and is needed at x = "
                f"{outside[0]:.6g}, but its values have not levelled off at that end. Shorten the problem's interval, "
                "or extend the table. If the profile is constant beyond it, pass `extend=True`."
            )

    def _table(self) -> Table:
        ends = [
            [side, f"{self._x[-i]:g}", "undefined" if np.isnan(self._tails[i]).any() else "levels off"]
            for i, side in enumerate(("left", "right"))
        ]
        title = f"Spline of degree {self._pieces.shape[1] - 1} through the {self._name}"
        return Table(title + (f", derivative {self._order}" if self._order else ""), ["end", "x", "beyond"], ends)


def _beyond(grid: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Whether x is left of the table, and right of it, by more than rounding."""
    slack = ROUNDED_SUM * (abs(grid[0]) + abs(grid[-1]))
    return x < grid[0] - slack, x > grid[-1] + slack


@jax.jit
def _evaluate(table: Tabulated, x: Array) -> Array:
    table = jax.tree.map(jnp.asarray, table)
    grid, order = table._x, table._order

    def at(x: Array) -> Array:
        left, right = _beyond(grid, x)
        inside, side = ~(left | right), right.astype(int)
        index = jnp.clip(jnp.searchsorted(grid, x, side="right") - 1, 0, len(grid) - 2)
        offset, piece = jnp.where(inside, x - grid[index], 0.0), table._pieces[index]
        value = jnp.zeros_like(piece[0])
        for power in reversed(range(order, len(piece))):
            value = value * offset + math.perm(power, order) * piece[power]

        (limit, excess), rate = jnp.nan_to_num(table._tails[side]), table._rates[side]
        outwards = 2.0 * side - 1
        distance = jnp.where(inside, 0.0, outwards * (x - grid[-side]))
        tail = (order == 0) * limit + excess * (-outwards * rate) ** order * jnp.exp(-rate * distance)
        # The NaN is a factor, so that derivatives too are NaN where the table says nothing.
        return jnp.where(inside, value, tail) * jnp.where(~inside & jnp.isnan(table._tails[side, 0]), jnp.nan, 1.0)

    values = jax.vmap(at)(x.ravel())
    return values.reshape(x.shape + values.shape[1:])


def _unmasked(x: ArrayLike, values: ArrayLike) -> np.ndarray:
    """The indices of the rows in which neither array has a masked entry."""
    masks = [np.ma.getmaskarray(np.ma.asarray(array)) for array in (x, values) if not is_traced(array)]
    return np.flatnonzero(~np.any([mask.reshape(len(mask), -1).any(axis=1) for mask in masks], axis=0))


def _checked(x: ArrayLike, values: ArrayLike, name: str) -> tuple[np.ndarray, AnyArray]:
    """The table in ascending order, without its masked rows."""
    if is_traced(x):
        raise ProblemError(f"The abscissae of the {name} must be fixed numbers. To stretch it, rescale the argument.")
    given = x, values
    try:
        x, values = np.asarray(x), jnp.asarray(values) if is_traced(values) else np.asarray(values)
        x, values = x.astype(float, casting="same_kind"), values.astype(complex if np.iscomplexobj(values) else float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The {name} needs an array of real abscissae and an array of numbers.") from error
    if x.ndim != 1 or values.shape[:1] != x.shape or len(x) < 2:
        raise ProblemError(
            f"The {name} needs x of shape (points,) and values of shape (points, ...), with at least two points, "
            f"but they have shapes {x.shape} and {values.shape}."
        )
    if len(kept := _unmasked(*given)) < 2:
        raise ProblemError(f"The {name} needs at least two rows without a masked entry, but has {len(kept)}.")
    x, values = x[kept], values[kept]
    for label, array in (("x", x), ("values", known(values))):
        if array is not None and not np.isfinite(np.asarray(array)).all():
            rows = np.unique(np.nonzero(~np.isfinite(np.asarray(array)))[0])
            raise ProblemError(
                f"The {name} holds NaN or infinity in `{label}`, first at index {kept[rows[0]]} (x = {x[rows[0]]:g}) "
                f"and in {len(rows)} of its {len(x)} rows. Remove those rows."
            )
    order = np.argsort(x, kind="stable")
    gaps = np.diff(x[order])
    if (repeated := gaps <= ROUNDED_VALUE * np.maximum(abs(x[order][1:]), np.median(gaps))).any():
        first, second = order[np.argmax(repeated) :][:2]
        raise ProblemError(
            f"The {name} has the repeated abscissa x = {x[first]:g}, at indices {kept[first]} and {kept[second]}. "
            "Remove one. For a jump, make a table for each side and declare an Interface."
        )
    return x[order], values[order]


def _pieces(x: np.ndarray, values: AnyArray, degree: int) -> AnyArray:
    """(points, degree + 1, columns): the Taylor coefficients of the spline through `values` (points, columns)."""
    from scipy.interpolate import BSpline, make_interp_spline

    traced = is_traced(values)
    spline = make_interp_spline(x, np.eye(len(x)) if traced else values, degree)
    weights = jnp.asarray(spline.c) @ values if traced else spline.c
    # Only degree + 1 neighbouring B-splines are alive at a point, so one comb of them holds each exactly once.
    combs = BSpline(spline.t, np.eye(degree + 1)[np.arange(len(x)) % (degree + 1)], degree)
    taylor = np.stack([combs(x, power) / math.factorial(power) for power in range(degree + 1)], axis=1)
    first = np.clip(np.searchsorted(spline.t, x, side="right") - 1, degree, len(x) - 1)[:, None] - degree
    alive = first + (np.arange(degree + 1)[None, :] - first) % (degree + 1)
    # Taking out the value keeps the derivatives of a level stretch free of rounding.
    change = taylor[:, 1:] @ (weights[alive] - values[:, None])
    return (jnp if traced else np).concatenate([values[:, None], change], axis=1)


def _tail(
    distance: np.ndarray, values: AnyArray, pieces: tuple[AnyArray, AnyArray], extend: bool | None
) -> tuple[AnyArray, AnyArray]:
    """The limit and excess (2, columns) and the rate of one end. The rows run inwards, `distance` from that end."""
    xp: ModuleType = jnp if is_traced(values) else np
    fixed = jax.lax.stop_gradient(values) if is_traced(values) else values
    near = min(max(int(np.sum(distance <= distance[-1] / 20)), 3), len(distance))
    size = xp.abs(fixed - fixed[:1]).max(axis=0) + _LEAST_RANGE * xp.abs(fixed).max(axis=0)
    change = xp.abs(fixed[:near] - fixed[:1]).max(axis=0)

    # The tail is the exponential with the end's slope and curvature, if that is small and decays. Noise rarely passes.
    slope, curvature = pieces
    rate = xp.real(curvature / xp.where(slope == 0, 1.0, slope))
    rate = jax.lax.stop_gradient(rate) if is_traced(rate) else rate
    decays = (rate * distance[-1] > 1) & (abs(slope) <= _STEEPEST * rate * change)
    rate = xp.where(decays, rate, 1.0)
    excess = xp.where(decays & (extend is None), slope / rate, 0.0)
    level = (change <= _LAST_CHANGE * size) & (xp.where(decays, abs(excess), change) <= _FURTHER_CHANGE * size)
    defined = level if extend is None else np.full(level.shape, extend)
    return xp.where(defined[None], xp.stack([values[0] - excess, excess]), np.nan), rate


def _warn_if_coarse(x: np.ndarray, values: np.ndarray, degree: int, name: str) -> None:
    from scipy.interpolate import make_interp_spline

    middles = (x[1:] + x[:-1]) / 2
    high, low = (make_interp_spline(x, values, k)(middles) for k in (degree, degree - 2))
    size = abs(values - values[:1]).max(axis=0) + _LEAST_RANGE * abs(values).max(axis=0) + TINY
    spread = (abs(high - low) / size[None, :]).max(axis=1)
    if spread.max() > _COARSE:
        warn(
            f"The {name} does not fix a smooth curve near x = {middles[spread.argmax()]:g}: splines of two degrees "
            f"differ there by {spread.max():.0%} of its range. Add points, smooth the values, or choose a `degree`."
        )


def tabulated(
    x: ArrayLike, values: ArrayLike, *, degree: int | None = None, extend: bool | None = None, name: str | None = None
) -> Tabulated:
    """A smooth function through tabulated values, for use inside `matrix`.

    Call the result as `f(x)`, or as `f(x, 2)` for the second derivative; `jax.grad` works too. It is differentiable
    in `values` if they are traced.

    Args:
        x: (points,) distinct abscissae, in any order and at any spacing.
        values: (points, ...) real or complex values. A row with a masked entry, here or in `x`, is left out.
        degree: of the interpolating spline. By default 7, or less if there are too few points.
        extend: what holds beyond the table. By default, an end whose values have levelled off goes on smoothly to
            its limit, and any other is an error to pass (NaN when traced). True holds the end values, and False
            allows no x outside.
        name: what error messages call the table.

    Example:
        >>> grid = np.linspace(-20, 20, 400)
        >>> well = je.tabulated(grid, -20 / np.cosh(grid) ** 2)
        >>> def matrix(x, lam, p):
        ...     return [[0, 1], [well(x) - lam, 0]]
    """
    require_x64()
    label = f"table {name!r}" if name else "table"
    x, values = _checked(x, values, label)
    shape, columns = values.shape[1:], values.reshape(len(x), -1)
    if degree is None:
        degree = min(_DEGREE, len(x) - 1)
        if degree > 2 and not is_traced(values):
            _warn_if_coarse(x, np.asarray(columns), degree, label)
    elif not isinstance(degree, int | np.integer) or not 1 <= degree < len(x):
        raise ProblemError(f"`degree` must be a whole number from 1 to {len(x) - 1} for this {label}, not {degree!r}.")
    pieces = _pieces(x, columns, degree)
    xp: ModuleType = jnp if is_traced(values) else np
    slope, curvature = pieces[:, 1], 2 * pieces[:, 2] if degree > 1 else 0 * pieces[:, 1]
    left = _tail(x - x[0], columns, (slope[0], curvature[0]), extend)
    right = _tail(x[-1] - x[::-1], columns[::-1], (-slope[-1], curvature[-1]), extend)
    tails, rates = (xp.stack(pair) for pair in zip(left, right))
    pieces = pieces[:-1].reshape(len(x) - 1, degree + 1, *shape)
    parts = x, pieces, tails.reshape(2, 2, *shape), rates.reshape(2, *shape)
    return Tabulated(*parts, label if name else f"table of {len(x)} points")  # type: ignore[arg-type]
