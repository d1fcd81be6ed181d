"""What the solver needs to know of a PDE, and the scales that follow from it.

In the frame of a wave, ∂/∂t becomes λ - c ∂/∂x. The wave solves the equations at λ = 0, which are functions of its
jet: the unknowns and their x-derivatives.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxevans.problem.parameters import Params

Key = tuple[int, int]  # an unknown, and the order of a derivative

_AT_INFINITY = 1e-7  # of 1/λ: a double root at infinity is only known to the square root of rounding


@dataclasses.dataclass(frozen=True)
class Jets:
    """The layout of a jet: each unknown in turn, followed by its derivatives up to the highest."""

    orders: tuple[int, ...]

    @functools.cached_property
    def keys(self) -> list[Key]:
        return [(j, k) for j, order in enumerate(self.orders) for k in range(order + 1)]

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        return np.array(self.keys)[:, 0]

    @functools.cached_property
    def order(self) -> np.ndarray:
        return np.array(self.keys)[:, 1]

    @functools.cached_property
    def values(self) -> np.ndarray:
        return np.flatnonzero(self.order == 0)

    @functools.cached_property
    def tops(self) -> np.ndarray:
        return self.values + np.array(self.orders)

    @functools.cached_property
    def lower(self) -> np.ndarray:
        """The places of all but the highest derivatives. They are continuous, and each is followed by its slope."""
        return np.setdiff1d(np.arange(len(self.keys)), self.tops)

    def constant(self, states: Any) -> Any:
        """The jets (..., size) of the constant states (..., unknowns)."""
        return states[..., self.unknown] * (self.order == 0).reshape((1,) * (states.ndim - 1) + (-1,))


class Sample(NamedTuple):
    values: np.ndarray  # (points, rows)
    slopes: np.ndarray  # (points, powers of λ, rows, jet): the coefficients of the linearized equations

    def at(self, lam: Any) -> np.ndarray:
        """The coefficients at λ, which may differ from one entry of the jet to another."""
        return (self.slopes * np.ravel(lam) ** np.arange(self.slopes.shape[1])[:, None, None]).sum(axis=1)


class Equations(abc.ABC):
    """A PDE with its end states. `xp` is NumPy or `jax.numpy`.

    The first rows, one for each unknown, determine the highest derivatives. Any others follow from them but for a
    constant of integration.
    """

    jets: Jets
    shown: tuple[Key, ...]  # what `matrix` reads of the wave, beginning with the unknowns themselves
    conserved: tuple[Key, ...] = ()  # for each conservation law, its row and the unknown that it governs
    periodic = False
    caller: str
    subject: str  # what to call the nonlinear terms in a message
    # If `sample` needs JAX: the function that it calls, and example arguments. `asking` replaces it.
    traced_part: tuple[Callable[..., Any], Any] | None = None

    @abc.abstractmethod
    def residual(self, jet: Any, speed: Any, p: Params) -> Any:
        """The equations (points, rows) at the jets (points, size). Traced."""

    @abc.abstractmethod
    def sample(self, jet: np.ndarray, speed: float, p: Params) -> Sample:
        """The equations and their linearization on the host."""

    @abc.abstractmethod
    def states(self, xp: Any, p: Params) -> Any:
        """(2, unknowns): the states at the left and at the right. A wave train's first guess swings about them."""

    @abc.abstractmethod
    def matrix(self, shown: Any, speed: Any, lam: Any, p: Params) -> list[list[Any]]:
        """A, where the wave has the values `shown`."""

    @abc.abstractmethod
    def require(self, p: Params) -> None:
        """Raises a `ProblemError` if these parameters rule out a wave."""

    @abc.abstractmethod
    def admitted(self, p: Params) -> Params:
        """Refuses parameters, which may be traced, that the equations were not stated for. Returns any stand-ins."""

    @property
    def ties_parameters(self) -> bool:
        """Whether derivatives are checked by `require`, which must then take scalars and run without JAX."""
        return False

    def held_speed(self, xp: Any, p: Params) -> Any:
        """The speed, where it is not left to the solver."""
        return p["speed"]

    def period(self, xp: Any, p: Params) -> Any:
        return p["period"]

    def asking(self, function: Callable[..., Any]) -> "Equations":
        return self

    def at_rest(self, states: np.ndarray, speed: float, p: Params) -> Sample:
        return self.sample(self.jets.constant(states), speed, p)


