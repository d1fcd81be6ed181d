"""Random systems u_t = D u_xx + C u_x + B u, against methods that share no code with the absolute spectrum."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sympy as sp
from problems import LINE

import jaxevans as je

pytestmark = pytest.mark.slow
CLAMPED = je.Wall(np.eye(4)[:2])


def system(seed, fields=2):
    random = np.random.default_rng(seed)
    diffusion, drift = random.uniform(0.3, 2, fields), random.normal(size=(fields, fields))
    return {"D": diffusion, "C": drift, "B": random.normal(size=(fields, fields)) + np.eye(fields)}


def _matrix(x, lam, p):
    eye = np.eye(len(p["D"]))
    lower = jnp.hstack([lam * eye - p["B"], -p["C"]]) / p["D"][:, None]
    return p["length"] * jnp.vstack([np.hstack([0 * eye, eye]), lower])


def on_line(p):
    return je.Problem(_matrix, LINE, je.Decay(), je.Decay(), p | {"length": 1}, anchor=100)


def distances(points, others):
    return abs(points[:, None] - others).min(axis=1)


@pytest.mark.parametrize("seed", range(4))
def test_it_is_the_limit_of_the_eigenvalues_on_long_intervals(seed):
    p = system(seed)
    top = je.absolute_spectrum(on_line(p), je.Circle(0, 1)).place
    curves = np.concatenate(je.absolute_spectrum(on_line(p), je.Circle(top, 2)).curves)
    inner, spans = curves[abs(curves - top) < 0.7], []
    for length in (30, 120):
        walled = je.Problem(_matrix, (0, 1), CLAMPED, CLAMPED, p | {"length": length})
        lams = je.eigenvalues(walled, je.Circle(top, 1), max_count=500, tol=1e-6).values
        # Each wall may hold an eigenvalue of its own, or a conjugate pair, away from the curves.
        spans.append([distances(inner, lams).max(), np.sort(distances(lams, curves))[:-4].max()])
    assert max(spans[1]) < 0.08 and np.all(np.array(spans[1]) < np.maximum(np.array(spans[0]) / 2, 0.02))


@pytest.mark.parametrize("seed, fields", [(seed, 2 + seed % 2) for seed in range(10)])
def test_no_piece_is_missed(seed, fields):
    """Wherever the gap at the split closes along a line, there is a curve, and no more growth than is stated."""
    p = system(seed, fields)
    found = je.absolute_spectrum(on_line(p), je.Rectangle(-6 - 6j, 8 + 6j))

    def gap(lam):
        a = np.zeros((*np.shape(lam), 2 * fields, 2 * fields), complex)
        a[..., :fields, fields:], a[..., fields:, fields:] = np.eye(fields), -p["C"] / p["D"][:, None]
        a[..., fields:, :fields] = (np.multiply.outer(lam, np.eye(fields)) - p["B"]) / p["D"][:, None]
        return np.diff(np.sort(np.linalg.eigvals(a).real))[..., fields - 1]

    t, closed = np.linspace(-5, 5, 101), []
    for start, direction in [(1 + 1j * y, 1) for y in t[3::7]] + [(1 + x, 1j) for x in t[3::7]]:
        gaps = gap(start + direction * t)
        for i in 1 + np.flatnonzero((gaps[1:-1] < gaps[2:]) & (gaps[1:-1] < gaps[:-2])):
            least = scipy.optimize.minimize_scalar(
                lambda t, start=start, direction=direction: gap(start + direction * t), t[i - 1 : i + 2], tol=1e-10
            )
            closed += [start + direction * least.x] if least.fun < 1e-7 else []
    lams, closed = np.concatenate(found.curves), np.array(closed)
    assert gap(lams).max() < 1e-6 and distances(closed, lams).max() < 0.05
    assert closed.real.max() <= found.growth + 1e-6 <= found.weighted_growth + 2e-6 and gap(found.place) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_a_branch_point_is_neutral_at_the_spreading_speed_and_none_grows_beyond(seed):
    p, (x, t) = system(seed), sp.symbols("x t")
    p["B"] = p["B"] + 2 * np.eye(2)
    u = sp.Matrix([sp.Function(name)(x, t) for name in "uv"])
    rate = sp.Matrix(np.diag(p["D"])) * u.diff(x, 2) + sp.Matrix(p["C"]) * u.diff(x) + sp.Matrix(p["B"]) * u
    front = je.spreading_speed(list(u.diff(t) - rate), list(u), 0)

    def branch_points(speed):
        return je.absolute_spectrum(on_line(p | {"C": p["C"] + speed * np.eye(2)}), je.Circle(0, 30)).branch_points

    assert abs(branch_points(front.speed) - 1j * front.frequency).min() < 1e-9
    assert all(branch_points(front.speed + more).real.max(initial=-1) < 0 for more in (0.05, 0.5, 2))
