"""What all kinds of outgoing end share."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, Scalar
from jaxevans.problem import checks
from jaxevans.problem.outgoing import riccati
from jaxevans.problem.prepared import Prepared, Restatement, Slot, with_closure
from jaxevans.problem.program import Kernels, Program
from jaxevans.problem.restating import Restorer, as_stated
from jaxevans.problem.system import RIGHT

# Rounding leaves about 1e-16 at the wall. Magnified by more than this, it would cost the seventh digit, and not far
# beyond, a row of false roots hides the true ones.
MOST_MAGNIFIED = 1e9


@dataclasses.dataclass(frozen=True)
class OutgoingEnd:
    """One end, with the user's functions. The part of the interval beyond `core` is stretched to reach a wall."""

    program: Program
    closure: tuple[Array, ...] = dataclasses.field(compare=False)
    side: int
    anchor: complex
    core: float
    length: float  # over which solutions change, as `Structure.length`
    order: tuple[int, ...]  # of the components: the first k determine an outgoing solution
    k: int
    span: float = dataclasses.field(default=0.0, compare=False, kw_only=True)  # from the core to the wall
    # The interval reaches at least this far from the core, to where the tail is negligible, though the wall be nearer.
    extent: float = dataclasses.field(default=0.0, compare=False, kw_only=True)

    @property
    def sign(self) -> int:
        return 1 if self.side == RIGHT else -1

    @property
    def is_padded(self) -> bool:
        """Whether the interval goes on beyond the wall."""
        return self.extent > self.span

    def shared(self, p: Prepared) -> dict[str, AnyArray]:
        """What the fine and the rough version share.

        That is at least the wall's `distance` from the core, the `length` over which errors there are magnified, the
        `units` of the components, and the `graph` of the outgoing subspace at the anchor.
        """
        return p.restated[Slot(Restatement.OUTGOING, self.side)]

    def versioned(self, p: Prepared) -> dict[str, AnyArray]:
        """What differs between them. That is at least the `distance` at which this version stops."""
        return p.restated[Slot(Restatement.OUTGOING, self.side, versioned=True)]

    @property
    def generic(self) -> complex:
        return checks.generic_points(self.anchor)[1]

    def own(self, p: Prepared) -> Prepared:
        """p as the user's functions were traced for it."""
        return as_stated(p, [Restatement.APPARENT], self.closure)

    def entries(self, kernels: Kernels, p: Prepared) -> Prepared:
        """The values that `shared` and `versioned` read, for these parameters."""
        raise NotImplementedError

    def limit(self, lam: Scalar, p: Prepared) -> Array:
        """The matrix whose eigenvalues are the rates of growth outwards, in balanced units and in `order`."""
        raise NotImplementedError

    def rows(self, lam: Array, p: Prepared) -> Array:
        """The rows of the wall, for 0 < k < n. They are NaN where the waves cannot be followed."""
        raise NotImplementedError

    def restorers(self, kernels: Kernels, lam: complex, p: Prepared) -> list[Restorer]:
        """What continues an eigenfunction beyond the wall, unless A is constant there."""
        return []

    def graph(self, lam: Scalar, p: Prepared) -> Array:
        """The outgoing subspace of `limit`, continued from the anchor."""
        # What the functions close over must lose its derivatives inside the loop too.
        bare, whole = dataclasses.replace(self, closure=()), with_closure(p, self.own(p).closure)
        return riccati.continued(bare.limit, whole, self.anchor, self.shared(p)["graph"], jnp.asarray(lam, complex))

    def is_resolved(self, kept: Array, others: Array, p: Prepared) -> Array:
        """Whether errors at the wall stay small, for these blocks of `limit`."""
        return riccati.log_dominance(kept, others, self.shared(p)["length"]) <= math.log(MOST_MAGNIFIED)

    def framed(self, a: Array, p: Prepared) -> Array:
        """(..., n, n) matrices in balanced units, and in `order`."""
        units, order = self.shared(p)["units"], np.array(self.order)
        a = a * jax.lax.broadcast_to_rank(units[None] / units[:, None], a.ndim)
        return a if (np.diff(order) > 0).all() else a[..., order, :][..., order]

    def unframed(self, rows: Array, p: Prepared) -> Array:
        """(n - k, n) rows in the user's own units and order."""
        units = self.shared(p)["units"][np.array(self.order)]
        return (rows * (units[self.k :, None] / units[None]))[:, np.argsort(self.order)]
