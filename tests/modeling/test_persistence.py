"""Derivatives in a parameter along which a wave does not persist."""

import pickle

import jax
import numpy as np
import pytest
import sympy as sp

import jaxevans as je

x, t, left, nu = sp.symbols("x t left nu")
u = sp.Function("u")(x, t)
BURGERS = u.diff(t) + u * u.diff(x) - nu * u.diff(x, 2)


@pytest.fixture(scope="module")
def shock():
    return je.from_pde(BURGERS, [u], left, 1, {left: 3, nu: 1}, speed=2, fixed_speed=True)


def height(problem, **changes):
    return je.wave_profile(problem.with_params(**changes))(1.0)[0]


def exact(left=3.0, nu=1.0):
    return (left + 1) / 2 - (left - 1) / 2 * jax.numpy.tanh((left - 1) / (4 * nu))


@pytest.mark.parametrize("name, value", [("left", 3.0), ("speed", 2.0)])
def test_a_derivative_that_breaks_the_jump_condition_is_refused(shock, name, value):
    with pytest.raises(je.ProblemError, match=f"no derivative in '{name}' alone"):
        jax.grad(lambda value: je.refine(shock.with_params(**{name: value}), 0.01).value.real)(value)


def test_under_jit_only_that_derivative_is_nan(shock):
    slopes = jax.jit(jax.grad(lambda changes: height(shock, **changes)))({"left": 3.0, "nu": 1.0})
    assert np.isnan(slopes["left"])
    assert abs(slopes["nu"] - jax.grad(exact, 1)(3.0, 1.0)) < 1e-9
    assert pickle.loads(pickle.dumps(shock)).params == shock.params


def test_a_traced_parameter_that_is_not_varied_does_no_harm(shock):
    second = jax.jit(lambda problem: jax.hessian(lambda nu: height(problem, nu=nu))(1.0))(shock)
    assert abs(second - jax.hessian(exact, 1)(3.0, 1.0)) < 1e-8


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["known", "jit"])
def test_parameters_may_move_together(shock, transform):
    slope = transform(jax.grad(lambda left: height(shock, left=left, speed=(left + 1) / 2)))(3.0)
    assert abs(slope - jax.grad(exact)(3.0)) < 1e-9


def test_a_free_speed_follows_the_state():
    free = je.from_pde(BURGERS, [u], left, 1, {left: 3, nu: 1})
    assert abs(jax.grad(lambda left: height(free, left=left))(3.0) - jax.grad(exact)(3.0)) < 1e-9
