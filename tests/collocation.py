"""Differentiation matrices, for references that share no code with the library."""

import numpy as np


def chebyshev(points, a, b):
    """Increasing points on [a, b], and d/dx."""
    t = -np.cos(np.pi * np.arange(points) / (points - 1))
    c = np.r_[2, np.ones(points - 2), 2] * (-1.0) ** np.arange(points)
    d = np.outer(c, 1 / c) / (t[:, None] - t + np.eye(points))
    return a + (b - a) * (t + 1) / 2, (d - np.diag(d.sum(axis=1))) * 2 / (b - a)


def chebyshev_line(points, core, a, b):
    """The same, with the points drawn towards |x| < core."""
    s, d = chebyshev(points, np.arcsinh(a / core), np.arcsinh(b / core))
    return core * np.sinh(s), d / (core * np.cosh(s))[:, None]


def fourier_second(points, width, phase):
    """d²/dy² on even points, for functions that gain exp(i phase) over the width."""
    k = (2 * np.pi * np.fft.fftfreq(points, 1 / points) + phase) / width
    waves = np.exp(1j * np.outer(np.arange(points) * width / points, k))
    return waves * -(k**2) @ waves.conj().T / points
