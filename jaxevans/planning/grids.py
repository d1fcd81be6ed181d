"""Turning `steps`, `mesh` and `match` into a plan, and a plan into the rougher one that checks it."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.arrays import AnyArray, ArrayLike, HostArray, Scalar
from jaxevans.devices import require_complex128
from jaxevans.errors import ProblemError
from jaxevans.linalg.lanes import Scaled
from jaxevans.planning.cutoffs import drawn_in
from jaxevans.problem import LEFT, RIGHT, SIDES, System, Wall
from jaxevans.problem.checks import REACH, SETTLED, outwards
from jaxevans.problem.system import Structure, kernel
from jaxevans.shooting.collocation import STAGES, gauss
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import End, Plan
from jaxevans.tracing import eagerly, is_traced, known

# With more steps one value of D would take minutes, and rounding would far exceed the error of the steps.
MOST_GIVEN_STEPS = 2**22


def _default_match(structure: Structure, a: AnyArray, b: AnyArray) -> AnyArray:
    """Where the eigenfunctions are likely to be large: the wall of a half-line, else the middle."""
    if len(structure.open_sides) == 1:
        return a if isinstance(structure.ends[LEFT], Wall) else b
    if all(map(math.isfinite, structure.interval)):
        return (a + b) / 2
    return (jnp if is_traced((a, b)) else np).clip(sum(structure.core) / 2, a, b)


def matching_point(structure: Structure, nodes: Any, match: Any) -> Any:
    """`match` or its default. If it is off the mesh, an error, or NaN under a transformation."""
    if match is None:
        match = _default_match(structure, nodes[0], nodes[-1])
    elif not is_traced(match):
        if np.ndim(match) or np.iscomplexobj(match):
            raise ProblemError(f"`match` must be one real number, not {match!r}.")
        a, b = structure.interval if is_traced(nodes) else (nodes[0], nodes[-1])
        if not (a <= match <= b and math.isfinite(match)):
            raise ProblemError(f"The matching point {match:g} lies outside [{a:g}, {b:g}]. Choose `match` within it.")
    if not is_traced((nodes, match)):
        return np.float64(match)
    match = lax.stop_gradient(jnp.asarray(match, float))
    return jnp.where((nodes[0] <= match) & (match <= nodes[-1]), match, jnp.nan)


def padded(nodes: AnyArray, capacity: int = 32, growth: int = 2) -> AnyArray:
    """With copies of the last node, up to one of a few sizes, so that code is seldom compiled for a new one."""
    while capacity < len(nodes) - 1:
        capacity *= growth
    order = np.minimum(np.arange(capacity + 1), len(nodes) - 1)
    return lax.stop_gradient(nodes)[order] if is_traced(nodes) else np.asarray(nodes)[order]


def with_stages(nodes: AnyArray) -> AnyArray:
    """The ends of long steps, and between them the points at which collocation samples A.

    Users get meshes in this form, because the ends alone would be far too few for a classical method.
    """
    points = nodes[:-1, None] + (nodes[1:] - nodes[:-1])[:, None] * np.append(0, gauss(STAGES).points)[None]
    return nodes.__array_namespace__().concat([points.ravel(), nodes[-1:]])


def without_stages(mesh: AnyArray) -> AnyArray:
    """Undoes `with_stages`, even after rounding, and leaves any other mesh as it is.

    This only saves work: a long step samples A at those nodes anyway, and has the same stated error without them.
    """
    if (len(mesh) - 1) % (STAGES + 1):
        return mesh
    ends = mesh[:: STAGES + 1]
    offsets = (with_stages(ends) - mesh)[:-1].reshape(-1, STAGES + 1)
    redundant = (offsets**2 <= (gauss(STAGES).points[0] / 4 * (ends[1:] - ends[:-1])[:, None]) ** 2).all()
    if is_traced(mesh):  # The length must stay, so the last node is repeated.
        return jnp.where(redundant, jnp.pad(ends, (0, len(mesh) - len(ends)), "edge"), mesh)
    return ends if redundant else mesh


def mesh_of(plan: Plan) -> HostArray:
    """The plan's mesh, as users get it."""
    nodes = np.unique(plan.nodes)
    return np.asarray(with_stages(nodes)) if plan.is_long else nodes


