"""Ways to hold a subspace while it is carried along x."""

import abc
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.errors import ProblemError
from jaxevans.linalg.elimination import by_partial_pivoting, determinant, eliminate, in_chart
from jaxevans.linalg.lanes import SMALL, Scaled, matmul, square, trace_of_product, transpose
from jaxevans.problem import LEFT, RIGHT, SIDES, Wall
from jaxevans.problem.system import Structure


class Frame(NamedTuple):
    y: Array  # (n, k, lanes)
    scale: Scaled  # the determinant of all that has been divided out of y
    chart: Array  # (n, lanes): the rows in which y is the identity, if any


class Representation(abc.ABC):
    """Immutable and hashable. After each linear step, `settle` brings the frame back to its normal form."""

    has_poles: ClassVar[bool] = False  # whether the scale is dropped, which gives D poles

    def start(self, frame: Frame, structure: Structure, side: int) -> Frame:
        return self.settle(frame, frame.y)

    @abc.abstractmethod
    def settle(self, frame: Frame, moved: Array) -> Frame:
        """The frame that follows, given the image of `frame.y` under a linear map."""

    def lift(self, a: Array, width: int) -> Array:
        """The matrix that moves `frame.y`, given A."""
        return a

    def jump(self, frame: Frame, transfer: Array, width: int) -> Frame:
        return self.settle(frame, matmul(transfer, frame.y))

    def pair(self, left: Array, right: Array, n: int, k: int) -> Scaled:
        return determinant(jnp.concatenate([left, right], axis=1))


class Projected(Representation):
    """A normal form with a flow of its own, which a Runge-Kutta stepper integrates in place of the linear one."""

    @abc.abstractmethod
    def field(self, a: Array, y: Array, chart: Array) -> tuple[Array, Array]:
        """y', and the rate of growth of the scale."""


def _recharted(frame: Frame, moved: Array, allowed: Array | None = None) -> Frame:
    done = eliminate(moved, allowed=allowed)
    y, det = in_chart(done)
    return Frame(y, frame.scale.times(det), done.chart)


@dataclass(frozen=True)
class Pivoted(Representation):
    """The paper's GGEM: the chart is chosen afresh by QOGE, and det U is carried."""

    def settle(self, frame: Frame, moved: Array) -> Frame:
        if len(moved) <= SMALL:
            return self.settle_late(frame, moved)[0]
        y, det, chart = by_partial_pivoting(moved)
        return Frame(y, frame.scale.times(det), chart)

    def settle_late(self, frame: Frame, moved: Array) -> tuple[Frame, Array]:
        """`settle` after several steps, and whether the columns were still distinct enough to have lost nothing."""
        done = eliminate(moved)
        sizes = square(lax.stop_gradient(done.pivots))
        sound = (sizes.max(0) < jnp.minimum(1e6 * sizes.min(0), 1e200)) & (sizes.min(0) > 1e-200)
        return Frame(done.reduced, frame.scale.times(Scaled.product(done.pivots)), done.chart), sound.all()


@dataclass(frozen=True)
class Swapping(Representation):
    """Keeps its chart until an entry exceeds `threshold`, then chooses a new one by QOGE. det U is carried.

    Example:
        >>> je.Method(je.methods.Swapping(threshold=5.0), je.methods.Magnus4())
    """

    threshold: float = 2.0

    def __post_init__(self) -> None:
        if not self.threshold >= 1:
            raise ProblemError(f"The swap threshold must be at least 1, the size of a pivot; got {self.threshold}.")

    def start(self, frame: Frame, structure: Structure, side: int) -> Frame:
        return _recharted(frame, frame.y)

    def settle(self, frame: Frame, moved: Array) -> Frame:
        return _recharted(frame, moved, frame.chart | (square(frame.y).max((0, 1)) > self.threshold**2)[None])

    def jump(self, frame: Frame, transfer: Array, width: int) -> Frame:
        return _recharted(frame, matmul(transfer, frame.y))


@dataclass(frozen=True)
class FixedChart(Projected):
    """Riccati coordinates in one chart for each side. D has a pole wherever a subspace leaves its chart.

    Args:
        left, right: the rows, counted from 0, in which each side's frame is the identity. By default the first k
            and the last n - k. Beside a constant wall, that side takes a chart that holds the wall's subspace, and
            a decaying side takes the first rows.

    Example:
        >>> je.Method(je.methods.FixedChart(left=(0, 1), right=(0, 1)), je.methods.RK4())
    """

    left: Sequence[int] | None = None
    right: Sequence[int] | None = None
    has_poles = True

    def __post_init__(self) -> None:
        for name in SIDES:
            if (rows := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(map(int, rows)))

    def _rows(self, structure: Structure, side: int) -> Sequence[int]:
        rows, width, end = (self.left, self.right)[side], structure.width(side), structure.ends[side]
        if rows is not None:
            if not len(rows) == len(set(rows) & set(range(structure.n))) == width:
                raise ProblemError(
                    f"The {SIDES[side]} chart must be {width} distinct rows from 0 to {structure.n - 1}."
                )
            return rows
        if isinstance(end, Wall) and not callable(end.rows) and end.rows:
            from scipy.linalg import qr

            return qr(np.array(end.rows), pivoting=True)[2][len(end.rows) :]
        return range(width) if side == LEFT or structure.open_sides == [RIGHT] else range(structure.k, structure.n)

    def start(self, frame: Frame, structure: Structure, side: int) -> Frame:
        chart = jnp.broadcast_to(
            np.isin(np.arange(structure.n), self._rows(structure, side))[:, None], frame.chart.shape
        )
        return self.settle(frame._replace(chart=chart), frame.y)

    def settle(self, frame: Frame, moved: Array) -> Frame:
        y, det = in_chart(eliminate(moved, allowed=frame.chart))
        return frame._replace(y=jnp.where((det.mantissa == 0)[None, None], jnp.nan, y))

    def field(self, a: Array, y: Array, chart: Array) -> tuple[Array, Array]:
        moved, rows = matmul(a, y), jnp.flatnonzero(chart[:, 0], size=y.shape[1])
        return moved - matmul(y, moved[rows]), jnp.zeros(y.shape[2], complex)


