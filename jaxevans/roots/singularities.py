"""Where the coefficients of a function have cuts and poles, as short segments of a region's chart."""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from jaxevans.roots.contour import Contours, Exhausted, Panels
from jaxevans.roots.regions import Cell, Region, Straight, bounding
from jaxevans.roots.tolerance import ROUNDING

_SMOOTH_COEFFICIENTS = 1e-5  # On panels of this relative roughness, Cauchy's theorem holds to about its square.
_HOLOMORPHIC = 1e-8  # A cell is clean if the theorem holds to this, which leaves room for many such panels.
NOISE = 1e-9  # A coefficient's rounding errors may be this share of its size.
_PANELS_FOR_A_CELL = 150  # Cauchy's test gives up on a cell after about this many panels.
_LATTICE, _FINER = 12, 4  # These are the squares to a side of the first lattice, and of one inside a square.
_POLE_STENCIL = 5  # A suspected pole is sought on a lattice with this many points on each side of it.
_MOST_POLES = 3  # A lattice gives this many for each coefficient. Cauchy's test on the cells then shows any others.
_THIN_BOX = 0.02  # A slanting piece of a cut is divided until its box is this share of the chart thick.
_FAINTEST_JUMP = 3e-3  # A jump is followed if it is at least this share of the whole change along a line.
# Row j measures how much of four successive changes is a jump in the j-th, and not a linear trend.
_JUMPS = np.eye(4) - np.vander(np.arange(4), 2) @ np.linalg.pinv(np.vander(np.arange(4), 2))
_JUMPS /= np.sqrt(_JUMPS.diagonal())[:, None]


