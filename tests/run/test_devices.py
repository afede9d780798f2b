"""What an accelerator needs of the engine, by counts that a CPU can check."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.core import jaxprs_in_params

import jaxes
from jaxes.core.rounds import Sizes
from jaxes.run.compiled import arrangement, buckets, scheduler
from jaxes.run.compiled.kernels import Kernel
from jaxes.run.runs import Runs
from jaxes.utils.pytree import frozen, num_bytes
from jaxes.wrappers.stack import wrapped
from tests.contract.test_accelerators import step_of
from tests.helpers import Bowl, Counted, finish, python

GIB = 2**30


def chunk(es, num_runs, memory=None, row=30):
    state = jax.eval_shape(lambda: es.init(0, np.zeros(30, np.float32)))
    sizes, tuning = wrapped(es, state).sizes(state), buckets.tuning_for("gpu", memory)
    bucket = buckets.choose_buckets(sizes, row, tuning, num_runs)[0]
    numbers = max(row, sizes.largest_array)
    return buckets.chunk_size(bucket, numbers, num_bytes(state), num_runs, tuning)


@pytest.mark.parametrize("es", [jaxes.CMSA(), jaxes.SurrogateCMA()])
def test_padding_is_under_a_tenth(es):
    for num_runs in (1, 3, 33, 257, 1025, 10_000, 16_385, 99_999):
        size = chunk(es, num_runs)
        assert -num_runs % size < num_runs / 10


def test_chunks_follow_the_devices_memory():
    small, large = (chunk(jaxes.SurrogateCMA(), 10**5, gib * GIB) for gib in (8, 64))
    assert small > 1000 and 7 < large / small < 9
    assert chunk(jaxes.CMSA(), 10**4, 16 * GIB, row=30_000) > 400


@pytest.mark.parametrize(("n", "rows"), [(10**6, 1024), (10**7, 128)])
def test_blocks_fill_a_large_device(n, rows):
    sizes = Sizes(fixed=1024, most=1024, unwrapped=1024, largest_array=n, whole=False)
    (bucket,) = buckets.choose_buckets(sizes, n, buckets.tuning_for("gpu", 80 * GIB))
    assert bucket.block == rows


def hungry(x):
    """Holds 20 sorted arrays at once, though none is larger than 256 numbers."""
    ramp = jnp.linspace(0, 1, 256)
    arrays = jax.lax.sort([jnp.cos(i + ramp * x[0]) for i in range(20)])
    return jnp.sum((x - 1) ** 2) + 1e-3 * jnp.sum(sum(arrays))


def hungry_sweep():
    return jaxes.sweep(hungry, np.zeros(3), jaxes.CMSA(8), num_runs=8, max_evals=40)


@pytest.fixture
def chunks(monkeypatch):
    """A list that gets the runs and the rows of each chunk that has been stepped."""
    shapes, advance = [], scheduler.Scheduler._advance

    def spy(self, chunk):
        stepped = advance(self, chunk)
        shapes.append((self.levels[chunk.level].chunk, self.levels[chunk.level].bucket.block))
        return stepped

    monkeypatch.setattr(scheduler.Scheduler, "_advance", spy)
    monkeypatch.setattr(arrangement, "num_cores", lambda: 1)
    return shapes


@pytest.mark.xdist_group("hungry")
@pytest.mark.parametrize(("kilobytes", "streamed"), [(1800, False), (256, True)])
def test_chunks_shrink_until_a_hungry_objective_fits(kilobytes, streamed, chunks, monkeypatch, x64):
    roomy = hungry_sweep()
    assert set(chunks) == {(8, 8)}
    chunks.clear()
    monkeypatch.setattr(buckets, "device_memory", lambda _: kilobytes * 2**10)
    np.testing.assert_allclose(hungry_sweep().x, roomy.x, rtol=1e-9)
    ((runs, rows),) = set(chunks)
    assert runs * rows * 20 * 256 * 8 < kilobytes * 2**10 and (rows < 8) == streamed


@pytest.mark.xdist_group("hungry")
def test_a_failed_allocation_halves_the_chunk_and_loses_nothing(chunks, monkeypatch, x64):
    def call(kernel, *args):
        if len(chunks) == 1 and len(args[4]) == 8:  # the second slice of the first size
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return original(kernel, *args)

    roomy, original = hungry_sweep(), Kernel.__call__
    chunks.clear()
    monkeypatch.setattr(Kernel, "__call__", call)
    found = hungry_sweep()
    assert chunks[0] == (8, 8) and set(chunks[1:]) == {(4, 8)}
    for name, column in roomy.history.items():
        np.testing.assert_allclose(found.history[name], column, rtol=1e-9)


def test_an_objective_that_cannot_fit_is_refused_with_its_need(monkeypatch):
    monkeypatch.setattr(buckets, "device_memory", lambda _: 1000)
    with pytest.raises(MemoryError, match=r"needs [\d,]+ bytes, and 900 are available"):
        jaxes.minimize(Bowl(), np.ones(5, np.float32), jaxes.OnePlusOne(), max_evals=100)


@pytest.mark.xdist_group("scale")
def test_states_stay_on_the_device_between_slices(monkeypatch, one_round_a_slice):
    stores, store = [], Runs.store
    monkeypatch.setattr(Runs, "store", lambda *arguments: stores.append(1) or store(*arguments))
    runs = jaxes.sweep(Bowl(), np.ones(5, np.float32), jaxes.CMSA(), num_runs=4, max_evals=600)
    assert np.all(runs.num_generations == 48) and 0 < len(stores) <= 4


def count_waits(jaxpr):
    """Branches, and loops of unknown length, off the CPU.

    A choice of platform is made by the compiler.
    """
    count, platform = 0, set()
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name == "platform_index" or (not inner and platform & set(map(id, equation.invars))):
            platform |= set(map(id, equation.outvars))
        elif name == "cond" and id(equation.invars[0]) in platform:
            count += count_waits(inner[-1])
        else:
            count += (name in ("cond", "while")) + sum(map(count_waits, inner))
    return count


@pytest.mark.parametrize("name", ["NoisyCMA", "DiagonalES", "CMA", "CMSA", "PcCMSA"])
def test_one_wait_for_the_host_in_a_burst(name):
    step, arguments = step_of(getattr(jaxes, name)(), 0)
    jaxpr = step.trace(*arguments).jaxpr.jaxpr
    assert count_waits(jaxpr) == 1 and count_calls(jaxpr, "dot_general") >= 2 * 16


def count_calls(jaxpr, primitive):
    """How often a primitive runs off the CPU, in one trip of each loop of unknown length."""
    count = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        inner = inner[-1:] if name == "cond" else inner
        trips = equation.params["length"] if name == "scan" else 1
        count += (name == primitive) + trips * sum(count_calls(each, primitive) for each in inner)
    return count


@pytest.mark.parametrize("kind", [jaxes.CMA, jaxes.CMSA])
@pytest.mark.parametrize(("period", "factorisations"), [(1, 16), (3, 5), (40, 1)])
def test_a_burst_factorises_only_as_often_as_the_strategy_asks(kind, period, factorisations):
    step, arguments = step_of(kind(refactor_every=period), 0)
    assert count_calls(step.trace(*arguments).jaxpr.jaxpr, "cholesky") == factorisations


def test_a_round_on_the_host_is_sampled_once():
    @frozen
    class Counting(jaxes.CMSA):
        @chex.assert_max_traces(2)  # for its shapes, and in the compiled call
        def _sample(self, search, stream, rows):
            return jaxes.CMSA._sample(self, search, stream, rows)

    chex.clear_trace_counter()
    result = jaxes.minimize(Counted(), np.ones(5), Counting(), max_evals=60, jit=False)
    assert result.num_generations == 4


SPLIT = """
import jax, jax.numpy as jnp, numpy as np, jaxes
from tests.helpers import Bowl

