import os
import subprocess
import sys
import threading

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxevans as je
from jaxevans.continuation import stability_map as maps
from jaxevans.continuation.boundary import chains

matplotlib.use("Agg")


def _two_modes(lam, p):
    """Each mode grows in a unit disk, round a = ±apart, b = 0."""
    first, second = (1 - (p["a"] + side * p["apart"]) ** 2 - p["b"] ** 2 for side in (1, -1))
    return [[(lam - first - 1j * p["beat"]) * (lam - second + 2j * p["beat"]) * jnp.sqrt(p["b"] + 2)]]


def disks(apart, beat=1.0):
    params = {"a": 0.0, "b": 0.0, "apart": apart, "beat": beat}
    return je.Problem(lambda x, lam, p: [[0]], (0, 1), je.Wall([]), je.Wall(_two_modes), params)


def heights(a, b, apart):
    return np.array([1 - (a + side * apart) ** 2 - b**2 for side in (1, -1)])


@pytest.mark.slow
def test_the_boundary_has_corners_where_the_mode_changes():
    a, b = np.linspace(-1.9, 2.1, 5), np.linspace(1.3, -1.2, 4)
    # With no beat both modes are neutral at λ = 0, so their eigenvalues do not tell them apart.
    result = je.stability_map(disks(0.6, beat=0.0), {"a": a, "b": b})
    exact = heights(*np.meshgrid(a, b, indexing="ij"), 0.6)
    np.testing.assert_array_equal(result.counts, (exact > 0).sum(axis=0))
    np.testing.assert_allclose(result.growth, np.where(result.unstable, exact.max(axis=0), np.nan), atol=1e-9)
    (curve,) = result.curves
    assert (curve[0] == curve[-1]).all() and abs(heights(*curve.T, 0.6).max(axis=0)).max() < 1e-7
    np.testing.assert_allclose(sorted(result.corners.tolist(), key=lambda c: c[1]), [[0, -0.8], [0, 0.8]], atol=1e-7)
    area = np.sum(curve[:-1, 0] * curve[1:, 1] - curve[1:, 0] * curve[:-1, 1]) / 2  # positive if anticlockwise
    assert area == pytest.approx(2 * np.pi - 2 * np.arccos(0.6) + 0.96, rel=0.01)
    assert "The mode changes at" in repr(result) and len(je.plot.stability_map(result).lines) == 2


@pytest.mark.slow
def test_islands_open_curves_and_points_that_fail():
    axes = {"a": np.linspace(-3.1, 1.7, 4), "b": [-3, -1.4, 0.3, 1.2]}
    with pytest.warns(je.AccuracyWarning, match="4 of the points failed. At a = -3.1, b = -3"):
        result = je.stability_map(disks(1.5), axes)
    assert result.failed[:, 0].all() and not result.failed[:, 1:].any() and (result.counts[:, 0] == -1).all()
    cut, island = sorted(result.curves, key=lambda curve: -curve[:, 0].max())
    assert (island[0] == island[-1]).all() and not len(result.corners)
    np.testing.assert_allclose(cut[[0, -1]], [[1.7, 0.96**0.5], [1.7, -(0.96**0.5)]], atol=1e-7)
    assert "failed" in [text.get_text() for text in je.plot.stability_map(result).get_legend().texts]


def test_one_parameter_and_a_growth_that_reads_it():
    result = je.stability_map(disks(0.6), {"a": np.linspace(-2, 2, 6)}, growth=lambda lam, p: lam.real - p["a"] / 10)
    lowest, highest = np.roots([1, 1.3, -0.64]).min(), np.roots([1, -1.1, -0.64]).max()
    np.testing.assert_allclose(np.ravel(result.curves), [lowest, highest], atol=1e-6)
    assert "threshold in a" in repr(result) and je.plot.stability_map(result).get_xlabel() == "a"


@pytest.mark.slow
def test_an_eigenvalue_that_comes_from_infinity_between_the_corners():
    wall = je.Wall(lambda lam, p: [[1, p["a"]]])  # u' = -u/a gives λ = 1/a², if 0 < a < 1
    problem = je.Problem(lambda x, lam, p: [[0, 1], [lam, 0]], (0, 1), wall, je.Wall([[1, 0]]), {"a": 1.0})
    result = je.stability_map(problem, {"a": [-3, -0.1, 0.1, 2, 3]})
    assert result.counts.tolist() == [0, 0, 1, 0, 0] and result.growth[2] == pytest.approx(100)
    np.testing.assert_allclose(np.ravel(result.curves), [0, 1], atol=0.02)


def test_the_essential_spectrum_has_a_boundary_too():
    matrix = lambda x, lam, p: [[0, 1], [lam - p["a"] + 0.3, 1]]  # noqa: E731
    problem = je.Problem(matrix, (0, np.inf), je.Wall([[1, 0]]), je.Decay(), {"a": 0.0}, anchor=2)
    result = je.stability_map(problem, {"a": [0, 0.2, 0.4]})
    assert result.unstable.tolist() == [False, False, True] and not result.counts.any()
    assert result.curves[0].item() == pytest.approx(0.3, abs=1e-6) and "only the essential spectrum" in repr(result)


