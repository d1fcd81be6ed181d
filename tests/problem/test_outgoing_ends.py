"""`Outgoing` ends, and the manual's path in complex x."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import LINE
from scipy.special import gamma

import jaxevans as je

OUTGOING = je.Outgoing()


def _barrier(x, lam, p):
    return [[0, 1], [p["height"] / jnp.cosh(x / p["width"]) ** 2 - lam**2, 0]]


@functools.cache
def barrier():
    """λ·width = ±√(height·width² - 1/4) - (k + 1/2)i."""
    return je.Problem(_barrier, LINE, OUTGOING, OUTGOING, {"height": 1, "width": 1}, anchor=1j)


@pytest.mark.slow
def test_the_fundamental_pair_of_a_barrier():
    """The box holds 0, where the two rates cross, and its edge -i, where the outgoing solution has a pole."""
    found = je.eigenvalues(barrier(), je.Rectangle(-2 - 1j, 2 + 0.5j))
    order = np.argsort(found.values.real)
    misses = abs(found.values[order] - (np.array([-1, 1]) * 0.75**0.5 - 0.5j))
    assert (misses <= found.errors[order]).all() and misses.max() < 1e-9 and found.resonances.all()


def test_the_overtones_of_a_barrier():
    found = je.eigenvalues(barrier(), je.Rectangle(-2 - 3j, 2 - 1j))
    exact = [sign * 0.75**0.5 - (k + 0.5) * 1j for k in (1, 2) for sign in (-1, 1)]
    assert len(found) == 4 and abs(found.values[:, None] - exact).min(axis=0).max() < 1e-11
    with pytest.raises(je.ConvergenceError, match="grow too fast"):
        je.refine(barrier(), 0.87 - 30.5j)


@pytest.mark.slow
def test_overtones_that_rounding_swamps_are_refused():
    """The modulus leaves no series at complex x, so the tail is cut on the real axis."""
    problem = je.Problem(lambda x, lam, p: _barrier(abs(x), lam, p), LINE, OUTGOING, OUTGOING, barrier().params, 1j)
    found = je.refine(problem, 0.87 - 0.5j)
    assert abs(found.value - (0.75**0.5 - 0.5j)) <= found.error < 1e-9 and found.resonance
    for low, high in ((-2, 0), (-2.7, -2.3)):
        with pytest.raises(je.ConvergenceError, match="grow too fast.* complex x"):
            je.eigenvalues(problem, je.Rectangle(0.5 + low * 1j, 1 + high * 1j))
    with pytest.raises(je.ConvergenceError, match="grow too fast"):
        je.refine(problem, 0.87 - 1.5j)


@pytest.mark.slow
def test_derivatives_move_the_tail():
    def damping(width):
        return je.refine(barrier().with_params(width=width), 0.97 - 0.25j).value.imag

    np.testing.assert_allclose(jax.value_and_grad(damping)(2.0), [-1 / 4, 1 / 8], rtol=1e-7)


@pytest.mark.slow
def test_an_eigenfunction_grows_without_end():
    lam, x = 0.75**0.5 - 0.5j, np.array([-30, -8, 0, 1, 12, 40])
    u = je.eigenfunction(barrier(), lam)(x)[:, 0]
    np.testing.assert_allclose(u / u[2], np.cosh(x) ** (1j * lam), rtol=1e-6)
    assert 0.3 < abs(u[2]) <= 1


def test_a_leaky_slab():
    """Chilwell and Hodgkinson's guide (1984). The digits were computed independently."""
    faces = 0.5 * np.arange(5)

    def matrix(x, lam, p):
        index = jnp.array([1, 1.66, 1.53, 1.60, 1.66, 1.5])[jnp.sum(x > faces)]
        return [[0, 1], [(2 * np.pi / 0.6328) ** 2 * (lam**2 - index**2), 0]]

    slab = je.Problem(matrix, LINE, je.Decay(), OUTGOING, anchor=1.4 - 0.1j, interfaces=map(je.Interface, faces))
    found = je.eigenvalues(slab, je.Rectangle(1.2 - 0.01j, 1.49 + 0.05j))
    exact = [1.281364436148 + 0.035877392160j, 1.382489223034 + 0.018165877364j, 1.461856641446 + 0.007155870649j]
    np.testing.assert_allclose(np.sort(found.values), exact, atol=1e-10)


def test_each_channel_is_continued_past_its_own_threshold():
    """u'' = K u with thresholds at 0 and 2, mixed by a rotation. Outgoing waves have u' = i√(-K) u."""
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])

    def matrix(x, lam, p):
        k = turn @ np.diag([0, 2]) @ turn.T
        return [[0, 1, 0, 0], [k[0, 0] - lam, 0, k[0, 1], 0], [0, 0, 0, 1], [k[1, 0], 0, k[1, 1] - lam, 0]]

    system = je.Problem(matrix, (0, np.inf), je.Wall(np.eye(4)[::2]), OUTGOING, anchor=1 + 1j)._system
    for lam in (1 - 0.5j, 5 - 0.5j, 1e-6, 2 + 1e-6):
        wavenumbers = np.array([np.sqrt(lam + 0j), np.sqrt(lam - 2 + 0j) * (-1 if lam == 1 - 0.5j else 1)])
        waves = np.stack([turn, 1j * turn * wavenumbers], axis=1).reshape(4, 2)
        rows = system.sample_end(1, 0.0, lam)
        assert abs(rows @ waves).max() < 1e-12 * abs(rows).max() and np.linalg.matrix_rank(rows) == 2


