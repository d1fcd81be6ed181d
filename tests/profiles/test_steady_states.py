"""`steady_state`, against exact solutions and published numbers, and as a coefficient of other problems."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.special import erf, jv
from sympy import oo

import jaxevans as je

pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
slow = pytest.mark.slow

x, beta, k, lam, length = sp.symbols("x beta k lambda length")
f, g, h = (sp.Function(name)(x) for name in "fgh")


def at(expr, point, order=0):
    return expr.diff(x, order).subs(x, point)


@pytest.fixture(scope="module")
def wedge():
    equation = f.diff(x, 3) + f * f.diff(x, 2) + beta * (1 - f.diff(x) ** 2)
    conditions = [at(f, 0), at(f, 0, 1), at(f, oo, 1) - 1]
    return je.steady_state(equation, [f], (x, 0, oo), conditions, {beta: 0}, guess=x - sp.tanh(x))


@pytest.fixture(scope="module")
def soliton():
    """f = √2 k sech(kx). The well -3f² = -6k² sech²(kx) has the levels -4k² and -k²."""
    return je.steady_state(f.diff(x, 2) - k**2 * f + f**3, [f], (x, -oo, oo), [], {k: 1}, guess=sp.exp(-(x**2)))


def test_falkner_and_skan(wedge):
    # By collocation at two resolutions.
    for value, shear in [(0, 0.46959998836), (1, 1.23258765682), (-0.1, 0.31926975984)]:
        assert abs(wedge.with_params(beta=value).derivative(0.0, 2)[0] - shear) < 1e-11
    assert wedge(np.zeros((2, 3))).shape == (2, 3, 1) and wedge.error < 1e-11 and wedge.params == {"beta": 0}
    assert_allclose([1e3 - wedge(1e3)[0], wedge.derivative(np.inf)[0]], [1.2167806216, 1], rtol=0, atol=1e-10)
    assert "Steady state on [0, inf]" in repr(wedge)
    assert pickle.loads(pickle.dumps(wedge)).with_params(beta=1)(2.0) == wedge.with_params(beta=1)(2.0)
    with pytest.raises(je.ProblemError, match="not at -1"):
        wedge(-1.0)


@slow
def test_it_ends_in_a_fold(wedge):
    with pytest.raises(je.ConvergenceError, match=r"beta = -0.198837735.*fold"):
        wedge.with_params(beta=-0.25)


R = np.linspace(0, 1, 11)
CASES = {
    "Lane-Emden": (
        f.diff(x, 2) + 2 * f.diff(x) / x + f**5,
        (0, 1),
        [at(f, 0) - 1],
        1,
        (1 + R**2 / 3) ** -0.5,
    ),
    "an axis with m = 2": (
        f.diff(x, 2) + f.diff(x) / x + (9 - 4 / x**2) * f,
        (0, 1),
        [at(f, 1) - 1],
        0,
        jv(2, 3 * R) / jv(2, 3),
    ),
    "an axis on the right": (((1 - x**2) * f.diff(x)).diff(x) + 6 * f, (0, 1), [at(f, 0) + 1], 0, 3 * R**2 - 1),
    "a nonlinear condition": (f.diff(x, 2), (0, 1), [at(f, 0) - 3, at(f, 1, 1) + at(f, 1) ** 4 / 16], 1, 3 - R),
    "a highest derivative": (f.diff(x, 2) - f, (0, 1), [at(f, 0), at(f, 1, 2) - 1], 0, np.sinh(R) / np.sinh(1)),
    "the error function": (f.diff(x, 2) + 2 * x * f.diff(x), (0, oo), [at(f, 0), at(f, oo) - 1], 0, erf(R)),
    "a tail like 1/r": (
        f.diff(x, 2) + 2 * f.diff(x) / x + 3 / (1 + x**2) ** 2.5,
        (0, oo),
        [at(f, oo)],
        0,
        (1 + R**2) ** -0.5,
    ),
    "a state from the guess": (f.diff(x, 2) + 2 * f - 2 * f**3, (0, oo), [at(f, 0)], x / (1 + x), np.tanh(R)),
    "a complex unknown": (f.diff(x, 2) - 2 * sp.I * f, (0, oo), [at(f, 0) - 1], 0, np.exp(-(1 + 1j) * R)),
    "a jump": (
        f.diff(x, 2) - 2 * sp.Heaviside(x - 0.3),
        (0, 1),
        [at(f, 0), at(f, 0, 1)],
        0,
        np.maximum(R - 0.3, 0) ** 2,
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (i > 1)) for i, name in enumerate(CASES)])
def test_exact_solutions(name):
    equation, ends, conditions, guess, exact = CASES[name]
    state = je.steady_state(equation, [f], (x, *ends), conditions, guess=guess)
    assert abs(state(R)[:, 0] - exact).max() <= state.error < 1e-9


@slow
def test_a_rotating_disk():
    equations = [
        f**2 - g**2 + f.diff(x) * h - f.diff(x, 2),
        2 * f * g + h * g.diff(x) - g.diff(x, 2),
        2 * f + h.diff(x),
    ]
    conditions = {at(f, 0): 0, at(g, 0): 1, at(h, 0): 0, at(f, oo): 0, at(g, oo): 0}
    flow = je.steady_state(equations, [f, g, h], (x, 0, oo), conditions, guess=[0, sp.exp(-x), sp.exp(-x) - 1])
    # Von Kármán's constants, as tabulated by Rogers and Lance (1960).
    assert_allclose([*flow.derivative(0.0)[:2], flow(np.inf)[2]], [0.510233, -0.615922, -0.884474], rtol=0, atol=2e-5)


@slow
def test_a_vortex():
    equation = f.diff(x, 2) + f.diff(x) / x - f / x**2 + f - f**3
    vortex = je.steady_state(equation, [f], (x, 0, oo), [], guess=sp.tanh(x))
    assert abs(vortex.derivative(0.0)[0] - 0.58318949586) < 1e-10  # the published slope of the Gross–Pitaevskii vortex
    assert abs(vortex(100.0)[0] - (1 - 0.5e-4 - 9e-8 / 8 - 161e-12 / 16)) < 1e-12  # its series in 1/r


@slow
@pytest.mark.parametrize("scale, size", [(1e-7, 1e9), (1e8, 1e-11)])
def test_any_units(scale, size):
    equation = scale**2 * (f.diff(x, 2) + 2 * f.diff(x) / x) - f + f**3 / size**2
    state = je.steady_state(equation, [f], (x, 0, oo), [], guess=3 * size * sp.exp(-((x / scale) ** 2)))
    assert abs(state(0.0)[0] / size - 4.33738768) < 1e-8  # by collocation


@slow
def test_derivatives_in_a_parameter_that_moves_an_end():
    state = je.steady_state(
        f.diff(x, 2) - 2 * f**3,
        [f],
        (x, 1, length),
        {at(f, 1): 1, at(f, length, 1): -1 / length**2},
        {length: 2},
        guess=1,
    )
    heat = je.steady_state(f.diff(x, 2) + 2, [f], (x, 0, length), [at(f, 0), at(f, length)], {length: 1})
    assert abs(jax.grad(lambda b: state.with_params(length=b)(1.5)[0])(3.0)) < 1e-11  # f = 1/x for every length
    height = jax.value_and_grad(jax.grad(lambda b: heat.with_params(length=b)(b / 2)[0]))  # b²/4
    assert_allclose(jax.jit(jax.vmap(height))(np.array([1.0, 3.0])), [[0.5, 1.5], [0.5, 0.5]], rtol=1e-10)


def well(state):
    def matrix(x, lam, p):
        return [[0, 1], [-3 * state(p)(x)[0] ** 2 - lam, 0]]

    return matrix


def stated(way, soliton):
    line, ends = (-np.inf, np.inf), (je.Decay(), je.Decay())
    if way == "by name":
        return je.Problem(well(lambda p: soliton), line, *ends, {"k": 1.0}, anchor=-9)
    if way == "by hand":
        return je.Problem(well(lambda p: soliton.with_params(k=p["k"])), line, *ends, {"k": 1.0}, anchor=-9)
    if way == "prepared":
        options = {"anchor": -9, "prepare": lambda p: {"state": soliton.with_params(k=p["k"])}}
        return je.Problem(well(lambda p: p["state"]), line, *ends, {"k": 1.0}, **options)
    depth = 3 * soliton(x)[0] ** 2
    return je.from_sympy(g.diff(x, 2) + (depth + lam) * g, [g], (x, -oo, oo), lam, params={k: 1}, anchor=-9)


@pytest.mark.parametrize(
    "way", ["by name", *(pytest.param(way, marks=slow) for way in ("by hand", "prepared", "sympy"))]
)
def test_as_a_coefficient_it_follows_the_problem(soliton, way):
    root = je.refine(stated(way, soliton).with_params(k=1.5), -8.5)
    assert abs(root.value + 9) < root.error < 1e-9


@slow
def test_derivatives_of_an_eigenvalue_to_third_order(soliton):
    problem = stated("by name", soliton)
    slope = jax.grad(lambda k: je.refine(problem.with_params(k=k), -4 * k**2).value.real)
    assert_allclose(jax.jit(jax.vmap(slope))(np.array([1.0, 1.2])), [-8, -9.6], rtol=1e-8)
    third = jax.grad(jax.jacfwd(jax.grad(lambda k: soliton.with_params(k=k)(0.7)[0])))(1.1)
    assert abs(third - jax.grad(jax.grad(jax.grad(lambda k: 2**0.5 * k / jnp.cosh(0.7 * k))))(1.1)) < 1e-8


@slow
def test_its_error_is_part_of_the_eigenvalues():
    from jaxevans.profiles import newton

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_AIM", "_RESOLVED", "_CONSISTENT"):
            patch.setattr(newton, name, 1e-2)
        coarse = je.steady_state(f.diff(x, 2) - f + f**3, [f], (x, -oo, oo), [], guess=sp.sech(x), elements=8)
    assert 1e-11 < abs(coarse(R)[:, 0] - 2**0.5 / np.cosh(R)).max() < coarse.error
    root = je.refine(
        je.Problem(well(lambda p: coarse), (-np.inf, np.inf), je.Decay(), je.Decay(), anchor=-9), -4, tol=1e-2
    )
    assert abs(root.value + 4) < root.error and root.error > 1e-10


@slow
@pytest.mark.parametrize(
    "value, guess, reynolds, alpha, critical", [(0, 0.4, 520, 0.3, 519.0601), (1, 0.19, 12400, 0.17, 12380.61)]
)
def test_the_critical_reynolds_number_of_a_wedge(value, guess, reynolds, alpha, critical):
    """The values are from SciPy's profile, and are neutral by collocation too."""
    point = je.critical_point(je.models.falkner_skan(value, reynolds, alpha), guess, minimize="reynolds", over="alpha")
    assert point.params["reynolds"] == pytest.approx(critical, rel=1e-6)


