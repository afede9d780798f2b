"""Compilation is most of the tests' time. A process that imports this compiles little, and fast."""

import gc
import os
import tempfile

import jax
import jaxlib

from jaxes.run import xla
from jaxes.run.compiled import scheduler

gc.set_threshold(100_000, 50, 100)  # frequent collections add a third to the time spent tracing
# Each of pytest's workers has one core. OpenBLAS's threads would wait for each other there.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Through the environment, pytest's workers and all that they start share one cache.
if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_traceback_in_locations_limit", 0)  # They slow every lowering.
if jaxlib.__version__.startswith("0.10."):
    _flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _flags)

_LEVEL = "xla_backend_optimization_level"
_USERS_LEVEL, _USERS_LONG_RUN = xla._VECTORISED[_LEVEL], scheduler._LONG_RUN


def optimise(fully):
    jax.config.update("jax_disable_most_optimizations", not fully)
    xla._VECTORISED[_LEVEL] = _USERS_LEVEL if fully else 0
    xla.cpu_options.cache_clear()
    # Compiling ahead pays on an idle core, and here there is none.
    scheduler._LONG_RUN = _USERS_LONG_RUN if fully else 2**32


optimise(False)
