"""Branches of waves and steady states.

The values for Bratu's problem, the FitzHugh–Nagumo pulse, Falkner and Skan's flow and the Lugiato–Lefever soliton were
computed by Chebyshev or Fourier collocation at two resolutions. The others are exact.
"""

import functools
import itertools
import pickle

import matplotlib
import numpy as np
import pytest
import sympy as sp

import jaxevans as je
from jaxevans.continuation.branches.states import States

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
slow = pytest.mark.slow

x, t, mu, a, b = sp.symbols("x t mu a b", real=True)
u, v = sp.Function("u")(x, t), sp.Function("v")(x, t)
BRATU_FOLD = 3.513830719125


def between_walls(rates, params, length=1, guess=None, order=0):
    """u_t = u_xx + rate for each unknown, with the derivative of this order zero at both ends."""
    unknowns = [u, v][: len(rates)]
    equations = [f.diff(t) - f.diff(x, 2) - rate for f, rate in zip(unknowns, rates)]
    walls = [f.diff(x, order).subs(x, end) for f in unknowns for end in (0, length)]
    return je.from_pde(equations, unknowns, params=params, domain=(x, 0, length), conditions=walls, guess=guess)


@functools.cache
def bratu():
    return between_walls([a * mu * sp.exp(u)], {mu: 1, a: 1})


@functools.cache
def bratu_branch():
    return je.branch(bratu(), "mu", (1, 4))


def changes(family):
    return [count for count, _ in itertools.groupby(family.counts)]


def assert_points(family, expected):
    """That the special points are these (kind, parameter), each within its stated error, which is small."""
    assert [point.kind for point in family.points] == [kind for kind, _ in expected]
    for point, (_, value) in zip(family.points, expected):
        assert abs(point.parameter - value) <= point.error and point.error < 1e-8 * max(1, value)
        assert family.parameter[point.index] == point.parameter == point.params[family.name]


@pytest.mark.slow
def test_bratu_folds_into_an_unstable_state():
    family = bratu_branch()
    assert_points(family, [("fold", BRATU_FOLD)])
    assert changes(family) == [0, 1] and np.array_equal(family.stable, family.counts == 0)
    assert family.parameter[0] == family.parameter[-1] == 1 and (np.diff(family.norms) > 0).all()
    assert je.refine(family.at(0), -9).value == pytest.approx(-8.739710971, abs=1e-9)
    assert je.refine(family.at(-1), 29).value == pytest.approx(28.873091093, abs=1e-9)
    assert "fold" in repr(family) and "0 → 1" in repr(family) and "bound" in family.reason


def test_the_plot_is_solid_up_to_the_fold_and_dashed_beyond():
    lines = {line.get_linestyle(): line.get_xydata() for line in je.plot.branch(bratu_branch()).lines}
    np.testing.assert_allclose([lines["-"][[0, -1], 0], lines["--"][[-1, 0], 0]], [[1, BRATU_FOLD]] * 2)
    np.testing.assert_allclose(lines["None"][:, 0], [BRATU_FOLD])


def test_an_interrupt_keeps_the_points(monkeypatch):
    census, remaining = States.census, iter(range(3))

    def interrupted(*arguments):
        if next(remaining, None) is None:
            raise KeyboardInterrupt
        return census(*arguments)

    monkeypatch.setattr(States, "census", interrupted)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        assert je.branch(bratu(), "mu", (1, 4)).counts.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("nu", (0, 4)), "nu"), (("mu", (2, 4)), "outside the bounds"), (("mu", (4, 0)), "reversed"), (("mu", 4), "pair")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(je.ProblemError, match=message):
        je.branch(bratu(), *arguments)


@slow
def test_a_branch_pickles_with_its_problems():
    loaded = pickle.loads(pickle.dumps(bratu_branch()))
    assert repr(loaded) == repr(bratu_branch())
    assert je.refine(loaded.at(-1), 29).value == pytest.approx(28.873091093, abs=1e-9)


@slow
def test_a_branch_may_start_at_its_fold():
    fold = bratu_branch().points[0]
    for start in (fold, fold.problem):
        family = je.branch(start, "mu", (3.4, 4))
        assert_points(family, [("fold", BRATU_FOLD)])
        assert sorted(changes(family)) == [0, 1]


