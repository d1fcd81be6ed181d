"""Dividing a region into cells in which a function is holomorphic, and thin holes round its cuts and poles."""

from collections.abc import Sequence

import numpy as np

from jaxevans.errors import ConvergenceError
from jaxevans.roots.contour import between
from jaxevans.roots.regions import WHOLE, Cell, Region, Straight, bounding
from jaxevans.roots.singularities import CauchyTest, Coefficients, cuts, poles, swept

# These margins are tried in turn, as multiples of the region's `margin_unit`. A wider one is needed where roots
# accumulate, or where f is too dear to evaluate close to a cut.
MARGINS = 1e-6, 1e-4, 1e-3, 1e-2, 5e-2
NEAR = MARGINS[2]  # A detour starts at this size, and a root this far outside a cell may belong to one inside.
_WIDEST_DETOUR = 0.3  # A wider one would take in a large part of the region.
_POLE_MARGIN = 1e-4  # f varies without bound beside a pole of a continuum of coefficients, so this is the least there.
_MOST_INSPECTIONS = 24  # The cells that fail Cauchy's test are examined at most this often.
_MOST_SUSPECTS = 16  # If more cells than this fail it in one round, they are all left out.


def _merged(boxes: Sequence[Cell]) -> list[Cell]:
    """The same boxes, with those that touch joined wherever that adds next to nothing."""
    kept: list[Cell] = []
    for box in sorted(boxes, key=lambda box: (box.low.real, box.low.imag)):
        for other in kept[::-1]:
            if not box.overlap(other):
                continue
            union = bounding([*box, *other])
            areas = [cell.extent.real * cell.extent.imag for cell in (box, other)]
            thin = [min(cell.extent.real, cell.extent.imag) for cell in (union, box, other)]
            if union.extent.real * union.extent.imag <= 1.2 * sum(areas) or thin[0] <= 1.2 * max(thin[1:]) < 1e-3:
                kept.remove(other)
                box = union
        kept.append(box)
    return kept


