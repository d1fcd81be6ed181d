"""What a search of the unstable side left out beside cuts and poles, and what may lie there."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.problem import Problem, System
from jaxevans.roots.regions import Cell, Rectangle
from jaxevans.spectrum.bound.survey import unstable_box
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.search import Spectrum, spectrum_in
from jaxevans.spectrum.subsets import extended, joined, selected

# The root finder keeps less than this share of the radius clear beside any cut, so such a margin is no cause for doubt.
_THIN_MARGIN = 1e-5
_APPROACH = 10 ** -np.arange(2, 9, 0.5)  # D is sampled at these shares of the radius, on the way to λ = 0.
_FINEST_TOL = 1e-12  # Those samples are computed to this tolerance, to see as near to 0 as rounding allows.
_BLUR = 30  # For a contour, a multiple root drowns D in noise out to this many times its error.


class Margins(NamedTuple):
    spectrum: Spectrum  # This includes whatever was found in the margins.
    settled: bool
    note: str = ""


def _depths(box: Rectangle, growth: Growth) -> np.ndarray:
    """How far each corner is into the unstable side."""
    return growth.heights(box.boundary(5))[0]


class _Origin(NamedTuple):
    """What D shows on the way to λ = 0 from the unstable side, where a cut lets no contour go round."""

    multiplicity: int = 0  # This is the multiplicity of the root at 0.
    error: float = 0.0
    weak: complex | None = None  # This is a root beside it that grows, if there is one.
    weak_error: float = np.inf  # This stays infinite if that root is too near 0 to be polished.


def _origin(system: System, growth: Growth, radius: float) -> _Origin:
    """λD'/D counts the roots that are nearer to 0 than λ is. If all but one are at 0, the remainder places that one."""
    lams = radius * _APPROACH * np.exp(-1j * np.angle(growth.linearized(0)[1]))
    d = Request(system, None, tolerance_for(system, _FINEST_TOL, lams)).discretized(lams)
    powers = lams * np.array([d.slope(lams), d.slope(lams, True)])
    if not (clear := np.cumprod(abs(powers[0] - powers[1]) < 0.1).sum()):
        return _Origin()
    counts, error = np.round(powers[0].real), float(abs(lams[clear - 1]))
    places, found, power = lams * (1 - 1 / (powers - counts + 1)), _Origin(), powers[0, clear - 1]
    # A place is believed if both versions of D give it from two distances, and it is too far out to be rounding.
    steady = (abs(np.r_[places[:, 1:], places[:, :-1]] / places[0, 1:] - 1).max(axis=0) < 0.3) & (counts[1:] > 0)
    steady &= (abs(places[0, 1:]) > error / _BLUR**2) & (growth.linearized(places[0, 1:])[0] > 0)
    if steady.any():
        guess = places[0, 1:][steady][-1:]
        root, found = d.search(guess, True), _Origin(weak=complex(guess[0]))
        if abs(root.value - guess) + root.error < abs(guess) / 2 and abs(guess) > error:
            found = _Origin(weak=complex(root.value[0]), weak_error=float(root.error[0]))
            power -= 1 / (1 - root.value[0] / lams[clear - 1])
    whole = abs(power - round(power.real)) < 0.3 and power.real > 0.5
    return found._replace(multiplicity=round(power.real), error=error) if whole else found


def _closer(problem: Problem, box: Rectangle, side: Rectangle, tol: float) -> Spectrum | None:
    """A search of the part of a box that is in `side`."""
    if common := Cell(box.lower_left, box.upper_right).overlap(Cell(side.lower_left, side.upper_right)):
        with contextlib.suppress(ConvergenceError):
            return spectrum_in(problem, Rectangle(*common), tol=tol, progress=False)
    return None


def examined(
    problem: Problem, system: System, spectrum: Spectrum, growth: Growth, radius: float, tol: float
) -> Margins:
    """A root on a cut widens the margin beside it, just where a weak instability would be, so that is searched too."""
    boxes = [box for box in spectrum.excluded if _depths(box, growth).max() > 0]
    if not boxes:
        return Margins(spectrum, True)
    thin, (multiplicity, blur, weak, weak_error) = _THIN_MARGIN * radius, _Origin()
    if growth(0) == 0 and any(box.contains(0) for box in boxes):
        with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
            multiplicity, blur, weak, weak_error = _origin(system, growth, radius)
        if multiplicity:
            spectrum = extended(selected(spectrum, abs(spectrum.values) > blur), [0], [multiplicity], [blur], [False])
    left_out = []
    for box in boxes:
        depth, distance = _depths(box, growth).max(), max(blur, thin / 10)
        while depth > max(thin, 2 * distance) and _depths(box, growth).min() < thin:
            if (found := _closer(problem, box, unstable_box(growth, radius, -distance), tol)) is not None:
                spectrum = joined(spectrum, found)
                depth = max([distance, *(_depths(part, growth).max() for part in found.excluded)])
                break
            distance *= 10
        left_out.append(depth)
    if weak is not None and not (abs(spectrum.values - weak) < abs(weak) / 2).any():
        if np.isinf(weak_error):
            place = format_complex(weak, abs(weak) / 10)
            return Margins(spectrum, False, f"An eigenvalue seems to grow near λ = {place}, too near 0 to be located.")
        converged = weak_error <= tolerance_for(system, tol, weak).allowed(weak)
        spectrum = extended(spectrum, [weak], [1], [weak_error], [converged])
    if max(left_out) <= max(thin, _BLUR * blur):
        note = f"A cut of D lies along the edge, so an eigenvalue within {max(left_out):.0e} of that could be missed."
        return Margins(spectrum, True, note)
    place = format_complex(boxes[int(np.argmax(left_out))].boundary(5)[:4].mean(), spectrum.margin)
    return Margins(spectrum, False, f"D has a cut or a pole near λ = {place}, where eigenvalues could not be counted.")
