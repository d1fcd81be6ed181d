"""Tracking, neutral curves and optima on problems whose eigenvalues are known exactly."""

import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevans as je
from jaxevans.continuation.family import Family


def with_determinant(function, params, **keywords):
    """A problem whose Evans function is `function(lam, p)`."""
    wall = je.Wall(lambda lam, p: [[function(lam, p), 1]])
    return je.Problem(lambda x, lam, p: [[0, 0], [0, 0]], (0, 1), je.Wall([[0, 1]]), wall, params, **keywords)


def two_roots(lam, p):
    """Roots at mean ± √square, both polynomials in t, with `wave` sin 3t added to the mean."""
    mean = jnp.polyval(p["mean"], p["t"]) + p["wave"] * jnp.sin(3 * p["t"])
    return (lam - mean) ** 2 - jnp.polyval(p["square"], p["t"]) + jnp.sqrt(p["zero"])  # √0 has no derivative


def hill(p):
    return p["r"] - ((p["a"] - p["centre"]) / p["width"]) ** 2 - p["k"] * p["b"] ** 2 + 1j * p["w"] * (1 + p["b"])


PAIR = with_determinant(two_roots, {"t": -1, "mean": [0, 0, 0], "square": [1, 0, 0], "wave": 0, "zero": 0})
# A second root stands at `other`.
HILL = with_determinant(
    lambda lam, p: (lam - hill(p)) * (lam - p["other"]),
    {"r": 1, "a": 0, "b": 0, "centre": 0, "width": 1, "k": 1, "w": 1, "other": -20 + 500j},
)


def curve(changes, **keywords):
    problem = HILL.with_params(**changes)
    return je.neutral_curve(problem, hill(problem.params), ("a", "b"), **keywords)


def area(points):
    return (points[:-1, 0] @ points[1:, 1] - points[1:, 0] @ points[:-1, 1]) / 2


def interrupt_after(monkeypatch, calls):
    evaluate, remaining = Family.derivatives, iter(range(calls))

    def interrupted(*args, **keywords):
        if next(remaining, None) is None:
            raise KeyboardInterrupt
        return evaluate(*args, **keywords)

    monkeypatch.setattr(Family, "derivatives", interrupted)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
def test_track_turns_at_an_avoided_crossing(gap):
    result = je.track(PAIR.with_params(square=[1, 0, gap**2]), 1.0, "t", [1.3])
    np.testing.assert_allclose(result.values, np.hypot(1.3, gap), atol=1e-12)
    assert result.complete and not len(result.crossings) and not len(result.touchings)


def test_track_keeps_to_one_of_a_close_pair():
    t = np.array([0.5, 2.0])
    result = je.track(PAIR.with_params(t=0, wave=1, square=[0, 0, 1e-10]), 2e-5, "t", t)
    np.testing.assert_allclose(result.values, np.sin(3 * t) + 1e-5, atol=1e-10)


def test_track_passes_an_eigenvalue_that_stays_at_zero():
    # The roots are 0 and t.
    result = je.track(PAIR.with_params(mean=[0, 0.5, 0], square=[0.25, 0, 0]), -0.9, "t", [-1, 0, 1])
    np.testing.assert_allclose(result.values, [-1, 0, 1], atol=1e-10)
    np.testing.assert_allclose([result.crossings, result.touchings], [[0], [0]], atol=1e-9)


def test_track_stops_at_a_collision():
    with pytest.warns(je.AccuracyWarning, match="collision"):
        result = je.track(PAIR.with_params(square=[0, -1, 0]), 1.0, "t", [-1, -0.01, 0.5])
    assert not result.complete and "collision" in result.reason
    np.testing.assert_allclose([result.parameter, result.values], [[-1, -0.01], [1, 0.1]], atol=1e-12)


def test_track_takes_values_in_any_order_and_away_from_the_start():
    a = np.array([2.0, -0.5, 0.9, 2.0, -3.0])
    result = je.track(HILL, 1 + 1j, "a", a)
    np.testing.assert_array_equal(result.parameter, a)
    assert np.all(abs(result.values - (1 - a**2 + 1j)) <= result.errors)
    np.testing.assert_allclose(result.crossings, [-1, 1], atol=1e-10)
    assert "changes sign at a = -1" in repr(result) and "<table>" in result._repr_html_()


