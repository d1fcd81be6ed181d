"""What a search of the unstable side left out beside cuts and poles, and what may lie there."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.problem import Problem, System
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.bound.survey import unstable_box
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.search import Spectrum, eigenvalues
from jaxevans.spectrum.subsets import extended, selected

_THIN = 1e-5  # of the radius: a margin that the finder keeps beside any cut, with room to spare
_APPROACH = 10 ** -np.arange(2, 9, 0.5)  # of the radius, towards λ = 0
_FINEST_TOL = 1e-12
_BLUR = 30  # of its error: how far a multiple root drowns D in noise, for a contour


class Margins(NamedTuple):
    spectrum: Spectrum  # with what else was found
    settled: bool
    note: str = ""


def _depths(box: Rectangle, growth: Growth) -> np.ndarray:
    """How far each corner is into the unstable side."""
    values, weights = growth.linearized(box.boundary(5))
    return values / abs(weights)


def _root_at_zero(system: System, growth: Growth, radius: float) -> tuple[int, float]:
    """The multiplicity and error of a root at 0 on a cut. No contour goes round it, but λD'/D tends to the first."""
    lams = radius * _APPROACH * np.exp(-1j * np.angle(growth.linearized(0)[1]))
    with contextlib.suppress(ConvergenceError):
        d = Request(system, None, tolerance_for(system, _FINEST_TOL, lams)).discretized(lams)
        powers, rough = lams * d.slope(lams), lams * d.slope(lams, True)
        clear = np.cumprod(abs(powers - rough) < 0.1).sum()
        if clear and abs(powers[clear - 1] - (power := round(powers[clear - 1].real))) < 0.3 and power > 0:
            return power, float(abs(lams[clear - 1]))
    return 0, 0.0


def _closer(problem: Problem, box: Rectangle, side: Rectangle, tol: float) -> Spectrum | None:
    """A search of the part of a box that is in `side`."""
    low, high = (
        complex(pick(one.real, other.real), pick(one.imag, other.imag))
        for pick, one, other in ((max, box.lower_left, side.lower_left), (min, box.upper_right, side.upper_right))
    )
    if low.real < high.real and low.imag < high.imag:
        with contextlib.suppress(ConvergenceError):
            return eigenvalues(problem, Rectangle(low, high), tol=tol, progress=False)
    return None


def examined(
    problem: Problem, system: System, spectrum: Spectrum, growth: Growth, radius: float, tol: float
) -> Margins:
    """A root on a cut widens the margin beside it, just where a weak instability would be, so that is searched too."""
    boxes = [box for box in spectrum.excluded if _depths(box, growth).max() > 0]
    if not boxes:
        return Margins(spectrum, True)
    thin, blur = _THIN * radius, 0.0
    if growth(0) == 0 and any(box.contains(0) for box in boxes):
        multiplicity, blur = _root_at_zero(system, growth, radius)
        if multiplicity:
            spectrum = extended(selected(spectrum, abs(spectrum.values) > blur), [0], [multiplicity], [blur], [False])
    left_out = []
    for box in boxes:
        depth, distance = _depths(box, growth).max(), max(blur, thin / 10)
        while depth > max(thin, 2 * distance) and _depths(box, growth).min() < thin:
            if (found := _closer(problem, box, unstable_box(growth, radius, -distance), tol)) is not None:
                apart = abs(found.values[:, None] - spectrum.values) > found.errors[:, None] + spectrum.errors
                new = selected(found, apart.all(axis=1) & ~found.resonances)
                spectrum = extended(spectrum, new.values, new.multiplicities, new.errors, new.converged)
                depth = max([distance, *(_depths(part, growth).max() for part in found.excluded)])
                break
            distance *= 10
        left_out.append(depth)
    if max(left_out) <= max(thin, _BLUR * blur):
        note = f"A cut of D lies along the edge, so an eigenvalue within {max(left_out):.0e} of that could be missed."
        return Margins(spectrum, True, note)
    place = format_complex(boxes[int(np.argmax(left_out))].boundary(5)[:4].mean(), spectrum.margin)
    return Margins(spectrum, False, f"D has a cut or a pole near λ = {place}, where eigenvalues could not be counted.")
