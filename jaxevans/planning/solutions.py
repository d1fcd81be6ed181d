"""The solution that two subspaces share, at the nodes of a mesh and as a function of x."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevans.linalg.exponential import expm
from jaxevans.planning.far_field import sorted_rates
from jaxevans.problem import RIGHT
from jaxevans.shooting.collocation import STAGES, Steps, free_rows, gauss
from jaxevans.tracing import is_traced

_SHARED = 1e-6  # an angle between the subspaces below which a further direction is a solution too
_UNDERFLOW = 1e5  # e-foldings of a tail's fastest mode, beyond which it is not followed


def null_basis(rows: np.ndarray) -> np.ndarray:
    return np.linalg.qr(rows.conj().T, "complete")[0][:, len(rows) :]


def _frames(basis: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    frames, triangles = [np.linalg.qr(basis)[0]], []
    for matrix in maps:
        q, r = np.linalg.qr(matrix @ frames[-1])
        frames.append(q)
        triangles.append(r)
    return np.array(frames), triangles


def _unwound(frames: np.ndarray, triangles: list[np.ndarray], c: np.ndarray) -> np.ndarray:
    """The solution `frames[-1] @ c` at every frame. Undoing the triangles in turn is stable, as integrating is not."""
    coordinates = [c]
    for triangle in triangles[::-1]:
        coordinates.append(np.linalg.solve(triangle, coordinates[-1]))
    return frames @ np.array(coordinates[::-1])


def joined(first: np.ndarray, last: np.ndarray, maps: np.ndarray, most: int) -> tuple[np.ndarray, float]:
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


def far_matrix(a: np.ndarray | None, basis: np.ndarray, side: int) -> np.ndarray:
    """The constant matrix that continues the solutions in the span of `basis` beyond an end, or zero at a wall."""
    if a is None:
        return np.zeros((len(basis),) * 2)
    q, outwards = np.linalg.qr(basis)[0], 1 if side == RIGHT else -1
    inside, fastest = q @ q.conj().T, min((outwards * sorted_rates(a).real).min(), 0)
    # What rounding leaves outside the subspace is made to decay as fast as anything in it.
    return a @ inside + outwards * fastest * (np.eye(len(a)) - inside)


class Piecewise(NamedTuple):
    """m solutions, as polynomials between the nodes and as exponentials beyond them. Plain data."""

    nodes: np.ndarray
    series: np.ndarray  # (steps, terms, n, m): Chebyshev coefficients
    limits: np.ndarray  # (2, steps, n, m): the values at the start and the end of each step
    tails: np.ndarray  # (2, n, n)

    @classmethod
    def of(cls, nodes: np.ndarray, a: np.ndarray, first: np.ndarray, last: np.ndarray, tails: Any) -> "Piecewise":
        """The collocation polynomials for (steps, stages, n, n) samples of A, from the values at the steps' ends."""
        rule, h = gauss(STAGES), np.diff(nodes)
        free, depth = free_rows(a[0, 0], (a != a[0, 0]).any(axis=(0, 1, 3)))
        slopes, steps = np.zeros((len(h), STAGES, *first.shape[1:]), complex), Steps(np, rule, a[0, 0], free, depth)
        for some in np.array_split(np.arange(len(h)), 1 + len(h) * (STAGES * len(free)) ** 2 // 2**22):
            if len(some):
                (coupling,), (source,) = steps.equations(h[some], a[None, some][..., free, :])
                w = np.linalg.solve(np.eye(coupling.shape[-1]) - coupling, source @ first[some])
                w = w.reshape(len(some), len(free), STAGES, -1)
                slopes[np.ix_(some, np.arange(STAGES), free)] = w.swapaxes(1, 2)
        fixed = np.delete(np.arange(a.shape[-1]), free)
        for _ in range(depth):
            values = first[:, None] + np.einsum("s,ij,sjnm->sinm", h, rule.integrals, slopes, optimize=True)
            slopes[:, :, fixed] = a[0, 0, fixed] @ values
        series = -np.einsum("s,ij,sjnm->sinm", h, rule.remainders, slopes, optimize=True)
        # What rounding has added on the way is taken out evenly, so that the pieces meet.
        start = np.tensordot(series, (-1.0) ** np.arange(STAGES + 1), (1, 0))
        series[:, 0] += (first - start + last) / 2
        series[:, 1] += (last - first + start) / 2
        return cls(nodes, series, np.stack([first, last]), np.array(tails, complex))

    def times(self, factors: Any) -> "Piecewise":
        return self._replace(series=self.series * factors, limits=self.limits * factors)

    def in_units(self, sizes: np.ndarray) -> "Piecewise":
        """With each component multiplied by its size."""
        return self.times(sizes[:, None])._replace(tails=self.tails * sizes[:, None] / sizes)

    def __call__(self, x: Any) -> Any:
        """(points, n, m) values at a 1-d array, which may be traced."""
        from scipy.linalg import expm as host_expm

        xp: Any = jnp if is_traced(x) else np
        nodes, series = xp.asarray(self.nodes), xp.asarray(self.series)
        step = xp.clip(xp.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)
        t = (2 * x - nodes[step] - nodes[step + 1]) / (nodes[step + 1] - nodes[step])
        t = xp.where(abs(t) <= 1 + 1e-6, t, xp.sign(t))[:, None, None]
        later, latest = 0.0, 0.0
        for order in range(series.shape[1] - 1, 0, -1):  # Clenshaw's recurrence
            later, latest = series[step, order] + 2 * t * later - latest, later
        values = series[step, 0] + t * later - latest
        for side, (tail, beyond) in enumerate(zip(self.tails, (x < nodes[0], x > nodes[-1]))):
            if not tail.any():
                continue
            reach, end = _UNDERFLOW / abs(np.linalg.eigvals(tail)).max(), self.limits[side, -side]
            distance = xp.clip(x - nodes[-side], -reach, reach)
            if xp is jnp:
                flows = jnp.moveaxis(expm(tail[..., None] * jnp.where(beyond, distance, 0)[None, None]), 2, 0)
                values = jnp.where(beyond[:, None, None], flows @ end[None], values)
            elif beyond.any():
                values[beyond] = host_expm(distance[beyond, None, None] * tail) @ end
        return values
