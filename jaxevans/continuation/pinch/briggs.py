"""Briggs's condition: as the growth is raised, a saddle's two roots k go to opposite sides of the real axis."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.pinch.frequency import (
    Expansion,
    Frequency,
    ModeCurve,
    as_real,
    doubled,
    holding,
    real_system,
)
from jaxevans.continuation.pinch.saddle import MOST_STEPS, growth_at
from jaxevans.roots.arclength import Arc, Point, Status
from jaxevans.spectrum.growth import Growth

# A root crosses the real axis only at the growth of a temporal mode. It is followed to this multiple of the greatest
# growth that the saddle and the first mode suggest, and to its square if it is then still nearing the axis.
_HEIGHT = 16
# A root is running into a cut if the far field's gap has shrunk to this share of what it was at the saddle.
_NEAR_A_CUT = 0.05
# Symmetry often puts a second saddle straight above the first, where two roots would collide. So ω rises at a slant.
_SLANT = np.exp(0.03j)
_DRAWN = 6  # This many points of a branch are interpolated in each step, for its picture.


class SpatialBranch(NamedTuple):
    wavenumbers: HostArray
    side: int  # This is 1 above the real axis and -1 below it, or 0 if the root was lost on its way towards the axis.


def _branch(mode: Frequency, z: HostArray, bend: complex, rise: complex, height: float, sign: int) -> SpatialBranch:
    """One root k at ω + rise t². It is a smooth function of t, also at the saddle."""
    count = len(z) - 2
    start, held = as_real(np.r_[z, 0]), np.eye(count, count + 5, 4)  # The parameters x are held fixed.

    def equations(unknowns: HostArray, found: Expansion) -> tuple[HostArray, HostArray]:
        (shift, row), t = found.on_mode, unknowns[-1]
        ray = curve.point(unknowns)[0] - z[0] - rise * t**2
        jacobian = np.array([np.r_[row[0], 0], np.r_[1, np.zeros(len(z) - 1), -2 * rise * t]])
        return real_system(np.r_[shift, ray], jacobian)

    curve, gap = ModeCurve(mode, holding(equations, held, start), ()), mode.gap(z)
    sizes = np.r_[height, max(mode.scale[1], abs(z[1])), mode.scale[2:], height**0.5]
    tangent = np.r_[0, sign * np.sqrt(2 * rise / bend), np.zeros(count), 1]
    arc = Arc(curve, Point(start, as_real(tangent), doubled(sizes), None), length=curve.longest / 2)
    settled = leaving = False
    for point in itertools.islice(arc, MOST_STEPS):
        raised, leaving = point.x[-1] ** 2 / height, point.x[3] * point.tangent[3] > 0
        # A root that is high and leaving the axis has shown its side, so it is not worth short steps.
        curve.least = curve.longest / 8 if leaving and raised > 1 else ModeCurve.least
        # A root that ends on a cut belongs to the side on which that cut lies.
        if settled := raised > _HEIGHT ** (1 if leaving else 2) or mode.gap(curve.point(point.x)) < _NEAR_A_CUT * gap:
            break
    settled |= arc.status is Status.STALLED and leaving and len(arc.points) > 2
    fractions = np.arange(1, _DRAWN + 1) / _DRAWN
    drawn = [curve.between(a, b, t).x for a, b in itertools.pairwise(arc.points) for t in fractions]
    wavenumbers = np.array([z[1], *(curve.point(x)[1] for x in drawn)])
    return SpatialBranch(wavenumbers, int(np.sign(wavenumbers[-1].imag) * settled))


def spatial_branches(
    mode: Frequency, growth: Growth, z: HostArray, bend: complex, temporal: complex
) -> tuple[list[SpatialBranch], bool | None]:
    """The two roots that meet at the saddle z, where d²ω/dk² is `bend`, and whether they pinch, if that is known.

    `temporal` is the ω of the mode that led to the saddle.
    """
    value, row = growth_at(mode, growth, z)
    upwards = complex(*row[:2])
    own = abs(bend) * max(mode.scale[1], abs(z[1])) ** 2 / 2
    height = max(own, abs(temporal - z[0]), -value / abs(upwards))
    mesh, branches = mode.d, []
    for sign in (1, -1):
        branches.append(_branch(mode, z, bend, _SLANT * upwards / abs(upwards), height, sign))
        mode.d = mesh
    branches.sort(key=lambda branch: -branch.wavenumbers[-1].imag)
    product = branches[0].side * branches[1].side
    return branches, product < 0 if product else None
