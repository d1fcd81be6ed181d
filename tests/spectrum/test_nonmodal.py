"""The resolvent, pseudospectra and transient growth.

Values called computed are from Chebyshev or Fourier collocation at two resolutions, with no code of the library.
"""

import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import sympy as sp
from problems import DIRICHLET

import jaxevans as je

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
slow, LINE = pytest.mark.slow, (-np.inf, np.inf)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)


def of_u(x, p):
    return [[1, 0]]


def _drift(x, lam, p):
    return [[0, 1], [lam / p["nu"], -p["speed"] / p["nu"]]]


def _well(x, lam, p):
    return [[0, 1], [lam - p["depth"] / jnp.cosh(x) ** 2, -p["speed"]]]


@pytest.fixture(scope="module")
def drift():
    return je.Problem(_drift, (0, 1), DIRICHLET, DIRICHLET, {"nu": 0.015, "speed": 1}, energy=of_u)


@pytest.fixture(scope="module")
def heat(drift):
    """Its eigenvalues are -n²."""
    return drift.with_params(nu=np.pi**-2, speed=0)


@pytest.fixture(scope="module")
def well():
    """Its spectrum is 4, 1 and the negative axis."""
    return je.Problem(_well, LINE, je.Decay(), je.Decay(), {"depth": 6, "speed": 0}, anchor=2, energy=of_u)


def assert_within(values, errors, exact, tol):
    """The stated errors cover the true ones, and meet the tolerance."""
    assert np.all(abs(values - exact) <= errors) and np.all(errors <= tol * exact)


def test_the_gain_of_a_drift_and_its_optimal_pair(drift):
    found = je.resolvent(drift, [[0, -5 + 5j, -10 + 20j]])
    np.testing.assert_allclose(found.gain, [[0.61734847, 11.898616, 2.5668554]], rtol=3e-8)  # computed
    found, x = pickle.loads(pickle.dumps(je.resolvent(drift, -5 + 5j))), (NODES + 1) / 2
    f, (u, slope) = found.forcing(x)[:, 0], found.response(x).T
    np.testing.assert_allclose(WEIGHTS @ abs(np.c_[f, u]) ** 2 / 2, [1, found.gain**2], rtol=1e-8)
    # The equation λu - Lu = f, tested with a function that vanishes at the walls.
    residual = ((-5 + 5j) * u - slope - f) * x * (1 - x) + 0.015 * slope * (1 - 2 * x)
    assert abs(WEIGHTS @ residual) < 1e-6 and "11.898615" in repr(found)
    assert [line.get_label() for line in je.plot.resolvent(found).lines] == ["forcing $Y_{0}$", "response $Y_{0}$"]


def test_a_self_adjoint_gain_is_one_over_the_distance_to_the_spectrum(heat):
    lams = np.array([2, -2.4, -9 + 0.1j, -30 - 4j])
    found = je.resolvent(heat, lams)
    assert_within(found.gain, found.error, 1 / abs(lams[:, None] + np.arange(1, 9) ** 2).min(axis=1), 1e-8)
    assert je.resolvent(heat, -4).gain == np.inf
    with pytest.raises(je.ProblemError, match="in the spectrum"):
        je.resolvent(heat, -4).forcing(0.5)
    with pytest.raises(je.ProblemError, match="one λ"):
        found.response(0.5)


def test_transient_growth_of_a_drift_and_of_heat(drift, heat):
    found = je.transient_growth(drift, [1, 0, 0.25])
    np.testing.assert_allclose(found.gains**0.5, [0.21555295, 1, 0.95061050], rtol=3e-8)  # computed
    assert (found.peak, found.peak_time) == (1, 0)
    found, x = pickle.loads(pickle.dumps(je.transient_growth(heat, [0.25, 1]))), np.linspace(0, 1, 9)
    assert_within(found.gains, found.errors, np.exp(-2 * found.times), 1e-6)
    np.testing.assert_allclose(found.initial(x)[:, 0], 2**0.5 * np.sin(np.pi * x), atol=1e-6)
    np.testing.assert_allclose(found.final(x)[:, 1], np.exp(-0.25) * 2**0.5 * np.pi * np.cos(np.pi * x), atol=1e-6)
    assert je.plot.transient_growth(found).lines[1].get_xydata().tolist() == [[0.25, found.peak]]
    assert len(je.plot.optimal_disturbance(found, components=(0, 1)).lines) == 4


