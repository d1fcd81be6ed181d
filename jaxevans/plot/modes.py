"""Pictures along x."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.arrays import AnyArray, ArrayLike, HostArray
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import TINY
from jaxevans.modeling.pdes.steady import SteadyState
from jaxevans.modeling.strips.profile import NonplanarProfile
from jaxevans.modeling.waves.profile import WaveProfile, mesh_of
from jaxevans.planning.solutions import Functions
from jaxevans.plot import strips
from jaxevans.plot.axes import VISIBLY_COMPLEX, new_axes, require, require_components, varying_span
from jaxevans.profiles.mesh import subdivided
from jaxevans.spectrum.eigenfunction import Eigenfunction, functions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OfPoints = Callable[[HostArray], AnyArray]  # from (m,) points to the (m, ...) values there

_POINTS = 1024  # A line has this many points, which is about one for each pixel.
_VISIBLE = 2e-3  # A tail that differs from its limit by less than this share of the range is left out of the view.


def _where_it_varies(function: OfPoints, nodes: np.ndarray) -> np.ndarray:
    """Points that leave out the flat tails of a function, which on an infinite interval are most of the mesh."""
    x = subdivided(nodes, _POINTS - 1)
    y = np.asarray(function(x)).reshape(len(x), -1)
    y = np.where(np.isfinite(y), y, 0)  # a component may be infinite at a singular end
    return np.linspace(*varying_span(x, y, _VISIBLE), _POINTS)


def points_for(whole: Functions | SteadyState, function: OfPoints) -> np.ndarray:
    """The interval of the `whole`, less the tails of a function at infinite ends."""
    a, b = np.where(np.isinf(whole.interval), _where_it_varies(function, whole.mesh)[[0, -1]], whole.mesh[[0, -1]])
    return np.linspace(a, b, _POINTS)


def draw_parts(ax: "Axes", x: HostArray, y: np.ndarray, name: str, style: dict[str, Any]) -> None:
    finite = y[np.isfinite(y)]
    is_complex = abs(finite.imag).max() > VISIBLY_COMPLEX * abs(finite).max()
    (line,) = ax.plot(x, y.real, **{"label": f"Re {name}" if is_complex else name, **style})
    if is_complex:
        ax.plot(x, y.imag, "--", color=line.get_color(), label=None if "label" in style else f"Im {name}")


def eigenfunction(
    mode: Eigenfunction,
    x: ArrayLike | None = None,
    *,
    components: int | Sequence[int] = 0,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Components of Y, counted from 0, from `eigenfunction`: real parts solid, and imaginary parts, if any, dashed.

    By default the (m,) points `x` cover the interval, less any infinite tails. Further keywords style the lines.
    On a strip, the real part of one component of u is drawn over (x, y), scaled so that it peaks at 1.

    Example:
        >>> je.plot.eigenfunction(je.eigenfunction(je.models.ekman(), 0.002 - 0.117j), components=(0, 4))
    """
    require(mode, Eigenfunction, "eigenfunction")
    if mode.width is not None:
        return strips.mode(mode, mode.width, x, components, ax, style)
    x = points_for(functions_of(mode), mode) if x is None else np.asarray(x, float)
    y, chosen = mode(x), np.atleast_1d(components)
    require_components(components, y.shape[-1])
    ax = new_axes(ax, "x", "Y")
    for i in chosen:
        draw_parts(ax, x, np.asarray(y[:, i]), f"$Y_{{{i}}}$", style)
    ax.legend(fontsize="small")
    return ax


def profile(
    wave: WaveProfile | SteadyState | NonplanarProfile | OfPoints,
    x: ArrayLike | None = None,
    *,
    labels: Sequence[str] | None = None,
    component: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each component of a `wave_profile` or a `steady_state`, or of any function of the (m,) points `x`.

    A front that is not planar is drawn over (x, y), with one `component` as colour.

    Example:
        >>> je.plot.profile(je.wave_profile(je.models.autocatalysis()), labels=("u", "v"))
    """
    if isinstance(wave, NonplanarProfile):
        return strips.front(wave, x, component, labels, ax)
    if x is None and isinstance(wave, SteadyState):
        x = points_for(wave, wave)
    if x is None and isinstance(wave, WaveProfile):
        x = _where_it_varies(wave, mesh_of(wave))
    if not callable(wave) or x is None:
        raise ProblemError(
            "This plot takes the result of je.wave_profile or je.steady_state, or a function and points `x`."
        )
    x = np.asarray(x, float)
    columns = np.asarray(wave(x)).reshape(len(x), -1).T
    labels = [f"$u_{{{i}}}$" for i in range(len(columns))] if labels is None else labels
    if len(labels) != len(columns):
        raise ProblemError(f"The profile has {len(columns)} components, but {len(labels)} labels were given.")
    ax = new_axes(ax, "x", "profile")
    for column, label in zip(columns, labels):
        draw_parts(ax, x, column, label, {})
    ax.legend(fontsize="small")
    return ax


def sensitivity(
    mode: Eigenfunction,
    x: ArrayLike | None = None,
    *,
    entries: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Where in x a simple eigenvalue is sensitive to A, from the result of `eigenfunction`.

    A change δA in the entry (i, j) moves λ by ∫ Zᵢ Yⱼ δA dx. For each of `entries` that weight is drawn, with its real
    part solid and its imaginary part dashed. Without them, the line is the root mean square of all those weights, with
    each component scaled to peak at 1, so that the units of Y do not matter. The rest is as for `eigenfunction`.

    Example:
        >>> je.plot.sensitivity(je.eigenfunction(je.models.boussinesq(), 0.1559), entries=(3, 0))
    """
    require(mode, Eigenfunction, "eigenfunction")

    def overlap(x: HostArray) -> np.ndarray:
        parts = (np.nan_to_num(abs(np.asarray(a)), posinf=0) for a in (mode.adjoint(x), mode(x)))
        return np.sqrt(np.prod([np.mean((a / (a.max(axis=0) + TINY)) ** 2, axis=1) for a in parts], axis=0))

    x = points_for(functions_of(mode), overlap) if x is None else np.asarray(x, float)
    z, y = np.asarray(mode.adjoint(x)), np.asarray(mode(x))
    pairs = np.zeros((0, 2), int) if entries is None else np.atleast_2d(entries)
    if pairs.shape[1:] != (2,) or not np.isin(pairs, range(y.shape[-1])).all():
        raise ProblemError(f"`entries` must be pairs (i, j) from 0 to {y.shape[-1] - 1}, not {entries!r}.")
    ax = new_axes(ax, "x", "relative sensitivity" if entries is None else "δλ / (δA δx)")
    if entries is None:
        (line,) = ax.plot(x, heights := overlap(x), **style)
        ax.fill_between(x, heights, color=line.get_color(), alpha=0.15, linewidth=0)
        return ax
    for i, j in pairs:
        draw_parts(ax, x, z[:, i] * y[:, j], f"$Z_{{{i}}} Y_{{{j}}}$", style)
    ax.legend(fontsize="small")
    return ax
