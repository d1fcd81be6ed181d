"""Runs jobs in new processes with no compilation cache, on this checkout and on another commit, and compares them.

A job returns its seconds, which may be a list of several timings, and an answer that the two should agree on.
"""

import argparse
import io
import json
import os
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

ROOT = Path(__file__).resolve().parent.parent
LAST_RELEASE = "3e293e0"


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


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def in_a_new_process(job, folder):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, sys.argv[0], "--here", job]
    output = subprocess.run(
        command, env=environment | {"PYTHONPATH": str(folder)}, stdout=subprocess.PIPE, text=True, check=True
    )
    seconds, real, imag = json.loads(output.stdout)
    return np.atleast_1d(seconds), np.array(real) + 1j * np.array(imag)


def main(description, jobs, others=()):
    """`others` print their own rows, and run in this process on this checkout alone."""
    jobs, others = ({job.__name__: job for job in some} for some in (jobs, others))
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("jobs", nargs="*", help=f"by default all: {' '.join([*jobs, *others])}")
    parser.add_argument("--against", default=LAST_RELEASE, help="the commit to compare with, or '' for none")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        seconds, answer = jobs[arguments.here]()
        answer = np.ravel(np.asarray(answer, complex))
        return print(json.dumps([seconds, answer.real.tolist(), answer.imag.tolist()]))
    with tempfile.TemporaryDirectory() as other:
        if arguments.against:
            archive = subprocess.run(
                ["git", "archive", arguments.against, "jaxevans"], cwd=ROOT, capture_output=True, check=True
            )
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(other, filter="data")
        for job in arguments.jobs or [*jobs, *others]:
            if job in others:
                others[job]()
                continue
            now, answer = in_a_new_process(job, ROOT)
            cells = ["; ".join(map(ms, now))]
            if arguments.against:
                before, expected = in_a_new_process(job, other)
                apart = np.nanmax(abs(answer - expected) / np.maximum(1, abs(expected)), initial=0)
                gains = "; ".join(f"{gain:.2g}×" for gain in before / now)
                cells += ["; ".join(map(ms, before)), gains, f"{apart:.0e} apart"]
            row(jobs[job].__doc__, *cells)
