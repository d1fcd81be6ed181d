"""Pictures of spectra."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.plot.axes import PLANE, new_axes, require
from jaxevans.roots.regions import Circle, Rectangle, Region
from jaxevans.spectrum.essential import essential_spectrum
from jaxevans.spectrum.search import Spectrum
from jaxevans.spectrum.stability import Stability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE_ERROR = 0.01  # An error below this share of the picture's width is hidden by the marker.


def _draw_values(ax: "Axes", result: Spectrum, label: str, color: str) -> None:
    for name, chosen, face in ((label, ~result.resonances, color), ("resonances", result.resonances, "none")):
        if len(values := result.values[chosen]):
            ax.plot(values.real, values.imag, "o", color=color, markerfacecolor=face, label=name)
    for value, count, error in zip(result.values, result.multiplicities, result.errors):
        if count > 1:
            ax.annotate(f"×{count}", (value.real, value.imag), (5, 5), textcoords="offset points")
        if error > _VISIBLE_ERROR * np.ptp(ax.get_xlim()):
            rim = Circle(value, error).boundary()
            ax.plot(rim.real, rim.imag, ":", color=color, linewidth=1)


def _draw_essential(ax: "Axes", result: Spectrum, region: Region) -> None:
    try:
        curves = () if result.problem is None else essential_spectrum(result.problem, region).curves
    except ProblemError as error:
        warnings.warn(f"The essential spectrum is not drawn. {error}", stacklevel=3)
        return
    for i, curve in enumerate(curves):
        ax.plot(curve.real, curve.imag, color="0.45", linewidth=2, label=None if i else "essential spectrum")


def _view(result: Stability) -> Rectangle:
    """A square round 0 and all that grows. The radius is mostly far beyond."""
    unstable, neutral = result.unstable, result.neutral
    sizes = np.r_[abs(unstable.values), abs(neutral.values[abs(neutral.values) > neutral.errors])]
    size = 1.2 * max(sizes.max(initial=0), result.essential if np.isfinite(result.essential) else 0)
    size = size or abs(unstable.region.boundary()).max() / 2
    return Rectangle(-size * (1 + 1j), size * (1 + 1j))


def _add_legend(ax: "Axes") -> None:
    """Puts the legend in the top margin, where it can hide no eigenvalue, in as few rows as fit."""
    for columns in range(len(ax.get_legend_handles_labels()[0]), 0, -1):
        legend = ax.legend(
            fontsize="small", loc="upper center", ncols=columns, handlelength=1.2, columnspacing=1, borderaxespad=0.2
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            break


def spectrum(result: Spectrum | Stability, *, essential: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The result of `eigenvalues`, `nearest` or `stability`, with the region that was searched.

    With `essential`, the curves of the essential spectrum are drawn too. Resonances are hollow, and a multiple
    eigenvalue is marked with its multiplicity. An error large enough to see is a dotted circle, and a part of the
    region that could not be resolved is grey.

    Example:
        >>> je.plot.spectrum(je.stability(je.models.boussinesq()))
    """
    found = result.unstable if isinstance(result, Stability) else result
    require(found, Spectrum, "eigenvalues, je.nearest or je.stability")
    ax, view = new_axes(ax, *PLANE), _view(result) if isinstance(result, Stability) else found.region
    edge = view.boundary()
    ax.update_datalim(np.c_[edge.real, edge.imag])
    # The curves are unbounded, so they have no say in the limits.
    ax.margins(0.15)
    ax.autoscale_view()
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    edge = found.region.boundary()
    ax.fill(edge.real, edge.imag, facecolor=("C0", 0.08), edgecolor="C0", linestyle="--", label="region")
    for i, edge in enumerate(part.boundary(5) for part in found.excluded if part not in found.unresolved):
        ax.fill(edge.real, edge.imag, color="C1", linewidth=1, zorder=2.5, label=None if i else "left out")
    for i, edge in enumerate(part.boundary(5) for part in found.unresolved):
        ax.fill(edge.real, edge.imag, color="0.8", linewidth=0.5, label=None if i else "unresolved")
    if essential:
        _draw_essential(ax, found, view)
    if isinstance(result, Stability):
        _draw_values(ax, result.neutral, "neutral", "C2")
        _draw_values(ax, result.unstable, "unstable", "C3")
        ax.set_title({True: "stable", False: "unstable", None: "not settled"}[result.stable])
    else:
        _draw_values(ax, result, "eigenvalues", "C3")
    ax.set(**limits)
    _add_legend(ax)
    return ax
