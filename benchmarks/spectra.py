"""Times searches and first calls beside those of another commit, and beside collocation and Matslise.

Usage: python benchmarks/spectra.py [--against COMMIT] [JOB ...]

Each job runs in a new process with no compilation cache, once for each commit, and their answers are compared.
"""

import argparse
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

STARTED = time.perf_counter()
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp

import jaxevans as je

ROOT = Path(__file__).resolve().parent.parent
FIRST_RELEASE = "d775cb3"
LINE, WALL = (-np.inf, np.inf), je.Wall([[1, 0]])
LEVELS, EKMAN_BOX = je.Rectangle(-20 - 1j, -0.5 + 1j), je.Rectangle(-0.02 - 0.2j, 0.05 - 0.05j)


def timed(call):
    start = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - start, answer


def warm(call, budget=3.0):
    """The least time of the calls after the first that fit in that many seconds, and the answer."""
    call()
    runs = [timed(call)]
    while sum(seconds for seconds, _ in runs) < budget and len(runs) < 30:
        runs.append(timed(call))
    return min(runs, key=lambda run: run[0])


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
    je.eigenvalues(problem, je.Circle(-7866, 10))  # compiles
    return timed(lambda: je.eigenvalues(problem, je.Rectangle(-8000 - 1j, -0.01 + 1j)).values)


def refine():
    """`refine`, Ekman, choosing its own mesh, warm"""
    problem = je.models.ekman()
    return warm(lambda: je.refine(problem, 0.002 - 0.117j).value)


def curve():
    """The Ekman neutral curve at Re = 140, warm"""
    problem = je.models.ekman(epsilon=-0.407, gamma=0.316)
    return warm(lambda: je.neutral_curve(problem, -0.19j, ("epsilon", "gamma")).closed)


def channels():
    """`eigenvalues`, ten coupled sech² channels, of order 20, warm"""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    depths = turn * np.linspace(1, 6, 10) @ turn.T

    def matrix(x, lam, p):
        return jnp.block(
            [[np.zeros((10, 10)), np.eye(10)], [-depths / jnp.cosh(x) ** 2 - lam * np.eye(10), np.zeros((10, 10))]]
        )

    problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-7)
    je.eigenvalues(problem, je.Circle(-4, 0.1))  # compiles
    return timed(lambda: je.eigenvalues(problem, je.Rectangle(-5 - 1j, -1.5 + 1j)).values)


def hessian():
    """The first `jax.hessian` of the Boussinesq eigenvalue"""
    wave = je.models.boussinesq()
    return timed(lambda: jax.hessian(lambda c: je.refine(wave.with_params(c=c), 0.16).value.real)(0.4))


JOBS = {f.__name__: f for f in (first, edited, flow, morse, refine, curve, channels, hessian)}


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
        cells = [f"{len(spectrum)} eigenvalues on {len(spectrum.mesh) // 15} steps", ms(seconds)]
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


def waits():
    """What an accelerator would wait for: calls of compiled code, and the conditionals and open-ended loops in them"""
    from jaxevans import devices
    from jaxevans.planning import long_steps
    from jaxevans.problem.program import Kernels

    calls, texts = [], {}

    def counted(compiled):
        def call(*arguments):
            calls.append((compiled, arguments))
            return compiled(*arguments)

        return call

    def branches(compiled, arguments):
        if compiled not in texts:
            texts[compiled] = str(compiled.trace(*arguments).jaxpr)
        return len(re.findall(r"\b(?:cond|while)\[", texts[compiled]))

    get = Kernels.get
    Kernels.get = lambda *arguments: counted(get(*arguments))
    long_steps.carry = counted(long_steps.carry)
    devices.on_accelerator = long_steps.on_accelerator = lambda: True
    problem = je.models.ekman()
    for name, call in [
        ("An Ekman search", lambda: je.eigenvalues(problem, EKMAN_BOX)),
        ("A 512×512 Ekman map", lambda: je.evans_map(problem, je.Rectangle(-0.122j, 0.01 - 0.112j), 512)),
    ]:
        calls.clear()
        call()
        row(
            name,
            f"{len(calls)} calls",
            f"{sum(branches(*made) for made in list(calls))} conditionals or open-ended loops",
        )


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def in_a_new_process(job, folder):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--here", job]
    output = subprocess.run(
        command, env=environment | {"PYTHONPATH": str(folder)}, capture_output=True, text=True, check=True
    )
    seconds, real, imag = json.loads(output.stdout)
    return seconds, np.array(real) + 1j * np.array(imag)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"by default all: {' '.join(JOBS)} peers waits")
    parser.add_argument("--against", default=FIRST_RELEASE, help="the commit to compare with, or '' for none")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        seconds, answer = JOBS[arguments.here]()
        answer = np.ravel(np.asarray(answer, complex))
        return print(json.dumps([seconds, answer.real.tolist(), answer.imag.tolist()]))
    with tempfile.TemporaryDirectory() as other:
        if arguments.against:
            archive = subprocess.run(
                ["git", "archive", arguments.against, "jaxevans"], cwd=ROOT, capture_output=True, check=True
            )
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(other, filter="data")
        for job in arguments.jobs or [*JOBS, "peers", "waits"]:
            if job not in JOBS:
                {"peers": peers, "waits": waits}[job]()
                continue
            now, answer = in_a_new_process(job, ROOT)
            cells = [ms(now)]
            if arguments.against:
                before, expected = in_a_new_process(job, other)
                apart = np.max(abs(answer - expected) / np.maximum(1, abs(expected)), initial=0)
                cells += [ms(before), f"{before / now:.3g}×", f"{apart:.0e} apart"]
            row(JOBS[job].__doc__, *cells)


if __name__ == "__main__":
    main()
