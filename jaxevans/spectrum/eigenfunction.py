"""Eigenfunctions and their adjoints, from orthonormal frames carried across the whole mesh from both ends."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.dense import LARGE_ORDER
from jaxevans.planning.directions import ALONG_LAMBDA, sample_changes
from jaxevans.planning.ends import Ends, end_data
from jaxevans.planning.features import divided
from jaxevans.planning.long_steps import LongSteps
from jaxevans.planning.propagators import AtPoints, on_steps
from jaxevans.planning.scales import component_sizes
from jaxevans.planning.solutions import Piecewise, far_matrix, joined, null_basis
from jaxevans.problem import LEFT, RIGHT, Problem, System
from jaxevans.problem.restating import Restorer, restorers
from jaxevans.problem.statement import known_system
from jaxevans.problem.system import MATRIX, Stretches
from jaxevans.roots.newton import polish
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.collocation import STAGES, gauss
from jaxevans.spectrum.values import as_lambda
from jaxevans.tracing import eagerly, is_traced

_REACH = 0.02  # how far from an eigenvalue a given λ may be, relative to its size
_WORST_ANGLE = 1e-4  # between the subspaces from the two ends, at a true eigenvalue


class _Functions(NamedTuple):
    """Plain data, so that a mode can be called where its problem's functions are not to be had."""

    position: Stretches | None
    interval: tuple[float, float]  # where it is defined
    shown: int
    mode: Piecewise
    adjoint: Piecewise | None
    restorers: tuple[Restorer, ...] = ()  # of the variables that were changed at singular and outgoing ends

    def at(self, function: Piecewise, x: Any) -> Any:
        """(..., shown, multiplicity) values at the user's x."""
        (a, b), slack = self.interval, 1e-12 * np.ptp(function.nodes)
        flat = x.ravel().astype(float) if is_traced(x) else np.asarray(x, float).ravel()
        flat = flat if self.position is None else self.position(flat)
        inside = (a - slack <= flat) & (flat <= b + slack)
        if not is_traced(inside) and not inside.all():
            raise ProblemError("The eigenfunction is defined only on the problem's interval; some x lie outside it.")
        solution: Any = function
        for restorer in self.restorers[::-1]:
            solution = functools.partial(restorer, solution, function is self.adjoint)
        values = solution(flat)[:, : self.shown]
        values = jnp.where(inside[:, None, None], values, np.nan) if is_traced(inside) else values
        return values.reshape(np.shape(x) + values.shape[1:])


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
    _solution: _Functions
    _across: Any = None  # on a strip, what makes u(x, y) of Y

    def __call__(self, x: Any, y: Any = None) -> Any:
        return self.basis(x, y)[..., 0]

    def basis(self, x: Any, y: Any = None) -> Any:
        """Independent eigenfunctions at x, of shape (..., n, multiplicity), or on a strip at x and y."""
        if y is None:
            return self._solution.at(self._solution.mode, x)
        if self._across is None:
            raise ProblemError("Only an eigenfunction of a strip, or of a front with a `width`, takes y.")
        return self._across.field(self.basis(x), y)

    @property
    def width(self) -> float | None:
        """That of its strip, or None if it is a function of x alone."""
        return None if self._across is None else float(self._across.width)

    def adjoint(self, x: Any) -> Any:
        """The adjoint mode Z at x, of shape (..., n). A change δA moves the eigenvalue by ∫ Z δA Y dx.

        Example:
            >>> mode = je.eigenfunction(je.models.boussinesq(), 0.1559)
            >>> mode.adjoint(0.5)[3] * mode(0.5)[0]      # the sensitivity to the entry (3, 0) of A there
        """
        if self._solution.adjoint is None:
            raise ProblemError(
                f"The eigenvalue {format_complex(self.eigenvalue)} is multiple, so no one adjoint tells how it moves."
            )
        return self._solution.at(self._solution.adjoint, x)[..., 0]

    def _table(self) -> Table:
        row = [
            format_complex(self.eigenvalue, 1e-10 * abs(self.eigenvalue)),
            str(self.multiplicity),
            f"{self.residual:.1e}",
        ]
        return Table("Eigenfunction: call it at x", ["λ", "independent", "residual angle"], [row])


