"""The `Problem` class."""

import contextlib
import dataclasses
import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxevans.arrays import Array
from jaxevans.display import Printable, Table
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import anchors, apparent, checks, coefficients
from jaxevans.problem.anchors import DEFAULT_ANCHOR
from jaxevans.problem.conditions import End, Interface, Outgoing, Regular, Wall
from jaxevans.problem.outgoing import restatement as outgoing
from jaxevans.problem.parameters import Params, as_parameter, brief, unwrapped, with_fewest_integers
from jaxevans.problem.prepared import Prepared, with_closure
from jaxevans.problem.program import Kernels
from jaxevans.problem.restating import Statement, WithCoefficients, own_prepare, with_own_prepare
from jaxevans.problem.singular import restatement as singular
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import SIDES, Structure, System
from jaxevans.tracing import eagerly, is_traced, known, require_x64, standing_in

GrowthRule = Callable[..., Any] | str
Energy = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class _Static:
    structure: Structure
    # The last known values. They guide the choice of a mesh while the parameters are traced, and decide nothing else.
    last_known: System | None = dataclasses.field(compare=False)
    closure: tuple[Any, ...] = dataclasses.field(compare=False)  # the traced values that the functions close over
    kernels: Kernels = dataclasses.field(compare=False)  # held so that they live as long as the problem
    growth: GrowthRule | None = None
    energy: Energy | None = None
    free_anchor: bool = False  # whether the user left the anchor to be chosen


