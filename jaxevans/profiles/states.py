"""The constant states that a profile nears at infinity: solving for them, and the limits of formulas there."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray, Params
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.problem import SIDES
from jaxevans.profiles.equations import INFINITY, Bvp, End, Equations

# How far a state that is given roughly may lie from an equilibrium, relative to the profile's size. One that is off by
# a tenth is more likely a mistake than a rounding.
ROUGHLY = 0.08

_EQUILIBRIUM = 1e-11  # A state is an equilibrium if it leaves less than this of each equation, relative to its terms.
_SAME_STATE = 1e-12  # End states that agree to this differ only by rounding.
_LEAST_SIZE = 1e-4  # Each unknown counts as at least this part of the greatest, since a state of 0 has no size.
_REGULARIZED = 1e-50  # The shift that keeps roots and logarithms off 0 may leave this much of an equation at 0.
_DEGENERATE = 1e-9  # A singular value of the scaled Jacobian below this belongs to a line of equilibria.
_BESIDE_ZERO = 1e-30  # This part of an unknown's size is as good as 0, and yet its tenth power is a double.
_PATH = 17  # The size of the terms is taken from this many states between the two ends.
_MOST_STEPS = 30  # At a double root Newton's method only halves the distance, and so needs this many steps.


class Equilibria(NamedTuple):
    """The equations G(u) = 0 of the two states. An end that has no state has zeros, and counts as solved."""

    values: HostArray  # (2, rows)
    inverses: HostArray  # (2, unknowns, rows): the pseudo-inverse K of G's Jacobian J
    free: HostArray  # (2, unknowns, unknowns): 1 - KJ, which projects on any line of equilibria
    solved: HostArray  # (2,)


def is_pulse(states: HostArray) -> bool:
    return bool(np.allclose(states[0], states[1], rtol=_SAME_STATE, atol=0))


def path(states: HostArray, points: int) -> HostArray:
    """States on the straight line between the two ends."""
    return np.linspace(states[0], states[1], points)


def equilibria(bvp: Bvp) -> Equilibria:
    equations, states, m = bvp.equations, bvp.states, bvp.states.shape[1]
    sample = bvp.at_rest(np.tile(path(states, _PATH), (2, 1)), 0.0, np.repeat(INFINITY, _PATH))
    values, slopes = (a.reshape(2, _PATH, *a.shape[1:]) for a in (sample.values, sample.slopes))
    # A state such as 0 has no size of its own, and may hold the rounding of a formula in the others.
    sizes = abs(states).max(axis=0) + _LEAST_SIZE * abs(states).max()
    units, rows = sizes if sizes.any() else np.ones(m), values.shape[2]
    found = Equilibria(np.zeros((2, rows)), np.zeros((2, m, rows)), np.zeros((2, m, m)), np.ones(2, bool))
    for side in (side for side, end in enumerate(equations.ends) if end is End.TAIL):
        if not all(np.isfinite(a).all() for a in (states[side], values[side, -side], slopes[side, -side])):
            raise ProblemError(
                f"The {equations.subject} or its derivative is not finite at {SIDES[side]}_state = {states[side]}. "
                "Check both."
            )
        jacobians = slopes[side, :, 0][..., equations.jets.values]
        own, found.values[side] = jacobians[-side], values[side, -side]
        terms = np.nanmax(abs(values[side]), axis=0) + abs(own) @ sizes
        found.solved[side] = (abs(found.values[side]) <= _EQUILIBRIUM * terms + _REGULARIZED).all()
        weights = np.nan_to_num(abs(jacobians) @ units, posinf=0).max(axis=0)
        weights = np.divide(1, weights, out=np.zeros(rows), where=weights > 0)
        left, singular, right = np.linalg.svd(weights[:, None] * own * units, full_matrices=False)
        kept = singular > _DEGENERATE
        found.inverses[side] = units[:, None] * (right[kept].T / singular[kept]) @ left[:, kept].T * weights
        found.free[side] = np.eye(m) - found.inverses[side] @ own
    return found


def posed(
    equations: Equations,
    p: Params,
    frequency: float = 0.0,
    offsets: HostArray | float = 0.0,
    size: float = 0.0,
    within: float = ROUGHLY,
) -> Bvp:
    """The problem at p, with the equilibria that Newton's method reaches from the given states plus `offsets`.

    They may move by the fraction `within` of the profile's `size`, or of their own.
    """
    given = np.asarray(equations.states(np, p), float)
    bvp = first = Bvp(equations, p, given + offsets, np.zeros_like(given) + offsets, frequency)
    if End.TAIL not in equations.ends:
        return bvp
    now = start = equilibria(bvp)
    # A state that was given exactly is left as it is. Any other is polished until its steps stop shrinking.
    moving, previous = ~now.solved | bvp.offsets.any(axis=1), np.inf
    for _ in range(_MOST_STEPS * int(moving.any())):
        step = np.einsum("sjr,sr->sj", now.inverses, now.values) * moving[:, None]
        if now.solved.all() and not abs(step).max() < previous / 2:
            break
        states, previous = bvp.states - step, abs(step).max()
        states[abs(states) <= EPS * abs(first.states)] = 0
        try:
            now = equilibria(bvp := Bvp(equations, p, states, states - given, frequency))
        except ProblemError:
            now = start
            break
    reach = within * max(size, abs(first.states).max(), abs(bvp.states).max())
    for side in np.flatnonzero(~now.solved | (abs(bvp.states - first.states).max(axis=1) > reach)):
        nearest = f"The one found from it, {bvp.states[side]}, is far away" if now.solved[side] else "None is near it"
        raise ProblemError(
            f"{SIDES[side]}_state = {given[side]} is not an equilibrium: the {equations.subject} there is "
            f"{start.values[side]}. {nearest}. Check it, and give it to two digits or more."
        )
    return bvp


def as_given(equations: Equations, p: Params) -> Bvp | None:
    """The problem at p, if the states as given are equilibria there, and so need not be followed."""
    given = np.asarray(equations.states(np, p), float)
    bvp = Bvp(equations, p, given, 0 * given, float(equations.held_constants(np, p)[1]))
    return bvp if End.TAIL not in equations.ends or equilibria(bvp).solved.all() else None


def carried(bvp: Bvp, p: Params, size: float, within: float) -> Bvp:
    """The problem at nearby parameters, with its end states followed there."""
    frequency = float(bvp.equations.held_constants(np, p)[1])
    return posed(bvp.equations, p, frequency, bvp.offsets, size, within)


def one_sided(equations: Equations, p: Params, frequency: float) -> HostArray | None:
    """`Equations.limits`, if the formulas hold on only one side of an end state and have a limit there.

    For exp(-1/u) at u = 0, the state itself gives 0/0, and a tail that is rounded to below it overflows.
    """
    states = np.asarray(equations.states(np, p), float)
    bvp, m = Bvp(equations, p, states, 0 * states, frequency), states.shape[1]
    limits = np.array([[-np.inf], [np.inf]]) * np.ones(m)
    for side in (side for side, end in enumerate(equations.ends) if end is End.TAIL):
        offsets = np.maximum(4 * EPS * abs(states[side]), _BESIDE_ZERO * (abs(states).max() or 1.0))
        # The state, and then each unknown a little below and above it, at two distances.
        moves = np.einsum("d,s,jk->dsjk", [1, 1e4], [-1, 1], np.diag(offsets)).reshape(-1, m)
        values, slopes = bvp.at_rest(states[side] + moves, 1.0, INFINITY[side])
        near, far = np.hstack([values, slopes.reshape(len(moves), -1)]).reshape(2, 2, m, -1)
        scale = np.nan_to_num(abs(bvp.at_rest(path(states, _PATH), 1.0, INFINITY[side]).slopes), posinf=0).max()
        settles = (abs(near - far) <= np.sqrt(_EQUILIBRIUM) * (abs(far) + scale)).all(axis=2) & np.isfinite(far).all(
            axis=2
        )
        for j, above in itertools.product(range(m), (0, 1)):
            if settles[above, j] and not np.isfinite(near[1 - above, j]).all():
                limits[1 - above, j] = states[side, j] + (2 * above - 1) * offsets[j]
    return limits if np.isfinite(limits).any() else None
