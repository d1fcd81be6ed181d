"""A on the whole domain, from its formulas on the pieces.

Meshes are fixed, so where parameters move an end or a break point, each piece is stretched to keep the place that
it had when the problem was stated.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from jaxevans.arrays import Array, ParamDict, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_SUM
from jaxevans.modeling.arguments import Relations
from jaxevans.modeling.symbolic.assumptions import Assumption, enforced
from jaxevans.modeling.symbolic.energy import Energy, Source
from jaxevans.modeling.symbolic.formula import Formula, X, bind, gated, traced
from jaxevans.modeling.symbolic.pieces import Piece, grid
from jaxevans.problem.system import Stretches
from jaxevans.tracing import is_traced, known

_STRETCH = "<stretch>"


@dataclass(frozen=True)
class Layout:
    """A `prepare` that finds the stretch of each piece, and checks that its branches and all assumptions still hold."""

    points: tuple[sp.Expr, ...]
    places: tuple[float, ...]
    signs: tuple[tuple[int, sp.Expr, int], ...]  # a piece, an expression, and the sign that it must have there
    assumptions: tuple[Assumption, ...] = field(default=(), compare=False)  # they change no compiled code

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Layout":
        points = (pieces[0].ends[0], *(piece.ends[1] for piece in pieces))
        places = (pieces[0].interval[0], *(piece.interval[1] for piece in pieces))
        signs = tuple(
            (i, e, s) for i, piece in enumerate(pieces) for e, s in piece.signs.items() if e.free_symbols - {X}
        )
        return cls(points, places, signs, pieces[0].words.assumptions)

    def __call__(self, p: ParamDict) -> dict[str, Array]:
        guarded = enforced(self.assumptions, p)
        if not self.signs and not any(point.free_symbols for point in self.points):
            return guarded
        stretch = _compiled_stretch(self)(p | guarded)
        if (values := known(stretch)) is not None and np.isnan(values).any():
            names = {s.name for e in (*self.points, *(e for _, e, _ in self.signs)) for s in e.free_symbols - {X}}
            raise ProblemError(
                f"At these values of {', '.join(sorted(names))}, the ends and break points are no longer in the order "
                "that they had, or other branches hold between them. Call from_sympy again with the new values."
            )
        return guarded | {_STRETCH: stretch}


@functools.lru_cache(maxsize=16)  # as a static argument, each layout that was ever stated would keep its code
def _compiled_stretch(layout: Layout) -> Callable[..., Array]:
    return jax.jit(functools.partial(_stretch, layout))


def _stretch(layout: Layout, p: ParamDict) -> Array:
    """(pieces, 2): the user's x is `offset + slope * x`. NaN if the layout no longer holds."""
    points = [traced(point, bind(p)) for point in layout.points]
    valid, maps = [jnp.imag(point) == 0 for point in points], []
    for i, (a, b) in enumerate(zip(layout.places, layout.places[1:])):
        start, stop = jnp.real(points[i]), jnp.real(points[i + 1])
        slope = (stop - start) / (b - a) if math.isfinite(b - a) else 1.0
        maps.append((start - slope * a if math.isfinite(a) else stop - b if math.isfinite(b) else 0.0, slope))
        valid.append(jnp.asarray(slope > 0))
    for i, expr, sign in layout.signs:
        x = maps[i][0] + maps[i][1] * grid(layout.places[i], layout.places[i + 1], 1001)
        values = sign * traced(expr, bind(p, x))
        valid.append(~jnp.any((jnp.real(values) < 0) | (abs(jnp.imag(values)) > ROUNDED_SUM * jnp.abs(values))))
    return jnp.array(maps, dtype=float) * jnp.where(jnp.array(valid).all(), 1.0, np.nan)


@dataclass(frozen=True)
class Rows:
    """`rows(x, lam, p)` on one piece."""

    formula: Formula
    piece: int

    def __call__(self, x: Array, lam: Array, p: ParamDict) -> list[list[Scalar]]:
        offset, slope = p[_STRETCH][self.piece] if _STRETCH in p else (0.0, 1.0)
        return self.formula.evaluate(jnp, bind(p, offset + slope * x, lam))


@dataclass(frozen=True)
class Matrix:
    """`matrix(x, lam, p)`, as nested lists with a literal 0 wherever every piece has one."""

    formulas: tuple[Formula, ...]
    breaks: tuple[float, ...]
    source: Source | None = field(default=None, compare=False)
    continued: int | None = None  # the piece whose formula holds for every complex x, if just one end is `Outgoing`

    def __call__(self, x: Array, lam: Array, p: ParamDict) -> list[list[Scalar]]:
        if not self.breaks or (self.continued is not None and jnp.iscomplexobj(x)):
            return self._piece(self.continued or 0, bind(p, x, lam))
        index = sum(jnp.asarray(jnp.real(x) >= at, int) for at in self.breaks)
        pieces = [self._piece(i, gated(index == i, bind(p, x, lam))) for i in range(len(self.formulas))]

        def select(*entries: Scalar) -> Scalar:
            if all(isinstance(entry, int | float | complex) and entry == entries[0] for entry in entries):
                return entries[0]
            result = entries[0]
            for i, entry in enumerate(entries[1:], 1):
                result = jnp.where(index == i, entry, result)
            return result

        return [[select(*entries) for entries in zip(*rows)] for rows in zip(*pieces)]

    def _piece(self, i: int, values: ParamDict) -> list[list[Scalar]]:
        if _STRETCH not in values:
            return self.formulas[i].evaluate(jnp, values)
        offset, slope = values[_STRETCH][i]
        rows = self.formulas[i].evaluate(jnp, values | {X.name: offset + slope * values[X.name]})
        return [[0 if isinstance(entry, int) else slope * entry for entry in row] for row in rows]

    def energy(self, given: Relations | None) -> Energy:
        """`energy(x, p)` from a list of linear expressions. For None, from the unknowns that λ multiplies."""
        if self.source is None:
            raise ProblemError("This problem was saved without its equations. Call from_sympy again.")
        return self.source.energy(given)

    def position(self, p: ParamDict) -> Stretches | None:
        """Where the user's x lies on the problem's interval. They differ once parameters have moved a point."""
        if _STRETCH not in p:
            return None
        offset, slope = (p[_STRETCH] if is_traced(p[_STRETCH]) else np.asarray(p[_STRETCH])).T
        return Stretches(offset, slope, np.array(self.breaks))
