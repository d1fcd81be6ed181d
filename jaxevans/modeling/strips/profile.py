"""The profile of a front that is not planar."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray
from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.newton import RESOLVED
from jaxevans.modeling.strips.steady import Harmonics


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["mesh", "_series", "speed", "drift", "width"],
    meta_fields=["wrinkles", "_harmonics"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class NonplanarProfile(Printable):
    """A wave u(x - speed t, y - drift t). Call it at x and y, which broadcast, for u of shape (..., components).

    Attributes:
        mesh: the points along x between which it is a polynomial.
        speed, drift: its velocity along and across the strip. The drift is 0 for a front with a mirror symmetry.
        width: the width of the strip.
        wrinkles: it has the period `width / wrinkles`.
    """

    mesh: Array
    _series: Array
    speed: Array
    drift: Array
    width: Array
    wrinkles: int
    _harmonics: Harmonics

    def __call__(self, x: ArrayLike, y: ArrayLike | None = None) -> Array:
        if y is None:
            raise ProblemError("This front is not planar. Call it with x and y.")
        return _evaluate(self, jnp.asarray(x, float), jnp.asarray(y, float))

    def section(self, x: Array, t: Array) -> AnyArray:
        """u at one x and the (points,) values t of y / width."""
        amplitudes = elements.evaluate(self.mesh, self._series, jnp.reshape(x, 1))[0]
        return self._harmonics.values(self.wrinkles * t) @ amplitudes

    def _table(self) -> Table:
        y = np.linspace(0, float(self.width) / self.wrinkles, 65)
        u = np.asarray(self(elements.nodes(np.asarray(self.mesh))[:, None], y))
        columns = [u[0, 0], u[-1, 0], u.min(axis=(0, 1)), u.max(axis=(0, 1)), np.ptp(u, axis=1).max(axis=0)]
        rows = [[str(i), *(f"{value:.6g}" for value in _tidy(row))] for i, row in enumerate(np.transpose(columns))]
        speed, drift = _tidy(np.array([self.speed, self.drift]))
        title = f"Front of speed {speed:.10g}" + (f" and drift {drift:.10g}" if drift else "")
        title += f", on a width of {self.width:g}"
        return Table(title, ["component", "left", "right", "least", "greatest", "range across"], rows)


def _tidy(values: HostArray) -> HostArray:
    """Shows as 0 what is within the front's error of it."""
    return np.where(abs(values) > RESOLVED * abs(values).max(), values, 0.0)


@jax.jit
def _evaluate(wave: NonplanarProfile, x: Array, y: Array) -> Array:
    rank = max(x.ndim, y.ndim)
    x, y = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (x, y))
    amplitudes = elements.evaluate(wave.mesh, wave._series, x.ravel())
    across = wave._harmonics.values(wave.wrinkles * y.ravel() / wave.width)
    return (amplitudes.reshape(x.shape + amplitudes.shape[1:]) * across.reshape(*y.shape, -1, 1)).sum(axis=-2)
