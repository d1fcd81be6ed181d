"""Eigenfunctions and their adjoints, from orthonormal frames carried across the whole mesh from both ends."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray, Scalar
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.features import divided
from jaxevans.planning.grids import with_stages
from jaxevans.planning.scales import component_sizes
from jaxevans.planning.solutions import Functions, Piecewise, far_matrix, joined, null_basis, stepped
from jaxevans.problem import LEFT, RIGHT, Problem, System
from jaxevans.problem.statement import systems_of
from jaxevans.problem.system import in_rows, kernel
from jaxevans.roots.newton import polish
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting import forced
from jaxevans.shooting.collocation import STAGES, gauss
from jaxevans.spectrum.normalization import Peak, find_peak, peak_value
from jaxevans.spectrum.refine import Eigenvalue, refine
from jaxevans.spectrum.values import as_lambda
from jaxevans.tracing import is_traced, known, untraced

_GUESS_REACH = 0.02  # A given λ may be this far from an eigenvalue, relative to its size.
_WORST_ANGLE = 1e-4  # At a true eigenvalue, the subspaces from the two ends meet to within this angle.
_BATCH_ENTRIES = 2**15  # One call samples at most this many entries of ∂A/∂λ.
_STEP_FRACTIONS = np.r_[0, gauss(STAGES).points, 1]  # A mode is computed at these fractions of each step.


class CrossSection(Protocol):
    """What a strip provides to turn the transverse modes in Y into the field u(x, y)."""

    @property
    def width(self) -> float: ...

    def field(self, modes: AnyArray, y: ArrayLike) -> AnyArray: ...


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Eigenfunction(Printable):
    """The result of `eigenfunction`: call it at x of any shape for Y of shape (..., n).

    On a strip, Y holds the transverse modes. Call it at x and y, which broadcast, for u of shape (..., components).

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
    _solution: Functions
    _across: CrossSection | None = None

    def __call__(self, x: ArrayLike, y: ArrayLike | None = None) -> AnyArray:
        return self.basis(x, y)[..., 0]

    def basis(self, x: ArrayLike, y: ArrayLike | None = None) -> AnyArray:
        """Independent eigenfunctions at x, of shape (..., n, multiplicity), or on a strip at x and y."""
        if y is None:
            return self._solution(x)
        if self._across is None:
            raise ProblemError("Only an eigenfunction of a strip, or of a front with a `width`, takes y.")
        return self._across.field(self.basis(x), y)

    @property
    def width(self) -> float | None:
        """That of its strip, or None if it is a function of x alone."""
        return None if self._across is None else float(self._across.width)

    def adjoint(self, x: ArrayLike) -> AnyArray:
        """The adjoint mode Z at x, of shape (..., n). A change δA moves the eigenvalue by ∫ Z δA Y dx.

        Example:
            >>> mode = je.eigenfunction(je.models.boussinesq(), 0.1559)
            >>> mode.adjoint(0.5)[3] * mode(0.5)[0]      # the sensitivity to the entry (3, 0) of A there
        """
        if is_traced(self._solution.mode):
            raise ProblemError("The adjoint mode has no derivative in the parameters. Compute it outside jax.grad.")
        if self._solution.adjoint is None:
            raise ProblemError(
                f"The eigenvalue {format_complex(self.eigenvalue)} is multiple, so no one adjoint tells how it moves."
            )
        return self._solution(x, adjoint=True)[..., 0]

    def _table(self) -> Table:
        row = [
            format_complex(self.eigenvalue, 1e-10 * abs(self.eigenvalue)),
            str(self.multiplicity),
            f"{self.residual:.1e}",
        ]
        return Table("Eigenfunction: call it at x", ["λ", "independent", "residual angle"], [row])


def functions_of(mode: Eigenfunction) -> Functions:
    return mode._solution


def _polished(system: System, guess: complex) -> tuple[complex, int, HostArray]:
    """The eigenvalue that `guess` stands for, its algebraic multiplicity, and a mesh that is accurate in the tails."""
    tolerance = tolerance_for(system, DEFAULT_TOL, guess)
    # At a large order, far tails and a search that resolves every mode would take minutes.
    request = Request(system, None, tolerance, roots_only=system.structure.n > SMALL)
    d, size = request.discretized(np.array([guess])), tolerance.size(guess)
    reach = _GUESS_REACH * max(size, tolerance.scale(guess))
    # The damped search copes with the exponential trend of D in a stiff problem, which leads plain steps astray.
    lam = d.search(np.array([guess]), True).value
    if not abs(lam[0] - guess) <= reach:
        raise ConvergenceError(
            f"λ = {format_complex(guess)} is not near an eigenvalue. Find one first, with je.refine or je.eigenvalues."
        )
    lam, remaining, _ = polish(lambda lam, _: -1 / d.slope(lam), lam, reach, tolerance.rounding(guess) / 16, 50)
    if d.method is not None:  # A classical method was chosen, because long steps would have been too many.
        raise ConvergenceError(f"The mode at λ = {format_complex(guess)} oscillates or decays too fast to be held.")
    # Exactly on a multiple root Newton's step is 0/0, and `remaining` is infinite.
    distance = max(1e-8 * size, 30 * np.nan_to_num(remaining[0], posinf=0))
    multiplicity = np.nan_to_num(np.round(distance * abs(d.slope(lam + distance)[0])))
    return complex(lam[0]), int(np.clip(multiplicity, 1, 50)), d.nodes_for(lam)


