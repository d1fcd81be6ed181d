"""What the solver needs to know of a boundary-value problem.

In the frame of a wave of speed c and frequency ω, ∂/∂t becomes λ - c ∂/∂x + iω. The profile solves the equations at
λ = 0, which are functions of x and of its jet: the unknowns and their x-derivatives. The `constants` are (c, ω).
An argument `xp` is NumPy or `jax.numpy`.
"""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

from jaxevans.arrays import Array, HostArray, Params, PyTree

Key = tuple[int, int]  # an unknown, and the order of a derivative
T = TypeVar("T", HostArray, Array)

CONSTANTS = ("speed", "frequency")
SPEED, FREQUENCY = range(2)

# An end state is tested at these x, which stand for infinity. Their powers up to the 15th are still doubles.
INFINITY = np.array([-1e20, 1e20])


class End(enum.Enum):
    """What holds at one end of the domain."""

    TAIL = enum.auto()  # the profile nears a constant state at infinity, by the modes that decay
    FAR = enum.auto()  # the user's conditions hold at infinity, and so at a cut-off that moves out until they do
    WALL = enum.auto()  # the user's conditions hold at a finite end
    AXIS = enum.auto()  # the same where the equations are singular, and the profile must be smooth
    PERIODIC = enum.auto()

    @property
    def infinite(self) -> bool:
        return self in (End.TAIL, End.FAR)


@dataclasses.dataclass(frozen=True)
class Jets:
    """The layout of a jet: each unknown in turn, followed by its derivatives up to the highest."""

    orders: tuple[int, ...]

    @functools.cached_property
    def keys(self) -> list[Key]:
        return [(j, k) for j, order in enumerate(self.orders) for k in range(order + 1)]

    @functools.cached_property
    def unknown(self) -> HostArray:
        return np.array(self.keys)[:, 0]

    @functools.cached_property
    def order(self) -> HostArray:
        return np.array(self.keys)[:, 1]

    @functools.cached_property
    def values(self) -> HostArray:
        return np.flatnonzero(self.order == 0)

    @functools.cached_property
    def tops(self) -> HostArray:
        return self.values + np.array(self.orders)

    @functools.cached_property
    def lower(self) -> HostArray:
        """The places of all but the highest derivatives. They are continuous, and each is followed by its slope."""
        return np.setdiff1d(np.arange(len(self.keys)), self.tops)

    def constant(self, states: T) -> T:
        """The jets (..., size) of the constant states (..., unknowns)."""
        return states[..., self.unknown] * (self.order == 0).reshape((1,) * (states.ndim - 1) + (-1,))

    def units(self, sizes: HostArray, length: float) -> HostArray:
        """(..., size): how large the jet is where the unknowns change by `sizes` (..., unknowns) over this length."""
        return sizes[..., self.unknown] / float(length) ** self.order


class Sample(NamedTuple):
    values: HostArray  # (points, rows)
    slopes: HostArray  # (points, powers of λ, rows, jet): the coefficients of the linearized equations

    def at(self, lam: float | HostArray) -> HostArray:
        """The coefficients at λ, which may differ from one entry of the jet to another."""
        return (self.slopes * np.ravel(lam) ** np.arange(self.slopes.shape[1])[:, None, None]).sum(axis=1)