def interval_of(mode: Eigenfunction) -> tuple[float, float]:
    return mode._solution.interval


def _polished(system: System, guess: complex) -> tuple[complex, int, np.ndarray]:
    """The eigenvalue that `guess` stands for, its algebraic multiplicity, and a mesh that is accurate in the tails."""
    tolerance = tolerance_for(system, DEFAULT_TOL, guess)
    # At a large order, far tails and a search that resolves every mode would take minutes.
    request = Request(system, None, tolerance, roots_only=system.form.n > LARGE_ORDER)
    d, size = request.discretized(np.array([guess])), tolerance.size(guess)
    reach = _REACH * max(size, tolerance.scale(guess))
    # In the middle of a multiple root D' vanishes, so a second start is made beside it.
    for start in guess + np.array([[0], [1e-4 + 1e-4j]]) * size:
        lam, remaining, _ = polish(lambda lam, _: -1 / d.slope(lam), start, reach, tolerance.rounding(guess) / 16, 50)
        if remaining[0] < 1e-5 * size:
            break
    else:
        raise ConvergenceError(
            f"λ = {format_complex(guess)} is not near an eigenvalue. Find one first, with je.refine or je.eigenvalues."
        )
    if not isinstance(d, LongSteps):
        raise ConvergenceError(f"The mode at λ = {format_complex(guess)} oscillates or decays too fast to be held.")
    distance = max(1e-8 * size, 30 * remaining[0])
    multiplicity = np.nan_to_num(np.round(distance * abs(d.slope(lam + distance)[0])))
    return complex(lam[0]), int(np.clip(multiplicity, 1, 50)), d.mesh(lam)


def _pairing(system: System, lam: complex, sizes: np.ndarray, ends: Ends, y: Piecewise, z: Piecewise) -> complex:
    """The change in the mismatch of the two ends, seen by Z, for a unit change of λ. All is in balanced units."""
    rule, start, h = gauss(STAGES), y.nodes[:-1], np.diff(y.nodes)
    x = (start[:, None] + h[:, None] * rule.points).ravel()
    changes = sample_changes(system, MATRIX, x, lam, ALONG_LAMBDA, 512)[1]
    changes = system.functions[MATRIX].expanded(changes, literals=False) * sizes / sizes[:, None]
    total = np.einsum(
        "x,xi,xij,xj", (h[:, None] * rule.weights).ravel(), z(x)[..., 0], changes, y(x)[..., 0], optimize=True
    )
    (ya, yb), (za, zb) = (f.limits[..., 0] for f in (y, z))
    columns, rows = ends.columns[:, 0], ends.rows[:, 0]
    total += za[0] @ columns[1] @ np.linalg.lstsq(columns[0], ya[0])[0]
    total += np.linalg.lstsq(rows[0].T, zb[-1])[0] @ rows[1] @ yb[-1]
    faces = [face.at for face in system.form.interfaces if face.transfer is not None]
    for step, transfer in zip(np.searchsorted(start, faces), ends.transfers):
        total += za[step] @ transfer[1, 0] @ yb[step - 1]
    return complex(total)


