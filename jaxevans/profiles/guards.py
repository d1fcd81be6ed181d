"""Checks of a first solution: against its guess, and of the equations on it."""

import numpy as np
import scipy

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError, warn
from jaxevans.profiles import mesh, tails
from jaxevans.profiles.collocation import KERNEL, influence_of, smoothness
from jaxevans.profiles.equations import End
from jaxevans.profiles.failures import noun
from jaxevans.profiles.iterate import Iterate, Solution, Status
from jaxevans.profiles.newton import VANISHED
from jaxevans.profiles.shapes import Shape
from jaxevans.profiles.start import level_unknowns

_KINK = 30  # A change of a coefficient between two points is a jump if it is this many times the changes beside it.
_LEAST_JUMP = 1e-3  # A jump must also be this part of the coefficient, so that noise on a level stretch is none.
_NEGLIGIBLE = 1e-9  # A coefficient this far below the greatest may be all noise, and is not examined.

# A solution is unlike its guess if their heights differ by more than this factor, if the cosine between them is less
# than this, or if it has lost this many rises and falls of its full height. One peak has two.
_HEIGHT_RATIO, _COSINE, _LOST_SWINGS = 5.0, 0.5, 1.5

_BESIDE_AXIS = 1e-2  # On this part of the first element, the last terms of a regular solution are only rounding.
_FAR_OUT = 100.0  # If the equations hold x, the modes of a tail are counted at this multiple of the cut-off.


def _paired(start: Solution, found: Solution) -> tuple[HostArray, HostArray, HostArray]:
    """The two profiles at the start's Gauss points, and the weights of those points.

    Only the unknowns that vary in the start are kept, each divided by its size.
    """
    jets, varies = start.bvp.jets, ~level_unknowns(start.bvp.jets, start.profile)
    other = mesh.resampled(start.bvp.equations, found.profile, start.profile.edges)
    a, b = (
        (mesh.values_of(jets, one) / start.sizes).reshape(-1, len(varies))[:, varies] for one in (start.profile, other)
    )
    return a, b, mesh.quadrature(start.profile)[1].reshape(-1, 1)


def distance(start: Solution, found: Solution) -> float:
    """The root-mean-square distance of a solution from its start, relative to the start's variation."""
    guessed, u, weights = _paired(start, found)
    return float(
        np.sqrt(np.divide((weights * (u - guessed) ** 2).sum(), (weights * (guessed - guessed[0]) ** 2).sum()))
    )


def unlikeness(start: Solution, found: Solution) -> str:
    """How a solution differs from its guess, as a clause. It is empty if a rough sketch would differ as much."""
    (guessed, u, weights), equations = _paired(start, found), start.bvp.equations
    if not guessed.size:
        return ""
    if np.ptp(u, axis=0).max() < VANISHED:
        return "it is constant"
    if not 1 / _HEIGHT_RATIO < (ratio := np.ptp(u, axis=0).max() / np.ptp(guessed, axis=0).max()) < _HEIGHT_RATIO:
        return f"it is {ratio:.2g} times as high"
    # On an infinite domain the shapes are measured from their limits, which would otherwise outweigh all else.
    end = -int(equations.infinite[1])
    a, b = (v - (v[end] if equations.infinite.any() else np.average(v, 0, weights[:, 0])) for v in (guessed, u))
    if (weights * a * b).sum() < _COSINE * np.sqrt((weights * a**2).sum() * (weights * b**2).sum()):
        return "it has another shape"
    before, after = (abs(np.diff(v, axis=0)).sum() / np.ptp(v, axis=0).sum() for v in (guessed, u))
    return "it has fewer peaks" if after < before - _LOST_SWINGS else "it has more peaks" if after > 3 * before else ""


def warn_if_far(start: Solution, found: Solution) -> None:
    if clause := unlikeness(start, found):
        warn(
            f"The {noun(start.bvp.equations)} that was found is far from the guess: "
            f"{clause}. It solves the equations, but may not be the one that you meant. Plot it to see."
        )


def gap(solution: Solution, shape: Shape) -> float:
    """The greatest distance of a solution from a shape, relative to its size. It is infinite for a failure."""
    if solution.status != Status.FOUND:
        return np.inf
    x, jet = mesh.flat_jet(solution.bvp.jets, solution.profile)
    sizes = np.maximum(solution.sizes, VANISHED * solution.sizes.max())
    return float(np.nanmax(abs(jet[:, solution.bvp.jets.values] - shape(x)) / sizes))


