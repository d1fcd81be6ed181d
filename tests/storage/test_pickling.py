"""Results pickle as plain data, with their problems where that can be, and copies lose nothing."""

import copy
import dataclasses
import io
import lzma
import os
import pickle
import subprocess
import sys
import types
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
import stored_functions
from problems import DIRICHLET, well

import jaxevans as je

X = np.linspace(0, 1, 7)


class _OnlyData(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) in [("jaxevans.storage", "load"), ("builtins", "complex")] or module.startswith("numpy")
        return super().find_class(module, name)


def reloaded(item):
    return _OnlyData(io.BytesIO(pickle.dumps(item))).load()


def assert_same(old, new):
    assert type(new) is type(old)
    if dataclasses.is_dataclass(old):
        for field in dataclasses.fields(old):
            if field.name != "problem":
                assert_same(getattr(old, field.name), getattr(new, field.name))
    elif isinstance(old, list | tuple):
        for pair in zip(old, new, strict=True):
            assert_same(*pair)
    elif isinstance(old, dict):
        assert_same(list(old.items()), list(new.items()))
    else:
        np.testing.assert_array_equal(new, old, strict=True)


@pytest.fixture(scope="module")
def string():
    """λ = j²/4 + a - (b - 1)², with a lambda for its matrix."""
    return je.Problem(
        lambda x, lam, p: [[0, 1], [4 * (p["a"] - (p["b"] - 1) ** 2 - lam), 0]],
        (0, np.pi),
        DIRICHLET,
        DIRICHLET,
        {"a": 0.0, "b": 1.2},
    )