def complement(cell: Cell, boxes: Sequence[Cell]) -> list[Cell]:
    """Cells that cover what the boxes leave of `cell`."""
    inside = sorted(filter(None, map(cell.overlap, boxes)), key=lambda box: box.middle.real + box.middle.imag)
    if not inside:
        return [cell]
    (low, high), (a, b) = cell, inside.pop(len(inside) // 2)
    # The lines that run right across go square to a thin box. Along it they would graze the roots in line with a cut.
    if (b - a).real >= (b - a).imag:
        parts = [(low, complex(a.real, high.imag)), (complex(b.real, low.imag), high)]
        parts += [
            (complex(a.real, low.imag), complex(b.real, a.imag)),
            (complex(a.real, b.imag), complex(b.real, high.imag)),
        ]
    else:
        parts = [(low, complex(high.real, a.imag)), (complex(low.real, b.imag), high)]
        parts += [
            (complex(low.real, a.imag), complex(a.real, b.imag)),
            (complex(b.real, a.imag), complex(high.real, b.imag)),
        ]
    return [free for part in parts if cell.overlap(Cell(*part)) for free in complement(Cell(*part), inside)]


class Partition:
    """The `cells` of `region`'s chart that are to be searched, and the `holes` that are left out.

    The region is the one asked for, or a box round it. `test` has panels that are graded towards the singularities.
    """

    def __init__(self, region: Region, coefficients: Coefficients, unit: float) -> None:
        self.region, self.test, self._coefficients = region, CauchyTest(region, coefficients), coefficients
        self.cells, self.holes = [WHOLE], list[Cell]()
        self.margin_unit = region.straightened().margin_unit(unit)
        self._singular: list[Cell] = []
        # Each detour is a box round a place that no contour may pass, and its size in margin units.
        self._detours: list[tuple[Cell, float]] = []
        self._margin = MARGINS[0]
        if not self.test.clean(self.cells)[0]:
            self._straighten()
            self._inspect(WHOLE)
            self._divide()

    def _straighten(self) -> None:
        if not isinstance(self.region, Straight):
            self.region = self.region.straightened()
            self.test = CauchyTest(self.region, self._coefficients)

    def _inspect(self, cell: Cell) -> bool:
        """Looks for singularities in a cell and just outside it. Tells whether there is a new one."""
        region, precision = self.region.straightened(), MARGINS[0] / 16 * self.margin_unit
        # The cell is widened unevenly, so that the lattice misses the axes and the edges, where cuts tend to lie.
        wider = Cell(cell.low - 0.0311 * cell.extent, cell.high + 0.0473 * cell.extent)
        places, index = poles(self._coefficients, region, wider, precision)
        curves, moving = swept(self._coefficients, places, index, precision)
        new = not np.isin(moving, self.test.ignored).all()
        self.test.ignored = np.union1d(self.test.ignored, moving)
        boxes = [curve.padded(_POLE_MARGIN * self.margin_unit) for curve in curves]
        for w, own in zip(places, index):
            if own not in moving:
                boxes.append(Cell(w, w).padded(_POLE_MARGIN * self.margin_unit * (own < self._coefficients.chained)))
        boxes += cuts(self._coefficients, region, wider, precision)
        self._singular = _merged([*self._singular, *(box.padded(2 * precision) for box in boxes)])
        return new or any(box.padded(self._margin * self.margin_unit).overlap(cell) for box in boxes)

    def _divide(self) -> None:
        """Makes the cells, and checks that each is clean."""
        suspects: list[Cell] = []
        for attempt in range(_MOST_INSPECTIONS + 1):
            holes = _merged([box.padded(self._margin * self.margin_unit) for box in self._singular])
            detours = [box for box, _ in self._detours]
            # A detour beside a singularity is left out with it. Any other is searched as a cell of its own.
            kept = [box for box in detours if not any(map(box.overlap, holes))]
            kept = [box for box, clean in zip(kept, self.test.clean(kept)) if clean]
            self.holes = [
                hole for hole in [*holes, *(box for box in detours if box not in kept)] if hole.overlap(WHOLE)
            ]
            self.cells = complement(WHOLE, [*self.holes, *kept]) + kept
            if not self.cells:
                raise ConvergenceError("D has cuts or poles all over the region, or is lost in rounding there.")
            suspects = suspects or self.cells
            suspects = [cell for cell, clean in zip(suspects, self.test.clean(suspects)) if clean is False]
            if not suspects:
                return
            if len(suspects) > _MOST_SUSPECTS or attempt >= _MOST_INSPECTIONS - 1:
                self._singular += suspects
                suspects = []
            elif any([self._inspect(cell) for cell in suspects]):  # noqa: C419
                suspects = []
            else:  # The singularity is too small for the lattice to show, so Cauchy's test must close in on it.
                parts = [part for cell in suspects for part in _quarters(cell)]
                parts = [part for part, clean in zip(parts, self.test.clean(parts)) if clean is False]
                small = [part for part in parts if part.extent.real < NEAR * self.margin_unit.real]
                self._singular += small if parts else suspects
                suspects = [] if small else parts

    def widen(self) -> bool:
        """Takes the next margin, if there is one and it would change anything."""
        if not self.can_widen:
            return False
        self._margin = MARGINS[MARGINS.index(self._margin) + 1]
        self._divide()
        return True

    @property
    def can_widen(self) -> bool:
        return bool(self.holes) and self._margin < MARGINS[-1]

    @property
    def has_detours(self) -> bool:
        return bool(self._detours)

    def avoid(self, places: Sequence[complex]) -> bool:
        """Keeps the contours further from these points of the chart. False if they cannot go much further."""
        lams = self.region.chart(np.array(places))[0]
        self._straighten()
        moved: list[Cell] = []
        for w in self.region.straightened().coordinates(lams):
            if any(box.holds(w) for box in moved):
                continue
            size, box = NEAR, Cell(w, w).padded(NEAR * self.margin_unit)
            while near := [(old, s) for old, s in self._detours if old.overlap(box)]:
                self._detours = [trouble for trouble in self._detours if trouble not in near]
                size = max(size, *(s if old in moved else 3 * s for old, s in near))
                box = bounding(
                    [*box, *(corner for old, s in near for corner in old.padded((size - s) * self.margin_unit))]
                )
            if size > _WIDEST_DETOUR:
                return False
            self._detours.append((box, size))
            moved.append(box)
        self._divide()
        return True

    def drop_detours(self) -> None:
        self._detours = []
        self._divide()

    def beside_a_hole(self, lam: complex) -> bool:
        """Whether the widest margin would leave out this λ."""
        w = self.region.straightened().coordinates(lam)
        return any(hole.padded(MARGINS[-1] * self.margin_unit).holds(w) for hole in self.holes)

    def outline(self) -> np.ndarray:
        """Values of λ on the edges of the cells, which crowd towards the singularities."""
        lines = np.array([line for cell in self.cells for line in self.test.outline(cell)[0]])
        parts = max(2, 128 // len(lines))
        return self.region.chart(lines[:, :1] + np.diff(lines) * np.linspace(0, 1, parts))[0].ravel()


def _quarters(cell: Cell) -> list[Cell]:
    (low, high), cut = cell, between(*cell)
    corners = low, complex(high.real, low.imag), high, complex(low.real, high.imag)
    return [bounding([corner, cut]) for corner in corners]
