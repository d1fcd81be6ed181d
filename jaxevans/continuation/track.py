"""One eigenvalue along one parameter."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from jaxevans.arrays import ArrayLike, HostArray
from jaxevans.continuation.arguments import one_guess, parameter_names
from jaxevans.continuation.corrector import Corrector, Node
from jaxevans.continuation.family import Collision, Family, Lost
from jaxevans.continuation.mode import INTERRUPTED, first_node, warn_of_accuracy
from jaxevans.continuation.path import RESOLVING, Path
from jaxevans.continuation.rate import GrowthRate
from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.arclength import StepFailed, hermite
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.growth import GrowthRule
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

_CUBIC_SAMPLES = 129  # The turning points of the growth in a step are sought among this many samples of its cubic.
_CROSSING_TOL = 1e-11  # A crossing is found to this share of a step.
_AT_THE_END = 1e-6  # A crossing that is outside the range of values by at most this share of it is still reported.
_PLAIN = 0.02  # A guess within this share of the spacing from a root was plainly meant for that root.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Track(Printable):
    """The result of `track`.

    Attributes:
        name: the parameter that varied.
        parameter: (m,) the values of it that were reached, in the order given.
        values: (m,) the eigenvalue at each.
        errors: (m,) an estimate from above of the error of each.
        crossings: the values of the parameter at which the growth changes sign: increasing, or along a complex path.
        touchings: those at which another eigenvalue passes through this one. The track keeps its slope there.
        complete: whether every value was reached.
        reason: where the track stopped, and why.
    """

    name: str
    parameter: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    crossings: np.ndarray
    touchings: np.ndarray
    complete: bool
    reason: str

    def _table(self) -> Table:
        points = zip(self.parameter, self.values, self.errors)
        rows = [[f"{p:.8g}", format_complex(lam, error), f"{error:.1e}"] for p, lam, error in points]
        notes = [f"The growth changes sign at {self.name} = {p:.9g}." for p in self.crossings]
        notes += [f"Another eigenvalue passes through this one at {self.name} = {p:.6g}." for p in self.touchings]
        return Table(f"An eigenvalue along {self.name}", [self.name, "λ", "error"], rows, [*notes, self.reason])


class _Log:
    """What is met on the way out from `start`. Growth within its error of zero has no sign."""

    def __init__(self, family: Family, start: Node, growth: GrowthRate, tick: Callable[[], object]) -> None:
        self.family, self.start, self.growth, self.tick = family, start, growth, tick
        self.crossings: list[HostArray] = []
        self.touchings: list[HostArray] = []
        self.stops: list[str] = []
        self.interrupted = False
        self._sign = self._first_sign = 0.0

    def _sign_at(self, node: Node) -> float:
        value = self.growth(node)
        return np.sign(value) if abs(value) > 2 * self.growth.error(node) else 0

    def _scan(self, path: Path) -> None:
        """Looks for changes of sign in the last step."""
        growth, (a, b) = self.growth, (point.state for point in path.arc.points[-2:])

        def at(fraction: float) -> Node:
            x = a.x + fraction * (b.x - a.x)
            lam = path.interpolated(a, b, x)[0]
            near = b._replace(x=x, lam=lam, error=max(a.error, b.error), spacing=min(a.spacing, b.spacing))
            if path.leapt:
                return near
            return near._replace(lam=Corrector(self.family, near).converged(x, lam, fine=True).lam)

        ends = [v for node in (a, b) for v in (growth(node), growth.gradient(node) @ path.direction)]
        t = np.linspace(0, 1, _CUBIC_SAMPLES)
        shape = hermite(ends[0], ends[1], ends[2], ends[3], path.distance(a.x, b.x), t)[0]
        # The growth may cross and come back within the step, so its turning points are inspected too.
        turns = np.flatnonzero(np.diff(np.sign(np.diff(shape)))) + 1
        visible = np.ptp(shape) > max(growth.error(a), growth.error(b))
        turns = turns[visible & (shape[turns] * self._sign < np.ptp(shape))]
        inspected = [(0.0, a), *((fraction, at(fraction)) for fraction in t[turns]), (1.0, b)]
        for (low, before), (high, after) in itertools.pairwise(inspected):
            sign = self._sign_at(after)
            if sign * self._sign < 0:
                if growth(before) * sign < 0 and growth(at(low)) * sign < 0:
                    low = scipy.optimize.brentq(lambda t: growth(at(t)), low, high, xtol=_CROSSING_TOL, disp=False)
                self.crossings.append(a.x + low * (b.x - a.x))
            elif sign and not self._sign:
                # The start is neutral. It is a crossing if the first signs on its two sides differ.
                self.crossings += [self.start.x] * bool(sign * self._first_sign < 0)
                self._first_sign = sign
            self._sign = sign or self._sign

    def _reach(self, path: Path, target: HostArray) -> tuple[complex, float]:
        """λ and its error at the target, after logging all that happens on the way there."""
        while path.distance((old := path.last).x, target) > 0:
            try:
                path.advance(target)
            except Collision:
                if found := path.at_collision(target):
                    return found
                raise
            self._scan(path)
            if path.leapt:
                self.touchings.append(old.x - path.direction * (1 / path.drift(old)).real)
        if np.array_equal(path.last.x, target):
            return path.last.lam, path.last.error
        a, b = (point.state for point in path.arc.points[-2:])
        return path.interpolated(a, b, target)[0], 2 * (a.error + b.error)

    def follow(self, legs: Sequence[HostArray] | HostArray) -> list[tuple[complex, float]]:
        """λ and its error at as many targets as can be reached. Each leg holds the targets on one straight line."""
        found: list[tuple[complex, float]] = []
        corners = np.array([self.start.x, *(leg[-1] for leg in legs)])
        stride = RESOLVING * np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()
        last, path, self._sign = self.start, None, self._sign_at(self.start)
        try:
            for leg in legs:
                if length := float(np.linalg.norm(leg[-1] - last.x)):
                    before, path = path, Path(self.family, last, leg[-1], stride / length)
                    if before:
                        path.arc.length = before.arc.length * float(np.linalg.norm(before.direction)) / length
                for target in leg:
                    found.append(self._reach(path, target) if path and length else (last.lam, last.error))
                    self.tick()
                last = path.last if path else last
        except (StepFailed, KeyboardInterrupt) as stop:
            last, self.interrupted = path.last if path else last, isinstance(stop, KeyboardInterrupt)
            why = INTERRUPTED if self.interrupted else stop if isinstance(stop, Lost) else "Newton's method failed"
            self.stops.append(f"Stopped at {self.family.place(last.x)}, λ = {format_complex(last.lam)}: {why}.")
        return found


def _values(values: ArrayLike) -> HostArray:
    try:
        array = np.atleast_1d(np.array(values, complex if np.iscomplexobj(values) else float))
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`values` must be a 1-d array of numbers, not {values!r}.") from error
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ProblemError("`values` must be a 1-d array of at least one number, with no NaN or infinity.")
    return array


def _on_a_line(log: _Log, wanted: HostArray) -> dict[int, tuple[complex, float]]:
    """λ and its error by the index of each real value that is reached, going out from the start in both directions."""
    start, distinct = log.start, np.unique(wanted)
    reached = {start.x[0]: (start.lam, start.error)}
    for targets in (distinct[distinct > start.x[0]], distinct[distinct < start.x[0]][::-1]):
        if len(targets) and not log.interrupted:
            reached |= zip(targets, log.follow([targets[:, None]]))
    slack = _AT_THE_END * np.ptp(distinct)
    for places in (log.crossings, log.touchings):
        places[:] = sorted(x for x in places if distinct[0] - slack <= x[0] <= distinct[-1] + slack)
    return {i: reached[value] for i, value in enumerate(wanted) if value in reached}


def _start(family: Family, guess: complex, first: np.ndarray) -> Node:
    """The node at the problem's own parameters, unless the guess plainly belongs to the first of the values."""
    if np.array_equal(first, family.origin):
        return first_node(family, first, guess)
    nodes, failures = [], []
    for x in (family.origin, first):
        try:
            nodes.append(first_node(family, x, guess))
        except (ConvergenceError, ProblemError, Lost) as error:
            failures.append(error)
        if nodes and abs(nodes[0].lam - guess) < _PLAIN * nodes[0].spacing:
            break
    if not nodes:
        raise failures[0]
    here, there = (abs(node.lam - guess) for node in (nodes[0], nodes[-1]))
    if 10 * there < here and here > nodes[0].spacing / 4:
        return nodes[-1]
    if 10 * there < here:
        warn(
            f"The guess was taken at the problem's own {family.place(family.origin)}, where it leads to "
            f"{format_complex(nodes[0].lam)}. If it is meant for {family.place(first)}, set that with with_params."
        )
    return nodes[0]


