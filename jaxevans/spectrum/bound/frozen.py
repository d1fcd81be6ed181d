"""The modes of a constant A, in a rising and a falling group, accurate however far apart their rates and units are."""

from typing import NamedTuple

import numpy as np

from jaxevans.linalg.floats import TINY
from jaxevans.planning.far_field import sorted_rates

RISING, FALLING = 0, 1

# Entries are moved by this much, which parts equal rates so that they have eigenvectors. Its effect is then taken out.
_JITTER = 1e-7
_RATE_ERROR = 10 * _JITTER**2  # After that correction, which is of first order, a rate has this relative error.
# Rates that tie at the edge of the unstable side are sorted as they would be this share of |λ| inside it.
INWARDS = 0.05


def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a⁻¹b whatever the units of the rows, and NaN where a is singular."""
    rows = abs(a).max(axis=-1, keepdims=True, initial=TINY)
    a, b = a / rows, b / rows
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(a)[1])[..., None, None]
        return np.where(regular, np.linalg.solve(np.where(regular, a, np.eye(a.shape[-1])), b), np.nan)


def inverse(a: np.ndarray) -> np.ndarray:
    return solve(a, np.eye(a.shape[-1]))


class Modes(NamedTuple):
    """The two groups of modes of (λ, layers) matrices. Each pair of fields is for the rising and the falling one."""

    rates: tuple[np.ndarray, ...]
    bases: tuple[np.ndarray, ...]  # The columns of each basis span its group.
    duals: tuple[np.ndarray, ...]  # These rows give a vector's coordinates in the bases.
    vectors: tuple[np.ndarray, ...]  # These are the eigenvectors, in those coordinates.
    sensitivities: tuple[np.ndarray, ...]  # These are the sizes of the derivatives of the rates in log λ.

    @property
    def differences(self) -> np.ndarray:
        """Each rising rate less each falling one, as (..., k, n - k)."""
        return self.rates[RISING][..., :, None] - self.rates[FALLING][..., None, :]

    def at(self, *index: slice | int) -> "Modes":
        return Modes(*(tuple(a[index] for a in field) for field in self))

    def overlap(self, other: "Modes", group: int = RISING) -> np.ndarray:
        """The eigenvalues of projecting a group on the other's and back, which are 1 if it has not turned."""
        return sorted_rates(self.duals[group] @ other.bases[group] @ (other.duals[group] @ self.bases[group]))

    def decays(self, lengths: np.ndarray) -> list[np.ndarray]:
        """For each group, the matrices that carry it across the layers in the direction in which it decays."""
        rising, falling = self.rates
        if not (rising.size and falling.size):
            return list(self.vectors)
        # Only differences between the groups matter, and what they share could overflow.
        middle = (rising.real.min(axis=-1, keepdims=True) + falling.real.max(axis=-1, keepdims=True)) / 2
        return [
            vectors * np.exp(lengths[:, None] * rates)[..., None, :] @ inverse(vectors)
            for rates, vectors in zip((middle - rising, falling - middle), self.vectors)
        ]


def split_modes(a: np.ndarray, inside: np.ndarray, exact: np.ndarray, k: int, seed: int) -> Modes:
    """The modes of `a`, with k rising as they do for the matrices `inside`, and with the rates that `exact` gives."""
    n = a.shape[-1]
    finite = np.isfinite(a + inside).all(axis=(-1, -2), keepdims=True)
    jitter = 1 + _JITTER * np.random.default_rng(seed).uniform(-1, 1, (n, n))
    rates, vectors = np.linalg.eig(np.where(finite, a * jitter, 0))
    units = np.ones((*rates.shape, 1))
    # Scaling rows and columns in turn finds the units of Y in which the eigenvectors are most nearly orthogonal.
    for _ in range(3):
        rows = np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY
        vectors, units = vectors / rows, units * rows
        vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
    right, left = units * vectors, inverse(vectors) / units.mT
    shift = np.sum(left @ (inside - a) * right.mT, axis=-1)
    # The first-order shift has no bound where two rates collide, so it is limited.
    shift *= np.minimum(1, 4 * INWARDS * abs(rates) / (abs(shift) + TINY))
    order = np.argsort(-(rates + shift).real, axis=-1)
    # To first order, the jitter has mixed into each eigenvector this much of each one of the other group.
    rising = np.argsort(order, axis=-1) < k
    mixing = left @ a @ right / (rates[..., None, :] - rates[..., :, None] + TINY)
    mixing = np.where((rising[..., :, None] != rising[..., None, :]) & (abs(mixing) < _JITTER**0.5), mixing, 0)
    vectors = vectors + vectors @ mixing
    rates = np.take_along_axis(np.sum(left @ exact * right.mT, axis=-1), order, -1)
    rates = np.where(abs(rates.real) < _RATE_ERROR * abs(rates), 1j * rates.imag, rates)
    vectors = np.take_along_axis(vectors, order[..., None, :], -1)
    bases, triangles = zip(*map(np.linalg.qr, np.split(vectors, [k], axis=-1)))
    duals = np.where(finite, inverse(np.concatenate(bases, axis=-1)), np.nan) / units.mT
    sensitivities = np.take_along_axis(abs(shift), order, -1) / INWARDS
    groups = [tuple(np.split(part, [k], axis)) for part, axis in ((rates, -1), (duals, -2), (sensitivities, -1))]
    return Modes(groups[0], tuple(units * q for q in bases), groups[1], triangles, groups[2])