@dataclass(frozen=True)
class Orthonormal(Projected):
    """Continuous orthogonalization (Humpherys and Zumbrun, 2006). With RK4, D is holomorphic only as h → 0."""

    def settle(self, frame: Frame, moved: Array) -> Frame:
        def orthogonalize(q: Array, j: Array) -> tuple[Array, Array]:
            column = lax.dynamic_index_in_dim(q, j, 1)
            earlier = jnp.where((jnp.arange(q.shape[1]) < j)[None, :, None], q, 0)
            for _ in range(2):  # Gram-Schmidt is accurate if done twice
                column -= matmul(earlier, matmul(transpose(earlier).conj(), column))
            norm = jnp.sqrt(square(column).sum(0, keepdims=True))
            return lax.dynamic_update_index_in_dim(q, column / norm, j, 1), jnp.log(norm[0, 0])

        q, logs = lax.scan(orthogonalize, moved, jnp.arange(moved.shape[1]))
        return frame._replace(y=q, scale=frame.scale.times_exp(logs.sum(0)))

    def field(self, a: Array, y: Array, chart: Array) -> tuple[Array, Array]:
        moved, adjoint = matmul(a, y), transpose(y).conj()
        return moved - matmul(y, matmul(adjoint, moved)), trace_of_product(adjoint, moved)


@functools.cache
def _subsets(n: int, k: int) -> np.ndarray:
    if math.comb(n, k) > 300:
        raise ProblemError(f"The compound matrix would have order {math.comb(n, k)}. Use a GGEM method at this size.")
    return np.array(list(itertools.combinations(range(n), k)), dtype=int)


@functools.cache
def _lifting(n: int, k: int) -> np.ndarray:
    """Columns (I, J, i, j, sign): entry (I, J) of the additive compound receives sign * A[i, j]."""
    places = {tuple(subset): place for place, subset in enumerate(_subsets(n, k))}
    entries = []
    for (subset, place), position, j in itertools.product(places.items(), range(k), range(n)):
        rest = subset[:position] + subset[position + 1 :]
        if j not in rest:
            other = tuple(sorted((*rest, j)))
            entries.append((place, places[other], subset[position], j, (-1) ** (position + other.index(j))))
    return np.array(entries).T


def _minors(y: Array) -> Array:
    n, k, lanes = y.shape
    blocks = jnp.moveaxis(y[_subsets(n, k)], 0, 2)
    return determinant(blocks.reshape(k, k, -1)).value().reshape(-1, 1, lanes)


@dataclass(frozen=True)
class Plucker(Representation):
    """The compound-matrix method: all k-by-k minors of the frame, as one vector. A check for small n."""

    def start(self, frame: Frame, structure: Structure, side: int) -> Frame:
        return self.settle(frame, _minors(frame.y))

    def settle(self, frame: Frame, moved: Array) -> Frame:
        size = lax.stop_gradient(abs(moved).max((0, 1), keepdims=True))
        return frame._replace(y=moved / size, scale=frame.scale.times_exp(jnp.log(size[0, 0])))

    def lift(self, a: Array, width: int) -> Array:
        row, column, i, j, sign = _lifting(a.shape[0], width)
        order = math.comb(a.shape[0], width)
        return jnp.zeros((order, order, a.shape[2]), complex).at[row, column].add(sign[:, None] * a[i, j])

    def jump(self, frame: Frame, transfer: Array, width: int) -> Frame:
        n, _, lanes = transfer.shape
        stacked = jnp.swapaxes(transfer[:, _subsets(n, width)], 1, 2).reshape(n, width, -1)
        return self.settle(frame, matmul(_minors(stacked).reshape(len(frame.y), -1, lanes), frame.y))

    def pair(self, left: Array, right: Array, n: int, k: int) -> Scaled:
        if k in (0, n):
            return Scaled.product((left if k else right)[0])
        # Complements of subsets in lexical order come in reverse lexical order.
        signs = (-1) ** (_subsets(n, k).sum(1) - math.comb(k, 2))
        return Scaled.product((signs[:, None, None] * left * right[::-1]).sum(0))
