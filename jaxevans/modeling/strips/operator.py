"""The first-order system for the transverse modes of `λu = DΔu + speed u_x + drift u_y + J(x, y) u`."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, Params
from jaxevans.errors import ProblemError
from jaxevans.modeling.strips.bases import Basis, Fourier, Phase, namespace
from jaxevans.modeling.waves.linearization import Fields
from jaxevans.problem.prepared import Prepared
from jaxevans.tracing import is_traced

# The rough problem, against which errors are measured, differs in three ways. Each lowers the eigenvalues of a
# self-adjoint problem or changes them at random, so they do not cancel.
# 1. The last modes, one of each parity, are made stiffer by this fraction. That tells how much they hold, and marks
#    the eigenvalues that belong to them.
LAST_MODES, _STIFFENING = 2, 0.25
# 2. The modes left out act on the others to second order, with the sign reversed and this factor of safety. That sees
#    a coupling which skips the last modes.
_SAFETY = 4.0
# 3. Its quadrature has this fraction of the nodes.
_FEWER_NODES = 0.75

_IS_ROUGH = "_strip_is_rough"  # the entry of p that is 1 in the rough problem, and otherwise 0
_ON_THE_SIDE = 1e-12  # A y that lies outside the strip by less than this part of its width has only been rounded.


class Medium(NamedTuple):
    """The constant coefficients."""

    diffusivities: AnyArray  # (m,)
    speed: float | AnyArray
    width: float | AnyArray
    phase: Phase = 0.0
    drift: AnyArray | None = None


@dataclasses.dataclass(frozen=True)
class Projection:
    """Y holds the components of each mode in turn, and then the x-derivatives of those that diffuse."""

    basis: Basis
    diffuses: tuple[bool, ...]
    bandwidth: int  # how far along the basis J couples a mode

    @property
    def _extended(self) -> Basis:
        return self.basis.resized(self.basis.count + max(self.bandwidth, LAST_MODES))

    @functools.cached_property
    def entries(self) -> Prepared:
        """What `nodes` and `matrix` read from p."""
        # Enough for the rough rule too to integrate J times a mode that is kept and one that is not.
        points = int(2 * (self._extended.count + 4) / _FEWER_NODES)
        t, table = self._extended.rule(points)
        few_t, few_table = self._extended.rule(int(_FEWER_NODES * points))
        unused = points - len(few_t)
        rough = {
            "_strip_nodes": np.pad(few_t, (0, unused), "edge"),
            "_strip_table": np.pad(few_table, ((0, unused), (0, 0))),
            _IS_ROUGH: np.float64(1),
        }
        return Prepared({"_strip_nodes": t, "_strip_table": table, _IS_ROUGH: np.float64(0)}, rough, altered=True)

    @property
    def energy(self) -> Fields:
        """The modes are orthonormal, so the sum of their squares is the mean of |u|² across the strip."""
        kept = self.basis.count * len(self.diffuses)
        return Fields(tuple(map(tuple, np.eye(kept, kept + self.basis.count * sum(self.diffuses)).tolist())))

    @staticmethod
    def nodes(p: Params) -> Array:
        """The y / width at which `matrix` wants J."""
        return p["_strip_nodes"]

    def _coupling(self, samples: Array, medium: Medium, p: Params) -> Array:
        m, count = len(self.diffuses), self.basis.count
        # A J that does not depend on y then gives a matrix that is block diagonal, without rounding.
        uniform = jnp.kron(np.eye(count), samples[0])
        if len(samples) == 1:
            return uniform
        extended, kept = self._extended, count * m
        j = extended.project(p["_strip_table"], samples - samples[:1]).reshape(extended.count * m, -1)
        squares = jnp.diag(extended.stiffness(medium.phase))[count:] / medium.width**2
        d = medium.diffusivities
        damping = jnp.kron(squares, jnp.where(np.array(self.diffuses), d, d[np.flatnonzero(self.diffuses)].min()))
        left_out = j[:kept, kept:] @ (j[kept:, :kept] / damping[:, None])
        return uniform + j[:kept, :kept] - _SAFETY * p[_IS_ROUGH] * left_out

    def matrix(self, samples: Array, lam: Array, medium: Medium, p: Params) -> Array:
        """A, from the (nodes, m, m) samples of J, or from one sample if J is uniform."""
        count, mobile = self.basis.count, np.tile(self.diffuses, self.basis.count)
        last = np.diag(np.arange(count) >= max(count - LAST_MODES, 1))
        stiffness = self.basis.stiffness(medium.phase) * (1 + _STIFFENING * p[_IS_ROUGH] * last)
        rest = jnp.kron(stiffness / medium.width**2, jnp.diag(medium.diffusivities))
        rest -= self._coupling(samples, medium, p)
        if medium.drift is not None:
            assert isinstance(self.basis, Fourier)
            k = self.basis.wavenumbers(medium.phase) / medium.width
            rest -= jnp.diag(jnp.repeat(1j * medium.drift * k, len(self.diffuses)))
        leading = jnp.where(mobile, jnp.tile(medium.diffusivities, count), medium.speed)
        rows = (rest + lam * np.eye(len(mobile))) / leading[:, None]
        upper = jnp.hstack([jnp.where(mobile[:, None], 0, rows), np.eye(len(mobile))[:, mobile]])
        return jnp.vstack([upper, jnp.hstack([rows[mobile], jnp.diag(-medium.speed / leading[mobile])])])


class Across(NamedTuple):
    """What turns the modes in Y back into a function of y."""

    basis: Basis
    components: int
    width: float | AnyArray
    phase: Phase

    def field(self, modes: AnyArray, y: AnyArray) -> AnyArray:
        """u of shape (..., components, count), from (..., n, count) values of Y and a y that broadcasts with them."""
        t = (y if is_traced(y) else np.asarray(y, float)) / self.width
        if not isinstance(self.basis, Fourier):
            inside = namespace(t).abs(t - 0.5) < 0.5 + _ON_THE_SIDE
            if not is_traced(inside) and not inside.all():
                raise ProblemError(f"The eigenfunction is defined only between the sides, for 0 ≤ y ≤ {self.width:g}.")
            t = namespace(t).where(inside, t, np.nan)
        shape = *modes.shape[:-2], self.basis.count, self.components, modes.shape[-1]
        amplitudes = modes[..., : self.basis.count * self.components, :].reshape(shape)
        return namespace(t, modes).einsum("...j,...jac->...ac", self.basis.values(t, self.phase), amplitudes)
