"""Finding a saddle point from a mode, and moving it along a parameter until it is neutral."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.pinch.frequency import (
    PATH_TOL,
    Expansion,
    Frequency,
    ModeCurve,
    as_complex,
    as_real,
    doubled,
    holding,
    real_system,
)
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.planning.base import Discretized
from jaxevans.roots.arclength import Arc, Point, Status, StepFailed, contracted
from jaxevans.spectrum.growth import Growth

MOST_STEPS = 60  # A path has at most this many steps, in which its unknowns could grow by a factor of 1e10.


class Saddle(NamedTuple):
    z: HostArray
    errors: HostArray  # These are the errors of the entries of z.
    expansion: Expansion
    jacobian: HostArray  # This is the Jacobian of the real equations, in the real unknowns that were free.


def growth_at(mode: Frequency, growth: Growth, z: HostArray) -> tuple[float, HostArray]:
    """The growth of ω, and its derivatives in `as_real(z)`. The rule sees the problem's own wavenumber."""
    varied = mode.names[1:]
    rule, omega = growth.at(dict(zip(varied, z[2:].real))), complex(z[0])
    partials = np.zeros(len(varied)) + (rule.partials(omega, varied) if varied else 0)
    return rule(omega), np.r_[rule.change(omega, np.array([1, 1j])), 0, 0, partials]


def growth_gradient(mode: Frequency, growth: Growth, z: HostArray, found: Expansion) -> HostArray:
    """The gradient in x of a saddle's growth. Its wavenumber moves too, but ω is stationary in that."""
    row = growth_at(mode, growth, z)[1]
    return row[4:] + row[0] * found.slopes[1:].real + row[1] * found.slopes[1:].imag


def neutral_equations(mode: Frequency, growth: Growth, z: HostArray, found: Expansion) -> tuple[HostArray, HostArray]:
    """The real equations of a saddle whose growth is 0, and their Jacobian."""
    (values, jacobian), (value, row) = real_system(*found.at_saddle), growth_at(mode, growth, z)
    return np.r_[values, value], np.r_[jacobian, row[None]]


def first_point(mode: Frequency, guess: complex) -> HostArray:
    """The mode nearest to the guess at the problem's own parameters. It sets the mesh, and the scale of ω."""
    z = np.r_[guess * mode.factor(mode.origin[1]), mode.origin[1:]]
    request = mode.request(z)
    roots = request.discretized(np.array([guess])).search(np.array([guess]), True)
    if np.isnan(roots.value[0]):
        raise ConvergenceError(
            f"Newton's method found no eigenvalue from the guess {format_complex(guess)}. Give one of the problem at "
            f"its own {mode.names[0]} = {format_complex(z[1])}, as je.eigenvalues finds them."
        )
    if roots.multiplicity[0] > 1:
        raise ProblemError(f"The eigenvalue {format_complex(roots.value[0])} is multiple. Start at another wavenumber.")
    z[0] = roots.value[0] * mode.factor(z[1])
    mode.scale[0] = request.tolerance.size(roots.value[0]) * abs(mode.factor(z[1]))
    try:
        mode.remesh(z)
        mode.require_holomorphic(z)
        found, k = mode.expansion(z, (1,)), mode.scale[1]
    except StepFailed as failure:
        raise ConvergenceError(f"D has no derivative in the wavenumber at {mode.place(z)}.") from failure
    if (change := abs(found.slopes[0]) * k + abs(found.bends[0]) * k**2 / 2) <= request.tolerance.rounding(z[0]):
        raise ProblemError(f"The eigenvalue does not change with {mode.names[0]!r}. Name the wavenumber.")
    mode.scale[0] = change
    return z


