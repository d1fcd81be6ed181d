"""Three-dimensional disturbances of plane Poiseuille flow."""

from jaxevans.arrays import Array, Params, Rows, Scalar
from jaxevans.problem import Problem, Wall

GUESS = -0.04 - 0.35j


def _matrix(y: Array, lam: Array, p: Params) -> Rows:
    along, across, reynolds = 1j * p["alpha"], 1j * p["beta"], p["reynolds"]
    # What multiplies each velocity in its own equation. Continuity gives v′, and so v″.
    own = reynolds * (lam + along * (1 - y**2)) - along**2 - across**2
    return [
        [0, 1, 0, 0, 0, 0],
        [own, 0, -2 * reynolds * y, 0, 0, along],
        [-along, 0, 0, -across, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0, 0, 0, own, 0, across],
        [0, -along, -own, 0, -across, 0],
    ]


def _velocities(y: Scalar, p: Params) -> Rows:
    return [[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0]]


def channel(reynolds: Scalar = 1000, alpha: Scalar = 1.0, beta: Scalar = 0.0) -> Problem:
    """The flow U = 1 - y² between walls at y = ±1, in primitive variables, with λ as the rate in time.

    Disturbances vary as exp(iαx + iβz + λt), and α and β must not both be zero. Y = (u, u′, v, w, w′, Re·p) holds the
    streamwise, normal and spanwise velocities, and the pressure. The energy is kinetic: ∫ |u|² + |v|² + |w|² dy.

    Args:
        reynolds: the Reynolds number, from the centre-line speed and the half-width.
        alpha: the streamwise wavenumber α.
        beta: the spanwise wavenumber β.

    Example:
        >>> je.transient_growth(je.models.channel(1000, 0, 2.044), [50, 100]).peak      # 196.17, at t = 75.7
    """
    no_slip, params = Wall(_velocities(0, {})), {"reynolds": reynolds, "alpha": alpha, "beta": beta}
    return Problem(_matrix, (-1, 1), no_slip, no_slip, params, energy=_velocities)
