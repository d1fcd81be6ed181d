"""Interfaces, stated directly and found by `from_sympy`, and singular ends."""

import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq

import jaxevans as je

DIRICHLET = je.Wall([[1, 0]])
CHEAP = {"steps": 8000, "method": "ggem-rk"}  # quick to compile
x, lam = sp.symbols("x lambda")
u = sp.Function("u")


@pytest.mark.slow
def test_two_materials():
    def matrix(x, lam, p):
        return [[0, 1], [jnp.where(x < 0, -(lam**2), lam**2), jnp.where(x < 0, 2, 5.2)]]

    problem = je.Problem(
        matrix, (-2, 5), je.Wall([[0, 1]]), DIRICHLET, interfaces=[je.Interface(0, [[1, 0], [0, -0.5]])]
    )
    # From SciPy's DOP853 at 1e-13.
    for expected in (1.614787214344, 2.881407410990, 4.338976481759):
        np.testing.assert_allclose(je.refine(problem, expected + 0.05, **CHEAP).value, expected, rtol=1e-10)


def well_level(depth, half_width, level):
    """Inside, the wavenumber k solves k a = level π/2 + arccos(k / √depth)."""
    top = np.sqrt(depth)
    return brentq(lambda k: k * half_width - level * np.pi / 2 - np.arccos(k / top), 0, top, xtol=1e-15) ** 2 - depth


def test_finite_square_well_of_any_width():
    a = sp.Symbol("a")
    equation = u(x).diff(x, 2) + (lam + sp.Piecewise((20, sp.Abs(x) < a), (0, True))) * u(x)
    problem = je.from_sympy(equation, u, (x, -sp.oo, sp.oo), lam, params={a: 1}, anchor=-1)
    for width in (1, 1.5):
        expected = np.array([well_level(20, width, level) for level in range(3)])
        found = je.refine(problem.with_params(a=width), expected + 0.2).value
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def loaded_string(x, lam, p):
    return [[0, 1], [-lam * jnp.where(x < 1.37, 1, 4) / x**2, 0]]


def loaded_string_determinant(lam):
    """The solutions are √x sin(ω log(x / end)), with ω² = density λ - 1/4. A mass of 1/2 sits at 1.37."""
    slopes = [w / np.tan(w * np.log(1.37 / end)) for w, end in ((np.sqrt(lam - 0.25), 1), (np.sqrt(4 * lam - 0.25), 3))]
    return (slopes[1] - slopes[0]) / 1.37 + lam / 2


LOADED = brentq(loaded_string_determinant, 1, 3.9, xtol=1e-15)
MASS = je.Interface(1.37, lambda lam, p: [[1, 0], [-lam / 2, 1]])


@pytest.mark.slow
def test_a_transfer_that_depends_on_lambda():
    problem = je.Problem(loaded_string, (1, 3), DIRICHLET, DIRICHLET, interfaces=[MASS])
    np.testing.assert_allclose(je.refine(problem, LOADED + 0.1, **CHEAP).value, LOADED, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ggem-rk", "ggem-lg"])
def test_no_order_is_lost_at_an_interface(method):
    """The interface is no multiple of the step, and RK4 samples the ends of its steps."""
    problem = je.Problem(loaded_string, (1, 3), DIRICHLET, DIRICHLET, interfaces=[MASS])
    coarse, fine = (
        abs(je.refine(problem, LOADED, method=method, steps=n, tol=1e-13).value - LOADED) for n in (32, 128)
    )
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(("pole", "side"), [(0, "left"), (1, "right")])
def test_a_singular_end_is_refused_with_advice(pole, side):
    with pytest.raises(je.ProblemError, match=f"singular at the {side} end, x = {pole}.* move that end inwards"):
        je.Problem(lambda x, lam, p: [[0, 1], [-lam, -1 / (x - pole)]], (0, 1), DIRICHLET, DIRICHLET)


def test_the_advice_for_a_singular_end_works():
    """Bessel's equation of order 0, started at ε from the regular solution u = 1 - λx²/4."""
    start = je.Wall(lambda lam, p: [[lam * 1e-4 / 2, 1]])
    problem = je.Problem(lambda x, lam, p: [[0, 1], [-lam, -1 / x]], (1e-4, 1), start, DIRICHLET)
    np.testing.assert_allclose(je.refine(problem, 5.7).value, 2.404825557695773**2, rtol=1e-10)  # the first zero of J0
