"""A problem that is linear in λ, with its energy, as samples on a mesh.

With A = A₀ + λA₁, the response Y to a forcing F solves Y′ = A Y - A₁F, which is (λM - L)u = M f in first-order form.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray, Scalar
from jaxevans.compiling import jit
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import GENERIC
from jaxevans.problem import LEFT, RIGHT, SIDES, Problem, System
from jaxevans.problem.parameters import unwrapped
from jaxevans.problem.program import as_matrix
from jaxevans.problem.statement import Energy
from jaxevans.problem.system import kernel
from jaxevans.shooting import forced
from jaxevans.tracing import known

EnergyLike = Energy | Sequence[object] | None  # A sequence holds SymPy expressions.

NEGLIGIBLE = 1e-9  # When the structure of A and C is judged, a part this far below the whole counts as rounding.


class Elements(NamedTuple):
    """Where one version of a mesh samples the problem."""

    rule: forced.Stages
    starts: HostArray  # (steps,), like the lengths
    h: HostArray
    bounds: HostArray  # (2,): beyond these A is taken as constant, and the far fields are taken at them


class Samples(NamedTuple):
    """All that the kernels read, in balanced units."""

    rule: forced.Stages
    h: AnyArray
    a0: AnyArray  # (steps, stages, n, n), like `a1`
    a1: AnyArray
    c: AnyArray  # (steps, stages, m, n): E = ∫ |c Y|² along the interval as the solvers see it
    transfers: AnyArray  # (steps, n, n)
    ends: tuple[AnyArray, AnyArray]  # Each is a wall's rows, or the far-field matrix at λ = 0.
    # These are the derivatives of the far-field matrices in λ, with None at a wall.
    slopes: tuple[AnyArray | None, AnyArray | None]

    @property
    def roots(self) -> AnyArray:
        """(steps, stages, 1, 1): the square roots of the weights of quadrature."""
        return ((self.h[:, None] * self.rule.weights[None]) ** 0.5)[..., None, None]

    def equations(self, k: int, lam: Scalar, closure: Scalar, waves: AnyArray) -> forced.Equations:
        """The equations at λ, for Y divided by exp(i waves x) on each step.

        The far fields are taken at λ = `closure`, where k of their modes grow.
        """
        left, right = (
            end if slope is None else forced.decay_rows(end + closure * slope, k, side)
            for side, end, slope in zip((LEFT, RIGHT), self.ends, self.slopes)
        )
        a = self.a0 + lam * self.a1 - 1j * waves[:, None, None, None] * np.eye(self.a0.shape[-1])[None, None]
        return forced.Equations(self.rule, self.h, a, self.transfers, left, right)

    def measured(self, y: AnyArray) -> AnyArray:
        """From (steps, stages, n, columns) values, the (rows, columns) vectors whose squared norms are the energies."""
        return (self.roots * (self.c @ y)).reshape(-1, y.shape[-1])


def energy_of(problem: Problem, system: System, given: EnergyLike, caller: str) -> Energy:
    """The function `(x, p) -> C` that the argument `energy=` stands for."""
    given = problem.energy if given is None else given
    if callable(given) and not hasattr(given, "free_symbols"):
        return given
    matrix = (system.structure.stated or system.structure).matrix
    if (read := getattr(matrix, "energy", None)) is not None and (energy := read(given)) is not None:
        return energy
    raise ProblemError(
        f"`{caller}` needs to know what to measure. Pass energy=lambda x, p: C, for the energy ∫ |C Y|² dx, such as "
        "lambda x, p: [[1, 0]] for ∫ |u|² dx where Y = (u, u′)."
        + ("" if given is None else " A list of expressions serves only for a problem that was stated in SymPy.")
    )


@kernel()
def _linearized(
    system: System, t: AnyArray, bounds: AnyArray, lam: Scalar
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """A at the points t and the `end_matrices`, and then their derivatives in λ."""

    def functions(lam: Array) -> tuple[Array, ...]:
        return jax.vmap(system.matrix, (0, None))(jnp.asarray(t), lam), *forced.end_matrices(system, bounds, lam)

    return jax.jvp(functions, (jnp.asarray(lam),), (jnp.ones((), complex),))


@kernel()
def _variables(system: System, t: AnyArray) -> tuple[Array, Array]:
    """The user's x, and the (points, n) factors that take their C to ours."""
    x, speed, logs = jax.vmap(functools.partial(forced.user_variables, system))(jnp.asarray(t))
    return x, jnp.sqrt(abs(speed))[:, None] * jnp.exp(logs)


