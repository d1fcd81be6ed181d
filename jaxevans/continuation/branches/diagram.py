"""A branch of waves or steady states, with its stability and its special points."""

import contextlib
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.arguments import Interval, box, require_max_points
from jaxevans.continuation.branches.critical import CriticalStates
from jaxevans.continuation.branches.events import BRANCH, FOLD, HOPF, Event, Sample, Step, closest_approach
from jaxevans.continuation.branches.results import TITLES, Branch, Kept, SpecialPoint
from jaxevans.continuation.branches.states import States
from jaxevans.continuation.mode import INTERRUPTED
from jaxevans.continuation.neutral import CURVE_TOL
from jaxevans.display import progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, held_warnings, warn
from jaxevans.modeling.pdes.steady import SteadyState
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.profiles.family import Member
from jaxevans.roots.arclength import Arc, Point, Status, StepFailed
from jaxevans.spectrum.growth import GrowthRule
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly

Start = Problem | SteadyState | SpecialPoint

_MOST_STEP_HALVINGS = 6  # A step is halved at most this often, to take apart the events in it.
_MOST_PROBES = 6  # At most this many samples are added for one growth that comes near to zero.
# The first step from a special point has this length. It is not searched for other special points.
_FIRST_STEP = 1 / 64
_STILL = 1e-5  # A parameter has come to rest if it changes by less than this fraction of a step.


