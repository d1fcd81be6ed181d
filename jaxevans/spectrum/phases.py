"""The greatest growth of a periodic problem, over all phases."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxevans.linalg.floats import GENERIC
from jaxevans.problem import Problem, System
from jaxevans.spectrum.bands import Bands, stride
from jaxevans.spectrum.bound.survey import unstable_box
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.peak import Envelope
from jaxevans.spectrum.search import Spectrum
from jaxevans.spectrum.signs import Findings, by_sign

# The bands are sought this far into the stable side, as shares of the radius, in turn until one is seen.
_DEPTHS = 1 / 32, 1 / 4, 2


def over_phases(
    problem: Problem, system: System, growth: Growth, radius: float, tol: float, seen: Callable[[Spectrum], object]
) -> Findings:
    """The unstable eigenvalues at the phase of greatest growth, and the neutral ones at phase 0.

    `seen` is called with the spectrum at each phase that is searched.
    """
    margin = stride(system, 0, radius * _DEPTHS[0])
    probes = radius * GENERIC ** np.arange(1, 5)
    even = np.array_equal(growth.linearized(probes)[0], growth.linearized(probes.conj())[0])
    for depth in _DEPTHS:
        bands = Bands(problem, system, unstable_box(growth, radius + margin, max(depth * radius, margin)), tol, seen)
        envelope = Envelope(
            bands.with_slopes, growth, bands.phases[(bands.phases >= 0) | (not (bands.mirrored and even))]
        )
        if envelope.top is not None:
            break
    unseen = envelope.refine(tol * radius * float(abs(growth.linearized(radius * GENERIC)[1])))
    at_zero = by_sign(system, bands.spectrum(0.0), growth)
    if (top := envelope.top) is None:
        return dataclasses.replace(at_zero, essential=-math.inf)
    greatest, phase = top.growth, top.point
    # A symmetry's multiple root has a wide error, so a phase beside it may have the greater lower bound.
    if greatest <= top.error and (len(at_zero.neutral) or greatest >= -top.error):
        greatest, phase = 0.0, 0.0 if len(at_zero.neutral) else phase
    note = f"Over all phases the greatest growth is {greatest:.7g}, at phase {phase:.5g}."
    note += " The unstable eigenvalues are those at that phase." * (greatest > 0)
    doubts = [by_sign(system, spectrum, growth).doubt or _left_out(spectrum, growth) for spectrum in bands.spectra]
    doubts.append("The bands could not be resolved where they meet." * (unseen > 0))
    unstable = by_sign(system, bands.spectrum(phase), growth).unstable
    return Findings(unstable, at_zero.neutral, next(filter(None, doubts), ""), (note,), greatest)


def _left_out(spectrum: Spectrum, growth: Growth) -> str:
    reached = any((growth.linearized(box.boundary(5))[0] > 0).any() for box in spectrum.excluded)
    return "D has a cut or a pole on the unstable side, where eigenvalues could not be counted." * reached
