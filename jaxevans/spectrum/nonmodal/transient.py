"""The most that a disturbance can grow in a given time."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxevans.arrays import AnyArray, ArrayLike, HostArray
from jaxevans.compiling import jit
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.linalg.floats import EPS
from jaxevans.planning.choice import tolerance_for
from jaxevans.planning.solutions import Functions
from jaxevans.problem import LEFT, RIGHT, Problem
from jaxevans.problem.statement import known_system
from jaxevans.problem.system import in_rows
from jaxevans.spectrum.growth import Growth, growth_rule
from jaxevans.spectrum.nonmodal import green, matrix, operator
from jaxevans.spectrum.nonmodal.gains import MOST_MESHES, has_stalled, joined
from jaxevans.spectrum.nonmodal.operator import EnergyLike
from jaxevans.spectrum.nonmodal.plan import VISIBLE, Plan, first_plan
from jaxevans.spectrum.nonmodal.resolvent import peak_phase, visible_part
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly, is_traced

_LANES = 16  # This many times are computed together, and as many sample each bracket of the peak.
_FEWEST_STEPS = 64, 4096  # There are at least this many steps in time up to the least time, and up to the greatest.
# The far fields are taken at this multiple of the greatest rate that matters. Solutions then all but vanish at a cut.
_STIFF = 1e4


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TransientGrowth(Printable):
    """The result of `transient_growth`.

    Attributes:
        times: as given.
        gains: G(t), the greatest ratio E(t)/E(0) over all disturbances, of the shape of `times`.
        errors: an estimate from above of each one's error, with mesh, cut-offs, steps in time and rounding.
        peak: the greatest G from the least of the times to the greatest, sought between them too.
        peak_time: when it is reached.
        peak_error, peak_time_error: estimates from above of their errors.
    """

    times: HostArray
    gains: HostArray
    errors: HostArray
    peak: float
    peak_time: float
    peak_error: float
    peak_time_error: float
    _functions: Functions | None

    def _optimum(self, x: ArrayLike) -> AnyArray:
        if self._functions is None:
            raise ProblemError("The best disturbance is a wave that reaches too far towards infinity to be held.")
        return self._functions(x)

    def initial(self, x: ArrayLike) -> AnyArray:
        """The disturbance that reaches the peak, as a Y of shape (..., n) and of energy 1.

        Components that λ does not multiply and that the energy does not measure are zero. If the peak is at t = 0,
        where any would do, it is the one that decays least by the next time.
        """
        return self._optimum(x)[..., 0]

    def final(self, x: ArrayLike) -> AnyArray:
        """What `initial` has become at `peak_time`, of shape (..., n). Its energy is the peak."""
        return self._optimum(x)[..., 1]

    def _table(self) -> Table:
        rows = [
            [f"{time:g}", format_complex(gain, max(error, EPS * gain)), f"{error:.1e}"]
            for time, gain, error in np.broadcast(self.times, self.gains, self.errors)
        ]
        peak = format_complex(self.peak, max(self.peak_error, EPS * self.peak))
        time = format_complex(self.peak_time, max(self.peak_time_error, 1e-6 * self.peak_time))
        return Table(
            "Transient growth of the energy", ["t", "G", "error"], rows, [f"The peak is {peak}, at t = {time}."]
        )


class _Growths(NamedTuple):
    gains: HostArray
    residuals: HostArray  # These are relative to the gains.
    initials: HostArray  # (times, order), in the basis of states
    finals: HostArray


class _Flow:
    """exp(tL) on one version of a mesh, for times from 0 to `latest`."""

    def __init__(self, states: green.States, shift: complex, step: float, latest: float, order: int = 0) -> None:
        self.states, self.resolvent, self._step = states, matrix.compact(states, order), step
        needed = int(latest / step).bit_length()
        self._flows = matrix.doubled_flows(self.resolvent, shift, step, needed, -(-needed // 4) * 4)

    def __call__(self, times: HostArray, tol: float, least: HostArray | float = 0.0) -> _Growths:
        """The growths over these times. One that seems to be below `least` is left as rough as it comes."""
        counts = times / self._step
        found = joined([matrix.growths(self._flows, row) for row in in_rows(counts, _LANES)])
        values, residuals, initials, finals = (np.array(part[: len(times)]) for part in found)
        for i in np.flatnonzero((residuals > tol / 8) & (values**2 >= least)):
            values[i], residuals[i], initials[i], finals[i] = matrix.exact_growth(self._flows, counts[i])
        return _Growths(values**2, 2 * residuals, initials, finals)

    def _padded(self, coordinates: HostArray) -> HostArray:
        size = self.states.basis.shape[-1]
        return np.pad(coordinates, ((0, 0), (0, size)))[:, :size].T

    def values(self, coordinates: HostArray) -> HostArray:
        """The (lanes, steps, stages, n) values of states, from their (lanes, order) coordinates."""
        return np.moveaxis(np.asarray(self.states.basis) @ self._padded(coordinates), -1, 0)

    def solutions(self, coordinates: HostArray) -> HostArray:
        """The same for smooth states, with the components that they determine, such as the pressure, too."""
        causes = np.linalg.solve(self.resolvent + np.diag(~self.resolvent.any(axis=1)), coordinates.T).T
        return np.moveaxis(np.asarray(self.states.responses) @ self._padded(causes), -1, 0)


class _Found(NamedTuple):
    gains: HostArray
    errors: HostArray  # These are relative to the gains.
    growths: _Growths  # These come from the fine version of the mesh.
    shares: green.Shares


_shares = jit(jax.vmap(green.shares, (None, 0, 0)))


class _Evolution:
    """The fine and the rough flow of one plan."""

    def __init__(self, plan: Plan, times: HostArray, step: float, tol: float) -> None:
        unit = float(tolerance_for(plan.system, tol, 1 / times).unit)
        closure = np.complex128(_STIFF * max(unit, 1 / times.min()))
        self.fields = plan.far_fields(plan.fine)
        if plan.growing(self.fields, np.array(closure)) < 0:
            raise _ill_posed()
        self._shift, k, states = plan.shift(0j, 2 * max(unit, 1 / times.max()), closure)
        self.plan, self._tol, self.fine = plan, tol, _Flow(states, self._shift, step, times.max())
        states = green.states(plan.rough, plan.directions, k, self._shift, closure, np.zeros(plan.steps))
        self._rough = _Flow(states, self._shift, 2 * step, times.max(), len(self.fine.resolvent))
        self._rounding = 8 * EPS / step  # Rounding adds this relative error in each unit of time.

    def far(self, times: HostArray) -> HostArray:
        """G for waves far out."""
        each = [field.growth(times, self._shift, self._tol) for field in self.fields.values()]
        return functools.reduce(np.maximum, each, np.zeros(len(times)))

    def __call__(self, times: HostArray) -> _Found:
        fine, rough, far, plan = self.fine(times, self._tol), self._rough(times, self._tol), self.far(times), self.plan
        if not (np.isfinite(fine.gains) & np.isfinite(rough.gains) & np.isfinite(far)).all():
            raise _ill_posed()
        pairs = [self.fine.values(part) for part in (fine.initials, fine.finals)]
        rows = in_rows(np.arange(len(times)), _LANES)
        shares = jax.tree.map(
            lambda part: np.nan_to_num(part[: len(times)]),
            joined([_shares(plan.fine, pairs[0][row], pairs[1][row]) for row in rows]),
        )
        gains = np.maximum(fine.gains, far)
        errors = 2 * abs(fine.gains - rough.gains) + (gains - fine.gains)
        # Both versions have a false end, which may add growth of its own. What reaches it passes the tail unresolved.
        reaching = shares.unresolved[:, np.r_[plan.tail(LEFT), plan.tail(RIGHT)]].sum(axis=1)
        errors = errors + np.minimum(reaching * gains, gains - far)
        return _Found(
            gains, errors / np.where(gains > 0, gains, 1) + fine.residuals + self._rounding * times, fine, shares
        )

    def peak_time(self, times: HostArray, gains: HostArray, earliest: float) -> tuple[float, float]:
        """Where G is greatest from the `earliest` time on, given its values at increasing times, and G″ there."""
        best, curvature = times[np.argmax(gains)], 0.0
        low, high = max(times[0], earliest), times[-1]
        # Few times may miss the peak altogether, so the first bracket is their whole range.
        for turn in range(int(math.log(1 / self._tol, _LANES / 2) / 2) + 1 if low < high else 0):
            more = np.linspace(low, high, _LANES)
            found = np.maximum(far := self.far(more), self.fine(more, self._tol, far).gains)
            times, first = np.unique(np.r_[times, more], return_index=True) if turn == 0 else (more, np.arange(_LANES))
            gains = (np.r_[gains, found] if turn == 0 else found)[first]
            best = times[i := int(np.argmax(gains))]
            if best < earliest:
                break
            # The bracket reaches to the next times that differ by more than rounding.
            apart = abs(times - best) > 1e-6 * (high - low)
            low = times[apart & (times < best)].max(initial=max(times[0], earliest))
            high = times[apart & (times > best)].min(initial=times[-1])
            if turn and 0 < i < len(times) - 1 and (bend := gains[i - 1] - 2 * gains[i] + gains[i + 1]) < 0:
                spacing = more[1] - more[0]
                best, curvature = best + spacing * (gains[i - 1] - gains[i + 1]) / (2 * bend), bend / spacing**2
        return float(best), curvature


def _ill_posed() -> ProblemError:
    return ProblemError(
        "Disturbances grow beyond all bounds, or beyond the range of a double. λ must be the rate in exp(λt), with "
        "rough modes decaying: check its sign. If the flow is only unstable, ask for shorter times."
    )


def _settled(plan: Plan, times: HostArray, tol: float) -> tuple[_Evolution, _Found]:
    """The best of ever finer meshes and steps in time, for increasing positive times."""
    step = min(times[0] / _FEWEST_STEPS[0], times[-1] / _FEWEST_STEPS[1])
    # The mesh is made for a few times first, which costs much less than for all.
    chosen = np.unique(times[np.linspace(0, len(times) - 1, _LANES).astype(int)])
    tried: list[tuple[float, _Evolution, HostArray, _Found]] = []
    for _ in range(MOST_MESHES):
        evolution = _Evolution(plan, times, step, tol)
        if (found := evolution(chosen)).errors.max() <= tol and len(chosen) < len(times):
            found = evolution(chosen := times)
        tried.append((float(found.errors.max()), evolution, chosen, found))
        if tried[-1][0] <= tol or has_stalled([attempt[0] for attempt in tried]):
            break
        plan = plan.refined(found.shares, found.errors / tol)
        step /= 2
        if not (plan.is_affordable and plan.holds_states):
            break
    _, evolution, chosen, found = min(tried, key=lambda attempt: attempt[0])
    return evolution, found if len(chosen) == len(times) else evolution(times)


def _functions(evolution: _Evolution, found: _Found, at_start: bool) -> Functions | None:
    plan, flow, tails = evolution.plan, evolution.fine, np.r_[evolution.plan.tail(LEFT), evolution.plan.tail(RIGHT)]
    if found.growths.gains[0] < found.gains[0] or found.shares.energies[0, tails].sum() > VISIBLE**2:
        return None
    initial = visible_part(plan, flow.values(found.growths.initials)[0])
    phase = peak_phase(plan, initial)
    return plan.functions(phase * initial, phase * (initial if at_start else flow.solutions(found.growths.finals)[0]))


def _checked_times(times: ArrayLike) -> HostArray:
    try:
        if is_traced(times) or np.iscomplexobj(times):
            raise TypeError
        checked = np.asarray(times, float)
    except (TypeError, ValueError):
        checked = np.zeros(0)
    if not (np.isfinite(checked).all() and (checked >= 0).all() and checked.any()):
        raise ProblemError(f"`times` must be known real numbers, none negative and not all zero. They are {times!r}.")
    return checked


def transient_growth(
    problem: Problem, times: ArrayLike, *, energy: EnergyLike = None, tol: float = 1e-6
) -> TransientGrowth:
    """G(t), the greatest factor by which the energy of a solution of M u_t = L u can grow in each of these times.

    The problem must be linear in λ, and λ must be the rate in exp(λt). No eigenfunctions are summed: the operator is
    projected on the polynomials of a mesh, so continuous spectra and nearly parallel modes do no harm.

    Args:
        problem: the problem.
        times: of any shape, and none negative.
        energy: as for `resolvent`.
        tol: the relative error allowed in G.

    Returns:
        A `TransientGrowth`, with `.gains` and `.errors` of the shape of `times`, the `.peak` and its `.peak_time`, and
        the disturbance that reaches it, as `.initial(x)` and `.final(x)`.

    Example:
        >>> je.transient_growth(je.models.channel(1000, alpha=0, beta=2.044), [0, 50, 100, 200]).peak     # 196.17
    """
    system, times, tol = known_system(problem, "transient_growth"), _checked_times(times), float(checked_tol(tol))
    positive = np.unique(times[times > 0])
    with eagerly(), np.errstate(all="ignore"):
        if Growth(growth_rule(problem, None), problem.params).linearized(1.0)[1].imag:
            raise ProblemError(
                "`transient_growth` needs λ to be the rate in exp(λt), but by this problem's `growth` it is a "
                "frequency or a phase speed. Restate it, with iλ/α for a phase speed, as je.models.channel does."
            )
        function = operator.energy_of(problem, system, energy, "transient_growth")
        rates = np.array([1 / positive[-1] + 0j])
        evolution, found = _settled(
            first_plan(system, function, rates, tol, "transient_growth", least=4), positive, tol
        )
        if not (found.errors < 1).any():
            raise ConvergenceError(
                "G does not settle as the mesh is refined. Check that the energy measures every unknown that λ "
                "multiplies, and that the problem is well posed forwards in time."
            )
        every = np.unique(times)
        gains, errors = (np.r_[start, part][-len(every) :] for start, part in ((1, found.gains), (0, found.errors)))
        time, curvature = evolution.peak_time(every, gains, min(positive[0], positive[-1] / _FEWEST_STEPS[0]))
        top = evolution(np.array([time or positive[0]]))
        peak, error = (float(top.gains[0]), float(top.errors[0])) if time else (1.0, 0.0)
        functions = _functions(evolution, top, not time)
    if (worst := max(errors.max(), error)) > tol:
        warn(f"G did not reach tol = {tol:g}: relative errors up to {worst:.1e}. See `.errors`.")
    # G stays within its error of the peak for this long.
    doubt = math.sqrt(2 * error * peak / -curvature) if curvature else 0.0
    index = np.searchsorted(every, times)
    return TransientGrowth(times, gains[index], (gains * errors)[index], peak, time, peak * error, doubt, functions)
