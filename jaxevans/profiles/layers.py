"""Taking a step by moving the mesh with the layers of a profile.

A layer that moves by many times its width is far from its linear prediction u - ξu′. So a change δu is split into a
smooth displacement ξ(x) of the mesh and what remains, δu + ξu′. To first order that is the same step, but it carries a
layer unchanged over any distance, as when a pulse widens.
"""

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.profiles import mesh
from jaxevans.profiles.equations import Equations
from jaxevans.profiles.mesh import Profile

_STIFFNESS = 0.1  # The strain ξ′ has this weight against the relative change that remains, which keeps ξ smooth.


def size_of(equations: Equations, profile: Profile, change: Profile, scales: HostArray) -> float:
    """The greatest change of an unknown relative to `scales` (elements, unknowns), or of the length of an element."""
    jets, strain = equations.jets, np.diff(change.edges) / np.diff(profile.edges)
    du = mesh.values_of(jets, change._replace(edges=profile.edges))
    if strain.any():  # stretching an element changes the integrals of its highest derivatives
        longer = profile._replace(edges=profile.edges + 1e-6 * change.edges)
        du = du + (mesh.values_of(jets, longer) - mesh.values_of(jets, profile)) / 1e-6
    return float(max(abs(du / scales[:, None]).max(), abs(strain).max()))


def displacing(equations: Equations, profile: Profile, change: Profile, scales: HostArray) -> Profile:
    """The same change to first order, with the displacement of the edges that leaves least of it."""
    jets, gauss, h = equations.jets, mesh.rule(profile.tops.shape[1]), np.diff(profile.edges)
    jet, top_slopes = mesh.jet_of(np, jets, profile), gauss.slope @ profile.tops / h[:, None, None]
    slopes = np.concatenate([jet[:, :, 1:], jet[:, :, :1]], axis=2)
    slopes[:, :, jets.tops] = top_slopes
    du, dx = (
        a / scales[:, None]
        for a in (mesh.values_of(jets, change._replace(edges=profile.edges)), slopes[:, :, jets.values])
    )

    # ξ is linear on each element, and minimizes the integral of |δu + ξu′|² + _STIFFNESS · ξ′².
    hats, weights = np.stack([1 - gauss.points, gauss.points]), mesh.quadrature(profile)[1]
    local = np.einsum("ed,ad,bd->eab", weights * (dx**2).sum(axis=2), hats, hats)
    local += _STIFFNESS / h[:, None, None] * np.array([[1, -1], [-1, 1]])
    forces = -(weights * (du * dx).sum(axis=2)) @ hats.T
    bands, right = np.zeros((3, len(h) + 1)), np.append(forces[:, 0], 0) + np.append(0, forces[:, 1])
    bands[0, 1:], bands[2, :-1] = local[:, 0, 1], local[:, 1, 0]
    bands[1] = np.append(local[:, 0, 0], 0) + np.append(0, local[:, 1, 1])
    fixed = np.isin(profile.edges, equations.breaks)
    fixed[[0, -1]] |= ~equations.infinite
    bands[1, fixed], bands[0, 1:][fixed[:-1]], bands[2, :-1][fixed[1:]], right[fixed] = 1, 0, 0, 0
    shift = np.where(fixed, 0, scipy.linalg.solve_banded((1, 1), bands, right, check_finite=False))

    at_edges = np.vstack([gauss.to_ends[0] @ slopes, gauss.to_ends[1] @ slopes[-1:]])[:, jets.lower]
    inside = np.stack([shift[:-1], shift[1:]], axis=1) @ hats
    return Profile(
        shift, change.lower + shift[:, None] * at_edges, change.tops + inside[..., None] * top_slopes, change.constants
    )


def with_moving_mesh(
    equations: Equations, profile: Profile, change: Profile, scales: HostArray
) -> tuple[Profile, float]:
    """The change and its size. It comes with a displacement of the mesh if that at least halves the size."""
    size = size_of(equations, profile, change, scales)
    try:
        displaced = displacing(equations, profile, change, scales)
    except np.linalg.LinAlgError:  # a constant on the line has nothing to move
        return change, size
    less = size_of(equations, profile, displaced, scales)
    return (displaced, less) if less < size / 2 else (change, size)
