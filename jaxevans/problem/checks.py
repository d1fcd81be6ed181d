"""Finding a problem's dimensions, and refusing one that is ill-posed as stated."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.problem.conditions import Decay, Wall
from jaxevans.problem.system import LEFT, RIGHT, SIDES, Form, System

# Distances from the core at which an infinite end is inspected.
REACH = 2.0 ** np.arange(-10, 26.1, 0.125)
# A has settled when no entry is further than this from its limit, relative to the entry's greatest size.
SETTLED = 1e-12

_GENERIC = 0.3137 + 0.1759j


class OutOfRange(ProblemError):
    """A table was asked for a value that it does not cover."""


def _shape(name: str, function: Callable[..., Any], system: System) -> tuple[int, ...]:
    """Traces a user's function, and turns JAX's complaints into advice."""
    try:
        return jax.eval_shape(function, system, np.float64(0), np.complex128(0)).shape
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
            f"{name} reads the parameter {error}, but `params` has {sorted(system.p)}. Correct the name or add it."
        ) from error
    except (TypeError, ValueError) as error:
        hint = " Use jax.numpy, not NumPy, on traced values." if "array element" in str(error) else ""
        raise ProblemError(
            f"{name} must take these arguments and return a rectangular array or nested lists of scalars.{hint} "
            f"It failed with: {error}"
        ) from error


def with_dimensions(system: System) -> Form:
    """The form with n filled in, and k if a wall fixes it (else -1). Needs shapes only."""
    shape = _shape("matrix(x, lam, p)", System.matrix, system)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ProblemError(f"matrix(x, lam, p) must return a square (n, n) matrix, but its shape is {shape}.")
    n, k = shape[0], -1
    system = System(dataclasses.replace(system.form, n=n), system.p)

    def require_square(name: str, function: Callable[..., Any]) -> None:
        if (found := _shape(name, function, system)) != shape:
            raise ProblemError(f"{name} must have the shape of the matrix, {shape}, but has {found}.")

    for side, end in enumerate(system.form.ends):
        if isinstance(end, Decay):
            require_square(f"The {SIDES[side]} limit(lam, p)", lambda s, x, lam, i=side: s.limit(i, x, lam))
            continue
        rows = _shape(f"The {SIDES[side]} wall's rows(lam, p)", lambda s, x, lam, i=side: s.rows(i, lam), system)
        if len(rows) != 2 or rows[1] != n or rows[0] > n:
            raise ProblemError(f"The {SIDES[side]} wall's rows must have shape (m, {n}) with m <= {n}, not {rows}.")
        mine = n - rows[0] if side == LEFT else rows[0]
        if k not in (-1, mine):
            raise _unbalanced(system.form, [n - k, mine])
        k = mine
    for index, face in enumerate(system.form.interfaces):
        require_square(f"The transfer(lam, p) at x = {face.at:g}", lambda s, x, lam, i=index: s.transfer(i, lam))
    return dataclasses.replace(system.form, k=k)


def _unbalanced(form: Form, counts: list[int]) -> ProblemError:
    advice = "Add or remove rows of a wall."
    if form.open_sides:
        advice = (
            f"A Decay end gives one for each mode that grows towards it at the anchor λ = {format_complex(form.anchor)}"
            ". Check any wall's rows, and put `anchor` on the side of the essential spectrum that you want to search."
        )
    return ProblemError(
        f"The end conditions must add up to n = {form.n}, but the left end gives {counts[LEFT]} and the right end "
        f"{counts[RIGHT]}. {advice}"
    )


def with_split(system: System) -> Form:
    """The form with k counted at the anchor, after the checks that need the parameters' values."""
    form, counts, settles = system.form, [], True
    for side, end in enumerate(form.ends):
        if math.isfinite(form.interval[side]):
            _require_regular(system, side)
        if isinstance(end, Wall):
            rows = system.sample_end(side, 0.0, _generic_points(form))
            _require_full_rank(rows, f"The rows of the {SIDES[side]} wall", "Each must be a different condition.")
            counts.append(rows.shape[1])
        else:
            x, settled = far_point(system, side)
            settles &= settled
            counts.append(_growing_modes(system, side, x))
    if sum(counts) != form.n:
        raise _unbalanced(form, counts)
    for index, face in enumerate(form.interfaces):
        transfer = system.sample_transfer(index, _generic_points(form))
        _require_full_rank(transfer, f"The rows of the transfer matrix at x = {face.at:g}", "It must be invertible.")
    return dataclasses.replace(form, k=counts[RIGHT], settles=settles)


def _generic_points(form: Form) -> np.ndarray:
    return form.anchor + _GENERIC * np.array([1e-3, 1, -7j])


