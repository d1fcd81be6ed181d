"""Times `pseudospectra` and `transient_growth` for plane Poiseuille flow, beside Chebyshev collocation.

Usage: python benchmarks/nonmodal.py [map] [growth]
"""

import resource
import sys
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
from scipy import linalg

import jaxevans as je


def collocation_matrices(reynolds, points):
    """The Orr–Sommerfeld and Squire operators for α = 1 and β = 0, in coordinates whose squares sum to the energy."""
    y = np.cos(np.pi * np.arange(points + 1) / points)
    c = np.r_[2, np.ones(points - 1), 2] * (-1.0) ** np.arange(points + 1)
    d = np.outer(c, 1 / c) / (y[:, None] - y + np.eye(points + 1))
    d -= np.diag(d.sum(axis=1))
    inside, (t, weights) = slice(1, -1), np.polynomial.legendre.leggauss(points + 4)
    # The energy is integrated exactly, from values at the inner points.
    vander, roots, t = np.polynomial.chebyshev.chebvander, weights[:, None] ** 0.5, t[:, None]
    values = roots * vander(t[:, 0], points) @ np.linalg.inv(vander(y, points))
    # With v = (1 - y²) q and q zero at the walls, v is clamped. The unknown is q.
    d2, one, u, y = d @ d, np.eye(points + 1), 1 - y[:, None] ** 2, y[:, None]
    second, fourth = u * d2 - 4 * y * d - 2 * one, u * (d2 @ d2) - 8 * y * (d2 @ d) - 12 * d2
    laplacian = second - u * one
    right = -1j * u * laplacian - 2j * u * one + (fourth - 2 * second + u * one) / reynolds
    normal = np.linalg.solve(laplacian[inside, inside], right[inside, inside])
    squire = ((d2 - one) / reynolds - 1j * u * one)[inside, inside]
    velocities = np.vstack([(1 - t**2) * values, (1 - t**2) * (values @ d) - 2 * t * values])
    scales = (np.linalg.qr(part[:, inside], "r") for part in (velocities, values))
    return [scale @ operator @ np.linalg.inv(scale) for scale, operator in zip(scales, (normal, squire))]


def schur_map(operator, lams, tol=1e-3):
    """The gains by a Schur form and inverse Lanczos iteration, stopped by its residual."""
    triangle, rng = np.asfortranarray(-linalg.schur(operator, "complex")[0]), np.random.default_rng(0)
    diagonal, start, gains = triangle.diagonal().copy(), rng.normal(size=len(triangle)) + 0j, []
    for lam in lams.ravel():
        np.fill_diagonal(triangle, diagonal + lam)
        q, before, heights, lengths = start / np.linalg.norm(start), 0, [], [0.0]
        while True:
            w = linalg.blas.ztrsv(triangle, linalg.blas.ztrsv(triangle, q), trans=2) - lengths[-1] * before
            heights.append(np.vdot(q, w).real)
            w -= heights[-1] * q
            lengths.append(np.linalg.norm(w))
            values, vectors, _ = linalg.lapack.dstev(heights, lengths[1:-1] or [0.0])
            if abs(lengths[-1] * vectors[-1, -1]) < tol * values[-1] or len(heights) == len(q):
                break
            q, before = w / lengths[-1], q
        gains.append(values[-1] ** 0.5)
    return np.reshape(gains, lams.shape)


def timed(function):
    """The result, and the wall and CPU times in words."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return result, f"{time.perf_counter() - wall:.2g} s ({time.process_time() - cpu:.2g} s of CPU)"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def time_map():
    flow, rectangle = je.models.channel(1e4, 1, 0), je.Rectangle(-0.6 - 1j, 0.1)
    je.pseudospectra(flow, rectangle, 100, progress=False)
    found, seconds = timed(lambda: je.pseudospectra(flow, rectangle, 100, progress=False))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row("`pseudospectra`, 100 × 100", seconds, f"error {(found.errors / found.gains).max():.0e}", f"{memory:.1f} GB")
    for points in (120, 160):
        gains, seconds = timed(lambda n=points: schur_map(linalg.block_diag(*collocation_matrices(1e4, n)), found.lams))
        row(f"Schur form, {points} points", seconds, f"differs by {abs(gains / found.gains - 1).max():.0e}", "")


def time_growth():
    flow, times = je.models.channel(1000, 1, 0), np.linspace(1, 50, 50)
    je.transient_growth(flow, times)
    found, seconds = timed(lambda: je.transient_growth(flow, times))
    row("`transient_growth`, 50 times", seconds, f"error {(found.errors / found.gains).max():.0e}", "")

    def by_exponentials():
        operator = linalg.block_diag(*collocation_matrices(1000, 60))
        return np.array([np.linalg.norm(linalg.expm(t * operator), 2) ** 2 for t in times])

    gains, seconds = timed(by_exponentials)
    row("Exponentials, 60 points", seconds, f"differs by {abs(gains / found.gains - 1).max():.0e}", "")


if __name__ == "__main__":
    row("Job", "Warm time", "Relative accuracy", "Peak memory")
    row(*["---"] * 4)
    for name in sys.argv[1:] or ("map", "growth"):
        {"map": time_map, "growth": time_growth}[name]()
