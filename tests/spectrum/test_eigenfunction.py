import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, orr_sommerfeld, oscillator, string, well

import jaxevans as je

X = np.array([-60, -25, -9, -2.2, -0.4, 0.3, 1, 5, 14, 33])
SHAPES = {
    -16: lambda s, t: s**4,
    -9: lambda s, t: s**3 * t,
    -4: lambda s, t: s**2 * (7 * t**2 - 1),
    -1: lambda s, t: s * t * (7 * t**2 - 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("lam", SHAPES)
def test_the_modes_of_the_well_relative_to_their_size_in_the_tails(lam):
    mode = je.eigenfunction(well(), lam * 1.001)
    ratio = mode(X)[:, 0] / SHAPES[lam](1 / np.cosh(X), np.tanh(X))
    np.testing.assert_allclose(ratio, ratio[5], rtol=1e-8)
    assert mode.multiplicity == 1 and mode.residual < 1e-10
    assert abs(mode(np.linspace(-3, 3, 999))[:, 0]).max() == pytest.approx(1, abs=1e-2)


@pytest.mark.slow
def test_shapes_derivatives_and_the_ends():
    mode = je.eigenfunction(string(), 4)
    assert mode(1.0).shape == (2,) and mode(np.ones((3, 4))).shape == (3, 4, 2)
    x = np.linspace(0, np.pi, 7)
    np.testing.assert_allclose(mode(x) / mode(0)[1], np.c_[np.sin(2 * x) / 2, np.cos(2 * x)], atol=1e-12)
    np.testing.assert_allclose(jax.jacfwd(mode)(1.0)[0], mode(1.0)[1], rtol=1e-12)
    with pytest.raises(je.ProblemError, match="outside"):
        mode(4.0)
    with pytest.raises(je.ConvergenceError, match="not near an eigenvalue"):
        je.eigenfunction(string(), 6)


def test_an_unbounded_potential():
    x = np.linspace(-8, 8, 41)
    u = je.eigenfunction(oscillator(), 5)(x)[:, 0]
    np.testing.assert_allclose(u / -u[20], (2 * x**2 - 1) * np.exp(-(x**2) / 2), atol=1e-10)


@pytest.mark.slow
def test_a_stiff_mode_has_its_parity_and_meets_the_walls():
    y = np.linspace(-1, 1, 41)
    phi = je.eigenfunction(orr_sommerfeld(), 0.964630915451 - 0.035167277631j)(y)
    np.testing.assert_allclose(phi[:, 0], -phi[::-1, 0], atol=1e-7)
    assert abs(phi[[0, -1], :2]).max() < 1e-12 < 0.5 < abs(phi[:, 0]).max()


@pytest.mark.slow
def test_a_double_eigenvalue_has_a_basis():
    def matrix(x, lam, p):
        return jnp.kron(jnp.array([[0, 1], [-lam, 0]]), jnp.eye(2))

    wall = je.Wall(np.eye(4)[:2])
    mode = je.eigenfunction(je.Problem(matrix, (0, np.pi), wall, wall), 1)
    assert mode.multiplicity == 2 and np.linalg.cond(mode.basis(1.0)) < 100
    np.testing.assert_allclose(mode.basis(0.5)[:2] / np.sin(0.5), mode.basis(1.0)[:2] / np.sin(1.0), atol=1e-10)


def test_a_jump_at_an_interface():
    kink = je.Interface(0.0, [[1, 0], [-4, 1]])
    problem = je.Problem(lambda x, lam, p: [[0, 1], [-lam, 0]], (-np.inf, 20), je.Decay(), DIRICHLET, None, -1, [kink])
    x = np.array([-30, -1, -1e-9, 1e-9, 2])
    exact = np.exp(-2 * abs(x))[:, None] * np.c_[np.ones(5), -2 * np.sign(x)]
    np.testing.assert_allclose(je.eigenfunction(problem, -4)(x), exact, rtol=1e-9)


@pytest.mark.slow
def test_a_real_guess_for_a_stiff_complex_eigenvalue():
    mode = je.eigenfunction(je.models.poiseuille(), 0.2375)
    assert mode.eigenvalue == pytest.approx(0.23752649 + 0.00373967j, abs=1e-8)  # Orszag (1971)


def _drifting_well(**params):
    """With a = depth and z = x - shift, the ground state is sech(z)^a exp(i drift z) at λ = -a²."""

    def matrix(x, lam, p):
        potential = -p["depth"] * (p["depth"] + 1) / jnp.cosh(x - p["shift"]) ** 2
        return [[0, 1], [potential - lam + p["drift"] ** 2, 2j * p["drift"]]]

    return je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), params, -9)


def test_a_mode_is_one_at_its_peak():
    mode = je.eigenfunction(_drifting_well(depth=2, shift=0.37, drift=0.8), -4)
    np.testing.assert_allclose(mode(X)[:, 0], np.exp(0.8j * (X - 0.37)) / np.cosh(X - 0.37) ** 2, rtol=1e-8)


@pytest.mark.slow
def test_derivatives_of_a_mode_in_the_parameters_even_beyond_the_mesh():
    problem, p = _drifting_well(depth=2, shift=0.37, drift=0.8), {"depth": 2.0, "shift": 0.37, "drift": 0.8}

    def exact(p):
        return jnp.exp(1j * p["drift"] * (X - p["shift"])) / jnp.cosh(X - p["shift"]) ** p["depth"]

    def computed(p):
        return je.eigenfunction(problem.with_params(**p), -4)(X)[:, 0]

    along = {"depth": 1.0, "shift": -0.7, "drift": 0.4}
    np.testing.assert_allclose(jax.jvp(computed, (p,), (along,)), jax.jvp(exact, (p,), (along,)), rtol=1e-7)
    found, wanted = (jax.grad(lambda p, f=f: f(p)[6].imag)(p) for f in (computed, exact))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-7)
    with pytest.raises(je.ProblemError, match="jit"):
        jax.jit(computed)(p)
    with pytest.raises(je.ProblemError, match="adjoint"):
        jax.grad(lambda a: je.eigenfunction(problem.with_params(depth=a), -4).adjoint(0.0)[0].real)(2.0)


@pytest.mark.slow
def test_derivatives_of_a_mode_in_the_order_of_a_singular_end():
    def matrix(r, lam, p):  # the ground state is r^m exp(-r²/2), which peaks at r = √m
        return [[0, 1], [p["m"] ** 2 / r**2 + r**2 - lam, -1 / r]]

    problem = je.Problem(matrix, (0, np.inf), je.Regular(), je.Decay(), {"m": 1.5}, -1)
    r = np.array([0.02, 0.3, 1, 2.5])
    found = jax.jvp(lambda m: je.eigenfunction(problem.with_params(m=m), 5)(r)[:, 0], (1.5,), (1.0,))
    wanted = jax.jvp(lambda m: (r / jnp.sqrt(m)) ** m * jnp.exp((m - r**2) / 2), (1.5,), (1.0,))
    np.testing.assert_allclose(found, wanted, rtol=1e-7)
