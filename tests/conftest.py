import os
import tempfile
from importlib.metadata import version

# Nearly all of the suite's time is compilation, so it is made cheap here. The notebooks run fully optimized.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
# Workers and subprocesses inherit this, and so share what they compile during one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ.update(JAX_COMPILATION_CACHE_DIR=cache.name, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.3")

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
