"""Parameters as JAX users write them. Between walls on [0, π], a constant potential V gives the eigenvalues j² + V."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE

import jaxevans as je


def string(potential, params):
    return je.Problem(lambda x, lam, p: [[0, 1], [potential(x, p) - lam, 0]], (0, np.pi), DIRICHLET, DIRICHLET, params)


def value(problem, guess):
    return je.refine(problem, guess).value.real


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration, **_):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Layer(NamedTuple):
    weights: jax.Array
    bias: jax.Array


def test_the_weights_of_a_network():
    def potential(x, p):
        h = jnp.stack([x])
        for layer in p["net"]["layers"]:
            h = jnp.tanh(layer.weights @ h + layer.bias)
        return p["net"]["gain"] * h[0]

    rng = np.random.default_rng(0)
    layers = [Layer(rng.normal(size=(2, 1)), rng.normal(size=2)), Layer(rng.normal(size=(1, 2)), np.zeros(1))]
    problem = string(potential, {"net": {"layers": layers, "gain": 1, "unused": None}})
    assert isinstance(problem.params["net"]["layers"][0], Layer) and "dict of 8 numbers" in repr(problem)
    # First-order perturbation theory: the gradient is that of the mean of V, weighted by the square of the mode.
    x, weights = np.polynomial.legendre.leggauss(40)
    x = np.pi * (x + 1) / 2
    density = weights * abs(je.eigenfunction(problem, lam := value(problem, 1.0))(x)[:, 0]) ** 2
    mean = jax.jit(jax.grad(lambda p: density @ jax.vmap(potential, (0, None))(x, p) / density.sum()))
    found = jax.grad(value)(problem, lam).params
    np.testing.assert_allclose(
        *(np.hstack([*map(np.ravel, jax.tree.leaves(p))]) for p in (found, mean(problem.params)))
    )


def test_integers_as_indices_and_counts():
    def potential(x, p):
        return p["levels"][p["index"]] + sum(p["step"] for _ in range(p["count"]))

    problem = string(potential, {"levels": [0.1, 0.2, 0.3], "index": 1, "count": 2, "step": 1})
    assert value(problem, 3.1) == pytest.approx(3.2, abs=1e-10)
    assert value(problem.with_params(index=2, count=3, step=0.5), 2.7) == pytest.approx(2.8, abs=1e-10)
    assert jax.grad(lambda step: value(problem.with_params(step=step), 3.1))(1.0) == pytest.approx(2, abs=1e-9)
    assert je.sweep(problem, 3.2, {"index": [0, 2]}).value == pytest.approx([3.1, 3.3], abs=1e-10)
    with pytest.raises(je.ProblemError, match="'index' as an index or a count"):
        problem.with_params(index=0.5)


@pytest.mark.slow
def test_an_idle_exponent_leaves_the_derivative_finite():
    def matrix(x, lam, p):
        return [[0, 1], [p["g"] * jnp.tanh(x) ** p["n"] - lam, 0]]

    problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), {"n": 2, "g": 20.0}, anchor=-1)
    # λ = g - s² with s(s + 1) = g.
    assert jax.grad(lambda g: value(problem.with_params(g=g), 4.0))(20.0) == pytest.approx(1 / 9, abs=1e-9)
    assert je.track(problem, 4.0, "g", [20.0, 30.0]).values == pytest.approx([4, 5], abs=1e-9)


def test_an_integer_differentiates_and_shares_code_with_other_values():
    problem = string(lambda x, p: p["reynolds"] / 100, {"reynolds": 140})
    assert jax.grad(value)(problem, 2.3).params["reynolds"] == pytest.approx(0.01, abs=1e-11)
    with compilations() as events:
        for reynolds in (140.5, 141, np.float32(140.5), np.int32(139)):
            assert value(problem.with_params(reynolds=reynolds), 2.3) == pytest.approx(1 + float(reynolds) / 100)
        assert not events
        jax.jit(lambda x: x + 1)(0)
        assert events


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["grad", "jit"])
def test_a_matrix_that_closes_over_a_traced_value(transform):
    def lowest(depth):
        def matrix(x, lam, p):
            return [[0, 1], [-depth / jnp.cosh(x) ** 2 - lam, 0]]

        return value(je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-2), -15.0)

    assert transform(jax.value_and_grad(lowest))(20.0) == pytest.approx((-16, -8 / 9), abs=1e-8)
