"""One eigenvalue at many values of the parameters, on all devices."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxevans.arrays import AnyArray, ArrayLike, HostArray, Params
from jaxevans.devices import batch_size, chosen_devices, on_accelerator
from jaxevans.display import Table, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.compiled import audited_search
from jaxevans.planning.grids import given_nodes, mesh_of
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import Systems, known_system, prepared_system, require_names, system_at
from jaxevans.problem.system import Structure
from jaxevans.roots.newton import Roots
from jaxevans.roots.tolerance import DEFAULT_TOL, Tolerance
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import Plan
from jaxevans.spectrum.refine import Eigenvalue, refined
from jaxevans.spectrum.sharding import over_devices
from jaxevans.spectrum.switches import mode_switches
from jaxevans.spectrum.values import as_lambda, checked_tol, method_for, plan_for_tracing
from jaxevans.tracing import eagerly

MOST_POINTS = 10**7  # A sweep of more points would take days.
_FEW = 32  # Plain calls finish this many points long before a batched call is compiled.
_LANES = 8  # One call on a CPU takes this many points, which is few enough to waste little on padding.

Points = tuple[HostArray, dict[str, HostArray]]  # the guess and the parameters at each point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep(Eigenvalue):
    """The result of `sweep`: an `Eigenvalue` at each point.

    Attributes:
        params: the values of the parameters that were varied, each of the shape of `value`.
        switches: whether each point is on another mode than the one before it, along any axis.
    """

    params: dict[str, HostArray] = dataclasses.field(default_factory=dict)
    switches: HostArray | bool = False

    def _table(self) -> Table:
        table, switches = super()._table(), np.ravel(self.switches)
        places = zip(*(np.ravel(a) for a in self.params.values())) if self.params else [()] * len(table.rows)
        rows = [
            [*(f"{value:.8g}" for value in place), *row, "another mode" * bool(switch)]
            for place, row, switch in zip(places, table.rows, switches)
        ]
        return Table(
            table.title, [*self.params, *table.header, ""], rows, [*table.notes, *[_SWITCH] * bool(switches.any())]
        )


_SWITCH = "Neighbouring points are on different modes, where `.switches` is set. To follow one mode, use je.track."


def _on_devices(structure: Structure, own_mesh: bool, shared: tuple[Params, Plan, Tolerance], items: Points) -> Roots:
    params, plan, tolerance = shared

    def one(guess: AnyArray, changes: Params) -> Roots:
        system = prepared_system(structure, {**params, **changes})
        return jax.tree.map(lambda a: a[0], audited_search(system, plan, guess[None], tolerance, True, own_mesh)[0])

    return jax.vmap(one)(*items)


def _compiled(problem: Problem, request: Request, plan: Plan, own_mesh: bool, items: Points, bar: Any) -> Roots:
    system = request.system
    function = functools.partial(_on_devices, system.structure, own_mesh)
    shared = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, dict))[0], plan, request.tolerance
    # On an accelerator, short steps would run every branch for every point, and a large order would fill the memory.
    lanes = batch_size(_LANES if plan.is_long and system.structure.n <= SMALL else 1)
    return over_devices(system, (sweep, own_mesh), function, shared, items, lanes, bar)


def _one_by_one(
    request: Request,
    at: Callable[[int], System],
    nodes: HostArray | None,
    guesses: HostArray,
    roots: Roots,
    points: HostArray,
    bar: Any,
) -> Any:
    """Improves `roots` at these points, each on a mesh of its own unless one is given. Returns the last mesh."""
    last = None
    for index in points:
        guess = np.where(np.isfinite(roots.value[index]), roots.value[index], guesses[index])[None]
        try:
            there = request._replace(
                system=(system := at(index)), tolerance=tolerance_for(system, request.tolerance.tol, guess)
            )
            found, d = (
                refined(there, guess) if nodes is None else ((d := there.on_mesh(nodes, guess)).search(guess, True), d)
            )
        except (ConvergenceError, ProblemError):
            continue
        finally:
            bar.update(1)
        if nodes is None:
            found = found._replace(converged=found.error <= there.tolerance.allowed(found.value))
        if not found.error[0] >= roots.error[index] or np.isnan(roots.value[index]):
            last = d, found.value
            for old, new in zip(roots, found):
                old[index] = new[0]
    return last and last[0].mesh(last[1])


def sweep(
    problem: Problem,
    guess: ArrayLike,
    params: Mapping[str, ArrayLike],
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: ArrayLike | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`refine` at many values of scalar parameters, spread over all devices.

    The points are independent, so each needs a guess near its own eigenvalue. It warns where neighbouring points are
    on different modes. To follow one mode, use `track`.

    Args:
        problem: the problem.
        guess: starting values of λ.
        params: names of parameters, and arrays of their values that broadcast with each other and with `guess`.
        tol, method, steps, mesh: as for `refine`. Without `steps` or `mesh`, a point that misses `tol` gets a mesh
            of its own.
        progress: whether to show a progress bar. By default, on long runs in a terminal or a notebook.

    Returns:
        An `Eigenvalue` whose fields have the broadcast shape, with `.params` and `.switches` too. Failures are
        reported in `.converged`.

    Example:
        >>> je.sweep(je.models.ekman(), 0.002 - 0.117j, {"reynolds": np.linspace(120, 160, 41)}).value
    """
    system, method, tol = known_system(problem, "sweep"), method_for(method, steps), checked_tol(tol)
    require_names(problem, params)
    if any(not np.isscalar(problem.params[name]) and getattr(problem.params[name], "ndim", 1) for name in params):
        raise ProblemError("`sweep` varies scalar parameters. For arrays, use jax.vmap over problem.with_params.")
    try:
        arrays = np.broadcast_arrays(as_lambda(guess, "guess"), *(np.asarray(a) + 0.0 for a in params.values()))
    except ValueError as error:
        raise ProblemError(f"The guess and the parameters' values must broadcast together: {error}") from error
    shape, count = arrays[0].shape, arrays[0].size
    if not 0 < count <= MOST_POINTS:
        raise ProblemError(f"There are {count} points to sweep. There must be one, and the limit is {MOST_POINTS}.")
    guesses, values = arrays[0].ravel(), {name: a.ravel() for name, a in zip(params, arrays[1:])}

    def at(index: int) -> System:
        return system_at(problem, {name: a[index] for name, a in values.items()})

    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "sweep", count, "points") as bar:
        request = Request(system, method, tolerance_for(system, tol, guesses))
        nodes = given = given_nodes(system, steps, mesh)
        whole = any(isinstance(problem.params[name], int | np.integer) for name in params)
        # A count may set the order of the problem, so each of its values is a problem of its own.
        if whole or (count <= _FEW and len(chosen_devices()) == 1 and not on_accelerator()):
            roots = Roots(
                np.full(count, np.nan, complex),
                np.full(count, np.inf),
                np.zeros(count, bool),
                *np.zeros((2, count), int),
            )
            missed = np.arange(count)
        else:
            seen = Systems(system, system, system)
            plan = plan_for_tracing(seen, method, request.tolerance, True, given, guesses, None)
            nodes = mesh_of(plan) if given is None else given
            roots = _compiled(problem, request, plan, given is None, (guesses, values), bar)
            if given is None:
                roots = roots._replace(converged=roots.error <= request.tolerance.allowed(roots.value))
            missed = np.flatnonzero(~roots.converged & (given is None))
        last = _one_by_one(request, at, given, guesses, roots, missed, bar)
        switches = mode_switches(problem, request, values, roots.value.reshape(shape))
    if switches.any():
        first = ", ".join(f"{name} = {a[switches.ravel()][0]:.8g}" for name, a in values.items())
        warn(f"{_SWITCH} The first is at {first}.")
    value, errors, converged, _, iterations = (part.reshape(shape) for part in roots)
    nodes = last if nodes is None else nodes
    return Sweep(
        value, errors, converged, iterations, nodes, None, {n: a.reshape(shape) for n, a in values.items()}, switches
    )
