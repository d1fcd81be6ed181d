"""Gains to a tolerance, on meshes that are refined until the fine and the rough version agree."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray
from jaxevans.devices import batch_size
from jaxevans.linalg.floats import EPS
from jaxevans.planning.choice import tolerance_for
from jaxevans.planning.meshes import probes
from jaxevans.problem import LEFT, RIGHT
from jaxevans.problem.system import in_rows
from jaxevans.roots.regions import bounding
from jaxevans.spectrum.nonmodal import green, matrix
from jaxevans.spectrum.nonmodal.far_fields import FarField
from jaxevans.spectrum.nonmodal.operator import Samples
from jaxevans.spectrum.nonmodal.plan import Plan
from jaxevans.spectrum.sharding import over_devices
from jaxevans.spectrum.sheet import Progress

T = TypeVar("T")

MOST_MESHES = 10  # A mesh is refined at most this often.
LANCZOS_STEPS = (24, 96, 384)  # Each of these numbers of steps is tried where the one before has not converged.
_MAP_STEPS = (6, 16, 64)  # These take their place for a map, which needs only a few digits.
_BACKWARD_ERROR = 200 * EPS  # The rounding in a solve amounts to this relative change of the operator.
_FEWEST_FOR_A_MATRIX = 64  # A Schur form pays for itself from this many values of λ.
# A call on the Schur form takes this many λ, so that its products run at full speed and its vectors stay in cache.
_SCHUR_LANES = 128
_CHECKS = 500  # The rough version is computed at about this many points of a grid.
_CROWDED = 1e-5  # Where far waves gain most, a residual up to this counts as rounding.
_UNRESOLVED_SHARE = 1e-4  # The unresolved energy of an optimal function may be this multiple of the tolerance.


class Gains(NamedTuple):
    """The gain at each λ, and the two parts of its relative error."""

    values: AnyArray
    truncation: AnyArray
    rounding: AnyArray

    @property
    def errors(self) -> AnyArray:
        return self.values * (self.truncation + self.rounding)

    def excess(self, tol: float) -> AnyArray:
        """The error of truncation over the least that is worth aiming at."""
        return np.asarray(np.nan_to_num(self.truncation / np.maximum(tol, 4 * self.rounding), nan=np.inf))


def compared(xp: ModuleType, fine: green.Optimum, rough: green.Optimum, far: AnyArray, sizes: AnyArray) -> Gains:
    """The gains and their errors, from both versions of the mesh and from the gains of waves `far` out.

    `sizes` are those of λ, and `xp` is NumPy or `jax.numpy`.
    """
    values = xp.maximum(fine.gain, far)
    # If far waves gain more than any forcing on the mesh, one that reaches further might beat them by about as much.
    truncation = 2 * xp.abs(fine.gain - rough.gain) / values + (values - fine.gain) / values + fine.residual
    # A change δL of the operator changes the gain by its square times ⟨forcing, δL response⟩.
    rounding = _BACKWARD_ERROR * (1 + values * sizes * fine.shares.overlap)
    singular = (rounding >= 1) | xp.isinf(far)
    # Such waves make a crowd of singular values, which the iteration parts only so far. No finer mesh would help.
    rounding = rounding + xp.where((far >= fine.gain) & (fine.residual < _CROWDED), fine.residual + rough.residual, 0)
    return Gains(xp.where(singular, np.inf, values), xp.where(singular, 0, truncation), xp.where(singular, 1, rounding))


def far_waves(plan: Plan, tol: float, fields: dict[int, FarField], lams: HostArray) -> tuple[HostArray, ...]:
    """For each λ: how many modes grow, the gain of far waves, and the wavenumber that each step divides out."""
    counts, waves = plan.growing(fields, lams), np.zeros((len(lams), plan.steps))
    gains, off = np.where(counts < 0, np.inf, 0), np.flatnonzero(counts >= 0)
    for side in (side for side in (LEFT, RIGHT) if side in fields and len(off)):
        wavenumbers, highest = fields[side].peaks(lams[off], plan.free, tol)
        gains[off], tail = np.maximum(gains[off], highest), plan.tail(side)
        waves[np.ix_(off, tail)] = wavenumbers[:, np.arange(len(tail))[::-1] % 2]
    return counts, gains, waves


def shift_for(plan: Plan, lams: HostArray, tol: float) -> tuple[complex, int, green.States]:
    """`Plan.shift`, outside a circle that holds these λ."""
    centre = bounding(lams).middle
    size = float(tolerance_for(plan.system, tol, lams).size(centre))
    return plan.shift(centre, 2 * max(abs(lams - centre).max(), size))


def escalated(
    compute: Callable[[HostArray, int], T],
    residual: Callable[[T], HostArray],
    count: int,
    tol: float,
    ladder: tuple[int, ...],
    fewest: int = 1,
) -> T:
    """`compute(lanes, steps)` for this many lanes, with more steps of Lanczos's iteration for those that need them.

    Fewer than the `fewest` are not worth another call, and are left as they are.
    """
    results = jax.tree.map(np.array, compute(np.arange(count), ladder[0]))
    for steps in ladder[1:]:
        if len(slow := np.flatnonzero(residual(results) > tol / 2)) >= fewest:
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(compute(slow, steps))):
                whole[slow] = part
    return results


def joined(parts: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def by_factorization(plan: Plan, lams: HostArray, tol: float) -> tuple[Gains, green.Optimum]:
    """The gains, from a factorization of the boundary-value problem at each λ, with that λ's own far fields."""
    counts, far, waves = far_waves(plan, tol, plan.far_fields(plan.fine), lams)
    shift, shift_k = (None, 0) if plan.free or (counts < 0).all() else shift_for(plan, lams, tol)[:2]

    def version(samples: Samples) -> green.Optimum:
        @functools.lru_cache(maxsize=1)  # Without tails, all λ have the same waves.
        def allowed(waves: tuple[float, ...]) -> Array | green.States:
            if shift is None:
                return green.lifts(samples, plan.directions)
            return green.states(samples, plan.directions, shift_k, shift, shift, np.array(waves))

        def one(i: int) -> green.Optimum:
            if counts[i] < 0:
                nothing = np.zeros(samples.a1.shape[:3], complex)
                one, none = np.ones(()), np.zeros(plan.steps)
                return green.Optimum(one, np.zeros(()), nothing, nothing, nothing, green.Shares(none, none, one))
            # Where far waves gain most, there is a crowd of singular values to tell apart.
            for steps in LANCZOS_STEPS:
                found = green.optimum(samples, allowed(tuple(waves[i])), int(counts[i]), steps, lams[i], waves[i])
                if not found.residual > tol / 2:
                    break
            return found

        return jax.tree.map(lambda *leaves: np.array(leaves), *map(one, range(len(lams))))

    fine, rough = version(plan.fine), version(plan.rough)
    return compared(np, fine, rough, far, tolerance_for(plan.system, tol, lams).size(lams)), fine