def _constant_wall(structure: Structure, side: int, sizes: HostArray) -> End | None:
    """A basis Y of the rows' null space, with the factor f for which `f det[Y Z] = det(rows Z)` for every Z."""
    if not isinstance(end := structure.ends[side], Wall) or callable(end.rows):
        return None
    rows = np.reshape(np.array(end.rows, complex), (-1, structure.n)) * sizes
    count, q = len(rows), np.linalg.qr(rows.conj().T, "complete")[0]
    basis, rest = q[:, count:], q[:, :count]
    (sign, log), turn = np.linalg.slogdet(rows @ rest), np.linalg.det(q if side == RIGHT else np.c_[basis, rest])
    # The rows already hold the units of Y, which the determinant of the two bases brings in once more.
    scale = Scaled(np.array([sign / turn]), np.array([log - np.log(sizes).sum()], complex))  # type: ignore[arg-type]
    return End(basis[..., None], scale, np.zeros(1, complex))


def make_plan(
    structure: Structure, method: Method, nodes: AnyArray, match: Scalar | None, sizes: HostArray, unit: Scalar
) -> Plan:
    require_complex128()
    walls = tuple(_constant_wall(structure, side, sizes) for side in (LEFT, RIGHT))
    return Plan(nodes, nodes[np.array([0, -1])], matching_point(structure, nodes, match), sizes, walls, method, unit)


def short_plan(
    structure: Structure, method: Method, nodes: AnyArray, match: Scalar | None, unit: Scalar, least: int = 1024
) -> Plan:
    """For a classical method, which works in the user's units. It has room for at `least` so many steps."""
    return make_plan(structure, method, padded(nodes, least, 8), match, np.ones(structure.n), unit)


def given_nodes(system: System, steps: float | None, mesh: ArrayLike | None) -> Any:
    """The nodes that `steps` or `mesh` asks for, or None if neither is given."""
    if steps is not None and mesh is not None:
        raise ProblemError("Give `steps` or `mesh`, not both.")
    if mesh is not None:
        return _checked_mesh(system.structure, mesh)
    if steps is None:
        return None
    try:
        count = int(steps) if isinstance(steps, float) and steps.is_integer() else operator.index(steps)  # type: ignore[arg-type]
    except TypeError:
        count = 0
    if count < 1:
        raise ProblemError(f"`steps` must be a fixed positive integer, not {steps!r}.")
    if count > MOST_GIVEN_STEPS:
        raise ProblemError(
            f"`steps` is {count}, and the limit is {MOST_GIVEN_STEPS}. Leave it out to have a mesh chosen."
        )
    if all(map(math.isfinite, system.structure.interval)):
        return np.linspace(*system.structure.interval, count + 1)
    if not system.structure.settles:
        raise ProblemError(
            "`steps` needs a place to cut an infinite end, but A does not settle quickly to its limit there. "
            "Leave out `steps`, pass mesh=je.choose_mesh(problem, lam), or state a finite interval."
        )
    if (values := known(system)) is None:
        span = _settled_span(lax.stop_gradient(system), system.structure.length)
    else:
        with eagerly():
            span = _settled_span(values, system.structure.length)
    a, b = span if is_traced(span) else np.asarray(span)
    return (jnp if is_traced(span) else np).linspace(a, b, count + 1)


