"""Memory, and the count of memory maps, as a notebook's cell is run again and again. Linux only.

Usage: python benchmarks/memory.py [--runs 60] [JOB ...]

The code of the ten latest problems is kept on purpose, so the growth is measured over the second half of the runs.
"""

import argparse
import gc
import time
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp
import numpy as np

import jaxevans as je

BOX = je.Rectangle(-20 - 1j, -0.5 + 1j)


def well(run):
    def matrix(x, lam, p):
        return [[0, 1], [-p["depth"] / jnp.cosh(x) ** 2 - lam, 0]]

    return je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), {"depth": 20 + run / 100}, anchor=-2)


def search(run):
    problem = well(run)
    return je.eigenvalues(problem, BOX), je.refine(problem, -16), je.evans_map(problem, BOX, 16)


def steps(run):
    return je.refine(well(run), -16, steps=400)


def grad(run):
    return jax.grad(lambda problem: je.refine(problem, -16).value.real)(well(run))


def from_sympy(run):
    import sympy as sp

    (x, lam, length), u = sp.symbols("x lambda length"), sp.Function("u")
    equation, end = u(x).diff(x, 2) + (lam - sp.sin(x) / (run + 10)) * u(x), length + sp.Rational(run, 1000)
    return je.refine(je.from_sympy(equation, [u(x)], (x, 0, end), lam, [u(0), u(end)], {length: 3}), 1.1)


def usage():
    """Resident megabytes, and memory maps."""
    gc.collect()
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return np.array([int(status["VmRSS"].split()[0]) / 1024, Path("/proc/self/maps").read_text().count("\n")])


def main():
    jobs = {job.__name__: job for job in (search, steps, grad, from_sympy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("jobs", nargs="*", default=list(jobs), metavar="JOB", help=", ".join(jobs))
    options = parser.parse_args()
    print("| Job | Half way | At the end | Growth for each run | CPU for each run |\n| --- | --- | --- | --- | --- |")
    for name in options.jobs:
        history, start = [], time.process_time()
        for run in range(options.runs):
            jobs[name](run)
            history.append(usage())
        half, last = history[options.runs // 2 - 1], history[-1]
        growth, seconds = (last - half) / (options.runs - options.runs // 2), time.process_time() - start
        cells = [f"{a:.0f} MB, {b:.0f} maps" for a, b in (half, last)] + ["{:.2f} MB, {:.1f} maps".format(*growth)]
        print(f"| {name} | {' | '.join(cells)} | {seconds / options.runs:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
