"""D by long steps. The plane is covered by disks, each with a mesh of its own and its propagators as series in λ."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevans.devices import batch_size, chosen_devices, on_accelerator
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.base import Discretized
from jaxevans.planning.cutoffs import drawn_in
from jaxevans.planning.dense import LARGE_ORDER
from jaxevans.planning.directions import ALONG_LAMBDA, Directions
from jaxevans.planning.ends import Ends, end_data
from jaxevans.planning.grids import matching_point, packed
from jaxevans.planning.kato import log_factor
from jaxevans.planning.propagators import AtPoints, Divergent, Flows, OnDisk, Source, adapted, on_steps
from jaxevans.planning.scales import component_sizes
from jaxevans.problem import System
from jaxevans.roots.newton import Roots, search
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting import wide_scan
from jaxevans.shooting.collocation import CHECK_STAGES, STAGES, fastest_rate
from jaxevans.shooting.scan import BLOCK, Carried, carry

# A series is rounded relative to its disk, which may therefore be only this many times the size of a λ that it serves.
_WIDEST = 8
_CAREFUL = 5e-13  # at a level below this, that rounding may be what is left of the error, and disks are kept small
_NARROWEST = 0.03  # the same for the least radius: Newton's method stays inside, and D' keeps its digits
_FEWEST_FOR_A_DISK = 24  # values of λ. For fewer, where one disk has failed, each gets a factorization of its own.
_MOST_SINGLY = 64  # such λ that are stepped together
_MOST_AT_ONCE = 2**22  # entries in the end data of the λ that are evaluated together
_REAL = 5e-13  # a phase that is no more than rounding
_CACHED_ENTRIES = 2**16  # of the propagators of one step, at a large order
NARROW = 4  # the lanes of a call for only a few λ


class _Disk(NamedTuple):
    centre: complex
    radius: float
    flows: Callable[[bool], Flows]  # of the fine or the rough version


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that JAX can read without a copy."""
    count = math.prod(shape)
    space = np.empty(count + 4, complex)
    return space[(-space.__array_interface__["data"][0] % 64) // 16 :][:count].reshape(shape)


def _carried_by_products(
    steps: np.ndarray, others: dict[int, np.ndarray], fill: Callable[..., None], ends: Ends, lanes: list[np.ndarray]
) -> np.ndarray:
    """`LongSteps._carried` for large orders. Accelerators take the batches in turn."""
    n, total, devices = ends.columns.shape[2], len(lanes[0]), chosen_devices() if on_accelerator() else []
    width, batches = min(batch_size(max(_CACHED_ENTRIES // n**2, 2)), 2 ** (total - 1).bit_length()), []
    for index, first in enumerate(range(0, total, width)):
        chosen = np.minimum(np.arange(first, first + width if devices else min(first + width, total)), total - 1)
        pair, owner = np.stack([0 * chosen, 1 + lanes[0][chosen]]), lanes[1][chosen]
        frame = wide_scan.Frame(ends.columns[pair, owner], np.zeros(pair.shape, complex))
        block = np.empty((1, n, n, *pair.shape), complex)
        for place, step in enumerate(steps[:-1]):
            if step >= 0:
                fill(block, slice(step, step + 1), pair, owner)
            flow = others[place][pair, owner] if step < 0 else block[0].transpose(2, 3, 0, 1).copy()
            if devices:
                frame = wide_scan.advanced_on_device(*jax.device_put((frame, flow), devices[index % len(devices)]))
            else:
                frame = wide_scan.advanced(np, frame, flow)
        batches.append((frame, ends.rows[pair, owner]))
    return np.hstack([wide_scan.closed(*batch) for batch in batches])[:, :total]


class LongSteps(Discretized):
    """`nodes` are divided as each λ needs, to at most `most` steps, unless `level` is None. `lams` are typical."""

    method = None
    _negligible = 3e-17  # a term of a propagator's series

    def __init__(
        self,
        system: System,
        nodes: np.ndarray,
        match: Any,
        lams: np.ndarray,
        tolerance: Tolerance,
        level: float | None,
        most: int = 0,
    ) -> None:
        self.system, self.nodes, self.tolerance, self.level, self._most = system, nodes, tolerance, level, most
        form, self._match = system.form, matching_point(system.form, nodes, match)
        lams = lams[np.isfinite(lams)] if np.isfinite(lams).any() else np.array([form.anchor])
        self._middles = nodes[:-1] + 0.4 * np.diff(nodes)
        self._sizes = component_sizes(system, self._middles, lams[:: 1 + len(lams) // 4])
        self._lanes = batch_size(int(np.clip(2**12 // form.n**2, NARROW, 64)))
        self._disks: list[_Disk] = []
        careful = level is not None and level < _CAREFUL
        self._widest, self._size = (2, tolerance.grain) if careful else (_WIDEST, tolerance.size)
        # The rough version ends on nodes, so that it can share the fine one's steps.
        a, b = drawn_in(np, form, nodes[0], nodes[-1]) + 1e-12 * (nodes[-1] - nodes[0]) * np.array([-1, 1])
        a, b = nodes[nodes >= a][0], nodes[nodes <= b][-1]
        self._short = np.array([min(a, nodes[nodes <= self._match][-1]), max(b, nodes[nodes >= self._match][0])])

    def prepare(self, lams: np.ndarray) -> None:
        """Covers these λ, or raises the reason why it cannot. Any others may later take a few times their steps."""
        disks = [disk for disk, _ in self._cover(lams[np.isfinite(lams)]) if disk is not None]
        if self.failure is not None and not disks:
            raise self.failure
        if disks and self.failure is None:
            self._most = min(self._most, 8 * max(len(disk.flows(False).h) for disk in disks) + 256)

    def stiffness(self, lams: np.ndarray) -> np.ndarray:
        """Each undivided step's length times its fastest rate at these λ."""
        a = self.system.sample(self._middles, lams[:, None]) * self._sizes / self._sizes[:, None]
        return np.nan_to_num(fastest_rate(np, a)).max(axis=0, initial=0) * np.diff(self.nodes)

    def _versions(self, source: Callable[[System], Source]) -> Callable[[bool], Flows]:
        """Fine and rough flows, made when they are first asked for unless choosing the steps needs both."""
        if self.level is None:
            return functools.cache(
                lambda rough: on_steps(
                    source(self.system.rough if rough else self.system), CHECK_STAGES if rough else STAGES, self.nodes
                )
            )
        fine, check = adapted(source(self.system), self.nodes, self.level, self._most)
        if not self.system.has_rough:
            return lambda rough: check if rough else fine
        return functools.cache(lambda rough: source(self.system.rough).repeating(check) if rough else fine)

    def _at(self, lam: np.ndarray, directions: Directions | None) -> Callable[[bool], Flows]:
        return self._versions(lambda system: AtPoints(system, self._sizes, self._match, lam, directions))

    def _disk(self, centre: complex, radius: float) -> _Disk | None:
        try:
            flows = self._versions(lambda s: OnDisk(s, self._sizes, self._match, centre, radius, self._negligible))
            flows(False)
        except (Divergent, np.linalg.LinAlgError):
            return None
        except (ConvergenceError, ProblemError) as error:
            self.failure = error
            raise
        self._disks.append(_Disk(centre, radius, flows))
        return self._disks[-1]

    def _cover(self, lam: np.ndarray, index: np.ndarray | None = None) -> Iterator[tuple[_Disk | None, np.ndarray]]:
        """Groups of indices, each with the disk that serves it, or None. Those with no mesh are left out."""
        index = np.flatnonzero(np.isfinite(lam)) if index is None else index
        tried, failed = 0, False
        while len(index):
            for disk in self._disks[tried:]:
                z = lam[index]
                served = (abs(z - disk.centre) <= disk.radius) & (disk.radius <= self._widest * self._size(z))
                if served.any():
                    yield disk, index[served]
                    index = index[~served]
            tried = len(self._disks)
            if not len(index):
                return
            z, size = lam[index], self._size(lam[index]).max()
            low, high = complex(z.real.min(), z.imag.min()), complex(z.real.max(), z.imag.max())
            centre, radius = (low + high) / 2, 1.02 * abs(z - (low + high) / 2).max() + _NARROWEST * size
            if radius > size / 4 and any(abs(disk.centre) <= disk.radius > size for disk in self._disks):
                centre, radius = 0j, 1.5 * size  # inside a wider disk, so this one will serve later λ too
            try:
                if self._disk(centre, radius) is not None:
                    continue
            except (ConvergenceError, ProblemError):
                failed = True
            if len(index) < _FEWEST_FOR_A_DISK or (failed and radius < size / 4):
                yield from [] if failed else [(None, index)]
                return
            order = index[np.argsort(z.real if (high - low).real > (high - low).imag else z.imag)]
            for half in np.array_split(order, 2):
                yield from self._cover(lam, half)
            return

    def _carried(self, flows: Flows, fill: Callable[..., None], ends: Ends, lanes: list[np.ndarray]) -> np.ndarray:
        """(2, lanes): log det(rows Φ columns) and its change, for lanes of (direction, λ).

        `flows` has the places of one λ's steps, and `fill(out, steps, lanes)` writes the propagators of some.
        """
        form, total = self.system.form, len(lanes[0])
        n, k, width = form.n, form.k, NARROW if total <= NARROW * (1 if on_accelerator() else 4) else self._lanes
        if not k:
            return np.zeros((2, total), complex)
        # A transfer matrix is one more step, and so are the rows of the right end.
        faces = np.searchsorted(flows.start, [face.at for face in form.interfaces if face.transfer is not None])
        steps = np.arange(len(flows.h))
        steps = np.append(np.insert(steps, faces, -1) if len(faces) else steps, -1)
        others = dict(zip(np.flatnonzero(steps < 0).tolist(), [*ends.transfers, ends.rows]))
        if n > LARGE_ORDER:
            return _carried_by_products(steps, others, fill, ends, lanes)
        results, empty = [], np.eye(3, 1, dtype=complex).repeat(width, axis=1)
        for first in range(0, total, width):
            chosen = np.minimum(np.arange(first, first + width), total - 1)
            pair, owner = np.stack([0 * chosen, 1 + lanes[0][chosen]]), lanes[1][chosen]
            state = Carried(ends.columns[pair, owner].transpose(2, 3, 0, 1), empty)  # type: ignore[arg-type]
            for start in range(0, len(steps), BLOCK):
                block, some = _aligned((BLOCK, n, n, 2, width)), steps[start : start + BLOCK]
                fill(block[: len(some)], some, pair, owner)
                for place in np.flatnonzero(some < 0).tolist():
                    matrix = others[start + place][pair, owner].transpose(2, 3, 0, 1)
                    block[place, : len(matrix)], block[place, len(matrix) :] = matrix, 0
                if whole := on_accelerator():
                    block[len(some) :] = np.eye(n)[:, :, None, None] * np.array([[1], [0]])
                state = carry(state, block, None if whole else len(some))
            results.append(state)
        frame, (phase, log, change) = (
            np.concatenate(list(map(np.asarray, parts)), axis=-1)[..., :total] for parts in zip(*results)
        )
        # What is left of the frame is the order in which its columns were taken.
        return np.stack([log + np.log(phase * np.linalg.det(frame[:k, :, 0].T)), change])

    def _by_series(self, disk: _Disk, flows: Flows, lam: np.ndarray, index: np.ndarray, ends: Ends) -> np.ndarray:
        count = flows.terms.shape[-1]

        def powers(owner: np.ndarray) -> np.ndarray:
            table = np.zeros((count, 2, len(owner)), complex)
            table[:, 0] = np.vander((lam[owner] - disk.centre) / disk.radius, count, increasing=True).T
            table[1:, 1] = table[:-1, 0] * (np.arange(1, count) / disk.radius)[:, None]
            return table.reshape(count, -1)

        tables: dict[int, np.ndarray] = {}

        def fill(out: np.ndarray, steps: np.ndarray, pair: np.ndarray, owner: np.ndarray) -> None:
            if owner[0] not in tables:
                tables.clear()
                tables[owner[0]] = powers(owner)
            np.matmul(flows.terms[steps].reshape(-1, count), tables[owner[0]], out=out.reshape(-1, 2 * len(owner)))

        result = self._carried(flows, fill, ends, [0 * index, index])
        return result - (flows.trace.sum(axis=0) @ powers(index)).reshape(2, -1) if flows.trace.any() else result

    def _at_points(self, flows: Flows, index: np.ndarray, ends: Ends) -> np.ndarray:
        """(1 + d, λ). Each λ has its own steps, so they are lined up between the interfaces and padded."""
        form, count, d = self.system.form, len(index), flows.terms.shape[-1] - 1
        edges = np.array([-np.inf, *(face.at for face in form.interfaces)])
        piece = np.searchsorted(edges, flows.start, "right") - 1
        lengths = np.bincount(flows.owner * len(edges) + piece, minlength=count * len(edges))
        longest = lengths.reshape(count, -1).max(axis=0)
        rank = np.arange(len(piece)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        table = np.zeros((longest.sum(), form.n, form.n, 1 + d, count), complex)
        table[..., 0, :] = np.eye(form.n)[..., None]
        table[(np.cumsum(longest) - longest)[piece] + rank, ..., flows.owner] = flows.terms

        def fill(out: np.ndarray, steps: np.ndarray, pair: np.ndarray, owner: np.ndarray) -> None:
            out[...] = table[steps][..., pair, np.searchsorted(index, owner)]

        places = flows._replace(start=np.repeat(edges, longest), h=np.zeros(len(table)))
        log, change = self._carried(places, fill, ends, [np.repeat(np.arange(d), count), np.tile(index, d)])
        trace = np.zeros((count, 1 + d), complex)
        np.add.at(trace, flows.owner, flows.trace)
        return np.concatenate([log[None, :count], change.reshape(d, count)]) - trace.T

    def _ends(self, system: System, cuts: np.ndarray, lam: np.ndarray, directions: Directions) -> Ends:
        return end_data(system, cuts, self._match, self._sizes, lam, directions)

    def _logs(
        self,
        lam: np.ndarray,
        directions: Directions,
        rough: bool,
        shorter: bool,
        series: bool,
        normalized: bool = False,
    ) -> np.ndarray:
        system, most = self.system.rough if rough else self.system, max(1, _MOST_AT_ONCE // self.system.form.n**2 // 8)
        if len(lam) > most:
            parts = np.array_split(np.arange(len(lam)), -(-len(lam) // most))
            return np.hstack([self._logs(lam[i], directions.of(i), rough, shorter, series, normalized) for i in parts])
        cuts = self._short if rough and shorter else self.nodes[[0, -1]]
        result = np.full((1 + len(directions.lam), len(lam)), np.nan, complex)
        if not len(lam):
            return result

        def within(flows: Flows) -> Flows:
            middles = flows.start + flows.h / 2
            return flows.at((cuts[0] < middles) & (middles < cuts[1])) if rough and shorter else flows

        with np.errstate(all="ignore"):
            ends = self._ends(system, cuts, lam, directions)
            defined = np.flatnonzero(np.isfinite(ends.log[0]) & np.isfinite(lam))
            groups = list(self._cover(lam, defined)) if series else [(None, defined)]
            single = np.concatenate([defined[:0], *(index for disk, index in groups if disk is None)])
            groups = [group for group in groups if group[0] is not None]
            groups += [(None, single[i : i + _MOST_SINGLY]) for i in range(0, len(single), _MOST_SINGLY)]
            while groups:
                disk, index = groups.pop()
                try:
                    if disk is not None:
                        result[:, index] = self._by_series(disk, within(disk.flows(rough)), lam, index, ends)
                    elif len(index := np.sort(index)):
                        flows = self._at(lam[index], directions.of(index))
                        result[:, index] = self._at_points(within(flows(rough)), index, ends)
                except (Divergent, ConvergenceError, ProblemError, np.linalg.LinAlgError) as error:
                    if isinstance(error, ConvergenceError | ProblemError):
                        self.failure = error
                    if len(index) > 1 or disk is not None:  # the fault may be with one of them alone
                        groups += [(None, half) for half in np.array_split(index, 2)]
            result += ends.log
            if normalized:
                result[0] += log_factor(system, cuts, self._sizes, lam, ends.bases)
        if self.bar is not None:
            self.bar.update(len(lam))
        return result

    def evaluate(self, lam: np.ndarray, rough: bool = False, shorter: bool = True) -> tuple[np.ndarray, np.ndarray]:
        log, slope = self._logs(lam, ALONG_LAMBDA, rough, shorter, True)
        return slope, log.real

    def changes(self, lam: np.ndarray, directions: Directions, rough: bool = False) -> np.ndarray:
        return self._logs(lam, directions, rough, True, False)

    def log_values(self, lam: np.ndarray) -> np.ndarray:
        """A logarithm of D in its normalization."""
        logs = self._logs(lam, ALONG_LAMBDA, False, False, True, True)[0]
        # The series are complex, and leave rounding in the phase of a D that is real on the real axis.
        turns = np.round(logs.imag / np.pi)
        real = (lam.imag == 0) & (abs(logs.imag - np.pi * turns) < _REAL)
        return np.where(real, logs.real + 1j * np.pi * (turns % 2), logs)

    def search(self, guess: np.ndarray, probe: bool) -> Roots:
        def evaluate(lam: np.ndarray, rough: bool) -> tuple[np.ndarray, np.ndarray]:
            slope, height = self.evaluate(lam, bool(rough))
            return -1 / slope, height

        with np.errstate(all="ignore"):
            return search(evaluate, guess, self.tolerance, np.bool_(probe))

    def steps(self, lam: np.ndarray) -> np.ndarray:
        """Nodes that serve all these λ."""
        if self.level is None:
            return self.nodes
        starts = [self.nodes]
        with np.errstate(all="ignore"):
            for disk, index in self._cover(lam):
                some = lam[index[:: 1 + len(index) // 4]]
                flows = disk.flows if disk else self._at(some, None)
                starts.append(flows(False).start)
        nodes = np.unique(np.concatenate(starts))
        # Meshes for different λ share nodes only to rounding.
        twins = (np.diff(nodes) < 4e-16 * abs(nodes).max()) & ~np.isin(nodes[1:], self.nodes)
        return nodes[np.append(True, ~twins)]

    def mesh(self, lam: np.ndarray) -> np.ndarray:
        return packed(self.steps(lam))

    def moved(self, system: System) -> "LongSteps":
        new = copy.copy(self)
        new.system, new.level, new._disks, new.failure = system, None, [], None
        return new
