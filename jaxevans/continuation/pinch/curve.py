"""The curve in two parameters on which a flow turns from convectively to absolutely unstable."""

import bisect
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.arguments import Bounds, box, one_guess, parameter_names
from jaxevans.continuation.neutral import CURVE_TOL, NeutralCurve
from jaxevans.continuation.pinch.briggs import spatial_branches
from jaxevans.continuation.pinch.frequency import Expansion, Frequency, ModeCurve, as_complex, as_real, doubled
from jaxevans.continuation.pinch.point import prepared
from jaxevans.continuation.pinch.saddle import (
    first_point,
    growth_gradient,
    nearest_saddle,
    neutral_equations,
    polished,
    to_neutral,
)
from jaxevans.display import progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import known_system
from jaxevans.roots.arclength import Arc, Status, StepFailed
from jaxevans.spectrum.growth import Growth, GrowthRule
from jaxevans.tracing import eagerly

# These limit the length and the turn of a step, so that the polygon through the points looks smooth.
_LONGEST_SIDE, _MOST_TURN = 0.1, 0.15
_MOST_POINTS = 200  # The curve is followed for at most this many points in each direction.
_ENDS = {
    Status.BOUND: "a bound",
    Status.CLOSED: "the curve has closed",
    Status.STALLED: "the saddle meets another, or leaves the region where D is defined",
    Status.RUNNING: f"{_MOST_POINTS} points were taken",
}


class _Node(NamedTuple):
    z: HostArray
    error: float  # This is the error of ω.
    normal: HostArray
    bend: complex  # d²ω/dk²


def _pinches(mode: Frequency, growth: Growth, node: _Node, temporal: complex) -> bool:
    """Whether Briggs's condition is seen to hold at this saddle."""
    try:
        mode.remesh(node.z)
    except StepFailed:
        return False
    return bool(spatial_branches(mode, growth, node.z, node.bend, temporal)[1])


def pinch_curve(
    problem: Problem,
    guess: complex,
    wavenumber: str,
    vary: Sequence[str],
    *,
    bounds: Bounds = None,
    growth: GrowthRule | None = None,
    phase_speed: bool = False,
    tol: float = CURVE_TOL,
    progress: bool | None = None,
) -> NeutralCurve:
    """The curve in two parameters on which the growth of a pinch point is 0. Absolute instability is on its left.

    Briggs's condition is checked where the curve starts and at both ends. If it fails at an end, the curve is cut
    back to where it holds, with a warning.

    Args:
        problem: the problem, at parameters within the bounds that need not be neutral.
        guess, wavenumber, growth, phase_speed, tol: as for `pinch_point`.
        vary: the names of two real, scalar parameters.
        bounds, progress: as for `neutral_curve`.

    Returns:
        A `NeutralCurve`, with `.points` (m, 2) and the absolute `.eigenvalues` (m,).

    Example:
        >>> def matrix(y, lam, p):          # u_t + V u_x = u_xx + u_yy + (1 + mu)u, between walls
        ...     return [[0, 1], [lam + 1j * p["k"] * p["V"] + p["k"] ** 2 - 1 - p["mu"], 0]]
        >>> flow = je.Problem(matrix, (0, jnp.pi), je.Wall([[1, 0]]), je.Wall([[1, 0]]), {"k": 0.1, "V": 1, "mu": 1})
        >>> je.pinch_curve(flow, 1.0, "k", ("V", "mu"), bounds={"V": (0.5, 3)})         # mu = V²/4
    """
    known_system(problem, "pinch_curve")
    names = parameter_names(problem, vary, "vary")
    if len(names) != 2:
        raise ProblemError(f"`vary` must name two parameters, not {vary!r}. For one, pass `neutral` to je.pinch_point.")
    limits, (mode, rule) = box(bounds, names), prepared(problem, wavenumber, names, growth, phase_speed, tol)
    if not np.array_equal(np.clip(mode.origin[2:].real, *limits), mode.origin[2:].real):
        raise ProblemError(f"The problem's own {' and '.join(names)} lie outside `bounds`. Set them with with_params.")
    widths = limits[1] - limits[0]
    mode.scale[2:] = np.where(np.isfinite(widths), widths, mode.scale[2:])

    def equations(unknowns: HostArray, found: Expansion) -> tuple[HostArray, HostArray]:
        return neutral_equations(mode, rule, as_complex(unknowns), found)

    def node() -> _Node:
        z, found = curve.last
        return _Node(z, curve.error + abs(found.shift), growth_gradient(mode, rule, z, found), found.bends[0])

    curve = ModeCurve(mode, equations, (1,), mode.tol)
    curve.longest, curve.most_turn, curve.exact_tangent = _LONGEST_SIDE, _MOST_TURN, True
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "Pinch curve", unit="points") as bar:
        start = first_point(mode, one_guess(guess))
        saddle = polished(mode, to_neutral(mode, rule, nearest_saddle(mode, rule, start), limits), rule)
        normal, mesh = growth_gradient(mode, rule, saddle.z, saddle.expansion), mode.d
        middle = _Node(saddle.z, saddle.errors[0], normal, saddle.expansion.bends[0])
        if not _pinches(mode, rule, middle, start[0]):
            raise ConvergenceError(f"The saddle at {mode.place(middle.z)} does not pinch. Start at another wavenumber.")
        scale = doubled(np.maximum(mode.scale, abs(saddle.z) * [0, 1, 0, 0]))
        halves, ends, complete = [], [], True
        for sign in (1, -1):
            mode.d, nodes = mesh, [middle]
            direction = sign * np.r_[np.zeros(4), normal[1], -normal[0]]
            try:
                arc = Arc(curve, curve.start(as_real(saddle.z), direction, scale), limits, _LONGEST_SIDE / 2)
            except StepFailed as failure:
                raise ConvergenceError(f"No single curve passes through {mode.place(middle.z)}.") from failure
            for point in itertools.islice(arc, _MOST_POINTS):
                nodes.append(middle if arc.status is Status.CLOSED else node()._replace(z=as_complex(point.x)))
                bar.update()
            end, complete = _ENDS[arc.status], complete and arc.status is Status.BOUND
            if not _pinches(mode, rule, nodes[-1], start[0]):
                kept = bisect.bisect_left(nodes, True, 1, key=lambda node: not _pinches(mode, rule, node, start[0]))
                nodes, complete = nodes[:kept], False
                end = "beyond it Briggs's condition fails, or cannot be checked"
            halves.append(nodes)
            ends.append(end)
            if closed := arc.status is Status.CLOSED:
                break
    nodes = halves[-1][::-1] + halves[0][1:] if len(halves) == 2 else halves[0]
    pairs = zip(("Ends", "Starts"), (nodes[-1], nodes[0]), ends)
    reason = " ".join([f"{word} at {mode.place(node.z)}: {why}." for word, node, why in pairs][::-1])
    if not (closed or complete):
        warn(f"The pinch curve is incomplete. {reason}")
    z, errors, normals, _ = map(np.array, zip(*nodes))
    factor = mode.factor(z[:, 1])
    return NeutralCurve(names, z[:, 2:].real, z[:, 0] / factor, errors / abs(factor), normals, closed, reason)
