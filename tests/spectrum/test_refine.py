"""Newton's method, with and without a given mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    DIRICHLET,
    EKMAN,
    LINE,
    boussinesq_eigenvalue,
    no_spectrum,
    oscillator,
    string,
    well,
    with_roots,
)

import jaxevans as je


def assert_honest(result, exact, tol=1e-10):
    assert np.all(result.converged)
    assert np.all(abs(result.value - np.asarray(exact)) <= result.error)
    assert np.all(result.error <= tol * np.maximum(1, np.abs(exact)))


@pytest.mark.slow
@pytest.mark.parametrize("c", [0, 0.2, 0.4, 0.45])
def test_boussinesq_on_the_whole_line(c):
    assert_honest(je.refine(je.models.boussinesq(c), 1.2 * boussinesq_eigenvalue(c)), boussinesq_eigenvalue(c))


@pytest.mark.slow
def test_ekman_and_its_mesh_under_jit():
    problem = je.models.ekman()
    result = je.refine(problem, 0.002 - 0.117j)
    assert_honest(result, EKMAN)
    assert "0.0015912709" in repr(result) and "<table>" in result._repr_html_()
    assert_honest(je.refine(problem, 0.002 - 0.117j, mesh=je.choose_mesh(problem, EKMAN)), EKMAN, tol=1e-9)
    assert_honest(jax.jit(lambda guess: je.refine(problem, guess, mesh=result.mesh))(0.002 - 0.117j), EKMAN)


@pytest.mark.slow
def test_the_error_covers_a_short_mesh_and_a_coarse_one():
    for mesh, method in [(np.linspace(-8, 8, 400), None), (np.linspace(-30, 30, 40), je.Method())]:
        result = je.refine(je.models.boussinesq(), 0.15, mesh=mesh, method=method)
        assert 1e-6 < abs(result.value - boussinesq_eigenvalue(0.4)) < result.error
    # Collocation needs far longer steps to go wrong.
    result = je.refine(je.models.boussinesq(), 0.15, mesh=np.linspace(-30, 30, 3))
    assert 1e-7 < abs(result.value - boussinesq_eigenvalue(0.4)) < result.error


@pytest.mark.slow
def test_steps_on_an_infinite_interval():
    assert_honest(je.refine(well(), -15.9, steps=1000), -16, tol=1e-8)


@pytest.mark.parametrize(("centre", "width"), [(0, 1e-3), (0, 300), (60, 1), (-3, 0.01)])
def test_wells_of_any_width_and_place(centre, width):
    assert_honest(je.refine(well(centre=centre, width=width), -9.2 / width**2), -9 / width**2)


def test_an_entry_that_cancels_at_the_eigenvalue_is_not_taken_for_a_wrong_limit():
    def matrix(x, lam, p):  # Burgers's shock with a transverse wavenumber k, whose eigenvalue is -k²
        return [[-jnp.tanh(x / 2), 1], [lam + p["k"] ** 2, 0]]

    def limit(side):  # The same entry, rounded differently
        return je.Decay(lambda lam, p: [[side, 1], [(lam / p["k"] + p["k"] * (1 + 4e-16)) * p["k"], 0]])

    shock = je.Problem(matrix, (-np.inf, np.inf), limit(1), limit(-1), {"k": 0.3})
    assert abs(je.refine(shock, -(0.3**2)).value + 0.09) < 1e-12


def test_guesses_of_any_shape_and_a_far_turning_point():
    result = je.refine(oscillator(), [[0.8, 3.3], [9.2, 101.1]])
    assert result.value.shape == (2, 2)
    assert_honest(result, [[1, 3], [9, 101]])


def test_an_algebraic_tail():
    # Hydrogen with l = 1, in s = log r: -u'' + (2/r² - 2/r) u = λu has λ = -1/n² for n >= 2.
    def matrix(s, lam, p):
        return [[0, 1], [2 - 2 * jnp.exp(s) - lam * jnp.exp(2 * s), 1]]

    assert_honest(je.refine(je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-1), -0.04), -1 / 25)


def test_a_narrow_bump_and_an_undeclared_jump_are_found():
    def matrix(x, lam, p):
        bump = p["bump"] * jnp.exp(-(((x - 1.2345) / 3e-4) ** 2)) / (3e-4 * np.sqrt(np.pi))
        return [[0, 1], [bump + jnp.where(x > 1.01, p["step"], 0) - lam, 0]]

    problem = je.Problem(matrix, (0, np.pi), DIRICHLET, DIRICHLET, {"bump": 1e-5, "step": 0})
    first_order = 1 + 1e-5 * 2 / np.pi * np.sin(1.2345) ** 2
    assert abs(je.refine(problem, 1.0).value - first_order) < 1e-10

    from scipy.optimize import brentq

    def matching(lam):
        a, b = np.sqrt(lam), np.sqrt(lam - 1)
        return a * np.cos(1.01 * a) * np.sin(b * (np.pi - 1.01)) + b * np.sin(1.01 * a) * np.cos(b * (np.pi - 1.01))

    assert_honest(je.refine(problem.with_params(bump=0, step=1), 1.8), brentq(matching, 1.2, 2.5, xtol=1e-15))


@pytest.mark.slow
def test_landing_exactly_on_a_root_and_the_scale_of_d():
    for size in (1e-40, 1.0, 1e40):
        for guess in (0.5, 0.6):
            result = je.refine(with_roots([0.5, -2, 3j], size), guess, steps=4)
            assert result.converged and abs(result.value - 0.5) < 1e-11
    double = je.refine(with_roots([0.5, 0.5]), 0.5, steps=4)
    assert double.converged and abs(double.value - 0.5) <= double.error < 1e-9


def test_damping_reaches_a_root_from_a_flat_spot_and_off_the_axis():
    assert abs(je.refine(with_roots([1j, -1j]), 1e-9, steps=4).value.imag) == pytest.approx(1)
    assert abs(je.refine(with_roots([], frequency=1), 1.5707, steps=4).value) < 4


def test_a_strong_exponential_trend_does_not_lead_past_the_nearest_root():
    offsets = 0.012 * np.exp(2j * np.pi * np.arange(8) / 8)
    result = je.refine(je.models.poiseuille(), 0.2375 + 0.0037j + offsets)
    np.testing.assert_allclose(result.value, 0.237526488820 + 0.003739670623j, atol=1e-10)


@pytest.mark.slow
def test_failure_is_data_with_a_mesh_and_an_error_without():
    result = je.refine(no_spectrum(), 1.0, steps=16)
    assert not result.converged and np.isnan(result.value) and "Not converged" in repr(result)
    with pytest.raises(je.ConvergenceError, match="no eigenvalue"):
        je.refine(no_spectrum(), 1.0)


def test_a_branch_point_is_no_root():
    for guess in (-5, -1e-12):
        assert not je.refine(well(depth=-1), guess, steps=200).converged


def test_a_tolerance_out_of_reach_is_reported_with_what_was_reached():
    with pytest.warns(je.AccuracyWarning, match="did not reach"):
        result = je.refine(string(), 4.1, tol=1e-17)
    assert not result.converged and abs(result.value - 4) <= result.error < 1e-12
