"""One step of `Y' = A Y`, from samples of A within the step."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.arrays import AnyArray
from jaxevans.linalg.exponential import expm, expm_times
from jaxevans.linalg.lanes import commutator, identity, matmul, scaled, stored

Steps = TypeVar("Steps", Array, np.ndarray, AnyArray)
Sample = TypeVar("Sample")
State = TypeVar("State")


def inside(start: Steps, h: Steps, fractions: np.ndarray) -> Steps:
    """(steps, fractions) points of each step. A may jump at a node, so those at its ends are moved just inside."""
    start, h, inwards = start[:, None], h[:, None], (fractions == 0).astype(float) - (fractions == 1)
    size = (xp := h.__array_namespace__()).abs(start) + xp.abs(h)
    return start + h * fractions[None] + inwards[None] * (1e-15 * size * (2.0 * (h > 0) - 1))


def off_empty_steps(start: Steps, h: Steps) -> tuple[Steps, Steps]:
    """Where to sample. A step of length zero takes the longest one's place, since A may be 0/0 where it stands."""
    xp, longest = h.__array_namespace__(), (h * h).argmax()
    return xp.where(h == 0, start[longest], start), xp.where(h == 0, h[longest], h)


class Stepper(abc.ABC):
    """Immutable and hashable. `nodes` are the fractions of a step at which it samples A."""

    order: ClassVar[int]
    nodes: ClassVar[tuple[float, ...]]

    @abc.abstractmethod
    def propagator(self, samples: Sequence[Array], h: Array) -> Array:
        """The (n, n, lanes) flow over steps of length h (lanes,), given A (n, n, lanes) at each node."""

    def apply(self, samples: Sequence[Array], h: Array, y: Array) -> Array:
        """The propagator times a frame y."""
        return matmul(self.propagator(samples, h), y)


class RungeKutta(Stepper):
    """An explicit method, as a table. Unlike a Magnus step it also serves nonlinear flows."""

    # Each stage is an index into `nodes`, and a row of the tableau.
    stages: ClassVar[tuple[tuple[int, tuple[float, ...]], ...]]
    weights: ClassVar[tuple[float, ...]]

    def integrate(
        self, field: Callable[[Sample, State], State], samples: Sequence[Sample], h: Array, state: State
    ) -> State:
        """One step of `state' = field(A, state)` for a pytree of arrays, with h a scalar or one for each lane."""
        slopes: list[State] = []

        def moved(weights: tuple[float, ...]) -> State:
            def combine(y: Array, *ks: Array) -> Array:
                terms = [w * k for w, k in zip(weights, ks) if w]
                return y + jnp.broadcast_to(h, y.shape) * sum(terms[1:], terms[0]) if terms else y

            return jax.tree.map(combine, state, *slopes)

        for node, weights in self.stages:
            slopes.append(field(samples[node], moved(weights)))
        return moved(self.weights)

    def propagator(self, samples: Sequence[Array], h: Array) -> Array:
        return self.integrate(lambda a, y: matmul(a, stored(y)), samples, h, identity(*samples[0].shape[1:]))


@dataclass(frozen=True)
class RK4(RungeKutta):
    """The classical Runge-Kutta method. Cheap for each step, but the steps must resolve the fastest rate."""

    order = 4
    nodes = (0.0, 0.5, 1.0)
    stages = ((0, ()), (1, (0.5,)), (1, (0, 0.5)), (2, (0, 0, 1)))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Magnus(Stepper):
    """The exponential of a truncated Magnus series: exact, at any step length, where A is constant."""

    @abc.abstractmethod
    def exponent(self, samples: Sequence[Array], h: Array) -> Array:
        """The logarithm of the propagator."""

    def propagator(self, samples: Sequence[Array], h: Array) -> Array:
        return expm(self.exponent(samples, h))

    def apply(self, samples: Sequence[Array], h: Array, y: Array) -> Array:
        return expm_times(self.exponent(samples, h), y)


@dataclass(frozen=True)
class Magnus4(Magnus):
    """The fourth-order Magnus method on two Gauss points."""

    order = 4
    nodes = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)

    def exponent(self, samples: Sequence[Array], h: Array) -> Array:
        first, second = samples
        return scaled(first + second, h / 2) - scaled(commutator(first, second), math.sqrt(3) / 12 * h**2)


@dataclass(frozen=True)
class Magnus6(Magnus):
    """The sixth-order Magnus method on three Gauss points, with three commutators (Blanes, Casas and Ros, 2000)."""

    order = 6
    nodes = (0.5 - math.sqrt(15) / 10, 0.5, 0.5 + math.sqrt(15) / 10)

    def exponent(self, samples: Sequence[Array], h: Array) -> Array:
        first, middle, last = samples
        mean, slope = stored(scaled(middle, h)), stored(scaled(last - first, math.sqrt(15) / 3 * h))
        curve = scaled(last - middle - middle + first, 10 / 3 * h)
        inner = commutator(mean, slope)
        outer = commutator(
            stored(inner - 20 * mean - curve),
            stored(slope - commutator(mean, stored(curve + curve + inner)) * (1 / 60)),
        )
        return mean + curve * (1 / 12) + outer * (1 / 240)
