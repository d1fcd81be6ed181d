"""The far fields of a problem, each with its rates split into those that rise to the right and those that fall."""

import dataclasses
import math

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS, GENERIC
from jaxevans.planning.far_field import sorted_rates
from jaxevans.planning.scales import lambda_unit
from jaxevans.problem import System
from jaxevans.spectrum.dispersion import Essential, Relation, Sampler, far_fields
from jaxevans.spectrum.growth import Growth

_FAR = 1e6  # Beyond this many times the problem's own size of λ, the essential spectrum is taken to have ended.
_MOST_DOUBLINGS = 30  # A weight that has no best value is doubled at most this often.


@dataclasses.dataclass(frozen=True)
class FarField:
    """A at one infinite end. Where λ grows fast enough, `index` of its rates have positive real parts."""

    sample: Sampler
    index: int
    growth: Growth
    size: float  # This is the size of the λ that matter.

    def rates(self, lams: HostArray | complex) -> HostArray:
        return sorted_rates(self.sample(np.asarray(lams, complex)))

    def weights_at(self, lams: HostArray | complex) -> tuple[HostArray, HostArray]:
        """The least and the greatest weight that leave `index` rates positive at each λ."""
        real = self.rates(lams).real
        edge = np.full((*real.shape[:-1], 1), np.inf)
        padded = np.concatenate([edge, real, -edge], axis=-1)
        return -padded[..., self.index], -padded[..., self.index + 1]

    def beyond(self, lam: complex, distance: float) -> complex:
        """The λ that is this much further in the direction of growth."""
        slope = complex(self.growth.linearized(lam)[1])
        return lam + distance * slope.conjugate() / (abs(slope) or 1)

    def essential(self, weight: float) -> Essential:
        """The greatest growth in the weighted space. It is infinite if the split is upset beyond the curves."""

        def shifted(lams: HostArray) -> HostArray:
            a = self.sample(lams)
            return a + weight * np.eye(a.shape[-1])

        top = Relation(shifted, self.size).greatest(self.growth)
        if not top.growth < math.inf:
            return top
        start = top.place if math.isfinite(top.growth) else GENERIC * self.size
        low, high = self.weights_at(self.beyond(start, self.size + abs(start)))
        return top if low < weight < high else Essential(math.inf)

    def best_weight(self, floor: float = -math.inf, guess: float = 0.0) -> tuple[float, float]:
        """The weight with the least essential growth, and that growth.

        None does better than `floor`, the growth of the absolute spectrum, and a `guess` that centres the two rates at
        its top mostly does as well. Otherwise a search is safe, because the growth is convex in the weight.
        """
        tried: dict[float, Essential] = {}

        def growth(weight: float) -> float:
            if weight not in tried:
                tried[weight] = self.essential(weight)
            return float(np.nan_to_num(tried[weight].growth, nan=np.inf, posinf=np.inf, neginf=-np.inf))

        slack = EPS**0.5 * self.size * float(abs(self.growth.linearized(GENERIC * self.size)[1]))
        for weight in (0.0, float(f"{guess:.12g}")):
            if growth(weight) <= floor + slack:
                return weight, growth(weight)
        # A better weight must leave the split intact wherever the growth exceeds that of the best so far.
        start = tried[min(tried, key=growth)]
        lam = start.place if math.isfinite(start.growth) else self.beyond(GENERIC * self.size, self.size)
        low, high = map(float, self.weights_at(lam))
        if math.isfinite(high - low):
            with np.errstate(all="ignore"):
                options = {"xatol": EPS**0.5 * (high - low)}
                scipy.optimize.minimize_scalar(growth, bounds=(low, high), method="bounded", options=options)
        else:
            # All waves travel one way, so the growth falls for ever. The weight is taken that makes it decay as fast.
            step = math.copysign(abs(self.rates(self.beyond(lam, self.size))).min(), low + high)
            for weight in step * 2.0 ** np.arange(-3, _MOST_DOUBLINGS):
                if min(map(growth, tried)) <= -abs(growth(0.0)) or growth(float(weight)) == math.inf:
                    break
        return (best := float(min(tried, key=growth))), growth(best)


def outwards_from_anchor(system: System, growth: Growth) -> complex:
    """A large step of λ from the anchor away from the essential spectrum: towards more growth, if the anchor grows."""
    anchor = system.structure.anchor
    value, slope = (a.item() for a in growth.linearized(anchor))
    direction = slope.conjugate() if value > 0 or not anchor else anchor
    return max(lambda_unit(system, np.array([anchor])), abs(anchor)) * direction / (abs(direction) or 1)


def ends_of(system: System, growth: Growth, size: float | None = None) -> dict[int, FarField]:
    """By side, those ends at which A has a limit. Equal ones are the same object.

    An anchor may lie in a pocket of a growing essential spectrum, so an index that no wall fixes is counted far out.
    """
    structure, step = system.structure, outwards_from_anchor(system, growth)
    samplers, index = far_fields(system, structure.anchor), structure.k
    if len(samplers) == 2:
        with np.errstate(all="ignore"):
            rates = np.array(
                [sorted_rates(sample(np.array(structure.anchor + _FAR * step))) for sample in samplers.values()]
            )
        left, right = (rates.real > 0).sum(axis=1)
        if left == right and (abs(rates.real) > 1e3 * EPS * abs(rates).max()).all():
            index = int(left)
    ends = {side: FarField(sample, index, growth, size or 2 * abs(step)) for side, sample in samplers.items()}
    probes = structure.anchor + step * GENERIC ** np.arange(2)
    if len(ends) == 2 and np.array_equal(samplers[0](probes), samplers[1](probes)):
        ends[1] = ends[0]
    return ends


def require_open_end(system: System, caller: str) -> None:
    if not (system.structure.stated or system.structure).open_sides:
        raise ProblemError(
            f"`{caller}` needs an infinite end, and this problem has none. For the limit of long intervals, state it "
            "on the line with je.Decay() at both ends. For the wavenumber of a parallel flow, see je.pinch_point."
        )
