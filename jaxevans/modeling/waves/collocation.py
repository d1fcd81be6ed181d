"""The discrete equations of a wave, by Gauss collocation, and the linear problem of a Gauss–Newton step.

Every condition that the wave must meet is imposed, even where others imply it. Conservation laws and Hamiltonians
then make the system overdetermined but consistent, and symmetries leave it a kernel. A least-squares solution of least
norm converges as Newton's method does in all these cases, with no need to recognize them, and what it leaves of the
residual shows when there is no wave.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxevans.modeling.waves import mesh
from jaxevans.modeling.waves.equations import Jets
from jaxevans.modeling.waves.mesh import Wave

# Singular values of the scaled system below this are taken for a kernel. It is the square root of rounding.
_KERNEL = 1e-8


class Pin(NamedTuple):
    """Holds the mean of u·cos(2π·harmonic·x/period - phase) at `target`."""

    unknown: int
    harmonic: int
    phase: float
    target: float


@dataclasses.dataclass(frozen=True)
class Setting:
    """What singles out one wave."""

    held: bool  # whether the speed is given
    # Whether the tails leave out the slow modes of an unstable state, as a wave that selects its speed does.
    steep: bool
    positive: np.ndarray  # the unknowns at whose zero the equations are singular, such as a density
    capacity: int  # the most elements
    centre: float = 0.0  # of |u′|², on the line
    pins: tuple[Pin, ...] = ()  # of a wave train
    kept: np.ndarray | None = None  # how many modes each tail may hold, once that is settled


class Defect(NamedTuple):
    elements: Any  # (elements, degree·rows + n): the equations at the Gauss points, then continuity
    others: Any  # the end conditions, then the pins


class Slopes(NamedTuple):
    """The derivatives of the equations at the Gauss points, and the scales in which they are solved."""

    by_jet: Any  # (elements, degree, rows, size)
    by_speed: Any  # (elements, degree, rows)
    rows: Any  # as in `Tails`
    units: Any  # (elements, size)


def _quadrature(xp: Any, wave: Wave) -> tuple[Any, Any]:
    degree = wave.tops.shape[1]
    return mesh.gauss_points(wave.edges, degree), xp.diff(wave.edges)[:, None] * mesh.rule(degree).weights[None, :]


def _first_derivatives(jets: Jets) -> np.ndarray:
    return np.flatnonzero(jets.order == 1)


def centroid(xp: Any, jets: Jets, wave: Wave, jet: Any) -> Any:
    """The centre of |u′|². Holding it pins fronts and pulses alike, whatever the path that led to them."""
    x, weights = _quadrature(xp, wave)
    density = weights * (jet[:, :, _first_derivatives(jets)] ** 2).sum(axis=2)
    return (density * x).sum() / density.sum()


def _pin_weights(xp: Any, wave: Wave, pin: Pin) -> Any:
    x, weights = _quadrature(xp, wave)
    return weights / wave.edges[-1] * xp.cos(2 * np.pi * pin.harmonic * x / wave.edges[-1] - pin.phase)


def _pin_gradients(jets: Jets, setting: Setting, wave: Wave, sizes: np.ndarray | None) -> np.ndarray:
    jet = mesh.jet_of(np, jets, wave)
    gradients = np.zeros((max(len(setting.pins), 1), *jet.shape))
    for gradient, pin in zip(gradients, setting.pins):
        gradient[:, :, jets.values[pin.unknown]] = _pin_weights(np, wave, pin)
    if not setting.pins and sizes is not None:
        first = _first_derivatives(jets)
        gradients[0][:, :, first - 1] = (
            _quadrature(np, wave)[1][..., None] * jet[:, :, first] / sizes[jets.unknown[first]] ** 2
        )
    elif not setting.pins:
        (x, weights), slopes = _quadrature(np, wave), jet * (jets.order == 1)
        lever = 2 * weights * (x - centroid(np, jets, wave, jet)) / (weights[..., None] * slopes**2).sum()
        gradients[0] = lever[..., None] * slopes
    return gradients


def defect(xp: Any, jets: Jets, setting: Setting, wave: Wave, jet: Any, values: Any, ends: Any) -> Defect:
    """What `wave` leaves of the discrete equations, given their `values` at its `jet` and its end conditions."""
    rise = xp.einsum("ed,edn->en", _quadrature(xp, wave)[1], jet[:, :, jets.lower + 1])
    elements = xp.concatenate([values.reshape(len(jet), -1), xp.diff(wave.lower, axis=0) - rise], axis=1)
    pins = [(_pin_weights(xp, wave, q) * jet[:, :, jets.values[q.unknown]]).sum() - q.target for q in setting.pins]
    return Defect(elements, xp.concatenate([ends, xp.stack(pins or [centroid(xp, jets, wave, jet) - setting.centre])]))


@functools.lru_cache(maxsize=32)
def influence_of(jets: Jets, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """How the jet (degree, size) depends on an element's tops and first edge: factors, and powers of its length."""
    m, n = len(jets.orders), len(jets.lower)
    basis = np.eye(degree * m + n)
    waves = (
        Wave(np.arange(2.0), np.tile(z[degree * m :], (2, 1)), z[: degree * m].reshape(1, -1, m), 0) for z in basis
    )
    factors = np.stack([mesh.jet_of(np, jets, wave)[0] for wave in waves], axis=2)
    sources = np.concatenate([np.tile(jets.tops, degree), jets.lower])
    return factors, np.maximum(jets.order[sources] - jets.order[:, None], 0)


