"""The Evans function itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.errors import ProblemError
from jaxevans.linalg.lanes import Scaled
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system, require_problem
from jaxevans.shooting.adaptive import adapted_mesh
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.grids import given_nodes, make_grid, reaching, rougher
from jaxevans.shooting.methods import Method, as_method
from jaxevans.shooting.normalization import normalization
from jaxevans.shooting.sweep import Grid, cuts_of, shoot
from jaxevans.tracing import is_traced, known, under_jit

DEFAULT_TOL = 1e-10
# For D itself no root tells how accurate the mesh is, so room is left for a badly conditioned one.
VALUE_LEVEL = DEFAULT_TOL / 100


def as_lambda(lam: Any, name: str = "lam") -> Any:
    """A complex array, which stays in NumPy if it is known."""
    if is_traced(lam):
        return lax.convert_element_type(jnp.asarray(lam), np.complex128)
    try:
        if lam is None:
            raise TypeError
        return np.asarray(lam, complex)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`{name}` must be a number or an array of numbers, not {lam!r}.") from error


def checked_tol(tol: Any) -> Any:
    if not is_traced(tol) and not (np.ndim(tol) == 0 and np.isrealobj(tol) and 0 < tol < 1):
        raise ProblemError(f"`tol` must be a number between 0 and 1, such as 1e-10, not {tol!r}.")
    return tol if is_traced(tol) else np.float64(tol)


def in_lanes(lam: Any) -> Any:
    """λ in a flat array, padded to one of a few sizes so that batches of like size share compiled code."""
    lanes = lam.size if lam.size < 2 else 8 if lam.size <= 8 else 32 if lam.size <= 32 else -(-lam.size // 16) * 16
    return lam.ravel() if lanes == lam.size else lam.ravel()[np.minimum(np.arange(lanes), lam.size - 1)]


def guide(problem: Problem) -> System:
    """The system to choose a mesh for: this one, or while its parameters are traced, the last that was known."""
    system = problem._known_system() or problem._static.guide
    if system is None:
        raise ProblemError(
            "A mesh cannot be chosen from traced values. Pass `steps` or `mesh`, or state the problem outside the "
            "transformation, with all that varies in `params`, and call problem.with_params(...) inside it."
        )
    return system


def _own_mesh(problem: Problem, method: Method, lam: Any) -> np.ndarray:
    form, lams = problem._form, known(lam)
    if not form.settles and (lams is None or problem._known_system() is None):
        raise ProblemError(
            "Where to cut this problem depends on λ and the parameters, which are traced here. "
            "Pass mesh=je.choose_mesh(problem, lam), chosen outside jit and vmap."
        )
    if lams is None:
        lams = form.anchor + max(1.0, abs(form.anchor)) * np.array([0, 10, -10 + 1j, 10j, -10j])
    return adapted_mesh(guide(problem), method.stepper, lams, VALUE_LEVEL, roots_only=False)


@jax.jit
def _unless_unresolved(fine: Scaled, rough: Scaled, size: Array) -> Scaled:
    fine_value, rough_value = (lax.stop_gradient(d.times_exp(-size).value()) for d in (fine, rough))
    resolved = abs(fine_value - rough_value) <= 1e-6 * abs(fine_value) + 1e-8
    return fine._replace(mantissa=fine.mantissa * jnp.where(resolved, 1, jnp.nan))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _finished(d: Scaled, factor: Array, shape: tuple[int, ...], log: bool) -> Array:
    d = d.times_exp(factor)
    return (d.logarithm() if log else d.value())[: int(np.prod(shape))].reshape(shape)


def evans_on_grid(
    system: System, method: Method, grid: Grid, lanes: Array, checked: bool, log: bool, shape: tuple[int, ...]
) -> Array:
    """D or its logarithm at the leading lanes, in `shape`. If `checked`, it is NaN where the rougher grid disagrees."""
    normalized = not method.representation.has_poles
    ends = end_subspaces(system, cuts_of(grid), lanes, normalized)
    traced = is_traced((system, grid, lanes, ends)) or under_jit()  # `ends` shows what the user's functions close over
    factor = normalization(system, cuts_of(grid), lanes, traced) if normalized else lambda: np.complex128(0)
    d, size = shoot(system, method, grid, lanes, ends)
    if checked:
        rough = rougher(system.form, grid, shorter=system.form.settles)
        d = _unless_unresolved(d, shoot(system, method, rough, lanes, ends)[0], size)
    return _finished(d, factor(), shape, log)


def _evaluate(problem: Problem, lam: Any, method: Any, steps: Any, mesh: Any, match: Any, log: bool) -> Array:
    require_problem(problem)
    system, method, lam = problem._system, as_method(method), as_lambda(lam)
    nodes = given_nodes(system, steps, mesh)
    if not lam.size:
        return jnp.zeros(lam.shape, complex)
    if checked := nodes is None:
        nodes = reaching(_own_mesh(problem, method, lam), system.form, match)
    return evans_on_grid(
        system, method, make_grid(system.form, nodes, match, reverse=True), in_lanes(lam), checked, log, lam.shape
    )


def evans(
    problem: Problem,
    lam: Any,
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: Any = None,
    match: Any = None,
) -> Array:
    """The Evans function D(λ), whose zeros are the eigenvalues.

    D is holomorphic in λ, and `jit`, `vmap`, `jvp` and `grad` work in λ and in the parameters. It is NaN where it is
    undefined: on a cut, where no gap separates the far-field rates.

    Args:
        problem: the problem.
        lam: λ, of any shape.
        method: a `Method`, or one of the paper's schemes: "ggem-lg", "ggem-rk", "riccati-rk", "mobius-magnus",
            "riccati-qoge", "co-rk", "compound". The default is GGEM with a sixth-order Magnus step.
        steps: that many equal steps over the interval. An infinite end is cut where A has reached its limit.
        mesh: increasing nodes, as from `choose_mesh`. Without `steps` or `mesh`, a mesh is chosen and checked, and
            D is NaN where the check fails, as it may far from the anchor when λ is traced.
        match: the matching point. By default the wall of a half-line, or else the middle.

    Returns:
        A complex array of the shape of `lam`.

    Example:
        >>> je.evans(je.models.boussinesq(), jnp.linspace(0.01, 0.2, 50))
    """
    return _evaluate(problem, lam, method, steps, mesh, match, log=False)


def log_evans(
    problem: Problem,
    lam: Any,
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: Any = None,
    match: Any = None,
) -> Array:
    """A logarithm of `evans`, with the same arguments and shape, that is finite where D overflows.

    Its imaginary part is an argument of D, on no particular branch.

    Example:
        >>> je.log_evans(je.models.boussinesq(), 100.0).real
    """
    return _evaluate(problem, lam, method, steps, mesh, match, log=True)


def choose_mesh(
    problem: Problem, lam: Any, *, tol: float = DEFAULT_TOL, method: Method | str | None = None
) -> np.ndarray:
    """Graded nodes, with infinite ends cut, on which the flow has errors of about `tol`.

    Pass them as `mesh=` under `jit`, where `refine` still measures its error on them. An ill-conditioned
    eigenvalue may need a smaller `tol`; the `.mesh` of a result from `refine` is already known to suffice.

    Args:
        problem: the problem, with parameters typical of those that the mesh must serve.
        lam: the values of λ that it must serve, of any shape, or a region.
        tol: the accuracy to aim at.
        method: the method that will use it.

    Returns:
        An increasing 1-d array.

    Example:
        >>> mesh = je.choose_mesh(je.models.ekman(), 0.002 - 0.117j)
    """
    system = known_system(problem, "choose_mesh")
    lams = as_lambda(lam.boundary() if hasattr(lam, "boundary") else lam)
    return adapted_mesh(system, as_method(method).stepper, lams, checked_tol(tol), roots_only=False)
