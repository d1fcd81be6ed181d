"""A root of D as a differentiable function of the parameters, by the implicit function theorem: dλ = -D_p dp / D_λ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxevans.arrays import AnyArray, HostArray
from jaxevans.planning.base import Discretized
from jaxevans.planning.directions import Directions, with_leaves
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import system_at
from jaxevans.problem.system import kernel
from jaxevans.shooting.plan import Plan
from jaxevans.shooting.stages import Dual
from jaxevans.shooting.sweep import shoot
from jaxevans.tracing import as_real_vector, eagerly, is_traced, known, untraced

# D_p comes from forward derivatives along each real number in the parameters, up to this many of them, and otherwise
# from the linearization of D, which JAX can reverse. A plain call spares a long compilation by staying forward.
_MOST_FORWARD, _MOST_FORWARD_IN_A_PLAIN_CALL = 3, 16

Moved = dict[int, Array]  # by the place of a leaf in the system


def _varied(tangents: Moved) -> Moved:
    """A value that is not varied has no derivative taken, and so cannot make one NaN."""
    return {i: t for i, t in tangents.items() if not isinstance(t, SymbolicZero) and t.dtype != jax.float0}


def _unit_directions(tangents: Moved) -> Directions:
    """λ, and then each real and imaginary part of these leaves."""
    units = {
        i: np.kron([[1], [1j]] if jnp.iscomplexobj(t) else [[1.0]], np.eye(t.size)).reshape(-1, *t.shape)
        for i, t in tangents.items()
    }
    edges = np.cumsum([1, *map(len, units.values())])
    p = {
        i: np.pad(u, [(a, edges[-1] - b), *[(0, 0)] * (u.ndim - 1)])
        for (i, u), a, b in zip(units.items(), edges, edges[1:])
    }
    return Directions(np.eye(edges[-1], dtype=complex)[0], p)


@jax.jit
def _combined(changes: AnyArray, tangents: list[Array]) -> Array:
    """-D_p dp / D_λ, from (directions, lanes) numbers in proportion to D's derivatives along `_unit_directions`."""
    parts = [part.ravel() for t in tangents for part in ((t.real, t.imag) if jnp.iscomplexobj(t) else (t,))]
    return jnp.concatenate(parts).astype(complex) @ (-changes[1:] / changes[:1])


@kernel("reverse")
def _changes(system: System, plan: Plan, lam: Dual, reverse: bool) -> Array:
    (mantissa, moved), (_, grown) = shoot(system, plan, lam, reverse=reverse).d  # type: ignore[arg-type]
    return moved + mantissa[None] * grown


@jax.custom_jvp
def _forward(system: System, plan: Plan, lam: Dual) -> Array:
    """`_changes`. Only a higher derivative pays for the loops that can be reversed."""
    return _changes(system, plan, lam, False)


def _forward_rule(primals: tuple[System, Plan, Dual], tangents: tuple[System, Plan, Dual]) -> tuple[Array, Array]:
    varied = _varied(dict(enumerate(jax.tree.leaves(tangents))))
    moved = {i: leaf for i, leaf in enumerate(jax.tree.leaves(primals)) if i in varied}
    return jax.jvp(lambda moved: _changes(*with_leaves(primals, moved), True), (moved,), (varied,))


_forward.defjvp(_forward_rule, symbolic_zeros=True)


@kernel()
def _linearized(system: System, plan: Plan, root: Array, tangents: Moved) -> Array:
    def residual(moved: Moved, lam: Array) -> Array:
        d = shoot(with_leaves(system, moved), plan, lam, reverse=True).d
        return d.times_exp(-lax.stop_gradient(d.log)).value()

    # One linearization serves λ and the parameters, so both see the same local basis.
    linear = jax.linearize(residual, {i: jax.tree.leaves(system)[i] for i in tangents}, root)[1]
    return -linear(tangents, jnp.zeros_like(root)) / linear(jax.tree.map(jnp.zeros_like, tangents), jnp.ones_like(root))


def _change(system: System, plan: Plan, d: Discretized | None, root: AnyArray, tangents: Moved) -> Array:
    count = sum(t.size for t in tangents.values())
    if d is not None and not is_traced((system, root)) and count <= _MOST_FORWARD_IN_A_PLAIN_CALL:
        with untraced():
            changes = d.changes(np.asarray(root), _unit_directions(tangents))[1:]
        return _combined(changes, list(tangents.values()))
    if count > _MOST_FORWARD:
        return _linearized(system, plan, jnp.asarray(root), tangents)
    system, lam = _unit_directions(tangents).seeded(system, root)
    return _combined(_forward(system, plan, lam), list(tangents.values()))


def with_derivatives(system: System, plan: Plan, d: Discretized | None, root: AnyArray, simple: AnyArray) -> Array:
    """(lanes,) roots, as the function of the traced values that D = 0 defines. Slopes are NaN unless `simple`.

    `d` is the same discretization for plain calls, if the values are known.
    """
    traced = {i: leaf for i, leaf in enumerate(jax.tree.leaves(system)) if is_traced(leaf)}
    rest = with_leaves(system, dict.fromkeys(traced, 0.0))  # type: ignore[arg-type]

    @jax.custom_jvp
    def value(moved: Moved, constants: tuple[Plan, Array, Array]) -> Array:
        return constants[1]

    def rule(primals: tuple[Moved, Any], tangents: tuple[Moved, Any]) -> tuple[Array, Array]:
        (moved, (plan, _, factor)), lam = primals, value(*primals)
        if not (varied := _varied(tangents[0])):
            return lam, jnp.zeros_like(lam)
        change = _change(with_leaves(rest, moved), plan, d, root if not is_traced((moved, root)) else lam, varied)
        return lam, change if (sure := known(simple)) is not None and np.all(sure) else change * factor

    value.defjvp(rule, symbolic_zeros=True)
    return value(traced, (plan, root, (jnp if is_traced(simple) else np).where(simple, 1.0, np.nan)))


def through_parameters(
    problem: Problem, system: System, d: Discretized, root: HostArray, general: Callable[[System], Array]
) -> Array:
    """`general(system)`, with first derivatives taken forward along each traced parameter, if those are few.

    `prepare` may make thousands of numbers of one parameter. At a large order, a reverse sweep takes gigabytes.
    """
    varied = {name: value for name, value in problem.params.items() if is_traced(value)}
    if not varied or sum(map(np.size, jax.tree.leaves(varied))) > _MOST_FORWARD_IN_A_PLAIN_CALL:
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
        return jnp.asarray(root), _combined(changes[1:], list(tangents))

    value = jax.custom_jvp(lambda theta: jnp.asarray(root))
    value.defjvp(rule)
    return value(theta)
