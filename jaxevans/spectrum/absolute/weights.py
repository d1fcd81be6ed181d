"""A problem in an exponentially weighted space. With w′/w = η(x), the vector wY solves the system with A + η."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, PyTree, Scalar
from jaxevans.errors import ProblemError
from jaxevans.problem import SIDES, Decay, Interface, Problem, System
from jaxevans.problem.conditions import End, Weighted
from jaxevans.problem.restating import as_stated
from jaxevans.problem.statement import systems_of, with_leaves
from jaxevans.problem.system import Structure, transfer_name
from jaxevans.spectrum.absolute.ends import ends_of, outwards_from_anchor, require_open_end
from jaxevans.spectrum.growth import Growth, growth_rule
from jaxevans.tracing import eagerly, is_traced, known

# The anchor may move outwards by these multiples of the problem's size of λ.
_ANCHOR_MOVES = np.r_[0, 2.0 ** np.arange(21)]


class _Original:
    """The functions of a problem as they were when it was built, whatever has since become of what they read."""

    def __init__(self, problem: Problem) -> None:
        self.problem, structure = problem, problem._structure
        self.structure: Structure = structure.stated or structure

    def system(self, p: Params) -> System:
        return System(self.structure, as_stated(dict(p), (), self.problem._static.closure))

    def __reduce__(self) -> tuple[object, ...]:
        return _Original, (self.problem,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Original) and self.structure == other.structure

    def __hash__(self) -> int:
        return hash(self.structure)


@dataclasses.dataclass(frozen=True)
class _WeightedMatrix:
    original: _Original
    rates: tuple[float, float]
    joint: float  # At this x the left rate gives way to the right one.

    def __call__(self, x: Array, lam: Array, p: Params) -> Array | list[list[Scalar]]:
        left, right = self.rates
        rate, a = (
            left if left == right else jnp.where(x < self.joint, left, right),
            self.original.system(p).entries(x, lam),
        )
        if not isinstance(a, list):
            return a + rate * np.eye(len(a))
        rows: list[list[Scalar]] = [[0 if entry is None else entry for entry in row] for row in a]
        return [[*row[:i], row[i] + rate, *row[i + 1 :]] for i, row in enumerate(rows)]

    def __getattr__(self, name: str) -> Callable[..., PyTree]:
        """A builder's matrix may offer more, such as its wave. The weight changes none of that."""
        if name.startswith("_") or name == "original":
            raise AttributeError(name)
        return getattr(self.original.structure.matrix, name)


@dataclasses.dataclass(frozen=True)
class _Function:
    """One of the original's functions of (λ, p), with a rate added to its diagonal."""

    original: _Original
    name: str
    rate: float = 0.0

    def __call__(self, lam: Array, p: Params) -> Array:
        system = self.original.system(p)
        a = system.functions[self.name](0.0, lam, system.p)
        return a + self.rate * np.eye(len(a)) if self.rate else a


def _rate(given: object, name: str) -> float:
    value = known(given)  # No eigenvalue moves with a weight, so a derivative in it would be 0.
    if value is None or np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not math.isfinite(value):
        raise ProblemError(
            f"The `{name}` weight must be one finite real number, known outside jit and vmap, not {given!r}."
        )
    return float(value)


def _anchor(system: System, growth: Growth, rates: list[float]) -> complex:
    """The nearest λ on the way out from the anchor, beyond which the weighted far fields keep their split."""
    lams = system.structure.anchor + outwards_from_anchor(system, growth) * _ANCHOR_MOVES
    clear = np.ones(len(lams), bool)
    for side, end in ends_of(system, growth).items():
        low, high = end.weights_at(lams)
        margin = 1e-3 * np.minimum(high - low, abs(rates[side]))  # The margin keeps every rate clear of neutral.
        if not (inside := (low + margin < rates[side]) & (rates[side] < high - margin)).any():
            raise ProblemError(
                f"With the {SIDES[side]} weight {rates[side]:g}, the end conditions add up for no λ that grows. Take "
                f"one between {np.nanmin(low):.6g} and {np.nanmax(high):.6g}, such as je.absolute_spectrum gives."
            )
        clear &= inside
    last = np.flatnonzero(clear).max(initial=0)
    return complex(lams[np.flatnonzero(~clear[:last]).max(initial=-1) + 1])


def _joint(a: float, b: float, length: float) -> float:
    """The x at which the left rate gives way to the right one: 0 if that is within (a, b), or else some x that is."""
    if a < 0 < b:
        return 0.0
    if math.isfinite(b - a):
        return (a + b) / 2
    return a + length if a >= 0 else b - length


def weighted(problem: Problem, left: float, right: float | None = None) -> Problem:
    """The same operator on the functions u for which exp(rate · x) u is square-integrable.

    A weight moves the essential spectrum, and so may hide or uncover eigenvalues, but it moves none. A positive rate
    asks for faster decay on the right, and allows growth on the left. Modes and energies are those of exp(rate · x) u.
    The anchor moves outwards if the essential spectrum would pass it.

    Args:
        problem: the problem, with at least one `Decay` end.
        left, right: the rate for x < 0 and for x > 0. One alone serves for both. On a half-line, that of the infinite
            end serves throughout.

    Example:
        >>> def matrix(x, lam, p):          # u_t = u_xx + 3u_x + u
        ...     return [[0, 1], [lam - 1, -3]]
        >>> drift = je.Problem(matrix, (-jnp.inf, jnp.inf), je.Decay(), je.Decay(), anchor=2)
        >>> je.stability(je.weighted(drift, 1.5)).essential         # -1.25
    """
    seen, rates = systems_of(problem), [_rate(left, "left"), _rate(left if right is None else right, "right")]
    require_open_end(seen.system, "weighted")
    if seen.last_known is None:
        raise ProblemError("`weighted` needs a problem that was stated outside jit and vmap.")
    original, values = _Original(problem), {name: jax.device_get(seen.last_known.p[name]) for name in problem.params}
    structure = original.structure
    rates = rates if len(structure.open_sides) == 2 else [rates[structure.open_sides[0]]] * 2
    (a, b), faces = structure.interval, list(structure.interfaces)
    joint = _joint(a, b, structure.length)
    faces = [
        Interface(face.at, _Function(original, transfer_name(i))) if callable(face.transfer) else face
        for i, face in enumerate(faces)
    ]
    faces += [Interface(joint)] if rates[0] != rates[1] and all(face.at != joint for face in faces) else []

    def restated(side: int, end: End) -> End:
        if isinstance(end, Decay):
            return type(end)(end.limit and _Function(original, SIDES[side], rates[side]))
        return (
            type(end)(_Function(original, SIDES[side])) if callable(end.rows) and not isinstance(end, Weighted) else end
        )

    with eagerly(), np.errstate(all="ignore"):
        anchor = _anchor(seen.last_known, Growth(growth_rule(problem, None), values), rates)
    new = Problem(
        _WeightedMatrix(original, (rates[0], rates[1]), joint),
        structure.interval,
        restated(0, structure.ends[0]),
        restated(1, structure.ends[1]),
        values,
        anchor,
        faces,
        prepare=structure.prepare,
        growth=problem.growth,
        energy=problem.energy,
    )
    return with_leaves(new, problem._params if is_traced(problem) else {}, problem._structure.shown)
