"""A mesh for forced solutions, and how it is refined where the optimal ones show that it must be.

Where A has a limit, the mesh goes on beyond its core in a tail of steps that grow geometrically. They need not resolve
the waves on them: for constant A, Gauss collocation keeps the invariant subspaces and the energy of the exact problem,
and has only to damp each wave somewhere. A wave that decays very slowly is damped on steps from which its own
oscillation has been divided out, so the steps of a tail take the two wavenumbers of greatest gain in turn.
"""

import dataclasses
import functools
import math

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import EPS, TINY
from jaxevans.planning.choice import tolerance_for
from jaxevans.planning.features import divided
from jaxevans.planning.meshes import probes, skeleton
from jaxevans.planning.scales import component_sizes, spread
from jaxevans.planning.solutions import Functions, Piecewise
from jaxevans.problem import LEFT, RIGHT, SIDES, System
from jaxevans.problem.checks import far_point
from jaxevans.problem.statement import Energy
from jaxevans.shooting import forced
from jaxevans.shooting.collocation import CHECK_STAGES, STAGES
from jaxevans.spectrum.nonmodal import green, operator
from jaxevans.spectrum.nonmodal.far_fields import FarField
from jaxevans.spectrum.nonmodal.operator import Elements, Samples

VISIBLE = 1e-3  # A picture would show a relative error, or a share of the energy, of this size.

_RATIO = 4.0  # Each step of a tail is this many times as long as the one before.
# A tail has at most this many steps. The last is then so long that rounding hides what it could add.
_LONGEST_TAIL = 20
# The rough version cuts an end that has no tail at this share of its length, which doubles an error like 1/length².
_DRAWN_IN = 0.7
# A mode may turn by this many radians on a step. From twice the number of stages on, it would be lost.
_MOST_STEP_PHASE = 1.75 * STAGES
_MOST_MESH_STEPS = 1024  # No mesh has more steps than this.
_MOST_ENTRIES = 2**25  # The factors at one λ may have this many entries, which take half a gigabyte.
_MOST_STATES = 2100  # The matrix on this many states takes half a minute to decompose.
_ORDER = 2 * CHECK_STAGES - 2  # A step's share of the error is taken to follow this power of its length.
# A shift is far enough from the spectrum if its gain is at most this many times that of a normal operator.
_BENIGN = 100.0
# If more than this share of the responses comes from states without energy, the energy does not bound the forcing.
# States that are merely too faint to keep give far less.
_LEAK = 1e-4


