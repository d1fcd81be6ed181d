"""One eigenvalue from a guess, on a given mesh or on one chosen for it."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from jaxevans.arrays import AnyArray, ArrayLike, HostArray, Scalar
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.compiled import audited_search, compiled_search, in_lanes
from jaxevans.planning.far_field import is_resonance, require_outgoing_waves
from jaxevans.planning.grids import given_nodes, mesh_of
from jaxevans.planning.holomorphy import require_holomorphic
from jaxevans.planning.scales import with_rounding_of_x
from jaxevans.problem import Problem
from jaxevans.problem.outgoing.restatement import ambiguity_notes
from jaxevans.problem.statement import Systems, systems_of
from jaxevans.roots.newton import Roots
from jaxevans.roots.tolerance import DEFAULT_TOL, Tolerance
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import Plan
from jaxevans.spectrum.essential import RESONANCE_NOTE
from jaxevans.spectrum.implicit import through_parameters, with_derivatives
from jaxevans.spectrum.values import as_lambda, checked_tol, method_for, plan_for_tracing
from jaxevans.tracing import eagerly, is_traced, known, untraced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Eigenvalue(Printable):
    """The result of `refine`. All but `mesh` have the shape of the guess.

    Attributes:
        value: λ, differentiable in the parameters. NaN if Newton's method approached no root.
        error: an estimate from above of the distance to the true eigenvalue, with mesh, cut-off and rounding.
        converged: whether Newton's method met `tol`, and if the mesh was chosen here, whether `error` does too.
        iterations: the evaluations of D that the last search took.
        mesh: the nodes that were used.
        resonance: whether the mode grows at infinity. None if `steps` or `mesh` was given, or under `jit` and `vmap`.
    """

    value: Array
    error: Array
    converged: Array
    iterations: Array
    mesh: AnyArray
    resonance: HostArray | None = None

    def _table(self) -> Table:
        resonance = np.broadcast_to(False if self.resonance is None else self.resonance, np.shape(self.value))
        rows = [
            [format_complex(value, error), f"{error:.1e}", ("yes" if ok else "no") + (", resonance" if beyond else "")]
            for value, error, ok, beyond in np.broadcast(self.value, self.error, self.converged, resonance)
        ]
        notes = [RESONANCE_NOTE] if resonance.any() else []
        if not np.all(self.converged):
            notes.append("Not converged: start nearer, loosen `tol`, or search a region with je.eigenvalues.")
        return Table("Newton's method", ["λ", "error", "converged"], rows, notes)


def refined(request: Request, guess: HostArray) -> tuple[Roots, Discretized]:
    """Newton's method from a 1-d array of guesses, on better and better meshes until the errors are met."""
    tolerance, best = request.tolerance, False
    size = float(tolerance.size(guess[0]))
    require_outgoing_waves(request.system, np.repeat(guess, 2))
    require_holomorphic(request.system, guess[0] + 1e-3 * size * np.array([1 + 2j, -2 + 1j, 1 - 3j]), 1e-5 * size)

    def measure(d: Discretized) -> tuple[float, HostArray, Roots]:
        nonlocal guess, best
        roots, start = d.search(guess, True), guess
        found = np.isfinite(roots.value)
        guess = np.where(found, roots.value, guess)
        # A mesh made for the guess may be cut too short for a root far from it, in a way that no check on it shows.
        # An excess of NaN asks for a new one.
        if (abs(guess - start) > 0.1 * abs(guess) + 1e-6 * tolerance.unit).any():
            return np.nan, guess, roots
        excess = np.max(tolerance.excess(roots.error, roots.value), initial=0, where=found)
        excess, best = np.inf if best and not found.any() else excess, best or found.any()
        return float(excess), guess, roots

    with np.errstate(all="ignore"):
        return request.tightened(request.discretized(guess), measure)


def _report(roots: Roots, guess: HostArray, tol: float, d: Discretized) -> None:
    if np.isnan(roots.value).all():
        if isinstance(d.failure, ProblemError) and np.isnan(d.slope(guess[:1])).all():
            raise d.failure
        raise ConvergenceError(
            f"Newton's method found no eigenvalue from the guess {format_complex(guess[0])}. Start nearer to one, "
            "away from the essential spectrum, or search a region with je.eigenvalues."
        )
    if not roots.converged.all():
        message = (
            f"{np.sum(~roots.converged)} of {guess.size} eigenvalues did not reach tol = {tol:g}: errors up to "
            f"{roots.error.max():.1e}. See `.error` and `.converged`."
        )
        warn(message)
    for note in ambiguity_notes(d.system, roots.value, roots.error):
        warn(note)


def _require_simple(roots: Roots) -> None:
    if (seen := known(roots)) is not None and (multiple := np.isfinite(seen.value) & (seen.multiplicity > 1)).any():
        raise ProblemError(
            f"The eigenvalue {format_complex(seen.value[multiple][0])} is multiple, or too near another to tell apart, "
            "so it has no derivative. Move the parameters off this point, or separate the modes by symmetry."
        )


