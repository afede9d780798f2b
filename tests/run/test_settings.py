"""What the caller has set holds wherever the objective is traced or called."""

import contextlib
import contextvars
import enum
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.integrations.optax import as_optax
from jaxes.run.inputs.hardware import Hardware
from jaxes.utils import internals, settings
from tests.helpers import assert_same, finish, python

pytestmark = pytest.mark.xdist_group("settings")
X0 = np.ones(2, np.float32)
LEVEL = contextvars.ContextVar("level", default=0.0)


def another_value(option):
    value = option.value
    if isinstance(value, bool):
        return not value
    words = ("highest", "rbg", "warn", "log", "raise", "off", "O1", "cpu", "INFO", "on")
    for other in type(value) if isinstance(value, enum.Enum) else (1, 7, 0.5, *words):
        with contextlib.suppress(ValueError, TypeError, RuntimeError):
            option(other)
            if other != value:
                return other
    return value


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # it sets outdated options too
def test_every_option_of_jax_reaches_another_thread_and_all_but_a_machines_own_a_process():
    options, changed = internals.options(), 0
    with ThreadPoolExecutor(1) as pool:
        for name, option in options.items():
            if name == "jax_transfer_guard":  # it only sets the three that follow it
                continue
            usual, other = option.value, another_value(option)
            if other == usual:  # JAX takes no other value, at least once its devices are set up
                continue
            with option(other):
                wanted, taken = option.value, settings.Settings.here()
            read = lambda option=option: option.value  # noqa: E731
            assert pool.submit(taken.call, read).result() == wanted, name
            sent = pool.submit(pickle.loads(pickle.dumps(taken)).call, read).result()
            assert sent == (usual if name.startswith(settings._OF_THE_PROCESS) else wanted), name
            assert pool.submit(read).result() == usual, name
            changed += wanted != usual
    assert changed > 0.9 * len(options) > 50


def test_the_objective_is_traced_in_the_callers_thread_with_every_option_as_it_was():
    def now():
        values = {name: option.value for name, option in internals.options().items()}
        return values, LEVEL.get(), threading.get_ident()

    def fn(x):
        seen.append(now())
        return jnp.sum((x - LEVEL.get()) ** 2, axis=1)

    def run():
        LEVEL.set(3.0)
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("raise"):
            return jaxes.minimize(fn, X0, jaxes.PcCMSA(), max_evals=600, batched=True), now()

    seen = []
    result, callers = contextvars.copy_context().run(run)
    assert len(seen) > 2 and all(found == callers for found in seen)
    np.testing.assert_allclose(result.x, 3, atol=0.01)


def test_a_worker_thread_has_the_callers_settings():
    def run():
        LEVEL.set(3.0)
        with ThreadPoolExecutor(1) as pool, jax.debug_nans(True):
            fn = lambda x: LEVEL.get() + jax.debug_nans.value  # noqa: E731
            return jaxes.assess(fn, 0.0, num_evals=2, jit=False, workers=pool).mean

    assert contextvars.copy_context().run(run) == 4


@pytest.mark.parametrize("within", [False, True])
def test_a_changed_setting_is_another_problem(within, tmp_path):
    def noise():
        return jax.random.uniform(jax.random.key(0), (3,))[1]

    def run(flag, **options):
        def fn(x):
            with jax.threefry_partitionable(flag):
                return x + noise()

        with contextlib.nullcontext() if within else jax.threefry_partitionable(flag):
            return jaxes.minimize(fn, 0.0, jaxes.OnePlusOne(), max_evals=1, **options), fn(0.0)

    (first, one), (second, other) = run(True, checkpoint=tmp_path / "run.npz"), run(False)
    assert first.best_value == one != other == second.best_value
    with pytest.raises(ValueError, match="jax_threefry_partitionable changed"):
        run(False, checkpoint=tmp_path / "run.npz")


@contextlib.contextmanager
def every_guard():
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
    ):
        yield


def test_jaxs_guards_change_no_result(tmp_path):
    problem = jaxes.problems.ellipsoid(2, rotation=0, noise=jaxes.problems.AdditiveNoise())
    es, optimizer, params = jaxes.CMSA(), as_optax(jaxes.CMSA()), jnp.ones(2)
    options = {"max_evals": 40, "bounds": (-3, 3), "constraints": lambda x: x[0] - 2}

    def everything():
        runs = jaxes.sweep(problem, X0, es, num_runs=2, **options)
        runs.save(tmp_path / "runs.npz")
        lab, state = jaxes.Optimizer(X0, es), es.init(0, X0)
        lab.tell(lab.ask()[:, 0])
        batch = es.ask(state)
        return (
            jaxes.load(tmp_path / "runs.npz").x,
            jaxes.best_of(problem, runs, max_evals=20).estimate.mean,
            jaxes.minimize(np.sum, X0, es, jit=False, **options).x,
            lab.result.x,
            es.tell(state, batch, np.asarray(batch.x)[:, 0])[0].x,
            optimizer.update(None, optimizer.init(params), params, value_fn=jnp.sum)[0],
        )

    with every_guard():
        guarded = everything()
    assert_same(guarded, everything())


