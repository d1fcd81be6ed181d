"""Travelling waves, against exact solutions and published numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxevans as je
from jaxevans.models.autocatalysis import autocatalysis
from jaxevans.models.nagumo import nagumo

X = np.concatenate([np.linspace(-70, 70, 1401), [-1e7, -1e3, 1e3, 1e7]])


def logistic(x):
    return (1 - np.tanh(x / 2)) / 2


def cubic(u, p):
    """Bistable between 0 and `top`, with the front top/(1 + exp(top·x/√2d)) of speed (top - 2a)√(d/2)."""
    return u * (p["top"] - u) * (u - p["a"])


def scaled_front(params, **options):
    return je.travelling_wave(cubic, diffusivity, top, 0, params, **options)


def diffusivity(p):
    return p["d"]


def top(p):
    return p["top"]


@pytest.fixture(scope="module")
def front():
    return scaled_front({"a": 0.5, "top": 2, "d": 3})


@pytest.mark.parametrize("a", [0.25, 0.5, 0.9, 0.0, -0.3])  # at a = -0.3 it is a pushed front into an unstable state
def test_nagumo_profile_and_speed(a):
    wave = je.wave_profile(nagumo(a))
    assert_allclose(wave.speed, (1 - 2 * a) / np.sqrt(2), rtol=0, atol=1e-12)
    assert_allclose(wave(X)[:, 0], logistic(X / np.sqrt(2)), rtol=0, atol=1e-13)


def test_nagumo_spectrum():
    assert abs(je.refine(nagumo(), 0.05).value) < 1e-10
    assert abs(je.refine(nagumo(wavenumber=0.3), -0.05).value + 0.09) < 1e-10
    assert abs(je.refine(nagumo(a=0.5), -0.35).value + 3 / 8) < 1e-10  # the second level of a Pöschl–Teller well


def test_profile_takes_any_shape_and_prints():
    wave = je.wave_profile(nagumo())
    assert wave(0).shape == (1,) and wave([[0, 1, 2]]).shape == (1, 3, 1)
    assert wave([-np.inf, np.inf]).tolist() == [[1], [0]]
    assert_allclose(jax.grad(lambda x: wave(x)[0])(0.0), -1 / np.sqrt(32), rtol=1e-11)
    assert "0.3535533906" in repr(wave)


@pytest.mark.parametrize("params", [{"a": 1e-3, "top": 1e-2, "d": 50}, {"a": 700, "top": 1e3, "d": 1e-3}])
def test_scales_need_no_guess(front, params):
    width = np.sqrt(2 * params["d"]) / params["top"]
    for problem in (scaled_front(params), front.with_params(**params)):
        wave = je.wave_profile(problem)
        assert_allclose(wave.speed, (params["top"] - 2 * params["a"]) * np.sqrt(params["d"] / 2), rtol=1e-11)
        assert_allclose(wave(X * width)[:, 0] / params["top"], logistic(X), rtol=0, atol=1e-12)


def test_a_poor_guess_is_enough():
    problem = scaled_front({"a": 0.25, "top": 1, "d": 1}, guess=lambda x: 1.0 if x < 30 else 0.0, speed=-2)
    assert_allclose(je.wave_profile(problem)(X)[:, 0], logistic(X / np.sqrt(2)), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_derivatives_to_second_order(front):
    def computed(values):
        wave = je.wave_profile(front.with_params(a=values[0], top=values[1], d=values[2]))
        return wave.speed + wave(0.7)[0] + wave(-1e5)[0]

    def exact(values):
        a, top, d = values
        return (top - 2 * a) * jnp.sqrt(d / 2) + top / (1 + jnp.exp(top * 0.7 / jnp.sqrt(2 * d))) + top

    def derivatives(function):
        return jax.jacfwd(lambda values: (jax.grad(function)(values),) * 2, has_aux=True)(np.array([0.4, 1.5, 2.0]))

    for found, expected in zip(derivatives(computed), derivatives(exact)):
        assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_traced_failure_is_nan():
    # Below a = -1/2 the front is pulled, and the equation selects no speed.
    speeds = jax.jit(jax.vmap(lambda a: je.wave_profile(nagumo(a)).speed))(np.array([0.1, -0.8]))
    assert_allclose(speeds, [0.8 / np.sqrt(2), np.nan], rtol=1e-12)
    with pytest.raises(je.ConvergenceError, match=r"from a = 0.25 to a = -0.8.*fixed_speed"):
        nagumo(-0.8)


def test_fisher_front_at_a_fixed_speed():
    problem = je.travelling_wave(lambda u, p: u * (1 - u), 1, 1, 0, speed=2, fixed_speed=True)
    wave = je.wave_profile(problem.with_params(speed=5 / np.sqrt(6)))
    shift = np.sqrt(6) * np.log(wave(0.0)[0] ** -0.5 - 1)
    # Ablowitz and Zeppetella's solution.
    assert_allclose(wave(X)[:, 0], logistic((X + shift) / np.sqrt(6)) ** 2, rtol=0, atol=1e-12)
    with pytest.raises(je.ProblemError, match="does not invade an unstable state"):
        problem.with_params(speed=-1)


@pytest.mark.slow
def test_standing_pulse():
    def reaction(u, p):
        return p["g"] * u**3 - u

    problem = je.travelling_wave(reaction, 1, 0, 0, {"g": 1})
    wave = je.wave_profile(problem)
    assert abs(wave.speed) < 1e-13
    assert_allclose(wave(X[:-4])[:, 0], np.sqrt(2) / np.cosh(X[:-4]), rtol=0, atol=1e-12)
    with pytest.raises(je.ConvergenceError, match="No travelling wave"):
        je.travelling_wave(reaction, 1, 0, 0, {"g": -1}, guess=np.sinc)


def test_a_kink_in_the_reaction_is_resolved_and_named():
    with pytest.warns(je.AccuracyWarning, match=r"kink near u = \[0.[23]"):
        problem = je.travelling_wave(lambda u, p: jnp.maximum(u - 0.3, 0) * (1 - u), 1, 1, 0)
    wave, x = je.wave_profile(problem), np.linspace(-60, 10, 70001)
    u = np.asarray(wave(x))[:, 0]
    # Integrating the wave equation over the line shows that the speed is the total rate of reaction.
    assert abs(np.trapezoid(np.maximum(u - 0.3, 0) * (1 - u), x) - wave.speed) < 1e-7


def fitzhugh_nagumo(state, p):
    u, w = state
    return [u * (1 - u) * (u - 0.1) - w, p["epsilon"] * (u - w)]


@pytest.mark.slow
def test_pulse_with_a_component_that_does_not_diffuse():
    from scipy.integrate import solve_ivp

    problem = je.travelling_wave(
        fitzhugh_nagumo, [1, 0], 0, 0, {"epsilon": 0.005}, guess=lambda x: [np.exp(-(x**2) / 200), 0], speed=0.5
    )
    speed = float(je.wave_profile(problem).speed)

    def escape(c):
        """Shooting backwards along the stable manifold, which turns one way or the other on either side of c."""
        rates, vectors = np.linalg.eig([[0, 0, 1], [-0.005 / c, 0.005 / c, 0], [0.1, 1, -c]])
        start = vectors[:, rates.real.argmin()].real

        def slope(_, y):
            f = fitzhugh_nagumo(y[:2], {"epsilon": 0.005})
            return [y[2], -f[1] / c, -f[0] - c * y[2]]

        def gone(_, y):
            return abs(y[0]) - 2

        gone.terminal = True
        path = solve_ivp(slope, (0, -300), 1e-9 * start / start[0], "DOP853", events=gone, rtol=1e-13, atol=1e-22)
        return path.y[0, -1]

    assert escape(speed - 1e-10) * escape(speed + 1e-10) < 0
    u, lam = je.wave_profile(problem)(3.0)[0], 0.2 + 0.7j
    expected = [[0, 0, 1], [-0.005 / speed, (lam + 0.005) / speed, 0], [lam + 4 + 3 * u**2 - 2.2 * u + 0.1, 1, -speed]]
    assert_allclose(problem.with_params(wavenumber=2)._system.sample(3.0, lam), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "delta, m, speed",  # by shooting with SciPy's DOP853, except the last, which is exact
    [(0.1, 8, 0.3178601770), (0.1, 8.37019718, 0.3080350382), (0.1, 9, 0.2928307272), (1, 2, 0.5**0.5)],
)
def test_autocatalytic_speed(delta, m, speed):
    assert abs(je.wave_profile(autocatalysis(delta, m)).speed - speed) < 2e-10


@pytest.mark.parametrize("delta, m", [(0.01, 2), (0.01, 20), (10, 2), (10, 20), (0.3, 2.5), (1e-3, 60)])
def test_autocatalytic_front_far_from_the_default(delta, m):
    wave = je.wave_profile(autocatalysis(delta, m))
    s = np.linspace(-12, 12, 6001)
    u, v = np.asarray(wave(np.sinh(s))).T
    # Integrating the equation for v over the line shows that the speed is the total rate of reaction.
    assert_allclose(np.trapezoid(u * abs(v) ** m * np.cosh(s), s), wave.speed, rtol=1e-10)
    assert min(u.min(), v.min()) > -1e-14


def test_autocatalytic_eigenvalues():
    # By shooting with SciPy's DOP853 and by Chebyshev collocation, which agree.
    assert abs(je.refine(autocatalysis(m=8), -0.0104 + 0.1056j).value - (-0.0104018442 + 0.1056063790j)) < 1e-8
    assert abs(je.refine(autocatalysis(), 0.02 + 0.09j).value - (0.0166717359 + 0.0939994517j)) < 1e-8


def test_cubic_autocatalysis_turns_unstable_to_long_transverse_waves():
    def curvature(delta):
        """The coefficient of k² in λ, extrapolated to k = 0."""
        coarse, fine = (je.refine(autocatalysis(delta, 2, wavenumber=k), 0.0).value.real / k**2 for k in (0.02, 0.01))
        return (4 * fine - coarse) / 3

    assert curvature(2.2995) < 0 < curvature(2.3005)  # the published threshold is δ = 2.300


def test_models_share_their_structure():
    assert autocatalysis(0.2, 8)._structure == autocatalysis()._structure


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((cubic, 1, 0.9, 0), {}, r"left_state = \[0.9\] is not an equilibrium"),
        ((cubic, -1, 1, 0), {}, "not negative"),
        ((cubic, 0, 1, 0), {}, "At least one must be positive"),
        ((cubic, np.eye(2), 1, 0), {}, "Cross-diffusion"),
        ((cubic, [1, 1], [1, 1, 1], 0), {}, "one entry a component"),
        ((lambda u, p: [u[0], u[0]], 1, 1, 0), {}, "returns 2 values"),
        ((lambda u, p: np.sin(u), 1, 1, 0), {}, "jax.numpy"),
        ((lambda u, p: p["b"] * u, 1, 1, 0), {}, "reads the parameter 'b'"),
        ((lambda u, p: 1j * u, 1, 1, 0), {}, "must be real"),
        ((cubic, [1, 1], 0, 0), {}, "pulse.*guess"),
        ((cubic, 1, 1, 0), {"guess": lambda x: logistic(-x)}, "must go from left_state"),
        ((cubic, 1, 1, 0), {"guess": lambda x: [x, x]}, "1 components"),
        ((cubic, 1, 1, 0), {"guess": [1, 0]}, "must be a function"),
        ((cubic, 1, 1, 0), {"fixed_speed": True}, "needs the `speed`"),
        ((cubic, 1, 1, 0), {"fixed_speed": True, "speed": 1}, "cannot be chosen"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(je.ProblemError, match=message):
        je.travelling_wave(*arguments, {"a": 0.25, "top": 1}, **options)


def test_other_refusals(front):
    with pytest.raises(je.ProblemError, match="changes its order"):
        front.with_params(d=0)
    with pytest.raises(je.ProblemError, match="with_params"):
        jax.jit(lambda a: scaled_front({"a": a, "top": 1, "d": 1}))(0.3)
    with pytest.raises(je.ProblemError, match="m >= 2"):
        autocatalysis(m=1)
    with pytest.raises(je.ProblemError, match="no computed wave"):
        je.wave_profile(je.Problem(lambda x, lam, p: [[lam]], (0, 1), je.Wall([[1]]), je.Wall([])))


def test_any_units():
    problem = je.travelling_wave(lambda u, p: p["r"] * (u - u**3), 0.03, -1, 1, {"r": 3e-8})
    found = je.eigenvalues(problem, je.Circle(-2e-8, 3e-8)).values
    assert_allclose(np.sort(found.real) / 3e-8, [-1.5, 0], rtol=0, atol=1e-9)


def test_parameters_may_be_a_pytree_and_functions_are_frozen():
    gain = [1.0]

    def reaction(u, p):
        return gain[0] * u * (1 - u) * (u - p["model"]["roots"][p["which"]]) * sum(1 / 2 for _ in range(p["count"]))

    front = je.travelling_wave(reaction, 1, 1, 0, {"model": {"roots": np.array([0.1, 0.3])}, "which": 1, "count": 2})
    gain[0] = 4.0

    def speed(model):
        return je.wave_profile(front.with_params(model=model)).speed

    value, slope = jax.value_and_grad(speed)({"roots": np.array([0.1, 0.2])})
    assert_allclose([value, *slope["roots"]], [0.6 / np.sqrt(2), 0, -np.sqrt(2)], rtol=0, atol=1e-11)
    with pytest.raises(je.ProblemError, match="Call travelling_wave again"):
        front.with_params(count=3)
