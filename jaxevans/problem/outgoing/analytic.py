"""An end at which A is analytic in a variable ζ: a horizon, an exponential tail, or a tail in powers of 1/x.

The outgoing solutions then come from A's Taylor series in ζ, which is taken at complex x. Nothing is integrated along
the real axis beyond the wall, where a growing wave would magnify every error, and so overtones are within reach.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray, Params, PyTree, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS, TINY
from jaxevans.linalg.lanes import square
from jaxevans.problem.outgoing import chart, riccati, series
from jaxevans.problem.outgoing.beyond import Beyond
from jaxevans.problem.outgoing.chart import BEYOND, CIRCLE, POINTS, TERMS, WALLS, Chart, Kind, NotAnalytic
from jaxevans.problem.outgoing.cut import CutEnd
from jaxevans.problem.outgoing.end import OutgoingEnd
from jaxevans.problem.outgoing.tail import Cut, anchor_graph, graph_order
from jaxevans.problem.prepared import Prepared, Restatement
from jaxevans.problem.program import Kernels
from jaxevans.problem.restating import Restorer, for_end, namespace, on_host
from jaxevans.problem.system import MATRIX, SIDES
from jaxevans.tracing import eagerly, is_traced, known

# The series must serve λ this many times the anchor. An exponential tail leaves room for more, at little cost.
_REACH = {Kind.FINITE: 4, Kind.POWER: 1, Kind.EXPONENTIAL: 1000}
_PROBES = np.log([1e-5, 1e-6])  # log ζ at which an entry shows its leading power, and still has its digits
# The rough version turns the circle by this angle, so that it rounds differently, and takes this share of the steps.
_ROUGH_TURN, _ROUGH_STEPS = 0.037, 0.8
_FAR = 2 * math.log(EPS)  # log ζ at which an exponential tail is below rounding, even beside a small limit
_RATE_STEPS = 2  # of Newton's method before the last, from a rate that was measured to several digits
_DIFFERENCE = 1e-6  # the relative step that balances rounding and curvature in a central difference
_SEPARATED = 1e-8  # relative to the exponents, the least gap that tells the outgoing ones from the others
_BESIDE_A_POLE = 1e-6  # a division by a smaller factor would leave D fewer than ten digits


class Placed(NamedTuple):
    """What the host finds for one set of parameters."""

    distance: Scalar  # of the wall from the core
    length: Scalar  # over which errors at the wall are magnified
    units: AnyArray  # (n,): of the components
    graph: AnyArray  # (n - k, k): the outgoing subspace at the anchor, in those units
    direction: Scalar  # in the complex plane, of the gap between the two groups of rates at the anchor
    poles: AnyArray  # (TERMS,): 1 for each term of the outgoing solution that can have a pole in λ


@dataclasses.dataclass(frozen=True)
class AnalyticEnd(OutgoingEnd):
    """With Y = ζ^shear Z, the system is ζ^rank dZ/d(log ζ) = b(ζ) Z for an analytic b."""

    kind: Kind
    origin: float  # the end or the centre, as for `Chart`
    tail: CutEnd | None = None  # measures the rate of an exponential tail
    shear: tuple[int, ...] = ()
    rank: int = 0
    pole: tuple[int, int, int] = (0, 0, 0)  # at a finite end, the row, column and order of A's strongest pole

    def _bare(self) -> "AnalyticEnd":
        """A copy that holds no traced values, so that compiled code may keep it."""
        return dataclasses.replace(self, closure=(), tail=None)

    def _matrices(self, x: AnyArray, lam: Scalar, own: Params) -> Array:
        """A at real or complex x, broadcast with λ."""
        function = self.program.functions(own, complex if np.iscomplexobj(x) else float)[MATRIX]
        return jnp.vectorize(lambda x, lam: function(x, lam, own), signature="(),()->(n,n)")(
            *jnp.broadcast_arrays(x, lam)
        )

    def _sampled(self, x: AnyArray, lam: Scalar, own: Params) -> AnyArray:
        """`_matrices`, from compiled code that both ends share. The result is a NumPy array unless it is traced."""
        values = self.program.kernels.get(AnalyticEnd._matrices, self._bare()._matrices)(x, lam, own)
        return values if is_traced(values) else np.asarray(values)

    def _sheared(self, a: AnyArray, speed: AnyArray, logarithms: AnyArray) -> AnyArray:
        """b, from (..., points, n, n) values of A, and dx/d(log ζ) and log ζ at those points."""
        xp, shear = namespace(a, speed, logarithms), np.array(self.shear)
        logarithms, speed = (xp.broadcast_to(v, a.shape[:-2])[..., None, None] for v in (logarithms, speed))
        differences, diagonal = (np.broadcast_to(m, a.shape) for m in (shear - shear[:, None], np.diag(shear)))
        b = a * speed * xp.exp(differences * logarithms) - diagonal if shear.any() else a * speed
        return b * xp.exp(logarithms) if self.rank else b

    def _nearest(self, origin: float | AnyArray) -> Chart:
        """The chart whose circle reaches as far as the core."""
        if self.kind is Kind.EXPONENTIAL:
            return Chart(self.kind.name, self.core + math.log(2) / origin, origin)
        if self.kind is Kind.FINITE:
            return Chart(self.kind.name, (self.core + origin) / 2, origin)
        return Chart(self.kind.name, origin + 2 * (self.core - origin) + self.sign * self.length, origin)

    def _rate(self, cut: Cut, own: Params) -> AnyArray:
        """The β, with its sign and its derivatives, for which A has the period 2πi/β. By Newton's method.

        Near that β, A(x + 2πi/β) - A(x) is the tail at x times 2πi and the relative error of β. The slope is measured
        once, by a difference.
        """
        x = self.core + self.sign * (cut.distances[0] - cut.tail)

        def miss(rate: Scalar, own: Params) -> AnyArray:
            here, there = self._sampled(x + np.array([0, 2j * np.pi]) / rate, self.generic, own)
            return (cut.weights * (there - here)).sum()

        with eagerly():
            fixed = known(own)
        fixed = jax.lax.stop_gradient(own) if fixed is None else fixed
        rate = self.sign * cut.rates[1].real
        for values in [fixed] * _RATE_STEPS + [own]:
            slope = (miss(rate * (1 + _DIFFERENCE), fixed) - miss(rate * (1 - _DIFFERENCE), fixed)) / (2 * _DIFFERENCE)
            rate = rate * (1 - (miss(rate, values) * slope.conj()).real / (abs(slope) ** 2 + TINY))
        return rate

    def _moving_end(self, distance: Array, own: Params) -> Array:
        """The end, with the derivatives of the place of A's pole, which a parameter such as a mass may move.

        If a pole of order m moves by δ, the coefficient of the next lower power is mδ times its own.
        """
        variable, (i, j, order) = Chart(self.kind.name, self.core + self.sign * distance, self.origin), self.pole
        x, offsets = variable.point(jnp, CIRCLE[:POINTS])
        terms = self._matrices(x, self.generic, own)[:, i, j] * offsets**order
        shift = ((terms * offsets).sum() / (order * terms.sum())).real
        return self.origin + shift - jax.lax.stop_gradient(shift)

    def _samples(self, origin: float | AnyArray, start: Scalar, own: Params) -> tuple[AnyArray, ...]:
        """For each wall that is tried: its x, b on the circle, b along the real axis, and the rounding of x there."""
        xp, lams = namespace(origin, start), np.array([self.anchor, self.generic, _REACH[self.kind] * self.generic])
        walls = self._nearest(origin).point(xp, start + WALLS)[0]
        variable, found = Chart(self.kind.name, walls[:, None, None], origin), []
        for logarithms in (CIRCLE, BEYOND):
            x, speed = variable.point(xp, logarithms[None, None])
            with np.errstate(all="ignore"):
                found.append(self._sheared(self._sampled(x, lams[None, :, None], own), speed, logarithms))
        noise = 1 + xp.abs(x / speed)[:, 0]
        return walls, *found, noise

    def _exponents(self, circle: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """From samples at the anchor: the units, the balanced matrix of the rates outwards, and those by real part."""
        units = chart.balancing(abs(circle).max(axis=0))
        limit = -circle[:POINTS].mean(axis=0) * (units / units[:, None])
        return units, limit, np.sort(np.linalg.eigvals(limit))

    def _centred(self, limit: HostArray, rates: HostArray) -> HostArray:
        """The matrix, shifted so that just the outgoing modes decay."""
        if not 0 < self.k < len(rates):
            return limit + (1 - rates[0].real if self.k == 0 else -1 - rates[-1].real) * np.eye(len(rates))
        if (rates[self.k] - rates[self.k - 1]).real <= _SEPARATED * max(abs(rates).max(), 1):
            raise ProblemError(
                f"At the anchor, no solutions are smaller than the others at the {SIDES[self.side]} end, so Outgoing "
                "cannot tell which to keep. Pass an `anchor` at which outgoing waves decay: 1j for exp(-iλt)."
            )
        return limit - rates[self.k - 1 : self.k + 1].real.mean() * np.eye(len(rates))

    def _placed(self, walls: HostArray, circles: HostArray, beyond: HostArray, noise: HostArray) -> Placed:
        first, index = chart.nearest_wall(circles, beyond, noise, self.rank)
        units, limit, rates = self._exponents(circles[index, 0])
        graph = anchor_graph(SIDES[self.side], self._centred(limit, rates), self.order, self.k)
        gap = rates[self.k :].mean() - rates[: self.k].mean() if graph.size else 1
        # Errors grow from the wall to the edge of the series' disk, in the variable whose rates these are.
        length = 1.0 if self.rank else math.log(4) + WALLS[first] - WALLS[index]
        terms = np.array([chart.taylor(circle) for circle in circles[index, :2]]) * (units / units[:, None])
        # If a parameter has moved the pole away from the end, b is still analytic, but lacks the pole's own term.
        if self.kind is Kind.FINITE:
            i, j, order = self.pole
            entry = abs(terms[1, :, i, j])
            if entry[1 - order + self.shear[j] - self.shear[i] + self.rank] <= _SEPARATED * entry.max():
                raise NotAnalytic("its pole has moved")
        distance, direction = self.sign * (walls[index] - self.core), np.complex128(gap / abs(gap))
        return Placed(distance, np.float64(length), units, graph, direction, chart.poles(terms))

    def _blank(self, *samples: object) -> Placed:
        n, nan = len(self.shear), np.float64(np.nan)
        graph = np.full((n - self.k, self.k), nan + 0j)
        return Placed(nan, nan, np.full(n, nan), graph, np.complex128(nan), np.full(TERMS, nan))

    def _origin(self, kernels: Kernels, p: Prepared) -> tuple[float | AnyArray, Scalar]:
        """The `origin` of the chart, and the log ζ from which walls are tried."""
        if self.tail is None:
            return np.float64(self.origin), np.float64(0)
        cut = self.tail.cut(kernels, p)
        rate = self._rate(cut, self.own(p))
        # The tail's feature may be far from the core. The series cannot converge much before it.
        feature = abs(cut.rates[1].real) * (cut.distances[0] - cut.tail)
        return rate, namespace(feature).minimum(math.log(64) - feature, 0)

    def _compiled(self, kernels: Kernels, method: Callable[..., PyTree]) -> Callable[..., PyTree]:
        bare = self._bare()
        return kernels.get((method, bare), functools.partial(method, bare))

    def examined(self, kernels: Kernels, p: Prepared, k: int | None) -> "AnalyticEnd":
        """The end with its shear, its rank and its order. Without a `k`, it keeps the modes that are below the mean."""
        own = self.own(p)
        n = len(self.program.functions(own)[MATRIX].template)
        end = dataclasses.replace(self, shear=(0,) * n)
        if self.kind is not Kind.EXPONENTIAL:
            x, speed = self._nearest(self.origin).point(np, _PROBES)
            probes = self._sampled(x, self.generic, own) * speed[:, None, None]
            shear, rank, orders = chart.shear_and_rank(np.asarray(probes), math.exp(np.diff(_PROBES)[0]))
            if self.kind is Kind.FINITE and orders.min() > 0:
                raise ProblemError(
                    f"Outgoing needs an infinite end, or a singular one such as a horizon, but A has no pole at the "
                    f"{SIDES[self.side]} end, x = {self.origin:g}. Extend the interval, or use a Wall."
                )
            i, j = np.unravel_index(np.argmin(orders), orders.shape)
            pole = (int(i), int(j), 1 - int(orders[i, j])) if self.kind is Kind.FINITE else self.pole
            end = dataclasses.replace(end, shear=shear, rank=rank, pole=pole)
        _, circles, beyond, noise = map(np.asarray, end._samples(*end._origin(kernels, p), own))
        _, limit, rates = end._exponents(circles[chart.nearest_wall(circles, beyond, noise, end.rank)[1], 0])
        if k is None:
            k = n // 2 if n % 2 == 0 else int(np.sum(rates.real < rates.real.mean()))
        end = dataclasses.replace(end, k=k)
        if end.extent:  # A has a limit, from which the order was chosen
            return end
        return dataclasses.replace(
            end, order=graph_order(end._centred(limit, rates), abs(limit) > _SEPARATED * abs(limit).max())
        )

    def entries(self, kernels: Kernels, p: Prepared) -> Prepared:
        own, (origin, start) = self.own(p), self._origin(kernels, p)
        try:
            placed = on_host(self._placed, self._blank, lambda values: self._samples(*values), (origin, start, own))
        except NotAnalytic:
            raise NotAnalytic(
                f"At these parameters, A is of another kind at the {SIDES[self.side]} end than when the problem was "
                "stated. State it again with them. If they move a horizon, rescale x so that it stays at the end."
            ) from None
        if self.kind is Kind.FINITE and is_traced(own):
            origin = self._compiled(kernels, AnalyticEnd._moving_end)(placed.distance, own)
        fine, rough = (
            {"distance": placed.distance, "turn": np.float64(turn), "steps": np.floor(steps * series.STEPS)}
            for turn, steps in ((0, 1.0), (_ROUGH_TURN, _ROUGH_STEPS))
        )
        fixed = placed._asdict() | {"origin": origin if is_traced(origin) else np.asarray(origin, float)}
        fixed["normalized"] = np.float64(0)  # `for_values_of_d` sets it to 1
        return for_end(Restatement.OUTGOING, self.side, fixed, fine, rough)

    def _chart(self, p: Prepared) -> Chart:
        return Chart(self.kind.name, self.core + self.sign * self.shared(p)["distance"], self.shared(p)["origin"])

    def _around(self, lam: Scalar, p: Prepared) -> Array:
        circle = CIRCLE + 1j * self.versioned(p)["turn"]
        x, speed = self._chart(p).point(jnp, circle)
        return self.framed(jnp.asarray(self._sheared(self._matrices(x, lam, self.own(p)), speed, circle)), p)

    def limit(self, lam: Scalar, p: Prepared) -> Array:
        if self.kind is not Kind.EXPONENTIAL:
            return -self._around(lam, p)[:POINTS].mean(axis=0)
        # One real point far out gives the same as the mean round the circle, and is much quicker to compile.
        x, speed = self._chart(p).point(jnp, np.array(_FAR))
        return -self.framed(self._matrices(x, lam, self.own(p)) * speed, p)

    def _expansion(self, lam: Scalar, p: Prepared) -> tuple[Array, Array, Array, Array]:
        """The Taylor coefficients of b, and the graph and the two blocks of the limit."""
        terms = chart.taylor(self._around(lam, p))
        # A singular point that moves with λ may have entered the circle.
        analytic = riccati.size(terms[TERMS:]) <= 100 * series.CONVERGED * riccati.size(terms)
        c = chart.coefficients(terms, self.versioned(p)["turn"]) * jnp.where(analytic, 1, np.nan)
        graph = self.graph(lam, p)
        return c, graph, *riccati.blocks(-c[0], graph)

    def rows(self, lam: Array, p: Prepared) -> Array:
        """The rows that annihilate the outgoing solutions are solutions of the adjoint system.

        Where A has a limit, D is normalized by waves that tend to exp(rate · distance from the core), as for a cut.
        At order 2 in an exponential tail, such a wave has a pole wherever the rates differ by -jβ, and the factor
        1 + gap/j that cancels it is a part of D for j = 1 only. A search needs a D without poles, so it takes the
        factors for every j, and only a system that is `normalized` leaves the later ones out.
        """
        (c, graph, kept, others), fixed = self._expansion(lam, p), self.shared(p)
        adjoint = -c.swapaxes(1, 2), jnp.vstack([-graph.T, jnp.eye(len(others))]), others.T
        sound = self.is_resolved(kept, others, p)
        gap = jnp.trace(others) / len(others) - jnp.trace(kept) / len(kept)
        if self.rank:
            steps, normalized = self.versioned(p)["steps"], fixed["normalized"] if self.extent else None
            rows = series.recessive(*adjoint, gap, fixed["direction"], steps, normalized).T
            # With several waves, one path may not suit every pair of them.
            reach = series.path_length(gap)
            sound &= riccati.log_dominance(kept * reach, others * reach, 1.0) <= math.log(series.CONVERGED)
        else:
            poles, j = fixed["poles"], np.arange(TERMS)
            if self.kind is Kind.EXPONENTIAL and len(self.order) == 2:
                left_in = (fixed["normalized"] * poles > 0) & (j > 1)
                poles = jnp.where(left_in, 0, poles)
                sound &= ~(left_in & (square(gap + j) < _BESIDE_A_POLE**2)).any()
            rows = series.frobenius(*adjoint, poles).sum(axis=0).T
        if self.extent:
            rows = rows * jnp.exp(self._log_scale(c, kept, p) / len(others))
        return jnp.where(sound, self.unframed(rows, p), np.nan)

    def _log_scale(self, c: Array, kept: Array, p: Prepared) -> Array:
        """The logarithm of the factor for the rows' determinant that makes D independent of where the wall stands."""
        variable, distance = self._chart(p), self.shared(p)["distance"]
        powers = np.arange(TERMS) - self.rank
        divisors = np.where(powers == 0, np.inf, powers)
        # By Liouville's formula, the tail beyond the wall changes the volume of the waves by its integral of tr A.
        weights: AnyArray = (powers > 0) / divisors
        if self.is_padded:
            # From the wall to the end of the interval, the k kept solutions take the share k/n of the whole integral.
            logarithm = variable.logarithm(jnp, self.core + self.sign * distance * self.extent / self.span)
            integrals = jnp.where(powers == 0, logarithm, jnp.expm1(powers * logarithm) / divisors)
            weights = weights + self.k / len(self.order) * integrals
        from_core = distance / jnp.abs(
            variable.point(jnp, np.zeros(()))[1]
        )  # in the variable whose rates are in `kept`
        return jnp.trace(kept) * from_core + (weights * jnp.trace(c, axis1=1, axis2=2)).sum()

    def _solutions(self, lam: Array, p: Prepared) -> list[tuple[Array, Array, Array]]:
        """For the mode and for its adjoint: the coefficients of the system, of the solutions, and their exponents."""
        c, graph, kept, others = self._expansion(lam, p)
        both = [
            (c, jnp.vstack([jnp.eye(len(kept)), graph]), -kept),
            (-c.swapaxes(1, 2), jnp.vstack([-graph.T, jnp.eye(len(others))]), others.T),
        ]
        poles = self.shared(p)["poles"]
        return [(c, w[None] if self.rank else series.frobenius(c, w, e, poles), e) for c, w, e in both]

    def restorers(self, kernels: Kernels, lam: complex, p: Prepared) -> list[Restorer]:
        if not 0 < self.k < len(self.order):
            return []
        parts = jax.device_get(self._compiled(kernels, AnalyticEnd._solutions)(np.complex128(lam), p))
        variable = Chart(self.kind.name, float(self._chart(p).wall), float(self._chart(p).origin))
        frame = np.array(self.order), np.asarray(self.shared(p)["units"]), np.array(self.shear)
        return [Beyond(variable, self.sign, self.rank, *frame, *parts)]
