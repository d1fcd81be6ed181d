"""Spectra that rounding blurs, regions that fail in part, and what the result then says."""

import math
import pickle
import warnings

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from problems import DIRICHLET, LINE, assert_complete, string, well

import jaxevans as je
from jaxevans import Rectangle
from jaxevans.roots import counting
from jaxevans.spectrum import nearest as nearest_module
from jaxevans.spectrum.poles import poles
from jaxevans.spectrum.search import spectrum_in
from jaxevans.spectrum.sheet import Sheet
from jaxevans.spectrum.subsets import selected

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
DEEP = Rectangle(-0.6j, 1 + 0.1j)


def exact_determinant(reynolds, c, parity):
    """For the even or the odd Orr–Sommerfeld modes at α = 1, by Taylor series about y = 0 in long integers.

    With ω = φ″ - φ, the equation is ω″ = (1 + iR(1 - c - y²))ω + 2iRφ. A complex number is a pair of integers.
    """
    one = 2 ** int(8 * math.sqrt(reynolds) + 200)
    a, b = 2**80 + reynolds * int(c.imag * 2**80), reynolds * (2**80 - int(c.real * 2**80))
    walls = []
    for p, w in ((one, 0), (0, one)):
        n, q, v, older, sums = parity, 0, 0, (0, 0), np.zeros(4, object)
        while max(map(abs, (p, q, w, v))) > 8:
            sums += np.array([p, q, n * p, n * q], object)
            real = ((a * w - b * v) >> 80) + reynolds * (older[1] - 2 * q)
            imag = ((a * v + b * w) >> 80) - reynolds * (older[0] - 2 * p)
            older, (p, q, w, v) = (w, v), (term // ((n + 1) * (n + 2)) for term in (p + w, q + v, real, imag))
            n += 2
        walls.append(sums)
    (p, q, r, s), (t, u, v, w) = walls
    return p * v - q * w - r * t + s * u, p * w + q * v - r * u - s * t


def exact_root(reynolds, c, parity):
    """Where one step of the secant method leads from c."""
    step = (c + 1e-13) - c
    (p, q), (r, s) = (exact_determinant(reynolds, z, parity) for z in (c, c + step))
    r, s = r - p, s - q
    return c - step * complex((p * r + q * s) / (r * r + s * s), (q * r - p * s) / (r * r + s * s))


def assert_within_errors(reynolds, spectrum):
    """Each simple root is an even or an odd mode, and each double one is a pair of both."""
    for c, count, error in zip(spectrum.values, spectrum.multiplicities, spectrum.errors):
        if count <= 2:
            misses = sorted(abs(exact_root(reynolds, complex(c), parity) - c) for parity in (0, 1))
            assert misses[count - 1] <= error, c


@pytest.mark.slow
def test_all_seventy_modes_at_re_20000_are_parted():
    with pytest.warns(je.AccuracyWarning, match="could not be met"):
        spectrum = je.eigenvalues(je.models.poiseuille(2e4), DEEP)
    assert spectrum.multiplicities.tolist() == [1] * 70 and not spectrum.unresolved
    assert abs(spectrum.values - (0.20966327760663 + 0.00330625184331j)).min() < 1e-13  # by collocation
    assert_within_errors(20_000, spectrum)


@pytest.mark.slow
def test_the_junction_at_re_40000_is_one_named_cluster():
    with pytest.warns(je.AccuracyWarning, match="cannot be told apart"):
        spectrum = je.eigenvalues(je.models.poiseuille(4e4), DEEP)
    assert (spectrum.multiplicities == 1).sum() >= 50 and not spectrum.unresolved
    # `exact_determinant` winds 50 times round the box for each parity. The cluster may reach just beyond its edge.
    assert 100 <= spectrum.multiplicities.sum() <= 100 + 8 * spectrum.on_boundary.any()
    assert abs(spectrum.values[spectrum.multiplicities.argmax()] - (0.67 - 0.42j)) < 0.1
    assert_within_errors(40_000, selected(spectrum, np.arange(0, len(spectrum), 2)))


@pytest.mark.slow
def test_at_re_1000000_the_part_that_rounding_drowns_is_named():
    with pytest.warns(je.AccuracyWarning) as caught:
        spectrum = je.eigenvalues(je.models.poiseuille(1e6), DEEP)
    assert "Rounding drowns D" in str(caught[0].message) and repr(spectrum).startswith("Incomplete")
    assert (spectrum.multiplicities == 1).sum() >= 45
    assert any(box.contains(0.667 - 0.4j) for box in spectrum.unresolved)
    assert all(box.upper_right.imag < -0.02 and box in spectrum.excluded for box in spectrum.unresolved)
    assert_within_errors(10**6, selected(spectrum, np.arange(0, len(spectrum), 3)))


@pytest.mark.slow
def test_the_wide_errors_of_a_strips_last_modes_leave_the_others_apart():
    strip = je.strip(lambda x, y, p: 6 / jnp.cosh(x) ** 2 - 0.5, 1, 10, sides="neumann", modes=5)
    with pytest.warns(je.AccuracyWarning, match="could not be met"):
        spectrum = je.eigenvalues(strip, Rectangle(-1j, 5 + 1j))
    squares = (np.arange(5) * np.pi / 10) ** 2
    np.testing.assert_allclose(spectrum.values, np.sort(np.r_[3.5 - squares, 0.5 - squares[:3]]), atol=1e-10)
    assert spectrum.converged.sum() == 6


def with_wall(row):
    return je.Problem(lambda x, lam, p: [[0, 1], [-lam, 0]], (0, np.pi), DIRICHLET, je.Wall(row))


def test_a_cluster_above_tol_draws_a_warning():
    problem = with_wall(lambda lam, p: [[((lam - 6) * lam + 12) * lam - 8, 0]])  # (λ - 2)³, multiplied out
    with pytest.warns(je.AccuracyWarning, match="3 eigenvalues round 2 .* cannot be told apart"):
        assert_complete(je.eigenvalues(problem, je.Circle(2.2, 2)), [1, 2, 2, 2, 4])


def test_a_part_where_d_is_undefined_leaves_the_rest():
    problem, box = with_wall(lambda lam, p: [[jnp.where(lam.real > 30, jnp.nan, 1.0), 0]]), Rectangle(-1j, 50 + 1j)
    with pytest.raises(je.ConvergenceError, match="D is NaN there") as caught:
        je.eigenvalues(problem, box)
    found = pickle.loads(pickle.dumps(caught.value.found))
    assert_complete(found, [1, 4, 9, 16, 25])
    assert all(any(part.contains(lam) for part in found.unresolved) for lam in (36, 49))
    assert "unresolved" in je.plot.spectrum(caught.value.found).get_legend_handles_labels()[1]
    with pytest.raises(je.ConvergenceError):
        je.count(problem, box)


def test_a_region_that_cannot_be_planned_is_searched_in_parts(monkeypatch):
    discretized = Sheet._discretized

    def limited(self, outline):
        if outline.real.max() > 30:
            raise je.ConvergenceError("No mesh.")
        return discretized(self, outline)

    monkeypatch.setattr(Sheet, "_discretized", limited)
    with pytest.raises(je.ConvergenceError, match="No mesh") as caught:
        je.eigenvalues(string(), Rectangle(-3j, 40 + 3j))
    assert_complete(caught.value.found, [1, 4, 9, 16, 25])
    assert any(part.contains(36) for part in caught.value.found.unresolved)


def test_ctrl_c_keeps_the_roots_found_until_then(monkeypatch):
    add, box = counting.SimpleRoots.add, Rectangle(-1j, 900.5 + 1j)

    def interrupted(self, *arguments):
        if len(self.values) > 3:
            raise KeyboardInterrupt
        return add(self, *arguments)

    monkeypatch.setattr(counting.SimpleRoots, "add", interrupted)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        spectrum = je.eigenvalues(string(), box)
    assert 0 < len(spectrum) < 30 and spectrum.unresolved == (box,)
    assert_complete(spectrum, np.round(spectrum.values.real**0.5) ** 2)
    with pytest.raises(KeyboardInterrupt):  # A driver must not take such a list for the whole.
        spectrum_in(string(), box)


def test_ctrl_c_keeps_the_nearest_found_until_then(monkeypatch):
    def interrupted(problem, region, **options):
        if any(len(found) for found in seen):
            raise KeyboardInterrupt
        seen.append(spectrum_in(problem, region, **options))
        return seen[-1]

    seen = []
    monkeypatch.setattr(nearest_module, "spectrum_in", interrupted)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        found = je.nearest(string(), -300, 30)
    assert 0 < len(found) < 30
    assert_complete(found, np.arange(1, len(found) + 1) ** 2)


def test_a_nearer_root_in_a_margin_is_found_or_warned_of():
    assert_complete(je.nearest(well(4.001 * 5.001), -0.4), [-1e-6])
    with pytest.warns(je.AccuracyWarning, match="A nearer eigenvalue may lie"):
        je.nearest(well(4.000001 * 5.000001), -0.4)


@pytest.mark.slow
def test_nearest_goes_on_beside_a_singular_end():
    root = je.Problem(lambda x, lam, p: [[0, 1], [-lam / x, -0.5 / x]], (0, 1), je.Regular([[1, 0]]), DIRICHLET)
    assert_complete(je.nearest(root, 0, 3), (np.pi * np.arange(1, 4)) ** 2 / 4)


@pytest.mark.slow
def test_nearest_goes_on_across_a_wide_gap():
    raised = je.Problem(lambda x, lam, p: [[0, 1], [1e6 - lam, 0]], (0, np.pi), DIRICHLET, DIRICHLET)
    assert_complete(je.nearest(raised, 0, 2), [1e6 + 1, 1e6 + 4])


def test_a_box_across_an_ends_essential_spectrum_is_noted():
    barrier = je.Problem(
        lambda x, lam, p: [[0, 1], [1 / jnp.cosh(x) ** 2 - lam**2, 0]], LINE, *[je.Decay()] * 2, {}, 1j
    )
    below, above = (je.eigenvalues(barrier, Rectangle(-2 + y - 0.4j, 2 + y + 0.4j)) for y in (-0.5j, 0.5j))
    assert not len(below) and "across the essential spectrum of the left and the right end" in repr(below)
    assert not above.notes


@pytest.mark.slow
def test_a_box_across_a_horizons_essential_spectrum_is_noted():
    def matrix(z, lam, p):
        return [[0, 1], [-((lam / (1 - z**4)) ** 2), 4 * z**3 / (1 - z**4) + 3 / z]]

    brane = je.Problem(matrix, (0, 1), je.Regular([[1, 0]]), je.Regular(), anchor=1j)
    assert "across the essential spectrum of the right end" in repr(
        je.eigenvalues(brane, Rectangle(1 - 5.5j, 6 - 0.5j))
    )


@pytest.mark.slow
def test_laguerres_polynomials_are_no_resonances():
    laguerre = je.Problem(
        lambda x, lam, p: [[0, 1], [-lam / x, 1 - 2 / x]], (0, np.inf), je.Regular(), je.Decay(), anchor=-1
    )
    spectrum = je.eigenvalues(laguerre, Rectangle(-0.5 - 1j, 3.5 + 1j))
    assert_complete(spectrum, [0, 1, 2, 3])
    assert not spectrum.resonances.any() and not spectrum.notes and not je.refine(laguerre, 2.1).resonance


@pytest.mark.slow
def test_a_pole_at_zero_is_not_taken_for_a_lack_of_holomorphy():
    # With k = 1/λ, the wall asks for tan k = -1.
    wall = je.Wall(lambda lam, p: [[1 / lam, 1]])
    problem = je.Problem(lambda x, lam, p: [[0, 1], [-1 / lam**2, 0]], (0, 1), DIRICHLET, wall)
    exact = 4 / np.pi / np.array([3, 7])
    assert_complete(je.eigenvalues(problem, Rectangle(0.15 - 0.01j, 0.99 + 0.01j)), exact)
    assert je.refine(problem, 0.4).value == pytest.approx(exact[0], abs=1e-12)


@pytest.mark.slow
def test_entries_that_are_only_rounding_are_holomorphic():
    def matrix(x, lam, p):
        turn = jnp.array([[jnp.cos(lam), -jnp.sin(lam)], [jnp.sin(lam), jnp.cos(lam)]])
        return turn @ jnp.array([[0, lam], [-lam, 0]]) @ turn.T

    wall = je.Wall(lambda lam, p: [[jnp.cos(lam), jnp.sin(lam)]])
    assert_complete(
        je.eigenvalues(je.Problem(matrix, (0, np.pi), wall, wall), Rectangle(0.5 - 1j, 3.5 + 1j)), [1, 2, 3]
    )


def test_the_function_that_is_not_holomorphic_is_named():
    with pytest.raises(je.ProblemError, match="right end's condition is not holomorphic"):
        je.eigenvalues(with_wall(lambda lam, p: [[1, abs(lam)]]), je.Circle(4, 2))


def test_poles_are_fitted_without_a_warning():
    rings = 2.0 ** (np.arange(0, 18, 6)[:, None] + np.arange(7))[..., None] * np.exp(1j * np.linspace(-1.5, 1.5, 5))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not len(poles(np.sqrt, rings.reshape(3, -1)))
        assert poles(lambda lam: np.exp(-lam) + 1 / (lam - 30), rings.reshape(3, -1)) == pytest.approx([30], rel=1e-5)
