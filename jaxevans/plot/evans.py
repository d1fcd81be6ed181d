"""Pictures of D itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.arrays import ArrayLike
from jaxevans.errors import ProblemError, warn
from jaxevans.plot.axes import PLANE, library, new_axes, require
from jaxevans.spectrum.maps import EvansMap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_LOG = 300  # log|D| is clipped to this, which keeps the products that contouring forms finite.
_LONGEST_TURN = 0.25  # If arg D changes by more turns than this between two values, a whole turn may be hidden.


def _map_axes(result: EvansMap, ax: "Axes | None") -> "Axes":
    require(result, EvansMap, "evans_map")
    if min(result.lams.shape) < 2 or not np.isfinite(result.logs).any():
        raise ProblemError("To be drawn, a map needs at least 2 × 2 points, and D must be defined at some of them.")
    return new_axes(ax, *PLANE)


def modulus(
    result: EvansMap, *, levels: int | Sequence[float] = 20, colorbar: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Contours of log₁₀|D| from `evans_map`: zeros are dark and poles light. `levels` is a count or their values.

    Example:
        >>> je.plot.modulus(je.evans_map(je.models.ekman(), je.Rectangle(-0.122j, 0.01 - 0.112j), 64))
    """
    ax = _map_axes(result, ax)
    grid = result.lams.real, result.lams.imag, np.ma.masked_invalid(result.logs.real / np.log(10))
    filled = ax.contourf(*grid, levels=levels)
    ax.contour(*grid, levels=filled.levels, colors="k", linewidths=0.3, linestyles="solid")
    if colorbar:
        ax.figure.colorbar(filled, ax=ax, label=r"$\log_{10}|D|$")
    return ax


def zero_lines(result: EvansMap, *, ax: "Axes | None" = None) -> "Axes":
    """The lines Re D = 0 (solid) and Im D = 0 (dashed) from `evans_map`. They cross at the eigenvalues.

    Example:
        >>> je.plot.zero_lines(je.evans_map(je.models.ekman(), je.Rectangle(-0.122j, 0.01 - 0.112j), 64))
    """
    ax = _map_axes(result, ax)
    size = result.logs.real - np.median(result.logs.real[np.isfinite(result.logs)])
    # A positive factor moves neither line.
    values = np.exp(np.clip(size, -_LARGEST_LOG, _LARGEST_LOG) + 1j * result.logs.imag)
    for part, name, color, dashes in ((values.real, "Re", "C0", "solid"), (values.imag, "Im", "C1", "dashed")):
        ax.contour(result.lams.real, result.lams.imag, part, levels=[0], colors=color, linestyles=dashes)
        ax.plot([], [], color=color, linestyle=dashes, label=f"{name} D = 0")
    ax.legend(fontsize="small")
    return ax


def phase_portrait(result: EvansMap, *, colorbar: bool = True, ax: "Axes | None" = None) -> "Axes":
    """arg D from `evans_map` as colour, with a band for each doubling of |D|. All colours meet at a zero or a pole.

    Example:
        >>> je.plot.phase_portrait(je.evans_map(je.models.ekman(), je.Rectangle(-0.122j, 0.01 - 0.112j), 256))
    """
    ax, (low, high) = _map_axes(result, ax), result.lams.flat[[0, -1]]
    mpl, defined = library(), np.isfinite(result.logs)
    logs = np.where(defined, result.logs, 0)
    wheel = mpl.colors.ListedColormap(0.25 + 0.75 * mpl.colormaps["hsv"](np.arange(256)))
    scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(-np.pi, np.pi), wheel)
    colors = scale.to_rgba((logs.imag + np.pi) % (2 * np.pi) - np.pi)
    colors[..., :3] *= 0.8 + 0.2 * (logs.real / np.log(2) % 1)[..., None]
    colors[..., 3] = defined
    half = (result.lams[1, 1] - low) / 2
    low, high = low - half, high + half
    ax.imshow(colors, origin="lower", extent=(low.real, high.real, low.imag, high.imag), aspect="auto")
    if colorbar:
        ax.figure.colorbar(scale, ax=ax, label="arg D").set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    return ax


def _along_contour(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values)
    if np.ndim(values) != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise ProblemError(
            "Give finite values of D along a contour, such as je.evans(problem, region.boundary()). "
            "D is NaN where a contour touches a cut."
        )
    return np.asarray(values, complex)


def contour_image(values: ArrayLike, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The curve that the (m,) `values` of D trace round the origin. Further keywords style the line.

    Example:
        >>> je.plot.contour_image(je.evans(je.models.boussinesq(), je.Circle(0.15, 0.1).boundary()))
    """
    values, ax = _along_contour(values), new_axes(ax, "Re D", "Im D")
    (line,) = ax.plot(values.real, values.imag, **style)
    steps = abs(np.diff(values))
    tail, head = ((z.real, z.imag) for z in values[np.argmax(steps) :][:2])
    ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": line.get_color(), "mutation_scale": 16})
    ax.plot(0, 0, "k+", markersize=10)
    return ax


def winding(values: ArrayLike, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The change of arg D along the (m,) `values`, in turns. Round a closed contour it ends at the number of zeros.

    It warns if the values are too sparse to follow. `count` samples adaptively, and is the one to trust.

    Example:
        >>> je.plot.winding(je.evans(je.models.boussinesq(), je.Circle(0.15, 0.1).boundary()))
    """
    turns = np.unwrap(np.angle(_along_contour(values))) / (2 * np.pi)
    if abs(np.diff(turns)).max() > _LONGEST_TURN:
        message = "arg D jumps by over a quarter turn, so turns may be missing. Use more points on the contour."
        warn(message)
    ax = new_axes(ax, "position along the contour", "change of arg D / 2π")
    ax.plot(np.linspace(0, 1, len(turns)), turns - turns[0], **style)
    ax.grid(True, alpha=0.3)
    return ax
