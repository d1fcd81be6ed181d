"""Refusing a derivative in a parameter along which the solution does not persist.

The derivative is a least-squares solution, so it is finite even where no solution lies nearby: where a parameter breaks
a jump condition, or any symmetry that the solution needs. The sign of that is a misfit, the part of the parameter's
change of the equations that no change of the profile makes up for.

Parameters that each leave a misfit may leave none when they move together, and a reverse derivative cannot tell whether
they do. So one is refused only if no combination of the others that vary could cancel its misfit. Otherwise it draws
a warning: NaN would also spoil the combinations that are right, since the caller's chain rule comes afterwards. A
forward derivative knows its direction, and is refused exactly when that leaves a misfit.
"""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxevans.arrays import AnyArray, Array, HostArray, Params, PyTree
from jaxevans.errors import ProblemError, warn
from jaxevans.linalg.floats import ROUNDED_SUM
from jaxevans.profiles.equations import Equations
from jaxevans.profiles.failures import noun
from jaxevans.profiles.iterate import DIFFERENCE_STEP, Iterate, Solution
from jaxevans.tracing import host_callback, is_traced

_SHARE = 1e-6  # A misfit counts if it is this part of the change of the equations, far above the error of a difference.
_UNCANCELLED = _SHARE**0.5  # Misfits cancel if less than this part of their sizes is left in their sum.
_MOST_ENTRIES = 32  # The entries of an array are tested singly up to this many. A larger one moves in one random way.


def _directions(leaf: PyTree) -> HostArray:
    """(directions, *shape): the changes of one parameter that are tested."""
    shape, size, kind = np.shape(leaf), int(np.size(leaf)), np.dtype(getattr(leaf, "dtype", type(leaf))).kind
    if kind not in "fc":
        return np.zeros((0, *shape))
    real = np.eye(size) if size <= _MOST_ENTRIES else np.random.default_rng(0).normal(size=(1, size))
    return (np.vstack([real, 1j * real]) if kind == "c" else real).reshape(-1, *shape)


def _moves(p: Params) -> Iterator[tuple[int, HostArray]]:
    for index, leaf in enumerate(jax.tree.leaves(p)):
        yield from ((index, direction) for direction in _directions(leaf))


def no_misfits(p: Params) -> HostArray:
    return np.zeros((sum(1 for _ in _moves(p)),) * 2)


def misfits(solution: Solution) -> HostArray:
    """(directions, directions): a column for each direction, whose products are those of the misfits per unit."""
    p, now = solution.bvp.p, Iterate(solution)
    (leaves, treedef), linearized = jax.tree.flatten(p), now.linearized(keep_centre=True)
    columns, height = [], len(linearized.solve(now.defect)[1])
    for index, direction in _moves(p):
        h = DIFFERENCE_STEP * (abs(np.asarray(leaves[index])[direction != 0]).max() or 1.0)

        def moved(sign: float, index: int = index, change: HostArray = h * direction) -> Params:
            return jax.tree.unflatten(treedef, [a + sign * change if i == index else a for i, a in enumerate(leaves)])

        if (forcing := now.difference(moved)) is None:  # an end state is gone on both sides
            columns.append(np.eye(1, height + 1, height)[0] / h)
            continue
        misfit = linearized.solve(forcing)[1]
        # The equations are scaled to size 1, so rounding alone can leave a misfit of a fixed size.
        counts = np.linalg.norm(misfit) > _SHARE * linearized.norm(forcing) + ROUNDED_SUM
        columns.append(np.append(misfit * counts, 0) / h)
    result = no_misfits(p)
    if columns:
        triangle = np.linalg.qr(np.transpose(columns), mode="r")
        result[: len(triangle)] = triangle
    return result


def _refused(table: HostArray, varied: HostArray) -> HostArray:
    """The directions whose misfit none of the others that vary can cancel."""
    norms = np.linalg.norm(table, axis=0)
    breaking, refused = np.flatnonzero(varied & (norms > 0)), np.zeros(len(table), bool)
    units = table[:, breaking] / norms[breaking]
    for place, i in enumerate(breaking):
        others = np.delete(units, place, axis=1)
        fit = np.linalg.lstsq(others, units[:, place], rcond=_SHARE)[0]
        refused[i] = np.linalg.norm(others @ fit - units[:, place]) > _UNCANCELLED
    return refused


def _refusal(equations: Equations, what: str) -> ProblemError:
    return ProblemError(
        f"There is no derivative in {what}: the {noun(equations)} does not persist when that changes. It breaks a "
        "Rankine–Hugoniot condition or a symmetry, or the solution is at a fold. Give the states and the speed as "
        "formulas in one set of free parameters, and a rough `frequency` if a complex field may start to turn."
    )


def _listed(p: Params, chosen: HostArray) -> str:
    """The names of the parameters to which the chosen directions belong."""
    names = np.array([name for name in sorted(p) for _ in _moves(p[name])])
    return " and ".join(map(repr, dict.fromkeys(names[chosen].tolist())))


def _warn_if_combined(equations: Equations, table: HostArray, p: Params, varied: HostArray) -> None:
    breaking = varied & table.any(axis=0)
    if (breaking & ~_refused(table, varied)).any():
        warn(
            f"The {noun(equations)} does not persist along each of {_listed(p, breaking)} alone. Their derivatives "
            "have a meaning only in a combination that keeps it."
        )


