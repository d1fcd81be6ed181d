"""A problem as the solvers see it: a hashable form, and the values that its functions read."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.problem.conditions import Decay, Interface, Wall

LEFT, RIGHT = 0, 1
SIDES = ("left", "right")

# Beyond this order, code that names each entry of A takes too long to compile.
_LARGEST_SPARSE = 10

Entries = Array | list[list[Array | None]]


@dataclasses.dataclass(frozen=True)
class Form:
    """All that is static. Problems of equal form share compiled code."""

    matrix: Callable[..., Any]
    interval: tuple[float, float]
    ends: tuple[Decay | Wall, Decay | Wall]
    anchor: complex
    interfaces: tuple[Interface, ...]
    prepare: Callable[..., Any] | None = None
    n: int = 0
    k: int = 0  # the dimension of the subspace that meets the left condition
    settles: bool = True  # whether A reaches a limit quickly at each infinite end
    shown: int | None = None  # how many leading components of Y are the user's own, if not all

    def width(self, side: int) -> int:
        return self.n - self.k if side == RIGHT else self.k

    @property
    def open_sides(self) -> list[int]:
        return [side for side in (LEFT, RIGHT) if isinstance(self.ends[side], Decay)]

    @property
    def core(self) -> tuple[float, float]:
        """The span of the finite ends and interfaces, from which infinite ends are measured."""
        points = [x for x in (*self.interval, *(face.at for face in self.interfaces)) if math.isfinite(x)]
        return (min(points), max(points)) if points else (0.0, 0.0)


def _is_number(entry: Any) -> bool:
    return isinstance(entry, int | float | complex | np.number)


def _scalar(entry: Any) -> Array:
    return jnp.asarray(entry).reshape(())


def as_matrix(value: Any) -> Array:
    """A complex array from whatever a user's function returned."""
    if not isinstance(value, list | tuple) or not all(isinstance(row, list | tuple) for row in value):
        return jnp.asarray(value, dtype=complex)
    shape = np.array([[0] * len(row) for row in value]).shape
    # Each run of literals is one constant, which is quicker to trace and to run than an operation for each.
    parts: list[Any] = [np.zeros(0, complex)]
    for literal, group in itertools.groupby(itertools.chain(*value), _is_number):
        run = list(group)
        parts += [np.array(run, complex)] if literal else [_scalar(entry).astype(complex)[None] for entry in run]
    return jnp.concatenate(parts).reshape(shape)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["p"], meta_fields=["form"])
@dataclasses.dataclass(frozen=True)
class System:
    """`p` holds the parameters and what `prepare` made of them. The traced methods take scalars."""

    form: Form
    p: dict[str, Any]

    def matrix(self, x: Array, lam: Array) -> Array:
        return as_matrix(self.form.matrix(x, lam, self.p))

    def entries(self, x: Array, lam: Array) -> Entries:
        """A as nested lists with None for each literal zero, if it is small and was given as lists."""
        value = self.form.matrix(x, lam, self.p)
        if not isinstance(value, list | tuple) or len(value) > _LARGEST_SPARSE:
            return as_matrix(value)
        return [[None if _is_number(entry) and entry == 0 else _scalar(entry) for entry in row] for row in value]

    def limit(self, side: int, x: Array, lam: Array) -> Array:
        """The far-field matrix of a `Decay` end that is cut at x."""
        end = self.form.ends[side]
        assert isinstance(end, Decay)
        return self.matrix(x, lam) if end.limit is None else as_matrix(end.limit(lam, self.p))

    def rows(self, side: int, lam: Array) -> Array:
        end = self.form.ends[side]
        assert isinstance(end, Wall)
        rows = as_matrix(end.rows(lam, self.p)) if callable(end.rows) else jnp.asarray(np.array(end.rows, complex))
        return jnp.atleast_2d(rows) if rows.size else jnp.zeros((0, self.form.n), complex)

    def transfer(self, index: int, lam: Array) -> Array:
        transfer = self.form.interfaces[index].transfer
        if transfer is None:
            return jnp.eye(self.form.n, dtype=complex)
        return as_matrix(transfer(lam, self.p)) if callable(transfer) else jnp.asarray(np.array(transfer, complex))

    def position(self, x: Any) -> Any:
        """Where the user's x lies on the interval. A matrix may stretch x, so that a parameter can move an end."""
        stretch = getattr(self.form.matrix, "position", None)
        return x if stretch is None else stretch(x, self.p)

    def sample(self, x: Any, lam: Any) -> np.ndarray:
        """A on the host, with shape `broadcast(x, lam).shape + (n, n)`."""
        return self._on_host("matrix", None, x, lam)

    def sample_end(self, side: int, x: Any, lam: Any) -> np.ndarray:
        """The far-field matrix or the wall's rows on the host, broadcast like `sample`."""
        end = self.form.ends[side]
        if isinstance(end, Decay):
            return self.sample(x, lam) if end.limit is None else self._on_host("limit", side, x, lam)
        return self._on_host("rows", side, x, lam)

    def sample_transfer(self, index: int, lam: Any) -> np.ndarray:
        return self._on_host("transfer", index, 0.0, lam)

    def _on_host(self, name: str, index: int | None, x: Any, lam: Any) -> np.ndarray:
        x, lam = np.broadcast_arrays(np.asarray(x, float), np.asarray(lam, complex))
        lanes = int(np.clip(2**16 // self.form.n**2, 4, 1024))  # one size, so one compilation
        xs, lams = (np.resize(a, (-(-x.size // lanes), lanes)) for a in (x, lam))
        # The sampled functions do not depend on what the checks go on to find out.
        system = System(dataclasses.replace(self.form, k=0, settles=True, shown=None), self.p)
        values = np.concatenate([_evaluate(system, name, index, *pair) for pair in zip(xs, lams)])
        return values[: x.size].reshape(x.shape + values.shape[1:])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _evaluate(system: System, name: str, index: int | None, x: Array, lam: Array) -> Array:
    def one(x: Array, lam: Array) -> Array:
        if index is None:
            return system.matrix(x, lam)
        return system.limit(index, x, lam) if name == "limit" else getattr(system, name)(index, lam)

    return jax.vmap(one)(x, lam)
