"""Getting from any point of a branch to one where it is neutral."""

import numpy as np

from jaxevans.continuation.corrector import Corrector, Node
from jaxevans.continuation.family import Collision, Family, Lost
from jaxevans.continuation.limit import has_a_pole
from jaxevans.continuation.path import RESOLVING, Path
from jaxevans.continuation.rate import GrowthRate
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError
from jaxevans.roots.arclength import StepFailed

# A trust region starts with this radius, in units of the parameters' scale, like the lengths below. Such a change keeps
# a parameter's sign, and most of its size.
FIRST_RADIUS = 0.25
_NEGLIGIBLE_STEP = 1e-8  # The effect of so short a step on a stationary growth is lost in rounding.
_LINEAR = 1e-6  # The square of so short a step is far within any error.
_FURTHEST_NEUTRAL = 1e5  # A neutral point beyond this is not near the start in any sense.
_MOST_DESCENT_STEPS = 80  # The descent is given up after this many steps.
_MOST_DESCENT_LOSSES = 2  # The mode may be lost this often. Each time, a shorter step is tried.


def _towards(family: Family, node: Node, growth: GrowthRate, end: np.ndarray, resolved: bool = False) -> Node:
    """The node at `end`, or the first on the way at which the growth has the other sign."""
    path, sign = Path(family, node, end, RESOLVING if resolved else None), np.sign(growth(node))
    while path.distance(node.x, end) > 0 and growth(node) * sign > 0:
        node = path.advance(end)
    if path.leapt:
        raise Collision(", such as one that a symmetry holds at 0 (je.track can pass it and find the crossing)")
    return node


def _beside_any_cut(family: Family, node: Node, growth: GrowthRate) -> Node:
    """The node, with D from now on taken as a limit from its side if the line of zero growth is a cut nearby."""
    if family.side or abs(growth(node)) <= growth.error(node):
        return node
    side = growth.side(np.sign(growth(node)))
    height, up = side(node.x, node.lam)
    # The test is made a little way along the line, since at the neutral mode itself the pole may cancel.
    if not has_a_pole(family.system(node.x), node.mesh.d.nodes, node.lam - height * up * (1 + 0.5j), node.lam):
        return node
    family.side, family.mesh = side, node.mesh
    return Corrector(family, node).node(node.x, node.lam)


def descend(
    family: Family, node: Node, growth: GrowthRate, bounds: np.ndarray, watch: bool = False
) -> tuple[Node, StepFailed | None]:
    """Newton's method for zero growth, by least steps. Gives the best node, and unless it is neutral, why not.

    With `watch`, it looks out for a cut on the line of zero growth.
    """
    radius, losses, origin, before = FIRST_RADIUS, 0, node.x, 0 * node.x
    for _ in range(_MOST_DESCENT_STEPS):
        scale = family.scale_at(node.x, origin)
        try:
            node = _beside_any_cut(family, node, growth) if watch else node
            value, gradient = growth(node), scale * growth.gradient(node)
            # If the gradient is vanishing too, the growth only touches zero, as it does at wavenumber 0.
            crosses = np.linalg.norm(gradient) >= 0.75 * np.linalg.norm(scale * before)
            neutral = abs(value) <= growth.weight(node) * max(node.error, node.resolution / 5)
            before = gradient / scale
            blocked = np.where(value * gradient > 0, node.x <= bounds[0], node.x >= bounds[1])
            gradient = np.where(blocked, 0, gradient)
            step = -value * gradient / (gradient @ gradient)
            length = float(np.linalg.norm(step))
            # A step so short is linear, and needs no evaluation.
            if (
                crosses
                and length < (_LINEAR if neutral else _NEGLIGIBLE_STEP)
                and abs(value) < growth.weight(node) * node.radius
            ):
                x = np.clip(node.x + scale * step, *bounds)
                return node._replace(x=x, lam=complex(node.lam + node.slopes @ (x - node.x))), None
            if neutral:
                return node, None if crosses else StepFailed()
            if radius < _NEGLIGIBLE_STEP or not length < 1 / _NEGLIGIBLE_STEP:
                break
            end = np.clip(node.x + scale * step * min(1, radius / length), *bounds)
            # The parameters are as near to the neutral point as rounding lets them come.
            if np.array_equal(end, node.x):
                return node, None
            new, length = _towards(family, node, growth, end), min(length, radius)
        except StepFailed as lost:
            if (losses := losses + 1) > _MOST_DESCENT_LOSSES:
                return node, lost
            radius /= 4
            continue
        if abs(growth(new)) < abs(value):
            node, radius = new, min(max(radius, 2 * length), 1.0)
        else:
            radius = length / 3
        if family.is_far(node.x, origin, _FURTHEST_NEUTRAL):
            break
    return node, StepFailed()


def neutral_node(family: Family, start: Node, growth: GrowthRate, bounds: np.ndarray) -> Node:
    """A neutral point of the branch within the (2, parameters) bounds, near `start`."""
    best, why = descend(family, start, growth, bounds, watch=True)
    if why is None:
        return best
    blocked = isinstance(why, Lost)
    # Descent ends at a stationary point or in a corner. The growth may still change sign along an axis.
    for axis, side in np.ndindex(0 if blocked else len(start.x), 2):
        end = start.x.copy()
        end[axis] = bounds[side, axis]
        if np.isinf(end[axis]):  # It goes not quite a whole scale downwards, so that a positive parameter stays so.
            end[axis] = start.x[axis] + family.scale[axis] * (3 if side else -0.9)
        try:
            node = start if end[axis] == start.x[axis] else _towards(family, start, growth, end, resolved=True)
        except Lost:
            continue
        if growth(node) * growth(start) <= 0:
            node, failure = descend(family, node, growth, bounds)
            if failure is None:
                return node
    where = " within the bounds" if np.isfinite(bounds).any() else ""
    raise ConvergenceError(
        f"Found no neutral point{where}. The growth came nearest to zero, {growth(best):.3g}, at "
        f"{family.place(best.x)}, where λ = {format_complex(best.lam)}.{f' Beyond that, {why}.' if blocked else ''} "
        f"Start nearer to a neutral point{', widen the bounds' if where else ''}, or check `growth`."
    )
