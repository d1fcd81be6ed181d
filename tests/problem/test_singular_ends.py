"""`Regular` ends, against formulas and published values. Numbers are those of Pryce's test set (ACM TOMS 789)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from problems import DIRICHLET
from scipy.optimize import brentq
from scipy.special import iv, jv

import jaxevans as je

REGULAR = je.Regular()


def zeros(function, start, count):
    x = start + np.arange(1, 2000) / 50
    return np.array(
        [brentq(function, *x[i : i + 2], xtol=1e-15) for i in np.flatnonzero(np.diff(function(x) > 0))[:count]]
    )


def bessel(order, count=1):
    return zeros(lambda x: jv(order, x), order, count) ** 2


def check(problem, exact, digits=1e-9):
    """Within the digits known, and within the stated error if they are all known."""
    found = je.refine(problem, exact * 1.002)
    assert found.converged and abs(found.value - exact) <= digits * abs(exact)
    assert digits > 1e-9 or abs(found.value - exact) <= found.error + 1e-13 * abs(exact)


def check_all(problem, exact, low, high):
    height = 0.1j * (high - low)
    found = je.eigenvalues(problem, je.Rectangle(low - height, high + height))
    values, errors = (a[np.argsort(found.values.real)] for a in (found.values, found.errors))
    np.testing.assert_allclose(values, exact, rtol=1e-9, atol=1e-10)
    assert (abs(values - exact) <= errors + 1e-13 * abs(np.array(exact))).all()


def _powers(x, lam, p):
    """-(x^a u')' + (g x^b + h ln x) u = λ x^c u, with Y = (u, x^a u')."""
    return [[0, x ** -p["a"]], [p["g"] * x ** p["b"] + p["h"] * jnp.log(x) - lam * x ** p["c"], 0]]


def powers(left=REGULAR, right=DIRICHLET, end=1, **changes):
    return je.Problem(_powers, (0, end), left, right, {"a": 0, "b": -2, "c": 0, "g": 0, "h": 0} | changes)


def _jacobi(x, lam, p):
    a, b = p["a"], p["b"]
    return [[0, 1], [-lam / (1 - x * x), (a - b + (a + b + 2) * x) / (1 - x * x)]]


def _coulomb(x, lam, p):
    return [[0, 1], [p["l"] * (p["l"] + 1) / x**2 - 1 / x - lam, 0]]


@pytest.mark.slow
def test_bessel_jacobi_and_coulomb_problems_of_random_orders():
    rng, k = np.random.default_rng(12), np.arange(4)
    disc = powers(a=1, b=-1, c=1)
    jacobi = je.Problem(_jacobi, (-1, 1), REGULAR, REGULAR, {"a": 0, "b": 0})
    coulomb = je.Problem(_coulomb, (0, np.inf), REGULAR, je.Decay(), {"l": 1}, anchor=-1)
    for order in [0, 1 / 3, 1, *rng.uniform(0, 1, 1), *rng.uniform(1, 30, 2)]:  # 18 and 12 first
        exact = bessel(order, 4)
        check_all(disc.with_params(g=order**2), exact[:3], 0, exact[2:].mean())
    for a, b in [(0, 0), *rng.uniform(0, 4, (3, 2))]:  # 20 first
        exact = k * (k + a + b + 1)
        check_all(jacobi.with_params(a=a, b=b), exact[:3], -1, exact[2:].mean())
    for order in [1, 0, -0.5, *rng.uniform(-0.5, 3, 2)]:  # 29 first
        exact = -1 / (2 * (k + order + 1)) ** 2
        check_all(coulomb.with_params(l=order), exact[:3], 1.5 * exact[0], exact[2:].mean())


@pytest.mark.parametrize(
    ("changes", "exact", "digits"),
    [
        ({"a": 4, "b": 2, "c": 4, "g": -2}, np.pi**2, 1e-9),  # 25: no solution is bounded
        ({"b": -2.01, "g": 1}, 15.96808975, 1.1e-9),  # 44: an irregular point
        ({"g": -1 / 4}, bessel(0)[0], 1e-9),  # √x and √x ln x
        ({"a": 0.5, "c": -0.5}, np.pi**2 / 4, 1e-9),  # both solutions are bounded
        ({"c": -1}, bessel(1)[0] / 4, 1e-9),  # the exponents differ by 1
    ],
)
def test_kinds_of_end(changes, exact, digits):
    check(powers(**changes), exact, digits)


def test_conditions_on_the_limits():
    check(powers(je.Regular([[1, 0]]), end=4, h=1), 1.1248168097, 1.1e-9)  # 11
    check(powers(je.Regular([[1, 0]]), je.Wall([[0, 1]]), c=-1), bessel(0)[0] / 4)
    # In t = 2√x these are u'' = -λu on (0, 2), with u'(0) = 0, and then with u'(0) = -λu(0).
    check(powers(je.Regular([[0, 1]]), a=0.5, c=-0.5), np.pi**2 / 16)
    loaded = powers(je.Regular(lambda lam, p: [[lam, 1]]), a=0.5, c=-0.5)
    check(loaded, brentq(lambda k: k * np.tan(2 * k) - 1, 0.1, 0.78, xtol=1e-15) ** 2)


@pytest.mark.slow
def test_derivatives_and_tracks_follow_the_exponents():
    problem, step = powers(a=1, b=-1, c=1, g=0.49), 1e-5

    def value(t):  # the order is (t - 1)/2 + 0.7, and every power moves with t
        order = (t - 1) / 2 + 0.7
        return je.refine(problem.with_params(a=t, b=t - 2, c=t, g=order**2 - (t - 1) ** 2 / 4), 11.7).value.real

    slope = (bessel(0.7 + step)[0] - bessel(0.7 - step)[0]) / (4 * step)
    np.testing.assert_allclose(jax.value_and_grad(value)(1.0), [bessel(0.7)[0], slope], rtol=1e-8)
    branch = je.track(problem, 11.7, "g", np.linspace(0.49, 4, 4))
    np.testing.assert_allclose(branch.values, [bessel(g**0.5)[0] for g in np.linspace(0.49, 4, 4)], rtol=1e-9)


@pytest.mark.slow
def test_the_start_follows_traced_parameters():
    problem, values = powers(), np.array([2.0, 0.0, -1.0])
    rows = jax.vmap(lambda g: problem.with_params(g=g)._system.rows(0, 1j))(values)
    for found, g in zip(rows, values[:2]):
        np.testing.assert_allclose(found, problem.with_params(g=g)._system.sample_end(0, 0.0, 1j), rtol=1e-12)
    assert np.isnan(rows[2]).all()  # solutions oscillate


def test_terms_that_cancel():
    def legendre(x, lam, p):  # no rule is written for the loop in polyval
        return [[0, 1 / jnp.polyval(jnp.array([-1.0, 0, 1]), x)], [-lam + p["m"] ** 2 / (1 - x) - 1 / (1 - x), 0]]

    check(je.Problem(legendre, (0, 1), DIRICHLET, REGULAR, {"m": 1}), 12)
    with pytest.raises(je.ProblemError, match="a coefficient loses its digits"):
        je.Problem(lambda x, lam, p: [[0, 1], [2 / (1 - 2 * x + x * x) - lam, 0]], (0, 1), DIRICHLET, REGULAR)


def test_the_adjoint_reaches_the_end():
    """For a self-adjoint equation it is (pu', -u) over the integral of wu²."""
    k, x = np.sqrt(bessel(0)[0]), np.array([0, 1e-20, 1e-6, 0.1, 0.7])
    exact = np.c_[k * x * jv(1, k * x), jv(0, k * x)] * 2 / jv(1, k) ** 2
    np.testing.assert_allclose(je.eigenfunction(powers(a=1, b=-1, c=1), k * k).adjoint(x), exact, atol=1e-7)


@pytest.mark.parametrize("order", [0, 0.1, 1, 5])
def test_eigenfunctions_reach_the_end(order):
    k, x = np.sqrt(bessel(order)[0]), np.r_[0, 1e-200, 1e-30, np.logspace(-12, 0, 25)]
    y = je.eigenfunction(powers(a=1, b=-1, c=1, g=order**2), k * k)(x)
    exact = np.c_[jv(order, k * x), order * jv(order, k * x) - k * x * jv(order + 1, k * x)]
    np.testing.assert_allclose(y * exact[-2, 0] / y[-2, 0], exact, atol=1e-8)
    assert abs(y[:, 0]).max() <= 1.01 and abs(y[-2, 0]) == pytest.approx(
        exact[-2, 0] / jv(order, k * np.linspace(0, 1)).max(), rel=0.02
    )


def test_exponents_that_depend_on_the_eigenvalue():
    """The orders ν = √λ for which J_ν(10) = 0."""
    problem = je.Problem(lambda x, lam, p: [[0, 1 / x], [lam / x - 100 * x, 0]], (0, 1), REGULAR, DIRICHLET)
    check_all(problem, zeros(lambda order: jv(order, 10), 0, 3) ** 2, 0.3, 50)


def test_a_hard_core_and_a_difference_that_cancels():
    def matrix(x, lam, p):
        return [[0, 1], [p["core"] * (9 / 64 / x**6 + x**2) - p["screened"] / (jnp.exp(x) - 1) - lam, 0]]

    problem = je.Problem(matrix, (0, np.inf), REGULAR, je.Decay(), {"core": 1, "screened": 0}, anchor=-5)
    check(problem, 4)  # u = x^(3/2) exp(-x²/2 - 3/(16x²))
    check(
        je.Problem(matrix, (0, np.inf), REGULAR, je.Decay(), {"core": 0, "screened": 4}, anchor=-5), -9 / 4
    )  # Hulthén


@pytest.mark.slow
def test_pipe_flow():
    """The values were computed independently."""
    problem = je.models.pipe()
    found = je.eigenvalues(problem, je.Rectangle(0.1 - 0.07j, 1 + 0.05j))
    exact = [0.370935092697 - 0.061619018005j, 0.911465567623 - 0.041275644694j]
    np.testing.assert_allclose(np.sort(found.values), exact, atol=1e-10)
    # On the axis, the only motion for m = 1 is a uniform one across it.
    u, _, v, w, _, pressure = je.eigenfunction(problem, exact[1])(0.0)
    assert abs(v) > 1e-3 and max(abs(u), abs(v + 1j * w), abs(pressure) / 3000) < 1e-8


def test_the_mixing_layer():
    """The value was computed independently."""
    assert abs(je.refine(je.models.mixing_layer(), 0.4j).value - 0.42668021971j) < 1e-10


x, lam, m, length = sp.symbols("x lambda m L")
U = sp.Function("u")
u = U(x)


def test_sympy_finds_a_singular_end_that_a_parameter_moves():
    equation = ((length - x) * u.diff(x)).diff(x) + (lam * (length - x) - m**2 / (length - x)) * u
    flux = sp.Limit((length - x) * u.diff(x), x, length)
    problem = je.from_sympy(equation, u, (x, 0, length), lam, [U(0), flux], {length: 0.7, m: 0})
    check(problem, bessel(0)[0] / 0.7**2)
    check(problem.with_params(L=1.3, m=1), bessel(1)[0] / 1.3**2)


def test_sympy_of_fourth_order():
    equation = 2 * x * u.diff(x, 4) + 4 * u.diff(x, 3) - lam * u.diff(x, 2)
    conditions = [U(0), u.diff(x).subs(x, 0.5), u.diff(x, 2).subs(x, 0.5) - lam * U(0.5)]
    check_all(je.from_sympy(equation, u, (x, 0, 0.5), lam, conditions), -bessel(0, 2)[::-1], -50, -1)


def test_a_clamped_plate_keeps_bounded_curvature():
    def laplacian(f):
        return f.diff(x, 2) + f.diff(x) / x - m**2 * f / x**2

    plate = je.from_sympy(laplacian(laplacian(u)) - lam * u, u, (x, 0, 1), lam, [U(1), u.diff(x).subs(x, 1)], {m: 0})
    for order in range(4):
        k = zeros(lambda k, n=order: jv(n, k) * iv(n + 1, k) + iv(n, k) * jv(n + 1, k), 1, 1)[0]
        check(plate.with_params(m=order), k**4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"g": -1}, "left end, x = 0, has solutions that oscillate without limit"),
        ({"g": -1, "b": -4}, "oscillate without limit"),
        ({"a": 1, "c": 1, "left": je.Regular([[1, 0]])}, "too few solutions that meet its conditions"),
        ({"g": 2, "right": je.Wall(np.eye(2))}, "must add up to n = 2"),
        ({"g": 2, "right": je.Wall([])}, "must add up to n = 2"),
        ({"g": 2, "left": je.Regular([[1, 0, 0]])}, r"left end's rows must have shape \(m, 2\)"),
        ({"end": np.inf, "right": REGULAR}, "Regular cannot stand at the infinite right end"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(je.ProblemError, match=message):
        powers(**options)


def test_parameters_that_make_an_end_oscillate_are_refused():
    with pytest.raises(je.ProblemError, match="oscillate"):
        powers(g=1).with_params(g=-0.26)


def test_dropping_the_polynomials_is_pointed_out():
    with pytest.warns(UserWarning, match="both solutions u are bounded"):
        je.Problem(_jacobi, (-1, 1), REGULAR, REGULAR, {"a": -0.5, "b": 0})
