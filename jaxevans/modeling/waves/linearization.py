"""The eigenvalue problem of a computed wave or steady state."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, HostArray, Params, Rows, Scalar
from jaxevans.modeling.coupling import coupled, periodic
from jaxevans.modeling.waves.profile import TRAVELLING, WaveProfile
from jaxevans.problem import LEFT, RIGHT, Decay, Interface, Problem, Regular, Wall
from jaxevans.problem.prepared import Prepared
from jaxevans.problem.statement import GrowthRule, Options
from jaxevans.problem.system import Stretches
from jaxevans.profiles import mesh, shapes
from jaxevans.profiles.equations import FREQUENCY, SPEED, Bvp, End, Equations, Sample
from jaxevans.profiles.implicit import within_limits
from jaxevans.profiles.iterate import Iterate, Solution
from jaxevans.profiles.parametric import SolutionMap
from jaxevans.profiles.scales import balancing_rate, growth_rates, symbol
from jaxevans.tracing import eagerly

_ENTRIES = _EDGES, _COEFFICIENTS, _CONSTANTS = "_wave_edges", "_wave_coefficients", "_wave_constants"
_NO_RATE = 1e-3  # A rate below this part of the wave's scale of λ is too small to set the anchor.
# The essential spectrum is sampled at these wavenumbers, times the wave's length.
_WAVENUMBERS = np.geomspace(1e-2, 1e2, 100)
_STILL_RISING = 1.05  # A growth that still gains this factor at the last wavenumber has no bound.
_CLEARANCE = 10  # The anchor is at least this many times the greatest growth, and so well clear of it.


class Evolution(Equations):
    """Equations in time, which also say how a perturbation of their solution evolves."""

    moves = False  # whether parameters move an end of the domain
    on_the_line: "Evolution | None" = None  # for a uniform state, which is solved for on an interval

    @abc.abstractmethod
    def matrix(self, x: Array, shown: Array, constants: Array, lam: Array, p: Params) -> Rows:
        """A at x, where the profile has the values `shown`."""

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[tuple[float, ...], ...] | None:
        """The rows that pick from Y the unknowns that have time derivatives, if Y holds them all."""

    @property
    def condition_sides(self) -> list[set[int]]:
        """For each linearized condition, the ends that it involves."""
        return []

    def condition_rows(self, side: int, ends: Array, constants: Array, lam: Array, p: Params) -> Rows:
        """(conditions, n): their coefficients of Y at one end, where the profile has the (2, shown) values `ends`."""
        return []


@dataclasses.dataclass(frozen=True, eq=False)
class Preparation:
    """The problem's `prepare`."""

    solutions: SolutionMap

    def __call__(self, params: Params) -> Prepared:
        fine, rough = (dict(zip(_ENTRIES, version)) for version in self.solutions(params))
        return Prepared(fine, rough)


