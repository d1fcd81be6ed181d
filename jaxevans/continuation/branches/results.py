"""The results of `branch`."""

import dataclasses
import operator

import numpy as np

from jaxevans.arrays import HostArray, PyTree
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.modeling.pdes.steady import SteadyState
from jaxevans.problem import Problem

TITLES = {"fold": "fold", "hopf": "Hopf point", "branch": "branch point", "essential": "essential instability"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SpecialPoint(Printable):
    """A point at which a branch folds or its stability changes. `branch` can start from it.

    Attributes:
        kind: "fold"; "hopf", where a complex pair crosses; "branch", where a real eigenvalue crosses and the branch
            does not fold; or "essential", where the essential spectrum starts to grow, or an eigenvalue leaves it.
        name: the parameter in which it was found.
        parameter: the value of that.
        error: an estimate from above of the error of `parameter`.
        eigenvalue: the λ that crosses, so that a Hopf point's frequency is its imaginary part. NaN if none is known.
        problem: the stability problem there, or the steady state if the branch is one of those.
        index: its place in the arrays of its branch.
    """

    kind: str
    name: str
    parameter: float
    error: float
    eigenvalue: complex
    problem: Problem | SteadyState
    index: int
    _slope: float = np.nan  # This is the derivative of the norm in the parameter, along the point's branch.

    @property
    def params(self) -> dict[str, PyTree]:
        """All the parameters there."""
        return dict(self.problem.params)

    def _row(self) -> list[str]:
        lam = "" if np.isnan(self.eigenvalue) else format_complex(self.eigenvalue, 1e-7 * abs(self.eigenvalue))
        return [self.kind, format_complex(self.parameter, self.error), f"{self.error:.1e}", lam]

    def _table(self) -> Table:
        return Table("A special point", ["kind", self.name, "error", "λ"], [self._row()])


class Kept(list[Problem | SteadyState | SpecialPoint]):
    """The problems along a branch. As a class of its own it is stored as one pickle, which is loaded on first use."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Branch(Printable):
    """The result of `branch`. Its arrays are in order along the arc, and include the special points.

    Attributes:
        name: the parameter that varied.
        parameter: (m,) its values.
        norms: (m,) the L² norm of each state.
        speeds: (m,) the speed of each wave, and NaN for a state that has none.
        counts: (m,) the number of unstable eigenvalues, or -1 where it could not be settled. None for a branch of
            `steady_state`, which has no stability problem.
        stable: (m,) whether nothing grows, in the essential spectrum either. None for the same.
        points: the `SpecialPoint`s, in order.
        params: the (m,) values of each parameter that varied. The curve of a fold or of a Hopf point has two.
        closed: whether the branch is a loop. Its last point then repeats the first.
        reason: where the branch ends, and why.
    """

    name: str
    parameter: HostArray
    norms: HostArray
    speeds: HostArray
    counts: HostArray | None
    stable: HostArray | None
    points: tuple[SpecialPoint, ...]
    params: dict[str, HostArray]
    closed: bool
    reason: str
    _lengths: HostArray  # This is the arc length at each point.
    _kept: Kept
    _kind: str = ""  # If the branch is the curve of a special point, this is that point's kind.

    def __len__(self) -> int:
        return len(self.parameter)

    def at(self, index: int) -> Problem | SteadyState | SpecialPoint:
        """The problem or the steady state at one point. On the curve of a fold or a Hopf point, that special point.

        Example:
            >>> je.stability(family.at(-1))
        """
        try:
            index = operator.index(index)
        except TypeError as error:
            raise ProblemError(f"`at` takes an index into `.parameter`, not the value {index!r}.") from error
        if not -len(self) <= index < len(self):
            raise IndexError(f"The branch has {len(self)} points, so there is none with the index {index}.")
        return self._kept[index]

    def _table(self) -> Table:
        what = f"curve of {TITLES[self._kind]}s" if self._kind else "branch"
        spans = " and ".join(f"{name} from {p.min():.6g} to {p.max():.6g}" for name, p in self.params.items())
        header, rows = ["kind", self.name, "error", "λ"], [point._row() for point in self.points]
        notes = [] if rows or self._kind else ["It has no special points."]
        if self.counts is not None and rows:
            header.append("unstable")
            for row, point in zip(rows, self.points):
                sides = self.counts[np.clip([point.index - 1, point.index + 1], 0, len(self) - 1)]
                row.append(" → ".join(str(count) if count >= 0 else "?" for count in sides))
        elif self.counts is not None and self.stable is not None and self.counts.min() >= 0:
            low, high = self.counts.min(), self.counts.max()
            notes.append(f"Unstable eigenvalues: {low}{f' to {high}' if high > low else ''}.")
            notes += ["The essential spectrum grows."] * bool(np.all(~self.stable & (self.counts == 0)))
        return Table(
            f"A {'closed ' * self.closed}{what} of {len(self)} points, with {spans}",
            header,
            rows,
            [*notes, self.reason],
        )