def residual(start: Solution) -> float:
    """What a profile leaves of the equations, in the mean and relative to their terms."""
    (x, jet), weights = mesh.flat_jet(start.bvp.jets, start.profile), mesh.quadrature(start.profile)[1].ravel()
    values, slopes = start.bvp.sample(x, jet, start.profile.constants)
    terms = weights @ (abs(slopes[:, 0] * jet[:, None]).sum(axis=2) + abs(values))
    return float((weights @ abs(values) / np.maximum(terms, VANISHED * terms.max() or 1.0)).max())


def warn_if_kinked(solution: Solution) -> None:
    """A kink is a jump in A at a point that moves with the parameters, which autodiff cannot see."""
    bvp, (x, jet) = solution.bvp, mesh.flat_jet(solution.bvp.jets, solution.profile)
    slopes = bvp.sample(x, jet, solution.profile.constants).slopes[:, 0].reshape(len(jet), -1)
    steps, sizes = abs(np.diff(slopes, axis=0)), abs(slopes).max(axis=0)
    jumps = (steps[1:-1] > _KINK * (steps[:-2] + steps[2:]) + _LEAST_JUMP * sizes)[:, sizes > _NEGLIGIBLE * sizes.max()]
    jumps = jumps.any(axis=1) & (np.diff(np.searchsorted(bvp.equations.breaks, x))[1:-1] == 0)
    if jumps.any():
        warn(
            f"The {bvp.equations.subject} has a kink near u = {jet[jumps.argmax() + 1, bvp.jets.values]}. The profile "
            "holds, but eigenvalues converge slowly and their derivatives in the parameters are wrong. Smooth the kink "
            "if you need those."
        )


def require_within_limits(solution: Solution) -> None:
    equations, u = solution.bvp.equations, mesh.values_of(solution.bvp.jets, solution.profile)
    if (outside := abs(equations.within_limits(np, u) - u) > KERNEL * solution.sizes).any():
        raise ProblemError(
            f"The profile passes an end state, to u = {u[outside.any(axis=2)][0]}, and the {equations.subject} is not "
            "finite just beyond that state. Say what it is there, with jnp.where or a Piecewise."
        )


def _irregular(now: Iterate, side: int) -> int:
    """How many solutions of the linearized equations are not smooth at an axis. It may count one that is bounded."""
    jets, (bvp, profile) = now.jets, now.solution[:2]
    h = _BESIDE_AXIS * np.diff(profile.edges)[-side]
    short = mesh.resampled(bvp.equations, profile, profile.edges[-side] + h * (np.arange(2) - side))
    factors, exponents = influence_of(jets, mesh.DEGREE)
    units, m = jets.units(now.sizes, h), len(jets.orders)
    own = np.append(np.tile(units[jets.tops], mesh.DEGREE), units[jets.lower])
    influence = h**exponents * own * factors
    rows = (bvp.sample(*mesh.flat_jet(jets, short), profile.constants).slopes[:, 0, :m] @ influence).reshape(
        -1, len(own)
    )
    solutions = scipy.linalg.svd(rows / abs(rows).max(axis=1, keepdims=True))[2][len(rows) :]
    last_terms = np.einsum("ndj,djz->nz", smoothness(jets, mesh.DEGREE) / units, influence) @ solutions.T
    return int(np.linalg.matrix_rank(last_terms, tol=KERNEL))


def require_conditions(solution: Solution) -> None:
    """Refuses a steady state that has too few conditions, or so many that there is none."""
    try:
        now = Iterate(solution)
        equations, jets, n = now.equations, now.jets, len(now.jets.lower)
        implied = [_irregular(now, side) if end is End.AXIS else 0 for side, end in enumerate(equations.ends)]
        for side in now.tails:
            x = now.origin + _FAR_OUT * (solution.profile.edges[-side] - now.origin)
            slopes = solution.bvp.sample(x, jets.constant(solution.bvp.states), solution.profile.constants).slopes
            implied[side] = n - tails.decaying(
                tails.inward_matrix(jets, slopes[side, 0], now.slopes.units[-side], side)
            )
    except ValueError:  # the attempt has failed too badly to tell
        return
    given = now.slopes.by_ends.shape[1] - 2 * n
    needed = n - equations.implied - sum(implied) - (solution.setting.centre is not None and not given)
    # A condition at an axis may only repeat that the state is smooth there.
    too_many = given > needed + n * equations.ends.count(End.AXIS) // 2 and solution.status == Status.INCONSISTENT
    if given < needed or (too_many and given > 0):
        reasons = [
            f"{'smoothness' if end is End.AXIS else 'decay'} at the {name} end gives {count}"
            for end, name, count in zip(equations.ends, ("left", "right"), implied)
            if end in (End.AXIS, End.TAIL)
        ]
        raise ProblemError(
            f"There are too {'few' if given < needed else 'many'} conditions: {given}, where {max(needed, 0)} are "
            f"needed. The equations have order {n}{''.join(', and ' + reason for reason in reasons)}."
        )
