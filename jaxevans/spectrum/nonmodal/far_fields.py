"""What waves far out on an infinite interval gain, from the symbol of the far field. On the host, for planning.

The operator's norm is never less than theirs, and where it is no greater, no function of finite extent attains it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS
from jaxevans.spectrum.nonmodal.operator import NEGLIGIBLE

# Wavenumbers are tried at these offsets from each mode's own, in units of its decay rate.
_OFFSETS = np.array([-3, -1, 0, 1, 3])
# A bracket round a peak is sampled at these fractions, so the next one is a quarter as wide.
_ZOOM = np.linspace(0, 1, 9)
# For growth in time, wavenumbers are tried at these multiples of the fastest rate.
_WAVENUMBERS = np.geomspace(1e-3, 1e3, 61)


class FarField(NamedTuple):
    """Constant (n, n) matrices A₀ and A₁, and the (m, n) matrix of the energy."""

    a0: HostArray
    a1: HostArray
    c: HostArray

    def rates(self, lams: HostArray) -> HostArray:
        return np.linalg.eigvals(self.a0 + lams[..., None, None] * self.a1)

    def growing(self, lams: HostArray) -> HostArray:
        """How many modes grow with x, or -1 where one is neutral to within rounding."""
        rates = self.rates(lams)
        neutral = abs(rates.real) <= 64 * EPS * abs(rates).max(axis=-1, keepdims=True)
        return np.where(neutral.any(axis=-1), -1, (rates.real > 0).sum(axis=-1))

    def _responses(self, lams: HostArray, k: HostArray) -> HostArray:
        a = self.a0 + lams[..., None, None] * self.a1 - 1j * k[..., None, None] * np.eye(len(self.a0))
        return np.linalg.solve(a, np.broadcast_to(self.a1, a.shape))

    def _on_states(self, lams: HostArray, k: HostArray) -> HostArray:
        """The resolvent for waves exp(ikx), in a basis of their states that is orthonormal in the energy."""
        responses = self._responses(lams, k)
        u, values, vh = np.linalg.svd(self.c @ responses, full_matrices=False)
        inverses = np.divide(1, values, np.zeros_like(values), where=values > NEGLIGIBLE * values[..., :1])
        states = responses @ (vh.conj().swapaxes(-1, -2) * inverses[..., None, :])
        return (inverses > 0)[..., None] * (u.conj().swapaxes(-1, -2) @ self.c @ responses @ states)

    def peaks(self, lams: HostArray, free: bool, tol: float) -> tuple[HostArray, HostArray]:
        """The (λ, 2) wavenumbers of the two highest peaks of the gain, and the (λ,) height of the first."""

        def gains(k: HostArray) -> HostArray:
            at = lams[:, None]
            maps = self.c @ self._responses(at, k) @ np.linalg.pinv(self.c) if free else self._on_states(at, k)
            return np.linalg.norm(maps, 2 if min(maps.shape[-2:]) > 1 else "fro", axis=(-2, -1))

        rates = self.rates(lams)[..., None]
        # Each mode's offsets are moved a little, so that a repeated rate does not repeat a wavenumber.
        offsets = _OFFSETS + np.arange(len(self.a0))[:, None] / (3 * len(self.a0))
        return _highest(gains, np.sort((rates.imag + abs(rates.real) * offsets).reshape(len(lams), -1)), tol)

    def growth(self, times: HostArray, shift: complex, tol: float) -> HostArray:
        """The greatest ratio of energies for a wave at each time. The `shift` is any λ off the spectrum."""
        from scipy.linalg import expm

        def gains(k: HostArray) -> HostArray:
            resolvents = self._on_states(np.array(shift), k)
            absent = (resolvents == 0).all(axis=-1, keepdims=True) * np.eye(resolvents.shape[-1])
            generators = shift * np.eye(resolvents.shape[-1]) - np.linalg.inv(resolvents + absent)
            flows = expm(times[:, None, None, None] * generators * (1 - absent)) - absent
            return np.linalg.norm(np.nan_to_num(flows, nan=1e150, posinf=1e150), 2, axis=(-2, -1)) ** 2

        k = abs(self.rates(np.array(shift))).max() * np.r_[-_WAVENUMBERS[::-1], 0, _WAVENUMBERS]
        return _highest(gains, np.tile(k, (len(times), 1)), tol)[1]


def _highest(function: Callable[[HostArray], HostArray], k: HostArray, tol: float) -> tuple[HostArray, HostArray]:
    """For each row of increasing k, the places of the function's two highest peaks, and the height of the highest."""
    heights, rows = np.pad(function(k), ((0, 0), (1, 1))), np.arange(len(k))[:, None]
    heights = np.where(heights[:, 1:-1] >= np.maximum(heights[:, 2:], heights[:, :-2]), heights[:, 1:-1], -1)
    best = np.argsort(-heights, axis=1)[:, :2]
    best = np.where(heights[rows, best] < 0, best[:, :1], best)  # A single peak stands for both.
    low, high = k[rows, np.maximum(best - 1, 0)], k[rows, np.minimum(best + 1, k.shape[1] - 1)]
    # A height is right to the square of its bracket's width.
    for _ in range(int(np.log(1 / tol) / np.log(16)) + 2):
        width = high - low
        heights = function((low[..., None] + width[..., None] * _ZOOM).reshape(len(k), -1)).reshape(len(k), 2, -1)
        places = low + width * _ZOOM[heights.argmax(axis=2)]
        low, high = places - width * _ZOOM[1], places + width * _ZOOM[1]
    order = np.argsort(-heights.max(axis=2), axis=1)
    return places[rows, order], heights.max(axis=(1, 2))
