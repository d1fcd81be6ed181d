"""One eigenvalue from a guess, on a given mesh or on one chosen for it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.planning.audit import is_sound
from jaxevans.planning.base import Discretized
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.dense import LARGE_ORDER
from jaxevans.planning.far_field import is_resonance, require_outgoing_waves
from jaxevans.planning.grids import given_nodes, is_packed, make_grid, make_long_grid
from jaxevans.planning.holomorphy import require_holomorphic
from jaxevans.planning.short_steps import ShortSteps, compiled_search, in_lanes
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import Views, views
from jaxevans.roots.newton import Roots
from jaxevans.roots.tolerance import DEFAULT_TOL, Tolerance
from jaxevans.shooting.local import AnyGrid
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.essential import RESONANCE_NOTE
from jaxevans.spectrum.implicit import through_parameters, with_derivatives
from jaxevans.spectrum.values import as_lambda, blind_mesh, checked_tol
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
    mesh: Any
    resonance: Any = None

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


def refined(request: Request, guess: np.ndarray) -> tuple[Roots, Discretized]:
    """Newton's method from a 1-d array of guesses, on better and better meshes until the errors are met."""
    tolerance, best = request.tolerance, False
    size = float(tolerance.size(guess[0]))
    require_outgoing_waves(request.system, np.repeat(guess, 2))
    require_holomorphic(request.system, guess[0] + 1e-3 * size * np.array([1 + 2j, -2 + 1j, 1 - 3j]), 1e-5 * size)

    def measure(d: Discretized) -> tuple[float, np.ndarray, Roots]:
        nonlocal guess, best
        roots, start = d.search(guess, True), guess
        found = np.isfinite(roots.value)
        guess = np.where(found, roots.value, guess)
        # A mesh made for the guess may be cut too short for a root far from it, in a way that no check on it shows.
        if (abs(guess - start) > 0.1 * abs(guess) + 1e-6 * tolerance.unit).any():
            return np.nan, guess, roots
        excess = np.max(tolerance.excess(roots.error, roots.value), initial=0, where=found)
        excess, best = np.inf if best and not found.any() else excess, best or found.any()
        return float(excess), guess, roots

    with np.errstate(all="ignore"):
        return request.tightened(request.discretized(guess), measure)


def _report(roots: Roots, guess: np.ndarray, tol: float, d: Discretized) -> None:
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


def _require_simple(roots: Roots) -> None:
    if (seen := known(roots)) is not None and (multiple := np.isfinite(seen.value) & (seen.multiplicity > 1)).any():
        raise ProblemError(
            f"The eigenvalue {format_complex(seen.value[multiple][0])} is multiple, or too near another to tell apart, "
            "so it has no derivative. Move the parameters off this point, or separate the modes by symmetry."
        )


def audited_search(
    system: System, method: Method | None, grid: AnyGrid, guess: Array, tolerance: Tolerance, probe: bool
) -> Roots:
    """`compiled_search` at traced parameters, which may have moved a feature of A to where the mesh misses it."""
    roots, sound = (
        compiled_search(system, method, grid, guess, tolerance, np.bool_(probe)),
        is_sound(system, grid, guess[0]),
    )
    return roots._replace(error=jnp.where(sound, roots.error, jnp.inf), converged=roots.converged & sound)


def _traced(seen: Views, request: Request, nodes: Any, guess: Any, probe: bool) -> Roots:
    """The roots where something is hidden by `jit` or `vmap`."""
    system, method, lanes = seen.system, request.method, in_lanes(guess)

    def on(grid: AnyGrid) -> Roots:
        if seen.values is None:
            roots = audited_search(seen.constant, method, grid, lanes, request.tolerance, probe)
        else:
            roots = compiled_search(seen.values, method, grid, lanes, request.tolerance, np.bool_(probe))
        if is_traced(system):
            roots = roots._replace(
                value=with_derivatives(system, method, grid, None, roots.value, roots.multiplicity == 1)
            )
        return Roots(*(part[: guess.size] for part in roots))

    def long() -> Roots:
        return on(make_long_grid(system.form, seen.guide, nodes, request.match, guess))

    def short() -> Roots:
        return on(make_grid(system.form, nodes, request.match, reverse=is_traced(system)))

    packed = method is None and is_packed(nodes)
    return lax.cond(packed, long, short) if is_traced(packed) else long() if packed else short()


def refine(
    problem: Problem,
    guess: Any,
    *,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    steps: int | None = None,
    mesh: Any = None,
    match: Any = None,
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
    seen = views(problem)
    method, guess, tol = as_method(method), as_lambda(guess, "guess"), checked_tol(tol)
    form, nodes, start = seen.system.form, given_nodes(seen.constant, steps, mesh), known(guess)
    own_mesh, varies, resonance = nodes is None, is_traced(seen.system), None
    if not guess.size or (own_mesh and start is not None and not np.isfinite(start).all()):
        raise ProblemError("`guess` must hold at least one number, and no NaN or infinity.")
    with eagerly():
        start = None if start is None else np.asarray(start).ravel()
        tolerance = tolerance_for(seen.guide, tol, form.anchor if start is None else start)
    request = Request(seen.values or seen.constant, method, tolerance, match=match)

    if seen.values is None or start is None or is_traced((tol, match, nodes)):
        if own_mesh:
            nodes = blind_mesh(seen, method, start, match)
        roots = _traced(seen, request, nodes, guess if start is None else start, varies or own_mesh)
        if own_mesh:
            roots = roots._replace(converged=roots.error <= tolerance.allowed(lax.stop_gradient(roots.value)))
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
            short = isinstance(d, ShortSteps)
            grid = (
                make_grid(form, nodes, match, True) if short else make_long_grid(form, seen.values, nodes, match, start)
            )
            general = functools.partial(
                with_derivatives, method=d.method, grid=grid, d=d, root=roots.value, simple=roots.multiplicity == 1
            )
            if form.n > LARGE_ORDER and form.prepare and not short:
                value = through_parameters(problem, seen.system, d, roots.value, general)
            else:
                value = general(seen.system)
            fields[0] = value.reshape(guess.shape)
    return Eigenvalue(*fields[:3], fields[4], nodes, resonance)  # type: ignore[call-arg]