@slow
def test_a_fold_is_continued_in_a_second_parameter():
    curve = je.branch(bratu_branch().points[0], "a", (0.8, 1.5))
    np.testing.assert_allclose(curve.params["mu"] * curve.parameter, BRATU_FOLD, rtol=1e-10)
    assert curve.parameter[[0, -1]].tolist() == [0.8, 1.5] and not curve.counts.any() and curve.at(0).kind == "fold"


@slow
def test_the_zero_state_has_branch_points_with_families_of_their_own():
    zero = je.branch(between_walls([mu * u - u**3], {mu: 0.5}, sp.pi, guess=0), "mu", (0, 10))
    assert_points(zero, [("branch", 1), ("branch", 4), ("branch", 9)])
    assert changes(zero) == [0, 1, 2, 3]
    family = je.branch(zero.points[1], "mu", (0, 5))
    assert changes(family) == [1] and [point.kind for point in family.points] == ["branch"]
    assert family.norms[0] == pytest.approx(family.norms[-1]) and family.norms[0] > 1
    # Passed along the family that bends back, a pitchfork is no fold.
    assert_points(je.branch(family.at(-1), "mu", (0, 5)), [("branch", 4)])


@slow
def test_a_pitchfork_that_is_met_along_its_arm_leads_to_the_zero_state():
    (point,) = je.branch(between_walls([mu * u - u**3], {mu: 2.09}, sp.pi, sp.sin(x)), "mu", (0.5, 3)).points
    assert point.kind == "branch" and abs(point.parameter - 1) <= point.error < 1e-7
    other = je.branch(point, "mu", (0.5, 3))
    assert other.norms.max() < 1e-8 and other.parameter.min() == pytest.approx(0.5)


@slow
def test_a_branch_may_start_exactly_where_an_eigenvalue_crosses():
    family = je.branch(between_walls([mu * u - u**3], {mu: 1}, sp.pi, guess=0), "mu", (0.5, 1.5))
    assert_points(family, [("branch", 1)])
    assert changes(family) == [0, 1]


@slow
def test_families_that_exchange_their_stability():
    # With no flux at the walls, u = μ - 1 and u = (μ - 1)² are states. They cross at μ = 1 and 2.
    problem = between_walls([(u - (mu - 1)) * ((mu - 1) ** 2 - u)], {mu: 1.5}, guess=0.25, order=1)
    parabola = je.branch(problem, "mu", (0.5, 2.5))
    assert_points(parabola, [("branch", 1), ("branch", 2)])
    line = je.branch(parabola.points[1], "mu", (0.5, 2.5))
    np.testing.assert_allclose(line.norms, abs(line.parameter - 1), atol=1e-7)
    assert changes(parabola) == [0, 1, 0] and changes(line) == [1, 0, 1]


@slow
def test_an_isola_closes_and_its_folds_meet_in_two_parameters():
    problem = between_walls([a - (u - 2) ** 2 - mu**2], {mu: 0.1, a: 1}, guess=3, order=1)
    isola = je.branch(problem, "mu", (-2, 2))
    assert isola.closed and changes(isola) == [0, 1, 0]
    assert_points(isola, [("fold", 1), ("fold", -1)])
    curve = je.branch(isola.points[0], "a", (-1, 1))
    np.testing.assert_allclose(curve.params["mu"] ** 2, curve.parameter, atol=1e-9)
    np.testing.assert_allclose(sorted(curve.params["mu"][[0, -1]]), [-1, 1], atol=1e-9)


@slow
@pytest.mark.parametrize("height", [1e-4, -1e-4])
def test_a_pair_that_crosses_and_comes_back_within_one_step(height):
    # The pair is a - (μ - 0.3)² ± i(2 + μ).
    growth, turning = 1 + a - (mu - 0.3) ** 2, 2 + mu
    rates = [growth * u - turning * v - u**3, growth * v + turning * u]
    family = je.branch(between_walls(rates, {mu: -0.5, a: height}, sp.pi, guess=[0, 0]), "mu", (-0.5, 1.5))
    assert_points(family, [("hopf", 0.29), ("hopf", 0.31)] if height > 0 else [])
    assert changes(family) == ([0, 2, 0] if height > 0 else [0])
    if height > 0:
        assert family.points[0].eigenvalue == pytest.approx(2.29j, abs=1e-8)


