"""The zeros of D at large orders, on steps that need not resolve the fast modes which only grow or decay.

Collocation multiplies a mode of rate μ by a Padé approximant of exp(hμ). That keeps growing and decaying modes apart at
any length of step, and with 10 stages stays below 1e6 on the real axis, so rounding does little harm. An eigenfunction
holds a fast mode only as far as the slow ones drive it, which is smooth. So D's zeros are right, but D is off by a
factor that depends on the mesh, and all λ must share one.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevans.planning.directions import Directions
from jaxevans.planning.far_field import sorted_rates
from jaxevans.planning.features import divided, too_many_steps
from jaxevans.planning.long_steps import LongSteps
from jaxevans.planning.propagators import Flows, Source, joined
from jaxevans.problem import System
from jaxevans.problem.prepared import Prepared
from jaxevans.shooting.collocation import STIFFEST, fastest_rate, gauss
from jaxevans.threads import side_by_side

STAGES, CHECK_STAGES = 10, 8
SKELETON_POINTS = 6  # of the rule that must integrate A on a step. Eigenfunctions are sharper than A is.
_CHECK_ERROR = 2.2e-19  # times (hμ)^17 is the lower order's error in one step

# Bounds on hμ. The approximant's poles, which would be poles of D, lie beyond |hμ| = 11 and |Im hμ| = 1.7.
_OFF_THE_AXIS = 0.4  # for the imaginary part of an unresolved mode, so that a series in λ converges briskly
_SLOWEST = 10.0  # for the modes on each side of the gap, whose damping the cut-offs rely on
_WRONG_WAY = 1.0  # for one of those that goes the other group's way, lest a fast mode overtake it
_FASTEST = 110.0  # here a step still gives a factor of 4
_USUAL_LEVEL = 1e-11  # finer ones are asked for if an eigenfunction lives in a fast mode, and so lower `_FASTEST`

_RIM = np.exp(2j * np.pi * (np.arange(3) + 0.75) / 3)
_SLOW_SHARE = 0.02  # of that size, below which the slope of D would lose digits
_LEAST_RADIUS = 0.03  # of the disk that a mesh serves, relative to the size of λ


def _longest(rates: np.ndarray, k: int, level: float) -> np.ndarray:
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


def _excess_growth(z: np.ndarray, stages: int) -> np.ndarray:
    """log R(z) - z for the Padé approximant R."""
    terms = [math.comb(stages, j) / math.perm(2 * stages, j) for j in range(stages, -1, -1)]
    return np.log(np.polyval(terms, z) / np.polyval(terms, -z) * np.exp(-1j * z.imag)) - z.real


class StiffSteps(LongSteps):
    """`nodes`, which resolve A, are divided once for the disk that holds `lams`."""

    up_to_a_factor = True

    def prepare(self, lams: np.ndarray) -> None:
        assert self.level is not None
        # The problem's own size of λ is that of its fastest modes, and would make every disk too wide.
        unit = float(self.tolerance.unit)
        least = np.clip(self.tolerance.scale(0.0), _SLOW_SHARE * unit, unit)
        self._size = lambda lam: np.maximum(abs(lam), least)
        self._expected = lams = lams[np.isfinite(lams)]
        k, low, high = self.system.form.k, *(complex(f(lams.real), f(lams.imag)) for f in (np.min, np.max))
        self._centre = (low + high) / 2
        self._radius = max(abs(lams - self._centre).max(), _LEAST_RADIUS * float(self._size(self._centre)))
        parts, self._trends = [], np.zeros(2, complex)
        for x, h in zip(self._middles, np.diff(self.nodes)):
            rates = sorted_rates(self.system.sample(x, self._centre + self._radius * _RIM))
            parts.append(np.ceil(h / np.nanmin(_longest(rates, k, self.level), initial=h)))
            # Most of the mesh's factor is exp(trend λ), which would lead Newton's method astray.
            excess = [_excess_growth(h / parts[-1] * rates[:, :k], s).sum(axis=1) for s in (STAGES, CHECK_STAGES)]
            self._trends += np.nan_to_num(parts[-1] * (excess / _RIM).mean(axis=1) / self._radius)
        if sum(parts) > self._most:
            self.failure = too_many_steps(self._most, self._middles[np.argmax(parts)])
            raise self.failure
        self.nodes = divided(self.nodes, np.array(parts))

    def _flows(self, source: Source, stages: int) -> Flows:
        """One step for each core at a time, which bounds the memory."""
        rule, count, parts = gauss(stages), len(self.nodes) - 1, []

        def task(owner: int, i: int) -> Callable[[], Flows]:
            step = np.array([owner]), self.nodes[i : i + 1], np.diff(self.nodes[i : i + 2])
            return functools.partial(source.flows, rule, *step, source.sample(rule, *step))

        for i, part in enumerate(side_by_side(itertools.starmap(task, np.ndindex(len(source.lam), count)))):
            parts.append(part)
            if self.bar is not None:
                self.bar.set_postfix_str(f"step {i % count + 1} of {count}", refresh=False)
                self.bar.update(0)
        return joined(parts)

    def _versions(self, source: Callable[[System], Source]) -> Callable[[bool], Flows]:
        system = self.system
        return functools.cache(
            lambda rough: self._flows(source(system.rough if rough else system), CHECK_STAGES if rough else STAGES)
        )

    def evaluate(self, lam: np.ndarray, rough: bool = False, shorter: bool = True) -> tuple[np.ndarray, np.ndarray]:
        # The first disk is made only now, so that a progress bar can show it, and for all the λ that are to come.
        if len(expected := self._expected):
            self._expected = expected[:0]
            with np.errstate(all="ignore"):
                list(self._cover(expected))
        slope, log = super().evaluate(lam, rough, shorter)
        trend = self._trends[int(rough)]
        return slope - trend, log - (trend * (lam - self._centre)).real

    def changes(self, lam: np.ndarray, directions: Directions, rough: bool = False) -> np.ndarray:
        moves = np.vstack([lam - self._centre, np.outer(directions.lam, np.ones(len(lam)))])
        return super().changes(lam, directions, rough) - self._trends[int(rough)] * moves

    def limited_by_the_model(self, lam: np.ndarray) -> bool:
        if not self.system.has_rough:
            return False
        plain = self.moved(System(self.system.form, self.system.p | Prepared({}, self._unchanged())))
        with np.errstate(all="ignore"):
            return bool((abs(1 / plain.slope(lam, True)) < self.tolerance.allowed(lam) / 4).all())

    def _unchanged(self) -> dict[str, Any]:
        return {name: self.system.p[name] for name in self.system.p.rough}

    def steps(self, lam: np.ndarray) -> np.ndarray:
        """Nodes that resolve every mode, as all other uses of a mesh expect."""
        h, ends = np.diff(self.nodes), lam[[np.argmin(abs(lam)), np.argmax(abs(lam))]]
        ratios = self._sizes / self._sizes[:, None]
        rates = [fastest_rate(np, self.system.sample(x, ends) * ratios).max() for x in self.nodes[:-1] + 0.4 * h]
        return divided(self.nodes, np.fmax(np.ceil(h * rates / STIFFEST), 1))
