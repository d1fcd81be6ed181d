"""What the ends and interfaces put into D, on the host: in balanced units, each followed by its d changes."""

import functools
from typing import NamedTuple

import numpy as np

from jaxevans.planning.directions import Directions, sample_changes
from jaxevans.planning.far_field import split
from jaxevans.problem import LEFT, RIGHT, System, Wall
from jaxevans.problem.system import transfer_name

_LANES = 64


class Ends(NamedTuple):
    """D = exp(log) det(rows Φ columns), for the flow Φ from end to end. The axes begin (1 + d, λ).

    A far field's basis follows Kato's transport only to first order, at each λ by itself. D is then off by a factor
    that varies from point to point, but its zeros and logarithmic derivatives are right.
    """

    columns: np.ndarray  # (n, k)
    rows: np.ndarray  # (k, n)
    log: np.ndarray
    transfers: list[np.ndarray]  # (n, n), for the interfaces that have one
    bases: dict[int, np.ndarray]  # (λ, n, n): the modes that were used at each Decay end
    rates: list[np.ndarray]  # (λ, n): theirs, by falling real part


def _matrices(system: System, name: str, x: float, lam: np.ndarray, directions: Directions) -> np.ndarray:
    """(1 + d, λ, rows, n), with one λ for a constant."""
    if name not in system.functions:
        value = system.constant(name)
        result = np.zeros((1 + len(directions.lam), 1, *value.shape), complex)
        result[0] = value
        return result
    function, n = system.functions[name], system.form.n
    result = function.expanded(sample_changes(system, name, x, lam, directions, _LANES), literals=False)
    result[0] += function.template
    return result.reshape(*result.shape[:2], function.template.size // n, n)


def _of_unit_size(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, each divided by a constant, and the logarithm of those constants' product."""
    sizes = abs(rows[0]).max(axis=2, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1.0)
    log = np.zeros(rows.shape[:2], complex)
    log[0] = np.log(sizes).sum(axis=(1, 2))
    return rows / sizes, log


def _null_space(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis Y and log f, such that `f det[Y Z] = det(rows Z)` for every Z."""
    (rows, log), (m, n) = _of_unit_size(rows), rows.shape[2:]
    finite = np.isfinite(rows[0]).all(axis=(1, 2))[:, None, None]
    q, r = np.linalg.qr(np.where(finite, rows[0], 0).conj().swapaxes(1, 2), "complete")
    r = r[:, :m].conj().swapaxes(1, 2)
    # The rows may lose rank, and then λ is a root.
    r = np.where(np.eye(m, dtype=bool) & (r == 0), 1e-100, r)
    moved = np.linalg.inv(r) @ rows[1:] @ q
    log[0] += np.log(np.diagonal(r, axis1=1, axis2=2)).sum(axis=1) - np.log(np.linalg.det(q) * (-1) ** (m * (n - m)))
    log[1:] += moved[..., :m].trace(axis1=2, axis2=3)
    return np.concatenate([q[None, :, :, m:], -q[:, :, :m] @ moved[..., m:]]), np.where(finite[:, 0, 0], log, np.nan)


def _wall(rows: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    return _of_unit_size(rows) if side == RIGHT else _null_space(rows)


@functools.lru_cache(maxsize=16)
def _constant_wall(rows: bytes, shape: tuple[int, ...], side: int) -> tuple[np.ndarray, np.ndarray]:
    return _wall(np.frombuffer(rows, complex).reshape(shape), side)


def end_data(
    system: System, cuts: np.ndarray, match: float, sizes: np.ndarray, lam: np.ndarray, directions: Directions
) -> Ends:
    form, ratios, volume = system.form, sizes / sizes[:, None], np.log(sizes).sum()
    log, frames, bases, k = np.zeros((1 + len(directions.lam), len(lam)), complex), [], {}, system.form.k
    far, rates = None, []
    for side in (LEFT, RIGHT):
        a = _matrices(system, system.end_name(side), cuts[side], lam, directions)
        if isinstance(form.ends[side], Wall):
            a = a * sizes
            frame, factor = _wall(a, side) if a.shape[1] > 1 else _constant_wall(a.tobytes(), a.shape, side)
            log += factor
            log[0] -= volume * (side == RIGHT)
            frames.append(frame)
            continue
        a = a * ratios
        if far is None or not np.array_equal(a[0], far[0]):  # a pulse has the same far field at both ends
            far = a[0], split(a[0], k)
        modes = far[1]
        turn, growth = modes.turned(a[1:], rows=side == RIGHT)
        rate = np.concatenate([modes.rates[None, :, :k].sum(axis=2), growth])
        bases[side] = modes.basis
        rates.append(modes.rates)
        if side == LEFT:
            frames.append(np.concatenate([modes.basis[None, :, :, :k], turn]))
            log[0] += volume
        else:
            frames.append(np.concatenate([modes.dual[None, :, :k], turn]))
            rate = a.trace(axis1=2, axis2=3) - rate
            log[0] += np.log(np.linalg.det(modes.basis))
        log -= rate * (match - cuts[side])
    transfers = [
        _matrices(system, transfer_name(index), 0.0, lam, directions) * ratios
        for index, face in enumerate(form.interfaces)
        if face.transfer is not None
    ]
    columns, rows, *transfers = (a.repeat(len(lam) // a.shape[1], axis=1) for a in (*frames, *transfers))
    return Ends(columns, rows, log, transfers, bases, rates)
