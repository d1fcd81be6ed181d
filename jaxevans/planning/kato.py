"""D's normalization on the host: far-field bases that Kato's transport brings from orthonormal ones at the anchor."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevans.linalg.lanes import SMALL
from jaxevans.linalg.transport import Pieces, Progress, gauge, is_resolved, lobatto
from jaxevans.planning.far_field import Split, split
from jaxevans.problem import LEFT, System
from jaxevans.roots.regions import bounding
from jaxevans.shooting.normalization import needs_a_path, normalization
from jaxevans.threads import past_the_queue

Modes = Callable[[np.ndarray], Split]

_POINTS = 13  # of Lobatto's rule on a piece
_MOST_OPEN = 256  # pieces of one path that are unresolved at once. More are a sign of noise, which never resolves.
_RING, _SPOKE = 32, 5  # hops round a circle, and of the same length from its centre
_SERIES_ERROR = 1e-12
_MOST_PATHS = 256  # beyond which compiled code is quicker


def _log_det(a: np.ndarray) -> np.ndarray:
    sign, log = np.linalg.slogdet(a)
    return np.log(sign) + log


def _gauged(basis: np.ndarray, k: int) -> np.ndarray:
    return _log_det(gauge(k, basis.shape[-2])[..., 0] @ basis[..., :k])


def _changes(modes: Modes, a: np.ndarray, b: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change in log det(G Y) from each a to each b, whether it is resolved, and whether Y exists there."""
    t, form, to_tail = lobatto(count)
    lam, places = np.unique((1 - t)[:, None] * a + t[:, None] * b, return_inverse=True)
    s, places = modes(lam), places.reshape(count, -1)
    y, w, exists = s.basis[places, :, : s.k], s.dual[places, : s.k], np.isfinite(s.rates[places, 0]).all(axis=0)
    # Z spans the subspace in the chart of the starting point, and LZ = I. Then Y = Z C with (log det C)' = -tr LZ'.
    overlap = w[0] @ y
    regular = exists & np.isfinite(_log_det(overlap)).all(axis=0)
    overlap[:, ~regular] = np.eye(s.k)
    z, left = y @ np.linalg.inv(overlap), overlap @ w

    def resolved(values: np.ndarray) -> np.ndarray:
        tail = abs(np.tensordot(to_tail, values - values[0], 1)).max(axis=(2, 3)) / abs(values[0]).max(axis=(1, 2))
        return is_resolved(tail**2, count)

    twist = (left.swapaxes(2, 3) * np.tensordot(form, z - z[0], 1)).sum(axis=(0, 2, 3))
    return _gauged(z[-1], s.k) - _gauged(z[0], s.k) - twist, regular & resolved(z) & resolved(left), exists


def _along_paths(modes: Modes, anchor: complex, lam: np.ndarray) -> np.ndarray:
    def integrate(pieces: Pieces, wanted: np.ndarray, ends: np.ndarray) -> np.ndarray:
        # In a wide batch most pieces are short hops. What few points do not resolve gets many.
        sums, count = np.zeros(ends.shape[1], complex), 5 if wanted.sum() > 4 * _RING else _POINTS
        while wanted.any():
            pieces = Pieces(*(part[wanted] for part in pieces))
            change, resolved, exists = _changes(modes, pieces.start, pieces.end, count)
            if count < _POINTS:
                np.add.at(sums, pieces.owner[resolved], change[resolved])
                wanted, count = ~resolved, _POINTS
                continue
            divide = ~resolved & exists & pieces.divisible(ends)
            divide &= np.bincount(pieces.owner, divide)[pieces.owner] <= _MOST_OPEN
            np.add.at(sums, pieces.owner[~divide], np.where(resolved, change, np.nan)[~divide])
            middle, wanted = (pieces.start + pieces.end) / 2, np.tile(divide & np.isfinite(sums[pieces.owner]), 2)
            pieces = Pieces(*map(np.append, pieces._replace(end=middle), pieces._replace(start=middle)))
        return sums

    state = Progress.start(np, len(lam))
    while (known := state.assess(np))[1].any():
        state = state.advanced(np, anchor, lam, known[1], integrate)
    return known[0]


