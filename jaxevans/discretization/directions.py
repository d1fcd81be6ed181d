"""Samples of a problem's functions together with their derivatives along chosen directions."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxevans.devices import batch_size
from jaxevans.problem import System
from jaxevans.problem.system import paired

_CACHED_ENTRIES = 2**14


class Directions(NamedTuple):
    """d changes of λ and of p. Leaves of p that are left out have no derivative taken, and so cannot spoil one."""

    lam: np.ndarray  # (d,)
    p: dict[int, np.ndarray]  # (d, ...) for some leaves, by their place in `jax.tree.leaves(system.p)`


ALONG_LAMBDA = Directions(np.ones(1, complex), {})


def sample_changes(system: System, name: str, x: Any, lam: Any, directions: Directions, lanes: int) -> np.ndarray:
    """(1 + d, ..., entries): the named function's entries that are not literal, and then their changes."""
    form, function = system.form, system.functions[name]

    def changes(p: Any, directions: Directions, x: Array, lam: Array) -> Array:
        leaves, structure = jax.tree.flatten(p)

        def entries(lam: Array, moved: dict[int, Array]) -> Array:
            p = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return jax.vmap(System(form, p).functions[name].compact, (0, 0, None))(x, lam, p)

        def along(d: Directions) -> tuple[Array, Array]:
            moved = {i: jax.numpy.asarray(leaves[i], d.p[i].dtype) for i in d.p}
            return jax.jvp(entries, (lam, moved), (jax.numpy.full(lam.shape, d.lam), d.p))

        value, change = jax.vmap(along, out_axes=(None, 0))(directions)
        return jax.numpy.concatenate([value[None], change])

    lanes = batch_size(int(np.clip(_CACHED_ENTRIES // max(len(function.slots), 1), 2, lanes)))
    compiled = form.program.kernels.get((name, "changes"), changes)
    shape, *rows = paired(x, lam, lanes)
    parts = [compiled(system.p, directions, *pair) for pair in zip(*rows)]
    values = np.concatenate(parts, axis=1) if len(parts) > 1 else np.asarray(parts[0])
    return values[:, : math.prod(shape)].reshape(len(values), *shape, len(function.slots))