def _padded(count: int) -> int:
    """The next of a few sizes, so that few are compiled. They are close, as a matrix costs the cube of one."""
    return next((size for size in (4, 6, 8, 12, 16, 20, 24, 32, 48) if size >= count), 2 ** (count - 1).bit_length())


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A mesh for forced solutions. Each pair is for the left and the right end."""

    system: System  # Its parameters are known, and not traced.
    energy: Energy
    sizes: HostArray  # These are the sizes of the components of Y.
    nodes: HostArray  # These are the nodes of the core, which is the mesh without its tails.
    landmarks: HostArray  # These nodes must stay: the ends, the interfaces and the features of A.
    tails: tuple[int, int]  # Each tail has this many steps.
    first: float  # This is the length of a tail's first step.
    bounds: HostArray  # (rough, side): how far out each version samples A
    # This and `free` are the results of `forcing_directions`.
    directions: HostArray = dataclasses.field(default_factory=lambda: np.zeros(0))
    free: bool = True

    @property
    def steps(self) -> int:
        return len(self.nodes) - 1 + sum(self.tails)

    @property
    def core(self) -> slice:
        return slice(self.tails[LEFT], self.steps - self.tails[RIGHT])

    def tail(self, side: int) -> HostArray:
        """The indices of the steps of one tail, going outwards."""
        return np.arange(self.core.stop, self.steps) if side == RIGHT else np.arange(self.core.start)[::-1]

    @property
    def bare_sides(self) -> list[int]:
        """The infinite ends at which A has no limit, and so no tail."""
        return [
            side for side in (LEFT, RIGHT) if math.isinf(self.system.structure.interval[side]) and not self.tails[side]
        ]

    def _distances(self, side: int) -> HostArray:
        """How far the core's nodes lie outwards of the point from which that end is measured."""
        return (self.nodes - self.system.structure.core[side]) * (1 if side == RIGHT else -1)

    def _outer(self, side: int) -> HostArray:
        """Which steps of the core the rough version leaves out at a bare end."""
        distances = self._distances(side)
        return np.minimum(distances[1:], distances[:-1]) >= _DRAWN_IN * distances.max() * (1 - 1e-9)

    def elements(self, rough: bool) -> Elements:
        left, right = (self.first * _RATIO ** np.arange(count) for count in self.tails)
        nodes = np.r_[self.nodes[0] - np.cumsum(left)[::-1], self.nodes, self.nodes[-1] + np.cumsum(right)]
        h = np.diff(nodes)
        for side in (LEFT, RIGHT) if rough else ():
            h[self.tail(side)[-2:]] = 0
            h[self.core][self._outer(side) & (side in self.bare_sides)] = 0
        used = np.flatnonzero(h)
        bounds = np.clip(self.bounds[int(rough)], nodes[used[0]], nodes[used[-1] + 1])
        return Elements(forced.stages(CHECK_STAGES if rough else STAGES), nodes[:-1], h, bounds)

    @functools.cached_property
    def fine(self) -> Samples:
        return operator.known_samples(self.system, self.energy, self.elements(False), self.sizes)

    @functools.cached_property
    def rough(self) -> Samples:
        """The version that errors are measured against: of a lower order, with shorter ends and the rough model."""
        return operator.known_samples(self.system.rough, self.energy, self.elements(True), self.sizes)

    def far_fields(self, samples: Samples) -> dict[int, FarField]:
        """The far fields of the ends that have a tail, by side."""
        return {
            side: FarField(samples.ends[side], samples.slopes[side], samples.c[-side, -side])  # type: ignore[arg-type]
            for side in (LEFT, RIGHT)
            if self.tails[side]
        }

    def growing(self, fields: dict[int, FarField], lams: HostArray) -> HostArray:
        """How many modes grow with x at the open ends, or -1 where λ is in the essential spectrum."""
        counts = [field.growing(lams) for field in fields.values()]
        counts += [np.full(lams.shape, self.system.structure.k)] * (2 - len(counts))
        return np.where(counts[0] == counts[1], counts[0], -1)

    @property
    def holds_states(self) -> bool:
        """Whether a matrix on all its states is affordable."""
        return self.steps * STAGES * self.directions.shape[1] <= _MOST_STATES

    @property
    def is_affordable(self) -> bool:
        return self.steps <= min(_MOST_MESH_STEPS, _MOST_ENTRIES // (STAGES * self.system.structure.n) ** 2)

    def split(self, parts: HostArray | float) -> "Plan":
        """The plan with each step of the core divided into at least `parts`, which need not be whole.

        The total is rounded up to one of the sizes that are compiled.
        """
        totals = np.r_[0, np.cumsum(np.broadcast_to(parts, len(self.nodes) - 1))]
        marks = np.interp(self.landmarks, self.nodes, totals)
        counts = np.maximum(np.round(np.diff(marks)), 1).astype(int)
        count = max(int(counts.sum()), math.ceil(totals[-1] - 1e-9)) + sum(self.tails)
        for _ in range(_padded(count) - sum(self.tails) - counts.sum()):
            counts[np.argmax(np.diff(marks) / counts)] += 1
        nodes = np.interp(divided(marks, counts), totals, self.nodes)
        nodes[np.r_[0, np.cumsum(counts)]] = self.landmarks
        return dataclasses.replace(self, nodes=nodes)

    def _extended(self, side: int, beyond: float) -> "Plan":
        """The plan with a core that goes at least this much further, and twice as far, in steps that grow."""
        distance, sign = self._distances(side).max(), 1 if side == RIGHT else -1
        count = max(math.ceil(math.log(1 + beyond / distance, 1 / _DRAWN_IN**2)), 1)
        new = self.system.structure.core[side] + sign * distance / _DRAWN_IN ** np.arange(1, 2 * count + 1)
        return dataclasses.replace(self, nodes=np.union1d(self.nodes, new), landmarks=np.union1d(self.landmarks, new))

    def refined(self, shares: green.Shares, excess: HostArray, whole: float = 0.0) -> "Plan":
        """A finer plan for optima with these (lanes, steps) shares, whose errors are `excess` times too great.

        If `whole` is given, the core is to hold all of them but for that share.
        """
        energies, unresolved = (np.nan_to_num(part, nan=1) for part in shares[:2])
        outer = {side: energies[:, self.core][:, self._outer(side)].sum(axis=1) for side in self.bare_sides}
        outer |= {side: energies[:, self.tail(side)[-2:]].sum(axis=1) for side in (LEFT, RIGHT) if self.tails[side]}
        # The greatest share of each lane is blamed for twice its error, and the others in proportion.
        blame = 2 * np.minimum(excess, 1 / EPS) / (np.max([unresolved.max(axis=1), *outer.values()], axis=0) + TINY)
        blamed = (np.where(whole, 2 / (whole or 1), blame)[:, None] * unresolved).max(axis=0)
        plan, tails = self, list(self.tails)
        for side, share in outer.items():
            tail, is_short, is_far = self.tail(side), (blame * share).max() > 1, share.max() > VISIBLE
            if whole and (beyond := int((np.cumsum(energies.max(axis=0)[tail][::-1]) > whole / 4).sum())):
                plan = plan._extended(side, self.first * _RATIO**beyond / 2)
            elif (blamed[tail].sum() > 1 and not is_far) if len(tail) else is_short:
                plan = plan._extended(side, 0)
            if len(tail) and is_short and not whole:  # The error of a tail falls as the square of its length.
                tails[side] = min(tails[side] + math.ceil(math.log((blame * share).max(), _RATIO**2)), _LONGEST_TAIL)
        parts = np.ones(len(plan.nodes) - 1)
        first = np.searchsorted(plan.nodes, self.nodes[0])
        parts[first : first + len(self.nodes) - 1] = np.clip(blamed[self.core] ** (1 / _ORDER), 1, 4)
        return dataclasses.replace(plan, tails=(tails[LEFT], tails[RIGHT])).split(parts)

    def with_room(self, parts: int) -> "Plan":
        """A plan with more steps and longer ends, if affordable, for parameters or λ that are not yet known."""
        plan = dataclasses.replace(
            self, tails=(self.tails[0] and self.tails[0] + 4, self.tails[1] and self.tails[1] + 4)
        )
        for side in self.bare_sides:
            plan = plan._extended(side, 0)
        plan = plan.split(parts)
        return plan if plan.is_affordable and (plan.free or plan.holds_states) else self

    def resolving(self, lams: HostArray) -> "Plan":
        """The plan with steps that resolve the modes which oscillate at these λ. A coarser one might miss them."""
        h = np.diff(self.nodes)
        rates = np.linalg.eigvals(np.nan_to_num(self.system.sample(self.nodes[:-1] + 0.4 * h, lams[:, None])))
        fastest = np.where(abs(rates.imag) > 2 * abs(rates.real), abs(rates), 0).max(axis=(0, 2))
        return self.split(np.clip(h * fastest / _MOST_STEP_PHASE, 1, _MOST_MESH_STEPS))

    def shift(
        self, centre: complex, radius: float, closure: complex | None = None
    ) -> tuple[complex, int, green.States]:
        """A λ at least this far from a centre and well off the spectrum, its growing modes, and the states there."""
        if not self.holds_states:
            raise ConvergenceError(
                f"This needs a matrix of order {self.steps * STAGES * self.directions.shape[1]}, and the limit is "
                f"{_MOST_STATES}. Reduce the order of the problem, or its interval."
            )
        tried = []
        for turn in range(8):  # The first is to the right, and the others spiral out by the golden angle.
            shift = np.complex128(centre + radius * 1.5**turn * np.exp(0.5j + 2.4j * turn))
            at = np.complex128(shift if closure is None else closure)
            if (k := int(self.growing(self.far_fields(self.fine), np.array(at)))) >= 0:
                states = green.states(self.fine, self.directions, k, shift, at, np.zeros(self.steps))
                excess = abs(np.asarray(states.resolvent)).max() * abs(shift - centre)
                tried.append((np.nan_to_num(excess, nan=np.inf), shift, k, states))
                if excess < _BENIGN:
                    break
        if not tried:
            raise ProblemError("The essential spectrum fills the plane. Check the number of conditions at each end.")
        _, shift, k, states = min(tried, key=lambda attempt: attempt[0])
        if not states.leak < _LEAK:
            raise unbounded()
        return shift, k, states

    def functions(self, *values: HostArray) -> Functions:
        """Functions of x, from the (steps, stages, n) values of each. Beyond the core they die away."""
        outwards = [(math.isinf(end)) * np.sign(end) for end in self.system.structure.interval]
        tails = -np.multiply.outer(outwards / np.diff(self.nodes)[[0, -1]], np.eye(len(self.sizes))) * STAGES
        pieces = Piecewise.through(self.nodes, forced.stages().points, np.stack(values, axis=-1)[self.core], tails)
        return Functions.of(self.system, pieces.in_units(self.sizes))


def unbounded() -> ProblemError:
    return ProblemError(
        "This energy does not bound the forcing: a disturbance that it does not see drives one that it does. Measure "
        "every unknown that λ multiplies, over the whole interval."
    )


def _limit(system: System, side: int, lam: complex, cut: float) -> tuple[float, float] | None:
    """How far out the fine and the rough version sample A, or None if it has no limit at this end."""
    (x, settles), origin = far_point(system, side), system.structure.core[side]
    if settles:  # Much further out, formulas may overflow.
        return 2 * cut - origin, cut
    far, nearer = system.sample(origin + (x - origin) * np.array([1, 0.3]), lam)
    is_far = abs(x - origin) > 1e3 * abs(cut - origin)
    return (x, x) if is_far and abs(far - nearer).max() < 1e-3 * abs(far).max() else None


def first_plan(system: System, energy: Energy, lams: HostArray, tol: float, caller: str, least: int = 8) -> Plan:
    """A plan of at least `least` steps that resolves A at these λ. It checks that the question can be asked."""
    structure, size = system.structure, float(tolerance_for(system, tol, lams).size(lams).max())
    operator.require_evolution(system, spread(system, 16), size, caller)
    chosen = probes(system, lams)
    try:
        nodes = skeleton(system, chosen, tol / 100, False, CHECK_STAGES)
    except ConvergenceError:  # A slow tail cannot be cut for a λ in its spectrum, but forced solutions need no cut.
        nodes = skeleton(system, np.array([structure.anchor]), tol / 100, False, CHECK_STAGES)
    bounds, tails, rates = np.tile([-np.inf, np.inf], (2, 1)), [0, 0], np.zeros(0)
    infinite = [side for side in (LEFT, RIGHT) if math.isinf(structure.interval[side])]
    for side in infinite:
        # Where A is constant, the skeleton ends at once, and would take long to extend.
        distance = max(abs(nodes[-side] - structure.core[side]), structure.length) * (1 if side == RIGHT else -1)
        nodes = np.union1d(nodes, structure.core[side] + distance) if abs(distance) == structure.length else nodes
        if (limit := _limit(system, side, chosen[0], nodes[-side])) is None:
            nodes = np.union1d(nodes, structure.core[side] + _DRAWN_IN * distance)
        else:
            bounds[:, side], tails[side] = limit, 1
            rates = np.append(rates, np.linalg.eigvals(system.sample_end(side, limit[0], chosen)))
    first = _RATIO / max(abs(rates).max(initial=0), 1 / structure.length)
    slowest = max(
        abs(rates.real).min(initial=np.inf, where=abs(rates.real) > operator.NEGLIGIBLE / first), 1e-6 / first
    )
    # The rough version, which lacks two steps, is to damp the slowest mode by far more than rounding shows.
    count = 3 + math.ceil(math.log(max(16 / (first * slowest), 1), _RATIO))
    sizes = component_sizes(system, nodes[:-1] + 0.4 * np.diff(nodes), chosen[:2])
    plan = Plan(system, energy, sizes, nodes, nodes, (count * tails[LEFT], count * tails[RIGHT]), first, bounds)
    plan = plan.resolving(chosen)
    if plan.steps < least:
        plan = plan.split(least / plan.steps)
    if not plan.is_affordable:
        raise ConvergenceError(f"`{caller}` would need {plan.steps} steps at order {structure.n}. Ask for a smaller λ.")
    for side in (side for side in infinite if tails[side]):
        # A power of x changes little within a step of the tail. An exponential changes beyond all measure.
        inner, outer = (abs(plan.fine.c[-side, stage]).max() for stage in (side - 1, -side))
        if not (0 < inner < 1e6 * outer and outer < 1e6 * inner):
            raise ProblemError(
                f"`energy` grows or dies away too quickly at the {SIDES[side]} end, and so does not bound the forcing "
                "there. For an exponential weight, ask about je.weighted(problem, rate) instead."
            )
    directions, free = operator.forcing_directions(plan.fine, caller)
    return dataclasses.replace(plan, directions=directions, free=free)
