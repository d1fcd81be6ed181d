"""Finding a problem's dimensions, and refusing one that is ill-posed as stated."""

import bisect
import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxevans.arrays import Array, Params
from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import TINY
from jaxevans.problem.conditions import Decay, End, Interface, Regular, Wall, Weighted
from jaxevans.problem.parameters import unwrapped
from jaxevans.problem.program import Program, given_to, of_lambda, of_x
from jaxevans.problem.restating import Statement
from jaxevans.problem.system import LEFT, MATRIX, RIGHT, SIDES, Structure, System, transfer_name

# Distances from the core at which an infinite end is inspected, in units of `Structure.length`.
REACH = 2.0 ** np.arange(-10, 30.1, 0.125)
_LENGTHS = 2.0 ** np.arange(-110, 111)  # every length in any units, from the proton's in parsecs
# A has settled when no entry is further than this from its limit, relative to the entry's greatest size.
SETTLED = 1e-12

_GENERIC = 0.3137 + 0.1759j
END_OFFSETS = np.array([0, 1e-13, 1e-8, 1e-3])  # at which a finite end is inspected, as parts of a length
# An entry is unbounded if it grows by the first factor from each offset to the next, unless its value at the end
# itself is within the second of the nearest.
GROWS, LEVEL = 1.5, 1.01
_DEPENDENT = 1e-13  # a singular value of equilibrated rows that is rounding
_NEARLY_SETTLED = 1e-5  # from here, an exponential tail reaches SETTLED within a few octaves
_NEARBY = 2**16  # in units of `Structure.length`: a tail that settles within this need not be exponential
_MOST_GROWTH = 1e8  # of an A that has no limit, beyond which its lesser entries would lose half their digits
# A mode is neutral if its real part is within the first of its own modulus, or the second of the greatest.
_NEUTRAL, _ROUNDING = 1e-8, 1e-13
# A rate tends to zero if it falls by the first factor as x doubles, and is within the second of the greatest.
_FADING, _SLOWER = 0.75, 1e-3


class OutOfRange(ProblemError):
    """A table was asked for a value that it does not cover."""


class BadAnchor(ProblemError):
    """The anchor lies on the essential spectrum, or at a λ for which A is singular."""


class Unbalanced(ProblemError):
    """The two ends do not give n conditions between them."""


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
        hint = " Use jax.numpy, not NumPy, on traced values." if "array element" in str(error) else ""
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
    return titles | {transfer_name(i): f"The transfer(lam, p) at x = {face.at:g}" for i, face in enumerate(interfaces)}


def _probes(interval: tuple[float, float]) -> np.ndarray:
    """Points spread over the interval, and over all likely lengths towards an infinite end."""
    a, b = interval
    if math.isfinite(b - a):
        return a + (b - a) * (np.arange(32) + _GENERIC.real) / 32
    start, distances = (
        a if math.isfinite(a) else b if math.isfinite(b) else 0,
        _GENERIC.real * 3.0 ** np.arange(-20, 21),
    )
    return np.concatenate([start + np.sign(end) * distances for end in interval if math.isinf(end)])


def traced_program(statement: Statement, anchor: complex, p: Params) -> tuple[Program, tuple[Array, ...]]:
    """The functions as they are now, and the traced values that they close over."""
    matrix, interval, ends, interfaces, _ = statement
    given = {name: end.limit if isinstance(end, Decay) else end.rows for name, end in zip(SIDES, ends)}
    given |= {transfer_name(index): face.transfer for index, face in enumerate(interfaces)}
    functions = {MATRIX: of_x(matrix)} | {name: of_lambda(f) for name, f in given.items() if callable(f)}
    functions |= {name: of_x(end.rows) for name, end in zip(SIDES, ends) if isinstance(end, Weighted)}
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

    def require_square(name: str, constant: Any) -> None:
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


def unbalanced(structure: Structure, counts: list[int]) -> ProblemError:
    advice = "Add or remove rows of a wall."
    if structure.open_sides:
        advice = (
            "A Decay end gives one for each mode that grows towards it at the anchor λ = "
            f"{format_complex(structure.anchor)}. Check any wall's rows, and put `anchor` on the side of the essential "
            "spectrum that you want to search."
        )
    if any(isinstance(end, Regular) for end in (structure.stated or structure).ends):
        advice += " A Regular end gives one for each solution that it leaves out."
    return Unbalanced(
        f"The end conditions must add up to n = {structure.n}, but the left end gives {counts[LEFT]} and the right end "
        f"{counts[RIGHT]}. {advice}"
    )


def conditions_at(system: System, side: int) -> tuple[int, bool]:
    """How many an end gives, and whether A has settled there."""
    structure = system.structure
    if math.isfinite(structure.interval[side]):
        _require_regular(system, side)
    if isinstance(structure.ends[side], Wall):
        rows = system.sample_end(side, 0.0, generic_points(structure.anchor))
        _require_full_rank(rows, f"The rows of the {SIDES[side]} wall", "Each must be a different condition.")
        return rows.shape[1], True
    x, settled = far_point(system, side)
    return _growing_modes(system, side, x, settled), settled