def by_speed(jets: Jets, sample: Sample, jet: np.ndarray) -> np.ndarray:
    """(points, rows): the equations' derivative in the speed, which enters as λ does, times -∂/∂x."""
    return -np.einsum("prj,pj->pr", sample.slopes[:, 1][..., jets.lower], jet[:, jets.lower + 1])


def must_move(jets: Jets, standing: Sample) -> bool:
    """Whether a highest derivative is lost at speed 0, as when a component does not diffuse."""
    present = (standing.slopes[:, 0, : len(jets.orders)][..., jets.tops] != 0).any(axis=0)
    return not (present.any(axis=0).all() and present.any(axis=1).all())


def term_sizes(jets: Jets, sample: Sample, sizes: np.ndarray) -> np.ndarray:
    """(powers of λ, rows, jet): how large each term can be, for unknowns of these sizes and a length of 1."""
    finite = np.nan_to_num(sample.slopes, posinf=0, neginf=0)
    return abs(finite).max(axis=0) * sizes[jets.unknown]


def balancing_length(jets: Jets, sample: Sample, sizes: np.ndarray) -> float:
    """The longest length at which an equation's lowest derivatives are matched by higher ones."""
    terms = term_sizes(jets, sample, sizes)[0] @ (jets.order[:, None] == np.arange(jets.order.max() + 1))
    lengths = [(row[k] / row[at[0]]) ** (1 / (k - at[0])) for row in terms for at in [row.nonzero()[0]] for k in at[1:]]
    return float(max(lengths, default=1.0))


def balancing_rate(jets: Jets, sample: Sample, sizes: np.ndarray, length: float) -> float:
    """The fastest rate at which an equation's time derivatives match its other terms, on this length."""
    terms = term_sizes(jets, sample, sizes) @ length ** -jets.order.astype(float)
    rates = [(terms[0, row] / terms[power, row]) ** (1 / power) for power, row in zip(*terms.nonzero()) if power]
    return float(max(rates, default=0.0)) or 1.0


def symbol(jets: Jets, sample: Sample, mu: complex) -> np.ndarray:
    """(points, powers of λ, unknowns, unknowns): the linearized equations on exp(λt + μx), with frozen coefficients."""
    m = len(jets.orders)
    return (sample.slopes[:, :, :m] * mu**jets.order) @ (jets.unknown[:, None] == np.arange(m))


def growth_rates(symbols: np.ndarray, scale: float) -> np.ndarray:
    """(points, roots): the λ at which the `symbols` are singular, and NaN for each root at infinity."""
    points, powers, m, _ = symbols.shape
    size, shift = (powers - 1) * m, 1.37 + 0.41j  # any point that is no root
    scaled = np.nan_to_num(symbols, posinf=0, neginf=0) * scale ** np.arange(powers)[:, None, None]
    scaled = scaled / np.maximum(abs(scaled).max(axis=(1, 3), keepdims=True), np.finfo(float).tiny)
    a, b = (np.tile(np.eye(size, k=k, dtype=complex), (points, 1, 1)) for k in (m, 0))
    a[:, -m:], b[:, -m:, -m:] = -np.concatenate(list(scaled[:, :-1].swapaxes(0, 1)), axis=2), scaled[:, -1]
    regular = np.linalg.slogdet(a - shift * b)[0] != 0
    inverses = np.zeros((points, size), complex)
    inverses[regular] = np.linalg.eigvals(np.linalg.solve((a - shift * b)[regular], b[regular]))
    finite = abs(inverses) > _AT_INFINITY
    return np.where(finite, scale * (shift + 1 / np.where(finite, inverses, 1)), np.nan)
