"""Names for the kinds of array in signatures. Each function's docstring gives the shapes."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array  # on a device, and possibly traced
HostArray: TypeAlias = np.ndarray  # on the host, and known
AnyArray: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = complex | np.number | np.bool_ | jax.Array | np.ndarray  # one number, known or traced
ArrayLike: TypeAlias = Scalar | list[Any] | tuple[Any, ...]  # what a user may pass for an array

PyTree: TypeAlias = Any  # nested containers of arrays, which no static type can describe
Params: TypeAlias = Mapping[str, PyTree]
ParamDict: TypeAlias = dict[str, PyTree]  # the `p` that a user's function receives

Rows: TypeAlias = list[list[Scalar]]  # a matrix as nested lists, in which a constant entry is a Python number

# The functions that state a problem.
MatrixFunction: TypeAlias = Callable[[Array, Array, ParamDict], ArrayLike]  # of x, λ and p
EndFunction: TypeAlias = Callable[[Array, ParamDict], ArrayLike]  # of λ and p, for an end or an interface
PrepareFunction: TypeAlias = Callable[[ParamDict], Params]
