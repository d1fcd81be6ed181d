"""The dispersion relation of a far field, and the greatest growth on it over all wavenumbers."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import GENERIC, TINY
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.far_field import far_points, settles, sorted_rates
from jaxevans.problem import LEFT, RIGHT, System
from jaxevans.problem.checks import outwards
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.peak import Branches, Envelope
from jaxevans.spectrum.poles import poles

Sampler = Callable[[np.ndarray], np.ndarray]  # It maps any array of λ to the (..., n, n) matrices A(λ).

# A is expanded from its values on a multiple of this circle, whose points miss the axes.
_CIRCLE = np.exp(2j * np.pi * (np.arange(128) + 0.5) / 128)
# A term of a series is only rounding if it is below this share of the entry's greatest size on the circle.
_NOISE = 1e-13
_HIGHEST_DEGREE = 8  # A series of at most this degree is taken to be a polynomial, and so to hold beyond its circle.
# The wavenumbers reach this many decades below and above the rates at the problem's own scale.
_DECADES = -4, 7
# A true root is the same to this relative accuracy from two shifts. Rounding makes false ones out of the roots at
# infinity, and those differ.
_AGREEMENT = 1e-4
_POLE_ERROR = 1e-7  # A double pole is found only to this relative accuracy.
# This is the relative step of a central difference. Its two errors balance near the cube root of rounding.
_WAVENUMBER_STEP = 1e-5


class Essential(NamedTuple):
    # This is -inf if there is no essential spectrum, inf if it has no bound, and NaN if it could not be found.
    growth: float
    place: complex = complex("nan")  # The growth is reached at this λ.
    note: str = ""


class Relation:
    """The roots λ of det(A(λ) - iξ). A is multiplied by the factors of its poles and expanded in powers of λ.

    If that series `ends`, it holds for all λ. Otherwise it holds within `radius`, provided that it `converges`.
    `scale` is the least size of λ that may matter.
    """

    def __init__(self, sample: Sampler, radius: float, scale: float | None = None) -> None:
        self.sample, self.radius, scale = sample, radius, scale or 1e-6 * radius
        with np.errstate(all="ignore"):
            self._expand(scale)
            self._radii = scale * 16.0 ** np.arange(math.log(radius / scale, 16) + 30)
            rates = np.nan_to_num(abs(sorted_rates(sample(GENERIC * self._radii))))
        self.n, self._fastest = rates.shape[1], np.maximum.accumulate(rates.max(axis=1)) + TINY
        # Below this size λ makes little difference to the rates, so a root is known no better than that size is.
        doubled = np.searchsorted(self._fastest, 2 * self._fastest[0])
        self._least = min(self._radii[max(doubled - 1, 0)] if doubled < len(self._radii) else scale, radius)

    def _expand(self, scale: float) -> None:
        """Finds the `poles` of A and the `terms` of its series, each term from the circle that shows it best."""
        # A power of λ that is lost in rounding on one circle shows on another.
        sizes, self.poles = self.radius * 1e4 ** np.arange(-2, 4), np.zeros(0)
        series = [self._series(size) for size in sizes]
        if max(map(len, series)) > _HIGHEST_DEGREE + 1:
            octaves = np.arange(math.log2(scale), math.log2(self.radius) + 30, 6)[:, None] + np.arange(0, 7, 2)
            rings = 2 ** octaves[..., None] * _CIRCLE[::16] * GENERIC
            self.poles = poles(self.sample, rings.reshape(len(octaves), -1))
            series = [self._series(size) for size in sizes]
        self.ends = max(map(len, series)) <= _HIGHEST_DEGREE + 1
        self.terms = series[2]
        if self.ends:
            powers = np.arange(max(map(len, series)))[:, None, None]
            padded = np.array([np.pad(terms, ((0, len(powers) - len(terms)), (0, 0), (0, 0))) for terms in series])
            shares = abs(padded) / (abs(padded).max(axis=1, keepdims=True) + TINY)
            padded *= (self.radius / sizes)[:, None, None, None] ** powers
            self.terms = np.take_along_axis(padded, np.argmax(shares, axis=0)[None], axis=0)[0]
        self.converges = len(self.terms) < len(_CIRCLE) // 2

    def _series(self, size: float) -> np.ndarray:
        """The terms of A times its denominator, in powers of λ / size, with the denominator as a last column."""
        factor = np.prod((size * _CIRCLE[:, None] - self.poles) / (self.radius + abs(self.poles)), axis=1)
        values = factor[:, None, None] * np.pad(
            self.sample(size * _CIRCLE), ((0, 0), (0, 0), (0, 1)), constant_values=1
        )
        # These terms become the matrices whose eigenvalues decide neutrality. With so many samples the FFT rounds
        # them four times less than the matrix product of `linalg.series.taylor` does.
        terms = np.fft.fft(values, axis=0) / (len(_CIRCLE) * _CIRCLE[0] ** np.arange(len(_CIRCLE)))[:, None, None]
        # A pole is known less well than rounding, and what is left of it shows in the last term.
        floor = _NOISE * abs(values).max(axis=0) * (1e3 if len(self.poles) else 1)
        terms[abs(terms) <= floor] = 0
        return terms[: np.flatnonzero(terms.any(axis=(1, 2))).max(initial=0) + 1]

    def _shifted(self, xi: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The roots, from the eigenvalues shift / (λ - shift) of a companion matrix."""
        n, powers = self.terms.shape[1], np.arange(len(self.terms))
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

    def _sizes(self, xi: np.ndarray) -> np.ndarray:
        """The sizes of λ at which the fastest rate is about |ξ|, which are those to expect of the roots."""
        logs = np.interp(np.log(abs(xi) + self._fastest[0]), np.log(self._fastest), np.log(self._radii))
        return np.clip(np.exp(logs), min(self._least, top := np.inf if self.ends else self.radius / 8), top)

    @np.errstate(all="ignore")
    def roots(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a 1-d array of real or complex ξ, the (ξ, roots) values of λ, NaN for false ones, and their errors."""
        if not self.terms[1:].any():
            return np.zeros((len(xi), 0), complex), np.zeros((len(xi), 0))
        sizes = self._sizes(xi)
        lams, again = (self._shifted(xi, sizes * turn) for turn in (GENERIC, 0.8 / GENERIC**1.5))
        size = sizes[:, None] + abs(lams)
        differences = np.nan_to_num(abs(lams[:, :, None] - again[:, None]), nan=np.inf).min(axis=-1, initial=np.inf)
        apart = np.nan_to_num(abs(lams[:, :, None] - lams[:, None]), nan=np.inf) + np.diag(
            np.full(lams.shape[1], np.inf)
        )
        # Two roots that nearly meet magnify rounding, though both shifts may agree by chance.
        crowding = np.clip(size / apart.min(axis=-1, initial=np.inf), 1, 1 / math.sqrt(_NOISE))
        errors = 10 * differences + _NOISE * size * np.minimum(crowding, 1 + 1e3 * differences / (_NOISE * size))
        true = (differences < _AGREEMENT * size) & (self.ends | (abs(lams) < self.radius))
        # Multiplying through has put roots on the poles.
        true &= (abs(lams[..., None] - self.poles) > _POLE_ERROR * abs(self.poles) + errors[..., None]).all(axis=-1)
        return np.where(true, lams, np.nan), errors

    def _branches(self, xi: np.ndarray) -> Branches:
        """Slopes come from central differences, with a step that is short beside the distance between any two roots."""
        (lams, errors), sizes = self.roots(xi), self._sizes(xi)
        apart = abs(lams[:, :, None] - lams[:, None])
        apart = np.where(apart > errors[:, :, None], apart, np.inf).min(axis=-1, initial=np.inf)
        room = np.fmin.reduce(apart / (sizes[:, None] + abs(lams)), axis=1, initial=np.inf)
        step = np.minimum(_WAVENUMBER_STEP, room / 100) * (abs(xi) + 10.0 ** _DECADES[0] * self._fastest[0])
        beside = []
        for moved in (self._shifted(xi + sign * step, GENERIC * sizes) for sign in (-1, 1)):
            nearest = np.nan_to_num(abs(lams[:, :, None] - moved[:, None]), nan=np.inf).argmin(axis=-1)
            beside.append(np.take_along_axis(moved, nearest, 1))
        change = (beside[1] - beside[0]) / 2
        # Where roots are close, one may have been taken for its neighbour, which adds to the error.
        mistaken = abs(beside[1] - lams - change) * (apart < 4 * abs(change))
        return Branches(lams, errors, change / step[:, None], (errors + mistaken) / step[:, None])

    @np.errstate(all="ignore")
    def greatest(self, growth: Growth) -> Essential:
        """The greatest growth over all real ξ. It is 0 if it is within its error of that."""
        if not self.converges:
            return Essential(math.nan, note="The essential spectrum was not found: A branches or varies too fast in λ.")
        if not self.terms[1:].any():
            return Essential(-math.inf)
        own = np.interp(self.radius, self._radii, self._fastest)
        first, last = math.log10(self._fastest[0]) + _DECADES[0], math.log10(own) + (_DECADES[1] if self.ends else 1)
        xi = 10 ** np.arange(first, last, 1 / (4 if self.n <= SMALL else 2))
        envelope = Envelope(self._branches, growth, np.r_[-xi[::-1], 0, xi])
        if _rises_for_ever(envelope.points, envelope.lows, own):
            note = "The growth has no bound as the wavenumber rises, so the problem is ill posed."
            return Essential(math.inf, note=note)
        unseen = envelope.refine(_NOISE * self._least * float(abs(growth.linearized(self.radius * GENERIC)[1])))
        if (top := envelope.top) is None:
            return Essential(-math.inf)
        if top.growth <= top.error and unseen > 0:
            return Essential(
                math.nan, note="The curves of the essential spectrum could not be resolved where they meet."
            )
        return Essential(top.growth if abs(top.growth) > top.error else 0.0, top.lam)


def _rises_for_ever(xi: np.ndarray, lows: np.ndarray, own: float) -> bool:
    """Whether the growth still rises steeply at the last wavenumber whose roots could be told from rounding."""
    best = xi[np.argmax(lows)]
    before, beyond = lows[abs(xi) < abs(best) / 10], lows[(abs(xi) > 3 * abs(best)) & (xi * best > 0)]
    last = abs(best) > xi[-1] / 3 or (abs(best) > 1e3 * own and not np.isfinite(beyond).any())
    return bool(last and lows.max() > 2 * before.max(initial=0))


def limit_point(system: System, side: int, lam: complex) -> float | None:
    """An x at which A has its limit, or None if it has no bound. A tail like 1/x would shift a threshold off 0."""
    x = far_points(system)[side]
    if settles(system, side):
        return x
    further = outwards(system.structure, side, abs(x - system.structure.core[side]) * 10.0 ** np.arange(0, 100, 2))
    with np.errstate(all="ignore"):
        sizes = abs(system.sample_end(side, further, lam))
    usable = int(np.cumprod(np.isfinite(sizes).all(axis=(1, 2))).sum())
    return further[usable - 1] if usable > 1 and (sizes[usable - 1] <= 2 * sizes[usable - 2]).all() else None


def far_fields(system: System, lam: complex) -> dict[int, Sampler]:
    """A at infinity, by side, for each end at which it has a limit. `lam` is any typical λ."""
    points = {side: limit_point(system, side, lam) for side in system.structure.open_sides}
    return {side: functools.partial(system.sample_end, side, x) for side, x in points.items() if x is not None}


def essential_growth(system: System, growth: Growth, scale: float, radius: float, inside: complex) -> Essential:
    """The greatest growth on the essential spectrum. `inside` is a λ that grows, of about the problem's `radius`."""
    structure, samplers = system.structure, list(far_fields(system, inside).values())
    limits = [sample(inside * GENERIC ** np.arange(2)) for sample in samplers]
    if len(limits) == 2 and np.array_equal(limits[0], limits[1]):
        samplers.pop()
    found = [Relation(sample, radius, scale).greatest(growth) for sample in samplers]
    worst = max(
        found, key=lambda end: (end.growth > 0, math.isnan(end.growth), end.growth), default=Essential(-math.inf)
    )
    if not worst.growth <= 0:
        return worst
    # No curve enters the unstable side, so the number of modes that decay is the same all over it.
    rising = [structure.k, structure.k]
    for side in structure.open_sides:
        real = sorted_rates(system.sample_end(side, far_points(system)[side], inside)).real
        rising[side] = int(np.sum(real > 0))
    if rising[LEFT] != rising[RIGHT]:
        return Essential(math.inf, note="The ends' conditions do not add up where λ grows, so all such λ are spectrum.")
    if rising[LEFT] != structure.k:
        raise ProblemError(
            f"The essential spectrum parts the anchor from the unstable side, where other modes decay. "
            f"State the problem with an anchor there, such as {format_complex(inside)}."
        )
    return worst
