"""One run whose rounds are shared by several devices and processes."""

import signal

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from tests.helpers import finish, python, two_hosts


def loss(weights, key):
    inputs = jax.random.normal(key, (4, len(weights["w"])))
    return jnp.mean((inputs @ weights["w"] + weights["b"] - inputs[:, :3]) ** 2)


def train(es=None, fn=loss, width=6, **options):
    x0 = {"w": np.zeros((width, 3), np.float32), "b": np.zeros(3, np.float32)}
    options = {"max_evals": 320, "share_keys": True, "sigma0": 0.3} | options
    return jaxes.minimize(fn, x0, es or jaxes.LowRankES(16), **options)


KILLED = """
import os, signal
from tests.run.test_team import train

def dies(result):
    if result.num_evals >= 160 and jax.process_index() == 0:
        os.kill(os.getpid(), signal.SIGKILL)

train(devices=jax.devices(), checkpoint=sys.argv[3], checkpoint_interval=0, callback=dies)
"""

RESUMED = """
import jaxes, numpy as np, pytest
from tests.run.test_team import loss, train

everywhere, is_second, counts = {"devices": jax.devices()}, jax.process_index(), []
assert len(jax.devices()) == 4

def count(result):
    counts.append(int(result.num_evals))

result = train(**everywhere, checkpoint=sys.argv[3], callback=count if is_second else None)
result.save(f"{sys.argv[3]}-{is_second}.npz")
assert counts[:1] == [176] * is_second

with pytest.raises(ValueError, match="differ in x0, key"):
    train(**everywhere, key=is_second)
with pytest.raises(ValueError, match="Only a compiled objective"):
    train(**everywhere, jit=False)
halted = train(**everywhere, callback=lambda result: is_second)
assert (halted.status, halted.num_evals) == (jaxes.Status.STOPPED, 16)

def noting(weights, key):
    jax.debug.callback(points.append, weights["b"])
    return loss(weights, key)

points = []
train(jaxes.DiagonalES(16), noting, **everywhere, final_check=False)
assert len(points) == 320 / 2, len(points)
"""


def test_two_processes_share_a_run_and_resume_it_after_a_kill(tmp_path):
    path = tmp_path / "run.npz"
    devices = {"JAX_NUM_CPU_DEVICES": "2"}
    first, second = finish(*two_hosts(KILLED, path, **devices))
    assert first == -signal.SIGKILL and second != 0
    assert jaxes.load(path).num_evals == 160
    assert finish(*two_hosts(RESUMED, path, **devices)) == [0, 0]
    alone = train()
    assert np.trace(alone.x["w"]) > 2  # It is 3 at the minimum.
    for file in (path, f"{path}-0.npz", f"{path}-1.npz"):
        shared = jaxes.load(file)
        assert shared.num_evals == alone.num_evals
        np.testing.assert_allclose(shared.x["w"], alone.x["w"], atol=1e-4)


TRAFFIC = r"""
import re, jax, jaxes, numpy as np
from jaxes.run.compiled import scheduler
from tests.run.test_team import train

programs = []
scheduler.require_room = lambda compiled, *_: programs.append(compiled)
COLLECTIVE = r"= (.+?) (?:all-|collective-|reduce-scatter|send|recv)[a-z-]*\("

def numbers_sent(es, width):
    shared = train(es, width=width, max_evals=64)
    results = " ".join(re.findall(COLLECTIVE, programs[-1].as_text()))
    shapes = re.findall(r"\[([\d,]*)\]", results)
    return shared, sum(np.prod(list(map(int, shape.split(",")))) for shape in shapes)

for es in (jaxes.LowRankES(16), jaxes.DiagonalES(16)):
    (shared, small), (_, large) = numbers_sent(es, 6), numbers_sent(es, 6000)
    assert small == large == 18, (small, large)  # Each of three devices has room for 6 scores.
    alone = train(es, max_evals=64, devices=jax.devices()[:1])
    np.testing.assert_allclose(shared.x["w"], alone.x["w"], atol=1e-4)
"""


def test_only_the_scores_travel_whatever_the_size_of_the_model():
    assert finish(python(TRAFFIC, JAX_NUM_CPU_DEVICES="3")) == [0]
