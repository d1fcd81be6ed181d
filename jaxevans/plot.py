"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.continuation.neutral import NeutralCurve
from jaxevans.continuation.track import Track
from jaxevans.errors import AccuracyWarning, ProblemError
from jaxevans.spectrum.eigenfunction import Eigenfunction
from jaxevans.spectrum.essential import essential_spectrum
from jaxevans.spectrum.maps import EvansMap
from jaxevans.spectrum.search import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "contour_image",
    "eigenfunction",
    "modulus",
    "neutral_curve",
    "phase_portrait",
    "profile",
    "spectrum",
    "track",
    "winding",
    "zero_lines",
]

_PLANE = ("Re λ", "Im λ")
_SYMBOLS = {
    **dict(zip(("alpha", "beta", "gamma", "delta", "epsilon", "theta", "kappa", "mu", "nu", "sigma"), "αβγδεθκμνσ")),
    **{"omega": "ω", "prandtl": "Pr", "rayleigh": "Ra", "reynolds": "Re"},
}


def _matplotlib() -> Any:
    try:
        import matplotlib
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install it with: pip install "jaxevans[plot]"') from error
    return matplotlib


def _axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        _matplotlib()
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _require(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise ProblemError(f"This plot takes the result of je.{maker}, not a {type(result).__name__}.")


def spectrum(result: Spectrum, *, essential: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The result of `eigenvalues`, with its region and, if `essential`, the curves of the essential spectrum.

    Resonances are hollow, and a multiple eigenvalue is marked with its multiplicity.

    Example:
        >>> je.plot.spectrum(je.eigenvalues(je.models.boussinesq(), je.HalfDisk(1.0, 0.02)))
    """
    _require(result, Spectrum, "eigenvalues")
    ax, edge = _axes(ax, *_PLANE), result.region.boundary()
    ax.fill(edge.real, edge.imag, facecolor=("C0", 0.08), edgecolor="C0", linestyle="--", label="region")
    try:
        curves = essential_spectrum(result.problem, result.region).curves if essential else ()
    except ProblemError as error:
        warnings.warn(f"The essential spectrum is not drawn. {error}", stacklevel=2)
        curves = ()
    # The curves are unbounded, so the region sets the view.
    ax.margins(0.15)
    view = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for i, curve in enumerate(curves):
        ax.plot(curve.real, curve.imag, color="0.45", linewidth=2, label=None if i else "essential spectrum")
    for label, chosen, face in (("eigenvalues", ~result.resonances, "C3"), ("resonances", result.resonances, "none")):
        if len(values := result.values[chosen]):
            ax.plot(values.real, values.imag, "o", color="C3", markerfacecolor=face, label=label)
    for value, count in zip(result.values, result.multiplicities):
        if count > 1:
            ax.annotate(f"×{count}", (value.real, value.imag), (5, 5), textcoords="offset points")
    ax.set(**view)
    # In the margin, where it can hide no eigenvalue.
    ax.legend(fontsize="small", loc="upper center", ncols=4, handlelength=1.2, columnspacing=1, borderaxespad=0.2)
    return ax


def _map_axes(result: EvansMap, ax: "Axes | None") -> "Axes":
    _require(result, EvansMap, "evans_map")
    if min(result.lams.shape) < 2 or not np.isfinite(result.logs).any():
        raise ProblemError("To be drawn, a map needs at least 2 × 2 points, and D must be defined at some of them.")
    return _axes(ax, *_PLANE)


def modulus(result: EvansMap, *, levels: Any = 20, colorbar: bool = True, ax: "Axes | None" = None) -> "Axes":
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
    values = np.exp(np.clip(size, -300, 300) + 1j * result.logs.imag)  # a positive factor moves neither line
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
    library, defined = _matplotlib(), np.isfinite(result.logs)
    logs = np.where(defined, result.logs, 0)
    wheel = library.colors.ListedColormap(0.25 + 0.75 * library.colormaps["hsv"](np.arange(256)))
    scale = library.cm.ScalarMappable(library.colors.Normalize(-np.pi, np.pi), wheel)
    colors = scale.to_rgba((logs.imag + np.pi) % (2 * np.pi) - np.pi)
    colors[..., :3] *= 0.8 + 0.2 * (logs.real / np.log(2) % 1)[..., None]
    colors[..., 3] = defined
    half = (result.lams[1, 1] - low) / 2
    low, high = low - half, high + half
    ax.imshow(colors, origin="lower", extent=(low.real, high.real, low.imag, high.imag), aspect="auto")
    if colorbar:
        ax.figure.colorbar(scale, ax=ax, label="arg D").set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    return ax


def _along_contour(values: Any) -> np.ndarray:
    if np.ndim(values) != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise ProblemError(
            "Give finite values of D along a contour, such as je.evans(problem, region.boundary()). "
            "D is NaN where a contour touches a cut."
        )
    return np.asarray(values, complex)


def contour_image(values: Any, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The curve that the (m,) `values` of D trace round the origin. Further keywords style the line.

    Example:
        >>> je.plot.contour_image(je.evans(je.models.boussinesq(), je.Circle(0.15, 0.1).boundary()))
    """
    values, ax = _along_contour(values), _axes(ax, "Re D", "Im D")
    (line,) = ax.plot(values.real, values.imag, **style)
    steps = abs(np.diff(values))
    tail, head = ((z.real, z.imag) for z in values[np.argmax(steps) :][:2])
    ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": line.get_color(), "mutation_scale": 16})
    ax.plot(0, 0, "k+", markersize=10)
    return ax


def winding(values: Any, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The change of arg D along the (m,) `values`, in turns. Round a closed contour it ends at the number of zeros.

    It warns if the values are too sparse to follow. `count` samples adaptively, and is the one to trust.

    Example:
        >>> je.plot.winding(je.evans(je.models.boussinesq(), je.Circle(0.15, 0.1).boundary()))
    """
    turns = np.unwrap(np.angle(_along_contour(values))) / (2 * np.pi)
    if abs(np.diff(turns)).max() > 0.25:
        message = "arg D jumps by over a quarter turn, so turns may be missing. Use more points on the contour."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    ax = _axes(ax, "position along the contour", "change of arg D / 2π")
    ax.plot(np.linspace(0, 1, len(turns)), turns - turns[0], **style)
    ax.grid(True, alpha=0.3)
    return ax


def _where_it_varies(function: Any, nodes: np.ndarray) -> np.ndarray:
    """Points that leave out the flat tails of a function, which on an infinite interval are most of the mesh."""
    x = np.interp(np.linspace(0, len(nodes) - 1, 1024), np.arange(len(nodes)), nodes)
    y = np.asarray(function(x)).reshape(len(x), -1)
    left, right = (np.flatnonzero((abs(y - end) >= 2e-3 * abs(y - end).max()).any(axis=1)) for end in y[[0, -1]])
    return np.linspace(x[max(left[0] - 1, 0)], x[min(right[-1] + 1, len(x) - 1)], 1024)


def eigenfunction(
    mode: Eigenfunction, x: Any = None, *, components: int | Sequence[int] = 0, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Components of Y, counted from 0, from `eigenfunction`: real parts solid, and imaginary parts, if any, dashed.

    By default the (m,) points `x` cover the interval, less any infinite tails. Further keywords style the lines.

    Example:
        >>> je.plot.eigenfunction(je.eigenfunction(je.models.ekman(), 0.002 - 0.117j), components=(0, 4))
    """
    _require(mode, Eigenfunction, "eigenfunction")
    if x is None:
        infinite = np.isinf(mode._solution.system.form.interval)
        a, b = np.where(infinite, _where_it_varies(mode, mode.mesh)[[0, -1]], mode.mesh[[0, -1]])
        x = np.linspace(a, b, 1024)
    y, chosen = mode(x), np.atleast_1d(components)
    if not all(i in range(y.shape[-1]) for i in chosen):
        raise ProblemError(f"Y has the components 0 to {y.shape[-1] - 1}, but `components` is {components!r}.")
    ax = _axes(ax, "x", "Y")
    for i in chosen:
        name, is_complex = f"$Y_{{{i}}}$", abs(y[:, i].imag).max() > 1e-6 * abs(y[:, i]).max()
        (line,) = ax.plot(x, y[:, i].real, **{"label": f"Re {name}" if is_complex else name, **style})
        if is_complex:
            ax.plot(x, y[:, i].imag, "--", color=line.get_color(), label=None if "label" in style else f"Im {name}")
    ax.legend(fontsize="small")
    return ax


def profile(wave: Any, x: Any = None, *, labels: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """Each component of a `wave_profile`, over its front by default, or of any function of the (m,) points `x`.

    Example:
        >>> je.plot.profile(je.wave_profile(je.models.autocatalysis()), labels=("u", "v"))
    """
    if not callable(wave) or (x is None and not hasattr(wave, "_edges")):
        raise ProblemError("This plot takes the result of je.wave_profile, or a function and the points `x`.")
    x = _where_it_varies(wave, np.asarray(wave._edges)) if x is None else np.asarray(x, float)
    columns = np.asarray(wave(x)).reshape(len(x), -1).T
    labels = [f"$u_{{{i}}}$" for i in range(len(columns))] if labels is None else labels
    if len(labels) != len(columns):
        raise ProblemError(f"The profile has {len(columns)} components, but {len(labels)} labels were given.")
    ax = _axes(ax, "x", "profile")
    for column, label in zip(columns, labels):
        ax.plot(x, column, label=label)
    ax.legend(fontsize="small")
    return ax


def track(result: Track, *, part: str = "real", ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The result of `track`: the "real" or "imag" `part` of λ against the parameter, or its path in the "plane".

    Dotted lines mark the crossings, and in the plane a ring marks the first value. Further keywords style the line.

    Example:
        >>> je.plot.track(je.track(je.models.ekman(), 0.002 - 0.117j, "reynolds", np.linspace(100, 200, 11)))
    """
    _require(result, Track, "track")
    if part not in ("real", "imag", "plane"):
        raise ProblemError(f'`part` must be "real", "imag" or "plane", not {part!r}.')
    order = np.argsort(result.parameter)
    values, style = result.values[order], {"marker": ".", **style}
    if part == "plane":
        ax = _axes(ax, *_PLANE)
        (line,) = ax.plot(values.real, values.imag, **style)
        ax.plot(result.values[:1].real, result.values[:1].imag, "o", color=line.get_color(), markerfacecolor="none")
        return ax
    ax = _axes(ax, _SYMBOLS.get(result.name, result.name), _PLANE[part == "imag"])
    (line,) = ax.plot(result.parameter[order], getattr(values, part), **style)
    if len(result.crossings) and np.ptp(np.sign(getattr(values, part))):
        ax.axhline(0, color="0.6", linewidth=0.8)
    for crossing in result.crossings:
        ax.axvline(crossing, color=line.get_color(), linestyle=":")
    return ax


def _unstable_side(curve: NeutralCurve) -> np.ndarray:
    """A polygon, as (m, 2), on the left of the curve."""
    low, size = curve.points.min(axis=0), np.ptp(curve.points, axis=0)
    size = np.where(size > 1e-6 * abs(low), size, np.maximum(abs(low), 1))
    z = (curve.points - low) / size @ [1, 1j]  # in the unit square
    corners = np.array([0, 1, 1 + 1j, 1j])
    touched = abs(np.array([z.imag, 1 - z.real, 1 - z.imag, z.real])[:, [0, -1]]) < 1e-9  # (edge, end)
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
        outline = np.r_[z, (z + 0.04 * np.exp(1j * np.angle(normals)))[::-1]]
    return low + size * np.c_[outline.real, outline.imag]


def neutral_curve(curve: NeutralCurve, *, shade: bool = True, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The result of `neutral_curve`, with its unstable side shaded. Further keywords style the line.

    Example:
        >>> je.plot.neutral_curve(je.neutral_curve(je.models.ekman(), 0.002 - 0.117j, ("epsilon", "gamma")))
    """
    _require(curve, NeutralCurve, "neutral_curve")
    ax = _axes(ax, *(_SYMBOLS.get(name, name) for name in curve.vary))
    (line,) = ax.plot(*curve.points.T, **style)
    if shade:
        ax.fill(*_unstable_side(curve).T, color=line.get_color(), alpha=0.15, linewidth=0)
    if style.get("label"):
        ax.legend(fontsize="small")
    return ax