def with_split(system: System) -> Structure:
    """The structure with k counted at the anchor, after the checks that need the parameters' values."""
    structure, counts, settles = dataclasses.replace(system.structure, length=length_of(system)), [], True
    system = System(structure, system.p)
    for side in (LEFT, RIGHT):
        count, settled = conditions_at(system, side)
        counts.append(count)
        settles &= settled
    if sum(counts) != structure.n:
        raise unbalanced(structure, counts)
    for index, face in enumerate(structure.interfaces):
        transfer = system.sample_transfer(index, generic_points(structure.anchor))
        _require_full_rank(transfer, f"The rows of the transfer matrix at x = {face.at:g}", "It must be invertible.")
    return dataclasses.replace(structure, k=counts[RIGHT], settles=settles)


def length_of(system: System) -> float:
    """The length of a finite interval, or else the distance from the core over which solutions change by a factor e."""
    structure = system.structure
    a, b = structure.interval
    if math.isfinite(b - a):
        return b - a
    samples = system.sample(outwards(structure, RIGHT if math.isinf(b) else LEFT, _LENGTHS), structure.anchor)
    finite = np.flatnonzero(np.isfinite(samples).all(axis=(1, 2)))

    def beyond(index: int) -> bool:
        return bool(_LENGTHS[index] * abs(np.linalg.eigvals(samples[index])).max() > 1)

    place = bisect.bisect_left(finite.tolist(), True, key=beyond)
    if place == 0 and len(finite) and (last := last_calm(samples, _LENGTHS)) < finite[-1]:  # the core is singular
        return float(_LENGTHS[last])
    return float(_LENGTHS[finite[place]]) if 0 < place < len(finite) else 1.0


def last_calm(samples: np.ndarray, distances: np.ndarray) -> int:
    """Of A at ascending distances from a singular point, the last where solutions vary little more than they must."""
    rates, finite = np.full(len(distances), np.inf), np.isfinite(samples).all(axis=(1, 2))
    rates[finite] = abs(np.linalg.eigvals(samples[finite])).max(axis=1) * distances[finite]
    slow = np.flatnonzero(rates <= 2 * rates.min() + 1)
    return int(slow[np.argmax(np.diff(slow, append=np.inf) > 1)])


def generic_points(anchor: complex) -> np.ndarray:
    return anchor + _GENERIC * np.array([1e-3, 1, -7j]) * (abs(anchor) or 1)


def _require_full_rank(rows: np.ndarray, name: str, advice: str) -> None:
    """`rows` is (λ, m, n). Rank may drop at single values of λ, which are then eigenvalues."""
    rows = rows[np.isfinite(rows).all(axis=(1, 2))]
    if not len(rows):
        raise ProblemError(f"{name} hold NaN or infinity. Check their formula and the parameters.")
    if rows.shape[1] == 0:
        return
    for axis in (2, 1):
        rows = rows / np.maximum(abs(rows).max(axis=axis, keepdims=True), TINY)
    if np.linalg.matrix_rank(rows, tol=_DEPENDENT).max() < rows.shape[1]:
        raise ProblemError(f"{name} are linearly dependent, so D would be identically zero. {advice}")


def _require_regular(system: System, side: int) -> None:
    if system.structure.stated and isinstance(system.structure.stated.ends[side], Regular):
        return  # the restatement has its own checks, and leaves entries that are only rounding and may seem to grow
    x, length = system.structure.interval[side], system.structure.length
    offsets = (-1 if side == RIGHT else 1) * END_OFFSETS * length
    at, nearest, near, inside = abs(system.sample(x + offsets, generic_points(system.structure.anchor)[1]))
    if np.isnan(near).any():
        _require_covered(system, x)
    # An entry may be 0/0 at the end itself, which is never sampled, as long as it stays bounded.
    blows_up = (nearest > GROWS * near) & (near > GROWS * inside) & ~(at < LEVEL * nearest)
    if blows_up.any() or (np.isinf(at).any() and np.isfinite(inside).all()):
        raise ProblemError(
            f"A coefficient is singular at the {SIDES[side]} end, x = {x:g}. Use je.Regular() there, with any "
            "conditions as its rows. To state something else, move that end inwards."
        )


def outwards(structure: Structure, side: int, distance: Any) -> Any:
    return structure.core[side] + (distance if side == RIGHT else -distance)


