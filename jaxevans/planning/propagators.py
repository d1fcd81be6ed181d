"""The propagators of long steps on the host: as series in λ over a disk, or at single λ with their derivatives."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxevans.planning.dense import LARGE_ORDER, Inverse
from jaxevans.planning.directions import Directions, sample_changes
from jaxevans.planning.features import singular_near, too_many_steps
from jaxevans.problem import System
from jaxevans.problem.checks import not_finite
from jaxevans.problem.system import MATRIX
from jaxevans.shooting.collocation import (
    CHECK_STAGES,
    STAGES,
    STIFFEST,
    Rule,
    Steps,
    fastest_rate,
    free_rows,
    gauss,
    weights_beyond,
)

_MOST_SAMPLES = 32  # round a disk. With more, two smaller disks are cheaper.
_MOST_TERMS = 64  # of a propagator's series: twice what the longest step needs if the rates grow as λ itself
_FITS = 1e-13  # how closely the series must give A, which leaves room for rounding in the user's formulas
_NEGLIGIBLE_LARGE = 1e-14  # a term of a series at a large order, where each is dear and the last kept is below this
_NOISE = 2e-12  # between two propagators of the longest step, by rounding alone
_TEST_POINT = 0.31 + 0.17j
_RIM = np.exp(2j * np.pi * (np.arange(3) + 0.4) / 3)
_MOST_ENTRIES = 2**20  # of the stage equations that are held at once


class Divergent(Exception):
    """No series of a useful length holds on this disk."""


class Flows(NamedTuple):
    """Steps, each with the terms of a series in λ, or else with a value and its d changes."""

    owner: np.ndarray  # (steps,): which λ each is for
    start: np.ndarray
    h: np.ndarray
    terms: np.ndarray  # (steps, n, n, terms)
    trace: np.ndarray  # (steps, terms): of the integral of tr A beyond the matching point

    def at(self, index: np.ndarray | slice) -> "Flows":
        return Flows(*(part[index] for part in self))


def joined(parts: list[Flows]) -> Flows:
    if len(parts) == 1:
        return parts[0]
    length = max(part.terms.shape[-1] for part in parts)

    def padded(a: np.ndarray) -> np.ndarray:
        return np.concatenate([a, np.zeros((*a.shape[:-1], length - a.shape[-1]))], axis=-1)

    whole = Flows(*map(np.concatenate, zip(*(p._replace(terms=padded(p.terms), trace=padded(p.trace)) for p in parts))))
    return whole.at(np.lexsort((whole.start, whole.owner)))


@functools.lru_cache(maxsize=8)
def _steps(stages: int, constant: bytes, free: tuple[int, ...], depth: int) -> Steps:
    entries = np.frombuffer(constant, complex)
    return Steps(np, gauss(stages), entries.reshape(math.isqrt(len(entries)), -1), np.array(free), depth)


class Source:
    """A in balanced units. A subclass says what its terms mean."""

    def __init__(self, system: System, sizes: np.ndarray, match: float, lam: np.ndarray) -> None:
        self.system, self.match, self.lam = system, match, lam
        function, self._ratios = system.functions[MATRIX], sizes / sizes[:, None]
        self._slots, self._literals = function.slots, function.template * self._ratios

    def _entries(self, x: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """(terms, steps, stages, entries)."""
        raise NotImplementedError

    def _probes(self, entries: np.ndarray) -> np.ndarray:
        """The entries at the λ that the steps must serve."""
        raise NotImplementedError

    def _slopes(self, steps: Steps, h: np.ndarray, a: np.ndarray) -> np.ndarray:
        """The terms of the steps' slopes, from those of A's free rows."""
        raise NotImplementedError

    def _inverse(self, coupling: np.ndarray) -> Any:
        invert = Inverse.of if len(self._literals) > LARGE_ORDER else np.linalg.inv
        return invert(np.eye(coupling.shape[-1]) - coupling)

    def sample(self, rule: Rule, owner: np.ndarray, start: np.ndarray, h: np.ndarray) -> np.ndarray:
        x = start[:, None] + h[:, None] * rule.points
        return self._entries(x, owner) * self._ratios.flat[self._slots]

    def _matrices(self, entries: np.ndarray) -> np.ndarray:
        whole = np.empty((*entries.shape[:-1], self._literals.size), complex)
        whole[...] = self._literals.ravel()
        whole[..., self._slots] = entries
        return whole.reshape(*entries.shape[:-1], *self._literals.shape)

    def _rows(self, entries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The terms of those rows of A. Literal entries belong to the first."""
        n, places = len(self._literals), np.full(self._literals.shape, -1)
        places[rows] = np.arange(len(rows) * n).reshape(-1, n)
        places, whole = places.flat[self._slots], np.zeros((*entries.shape[:-1], len(rows) * n), complex)
        whole[0] = self._literals[rows].ravel()
        whole[..., places[places >= 0]] = entries[..., places >= 0]
        return whole.reshape(*entries.shape[:-1], len(rows), n)

    def rates(self, entries: np.ndarray) -> np.ndarray:
        """(steps, 2): the fastest rate near each end of each step."""
        return fastest_rate(np, self._matrices(self._probes(entries[:, :, [1, -2]]))).max(axis=0)

    def repeating(self, other: Flows) -> Flows:
        """Flows of the lower order over the steps of another source."""
        rule, steps = gauss(CHECK_STAGES), other[:3]
        return self.flows(rule, *steps, self.sample(rule, *steps))

    def flows(self, rule: Rule, owner: np.ndarray, start: np.ndarray, h: np.ndarray, entries: np.ndarray) -> Flows:
        n = len(self._literals)
        constant = self._matrices(entries[0, 0, 0])
        varies = (entries[0] != entries[0, 0, 0]).any(axis=(0, 1)) | entries[1:].any(axis=(0, 1, 2))
        free, depth = free_rows(constant, np.bincount(self._slots[varies] // n, minlength=n) > 0)
        constant[free] = 0
        count, parts = max(1, _MOST_ENTRIES // (len(entries) * (len(free) * len(rule.points)) ** 2)), []
        count, steps = 1 if n > LARGE_ORDER else count, _steps(len(rule.points), constant.tobytes(), tuple(free), depth)
        for some in (slice(i, i + count) for i in range(0, len(h), count)):
            a, (plain, finish) = self._rows(entries[:, some], free), steps.propagator(h[some])
            terms = finish @ self._slopes(steps, h[some], a)
            terms[0] += plain
            trace = np.zeros((terms.shape[1], len(terms)), complex)
            if (diagonal := a[..., np.arange(len(free)), free]).any():  # the other rows are nilpotent
                weights = weights_beyond(np, rule, start[some], h[some], self.match)
                trace[:, : len(a)] = (diagonal.sum(axis=3) * weights).sum(axis=2).T
            parts.append(Flows(owner[some], start[some], h[some], terms.transpose(1, 2, 3, 0), trace))
        return joined(parts)


class AtPoints(Source):
    """The terms are the value at each of the λ, and its change along each direction."""

    def __init__(
        self, system: System, sizes: np.ndarray, match: float, lam: np.ndarray, directions: Directions | None
    ) -> None:
        super().__init__(system, sizes, match, lam)
        self._directions = directions

    def _entries(self, x: np.ndarray, owner: np.ndarray) -> np.ndarray:
        if self._directions is None:
            return self.system.sample_entries(x, self.lam[owner, None])[None]
        return sample_changes(self.system, MATRIX, x, self.lam[owner, None], self._directions.of(owner[:, None]), 512)

    def _probes(self, entries: np.ndarray) -> np.ndarray:
        return entries[:1]

    def _slopes(self, steps: Steps, h: np.ndarray, a: np.ndarray) -> np.ndarray:
        coupling, source = steps.equations(h, a[:1])
        inverse = self._inverse(coupling[0])
        value = inverse @ source[0]
        if len(a) == 1:
            return value[None]
        # A change of A drives that of w through the solution at the stages, so it needs no equations of its own.
        d, count, stages, rows, n = a[1:].shape
        driven = a[1:].transpose(1, 2, 0, 3, 4).reshape(count, stages, -1, n) @ steps.at_stages(h, value)
        driven = driven.reshape(count, stages, d, rows, n).transpose(0, 3, 1, 2, 4).reshape(count, -1, d * n)
        return np.concatenate([value[None], (inverse @ driven).reshape(count, -1, d, n).transpose(2, 0, 1, 3)])


@functools.cache
def _fourier(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From samples round the unit circle to Taylor coefficients, and with one at the test point, to the miss there."""
    transform = np.exp(-2j * np.pi * np.outer(np.arange(count), np.arange(count)) / count) / count
    return transform, np.append(_TEST_POINT ** np.arange(count) @ transform, -1)


class OnDisk(Source):
    """The terms are Taylor coefficients in (λ - centre) / radius. One factorization of each step gives them all."""

    def __init__(
        self, system: System, sizes: np.ndarray, match: float, centre: complex, radius: float, negligible: float
    ) -> None:
        super().__init__(system, sizes, match, np.array([centre]))
        self._radius, self._count, self._negligible = radius, 2, negligible

    def _entries(self, x: np.ndarray, owner: np.ndarray) -> np.ndarray:
        # After a first failure, the steps that failed worst show at little cost how many samples it takes.
        some = x
        while self._count <= _MOST_SAMPLES:
            transform, test = _fourier(self._count)
            lam = self.lam[0] + self._radius * np.append(transform[1].conj() * self._count, _TEST_POINT)
            values = self.system.sample_entries(some, lam[:, None, None])
            if not np.isfinite(values.sum()):
                break
            # Differences keep an entry that does not depend on λ exactly so.
            changes = (values - values[0]).reshape(len(lam), -1)
            allowed = _FITS * (abs(values[0]) + abs(values[-2])).max(axis=1, keepdims=True)
            missed = (abs(test @ changes).reshape(values.shape[1:]) / (allowed + 1e-300)).max(axis=(1, 2), initial=0)
            if missed.max() > 1:
                some, self._count = some[np.argsort(missed)[-2:]], 2 * self._count
            elif some is not x:
                some = x
            else:
                terms = (transform @ changes[:-1]).reshape(self._count, *values.shape[1:])
                degree = 1 + np.flatnonzero(np.append(True, (abs(terms[2:]) > allowed / 300).any(axis=(1, 2, 3))))[-1]
                terms[0] += values[0]
                return terms[: degree + 1]
        raise Divergent

    def _probes(self, entries: np.ndarray) -> np.ndarray:
        return (_RIM[:, None] ** np.arange(len(entries)) @ entries.reshape(len(entries), -1)).reshape(
            3, *entries.shape[1:]
        )

    def _slopes(self, steps: Steps, h: np.ndarray, a: np.ndarray) -> np.ndarray:
        coupling, source = steps.equations(h, a)
        inverse, coupling = self._inverse(coupling[0]), coupling[1:]
        large = isinstance(inverse, Inverse)
        gains = inverse.before(coupling) if large else inverse @ coupling
        negligible = max(self._negligible, _NEGLIGIBLE_LARGE * large)
        terms, largest, quiet = list(inverse @ source), 0.0, 0
        for order in range(_MOST_TERMS):
            if order:
                term = sum(
                    (gain @ terms[order - 1 - j] for j, gain in enumerate(gains[1:order], 1)),
                    gains[0] @ terms[order - 1],
                )
                terms[order : order + 1] = [term + terms[order] if order < len(source) else term]
            size = abs(terms[order].view(float)).max(axis=(1, 2))
            largest = np.maximum(largest, size)
            quiet = 0 if not order or (size > negligible * largest).any() else quiet + 1
            if quiet >= len(gains) and order + 1 >= len(source):
                return np.array(terms)
        raise Divergent


def on_steps(source: Source, stages: int, nodes: np.ndarray) -> Flows:
    """The flows over these steps for each of the source's λ."""
    count, rule = len(source.lam), gauss(stages)
    steps = np.repeat(np.arange(count), len(nodes) - 1), np.tile(nodes[:-1], count), np.tile(np.diff(nodes), count)
    return source.flows(rule, *steps, source.sample(rule, *steps))


def adapted(source: Source, nodes: np.ndarray, level: float, most: int) -> tuple[Flows, Flows]:
    """The flows of both orders, on steps divided until the two agree to `level`. Each λ has steps of its own."""
    count, rule, span = len(source.lam), gauss(STAGES), nodes[-1] - nodes[0]
    owner, start, h = (
        np.repeat(np.arange(count), len(nodes) - 1),
        np.tile(nodes[:-1], count),
        np.tile(np.diff(nodes), count),
    )
    done: list[list[Flows]] = [[], []]
    spare = most * count
    while len(h):
        entries = source.sample(rule, owner, start, h)
        if (broken := ~np.isfinite(entries[0]).all(axis=2)).any():
            step, stage = np.argwhere(broken)[0]
            raise not_finite(start[step] + h[step] * rule.points[stage], source.lam[owner[step]])
        needed = np.ceil(h[:, None] * source.rates(entries) / STIFFEST)
        # Where the rate changes much within a step, equal parts would be far too short at one end.
        parts = np.maximum(np.minimum(needed.max(axis=1), np.maximum(needed.min(axis=1) * 2, 4)), 1)
        if len(tried := np.flatnonzero(parts == 1)) and parts.sum() <= spare:
            steps = owner[tried], start[tried], h[tried]
            fine = source.flows(rule, *steps, entries[:, tried])
            rough = source.repeating(fine)
            # For a series, the sum of the terms is the value on the rim.
            a, b = (f.terms.sum(axis=3) if isinstance(source, OnDisk) else f.terms[..., 0] for f in (fine, rough))
            close = abs(a - b).max(axis=(1, 2)) <= max(level, _NOISE) * abs(a).max(axis=(1, 2))
            tiny = h[tried] < 1e-15 * span + 1e-14 * abs(start[tried])
            if (hopeless := tiny & ~(abs(a - b).max(axis=(1, 2)) < 1e-9)).any():
                raise singular_near(start[tried][hopeless][0])
            parts[tried] = np.where(close | tiny, 0, 2)
            for kept, flows in zip(done, (fine, rough)):
                kept.append(flows.at(close | tiny))
            spare -= int((close | tiny).sum())
        if not parts.sum() <= spare:
            raise too_many_steps(most, start[np.argmax(parts / h)])
        parts = parts.astype(int)
        within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
        owner, start, h = (np.repeat(a, parts) for a in (owner, start, h / np.maximum(parts, 1)))
        start = start + within * h
    return joined(done[0]), joined(done[1])
