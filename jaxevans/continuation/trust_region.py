"""Newton's method within a trust region, for a minimum over the parameters of one mode."""

from collections.abc import Callable

import numpy as np

from jaxevans.continuation.approach import FIRST_RADIUS
from jaxevans.continuation.corrector import Corrector, Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.rate import GrowthRate
from jaxevans.continuation.sensitivity import FLAT, gradient_changes
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError
from jaxevans.roots.arclength import StepFailed

_MOST_TRUST_STEPS = 60  # The search for an optimum is given up after this many steps.
_MOST_LOSSES = 5  # The mode may be lost this often. Each time, a shorter step is tried.
_SLIGHT = 1e-3  # A slope or a curvature below this share of the greatest is not worth following.
# Within a step of this length, the quadratic model is trusted without a check. This length and the next two are in
# units of the parameters' scale.
_QUADRATIC = 1e-3
_FINAL_STEP = 1e-9  # The search ends with a step this short, which is then about the error of the optimum's place.
_FURTHEST_OPTIMUM = 1e4  # An optimum beyond this is not near the start in any sense.

# In units of the scale: the directions that are free, and the gradient and Hessian along them of what is minimized.
Model = tuple[np.ndarray, np.ndarray, np.ndarray]


def curvature(family: Family, node: Node, growth: GrowthRate, scale: np.ndarray, free: np.ndarray) -> Model:
    """The growth's gradient in every parameter, and its Hessian along the columns of `free`."""
    family.mesh = node.mesh
    gradient = scale * growth.gradient(Corrector(family, node).converged(node.x, node.lam, fine=True))
    hessian = gradient_changes(family, node, growth, scale * free.T) * scale @ free
    return free, gradient, (hessian + hessian.T) / 2


def minimized(
    family: Family,
    node: Node,
    model: Callable[[Node, np.ndarray], tuple[Model, float]],
    moved: Callable[[Node, np.ndarray], Node],
    height: Callable[[Node], float],
    failure: str,
    tick: Callable[[], object],
) -> Node:
    """Newton's method within a trust region, which only goes down and only ends at a minimum.

    `model` also gives the error of `height`.
    """
    radius, before, losses, why = FIRST_RADIUS, np.inf, 0, ""
    for _ in range(_MOST_TRUST_STEPS):
        scale = family.scale_at(node.x, family.origin)
        try:
            (free, gradient, hessian), noise = model(node, scale)
            curvatures, axes = np.linalg.eigh(hessian)
            slopes = axes.T @ gradient
            flat = max(FLAT * abs(curvatures).max(), 10 * noise)
            step = -slopes / np.maximum(abs(curvatures), flat)
            # A parameter that has no effect stays where it is.
            step[(abs(curvatures) <= flat) & (abs(slopes) <= _SLIGHT * max(flat, abs(slopes).max()))] = 0
            # A negative curvature shows a ridge, which is left even from its very top.
            if curvatures[0] < -max(_SLIGHT * abs(curvatures).max(), noise / _SLIGHT):
                step[0] = np.copysign(max(abs(step[0]), radius), step[0])
            length = float(np.linalg.norm(step))
            # Near the end, rounding hides the gain in height, and only the gradient shows progress.
            final = length < _QUADRATIC and abs(slopes @ step) < 10 * noise
            if length < _FINAL_STEP or (final and length > before / 2):
                if abs(curvatures).max() > flat:
                    return node
                why = "the growth hardly changes with the parameters in `over`"
                break
            before = length if final else np.inf
            new = moved(node, node.x + scale * (free @ axes @ step) * min(1, radius / length))
        except StepFailed as lost:
            why, losses, radius = str(lost) if isinstance(lost, Lost) else why, losses + 1, radius / 4
            if losses > _MOST_LOSSES:
                break
            continue
        if final or height(new) < height(node):
            node, radius = new, min(max(radius, 2 * min(length, radius)), 0.5)
        else:
            radius = min(length, radius) / 4
        tick()
        if radius < _FINAL_STEP or family.is_far(node.x, family.origin, _FURTHEST_OPTIMUM):
            break
    raise ConvergenceError(
        f"{failure}. The search ended at {family.place(node.x)}, λ = {format_complex(node.lam)}"
        f"{f', where {why}' if why else ', with no optimum in sight'}. Start nearer, or check `over` and `growth`."
    )
