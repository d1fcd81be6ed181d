"""One eigenvalue from a guess, on a given mesh or on one chosen for it."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import require_problem
from jaxevans.shooting.adaptive import adapted_mesh
from jaxevans.shooting.evans import DEFAULT_TOL, as_lambda, checked_tol, guide, in_lanes
from jaxevans.shooting.grids import given_nodes, make_grid, reaching
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.essential import RESONANCE_NOTE, is_resonance
from jaxevans.spectrum.holomorphy import require_holomorphic
from jaxevans.spectrum.implicit import with_derivatives
from jaxevans.spectrum.newton import ROUNDING, Roots, newton
from jaxevans.tracing import eagerly, is_traced, known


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


def tightened(level: float, excess: float) -> float:
    """The accuracy to ask of the next mesh, after one made for `level` gave `excess` times the error allowed."""
    return max(level / float(np.clip(5 * excess, 30, 1e4)), 1e-15)


def _adaptively(system: System, method: Method, guess: np.ndarray, tol: float, match: Any) -> tuple[Roots, np.ndarray]:
    """Newton's method on better and better meshes, until the errors meet `tol` or stop falling."""
    size = max(1, abs(guess[0]))
    require_holomorphic(system, guess[0] + 1e-3 * size * np.array([1 + 2j, -2 + 1j, 1 - 3j]), 1e-5 * size)
    level, tried = max(tol, 1e-14), list[tuple[float, Roots, np.ndarray]]()
    for _ in range(8):
        try:
            nodes = reaching(adapted_mesh(system, method.stepper, guess, level), system.form, match)
        except ConvergenceError:
            if not tried:
                raise
            break
        roots = jax.device_get(newton(system, method, make_grid(system.form, nodes, match), guess, tol, np.True_))
        found = np.isfinite(roots.value)
        value, error, start = roots.value[found], roots.error[found], guess[found]
        guess = np.where(found, roots.value, guess)
        # A mesh made for the guess may be cut too short for a root far from it, in a way that no check on it shows.
        if (abs(value - start) > 0.1 * abs(value) + 1e-6).any():
            continue
        excess = np.max(error / np.maximum(1, abs(value)), initial=0) / max(tol, 2 * ROUNDING)
        if found.any() or not tried:
            tried.append((excess, roots, nodes))
        if excess <= 1 or level <= 1e-15 or (len(tried) > 2 and excess > tried[-3][0] / 2):
            break
        level = tightened(level, excess)
    if not tried:
        raise ConvergenceError("The root moves each time that the mesh is remade for it, so it is no eigenvalue.")
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _report(roots: Roots, guess: np.ndarray, tol: float) -> None:
    value, error, converged = (a[: guess.size] for a in roots[:3])
    if np.isnan(value).all():
        raise ConvergenceError(
            f"Newton's method found no eigenvalue from the guess {format_complex(guess.flat[0])}. Start nearer to one, "
            "away from the essential spectrum, or search a region with je.eigenvalues."
        )
    if not converged.all():
        message = (
            f"{np.sum(~converged)} of {guess.size} eigenvalues did not reach tol = {tol:g}: errors up to "
            f"{error.max():.1e}. See `.error` and `.converged`."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def _require_simple(roots: Roots) -> None:
    if (seen := known(roots)) is not None and (multiple := np.isfinite(seen.value) & (seen.multiplicity > 1)).any():
        raise ProblemError(
            f"The eigenvalue {format_complex(seen.value[multiple][0])} is multiple, or too near another to tell apart, "
            "so it has no derivative. Move the parameters off this point, or separate the modes by symmetry."
        )


@functools.partial(jax.jit, static_argnums=1)
def _shaped(fields: tuple[Array, ...], shape: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(a[: int(np.prod(shape))].reshape(shape) for a in fields)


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
        tol: the error allowed in λ, relative to max(1, |λ|).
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
    require_problem(problem)
    method, guess, tol = as_method(method), as_lambda(guess, "guess"), checked_tol(tol)
    values, form = problem._known_system(), problem._form
    system = values or lax.stop_gradient((lax.stop_gradient(problem) if is_traced(problem) else problem)._system)
    nodes = given_nodes(system, steps, mesh)
    own_mesh, start, resonance = nodes is None, known(guess), None
    if not guess.size or (own_mesh and start is not None and not np.isfinite(start).all()):
        raise ProblemError("`guess` must hold at least one number, and no NaN or infinity.")
    varies = is_traced(problem) or is_traced(problem._system)

    adaptive = own_mesh and values is not None and start is not None and not is_traced((tol, match))
    if adaptive:
        with eagerly():
            roots, nodes = _adaptively(system, method, in_lanes(np.asarray(start)), tol, match)
            resonance = is_resonance(system, nodes, roots.value)[: guess.size].reshape(guess.shape)
    elif own_mesh:
        near = form.anchor + np.array([0, 10, 10j, -10j]) if start is None else start
        nodes = reaching(adapted_mesh(guide(problem), method.stepper, near, DEFAULT_TOL / 300, False), form, match)
    if not adaptive:
        roots = newton(
            system, method, make_grid(form, nodes, match), in_lanes(guess), tol, np.bool_(varies or own_mesh)
        )
    if own_mesh:
        roots = roots._replace(converged=(roots.error <= tol) | (roots.error <= tol * abs(roots.value)))
    if adaptive:
        _report(roots, np.asarray(start), tol)

    value = roots.value
    if varies:
        _require_simple(roots)
        value = with_derivatives(problem, method, nodes, match, value, roots.multiplicity == 1)
    value, error, converged, iterations = _shaped((value, roots.error, roots.converged, roots.iterations), guess.shape)
    return Eigenvalue(value, error, converged, iterations, nodes, resonance)
