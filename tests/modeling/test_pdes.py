"""Waves of PDEs, against exact solutions and independent computations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from sympy import Abs, I

import jaxevans as je

x, y, t, a, q = sp.symbols("x y t a q")
u, v = sp.Function("u")(x, t), sp.Function("v")(x, t)
X = np.linspace(-30, 30, 241)
KDV = u.diff(t) + u * u.diff(x) + u.diff(x, 3)
BURGERS = u.diff(t) + u * u.diff(x) - u.diff(x, 2)
NAGUMO = u.diff(t) - u.diff(x, 2) - u * (1 - u) * (u - a)
LANDAU = u.diff(t) - u.diff(x, 2) - u + Abs(u) ** 2 * u


def sech(z):
    return 1 / np.cosh(z)


@pytest.mark.parametrize(
    "equation, states, options, speed, exact",
    [
        (BURGERS, (3, 1), {}, 2, 2 - np.tanh(X / 2)),
        (u.diff(t) + u.diff(x) + u * u.diff(x) - u.diff(x, 2, t), (0, 0), {"speed": 2}, 2, 3 * sech(X / 8**0.5) ** 2),
        (KDV - u.diff(x, 5), (0, 0), {"speed": 36 / 169}, 36 / 169, 105 / 169 * sech(X / 52**0.5) ** 4),
        (u.diff(t) + (u.diff(x, 2) + u - u**3).diff(x, 2), (-1, 1), {}, 0, np.tanh(X / 2**0.5)),
        (u.diff(t, 2) - u.diff(x, 2) + sp.sin(u), (0, 2 * sp.pi), {"speed": 0.6}, 0.6, 4 * np.arctan(np.exp(X / 0.8))),
        (KDV, (), {"profile": 3 * sp.sech((x - 2) / 2) ** 2}, 1, 3 * sech((X - 2) / 2) ** 2),
        (KDV, (), {"profile": (X, 3 * sech(X / 2) ** 2), "speed": 1}, 1, 3 * sech(X / 2) ** 2),
    ],
    ids=["Burgers", "BBM", "Kawahara", "Cahn-Hilliard", "sine-Gordon", "formula", "table"],
)
def test_exact_profiles(equation, states, options, speed, exact):
    wave = je.wave_profile(je.from_pde(equation, [u], *states, **options))
    tolerance = 1e-8 if "profile" in options else 1e-12  # its position and speed are read off the profile
    assert abs(wave.speed - speed) < tolerance
    assert_allclose(wave(X)[:, 0], exact, rtol=0, atol=10 * tolerance)


@pytest.mark.slow
def test_gkdv_follows_its_power_and_speed():
    soliton = je.from_pde(u.diff(t) + u**a * u.diff(x) + u.diff(x, 3), [u], params={a: 5}, speed=1)
    assert_allclose(je.stability(soliton).unstable.values, [0.634507643483], rtol=0, atol=1e-10)  # by DOP853
    assert je.stability(soliton.with_params(a=3)).stable
    # The equation's scaling makes λ proportional to c^(3/2).
    found = jax.jvp(lambda c: je.refine(soliton.with_params(speed=c), 5.0).value, (4.0,), (1.0,))
    assert_allclose(found, np.array([8, 3]) * 0.634507643483, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_boussinesq_has_second_derivatives_in_time():
    pulse = je.from_pde(u.diff(t, 2) + (u.diff(x, 2) - u + u**2).diff(x, 2), [u], speed=0.4)
    assert abs(je.refine(pulse, 0.15).value - 0.09 * 3**0.5) < 1e-10


def test_nls_is_split_into_real_parts():
    assert abs(je.refine(je.models.nls(6), 3.0).value - 2.905088378) < 1e-9  # by collocation
    # A boost leaves a wave of frequency 1 - c²/4, and λ scales with that.
    assert abs(je.refine(je.models.nls(6, speed=1), 2.0).value - 0.75 * 2.905088378) < 1e-9


def test_sympys_derivative_of_a_modulus_is_understood():
    zakharov = [I * u.diff(t) + u.diff(x, 2) - u - v * u, v.diff(t, 2) - (v + Abs(u) ** 2).diff(x, 2)]
    wave = je.wave_profile(je.from_pde(zakharov, [u, v], guess=[sp.sech(x), -(sp.sech(x) ** 2)]))
    assert_allclose(wave(X).T, [2**0.5 * sech(X), 0 * X, -2 * sech(X) ** 2], rtol=0, atol=1e-11)


@pytest.mark.slow
def test_a_strong_gas_shock_is_right_in_proportion_to_its_volume():
    shock = je.models.isentropic_shock(1e-5)
    wave, a = je.wave_profile(shock), (1e-5 - 1) / (1 - 1e-5 ** (-5 / 3))
    volume, slope = (np.asarray(part)[:, 0] for part in jax.jvp(wave, (X,), (np.ones_like(X),)))
    # The equations, integrated once.
    assert_allclose(slope / volume, volume - 1 + a * (volume ** (-5 / 3) - 1), rtol=0, atol=1e-9)
    assert abs(wave.speed + 1) < 1e-12 and je.stability(shock).stable


def test_a_long_oscillating_tail():
    wave = je.wave_profile(je.from_pde(KDV - 0.1 * u.diff(x, 2), [u], 1, 0))
    s = np.linspace(-700, 60, 4001)
    slope = np.asarray(jax.jvp(wave, (s,), (np.ones_like(s),))[1])[:, 0]
    # The dissipation is that of the inviscid shock: the cube of the jump over 12.
    assert abs(0.1 * np.trapezoid(slope**2, s) - 1 / 12) < 1e-10


def test_an_equation_without_a_highest_derivative():
    """Cahn–Hilliard with its chemical potential, and a gas with capillarity, whose mass equation lowers the order."""
    mixed = je.from_pde([u.diff(t) - v.diff(x, 2), v + u.diff(x, 2) + u - u**3], [u, v], [-1, 0], [1, 0])
    assert_allclose(je.wave_profile(mixed)(X).T, [np.tanh(X / 2**0.5), 0 * X], rtol=0, atol=1e-11)
    gas = [v.diff(t) - u.diff(x), u.diff(t) + (1 / v - u.diff(x) + v.diff(x, 2) / 2).diff(x)]
    shock = je.from_pde(gas, [v, u], [1, 0], [0.25, -1.5])
    assert abs(je.wave_profile(shock).speed + 2) < 1e-12
    # At v = 1, a mode exp(λt + μx) has s² - μ²s - μ² + μ⁴/2 = 0, where s = λ + 2μ.
    mu = np.linalg.eigvals(shock._system.sample(-1e3, 0.3j))
    assert len(mu) == 4 and abs((s := 0.3j + 2 * mu) ** 2 - mu**2 * s - mu**2 + mu**4 / 2).max() < 1e-11


def test_planar_shock():
    w = sp.Function("w")(x, y, t)
    shock = je.from_pde(w.diff(t) + w * w.diff(x) - w.diff(x, 2) - w.diff(y, 2), [w], 1, -1, {"wavenumber": 0.3})
    assert abs(je.refine(shock, -0.08).value + 0.09) < 1e-9


@pytest.mark.slow
def test_ginzburg_landau_follows_its_wavenumber():
    train = je.from_pde(
        LANDAU, [u], params={q: 0.5}, period=2 * sp.pi / q, profile=sp.sqrt(1 - q**2) * sp.exp(I * q * x)
    )

    def exact(q):
        k = q / (2 * np.pi)  # at phase 1
        return -(k**2) - (1 - q**2) + np.sqrt((1 - q**2) ** 2 + 4 * q**2 * k**2)

    assert abs(je.refine(train.with_params(q=0.7, phase=1), 0.01).value - exact(0.7)) < 1e-11
    slope = jax.grad(lambda q: je.wave_profile(train.with_params(q=q))(12.0)[0])(0.7)
    assert abs(slope - jax.grad(lambda q: jnp.sqrt(1 - q**2) * jnp.cos(12 * q))(0.7)) < 1e-9
    wave = je.wave_profile(train.with_params(q=0.7))
    assert_allclose(wave(X) @ np.array([1, 1j]), 0.51**0.5 * np.exp(0.7j * X), rtol=0, atol=1e-12)
    assert "period 8.975979" in repr(wave)


def test_kuramoto_sivashinsky_cells():
    assert abs(je.refine(je.models.kuramoto_sivashinsky(0.9, phase=1), 0.2).value - 0.192897210932) < 1e-10  # by Hill


def test_a_cnoidal_wave_keeps_its_mean():
    from scipy.special import ellipe, ellipj, ellipk

    m, mean = 0.9, 0.5
    trough = mean - 12 * (ellipe(m) / ellipk(m) - 1 + m)
    period, speed = 2 * ellipk(m), trough + 4 * (2 * m - 1)
    train = je.from_pde(KDV, [u], period=period, speed=speed, guess=lambda x: mean + 4 * np.cos(2 * np.pi * x / period))
    assert_allclose(je.wave_profile(train)(X)[:, 0], trough + 12 * m * ellipj(X, m)[1] ** 2, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_traced_parameters():
    front = je.from_pde(NAGUMO, [u], 1, 0, {a: 0.25})
    speed = jax.value_and_grad(lambda a: je.wave_profile(front.with_params(a=a)).speed)
    values, slopes = jax.jit(jax.vmap(speed))(np.array([0.1, -0.3, np.nan]))
    assert_allclose(values, np.array([0.8, 1.6, np.nan]) / 2**0.5, rtol=1e-11)
    assert_allclose(slopes[:2], -(2**0.5), rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_any_units(seed):
    length, time, size = 10.0 ** np.random.default_rng(seed).uniform([-10, -15, -12], [6, 20, 12])
    w = u / size
    soliton = je.from_pde(
        time * w.diff(t) + length * w**5 * w.diff(x) + length**3 * w.diff(x, 3), [u], speed=length / time
    )
    assert_allclose(je.wave_profile(soliton)(length * X)[:, 0] / size, (21 * sech(2.5 * X) ** 2) ** 0.2, atol=1e-11)
    assert abs(je.refine(soliton, 0.6 / time).value * time - 0.634507643483) < 1e-9


def test_the_error_covers_a_coarse_profile():
    """With the profile's own tolerance loosened, the eigenvalue is visibly wrong, and says so."""
    from jaxevans.profiles import newton

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_AIM", "_RESOLVED", "_CONSISTENT"):
            patch.setattr(newton, name, 1e-2)
        soliton = je.from_pde(u.diff(t) + u**5 * u.diff(x) + u.diff(x, 3), [u], speed=1, elements=8)
    root = je.refine(soliton, 0.6, tol=1e-2)
    assert 1e-10 < abs(root.value - 0.634507643483) < root.error


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((NAGUMO, [u], 0.9, 0, {a: 0.25}), {}, r"left_state = \[0.9\] is not an equilibrium"),
        ((BURGERS, [u], -1, 1), {}, "entropy condition"),
        (
            (BURGERS, [u], 1, 0),
            {"speed": 0.4, "fixed_speed": True},
            "Rankine–Hugoniot conditions ask for the speed 0.5",
        ),
        (
            ([v.diff(t) - u.diff(x), u.diff(t) + (1 / v - u.diff(x)).diff(x)], [v, u], [1, 0], [0.25, -1]),
            {},
            "No shock",
        ),
        ((BURGERS + x * u, [u], 1, 0), {}, "depends on x"),
        ((BURGERS + sp.sin(t) * u, [u], 1, 0), {}, "depends on t"),
        ((NAGUMO, [u], 1, 0), {}, "no value for a"),
        ((KDV, [u]), {"profile": 3.001 * sp.sech(x / 2) ** 2, "speed": 1}, "does not solve the PDE"),
        ((KDV, [u]), {"guess": sp.sech(x) ** 2}, "range of speeds"),
        ((KDV, [u]), {"speed": -1, "fixed_speed": True}, "no solution nears"),
        ((KDV, [u]), {"period": -1}, "period must be positive"),
        ((KDV, [u, v]), {}, "1 equations"),
        ((u.diff(x, 2) - u, [u]), {}, "derivative in t"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(je.ProblemError, match=message):
        je.from_pde(*arguments, **options)


@pytest.mark.slow
def test_a_wave_that_ceases_to_exist():
    with pytest.raises(je.ConvergenceError, match="collapsed to a constant"):
        je.from_pde(LANDAU, [u], period=5, guess=sp.exp(2 * sp.pi * I * x / 5), speed=0, fixed_speed=True)
    with pytest.raises(je.ConvergenceError, match=r"from k = 0.8 to k = 1.2: it was lost near k = (0.99|1\.00)"):
        je.models.kuramoto_sivashinsky(1.2)
