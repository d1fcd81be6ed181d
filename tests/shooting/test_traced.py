"""A traced call gives the plain call's number, or says that it cannot."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE, gkdv, string, well

import jaxevans as je


def _schrodinger(x, lam, p):
    return [[0, 1], [-p["depth"] / jnp.cosh(x - 0.3) ** 2 - lam, 0]]


def _drum(r, lam, p):
    return [[0, 1], [1 / r**2 + p["depth"] * r**2 - lam, -1 / r]]


def _barrier(x, lam, p):
    return [[0, 1], [p["depth"] / 20 / jnp.cosh(x) ** 2 - lam**2, 0]]


def _whole_array(x, lam, p):
    return jnp.array([[0, 1], [-p["depth"] / jnp.cosh(x) ** 2, 0]]) - lam * np.array([[0, 0], [1, 0]])


ROBIN = je.Wall(lambda lam, p: [[lam, p["depth"]]])
FACE = je.Interface(0.7, lambda lam, p: [[1, 0], [lam / p["depth"], 2]])
ENDS = {  # the arguments of a problem, its anchor, and a guess
    "walls": ((_schrodinger, (-1, 2), DIRICHLET, ROBIN), -2, -15),
    "line": ((_whole_array, LINE, je.Decay(), je.Decay()), -2, -15.5),
    "half-line": ((_schrodinger, (-np.inf, 1), je.Decay(), DIRICHLET), -2, -15),
    "interface": ((_schrodinger, (0, np.inf), ROBIN, je.Decay()), -2, -12),
    "axis": ((_drum, (0, 1), je.Regular(), DIRICHLET), 1, 21),
    "outgoing": ((_barrier, LINE, je.Outgoing(), je.Outgoing()), 1j, 0.86 - 0.5j),
}


def assert_same_values(problem, name, lams, rng):
    """At parameters near those that the plan was made for, where every value must be given."""
    traced = jax.jit(lambda value, lams: je.log_evans(problem.with_params(**{name: value}), lams))
    for value in problem.params[name] * rng.uniform(0.97, 1.03, 2):
        plain = je.log_evans(problem.with_params(**{name: value}), lams)
        np.testing.assert_allclose(np.exp(traced(value, lams) - plain), 1, rtol=2e-9)


def assert_same_roots(problem, name, guess, rng):
    traced = jax.jit(lambda value: je.refine(problem.with_params(**{name: value}), guess))
    for value in problem.params[name] * rng.uniform(0.97, 1.03, 2):
        found, plain = traced(value), je.refine(problem.with_params(**{name: value}), guess)
        assert found.converged and abs(found.value - plain.value) <= found.error + plain.error


@pytest.mark.slow
@pytest.mark.parametrize("kind", ENDS)
def test_every_kind_of_end(kind):
    (arguments, anchor, guess), rng = ENDS[kind], np.random.default_rng(len(kind))
    problem = je.Problem(*arguments, {"depth": 20.0}, anchor, [FACE] * (kind == "interface"))
    assert_same_roots(problem, "depth", guess, rng)
    # A wide batch is served by series, and a narrow one by solving at each λ.
    count = 3 if len(kind) % 2 else 40
    assert_same_values(problem, "depth", guess * (1 + 0.1 * rng.normal(size=(count, 2)) @ [1, 1j]), rng)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(je.models.__all__) - {"wrinkled_front"}))
def test_every_model(name):
    problem, guess = getattr(je.models, name)(), importlib.import_module(f"jaxevans.models.{name}").GUESS
    if name == "isentropic_shock":  # which has no eigenvalue
        traced = jax.jit(lambda problem: je.evans(problem, 1 + 1j))(problem)
        return np.testing.assert_allclose(traced, je.evans(problem, 1 + 1j), rtol=2e-9)
    plain = je.refine(problem, guess)
    found = jax.jit(lambda problem: je.refine(problem, guess))(problem)
    assert found.converged and abs(found.value - plain.value) <= found.error + plain.error


def test_a_far_value_is_right_or_nan_and_a_mesh_cures_it():
    lams = np.array([3.0, 3e3, 3e4, 3e8])
    exact = -np.sin(np.pi * np.sqrt(lams)) / np.sqrt(lams)
    found = jax.jit(lambda lams: je.evans(string(), lams))(lams)
    np.testing.assert_allclose(found[:2], exact[:2], rtol=1e-10)
    assert np.isnan(found[3]) and (np.isnan(found[2]) or abs(found[2] / exact[2] - 1) < 1e-10)
    mesh = je.choose_mesh(string(), 1e5)
    cured = jax.jit(lambda lams: je.evans(string(), lams, mesh=mesh))(lams)
    np.testing.assert_allclose(cured[:3], exact[:3], rtol=1e-10)


@pytest.mark.slow
def test_a_feature_that_moves_off_the_mesh_is_not_given_another_number():
    problem = well()
    traced = jax.jit(
        jax.vmap(lambda centre, width: je.refine(problem.with_params(centre=centre, width=width), -15.8 / width**2))
    )
    centres, widths = np.array([0, 2, 8, 200, 0.4, 0]), np.array([1, 1, 1, 1, 0.01, 2])
    found = traced(centres, widths)
    assert found.converged[np.array([0, 1, 5])].all()
    assert (~found.converged | (abs(found.value + 16 / widths**2) <= found.error)).all()


def test_a_mesh_is_only_its_nodes():
    problem = gkdv()
    result = je.refine(problem, 0.6)
    moved = result.mesh + np.r_[0, 0.3 * np.diff(result.mesh)[1:], 0]
    for mesh in (moved, result.mesh.round(5), result.mesh[::15], np.delete(result.mesh, 7)):
        assert abs(je.refine(problem, 0.6, mesh=mesh).value - result.value) < 1e-12


@pytest.mark.slow
def test_a_default_mesh_serves_a_classical_method_and_may_be_traced():
    problem = gkdv()
    result = je.refine(problem, 0.6)
    classical = je.refine(problem, 0.6, mesh=result.mesh, method="ggem-rk")
    assert abs(classical.value - result.value) < classical.error < 1e-2 * abs(result.value)
    traced = jax.jit(lambda mesh: je.refine(problem, 0.6, mesh=mesh).value)
    for mesh in (result.mesh, np.linspace(*result.mesh[[0, -1]], len(result.mesh))):
        assert abs(traced(mesh) - result.value) < 1e-11


@pytest.mark.slow
def test_the_default_method_lowers_for_cuda_with_no_host_call():
    def growth(reynolds):
        return je.refine(je.models.ekman().with_params(reynolds=reynolds), 0.002 - 0.117j).value.real

    def with_slope(lam):
        return jax.jvp(lambda lam: je.evans(je.models.ekman(), lam), (lam,), (jnp.ones_like(lam),))

    for function, argument in [(jax.vmap(jax.value_and_grad(growth)), np.ones(4)), (with_slope, np.ones(64, complex))]:
        text = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.while" in text and "custom_call" not in text and "callback" not in text


@pytest.mark.slow
def test_a_large_order_under_jit_and_grad():
    # -u'' + s V u = λu on [0, π], with V symmetric: the eigenvalues are those of s V plus squares.
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0]
    coupling, one = turn * np.arange(9) * 0.3 @ turn.T, np.eye(9)

    def matrix(x, lam, p):
        return jnp.block([[0 * one, one], [p["s"] * coupling - lam * one, 0 * one]])

    problem = je.Problem(matrix, (0, np.pi), *[je.Wall(np.eye(18)[:9])] * 2, {"s": 1.0})
    value, slope = jax.jit(jax.value_and_grad(lambda s: je.refine(problem.with_params(s=s), 1.31).value.real))(1.05)
    assert value == pytest.approx(1.315, abs=1e-10) and slope == pytest.approx(0.3, abs=1e-9)
