"""Finding another anchor where the default one will not do, and the side of the essential spectrum is not in doubt."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array
from jaxevans.errors import ProblemError
from jaxevans.problem import checks
from jaxevans.problem.conditions import Outgoing, Wall
from jaxevans.problem.prepared import with_closure
from jaxevans.problem.system import RIGHT, Structure, System
from jaxevans.tracing import known


class _Default(float):
    """Tells an anchor that was left out from a 1 that was given."""


DEFAULT_ANCHOR = _Default(1.0)

_SIZES = 4.0 ** np.arange(16)  # Anchors of these sizes are tried in each direction.
_DIRECTIONS = (1, -1, 1j, -1j)


def with_split(system: System, growth: object, free: bool) -> Structure:
    """As `checks.with_split`, with another anchor if this one fails and is `free` to move."""
    try:
        return checks.with_split(system)
    except (checks.BadAnchor, checks.Unbalanced) as error:
        better = _better(system, growth, isinstance(error, checks.BadAnchor)) if free else None
        if better is None:
            raise
    return checks.with_split(_anchored(system, better))


def off_the_spectrum(system: System, closure: tuple[Array, ...], growth: object) -> System:
    """The system with a better anchor if it needs one, before its singular ends are examined there."""
    if (p := known(with_closure(system.p, closure))) is None:
        return system
    values = _anchored(System(system.structure, p), system.structure.anchor)
    try:
        for side in system.structure.open_sides:
            checks.conditions_at(values, side)
    except checks.BadAnchor:
        if (better := _better(values, growth, True)) is None:
            raise
        return System(dataclasses.replace(system.structure, anchor=better), system.p)
    return system


def _anchored(system: System, anchor: complex) -> System:
    moved = System(dataclasses.replace(system.structure, anchor=anchor), system.p)
    return System(dataclasses.replace(moved.structure, length=checks.length_of(moved)), system.p)


def _better(system: System, growth: object, any_direction: bool) -> complex | None:
    """The nearest λ on an axis from which the numbers of growing modes add up, and stay the same all the way out.

    The axis along which modes grow comes first, since stability is decided there. Another is taken only if all that
    qualify have the same numbers, and so give the same eigenvalues. For `Outgoing` the anchor chooses the sheet.
    """
    structure = system.structure
    if any(isinstance(end, Outgoing) for end in (structure.stated or structure).ends):
        return None
    try:
        generic = _anchored(system, complex(checks.generic_points(structure.anchor)[1]))
        far = {side: checks.far_point(generic, side)[0] for side in structure.open_sides}
    except ProblemError:
        return None
    lams = np.multiply.outer(_DIRECTIONS, _SIZES)
    counts = np.zeros((*lams.shape, 2), int)
    for side, end in enumerate(structure.ends):
        if side in far:
            counts[..., side] = checks.count_growing(system.sample_end(side, far[side], lams), side)
        elif isinstance(end, Wall):
            counts[..., side] = len(system.sample_end(side, 0.0, structure.anchor))
        else:  # a singular end gives what the other leaves
            counts[..., side] = -1
    for side in (side for side, end in enumerate(structure.ends) if side not in far and not isinstance(end, Wall)):
        counts[..., side] = structure.n - counts[..., 1 - side]
    # Far out, a mode may be neutral to within rounding, so only a different count that is clear rules a λ out.
    clear = counts.min(axis=-1) >= 0
    found = {}
    for direction, own, numbers, usable in zip(_DIRECTIONS, lams, counts, clear):
        last = numbers[usable][-1] if usable.any() else np.zeros(2)
        if last.sum() == structure.n:
            changes = np.flatnonzero(usable & (numbers != last).any(axis=1)).max(initial=-1)
            first = np.flatnonzero(usable & (np.arange(len(own)) > changes))[0]
            found[direction] = complex(own[first]), last[RIGHT]
    upwards = (
        1 if growth in (None, "real", jnp.real, np.real) else 1j if growth in ("imag", jnp.imag, np.imag) else None
    )
    if upwards in found:
        return found[upwards][0]
    agreed = any_direction and len({k for _, k in found.values()}) == 1
    return next(iter(found.values()))[0] if agreed else None
