"""From a statement to the system that the solvers read: tracing its functions, and restating its special ends."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxevans.arrays import Array, HostArray, ParamDict, Params, PyTree
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import anchors, apparent, coefficients
from jaxevans.problem.checks import OFF_CENTRE, generic_points, unbalanced
from jaxevans.problem.conditions import Decay, End, Interface, Outgoing, Regular, Wall, Weighted
from jaxevans.problem.outgoing import restatement as outgoing
from jaxevans.problem.parameters import unwrapped
from jaxevans.problem.prepared import Prepared
from jaxevans.problem.program import Program, of_lambda, of_x
from jaxevans.problem.restating import Statement, WithCoefficients
from jaxevans.problem.singular import restatement as singular
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import LEFT, MATRIX, SIDES, Structure, System, transfer_name
from jaxevans.tracing import eagerly, is_traced, standing_in


def built(
    stated: Statement, anchor: complex, params: ParamDict, growth: object, free_anchor: bool
) -> tuple[System, tuple[Array, ...]]:
    """The system, with only `Wall` and `Decay` ends, and the traced values that its functions close over.

    Each restatement gives a new statement, which is traced in its turn. With `free_anchor`, the anchor may be moved.
    """
    system, closure = _traced_with_coefficients(stated, anchor, params)
    with eagerly():
        arched = apparent.restated(system, closure)
    if arched is not None:
        system, closure = _traced(arched[0], system.structure.anchor, arched[1], system.structure)
    for kind, restated in ((Outgoing, outgoing.restated), (Regular, singular.restated)):
        if any(isinstance(end, kind) for end in stated.ends):
            with eagerly():
                if free_anchor and kind is Regular:
                    system = anchors.off_the_spectrum(system, closure, growth)
                structure, (statement, p) = system.structure, restated(system, closure)
            system, closure = _traced(statement, structure.anchor, p, structure.stated or structure)
    return system, closure


def prepared(prepare: Snapshot | None, params: ParamDict) -> Prepared:
    """The parameters, with the entries that `prepare` makes of them."""
    return Prepared(dict(params)) | (prepare(unwrapped(params)) if prepare else {})


def _traced(
    statement: Statement, anchor: complex, p: Prepared, stated: Structure | None = None
) -> tuple[System, tuple[Array, ...]]:
    """The system with its functions traced, and the traced values that they close over."""
    program, closure = _traced_program(statement, anchor, p)
    structure = Structure(*statement[:3], anchor, statement.interfaces, statement.prepare, program, stated=stated)
    return System(with_dimensions(System(structure, p)), p), closure


def _traced_with_coefficients(
    statement: Statement, anchor: complex, values: ParamDict
) -> tuple[System, tuple[Array, ...]]:
    """A function that calls a steady state asks for more entries of p, and is then traced again with them."""

    def entries(prepare: Snapshot | None) -> Prepared:
        with eagerly():
            try:
                return prepared(prepare, standing_in(values))
            except (ProblemError, ConvergenceError):
                if not is_traced(values):
                    raise
                return prepared(prepare, values)

    p = entries(statement.prepare)
    with coefficients.asked_for() as makers:
        found = _traced(statement, anchor, p)
    if not makers:
        return found
    statement = statement._replace(prepare=Snapshot(WithCoefficients(statement.prepare, makers)))
    return _traced(statement, anchor, entries(statement.prepare))


@contextlib.contextmanager
def _with_advice(name: str, params: list[str]) -> Iterator[None]:
    """Turns JAX's complaints about a user's function into advice."""
    try:
        yield
    except ProblemError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise ProblemError(
            f"{name} uses a Python `if`, `and`, `max` or the like on a traced value. "
            "Use jnp.where(condition, a, b), and declare any jump in x as an Interface."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ProblemError(
            f"{name} passes a traced value to NumPy, SciPy or math. Use jax.numpy in their place (jnp.cosh, "
            "jnp.array), and je.tabulated for a profile that you have as arrays."
        ) from error
    except KeyError as error:
        raise ProblemError(
            f"{name} reads the parameter {error}, but `params` has {params}. Correct the name or add it."
        ) from error
    except (TypeError, ValueError) as error:
        converted = isinstance(error.__cause__, jax.errors.JAXTypeError)  # NumPy wraps it when it fills an array
        hint = " Use jax.numpy, not NumPy, on traced values." if converted else ""
        raise ProblemError(
            f"{name} must take these arguments and return a rectangular array or nested lists of scalars.{hint} "
            f"It failed with: {error}"
        ) from error


def _titles(ends: tuple[End, End], interfaces: tuple[Interface, ...]) -> dict[str, str]:
    """How messages speak of each function."""
    titles = {MATRIX: "matrix(x, lam, p)"}
    for name, end in zip(SIDES, ends):
        owner = "wall" if isinstance(end, Wall) else "end"
        titles[name] = f"The {name} limit(lam, p)" if isinstance(end, Decay) else f"The {name} {owner}'s rows(lam, p)"
        # Coupled ends hold the user's conditions in a wall that the user never saw, and so name them themselves.
        titles[name] = getattr(getattr(end, "rows", None), "function_title", titles[name])
    return titles | {transfer_name(i): f"The transfer(lam, p) at x = {face.at:g}" for i, face in enumerate(interfaces)}


def _probes(interval: tuple[float, float]) -> HostArray:
    """Points spread over the interval, and over all likely lengths towards an infinite end."""
    a, b = interval
    if math.isfinite(b - a):
        return a + (b - a) * (np.arange(32) + OFF_CENTRE.real) / 32
    start, distances = (
        a if math.isfinite(a) else b if math.isfinite(b) else 0,
        OFF_CENTRE.real * 3.0 ** np.arange(-20, 21),
    )
    return np.concatenate([start + np.sign(end) * distances for end in interval if math.isinf(end)])


def _traced_program(statement: Statement, anchor: complex, p: Params) -> tuple[Program, tuple[Array, ...]]:
    """The functions as they are now, and the traced values that they close over."""
    matrix, interval, ends, interfaces, _ = statement
    given = {name: end.limit if isinstance(end, Decay) else end.rows for name, end in zip(SIDES, ends)}
    given |= {transfer_name(index): face.transfer for index, face in enumerate(interfaces)}
    functions = {MATRIX: of_x(matrix)} | {name: of_lambda(f) for name, f in given.items() if callable(f)}
    functions |= {
        name: of_x(end.rows) for name, end in zip(SIDES, ends) if isinstance(end, Weighted) and callable(end.rows)
    }
    titles, names = _titles(ends, interfaces), sorted(name for name in p if not name.startswith("<"))
    probes = _probes(interval), complex(generic_points(anchor)[1])
    program = Program(functions, lambda name: _with_advice(titles[name], names), probes)
    return program, program.freeze(p)


def with_dimensions(system: System) -> Structure:
    """The structure with n filled in, and k if a wall fixes it (else -1). Needs shapes only."""
    structure, shapes = system.structure, {name: function.template.shape for name, function in system.functions.items()}
    shape, titles = shapes[MATRIX], _titles(structure.ends, structure.interfaces)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ProblemError(f"matrix(x, lam, p) must return a square (n, n) matrix, but its shape is {shape}.")
    n, k = shape[0], -1
    structure = dataclasses.replace(structure, n=n)

    def require_square(name: str, constant: PyTree) -> None:
        if (found := shapes.get(name, shape if constant is None else np.shape(constant))) != shape:
            raise ProblemError(f"{titles[name]} must have the shape of the matrix, {shape}, but has {found}.")

    for side, end in enumerate(structure.ends):
        if isinstance(end, Decay):
            require_square(SIDES[side], None)
            continue
        rows = shapes[SIDES[side]] if callable(end.rows) else np.shape(end.rows)
        rows = (1,) * (2 - len(rows)) + rows if math.prod(rows) else (0, n)
        if len(rows) != 2 or rows[1] != n or rows[0] > n:
            owner = f"{SIDES[side]} {'wall' if isinstance(end, Wall) else 'end'}"
            raise ProblemError(f"The {owner}'s rows must have shape (m, {n}) with m <= {n}, not {rows}.")
        if isinstance(end, Regular):
            continue
        mine = n - rows[0] if side == LEFT else rows[0]
        if k not in (-1, mine):
            raise unbalanced(structure, [n - k, mine])
        k = mine
    for index, face in enumerate(structure.interfaces):
        require_square(transfer_name(index), face.transfer)
    return dataclasses.replace(structure, k=k)