class _Diagram:
    """The samples so far, in the direction of travel, with the events between each and the next."""

    def __init__(self, states: States, tick: Callable[[], object]) -> None:
        self.states, self.tick, self.searches = states, tick, not isinstance(states, CriticalStates)
        self.samples: list[Sample] = []
        self.events: list[list[Event]] = []
        self.known: Event | None = None  # This is the special point at which the branch began, if any.
        self.forwards, self.closed = True, False

    def sample(self, point: Point[Member]) -> Sample:
        found = Sample(point, self.states.census(point))
        self.tick()
        return found

    def reverse(self) -> None:
        samples, events = [s.reversed() for s in self.samples[::-1]], [step[::-1] for step in self.events[::-1]]
        self.samples, self.events, self.forwards = samples, events, not self.forwards

    def _explained(self, a: Sample, b: Sample, halvings: int = 0) -> list[tuple[list[Event], Sample]]:
        """The steps from a to b, each as its events and its last sample."""
        step = Step(self.states, a, b)
        if not self.searches:
            return [([], b)]
        if halvings < _MOST_STEP_HALVINGS:
            with contextlib.suppress(StepFailed):
                # A sample between any two events gives the count there.
                if len(events := step.events(insist=False)) < 2 or halvings > 1:
                    return [(events, b)]
                middle = step.fraction(events[0].point) + step.fraction(events[-1].point)
                if abs(step.fraction(events[0].point) - middle / 2) < _FIRST_STEP:
                    return [(events, b)]
                return self._divided(step, middle / 2, halvings)
            with contextlib.suppress(StepFailed):
                # The step is cut off-centre, since events tend to lie at round numbers.
                return self._divided(step, 0.47, halvings)
        return [(step.events(insist=True), b)]

    def _divided(self, step: Step, fraction: float, halvings: int) -> list[tuple[list[Event], Sample]]:
        middle = self.sample(step.at(fraction))
        return self._explained(step.a, middle, halvings + 1) + self._explained(middle, step.b, halvings + 1)

    def _replace(self, index: int, steps: list[tuple[list[Event], Sample]]) -> None:
        self.events[index : index + 1], self.samples[index + 1 : index + 2] = zip(*steps)

    def append(self, sample: Sample) -> None:
        """Adds a step, and looks closer wherever a growth may have crossed zero and come back."""
        first = max(len(self.samples) - 2, 0)
        self._replace(len(self.events), self._explained(self.samples[-1], sample))
        for _ in range(_MOST_PROBES * self.searches):
            for start in range(first, len(self.samples) - 2):
                # An eigenvalue that touches 0 at a pitchfork has been accounted for.
                touches = any(
                    e.kind == BRANCH and not e.change for step in self.events[start : start + 2] for e in step
                )
                found = None if touches else closest_approach(self.samples[start : start + 3])
                if found and self.known not in self.events[index := start + found[0]]:
                    with contextlib.suppress(StepFailed):
                        step = Step(self.states, *self.samples[index : index + 2])
                        self._replace(index, self._divided(step, found[1], 0))
                        break
            else:
                return

    def begin(self, arcs: list[Arc[Member]], known: Event | None) -> None:
        """Takes the first samples. At a special point the count is ambiguous, so they are then on either side of it."""
        start = arcs[1].points[0]
        if self.searches and (known or abs(start.tangent[-1]) < _STILL * start.scale[-1]):
            for arc in arcs:
                arc.length = _FIRST_STEP
            moved = [arc.advance() for arc in arcs]
            if known and known.kind == BRANCH and not any(moved) and arcs[1].status is Status.STALLED:
                raise ConvergenceError(
                    f"No other family leaves the branch point at {self.states.place(start)}. An eigenvalue can also "
                    "cross 0 as a wave starts to drift or to vary across its path, or in a Hamiltonian problem."
                )
            if any(moved):
                a, b = self.sample(arcs[0].points[-1].reversed()), self.sample(arcs[1].points[-1])
                self.samples, self.known = [a], known
                self._replace(0, [([known], b)] if known else self._explained(a, b))
                return
        self.samples = [self.sample(start)]

    def extend(self, arc: Arc[Member], most: int) -> tuple[str, bool]:
        """Follows the arc from the last sample. Says why it ended, and whether that is a proper end."""
        states, count = self.states, len(self.states.names)
        for point in arc:
            self.closed = arc.status is Status.CLOSED and self.forwards
            try:
                self.append(self.samples[0] if self.closed else self.sample(point))
            except StepFailed:
                self.closed = False
                return "the states within the next step could not be found, though those at its ends were", False
            if arc.status is Status.CLOSED:
                return "the branch has closed", True
            if len(arc.points) >= most:
                return f"it has taken {most} steps (raise `max_points`, or narrow the bounds)", False
            recent = np.array([p.x[-count:] for p in arc.points[-4:]]) / point.scale[-count:]
            travelled = sum(point.norm(q.x - p.x) for p, q in itertools.pairwise(arc.points[-4:]))
            if len(recent) == 4 and np.ptp(recent, axis=0).max() < _STILL * travelled:
                nearly = abs(states.bounds / point.scale[-count:] - recent[-1]).min() < _STILL
                limit = "its bound" if nearly else "a limit"
                return f"{states.names[-1]} tends to {limit} while the state goes on changing", bool(nearly)
        if arc.status is Status.BOUND:
            return f"the bound {states.names[arc.bound[1]]} = {states.bounds[arc.bound]:g} is reached", True
        return str(arc.failure or "") or "no state was found beyond it", False

    def _rows(self) -> list[tuple[Point[Member], int, bool, Event | None]]:
        """Each point with its count and whether it is stable. What crosses at an event is neutral there."""
        rows: list[tuple[Point[Member], int, bool, Event | None]] = []
        verdicts = [(s.census.growing, s.census.stable) if s.census else (-1, False) for s in self.samples]
        for i, sample in enumerate(self.samples):
            if rows and rows[-1][0].state is sample.point.state:  # The event is at the sample itself.
                rows[-1] = sample.point, *verdicts[i], rows[-1][3]
            else:
                rows.append((sample.point, *verdicts[i], None))
            for event in self.events[i] if i < len(self.events) else ():
                (before, stable), (after, still) = verdicts[i : i + 2]
                if rows[-1][0].state is event.point.state and rows[-1][3] is None:
                    rows.pop()
                rows.append((event.point, min(before, after), stable or still, event))
        return rows

    def result(self, reason: str, kind: str) -> Branch:
        states, rows = self.states, self._rows()
        points, counts, stable, events = zip(*rows)
        params = dict(zip(states.names, np.array([point.x[-len(states.names) :] for point in points]).T))
        problems = [states.restated(point) for point in points]
        kept, name = Kept(problems), states.names[0]
        norms, speeds = np.array([states.family.measures(point) for point in points], float).T
        slopes = np.gradient(norms) / np.gradient(params[name]) if len(norms) > 1 else np.full(1, np.nan)
        special = tuple(
            SpecialPoint(
                event.kind, name, float(params[name][i]), event.error, event.eigenvalue, problems[i], i, slopes[i]
            )
            for i, event in enumerate(events)
            if event
        )
        if isinstance(states, CriticalStates):
            kept = Kept(
                SpecialPoint(
                    kind, name, float(params[name][i]), states.error(p), states.at(p).eigenvalue, problems[i], i
                )
                for i, p in enumerate(points)
            )
        numbers, flags = (np.array(counts), np.array(stable)) if self.samples[0].census else (None, None)
        lengths = np.cumsum([0, *(b.norm(b.x - a.x) for a, b in itertools.pairwise(points))])
        name = states.names[-1]
        return Branch(
            name, params[name], norms, speeds, numbers, flags, special, params, self.closed, reason, lengths, kept, kind
        )


