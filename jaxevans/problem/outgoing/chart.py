"""A variable ζ in which an end lies at 0 and its wall at 1, and the choice of that wall, on the host.

A is sampled on the circle |ζ| = 2, which gives its Taylor series in ζ and shows whether it has one.
"""

import enum
import math
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg import series
from jaxevans.linalg.floats import TINY
from jaxevans.problem.singular.solutions import shortest_paths

# If the series converges as far as |ζ| = 4, these many samples give it to rounding, and these many terms its sum at 1.
POINTS, TERMS = 64, 36
CIRCLE = np.log(2 * series.circle(POINTS))  # log ζ, and last that of a point inside
_NEGATIVE = 8  # the last coefficients from the circle, which belong to negative powers and must vanish
# log ζ of the walls that are tried, from the nearest that could serve, and of the real points beyond each.
WALLS = -math.log(2) / 2 * np.arange(40)
BEYOND = -math.log(2) / 8 * np.arange(160)

_ANALYTIC = 1e-13  # relative to the samples, what rounding may leave of the coefficients that must vanish
_TAME = 3.0  # by how much the rates at the wall may exceed the exponents, or the series would cancel

_A = TypeVar("_A", Array, HostArray)


class Kind(enum.Enum):
    FINITE = "ζ is proportional to the distance from the end"
    POWER = "ζ is inversely proportional to the distance from a centre"
    EXPONENTIAL = "ζ falls exponentially with x"


class NotAnalytic(ProblemError):
    """A has no Taylor series at an end."""


class Chart(NamedTuple):
    """`origin` is the end, or the centre. For an exponential tail it is the rate β in ζ = exp(-β (x - wall))."""

    kind: str  # the name of a `Kind`, so that this is plain data
    wall: float | AnyArray
    origin: float | AnyArray

    def point(self, xp: ModuleType, logarithm: AnyArray) -> tuple[AnyArray, AnyArray]:
        """x and dx/d(log ζ), from log ζ."""
        if self.kind == Kind.EXPONENTIAL.name:
            return self.wall - logarithm / self.origin, -xp.ones_like(logarithm) / self.origin
        power = 1 if self.kind == Kind.FINITE.name else -1
        offset = (self.wall - self.origin) * xp.exp(power * logarithm)
        return self.origin + offset, power * offset

    def logarithm(self, xp: ModuleType, x: AnyArray) -> AnyArray:
        """log ζ, for a real x beyond the wall."""
        if self.kind == Kind.EXPONENTIAL.name:
            return (self.wall - x) * self.origin
        ratio = xp.maximum((x - self.origin) / (self.wall - self.origin), 0)
        return xp.log(ratio) * (1 if self.kind == Kind.FINITE.name else -1)


def shear_and_rank(samples: HostArray, ratio: float) -> tuple[tuple[int, ...], int, HostArray]:
    """The powers σ for which Y = ζ^σ Z gives the weakest singularity, its rank, and the order in ζ of each entry.

    `samples` are dY/d(log ζ) at two small values of ζ in this ratio. A shear adds σⱼ - σᵢ to the order of the
    entry (i, j), so the least orders that can be had are those of shortest paths.
    """
    with np.errstate(all="ignore"):
        orders = np.round(np.log(abs(samples[1]) / abs(samples[0])) / math.log(ratio))
    orders = np.where(np.isfinite(orders), orders, np.inf)
    for rank in (0, 1):
        paths = shortest_paths(orders + rank)
        if (np.diag(paths) >= 0).all():
            return tuple(paths.min(axis=1).astype(int).tolist()), rank, orders
    raise NotAnalytic("A grows too fast")


def taylor(samples: _A) -> _A:
    """From (points, n, n) samples on the `CIRCLE`, the terms of the series there, and then those that must vanish."""
    terms, miss = series.taylor(samples.transpose(1, 2, 0))
    xp: ModuleType = np if isinstance(terms, np.ndarray) else jnp
    return xp.concatenate([terms[..., :TERMS], terms[..., -_NEGATIVE:], miss[..., None]], axis=-1).transpose(2, 0, 1)


def balancing(a: HostArray) -> HostArray:
    """Units for the components, in which the rows and columns of a matrix are alike in size."""
    from scipy.linalg import matrix_balance

    return matrix_balance(a, permute=False, separate=True)[1][0]


def _is_analytic(circle: HostArray, beyond: HostArray, noise: HostArray) -> bool:
    """Whether (POINTS, n, n) samples are those of a Taylor series, and that series is A all along the real axis.

    `noise` is by how much the rounding of x is magnified, at each real point, the first of which is the wall.
    """
    if not np.isfinite(circle).all():
        return False
    units = balancing(abs(circle).max(axis=0))
    circle, beyond = (a * (units / units[:, None]) for a in (circle, beyond))
    terms, allowed = taylor(circle), _ANALYTIC * abs(circle).max() * noise
    sums = np.tensordot(np.exp(np.outer(BEYOND - math.log(2), np.arange(TERMS))), terms[:TERMS], 1)
    misses = np.nan_to_num(abs(sums - beyond).max(axis=(1, 2)))  # far out, formulas overflow harmlessly
    return bool(abs(terms[TERMS:]).max() <= allowed[0] and (misses <= allowed).all())


def _is_tame(circle: HostArray) -> bool:
    terms = taylor(circle)[:TERMS]
    # Around the circle |ζ| = 1, at every eighth of a turn.
    values = np.tensordot(
        np.exp(np.outer(CIRCLE[: POINTS : POINTS // 8] - 2 * math.log(2), np.arange(TERMS))), terms, 1
    )
    return bool(abs(np.linalg.eigvals(values)).max() <= abs(np.linalg.eigvals(terms[0])).max() + _TAME)


def nearest_wall(circles: HostArray, beyond: HostArray, noise: HostArray, rank: int) -> tuple[int, int]:
    """The first of the `WALLS` at which the series converges, and the first at which it does not cancel either.

    The arguments have the axes (walls, λ, points, n, n), and (walls, points) for the noise. The nearer the wall is
    to the core, the less a growing wave magnifies the errors there.
    """
    first = None
    for index, (around, along, rounding) in enumerate(zip(circles, beyond, noise)):
        if all(_is_analytic(*pair, rounding) for pair in zip(around, along)):
            first = index if first is None else first
            if rank or all(map(_is_tame, around)):
                return first, index
    raise NotAnalytic("A has no Taylor series")


def poles(terms: HostArray) -> HostArray:
    """Which terms of a solution can have a pole in λ: where A has only even powers, say, the odd ones are absent."""
    sizes = abs(terms[:, :TERMS]).max(axis=(0, 2, 3))
    step = np.gcd.reduce(np.flatnonzero(sizes > 100 * _ANALYTIC * max(sizes.max(), TINY)), initial=0)
    return (np.arange(TERMS) % (step or TERMS) == 0).astype(float)


def coefficients(terms: Array, turn: Scalar) -> Array:
    """Those of the Taylor series, from its terms on a circle whose points were turned by this angle."""
    return terms[:TERMS] * jnp.exp(-(math.log(2) + 1j * turn) * np.arange(TERMS))[:, None, None]
