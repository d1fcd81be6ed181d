"""The wrinkled front of cubic autocatalysis, after Ledoux, Malham, Niesen and Thümmler (2009)."""

import functools

from jaxevans.arrays import Array, Params, Scalar
from jaxevans.modeling.fronts.statement import travelling_wave
from jaxevans.models._ranges import positive
from jaxevans.problem import Problem
from jaxevans.problem.parameters import as_parameter
from jaxevans.tracing import eagerly, known

GUESS = -0.0005

_DELTA, _WIDTH = 3.0, 60.0


def _reaction(state: Array, p: Params) -> list[Array]:
    u, v = state
    return [-u * v**2, u * v**2]


def _diffusivities(p: Params) -> list[Scalar]:
    return [p["delta"], 1.0]


@functools.lru_cache(maxsize=4)
def _stated(delta: float, width: float, modes: int | None) -> Problem:
    return travelling_wave(
        _reaction, _diffusivities, [0, 1], [1, 0], {"delta": delta}, width=width, modes=modes, growth="real"
    )


def wrinkled_front(
    delta: Scalar = _DELTA, width: Scalar = _WIDTH, phase: Scalar = 0.0, *, modes: int | None = None
) -> Problem:
    """A front of `u_t = δ Δu - u v²`, `v_t = Δv + u v²` with wrinkles, from (u, v) = (0, 1) on the left to (1, 0).

    It grows from the planar front, with the fewest wrinkles that come to rest. `wave_profile` returns it, and its
    eigenfunctions take x and y. Under `jit` and `vmap`, a traced δ or width is reached from its default value.

    Args:
        delta: δ, the diffusivity of the reactant over that of the autocatalyst. Wrinkles need δ > 2.3.
        width: the period in y. At δ = 3, wrinkles need about 57 or more.
        phase: perturbations gain the factor exp(i phase) across the width.
        modes: the number of their transverse modes. By default, as many as the front needs.

    Raises:
        ConvergenceError: if there is only the planar front.

    Example:
        >>> je.refine(je.models.wrinkled_front(phase=np.pi), 0.0015).value      # 0.00159157
    """
    given = {"delta": delta, "width": width}
    given = {name: positive(as_parameter(name, value), f"`{name}` must be positive.") for name, value in given.items()}
    with eagerly():
        values = (known(value) for value in given.values())
        start = (default if value is None else float(value) for value, default in zip(values, (_DELTA, _WIDTH)))
        problem = _stated(*start, modes)
    return problem.with_params(**given, phase=phase)
