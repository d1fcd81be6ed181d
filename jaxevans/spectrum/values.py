"""The Evans function itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.errors import ProblemError
from jaxevans.linalg.lanes import Scaled
from jaxevans.planning.audit import is_sound
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.features import divided
from jaxevans.planning.grids import given_nodes, is_packed, make_grid, make_long_grid, packed, rougher
from jaxevans.planning.kato import known_normalization
from jaxevans.planning.long_steps import LongSteps
from jaxevans.planning.short_steps import in_lanes
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import Views, known_system, views
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.collocation import STIFFEST_GIVEN
from jaxevans.shooting.ends import end_subspaces
from jaxevans.shooting.local import cuts_of
from jaxevans.shooting.long_sweep import shoot_long, stiffness
from jaxevans.shooting.methods import Method, as_method
from jaxevans.shooting.normalization import normalization
from jaxevans.shooting.sweep import Grid, shoot
from jaxevans.tracing import eagerly, is_traced, known, under_jit

# For D itself no root tells how accurate the mesh is, so room is left for a badly conditioned one.
VALUE_LEVEL = DEFAULT_TOL / 100
MOST_VALUES = 2**26  # of λ in one call or map: a gigabyte for each complex array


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


def value_request(
    system: System, method: Method | None, lam: Any, match: Any = None, tol: Any = DEFAULT_TOL
) -> Request:
    return Request(system, method, tolerance_for(system, tol, lam), roots_only=False, match=match)


def roomy_mesh(request: Request, lams: np.ndarray) -> np.ndarray:
    """A mesh that serves these λ and has room for other parameters, in which no tail is cut short."""
    d = request._replace(roots_only=False).discretized(lams, VALUE_LEVEL)
    return packed(divided(d.steps(lams), 2)) if isinstance(d, LongSteps) else d.nodes


def blind_mesh(seen: Views, method: Method | None, lams: Any, match: Any) -> np.ndarray:
    """A mesh for the last known parameters, and round the anchor if λ is not known. Its user must check it."""
    if seen.guide is None:
        raise ProblemError(
            "A mesh cannot be chosen from traced values. Pass `steps` or `mesh`, or state the problem outside the "
            "transformation, with all that varies in `params`, and call problem.with_params(...) inside it."
        )
    with eagerly():
        anchor = seen.guide.form.anchor
        request = value_request(
            seen.guide, method, anchor if lams is None else lams, None if is_traced(match) else match
        )
        if lams is None:
            lams = anchor + request.tolerance.size(anchor) * np.array([0, 10, -10 + 1j, 10j, -10j])
        return roomy_mesh(request, np.ravel(lams))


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
    d, size = shoot(system, method, grid, lanes, ends)
    # The sweep runs on while the host follows the far field.
    transport: Any = normalization if is_traced((system, grid, lanes)) or under_jit() else known_normalization
    factor = transport(system, cuts_of(grid), lanes) if normalized else np.complex128(0)
    if checked:
        rough = rougher(system.form, grid, shorter=system.form.settles)
        d = _unless_unresolved(d, shoot(system, method, rough, lanes, ends)[0], size)
    return _finished(d, factor, shape, log)


def _on_a_packed_mesh(seen: Views, nodes: Any, match: Any, lam: Any, log: bool) -> Array:
    """By long steps, unless they are too long for this λ or the mesh turns out to be the user's own."""
    system, lanes = seen.system, in_lanes(lam)
    grid = make_long_grid(system.form, seen.guide, nodes, match, lam)
    ends = end_subspaces(system, cuts_of(grid), lanes, True)

    def short() -> Scaled:
        return shoot(system, Method(), make_grid(system.form, nodes, match, reverse=True), lanes, ends)[0]

    def long() -> Scaled:
        return shoot_long(system, grid, lanes, ends)

    suits = is_packed(nodes) & ~(stiffness(system, grid, lanes) > STIFFEST_GIVEN)
    d = lax.cond(suits, long, short) if is_traced(suits) else long() if suits else short()
    return _finished(d, normalization(system, cuts_of(grid), lanes), lam.shape, log)


def long_steps_for(system: System, nodes: Any, lams: np.ndarray, match: Any) -> LongSteps | None:
    """The default discretization on the host for values of D, unless it is one of short steps."""
    if nodes is not None and not is_packed(nodes):
        return None
    request = value_request(system, None, lams, match)
    d = request.discretized(lams, VALUE_LEVEL) if nodes is None else request.on_mesh(nodes, lams)
    return d if isinstance(d, LongSteps) else None


def _evaluate(problem: Problem, lam: Any, method: Any, steps: Any, mesh: Any, match: Any, log: bool) -> Array:
    seen, method, lam = views(problem), as_method(method), as_lambda(lam)
    system, nodes = seen.system, given_nodes(seen.constant, steps, mesh)
    if lam.size > MOST_VALUES:
        raise ProblemError(f"`lam` has {lam.size} values, and the limit for one call is {MOST_VALUES}.")
    if not lam.size:
        return jnp.zeros(lam.shape, complex)
    if method is None and not is_traced((system, lam, nodes, match)):
        with eagerly(), np.errstate(all="ignore"):
            if (d := long_steps_for(system, nodes, lam.ravel(), match)) is not None:
                logs = d.log_values(lam.ravel()).reshape(lam.shape)
                return jax.device_put(logs if log else np.exp(logs))
    if method is None and nodes is not None and (is_traced(suits := is_packed(nodes)) or suits):
        return _on_a_packed_mesh(seen, nodes, match, lam, log)
    if checked := nodes is None:
        if not system.form.settles and (known(lam) is None or seen.values is None):
            raise ProblemError(
                "Where to cut this problem depends on λ and the parameters, which are traced here. "
                "Pass mesh=je.choose_mesh(problem, lam), chosen outside jit and vmap."
            )
        # Magnus steps, because they go wrong gently at a λ that they were not made for.
        nodes = blind_mesh(seen, method or Method(), known(lam), match)
    grid, lanes = make_grid(system.form, nodes, match, reverse=True), in_lanes(lam)
    values = evans_on_grid(system, method or Method(), grid, lanes, checked, log, lam.shape)
    return (
        values * jnp.where(is_sound(system, grid, lanes[0]), 1, jnp.nan) if checked and seen.values is None else values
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
            "riccati-qoge", "co-rk", "compound". The default is GGEM with long collocation steps, or with
            sixth-order Magnus steps on a mesh of your own.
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
    lams, tol = lams.ravel(), checked_tol(tol)
    with eagerly():
        request = value_request(system, as_method(method), lams, None, tol)
        return request.discretized(lams, tol if request.method else max(tol / 10, 1e-15)).mesh(lams)
