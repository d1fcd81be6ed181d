"""The kernels, on seeded random matrices, against NumPy and SciPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxevans as je
from jaxevans.linalg.elimination import by_partial_pivoting, determinant, inverse, null_space
from jaxevans.linalg.exponential import expm, expm_times
from jaxevans.linalg.projector import projector
from jaxevans.linalg.series import Disk, matrix_series, powers, summed
from jaxevans.linalg.solving import factored


def random(*shape, seed=0):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imag


def last(stack):
    return np.moveaxis(stack, 0, -1)


def first(lanes):
    return np.moveaxis(lanes, -1, 0)


class TestQoge(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_takes_the_largest_entry_first_and_signs_the_determinant(self):
        y, rows, det = self.variant(je.qoge)(jnp.array([[1, 2], [3, 4], [5, 7]]))
        assert rows.tolist() == [2, 0]
        np.testing.assert_allclose(y, [[0, 1], [2 / 3, -1 / 3], [1, 0]], atol=1e-15)
        np.testing.assert_allclose(det, 3)


@pytest.mark.parametrize(("n", "k"), [(3, 0), (4, 1), (6, 3), (5, 5), (40, 20)])
def test_qoge_factors_random_frames(n, k):
    frames = random(30, n, k) * np.logspace(-9, 9, 30)[:, None, None]
    for frame, y, rows, det in zip(frames, *map(np.asarray, je.qoge(frames))):
        np.testing.assert_allclose(y[rows], np.eye(k), atol=1e-14)
        np.testing.assert_allclose(y @ frame[rows], frame, rtol=1e-11)
        np.testing.assert_allclose(det, np.linalg.det(frame[rows]), rtol=1e-11)
        assert k == 0 or rows[0] == abs(frame).max(axis=1).argmax()


def test_qoge_refuses_a_wide_matrix():
    with pytest.raises(je.ProblemError, match="k <= n"):
        je.qoge(np.ones((2, 3)))


@pytest.mark.parametrize("n", [1, 5, 20])
def test_determinant_and_inverse(n):
    a = random(20, n, n)
    det, (inv, log_det) = jax.jit(lambda a: (determinant(a).value(), inverse(a)))(last(a))
    np.testing.assert_allclose(det, np.linalg.det(a), rtol=1e-11)
    np.testing.assert_allclose(first(inv), np.linalg.inv(a), rtol=1e-9)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(a)[1], atol=1e-11)


def test_determinant_has_right_derivatives_at_a_zero_pivot():
    def det(t):
        return determinant(jnp.diag(jnp.arange(4.0) + t)[..., None] + 0j).value()[0].real

    # t(t + 1)(t + 2)(t + 3) = 6t + 11t² + ...
    values = jax.jit(lambda t: (det(t), jax.grad(det)(t), jax.jacfwd(jax.jacfwd(det))(t)))(0.0)
    np.testing.assert_allclose(values, [0, 6, 22], atol=1e-13)


@pytest.mark.parametrize(("m", "n"), [(0, 3), (1, 2), (2, 5), (3, 3)])
def test_null_space_carries_the_factor_that_makes_it_polynomial(m, n):
    rows, other = random(20, m, n), random(20, n, m, seed=1)
    basis, factor = jax.jit(null_space)(last(rows))
    np.testing.assert_allclose(rows @ first(basis), 0, atol=1e-13)
    joined = np.linalg.det(np.concatenate([first(basis), other], axis=2))
    np.testing.assert_allclose(np.asarray(factor.value()) * joined, np.linalg.det(rows @ other), rtol=1e-11)


def test_partial_pivoting_factors_a_frame_and_its_change():
    frames, change = random(3, 40, 18), random(3, 40, 18, seed=1)

    def invariants(frames):
        y, det, _ = by_partial_pivoting(frames)
        return determinant(y[:18]).times(det).logarithm()

    log, slope = jax.jit(lambda *pair: jax.jvp(invariants, pair[:1], pair[1:]))(last(frames), last(change))
    np.testing.assert_allclose(np.exp(log), np.linalg.det(frames[:, :18]), rtol=1e-11)
    np.testing.assert_allclose(slope, np.linalg.solve(frames[:, :18], change[:, :18]).trace(0, 1, 2), rtol=1e-10)


@pytest.mark.parametrize("pivoting", [False, True])
def test_factors_solve_with_a_matrix_and_its_transpose(pivoting):
    a, b = np.eye(9) + (3 if pivoting else 0.1) * random(4, 9, 9), random(4, 9, 2, seed=1)
    plain, transposed = jax.jit(lambda a, b: [solve(b) for solve in factored(a, pivoting)])(last(a), last(b))
    np.testing.assert_allclose(a @ first(plain), b, atol=1e-12)
    np.testing.assert_allclose(a.swapaxes(1, 2) @ first(transposed), b, atol=1e-12)


def test_exponential_matches_scipy_at_every_norm():
    a = random(60, 4, 4) * np.logspace(-6, 1.7, 60)[:, None, None]
    a[0] = 42.9 * np.diag([1, -1, 1, -1])
    a[1] = np.diag([1.0, 1, 1], 1) * 1e3
    units = 100.0 ** np.arange(4)
    a[2] = random(4, 4) * units / units[:, None]
    expected = scipy.linalg.expm(a)
    errors = abs(first(jax.jit(expm)(last(a))) - expected).max((1, 2)) / abs(expected).max((1, 2))
    assert errors.max() < 3e-13


def test_exponential_is_nan_only_in_the_lane_beyond_reach():
    result = jax.jit(expm)(np.array([[[1e9j, 1.0]]]))[0, 0]
    assert np.isnan(result[0])
    np.testing.assert_allclose(result[1], np.e, rtol=1e-15)


@pytest.mark.parametrize("size", [0.02, 1.0])
def test_action_of_the_exponential(size):
    a, y = size * random(2, 20, 20), random(2, 20, 3)
    np.testing.assert_allclose(first(jax.jit(expm_times)(last(a), last(y))), scipy.linalg.expm(a) @ y, rtol=1e-11)


def test_projector_splits_by_order_and_is_nan_without_a_gap():
    rates = random(40, 5) + 3 * random(40, 1, seed=1)
    rates[0] = [1, 1, -1, -1, -1]
    rates[1] = [2, 1e-9 + 1j, -1e-9 - 2j, -1, -3]
    rates[2] = [1e3, 1e-3, 0, -1e-3, -1e3]
    rates[3] = [2, 1j, -1j, -1, -3]
    vectors = np.eye(5) + 0.2 * random(40, 5, 5, seed=2)
    greatest = np.argsort(np.argsort(-rates.real)) < 2
    a, expected = (vectors * d[:, None] @ np.linalg.inv(vectors) for d in (rates, greatest))
    errors = abs(first(jax.jit(projector, static_argnums=1)(last(a), 2)) - expected).max((1, 2))
    assert np.isnan(errors[3])
    assert errors[2] < 1e-9  # its gap is 1e-6 of its norm
    assert np.delete(errors, [2, 3]).max() < 1e-12


def test_projector_is_smooth_at_a_jordan_block():
    base, change = scipy.linalg.block_diag([[1, 1], [0, 1]], [[-1, 1], [0, -1]]), random(4, 4)

    def entry(t):
        return projector((base + t * change)[..., None], 2)[0, 2, 0]

    circle = 0.05 * np.exp(2j * np.pi * np.arange(32) / 32)
    signs = np.array([scipy.linalg.signm(base + t * change)[0, 2] / 2 for t in circle])
    slope = jax.grad(entry, holomorphic=True)
    first_two = jax.jit(lambda t: jax.jvp(slope, (t,), (1 + 0j,)))(0j)
    np.testing.assert_allclose(first_two, [(signs / circle).mean(), 2 * (signs / circle**2).mean()], rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "trusted"),
    [
        (np.exp, True),
        (lambda z: np.exp(40 * z), False),
        (lambda z: 1 + 1e-9 / z, False),
        (lambda z: 1 + z.conj(), False),
    ],
)
def test_a_series_knows_when_it_is_accurate(function, trusted):
    lam = 0.05 * random(50)
    disk = Disk.around(lam)
    series, accurate = matrix_series(jnp.asarray(function(disk.samples(15)))[None, None])
    assert accurate == trusted
    assert not trusted or abs(summed(series, powers(disk.coordinates(lam), 15))[0, 0] - function(lam)).max() < 1e-14
