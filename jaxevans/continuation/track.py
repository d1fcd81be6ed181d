"""One eigenvalue along one parameter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevans.continuation.arguments import one_guess, parameter_names
from jaxevans.continuation.branch import COLLISION, INTERRUPTED, first_node, hermite, warn_of_accuracy
from jaxevans.continuation.corrector import Corrector, Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.path import Path
from jaxevans.continuation.rate import GrowthRate
from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.growth import GrowthRule
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

_SAMPLES = 129  # of the cubic for the growth in one step, among which its turning points are sought
_LOCATED = 1e-11  # of a step: how closely a crossing is found
_AT_THE_END = 1e-6  # of the range of values: a crossing so near it is reported as within it
_PLAIN = 0.02  # of the spacing: a guess so near a root was meant for it


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Track(Printable):
    """The result of `track`.

    Attributes:
        name: the parameter that varied.
        parameter: (m,) the values of it that were reached, in the order given.
        values: (m,) the eigenvalue at each.
        errors: (m,) an estimate from above of the error of each.
        crossings: the values of the parameter, increasing, at which the growth changes sign.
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


class _Signs:
    """Finds where the growth changes sign along a path. Growth within its error of zero has no sign."""

    def __init__(self, path: Path, growth: GrowthRate, found: list[float]) -> None:
        self.path, self.growth, self.found = path, growth, found
        self.sign = self._sign(path.nodes[0])
        self.first_sign = self.sign

    def _sign(self, node: Node) -> float:
        value = self.growth(node)
        return np.sign(value) if abs(value) > 2 * self.growth.error(node) else 0

    def _at(self, p: float) -> Node:
        """The node within the last step, with the greater error of its ends."""
        path, x = self.path, np.array([p])
        a, b = path.nodes[-2:]
        lam = path.between(a, b, x)[0]
        near = b._replace(x=x, lam=lam, error=max(a.error, b.error), spacing=min(a.spacing, b.spacing))
        return near if path.leapt else near._replace(lam=Corrector(path.family, near).converged(x, lam, fine=True).lam)

    def scan(self) -> None:
        """Looks through the last step."""
        from scipy.optimize import brentq

        growth, (a, b) = self.growth, self.path.nodes[-2:]
        ends = [v for node in (a, b) for v in (growth(node), growth.gradient(node) @ self.path.direction)]
        t = np.linspace(0, 1, _SAMPLES)
        shape = hermite(ends[0], ends[1], ends[2], ends[3], self.path.distance(a.x, b.x), t)[0]
        # The growth may cross and come back within the step, so its turning points are inspected too.
        turns = np.flatnonzero(np.diff(np.sign(np.diff(shape)))) + 1
        turns = turns[shape[turns] * self.sign < np.ptp(shape)]
        visible = np.ptp(shape) > max(growth.error(a), growth.error(b))
        for node in [*map(self._at, a.x[0] + t[turns] * (b.x[0] - a.x[0]) if visible else []), b]:
            sign, p, q = self._sign(node), a.x[0], node.x[0]
            if sign * self.sign < 0:
                if growth(a) * sign < 0 and growth(self._at(p)) * sign < 0:
                    p = brentq(lambda p: growth(self._at(p)), p, q, xtol=_LOCATED * abs(q - p), disp=False)
                self.found.append(p)
            self.sign, self.first_sign, a = sign or self.sign, self.first_sign or sign, node


class _Log:
    """What is met on the way out from `start`, in either direction."""

    def __init__(self, family: Family, start: Node, growth: GrowthRate, tick: Callable[[], object]) -> None:
        self.family, self.start, self.growth, self.tick = family, start, growth, tick
        self.reached = {start.x[0]: (start.lam, start.error)}
        self.crossings: list[float] = []
        self.touchings: list[float] = []
        self.stops: list[str] = []
        self._signs: list[_Signs] = []

    def _reach(self, path: Path, target: np.ndarray) -> tuple[complex, float]:
        while path.distance((old := path.nodes[-1]).x, target) > 0:
            try:
                path.advance(target)
            except Lost as lost:
                if str(lost) == COLLISION and (found := path.at_collision(target)):
                    return found
                raise
            self._signs[-1].scan()
            if path.leapt:
                self.touchings.append(old.x[0] - path.direction[0] * (1 / path.drift(old)).real)
        a, b = path.nodes[-2:]
        return (b.lam, b.error) if b.x[0] == target[0] else (path.between(a, b, target)[0], 2 * (a.error + b.error))

    def follow(self, targets: np.ndarray) -> bool:
        """Goes through the (m, 1) targets, as far as it can. False if the user has had enough."""
        nodes, why = [self.start], ""
        try:
            path = Path(self.family, self.start, targets[-1], graphic=True)
            nodes = path.nodes
            self._signs.append(_Signs(path, self.growth, self.crossings))
            for target in targets:
                self.reached[target[0]] = self._reach(path, target)
                self.tick()
        except (Lost, KeyboardInterrupt) as stop:
            why = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else str(stop) or "Newton's method failed"
            self.stops.append(
                f"Stopped at {self.family.place(nodes[-1].x)}, λ = {format_complex(nodes[-1].lam)}: {why}."
            )
        if len(self._signs) == 2 and self._signs[0].first_sign * self._signs[1].first_sign < 0:
            self.crossings.append(self.start.x[0])
        return why != INTERRUPTED


def _values(values: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`values` must be a 1-d array of real numbers, not {values!r}.") from error
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ProblemError("`values` must be a 1-d array of at least one number, with no NaN or infinity.")
    return array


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
    values: Any,
    *,
    growth: GrowthRule = jnp.real,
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
        name: a real, scalar parameter. For a Floquet–Bloch band, the `"phase"` of a `periodic` problem.
        values: (m,) real numbers, in any order.
        growth: the real function of λ, or of (λ, params), whose changes of sign are reported.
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
    names, wanted = parameter_names(problem, name, "name"), _values(values)
    if len(names) != 1:
        raise ProblemError(f"`track` follows one parameter, but `name` is {name!r}. For two, see je.neutral_curve.")
    family = Family(problem, names, checked_tol(tol), as_method(method))
    span = np.ptp(np.append(wanted, family.origin))
    family.scale = np.where(family.scale > 0, np.minimum(family.scale, span or np.inf), span)
    distinct, rule = np.unique(wanted), GrowthRate(family, growth)
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "Tracking", len(distinct), "values") as bar:
        start = _start(family, one_guess(guess), wanted[:1])
        log = _Log(family, start, rule, bar.update)
        bar.update(int(start.x[0] in distinct))
        for targets in (distinct[distinct > start.x[0]], distinct[distinct < start.x[0]][::-1]):
            if len(targets) and not log.follow(targets[:, None]):
                break
    reached, stops = log.reached, log.stops

    parameter = wanted[[p in reached for p in wanted]]
    lams, errors = np.array([reached[p][0] for p in parameter], complex), np.array([reached[p][1] for p in parameter])
    if stops:
        warn(f"{len(parameter)} of {len(wanted)} values were reached. {' '.join(stops)}")
    warn_of_accuracy(family, lams, errors, start.resonance)
    slack = _AT_THE_END * np.ptp(distinct)
    crossings, touchings = (
        np.sort([p for p in ps if distinct[0] - slack <= p <= distinct[-1] + slack])
        for ps in (log.crossings, log.touchings)
    )
    reason = " ".join(stops) or "Every value was reached."
    return Track(names[0], parameter, lams, errors, crossings, touchings, not stops, reason)
