"""Samples of a problem's functions together with their derivatives along chosen directions."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxevans.devices import batch_size
from jaxevans.problem import System
from jaxevans.problem.system import in_rows, paired

_CACHED_ENTRIES = 2**14


class Directions(NamedTuple):
    """d changes of λ and of p. Leaves of p that are left out have no derivative taken, and so cannot spoil one."""

    lam: np.ndarray  # (d,)
    p: dict[int, np.ndarray]  # (d, ...) for some leaves, by their place in `jax.tree.leaves(system.p)`
    # For plain long steps only: scalar leaves that have a value of their own for each λ.
    at: dict[int, np.ndarray] | None = None

    def of(self, index: Any) -> "Directions":
        """Those that go with `lam[index]`."""
        return self._replace(at={i: values[index] for i, values in self.at.items()}) if self.at else self


ALONG_LAMBDA = Directions(np.ones(1, complex), {})


def sample_changes(system: System, name: str, x: Any, lam: Any, directions: Directions, lanes: int) -> np.ndarray:
    """(1 + d, ..., entries): the named function's entries that are not literal, and then their changes."""
    form, function = system.form, system.functions[name]

    def changes(p: Any, directions: Directions, x: Array, lam: Array, own: dict[int, Array]) -> Array:
        leaves, structure = jax.tree.flatten(p)

        def entries(x: Array, lam: Array, moved: dict[int, Array]) -> Array:
            p = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return System(form, p).functions[name].compact(x, lam, p)

        def along(d: Directions, x: Array, lam: Array, own: dict[int, Array]) -> tuple[Array, Array]:
            moved = {i: jax.numpy.asarray(own.get(i, leaves[i]), d.p[i].dtype) for i in d.p}
            return jax.jvp(functools.partial(entries, x), (lam, moved), (jax.numpy.asarray(d.lam, complex), d.p))

        each = jax.vmap(jax.vmap(along, (None, 0, 0, 0)), (0, None, None, None), (None, 0))
        value, change = each(directions, x, lam, own)
        return jax.numpy.concatenate([value[None], change])

    lanes = batch_size(int(np.clip(_CACHED_ENTRIES // max(len(function.slots), 1), 2, lanes)))
    compiled = form.program.kernels.get((name, "changes"), changes)
    shape, *rows = paired(x, lam, lanes)
    own, shared = {i: in_rows(a, lanes, shape) for i, a in (directions.at or {}).items()}, directions._replace(at=None)
    parts = [compiled(system.p, shared, *pair, {i: own[i][j] for i in own}) for j, pair in enumerate(zip(*rows))]
    values = np.concatenate(parts, axis=1) if len(parts) > 1 else np.asarray(parts[0])
    return values[:, : math.prod(shape)].reshape(len(values), *shape, len(function.slots))
