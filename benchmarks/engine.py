"""Times plain, traced and batched calls on the Ekman layer, beside those of another commit.

Usage: python benchmarks/engine.py [--against COMMIT] [JOB ...]
"""

import tempfile
import time
from pathlib import Path

from comparison import main, ms, row, timed, warm

# isort: split
import jax
import jax.numpy as jnp
import numpy as np

import jaxevans as je

LAYER, GUESS, REYNOLDS = je.models.ekman(), 0.002 - 0.117j, np.linspace(130, 150, 256)
BOX = je.Rectangle(-0.3 - 0.5j, 0.3 + 0.3j)


def ring(count):
    return 0.2 - 0.1j + 0.1 * np.exp(2j * np.pi * np.arange(count) / count)


def root(reynolds):
    return je.refine(LAYER.with_params(reynolds=reynolds), GUESS).value


def first_and_warm(call):
    first = timed(call)[0]
    seconds, answer = warm(call, 1.0)
    return [first, seconds], answer


def traced():
    """`jit(refine)`: the first call; later ones"""
    compiled = jax.jit(root)
    return first_and_warm(lambda: compiled(140.0))


def gradient():
    """`jit(value_and_grad)` of it: the first call; later ones"""
    compiled = jax.jit(jax.value_and_grad(lambda reynolds: root(reynolds).real))
    return first_and_warm(lambda: compiled(140.0))


def mapped():
    """`jit(vmap(refine))` at 256 Reynolds numbers, for each"""
    compiled = jax.jit(jax.vmap(root)).lower(REYNOLDS).compile()
    seconds, answer = timed(lambda: compiled(REYNOLDS))
    return seconds / len(REYNOLDS), answer


def sweep():
    """`sweep` of the same, for each"""
    je.sweep(LAYER, GUESS, {"reynolds": REYNOLDS[:40]})
    seconds, answer = timed(lambda: je.sweep(LAYER, GUESS, {"reynolds": REYNOLDS}).value)
    return seconds / len(REYNOLDS), answer


def values():
    """`evans` at 1,024 λ on a circle: under `jit`; in a plain call"""
    compiled = jax.jit(lambda lam: je.evans(LAYER, lam))
    seconds, answer = warm(lambda: compiled(ring(1024)), 1.0)
    return [seconds, warm(lambda: je.evans(LAYER, ring(1024)), 1.0)[0]], np.log(abs(answer))


def refine():
    """`refine` in a plain call: choosing its mesh; with the mesh given"""
    seconds, answer = warm(lambda: je.refine(LAYER, GUESS).value, 1.0)
    mesh = je.refine(LAYER, GUESS).mesh
    return [seconds, warm(lambda: je.refine(LAYER, GUESS, mesh=mesh).value, 1.0)[0]], answer


def contour_map():
    """The 256×256 map of D, over a box with cuts"""
    je.evans_map(LAYER, BOX, 32)
    seconds, logs = timed(lambda: je.evans_map(LAYER, BOX, 256).logs)
    return seconds, np.exp(1j * logs.imag[::8, ::8]) + logs.real[::8, ::8]


def curve():
    """The neutral curve at Re = 140"""
    return warm(lambda: je.neutral_curve(LAYER, GUESS, ("epsilon", "gamma")).closed, 1.0)


def shares():
    """The share of a warm job's time in which compiled code runs. An accelerator can speed up nothing else."""
    depth, one = np.diag(np.linspace(0.5, 12, 10)) + 0.3, np.eye(10)

    def channels(x, lam, p):
        return jnp.block([[0 * one, one], [lam * one - depth / jnp.cosh(x) ** 2, 0 * one]])

    coupled = je.Problem(channels, (-np.inf, np.inf), je.Decay(), je.Decay(), anchor=10.0)
    axes = {"epsilon": np.linspace(-0.8, 0.4, 4), "gamma": np.linspace(0.2, 0.9, 4)}
    for name, job in {
        "D at 4,096 λ": lambda: je.evans(LAYER, ring(4096)),
        "The 256×256 map": lambda: je.evans_map(LAYER, BOX, 256).logs,
        "A search at order 20": lambda: je.eigenvalues(coupled, je.Rectangle(6 - 1j, 10 + 1j)),
        "The neutral curve": lambda: je.neutral_curve(LAYER, GUESS, ("epsilon", "gamma")),
        "A 4×4 stability map": lambda: je.stability_map(LAYER, axes),
    }.items():
        job()
        seconds, busy = _profiled(job)
        row(name, ms(seconds), f"{busy / seconds:.0%} in compiled code")


def _profiled(job):
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            start = time.perf_counter()
            jax.block_until_ready(job())
            seconds = time.perf_counter() - start
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = [event for plane in profile.planes for line in plane.lines for event in line.events]
    spans = np.array(sorted((event.start_ns, event.end_ns) for event in events if "Execute" in event.name))
    # Spans nest and overlap, so each counts only from where the earlier ones have ended.
    reached = np.maximum.accumulate(np.r_[0, spans[:-1, 1]])
    return seconds, np.maximum(spans[:, 1] - np.maximum(spans[:, 0], reached), 0).sum() / 1e9


if __name__ == "__main__":
    main(__doc__, [traced, gradient, mapped, sweep, values, refine, contour_map, curve], [shares])