def test_refusals_name_the_remedy(drift):
    def between_walls(matrix, right=DIRICHLET):
        return je.Problem(matrix, (0, 1), DIRICHLET, right, {"nu": 1, "speed": 0}, energy=of_u)

    for call, words in [
        (lambda: je.resolvent(je.Problem(_drift, (0, 1), DIRICHLET, DIRICHLET, drift.params), 1), "Pass energy="),
        (lambda: je.resolvent(drift, 1, energy=lambda x, p: [[1, 0, 0]]), "2 columns"),
        (lambda: je.resolvent(drift, 1, energy=lambda x, p: [[0, 0]]), "does not bound"),
        (lambda: je.resolvent(drift, np.nan), "no NaN"),
        (lambda: je.resolvent(between_walls(lambda x, lam, p: [[0, 1], [lam**2, 0]]), 1), "linear in λ"),
        (lambda: je.resolvent(between_walls(_drift, je.Wall(lambda lam, p: [[lam, 1]])), 1), "free of λ"),
        (lambda: je.transient_growth(drift, [-1, 1]), "none negative"),
        (lambda: je.transient_growth(je.models.poiseuille(), [1], energy=lambda x, p: jnp.eye(4)), "phase speed"),
        (lambda: je.pseudospectra(drift, je.Circle(0, 1), 5), "Rectangle"),
    ]:
        with pytest.raises(je.ProblemError, match=words):
            call()


@slow
def test_energies_that_are_not_just_what_lambda_multiplies(heat):
    # The modes are orthogonal in this norm too. A forcing without a derivative of its own would gain more.
    found = je.resolvent(heat, 2, energy=lambda x, p: jnp.eye(2))
    assert_within(found.gain, found.error, 1 / 3, 1e-8)
    with pytest.raises(je.ProblemError, match="does not bound"):
        je.resolvent(heat, 2, energy=lambda x, p: [[1.0 * (x > 0.3), 0]])
    with pytest.raises(je.ProblemError, match="check its sign"):
        je.transient_growth(heat.with_params(nu=-0.1), [0.25, 1])


@slow
def test_derivatives_of_the_gain(heat):
    def gain(nu, lam):  # 1 / |λ + νπ²|
        return je.resolvent(heat.with_params(nu=nu), lam).gain

    def exact(nu, lam):
        return 1 / abs(lam + nu * np.pi**2)

    wanted = jax.grad(exact, (0, 1))(0.12, 1 + 2j)
    np.testing.assert_allclose(jax.grad(gain, (0, 1))(0.12, 1 + 2j), wanted, rtol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.grad(gain, (0, 1)))(0.12, 1 + 2j), wanted, rtol=1e-8)
    # On the mesh that was made for the known parameters, this mode is lost, and no number may be given.
    found = jax.vmap(gain)(jnp.array([0.12, 1e-5]), jnp.array([1 + 2j, -30 + 0.01j]))
    assert found[0] == pytest.approx(exact(0.12, 1 + 2j), rel=1e-8) and np.isnan(found[1])
    with pytest.raises(je.ProblemError, match="first derivatives"):
        jax.hessian(gain)(0.12, 1 + 2j)


@slow
def test_a_map_and_its_picture(heat):
    found = pickle.loads(pickle.dumps(je.pseudospectra(heat, je.Rectangle(-12 - 2j, 2 + 3j), (26, 29))))
    assert found.lams[0, 0] == -12 - 2j and found.lams[-1, 0] == -12 + 3j and found.gains.shape == (26, 29)
    distances = abs(found.lams[..., None] + np.arange(1, 9) ** 2).min(axis=-1)
    on = distances < 1e-12
    assert on.sum() == 3 and np.isinf(found.gains[on]).all()
    assert_within(found.gains[~on], found.errors[~on], 1 / distances[~on], 1e-3)
    np.testing.assert_allclose(np.sort(je.plot.pseudospectra(found).lines[0].get_xdata()), [-9, -4, -1], rtol=1e-6)


@slow
def test_the_line_with_its_essential_spectrum(well):
    found = je.resolvent(well, [1.5, -3 + 0.5j, -2])
    assert_within(found.gain[:2], found.error[:2], 2.0, 1e-6)
    assert found.gain[2] == np.inf
    x = np.linspace(-30, 30, 13)
    np.testing.assert_allclose(abs(je.resolvent(well, 4.5).forcing(x)[:, 0]), 0.75**0.5 / np.cosh(x) ** 2, atol=1e-6)
    # u″ + u′ is normal, with the parabola ik - k² as its spectrum. Inside that, no mode decays to the left.
    lams, k = np.array([1 + 1j, -4 + 0.5j]), np.linspace(-3, 3, 600_001)[:, None]
    found = je.resolvent(well.with_params(depth=0, speed=1), lams, tol=1e-5)
    np.testing.assert_allclose(found.gain, 1 / abs(1j * k - k**2 - lams).min(axis=0), rtol=1e-8)
    with pytest.raises(je.ProblemError, match="weighted"):
        je.resolvent(well, 2, energy=lambda x, p: [[jnp.exp(x), 0]])