def test_jaxs_guards_watch_the_objective():
    def run(fn, **options):
        return jaxes.minimize(fn, X0, jaxes.OnePlusOne(), max_evals=4, **options)

    def fails(x):
        return jnp.log(-jnp.sum(x**2))

    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        run(lambda x: jnp.sum(x + jnp.ones((2, 2))))
    with jax.debug_nans(True), pytest.warns(UserWarning, match="jax_debug_nans.*jit=False"):
        run(fails)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        run(fails, jit=False)
    with jax.disable_jit():
        with pytest.warns(UserWarning, match="jax_disable_jit.*jit=False"):
            assert run(fails).num_failed == 4
        assert run(jax.jit(lambda x: float(x[0])), jit=False).num_evals == 4


def test_a_default_device_may_be_named_by_its_platform(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [backend or "accelerator"])
    with jax.default_device("cpu"):
        assert Hardware.read(True, None).devices == ["cpu"]


def test_what_jax_may_move_fails_safe(monkeypatch):
    assert internals._private("moved", "away") is internals._private("config", "away") is None
    monkeypatch.setattr(internals, "_private", lambda *_: None)
    assert "jax_debug_nans" in internals.options.__wrapped__()
    assert internals.distributed_client() is None and not internals.has_started()
    assert jaxes.minimize(jnp.sum, X0, jaxes.OnePlusOne(), max_evals=4).num_evals == 4


MESH = """
import jax, jax.numpy as jnp, numpy as np, jaxes, pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec as P
from jaxes.run.compiled import scheduler

used, advance = {}, scheduler.Scheduler._advance
def noting(self, chunk):
    used[chunk.worker] = self._compiled(chunk)[1].objective.constants
    return advance(self, chunk)
scheduler.Scheduler._advance = noting

x0, es, table = np.ones(2, np.float32), jaxes.CMSA(), np.arange(16, dtype=np.float32).reshape(8, 2)
def loss(x, data):
    return jnp.mean((data - x) ** 2)
def run(fn=loss, data=table, **options):
    used.clear()
    return jaxes.sweep(fn, x0, es, num_runs=2, max_evals=40, args=(data,), **options).x
def check(found, limited=False):
    np.testing.assert_allclose(found, plain[limited], rtol=1e-4)
def is_split():
    (constants,) = used.values()
    return [c.addressable_shards[0].data.shape for c in constants if c.ndim == 2] == [(4, 2)]
limits = {"metrics": {"loss": loss}, "constraints": lambda x, data: 30 - loss(x, data)}
plain = run(devices=jax.devices()[:1]), run(devices=jax.devices()[:1], **limits)

for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = Mesh(np.array(jax.devices()), "d", axis_types=(kind,))
    split = jax.device_put(table, NamedSharding(mesh, P("d")))
    check(run(data=split))
    assert is_split()

with jax.set_mesh(mesh):  # Its axis is explicit, so JAX checks the sharding of every operation.
    check(run())
    assert set(used) == set(jax.devices())
    check(run(data=split, **limits), limited=True)
    assert is_split()
    found = jaxes.assess(loss, jnp.ones(2), num_evals=2, args=(split,))
    assert found.mean == pytest.approx(loss(x0, table))
    python = jaxes.minimize(loss, jnp.ones(2), es, max_evals=40, args=(split,), jit=False)
    fused = jax.jit(lambda x, d: jaxes.minimize(loss, x, es, max_evals=40, args=(d,)).x)
    np.testing.assert_allclose(fused(x0, split), python.x, rtol=1e-4)

mesh = Mesh(np.array(jax.devices()), "d", axis_types=(AxisType.Auto,))
def placing(spec):
    return lambda x, data: jnp.mean(jax.lax.with_sharding_constraint(data - x, spec) ** 2)
check(run(placing(NamedSharding(mesh, P("d")))))
with jax.set_mesh(mesh):
    check(run(placing(P("d"))))
    with pytest.raises(ValueError, match="names other devices"):
        run(placing(P("d")), devices=jax.devices()[:1])
"""


def test_a_mesh_works_as_under_jit_and_split_data_stay_split():
    assert finish(python(MESH, JAX_NUM_CPU_DEVICES="2")) == [0]
