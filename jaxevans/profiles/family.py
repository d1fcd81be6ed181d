"""The family of solutions through one, as a curve for the arclength solver.

The mesh changes from point to point, so a point's coordinates are not its unknowns. They are local averages of u and
u² against fixed B-splines, followed by the parameters, and the solution itself is the point's state. On an infinite
domain the B-splines widen in proportion to the distance, so a layer far out may move many times its width in one step.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxevans.arrays import HostArray, Params
from jaxevans.profiles import failures, layers, mesh
from jaxevans.profiles.collocation import Linearized
from jaxevans.profiles.iterate import DIFFERENCE_STEP, LONGEST_STEP, Iterate, Solution, Status
from jaxevans.profiles.mesh import Profile
from jaxevans.profiles.newton import CLOSE, LEAST_ERROR, VANISHED, Effort, Step, converge, rougher
from jaxevans.roots.arclength import Curve, Point, StepFailed, TooLong

_CELLS = 96  # A finite domain has this many B-spline cells, which tell apart about half as many modes.
# On an infinite domain the knots lie here, in units of the first profile's length.
_KNOTS = np.sinh(np.arange(-14, 14.01, 0.125))
_CORE = 32  # A profile covers about this many of those cells, which sets the scale of its coordinates.
# An unknown's size counts as at least this share of its greatest so far. Steps in proportion to the size itself would
# never reach a constant solution.
_LEAST_SHARE = 0.1
# The tangent is made from the parts of the parameters' axes that lie in the kernel, and is then orthogonal to every
# symmetry. At a fold those parts vanish, so an arbitrary vector is added with this small weight.
_ARBITRARY = 1e-5
# This far past a branch point, the second kernel vector can be told from those of symmetries.
_PAST_BRANCH_POINT = 1e-5
_NO_FOLD = 1e-4  # At a fold, the profile cannot make up for at least this part of a change of the parameter.


class Lost(StepFailed):
    """A step that found no solution. As a string it is a clause for the user."""

    def __init__(self, failed: Solution) -> None:
        super().__init__(failures.clause(failed))
        self.failed = failed


class Member(NamedTuple):
    """The state of a point."""

    solution: Solution
    x: HostArray  # the coordinates of that solution
    kernel: tuple[Profile, ...]  # one change for each parameter, which keeps the equations solved
    slopes: HostArray  # (parameters, coordinates): what these changes do to x
    greatest: HostArray  # the sizes of the unknowns so far


def _combined(changes: tuple[Profile, ...], weights: HostArray) -> Profile:
    return Profile(*(np.tensordot(weights, np.array(parts), 1) for parts in zip(*changes)))


class _Averages:
    """The coordinates of a profile, and their derivatives."""

    def __init__(self, start: Solution) -> None:
        now = Iterate(start)
        self.equations, self._origin, self._length = now.equations, now.origin, now.length
        self._places = now.jets.values + now.equations.degrees.max(axis=0)  # what is bounded of each unknown
        self._levels = now.jet[-int(now.equations.infinite[1]), -1, self._places]
        self.units = 1 / now.length ** now.equations.degrees.max(axis=0)

    def _knots(self, edges: HostArray) -> HostArray:
        infinite = self.equations.infinite
        if not infinite.any():
            return np.linspace(edges[0], edges[-1], _CELLS + 1)
        origin = self._origin if infinite.all() else edges[-int(infinite[0])]
        return origin + self._length * _KNOTS[(infinite[0] | (_KNOTS >= 0)) & (infinite[1] | (_KNOTS <= 0))]

    def of(self, profile: Profile, changes: tuple[Profile, ...]) -> tuple[HostArray, HostArray]:
        """The averages, and (changes, averages) their changes. The quadrature is exact, whatever the mesh."""
        jets, edges, knots = self.equations.jets, profile.edges, self._knots(profile.edges)
        cells = np.union1d(knots, np.clip(edges, knots[0], knots[-1]))
        x, weights = mesh.gauss_points(cells).ravel(), np.outer(np.diff(cells), mesh.rule(mesh.DEGREE).weights).ravel()
        splines = scipy.interpolate.BSpline.design_matrix(np.clip(x, *knots[[0, -1]]), np.pad(knots, 3, "edge"), 3).T
        element = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
        t = np.clip(2 * (x - edges[element]) / np.diff(edges)[element] - 1, -1, 1)
        keys = [jets.keys[place] for place in self._places]
        series = np.stack([mesh.series(np, jets, one._replace(edges=edges), keys) for one in (profile, *changes)])
        values = np.einsum("pq,cpqj->pcj", np.polynomial.legendre.legvander(t, mesh.DEGREE), series[:, element])
        swing = values[:, :1] - self._levels
        both = np.concatenate([values, np.concatenate([swing**2, 2 * swing * values[:, 1:]], axis=1)], axis=2)
        averages = splines @ (weights[:, None] * both.reshape(len(x), -1)) / (splines @ weights)[:, None]
        averages = averages.reshape(len(averages), len(series), -1).swapaxes(0, 1).reshape(len(series), -1)
        return averages[0], averages[1:]

    def scale(self, sizes: HostArray, count: int) -> HostArray:
        sizes = sizes * self.units
        root = np.sqrt((_CORE if self.equations.infinite.any() else _CELLS) * len(sizes))
        return root * np.tile(np.append(sizes, 4 * sizes**2), count // (2 * len(sizes)))


class _Corrector:
    """Gauss–Newton steps in the profile and the parameters, which keep `normals @ (x - target) = 0`."""

    def __init__(self, family: "Family", values: HostArray, scales: HostArray, normals: HostArray, target: HostArray):
        self.family, self.values, self.scales, self.normals, self.target = family, values, scales, normals, target

    def linearized(self, now: Iterate) -> Linearized:
        columns = []
        for axis, value, scale in zip(np.eye(len(self.values)), self.values, self.scales):
            h = DIFFERENCE_STEP * max(abs(value), CLOSE * scale)
            difference = now.difference(lambda sign: self.family.params_at(self.values + sign * h * axis))  # noqa: B023
            if difference is None:
                raise np.linalg.LinAlgError("The parameter cannot change.")
            columns.append(type(difference)(*(part * scale / h for part in difference)))
        self.columns = tuple(columns)
        return now.linearized(keep_centre=True, columns=self.columns)

    def coordinates(self, profile: Profile, changes: tuple[Profile, ...]) -> tuple[HostArray, HostArray]:
        averages, slopes = self.family.averages.of(profile, changes)
        return np.append(averages, self.values), np.hstack([slopes, [c.constants[2:] * self.scales for c in changes]])

    def __call__(self, now: Iterate) -> Step:
        linearized, k = self.linearized(now), len(self.values)
        change, misfit = linearized.solve(now.defect)
        seeds = [*np.eye(k, linearized.size, linearized.size - k), _ARBITRARY * _arbitrary(linearized.size)]
        self.basis = np.linalg.svd([linearized.in_kernel(seed) for seed in seeds], full_matrices=False)[2][:k]
        self.kernel = tuple(map(linearized.expanded, self.basis))
        x, slopes = self.coordinates(now.solution.profile, (change, *self.kernel))
        self.slopes = slopes[1:]
        if len(self.normals):
            weights = np.linalg.solve(self.normals @ self.slopes.T, self.normals @ (x - slopes[0] - self.target))
            change = change.plus(_combined(self.kernel, weights), 1.0)

        def finish(solution: Solution, factor: float) -> Solution:
            self.values = self.values - factor * change.constants[2:] * self.scales
            return solution.at(self.family.params_at(self.values))

        return Step(change, float(np.linalg.norm(misfit)), linearized.constant_units, finish)


def _arbitrary(size: int) -> HostArray:
    return np.random.default_rng(0).normal(size=size)


class Family(Curve[Member]):
    """The solutions near `start` as k parameters vary: a curve for k = 1.

    Args:
        params_at: all the parameters, from the (k,) that vary.

    The last k entries of a point's scale are the caller's to choose. Each new point takes them from its guess.
    """

    def __init__(self, start: Solution, params_at: Callable[[HostArray], Params]) -> None:
        self.start, self.params_at, self.averages = start, params_at, _Averages(start)

    def _corrector(self, member: Member, scale: HostArray) -> _Corrector:
        """A corrector that takes steps of least norm from a member."""
        k = len(member.kernel)
        return _Corrector(self, member.x[-k:], scale[-k:], np.zeros((0, len(scale))), member.x)

    def _point(
        self, solution: Solution, corrector: _Corrector, greatest: HostArray, tangent: HostArray
    ) -> Point[Member]:
        """The point of a solution. `tangent` gives the weights of the kernel vectors."""
        x, greatest = corrector.coordinates(solution.profile, corrector.kernel)[0], np.maximum(greatest, solution.sizes)
        sizes = np.maximum(solution.sizes, _LEAST_SHARE * greatest)
        scale = np.append(self.averages.scale(sizes, len(x) - len(corrector.values)), corrector.scales)
        member = Member(solution, x, corrector.kernel, corrector.slopes, greatest)
        return Point(x, tangent @ corrector.slopes, scale, member)

    def first(self, values: HostArray, scales: HostArray) -> Point[Member]:
        """The start, whose parameters have these values. The first of them rises along its tangent."""
        corrector, self._first_values = _Corrector(self, values, scales, np.zeros((0, 0)), values), values
        try:
            corrector(Iterate(self.start))
        except np.linalg.LinAlgError:
            raise Lost(self.start._replace(status=Status.INCONSISTENT)) from None
        rising = corrector.slopes[:, -len(values)]
        return self._point(self.start, corrector, self.start.sizes, rising if rising.any() else np.ones(len(values)))

    def solved(self, guess: Point[Member], normals: HostArray) -> Point[Member]:
        """The point near `guess` with `normals @ (x - guess.x) = 0`, where `normals` is (k, coordinates)."""
        member, k = guess.state, len(normals)
        start, equations = member.solution, member.solution.bvp.equations
        start = start._replace(sizes=np.maximum(start.sizes, _LEAST_SHARE * member.greatest * (not equations.travels)))
        try:
            weights = np.linalg.solve(normals @ member.slopes.T, normals @ (guess.x - member.x))
            scales = np.broadcast_to(start.sizes, (len(start.profile.tops), len(start.sizes)))
            change = layers.with_moving_mesh(equations, start.profile, _combined(member.kernel, weights), scales)[0]
            if not (strain := abs(np.diff(change.edges) / np.diff(start.profile.edges)).max()) < 2 * LONGEST_STEP:
                raise TooLong(strain / LONGEST_STEP)
            values = member.x[-k:] + weights @ member.slopes[:, -k:]
            start = start._replace(profile=start.profile.plus(change, 1.0)).at(self.params_at(values)).centred()
            corrector = _Corrector(self, values, guess.scale[-k:], normals, guess.x)
            found = converge(start, Effort(), corrector)
            if found.status != Status.FOUND:
                raise Lost(found)
            tangent = np.linalg.solve(normals @ corrector.slopes.T, normals @ guess.tangent)
        except ValueError:  # NumPy's LinAlgError, or a ProblemError where an end state ceases to exist
            raise Lost(member.solution._replace(status=Status.DIVERGED)) from None
        return self._point(found, corrector, member.greatest, tangent if tangent.any() else np.ones(k))

    def corrected(self, old: Point[Member], guess: Point[Member], normal: HostArray) -> tuple[Point[Member], float]:
        new = self.solved(guess, normal[None])
        solution, (before, after) = new.state.solution, (self._swing(point) for point in (old, new))
        # A wave that shrinks through a constant comes back as its own mirror image.
        shrunk = (solution.sizes < CLOSE * new.state.greatest).all() or (before * after).sum() < 0
        if solution.bvp.equations.travels and shrunk:
            raise Lost(solution._replace(status=Status.COLLAPSED))
        # If the parameter cannot change, all that is left in the kernel is a symmetry.
        stuck = max(abs(point.tangent[-1] / point.scale[-1]) for point in (old, new)) < VANISHED
        if stuck and new.norm(new.x - old.x) > CLOSE / 10 and self.is_fold(new):
            raise Lost(solution._replace(status=Status.INCONSISTENT))
        return new, 0.0

    def _swing(self, point: Point[Member]) -> HostArray:
        m = len(self.start.sizes)
        averages = (point.x / point.scale)[:-1].reshape(-1, 2 * m)[:, :m]
        return averages - averages.mean(axis=0)

    def shortest(self, old: Point[Member], failure: StepFailed | None) -> float:
        """Each step takes many solves, and one that fails at this length will not be saved by halving it."""
        return VANISHED if failure is None or isinstance(failure, TooLong) else CLOSE / 10

    def tangents(self, point: Point[Member], normals: HostArray) -> HostArray:
        """(k, coordinates): the directions of the family, such that `normals @ tangents.T` is the identity."""
        return np.linalg.solve(point.state.slopes @ normals.T, point.state.slopes)

    def rough(self, point: Point[Member]) -> tuple[Profile, HostArray]:
        """A less accurate solution, and the (k,) errors of the parameters. They stay small at a fold."""
        profile, change = rougher(point.state.solution, self._corrector(point.state, point.scale))
        return profile, (abs(change[2:]) + LEAST_ERROR) * point.scale[2 - len(change) :]

    def is_fold(self, point: Point[Member]) -> bool:
        """Whether a point at which the parameter turns back is a fold, and not the tip of a pitchfork.

        Only at a fold can the profile not make up for a change of the parameter. At a tip that change may itself
        vanish, so it is measured against the change at the start too.
        """
        member, first = point.state, self._corrector(point.state, point.scale)
        first.values, forcings = self._first_values, []
        for solution, corrector in ((self.start, first), (member.solution, self._corrector(member, point.scale))):
            now = Iterate(solution._replace(sizes=10 * member.greatest))
            corrector.linearized(now)
            linearized = now.linearized(keep_centre=True)
            forcings.append(linearized.norm(corrector.columns[0]))
        return bool(np.linalg.norm(linearized.solve(corrector.columns[0])[1]) > _NO_FOLD * max(forcings))

    def switched(self, point: Point[Member]) -> Point[Member]:
        """A branch point, with the tangent of the other family through it."""
        member, corrector = point.state, self._corrector(point.state, point.scale)
        weights = _PAST_BRANCH_POINT * (member.slopes @ point.normal) / point.norm(member.slopes[0]) ** 2
        corrector.values = corrector.values + weights @ member.slopes[:, -1:]
        beside = member.solution._replace(profile=member.solution.profile.plus(member.kernel[0], weights[0]))
        linearized = corrector.linearized(Iterate(beside.at(self.params_at(corrector.values))))
        z = _arbitrary(linearized.size)
        for _ in range(3):
            z = linearized.amplified(z)
        kernel = (linearized.expanded(z * np.sign(z[np.argmax(abs(z) > abs(z).max() / 2)])),)
        slopes = corrector.coordinates(member.solution.profile, kernel)[1]
        # What lies along the first family would lead back onto it.
        along = (slopes[0] @ point.normal) / (member.slopes[0] @ point.normal)
        kernel, slopes = (kernel[0].plus(member.kernel[0], -along),), slopes - along * member.slopes
        return dataclasses.replace(point, tangent=slopes[0], state=member._replace(kernel=kernel, slopes=slopes))
