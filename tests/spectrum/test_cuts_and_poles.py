"""Regions that hold cuts, branch points, poles, critical layers and multiple roots."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE, assert_complete, well

import jaxevans as je
from jaxevans import Rectangle

LEVELS = [-16, -9, -4, -1]


def left_out(spectrum, lam):
    return np.any([box.contains(lam) for box in spectrum.excluded], axis=0)


def area(spectrum):
    return sum((d := box.upper_right - box.lower_left).real * d.imag for box in spectrum.excluded)


@pytest.mark.parametrize("region", [Rectangle(-20 - 1j, 5 + 1j), je.Circle(0, 20), Rectangle(-300 - 200j, 400 + 100j)])
def test_a_box_round_everything(region):
    spectrum = je.eigenvalues(well(), region)
    assert_complete(spectrum, LEVELS)
    assert left_out(spectrum, np.linspace(0, 5, 50)).all() and not left_out(spectrum, [-1e-2, 1 + 1e-2j]).any()
    assert "essential spectrum" in repr(spectrum) and "left out" in repr(spectrum)


def test_count_keeps_a_margin_and_says_so():
    with pytest.warns(je.AccuracyWarning, match="margin"):
        assert je.count(well(), Rectangle(-5 - 1j, 1e-3 + 1j)) == 2
    with pytest.warns(je.AccuracyWarning, match="margin"):
        assert je.count(well(), je.Circle(5 + 0.9j, 1)) == 0


@pytest.mark.slow
def test_a_curved_cut():
    # The well in λ = μ + iμ²/20, whose cut is a parabola.
    def matrix(x, lam, p):
        return [[0, 1], [-20 / jnp.cosh(x) ** 2 - lam - 0.05j * lam**2, 0]]

    spectrum = je.eigenvalues(je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-2), Rectangle(-5 - 3j, 4 + 2j))
    assert_complete(spectrum, 10j * (1 - np.sqrt(1 + 0.2j * np.array([-4, -1]))), 1e-14)
    assert left_out(spectrum, 10j * (1 - np.sqrt(1 + 0.2j * np.linspace(0, 4, 400)))).all() and area(spectrum) < 0.5


@pytest.mark.slow
def test_true_eigenvalues_beyond_the_essential_spectrum():
    # A Hamiltonian wave has -λ with λ. There the other number of modes decays.
    spectrum = je.eigenvalues(je.models.gkdv(), Rectangle(-1 - 0.3j, 1 + 0.3j))
    true = spectrum.values[~spectrum.resonances & (abs(spectrum.values) > 0.01)]
    np.testing.assert_allclose(true, [-0.634507643483, 0.634507643483], rtol=0, atol=1e-11)


def test_an_edge_on_a_threshold_with_an_algebraic_tail():
    # Problem 60 of Pryce's set, by DOP853 on the Riccati equation. Matslise's tests have it to 5e-11.
    def matrix(x, lam, p):
        return [[0, 1], [3 * (x - 31) / (4 * (1 + x) * (4 + x) ** 2) - lam, 0]]

    problem = je.Problem(matrix, (0, np.inf), je.Wall([[5, 8]]), je.Decay(), anchor=-1)
    spectrum = je.eigenvalues(problem, Rectangle(-3 - 1j, 1j))
    assert_complete(spectrum, [-1.18521410479569], 1e-13)
    assert left_out(spectrum, 0) and spectrum.margin < 0.05


def test_levels_that_accumulate_at_a_threshold_are_listed_as_far_as_they_go():
    # Coulomb's potential beyond a wall at r = 1/100 has a level near each -1/n².
    problem = je.Problem(
        lambda r, lam, p: [[0, 1], [2 / r**2 - 2 / r - lam, 0]], (0.01, np.inf), DIRICHLET, je.Decay(), anchor=-1
    )
    spectrum = je.eigenvalues(problem, Rectangle(-1 - 0.5j, 0.5 + 0.5j))
    levels = -1 / np.arange(2, 2000) ** 2
    listed = levels[: len(spectrum)]
    np.testing.assert_allclose(spectrum.values, listed, rtol=1e-4)
    assert len(listed) > 3 and left_out(spectrum, levels[len(listed) :]).all() and "accumulate" in repr(spectrum)


def test_a_pole_in_a_wall():
    def with_row(row):
        return je.Problem(lambda x, lam, p: [[0, 1], [-lam, 0]], (0, np.pi), DIRICHLET, je.Wall(row))

    box = Rectangle(-1 - 1j, 8 + 1j)
    cleared = je.eigenvalues(with_row(lambda lam, p: [[1, 1 - lam]]), box)
    spectrum = je.eigenvalues(with_row(lambda lam, p: [[0.3 / (1 - lam), 0.3]]), box)
    # The row multiplied through gains a root at 1, where sin(π√λ) vanishes.
    assert_complete(spectrum, cleared.values[abs(cleared.values - 1) > 1e-6], 1e-12)
    assert left_out(spectrum, 1) and area(spectrum) < 1e-4 and len(spectrum) >= 2


@pytest.mark.slow
def test_a_pole_of_a_at_which_eigenvalues_accumulate():
    # λ - 1/(λ - 3) = n²π² has one root near n²π², and one just below 3.
    problem = je.Problem(lambda x, lam, p: [[0, 1], [1 / (lam - 3) - lam, 0]], (0, 1), DIRICHLET, DIRICHLET)
    spectrum = je.eigenvalues(problem, Rectangle(1 - 1j, 20 + 1j))
    k = (np.pi * np.arange(1, 500)) ** 2
    upper = (k + 3 + np.sqrt((k - 3) ** 2 + 4)) / 2
    exact = np.append(upper[0], (3 * k - 1) / upper)
    seen = abs(exact[:, None] - spectrum.values).min(axis=1) < 1e-9
    assert_complete(spectrum, exact[seen], 1e-14)
    assert left_out(spectrum, exact[~seen]).all() and seen.sum() > 5


def rayleigh(flow, curvature, k, interval, left):
    def matrix(y, c, p):
        return [[0, 1], [k**2 + curvature(y) / (flow(y) - c), 0]]

    return je.Problem(matrix, interval, left, je.Decay(), anchor=1j)


LAYER = rayleigh(jnp.tanh, lambda y: -2 * jnp.tanh(y) / jnp.cosh(y) ** 2, 0.4446, LINE, je.Decay())


@pytest.mark.slow
@pytest.mark.parametrize("bottom", [0, 1e-3, -0.2])
def test_the_mixing_layer_down_to_its_critical_layers(bottom):
    # By DOP853 and by collocation.
    spectrum = je.eigenvalues(LAYER, Rectangle(-1 + bottom * 1j, 1 + 1j))
    assert_complete(spectrum, [0.42668021971j], 1e-11)
    assert left_out(spectrum, np.linspace(-1, 1, 99)).all() == (bottom <= 0) and area(spectrum) < 0.01


@pytest.mark.slow
def test_the_bickley_jet():
    def flow(y):
        return 1 / jnp.cosh(y) ** 2

    jet = rayleigh(flow, lambda y: 4 * flow(y) - 6 * flow(y) ** 2, 1.0, (0, np.inf), je.Wall([[0, 1]]))
    assert_complete(je.eigenvalues(jet, Rectangle(-1, 1 + 1j)), [0.475136464886 + 0.158988210566j], 1e-12)


def test_fishers_front_has_no_eigenvalue_but_its_essential_spectrum_is_named():
    front = je.travelling_wave(lambda u, p: u * (1 - u), 1, 1, 0, speed=3, fixed_speed=True)
    spectrum = je.eigenvalues(front, je.HalfDisk(3, 0.01))
    assert not len(spectrum) and "essential spectrum" in repr(spectrum)


@pytest.mark.parametrize(("power", "exact", "known_to"), [(4.1, 0.0473415, 1e-7), (5, 0.634507643483, 1e-12)])
def test_a_multiple_root_just_outside(power, exact, known_to):
    assert_complete(je.eigenvalues(je.models.gkdv(power), je.HalfDisk(2, 1e-3)), [exact], known_to)


@pytest.mark.slow
def test_a_symmetrys_cluster_does_not_spoil_its_neighbours():
    def matrix(x, lam, p, s=2.1):
        w = (s + 1) / jnp.cosh(s * x) ** 2
        return [[0, 0, 1, 0], [0, 0, 0, 1], [1 - (2 * s + 1) * w, lam, 0, 0], [-lam, 1 - w, 0, 0]]

    spectrum = je.eigenvalues(je.Problem(matrix, LINE, je.Decay(), je.Decay()), Rectangle(-1 - 0.5j, 1 + 0.5j))
    assert_complete(spectrum, [0, 0, 0, 0, -0.60125531, 0.60125531], 1e-8)
    assert spectrum.converged[[0, -1]].all() and spectrum.errors.max() < 1e-3
