"""The argument principle, with the simple roots that are already known divided out.

A root near a contour would need many short panels. It shows as a pole in a rational fit to the panel beside it, is
polished, and is divided out, and then long panels serve.
"""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from jaxevans.errors import ConvergenceError
from jaxevans.linalg.floats import EPS
from jaxevans.roots.contour import POINTS, Contours, Exhausted, Line, Panels, Unresolved
from jaxevans.roots.newton import Polished, polish
from jaxevans.roots.regions import WHOLE, Cell, Circle, Region
from jaxevans.roots.tolerance import Tolerance

_SMOOTH_SLOPES = 1e-3  # The error of a panel's integral is about the square of its roughness, so this leaves 1e-6.
_SMOOTH_IN_NOISE = 1e-2  # Roughness that is only noise adds a twentieth of itself to a count, at random.
_FITTED_POLES, _FITTED_DEGREE = 4, 9  # The rational fit has fewer unknowns than a panel has points.
_GRAZING_DISTANCE = 0.1  # A root this near a panel, in half-lengths, would take three more rounds of cutting.
_WITNESSES = [3, 11]  # The rough version is compared at only these points of a panel, to save evaluations.
DISAGREEMENT = 0.02  # The two versions agree if they differ by less than this share of f.
DISTINCT = 100  # Two roots are told apart if this many times their errors fit between them.
_MOST_PAIRS = 2**20  # Differences between points and roots are held in memory this many at a time.


class CountsDiffer(ConvergenceError):
    """The two versions of f have different numbers of zeros in a cell."""


class Function(Protocol):
    """A holomorphic f, and a rougher version whose difference from it measures its error."""

    tolerance: Tolerance

    @property
    def up_to_a_factor(self) -> bool:
        """Whether the versions differ by a factor that has no roots, so that their slopes differ smoothly."""

    def slope(self, lam: np.ndarray, rough: bool = False, shorter: bool = True) -> np.ndarray:
        """f'/f. Unless `shorter`, the rough version leaves out what changes f by a large factor but moves no root."""


