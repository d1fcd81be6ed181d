"""A problem as a stack of layers of constant A, which costs the same to solve at any λ, however large.

In each layer the k rates of greatest real part rise to the right, and the others fall. With both kinds of mode as its
basis, the solutions that meet the left condition are a graph Φ over the rising ones. Φ shrinks along a layer as fast as
the two groups of rates part, and is fed where their subspaces turn. Up to factors that have no zeros,

    D = F × Π det(how the outgoing modes meet each wall or interface),   F = Π det(1 + gain) √det(overlap)

over the junctions, where the gain is Φ times what the junction reflects. F is 1 if the subspaces do not turn.
None of these depends on the units of x or Y.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxevans.linalg.floats import GENERIC, TINY
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.far_field import far_points, sorted_rates
from jaxevans.planning.meshes import skeleton
from jaxevans.problem import LEFT, RIGHT, Regular, System, Wall
from jaxevans.problem.checks import outwards
from jaxevans.problem.system import Structure
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.collocation import CHECK_STAGES
from jaxevans.spectrum.bound.frozen import FALLING, INWARDS, RISING, Modes, solve, split_modes

SCALES = 100.0 ** np.arange(-20, 31)  # These cover every size of λ, in any units.

# A layer spans this much of an entry's range, or this change of its logarithm. F is then good to a few per cent.
_OF_RANGE, _OF_LOGARITHM = 0.15, 0.8
# The stretch beside a singular end gets this many layers, about one for each e-fold of the distance.
_STRETCH_LAYERS = 32
# An entry below this share of the greatest, in the units of Y that balance A, needs no layers.
_NEGLIGIBLE_ENTRY = 1e-4
# Beside a singular end, layers count from where an e-fold of λ has added this much to the phase of the solutions.
_LEAST_PHASE = 0.5
# For undamped waves it must have added this much, as they have then left their turning point behind.
_PHASE_PAST_TURNING = 2.0
_MOST_QUADRUPLINGS = 16  # A search that no work limits goes this many powers of 4 beyond the scale of λ.


def coarse_points(system: System) -> np.ndarray:
    """Points that span the interval, by half octaves towards an infinite end."""
    structure = system.structure
    points = [np.linspace(*structure.core, 17)]
    for side in (LEFT, RIGHT):
        if math.isinf(structure.interval[side]):
            distance = abs(far_points(system)[side] - structure.core[side])
            points.append(outwards(structure, side, distance * 2.0 ** np.arange(-30, 0.1, 0.5)))
    return np.unique(np.concatenate(points))


def least_scale(system: System) -> float:
    """The least |λ| that changes solutions across the interval, within a factor of 100. Else that of the anchor."""
    x = coarse_points(system)
    probes = x[0] + (x[-1] - x[0]) * np.array([0.03, 0.5, 0.97])
    rates = sorted_rates(system.sample(probes, GENERIC * SCALES[:, None]))
    moved = abs(rates[1:, :, :, None] - rates[:-1, :, None, :]).min(axis=-1).max(axis=(1, 2))
    phases = np.nan_to_num(moved) * max(x[-1] - x[0], system.structure.length)
    # Where A is singular at λ = 0 the rates change most there, which says nothing of the scale.
    rising = np.flatnonzero((phases[1:] >= min(phases.max(), 1)) & (phases[1:] > phases[:-1]))
    return float(SCALES[rising[0] + 1]) if len(rising) else abs(system.structure.anchor) or 1.0


def layered(system: System) -> tuple["Layers", float]:
    """The problem's layers, and its `least_scale`."""
    scale, anchor = least_scale(system), system.structure.anchor
    # An anchor that was left at 1 may be far beyond the problem's own λ, beside which every feature looks faint.
    lam = anchor if abs(anchor) < 1e6 * scale or not system.structure.settles else 1e2 * scale * anchor / abs(anchor)
    with np.errstate(all="ignore"):
        mesh = skeleton(system, np.array([lam], complex), DEFAULT_TOL, False, CHECK_STAGES)
        return Layers.of(system, mesh, scale), scale


def _is_singular(structure: Structure, side: int) -> bool:
    """Whether a wall, and the stretch from it to the first interface, stand for a `Regular` end with no rows."""
    stated = structure.stated.ends[side] if structure.stated else None
    return isinstance(stated, Regular) and not stated.rows and isinstance(structure.ends[side], Wall)


