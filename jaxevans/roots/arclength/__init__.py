"""Pseudo-arclength continuation (Keller, 1977) of a curve on which n - 1 equations in n real unknowns hold.

- `curve` says what a `Curve` must do: correct a predicted point. It may keep a mesh, or any other state, of its own.
- `stepping` has `Arc`, which chooses the steps, lands on bounds and notices a loop.
- `corrector` has Newton's iteration for one step, and `Zeros`, the curve of a residual with a known Jacobian.
- `events` locates the point between two steps at which a test function changes sign.

Example:
    >>> circle = Zeros(lambda x: (np.array([x @ x - 1]), 2 * x[None]))
    >>> arc = Arc(circle, circle.start(np.array([1.0, 0.0]), direction=np.array([0.0, 1.0]), scale=np.ones(2)))
    >>> points = list(arc)                                  # arc.status is then Status.CLOSED
    >>> a, b = next(pair for pair in itertools.pairwise(points) if pair[1].tangent[1] < 0)
    >>> locate(circle, a, b, lambda point: point.tangent[1], 1e-12)[0].x           # the fold, (0, 1)
"""

from jaxevans.roots.arclength.corrector import Zeros, contracted
from jaxevans.roots.arclength.curve import Curve, Point, StepFailed, TooLong, hermite, turn
from jaxevans.roots.arclength.events import locate
from jaxevans.roots.arclength.stepping import Arc, Status

__all__ = [
    "Arc",
    "Curve",
    "Point",
    "Status",
    "StepFailed",
    "TooLong",
    "Zeros",
    "contracted",
    "hermite",
    "locate",
    "turn",
]
