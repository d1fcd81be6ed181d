"""Neutral curves and critical points of the built-in models.

The Ekman and autocatalytic values were computed with SciPy's DOP853 at 1e-13 or by Chebyshev collocation. So were
those of Poiseuille flow and of convection, which agree with Orszag's (1971) and Chandrasekhar's (1961).
"""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxevans as je

EKMAN = je.models.ekman()


def afresh(problem, curve, count):
    """The eigenvalues at some of a curve's points, each refined on a mesh of its own."""
    chosen = np.linspace(0, len(curve.points) - 1, count).astype(int)
    problems = [problem.with_params(**dict(zip(curve.vary, point))) for point in curve.points[chosen]]
    found = [je.refine(there, lam + 1e-6) for there, lam in zip(problems, curve.eigenvalues[chosen])]
    values, errors = np.array([root.value for root in found]), np.array([root.error for root in found])
    assert np.all(abs(values - curve.eigenvalues[chosen]) <= errors + curve.errors[chosen])
    return values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reynolds", "area", "extents"),
    [(70, 0.1316, [[-0.666, 0.161], [-0.058, 0.449]]), (140, 0.5814, [[-0.873, 0.065], [0.476, 0.771]])],
)
def test_ekman_curves_close(reynolds, area, extents):
    problem = EKMAN.with_params(reynolds=reynolds, epsilon=-0.407, gamma=0.316)
    curve = je.neutral_curve(problem, -0.18j, ("epsilon", "gamma"))
    x, y = curve.points.T
    assert curve.closed
    np.testing.assert_allclose((x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, area, rtol=5e-3)
    np.testing.assert_allclose([curve.points.min(0), curve.points.max(0)], extents, atol=1e-3)
    assert abs(afresh(problem, curve, 8).real).max() < 1e-9


@pytest.mark.slow
def test_ekman_curve_at_a_fixed_angle():
    problem = EKMAN.with_params(reynolds=70, epsilon=-0.407117, gamma=0.3)
    curve = je.neutral_curve(problem, -0.19j, ("reynolds", "gamma"), bounds={"reynolds": (0, 120)})
    np.testing.assert_array_equal(curve.points[[0, -1], 0], 120)
    assert 54.155 < curve.points[:, 0].min() < 54.2  # its nose is the Type II critical point
    assert abs(afresh(problem, curve, 4).real).max() < 1e-9


@pytest.mark.parametrize("off", [[1.1, 0.9, 1.1], [0.9, 1.1, 0.9]])
@pytest.mark.parametrize(
    ("critical", "lam"), [([54.155039, -0.407117, 0.316225], -0.194890j), ([112.758471, 0.1257, 0.551293], -0.051817j)]
)
def test_ekman_critical_points(critical, lam, off):
    names = "reynolds", "epsilon", "gamma"
    problem = EKMAN.with_params(**dict(zip(names, np.multiply(critical, off))))
    result = je.critical_point(problem, lam, minimize="reynolds", over=("epsilon", "gamma"))
    np.testing.assert_allclose([result.params[name] for name in names], critical, rtol=0, atol=1e-6)
    assert abs(result.eigenvalue - lam) < 1e-6


@pytest.mark.slow
def test_at_the_critical_reynolds_number_the_most_unstable_mode_is_neutral():
    problem = EKMAN.with_params(reynolds=54.155039, epsilon=-0.3, gamma=0.36)
    result = je.most_unstable(problem, -0.19j, over=("epsilon", "gamma"))
    np.testing.assert_allclose([result.params["epsilon"], result.params["gamma"]], [-0.407117, 0.316225], atol=1e-6)
    assert abs(result.growth) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("reynolds", "alpha"), [(6350, 1.12), (5200, 0.92)])
def test_poiseuille_critical_point(reynolds, alpha):
    flow = je.models.poiseuille(reynolds, alpha)
    result = je.critical_point(flow, 0.265, minimize="reynolds", over="alpha", growth=jnp.imag)
    assert result.params["reynolds"] == pytest.approx(5772.2218, abs=5e-5)
    assert result.params["alpha"] == pytest.approx(1.02055, abs=5e-6)
    assert abs(result.eigenvalue - 0.264) < 5e-7


@pytest.mark.parametrize("off", 0.02 * np.exp(2j * np.pi * np.arange(6) / 6))
def test_a_rough_guess_finds_the_nearest_mode_of_a_stiff_problem(off):
    c = 0.237526488820 + 0.003739670623j
    assert abs(je.track(je.models.poiseuille(), c + off, "alpha", [1]).values[0] - c) < 1e-10


@pytest.mark.parametrize("c", [0.964630915451 - 0.035167277631j, 0.964642510039 - 0.035186583792j])
def test_poiseuille_close_pair_comes_back_unswapped(c):
    there = je.track(je.models.poiseuille(), c, "reynolds", [7000]).values[0]
    back = je.track(je.models.poiseuille(reynolds=7000), there, "reynolds", [1e4])
    assert abs(back.values[0] - c) < 1e-10


@pytest.mark.parametrize(("rayleigh", "wavenumber", "prandtl"), [(1880, 3.43, 1.0), (1540, 2.8, 7.0)])
def test_convection_sets_in_whatever_the_prandtl_number(rayleigh, wavenumber, prandtl):
    layer = je.models.rayleigh_benard(rayleigh, wavenumber, prandtl)
    result = je.critical_point(layer, 0.0, minimize="rayleigh", over=("wavenumber", "prandtl"))
    assert result.params["rayleigh"] == pytest.approx(1707.7618, abs=5e-5)
    assert result.params["wavenumber"] == pytest.approx(3.11632, abs=5e-6)
    assert result.params["prandtl"] == pytest.approx(prandtl, rel=0.3)


def test_the_prandtl_number_scales_the_decay_of_a_flow_without_heating():
    # At Ra = 0 the slowest viscous mode has λ = -Pr (k² + m²), where m tan(m/2) = -k tanh(k/2).
    from scipy.optimize import brentq

    m = brentq(lambda m: m * np.tan(m / 2) + 3 * np.tanh(1.5), 3.2, 6.28, xtol=1e-14)
    result = je.track(je.models.rayleigh_benard(0, 3, 0.1), -3.8, "prandtl", [0.1, 0.3])
    np.testing.assert_allclose(result.values, -result.parameter * (9 + m**2), rtol=1e-10)


@pytest.mark.slow
def test_autocatalytic_hopf_curve():
    bounds = {"delta": (0.1, 0.12)}
    curve = je.neutral_curve(je.models.autocatalysis(), 0.02 + 0.09j, ("delta", "m"), bounds=bounds)
    np.testing.assert_allclose(curve.points[0], [0.1, 8.37019718], rtol=0, atol=1e-7)
    assert abs(curve.eigenvalues[0] - 0.1019269213j) < 1e-8 and curve.points[-1, 0] == 0.12
