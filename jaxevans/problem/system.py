"""A problem as the solvers see it: a hashable structure, and the values that its functions read."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.arrays import AnyArray, ArrayLike, Scalar
from jaxevans.devices import CACHED_ENTRIES, batch_size
from jaxevans.problem.conditions import Decay, Interface, Outgoing, Wall
from jaxevans.problem.prepared import Prepared
from jaxevans.problem.program import Program, Traced
from jaxevans.problem.program import as_matrix as as_matrix
from jaxevans.problem.snapshot import Snapshot
from jaxevans.tracing import is_traced

LEFT, RIGHT = 0, 1
SIDES = ("left", "right")
MATRIX = "matrix"  # This names A in a program. An end has its side's name, and a transfer its `transfer_name`.

# Beyond this order, code that names each entry of A takes too long to compile.
LARGEST_SPARSE = 10

Entries = Array | list[list[Array | None]]
Function = TypeVar("Function", bound=Callable[..., Any])


def transfer_name(index: int) -> str:
    return f"transfer {index}"


class Stretches(NamedTuple):
    """Maps the user's x to the t of the interval, where x = `offset + slope * t` between the `breaks` in t."""

    offset: np.ndarray
    slope: np.ndarray
    breaks: np.ndarray

    def __call__(self, x: AnyArray) -> AnyArray:
        xp: ModuleType = jnp if is_traced((x, self)) else np
        index = xp.searchsorted(self.offset[1:] + self.slope[1:] * self.breaks, x, side="right")
        return (x - xp.asarray(self.offset)[index]) / xp.asarray(self.slope)[index]


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that is static. The copies of a problem that have equal structures share compiled code."""

    matrix: Callable[..., Any] = dataclasses.field(compare=False)
    interval: tuple[float, float]
    ends: tuple[Decay | Wall, Decay | Wall]  # Regular too, but only in a structure that is `stated`
    anchor: complex
    interfaces: tuple[Interface, ...]
    prepare: Snapshot | None
    program: Program  # what the functions above computed when the problem was built
    n: int = 0
    k: int = 0  # the dimension of the subspace that meets the left condition
    settles: bool = True  # whether A reaches a limit quickly at each infinite end
    shown: int | None = None  # how many leading components of Y are the user's own, if not all
    guessed: bool = False  # whether k was counted with stand-ins for traced values
    length: float = dataclasses.field(default=1.0, compare=False)  # over which solutions change, within a factor of 2
    stated: "Structure | None" = dataclasses.field(default=None, compare=False)  # the user's own, if this restates it

    def width(self, side: int) -> int:
        return self.n - self.k if side == RIGHT else self.k

    @functools.cached_property
    def without_prepare(self) -> "Structure":
        """What compiled code depends on, since it is handed the results of `prepare`."""
        return dataclasses.replace(self, prepare=None)

    @property
    def open_sides(self) -> list[int]:
        return [side for side in (LEFT, RIGHT) if isinstance(self.ends[side], Decay)]

    @property
    def outgoing_sides(self) -> list[int]:
        """These have walls that stand for `Outgoing` ends."""
        return [side for side in (LEFT, RIGHT) if self.stated and isinstance(self.stated.ends[side], Outgoing)]

    @property
    def leaves_real_axis(self) -> bool:
        """Whether the path of integration arches over an apparent singularity, so that Y on it is not at a real x."""
        matrix = self.matrix if self.stated else None
        while matrix is not None and not hasattr(matrix, "poles"):
            matrix = getattr(matrix, "original", None)
        return matrix is not None

    @property
    def core(self) -> tuple[float, float]:
        """The span of the finite ends and interfaces, from which infinite ends are measured."""
        points = [x for x in (*self.interval, *(face.at for face in self.interfaces)) if math.isfinite(x)]
        return (min(points), max(points)) if points else (0.0, 0.0)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["p"], meta_fields=["structure"])
@dataclasses.dataclass(frozen=True)
class System:
    """`p` holds the parameters and what `prepare` made of them. The traced methods take scalars."""

    structure: Structure
    p: Prepared

    def __post_init__(self) -> None:
        if type(self.p) is dict:
            object.__setattr__(self, "p", Prepared.of(self.p))

    @functools.cached_property
    def functions(self) -> dict[str, Traced]:
        """Those that the user gave as functions, by name."""
        return self.structure.program.functions(self.p)

    @functools.cached_property
    def memo(self) -> dict[Hashable, Any]:
        """For what the host has found out about this system, and need not find again."""
        return {}

    @property
    def rough(self) -> "System":
        """The version that errors are measured against."""
        return System(self.structure, self.p | self.p.rough) if self.has_rough else self

    @property
    def has_rough(self) -> bool:
        """Whether `rough` is another system than this one."""
        return bool(self.p.rough)

    @property
    def altered(self) -> bool:
        """Whether `rough` differs so much that only its roots can be compared with this one's, and not its D."""
        return self.p.altered

    def matrix(self, x: Array, lam: Array) -> Array:
        return self.functions[MATRIX](x, lam, self.p)

    def entries(self, x: Array, lam: Array) -> Entries:
        """A as nested lists with None for each literal zero, if it is small and was given as lists."""
        function, n = self.functions[MATRIX], self.structure.n
        if len(function.slots) == n * n or n > LARGEST_SPARSE:
            return self.matrix(x, lam)
        varying = dict(zip(function.slots, function.entries(x, lam, self.p)))
        literals = [None if a == 0 else jnp.asarray(a if a.imag else a.real) for a in function.template.flat]
        flat = [jnp.asarray(varying[i]) if i in varying else literal for i, literal in enumerate(literals)]
        return [flat[i : i + n] for i in range(0, n * n, n)]

    def end_name(self, side: int) -> str:
        """The function that gives an end's matrix, unless that is constant."""
        own = SIDES[side] in self.functions or isinstance(self.structure.ends[side], Wall)
        return SIDES[side] if own else MATRIX

    def constant(self, name: str) -> np.ndarray:
        """A wall's rows or a transfer matrix that was given as numbers."""
        n = self.structure.n
        if name in SIDES:
            rows = cast(Wall, self.structure.ends[SIDES.index(name)]).rows
            return np.array(rows, complex) if rows else np.zeros((0, n), complex)
        transfer = self.structure.interfaces[int(name.split()[1])].transfer
        return np.eye(n, dtype=complex) if transfer is None else np.array(transfer, complex)

    def _traced(self, name: str, x: Scalar, lam: Array) -> Array:
        return self.functions[name](x, lam, self.p) if name in self.functions else jnp.asarray(self.constant(name))

    def limit(self, side: int, x: Array, lam: Array) -> Array:
        """The far-field matrix of a `Decay` end that is cut at x."""
        return self._traced(self.end_name(side), x, lam)

    def rows(self, side: int, lam: Array) -> Array:
        rows = self._traced(SIDES[side], 0.0, lam)
        return jnp.atleast_2d(rows) if rows.size else jnp.zeros((0, self.structure.n), complex)

    def transfer(self, index: int, lam: Array) -> Array:
        return self._traced(transfer_name(index), 0.0, lam)

    @property
    def position(self) -> Stretches | None:
        """Where the user's x lies on the interval. A matrix may stretch x, so that a parameter can move an end."""
        stretch = getattr((self.structure.stated or self.structure).matrix, "position", None)
        return stretch and stretch(self.p)

    def sample(self, x: ArrayLike, lam: ArrayLike) -> np.ndarray:
        """A on the host, with shape `broadcast(x, lam).shape + (n, n)`."""
        return self._on_host(MATRIX, x, lam)

    def sample_entries(self, x: ArrayLike, lam: ArrayLike, name: str = MATRIX) -> np.ndarray:
        """Just the entries that are not literal numbers, along one last axis."""
        structure, count = self.structure, len(self.functions[name].slots)
        # One size, so one compilation. An end is sampled at far fewer points than A.
        lanes = batch_size(int(np.clip(CACHED_ENTRIES // max(count, 1), 1, 2048 if name == MATRIX else 256)))
        x, lam = np.asarray(x, float), np.asarray(lam, complex)
        shape = np.broadcast(x, lam).shape

        def sampled(p: Prepared, x: Array, lam: Array) -> Array:
            function = System(structure, p).functions[name]
            if function.has_long_sums:  # one by one, an entry that does not depend on λ is the same at every λ
                return jax.lax.map(lambda pair: function.compact(pair[0], pair[1], p), (x, lam))
            return jax.vmap(function.compact, (0, 0, None))(x, lam, p)

        compiled = structure.program.kernels.get(name, sampled)
        parts = [compiled(self.p, *pair) for pair in zip(in_rows(x, lanes, shape), in_rows(lam, lanes, shape))]
        values = np.concatenate(parts) if len(parts) > 1 else np.asarray(parts[0])
        return values[: math.prod(shape)].reshape(*shape, count)

    def sample_end(self, side: int, x: ArrayLike, lam: ArrayLike) -> np.ndarray:
        """The far-field matrix or the wall's rows on the host, broadcast like `sample`."""
        return self._on_host(self.end_name(side), x, lam)

    def sample_transfer(self, index: int, lam: ArrayLike) -> np.ndarray:
        return self._on_host(transfer_name(index), 0.0, lam)

    def _on_host(self, name: str, x: ArrayLike, lam: ArrayLike) -> np.ndarray:
        shape = np.broadcast(x, lam).shape
        if name not in self.functions:
            return np.tile(self.constant(name), (*shape, 1, 1))
        function = self.functions[name]
        values = function.expanded(self.sample_entries(x, lam, name))
        return values.reshape(*shape, function.template.size // self.structure.n, self.structure.n)


def in_rows(a: np.ndarray, width: int, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The entries of `a`, broadcast to `shape`, in at least one row of that width, padded with copies of the last."""
    size = math.prod(shape := a.shape if shape is None else shape)
    padded = np.empty(max(-(-size // width), 1) * width, a.dtype)
    padded[:size].reshape(shape)[...] = a
    padded[size:] = padded[size - 1] if size else 0
    return padded.reshape(-1, width)


def kernel(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` for a function whose first argument is a `System`. Its code is freed with the problem's own."""

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)[1:]

        @functools.wraps(function)
        def call(system: System, *args: Any, **kwargs: Any) -> Any:
            arguments = dict(zip(names, args), **kwargs)
            fixed, structure = {name: arguments.pop(name) for name in static}, system.structure
            compiled = structure.program.kernels.get(
                (function, structure.without_prepare, *fixed.values()),
                lambda p, arguments: function(System(structure, p), **arguments, **fixed),
            )
            return compiled(system.p, arguments)

        return cast(Function, call)

    return decorate
