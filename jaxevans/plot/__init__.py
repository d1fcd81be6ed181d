"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxevans.plot.evans import contour_image, modulus, phase_portrait, winding, zero_lines
from jaxevans.plot.modes import eigenfunction, profile, sensitivity
from jaxevans.plot.parameters import neutral_curve, track
from jaxevans.plot.spectra import spectrum
from jaxevans.plot.verdicts import floquet_spectrum, stability_map

__all__ = [
    "contour_image",
    "eigenfunction",
    "floquet_spectrum",
    "modulus",
    "neutral_curve",
    "phase_portrait",
    "profile",
    "sensitivity",
    "spectrum",
    "stability_map",
    "track",
    "winding",
    "zero_lines",
]