def _variation(system: System, x: np.ndarray, meshed: np.ndarray, scale: float) -> np.ndarray:
    """How many layers the change of A from each x to the next calls for.

    Changes are measured against A at the x that are `meshed`. Beyond, it may grow so as to dwarf every feature.
    """
    from scipy.linalg import matrix_balance

    wanted = np.zeros(len(x) - 1)
    low, high = (np.nan_to_num(system.sample(x, GENERIC * scale * factor)) for factor in (1, 1e6))
    weight = abs(high - low) / 1e6
    for a in (low, high):
        size, extent = abs(a[meshed]).max(axis=0), np.hypot(*(np.ptp(b[meshed], axis=0) for b in (a.real, a.imag)))
        balanced, (units, _) = matrix_balance(abs(a).min(axis=0), False, separate=True)
        level, ratios = _NEGLIGIBLE_ENTRY * balanced.max(), units[:, None] / units
        if system.structure.n > SMALL:  # Otherwise thousands of faint couplings would each ask for layers of their own.
            level = max(level, min((extent / ratios).max(), balanced.max()) / 10)
        negligible = level * ratios + TINY
        # An entry that holds λ everywhere matters down to the size of λ. Others may pass through 0 unremarked.
        least = weight.min(axis=0)
        floor = np.where(least > 1e-3 * weight.max(axis=0), least, 0.05 * size) + negligible
        varies = abs(a - a[0]).max(axis=0) > 1e-2 * np.minimum(negligible, floor)
        change, a = abs(np.diff(a[:, varies], axis=0)), abs(a[:, varies])
        beyond = np.maximum(a[1:], a[:-1]) - size[varies]
        steps = change / np.maximum(np.maximum(extent, negligible)[varies], beyond / _OF_RANGE) / _OF_RANGE
        steps += change / ((a[1:] + a[:-1]) / 2 + floor[varies]) / _OF_LOGARITHM
        wanted = np.maximum(wanted, steps.max(axis=1, initial=0))
    return wanted if system.structure.n <= SMALL else wanted / 2


def _undamped(differences: np.ndarray) -> np.ndarray:
    """Whether a rising and a falling mode, whose rates differ by this, make a wave that travels several lengths."""
    return abs(differences.imag) > 4 * differences.real


class Passage(NamedTuple):
    """What crossing all layers shows, for each λ."""

    log: np.ndarray  # This is log F, continued along x, so that it jumps by 2πi where a zero has come in.
    gain: np.ndarray  # This is the greatest loop gain at a junction between layers.
    # This is the greatest at an interface or the right wall, whose factors need not tend to 1 and are not in `log`.
    boundary_gain: np.ndarray
    # These (λ, layers, pairs) are the sorted arguments of the differences between the groups' rates, or NaN in a layer
    # that does not count.
    angles: np.ndarray