class _Ends(NamedTuple):
    """The conditions at the ends and the interfaces, in the units of Y that balance A."""

    left: AnyArray  # This and `right` are the rows of the two end conditions.
    right: AnyArray
    transfers: AnyArray  # (interfaces, n, n)


_end_matrices = kernel()(forced.end_matrices)


def _ends(system: System, nodes: HostArray, sizes: HostArray, lam: Scalar) -> _Ends:
    structure, (*matrices, transfers) = system.structure, _end_matrices(system, nodes[[0, -1]], lam)
    left, right = (
        forced.decay_rows(matrix, structure.k, side) if side in structure.open_sides else matrix
        for side in (LEFT, RIGHT)
        for matrix in [forced.balanced_end(structure, side, matrices[side], sizes)]
    )
    return _Ends(left, right, transfers * (sizes / sizes[:, None])[None])


def _far_fields(system: System, nodes: HostArray, sizes: HostArray, lam: Scalar) -> dict[int, AnyArray]:
    """A, in balanced units, beyond each end past which solutions go on."""
    structure, ratios = system.structure, sizes / sizes[:, None]
    far = {side: _end_matrices(system, nodes[[0, -1]], lam)[side] for side in structure.open_sides}
    far |= {side: system.matrix(nodes[-side], jnp.asarray(lam)) for side in structure.outgoing_sides}
    return {side: (a if is_traced(a) else np.asarray(a)) * ratios for side, a in far.items()}


def _tails(far: dict[int, AnyArray], ends: _Ends) -> AnyArray:
    """For each end, the matrix that continues a mode beyond the mesh, or zero at a wall."""
    zero = np.zeros(ends.transfers.shape[1:], complex)
    tails = [far_matrix(far[side], ends[side], side) if side in far else zero for side in (LEFT, RIGHT)]
    return jnp.stack(tails) if is_traced(tails) else np.stack(tails)


@kernel()
def _lambda_slopes(system: System, x: Array, lam: Scalar) -> Array:
    """∂A/∂λ at the points x."""
    return jax.vmap(lambda x: jax.jvp(functools.partial(system.matrix, x), (lam,), (jnp.ones_like(lam),))[1])(x)


def _pairing(
    system: System, lam: complex, sizes: HostArray, ends: _Ends, changes: _Ends, y: Piecewise, z: Piecewise
) -> complex:
    """The change in the mismatch of the two ends, seen by Z, for a unit change of λ. All is in balanced units."""
    rule, start, h = gauss(STAGES), y.nodes[:-1], np.diff(y.nodes)
    x, weights = (start[:, None] + h[:, None] * rule.points).ravel(), (h[:, None] * rule.weights).ravel()
    left, right, width = (
        weights[:, None] * z(x)[..., 0] / sizes,
        y(x)[..., 0] * sizes,
        _BATCH_ENTRIES // len(sizes) ** 2,
    )
    total = 0j
    for first, row in zip(range(0, len(x), width := max(width, 1)), in_rows(x, width)):
        some = slice(first, first + width)
        slopes = np.asarray(_lambda_slopes(system, row, np.complex128(lam)))[: len(x[some])]
        total += np.einsum("xi,xij,xj", left[some], slopes, right[some])
    (ya, yb), (za, zb) = (f.limits[..., 0] for f in (y, z))
    total -= np.linalg.lstsq(ends.left.T, za[0])[0] @ changes.left @ ya[0]
    total += np.linalg.lstsq(ends.right.T, zb[-1])[0] @ changes.right @ yb[-1]
    for face, change in zip(system.structure.interfaces, changes.transfers):
        step = np.searchsorted(start, face.at)
        total += za[step] @ change @ yb[step - 1]
    return complex(total)


