"""Evaluating a user's function at x = end + offset, where the offset may be far below the rounding of x.

1 - x² near 1 and 1 - exp(-x) near 0 lose all their digits. So each value is also followed as its value at the end plus
a change, which has a formula free of cancellation. Where the value at the end is zero, the change stands for the value.
Only what leads to such a place is followed, so most functions are evaluated just as they were written.

Large terms may cancel too, as in λ - m²/x² + 1/x² for m = 1. So a sum takes its terms in λ last, and the others count
as zero where they leave only rounding.

This walks through a jaxpr, whose form may change between releases of JAX. So it is tried once at each end, and compared
with JAX's own evaluation. If it fails or differs, the function is evaluated just as it was written. A formula that
cancels then shows no clean power of the distance, and the end is refused.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxevans.arrays import Array
from jaxevans.linalg.floats import EPS
from jaxevans.problem.program import CALLBACKS, uses

_CANCELLED = 8 * EPS  # relative to its terms, a result that is zero but for a few roundings
_ZEROS = ("add", "sub", "sin", "cos", "log")  # the operations that can give such a result
_NEED_A_BASE = ("log", "pow", "sqrt", "rsqrt", "cbrt")  # whose formulas divide by the argument at the end
_LINEAR = {"add", "sub", "neg", "real", "imag", "complex", "conj", "copy", "convert_element_type", "stop_gradient"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice", "gather", "concatenate"}
_LINEAR |= {"stack", "select_n"}
_SCALING = {"neg", "mul", "real", "imag", "convert_element_type"}  # which act on a sum term by term
_NO_DERIVATIVE = {*CALLBACKS, "custom_vjp_call", "custom_vjp_call_jaxpr"}  # in forward mode
_AGREES = 1e-3  # how well the plain formula must agree at the probe, where it may have lost many digits by cancellation
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # the two Gauss points of (0, 1)


class Marks(NamedTuple):
    """The operations, by their order of execution, that need care at one end."""

    cancelling: frozenset[int] = frozenset()
    singular: frozenset[int] = frozenset()  # these have no value at the end to measure a change from


class _Parts(NamedTuple):
    value: Array
    base: Any  # at the end itself: a number or an array
    change: Array  # value - base


class _Value(NamedTuple):
    value: Any  # a literal number or an array
    parts: tuple[Callable[[], _Parts], ...] = ()  # for each end, computed when asked. Empty unless it varies with x
    in_lambda: bool = False
    terms: "tuple[_Value, _Value] | None" = None  # if it is a sum: the part without λ, and the part with it


def _power(out: Array, u: _Parts, exponent: float) -> Array:
    return out * jnp.expm1(exponent * jnp.log1p(u.change / u.base))


def _real_power(value: Array, base: Array, u: _Parts, v: _Parts) -> Array:
    moved = jnp.log(u.base) * v.change if _is_inexact(v.value) else 0
    return base * jnp.expm1(v.value * jnp.log1p(u.change / u.base) + moved)


def _integer_power(value: Array, base: Array, u: _Parts, y: int) -> Array:
    change = u.change * sum(u.value**j * u.base ** (abs(y) - 1 - j) for j in range(abs(y)))
    return change if y >= 0 else -change * value * base


def _middle(function: Callable[..., Array], half: Callable[..., Array], u: _Parts) -> Array:
    return 2 * function(u.base + u.change / 2) * half(u.change / 2)


# The change in a result, from its value, its base and the parts of the arguments.
_CHANGES: dict[str, Callable[..., Array]] = {
    "mul": lambda value, base, u, v: u.change * v.value + u.base * v.change,
    "div": lambda value, base, u, v: (u.change - base * v.change) / v.value,
    "square": lambda value, base, u: u.change * (u.value + u.base),
    "sqrt": lambda value, base, u: u.change / (value + base),
    "rsqrt": lambda value, base, u: _power(base, u, -1 / 2),
    "cbrt": lambda value, base, u: _power(base, u, 1 / 3),
    "exp": lambda value, base, u: base * jnp.expm1(u.change),
    "expm1": lambda value, base, u: (base + 1) * jnp.expm1(u.change),
    "log": lambda value, base, u: jnp.log1p(u.change / u.base),
    "sin": lambda value, base, u: _middle(jnp.cos, jnp.sin, u),
    "cos": lambda value, base, u: -_middle(jnp.sin, jnp.sin, u),
    "sinh": lambda value, base, u: _middle(jnp.cosh, jnp.sinh, u),
    "cosh": lambda value, base, u: _middle(jnp.sinh, jnp.sinh, u),
    "tanh": lambda value, base, u: jnp.tanh(u.change) * (1 - value * base),
    "pow": _real_power,
}
# Real functions in terms of those above, so that their poles and kinks are followed too.
_REWRITTEN: dict[str, Callable[..., Array]] = {
    "tan": lambda u: jnp.sin(u) / jnp.cos(u),
    "acos": lambda u: jnp.arctan2(jnp.sqrt((1 - u) * (1 + u)), u),
    "asin": lambda u: jnp.arctan2(u, jnp.sqrt((1 - u) * (1 + u))),
    "atanh": lambda u: jnp.arcsinh(u / jnp.sqrt((1 - u) * (1 + u))),
    "acosh": lambda u: jnp.arcsinh(jnp.sqrt((u - 1) * (u + 1))),
    "log1p": lambda u: 2 * jnp.arcsinh(u / (2 * jnp.sqrt(1 + u))),
    "abs": lambda u: jnp.where(u < 0, -u, u),
    "max": lambda u, v: jnp.where(u < v, v, u),
    "min": lambda u, v: jnp.where(u > v, v, u),
}


def _applied(eqn: JaxprEqn, arguments: Sequence[Array]) -> list[Array]:
    bound: Any = eqn.primitive.get_bind_params(eqn.params)
    functions, options = bound if isinstance(bound, tuple) else ((), bound)  # it differs between releases of JAX
    result = eqn.primitive.bind(*functions, *arguments, **options)
    return result if eqn.primitive.multiple_results else [result]


def _is_inexact(value: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _split(operand: _Value, end: int) -> _Parts:
    if operand.parts:
        return operand.parts[end]()
    value = operand.value
    return _Parts(value, value, jnp.zeros_like(value) if _is_inexact(value) else value)


def _terms(u: _Value) -> tuple[_Value | None, _Value | None]:
    return u.terms or ((None, u) if u.in_lambda else (u, None))


def _has_a_formula(name: str) -> bool:
    return name in _LINEAR or name in _CHANGES or name == "integer_pow"


def _integrated(eqn: JaxprEqn, output: int, operands: list[_Parts]) -> Array:
    """The change in any operation, as the integral of its derivative."""
    moving = [i for i, operand in enumerate(operands) if operand.base is not operand.value]

    def along(t: Array) -> Array:
        arguments = [u.base + t * u.change if i in moving else u.value for i, u in enumerate(operands)]
        return _applied(eqn, arguments)[output]

    first, second = (jax.jvp(along, (t,), (np.float64(0.5),))[1] for t in _GAUSS)
    return first + second


class _Interpreter:
    """For each of `ends`, its place, whether x is close to it, and x less the place.

    Without `marks`, values are known, and it finds them.
    """

    def __init__(
        self, ends: Sequence[tuple[float, bool | Array, float | Array]], marks: Sequence[Marks] | None
    ) -> None:
        self.ends, self.searching, self.count = ends, marks is None, itertools.count()
        self.marks = list(marks or [Marks()] * len(ends))

    def start(self, jaxpr: Jaxpr, constants: Sequence[Array], x: Any, others: Sequence[Array]) -> list[Array]:
        parts = [functools.partial(_Parts, x, np.float64(at), jnp.where(near, d, 0.0)) for at, near, d in self.ends]
        arguments = [_Value(x, tuple(parts)), _Value(others[0], in_lambda=True), *map(_Value, others[1:])]
        return [out.value for out in self.run(jaxpr, constants, arguments)]

    def run(self, jaxpr: Jaxpr, constants: Sequence[Array], arguments: Sequence[_Value]) -> list[_Value]:
        values = dict(zip(jaxpr.constvars, map(_Value, constants))) | dict(zip(jaxpr.invars, arguments))

        def read(atom: Var | Literal) -> _Value:
            return _Value(atom.val) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self._equation(eqn, [read(atom) for atom in eqn.invars])))
        return [read(atom) for atom in jaxpr.outvars]

    def _call(self, function: Callable[..., Array], *operands: _Value) -> _Value:
        closed = jax.make_jaxpr(function)(*(operand.value for operand in operands))
        return self.run(closed.jaxpr, closed.consts, operands)[0]

    def _equation(self, eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, varying = eqn.primitive.name, [operand.in_lambda for operand in operands]
        if name in ("jit", "pjit") and any(operand.parts or operand.in_lambda for operand in operands):
            return self.run(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, operands)
        if not any(varying):
            return self._operation(eqn, operands)
        scalar = all(np.ndim(operand.value) == 0 for operand in operands)
        if name in ("add", "sub") and scalar:
            return [self._sum(operands[0], operands[1] if name == "add" else self._call(jax.lax.neg, operands[1]))]
        results = [result._replace(in_lambda=True) for result in self._operation(eqn, operands)]
        which = varying.index(True)
        scales = name in _SCALING or (name == "div" and which == 0)
        if scales and scalar and sum(varying) == 1 and (terms := operands[which].terms):
            halves = [[*operands[:which], term, *operands[which + 1 :]] for term in terms]
        elif name == "complex" and scalar and any(u.terms or not u.in_lambda for u in operands):
            # Recent releases of JAX add a real number to a complex one part by part.
            halves = [[term or _Value(np.float64(0)) for term in half] for half in zip(*map(_terms, operands))]
        else:
            return results
        free, rest = (self._operation(eqn, half)[0] for half in halves)
        return [results[0]._replace(terms=(free, rest._replace(in_lambda=True)))]

    def _sum(self, first: _Value, second: _Value) -> _Value:
        def added(*terms: _Value | None) -> Any:
            present = [term for term in terms if term is not None]
            if len(present) < 2:
                return present[0] if present else None
            eqn = jax.make_jaxpr(jax.lax.add)(*(term.value for term in present)).eqns[-1]
            return self._operation(eqn, present)[0]._replace(in_lambda=present[1].in_lambda)

        free, rest = (added(*half) for half in zip(_terms(first), _terms(second)))
        return rest if free is None else added(free, rest)._replace(terms=(free, rest))

    def _operation(self, eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, plain = eqn.primitive.name, [operand.value for operand in operands]
        if not any(operand.parts for operand in operands):
            return [_Value(value) for value in _applied(eqn, plain)]
        if name in _REWRITTEN and not jnp.iscomplexobj(plain[0]) and (self.searching or any(map(any, self.marks))):
            return [self._call(_REWRITTEN[name], *operands)]
        return [
            self._followed(eqn, operands, output, value) if _is_inexact(value) else _Value(value)
            for output, value in enumerate(_applied(eqn, plain))
        ]

    def _followed(self, eqn: JaxprEqn, operands: list[_Value], output: int, plain: Array) -> _Value:
        index, name, ends = next(self.count), eqn.primitive.name, range(len(self.ends))
        # Without a derivative there is no formula for a change. The user's code is not called at the end either.
        opaque = uses([eqn], _NO_DERIVATIVE)

        @functools.cache
        def based(end: int) -> tuple[Array, list[_Parts]]:
            inputs = [_split(operand, end) for operand in operands]
            return _applied(eqn, [part.base for part in inputs])[output], inputs

        @functools.cache
        def changed(end: int) -> tuple[Array, float | Array]:
            """The change, and the size of what could cancel in the base."""
            base, inputs = based(end)
            size = 1.0 if name == "log" else sum(abs(u.base) for u in inputs) if name in _ZEROS else 0.0
            if name in _LINEAR:
                return _applied(eqn, [u.change for u in inputs])[0], size
            if name == "integer_pow":
                return _integer_power(plain, base, inputs[0], eqn.params["y"]), size
            if name in _CHANGES:
                return _CHANGES[name](plain, base, *inputs), size
            change, (place, near, offset) = _integrated(eqn, output, inputs), self.ends[end]
            size = abs(change * place / jnp.where(near, offset, 1.0))
            agrees = abs(plain - base - change) <= 4 * _CANCELLED * (
                abs(base) + size
            )  # else the plain difference is better
            return jnp.where(agrees, change, plain - base), size

        def vanishes(end: int) -> Array:
            return abs(based(end)[0]) <= _CANCELLED * changed(end)[1]

        value = plain
        for end in ends:
            if self.searching and not opaque:
                marks, (base, inputs) = self.marks[end], based(end)
                if not np.isfinite(base).all() or (name in _NEED_A_BASE and not np.all(inputs[0].base)):
                    self.marks[end] = marks._replace(singular=marks.singular | {index})
                elif name in _ZEROS or not _has_a_formula(name):
                    size = changed(end)[1]
                    if np.any(vanishes(end) & (size > 0) & ~(np.abs(plain) > size / 2)):
                        self.marks[end] = marks._replace(cancelling=marks.cancelling | {index})
            if index in self.marks[end].cancelling:
                value = jnp.where(self.ends[end][1] & vanishes(end), changed(end)[0], value)

        large = name in ("add", "sub") and all(operand.parts and not operand.in_lambda for operand in operands)
        if large and not any(index in marks.cancelling for marks in self.marks):
            noise = abs(value) < _CANCELLED * abs(operands[0].value)
            value = value - jnp.where(noise, jax.lax.stop_gradient(value), 0)

        def parts(end: int) -> _Parts:
            if opaque or any(index in marked for marked in self.marks[end]):
                return _Parts(value, jnp.zeros_like(value), value)
            return _Parts(value, based(end)[0], changed(end)[0])

        return _Value(value, tuple(functools.partial(parts, end) for end in ends))


def marked(
    end: float, offset: float, jaxpr: Jaxpr, constants: Sequence[Array], _: Array, *others: Array
) -> Marks | None:
    """The marks of a function of (x, λ, ...) at one end, or None if it cannot be followed. x can show the `offset`."""
    search, x = _Interpreter([(end, True, offset)], None), np.float64(end + offset)
    try:
        followed = search.start(jaxpr, constants, x, others)
    except Exception:  # what a change in JAX would raise cannot be known
        return None
    plain = jax.core.eval_jaxpr(jaxpr, constants, x, *others)
    size = max((np.nan_to_num(np.abs(value), posinf=0).max(initial=0) for value in plain), default=0)
    for pair in zip(followed, plain):
        if np.isfinite(pair[1]).all() and not np.allclose(*pair, rtol=_AGREES, atol=_CANCELLED * max(size, offset**-2)):
            return None
    return search.marks[0] if search.marks[0].cancelling else Marks()


def evaluated(
    ends: Sequence[tuple[float, Marks | None, bool | Array, float | Array]],
    jaxpr: Jaxpr,
    constants: Sequence[Array],
    x: Array,
    *others: Array,
) -> list[Array]:
    """As `eval_jaxpr`. Each of `ends` is its place, its marks, whether x is close to it, and x less the place."""
    if any(marks is None for _, marks, *_ in ends):
        return jax.core.eval_jaxpr(jaxpr, constants, x, *others)
    interpreter = _Interpreter([(place, near, d) for place, _, near, d in ends], [end[1] or Marks() for end in ends])
    return interpreter.start(jaxpr, constants, x, others)