def far_point(system: System, side: int) -> tuple[float, bool]:
    """An x that stands for a Decay end, and whether A has settled to a limit there."""
    structure = system.structure
    if math.isfinite(structure.interval[side]):
        return structure.interval[side], True
    x = outwards(structure, side, structure.length * REACH[::4])
    a = system.sample(x, structure.anchor)
    usable = int(np.cumprod(np.isfinite(a).all(axis=(1, 2))).sum())  # far out, formulas overflow harmlessly
    if usable < len(x):
        _require_covered(system, x[usable])
    if usable < 4:
        raise _not_finite_at_anchor(system, x[usable])
    x, a = x[:usable], a[:usable]
    away = (abs(a - system.sample_end(side, x[-1], structure.anchor)) / np.maximum(abs(a).max(axis=0), TINY)).max(
        (1, 2)
    )
    nearly, fully = (np.flatnonzero(np.r_[True, away > level])[-1] for level in (_NEARLY_SETTLED, SETTLED))
    # Very far out, an algebraic tail would reach any level too, but over many octaves.
    if fully < usable - 2 and (REACH[::4][fully] <= _NEARBY or fully - nearly <= 4):
        return x[min(fully + 8, usable - 1)], True
    return x[growth(a, REACH[::4][:usable]) <= _MOST_GROWTH][-1], False


def growth(a: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For samples of A at these multiples of `Structure.length`, the greatest ratio of an entry to its size nearby."""
    sizes = abs(a).reshape(len(a), -1)
    near = np.fmax.reduce(sizes[distances <= 4], axis=0)
    return (sizes / np.where(near > 0, near, np.inf)).max(axis=1, initial=0)


def _require_covered(system: System, x: float) -> None:
    """A table gives NaN beyond its range when traced. Called with a known x, it names itself and its range."""
    try:
        with jax.disable_jit():
            matrix, lam = system.structure.matrix, jax.numpy.asarray(system.structure.anchor)
            matrix(jax.numpy.asarray(x), lam, given_to(matrix, unwrapped(system.p.arguments)))
    except OutOfRange:
        raise
    except (ArithmeticError, TypeError, ValueError, IndexError):
        pass  # the NaN has some other cause, which the caller goes on to judge


def not_finite(x: float, lam: complex) -> ProblemError:
    return ProblemError(
        f"The matrix holds NaN or infinity at x = {x:.6g}, λ = {format_complex(lam)}. "
        "Check the coefficient's formula there, and the parameters."
    )


def _not_finite_at_anchor(system: System, x: float) -> ProblemError:
    """The formula is blamed only if it fails for other λ too."""
    anchor = system.structure.anchor
    if not np.isfinite(system.sample(x, generic_points(anchor)[1])).all():
        return not_finite(x, anchor)
    return BadAnchor(
        f"The matrix is singular at the anchor λ = {format_complex(anchor)}, for x = {x:.6g}, though not at other λ. "
        "Pass another `anchor`."
    )


def count_growing(a: np.ndarray, side: int) -> np.ndarray:
    """How many modes of (..., n, n) far fields grow towards that end, or -1 where one is neutral or A is not finite."""
    finite = np.isfinite(a).all(axis=(-1, -2), keepdims=True)
    rates = np.linalg.eigvals(np.where(finite, a, 0))
    neutral = abs(rates.real) <= _NEUTRAL * abs(rates) + _ROUNDING * abs(rates).max(axis=-1, keepdims=True)
    return np.where(neutral.any(axis=-1), -1, np.sum(rates.real > 0 if side == RIGHT else rates.real < 0, axis=-1))


def _with_fading_modes(system: System, side: int, x: float) -> int | None:
    """How many modes count as growing, if some rates tend to zero and all the others have one sign.

    The former belong to powers of x, as in Laguerre's and Hermite's equations, so their signs say nothing. The smaller
    solutions are kept, which are those that are square-integrable with the equation's own weight.
    """
    a = system.sample_end(side, [(x + system.structure.core[side]) / 2, x], system.structure.anchor)
    nearer, far = np.linalg.eigvals(np.nan_to_num(a))
    nearer, far = np.sort(abs(nearer)), far[np.argsort(abs(far))] * (1 if side == RIGHT else -1)
    fading = abs(far) <= np.maximum(np.minimum(_FADING * nearer, _SLOWER * abs(far[-1])), _ROUNDING * abs(far[-1]))
    others = far[~fading]
    if (
        fading.any()
        and len(others)
        and abs(np.sign(others.real) @ (abs(others.real) > _NEUTRAL * abs(others))) == len(others)
    ):
        return len(others) if others[0].real > 0 else int(fading.sum())
    return None


def _growing_modes(system: System, side: int, x: float, settled: bool) -> int:
    anchor = system.structure.anchor
    a = system.sample_end(side, x, anchor)
    if not np.isfinite(a).all():
        raise _not_finite_at_anchor(system, x)
    if not settled and (count := _with_fading_modes(system, side, x)) is not None:
        return count
    if (count := int(count_growing(a, side))) < 0:
        raise BadAnchor(
            f"The anchor λ = {format_complex(anchor)} lies on the essential spectrum: a mode at the {SIDES[side]} end "
            "neither grows nor decays. Pass an `anchor` off it, on the side where you seek eigenvalues "
            "(for -u'' + Vu = λu, below the limit of V)."
        )
    return count
