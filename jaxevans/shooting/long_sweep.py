"""D by long steps inside a JAX transformation, and its gradient in the samples that it is made from."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.linalg.elimination import determinant, eliminate, left_inverse, null_space, solve
from jaxevans.linalg.lanes import Scaled, identity, matmul, one_hot, transpose
from jaxevans.linalg.projector import growing_basis
from jaxevans.problem import LEFT, RIGHT, SIDES, System, Wall
from jaxevans.problem.system import MATRIX, kernel
from jaxevans.shooting.collocation import Rule, Steps, fastest_rate, free_rows, weights_beyond
from jaxevans.shooting.ends import End
from jaxevans.shooting.scan import pivoted
from jaxevans.shooting.steppers import borrowing
from jaxevans.shooting.sweep import in_chunks

_MOST_ENTRIES = 2**22  # in the stage equations of all the λ that are stepped together


class LongGrid(NamedTuple):
    nodes: Array  # padded with copies of the last one. Every interface is among them.
    match: Array
    sizes: Any  # (n,): the natural size of each component of Y
    rule: Rule

    @property
    def ratios(self) -> Array:
        """What a matrix is multiplied by to put it in balanced units."""
        return self.sizes[None] / self.sizes[:, None]

    def points(self, fractions: Array) -> Array:
        """(steps, fractions) values of x."""
        start, h = borrowing(self.nodes[:-1], jnp.diff(self.nodes))
        return start[:, None] + h[:, None] * fractions[None]


class Layout(NamedTuple):
    """All that compiled code needs to know of a problem, so that problems alike in this share it."""

    k: int
    free: tuple[int, ...]
    depth: int
    walls: tuple[bool, ...]
    left_varies: bool  # whether that end is a wall whose rows are a function
    faces: tuple[float, ...]  # the interfaces that have a transfer matrix


class Samples(NamedTuple):
    """A problem's functions in balanced units, with λ last."""

    rows: Array  # (steps, stages, free, n, λ): those of A that are not constant
    transfers: list[Array]
    ends: list[Array]  # a wall's rows or a far-field matrix


