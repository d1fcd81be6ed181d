"""A solution as a function of the parameters, which may be known, differentiated, or hidden by `jit` and `vmap`."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxevans.arrays import HostArray, Params, PyTree
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.profiles import persistence, states
from jaxevans.profiles.following import follow
from jaxevans.profiles.implicit import Found, Polynomials, differentiable, packed
from jaxevans.profiles.iterate import Solution
from jaxevans.profiles.mesh import Profile
from jaxevans.profiles.newton import rougher
from jaxevans.profiles.relay import relayed
from jaxevans.tracing import eagerly, host_callback, is_traced, known

_REMEMBERED = 8  # This many solutions are kept, since drivers and sweeps of the wavenumber ask for the same ones again.


def _numbers(p: Params) -> HostArray:
    return np.concatenate([[0], *map(np.ravel, jax.tree.leaves(p))])


class _Entry:
    """A solution with what is derived from it, each computed once."""

    def __init__(self, solution: Solution, rough: Profile | None = None) -> None:
        self.solution, self.numbers = solution, _numbers(solution.bvp.p)
        self.rough = rougher(solution)[0] if rough is None else rough
        self.found = packed(solution, self.rough)
        self.misfits: HostArray | None = None


class SolutionMap:
    """The map from parameters to the solution that is reached from `start`.

    Its compiled functions belong to it, and go when it does. `rough` replaces the start's own less accurate version.
    """

    def __init__(self, start: Solution, rough: Profile | None = None) -> None:
        self.start, self.equations, self.params = start, start.bvp.equations, start.bvp.p
        with np.errstate(all="ignore"):
            self._first = _Entry(start, rough)
        self._recent: list[_Entry] = []

    def __reduce__(self) -> tuple[type, tuple[Solution, Profile]]:
        return SolutionMap, (self.start, self._first.rough)

    def restarted(self, start: Solution, rough: Profile) -> "SolutionMap":
        """The map from another solution of the same family, which shares the code of the derivative."""
        other = SolutionMap(start, rough)
        other._differentiable = self._differentiable
        return other

    def _entry(self, p: Params, ask: Callable[..., PyTree] | None = None, hidden: bool = False) -> _Entry:
        """The solution at p. If p is `hidden` by `jit`, the mesh keeps to the size that traced code has room for."""
        numbers, capacity = _numbers(p), self.start.setting.capacity
        entries = [self._first, *(e for e in self._recent if not hidden or e.solution.setting.capacity == capacity)]
        for entry in entries:
            if np.array_equal(entry.numbers, numbers):
                return entry
        # A solution on the same line of parameters is on the same branch, so the result does not depend on history.
        last, first = entries[-1], self._first.numbers
        in_line = np.sum(numbers != first) == 1 and np.array_equal(last.numbers != first, numbers != first)
        nearer = abs(numbers - last.numbers).max() < abs(numbers - first).max()
        start = last.solution if in_line and nearer and last.solution.setting.capacity == capacity else self.start
        equations = self.equations if ask is None else self.equations.asking(ask)
        start = start.with_equations(equations).with_setting(limit=capacity if hidden else self.start.setting.limit)
        with np.errstate(all="ignore"):
            if (exact := states.as_given(equations, p)) is not None:
                equations.require(exact)
            solution = follow(start, p, self.params)
            if exact is None:
                equations.require(solution.bvp)
            entry = _Entry(solution)
        entry.solution = solution.with_equations(self.equations)
        self._recent = [*self._recent, entry][-_REMEMBERED:]
        return entry

    def _misfits(self, entry: _Entry, ask: Callable[..., PyTree] | None = None) -> HostArray:
        if entry.misfits is None:
            with np.errstate(all="ignore"):
                equations = self.equations if ask is None else self.equations.asking(ask)
                entry.misfits = persistence.misfits(entry.solution.with_equations(equations))
        return entry.misfits

    def _found_or_nan(self, p: Params, ask: Callable[..., PyTree] | None = None) -> Found:
        with contextlib.suppress(ProblemError, ConvergenceError):
            if np.isfinite(_numbers(p)).all():
                return self._entry(p, ask, hidden=True).found
        return self._first.found._replace(valid=np.float64(np.nan))

    def _misfits_or_none(self, p: Params, ask: Callable[..., PyTree] | None = None) -> HostArray:
        with contextlib.suppress(ProblemError, ConvergenceError):
            if np.isfinite(_numbers(p)).all():
                return self._misfits(self._entry(p, ask, hidden=True), ask)
        return persistence.no_misfits(p)

    def _on_host(self, function: Callable[..., PyTree], like: PyTree) -> Callable[[Params], PyTree]:
        if (part := self.equations.traced_part) is None:
            return jax.jit(lambda p: host_callback(function, like, p))
        return jax.jit(lambda p: relayed(function, like, p, *part))

    @functools.cached_property
    def _hidden(self) -> Callable[[Params], Found]:
        return self._on_host(self._found_or_nan, self._first.found)

    @functools.cached_property
    def _hidden_misfits(self) -> Callable[[Params], HostArray]:
        return self._on_host(self._misfits_or_none, persistence.no_misfits(self.params))

    @functools.cached_property
    def _differentiable(self) -> Callable[[Found, Params], tuple[Polynomials, Polynomials]]:
        equations, setting = self.equations, self.start.setting

        def both(found: Found, p: Params) -> tuple[Polynomials, ...]:
            pair = differentiable(equations, setting, found, p), found.rough
            return tuple(Polynomials(edges, found.valid * a, found.valid * c) for edges, a, c in pair)

        return jax.jit(both)

    def own(self, params: Params) -> Params:
        """Those of the parameters on which the solution depends."""
        return {name: params[name] for name in self.params}

    def solution(self, params: Params) -> Solution:
        """The solution at known parameters."""
        with eagerly():
            return self._entry(jax.device_get(self.own(params))).solution

    def __call__(self, params: Params) -> tuple[Polynomials, Polynomials]:
        """The solution, and a less accurate one. They are NaN if it is lost under `jit` or `vmap`."""
        p = self.own(params)
        stand_ins = self.equations.admitted(p)
        with eagerly():
            values = known(p)
            entry = None if values is None else self._entry(jax.device_get(values))
            table = self._misfits(entry) if entry and is_traced(p) else None
        if entry and not is_traced(p):
            return entry.found.fine, entry.found.rough
        p = {**p, **stand_ins}
        found = entry.found if entry else self._hidden(jax.lax.stop_gradient(p))
        return self._differentiable(found, persistence.guarded(self.equations, p, table, self._hidden_misfits))
