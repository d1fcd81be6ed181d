"""Linear algebra for large orders, where the count of operations matters more than the count of calls."""

from typing import Any

import numpy as np

LARGE_ORDER = 16  # above this, one matrix is enough work for a call of LAPACK
_SPARSE = 0.05  # the share of entries below which a sparse product is quicker than a dense one
_ROUNDING = 4 * np.finfo(float).eps


def _real_if_possible(a: np.ndarray) -> np.ndarray:
    """Real arithmetic is three times quicker. Imaginary parts go if they are rounding errors of their rows."""
    real = (abs(a.imag).max(axis=-1) <= _ROUNDING * abs(a.real).max(axis=-1)).all()
    return a.real if real else a


class Inverse:
    """Acts as the inverse of one (1, m, m) matrix, times `after` if given, from factors that cost a third as much."""

    def __init__(self, factors: Any, after: Any = None) -> None:
        self._factors, self._after = factors, after

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Inverse":
        from scipy.linalg import get_lapack_funcs

        matrix = _real_if_possible(matrix[0])
        factor, solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        lu, pivots, singular = factor(matrix)
        if singular:
            raise np.linalg.LinAlgError
        return cls((solve, lu, pivots))

    def before(self, matrices: np.ndarray) -> list["Inverse"]:
        """Its products with each of the (count, 1, m, m) matrices, which are not formed."""
        from scipy.sparse import csr_array

        def compact(a: np.ndarray) -> Any:
            return csr_array(a) if np.count_nonzero(a) < _SPARSE * a.size else a

        return [Inverse(self._factors, compact(a[0])) for a in matrices]

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        if right.ndim > 2:
            return np.array([self @ part for part in right], complex).reshape(right.shape)
        (solve, lu, pivots), right = self._factors, right if self._after is None else self._after @ right
        if np.iscomplexobj(lu) or not np.iscomplexobj(right := _real_if_possible(right)):
            return solve(lu, pivots, right)[0]
        return solve(lu, pivots, right.real)[0] + 1j * solve(lu, pivots, right.imag)[0]


def _blocks(a: np.ndarray) -> list[np.ndarray]:
    """For each size, the (blocks, size) indices of the groups of components that no matrix couples to others."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(a.any(axis=tuple(range(a.ndim - 2))), directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    return [order[sizes[labels[order]] == size].reshape(-1, size) for size in np.unique(sizes)]


def eigvals(a: np.ndarray) -> np.ndarray:
    """`np.linalg.eigvals`, block by block."""
    if a.shape[-1] <= LARGE_ORDER or not a.size:
        return np.linalg.eigvals(a)
    values = np.empty(a.shape[:-1], complex)
    for index in _blocks(a):
        values[..., index] = np.linalg.eigvals(_real_if_possible(a[..., index[:, :, None], index[:, None]]))
    return values


def eig(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.linalg.eig`, block by block. Rates that repeat in different blocks then keep their own eigenvectors."""
    if a.shape[-1] <= LARGE_ORDER or not a.size:
        return np.linalg.eig(a)
    values, vectors = np.empty(a.shape[:-1], complex), np.zeros(a.shape, complex)
    for index in _blocks(a):
        rows, columns = index[:, :, None], index[:, None]
        values[..., index], vectors[..., rows, columns] = np.linalg.eig(a[..., rows, columns])
    return values, vectors
