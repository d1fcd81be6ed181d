"""One eigenvalue from a guess, on a given mesh or on one chosen for it."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxevans.spectrum.newton import ROUNDING, Roots, newton, with_derivatives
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
            for value, error, ok, beyond in zip(*map(np.ravel, (self.value, self.error, self.converged, resonance)))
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
    level, best, stalls = max(tol, 1e-14), None, 0
    for _ in range(6):
        try:
            nodes = reaching(adapted_mesh(system, method.stepper, guess, level), system.form, match)
        except ConvergenceError:
            if best is None:
                raise
            break
        roots = Roots(
            *map(np.asarray, newton(system, method, make_grid(system.form, nodes, match), guess, tol, np.True_))
        )
        found = np.isfinite(roots.value)
        scale = np.maximum(1, abs(roots.value[found]))
        excess = np.max(np.asarray(roots.error)[found] / scale, initial=0) / max(tol, 2 * ROUNDING)
        # A mesh made for the guess may be cut too short for a root far from it, in a way that no check on it shows.
        moved = (abs(roots.value - guess)[found] > 0.05 * scale).any()
        if best is not None and not found.any():
            break
        stalls += not moved and best is not None and excess > best[0] / 2
        if best is None or excess < best[0] or best[3]:
            best = excess, roots, nodes, moved
        if not moved and (excess <= 1 or stalls > 1):
            break
        guess, level = np.where(found, roots.value, guess), level if moved else tightened(level, excess)
    assert best is not None
    return best[1], best[2]


def _report(roots: Roots, guess: np.ndarray, tol: float) -> None:
    value, error, converged = (np.asarray(a)[: guess.size] for a in roots[:3])
    if np.isnan(value).all():
        raise ConvergenceError(
            f"Newton's method found no eigenvalue from the guess {format_complex(guess.flat[0])}. Start nearer to one, "
            "away from the essential spectrum, or search a region with je.eigenvalues."
        )
    if not converged.all():
        message = f"{np.sum(~converged)} of {guess.size} eigenvalues did not reach tol = {tol:g}: errors up to {error.max():.1e}."
        warnings.warn(message + " See `.error` and `.converged`.", AccuracyWarning, stacklevel=3)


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
    system, method, guess, tol = problem._system, as_method(method), as_lambda(guess, "guess"), checked_tol(tol)
    nodes = given_nodes(system, steps, mesh)
    if not guess.size or (not is_traced(guess) and not np.isfinite(guess).all() and nodes is None):
        raise ProblemError("`guess` must hold at least one number, and no NaN or infinity.")
    own_mesh, start, resonance = nodes is None, known(guess), None
    varies = is_traced(system) or problem._static.guide is None

    values = problem._known_system() if own_mesh and start is not None and not is_traced((tol, match)) else None
    if values is not None:
        with eagerly():
            first = np.ravel(start)[:1] + 1e-3 * max(1, np.abs(start).max()) * np.array([1 + 2j, -2 + 1j, 1 - 3j])
            require_holomorphic(values, first, 1e-5 * max(1, np.abs(start).max()))
            roots, nodes = _adaptively(values, method, in_lanes(np.asarray(start)), tol, match)
            resonance = is_resonance(values, nodes, np.asarray(roots.value))[: guess.size].reshape(guess.shape)
        grid = make_grid(system.form, nodes, match)
    else:
        if own_mesh:
            near = system.form.anchor + np.array([0, 10, 10j, -10j]) if start is None else start
            nodes = reaching(
                adapted_mesh(guide(problem), method.stepper, near, DEFAULT_TOL / 300, False), system.form, match
            )
        grid = make_grid(system.form, nodes, match)
        roots = newton(system, method, grid, in_lanes(guess), tol, np.bool_(varies or own_mesh))
    if own_mesh:
        xp: Any = jnp if is_traced(roots) else np
        roots = roots._replace(converged=roots.error <= tol * xp.maximum(1, abs(roots.value)))
    if values is not None:
        _report(roots, np.asarray(start), tol)

    value = roots.value
    if varies:
        simple = roots.multiplicity == 1
        if (seen := known((value, roots.multiplicity))) is not None and np.any(multiple := seen[1] > 1):
            _require_simple(np.asarray(seen[0])[np.asarray(multiple)])
        value = with_derivatives(system, method, grid, value, simple)
    return Eigenvalue(*_shaped((value, roots.error, roots.converged, roots.iterations), guess.shape), nodes, resonance)


def _require_simple(multiple: np.ndarray) -> None:
    if np.isfinite(multiple).any():
        raise ProblemError(
            f"The eigenvalue {format_complex(multiple[np.isfinite(multiple)][0])} is multiple, or too near another to "
            "tell apart, so it has no derivative. Move the parameters off this point, or separate the modes by symmetry."
        )
