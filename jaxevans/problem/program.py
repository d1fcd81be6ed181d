"""The user's functions, traced once when a problem is built, and the compiled code that belongs to them."""

import collections
import itertools
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxevans.arrays import (
    AnyArray,
    Array,
    ArrayLike,
    EndFunction,
    HostArray,
    MatrixFunction,
    ParamDict,
    Params,
    PyTree,
    Scalar,
)
from jaxevans.compiling import jit
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.problem import coefficients
from jaxevans.problem.parameters import unwrapped
from jaxevans.problem.prepared import Prepared, Restated, with_closure
from jaxevans.problem.snapshot import Snapshot
from jaxevans.tracing import is_traced, standing_in, untraced

MOST_ORDER = 2000  # This is ten times the order of a finely resolved strip, and one value of D would take an hour.
# The code of this many programs is kept with no problem to hold it, as is needed while one is being built.
_RECENT_PROGRAMS = 6
_LONG_SUM = 16  # With a sum of this many terms, one sample is work enough to go without a batch.
_MOST_KERNELS = 64  # One program keeps this many compiled functions, which bounds its memory.
CALLBACKS = {"pure_callback", "io_callback"}
_LIBRARY_CALLS = {"cholesky", "eig", "eigh", "ffi_call", "fft", "lu", "qr", "schur", "svd", "triangular_solve"}


def is_number(entry: object) -> bool:
    return isinstance(entry, int | float | complex | np.number)


def require_order(matrix: object) -> None:
    """Refuses an array or nested lists by size alone, before any copy is made."""
    order = len(matrix) if isinstance(matrix, list | tuple) else max(getattr(matrix, "shape", ()), default=0)
    if order > MOST_ORDER:
        raise ProblemError(f"The matrix has order {order}, and the limit is {MOST_ORDER}. Use a sparse eigensolver.")


def as_matrix(value: ArrayLike) -> Array:
    """A complex array from whatever a user's function returned."""
    template, slots, entries = _taken_apart(value)
    return _assembled(template, slots, entries)


def _taken_apart(value: ArrayLike) -> tuple[np.ndarray, np.ndarray, list[Array]]:
    """The literal entries of nested lists, the flat places of the others, and those. An array is one such entry."""
    require_order(value)
    if not isinstance(value, list | tuple) or not all(isinstance(row, list | tuple) for row in value):
        array = jnp.asarray(value, dtype=complex)
        return np.zeros(array.shape, complex), np.arange(array.size), [array]
    template = np.array([[entry if is_number(entry) else 0 for entry in row] for row in value], complex)
    varying = {i: entry for i, entry in enumerate(itertools.chain(*value)) if not is_number(entry)}
    return template, np.array(list(varying), int), [jnp.asarray(entry).reshape(()) for entry in varying.values()]


def _assembled(template: np.ndarray, slots: np.ndarray, entries: list[Array]) -> Array:
    if len(entries) == 1 and entries[0].ndim:
        return entries[0]
    # Each run of literals is one constant, which is quicker to trace and to run than an operation for each.
    parts: list[AnyArray] = [np.zeros(0, complex)]
    for start, slot, entry in zip(np.r_[0, slots + 1], slots, entries):
        parts += [template.flat[start:slot], entry.astype(complex)[None]]
    parts.append(template.flat[slots.max(initial=-1) + 1 :])
    return jnp.concatenate([part for part in parts if len(part)] or parts).reshape(template.shape)


