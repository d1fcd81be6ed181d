"""The poles in λ of a matrix function, over many scales."""

import warnings
from collections.abc import Callable

import numpy as np

_MOST_TERMS = 16  # of a rational fit to one ring of samples. A delay would take any number, and has no poles.
_LOOP = 1e-4 * np.exp(2j * np.pi * np.arange(8) / 8)  # round a candidate, relative to its size
_FAINTEST = 1e-11  # share of an entry on that loop that is not rounding


def poles(function: Callable[[np.ndarray], np.ndarray], rings: np.ndarray) -> np.ndarray:
    """The poles that lie among each row of the (rings, points) values of λ, repeated by order.

    `function` gives any array for each λ. The first ring also answers for all that is nearer to 0.
    """
    from scipy.interpolate import AAA

    found: list[complex] = []
    for index, (lams, values) in enumerate(zip(rings, function(rings.ravel()).reshape(*rings.shape, -1))):
        finite, (inner, outer) = np.isfinite(values).all(axis=1), np.sort(abs(lams))[[0, -1]]
        values = values[finite][:, (values[finite] != values[finite][:1]).any(axis=0)]
        if not values.size:
            continue
        mixed = values / abs(values).max(axis=0) @ np.random.default_rng(0).uniform(1, 2, values.shape[1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a fit that does not converge
            fit = AAA(lams[finite] / outer, mixed, max_terms=_MOST_TERMS, clean_up=False)
        candidates = outer * fit.poles() if np.isfinite(fit.weights).all() else np.zeros(0)
        candidates = candidates[(abs(candidates) < outer) & (abs(candidates) >= (inner if index else 0))]
        for pole in candidates:
            around = function(pole + max(abs(pole), inner) * _LOOP).reshape(len(_LOOP), -1)
            powers = abs(np.fft.fft(around, axis=0))
            # The last two are negative, unless the series is slow to fall, as the middle ones then show.
            if (powers[-2:].max(axis=0) > _FAINTEST * abs(around).sum(axis=0) + 100 * powers[4]).any():
                found.append(pole)
    return np.array(found, complex)
