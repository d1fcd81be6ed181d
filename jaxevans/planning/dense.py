"""Eigenvalues of A on the host, for planning. At a large order, parts that are not coupled are taken apart."""

import numpy as np

from jaxevans.linalg.floats import EPS
from jaxevans.linalg.lanes import SMALL


def _real_if_possible(a: np.ndarray) -> np.ndarray:
    """Real arithmetic is three times quicker. Imaginary parts go if they are rounding errors of their rows."""
    real = (abs(a.imag).max(axis=-1) <= 4 * EPS * abs(a.real).max(axis=-1)).all()
    return a.real if real else a


def _blocks(a: np.ndarray) -> list[np.ndarray]:
    """For each size, the (blocks, size) indices of the groups of components that no matrix couples to others."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(a.any(axis=tuple(range(a.ndim - 2))), directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    return [order[sizes[labels[order]] == size].reshape(-1, size) for size in np.unique(sizes)]


def eigvals(a: np.ndarray) -> np.ndarray:
    """`np.linalg.eigvals`, block by block."""
    if a.shape[-1] <= SMALL or not a.size:
        return np.linalg.eigvals(a)
    values = np.empty(a.shape[:-1], complex)
    for index in _blocks(a):
        values[..., index] = np.linalg.eigvals(_real_if_possible(a[..., index[:, :, None], index[:, None]]))
    return values
