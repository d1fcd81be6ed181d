"""Pinch points against dispersion relations whose saddles are known, and against the mixing layer."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE

import jaxevans as je

# The speed V at which the saddle of λ = -iVk + k² - k⁴ is neutral, in closed form (van Saarloos, 2003).
NEUTRAL_DRIFT = np.sqrt(2 / 27 * (17 + 7 * np.sqrt(7)))


def _channel(y, lam, p):
    k = p["k"] * p["length"]
    return [[0, 1], [lam * p["time"] + 1j * k * p["V"] - p["a"] * k**2 + k**4 - 1, 0]]


def channel(**changes):
    """Its first mode has λ = -iVk + ak² - k⁴."""
    params = {"k": 0.7, "V": 2, "a": 1, "length": 1, "time": 1}
    return je.Problem(_channel, (0, np.pi), DIRICHLET, DIRICHLET, params).with_params(**changes)


def saddle(drift, near):
    k = min(np.roots([-4, 0, 2, -1j * drift]), key=lambda k: abs(k - near))
    return -1j * drift * k + k**2 - k**4, k


def _rayleigh(y, omega, p):
    k, shear = p["k"], p["R"] * jnp.tanh(y / 2)
    return [[0, 1], [k**2 - k * shear / 2 / jnp.cosh(y / 2) ** 2 / (k * (1 + shear) - omega), 0]]


def layer(k=0.22, ratio=1.315):
    return je.Problem(_rayleigh, LINE, je.Decay(), je.Decay(), {"k": k, "R": ratio}, 0.2 + 0.3j, growth="imag")


def test_a_saddle_that_pinches_and_one_that_does_not():
    found, (lam, k) = je.pinch_point(channel(), 0.25 - 1.4j, "k"), saddle(2, 1)
    assert found.pinched is True and "convective" in repr(found)
    assert abs(found.eigenvalue - lam) <= found.error + 1e-15 < 1e-10 and found.wavenumber == pytest.approx(
        k, abs=1e-11
    )
    assert found.branches[0][-1].imag > 0 > found.branches[1][-1].imag
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert len(je.plot.pinch_point(found).lines) == 4

    false = je.pinch_point(channel(k=0.6j), 0.7, "k")
    assert false.eigenvalue == pytest.approx(saddle(2, 0.6j)[0], abs=1e-11) and false.growth > 0.7
    assert false.pinched is False and "does not pinch" in repr(false)


@pytest.mark.slow
@pytest.mark.parametrize("length, time", [(1, 1), (1e-5, 1e7), (1e6, 1e-4)])
def test_the_threshold_in_any_units(length, time):
    problem = channel(k=0.7 / length, length=length, time=time)
    found = je.pinch_point(problem, (0.25 - 1.4j) / time, "k", neutral="V")
    assert found.pinched and found.threshold == pytest.approx(NEUTRAL_DRIFT, abs=1e-10)
    assert found.wavenumber * length == pytest.approx(saddle(NEUTRAL_DRIFT, 1)[1], abs=1e-9)


@pytest.mark.slow
def test_the_mixing_layer():
    """By collocation at two resolutions. Huerre and Monkewitz (1985) give the threshold 1.315."""
    for k, guess in [(0.22, 0.22 + 0.12j), (0.05, 0.05 + 0.05j), (0.4, 0.4 + 0.06j)]:
        found = je.pinch_point(layer(k), guess, "k")
        assert found.pinched and found.eigenvalue == pytest.approx(0.1920787850 - 0.0001264893j, abs=1e-10)
        assert found.wavenumber == pytest.approx(0.1285872392 - 0.2399915922j, abs=1e-10)
    assert je.pinch_point(layer(), 0.22 + 0.12j, "k", neutral="R").threshold == pytest.approx(1.3156935913, abs=1e-10)
    with pytest.raises(je.ConvergenceError, match="leaves the region where D is defined"):
        je.pinch_point(layer(ratio=0.5), 0.22 + 0.05j, "k")


@pytest.mark.slow
def test_a_phase_speed():
    """With no mean flow, the saddle is the fastest temporal mode: Michalke (1964) gives the growth 0.1897."""
    found = je.pinch_point(je.models.mixing_layer(0.3), 0.57j, "alpha", phase_speed=True)
    assert found.pinched and found.growth == pytest.approx(0.1897, abs=1e-4) and abs(found.wavenumber.imag) < 1e-9
    there = complex(je.refine(je.models.mixing_layer(found.wavenumber.real), 0.43j).value)
    assert found.eigenvalue == pytest.approx(there, abs=1e-9)


@pytest.mark.slow
def test_derivatives():
    def at(drift):
        found = je.pinch_point(channel(V=drift), 0.25 - 1.4j, "k")
        return jnp.array([found.eigenvalue, found.wavenumber, found.growth])

    k = saddle(2, 1)[1]
    np.testing.assert_allclose(jax.jacfwd(at)(2.0), [-1j * k, 1j / (2 - 12 * k**2), k.imag], atol=1e-8)

    def threshold(a):  # it is proportional to a^(3/2)
        return je.pinch_point(channel(a=a), 0.25 - 1.4j, "k", neutral="V").threshold

    assert jax.grad(threshold)(1.0) == pytest.approx(1.5 * NEUTRAL_DRIFT, abs=1e-8)
    assert jax.jacfwd(jax.jacfwd(threshold))(1.0) == pytest.approx(0.75 * NEUTRAL_DRIFT, abs=1e-6)

    def closed_over(drift):
        def matrix(y, lam, p):
            return [[0, 1], [lam + 1j * p["k"] * drift + p["k"] ** 2 - 2, 0]]

        return je.pinch_point(je.Problem(matrix, (0, np.pi), DIRICHLET, DIRICHLET, {"k": 0.1}), 1.0, "k").growth

    assert jax.grad(closed_over)(1.0) == pytest.approx(-0.5, abs=1e-9)


@pytest.mark.slow
def test_the_curve_in_two_parameters():
    curve = je.pinch_curve(channel(), 0.25 - 1.4j, "k", ("V", "a"), bounds={"V": (0.5, 3)})
    drift, a = curve.points.T
    np.testing.assert_allclose(drift, NEUTRAL_DRIFT * a**1.5, atol=1e-8)
    # Absolute instability lies at greater a, which is on the left as V rises.
    assert (drift[0], drift[-1]) == (0.5, 3) and (curve.normals[:, 1] > 0).all()
    assert abs(curve.eigenvalues.real).max() < 1e-8


@pytest.mark.slow
def test_refusals():
    def modulus(y, lam, p):
        return [[0, 1], [lam + jnp.abs(p["k"]) ** 2 + 1j * p["k"], 0]]

    with pytest.raises(je.ProblemError, match="not holomorphic in 'k'"):
        je.pinch_point(je.Problem(modulus, (0, np.pi), DIRICHLET, DIRICHLET, {"k": 0.5}), -1.2 - 0.5j, "k")
    with pytest.raises(je.ProblemError, match="Unknown parameter 'alpha'"):
        je.pinch_point(channel(), 0.25 - 1.4j, "alpha")
    with pytest.raises(je.ConvergenceError, match="No saddle point"):
        je.pinch_point(channel(), 0.25 - 1.4j, "V")
    with pytest.raises(je.ProblemError, match="jit or vmap"):
        jax.vmap(lambda drift: je.pinch_point(channel(V=drift), 0.25 - 1.4j, "k").growth)(jnp.ones(2))


def _polynomial(lam, p):
    return [[lam - jnp.polyval(p["terms"], p["k"]), 1]]


def _at_rest(y, lam, p):
    return [[0, 1], [0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_briggs_condition_at_every_saddle_of_a_random_polynomial(seed):
    """D is λ - P(k), so the roots of a polynomial can be followed in very short steps instead."""
    random = np.random.default_rng(seed)
    terms = np.r_[-1, random.normal(size=(4 + 2 * (seed % 2), 2)) @ [2, 2j]]
    for k in np.roots(np.polyder(terms)):
        lam, heights = np.polyval(terms, k), np.geomspace(1e-8, 1e6, 2000)
        roots = [np.roots(np.polysub(terms, [lam + height])) for height in heights]
        pair = roots[0][np.argsort(abs(roots[0] - k))[:2]]
        for others in roots:
            pair = others[abs(pair[:, None] - others).argmin(axis=1)]
        params = {"terms": terms, "k": 1.01 * k}
        problem = je.Problem(_at_rest, (0, 1), je.Wall([[0, 1]]), je.Wall(_polynomial), params)
        found = je.pinch_point(problem, np.polyval(terms, 1.01 * k), "k")
        assert found.wavenumber == pytest.approx(k, abs=1e-9) and found.pinched == (pair.imag.prod() < 0)
