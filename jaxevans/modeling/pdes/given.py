"""Reading what is given beside a PDE: a guess or a profile, end states, and constants such as the speed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import sympy as sp

from jaxevans.arrays import HostArray, ParamDict, Params
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.modeling.arguments import Expression, PerField
from jaxevans.modeling.pdes.equations import FAR, on_points
from jaxevans.modeling.pdes.reading import Pde
from jaxevans.modeling.symbolic.formula import X
from jaxevans.modeling.symbolic.reading import listed
from jaxevans.modeling.waves.guesses import numerical_shape
from jaxevans.profiles.shapes import Shape

T = TypeVar("T")

_BEYOND = 20.0  # A formula has reached its limit this many times further out than it visibly changes.
_DISTANCES = np.geomspace(1e-15, 1e15, 400)  # A profile is inspected at these distances, which cover any unit of x.
_MOST_VARIATION = 0.99  # A profile visibly changes until it has made this share of its variation.
_REAL_FIELD = 1e-12  # An imaginary part this far below the field's size is rounding.
_DECAYED = 1e-3  # A guess that ends this far below its size is taken to decay.


class Known(NamedTuple):
    """A guess or a profile, in the user's own fields."""

    values: Callable[[HostArray], HostArray]  # complex (points, fields)
    formulas: list[sp.Expr] | None


def known_shape(pde: Pde, given: PerField, name: str, periodic: bool = False) -> Known:
    if shape := numerical_shape(given, name, len(pde.fields), periodic):
        return Known(shape, None)
    formulas = [pde.formula(part, f"`{name}`", of_x=True) for part in _one_each(pde, given, name)]
    return Known(on_points(formulas, X, pde.words.values), formulas)


