"""`Outgoing` at horizons and with tails in powers of 1/x."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from problems import DIRICHLET
from scipy.special import spherical_jn, spherical_yn

import jaxevans as je

pytestmark = pytest.mark.slow

OUTGOING = je.Outgoing()
# The first gravitational modes with l = 2 for M = 1, by Leaver's continued fraction.
SCHWARZSCHILD = np.array(
    [0.373671684418 - 0.088962315689j, 0.346710996879 - 0.273914875291j, 0.301053454613 - 0.478276983223j]
)


def _regge_wheeler(r, lam, p):
    f = 1 - 2 * p["mass"] / r
    return [[0, 1], [(6 / r**2 - 6 * p["mass"] / r**3) / f - lam**2 / f**2, -2 * p["mass"] / r**2 / f]]


@functools.cache
def black_hole():
    return je.Problem(_regge_wheeler, (2, np.inf), OUTGOING, OUTGOING, {"mass": 1}, anchor=1j)


def test_the_overtones_of_a_black_hole_on_both_sides():
    found = je.eigenvalues(black_hole(), je.Rectangle(0.2 - 0.6j, 0.5 + 0.1j))
    np.testing.assert_allclose(np.sort(found.values)[::-1], SCHWARZSCHILD, atol=1e-10)
    assert found.resonances.all()
    mirrored = -SCHWARZSCHILD[1].conjugate()
    assert je.refine(black_hole(), mirrored + 0.01).value == pytest.approx(mirrored, abs=1e-10)


def test_a_derivative_follows_a_horizon_that_the_parameter_moves():
    """λ is inversely proportional to the mass."""
    slope = jax.grad(lambda mass: je.refine(black_hole().with_params(mass=mass), 0.37 - 0.09j).value.real)(1.0)
    assert slope == pytest.approx(-SCHWARZSCHILD[0].real, abs=1e-8)
    for mass in (0.9, 1.1):
        with pytest.raises(je.ProblemError, match="move a horizon"):
            black_hole().with_params(mass=mass)


def test_the_mode_of_a_black_hole_solves_the_equation_from_the_horizon_outwards():
    mode = pickle.loads(pickle.dumps(je.eigenfunction(black_hole(), SCHWARZSCHILD[0])))
    for r in (2.001, 2.2, 3.0, 8.0, 15.0, 40.0):
        h, a = 1e-4 * min(r - 2, 1), np.array(_regge_wheeler(r, mode.eigenvalue, {"mass": 1}))
        for function, matrix in ((mode, a), (mode.adjoint, -a.T)):
            before, here, after = function(np.array([r - h, r, r + h]))
            np.testing.assert_allclose((after - before) / (2 * h), matrix @ here, rtol=1e-5)
    # u′ = ∓iλu/f for a wave that leaves, and the two functions stay orthogonal.
    r = np.array([2 + 1e-9, 300])
    y, z = mode(r), mode.adjoint(r)
    np.testing.assert_allclose(y[:, 1] / y[:, 0] * (1 - 2 / r), np.array([-1j, 1j]) * mode.eigenvalue, rtol=1e-3)
    assert (abs((y * z).sum(axis=1)) < 1e-8 * abs(y * z).sum(axis=1)).all()


def test_a_black_brane():
    """A massless scalar in five-dimensional anti-de Sitter space. The values are from Frobenius series in 60 digits."""

    def matrix(z, lam, p):
        return [[0, 1], [-(lam**2) / (1 - z**4) ** 2, 4 * z**3 / (1 - z**4) + 3 / z]]

    problem = je.Problem(matrix, (0, 1), je.Regular([[1, 0]]), OUTGOING, anchor=1j)
    found = je.eigenvalues(problem, je.Rectangle(1 - 5.5j, 6 - 0.5j))
    exact = [3.119451591166 - 2.746675744341j, 5.169520975762 - 4.763570116920j]
    np.testing.assert_allclose(np.sort(found.values), exact, atol=1e-10)


x, lam, height = sp.symbols("x lambda height")
U = sp.Function("u")
u = U(x)


def test_two_horizons_from_sympy():
    """The sech² barrier with tanh of its variable as x. A well has its modes on the imaginary axis."""
    equation = (1 - x**2) * ((1 - x**2) * u.diff(x)).diff(x) + (lam**2 - height * (1 - x**2)) * u
    problem = je.from_sympy(equation, u, (x, -1, 1), lam, params={height: 1}, anchor=1j, outgoing="both")
    assert je.refine(problem, 0.9 - 2.4j).value == pytest.approx(0.75**0.5 - 2.5j, abs=1e-10)
    found = je.eigenvalues(problem.with_params(height=-1.3 * 2.3), je.Rectangle(-1 - 2.5j, 1 + 2j))
    order = np.argsort(found.values.imag)
    np.testing.assert_allclose(found.values[order], 1j * np.array([-2.3, -1.7, -0.7, 0.3, 1.3]), atol=1e-10)
    assert found.resonances[order].tolist() == [True, True, True, False, False]


def test_a_degenerate_horizon():
    """With x = 1/r this is a hard sphere of radius 1, whose resonances for l = 2 solve λ² + 3iλ = 3."""

    def matrix(x, lam, p):
        return [[0, 1], [6 / x**2 - lam**2 / x**4, -2 / x]]

    found = je.refine(je.Problem(matrix, (0, 1), OUTGOING, DIRICHLET, anchor=1j), 0.9 - 1.4j)
    assert found.value == pytest.approx(0.75**0.5 - 1.5j, abs=1e-10)


def test_a_dielectric_sphere():
    """The index is 2 within r = 1, and l = 3. The Riccati-Bessel functions inside and outside must match."""
    equation = u.diff(x, 2) + (lam**2 * (4 - 3 * sp.Heaviside(x - 1)) - 12 / x**2) * u
    problem = je.from_sympy(equation, u, (x, 0, sp.oo), lam, anchor=1j, outgoing="right")
    k = complex(je.refine(problem, 2.7 - 0.1j).value)

    def hankel(z, derivative=False):
        return spherical_jn(3, z, derivative) + 1j * spherical_yn(3, z, derivative)

    inside = 2 * spherical_jn(3, 2 * k, True) / spherical_jn(3, 2 * k)
    assert k.imag < 0 and inside == pytest.approx(hankel(k, True) / hankel(k), abs=1e-9)


def test_two_coupled_barriers():
    """A rotation mixes barriers of heights 1 and 2."""
    heights = np.array([[0.8, -0.6], [0.6, 0.8]]) @ np.diag([1, 2]) @ np.array([[0.8, 0.6], [-0.6, 0.8]])

    def matrix(x, lam, p):
        return jnp.block([[0 * np.eye(2), np.eye(2)], [heights / jnp.cosh(x) ** 2 - lam**2 * np.eye(2), 0 * np.eye(2)]])

    problem = je.Problem(matrix, (0, np.inf), je.Wall(np.eye(4)[:2]), OUTGOING, anchor=1j)
    found = je.eigenvalues(problem, je.Rectangle(0.5 - 2j, 2))
    np.testing.assert_allclose(np.sort(found.values), np.sqrt([0.75, 1.75]) - 1.5j, atol=1e-10)


def test_a_horizon_that_is_not_a_pole_is_refused():
    with pytest.raises(je.ProblemError, match="analytic in x but for a pole"):
        je.Problem(lambda x, lam, p: [[0, 1], [x**-0.5 - lam**2 / x**2, -1 / x]], (0, 1), OUTGOING, DIRICHLET, None, 1j)


def test_values_without_a_logarithm_are_named():
    """The well l(l + 1) sech² in the variable tanh x has λ = i(l - n) and -i(l + 1 + n), for n = 0, 1, ...

    At l = 1 it is reflectionless. The resolvent keeps its pole at -i, and those below meet in pairs and cancel.
    """

    def matrix(y, lam, p):
        return [[0, 1 / (1 - y * y)], [-p["l"] * (p["l"] + 1) - lam**2 / (1 - y * y), 0]]

    well, box = je.Problem(matrix, (-1, 1), OUTGOING, OUTGOING, {"l": 1}, anchor=1j), je.Rectangle(-1 - 2.5j, 1 - 0.5j)
    named = r"At λ = \S+ - 2\.0*i, the exponents .* no logarithm"
    with pytest.warns(je.AccuracyWarning, match=named):
        found = je.eigenvalues(well, box)
    np.testing.assert_allclose(np.sort(np.repeat(found.values.imag, found.multiplicities)), [-2, -2, -1], atol=1e-9)
    assert any("no logarithm" in note for note in found.notes)
    for question in (lambda: je.count(well, box), lambda: je.refine(well, -1.98j)):
        with pytest.warns(je.AccuracyWarning, match=named):
            question()
    near = je.eigenvalues(well.with_params(l=1.001), box)
    np.testing.assert_allclose(np.sort(near.values.imag), [-2.001, -1.999, -0.999], atol=1e-10)
    assert not any("no logarithm" in note for note in near.notes)
