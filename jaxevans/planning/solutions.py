"""Solutions as functions of x, and the solution that two subspaces share."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray
from jaxevans.compiling import jit
from jaxevans.devices import CACHED_ENTRIES
from jaxevans.errors import ProblemError
from jaxevans.linalg.exponential import expm
from jaxevans.problem import RIGHT, System
from jaxevans.problem.restating import Restorer, Solution, restorers
from jaxevans.problem.system import Stretches
from jaxevans.shooting.collocation import STAGES, Gauss, StageEquations, free_rows
from jaxevans.tracing import is_traced, known

_SHARED = 1e-6  # If the two subspaces make an angle below this in a further direction, that is a solution too.
_UNDERFLOW = 1e5  # A tail is followed for at most this many e-foldings of its fastest mode.


def null_basis(rows: HostArray) -> HostArray:
    return np.linalg.qr(rows.conj().T, "complete")[0][:, len(rows) :]


@functools.partial(jit, static_argnums=(0, 1))
def _stepped(free: tuple[int, ...], depth: int, h: Array, a: Array, first: Array) -> tuple[Array, Array]:
    equations = StageEquations(Gauss(free=free, depth=depth), jnp.moveaxis(a, 0, 3), h)
    slopes = equations.slopes()
    flows, values = jnp.moveaxis(equations.propagator(slopes), 2, 0), jnp.moveaxis(equations.at_stages(slopes), 3, 0)
    return flows, values @ first[:, None]


def stepped(h: HostArray, a: HostArray, first: HostArray) -> tuple[HostArray, HostArray]:
    """Each step's propagator, and the values at its stages of the solutions that start it at `first`.

    The shapes are (steps,), (steps, stages, n, n) and (steps, n, m). Only the rows of A that vary are solved for, which
    is what makes a large order affordable.
    """
    free, depth = free_rows(a[0, 0], (a != a[0, 0]).any(axis=(0, 1, 3)))
    batch = max(2 * CACHED_ENTRIES // (STAGES * a.shape[-1]) ** 2, 1)
    batches = np.resize(np.arange(len(h)), (-(-len(h) // batch), batch))
    parts = [_stepped(tuple(free.tolist()), depth, h[some], a[some], first[some]) for some in batches]
    flows, values = (np.concatenate(part)[: len(h)] for part in zip(*parts))
    return flows, values


def _frames(basis: HostArray, maps: HostArray) -> tuple[HostArray, list[HostArray]]:
    frames, triangles = [np.linalg.qr(basis)[0]], []
    for matrix in maps:
        q, r = np.linalg.qr(matrix @ frames[-1])
        frames.append(q)
        triangles.append(r)
    return np.array(frames), triangles


def _unwound(frames: HostArray, triangles: list[HostArray], c: HostArray) -> HostArray:
    """The solution `frames[-1] @ c` at every frame. Undoing the triangles in turn is stable, as integrating is not."""
    coordinates = [c]
    for triangle in triangles[::-1]:
        coordinates.append(np.linalg.solve(triangle, coordinates[-1]))
    return frames @ np.array(coordinates[::-1])


def joined(first: HostArray, last: HostArray, maps: HostArray, most: int) -> tuple[HostArray, float]:
    """The (nodes, n, m) solutions, m <= `most`, that start in one span and end in another, and the spans' angle."""
    (left, ahead), (right, behind) = _frames(first, maps), _frames(last, np.linalg.inv(maps[::-1]))
    # The subspaces are joined where they agree best, so that the kink is least. The singular values are √2 sin(θ/2).
    _, gaps, directions = np.linalg.svd(np.concatenate([left, -right[::-1]], axis=2))
    count = int(np.clip(np.sum(gaps < _SHARED, axis=1).max(), 1, most))
    j, k = int(np.argmin(gaps[:, -count])), first.shape[1]
    c, rest = directions[j, ::-1][:count].conj().T, len(maps) - j
    halves = _unwound(left[: j + 1], ahead[:j], c[:k]), _unwound(right[: rest + 1], behind[:rest], c[k:])[::-1]
    values = np.concatenate([halves[0][:-1], halves[1]] if j else [halves[0], halves[1][1:]])
    return values, 2 * math.asin(gaps[j, -1] / math.sqrt(2))


def far_matrix(a: AnyArray, rows: AnyArray, side: int) -> AnyArray:
    """The constant matrix that continues beyond an end the solutions of Y′ = A Y that meet `rows @ Y = 0` there."""
    outwards = 1 if side == RIGHT else -1
    outside = (jnp if is_traced(rows) else np).linalg.pinv(rows) @ rows
    fastest = min((outwards * np.linalg.eigvals(known(a)).real).min(), 0)
    # What rounding leaves outside the subspace is made to decay as fast as anything in it.
    return a - a @ outside + outwards * fastest * outside