def track(
    problem: Problem,
    guess: complex,
    name: str,
    values: ArrayLike,
    *,
    growth: GrowthRule | None = None,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    progress: bool | None = None,
) -> Track:
    """One eigenvalue at each of `values` of the parameter `name`, without jumping to a neighbour.

    The steps are chosen here, so `values` may be few and far apart. At a collision, at the essential spectrum or on
    Ctrl-C the track stops, warns, and keeps the values reached.

    Args:
        problem: the problem. The track starts from its parameters, and goes both ways if need be.
        guess: a λ near the eigenvalue there. If it is near none, it is tried at `values[0]`.
        name: a scalar parameter. For a Floquet–Bloch band, the `"phase"` of a `periodic` problem.
        values: (m,) real numbers, in any order. Complex ones are the corners of a path from the parameter's own value,
            and are visited in turn.
        growth: the real function of λ, or of (λ, params), whose changes of sign are reported. By default, the
            problem's own, or else Re λ.
        tol: the error allowed in λ, as for `eigenvalues`.
        method: as for `evans`.
        progress: whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
        A `Track`, with `.parameter`, `.values`, `.errors`, `.crossings` and `.reason`.

    Raises:
        ConvergenceError: if the guess is near no eigenvalue.
        ProblemError: if that eigenvalue is multiple.

    Example:
        >>> je.track(je.models.ekman(), 0.002 - 0.117j, "reynolds", np.linspace(100, 200, 11)).crossings
    """
    known_system(problem, "track")
    wanted = _values(values)
    names = parameter_names(problem, name, "name", real=wanted.dtype == float)
    if len(names) != 1:
        raise ProblemError(f"`track` follows one parameter, but `name` is {name!r}. For two, see je.neutral_curve.")
    own = problem.params[names[0]]
    if wanted.dtype == complex:
        problem = problem.with_params(**{names[0]: complex(own)})
    family = Family(problem, names, checked_tol(tol), as_method(method))
    corners = wanted[:, None].view(float)
    span = np.ptp([*corners, family.origin], axis=0).max()
    family.scale = np.full(len(family.origin), min(abs(own), span) or abs(own) or span)
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "Tracking", len(wanted), "values") as bar:
        start = _start(family, one_guess(guess), corners[0])
        log = _Log(family, start, GrowthRate(family, growth), bar.update)
        reached = _on_a_line(log, wanted) if wanted.dtype == float else dict(enumerate(log.follow(corners[:, None])))

    lams = np.array([pair[0] for pair in reached.values()], complex)
    errors = np.array([pair[1] for pair in reached.values()], float)
    if log.stops:
        warn(f"{len(reached)} of {len(wanted)} values were reached. {' '.join(log.stops)}")
    warn_of_accuracy(family, lams, errors, start.resonance)
    crossings, touchings = (np.ravel(places).view(wanted.dtype) for places in (log.crossings, log.touchings))
    reason = " ".join(log.stops) or "Every value was reached."
    return Track(names[0], wanted[list(reached)], lams, errors, crossings, touchings, not log.stops, reason)
