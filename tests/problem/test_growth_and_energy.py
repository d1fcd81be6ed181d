"""A problem keeps its own rule for growth and its own energy, whatever is done to it."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from problems import DIRICHLET

import jaxevans as je


def drum(r, lam, p):
    return [[0, 1], [p["a"] - lam, -1 / r]]


def string(x, lam, p):
    return [[0, 1], [p["a"] - lam, 0]]


def energy(x, p):
    return [[1, 0]]


BUILDERS = {
    "restated": lambda **rules: je.Problem(drum, (0, 1), je.Regular(), DIRICHLET, {"a": 0}, **rules),
    "periodic": lambda **rules: je.periodic(string, (0, 1), {"a": 0}, **rules),
    "coupled": lambda **rules: je.coupled(string, (0, 1), np.eye(2), np.eye(2), {"a": 0}, **rules),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_they_are_kept(kind):
    problem = BUILDERS[kind](growth=jnp.imag, energy=energy)
    copies = [problem.with_params(a=1), jax.tree.map(lambda a: a, problem), copy.deepcopy(problem)]
    for other in (problem, *copies, pickle.loads(pickle.dumps(problem))):
        assert other.growth is jnp.imag and other.energy is energy


def test_from_sympy_takes_a_growth():
    (x, lam), u = sp.symbols("x lambda"), sp.Function("u")
    problem = je.from_sympy(u(x).diff(x, 2) + lam * u(x), [u(x)], (x, 0, 1), lam, [u(0), u(1)], growth="imag")
    assert problem.growth == "imag"


@pytest.mark.parametrize("rule", [{"growth": "up"}, {"growth": 1.0}, {"energy": np.eye(2)}])
def test_a_rule_of_the_wrong_kind_is_refused(rule):
    with pytest.raises(je.ProblemError, match=next(iter(rule))):
        BUILDERS["periodic"](**rule)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.0, -1.0])
def test_the_tollmien_schlichting_wave_grows_for_either_sign_of_its_wavenumber(alpha):
    flow = je.models.poiseuille(alpha=alpha)
    c = je.refine(flow, 0.2375 + 0.004j * alpha).value
    assert flow.growth(c, flow.params) == pytest.approx(0.00373967, abs=1e-8)  # Orszag (1971)


def test_an_energy_from_expressions():
    (x, lam, a), u, v = sp.symbols("x lambda a"), sp.Function("u"), sp.Function("v")
    equations = [u(x).diff(x, 2) - lam * u(x) + v(x), v(x) - (a + (2 - a) * sp.Heaviside(x - a)) * u(x)]
    problem = je.from_sympy(equations, [u, v], (x, 0, 1), lam, [u(0), u(1)], {a: 0.5}, energy=[x * u(x).diff(x), v(x)])
    matrix = pickle.loads(pickle.dumps(problem))._structure.matrix
    np.testing.assert_allclose(problem.energy(0.6, {"a": 0.7}), [[0, 0.6], [0.7, 0]])
    np.testing.assert_allclose(problem.energy(0.8, {"a": 0.7}), [[0, 0.8], [2, 0]])
    np.testing.assert_allclose(matrix.energy(None)(0.6, {"a": 0.7}), [[1, 0]])
    with pytest.raises(je.ProblemError, match="depends on lambda"):
        matrix.energy([u(x).diff(x, 2)])
