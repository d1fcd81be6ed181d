"""The far field on the host: resonances."""

import numpy as np

from jaxevans.problem import System
from jaxevans.shooting.cutoffs import sorted_rates


def far_rates(system: System, nodes: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The rates at each Decay end of a mesh by falling real part, as (ends, *lam.shape, n)."""
    rates = [sorted_rates(system.sample_end(side, nodes[-side], lam)) for side in system.form.open_sides]
    return np.reshape(rates, (len(rates), *np.shape(lam), system.form.n))


def is_resonance(system: System, nodes: np.ndarray, lam: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
    """Whether D at λ is built from a mode that grows at infinity, and would be anywhere within `slack` of λ."""
    form = system.form
    nearby = lam + (slack + 1e-9 * np.maximum(1, abs(lam))) * np.array([1, 1j, -1, -1j])[:, None]
    beyond = np.zeros(nearby.shape, bool)
    for side, rates in zip(form.open_sides, far_rates(system, nodes, nearby).real):
        beyond |= (rates[..., form.k :] > 0).any(-1) if side else (rates[..., : form.k] < 0).any(-1)
    return beyond.all(axis=0)
