"""The user's functions, traced once when a problem is built, and the compiled code that belongs to them."""

import collections
import hashlib
import itertools
import weakref
from collections.abc import Callable, Container, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxevans.errors import ProblemError
from jaxevans.problem.parameters import Params, unwrapped
from jaxevans.problem.snapshot import Snapshot
from jaxevans.tracing import is_traced

# The entry of p that holds the traced values which the functions close over, so that they act as parameters.
CLOSURE = "<closure>"

MOST_ORDER = 2000  # ten times that of a finely resolved strip, and one value of D would take an hour
_RECENT_PROGRAMS = 10  # whose code outlives their problems, so that a function which states one need not recompile
_LONG_SUM = 16  # terms. With that many, one sample is work enough to go without a batch.
_MOST_KERNELS = 64  # for one program
_CALLBACKS = {"pure_callback", "io_callback"}
_LIBRARY_CALLS = {"cholesky", "eig", "eigh", "ffi_call", "fft", "lu", "qr", "schur", "svd", "triangular_solve"}


def is_number(entry: Any) -> bool:
    return isinstance(entry, int | float | complex | np.number)


def require_order(matrix: Any) -> None:
    """Refuses an array or nested lists by size alone, before any copy is made."""
    order = len(matrix) if isinstance(matrix, list | tuple) else max(getattr(matrix, "shape", ()), default=0)
    if order > MOST_ORDER:
        raise ProblemError(f"The matrix has order {order}, and the limit is {MOST_ORDER}. Use a sparse eigensolver.")


def as_matrix(value: Any) -> Array:
    """A complex array from whatever a user's function returned."""
    template, slots, entries = _taken_apart(value)
    return _assembled(template, slots, entries)


def _taken_apart(value: Any) -> tuple[np.ndarray, np.ndarray, list[Array]]:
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
    parts: list[Any] = [np.zeros(0, complex)]
    for start, slot, entry in zip(np.r_[0, slots + 1], slots, entries):
        parts += [template.flat[start:slot], entry.astype(complex)[None]]
    parts.append(template.flat[slots.max(initial=-1) + 1 :])
    return jnp.concatenate([part for part in parts if len(part)] or parts).reshape(template.shape)


class Traced(NamedTuple):
    """One matrix-valued function of (x, λ, p)."""

    jaxpr: Jaxpr
    constants: tuple[Any, ...]  # arrays, or the places in p[CLOSURE] of those that are traced
    template: np.ndarray  # its literal entries, with zeros for the others
    slots: np.ndarray  # the flat places of the others

    def entries(self, x: Any, lam: Any, p: Params, evaluate: Callable[..., Any] = jax.core.eval_jaxpr) -> Any:
        constants = [p[CLOSURE][c] if isinstance(c, int) else c for c in self.constants]
        inputs: list[Any] = self.jaxpr.invars
        leaves = [x, lam, *jax.tree.leaves(_stated(p))]
        arguments = [jax.lax.convert_element_type(a, v.aval.dtype) for a, v in zip(leaves, inputs)]
        return evaluate(self.jaxpr, constants, *arguments)

    def assembled(self, entries: list[Array]) -> Array:
        return _assembled(self.template, self.slots, [jnp.asarray(entry) for entry in entries])

    def __call__(self, x: Any, lam: Any, p: Params) -> Array:
        return self.assembled(self.entries(x, lam, p))

    @property
    def has_long_sums(self) -> bool:
        """Whether it holds a product such as a quadrature, whose rounding differs between the lanes of a batch."""
        return _has_long_sums(self.jaxpr)

    @property
    def is_thread_safe(self) -> bool:
        """A callback may not be, and LAPACK and FFTs that run side by side can deadlock on XLA's threads."""
        return not _uses(self.jaxpr, _CALLBACKS | _LIBRARY_CALLS)

    def compact(self, x: Any, lam: Any, p: Params) -> Array:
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
            shape: Any = getattr(equation.invars[0].aval, "shape", ())
            if any(shape[axis] >= _LONG_SUM for axis in equation.params["dimension_numbers"][0][0]):
                return True
        if any(map(_has_long_sums, jaxprs_in_params(equation.params))):
            return True
    return False


def _uses(jaxpr: Jaxpr, primitives: Container[str]) -> bool:
    return any(
        equation.primitive.name in primitives
        or any(_uses(inner, primitives) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def with_closure(p: Params, closure: tuple[Any, ...]) -> Params:
    """A copy of p that holds the traced values which the functions close over, if there are any."""
    return p | ({CLOSURE: closure} if closure else {})


def _stated(p: Params) -> Params:
    return {name: value for name, value in p.items() if name != CLOSURE}


def _signature(p: Params) -> Hashable:
    leaves, structure = jax.tree.flatten(_stated(p))
    return structure, *((np.shape(a), np.dtype(getattr(a, "dtype", type(a)))) for a in leaves)


def _shapes(p: Params) -> Params:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), _stated(p))


def _digest(functions: Mapping[str, Traced]) -> bytes:
    return hashlib.sha256(b" ".join(_words([tuple(function) for function in functions.values()]))).digest()