@jax.tree_util.register_pytree_node_class
class Problem(Printable):
    """The eigenvalue problem `Y' = A(x; λ, p) Y` with a condition at each end.

    An immutable pytree whose leaves are the parameters. It means its functions as they are when it is built, so a
    later change to a variable that they read does not reach it.

    Args:
        matrix: `matrix(x, lam, p)` for scalar x and λ: an (n, n) array or nested lists, written with `jax.numpy`
            and holomorphic in λ.
        interval: `(a, b)`. Either end may be infinite.
        left, right: a `Decay`, a `Wall`, `Outgoing`, or `Regular` where A is singular.
        params: a dict of numbers, arrays or pytrees of them, which the functions receive as `p`. An integer becomes
            a float, unless the functions need it as an index or a count.
        anchor: a λ off the essential spectrum. It fixes how many modes decay at each end, and D's normalization.
            It is 1 by default. Where 1 will not do and the side is not in doubt, another is found.
        interfaces: the `Interface`s, where A or Y jumps.
        prepare: `prepare(params)` returns a dict of further entries for `p`. It runs once for each set of
            parameters, so costly work such as a base flow belongs here. Derivatives go through it.
        growth: the real quantity that is positive where a mode grows: `"real"`, `"imag"`, or a function of λ or of
            `(lam, params)`. Each question's own `growth=` defaults to it, and without it to the real part.
        energy: `energy(x, p)`, an (m, n) matrix C that defines the energy ∫ |C Y|² dx of a solution. Each question's
            own `energy=` defaults to it.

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
        left: End,
        right: End,
        params: Mapping[str, Any] | None = None,
        anchor: complex = DEFAULT_ANCHOR,
        interfaces: Sequence[Interface] = (),
        *,
        prepare: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
        growth: GrowthRule | None = None,
        energy: Energy | None = None,
    ) -> None:
        require_x64()
        _require_rules(growth, energy)
        if not callable(matrix):
            raise ProblemError("`matrix` must be a function matrix(x, lam, p) that returns A.")
        if params is not None and not isinstance(params, Mapping):
            raise ProblemError("`params` must be a dict of names and values, such as {'depth': 20.0}.")
        if is_traced((interval, anchor)):
            raise ProblemError(
                "`interval` and `anchor` must be fixed numbers. To vary a length, rescale x in the matrix."
            )
        span = as_interval(interval)
        ends, faces = _ends(left, right, span), as_interfaces(interfaces, span)
        stated = Statement(matrix, span, ends, faces, None if prepare is None else Snapshot(prepare))

        def attempt(values: Params) -> tuple[_Static, Params, System]:
            system, closure = _traced_with_coefficients(stated, complex(anchor), values)
            with eagerly():
                arched = apparent.restated(system, closure)
            if arched is not None:
                system, closure = _traced(arched[0], system.structure.anchor, arched[1], system.structure)
            for kind, restated in ((Outgoing, outgoing.restated), (Regular, singular.restated)):
                if any(isinstance(end, kind) for end in ends):
                    with eagerly():
                        if anchor is DEFAULT_ANCHOR and kind is Regular:
                            system = anchors.off_the_spectrum(system, closure, growth)
                        structure, (statement, p) = system.structure, restated(system, closure)
                    system, closure = _traced(statement, structure.anchor, p, structure.stated or structure)
            structure = system.structure
            return (
                _Static(structure, None, closure, structure.program.kernels, growth, energy, anchor is DEFAULT_ANCHOR),
                values,
                system,
            )

        static, values, system = with_fewest_integers(params or {}, attempt)
        self._set(static, values)
        self._check(system.p)

    def _set(self, static: _Static, params: dict[str, Any], cached: System | None = None) -> None:
        vars(self).update(_static=static, _params=dict(sorted(params.items())), _cached=cached)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Problem is immutable. Use problem.with_params(...), or state a new one.")

    def _check(self, p: Prepared) -> None:
        """Counts the modes at the parameters that `prepare` has made into `p`."""
        static, closure = self._static, self._static.closure
        with eagerly():
            exact = known((self._params, closure, p)) is not None
            system = System(static.structure, standing_in(with_closure(p, closure)))
            try:
                last_known = System(anchors.with_split(system, static.growth, static.free_anchor and exact), system.p)
            except ProblemError:
                if exact:
                    raise
                last_known = None
        if last_known is None and static.structure.k < 0:
            raise ProblemError(
                "The number of decaying modes cannot be found from traced values. State the problem outside the "
                "transformation, with all that varies in `params`, and call problem.with_params(...) inside it."
            )
        structure = (
            static.structure if last_known is None else dataclasses.replace(last_known.structure, guessed=not exact)
        )
        static = dataclasses.replace(
            static, structure=structure, last_known=last_known and System(structure, last_known.p)
        )
        self._set(static, self._params, None if is_traced((self._params, closure, p)) else static.last_known)

    @property
    def params(self) -> dict[str, Any]:
        """A copy of the parameters."""
        return unwrapped(self._params)

    @property
    def interval(self) -> tuple[float, float]:
        """`(a, b)`."""
        return (self._structure.stated or self._structure).interval

    @property
    def growth(self) -> GrowthRule | None:
        """The problem's own rule for what grows, as it was given."""
        return self._static.growth

    @property
    def energy(self) -> Energy | None:
        """The problem's own energy, `(x, p) -> C`, as it was given."""
        return self._static.energy

    def with_params(self, **changes: Any) -> "Problem":
        """The same problem at other values of the parameters, which may be traced. Nothing recompiles.

        Example:
            >>> je.models.ekman().with_params(reynolds=150)
        """
        self._require_names(changes)
        changed = self._replacing({name: as_parameter(name, new, self._params[name]) for name, new in changes.items()})
        if not is_traced(changed._params):
            with eagerly():
                p = _prepared(self._structure.prepare, changed._params)
            if len({jax.tree.structure(q._params) for q in (self, changed)}) > 1:  # a count may set the order
                structure = checks.with_dimensions(System(self._structure, p))
                changed._set(dataclasses.replace(self._static, structure=structure), changed._params)
            changed._check(p)
        return changed

    def _replacing(self, changes: Mapping[str, Any]) -> "Problem":
        """`with_params` with no conversion and no checks, for inner loops."""
        new = object.__new__(Problem)
        new._set(self._static, {**self._params, **changes})
        return new

    def _showing(self, components: int) -> "Problem":
        """The same problem, with eigenfunctions that report only the leading components of Y."""
        structure, last_known = dataclasses.replace(self._structure, shown=components), self._static.last_known
        new = object.__new__(Problem)
        new._set(
            dataclasses.replace(
                self._static, structure=structure, last_known=last_known and System(structure, last_known.p)
            ),
            self._params,
        )
        return new

    def _require_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._params:
                close = difflib.get_close_matches(str(name), self._params, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ProblemError(f"Unknown parameter {name!r}: this problem has {list(self._params)}.{hint}")

    @property
    def _structure(self) -> Structure:
        return self._static.structure

    @property
    def _system(self) -> System:
        """What the solvers read. Traced if the parameters are."""
        if self._cached is not None:
            return self._cached
        system = _system(self._structure, self._params, self._static.closure)
        if not is_traced(system):
            vars(self)["_cached"] = system
        return system

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], _Static]:
        return (self._params,), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[dict[str, Any]]) -> "Problem":
        new = object.__new__(cls)
        new._set(static, children[0])
        return new

    def _table(self) -> Table:
        structure = self._structure.stated or self._structure
        ends = " and ".join(type(end).__name__ for end in structure.ends)
        title = f"Problem of order {structure.n} on [{structure.interval[0]:g}, {structure.interval[1]:g}], with {ends}"
        return Table(title, ["parameter", "value"], [[name, brief(value)] for name, value in self._params.items()])