def _shared(
    nodes: HostArray, a: HostArray, faces: list[float], ends: _Ends, far: dict[int, AnyArray], most: int
) -> tuple[Piecewise, float]:
    """Up to `most` solutions that meet both conditions, and the least angle between the subspaces from the two ends."""
    h = np.diff(nodes)
    flows = stepped(h, a, np.zeros((len(h), a.shape[-1], 1), complex))[0]
    # Each transfer matrix is one more step, of length zero.
    jumps = np.searchsorted(nodes, faces)
    maps, steps = np.insert(flows, jumps, ends.transfers, axis=0), np.arange(len(h))
    steps = steps + np.searchsorted(jumps, steps, side="right")
    values, angle = joined(null_basis(np.asarray(ends.left)), null_basis(np.asarray(ends.right)), maps, most)
    values = np.concatenate([values[steps, None], stepped(h, a, values[steps])[1], values[steps + 1, None]], axis=1)
    return Piecewise.through(nodes, _STEP_FRACTIONS, values, _tails(far, ends)), angle


def _solve(system: System, lam: complex, most: int, mesh: HostArray) -> tuple[Eigenfunction, Peak, HostArray]:
    """The mode, the peak that sets the scale of its last column, and the sizes of its components."""
    # Between its nodes a step has only half its order.
    structure, nodes = system.structure, divided(mesh, 2)
    sizes = component_sizes(system, nodes[:-1] + 0.4 * np.diff(nodes), np.array([lam]))
    both = jax.jvp(functools.partial(_ends, system, nodes, sizes), (np.complex128(lam),), (np.complex128(1),))
    ends, changes = jax.tree.map(np.asarray, both)
    if structure.open_sides and not all(np.isfinite(part).all() for part in ends):
        raise ConvergenceError(f"λ = {format_complex(lam)} is on a cut of D, where no mode decays.")
    a = system.sample(nodes[:-1, None] + np.diff(nodes)[:, None] * gauss(STAGES).points, lam) * sizes / sizes[:, None]
    faces, far = [face.at for face in structure.interfaces], _far_fields(system, nodes, sizes, lam)
    y, angle = _shared(nodes, a, faces, ends, far, most)
    if not angle < _WORST_ANGLE:
        raise ConvergenceError(
            f"D vanishes at λ = {format_complex(lam)}, but no solution meets both end conditions there. "
            "A wall's rows or a transfer matrix may lose rank at this λ: divide out their common factor."
        )

    functions, points, peaks = Functions.of(system, y.in_units(sizes), lam=lam), divided(mesh, STAGES, np.inf), []
    for column, heights in enumerate(np.abs(y(points)[:, : functions.shown]).max(axis=0).T):
        # On a strip the components are parts of one field, which is to be of size 1.
        first = np.argmax(heights > (0.1 if hasattr(structure.matrix, "across") else 1e-6) * heights.max())
        peaks.append(find_peak(functions, int(first), column, points, faces))
    y, adjoint = y.times(1 / np.array([peak_value(functions, peak) for peak in peaks])), None
    if most == 1:
        duals = _Ends(null_basis(ends.left).T, null_basis(ends.right).T, np.linalg.inv(ends.transfers).swapaxes(1, 2))
        z = _shared(nodes, -a.swapaxes(2, 3), faces, duals, {side: -m.T for side, m in far.items()}, 1)[0]
        adjoint = z.times(-1 / _pairing(system, lam, sizes, ends, changes, y, z)).in_units(1 / sizes)
    functions = functions._replace(mode=y.in_units(sizes), adjoint=adjoint)
    across = structure.matrix.across(system.p) if hasattr(structure.matrix, "across") else None
    return Eigenfunction(lam, len(peaks), angle, np.asarray(with_stages(mesh)), functions, across), peaks[-1], sizes