def _words(item: Any) -> Iterator[bytes]:
    """All that a jaxpr computes, as bytes. Printing it would round its constants."""
    if isinstance(item, ClosedJaxpr) and not isinstance(item, Jaxpr):
        yield from _words((item.jaxpr, item.consts))
    elif isinstance(item, Jaxpr):
        places = {
            v: i for i, v in enumerate(itertools.chain(item.constvars, item.invars, *(e.outvars for e in item.eqns)))
        }
        for name, inputs, options in [
            *((e.primitive.name, e.invars, e.params) for e in item.eqns),
            ("", item.outvars, {}),
        ]:
            operands = [np.asarray(v.val) if isinstance(v, Literal) else places[v] for v in inputs]
            yield from _words((name, operands, list(options.items())))
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _words(part)
    elif isinstance(item, np.ndarray | jax.Array) and not is_traced(item):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        yield repr((item.shape, item.dtype)).encode()
        yield np.asarray(jax.random.key_data(item) if is_key else item).tobytes()
    elif isinstance(item, int | float | complex | str | np.dtype):
        yield repr(item).encode()


class Kernels:
    """The compiled code of one program.

    JAX keeps code for as long as the function that it was compiled from lives. Only problems and the list of recent
    programs hold this object, and nothing that JAX holds leads back to it, so the code goes when they do.
    """

    def __init__(self) -> None:
        self._functions: dict[Hashable, Callable[..., Any]] = {}

    def get(self, key: Hashable, function: Callable[..., Any]) -> Callable[..., Any]:
        """`jax.jit(function)`, or what was made for `key` before."""
        if key not in self._functions:
            if len(self._functions) >= _MOST_KERNELS:
                del self._functions[next(iter(self._functions))]
            self._functions[key] = jax.jit(function)
        return self._functions[key]


_living: weakref.WeakValueDictionary[Hashable, Kernels] = weakref.WeakValueDictionary()
_recent: collections.deque[Kernels] = collections.deque(maxlen=_RECENT_PROGRAMS)

Guard = Callable[[str], Any]  # a context for tracing the named function


class Program:
    """Named functions of (x, λ, p) as they are now. Equal to another if it has the same functions and meaning."""

    def __init__(self, functions: Mapping[str, Callable[..., Any]], identity: Hashable, guard: Guard) -> None:
        self._functions, self._identity, self._guard = dict(functions), identity, guard
        self._versions: dict[Hashable, dict[str, Traced]] = {}
        self._kernels: Callable[[], Kernels | None] = lambda: None
        self._shapes: Params = {}
        self._digest = b""

    @property
    def _key(self) -> Hashable:
        return self._identity, self._digest

    def freeze(self, p: Params) -> tuple[Any, ...]:
        """Traces the functions for parameters like these. Returns the traced values that they close over."""
        self._shapes = _shapes(p)
        self._versions[_signature(p)], closure = self._trace(self._shapes)
        self._digest = _digest(self._versions[_signature(p)])
        # The digest cannot see what a callback computes, so such a program shares its code with no other.
        if any(_uses(function.jaxpr, _CALLBACKS) for function in self._versions[_signature(p)].values()):
            self._identity = object()
        return closure

    def _trace(self, shapes: Params) -> tuple[dict[str, Traced], tuple[Any, ...]]:
        closure: list[Any] = []

        def held(constant: Any) -> Any:
            if not is_traced(constant):
                return constant if isinstance(constant, jax.Array) else np.array(constant)
            closure.append(constant)
            return len(closure) - 1

        def traced(function: Callable[..., Any]) -> Traced:
            layout: list[np.ndarray] = []

            def entries(x: Array, lam: Array, p: Params) -> list[Array]:
                *layout[:], varying = _taken_apart(function(x, lam, unwrapped(p)))
                return varying

            closed = jax.make_jaxpr(entries)(np.float64(0), np.complex128(0), shapes)
            return Traced(closed.jaxpr, tuple(map(held, closed.consts)), *layout)

        version = {}
        for name, function in self._functions.items():
            # A trace keeps the mesh of devices that it was made under, and would then run under no other.
            with self._guard(name), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                version[name] = traced(function)
        return version, tuple(closure)

    def functions(self, p: Params) -> dict[str, Traced]:
        if (signature := _signature(p)) not in self._versions:
            # A snapshot does not reach into objects or other modules.
            if _digest(self._trace(self._shapes)[0]) != self._digest:
                raise ProblemError(
                    "Parameters of a new shape or type need the functions to be traced again, but something that they "
                    "read has changed since the problem was built. State the problem again."
                )
            self._versions[signature] = self._trace(_shapes(p))[0]
        return self._versions[signature]

    @property
    def kernels(self) -> Kernels:
        if (kernels := self._kernels()) is None:
            kernels = _living.setdefault(self._key, Kernels())
            self._kernels = weakref.ref(kernels)
            if kernels in _recent:
                _recent.remove(kernels)
            _recent.append(kernels)
        return kernels

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def of_lambda(function: Callable[..., Any]) -> Callable[..., Any]:
    """A snapshot of a function of (λ, p), as one of (x, λ, p)."""
    held = Snapshot(function)
    return lambda x, lam, p: held(lam, p)
