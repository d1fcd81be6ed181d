"""Pictures along parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.continuation.neutral import NeutralCurve
from jaxevans.continuation.track import Track
from jaxevans.plot.axes import PLANE, SYMBOLS, new_axes, require, require_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONSTANT = 1e-6  # A parameter that varies by less than this part of itself is constant along the curve.
_TOUCHES = 1e-9  # An end of the curve that is this near an edge of its bounding square lies on that edge.
_BAND = 0.04  # Beside a curve with a loose end, a band of this share of that square is shaded.


def track(result: Track, *, part: str = "real", ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The result of `track`: the "real" or "imag" `part` of λ against the parameter, or its path in the "plane".

    Dotted lines mark the crossings, and in the plane a ring marks the first value. Further keywords style the line.

    Example:
        >>> je.plot.track(je.track(je.models.ekman(), 0.002 - 0.117j, "reynolds", np.linspace(100, 200, 11)))
    """
    require(result, Track, "track")
    require_part(part)
    parameter, crossings, label = result.parameter, result.crossings, SYMBOLS.get(result.name, result.name)
    if np.iscomplexobj(parameter):
        parameter = np.cumsum(abs(np.diff(parameter, prepend=parameter[:1])))
        crossings, label = crossings[:0], f"distance along the path in {label}"
    order = np.argsort(parameter, kind="stable")
    values, style = result.values[order], {"marker": ".", **style}
    if part == "plane":
        ax = new_axes(ax, *PLANE)
        (line,) = ax.plot(values.real, values.imag, **style)
        ax.plot(result.values[:1].real, result.values[:1].imag, "o", color=line.get_color(), markerfacecolor="none")
        return ax
    ax = new_axes(ax, label, PLANE[part == "imag"])
    (line,) = ax.plot(parameter[order], getattr(values, part), **style)
    if len(crossings) and np.ptp(np.sign(getattr(values, part))):
        ax.axhline(0, color="0.6", linewidth=0.8)
    for crossing in crossings:
        ax.axvline(crossing, color=line.get_color(), linestyle=":")
    return ax


def _unstable_side(curve: NeutralCurve) -> np.ndarray:
    """A polygon, as (m, 2), on the left of the curve."""
    low, size = curve.points.min(axis=0), np.ptp(curve.points, axis=0)
    size = np.where(size > _CONSTANT * abs(low), size, np.maximum(abs(low), 1))
    z = (curve.points - low) / size @ [1, 1j]  # in the unit square
    corners = np.array([0, 1, 1 + 1j, 1j])
    touched = abs(np.array([z.imag, 1 - z.real, 1 - z.imag, z.real])[:, [0, -1]]) < _TOUCHES  # (edge, end)
    if curve.closed:
        frame = 1.1 * (np.r_[corners, 0] - 0.5 - 0.5j) + 0.5 + 0.5j
        outline = z if (z[:-1].conj() * z[1:]).imag.sum() > 0 else np.r_[z, frame, z[0]]
    elif touched.any(axis=0).all() and min(np.ptp(z.real), np.ptp(z.imag)) > 0.5:
        # The curve cuts its bounding box in two: go on anticlockwise round the box, from its end to its start.
        angles = np.angle((np.r_[z[0], corners] - 0.5 - 0.5j) / (z[-1] - 0.5 - 0.5j)) % (2 * np.pi)
        outline = np.r_[z, corners[np.argsort(angles[1:])][np.sort(angles[1:]) < angles[0]]]
    else:
        # Nothing is known beyond a loose end, so only a band along the curve is shaded.
        normals = curve.normals * size @ [1, 1j]
        outline = np.r_[z, (z + _BAND * np.exp(1j * np.angle(normals)))[::-1]]
    return low + size * np.c_[outline.real, outline.imag]


def neutral_curve(curve: NeutralCurve, *, shade: bool = True, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The result of `neutral_curve`, with its unstable side shaded. Further keywords style the line.

    Example:
        >>> je.plot.neutral_curve(je.neutral_curve(je.models.ekman(), 0.002 - 0.117j, ("epsilon", "gamma")))
    """
    require(curve, NeutralCurve, "neutral_curve")
    ax = new_axes(ax, *(SYMBOLS.get(name, name) for name in curve.vary))
    (line,) = ax.plot(*curve.points.T, **style)
    if shade:
        ax.fill(*_unstable_side(curve).T, color=line.get_color(), alpha=0.15, linewidth=0)
    if style.get("label"):
        ax.legend(fontsize="small")
    return ax
