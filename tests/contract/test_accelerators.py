"""The compiled step, lowered for devices that the test machine need not have."""

import re

import jax
import jax.export
import numpy as np

import jaxes
from jaxes import problems
from jaxes.run.compiled import buckets, loop
from jaxes.run.compiled.bursts import refactor_period, with_bursts
from jaxes.run.compiled.stepping import measure
from jaxes.run.explain import call_of
from jaxes.storage import history
from jaxes.utils.precision import enable_x64
from jaxes.wrappers.stack import wrapped


def step_of(es, level):
    """The compiled step on an accelerator's bucket, and its arguments."""
    problem = problems.ellipsoid(5, rotation=0, noise=problems.AdditiveNoise())
    x0, options = np.ones(5, np.float32), {"max_evals": 1000, "bounds": (-9, 9), "num_runs": 2}
    call = call_of(jaxes.sweep, problem, x0, es, **options)
    job, variants = jax.device_put(call.job), call.problem.variants.of(range(2))
    states = jax.eval_shape(
        jax.vmap(lambda key: es.init(key, x0, bounds=(-9, 9))), call.problem.starts.keys
    )
    like = es.init(0, x0)
    chosen = buckets.choose_buckets(wrapped(es, like).sizes(like), 5, buckets.ACCELERATOR)
    chosen = with_bursts(chosen, job, buckets.ACCELERATOR, refactor_period(es, like))
    bucket = chosen[min(level, len(chosen) - 1)]

    def step(job, states):
        entry = jax.eval_shape(measure, job, (), jax.tree.map(lambda a: a[0], states))
        logs = history.Log.blank(entry, (2, len(history.GRID)))
        return loop.advance_chunk(job, states, logs, variants, np.ones(2, bool), 100, bucket)

    return jax.jit(step), (job, states)


def test_step_exports_for_cuda_and_tpu(es):
    step, arguments = step_of(es, 2)  # streamed, if the size varies
    with enable_x64(True):  # so that any promotion to float64 would show
        text = jax.export.export(step, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text) and "outfeed" not in text
    assert not re.findall(r"tensor<(?:\d+x)+f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or isinstance(es, jaxes.BasicStrategy)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
