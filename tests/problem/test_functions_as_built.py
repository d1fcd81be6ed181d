"""A problem means its functions as they were when it was built, and takes its compiled code with it when it goes."""

import dis
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE

import jaxevans as je
from jaxevans.problem import program, snapshot
from jaxevans.problem.statement import prepare_of, with_prepare

CELL = """
def potential(x):
    return -depth / jnp.cosh(x) ** 2

def matrix(x, lam, p):
    return [[0, 1], [potential(x) - lam, 0]]
"""


def ground_state(depth):
    return -(((np.sqrt(1 + 4 * depth) - 1) / 2) ** 2)


def string(matrix, params=None, **options):
    return je.Problem(matrix, (0, np.pi), DIRICHLET, DIRICHLET, params, **options)


def test_a_changed_global_reaches_only_the_next_problem():
    notebook = {"jnp": jnp, "depth": 20}
    exec(CELL, notebook)
    first, unused = (je.Problem(notebook["matrix"], LINE, je.Decay(), je.Decay(), anchor=-2) for _ in range(2))
    assert je.refine(first, -17).value == pytest.approx(-16, abs=1e-9)
    notebook["depth"] = 24
    second = je.Problem(notebook["matrix"], LINE, je.Decay(), je.Decay(), anchor=-2)
    assert je.refine(second, -17).value == pytest.approx(ground_state(24), abs=1e-9)
    assert [je.refine(old, -17).value for old in (first, unused)] == pytest.approx([-16, -16], abs=1e-9)


def test_the_last_digit_of_an_array_that_is_changed_in_place_counts():
    shifts = np.array([0.5])

    def matrix(x, lam, p):
        return [[0, 1], [jnp.sum(shifts * jnp.ones(1)) - lam, 0]]

    first = string(matrix)
    shifts += 1e-8
    values = [je.refine(problem, 1.4).value for problem in (first, string(matrix))]
    assert values == pytest.approx([1.5, 1.5 + 1e-8], abs=1e-11)


def _shifted(x, lam, p):
    return [[0, 1], [p["shift"] - lam, 0]]


def test_prepare_keeps_the_settings_that_it_read():
    settings = {"factors": [2.0]}
    problem = string(_shifted, {"a": 0.1}, prepare=lambda p: {"shift": settings["factors"][0] * p["a"]})
    settings["factors"][0] = 3.0
    assert je.refine(problem.with_params(a=0.2), 1.3).value == pytest.approx(1.4, abs=1e-10)


def test_a_function_that_must_be_traced_again_is_not_taken_as_it_is_now():
    settings = types.SimpleNamespace(factor=2.0)
    problem = string(lambda x, lam, p: [[0, 1], [settings.factor * jnp.sum(p["a"]) - lam, 0]], {"a": 0.1})
    assert je.refine(problem.with_params(a=0.1j), 1.1).value == pytest.approx(1 + 0.2j, abs=1e-10)
    settings.factor = 3.0
    with pytest.raises(je.ProblemError, match="has changed since"):
        problem.with_params(a=[0.1, 0.1])


def test_a_function_may_close_over_a_random_key():
    key = jax.random.key(0)
    problem = string(lambda x, lam, p: [[0, 1], [jax.random.uniform(key) - lam, 0]])
    assert je.refine(problem, 1.5).value == pytest.approx(1 + float(jax.random.uniform(key)), abs=1e-10)


@pytest.mark.slow
def test_a_function_and_its_code_go_with_the_problem():
    def solved():
        def matrix(x, lam, p):
            return [[0, 1], [-20 * p["scale"] / jnp.cosh(x) ** 2 - lam, 0]]

        problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), {"scale": 1.0}, anchor=-2)
        assert len(je.eigenvalues(problem, je.Circle(-16, 1))) == 1
        jax.grad(lambda scale: je.refine(problem.with_params(scale=scale), -16.0).value.real)(1.0)
        return weakref.ref(matrix), weakref.ref(problem._static.kernels)

    references = solved()
    program._recent.clear()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_callback_is_read_again_by_a_new_problem():
    for depth in (1.0, 2.0):

        def matrix(x, lam, p):
            shape = jax.ShapeDtypeStruct((), float)
            level = jax.pure_callback(lambda: np.float64(depth), shape)  # noqa: B023
            return [[0, 1], [level - lam, 0]]

        string = je.Problem(matrix, (0, np.pi), je.Wall([[1, 0]]), je.Wall([[1, 0]]))
        assert abs(je.refine(string, depth + 1.1).value - (depth + 1)) < 1e-10


