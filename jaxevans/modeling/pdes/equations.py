"""A PDE with its end states, as the profile solver takes it."""

from collections.abc import Callable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import scipy.special
import sympy as sp

from jaxevans.arrays import AnyArray, Array, HostArray, Params, Rows
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import ROUNDED_VALUE
from jaxevans.modeling.pdes.frame import SPEED, WAVENUMBER, Frame, steady
from jaxevans.modeling.pdes.reading import FREQUENCY, Pde, bound
from jaxevans.modeling.symbolic.assumptions import enforced
from jaxevans.modeling.symbolic.formula import LAM, Formula, X
from jaxevans.modeling.waves.linearization import Evolution
from jaxevans.profiles import mesh
from jaxevans.profiles.equations import Bvp, End, Key, Sample
from jaxevans.profiles.iterate import Solution
from jaxevans.profiles.states import is_pulse

FAR = sp.Symbol("<far>", positive=True)  # an x at which a formula has reached its limit

_JUMP_ERROR = 1e-10  # A jump condition holds if less than this is left of it, relative to its terms.
_PATH_STEP = 0.2  # With this step in log(s/(1 - s)), the trapezoidal rule is exact to rounding.
_PATH_END = 45  # Beyond this value of log(s/(1 - s)), the weights of that rule are below rounding.
# A tail that is rounded below 0 can leave a coefficient with an imaginary part of this relative size.
_REAL_COEFFICIENT = 1e-6


