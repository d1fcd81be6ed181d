"""A problem as a stack of layers of constant A, which costs the same to solve at any λ, however large.

In each layer the k rates of greatest real part rise to the right, and the others fall. With both kinds of mode as its
basis, the solutions that meet the left condition are a graph Φ over the rising ones. Φ shrinks along a layer as fast as
the two groups of rates part, and is fed where their subspaces turn. Up to factors that have no zeros,

    D = Π det(how the outgoing modes meet each wall or interface) × F,   F = Π det(1 + loop gain at each junction) ...

and F is 1 if the subspaces do not turn. None of these depends on the units of x or Y.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxevans.discretization.far_field import sorted_rates
from jaxevans.problem import LEFT, RIGHT, Problem, System, Wall
from jaxevans.problem.checks import far_point, outwards
from jaxevans.spectrum.values import choose_mesh

GENERIC = np.exp(0.7j)  # a direction in which no problem has anything special
SCALES = 100.0 ** np.arange(-20, 31)  # every size of λ, in any units
SMALL_ORDER = 16  # up to which the rates cost less than the Python round them

# A layer spans this much of an entry's range, or this change of its logarithm. F is then good to a few per cent.
_OF_RANGE, _OF_LOGARITHM = 0.15, 0.8
# Entries are moved by this much, which parts equal rates so that they have eigenvectors. The rates are then corrected.
_JITTER = 1e-7
_ROUNDING = 10 * _JITTER**2  # of a corrected rate
_INWARDS = 0.05  # of |λ|. Rates that tie at the edge of the unstable side are sorted as they would be this far inside.

_FURTHEST = 16  # powers of 4 above the scale, for a search that no work limits

RISING, FALLING = 0, 1


def coarse_points(system: System) -> np.ndarray:
    """Points that span the interval, by half octaves towards an infinite end."""
    form = system.form
    points = [np.linspace(*form.core, 17)]
    for side in (LEFT, RIGHT):
        if math.isinf(form.interval[side]):
            distance = abs(far_point(system, side)[0] - form.core[side])
            points.append(outwards(form, side, distance * 2.0 ** np.arange(-30, 0.1, 0.5)))
    return np.unique(np.concatenate(points))


def felt_scale(system: System) -> float:
    """The least |λ| that changes solutions across the interval, within a factor of 100. Else that of the anchor."""
    x = coarse_points(system)
    probes = x[0] + (x[-1] - x[0]) * np.array([0.03, 0.5, 0.97])
    rates = sorted_rates(system.sample(probes, GENERIC * SCALES[:, None]))
    moved = abs(rates[1:, :, :, None] - rates[:-1, :, None, :]).min(axis=-1).max(axis=(1, 2))
    felt = np.nan_to_num(moved) * max(x[-1] - x[0], system.form.length)
    # Where A is singular at λ = 0 it is felt most there, and says nothing of the scale.
    rising = np.flatnonzero((felt[1:] >= min(felt.max(), 1)) & (felt[1:] > felt[:-1]))
    return float(SCALES[rising[0] + 1]) if len(rising) else abs(system.form.anchor) or 1.0


def layered(problem: Problem, system: System) -> tuple["Layers", float]:
    """The problem's layers, and its `felt_scale`."""
    scale, anchor = felt_scale(system), system.form.anchor
    # An anchor that was left at 1 may be far beyond the problem's own λ, and would take a huge mesh.
    lam = anchor if abs(anchor) < 1e6 * scale else 1e2 * scale * anchor / abs(anchor)
    return Layers.of(system, np.asarray(choose_mesh(problem, lam)), scale), scale


