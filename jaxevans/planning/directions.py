"""Directions in λ and in the parameters, along which D is differentiated."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxevans.arrays import AnyArray, HostArray, PyTree
from jaxevans.problem import System
from jaxevans.shooting.stages import Dual

Tree = TypeVar("Tree")


class Directions(NamedTuple):
    """d changes of λ and of p. Leaves of p that are left out have no derivative taken, and so cannot spoil one."""

    lam: HostArray  # (d,)
    p: dict[int, HostArray]  # (d, ...) for some leaves, by their place in `jax.tree.leaves(system.p)`
    at: dict[int, HostArray] | None = None  # scalar leaves that have a value of their own for each λ

    def seeded(self, system: System, lam: AnyArray) -> tuple[System, Dual]:
        """The system and the (lanes,) λ, carrying these changes."""
        leaves = jax.tree.leaves(system)
        duals = {i: Dual(leaves[i] + np.zeros((), change.dtype), change) for i, change in self.p.items()}
        return with_leaves(system, duals), Dual(lam, np.repeat(self.lam[:, None] + 0j, len(lam), axis=1))

    def in_groups(self, size: int) -> list["Directions"]:
        """In groups of one size, so that they share compiled code. The last is padded with copies."""
        count = len(self.lam)
        groups = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        return [Directions(self.lam[group], {i: change[group] for i, change in self.p.items()}) for group in groups]


ALONG_LAMBDA = Directions(np.ones(1, complex), {})


def with_leaves(tree: Tree, new: Mapping[int, PyTree]) -> Tree:
    """`tree` with these in place of its leaves of the same numbers."""
    if not new:
        return tree
    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(treedef, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
