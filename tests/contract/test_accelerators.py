"""The compiled step, lowered for devices that the test machine need not have."""

import re

import jax
import numpy as np

from jaxes import problems
from jaxes.engine.compiled import loop, rungs
from jaxes.engine.request import Request


def test_step_exports_for_cuda_and_tpu(es):
    problem = problems.ellipsoid(5, rotation=0, noise=problems.AdditiveNoise())
    request = Request(
        problem,
        np.ones(5, np.float32),
        es,
        1.0,
        1000,
        None,
        (-9, 9),
        False,
        0,
        None,
        None,
        num_runs=2,
    )
    start, job, variants = request.start, request.job, request.variants.of(range(2))
    job = jax.device_put(job)  # which rounds the problem's matrices to float32
    states = jax.eval_shape(
        jax.vmap(lambda key: es.init(key, start.x, bounds=(-9, 9))), request.keys
    )
    rung = rungs.ladder(es, 5, rungs.ACCELERATOR)[:3][-1]  # streamed, if the size varies
    step = jax.jit(
        lambda job, states: loop.advance_tile(job, states, variants, np.ones(2, bool), 100, rung)
    )
    with jax.enable_x64(True):  # so that any promotion to float64 would show
        text = jax.export.export(step, platforms=["cuda", "tpu"])(job, states).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text) and "outfeed" not in text
    assert not re.findall(r"tensor<(?:\d+x)+f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
