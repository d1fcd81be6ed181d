"""A root of D as a differentiable function of the parameters, by the implicit function theorem: dλ = -D_p dp / D_λ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxevans.planning.base import Discretized
from jaxevans.planning.directions import Directions
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import system_at
from jaxevans.problem.system import kernel
from jaxevans.shooting.local import AnyGrid, local_evans
from jaxevans.shooting.long_sweep import LongGrid, Samples, gradient, layout, samples
from jaxevans.shooting.methods import Method
from jaxevans.tracing import as_real_vector, eagerly, is_traced, known, untraced

# Up to this many numbers, forward differentiation on the host is quicker than compiling a reverse sweep.
_MOST_ON_THE_HOST = 16

Moved = dict[int, Array]  # by the place of a leaf in the system


def _with_leaves(system: System, moved: Moved) -> System:
    leaves, structure = jax.tree.flatten(system)
    return jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])


def _ratio(function: Any, system: System, root: Array, tangents: Moved) -> Array:
    """-D_p dp / D_λ, where D is `function(system, λ)`."""
    primals = {i: jax.tree.leaves(system)[i] for i in tangents}
    slope = jax.jvp(lambda lam: function(system, lam), (root,), (jnp.ones_like(root),))[1]
    return -jax.jvp(lambda moved: function(_with_leaves(system, moved), root), (primals,), (tangents,))[1] / slope


_samples = kernel()(samples)


@kernel()
def _by_weights(system: System, grid: LongGrid, root: Array, weights: Samples, tangents: Moved) -> Array:
    def linear(system: System, lam: Array) -> Array:
        terms = jax.tree.map(lambda w, a: (w * a).reshape(-1, len(lam)).sum(0), weights, samples(system, grid, lam))
        return jax.tree.reduce(jnp.add, terms)

    return _ratio(linear, system, root, tangents)


@kernel("method")
def _by_sweeps(system: System, method: Method | None, grid: AnyGrid, root: Array, tangents: Moved) -> Array:
    def residual(moved: Moved, lam: Array) -> Array:
        d = local_evans(_with_leaves(system, moved), method, grid, lam, "reverse")
        return d.times_exp(-lax.stop_gradient(d.log)).value()

    # One linearization serves λ and the parameters, so both see the same local basis.
    linear = jax.linearize(residual, {i: jax.tree.leaves(system)[i] for i in tangents}, root)[1]
    return -linear(tangents, jnp.zeros_like(root)) / linear(jax.tree.map(jnp.zeros_like, tangents), jnp.ones_like(root))


def _traced_change(system: System, method: Method | None, grid: AnyGrid, root: Array, tangents: Moved) -> Array:
    if not isinstance(grid, LongGrid):
        return _by_sweeps(system, method, grid, root, tangents)
    # D's gradient in its samples is the adjoint times the mode. The user's functions then meet only a weighted sum.
    return _by_weights(system, grid, root, gradient(*layout(system), grid, _samples(system, grid, root)), tangents)


@jax.jit
def _combined(slopes: Array, tangents: list[Array]) -> Array:
    parts = [part.ravel() for t in tangents for part in ((t.real, t.imag) if jnp.iscomplexobj(t) else (t,))]
    return jnp.concatenate(parts).astype(complex) @ slopes


def _host_change(d: Discretized, root: np.ndarray, tangents: Moved) -> Array:
    units = {
        i: np.kron([[1], [1j]] if jnp.iscomplexobj(t) else [[1.0]], np.eye(t.size)).reshape(-1, *t.shape)
        for i, t in tangents.items()
    }
    edges = np.cumsum([1, *map(len, units.values())])
    p = {
        i: np.pad(u, [(a, edges[-1] - b), *[(0, 0)] * (u.ndim - 1)])
        for (i, u), a, b in zip(units.items(), edges, edges[1:])
    }
    with untraced():
        changes = d.changes(root, Directions(np.eye(edges[-1], dtype=complex)[0], p))
    return _combined(-changes[2:] / changes[1], list(tangents.values()))


def with_derivatives(
    system: System, method: Method | None, grid: AnyGrid, d: Discretized | None, root: Any, simple: Any
) -> Array:
    """(lanes,) roots, as the function of the traced values that D = 0 defines. Slopes are NaN unless `simple`.

    `d` is the same discretization on the host, if the values are known.
    """
    traced = {i: leaf for i, leaf in enumerate(jax.tree.leaves(system)) if is_traced(leaf)}
    rest = _with_leaves(system, dict.fromkeys(traced, 0.0))  # type: ignore[arg-type]

    @jax.custom_jvp
    def value(moved: Moved, constants: tuple[AnyGrid, Array, Array]) -> Array:
        return constants[1]

    def rule(primals: tuple[Moved, Any], tangents: tuple[Moved, Any]) -> tuple[Array, Array]:
        (moved, (grid, _, factor)), lam = primals, value(*primals)
        # A value that is not varied has no derivative taken, and so cannot make one NaN.
        varied = {i: t for i, t in tangents[0].items() if not isinstance(t, SymbolicZero) and t.dtype != jax.float0}
        if not varied:
            return lam, jnp.zeros_like(lam)
        if d is not None and not is_traced((moved, root)) and sum(t.size for t in varied.values()) <= _MOST_ON_THE_HOST:
            change = _host_change(d, np.asarray(root), varied)
        else:
            change = _traced_change(_with_leaves(rest, moved), method, grid, lam, varied)
        return lam, change if (sure := known(simple)) is not None and np.all(sure) else change * factor

    value.defjvp(rule, symbolic_zeros=True)
    return value(traced, (grid, root, (jnp if is_traced(simple) else np).where(simple, 1.0, np.nan)))


def through_parameters(
    problem: Problem, system: System, d: Discretized, root: np.ndarray, general: Callable[[System], Array]
) -> Array:
    """`general(system)`, with first derivatives taken on the host along each traced parameter, if those are few.

    `prepare` may make thousands of numbers of one parameter. At a large order, a reverse sweep takes gigabytes.
    """
    varied = {name: value for name, value in problem.params.items() if is_traced(value)}
    if not varied or sum(map(np.size, jax.tree.leaves(varied))) > _MOST_ON_THE_HOST:
        return general(system)
    if is_traced(system_at(problem, known(varied))):  # the functions close over traced values too
        return general(system)
    theta, unflatten = as_real_vector(varied)

    def reached(theta: Array) -> Moved:
        leaves = jax.tree.leaves(system_at(problem, unflatten(theta)))
        return {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf) and leaf.dtype.kind in "fc"}

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if is_traced(primals):  # a higher derivative
            return jax.jvp(lambda theta: general(system_at(problem, unflatten(theta))), primals, tangents)
        with eagerly():
            units = np.eye(1 + len(primals[0]))
            each = [jax.jvp(reached, primals, (unit[1:],))[1] for unit in units[1:]]
            p = {i: np.array([np.zeros_like(first), *(one[i] for one in each)]) for i, first in each[0].items()}
            changes = d.changes(root, Directions(units[0].astype(complex), p))
        return jnp.asarray(root), _combined(-changes[2:] / changes[1], list(tangents))

    value = jax.custom_jvp(lambda theta: jnp.asarray(root))
    value.defjvp(rule)
    return value(theta)