class PdeEquations(Evolution):
    """The equations of a wave. `states` are formulas for the real unknowns at both ends.

    `speed` and `frequency` are the formulas of those that are held.
    """

    caller, subject = "from_pde", "equation"
    speed: sp.Expr | None = None
    frequency: sp.Expr | None = None

    def __init__(
        self, pde: Pde, frame: Frame, states: Sequence[Sequence[sp.Expr]], far: float, period: sp.Expr | None = None
    ) -> None:
        self.jets, self.shown, self.conserved = frame.jets, frame.shown, frame.conserved
        self._frame, self._assumptions, self.is_complex = frame, pde.assumptions, any(pde.complex)
        self._states, self._period = Formula(tuple(map(tuple, states))), period
        self._complex = {name for name, value in pde.words.values.items() if np.iscomplexobj(value)}
        self._far = {FAR.name: np.float64(far)}
        self.rotation = pde.rotation if any(expr.has(FREQUENCY) for expr in pde.equations) else None
        if period is not None:
            self.ends, self.moves = (End.PERIODIC, End.PERIODIC), True

    @property
    def formulas(self) -> list[sp.Expr]:
        """All the formulas that the solution depends on."""
        own = (formula for formula in (self.speed, self.frequency, self._period) if formula is not None)
        return [*self._frame.residuals.entries[0], *self._states.entries[0], *self._states.entries[1], *own]

    def _values(
        self, xp: ModuleType, x: AnyArray, keys: Sequence[Key], jet: AnyArray, constants: AnyArray, p: Params
    ) -> dict[str, AnyArray]:
        values = bound(xp, {name: value for name, value in p.items() if name[0] not in "_<"})
        values |= {X.name: x, SPEED.name: constants[0], FREQUENCY.name: constants[1]}
        return values | {steady(key).name: jet[..., place] for place, key in enumerate(keys)}

    def _numbers(self, xp: ModuleType, formulas: Sequence[sp.Expr | None], p: Params) -> HostArray:
        row = tuple(sp.S.Zero if formula is None else formula for formula in formulas)
        return xp.real(xp.asarray(Formula((row,)).evaluate(xp, bound(xp, dict(p)))[0])) + 0.0

    def states(self, xp: ModuleType, p: Params) -> HostArray:
        return xp.real(xp.asarray(self._states.evaluate(xp, bound(xp, p) | self._far))) + 0.0

    def held_constants(self, xp: ModuleType, p: Params) -> HostArray:
        return self._numbers(xp, (self.speed, self.frequency), p)

    def domain(self, xp: ModuleType, p: Params) -> HostArray:
        return self._numbers(xp, (None, self._period), p)

    # Rounding leaves a tail on either side of 0, where a fractional power is complex but negligible.
    def residual(self, x: Array, jet: Array, constants: Array, p: Params) -> Array:
        rows = self._frame.residuals.evaluate(jnp, self._values(jnp, x, self.jets.keys, jet, constants, p))[0]
        return jnp.stack([jnp.broadcast_to(jnp.real(row), len(jet)) for row in rows], axis=1)

    def sample(self, x: HostArray, jet: HostArray, constants: HostArray, p: Params) -> Sample:
        frame = self._frame
        rows, entries = frame.linearized.evaluate(np, self._values(np, x, self.jets.keys, jet, constants, p))
        slopes = np.zeros((len(jet), *frame.shape))
        for place, entry in zip(frame.places, entries):
            slopes[:, *place] = np.real(entry)
        return Sample(np.stack([np.broadcast_to(np.real(row), len(jet)) for row in rows], axis=1), slopes)

    def require_real(self, solution: Solution) -> None:
        (x, jet), constants = mesh.flat_jet(self.jets, solution.profile), solution.profile.constants
        values = self._values(np, x, self.jets.keys, jet, constants, solution.bvp.p)
        entries = self._frame.linearized.evaluate(np, values)[1]
        if any(np.max(np.abs(np.imag(entry))) > _REAL_COEFFICIENT * np.max(np.abs(entry)) for entry in entries):
            raise ProblemError(
                "The equations are not real on the profile: a root, a logarithm or a fractional power meets a negative "
                "value. Write Abs where that is meant."
            )

    def matrix(self, x: Array, shown: Array, constants: Array, lam: Array, p: Params) -> Rows:
        values = self._values(jnp, x, self.shown, shown, constants, p)
        return self._frame.matrix.evaluate(jnp, values | {LAM.name: lam, WAVENUMBER.name: p.get("wavenumber")})

    @property
    def fields(self) -> tuple[tuple[float, ...], ...] | None:
        return self._frame.fields

    def admitted(self, p: Params) -> Params:
        for name, value in p.items():
            if np.ndim(value) or (np.iscomplexobj(value) != (name in self._complex)):
                kind = "complex" if name in self._complex else "real"
                raise ProblemError(f"The parameter {name!r} must stay one {kind} number, as when it was stated.")
        return enforced([entry for entry in self._assumptions if entry[0] in p], dict(p))

    def require(self, bvp: Bvp) -> None:
        """Raises if the conservation laws allow no such front, or if a train's period makes no sense."""
        if not self.periodic:
            self.shock_speed(bvp)
        elif not 0 < (period := self.domain(np, bvp.p)[1]) < np.inf:
            raise ProblemError(f"The period must be positive and finite, but is {period:g}.")

    def shock_speed(self, bvp: Bvp) -> float | None:
        """The speed that the conservation laws require of a front, if they do, after checking that they allow one.

        Across a front, the integral of a conservation law is the jump of its flux less the speed times that of its
        density, on any path. Along a straight and slow one, only first derivatives count.
        """
        states, rows = bvp.states, [row for row, _ in self.conserved]
        if not rows or is_pulse(states):
            return None
        shares = scipy.special.expit(np.arange(-_PATH_END, _PATH_END, _PATH_STEP)[:, None] * np.array([-1, 1]))
        slopes, jets = bvp.at_rest(shares @ states, 0.0).slopes[:, :2, rows], self.jets
        jump, weights = (states[1] - states[0])[jets.unknown], _PATH_STEP * shares.prod(axis=1)
        terms = slopes * jump * (jets.order == np.array([[1], [0]]))[:, None]
        flux, density = np.einsum("p,plrj->lr", weights, terms)
        flux_size, density_size = np.einsum("p,plrj->lr", weights, abs(terms))
        # The states themselves are rounded, which counts in a weak shock.
        slack = _JUMP_ERROR + ROUNDED_VALUE * np.max(
            abs(states).max(axis=0)[jets.unknown][jump != 0] / abs(jump[jump != 0])
        )
        moving = abs(density) > slack * density_size
        speeds = np.where(abs(flux) > slack * flux_size, flux, 0.0)[moving] / density[moving]
        speed = self.held_constants(np, bvp.p)[0] if self.speed is not None else speeds[0] if moving.any() else 0.0
        if not (abs(flux - speed * density) <= slack * (flux_size + abs(speed) * density_size)).all():
            needed = (
                f"the speed {' and '.join(f'{value:.12g}' for value in speeds)}" if moving.any() else "equal fluxes"
            )
            held = f", but the speed is fixed at {speed:.12g}" if self.speed is not None else ""
            equal = ", and equal fluxes" if moving.any() and not moving.all() else ""
            raise ProblemError(
                f"No shock joins {states[0]} to {states[1]}: the Rankine–Hugoniot conditions ask for {needed}{equal}"
                f"{held}. Give the states to full precision, and as formulas if they depend on the parameters."
            )
        return float(speed) if moving.any() else None


def on_points(formulas: Sequence[sp.Expr], variable: sp.Symbol, p: Params) -> Callable[[HostArray], HostArray]:
    """Formulas in x as a function from (points,) to complex (points, formulas)."""

    def evaluate(x: HostArray) -> HostArray:
        row = Formula((tuple(formulas),)).evaluate(np, bound(np, p) | {variable.name: x})[0]
        return np.stack([np.broadcast_to(entry, x.shape) for entry in row], axis=1).astype(complex)

    return evaluate
