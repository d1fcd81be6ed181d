"""The parameters that a driver varies, as one real vector x."""

from collections.abc import Callable, Sequence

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
        """The parameters that x stands for, by name."""
        return self._tree(self._split(x), self._leaves)

    def varied(self, x: np.ndarray) -> dict[str, PyTree]:
        """The same with None for each integer, as an optimizer needs."""
        return self._tree(self._split(x), [None] * len(self._leaves))

    def leaves(self, varied: Params) -> list[AnyArray]:
        """The leaves of a tree such as `varied` gives, in the order of x."""
        return jax.tree.leaves([varied[name] for name in self.names])

    def place(self, x: np.ndarray) -> str:
        values = self.params(x).items()
        return ", ".join(
            f"{name} = {v:.8g}" if isinstance(v, complex | float) else f"{name} = [...]" for name, v in values
        )

    def directions(self, x: np.ndarray) -> Directions:
        """The directions in which D is differentiated: λ first, and then each coordinate."""
        changes = [self._split(row) for row in np.eye(len(x))]
        return directions_along(self._problem, lambda free: self._tree(free, self._leaves), self._split(x), changes)


def directions_along(
    problem: Problem, params: Callable[[PyTree], Params], point: PyTree, changes: Sequence[PyTree]
) -> Directions:
    """The directions in which D is differentiated: λ first, and then each change of the point.

    `params` makes the parameters from the point. Only the leaves that they reach are moved.
    """

    def moved(point: PyTree) -> dict[int, AnyArray]:
        leaves = jax.tree.leaves(system_at(problem, params(point)))
        return {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf) and leaf.dtype.kind in "fc"}

    try:
        found = [jax.jvp(moved, (point,), (change,))[1] for change in changes]
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ProblemError(
            f"`prepare` cannot be differentiated in {list(params(point))}, because it passes them to NumPy, SciPy "
            "or math. Write it with jax.numpy, or give it a derivative with jax.custom_jvp."
        ) from error
    reached = {i: np.array([np.zeros_like(first), *(each[i] for each in found)]) for i, first in found[0].items()}
    return Directions(np.eye(1 + len(changes), dtype=complex)[0], reached)
