"""The discrete equations of a profile, by Gauss collocation, and the linear problem of a Gauss–Newton step.

The polynomials have degree 12 or more, and `newton` says when a solution is accepted.

Every condition that the profile must meet is imposed, even where others imply it. Conservation laws and Hamiltonians
then make the system overdetermined but consistent, and symmetries leave it a kernel. A least-squares solution of least
norm converges as Newton's method does in all these cases, with no need to recognize them, and what it leaves of the
residual shows when there is no solution.
"""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.profiles import mesh
from jaxevans.profiles.equations import End, Equations, Jets
from jaxevans.profiles.mesh import MOST_ELEMENTS, Profile

KERNEL = 1e-8  # A singular value of the scaled system that is below the square root of rounding belongs to the kernel.
# The conditions at an axis have this small weight. They hold only to the error of the mesh, so they must do no more
# than choose among solutions that fit all else equally well.
_SMOOTHNESS = 1e-3


class Pin(NamedTuple):
    """Holds the mean of u·cos(2π·harmonic·x/period - phase) at `target`."""

    unknown: int
    harmonic: int
    phase: float
    target: float


@dataclasses.dataclass(frozen=True)
class Setting:
    """What singles out one solution, and how large its mesh may be."""

    held: tuple[bool, ...]  # whether the speed and the frequency are given
    # Whether the tails leave out the slow modes of an unstable state, as a wave that selects its speed does.
    steep: bool
    positive: HostArray  # the unknowns at whose zero the equations are singular, such as a density
    capacity: int  # the elements for which traced code has room. It doubles if the profile cannot do with them.
    centre: float | None = None  # of |u′|², where the profile could otherwise slide along the line
    pins: tuple[Pin, ...] = ()  # on a finite domain
    kept: tuple[int, ...] | None = None  # how many modes each tail may hold, once that is settled
    limit: int = MOST_ELEMENTS  # of the capacity


class Defect(NamedTuple):
    elements: HostArray  # (elements, degree·rows + n): the equations at the Gauss points, then continuity
    others: HostArray  # the conditions on the jets at the ends, then smoothness at an axis, then the pins

    def minus(self, other: "Defect", divisor: float) -> "Defect":
        return Defect(*((a - b) / divisor for a, b in zip(self, other)))


class Slopes(NamedTuple):
    """The derivatives of the equations, and the scales in which they are solved."""

    by_jet: HostArray  # (elements, degree, rows, size)
    by_constants: HostArray  # (elements, degree, rows, 2)
    # (2, 2n + conditions, size), in the jets at the ends. The first 2n, of the tails or a period, are already scaled.
    by_ends: HostArray
    units: HostArray  # (elements, size)


def centroid(xp: ModuleType, jets: Jets, profile: Profile, jet: HostArray) -> HostArray:
    """The centre of |u′|². Holding it pins fronts and pulses alike, whatever the path that led to them."""
    x, weights = mesh.quadrature(profile)
    density = weights * (jet[:, :, np.flatnonzero(jets.order == 1)] ** 2).sum(axis=2)
    return (density * x).sum() / density.sum()


def _pin_weights(xp: ModuleType, profile: Profile, pin: Pin) -> HostArray:
    (x, weights), period = mesh.quadrature(profile), profile.edges[-1] - profile.edges[0]
    return weights / period * xp.cos(2 * np.pi * pin.harmonic * x / period - pin.phase)


@functools.lru_cache(maxsize=32)
def smoothness(jets: Jets, degree: int) -> HostArray:
    """(n, degree, size): the last Legendre coefficients of the highest derivatives on an element.

    Polynomials cannot follow a solution that is singular at an axis, and stand in for it with large last terms. So the
    solutions whose last terms vanish are the regular ones, whatever the exponents there.
    """
    rows = np.zeros((len(jets.lower), degree, len(jets.keys)))
    for row, place in zip(rows, jets.lower):
        row[:, jets.tops[jets.unknown[place]]] = mesh.rule(degree).to_series[degree - 1 - jets.order[place]]
    return rows


def _axes(equations: Equations) -> list[int]:
    return [side for side, end in enumerate(equations.ends) if end is End.AXIS]