def _by_a_series(modes: Modes, anchor: complex, lam: np.ndarray) -> np.ndarray | None:
    """det(G Y) is holomorphic, so its values on a ring serve all λ inside it. None unless that is accurate."""
    low, high = bounding(lam[np.isfinite(lam)] if np.isfinite(lam).any() else [anchor])
    centre, radius = (low + high) / 2, abs(high - low) / 2
    ring = centre + radius * np.exp(2j * np.pi * np.arange(_RING) / _RING)
    spoke = np.linspace(centre, ring[0], _SPOKE + 1)
    hops, resolved, _ = _changes(modes, np.r_[spoke[:-1], ring], np.r_[spoke[1:], np.roll(ring, -1)], 7)
    if not (resolved.all() and abs(np.exp(hops[_SPOKE:].sum()) - 1) < 10 * _SERIES_ERROR):
        return None
    terms = np.fft.fft(np.exp(np.cumsum(hops)[_SPOKE - 1 : -1])) / _RING
    values = np.polynomial.polynomial.polyval((lam - centre) / (radius or 1), terms)
    error = max(abs(terms[-4:]).max(), abs(terms[0] - 1))
    if not error < _SERIES_ERROR * np.nanmin(abs(values), initial=1):
        return None
    middle = _along_paths(modes, anchor, np.array([centre]))
    return middle + np.log(values) if np.isfinite(middle).all() else None


def _transported(modes: Modes, anchor: complex, lam: np.ndarray, most: float = np.inf) -> Any:
    """The change in log det(G Y) from the anchor to each λ, or None if more than `most` would each need a path."""
    if len(lam) > 2 * _RING and (changes := _by_a_series(modes, anchor, lam)) is not None:
        return changes
    return _along_paths(modes, anchor, lam) if len(lam) <= most else None


def _normalization(system: System, cuts: np.ndarray, lam: np.ndarray) -> np.ndarray:
    form, changes = system.form, []
    sign, width = (1 if form.open_sides[0] == LEFT else -1), form.width(form.open_sides[0])
    for side in form.open_sides:

        def modes(lam: np.ndarray, side: int = side) -> Split:
            return split(sign * system.sample_end(side, cuts[side], lam), width)

        with np.errstate(all="ignore"):
            if (change := _transported(modes, form.anchor, lam, _MOST_PATHS)) is None:
                return np.asarray(normalization(system, cuts, lam))  # type: ignore[arg-type]
        changes.append(change)
    return changes[0] - sum(changes[1:])


def known_normalization(system: System, cuts: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """`shooting.normalization` for known values, beside any sweep that is under way.

    The host spares its compiling, unless there are many scattered λ.
    """
    form, task = system.form, functools.partial(_normalization, system, cuts, lam)
    if not needs_a_path(form):
        return np.zeros(len(lam), complex)
    safe = form.n <= SMALL and all(system.functions[system.end_name(side)].is_thread_safe for side in form.open_sides)
    return past_the_queue(task) if safe else task()


def log_factor(
    system: System, cuts: np.ndarray, sizes: np.ndarray, lam: np.ndarray, bases: dict[int, np.ndarray]
) -> np.ndarray:
    """What turns the local D, made from these (λ, n, n) modes in balanced units, into the normalized one."""
    form, k, total = system.form, system.form.k, np.zeros(len(lam), complex)
    for side, basis in bases.items():

        def modes(lam: np.ndarray, side: int = side) -> Split:
            return split(system.sample_end(side, cuts[side], lam) * sizes / sizes[:, None], k)

        first = modes(np.array([form.anchor])).basis[0]
        own = sizes[:, None] * (first[:, :k] if side == LEFT else first[:, k:])
        if 0 < k < form.n:
            # Rows in order of size keep the factorization accurate in any units. A real functional fixes the phase,
            # so that D is real on the real axis if the problem is.
            volume = np.log(abs(np.linalg.qr(own[np.argsort(-sizes)])[1].diagonal())).sum()
            total -= volume + 1j * _log_det(gauge(own.shape[1], form.n)[..., 0].real @ own).imag
        else:
            total -= _log_det(own) if own.size else 0
        moved = (
            _gauged(first, k) - _gauged(basis, k) + _transported(modes, form.anchor, lam) if needs_a_path(form) else 0
        )
        # The transport keeps the determinant of two complementary bases constant.
        total += moved if side == LEFT else _log_det(first) - _log_det(basis) - moved
    return total
