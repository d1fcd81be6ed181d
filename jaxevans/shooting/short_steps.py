"""Carrying a frame over one block of short steps, in the layout that suits the method and the batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevans.arrays import AnyArray, PyTree
from jaxevans.linalg.lanes import SMALL, Scaled, matmul, stored
from jaxevans.linalg.series import Disk, matrix_series, powers, summed
from jaxevans.problem import System
from jaxevans.shooting.plan import Plan, Steps
from jaxevans.shooting.representations import Frame, Pivoted, Plucker, Projected
from jaxevans.shooting.samples import matrices_at
from jaxevans.shooting.stages import differentiating
from jaxevans.shooting.steppers import RungeKutta, State, inside, off_empty_steps

BLOCK = 16  # This many steps are prepared together.
NARROW = 32  # Up to this many λ, the steps of a block serve as further lanes.
_SERIES_TERMS = 15  # With the point that tests them, this many samples round a circle make 16 lanes.

Step = tuple[Array, Array]  # where it samples A, and its length


def _sparse_product(a: list[list[Array | None]], rows: list[Array]) -> list[Array]:
    terms = [[entry[None] * y for entry, y in zip(line, rows) if entry is not None] for line in a]
    return [sum(line[1:], line[0]) if line else jnp.zeros_like(rows[0]) for line in terms]


def _through(move: Callable[[PyTree, State], State], items: PyTree, y: State) -> State:
    return lax.scan(lambda y, item: (move(item, y), None), y, items)[0]


class Block:
    """Advances frames of `width` columns at the (lanes,) values `lam`, whose far-field rates sum to `rate`."""

    def __init__(self, system: System, plan: Plan, width: int, lam: Array, rate: Array) -> None:
        self.system, self.width, self.lam, self.rate = system, width, lam, rate
        self.representation, self.stepper, self.sizes = plan.method.representation, plan.method.stepper, plan.sizes
        self.wide, self.large = len(lam) > NARROW, system.structure.n > SMALL
        self.disk = Disk.around(lam, plan.unit) if self.wide and isinstance(self.representation, Pivoted) else None

    def advance(self, record: bool, frame: Frame, nodes: Array) -> tuple[Frame, Frame | None]:
        """The frame after the steps between `nodes`, and with `record` the frame after each."""
        h = jnp.diff(nodes)
        steps = inside(*off_empty_steps(nodes[:-1], h), np.array(self.stepper.nodes)), h

        def stepwise(step: Callable[[Frame, PyTree], Frame], items: PyTree) -> tuple[Frame, Frame | None]:
            return lax.scan(lambda old, item: ((new := step(old, item)), new if record else None), frame, items)

        if isinstance(self.representation, Projected) and isinstance(self.stepper, RungeKutta):
            return stepwise(self._flow, steps)
        items, move, split = self._linear(steps)

        def carefully() -> tuple[Frame, Frame | None]:
            return stepwise(
                lambda old, item: self.representation.settle(old, jnp.asarray(move(item, split(old.y)))), items
            )

        if record or not isinstance(self.representation, Pivoted):
            return carefully()

        def attempt(
            moved: Array, accurate: Array | bool, otherwise: Callable[[], tuple[Frame, Frame | None]]
        ) -> tuple[Frame, None]:
            # With a linear stepper, pivoting once a block gives the same D unless rounding bites. The pivots tell.
            settled, sound = Pivoted().settle_late(frame, moved)
            return lax.cond(sound & accurate, lambda: (settled, None), otherwise)

        def plainly() -> tuple[Frame, None]:
            return attempt(jnp.asarray(_through(move, items, split(frame.y))), True, carefully)

        if self.disk is None or self.large:
            return plainly()
        # Pivots cost little beside an exponential, so a Magnus method goes without the middle way.
        return attempt(*self._expanded(steps, frame.y), plainly if isinstance(self.stepper, RungeKutta) else carefully)

    def _samples(self, x: Array, lam: Array) -> list[Array]:
        """A at each node of the (steps, nodes) positions, as (n, n, steps * λ)."""
        return list(stored(matrices_at(self.system, self.sizes, x.T, lam)))

    def _propagators(self, steps: Step, lam: Array) -> Array:
        """The flow over each step for each λ, as (steps, order, order, λ)."""
        x, h = steps
        samples = [self.representation.lift(a, self.width) for a in self._samples(x, lam)]
        flow = self.stepper.propagator(samples, jnp.repeat(h, len(lam)))
        return jnp.moveaxis(flow.reshape(*flow.shape[:2], len(h), len(lam)), 2, 0)

    def _linear(self, steps: Step) -> tuple[PyTree, Callable[[PyTree, PyTree], PyTree], Callable[[Array], PyTree]]:
        """What to scan over, the function that applies one item to a frame, and the form it takes the frame in."""
        stepper, lam = self.stepper, self.lam
        # A Runge-Kutta step can act on the frame itself, which is less work than a propagator but has fewer lanes.
        acts = isinstance(stepper, RungeKutta) and not isinstance(self.representation, Plucker)
        if not (self.wide or self.large or (acts and self.system.structure.n > 6)):
            return self._propagators(steps, lam), matmul, jnp.asarray
        if not acts:

            def move(step: Step, y: Array) -> Array:
                if self.large and not isinstance(self.representation, Plucker):
                    return stepper.apply(self._samples(step[0][None], lam), jnp.repeat(step[1], len(lam)), y)
                return matmul(self._propagators((step[0][None], step[1][None]), lam)[0], y)

            return steps, move, jnp.asarray
        # With each row of the frame in an array of its own, the literal zeros of A cost nothing.
        assert isinstance(stepper, RungeKutta)
        sample = jax.vmap(self.system.entries if self.wide else self.system.matrix, (None, 0), -1)
        sparse = isinstance(jax.eval_shape(sample, steps[0][0, 0], lam), list)
        product: Callable[[PyTree, PyTree], PyTree] = _sparse_product if sparse else lambda a, y: matmul(a, stored(y))

        def integrate(step: Step, y: State) -> State:
            return stepper.integrate(product, [sample(x, lam) for x in step[0]], step[1], y)

        return steps, integrate, list if sparse else jnp.asarray

    def _expanded(self, steps: Step, y: Array) -> tuple[Array, Array]:
        """The moved frame by way of Taylor series in λ, and whether they were accurate to rounding.

        Propagators are entire in λ if A is, so a few samples round the batch can serve all of it.
        """
        disk = self.disk
        assert disk is not None
        flows = self._propagators(steps, jnp.asarray(disk.samples(_SERIES_TERMS)))
        if isinstance(self.stepper, RungeKutta):  # its steps are short, so one series can span them all
            flows = _through(matmul, flows[1:], flows[0])[None]
        series, accurate = matrix_series(flows)
        table = powers(jnp.asarray(disk.coordinates(self.lam)), _SERIES_TERMS)
        return _through(lambda terms, y: matmul(summed(terms, table), y), series, y), accurate

    def _flow(self, frame: Frame, step: Step) -> Frame:
        """One Runge-Kutta step of the representation's own flow."""
        representation, stepper = self.representation, self.stepper
        assert isinstance(representation, Projected) and isinstance(stepper, RungeKutta)

        def field(a: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slope, growth = representation.field(a, stored(state[0]), frame.chart)
            return slope, (growth - self.rate) * state[1]

        start = frame.y, jnp.ones_like(self.rate)
        y, factor = stepper.integrate(field, self._samples(step[0][None], self.lam), step[1], start)
        return frame._replace(y=y, scale=frame.scale.times(Scaled.product(factor[None])).times_exp(self.rate * step[1]))


@differentiating
def advance(system: System, plan: Plan, lam: AnyArray, width: int, rate: AnyArray, frame: Frame, steps: Steps) -> Frame:
    return Block(system, plan, width, jnp.asarray(lam), jnp.asarray(rate)).advance(
        False, frame, jnp.asarray(steps.nodes)
    )[0]
