"""The absolute spectrum and weighted spaces, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from problems import DIRICHLET, LINE, assert_complete, string, well

import jaxevans as je


def on_line(matrix, params=None, anchor=3):
    return je.Problem(matrix, LINE, je.Decay(), je.Decay(), params, anchor)


def _pattern(x, lam, p):
    rows = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [-lam * p["time"], -p["V"], -1, 0]]
    return [[entry / p["length"] if j or i == 3 else 0 for j, entry in enumerate(row)] for i, row in enumerate(rows)]


def pattern(drift, length=1, time=1):
    """u_t + V u_x + u_xx + u_xxxx = 0."""
    return on_line(_pattern, {"V": drift, "length": length, "time": time}, 1 / time)


def _drifting_well(x, lam, p):
    return [[0, 1], [lam - p["gain"] - 6 / jnp.cosh(x) ** 2, -p["c"]]]


def drifting_well(c=3, gain=1, anchor=3):
    """u_t = u_xx + c u_x + (gain + 6 sech²x) u, whose eigenvalues are gain - c²/4 + (4, 1)."""
    return on_line(_drifting_well, {"c": c, "gain": gain}, anchor)


@pytest.mark.parametrize("drift, length, time", [(1, 1, 1), (2, 1, 1), (2, 1e-4, 1e6)])
def test_only_double_roots_that_pinch(drift, length, time):
    """The double roots solve 4ν³ + 2ν + V = 0. The real one grows, but does not pinch."""
    nu = max(np.roots([4, 0, 2, drift]), key=lambda nu: nu.imag)
    lam = -drift * nu - nu**2 - nu**4
    found = je.absolute_spectrum(pattern(drift, length, time), je.Rectangle((-4 - 4j) / time, (1 + 4j) / time))
    points = sorted(found.branch_points * time, key=np.imag)
    np.testing.assert_allclose(points, sorted([lam, lam.conjugate()], key=np.imag), atol=1e-11)
    np.testing.assert_allclose(np.array([found.growth, found.weighted_growth]) * time, lam.real, atol=1e-10)
    np.testing.assert_allclose(np.array(found.weights) * length, -nu.real, atol=1e-9)
    # Two arms from the branch points meet a third on the real axis.
    assert len(found.curves) == 3
    for lam in np.concatenate(found.curves) * time:
        real = np.sort(np.roots([1, 0, 1, drift, lam]).real)
        assert real[2] - real[1] < 1e-6


def test_the_greatest_growth_need_not_be_at_a_branch_point():
    """Waves ν² ± 3ν + 1 = λ run both ways. Their own branch points are at -5/4, but they tie at ν = 0, λ = 1."""
    both = on_line(lambda x, lam, p: [[0, 1, 0, 0], [lam - 1, -3, 0, 0], [0, 0, 0, 1], [0, 0, lam - 1, 3]])
    found = je.absolute_spectrum(both, je.Circle(0, 3))
    assert found.growth == pytest.approx(1, abs=1e-11) and not len(found.branch_points) and found.weights == (0, 0)
    lams = np.concatenate(found.curves)
    np.testing.assert_allclose(lams.real, 1 - lams.imag**2 / 9, atol=1e-10)


@pytest.mark.parametrize(
    "matrix, points",
    [
        (lambda x, lam, p: [[0, 1, 0], [0, 0, 1], [1 - lam, 0, 0]], [1]),  # three rates meet
        (lambda x, lam, p: [[0, 1], [lam - 1 + 0.5 / (lam + 1), -2]], [(s - 1) / 2 for s in (1j, -1j)]),
    ],
)
def test_branch_points_of_other_kinds(matrix, points):
    found = je.absolute_spectrum(on_line(matrix), je.Circle(0, 3))
    np.testing.assert_allclose(sorted(found.branch_points, key=np.imag), sorted(points, key=np.imag), atol=1e-10)


def test_an_anchor_inside_the_essential_spectrum_does_not_decide_the_split():
    found = je.absolute_spectrum(drifting_well(4, 2, anchor=1), je.Circle(0, 3))
    assert found.growth == pytest.approx(-2, abs=1e-12) and found.weights == (2, 2)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found) and je.plot.absolute_spectrum(found).get_legend()


@pytest.mark.slow
def test_a_weight_moves_the_essential_spectrum_and_no_eigenvalue():
    problem, region = drifting_well(), je.Rectangle(-0.5 - 1j, 4 + 1j)
    for rates in [(1.5,), (1.2, 1.9)]:
        assert_complete(je.eigenvalues(je.weighted(problem, *rates), region), [2.75, -0.25], 1e-14)
    moved = pickle.loads(pickle.dumps(je.weighted(problem, 1)))
    assert np.nanmax(je.essential_spectrum(moved).curves.real) == pytest.approx(-1, abs=1e-9)
    # With this weight the essential spectrum passes the anchor.
    assert je.refine(je.weighted(drifting_well(anchor=1.5), -0.25), 2.7).value == pytest.approx(2.75, abs=1e-10)


@pytest.mark.slow
def test_weights_with_other_ends_and_with_derivatives():
    def slope(c):
        return je.refine(je.weighted(drifting_well().with_params(c=c), 1.5), -0.2).value.real

    assert jax.grad(slope)(3.0) == pytest.approx(-1.5, abs=1e-9)
    robin = je.Wall(lambda lam, p: [[2 + 0 * lam, 1]])  # u = exp(-2x)
    limit = je.Decay(lambda lam, p: [[0, 1], [lam, -3]])
    half = je.Problem(lambda x, lam, p: [[0, 1], [lam, -3]], (0, np.inf), robin, limit)
    assert je.absolute_spectrum(half, je.Circle(0, 3)).weights == (0, 1.5)
    assert_complete(je.eigenvalues(je.weighted(half, 0, 1.5), je.Circle(-1.5, 0.6)), [-2], 1e-14)
    # The radial well's lowest state is the first odd one on the line.
    radial = je.Problem(
        lambda r, lam, p: [[0, 1], [lam - 20 / jnp.cosh(r) ** 2, -2 / r]], (0, np.inf), je.Regular(), je.Decay()
    )
    assert je.refine(je.weighted(radial, 1), 9.1).value == pytest.approx(9, abs=1e-9)
    assert je.refine(je.weighted(well(), 2), -16.1).value == pytest.approx(-16, abs=1e-9)


def test_a_weighted_problem_means_the_functions_as_they_were():
    gain = 1.0

    def matrix(x, lam, p):
        return [[0, 1], [lam - gain, -3]]

    problem = on_line(matrix)
    gain = 2.0
    assert je.absolute_spectrum(je.weighted(problem, 1), je.Circle(0, 3)).growth == pytest.approx(-1.25, abs=1e-12)


@pytest.mark.slow
def test_absolute_or_convective():
    for problem, kind, weights in [
        (pattern(1), "absolute", None),
        (drifting_well(5), "convective", (2.5, 2.5)),
        (drifting_well(2), "convective", (1, 1)),  # the marginal case
    ]:
        verdict = je.stability(problem)
        assert (verdict.stable, verdict.instability, verdict.weights) == (False, kind, weights) and kind in repr(
            verdict
        )


@pytest.mark.slow
@pytest.mark.parametrize("speed", [2, 3])
def test_fishers_front_is_stable_with_the_best_weights(speed):
    x, t = sp.symbols("x t")
    u = sp.Function("u")(x, t)
    front = je.from_pde(u.diff(t) - u.diff(x, 2) - u * (1 - u), [u], 1, 0, speed=speed, fixed_speed=True)
    found = je.absolute_spectrum(front, je.Circle(0, 4))
    np.testing.assert_allclose(found.branch_points, [1 - speed**2 / 4, -1 - speed**2 / 4], atol=1e-11)
    assert found.weights == (speed / 2, speed / 2) and je.stability(je.weighted(front, *found.weights)).stable


def test_refusals():
    for call in (lambda: je.weighted(string(), 1), lambda: je.absolute_spectrum(string(), je.Circle(0, 1))):
        with pytest.raises(je.ProblemError, match="needs an infinite end"):
            call()
    with pytest.raises(je.ProblemError, match="finite real number"):
        je.weighted(drifting_well(), 1j)
    steady = je.Problem(lambda x, lam, p: [[0, 1], [1 + lam / jnp.cosh(x), 0]], (0, np.inf), DIRICHLET, je.Decay())
    with pytest.raises(je.ProblemError, match="between -1 and 1"):
        je.weighted(steady, 2)
    assert je.absolute_spectrum(steady, je.Circle(0, 1)).growth == -np.inf
