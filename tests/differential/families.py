"""Families of problems to draw at random, each with an oracle that shares no code with the library.

Every family has the parameter `shift`, which is added to the growth, so that a draw can be put beside its threshold.
The oracles work in natural units, and the problems in one of `UNITS`. Draws in the same units share compiled code.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from collocation import chebyshev, chebyshev_line
from scipy.optimize import minimize_scalar

import jaxevans as je

UNITS = (1.0, 1.0), (1e-7, 3e3), (4e5, 1e-4)  # of λ, and of x
LINE = (-np.inf, np.inf)


class Truth(NamedTuple):
    eigenvalues: np.ndarray  # all those of moderate size
    essential: float = -np.inf  # the greatest growth over wavenumbers or phases

    @property
    def greatest(self):
        return max(self.eigenvalues.real.max(initial=-np.inf), self.essential)


class Family(NamedTuple):
    draw: Callable  # from a random generator to parameters
    matrix: Callable  # in natural units
    build: Callable  # from a matrix, the parameters and the units to a problem
    oracle: Callable  # from parameters to a `Truth`
    axis: str = ""  # a parameter for maps, besides the shift
    questions: tuple = ()  # that can be checked, besides `stability`
    highest_shift: Callable = lambda p: np.inf  # beyond which the oracle no longer sees all that grows
    bands: Callable | None = None  # from parameters and a phase to eigenvalues


@functools.cache
def _compiled(name, units):
    family, (rate, length) = FAMILIES[name], units

    def matrix(x, lam, p):
        return [[entry / length for entry in row] for row in family.matrix(x / length, lam / rate - p["shift"], p)]

    return family.build(matrix, family.draw(np.random.default_rng(0)) | {"shift": 0.0}, rate, length)


def problem_of(name, params, units):
    return _compiled(name, units).with_params(**params)


def truth_of(name, params):
    found = FAMILIES[name].oracle(params)
    return Truth(found.eigenvalues + params["shift"], found.essential + params["shift"])


def _converged(operator, points):
    """The eigenvalues of `operator(points)` on which two resolutions agree."""
    coarse, fine = (np.linalg.eigvals(operator(count)) for count in (points, points * 4 // 3))
    return fine[abs(fine[:, None] - coarse).min(axis=1) < 1e-7 * (1 + abs(fine))]


def _inner(operator, left, right):
    """The operator on the inner points, where the two rows hold at the ends."""
    rows = np.array([left, right])
    return operator[1:-1, 1:-1] - operator[1:-1, [0, -1]] @ np.linalg.solve(rows[:, [0, -1]], rows[:, 1:-1])


def _greatest(growth, points):
    """The maximum of a function of an array, from dense samples, with each of its highest peaks polished."""
    values = growth(points)
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values >= padded[2:]) & (values >= padded[:-2]))
    best = values.max()
    for i in peaks[np.argsort(-values[peaks])[:4]]:
        bounds = points[max(i - 1, 0)] - points[i], points[min(i + 1, len(points) - 1)] - points[i]
        lower = lambda t, i=i: -growth(points[[i]] + t)[0]  # noqa: E731
        best = max(best, -minimize_scalar(lower, bounds=bounds, method="bounded", options={"xatol": 1e-13}).fun)
    return best


def _complex(random, size):
    return size * complex(*random.uniform(-1, 1, 2))


def _well(xp, x, p):
    return p["depth"] / xp.cosh((x - p["place"]) / p["width"]) ** 2


# λu = d u'' + c u' + well u on (0, 1), with u' = r u at 0 and u = 0 at 1.


def _draw_walls(random):
    return {
        "d": 10 ** random.uniform(-1.5, 0) * np.exp(1j * random.uniform(-1, 1)),
        "c": random.uniform(-0.5, 0.5),
        "depth": _complex(random, 10 ** random.uniform(0, 1.7)),
        "place": random.uniform(0, 1),
        "width": random.uniform(0.1, 0.4),
        "robin": random.uniform(-8, 4),
    }


def _walls(x, lam, p):
    return [[0, 1], [(lam - _well(jnp, x, p)) / p["d"], -p["c"] / p["d"]]]


def _build_walls(matrix, params, rate, length):
    return je.Problem(matrix, (0, length), je.Wall(lambda lam, p: [[p["robin"], -1]]), je.Wall([[1, 0]]), params)


def _oracle_walls(p):
    def operator(points):
        (x, d), eye = chebyshev(points, 0, 1), np.eye(points)
        return _inner(p["d"] * d @ d + p["c"] * d + np.diag(_well(np, x, p)), d[0] - p["robin"] * eye[0], eye[-1])

    return Truth(_converged(operator, 90))


# A string that is lightly damped: λ²u + a(x)λu = u'' + well u between walls. The high modes decay as the mean of a / 2.


def _draw_string(random):
    return {
        "damping": 10 ** random.uniform(-3, -0.5),
        "depth": random.uniform(-10, 50),
        "place": random.uniform(0, 1),
        "width": random.uniform(0.15, 0.4),
    }


def _damping(xp, x, p):
    return p["damping"] * (1 + 1.5 * xp.cos(2 * np.pi * (x - p["place"])))


def _string(x, lam, p):
    return [[0, 1], [lam**2 + _damping(jnp, x, p) * lam - _well(jnp, x, p), 0]]


def _build_string(matrix, params, rate, length):
    return je.Problem(matrix, (0, length), je.Wall([[1, 0]]), je.Wall([[1, 0]]), params)


def _oracle_string(p):
    def operator(points):
        (x, d), eye = chebyshev(points, 0, 1), np.eye(points - 2)
        stiffness = (d @ d + np.diag(_well(np, x, p)))[1:-1, 1:-1]
        return np.block([[0 * eye, eye], [stiffness, -np.diag(_damping(np, x[1:-1], p))]])

    return Truth(_converged(operator, 75))


# Two species on the line, with a well anywhere: λu = u'' + (well - 1) u - b v, λv = d v'' + u - e v.


def _draw_pulse(random):
    return {
        "depth": random.uniform(2, 12),
        "place": random.uniform(-30, 30),
        "width": random.uniform(0.5, 2),
        "b": 10 ** random.uniform(-1, 1.3),
        "d": 10 ** random.uniform(-0.5, 0.5),
        "e": random.uniform(0.7, 2),
    }


def _pulse(x, lam, p):
    first, second = [lam + 1 - _well(jnp, x, p), 0, p["b"], 0], [-1 / p["d"], 0, (lam + p["e"]) / p["d"], 0]
    return [[0, 1, 0, 0], first, [0, 0, 0, 1], second]


def _build_line(matrix, params, rate, length):
    return je.Problem(matrix, LINE, je.Decay(), je.Decay(), params, anchor=30 * rate)


def _oracle_pulse(p):
    def operator(points):
        (x, d), eye = chebyshev_line(points, p["width"], -40, 40), np.eye(points - 2)
        second, well = (d @ d)[1:-1, 1:-1], np.diag(_well(np, x[1:-1] + p["place"], p))
        return np.block([[second + well - eye, -p["b"] * eye], [eye, p["d"] * second - p["e"] * eye]])

    def symbol(k):
        return np.array([[-1 - k**2, 0 * k - p["b"]], [0 * k + 1, -p["e"] - p["d"] * k**2]])

    essential, found = _on_symbol(symbol, np.linspace(0, 10, 500)), _converged(operator, 110)
    return Truth(found[found.real > essential + 0.2], essential)


def _on_symbol(symbol, wavenumbers):
    return _greatest(lambda k: np.linalg.eigvals(np.moveaxis(symbol(k), -1, 0)).real.max(axis=1), wavenumbers)


# A trap without bound, and a well in it: λu = d u'' - x²u + well u.


def _draw_trap(random):
    return {
        "d": np.exp(1j * random.uniform(-0.9, 0.9)),
        "depth": _complex(random, 10 ** random.uniform(0, 1.6)),
        "place": random.uniform(-2, 2),
        "width": random.uniform(0.5, 1.5),
    }


def _trap(x, lam, p):
    return [[0, 1], [(lam + x**2 - _well(jnp, x, p)) / p["d"], 0]]


def _oracle_trap(p):
    def operator(points):
        x, d = chebyshev_line(points, 3, -13, 13)
        return (p["d"] * d @ d + np.diag(_well(np, x, p) - x**2))[1:-1, 1:-1]

    return Truth(_converged(operator, 180))


# A disk, with a ring for a well: λu = u'' + u'/r - u/r² + well u. The oracle solves for u / r.


def _draw_disk(random):
    depth = _complex(random, 10 ** random.uniform(1, 2.5))
    return {"depth": depth, "place": random.uniform(0, 1), "width": random.uniform(0.1, 0.4)}


def _disk(r, lam, p):
    return [[0, 1], [lam + 1 / r**2 - _well(jnp, r, p), -1 / r]]


def _build_disk(matrix, params, rate, length):
    return je.Problem(matrix, (0, length), je.Regular(), je.Wall([[1, 0]]), params)


def _oracle_disk(p):
    def operator(points):
        r, d = chebyshev(points, 0, 1)
        whole = d @ d + 3 * d / np.append(1, r[1:])[:, None] + np.diag(_well(np, r, p))
        return _inner(whole, d[0], np.eye(points)[-1])

    return Truth(_converged(operator, 80))


# Constant coefficients. `period` scales x, and changes nothing on the line or over all phases.


def _draw_turing(random):
    return {
        "a": random.uniform(0.3, 1),
        "b": random.uniform(1.5, 4),
        "c": random.uniform(-1, 1) * random.integers(2),
        "d": 10 ** random.uniform(0.3, 1.5),
        "e": random.uniform(1, 2),
        "period": 10 ** random.uniform(-0.5, 1),
    }


def _turing(x, lam, p):
    """λu = u'' + c u' + a u - b v and λv = d v'' + u - e v."""
    rows = [0, 1, 0, 0], [lam - p["a"], -p["c"], p["b"], 0], [0, 0, 0, 1], [-1 / p["d"], 0, (lam + p["e"]) / p["d"], 0]
    return [[p["period"] * entry for entry in row] for row in rows]


