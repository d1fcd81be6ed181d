"""A profile with the discrete equations evaluated on it: all that one of Newton's steps needs."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ProblemError
from jaxevans.profiles import mesh, states, tails
from jaxevans.profiles.collocation import Defect, Linearized, Setting, Slopes, centroid, defect
from jaxevans.profiles.equations import Bvp, End, Equations, Sample, by_constants
from jaxevans.profiles.mesh import Profile
from jaxevans.profiles.scales import amplitudes, balancing_rate, shortest_length

# One Newton step changes an unknown by at most this part of its size, over which it is nearly linear.
LONGEST_STEP = 0.3
# The profile can make up for a change of the equations if least squares leaves less than this part of it.
SOLVABLE = 1e-7
# A central difference in a parameter is most accurate with a relative step of about the cube root of rounding.
DIFFERENCE_STEP = 1e-5

_DEEPEST = 37.0  # After this many e-folds a tail has fallen to rounding.
_FAST = 100.0  # A λ this many times the equations' own rate lies beyond the essential spectrum.
_LEVEL_LENGTH = 16  # A steady state that hardly varies is given the length of this many elements of the mean size.


class Status(enum.IntEnum):
    """How an attempt ended. Of several failures, the earliest in this list tells the user most."""

    FOUND = 0
    UNRESOLVED = 1
    NOT_SETTLING = 2
    INCONSISTENT = 3
    COLLAPSED = 4
    DIVERGED = 5


class Solution(NamedTuple):
    """A profile with its problem. It is only a start, or a failed attempt, unless its status is FOUND."""

    bvp: Bvp
    profile: Profile
    setting: Setting
    sizes: HostArray  # of the unknowns. One that vanishes keeps the size at which it would matter.
    status: Status = Status.DIVERGED
    steps: int = 0

    def with_setting(self, **changes: object) -> "Solution":
        return self._replace(setting=dataclasses.replace(self.setting, **changes))  # type: ignore[arg-type]

    def with_equations(self, equations: Equations) -> "Solution":
        return self._replace(bvp=dataclasses.replace(self.bvp, equations=equations))

    def at(self, p: Params) -> "Solution":
        """This profile as a start at nearby parameters, with their end states, domain and given constants."""
        equations, profile = self.bvp.equations, self.profile
        edges = mesh.on_domain(equations.infinite, profile.edges, equations.domain(np, p))
        if not equations.infinite.any():
            profile = mesh.stretched(equations.jets, profile, (edges[-1] - edges[0]) / np.ptp(profile.edges))
        constants = np.where(self.setting.held, equations.held_constants(np, p), profile.constants)
        bvp = states.carried(self.bvp, p, self.sizes.max(), LONGEST_STEP)
        return self._replace(bvp=bvp, profile=profile._replace(edges=edges, constants=constants))

    def centred(self) -> "Solution":
        jets, profile, centre = self.bvp.jets, self.profile, self.setting.centre
        if centre is None:
            return self
        edges = profile.edges + (centre - centroid(np, jets, profile, mesh.jet_of(np, jets, profile)))
        return self._replace(profile=profile._replace(edges=edges))


class Iterate:
    """The equations linearized about a profile. With `shift`, a step is one of implicit Euler, of length 1/shift."""

    def __init__(self, solution: Solution, shift: float | HostArray = 0.0) -> None:
        self.solution, (bvp, profile, setting) = solution, solution[:3]
        self.equations, self.jets = equations, jets = bvp.equations, bvp.jets
        self.x, self.jet = mesh.quadrature(profile)[0], mesh.jet_of(np, jets, profile)
        self.u = self.jet[:, :, jets.values]
        self.sizes = np.maximum(amplitudes(equations, self.u), solution.sizes / 10)
        self.length = shortest_length(jets, self.jet, self.sizes)
        if not equations.travels:
            self.length = min(self.length, _LEVEL_LENGTH * np.diff(profile.edges).mean())
        self.scales = np.where(setting.positive, np.minimum(self.sizes, abs(self.u).min(axis=1)), self.sizes)
        units = jets.units(self.scales, self.length)

        points, x = self.jet.reshape(-1, len(jets.keys)), self.x.ravel()
        both = bvp.sample(np.append(x, x[[0, -1]]), np.vstack([points, jets.constant(bvp.states)]), profile.constants)
        self.sample, far = (Sample(both.values[part], both.slopes[part]) for part in (slice(-2), slice(-2, None)))
        self.tails, self.kept = self._tails(far, units)
        self._rows, units = self._end_rows(units)
        self.units = units  # (elements, size): in which errors are measured
        if not equations.travels:
            # A tail that falls as a power of x spans many decades. It is solved with each element's own length.
            units = units * np.minimum(self.length / np.diff(profile.edges), 1)[:, None] ** jets.order
            norms = np.linalg.norm(self._rows * units[[0, -1], None], axis=(0, 2))
            self._rows /= np.where(norms > 0, norms, 1)[:, None]
        self.defect = self._defect(solution, self.jet, self.sample.values)

        ends = mesh.end_jets(np, jets, profile, len(self.jet))
        by_ends = np.concatenate([self._rows, equations.condition_slopes(ends, profile.constants, bvp.p)], axis=1)
        slopes = self.sample.at(shift), by_constants(equations, self.sample, points)
        by_jet, by_speeds = (a.reshape(*self.x.shape, *a.shape[1:]) for a in slopes)
        self.slopes = Slopes(by_jet, by_speeds, by_ends, units)

    def _tails(self, far: Sample, units: HostArray) -> tuple[dict[int, tails.Tail], tuple[int, ...]]:
        jets, setting, found, kept = self.jets, self.solution.setting, {}, [0, 0]
        for side in (side for side, end in enumerate(self.equations.ends) if end is End.TAIL):
            matrix = tails.inward_matrix(jets, far.slopes[side, 0], units[-side], side)
            kept[side] = tails.decaying(matrix) if setting.kept is None else setting.kept[side]
            if setting.steep and setting.kept is None:  # as many modes as decay when λ is large, if that is fewer
                fast = far.at(_FAST * balancing_rate(jets, self.sample, self.sizes, self.length))[side]
                kept[side] = min(kept[side], tails.decaying(tails.inward_matrix(jets, fast, units[-side], side)))
            found[side] = tails.confined(matrix, kept[side], units[-side, jets.lower])
        return found, tuple(kept)

    def _end_rows(self, units: HostArray) -> tuple[HostArray, HostArray]:
        """(2, 2n, size): the conditions of the tails or the period, and then the units in which to solve with them."""
        lower, edges, n = self.jets.lower, self.solution.profile.edges, len(self.jets.lower)
        rows, weights = np.zeros((2, 2 * n, len(self.jets.keys))), np.ones(len(units))
        if self.equations.periodic:
            rows[:, :n, lower] = np.array([1, -1])[:, None, None] * np.diag(1 / units[0, lower])
        for side, tail in self.tails.items():
            # A mode that is barred although it decays would leave no trace at the end, unless the units decay with it.
            outwards = (2 * side - 1) * ((edges[1:] + edges[:-1]) / 2 - self.origin)
            own = np.exp(-np.minimum(tail.barred * np.maximum(outwards, 0), _DEEPEST))
            rows[side, side * n : (side + 1) * n][:, lower], weights = tail.rows / own[-side], weights * own
        return rows, units * weights[:, None]

    @functools.cached_property
    def origin(self) -> float:
        """The x from which the tails are measured."""
        infinite, (_, profile, setting) = self.equations.infinite, self.solution[:3]
        if not infinite.all():
            return profile.edges[-int(infinite[0])]
        centre = centroid(np, self.jets, profile, self.jet) if setting.centre is None else setting.centre
        return float(centre if np.isfinite(centre) else np.median(profile.edges))

    def _defect(self, solution: Solution, jet: HostArray, values: HostArray) -> Defect:
        (bvp, profile, setting), jets = solution[:3], self.jets
        ends = mesh.end_jets(np, jets, profile, len(jet))
        away = ends - jets.constant(bvp.states) * (not self.equations.periodic)
        own = self.equations.conditions(np, ends, profile.constants, bvp.p)
        conditions = np.append(np.einsum("sij,sj->i", self._rows, away), own)
        left = defect(np, self.equations, setting, profile, len(jet), jet, values, conditions)
        if setting.centre is not None:
            left.others[-1] = 0  # `Solution.centred` sees to the position
        return left

    def defect_at(self, p: Params) -> Defect:
        """What this profile leaves of the equations at nearby parameters."""
        bvp, profile = (moved := self.solution.at(p))[:2]
        x, jet = mesh.flat_jet(self.jets, profile)
        return self._defect(moved, jet.reshape(self.jet.shape), bvp.sample(x, jet, profile.constants).values)

    def difference(self, moved: Callable[[float], Params]) -> Defect | None:
        """The change of the equations for one unit of `moved`'s argument. It is one-sided at the end of a range."""
        sides = {0: self.defect}
        for sign in (1, -1):
            try:
                left = self.defect_at(moved(sign))
            except ProblemError:  # an end state has ceased to exist
                continue
            if all(np.isfinite(part).all() for part in left):
                sides[sign] = left
        return sides[max(sides)].minus(sides[min(sides)], len(sides) - 1) if len(sides) > 1 else None

    def linearized(self, keep_centre: bool = False, columns: tuple[Defect, ...] = ()) -> Linearized:
        _, profile, setting = self.solution[:3]
        return Linearized(self.equations, setting, profile, self.slopes, None if keep_centre else self.sizes, columns)

    def frees(self, constant: int) -> bool:
        """Whether there are solutions at nearby values of a constant too: the profile can then make up for a change."""
        _, profile, setting = self.solution[:3]
        held = tuple(given or i == constant for i, given in enumerate(setting.held))
        linearized = Linearized(self.equations, dataclasses.replace(setting, held=held), profile, self.slopes)
        rows = self.slopes.by_constants[..., constant].reshape(len(self.jet), -1)
        forcing = Defect(np.pad(rows, ((0, 0), (0, len(self.jets.lower)))), np.zeros_like(self.defect.others))
        return absorbs(linearized, forcing)


def absorbs(linearized: Linearized, forcing: Defect, share: float = SOLVABLE) -> bool:
    """Whether a change of the profile can make up for this change of the equations, but for a `share` of it."""
    return bool(np.linalg.norm(linearized.solve(forcing)[1]) <= share * linearized.norm(forcing))
