"""Taylor series of holomorphic matrices from samples on a circle, with a check of their accuracy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.linalg.lanes import square

_ACCURATE = 1e-14  # the last terms and the miss at the inner point, relative to the greatest term
_LEAST_RADIUS = 1e-2  # relative to max(1, |centre|)


class Disk(NamedTuple):
    """A disk that holds a batch of λ."""

    samples: Array  # where to sample: round the circle, and last a point inside, to test the series at
    powers: Array  # (2 terms, lanes): of the batch in the disk's own coordinate, real parts and then imaginary

    @classmethod
    def around(cls, lam: Array, terms: int) -> "Disk":
        fixed = lax.stop_gradient(lam)
        centre = lax.complex(*((jnp.nanmin(part) + jnp.nanmax(part)) / 2 for part in (fixed.real, fixed.imag)))
        # Differentiating a series divides its rounding by the radius, which therefore has a floor.
        radius = jnp.maximum(jnp.nanmax(abs(fixed - centre)), _LEAST_RADIUS * jnp.maximum(1, abs(centre)))
        z = (lam - centre) / radius
        powers = lax.scan(lambda power, _: (power * z, power), jnp.ones_like(z), length=terms)[1]
        return cls(centre + radius * _points(terms), jnp.concatenate([powers.real, powers.imag]))

    def series(self, values: Array) -> tuple[Array, Array]:
        """From (..., n, n, samples) values, the (..., n, n, terms) coefficients and whether all can be trusted."""
        terms = len(self.powers) // 2
        points = _points(terms)
        transform = points[:-1, None].conj() ** np.arange(terms) / terms
        # The last column gives the miss at the inner point. A pole in the disk shows in the last two terms.
        weights = np.c_[np.r_[transform, np.zeros((1, terms))], np.r_[transform @ points[-1] ** np.arange(terms), -1]]
        result = values @ weights
        sizes = square(lax.stop_gradient(result))
        largest = sizes.max(-1)
        converged = (sizes[..., -3:].max(-1) <= _ACCURATE**2 * largest).all()
        # Rounding is relative to the largest values on the circle, which must not dwarf the rest.
        flat = (sizes[..., 1:].max((-1, -2, -3)) <= sizes[..., 0].max((-1, -2))).all()
        return result[..., :-1], converged & flat

    def evaluate(self, series: Array) -> Array:
        """(n, n, terms) coefficients to (n, n, lanes) values."""
        # One real product is quicker than a complex one.
        real, imag = series.real, series.imag
        both = jnp.stack([jnp.concatenate([real, -imag], -1), jnp.concatenate([imag, real], -1)]) @ self.powers
        return lax.complex(both[0], both[1])


def _points(terms: int) -> np.ndarray:
    return np.append(np.exp(2j * np.pi * np.arange(terms) / terms), 0.31 + 0.17j)
