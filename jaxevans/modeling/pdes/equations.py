"""A PDE with its end states, as the profile solver takes it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
import sympy as sp
from jax import Array

from jaxevans.errors import ProblemError
from jaxevans.modeling.pdes.frame import SPEED, WAVENUMBER, Frame, steady
from jaxevans.modeling.pdes.reading import Pde, bound
from jaxevans.modeling.symbolic.assumptions import enforced
from jaxevans.modeling.symbolic.formula import LAM, Formula
from jaxevans.modeling.waves import failures
from jaxevans.modeling.waves.equations import Equations, Key, Sample
from jaxevans.problem.parameters import Params

FAR = sp.Symbol("<far>", positive=True)  # an x at which a formula has reached its limit

_JUMP_ERROR = 1e-10  # what may be left of a jump condition, relative to its terms
_PATH_STEP = 0.2  # of the trapezoidal rule in log(s/(1 - s)), where it is exact to rounding
_PATH_END = 45  # of that rule, beyond which its weights are below rounding
_STATE_ERROR = 1e-14  # the rounding of an end state, relative to its size
_REAL = 1e-6  # relative to a coefficient, an imaginary part that a tail rounded below 0 can leave


class PdeEquations(Equations):
    """`states` are formulas for the real unknowns at both ends. `speed` is the formula of a speed that is held."""

    caller, subject = "from_pde", "equation"

    def __init__(
        self, pde: Pde, frame: Frame, states: Sequence[Sequence[sp.Expr]], far: float, period: sp.Expr | None, p: Params
    ) -> None:
        self.jets, self.shown, self.conserved = frame.jets, frame.shown, frame.conserved
        self._frame, self._assumptions = frame, pde.assumptions
        self._states, self._period, self.periodic = Formula(tuple(map(tuple, states))), period, period is not None
        self._complex = {name for name in p if np.iscomplexobj(p[name])}
        self._far = {FAR.name: np.float64(far)}
        self.speed: sp.Expr | None = None

    def _values(self, xp: Any, keys: Sequence[Key], jet: Any, speed: Any, p: Params) -> dict[str, Any]:
        values = bound(xp, {name: value for name, value in p.items() if name[0] not in "_<"}) | {SPEED.name: speed}
        return values | {steady(key).name: jet[..., place] for place, key in enumerate(keys)}

    def _number(self, xp: Any, expr: sp.Expr | None, p: Params) -> Any:
        return xp.real(xp.asarray(Formula(((expr,),)).evaluate(xp, bound(xp, p))[0][0] + 0.0))

    def states(self, xp: Any, p: Params) -> Any:
        return xp.real(xp.asarray(self._states.evaluate(xp, bound(xp, p) | self._far))) + 0.0

    def held_speed(self, xp: Any, p: Params) -> Any:
        return self._number(xp, self.speed, p)

    def period(self, xp: Any, p: Params) -> Any:
        return self._number(xp, self._period, p)

    # Rounding leaves a tail on either side of 0, where a fractional power is complex but negligible.
    def residual(self, jet: Array, speed: Array, p: Params) -> Array:
        rows = self._frame.residuals.evaluate(jnp, self._values(jnp, self.jets.keys, jet, speed, p))[0]
        return jnp.stack([jnp.broadcast_to(jnp.real(row), len(jet)) for row in rows], axis=1)

    def sample(self, jet: np.ndarray, speed: float, p: Params) -> Sample:
        frame = self._frame
        rows, entries = frame.linearized.evaluate(np, self._values(np, self.jets.keys, jet, np.float64(speed), p))
        slopes = np.zeros((len(jet), *frame.shape))
        for place, entry in zip(frame.places, entries):
            slopes[:, *place] = np.real(entry)
        return Sample(np.stack([np.broadcast_to(np.real(row), len(jet)) for row in rows], axis=1), slopes)

    def require_real(self, jet: np.ndarray, speed: float, p: Params) -> None:
        _, entries = self._frame.linearized.evaluate(np, self._values(np, self.jets.keys, jet, np.float64(speed), p))
        if any(np.max(abs(np.imag(entry))) > _REAL * np.max(abs(entry)) for entry in entries):
            raise ProblemError(
                "The equations are not real on the wave: a root, a logarithm or a fractional power meets a negative "
                "value. Write Abs where that is meant."
            )

    def matrix(self, shown: Array, speed: Array, lam: Array, p: Params) -> list[list[Any]]:
        values = self._values(jnp, self.shown, shown, speed, p) | {LAM.name: lam, WAVENUMBER.name: p.get("wavenumber")}
        return self._frame.matrix.evaluate(jnp, values)

    def admitted(self, p: Params) -> Params:
        for name, value in p.items():
            if np.ndim(value) or (np.iscomplexobj(value) != (name in self._complex)):
                kind = "complex" if name in self._complex else "real"
                raise ProblemError(f"The parameter {name!r} must stay one {kind} number, as when the PDE was stated.")
        return enforced([entry for entry in self._assumptions if entry[0] in p], p)

    @property
    def ties_parameters(self) -> bool:
        return not self.periodic

    def require(self, p: Params) -> None:
        if self.periodic:
            if not 0 < (period := self.period(np, p)) < np.inf:
                raise ProblemError(f"The period must be positive and finite, but is {period:g}.")
            return
        failures.require_equilibria(self, p)
        self.shock_speed(p)

    def shock_speed(self, p: Params) -> float | None:
        """The speed that the conservation laws require of a front, if they do, after checking that they allow one.

        Across a front, the integral of a conservation law is the jump of its flux less the speed times that of its
        density, on any path. Along a straight and slow one, only first derivatives count.
        """
        states, rows = self.states(np, p), [row for row, _ in self.conserved]
        if not rows or failures.is_pulse(states):
            return None
        shares = scipy.special.expit(np.arange(-_PATH_END, _PATH_END, _PATH_STEP)[:, None] * np.array([-1, 1]))
        slopes, jets = self.at_rest(shares @ states, 0.0, p).slopes[:, :2, rows], self.jets
        jump, weights = (states[1] - states[0])[jets.unknown], _PATH_STEP * shares.prod(axis=1)
        terms = slopes * jump * (jets.order == np.array([[1], [0]]))[:, None]
        flux, density = np.einsum("p,plrj->lr", weights, terms)
        flux_size, density_size = np.einsum("p,plrj->lr", weights, abs(terms))
        # The states themselves are rounded, which counts in a weak shock.
        slack = _JUMP_ERROR + _STATE_ERROR * np.max(
            abs(states).max(axis=0)[jets.unknown][jump != 0] / abs(jump[jump != 0])
        )
        moving = abs(density) > slack * density_size
        speeds = np.where(abs(flux) > slack * flux_size, flux, 0.0)[moving] / density[moving]
        speed = float(self.held_speed(np, p)) if self.speed is not None else speeds[0] if moving.any() else 0.0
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


def on_points(formulas: Sequence[sp.Expr], variable: sp.Symbol, p: Params) -> Callable[[np.ndarray], np.ndarray]:
    """Formulas in x as a function from (points,) to complex (points, formulas)."""

    def evaluate(x: np.ndarray) -> np.ndarray:
        row = Formula((tuple(formulas),)).evaluate(np, bound(np, p) | {variable.name: x})[0]
        return np.stack([np.broadcast_to(entry, x.shape) for entry in row], axis=1).astype(complex)

    return evaluate
