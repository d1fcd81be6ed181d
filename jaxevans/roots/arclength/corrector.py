"""Newton's method as the corrector of a step, which must converge quickly or else refuse the step."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS
from jaxevans.roots.arclength.curve import Curve, Point, StepFailed

T = TypeVar("T")

# Beside a pair of solutions Newton's steps halve. To single out one, they must shrink by this ratio or faster.
_CONTRACTION = 0.4
_MOST_CORRECTIONS = 10  # If these do not suffice, a shorter step is cheaper than more of them.


def contracted(step: Callable[[T], tuple[T, float]], start: T, target: float, noise: float) -> tuple[T, float, float]:
    """The limit of a Newton iteration that contracts briskly. Otherwise it raises `StepFailed`.

    Args:
        step: from an iterate to the next, and the size of that change.
        start: the first iterate.
        target: the distance from the limit that is near enough.
        noise: the size below which steps that have stopped shrinking are put down to rounding.

    Returns:
        The last iterate, its distance from the limit, and the ratio of the second change to the first, or 0.
    """
    sizes: list[float] = []
    for _ in range(_MOST_CORRECTIONS):
        start, size = step(start)
        ratio = size / sizes[-1] if sizes else 0.0
        sizes.append(size)
        # Once the convergence is plainly quadratic, the next change is at most this one times their ratio.
        remaining = size * ratio if 0 < ratio < _CONTRACTION**2 else size
        if remaining <= target or not ratio < _CONTRACTION or not np.isfinite(size):
            break
    if not remaining <= max(target, noise):
        raise StepFailed()
    return start, remaining, sizes[1] / sizes[0] if len(sizes) > 1 and sizes[1] > max(target, noise) else 0.0


class Zeros(Curve[None]):
    """The curve on which a residual vanishes.

    Args:
        residual: from (n,) unknowns to the (n - 1,) equations and their (n - 1, n) Jacobian, which is a NumPy array or
            a SciPy sparse one. It may raise `StepFailed`.
        tol: the error allowed in a point, in units of the scale.
    """

    exact_tangent = True  # Without it, a point costs one evaluation less.

    def __init__(self, residual: Callable[[HostArray], tuple[HostArray, HostArray]], tol: float = 1e-10) -> None:
        self.residual, self.tol = residual, tol

    def start(self, x: HostArray, direction: HostArray, scale: HostArray) -> Point[None]:
        """The point near x, with a tangent that has a positive part along `direction`."""
        guess = Point(np.asarray(x, float), np.asarray(direction, float), np.asarray(scale, float), None)
        return self.corrected(guess, guess, guess.normal)[0]

    def corrected(self, old: Point[None], guess: Point[None], normal: HostArray) -> tuple[Point[None], float]:
        def step(point: Point[None]) -> tuple[Point[None], float]:
            values, jacobian = self.residual(point.x)
            # The second column gives the tangent, which keeps the equations and advances along the normal.
            targets = np.zeros((len(point.x), 2))
            targets[:-1, 0], targets[-1] = -values, (normal @ (guess.x - point.x), normal @ guess.tangent)
            change, tangent = _bordered(jacobian, normal, targets).T
            return point.replace(x=point.x + change, tangent=tangent), point.norm(change)

        point, _, ratio = contracted(step, guess, self.tol, EPS**0.5)
        # The last Jacobian was taken one change before the end, and events such as folds need the tangent itself.
        return step(point)[0] if self.exact_tangent else point, (ratio / _CONTRACTION) ** 0.5


def _bordered(jacobian: HostArray, row: HostArray, targets: HostArray) -> HostArray:
    """The solution of the square system that has one more row under the Jacobian."""
    try:
        if scipy.sparse.issparse(jacobian):
            solution = scipy.sparse.linalg.splu(scipy.sparse.vstack([jacobian, row[None]], "csc")).solve(targets)
        else:
            solution = np.linalg.solve(np.vstack([jacobian, row]), targets)
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise StepFailed() from error
    if not np.isfinite(solution).all():
        raise StepFailed()
    return solution
