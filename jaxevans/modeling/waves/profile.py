"""A computed wave, as its user sees it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, ArrayLike, HostArray
from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.problem import Problem
from jaxevans.problem.statement import system_of
from jaxevans.profiles import mesh

TRAVELLING = "Travelling wave"  # the kind of profile whose speed is shown even if it is 0
_SHOWN_AS_ZERO = 1e-12  # A value below this part of the wave's size is within its error of 0.


def on_domain(edges: Array, x: Array, finite: tuple[bool, ...]) -> Array:
    """1 where x lies within the finite ends of the mesh, but for rounding, and NaN beyond them."""
    slack = 16 * EPS * (abs(edges[0]) + abs(edges[-1]))
    outside = (finite[0] & (x < edges[0] - slack)) | (finite[1] & (x > edges[-1] + slack))
    return jnp.where(outside, np.nan, 1.0)[..., None]


def summary(u: HostArray, ends: HostArray | None, names: list[str]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table of the real (points, components) values u, and of the values at the ends."""
    columns = ({} if ends is None else {"left": ends[0], "right": ends[1]}) | {"least": u.min(0), "greatest": u.max(0)}
    sizes = abs(u).max(axis=0)
    noise = _SHOWN_AS_ZERO * np.where(sizes > _SHOWN_AS_ZERO * sizes.max(), sizes, sizes.max())
    cells = np.where(abs(np.array(list(columns.values()))) <= noise, 0.0, list(columns.values())).T
    return ["component", *columns], [[name, *(f"{value:.6g}" for value in row)] for name, row in zip(names, cells)]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["_edges", "_coefficients", "speed", "frequency"],
    meta_fields=["_periodic", "_finite", "_far_degree", "_kind"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WaveProfile(Printable):
    """A wave exp(iωt) u(x - ct), or a steady state. Call it at x of any shape for u, as `x.shape + (components,)`.

    Attributes:
        speed: c.
        frequency: ω, which is 0 unless `from_pde` was given one.
    """

    _edges: Array
    _coefficients: Array
    speed: Array
    _periodic: bool = False
    frequency: Array | float = 0.0
    _finite: tuple[bool, ...] = (False, False)  # the ends beyond which it has no value
    _far_degree: int = 0
    _kind: str = TRAVELLING

    def __call__(self, x: ArrayLike) -> Array:
        return _evaluate(self, jnp.asarray(x, float))

    @property
    def period(self) -> Array | None:
        """The period of a wave train, and None for any other profile."""
        return self._edges[-1] if self._periodic else None

    def _table(self) -> Table:
        edges = np.asarray(self._edges)
        u = np.asarray(self(np.linspace(edges[:-1], edges[1:], 33).ravel()))
        ends = None if self._periodic else np.asarray(self._coefficients)[[0, -1], 0]
        facts = [f"period {edges[-1]:.10g}"] * self._periodic
        facts += [f"speed {float(self.speed) + 0.0:.10g}"] * (self._kind == TRAVELLING or bool(self.speed))
        facts += [f"frequency {float(self.frequency):.10g}"] * bool(self.frequency)
        title = ("Wave train" if self._periodic else self._kind) + " of " * bool(facts) + " and ".join(facts)
        return Table(title, *summary(u, ends, list(map(str, range(u.shape[1])))))


@jax.jit
def _evaluate(wave: WaveProfile, x: Array) -> Array:
    values = mesh.evaluate(wave._edges, wave._coefficients, x, wave._periodic, wave._far_degree)
    return values * on_domain(wave._edges, x, wave._finite) if any(wave._finite) else values


def mesh_of(wave: WaveProfile) -> HostArray:
    """The points between which the wave is a polynomial."""
    return np.asarray(wave._edges)


def wave_profile(problem: Problem) -> WaveProfile:
    """The wave or steady state of a problem made by `travelling_wave` or `from_pde`.

    It is differentiable in x and in the parameters. A complex field gives two components: its real and imaginary parts.

    Example:
        >>> wave = je.wave_profile(je.models.autocatalysis())
        >>> wave.speed, wave(jnp.linspace(-20, 20, 101)).shape      # 0.29283, (101, 2)
    """
    system = system_of(problem)
    matrix = (system.structure.stated or system.structure).matrix
    # Coupled ends wrap the matrix.
    if (profile := getattr(getattr(matrix, "matrix", matrix), "profile", None)) is None:
        raise ProblemError(
            "This problem holds no computed wave. `wave_profile` needs one made by `travelling_wave` or `from_pde`."
        )
    return profile(system.p)