def _descended(mode: Frequency, z: HostArray) -> tuple[HostArray, bool]:
    """The end of the path on which dω/dk shrinks to 0 in proportion, and whether it got there.

    This is Newton's method in the limit of short steps, so it keeps to the mode and leads to the nearest saddle.
    """
    slope, count = mode.expansion(z).slopes[0], len(z) - 2
    start, held = np.append(as_real(z), 1.0), np.eye(count, count + 5, 4)  # The parameters x are held fixed.

    def equations(unknowns: HostArray, found: Expansion) -> tuple[HostArray, HostArray]:
        values, jacobian = found.at_saddle
        return real_system(values - [0, unknowns[-1] * slope], np.c_[jacobian, [0, -slope]])

    curve = ModeCurve(mode, holding(equations, held, start), (1,))
    try:
        first = curve.start(start, -np.eye(len(start))[-1], np.append(doubled(mode.scale), 1.0))
    except StepFailed:
        return z, False
    arc = Arc(curve, first, np.array([[0.0], [2.0]]), curve.longest / 2)
    last = [first, *itertools.islice(arc, MOST_STEPS)][-1]
    return curve.point(last.x), last.x[-1] == 0


def _fastest(mode: Frequency, growth: Growth, z: HostArray) -> HostArray:
    """The mode near the next peak of its growth along real k."""
    held = np.eye(len(z) + 2)[3:]  # Im k and the parameters x are held fixed.
    equations = holding(lambda _, found: real_system(*found.on_mode), held, as_real(z))

    def rise(point: Point[None]) -> float:
        return float(growth_at(mode, growth, curve.point(point.x))[1] @ point.tangent)

    curve = ModeCurve(mode, equations, ())
    curve.longest /= 4
    point = curve.start(as_real(z), np.eye(len(z) + 2)[2], doubled(mode.scale))
    point = point if rise(point) > 0 else point.reversed()
    rising = itertools.takewhile(lambda point: rise(point) > 0, itertools.islice(Arc(curve, point), MOST_STEPS))
    return curve.point([point, *rising][-1].x)


def nearest_saddle(mode: Frequency, growth: Growth, start: HostArray) -> HostArray:
    """A point near the saddle to which the mode leads. If there is none, it tries from the mode's greatest growth.

    From there, the path is that of the saddle which an observer sees who slows from the group velocity to rest.
    """
    z, reached = _descended(mode, start)
    if not reached and not start[1].imag:
        try:
            mode.remesh(start)
            z, reached = _descended(mode, _fastest(mode, growth, start))
        except StepFailed:
            pass
    if reached:
        return z
    away = abs(z[1] - start[1]) > mode.scale[1] / PATH_TOL or np.array_equal(z, start)
    why = (
        f"dλ/d{mode.names[0]} does not tend to 0 at any finite wavenumber near {mode.place(start)}"
        if away
        else f"the path to it leaves the region where D is defined, or meets another mode, at {mode.place(z)}"
    )
    raise ConvergenceError(
        f"No saddle point was found: {why}. Start at another wavenumber, or at parameters nearer to absolute "
        "instability." + " If λ is a phase speed, pass phase_speed=True." * (not mode.phase_speed)
    )


