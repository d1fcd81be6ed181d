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

# Lengths in units of the scale of the parameters.
FIRST_RADIUS = 0.25  # of a trust region: a change of a parameter that keeps its sign, and most of its size
_SHORTEST = 1e-8  # a step whose effect on a stationary growth is lost in rounding
_LINEAR = 1e-6  # a step whose square is far within any error
_FURTHEST = 1e5  # beyond this, a neutral point is not near the start in any sense
_MOST_STEPS = 80
_MOST_LOSSES = 2  # of the branch, each followed by a shorter step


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
    for _ in range(_MOST_STEPS):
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
                and length < (_LINEAR if neutral else _SHORTEST)
                and abs(value) < growth.weight(node) * node.radius
            ):
                x = np.clip(node.x + scale * step, *bounds)
                return node._replace(x=x, lam=complex(node.lam + node.slopes @ (x - node.x))), None
            if neutral:
                return node, None if crosses else StepFailed()
            if radius < _SHORTEST or not length < 1 / _SHORTEST:
                break
            end = np.clip(node.x + scale * step * min(1, radius / length), *bounds)
            if np.array_equal(end, node.x):  # as near as rounding lets the parameters come
                return node, None
            new, length = _towards(family, node, growth, end), min(length, radius)
        except StepFailed as lost:
            if (losses := losses + 1) > _MOST_LOSSES:
                return node, lost
            radius /= 4
            continue
        if abs(growth(new)) < abs(value):
            node, radius = new, min(max(radius, 2 * length), 1.0)
        else:
            radius = length / 3
        if family.is_far(node.x, origin, _FURTHEST):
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
        if np.isinf(end[axis]):  # not quite a whole scale downwards, so that a positive parameter stays so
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
