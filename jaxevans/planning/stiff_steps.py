"""The zeros of D at large orders, on steps that need not resolve the fast modes which only grow or decay.

Collocation multiplies a mode of rate μ by a Padé approximant of exp(hμ). That keeps growing and decaying modes apart at
any length of step, and with 10 stages stays below 1e6 on the real axis, so rounding does little harm. An eigenfunction
holds a fast mode only as far as the slow ones drive it, which is smooth. So D's zeros are right, but D is off by a
factor that depends on the mesh, and all λ must share one.
"""

import dataclasses
import math

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.series import LEAST_RADIUS, Disk
from jaxevans.planning.adaptation import on_disk, rates, stacked
from jaxevans.planning.directions import ALONG_LAMBDA, Directions
from jaxevans.planning.far_field import sorted_rates
from jaxevans.planning.features import divided, too_many_steps
from jaxevans.planning.grids import padded
from jaxevans.planning.long_steps import RIM, LongSteps, Patch
from jaxevans.problem import System
from jaxevans.shooting.collocation import STIFFEST
from jaxevans.shooting.long_steps import block_size
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import Plan

STAGES, CHECK_STAGES = 10, 8  # Fewer stages than usual keep the cubic cost of a step down.
SKELETON_POINTS = 6  # A rule on this many points must integrate A over a step. Eigenfunctions are sharper than A is.
_CHECK_ERROR = 2.2e-19  # The lower order's error in one step is this times (hμ)^17.

# The next four bound hμ. The approximant's poles, which would be poles of D, lie beyond |hμ| = 11 and |Im hμ| = 1.7.
_OFF_THE_AXIS = 0.4  # If |Im hμ| of an unresolved mode is below this, a series in λ converges briskly.
_SLOWEST = 10.0  # The cut-offs rely on the damping of the two modes beside the gap, so those are resolved.
_WRONG_WAY = 1.0  # If one of those goes the other group's way, a fast mode must not overtake it.
_FASTEST = 110.0  # Even at this length, a step multiplies a growing mode by 4.
# A finer level is asked for if an eigenfunction lives in a fast mode, and so it lowers `_FASTEST`.
_USUAL_LEVEL = 1e-11

_SLOW_SHARE = 0.02  # On a disk below this share of the problem's size of λ, the slope of D would lose digits.


def _longest(rates: HostArray, k: int, level: float) -> HostArray:
    """The longest step for the (..., n) sorted rates."""
    size, resolved = abs(rates), (level / _CHECK_ERROR) ** (1 / (2 * CHECK_STAGES + 1))
    fastest = np.clip(_FASTEST * (level / _USUAL_LEVEL) ** (1 / 3), STIFFEST, _FASTEST)
    oscillating = np.where(abs(rates.real) > abs(rates.imag), STIFFEST, resolved) / size
    longest = np.maximum(oscillating, np.minimum(_OFF_THE_AXIS / abs(rates.imag), fastest / size)).min(axis=-1)
    if not 0 < k < rates.shape[-1]:
        return np.minimum(longest, resolved / size.max(axis=-1))
    first, second = rates.real[..., k - 1], rates.real[..., k]
    wrong_way = np.maximum(_WRONG_WAY / np.maximum(np.maximum(-first, second), 0), resolved / size.max(axis=-1))
    return np.minimum(np.minimum(longest, wrong_way), _SLOWEST / np.maximum(abs(first), abs(second)))


def _excess_growth(z: HostArray, stages: int) -> HostArray:
    """log R(z) - z for the Padé approximant R."""
    terms = [math.comb(stages, j) / math.perm(2 * stages, j) for j in range(stages, -1, -1)]
    return np.log(np.polyval(terms, z) / np.polyval(terms, -z) * np.exp(-1j * z.imag)) - z.real


