"""The parameters that a driver varies, as one real vector x."""

import jax
import numpy as np

from jaxevans.arrays import AnyArray, Params, PyTree
from jaxevans.errors import ProblemError
from jaxevans.planning.directions import Directions
from jaxevans.problem import Problem
from jaxevans.problem.statement import system_at
from jaxevans.tracing import is_traced


def is_real(leaf: AnyArray) -> bool:
    """Whether a leaf can vary. A problem keeps as integers only those that it needs as indices or counts."""
    return np.asarray(leaf).dtype.kind == "f"


class Coordinates:
    """The real leaves of the parameters `names`, end to end. Their integers stay as they are.

    A complex number counts as two: its real part, and then its imaginary part.
    """

    def __init__(self, problem: Problem, names: tuple[str, ...]) -> None:
        self.names, self._problem = names, problem
        self._leaves, self._structure = jax.tree.flatten([problem.params[name] for name in names])
        self._free = [i for i, leaf in enumerate(self._leaves) if np.asarray(leaf).dtype.kind in "fc"]
        parts = [np.ravel(self._leaves[i]).view(float) for i in self._free]
        self.origin, self._ends = np.concatenate(parts), np.cumsum([0, *map(len, parts)]).tolist()

    def _split(self, x: AnyArray) -> list[AnyArray]:
        def shaped(part: AnyArray, like: AnyArray) -> AnyArray:
            return (part[::2] + 1j * part[1::2] if np.iscomplexobj(like) else part).reshape(np.shape(like))[()]

        return [shaped(x[a:b], self._leaves[i]) for i, a, b in zip(self._free, self._ends, self._ends[1:])]

    def _tree(self, free: list[AnyArray], others: list[AnyArray | None]) -> dict[str, PyTree]:
        leaves = dict(enumerate(others)) | dict(zip(self._free, free))
        return dict(zip(self.names, jax.tree.unflatten(self._structure, list(leaves.values()))))

    def params(self, x: AnyArray) -> dict[str, PyTree]:
        return self._tree(self._split(x), self._leaves)

    def varied(self, x: np.ndarray) -> dict[str, PyTree]:
        """The same with None for each integer, as an optimizer needs."""
        return self._tree(self._split(x), [None] * len(self._leaves))

    def leaves(self, varied: Params) -> list[AnyArray]:
        """Those of such a tree, in the order of x."""
        return jax.tree.leaves([varied[name] for name in self.names])

    def place(self, x: np.ndarray) -> str:
        values = self.params(x).items()
        return ", ".join(
            f"{name} = {v:.8g}" if isinstance(v, complex | float) else f"{name} = [...]" for name, v in values
        )

    def directions(self, x: np.ndarray) -> Directions:
        """That of λ, and then of each coordinate. Only the leaves of the system that they reach are moved."""

        def moved(free: list[AnyArray]) -> dict[int, AnyArray]:
            leaves = jax.tree.leaves(system_at(self._problem, self._tree(free, self._leaves)))
            return {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf) and leaf.dtype.kind in "fc"}

        try:
            changes = [jax.jvp(moved, (self._split(x),), (self._split(row),))[1] for row in np.eye(len(x))]
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ProblemError(
                f"`prepare` cannot be differentiated in {list(self.names)}, because it passes them to NumPy, SciPy "
                "or math. Write it with jax.numpy, or give it a derivative with jax.custom_jvp."
            ) from error
        reached = {
            i: np.array([np.zeros_like(first), *(change[i] for change in changes)]) for i, first in changes[0].items()
        }
        return Directions(np.eye(1 + len(x), dtype=complex)[0], reached)