def _bounds(bounds: Interval | Mapping[str, Interval], names: tuple[str, ...]) -> HostArray:
    try:
        return box(bounds if isinstance(bounds, Mapping) else {names[-1]: bounds}, names)
    except ProblemError as error:
        if isinstance(error.__cause__, TypeError | ValueError):
            raise ProblemError(f"`bounds` must be a pair (low, high) for {names[-1]!r}, not {bounds!r}.") from None
        raise


def _states(
    start: Start, parameter: str, bounds: Interval | Mapping[str, Interval], growth: GrowthRule | None, tol: float
) -> tuple[States, Event | None]:
    """The curve to follow, and the special point on it at which it starts."""
    if not isinstance(parameter, str):
        raise ProblemError(f"`parameter` must be the name of one parameter, not {parameter!r}.")
    special, origin = (start, start.problem) if isinstance(start, SpecialPoint) else (None, start)
    if isinstance(origin, Problem):
        known_system(origin, "branch")
    names = (special.name, parameter) if special and special.name != parameter else (parameter,)
    states = (CriticalStates if len(names) == 2 else States)(origin, names, _bounds(bounds, names), growth, tol)
    for name, value, low, high in zip(names, states.first.x[-len(names) :], *states.bounds):
        if not low <= value <= high:
            raise ProblemError(
                f"The start has {name} = {value:g}, which is outside the bounds ({low:g}, {high:g}). Widen them, or "
                "move the start with with_params."
            )
    if special is None:
        return states, None
    try:
        if isinstance(states, CriticalStates):
            if special.kind not in (FOLD, HOPF):
                raise ProblemError(
                    f"Only a fold or a Hopf point can be continued in a second parameter, and this is of the kind "
                    f"{special.kind!r} in {special.name!r}. For the family there, start from its `.problem`."
                )
            states.begin(special.eigenvalue if special.kind == HOPF else 0j)
            return states, None
        known = Event(special.kind, states.first, special.eigenvalue, special.error)
        if special.kind == BRANCH:
            states.switch(_FIRST_STEP / 8, special._slope)
    except StepFailed as failure:
        raise ConvergenceError(
            f"Cannot go on from the {TITLES[special.kind]} at {states.place(states.first)}: "
            f"{str(failure) or f'it is degenerate, or does not persist as {parameter} changes'}."
        ) from failure
    return states, known