def _traced(seen: Systems, plan: Plan, guess: AnyArray, tolerance: Tolerance, own_mesh: bool) -> Roots:
    """The roots where something is hidden by `jit` or `vmap`."""
    lanes, varies = in_lanes(guess), is_traced(seen.system)
    if own_mesh or seen.values is None:
        roots, plan = audited_search(seen.constant, plan, lanes, tolerance, np.bool_(varies or own_mesh), own_mesh)
    else:
        roots = compiled_search(seen.values, plan, lanes, tolerance, np.bool_(varies))
    if own_mesh:
        roots = roots._replace(converged=roots.error <= tolerance.allowed(roots.value))
    if varies:
        roots = roots._replace(value=with_derivatives(seen.system, plan, None, roots.value, roots.multiplicity == 1))
    return Roots(*(part[: guess.size] for part in roots))


def refine(
    problem: Problem,
    guess: ArrayLike,
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: ArrayLike | None = None,
    match: Scalar | None = None,
) -> Eigenvalue:
    """The eigenvalue that damped Newton iteration reaches from `guess`, differentiable in the parameters.

    Without `steps` or `mesh`, the mesh and the cut-offs are refined until the error meets `tol`. With either, the
    call is traceable, finds the root of that discrete problem, and reports failure only as data. Under `jit` or
    `vmap` with neither, one mesh is made for the last known parameters, and `.converged` tells where it sufficed.

    Args:
        problem: the problem.
        guess: starting values of λ, of any shape.
        tol: the error allowed in λ, as for `eigenvalues`.
        method, steps, mesh, match: as for `evans`.

    Returns:
        An `Eigenvalue`, with `.value`, `.error` and `.converged` of the shape of `guess`, and `.mesh`.

    Raises:
        ConvergenceError: if the mesh is left to it and no guess leads to a root.
        ProblemError: if a derivative is asked at a multiple eigenvalue. Under `jit` that derivative is NaN.

    Example:
        >>> wave = je.models.boussinesq()
        >>> jax.grad(lambda c: je.refine(wave.with_params(c=c), 0.15).value.real)(0.4)     # -2√3 c
    """
    seen = systems_of(problem)
    method, guess, tol = method_for(method, steps), as_lambda(guess, "guess"), checked_tol(tol)
    structure, nodes, start = seen.system.structure, given_nodes(seen.constant, steps, mesh), known(guess)
    own_mesh, varies, resonance = nodes is None, is_traced(seen.system), None
    if not guess.size or (own_mesh and start is not None and not np.isfinite(start).all()):
        raise ProblemError("`guess` must hold at least one number, and no NaN or infinity.")
    with eagerly():
        start = None if start is None else np.asarray(start).ravel()
    with untraced():
        tolerance = tolerance_for(seen.last_known, tol, structure.anchor if start is None else start)
    request = Request(seen.values or seen.constant, method, tolerance, match=match)

    if seen.values is None or start is None or is_traced((tol, match, nodes)):
        plan = plan_for_tracing(seen, method, tolerance, True, nodes, start, match)
        if plan.is_long and seen.last_known is not None and not is_traced(plan.nodes):
            with untraced(), np.errstate(all="ignore"):
                tolerance = with_rounding_of_x(tolerance, seen.last_known, plan, structure.anchor)
        roots = _traced(seen, plan, guess if start is None else start, tolerance, own_mesh)
        nodes = mesh_of(plan) if own_mesh else nodes
        fields = [part.reshape(guess.shape) for part in roots]
    else:
        with untraced():
            if own_mesh:
                roots, d = refined(request, start)
                roots = roots._replace(converged=roots.error <= tolerance.allowed(roots.value))
                _report(roots, start, tol, d)
                nodes, slack = d.mesh(roots.value), 1e-9 * tolerance.size(roots.value)
                resonance = is_resonance(d.system, d.nodes, roots.value, slack).reshape(guess.shape)
            else:
                roots = (d := request.on_mesh(nodes, start)).search(start, varies)
        fields = jax.device_put([part.reshape(guess.shape) for part in roots])
        if varies:
            _require_simple(roots)
            with untraced(), np.errstate(all="ignore"):
                plan = d.plan(roots.value)
            general = functools.partial(
                with_derivatives, plan=plan, d=d, root=roots.value, simple=roots.multiplicity == 1
            )
            if structure.n > SMALL and structure.prepare and d.method is None:
                value = through_parameters(problem, seen.system, d, roots.value, general)
            else:
                value = general(seen.system)
            fields[0] = value.reshape(guess.shape)
    return Eigenvalue(*fields[:3], fields[4], nodes, resonance)  # type: ignore[call-arg]
