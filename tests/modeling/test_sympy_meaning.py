"""An expression means what it means to SymPy: on its cuts, and under its assumptions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import jaxevans as je
from jaxevans.modeling.symbolic.formula import on_host, traced

x, lam, z = sp.symbols("x lambda z")
U = sp.Function("u")
INVERSES = [sp.asin, sp.acos, sp.atan, sp.acot, sp.asec, sp.acsc]
INVERSES += [sp.asinh, sp.acosh, sp.atanh, sp.acoth, sp.asech, sp.acsch]
MANY_VALUED = [*INVERSES, sp.log, sp.sqrt, sp.cbrt, lambda w: w ** sp.Rational(-3, 2), lambda w: w ** (0.3 + sp.I)]


def points(seed):
    """Each piece of both axes, with both signs of zero, and each quadrant."""
    rng = np.random.default_rng(seed)
    real = np.r_[rng.uniform(0.1, 0.9), rng.uniform(1.1, 5)] * [[1], [-1]]
    axes = [complex(*pair[::turn]) for t in real.flat for pair in ((t, 0.0), (t, -0.0)) for turn in (1, -1)]
    return real.ravel(), np.r_[axes, rng.uniform(0.3, 3, 4) * 1j ** (np.arange(4) + rng.uniform(0.1, 0.9, 4))]


def exact(expr, value):
    value = complex(value)
    return complex(expr.subs(z, sp.Rational(value.real) + sp.I * sp.Rational(value.imag)).evalf(25))


def compare(expressions, values, transform=lambda f: f):
    expected = np.array([[exact(e, value) for value in values] for e in expressions])
    results = transform(lambda w: [traced(e, {"z": w}) + 0j for e in expressions])(jnp.asarray(values))
    for e, found, right in zip(expressions, results, expected):
        np.testing.assert_allclose(found, right, rtol=1e-12, atol=1e-15, err_msg=str(e))
        np.testing.assert_allclose([on_host(e, {"z": w}) for w in values], right, rtol=1e-12, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [0, 1], ids=["real", "complex"])
def test_functions_agree_with_evalf_on_and_off_their_cuts(kind):
    compare([f(z) for f in [*MANY_VALUED, sp.arg, sp.floor, sp.sign]], points(1)[kind])


def test_compiled_code_keeps_the_side():
    compare([sp.log(-z), sp.acos(sp.sqrt(z)), sp.atanh(1 / z)], points(1)[1], jax.jit)


@pytest.mark.slow
def test_compositions_agree_with_evalf():
    rng = np.random.default_rng(2)
    inner = [sp.sqrt(z), -sp.sqrt(z), sp.I * sp.sqrt(z), 1 / sp.sqrt(z), 2 - sp.sqrt(z), sp.sqrt(z) ** 3, -sp.acosh(z)]
    compare([f(inner[i]) for f in MANY_VALUED for i in rng.choice(len(inner), 2, replace=False)], points(3)[0])


def test_values_at_zero():
    compare([sp.acot(z), sp.acoth(z), sp.atan2(z, -1), z ** sp.Rational(1, 3), sp.acosh(z)], np.array([0.0, -0.0]))


@pytest.mark.slow
def test_derivatives_belong_to_the_same_side():
    values, expressions, step = points(4)[1], [f(z) for f in MANY_VALUED], 1e-5
    slopes = jax.jvp(lambda w: [traced(e, {"z": w}) for e in expressions], (values,), (values,))[1]
    for e, found in zip(expressions, slopes):  # along each ray, and so along each cut
        ahead, behind = (np.array([on_host(e, {"z": w * (1 + h)}) for w in values]) for h in (step, -step))
        np.testing.assert_allclose(found, (ahead - behind) / (2 * step), rtol=1e-6, err_msg=str(e))


def between_walls(potential, params, end=sp.pi):
    equation = U(x).diff(x, 2) + (lam - potential) * U(x)
    return je.from_sympy(equation, U(x), (x, 0, end), lam, [U(0), U(end)], params)


def test_an_eigenvalue_takes_sympys_side():
    problem = between_walls(sp.acos(sp.sqrt(z)), {z: 4})
    assert abs(je.refine(problem, 1 + 1.2j).value - (1 + 1j * np.arccosh(2))) < 1e-9


@pytest.mark.parametrize(
    ("assumption", "good", "bad"),
    [
        ("positive", 0.5, [-0.5, 0, 1 + 1j]),
        ("nonnegative", 0, [-1e-30]),
        ("negative", -2, [2]),
        ("nonzero", -2, [0]),
        ("real", 1 + 0j, [1j]),
        ("imaginary", 2j, [1 + 2j]),
        ("integer", -3.0, [2.5]),
        ("even", -4, [3]),
        ("odd", -3, [4]),
    ],
)
def test_a_value_that_contradicts_an_assumption_is_refused(assumption, good, bad):
    k = sp.Symbol("k", **{assumption: True})
    problem = between_walls(sp.Abs(k), {"k": good})
    for value in bad:
        with pytest.raises(je.ProblemError, match="contradicts the assumptions of the symbol k"):
            between_walls(sp.Abs(k), {"k": value})
        with pytest.raises(je.ProblemError, match="contradicts the assumptions of the symbol k"):
            problem.with_params(k=value)


def test_assumptions_hold_for_ends_and_for_traced_values():
    k = sp.Symbol("k", positive=True)
    with pytest.raises(je.ProblemError, match="by which it is positive"):
        between_walls(0, {"k": -1}, end=2 + sp.Abs(k))
    problem = between_walls(sp.Abs(k), {k: 0.5})
    found = jax.vmap(lambda value: problem.with_params(k=value)._system.matrix(1.0, 1j)[1, 0])(jnp.array([0.25, -0.25]))
    assert found[0] == 0.25 - 1j and np.isnan(found[1])
    with pytest.raises(je.ProblemError, match="contradicts"):
        jax.grad(lambda value: je.refine(problem.with_params(k=value), 1.2).value.real)(-0.25)


def test_a_pole_is_located_in_any_unit_of_length():
    length, u = sp.Float(3e-12), U(x)
    equation = length**2 * u.diff(x, 2) + (lam + length / (x - length / 7)) * u
    with pytest.raises(je.ProblemError, match=r"singular at x = 4\.28571e-13, inside"):
        je.from_sympy(equation, [u], (x, 0, length), lam, [U(0), U(length)])