def test_track_takes_a_guess_that_fits_only_the_first_value():
    result = je.track(PAIR.with_params(t=0.1, mean=[0, 0, 5]), 8.0, "t", [-3, -2])
    np.testing.assert_allclose(result.values, [8, 7], atol=1e-12)


@pytest.mark.parametrize(("start", "r", "expected"), [(-1, 1e-6, [-1e-3, 1e-3]), (1, 1, [-1, 1]), (-1, -1e-6, [])])
def test_track_finds_crossings_between_its_steps_and_at_its_start(start, r, expected):
    problem = HILL.with_params(a=start, r=r)
    result = je.track(problem, hill(problem.params), "a", [-1.7, 2])
    np.testing.assert_allclose(result.crossings, expected, atol=1e-10)


def test_track_stops_at_the_essential_spectrum():
    def matrix(x, lam, p):
        return [[0, 1], [-p["depth"] / jnp.cosh(x) ** 2 - lam, 0]]

    well = je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), {"depth": 20}, anchor=-2)
    with pytest.warns(je.AccuracyWarning, match="depth = 12.0.*essential spectrum"):
        result = je.track(well, -1.0, "depth", [42, 13, 10])
    # At depth s(s + 1) the levels are -(s - n)², and this is n = 3.
    exact = -((np.sqrt(result.parameter + 0.25) - 3.5) ** 2)
    assert len(exact) == 2 and np.all(abs(result.values - exact) <= result.errors)


@pytest.mark.slow
def test_track_does_not_go_on_as_a_resonance():
    # u″ - u′ = λu with u′(0) = su(0). The mode exp(sx) has λ = s² - s. It decays for s < 0, and D has it for s < 1/2.
    wall, far = je.Wall(lambda lam, p: [[p["s"], -1]]), je.Decay()
    problem = je.Problem(lambda x, lam, p: [[0, 1], [lam, 1]], (0, np.inf), wall, far, {"s": -1})
    with pytest.warns(je.AccuracyWarning, match="essential spectrum"):
        result = je.track(problem, 2.0, "s", [-0.5, 0.2])
    np.testing.assert_allclose(result.values, [0.75], atol=1e-10)
    with pytest.warns(je.AccuracyWarning, match="resonance"):
        je.track(problem.with_params(s=0.2), -0.15, "s", [0.3])


MATHIEU = je.periodic(lambda x, lam, p: [[0, 1], [2 * p["q"] * jnp.cos(2 * x) - lam, 0]], (0, np.pi), {"q": 5})


@pytest.mark.slow
@pytest.mark.parametrize(  # SciPy's mathieu_a and mathieu_b
    "edges", [(-5.800046020852, -5.790080598638), (2.099460445487, 1.858187541548), (16.648219937170, 11.548832036343)]
)
def test_a_band_runs_from_edge_to_edge(edges):
    band = je.track(MATHIEU, round(edges[0], 1), "phase", np.linspace(0, 2 * np.pi, 9)).values
    np.testing.assert_allclose(band[[0, 4]], edges, atol=2e-9)
    np.testing.assert_allclose(band, band[::-1], atol=2e-9)
    assert np.all(np.diff(band[:5].real) * (edges[1] - edges[0]) > 0)


@pytest.mark.slow
def test_bands_that_touch():
    phases = np.linspace(0, np.pi, 4)
    result = je.track(MATHIEU.with_params(q=0, phase=1), 2.8, "phase", phases)
    np.testing.assert_allclose(result.values, (2 - phases / np.pi) ** 2, atol=1e-9)
    np.testing.assert_allclose(result.touchings, [0, np.pi], atol=1e-6)
    np.testing.assert_allclose(je.track(MATHIEU, 7.4, "q", [0]).values, [4], atol=1e-9)
    with pytest.raises(je.ProblemError, match="multiple"):
        je.track(MATHIEU.with_params(q=0), 4.0, "phase", phases)