def layout(system: System) -> tuple[Layout, np.ndarray]:
    """The layout, and the literal entries of A."""
    form, function = system.form, system.functions[MATRIX]
    free, depth = free_rows(function.template, np.isin(np.arange(form.n), function.slots // form.n))
    faces = tuple(face.at for face in form.interfaces if face.transfer is not None)
    walls = tuple(isinstance(end, Wall) for end in form.ends)
    return Layout(
        form.k, tuple(free.tolist()), depth, walls, walls[LEFT] and SIDES[LEFT] in system.functions, faces
    ), function.template


def _matrices(system: System, grid: LongGrid, fractions: Array, lam: Array) -> Array:
    """A in balanced units, as (steps, fractions, n, n, λ)."""
    x = grid.points(fractions)
    a = jax.vmap(jax.vmap(system.matrix, (None, 0), 2), (0, None))(x.ravel(), lam) * grid.ratios[None, :, :, None]
    return a.reshape(*x.shape, *a.shape[1:])


def samples(system: System, grid: LongGrid, lam: Array) -> Samples:
    form, ratios = system.form, grid.ratios[..., None]

    def end(side: int) -> Array:
        if isinstance(form.ends[side], Wall):
            return jax.vmap(functools.partial(system.rows, side), out_axes=2)(lam) * grid.sizes[None, :, None]
        return jax.vmap(functools.partial(system.limit, side, grid.nodes[-side]), out_axes=2)(lam) * ratios

    faces = [index for index, face in enumerate(form.interfaces) if face.transfer is not None]
    transfers = [jax.vmap(functools.partial(system.transfer, index), out_axes=2)(lam) * ratios for index in faces]
    a = _matrices(system, grid, grid.rule.points, lam)
    return Samples(jnp.stack([a[:, :, row] for row in layout(system)[0].free], 2), transfers, [end(LEFT), end(RIGHT)])


@kernel()
def stiffness(system: System, grid: LongGrid, lam: Array) -> Array:
    """The greatest product of a step's length and its fastest rate."""
    a = _matrices(lax.stop_gradient(system), grid, np.array([0.4]), lax.stop_gradient(lam))  # type: ignore[arg-type]
    return jnp.nanmax(fastest_rate(jnp, jnp.moveaxis(a[:, 0], 3, 0)) * jnp.diff(grid.nodes)[None])


def _flows(shape: Layout, literals: Array, grid: LongGrid, given: Samples) -> Array:
    """The (steps, n, n, λ) propagators."""
    h, (n, lanes) = jnp.diff(grid.nodes), given.rows.shape[3:]
    steps = Steps(jnp, grid.rule, literals * grid.ratios, np.array(shape.free), shape.depth)
    coupling, source = (a.reshape(-1, *a.shape[2:]) for a in steps.equations(h, jnp.moveaxis(given.rows, 4, 0)))
    start, finish = steps.propagator(h)
    slopes = solve(jnp.eye(coupling.shape[1])[None] - coupling, source).reshape(lanes, len(h), -1, n)
    flow = jnp.moveaxis(start[None] + finish[None] @ slopes, 0, 3)
    for at, jump in zip(shape.faces, given.transfers):
        after = (grid.nodes[:-1] <= at) & (at < grid.nodes[1:])
        flow = jnp.where(after[:, None, None, None], jax.vmap(matmul, (0, None))(flow, jump), flow)
    return flow


def _both_ways(grid: LongGrid, flow: Array, columns: Array, rows: Array) -> tuple[Array, Array]:
    """A frame and the flows to scan it over, with the lanes of the left end and then those of the right.

    The rows come in as the columns of the transposed problem. The two meet at the matching point, since second
    derivatives lose digits if a frame is carried on to where the eigenfunction is tiny.
    """
    before, eye = (grid.nodes[1:] <= grid.match)[:, None, None, None], identity(len(columns))[None]
    both = jnp.concatenate([jnp.where(before, flow, eye), jnp.where(before, eye, flow.swapaxes(1, 2))[::-1]], axis=3)
    return jnp.concatenate([columns, transpose(rows)], axis=2), both


def _met(frames: Array) -> Array:
    columns, rows = jnp.split(frames, 2, axis=2)
    return matmul(transpose(rows), columns)


def _joined(grid: LongGrid, flow: Array, columns: Array, rows: Array) -> Scaled:
    """det(rows Φ columns), where Φ is the product of the flows."""
    _, k, lanes = columns.shape
    if not k:
        return Scaled.one(lanes)
    y, pivots = lax.scan(lambda y, flow: pivoted(flow, y), *_both_ways(grid, flow, columns, rows))
    return determinant(_met(y)).times(Scaled.product(pivots.reshape(-1, lanes)))


def _vanishing(matrix: Array) -> Array:
    """The determinant of a matrix that has just lost rank, over a factor that is not zero: its last pivot."""
    k, _, lanes = matrix.shape
    if k == 1:
        return matrix[0, 0]
    done = eliminate(lax.stop_gradient(matrix))
    row, column = (one_hot(index[-1], k).astype(complex) for index in (done.rows, done.columns))
    below = jnp.concatenate([column, jnp.zeros((1, lanes))])[None]
    return left_inverse(jnp.concatenate([jnp.concatenate([matrix, row[:, None]], axis=1), below]))[0][-1, -1]


def _shot(system: System, grid: LongGrid, lam: Array, ends: tuple[End, End]) -> Scaled:
    sizes, given, (shape, literals) = grid.sizes[:, None, None], samples(system, grid, lam), layout(system)
    # With B the null space of Z's transpose and f its factor, det[Y Z] = f det(BᵀY).
    rows, factor = null_space(transpose(ends[RIGHT].basis / sizes))
    flow = _flows(shape, jnp.asarray(literals), grid, given)
    d = _joined(grid, flow, ends[LEFT].basis / sizes, transpose(rows)).times(factor)
    # By Liouville's formula, D at the matching point is that at the right end less the growth of all solutions.
    weights = weights_beyond(jnp, grid.rule, grid.nodes[:-1], jnp.diff(grid.nodes), grid.match)
    growth = sum((given.rows[:, :, i, row] * weights[..., None]).sum((0, 1)) for i, row in enumerate(shape.free))
    growth += sum(ends[side].rate * (grid.match - grid.nodes[-side]) for side in (LEFT, RIGHT))
    return d.times(ends[LEFT].scale).times(ends[RIGHT].scale).times_exp(jnp.log(grid.sizes).sum() - growth)


@kernel()
def shoot_long(system: System, grid: LongGrid, lam: Array, ends: tuple[End, End]) -> Scaled:
    """D at the (lanes,) values of λ."""
    entries = len(grid.nodes) * (len(grid.rule.points) * len(layout(system)[0].free)) ** 2
    return in_chunks(functools.partial(_shot, system, grid), max(1, _MOST_ENTRIES // entries), lam, ends)


@functools.partial(jax.jit, static_argnums=0)
def gradient(shape: Layout, literals: Array, grid: LongGrid, given: Samples) -> Samples:
    """The derivatives in every sample of a function that has D's zeros. Each λ has a factor of its own."""

    def residual(given: Samples) -> Array:
        (left, right), lanes = given.ends, given.rows.shape[4]
        far = [a for a, wall in zip((left, transpose(right)), shape.walls) if not wall]
        if far:  # in one batch, so that they share one copy of the code
            growing = growing_basis(jnp.concatenate(far, axis=2), shape.k)
        if shape.walls[LEFT]:
            columns, factor = null_space(left if shape.left_varies else lax.stop_gradient(left))
        else:
            columns, factor = growing[..., :lanes], Scaled.one(lanes)
        rows = right if shape.walls[RIGHT] else transpose(growing[..., -lanes:])

        def step(y: Array, flow: Array) -> tuple[Array, None]:
            inverse, chart = left_inverse(moved := matmul(flow, y))
            return matmul(moved, matmul(inverse, transpose(lax.stop_gradient(chart)))), None

        # Unless the left wall's rows lose rank there, the pivots on the way are not zero at a root, and so don't count.
        met = _met(lax.scan(step, *_both_ways(grid, _flows(shape, literals, grid, given), columns, rows))[0])
        return (determinant(met).times(factor).mantissa if shape.left_varies else _vanishing(met)).sum()

    return jax.grad(residual, holomorphic=True)(given)
