"""`share_keys=` and `batched=` in whole runs."""

import concurrent.futures
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.run.compiled import buckets
from tests.helpers import Bowl, Counted, assert_same, sphere, squares

X0 = np.full(5, 2.0, np.float32)


def own_noise(x, key):
    """The key changes the noise, but so does x: sharing cancels nothing."""
    salt = jax.lax.bitcast_convert_type(jnp.sum(x), jnp.uint32)
    return sphere(x) + 0.3 * jax.random.normal(jax.random.fold_in(key, salt))


@pytest.mark.parametrize("name", ["NoisyCMA", "UHCMA", "ResamplingOnePlusOne"])
def test_sharing_does_no_harm_where_it_cancels_nothing(name, monkeypatch):
    """These strategies' updates allow for shared keys. DiagonalES has the update of NoisyCMA."""
    # One program then serves rounds of every size.
    tuning = dataclasses.replace(buckets.CPU, bucket_sizes={1: ((4096, 16),)}, chunk_runs=1)
    monkeypatch.setattr(buckets, "CPU", tuning)
    es, options = getattr(jaxes, name)(), {"num_runs": 128, "max_evals": 3000}
    apart, shared = (
        np.median(squares(jaxes.sweep(own_noise, X0, es, share_keys=share, **options).x))
        for share in (False, True)
    )
    assert shared < 1.5 * apart


def test_shared_keys_are_the_same_on_every_path_and_survive_a_file(tmp_path):
    def run(max_evals=240, **options):
        return jaxes.minimize(
            Bowl(noise=5.0), X0, jaxes.CMSA(), max_evals=max_evals, final_check=False, **options
        )

    straight = run(share_keys=True)
    run(120, share_keys=True, checkpoint=tmp_path / "run.npz")
    assert_same(run(resume=tmp_path / "run.npz"), straight)
    assert squares(straight.x) < squares(run().x) / 10
    for other in (run(share_keys=True, jit=False), jax.jit(lambda: run(share_keys=True))()):
        np.testing.assert_allclose(other.x, straight.x, atol=1e-4)
    with pytest.raises(ValueError, match="share_keys"):
        run(checkpoint=tmp_path / "run.npz")
    keys = jaxes.Optimizer(X0, jaxes.CMSA(), share_keys=True).keys
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == 1


def test_a_traced_batch_equals_single_points():
    def one(x, centre, key):
        return sphere(x["w"] - centre) + 0.1 * jax.random.normal(key)

    def many(x, centre, key):
        return jax.vmap(one, (0, None, 0))(x, centre, key)

    options = {"num_runs": 2, "max_evals": 120, "per_run_args": (np.array([1.0, -1.0]),)}
    single, batched = (
        jaxes.sweep(fn, {"w": X0}, jaxes.CMSA(), batched=fn is many, **options)
        for fn in (one, many)
    )
    np.testing.assert_allclose(batched.x["w"], single.x["w"], rtol=1e-4)


def test_a_python_batch_has_no_padding_and_equals_single_points():
    def many(x, key):
        assert type(x) is np.ndarray and key.shape == x.shape[:1]
        sizes.append(len(x))
        return [*squares(x)]

    sizes, options = [], {"max_evals": 100, "jit": False}
    result = jaxes.minimize(many, np.ones(5), jaxes.PcCMSA(), batched=True, **options)
    assert sizes == [10] * 9 + [4]
    assert_same(result, jaxes.minimize(Counted(), np.ones(5), jaxes.PcCMSA(), **options))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        options |= {"batched": True, "workers": pool}
        assert_same(result, jaxes.minimize(many, np.ones(5), jaxes.PcCMSA(), **options))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("wrong", [lambda x: (x**2).sum(), lambda x: x**2])
def test_a_batch_needs_a_value_for_each_point(wrong, jit):
    with pytest.raises(ValueError, match="one real number for each"):
        jaxes.minimize(wrong, X0, jaxes.CMSA(), max_evals=50, batched=True, jit=jit)
