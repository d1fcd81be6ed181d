"""Reading the shape that a user gives for a profile, as a function or as a table."""

from collections.abc import Callable

import jax
import numpy as np

from jaxevans.arrays import HostArray, PyTree
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import padded_points
from jaxevans.modeling.tables import tabulated
from jaxevans.profiles.shapes import Shape


def _pointwise(function: Callable[..., object], name: str, size: int) -> Shape:
    def at(x: np.float64) -> HostArray:
        try:
            u: HostArray = np.array(function(x), complex).ravel()
        except (OverflowError, ZeroDivisionError, ProblemError):  # far out, a formula overflows and a table ends
            return np.full(size, np.nan)
        if u.size != size:
            raise ProblemError(f"{name}(x) must return {size} components at a scalar x, not {u.size}.")
        return u

    return lambda x: np.array([at(point) for point in x])


def _table(x: HostArray, values: HostArray, name: str, size: int, wraps: bool) -> Shape:
    tables = [tabulated(x, part(values), name=name, extend=True) for part in (np.real, np.imag)]
    if values.size != size * len(x):
        raise ProblemError(f"The values of `{name}` must have the shape (points, {size}), not {values.shape}.")

    def shape(points: HostArray) -> HostArray:
        padded = padded_points(points)
        real, imaginary = (np.asarray(table(padded))[: len(points)].reshape(len(points), -1) for table in tables)
        covered = wraps | ((points >= x.min()) & (points <= x.max()))
        return np.where(covered[:, None], real + 1j * imaginary, np.nan)

    return shape


def _is_column(part: object) -> bool:
    if isinstance(part, list | tuple):
        return len(part) > 2 and np.asarray(part).dtype.kind in "iufc"
    return isinstance(part, np.ndarray | jax.Array) and part.ndim > 0


def numerical_shape(given: object, name: str, size: int, periodic: bool = False) -> Shape | None:
    """From x to complex (points, size) values, if `given` is a function of a scalar x, a list of them, or a table."""
    parts: list[PyTree] = list(given) if isinstance(given, list | tuple) else [given]
    if len(parts) == 2 and all(map(_is_column, parts)):
        return _table(np.asarray(parts[0]), np.asarray(parts[1]), name, size, periodic)
    if parts and all(callable(part) and not hasattr(part, "free_symbols") for part in parts):
        return _pointwise(given if callable(given) else lambda x: [part(x) for part in parts], name, size)
    return None
