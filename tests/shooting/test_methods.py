"""The paper's schemes against its table, and the order of every stepper."""

import numpy as np
import pytest
from problems import EKMAN_ON_0_10, orr_sommerfeld

import jaxevans as je

WAVE = je.models.boussinesq(interval=(-8, 8))
# On [-8, 8] with A(±∞), by SciPy's DOP853 at 1e-13.
TRUNCATED = 0.1554314092037

# For N = 128, 256, 512 and 1024. Rounded, the first two are Table 1 of Ledoux, Malham and Thümmler (2009).
MAGNUS = [0.1554309579, 0.1554313809, 0.1554314074, 0.1554314091]
TABLE = {
    "riccati-rk": [0.1554408974, 0.1554318353, 0.1554314310, 0.1554314104],
    "co-rk": [0.1554008889, 0.1554295158, 0.1554312916, 0.1554314019],
    "ggem-rk": [0.1554247656, 0.1554310504, 0.1554313886, 0.1554314080],
    "ggem-lg": MAGNUS,
    "mobius-magnus": MAGNUS,
    "riccati-qoge": MAGNUS,
    "compound": MAGNUS,
}


def root(**options):
    result = je.refine(WAVE, 0.155, tol=1e-13, **options)
    assert result.converged
    return complex(result.value)


@pytest.mark.slow
@pytest.mark.parametrize("method", TABLE)
def test_the_boussinesq_table(method):
    results = [je.refine(WAVE, 0.15, method=method, steps=steps) for steps in (128, 256, 512, 1024)]
    np.testing.assert_allclose([r.value for r in results], TABLE[method], atol=2e-10, rtol=0)
    assert all(r.converged and abs(r.value - TRUNCATED) < r.error < 100 * abs(r.value - TRUNCATED) for r in results)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), [("ggem-rk", 4), ("ggem-lg", 4), (None, 6)])
def test_measured_order(method, order):
    steps = 2048 // order**2 // 8 * 8
    errors = [abs(root(method=method, steps=n) - TRUNCATED) for n in (steps, 2 * steps)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


def test_ggem_is_as_accurate_for_any_matching_point():
    for match in (-8, -5.3, 0, 2, 7.77, 8):
        assert abs(root(method="ggem-lg", steps=512, match=match) - MAGNUS[2]) < 2e-10
        assert abs(root(method="ggem-rk", steps=512, match=match) - TRUNCATED) < 1e-7


@pytest.mark.slow
def test_fixed_charts_have_poles_when_matching_at_8():
    # The Riccati solution blows up near x = 2, and the Möbius map steps through it.
    path = je.trajectory(WAVE, TRUNCATED, method="mobius-magnus", steps=512, match=8).left
    sizes = abs(path.frames).max(axis=(1, 2))
    assert sizes.max() > 50 and 1 < path.x[sizes.argmax()] < 3
    for match in (2, 8):
        runge_kutta = je.refine(WAVE, 0.155, method="riccati-rk", steps=512, match=match)
        assert not runge_kutta.converged and np.isnan(runge_kutta.value)  # it refuses, and gives no false root
    assert abs(root(method="riccati-rk", steps=512, match=0) - TRUNCATED) < 1e-7
    assert abs(root(method="mobius-magnus", steps=512, match=8) - MAGNUS[2]) < 2e-10

    lam = TRUNCATED + 0.1 * np.exp(2j * np.pi * np.arange(32) / 32)
    for method, zeros_less_poles in (("mobius-magnus", 0), ("ggem-lg", 1)):
        d = np.asarray(je.evans(WAVE, lam, method=method, steps=512, match=8))
        assert np.angle(np.roll(d, -1) / d).sum() / (2 * np.pi) == pytest.approx(zeros_less_poles)


@pytest.mark.slow
def test_patch_changes_and_the_threshold():
    def path(method):
        return je.trajectory(WAVE, TRUNCATED, method=method, steps=512, match=8)

    swapping, ggem = path("riccati-qoge"), path("ggem-rk")
    assert swapping.patch_changes == 2  # as the paper reports
    assert path(je.Method(je.methods.Swapping(1.0), je.methods.Magnus4())).patch_changes > 2
    np.testing.assert_allclose(ggem.left.x, np.linspace(-8, 8, 513))
    for frame, chart in zip(ggem.left.frames, ggem.left.charts):
        np.testing.assert_allclose(frame[chart], np.eye(2), atol=1e-14)


@pytest.mark.slow
def test_other_charts_and_combinations_give_the_same_flow():
    for representation in (je.methods.FixedChart(left=(0, 2), right=(0, 1)), je.methods.Orthonormal()):
        assert abs(root(method=je.Method(representation, je.methods.Magnus4()), steps=128) - MAGNUS[0]) < 2e-10


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "riccati-rk"])
def test_ekman_on_the_papers_interval(method):
    result = je.refine(je.models.ekman(interval=(0, 10)), 0.002 - 0.117j, method=method, steps=1000)
    assert abs(result.value - EKMAN_ON_0_10) < min(result.error, 1e-12 if method is None else 1e-8)


@pytest.mark.slow
def test_pivots_are_chosen_often_enough_on_a_stiff_problem():
    # Sixteen of these steps make one column outgrow the other by more than 1e16.
    result = je.refine(orr_sommerfeld(), 0.24, steps=50)
    assert abs(result.value - (0.237526488820 + 0.003739670623j)) < min(result.error, 1e-3)


@pytest.mark.slow
def test_a_large_system_of_coupled_channels():
    # -u'' + V u = λu on [0, π], with V symmetric: the eigenvalues are those of V plus squares.
    size = 10
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    coupling, zero, one = turn * np.arange(size) * 0.3 @ turn.T, np.zeros((size, size)), np.eye(size)
    base, slope = np.block([[zero, one], [coupling, zero]]), np.block([[zero, zero], [one, zero]])
    wall = je.Wall(np.eye(2 * size)[:size])
    problem = je.Problem(lambda x, lam, p: base - lam * slope, (0, np.pi), wall, wall)
    for method in ("ggem-rk", None):
        assert abs(je.refine(problem, 1.31, method=method, steps=400).value - 1.3) < 1e-9
