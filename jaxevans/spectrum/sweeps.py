"""One eigenvalue at many values of the parameters, on all devices."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxevans.display import progress_bar
from jaxevans.errors import ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.shooting.adaptive import adapted_mesh
from jaxevans.shooting.evans import DEFAULT_TOL, as_lambda, checked_tol
from jaxevans.shooting.grids import given_nodes, make_grid
from jaxevans.shooting.methods import Method, as_method
from jaxevans.shooting.sweep import Grid
from jaxevans.spectrum.devices import over_devices
from jaxevans.spectrum.newton import Roots, newton
from jaxevans.spectrum.refine import Eigenvalue
from jaxevans.spectrum.sampler import scale
from jaxevans.tracing import eagerly

_MOST_MESHES = 12


@functools.partial(jax.jit, static_argnums=(0, 1))
def _roots(method: Method, together: bool, shared: tuple[Problem, Grid, Array], items: Any) -> Roots:
    problem, grid, tol = shared

    def one(item: tuple[Array, dict[str, Array]]) -> Roots:
        guess, changes = item
        roots = newton(problem._replacing(changes)._system, method, grid, guess[None], tol, np.True_)
        return jax.tree.map(lambda a: a[0], roots)

    # Taken in turn, each point stops when it has converged, which suits a CPU. A GPU needs them all at once.
    return jax.vmap(one)(items) if together else lax.map(one, items)


def sweep(
    problem: Problem,
    guess: Any,
    params: Mapping[str, Any],
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: Any = None,
    progress: bool | None = None,
) -> Eigenvalue:
    """`refine` at many values of scalar parameters, spread over all devices.

    The points are independent, so each needs a guess near its own eigenvalue. To follow one mode, use `track`.

    Args:
        problem: the problem.
        guess: starting values of λ.
        params: names of parameters, and arrays of their values that broadcast with each other and with `guess`.
        tol, method, steps, mesh: as for `refine`. Without `steps` or `mesh`, further meshes are made for points
            that miss `tol`.
        progress: whether to show a progress bar. By default, on long runs in a terminal or a notebook.

    Returns:
        An `Eigenvalue` whose fields have the broadcast shape. Failures are reported in `.converged`.

    Example:
        >>> je.sweep(je.models.ekman(), 0.002 - 0.117j, {"reynolds": np.linspace(120, 160, 41)}).value
    """
    system, method, tol = known_system(problem, "sweep"), as_method(method), checked_tol(tol)
    problem._require_names(params)
    if any(np.ndim(problem.params[name]) for name in params):
        raise ProblemError("`sweep` varies scalar parameters. For arrays, use jax.vmap over problem.with_params.")
    try:
        arrays = np.broadcast_arrays(as_lambda(guess, "guess"), *(np.asarray(a) + 0.0 for a in params.values()))
    except ValueError as error:
        raise ProblemError(f"The guess and the parameters' values must broadcast together: {error}") from error
    guesses, values = arrays[0].ravel(), {name: a.ravel() for name, a in zip(params, arrays[1:])}
    if not guesses.size:
        raise ProblemError("There is nothing to sweep: the arrays are empty.")
    together = jax.default_backend() != "cpu"

    def solve(nodes: np.ndarray, start: np.ndarray, points: np.ndarray, bar: Any) -> Roots:
        items = start[points], {name: a[points] for name, a in values.items()}
        shared = problem, make_grid(system.form, nodes), tol
        return over_devices(_roots, (method, together), shared, items, 256 if together else 4, bar)

    with eagerly(), progress_bar(progress, "sweep", guesses.size, "points") as bar:
        nodes = given_nodes(system, steps, mesh)
        if not (given := nodes is not None):
            nodes = adapted_mesh(system, method.stepper, guesses, tol / 10, False)
        roots = solve(nodes, guesses, np.arange(guesses.size), bar)
        served = np.full(guesses.size, given)
        for _ in range(_MOST_MESHES):
            excess = np.where(served | np.isnan(roots.value), 0, roots.error / (tol * scale(roots.value)))
            if excess.max() <= 1:
                break
            worst, points = int(np.argmax(excess)), np.flatnonzero(excess > 1)
            there = problem._replacing({name: a[worst] for name, a in values.items()})._system
            nodes, served[worst] = adapted_mesh(there, method.stepper, roots.value[[worst]], tol / 30, False), True
            again = solve(nodes, roots.value, points, None)
            better = again.error < roots.error[points]
            for old, new in zip(roots, again):
                old[points[better]] = new[better]
    converged = roots.converged if given else roots.error <= tol * scale(roots.value)
    roots = jax.tree.map(lambda a: a.reshape(arrays[0].shape), roots._replace(converged=converged))
    return Eigenvalue(roots.value, roots.error, roots.converged, roots.iterations, nodes)
