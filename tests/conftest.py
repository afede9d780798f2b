import signal

import jax
import matplotlib
import pytest
from hypothesis import settings

from jaxes.run.compiled import scheduler
from jaxes.utils.precision import enable_x64
from tests.compiling import optimise

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def optimised():
    """Compile as users do, for a test that spends its time running."""
    optimise(True)
    yield
    optimise(False)


@pytest.fixture
def one_round_a_slice(monkeypatch):
    """For a test that stops a sweep early. Otherwise the clock decides how far it has come."""
    monkeypatch.setattr(scheduler, "_SLICE_SECONDS", 0)


@pytest.fixture(autouse=True)
def default_handler():
    """Let Ctrl-C work, which a background job would ignore."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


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