class Piecewise(NamedTuple):
    """m solutions, as polynomials between the nodes and as exponentials beyond them. Plain data."""

    nodes: HostArray
    series: AnyArray  # (steps, terms, n, m): Chebyshev coefficients
    limits: AnyArray  # (2, steps, n, m): the values at the start and the end of each step
    tails: AnyArray  # (2, n, n)

    @classmethod
    def through(cls, nodes: HostArray, fractions: HostArray, values: AnyArray, tails: AnyArray) -> "Piecewise":
        """The polynomials that take (steps, fractions, n, m) values at these fractions of each step."""
        steps, terms, n, m = values.shape
        series = np.linalg.inv(chebyshev.chebvander(2 * fractions - 1, terms - 1)) @ values.reshape(steps, terms, -1)
        limits = (chebyshev.chebvander([-1.0, 1.0], terms - 1) @ series).swapaxes(0, 1)
        return cls(nodes, series.reshape(values.shape), limits.reshape(2, steps, n, m), tails)

    def times(self, factors: AnyArray | complex) -> "Piecewise":
        factors = (jnp if is_traced(factors) else np).broadcast_to(factors, (1, 1, *self.series.shape[2:]))
        return self._replace(series=self.series * factors, limits=self.limits * factors)

    def in_units(self, sizes: HostArray) -> "Piecewise":
        """With each component multiplied by its size."""
        return self.times(sizes[:, None])._replace(tails=self.tails * (sizes[:, None] / sizes)[None])

    def __call__(self, x: AnyArray) -> AnyArray:
        """(points, n, m) values at a 1-d array, which may be traced."""
        from scipy.linalg import expm as host_expm

        xp = jnp if is_traced((x, self)) else np
        nodes, series, x = xp.asarray(self.nodes), xp.asarray(self.series), xp.asarray(x)
        step = xp.clip(xp.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)
        t = (2 * x - nodes[step] - nodes[step + 1]) / (nodes[step + 1] - nodes[step])
        t = xp.where(abs(t) <= 1 + 1e-6, t, xp.sign(t))[:, None, None]
        later, latest = 0.0, 0.0
        for order in range(series.shape[1] - 1, 0, -1):  # Clenshaw's recurrence
            later, latest = series[step, order] + 2 * t * later - latest, later
        values = series[step, 0] + t * later - latest
        tails = np.asarray(known(self.tails) if is_traced(self.tails) else self.tails)
        for side, beyond in enumerate((x < nodes[0], x > nodes[-1])):
            if not tails[side].any() or not (is_traced(beyond) or beyond.any()):
                continue
            reach, end = _UNDERFLOW / abs(np.linalg.eigvals(tails[side])).max(), self.limits[side, -side]
            distance = xp.clip(x - nodes[-side], -reach, reach)
            if xp is jnp:
                flows = expm(jnp.asarray(self.tails[side])[..., None] * jnp.where(beyond, distance, 0)[None, None])
                values = jnp.where(beyond[:, None, None], jnp.moveaxis(flows, 2, 0) @ end[None], values)
            else:
                values[beyond] = host_expm(distance[beyond, None, None] * tails[side]) @ end
        return values


class Functions(NamedTuple):
    """Solutions in the user's variables. Plain data, so that they can be called without the problem's functions."""

    position: Stretches | None
    interval: tuple[float, float]  # where they are defined
    shown: int
    mode: Piecewise
    adjoint: Piecewise | None
    restorers: tuple[Restorer, ...] = ()  # of the variables that were changed at singular and outgoing ends

    @classmethod
    def of(
        cls, system: System, mode: Piecewise, adjoint: Piecewise | None = None, lam: complex | None = None
    ) -> "Functions":
        """`lam` is the eigenvalue, if these are its modes."""
        structure, stated = system.structure, system.structure.stated or system.structure
        endless = set(stated.open_sides) - set(structure.outgoing_sides)
        a, b = ((-math.inf, math.inf)[side] if side in endless else stated.interval[side] for side in (0, 1))
        undoing = tuple(restorers(structure.matrix, system.p, lam))
        return cls(system.position, (a, b), structure.shown or structure.n, mode, adjoint, undoing)

    @property
    def mesh(self) -> HostArray:
        """The nodes, in the user's x."""
        if self.position is None:
            return self.mode.nodes
        piece = np.searchsorted(self.position.breaks, self.mode.nodes)
        return np.asarray(self.position.offset)[piece] + np.asarray(self.position.slope)[piece] * self.mode.nodes

    def __call__(self, x: ArrayLike, adjoint: bool = False) -> AnyArray:
        """(..., shown, m) values at the user's x."""
        (a, b), slack = self.interval, 1e-12 * np.ptp(self.mode.nodes)
        flat = jnp.ravel(x).astype(float) if is_traced(x) else np.asarray(x, float).ravel()  # type: ignore[arg-type]
        flat = flat if self.position is None else self.position(flat)
        inside = (a - slack <= flat) & (flat <= b + slack)
        if not is_traced(inside) and not inside.all():
            raise ProblemError("The function is defined only on the problem's interval; some x lie outside it.")
        if is_traced(self.mode):  # The restorers choose between NumPy and JAX by x.
            flat = flat + 0 * self.mode.series.ravel()[0].real
        solution: Solution = (self.adjoint if adjoint and self.adjoint else self.mode).__call__
        for restorer in self.restorers[::-1]:
            solution = functools.partial(restorer, solution, adjoint)
        values = solution(flat)[:, : self.shown]
        values = jnp.where(inside[:, None, None], values, np.nan) if is_traced(inside) else values
        return values.reshape(np.shape(x) + values.shape[1:])


_Functions = Functions  # the name under which earlier pickles hold it