def _oracle_turing(p):
    def symbol(k):
        return np.array([[p["a"] + 1j * p["c"] * k - k**2, 0 * k - p["b"]], [0 * k + 1, -p["e"] - p["d"] * k**2]])

    return Truth(np.zeros(0), _on_symbol(symbol, np.linspace(0, 4, 2000)))


def _draw_collision(random):
    coupling = 10 ** random.uniform(-4, -0.5)
    return {
        "coupling": coupling,
        "damping": coupling * random.uniform(0, 1.5) * random.integers(2),
        "detuning": random.uniform(-8, 8),
        "speed": 10 ** random.uniform(-0.7, 0.7),
        "period": 10 ** random.uniform(-0.7, 0.5),
    }


def _collision(x, lam, p):
    """λu = -u' + g v and λv = s v' + g u + (iω - a) v, whose frequencies cross at the wavenumber -ω / (1 + s)."""
    rows = [-lam, p["coupling"]], [-p["coupling"] / p["speed"], (lam + p["damping"] - 1j * p["detuning"]) / p["speed"]]
    return [[p["period"] * entry for entry in row] for row in rows]


def _oracle_collision(p):
    # The growth is greatest where the frequencies cross. The symbol is then real, but for a multiple of the identity.
    return Truth(np.zeros(0), np.hypot(p["damping"] / 2, p["coupling"]) - p["damping"] / 2)