def poles_at(lam: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Σ 1 / (λ - root)."""
    if not len(roots):
        return np.zeros(lam.shape, complex)
    parts = np.array_split(lam.ravel(), 1 + lam.size * len(roots) // _MOST_PAIRS)
    return np.concatenate([(1 / (part[:, None] - roots)).sum(axis=1) for part in parts]).reshape(lam.shape)


def repulsion(lam: np.ndarray) -> np.ndarray:
    """For each λ, Σ 1 / (λ - other) over the others. Taking it from f'/f keeps Newton's iterates on distinct roots."""
    return (1 / (lam[:, None] - lam + np.diag(np.full(len(lam), np.inf)))).sum(axis=1)


class SimpleRoots:
    """The simple roots found so far, inside the region or not, each with the distance that Newton had left."""

    def __init__(self, most: float = np.inf) -> None:
        self.values, self.remaining, self.most = np.zeros(0, complex), np.zeros(0), most

    def add(self, found: Polished, apart: np.ndarray | float = 0.0) -> int:
        """Takes the iterates that converged to roots of their own, further than `apart` from each other."""
        before = len(self.values)
        errors = found.remaining + EPS / 2 * abs(found.value)
        unsettled = ~found.simple & np.isfinite(errors)  # These iterates may be on their way to one multiple root.
        for value, error, least in zip(*(a[found.simple] for a in np.broadcast_arrays(found.value, errors, apart))):
            distances = abs(value - self.values)
            if (
                (distances > DISTINCT * (error + self.remaining)).all()
                and (distances[before:] > least).all()
                and (abs(value - found.value[unsettled]) > DISTINCT * error + 10 * errors[unsettled]).all()
            ):
                self.values, self.remaining = np.append(self.values, value), np.append(self.remaining, error)
        return len(self.values) - before

    def keep(self, chosen: np.ndarray | slice) -> None:
        self.values, self.remaining = self.values[chosen], self.remaining[chosen]


def _fitted_roots(panels: Panels) -> tuple[np.ndarray, np.ndarray]:
    """The poles of residue one that a rational fit shows beside these panels, and half the length of each's panel."""
    middle, half = (panels.lam[:, -1:] + panels.lam[:, :1]) / 2, (panels.lam[:, -1:] - panels.lam[:, :1]) / 2
    powers = ((panels.lam - middle) / half)[..., None] ** np.arange(_FITTED_DEGREE + 1)
    q, r = np.linalg.qr(powers, "complete")
    # The denominator is the polynomial whose product with the values is most nearly one too.
    products = q.conj().swapaxes(1, 2) @ (powers[..., : _FITTED_POLES + 1] * (panels.values * half)[..., None])
    below = np.linalg.svd(products[:, _FITTED_DEGREE + 1 :])[2][:, -1].conj()
    above = np.linalg.solve(r[:, : _FITTED_DEGREE + 1], products[:, : _FITTED_DEGREE + 1] @ below[..., None])
    companion = np.tile(np.eye(_FITTED_POLES, k=1, dtype=complex), (len(below), 1, 1))
    companion[:, -1] = -below[:, :-1] / np.where(abs(below[:, -1:]) > 1e-14, below[:, -1:], 1e-14)
    t = np.linalg.eigvals(companion)
    powers = t[..., None] ** np.arange(_FITTED_DEGREE + 1)
    residues = (
        powers @ above / (powers[..., :_FITTED_POLES] @ (below[:, 1:] * np.arange(1, _FITTED_POLES + 1))[..., None])
    )[..., 0]
    likely = (abs(residues - 1) < 0.1) & (abs(t.real) < 1.2) & (abs(t.imag) < 0.5)
    roots = middle + half * t
    # Polishing takes three rounds of evaluation. Cutting the panels is quicker, unless a root is very near one, or
    # dividing the roots out would leave most of them smooth.
    if not (abs(t.imag[likely]) < _GRAZING_DISTANCE).any():
        poles = np.where(likely[:, None], 1 / (panels.lam[..., None] - roots[:, None]), 0).sum(axis=2)
        likely &= np.mean(panels._replace(values=panels.values - poles).roughness() < _SMOOTH_SLOPES) >= 0.5
    return roots[likely], np.broadcast_to(abs(half), t.shape)[likely]


def _change(f: Function, panels: Panels, shorter: bool) -> Panels:
    """What the rough version adds to the slopes."""
    return panels._replace(values=f.slope(panels.lam.ravel(), True, shorter).reshape(panels.lam.shape) - panels.values)


class SlopeContours(Contours):
    """Contours of f'/f, less the poles at the `known` roots. If `seeking`, it adds those that it passes.

    A contour may pass where the two versions of f differ by up to the share `disagreement`.
    """

    disagreement = DISAGREEMENT

    def __init__(
        self,
        f: Function,
        region: Region,
        known: SimpleRoots,
        budget: float,
        seeking: bool,
        divided: Iterable[Line] = (),
    ) -> None:
        super().__init__(region, budget, divided)
        self.f, self.known, self._seeking = f, known, seeking

    def sample(self, lam: np.ndarray) -> np.ndarray:
        return self.f.slope(lam)

    def deflated(self, panels: Panels) -> Panels:
        return panels._replace(values=panels.values - poles_at(panels.lam, self.known.values))

    def round(self, cell: Cell) -> Panels:
        return self.deflated(super().round(cell))

    def target(self, lam: np.ndarray) -> np.ndarray:
        """How near a root Newton's method need come."""
        return self.f.tolerance.rounding(lam) / 2

    def _seek(self, panels: Panels) -> int:
        guess, reach = _fitted_roots(panels)
        if len(guess) + len(self.known.values) > self.known.most:
            raise Exhausted(panels.lam[0, 0])
        if not len(guess):
            return 0

        def steps(lam: np.ndarray, active: np.ndarray) -> np.ndarray:
            return -1 / (self.f.slope(lam[active]) - poles_at(lam[active], self.known.values))

        # Neighbouring panels may point to the same root.
        return self.known.add(polish(steps, guess, reach / 4, self.target(guess), 6), reach / DISTINCT / 10)

    def _compared(self, panels: Panels) -> tuple[np.ndarray, np.ndarray]:
        """The roughness that errors of f could give each panel, and whether they could move a root across it."""
        lam, slopes = panels.lam[:, _WITNESSES], panels.values[:, _WITNESSES]
        # A relative error η in f changes f'/f by about η times itself, or by η over the panel's length.
        change = abs(self.f.slope(lam.ravel(), True, False).reshape(lam.shape) - slopes)
        sizes = np.maximum(abs(slopes) * (not self.f.up_to_a_factor), 1 / panels.lengths[:, None])
        # Both points must differ, because one alone may be next to a root that is known.
        differs = ~(change < self.disagreement * sizes).any(axis=1)
        if not self.f.up_to_a_factor:
            return change.max(axis=1) * panels.lengths, differs
        if differs.any():
            differs[differs] = ~(_change(self.f, panels.at(differs), False).roughness() < DISAGREEMENT)
        return np.zeros(len(lam)), differs

    def judge(self, panels: Panels, depth: int) -> tuple[np.ndarray, np.ndarray]:
        left = self.deflated(panels)
        roughness, hopeless = left.roughness(), np.isnan(panels.values).sum(axis=1) > POINTS // 4
        fit = np.isfinite(roughness) & (roughness >= _SMOOTH_SLOPES)
        if self._seeking and fit.any() and self._seek(left.at(fit)):
            roughness[fit] = self.deflated(panels.at(fit)).roughness()
        smooth = roughness < _SMOOTH_SLOPES
        # Short enough panels would pass for smooth in noise too, at great cost, so every other round looks for noise.
        if depth % 2 and (doubtful := ~smooth & ~hopeless).any():
            noise, hopeless[doubtful] = self._compared(panels.at(doubtful))
            smooth[doubtful] = ~hopeless[doubtful] & (roughness[doubtful] < np.minimum(10 * noise, _SMOOTH_IN_NOISE))
        return smooth, hopeless

    def confirm(self, cells: Sequence[Cell]) -> list[list[Unresolved]]:
        """For each of these resolved cells, the places where the rough version sees its edges differently."""
        if not cells:
            return []
        outlines = [self.outline(cell)[0] for cell in cells]
        lines = list(dict.fromkeys(line for outline in outlines for line in outline))
        panels = self.panels(lines)
        if self.f.up_to_a_factor:
            change = _change(self.f, panels, False)
            if not (differs := ~(change.roughness() < DISAGREEMENT)).any():
                self._require_same_counts(cells, dict(zip(lines, (change.weights * change.values).sum(axis=1))))
        else:
            differs = self._compared(panels)[1]
        bad = {line for line, own in zip(lines, differs) if own}
        return [[Unresolved((a + b) / 2) for a, b in outline if (a, b) in bad] for outline in outlines]

    def countable(self, cells: Sequence[Cell], shortest: Sequence[complex]) -> list[bool]:
        """Resolves the cells, and tells for each whether its edges give a count that both versions of f agree on."""
        resolved = [cell for cell, failure in zip(cells, self.resolve(cells, shortest)) if not failure]
        confirmed = {cell for cell, places in zip(resolved, self.confirm(resolved)) if not places}
        return [cell in confirmed and winding(self.round(cell)) is not None for cell in cells]

    def _require_same_counts(self, cells: Sequence[Cell], changes: dict[Line, complex]) -> None:
        for lines, signs in map(self.outline, cells):
            if abs(signs @ [changes[line] for line in lines]) > np.pi:
                raise CountsDiffer


def winding(samples: Panels) -> int | None:
    """The number of roots inside, or None if the integral is no count."""
    total = complex(samples.integral())
    return round(total.real) if abs(total - round(total.real)) < 0.01 and total.real > -0.5 else None


def mean_root(samples: Panels, count: int) -> complex:
    """The mean of the `count` roots inside a contour, from the first moment of f'/f."""
    origin = samples.lam.mean()
    return complex(origin + samples.integral(samples.lam - origin) / count)


def round_circle(
    f: Function, circle: Circle, count: int, known: SimpleRoots | None = None, confirmed: bool = True
) -> SlopeContours | None:
    """Contours round a circle that holds `count` further roots well inside it, if `confirmed` on both versions of f.

    None if it does not, or f is noise there.
    """
    contours = SlopeContours(f, circle, known or SimpleRoots(), np.inf, False)
    if contours.resolve([WHOLE], [1 + 1j])[0] or winding(contours.round(WHOLE)) != count:
        return None
    if confirmed:
        change = _change(f, Contours.round(contours, WHOLE), True)
        if not (change.roughness().max() < DISAGREEMENT and abs(change.integral()) < 0.1):
            return None
    return contours
