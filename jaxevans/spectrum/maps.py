"""D on a grid of λ.

D is holomorphic, so its values on a circle give it inside. A tile of the grid is filled that way wherever the error
is seen to be small, and the rest is divided, or at last computed point by point.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxevans.arrays import ArrayLike, HostArray, Scalar
from jaxevans.devices import batch_size, chosen_devices
from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ProblemError
from jaxevans.linalg.lanes import SMALL
from jaxevans.linalg.series import circle, taylor
from jaxevans.planning.choice import tolerance_for
from jaxevans.planning.compiled import compiled_values
from jaxevans.planning.far_field import far_points
from jaxevans.planning.grids import given_nodes
from jaxevans.problem import Problem, System
from jaxevans.problem.outgoing.restatement import for_values_of_d
from jaxevans.problem.prepared import Prepared
from jaxevans.problem.statement import Systems, known_system
from jaxevans.problem.system import Structure, in_rows
from jaxevans.roots.regions import Cell, Rectangle, bounding
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.ends import signatures
from jaxevans.shooting.methods import Method
from jaxevans.shooting.normalization import needs_a_path
from jaxevans.shooting.plan import Plan
from jaxevans.spectrum.sharding import over_devices
from jaxevans.spectrum.sheet import Progress
from jaxevans.spectrum.values import MOST_VALUES, for_values, method_for, plan_for_tracing
from jaxevans.tracing import eagerly

# A tile's series comes from this many samples on its circle. It is tested at the inner point of `circle`, and at the
# grid points at these fractions of the tile's list. That makes 64 values of D, which fill a batch.
_RING, _SPOTS = 60, np.array([0.21, 0.62, 0.87])
_FEWEST = 200  # A series is worth trying for a tile of at least this many points.
_ACCURACY = 1e-10  # A series fills a point only if it has this relative accuracy there.
_SLICE = 2**15  # This many points are handled at once, so that they stay in cache.

Shooter = Callable[[np.ndarray, Progress | None], np.ndarray]  # From λ and a progress bar to log D.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EvansMap(Printable):
    """The result of `evans_map`. The arrays have the shape asked for: Im λ rises along axis 0, Re λ along axis 1.

    Attributes:
        lams: the grid.
        logs: a logarithm of D, which is finite where D overflows, and NaN where D is undefined.
        evaluations: how many times D was computed by shooting.
    """

    lams: np.ndarray
    logs: np.ndarray
    evaluations: int

    @property
    def values(self) -> np.ndarray:
        """D, which is NaN where it is undefined."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(self.logs)

    @property
    def mask(self) -> np.ndarray:
        """Where D is undefined: on a cut, at a pole of A, or where the chosen mesh fails its check."""
        return np.isnan(self.logs)

    @property
    def undefined(self) -> int:
        """The number of such points."""
        return int(self.mask.sum())

    def _table(self) -> Table:
        corners = f"{format_complex(self.lams[0, 0])} to {format_complex(self.lams[-1, -1])}"
        row = [str(number) for number in (self.lams.size, self.undefined, self.evaluations)]
        return Table(
            f"D on a {' × '.join(map(str, self.lams.shape))} grid from {corners}",
            ["points", "undefined", "shot"],
            [row],
        )


