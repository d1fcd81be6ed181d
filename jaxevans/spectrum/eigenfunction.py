"""Eigenfunctions, from orthonormal frames carried across the whole mesh from both ends."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.lanes import matmul
from jaxevans.problem import LEFT, RIGHT, Problem, System, Wall
from jaxevans.problem.statement import known_system
from jaxevans.shooting.adaptive import balancing, host_propagators
from jaxevans.shooting.blocks import positions
from jaxevans.shooting.cutoffs import sorted_rates
from jaxevans.shooting.evans import as_lambda
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.sampler import Sampler, scale
from jaxevans.tracing import eagerly, is_traced

_METHOD = Method()
_LANES = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Solution:
    """Cell j lies between nodes j - 1 and j, so the first and the last are the tails."""

    system: System
    lam: Any
    nodes: Any
    origins: Any  # (cells,): the end of each cell from which the solution is integrated stably
    values: Any  # (n, multiplicity, cells): the solution there
    tails: Any  # (n, n, 2): constant matrices that continue it beyond the mesh


@jax.jit
def _evaluate(s: _Solution, x: Array) -> Array:
    cell = jnp.where(x == s.nodes[-1], len(s.nodes) - 1, jnp.searchsorted(s.nodes, x, side="right"))
    beyond, tail = (cell == 0) | (cell == len(s.nodes)), s.tails[..., jnp.minimum(cell, 1)]
    reach = 1e5 / (abs(s.tails).max() + 1e-300)  # by then the tail has underflowed
    h = jnp.where(beyond, jnp.clip(x - s.origins[cell], -reach, reach), x - s.origins[cell])
    points = positions(_METHOD.stepper, s.origins[cell], jnp.where(beyond, 0, h))
    samples = jax.vmap(jax.vmap(s.system.matrix, (0, None), 2), (1, None))(points, s.lam)
    samples = jnp.where(
        beyond[None, None, None], tail[None], jnp.where((h == 0)[None, None, None], jnp.nan_to_num(samples), samples)
    )
    y = matmul(_METHOD.stepper.propagator(list(samples), h), s.values[..., cell])[: s.system.form.shown]
    return jnp.moveaxis(y, 2, 0)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Eigenfunction(Printable):
    """The result of `eigenfunction`: call it at x of any shape for Y of shape (..., n).

    Attributes:
        eigenvalue: λ, after refinement.
        multiplicity: the number of independent eigenfunctions. `basis` gives them all.
        residual: the smallest angle between the subspaces from the two ends, which is zero at an exact eigenvalue.
        mesh: the nodes that were used.
    """

    eigenvalue: complex
    multiplicity: int
    residual: float
    mesh: np.ndarray
    _solution: _Solution

    def __call__(self, x: Any) -> Any:
        return self.basis(x)[..., 0]

    def basis(self, x: Any) -> Any:
        """Independent eigenfunctions at x, of shape (..., n, multiplicity)."""
        form = self._solution.system.form
        a, b = (form.interval[side] if side not in form.open_sides else (-math.inf, math.inf)[side] for side in (0, 1))
        shape = (*np.shape(x), form.shown or form.n, self.multiplicity)
        slack = 1e-12 * np.ptp(self.mesh)
        if is_traced(x):
            flat = self._solution.system.position(jnp.ravel(x).astype(float))
            inside = jnp.where((a - slack <= flat) & (flat <= b + slack), 1, jnp.nan)
            return (_evaluate(self._solution, flat) * inside[:, None, None]).reshape(shape)
        with eagerly():
            flat = np.asarray(self._solution.system.position(np.asarray(x, float).ravel()))
            if not ((a - slack <= flat) & (flat <= b + slack)).all():
                raise ProblemError(
                    "The eigenfunction is defined only on the problem's interval; some x lie outside it."
                )
            chunks = np.resize(np.clip(flat, a, b), (max(-(-len(flat) // _LANES), 1), _LANES))
            return np.concatenate([_evaluate(self._solution, chunk) for chunk in chunks])[: len(flat)].reshape(shape)

    def _table(self) -> Table:
        row = [format_complex(self.eigenvalue, 1e-10), str(self.multiplicity), f"{self.residual:.1e}"]
        return Table("Eigenfunction: call it at x", ["λ", "independent", "residual angle"], [row])


def _polished(system: System, guess: complex) -> tuple[complex, int, np.ndarray]:
    """The eigenvalue that `guess` stands for, its algebraic multiplicity, and a mesh that is accurate in the tails."""
    sampler = Sampler(system, _METHOD, np.array([guess]), 1e-11, roots_only=False)
    # In the middle of a multiple root D' vanishes, so a second start is made beside it.
    for start in guess + np.array([0, 1e-4 + 1e-4j]) * scale(guess):
        lam, size = sampler.newton(np.array([start]), 0.02 * scale(guess), iterations=50)
        if size[0] < 1e-5 * scale(guess):
            break
    else:
        raise ConvergenceError(
            f"λ = {format_complex(guess)} is not near an eigenvalue. Find one first, with je.refine or je.eigenvalues."
        )
    distance = max(1e-8 * scale(guess), 30 * size[0])
    back = sampler.evaluate(lam + distance)[0][0]
    return complex(lam[0]), int(np.clip(np.nan_to_num(np.round(distance / abs(back))), 1, 50)), sampler.nodes


def _end(system: System, side: int, x: float, lam: complex, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis at one end, in balanced units, and the matrix that continues its solutions beyond it."""
    from scipy.linalg import schur

    form, a = system.form, system.sample_end(side, x, lam) * sizes
    n, width = form.n, form.width(side)
    if isinstance(form.ends[side], Wall):
        return np.linalg.svd(a)[2][len(a) :].conj().T if len(a) else np.eye(n), np.zeros((n, n))
    a, outwards = a / sizes[:, None], 1 if side == RIGHT else -1
    rates = np.sort(outwards * sorted_rates(a).real)
    divide = np.mean(np.r_[-np.inf, rates, np.inf][width : width + 2])
    basis = schur(a, output="complex", sort=lambda rate: outwards * rate.real < divide)[1][:, :width]
    inside = basis @ basis.conj().T
    # What rounding leaves outside the subspace is made to decay as fast as anything in it.
    return basis, (a @ inside + outwards * min(rates[0], 0) * (np.eye(n) - inside)) * sizes[:, None] / sizes


