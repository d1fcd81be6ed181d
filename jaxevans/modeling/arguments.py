"""What the ways of building a problem share in reading their arguments."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, Union

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, ArrayLike, HostArray, ParamDict, Scalar
from jaxevans.errors import ProblemError

if TYPE_CHECKING:
    import sympy as sp

# What a user may give in SymPy. It is optional, so its classes are named in quotes.
Name: TypeAlias = Union["sp.Symbol", str]
Expression: TypeAlias = Union["sp.Expr", Scalar]  # a number or a formula
Domain: TypeAlias = tuple[Name, Expression, Expression]  # the variable and its two ends
SymbolValues: TypeAlias = Mapping[Name, Expression] | Mapping[str, Expression]
Unknowns: TypeAlias = Union["sp.Expr", "sp.FunctionClass", Iterable[Union["sp.Expr", "sp.FunctionClass"]]]
# Equations or conditions: an `Eq` or an expression that equals zero, several of them, or a dict as for `dsolve`.
Relations: TypeAlias = Union["sp.Basic", "sp.MatrixBase", Iterable["sp.Basic"], Mapping["sp.Expr", Expression]]
# One value for all the fields or one for each. A function takes p for a state, and x for a shape.
PerField: TypeAlias = Expression | ArrayLike | Mapping["sp.Expr", Expression] | Callable[..., ArrayLike]

OfParams: TypeAlias = ArrayLike | Callable[[ParamDict], ArrayLike]  # numbers, or a function of p that gives them
ReactionFunction: TypeAlias = Callable[[Array, ParamDict], ArrayLike]  # of u and p
ShapeGiven: TypeAlias = Callable[..., ArrayLike] | ArrayLike  # a function of x, a list of them, or a table (x, values)

_FEWEST_POINTS = 4096  # Evaluating this many points costs far less than compiling for another length.


def require_sympy(user: str = "This model") -> ModuleType:
    """SymPy, which is optional. `user` is what the message says needs it."""
    try:
        import sympy
    except ImportError as error:
        raise ImportError(f"{user} needs SymPy. Install it with: pip install sympy") from error
    return sympy


def vector(value: ArrayLike) -> Array:
    """A flat array from a number, an array or a list of traced scalars."""
    parts = value if isinstance(value, list | tuple) else [value]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])


@contextlib.contextmanager
def with_advice(name: str, params: Iterable[str], returns: str) -> Iterator[None]:
    """Turns JAX's complaints about the user's function `name` into advice. `returns` is what it should return."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ProblemError(
            f"{name} passes a traced value to NumPy, math or a Python `if`. Use jax.numpy and jnp.where in their place."
        ) from error
    except KeyError as error:
        raise ProblemError(
            f"{name} reads the parameter {error}, but `params` has {sorted(params)}. Correct the name or add it."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ProblemError(f"{name} must take these arguments and return {returns}. It failed with: {error}") from error


def padded_points(x: AnyArray) -> HostArray:
    """The points as a vector, repeated up to a power of two, so that a function of them is compiled for few lengths."""
    return np.resize(x, 1 << max(np.size(x) - 1, _FEWEST_POINTS - 1).bit_length())
