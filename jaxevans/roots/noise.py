"""Sifting out the zeros that can be told apart from a part of the plane where errors drown the function.

Ill-conditioned zeros, such as the eigenvalues of a far from normal operator, are surrounded by an area in which the
computed f is noise. No contour can cross that area. Its cells are divided until those that are free of noise can be
counted and searched, and a contour round the rest then counts the zeros that remain.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxevans.roots.certify import centres
from jaxevans.roots.contour import Exhausted
from jaxevans.roots.counting import DISAGREEMENT, SlopeContours, mean_root, winding
from jaxevans.roots.locate import Cluster, Locator, halved
from jaxevans.roots.partition import Partition
from jaxevans.roots.regions import WHOLE, Cell, Straight, bounding

# A cell is halved at most this often if it is noisy in part, and if it is noisy all round. Beside a zero that has been
# found it is halved much further, since zeros come in chains, and the next one may still be clear of the noise.
_HALVINGS, _HALVINGS_BESIDE_A_ZERO = (12, 4), 20
_BANDS = 8  # A part that cannot be counted is reported as at most this many boxes.
# The contour round a patch of noise is widened in turn by these shares of itself, and taken outside the region by
# these shares of that, until it misses all else that is in the way.
_WIDENINGS = (0, 0), (0.04, 0), (0.09, 0.02), (0.15, 0.05), (0.21, 0.1), (0.12, 0.3), (0.3, 0.3)


class Remainder(NamedTuple):
    """What sifting leaves: the zeros that could only be counted, and the cells in which not even that was possible."""

    clusters: list[Cluster]
    uncounted: list[Cell]


class _ClosingContours(SlopeContours):
    """A count needs far less accuracy than a root does, so these pass closer to the noise."""

    disagreement = 0.2


def _forget_false_roots(contours: SlopeContours, cells: list[Cell]) -> None:
    """In noise, Newton's method may stall by chance. Beside a true root, f'/f has a simple pole on both versions."""
    known, f = contours.known, contours.f
    suspect = np.flatnonzero(_held(contours, cells, known.values).any(axis=0))
    if len(suspect):
        lam = known.values[suspect]
        offset = 30 * (known.remaining[suspect] + 1e3 * f.tolerance.rounding(lam))
        residues = np.array([offset * f.slope(lam + offset, rough) for rough in (False, True)])
        known.keep(np.setdiff1d(np.arange(len(known.values)), suspect[~(abs(residues - 1) < 0.5).all(axis=0)]))


def _held(contours: SlopeContours, cells: list[Cell], lam: np.ndarray) -> np.ndarray:
    """Whether each cell holds each λ, as (cells, λ)."""
    w = contours.region.coordinates(lam)
    return np.reshape([cell.holds(w) for cell in cells], (len(cells), len(lam)))


def noisy_share(contours: SlopeContours, cells: list[Cell]) -> np.ndarray:
    """At what share of a few points round each cell f is noise. This costs a tenth of a contour."""
    lam = contours.region.chart(np.array([cell.rim(3)[np.arange(12) % 3 > 0] for cell in cells]))[0]
    points, index = np.unique(lam, return_inverse=True)
    fine, rough = (contours.f.slope(points, rough, False)[index].reshape(lam.shape) for rough in (False, True))
    sizes = np.maximum(abs(fine), 1 / abs(lam - lam[:, :1]).max(axis=1, keepdims=True))
    return 1 - (abs(fine - rough) < DISAGREEMENT * sizes).mean(axis=1)


def _noisy_leaves(contours: SlopeContours, locator: Locator, cells: list[Cell]) -> list[Cell]:
    """Locates the zeros in all the parts of these cells that can be counted, and gives the other parts."""
    # Halvings are counted from the whole region, but even the smallest cell gets half of those that are allowed.
    noisy = {cell: min(-np.log2(cell.extent.real * cell.extent.imag), _HALVINGS[0] / 2) for cell in cells}
    drowned = set[Cell]()  # These cells are noisy at every point that was tried.
    while True:
        _forget_false_roots(contours, list(noisy))
        found = np.r_[contours.known.values, centres(locator.clusters)]
        beside = _held(contours, [cell.padded(cell.extent) for cell in noisy], found).any(axis=1)
        limits = np.where(beside, _HALVINGS_BESIDE_A_ZERO, [_HALVINGS[cell in drowned] for cell in noisy])
        if not (chosen := [cell for cell, limit in zip(noisy, limits) if noisy[cell] < limit]):
            return list(noisy)
        halves = {half: noisy[cell] + 1 for cell in chosen for half in halved(contours.region, cell)}
        for cell in chosen:
            del noisy[cell]
        # Versions that differ by a factor have different slopes everywhere, so only contours can compare them.
        shares = np.zeros(len(halves)) if contours.f.up_to_a_factor else noisy_share(contours, list(halves))
        drowned |= {half for half, share in zip(halves, shares) if share == 1}
        hopeful = [half for half, share in zip(halves, shares) if share == 0]
        inner = Locator(sifting=True)
        try:
            countable = contours.countable(hopeful, [half.extent / 16 for half in hopeful])
            inner.locate(contours, clean := [half for half, ok in zip(hopeful, countable) if ok])
        except Exhausted:
            return [*noisy, *halves]
        locator.clusters += inner.clusters
        noisy |= {half: depth for half, depth in halves.items() if half not in clean}
        for cell in inner.noisy + inner.lost:
            noisy[cell] = next(halves[half] for half in clean if half.holds(cell.middle))


def _banded(cells: list[Cell]) -> list[Cell]:
    """A few boxes that cover the cells, one in each of some equal bands."""
    low, high = bounding([corner for cell in cells for corner in cell])
    levels = np.linspace(low.imag, high.imag, min(len(cells), _BANDS) + 1)
    bands = [Cell(complex(low.real, a), complex(high.real, b)) for a, b in itertools.pairwise(levels)]
    parts = [list(filter(None, map(band.overlap, cells))) for band in bands]
    return [bounding([corner for part in own for corner in part]) for own in parts if own]


def _groups(cells: list[Cell]) -> list[tuple[Cell, list[Cell]]]:
    """Boxes that do not overlap, each with the cells that it holds well inside its edges."""
    groups: list[tuple[Cell, list[Cell]]] = []
    for cell in cells:
        box, members = cell.padded(cell.extent / 4), [cell]
        while touching := [group for group in groups if group[0].overlap(box)]:
            groups = [group for group in groups if not group[0].overlap(box)]
            box = bounding([*box, *(corner for other, _ in touching for corner in other)])
            members += [member for _, others in touching for member in others]
        groups.append((box, members))
    return groups


def _boxes_round(box: Cell, cells: list[Cell], may_leave: bool) -> Iterator[Cell]:
    """Ever wider boxes that hold `box`. They pass outside the region only at the edges that the noisy `cells` reach."""
    low, high = bounding([corner for cell in cells for corner in cell])
    before, after = complex(low.real <= 0, low.imag <= 0), complex(high.real >= 1, high.imag >= 1)
    for padding, extension in _WIDENINGS:
        inside = box.padded(padding * box.extent).overlap(bounding([*WHOLE, low, high])) or box
        yield Cell(inside.low - may_leave * extension * before, inside.high + may_leave * extension * after)


def _counted(contours: SlopeContours, box: Cell, cells: list[Cell], others: list[Cluster]) -> list[Cluster] | None:
    """The zeros in the noisy `cells` as one cluster, from the count in a `box` round them, or None if it gives none."""
    if not contours.countable([box], [1e-4 * box.extent])[0]:
        return None
    _forget_false_roots(contours, cells)
    samples = contours.round(box)
    # A contour that runs through another cluster would count only some of its zeros.
    if (total := winding(samples)) is None or any(abs(samples.lam - c.centre).min() < c.radius for c in others):
        return None
    within = [other for other, held in zip(others, _held(contours, [box], centres(others))[0]) if held]
    if (count := total - sum(other.multiplicity for other in within)) <= 0:
        return None if count else []
    mean = (total * mean_root(samples, total) - sum(other.multiplicity * other.centre for other in within)) / count
    covered = cells if box.overlap(WHOLE) == box else [box]
    rim = contours.region.chart(np.concatenate([cell.rim(3) for cell in covered]))[0]
    return [Cluster(mean, count, float(abs(rim - mean).max()))]


def sifted(contours: SlopeContours, partition: Partition, locator: Locator, cells: list[Cell]) -> Remainder:
    """Adds the zeros in these noisy cells that can be located to `contours.known` and to the `locator`'s clusters."""
    closing = _ClosingContours(contours.f, contours.region, contours.known, contours.budget, False)
    groups = sorted(_groups(_noisy_leaves(contours, locator, cells)), key=lambda group: abs(group[0].extent))
    remainder, uncounted = Remainder([], []), [box for box, _ in groups]
    for own, members in groups:
        clusters = None
        with contextlib.suppress(Exhausted):
            for box in _boxes_round(own, members, isinstance(contours.region, Straight)):
                if sum(bool(box.overlap(other)) for other in uncounted) == 1 and partition.test.clean([box])[0]:
                    clusters = _counted(closing, box, members, locator.clusters + remainder.clusters)
                if clusters is not None:
                    break
        if clusters is None:
            remainder.uncounted.extend(_banded(members))
        else:
            remainder.clusters.extend(clusters)
            uncounted.remove(own)
    return remainder
