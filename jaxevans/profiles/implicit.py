"""A solution that the host has found, as a differentiable function of the parameters.

If F(z, p) = 0 are the discrete equations on its mesh, then dz = -F_z⁺ F_p dp. JAX differentiates F, and the host
solves with the Jacobian. The rule calls itself for the solution, so it holds to any order.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, HostArray, Params, PyTree
from jaxevans.profiles import mesh
from jaxevans.profiles.collocation import Defect, Linearized, Setting, Slopes, defect, height_of_others
from jaxevans.profiles.equations import FREQUENCY, INFINITY, End, Equations
from jaxevans.profiles.iterate import Iterate, Solution
from jaxevans.profiles.mesh import Profile
from jaxevans.profiles.states import equilibria
from jaxevans.tracing import host_callback


class Polynomials(NamedTuple):
    """A solution as `mesh.evaluate` takes it, padded to the capacity of its mesh."""

    edges: HostArray
    coefficients: HostArray
    constants: HostArray


class Found(NamedTuple):
    """All that traced code needs of a solution, padded to one shape."""

    profile: Profile
    slopes: Slopes
    elements: int  # how many are in use
    states: HostArray
    inverses: HostArray  # as in `states.Equilibria`
    free: HostArray
    fine: Polynomials
    rough: Polynomials
    valid: float  # 1, or NaN for a solution that only stands in for one that was not found


def _padded(profile: Profile, capacity: int) -> Profile:
    edges, lower = mesh.padded(profile.edges, capacity + 1), mesh.padded(profile.lower, capacity + 1)
    return Profile(edges, lower, mesh.padded(profile.tops, capacity), profile.constants)


def _polynomials(xp: ModuleType, equations: Equations, profile: Profile, count: int, states: HostArray) -> Polynomials:
    return Polynomials(profile.edges, mesh.powers(xp, equations, profile, count, states), profile.constants)


def packed(solution: Solution, rough: Profile) -> Found:
    (bvp, profile, setting), slopes = solution[:3], Iterate(solution).slopes
    by_jet, by_constants, _, units = (mesh.padded(a, setting.capacity) for a in slopes)
    ends = equilibria(dataclasses.replace(bvp, frequency=profile.constants[FREQUENCY]))
    fine, coarse = (
        _polynomials(np, bvp.equations, _padded(one, setting.capacity), len(one.tops), bvp.states)
        for one in (profile, rough)
    )
    slopes, count = Slopes(by_jet, by_constants, slopes.by_ends, units), np.int64(len(profile.tops))
    parts = _padded(profile, setting.capacity), slopes, count, bvp.states, ends.inverses, ends.free, fine, coarse
    return Found(*parts, np.float64(1))  # type: ignore[arg-type]


class _Layout:
    """The unknowns and the equations as flat vectors, padded to the same length for JAX's sake."""

    def __init__(self, equations: Equations, setting: Setting, found: Found) -> None:
        profile = found.profile
        self.shapes = profile.lower.shape, profile.tops.shape
        self.unknowns = np.cumsum([profile.lower.size, profile.tops.size, 2])
        elements = found.slopes.by_constants[..., 0].size + profile.lower[1:].size
        self.equations = np.cumsum([elements, height_of_others(equations, setting, found.slopes)])
        self.length = max(self.unknowns[-1], self.equations[-1])

    def flat(self, *parts: PyTree) -> Array:
        vector = jnp.concatenate([jnp.ravel(part) for part in parts])
        return jnp.pad(vector, (0, self.length - len(vector)))

    def profile(self, edges: HostArray, vector: HostArray) -> Profile:
        a, b, c = self.unknowns
        return Profile(edges, vector[:a].reshape(self.shapes[0]), vector[a:b].reshape(self.shapes[1]), vector[b:c])

    def defect(self, vector: HostArray) -> Defect:
        a, b = self.equations
        return Defect(vector[:a].reshape(self.shapes[1][0], -1), vector[a:b])


def _solver(equations: Equations, setting: Setting, transposed: bool) -> Callable[..., HostArray]:
    def solve(profile: Profile, slopes: Slopes, count: int, given: HostArray, layout: _Layout) -> HostArray:
        def used(whole: Profile) -> Profile:
            return Profile(whole.edges[: count + 1], whole.lower[: count + 1], whole.tops[:count], whole.constants)

        slopes = Slopes(slopes.by_jet[:count], slopes.by_constants[:count], slopes.by_ends, slopes.units[:count])
        linearized, result = Linearized(equations, setting, used(profile), slopes), np.zeros(len(given))
        if transposed:
            elements, others = layout.defect(result)
            elements[:count], others[:] = linearized.solve_transposed(used(layout.profile(profile.edges, given)))
        else:
            (elements, others), views = layout.defect(given), used(layout.profile(profile.edges, result))
            for view, part in zip(views[1:], linearized.solve(Defect(elements[:count], others))[0][1:]):
                view[:] = part
        return result

    return solve