@pytest.mark.parametrize(
    "changes",
    [{}, {"a": 5000, "centre": 5100, "width": 1000}, {"width": 1e-5}, {"a": 300, "centre": 300, "width": 0.01}]
    + [{"w": 0, "b": 3}],
    ids=["from the summit", "large", "small", "offset", "real"],
)
def test_an_ellipse_closes(changes):
    result, p = curve(changes), HILL.with_params(**changes).params
    unit = (result.points - [p["centre"], 0]) / [p["width"], 1]
    assert result.closed and np.array_equal(result.points[0], result.points[-1])
    np.testing.assert_allclose(np.hypot(*unit.T), 1, atol=1e-10)
    np.testing.assert_allclose(area(unit), np.pi, rtol=2e-3)  # once round, with the unstable side on the left
    np.testing.assert_allclose(result.normals * [p["width"], 1], -2 * unit, atol=1e-8)
    np.testing.assert_allclose(result.eigenvalues, 1j * p["w"] * (1 + unit[:, 1]), atol=1e-10)
    assert "closed" in repr(result)


@pytest.mark.parametrize("bounds", [{"b": (-0.5, None), "a": (0.1, 2)}, [(0.1, np.inf), (-0.5, 4)]])
def test_a_curve_ends_on_its_bounds(bounds):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = curve({}, bounds=bounds)
    assert not result.closed and "bound" in result.reason
    np.testing.assert_allclose(result.points[[0, -1]], [[0.75**0.5, -0.5], [0.1, 0.99**0.5]], atol=1e-10)


def test_an_open_curve_ends_without_bounds_and_keeps_to_its_own_side():
    with pytest.warns(je.AccuracyWarning, match="bounds"):
        result = curve({"k": -1, "r": 1e-6, "a": 0.5, "b": 0.4})  # a hyperbola whose two sides nearly meet
    a, b = result.points.T
    assert not result.closed and a.min() > 0 and b.min() < -10 and b.max() > 10


def test_growth_may_be_any_function():
    result = curve({"b": 0.2}, growth=lambda lam: abs(lam) ** 2 - 2, bounds=[(-0.5, 0.5), (0, 1)])
    np.testing.assert_allclose(abs(result.eigenvalues), 2**0.5, atol=1e-9)
    np.testing.assert_allclose(sorted(result.points[[0, -1], 0]), [-0.5, 0.5])


def test_a_curve_keeps_its_points_at_a_collision():
    with pytest.warns(je.AccuracyWarning, match="collision"):
        result = curve({"other": 1.5j})  # met where b = 1/2
    assert not result.closed
    np.testing.assert_allclose(result.points[[0, -1], 1], 0.5, atol=1e-6)


def test_an_interrupt_keeps_the_points(monkeypatch):
    interrupt_after(monkeypatch, 40)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        result = curve({"a": 1})
    assert len(result.points) > 3 and not result.closed
    np.testing.assert_allclose(np.hypot(*result.points.T), 1, atol=1e-10)
    monkeypatch.undo()
    interrupt_after(monkeypatch, 40)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        assert 3 < len(je.track(HILL, 1 + 1j, "a", np.linspace(0, 1, 100)).values) < 100


def test_critical_point_and_threshold():
    problem = HILL.with_params(centre=0.4, b=0.5)
    result = je.critical_point(problem, 0.6 + 1.5j, minimize=["r"], over=("a", "b", "w"))
    np.testing.assert_allclose([result.params[name] for name in "rabw"], [0, 0.4, 0, 1], atol=1e-8)
    assert abs(result.eigenvalue - 1j) < 1e-8 and "least neutral r" in repr(result)
    assert je.critical_point(problem, 0.6 + 1.5j, minimize="r", over=()).params["r"] == pytest.approx(0.41, abs=1e-10)


def test_critical_point_goes_round_a_fold_from_the_greatest_value():
    result = je.critical_point(HILL.with_params(a=1), 1j, minimize="a", over="b")
    np.testing.assert_allclose([result.params["a"], result.params["b"]], [-1, 0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05), optax.sgd(5.0), optax.lbfgs()])
def test_most_unstable_with_any_optimizer(optimizer):
    result = je.most_unstable(HILL.with_params(centre=0.4, b=0.7), 0.4 + 1.7j, over=("b", "a"), optimizer=optimizer)
    np.testing.assert_allclose([result.params["a"], result.params["b"], result.growth], [0.4, 0, 1], atol=1e-8)


def test_the_optimizer_chooses_the_summit():
    # The upper root is sin 3t + 1 - t²/100, with one summit near t = 0.52 and a lower one near 2.6.
    problem = PAIR.with_params(t=1.8, wave=1, mean=[-0.01, 0, 0], square=[0, 0, 1])
    leftwards = optax.stateless(lambda grad, params: {"t": 0.5 - params["t"]})
    assert je.most_unstable(problem, 0.2, over="t").params["t"] == pytest.approx(2.612, abs=1e-3)
    assert je.most_unstable(problem, 0.2, over="t", optimizer=leftwards, max_steps=8).params["t"] == pytest.approx(
        0.522, abs=1e-3
    )


