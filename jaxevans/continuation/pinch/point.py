"""The absolute frequency and wavenumber of a parallel flow."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, HostArray, PyTree, Scalar
from jaxevans.continuation.arguments import one_guess, parameter_names
from jaxevans.continuation.pinch.briggs import spatial_branches
from jaxevans.continuation.pinch.frequency import Frequency
from jaxevans.continuation.pinch.saddle import Saddle, first_point, growth_at, nearest_saddle, polished, to_neutral
from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError, warn
from jaxevans.problem import Problem
from jaxevans.problem.statement import require_names, system_of, with_leaves
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.spectrum.growth import Growth, GrowthRule, growth_rule, rule_value
from jaxevans.spectrum.refine import refine
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import eagerly, is_traced, known, untraced

# Four values on this circle, relative to the scale of k, give dω/dk to the fourth power of its radius.
_SLOPE_CIRCLE = 3e-4 * 1j ** np.arange(4)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PinchPoint(Printable):
    """The result of `pinch_point`. The first five fields are differentiable in the problem's parameters.

    Attributes:
        eigenvalue: λ at the saddle.
        wavenumber: the complex k there.
        frequency: λ again, or with `phase_speed` the frequency kλ.
        growth: that of the frequency. If the saddle pinches, it is the growth seen at a fixed place.
        threshold: the value of the parameter `neutral` at which that is 0, or None if none was named.
        error: an estimate from above of the error of λ.
        errors: the same for the frequency, the wavenumber and any threshold.
        pinched: whether Briggs's condition holds, or None if a spatial branch was lost before its side was known.
        branches: the two spatial branches, as arrays of k that start at the saddle. The first ends higher.
        names: of the wavenumber, and of any neutral parameter.
    """

    eigenvalue: Scalar
    wavenumber: Scalar
    frequency: Scalar
    growth: Scalar
    threshold: Scalar | None
    error: float
    errors: HostArray
    pinched: bool | None
    branches: tuple[HostArray, ...]
    names: tuple[str, ...]

    def _verdict(self) -> str:
        if self.pinched is None:
            return "A spatial branch was lost as it neared the real axis, so Briggs's condition is not settled."
        if not self.pinched:
            return "Both spatial branches go to one side of the real axis, so this saddle says nothing of the flow."
        if self.threshold is not None:
            return "The saddle is neutral here, at the edge of absolute instability."
        if np.real(self.growth) > self.errors[0]:
            return f"Its growth is {self.growth:.6g}, so the flow is absolutely unstable."
        return f"Its growth is {self.growth:.6g}, so this mode is at most convectively unstable."

    def _table(self) -> Table:
        rows = [("λ", self.eigenvalue, self.error)]
        rows += [("frequency", self.frequency, self.errors[0])] if self.frequency != self.eigenvalue else []
        rows += zip(self.names, (self.wavenumber, self.threshold), self.errors[1:])  # type: ignore[arg-type]
        title = {True: "A pinch point", False: "A saddle point that does not pinch", None: "A saddle point"}
        cells = [[name, format_complex(value, error), f"{error:.1e}"] for name, value, error in rows]
        return Table(title[self.pinched], ["", "value", "error"], cells, [self._verdict()])


def prepared(
    problem: Problem, wavenumber: str, varied: Sequence[str], growth: GrowthRule | None, phase_speed: bool, tol: float
) -> tuple[Frequency, Growth]:
    """The checked arguments of a driver, for a problem whose parameters are known."""
    if not isinstance(wavenumber, str):
        raise ProblemError(f"`wavenumber` must name a parameter, out of {list(problem.params)}, not {wavenumber!r}.")
    require_names(problem, [wavenumber])
    k = problem.params[wavenumber]
    if not isinstance(k, float | complex) or wavenumber in varied:
        raise ProblemError(f"The wavenumber {wavenumber!r} must be one real or complex number, and is not varied.")
    if phase_speed and not k:
        raise ProblemError(f"A phase speed gives no frequency at {wavenumber} = 0. Start at another wavenumber.")
    params = problem.params | {wavenumber: np.float64(k.real)}
    rule = Growth(_rule(problem, growth, phase_speed), params)
    if len({float(rule.at({wavenumber: np.float64(x)}).linearized(1 + 2j)[0]) for x in (1, -2)}) > 1:
        warn(
            f"The growth depends on {wavenumber}, so λ is not the frequency, and a saddle of λ does not decide "
            "absolute instability. If λ is a phase speed, pass phase_speed=True and no `growth`."
        )
    return Frequency(problem, [wavenumber, *varied], phase_speed, float(checked_tol(tol))), rule


def _rule(problem: Problem, growth: GrowthRule | None, phase_speed: bool) -> GrowthRule:
    return "imag" if phase_speed and growth is None else growth_rule(problem, growth)


def _derivative_order(tree: PyTree) -> int:
    """How many derivatives the caller is taking. Each one calls the rule of a probe once more."""
    calls: list[None] = []

    @jax.custom_jvp
    def probe(leaves: list[Array]) -> Array:
        return jnp.zeros(())

    @probe.defjvp
    def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Array, Array]:
        calls.append(None)
        return probe(*primals), jnp.zeros(())

    probe([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)])
    return len(calls)


def _with_derivatives(problem: Problem, mode: Frequency, saddle: Saddle, growth: GrowthRule) -> list[Array]:
    """The entries of z as functions of the traced parameters.

    They come from Newton's method with the Jacobian that is known, where each step makes one more derivative exact.
    The slope dω/dk is taken from a circle, so that a first derivative needs only first derivatives of `refine`.
    """
    z0, found = saddle.z, saddle.expansion
    offsets, mesh = _SLOPE_CIRCLE * max(mode.scale[1], abs(z0[1])), mode.d.mesh(np.array([mode.eigenvalue(z0)]))
    z, inverse = list(z0), np.linalg.inv(saddle.jacobian)

    def on_circle(h: complex) -> Array:
        guess = (z0[0] + found.bends[0] * h**2 / 2) / mode.factor(z0[1] + h)
        there = problem.with_params(**mode.params([z[0], z[1] + h, *z[2:]]))
        return mode.factor(z[1] + h) * refine(there, guess, mesh=mesh).value

    for _ in range(_derivative_order(system_of(problem))):
        values = jnp.stack([on_circle(h) for h in offsets])
        pair = jnp.stack([z[0] - values.mean(), (values / offsets).mean()])
        params = problem.params | mode.params([z[0], mode.origin[1].real, *z[2:]])
        residual = jnp.concatenate([pair.real, pair.imag, jnp.array([rule_value(growth, z[0], params) for _ in z[2:]])])
        change = inverse @ (jax.lax.stop_gradient(residual) - residual)
        z = [a + b for a, b in zip(z, [change[0] + 1j * change[1], change[2] + 1j * change[3], *change[4:]])]
    return z


def pinch_point(
    problem: Problem,
    guess: complex,
    wavenumber: str,
    *,
    growth: GrowthRule | None = None,
    neutral: str | None = None,
    phase_speed: bool = False,
    tol: float = DEFAULT_TOL,
) -> PinchPoint:
    """The saddle point dλ/dk = 0 to which a mode leads, and whether it meets Briggs's condition.

    A flow is absolutely unstable if a saddle that pinches grows. The result can be differentiated with `grad` or
    `jacfwd`, but the search runs in Python, so not under `jit` or `vmap`.

    Args:
        problem: a parallel flow with modes exp(ikx), holomorphic in k, whose eigenvalue is their complex frequency.
        guess: a λ near the eigenvalue of a mode, at the problem's own parameters.
        wavenumber: the name of the parameter k. It moves into the complex plane from its value, which may be complex.
        growth: the real function of λ that is positive where a mode grows. By default the problem's own.
        neutral: the name of a real parameter, which then moves to where the saddle's growth is 0.
        phase_speed: whether λ is the c of modes exp(ik(x - ct)). The saddle and the growth are then those of ω = kc.
        tol: the error allowed in λ, as for `eigenvalues`.

    Returns:
        A `PinchPoint`, with `.eigenvalue`, `.wavenumber`, `.growth`, `.error`, `.pinched` and `.threshold`.

    Raises:
        ConvergenceError: if the guess is near no eigenvalue, or the saddle is not in the region where D is defined.

    Example:
        >>> def matrix(y, lam, p):          # u_t + V u_x = u_xx + u_yy + 2u, between walls
        ...     return [[0, 1], [lam + 1j * p["k"] * p["V"] + p["k"] ** 2 - 2, 0]]
        >>> flow = je.Problem(matrix, (0, jnp.pi), je.Wall([[1, 0]]), je.Wall([[1, 0]]), {"k": 0.1, "V": 1})
        >>> je.pinch_point(flow, 1.0, "k").eigenvalue                   # 1 - V²/4
        >>> je.pinch_point(flow, 1.0, "k", neutral="V").threshold       # 2
    """
    system = system_of(problem)
    if known(system) is None:
        raise ProblemError(
            "`pinch_point` searches in Python, so it cannot run under jit or vmap. Use grad or jacfwd, and a loop."
        )
    traced = {name: value for name, value in problem.params.items() if is_traced(value)}
    values, lam = with_leaves(problem, jax.tree.map(lambda a: np.asarray(a)[()], known(traced)), None), one_guess(guess)
    varied = () if neutral is None else parameter_names(values, neutral, "neutral")
    if len(varied) > 1:
        raise ProblemError(f"`neutral` names one parameter, not {neutral!r}. For two, see je.pinch_curve.")
    # Functions that close over traced values keep them, and those can be read only within the caller's trace.
    with eagerly() if is_traced(system_of(values)) else untraced(), np.errstate(all="ignore"):
        mode, rule = prepared(values, wavenumber, varied, growth, phase_speed, tol)
        start = first_point(mode, lam)
        z = nearest_saddle(mode, rule, start)
        z = to_neutral(mode, rule, z, np.array([[-np.inf], [np.inf]])) if varied else z
        saddle = polished(mode, z, rule if varied else None)
        branches, pinched = spatial_branches(mode, rule, saddle.z, saddle.expansion.bends[0], start[0])
        value: Scalar = growth_at(mode, rule, saddle.z)[0]
    entries: list[PyTree] = list(saddle.z)
    if is_traced(system):
        entries = _with_derivatives(problem, mode, saddle, own := _rule(problem, growth, phase_speed))
        value = rule_value(own, entries[0], problem.params | mode.params([0, start[1].real, *entries[2:]]))
    (omega, k), (omega0, k0), errors = entries[:2], saddle.z[:2], saddle.errors
    error = float((errors[0] + phase_speed * abs(omega0 / k0) * errors[1]) / abs(k0) if phase_speed else errors[0])
    if errors[0] / abs(mode.factor(k0)) > mode.d.tolerance.allowed(mode.eigenvalue(saddle.z)):
        warn(f"tol = {tol:g} could not be met: the error of λ is {error:.1e}.")
    threshold, paths = entries[2].real if varied else None, tuple(branch.wavenumbers for branch in branches)
    result = PinchPoint(omega / mode.factor(k), k, omega, value, threshold, error, errors, pinched, paths, mode.names)
    if pinched is None:
        warn(result._verdict())
    return result
