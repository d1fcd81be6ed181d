"""Linear spreading speeds against closed forms, most of which are in van Saarloos, Physics Reports 386 (2003)."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import jaxevans as je

x, t, r, d = sp.symbols("x t r d")
u, v = (sp.Function(name)(x, t) for name in "uv")


def heat(field, diffusion=1):
    return field.diff(t) - diffusion * field.diff(x, 2)


FISHER = heat(u, d) - r * u * (1 - u)
# The tail of v drives u at the rate √((2 - 1)/(1 - ¼)), and that mode outruns both (Holzer, 2014).
RESONANT = np.sqrt(4 / 3) + np.sqrt(3 / 4)
CASES = {
    "Kuramoto–Sivashinsky": (heat(u, -1) + u.diff(x, 4) + u * u.diff(x), np.sqrt(2 / 27 * (17 + 7 * np.sqrt(7)))),
    "Swift–Hohenberg": (
        heat(u, -2) + u.diff(x, 4) + 0.75 * u + u**3,
        4 * (2 + 2.5**0.5) * ((2.5**0.5 - 1) / 27) ** 0.5,
    ),
    "where two saddles merge": (heat(u) + u.diff(x, 4) / 12 - u, 4 * np.sqrt(2) / 3),
    "swept to the left": (heat(u) - 3 * u.diff(x) - u, -1),
    "dispersive": (u.diff(t) + u.diff(x, 3) - u, 3 / 2 ** (2 / 3)),
    "second order in time": (u.diff(t, 2) / 4 + heat(u) - u, np.sqrt(2)),
    "resonance": ([heat(u, 0.25) - 2 * u - v, heat(v) - v], RESONANT),
    "the reverse resonance": ([heat(u, 0.25) - 2 * u, heat(v) - v - u], 2),
    "no coupling": ([heat(u, 0.25) - 2 * u, heat(v) - v], 2),
    "equal fields": ([heat(u) - u, heat(v) - v - u], 2),
    "a constraint": ([heat(u) + (u * v.diff(x)).diff(x) - u * (1 - u), v.diff(x, 2) - v / 4 + u], 2),
    "a Hopf bifurcation": ([heat(u) - u + 3 * v, heat(v) - 3 * u - v], 2),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    equations, speed = CASES[name]
    found = je.spreading_speed(equations, [u, v] if isinstance(equations, list) else [u], 0)
    assert abs(found.speed - speed) <= found.error + 1e-15 < 1e-11


@pytest.mark.parametrize("rate, diffusion", [(1, 1), (1e5, 1e-9), (1e-8, 1e3)])
def test_fisher_in_any_units(rate, diffusion):
    found = je.spreading_speed(FISHER, [u], 0, {r: rate, d: diffusion})
    assert found.speed == pytest.approx(2 * np.sqrt(rate * diffusion), rel=1e-12, abs=0)
    assert found.rate == pytest.approx(-np.sqrt(rate / diffusion), rel=1e-12, abs=0) and found.frequency == 0


@pytest.mark.parametrize("b", [2, -2, 0])
def test_a_complex_field_keeps_the_sign_of_its_frequency(b):
    found = je.spreading_speed(heat(u, 1 + sp.I * d) - u + (1 + sp.I) * sp.Abs(u) ** 2 * u, [u], 0, {d: b})
    speed = 2 * np.hypot(1, b)
    np.testing.assert_allclose(
        [found.speed, found.rate, found.frequency], [speed, -speed / (2 + 2j * b), b], atol=1e-12
    )
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found) and len(je.plot.spreading_speed(found).lines) == 4


@pytest.mark.slow
def test_derivatives():
    def fisher(rate):
        found = je.spreading_speed(FISHER, [u], 0, {r: rate, d: 1})
        return jnp.array([found.speed, found.rate.real])

    np.testing.assert_allclose(jax.jacrev(fisher)(4.0), [1 / 2, -1 / 4], atol=1e-12)
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(fisher))(4.0), [-1 / 16, 1 / 32], atol=1e-12)

    def competition(capacity):  # The speed is 2√(1 - capacity/2), though the state is given as numbers.
        equations = [heat(u) - u * (1 - u - v / 2), heat(v, 10) - v * (r - v - 2 * u)]
        return je.spreading_speed(equations, [u, v], [0, 1], {r: capacity}).speed

    assert jax.grad(competition)(1.0) == pytest.approx(-np.sqrt(0.5), abs=1e-12)

    def resonant(rate):
        return je.spreading_speed([heat(u, 0.25) - r * u - v, heat(v) - v], [u, v], 0, {r: rate}).speed

    assert jax.grad(resonant)(2.0) == pytest.approx((np.sqrt(4 / 3) - np.sqrt(3 / 4)) / 2, abs=1e-12)


@pytest.mark.parametrize(
    "equation, state, message",
    [
        (heat(u) - u * (1 - u), 1, "state is stable"),
        (heat(u), 0, "state is stable"),
        (heat(u) - u * (1 - u), 0.5, "no equilibrium"),
        (heat(u, -1), 0, "ill posed"),
        (u.diff(t) + 2 * u.diff(x) - u, 0, "as a jump, at their speed 2"),
        (u.diff(t) - u.diff(x, 3) - u, 0, "at no finite speed"),
    ],
)
def test_refusals(equation, state, message):
    with pytest.raises(je.ProblemError, match=message):
        je.spreading_speed(equation, [u], state)


def test_a_speed_below_the_bound_that_weights_give():
    """Two bands of wavenumbers compete here, so no single exponent bounds the front sharply.

    In the right frame the Green's function, a Fourier integral, falls as 1/√t and neither grows nor decays faster.
    """
    terms = np.random.default_rng(154).normal(size=6) * [1, 2, 2, 2, 2, 2]
    terms = np.r_[abs(terms[0]), terms[1:], 1]
    speed = je.spreading_speed(u.diff(t) - sum(float(a) * u.diff(x, n) for n, a in enumerate(terms)), [u], 0).speed
    nu = -np.geomspace(0.01, 3, 60)[:, None] + 1j * np.linspace(-4, 4, 4001)
    lams = np.polyval(terms[::-1], nu) + speed * nu
    lams = lams[lams.real.max(axis=1).argmin()]
    early, late = (abs(np.exp(time * lams).sum()) * np.sqrt(time) for time in (25, 50))
    assert lams.real.max() > 0.1 and late / early == pytest.approx(1, abs=0.05)
