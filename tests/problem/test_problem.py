"""Stating a problem, and the errors that bad input gets."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE, oscillator, string, well

import jaxevans as je


def state(entry=lambda x, lam, p: -lam, interval=(0, 1), left=DIRICHLET, right=DIRICHLET, **options):
    return je.Problem(lambda x, lam, p: [[0, 1], [entry(x, lam, p), 0]], interval, left, right, **options)


def test_a_problem_is_an_immutable_pytree_of_its_parameters():
    problem = well(depth=6)
    assert jax.tree.leaves(problem) == [0, 6, 1]
    assert jax.tree.map(lambda a: 2 * a, problem).params == {"centre": 0, "depth": 12, "width": 2}
    assert problem.with_params(depth=2).params["depth"] == 2 and problem.params["depth"] == 6
    assert jax.tree.structure(problem.with_params(depth=2.5)) == jax.tree.structure(problem)
    problem.params["depth"] = 0
    assert "depth" in repr(problem) and problem.params["depth"] == 6
    with pytest.raises(AttributeError):
        problem.interval = (0, 1)


def test_new_parameters_recount_the_decaying_modes():
    def matrix(x, lam, p):
        return [[p["sign"] * lam]]

    problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), {"sign": 1})
    assert (problem._structure.k, problem.with_params(sign=-1)._structure.k) == (1, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.Problem(lambda x, lam, p: [[0, 1, 2], [1, 2, 3]], (0, 1), DIRICHLET, DIRICHLET), "square"),
        (lambda: je.Problem(lambda x, lam, p: [[0, 1], [lam]], (0, 1), DIRICHLET, DIRICHLET), "rectangular"),
        (lambda: je.Problem(lambda x, lam, p: np.array([[0, 1], [lam, 0]]), (0, 1), DIRICHLET, DIRICHLET), "jax.numpy"),
        (lambda: state(lambda x, lam, p: np.cos(x)), "jax.numpy"),
        (lambda: state(lambda x, lam, p: math.cos(x)), "jax.numpy"),
        (lambda: state(lambda x, lam, p: lam if x > 0 else 0), "jnp.where"),
        (lambda: state(lambda x, lam, p: p["dept"], params={"depth": 1}), "'dept'.*'depth'"),
        (lambda: state(lambda x, lam, p: 1 / x), "singular at the left end"),
        (lambda: state(right=je.Wall(np.eye(2))), "add up to n = 2.*gives 1.*end 2"),
        (lambda: state(interval=(0, np.inf), left=je.Wall([]), right=je.Decay(), anchor=-1), "add up to n = 2"),
        (lambda: state(left=je.Wall([[1, 2], [2, 4]]), right=je.Wall([])), "dependent"),
        (lambda: state(left=je.Wall([[1, 0, 0]])), r"shape \(m, 2\)"),
        (lambda: state(interval=LINE, left=je.Decay(), right=je.Decay(), anchor=1.0), "anchor.*essential spectrum"),
        (lambda: state(interval=(0, np.inf)), "infinite right end"),
        (lambda: state(interval=(1, 0)), "reversed"),
        (lambda: state(left=je.Decay), "je.Decay\\(\\)"),
        (lambda: state(params={"a": "one"}), "must be a number"),
        (lambda: state(interfaces=[je.Interface(2)]), "inside the interval"),
        (lambda: well().with_params(dept=3), "Did you mean 'depth'"),
        (lambda: je.evans(string(), 1, steps=8, match=4), "matching point 4 lies outside"),
        (lambda: je.refine(string(), 1, match=4), "matching point 4 lies outside"),
        (lambda: je.evans(string(), 1, method="ggem_rk"), "Did you mean 'ggem-rk'"),
        (lambda: je.evans(string(), 1, steps=0), "positive integer"),
        (lambda: je.evans(string(), 1, steps=4, mesh=[0, np.pi]), "not both"),
        (lambda: je.evans(string(), 1, mesh=[0, 1, 3]), "from end to end"),
        (lambda: je.evans(string(), 1, mesh=[0, 2, 1, np.pi]), "increasing"),
        (lambda: je.evans(oscillator(), 1, steps=100), "choose_mesh"),
        (lambda: je.evans(je.models.ekman, 1), "Call it first"),
        (lambda: je.refine(string(), 1, tol=0), "tol"),
        (lambda: je.refine(state(lambda x, lam, p: -abs(lam)), 9), "not holomorphic"),
        (lambda: jax.jit(lambda d: je.count(well().with_params(depth=d), je.Circle(-4, 1)))(2.0), "cannot be traced"),
        (lambda: je.Rectangle(0, 5), "some height"),
        (lambda: je.Circle(0, -1), "positive"),
        (lambda: je.HalfDisk(1, 2), "indent < radius"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(je.ProblemError, match=message):
        call()


def test_a_limit_that_a_does_not_approach():
    wrong = je.Decay(lambda lam, p: [[0, 1], [1 - lam, 0]])
    with pytest.raises(je.ProblemError, match="does not approach"):
        je.refine(state(lambda x, lam, p: -lam - 2 / jnp.cosh(x) ** 2, LINE, wrong, wrong, anchor=-2), -1)


@pytest.mark.slow
def test_importing_changes_nothing_and_x64_is_asked_for():
    program = """
import sys, jax, jaxevans as je
assert not jax.config.jax_enable_x64 and not {"matplotlib", "sympy", "optax"} & set(sys.modules)
try:
    je.models.ekman()
except je.ProblemError as error:
    print(error)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert 'jax.config.update("jax_enable_x64", True)' in output
