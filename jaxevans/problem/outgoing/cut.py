"""An infinite end whose tail is cut where it is negligible, on the real axis. A need not be analytic in x."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, Params, Scalar
from jaxevans.problem.outgoing import riccati
from jaxevans.problem.outgoing.end import OutgoingEnd
from jaxevans.problem.outgoing.tail import DISTANCES, Cut, blank, cut_of
from jaxevans.problem.prepared import Prepared, Restatement
from jaxevans.problem.program import Kernels
from jaxevans.problem.restating import for_end, on_host
from jaxevans.problem.system import MATRIX, SIDES
from jaxevans.tracing import is_traced


@dataclasses.dataclass(frozen=True)
class CutEnd(OutgoingEnd):
    """The wall keeps the outgoing subspace of A's limit, corrected to first order for an exponential tail."""

    def outwards(self, distance: Scalar, lam: Scalar, own: Params, limit: bool = False) -> Array:
        """A, or its limit, for the outward direction."""
        functions = self.program.functions(own)
        function = functions.get(SIDES[self.side], functions[MATRIX]) if limit else functions[MATRIX]
        return self.sign * function(self.core + self.sign * distance, lam, own)

    def _samples(self, own: Params) -> tuple[Array, Array]:
        lams = np.array([self.anchor, self.generic])
        along = jax.vmap(lambda distance, lam: self.outwards(distance, lam, own), (0, None))
        limits = jnp.zeros(0)
        if SIDES[self.side] in self.program.functions(own):
            limits = jax.vmap(lambda lam: self.outwards(0.0, lam, own, True))(lams)
        return jax.vmap(along, (None, 0))(self.length * DISTANCES, lams), limits

    def cut(self, kernels: Kernels, p: Prepared) -> Cut:
        bare = dataclasses.replace(self, closure=())
        found = functools.partial(cut_of, SIDES[self.side], self.length, self.order, self.k)
        sample = kernels.get((CutEnd._samples, bare), bare._samples)
        return on_host(found, lambda *_: blank(len(self.order), self.k), sample, self.own(p))

    def _rates(self, cut: Cut, own: Params) -> Array:
        """The cut's rates of decay, with their derivatives in the parameters."""

        def size(distance: Array) -> Array:
            limit = self.outwards(cut.far, self.generic, own, True)
            return (cut.weights * (self.outwards(distance, self.generic, own) - limit)).sum()

        sizes = jnp.where(cut.exponential > 0, jax.vmap(size)(jnp.concatenate([cut.earlier, cut.distances])), 1)
        rates = jnp.log(sizes[:2] / sizes[2:]) / (cut.distances - cut.earlier)
        return cut.rates + rates - jax.lax.stop_gradient(rates)

    def entries(self, kernels: Kernels, p: Prepared) -> Prepared:
        cut, own = self.cut(kernels, p), self.own(p)
        fixed = {name: getattr(cut, name) for name in ("exponential", "far", "units", "graph")}
        fixed |= {"distance": cut.distances[0], "length": cut.tail}
        rates, bare = cut.rates, dataclasses.replace(self, closure=())
        if is_traced(own):
            rates = kernels.get((CutEnd._rates, bare), bare._rates)(cut, own)
        fine, rough = ({"distance": cut.distances[i], "rate": rates[i]} for i in (0, 1))
        return for_end(Restatement.OUTGOING, self.side, fixed, fine, rough)

    def _far(self, lam: Scalar, p: Prepared) -> Array:
        return self.outwards(self.shared(p)["far"], lam, self.own(p), True)

    def limit(self, lam: Scalar, p: Prepared) -> Array:
        return self.framed(self._far(lam, p), p)

    def rows(self, lam: Array, p: Prepared) -> Array:
        n, exponential = len(self.order), self.shared(p)["exponential"] > 0
        distance, rate = self.versioned(p)["distance"], self.versioned(p)["rate"]
        limit, graph = self.limit(lam, p), self.graph(lam, p)
        # A tail E exp(-βx) moves the graph by K exp(-βx), where -βK is the change in its drift.
        tail = self.framed(self.outwards(distance, lam, self.own(p)) - self._far(lam, p), p)
        inverse = riccati.inverse_slope(limit, graph, rate)
        change = riccati.applied(inverse, riccati.drift(tail, graph))
        rows = jnp.hstack([jnp.where(exponential, change, 0) - graph, jnp.eye(n - self.k)])
        if n == 2:  # K has a pole in λ, as the outgoing solution has, and this factor cancels it
            rows = rows * jnp.where(exponential, riccati.reciprocal(inverse[0, 0] * rate), 1)
        # The wave is normalized at the core, so that D does not depend on the cut.
        kept, others = riccati.blocks(limit, graph)
        rows = rows * jnp.exp(jnp.trace(kept) * distance / (n - self.k))
        return jnp.where(self.is_resolved(kept, others, p), self.unframed(rows, p), np.nan)
