"""Newton's method: `search` from rough guesses, in NumPy or traced by JAX, and `polish` from good ones."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, SupportsAbs, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Scalar
from jaxevans.roots.tolerance import Tolerance

Lanes = TypeVar("Lanes", complex, AnyArray)
Size = TypeVar("Size", float, np.ndarray)

_MOST_SEARCH_STEPS = 60  # At a double root each step halves the distance, and so many halvings reach rounding.
_MOST_REFUSALS = 12  # A search is given up after this many ever shorter steps from one point have been refused.
_BRISK = 0.1  # A step this much shorter than the last shows a simple root. At a multiple one the ratio is 1/2 or more.

# One loop runs all the passes, so that a traced function is compiled once.
_ITERATE, _COMPARE, _PROBE, _FINISHED = range(4)

# From λ, and whether to use the rougher version of f, to Newton's step -f/f' and log |f|.
Evaluate = Callable[..., tuple[AnyArray, AnyArray]]


class Roots(NamedTuple):
    """The result of `search`, with one entry for each guess. The arrays are JAX's if it was traced, else NumPy's."""

    value: Any  # This is NaN if no root was approached.
    error: Any
    converged: Any
    multiplicity: Any  # This is an estimate, or 1 if the root was not probed.
    iterations: Any


class _Search(NamedTuple):
    point: AnyArray  # This is the last iterate that was accepted.
    step: AnyArray  # This is Newton's step from that point.
    older_point: AnyArray  # This and `older_step` are the same for the iterate before.
    older_step: AnyArray
    ceiling: AnyArray  # The trial point is accepted if log |f| is below this there.
    steepness: AnyArray  # This is log |f'| at `point`.
    trial: AnyArray
    refusals: AnyArray
    remaining: AnyArray  # This estimates the distance from `point + step` to the root.
    done: AnyArray
    quadratic: AnyArray  # This is set if the last full step shrank the next as it does at a simple root.
    iterations: AnyArray


def towards_pole(z: Sequence[Lanes], f: Sequence[Lanes]) -> Lanes:
    """The move from the last of three points z to r, where m / (z - r) + constant takes the values f = D'/D.

    The constant takes up D's exponential trend, which in a stiff problem leads Newton's method past the nearest root.
    """
    return (z[2] - z[0]) / ((f[2] - f[1]) / (z[2] - z[1]) * (z[1] - z[0]) / (f[1] - f[0]) - 1)


def _chosen(xp: ModuleType, where: AnyArray, new: _Search, old: _Search) -> _Search:
    """The state `new` in the lanes where the mask is set, and `old` in the others."""
    if xp is np and where.all():
        return new
    return _Search(*(xp.where(where, a, b) for a, b in zip(new, old)))


def _advanced(xp: ModuleType, s: _Search, step: AnyArray, height: AnyArray, tolerance: Tolerance) -> _Search:
    """The search after f was evaluated at `s.trial`. No rule depends on the size of f."""
    # f may be known only up to a bounded factor from point to point. So |f| is allowed to rise a little, and after five
    # refusals a step is accepted whatever |f| does.
    length, before = xp.abs(step), xp.abs(s.step)
    accept = xp.isfinite(step) & ((height < s.ceiling) | (s.refusals >= 5) | (length < before / 4))
    full = (s.refusals == 0) & (s.trial == s.point + s.step)
    ratio = xp.where(full, xp.minimum(length / before, 0.95), 0.95)
    fit = towards_pole((s.older_point, s.point, s.trial), (1 / s.older_step, 1 / s.step, 1 / step))
    fitted = accept & (length > 0.3 * before) & xp.isfinite(fit) & (s.iterations < _MOST_SEARCH_STEPS // 2)
    wandering = accept & (length > before) & (s.iterations > 5)
    accepted = s._replace(
        point=s.trial,
        step=step,
        older_point=s.point,
        older_step=s.step,
        ceiling=xp.where(fitted, np.inf, height + 1),
        steepness=height - xp.log(length),
        refusals=0 * s.refusals,
        remaining=length * ratio / (1 - ratio),
    )
    s = _chosen(xp, accept, accepted, s._replace(refusals=s.refusals + 1))

    size, move = tolerance.size(s.point), xp.where(fitted, fit, s.step)
    move = xp.where(xp.abs(move) > 0.9 * size, 0.9 * size * move / xp.abs(move), move) * 0.4**s.refusals
    # A real f would keep a real iterate on the axis for ever, so a search in trouble turns off it.
    move *= xp.exp(0.5j * (xp.maximum(s.refusals - 1, 0) * (-1.0) ** s.refusals + wandering))
    # f/f' is 0/0 on a multiple root, and NaN on a cut. A point beside it tells which.
    move = xp.where(xp.isnan(s.step), (1e-9 + 1e-10j) * size * 10.0**s.refusals, move)
    close = (s.remaining <= tolerance.allowed(s.point) / 4) | (xp.abs(s.step) <= 4e-16 * xp.abs(s.point))
    return s._replace(trial=s.point + move, done=accept & close, quadratic=ratio < _BRISK, iterations=s.iterations + 1)


def search(
    evaluate: Evaluate,
    guess: AnyArray,
    tolerance: Tolerance,
    probe: Scalar,
    traced: bool = False,
    has_poles: bool = False,
) -> Roots:
    """Damped iteration from (lanes,) guesses, and each root's error from the rougher version of f.

    With `probe`, or in doubt, one more pass checks multiplicity and noise. If f `has_poles`, it may have false zeros.
    """
    xp: ModuleType = jnp if traced else np

    def offset(s: _Search, shift: AnyArray) -> AnyArray:
        """How far from the root it is probed: well outside its error, but near beside the size of λ."""
        size = tolerance.size(s.point)
        return xp.minimum(xp.maximum(8 * (xp.abs(shift) + s.remaining), 1e-9 * size), 1e-4 * size)

    def body(state: tuple[AnyArray, _Search, AnyArray, AnyArray]) -> tuple[AnyArray, _Search, AnyArray, AnyArray]:
        phase, s, shift, back = state
        lam = xp.where(phase == _ITERATE, s.trial, s.point + s.step + xp.where(phase == _PROBE, offset(s, shift), 0))
        step, height = evaluate(lam, phase == _COMPARE)
        if traced or phase == _ITERATE:
            s = _chosen(xp, (phase == _ITERATE) & ~s.done, _advanced(xp, s, step, height, tolerance), s)
        hopeful = ~s.done & (s.iterations < _MOST_SEARCH_STEPS) & (s.refusals < _MOST_REFUSALS)
        shift = xp.where(phase == _COMPARE, xp.where(height == -np.inf, 0, step), shift)
        if has_poles:
            # Past a blow-up, a Riccati flow gives D a thicket of false zeros, and a slope that no two meshes share.
            false = (phase == _COMPARE) & (xp.abs(height - xp.log(xp.abs(step)) - s.steepness) > 1)
            s = s._replace(point=xp.where(false, np.nan, s.point))
        following = xp.where((phase == _COMPARE) & xp.logical_not(probe) & s.quadratic.all(), _FINISHED, phase + 1)
        following = xp.where((phase == _ITERATE) & hopeful.any(), _ITERATE, following)
        return following, s, shift, xp.where(phase == _PROBE, step, back)

    nan, inf, zero = xp.full(len(guess), np.nan, complex), xp.full(len(guess), np.inf, float), xp.zeros(len(guess), int)
    state = (
        xp.array(_ITERATE),
        _Search(guess, nan, nan, nan, inf, inf, guess, zero, inf, zero > 0, zero > 0, zero),
        nan,
        nan,
    )
    if traced:
        state = lax.while_loop(lambda state: state[0] < _FINISHED, body, state)
    while not traced and state[0] < _FINISHED:
        state = body(state)
    _, s, shift, back = state

    # From a distance d, Newton's step towards a root of multiplicity m is d/m. For m = 1 what is left is noise.
    value, distance = s.point + s.step, offset(s, shift)
    probed = xp.logical_or(probe, ~s.quadratic.all())
    multiplicity = xp.where(probed, xp.clip(xp.round(distance / xp.abs(back)), 1, 20), 1)
    noise = xp.where(probed & (multiplicity == 1), xp.abs(back + distance), 0)
    error = mesh_error(multiplicity * shift) + s.remaining + 3 * noise + tolerance.rounding(value)
    # Newton's step is small beside a branch point or a pole too, but there it does not lead back.
    genuine = ~probed | ((-distance / back).real > 0.8)
    # Rounding stalls it near a multiple root.
    found = genuine & xp.isfinite(value) & (s.done | (xp.abs(s.step) < 1e-5 * tolerance.size(value)))
    error = xp.where(found & xp.isfinite(error), error, np.inf)
    return Roots(xp.where(found, value, np.nan), error, s.done & found, multiplicity, s.iterations)


def mesh_error(shift: SupportsAbs[Size]) -> Size:
    """The error of a root that moves this far on the rougher version of f."""
    return 2 * abs(shift)


class Polished(NamedTuple):
    value: np.ndarray
    # This is the distance to the root, or its noise. It is infinite for an iterate that left its reach.
    remaining: np.ndarray
    simple: np.ndarray  # This tells whether the iterate converged as it does to a simple root.


def polish(
    steps: Callable[[np.ndarray, np.ndarray], np.ndarray],
    guess: np.ndarray,
    reach: np.ndarray | float,
    target: np.ndarray | float,
    iterations: int = 8,
    patience: int = 0,
    slowest: float = 0.9,
) -> Polished:
    """Undamped iteration until the distance left is below `target`, or rounding stops it.

    `steps(lam, active)` gets all the iterates, and gives the steps of the active ones. It stops at a step that is
    more than `slowest` times the last, except during the first `patience` iterations.
    """
    lam, last = guess.astype(complex), np.full(len(guess), np.inf)
    remaining, active, simple = last.copy(), np.ones(len(guess), bool), np.zeros(len(guess), bool)
    for iteration in range(iterations):
        step = np.zeros(len(lam), complex)
        step[active] = steps(lam, active)
        length, ratio = abs(step), abs(step) / last
        lost = active & ~(abs(lam + step - guess) <= reach)
        falling = active & ~lost & ((ratio < slowest) | (~simple & (iteration < patience)))
        brisk = falling & (ratio < _BRISK) & (iteration > 0)
        lam, simple = np.where(falling, lam + step, lam), (simple | brisk) & ~lost
        remaining = np.where(lost, np.inf, np.where(active, np.where(brisk, length * ratio, length), remaining))
        last, active = np.where(active, length, last), falling & (remaining > target)
        simple |= falling & ~active & (iteration == 0)
        if not active.any():
            break
    return Polished(lam, remaining, simple)
