"""A reaction–diffusion system in a moving frame: its wave equation and its linearization."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Params = dict[str, Any]
Given = Callable[[Params], Any] | tuple[float, ...]


def vector(value: Any) -> Array:
    """A flat array from a number, an array or a list of traced scalars."""
    parts = value if isinstance(value, list | tuple) else [value]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])


@dataclasses.dataclass(frozen=True)
class Equations:
    """`u_t = D u_xx + c u_x + f(u)`, with Y = (u, the derivatives of the components that diffuse). Hashable."""

    reaction: Callable[..., Any]
    given: tuple[Given, Given, Given]  # the diffusivities, the left state and the right state
    diffuses: tuple[bool, ...]
    fixed_speed: bool = False
    pulse: bool = False

    @property
    def m(self) -> int:
        return len(self.diffuses)

    @property
    def mobile(self) -> np.ndarray:
        return np.flatnonzero(self.diffuses)

    @property
    def n(self) -> int:
        return self.m + len(self.mobile)

    def _value(self, index: int, p: Params) -> Array:
        given = self.given[index]
        return jnp.broadcast_to(vector(given(p) if callable(given) else np.array(given)).astype(float), (self.m,))

    def diffusivities(self, p: Params) -> Array:
        return self._value(0, p)

    def states(self, p: Params) -> Array:
        """(2, m): u at the left and at the right."""
        return jnp.stack([self._value(1, p), self._value(2, p)])

    def rest(self, p: Params) -> Array:
        """(2, n): Y at the left and at the right."""
        return jnp.pad(self.states(p), ((0, 0), (0, self.n - self.m)))

    def source(self, u: Array, p: Params) -> Array:
        return vector(self.reaction(u, p)).astype(float)

    def jacobian(self, u: Array, p: Params) -> Array:
        return jax.jacfwd(self.source)(u, p)

    def slope(self, y: Array, speed: Array, p: Params, forcing: Any = 0.0) -> Array:
        """Y′ along a steady wave, with `forcing` added to the reaction."""
        f, d = self.source(y[: self.m], p) + forcing, self.diffusivities(p)
        slopes = dict(zip(self.mobile, y[self.m :]))
        first = [slopes[i] if i in slopes else -f[i] / speed for i in range(self.m)]
        return jnp.stack(first + [-(f[i] + speed * slopes[i]) / d[i] for i in slopes])

    def matrix(self, u: Array, speed: Array, lam: Any, wavenumber: Any, p: Params) -> list[list[Any]]:
        """A for perturbations exp(λt + iky) of the state u, as lists that show its zeros."""
        jacobian, d = self.jacobian(u, p), self.diffusivities(p)
        a: list[list[Any]] = [[0] * self.n for _ in range(self.n)]
        rows = {int(i): self.m + place for place, i in enumerate(self.mobile)}
        for i in range(self.m):
            row, leading = (rows[i], d[i]) if i in rows else (i, speed)
            a[row][: self.m] = [-jacobian[i, j] / leading for j in range(self.m)]
            a[row][i] += lam / leading
            if i in rows:
                a[row][i] += wavenumber**2
                a[i][row], a[row][row] = 1, -speed / leading
        return a

    def far_matrices(self, speed: Array, p: Params) -> Array:
        """(2, n, n): A at λ = 0 at both ends."""
        return jax.vmap(lambda y: jax.jacfwd(self.slope)(y, speed, p))(self.rest(p))

    def growing(self, speed: Any) -> Any:
        """How many modes grow with x when λ is large and positive."""
        return len(self.mobile) + (speed > 0) * (self.m - len(self.mobile))

    def admissible(self, p: Params) -> Array:
        """Whether the diffusivities still have the signs that the first-order system was laid out for."""
        d = self.diffusivities(p)
        return jnp.where(np.array(self.diffuses), d > 0, d == 0).all()