def branch(
    start: Start,
    parameter: str,
    bounds: Interval | Mapping[str, Interval],
    *,
    growth: GrowthRule | None = None,
    tol: float = CURVE_TOL,
    max_points: int = 200,
    progress: bool | None = None,
) -> Branch:
    """The family of waves or steady states through `start`, with its stability and its special points.

    The family is followed by arclength in both directions, round folds, until it closes or meets the bounds. If it
    ends otherwise, or on Ctrl-C, there is a warning, and the points so far are kept. Each point has the verdict of
    `stability`, and each change in that is located.

    Args:
        start: a problem from `from_pde` or `travelling_wave`, a `steady_state`, or a special point of another branch.
            From a branch point it follows the other family. From a fold or a Hopf point, and in another parameter
            than that point's own, it follows the point itself while both parameters vary.
        parameter: the name of a real, scalar parameter.
        bounds: `(low, high)` for it, where None leaves a side open. For two parameters, also `{name: (low, high)}`.
        growth: as for `stability`.
        tol: the error allowed in the parameter at a special point, relative to the parameter's size or range.
        max_points: the most steps in each direction.
        progress: whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
        A `Branch`, with (m,) arrays `.parameter`, `.norms`, `.speeds`, `.counts` and `.stable`, and with `.points`,
        `.at(index)` and `.reason`.

    Raises:
        ProblemError: if `start` has no computed state, has no such parameter, or lies outside the bounds.
        ConvergenceError: if nothing leads on from a special point.

    Example:
        >>> bratu = je.from_pde(u.diff(t) - u.diff(x, 2) - mu * sp.exp(u), [u], params={mu: 1}, domain=(x, 0, 1),
        ...                     conditions=[u.subs(x, 0), u.subs(x, 1)])
        >>> je.branch(bratu, "mu", (1, 4)).points[0].parameter        # the fold, 3.5138307191
    """
    require_max_points(max_points)
    parameter = getattr(parameter, "name", parameter)  # The parameter may be given as a SymPy symbol.
    with eagerly(), np.errstate(all="ignore"), held_warnings(), progress_bar(progress, "Branch", unit="points") as bar:
        states, known = _states(start, parameter, bounds, growth, tol := float(checked_tol(tol)))
        diagram, ends = _Diagram(states, bar.update), [(INTERRUPTED, False)] * 2
        arcs = [
            Arc(states, first, states.bounds, states.longest / 2) for first in (states.first.reversed(), states.first)
        ]
        try:
            diagram.begin(arcs, known)
        except StepFailed as failure:
            raise ConvergenceError(
                f"The family is degenerate at {states.place(states.first)}. Start a little way off."
            ) from failure
        with contextlib.suppress(KeyboardInterrupt):
            ends[1] = diagram.extend(arcs[1], max_points)
            if not diagram.closed:
                diagram.reverse()
                ends[0] = diagram.extend(arcs[0], max_points)
        if not diagram.forwards:
            diagram.reverse()
        places = (states.place(diagram.samples[i].point) for i in (0, -1))
        reason = " ".join(f"{word} at {place}: {end[0]}." for word, place, end in zip(("Starts", "Ends"), places, ends))
        kind = start.kind if isinstance(start, SpecialPoint) and not diagram.searches else ""
        found = diagram.result("The branch has closed." if diagram.closed else reason, kind)
    if not (found.closed or all(proper for _, proper in ends)):
        warn(f"The branch is incomplete. {reason}")
    if found.counts is not None and (unsettled := found.counts < 0).any():
        warn(
            f"At {unsettled.sum()} of {len(found)} points the stability could not be settled, so the count is -1, and "
            f"special points beside them may be missing. See je.stability(branch.at({np.argmax(unsettled)}))."
        )
    size = max(abs(found.parameter).max(), np.ptp(found.parameter))
    if (worst := max((point.error for point in found.points), default=0.0)) > tol * size:
        warn(f"Not every special point was located to tol = {tol:g}: errors are up to {worst:.1e}.")
    return found