def to_neutral(mode: Frequency, growth: Growth, z: HostArray, bounds: HostArray) -> HostArray:
    """A point near where the saddle's growth is 0. It moves x, within the (2, x) bounds, along the steepest line."""
    value, row = growth_at(mode, growth, z)
    slopes = growth_gradient(mode, growth, z, mode.expansion(z))
    if not slopes.any():
        raise ProblemError(f"The growth of the saddle does not change with {' or '.join(mode.names[1:])}.")
    # A parameter that is 0 has no size of its own, so it gets the change that would matter.
    unsized = (mode.origin[2:] == 0) & (slopes != 0) & ~np.isfinite(bounds[1] - bounds[0])
    mode.scale[2:][unsized] = mode.scale[0] * abs(complex(*row[:2])) / abs(slopes[unsized])
    towards = -np.copysign(1, value) * slopes * mode.scale[2:] ** 2
    across = np.linalg.svd([towards / mode.scale[2:]])[2][1:] / mode.scale[2:]
    held = np.c_[np.zeros((len(across), 4)), across]
    equations = holding(lambda _, found: real_system(*found.at_saddle), held, as_real(z))
    curve, last = ModeCurve(mode, equations, (1,)), z
    try:
        arc = Arc(curve, curve.start(as_real(z), np.r_[np.zeros(4), towards], doubled(mode.scale)), bounds)
    except StepFailed as failure:
        raise ConvergenceError(f"The saddle at {mode.place(z)} cannot be followed.") from failure
    for _ in itertools.islice(arc, MOST_STEPS):
        a, b = arc.points[-2:]
        if growth_at(mode, growth, last := curve.point(b.x))[0] * value <= 0:
            between = [curve.point(curve.between(a, b, t).x) for t in np.linspace(0, 1, 33)]
            return min(between, key=lambda z: abs(growth_at(mode, growth, z)[0]))
    why = {Status.BOUND: "a bound", Status.STALLED: "the edge of the region where D is defined, or another saddle"}
    raise ConvergenceError(
        f"The saddle's growth stays {'positive' if value > 0 else 'negative'} as far as {mode.place(last)}"
        + (f", where it meets {why[arc.status]}." if arc.status in why else ".")
    )


def polished(mode: Frequency, z: HostArray, neutral: Growth | None = None) -> Saddle:
    """The saddle near z, on a mesh that meets the tolerance. With a `neutral` growth, x moves to make that 0."""
    scale = doubled(np.maximum(mode.scale, abs(z)))
    free = len(scale) if neutral else 4

    def equations(z: HostArray, found: Expansion) -> tuple[HostArray, HostArray]:
        values, jacobian = neutral_equations(mode, neutral, z, found) if neutral else real_system(*found.at_saddle)
        return values, jacobian[:, :free]

    def solved(jacobian: HostArray, values: HostArray) -> HostArray:
        """The least change of all the unknowns, relative to their scale, that changes the equations so."""
        jacobian = jacobian * scale[:free]
        rows = np.linalg.norm(jacobian, axis=1, keepdims=True)
        if not (rows > 0).all():
            raise StepFailed()
        change = scale[:free, None] * (np.linalg.pinv(jacobian / rows) @ (values / rows))
        return np.pad(change, ((0, len(scale) - free), (0, 0)))

    def step(z: HostArray) -> tuple[HostArray, float]:
        values, jacobian = equations(z, mode.expansion(z, (1,)))
        change = solved(jacobian, -values[:, None])[:, 0]
        return z + as_complex(change), float(np.linalg.norm(change / scale))

    def measure(d: Discretized) -> tuple[float, HostArray, tuple[Saddle, Discretized]]:
        nonlocal z
        mode.use(request, d, z)
        z = contracted(step, z, mode.tol / 100, EPS**0.5)[0]
        found = mode.expansion(z, (1, -1))
        values, jacobian = equations(z, found)
        doubts = abs(values) + np.append(np.tile(mode.errors(z, found), 2), 0)[: len(values)]
        errors = abs(as_complex(abs(solved(jacobian, np.diag(doubts))).sum(axis=1)))
        lam, factor = mode.eigenvalue(z), abs(mode.factor(z[1]))
        errors += np.r_[factor, scale[2] / scale[0], scale[4:] / scale[0]] * request.tolerance.rounding(lam)
        excess = request.tolerance.excess(errors[0] / factor, lam)
        return float(excess), np.array([lam]), (Saddle(z, errors, found, jacobian), mode.d)

    try:
        request = mode.request(z)
        saddle, mode.d = request.tightened(request.discretized(np.array([mode.eigenvalue(z)])), measure)[0]
        mode.require_holomorphic(saddle.z)
    except StepFailed as failure:
        raise ConvergenceError(
            f"The saddle near {mode.place(z)} cannot be told from another, or lies on a cut of D. Move a parameter."
        ) from failure
    return saddle
