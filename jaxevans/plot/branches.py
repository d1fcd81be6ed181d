"""Bifurcation diagrams."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxevans.continuation.branches.results import TITLES, Branch
from jaxevans.errors import ProblemError
from jaxevans.plot.axes import SYMBOLS, new_axes, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"fold": "o", "hopf": "D", "branch": "s", "essential": "^"}
_BETWEEN = 8  # Each step is drawn with this many points, so that the curve looks smooth.


def branch(result: Branch, *, measure: str | None = None, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The result of `branch`: solid where it is stable, dashed where it is not, and with its special points marked.

    Where the stability is not known, it is dotted. Further keywords style the line.

    Args:
        result: the branch.
        measure: what is drawn against the parameter: "norm" or "speed". By default it is the norm, or for the curve of
            a fold or of a Hopf point, the other parameter.
        ax: the axes to draw on, such as those of another branch.

    Example:
        >>> je.plot.branch(je.branch(pulse, "epsilon", (0.005, 0.02)), measure="speed")
    """
    require(result, Branch, "branch")
    others = {name: values for name, values in result.params.items() if name != result.name}
    measures = others | {"norm": result.norms, "speed": result.speeds}
    measure = next(iter(measures)) if measure is None else measure
    if measure not in measures or np.isnan(measures[measure]).all():
        known = [name for name, values in measures.items() if not np.isnan(values).all()]
        raise ProblemError(f"`measure` must be one of {known} for this branch, not {measure!r}.")
    ax = new_axes(ax, SYMBOLS.get(result.name, result.name), SYMBOLS.get(measure, measure))
    xy, label = np.c_[result.parameter, measures[measure]], style.pop("label", None)
    (key,) = ax.plot(*xy[:1].T, label=label, **{"marker": "." if len(xy) == 1 else "", **style})
    if len(xy) > 1:
        # An interpolant that never overshoots turns exactly at a fold, which is one of the points.
        lengths, distinct = np.unique(result._lengths, return_index=True)
        smooth = scipy.interpolate.PchipInterpolator(lengths, xy[distinct])
        lines = np.full(len(xy) - 1, "-", object)
        if result.stable is not None and result.counts is not None:
            lines[~(result.stable[1:] & result.stable[:-1])] = "--"
            lines[np.minimum(result.counts[1:], result.counts[:-1]) < 0] = ":"
        for run in np.split(np.arange(len(lines)), 1 + np.flatnonzero(lines[1:] != lines[:-1])):
            along = np.linspace(result._lengths[run], result._lengths[run + 1], _BETWEEN, axis=1).ravel()
            ax.plot(*smooth(along).T, **{"color": key.get_color(), "linestyle": lines[run[0]], **style})
    named = ax.get_legend_handles_labels()[1]
    for kind, marker in _MARKERS.items():
        if indices := [point.index for point in result.points if point.kind == kind]:
            title = None if TITLES[kind] in named else TITLES[kind]
            ax.plot(*xy[indices].T, marker, color="black", markerfacecolor="white", markersize=5, label=title, zorder=3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax
