"""Pictures of a stability map and of a periodic problem's spectrum."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.continuation.stability_map import StabilityMap
from jaxevans.plot.axes import PLANE, SYMBOLS, library, new_axes, require, require_part
from jaxevans.spectrum.floquet import FloquetSpectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOT = 0.005  # A band that is shorter than this share of the region is drawn as a dot.


def _marks(result: StabilityMap) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """The points that a growth does not describe, and how each kind is drawn."""
    kinds = [
        (result.unstable & (result.counts == 0), {"marker": "s", "color": "C1", "label": "essential spectrum grows"}),
        (~result.settled & ~result.failed, {"marker": ".", "color": "0.6", "label": "not settled"}),
        (result.failed, {"marker": "x", "color": "k", "label": "failed"}),
    ]
    return [(where, style | {"linestyle": "", "markersize": 4}) for where, style in kinds if where.any()]


def stability_map(result: StabilityMap, *, colorbar: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The result of `stability_map`: the greatest growth where there is any, the boundary, and its corners.

    Example:
        >>> je.plot.stability_map(je.stability_map(je.models.boussinesq(), {"c": np.linspace(0, 0.9, 10)}))
    """
    require(result, StabilityMap, "stability_map")
    labels, orders = [SYMBOLS.get(name, name) for name in result.axes], [np.argsort(a) for a in result.axes.values()]
    values, growth = [a[order] for a, order in zip(result.axes.values(), orders)], result.growth[np.ix_(*orders)]
    places = np.meshgrid(*result.axes.values(), indexing="ij")
    ax = new_axes(ax, labels[0], labels[1] if len(labels) > 1 else "greatest growth")
    if len(values) == 1:
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(values[0], growth, "o-", color="C3", markersize=4, label="unstable")
        stable = result.settled & ~result.unstable
        ax.plot(places[0][stable], 0 * places[0][stable], "o", color="C0", markersize=4, label="stable")
        for i, threshold in enumerate(result.curves):
            ax.axvline(threshold.item(), color="k", linestyle=":", label=None if i else "threshold")
        places = (places[0], 0 * places[0])
    else:
        # The palest red is left out, so that weak growth stands out from none.
        reds = library().colors.ListedColormap(library().colormaps["Reds"](np.linspace(0.15, 1, 256)))
        cells = ax.pcolormesh(*values, np.ma.masked_invalid(growth.T), cmap=reds, vmin=0, shading="nearest")
        if colorbar and np.isfinite(growth).any():
            ax.figure.colorbar(cells, ax=ax, label="greatest growth")
        for curve in result.curves:
            ax.plot(*curve.T, color="k", linewidth=1.2)
        if len(result.corners):
            ax.plot(*result.corners.T, "o", color="k", markerfacecolor="w", markersize=5, label="change of mode")
    for where, style in _marks(result):
        ax.plot(*(place[where] for place in places), **style)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def floquet_spectrum(result: FloquetSpectrum, *, part: str = "plane", ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The curves from `floquet_spectrum` in the "plane", or their "real" or "imag" `part` against the phase.

    Further keywords style the lines.

    Example:
        >>> mathieu = je.periodic(lambda x, lam, p: [[0, 1], [2 * jnp.cos(2 * x) - lam, 0]], (0, jnp.pi))
        >>> je.plot.floquet_spectrum(je.floquet_spectrum(mathieu, je.Circle(0, 10)), part="real")
    """
    require(result, FloquetSpectrum, "floquet_spectrum")
    require_part(part)
    ax = new_axes(ax, *(PLANE if part == "plane" else ("phase", PLANE[part == "imag"])))
    style, edge = {"color": "C3", **style}, result.region.boundary()
    if part == "plane":
        ax.plot(edge.real, edge.imag, "--", color="C0", linewidth=0.8)
    else:
        ax.set_xticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    for curve, phases in zip(result.curves, result.phases):
        x, y = (curve.real, curve.imag) if part == "plane" else (phases, getattr(curve, part))
        wraps = np.flatnonzero(np.diff(phases) < 0) + 1
        # A line would not show a band that is narrower than itself.
        tiny = part == "plane" and abs(curve - curve[0]).max() < _DOT * abs(edge - edge[0]).max()
        ax.plot(np.insert(x, wraps, np.nan), np.insert(y, wraps, np.nan), **{"marker": "." if tiny else "", **style})
        style.pop("label", None)
    return ax
