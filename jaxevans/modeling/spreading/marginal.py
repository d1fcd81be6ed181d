"""The fastest frame in which a pinched double root of the dispersion relation is neutral.

A system is taken apart into blocks that drive each other one way only, each with a polynomial of its own. A double root
is a saddle of one block, or a resonance between a decaying root of one block and a growing root of a block that it
drives. The reverse resonance pinches too, but it feeds on the driving block where that has long been nonlinear, so it
moves no front (Holzer and Scheel, 2014). All is in units in which the coefficients are near 1.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from jaxevans.arrays import HostArray
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.linalg.floats import EPS, ROUNDED_SUM
from jaxevans.modeling.spreading.polynomials import common_zeros, companion, in_frame, size, temporal_roots, value
from jaxevans.spectrum.dispersion import Relation
from jaxevans.spectrum.growth import Growth

# Saddles are listed in frames that exceed the group velocity by these speeds, and then each is made neutral.
_LADDER = np.geomspace(1e-6, 1e4, 21)
_MOST_LADDERS = 4  # The speeds are refined this many times, each dividing one step of the last into nine.
_ANY_SPEED = 0.7371  # Growth is the same in every frame. In a generic one, the highest power of ν has no λ with it.
_ITERATIONS = 40  # These are enough to reach rounding where Newton's method only halves the distance.
# Newton's method needs the derivatives of these orders in σ and ν.
_ORDERS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
_SHORT_WAVE = 1e6  # This wavenumber stands for infinity.
# λ is raised along this direction, so that it meets no second double root straight above the first.
_SLANT = np.exp(0.03j)


class DoubleRoot(NamedTuple):
    speed: float
    sigma: complex
    nu: complex
    error: float  # of the speed
    blocks: tuple[int, int]  # those of the decaying root and of the growing one


def _solved(rows: Sequence[Sequence[HostArray]], first: HostArray, second: HostArray) -> HostArray:
    """2 × 2 systems by Cramer's rule, which leaves NaN for a singular one and goes on."""
    (a, b), (c, d) = rows
    return np.array([d * first - b * second, a * second - c * first]) / (a * d - b * c)


def _roots(blocks: tuple[int, int], found: HostArray, errors: HostArray) -> list[DoubleRoot]:
    """The double roots (c, σ, ν) that have a finite error and decay to the right, without their conjugates."""
    speed, sigma, nu = np.where(found[2].imag < 0, found.conj(), found)
    good = np.isfinite(errors) & (nu.real < -ROUNDED_SUM * abs(nu))
    real = (nu.imag < ROUNDED_SUM * abs(nu)) & (abs(sigma.imag) <= ROUNDED_SUM * abs(sigma))
    sigma, nu = np.where(real, [sigma.real, nu.real], [sigma, nu])
    errors = errors + 4 * EPS * abs(speed)
    return [DoubleRoot(*entries, blocks) for entries in zip(speed.real[good], sigma[good], nu[good], errors[good])]


def _saddles_at(f: HostArray, speed: float) -> tuple[HostArray, HostArray]:
    """σ and ν at the roots of f = f_ν - c f_σ = 0, where dλ/dν = 0."""
    slope = np.zeros(f.shape)
    slope[:, :-1] += f[:, 1:] * np.arange(1, f.shape[1])
    slope[:-1] -= speed * f[1:] * np.arange(1, len(f))[:, None]
    return common_zeros(f, slope)


def _saddles(f: HostArray, speeds: HostArray) -> HostArray:
    """Rough values of (c, σ, ν) at all the saddles in the frames of these speeds."""
    starts = [np.array(_saddles_at(f, speed)) for speed in speeds]
    return np.vstack([np.repeat(speeds, [start.shape[1] for start in starts]), np.concatenate(starts, axis=1)])


def _polished(block: int, f: HostArray, found: HostArray, neutral: bool) -> list[DoubleRoot]:
    """The saddles near those `found`, by damped Newton iteration. If they are to be `neutral`, c moves too.

    Where two saddles merge, rounding keeps ν from settling though c is exact. So the residuals decide.
    """
    best, least, errors = found, np.full(found.shape[1], ROUNDED_SUM), np.full(found.shape[1], np.inf)
    for _ in range(_ITERATIONS):
        (speed, sigma, nu), terms = found, size(f, *found[1:])
        d, s, n, ss, sn, nn = (value(f, sigma, nu, orders) for orders in _ORDERS)
        growth = (sigma + speed * nu).real * neutral
        residual = (abs(d) + abs(nu * (n - speed * s)) + abs(s * growth)) / terms
        # Where two sheets merely cross, as those of a complex field and its conjugate do, f_σ is 0 but for rounding.
        better = (residual < least) & (abs(s) ** 2 > 1e2 * ROUNDED_SUM * abs(ss) * terms)
        best, least = np.where(better, found, best), np.where(better, residual, least)
        errors = np.where(better, (2 * residual + 16 * EPS) * terms / abs(s * nu.real), errors)
        rows = [[s, n], [sn - speed * ss, nn - speed * sn]]
        steps, drift = _solved(rows, -d, speed * s - n), _solved(rows, 0 * d, s)
        # At a saddle λ = σ + cν is stationary in ν, so dλ/dc = ν.
        faster = -(growth + (steps[0] + speed * steps[1]).real) / nu.real
        steps = np.vstack([faster, steps + drift * faster]) if neutral else np.vstack([0 * faster, steps])
        found = found + steps / np.maximum(4 * abs(steps[2] / nu), 1)
    return _roots((block, block), best, errors)


