"""A radius beyond which no eigenvalue is unstable.

Take the unstable side between two circles. If on its edge the layers' rates stay in two groups, every loop gain is
below 1 and log F is continuous, then by the maximum principle the same holds inside, and F has no zero. The zeros of
the walls and interfaces are counted by their winding. So only two rays and two arcs need be sampled.

A pole of A, of a wall or of an interface could hide a zero beside it, so the radius lies beyond those too. The outer
circle is set by rounding. It is typically 1e16 times the problem's own scale, and 1e6 to 1e9 times for wave equations
and for problems with both fast and slow modes, such as Orr–Sommerfeld's.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from jaxevans.linalg.floats import GENERIC
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.far_field import sorted_rates
from jaxevans.spectrum.bound.layers import SCALES, Layers, Passage
from jaxevans.spectrum.dispersion import limit_point
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.poles import poles

# The most that log |F| may fall in an octave of |λ|. A zero near 0, which the layers could misplace, lowers it by
# log 2, or by half that beside a branch point.
_STEADY = 0.25
# In a step, F or the gap between two rates may turn by this angle. A zero or a branch point near the edge would turn it
# by π/4.
_ANGLE = 0.4
# In a step, a mode at a wall may turn by this angle. One zero on the far side turns it by 0.35 an octave.
_WALL_TURN = 0.8
# A gain below this differs from 1 by more than rounding does, when `_RATE_SPREAD` has magnified that.
_BELOW_ONE = 1 - 1e-8
_ARC_STEP = np.pi / 8  # An arc is sampled at this spacing in angle.
_MOST_ARC_HALVINGS = 5  # That spacing is halved up to this often, for a wall that holds a high power of λ.
# The rates may grow by this factor out to the outer circle. Much further, rounding would hide any damping.
_RATE_GROWTH = 1e9
# If the fastest rate is more than this many times the gap between the slowest, those are lost in rounding.
_RATE_SPREAD = 1e7
_ROUNDING_ANGLE = 1e-4  # The modes are trusted while rounding turns them by less than this angle.
# A damping that falls below rounding within four octaves has faded if it was less than this, and else has ended.
_FADED = 1e-3
# This many radii are computed together. More would be wasted, since those below the answer are not needed.
_AT_ONCE = 4
# The behaviour counts as that at infinity if it holds for this many octaves between the two circles.
_LEAST_OCTAVES = 12

_RATES = "the rates of A do not stay in two groups as λ grows, as in a problem that is ill posed"
_GAIN = "waves of high frequency come back from the ends undamped, so eigenvalues may go on along the edge for ever"
_TRAPPED = "A has no bound at infinity and turns back waves of every frequency, so eigenvalues may go on for ever"
_WALLS = "a wall or an interface does not stay transversal to the modes as λ grows"


class Radius(NamedTuple):
    radius: float  # This is infinite if there is no such radius.
    horizon: float  # The argument was checked out to this |λ|.
    obstacle: str = ""


def unstable_arcs(growth: Growth, radii: np.ndarray) -> np.ndarray:
    """For each radius, the first and the last angle of an arc that covers all growth, as (radii, 2)."""
    count = 64
    step = 2 * np.pi / count
    angles = step * (np.arange(count) + 0.5)
    values = np.nan_to_num(growth.linearized(radii[:, None] * np.exp(1j * angles))[0], nan=-np.inf)
    grows, least = values > 0, np.argmin(values, axis=1)
    # From the most stable direction, each way round to the first that grows.
    turned = np.take_along_axis(grows, (least[:, None] + np.arange(count)) % count, axis=1)
    places = np.c_[np.argmax(turned, axis=1), count - 1 - np.argmax(turned[:, ::-1], axis=1)]
    inside = angles[least, None] + step * places
    outside = inside + step * np.array([-1, 1])
    for _ in range(np.finfo(float).nmant):
        middle = (inside + outside) / 2
        within = growth.linearized(radii[:, None] * np.exp(1j * middle))[0] > 0
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    inside = np.where(grows.all(axis=1)[:, None], angles[least, None] + np.array([0, 2 * np.pi]), inside)
    return np.where(grows.any(axis=1)[:, None], inside, angles[np.argmax(values, axis=1), None])


class _Ladder:
    """The edge of the unstable side, sampled at radii an octave apart. A rung is the index of one radius."""

    def __init__(self, layers: Layers, growth: Growth, scale: float, narrowing: float) -> None:
        self.layers, self.growth = layers, growth
        self.radii = scale * 2.0 ** np.arange(max(int(math.log2(SCALES[-1] / scale)), 1))
        self.arcs = unstable_arcs(growth, self.radii)
        self.arcs += np.minimum(narrowing, np.diff(self.arcs) / 2) * [1, -1]
        self.rays = self.radii[:, None] * np.exp(1j * self.arcs)
        self._passages: dict[int, Passage] = {}

    def inwards(self, lams: np.ndarray) -> np.ndarray:
        """At each λ, the unit complex number in whose direction the growth rises."""
        return np.exp(-1j * np.angle(np.nan_to_num(self.growth.linearized(lams)[1])))

    def arc(self, rung: int, step: float = _ARC_STEP) -> np.ndarray:
        first, last = self.arcs[rung]
        return self.radii[rung] * np.exp(1j * np.linspace(first, last, max(round((last - first) / step), 1) + 1))

    def top(self) -> int:
        """The last rung at which rounding leaves the modes alone."""
        layers, structure = self.layers, self.layers.system.structure
        probes = np.linspace(layers.stretches[0], len(layers.points) - 1 - layers.stretches[1], 3).astype(int)
        rungs = range(0, len(self.radii), 4)

        def rates(rung: int) -> np.ndarray:
            return sorted_rates(layers.to_split(GENERIC * self.radii[[rung]], probes))[0]

        def out_of_range(rung: int) -> bool:
            found = rates(rung)
            gaps = abs(found[:, : structure.k, None] - found[:, None, structure.k :]).min(axis=(1, 2), initial=np.inf)
            return not (abs(found).max(axis=1) <= np.minimum(limit, _RATE_SPREAD * gaps)).all()

        def noisy(rung: int) -> bool:
            lams = self.arc(rung)
            given = [layers.system.sample_end(side, layers.points[-side], lams) for side in (0, 1)]
            given += [layers.system.sample_transfer(index, lams) for index in range(len(structure.interfaces))]
            if not all(np.isfinite(abs(a) ** 2).all() for a in given):
                return True
            # The modes are found with two different jitters. Where the results differ, rounding has taken over.
            some = lams[[0, len(lams) // 3, -1]]
            one, other = (layers.modes(some, self.inwards(some), probes, seed) for seed in (0, 1))
            noise = np.subtract(*(layers.joints(lams[:3], self.inwards(lams[:3]), seed)[0] for seed in (0, 1)))
            same_subspaces = (abs(one.overlap(other) - 1) < _ROUNDING_ANGLE**2).all()
            return not (same_subspaces and (abs(noise) < _ROUNDING_ANGLE).all())

        limit = _RATE_GROWTH * max(abs(rates(0)).max(), 1 / layers.lengths.sum())
        last = bisect.bisect(rungs, False, 1, key=out_of_range) - 1
        if last and noisy(rungs[last]):
            last = bisect.bisect(rungs, False, 1, last, key=noisy) - 1
        # Damping that fades as the frequency rises can be seen only so far. If it ends at once, waves begin there.
        seen = last
        while seen and (lost := abs(self._passage(rungs[seen]).boundary_gain - 1) < 10 * (1 - _BELOW_ONE)).any():
            seen -= 1
            if (abs(self._passage(rungs[seen]).boundary_gain - 1)[lost] > _FADED).any():
                return rungs[last]
        return rungs[seen]

    def _passage(self, rung: int, stride: int = 0) -> Passage:
        """The layers' `Passage` at one rung. With a `stride`, some lower rungs are computed too, at little cost."""
        if rung not in self._passages:
            rungs = list(range(rung, -1, -stride)[:_AT_ONCE]) if stride else [rung]
            lams = self.rays[rungs]
            # A λ in the middle of the arc shows what `Layers.counted` leaves out on the edge.
            if any(self.layers.stretches):
                lams = np.c_[lams, self.radii[rungs] * np.exp(1j * self.arcs[rungs].mean(axis=1))]
            whole = self.layers.cross(lams.ravel(), self.layers.modes(lams.ravel(), self.inwards(lams.ravel())))
            self._passages |= zip(rungs, map(Passage, *(np.split(field, len(rungs)) for field in whole)))
        return self._passages[rung]

    def _steady(self, low: int, high: int) -> bool:
        """Whether the gains are below 1 at two rungs, and F and the rates change too little to hide a zero."""
        a, b = self._passage(low), self._passage(high)
        # Going inwards, only a fall matters. A singular end makes F a small power of λ, which is allowed for.
        allowed = _STEADY * (1 + np.count_nonzero(self.layers.stretches))
        falls = np.r_[(b.log - a.log).real, np.log((1 - b.boundary_gain) / (1 - a.boundary_gain))]
        turns = np.r_[abs((a.log - b.log).imag), np.nan_to_num(abs(a.angles - b.angles)).ravel()]
        return bool(
            (np.maximum(a.gain, a.boundary_gain) < _BELOW_ONE).all()
            and (falls < allowed).all()
            and (turns < _ANGLE).all()
        )

    def steady_from(self, top: int) -> int:
        """The lowest rung above which nothing happens along the rays. Strides shorten where anything changes."""
        small = self.layers.system.structure.n <= SMALL
        rung, longest = top, 4 if small else 8
        stride = longest
        while rung and stride:
            self._passage(lower := max(rung - stride, 0), stride * (small and stride == longest))
            if self._steady(lower, rung):
                rung, stride = lower, min(2 * stride, longest) if rung % (2 * stride) == stride else stride
            else:
                stride //= 2
        return rung

    def obstacle(self, rung: int) -> str:
        """What keeps an arc from closing the region, if anything does."""
        lams = self.arc(rung)
        modes = self.layers.modes(lams, self.inwards(lams))
        turned = ~(modes.at(slice(-1)).overlap(modes.at(slice(1, None))).real > 0.5)
        if turned[:, self.layers.counted(modes)[0].all(axis=0)].any():
            return _RATES
        passage = self.layers.cross(lams, modes)
        if not (np.maximum(passage.gain, passage.boundary_gain) < _BELOW_ONE).all():
            return _GAIN if np.isfinite(passage.log).all() else _RATES
        return "" if (abs(np.diff(passage.log)) < _WALL_TURN).all() else _RATES

    def _winding(self, rung: int) -> np.ndarray:
        """The change of the joints' arguments along an arc, or NaN if it cannot be followed."""
        for halvings in range(_MOST_ARC_HALVINGS):
            lams = self.arc(rung, _ARC_STEP / 2**halvings)
            changes, largest = self.layers.joints(lams, self.inwards(lams))
            if (largest < _WALL_TURN).all():
                return changes.sum(axis=1)
        return np.full(len(changes), np.nan)

    def transversal_from(self, bottom: int, top: int) -> int:
        """The lowest rung, from `bottom` up, above which no wall or interface has a zero."""
        first, last = (self.layers.joints(ray, self.inwards(ray)) for ray in self.rays[bottom : top + 1].T)
        if not len(first[0]):
            return bottom
        rough = np.flatnonzero(~(np.maximum(first[1], last[1]) < _WALL_TURN))
        low, high, outer = bottom + int(rough.max(initial=-1)) + 1, top, self._winding(top)

        def clear(rung: int) -> bool:
            turned = outer - self._winding(rung) + (first[0] - last[0])[:, rung - bottom :].sum(axis=1)
            return bool((abs(turned) < np.pi).all())

        if clear(low):
            return low
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if clear(middle) else (middle, high)
        return high

    def beyond_poles(self, bottom: int, top: int) -> int:
        """The lowest rung, from `bottom` up, above which all is holomorphic. A pole could hide a zero beside it."""
        layers, system, span = self.layers, self.layers.system, 6
        chosen = np.arange(0, len(layers.points), 1 if system.structure.n <= SMALL else 8)
        mixture = np.random.default_rng(0).uniform(1, 2, len(chosen))

        def entries(lams: np.ndarray) -> np.ndarray:
            parts = [
                np.concatenate(
                    [
                        np.einsum("l,mlij->mij", mixture, layers.matrices(part, chosen))
                        for part in np.array_split(lams, 1 + len(lams) // 64)
                    ]
                )
            ]
            parts += [system.sample_end(side, layers.points[-side], lams) for side in (0, 1)]
            parts += [system.sample_transfer(index, lams) for index in range(len(layers.faces))]
            return np.concatenate([part.reshape(len(lams), -1) for part in parts], axis=1)

        rungs = np.minimum(np.arange(bottom, top, span)[:, None] + np.arange(span + 1), len(self.radii) - 1)
        shares = np.linspace(0, 1, 5)
        angles = self.arcs[rungs, :1] * (1 - shares) + self.arcs[rungs, 1:] * shares
        found = poles(entries, (self.radii[rungs, None] * np.exp(1j * angles)).reshape(len(rungs), -1))
        near = found[self.growth.linearized(found + abs(found) / 4 * self.inwards(found))[0] > 0]
        return max(bottom, int(np.searchsorted(self.radii, 2 * abs(near).max(initial=0))))


def unstable_radius(layers: Layers, growth: Growth, scale: float, narrowing: float = 0.0) -> Radius:
    """A radius of at least `scale`, beyond which the problem has no eigenvalue that grows or is neutral.

    With `narrowing`, it covers only those that are more than that angle inside the unstable side.
    """
    with np.errstate(all="ignore"):
        ladder = _Ladder(layers, growth, scale, narrowing)
        top = ladder.top()
        horizon, highest = float(ladder.radii[top]), top - _LEAST_OCTAVES
        if obstacle := ladder.obstacle(top) or _GAIN * (highest < 0):
            return Radius(math.inf, horizon, obstacle)
        rung, obstacle, stride = ladder.steady_from(top), _GAIN, 1
        if rung <= highest:
            rung = ladder.beyond_poles(rung, top)
        while rung <= highest:
            if obstacle := ladder.obstacle(rung):
                rung, stride = rung + stride, stride + 1
            elif (clear := ladder.transversal_from(rung, top)) > rung:
                rung, obstacle = clear, _WALLS
            else:
                # The layers are only near to the problem, so their zeros are given an octave to be wrong by.
                radius = 2 * float(ladder.radii[rung])
                return Radius(math.inf, horizon, _TRAPPED) if _traps(layers, radius) else Radius(radius, horizon)
        return Radius(math.inf, horizon, obstacle)


def _traps(layers: Layers, radius: float) -> bool:
    """Whether all is quiet beyond this radius only because the layers stop short of where A would turn waves back."""
    system, lam = layers.system, GENERIC * radius
    return any(limit_point(system, s, lam) is None and layers.is_cut_off(s, lam) for s in system.structure.open_sides)