class Linearized:
    """The pseudo-inverse of the discrete equations' Jacobian.

    Orthogonal transformations eliminate each element's highest derivatives, which leaves a small sparse system for
    the edges and the speed. Given the unknowns' `sizes`, a change is orthogonal to translation rather than one that
    keeps the centroid, which far from a solution can move a long way while the wave hardly does.
    """

    def __init__(
        self, jets: Jets, setting: Setting, wave: Wave, slopes: Slopes, sizes: np.ndarray | None = None
    ) -> None:
        count, degree, m = wave.tops.shape
        n, inner, units = len(jets.lower), degree * m, slopes.units
        self._lower_units, self._top_units = mesh.padded(units, count + 1)[:, jets.lower], units[:, None, jets.tops]
        own_units = np.hstack([np.tile(units[:, jets.tops], degree), units[:, jets.lower]])
        factors, exponents = influence_of(jets, degree)
        influence = (np.diff(wave.edges)[:, None, None] ** exponents * own_units[:, None, :])[:, None] * factors

        # The columns of a block are the element's tops, its two edges, and the speed.
        equations = (slopes.by_jet @ influence).reshape(count, -1, inner + n)
        block = np.zeros((count, equations.shape[1] + n, inner + 2 * n + 1))
        block[:, :-n, : inner + n] = equations
        weights = _quadrature(np, wave)[1]
        block[:, -n:, : inner + n] = -np.einsum("ed,ednz->enz", weights, influence[:, :, jets.lower + 1])
        block[:, -n:, inner : inner + n] -= np.eye(n) * self._lower_units[:-1, None]
        block[:, -n:, inner + n : -1] = np.eye(n) * self._lower_units[1:, None]
        self._weights = 1 / abs(block).max(axis=2)
        block[:, :-n, -1] = 0 if setting.held else slopes.by_speed.reshape(count, -1)
        block *= self._weights[:, :, None]
        self.speed_unit = 1 / (abs(block[:, :, -1]).max() or 1.0)
        block[:, :, -1] *= self.speed_unit
        if not np.isfinite(block).all():
            raise np.linalg.LinAlgError("The equations are not finite on the wave.")

        q, r = np.linalg.qr(block[:, :, :inner], mode="complete")
        self._to_tops = np.linalg.solve(r[:, :inner], q[:, :, :inner].swapaxes(1, 2))
        self._to_rest = q[:, :, inner:].swapaxes(1, 2)
        self._response = self._to_tops @ block[:, :, inner:]
        size = (count + 1) * n + 1
        self._columns = np.hstack([n * np.arange(count)[:, None] + np.arange(2 * n), np.full((count, 1), size - 1)])

        pins = np.einsum("qedj,edjz->qez", _pin_gradients(jets, setting, wave, sizes), influence)
        others = np.zeros((2 * n + len(pins), size))
        others[: 2 * n, :n] = slopes.rows[0] * self._lower_units[0]
        others[: 2 * n, -n - 1 : -1] = slopes.rows[1] * self._lower_units[-1]
        self._other_weights = np.append(np.ones(2 * n), 1 / np.linalg.norm(pins, axis=(1, 2)))
        pins *= self._other_weights[2 * n :, None, None]
        self._pinned = np.concatenate([np.zeros((2 * n, count, inner)), pins[:, :, :inner]])
        for row, pin in zip(others[2 * n :], pins):
            row[: count * n] = pin[:, inner:].ravel()
            row -= self._gathered(pin[:, :inner])
        self._factor(self._to_rest @ block[:, :, inner:], others)

    def _gathered(self, by_tops: np.ndarray) -> np.ndarray:
        """The transpose of the tops' response to the edges and the speed."""
        return np.bincount(self._columns.ravel(), np.einsum("et,etz->ez", by_tops, self._response).ravel())

    def _factor(self, blocks: np.ndarray, others: np.ndarray) -> None:
        """Factors [[εI, M], [Mᵀ, -εI]], which gives Tikhonov's solution without squaring the condition number."""
        height, at = blocks.shape[0] * blocks.shape[1], others.nonzero()
        rows = np.append(np.repeat(np.arange(height), blocks.shape[2]), height + at[0])
        columns = np.append(np.broadcast_to(self._columns[:, None, :], blocks.shape), at[1])
        entries, shape = np.append(blocks, others[at]), (height + len(others), others.shape[1])
        self._matrix = scipy.sparse.coo_array((entries, (rows, columns)), shape=shape)
        diagonal = np.arange(sum(shape))
        places = np.r_[rows, shape[0] + columns, diagonal], np.r_[shape[0] + columns, rows, diagonal]
        augmented = scipy.sparse.csc_array((np.r_[entries, entries, np.repeat([_KERNEL, -_KERNEL], shape)], places))
        try:
            self._factors = scipy.sparse.linalg.splu(augmented)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def _least_squares(self, target: np.ndarray, transposed: bool) -> np.ndarray:
        height, matrix = self._matrix.shape[0], self._matrix.T if transposed else self._matrix
        given, sought = (slice(height), slice(height, None))[:: -1 if transposed else 1]
        solution, padded = np.zeros(matrix.shape[1]), np.zeros(sum(matrix.shape))
        for _ in range(2):  # the second pass removes the bias of the regularization
            padded[given] = target - matrix @ solution
            solution = solution + self._factors.solve(padded)[sought]
        return solution

    def norm(self, defect: Defect) -> float:
        return float(np.linalg.norm(np.append(defect.elements * self._weights, defect.others * self._other_weights)))

    def solve(self, defect: Defect) -> tuple[Wave, float]:
        """The change of the wave that best gives this change of the equations, and the norm of what it misses."""
        elements = (defect.elements * self._weights)[:, :, None]
        tops = (self._to_tops @ elements)[:, :, 0]
        others = defect.others * self._other_weights - np.einsum("qet,et->q", self._pinned, tops)
        target = np.append(self._to_rest @ elements, others)
        z = self._least_squares(target, False)
        tops = tops - np.einsum("etz,ez->et", self._response, z[self._columns])
        lower = z[:-1].reshape(self._lower_units.shape) * self._lower_units
        tops = tops.reshape(len(tops), -1, self._top_units.shape[2]) * self._top_units
        return Wave(0.0, lower, tops, z[-1] * self.speed_unit), float(np.linalg.norm(self._matrix @ z - target))

    def solve_transposed(self, change: Wave) -> Defect:
        tops = (change.tops * self._top_units).reshape(len(change.tops), -1)
        z = np.append(change.lower * self._lower_units, change.speed * self.speed_unit) - self._gathered(tops)
        rest, others = np.split(self._least_squares(z, True), [-len(self._pinned)])
        tops = tops - np.einsum("qet,q->et", self._pinned, others)
        elements = tops[:, None, :] @ self._to_tops + rest.reshape(len(tops), 1, -1) @ self._to_rest
        return Defect(elements[:, 0] * self._weights, others * self._other_weights)
