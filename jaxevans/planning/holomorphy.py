"""All that D is made from, as a few scalar functions of λ whose cuts and poles can be sought."""

import math
from collections.abc import Callable

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import TINY
from jaxevans.linalg.lanes import SMALL
from jaxevans.linalg.series import circle, taylor
from jaxevans.planning.far_field import far_points
from jaxevans.planning.scales import component_sizes, spread
from jaxevans.problem import SIDES, System
from jaxevans.problem.system import MATRIX
from jaxevans.roots.singularities import NOISE, Coefficients
from jaxevans.shooting.ends import signatures

# A is sampled at up to this many x in each part of the interval, and at fewer if it would give more entries than this.
_MOST_POINTS, _MOST_ENTRIES = 48, 2**12
_MOST_AT_ONCE = 1024  # Sampling at most this many λ at a time bounds the memory.
_TINY_STEP = 1e-11  # This relative change of λ changes the rounding errors, and its square is far below them.
_FAINT_NOISE = NOISE / 1000  # Rounding is kept this far below what Cauchy's test allows, as it varies over a region.


def _sizes(entries: Callable[[np.ndarray], np.ndarray], typical: np.ndarray) -> np.ndarray:
    """The size of each entry at the typical λ, raised where need be so that its rounding errors are faint beside it.

    An entry may be nothing but rounding, as cos λ sin λ - sin λ cos λ is. Its second difference over a tiny step shows
    that, since the true one is far below rounding.
    """
    before, values, after = entries(typical * (1 + _TINY_STEP * np.array([[-1], [0], [1]])))
    noise = np.fmax.reduce(abs(before - 2 * values + after), axis=0)
    return np.maximum(np.median(abs(values), axis=0), noise / _FAINT_NOISE)


def _phases(sizes: np.ndarray) -> np.ndarray:
    """Weights that give every entry the size one, in phases that do not cancel. A NaN is left to the mesh to name."""
    phases = np.exp(1j * np.arange(1, sizes.shape[-1] + 1) ** 2)
    return np.where(np.isfinite(sizes) & (sizes > 0), phases / np.where(sizes > 0, sizes, 1), 0)


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.where(weights == 0, 0, values * weights).sum(axis=-1)