def _doubly_shifted(x, lam, p):
    return [[0, 1], [p["shift"] + 0 * p["a"] - lam, 0]]


@pytest.mark.slow
def test_a_new_problem_sweeps_with_what_its_prepare_reads_now():
    settings = types.SimpleNamespace(shift=0.0)

    def prepare(p):
        return {"shift": settings.shift + 0 * p["a"]}

    for settings.shift in (0.0, 0.3):  # noqa: B020
        found = je.sweep(string(_doubly_shifted, {"a": 0.0}, prepare=prepare), 1.1, {"a": np.linspace(0, 1, 300)})
        np.testing.assert_allclose(found.value, 1 + settings.shift, atol=1e-10)


def test_a_new_problem_has_the_new_rule_for_a_derivative():
    shift = jax.custom_jvp(lambda a: a)

    def matrix(x, lam, p):
        return [[0, 1], [shift(p["a"]) - lam, 0]]

    for slope in (1.0, 2.0):
        shift.defjvps(lambda change, *_, slope=slope: slope * change)
        problem = string(matrix, {"a": 0.1})
        found = jax.grad(lambda a, problem=problem: je.refine(problem.with_params(a=a), 1.0).value.real)(0.1)
        assert found == pytest.approx(slope, abs=1e-9)


def test_a_new_problem_has_the_new_code_in_a_branch_that_was_not_taken_at_first():
    settings = types.SimpleNamespace(shift=0.0)

    def matrix(x, lam, p):
        return [[0, 1], [(settings.shift if p["layers"] > 1 else 0.0) - lam, 0]]

    for settings.shift in (0.1, 0.3):  # noqa: B020
        problem = string(matrix, {"layers": 1}).with_params(layers=2)
        assert je.refine(problem, 1.2).value == pytest.approx(1 + settings.shift, abs=1e-10)


def test_the_users_own_jit_tells_two_problems_apart_and_not_two_copies():
    first, second = string(_shifted, {"shift": 0.0}), string(_shifted, {"shift": 0.0})
    assert jax.tree.structure(first) == jax.tree.structure(first.with_params(shift=1)) != jax.tree.structure(second)


UNUSUAL = """
formula, factor = "factor * p['a']", 2.0

def matrix(x, lam, p):
    return [[0, 1], [matrix.offset + eval(formula) + p["shift"] - lam, 0]]

def prepare(p):
    prepare.calls += 1
    return {"shift": globals()["factor"] * p["a"]}

matrix.offset, prepare.calls = 0.01, 0
"""


def test_functions_with_attributes_or_eval():
    exec(UNUSUAL, notebook := {})
    problem = string(notebook["matrix"], {"a": 0.1}, prepare=notebook["prepare"])
    notebook["factor"], notebook["matrix"].offset = 5.0, 0.5
    assert je.refine(problem.with_params(a=0.05j), 1.0).value == pytest.approx(1.01 + 0.2j, abs=1e-10)
    assert notebook["prepare"].calls > 0


def test_values_do_not_rest_on_reading_bytecode(monkeypatch):
    """As if a later Python had renamed every instruction."""
    monkeypatch.setattr(dis, "get_instructions", lambda code: [])
    monkeypatch.setattr(snapshot, "_effects", snapshot._effects.__wrapped__)
    calls, cache = 0, {"factor": 2.0}

    def prepare(p):
        nonlocal calls
        calls += 1
        cache["last"] = np.multiply(cache["factor"], p["a"])
        return {"shift": cache["last"]}

    problem = string(_shifted, {"a": 0.1}, prepare=prepare).with_params(a=0.2)
    assert je.refine(problem, 1.3).value == pytest.approx(1.4, abs=1e-10)


def _drum(r, lam, p):
    return [[0, 1], [p["shift"] - lam, -1 / r]]


def test_another_prepare_shares_the_compiled_code():
    drum = je.Problem(_drum, (0, 1), je.Regular(), DIRICHLET, {"a": 1}, prepare=lambda p: {"shift": p["a"]})
    other = with_prepare(drum, doubled := lambda p: {"shift": 2 * p["a"]}, {"a": 2})
    assert je.refine(other, 9.7).value == pytest.approx(4 + 2.404825557695773**2, abs=1e-9)
    assert prepare_of(other) is doubled and other._structure.program is drum._structure.program
    assert jax.tree.structure(other) != jax.tree.structure(drum)
