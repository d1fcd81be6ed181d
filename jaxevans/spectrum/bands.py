"""The eigenvalues of a periodic problem in one window, as functions of the phase."""

from collections.abc import Callable

import jax
import numpy as np

from jaxevans.linalg.floats import GENERIC
from jaxevans.planning.choice import Request, tolerance_for
from jaxevans.planning.directions import Directions
from jaxevans.planning.far_field import sorted_rates
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.peak import Branches
from jaxevans.spectrum.search import Spectrum, spectrum_in

PHASE = "phase"
_FIRST_STEPS = 8  # The first sampling divides the phases from 0 to π into this many steps.
_MOST_BRANCHES = 200  # The window may hold this many branches, since each has to be located at every phase.
_MOST_REFINEMENTS = 30  # Phases are added in at most this many rounds.
_LEAST_PHASE_STEP = 1e-9  # A phase this near to a known one is not added.
_OFFSET = 1e-8  # A root's slope is taken this far beside it, relative to λ, and is then right to about as much.
_JOINED = 0.02  # Two branches have met if their distance is this share of the greatest that it is nearby.


def is_periodic(system: System, lam: complex) -> bool:
    """Whether the right wall is Y(b) = exp(i·phase) Y(a), on Y and the copy of Y(a) that is carried with it."""
    structure, identity = system.structure, np.eye(system.structure.n // 2)
    if PHASE not in system.p or np.ndim(system.p[PHASE]) or structure.open_sides or structure.n != 2 * structure.k:
        return False
    rows = system.sample_end(1, structure.interval[1], lam)
    return rows.shape == (structure.k, structure.n) and np.allclose(
        rows, np.c_[identity, -np.exp(1j * system.p[PHASE]) * identity]
    )


def is_real(system: System, lam: complex) -> bool:
    """Whether a periodic problem's eigenvalues at opposite phases are conjugate."""
    x, lams = np.linspace(*system.structure.interval, 257)[1:-1, None], np.array([lam, np.conj(lam)])
    pairs = [system.sample(x, lams).swapaxes(0, 1)]
    pairs += [system.sample_transfer(index, lams) for index in range(len(system.structure.interfaces))]
    return all(np.allclose(a, b.conj(), rtol=1e-13, atol=0) for a, b in pairs)


def stride(system: System, centre: complex, least: float) -> float:
    """How far from `centre` a band may move between two of the first phases, or `least` if that is more.

    A short period makes the bands fast, so one could cross a small window unseen. The phase of a mode is about the
    period times its rate, so this is the change of λ that moves every rate which λ moves at all by two such steps.
    """
    a, b = system.structure.interval
    radii, half = least * 2.0 ** np.arange(48), system.structure.n // 2
    x = a + (b - a) * (np.arange(5) + 0.382) / 5
    with np.errstate(all="ignore"):
        rates = sorted_rates(system.sample(x, centre + GENERIC * np.r_[least / 2, radii][:, None])[..., :half, :half])
    # For each rate at the centre, the distance to the nearest at each radius.
    turns = (b - a) * abs(rates[1:, :, None, :] - rates[0, :, :, None]).min(axis=-1)
    turns = np.sort(turns, axis=-1).mean(axis=1)
    # A rate that is still at rest when the fastest has passed all the bands that can be searched is not waited for.
    within = np.cumprod(turns[:, -1] < np.pi * _MOST_BRANCHES / 4, dtype=bool)
    return float(radii[np.argmax((turns > 2 * np.pi / _FIRST_STEPS) & within[:, None], axis=0).max()])


def _slopes(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """dλ/dφ = -(∂D/∂φ) / (∂D/∂λ) and its error, from both sides of each root. At a multiple root it is their mean."""
    system, lams = known_system(spectrum.problem, "stability"), spectrum.values
    tolerance = tolerance_for(system, _OFFSET, lams)
    offsets = GENERIC * (2 * spectrum.errors + _OFFSET * tolerance.size(lams))
    leaf = jax.tree.leaves({name: jax.tree.map(lambda _, n=name: n, a) for name, a in system.p.items()}).index(PHASE)
    directions = Directions(np.array([1, 0], complex), {leaf: np.array([0.0, 1.0])})
    with np.errstate(all="ignore"):
        d = Request(system, None, tolerance).on_mesh(spectrum.mesh, lams)
        _, in_lam, in_phase = d.changes(np.r_[lams + offsets, lams - offsets], directions)
        one, other = np.split(-in_phase / in_lam, 2)
    return (one + other) / 2, abs(one - other) + _OFFSET * abs(one)


class Bands:
    """Phases from -π to π, and the eigenvalues found at each."""

    def __init__(
        self, problem: Problem, system: System, window: Rectangle, tol: float, seen: Callable[[Spectrum], object]
    ) -> None:
        self.problem, self.window, self.tol, self.seen = problem, window, tol, seen
        low, high = window.lower_left, window.upper_right
        self.mirrored = low.imag == -high.imag and is_real(system, GENERIC * abs(high - low))
        self.phases = np.pi * np.arange(-_FIRST_STEPS, _FIRST_STEPS + 1) / _FIRST_STEPS
        self._spectra: dict[float, Spectrum] = {}

    def spectrum(self, phase: float) -> Spectrum:
        if phase not in self._spectra:
            there = self.problem.with_params(phase=phase)
            self._spectra[phase] = spectrum_in(
                there, self.window, tol=self.tol, max_count=_MOST_BRANCHES, progress=False
            )
            self.seen(self._spectra[phase])
        return self._spectra[phase]

    def _source(self, phase: float) -> float:
        """The phase that is searched for the eigenvalues at this one."""
        return abs(phase) if self.mirrored or phase == -np.pi else phase

    def at(self, phase: float) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, each as often as it is multiple, and their errors."""
        opposite, found = self.mirrored and -np.pi < phase < 0, self.spectrum(self._source(phase))
        values, errors = (np.repeat(a, found.multiplicities) for a in (found.values, found.errors))
        return values.conj() if opposite else values, errors

    @property
    def spectra(self) -> list[Spectrum]:
        """The spectra at all the phases that have been searched."""
        return list(self._spectra.values())

    def drop_unsearched(self) -> None:
        """Forgets the phases that were asked for but not reached."""
        self.phases = self.phases[[self._source(phase) in self._spectra for phase in self.phases]]

    def with_slopes(self, phases: np.ndarray) -> Branches:
        """The eigenvalues at these phases, each as often as it is multiple, and their derivatives in the phase."""
        found = [self.spectrum(np.pi if phase == -np.pi else phase) for phase in phases.tolist()]
        table = np.full((4, len(found), max(int(s.multiplicities.sum()) for s in found)), np.nan, complex)
        for row, spectrum in enumerate(found):
            if len(spectrum):
                columns = np.repeat([spectrum.values, spectrum.errors, *_slopes(spectrum)], spectrum.multiplicities, 1)
                table[:, row, : columns.shape[1]] = columns
        return Branches(table[0], table[1].real, table[2], table[3].real)

    def _to_edge(self, lams: np.ndarray) -> np.ndarray:
        """The distance of each λ from the edge of the window, or 0 outside it."""
        return np.maximum(-self.window.outside(lams), 0)

    def branches(self) -> tuple[np.ndarray, np.ndarray]:
        """The (branches, phases) eigenvalues and their errors, NaN where a branch is outside the window."""
        from scipy.optimize import linear_sum_assignment

        values, errors = (np.full((0, len(self.phases)), np.nan, kind) for kind in (complex, float))
        for j, phase in enumerate(self.phases):
            new, new_errors = self.at(phase)
            rows = np.flatnonzero(np.isfinite(values[:, j - 1]))
            old = expected = values[rows, j - 1]
            if j > 1:  # Each branch is extrapolated, so that two which cross keep their course.
                ratio = (phase - self.phases[j - 1]) / (self.phases[j - 1] - self.phases[j - 2])
                expected = old + np.nan_to_num(old - values[rows, j - 2]) * min(ratio, 2)
            # A branch may also leave by the edge of the window, or come in by it.
            costs = np.zeros((len(old) + len(new),) * 2)
            costs[: len(old), : len(new)] = abs(expected[:, None] - new) ** 2
            costs[: len(old), len(new) :] = 2 * self._to_edge(expected)[:, None] ** 2
            costs[len(old) :, : len(new)] = 2 * self._to_edge(new) ** 2
            sources = linear_sum_assignment(costs.T)[1][: len(new)]
            entering = int(np.sum(sources >= len(old)))
            sources[sources >= len(old)] = len(old) + np.arange(entering)
            rows = np.r_[rows, len(values) + np.arange(entering)][sources]
            values, errors = (np.pad(a, ((0, entering), (0, 0)), constant_values=np.nan) for a in (values, errors))
            values[rows, j], errors[rows, j] = new, new_errors
        return values, errors

    def meetings(self, values: np.ndarray, errors: np.ndarray, matters: Callable[..., np.ndarray]) -> list[float]:
        """Phases at which two branches come closest or join, which may hide a loop however short.

        The square s of their difference is smooth in the phase even there, so a parabola through three values finds
        its extreme, where a loop is widest, and a line its zero. `matters(λ, distance)` passes over other places.
        """
        t, wanted = self.phases, list[float]()
        for row in range(len(values)):
            s, noise = (values[row] - values[:row]) ** 2, (4 * (errors[row] + errors[:row])) ** 2
            near = matters((values[row] + values[:row]) / 2, abs(s) ** 0.5)
            slopes = np.diff(s, axis=1) / np.diff(t)
            # Two branches join where a chord of s passes through zero.
            share, sizes = -s[:, :-1] / np.diff(s, axis=1), np.sort([abs(s[:, :-1]), abs(s[:, 1:])], axis=0)
            around = np.fmax.reduce([np.roll(abs(s), shift, axis=1) for shift in range(-4, 4)])[:, :-1]
            joins = (abs(share.imag) < 0.1) & (share.real > 0) & (share.real < 1) & near[:, 1:]
            joins &= sizes[0] > np.maximum(_JOINED**2 * np.minimum(around, 1e3 * sizes[1]), noise[:, 1:])
            wanted += list((t[:-1] + share.real * np.diff(t))[joins])
            # They come closest at the extreme of a parabola whose middle value is the least.
            bend = np.diff(slopes, axis=1) / (t[2:] - t[:-2])
            slope = slopes[:, :-1] + bend * np.diff(t)[:-1]
            offset = (-slope / (2 * bend)).real
            change, middle = (slope + bend * offset) * offset, s[:, 1:-1]
            hides = (-np.diff(t)[:-1] < offset) & (offset < np.diff(t)[1:]) & near[:, 1:-1]
            hides &= ((abs(middle) <= abs(s[:, :-2])) | (t[:-2] == t[0])) & (
                (abs(middle) <= abs(s[:, 2:])) | (t[2:] == t[-1])
            )
            moved = abs(change) > np.maximum(abs(middle) / 4, noise[:, 1:-1])
            wanted += list((t[1:-1] + offset)[hides & moved])
            # Branches that only come close turn away within this much phase, and would else be taken to cross.
            width = abs(middle / bend) ** 0.5 / 2
            for sign, step in ((-1, np.diff(t)[:-1]), (1, np.diff(t)[1:])):
                narrow = hides & ~moved & (abs(middle) > noise[:, 1:-1]) & (2 * width < step)
                wanted += list((t[1:-1] + sign * width)[narrow])
        return wanted

    def refine(self, wanted: Callable[[np.ndarray, np.ndarray], list[float]]) -> bool:
        """Adds the phases that `wanted(*branches)` asks for, until it asks for none. False if it never stops."""
        for _ in range(_MOST_REFINEMENTS):
            branches, before = self.branches(), len(self.phases)
            with np.errstate(all="ignore"):
                phases = wanted(*branches)
            for phase in phases:
                gap = abs(self.phases - phase).min()
                if gap > _LEAST_PHASE_STEP:
                    self.phases = np.union1d(self.phases, [phase, -phase] if self.mirrored else [phase])
            if len(self.phases) == before:
                return True
        return False
