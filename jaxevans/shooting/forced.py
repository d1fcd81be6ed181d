"""The forced boundary-value problem Y′ = A Y + f, by Gauss collocation and a sweep of orthonormal frames.

The left condition is carried across the mesh as a frame of rows, each step's unknowns are eliminated on the way by a QR
factorization, and a sweep back gives the solution. No propagator is formed, so a step has to resolve only the solution,
and may be far longer than the fastest mode of A allows. Everything here takes samples, and so compiles once for each
order and size.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxevans.arrays import AnyArray, Array, HostArray, Scalar
from jaxevans.compiling import jit
from jaxevans.linalg.projector import factor_projector, projector
from jaxevans.problem import LEFT, RIGHT, System
from jaxevans.problem.system import Structure
from jaxevans.shooting.collocation import STAGES, gauss


class Stages(NamedTuple):
    """A Gauss rule on [0, 1], padded to `STAGES` with stages of no weight so that compiled code can take any."""

    points: HostArray
    weights: HostArray
    slopes: HostArray  # (stages, stages): from the polynomial's rise at each point, since 0, to its slope there


@functools.cache
def stages(count: int = STAGES) -> Stages:
    rule = gauss(count, STAGES)
    return Stages(rule.points, rule.weights, np.linalg.inv(rule.integrals + np.diag(rule.weights == 0)))


class Equations(NamedTuple):
    """Y′ = A Y on a mesh, with `left @ Y = 0` and `right @ Y = 0` at its ends."""

    rule: Stages
    h: AnyArray  # (steps,). A step of length zero has no effect.
    a: AnyArray  # (steps, stages, n, n)
    transfers: AnyArray  # (steps, n, n), each applied at the start of its step
    left: AnyArray  # (n - k, n)
    right: AnyArray  # (k, n)


class Values(NamedTuple):
    """m solutions. Residuals have this shape too, with those of the two end conditions in `nodes[0]`."""

    nodes: Array  # (steps + 1, n, m), before any transfer there
    stages: Array  # (steps, stages, n, m)


class Factors(NamedTuple):
    """Each step's `eliminations` take the carried conditions and its equations to its unknowns and the next ones."""

    eliminations: Array  # (steps, size, size)
    closing: Array  # (n, n): the inverse of the conditions that meet at the right end


def end_matrices(system: System, cuts: AnyArray, lam: Scalar) -> tuple[Array, Array, Array]:
    """A wall's rows or a far-field matrix for each end, and the (interfaces, n, n) transfer matrices."""
    structure, lam = system.structure, jnp.asarray(lam)
    left, right = (
        system.limit(side, jnp.asarray(cuts)[side], lam) if side in structure.open_sides else system.rows(side, lam)
        for side in (LEFT, RIGHT)
    )
    transfers = jnp.array([system.transfer(i, lam) for i in range(len(structure.interfaces))], complex)
    return left, right, transfers.reshape(-1, structure.n, structure.n)


def user_variables(system: System, t: Array) -> tuple[Array, Array, Array]:
    """The user's x at the point t of the interval, dx/dt, and the logarithms of the (n,) ratios of their Y to ours."""
    matrix, one = system.structure.matrix, jnp.ones(())
    x, speed, factors = matrix.variables(t, system.p) if hasattr(matrix, "variables") else (t, one, one)
    if (position := system.position) is not None:
        piece = jnp.searchsorted(position.breaks, x, side="right")
        offset, slope = jnp.asarray(position.offset)[piece], jnp.asarray(position.slope)[piece]
        x, speed = offset + slope * x, slope * speed
    return x, speed, jnp.broadcast_to(jnp.log(factors), (system.structure.n,))


def balanced_end(structure: Structure, side: int, matrix: AnyArray, sizes: AnyArray) -> AnyArray:
    """One of the `end_matrices`, for components of Y that are measured in these sizes."""
    return matrix * (sizes[None] / sizes[:, None] if side in structure.open_sides else sizes[None])


@functools.partial(jit, static_argnums=(1, 2))
def decay_rows(a: AnyArray, k: int, side: int) -> Array:
    """Rows that leave only the modes which decay towards `side`: the k of greatest rate at the left, else the rest."""
    n = len(a)
    count = n - k if side == LEFT else k
    if count in (0, n):
        return jnp.eye(n, dtype=complex)[:count]
    greatest = projector(jnp.asarray(a)[..., None], k)
    unwanted = jnp.eye(n)[..., None] - greatest if side == LEFT else greatest
    return factor_projector(unwanted, count)[1][..., 0] @ unwanted[..., 0]


def on_steps(structure: Structure, starts: AnyArray, transfers: AnyArray) -> Array:
    """(steps, n, n): each interface's transfer matrix at the step that starts there, and the identity elsewhere."""
    identity = jnp.eye(structure.n, dtype=complex)
    here = jnp.asarray(starts)[:, None] == jnp.array([face.at for face in structure.interfaces], float)[None]
    return identity[None] + jnp.einsum("ef,fij->eij", here.astype(complex), transfers - identity[None])


