"""How an optimum moves with the parameters that were held fixed, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, HostArray
from jaxevans.continuation.corrector import RESOLVED, Corrector, Node
from jaxevans.continuation.family import Family
from jaxevans.continuation.rate import GrowthRate
from jaxevans.errors import ProblemError
from jaxevans.tracing import is_traced

FLAT = 1e-6  # A difference quotient cannot tell a curvature below this share of the greatest from zero.
_HESSIAN_STEP = 1e-4  # Central differences of the gradient over this share of the scale keep eight digits.


def gradient_changes(family: Family, node: Node, growth: GrowthRate, directions: HostArray) -> HostArray:
    """The derivative of the growth's gradient along each row of `directions`, which are a scale long.

    The gradient is exact, so its difference quotient is accurate. It takes milliseconds, where second derivatives of D
    would take seconds to compile.
    """
    family.mesh, corrector, rows = node.mesh, Corrector(family, node), []
    for direction in directions:
        rate = node.slopes @ direction
        h = min(_HESSIAN_STEP, RESOLVED * node.spacing / abs(rate))
        target = _HESSIAN_STEP * node.radius
        roots = (corrector.converged(node.x + s * direction, node.lam + s * rate, target) for s in (h, -h))
        ahead, behind = map(growth.gradient, roots)
        rows.append((ahead - behind) / (2 * h))
    return np.reshape(rows, (len(directions), len(node.x)))


def optimum_slopes(family: Family, node: Node, growth: GrowthRate, scale: HostArray, neutral: bool) -> HostArray:
    """(n + 3, m): the derivatives of the optimum's n coordinates, of Re λ and Im λ, and of the growth.

    The family's first n coordinates have this `scale`, and its other m are those to differentiate in. The growth is
    stationary in all n, or if the optimum is `neutral`, it is zero and is stationary in all but the first.
    """
    n, gradient = len(scale), growth.gradient(node)
    slopes = np.eye(len(node.x))[:, n:]
    if neutral:
        slopes[0] = -gradient[n:] / gradient[0]
    free = (np.eye(n, len(node.x)) * scale[:, None])[int(neutral) :]
    if len(free):
        rows = gradient_changes(family, node, growth, free)
        # A parameter that has no effect stays where it is.
        slopes -= free.T @ np.linalg.pinv(rows @ free.T, FLAT) @ rows @ slopes
    lam = node.slopes @ slopes
    return np.vstack([slopes[:n], lam.real, lam.imag, gradient[n:] * (not neutral)])


def with_slopes(values: HostArray, slopes: Callable[[], HostArray], varied: list[Array], caller: str) -> Array:
    """`values` as a function of the traced arrays `varied`, with this Jacobian in their real entries, end to end."""

    @jax.custom_jvp
    def function(theta: Array) -> Array:
        return jnp.asarray(values)

    @function.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if is_traced(primals):
            raise ProblemError(
                f"`{caller}` has first derivatives only. For a second derivative, take differences of its gradient."
            )
        return jnp.asarray(values), jnp.asarray(slopes()) @ tangents[0]

    parts = [jnp.stack([a.real, a.imag], axis=-1) if jnp.iscomplexobj(a) else a for a in varied]
    return function(jnp.concatenate([jnp.ravel(part) for part in parts]))