@pytest.mark.slow
def test_most_unstable_over_an_array_and_through_prepare():
    target = np.array([[1.0, -2.0], [0.5, 3.0]])
    problem = with_determinant(
        lambda lam, p: lam + p["distance"] * p["count"],
        {"shape": np.zeros((2, 2))},
        prepare=lambda p: {"distance": jnp.sum(jnp.cosh(p["shape"] - target)), "count": 2},
    )
    result = je.most_unstable(problem, -33.0, over="shape")
    np.testing.assert_allclose(result.params["shape"], target, atol=1e-8)
    assert result.growth == pytest.approx(-8, abs=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.track(HILL, 1, "widht", [1]), "Did you mean 'width'"),
        (lambda: je.track(PAIR, 1, "mean", [1]), "is an array"),
        (lambda: je.track(HILL, 1, "other", [1]), "is complex"),
        (lambda: je.track(HILL, 1, "a", [1, np.nan]), "NaN"),
        (lambda: je.track(HILL, [1, 2], "a", [1]), "one finite number"),
        (lambda: je.neutral_curve(HILL, 1, ("a", "a")), "repeated"),
        (lambda: je.neutral_curve(HILL, 1, "a"), "two parameters"),
        (lambda: curve({}, bounds={"r": (0, 1)}), "not varied"),
        (lambda: curve({}, bounds=(0, 1)), "Cannot read"),
        (lambda: curve({}, bounds=[(1, 0), None]), "reversed"),
        (lambda: curve({}, growth=lambda lam: lam), "one real number"),
        (lambda: je.critical_point(HILL, 1, minimize="r", over=("a", "r")), "repeated"),
        (lambda: je.most_unstable(HILL, 1, over=()), "at least one"),
        (lambda: je.most_unstable(HILL, 1, over="a", optimizer=optax.adam), "optax optimizer"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(je.ProblemError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curve({}, bounds=[(-0.5, 0.5), (-0.5, 0.5)]), "no neutral point within the bounds"),
        (lambda: curve({"r": -1}), "no neutral point"),
        (lambda: curve({"w": 0, "other": 0j, "a": 0.5}), "collision"),
        (lambda: je.neutral_curve(HILL.with_params(other=0j), 0, ("a", "b")), "does not change"),
        (lambda: je.critical_point(HILL.with_params(k=-1), 1 + 1j, minimize="r", over="b"), "no least r"),
        (lambda: je.most_unstable(HILL, 1 + 1j, over="r"), "no maximum"),
        (lambda: je.track(MATHIEU, -1000, "q", [5]), "no eigenvalue near the guess"),
    ],
)
def test_what_does_not_exist_is_not_found(call, message):
    with pytest.raises(je.ConvergenceError, match=message):
        call()


def test_track_along_a_complex_path_comes_back_on_the_other_sheet():
    path = np.exp(2j * np.pi * np.arange(7) / 6)
    result = je.track(PAIR.with_params(t=1, square=[0, 1, 0]), 1.0, "t", path)  # λ = √t
    np.testing.assert_allclose(result.values, np.exp(1j * np.pi * np.arange(7) / 6), atol=1e-12)
    np.testing.assert_allclose(result.crossings, [-1], atol=1e-9)
    result = je.track(PAIR.with_params(t=1j, square=[0, 1, 0]), 0.7 + 0.7j, "t", [-2 + 1j, -2 - 1j, -2 - 1j])
    np.testing.assert_allclose(result.values, np.sqrt([-2 + 1j, -2 - 1j, -2 - 1j]) * [1, -1, -1], atol=1e-12)
    np.testing.assert_allclose(result.crossings, [-2], atol=1e-9)


def test_a_driver_takes_the_problems_own_growth():
    problem = with_determinant(lambda lam, p: lam - 1 - 1j * (p["a"] - 2), {"a": 1.0}, growth="imag")
    np.testing.assert_allclose(je.track(problem, 1 - 1j, "a", [0, 3]).crossings, [2], atol=1e-10)
    assert je.critical_point(problem, 1 - 1j, minimize="a", over=()).params["a"] == pytest.approx(2, abs=1e-10)
