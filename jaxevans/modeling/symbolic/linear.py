"""Linear differential expressions, and their reduction to a first-order system.

Nothing here calls `simplify`, which can take minutes and undoes the forms that users choose for stability.
"""

import functools
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import sympy as sp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_SUM
from jaxevans.modeling.symbolic.formula import LAM, Formula, Table, X, is_extreme, number, solved_entry

# Coefficients by (unknown's index, order of derivative). The key None holds what multiplies no unknown.
# A condition pairs that key with a side, and so the type of the keys is left open.
Linear = dict[Any, sp.Expr]
K = TypeVar("K", bound=Hashable)

_LARGEST_SYMBOLIC = 3  # Larger blocks of coupled equations are solved numerically, since their cofactors grow fast.


class Nonlinear(Exception):
    """Holds the term at fault."""


def combine(*terms: tuple[sp.Expr | int, Linear]) -> Linear:
    """The sum of factor × form."""
    parts: dict[Hashable, list[sp.Expr]] = {}
    for factor, form in terms:
        for key, value in form.items():
            parts.setdefault(key, []).append(factor * value)
    sums = {key: sp.Add(*values) for key, values in parts.items()}
    return {key: value for key, value in sums.items() if not is_zero(value)}


def differentiate(form: Linear, times: int = 1) -> Linear:
    for _ in range(times):
        raised = {(key[0], key[1] + 1): value for key, value in form.items() if key is not None}
        form = combine((1, raised), (1, {key: value.diff(X) for key, value in form.items()}))
    return form


def linear(expr: sp.Expr, unknowns: Mapping[sp.Expr, Hashable]) -> Linear:
    """The coefficients of an expression in which `unknowns` maps each unknown to its key."""
    try:
        return _linear(expr, unknowns)
    except Nonlinear:
        return _linear(sp.expand(expr.doit()), unknowns)  # the nonlinear terms may cancel


def _linear(expr: sp.Expr, unknowns: Mapping[sp.Expr, Hashable]) -> Linear:
    if expr in unknowns:
        return {unknowns[expr]: sp.S.One}
    if not expr.has(*unknowns):
        return combine((1, {None: expr.doit()}))
    if expr.is_Add:
        return combine(*((1, _linear(term, unknowns)) for term in expr.args))
    if expr.is_Mul:
        factor, rest = expr.as_independent(*unknowns, as_Add=False)
        if not rest.is_Mul:
            return combine((factor.doit(), _linear(rest, unknowns)))
    if isinstance(expr, sp.Derivative) and set(expr.variables) == {X}:
        return differentiate(_linear(expr.expr, unknowns), int(expr.derivative_count))
    if isinstance(expr, sp.Piecewise) and not any(condition.has(*unknowns) for _, condition in expr.args):
        forms = [(_linear(branch, unknowns), condition) for branch, condition in expr.args]
        keys = dict.fromkeys(key for form, _ in forms for key in form)
        return {key: sp.Piecewise(*((form.get(key, 0), condition) for form, condition in forms)) for key in keys}
    raise Nonlinear(expr)


@functools.lru_cache(maxsize=4096)
def _generic(expr: sp.Expr) -> tuple[complex, float]:
    """The value at arbitrary arguments, and the size that it would have without cancellation.

    Each function counts as a variable of its own. Sampling in x instead would take a narrow bump for zero.
    """
    value: complex
    if expr.is_Add:
        value, size = map(sum, zip(*map(_generic, expr.args)))
        return (0.0, 0.0) if abs(value) <= ROUNDED_SUM * size < np.inf else (value, size)
    if expr.is_Mul:
        value = np.complex128(np.prod([_generic(factor)[0] for factor in expr.args]))
    elif expr.is_Pow and expr.exp.is_Integer:
        value = np.power(np.complex128(_generic(expr.base)[0]), int(expr.exp))
    elif expr.is_number and not is_extreme(expr):
        value = number(expr)
    else:
        value = np.exp(2j * np.pi * zlib.crc32(str(expr).encode()) / 2**32)
    return value, abs(value)