@kernel()
def _driven(system: System, nodes: Array, sizes: Array, lam: Array, ends: _Ends, source: Array, probe: Array) -> Array:
    """The solution of Y′ = A Y + source (1 - probe · Y) at the `_STEP_FRACTIONS`, for a source at one stage."""
    rule, h = forced.stages(), jnp.diff(nodes)
    x = nodes[:-1, None] + h[:, None] * _STEP_FRACTIONS[None]
    # On a step of padding, A is sampled at the middle of the first one.
    x = jnp.where(h[:, None] > 0, x, x[0, STAGES // 2])
    a = jnp.vectorize(lambda x: system.matrix(x, lam), signature="()->(n,n)")(x[:, 1:-1])
    a = a * (sizes[None] / sizes[:, None])[None, None] - source * probe[None, None, None]
    transfers = forced.on_steps(system.structure, nodes[:-1], ends.transfers)
    equations = forced.Equations(rule, h, a, transfers, ends.left, ends.right)
    y = forced.solved(equations, source)
    values = jnp.concatenate([(transfers @ y.nodes[:-1])[:, None], y.stages, y.nodes[1:, None]], axis=1)
    # At a singular end the user's variables are these times factors that may vary, and restorers hold their values.
    factors = jnp.vectorize(lambda t: forced.user_variables(system, t)[2], signature="()->(n)")(x)[..., None]
    return values * jnp.exp(factors - jax.lax.stop_gradient(factors))


def _with_derivatives(mode: Eigenfunction, peak: Peak, sizes: HostArray, system: System, lam: Array) -> Eigenfunction:
    """The same mode as a function of the traced `system`, whose eigenvalue is `lam`.

    A mode with probe · Y = 1 at some point also solves Y′ = A Y + source (1 - probe · Y), for any source at that point.
    That problem is regular if the adjoint mode sees the source, so the mode is the solution of a linear system.
    """
    functions, nodes = mode._solution, mode._solution.mode.nodes
    assert functions.adjoint is not None
    h, n = np.diff(nodes), len(sizes)
    x = (nodes[:-1, None] + h[:, None] * gauss(STAGES).points).ravel()
    y, z = functions.mode(x)[..., 0] / sizes, functions.adjoint(x)[..., 0] * sizes
    place = np.argmax(np.linalg.norm(y, axis=1) * np.linalg.norm(z, axis=1))
    (step, stage), padding = divmod(place, STAGES), 2 ** (len(h) - 1).bit_length() - len(h)
    source = np.zeros((len(h) + padding, STAGES, n, 1), complex)
    source[step, stage, :, 0] = z[place].conj() / np.linalg.norm(z[place]) / h[step] / gauss(STAGES).weights[stage]
    ends, probe = _ends(system, nodes, sizes, lam), y[place].conj() / np.linalg.norm(y[place])
    padded = jnp.asarray(np.pad(nodes, (0, padding), "edge"))
    values = _driven(system, padded, jnp.asarray(sizes), lam, ends, jnp.asarray(source), probe)[: len(h)]
    traced = Piecewise.through(nodes, _STEP_FRACTIONS, values, _tails(_far_fields(system, nodes, sizes, lam), ends))
    functions = functions._replace(position=system.position, mode=traced.in_units(sizes), adjoint=None)
    functions = functions._replace(mode=functions.mode.times(1 / peak_value(functions, peak)))
    across = None if mode._across is None else system.structure.matrix.across(system.p)  # type: ignore[attr-defined]
    return dataclasses.replace(mode, eigenvalue=lam, _solution=functions, _across=across)  # type: ignore[arg-type]


def eigenfunction(problem: Problem, lam: ArrayLike | Eigenvalue) -> Eigenfunction:
    """The solution Y(x) that belongs to an eigenvalue, over the whole interval.

    Y is scaled so that its first component that is not zero equals 1 where it is greatest in modulus. Of equal peaks
    the leftmost is taken. Y is accurate relative to its own size in the tails.

    For a simple eigenvalue, Y(x) so scaled and `.eigenvalue` have derivatives in the parameters, by `jax.grad` and
    `jax.jvp`. The mesh is chosen from their values, so the call cannot stand under `jit` or `vmap`.

    Args:
        problem: the problem.
        lam: an eigenvalue, or a value within 2% of one, which is refined first.

    Returns:
        An `Eigenfunction`, which maps x of any shape to Y of shape (..., n), and has the `.adjoint`.

    Example:
        >>> wave = je.models.boussinesq()
        >>> je.eigenfunction(wave, 0.1559)(np.linspace(-10, 10, 201))[:, 0]
        >>> jax.grad(lambda c: je.eigenfunction(wave.with_params(c=c), 0.1559)(3.0)[0].real)(0.4)
    """
    seen, guess = systems_of(problem), known(as_lambda(getattr(lam, "value", lam)))
    if seen.values is None:
        raise ProblemError(
            "`eigenfunction` runs in Python and cannot be traced by jit or vmap. Call it outside them; jax.grad works."
        )
    if guess is None or guess.size != 1 or not np.isfinite(np.asarray(guess)).all():
        raise ProblemError("`eigenfunction` takes one known, finite eigenvalue, such as spectrum.values[0].")
    with untraced(), np.errstate(all="ignore"):
        mode, peak, sizes = _solve(seen.values, *_polished(seen.values, np.asarray(guess).item()))
    if not is_traced(seen.system):
        return mode
    if mode._solution.adjoint is None:
        raise ProblemError(
            f"The eigenvalue {format_complex(mode.eigenvalue)} is multiple, so its eigenfunction has no derivative. "
            "Move the parameters off this point, or separate the modes by symmetry."
        )
    return _with_derivatives(mode, peak, sizes, seen.system, refine(problem, mode.eigenvalue).value)
