"""Cutting the domain into pieces on which every coefficient is one smooth formula."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy.optimize import brentq

from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_SUM, ROUNDED_VALUE, TINY
from jaxevans.modeling.symbolic.formula import X, on_host
from jaxevans.modeling.symbolic.linear import same
from jaxevans.modeling.symbolic.reading import Vocabulary, sentence

_SWITCHES = (sp.Piecewise, sp.Heaviside, sp.sign, sp.Abs, sp.Min, sp.Max, sp.floor, sp.DiracDelta)
_MOST_PIECES = 100  # Coefficients that switch more often than this are periodic, and are better stated on one period.
# The grid also has points at these distances from a finite end, as parts of the piece.
_NEAR_ENDS = np.array([1e-9, 1e-7, 1e-5])
_CLEAR = 1e-9  # Within this relative distance of an end, a sign may already be that of the next piece.
_OFF_CENTRE = 0.4142  # Each point of the grid lies at this fraction of its cell, so that none is a round number.
_REACH = 9.0  # Towards an infinite end, the grid reaches out to the sinh of this.
# A switch is also sought at these distances from each centre, which cover any unit of x.
_ANY_UNITS = np.geomspace(1.1e-15, 1.1e15, 30 * 40)
_ROOT_ERROR = 1e-15  # A switch is located to this part of its bracket, or of its own size if that is greater.
_ROOT_ROUNDING = 2e-15  # If it lies within twice that error of a simple number, it is taken to be that number.


def grid(a: float, b: float, count: int = 4001) -> np.ndarray:
    """Ascending points strictly inside (a, b), which reach close to a finite end and far towards an infinite one."""
    if math.isfinite(b - a):
        return a + (b - a) * np.concatenate(
            [_NEAR_ENDS, (np.arange(count) + _OFF_CENTRE) / count, 1 - _NEAR_ENDS[::-1]]
        )
    if math.isinf(a) and math.isinf(b):
        return np.sinh(grid(-_REACH, _REACH, count))
    return a + np.sinh(grid(0.0, _REACH, count)) if math.isfinite(a) else b - np.sinh(grid(0.0, _REACH, count))[::-1]


def coincide(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=ROUNDED_SUM, abs_tol=TINY)


def end_at(words: Vocabulary, point: sp.Expr) -> int | None:
    """The side of the domain at which a point lies, or None if it is neither end."""
    for side, end in enumerate(words.ends):
        if same(point, end) if (point - end).free_symbols else coincide(words.place(point), words.interval[side]):
            return side
    return None


class _Cut(Exception):
    """Holds the points at which a piece must be cut."""


class Piece:
    """The stretch between two points, which may depend on the parameters."""

    def __init__(self, words: Vocabulary, start: sp.Expr, stop: sp.Expr) -> None:
        self.words, self.ends = words, (start, stop)
        self.interval = words.place(start), words.place(stop)
        self.grid = grid(*self.interval)
        self.signs: dict[sp.Expr, int] = {}  # what the choice of branches rests on

    def resolve(self, expr: sp.Basic) -> sp.Basic:
        """The expression with each switch in x replaced by the branch that holds here."""
        if not expr.has(X) or not (expr.has(*_SWITCHES) or expr.has(sp.Rel)):
            return expr
        if isinstance(expr, sp.Piecewise):
            return sp.Piecewise(*((self.resolve(branch), condition) for branch, condition in self.branches(expr)))
        if expr.is_Pow and isinstance(expr.base, sp.Abs) and expr.exp.is_even:
            inner = self.resolve(expr.base.args[0])
            return (inner * sp.conjugate(inner)) ** (expr.exp / 2)
        args = [self.resolve(arg) for arg in expr.args]
        if expr.is_Relational:
            return expr.func(self.sign(args[0] - args[1]), 0)
        if not isinstance(expr, _SWITCHES) or not any(arg.has(X) for arg in args):
            return sp.S.Zero if isinstance(expr, sp.DiracDelta) else expr.func(*args)
        first = args[0].doit()
        if isinstance(expr, sp.Min | sp.Max):
            wanted = 1 if isinstance(expr, sp.Max) else -1
            return functools.reduce(lambda a, b: a if self.sign(a - b) == wanted else b, args)
        if isinstance(expr, sp.floor):
            whole = math.floor(self._sample(first, self.grid[len(self.grid) // 2]))
            self.sign(first - whole), self.sign(first - whole - 1)
            return sp.Integer(whole)
        if isinstance(expr, sp.Abs):
            factor, rest = first.as_independent(X, as_Add=False)
            return abs(factor) * (self.sign(rest) * rest if self._is_real(rest) else sp.sqrt(rest * rest.conjugate()))
        sign = self.sign(first)
        return sp.S.Zero if isinstance(expr, sp.DiracDelta) else expr.func(sign, *args[1:])

    def resolve_at_end(self, expr: sp.Expr, side: int) -> sp.Expr:
        """`resolve` for an expression that may switch inside the piece, with the branches next to one end."""
        try:
            return self.resolve(expr)
        except _Cut as cut:
            ends = (cut.args[0][-1], self.ends[1]) if side else (self.ends[0], cut.args[0][0])
            return Piece(self.words, *ends).resolve_at_end(expr, side)

    def branches(self, expr: sp.Piecewise) -> list[tuple[sp.Expr, sp.Basic]]:
        """The branches that can hold on this piece. There are several only if the parameters choose between them."""
        found = []
        for branch, given in expr.args:
            if (condition := self.resolve(given)) is not sp.false:
                found.append((branch, condition))
            if condition is sp.true:
                break
        return found or [(sp.nan, sp.true)]

    def sign(self, expr: sp.Expr) -> int:
        """The one sign that the expression has here. If it has two, the piece is cut."""
        expr = expr.doit()
        if expr not in self.signs:
            if not self._is_real(expr):
                raise ProblemError(f"it needs the sign of {self.words.show(expr)}, which is not real.")
            x, values = self._scan(expr)
            if roots := self._roots(expr, x, values):
                raise _Cut(roots)
            if expr.free_symbols - {X} and not values.any():
                raise ProblemError(f"{self.words.show(expr)} has no sign at these values of the parameters.")
            self.signs[expr] = int(np.sign(np.sign(np.nan_to_num(values)).sum()))
        return self.signs[expr]

    def _is_real(self, expr: sp.Expr) -> bool:
        values = on_host(expr, self.words.values, self.grid)
        return not (abs(values.imag) > ROUNDED_SUM * abs(values)).any()

    def _sample(self, expr: sp.Expr, x: np.ndarray | float) -> np.ndarray:
        return on_host(expr, self.words.values, x).real

    def _scan(self, expr: sp.Expr) -> tuple[np.ndarray, np.ndarray]:
        """The x at which to look for a change of sign, and the expression's values there.

        They are the grid, and points at all distances from 0 and from each a for which the formula holds x - a.
        """
        shifts = [part for part in expr.atoms(sp.Add) if part.is_polynomial(X) and sp.degree(part, X) == 1]
        centres = [0.0, *(float(on_host(_candidates(part)[0], self.words.values).real) for part in shifts)]
        (a, b), more = self.interval, np.add.outer(centres, np.r_[-_ANY_UNITS, _ANY_UNITS]).ravel()
        clear = [abs(more - end) > _CLEAR * abs(end) for end in self.interval if math.isfinite(end)]
        x = np.union1d(self.grid, more[np.all([a < more, more < b, *clear], axis=0)])
        values, doubtful = self._sample(expr, x), ~np.isin(x, self.grid)
        given = {symbol: self.words.values[symbol.name] for symbol in expr.free_symbols - {X}}
        # At such extremes a change of sign may be rounding's, so SymPy confirms it.
        while True:
            signed = np.flatnonzero(abs(values) > 0)
            changes = np.flatnonzero(np.diff(np.sign(values[signed])))[:_MOST_PIECES]
            if not len(unsure := [i for i in signed[np.union1d(changes, changes + 1)] if doubtful[i]]):
                return x, values
            for i in unsure:
                exact = expr.evalf(subs=given | {X: x[i]})
                values[i], doubtful[i] = complex(exact).real if exact.is_number else 0, False

    def _roots(self, expr: sp.Expr, x: np.ndarray, values: np.ndarray) -> list[sp.Expr]:
        roots: dict[float, sp.Expr] = {}
        for root in _candidates(expr):
            value = complex(on_host(root, self.words.values))
            if not abs(value.imag) <= ROUNDED_VALUE * abs(value):
                continue
            met = [end for end, place in zip(self.ends, self.interval) if coincide(value.real, place)]
            if met and not same(root, met[0]) and (root - met[0]).free_symbols:
                raise ProblemError(
                    f"the points {self.words.show(root)} and {self.words.show(met[0])} coincide at these values of "
                    "the parameters, but not at others. Move them apart, or put the value in with .subs."
                )
            if not met and self.interval[0] < value.real < self.interval[1]:
                roots[value.real] = root
        if roots:  # any others are found in the smaller pieces
            return [roots[place] for place in sorted(roots)]
        signed = np.flatnonzero(abs(values) > 0)
        changes = np.flatnonzero(np.diff(np.sign(values[signed])))
        if len(changes) and expr.free_symbols != {X}:
            raise ProblemError(
                f"there is no formula for the points at which {self.words.show(expr)} changes sign. Write the "
                f"switch as {self.words.x} < a formula, or put the parameters' values in with .subs."
            )
        return [self._root(expr, *x[signed[i : i + 2]]) for i in changes[: _MOST_PIECES + 1]]

    def _root(self, expr: sp.Expr, a: float, b: float) -> sp.Expr:
        ends = self._sample(expr, np.array([a, b]))
        if ends[0] * np.sign(ends[1]) > 0:
            raise ProblemError(f"the sign of {self.words.show(expr)} is lost in rounding near {a:.3g}.")
        return _exact(brentq(lambda x: self._sample(expr, x), a, b, xtol=_ROOT_ERROR * (b - a), maxiter=500), b - a)


@functools.lru_cache(maxsize=256)
def _candidates(expr: sp.Expr) -> list[sp.Expr]:
    """Formulas for zeros. They follow the parameters, and tell apart zeros too close for a scan."""
    if not expr.has(X):
        return []
    if expr.is_polynomial(X):
        polynomial = sp.Poly(expr, X)
        if polynomial.degree() == 1:
            return [-expr.subs(X, 0) / expr.diff(X).subs(X, 0)]
        if expr.free_symbols == {X} and polynomial.degree() > 2:
            return [_exact(float(root)) for root in sp.Poly(sp.nfloat(expr, 30), X).real_roots()]
    elif expr.free_symbols == {X}:
        return []
    try:
        return [root for root in sp.solve(expr, X, rational=False, check=False) if not root.has(sp.LambertW, sp.RootOf)]
    except NotImplementedError:
        return []


def _exact(root: float, bracket: float = 0.0) -> sp.Expr:
    """A simple multiple of 1 or π if the root is one, so that formulas vanish there exactly."""
    for unit in (sp.S.One, sp.pi):
        guess = sp.Rational(Fraction(root / float(unit)).limit_denominator(1000)) * unit
        if math.isclose(guess, root, rel_tol=_ROOT_ROUNDING, abs_tol=_ROOT_ROUNDING * bracket):
            return guess
    return sp.Float(root)


def split(words: Vocabulary, equations: Sequence[tuple[str, sp.Expr]], cuts: Sequence[float]) -> list[Piece]:
    """The pieces from left to right, cut at `cuts` and wherever a coefficient switches."""
    points = [words.ends[0], *map(sp.Float, sorted(cuts)), words.ends[1]]
    pieces: list[Piece] = []
    while len(points) > 1:
        piece = Piece(words, *points[:2])
        try:
            for label, equation in equations:  # noqa: B007 (the handlers name it)
                piece.resolve(equation)
        except _Cut as cut:
            points[1:1] = cut.args[0]
            if len(pieces) + len(points) > _MOST_PIECES:
                raise ProblemError(
                    f"The coefficients of {label} switch at more than {_MOST_PIECES} points. For a periodic medium, "
                    "state one period with conditions that couple its ends."
                ) from None
        except ProblemError as error:
            raise ProblemError(f"{sentence(label)} cannot be cut into smooth pieces: {error}") from None
        else:
            pieces.append(piece)
            del points[0]
    return pieces
