"""A root of D as a differentiable function of the parameters, by the implicit function theorem: dλ = -D_p dp / D_λ."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevans.problem import Problem, System
from jaxevans.shooting.grids import make_grid
from jaxevans.shooting.methods import Method
from jaxevans.shooting.sweep import Grid, Mode, local_evans
from jaxevans.tracing import as_real_vector, is_traced

# A reverse sweep takes three times as long to compile as a forward one, and pays only beyond this many parameters.
_MOST_FORWARD = 8


def _residual(mode: Mode, method: Method, grid: Grid, system: System, lam: Array) -> Array:
    d = local_evans(system, method, grid, lam, mode)
    return d.times_exp(-lax.stop_gradient(d.log)).value()


@functools.partial(jax.jit, static_argnames="method")
def _by_custom_root(system: System, method: Method, grid: Grid, root: Array, factor: Array) -> Array:
    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        return value * (factor / linear(jnp.ones_like(root)))

    return lax.custom_root(
        functools.partial(_residual, "reverse", method, grid, system), root, lambda _, root: root, divide
    )


@functools.partial(jax.jit, static_argnames="method")
def _slopes(system: System, method: Method, grid: Grid, root: Array, changes: System) -> Array:
    """dλ for each of the stacked changes of the system, after a first one that is zero."""

    def along(direction: tuple[System, Array]) -> Array:
        tangents = direction[0], jnp.broadcast_to(direction[1], root.shape)
        return jax.jvp(functools.partial(_residual, "forward", method, grid), (system, root), tangents)[1]

    # One loop serves λ and the parameters, so all its passes choose the same local basis.
    count = len(jax.tree.leaves(changes)[0])
    slopes = lax.map(along, (changes, (jnp.arange(count) == 0).astype(complex)))
    return -slopes[1:] / slopes[:1]


def _with_jacobian(function: Callable[..., Array], jacobian: Callable[..., Array]) -> Callable[..., Array]:
    """`function(theta, constants)`, whose derivatives of every order, reverse ones too, are computed forwards."""
    wrapped = jax.custom_jvp(function)

    def higher(theta: Array, constants: Any) -> Array:
        return jnp.moveaxis(jax.jacfwd(jacobian)(theta, constants), -1, 0)

    def rule(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        slopes = _with_jacobian(jacobian, higher)(*primals)
        return wrapped(*primals), jnp.tensordot(tangents[0].astype(complex), slopes, 1)

    wrapped.defjvp(rule)
    return wrapped


def with_derivatives(problem: Problem, method: Method, nodes: Any, match: Any, root: Array, simple: Array) -> Array:
    """`root`, as the function of the traced parameters that D = 0 defines, with NaN slopes unless `simple`."""
    factor = jnp.where(simple, 1.0, jnp.nan)
    varied = {name: value for name, value in problem.params.items() if is_traced(value)}
    theta, unflatten = as_real_vector(varied)
    if problem._static.closure or not varied or len(theta) > _MOST_FORWARD:  # only custom_root sees into closures
        return _by_custom_root(
            problem._system, method, make_grid(problem._form, nodes, match, reverse=True), root, factor
        )
    fixed = problem._replacing(dict.fromkeys(varied))

    def jacobian(theta: Array, constants: tuple[Grid, Array, Array]) -> Array:
        def change(direction: Array) -> tuple[System, System]:
            return jax.jvp(lambda theta: fixed._replacing(unflatten(theta))._system, (theta,), (direction,))

        system, changes = jax.vmap(change, out_axes=(None, 0))(jnp.eye(len(theta) + 1, len(theta), -1))
        return _slopes(system, method, constants[0], value(theta, constants), changes) * constants[2][None]

    value = _with_jacobian(lambda theta, constants: constants[1], jacobian)
    return value(theta, (make_grid(problem._form, nodes, match), root, factor))
