"""The far field on the host: the essential spectrum, resonances, and the cuts of D."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.problem import SIDES, Problem, System
from jaxevans.problem.checks import far_point, outwards
from jaxevans.problem.statement import known_system
from jaxevans.shooting.cutoffs import gap, sorted_rates
from jaxevans.spectrum.regions import EDGES, Region, require_region

RESONANCE_NOTE = "A resonance is a zero of D beyond the essential spectrum: its mode grows at infinity."


def far_rates(system: System, nodes: Any, lam: np.ndarray) -> np.ndarray:
    """The rates at each Decay end of a mesh by falling real part, as (ends, *lam.shape, n)."""
    rates = [sorted_rates(system.sample_end(side, nodes[-side], lam)) for side in system.form.open_sides]
    return np.reshape(rates, (len(rates), *np.shape(lam), system.form.n))


def is_resonance(system: System, nodes: np.ndarray, lam: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
    """Whether D at λ is built from a mode that grows at infinity, and would be anywhere within `slack` of λ."""
    form = system.form
    nearby = lam + (slack + 1e-9 * np.maximum(1, abs(lam))) * np.array([1, 1j, -1, -1j])[:, None]
    beyond = np.zeros(nearby.shape, bool)
    for side, rates in zip(form.open_sides, far_rates(system, nodes, nearby).real if lam.size else ()):
        beyond |= (rates[..., form.k :] > 0).any(-1) if side else (rates[..., : form.k] < 0).any(-1)
    return np.asarray(beyond.all(axis=0))


def _zero(function: Callable[[np.ndarray], np.ndarray], low: complex, high: complex, count: int, level: float) -> Any:
    """A point of the box or line from `low` to `high` where a non-negative function is below `level`, or None."""

    def lattice(low: complex, high: complex, count: int) -> np.ndarray:
        u, v = (np.linspace(a, b, count if a < b else 1) for a, b in ((low.real, high.real), (low.imag, high.imag)))
        return u + 1j * v[:, None]

    w = lattice(low, high, count)
    values = np.nan_to_num(function(w), nan=np.inf)
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, mode="edge"), (3, 3))
    # Only a dip that is deep beside its own sides can reach zero.
    dips = (values <= neighbours.min((2, 3))) & (values <= level + 0.8 * neighbours.max((2, 3)))
    for point in w[dips][np.argsort(values[dips])[:8]]:
        reach = 1 / (count - 1)
        while reach > 1e-16:
            box = [
                complex(np.clip(z.real, low.real, high.real), np.clip(z.imag, low.imag, high.imag))
                for z in (point - reach * (1 + 1j), point + reach * (1 + 1j))
            ]
            near = lattice(box[0], box[1], 7).ravel()
            found = np.nan_to_num(function(near), nan=np.inf)
            point, reach = near[np.argmin(found)], reach * 0.4
            if found.min() < level:
                return point
            if found.min() > 0.9 * found.max():
                break
    return None


def _across(rates: np.ndarray, k: int) -> np.ndarray:
    """The distances between the two groups of rates, in rising order. One vanishes at a branch point."""
    distances = abs(rates[..., :k, None] - rates[..., None, k:])
    return np.sort(distances.reshape(*rates.shape[:-1], -1), axis=-1)


class Cuts:
    """Finds where no gap separates the far-field rates. There D jumps, and at the ends of such a line it branches."""

    def __init__(self, system: System) -> None:
        form = system.form
        self.system, self.count = system, 33 if form.n <= 16 else 9
        self.far = [far_point(system, side)[0] if side in form.open_sides else 0.0 for side in (0, 1)]
        self.possible = bool(form.open_sides) and 0 < form.k < form.n

    def _search(self, region: Region, low: complex, high: complex, count: int, collision: bool = False) -> Any:
        k = self.system.form.k

        def function(w: np.ndarray) -> np.ndarray:
            rates = far_rates(self.system, self.far, region._chart(w)[0])
            if collision:
                return _across(rates, k).min((0, -1)) ** 2 / size**2
            return gap(rates, k).min(0) / size

        if not self.possible:
            return None
        size = np.nan_to_num(abs(far_rates(self.system, self.far, region.boundary(9))).max(-1)).mean(-1).min() + 1e-300
        point = _zero(function, low, high, count, 1e-11 if collision else 1e-12)
        return None if point is None else complex(region._chart(point)[0])

    def clear_of_branch_points(self, lam: np.ndarray) -> bool:
        """Whether these neighbouring λ lie closer to each other than to a branch point."""
        if not self.possible:
            return True
        distances = _across(far_rates(self.system, self.far, lam), self.system.form.k)
        return not (distances.max(axis=1) > 2.2 * distances.min(axis=1)).any()

    def along_edges(self, region: Region) -> np.ndarray:
        """Which of the four edges a cut touches."""
        ends = [sorted(edge, key=lambda w: (w.real, w.imag)) for edge in EDGES]
        return np.array([self._search(region, low, high, 4 * self.count) is not None for low, high in ends])

    def within(self, region: Region) -> str | None:
        """Names a branch point or a point of a cut in the region, if there is one."""
        place = self._search(region, 0j, 1 + 1j, self.count)
        if place is None:
            return "a cut of D across its boundary" if self.along_edges(region).any() else None
        branch = self._search(region, 0j, 1 + 1j, self.count, collision=True)
        if branch is not None:
            return f"a branch point of D at λ = {format_complex(np.round(branch, 7))}"
        return f"a branch cut of D that passes through λ = {format_complex(np.round(place, 7))}"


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
            [end, *(format_complex(np.round(curve[np.nanargmax(sign * curve.real)], 10)) for sign in (-1, 1))]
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
    centre, radius = form.anchor, 2 * max(1.0, abs(form.anchor))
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
