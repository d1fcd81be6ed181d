"""The scale of an eigenfunction: one of its components is 1 where that is greatest in modulus."""

import math
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import AnyArray, HostArray
from jaxevans.planning.solutions import Functions

_STENCIL = np.arange(-2.0, 3.0)  # A peak is found from the quartic through the values at these five offsets.
_TO_POWERS = np.linalg.inv(np.vander(_STENCIL, increasing=True))
# The offsets are in units of this share of a gap of the mesh, so that the quartic is exact to rounding.
_SPACING = 0.01
_TIED = 1e-7  # Peaks that agree to this, as by symmetry, count as equal, and the first of them is taken.
_NEWTON_STEPS = 2  # Each of Newton's steps doubles the number of derivatives in the parameters that are right.


class Peak(NamedTuple):
    """Where one column of a mode peaks, on the interval as the solvers see it."""

    component: int
    column: int
    place: float
    spacing: float  # This is zero where the place cannot move: at an end, at an interface, or on a plateau.


def _values(functions: Functions, component: int, column: int, t: HostArray) -> AnyArray:
    """One component of a mode in the user's variables, with zeros where a singular end should set no scale."""
    factors = math.prod((restorer.factors(t) for restorer in functions.restorers), start=np.ones((1, 1)))
    return (functions.mode(t)[..., column] * factors)[:, component]


def _summit(functions: Functions, peak: Peak) -> tuple[AnyArray, AnyArray]:
    """The offset of the greatest modulus from `peak.place`, and the value there. Traced if the mode is."""
    values = _values(functions, peak.component, peak.column, peak.place + peak.spacing * _STENCIL)
    if not peak.spacing:
        return np.zeros(()), values[0]
    terms = _TO_POWERS @ values

    def at(u: AnyArray, order: int = 0) -> AnyArray:
        return sum((math.perm(j, order) * terms[j] * u ** (j - order) for j in range(order, len(terms))), 0 * u)

    u: AnyArray = np.zeros(())
    for _ in range(_NEWTON_STEPS):
        y, slope = at(u), at(u, 1)
        u = u - (y.conj() * slope).real / (slope.conj() * slope + y.conj() * at(u, 2)).real
    return u * peak.spacing, at(u)


def peak_value(functions: Functions, peak: Peak) -> AnyArray:
    """What the column is to be divided by."""
    return _summit(functions, peak)[1]


def find_peak(functions: Functions, component: int, column: int, t: HostArray, kinks: list[float]) -> Peak:
    """The peak of one component, from increasing points t that resolve it. It is smooth except at the `kinks`."""
    heights = np.abs(_values(functions, component, column, t))
    before, after = np.r_[0, heights[:-1]], np.r_[heights[1:], 0]
    # Between two points of the mesh, a mode rises by far less than a tenth.
    highest = heights * (1 + _TIED) >= np.maximum(np.maximum(before, after), 0.9 * heights.max())
    peaks = []
    for i in np.flatnonzero(highest):
        peak = fixed = Peak(component, column, t[i], 0.0)
        if 0 < min(before[i], after[i]) < heights[i] * (1 - _TIED) and t[i] not in kinks:
            peak = peak._replace(spacing=_SPACING * max(np.diff(t[i - 1 : i + 2])))
            for _ in range(_NEWTON_STEPS):
                peak = peak._replace(place=float(np.clip(peak.place + _summit(functions, peak)[0], *t[[i - 1, i + 1]])))
            smooth = all(abs(peak.place - kink) > 2 * peak.spacing for kink in kinks)
            peak = peak if smooth and np.abs(_summit(functions, peak)[0]) < peak.spacing else fixed
        peaks.append(peak)
    heights = np.array([abs(peak_value(functions, peak)) for peak in peaks])
    return peaks[np.argmax(heights * (1 + _TIED) >= np.nanmax(heights))]
