"""`strip`: an operator on a channel, as an eigenvalue problem."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray, ParamDict, Params
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import OfParams, with_advice
from jaxevans.modeling.strips.arguments import (
    held,
    known_params,
    require_diffusion,
    require_modes,
    require_real,
    value_of,
)
from jaxevans.modeling.strips.bases import CANDIDATES, namespace
from jaxevans.modeling.strips.operator import Across, Medium, Projection
from jaxevans.modeling.strips.truncation import Sampler, chosen_modes, surveyed
from jaxevans.problem import Decay, Problem
from jaxevans.problem.arguments import as_interval
from jaxevans.problem.parameters import unwrapped, with_fewest_integers
from jaxevans.problem.statement import GrowthRule
from jaxevans.tracing import eagerly, is_traced, known, require_x64

Jacobian = Callable[[Array, Array, ParamDict], ArrayLike]  # of x, y and p

_BATCH = 2**13  # J is always sampled at this many points at a time, so that it is compiled once.


@dataclasses.dataclass(frozen=True, eq=False)
class _Operator:
    """What the user stated."""

    jacobian: Jacobian
    diffusivities: OfParams
    speed: OfParams
    width: OfParams
    periodic: bool
    m: int

    def samples(self, x: Array, y: AnyArray, p: Params) -> Array:
        """J at the pairs of x and y, as (points, m, m)."""
        values = jax.vmap(lambda x, y: jnp.asarray(self.jacobian(x, y, dict(p))).reshape(self.m, self.m))(x, y)
        return values.astype(jnp.result_type(values, float))

    def medium(self, p: Params) -> Medium:
        d, speed, width = (value_of(given, p) for given in (self.diffusivities, self.speed, self.width))
        return Medium(namespace(d).broadcast_to(1.0 * d, self.m), speed, width, p["phase"] if self.periodic else 0.0)

    def checked_medium(self, p: Params, diffuses: tuple[bool, ...] | None = None) -> Medium:
        d = value_of(self.diffusivities, p)
        if is_traced(d) or d.dtype.kind not in "iuf" or d.shape not in ((), (1,), (self.m,)):
            raise ProblemError(
                f"`diffusivities` must be the diagonal of D: a real number, {self.m} of them as the jacobian is "
                f"{self.m} × {self.m}, or a function of p that returns them. It is {d}."
            )
        medium = self.medium(p)
        require_real("width", medium.width, positive=True)
        require_real("speed", medium.speed)
        require_real("phase", medium.phase)
        require_diffusion(medium.diffusivities, medium.speed, diffuses or tuple(medium.diffusivities > 0))
        return medium

    def sampler(self, p: Params, width: float) -> Sampler:
        compiled = jax.jit(lambda x, y: self.samples(x, y, p))

        def sample(x: HostArray, t: HostArray) -> HostArray:
            size = len(x) * len(t)
            batches = (np.resize(a, (-(-size // _BATCH), _BATCH)) for a in np.broadcast_arrays(x[:, None], width * t))
            values = np.concatenate([compiled(*pair) for pair in zip(*batches)])
            return values[:size].reshape(len(x), len(t), self.m, self.m)

        return sample


class _Strip:
    """The `matrix` of a strip."""

    def __init__(self, operator: _Operator, projection: Projection) -> None:
        self.operator, self.projection = operator, projection

    def prepare(self, params: Params) -> Params:
        with eagerly():
            if (values := known(params)) is not None:
                self.operator.checked_medium(jax.device_get(values), self.projection.diffuses)
        return self.projection.entries

    def __call__(self, x: Array, lam: Array, p: Params) -> Array:
        medium = self.operator.medium(p)
        y = medium.width * self.projection.nodes(p)
        return self.projection.matrix(self.operator.samples(jnp.broadcast_to(x, y.shape), y, p), lam, medium, p)

    def limit(self, x: float, lam: Array, p: Params) -> Array:
        return self(jnp.asarray(x), lam, p)

    def across(self, p: Params) -> Across:
        medium = self.operator.medium(p)
        return Across(self.projection.basis, self.operator.m, float(medium.width), float(medium.phase))


def _components(jacobian: Jacobian, p: Params) -> int:
    if not callable(jacobian):
        raise ProblemError("`jacobian` must be a function jacobian(x, y, p).")
    with with_advice("jacobian(x, y, p)", p, "a number or a matrix"):
        shape = jax.eval_shape(lambda x, y, p: jnp.asarray(jacobian(x, y, unwrapped(p))), 0.0, 0.0, p).shape
    if shape not in ((), (1,)) and (len(shape) != 2 or shape[0] != shape[1] or not shape[0]):
        raise ProblemError(f"jacobian(x, y, p) must return a number or a square matrix, but its shape is {shape}.")
    return shape[0] if shape else 1


def strip(
    jacobian: Jacobian,
    diffusivities: OfParams,
    width: OfParams,
    params: Params | None = None,
    *,
    speed: OfParams = 0.0,
    sides: str = "periodic",
    modes: int | None = None,
    interval: tuple[float, float] = (-np.inf, np.inf),
    anchor: complex | None = None,
    tol: float = 1e-12,
    growth: GrowthRule | None = None,
) -> Problem:
    """The problem `λu = DΔu + speed u_x + jacobian(x, y, p) u` for 0 ≤ y ≤ `width`, where u decays along x.

    It is projected on transverse modes, and each eigenvalue's stated error includes their truncation. An eigenfunction
    takes y too: `mode(x, y)` is u, of shape (..., m).

    Args:
        jacobian: `jacobian(x, y, p)` for scalar x and y: a number or an (m, m) matrix, written with `jax.numpy`.
        diffusivities: the diagonal of D: a number, m numbers, or a function of p. Some may be 0 if `speed` is not.
        width, speed: numbers, or functions of p.
        params: a dict of numbers or arrays, which the functions receive as `p`.
        sides: `"dirichlet"`, `"neumann"` or `"periodic"`. Periodic sides add the parameter `phase`, 0 by default:
            u(x, y + width) = exp(i phase) u(x, y).
        modes: how many transverse modes to keep. The order of the problem is 2 m `modes`, at most 2000. By default,
            as many as the eigenvalues to the right of the essential spectrum need at these parameters.
        interval: truncates the line. Beyond a finite end, the jacobian keeps its value there.
        anchor: as for `Problem`. By default, a real λ to the right of the spectrum.
        tol: the truncation error, relative to the size of the jacobian, for which `modes` is chosen.
        growth: as for `Problem`.

    Example:
        >>> well = je.strip(lambda x, y, p: 12 / jnp.cosh(x) ** 2 - 3 * jnp.cos(2 * y), 1, np.pi)
        >>> je.refine(well, 10).value       # 9.9368185
    """
    require_x64()
    if not isinstance(sides, str) or sides not in CANDIDATES:
        raise ProblemError(f"`sides` must be one of {list(CANDIDATES)}, not {sides!r}.")
    require_real("tol", tol, positive=True)
    periodic, params = sides == "periodic", {} if params is None else params
    if periodic and isinstance(params, Mapping):
        params = {"phase": 0.0, **params}
    with eagerly():
        p, m = with_fewest_integers(known_params(params, "strip"), lambda p: (unwrapped(p), _components(jacobian, p)))
        require_modes(modes, m)
        operator = _Operator(held(jacobian), held(diffusivities), held(speed), held(width), periodic, m)
        medium = operator.checked_medium(p)
        sample = operator.sampler(p, float(medium.width))
        survey = surveyed(sample, as_interval(interval), medium, periodic)
        basis, bandwidth = chosen_modes(sample, survey, sides, medium, modes, tol)
    matrix = _Strip(operator, Projection(basis, tuple((medium.diffusivities > 0).tolist()), bandwidth))
    anchor = survey.anchor if anchor is None else anchor
    # At the cut-off, what is left of the jacobian's tail would still couple the modes of the far field.
    left, right = (Decay(None if x is None else functools.partial(matrix.limit, x)) for x in survey.beyond)
    energy = matrix.projection.energy
    return Problem(matrix, interval, left, right, params, anchor, prepare=matrix.prepare, growth=growth, energy=energy)
