"""Polynomials in the exponents of a mode exp(σt + νx). The entry [a, b] of an array is the coefficient of σᵃνᵇ."""

import math

import numpy as np
import scipy
from numpy.polynomial import polynomial

from jaxevans.arrays import HostArray
from jaxevans.planning.far_field import sorted_rates


def value(f: HostArray, sigma: HostArray, nu: HostArray, orders: tuple[int, int] = (0, 0)) -> HostArray:
    """A derivative of f, of these orders in σ and ν."""
    return polynomial.polyval2d(sigma, nu, polynomial.polyder(polynomial.polyder(f, orders[0]), orders[1], axis=1))


def size(f: HostArray, sigma: HostArray, nu: HostArray) -> HostArray:
    """The sum of the moduli of the terms of f, to which the rounding of its value is relative."""
    return polynomial.polyval2d(abs(sigma), abs(nu), abs(f))


def companion(coefficients: HostArray) -> HostArray:
    """The (..., n, n) matrices whose eigenvalues are the roots of (n + 1, ...) coefficients."""
    n = len(coefficients) - 1
    matrices = np.tile(np.eye(n, k=1, dtype=complex), (*coefficients.shape[1:], 1, 1))
    matrices[..., -1, :] = np.moveaxis(-coefficients[:-1] / coefficients[-1], 0, -1)
    return matrices


def temporal_roots(f: HostArray, nu: HostArray) -> HostArray:
    """The (..., degree) roots σ at each ν."""
    return sorted_rates(companion(polynomial.polyval(nu, f.T)))


def in_frame(f: HostArray, speed: float) -> HostArray:
    """f(λ - cν, ν), as a polynomial in λ and ν. In a frame of speed c, the mode is exp(λt + ν(x - ct))."""
    moved = np.zeros((len(f), len(f) + f.shape[1] - 1))
    for a, row in enumerate(f):
        for j in range(a + 1):
            moved[a - j, j : j + len(row)] += math.comb(a, j) * (-speed) ** j * row
    return moved[:, : np.flatnonzero(moved.any(axis=0))[-1] + 1]


def common_zeros(f: HostArray, g: HostArray) -> tuple[HostArray, HostArray]:
    """Rough values of σ and ν at every isolated solution of f = g = 0, among false ones.

    The two have a common root σ where their Sylvester matrix is singular, which is an eigenvalue problem for ν.
    """
    f, g = sorted((f, g), key=len, reverse=True)
    order, degree = len(f) + len(g) - 2, max(f.shape[1], g.shape[1]) - 1
    if not order or not degree:
        return np.zeros(0, complex), np.zeros(0, complex)
    sylvester = np.zeros((order, degree + 1, order))
    for row, (own, shift) in enumerate([(f, i) for i in range(len(g) - 1)] + [(g, i) for i in range(len(f) - 1)]):
        sylvester[row, : own.shape[1], shift : shift + len(own)] = own.T / (abs(own).max() or 1)
    matrix, mass = np.eye(order * degree, k=order), np.eye(order * degree)
    matrix[-order:], mass[-order:, -order:] = -sylvester[:, :-1].reshape(order, -1), sylvester[:, -1]
    nu = scipy.linalg.eigvals(matrix, mass)
    sigma = temporal_roots(f, nu := nu[np.isfinite(nu)])
    nus = np.broadcast_to(nu[:, None], sigma.shape)
    misfit = np.nan_to_num(abs(value(g, sigma, nus)) / size(g, sigma, nus), nan=np.inf)
    return sigma[np.arange(len(nu)), misfit.argmin(axis=1)], nu
