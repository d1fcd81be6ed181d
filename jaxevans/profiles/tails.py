"""The modes by which a profile may near its end states, and how far its tails reach."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule when it is first used, and so keeps `import jaxevans` quick

from jaxevans.arrays import HostArray
from jaxevans.profiles.equations import INFINITY, Bvp, Jets

_NULL = 1e-12  # A singular value this far below the greatest is rounding.
_IMAGINARY = 1e-9  # A mode neither grows nor decays if its real part is this far below its modulus.
_APART = 1e-7  # Two rates are told apart only if their relative gap is above this, since rounding splits a double one.
# A tail is extrapolated from where it is still well above rounding to where it falls to that.
_MEASURABLE, _FLAT = 1e-6, 1e-16
_LOWEST = 1e-10  # Where the rate of a tail is not known, it is measured, but never below this height.
_FALL = 1e3  # The rate is measured over the distance in which the tail falls by this factor.
_OVER_NOISE = 100  # The measurement stays this far above the error of the heights, which could pass for a tail.
_CUT_SHORT = 0.9  # A tail that is still there beyond this part of the mesh has been cut short.
# A less accurate profile keeps the first of these parts of the mesh if its tail is already flat there, and otherwise
# the second.
_NEARER = np.array([0.3, 0.85])
_FORCED = 1e-13  # A tail may be cut where the equations' dependence on x displaces it by less than this.


class Tail(NamedTuple):
    rows: HostArray  # (n, n): the conditions are rows @ (lower jet - its limit) = 0
    decay: float  # the slowest rate at which the tail may die out
    barred: float  # the fastest rate at which a mode that it may not hold dies out, or 0
    separated: bool  # whether the modes that it may hold decay, and faster than all the others


def inward_matrix(jets: Jets, slopes: HostArray, units: HostArray, side: int) -> HostArray:
    """(n, n): the linearized equations at one end as a first-order system, in an x that runs inwards.

    `slopes` (rows, size) are their coefficients, and the jet is measured in `units` (size,).
    """
    scaled = slopes[: len(jets.orders)] * units
    scaled = scaled / abs(scaled).max(axis=1, keepdims=True)
    whole = np.eye(len(jets.keys))[:, jets.lower]
    whole[jets.tops] = -np.linalg.solve(scaled[:, jets.tops], scaled[:, jets.lower])
    return whole[jets.lower + 1] * (units[jets.lower + 1] / units[jets.lower] * (1 - 2 * side))[:, None]


def far_fields(bvp: Bvp, speed: float, units: HostArray) -> list[HostArray]:
    """The `inward_matrix` at each end state of a wave."""
    slopes = bvp.at_rest(bvp.states, speed).slopes[:, 0]
    return [inward_matrix(bvp.jets, slopes[side], units, side) for side in (0, 1)]


def rates_of(matrix: HostArray) -> HostArray:
    """The eigenvalues by falling real part, with exact zeros where that is lost in rounding.

    Conservation laws give zeros in Jordan blocks, which rounding splits widely, so they are counted by rank.
    """
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("The equations are not finite at an end state.")
    rest = scipy.linalg.matrix_balance(matrix, permute=False)[0]
    size = np.linalg.norm(rest, 2)
    while len(rest):
        _, singular, right = np.linalg.svd(rest)
        kept = right[singular > _NULL * size]
        if len(kept) == len(rest):
            break
        rest = kept @ rest @ kept.T
    rates = np.append(np.linalg.eigvals(rest), np.zeros(len(matrix) - len(rest), complex))
    return -np.sort(-np.where(abs(rates.real) > _IMAGINARY * abs(rates), rates, 1j * rates.imag))


def decaying(matrix: HostArray) -> int:
    """How many modes die out towards the end."""
    return int(np.sum(rates_of(matrix).real > 0))


def confined(matrix: HostArray, count: int, units: HostArray) -> Tail:
    """Confines a tail to its `count` fastest-decaying modes. The lower jet is measured in `units` (n,)."""
    rates, rows = rates_of(matrix), np.zeros_like(matrix)
    slowest, following = rates.real[count - 1], np.append(rates.real, -np.inf)[count]
    separated = bool(count > 0 and slowest > 0 and slowest - following > _APART * abs(rates[count - 1]))
    decay = rates.real[:count][rates.real[:count] > 0].min(initial=abs(rates).max())
    bound = (slowest + max(following, slowest - abs(rates[count - 1]))) / 2 if count else np.inf
    rows[count:] = scipy.linalg.schur(matrix, sort=lambda re, im: re > bound)[1][:, count:].T / units
    return Tail(rows, decay, max(following, 0), separated)


def forced_reach(bvp: Bvp, state: HostArray, sizes: HostArray, x: HostArray) -> float | None:
    """The first of the outward points x beyond which the equations' dependence on x no longer displaces `state`.

    A term such as u/x² holds a tail that far from its limit, whatever the modes do. It is None if there is none.
    """
    values, slopes = bvp.at_rest(np.tile(state, (len(x) + 1, 1)), 0.0, np.append(x, np.copysign(INFINITY[1], x[-1])))
    terms = abs(slopes[:, 0][..., bvp.jets.values]) @ sizes
    heights = np.nan_to_num(abs(values[:-1] / terms[:-1] - values[-1] / terms[-1]), posinf=0).max(axis=1)
    displaced = np.flatnonzero(heights > _FORCED)
    return x[displaced[-1] + 1] if len(displaced) and displaced[-1] < len(x) - 1 else None


def reach(distances: HostArray, heights: HostArray, decay: float | None, noise: float) -> float:
    """The distance at which a tail is flat to rounding, from its relative `heights` at these `distances`.

    With no `decay`, that rate is measured, and the reach is infinite if the tail runs to the last distance. `noise` is
    the error of the heights. A profile that is flat everywhere reaches as far as it is given.
    """
    level = _MEASURABLE if decay is not None else float(np.clip(_OVER_NOISE * noise, _LOWEST, _FALL**-1.5))
    seen = heights > level
    if not seen.any():
        return distances.max()
    if decay is not None:
        return (distances[seen] + np.log(heights[seen] / _FLAT) / decay).max()
    last, before = distances[seen].max(), distances[heights > _FALL * level].max(initial=0.0)
    if last > _CUT_SHORT * distances.max():
        return np.inf
    return last + (last - before) * np.log(level / _FLAT) / np.log(_FALL)


def nearer_cut(distances: HostArray, heights: HostArray) -> float:
    """A cut-off whose error is several times that of the last distance. For a power of x it lies far in."""
    power, exponential = _NEARER * distances.max()
    return power if heights[distances > power].max() < 10 * _LOWEST else exponential