@pytest.mark.parametrize(
    "equation, ends, conditions, message",
    [
        (f.diff(x, 2) + sp.exp(f), (0, 1), [at(f, 0)], "too few conditions: 1, where 2"),
        (f.diff(x, 2) + sp.exp(f), (0, 1), [at(f, 0), at(f, 1), at(f, 1, 1)], "too many conditions: 3, where 2"),
        (f.diff(x, 2) + f.diff(x) / x + sp.exp(f), (0, 1), [], "too few conditions: 0, where 1"),
        (f.diff(x, 2) - f, (0, oo), [], "too few conditions: 0, where 1"),
        (f.diff(x, 2), (0, 1), [at(f, 0), at(f, 2)], "not an end"),
        (f.diff(x, 2), (0, 1), [at(f, 0), f], "no free x"),
        (f.diff(x, 2) - sp.DiracDelta(x - 0.5), (0, 1), [at(f, 0), at(f, 1)], "delta function"),
        (f.diff(x, 2) - k, (0, 1), [at(f, 0), at(f, 1)], "no value for k"),
    ],
)
def test_refusals(equation, ends, conditions, message):
    with pytest.raises(je.ProblemError, match=message):
        je.steady_state(equation, [f], (x, *ends), conditions, guess=0)


@slow
def test_where_there_is_no_state(wedge):
    with pytest.raises(je.ConvergenceError, match="No steady state was found"):
        je.steady_state(f.diff(x, 2) + 4 * sp.exp(f), [f], (x, 0, 1), [at(f, 0), at(f, 1)], guess=0)
    with pytest.raises(je.ConvergenceError, match="No steady state was found"):
        je.steady_state(f.diff(x, 2) - f, [f], (x, 0, oo), [at(f, 0), at(f, oo) - 1], guess=sp.tanh(x))
    with pytest.raises(je.ProblemError, match="Unknown parameter 'b'"):
        wedge.with_params(b=1)