def _solve(system: System, lam: complex, most: int, mesh: np.ndarray) -> Eigenfunction:
    # Between its nodes a step has only half its order.
    form, nodes, lams = system.form, divided(np.unique(mesh[:: STAGES + 1]), 2), np.array([lam])
    sizes = component_sizes(system, nodes[:-1] + 0.4 * np.diff(nodes), lams)
    ends, ratios = end_data(system, nodes[[0, -1]], nodes[0], sizes, lams, ALONG_LAMBDA), sizes / sizes[:, None]
    if not np.isfinite(ends.log[0, 0].real) and form.open_sides:
        raise ConvergenceError(f"λ = {format_complex(lam)} is on a cut of D, where no mode decays.")
    # Each transfer matrix is one more step, of length zero.
    jumps = np.searchsorted(nodes, [face.at for face in form.interfaces if face.transfer is not None])
    flows = on_steps(AtPoints(system, sizes, nodes[0], lams, None), STAGES, nodes).terms[..., 0]
    maps = np.insert(flows, jumps, np.reshape([t[0, 0] for t in ends.transfers], (-1, form.n, form.n)), axis=0)
    steps = np.flatnonzero(np.insert(np.ones(len(flows), bool), jumps, False))
    a = system.sample(nodes[:-1, None] + np.diff(nodes)[:, None] * gauss(STAGES).points, lam) * ratios
    far = [
        system.sample_end(side, nodes[-side], lam) * ratios if side in form.open_sides else None
        for side in (LEFT, RIGHT)
    ]
    for side in form.outgoing_sides:
        far[side] = system.sample(nodes[-side], lam) * ratios
    columns, rows = ends.columns[0, 0], ends.rows[0, 0]

    def solved(maps: np.ndarray, bases: tuple[np.ndarray, np.ndarray], adjoint: bool) -> tuple[Piecewise, float]:
        values, angle = joined(*bases, maps, most)
        if not angle < _WORST_ANGLE:
            raise ConvergenceError(
                f"D vanishes at λ = {format_complex(lam)}, but no solution meets both end conditions there. "
                "A wall's rows or a transfer matrix may lose rank at this λ: divide out their common factor."
            )
        tails = [
            far_matrix(None if m is None else -m.T if adjoint else m, basis, side)
            for side, (m, basis) in enumerate(zip(far, bases))
        ]
        return Piecewise.of(nodes, -a.swapaxes(2, 3) if adjoint else a, values[steps], values[steps + 1], tails), angle

    y, angle = solved(maps, (columns, null_basis(rows)), False)
    shown, adjoint, undoing = form.shown or form.n, None, tuple(restorers(form.matrix, system.p))
    for column in range(y.limits.shape[-1]):
        values = y(np.unique(mesh))[:, :shown, column]
        peaks = abs(values).max(axis=0)
        # On a strip the components are parts of one field, which is to be of size 1.
        first = np.argmax(peaks > (0.1 if hasattr(form.matrix, "across") else 1e-6) * peaks.max())
        values = values * math.prod(restorer.factors(np.unique(mesh)) for restorer in undoing)
        y = y.times(
            np.where(
                np.arange(y.limits.shape[-1]) == column,
                1 / (sizes[first] * values[np.argmax(abs(values[:, first])), first]),
                1,
            )
        )
    if most == 1:
        z = solved(np.linalg.inv(maps).swapaxes(1, 2), (null_basis(columns.T), rows.T), True)[0]
        adjoint = z.times(-1 / _pairing(system, lam, sizes, ends, y, z)).in_units(1 / sizes)
    stated = form.stated or form
    a, b = (stated.interval[side] if side not in stated.open_sides else (-math.inf, math.inf)[side] for side in (0, 1))
    functions = _Functions(system.position, (a, b), shown, y.in_units(sizes), adjoint, undoing)
    return Eigenfunction(lam, y.limits.shape[-1], angle, mesh, functions)


def eigenfunction(problem: Problem, lam: Any) -> Eigenfunction:
    """The solution Y(x) that belongs to an eigenvalue, over the whole interval.

    Y is scaled so that its first component peaks at about 1, and is accurate relative to its own size in the tails.

    Args:
        problem: the problem.
        lam: an eigenvalue, or a value within 2% of one, which is refined first.

    Returns:
        An `Eigenfunction`, which maps x of any shape to Y of shape (..., n), and has the `.adjoint`.

    Example:
        >>> mode = je.eigenfunction(je.models.boussinesq(), 0.1559)
        >>> mode(np.linspace(-10, 10, 201))[:, 0]
    """
    system, guess = known_system(problem, "eigenfunction"), as_lambda(getattr(lam, "value", lam))
    if is_traced(guess) or guess.size != 1 or not np.isfinite(guess).all():
        raise ProblemError("`eigenfunction` takes one known, finite eigenvalue, such as spectrum.values[0].")
    with eagerly(), np.errstate(all="ignore"):
        mode, across = _solve(system, *_polished(system, guess.item())), getattr(system.form.matrix, "across", None)
        return mode if across is None else dataclasses.replace(mode, _across=across(system.p))