class SystemCoefficients(Coefficients):
    """A at each of a spread of x, then the ends' own functions, then each far field's projector and its rates.

    Each is weighted by its size at the `typical` λ.
    """

    def __init__(self, system: System, typical: np.ndarray, far_fields: bool = True) -> None:
        structure, self._system = system.structure, system
        x = spread(system, int(np.clip(_MOST_ENTRIES // max(len(system.functions[MATRIX].slots), 1), 2, _MOST_POINTS)))
        walls = [
            end + side * 1e-9 * structure.length for end, side in zip(structure.interval, (1, -1)) if math.isfinite(end)
        ]
        self._x, self._names = np.sort(np.r_[x, walls]), [name for name in system.functions if name != MATRIX]
        self.chained, self.with_poles = len(self._x), len(self._x) + 1
        sizes = _sizes(lambda lam: system.sample_entries(self._x, lam[..., None]), typical)
        # Far out, an entry may have decayed to nothing, and is then judged by its size further in.
        self._weights = _phases(sizes + 1e-6 * np.nanmedian(np.where(np.isfinite(sizes), sizes, 0), axis=0))
        self._end_weights = _phases(_sizes(self._end_entries, typical))
        self._sides = structure.open_sides if far_fields and 0 < structure.k < structure.n else []
        if self._sides:
            sizes = component_sizes(system, far_points(system)[self._sides], typical)
            self._ratios, self._far_weights = sizes / sizes[:, None], np.ones(1)
            self._far_weights = 1 / np.nan_to_num(np.fmax.reduce(abs(self._far(typical)), axis=0) + TINY, nan=1)

    def _end_entries(self, lam: np.ndarray) -> np.ndarray:
        parts = [self._system.sample_entries(0.0, lam, name) for name in self._names]
        return np.concatenate([np.zeros((*lam.shape, 0)), *parts], axis=-1)

    def _far(self, lam: np.ndarray) -> np.ndarray:
        system, columns, last = self._system, list[np.ndarray](), None
        for side in self._sides:
            a = system.sample_end(side, far_points(system)[side], lam) * self._ratios
            if last is None or not np.array_equal(a, last):
                last, both = a, signatures(system.structure.k, a)
            columns += list(both)
        return np.reshape(columns, (-1, len(lam))).T * (self._far_weights if self._sides else 1)

    def values(self, lam: np.ndarray) -> np.ndarray:
        if len(lam) > _MOST_AT_ONCE:
            return np.concatenate([self.values(half) for half in np.array_split(lam, 2)])
        along = _weighted(self._system.sample_entries(self._x, lam[:, None]), self._weights)
        return np.column_stack([along, _weighted(self._end_entries(lam), self._end_weights), self._far(lam)])

    def own_values(self, lam: np.ndarray, index: np.ndarray) -> np.ndarray:
        values, along = np.zeros(lam.shape, complex), index < self.chained
        entries = self._system.sample_entries(self._x[index[along], None], lam[along])
        values[along] = _weighted(entries, self._weights[index[along], None])
        values[~along] = _weighted(self._end_entries(lam[~along]), self._end_weights)
        return values

    def few_values(self, lam: np.ndarray) -> np.ndarray:
        few = slice(None, None, 1 + self.chained // 6)  # a cut that the user's formula has is the same at most x
        along = _weighted(self._system.sample_entries(self._x[few], lam[:, None]), self._weights[few])
        return np.column_stack([along, _weighted(self._end_entries(lam), self._end_weights), self._far(lam)])


def _conjugate_slopes(system: System, name: str, lam: np.ndarray, radius: float) -> np.ndarray:
    """∂/∂λ̄ of each entry of the named function, as (λ, entries), or 0 where it is not clear of rounding.

    It is the term in exp(-iθ) of the entry on a small circle. Rounding, a jump across a cut, or a series that falls
    slowly gives such a term too, but gives the terms of middle order as much.
    """
    points = lam[:, None] + radius * circle(8)
    x = spread(system, 12 if system.structure.n <= SMALL else 2) if name == MATRIX else np.zeros(1)
    values = system.sample_entries(x, points[..., None], name).reshape(*points.shape, -1)
    terms = np.abs(taylor(values.swapaxes(1, 2))[0]).swapaxes(1, 2)
    clear = terms[:, -1] > 1e-6 * terms[:, 1] + 1e-12 * terms[:, 0] + 10 * terms[:, 3:6].max(axis=1)
    return np.where(clear, terms[:, -1] / radius, 0)


def require_holomorphic(system: System, lam: np.ndarray, radius: float) -> None:
    """Refuses a function that breaks the Cauchy-Riemann equations near most of these λ.

    The derivative in λ̄ must be the same on two circles. A pole inside them also gives a term in exp(-iθ), but that
    one grows as the circle shrinks.
    """
    for name in system.functions:
        with np.errstate(all="ignore"):
            if not (slopes := _conjugate_slopes(system, name, lam, radius)).any():
                continue
            broken = (abs(_conjugate_slopes(system, name, lam, radius / 4) / slopes - 1) < 0.1).any(axis=1)
        if broken.mean() > 0.5:
            what = "matrix" if name == MATRIX else f"{name} end's condition" if name in SIDES else "transfer matrix"
            raise ProblemError(
                f"The {what} is not holomorphic in λ: near λ = {format_complex(lam[broken][0])} it breaks the "
                "Cauchy-Riemann equations, so there is no Evans function. The usual cause is abs, conj, real or imag "
                "of an expression that holds λ."
            )
