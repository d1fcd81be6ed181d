"""An eigenfunction next to a singular end, in the user's variables and up to the end itself."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import AnyArray, HostArray, Params
from jaxevans.problem.restating import Solution, namespace

_NODES = np.arange(1.0, 5.0)  # the multiples of a distance from which a component is extrapolated
_MEASURING = 0.01  # the step in log d over which a power is measured: short enough to keep its phase
_CONSTANT = 1e-5  # a measured power below this is zero


class Unsheared(NamedTuple):
    """Distances are parts of the stretch, and s is their logarithm. The arrays are those of a `Start`."""

    end: float
    length: float  # negative at the right
    depth: float
    shear: HostArray
    reach: HostArray
    orders: HostArray
    measured: bool

    @classmethod
    def of(cls, end: float, length: float, start: Params) -> "Unsheared":
        shear, reach, orders = (np.asarray(start[name]) for name in ("shear", "reach", "orders"))
        return cls(end, length, float(start["depth"]), shear, reach, orders, bool(start["measured"]))

    def factors(self, t: HostArray) -> HostArray:
        s = self.depth * np.minimum((t[:, None] - self.end) / self.length - 1, 0)
        return np.where((s == 0) | ((s >= self.reach) & (self.orders >= 0)), np.exp(self.shear * s), 0)

    def __call__(self, solution: Solution, adjoint: bool, x: AnyArray) -> AnyArray:
        if adjoint:  # half way in, what the start neglects has died out
            dual = self._replace(shear=-self.shear, reach=np.full(len(self.shear), -self.depth / 2), measured=True)
            return dual(solution, False, x)
        xp = namespace(x)
        distance, (shear, reach) = (x - self.end) / self.length, (a[None, :, None] for a in (self.shear, self.reach))
        with np.errstate(all="ignore"):
            s = xp.log(xp.clip(distance, 0, 1))
            y, s = solution(xp.where(distance < 1, self._place(xp, s), x)), s[:, None, None]
            return xp.where(s < reach, self._continued(xp, solution, s), y * xp.exp(shear * xp.maximum(s, reach)))

    def _place(self, xp: ModuleType, s: AnyArray) -> AnyArray:
        return self.end + self.length * xp.maximum(1 + s / self.depth, 0)

    def _continued(self, xp: ModuleType, solution: Solution, s: AnyArray) -> AnyArray:
        """Each component as a power of the distance times a cubic, from its values just beyond its reach."""
        n, reach = len(self.shear), self.reach[None, :, None]
        steps = (_MEASURING * (_NODES - 1) if self.measured else np.log(_NODES))[:, None, None]
        values = solution(self._place(np, (reach + steps).ravel())).reshape(len(_NODES), n, n, -1)
        values = values[:, np.arange(n), np.arange(n)] * np.exp(self.shear[None, :, None] * (reach + steps))
        below, orders, smooth = xp.minimum(s - reach, 0), self.orders[None, :, None], values[:1]
        if self.measured:
            orders = np.nan_to_num(np.log(values[1:2] / values[:1]), posinf=0, neginf=0) / _MEASURING
            orders = np.where(abs(orders) < _CONSTANT, 0, orders)
        else:
            weights = [math.prod((xp.exp(below) - b) / (a - b) for b in _NODES if b != a) for a in _NODES]
            smooth = sum(weight * value[None] for weight, value in zip(weights, values * np.exp(-orders * steps)))
        at_end = xp.where(orders == 0, smooth, xp.where((orders.real > 0) | (smooth == 0), 0, np.inf))
        return xp.where(s == -np.inf, at_end, smooth * xp.exp(orders * below))
