"""Hagen–Poiseuille flow in a circular pipe."""

import functools

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.models._growth import of_phase_speed
from jaxevans.problem import Problem, Regular, Wall
from jaxevans.tracing import eagerly

GUESS = 0.91 - 0.04j


def _matrix(r: Array, c: Array, p: Params) -> Rows:
    axial, around, reynolds = 1j * p["alpha"], 1j * p["azimuthal"] / r, p["reynolds"]
    # What multiplies each velocity in its own equation, apart from curvature. Continuity gives v′, and so v″.
    own = axial * reynolds * (1 - r**2 - c) - axial**2 - around**2
    return [
        [0, 1, 0, 0, 0, 0],
        [own, -1 / r, -2 * reynolds * r, 0, 0, axial],
        [-axial, 0, -1 / r, -around, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0, 0, -2 * around / r, own + 1 / r**2, -1 / r, around],
        [0, -axial, -own, -around / r, -around, 0],
    ]


@functools.cache
def _base() -> Problem:
    with eagerly():
        no_slip = Wall([[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0]])
        params = {"reynolds": 3000, "alpha": 1, "azimuthal": 1}
        return Problem(_matrix, (0, 1), Regular(), no_slip, params, growth=of_phase_speed)


def pipe(reynolds: Scalar = 3000, alpha: Scalar = 1.0, azimuthal: Scalar = 1) -> Problem:
    """The flow U = 1 - r² in a pipe of radius 1, in primitive variables, for the phase speed c.

    Disturbances vary as exp(iα(x - ct) + imθ), so a mode grows if α Im c > 0, which is the problem's own `growth`.
    Y = (u, u′, v, w, w′, Re·p) holds the axial, radial and azimuthal velocities, and the pressure.

    Args:
        reynolds: the Reynolds number, from the centre-line speed and the radius.
        alpha: the axial wavenumber α.
        azimuthal: the azimuthal number m.

    Example:
        >>> je.refine(je.models.pipe(), 0.91 - 0.04j).value       # 0.91146557 - 0.04127564i
    """
    return _base().with_params(reynolds=reynolds, alpha=alpha, azimuthal=azimuthal)
