"""The `Problem` class, and the functions through which the rest of the package reads and copies one."""

import contextlib
import dataclasses
import difflib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypedDict

import jax

from jaxevans.arrays import Array, ArrayLike, MatrixFunction, ParamDict, Params, PrepareFunction, PyTree, Scalar
from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError
from jaxevans.problem import anchors
from jaxevans.problem.anchors import DEFAULT_ANCHOR
from jaxevans.problem.arguments import (
    as_ends,
    as_interfaces,
    as_interval,
    require_matrix,
    require_params,
    require_rules,
)
from jaxevans.problem.building import built, prepared, with_dimensions
from jaxevans.problem.conditions import End, Interface
from jaxevans.problem.parameters import as_parameter, brief, unwrapped, with_fewest_integers
from jaxevans.problem.prepared import Prepared, with_closure
from jaxevans.problem.program import Kernels
from jaxevans.problem.restating import Statement, own_prepare, with_own_prepare
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import Structure, System
from jaxevans.tracing import eagerly, is_traced, known, require_x64, standing_in

GrowthRule = Callable[..., Scalar] | str  # a function takes λ, or λ and the parameters
Energy = Callable[[Array, ParamDict], ArrayLike]  # of x and p


class Options(TypedDict):
    """The arguments that `Problem`, `coupled` and `periodic` share, for a caller that may state any of the three."""

    anchor: complex
    interfaces: Sequence[Interface]
    prepare: PrepareFunction | None
    growth: GrowthRule | None
    energy: Energy | None


@dataclasses.dataclass(frozen=True)
class _Static:
    structure: Structure
    # The last known values. They guide the choice of a mesh while the parameters are traced, and decide nothing else.
    last_known: System | None = dataclasses.field(compare=False)
    closure: tuple[Array, ...] = dataclasses.field(compare=False)  # the traced values that the functions close over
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
    _params: ParamDict
    _cached: System | None

    def __init__(
        self,
        matrix: MatrixFunction,
        interval: tuple[float, float],
        left: End,
        right: End,
        params: Params | None = None,
        anchor: complex = DEFAULT_ANCHOR,
        interfaces: Sequence[Interface] = (),
        *,
        prepare: PrepareFunction | None = None,
        growth: GrowthRule | None = None,
        energy: Energy | None = None,
    ) -> None:
        require_x64()
        require_rules(growth, energy)
        require_matrix(matrix)
        require_params(params)
        if is_traced((interval, anchor)):
            raise ProblemError(
                "`interval` and `anchor` must be fixed numbers. To vary a length, rescale x in the matrix."
            )
        span = as_interval(interval)
        ends, faces = as_ends(left, right, span), as_interfaces(interfaces, span)
        stated = Statement(matrix, span, ends, faces, None if prepare is None else Snapshot(prepare))

        free_anchor = anchor is DEFAULT_ANCHOR

        def attempt(values: ParamDict) -> tuple[ParamDict, System, tuple[Array, ...]]:
            return values, *built(stated, complex(anchor), values, growth, free_anchor)

        values, system, closure = with_fewest_integers(params or {}, attempt)
        structure = system.structure
        self._set(_Static(structure, None, closure, structure.program.kernels, growth, energy, free_anchor), values)
        self._check(system.p)

    def _set(self, static: _Static, params: ParamDict, cached: System | None = None) -> None:
        vars(self).update(_static=static, _params=dict(sorted(params.items())), _cached=cached)

    @classmethod
    def _of(cls, static: _Static, params: ParamDict, cached: System | None = None) -> "Problem":
        """A problem from parts that need neither tracing nor checks."""
        new = object.__new__(cls)
        new._set(static, params, cached)
        return new

    def __setattr__(self, name: str, value: object) -> None:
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
    def params(self) -> ParamDict:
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

    def with_params(self, **changes: PyTree) -> "Problem":
        """The same problem at other values of the parameters, which may be traced. Nothing recompiles.

        Example:
            >>> je.models.ekman().with_params(reynolds=150)
        """
        self._require_names(changes)
        changed = self._replacing({name: as_parameter(name, new, self._params[name]) for name, new in changes.items()})
        if not is_traced(changed._params):
            with eagerly():
                p = prepared(self._structure.prepare, changed._params)
            if len({jax.tree.structure(q._params) for q in (self, changed)}) > 1:  # a count may set the order
                structure = with_dimensions(System(self._structure, p))
                changed._set(dataclasses.replace(self._static, structure=structure), changed._params)
            changed._check(p)
        return changed

    def _replacing(self, changes: Params) -> "Problem":
        """`with_params` with no conversion and no checks, for inner loops."""
        return Problem._of(self._static, {**self._params, **changes})

    def _showing(self, components: int) -> "Problem":
        """The same problem, with eigenfunctions that report only the leading components of Y."""
        structure, last_known = dataclasses.replace(self._structure, shown=components), self._static.last_known
        last_known = last_known and System(structure, last_known.p)
        return Problem._of(dataclasses.replace(self._static, structure=structure, last_known=last_known), self._params)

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

    def tree_flatten(self) -> tuple[tuple[ParamDict], _Static]:
        return (self._params,), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[ParamDict]) -> "Problem":
        return cls._of(static, children[0])

    def _table(self) -> Table:
        structure = self._structure.stated or self._structure
        ends = " and ".join(type(end).__name__ for end in structure.ends)
        title = f"Problem of order {structure.n} on [{structure.interval[0]:g}, {structure.interval[1]:g}], with {ends}"
        return Table(title, ["parameter", "value"], [[name, brief(value)] for name, value in self._params.items()])


def require_problem(problem: object) -> None:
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
    require_rules(growth, energy)
    static = dataclasses.replace(problem._static, growth=growth or problem.growth, energy=energy or problem.energy)
    return Problem._of(static, problem._params, problem._cached)


def prepare_of(problem: Problem) -> PrepareFunction | None:
    """The `prepare` that the problem was stated with."""
    return own_prepare(problem._structure.prepare)


def with_prepare(problem: Problem, prepare: PrepareFunction, params: Params) -> Problem:
    """The same problem and compiled code at these parameters, with a `prepare` that gives entries of the same kind."""

    def replaced(structure: Structure) -> Structure:
        stated = structure.stated and replaced(structure.stated)
        return dataclasses.replace(structure, prepare=with_own_prepare(structure.prepare, prepare), stated=stated)

    static = dataclasses.replace(problem._static, structure=replaced(problem._structure))
    return Problem._of(static, problem._params).with_params(**params)


def showing_half(problem: Problem) -> Problem:
    """The same problem, with eigenfunctions that report only the first half of Y."""
    return problem._showing(problem._structure.n // 2)


def system_at(problem: Problem, changes: Params) -> System:
    """The system at other parameters, without the checks of `with_params`, for inner loops."""
    return problem._replacing(
        {name: as_parameter(name, new, problem._params[name]) for name, new in changes.items()}
    )._system


def with_leaves(problem: Problem, params: ParamDict, shown: int | None) -> Problem:
    """A problem that has been stated again, with the unchecked leaves and the `shown` that it had."""
    return (problem if shown is None else problem._showing(shown))._replacing(params)


def prepared_system(structure: Structure, params: ParamDict) -> System:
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


def _system(structure: Structure, params: ParamDict, closure: tuple[Array, ...]) -> System:
    return System(structure, with_closure(prepared(structure.prepare, params), closure))
