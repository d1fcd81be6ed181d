"""A problem means its functions as they were when it was built, and takes its compiled code with it when it goes."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE

import jaxevans as je
from jaxevans.problem import program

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


def test_a_function_and_its_code_go_with_the_problem(monkeypatch):
    monkeypatch.setattr(program, "_recent", type(program._recent)(maxlen=0))

    def solved():
        def matrix(x, lam, p):
            return [[0, 1], [-20 * p["scale"] / jnp.cosh(x) ** 2 - lam, 0]]

        problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), {"scale": 1.0}, anchor=-2)
        assert len(je.eigenvalues(problem, je.Circle(-16, 1))) == 1
        jax.grad(lambda scale: je.refine(problem.with_params(scale=scale), -16.0).value.real)(1.0)
        return weakref.ref(matrix), weakref.ref(problem._static.kernels)

    references = solved()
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
