"""What collocation can use of the structure of A: which rows are constant, and its degree in λ."""

import jax
import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS
from jaxevans.linalg.lanes import SMALL
from jaxevans.linalg.series import Disk, taylor
from jaxevans.problem import System
from jaxevans.problem.system import MATRIX
from jaxevans.shooting.collocation import Gauss, free_rows, gauss
from jaxevans.shooting.long_steps import SERIES_FIT

_NUDGE = 1e-3  # Changing the parameters by this share shows which entries are zero only by chance.
_MOST_SAMPLED = 2**16  # The pattern is read from at most this many entries of A.


def fitted_stepper(system: System, nodes: HostArray, lam: complex, unit: float, stages: int) -> Gauss:
    """Collocation that solves only for the rows which vary on this mesh. Each step checks that the others do not."""
    function, n = system.functions[MATRIX], system.structure.n
    x = (nodes[:-1, None] + np.diff(nodes)[:, None] * gauss(3).points).ravel()
    x = x[:: 1 + len(x) * len(function.slots) // _MOST_SAMPLED]
    lams = lam + max(abs(lam), unit) * np.array([[0.013 + 0.021j], [-0.37 + 0.23j]])

    def pattern(system: System) -> tuple[HostArray, HostArray]:
        entries = system.sample_entries(x, lams)
        varies = ~(abs(entries - entries[0, 0]) <= 4 * EPS * abs(entries[0, 0])).all(axis=(0, 1))
        return function.expanded(entries[0, 0]) != 0, np.isin(np.arange(n), function.slots[varies] // n)

    def nudged(leaf: HostArray) -> HostArray:
        if not jax.dtypes.issubdtype(getattr(leaf, "dtype", type(leaf)), np.inexact):
            return leaf
        return (leaf := np.asarray(leaf)) * (1 + _NUDGE) + _NUDGE * (not leaf.any())

    nonzero, varies = pattern(system)
    for version in [system.rough] * system.has_rough + [system] * bool(jax.tree.leaves(system)):
        if not varies[function.slots // n].all():  # otherwise only literal rows are left, and those are as they seem
            more = pattern(jax.tree.map(nudged, version))
            nonzero, varies = nonzero | more[0], varies | more[1]
    free, depth = free_rows(nonzero, varies)
    return Gauss(stages, free=tuple(free.tolist()), depth=depth)


def circle_sizes(n: int) -> tuple[int, ...]:
    """The numbers of samples round a disk to choose from. Each is a compilation. With more, two disks are cheaper."""
    return (2, 4, 32) if n <= SMALL else (2, 4, 12, 32)


def circle_size(system: System, x: HostArray, disk: Disk) -> int:
    """The fewest samples round the disk that give A at these x as a series, or 0 if none do."""
    for count in circle_sizes(system.structure.n):
        values = np.moveaxis(system.sample_entries(x, disk.samples(count)[:, None]), 0, -1)
        if (abs(taylor(values)[1]) <= SERIES_FIT * abs(values).max(axis=-1)).all():
            return count
    return 0
