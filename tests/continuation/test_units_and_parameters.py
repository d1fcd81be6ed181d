"""The drivers in any units, with a growth that reads the parameters, and with parameters of any kind."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevans as je

pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")


def convection(length):
    """Between free walls: λ/s = Ra k²/(k² + π²) - k² - π², with Ra and k in the units `per_ra` and `per_k`."""

    def matrix(x, lam, p):
        ra, k = p["ra"] / p["per_ra"], p["k"] / p["per_k"]
        return [[0, 1], [(lam / p["s"] + k**2 - ra * k**2 / (k**2 + np.pi**2)) / length**2, 0]]

    params = {"ra": 45.0, "k": 2.5, "s": 1.0, "per_ra": 1.0, "per_k": 1.0}
    return je.Problem(matrix, (0, length), je.Wall([[1, 0]]), je.Wall([[1, 0]]), params)


def rate(ra, k):
    return ra * k**2 / (k**2 + np.pi**2) - k**2 - np.pi**2


LAYER = convection(1.0)


@pytest.mark.parametrize("s", [1e5, 1e9, 1e12])
def test_a_critical_point_in_large_units(s):
    found = je.critical_point(LAYER.with_params(s=s), s * rate(45, 2.5), minimize="ra", over="k").params
    np.testing.assert_allclose([found["ra"], found["k"]], [4 * np.pi**2, np.pi], rtol=1e-8)


@pytest.mark.parametrize(("s", "length"), [(1e-20, 1e6), (1e15, 1e-10)])
def test_units_change_only_the_units_of_the_answers(s, length):
    a, b = 10 ** np.random.default_rng(round(np.log10(s)) + 20).uniform(-12, 12, 2)
    problem, guess = convection(length).with_params(s=s, per_ra=a, per_k=b, ra=45 * a, k=2.5 * b), 1.4 * s
    path = je.track(problem, guess, "ra", [0, 60 * a])
    assert np.all(abs(path.values - s * rate(np.array([0, 60]), 2.5)) <= path.errors) and path.errors.max() < 1e-8 * s
    np.testing.assert_allclose(path.crossings / a, [(2.5 + np.pi**2 / 2.5) ** 2], rtol=1e-9)
    ra, k = (je.neutral_curve(problem, guess, ("ra", "k"), bounds={"ra": (0, 50 * a)}).points / [a, b]).T
    np.testing.assert_allclose([rate(ra, k), 0 * ra + ra[[0, -1]].min() - 50], 0, atol=1e-8)
    found = je.critical_point(problem, guess, minimize="ra", over="k").params
    np.testing.assert_allclose([found["ra"] / a, found["k"] / b], [4 * np.pi**2, np.pi], rtol=1e-8)
    found = je.most_unstable(problem, guess, over="k", max_steps=0).params
    assert found["k"] / b == pytest.approx((np.pi * 45**0.5 - np.pi**2) ** 0.5, rel=1e-8)


def with_root(root, params):
    return je.Problem(lambda x, lam, p: [[0]], (0, 1), je.Wall([]), je.Wall(lambda lam, p: [[lam - root(p)]]), params)


DISK = with_root(
    lambda p: p["s"] * (1 - (p["a"] / p["per"]) ** 2 - p["b"] ** 2) + jnp.sqrt(p["idle"]),
    {"a": 0.0, "b": 0.0, "s": 1.0, "per": 1.0, "idle": 0.0},
)


@pytest.mark.parametrize(("s", "per", "b"), [(1e-20, 1e12, 0.6), (1e15, 1e-12, 0.6), (1.0, 1.0, 1 - 1e-15)])
def test_a_root_in_a_wall_alone_from_a_parameter_at_zero(s, per, b):
    curve = je.neutral_curve(DISK.with_params(s=s, per=per, b=b), s * (1 - b**2), ("a", "b"))
    assert curve.closed
    np.testing.assert_allclose(np.hypot(*(curve.points / [per, 1]).T), 1, atol=1e-9)


def test_growth_reads_the_parameters_in_every_driver():
    # The phase speed is i(r - 1 - (k - 2)²), and the growth is less than k Im c by k/4.
    wave = with_root(lambda p: 1j * (p["r"] - 1 - (p["k"] - 2) ** 2), {"r": 2.0, "k": 1.8, "idle": 0.0})
    keywords = {"growth": lambda c, p: p["k"] * (c.imag - 0.25) + jnp.sqrt(p["idle"])}
    crossings = je.track(wave, 0.96j, "k", [0.5, 3.5], **keywords).crossings
    np.testing.assert_allclose(crossings, 2 + 0.75**0.5 * np.array([-1, 1]), rtol=1e-9)
    curve = je.neutral_curve(wave, 0.96j, ("k", "r"), bounds={"k": (1, 3)}, **keywords)
    k, r = curve.points.T
    np.testing.assert_allclose(r, 1.25 + (k - 2) ** 2, rtol=1e-9)
    np.testing.assert_allclose(curve.normals.T, [-2 * k * (k - 2), k], atol=1e-7)
    found = je.critical_point(wave, 0.96j, minimize="r", over="k", **keywords).params
    np.testing.assert_allclose([found["r"], found["k"]], [1.25, 2], rtol=1e-8)
    found = je.most_unstable(wave, 0.96j, over="k", max_steps=0, **keywords).params
    assert found["k"] == pytest.approx((8 + 25**0.5) / 6, rel=1e-8)


def test_a_pytree_is_varied_and_its_integers_are_not():
    def root(p):
        net = p["net"]
        return 1 - jnp.sum((net["w"] - 2) ** 2) - (net["b"] - jnp.array([0.3, 0.7])[net["index"]]) ** 2

    problem = with_root(root, {"net": {"w": np.array([1.5, 2.5]), "b": 0.2, "index": 1}})
    result = je.most_unstable(
        problem, 0.25, over="net", growth=lambda lam, p: lam.real + p["net"]["b"], max_steps=1, optimizer=optax.sgd(0.1)
    )
    net = result.params["net"]
    np.testing.assert_allclose([*net["w"], net["b"], net["index"]], [2, 2, 1.2, 1], rtol=1e-8)
    with pytest.raises(je.ProblemError, match="pytree"):
        je.track(problem, 0.25, "net", [1])
    with pytest.raises(je.ProblemError, match="index or a count"):
        je.track(with_root(lambda p: jnp.array([0.3, 0.7])[p["n"]], {"n": 1}), 0.7, "n", [0])