class Equations(abc.ABC):
    """Differential equations with their ends. The defaults are those of a wave on the line.

    The first rows, one for each unknown, determine the highest derivatives. Any others follow from them but for a
    constant of integration.
    """

    jets: Jets
    shown: tuple[Key, ...]  # the derivatives that the result must give, beginning with the unknowns themselves
    conserved: tuple[Key, ...] = ()  # for each conservation law, its row and the unknown that it governs
    ends: tuple[End, End] = (End.TAIL, End.TAIL)
    travels = True  # whether it is a wave, which is never constant. A steady state on a given domain may be.
    autonomous = True  # whether the equations are free of x
    evolves = True  # whether they hold derivatives in time
    implied = 0  # how many conditions the rows after the first stand for
    is_complex = False  # whether some unknowns are the parts of a complex field
    breaks: tuple[float, ...] = ()  # the x at which a coefficient is not smooth
    rotation: HostArray | None = None  # (unknowns, unknowns): multiplication by i, where there is a frequency
    # (2, unknowns): the degree of the polynomial that each unknown nears at a FAR end, as f does x if f′ nears 1.
    far_degrees: HostArray | None = None
    # (2, unknowns): the least and the greatest values at which the formulas are evaluated. See `states.one_sided`.
    limits: HostArray | None = None
    caller: str
    subject: str  # what to call the nonlinear terms in a message

    @abc.abstractmethod
    def residual(self, x: Array, jet: Array, constants: Array, p: Params) -> Array:
        """The equations (points, rows) at the (points,) x and the (points, size) jets. Traced."""

    @abc.abstractmethod
    def sample(self, x: HostArray, jet: HostArray, constants: HostArray, p: Params) -> Sample:
        """The equations and their linearization on the host."""

    @abc.abstractmethod
    def states(self, xp: ModuleType, p: Params) -> HostArray:
        """(2, unknowns): the states at the left and at the right as given, which may be rough."""

    @abc.abstractmethod
    def held_constants(self, xp: ModuleType, p: Params) -> HostArray:
        """(2,): the speed and the frequency, where they are not left to the solver."""

    @abc.abstractmethod
    def require(self, bvp: "Bvp") -> None:
        """Raises a `ProblemError` if these parameters and end states rule out a solution."""

    @abc.abstractmethod
    def admitted(self, p: Params) -> Params:
        """Refuses parameters, which may be traced, that the equations were not stated for. Returns any stand-ins."""

    def domain(self, xp: ModuleType, p: Params) -> HostArray:
        """(2,): where the finite ends are. The entry of an infinite end is not read."""
        return np.zeros(2)

    def conditions(self, xp: ModuleType, ends: HostArray, constants: HostArray, p: Params) -> HostArray:
        """(conditions,): what the (2, size) jets at the ends leave of the user's conditions."""
        return np.zeros(0)

    def condition_slopes(self, ends: HostArray, constants: HostArray, p: Params) -> HostArray:
        """(2, conditions, size): their derivatives in those jets."""
        return np.zeros((2, 0, len(self.jets.keys)))

    @property
    def traced_part(self) -> tuple[Callable[..., PyTree], PyTree] | None:
        """If `sample` needs JAX: the function that it calls, and example arguments. `asking` replaces it."""
        return None

    def asking(self, function: Callable[..., PyTree]) -> "Equations":
        return self

    @property
    def periodic(self) -> bool:
        return self.ends[0] is End.PERIODIC

    @property
    def infinite(self) -> HostArray:
        return np.array([end.infinite for end in self.ends])

    @property
    def degrees(self) -> HostArray:
        """`far_degrees`, with zeros where there are none."""
        return np.zeros((2, len(self.jets.orders)), int) if self.far_degrees is None else self.far_degrees

    def within_limits(self, xp: ModuleType, u: T) -> T:
        """The (..., unknowns) values, moved to the nearest at which the formulas can be evaluated."""
        return u if self.limits is None else xp.clip(u, *self.limits.reshape(2, *(1,) * (u.ndim - 1), -1))


@dataclasses.dataclass(frozen=True, eq=False)
class Bvp:
    """The boundary-value problem at one set of parameters. `states.posed` makes it."""

    equations: Equations
    p: Params
    states: HostArray  # (2, unknowns): those of the TAIL ends, solved for. A wave train's guess swings about them.
    offsets: HostArray  # of those from the states as given
    frequency: float  # the best value known of it

    @property
    def jets(self) -> Jets:
        return self.equations.jets

    def moving(self, speed: float) -> HostArray:
        """The constants at this speed."""
        return np.array([speed, self.frequency])

    def sample(self, x: HostArray | float, jet: HostArray, constants: HostArray) -> Sample:
        """The equations at the (points, size) jets. They go on linearly beyond their `limits`."""
        equations, places, x = self.equations, self.jets.values, np.broadcast_to(x, len(jet))
        if equations.limits is None:
            return equations.sample(x, jet, constants, self.p)
        inside = jet.copy()
        inside[:, places] = equations.within_limits(np, jet[:, places])
        values, slopes = equations.sample(x, inside, constants, self.p)
        return Sample(values + np.einsum("prj,pj->pr", slopes[:, 0], jet - inside), slopes)

    def at_rest(self, states: HostArray, speed: float, x: HostArray | float = 0.0) -> Sample:
        """The equations at the (points, unknowns) constant states."""
        return self.sample(x, self.jets.constant(states), self.moving(speed))


def by_constants(equations: Equations, sample: Sample, jet: HostArray) -> HostArray:
    """(points, rows, 2): the derivatives in the speed and the frequency, which enter as λ does, times -∂/∂x and i."""
    jets, motions = equations.jets, np.zeros((*jet.shape, 2))
    motions[:, jets.lower, SPEED] = -jet[:, jets.lower + 1]
    if equations.rotation is not None:
        turned = equations.rotation[np.ix_(jets.unknown, jets.unknown)] * (jets.order[:, None] == jets.order)
        motions[:, :, FREQUENCY] = jet @ turned.T
    return sample.slopes[:, 1] @ motions
