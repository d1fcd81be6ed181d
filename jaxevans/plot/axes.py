"""What all plots share."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLANE = ("Re λ", "Im λ")
SYMBOLS = {
    **dict(zip(("alpha", "beta", "gamma", "delta", "epsilon", "theta", "kappa", "mu", "nu", "sigma"), "αβγδεθκμνσ")),
    **{"omega": "ω", "prandtl": "Pr", "rayleigh": "Ra", "reynolds": "Re"},
}
VISIBLY_COMPLEX = 1e-6  # An imaginary part below this share of a mode's size is its error, and is not drawn.


def library() -> ModuleType:
    try:
        import matplotlib
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install it with: pip install "jaxevans[plot]"') from error
    return matplotlib


def new_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        library()
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def require(result: object, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise ProblemError(f"This plot takes the result of je.{maker}, not a {type(result).__name__}.")


def require_part(part: str) -> None:
    if part not in ("real", "imag", "plane"):
        raise ProblemError(f'`part` must be "real", "imag" or "plane", not {part!r}.')


def require_components(components: int | Sequence[int], count: int) -> None:
    if not np.isin(components, range(count)).all():
        raise ProblemError(f"Y has the components 0 to {count - 1}, but `components` is {components!r}.")


def varying_span(x: HostArray, values: HostArray, visible: float) -> tuple[float, float]:
    """The part of x outside which the (points, m) values differ from their limits by less than a `visible` share."""
    away = abs(values - values[[0, -1], None]).max(axis=2)
    left, right = (np.flatnonzero(one >= visible * one.max()) for one in away)
    return x[max(left[0] - 1, 0)], x[min(right[-1] + 1, len(x) - 1)]