def _frames(basis: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    frames, triangles = [basis], []
    for matrix in maps:
        q, r = np.linalg.qr(matrix @ frames[-1])
        frames.append(q)
        triangles.append(r)
    return np.array(frames), triangles


def _unwound(frames: np.ndarray, triangles: list[np.ndarray], c: np.ndarray) -> np.ndarray:
    """The solution `frames[-1] @ c` at every frame. Undoing the triangles in turn is stable, as integrating is not."""
    coordinates = [c]
    for triangle in triangles[::-1]:
        coordinates.append(np.linalg.solve(triangle, coordinates[-1]))
    return frames @ np.array(coordinates[::-1])


def _solve(system: System, lam: complex, most: int, mesh: np.ndarray) -> Eigenfunction:
    form = system.form
    # Each interface is one more step, of length zero.
    places = [face.at for face in form.interfaces]
    nodes = np.sort(np.r_[mesh, places])
    h, jumps = np.diff(nodes), np.searchsorted(nodes, places)
    sizes = balancing(system.sample(mesh[:-1] + 0.4 * np.diff(mesh), lam))
    maps = np.zeros((2, len(h), form.n, form.n), complex)
    for side, starts, sign in ((LEFT, nodes[:-1], 1), (RIGHT, nodes[1:], -1)):
        maps[side, h > 0] = host_propagators(system, _METHOD.stepper, starts[h > 0], sign * h[h > 0], lam)
        for index, step in enumerate(jumps):
            maps[side, step] = np.linalg.matrix_power(system.sample_transfer(index, lam), sign)
    maps *= sizes / sizes[:, None]
    bases, tails = zip(*(_end(system, side, nodes[-side], lam, sizes) for side in (LEFT, RIGHT)))
    (left, ahead), (right, behind) = _frames(bases[LEFT], maps[LEFT]), _frames(bases[RIGHT], maps[RIGHT, ::-1])

    # The subspaces are joined where they agree best, so that the kink is least. The singular values are √2 sin(θ/2).
    _, gaps, directions = np.linalg.svd(np.concatenate([left, -right[::-1]], axis=2))
    meeting = np.minimum(np.sum(gaps < 1e-6, axis=1), most)
    count = max(int(meeting.max()), 1)
    j = int(np.argmin(gaps[:, -count]))
    residual, rest = 2 * math.asin(gaps[j, -1] / math.sqrt(2)), len(h) - j
    if residual > 1e-4:
        raise ConvergenceError(
            f"D vanishes at λ = {format_complex(lam)}, but no solution meets both end conditions there. "
            "A wall's rows or a transfer matrix may lose rank at this λ: divide out their common factor."
        )
    c = directions[j, ::-1][:count].conj().T
    halves = (
        _unwound(left[: j + 1], ahead[:j], c[: form.k]),
        _unwound(right[: rest + 1], behind[:rest], c[form.k :])[::-1],
    )
    values = (
        np.concatenate([halves[LEFT][:1], halves[LEFT][:-1], halves[RIGHT][1:], halves[RIGHT][-1:]]) * sizes[:, None]
    )
    origins = np.r_[nodes[0], nodes[:j], nodes[j + 1 :], nodes[-1]]

    for column in np.moveaxis(values, 2, 0):
        peaks = abs(column[:, : form.shown] / sizes[: form.shown]).max(axis=0)
        component = column[:, np.argmax(peaks > 1e-6 * peaks.max())]
        column /= component[np.argmax(abs(component))]
    # Padding at the front keeps the number of compiled sizes small.
    pad = np.maximum(np.arange(-(-len(nodes) % 1024), len(origins)), 0)
    solution = _Solution(system, lam, nodes[pad[:-1]], origins[pad], np.moveaxis(values[pad], 0, 2), np.stack(tails, 2))
    return Eigenfunction(lam, count, residual, mesh, solution)


def eigenfunction(problem: Problem, lam: Any) -> Eigenfunction:
    """The solution Y(x) that belongs to an eigenvalue, over the whole interval.

    Y is scaled so that its first component peaks at about 1, and is accurate relative to its own size in the tails.

    Args:
        problem: the problem.
        lam: an eigenvalue, or a value within 2% of one, which is refined first.

    Returns:
        An `Eigenfunction`, which maps x of any shape to Y of shape (..., n).

    Example:
        >>> mode = je.eigenfunction(je.models.boussinesq(), 0.1559)
        >>> mode(np.linspace(-10, 10, 201))[:, 0]
    """
    system, guess = known_system(problem, "eigenfunction"), as_lambda(getattr(lam, "value", lam))
    if is_traced(guess) or guess.size != 1 or not np.isfinite(guess).all():
        raise ProblemError("`eigenfunction` takes one known, finite eigenvalue, such as spectrum.values[0].")
    with eagerly():
        return _solve(system, *_polished(system, guess.item()))
