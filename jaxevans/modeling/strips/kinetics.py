"""A reaction–diffusion system as the user stated it, in units of each component's amplitude."""

import jax

from jaxevans.arrays import AnyArray, Array, HostArray, ParamDict, Params
from jaxevans.modeling.arguments import OfParams, ReactionFunction, vector
from jaxevans.modeling.strips.arguments import value_of
from jaxevans.modeling.strips.bases import namespace
from jaxevans.modeling.strips.steady import Found, Front, Layout, Step, Terms, newton_step


class Kinetics:
    """The reaction with its compiled code. Because this object owns that code, it is freed with the problem."""

    def __init__(self, reaction: ReactionFunction, given: tuple[OfParams, ...], scales: HostArray) -> None:
        self.reaction, self.given, self.scales = reaction, given, scales

        def source(u: Array, p: ParamDict) -> Array:
            return vector(reaction(u * scales, p)).astype(float) / scales

        self.jacobian = jax.vmap(jax.jacfwd(source), (0, None))  # at (points, m) states
        both = jax.vmap(lambda u, p: (source(u, p), jax.jacfwd(source)(u, p)), (0, None))
        self.sampled = jax.jit(jax.vmap(both, (0, None)))  # at (nodes, points, m) states

    def __reduce__(self) -> tuple[type, tuple[ReactionFunction, tuple[OfParams, ...], HostArray]]:
        return Kinetics, (self.reaction, self.given, self.scales)

    def _vector(self, index: int, p: Params) -> AnyArray:
        value = value_of(self.given[index], p)
        return namespace(value).broadcast_to(1.0 * value.ravel(), self.scales.shape)

    def diffusivities(self, p: Params) -> AnyArray:
        return self._vector(0, p)

    def states(self, p: Params) -> AnyArray:
        """(2, m): U at the left and at the right."""
        left, right = self._vector(1, p), self._vector(2, p)
        return namespace(left, right).stack([left / self.scales, right / self.scales])

    def terms(self, layout: Layout, front: Front, p: Params, wrinkles: int) -> Terms:
        table = layout.harmonics.values(layout.harmonics.nodes)
        u = namespace(front.values).einsum("yi,nia->nya", table, front.values)
        speed = front.free[0] if layout.invaded is None else p["speed"]
        source, jacobian = self.sampled(u, p)
        return Terms(source, jacobian, self.diffusivities(p), self.states(p), p["width"] / wrinkles, speed)

    def step(self, found: Found, p: Params, shifts: HostArray) -> Step:
        """Newton's step, or with (harmonics, 1) `shifts` an implicit time step of length 1 / shift in each harmonic."""
        terms = self.terms(found.layout, found.front, p, found.wrinkles)
        values, free = newton_step(found.layout, found.front, terms, shifts)
        return Step(values, free, terms.states)
