"""A computed wave, as its user sees it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError
from jaxevans.modeling.waves import mesh
from jaxevans.problem import Problem
from jaxevans.problem.statement import system_of

_evaluate = jax.jit(mesh.evaluate, static_argnames="periodic")

_SHOWN_AS_ZERO = 1e-12  # relative to the wave's size, what is within its error of 0


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["_edges", "_coefficients", "speed"], meta_fields=["_periodic"]
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WaveProfile(Printable):
    """A wave u(x - ct). Call it at x of any shape for u, of shape `x.shape + (components,)`. `speed` is c."""

    _edges: Array
    _coefficients: Array
    speed: Array
    _periodic: bool = False

    def __call__(self, x: Any) -> Array:
        return _evaluate(self._edges, self._coefficients, jnp.asarray(x, float), self._periodic)

    @property
    def period(self) -> Array | None:
        """Of a wave train, and None for a front or a pulse."""
        return self._edges[-1] if self._periodic else None

    def _table(self) -> Table:
        edges = np.asarray(self._edges)
        u = np.asarray(self(np.linspace(edges[:-1], edges[1:], 33).ravel()))
        columns = {"left": np.asarray(self._coefficients)[0, 0], "right": np.asarray(self._coefficients)[-1, 0]}
        columns = ({} if self._periodic else columns) | {"least": u.min(axis=0), "greatest": u.max(axis=0)}
        noise = _SHOWN_AS_ZERO * np.where(
            abs(u).max(axis=0) > _SHOWN_AS_ZERO * abs(u).max(), abs(u).max(axis=0), abs(u).max()
        )
        cells = np.where(abs(np.array(list(columns.values()))) < noise, 0.0, list(columns.values())).T
        title = f"Wave train of period {edges[-1]:.10g} and" if self._periodic else "Travelling wave of"
        rows = [[str(i), *(f"{value:.6g}" for value in row)] for i, row in enumerate(cells)]
        return Table(f"{title} speed {float(self.speed) + 0.0:.10g}", ["component", *columns], rows)


def mesh_of(wave: WaveProfile) -> np.ndarray:
    """The points between which the wave is a polynomial."""
    return np.asarray(wave._edges)


def wave_profile(problem: Problem) -> WaveProfile:
    """The wave of a problem made by `travelling_wave` or `from_pde`. Differentiable in x and in the parameters.

    A complex field gives two components: its real and imaginary parts.

    Example:
        >>> wave = je.wave_profile(je.models.autocatalysis())
        >>> wave.speed, wave(jnp.linspace(-20, 20, 101)).shape      # 0.29283, (101, 2)
    """
    system = system_of(problem)
    matrix = getattr(system.form.matrix, "matrix", system.form.matrix)  # periodic ends wrap it
    if not hasattr(matrix, "profile"):
        raise ProblemError(
            "This problem holds no computed wave. `wave_profile` needs one made by `travelling_wave` or `from_pde`."
        )
    return matrix.profile(system.p)
