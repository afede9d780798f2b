"""What an accelerator needs of the engine, by counts that a CPU can check."""

import chex
import jax
import numpy as np
import pytest
from jax._src.core import jaxprs_in_params

import jaxes
from jaxes.core import rounds
from jaxes.core.pytree import frozen, num_bytes
from jaxes.engine.compiled import rungs
from jaxes.engine.runs import Runs
from tests.contract.test_accelerators import step_of
from tests.helpers import Bowl, Counted, finish, python

GIB = 2**30


def tile(es, num_runs, memory=None, row=30):
    state = jax.eval_shape(lambda: es.init(0, np.zeros(30, np.float32)))
    sizes, tuning = rounds.sizes(es, state), rungs.tuning_for("gpu", memory)
    rung = rungs.ladder(sizes, row, tuning, num_runs)[0]
    numbers = max(row, sizes.largest_array)
    return rungs.tile_size(rung, numbers, num_bytes(state), num_runs, tuning)


@pytest.mark.parametrize("es", [jaxes.CMSA(), jaxes.SurrogateCMA()])
def test_padding_is_under_a_tenth(es):
    for num_runs in (1, 3, 33, 257, 1025, 10_000, 16_385, 99_999):
        size = tile(es, num_runs)
        assert -num_runs % size < num_runs / 10


def test_tiles_follow_the_devices_memory():
    small, large = (tile(jaxes.SurrogateCMA(), 10**5, gib * GIB) for gib in (8, 64))
    assert small > 1000 and 7 < large / small < 9
    assert tile(jaxes.CMSA(), 10**4, 16 * GIB, row=30_000) > 400


def test_states_stay_on_the_device_between_slices(monkeypatch, one_round_a_slice):
    stores, store = [], Runs.store
    monkeypatch.setattr(Runs, "store", lambda *arguments: stores.append(1) or store(*arguments))
    runs = jaxes.sweep(Bowl(), np.ones(5, np.float32), jaxes.CMSA(), num_runs=4, max_evals=600)
    assert np.all(runs.num_generations == 50) and 0 < len(stores) <= 4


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
    assert count_waits(jaxpr) == 1 and f"length={rungs.ACCELERATOR.burst}" in str(jaxpr)
    assert rungs.ACCELERATOR.burst >= 8


def test_a_round_on_the_host_is_sampled_once():
    @frozen
    class Counting(jaxes.CMSA):
        @chex.assert_max_traces(2)  # for its shapes, and in the compiled call
        def _sample(self, search, stream, rows):
            return jaxes.CMSA._sample(self, search, stream, rows)

    chex.clear_trace_counter()
    result = jaxes.minimize(Counted(), np.ones(5), Counting(), max_evals=60, jit=False)
    assert result.num_evals == 60


SPLIT = """
import jax, jax.numpy as jnp, numpy as np, jaxes
from tests.helpers import Bowl

def counting(x, key):
    rows.add(len(x))
    return jax.vmap(Bowl(noise=0.1))(x, key)

rows, options = set(), {"max_evals": 300, "num_runs": 2}
for es in (jaxes.CMSA(10), jaxes.PcCMSA(num_parents=40)):
    whole = jaxes.sweep(Bowl(noise=0.1), np.ones(5), es, devices=jax.devices()[:1], **options)
    split = jaxes.sweep(Bowl(noise=0.1), np.ones(5), es, **options)
    np.testing.assert_allclose(split.x, whole.x, atol=1e-4)
batched = jaxes.sweep(counting, np.ones(5), jaxes.CMSA(12), batched=True, **options)
assert max(rows) == 4, rows

def where(**options):
    optimizer = jaxes.Optimizer(np.ones(5), jaxes.CMSA(), **options)
    optimizer.tell(np.arange(len(optimizer.ask())))
    arrays = [optimizer.keys, *optimizer._stepper.round.packed.values()]
    return set().union(*(array.devices() for array in arrays))

def placed(x):
    assert jnp.zeros(1).devices() == {jax.devices()[2]}
    return 0.0

with jax.default_device(jax.devices()[2]):  # stands for the accelerator
    assert where() == {jax.devices()[0]}
    assert where(devices=jax.devices()[1:2]) == {jax.devices()[1]}
    jaxes.minimize(placed, np.ones(5), jaxes.CMSA(), max_evals=12, jit=False)
"""


def test_few_runs_split_their_rounds_and_the_host_keeps_to_the_cpu():
    assert finish(python(SPLIT, JAX_NUM_CPU_DEVICES="3")) == [0]
