"""Pictures of pinch points and of the absolute spectrum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.pinch.point import PinchPoint
from jaxevans.modeling.spreading.statement import SpreadingSpeed
from jaxevans.plot.axes import PLANE, SYMBOLS, new_axes, require
from jaxevans.spectrum.absolute.spectrum import AbsoluteSpectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_branches(ax: "Axes", branches: Sequence[HostArray], labels: Sequence[str], name: str) -> None:
    """Draws each branch with an arrow, which points the way that it moves as the growth is raised."""
    for branch, label, color in zip(branches, labels, ("C0", "C1")):
        ax.plot(branch.real, branch.imag, color=color, label=label)
        tail, head = ((z.real, z.imag) for z in branch[[max(len(branch) - 2, 0), -1]])
        ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0})
    ax.plot(branches[0][0].real, branches[0][0].imag, "o", color="C3", label=name)
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")


def pinch_point(result: PinchPoint, *, ax: "Axes | None" = None) -> "Axes":
    """The two spatial branches that leave a saddle as the growth is raised. At a pinch, the real axis parts their ends.

    Example:
        >>> je.plot.pinch_point(je.pinch_point(je.models.mixing_layer(), 0.43j, "alpha", phase_speed=True))
    """
    require(result, PinchPoint, "pinch_point")
    k = SYMBOLS.get(result.names[0], result.names[0])
    ax = new_axes(ax, f"Re {k}", f"Im {k}")
    ax.axhline(0, color="0.6", linewidth=0.8)
    labels = [k + ("⁺" if branch[-1].imag > 0 else "⁻") for branch in result.branches]
    _draw_branches(ax, result.branches, labels, "pinch point" if result.pinched else "saddle point")
    return ax


def spreading_speed(result: SpreadingSpeed, *, ax: "Axes | None" = None) -> "Axes":
    """The two spatial exponents ν that pinch in the frame of the front, as the growth is raised.

    Example:
        >>> x, t = sympy.symbols("x t")
        >>> u = sympy.Function("u")(x, t)
        >>> je.plot.spreading_speed(je.spreading_speed(u.diff(t) + u.diff(x, 2) + u.diff(x, 4), [u], 0))
    """
    require(result, SpreadingSpeed, "spreading_speed")
    ax = new_axes(ax, "Re ν", "Im ν")
    ax.axvline(0, color="0.6", linewidth=0.8)
    _draw_branches(ax, result.branches, ("decays to the right", "decays to the left"), "the front's rate")
    return ax


def absolute_spectrum(result: AbsoluteSpectrum, *, essential: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The absolute spectrum with its branch points, and with `essential` the curves of the essential spectrum.

    Where both ends have curves of their own, those of the left one are dashed.

    Example:
        >>> je.plot.absolute_spectrum(je.absolute_spectrum(je.models.autocatalysis(), je.Circle(0, 1)))
    """
    require(result, AbsoluteSpectrum, "absolute_spectrum")
    ax, edge = new_axes(ax, *PLANE), result.region.boundary()
    # The essential spectrum is drawn wider, so that it still shows where the absolute spectrum lies on it.
    kinds = [("essential spectrum", "0.7", 4.0, list(result.essential.curves), result.essential.ends)] * essential
    for label, color, width, curves, ends in [*kinds, ("absolute spectrum", "C3", 1.5, result.curves, result.ends)]:
        for curve, end in zip(curves, ends):
            shown = np.where(result.region.contains(curve), curve, np.nan + 0j)
            ax.plot(shown.real, shown.imag, "--" if end == "left" and "right" in ends else "-", color=color, lw=width)
        if len(curves):
            ax.plot([], [], color=color, lw=width, label=label)
    if len(points := result.branch_points):
        ax.plot(points.real, points.imag, "o", color="C3", label="branch points")
    ax.set(xlim=(edge.real.min(), edge.real.max()), ylim=(edge.imag.min(), edge.imag.max()))
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.85", linewidth=0.8, zorder=0)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
