"""The curves that bound the essential spectrum."""

import dataclasses

import numpy as np

from jaxevans.arrays import ArrayLike
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import GENERIC, TINY
from jaxevans.planning.far_field import sorted_rates
from jaxevans.planning.scales import lambda_unit
from jaxevans.problem import SIDES, Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Region, require_region
from jaxevans.spectrum.dispersion import Relation, Sampler, far_fields

RESONANCE_NOTE = "A resonance is a zero of D beyond the essential spectrum: its mode grows at infinity."


def _tidy(lam: complex, curve: np.ndarray) -> str:
    """Formats λ without the digits that are only rounding beside the size of the curve."""
    digit = 10 ** np.floor(np.log10(np.nanmax(abs(curve)) + TINY) - 11)
    return format_complex(np.round(lam / digit) * digit)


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


def _curves(sample: Sampler, side: int, centre: complex, radius: float, xi: np.ndarray) -> np.ndarray:
    """The λ at which iξ is a far-field rate, as (branches, ξ), with each branch continued from one ξ to the next."""
    from scipy.optimize import linear_sum_assignment

    relation = Relation(lambda offsets: sample(centre + offsets), radius)
    if not relation.converges:
        raise ProblemError(
            f"The {SIDES[side]} far field is singular or varies too fast within {radius:.3g} of λ = "
            f"{format_complex(centre)}. Pass a smaller `region` that keeps clear of its poles."
        )
    roots = relation.roots(xi)[0] / radius
    curves = np.full(roots.T.shape, np.nan, complex)
    for j, row in enumerate(roots):
        found = row[np.isfinite(row)]
        distances = abs(curves[:, j - 1, None] - found)
        # A root starts a new branch, in the first free row, only if no branch is left to go on with.
        fresh = (2 * np.nansum(distances) + 1) * (1 + np.arange(len(curves))[:, None] / len(curves))
        rows, columns = linear_sum_assignment(np.where(np.isnan(distances), fresh, distances))
        curves[rows, j] = found[columns]
    return centre + radius * curves[np.isfinite(curves).any(axis=1)]


def essential_spectrum(
    problem: Problem, region: Region | None = None, *, wavenumbers: ArrayLike | None = None
) -> EssentialSpectrum:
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
    structure = system.structure
    centre, radius = structure.anchor, 2 * max(lambda_unit(system, np.array([structure.anchor])), abs(structure.anchor))
    if region is not None:
        require_region(region)
        centre = complex(region.boundary()[:-1].mean())
        radius = abs(region.boundary() - centre).max()
    far = far_fields(system, centre + GENERIC * radius)
    if wavenumbers is None:
        ring = centre + radius * np.exp(2j * np.pi * np.arange(16) / 16)
        fastest = [np.nanmax(abs(sorted_rates(sample(ring)))) for sample in far.values()]
        wavenumbers = 1.2 * max(fastest, default=1.0) * np.sinh(np.linspace(-3, 3, 601)) / np.sinh(3)
    xi = np.asarray(wavenumbers, float).ravel()
    found = [
        (SIDES[side], curve) for side, sample in far.items() for curve in _curves(sample, side, centre, radius, xi)
    ]
    return EssentialSpectrum(
        np.reshape([c for _, c in found], (len(found), len(xi))), xi, tuple(end for end, _ in found)
    )
