"""What grows at one point of a branch, and which eigenvalues are near to growing."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.counting import poles_at
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.bands import is_periodic
from jaxevans.spectrum.bound.survey import Survey
from jaxevans.spectrum.dispersion import Essential
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.poles import rational_fit
from jaxevans.spectrum.stability import verdict_on

_FIT = 1e-7  # The rational fit has this relative accuracy, since it only has to show roughly where eigenvalues are.
# The errors of a profile can move the root of a symmetry this far from 0, as a share of the radius.
_SYMMETRY_SHIFT = EPS**0.5
_RESIDUE_SLACK = 0.05  # A pole of the fit is an eigenvalue if its residue is this near to a whole number.
# D′/D is sampled at these points, in units of the radius. They run beside the line of zero growth, and come closest to
# it near λ = 0.
_ALONG = np.sinh(np.linspace(-4, 4, 96)) / np.sinh(4)
_BESIDE = (abs(_ALONG) + 1e-2) / 20 + 1j * _ALONG


class Census(NamedTuple):
    """The eigenvalues near the line of zero growth and beyond it, each repeated as often as its multiplicity."""

    unstable: HostArray
    neutral: HostArray  # These leave out the eigenvalues at 0.
    damped: HostArray  # These are only rough, and some may be missing.
    zeros: int  # This is the multiplicity of λ = 0.
    essential: float
    stable: bool
    settled: bool  # This tells whether `unstable` is known to be complete.
    radius: float
    growth: Growth

    @property
    def growing(self) -> int:
        return len(self.unstable) if self.settled else -1

    @property
    def known(self) -> HostArray:
        return np.concatenate([self.unstable, self.neutral, self.damped])


def discretized(problem: Problem, lams: HostArray, tol: float) -> Discretized:
    system = known_system(problem, "branch")
    return Request(system, None, tolerance_for(system, tol, lams)).discretized(lams)


def _damped(problem: Problem, growth: Growth, radius: float, known: HostArray) -> HostArray:
    """The damped eigenvalues nearest to the line of zero growth, as the poles of a rational fit to D′/D beside it.

    A search of a region on that side would run into the essential spectrum. The fit stands in for a cut by a string
    of poles, whose residues are not whole numbers.
    """
    height, up = growth.heights(0j)
    with contextlib.suppress(ConvergenceError, ProblemError, ValueError, np.linalg.LinAlgError):
        lams = up * (radius * _BESIDE - height)
        values = discretized(problem, lams, _FIT).slope(lams) - poles_at(lams, known)
        fit = rational_fit(_BESIDE, values * up * radius, _FIT)
        poles, residues = fit.poles(), fit.residues()
        counts = np.round(residues.real).astype(int)
        found = (abs(residues - counts) < _RESIDUE_SLACK) & (counts > 0) & (poles.real < _FIT) & (abs(poles) < 2)
        return np.repeat(up * (radius * poles[found] - height), counts[found])
    return np.zeros(0, complex)


def essential(problem: Problem, growth: Growth) -> Essential:
    """The greatest growth on the essential spectrum. For a wave train, that over all phases."""
    system = known_system(problem, "branch")
    if is_periodic(system, system.structure.anchor):
        return Essential(verdict_on(problem, growth, DEFAULT_TOL, False, True).essential)
    return Survey.of(system, growth).essential


def census(problem: Problem, growth: Growth, damped: bool = True) -> Census:
    """The verdict of `stability`. For a wave train, the eigenvalues are those at the problem's own phase."""
    nothing = np.zeros(0, complex)
    try:
        verdict = verdict_on(problem, growth, DEFAULT_TOL, False, False)
        system = known_system(problem, "branch")
        edge = essential(problem, growth).growth if is_periodic(system, system.structure.anchor) else verdict.essential
    except (ConvergenceError, ProblemError):
        return Census(nothing, nothing, nothing, 0, math.nan, False, False, 0.0, growth)
    unstable, neutral = (np.repeat(s.values, s.multiplicities) for s in (verdict.unstable, verdict.neutral))
    near = _damped(problem, growth, verdict.radius, np.append(unstable, neutral)) if damped else nothing
    faint, errors = _SYMMETRY_SHIFT * verdict.radius, np.repeat(verdict.neutral.errors, verdict.neutral.multiplicities)
    total = len(unstable) + len(neutral) + len(near)
    unstable, neutral = unstable[abs(unstable) > faint], neutral[abs(neutral) > np.maximum(errors, faint)]
    near = near[abs(near) > 10 * _FIT * verdict.radius]
    zeros, settled = total - len(unstable) - len(neutral) - len(near), verdict.complete and verdict.stable is not None
    stable = bool(settled and not len(unstable) and edge <= 0)
    return Census(unstable, neutral, near, zeros, edge, stable, settled, verdict.radius, growth)
