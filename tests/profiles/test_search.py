"""What `travelling_wave` and `from_pde` share: the guesses, the guards, and following a wave."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import jaxevans as je

pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
slow = pytest.mark.slow

x, t, a = sp.symbols("x t a")
u, v = sp.Function("u")(x, t), sp.Function("v")(x, t)
X = np.linspace(-20, 20, 81)
KDV = u.diff(t) + u * u.diff(x) + u.diff(x, 3)
SWIFT = u.diff(t) + 1.3 * u + 2 * u.diff(x, 2) + u.diff(x, 4) - 1.8 * u**2 + u**3


def both(source, *states, **options):
    """The same wave by each builder."""
    yield je.travelling_wave(lambda u, p: source(u, p["a"]), 1, *states, {"a": 0.25}, **options)
    yield je.from_pde(u.diff(t) - u.diff(x, 2) - source(u, a), [u], *states, {a: 0.25}, **options)


@slow
def test_a_table_as_the_guess_and_a_rough_state():
    for front in both(lambda u, a: u * (4 * a - u) * (u - 0.3), 0.98, 0, guess=(X, 1 / (1 + np.exp(X)))):
        wave = je.wave_profile(front.with_params(a=0.5))
        assert_allclose([wave.speed, wave(-np.inf)[0]], [1.4 / 2**0.5, 2], rtol=1e-12)


@slow
def test_a_result_far_from_its_guess_draws_a_warning():
    pulses = both(lambda u, a: u**3 - u, 0, 0, guess=lambda x: 20 * np.exp(-(x**2)))
    for _ in range(2):
        with pytest.warns(je.AccuracyWarning, match="far from the guess: it is 0.07. times as high"):
            assert je.wave_profile(next(pulses))(0.0)[0] == pytest.approx(2**0.5, abs=1e-11)


@slow
@pytest.mark.parametrize("peaks", [7, 21])
def test_the_mesh_grows_for_many_peaks(peaks):
    half = round(np.pi * peaks)
    guess = (0.3 + sp.cos(x)) * (sp.tanh((x + half) / 2) - sp.tanh((x - half) / 2)) / 2
    w = np.asarray(je.wave_profile(je.from_pde(SWIFT, [u], guess=guess))(np.linspace(-99, 99, 1981)))[:, 0]
    assert np.sum((w[1:-1] > w[2:]) & (w[1:-1] > w[:-2]) & (w[1:-1] > 0.5)) == peaks


@slow
def test_a_wave_is_lost_only_where_it_ends():
    def reaction(state, p):
        return [state[0] * (1 - state[0]) * (state[0] - 0.1) - state[1], p["epsilon"] * (state[0] - state[1])]

    options = {"guess": lambda x: [np.exp(-(x**2) / 200), 0], "speed": 0.5}
    pulse = je.travelling_wave(reaction, [1, 0], 0, 0, {"epsilon": 0.005}, **options)
    # The speed is that of a pulse that was found afresh nearby, and the fold is by collocation.
    assert abs(je.wave_profile(pulse.with_params(epsilon=1e-4)).speed - 0.5648714614) < 1e-10
    with pytest.raises(je.ConvergenceError, match=r"near epsilon = 0.01031177041.*fold"):
        pulse.with_params(epsilon=0.02)


@slow
def test_a_limit_at_an_end_state():
    def stated(rate):
        return je.travelling_wave(lambda s, p: [s[1] * rate(s[0]), -s[1] * rate(s[0])], 1, [1, 0], [0, 1])

    guarded = stated(lambda u: jnp.where(u > 1e-3, jnp.exp(-1 / jnp.maximum(u, 1e-3)), 0))
    heat = v * sp.exp(-1 / u)
    typed = je.from_pde([u.diff(t) - u.diff(x, 2) - heat, v.diff(t) - v.diff(x, 2) + heat], [u, v], [1, 0], [0, 1])
    for flame in (stated(lambda u: jnp.exp(-1 / u)), typed):
        assert abs(je.wave_profile(flame).speed - je.wave_profile(guarded).speed) < 1e-12
    assert abs(je.refine(typed, 0.001).value) < 1e-10  # translation


GARDNER = u.diff(t) + 6 * u * (1 - u) * u.diff(x) + u.diff(x, 3)
EXACT = {
    "a front with a slow tail": (
        u.diff(t) - u.diff(x, 2) - u * (1 - u),
        (1 + sp.exp(x / sp.sqrt(6))) ** -2,
        5 / 6**0.5,
    ),
    "a flat top": (GARDNER, (1 - 1e-6) / (1 + 1e-3 * sp.cosh(sp.sqrt(1 - 1e-6) * x)), 1 - 1e-6),
    "far from the origin": (KDV, 3 * sp.sech((x - 300) / 2) ** 2, 1),
    "a strong chirp": (
        u.diff(t) - u.diff(x, 2) + (1 + 12 * sp.I) ** 2 * u - (1 + 12 * sp.I) * (2 + 12 * sp.I) * abs(u) ** 2 * u,
        sp.sech(x) ** (1 + 12 * sp.I),
        0,
    ),
}


@slow
@pytest.mark.parametrize("name", EXACT)
def test_an_exact_profile_is_accepted(name):
    equation, profile, speed = EXACT[name]
    assert abs(je.wave_profile(je.from_pde(equation, [u], profile=profile)).speed - speed) < 1e-8


@slow
def test_an_exact_profile_that_cannot_be_used_is_not_blamed():
    with pytest.raises((je.ProblemError, je.ConvergenceError), match="exponentially") as error:
        je.from_pde(u.diff(t) + 6 * u * (1 + u) * u.diff(x) + u.diff(x, 3), [u], 0, 0, profile=-2 / (1 + x**2), speed=0)
    assert "does not solve" not in str(error.value)


@slow
def test_double_precision_for_one_thread_alone():
    program = """
import jax, numpy as np, jaxevans as je
with jax.enable_x64(True):
    speed = jax.value_and_grad(lambda a: je.wave_profile(je.models.nagumo(a)).speed)
    values, slopes = jax.jit(jax.vmap(speed))(np.array([0.1, 0.3]))
    assert abs(np.append(values, slopes) * 2**0.5 - [0.8, 0.4, -2, -2]).max() < 1e-9
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