@pytest.mark.slow
def test_a_radial_wave_from_a_singular_end():
    """The potential l(l + 1)/sinh²x + sech²x has λ = √3/2 - (l + 3/2)i."""

    def matrix(x, lam, p):
        return [[0, 1], [1 / jnp.cosh(x) ** 2 - 0.25 / jnp.sinh(x) ** 2 - lam**2, 0]]

    found = je.refine(je.Problem(matrix, (0, np.inf), je.Regular(), OUTGOING, anchor=1j), 0.87 - 0.9j, tol=1e-6)
    assert abs(found.value - (0.75**0.5 - 1j)) <= found.error < 1e-6


@pytest.mark.parametrize(
    ("potential", "interval", "message"),
    [
        (lambda x: (1 + x * x) ** -0.75, LINE, "too slow for Outgoing.* complex x"),
        (lambda x: 0 * x, LINE, "nothing scatters"),
        (lambda x: 1 / jnp.cosh(x), (-5, np.inf), "Outgoing needs an infinite end"),
    ],
)
def test_refusals(potential, interval, message):
    with pytest.raises(je.ProblemError, match=message):
        je.Problem(lambda x, lam, p: [[0, 1], [potential(x) - lam**2, 0]], interval, OUTGOING, OUTGOING, anchor=1j)


def test_the_manual_reaches_the_black_holes_modes():
    """From Berti's table."""
    page, names = (Path(__file__).parents[2] / "docs" / "ends.md").read_text("utf-8"), {"jnp": jnp, "je": je}
    exec(re.findall(r"```python\n(def black_hole.*?)print", page, re.S)[0], names)
    found = je.eigenvalues(names["hole"], je.Rectangle(0.25 - 0.35j, 0.5))
    exact = [0.346710996879 - 0.273914875291j, 0.373671684418 - 0.088962315689j]
    np.testing.assert_allclose(np.sort(found.values), exact, atol=1e-10)


@pytest.mark.slow
def test_a_root_where_the_outgoing_rates_meet_leaves_its_neighbours_alone():
    def matrix(x, lam, p):
        return [[0, 1], [lam**2 - 6 / jnp.cosh(x) ** 2, 0]]

    problem = je.Problem(matrix, (-np.inf, np.inf), je.Outgoing(), je.Outgoing(), anchor=3.0)
    found = je.eigenvalues(problem, je.Rectangle(-0.5 - 1j, 3 + 1j))
    assert (abs(found.values - [0, 1, 2]) <= found.errors).all() and (found.errors < 1e-10).all()


@pytest.mark.slow
def test_d_of_a_barrier_is_the_wronskian_of_its_jost_solutions():
    """Each solution has the factor 1 - iλ, which cancels its first pole. The last two λ lie beyond that pole."""
    lam, s = np.array([0.7j, 1 + 0.3j, 2 - 0.02j, 0.4 - 1.3j, 1 - 3.2j]), -0.5 + 0.75**0.5 * 1j
    exact = 2 * gamma(2 - 1j * lam) ** 2 / (gamma(-s - 1j * lam) * gamma(1 + s - 1j * lam))
    np.testing.assert_allclose(je.evans(barrier(), lam), exact, rtol=1e-9)
    # A matching point and a mesh may reach as far as the tail does.
    np.testing.assert_allclose(je.evans(barrier(), lam, match=6.0), exact, rtol=1e-9)
    assert np.isnan(je.evans(barrier(), -2j))


@pytest.mark.slow
def test_d_keeps_the_normalization_of_the_first_release():
    """Its values, which were good to about 1e-8. Here D depends on the matching point, and so on the interval's end."""

    def matrix(x, lam, p):
        return [[0, 1], [1 / jnp.cosh(x) ** 2 + 2 * (1 - jnp.tanh(x)) - lam**2, 0.1]]

    values = je.evans(je.Problem(matrix, LINE, je.Decay(), OUTGOING, anchor=1j), [0.7j, 2 - 0.02j])
    np.testing.assert_allclose(values, [3.14595489e-9, 0.263637250 + 0.472480420j], rtol=3e-8)


@pytest.mark.slow
def test_d_is_the_jost_function_for_a_tail_in_powers():
    """With u = (1 + x²)⁻³, the potential u² - u′ - 2iu has the solution exp(ix + ∫ₓ^∞ u) at λ = 1."""

    def matrix(x, lam, p):
        u = (1 + x * x) ** -3
        return [[0, 1], [u**2 + 6 * x * u / (1 + x * x) - 2j * u - lam**2, 0]]

    problem = je.Problem(matrix, (0, np.inf), je.Wall([[1, 0]]), OUTGOING, anchor=1j)
    assert je.evans(problem, 1.0) == pytest.approx(-np.exp(3 * np.pi / 16), rel=1e-10)
    assert np.isfinite(je.evans(problem, 1 - 0.5j))  # which no cut on the real axis could reach
