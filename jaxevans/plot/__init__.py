"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxevans.plot.absolute import absolute_spectrum, pinch_point, spreading_speed
from jaxevans.plot.branches import branch
from jaxevans.plot.evans import contour_image, modulus, phase_portrait, winding, zero_lines
from jaxevans.plot.modes import eigenfunction, profile, sensitivity
from jaxevans.plot.nonmodal import optimal_disturbance, pseudospectra, resolvent, transient_growth
from jaxevans.plot.parameters import neutral_curve, track
from jaxevans.plot.spectra import spectrum
from jaxevans.plot.verdicts import floquet_spectrum, stability_map

__all__ = [
    "absolute_spectrum",
    "branch",
    "contour_image",
    "eigenfunction",
    "floquet_spectrum",
    "modulus",
    "neutral_curve",
    "optimal_disturbance",
    "phase_portrait",
    "pinch_point",
    "profile",
    "pseudospectra",
    "resolvent",
    "sensitivity",
    "spectrum",
    "spreading_speed",
    "stability_map",
    "track",
    "transient_growth",
    "winding",
    "zero_lines",
]
