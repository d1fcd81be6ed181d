"""An eigenfunction beyond the wall that stands for an analytic end, from the Taylor series of A there."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, HostArray
from jaxevans.problem.outgoing.chart import Chart
from jaxevans.problem.restating import Solution, namespace
from jaxevans.tracing import is_traced

_MOST_RADIANS = 3000  # through which a wave is integrated, which takes seconds. Further out it is NaN.
_TOLERANCE = 1e-11  # of that integration, which is about the accuracy of the mode at the wall
_MOST_LOSS = 5.0  # factors e by which the other solutions may outgrow the mode in an integration outwards
_FORGOTTEN = 30.0  # factors e after which an integration inwards has forgotten its start

Part = tuple[HostArray, HostArray, HostArray]  # c, W and E, as in `series.frobenius`. For rank 1, W has one term.


class Beyond(NamedTuple):
    """Y[order] = (units ζ^shear)[order] Z, and the adjoint has the inverse factors."""

    chart: Chart
    sign: int
    rank: int
    order: HostArray
    units: HostArray
    shear: HostArray
    mode: Part
    adjoint: Part

    def factors(self, t: HostArray) -> HostArray:
        return np.ones((len(t), 1))

    def __call__(self, solution: Solution, adjoint: bool, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        beyond, power = self.sign * (x - self.chart.wall) > 0, -1 if adjoint else 1
        inside = solution(xp.where(beyond, self.chart.wall, x))
        if xp is np and not beyond.any():
            return inside
        if is_traced(at_wall := solution(np.array([self.chart.wall]))):
            return jnp.where(beyond[:, None, None], np.nan, inside)  # the series has no derivatives in the parameters
        units, part = self.units[:, None] ** power, self.adjoint if adjoint else self.mode
        start = (np.asarray(at_wall)[0] / units)[self.order]
        with np.errstate(all="ignore"):
            logarithms = self.chart.logarithm(xp, xp.where(beyond, x, self.chart.wall))
            shear = power * self.shear[self.order]
            if not self.rank:
                z = _summed(xp, part, start, logarithms, shear)
            elif xp is np:
                z = _integrated(part, start, np.exp(-logarithms)) * np.exp(np.outer(logarithms, shear))[..., None]
            else:
                z = np.full(inside.shape, np.nan)
            return xp.where(beyond[:, None, None], z[:, np.argsort(self.order)] * units[None], inside)


def _summed(xp: ModuleType, part: Part, start: HostArray, logarithms: AnyArray, shear: HostArray) -> AnyArray:
    """ζ^shear W(ζ) ζ^E a, for the a that gives `start` at the wall. At the end itself it is 0, or else NaN."""
    _, terms, exponents = part
    values, vectors = np.linalg.eig(exponents)
    terms = terms @ vectors
    amplitudes = np.linalg.lstsq(terms.sum(axis=0), start)[0]
    sums = xp.tensordot(xp.exp(logarithms)[:, None] ** np.arange(len(terms))[None], terms, 1)
    powers, logarithms = (shear[:, None] + values[None])[None], logarithms[:, None, None]
    vanishes = (logarithms == -np.inf) & (powers.real > 0)
    return xp.tensordot(sums * xp.where(vanishes, 0, xp.exp(powers * logarithms)), amplitudes, 1)


def _integrated(part: Part, start: HostArray, w: HostArray) -> HostArray:
    """Z at real w = 1/ζ, from an integration in the direction in which it dominates the other solutions."""
    from scipy.integrate import solve_ivp

    c, (basis,), exponents = part
    n, m = basis.shape
    rate = -np.trace(exponents) / m  # taken out, so that nothing overflows on the way
    gap = (-np.trace(c[0]) - m * rate) / (n - m) - rate
    reached = abs(gap) * w <= _MOST_RADIANS
    last = max(w[reached].max(initial=1), 2)

    def followed(z: HostArray, span: tuple[float, float]) -> HostArray:
        """At the wall, and then at each w."""

        def slope(w: float, z: HostArray) -> HostArray:
            return -(np.tensordot(w ** -np.arange(len(c), dtype=float), c, 1) @ z.reshape(n, -1)).ravel() - rate * z

        path = solve_ivp(slope, span, z.ravel() + 0j, "DOP853", dense_output=True, rtol=_TOLERANCE, atol=_TOLERANCE**2)
        return path.sol(np.r_[1, np.where(reached, w, 1)]).T.reshape(-1, *z.shape)

    if gap.real * last < _MOST_LOSS:
        z = followed(start / abs(start).max(), (1, last)) * abs(start).max()
    else:
        z = followed(basis, (last + _FORGOTTEN / gap.real, 1))
        z = z @ np.linalg.lstsq(z[0], start)[0]
    return z[1:] * np.where(reached, np.exp(rate * (w - 1)), np.nan)[:, None, None]
