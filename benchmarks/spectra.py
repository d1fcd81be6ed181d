"""Times searches and first calls beside those of another commit, and beside collocation and Matslise.

Usage: python benchmarks/spectra.py [--against COMMIT] [JOB ...]

Each job runs in a new process with no compilation cache, once for each commit, and their answers are compared.
"""

import time

from comparison import STARTED, main, ms, row, timed, warm

# isort: split
import jax
import jax.numpy as jnp
import numpy as np

import jaxevans as je

LINE, WALL = (-np.inf, np.inf), je.Wall([[1, 0]])
LEVELS = je.Rectangle(-20 - 1j, -0.5 + 1j)


def well(power=2):
    def matrix(x, lam, p):
        return [[0, 1], [-p["depth"] / jnp.cosh(x) ** power - lam, 0]]

    return je.Problem(matrix, LINE, je.Decay(), je.Decay(), {"depth": 20.0}, anchor=-2.0)


def first():
    """The well's eigenvalues and one gradient, in a new process, importing included"""
    problem = well()
    values = je.eigenvalues(problem, LEVELS).values
    slope = jax.grad(lambda d: je.refine(problem.with_params(depth=d), -15.9).value.real)(20.0)
    return time.perf_counter() - STARTED, [*values, slope]


def edited():
    """`eigenvalues` of the well, after its function was edited"""
    je.eigenvalues(well(), LEVELS)
    return min((timed(lambda n=n: je.eigenvalues(well(n), LEVELS).values) for n in (3, 4)), key=lambda run: run[0])[
        0
    ], []


def flow():
    """The eight Orr–Sommerfeld modes, warm"""
    problem = je.models.poiseuille()
    return warm(lambda: je.eigenvalues(problem, je.Rectangle(0.1 - 0.1j, 1 + 0.05j)).values)


def morse():
    """The 60 levels of Morse's potential, warm"""

    def matrix(x, lam, p):
        return [[0, 1], [8000 * (jnp.exp(-3 * x) - 2 * jnp.exp(-1.5 * x)) - lam, 0]]

    problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-1)
    return warm(lambda: je.eigenvalues(problem, je.Rectangle(-8000 - 1j, -0.01 + 1j)).values)


def channels():
    """`eigenvalues`, ten coupled sech² channels, of order 20, warm"""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    depths = turn * np.linspace(1, 6, 10) @ turn.T

    def matrix(x, lam, p):
        return jnp.block(
            [[np.zeros((10, 10)), np.eye(10)], [-depths / jnp.cosh(x) ** 2 - lam * np.eye(10), np.zeros((10, 10))]]
        )

    problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-7)
    return warm(lambda: je.eigenvalues(problem, je.Rectangle(-5 - 1j, -1.5 + 1j)).values)


def hessian():
    """The first `jax.hessian` of the Boussinesq eigenvalue"""
    wave = je.models.boussinesq()
    return timed(lambda: jax.hessian(lambda c: je.refine(wave.with_params(c=c), 0.16).value.real)(0.4))


def peers():
    """Collocation and Matslise, in this process"""
    import baselines

    theirs = warm(lambda: [baselines.orr_sommerfeld_by_collocation(size) for size in (90, 120)])
    ours = flow()
    apart = abs(ours[1][:, None] - theirs[1][1]).min(axis=1).max()
    row("Orr–Sommerfeld: collocation at 90 and 120 points, and ours", ms(theirs[0]), ms(ours[0]), f"{apart:.0e} apart")
    problem = je.Problem(lambda x, lam, p: [[0, 1], [1 / (x + 0.1) ** 2 - lam, 0]], (0, np.pi), WALL, WALL)
    for count in (100, 1000):
        box = je.Rectangle(-1j, (count + 0.5) ** 2 + 1j)
        seconds, spectrum = warm(lambda box=box, count=count: je.eigenvalues(problem, box, max_count=count))
        cells = [f"{len(spectrum)} eigenvalues on {len(spectrum.mesh)} nodes", ms(seconds)]
        try:
            from pyslise import Pyslise
        except ImportError:
            row(*cells, "pyslise is not installed")
            continue
        slise = warm(
            lambda n=count: Pyslise(lambda x: 1 / (x + 0.1) ** 2, 0, np.pi, 1e-10).eigenvaluesByIndex(0, n, (0, 1))
        )
        apart = abs(np.array(slise[1])[:, 1] / spectrum.values - 1).max()
        row(*cells, f"pyslise {ms(slise[0])}", f"{apart:.0e} apart")


if __name__ == "__main__":
    main(__doc__, [first, edited, flow, morse, channels, hessian], [peers])
