"""Where in one or two parameters the problem is stable."""

import contextlib
import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxevans.arrays import ArrayLike, Params
from jaxevans.continuation.arguments import parameter_names
from jaxevans.continuation.boundary import Boundary, Index, Point, chains
from jaxevans.devices import chosen_devices, usable_cores
from jaxevans.display import Printable, Table, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, held_warnings, warn
from jaxevans.linalg.lanes import SMALL
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.bands import PHASE
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule
from jaxevans.spectrum.stability import verdict_on
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

MOST_POINTS = 10**6  # A map of more points would take weeks.
_MOST_THREADS = 3  # About two fifths of a verdict is Python, so more threads would only wait for each other.
_POINTS_FOR_A_THREAD = 4  # A small map is done in order, since threads would save it little and would slow Ctrl-C.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StabilityMap(Printable):
    """The result of `stability_map`. The arrays are indexed by the axes, in their order.

    Attributes:
        axes: the names of the parameters, and their values.
        counts: the number of unstable eigenvalues, with multiplicity, or -1 where `failed`.
        growth: the greatest growth of those, or NaN where there are none.
        eigenvalues: the one that has it, or NaN.
        unstable: whether an eigenvalue or the essential spectrum grows.
        settled: whether the verdict is sure. It is not where no radius bounds the search, and nothing was found.
        failed: whether the point could not be computed, or was not reached.
        curves: the boundary of `unstable`, as (points, parameters) arrays with the unstable side on their left. A loop
            repeats its first point. With one parameter, each is a single threshold.
        corners: the (corners, parameters) points of those at which another mode takes over.
        notes: in words, whatever the reader should know of the above.
    """

    axes: dict[str, np.ndarray]
    counts: np.ndarray
    growth: np.ndarray
    eigenvalues: np.ndarray
    unstable: np.ndarray
    settled: np.ndarray
    failed: np.ndarray
    curves: tuple[np.ndarray, ...]
    corners: np.ndarray
    notes: tuple[str, ...]

    def _table(self) -> Table:
        title = f"Unstable at {self.unstable.sum()} of {(~self.failed).sum()} points in {' and '.join(self.axes)}"
        notes = list(self.notes)
        if np.isfinite(self.growth).any():
            where = _place(self.axes, np.unravel_index(np.nanargmax(self.growth), self.growth.shape))
            notes.insert(0, f"The greatest growth of an eigenvalue is {np.nanmax(self.growth):.6g}, at {where}.")
        if len(self.axes) == 1:
            return Table(
                title, [f"threshold in {next(iter(self.axes))}"], [[f"{c.item():.9g}"] for c in self.curves], notes
            )
        rows = [
            [
                "closed" if len(c) > 1 and (c[0] == c[-1]).all() else "open",
                *(f"{p.min():.4g} to {p.max():.4g}" for p in c.T),
            ]
            for c in self.curves
        ]
        notes += [f"The mode changes at ({a:.6g}, {b:.6g})." for a, b in self.corners]
        return Table(title, ["boundary", *self.axes], rows, notes)


def _place(axes: Mapping[str, np.ndarray], index: Any) -> str:
    return ", ".join(f"{name} = {values[i]:.6g}" for (name, values), i in zip(axes.items(), index))


def _axes(problem: Problem, axes: object) -> dict[str, np.ndarray]:
    if not isinstance(axes, Mapping) or len(axes) not in (1, 2):
        raise ProblemError("`axes` must map one or two parameters to their values: {'c': np.linspace(0, 0.9, 10)}.")
    found = {}
    for name in parameter_names(problem, list(axes), "axes"):
        values = np.asarray(axes[name])
        if values.ndim != 1 or values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
            raise ProblemError(f"The values of {name!r} must be a 1-d array of finite real numbers.")
        if len(np.unique(values)) < len(values):
            raise ProblemError(f"The values of {name!r} hold one twice.")
        found[name] = values.astype(float)
    if (size := math.prod(map(len, found.values()))) > MOST_POINTS:
        raise ProblemError(f"The map has {size} points, and the limit is {MOST_POINTS}.")
    return found