def _build_periodic(matrix, params, rate, length):
    return je.periodic(matrix, (0, length), params, anchor=rate)


# Hill's equation with a drift: λu = u'' + c u' + (a e^{2πix} + b e^{-2πix}) u, in a period that `period` scales.


def _draw_hill(random):
    return {
        "a": _complex(random, 3),
        "b": _complex(random, 3),
        "c": random.uniform(-2, 2) * random.integers(2),
        "period": random.uniform(1.5, 5),
    }


def _hill(x, lam, p):
    potential = p["a"] * jnp.exp(2j * np.pi * x) + p["b"] * jnp.exp(-2j * np.pi * x)
    return [[0, p["period"]], [p["period"] * (lam - potential), -p["period"] * p["c"]]]


def _hill_bands(p, phase):
    k = (2 * np.pi * np.arange(-12, 13) + phase) / p["period"]
    return np.linalg.eigvals(np.diag(1j * p["c"] * k - k**2) + p["a"] * np.eye(25, k=-1) + p["b"] * np.eye(25, k=1))


def _oracle_hill(p):
    growth = np.vectorize(lambda phase: _hill_bands(p, phase).real.max())
    return Truth(np.zeros(0), _greatest(growth, np.linspace(-3.3, 3.3, 221)))


_DISCRETE = "map", "nearest", "count"
FAMILIES = {
    "walls": Family(_draw_walls, _walls, _build_walls, _oracle_walls, "place", _DISCRETE),
    "string": Family(
        _draw_string, _string, _build_string, _oracle_string, "depth", _DISCRETE, lambda p: p["damping"] / 4
    ),
    "pulse": Family(_draw_pulse, _pulse, _build_line, _oracle_pulse, "place", ("map",), lambda p: 0.3),
    "trap": Family(_draw_trap, _trap, _build_line, _oracle_trap, "place", _DISCRETE),
    "disk": Family(_draw_disk, _disk, _build_disk, _oracle_disk, "place", ("nearest", "count")),
    "turing": Family(_draw_turing, _turing, _build_line, _oracle_turing),
    "collision": Family(_draw_collision, _collision, _build_line, _oracle_collision),
    "periodic turing": Family(_draw_turing, _turing, _build_periodic, _oracle_turing),
    "periodic collision": Family(_draw_collision, _collision, _build_periodic, _oracle_collision),
    "hill": Family(_draw_hill, _hill, _build_periodic, _oracle_hill, questions=("floquet",), bands=_hill_bands),
}
