"""Pictures along x."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.modeling.strips.profile import NonplanarProfile
from jaxevans.plot import strips
from jaxevans.plot.axes import new_axes, require
from jaxevans.spectrum.eigenfunction import Eigenfunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _where_it_varies(function: Any, nodes: np.ndarray) -> np.ndarray:
    """Points that leave out the flat tails of a function, which on an infinite interval are most of the mesh."""
    x = np.interp(np.linspace(0, len(nodes) - 1, 1024), np.arange(len(nodes)), nodes)
    y = np.asarray(function(x)).reshape(len(x), -1)
    y = np.where(np.isfinite(y), y, 0)  # a component may be infinite at a singular end
    left, right = (np.flatnonzero((abs(y - end) >= 2e-3 * abs(y - end).max()).any(axis=1)) for end in y[[0, -1]])
    return np.linspace(x[max(left[0] - 1, 0)], x[min(right[-1] + 1, len(x) - 1)], 1024)


def eigenfunction(
    mode: Eigenfunction, x: Any = None, *, components: int | Sequence[int] = 0, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Components of Y, counted from 0, from `eigenfunction`: real parts solid, and imaginary parts, if any, dashed.

    By default the (m,) points `x` cover the interval, less any infinite tails. Further keywords style the lines.
    On a strip, the real part of one component of u is drawn over (x, y), scaled so that it peaks at 1.

    Example:
        >>> je.plot.eigenfunction(je.eigenfunction(je.models.ekman(), 0.002 - 0.117j), components=(0, 4))
    """
    require(mode, Eigenfunction, "eigenfunction")
    if mode.width is not None:
        return strips.mode(mode, x, components, ax, style)
    if x is None:
        infinite = np.isinf(mode._solution.interval)
        a, b = np.where(infinite, _where_it_varies(mode, mode.mesh)[[0, -1]], mode.mesh[[0, -1]])
        x = np.linspace(a, b, 1024)
    y, chosen = mode(x), np.atleast_1d(components)
    if not all(i in range(y.shape[-1]) for i in chosen):
        raise ProblemError(f"Y has the components 0 to {y.shape[-1] - 1}, but `components` is {components!r}.")
    ax = new_axes(ax, "x", "Y")
    for i in chosen:
        finite = y[np.isfinite(y[:, i]), i]
        name, is_complex = f"$Y_{{{i}}}$", abs(finite.imag).max() > 1e-6 * abs(finite).max()
        (line,) = ax.plot(x, y[:, i].real, **{"label": f"Re {name}" if is_complex else name, **style})
        if is_complex:
            ax.plot(x, y[:, i].imag, "--", color=line.get_color(), label=None if "label" in style else f"Im {name}")
    ax.legend(fontsize="small")
    return ax


def profile(
    wave: Any, x: Any = None, *, labels: Sequence[str] | None = None, component: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """Each component of a `wave_profile`, over its front by default, or of any function of the (m,) points `x`.

    A front that is not planar is drawn over (x, y), with one `component` as colour.

    Example:
        >>> je.plot.profile(je.wave_profile(je.models.autocatalysis()), labels=("u", "v"))
    """
    if isinstance(wave, NonplanarProfile):
        return strips.front(wave, x, component, labels, ax)
    if not callable(wave) or (x is None and not hasattr(wave, "_edges")):
        raise ProblemError("This plot takes the result of je.wave_profile, or a function and the points `x`.")
    x = _where_it_varies(wave, np.asarray(wave._edges)) if x is None else np.asarray(x, float)
    columns = np.asarray(wave(x)).reshape(len(x), -1).T
    labels = [f"$u_{{{i}}}$" for i in range(len(columns))] if labels is None else labels
    if len(labels) != len(columns):
        raise ProblemError(f"The profile has {len(columns)} components, but {len(labels)} labels were given.")
    ax = new_axes(ax, "x", "profile")
    for column, label in zip(columns, labels):
        ax.plot(x, column, label=label)
    ax.legend(fontsize="small")
    return ax
