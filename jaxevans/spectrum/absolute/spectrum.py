"""The absolute spectrum, which no exponential weight moves."""

import dataclasses
import math

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.problem import SIDES, Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.regions import Region, require_region
from jaxevans.spectrum.absolute.curves import absolute_of, runs
from jaxevans.spectrum.absolute.ends import ends_of, require_open_end
from jaxevans.spectrum.essential import EssentialSpectrum, essential_spectrum
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule
from jaxevans.tracing import eagerly


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AbsoluteSpectrum(Printable):
    """The result of `absolute_spectrum`.

    Attributes:
        curves: a 1-d array of λ for each piece within the region. One that has a branch point starts there.
        ends: for each curve, "left" or "right", or "both" if the two far fields are the same.
        branch_points: the double roots within the region at which curves end, by falling growth.
        growth: the greatest on the whole absolute spectrum, also outside the region. It is -inf if there is none.
        place: the λ at which that is reached.
        weights: the rates (left, right) for `weighted` that leave the least essential growth. A wall's is 0.
        weighted_growth: that least growth. It is mostly `growth`, but in some systems no weight does as well.
        essential: the `EssentialSpectrum` without a weight.
        region: where the curves were drawn.
    """

    curves: list[HostArray]
    ends: tuple[str, ...]
    branch_points: HostArray
    growth: float
    place: complex
    weights: tuple[float, float]
    weighted_growth: float
    essential: EssentialSpectrum
    region: Region

    def _table(self) -> Table:
        size = abs(self.region.boundary()).max()

        def shown(lam: complex) -> str:
            return format_complex(lam, 1e-9 * max(abs(lam), size / 1e3))

        rows = [[shown(lam)] for lam in self.branch_points]
        notes = (
            [f"Its greatest growth is {self.growth:.10g}, at λ = {shown(self.place)}."]
            if math.isfinite(self.growth)
            else []
        )
        notes += ["Its growth has no bound."] if self.growth == math.inf else []
        if math.isfinite(self.weighted_growth):
            left, right = self.weights
            notes.append(
                f"The best weights, {left:.8g} and {right:.8g}, leave the essential growth {self.weighted_growth:.8g}."
            )
        count = len(self.curves)
        title = f"{count or 'No'} curve{'' if count == 1 else 's'} of absolute spectrum in {self.region}"
        return Table(title, ["branch point"], rows, notes)


def _within(curve: HostArray, region: Region) -> list[HostArray]:
    """The pieces of a curve that lie in the region."""
    return [curve[run] for run in runs(region.contains(curve)) if abs(curve[run] - curve[run][0]).any()]


def absolute_spectrum(problem: Problem, region: Region, *, growth: GrowthRule | None = None) -> AbsoluteSpectrum:
    """The curves on which the far fields' rising and falling modes cannot be parted by any exponential weight.

    Order the rates of a far field by their real parts, and split them as they are where λ grows fast. On the absolute
    spectrum, the two rates at the split have the same real part. It is where the eigenvalues gather when the line is
    cut to a long interval, whatever the walls, and if it grows, no weight makes the problem stable.

    Args:
        problem: the problem, with at least one `Decay` end.
        region: the part of the plane in which to give the curves and the branch points.
        growth: the real function of λ that is positive where a mode grows. By default the problem's own.

    Returns:
        An `AbsoluteSpectrum`, with `.curves`, `.branch_points`, `.growth` and `.weights`.

    Example:
        >>> def matrix(x, lam, p):          # u_t = u_xx + 3u_x + u
        ...     return [[0, 1], [lam - 1, -3]]
        >>> drift = je.Problem(matrix, (-jnp.inf, jnp.inf), je.Decay(), je.Decay(), anchor=2)
        >>> found = je.absolute_spectrum(drift, je.Circle(0, 4))
        >>> found.growth, found.weights         # -1.25, (1.5, 1.5)
    """
    system = known_system(problem, "absolute_spectrum")
    require_region(region)
    require_open_end(system, "absolute_spectrum")
    if system.structure.outgoing_sides:
        raise ProblemError("`absolute_spectrum` needs Decay ends. State the problem with those in place of Outgoing.")
    rule = Growth(growth_rule(problem, growth), problem.params)
    with eagerly(), np.errstate(all="ignore"):
        ends = ends_of(system, rule, 1.1 * abs(region.boundary()).max())
        found = {end: absolute_of(end, region) for end in dict.fromkeys(ends.values())}
        best = {end: end.best_weight(own.top.growth, 0.0 - own.top.rate.real) for end, own in found.items()}
        essential = essential_spectrum(problem, region)
    names = {end: SIDES[side] if len(found) == len(ends) else "both" for side, end in ends.items()}
    pieces = [
        (piece, names[end]) for end, own in found.items() for curve in own.curves for piece in _within(curve, region)
    ]
    points = np.concatenate([np.zeros(0, complex), *(own.branch_points for own in found.values())])
    points = points[region.outside(points) <= 1e-12 * abs(region.boundary()).max()]
    # Both ends may have the same branch point, which is then listed once.
    points = points[~np.triu(np.isclose(points[:, None], points, 1e-9, 0), 1).any(axis=0)]
    points = points[np.argsort(-rule.linearized(points)[0], kind="stable")]
    top = max(
        ((own.top.growth, own.top.lam) for own in found.values()),
        key=lambda top: top[0],
        default=(-math.inf, complex("nan")),
    )
    left, right = (best[ends[side]][0] if side in ends else 0.0 for side in (0, 1))
    least = max((value for _, value in best.values()), default=-math.inf)
    curves, sides = [piece for piece, _ in pieces], tuple(name for _, name in pieces)
    return AbsoluteSpectrum(curves, sides, points, *top, (left, right), least, essential, region)
