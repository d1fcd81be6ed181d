"""The greatest growth on the essential spectrum, over all wavenumbers."""

import math
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.planning.far_field import sorted_rates
from jaxevans.problem import LEFT, RIGHT, SIDES, System
from jaxevans.problem.checks import far_point, outwards
from jaxevans.spectrum.bound.layers import GENERIC, SMALL_ORDER, Layers
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.peak import peak
from jaxevans.spectrum.poles import poles

_CIRCLE = np.exp(2j * np.pi * (np.arange(128) + 0.5) / 128)
_ROUNDING = 1e-13  # of an entry's greatest size on a circle
_HIGHEST_DEGREE = 8  # of a series that is taken to end, and so to hold beyond its circle
_DECADES = -4, 7  # of wavenumbers, round the rates at the problem's own scale
_AGREEMENT = 1e-4  # of a root that is found from two shifts. Rounding makes false ones out of those at infinity.
_POLE_ERROR = 1e-7  # relative, of a double pole


class Essential(NamedTuple):
    growth: float  # -inf if there is no essential spectrum, inf if it has no bound, NaN if it could not be found
    place: complex = complex("nan")  # the λ at which it is reached
    note: str = ""


class _Relation:
    """The roots λ of det(A(λ) - iξ) at one end. A is multiplied by its poles' factors and expanded in powers of λ."""

    def __init__(self, system: System, side: int, x: float, scale: float, radius: float) -> None:
        self.sample = lambda lams: system.sample_end(side, x, lams)
        self.n, self.radius = system.form.n, radius
        # A power of λ that is lost in rounding on one circle shows on another.
        sizes, self.poles = radius * 1e4 ** np.arange(-2, 4), np.zeros(0)
        series = [self._series(size) for size in sizes]
        if max(map(len, series)) > _HIGHEST_DEGREE + 1:
            octaves = np.arange(math.log2(scale), math.log2(radius) + 30, 6)[:, None] + np.arange(0, 7, 2)
            rings = 2 ** octaves[..., None] * _CIRCLE[::16] * GENERIC
            self.poles = poles(self.sample, rings.reshape(len(octaves), -1))
            series = [self._series(size) for size in sizes]
        self.ends = max(map(len, series)) <= _HIGHEST_DEGREE + 1
        self.terms = series[2]
        if self.ends:
            powers = np.arange(max(map(len, series)))[:, None, None]
            padded = np.array([np.pad(terms, ((0, len(powers) - len(terms)), (0, 0), (0, 0))) for terms in series])
            shares = abs(padded) / (abs(padded).max(axis=1, keepdims=True) + np.finfo(float).tiny)
            padded *= (radius / sizes)[:, None, None, None] ** powers
            self.terms = np.take_along_axis(padded, np.argmax(shares, axis=0)[None], axis=0)[0]
        self.converges = len(self.terms) < len(_CIRCLE) // 2

    def _series(self, size: float) -> np.ndarray:
        """In powers of λ / size, with the denominator as a last column."""
        factor = np.prod((size * _CIRCLE[:, None] - self.poles) / (self.radius + abs(self.poles)), axis=1)
        values = factor[:, None, None] * np.pad(
            self.sample(size * _CIRCLE), ((0, 0), (0, 0), (0, 1)), constant_values=1
        )
        terms = np.fft.fft(values, axis=0) / (len(_CIRCLE) * _CIRCLE[0] ** np.arange(len(_CIRCLE)))[:, None, None]
        # A pole is known less well than rounding, and what is left of it shows in the last term.
        floor = _ROUNDING * abs(values).max(axis=0) * (1e3 if len(self.poles) else 1)
        terms[abs(terms) <= floor] = 0
        return terms[: np.flatnonzero(terms.any(axis=(1, 2))).max(initial=0) + 1]

    def _shifted(self, xi: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The roots, from the eigenvalues shift / (λ - shift) of a companion matrix."""
        n, powers = self.n, np.arange(len(self.terms))
        binomials = np.array([[math.comb(m, j) for m in powers] for j in powers], float)
        terms = np.einsum(
            "jm,wm,mab->wjab", binomials, (shift[:, None] / self.radius) ** powers, self.terms, optimize=True
        )
        terms = terms[..., :n] - 1j * xi[:, None, None, None] * terms[..., :1, n:] * np.eye(n)
        # Each component of Y is carried for only as many powers as multiply it.
        degrees = np.max(
            powers[:, None] * (self.terms[:, :, :n].any(axis=1) | self.terms[:, :1, n].astype(bool)), axis=0
        )
        power, column = np.nonzero(powers[1:, None] <= degrees)
        first, rows = degrees > 0, abs(terms[:, 0]).max(axis=-1, keepdims=True)
        top = -np.linalg.solve(terms[:, 0] / rows, np.moveaxis(terms[:, power + 1, :, column], 0, -1) / rows)[:, first]
        carried = (power[:, None] == power + 1) & (column[:, None] == column)
        companion = np.tile(carried.astype(complex), (len(xi), 1, 1))
        companion[:, : first.sum()] = top
        return shift[:, None] * (1 + 1 / sorted_rates(companion))

    def roots(self, xi: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (ξ, roots) values of λ, NaN for false ones, and their errors. `sizes` are those expected of them."""
        if not self.ends:
            sizes = np.minimum(sizes, self.radius / 8)
        lams, again = (self._shifted(xi, sizes * turn) for turn in (GENERIC, 0.8 / GENERIC**1.5))
        size = sizes[:, None] + abs(lams)
        differences = np.nan_to_num(abs(lams[:, :, None] - again[:, None]), nan=np.inf).min(axis=-1, initial=np.inf)
        apart = np.nan_to_num(abs(lams[:, :, None] - lams[:, None]), nan=np.inf) + np.diag(
            np.full(lams.shape[1], np.inf)
        )
        # Two roots that nearly meet magnify rounding, though both shifts may agree by chance.
        crowding = np.clip(size / apart.min(axis=-1, initial=np.inf), 1, 1 / math.sqrt(_ROUNDING))
        errors = 10 * differences + _ROUNDING * size * np.minimum(crowding, 1 + 1e3 * differences / (_ROUNDING * size))
        true = (differences < _AGREEMENT * size) & (self.ends | (abs(lams) < self.radius))
        # Multiplying through has put roots on the poles.
        true &= (abs(lams[..., None] - self.poles) > _POLE_ERROR * abs(self.poles) + errors[..., None]).all(axis=-1)
        return np.where(true, lams, np.nan), errors


def _at_end(
    system: System, side: int, x: float, growth: Growth, scale: float, radius: float, sign_only: bool
) -> Essential:
    relation = _Relation(system, side, x, scale, radius)
    if not relation.converges:
        note = f"The essential spectrum was not found: the {SIDES[side]} far field branches or varies too fast in λ."
        return Essential(math.nan, note=note)
    if not relation.terms[1:].any():
        return Essential(-math.inf)
    radii = scale * 16.0 ** np.arange(math.log(radius / scale, 16) + 30)
    rates = np.nan_to_num(abs(sorted_rates(relation.sample(GENERIC * radii))))
    fastest = np.maximum.accumulate(rates.max(axis=1))
    slowest, own = fastest[0], np.interp(radius, radii, fastest)
    # Below this |λ| makes little difference, so roots are no better known than it is.
    least = radii[max(np.searchsorted(fastest, 2 * slowest) - 1, 0)] if fastest[-1] > 2 * slowest else scale
    decades = math.log10(slowest) + _DECADES[0], math.log10(own) + (_DECADES[1] if relation.ends else 1)
    xi = 10 ** np.arange(*decades, 1 / (8 if system.form.n <= SMALL_ORDER else 3))

    def heights(xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lams, errors = relation.roots(xi, sizes(xi))
        values, weights = growth.linearized(lams)
        return values, abs(weights) * errors

    def sizes(xi: np.ndarray) -> np.ndarray:
        return np.maximum(
            np.exp(np.interp(np.log(abs(xi) + slowest), np.log(fastest), np.log(radii))), min(least, radius)
        )

    enough = _ROUNDING * min(least, radius) * abs(growth.linearized(radius * GENERIC)[1])
    points, lows = peak(
        heights,
        np.r_[-xi[::-1], 0, xi],
        4 if system.form.n <= SMALL_ORDER else 2,
        float(enough),
        0 if sign_only else np.nan,
    )
    if not np.isfinite(lows.max()):
        return Essential(-math.inf)
    best = points[[np.argmax(lows)]]
    values, errors = (a[0] for a in heights(best))
    branch = np.nanargmax(values - errors)
    place = complex(relation.roots(best, sizes(best))[0][0, branch])
    # Growth without bound still rises steeply at the last wavenumber whose root could be told.
    beyond = lows[(abs(points) > 3 * abs(best)) & (points * best > 0)]
    if lows.max() > 2 * max(lows[abs(points) < abs(best) / 10].max(initial=np.inf * (best[0] == 0 or -1)), 0) and (
        abs(best[0]) > xi[-1] / 3 or (abs(best[0]) > 1e3 * own and not np.isfinite(beyond).any())
    ):
        return Essential(math.inf, note="The growth has no bound as the wavenumber rises, so the problem is ill posed.")
    return Essential(float(values[branch]) if abs(values[branch]) > errors[branch] else 0.0, place)


def _limit_point(layers: Layers, side: int, lam: complex) -> float | None:
    """An x at which A has its limit, or None if it has no bound. A tail like 1/x would shift a threshold off 0."""
    system, x = layers.system, layers.points[-side]
    if far_point(system, side)[1]:
        return x
    further = outwards(system.form, side, abs(x - system.form.core[side]) * 10.0 ** np.arange(0, 100, 2))
    sizes = abs(system.sample_end(side, further, lam))
    usable = int(np.cumprod(np.isfinite(sizes).all(axis=(1, 2))).sum())
    return further[usable - 1] if usable > 1 and (sizes[usable - 1] <= 2 * sizes[usable - 2]).all() else None


def essential_growth(
    layers: Layers, growth: Growth, scale: float, radius: float, inside: complex, sign_only: bool = False
) -> Essential:
    """The greatest growth on the essential spectrum. `inside` is a λ that grows, of about the problem's `radius`.

    With `sign_only`, it is right only in whether it is positive.
    """
    system, form = layers.system, layers.system.form
    with np.errstate(all="ignore"):
        ends = [(side, x) for side in form.open_sides if (x := _limit_point(layers, side, inside)) is not None]
        limits = [system.sample_end(side, x, inside * GENERIC ** np.arange(2)) for side, x in ends]
        ends = ends[:1] if len(ends) == 2 and np.array_equal(limits[0], limits[1]) else ends
        found = [_at_end(system, side, x, growth, scale, radius, sign_only) for side, x in ends]
    worst = max(
        found, key=lambda end: (end.growth > 0, math.isnan(end.growth), end.growth), default=Essential(-math.inf)
    )
    if not worst.growth <= 0:
        return worst
    # No curve enters the unstable side, so the number of modes that decay is the same all over it.
    rising = [form.k, form.k]
    for side in form.open_sides:
        real = sorted_rates(system.sample_end(side, layers.points[-side], inside)).real
        rising[side] = int(np.sum(real > 0))
    if rising[LEFT] != rising[RIGHT]:
        return Essential(math.inf, note="The ends' conditions do not add up where λ grows, so all such λ are spectrum.")
    if rising[LEFT] != form.k:
        raise ProblemError(
            f"The essential spectrum parts the anchor from the unstable side, where other modes decay. "
            f"State the problem with an anchor there, such as {format_complex(inside)}."
        )
    return worst
