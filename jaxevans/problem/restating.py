"""What is shared by the ways of restating a problem, so that the solvers meet only `Wall` and `Decay` ends."""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray, Params, PyTree
from jaxevans.errors import ProblemError
from jaxevans.problem import coefficients
from jaxevans.problem.conditions import Interface
from jaxevans.problem.parameters import Fixed
from jaxevans.problem.prepared import Prepared, Restatement, Slot
from jaxevans.problem.snapshot import Snapshot
from jaxevans.tracing import eagerly, host_callback, is_traced, known

T = TypeVar("T")
Solution = Callable[[AnyArray], AnyArray]  # from (points,) positions to (points, n, m) values
Matrix = Callable[..., ArrayLike]  # `matrix(x, lam, p)`


class Restorer(Protocol):
    """Undoes the change of variables at one end, for an eigenfunction. Plain data, so that it can be kept."""

    def __call__(self, solution: Solution, adjoint: bool, x: AnyArray) -> AnyArray:
        """The values at x before the change, from a solution after it."""

    def factors(self, t: HostArray) -> HostArray:
        """The (points, n) factors that turn Y at t into Y before the change. They are 0 where Y should set no scale."""


class Statement(NamedTuple):
    matrix: Matrix
    interval: tuple[float, float]
    ends: Any  # a pair of `End`s, which are those of a `Structure` once every restatement has been applied
    interfaces: tuple[Interface, ...]
    prepare: Snapshot | None


def namespace(*arrays: PyTree) -> ModuleType:
    """`jax.numpy` if any of these is traced, and otherwise NumPy, which needs no compilation."""
    return jnp if is_traced(arrays) else np


def as_arrays(tree: T) -> T:
    """The tree with NumPy's integers for Python's, which `as_stated` would take for counts that must stay fixed."""
    return jax.tree.map(lambda leaf: np.int64(leaf) if type(leaf) is int else leaf, tree)


def as_stated(p: Params, earlier: Collection[Restatement], closure: tuple[Array, ...]) -> Prepared:
    """p as the functions were traced for it, when only these restatements had been applied."""
    p = Prepared.of(p)
    entries = jax.tree.map(lambda leaf: Fixed(leaf) if type(leaf) is int else leaf, p.entries)
    restated = {slot: value for slot, value in p.restated.items() if slot.restatement in earlier}
    return Prepared(entries, closure=p.closure or closure, restated=restated)


def for_end(restatement: Restatement, side: int, shared: PyTree, fine: PyTree, rough: PyTree) -> Prepared:
    """What was found at one end: the part that both versions of the problem share, and that of each version."""
    versioned = Slot(restatement, side, versioned=True)
    return Prepared(
        {}, Prepared({}, restated={versioned: rough}), restated={Slot(restatement, side): shared, versioned: fine}
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Extension:
    """A `prepare` that runs the `original` one, and then adds what `entries` gives."""

    original: Snapshot | None

    def entries(self, p: Prepared) -> Prepared:
        raise NotImplementedError

    def __call__(self, params: Params) -> Prepared:
        extra = as_arrays(Prepared.of(self.original(params) if self.original else {}))
        return extra | self.entries(params | extra)


@dataclasses.dataclass(frozen=True, eq=False)
class WithCoefficients(Extension):
    """Adds the entries that the coefficients of `problem.coefficients` asked for."""

    makers: dict[str, coefficients.Maker]

    def entries(self, p: Prepared) -> Prepared:
        with coefficients.reading(None):
            entries = {name: maker(dict(p)) for name, maker in self.makers.items()}
        return Prepared(entries, {coefficients.ROUGHNESS: np.int64(1)} if coefficients.ROUGHNESS in entries else {})


def own_prepare(prepare: Snapshot | None) -> Callable[..., Params] | None:
    """The user's function, from beneath all extensions."""
    inner = prepare and prepare.original
    return own_prepare(inner.original) if isinstance(inner, Extension) else inner


def with_own_prepare(prepare: Snapshot | None, own: Callable[..., Params]) -> Snapshot:
    """The same extensions, of another function."""
    if prepare and isinstance(inner := prepare.original, Extension):
        own = dataclasses.replace(inner, original=with_own_prepare(inner.original, own))
    return Snapshot(own)


def on_host(
    function: Callable[..., T], blank: Callable[..., T], sample: Callable[[PyTree], Iterable[AnyArray]], p: PyTree
) -> T:
    """`function(*sample(p))` in NumPy, without derivatives. Under `jit` and `vmap` a refusal becomes `blank`'s NaN."""
    with eagerly():
        if (values := known(p)) is not None:
            return function(*map(np.asarray, sample(values)))

    def guarded(*samples: AnyArray) -> T:
        try:
            return function(*map(np.asarray, samples))
        except (ProblemError, np.linalg.LinAlgError):
            return blank(*samples)

    samples = sample(jax.lax.stop_gradient(p))
    return host_callback(guarded, blank(*samples), *samples)


def restorers(matrix: Matrix, p: Params, lam: complex | None = None) -> list[Restorer]:
    """The restorers that lead from this matrix's variables to the user's, for a mode at λ. The user's come first."""
    return matrix.restorers(p, lam) if hasattr(matrix, "restorers") else []