def _traced(
    statement: Statement, anchor: complex, p: Prepared, stated: Structure | None = None
) -> tuple[System, tuple[Array, ...]]:
    """The system with its functions traced, and the traced values that they close over."""
    program, closure = checks.traced_program(statement, anchor, p)
    structure = Structure(*statement[:3], anchor, statement.interfaces, statement.prepare, program, stated=stated)
    return System(checks.with_dimensions(System(structure, p)), p), closure


def _traced_with_coefficients(
    statement: Statement, anchor: complex, values: Params
) -> tuple[System, tuple[Array, ...]]:
    """A function that calls a steady state asks for more entries of p, and is then traced again with them."""

    def prepared(prepare: Snapshot | None) -> Prepared:
        with eagerly():
            try:
                return _prepared(prepare, standing_in(values))
            except (ProblemError, ConvergenceError):
                if not is_traced(values):
                    raise
                return _prepared(prepare, values)

    p = prepared(statement.prepare)
    with coefficients.asked_for() as makers:
        found = _traced(statement, anchor, p)
    if not makers:
        return found
    statement = statement._replace(prepare=Snapshot(WithCoefficients(statement.prepare, makers)))
    return _traced(statement, anchor, prepared(statement.prepare))


def require_problem(problem: Any) -> None:
    require_x64()
    if not isinstance(problem, Problem):
        hint = " Call it first, as in je.models.ekman()." if callable(problem) else ""
        hint += " A result that was pickled without its functions has no `.problem`." * (problem is None)
        raise ProblemError(f"The first argument must be a Problem, not a {type(problem).__name__}.{hint}")


class Systems(NamedTuple):
    """A problem as a traceable function sees it."""

    system: System  # with its derivatives
    values: System | None  # without them, or None under `jit` and `vmap`
    last_known: System | None  # the same, or else the last values that were known, to choose a mesh by

    @property
    def constant(self) -> System:
        return self.values or jax.lax.stop_gradient(self.system)


def systems_of(problem: Problem) -> Systems:
    require_problem(problem)
    # Under `jit`, `prepare` would be traced even though the parameters are known.
    with contextlib.nullcontext() if is_traced(problem) else eagerly():
        system = problem._system
    with eagerly():
        values = known(system)
    return Systems(system, values, values or problem._static.last_known)


def system_of(problem: Problem) -> System:
    """What the solvers read. Traced if the parameters are."""
    require_problem(problem)
    return problem._system


def with_rules(problem: Problem, *, growth: GrowthRule | None = None, energy: Energy | None = None) -> Problem:
    """The same problem, sharing its compiled code, with whichever of these are given in place of its own."""
    _require_rules(growth, energy)
    static = dataclasses.replace(problem._static, growth=growth or problem.growth, energy=energy or problem.energy)
    new = object.__new__(Problem)
    new._set(static, problem._params, problem._cached)
    return new


def prepare_of(problem: Problem) -> Callable[..., Mapping[str, Any]] | None:
    """The `prepare` that the problem was stated with."""
    return own_prepare(problem._structure.prepare)


