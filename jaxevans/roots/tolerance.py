"""What is near and what is small in the λ-plane, whatever its units."""

from typing import Any, NamedTuple, SupportsAbs

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxevans.arrays import AnyArray, Scalar

DEFAULT_TOL = 1e-10
ROUNDING = 1.5e-14  # No error is stated below this share of `Tolerance.rounding_scale`.
# A unit is known only to within this factor. Errors are allowed for the greater value, and rounding for the lesser.
_UNIT_DOUBT = 16


class Tolerance(NamedTuple):
    """The relative error `tol`, and the size `unit` below which λ counts as zero.

    The methods take one λ or an array of them. Each result is a float, a NumPy array or a traced one, as the arguments
    and the fields are, which no static type can say.
    """

    tol: Any
    unit: Any
    floor: Any = ROUNDING  # the share of `rounding_scale` that rounding leaves uncertain

    def _at_least(self, least: Scalar, lam: SupportsAbs[Scalar]) -> Any:
        return (jnp if isinstance(least, Tracer) or isinstance(lam, Tracer) else np).maximum(least, abs(lam))

    def size(self, lam: SupportsAbs[Scalar]) -> Any:
        """A large change of λ."""
        return self._at_least(self.unit, lam)

    def rounding_scale(self, lam: SupportsAbs[Scalar]) -> Any:
        """What rounding is relative to."""
        return self._at_least(self.unit / _UNIT_DOUBT, lam)

    def scale(self, lam: SupportsAbs[Scalar]) -> Any:
        """What `tol` is relative to. It never exceeds max(1, |λ|), which is the bound that users are promised."""
        return self._at_least((jnp if isinstance(self.unit, Tracer) else np).minimum(1.0, _UNIT_DOUBT * self.unit), lam)

    def allowed(self, lam: SupportsAbs[Scalar]) -> Any:
        """The greatest error of λ that meets the tolerance."""
        return self.tol * self.scale(lam)

    def rounding(self, lam: SupportsAbs[Scalar]) -> Any:
        """The least error that is ever stated for λ."""
        return self.floor * self.rounding_scale(lam)

    def excess(self, error: AnyArray | float, lam: SupportsAbs[Scalar]) -> Any:
        """The error over the least that is worth aiming at."""
        return error / np.maximum(self.allowed(lam), 2 * self.rounding(lam))
