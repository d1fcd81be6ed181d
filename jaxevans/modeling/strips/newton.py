"""Converging on a front that is not planar, by damped Newton steps on a mesh that adapts to it. Runs on the host.

Sizes are relative to each component's amplitude.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.steady import Found, Front, Harmonics, Step, amplitudes
from jaxevans.profiles.iterate import LONGEST_STEP
from jaxevans.profiles.newton import CLOSE, VANISHED, damping

Stepper = Callable[[Found, Params, HostArray], Step]  # `Kinetics.step`, or what stands for it inside a callback

CONVERGED = 1e-7  # Newton's method stops after a step of this size, which leaves an error of about its square.
RESOLVED = 1e-10  # The mesh along x is adapted until its defect is below this.
USABLE = CLOSE**2  # A mesh with this defect serves a front that is still on its way. Stated errors include the defect.
_AT_STATE = 1e-6  # A front whose trailing end is further than this from the given state has joined another.
_LAST_HARMONIC = 1e-8  # Harmonics are added down to this size. Speeds and eigenvalues are off by about its square.

# The numbers of harmonics and of elements come from short lists, so that few sizes are compiled.
HARMONICS = (7, 11, 17, 25, 37, 49)
ELEMENTS = (32, 48, 72, 108)
_MOST_AT_NODE = 110  # With more unknowns than this at each node, one step takes many seconds.
_MOST_NEWTON_STEPS = 8  # Quadratic convergence from the longest step needs fewer.
_MOST_TIME_STEPS = 150  # A front that is still moving after these is taken to have no steady state.


class Failure(Exception):
    """One attempt failed. The message says how, as a clause."""


def _remeshed(front: Front, count: int) -> Front:
    edges = elements.adapted(front.edges, front.values, count)
    return Front(
        edges, elements.evaluate(front.edges, elements.series(front.values), elements.nodes(edges)), front.free
    )


def _with_more_harmonics(found: Found) -> Found | None:
    layout, front, _ = found
    highest = next((size for size in HARMONICS if size > layout.harmonics.highest), None)
    harmonics = Harmonics(highest or 0, layout.harmonics.even)
    if highest is None or len(harmonics.orders) * len(layout.diffuses) > _MOST_AT_NODE:
        return None
    values = np.pad(front.values, ((0, 0), (0, len(harmonics.orders) - front.values.shape[1]), (0, 0)))
    return found._replace(layout=dataclasses.replace(layout, harmonics=harmonics), front=front._replace(values=values))


def last_harmonic(found: Found) -> float:
    """The size of the greater of the last two harmonics, since a symmetry may empty every other one."""
    return float(amplitudes(found.layout.harmonics, found.front.values)[-2:].max())


def _on_its_own_period(found: Found) -> Found:
    """A front that repeats itself across the width needs only the harmonics of the shorter period."""
    (layout, front, wrinkles), orders = found, found.layout.harmonics.orders
    repeats = int(np.gcd.reduce(np.flatnonzero(amplitudes(layout.harmonics, front.values) > VANISHED)))
    highest = next(size for size in HARMONICS if size >= orders.max() // repeats)
    harmonics, values = Harmonics(highest, layout.harmonics.even), front.values[:, orders % repeats == 0]
    values = np.pad(values, ((0, 0), (0, len(harmonics.orders) - values.shape[1]), (0, 0)))
    return Found(dataclasses.replace(layout, harmonics=harmonics), front._replace(values=values), wrinkles * repeats)


def _stepped(
    stepper: Stepper, found: Found, p: Params, shift: float = 0.0, mean_too: bool = False
) -> tuple[Found, float, HostArray]:
    """The front after one damped step, the size that the step had before damping, and the end states."""
    front, shifts = found.front, shift * ((found.layout.harmonics.orders[:, None] > 0) | mean_too)
    change, freed, states = jax.device_get(stepper(found, p, shifts))
    size = abs(change).sum(axis=1).max()
    if not np.isfinite(size):
        raise Failure("the iteration broke down")
    factor = damping(size)
    moved = Front(front.edges, front.values + factor * change, front.free + factor * freed)
    return found._replace(front=moved), size, states


def wrinkle_size(found: Found) -> float:
    """The size of the greatest harmonic other than the mean."""
    return float(amplitudes(found.layout.harmonics, found.front.values)[1:].max())


def _require_wrinkled(found: Found) -> None:
    if wrinkle_size(found) < VANISHED:
        raise Failure("it fell back to the planar front")


def require_at_states(found: Found, states: HostArray) -> None:
    if np.abs(found.front.values[[0, -1], 0] - states).max() > _AT_STATE:
        raise Failure("it ends at other states than those given")


def converged(stepper: Stepper, found: Found, p: Params, tol: float, patient: bool) -> tuple[Found, int, HostArray]:
    """Newton's method on a fixed mesh. Returns the front, the number of steps, and the end states.

    Unless it is `patient` it refuses a start that is not close, which keeps continuation on its branch.
    """
    previous = LONGEST_STEP
    for steps in range(1, _MOST_NEWTON_STEPS + 1):
        found, size, states = _stepped(stepper, found, p)
        if size < tol:
            _require_wrinkled(found)
            return found, steps, states
        if size > previous and not patient:
            break
        previous = size
    raise Failure("Newton's method did not converge")


def relaxed(stepper: Stepper, found: Found, p: Params, first_shift: float, mean_too: bool = False) -> Found:
    """Pseudo-transient continuation: implicit time steps that lengthen into Newton's as the front comes to rest.

    While the front gathers pace they stay short, because a long implicit step would damp the mode that grows.
    Unless `mean_too`, the mean across the width takes Newton's steps throughout, so it need not be stable.
    """
    shift, pace, slowing = first_shift, 0.0, 0
    for _ in range(_MOST_TIME_STEPS if shift else _MOST_TIME_STEPS // 5):
        moved, size, _ = _stepped(stepper, found, p, shift, mean_too)
        if shift and size > LONGEST_STEP:
            if shift > first_shift / CLOSE:
                break
            shift, slowing = 2 * shift, 0
            continue
        found = moved
        _require_wrinkled(found)
        if not shift and size < CLOSE * wrinkle_size(found):
            return _on_its_own_period(found)
        if elements.defect(found.front.values) > USABLE:
            found = found._replace(front=_remeshed(found.front, len(found.front.edges) - 1))
        if last_harmonic(found) > CLOSE:
            found = _with_more_harmonics(found) or found
        slowing, pace = (slowing + 1 if size * shift < pace else 0), size * shift
        if slowing >= 3:
            shift = shift / 2 if shift > first_shift / 30 else 0.0
        elif size < LONGEST_STEP / 3 and shift > first_shift:
            shift = max(shift / 1.5, first_shift)
    raise Failure("it did not come to rest")


def polished(stepper: Stepper, found: Found, p: Params, may_grow: bool) -> Found:
    """A front that is close, converged on a mesh adapted to it. If it `may_grow`, it is given the sizes it needs."""
    count = len(found.front.edges) - 1
    for attempt in range(4 * len(ELEMENTS) if may_grow else 3):
        found = found._replace(front=_remeshed(found.front, count))
        found, _, states = converged(stepper, found, p, CONVERGED, patient=True)
        if may_grow and last_harmonic(found) > _LAST_HARMONIC and (larger := _with_more_harmonics(found)):
            found = larger
        elif elements.defect(found.front.values) < RESOLVED:
            break
        elif may_grow and attempt % 4 == 3:
            count = next((size for size in ELEMENTS if size > count), count)
    if max(elements.defect(found.front.values), last_harmonic(found) ** 2) > USABLE:
        raise Failure("it has too much structure to be resolved")
    require_at_states(found, states)
    return found
