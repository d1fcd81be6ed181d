"""A front that is the one orbit from a saddle into a sink, found by marching along it.

Newton's method fails on a long oscillating tail, whose phase it must get right all at once. Marching needs no guess.
"""

from collections.abc import Iterator

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.profiles import mesh, tails
from jaxevans.profiles.collocation import influence_of
from jaxevans.profiles.equations import Bvp
from jaxevans.profiles.mesh import Profile

# Distances are relative to the jump across the front. The march starts this far from the saddle, along its unstable
# mode. The error of that is the square, which is rounding.
_OFF_THE_SADDLE = 1e-8
_ELEMENT_ERROR = 1e-11  # An element is accepted if its last Legendre coefficients are below this.
_AT_SINK = 1e-12  # The orbit has arrived when it changes by less than this over an element.
_ESCAPED = 100.0  # An orbit that gets this far from the saddle is not coming back.
_NEWTON_STEPS = 7  # An element that needs more Newton steps than this is too long.
_DEPARTED = 0.1  # Nearer to the saddle than this, an orbit is slow but has not arrived.
_ARRIVED = 1e-6  # An orbit that settles further than this from the end state has found another state.
_SAFETY = 0.85  # The next element is this much shorter than the error would allow, so that few are refused.
_SHRINK = 0.3  # An element is at least this many times as long as the last one that was tried.
_GROW = 1.5  # It is at most this many times as long, since the estimate of the error holds only nearby.


def _element(bvp: Bvp, first: HostArray, h: float, speed: float, units: HostArray) -> tuple[Profile, float]:
    """One step of collocation, of either sign, and its error."""
    jets, m = bvp.jets, len(bvp.jets.orders)
    factors, exponents = influence_of(jets, mesh.DEGREE)
    influence = (h**exponents * factors)[:, :, : mesh.DEGREE * m] * np.tile(units[jets.tops], mesh.DEGREE)
    wave = Profile(np.array([0, h]), np.stack([first, first]), np.zeros((1, mesh.DEGREE, m)), bvp.moving(speed))
    for _ in range(_NEWTON_STEPS):
        values, slopes = bvp.sample(*mesh.flat_jet(jets, wave), wave.constants)
        change = np.linalg.solve((slopes[:, 0, :m] @ influence).reshape(-1, mesh.DEGREE * m), values[:, :m].ravel())
        wave = wave._replace(tops=wave.tops - change.reshape(1, -1, m) * units[jets.tops])
        if abs(change).max() < np.sqrt(_ELEMENT_ERROR) / 10:
            series = mesh.series(np, jets, wave, [jets.keys[i] for i in jets.lower])[0]
            wave.lower[1] = series.sum(axis=0)
            return wave, abs(series[-2:] / units[jets.lower]).max()
    return wave, np.inf


def _march(bvp: Bvp, first: HostArray, h: float, speed: float, units: HostArray, most: int) -> Profile | None:
    jets, edges, lower, tops = bvp.jets, [0.0], [first], []
    for _ in range(2 * most):
        element, error = _element(bvp, lower[-1], h, speed, units)
        if error < _ELEMENT_ERROR:
            edges.append(edges[-1] + h)
            lower.append(element.lower[1])
            tops.append(element.tops[0])
            away = abs((lower[-1] - first) / units[jets.lower]).max()
            if away > _ESCAPED or len(tops) > most:
                return None
            if away > _DEPARTED and abs(np.diff(element.lower, axis=0) / units[jets.lower]).max() < _AT_SINK:
                order = slice(None, None, 1 if h > 0 else -1)
                parts = np.array(edges)[order], np.array(lower)[order], np.array(tops)[order, order]
                return Profile(*parts, element.constants)
        factor = _SAFETY * np.divide(_ELEMENT_ERROR, error) ** (1 / mesh.DEGREE)
        h *= float(np.clip(factor, _SHRINK, _GROW)) if error >= 0 else _SHRINK
    return None


def orbits(bvp: Bvp, speed: float, units: HostArray, most: int) -> Iterator[Profile]:
    """The orbits that join the end states, on at most `most` elements. The jet is measured in `units`."""
    jets = bvp.jets
    rest = jets.constant(bvp.states)[:, jets.lower]
    try:
        inwards = tails.far_fields(bvp, speed, units)
        rates = [tails.rates_of(matrix) for matrix in inwards]
        for side in (0, 1):
            if np.sum(rates[side].real > 0) != 1 or (rates[1 - side].real < 0).any():
                continue
            mode = np.linalg.svd(inwards[side] - rates[side][0].real * np.eye(len(jets.lower)))[2][-1]
            mode *= np.copysign(_OFF_THE_SADDLE, mode @ ((rest[1 - side] - rest[side]) / units[jets.lower]))
            for direction in (mode, -mode):
                h = (1 - 2 * side) / rates[side][0].real
                wave = _march(bvp, rest[side] + direction * units[jets.lower], h, speed, units, most)
                if wave is not None and abs((wave.lower[[0, -1]] - rest) / units[jets.lower]).max() < _ARRIVED:
                    yield wave
    except np.linalg.LinAlgError:
        return
