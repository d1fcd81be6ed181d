"""Times bifurcation diagrams beside collocation with dense eigenvalues: `python benchmarks/branches.py [case ...]`.

The baselines take their steps with the same arclength code, and find all eigenvalues of a matrix at each point. Their
sizes are fixed in this file.
"""

import itertools
import resource
import sys
import time

import jax
import numpy as np
import scipy
import sympy as sp

import jaxevans as je
from jaxevans.roots.arclength import Arc, Zeros, locate

jax.config.update("jax_enable_x64", True)

FOLDS = {"bratu": 3.513830719125, "pulse": 0.01031177041811}


def bratu():
    x, t, mu = sp.symbols("x t mu")
    u = sp.Function("u")(x, t)
    equation, walls = u.diff(t) - u.diff(x, 2) - mu * sp.exp(u), [u.subs(x, 0), u.subs(x, 1)]
    return je.from_pde(equation, [u], params={mu: 1}, domain=(x, 0, 1), conditions=walls), "mu", (1, 4)


def pulse():
    def reaction(state, p):
        u, w = state
        return [u * (1 - u) * (u - 0.1) - w, p["epsilon"] * (u - w)]

    def guess(x):
        return [np.exp(-(x**2) / 200), 0]

    wave = je.travelling_wave(reaction, [1, 0], 0, 0, {"epsilon": 0.005}, guess=guess, speed=0.5)
    return wave, "epsilon", (0.005, 0.02)


def dense_diagram(residual, start, scale, bounds, size):
    """The fold and the counts. The first `size` unknowns are the state, and the last is the parameter."""
    curve = Zeros(residual)
    curve.longest = 0.4
    arc = Arc(curve, curve.start(start, np.eye(len(start))[-1], scale), np.reshape(bounds, (2, 1)))
    points = [arc.points[0], *arc]
    counts = [int((np.linalg.eigvals(residual(p.x)[1][:size, :size]).real > 1e-6).sum()) for p in points]
    a, b = next((a, b) for a, b in itertools.pairwise(points) if b.tangent[-1] < 0)
    return locate(curve, a, b, lambda point: point.tangent[-1], 1e-8)[0].x[-1], counts


def bratu_by_chebyshev(problem, bounds, n=20):
    x = (1 - np.cos(np.pi * np.arange(n + 1) / n)) / 2
    weights = np.r_[0.5, np.ones(n - 1), 0.5] * (-1.0) ** np.arange(n + 1)
    d = weights / weights[:, None] / (x[:, None] - x + np.eye(n + 1))
    d -= np.diag(d.sum(axis=1))
    second = (d @ d)[1:-1, 1:-1]

    def residual(z):
        source = np.exp(z[:-1])
        return second @ z[:-1] + z[-1] * source, np.c_[second + np.diag(z[-1] * source), source]

    return dense_diagram(residual, np.r_[np.zeros(n - 1), 1], np.r_[np.full(n - 1, n**0.5), 1], bounds, n - 1)


def pulse_by_fourier(problem, bounds, n=384, left=-220, right=60):
    """It starts from our own pulse, and pins it by the value of u at one point of its front."""
    x, k = np.linspace(left, right, n, endpoint=False), 2 * np.pi * np.fft.fftfreq(n, (right - left) / n)
    first, second = (scipy.linalg.circulant(np.fft.ifft((1j * k) ** order).real) for order in (1, 2))
    wave, eye = je.wave_profile(problem), np.eye(n)
    start = np.r_[np.asarray(wave(x)).T.ravel(), wave.speed, 0.005]
    pin = np.r_[first @ start[:n] * (first @ start[:n] < 0), np.zeros(n + 2)]

    def residual(z):
        u, w, c, epsilon = z[:n], z[n:-2], *z[-2:]
        values = second @ u + c * first @ u + u * (1 - u) * (u - 0.1) - w, c * first @ w + epsilon * (u - w)
        top = [second + c * first + np.diag(-3 * u**2 + 2.2 * u - 0.1), -eye, np.c_[first @ u, 0 * u]]
        bottom = [epsilon * eye, c * first - epsilon * eye, np.c_[first @ w, u - w]]
        return np.r_[*values, pin @ (z - start)], np.block([top, bottom, [pin[None]]])

    scale = np.r_[np.full(2 * n, np.linalg.norm(start[:n])), 0.5, 0.005]
    return dense_diagram(residual, start, scale, bounds, 2 * n)


def ours(problem, name, bounds):
    found = je.branch(problem, name, bounds, progress=False)
    return found.points[0].parameter, found.counts.tolist()


def report(case, method, function, *arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    fold, counts = function(*arguments)
    print(
        f"{case:6} {method:12} {time.perf_counter() - wall:6.2f} s ({time.process_time() - cpu:.2f} s of CPU), "
        f"{len(counts)} points, counts {[count for count, _ in itertools.groupby(counts)]}, "
        f"relative error of the fold {abs(fold / FOLDS[case] - 1):.0e}",
        flush=True,
    )


CASES = {"bratu": (bratu, bratu_by_chebyshev), "pulse": (pulse, pulse_by_fourier)}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        problem, name, bounds = CASES[case][0]()
        report(case, "first call", ours, problem, name, bounds)
        report(case, "warm", ours, problem, name, bounds)
        print(f"{case:6} peak memory  {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:6.2f} GB")
        report(case, "collocation", CASES[case][1], problem, bounds)
