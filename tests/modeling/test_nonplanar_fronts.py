"""Fronts that are not planar, against collocation on Chebyshev × Fourier points."""

import jax
import matplotlib
import numpy as np
import pytest
from collocation import chebyshev_line, fourier_second

import jaxevans as je

matplotlib.use("Agg")


def collocated_speed(wave, delta, points=130, across=10):
    """Newton's method for the even front of cubic autocatalysis on half a period, started from the wave."""
    width = float(wave.width)
    x, d1 = chebyshev_line(points, 4.0, -1200.0, 170.0)
    y, dyy = (np.arange(2 * across) + 0.5) * width / (2 * across), fourier_second(2 * across, width, 0.0).real
    dyy = dyy[:across, :across] + dyy[:across, : across - 1 : -1]
    dx = np.kron(d1, np.eye(across))
    laplacian = np.kron(d1 @ d1, np.eye(across)) + np.kron(np.eye(len(x)), dyy)
    u, v = np.asarray(wave(x[:, None], y[:across])).reshape(-1, 2).T
    c, ends = float(wave.speed) + 1e-4, np.tile(np.repeat(np.isin(x, x[[0, -1]]), across), 2)
    for _ in range(2):
        slope = np.r_[dx @ u, dx @ v]
        defect = np.r_[delta * laplacian @ u - u * v**2, laplacian @ v + u * v**2] + c * slope
        matrix = np.block(
            [
                [delta * laplacian + c * dx - np.diag(v**2), np.diag(-2 * u * v)],
                [np.diag(v**2), laplacian + c * dx + np.diag(2 * u * v)],
            ]
        )
        matrix[ends], defect[ends], slope[ends] = np.eye(len(ends))[ends], 0, 0
        step = np.linalg.solve(np.block([[matrix, slope[:, None]], [slope, 0]]), -np.r_[defect, 0])
        u, v, c = u + step[: len(u)], v + step[len(u) : -1], c + step[-1]
    return c


@pytest.mark.slow
def test_the_wrinkled_front():
    wave = je.wave_profile(je.models.wrinkled_front())
    assert wave.speed == pytest.approx(0.5478236988, abs=1e-10)  # by collocation on 140 × 12 points
    x = np.linspace(-10, 10, 2001)
    crest, trough = (np.interp(0.5, wave(x, y)[:, 0], x) for y in (0, 30))
    assert crest - trough == pytest.approx(1.1, abs=0.1)
    assert np.allclose(wave(np.array([-1e4, 1e4]), 7.0), [[0, 1], [1, 0]], atol=1e-9)
    assert "0.5478236988" in repr(wave)
    assert je.plot.profile(wave, component=1).get_ylim() == (0, 60)
    with pytest.raises(je.ProblemError, match="x and y"):
        wave(x)


@pytest.mark.slow
def test_it_follows_its_parameters_with_derivatives():
    front = je.models.wrinkled_front()
    wave = je.wave_profile(front.with_params(delta=3.05, width=59.5))
    assert wave.speed == pytest.approx(collocated_speed(wave, 3.05), abs=1e-9)

    slope = jax.jacfwd(lambda delta: je.wave_profile(front.with_params(delta=delta)).speed)(3.0)
    low, high = (float(je.wave_profile(front.with_params(delta=delta)).speed) for delta in (2.99999, 3.00001))
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_under_jit_it_is_the_same_front_or_nan():
    front = je.models.wrinkled_front()

    def speed(width):
        return je.wave_profile(front.with_params(width=width)).speed

    compiled = jax.jit(speed)
    assert compiled(61.0) == pytest.approx(float(speed(61.0)), abs=1e-11)
    assert np.isnan(compiled(45.0)) and np.isnan(compiled(np.nan))
    with pytest.raises(je.ConvergenceError, match="from width = 60 to width = 45.*flattens"):
        speed(45.0)


def test_the_planar_front_is_no_answer():
    with pytest.raises(je.ConvergenceError, match="Only the planar front"):
        je.models.wrinkled_front(width=40)


@pytest.mark.slow
def test_pairs_of_wrinkles_merge():
    """The values are from collocation on 140 × 12 points and shift and invert, and are good to 1e-8."""
    front = je.models.wrinkled_front(phase=np.pi)
    found = je.eigenvalues(front, je.Circle(0, 0.002))
    assert found.values == pytest.approx([-0.00071781, 0.0015915676], abs=1e-8) and found.converged.all()
