"""The size of a large change of each parameter, whatever its units."""

import numpy as np

from jaxevans.continuation.corrector import RESOLVED, Corrector, Node
from jaxevans.continuation.family import Family
from jaxevans.continuation.rate import GrowthRate
from jaxevans.roots.arclength import StepFailed

# A shift of a parameter is tried this often, each time `_JUMP` times longer or shorter, which covers forty decades
# either way.
_TRIES = 8
_JUMP = 1e5
_FIRST_SHIFT = 1e-4  # A shift of this share of a scale is short enough to measure a second derivative.
_DISCERNIBLE = 1e-13  # A second difference is more than rounding if it exceeds this share of the size of λ.
_ACCIDENTAL = 30  # A parameter that is this many times smaller than its scale just happens to be near 0.
_LEAST_EFFECT = 1e-3  # At a neutral, stationary point, a change of λ by this share of the spacing counts as large.


def _bends(family: Family, growth: GrowthRate, node: Node, axis: int, guess: float) -> tuple[float, float]:
    """About |∂²λ| in one parameter and the same for the growth, from a shift that is found by trial."""
    direction, slope = 1.0 * (np.arange(len(node.x)) == axis), node.slopes[axis]
    longest = RESOLVED * node.spacing / abs(slope)
    h, direction, sense = min(_FIRST_SHIFT * guess, longest), np.copysign(direction, node.x[axis]), 0
    corrector, found = Corrector(family, node), (0.0, 0.0)
    for _ in range(_TRIES):
        x, lam = node.x + h * direction, node.lam + h * direction[axis] * slope
        try:
            root = corrector.updated(x, lam, family.derivatives(x, [lam], fine=True)[:, 0])
            found = abs(root.slopes[axis] - slope) / h, abs(growth.gradient(root) - growth.gradient(node))[axis] / h
            second = max(root.change - node.error, h**2 * np.fmax(found[0], found[1] / growth.weight(node)))
        except StepFailed:
            second = np.inf
        wanted = (
            -1 if second > RESOLVED * node.spacing else int(second < _DISCERNIBLE * node.size and h * _JUMP < longest)
        )
        if wanted in (0, -sense):
            break
        h, sense = h * _JUMP**wanted, wanted
    return found


def set_scale(family: Family, node: Node, growth: GrowthRate, widest: np.ndarray | float = np.inf) -> np.ndarray:
    """Gives the family a large change of each parameter, such that all of them move the mode about equally.

    A parameter's own size is no guide if it is an angle near 0, or a temperature near 300. A scale that is too small
    is soon outgrown, so the size does serve as a cap, where it is not an accident. Returns the scale without that cap.
    """
    family.mesh, own, weight = node.mesh, abs(node.x), growth.weight(node)
    own = np.where(own > _JUMP**-_TRIES, own, 0)  # So small a value is what rounding has left of a zero.
    slopes = np.fmax(abs(node.slopes), np.nan_to_num(abs(growth.gradient(node)) / weight, posinf=0))
    # These are only where the trials begin, so the 1 assumes no unit.
    guesses = np.minimum(np.where(own > 0, own, 1.0), widest)
    bends = np.array([_bends(family, growth, node, *pair) for pair in enumerate(guesses)])
    bends = np.fmax(bends[:, 0], np.nan_to_num(bends[:, 1] / weight, posinf=0))
    effects = [*slopes * np.fmin(own, slopes / bends), abs(growth(node)) / weight, _LEAST_EFFECT * node.spacing]
    effect = max(effect for effect in effects if np.isfinite(effect))
    scale = np.fmin(effect / slopes, np.sqrt(effect / bends))
    # Even a parameter that leaves this root alone may show its scale in the rest of D. If not, it is idle.
    natural = np.fmin(scale, 1 / abs(node.drifts))
    idle = ~(natural < guesses * _JUMP**_TRIES)
    cap = np.where((own * _ACCIDENTAL > natural) | idle, guesses, natural)
    family.scale = np.minimum(np.fmin(scale, cap), widest)
    return np.where(_FIRST_SHIFT * scale < cap, scale, cap)