def _residuals(equations: Equations, y: Values) -> Values:
    rule, h, a, transfers, left, right = equations
    start = transfers @ y.nodes[:-1]
    slopes = jnp.einsum("ij,ejnm->einm", rule.slopes, y.stages - start[:, None])
    rise = jnp.einsum("i,einm->enm", rule.weights, slopes)
    ends = jnp.concatenate([left @ y.nodes[0], right @ y.nodes[-1]])
    lengths = (h[:, None] * (rule.weights > 0)[None])[..., None, None]
    return Values(jnp.concatenate([ends[None], y.nodes[1:] - start - rise]), slopes - lengths * (a @ y.stages))


def _block(rule: Stages, h: AnyArray, a: AnyArray, transfer: AnyArray) -> Array:
    """The matrix of `_residuals` on one step, from its first node and its stages to its stages and its last node."""
    s, n = a.shape[:2]
    slopes = jnp.concatenate([rule.slopes, -(rule.weights @ rule.slopes)[None]])
    first = -slopes.sum(axis=1) - (np.arange(s + 1) == s)
    scaled = (h * (rule.weights > 0))[:, None, None] * a
    diagonal = np.eye(s + 1, s)[:, None, :, None] * scaled.swapaxes(0, 1)[None]
    others = slopes[:, None, :, None] * np.eye(n)[None, :, None] - diagonal
    return jnp.hstack([(first[:, None, None] * transfer[None]).reshape(-1, n), others.reshape(-1, s * n)])


def _unit_rows(matrix: Array) -> Array:
    """The (rows, 1) factors that bring each row to size one."""
    return 1 / (abs(matrix.real) + abs(matrix.imag)).max(axis=1, keepdims=True)


@jit
def factored(equations: Equations) -> Factors:
    """The work that all right-hand sides share."""
    rule, h, a, transfers, left, right = equations
    n = a.shape[-1]

    def step(rows: Array, samples: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[Array, Array]:
        block = _block(rule, *samples)
        size = block.shape[1]
        block = jnp.concatenate([jnp.pad(rows, ((0, 0), (0, size - n))), block])
        scales = _unit_rows(block)
        q, r = jnp.linalg.qr(scales * block, "complete")
        q = q.conj().T * scales.T
        if len(rows):  # The rows that are left over act on the next node alone, and are made orthonormal there.
            triangle = jnp.linalg.qr(q[size:, -n:].conj().T, "r").conj().T
            r = jax.scipy.linalg.block_diag(r[:size], jnp.eye(len(rows)))
            q = jnp.concatenate([q[:size], solve_triangular(triangle, q[size:], lower=True)])
        elimination = solve_triangular(r, q)
        return elimination[size:, -n:], elimination

    rows, eliminations = lax.scan(step, jnp.asarray(left, complex), (h, a, transfers))
    closing = jnp.concatenate([rows, right])
    scales = _unit_rows(closing)
    return Factors(eliminations, jnp.linalg.inv(scales * closing) * scales.T)


def _swept(factors: Factors, residuals: Values) -> Values:
    steps, s, n, m = residuals.stages.shape
    size = (s + 1) * n
    carried = factors.eliminations.shape[1] - size

    def forwards(conditions: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        elimination, inside, last = step
        both = elimination @ jnp.concatenate([conditions, inside.reshape(-1, m), last])
        return both[size:], both[:size]

    def backwards(following: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        unknowns = step[1] - step[0][:size, -n:] @ following
        return unknowns[:n], unknowns

    ends, joins = residuals.nodes[0], residuals.nodes[1:]
    conditions, particular = lax.scan(forwards, ends[:carried], (factors.eliminations, residuals.stages, joins))
    last = factors.closing @ jnp.concatenate([conditions, ends[carried:]])
    unknowns = lax.scan(backwards, last, (factors.eliminations, particular), reverse=True)[1].reshape(steps, -1, n, m)
    return Values(jnp.concatenate([unknowns[:, 0], last[None]]), unknowns[:, 1:])


def _right_side(rule: Stages, h: AnyArray, source: AnyArray) -> Values:
    lengths = (h[:, None] * (rule.weights > 0)[None])[..., None, None]
    return Values(jnp.zeros((len(h) + 1, *source.shape[2:]), complex), lengths * jnp.asarray(source, complex))


def response(rule: Stages, h: AnyArray, factors: Factors, source: AnyArray) -> Array:
    """The solutions at the stages, for (steps, stages, n, m) samples of f, as a function of those alone."""
    return _swept(factors, _right_side(rule, h, source)).stages


def solved(equations: Equations, source: AnyArray) -> Values:
    """The solutions as functions of the equations too. Derivatives of every order reuse one set of factors."""
    (steps, _, n, m), factors = source.shape, factored(lax.stop_gradient(equations))

    # `custom_linear_solve` gets one array, as it fails to differentiate a pair of which only one part varies.
    def packed(y: Values) -> Array:
        return jnp.concatenate([y.nodes, y.stages.reshape(-1, n, m)])

    def unpacked(y: Array) -> Values:
        return Values(y[: steps + 1], y[steps + 1 :].reshape(source.shape))

    def sweep(b: Array) -> Array:
        return packed(_swept(factors, unpacked(b)))

    return unpacked(
        lax.custom_linear_solve(
            lambda y: packed(_residuals(equations, unpacked(y))),
            packed(_right_side(equations.rule, equations.h, source)),
            lambda _, b: sweep(b),
            lambda _, b: jax.vjp(sweep, b)[1](b)[0],
        )
    )
