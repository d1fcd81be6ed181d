"""The spectral curves of a periodic problem, over all phases."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ProblemError, held_warnings, warn
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Rectangle, Region, bounding, require_region
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.absolute.curves import runs
from jaxevans.spectrum.bands import Bands, is_periodic, stride
from jaxevans.spectrum.search import Spectrum
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

# As shares of the region's diagonal, these are the longest step of a curve, and the most by which it may stray from its
# chords.
_LONGEST_CHORD, _SAG = 1 / 40, 1e-3
_MOST_WIDENINGS = 12  # The window's margin is made 4 times wider at most this often.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FloquetSpectrum(Printable):
    """The result of `floquet_spectrum`. Each of the first three holds one 1-d array for each curve.

    Attributes:
        curves: eigenvalues, in order along the curve. Curves that join share that point, or nearly.
        phases: the phase, from -π to π, at which each is an eigenvalue.
        errors: an estimate from above of the error of each.
        region: what was searched.
    """

    curves: tuple[np.ndarray, ...]
    phases: tuple[np.ndarray, ...]
    errors: tuple[np.ndarray, ...]
    region: Region

    def _table(self) -> Table:
        def point(curve: np.ndarray, errors: np.ndarray, index: np.intp) -> str:
            return format_complex(curve[index], max(errors[index], 1e-6 * abs(curve).max()))

        rows = [
            [str(len(curve)), *(point(curve, errors, pick(curve.real)) for pick in (np.argmin, np.argmax))]
            for curve, errors in zip(self.curves, self.errors)
        ]
        title = f"{len(rows) or 'No'} spectral curve{'' if len(rows) == 1 else 's'} in {self.region}"
        return Table(title, ["points", "leftmost λ", "rightmost λ"], rows)


def _distance(lams: np.ndarray, low: complex, high: complex) -> np.ndarray:
    """The distance of each λ from the box with these corners."""
    return abs(lams - np.clip(lams.real, low.real, high.real) - 1j * np.clip(lams.imag, low.imag, high.imag))


def _surrounding(
    problem: Problem, system: System, low: complex, high: complex, tol: float, seen: Callable[[Spectrum], object]
) -> Bands:
    """A window so much wider than the box that no branch can cross both between two phases."""
    margin = stride(system, (low + high) / 2, abs(high - low) / 5)
    for _ in range(_MOST_WIDENINGS):
        bands = Bands(problem, system, Rectangle(low - margin * (1 + 1j), high + margin * (1 + 1j)), tol, seen)
        if len(bands.at(0.0)[0]) or len(bands.at(np.pi)[0]):
            steps = abs(np.diff(bands.branches()[0], axis=1))
            if np.isfinite(steps).any() and np.nanmax(steps) < margin:
                break
        margin *= 4
    return bands


def _coarse_steps(phases: np.ndarray, values: np.ndarray, low: complex, high: complex) -> list[float]:
    """The middles of the steps that are too long, or too bent, where a branch is in the box."""
    size, steps, distances = abs(high - low), np.diff(values, axis=1), _distance(values, low, high)
    near = np.fmin(distances[:, 1:], distances[:, :-1]) <= np.nan_to_num(abs(steps) / 2)
    turns = np.pad(np.nan_to_num(abs(np.angle(steps[:, 1:] * steps[:, :-1].conj()))), ((0, 0), (1, 1)))
    # A branch that turns back on itself, at a band's edge, is straight.
    sags = abs(steps) * np.maximum(np.sin(turns[:, 1:]), np.sin(turns[:, :-1])) / 8
    lost = np.isnan(values[:, 1:]) != np.isnan(values[:, :-1])
    coarse = near & ((abs(steps) > _LONGEST_CHORD * size) | (sags > _SAG * size) | lost)
    return list(((phases[1:] + phases[:-1]) / 2)[coarse.any(axis=0)])


def _joined(pieces: list[np.ndarray]) -> list[np.ndarray]:
    """Joins (3, points) pieces of λ, phase and error where one ends at π and another starts there, at -π."""
    curves = []
    while pieces:
        curve = pieces.pop(int(np.argmax([piece[1, 0].real for piece in pieces])))
        while curve[1, -1] == np.pi:
            following = [i for i, piece in enumerate(pieces) if piece[1, 0] == -np.pi and piece[0, 0] == curve[0, -1]]
            if not following:
                break
            curve = np.c_[curve, pieces.pop(following[0])]
        curves.append(curve)
    return sorted(curves, key=lambda curve: (curve[0].real.min(), curve[0].imag.min()))


def floquet_spectrum(
    problem: Problem, region: Region, *, tol: float = DEFAULT_TOL, progress: bool | None = None
) -> FloquetSpectrum:
    """The spectrum of a periodic problem on the whole line: its eigenvalues at all phases, as curves.

    Every point is an eigenvalue, to `tol`. Phases are added where curves bend or meet, so that a loop is found however
    short its range of phases. The phases 0 and ±π, where a real problem's bands end, are always among them.
    Ctrl-C keeps the curves as far as they have been refined.

    Args:
        problem: a problem made by `periodic`, or a wave train. Its own phase does not matter.
        region: a `Rectangle`, `Circle` or `HalfDisk`.
        tol, progress: as for `eigenvalues`.

    Returns:
        A `FloquetSpectrum`, with `.curves`, `.phases` and `.errors`: for each curve, a 1-d array.

    Example:
        >>> mathieu = je.periodic(lambda x, lam, p: [[0, 1], [2 * jnp.cos(2 * x) - lam, 0]], (0, jnp.pi))
        >>> [(band.real.min(), band.real.max()) for band in je.floquet_spectrum(mathieu, je.Circle(0, 4)).curves]
    """
    system, tol = known_system(problem, "floquet_spectrum"), float(checked_tol(tol))
    require_region(region)
    low, high = bounding(region.boundary())
    # The box is made exactly symmetric, so that a real problem's symmetry is seen.
    if abs(low.imag + high.imag) < 1e-9 * abs(high - low):
        low = complex(low.real, -high.imag)
    with eagerly(), held_warnings(), progress_bar(progress, "Floquet spectrum", unit="phases") as bar:
        if not is_periodic(system, high):
            raise ProblemError(
                "`floquet_spectrum` needs a problem made by je.periodic, or a wave train. For any other, see "
                "je.eigenvalues and je.essential_spectrum."
            )
        bands = _surrounding(problem, system, low, high, tol, lambda _: bar.update())

        def wanted(values: np.ndarray, errors: np.ndarray) -> list[float]:
            coarse = _coarse_steps(bands.phases, values, low, high)
            return coarse or bands.meetings(values, errors, lambda lams, apart: _distance(lams, low, high) <= apart)

        try:
            shortfall = "" if bands.refine(wanted) else "Some curves could not be resolved"
        except KeyboardInterrupt:
            bands.drop_unsearched()
            shortfall = "The search was interrupted"
    if shortfall:
        warn(f"{shortfall}, so a small loop may be missing.")
    pieces = []
    for values, errors in zip(*bands.branches()):
        inside = region.contains(values[:, None] + errors[:, None] * 1j ** np.arange(4)).any(axis=1)
        pieces += [np.array([values, bands.phases, errors])[:, run] for run in runs(np.asarray(inside))]
    curves = _joined(pieces)
    phases, stated = (tuple(curve[i].real for curve in curves) for i in (1, 2))
    return FloquetSpectrum(tuple(curve[0] for curve in curves), phases, stated, region)
