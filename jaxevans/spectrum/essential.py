"""The curves that bound the essential spectrum."""

import dataclasses
from typing import Any

import numpy as np

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.planning.far_field import sorted_rates
from jaxevans.planning.scales import lambda_unit
from jaxevans.problem import SIDES, Problem, System
from jaxevans.problem.checks import far_point, outwards
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Region, require_region

RESONANCE_NOTE = "A resonance is a zero of D beyond the essential spectrum: its mode grows at infinity."


def _tidy(lam: complex, curve: np.ndarray) -> str:
    """Without what is only rounding beside the size of the curve."""
    grain = 10 ** np.floor(np.log10(np.nanmax(abs(curve)) + 1e-300) - 11)
    return format_complex(np.round(lam / grain) * grain)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EssentialSpectrum(Printable):
    """The result of `essential_spectrum`.

    Attributes:
        curves: (branches, m) values of λ, NaN where a branch was not found.
        wavenumbers: the (m,) real ξ for which the far field has a mode exp(iξx) there.
        ends: for each branch, "left" or "right".
    """

    curves: np.ndarray
    wavenumbers: np.ndarray
    ends: tuple[str, ...]

    def _table(self) -> Table:
        rows = [
            [end, *(_tidy(curve[np.nanargmax(sign * curve.real)], curve) for sign in (-1, 1))]
            for end, curve in zip(self.ends, self.curves)
        ]
        title = f"{len(rows)} curves of essential spectrum, for |ξ| up to {abs(self.wavenumbers).max():.3g}"
        return Table(title, ["end", "leftmost λ", "rightmost λ"], rows)


def _dispersion(system: System, side: int, x: float, centre: complex, radius: float, xi: np.ndarray) -> np.ndarray:
    """The λ at which iξ is a far-field rate, as (branches, ξ), from a matrix polynomial fitted on a circle."""
    from scipy.linalg import eigvals
    from scipy.optimize import linear_sum_assignment

    n = system.form.n
    terms = (
        np.fft.fft(system.sample_end(side, x, centre + radius * np.exp(2j * np.pi * np.arange(64) / 64)), axis=0) / 64
    )
    terms[abs(terms) < 1e-14 * abs(terms).max(axis=0)] = 0
    degree = int(np.flatnonzero(terms.any(axis=(1, 2))).max(initial=0))
    if degree > 48 or not np.isfinite(terms).all():
        raise ProblemError(
            f"The {SIDES[side]} far field is singular or varies too fast within {radius:.3g} of λ = "
            f"{format_complex(centre)}. Pass a smaller `region` that keeps clear of its poles."
        )
    if degree == 0:
        return np.zeros((0, len(xi)), complex)
    companion, mass = np.eye(n * degree, k=n, dtype=complex), np.eye(n * degree, dtype=complex)
    mass[-n:, -n:] = terms[degree]
    curves = np.full((n * degree, len(xi)), np.nan, complex)
    for j, wavenumber in enumerate(xi):
        companion[-n:] = -np.hstack([terms[0] - 1j * wavenumber * np.eye(n), *terms[1:degree]])
        z = eigvals(companion, mass)
        z = z[abs(z) < (1e6 if degree <= 8 else 1)]  # a truncated series holds only inside its circle
        distances = np.nan_to_num(abs(curves[:, j - 1, None] - z), nan=1e7)
        rows, columns = linear_sum_assignment(distances + 1e-9 * np.arange(len(curves))[:, None])
        curves[rows, j] = z[columns]
    curves = centre + radius * curves
    rates = sorted_rates(system.sample_end(side, x, curves))
    curves[~(abs(rates - 1j * xi[:, None]).min(-1) <= 1e-4 * (abs(rates).max(-1) + abs(xi).max()))] = np.nan
    return curves[np.isfinite(curves).any(axis=1)]


def essential_spectrum(problem: Problem, region: Region | None = None, *, wavenumbers: Any = None) -> EssentialSpectrum:
    """The curves that bound the essential spectrum: where a far-field mode neither grows nor decays.

    Args:
        problem: the problem. Walls, and ends where A is unbounded, add no curves.
        region: the part of the plane that the curves should cover. By default, that round the anchor.
        wavenumbers: the real ξ of the modes exp(iξx), in place of those chosen for the region.

    Returns:
        An `EssentialSpectrum`, whose `.curves` has shape (branches, wavenumbers).

    Example:
        >>> je.essential_spectrum(je.models.autocatalysis()).curves
    """
    system = known_system(problem, "essential_spectrum")
    form = system.form
    centre, radius = form.anchor, 2 * max(lambda_unit(system, np.array([form.anchor])), abs(form.anchor))
    if region is not None:
        require_region(region)
        centre = complex(region.boundary()[:-1].mean())
        radius = abs(region.boundary() - centre).max()
    far = {}
    for side in form.open_sides:
        x, settled = far_point(system, side)
        nearer = outwards(form, side, abs(x - form.core[side]) / 2)
        if (
            settled
            or abs(system.sample_end(side, x, centre)).max() < 1.1 * abs(system.sample_end(side, nearer, centre)).max()
        ):
            far[side] = x
    if wavenumbers is None:
        ring = centre + radius * np.exp(2j * np.pi * np.arange(16) / 16)
        fastest = [np.nanmax(abs(sorted_rates(system.sample_end(side, x, ring)))) for side, x in far.items()]
        wavenumbers = 1.2 * max(fastest, default=1.0) * np.sinh(np.linspace(-3, 3, 601)) / np.sinh(3)
    xi = np.asarray(wavenumbers, float).ravel()
    found = [
        (SIDES[side], curve) for side, x in far.items() for curve in _dispersion(system, side, x, centre, radius, xi)
    ]
    return EssentialSpectrum(
        np.reshape([c for _, c in found], (len(found), len(xi))), xi, tuple(end for end, _ in found)
    )
