"""One step of `Y' = A Y`, from samples of A within the step."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxevans.linalg.exponential import expm
from jaxevans.linalg.lanes import identity, matmul, scaled


class Stepper(abc.ABC):
    """Immutable and hashable. `nodes` are the fractions of a step at which it samples A."""

    order: ClassVar[int]
    nodes: ClassVar[tuple[float, ...]]

    @abc.abstractmethod
    def propagator(self, samples: Sequence[Array], h: Array) -> Array:
        """The (n, n, lanes) flow over steps of length h (lanes,), given A (n, n, lanes) at each node."""


class RungeKutta(Stepper):
    """An explicit method, as a table. Unlike a Magnus step it also serves nonlinear flows."""

    stages: ClassVar[tuple[tuple[int, tuple[float, ...]], ...]]  # each stage's node, and its row of the tableau
    weights: ClassVar[tuple[float, ...]]

    def integrate(self, field: Callable[[Any, Any], Any], samples: Sequence[Any], h: Array, state: Any) -> Any:
        """One step of `state' = field(A, state)` for a pytree of arrays, with h a scalar or one for each lane."""
        slopes: list[Any] = []

        def moved(weights: tuple[float, ...]) -> Any:
            def combine(y: Array, *ks: Array) -> Array:
                terms = [w * k for w, k in zip(weights, ks) if w]
                return y + jnp.broadcast_to(h, y.shape) * sum(terms[1:], terms[0]) if terms else y

            return jax.tree.map(combine, state, *slopes)

        for node, weights in self.stages:
            slopes.append(field(samples[node], moved(weights)))
        return moved(self.weights)

    def propagator(self, samples: Sequence[Array], h: Array) -> Array:
        return self.integrate(matmul, samples, h, identity(*samples[0].shape[1:]))


@dataclass(frozen=True)
class RK4(RungeKutta):
    """The classical Runge-Kutta method. Cheap for each step, but the steps must resolve the fastest rate."""

    order = 4
    nodes = (0.0, 0.5, 1.0)
    stages = ((0, ()), (1, (0.5,)), (1, (0, 0.5)), (2, (0, 0, 1)))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def _commutator(a: Array, b: Array) -> Array:
    return matmul(a, b) - matmul(b, a)


class Magnus(Stepper):
    """The exponential of a truncated Magnus series: exact, at any step length, where A is constant."""

    @abc.abstractmethod
    def exponent(self, *samples: Array) -> Array:
        """The logarithm of the propagator, from h A at each node."""

    def propagator(self, samples: Sequence[Array], h: Array) -> Array:
        return expm(self.exponent(*(scaled(a, h) for a in samples)))


@dataclass(frozen=True)
class Magnus4(Magnus):
    """The fourth-order Magnus method on two Gauss points."""

    order = 4
    nodes = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)

    def exponent(self, *samples: Array) -> Array:
        first, second = samples
        return (first + second) / 2 - math.sqrt(3) / 12 * _commutator(first, second)


@dataclass(frozen=True)
class Magnus6(Magnus):
    """The sixth-order Magnus method on three Gauss points, with three commutators (Blanes, Casas and Ros, 2000)."""

    order = 6
    nodes = (0.5 - math.sqrt(15) / 10, 0.5, 0.5 + math.sqrt(15) / 10)

    def exponent(self, *samples: Array) -> Array:
        first, mean, last = samples
        slope, curve = math.sqrt(15) / 3 * (last - first), 10 / 3 * (last - 2 * mean + first)
        inner = _commutator(mean, slope)
        outer = _commutator(inner - 20 * mean - curve, slope - _commutator(mean, 2 * curve + inner) / 60)
        return mean + curve / 12 + outer / 240