@slow
def test_one_eigenvalue_that_leaves_as_another_enters():
    rates = [(1 + (mu - 0.51)) * u - u**3, (1 - (mu - 0.5)) * v]
    family = je.branch(between_walls(rates, {mu: 0}, sp.pi, guess=[0, 0]), "mu", (0, 1))
    assert_points(family, [("branch", 0.5), ("branch", 0.51)])
    assert changes(family) == [1, 0, 1]


@slow
def test_the_brusselators_hopf_point_and_its_curve():
    rates = [a - (b + 1) * u + u**2 * v, b * u - u**2 * v]
    family = je.branch(between_walls(rates, {a: 1, b: 1.5}, guess=[1, 1.5], order=1), "b", (1.5, 3))
    assert_points(family, [("hopf", 2)])
    curve = je.branch(family.points[0], "a", (0.8, 1.4))
    np.testing.assert_allclose(curve.params["b"], 1 + curve.parameter**2, atol=1e-8)
    assert curve.at(-1).eigenvalue == pytest.approx(1.4j, abs=1e-8) and not curve.counts.any()


@slow
def test_a_uniform_state_loses_stability_in_its_essential_spectrum():
    equation = u.diff(t) - mu * u + u + 2 * u.diff(x, 2) + u.diff(x, 4) + u**3
    family = je.branch(je.from_pde(equation, [u], 0, 0, {mu: -0.5}, profile=0), "mu", (-0.5, 0.4))
    assert_points(family, [("essential", 0)])
    assert not family.counts.any() and np.array_equal(family.stable, family.parameter <= family.points[0].parameter)


@slow
def test_the_fast_pulse_folds_into_the_slow_one():
    def reaction(state, p):
        return [state[0] * (1 - state[0]) * (state[0] - 0.1) - state[1], p["epsilon"] * (state[0] - state[1])]

    pulse = je.travelling_wave(
        reaction, [1, 0], 0, 0, {"epsilon": 0.005}, guess=lambda x: [np.exp(-(x**2) / 200), 0], speed=0.5
    )
    family = je.branch(pulse, "epsilon", (0.005, 0.02))
    assert_points(family, [("fold", 0.01031177041811)])
    assert changes(family) == [0, 1] and family.speeds[family.points[0].index] == pytest.approx(0.41109672, abs=1e-8)
    assert je.refine(family.at(-1), 0.18).value == pytest.approx(0.18199673905, abs=1e-10)


@slow
def test_a_base_flow_folds_where_it_separates():
    f = sp.Function("f")(x)
    equation = f.diff(x, 3) + f * f.diff(x, 2) + b * (1 - f.diff(x) ** 2)
    conditions = [f.subs(x, 0), f.diff(x).subs(x, 0), f.diff(x).subs(x, sp.oo) - 1]
    flow = je.steady_state(equation, [f], (x, 0, sp.oo), conditions, {b: -0.1}, guess=x - 1 + sp.exp(-x))
    family = je.branch(flow, "b", (-0.3, -0.1))
    assert family.counts is None and family.points[0].parameter == pytest.approx(-0.19883773505, abs=1e-10)
    stresses = sorted(np.ravel(family.at(end).derivative(0.0, 2))[0] for end in (0, -1))
    np.testing.assert_allclose(stresses, [-0.14054621298, 0.31926975984], atol=1e-9)


@slow
def test_a_cavity_soliton_is_stable_between_its_fold_and_its_hopf_point():
    background = 0.134 - 0.5 * sp.I
    rate = -(1 + 4 * sp.I) * u + sp.I * u.diff(x, 2) + sp.I * abs(u) ** 2 * u + mu
    guess = background + (2.6 + 1.8 * sp.I) * sp.sech(2.1 * x)
    soliton = je.from_pde(u.diff(t) - rate, [u], background, background, {mu: 2}, guess=guess)
    family = je.branch(soliton, "mu", (1.5, 2.67))
    fold, hopf = family.points
    assert (fold.kind, hopf.kind, changes(family)) == ("fold", "hopf", [1, 0, 2])
    assert fold.parameter == pytest.approx(1.80102281043, abs=1e-10)
    assert (hopf.parameter, hopf.eigenvalue.imag) == (pytest.approx(2.6606, abs=1e-4), pytest.approx(4.549, abs=1e-3))