def _threads_for_a_device(system: System, points: int) -> int:
    """While one thread is in compiled code, another can run Python, unless the user's own code might not bear that."""
    if (
        system.structure.prepare
        or system.structure.n > SMALL
        or not all(f.is_thread_safe for f in system.functions.values())
    ):
        return 1
    return max(min(usable_cores() // jax.local_device_count(), points // _POINTS_FOR_A_THREAD, _MOST_THREADS), 1)


def _on_all_devices(work: Callable[[Index], None], indices: list[Index], threads: int) -> None:
    """Gives each chosen device, of each process, a run of neighbours, and that many threads to work through it."""
    devices, stop = chosen_devices(), threading.Event()
    runs = {device: iter(run) for device, run in zip(devices, np.array_split(np.arange(len(indices)), len(devices)))}
    # Naming the device that is the default anyway would compile everything again.
    names = {jax.local_devices()[0]: jax.config.jax_default_device} if len(devices) == 1 else {}  # type: ignore[attr-defined]

    def run(device: Any) -> None:
        try:
            with jax.default_device(names.get(device, device)), jax.enable_x64(True):
                for i in itertools.takewhile(lambda _: not stop.is_set(), runs[device]):
                    work(indices[i])
        except BaseException:
            stop.set()
            raise

    if len(devices) == threads == 1:
        for index in indices:
            work(index)
        return
    with ThreadPoolExecutor(
        len(own := [device for device in devices if device in jax.local_devices()] * threads) or 1
    ) as pool:
        try:
            list(pool.map(run, own))
        finally:
            stop.set()


def _shared(part: Any) -> list[Any]:
    """What each process has found."""
    if jax.process_count() == 1:
        return [part]
    import pickle

    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(part), np.uint8)
    longest = process_allgather(np.array(len(data))).max()
    return [pickle.loads(row.tobytes()) for row in process_allgather(np.pad(data, (0, longest - len(data))))]


def stability_map(
    problem: Problem,
    axes: Mapping[str, ArrayLike],
    *,
    growth: GrowthRule | None = None,
    tol: float = DEFAULT_TOL,
    progress: bool | None = None,
) -> StabilityMap:
    """`stability` over a grid of one or two parameters, whichever mode leads, and the boundary of the unstable part.

    Every point gets a verdict of its own, which takes nothing from its neighbours. The boundary is then found by
    continuation, so it is far more accurate than the grid, but an island that holds no point of the grid is missed.
    A point that fails is marked, and Ctrl-C keeps what is done.

    Args:
        problem: the problem.
        axes: the names of one or two real, scalar parameters, each with a 1-d array of values.
        growth, tol, progress: as for `stability`.

    Returns:
        A `StabilityMap`, with `.counts` and `.growth` indexed in the order of `axes`, and the boundary `.curves`.

    Example:
        >>> je.stability_map(je.models.rayleigh_benard(), {"rayleigh": np.linspace(1000, 3000, 5)}).curves
    """
    system = known_system(problem, "stability_map")
    growth = growth_rule(problem, growth)
    given, tol, rule = _axes(problem, axes), float(checked_tol(tol)), Growth(growth, problem.params)
    grid = {name: np.sort(values) for name, values in given.items()}
    shape = tuple(map(len, grid.values()))
    points: dict[Index, Point] = {}
    failures: dict[Index, str] = {}

    def judge(params: Params) -> Point:
        with held_warnings():  # here, because this may run on a thread of its own
            there = rule.at(params)
            return Point.of(verdict_on(problem.with_params(**params), there, tol, False, PHASE not in grid), there)

    def work(index: Index) -> None:
        try:
            points[index] = judge({name: values[i] for (name, values), i in zip(grid.items(), index)})
        except (ConvergenceError, ProblemError, np.linalg.LinAlgError) as error:
            failures[index] = str(error)
        bar.update()

    order = list(np.ndindex(shape))
    boundary, curves, finished = Boundary(problem, grid, points, judge, growth), [], False
    with eagerly(), held_warnings(), contextlib.suppress(KeyboardInterrupt):
        with progress_bar(progress, "Stability map", len(order), "points") as bar:
            # The corners come first, so that a map which is interrupted shows its extremes.
            corners = sorted(set(itertools.product(*((0, size - 1) for size in shape))), reverse=True)
            for index in corners:
                work(index)
            rest = [index for index in order if index not in corners]
            _on_all_devices(work, rest, _threads_for_a_device(system, len(rest)))
        for more, failed in _shared((points, failures)):
            points.update(more)
            failures.update(failed)
        if min(shape) > 1:
            crossed = chains(_gathered(points, shape, "unstable", False), _gathered(points, shape, "count", -1) >= 0)
            with progress_bar(progress, "Its boundary", sum(len(set(chain)) for chain in crossed), "edges") as bar:
                for chain in crossed:
                    curves.append(boundary.curve(chain, bar.update))
        finished = True

    back = np.ix_(*(np.argsort(np.argsort(values)) for values in given.values()))
    blanks = {"count": -1, "growth": np.nan, "leading": complex(np.nan), "unstable": False, "settled": False}
    counts, greatest, leading, unstable, settled = (_gathered(points, shape, *blank)[back] for blank in blanks.items())
    shortfalls = (
        [] if finished else [f"Interrupted after {len(points)} of {len(order)} points, so the boundary is not whole."]
    )
    if failures:
        first = min(failures)
        shortfalls.append(f"{len(failures)} of the points failed. At {_place(grid, first)}: {failures[first]}")
    if doubtful := sorted(index for index, point in points.items() if not point.settled):
        shortfalls.append(
            f"At {len(doubtful)} of the points nothing was found to grow, but that is not settled. "
            f"At {_place(grid, doubtful[0])}: {points[doubtful[0]].doubt}"
        )
    if shortfalls:
        warn(" ".join(shortfalls))
    short = sum(point.unstable and not point.complete for point in points.values())
    remarks = {
        f"At {boundary.bridged} places the grid joins neutral curves that do not meet, so the boundary is a straight "
        "line there. Use a finer grid.": boundary.bridged,
        f"At {np.sum(unstable & (counts == 0))} of the points only the essential spectrum grows.": (
            unstable & (counts == 0)
        ).any(),
        f"At {short} of the unstable points the search stopped short, so more eigenvalues may grow there.": short,
        f"No mode could be followed to {boundary.bisected} of the boundary's points, which come from bisection.": (
            boundary.bisected
        ),
    }
    notes = (*shortfalls, *(note for note, applies in remarks.items() if applies))
    found = np.reshape(boundary.corners, (-1, len(grid)))
    return StabilityMap(given, counts, greatest, leading, unstable, settled, counts < 0, tuple(curves), found, notes)


def _gathered(points: Mapping[Index, Point], shape: tuple[int, ...], field: str, blank: complex) -> np.ndarray:
    array = np.full(shape, blank)
    for index, point in points.items():
        array[index] = getattr(point, field)
    return array