def _variation(system: System, x: np.ndarray, scale: float) -> np.ndarray:
    """How many layers the change of A from each x to the next calls for."""
    from scipy.linalg import matrix_balance

    wanted = np.zeros(len(x) - 1)
    low, high = (np.nan_to_num(system.sample(x, GENERIC * scale * factor)) for factor in (1, 1e6))
    weight = abs(high - low) / 1e6
    for a in (low, high):
        size, extent = abs(a).max(axis=0), np.hypot(np.ptp(a.real, axis=0), np.ptp(a.imag, axis=0))
        balanced, (units, _) = matrix_balance(np.median(abs(a[:: len(x) // 16 + 1]), axis=0), False, separate=True)
        negligible = 1e-4 * balanced.max() * units[:, None] / units + np.finfo(float).tiny
        # An entry that holds λ everywhere matters down to the size of λ. Others may pass through 0 unremarked.
        least = weight.min(axis=0)
        floor = np.where(least > 1e-3 * weight.max(axis=0), least, 0.05 * size) + negligible
        varies = extent > 1e-2 * np.minimum(negligible, floor)
        change, a = abs(np.diff(a[:, varies], axis=0)), abs(a[:, varies])
        steps = change / np.maximum(extent, negligible)[varies] / _OF_RANGE
        steps += change / ((a[1:] + a[:-1]) / 2 + floor[varies]) / _OF_LOGARITHM
        wanted = np.maximum(wanted, steps.max(axis=1, initial=0))
    return wanted if system.form.n <= SMALL_ORDER else wanted / 2


def _solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a⁻¹b whatever the units of the rows, and NaN where a is singular."""
    rows = abs(a).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
    a, b = a / rows, b / rows
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(a)[1])[..., None, None]
        return np.where(regular, np.linalg.solve(np.where(regular, a, np.eye(a.shape[-1])), b), np.nan)


def _inverse(a: np.ndarray) -> np.ndarray:
    return _solve(a, np.eye(a.shape[-1]))


class Modes(NamedTuple):
    """The two groups of modes of (λ, layers) matrices. Each pair of fields is for the rising and the falling one."""

    rates: tuple[np.ndarray, ...]
    bases: tuple[np.ndarray, ...]  # as columns
    duals: tuple[np.ndarray, ...]  # the rows that give a vector's coordinates in those
    vectors: tuple[np.ndarray, ...]  # the eigenvectors, in those coordinates

    def at(self, *index: slice | int) -> "Modes":
        return Modes(*(tuple(a[index] for a in field) for field in self))

    def overlap(self, other: "Modes", group: int = RISING) -> np.ndarray:
        """The eigenvalues of projecting a group on the other's and back, which are 1 if it has not turned."""
        return sorted_rates(self.duals[group] @ other.bases[group] @ (other.duals[group] @ self.bases[group]))


def _modes(a: np.ndarray, inside: np.ndarray, exact: np.ndarray, k: int, seed: int) -> Modes:
    n = a.shape[-1]
    finite = np.isfinite(a + inside).all(axis=(-1, -2), keepdims=True)
    jitter = 1 + _JITTER * np.random.default_rng(seed).uniform(-1, 1, (n, n))
    rates, vectors = np.linalg.eig(np.where(finite, a * jitter, 0))
    units = np.ones((*rates.shape, 1))
    for _ in range(3):  # into the units of Y in which the eigenvectors are most nearly orthogonal
        rows = np.linalg.norm(vectors, axis=-1, keepdims=True) + np.finfo(float).tiny
        vectors, units = vectors / rows, units * rows
        vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
    right, left = units * vectors, _inverse(vectors) / units.mT
    shift = np.sum(left @ (inside - a) * right.mT, axis=-1)
    shift *= np.minimum(1, 4 * _INWARDS * abs(rates) / (abs(shift) + np.finfo(float).tiny))  # unbounded at a collision
    order = np.argsort(-(rates + shift).real, axis=-1)
    rates = np.take_along_axis(np.sum(left @ exact * right.mT, axis=-1), order, -1)
    rates = np.where(abs(rates.real) < _ROUNDING * abs(rates), 1j * rates.imag, rates)
    vectors = np.take_along_axis(vectors, order[..., None, :], -1)
    bases, triangles = zip(*map(np.linalg.qr, np.split(vectors, [k], axis=-1)))
    duals = np.where(finite, _inverse(np.concatenate(bases, axis=-1)), np.nan) / units.mT
    return Modes(
        tuple(np.split(rates, [k], axis=-1)),
        tuple(units * q for q in bases),
        tuple(np.split(duals, [k], -2)),
        triangles,
    )


class Passage(NamedTuple):
    """What crossing all layers shows, for each λ."""

    log: np.ndarray  # of F, continued along x, so that it jumps by 2πi where a zero has come in
    gain: np.ndarray  # the greatest loop gain between layers
    echo: np.ndarray  # and at an interface or the right wall, whose factors need not tend to 1 and are not in `log`
    angles: np.ndarray  # (λ, layers, pairs) the arguments of the differences between the groups' rates, sorted


@dataclasses.dataclass(frozen=True)
class Layers:
    """A is taken at `points`, for `lengths`. The first and the last layer have no length, and stand for the ends."""

    system: System
    points: np.ndarray
    lengths: np.ndarray
    faces: tuple[int, ...]  # for each interface, the layer before it
    span: float  # the length of the mesh
    copies: bool  # whether the second half of Y is a constant copy, which ties the ends together

    @classmethod
    def of(cls, system: System, mesh: np.ndarray, scale: float) -> "Layers":
        """Layers that follow every feature which the mesh resolves, down to the size that λ has at `scale`."""
        form, places = system.form, [face.at for face in system.form.interfaces]
        parts = max(4, (1024 if form.n <= SMALL_ORDER else 128) // len(mesh))
        edges = np.interp(np.arange(parts * (len(mesh) - 1) + 1) / parts, np.arange(len(mesh)), mesh)
        far = coarse_points(system)
        edges = np.unique(np.r_[edges, places, far[(far < mesh[0]) | (far > mesh[-1])]])
        x = (edges[1:] + edges[:-1]) / 2
        labels = np.floor(np.append(0, np.cumsum(_variation(system, x, scale))))
        starts = np.union1d(np.flatnonzero(np.diff(labels, prepend=-1)), np.searchsorted(edges, places)).astype(int)
        bounds = np.append(edges[starts], edges[-1])
        points = np.r_[x[0], (bounds[1:] + bounds[:-1]) / 2, x[-1]]
        points[[-side for side in form.open_sides]] = edges[[-side for side in form.open_sides]]
        a, half = system.sample(points, GENERIC * scale), form.n // 2
        copies = not (form.open_sides or form.n % 2 or a[:, half:].any() or a[:, :, half:].any())
        return cls(
            system,
            points,
            np.r_[0, np.diff(bounds), 0],
            tuple(np.searchsorted(bounds, places)),
            float(np.ptp(mesh)),
            copies,
        )

    def matrices(self, lams: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """A in the chosen layers, as (λ, layers, n, n)."""
        a = self.system.sample(self.points[chosen], lams[:, None])
        for side in self.system.form.open_sides:
            if (end := chosen == side * (len(self.points) - 1)).any():
                a[:, end] = self.system.sample_end(side, self.points[-side], lams)[:, None]
        return a

    def to_split(self, lams: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The matrices whose rates make the groups. A copy is split as Y is where it was taken, and travels back."""
        a, half = self.matrices(lams, chosen), self.system.form.n // 2
        if self.copies:
            a[..., half:, half:] = -self.matrices(lams, np.array([0]))[..., :half, :half]
        return a

    def modes(self, lams: np.ndarray, inwards: np.ndarray, chosen: np.ndarray | None = None, seed: int = 0) -> Modes:
        """`inwards` holds, for each λ, the direction in which the growth rises."""
        chosen = np.arange(len(self.points)) if chosen is None else chosen
        a, inside = np.split(self.to_split(np.r_[lams, lams + _INWARDS * abs(lams) * inwards], chosen), 2)
        return _modes(a, inside, self.matrices(lams, chosen) if self.copies else a, self.system.form.k, seed)

    def reach(self, scale: float, phase: float) -> float:
        """The |λ| that adds this much to the integral of the fastest rate over the mesh, or far beyond `scale`."""
        radii, chosen = scale * 4.0 ** np.arange(_FURTHEST), np.arange(1, len(self.points) - 1)
        chosen = chosen[np.linspace(0, len(chosen) - 1, 5).astype(int)]
        fastest = abs(sorted_rates(self.matrices(GENERIC * radii, chosen))).max(axis=-1)
        added = np.median(fastest - fastest[0], axis=-1) * self.span
        return float(radii[max(np.cumprod(added <= phase).sum() - 1, 0)])

    def _wall(self, side: int, lams: np.ndarray) -> np.ndarray | None:
        return self.system.sample_end(side, 0.0, lams) if isinstance(self.system.form.ends[side], Wall) else None

    def cross(self, lams: np.ndarray, modes: Modes) -> Passage:
        """Carries Φ from left to right."""
        k, n = self.system.form.k, self.system.form.n
        basis, dual = np.concatenate(modes.bases, axis=-1), np.concatenate(modes.duals, axis=-2)
        smooth = np.ones(len(self.points) - 1, bool)
        for index, layer in enumerate(self.faces):
            basis[:, layer], smooth[layer] = self.system.sample_transfer(index, lams) @ basis[:, layer], False
        junctions = dual[:, 1:] @ basis[:, :-1]
        reflections = _solve(junctions[..., :k, :k], junctions[..., :k, k:])
        back, forth = (
            vectors * np.exp(sign * self.lengths[:, None] * rates)[..., None, :] @ _inverse(vectors)
            for sign, rates, vectors in zip((-1, 1), *_centred(modes))
        )
        graph, gains = np.zeros((len(lams), n - k, k), complex), []
        if (rows := self._wall(LEFT, lams)) is not None:
            graph = -_solve(rows @ modes.bases[FALLING][:, 0], rows @ modes.bases[RISING][:, 0])
        for layer, junction in enumerate(junctions.swapaxes(0, 1)):
            graph = forth[:, layer] @ graph @ back[:, layer]
            gains.append(reflections[:, layer] @ graph)
            frame = junction[..., :k] + junction[..., k:] @ graph
            graph = _solve(frame[:, :k].mT, frame[:, k:].mT).mT
        if (rows := self._wall(RIGHT, lams)) is not None:
            gains.append(_solve(rows @ modes.bases[RISING][:, -1], rows @ modes.bases[FALLING][:, -1]) @ graph)
        loops = sorted_rates(np.stack(gains, axis=1))
        sharp = np.append(~smooth, True)[: len(gains)]
        turns = modes.at(slice(None), slice(1, None)).overlap(modes.at(slice(None), slice(-1)))[:, smooth]
        differences = modes.rates[RISING][..., :, None] - modes.rates[FALLING][..., None, :]
        return Passage(
            np.log1p(loops[:, ~sharp]).sum(axis=(1, 2)) + np.log(turns).sum(axis=(1, 2)) / 2,
            abs(loops[:, ~sharp]).max(axis=(1, 2), initial=0),
            abs(loops[:, sharp]).max(axis=(1, 2), initial=0),
            np.sort(np.angle(differences).reshape(len(lams), len(self.points), -1), axis=-1),
        )

    def joints(self, path: np.ndarray, inwards: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """How the determinants of the walls and interfaces change along each step of a path of λ.

        Returns the change of their arguments, as (joints, steps), and the most that any one mode adds to each step.
        """
        n, last = self.system.form.n, len(self.points) - 1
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
            angles = np.angle(sorted_rates(_solve(np.concatenate(before, -1), np.concatenate(after, -1))))
            change += angles.sum(axis=-1)
            largest = np.maximum(largest, abs(angles).max(axis=-1, initial=0))
        return changes, largest


def _centred(modes: Modes) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
    """The rates less a value between the groups, which Φ does not see and which could overflow, and the vectors."""
    rising, falling = modes.rates
    if not (rising.size and falling.size):
        return [0 * rising, 0 * falling], modes.vectors
    middle = (rising.real.min(axis=-1, keepdims=True) + falling.real.max(axis=-1, keepdims=True)) / 2
    return [rising - middle, falling - middle], modes.vectors
