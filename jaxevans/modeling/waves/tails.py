"""The modes by which a wave may near its end states, and how far its tails reach."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule when it is first used, and so keeps `import jaxevans` quick

from jaxevans.modeling.waves.equations import Jets

_NULL = 1e-12  # a singular value this far below the greatest is rounding
_NEUTRAL = 1e-9  # a mode neither grows nor decays if its real part is this far below its modulus
_APART = 1e-7  # the least relative gap between two rates that are told apart
# A tail is extrapolated from where it is still well above rounding to where it falls to that.
_MEASURABLE, _ROUNDING = 1e-6, 1e-16


class Tails(NamedTuple):
    rows: np.ndarray  # (2, 2n, n): the conditions are the sum over both ends of rows @ (lower jet - its limit)
    decay: np.ndarray  # (2,): the slowest rate at which each tail may die out
    barred: np.ndarray  # (2,): the fastest rate at which a mode that it may not hold dies out, or 0
    separated: bool  # whether the modes that the tails may hold decay, and faster than all the others


def inward_matrices(jets: Jets, slopes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(2, n, n): the linearized equations at both ends as first-order systems, in x that runs towards the wave.

    `slopes` (2, rows, size) are their coefficients, and the jet is measured in `units` (2, size).
    """
    scaled = slopes[:, : len(jets.orders)] * units[:, None, :]
    scaled = scaled / abs(scaled).max(axis=2, keepdims=True)
    whole = np.tile(np.eye(len(jets.keys))[:, jets.lower], (2, 1, 1))
    whole[:, jets.tops] = -np.linalg.solve(scaled[..., jets.tops], scaled[..., jets.lower])
    ratios = units[:, jets.lower + 1] / units[:, jets.lower] * np.array([[1], [-1]])
    return whole[:, jets.lower + 1] * ratios[:, :, None]


def rates_of(matrix: np.ndarray) -> np.ndarray:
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
    return -np.sort(-np.where(abs(rates.real) > _NEUTRAL * abs(rates), rates, 1j * rates.imag))


def decaying(matrices: np.ndarray) -> np.ndarray:
    """(2,): how many modes die out towards each end."""
    return np.array([np.sum(rates_of(matrix).real > 0) for matrix in matrices])


def confined(matrices: np.ndarray, kept: np.ndarray, units: np.ndarray) -> Tails:
    """Confines each tail to its `kept` fastest-decaying modes. The lower jet is measured in `units` (2, n)."""
    n = matrices.shape[1]
    rows, decay, barred, separated = np.zeros((2, 2 * n, n)), np.ones(2), np.zeros(2), True
    for side, (matrix, count) in enumerate(zip(matrices, kept)):
        rates = rates_of(matrix)
        slowest, following = rates.real[count - 1], np.append(rates.real, -np.inf)[count]
        separated &= bool(count > 0 and slowest > 0 and slowest - following > _APART * abs(rates[count - 1]))
        decay[side] = rates.real[:count][rates.real[:count] > 0].min(initial=abs(rates).max())
        barred[side] = max(following, 0)
        bound = (slowest + max(following, slowest - abs(rates[count - 1]))) / 2 if count else np.inf
        basis = scipy.linalg.schur(matrix, sort=lambda re, im, bound=bound: re > bound)[1]
        rows[side, side * n + count : (side + 1) * n] = basis[:, count:].T / units[side]
    return Tails(rows, decay, barred, separated)


def closed(units: np.ndarray) -> Tails:
    """The conditions of a wave train, whose two ends agree."""
    rows = np.eye(2 * len(units), len(units)) / units
    return Tails(np.stack([rows, -rows]), np.ones(2), np.zeros(2), True)


def reach(x: np.ndarray, heights: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """(2,): how far from x = 0 the tails fall to rounding. `heights` (2, points) are the distances from each end."""
    outwards = x * np.array([[-1.0], [1.0]])
    further = np.log(np.maximum(heights, _ROUNDING) / _ROUNDING) / decay[:, None]
    return np.where(heights > _MEASURABLE, outwards + further, 0.0).max(axis=1)
