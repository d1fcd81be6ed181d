"""The curve in two parameters on which a mode neither grows nor decays."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxevans.continuation.approach import neutral_node
from jaxevans.continuation.arguments import Bounds, box, one_guess, parameter_names, require_max_points
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.mode import INTERRUPTED, first_node, warn_of_accuracy
from jaxevans.continuation.path import walk
from jaxevans.continuation.polygon import fill
from jaxevans.continuation.rate import GrowthRate
from jaxevans.continuation.scaling import set_scale
from jaxevans.continuation.zero_growth import ZeroGrowth
from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.arclength import Arc, Status
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.growth import GrowthRule
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

CURVE_TOL = 1e-8  # A curve is mostly for drawing, so its default tolerance is looser than that of an eigenvalue.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class NeutralCurve(Printable):
    """The result of `neutral_curve`. Along it, the unstable side is on the left.

    Attributes:
        vary: the names of the two parameters.
        points: (m, 2) their values, in order. The last point of a closed curve repeats the first.
        eigenvalues: (m,) λ at each point.
        errors: (m,) an estimate from above of the error of each λ.
        normals: (m, 2) the gradient of the growth, which points to the unstable side.
        closed: whether the curve is a loop.
        reason: where the curve ends, and why.
    """

    vary: tuple[str, ...]
    points: np.ndarray
    eigenvalues: np.ndarray
    errors: np.ndarray
    normals: np.ndarray
    closed: bool
    reason: str

    def _table(self) -> Table:
        rows = [[name, f"{p.min():.4g}", f"{p.max():.4g}"] for name, p in zip(self.vary, self.points.T)]
        title = f"{'A closed' if self.closed else 'An open'} neutral curve of {len(self.points)} points"
        notes = [f"The error of λ is at most {self.errors.max():.1e}.", self.reason]
        return Table(title, ["parameter", "least point", "greatest point"], rows, notes)


def _zero_growth(family: Family, guess: complex, growth: GrowthRate, bounds: np.ndarray) -> ZeroGrowth:
    node = first_node(family, family.origin, guess)
    try:
        set_scale(family, node, growth, bounds[1] - bounds[0])
        if not np.array_equal(inside := np.clip(node.x, *bounds), node.x):
            node = walk(family, node, inside)
            set_scale(family, node, growth, bounds[1] - bounds[0])
        node = neutral_node(family, node, growth, bounds)
        return ZeroGrowth(family, growth, bounds, node)
    except Lost as lost:
        raise ConvergenceError(
            f"No neutral curve starts from {family.place(node.x)}, λ = {format_complex(node.lam)}: {lost}. "
            "Start from another eigenvalue or at other parameters, within the bounds, and check `growth`."
        ) from lost


def neutral_curve(
    problem: Problem,
    guess: complex,
    vary: Sequence[str],
    *,
    bounds: Bounds = None,
    growth: GrowthRule | None = None,
    tol: float = CURVE_TOL,
    max_points: int = 1000,
    method: Method | str | None = None,
    progress: bool | None = None,
) -> NeutralCurve:
    """The curve in two parameters on which one mode has zero growth.

    The mode is followed from the problem's parameters to a neutral point nearby, and the curve both ways from there,
    until it closes or leaves the bounds. On a failure or Ctrl-C it warns, and keeps the points so far.

    Args:
        problem: the problem, at parameters that need not be neutral.
        guess: a λ near the mode's eigenvalue there.
        vary: the names of two real, scalar parameters.
        bounds: `{name: (low, high)}`, or a pair for each name in `vary`. None leaves a side open.
        growth: a real function of λ or of (λ, params), written with `jax.numpy`. By default, the
            problem's own, or else Re λ.
        tol: the error allowed in λ, as for `eigenvalues`.
        max_points: the most steps in each direction.
        method: as for `evans`.
        progress: whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
        A `NeutralCurve`, with `.points` (m, 2), `.eigenvalues`, `.normals`, `.closed` and `.reason`.

    Raises:
        ConvergenceError: if the guess is near no eigenvalue, or no neutral point is found within the bounds.

    Example:
        >>> je.neutral_curve(je.models.ekman(), 0.002 - 0.117j, ("epsilon", "gamma")).closed        # True
    """
    known_system(problem, "neutral_curve")
    names = parameter_names(problem, vary, "vary")
    if len(names) != 2:
        raise ProblemError(
            f"`vary` must name two parameters, not {vary!r}. For one, see je.track or je.critical_point."
        )
    require_max_points(max_points)
    family = Family(problem, names, checked_tol(tol), as_method(method))
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "Neutral curve", unit="points") as bar:
        zeros = _zero_growth(family, one_guess(guess), GrowthRate(family, growth), box(bounds, names))
        backwards, forwards = arcs = [
            Arc(zeros, start, zeros.bounds) for start in (zeros.start.reversed(), zeros.start)
        ]
        ends, finished = [INTERRUPTED, INTERRUPTED], False
        with contextlib.suppress(KeyboardInterrupt):
            ends[1] = zeros.extend(forwards, max_points, bar.update)
            if forwards.status is not Status.CLOSED:
                ends[0] = zeros.extend(backwards, max_points, bar.update)
            finished = True
        closed = any(arc.status is Status.CLOSED for arc in arcs)
        points = [point.reversed() for point in backwards.points[:0:-1]]
        points += forwards.points[:1] if backwards.status is Status.CLOSED else forwards.points
        if finished:
            with contextlib.suppress(KeyboardInterrupt):
                fill(zeros, points, bar.update)

    places = (family.place(point.x) for point in (points[0], points[-1]))
    reason = " ".join(f"{word} at {place}: {why}." for word, place, why in zip(("Starts", "Ends"), places, ends))
    if not closed and not all(arc.status is Status.BOUND for arc in arcs):
        warn(f"The neutral curve is incomplete. {reason}")
    x, normals = np.array([point.x for point in points]), np.array([point.state.gradient for point in points])
    lams, errors = map(np.array, zip(*((point.state.node.lam, point.state.node.error) for point in points)))
    warn_of_accuracy(family, lams, errors, zeros.start.state.node.resonance)
    return NeutralCurve(names, x, lams, errors, normals, closed, "The curve has closed." if closed else reason)
