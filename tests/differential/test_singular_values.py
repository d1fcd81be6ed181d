"""Gains and transient growth of systems drawn at random, against the singular values of a collocation matrix."""

import jax.numpy as jnp
import numpy as np
import pytest
from collocation import chebyshev
from scipy.linalg import expm

import jaxevans as je

POINTS = 100  # The reference for G converges only as the sixth power of this.


def coefficients(xp, x, p):
    """Of m u_t = d u″ + b u′ + J u for two fields, and the matrix C of their energy, at one x."""
    wave = xp.cos(p["k"] * x + p["phase"])
    return 1.5 + wave * p["m"], p["b"] * (1 + wave / 2), p["j"][0] + wave * p["j"][1], xp.eye(2) + x * p["c"]


def matrix(x, lam, p):
    m, b, j, _ = coefficients(jnp, x, p)
    d = p["d"][:, None]
    return jnp.block([[jnp.zeros((2, 2)), jnp.eye(2)], [(lam * jnp.diag(m) - j) / d, -jnp.diag(b) / d]])


def energy(x, p):
    return jnp.pad(coefficients(jnp, x, p)[3], ((0, 0), (0, 2)))


def drawn(rng):
    return {
        "d": rng.uniform(0.03, 0.3, 2),
        "m": rng.uniform(-1, 1, 2),
        "b": rng.normal(size=2),
        "j": 3 * rng.normal(size=(2, 2, 2)) + 2j * rng.normal(size=(2, 2, 2)),
        "c": rng.uniform(-0.4, 0.4, (2, 2)),
        "k": rng.uniform(1, 8),
        "phase": rng.uniform(0, 6),
    }


def generator(p):
    """M⁻¹L between walls on (0, 1), in coordinates whose squares sum to the energy."""
    x, d = chebyshev(POINTS, 0, 1)
    orders = np.arange(POINTS)
    moments = np.where(orders % 2, 0, 1 / (1 - orders**2 + orders % 2))
    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(2 * x - 1, POINTS - 1).T, moments)[1:-1]
    m, b, j, c = map(np.array, zip(*(coefficients(np, point, p) for point in x[1:-1])))
    first, second, same = d[1:-1, 1:-1], (d @ d)[1:-1, 1:-1], np.eye(POINTS - 2)
    own = np.einsum("a,xy->xay", p["d"], second) + np.einsum("xa,xy->xay", b, first)
    whole = (np.einsum("xay,ab->xayb", own, np.eye(2)) + np.einsum("xab,xy->xayb", j, same)) / m[..., None, None]
    scale = np.einsum("x,xab,xy->xayb", weights**0.5, c, same).reshape(2 * len(same), -1)
    return scale @ whole.reshape(scale.shape) @ np.linalg.inv(scale)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
@pytest.mark.parametrize("seed", range(5))
def test_random_systems(seed):
    rng, wall = np.random.default_rng(seed), je.Wall(np.eye(4)[:2])
    p, lams, times = drawn(rng), 6 * rng.normal(size=3) + 6j * rng.normal(size=3), rng.uniform(0.1, 1.5, 3)
    problem, reference = je.Problem(matrix, (0, 1), wall, wall, p, energy=energy), generator(p)
    found, growth = je.resolvent(problem, lams), je.transient_growth(problem, times)
    gains = [1 / np.linalg.svd(lam * np.eye(len(reference)) - reference, compute_uv=False)[-1] for lam in lams]
    growths = [np.linalg.norm(expm(time * reference), 2) ** 2 for time in times]
    # The reference is itself rounded, by the size of its second derivative.
    assert np.all(abs(found.gain - gains) <= found.error + 1e-9 * found.gain)
    assert np.all(abs(growth.gains - growths) <= growth.errors + 1e-9 * growth.gains)
