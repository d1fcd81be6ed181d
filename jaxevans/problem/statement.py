"""The `Problem` class."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.display import Printable, Table, format_complex
from jaxevans.errors import ProblemError
from jaxevans.problem import checks
from jaxevans.problem.conditions import Decay, Interface, Wall
from jaxevans.problem.system import SIDES, Form, System
from jaxevans.tracing import eagerly, is_traced, known, require_x64


@dataclasses.dataclass(frozen=True)
class _Static:
    form: Form
    # The last known values. They guide the choice of a mesh while the parameters are traced, and decide nothing else.
    guide: System | None = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class Problem(Printable):
    """The eigenvalue problem `Y' = A(x; λ, p) Y` with a condition at each end.

    An immutable pytree whose leaves are the parameters.

    Args:
        matrix: `matrix(x, lam, p)` for scalar x and λ: an (n, n) array or nested lists, written with `jax.numpy`
            and holomorphic in λ.
        interval: `(a, b)`. Either end may be infinite.
        left, right: a `Decay` or a `Wall`.
        params: a dict of numbers or arrays, which the functions receive as `p`.
        anchor: a λ off the essential spectrum. It fixes how many modes decay at each end, and D's normalization.
        interfaces: the `Interface`s, where A or Y jumps.
        prepare: `prepare(params)` returns a dict of further entries for `p`. It runs once for each set of
            parameters, so costly work such as a base flow belongs here. Derivatives go through it.

    Example:
        >>> def matrix(x, lam, p):
        ...     return [[0, 1], [-p["depth"] / jnp.cosh(x) ** 2 - lam, 0]]
        >>> well = je.Problem(matrix, (-jnp.inf, jnp.inf), je.Decay(), je.Decay(), {"depth": 20}, anchor=-2)
    """

    _static: _Static
    _params: dict[str, Any]
    _cached: System | None

    def __init__(
        self,
        matrix: Callable[..., Any],
        interval: tuple[float, float],
        left: Decay | Wall,
        right: Decay | Wall,
        params: Mapping[str, Any] | None = None,
        anchor: complex = 1.0,
        interfaces: Sequence[Interface] = (),
        *,
        prepare: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
    ) -> None:
        require_x64()
        if not callable(matrix):
            raise ProblemError("`matrix` must be a function matrix(x, lam, p) that returns A.")
        if params is not None and not isinstance(params, Mapping):
            raise ProblemError("`params` must be a dict of names and values, such as {'depth': 20.0}.")
        if is_traced((interval, anchor)):
            raise ProblemError(
                "`interval` and `anchor` must be fixed numbers. To vary a length, rescale x in the matrix."
            )
        span = _interval(interval)
        form = Form(matrix, span, _ends(left, right, span), complex(anchor), _interfaces(interfaces, span), prepare)
        values = {name: _parameter(name, value) for name, value in (params or {}).items()}
        self._set(_Static(form, None), values)
        self._check()

    def _set(self, static: _Static, params: dict[str, Any], cached: System | None = None) -> None:
        vars(self).update(_static=static, _params=dict(sorted(params.items())), _cached=cached)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Problem is immutable. Use problem.with_params(...), or state a new one.")

    def _check(self) -> None:
        form, guide = self._static.form, None
        with eagerly():
            values = known(self._params)
            system = _prepared(form, self._params if values is None else values)
            if not form.n:
                form = checks.with_dimensions(system)
            try:
                if values is not None:
                    form = checks.with_split(System(form, system.p))
                    guide = System(form, system.p)
            except jax.errors.TracerArrayConversionError:
                pass  # the user's functions close over traced values, so shapes are all that can be checked
        if form.k < 0:
            raise ProblemError(
                "The number of decaying modes cannot be found from traced values. State the problem outside the "
                "transformation, with all that varies in `params`, and call problem.with_params(...) inside it."
            )
        self._set(_Static(form, guide), self._params, None if is_traced(self._params) else guide)

    @property
    def params(self) -> dict[str, Any]:
        """A copy of the parameters."""
        return dict(self._params)

    @property
    def interval(self) -> tuple[float, float]:
        """`(a, b)`."""
        return self._form.interval

    def with_params(self, **changes: Any) -> "Problem":
        """The same problem at other values of the parameters, which may be traced. Nothing recompiles.

        Example:
            >>> je.models.ekman().with_params(reynolds=150)
        """
        self._require_names(changes)
        changed = self._replacing({name: _parameter(name, value) for name, value in changes.items()})
        if not is_traced(changed._params):
            changed._check()
        return changed

    def _replacing(self, changes: Mapping[str, Any]) -> "Problem":
        """`with_params` with no conversion and no checks, for inner loops."""
        new = object.__new__(Problem)
        new._set(self._static, {**self._params, **changes})
        return new

    def _showing(self, components: int) -> "Problem":
        """The same problem, with eigenfunctions that report only the leading components of Y."""
        form, guide = dataclasses.replace(self._form, shown=components), self._static.guide
        new = object.__new__(Problem)
        new._set(_Static(form, guide and System(form, guide.p)), self._params)
        return new

    def _require_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._params:
                close = difflib.get_close_matches(str(name), self._params, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ProblemError(f"Unknown parameter {name!r}: this problem has {list(self._params)}.{hint}")

    @property
    def _form(self) -> Form:
        return self._static.form

    @property
    def _system(self) -> System:
        """What the solvers read. Traced if the parameters are."""
        if self._cached is not None:
            return self._cached
        system = _prepared(self._form, self._params)
        if not is_traced(system):
            vars(self)["_cached"] = system
        return system

    def _known_system(self) -> System | None:
        """The system without derivatives, or None under `jit` and `vmap` over the parameters."""
        if self._static.guide is None and is_traced(self._params):
            return None
        with eagerly():
            values = known(self._params)
            if values is None or self._static.guide is None:
                return None
            return self._system if values is self._params else _prepared(self._form, values)

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], _Static]:
        return (self._params,), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[dict[str, Any]]) -> "Problem":
        new = object.__new__(cls)
        new._set(static, children[0])
        return new

    def _table(self) -> Table:
        form = self._form
        ends = " and ".join(type(end).__name__ for end in form.ends)
        title = f"Problem of order {form.n} on [{form.interval[0]:g}, {form.interval[1]:g}], with {ends}"
        return Table(title, ["parameter", "value"], [[name, _brief(value)] for name, value in self._params.items()])


def require_problem(problem: Any) -> None:
    require_x64()
    if not isinstance(problem, Problem):
        hint = " Call it first, as in je.models.ekman()." if callable(problem) else ""
        raise ProblemError(f"The first argument must be a Problem, not a {type(problem).__name__}.{hint}")


def known_system(problem: Problem, caller: str) -> System:
    """The entry check of a driver, which runs in Python and needs values."""
    require_problem(problem)
    system = None if is_traced(problem) else problem._known_system()
    if system is None:
        raise ProblemError(
            f"`{caller}` runs in Python and cannot be traced. Call it outside jit, vmap and grad, and use "
            "`refine` on its result inside them."
        )
    return system


def _prepared(form: Form, params: dict[str, Any]) -> System:
    return System(form, {**params, **(form.prepare(dict(params)) if form.prepare else {})})


def _brief(value: Any) -> str:
    if np.ndim(value):
        return f"array of shape {np.shape(value)}"
    return format_complex(value) if np.iscomplexobj(value) else f"{value:.12g}"


def _parameter(name: str, value: Any) -> Any:
    """One strong dtype for all reals and one for complex numbers, so that 140 and 140.5 share compiled code."""
    if is_traced(value):
        value = jnp.asarray(value)
        return jax.lax.convert_element_type(value, np.complex128 if jnp.iscomplexobj(value) else np.float64)
    try:
        if isinstance(value, str) or value is None:
            raise TypeError
        array = np.array(value, dtype=complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The parameter {name!r} must be a number or an array of numbers, not {value!r}.") from error
    if not np.isfinite(array).all():
        raise ProblemError(f"The parameter {name!r} holds NaN or infinity.")
    array.flags.writeable = False
    return array[()]


def _interval(interval: Any) -> tuple[float, float]:
    try:
        a, b = map(float, interval)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`interval` must be two real numbers (a, b), not {interval!r}.") from error
    if not a < b:
        raise ProblemError(f"The interval ({a:g}, {b:g}) is reversed or empty. Give it as (a, b) with a < b.")
    return a, b


def _ends(left: Any, right: Any, interval: tuple[float, float]) -> tuple[Decay | Wall, Decay | Wall]:
    for name, end, x in zip(SIDES, (left, right), interval):
        if not isinstance(end, Decay | Wall):
            raise ProblemError(f"`{name}` must be je.Decay() or je.Wall(rows), not {end!r}.")
        if isinstance(end, Wall) and math.isinf(x):
            raise ProblemError(f"A Wall cannot stand at the infinite {name} end. Use Decay(), or a finite interval.")
    return left, right


def _interfaces(interfaces: Any, interval: tuple[float, float]) -> tuple[Interface, ...]:
    faces = [interfaces] if isinstance(interfaces, Interface) else list(interfaces)
    for face in faces:
        if not isinstance(face, Interface):
            raise ProblemError(f"`interfaces` must hold je.Interface(at, transfer) objects, not {face!r}.")
        if not interval[0] < face.at < interval[1]:
            raise ProblemError(f"The interface at x = {face.at:g} must lie strictly inside the interval {interval}.")
    if len({face.at for face in faces}) < len(faces):
        raise ProblemError("Two interfaces stand at the same point. Multiply their transfer matrices into one.")
    return tuple(sorted(faces, key=lambda face: face.at))