def _resonances(blocks: tuple[int, int], f: HostArray, g: HostArray) -> list[DoubleRoot]:
    """The modes that two blocks share. These are the same in every frame."""
    found = np.array(common_zeros(f, g))
    for _ in range(_ITERATIONS // 4):
        rows = [[value(h, found[0], found[1], orders) for orders in _ORDERS[1:3]] for h in (f, g)]
        found = found + (steps := _solved(rows, -value(f, *found), -value(g, *found)))
    ((a, b), (c, d)), speed = rows, -found[0].real / found[1].real
    crossing = abs(a * d - b * c) > EPS**0.5 * (abs(a * d) + abs(b * c))  # or else they share a whole sheet
    noise = abs(steps) + sum(
        16 * EPS * abs(_solved(rows, *np.outer(e, size(h, *found)))) for e, h in zip(np.eye(2), (f, g))
    )
    errors = (noise[0] + abs(speed) * noise[1]) / abs(found[1].real)
    converged = crossing & (abs(steps[1]) < EPS**0.5 * abs(found[1]))
    return _roots(blocks, np.vstack([speed, found]), np.where(converged, errors, np.inf))


def _paths(f: HostArray, root: DoubleRoot, height: float) -> list[HostArray]:
    """The paths of a block's roots ν that leave the double root, as the growth is raised to `height`."""
    moved, lam = in_frame(f, root.speed), root.sigma + root.speed * root.nu

    def near(raised: float, nu: complex) -> HostArray:
        roots = np.roots(polynomial.polyval(lam + _SLANT * raised, moved)[::-1])
        return np.append(roots[np.argsort(abs(roots - nu))], np.inf)

    def followed(raised: float, nu: complex) -> HostArray:
        path, factor = [root.nu, nu], 2.0
        while raised < height:
            first, second = near(raised * factor, path[-1])[:2]
            # A step is trusted if no other root comes near to being taken for this one.
            if abs(first - path[-1]) < abs(second - path[-1]) / 3 or factor < 1 + EPS**0.5:
                raised, factor = raised * factor, min(factor**2, 2.0)
                path.append(first)
            else:
                factor **= 0.5
        return np.array(path)

    start = 1e2 * ROUNDED_SUM * (height + abs(root.sigma)) + 1e2 * root.error * abs(root.nu.real)
    starts = near(start, root.nu)
    return [followed(start, nu) for nu in starts if abs(nu - root.nu) <= 2 * abs(starts[0] - root.nu)]


def _branches(blocks: Sequence[HostArray], root: DoubleRoot, growth: float) -> tuple[HostArray, HostArray] | None:
    """The decaying root and the growing one, if they pinch. Above the greatest `growth`, no root changes sides."""
    paths = {i: sorted(_paths(blocks[i], root, 2 * growth), key=lambda path: path[-1].real) for i in root.blocks}
    decaying, growing = paths[root.blocks[0]][0], paths[root.blocks[1]][-1]
    return (decaying, growing) if decaying[-1].real < 0 < growing[-1].real else None


def _fastest_growth(f: HostArray) -> tuple[float, float]:
    """The greatest growth of a real wavenumber, and the group velocity there."""
    moved = in_frame(f, _ANY_SPEED)
    top = Relation(lambda lams: companion(polynomial.polyval(lams, moved)), 1.0).greatest(Growth("real"))
    if not math.isfinite(top.growth):
        return top.growth, 0.0
    nu = min(np.roots(polynomial.polyval(top.place, moved)[::-1]), key=lambda nu: abs(nu.real))
    sigma = top.place - _ANY_SPEED * nu
    return top.growth, float(np.nan_to_num((value(f, sigma, nu, (0, 1)) / value(f, sigma, nu, (1, 0))).real))


def _short_wave_speed(f: HostArray, growth: float) -> float:
    """The greatest speed of the shortest waves that grow, or -inf if none do."""
    speeds = []
    for xi in _SHORT_WAVE * np.array([1, 2]):
        sigma = temporal_roots(f, np.array(1j * xi))
        nu = np.full(len(sigma), 1j * xi)
        for _ in range(3):  # the real part is far below the rounding of an eigenvalue
            sigma = sigma - np.nan_to_num(value(f, sigma, nu) / value(f, sigma, nu, (1, 0)))
        speeds.append(np.max(-sigma.imag / xi, where=sigma.real > growth / _SHORT_WAVE, initial=-np.inf))
    return math.inf if speeds[1] > 1.1 * speeds[0] > 0 else float(speeds[1])


def _distinct(roots: list[DoubleRoot]) -> Iterator[DoubleRoot]:
    """The roots without repeats, from the fastest down."""
    seen: list[DoubleRoot] = []
    for root in sorted(roots, key=lambda root: -root.speed):
        if not any(
            old.blocks == root.blocks and np.allclose(old[:3], root[:3], 1e-6, 1e-6 * abs(root.nu)) for old in seen
        ):
            seen.append(root)
            yield root


class Pinch(NamedTuple):
    root: DoubleRoot
    branches: tuple[HostArray, HostArray]


def _fastest_pinch(blocks: Sequence[HostArray], roots: list[DoubleRoot], growth: float) -> Pinch | None:
    return next((Pinch(root, pair) for root in _distinct(roots) if (pair := _branches(blocks, root, growth))), None)


def _own_roots(blocks: Sequence[HostArray], block: int, growth: float, group: float) -> tuple[list[DoubleRoot], float]:
    """The neutral saddles of a block, given its greatest growth and the group velocity there.

    No pinch may grow in a frame that is faster than they are. If one does, more frames are tried just beyond that one.
    The number is the speed of a frame in which one grew to the last, or -inf.
    """
    f, speeds, roots, tried = blocks[block], group + _LADDER, list[DoubleRoot](), np.zeros(0)
    saddles = _saddles(f, speeds)
    for _ in range(_MOST_LADDERS):
        roots += _polished(block, f, saddles, True)
        best, tried = _fastest_pinch(blocks, roots, growth), np.union1d(tried, speeds)
        if best is not None:
            limit = best.root.speed + 1e-6 * (best.root.speed - group) + 2 * best.root.error
            saddles = np.c_[saddles[:, saddles[0].real > limit], _saddles(f, np.array([limit]))]
        # A pinch cannot grow faster than a real wavenumber does, which rules out most of the other saddles.
        found = [(root, (root.sigma + root.speed * root.nu).real) for root in _polished(block, f, saddles, False)]
        faster = _fastest_pinch(blocks, [root for root, own in found if 0 < own < 1.001 * growth], growth)
        beyond = -math.inf if faster is None else faster.root.speed
        if faster is None or beyond >= tried[-1]:
            break
        speeds = np.linspace(beyond, tried[tried > beyond][0], 10)[:-1]
        saddles = _saddles(f, speeds)
    return roots, beyond


def marginal_root(blocks: Sequence[HostArray], drives: HostArray, unit: float) -> Pinch:
    """The double root that sets the spreading speed, and its two branches.

    `drives[i, j]` says whether block i drives block j, directly or not. `unit` is that of speeds, for messages.
    """
    moving = [i for i, f in enumerate(blocks) if len(f) > 1]
    peaks = np.array([_fastest_growth(blocks[i]) for i in moving]).reshape(-1, 2)
    growth = peaks[:, 0].max(initial=-np.inf)
    if growth <= 0:
        raise ProblemError("The state is stable: no wavenumber grows, so nothing spreads into it at a linear speed.")
    if growth == math.inf:
        raise ProblemError("The growth has no bound as the wavenumber rises, so the PDE is ill posed at this state.")
    if math.isnan(growth):
        raise ConvergenceError("The greatest growth at this state could not be found.")
    own = [_own_roots(blocks, i, *peak) for i, peak in zip(moving, peaks) if peak[0] > 0]
    roots, beyond = [root for found, _ in own for root in found], max(beyond for _, beyond in own)
    for i, j in np.argwhere(drives & ~np.eye(len(blocks), dtype=bool) & np.c_[drives[moving].any(axis=0)]):
        roots += _resonances((i, j), blocks[i], blocks[j])
    best = _fastest_pinch(blocks, roots, growth)
    speed = -math.inf if best is None else best.root.speed
    if (short := max(_short_wave_speed(blocks[i], growth) for i in moving)) > max(speed + 1 / _SHORT_WAVE, beyond):
        how = "at no finite speed" if short == math.inf else f"as a jump, at their speed {short * unit:.6g}"
        raise ProblemError(f"The shortest waves grow, and outrun every smooth front. The state is invaded {how}.")
    if best is None or beyond > speed:
        raise ConvergenceError(
            "The state is unstable, but in no frame is a pinched double root neutral. A wave equation is like "
            "that: its front is sharp, and moves at the speed of its characteristics."
        )
    return best