def differentiable(equations: Equations, setting: Setting, found: Found, p: Params) -> Polynomials:
    """`found.fine`, whose derivatives of any order keep the discrete equations solved on its mesh."""
    jets, layout = equations.jets, _Layout(equations, setting, found)
    n, tails = len(jets.lower), np.array([[end is End.TAIL] for end in equations.ends])

    def unpacked(found: Found, vector: PyTree, p: Params) -> tuple[PyTree, HostArray, HostArray]:
        """The profile, its jets at the ends, and the end states, which move as the ends of the tails do."""
        edges = mesh.on_domain(equations.infinite, found.profile.edges, equations.domain(jnp, p))
        profile = layout.profile(edges, vector)
        held: PyTree = jnp.where(np.array(setting.held), equations.held_constants(jnp, p), profile.constants)
        ends, first = (mesh.end_jets(jnp, jets, one, found.elements) for one in (profile, found.profile))
        return profile._replace(constants=held), ends, found.states + tails * (ends - first)[:, jets.values]

    def residual(found: Found, vector: Array, p: Params) -> Array:
        profile, ends, states = unpacked(found, vector, p)
        jet, x = mesh.jet_of(jnp, jets, profile), mesh.quadrature(profile)[0]
        # The padding must not lie on an end, where the equations may be singular.
        x = x[jnp.minimum(np.arange(len(x)), found.elements - 1)].ravel()
        points = jnp.concatenate([jet.reshape(len(x), -1), jnp.where(tails, jets.constant(states), jet[0, :2])])
        if equations.limits is not None:
            u = points[:, jets.values]
            points = points.at[:, jets.values].set(within_limits(equations, u))
        values = equations.residual(
            jnp.append(x, jnp.where(tails[:, 0], INFINITY, x[:2])), points, profile.constants, p
        )
        # A tail ends at an equilibrium: at the one that was given, along a line of them. The rows of a tail multiply
        # what has fallen to rounding, so their own derivatives do not count.
        gap = jnp.einsum("sjr,sr->sj", found.inverses, values[-2:])
        gap += jnp.einsum("sjk,sk->sj", found.free, states - equations.states(jnp, p))
        away = jnp.where(tails & (jets.order == 0)[None], gap[:, jets.unknown], ends)
        own = equations.conditions(jnp, ends, profile.constants, p)
        conditions = jnp.append(jnp.einsum("sij,sj->i", found.slopes.by_ends[:, : 2 * n], away), own)
        return layout.flat(*defect(jnp, equations, setting, profile, found.elements, jet, values[:-2], conditions))  # type: ignore[arg-type]

    @jax.custom_jvp
    def solution(found: Found, p: Params) -> Array:
        return layout.flat(*found.profile[1:])

    @solution.defjvp
    def tangent(primals: tuple[Found, Params], tangents: tuple[Found, Params]) -> tuple[Array, Array]:
        found, p = jax.lax.stop_gradient(primals[0]), primals[1]
        vector = solution(found, p)
        forcing = jax.jvp(lambda p: residual(found, vector, p), (p,), (tangents[1],))[1]

        def solver(transposed: bool) -> Callable[..., Array]:
            def solve(*arguments: PyTree) -> HostArray:
                return _solver(equations, setting, transposed)(*arguments, layout)

            return lambda _, given: host_callback(solve, np.zeros(layout.length), *found[:3], given)

        def jacobian(change: Array) -> Array:
            return jax.jvp(lambda vector: residual(found, vector, p), (vector,), (change,))[1]

        return vector, jax.lax.custom_linear_solve(jacobian, -forcing, solver(False), solver(True))

    profile, _, states = unpacked(found, solution(found, p), p)
    return _polynomials(jnp, equations, profile, found.elements, states)


def within_limits(equations: Equations, u: Array) -> Array:
    """`Equations.within_limits` in traced code. Derivatives pass through, as they do on the allowed side."""
    fixed = jax.lax.stop_gradient(u)
    return u if equations.limits is None else equations.within_limits(jnp, fixed) + (u - fixed)