def _gradients(equations: Equations, setting: Setting, profile: Profile, sizes: HostArray | None) -> HostArray:
    """(rows, elements, degree, size): the derivatives of the conditions at an axis and of the pins."""
    jets, (x, weights) = equations.jets, mesh.quadrature(profile)
    jet, axes, n = mesh.jet_of(np, jets, profile), _axes(equations), len(jets.lower)
    gradients = np.zeros((n * len(axes) + len(setting.pins) + (setting.centre is not None), *jet.shape))
    for i, side in enumerate(axes):
        gradients[i * n : (i + 1) * n, -side] = smoothness(jets, jet.shape[1])
    for gradient, pin in zip(gradients[n * len(axes) :], setting.pins):
        gradient[:, :, jets.values[pin.unknown]] = _pin_weights(np, profile, pin)
    if setting.centre is not None and sizes is not None:
        first = np.flatnonzero(jets.order == 1)
        gradients[-1][:, :, first - 1] = weights[..., None] * jet[:, :, first] / sizes[jets.unknown[first]] ** 2
    elif setting.centre is not None:
        slopes = jet * (jets.order == 1)
        lever = 2 * weights * (x - centroid(np, jets, profile, jet)) / (weights[..., None] * slopes**2).sum()
        gradients[-1] = lever[..., None] * slopes
    return gradients


def defect(
    xp: ModuleType,
    equations: Equations,
    setting: Setting,
    profile: Profile,
    count: int,
    jet: HostArray,
    values: HostArray,
    ends: HostArray,
) -> Defect:
    """What a profile of `count` elements leaves of the discrete equations, given their `values` and its `ends`'."""
    jets = equations.jets
    rise = xp.einsum("ed,edn->en", mesh.quadrature(profile)[1], jet[:, :, jets.lower + 1])
    elements = xp.concatenate([values.reshape(len(jet), -1), xp.diff(profile.lower, axis=0) - rise], axis=1)
    rows = smoothness(jets, jet.shape[1])
    others = [ends, *(xp.einsum("ndj,dj->n", rows, jet[side * (count - 1)]) for side in _axes(equations))]
    for pin in setting.pins:
        others.append((_pin_weights(xp, profile, pin) * jet[:, :, jets.values[pin.unknown]]).sum()[None] - pin.target)
    if setting.centre is not None:
        others.append(centroid(xp, jets, profile, jet)[None] - setting.centre)
    return Defect(elements, xp.concatenate(others))


def height_of_others(equations: Equations, setting: Setting, slopes: Slopes) -> int:
    axes = len(_axes(equations)) * len(equations.jets.lower)
    return slopes.by_ends.shape[1] + axes + len(setting.pins) + (setting.centre is not None)


@functools.lru_cache(maxsize=32)
def influence_of(jets: Jets, degree: int) -> tuple[HostArray, HostArray]:
    """How the jet (degree, size) depends on an element's tops and first edge: factors, and powers of its length."""
    m, n = len(jets.orders), len(jets.lower)
    profiles = (
        Profile(np.arange(2.0), np.tile(z[degree * m :], (2, 1)), z[: degree * m].reshape(1, -1, m), np.zeros(2))
        for z in np.eye(degree * m + n)
    )
    factors = np.stack([mesh.jet_of(np, jets, profile)[0] for profile in profiles], axis=2)
    sources = np.concatenate([np.tile(jets.tops, degree), jets.lower])
    return factors, np.maximum(jets.order[sources] - jets.order[:, None], 0)


def _reciprocal(sizes: HostArray) -> HostArray:
    return 1 / np.where(sizes > 0, sizes, 1.0)