class Traced(NamedTuple):
    """One matrix-valued function of (x, λ, p)."""

    jaxpr: Jaxpr
    constants: tuple[AnyArray | int, ...]  # arrays, or the places in `Prepared.closure` of those that are traced
    template: np.ndarray  # its literal entries, with zeros for the others
    slots: np.ndarray  # the flat places of the others

    def entries(
        self, x: Scalar, lam: Scalar, p: Params, evaluate: Callable[..., PyTree] = jax.core.eval_jaxpr
    ) -> PyTree:
        p = Prepared.of(p)
        constants = [p.closure[c] if isinstance(c, int) else c for c in self.constants]
        inputs: list[Any] = self.jaxpr.invars
        leaves = [x, lam, *jax.tree.leaves(p.arguments)]
        arguments = [jax.lax.convert_element_type(a, v.aval.dtype) for a, v in zip(leaves, inputs)]
        return evaluate(self.jaxpr, constants, *arguments)

    def assembled(self, entries: list[Array]) -> Array:
        return _assembled(self.template, self.slots, [jnp.asarray(entry) for entry in entries])

    def __call__(self, x: Scalar, lam: Scalar, p: Params) -> Array:
        return self.assembled(self.entries(x, lam, p))

    @property
    def has_long_sums(self) -> bool:
        """Whether it holds a product such as a quadrature, whose rounding differs between the lanes of a batch."""
        return _has_long_sums(self.jaxpr)

    @property
    def is_thread_safe(self) -> bool:
        """A callback may not be, and LAPACK and FFTs that run side by side can deadlock on XLA's threads."""
        return not uses(self.jaxpr.eqns, CALLBACKS | _LIBRARY_CALLS)

    @property
    def calls_back(self) -> bool:
        """Whether it runs Python code of the user's, which JAX cannot see into."""
        return uses(self.jaxpr.eqns, CALLBACKS)

    def compact(self, x: Scalar, lam: Scalar, p: Params) -> Array:
        """The entries that are not literal, as a vector."""
        parts = [jnp.asarray(entry, complex).ravel() for entry in self.entries(x, lam, p)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, complex)

    def expanded(self, compact: np.ndarray, literals: bool = True) -> np.ndarray:
        """Whole matrices from (..., entries) values on the host. A derivative has no `literals`."""
        shape = compact.shape[:-1] + self.template.shape
        if len(self.slots) == self.template.size:
            return np.array(compact).reshape(shape)
        whole = np.empty((*compact.shape[:-1], self.template.size), complex)
        whole[...] = self.template.ravel() if literals else 0
        whole[..., self.slots] = compact
        return whole.reshape(shape)


def _has_long_sums(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            shape: tuple[int, ...] = getattr(equation.invars[0].aval, "shape", ())
            if any(shape[axis] >= _LONG_SUM for axis in equation.params["dimension_numbers"][0][0]):
                return True
        if any(map(_has_long_sums, jaxprs_in_params(equation.params))):
            return True
    return False


def uses(equations: Iterable[JaxprEqn], primitives: Container[str]) -> bool:
    """Whether any of these operations, or of those inside them, has one of these names."""
    return any(
        equation.primitive.name in primitives
        or any(uses(inner.eqns, primitives) for inner in jaxprs_in_params(equation.params))
        for equation in equations
    )


def _shapes(p: Params) -> Params:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), Prepared.of(p).arguments)


def _signature(p: Params) -> Hashable:
    leaves, treedef = jax.tree.flatten(Prepared.of(p).arguments)
    return treedef, *((np.shape(a), np.dtype(getattr(a, "dtype", type(a)))) for a in leaves)