def is_zero(expr: sp.Expr) -> bool:
    """Whether the expression vanishes for all values of its symbols, by arithmetic alone."""
    return same(expr, sp.S.Zero)


def same(first: sp.Expr, second: sp.Expr) -> bool:
    with np.errstate(all="ignore"):
        (a, a_size), (b, b_size) = _generic(first), _generic(second)
        return bool(abs(a - b) <= ROUNDED_SUM * (a_size + b_size) < np.inf)


def pivots(forms: Sequence[Linear], keys: Sequence[K]) -> list[K | None]:
    """For each form its pivot among `keys`, the earliest possible, or None if it depends on the forms before it."""
    found: list[K | None] = []
    basis: list[tuple[int, np.ndarray, np.ndarray]] = []
    for form in forms:
        pairs = np.array([_generic(form.get(key, sp.S.Zero)) for key in keys], complex).reshape(-1, 2)
        row, size = pairs[:, 0], pairs[:, 1].real
        for column, other, other_size in basis:
            factor = row[column] / other[column]
            row, size = row - factor * other, size + abs(factor) * other_size
            row[abs(row) <= ROUNDED_SUM * size] = 0
        columns = np.flatnonzero(abs(row) > ROUNDED_SUM * size)
        found.append(keys[columns[0]] if len(columns) else None)
        if len(columns):
            basis.append((columns[0], row, size))
    return found


def table(forms: Sequence[Linear], keys: Sequence[Hashable]) -> Table:
    return tuple(tuple(form.get(key, sp.S.Zero) for key in keys) for form in forms)


@functools.lru_cache(maxsize=4096)
def _determinant(rows: Table) -> sp.Expr:
    """It is expanded by cofactors. SymPy's own multiplies all out, and elimination divides by what may vanish."""
    if not rows:
        return sp.S.One
    return sp.Add(*((-1) ** j * entry * _minor(rows, 0, j) for j, entry in enumerate(rows[0]) if entry != 0))


def _minor(rows: Table, i: int, j: int) -> sp.Expr:
    return _determinant(tuple(row[:j] + row[j + 1 :] for row in rows[:i] + rows[i + 1 :]))


def _blocks(forms: Sequence[Linear], keys: Sequence[Hashable]) -> list[tuple[list[Linear], list[Hashable]]]:
    """The smallest groups of equations and keys that can be solved one after another."""
    pattern = np.array([[key in form for key in keys] for form in forms], int)
    rows = maximum_bipartite_matching(csr_array(pattern), perm_type="row")
    groups = sp.Matrix(pattern[rows]).strongly_connected_components()
    return [([forms[rows[i]] for i in group], [keys[i] for i in group]) for group in groups]


def _is_constant(rows: Table) -> bool:
    return all(entry.is_number for row in rows for entry in row)


def solve(forms: Sequence[Linear], keys: Sequence[Hashable]) -> dict[Hashable, Linear]:
    """Solves `forms = 0` for `keys`, in terms of their other keys. The system must be square and regular."""
    solution: dict[Hashable, Linear] = {}
    for group, wanted in _blocks(forms, keys):
        lhs, size = table(group, wanted), len(wanted)
        rest = [
            combine(*((-value, solution.get(key, {key: sp.S.One})) for key, value in form.items() if key not in wanted))
            for form in group
        ]
        if size > _LARGEST_SYMBOLIC and _is_constant(lhs):
            inverse = sp.Matrix(np.linalg.inv([[number(entry) for entry in row] for row in lhs]))
        else:
            cofactors = [[(-1) ** (i + j) * _minor(lhs, j, i) for j in range(size)] for i in range(size)]
            inverse = sp.Matrix(cofactors) / _determinant(lhs)
        solution |= {key: combine(*zip(inverse.row(i), rest)) for i, key in enumerate(wanted)}
    return solution


