"""Counting the conditions at a problem's ends, and refusing one that is ill-posed as stated."""

import bisect
import dataclasses
import math
from typing import TypeVar

import jax
import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_SUM, TINY
from jaxevans.problem.conditions import Regular, Wall
from jaxevans.problem.parameters import unwrapped
from jaxevans.problem.program import given_to
from jaxevans.problem.system import LEFT, RIGHT, SIDES, Structure, System

# An infinite end is inspected at these distances from the core, in units of `Structure.length`.
REACH = 2.0 ** np.arange(-10, 30.1, 0.125)
_LENGTHS = 2.0 ** np.arange(-110, 111)  # These span every length in any units, down to that of a proton in parsecs.
# A has settled when no entry is further than this from its limit, relative to the entry's greatest size.
SETTLED = 1e-12

# This is no simple fraction, so a point that is shifted by it has nothing special about it.
OFF_CENTRE = 0.3137 + 0.1759j
END_OFFSETS = np.array([0, 1e-13, 1e-8, 1e-3])  # A finite end is inspected at these distances, as parts of a length.
GROWS = 1.5  # An entry is unbounded if it grows by this factor from each of those distances to the next nearer one.
BOUNDED = 1.01  # It is bounded all the same if its value at the end itself is within this factor of the nearest.
_NEARLY_SETTLED = 1e-5  # From this level an exponential tail reaches SETTLED within a few octaves.
_NEARBY = 2**16  # A tail that settles within this many times `Structure.length` need not be exponential.
# An A with no limit is followed until it has grown this much, when its lesser entries have lost half their digits.
_MOST_GROWTH = 1e8
# A mode is neutral if its real part is this far below its modulus, or is rounding of the greatest rate.
_NEUTRAL = 1e-8
_FADING = 0.75  # A rate tends to zero if it falls by this factor as x doubles, and is also slow.
_SLOWER = 1e-3  # It is slow if it is this far below the greatest rate.

Distance = TypeVar("Distance", float, HostArray)


class OutOfRange(ProblemError):
    """A table was asked for a value that it does not cover."""


class BadAnchor(ProblemError):
    """The anchor lies on the essential spectrum, or at a λ for which A is singular."""


class Unbalanced(ProblemError):
    """The two ends do not give n conditions between them."""


def unbalanced(structure: Structure, counts: list[int]) -> ProblemError:
    advice = "Add or remove rows of a wall."
    if structure.open_sides:
        advice = (
            "A Decay end gives one for each mode that grows towards it at the anchor λ = "
            f"{format_complex(structure.anchor)}. Check any wall's rows, and put `anchor` on the side of the essential "
            "spectrum that you want to search."
        )
    if any(isinstance(end, Regular) for end in (structure.stated or structure).ends):
        advice += " A Regular end gives one for each solution that it leaves out."
    return Unbalanced(
        f"The end conditions must add up to n = {structure.n}, but the left end gives {counts[LEFT]} and the right end "
        f"{counts[RIGHT]}. {advice}"
    )


def conditions_at(system: System, side: int) -> tuple[int, bool]:
    """How many an end gives, and whether A has settled there."""
    structure = system.structure
    if math.isfinite(structure.interval[side]):
        _require_regular(system, side)
    if isinstance(structure.ends[side], Wall):
        rows = system.sample_end(side, 0.0, generic_points(structure.anchor))
        stated = (structure.stated or structure).ends[side]
        name = getattr(getattr(stated, "rows", None), "rows_title", f"The rows of the {SIDES[side]} wall")
        _require_full_rank(rows, name, "Each must be a different condition.")
        return rows.shape[1], True
    x, settled = far_point(system, side)
    return _growing_modes(system, side, x, settled), settled


def with_split(system: System) -> Structure:
    """The structure with k counted at the anchor, after the checks that need the parameters' values."""
    structure, counts, settles = dataclasses.replace(system.structure, length=length_of(system)), [], True
    system = System(structure, system.p)
    for side in (LEFT, RIGHT):
        count, settled = conditions_at(system, side)
        counts.append(count)
        settles &= settled
    if sum(counts) != structure.n:
        raise unbalanced(structure, counts)
    for index, face in enumerate(structure.interfaces):
        transfer = system.sample_transfer(index, generic_points(structure.anchor))
        _require_full_rank(transfer, f"The rows of the transfer matrix at x = {face.at:g}", "It must be invertible.")
    return dataclasses.replace(structure, k=counts[RIGHT], settles=settles)