def _tested_singly(p: Params) -> bool:
    """Whether the directions span every change of the parameters."""
    return all(np.size(leaf) <= _MOST_ENTRIES for leaf in jax.tree.leaves(p))


def _weights(xp: ModuleType, p: Params, changes: list[PyTree]) -> AnyArray:
    """The part of a change of the parameters that lies along each direction."""
    return xp.asarray([0.0 if changes[i] is None else xp.vdot(way, changes[i]).real for i, way in _moves(p)])


def _leaves_misfit(xp: ModuleType, table: AnyArray, weights: AnyArray) -> AnyArray:
    return xp.linalg.norm(table @ weights) > _UNCANCELLED * (xp.linalg.norm(table, axis=0) @ abs(weights))


@jax.custom_jvp
def _constant(value: Array) -> Array:
    """Like `stop_gradient`, which cannot be applied to a tangent because it has no transpose."""
    return value


_constant.defjvp(lambda primals, _: (_constant(*primals), jnp.zeros_like(*primals)))


def _judge_hidden(equations: Equations, table: Array, p: Params, changes: list[PyTree], varied: HostArray) -> Array:
    """0, or NaN for a forward derivative in a direction that leaves a misfit. A reverse one warns as it runs.

    The test is not linear in the changes, so JAX could not transpose it. It is therefore stated as a linear solve,
    which is the one public operation that takes its transpose from the caller.
    """
    # The callback runs after the traced values are gone, so it is given only the names and the shapes.
    like = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), jnp.result_type(leaf)), p)

    def zeros_after_warning(table: HostArray) -> HostArray:
        _warn_if_combined(equations, table, like, varied)
        return np.zeros(len(varied))

    def warned(_: object, weights: Array) -> Array:
        return host_callback(zeros_after_warning, np.zeros(len(varied)), table)

    def tested(_: object, weights: Array) -> Array:
        return jnp.where(_leaves_misfit(jnp, table, weights), np.nan, jnp.zeros_like(weights))

    # A second derivative of the parameters need not lie along the family, so it must not come to this test.
    weights = _constant(_weights(jnp, p, changes))
    return jax.lax.custom_linear_solve(lambda b: b, weights, tested if _tested_singly(p) else warned, warned).sum()


def _judge_known(equations: Equations, table: HostArray, p: Params, changes: list[PyTree], varied: HostArray) -> bool:
    """Raises where a derivative has no meaning. Returns whether that is settled, with no need of NaN."""
    breaking, leaves = varied & table.any(axis=0), jax.tree.leaves(p)
    if not breaking.any():
        return True
    if not is_traced(changes) and _tested_singly(p):
        if _leaves_misfit(np, table, _weights(np, p, changes)):
            listed = _listed(p, breaking)
            raise _refusal(equations, f"{listed} alone" if breaking.sum() == 1 else f"this direction of {listed}")
        return True
    # Of an array, or a complex number, only some parts may vary. The others get a derivative of NaN.
    scalars = np.array([len(_directions(leaves[i])) == 1 for i, _ in _moves(p)])
    refused = _refused(table, varied)
    if (alone := refused & scalars).any():
        raise _refusal(equations, f"{_listed(p, np.flatnonzero(alone)[:1])} alone")
    _warn_if_combined(equations, table, p, varied)
    return not refused.any()


def guarded(equations: Equations, p: Params, table: HostArray | None, hidden: Callable[[Params], HostArray]) -> Params:
    """p, with a derivative that is refused where the solution does not persist, or is NaN under `jit` and `vmap`.

    `table` is from `misfits`. Where the values of p are hidden it is None, and `hidden` gives it when it is needed.
    """
    if table is not None and not table.any():
        return p
    same = jax.custom_jvp(lambda p: p)

    def rule(primals: tuple[Params], tangents: tuple[Params]) -> tuple[PyTree, Params]:
        (p,), (leaves, treedef) = primals, jax.tree.flatten(tangents[0])
        changes = [None if isinstance(leaf, SymbolicZero) else leaf for leaf in leaves]
        owners = np.array([index for index, _ in _moves(p)], int)
        varied = np.array([changes[index] is not None for index in owners], bool)
        if not varied.any() or (table is not None and _judge_known(equations, table, p, changes, varied)):
            return same(p), tangents[0]
        columns: PyTree = hidden(jax.lax.stop_gradient(p)) if table is None else table
        refused = host_callback(functools.partial(_refused, varied=varied), varied, columns)
        verdict = _judge_hidden(equations, columns, p, changes, varied) if table is None and varied.sum() > 1 else None
        for index, change in enumerate(changes):
            if change is not None and (own := np.flatnonzero(owners == index)).size:
                parts = refused[own].reshape(1 + jnp.iscomplexobj(change), -1).any(axis=0)
                mask = parts.reshape(change.shape if parts.size == change.size else ())
                leaves[index] = (change if verdict is None else change + verdict) * jnp.where(mask, np.nan, 1.0)
        return same(p), jax.tree.unflatten(treedef, leaves)

    same.defjvp(rule, symbolic_zeros=True)
    return same(p)  # type: ignore[return-value]
