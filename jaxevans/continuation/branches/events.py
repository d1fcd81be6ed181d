"""Explaining each change between two neighbouring points of a branch, and finding where it happens."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.continuation.branches.census import Census, essential
from jaxevans.continuation.branches.disks import Disk
from jaxevans.continuation.branches.states import States
from jaxevans.linalg.floats import EPS
from jaxevans.profiles.family import Member
from jaxevans.roots.arclength import Point, StepFailed, locate

FOLD, HOPF, BRANCH, ESSENTIAL = "fold", "hopf", "branch", "essential"
_SAME = 1e-5  # Rounding parts a double root of a polynomial by less than this share of a disk's radius.
_MOST_APPROACHES = 12  # An event is approached in at most this many samples, since each may take a whole verdict.
_FITTED = 5  # The polynomial that extrapolates to the event goes through this many of them.


class Sample(NamedTuple):
    point: Point[Member]
    census: Census | None  # This is None for a state that has no stability problem.

    def reversed(self) -> "Sample":
        return self._replace(point=self.point.reversed())


class Event(NamedTuple):
    kind: str
    point: Point[Member]
    eigenvalue: complex
    error: float  # This is the error of the parameter.
    change: int = 0  # The number of unstable eigenvalues changes by this, in the direction of travel.


class Step:
    """The part of a branch between two samples."""

    def __init__(self, states: States, a: Sample, b: Sample) -> None:
        self.states, self.a, self.b = states, a, b
        self.length = b.point.norm(b.point.x - a.point.x)
        # The pace is the most that the parameter changes in a unit of length. Events are sought well within `tol`.
        self._pace = max(abs(end.point.replace(scale=b.point.scale).tangent[-1]) for end in (a, b))
        self._closely = max(states.tol / 1000, EPS)

    def at(self, fraction: float, near: Point[Member] | None = None) -> Point[Member]:
        """The point at a fraction of the step, found from the state of one that is `near`, or of the nearer end."""
        guess = self.states.between(self.a.point, self.b.point, fraction)
        guess = guess.replace(state=(near or (self.a.point if fraction < 0.5 else self.b.point)).state)
        return self.states.corrected(self.a.point, guess, guess.normal)[0]

    def _closed_in(self, test: Callable[[Point[Member]], float]) -> tuple[Point[Member], float]:
        """The zero of `test` where another family may cross, and the error of the parameter there.

        Near such a point the corrector is ill-conditioned, and may land on the other family. So the point is approached
        from both sides, each time by a fixed part of the distance, and its parameter is interpolated.
        """
        found = {0.0: self.a.point, 1.0: self.b.point}
        values = {place: test(point) for place, point in found.items()}
        sides, zero = [0.0, 1.0], values[0.0] / (values[0.0] - values[1.0])
        estimate, best = math.inf, (math.inf, math.inf, zero)
        for _ in range(_MOST_APPROACHES):
            further = max(sides, key=lambda place: abs(place - zero))
            place = zero + (further - zero) / 4
            found[place] = self.at(place, found[further])
            values[place] = test(found[place])
            sides[int(values[place] * values[0.0] < 0)] = place
            places = sorted(found, key=lambda place: abs(place - zero))[: _FITTED + 1]
            zero = _interpolated([values[place] for place in places], places, 0.0)
            if not sides[0] <= zero <= sides[1]:
                zero = sides[0] + (sides[1] - sides[0]) * values[sides[0]] / (values[sides[0]] - values[sides[1]])
            before, estimate = estimate, _interpolated(places, [found[place].x[-1] for place in places], zero)
            # Nearer points shorten the reach of the polynomial, until their own errors outweigh that.
            best = min(best, (abs(estimate - before), estimate, zero)) if len(found) > _FITTED else best
            if best[0] < 10 * self._closely * self.b.point.scale[-1]:
                break
        doubt, estimate, zero = best
        if not math.isfinite(doubt):
            raise StepFailed()
        point = self.at(zero, found[min(sides, key=lambda place: abs(place - zero))])
        return point.replace(x=np.append(point.x[:-1], estimate)), 2 * doubt

    def fraction(self, point: Point[Member]) -> float:
        """The fraction of the step at which a point lies, by its projection on the chord."""
        chord = (self.b.point.x - self.a.point.x) / self.b.point.scale
        return float(chord @ ((point.x - self.a.point.x) / self.b.point.scale) / self.length**2)

    def _event(self, kind: str, point: Point[Member], lam: complex, error: float, change: int = 0) -> Event:
        return Event(kind, point, lam, float(error + self.states.error(point)), change)

    def _turning_point(self) -> Event:
        point, distance = locate(self.states, self.a.point, self.b.point, lambda p: p.tangent[-1], self._closely)
        bend = abs(self.b.point.tangent[-1] - self.a.point.tangent[-1]) / self.length
        return self._event(FOLD, point, complex("nan"), bend * distance**2)

    def _has_a_zero(self, point: Point[Member], a: Census, b: Census) -> bool | None:
        """Whether an eigenvalue that no symmetry holds is at 0 there, or None if a cut hides that."""
        radius = abs(np.concatenate([a.known, b.known])).min(initial=a.radius)
        for _ in range(3):
            radius /= 4
            with contextlib.suppress(StepFailed):
                roots = Disk(0j, radius, min(a.zeros, b.zeros)).roots(self.states.problem(point), self._closely)
                return bool((abs(roots) < _SAME**0.5 * radius).any())
        return None

    def _in_disk(self, disk: Disk, a: Census, b: Census) -> Iterator[Event]:
        """The crossings of the eigenvalues that stay within a disk all through the step."""

        @functools.cache
        def roots(point: Point[Member], rough: bool) -> HostArray:
            found = disk.roots(self.states.problem(point), self._closely, rough)
            if point is not self.a.point and len(found) != len(roots(self.a.point, False)):
                raise StepFailed()
            return found[np.argsort(-a.growth.heights(found)[0])]

        ends = np.array([a.growth.heights(roots(end.point, False))[0] for end in (self.a, self.b)]) / disk.radius
        before, after = (int(disk.holds(census.unstable).sum()) for census in (a, b))
        grows = int(after > before)
        # In a Hamiltonian problem two eigenvalues meet on the line, and leave it as mirror images of each other.
        mirrored = ends.shape[1] == 2 and abs(ends[1 - grows]).max() < _SAME and abs(ends[grows].sum()) < _SAME
        ranks = np.arange(min(before, after), max(before, after))
        if len(ranks) and ranks[-1] >= ends.shape[1]:
            raise StepFailed()
        # The k-th greatest growth is continuous, whatever the eigenvalues do. Those that stay equal cross as one.
        for group in np.split(ranks, 1 + np.flatnonzero(abs(np.diff(ends[:, ranks])).max(axis=0, initial=0) > _SAME)):
            if not len(group):
                continue

            def test(point: Point[Member], rough: bool = False, group: HostArray = group) -> float:
                height, up = a.growth.heights(lams := roots(point, rough))
                return float(((np.diff(lams)[0] / up[0]) ** 2).real if mirrored else height[group].mean())

            first, last = test(self.a.point), test(self.b.point)
            if first * last < 0 and not disk.centre:
                point, missed = self._closed_in(test)
            elif first * last < 0:
                point, distance = locate(self.states, self.a.point, self.b.point, test, self._closely)
                missed = self._pace * distance
            elif disk.holds((census := (b, a)[grows]).neutral).any() or census.zeros > disk.held:
                point, missed = (self.b, self.a)[grows].point, 0.0  # The crossing is at a sample itself.
            else:
                raise StepFailed()
            # The slope at the crossing may be far less than its mean over the step, so a nearer point measures it.
            nearby = self.at((place := self.fraction(point)) + math.copysign(0.02, 0.5 - place))
            doubt = 2 * abs(test(nearby, True) - test(nearby)) + 100 * EPS * max(abs(first), abs(last))
            doubt += abs(test(point)) if disk.centre or not first * last < 0 else 0.0
            pace = abs(nearby.x[-1] - point.x[-1]) / abs(test(nearby) - test(point))
            lams = roots(point, False)[slice(None) if mirrored else group]
            lam = lams.mean() if mirrored or np.ptp(lams.imag) < _SAME * disk.radius else max(lams, key=np.imag)
            kind = HOPF if abs(lam) > _SAME**0.5 * disk.radius else BRANCH
            error = 2 * doubt * pace + missed
            yield self._event(kind, point, complex(lam) if kind == HOPF else 0j, error, len(group) * (2 * grows - 1))

    def _crossings(self, a: Census, b: Census, suspects: list[HostArray]) -> list[Event]:
        """The crossings of the suspected eigenvalues, each found in a disk of its own."""
        events: list[Event] = []
        disks: list[Disk] = []
        for lams in suspects:
            if any(disk.holds(lams[0]) for disk in disks):
                continue
            disk = Disk.around(lams, a, b)
            if any(abs(disk.centre - other.centre) < disk.radius + other.radius for other in disks):
                raise StepFailed()
            found, twin = list(self._in_disk(disk, a, b)), disk._replace(centre=disk.centre.conjugate())
            # The conjugate of an eigenvalue of a real problem crosses with it.
            paired = not disk.holds(twin.centre) and _are_conjugate(disk, twin, a) and _are_conjugate(disk, twin, b)
            disks += [disk, twin] if paired else [disk]
            events += [event._replace(change=event.change * (1 + paired)) for event in found]
        return events

    def _onset(
        self, growth_at: Callable[[Point[Member]], float], first: float, last: float
    ) -> tuple[Point[Member], float]:
        """Where a growth begins that can be measured only where it is positive, and the error of the parameter there.

        The place is extrapolated as a polynomial in the square root of the growth, which covers an onset that is
        linear, quadratic or a collision. If that leaves the bracket, the bracket is halved.
        """
        inside, outside = (0.0, 1.0) if first > 0 else (1.0, 0.0)
        places, sizes, zeros = [inside], [max(first, last) ** 0.5], [math.inf, math.inf]
        zero, doubt, trial = 0.5, 0.5, 0.5
        for _ in range(_MOST_APPROACHES):
            try:
                growth = growth_at(self.at(trial))
            except StepFailed:
                break
            if growth > 0:
                inside, places, sizes = trial, [*places, trial][-_FITTED:], [*sizes, growth**0.5][-_FITTED:]
                falling = np.isfinite(sizes).all() and (np.diff(sizes) < 0).all()
                zeros.append(_interpolated(sizes, places, 0.0) if falling else math.inf)
            else:
                outside = trial
            zero, doubt = (inside + outside) / 2, abs(inside - outside) / 2
            trial = zero
            if abs(zeros[-1] - zero) < doubt:
                trial = (3 * zeros[-1] + inside) / 4
                if (change := abs(zeros[-1] - zeros[-2]) + abs(zeros[-2] - zeros[-3])) < doubt:
                    zero, doubt = zeros[-1], change
            if doubt * self.length < self.states.tol:
                break
        return self.at(zero), doubt * self.length * self._pace

    def _essential(self, a: Census, b: Census) -> Event:
        """The event at which the essential spectrum starts or ceases to grow."""

        def growth_at(point: Point[Member]) -> float:
            problem = self.states.problem(point)
            if math.isnan(found := essential(problem, self.states.growth_of(problem)).growth):
                raise StepFailed()
            return found

        if -math.inf < a.essential * b.essential < 0:
            point, distance = locate(self.states, self.a.point, self.b.point, growth_at, self._closely)
            slope = abs(a.essential - b.essential) / self.length
            error = self._pace * (distance + (abs(growth_at(point)) + self._closely * a.radius) / slope)
        else:
            point, error = self._onset(growth_at, a.essential, b.essential)
        problem = self.states.problem(point)
        lam = essential(problem, self.states.growth_of(problem)).place
        return self._event(ESSENTIAL, point, 0j if abs(lam) < self.states.tol * a.radius else lam, error)

    def _emergence(self, a: Census, b: Census) -> Event:
        """The change of the count where no disk shows it, as when an eigenvalue leaves the essential spectrum."""
        rank, seen = min(a.growing, b.growing), []

        def growth_of(census: Census | None) -> float:
            if census is None or not census.settled:
                raise StepFailed()
            if census.growing <= rank:
                return 0.0
            heights = census.growth.heights(census.unstable)[0]
            seen.append(census.unstable[index := np.argsort(-heights)[rank]])
            return float(heights[index])

        ends = growth_of(a), growth_of(b)
        point, error = self._onset(lambda point: growth_of(self.states.census(point, damped=False)), *ends)
        height, up = a.growth.heights(lam := complex(seen[-1]))
        on_a_cut = max(a.essential, b.essential) >= 0
        lam = lam if a.essential > 0 or b.essential > 0 else complex(lam - height * up)
        kind = ESSENTIAL if on_a_cut else HOPF if abs(lam) > _SAME * a.radius else BRANCH
        return self._event(kind, point, complex(lam.real, abs(lam.imag)), error, b.growing - a.growing)

    def events(self, insist: bool) -> list[Event]:
        """The events of the step, in order.

        If a shorter step is needed it raises `StepFailed`, unless it is told to `insist`.
        """
        a, b = self.a.census, self.b.census
        turns = self.a.point.tangent[-1] * self.b.point.tangent[-1] < 0
        if a is None or b is None or not (a.settled and b.settled):
            found = [self._turning_point()] if turns else []
            return [e if self.states.family.is_fold(e.point) else e._replace(kind=BRANCH) for e in found]
        change, suspects = b.growing - a.growing, _suspects(a, b)
        fold = self._turning_point() if turns else None
        singular = self._has_a_zero(fold.point, a, b) if fold else False
        if fold and singular is not False and abs(change) == len(suspects) == 1:
            events = [Event(BRANCH, fold.point, 0j, 0.0, change)]
        else:
            try:
                events = self._crossings(a, b, suspects)
                if sum(event.change for event in events) != change:
                    raise StepFailed()
            except StepFailed:
                if not insist:
                    raise
                events = [self._emergence(a, b)] if change else []
        if fold:
            events = self._with_fold(events, fold, singular)
        if (a.essential > 0) != (b.essential > 0) and not math.isnan(a.essential + b.essential):
            edge = self._essential(a, b)
            # The spectrum of a wave train over all phases holds the eigenvalues that have been accounted for.
            if not any(abs(edge.point.x[-1] - event.point.x[-1]) <= edge.error + event.error for event in events):
                events.append(edge)
        return sorted(events, key=lambda event: self.fraction(event.point))

    def _pitchfork(self, turn: Event) -> Event:
        """The turning point again, since another family crosses there and spoils the states that are too near it."""
        try:
            point, error = self._closed_in(lambda point: point.tangent[-1])
        except StepFailed:  # Then only the ends of the step bound the error.
            point, error = turn.point, max(abs(end.point.x[-1] - turn.point.x[-1]) for end in (self.a, self.b))
        return self._event(BRANCH, point, 0j, error)

    def _with_fold(self, events: list[Event], fold: Event, singular: bool | None) -> list[Event]:
        """The turning point takes the place of the real crossing that is nearest to it."""
        real = [event for event in events if event.kind == BRANCH]
        if singular is False or not real:
            # An eigenvalue that only touches 0 shows a pitchfork, passed along the family that bends back.
            return [*events, self._pitchfork(fold) if singular else fold]
        own = min(real, key=lambda event: fold.point.norm(event.point.x - fold.point.x))
        sign = int(np.sign(own.change))
        rest = [own._replace(change=own.change - sign)] if own.change != sign else []
        return [*(event for event in events if event is not own), *rest, fold._replace(eigenvalue=0j, change=sign)]


def _interpolated(places: list[float], values: list[float], place: float) -> float:
    if len(set(places)) < len(places):
        return math.nan
    return float(scipy.interpolate.barycentric_interpolate(places, values, place))


def _are_conjugate(disk: Disk, twin: Disk, census: Census) -> bool:
    one, other = (census.unstable[part.holds(census.unstable)] for part in (disk, twin))
    return len(one) == len(other) and abs(one.sum() - other.sum().conjugate()) <= _SAME * disk.radius


def _suspects(a: Census, b: Census) -> list[HostArray]:
    """Each eigenvalue that seems to grow at only one of a and b, with what it seems to be at the other, if known."""
    found = []
    rows, columns = scipy.optimize.linear_sum_assignment(abs(a.unstable[:, None] - b.unstable) ** 2)
    apart = abs(a.unstable[rows] - b.unstable[columns])
    for here, there, matched in ((a, b, rows), (b, a, columns)):
        distances = np.full(len(here.unstable), np.inf)
        distances[matched] = apart
        others = there.known[len(there.unstable) :]
        for lam, distance, height in zip(here.unstable, distances, here.growth.heights(here.unstable)[0]):
            gaps = abs(others - lam)
            if gaps.min(initial=np.inf) < distance:
                found.append(np.array([lam, others[np.argmin(gaps)]]))
            elif distance == np.inf:
                found.append(np.array([lam, lam - 2 * height * here.growth.heights(lam)[1]]))
    return sorted(found, key=lambda lams: -lams[0].imag)


def closest_approach(samples: list[Sample]) -> tuple[int, float] | None:
    """The step among three samples, and the fraction of it, at which a growth may cross zero and come back unseen.

    A parabola is put through each growth that has one sign at all three. It is trusted if it stays further from zero
    than a quarter of its range.
    """
    a, b, c = (sample.census for sample in samples)
    if a is None or b is None or c is None:
        return None
    places = np.cumsum([0, *(q.point.norm(q.point.x - p.point.x) for p, q in itertools.pairwise(samples))])
    series = [np.array([a.essential, b.essential, c.essential])]
    if len(a.known) and len(c.known):
        for lam in np.append(b.unstable, b.damped):
            before, after = (end.known[np.argmin(abs(end.known - lam))] for end in (a, c))
            if all(b.known[np.argmin(abs(b.known - other))] == lam for other in (before, after)):
                series.append(b.growth.heights(np.array([before, lam, after]))[0])
    for growths in series:
        if np.isfinite(growths).all() and (np.sign(growths) * np.sign(growths[1]) > 0).all():
            parabola = np.polyfit(places, abs(growths), 2)
            vertex = -parabola[1] / (2 * parabola[0])
            least = np.polyval(parabola, vertex)
            if parabola[0] > 0 and 0 < vertex < places[2] and least < (abs(growths).max() - least) / 4:
                step = int(vertex > places[1])
                return step, float(np.clip((vertex - places[step]) / np.diff(places)[step], 0.1, 0.9))
    return None