def energy_at(system: System, energy: Energy, t: HostArray) -> Array:
    """(points, m, n). It is not compiled, so that it may read anything, even a value that is being traced."""
    (x, factors), n, shown = _variables(system, t), system.structure.n, system.structure.shown or system.structure.n
    p = unwrapped(system.p)
    try:
        c = jax.vmap(lambda x: jnp.atleast_2d(as_matrix(energy(x, p))))(x)
    except (TypeError, KeyError, ValueError) as error:
        raise ProblemError(
            f"`energy` must be a function energy(x, p) of a scalar x, written with jax.numpy. It failed with {error!r}."
        ) from error
    if c.ndim != 3 or c.shape[2] not in (shown, n):
        raise ProblemError(f"`energy` must return a matrix with {shown} columns, as Y has, not of shape {c.shape[1:]}.")
    return jnp.pad(c, ((0, 0), (0, 0), (0, n - c.shape[2]))) * factors[:, None]


@jit
def _balanced(sizes: Array, a0: Array, a1: Array, c: Array) -> tuple[Array, Array, Array]:
    ratios, stages = (sizes[None] / sizes[:, None])[None], len(forced.stages().points)
    return tuple(a.reshape(-1, stages, *a.shape[1:]) for a in (a0 * ratios, a1 * ratios, c * sizes[None, None]))  # type: ignore[return-value]


def sampled(system: System, energy: Energy, elements: Elements, sizes: HostArray) -> Samples:
    """The samples of the problem and of its energy on these elements. They are traced if the system is."""
    (rule, starts, h, bounds), structure = elements, system.structure
    # A step that a version leaves out is sampled where the longest one is, lest it fall on a removable singularity.
    t = np.where(h[:, None] > 0, starts[:, None] + h[:, None] * rule.points, starts[h.argmax()] + 0.4 * h.max()).ravel()
    (a0, *ends, transfers), (a1, *slopes, _) = _linearized(system, np.clip(t, *bounds), bounds, np.complex128(0))
    left, right = (forced.balanced_end(structure, side, ends[side], sizes) for side in (LEFT, RIGHT))
    first, second = (
        forced.balanced_end(structure, side, slopes[side], sizes) if side in structure.open_sides else None
        for side in (LEFT, RIGHT)
    )
    transfers = forced.on_steps(structure, starts, transfers * (sizes / sizes[:, None])[None])
    a0, a1, c = _balanced(sizes, a0, a1, energy_at(system, energy, t))
    return Samples(rule, h, a0, a1, c, transfers, (left, right), (first, second))


def known_samples(system: System, energy: Energy, elements: Elements, sizes: HostArray) -> Samples:
    """As `sampled`, but as NumPy arrays, for a system whose values are known."""
    samples = known(sampled(system, energy, elements, sizes))
    if samples is None:
        raise ProblemError("`energy` reads a value that jit or vmap traces. Make that a parameter of the problem.")
    samples = jax.tree.map(np.asarray, samples)
    if not np.isfinite(samples.c).all():
        raise ProblemError("`energy` is not finite on all of the interval. For an exponential weight, use je.weighted.")
    return samples


