"""A front that is the one orbit from a saddle into a sink, found by marching along it.

Newton's method fails on a long oscillating tail, whose phase it must get right all at once. Marching needs no guess.
"""

from collections.abc import Iterator

import numpy as np

from jaxevans.modeling.waves import mesh, tails
from jaxevans.modeling.waves.collocation import influence_of
from jaxevans.modeling.waves.equations import Equations
from jaxevans.modeling.waves.mesh import Wave
from jaxevans.problem.parameters import Params

# All relative to the jump across the front.
_OFF_THE_SADDLE = 1e-8  # where the march starts. Its square is rounding.
_ERROR = 1e-11  # of one element
_SETTLED = 1e-12
_ESCAPED = 100.0
_NEWTON_STEPS = 7
_DEPARTED = 0.1  # nearer to the saddle than this, an orbit is slow but has not settled
_ARRIVED = 1e-6  # an orbit that settles further from the end state has found another
_SAFETY = 0.85  # the next step is this much shorter than the error allows
_SHRINK = 0.3  # the least factor between one step and the next
_GROW = 1.5  # and the greatest


def _element(
    equations: Equations, first: np.ndarray, h: float, speed: float, units: np.ndarray, p: Params
) -> tuple[Wave, float]:
    """One step of collocation, of either sign, and its error."""
    jets, m = equations.jets, len(equations.jets.orders)
    factors, exponents = influence_of(jets, mesh.DEGREE)
    influence = (h**exponents * factors)[:, :, : mesh.DEGREE * m] * np.tile(units[jets.tops], mesh.DEGREE)
    wave = Wave(np.array([0, h]), np.stack([first, first]), np.zeros((1, mesh.DEGREE, m)), speed)
    for _ in range(_NEWTON_STEPS):
        values, slopes = equations.sample(mesh.jet_of(np, jets, wave)[0], speed, p)
        change = np.linalg.solve((slopes[:, 0, :m] @ influence).reshape(-1, mesh.DEGREE * m), values[:, :m].ravel())
        wave = wave._replace(tops=wave.tops - change.reshape(1, -1, m) * units[jets.tops])
        if abs(change).max() < np.sqrt(_ERROR) / 10:
            series = mesh.series(np, jets, wave, [jets.keys[i] for i in jets.lower])[0]
            wave.lower[1] = series.sum(axis=0)
            return wave, abs(series[-2:] / units[jets.lower]).max()
    return wave, np.inf


def _march(
    equations: Equations, first: np.ndarray, h: float, speed: float, units: np.ndarray, most: int, p: Params
) -> Wave | None:
    jets, edges, lower, tops = equations.jets, [0.0], [first], []
    for _ in range(2 * most):
        element, error = _element(equations, lower[-1], h, speed, units, p)
        if error < _ERROR:
            edges.append(edges[-1] + h)
            lower.append(element.lower[1])
            tops.append(element.tops[0])
            away = abs((lower[-1] - first) / units[jets.lower]).max()
            if away > _ESCAPED or len(tops) > most:
                return None
            if away > _DEPARTED and abs(np.diff(element.lower, axis=0) / units[jets.lower]).max() < _SETTLED:
                order = slice(None, None, 1 if h > 0 else -1)
                return Wave(np.array(edges)[order], np.array(lower)[order], np.array(tops)[order, order], speed)
        h *= (
            float(np.clip(_SAFETY * np.divide(_ERROR, error) ** (1 / mesh.DEGREE), _SHRINK, _GROW))
            if error >= 0
            else _SHRINK
        )
    return None


def orbits(equations: Equations, speed: float, units: np.ndarray, most: int, p: Params) -> Iterator[Wave]:
    """Those that join the end states, on at most `most` elements. The jet is measured in `units`."""
    jets, states = equations.jets, equations.states(np, p)
    rest = jets.constant(states)[:, jets.lower]
    try:
        inwards = tails.inward_matrices(
            jets, equations.at_rest(states, speed, p).slopes[:, 0], np.stack([units, units])
        )
        rates = [tails.rates_of(matrix) for matrix in inwards]
        for side in (0, 1):
            if np.sum(rates[side].real > 0) != 1 or (rates[1 - side].real < 0).any():
                continue
            mode = np.linalg.svd(inwards[side] - rates[side][0].real * np.eye(len(jets.lower)))[2][-1]
            mode *= np.copysign(_OFF_THE_SADDLE, mode @ ((rest[1 - side] - rest[side]) / units[jets.lower]))
            for direction in (mode, -mode):
                h = (1 - 2 * side) / rates[side][0].real
                wave = _march(equations, rest[side] + direction * units[jets.lower], h, speed, units, most, p)
                if wave is not None and abs((wave.lower[[0, -1]] - rest) / units[jets.lower]).max() < _ARRIVED:
                    yield wave
    except np.linalg.LinAlgError:
        return