class StiffSteps(LongSteps):
    """`nodes`, which resolve A, are divided once for the disk that holds `lams`."""

    up_to_a_factor = True
    _stages = STAGES

    def prepare(self, lams: HostArray) -> None:
        assert self.level is not None
        # The problem's own size of λ is that of its fastest modes, and would make every disk too wide.
        unit = float(self.tolerance.unit)
        least = np.clip(self.tolerance.scale(0.0), _SLOW_SHARE * unit, unit)
        self._size = lambda lam: np.maximum(abs(lam), least)
        self._expected = lams = lams[np.isfinite(lams)]
        k, low, high = self.system.structure.k, *(complex(f(lams.real), f(lams.imag)) for f in (np.min, np.max))
        self._centre = (low + high) / 2
        self._radius = max(abs(lams - self._centre).max(), LEAST_RADIUS * float(self._size(self._centre)))
        parts, self._trends = [], np.zeros(2, complex)
        for x, h in zip(self._middles, np.diff(self.nodes)):
            own = sorted_rates(self.system.sample(x, self._centre + self._radius * RIM))
            parts.append(np.ceil(h / np.nanmin(_longest(own, k, self.level), initial=h)))
            # Most of the mesh's factor is exp(trend λ), which would lead Newton's method astray.
            carried = own[:, :k] if x < self._plan.match else -own[:, k:]
            excess = [_excess_growth(h / parts[-1] * carried, s).sum(axis=1) for s in (STAGES, CHECK_STAGES)]
            self._trends += np.nan_to_num(parts[-1] * (excess / RIM).mean(axis=1) / self._radius)
        if sum(parts) > self._most:
            self.failure = too_many_steps(self._most, self._middles[np.argmax(parts)])
            raise self.failure
        self.nodes = divided(self.nodes, np.array(parts))
        self._plan = self._plan.replace(nodes=self.nodes, stiff=True)

    def for_the_rates(self, lams: HostArray) -> Plan:
        return self._plan

    def at_points(self, lam: HostArray) -> Plan:
        return self._plan

    def _expanded(self, disk: Disk, circle: int) -> Patch:
        return Patch(disk, self._plan.replace(circle=circle), {})

    def _terms(self, patch: Patch, rough: bool) -> HostArray:
        """Step by step, so that a progress bar can show them."""
        if rough not in patch.terms:
            plan, parts = self._version(patch.plan, rough, False), []
            flows, count = on_disk(self.system.rough if rough else self.system, plan, patch.disk), len(self.nodes) - 1
            for some in np.array_split(np.arange(count), -(-count // block_size(plan))):
                parts.append(flows(self.nodes[some], np.diff(self.nodes)[some], False))
                if self.bar is not None:
                    self.bar.set_postfix_str(f"step {some[-1] + 1} of {count}", refresh=False)
                    self.bar.update(0)
            patch.terms[rough] = stacked(parts)
        return patch.terms[rough]

    def _version(self, plan: Plan, rough: bool, shorter: bool) -> Plan:
        # The rough stepper itself has fewer stages here, and `lower` stays off. That flag pads the lower order to the
        # size of the higher, which would double its cost.
        stepper = dataclasses.replace(plan.method.stepper, stages=CHECK_STAGES if rough else STAGES)  # type: ignore[type-var]
        return super()._version(plan, rough, shorter).replace(method=Method(stepper=stepper), lower=np.False_)

    def _logs(
        self, system: System, lam: HostArray, directions: Directions | None, rough: bool, shorter: bool
    ) -> HostArray:
        assert directions is not None
        # The first disk is made only now, so that a progress bar can show it, and for all the λ that are to come.
        if directions is ALONG_LAMBDA and len(expected := self._expected):
            self._expected = expected[:0]
            list(self._cover(expected))
        moves = np.vstack([lam - self._centre, np.outer(directions.lam, np.ones(len(lam)))])
        return super()._logs(system, lam, directions, rough, shorter) - self._trends[int(rough)] * moves

    def limited_by_the_model(self, lam: HostArray) -> bool:
        if not self.system.has_rough:
            return False
        exact = self.moved(System(self.system.structure, dataclasses.replace(self.system.p, rough={})))
        with np.errstate(all="ignore"):
            return bool((abs(1 / exact.slope(lam, True)) < self.tolerance.allowed(lam) / 4).all())

    def nodes_for(self, lam: HostArray) -> HostArray:
        """Nodes that resolve every mode, as all other uses of a mesh expect."""
        h, ends = np.diff(self.nodes), lam[[np.argmin(abs(lam)), np.argmax(abs(lam))]]
        fastest = [rates(self.system, np.asarray(self._plan.sizes), x, ends) for x in self.nodes[:-1] + 0.4 * h]
        return divided(self.nodes, np.fmax(np.ceil(h * fastest / STIFFEST), 1))

    def plan(self, lam: HostArray) -> Plan:
        return self._plan.replace(nodes=padded(self.nodes))