@kernel()
def _settled_span(system: System, length: float) -> Array:
    """The interval, with each infinite end cut where A at the anchor has reached its limit."""
    structure = system.structure
    anchor, span = jnp.asarray(structure.anchor), list(map(jnp.asarray, structure.interval))
    for side in (LEFT, RIGHT):
        if math.isinf(structure.interval[side]):
            x = jnp.asarray(outwards(structure, side, length * REACH))
            a = jax.vmap(system.matrix, (0, None))(x, anchor)
            usable = jnp.cumsum(~jnp.isfinite(a).all((1, 2))) == 0
            a = jnp.where(usable[:, None, None], a, 0)
            away = abs(a - system.limit(side, x[usable.sum() - 1], anchor)[None]) > SETTLED * abs(a).max(0)[None]
            last = jnp.max(jnp.where(usable & away.any((1, 2)), jnp.arange(len(x)), 0))
            span[side] = jnp.where(last + 1 < usable.sum(), x[last + 1], jnp.nan)
    return jnp.stack(span)


def _checked_mesh(structure: Structure, mesh: Any) -> Any:
    if np.ndim(mesh) != 1 or len(mesh) < 2 or np.iscomplexobj(mesh):
        raise ProblemError("`mesh` must be a 1-d array of at least two real nodes. For a number of steps use `steps`.")
    if len(mesh) > MOST_GIVEN_STEPS + 1:
        raise ProblemError(f"`mesh` has {len(mesh) - 1} steps, and the limit is {MOST_GIVEN_STEPS}.")
    nodes = jnp.asarray(mesh, float) if is_traced(mesh) else np.array(mesh, float)
    slack = [1e-12 * (nodes[-1] - nodes[0]) if math.isfinite(x) else math.inf for x in structure.interval]
    spans = [abs(nodes[-side] - structure.interval[side]) <= slack[side] for side in (LEFT, RIGHT)]
    if is_traced(nodes):
        covers = (nodes[0] <= structure.core[LEFT] + slack[LEFT]) & (nodes[-1] >= structure.core[RIGHT] - slack[RIGHT])
        return jnp.where((jnp.diff(nodes) >= 0).all() & spans[LEFT] & spans[RIGHT] & covers, nodes, jnp.nan)
    if not (np.isfinite(nodes).all() and (np.diff(nodes) >= 0).all() and nodes[0] < nodes[-1]):
        raise ProblemError("The nodes of `mesh` must be finite and increasing.")
    for side in (LEFT, RIGHT):
        if not spans[side]:
            raise ProblemError(
                f"The mesh's {SIDES[side]} end is {nodes[-side]:g}, but the interval's is "
                f"{structure.interval[side]:g}. A mesh must run from end to end, and may only cut an infinite end."
            )
    if not all(nodes[0] < face.at < nodes[-1] for face in structure.interfaces):
        raise ProblemError("The mesh must reach beyond every interface.")
    return nodes


def reaching(nodes: np.ndarray, structure: Structure, match: Any) -> np.ndarray:
    """A chosen mesh, continued at its outermost spacing to a matching point that lies beyond a cut-off."""
    if match is None or is_traced(match) or np.ndim(match) or np.iscomplexobj(match):
        return nodes
    for side, outwards_sign in ((LEFT, -1), (RIGHT, 1)):
        end, beyond = nodes[-side], outwards_sign * (match - nodes[-side])
        if math.isinf(structure.interval[side]) and 0 < beyond < math.inf:
            pairs = math.ceil(beyond / np.diff(nodes)[-side] / 2)  # in pairs, so that `rougher` keeps the same nodes
            nodes = np.union1d(nodes, np.linspace(end, match, 2 * pairs + 1))
    return nodes


def rougher(structure: Structure, plan: Plan, shorter: bool = True) -> Plan:
    """The plan that errors are measured against: a lower order or every other node, and each infinite end drawn in."""
    xp, count = plan.xp, len(plan.nodes)
    if plan.is_long:
        rough = plan.replace(lower=np.True_)
    else:
        rough = plan.replace(nodes=plan.nodes[np.minimum(2 * np.arange(count), count - 1)])
    if not shorter:
        return rough
    a, b = drawn_in(xp, structure, *plan.cuts)
    return rough.replace(cuts=xp.stack([xp.minimum(a, plan.match), xp.maximum(b, plan.match)]))
