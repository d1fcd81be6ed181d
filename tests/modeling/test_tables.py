"""Tabulated profiles, against the functions that they were sampled from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxevans as je

GRID = np.linspace(-20, 20, 400)
X = np.linspace(-1, 2, 301)
UNEVEN = np.concatenate([[-1], np.sort(np.random.default_rng(0).uniform(-1, 2, 100)), [2]])


def well(table, interval):
    def matrix(x, lam, p):
        return [[0, 1], [-20 * table(x) - lam, 0]]

    return je.Problem(matrix, interval, je.Decay(), je.Decay(), anchor=-2)


@pytest.mark.parametrize("x", [UNEVEN, UNEVEN[::-1], np.random.default_rng(1).permutation(UNEVEN)])
def test_values_and_derivatives_on_any_grid(x):
    table = je.tabulated(x, np.sin(x))
    assert_allclose(table(X), np.sin(X), rtol=0, atol=1e-11)
    assert_allclose(table(X, 1), np.cos(X), rtol=0, atol=1e-9)
    assert_allclose(table.derivative(2)(X), -np.sin(X), rtol=0, atol=1e-7)


def test_autodiff_in_x():
    table = je.tabulated(UNEVEN, np.sin(UNEVEN))
    assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(table))))(X), -np.sin(X), rtol=0, atol=1e-7)
    assert np.isnan(jax.jit(jax.grad(table))(2.5))


def test_columns_complex_values_and_short_lists():
    table = je.tabulated(UNEVEN, np.stack([np.exp(1j * UNEVEN), UNEVEN**2], axis=1))
    assert_allclose(table([[0.3]]), [[[np.exp(0.3j), 0.09]]], rtol=1e-11)
    assert_allclose(je.tabulated([0, 1, 3], [0, 1, 9])(2), 4, rtol=1e-14)
    assert_allclose(je.tabulated([0, 1, 3], [0, 1, 9], degree=1)(2), 5, rtol=1e-14)
    assert "102 points" in repr(table)


def test_derivative_in_the_values():
    def at(values):
        return je.tabulated(UNEVEN[::-1], values)(0.3, 1)

    weights = jax.jit(jax.grad(at))(np.zeros(len(UNEVEN)))
    assert_allclose(weights @ np.sin(UNEVEN[::-1]), np.cos(0.3), rtol=1e-9)


def test_a_level_end_goes_on_to_its_limit():
    x, far = np.linspace(-8, 8, 300), np.array([-np.inf, -1e7, -9, -8.001, 8.001, 9, 1e7])
    table = je.tabulated(x, np.tanh(x))
    assert_allclose(table(far), np.tanh(far), rtol=0, atol=1e-11)  # holding the last value would be out by 2e-7
    assert_allclose(table(far, 2), -2 * np.tanh(far) * (1 - np.tanh(far) ** 2), rtol=0, atol=1e-11)
    rounded = je.tabulated(GRID, np.tanh(GRID).round(6))
    assert_allclose(rounded(far[[1, -1]]), [-1, 1], rtol=0, atol=1e-14)


def test_extend():
    assert_allclose(je.tabulated(X, X, extend=True)([-5, 5]), [-1, 2])
    with pytest.raises(je.ProblemError, match="too short"):
        je.tabulated(GRID, np.tanh(GRID), extend=False)(21)


def test_boussinesq_from_400_points():
    c = 0.4
    u = je.tabulated(GRID, 1.5 * (1 - c**2) / np.cosh(np.sqrt(1 - c**2) * GRID / 2) ** 2)

    def matrix(x, lam, p):
        last = [-(lam**2) - 2 * u(x, 2), 2 * lam * c - 4 * u(x, 1), 1 - c**2 - 2 * u(x), 0]
        return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], last]

    root = je.refine(je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay()), 0.15)
    assert abs(root.value - np.sqrt(3) / 4 * (1 - 4 * c**2)) < 1e-9


@pytest.mark.parametrize("interval", [(-3, 5), (-5, 3), (-3, np.inf), (-np.inf, np.inf)])
def test_a_short_table_is_named(interval):
    x = np.linspace(-3, 3, 100)
    with pytest.raises(je.ProblemError, match=r"table 'depth' is too short: it covers \[-3, 3\]"):
        well(je.tabulated(x, np.cosh(x) ** -2.0, name="depth"), interval)


@pytest.mark.parametrize(
    "x, values, message",
    [
        ([0, 1, 2], [0, np.nan, 1], r"NaN or infinity in `values`, first at index 1 \(x = 1\)"),
        ([0, 1, np.inf], [0, 1, 1], "in `x`, first at index 2"),
        ([2, 1, 1, 0], [0, 1, 1, 2], "repeated abscissa x = 1, at indices 1 and 2"),
        ([0, 1, 2], [0, 1], r"shapes \(3,\) and \(2,\)"),
        ([0], [1], "at least two points"),
        ([0, 1j], [0, 1], "real abscissae"),
    ],
)
def test_bad_tables_are_named(x, values, message):
    with pytest.raises(je.ProblemError, match=message):
        je.tabulated(x, values)


def test_bad_requests():
    with pytest.raises(je.ProblemError, match="from 1 to 2"):
        je.tabulated([0, 1, 2], [0, 1, 4], degree=3)
    with pytest.raises(je.ProblemError, match="order 0 to 1"):
        je.tabulated([0, 1, 2], [0, 1, 4], degree=1)(0.5, 2)
    with pytest.raises(je.ProblemError, match="fixed numbers"):
        jax.jit(lambda x: je.tabulated(x, X)(0.0))(jnp.asarray(X))
    with pytest.warns(je.AccuracyWarning, match="smooth curve near x = 0.[45]"):
        je.tabulated(X, np.sign(X - 0.505))


@pytest.mark.parametrize("masked", ["x", "values"])
def test_masked_rows_are_left_out(masked):
    x = np.linspace(0, 3, 61)
    table, bad = {"x": x.copy(), "values": np.c_[np.sin(x), np.cos(x)]}, np.isin(np.arange(61), [7, 30])
    table[masked].T[..., bad] = [-999, np.nan]
    table[masked] = np.ma.masked_invalid(np.ma.masked_equal(table[masked], -999))
    np.testing.assert_allclose(je.tabulated(**table)(x), np.c_[np.sin(x), np.cos(x)], atol=1e-9)
    with pytest.raises(je.ProblemError, match="without a masked entry"):
        je.tabulated(x, np.ma.masked_all(61))


def test_a_complex_x_is_refused():
    with pytest.raises(TypeError, match="only for real x"):
        je.tabulated([0, 1], [0, 1])(0.5 + 0.1j)
