import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from problems import DIRICHLET, eady, string, well
from scipy.special import mathieu_a, mathieu_b

import jaxevans as je
from jaxevans.spectrum import bands

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")


@pytest.mark.parametrize(
    ("make", "lam", "count", "expected"),
    [
        (string, 0, 10, np.arange(1, 11) ** 2),
        (string, 1000 + 300j, 3, [961, 1024, 1089]),
        (string, -1e3, 1, [1]),
        (string, 4, 1, [4]),
        (well, -12, 2, [-16, -9]),
    ],
)
def test_the_nearest(make, lam, count, expected):
    found = je.nearest(make(), lam, count)
    assert len(found) == count and (abs(found.values - expected) <= found.errors).all() and found.converged.all()
    assert found.region.contains(found.values).all()


def test_ties_and_multiple_eigenvalues():
    assert "is as near as the last" in repr(je.nearest(string(), 2.5))
    ring = je.periodic(lambda x, lam, p: [[0, 1], [-lam, 0]], (0, 2 * np.pi))
    assert je.nearest(ring, -1, 4).multiplicities.tolist() == [1, 2, 2]


def test_fewer_than_were_asked_for():
    with pytest.warns(je.AccuracyWarning, match="Only 2 of the 3 eigenvalues asked for exist"):
        assert len(je.nearest(eady(), 0, 3)) == 2


def test_the_nearest_in_small_units():
    box = je.Problem(lambda x, lam, p: [[0, 1], [-lam * np.pi**2 / 6e-38, 0]], (0, 1e-9), DIRICHLET, DIRICHLET)
    assert je.nearest(box, 0, 3).values / 6e-20 == pytest.approx([1, 4, 9], rel=1e-9)


def _hill(x, lam, p):
    return [[0, 1], [p["a"] * jnp.exp(2j * x) + p["b"] * jnp.exp(-2j * x) - lam, 0]]


def test_mathieus_bands():
    result = je.floquet_spectrum(je.periodic(_hill, (0, np.pi), {"a": 5, "b": 5}), je.Rectangle(-10 - 1j, 25.53 + 1j))
    edges = [(curve.real.min(), curve.real.max()) for curve in result.curves]
    np.testing.assert_allclose(edges, [(mathieu_a(m, 5), mathieu_b(m + 1, 5)) for m in range(5)], atol=1e-8)
    assert "5 spectral curves" in repr(result) and len(je.plot.floquet_spectrum(result, part="real").lines) == 5


@pytest.mark.slow
def test_curves_that_bifurcate_are_eigenvalues_at_their_phases():
    result = je.floquet_spectrum(je.periodic(_hill, (0, np.pi), {"a": 1, "b": -0.5}), je.Circle(1, 3))
    for lam, phase, error in zip(*map(np.concatenate, (result.curves, result.phases, result.errors))):
        by_hill = np.diag((2 * np.arange(-12, 13) + phase / np.pi) ** 2) + np.eye(25, k=-1) - np.eye(25, k=1) / 2
        assert abs(np.linalg.eigvals(by_hill) - lam).min() < error + 1e-9
    assert max(abs(curve.imag).max() for curve in result.curves) > 0.7
    assert max(abs(np.diff(curve)).max() for curve in result.curves) < 0.25


def test_ctrl_c_keeps_the_curves(monkeypatch):
    calls, search = iter(range(12)), bands.spectrum_in

    def interrupted(*args, **options):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return search(*args, **options)

    monkeypatch.setattr(bands, "spectrum_in", interrupted)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        (curve,) = je.floquet_spectrum(je.periodic(_hill, (0, np.pi), {"a": 1, "b": 1}), je.Circle(-0.3, 0.5)).curves
    assert (curve.real.min(), curve.real.max()) == pytest.approx((mathieu_a(0, 1), mathieu_b(1, 1)))


def _two_waves(x, lam, p):
    """Waves of opposite energy. Where their frequencies cross, a loop of half-width `coupling` opens."""
    return [[lam - 0.37j, -p["coupling"]], [p["coupling"] / 2, -lam / 2]]


@pytest.mark.slow
def test_a_loop_that_lasts_for_a_tiny_range_of_phases():
    problem = je.periodic(_two_waves, (0, 2 * np.pi), {"coupling": 1e-4})
    lams = np.concatenate(je.floquet_spectrum(problem, je.Rectangle(-2 - 0.2j, 2 + 0.7j)).curves)
    assert (lams.real.min(), lams.real.max()) == pytest.approx((-1e-4, 1e-4), rel=0.1)
    assert abs(lams[abs(lams.real) > 1e-6] - 0.74j / 3).max() < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.nearest(string(), np.nan), "finite number"),
        (lambda: je.nearest(string(), "1"), "finite number"),
        (lambda: je.nearest(string(), 0, 0), "integer from 1"),
        (lambda: je.nearest(string(), 0, 10**9), "limit"),
        (lambda: je.floquet_spectrum(string(), je.Circle(0, 1)), "je.periodic"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(je.ProblemError, match=message):
        call()
