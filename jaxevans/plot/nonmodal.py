"""Pictures of the resolvent, of pseudospectra and of transient growth."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.arrays import AnyArray, ArrayLike, HostArray
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.planning.solutions import Functions
from jaxevans.plot.axes import PLANE, new_axes, require, require_components
from jaxevans.plot.modes import points_for
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.nonmodal.resolvent import Pseudospectra, Resolvent
from jaxevans.spectrum.nonmodal.transient import TransientGrowth
from jaxevans.spectrum.search import Spectrum, spectrum_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_EIGENVALUES = 1000  # More than this could not be told apart in a picture.
_FEWEST_CONTOURS = 4  # If whole powers of ten give fewer contours than this, the levels are put closer.


def _eigenvalues(result: Pseudospectra) -> HostArray:
    """The eigenvalues in the map, or as many of them as can be found."""
    low, high = result.lams.flat[[0, -1]]
    try:
        if result.problem is not None:
            return spectrum_in(result.problem, Rectangle(low, high), tol=1e-6, max_count=_MOST_EIGENVALUES).values
    except (ConvergenceError, ProblemError) as error:
        warn(f"Not all eigenvalues are drawn. {error}")
        if (found := getattr(error, "found", None)) is not None:
            return found.values
    return np.zeros(0, complex)


def pseudospectra(
    result: Pseudospectra,
    *,
    levels: int | Sequence[float] | None = None,
    eigenvalues: bool | Spectrum | ArrayLike = True,
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Contours of log₁₀ ε from `pseudospectra`, where ε is one over the gain, with the eigenvalues on top.

    `levels` is a count or the values of log₁₀ ε. The `eigenvalues` are sought in the map's rectangle, unless they are
    given or False. Where the gain is infinite over an area, that is grey.

    Example:
        >>> je.plot.pseudospectra(je.pseudospectra(je.models.channel(), je.Rectangle(-0.6 - 1j, 0.1), 40))
    """
    require(result, Pseudospectra, "pseudospectra")
    finite, infinite = np.isfinite(result.gains), np.isinf(result.gains)
    if min(result.lams.shape) < 2 or not finite.any():
        raise ProblemError("To be drawn, a map needs at least 2 × 2 points, and a finite gain at some of them.")
    ax, plane = new_axes(ax, *PLANE), (result.lams.real, result.lams.imag)
    logs = -np.log10(np.where(infinite, result.gains[finite].max(), result.gains))
    if levels is None:
        whole = range(math.ceil(np.nanmin(logs)), math.floor(np.nanmax(logs)) + 1)
        levels = list(whole) if len(whole) >= _FEWEST_CONTOURS else 2 * _FEWEST_CONTOURS
    lines = ax.contour(*plane, np.ma.masked_invalid(logs), levels=levels, linewidths=1.2)
    if infinite.any():
        ax.contourf(*plane, 1.0 * infinite, levels=[0.5, 1.5], colors="0.8")
    if colorbar:
        ax.figure.colorbar(lines, ax=ax, label=r"$\log_{10}\epsilon$")
    if eigenvalues is not False:
        values = _eigenvalues(result) if eigenvalues is True else np.ravel(getattr(eigenvalues, "values", eigenvalues))  # type: ignore[arg-type]
        ax.plot(values.real, values.imag, ".", color="C3", markersize=5, scalex=False, scaley=False)
    return ax


def _pair(
    functions: Functions | None,
    named: dict[str, Callable[[ArrayLike], AnyArray]],
    x: ArrayLike | None,
    components: int | Sequence[int],
    ax: "Axes | None",
) -> "Axes":
    """The moduli of an optimal input, dashed, and of its output, each scaled to peak at 1."""
    if x is None:
        # Without functions, each says itself why there are none.
        x = 0.0 if functions is None else points_for(functions, lambda x: _scaled(functions(x), (0, 1)))
    each, chosen = {name: np.asarray(function(x)) for name, function in named.items()}, np.atleast_1d(components)
    ax = new_axes(ax, "x", "modulus, over its peak")
    for (name, y), dashes in zip(each.items(), ("--", "-")):
        require_components(components, y.shape[-1])
        for color, (i, heights) in enumerate(zip(chosen, _scaled(y[:, chosen], None).T)):
            ax.plot(x, heights, dashes, color=f"C{color}", label=f"{name} $Y_{{{i}}}$")
    ax.legend(fontsize="small")
    return ax


def _scaled(y: AnyArray, axis: tuple[int, ...] | None) -> HostArray:
    heights = np.nan_to_num(abs(np.asarray(y)), posinf=0)
    peaks = heights.max(axis=axis, keepdims=True)
    return heights / np.where(peaks > 0, peaks, 1)


def resolvent(
    result: Resolvent,
    x: ArrayLike | None = None,
    *,
    components: int | Sequence[int] = 0,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The result of `resolvent`. For one λ, these components of the optimal forcing and its response at the points `x`.

    For several λ it is the gain, against whichever of Im λ and Re λ varies more. Further keywords style that line.

    Example:
        >>> je.plot.resolvent(je.resolvent(je.models.channel(), -1j * np.linspace(0, 1, 101)))
    """
    require(result, Resolvent, "resolvent")
    if np.size(result.lam) == 1:
        return _pair(result._functions, {"forcing": result.forcing, "response": result.response}, x, components, ax)
    lams = np.ravel(result.lam)
    part = int(np.ptp(lams.imag) >= np.ptp(lams.real))
    ax = new_axes(ax, PLANE[part], "gain")
    ax.semilogy((lams.real, lams.imag)[part], np.ravel(result.gain), **style)
    return ax


def transient_growth(result: TransientGrowth, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """G(t) from `transient_growth`, with a dot at its peak. Further keywords style the line.

    Example:
        >>> je.plot.transient_growth(je.transient_growth(je.models.channel(), np.linspace(0, 40, 41)))
    """
    require(result, TransientGrowth, "transient_growth")
    ax, order = new_axes(ax, "t", "G(t)"), np.argsort(result.times, axis=None)
    (line,) = ax.plot(result.times.ravel()[order], result.gains.ravel()[order], **style)
    ax.plot(result.peak_time, result.peak, "o", color=line.get_color())
    return ax


def optimal_disturbance(
    result: TransientGrowth,
    x: ArrayLike | None = None,
    *,
    components: int | Sequence[int] = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """These components of the disturbance that reaches the peak of `transient_growth`, at first and at the peak.

    Example:
        >>> streaks = je.transient_growth(je.models.channel(1000, 0, 2), [50, 100])
        >>> je.plot.optimal_disturbance(streaks, components=(0, 2, 3))
    """
    require(result, TransientGrowth, "transient_growth")
    return _pair(result._functions, {"initial": result.initial, "final": result.final}, x, components, ax)
