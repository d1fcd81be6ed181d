"""The gain of the resolvent, at given λ or on a grid."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray
from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.planning.choice import tolerance_for
from jaxevans.planning.meshes import probes
from jaxevans.planning.scales import spread
from jaxevans.planning.solutions import Functions
from jaxevans.problem import Problem, System
from jaxevans.problem.statement import Energy, known_system, systems_of
from jaxevans.roots.regions import Rectangle
from jaxevans.spectrum.maps import grid
from jaxevans.spectrum.nonmodal import gains, green, operator
from jaxevans.spectrum.nonmodal.gains import Gains
from jaxevans.spectrum.nonmodal.operator import EnergyLike
from jaxevans.spectrum.nonmodal.plan import VISIBLE, Plan, first_plan
from jaxevans.spectrum.values import as_lambda, checked_tol
from jaxevans.tracing import eagerly, host_callback, is_traced, known, untraced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Resolvent(Printable):
    """The result of `resolvent`. The arrays have the shape of λ.

    Attributes:
        lam: λ.
        gain: the greatest ratio of the norm of a response to that of its forcing. Infinite on the spectrum.
        error: an estimate from above of the gain's error, with mesh, cut-offs, iteration and rounding.
    """

    lam: AnyArray
    gain: AnyArray
    error: AnyArray
    _functions: Functions | None = None
    _absence: str = dataclasses.field(default="", metadata={"static": True})  # This says why there are no functions.

    def _optimum(self, x: ArrayLike) -> AnyArray:
        if self._functions is None:
            raise ProblemError(self._absence)
        return self._functions(x)

    def forcing(self, x: ArrayLike) -> AnyArray:
        """The optimal forcing at x, as a Y of shape (..., n) and of energy 1.

        Components that λ does not multiply and that the energy does not measure are zero. At the default tolerance,
        it and its response are right to about six digits.
        """
        return self._optimum(x)[..., 0]

    def response(self, x: ArrayLike) -> AnyArray:
        """The response Y to `forcing` at x, of shape (..., n). Its energy is the square of the gain."""
        return self._optimum(x)[..., 1]

    def _table(self) -> Table:
        rows = [
            [format_complex(lam), format_complex(gain, error) if np.isfinite(gain) else f"{gain}", f"{error:.1e}"]
            for lam, gain, error in np.broadcast(self.lam, self.gain, self.error)
        ]
        return Table("Gain of the resolvent", ["λ", "gain", "error"], rows)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Pseudospectra(Printable):
    """The result of `pseudospectra`. The arrays have the shape asked for: Im λ rises along axis 0, Re λ along axis 1.

    Attributes:
        lams: the grid.
        gains: the gain of the resolvent. The ε-pseudospectrum is where it exceeds 1/ε. Infinite on the spectrum.
        errors: an estimate from above of each gain's error.
        problem: the problem, so that a plot can find its eigenvalues.
    """

    lams: HostArray
    gains: HostArray
    errors: HostArray
    problem: Problem

    def _table(self) -> Table:
        corners, finite = " to ".join(map(format_complex, self.lams.flat[[0, -1]])), np.isfinite(self.gains)
        worst = (self.errors[finite] / self.gains[finite]).max(initial=0)
        row = [f"{self.gains.min():.3g}", f"{self.gains.max():.3g}", f"{worst:.1e}"]
        return Table(
            f"Gain of the resolvent on a {' × '.join(map(str, self.lams.shape))} grid from {corners}",
            ["least", "greatest", "relative error"],
            [row],
        )


def visible_part(plan: Plan, state: HostArray) -> HostArray:
    """The state without the components that nothing reads. In a forcing these, like a pressure, mean nothing."""
    return state * (plan.fine.c.any(axis=(0, 1, 2)) | plan.fine.a1.any(axis=(0, 1, 2)))


def peak_phase(plan: Plan, state: HostArray) -> complex:
    """The factor that makes real and positive the greatest value that the energy measures."""
    values = (plan.fine.c @ state[..., None]).ravel()
    return complex(np.exp(-1j * np.angle(values[np.argmax(abs(values))])))


def _reported(found: Gains, lams: HostArray, tol: float) -> Gains:
    """The gains, with NaN for those that failed. It warns if any misses `tol`, and raises if all failed."""
    if (failed := ~(found.truncation < 1)).all():
        raise ConvergenceError(
            f"The gain at λ = {format_complex(lams[0])} does not settle as the mesh is refined. Check that the energy "
            "bounds the forcing: it must measure every unknown that λ multiplies, and what those depend on."
        )
    if (short := found.excess(tol) > 1).any():
        warn(
            f"{short.sum()} of {short.size} gains did not reach tol = {tol:g}: relative errors up to "
            f"{np.nanmax(found.truncation):.1e}. See their errors."
        )
    return found._replace(values=np.where(failed, np.nan, found.values))


def _one(plan: Plan, lams: HostArray, tol: float) -> tuple[Gains, Functions | None, str]:
    """The gain at one λ, and its optimal forcing and response, or else the reason why there are none."""
    plan, found, optimum = gains.settled(plan, lams, tol, whole=True)
    found = _reported(found, lams, tol)
    if not np.isfinite(found.values[0]):
        return found, None, "λ is in the spectrum, where the gain is infinite. For an eigenvalue, see je.eigenfunction."
    if not (gains.is_attained(found, optimum) & (gains.left_out(plan, optimum) < VISIBLE**2))[0]:
        return found, None, "The best forcing at this λ is a wave that reaches too far towards infinity to be held."
    forcing = np.asarray(optimum.forcing[0])
    forcing, phase = visible_part(plan, forcing), peak_phase(plan, forcing)
    return found, plan.functions(phase * forcing, phase * np.asarray(optimum.response[0])), ""


def _known(plan: Plan, lam: HostArray, tol: float) -> Resolvent:
    if lam.size == 1:
        found, functions, absence = _one(plan, lam.ravel(), tol)
    else:
        with progress_bar(None, "resolvent", lam.size, "λ") as bar:
            found = _reported(gains.all_gains(plan, lam.ravel(), tol, bar), lam.ravel(), tol)
        functions, absence = None, "The optimal forcing and response are given for one λ at a time."
    gain, error = (part.reshape(lam.shape)[()] for part in (found.values, found.errors))
    return Resolvent(lam[()], gain, error, functions, absence)


def _reads_traced_values(system: System, energy: Energy) -> bool:
    with eagerly():
        return is_traced(operator.energy_at(system, energy, spread(system, 1)[:1]))


@contextlib.contextmanager
def _planning(system: System, energy: Energy) -> Iterator[None]:
    """Where it can, planning inside a transformation reuses the code that was compiled outside."""
    with eagerly() if _reads_traced_values(system, energy) else untraced(), np.errstate(all="ignore"):
        yield


def _shift(plan: Plan, lams: HostArray, tol: float) -> tuple[complex | None, int]:
    with _planning(plan.system, plan.energy):
        return (None, 0) if plan.free else gains.shift_for(plan, lams, tol)[:2]


def _commonest(plan: Plan, lams: HostArray) -> int:
    """The number of growing modes that most of these λ have. One compiled function can serve only one such number."""
    counts = plan.growing(plan.far_fields(plan.fine), lams)
    return int(np.bincount(counts[counts >= 0]).argmax()) if (counts >= 0).any() else plan.system.structure.k


def _differentiable(plan: Plan, system: System, lam: Array, lams: HostArray, tol: float) -> tuple[Array, Array]:
    """The gains and their errors under `grad`, where `lams` are the values of `lam`."""
    with _planning(plan.system, plan.energy):
        plan, found, optimum = gains.settled(plan, lams, tol)
        found, k = _reported(found, lams, tol), _commonest(plan, lams)
        counts, _, waves = gains.far_waves(plan, tol, plan.far_fields(plan.fine), lams)
    if not ((counts == k) & np.isfinite(found.values)).all():
        raise ProblemError(
            "The gain has a derivative only where it is finite. Keep λ off the spectrum, and on one side of its curves."
        )
    samples = operator.sampled(system, plan.energy, plan.elements(False), plan.sizes)
    return green.with_derivatives(
        found.values, samples, optimum.cause, lam, waves, k, *_shift(plan, lams, tol)
    ), jnp.asarray(found.errors)


def _under_jit(
    plan: Plan, system: System, lam: Array, typical: HostArray, tol: float, room: int
) -> tuple[Array, Array]:
    """The same under `jit` and `vmap`, on a mesh for the `typical` λ with this much room. NaN where that fails."""
    with _planning(plan.system, plan.energy):
        typical = probes(plan.system, typical)
        plan = gains.settled(plan, typical, tol)[0].with_room(room)
        k, unit = _commonest(plan, typical), tolerance_for(plan.system, tol, typical).unit
    shift, steps = _shift(plan, typical, tol), gains.LANCZOS_STEPS[2 if any(plan.tails) else 1]
    samples = operator.sampled(system, plan.energy, plan.elements(False), plan.sizes)
    rough = operator.sampled(lax.stop_gradient(system).rough, plan.energy, plan.elements(True), plan.sizes)
    fine, rough, at = lax.stop_gradient((samples, rough, lam))
    like, fields = (np.full(len(lam), k), np.zeros(len(lam)), np.zeros((len(lam), plan.steps))), plan.far_fields(fine)
    counts, far, waves = (
        host_callback(functools.partial(gains.far_waves, plan, tol), like, fields, at) if fields else like
    )
    both = lax.map(
        lambda version: green.optima(version, plan.directions, at, waves, k, steps, *shift),
        jax.tree.map(lambda *pair: jnp.stack(pair), fine, rough),
    )
    first, second = (jax.tree.map(lambda part, i=i: part[i], both) for i in range(2))
    found = gains.compared(jnp, first, second, far, jnp.maximum(unit, abs(at)))
    sound = (found.truncation < max(VISIBLE, tol)) & ((counts == k) | (counts < 0))
    sound &= operator.keeps_directions(fine, plan.directions, plan.free)
    values = green.with_derivatives(found.values, samples, first.cause, lam, waves, k, *shift)
    return values * jnp.where(sound, 1, np.nan), jnp.where(sound, found.errors, np.inf)


def resolvent(problem: Problem, lam: ArrayLike, *, energy: EnergyLike = None, tol: float = 1e-8) -> Resolvent:
    """How much a forcing exp(λt) f(x) can be amplified: for M u_t = L u + M f, the norm of (λM - L)⁻¹M.

    The problem must be linear in λ. A forcing at the frequency ω has λ = -iω.

    The gain has first derivatives in λ and in every parameter. Under `jit` and `vmap`, one mesh is made for the last
    known parameters, with room to spare: `.error` tells how well it served, and the gain is NaN where it did not.

    Args:
        problem: the problem.
        lam: values of λ, of any shape.
        energy: what is measured, as `energy(x, p) -> C` for E = ∫ |C Y|² dx. For a problem from SymPy it may be a
            list of linear expressions in the unknowns. By default, the problem's own.
        tol: the relative error allowed in the gain, where rounding permits.

    Returns:
        A `Resolvent`, with `.gain` and `.error` of the shape of `lam`. For one λ it has the optimal `.forcing(x)` and
        its `.response(x)`.

    Example:
        >>> flow = je.models.channel(1000, alpha=1, beta=0)
        >>> je.resolvent(flow, -0.35j).gain                 # 69.2019
        >>> jax.grad(lambda r: je.resolvent(flow.with_params(reynolds=r), -0.35j).gain)(1000.0)
    """
    seen, lam, tol = systems_of(problem), as_lambda(lam), float(checked_tol(tol))
    if seen.last_known is None:
        raise ProblemError("State the problem outside jit and vmap, and call problem.with_params(...) inside them.")
    with eagerly():
        values = known(lam)
    lams = np.array([seen.last_known.structure.anchor]) if values is None else np.asarray(values).ravel()
    if not lam.size or not np.isfinite(lams).all():
        raise ProblemError("`lam` must hold at least one number, and no NaN or infinity.")
    function = operator.energy_of(problem, seen.last_known, energy, "resolvent")
    is_known = not (is_traced((seen.system, lam)) or _reads_traced_values(seen.last_known, function))
    with _planning(seen.last_known, function):
        plan = first_plan(seen.last_known, function, lams, tol, "resolvent")
        if is_known:
            return _known(plan, lam, tol)
    if seen.values is None or values is None:
        room = 4 if values is None or plan.system.structure.guessed else 2
        gain, error = _under_jit(plan, seen.system, jnp.ravel(lam), lams, tol, room)
    else:
        gain, error = _differentiable(plan, seen.system, jnp.ravel(lam), lams, tol)
    absence = "The optimal forcing and response have no derivatives. Compute them outside jit, vmap and grad."
    return Resolvent(lam, gain.reshape(lam.shape), error.reshape(lam.shape), None, absence)


def pseudospectra(
    problem: Problem,
    rectangle: Rectangle,
    shape: int | tuple[int, int],
    *,
    energy: EnergyLike = None,
    tol: float = 1e-3,
    progress: bool | None = None,
) -> Pseudospectra:
    """The gain of the resolvent on a grid. A change of the operator of norm ε can put an eigenvalue where it is 1/ε.

    Args:
        problem: the problem.
        rectangle, shape, progress: as for `evans_map`.
        energy, tol: as for `resolvent`.

    Returns:
        A `Pseudospectra`, with `.lams`, `.gains` and `.errors` of that shape.

    Example:
        >>> je.pseudospectra(je.models.channel(1000, 1, 0), je.Rectangle(-0.6 - 1j, 0.1), 40)
    """
    system, lams, tol = known_system(problem, "pseudospectra"), grid(rectangle, shape), float(checked_tol(tol))
    with eagerly(), np.errstate(all="ignore"), progress_bar(progress, "pseudospectra", lams.size, "λ") as bar:
        function = operator.energy_of(problem, system, energy, "pseudospectra")
        plan = first_plan(system, function, lams.ravel(), tol, "pseudospectra")
        found = _reported(gains.all_gains(plan, lams.ravel(), tol, bar, grid=True), lams.ravel(), tol)
    return Pseudospectra(lams, np.reshape(found.values, lams.shape), np.reshape(found.errors, lams.shape), problem)
