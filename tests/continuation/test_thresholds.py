"""Neutral modes on the continuous spectrum, and the derivatives of optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevans as je

pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")


def shear_flow(flow, buoyancy, params):
    """The Taylor–Goldstein equation on the line, for a velocity U and a squared buoyancy frequency N²."""

    def matrix(y, c, p):
        relative, curvature = flow(y, p) - c, jax.grad(jax.grad(flow))(y, p)
        return [[0, 1], [p["alpha"] ** 2 + curvature / relative - buoyancy(y, p) / relative**2, 0]]

    return je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), params, anchor=1j, growth="imag")


@pytest.mark.slow
def test_the_mixing_layer_is_neutral_at_wavenumber_one():
    found = je.critical_point(je.models.mixing_layer(), 0.43j, minimize="alpha", over=())
    assert found.params["alpha"] == pytest.approx(1, abs=1e-10) and abs(found.eigenvalue) <= found.error < 1e-10


@pytest.mark.slow
def test_a_jet_whose_critical_layers_move():
    # Bickley's jet has the neutral mode sech²(y/w), with α = 2/w and c = 2/3.
    jet = shear_flow(lambda y, p: jnp.cosh(y / p["w"]) ** -2, lambda y, p: 0, {"alpha": 1.0, "w": 1.0})
    guess = je.refine(jet, 0.47 + 0.16j).value

    def threshold(w):
        return je.critical_point(jet.with_params(w=w), guess, minimize="alpha", over=()).params["alpha"]

    np.testing.assert_allclose(jax.value_and_grad(threshold)(1.0), [2, -2], atol=1e-8)
    curve = je.neutral_curve(jet, guess, ("w", "alpha"), bounds={"w": (0.8, 1.3)})
    np.testing.assert_allclose([curve.points.prod(axis=1) / 3, curve.eigenvalues], 2 / 3, atol=1e-8)


@pytest.mark.slow
def test_a_stratified_layer_is_neutral_on_holmboes_parabola():
    # With N² = J sech² y, the neutral curve is J = α(1 - α). Here J = 1/s, so that the threshold is a least value.
    layer = shear_flow(lambda y, p: jnp.tanh(y), lambda y, p: jnp.cosh(y) ** -2 / p["s"], {"alpha": 0.4, "s": 10.0})
    found = je.critical_point(layer, 0.33j, minimize="s", over="alpha")
    np.testing.assert_allclose([found.params["s"], found.params["alpha"]], [4, 0.5], atol=1e-7)
    alpha, s = je.neutral_curve(layer, 0.33j, ("alpha", "s"), bounds={"s": (1, 12)}).points.T
    np.testing.assert_allclose(s * alpha * (1 - alpha), 1, atol=1e-7)
    assert s[0] == s[-1] == 12 and abs(alpha[0] - alpha[-1]) > 0.8


def layer_of_depth(x, lam, p):
    """Convection between free walls: λ = Ra k²/(k² + m²) - k² - m² + i drift k, where m = π/depth."""
    k, m = p["k"], np.pi / p["depth"]
    return [[0, 1], [p["depth"] ** 2 * (lam - 1j * p["drift"] * k + k**2 - p["ra"] * k**2 / (k**2 + m**2)), 0]]


LAYER = je.Problem(
    layer_of_depth, (0, 1), je.Wall([[1, 0]]), je.Wall([[1, 0]]), {"ra": 45, "k": 2.5, "depth": 1, "drift": 0.1}
)


@pytest.mark.slow
def test_a_critical_point_has_derivatives():
    def critical(depth, drift):
        found = je.critical_point(LAYER.with_params(depth=depth, drift=drift), 1.4, minimize="ra", over="k")
        return jnp.array([found.params["ra"], found.params["k"], found.eigenvalue.imag])

    # Ra = 4 m², k = m and Im λ = drift m.
    exact = np.pi * np.array([[-8 * np.pi, -1, -0.1], [0, 0, 1]])
    np.testing.assert_allclose(jax.jacrev(critical, (0, 1))(1.0, 0.1), exact, rtol=1e-7, atol=1e-7)
    with pytest.raises(je.ProblemError, match="first derivatives only"):
        jax.hessian(critical)(1.0, 0.1)
    with pytest.raises(je.ProblemError, match="jit or vmap"):
        jax.jit(critical)(1.0, 0.1)


def test_the_greatest_growth_has_derivatives():
    def greatest(ra):
        found = je.most_unstable(LAYER.with_params(ra=ra), 1.4, over="k", max_steps=0)
        return jnp.array([found.growth, found.params["k"] ** 2])

    # The growth is Ra - 2π√Ra, at k² = π√Ra - π².
    np.testing.assert_allclose(jax.jacfwd(greatest)(45.0), [1 - np.pi / 45**0.5, np.pi / 2 / 45**0.5], rtol=1e-7)
