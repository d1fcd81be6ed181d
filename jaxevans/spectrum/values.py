"""The Evans function itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.lanes import Scaled
from jaxevans.planning.base import Discretized
from jaxevans.planning.blind import blind_plan, given_plan
from jaxevans.planning.choice import VALUE_LEVEL, Request, tolerance_for
from jaxevans.planning.compiled import compiled_values, in_lanes
from jaxevans.planning.grids import given_nodes
from jaxevans.problem import Problem, System
from jaxevans.problem.outgoing.restatement import for_values_of_d
from jaxevans.problem.statement import Systems, known_system, systems_of
from jaxevans.roots.regions import Region
from jaxevans.roots.tolerance import DEFAULT_TOL, Tolerance
from jaxevans.shooting.methods import Method, as_method
from jaxevans.shooting.plan import Plan
from jaxevans.tracing import eagerly, is_traced, known, untraced

_REAL = 5e-13  # A phase this small is no more than rounding.
MOST_VALUES = 2**26  # With this many λ in one call or map, each complex array takes a gigabyte.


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
    system: System, method: Method | None, lam: ArrayLike, match: Scalar | None = None, tol: Scalar = DEFAULT_TOL
) -> Request:
    return Request(system, method, tolerance_for(system, tol, lam), roots_only=False, match=match)


def method_for(method: Method | str | None, steps: int | None) -> Method | None:
    """Equal steps take no account of the rates of A, which only a Magnus step can bear."""
    return as_method(method) or (None if steps is None else Method())


def plan_for_tracing(
    seen: Systems,
    method: Method | None,
    tolerance: Tolerance,
    roots_only: bool,
    nodes: AnyArray | None,
    lam: HostArray | None,
    match: Scalar | None,
) -> Plan:
    """On the nodes, or on a mesh for the last known parameters that its user must check. `lam` is None if traced."""
    structure = seen.system.structure
    tolerance = tolerance._replace(tol=DEFAULT_TOL)
    request = None if seen.last_known is None else Request(seen.last_known, method, tolerance, roots_only, match)
    if nodes is not None:
        typical = structure.anchor if lam is None or not np.isfinite(lam[0]) else complex(lam[0])
        return given_plan(structure, request, method, nodes, match, typical)
    if request is None:
        raise ProblemError(
            "A mesh cannot be chosen from traced values. Pass `steps` or `mesh`, or state the problem outside the "
            "transformation, with all that varies in `params`, and call problem.with_params(...) inside it."
        )
    return blind_plan(request, lam)


def for_values(
    system: System, method: Method | None, nodes: HostArray | None, lams: HostArray, match: Scalar | None
) -> Discretized:
    request = value_request(system, method, lams, match)
    return request.discretized(lams, VALUE_LEVEL) if nodes is None else request.on_mesh(nodes, lams)


def _without_false_phase(lam: HostArray, logs: HostArray) -> HostArray:
    """Series and transport are complex, and leave rounding in the phase of a D that is real on the real axis."""
    turns = np.round(logs.imag / np.pi)
    real = (lam.imag == 0) & (abs(logs.imag - np.pi * turns) < _REAL)
    return np.where(real, logs.real + 1j * np.pi * (turns % 2), logs)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _finished(d: Scaled, shape: tuple[int, ...], log: bool) -> Array:
    return (d.logarithm() if log else d.value())[: int(np.prod(shape))].reshape(shape)


def _evaluate(problem: Problem, lam: Any, method: Any, steps: Any, mesh: Any, match: Any, log: bool) -> Array:
    seen, method, lam = systems_of(problem), method_for(method, steps), as_lambda(lam)
    seen = Systems(for_values_of_d(seen.system), *(other and for_values_of_d(other) for other in seen[1:]))
    system, nodes = seen.system, given_nodes(seen.constant, steps, mesh)
    if lam.size > MOST_VALUES:
        raise ProblemError(f"`lam` has {lam.size} values, and the limit for one call is {MOST_VALUES}.")
    if not lam.size:
        return jnp.zeros(lam.shape, complex)
    if not is_traced((system, lam, nodes, match)):
        with untraced(), np.errstate(all="ignore"):
            logs = for_values(system, method, nodes, lam.ravel(), match).log_values(lam.ravel()).reshape(lam.shape)
            logs = _without_false_phase(lam, logs)
            return jax.device_put(logs if log else np.exp(logs))
    with eagerly():
        values = None if known(lam) is None else np.ravel(known(lam))
    if seen.values is not None and values is not None and not is_traced((nodes, match)):
        # Only derivatives are traced, so the plan is that of the plain call.
        with untraced(), np.errstate(all="ignore"):
            plan = for_values(seen.values, method, nodes, values, match).plan(values)
        return _finished(compiled_values(system, plan, in_lanes(lam), False, False), lam.shape, log)
    if nodes is None and not system.structure.settles and (values is None or seen.values is None):
        raise ProblemError(
            "Where to cut this problem depends on λ and the parameters, which are traced here. "
            "Pass mesh=je.choose_mesh(problem, lam), chosen outside jit and vmap."
        )
    with untraced():
        tolerance = tolerance_for(seen.last_known, DEFAULT_TOL, system.structure.anchor if values is None else values)
    plan = plan_for_tracing(seen, method, tolerance, False, nodes, values, match)
    d = compiled_values(system, plan, in_lanes(lam), nodes is None, nodes is None and seen.values is None)
    return _finished(d, lam.shape, log)


def evans(
    problem: Problem,
    lam: ArrayLike,
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: ArrayLike | None = None,
    match: Scalar | None = None,
) -> Array:
    """The Evans function D(λ), whose zeros are the eigenvalues.

    D is holomorphic in λ, and `jit`, `vmap`, `jvp` and `grad` work in λ and in the parameters. It is NaN where it is
    undefined: on a cut, where no gap separates the far-field rates.

    Args:
        problem: the problem.
        lam: λ, of any shape.
        method: a `Method`, or one of the paper's schemes: "ggem-lg", "ggem-rk", "riccati-rk", "mobius-magnus",
            "riccati-qoge", "co-rk", "compound". The default is GGEM with long collocation steps, or with
            sixth-order Magnus steps if `steps` is given.
        steps: that many equal steps over the interval. An infinite end is cut where A has reached its limit.
        mesh: increasing nodes, as from `choose_mesh`. The default method divides a step that is too long for the
            rates of A. Without `steps` or `mesh`, a mesh is chosen and checked, and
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
    lam: ArrayLike,
    *,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: ArrayLike | None = None,
    match: Scalar | None = None,
) -> Array:
    """A logarithm of `evans`, with the same arguments and shape, that is finite where D overflows.

    Its imaginary part is an argument of D, on no particular branch.

    Example:
        >>> je.log_evans(je.models.boussinesq(), 100.0).real
    """
    return _evaluate(problem, lam, method, steps, mesh, match, log=True)


def choose_mesh(
    problem: Problem, lam: ArrayLike | Region, *, tol: float = DEFAULT_TOL, method: Method | str | None = None
) -> HostArray:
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
    lams = as_lambda(lam.boundary() if isinstance(lam, Region) else lam)
    lams, tol = lams.ravel(), checked_tol(tol)
    with eagerly():
        request = value_request(system, as_method(method), lams, None, tol)
        return request.discretized(lams, tol if request.method else max(tol / 10, 1e-15)).mesh(lams)