def _one_each(pde: Pde, given: PerField, name: str) -> list[Expression]:
    if isinstance(given, dict) and set(given) == set(pde.fields):
        return [given[field] for field in pde.fields]
    parts = [given] if getattr(given, "ndim", 1) == 0 else listed(given)
    if len(parts) not in (1, len(pde.fields)):
        raise ProblemError(f"`{name}` must have one entry for each of {pde.fields}, but has {len(parts)}.")
    parts = [np.asarray(part).item() if hasattr(part, "dtype") else part for part in parts]
    return parts * (len(pde.fields) // len(parts))


def uniform_state(pde: Pde, given: PerField, name: str) -> list[sp.Expr]:
    """A formula in the parameters for each field."""
    if callable(given) and not isinstance(given, sp.Basic):  # of p, as for travelling_wave
        try:
            given = given({key: sp.Symbol(key) for key in pde.words.values})
        except (TypeError, KeyError) as error:
            raise ProblemError(
                f"{name}(p) is given SymPy symbols, and failed with {error!r}. Give formulas."
            ) from error
    return [pde.formula(part, f"`{name}`") for part in _one_each(pde, given, name)]


def limits_of_formulas(known: Known, formulas: list[sp.Expr], p: Params) -> tuple[list[list[sp.Expr]], float]:
    """The end states of a profile, as its formulas at ±`FAR`, and the value of that. They follow the parameters."""
    x = _DISTANCES
    u = np.concatenate([known.values(-x), known.values(x)], axis=1)
    changes = np.nan_to_num(abs(np.diff(u, axis=0)), posinf=0).max(axis=1)
    far = _BEYOND * x[np.argmax(np.cumsum(changes) >= _MOST_VARIATION * changes.sum())]

    def at_present_rate(call: sp.Expr) -> sp.Expr:  # so that FAR stays far, and nothing overflows
        rate = on_points([call.args[0].diff(X)], X, p)(np.zeros(1))[0, 0]
        return call.func(sp.sympify(rate if rate.imag else rate.real) * X + call.args[0].subs(X, 0))

    formulas = [
        f.replace(lambda e: e.is_Function and e.has(X) and not e.args[0].diff(X).has(X), at_present_rate)
        for f in formulas
    ]
    ends = on_points(formulas, X, p)(np.array([-far, far]))
    noise = ROUNDED_VALUE * np.nanmax(abs(u[x < far]).reshape(-1, len(formulas)), axis=0)
    left, right = (
        [
            f.xreplace({X: side * FAR}) if not abs(value) <= level else sp.S.Zero
            for f, value, level in zip(formulas, end, noise)
        ]
        for side, end in zip((-1, 1), ends)
    )
    return [left, right], far


def probes(pde: Pde, known: Known | None) -> HostArray:
    """The finite values (points, fields) of a shape from left to right, at every scale of x."""
    if known is None:
        return np.zeros((1, len(pde.fields)))
    (a, b), distances = pde.words.interval, _DISTANCES[::4]
    if np.isfinite(b - a):
        x = np.linspace(a, b, len(distances))
    else:
        x = (a if np.isfinite(a) else b if np.isfinite(b) else 0.0) + np.append(-distances[::-1], distances)
    values = known.values(x[(x >= a) & (x <= b)])
    finite = np.isfinite(values).all(axis=1)
    return values[finite] if finite.any() else np.zeros((1, len(pde.fields)))


def rough_limits(values: HostArray) -> list[list[sp.Expr]]:
    """The states at which the `probes` of a guess end."""
    ends = np.where(abs(values[[0, -1]]) > _DECAYED * abs(values).max(axis=0), values[[0, -1]], 0)
    return [[sp.sympify(complex(z) if z.imag else float(z.real)) for z in end] for end in ends]


def resolve_fields(pde: Pde, values: HostArray, states: Sequence[Sequence[sp.Expr]], far: float = 0.0) -> None:
    """Settles which fields are complex, from the `probes` of a shape and from the states."""
    samples = [on_points(state, FAR, pde.words.values)(np.array([far])) for state in states]
    both = np.nan_to_num(np.concatenate([values, *samples]), posinf=0, neginf=0)
    pde.resolve(abs(both.imag).max(axis=0) > _REAL_FIELD * abs(both).max(axis=0))


def real_parts(pde: Pde, values: Sequence[T], parts: Callable[[T], tuple[T, T]]) -> list[T]:
    return [part for value, both in zip(values, pde.complex) for part in parts(value)[: 1 + both]]


def real_shape(pde: Pde, known: Known) -> Shape:
    def shape(x: HostArray) -> HostArray:
        values = known.values(x)
        values[~np.isfinite(values)] = complex(np.nan, np.nan)
        columns: list[HostArray] = real_parts(pde, list(values.T), lambda u: (u.real, u.imag))
        return np.stack(columns, axis=1)

    return shape


def value_of(pde: Pde, formula: sp.Expr) -> complex:
    return on_points([formula], X, pde.words.values)(np.zeros(1))[0, 0]


def real_number(pde: Pde, given: Expression | None, name: str) -> sp.Expr | None:
    if given is None:
        return None
    formula = pde.formula(np.asarray(given).item() if getattr(given, "shape", None) == () else given, f"`{name}`")
    if (value := value_of(pde, formula)).imag or not np.isfinite(value):
        raise ProblemError(f"`{name}` must be real and finite, but is {value}.")
    return formula


def named(name: str, formula: sp.Expr, params: ParamDict) -> sp.Expr:
    """A number becomes the parameter `name`."""
    if formula.free_symbols:
        return formula
    if name in params and params[name] != float(formula):
        raise ProblemError(f"`{name}` is given twice, as {float(formula):g} and in `params` as {params[name]:g}.")
    params[name] = np.float64(formula)
    return sp.Symbol(name, real=True)


def parameter_names(formulas: Sequence[sp.Expr]) -> set[str]:
    """The names of the parameters in these formulas. A complex one stands there as its two parts."""
    names = {symbol.name for formula in formulas for symbol in formula.free_symbols}
    return {name[6:-1] if name.startswith(("<real ", "<imag ")) else name for name in names}