RESULTS = {
    "spectrum": lambda problem: je.eigenvalues(problem, je.Circle(0.5, 1)),
    "eigenvalue": lambda problem: je.refine(problem, 0.2),
    "sweep": lambda problem: je.sweep(problem, 0.2, {"a": [0.0, 0.01]}),
    "map": lambda problem: je.evans_map(problem, je.Rectangle(-1j, 1 + 1j), 3),
    "track": lambda problem: je.track(problem, 0.2, "a", [0.0, -0.5]),
    "curve": lambda problem: je.neutral_curve(problem, 0.2, ("a", "b"), bounds={"a": (-1, 0.1)}),
    "optimum": lambda problem: je.critical_point(problem, 0.2, minimize="a", over="b"),
    "stability": lambda problem: je.stability(problem, growth=lambda lam: -lam.real),
    "stability map": lambda problem: je.stability_map(problem, {"a": [-0.5, 0.0]}, growth=lambda lam: -lam.real),
    "floquet": lambda _: je.floquet_spectrum(PROBLEMS["periodic"][0](), je.Rectangle(0.2 - 0.1j, 0.6 + 0.1j)),
    "essential": lambda _: je.essential_spectrum(well()),
    "table": lambda _: je.tabulated(X, np.sin(X)),
    "profile": lambda _: je.wave_profile(je.models.nagumo()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_plain_data(string, name):
    result = RESULTS[name](string)
    for again in (reloaded(result), copy.copy(result), copy.deepcopy(result)):
        assert_same(result, again)
        assert repr(again) == repr(result)


def _stretched():
    import sympy

    (x, lam, length), u = sympy.symbols("x lambda length"), sympy.Function("u")
    problem = je.from_sympy(u(x).diff(x, 2) + lam * u(x), [u(x)], (x, 0, length), lam, [u(0), u(length)], {length: 2})
    return problem.with_params(length=np.pi)


def _drum(r, lam, p):
    return [[0, 1], [-lam, -1 / r]]


def _open(x, lam, p):
    return [[0, 1], [-(lam**2), 0]]


def _channel(x, y, p):
    return 6 / jax.numpy.cosh(x) ** 2


PROBLEMS = {
    "well": (well, -9),
    "periodic": (lambda: je.periodic(stored_functions.free, (0, np.pi), phase=1.0), 1 / np.pi**2),
    "stretched": (_stretched, 4),
    "singular": (lambda: je.Problem(_drum, (0, 1), je.Regular(), DIRICHLET), 2.404825557695773**2),
    "outgoing": (lambda: je.Problem(_open, (0, np.inf), je.Wall([[-2, 1]]), je.Outgoing(), anchor=1j), -2j),
    "strip": (lambda: je.strip(_channel, 1, np.pi, sides="dirichlet", modes=1), 3),
    "front": (lambda: je.models.nagumo(0.5), -0.375),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_and_its_mode(name):
    make, lam = PROBLEMS[name]
    problem = pickle.loads(pickle.dumps(make()))
    assert repr(problem) == repr(make())
    mode = je.eigenfunction(problem, lam)
    assert mode.eigenvalue == pytest.approx(lam, abs=1e-8)
    again = reloaded(mode)
    assert_same(mode, again)
    np.testing.assert_array_equal([again(X), again.adjoint(X)], [mode(X), mode.adjoint(X)])
    assert mode(X).shape == (7, 2)
    if mode.width:
        np.testing.assert_array_equal(again(X, 1.0), mode(X, 1.0))


def test_a_problem_is_kept_where_it_can_be(string):
    spectrum = reloaded(reloaded(je.eigenvalues(well(), je.Circle(-9, 1))))
    assert je.refine(spectrum.problem.with_params(depth=30), -24).value == pytest.approx(-25, abs=1e-9)
    spectrum = RESULTS["spectrum"](string)
    with pytest.raises(je.ProblemError, match="pickled without its functions"):
        je.refine(reloaded(spectrum).problem, 0.2)
    for again in (copy.copy(spectrum), copy.deepcopy(spectrum)):
        assert je.refine(again.problem, 0.2).value == pytest.approx(0.21, abs=1e-10)
    with pytest.raises((pickle.PicklingError, AttributeError)):
        pickle.dumps(string)


def test_the_leaves_of_a_problem_may_be_any_numbers():
    stacked = pickle.loads(pickle.dumps(jax.tree.map(lambda a: np.stack([a, -a]), well())))
    assert stacked.params["depth"].tolist() == [20, -20]
    assert je.refine(jax.tree.map(lambda a: a[0], stacked), -15).value == pytest.approx(-16, abs=1e-9)


@pytest.fixture
def script(monkeypatch):
    """A user's module, which only this process has."""
    monkeypatch.setitem(sys.modules, "script", module := types.ModuleType("script"))
    exec("shift = 0.5\ndef matrix(x, lam, p):\n    return [[0, 1], [shift - lam, 0]]", vars(module))
    return module, je.Problem(module.matrix, (0, np.pi), DIRICHLET, DIRICHLET)


def test_a_function_that_has_changed_does_not_pass_for_the_old_one(script):
    module, problem = script
    saved = pickle.dumps(je.eigenvalues(problem, je.Circle(1.5, 1))), pickle.dumps(problem)
    module.shift += 1e-6
    with pytest.warns(je.AccuracyWarning, match="has no `.problem`"):
        assert pickle.loads(saved[0]).problem is None
    with pytest.warns(je.AccuracyWarning, match="as they are now"):
        assert je.refine(pickle.loads(saved[1]), 1.4).value == pytest.approx(1.500001, abs=1e-10)


READER = """
import pickle, sys
spectrum, root, mode = pickle.load(sys.stdin.buffer)
assert spectrum.problem is None and "1 eigenvalue" in repr(spectrum)
assert abs(root.value - 1.5) < 1e-10 and root.value.dtype == complex
assert abs(mode(0.5)[0] / mode(1.0)[0] - 0.5697469637) < 1e-9
pickle.dump(spectrum, sys.stdout.buffer)
"""


@pytest.mark.slow
def test_numbers_load_in_a_process_without_the_functions_or_double_precision(script):
    problem = script[1]
    saved = pickle.dumps(
        [je.eigenvalues(problem, je.Circle(1.5, 1)), je.refine(problem, 1.4), je.eigenfunction(problem, 1.5)]
    )
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    back = subprocess.run(
        [sys.executable, "-c", READER], input=saved, stdout=subprocess.PIPE, env=environment, check=True
    )
    assert pickle.loads(back.stdout).problem.interval == (0, np.pi)


def test_parameters_of_a_class_that_cannot_be_pickled_leave_their_numbers(string):
    class Layer(NamedTuple):
        weights: np.ndarray

    optimum = dataclasses.replace(RESULTS["optimum"](string), params={"a": 1.0, "net": Layer(X)})
    assert_same(reloaded(optimum).params, {"a": 1.0, "net": [X]})


def test_the_first_format_still_loads():
    """The archive holds the `RESULTS`, and the modes of the `PROBLEMS` with their values at X, as first written."""
    results, modes = pickle.loads(lzma.decompress((Path(__file__).parent / "format-1.xz").read_bytes()))
    for result in results.values():
        assert dataclasses.is_dataclass(result) and repr(result)
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
    assert results["spectrum"].values == pytest.approx([0.21, 0.96], abs=1e-10)
    for mode, values in modes.values():
        np.testing.assert_allclose(mode(X), values, atol=1e-12)


def test_records_of_other_releases():
    fields = {"lams": X, "logs": -X, "evaluations": 7}
    assert je.storage.load(1, ("record", "EvansMap", fields | {"dropped": 1})).values == pytest.approx(np.exp(-X))
    assert je.storage.load(1, ("record", "Forgotten", fields)).evaluations == 7
    with pytest.raises(je.ProblemError, match="format 99"):
        je.storage.load(99, ("record", "EvansMap", fields))
