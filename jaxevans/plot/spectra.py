"""Pictures of spectra."""

import warnings
from typing import TYPE_CHECKING

from jaxevans.errors import ProblemError
from jaxevans.plot.axes import PLANE, new_axes, require
from jaxevans.spectrum.essential import essential_spectrum
from jaxevans.spectrum.search import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spectrum(result: Spectrum, *, essential: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The result of `eigenvalues`, with its region and, if `essential`, the curves of the essential spectrum.

    Resonances are hollow, and a multiple eigenvalue is marked with its multiplicity.

    Example:
        >>> je.plot.spectrum(je.eigenvalues(je.models.boussinesq(), je.HalfDisk(1.0, 0.02)))
    """
    require(result, Spectrum, "eigenvalues")
    ax, edge = new_axes(ax, *PLANE), result.region.boundary()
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
