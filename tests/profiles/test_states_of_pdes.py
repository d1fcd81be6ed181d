"""`from_pde` on a domain, with a frequency, with rough end states, and at a uniform state."""

import pickle

import jax
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sympy import Abs, I, oo

import jaxevans as je

pytestmark = [pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")]
slow = pytest.mark.slow

x, y, t, mu, length = sp.symbols("x y t mu length")
u, v = sp.Function("u")(x, t), sp.Function("v")(x, t)
X = np.linspace(-10, 10, 41)
BRATU = u.diff(t) - u.diff(x, 2) - mu * sp.exp(u)
PITCHFORK = u.diff(t) - u.diff(x, 2) - mu * u + u**3
LUGIATO = u.diff(t) + (1 + 4 * I) * u - I * u.diff(x, 2) - I * Abs(u) ** 2 * u - mu


def between_walls(equation, end, params, **options):
    return je.from_pde(
        equation, [u], params=params, domain=(x, 0, end), conditions=[u.subs(x, 0), u.subs(x, end)], **options
    )


def test_bratu():
    """By collocation at two resolutions."""
    lower = between_walls(BRATU, 1, {mu: 1})
    assert abs(je.refine(pickle.loads(pickle.dumps(lower)), -8).value + 8.739710971) < 1e-9
    assert repr(je.wave_profile(lower)).startswith("Steady state") and np.isnan(je.wave_profile(lower)(1.1))


@slow
def test_bratus_upper_branch_and_fold():
    upper = between_walls(BRATU, 1, {mu: 1}, guess=4 * sp.sin(sp.pi * x))
    assert_allclose(je.stability(upper).unstable.values, [28.873091093], rtol=0, atol=1e-8)
    with pytest.raises(je.ConvergenceError, match=r"mu = 3.513830719.*fold"):
        upper.with_params(mu=4)


@slow
def test_a_branch_that_ends_on_the_zero_state_has_no_fold():
    with pytest.raises(je.ConvergenceError, match=r"near mu = (1|0\.99\d*|1\.00\d*)\. ") as error:
        between_walls(PITCHFORK, sp.pi, {mu: 2}, guess=sp.sin(x)).with_params(mu=0.5)
    assert "fold" not in str(error.value)
    with pytest.warns(je.AccuracyWarning, match="far from the guess: it is constant"):
        between_walls(PITCHFORK, sp.pi, {mu: 0.5}, guess=sp.sin(x))


@slow
def test_a_parameter_moves_an_end():
    zero = between_walls(PITCHFORK, length, {mu: 2, length: 1})
    value, slope = jax.value_and_grad(lambda b: je.refine(zero.with_params(length=b), 1.0).value.real)(3.0)
    assert_allclose([value, slope], [2 - np.pi**2 / 9, 2 * np.pi**2 / 27], rtol=1e-9)


@slow
def test_a_ground_state_round_an_axis():
    equation = I * u.diff(t) + u.diff(x, 2) + 2 * u.diff(x) / x + Abs(u) ** 2 * u
    state = je.from_pde(equation, [u], domain=(x, 0, oo), guess=3 * sp.exp(-(x**2)), frequency=1)
    assert state.params == {"frequency": 1}
    assert_allclose(je.wave_profile(state)(0.0), [4.33738768, 0], rtol=0, atol=1e-8)  # by collocation
    # The equation's scaling makes λ proportional to the frequency.
    assert abs(je.refine(state.with_params(frequency=2), 10).value - 2 * 5.49906922) < 2e-8


@slow
def test_a_condensate_in_a_trap_sloshes_at_its_frequency():
    equation = I * u.diff(t) + u.diff(x, 2) / 2 - x**2 * u / 2 - Abs(u) ** 2 * u
    cloud = je.from_pde(equation, [u], domain=(x, -oo, oo), guess=sp.exp(-(x**2) / 4), frequency=-2)
    assert abs(je.refine(cloud.with_params(frequency=-5), 0.95j).value - 1j) < 1e-9  # Kohn's theorem


@slow
def test_nonlinear_and_dynamic_conditions():
    # The state is u = 3 - x, and a mode sin(kx) has -k² sin k + k cos k + 2 sin k = 0.
    conditions = [u.subs(x, 0) - 3, (u.diff(t) + u.diff(x) + u**4 / 16).subs(x, 1)]
    rod = je.from_pde(u.diff(t) - u.diff(x, 2), [u], domain=(x, 0, 1), conditions=conditions, guess=1)
    root = brentq(lambda k: (2 - k**2) * np.sin(k) + k * np.cos(k), 1, 2, xtol=1e-15)
    assert abs(je.refine(rod, -2).value + root**2) < 1e-10


@slow
def test_conditions_that_couple_the_ends():
    ring = [u.subs(x, 0) - u.subs(x, 7), u.diff(x).subs(x, 0) - u.diff(x).subs(x, 7)]
    shape = sp.cos(2 * sp.pi * x / 7) / 2
    state = je.from_pde(PITCHFORK, [u], params={mu: 1}, domain=(x, 0, 7), conditions=ring, guess=shape)
    train = je.from_pde(PITCHFORK, [u], params={mu: 1}, period=7, guess=shape)
    assert abs(je.refine(state, 0.6).value - je.refine(train, 0.6).value) < 1e-10


@slow
def test_a_conserved_mean_stays_the_guesss():
    equation = u.diff(t) + (u.diff(x, 2) + mu * u - u**3).diff(x, 2)
    walls = [u.diff(x, order).subs(x, end) for order in (1, 3) for end in (0, 8)]
    state = je.from_pde(
        equation, [u], params={mu: 1}, domain=(x, 0, 8), conditions=walls, guess=0.2 + sp.cos(sp.pi * x / 8)
    )
    points, weights = np.polynomial.legendre.leggauss(80)
    assert abs(weights @ np.asarray(je.wave_profile(state.with_params(mu=1.5))(4 + 4 * points))[:, 0] - 0.4) < 1e-6


@slow
def test_a_pinned_front_and_a_transverse_wavenumber():
    w = sp.Function("w")(x, y, t)
    # The last term vanishes on the front tanh x, and makes the operator ∂² - k² - 4 + 3.5 · 4.5 sech²x.
    equation = w.diff(t) - w.diff(x, 2) - w.diff(y, 2) - 2 * (w - w**3) + 9.75 * sp.sech(x) ** 2 * (sp.tanh(x) - w)
    front = je.from_pde(equation, [w], -1, 1, {"wavenumber": 0.5}, domain=(x, -oo, oo), guess=sp.tanh(x / 2))
    assert_allclose(je.wave_profile(front)(X)[:, 0], np.tanh(X), rtol=0, atol=1e-11)
    assert abs(je.refine(front, 7.5).value - (3.5**2 - 4 - 0.25)) < 1e-10


@slow
def test_a_frequency_is_computed():
    equation = u.diff(t) - (1 + I) * u.diff(x, 2) - mu * u - (-2 + 4 * I) * Abs(u) ** 2 * u
    pulse = je.from_pde(equation, [u], params={mu: 2}, guess=1.1 * sp.sech(x) ** (1 + 0.8 * I), frequency=1.7)
    wave = je.wave_profile(pulse)
    field = wave(X) @ np.array([1, 1j])
    assert_allclose(field / field[20], np.cosh(X) ** (-1 - 1j), rtol=0, atol=1e-11)
    assert abs(wave.frequency - 2) < 1e-11 and abs(je.wave_profile(pulse.with_params(mu=3)).frequency - 3) < 1e-11
    with pytest.raises(je.ProblemError, match="cannot turn"):
        je.from_pde(LUGIATO, [u], params={mu: 2}, frequency=1)


def background(forcing):
    """The least solution of (1 + 4i - i|u|²) u = forcing."""
    intensity = brentq(lambda s: s * (1 + (4 - s) ** 2) - forcing**2, 0, 1.3, xtol=1e-16)
    return forcing / (1 + 1j * (4 - intensity))


@slow
def test_a_rough_end_state_is_solved_for_and_followed():
    rough = 0.1 - 0.5 * I
    soliton = je.from_pde(LUGIATO, [u], rough, rough, {mu: 2}, guess=rough + (2.6 + 1.8 * I) * sp.sech(2.1 * x))

    def limit(forcing):
        return je.wave_profile(soliton.with_params(mu=forcing))(np.inf) @ np.array([1, 1j])

    value, slope = jax.jvp(limit, (2.6,), (1.0,))
    assert abs(value - background(2.6)) < 1e-14
    assert abs(slope - (background(2.6 + 1e-5) - background(2.6 - 1e-5)) / 2e-5) < 1e-8
    assert abs(je.refine(soliton.with_params(mu=2.6606), 4.5j).value - 4.549j) < 1e-3  # the Hopf point, by collocation


@slow
def test_a_uniform_state():
    state = je.from_pde(LUGIATO, [u], 0.13 - 0.5 * I, params={mu: 2}, profile=0.13 - 0.5 * I).with_params(mu=2.5)
    assert abs(je.wave_profile(state)(3.0) @ np.array([1, 1j]) - background(2.5)) < 1e-13
    assert je.stability(state).stable
    zero = je.from_pde(PITCHFORK + 2 * u.diff(x), [u], params={mu: 1}, profile=0)
    assert je.stability(zero.with_params(mu=0.3)).essential == pytest.approx(0.3, abs=1e-9)
    level = je.from_pde(u.diff(t) + u * u.diff(x) - u.diff(x, 2), [u], params={mu: 1}, profile=mu)
    assert je.wave_profile(level.with_params(mu=3))(0.0)[0] == pytest.approx(3, abs=1e-13)
