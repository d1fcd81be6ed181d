"""A wave at one set of parameters, from which those at all others are reached, and the problem that it states."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.modeling.coupling import periodic
from jaxevans.modeling.waves import failures, mesh, persistence
from jaxevans.modeling.waves.equations import Equations, Sample, balancing_rate, growth_rates, symbol
from jaxevans.modeling.waves.implicit import Found, coefficients, differentiable, packed
from jaxevans.modeling.waves.profile import WaveProfile
from jaxevans.modeling.waves.relay import relayed
from jaxevans.modeling.waves.solver import Iterate, Outcome, Status, follow
from jaxevans.problem import LEFT, RIGHT, Decay, Problem
from jaxevans.problem.parameters import Params
from jaxevans.problem.system import ROUGH, Stretches
from jaxevans.tracing import eagerly, host_callback, is_traced, known

_EDGES, _COEFFICIENTS, _SPEED = "_wave_edges", "_wave_coefficients", "_wave_speed"
_REMEMBERED = 8  # waves, since a driver asks for the same ones again, as does a sweep of the wavenumber
_NO_RATE = 1e-3  # relative to the wave's scale of λ, a rate too small to set the anchor
_WAVENUMBERS = np.geomspace(1e-2, 1e2, 100)  # at which the essential spectrum is sampled, in units of the wave's length
_STILL_RISING = 1.05  # a growth that gains this factor at the last wavenumber has no bound
_CLEARANCE = 10  # the anchor over the greatest growth


def _changed(old: Params, new: Params) -> list[int]:
    """The places of the numbers that differ."""
    a, b = (np.concatenate([[0], *map(np.ravel, jax.tree.leaves(p))]) for p in (old, new))
    return np.flatnonzero(a != b).tolist()


class Branch:
    """As a function it is the problem's matrix. `params` are those on which the wave depends."""

    def __init__(self, equations: Equations, start: Outcome, params: Params) -> None:
        self.equations, self.start, self.params = equations, start, params
        self._first = packed(equations, start, params)
        self._recent = [(params, start, self._first)]

    def __getstate__(self) -> dict[str, Any]:
        compiled = "_hidden", "_differentiable", "_persisting"
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def _solved(self, equations: Equations, p: Params) -> Found:
        recent = [(self.params, self.start, self._first), *self._recent]
        for seen, _, found in recent:
            if not _changed(seen, p):
                return found
        # A wave on the same line of parameters is on the same branch, so the result does not depend on history.
        (old, start, _), line = recent[-1], _changed(self.params, p)
        if len(line) > 1 or _changed(self.params, old) != line or not self._is_nearer(old, p):
            old, start = self.params, self.start
        with np.errstate(all="ignore"):
            equations.require(p)
            outcome = follow(equations, start, old, p)
            if outcome.status != Status.FOUND:
                raise failures.lost(equations, outcome, self.params, old, p)
            found = packed(equations, outcome, p)
        self._recent = [*self._recent, (p, outcome, found)][-_REMEMBERED:]
        return found

    def _is_nearer(self, old: Params, new: Params) -> bool:
        a, b, c = (np.concatenate(list(map(np.ravel, jax.tree.leaves(p)))) for p in (self.params, old, new))
        return bool(abs(c - b).max() < abs(c - a).max())

    def _solved_or_nan(self, p: Params, ask: Callable[..., Any] | None = None) -> Found:
        with contextlib.suppress(ProblemError, ConvergenceError):
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(p)):
                return self._solved(self.equations if ask is None else self.equations.asking(ask), p)
        return self._first._replace(valid=np.float64(np.nan))

    # The compiled functions belong to this object, and go when it does.
    @functools.cached_property
    def _hidden(self) -> Callable[[Params], Found]:
        """The wave at parameters whose values `jit` or `vmap` hides."""
        if (part := self.equations.traced_part) is None:
            return jax.jit(lambda p: host_callback(self._solved_or_nan, self._first, p))
        return jax.jit(lambda p: relayed(self._solved_or_nan, self._first, p, *part))

    @functools.cached_property
    def _differentiable(self) -> Callable[[Found, Params], Params]:
        def entries(found: Found, p: Params) -> Params:
            wave = differentiable(self.equations, self.start.setting, found, p)
            return self._entries(jnp, found._replace(wave=wave), p)

        return jax.jit(entries)

    @functools.cached_property
    def _persisting(self) -> Callable[[Params], Params]:
        return persistence.guard(self.equations)

    def _entries(self, xp: Any, found: Found, p: Params) -> Params:
        exact = coefficients(xp, self.equations, found.wave, p), found.wave.speed
        fine, rough = ({_COEFFICIENTS: found.valid * a, _SPEED: found.valid * c} for a, c in (exact, found.rough))
        return {_EDGES: found.wave.edges, **fine, ROUGH: rough}

    def prepare(self, params: Params) -> Params:
        p = {name: params[name] for name in self.params}
        guarded = self.equations.admitted(p)
        with eagerly():
            values = known(p)
            found = None if values is None else self._solved(self.equations, jax.device_get(values))
        if found is not None and not is_traced(p):
            return self._entries(np, found, jax.device_get(p))
        if self.equations.ties_parameters and values is not None:
            persistence.require_persistence(self.equations, p, jax.device_get(values))
        p = p | guarded
        if self.equations.ties_parameters and values is None:
            p = self._persisting(p)
        return self._differentiable(self._hidden(jax.lax.stop_gradient(p)) if found is None else found, p)

    def __call__(self, x: Array, lam: Array, p: Params) -> list[list[Any]]:
        if not self.equations.periodic:
            return self.equations.matrix(mesh.evaluate(p[_EDGES], p[_COEFFICIENTS], x), p[_SPEED], lam, p)
        stretch = p[_EDGES][-1] / self.start.wave.edges[-1]
        shown = mesh.evaluate(p[_EDGES], p[_COEFFICIENTS], stretch * x, periodic=True)
        rows = self.equations.matrix(shown, p[_SPEED], lam, p)
        return [[0 if isinstance(entry, int) and not entry else stretch * entry for entry in row] for row in rows]

    def position(self, p: Params) -> Stretches | None:
        """The interval of a wave train stays its first period, onto which any other is stretched."""
        slope = np.asarray(p[_EDGES])[-1:] / self.start.wave.edges[-1]
        return Stretches(np.zeros(1), slope, np.zeros(0)) if self.equations.periodic else None

    def limit(self, side: int, lam: Array, p: Params) -> list[list[Any]]:
        return self.equations.matrix(p[_COEFFICIENTS][0 if side == LEFT else -1, 0], p[_SPEED], lam, p)

    def profile(self, p: Params) -> WaveProfile:
        values = jnp.asarray(p[_COEFFICIENTS][..., : len(self.equations.jets.orders)])
        return WaveProfile(jnp.asarray(p[_EDGES]), values, jnp.asarray(p[_SPEED]), self.equations.periodic)

    def problem(self, params: Params, interval: tuple[float, float], anchor: complex | None) -> Problem:
        with np.errstate(all="ignore"):
            anchor = self._anchor() if anchor is None else anchor
        if self.equations.periodic:
            own, cell = {name: params[name] for name in params if name != "phase"}, (0.0, self.start.wave.edges[-1])
            return periodic(self, cell, own, params.get("phase", 0.0), anchor=anchor, prepare=self.prepare)
        left, right = (Decay(functools.partial(self.limit, side)) for side in (LEFT, RIGHT))
        return Problem(self, interval, left, right, params, anchor, prepare=self.prepare)

    def _anchor(self) -> float:
        """A λ of the wave's own scale, well to the right of the essential spectrum."""
        equations, jets, p, speed = self.equations, self.equations.jets, self.params, self.start.wave.speed
        now = Iterate(equations, self.start, p)
        u = np.concatenate([now.u.reshape(-1, now.u.shape[2]), *([] if equations.periodic else [now.states])])
        steepest = abs(now.jet[:, :, jets.order == 1] / now.slopes.units[:, None, jets.order == 1].max(axis=0))
        core = equations.at_rest(u[steepest.max(axis=2).argmax()][None], speed, p)
        scale = balancing_rate(jets, core, now.sizes, now.length)

        def rates(sample: Sample, wavenumbers: Any) -> np.ndarray:
            symbols = np.concatenate([symbol(jets, sample, 1j * k / now.length) for k in wavenumbers])
            return np.nan_to_num(growth_rates(symbols, scale)).reshape(len(wavenumbers), -1)

        # Conservation laws have no rate of their own at wavenumber 0.
        rate = abs(rates(equations.at_rest(u, speed, p), [0])).max()
        rate = rate if rate > _NO_RATE * scale else scale
        if not equations.periodic:
            wavenumbers = np.append(0, _WAVENUMBERS)
            growth = rates(equations.at_rest(now.states, speed, p), wavenumbers).real.max(axis=1)
            if growth[-1] < _STILL_RISING * max(
                growth[-2], rate
            ):  # else the PDE is ill-posed, and no λ is to the right of all
                rate = max(rate, _CLEARANCE * growth.max())
        return float(f"{rate:.2g}")