class _Tile(NamedTuple):
    """Some points of the grid, and a disk that holds them."""

    points: np.ndarray  # These are flat indices into the grid.
    centre: complex
    radius: float

    @classmethod
    def around(cls, lams: np.ndarray, points: np.ndarray) -> "_Tile":
        box = bounding(lams[points])
        return cls(points, box.middle, abs(box.extent) / 2)

    def samples(self, lams: np.ndarray) -> np.ndarray:
        spots = self.points[(_SPOTS * len(self.points)).astype(int)]
        return np.r_[self.centre + self.radius * circle(_RING), lams[spots]]

    def is_clear_of_cuts(self, system: System) -> bool:
        """Whether the far fields have series on the disk. If not, D has none, and paths to its rim would be dear."""
        structure, lam = system.structure, self.centre + self.radius * circle(_RING)
        for side in structure.open_sides if needs_a_path(structure) else ():
            rates = signatures(structure.k, system.sample_end(side, far_points(system)[side], lam))[1]
            terms = np.abs(taylor(rates)[0])
            if not terms[-1] <= 100 * _ACCURACY * terms.max():
                return False
        return True

    def fill(self, lams: np.ndarray, samples: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Writes the points that the series gives accurately, and returns the others."""
        if np.isnan(samples).any() or not np.isfinite(top := samples.real.max()):
            return self.points
        on_circle, at_spots = np.split(np.exp(samples - top), [_RING + 1])
        terms, miss = map(np.asarray, taylor(on_circle))

        def series(lam: np.ndarray) -> np.ndarray:
            return np.polynomial.polynomial.polyval((lam - self.centre) / self.radius, terms)

        # A pole or cut within the circle shows as negative powers, which land on the last terms.
        misses = np.append(miss, series(self.samples(lams)[_RING + 1 :]) - at_spots)
        error = 4 * max(abs(terms[-8:]).sum(), *abs(misses), 1e-15)
        if error > _ACCURACY:
            return self.points
        rest = []
        for points in np.array_split(self.points, -(-len(self.points) // _SLICE)):
            value = series(lams[points])
            accurate = error <= _ACCURACY * abs(value)
            logs[points[accurate]] = np.log(value[accurate]) + top
            rest.append(points[~accurate])
        return np.concatenate(rest)

    def parts(self, lams: np.ndarray) -> list[np.ndarray]:
        """The points in each quarter of the tile. Some of the four may be empty."""
        offset = lams[self.points] - self.centre
        # A long tile is only cut across.
        right, up = ((part > 0) & (abs(part).max() > 0.45 * self.radius) for part in (offset.real, offset.imag))
        return [self.points[(right == a) & (up == b)] for a in (False, True) for b in (False, True)]


def _mapped(system: System, direct: Shooter, lams: np.ndarray, bar: Progress) -> tuple[np.ndarray, int]:
    """log D at a 1-d array of λ, and the number of values that had to be computed by shooting."""
    logs, evaluations = np.full(lams.shape, np.nan, complex), 0
    groups, singly = [np.arange(len(lams))], []
    while True:
        tiles = []
        while groups:
            if len(points := groups.pop()) < _FEWEST:
                singly.append(points)
            elif (tile := _Tile.around(lams, points)).is_clear_of_cuts(system):
                tiles.append(tile)
            else:
                groups += tile.parts(lams)
        if not tiles:
            break
        samples = direct(np.concatenate([tile.samples(lams) for tile in tiles]), None)
        evaluations += len(samples)
        for tile, own in zip(tiles, samples.reshape(len(tiles), -1)):
            rest = tile.fill(lams, own, logs)
            bar.update(len(tile.points) - len(rest))
            groups += _Tile.around(lams, rest).parts(lams) if len(rest) >= _FEWEST else [rest]
    if len(points := np.concatenate([*singly, np.zeros(0, int)])):
        logs[points] = direct(lams[points], bar)
    return logs, evaluations + len(points)


def _logs(structure: Structure, checked: bool, shared: tuple[Prepared, Plan], lam: Array) -> Array:
    return compiled_values(System(structure, shared[0]), shared[1], lam, checked, False).logarithm()


def _shooter(
    seen: Systems, method: Method | None, nodes: HostArray | None, match: Scalar | None, probes: np.ndarray
) -> Shooter:
    """The function that computes log D by shooting, on a mesh that serves the `probes`."""
    system = seen.system
    if len(chosen_devices()) > 1:  # Each device runs the whole of D as one compiled program.
        plan = plan_for_tracing(seen, method, tolerance_for(system, DEFAULT_TOL, probes), False, nodes, probes, match)
        function = functools.partial(_logs, system.structure, nodes is None)
        lanes = batch_size(256 if system.structure.n <= SMALL else 8)
        return lambda lam, bar: over_devices(
            system, (_logs, nodes is None), function, (system.p, plan), lam, lanes, bar
        )
    d = for_values(system, method, nodes, probes, match)

    def logs(lam: np.ndarray, bar: Progress | None) -> np.ndarray:
        d.bar = bar
        # Short steps are compiled for each size of batch, so they get one size.
        parts = (
            in_rows(lam, batch_size(256 if system.structure.n <= SMALL else 8))
            if d.method
            else np.array_split(lam, -(-len(lam) // _SLICE))
        )
        return np.concatenate([d.log_values(part) for part in parts])[: len(lam)]

    return logs


def grid(rectangle: Rectangle, shape: int | tuple[int, int]) -> np.ndarray:
    """The (rows, columns) values of λ that span the rectangle, with its edges. Both arguments are the user's."""
    try:
        rows, columns = map(operator.index, shape if np.iterable(shape) else (shape, shape))
    except (TypeError, ValueError):
        rows = columns = 0
    if min(rows, columns) < 1:
        raise ProblemError(f"`shape` must be two positive integers, (points in Im λ, points in Re λ), not {shape!r}.")
    if rows * columns > MOST_VALUES:
        raise ProblemError(
            f"A map of shape {(rows, columns)} is beyond the limit of {MOST_VALUES} points, or 8192 × 8192."
        )
    if not isinstance(rectangle, Rectangle):
        raise ProblemError(f"A map needs a je.Rectangle, not {rectangle!r}.")
    low, high = rectangle.lower_left, rectangle.upper_right
    return np.linspace(low.real, high.real, columns) + 1j * np.linspace(low.imag, high.imag, rows)[:, None]


def evans_map(
    problem: Problem,
    rectangle: Rectangle,
    shape: int | tuple[int, int],
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: ArrayLike | None = None,
    match: Scalar | None = None,
    progress: bool | None = None,
) -> EvansMap:
    """D on a grid of any size, spread over all devices. It agrees with `evans` to 1e-9, and is much quicker.

    Args:
        problem: the problem.
        rectangle: the `Rectangle` that the grid spans, edges included.
        shape: `(rows, columns)`: the numbers of points in Im λ and in Re λ. One number serves for both.
        method, steps, mesh, match: as for `evans`.
        progress: whether to show a progress bar. By default, on long runs in a terminal or a notebook.

    Returns:
        An `EvansMap`, with `.lams` and `.values` of that shape. Values are NaN where D is undefined.

    Example:
        >>> je.evans_map(je.models.ekman(), je.Rectangle(-0.122j, 0.01 - 0.112j), (128, 128))
    """
    system = for_values_of_d(known_system(problem, "evans_map"))
    method, lams = method_for(method, steps), grid(rectangle, shape)
    # Probes are kept off the lines of symmetry, where poles of A tend to be.
    probes = rectangle.chart(Cell(4e-3 + 1e-3j, 0.998 + 0.997j).rim(32))[0]
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "evans_map", lams.size, "λ") as bar:
        direct = _shooter(Systems(system, system, system), method, given_nodes(system, steps, mesh), match, probes)
        logs, evaluations = _mapped(system, direct, lams.ravel(), bar)
    return EvansMap(lams, logs.reshape(lams.shape), evaluations)