@dataclasses.dataclass(frozen=True)
class Fields:
    """The default `energy`: the sum of the squares of some components of Y."""

    rows: tuple[tuple[float, ...], ...]

    def __call__(self, x: Array, p: Params) -> HostArray:
        return np.array(self.rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Linearization:
    """The problem's matrix. Its `interval` stays the first domain, onto which any other is stretched."""

    equations: Evolution
    interval: tuple[float, float]

    def _stretch(self, edges: Array) -> tuple[Scalar, Scalar]:
        """The user's x is offset + slope · t, for t in the interval."""
        (a, b), infinite = self.interval, self.equations.infinite
        slope = 1.0 if infinite.any() else (edges[-1] - edges[0]) / (b - a)
        return edges[-1] - b if infinite[LEFT] else edges[0] - slope * a, slope

    def _at(self, x: Array, shown: Array, lam: Array, p: Params) -> Rows:
        equations, m = self.equations, len(self.equations.jets.orders)
        if equations.limits is not None:
            shown = jnp.append(within_limits(equations, shown[:m]), shown[m:])
        return equations.matrix(x, shown, p[_CONSTANTS], lam, p)

    def __call__(self, t: Array, lam: Array, p: Params) -> Rows:
        equations = self.equations
        if equations.on_the_line:
            return self.limit(LEFT, lam, p)
        offset, slope = self._stretch(p[_EDGES]) if equations.moves else (0.0, 1.0)
        x = jnp.asarray(offset + slope * t) if equations.moves else t
        shown = mesh.evaluate(p[_EDGES], p[_COEFFICIENTS], x, equations.periodic, int(equations.degrees.max()))
        rows = self._at(x, shown, lam, p)
        if not equations.moves:
            return rows
        return [[0 if isinstance(entry, int) and not entry else slope * entry for entry in row] for row in rows]

    def position(self, p: Params) -> Stretches | None:
        if not self.equations.moves:
            return None
        offset, slope = self._stretch(np.asarray(p[_EDGES]))  # type: ignore[arg-type]
        return Stretches(np.array([offset]), np.array([slope]), np.zeros(0))

    def limit(self, side: int, lam: Array, p: Params) -> Rows:
        return self._at(jnp.zeros(()), p[_COEFFICIENTS][-side, 0], lam, p)

    def rows(self, side: int, chosen: tuple[int, ...], lam: Array, p: Params) -> Rows:
        ends = p[_COEFFICIENTS][np.array([0, -1]), 0]
        rows = self.equations.condition_rows(side, ends, p[_CONSTANTS], lam, p)
        return [rows[i] for i in chosen]

    def profile(self, p: Params) -> WaveProfile:
        equations, constants = self.equations, jnp.asarray(p[_CONSTANTS])
        values = jnp.asarray(p[_COEFFICIENTS][..., : len(equations.jets.orders)])
        bounded = not (equations.travels or equations.on_the_line)
        kind = TRAVELLING if equations.travels else "Steady state" if bounded else "Uniform state"
        finite = tuple(bool(bounded and not infinite) for infinite in equations.infinite)
        parts = equations.periodic, constants[FREQUENCY], finite, int(equations.degrees.max()), kind
        return WaveProfile(jnp.asarray(p[_EDGES]), values, constants[SPEED], *parts)


def _default_anchor(solution: Solution) -> float:
    """A λ of the solution's own scale, well to the right of the essential spectrum."""
    now, (speed, frequency) = Iterate(solution), solution.profile.constants
    bvp, length = dataclasses.replace(solution.bvp, frequency=frequency), now.length
    steepness = abs(now.jet / now.units.max(axis=0))[:, :, now.jets.order == 1].max(axis=2).ravel()
    x, u = now.x.ravel(), now.u.reshape(now.x.size, -1)
    core = [steepness.argmax()]
    if not bvp.equations.travels:  # the steepest point may be at an axis, where the terms are unbounded
        steep = np.flatnonzero(steepness >= steepness.max() / 2)
        core = [steep[len(steep) // 2]]
    ends = np.where([[side in now.tails] for side in (LEFT, RIGHT)], bvp.states, u[[0, -1]])
    infinite = bvp.equations.infinite
    if line := getattr(bvp.equations, "on_the_line", None):
        bvp, infinite = Bvp(line, bvp.p, ends, 0 * ends, frequency), line.infinite
        length = shapes.own_length(bvp, speed)
    jets, centre = bvp.jets, bvp.at_rest(u[core], speed, x[core])
    scale = balancing_rate(jets, centre, now.sizes, length)

    def rates(sample: Sample, wavenumbers: HostArray) -> HostArray:
        symbols = np.concatenate([symbol(jets, sample, 1j * k / length) for k in wavenumbers])
        return np.nan_to_num(growth_rates(symbols, scale)).reshape(len(wavenumbers), -1)

    # Conservation laws have no rate of their own at wavenumber 0.
    local = bvp.at_rest(np.vstack([u, ends[infinite]]), speed) if bvp.equations.autonomous else centre
    rate = abs(rates(local, np.zeros(1))).max()
    rate = rate if rate > _NO_RATE * scale else scale
    if infinite.any():
        far = bvp.at_rest(ends[infinite], speed, x[[0, -1]][infinite])
        growth = rates(far, np.append(0, _WAVENUMBERS)).real.max(axis=1)
        # Otherwise the PDE is ill-posed, and no λ is to the right of all.
        if growth[-1] < _STILL_RISING * max(growth[-2], rate):
            rate = max(rate, _CLEARANCE * growth.max())
    return float(f"{rate:.2g}")


def stability_problem(
    solution: Solution,
    params: Params,
    anchor: complex | None,
    growth: GrowthRule | None,
    interval: tuple[float, float] | None = None,
) -> Problem:
    """The eigenvalue problem of a solution. `params` include the perturbation's, and `interval` truncates the line."""
    equations = solution.bvp.equations
    assert isinstance(equations, Evolution)
    with eagerly(), np.errstate(all="ignore"):
        anchor = _default_anchor(solution) if anchor is None else anchor
        solutions = SolutionMap(solution)
    infinite = (equations.on_the_line or equations).infinite
    a, b = np.where(infinite, [-np.inf, np.inf], equations.domain(np, solution.bvp.p)).tolist()
    matrix, sides = Linearization(equations, (a, b)), equations.condition_sides
    options: Options = {
        "anchor": anchor,
        "interfaces": [Interface(at) for at in equations.breaks],
        "prepare": Preparation(solutions),
        "growth": growth,
        "energy": Fields(equations.fields) if equations.fields else None,
    }

    def rows(side: int, every: bool = False) -> Callable[..., Rows] | list[Scalar]:
        chosen = tuple(i for i, own in enumerate(sides) if every or side in own)
        return functools.partial(matrix.rows, side, chosen) if chosen else []

    def end(side: int) -> Decay | Wall | Regular:
        if not infinite[side]:
            return (Regular if equations.ends[side] is End.AXIS else Wall)(rows(side))
        constant = equations.autonomous and not equations.degrees[side].any()
        return Decay(functools.partial(matrix.limit, side) if constant else None)

    if equations.periodic:
        own = {name: params[name] for name in params if name != "phase"}
        return periodic(matrix, (a, b), own, params.get("phase", 0.0), **options)
    if any(len(own) > 1 for own in sides):
        return coupled(matrix, (a, b), rows(LEFT, True), rows(RIGHT, True), params, **options)
    return Problem(matrix, interval or (a, b), end(LEFT), end(RIGHT), params, **options)
