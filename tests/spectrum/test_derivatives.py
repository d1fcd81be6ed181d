"""Derivatives of `refine(...).value` in the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevans as je

WAVE = je.models.boussinesq()


def boussinesq(c):
    """Exactly (√3/4)(1 - 4c²). The far field depends on c."""
    return je.refine(WAVE.with_params(c=c), 0.16).value.real


@pytest.mark.slow
def test_reverse_and_second_order():
    first, second = jax.jvp(jax.grad(boussinesq), (0.4,), (1.0,))
    assert first == pytest.approx(-2 * 3**0.5 * 0.4, abs=1e-8)
    assert second == pytest.approx(-2 * 3**0.5, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(  # differences of eigenvalues from SciPy's DOP853, good to 1e-7
    ("name", "slope"),
    [
        ("reynolds", 1.45492251e-4 + 1.30168776e-5j),
        ("epsilon", 0.0200389 + 0.54969002j),
        ("gamma", -0.0336469 - 0.13511545j),
    ],
)
def test_forward_on_ekman(name, slope):
    layer = je.models.ekman()
    tangent = {other: float(other == name) for other in layer.params}
    found = jax.jvp(lambda p: je.refine(layer.with_params(**p), 0.002 - 0.117j).value, (layer.params,), (tangent,))
    assert abs(found[1] - slope) < 1e-7


@pytest.mark.slow
def test_through_the_computed_front():
    # Differences of eigenvalues from SciPy's DOP853, each with its own front.
    front = je.models.autocatalysis()
    slope = jax.jvp(lambda m: je.refine(front.with_params(m=m), 0.02 + 0.09j).value, (9.0,), (1.0,))[1]
    assert abs(slope - (0.0255162 - 0.0143278j)) < 1e-6


# Eady's problem with the upper wall moving at the speed u: p″ = k²p, p + λp′ = 0 at 0, p + (λ - u)p′ = 0 at 1.
EADY = je.Problem(
    lambda x, lam, p: [[0, 1], [p["k"] ** 2, 0]],
    (0, 1),
    je.Wall(lambda lam, p: [[1, lam]]),
    je.Wall(lambda lam, p: [[1, lam - p["u"]]]),
    {"k": 1.6, "u": 1.0},
)


def eady_exact(p):
    return p["u"] / 2 + 1j * jnp.sqrt(p["u"] / (p["k"] * jnp.tanh(p["k"])) - p["u"] ** 2 / 4 - 1 / p["k"] ** 2)


@pytest.mark.slow
def test_through_walls_under_jit_and_vmap_with_a_mesh():
    mesh = je.choose_mesh(EADY, 0.5 + 0.2j)
    batch = {"k": jnp.array([1.2, 1.6, 2.0]), "u": jnp.array([1.0, 1.1, 0.9])}

    def growth(p):
        # From the root itself Newton's method has nothing to do, so no derivative can come through its iterations.
        guess = jax.lax.stop_gradient(eady_exact(p)) + jnp.where(p["u"] == 1, 0, 0.05)
        return je.refine(EADY.with_params(**p), guess, mesh=mesh).value.imag

    found = jax.jit(jax.vmap(jax.value_and_grad(growth)))(batch)
    exact = jax.vmap(jax.value_and_grad(lambda p: eady_exact(p).imag))(batch)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), atol=1e-9)


def test_a_multiple_eigenvalue_has_no_derivative():
    # At k = 1 the two roots meet at u/2 when u²/4 - u coth 1 + 1 = 0.
    u = 2 * np.tanh(0.5)
    with pytest.raises(je.ProblemError, match="multiple"):
        jax.jvp(lambda u: je.refine(EADY.with_params(k=1.0, u=u), 0.5 + 0.01j, tol=1e-5).value, (u,), (1.0,))


MODES = np.arange(1, 51)


def potential(x, lam, p):
    return [[0, 1], [p["mean"] + p["cosines"] @ jnp.cos(MODES * x) - lam, 0]]


@pytest.mark.slow
def test_inverse_design_of_a_potential():
    box = je.Problem(potential, (0, np.pi), je.Wall([[1, 0]]), je.Wall([[1, 0]]), {"mean": 0, "cosines": np.zeros(50)})
    targets, mesh = np.array([1.5, 3.6, 9.8]), np.linspace(0, np.pi, 257)

    def loss(params, guess):
        values = je.refine(box.with_params(**params), guess, mesh=mesh).value.real
        return jnp.sum((values - targets) ** 2), values

    optimizer = optax.sgd(0.3, momentum=0.65)

    @jax.jit
    def step(params, state, guess):
        grad, values = jax.grad(loss, has_aux=True)(params, guess)
        updates, state = optimizer.update(grad, state)
        return optax.apply_updates(params, updates), state, values, grad

    params, values = jax.tree.map(jnp.asarray, box.params), jnp.array([1.0, 4.0, 9.0], float)
    state = optimizer.init(params)
    # In the empty box, first-order perturbation theory gives dλₙ = d mean - d cosines[2n]/2.
    grad, misses = step(params, state, values)[3], np.array([1, 4, 9]) - targets
    np.testing.assert_allclose(grad["cosines"], np.pad(np.kron(-misses, [0, 1]), (0, 44)), atol=1e-8)
    np.testing.assert_allclose(grad["mean"], 2 * misses.sum(), atol=1e-8)
    for _ in range(100):
        params, state, values, _ = step(params, state, values)

    # An independent check, by Galerkin's method in sines.
    x, n = (np.arange(1000) + 0.5) * np.pi / 1000, np.arange(1, 121)
    v, sines = (
        float(params["mean"]) + np.asarray(params["cosines"]) @ np.cos(np.outer(MODES, x)),
        np.sin(np.outer(n, x)),
    )
    np.testing.assert_allclose(np.linalg.eigvalsh(np.diag(n**2) + sines * v @ sines.T / 500)[:3], targets, atol=1e-7)