@slow
def test_growth_on_the_line(well):
    for depth, rate in ((6, 4), (-1, 0)):  # A barrier has no eigenvalue, and very long waves keep their energy.
        found = je.transient_growth(well.with_params(depth=depth), [0.5, 1])
        assert_within(found.gains, found.errors + 1e-14, np.exp(2 * rate * found.times), 1e-6)


@slow
def test_an_oscillator_that_is_not_normal():
    problem = je.Problem(lambda x, lam, p: [[0, 1], [lam + 1j * x**2, 0]], LINE, je.Decay(), je.Decay(), energy=of_u)
    found = je.resolvent(problem, [0, -3 - 2j, -10 - 10j])
    np.testing.assert_allclose(found.gain, [1.11746995, 2.20733426, 117.370655], rtol=1e-8)  # computed
    np.testing.assert_allclose(je.transient_growth(problem, [0.5, 2]).gains ** 0.5, [0.86712723, 0.28871105], rtol=1e-7)


@slow
def test_a_singular_end_and_energies_in_sympy():
    r, lam, size, u = *sp.symbols("r lambda size"), sp.Function("u")
    equation = u(r).diff(r, 2) + u(r).diff(r) / r - lam * u(r)
    disk = je.from_sympy(equation, [u(r)], (r, 0, size), lam, [u(size)], {size: 1}).with_params(size=2)
    found = je.resolvent(disk, 1j, energy=[sp.sqrt(r) * u(r)])
    assert found.gain == pytest.approx(1 / abs(1j + (2.404825557695773 / 2) ** 2), rel=1e-9)  # the first zero of J₀
    assert abs(found.forcing(0.0)[0]) == pytest.approx(1 / (2**0.5 * 0.5191474972894669), rel=1e-5)  # J₁ there
    ring = je.from_sympy(
        u(r).diff(r, 2) - lam * u(r),
        [u(r)],
        (r, 0, 1),
        lam,
        [u(0) + u(1), u(r).diff(r).subs(r, 0) + u(r).diff(r).subs(r, 1)],
    )
    assert je.resolvent(ring, 1).gain == pytest.approx(1 / (1 + np.pi**2), rel=1e-9)


@slow
def test_plane_poiseuille_flow():
    """All computed."""
    streaks, waves = je.models.channel(1000, 0, 2.044), je.models.channel(1000, 1, 0)
    np.testing.assert_allclose(je.resolvent(streaks, [0, -0.1j]).gain, [3120.0553, 59.998592], rtol=3e-8)
    np.testing.assert_allclose(je.resolvent(waves, [-0.35j, -0.8j]).gain, [69.201900, 21.042333], rtol=3e-8)
    found = je.transient_growth(waves, [5, 10, 20])
    np.testing.assert_allclose([*found.gains, found.peak], [3.9527284, 6.7878449, 2.4233082, 6.8323415], rtol=1e-7)
    found = je.transient_growth(streaks, [5, 10, 20, 200])
    np.testing.assert_allclose([*found.gains[:3], found.peak], [9.5915913, 26.953666, 71.030766, 196.17448], rtol=1e-7)
    assert found.peak_time == pytest.approx(75.700, abs=1e-3)
    energies = [WEIGHTS @ abs(f(NODES)[:, [0, 2, 3]]) ** 2 for f in (found.initial, found.final)]
    np.testing.assert_allclose(np.sum(energies, axis=1), [1, found.peak], rtol=1e-6)
    assert energies[0][0] < 0.01 and energies[1][0] > 0.99 * found.peak  # Rolls turn into streaks.


@slow
def test_the_same_flow_by_its_vorticity():
    def matrix(y, lam, p):
        a, r = p["alpha"], p["reynolds"]
        return [[0, 1, 0, 0], [a**2, 0, 1, 0], [0, 0, 0, 1], [2j * a * r, 0, a**2 + r * (lam + 1j * a * (1 - y**2)), 0]]

    def gain(alpha):
        return je.resolvent(flow.with_params(alpha=alpha), -0.35j).gain

    wall, params = je.Wall(np.eye(4)[:2]), {"alpha": 1, "reynolds": 1000}
    flow = je.Problem(matrix, (-1, 1), wall, wall, params, energy=lambda y, p: [[p["alpha"], 0, 0, 0], [0, 1, 0, 0]])
    value, slope = jax.value_and_grad(gain)(1.0)
    assert value == pytest.approx(69.201900, rel=3e-8)  # computed
    assert slope == pytest.approx((gain(1 + 1e-5) - gain(1 - 1e-5)) / 2e-5, rel=1e-6)
