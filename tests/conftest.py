import gc
import os
import tempfile

import jax
import jaxlib
import matplotlib
import pytest
from hypothesis import settings

from jaxes.core.precision import enable_x64
from jaxes.engine import xla
from jaxes.engine.compiled import scheduler

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

gc.set_threshold(100_000, 50, 100)  # frequent collections add a third to the time spent tracing

# Compilation is most of the suite's time, and many tests compile the same code. Through the
# environment, pytest's workers and all that they start share one cache.
if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


_LEVEL = "xla_backend_optimization_level"
_USERS_LEVEL, _USERS_LONG_RUN = xla._VECTORISED[_LEVEL], scheduler._LONG_RUN


def _optimise(fully):
    jax.config.update("jax_disable_most_optimizations", not fully)
    xla._VECTORISED[_LEVEL] = _USERS_LEVEL if fully else 0
    xla.cpu_options.cache_clear()
    # Compiling ahead pays on an idle core, and here there is none.
    scheduler._LONG_RUN = _USERS_LONG_RUN if fully else 2**32


_optimise(False)


@pytest.fixture
def optimised():
    """Compile as users do, for a test that spends its time running."""
    _optimise(True)
    yield
    _optimise(False)


@pytest.fixture
def one_round_a_slice(monkeypatch):
    """For a test that stops a sweep early. Otherwise the clock decides how far it has come."""
    monkeypatch.setattr(scheduler, "_SLICE_SECONDS", 0)


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


def _listen(event, duration, **details):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        _compiled.append(details.get("fun_name"))


_compiled = []
jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """A list that grows with each compilation, cached on disk or not."""
    _compiled.clear()
    return _compiled