def counting(x, key):
    rows.add(len(x))
    return jax.vmap(Bowl(noise=0.1))(x, key)

rows, options = set(), {"max_evals": 300, "num_runs": 2}
for es, fn in ((jaxes.CMSA(10), counting), (jaxes.PcCMSA(num_parents=40), Bowl(noise=0.1))):
    whole = jaxes.sweep(Bowl(noise=0.1), np.ones(5), es, devices=jax.devices()[:1], **options)
    split = jaxes.sweep(fn, np.ones(5), es, batched=fn is counting, **options)
    np.testing.assert_allclose(split.x, whole.x, atol=1e-4)
assert max(rows) == 4, rows

def where(**options):
    optimizer = jaxes.Optimizer(np.ones(5), jaxes.OnePlusOne(), **options)
    optimizer.tell(np.arange(len(optimizer.ask())))
    arrays = [optimizer.keys, *optimizer._stepper.round.packed.values()]
    return set().union(*(array.devices() for array in arrays))

def placed(x):
    assert jnp.zeros(1).devices() == {jax.devices()[2]}
    return 0.0

with jax.default_device(jax.devices()[2]):  # stands for the accelerator
    assert where() == {jax.devices()[0]}
    assert where(devices=jax.devices()[1:2]) == {jax.devices()[1]}
    jaxes.minimize(placed, np.ones(5), jaxes.OnePlusOne(), max_evals=12, jit=False)
"""


def test_few_runs_split_their_rounds_and_the_host_keeps_to_the_cpu():
    assert finish(python(SPLIT, JAX_NUM_CPU_DEVICES="3")) == [0]


@pytest.mark.parametrize("num_runs", [6, 100, 130, 300, 1100])
def test_two_cores_share_a_sweep_with_little_padding(num_runs):
    size = buckets.chunk_size(buckets.Bucket(0, 12, 12), 10, 1000, num_runs // 2, buckets.CPU)
    busiest_core = -(-num_runs // (2 * size)) * size
    assert busiest_core <= 1.125 * num_runs / 2
