"""All that D is made from, as a few scalar functions of λ whose cuts and poles can be sought."""

import math

import numpy as np

from jaxevans.errors import ProblemError
from jaxevans.linalg.transport import gauge
from jaxevans.planning.far_field import far_points, split
from jaxevans.planning.scales import component_sizes, spread
from jaxevans.problem import System
from jaxevans.problem.system import MATRIX
from jaxevans.roots.singularities import Ingredients

_MOST_POINTS, _MOST_ENTRIES = 48, 2**12  # of x in each part of the interval, and of the samples of A there
_MOST_AT_ONCE = 1024  # values of λ, which bounds the memory


def _phases(sizes: np.ndarray) -> np.ndarray:
    """Weights that give every entry the size one, in phases that do not cancel. A NaN is left to the mesh to name."""
    phases = np.exp(1j * np.arange(1, sizes.shape[-1] + 1) ** 2)
    return np.where(np.isfinite(sizes) & (sizes > 0), phases / np.where(sizes > 0, sizes, 1), 0)


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.where(weights == 0, 0, values * weights).sum(axis=-1)


class Coefficients(Ingredients):
    """A at each of a spread of x, then the ends' own functions, then each far field's projector and its rates.

    Each is weighted by its size at the `typical` λ.
    """

    def __init__(self, system: System, typical: np.ndarray, far_fields: bool = True) -> None:
        form, self._system = system.form, system
        x = spread(system, int(np.clip(_MOST_ENTRIES // max(len(system.functions[MATRIX].slots), 1), 2, _MOST_POINTS)))
        walls = [end + side * 1e-9 * form.length for end, side in zip(form.interval, (1, -1)) if math.isfinite(end)]
        self._x, self._names = np.sort(np.r_[x, walls]), [name for name in system.functions if name != MATRIX]
        self.chained, self.with_poles = len(self._x), len(self._x) + 1
        sizes = np.median(abs(system.sample_entries(self._x, typical[:, None])), axis=0)
        # Far out, an entry may be nothing but rounding.
        self._weights = _phases(sizes + 1e-6 * np.nanmedian(np.where(np.isfinite(sizes), sizes, 0), axis=0))
        self._end_weights = _phases(np.median(abs(self._end_entries(typical)), axis=0))
        self._sides = form.open_sides if far_fields and 0 < form.k < form.n else []
        if self._sides:
            sizes = component_sizes(system, far_points(system)[self._sides], typical)
            self._ratios, self._far_weights = sizes / sizes[:, None], np.ones(1)
            self._far_weights = 1 / np.nan_to_num(np.fmax.reduce(abs(self._far(typical)), axis=0) + 1e-300, nan=1)

    def _end_entries(self, lam: np.ndarray) -> np.ndarray:
        parts = [self._system.sample_entries(0.0, lam, name) for name in self._names]
        return np.concatenate([np.zeros((*lam.shape, 0)), *parts], axis=-1)

    def _far(self, lam: np.ndarray) -> np.ndarray:
        system, k, columns, last = self._system, self._system.form.k, [], None
        for side in self._sides:
            a = system.sample_end(side, far_points(system)[side], lam) * self._ratios
            if last is None or not np.array_equal(a, last):
                last, modes = a, split(a, k)
                projector = modes.basis[:, :, :k] @ modes.dual[:, :k]
                rate = modes.rates[:, :k].sum(axis=1) - modes.rates[:, k:].sum(axis=1)
                both = [np.tensordot(projector, gauge(system.form.n, system.form.n)[..., 0], 2) + 0 * rate, rate]
            columns += both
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


def require_holomorphic(system: System, lam: np.ndarray, radius: float) -> None:
    """The Cauchy-Riemann equations near most of these λ: on a small circle, there is no term in the conjugate."""
    points = lam[:, None] + radius * np.exp(2j * np.pi * (np.arange(8) + 0.3) / 8)
    x = spread(system, 12 if system.form.n <= 16 else 2)
    parts = [system.sample_entries(x, points[..., None])]
    parts += [system.sample_entries(0.0, points, name) for name in system.functions if name != MATRIX]
    with np.errstate(all="ignore"):
        terms = abs(np.fft.fft(np.concatenate([part.reshape(*points.shape, -1) for part in parts], axis=2), axis=1))
        broken = terms[:, -1] > 1e-6 * terms[:, 1] + 1e-12 * terms[:, 0]
    if broken.any(axis=1).mean() > 0.5:
        raise ProblemError(
            "The matrix or an end condition is not holomorphic in λ, so there is no Evans function. "
            "Remove abs, conj, real and imag from every expression that holds λ."
        )