def length_of(system: System) -> float:
    """The length of a finite interval, or else the distance from the core over which solutions change by a factor e."""
    structure = system.structure
    a, b = structure.interval
    if math.isfinite(b - a):
        return b - a
    samples = system.sample(outwards(structure, RIGHT if math.isinf(b) else LEFT, _LENGTHS), structure.anchor)
    finite = np.flatnonzero(np.isfinite(samples).all(axis=(1, 2)))

    def beyond(index: int) -> bool:
        return bool(_LENGTHS[index] * abs(np.linalg.eigvals(samples[index])).max() > 1)

    place = bisect.bisect_left(finite.tolist(), True, key=beyond)
    if place == 0 and len(finite) and (last := last_calm(samples, _LENGTHS)) < finite[-1]:  # the core is singular
        return float(_LENGTHS[last])
    return float(_LENGTHS[finite[place]]) if 0 < place < len(finite) else 1.0


def last_calm(samples: np.ndarray, distances: np.ndarray) -> int:
    """Of samples at ascending distances r from a singular point, the last where r·|rates| is near its least."""
    rates, finite = np.full(len(distances), np.inf), np.isfinite(samples).all(axis=(1, 2))
    rates[finite] = abs(np.linalg.eigvals(samples[finite])).max(axis=1) * distances[finite]
    slow = np.flatnonzero(rates <= 2 * rates.min() + 1)
    return int(slow[np.argmax(np.diff(slow, append=np.inf) > 1)])


def generic_points(anchor: complex) -> np.ndarray:
    return anchor + OFF_CENTRE * np.array([1e-3, 1, -7j]) * (abs(anchor) or 1)


def equilibrated(matrices: HostArray) -> HostArray:
    """The matrices with their rows and then their columns scaled to size 1, so that units cannot change their rank."""
    for axis in (-1, -2):
        matrices = matrices / np.maximum(abs(matrices).max(axis=axis, keepdims=True), TINY)
    return matrices


def _require_full_rank(rows: np.ndarray, name: str, advice: str) -> None:
    """`rows` is (λ, m, n). Rank may drop at single values of λ, which are then eigenvalues."""
    rows = rows[np.isfinite(rows).all(axis=(1, 2))]
    if not len(rows):
        raise ProblemError(f"{name} hold NaN or infinity. Check their formula and the parameters.")
    if rows.shape[1] == 0:
        return
    if np.linalg.matrix_rank(equilibrated(rows), tol=ROUNDED_SUM).max() < rows.shape[1]:
        raise ProblemError(f"{name} are linearly dependent, so D would be identically zero. {advice}")


def _require_regular(system: System, side: int) -> None:
    if system.structure.stated and isinstance(system.structure.stated.ends[side], Regular):
        return  # the restatement has its own checks, and leaves entries that are only rounding and may seem to grow
    x, length = system.structure.interval[side], system.structure.length
    offsets = (-1 if side == RIGHT else 1) * END_OFFSETS * length
    at, nearest, near, inside = abs(system.sample(x + offsets, generic_points(system.structure.anchor)[1]))
    if np.isnan(near).any():
        _require_covered(system, x)
    # An entry may be 0/0 at the end itself, which is never sampled, as long as it stays bounded.
    blows_up = (nearest > GROWS * near) & (near > GROWS * inside) & ~(at < BOUNDED * nearest)
    if blows_up.any() or (np.isinf(at).any() and np.isfinite(inside).all()):
        raise ProblemError(
            f"A coefficient is singular at the {SIDES[side]} end, x = {x:g}. Use je.Regular() there, with any "
            "conditions as its rows. To state something else, move that end inwards."
        )


def outwards(structure: Structure, side: int, distance: Distance) -> Distance:
    """The x that lies this far beyond the core, towards an infinite end."""
    return structure.core[side] + (distance if side == RIGHT else -distance)


def far_point(system: System, side: int) -> tuple[float, bool]:
    """An x that stands for a Decay end, and whether A has settled to a limit there."""
    structure = system.structure
    if math.isfinite(structure.interval[side]):
        return structure.interval[side], True
    x = outwards(structure, side, structure.length * REACH[::4])
    a = system.sample(x, structure.anchor)
    usable = int(np.cumprod(np.isfinite(a).all(axis=(1, 2))).sum())  # far out, formulas overflow harmlessly
    if usable < len(x):
        _require_covered(system, x[usable])
    if usable < 4:
        raise _not_finite_at_anchor(system, x[usable])
    x, a = x[:usable], a[:usable]
    away = (abs(a - system.sample_end(side, x[-1], structure.anchor)) / np.maximum(abs(a).max(axis=0), TINY)).max(
        (1, 2)
    )
    nearly, fully = (np.flatnonzero(np.r_[True, away > level])[-1] for level in (_NEARLY_SETTLED, SETTLED))
    # Very far out, an algebraic tail would reach any level too, but over many octaves.
    if fully < usable - 2 and (REACH[::4][fully] <= _NEARBY or fully - nearly <= 4):
        return x[min(fully + 8, usable - 1)], True
    return x[growth(a, REACH[::4][:usable]) <= _MOST_GROWTH][-1], False


