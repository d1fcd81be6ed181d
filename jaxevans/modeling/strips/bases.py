"""Orthonormal transverse modes on 0 ≤ t ≤ 1, nested so that the first few of a basis are a basis too."""

import abc
import dataclasses
import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxevans.arrays import AnyArray, Array, HostArray

Phase = float | AnyArray


def namespace(*values: object) -> ModuleType:
    """NumPy for NumPy's values, which then compile nothing."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def chebyshev_row(t: AnyArray, count: int) -> AnyArray:
    """T_0(t) to T_(count - 1)(t) along a new last axis. The recurrence, unlike arccos, has derivatives at ±1."""
    row = [0 * t + 1, t]
    while len(row) < count:
        row.append(2 * t * row[-1] - row[-2])
    return namespace(t).stack(row[:count], axis=-1)


@dataclasses.dataclass(frozen=True)
class Basis(abc.ABC):
    """The first `count` modes. Only periodic ones depend on the phase."""

    count: int

    def resized(self, count: int) -> "Basis":
        return dataclasses.replace(self, count=count)

    @abc.abstractmethod
    def values(self, t: AnyArray, phase: Phase) -> AnyArray:
        """The modes at t, along a new last axis."""

    @abc.abstractmethod
    def stiffness(self, phase: Phase) -> AnyArray:
        """The (count, count) matrix of -d²/dt²."""

    def rule(self, points: int) -> tuple[HostArray, HostArray]:
        """Quadrature nodes, and the table that `project` takes. A row of zeros in it drops a node."""
        t, weights = legendre.leggauss(points)
        return (t + 1) / 2, np.sqrt(weights / 2)[:, None] * self.values((t + 1) / 2, 0.0)

    def project(self, table: AnyArray, samples: AnyArray) -> AnyArray:
        """The (count, m, count, m) matrix of multiplication by a function with the (points, m, m) `samples`."""
        weighted = samples[:, :, None, :] * table[:, None, :, None]
        return namespace(table, samples).tensordot(table.T, weighted, 1)


@dataclasses.dataclass(frozen=True)
class Fourier(Basis):
    """exp(i(2πj + phase)t) for j = 0, -1, 1, -2, 2, ..."""

    @property
    def _orders(self) -> HostArray:
        index = np.arange(self.count)
        return (index + 1) // 2 * (-1) ** index

    def wavenumbers(self, phase: Phase) -> AnyArray:
        # Whole turns only rename the modes. Dropping them keeps those nearest to 0 in the basis.
        return 2 * np.pi * (self._orders - namespace(phase).round(phase / (2 * np.pi))) + phase

    def values(self, t: AnyArray, phase: Phase) -> AnyArray:
        k = self.wavenumbers(phase)
        return namespace(t, phase).exp(1j * t[..., None] * k.reshape((1,) * t.ndim + k.shape))

    def stiffness(self, phase: Phase) -> AnyArray:
        return namespace(phase).diag(self.wavenumbers(phase) ** 2)

    def rule(self, points: int) -> tuple[HostArray, HostArray]:
        t = (np.arange(points) + 0.5) / points
        return t, np.exp(-2j * np.pi * np.outer(t, np.arange(1 - self.count, self.count))) / points

    def project(self, table: AnyArray, samples: AnyArray) -> AnyArray:
        harmonics = namespace(table, samples).tensordot(table.T, samples, 1)
        return harmonics[self._orders[:, None] - self._orders + self.count - 1].transpose(0, 2, 1, 3)


@dataclasses.dataclass(frozen=True)
class Waves(Basis):
    """Sines or cosines between walls. They converge fast only if the coefficients reflect smoothly in the walls."""

    dirichlet: bool

    @property
    def _wavenumbers(self) -> HostArray:
        return np.pi * (np.arange(self.count) + self.dirichlet)

    def values(self, t: AnyArray, phase: Phase) -> AnyArray:
        xp, k = namespace(t), self._wavenumbers.reshape((1,) * t.ndim + (-1,))
        return np.where(k > 0, np.sqrt(2), 1) * (xp.sin if self.dirichlet else xp.cos)(t[..., None] * k)

    def stiffness(self, phase: Phase) -> AnyArray:
        return np.diag(self._wavenumbers**2)


@dataclasses.dataclass(frozen=True)
class Polynomials(Basis):
    """Polynomial modes converge fast for any smooth coefficients, but are stiffer. They meet u′ = 0 only weakly."""

    dirichlet: bool

    @functools.cached_property
    def _series(self) -> HostArray:
        """(count + 2, count): Chebyshev coefficients in 2t - 1."""
        shape = self.count + 2, self.count
        series = np.eye(*shape) - self.dirichlet * np.eye(*shape, -2)
        s, weights = legendre.leggauss(self.count + 2)
        triangle = np.linalg.qr(np.sqrt(weights / 2)[:, None] * chebyshev.chebval(s, series).T).R
        return np.linalg.solve(triangle.T, series.T).T * np.sign(np.diag(triangle))

    def values(self, t: AnyArray, phase: Phase) -> AnyArray:
        return chebyshev_row(2 * t - 1, self.count + 2) @ self._series

    def stiffness(self, phase: Phase) -> AnyArray:
        s, weights = legendre.leggauss(self.count + 2)
        slopes = 2 * chebyshev.chebval(s, chebyshev.chebder(self._series))
        return slopes * weights / 2 @ slopes.T


# The bases that suit each kind of side, the preferred one first.
CANDIDATES: dict[str, tuple[Basis, ...]] = {
    "periodic": (Fourier(1),),
    "dirichlet": (Waves(1, True), Polynomials(1, True)),
    "neumann": (Waves(1, False), Polynomials(1, False)),
}
