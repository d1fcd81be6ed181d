"""Mixed conditions at a singular end, apparent singularities, weights at infinity, and callbacks."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from problems import DIRICHLET, LINE

import jaxevans as je
from jaxevans.problem.singular import offsets

REGULAR = je.Regular()
x, lam, h = sp.symbols("x lambda h")
U = sp.Function("u")
u = U(x)


def values(problem, low, high):
    found = je.eigenvalues(problem, je.Rectangle(low - 1j, high + 1j))
    assert not found.resonances.any()
    return np.sort(found.values)


@pytest.mark.slow
def test_a_uniform_star():
    """Pekeris (1938), for l = 3. The bounded solutions at the surface all have u = v."""

    def matrix(x, lam, p):
        k, g = 12 / lam, 1.2 * x**2 / (1 - x**2)
        return jnp.array([[g - 4, k - g, k, 0], [lam + g, -g - 3, 0, -1], [0, 0, -3, 1], [-3 * g, 3 * g, 12, -4]]) / x

    half = -2 + 5 / 3 * np.array([1 * 4.5, 2 * 5.5])
    star = je.Problem(matrix, (0, 1), REGULAR, je.Regular([[3, 0, 4, 1]]))
    np.testing.assert_allclose(values(star, 1, 40), [12 / 7, *(half + np.sqrt(half**2 + 12))], rtol=1e-10)


@pytest.mark.slow
def test_laplaces_tides():
    """The values are from collocation at two resolutions."""
    s = sp.Rational(1, 4) - x**2
    equation = -((1 - x**2) * u.diff(x) / s).diff(x) + (2 * (sp.Rational(1, 4) + x**2) / s + 1 / (1 - x**2)) * u / s
    found = values(je.from_sympy(equation - lam * u, u, (x, -1, 1), lam), -60, 800)
    np.testing.assert_allclose(found, [-50.3247, -48.8005, -7.20544, 0, 126.074, 365.313, 724.060], 4e-6, 1e-9)


def _derivative_of_a_string(x, lam, p):
    """Y = (u, (x - a) u′) for u″ = -λu. With b other than 1, one solution has a branch point at a."""
    d = x - p["a"]
    return [[0, 1 / d], [-lam * d, p["b"] / d]]


@pytest.mark.slow
def test_an_apparent_singularity_in_a_matrix():
    problem = je.Problem(_derivative_of_a_string, (0, np.pi), DIRICHLET, DIRICHLET, {"a": 1.1, "b": 1})
    np.testing.assert_allclose(values(problem.with_params(a=1.2), 0, 10), [1, 4, 9], atol=1e-10)
    mode, points = pickle.loads(pickle.dumps(je.eigenfunction(problem, 4))), np.linspace(0.5, 1.7, 13)
    exact = np.c_[np.sin(2 * points), 2 * (points - 1.1) * np.cos(2 * points)]
    np.testing.assert_allclose(mode(points) * exact[0, 0] / mode(0.5)[0], exact, atol=1e-9)
    with pytest.raises(je.ProblemError, match="which way one passes it"):
        problem.with_params(b=1.5)


def test_a_logarithm_at_an_inner_singularity_is_refused():
    with pytest.raises(je.ProblemError, match="singular at x = 0.5, inside the domain"):
        je.from_sympy(u.diff(x, 2) + (lam + 1 / (x - 0.5)) * u, u, (x, 0, 1), lam, [U(0), U(1)])


@pytest.mark.slow
def test_polynomials_are_eigenfunctions_where_the_weight_decays():
    laguerre = -(x**2 * sp.exp(-x) * u.diff(x)).diff(x) - lam * x * sp.exp(-x) * u
    np.testing.assert_allclose(values(je.from_sympy(laguerre, u, (x, 0, sp.oo), lam), -0.5, 3.5), range(4), atol=1e-10)
    hermite = je.Problem(lambda x, lam, p: [[0, 1], [-lam, 2 * x]], LINE, je.Decay(), je.Decay())
    np.testing.assert_allclose(values(hermite, -1, 5), [0, 2, 4], atol=1e-10)


@pytest.mark.slow
def test_an_unknown_number():
    """λ = 1 has u = 0. The others have k tanh k = 1 with k² = λ + 1."""
    equations, slope = [u.diff(x, 2) - u - lam * u, h - U(1) - lam * h], u.diff(x)
    problem = je.from_sympy(equations, [u, h], (x, 0, 1), lam, [slope.subs(x, 0), slope.subs(x, 1) - U(1)])
    np.testing.assert_allclose(values(problem, -10, 2), [-8.830964461238, 0.4392288398906, 1], atol=1e-11)
    with pytest.raises(je.ProblemError, match="needs a finite domain"):
        je.from_sympy(equations, [u, h], (x, 1, sp.oo), lam, [slope.subs(x, 1) - h])


@pytest.mark.slow
def test_both_remedies_for_an_unknown_number_on_a_half_line():
    """With λh = u(0) and u′(0) = -6h, the mode exp(-kx) has λk = 6 and k² = λ + 1."""
    equation, slope = u.diff(x, 2) - u - lam * u, u.diff(x).subs(x, 0)
    eliminated = je.from_sympy(equation, [u], (x, 0, sp.oo), lam, [lam * slope + 6 * U(0)])
    truncated = je.from_sympy([equation, U(0) - lam * h], [u, h], (x, 0, 20), lam, [slope + 6 * h, U(20)])
    for problem in (eliminated, truncated):
        assert je.refine(problem, 2.99).value == pytest.approx(3, abs=1e-10)


def _by_callback(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x, vmap_method="expand_dims")


_by_rule = jax.custom_vjp(lambda x: jnp.sin(x))
_by_rule.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (change * jnp.cos(x),))


@pytest.mark.slow
@pytest.mark.parametrize("sine", [_by_callback, _by_rule])
def test_a_coefficient_without_a_forward_derivative(sine):
    """Legendre's equation in the angle."""
    problem = je.Problem(lambda x, lam, p: [[0, 1], [-lam, -jnp.cos(x) / sine(x)]], (0, np.pi / 2), REGULAR, DIRICHLET)
    assert je.refine(problem, 11.9).value == pytest.approx(12, abs=1e-10)


def _raises(*arguments):
    raise AttributeError


@pytest.mark.slow
@pytest.mark.parametrize(
    "broken", [_raises, lambda eqn, arguments, applied=offsets._applied: [2 * a for a in applied(eqn, arguments)]]
)
def test_following_offsets_fails_safe(monkeypatch, broken):
    """As if JAX had changed its jaxprs: a formula is still solved, or else refused if it cancels."""
    monkeypatch.setattr(offsets, "_applied", broken)
    drum = je.Problem(lambda r, lam, p: [[0, 1], [-lam, -1 / r]], (0, 1), REGULAR, DIRICHLET)
    assert je.refine(drum, 5.7).value == pytest.approx(2.404825557695773**2, abs=1e-10)
    for end, distance in ((0, lambda x: 1 - jnp.exp(-x)), (1, lambda x: x**2 - 1)):
        with pytest.raises(je.ProblemError, match="cannot be approached"):
            je.Problem(lambda x, lam, p, d=distance: [[0, 1], [2 / d(x) ** 2 - lam, 0]], (end, 2), REGULAR, DIRICHLET)