class Linearized:
    """The pseudo-inverse of the discrete equations' Jacobian.

    Orthogonal transformations eliminate each element's highest derivatives, which leaves a small sparse system for
    the edges and the constants: the reduced unknowns.

    Args:
        sizes: of the unknowns. Given these, a change is orthogonal to translation rather than one that keeps the
            centroid, which far from a solution can move a long way while the wave hardly does.
        columns: the derivatives of the equations in parameters that are free, in units in which they are of size 1.
    """

    def __init__(
        self,
        equations: Equations,
        setting: Setting,
        profile: Profile,
        slopes: Slopes,
        sizes: HostArray | None = None,
        columns: tuple[Defect, ...] = (),
    ) -> None:
        jets, (count, degree, m) = equations.jets, profile.tops.shape
        n, inner, units, k = len(jets.lower), degree * m, slopes.units, 2 + len(columns)
        self._lower_units, self._top_units = mesh.padded(units, count + 1)[:, jets.lower], units[:, None, jets.tops]
        own_units = np.hstack([np.tile(units[:, jets.tops], degree), units[:, jets.lower]])
        factors, exponents = influence_of(jets, degree)
        influence = (np.diff(profile.edges)[:, None, None] ** exponents * own_units[:, None, :])[:, None] * factors

        # The columns of a block are the element's tops, its two edges, and the constants.
        rows = (slopes.by_jet @ influence).reshape(count, -1, inner + n)
        block = np.zeros((count, rows.shape[1] + n, inner + 2 * n + k))
        block[:, :-n, : inner + n] = rows
        weights = mesh.quadrature(profile)[1]
        block[:, -n:, : inner + n] = -np.einsum("ed,ednz->enz", weights, influence[:, :, jets.lower + 1])
        block[:, -n:, inner : inner + n] -= np.eye(n) * self._lower_units[:-1, None]
        block[:, -n:, inner + n : -k] = np.eye(n) * self._lower_units[1:, None]
        self._weights = 1 / abs(block).max(axis=2)
        block[:, :-n, -k:][..., :2] = np.where(setting.held, 0, slopes.by_constants.reshape(count, -1, 2))
        for i, column in enumerate(columns):
            block[:, :, 2 - k + i] = column.elements
        block *= self._weights[:, :, None]
        self.constant_units = np.append(_reciprocal(abs(block[:, :, -k:][..., :2]).max(axis=(0, 1))), np.ones(k - 2))
        block[:, :, -k:] *= self.constant_units
        if not (np.isfinite(block).all() and np.isfinite(slopes.by_ends).all()):
            raise np.linalg.LinAlgError("The equations are not finite on the profile.")

        q, r = np.linalg.qr(block[:, :, :inner], mode="complete")
        self._to_tops = np.linalg.solve(r[:, :inner], q[:, :, :inner].swapaxes(1, 2))
        self._to_rest = q[:, :, inner:].swapaxes(1, 2)
        self._response = self._to_tops @ block[:, :, inner:]
        self.size = (count + 1) * n + k
        own_edges, shared = n * np.arange(count)[:, None] + np.arange(2 * n), np.arange(self.size - k, self.size)
        self._columns = np.hstack([own_edges, np.tile(shared, (count, 1))])

        # The other rows act on the tops and on the reduced unknowns.
        integrals = np.einsum("qedj,edjz->qez", _gradients(equations, setting, profile, sizes), influence)
        ends = slopes.by_ends.shape[1]
        by_tops, others = np.zeros((ends + len(integrals), count, inner)), np.zeros((ends + len(integrals), self.size))
        by_tops[ends:], others[ends:, : count * n] = (
            integrals[:, :, :inner],
            integrals[:, :, inner:].reshape(-1, count * n),
        )
        for side, (by_end, to_end) in enumerate(zip(slopes.by_ends, mesh.rule(degree).to_ends)):
            others[:ends, side * count * n :][:, :n] = by_end[:, jets.lower] * self._lower_units[-side]
            by_tops[:ends, -side] += np.kron(to_end, by_end[:, jets.tops] * self._top_units[-side])
        self._other_weights = _reciprocal(
            np.hypot(np.linalg.norm(by_tops, axis=(1, 2)), np.linalg.norm(others, axis=1))
        )
        self._other_weights[: 2 * n] = 1
        self._other_weights[ends : ends + n * len(_axes(equations))] *= _SMOOTHNESS
        for i, column in enumerate(columns):
            others[:, 2 - k + i] = column.others
        self._by_tops, others = by_tops * self._other_weights[:, None, None], others * self._other_weights[:, None]
        for row, tops in zip(others[2 * n :], self._by_tops[2 * n :]):
            row -= self._gathered(tops)
        self._factor(self._to_rest @ block[:, :, inner:], others)

    def _gathered(self, by_tops: HostArray) -> HostArray:
        """The transpose of the tops' response to the reduced unknowns."""
        return np.bincount(self._columns.ravel(), np.einsum("et,etz->ez", by_tops, self._response).ravel())

    def _factor(self, blocks: HostArray, others: HostArray) -> None:
        """Factors [[εI, M], [Mᵀ, -εI]], which gives Tikhonov's solution without squaring the condition number."""
        height, at = blocks.shape[0] * blocks.shape[1], others.nonzero()
        rows = np.append(np.repeat(np.arange(height), blocks.shape[2]), height + at[0])
        columns = np.append(np.broadcast_to(self._columns[:, None, :], blocks.shape), at[1])
        entries, shape = np.append(blocks, others[at]), (height + len(others), others.shape[1])
        rows, columns, entries = (a[entries != 0] for a in (rows, columns, entries))
        self._matrix = scipy.sparse.coo_array((entries, (rows, columns)), shape=shape)
        diagonal = np.arange(sum(shape))
        places = np.r_[rows, shape[0] + columns, diagonal], np.r_[shape[0] + columns, rows, diagonal]
        augmented = scipy.sparse.csc_array((np.r_[entries, entries, np.repeat([KERNEL, -KERNEL], shape)], places))
        try:
            self._factors = scipy.sparse.linalg.splu(augmented)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def _least_squares(self, target: HostArray, transposed: bool = False) -> HostArray:
        height, matrix = self._matrix.shape[0], self._matrix.T if transposed else self._matrix
        given, sought = (slice(height), slice(height, None))[:: -1 if transposed else 1]
        solution, padded = np.zeros(matrix.shape[1]), np.zeros(sum(matrix.shape))
        for _ in range(2):  # the second pass removes the bias of the regularization
            padded[given] = target - matrix @ solution
            solution = solution + self._factors.solve(padded)[sought]
        return solution

    def norm(self, defect: Defect) -> float:
        return float(np.linalg.norm(np.append(defect.elements * self._weights, defect.others * self._other_weights)))

    def expanded(self, z: HostArray, tops: HostArray | float = 0.0) -> Profile:
        """The change with the reduced unknowns z, where the tops would be `tops` if z were 0."""
        tops, k = tops - np.einsum("etz,ez->et", self._response, z[self._columns]), len(self.constant_units)
        lower = z[:-k].reshape(self._lower_units.shape) * self._lower_units
        tops = tops.reshape(len(tops), -1, self._top_units.shape[2]) * self._top_units
        return Profile(np.zeros(len(lower)), lower, tops, z[-k:] * self.constant_units)

    def solve(self, defect: Defect) -> tuple[Profile, HostArray]:
        """The change of the profile that best gives this change of the equations, and the scaled misfit it leaves."""
        elements = (defect.elements * self._weights)[:, :, None]
        tops = (self._to_tops @ elements)[:, :, 0]
        others = defect.others * self._other_weights - np.einsum("qet,et->q", self._by_tops, tops)
        target = np.append(self._to_rest @ elements, others)
        z = self._least_squares(target)
        return self.expanded(z, tops), self._matrix @ z - target

    def solve_transposed(self, change: Profile) -> Defect:
        tops = (change.tops * self._top_units).reshape(len(change.tops), -1)
        z = np.append(change.lower * self._lower_units, change.constants * self.constant_units) - self._gathered(tops)
        rest, others = np.split(self._least_squares(z, True), [-len(self._by_tops)])
        tops = tops - np.einsum("qet,q->et", self._by_tops, others)
        elements = tops[:, None, :] @ self._to_tops + rest.reshape(len(tops), 1, -1) @ self._to_rest
        return Defect(elements[:, 0] * self._weights, others * self._other_weights)

    def in_kernel(self, z: HostArray) -> HostArray:
        """The part of the reduced unknowns z that changes no equation."""
        for _ in range(2):  # the part may be far smaller than z, whose rounding the second pass removes
            z = z - self._least_squares(self._matrix @ z)
        return z

    def amplified(self, z: HostArray) -> HostArray:
        """One step of inverse iteration, towards the reduced unknowns that change the equations least but not by 0."""
        z = self._least_squares(self._least_squares(z, True))
        return z / np.linalg.norm(z)