@pytest.mark.slow
def test_eigenvalues_that_cross_beside_a_symmetrys_root():
    def matrix(x, lam, p):  # translation keeps a root at 0 in the second block, and the first block's cross the edge
        wells = p["depth"] / jnp.cosh(x) ** 2, 2 / jnp.cosh(x) ** 2
        return [[0, 1, 0, 0], [lam - 1j + 1 - wells[0], 0, 0, 0], [0, 0, 0, 1], [0, 0, lam + 1 - wells[1], 0]]

    problem, s = (
        je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), {"depth": 1.0}),
        np.arange(0.75, 2.3, 0.2),
    )
    result = je.stability_map(problem, {"depth": s * (s + 1)})
    assert result.counts.tolist() == [0, 0, 1, 1, 1, 1, 1, 2] and result.curves[0].item() == pytest.approx(2)
    np.testing.assert_allclose(result.eigenvalues[2:], s[2:] ** 2 - 1 + 1j, rtol=1e-9)


def test_points_that_look_alike_get_their_own_radius():
    wall = je.Wall([[1, 0]])  # λ = 0.8 - d - n²
    problem = je.Problem(lambda x, lam, p: [[0, 1], [lam - 0.8 + p["d"], 0]], (0, np.pi), wall, wall, {"d": 0.0})
    result = je.stability_map(problem, {"d": np.linspace(-1, 0, 6)})
    assert result.counts.tolist() == [1, 1, 1, 1, 0, 0] and result.settled.all()
    assert result.curves[0].item() == pytest.approx(-0.2, abs=1e-9)


def test_a_feature_that_moves_is_found_at_every_point():
    def matrix(x, lam, p):  # λ = 0.5 wherever the well is
        return [[0, 1], [lam + 0.5 - 2 / jnp.cosh(x - p["a"]) ** 2, 0]]

    problem = je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), {"a": 0.0})
    result = je.stability_map(problem, {"a": np.linspace(-40, 40, 9)})
    assert result.eigenvalues == pytest.approx(np.full(9, 0.5), abs=1e-9) and not result.curves


@pytest.mark.slow
def test_a_mode_that_grows_only_between_two_points_moves_the_threshold():
    wall = je.Wall(lambda lam, p: [[(lam - 0.3 + p["a"]) * (lam - 1j - (p["a"] - 0.2) * (0.6 - p["a"]))]])
    problem = je.Problem(lambda x, lam, p: [[0]], (0, 1), je.Wall([]), wall, {"a": 0.0})
    assert je.stability_map(problem, {"a": [0, 1]}).curves[0].item() == pytest.approx(0.6, abs=1e-6)


def test_ctrl_c_keeps_what_is_done(monkeypatch):
    calls, verdict = iter(range(3)), maps.verdict_on

    def interrupted(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return verdict(*args)

    monkeypatch.setattr(maps, "verdict_on", interrupted)
    with pytest.warns(je.AccuracyWarning, match="Interrupted after 3 of 5"):
        result = je.stability_map(disks(0.6), {"a": [-2, -1, 0, 1, 2]})
    assert result.counts.tolist() == [0, 1, -1, -1, 0]


def test_threads_share_the_points(monkeypatch):
    threads, verdict = set(), maps.verdict_on

    def watched(*args):
        threads.add(threading.get_ident())
        return verdict(*args)

    monkeypatch.setattr(maps, "verdict_on", watched)
    monkeypatch.setattr(maps, "usable_cores", lambda: 2)
    a = np.linspace(0.5, 1.5, 12)
    result = je.stability_map(disks(0.6), {"a": a, "b": [0.0]})
    np.testing.assert_allclose(result.growth[:, 0], heights(a, 0, 0.6).max(axis=0), atol=1e-9)
    assert len(threads - {threading.get_ident()}) == 2


def test_chains_keep_the_unstable_side_on_the_left():
    grows = np.pad([[True]], 1)
    (chain,) = chains(grows, np.ones((3, 3), bool))
    assert [edge[1] for edge in chain] == [(0, 1), (1, 0), (2, 1), (1, 2), (0, 1)]


@pytest.mark.slow
def test_all_devices_are_used():
    code = (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        "import jaxevans as je; from jaxevans.continuation import stability_map as maps\n"
        "verdict, used = maps.verdict_on, set()\n"
        "maps.verdict_on = lambda *args: used.add(jax.config.jax_default_device) or verdict(*args)\n"
        "wall = je.Wall(lambda lam, p: [[lam - p['a']]])\n"
        "problem = je.Problem(lambda *_: [[0]], (0, 1), je.Wall([]), wall, {'a': 1.0})\n"
        "growth = je.stability_map(problem, {'a': [1, 2, 3, 4, 5, 6]}).growth\n"
        "assert used >= set(jax.devices()) and len(used) > 1 and abs(growth - range(1, 7)).max() < 1e-9"
    )
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "one or two"),
        ({"c": [1, 2]}, "Unknown parameter"),
        ({"a": [1, 1j]}, "finite real"),
        ({"a": [1, 1]}, "twice"),
        ({"a": np.arange(2000), "b": np.arange(2000)}, "limit"),
    ],
)
def test_refusals(axes, message):
    with pytest.raises(je.ProblemError, match=message):
        je.stability_map(disks(0.6), axes)


@pytest.mark.slow
def test_a_threshold_where_the_mode_merges_into_a_symmetrys_root():
    chart = je.stability_map(je.models.gkdv(), {"power": [3.75, 4.25]})
    assert chart.counts.tolist() == [0, 1] and abs(chart.curves[0].item() - 4) < 1e-6
