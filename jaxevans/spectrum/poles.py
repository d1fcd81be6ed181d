"""The poles in λ of a matrix function, over many scales."""

from collections.abc import Callable

import numpy as np
import scipy

from jaxevans.linalg.series import circle, taylor

_LOOP = 1e-4 * circle(8)  # This goes round a candidate, relative to its size.
_FAINTEST_POLE = 1e-11  # A share of an entry on that loop that is greater than this is not rounding.


def rational_fit(z: np.ndarray, values: np.ndarray, tol: float | None = None) -> "scipy.interpolate.AAA":
    """The AAA approximation of the values at the points z, to a relative `tol` that by default is near rounding."""
    # With more terms allowed than there are points, the fit always ends by converging, and so never warns.
    return scipy.interpolate.AAA(z, values, rtol=tol, max_terms=len(z) + 2, clean_up=False)


def _candidates(lams: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The poles of a rational fit to a mixture of the (λ, entries) values. Many may belong to the fit alone."""
    finite, size = np.isfinite(values).all(axis=1), abs(lams).max()
    values = values[finite][:, (values[finite] != values[finite][:1]).any(axis=0)]
    if not values.size:
        return np.zeros(0, complex)
    mixed = values / abs(values).max(axis=0) @ np.random.default_rng(0).uniform(1, 2, values.shape[1])
    with np.errstate(all="ignore"):
        fit = rational_fit(lams[finite] / size, mixed)
        return size * fit.poles() if np.isfinite(fit.weights).all() else np.zeros(0, complex)


def poles(function: Callable[[np.ndarray], np.ndarray], rings: np.ndarray) -> np.ndarray:
    """The poles that lie among each row of the (rings, points) values of λ, repeated by order.

    `function` gives any array for each λ. The first ring also answers for all that is nearer to 0.
    """
    found: list[complex] = []
    for index, (lams, values) in enumerate(zip(rings, function(rings.ravel()).reshape(*rings.shape, -1))):
        candidates, (inner, outer) = _candidates(lams, values), np.sort(abs(lams))[[0, -1]]
        candidates = candidates[(abs(candidates) < outer) & (abs(candidates) >= (inner if index else 0))]
        if len(candidates):
            loops = candidates[:, None] + np.maximum(abs(candidates), inner)[:, None] * _LOOP
            around = function(loops.ravel()).reshape(*loops.shape, -1)
            terms = np.abs(taylor(around.swapaxes(1, 2))[0])
            # The last two terms are negative powers, unless the middle ones show noise, or a series that falls slowly.
            floor = _FAINTEST_POLE * abs(around).mean(axis=1) + 10 * terms[..., 3] + 100 * terms[..., 4]
            negative = terms[..., -2:].max(axis=-1) > floor
            found += candidates[negative.any(axis=1)].tolist()
    return np.array(found, complex)