def by_schur_form(plan: Plan, lams: HostArray, tol: float, bar: Progress | None, run: int) -> Gains:
    """The gains, from one Schur form for all λ. That is possible where no far field depends on λ.

    A change of the operator changes a gain most where that is greatest. So in each `run` of neighbouring λ, only the
    greatest gain is compared with the rough version.
    """
    shift, k, states = shift_for(plan, lams, tol)

    def gains(structure: matrix.SchurForm, lams: HostArray, bar: Progress | None) -> tuple[HostArray, HostArray]:
        def compute(lanes: HostArray, steps: int) -> tuple[HostArray, HostArray]:
            first = steps == _MAP_STEPS[0]
            function, key = functools.partial(matrix.schur_gains, steps, 2 * first), (matrix.schur_gains, steps)
            return over_devices(
                plan.system, key, function, structure, lams[lanes], batch_size(_SCHUR_LANES), bar if first else None
            )

        structure = jax.device_put(structure)
        return escalated(compute, lambda found: found[1], len(lams), tol, _MAP_STEPS, _FEWEST_FOR_A_MATRIX // 4)

    fine, residual = gains(structure := matrix.SchurForm.of(states, shift), lams, bar)
    runs = in_rows(np.arange(len(lams)), run)
    checked = runs[np.arange(len(runs)), np.nan_to_num(fine)[runs].argmax(axis=1)]
    states = green.states(plan.rough, plan.directions, k, shift, np.complex128(shift), np.zeros(plan.steps))
    rough, rough_residual = gains(matrix.SchurForm.of(states, shift, structure.order), lams[checked], None)
    # What the iteration leaves in doubt is counted apart, and says nothing of the mesh.
    doubt = np.minimum(residual[checked] + rough_residual, tol) / 4
    change = np.repeat(np.maximum(abs(1 - rough / fine[checked]) - doubt, doubt / 2), run)[: len(lams)]
    # Here rounding is relative to the whole matrix. Where that matters, the point is left to `by_factorization`.
    rounding = _BACKWARD_ERROR * (1 + fine * abs(lams - shift))
    return Gains(fine, np.where(rounding < tol, 2 * change + residual, np.inf), rounding)


def has_stalled(errors: list[float]) -> bool:
    """Whether the last three refinements of a mesh have together failed to halve its error."""
    return len(errors) > 3 and errors[-1] > errors[-4] / 2


def settled(plan: Plan, lams: HostArray, tol: float, whole: bool = False) -> tuple[Plan, Gains, green.Optimum]:
    """The best of ever finer meshes for a few λ. With `whole`, it resolves their optimal functions too."""
    tried: list[tuple[float, Plan, Gains, green.Optimum]] = []
    for _ in range(MOST_MESHES):
        gains, optimum = by_factorization(plan, lams, tol)
        excess = gains.excess(tol)
        is_shape = whole and excess.max() <= 1
        if whole:
            excess = np.maximum(
                excess, np.where(is_attained(gains, optimum), left_out(plan, optimum) / (_UNRESOLVED_SHARE * tol), 0)
            )
        tried.append((float(excess.max()), plan, gains, optimum))
        if excess.max() <= 1 or has_stalled([attempt[0] for attempt in tried]):
            break
        plan = plan.refined(optimum.shares, np.asarray(excess), float(_UNRESOLVED_SHARE * tol * is_shape))
        if not plan.is_affordable or not (plan.free or plan.holds_states):
            break
    # A mesh on which the gain is right is better than any on which only the functions are nearly so.
    return min(tried, key=lambda attempt: (max(attempt[2].excess(tol).max(), 1), attempt[0]))[1:]


def is_attained(gains: Gains, optimum: green.Optimum) -> HostArray:
    """Whether the optimum is a function, and not a limit of waves that go ever further out."""
    return np.isfinite(gains.values) & (optimum.gain >= gains.values)


def left_out(plan: Plan, optimum: green.Optimum) -> HostArray:
    """The share of each optimum's energy that the core of the mesh does not hold or does not resolve."""
    tails = np.r_[plan.tail(LEFT), plan.tail(RIGHT)]
    return np.asarray(
        optimum.shares.unresolved[:, plan.core].sum(axis=1) + optimum.shares.energies[:, tails].sum(axis=1)
    )


def all_gains(plan: Plan, lams: HostArray, tol: float, bar: Progress | None, grid: bool = False) -> Gains:
    """The gains at any number of λ. The mesh is made for a few, and again for the worst of those that it fails."""
    structure, pending = plan.system.structure, np.arange(len(lams))
    results = Gains(np.full(len(lams), np.nan), np.full(len(lams), np.inf), np.zeros(len(lams)))
    # At a bare end solutions have died out, so that its condition may be frozen at the shift.
    shares_matrix, chosen = plan.bare_sides == structure.open_sides, probes(plan.system, lams)

    def keep(lanes: HostArray, found: Gains) -> None:
        better = ~(found.excess(tol) > results.excess(tol)[lanes])
        for whole, part in zip(results, found):
            whole[lanes[better]] = part[better]

    for turn in range(MOST_MESHES):
        before, (plan, found, _) = plan, settled(plan, chosen, tol / (2 if len(pending) > len(chosen) else 1))
        if turn > 1 and plan is before:
            break
        if len(chosen) == len(pending):
            keep(pending, Gains(*(part[np.argmax(lams[pending, None] == chosen, axis=1)] for part in found)))
            break
        shown = None if turn else bar
        if shares_matrix and plan.holds_states and len(pending) >= _FEWEST_FOR_A_MATRIX:
            run = -(-len(pending) // _CHECKS) if grid and not turn else 1
            keep(pending, found := by_schur_form(plan, lams[pending], tol, shown, run))
            # A finer mesh may mend an error of truncation, but what the matrix loses to rounding needs a factorization.
            shares_matrix = np.isfinite(found.truncation[found.excess(tol) > 1]).sum() >= _FEWEST_FOR_A_MATRIX
        else:
            for some in np.array_split(pending, -(-len(pending) // _SCHUR_LANES)):
                keep(some, by_factorization(plan, lams[some], tol)[0])
                if shown is not None:
                    shown.update(len(some))
        excess = results.excess(tol)
        if not len(pending := np.flatnonzero(excess > 1)):
            break
        worst = pending[
            np.argsort(-np.where(np.isfinite(results.truncation), excess, 0)[pending])[: 1 + len(pending) // 8]
        ]
        chosen = probes(plan.system, lams[pending if len(pending) <= 8 else worst])
    return results
