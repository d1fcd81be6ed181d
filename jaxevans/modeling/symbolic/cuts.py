"""Many-valued functions, with the values that SymPy gives them on their cuts.

NumPy and JAX choose the side by the sign of a zero, which arithmetic flips at will. Here a point on a cut is reflected
to where the function is smooth, by an identity that is holomorphic, so that derivatives belong to the same side.
Each function takes the array module first.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from jaxevans.arrays import AnyArray


def _on_negative_axis(xp: ModuleType, z: AnyArray) -> AnyArray:
    return (xp.imag(z) == 0) & (xp.real(z) < 0)


def log(xp: ModuleType, z: AnyArray) -> AnyArray:
    cut = _on_negative_axis(xp, z)
    return xp.log(xp.where(cut, -z, z)) + xp.where(cut, 1j * np.pi, 0)


def sqrt(xp: ModuleType, z: AnyArray) -> AnyArray:
    cut = _on_negative_axis(xp, z)
    return xp.sqrt(xp.where(cut, -z, z)) * xp.where(cut, 1j, 1)


def power(xp: ModuleType, z: AnyArray, exponent: AnyArray) -> AnyArray:
    cut = _on_negative_axis(xp, z)
    # Whole quarter turns are taken exactly, so that a real result stays on the axis for the next function.
    quarters = xp.round(2 * xp.real(exponent))
    turn = xp.asarray([1, 1j, -1, -1j])[xp.asarray(quarters % 4, int)] * xp.exp(1j * np.pi * (exponent - quarters / 2))
    return xp.power(xp.where(cut, -z, z), exponent) * xp.where(cut, turn, 1)


def arg(xp: ModuleType, z: AnyArray) -> AnyArray:
    return xp.imag(log(xp, z))


def _beyond_one(xp: ModuleType, z: AnyArray, off: Callable[..., AnyArray], on: Callable[..., AnyArray]) -> AnyArray:
    """`off(z)`, but `on(sign, sign z)` where z is real with |z| > 1. Neither sees an argument at which it fails."""
    z = xp.asarray(z, complex)
    cut, sign = (xp.imag(z) == 0) & (abs(xp.real(z)) > 1), xp.where(xp.real(z) < 0, -1.0, 1.0)
    return xp.where(cut, on(sign, xp.where(cut, sign * z, 2)), off(xp.where(cut, 0, z)))


def asin(xp: ModuleType, z: AnyArray) -> AnyArray:
    return _beyond_one(xp, z, xp.arcsin, lambda sign, w: sign * (np.pi / 2 - 1j * xp.arccosh(w)))


def acos(xp: ModuleType, z: AnyArray) -> AnyArray:
    return _beyond_one(xp, z, xp.arccos, lambda sign, w: (1 - sign) * np.pi / 2 + sign * 1j * xp.arccosh(w))


def atanh(xp: ModuleType, z: AnyArray) -> AnyArray:
    return _beyond_one(xp, z, xp.arctanh, lambda sign, w: sign * (xp.arctanh(1 / w) - 0.5j * np.pi))


def acosh(xp: ModuleType, z: AnyArray) -> AnyArray:
    return xp.where((xp.imag(z) > 0) | ((xp.imag(z) == 0) & (xp.real(z) < 1)), 1j, -1j) * acos(xp, z)


def asinh(xp: ModuleType, z: AnyArray) -> AnyArray:
    return -1j * asin(xp, 1j * z) if xp.iscomplexobj(z) else xp.arcsinh(z)


def atan(xp: ModuleType, z: AnyArray) -> AnyArray:
    return -1j * atanh(xp, 1j * z) if xp.iscomplexobj(z) else xp.arctan(z)


def acot(xp: ModuleType, z: AnyArray) -> AnyArray:
    return xp.where(z == 0, np.pi / 2 - z, atan(xp, 1 / xp.where(z == 0, 2, z)))


FUNCTIONS: dict[str, Callable[..., AnyArray]] = {
    f.__name__: f for f in (arg, asin, acos, atan, acot, asinh, acosh, atanh)
}
FUNCTIONS |= {
    "asec": lambda xp, z: acos(xp, 1 / z),
    "acsc": lambda xp, z: asin(xp, 1 / z),
    "asech": lambda xp, z: acosh(xp, 1 / z),
    "acsch": lambda xp, z: asinh(xp, 1 / z),
    "acoth": lambda xp, z: 1j * acot(xp, 1j * z),
}
