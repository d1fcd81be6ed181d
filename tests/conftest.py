import gc
import os
import tempfile
from importlib.metadata import version

import pytest

if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")  # they are slower to compile
# Workers and subprocesses inherit this, and so share what they compile during one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ.update(JAX_COMPILATION_CACHE_DIR=cache.name, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.3")
# Most of the suite's time is compilation, so it is made cheap. The notebooks run fully optimized.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"

import jax

import jaxevans  # noqa: F401

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # tracing makes many objects that live on

# With a core to itself, a worker's XLA wastes no time on threads. The library, imported above, still uses its own.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


@pytest.fixture
def optimized():
    """For a test that would otherwise spend longer running than compiling."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