class Coefficients(abc.ABC):
    """Scalar functions of λ, each of size about one, such that f is holomorphic wherever they all are.

    The first `chained` of them sample a continuum in order, so that a pole which moves along them sweeps out a cut.
    Only the first `with_poles` can have poles.
    """

    chained: int
    with_poles: int

    @abc.abstractmethod
    def values(self, lam: np.ndarray) -> np.ndarray:
        """All the coefficients at a 1-d array of λ, with the shape (λ, coefficients)."""

    @abc.abstractmethod
    def own_values(self, lam: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Coefficient `index[i]` at the λ in `lam[i]`."""

    @abc.abstractmethod
    def few_values(self, lam: np.ndarray) -> np.ndarray:
        """As `values`, for just a few coefficients that are likely to show every cut."""


class CauchyTest(Contours):
    """Cauchy's theorem on the coefficients that are not `ignored`. Its panels crowd towards their singularities."""

    def __init__(self, region: Region, coefficients: Coefficients) -> None:
        super().__init__(region, 0)
        self.coefficients, self.ignored = coefficients, np.zeros(0, int)

    def sample(self, lam: np.ndarray) -> np.ndarray:
        return self.coefficients.values(lam)

    def judge(self, panels: Panels, depth: int) -> tuple[np.ndarray, np.ndarray]:
        panels = panels._replace(values=np.delete(panels.values, self.ignored, axis=2))
        sizes = abs(panels.values).max(axis=1) + NOISE / _SMOOTH_COEFFICIENTS
        smooth = panels.roughness() <= _SMOOTH_COEFFICIENTS * panels.lengths[:, None] * sizes
        return smooth.all(axis=1), np.isnan(sizes).any(axis=1)

    def clean(self, cells: Sequence[Cell]) -> list[bool | None]:
        """Whether each cell, with its edges, is free of singularities. None if that is too dear to tell."""
        self.budget = _PANELS_FOR_A_CELL * (len(cells) + 3)
        try:
            failures = self.resolve(cells, [1e-13 * (cell.high - cell.low) for cell in cells])
        except Exhausted:
            return [None] if len(cells) == 1 else [verdict for cell in cells for verdict in self.clean([cell])]
        return [not failure and self._holds(cell) for cell, failure in zip(cells, failures)]

    def _holds(self, cell: Cell) -> bool:
        """Whether the first four moments of each coefficient round the cell vanish, to within their errors."""
        samples = self.round(cell)
        z = samples.lam - samples.lam.mean()
        moments = abs(np.array([samples.integral((z / abs(z).max()) ** power) for power in range(4)])).max(axis=0)
        sizes = np.tensordot(abs(samples.weights), abs(samples.values) + NOISE / _HOLOMORPHIC, 2) / (2 * np.pi)
        # A faint singularity just outside is not resolved, and its error is then the roughness itself.
        allowed = _HOLOMORPHIC * sizes + samples.roughness().sum(axis=0) / 4
        return bool(np.delete(moments <= allowed, self.ignored).all())


def _lattices(cells: Sequence[Cell], count: int) -> np.ndarray:
    """(cells, count + 1, count + 1) points, with v along the first axis."""
    low, high = np.array(cells).T[..., None, None]
    t = np.linspace(0, 1, count + 1)
    return low + (high - low).real * t + 1j * (high - low).imag * t[:, None]


def jumps(function: Callable[[np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray, precision: float) -> np.ndarray:
    """Where a function jumps on each line from a to b, or NaN. It maps (points,) to (points, components).

    Of four parts of a line, the one whose change stands out is followed. Only at a jump does it go on standing out.
    """
    found, alive, before = np.full(len(a), np.nan, complex), np.arange(len(a)), np.zeros(len(a))
    for level in range(max(4, int(np.log(abs(b - a).max() / precision) / np.log(4)) + 1)):
        w = a[:, None] + (b - a)[:, None] * np.linspace(0, 1, 5)
        values = function(w.ravel()).reshape(*w.shape, -1)
        changes = np.diff(values, axis=1)
        floor = NOISE / _FAINTEST_JUMP * abs(values).max(axis=1, keepdims=True)
        scale = abs(changes).sum(axis=1, keepdims=True) + floor
        oddness = np.nan_to_num(abs(_JUMPS @ changes) / scale).max(axis=2)
        part, rows = oddness.argmax(axis=1), np.arange(len(w))
        odd = oddness[rows, part]
        keep = odd > np.maximum(0.4 * before, _FAINTEST_JUMP)
        # On the cut itself, to rounding, there is no value.
        undefined = np.isnan(values).any(axis=2)
        landed = undefined.any(axis=1) & (level > 0)
        found[alive[landed]] = w[rows, undefined.argmax(axis=1)][landed]
        a, b, before, alive = w[rows, part][keep], w[rows, part + 1][keep], odd[keep], alive[keep]
        if not len(alive):
            break
    found[alive] = (a + b) / 2
    return found


def cuts(coefficients: Coefficients, region: Straight, cell: Cell, precision: complex) -> list[Cell]:
    """Boxes round the pieces of the cuts that cross a lattice over the cell."""
    boxes, squares, count = [], [cell], _LATTICE
    while squares:
        w = _lattices(squares, count)
        a, b = np.append(w[:, :, :-1], w[:, :-1]), np.append(w[:, :, 1:], w[:, 1:])
        found = jumps(lambda w: coefficients.few_values(region.chart(w)[0]), a, b, min(precision.real, precision.imag))
        across, up = np.split(found, 2)
        across, up = across.reshape(w[:, :, 1:].shape), up.reshape(w[:, 1:].shape)
        points = np.stack([across[:, :-1], across[:, 1:], up[:, :, :-1], up[:, :, 1:]], axis=3)
        squares, count = [], _FINER
        for index in map(tuple, np.argwhere(np.isfinite(points).any(axis=3))):
            square = Cell(w[:, :-1, :-1][index], w[:, 1:, 1:][index])
            own = points[index][np.isfinite(points[index])]
            box, size = bounding(own), square.high - square.low
            thickness = min((box.high - box.low).real, (box.high - box.low).imag)
            if len(own) == 2 and thickness < _THIN_BOX:
                boxes.append(box.padded(0.1 * thickness * (1 + 1j)))  # The cut may bulge between the two points.
            elif size.real < 4 * precision.real and size.imag < 4 * precision.imag or len(squares) > _LATTICE**2:
                boxes.append(square)
            else:  # A cut ends, forks or slants here, so the square is examined on a finer lattice.
                squares.append(square)
    return boxes


def poles(
    coefficients: Coefficients, region: Straight, cell: Cell, precision: complex
) -> tuple[np.ndarray, np.ndarray]:
    """The places in the chart of poles in or near the cell, and which coefficient has each."""
    lam = region.chart(_lattices([cell], _LATTICE)[0])[0]
    values = coefficients.values(lam.ravel()).reshape(*lam.shape, -1)[..., : coefficients.with_poles]
    # Round each square, the trapezoidal rule for the integral, which vanishes for a linear function.
    rising, falling = lam[1:, 1:] - lam[:-1, :-1], lam[1:, :-1] - lam[:-1, 1:]
    defect = (values[1:, 1:] - values[:-1, :-1]) * (falling / rising)[..., None] - (values[1:, :-1] - values[:-1, 1:])
    defect = np.nan_to_num(abs(defect))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(defect, ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1))
    peaks = np.where((defect >= around.max(axis=(3, 4))) & (defect > NOISE), defect, 0).reshape(_LATTICE**2, -1)
    order = np.argsort(-peaks, axis=0)[:_MOST_POLES]
    rank, index = np.nonzero(np.take_along_axis(peaks, order, 0))
    square = order[rank, index]
    place, spacing = (lam[1:, 1:] - rising / 2).ravel()[square], abs(rising).ravel()[square] / 3
    offsets = (
        np.arange(-_POLE_STENCIL, _POLE_STENCIL + 1)
        + 0.13
        + 1j * (np.arange(-_POLE_STENCIL, _POLE_STENCIL + 1)[:, None] + 0.29)
    )
    # These are the peaks of each suspect's Laplacian, on the first lattice and on the latest.
    heights = [np.zeros(len(place))] * 2
    while len(place):
        near = place[:, None, None] + spacing[:, None, None] * offsets
        v = coefficients.own_values(near.reshape(len(near), -1), index).reshape(near.shape)
        # The discrete Laplacian of a holomorphic function falls fast with the spacing, but beside a pole it grows.
        laplacian = v[:, 2:, 1:-1] + v[:, :-2, 1:-1] + v[:, 1:-1, 2:] + v[:, 1:-1, :-2] - 4 * v[:, 1:-1, 1:-1]
        laplacian = np.nan_to_num(abs(laplacian), nan=np.inf, posinf=np.inf).reshape(len(v), -1)
        height = laplacian.max(axis=1)
        place = near[:, 1:-1, 1:-1].reshape(len(v), -1)[np.arange(len(v)), laplacian.argmax(axis=1)]
        keep = (height > NOISE) & (height >= np.minimum(*heights) / 30)
        heights = [np.where(heights[0] > 0, heights[0], height)[keep], height[keep]]
        place, spacing, index = place[keep], 0.4 * spacing[keep], index[keep]
        _, along_u, along_v = region.chart(region.coordinates(place))
        wanted = np.minimum(np.abs(along_u) * precision.real, np.abs(along_v) * precision.imag)
        if (spacing < np.maximum(wanted, ROUNDING * abs(place))).all():
            break
    grown = heights[1] >= 10 * heights[0]
    return region.coordinates(place[grown]), index[grown]


def swept(
    coefficients: Coefficients, places: np.ndarray, index: np.ndarray, precision: complex
) -> tuple[list[Cell], np.ndarray]:
    """Boxes round the curves that the poles of neighbouring coefficients trace, and the indices of those that move."""
    boxes, moving = [], []
    for place, own in zip(places, index):
        before, after = (places[(index == own + step) & (index < coefficients.chained)] for step in (-1, 1))
        others = [side[np.argmin(abs(side - place))] for side in (before, after) if len(side)]
        if (
            own >= coefficients.chained
            or not others
            or max(abs(other - place) for other in others) < 10 * abs(precision)
        ):
            continue
        # The pole leaves the lattice before the next sample, so its path is extrapolated.
        if len(others) == 1 and 0 < own < coefficients.chained - 1:
            others.append(place + 3 * (place - others[0]))
        moving.append(own)
        for other in others:
            box = bounding([place, other])
            size = box.high - box.low
            parts = int(min(size.real, size.imag) / _THIN_BOX) + 1
            points = np.linspace(place, other, parts + 1)
            # The curve may turn back between two samples.
            boxes += [bounding(points[i : i + 2]).padded(0.15 * size / parts) for i in range(parts)]
    return boxes, np.unique(np.array(moving, int))