def _require_full_rank(rows: np.ndarray, name: str, advice: str) -> None:
    """`rows` is (λ, m, n). Rank may drop at single values of λ, which are then eigenvalues."""
    rows = rows[np.isfinite(rows).all(axis=(1, 2))]
    if not len(rows):
        raise ProblemError(f"{name} hold NaN or infinity. Check their formula and the parameters.")
    if rows.shape[1] == 0:
        return
    for axis in (2, 1):
        rows = rows / np.maximum(abs(rows).max(axis=axis, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(rows, tol=1e-13).max() < rows.shape[1]:
        raise ProblemError(f"{name} are linearly dependent, so D would be identically zero. {advice}")


def _require_regular(system: System, side: int) -> None:
    a, b = system.form.interval
    x, length = system.form.interval[side], (b - a if math.isfinite(b - a) else 1.0)
    offsets = (-1 if side == RIGHT else 1) * np.array([0, 1e-13, 1e-8, 1e-3]) * length
    at, nearest, near, inside = abs(system.sample(x + offsets, _generic_points(system.form)[1]))
    if np.isnan(near).any():
        _require_covered(system, x)
    # An entry may be 0/0 at the end itself, which is never sampled, as long as it stays bounded.
    blows_up = (nearest > 1.5 * near) & (near > 1.5 * inside) & ~(at < 1.01 * nearest)
    if blows_up.any() or (np.isinf(at).any() and np.isfinite(inside).all()):
        raise ProblemError(
            f"A coefficient is singular at the {SIDES[side]} end, x = {x:g}. Either move that end inwards by a small ε "
            "and state the regular solution's behaviour there as a Wall, or send it to infinity with "
            f"x = {x:g} {'-' if side == RIGHT else '+'} exp(s) and use Decay."
        )


def outwards(form: Form, side: int, distance: Any) -> Any:
    return form.core[side] + (distance if side == RIGHT else -distance)


def far_point(system: System, side: int) -> tuple[float, bool]:
    """An x that stands for a Decay end, and whether A has settled to a limit there."""
    form = system.form
    if math.isfinite(form.interval[side]):
        return form.interval[side], True
    x = outwards(form, side, REACH[::4])
    a = system.sample(x, form.anchor)
    usable = int(np.cumprod(np.isfinite(a).all(axis=(1, 2))).sum())  # far out, formulas overflow harmlessly
    if usable < len(x):
        _require_covered(system, x[usable])
    if usable < 4:
        raise not_finite(x[usable], form.anchor)
    x, a = x[:usable], a[:usable]
    away = (abs(a - system.sample_end(side, x[-1], form.anchor)) / np.maximum(abs(a).max(axis=0), 1e-300)).max((1, 2))
    nearly, fully = (np.flatnonzero(np.r_[True, away > level])[-1] for level in (1e-5, SETTLED))
    # Very far out, an algebraic tail would reach any level too, but over many octaves.
    if fully < usable - 2 and (REACH[::4][fully] <= 2**14 or fully - nearly <= 4):
        return x[min(fully + 8, usable - 1)], True
    size = abs(a).max(axis=(1, 2))
    return x[size <= 1e8 * max(size[0], 1.0)][-1], False


def _require_covered(system: System, x: float) -> None:
    """A table gives NaN beyond its range when traced. Called with a known x, it names itself and its range."""
    try:
        with jax.disable_jit():
            system.form.matrix(jax.numpy.asarray(x), jax.numpy.asarray(system.form.anchor), system.p)
    except OutOfRange:
        raise
    except (ArithmeticError, TypeError, ValueError, IndexError):
        pass  # the NaN has some other cause, which the caller goes on to judge


def not_finite(x: float, lam: complex) -> ProblemError:
    return ProblemError(
        f"The matrix holds NaN or infinity at x = {x:.6g}, λ = {format_complex(lam)}. "
        "Check the coefficient's formula there, and the parameters."
    )


def _growing_modes(system: System, side: int, x: float) -> int:
    anchor = system.form.anchor
    a = system.sample_end(side, x, anchor)
    if not np.isfinite(a).all():
        raise not_finite(x, anchor)
    rates = np.linalg.eigvals(a)
    if (abs(rates.real) <= 1e-8 * abs(rates) + 1e-13 * abs(rates).max()).any():
        raise ProblemError(
            f"The anchor λ = {format_complex(anchor)} lies on the essential spectrum: a mode at the {SIDES[side]} end "
            "neither grows nor decays. Pass an `anchor` off it, on the side where you seek eigenvalues "
            "(for -u'' + Vu = λu, below the limit of V)."
        )
    return int(np.sum(rates.real > 0 if side == RIGHT else rates.real < 0))
