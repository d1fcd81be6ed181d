"""What all plots share."""

from typing import TYPE_CHECKING, Any

from jaxevans.errors import ProblemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLANE = ("Re λ", "Im λ")
SYMBOLS = {
    **dict(zip(("alpha", "beta", "gamma", "delta", "epsilon", "theta", "kappa", "mu", "nu", "sigma"), "αβγδεθκμνσ")),
    **{"omega": "ω", "prandtl": "Pr", "rayleigh": "Ra", "reynolds": "Re"},
}
VISIBLY_COMPLEX = 1e-6  # of a mode's size: a lesser imaginary part is its error, and is not drawn


def library() -> Any:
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


def require(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise ProblemError(f"This plot takes the result of je.{maker}, not a {type(result).__name__}.")


def require_part(part: str) -> None:
    if part not in ("real", "imag", "plane"):
        raise ProblemError(f'`part` must be "real", "imag" or "plane", not {part!r}.')