@dataclasses.dataclass(frozen=True)
class Layers:
    """A is taken at `points`, for `lengths`. The first and the last layer have no length, and stand for the ends."""

    system: System
    points: np.ndarray
    lengths: np.ndarray
    faces: tuple[int, ...]  # This gives the layer before each interface.
    stretches: tuple[int, int]  # At each end, this many layers stand for a singular end.
    extent: tuple[float, float]  # These are the two ends of the mesh.
    copies: bool  # This tells whether the second half of Y is a constant copy, which ties the ends together.

    @classmethod
    def of(cls, system: System, mesh: np.ndarray, scale: float) -> "Layers":
        """Layers that follow every feature which the mesh resolves, down to the size that λ has at `scale`."""
        structure, places = system.structure, [face.at for face in system.structure.interfaces]
        parts = max(CHECK_STAGES, (1024 if structure.n <= SMALL else 128) // len(mesh))
        edges = np.interp(np.arange(parts * (len(mesh) - 1) + 1) / parts, np.arange(len(mesh)), mesh)
        far = coarse_points(system)
        edges = np.unique(np.r_[edges, places, far[(far < mesh[0]) | (far > mesh[-1])]])
        x = (edges[1:] + edges[:-1]) / 2
        wanted = np.append(0, np.cumsum(_variation(system, x, (mesh[0] < x) & (x < mesh[-1]), scale)))
        left, right = (_is_singular(structure, side) for side in (LEFT, RIGHT))
        # The larger λ is, the nearer to the singular end it changes the solutions.
        for side in np.flatnonzero([left, right]):
            wanted += np.interp(x, sorted([structure.interval[side], places[-side]]), [0, _STRETCH_LAYERS])
        labels = np.floor(wanted)
        starts = np.union1d(np.flatnonzero(np.diff(labels, prepend=-1)), np.searchsorted(edges, places)).astype(int)
        bounds = np.append(edges[starts], edges[-1])
        points = np.r_[x[0], (bounds[1:] + bounds[:-1]) / 2, x[-1]]
        points[[-side for side in structure.open_sides]] = edges[[-side for side in structure.open_sides]]
        a, half = system.sample(points, GENERIC * scale), structure.n // 2
        copies = not (structure.open_sides or structure.n % 2 or a[:, half:].any() or a[:, :, half:].any())
        faces = np.searchsorted(bounds, places).tolist()
        stretches = faces[0] + 1 if left else 0, len(points) - 1 - faces[-1] if right else 0
        return cls(system, points, np.r_[0, np.diff(bounds), 0], tuple(faces), stretches, (mesh[0], mesh[-1]), copies)

    def matrices(self, lams: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """A in the chosen layers, as (λ, layers, n, n)."""
        a = self.system.sample(self.points[chosen], lams[:, None])
        for side in self.system.structure.open_sides:
            if (end := chosen == side * (len(self.points) - 1)).any():
                a[:, end] = self.system.sample_end(side, self.points[-side], lams)[:, None]
        return a

    def to_split(self, lams: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The matrices whose rates make the groups. A copy is split as Y is where it was taken, and travels back."""
        a, half = self.matrices(lams, chosen), self.system.structure.n // 2
        if self.copies:
            a[..., half:, half:] = -self.matrices(lams, np.array([0]))[..., :half, :half]
        return a

    def modes(self, lams: np.ndarray, inwards: np.ndarray, chosen: np.ndarray | None = None, seed: int = 0) -> Modes:
        """`inwards` holds, for each λ, the direction in which the growth rises."""
        chosen = np.arange(len(self.points)) if chosen is None else chosen
        a, inside = np.split(self.to_split(np.r_[lams, lams + INWARDS * abs(lams) * inwards], chosen), 2)
        return split_modes(a, inside, self.matrices(lams, chosen) if self.copies else a, self.system.structure.k, seed)

    def reach(self, scale: float, phase: float, all_modes: bool = False) -> float:
        """The |λ| that adds this much to the integral of the fastest rate over the mesh, or far beyond `scale` if none.

        With `all_modes`, each pair of rates adds its share, as each has eigenvalues of its own.
        """
        # A singular end's stretch is uneven, and λ matters in little of it, so the rates are taken at its inner side.
        low, high = np.clip(self.points[[self.stretches[LEFT], -1 - self.stretches[RIGHT]]], *self.extent)
        x = low + (high - low) * (np.arange(5) + 0.382) / 5
        for start in scale * 4.0 ** (_MOST_QUADRUPLINGS * np.arange(3)):
            radii = np.r_[scale, start * 4.0 ** np.arange(_MOST_QUADRUPLINGS + 1)]
            with np.errstate(all="ignore"):
                rates = abs(sorted_rates(self.system.sample(x, GENERIC * radii[:, None])))
            sizes = np.maximum(rates.max(axis=-1), rates.sum(axis=-1) / 2 * all_modes)
            within = np.median(sizes - sizes[0], axis=-1) * (self.extent[1] - self.extent[0]) <= phase
            if not within.all():
                return float(radii[max(np.argmin(within) - 1, 0)])
        return scale * 4.0 ** (_MOST_QUADRUPLINGS - 1)

    def is_cut_off(self, side: int, lam: complex) -> bool:
        """Whether this λ outweighs A in the last layer. If A has no bound there, the layers then show nothing."""
        alone, changed = abs(sorted_rates(self.system.sample(self.points[-side], lam * np.array([1e-3, 1]))))
        return bool(changed.max() > 1.2 * alone.max())

    def _wall(self, side: int, lams: np.ndarray) -> np.ndarray | None:
        """The rows of the wall on this side, or None if that end is infinite or singular."""
        real = isinstance(self.system.structure.ends[side], Wall) and not self.stretches[side]
        return self.system.sample_end(side, 0.0, lams) if real else None

    def _in_stretch(self) -> np.ndarray:
        """(2, layers): which layers stand for the singular end on each side."""
        index = np.arange(len(self.points))
        return np.array([index < self.stretches[LEFT], index[::-1] < self.stretches[RIGHT]])

    def counted(self, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
        """Which (λ, layers) count, and which of them are in a singular end's stretch that carries undamped waves.

        Layers so near a singular end that λ hardly matters do not count. Their rates may tie, and are the same for
        all λ but for scale. The solutions that leave them are rising. Undamped waves turn back a little further out,
        where λ balances the singular terms. That turning point moves with λ for ever and makes no eigenvalue, so it
        does not count either. A feature of A in that zone still shows at the λ that are well inside the unstable side.
        """
        sensitivities, differences = np.concatenate(modes.sensitivities, axis=-1).max(axis=-1), modes.differences
        active, wavy = np.ones(sensitivities.shape, bool), np.zeros(sensitivities.shape, bool)
        for side in np.flatnonzero(self.stretches):
            order, stretch = slice(None, None, 1 - 2 * side), self._in_stretch()[side]
            phases = np.cumsum((self.lengths * sensitivities)[:, order], axis=1)[:, order]
            undamped = _undamped(differences).any(axis=(2, 3))
            waves = (undamped & stretch & (phases > _LEAST_PHASE)).any(axis=1, keepdims=True)
            exponents = abs(differences[:, -side]).max(axis=(1, 2), initial=0)[:, None]
            turned = np.maximum.accumulate((sensitivities > exponents)[:, order], axis=1)[:, order] | ~stretch
            active &= np.where(waves, turned & (phases > _PHASE_PAST_TURNING), phases > _LEAST_PHASE)
            wavy |= waves & stretch
        return active, wavy

    def _round_trip(self, lams: np.ndarray, modes: Modes, active: np.ndarray, wavy: np.ndarray) -> np.ndarray:
        """The gain of a wave between a singular end, which reflects all of it, and the other end, if that is closed."""
        if self.system.structure.open_sides or not wavy.any():
            return np.zeros(len(lams))
        damping = (active * self.lengths * modes.differences.real.min(axis=(2, 3), initial=np.inf)).sum(axis=1)
        gain = np.where(wavy.any(axis=1), np.exp(-damping), 0)
        for side, (out, back) in enumerate([(FALLING, RISING), (RISING, FALLING)]):
            if (rows := self._wall(side, lams)) is not None:
                reflection = solve(rows @ modes.bases[out][:, -side], rows @ modes.bases[back][:, -side])
                gain *= np.linalg.norm(np.nan_to_num(reflection), 2, axis=(1, 2))
        return gain

    def cross(self, lams: np.ndarray, modes: Modes) -> Passage:
        """Carries Φ from left to right."""
        k, n = self.system.structure.k, self.system.structure.n
        basis, dual = np.concatenate(modes.bases, axis=-1), np.concatenate(modes.duals, axis=-2)
        smooth = np.ones(len(self.points) - 1, bool)
        for index, layer in enumerate(self.faces):
            basis[:, layer], smooth[layer] = self.system.sample_transfer(index, lams) @ basis[:, layer], False
        junctions = dual[:, 1:] @ basis[:, :-1]
        reflections = solve(junctions[..., :k, :k], junctions[..., :k, k:])
        back, forth = modes.decays(self.lengths)
        active, wavy = self.counted(modes)
        # The layers of a stretch are far longer than an undamped wave, so what their junctions reflect is not real.
        carried = active & ~wavy
        graph, gains = np.zeros((len(lams), n - k, k), complex), []
        if (rows := self._wall(LEFT, lams)) is not None:
            graph = -solve(rows @ modes.bases[FALLING][:, 0], rows @ modes.bases[RISING][:, 0])
        for layer, junction in enumerate(junctions.swapaxes(0, 1)):
            graph = np.where(carried[:, layer, None, None], forth[:, layer] @ graph @ back[:, layer], 0)
            gains.append(reflections[:, layer] @ graph)
            frame = junction[..., :k] + junction[..., k:] @ graph
            graph = solve(frame[:, :k].mT, frame[:, k:].mT).mT
        if (rows := self._wall(RIGHT, lams)) is not None:
            gains.append(solve(rows @ modes.bases[RISING][:, -1], rows @ modes.bases[FALLING][:, -1]) @ graph)
        counted = carried[:, 1:] & carried[:, :-1]
        loops = sorted_rates(np.stack(gains, axis=1))
        loops[:, : len(smooth)][~counted] = 0
        sharp = np.append(~smooth, True)[: len(gains)]
        turns = modes.at(slice(None), slice(1, None)).overlap(modes.at(slice(None), slice(-1)))
        turns[~(active[:, 1:] & active[:, :-1] & smooth)] = 1
        differences = modes.differences
        angles = np.sort(np.angle(differences).reshape(len(lams), len(self.points), -1), axis=-1)
        # Nothing is known of a λ so small that it hardly changes the rates even beyond a singular end's stretch.
        known = active[:, self.stretches[LEFT]] & active[:, -1 - self.stretches[RIGHT]]
        gain = np.maximum(abs(loops[:, ~sharp]).max(axis=(1, 2), initial=0), self._resonant_gain(differences, turns))
        turns[~counted] = 1
        return Passage(
            np.log1p(loops[:, ~sharp]).sum(axis=(1, 2)) + np.log(turns).sum(axis=(1, 2)) / 2,
            np.where(known, gain, np.inf),
            np.maximum(abs(loops[:, sharp]).max(axis=(1, 2), initial=0), self._round_trip(lams, modes, active, wavy)),
            np.where(active[..., None], angles, np.nan),
        )

    def _resonant_gain(self, differences: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """The most that reflections could add up to at some λ nearby, whatever their phases are at this one.

        Undamped waves resonate with a rippled A in bands too narrow to sample, unless they are shorter than its layers.
        """
        phases = (self.lengths[:, None, None] * differences)[:, :-1]
        waves = _undamped(phases) & (abs(phases.imag) < 2 * np.pi)
        damping = np.cumsum(np.maximum(phases.real.min(axis=(2, 3), initial=np.inf), 0).clip(max=50), axis=1)
        reflections = np.sqrt(abs(1 - turns).max(axis=-1, initial=0)) * waves.any(axis=(2, 3))
        totals = np.exp(np.logaddexp.accumulate(np.log(reflections) + damping, axis=1) - damping)
        # Φ grows at most as the tangent of that sum, so a sum of π/2 counts as a gain of 1.
        return totals.max(axis=1) / (np.pi / 2)

    def joints(self, path: np.ndarray, inwards: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """How the determinants of the walls and interfaces change along each step of a path of λ.

        Returns the change of their arguments, as (joints, steps), and the most that any one mode adds to each step.
        """
        n, last = self.system.structure.n, len(self.points) - 1
        joints = [
            [(rows, side * last, RISING if side == RIGHT else FALLING)]
            for side in (LEFT, RIGHT)
            if (rows := self._wall(side, path)) is not None
        ]
        for index, layer in enumerate(self.faces):
            joints.append([(self.system.sample_transfer(index, path), layer, RISING), (np.eye(n), layer + 1, FALLING)])
        changes, largest = np.zeros((len(joints), len(path) - 1)), np.zeros(len(path) - 1)
        for change, pieces in zip(changes, joints):
            before, after = [], []
            for rows, layer, group in pieces:
                modes = self.modes(path, inwards, np.array([layer]), seed).at(slice(None), 0)
                old, new = modes.at(slice(-1)), modes.at(slice(1, None))
                met = rows @ modes.bases[group]
                # The bases are arbitrary, so the old one is carried over by projection, less the shrinking of that.
                before.append(met[:-1])
                after.append(met[1:] @ (new.duals[group] @ old.bases[group]))
                change -= np.angle(old.overlap(new, group)).sum(axis=-1) / 2
            angles = np.angle(sorted_rates(solve(np.concatenate(before, -1), np.concatenate(after, -1))))
            change += angles.sum(axis=-1)
            largest = np.maximum(largest, abs(angles).max(axis=-1, initial=0))
        return changes, largest