def growth(a: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For samples of A at these multiples of `Structure.length`, the greatest ratio of an entry to its size nearby."""
    sizes = abs(a).reshape(len(a), -1)
    near = np.fmax.reduce(sizes[distances <= 4], axis=0)
    return (sizes / np.where(near > 0, near, np.inf)).max(axis=1, initial=0)


def _require_covered(system: System, x: float) -> None:
    """A table gives NaN beyond its range when traced. Called with a known x, it names itself and its range."""
    try:
        with jax.disable_jit():
            matrix, lam = system.structure.matrix, jax.numpy.asarray(system.structure.anchor)
            matrix(jax.numpy.asarray(x), lam, given_to(matrix, unwrapped(system.p.arguments)))
    except OutOfRange:
        raise
    except (ArithmeticError, TypeError, ValueError, IndexError):
        pass  # the NaN has some other cause, which the caller goes on to judge


def not_finite(x: float, lam: complex) -> ProblemError:
    return ProblemError(
        f"The matrix holds NaN or infinity at x = {x:.6g}, λ = {format_complex(lam)}. "
        "Check the coefficient's formula there, and the parameters."
    )


def _not_finite_at_anchor(system: System, x: float) -> ProblemError:
    """The formula is blamed only if it fails for other λ too."""
    anchor = system.structure.anchor
    if not np.isfinite(system.sample(x, generic_points(anchor)[1])).all():
        return not_finite(x, anchor)
    return BadAnchor(
        f"The matrix is singular at the anchor λ = {format_complex(anchor)}, for x = {x:.6g}, though not at other λ. "
        "Pass another `anchor`."
    )


def count_growing(a: np.ndarray, side: int) -> np.ndarray:
    """How many modes of (..., n, n) far fields grow towards that end, or -1 where one is neutral or A is not finite."""
    finite = np.isfinite(a).all(axis=(-1, -2), keepdims=True)
    rates = np.linalg.eigvals(np.where(finite, a, 0))
    neutral = abs(rates.real) <= _NEUTRAL * abs(rates) + ROUNDED_SUM * abs(rates).max(axis=-1, keepdims=True)
    return np.where(neutral.any(axis=-1), -1, np.sum(rates.real > 0 if side == RIGHT else rates.real < 0, axis=-1))


def _with_fading_modes(system: System, side: int, x: float) -> int | None:
    """How many modes count as growing, if some rates tend to zero and all the others have one sign.

    The former belong to powers of x, as in Laguerre's and Hermite's equations, so their signs say nothing. The smaller
    solutions are kept, which are those that are square-integrable with the equation's own weight.
    """
    a = system.sample_end(side, [(x + system.structure.core[side]) / 2, x], system.structure.anchor)
    nearer, far = np.linalg.eigvals(np.nan_to_num(a))
    nearer, far = np.sort(abs(nearer)), far[np.argsort(abs(far))] * (1 if side == RIGHT else -1)
    fading = abs(far) <= np.maximum(np.minimum(_FADING * nearer, _SLOWER * abs(far[-1])), ROUNDED_SUM * abs(far[-1]))
    others = far[~fading]
    if (
        fading.any()
        and len(others)
        and abs(np.sign(others.real) @ (abs(others.real) > _NEUTRAL * abs(others))) == len(others)
    ):
        return len(others) if others[0].real > 0 else int(fading.sum())
    return None


def _growing_modes(system: System, side: int, x: float, settled: bool) -> int:
    anchor = system.structure.anchor
    a = system.sample_end(side, x, anchor)
    if not np.isfinite(a).all():
        raise _not_finite_at_anchor(system, x)
    if not settled and (count := _with_fading_modes(system, side, x)) is not None:
        return count
    if (count := int(count_growing(a, side))) < 0:
        raise BadAnchor(
            f"The anchor λ = {format_complex(anchor)} lies on the essential spectrum: a mode at the {SIDES[side]} end "
            "neither grows nor decays. Pass an `anchor` off it, on the side where you seek eigenvalues "
            "(for -u'' + Vu = λu, below the limit of V)."
        )
    return count