def solved_formula(
    forms: Sequence[Linear], keys: Sequence[Hashable], rows: Sequence[Hashable], columns: Sequence[Hashable]
) -> Formula:
    """The matrix that gives `rows` from `columns`, where `forms = 0` determines `keys`."""
    blocks = [table(group, wanted) for group, wanted in _blocks(forms, keys)]
    lhs: Table = ()
    rhs: Table = ()
    if all(len(block) <= _LARGEST_SYMBOLIC or _is_constant(block) for block in blocks):
        solution = solve(forms, keys)
    else:
        used = [column for column in columns if any(column in form for form in forms)]
        solution = {key: {c: -solved_entry(i, j) for j, c in enumerate(used)} for i, key in enumerate(keys)}
        lhs, rhs = table(forms, keys), table(forms, used)
    return Formula(table([solution.get(row, {row: sp.S.One}) for row in rows], columns), lhs, rhs)


class Reduction:
    """Equations brought to a form that gives the highest derivative of each unknown from the lower ones."""

    def __init__(self, equations: Sequence[Linear], names: Sequence[str], labels: Sequence[str]) -> None:
        self.equations, self.names, self.labels = list(equations), names, labels
        self.constraints: list[str] = []  # the equations that turned out to lower the order
        while True:
            self.orders = [self._order(j) for j in range(len(names))]
            self.tops = list(enumerate(self.orders))
            found = pivots(self.equations, self.tops)
            if None not in found:
                break
            self._lower(found[: found.index(None)])
        self.components = [(j, k) for j, order in self.tops for k in range(order)]
        self._derivatives: dict[Hashable, Linear] = {}

    def name(self, key: tuple[int, int]) -> str:
        return self.names[key[0]] + ("'" * key[1] if key[1] < 5 else f"^({key[1]})")

    def _order(self, unknown: int) -> int:
        orders = [k for form in self.equations for j, k in form if j == unknown]
        if not orders:
            raise ProblemError(
                f"The equations do not determine {self.names[unknown]}: it appears in none of them, or cancels, so "
                "its highest derivative cannot be solved for. Check `unknowns` and the equations."
            )
        return max(orders)

    def _lower(self, keys: Sequence[Hashable]) -> None:
        """Uses an equation that says nothing new of the highest derivatives, such as continuity, to lower an order."""
        index = len(keys)
        constraint = self.equations[index]
        if any(top in constraint for top in self.tops):
            constraint = _substitute(constraint, solve(self.equations[:index], keys))
        constraint = {key: value for key, value in constraint.items() if key not in self.tops}
        if not constraint:
            raise ProblemError(
                f"The highest derivatives {', '.join(map(self.name, self.tops))} cannot be solved for: "
                f"{self.labels[index]} is empty, or follows from the others. Give independent equations."
            )
        # Closest to its unknown's order, so that no other order rises; then the safest to divide by.
        j, k = pivot = min(
            constraint,
            key=lambda key: (self.orders[key[0]] - key[1], constraint[key].has(LAM), constraint[key].has(X), -key[0]),
        )
        rules = solve([constraint], [pivot])
        for order in range(k, self.orders[j]):
            rules[j, order + 1] = _substitute(differentiate(rules[j, order]), rules)
        self.equations = [constraint if i == index else _substitute(e, rules) for i, e in enumerate(self.equations)]
        self.constraints.append(self.labels[index])

    def formula(self) -> Formula:
        """The matrix A of the first-order system."""
        return solved_formula(self.equations, self.tops, [(j, k + 1) for j, k in self.components], self.components)

    def reduce(self, form: Linear) -> Linear:
        """The same expression in the components of Y alone."""
        high = [key for key in form if key is not None and key[1] >= self.orders[key[0]]]
        return _substitute(form, {key: self._derivative(*key) for key in high})

    def _derivative(self, j: int, k: int) -> Linear:
        if not self._derivatives:
            self._derivatives = solve(self.equations, self.tops)
        if (j, k) not in self._derivatives:
            self._derivatives[j, k] = self.reduce(differentiate(self._derivative(j, k - 1)))
        return self._derivatives[j, k]


def _substitute(form: Linear, rules: Mapping[Hashable, Linear]) -> Linear:
    return combine(*((value, rules.get(key, {key: sp.S.One})) for key, value in form.items()))