def require_evolution(system: System, t: HostArray, size: float, caller: str) -> None:
    """Refuses a problem that is not M u_t = L u with conditions free of λ, judging A at t for λ up to this size."""
    structure, stated = system.structure, system.structure.stated or system.structure
    if structure.outgoing_sides:
        raise ProblemError(f"`{caller}` needs a finite energy, which outgoing waves lack. State the end as Decay().")
    if structure.leaves_real_axis:
        raise ProblemError(
            f"`{caller}` needs an energy on real x, but A is singular inside the interval. Restate the problem in "
            "variables that are regular there."
        )
    for side in set(structure.open_sides) - set(stated.open_sides):
        raise ProblemError(
            f"`{caller}` cannot measure solutions whose power at the singular {SIDES[side]} end depends on λ. Send "
            "that end to infinity by a change of variable."
        )
    lam, bounds = np.complex128(size * GENERIC), t[[0, -1]]
    (values, slopes), (moved, later) = (
        jax.tree.map(np.asarray, _linearized(system, t, bounds, z)) for z in (0 * lam, lam)
    )
    is_open = [True, LEFT in structure.open_sides, RIGHT in structure.open_sides, False]
    for value, slope, other, other_slope, may_vary in zip(values, slopes, moved, later, is_open):
        # Entries are compared with the greatest of their own kind along x, as no units are shared among them.
        axis = 0 if value.ndim == 3 else ()
        allowed = NEGLIGIBLE * (abs(value) + abs(other)).max(axis=axis, initial=0)
        if not may_vary and not (abs(other - value) <= allowed).all():
            raise ProblemError(
                f"`{caller}` needs walls and interfaces that are free of λ: here an end has a motion of its own, which "
                "the energy ∫ |C Y|² dx does not bound. Carry that motion as a component of Y that is constant in x."
            )
        if not (abs(other - value - lam * slope) + abs(lam * (other_slope - slope)) <= allowed).all():
            raise ProblemError(
                f"`{caller}` needs a problem that is linear in λ, as M u_t = L u is with λ for ∂/∂t. Add unknowns, "
                "such as u_t for an equation of second order in time, until A is A₀ + λA₁."
            )


def _row_space(matrices: HostArray) -> HostArray:
    """An (n, r) orthonormal basis of all that the rows of these matrices read. It is of unit vectors if it can be."""
    rows = matrices.reshape(-1, matrices.shape[-1])
    sizes = abs(rows).max(axis=1, keepdims=True)
    rows = (rows / np.where(sizes > 0, sizes, 1))[sizes[:, 0] > 0]
    if not len(rows):
        return rows.T
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    rank, read = int((values > NEGLIGIBLE * values[0]).sum()), (abs(rows) > NEGLIGIBLE).any(axis=0)
    return np.eye(len(read), dtype=complex)[:, read] if read.sum() == rank else basis[:rank].conj().T


def _full_rank(matrices: HostArray) -> HostArray:
    """Whether the columns of each matrix are independent."""
    sizes = abs(matrices).max(axis=-2, keepdims=True)
    values = np.linalg.svd(matrices / np.where(sizes > 0, sizes, 1), compute_uv=False)
    return (values > math.sqrt(NEGLIGIBLE)).sum(axis=-1) == matrices.shape[-1]


def forcing_directions(samples: Samples, caller: str) -> tuple[HostArray, bool]:
    """An (n, r) basis of what λ multiplies, and whether the energy measures just that.

    If it does, every square-integrable forcing in those directions is allowed. If it does not, as where it holds a
    derivative, or where λ multiplies the vorticity, the forcing has to be a state: one whose components fit together.
    """
    a1, c = np.asarray(samples.a1), np.asarray(samples.c)
    directions = _row_space(a1)
    if not directions.size:
        raise ProblemError(f"`{caller}` needs a problem in which λ stands for ∂/∂t, but A does not depend on λ.")
    if not c.any():
        raise ProblemError(
            "`energy` is zero, and so does not bound the forcing. Measure the unknowns that λ multiplies."
        )
    same = _row_space(np.concatenate([a1, c], axis=2)).shape == directions.shape
    free = same and _full_rank(a1 @ directions).any() and _full_rank(c @ directions)[a1.any(axis=(2, 3))].all()
    return directions, bool(free)


def keeps_directions(samples: Samples, directions: HostArray, free: bool) -> Array:
    """Whether a forcing that was free at other parameters still is, in the same directions."""
    both = jnp.concatenate([samples.a1, samples.c], axis=2)
    outside = abs(both - both @ (directions @ directions.conj().T)).max(axis=-1)
    return (outside <= NEGLIGIBLE * abs(both).max(axis=-1)).all() | (not free)
