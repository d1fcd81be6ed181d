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


@pytest.mark.slow
def test_under_jit_only_that_derivative_is_nan(shock):
    slopes = jax.jit(jax.grad(lambda changes: height(shock, **changes)))({"left": 3.0, "nu": 1.0})
    assert np.isnan(slopes["left"])
    assert abs(slopes["nu"] - jax.grad(exact, 1)(3.0, 1.0)) < 1e-9
    assert pickle.loads(pickle.dumps(shock)).params == shock.params


@pytest.mark.slow
def test_a_traced_parameter_that_is_not_varied_does_no_harm(shock):
    second = jax.jit(lambda problem: jax.hessian(lambda nu: height(problem, nu=nu))(1.0))(shock)
    assert abs(second - jax.hessian(exact, 1)(3.0, 1.0)) < 1e-8


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["known", "jit"])
@pytest.mark.filterwarnings("ignore:.*only in a combination")
def test_parameters_may_move_together(shock, transform):
    slope = transform(jax.grad(lambda left: height(shock, left=left, speed=(left + 1) / 2)))(3.0)
    assert abs(slope - jax.grad(exact)(3.0)) < 1e-9


def test_a_free_speed_follows_the_state():
    free = je.from_pde(BURGERS, [u], left, 1, {left: 3, nu: 1})
    assert abs(jax.grad(lambda left: height(free, left=left))(3.0) - jax.grad(exact)(3.0)) < 1e-9


def test_a_direction_that_breaks_the_jump_condition_is_refused(shock):
    def both(left, speed):
        return height(shock, left=left, speed=speed)

    with pytest.raises(je.ProblemError, match="this direction of 'left' and 'speed'"):
        jax.jvp(both, (3.0, 2.0), (1.0, 1.0))
    with pytest.warns(je.AccuracyWarning, match="only in a combination"):
        jax.grad(both, (0, 1))(3.0, 2.0)


@pytest.mark.slow
def test_under_jit_a_direction_is_tested_and_a_gradient_warns(shock):
    def both(left, speed):
        return height(shock, left=left, speed=speed)

    along = jax.jit(lambda direction: jax.jvp(both, (3.0, 2.0), direction)[1])
    assert np.isnan(along((1.0, 1.0))) and np.isnan(along((1.0, 0.0)))
    assert abs(along((1.0, 0.5)) - jax.grad(exact)(3.0)) < 1e-9
    gradient = jax.jit(jax.grad(both, (0, 1)))
    with pytest.warns(je.AccuracyWarning, match="'left' and 'speed' alone.*only in a combination"):
        jax.block_until_ready(gradient(3.0, 2.0))


@pytest.mark.slow
@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f))], ids=["reverse", "forward"])
@pytest.mark.filterwarnings("ignore:.*only in a combination")
def test_under_jit_a_curved_family_has_second_derivatives(second):
    shock = je.from_pde(BURGERS, [u], left**2, 1, {left: 2, nu: 1}, speed=2.5, fixed_speed=True)
    found = jax.jit(second(lambda left: height(shock, left=left, speed=(left**2 + 1) / 2)))(2.0)
    assert abs(found - jax.hessian(lambda left: exact(left**2))(2.0)) < 1e-8


@pytest.mark.slow
def test_a_pulse_that_starts_to_turn():
    """sech(x)^z is steady at g = 0 alone. At any other g it has a frequency."""
    g, z = sp.Symbol("g"), 1 + 3 * sp.I
    equation = u.diff(t) - (1 - 2 * sp.I) * (u.diff(x, 2) + (g - z**2) * u + z * (1 + z) * abs(u) ** 2 * u)
    steady, turning = (
        je.from_pde(equation, [u], params={g: 0}, guess=sp.sech(x) ** z, frequency=omega) for omega in (None, 0)
    )
    with pytest.raises(je.ProblemError, match="no derivative in 'g' alone"):
        jax.grad(lambda g: je.refine(steady.with_params(g=g), 15).value.real)(0.0)
    assert np.isnan(jax.jit(jax.grad(lambda g: height(steady, g=g)))(0.0))
    with pytest.raises(je.ConvergenceError, match="frequency"):
        steady.with_params(g=0.1)
    # The equation's scaling makes the frequency linear in g.
    slope = jax.grad(lambda g: je.wave_profile(turning.with_params(g=g)).frequency)(0.0)
    assert abs(slope - je.wave_profile(turning.with_params(g=0.1)).frequency / 0.1) < 1e-9 < abs(slope)


@pytest.mark.slow
def test_a_symmetry_of_a_reaction_that_breaks():
    """The real and imaginary parts of u_t = u_xx - (1 + i twist) u + gain |u|²u."""

    def reaction(u, p):
        gain, twist = p["both"]
        return (gain * (u @ u) - 1) * u + twist * jax.numpy.array([u[1], -u[0]])

    pulse = je.travelling_wave(reaction, [1, 1], 0, 0, {"both": [2.0, 0.0]}, guess=lambda x: [1 / np.cosh(x), 0])
    slopes = jax.grad(lambda both: height(pulse, both=both))(np.array([2.0, 0.0]))
    assert abs(slopes[0] + 1 / (4 * np.cosh(1))) < 1e-9 and np.isnan(slopes[1])


@pytest.mark.slow
def test_a_parameter_that_breaks_translation():
    line = (x, -sp.oo, sp.oo)
    equation = u.diff(t) - u.diff(x, 2) + u - 2 * u**3 - nu * sp.sech(x - 1)
    pulse = je.from_pde(equation, [u], params={nu: 0}, domain=line, profile=sp.sech(x))
    with pytest.raises(je.ProblemError, match="no derivative in 'nu' alone"):
        jax.grad(lambda nu: height(pulse, nu=nu))(0.0)