class Kernels:
    """The compiled code of one program.

    JAX keeps code for as long as the function that it was compiled from lives. Only problems and the list of recent
    programs hold this object, and nothing that JAX holds leads back to it, so the code goes when they do.
    """

    def __init__(self) -> None:
        self._functions: dict[Hashable, Callable[..., PyTree]] = {}

    def get(self, key: Hashable, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """`jax.jit(function)`, or what was made for `key` before."""
        if key not in self._functions:
            if len(self._functions) >= _MOST_KERNELS:
                del self._functions[next(iter(self._functions))]
            self._functions[key] = jit(function)
        return self._functions[key]


_recent: collections.deque[Kernels] = collections.deque(maxlen=_RECENT_PROGRAMS)

Guard = Callable[[str], AbstractContextManager[None]]  # a context for tracing the named function
Version = dict[str, Traced]


class Program:
    """Named functions of (x, λ, p), as they are now. Each problem that is built has its own.

    Compiled code is shared only by the problems that hold the same object, as the copies from `with_params` do. No
    comparison could tell whether two programs compute the same: a function may read any object, and have branches or
    rules for derivatives that have not been traced yet.
    """

    def __init__(
        self, functions: Mapping[str, MatrixFunction], guard: Guard, probes: tuple[HostArray, complex]
    ) -> None:
        """`probes` are the x and the λ at which the functions are compared, if they must be traced again."""
        self._functions, self._guard, self._probes = dict(functions), guard, probes
        self._versions: dict[Hashable, Version] = {}
        self._kernels: Callable[[], Kernels | None] = lambda: None
        self._first = Prepared({})

    def freeze(self, p: Params) -> tuple[Array, ...]:
        """Traces the functions for parameters like these. Returns the traced values that they close over."""
        self._versions[_signature(p), float], closure = self._trace(p, float)
        self._first = standing_in(with_closure(Prepared.of(p).arguments, closure))
        return closure

    def continue_in_x(self, p: Params) -> bool:
        """Traces them for a complex x too, while the problem is being built. Returns whether they take one."""
        if any(function.calls_back for function in self.functions(p).values()):
            return False
        try:
            self._versions[_signature(p), complex] = self._trace(p, complex)[0]
        except Exception:  # a function that was written for a real x may raise anything
            return False
        return True

    def _trace(self, p: Params, x_type: type) -> tuple[Version, tuple[Array, ...]]:
        closure: list[Array] = []

        def held(constant: AnyArray) -> AnyArray | int:
            if not is_traced(constant):
                return constant if isinstance(constant, jax.Array) else np.array(constant)
            closure.append(cast(Array, constant))
            return len(closure) - 1

        def traced(function: MatrixFunction) -> Traced:
            layout: list[np.ndarray] = []

            def entries(x: Array, lam: Array, p: ParamDict) -> list[Array]:
                with coefficients.reading(p := unwrapped(p)):
                    *layout[:], varying = _taken_apart(function(x, lam, p))
                return varying

            closed = jax.make_jaxpr(entries)(np.zeros((), x_type)[()], np.complex128(0), _shapes(p))
            return Traced(closed.jaxpr, tuple(map(held, closed.consts)), *layout)

        version = {}
        for name, function in self._functions.items():
            # A trace keeps the mesh of devices that it was made under, and would then run under no other.
            with self._guard(name), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                version[name] = traced(function)
        return version, tuple(closure)

    def functions(self, p: Params, x_type: type = float) -> Version:
        """The functions for parameters of these shapes and types, and for a real or a complex x."""
        if (key := (_signature(p), x_type)) not in self._versions:
            if self._has_changed():
                raise ProblemError(
                    "Parameters of a new shape or type need the functions to be traced again, but something that they "
                    "read has changed since the problem was built. State the problem again."
                )
            self._versions[key] = self._trace(p, x_type)[0]
        return self._versions[key]

    def _has_changed(self) -> bool:
        """Whether a new trace gives other values than the first. A snapshot does not reach into objects or modules."""
        p, (x, lam) = self._first, self._probes
        old, (new, closure) = self._versions[_signature(p), float], self._trace(p, float)
        if len(closure) != len(p.closure) or any(old[name].template.shape != new[name].template.shape for name in old):
            return True

        def values(p: Prepared, x: Array) -> list[Array]:
            return [jnp.stack([old[name](x, lam, p), new[name](x, lam, p)]) for name in old]

        with untraced():
            samples = jax.device_get(jax.jit(lambda p: jax.lax.map(lambda x: values(p, x), x))(p))
        return not all(np.allclose(a[:, 0], a[:, 1], ROUNDED_VALUE, 0, equal_nan=True) for a in samples)

    @property
    def kernels(self) -> Kernels:
        if (kernels := self._kernels()) is None:
            _recent.append(kernels := Kernels())
            self._kernels = weakref.ref(kernels)
        return kernels


def given_to(function: Callable[..., Any], p: Params) -> Params:
    """p in the form that this function takes."""
    return p if isinstance(function, Restated) else dict(p)


def of_x(function: MatrixFunction) -> MatrixFunction:
    """A snapshot of a function of (x, λ, p)."""
    held = Snapshot(function)
    return lambda x, lam, p: held(x, lam, given_to(function, p))


def of_lambda(function: EndFunction) -> MatrixFunction:
    """A snapshot of a function of (λ, p), as one of (x, λ, p)."""
    held = Snapshot(function)
    return lambda x, lam, p: held(lam, given_to(function, p))
