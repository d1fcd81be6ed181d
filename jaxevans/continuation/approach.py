"""Getting from any point of a branch to one where it is neutral."""

import contextlib

import numpy as np

from jaxevans.continuation.arguments import Growth
from jaxevans.continuation.branch import COLLISION, Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.path import Path
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError


def _bend(family: Family, node: Node, axis: int, slope: complex) -> float:
    """About |∂²λ| in one parameter."""
    direction = np.arange(len(node.x)) == axis
    h = np.copysign(min(1e-6 * max(abs(node.x[axis]), 1), 1e-3 * node.room / abs(slope)), node.x[axis])
    for shift in h * np.array([1, -1e-3, 1e-6]):
        with contextlib.suppress(Lost):
            root = family.newton(node.x + shift * direction, node.lam + shift * slope, node.room)
            return abs((family.slopes(root.x, root.lam, 1.0 * direction[None])[0] - slope) / shift)
    return 0.0


def set_scale(family: Family, node: Node, growth: Growth, widest: np.ndarray | float = np.inf) -> np.ndarray:
    """Gives the family a large change of each parameter, such that all of them move λ about equally.

    A parameter's own size is no guide if it is an angle near 0, or a temperature near 300. A scale that is too small
    is soon outgrown, so the size does serve as a cap. Returns the scale without that cap.
    """
    try:
        slopes = family.slopes(node.x, node.lam)
    except Lost as lost:
        raise ConvergenceError(f"Cannot start at {family.place(node.x)}: {lost}. Start a little way off.") from lost
    bends, slopes = np.array([_bend(family, node, *pair) for pair in enumerate(slopes)]), abs(slopes)
    effects = slopes * np.fmin(abs(node.x), slopes / bends)
    effect = np.nanmax([*effects, np.divide(abs(growth(node.lam)), growth.doubt(node.lam, 1.0)), 1e-3 * node.room])
    scale, cap = np.fmin(effect / slopes, np.sqrt(effect / bends)), np.maximum(abs(node.x), 1)
    family.scale = np.minimum(np.fmin(scale, cap), widest)
    return np.where(scale < 1e6 * cap, scale, cap)


def growth_gradient(family: Family, node: Node, growth: Growth) -> np.ndarray:
    return growth.change(node.lam, family.slopes(node.x, node.lam))


def is_neutral(family: Family, node: Node, growth: Growth) -> bool:
    return abs(growth(node.lam)) <= growth.doubt(node.lam, max(family.target(node.lam, node.room), node.error))


def _towards(family: Family, node: Node, growth: Growth, end: np.ndarray, graphic: bool = False) -> Node:
    """The node at `end`, or the first on the way at which the growth has the other sign."""
    path, sign = Path(family, node, end, graphic), np.sign(growth(node.lam))
    while path.distance(node.x, end) > 0 and growth(node.lam) * sign > 0:
        node = path.advance(end)
    if path.leapt:
        raise Lost(COLLISION + ", such as one that a symmetry holds at 0 (je.track can pass it and find the crossing)")
    return node


def descend(family: Family, node: Node, growth: Growth, bounds: np.ndarray) -> tuple[Node, str | None]:
    """Newton's method for zero growth, by least steps. Gives the best node, and unless it is neutral, why not."""
    radius, losses, origin, before = 0.25, 0, node.x, 0 * node.x
    for _ in range(80):
        scale = np.maximum(family.scale, abs(node.x - origin))
        try:
            value, gradient = growth(node.lam), scale * growth_gradient(family, node, growth)
            if is_neutral(family, node, growth):
                # If the gradient is vanishing too, the growth only touches zero, as it does at wavenumber 0.
                return node, None if np.linalg.norm(gradient) >= 0.75 * np.linalg.norm(scale * before) else ""
            before = gradient / scale
            blocked = np.where(value * gradient > 0, node.x <= bounds[0], node.x >= bounds[1])
            gradient = np.where(blocked, 0, gradient)
            if radius < 1e-8 or not np.linalg.norm(gradient) > 1e-9 * abs(value):
                break
            step = -value * gradient / (gradient @ gradient)
            length = min(float(np.linalg.norm(step)), radius)
            end = np.clip(node.x + scale * step * length / np.linalg.norm(step), *bounds)
            if np.array_equal(end, node.x):  # as near as rounding lets the parameters come
                return node, None
            new = _towards(family, node, growth, end)
        except Lost as lost:
            if (losses := losses + 1) > 2:
                return node, str(lost)
            radius /= 4
            continue
        if abs(growth(new.lam)) < abs(value):
            node, radius = new, min(max(radius, 2 * length), 1.0)
        else:
            radius = length / 3
        if (abs(node.x - origin) > 1e4 * np.maximum(family.scale, 1)).any():
            break
    return node, ""


def neutral_node(family: Family, start: Node, growth: Growth, bounds: np.ndarray) -> Node:
    """A neutral point of the branch within the (2, parameters) bounds, near `start`."""
    best, why = descend(family, start, growth, bounds)
    if why is None:
        return best
    # Descent ends at a stationary point or in a corner. The growth may still change sign along an axis.
    for axis, side in np.ndindex(0 if why else len(start.x), 2):
        end = start.x.copy()
        end[axis] = bounds[side, axis]
        if np.isinf(end[axis]):
            end[axis] = start.x[axis] + family.scale[axis] * (3 if side else -0.9)
        try:
            node = start if end[axis] == start.x[axis] else _towards(family, start, growth, end, graphic=True)
        except Lost:
            continue
        if growth(node.lam) * growth(start.lam) <= 0:
            node, failure = descend(family, node, growth, bounds)
            if failure is None:
                return node
    where = " within the bounds" if np.isfinite(bounds).any() else ""
    raise ConvergenceError(
        f"Found no neutral point{where}. The growth came nearest to zero, {growth(best.lam):.3g}, at "
        f"{family.place(best.x)}, where λ = {format_complex(best.lam)}.{f' Beyond that, {why}.' if why else ''} "
        f"Start nearer to a neutral point{', widen the bounds' if where else ''}, or check `growth`."
    )