def with_prepare(problem: Problem, prepare: Callable[..., Mapping[str, Any]], params: Mapping[str, Any]) -> Problem:
    """The same problem and compiled code at these parameters, with a `prepare` that gives entries of the same kind."""

    def replaced(structure: Structure) -> Structure:
        stated = structure.stated and replaced(structure.stated)
        return dataclasses.replace(structure, prepare=with_own_prepare(structure.prepare, prepare), stated=stated)

    new = object.__new__(Problem)
    new._set(dataclasses.replace(problem._static, structure=replaced(problem._structure)), problem._params)
    return new.with_params(**params)


def _require_rules(growth: object, energy: object) -> None:
    if not (growth is None or callable(growth) or (isinstance(growth, str) and growth in ("real", "imag"))):
        raise ProblemError(f'`growth` must be "real", "imag", or a function of λ or of (λ, params), not {growth!r}.')
    if not (energy is None or callable(energy)):
        raise ProblemError(f"`energy` must be a function energy(x, p) that returns the matrix C, not {energy!r}.")


def showing_half(problem: Problem) -> Problem:
    """The same problem, with eigenfunctions that report only the first half of Y."""
    return problem._showing(problem._structure.n // 2)


def system_at(problem: Problem, changes: Mapping[str, Any]) -> System:
    """The system at other parameters, without the checks of `with_params`, for inner loops."""
    return problem._replacing(
        {name: as_parameter(name, new, problem._params[name]) for name, new in changes.items()}
    )._system


def with_leaves(problem: Problem, params: Params, shown: int | None) -> Problem:
    """A problem that has been stated again, with the unchecked leaves and the `shown` that it had."""
    return (problem if shown is None else problem._showing(shown))._replacing(params)


def prepared_system(structure: Structure, params: Params) -> System:
    return _system(structure, params, ())


def require_names(problem: Problem, names: Iterable[str]) -> None:
    problem._require_names(names)


def known_system(problem: Problem, caller: str) -> System:
    """The entry check of a driver, which runs in Python and needs values."""
    require_problem(problem)
    with eagerly():
        system = None if is_traced((problem, problem._static.closure)) else known(problem._system)
    if system is None:
        raise ProblemError(
            f"`{caller}` runs in Python and cannot be traced. Call it outside jit, vmap and grad, and use "
            "`refine` on its result inside them."
        )
    return system


def _prepared(prepare: Snapshot | None, params: Params) -> Prepared:
    return Prepared(dict(params)) | (prepare(unwrapped(params)) if prepare else {})


def _system(structure: Structure, params: Params, closure: tuple[Any, ...]) -> System:
    return System(structure, with_closure(_prepared(structure.prepare, params), closure))


def as_interval(interval: Any) -> tuple[float, float]:
    try:
        a, b = map(float, interval)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`interval` must be two real numbers (a, b), not {interval!r}.") from error
    if not a < b:
        raise ProblemError(f"The interval ({a:g}, {b:g}) is reversed or empty. Give it as (a, b) with a < b.")
    return a, b


def _ends(left: Any, right: Any, interval: tuple[float, float]) -> tuple[End, End]:
    for name, end, x in zip(SIDES, (left, right), interval):
        if not isinstance(end, End):
            raise ProblemError(
                f"`{name}` must be je.Decay() or je.Wall(rows), or je.Regular() or je.Outgoing(), not {end!r}."
            )
        if isinstance(end, Wall | Regular) and math.isinf(x):
            kind = "A Wall" if isinstance(end, Wall) else "Regular"
            raise ProblemError(f"{kind} cannot stand at the infinite {name} end. Use Decay(), or a finite interval.")
    return left, right


def as_interfaces(interfaces: Any, interval: tuple[float, float]) -> tuple[Interface, ...]:
    faces = [interfaces] if isinstance(interfaces, Interface) else list(interfaces)
    for face in faces:
        if not isinstance(face, Interface):
            raise ProblemError(f"`interfaces` must hold je.Interface(at, transfer) objects, not {face!r}.")
        if not interval[0] < face.at < interval[1]:
            raise ProblemError(f"The interface at x = {face.at:g} must lie strictly inside the interval {interval}.")
    if len({face.at for face in faces}) < len(faces):
        raise ProblemError("Two interfaces stand at the same point. Multiply their transfer matrices into one.")
    return tuple(sorted(faces, key=lambda face: face.at))
