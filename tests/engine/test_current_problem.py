"""A call solves the problem as it is now, and compiles only when the computation is new."""

import functools
import json
import logging
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("current_problem")
LEVEL = 1.0


def first_value(fn, **options):
    return float(jaxes.minimize(fn, 0.0, jaxes.OnePlusOne(), max_evals=1, **options).best_value)


class Model:
    level = 1.0

    def helper(self):
        return self.level

    def loss(self, x):
        return x + self.helper()


def holders():
    """Each gives an objective, its args, and a way to make its value at 0 another."""
    table, items, module, model = {"a": 1.0}, [1.0], types.ModuleType("settings"), Model()
    large, nested = np.ones(2**21, np.float32), types.SimpleNamespace(pair=(1.0, 0.0))
    module.level = 1.0
    yield "dict", lambda x: x + table["a"], (), functools.partial(table.__setitem__, "a")
    yield "list", lambda x: x + items[0], (), functools.partial(items.__setitem__, 0)
    yield "module", lambda x: x + module.level, (), functools.partial(setattr, module, "level")
    yield "method", model.loss, (), functools.partial(setattr, model, "level")
    yield "large array", lambda x: (x + large)[-1], (), large.fill
    yield "args", lambda x, o: x + o.pair[0], (nested,), lambda v: setattr(nested, "pair", (v, 0))


@pytest.mark.parametrize("case", list(holders()), ids=lambda case: case[0])
def test_changed_data_is_seen_without_a_compilation_and_refused_by_a_checkpoint(
    case, compilations, tmp_path
):
    _, fn, args, change = case
    options = {"args": args, "checkpoint": tmp_path / "run.npz"}
    assert first_value(fn, **options) == first_value(fn, **options) == 1
    change(5.0)
    compilations.clear()
    assert first_value(fn, args=args) == 5 and compilations == []
    with pytest.raises(ValueError, match="another call"):
        first_value(fn, **options)


def _body(total, _):
    return total + LEVEL, None


@jax.jit
def _jitted(x):
    return x + LEVEL


@pytest.mark.parametrize("fn", [_jitted, lambda x: jax.lax.scan(_body, x, length=1)[0]])
def test_jaxs_own_traces_of_helpers_are_not_reused(fn, monkeypatch):
    assert first_value(fn) == 1
    monkeypatch.setitem(globals(), "LEVEL", 3.0)
    assert first_value(fn) == 3


def test_a_cell_that_is_run_again_does_not_compile(compilations):
    def cell(shift):
        def loss(x, shift, scale, key):
            inner = jax.jit(lambda y: jax.nn.relu(y) * np.float32([1, 2]))
            return scale * (inner(x).sum() + shift) + 0 * jax.random.normal(key)

        return first_value(functools.partial(loss, scale=2), args=(shift,))

    assert cell(3) == 6
    compilations.clear()
    assert (cell(3), cell(4)) == (6, 8) and compilations == []


def test_other_operations_and_other_callbacks_are_other_computations():
    assert [first_value(fn) for fn in (jnp.cos, jnp.sin)] == [1, 0]

    def through_the_host(value):
        like = jax.ShapeDtypeStruct((), jnp.float32)
        return lambda x: jax.pure_callback(
            lambda _: np.float32(value), like, x, vmap_method="sequential"
        )

    assert [first_value(through_the_host(value)) for value in (1, 2)] == [1, 2]


def test_a_python_objectives_checkpoint_sees_its_data_but_not_its_own_state(tmp_path, monkeypatch):
    pandas = pytest.importorskip("pandas")
    calls, rng = [], np.random.default_rng()

    def fn(x, table):
        calls.append(rng.random())
        return x + LEVEL + table["a"].sum()

    def run(level):
        table = pandas.DataFrame({"a": [level], "name": ["first"]})
        return first_value(fn, args=(table,), jit=False, checkpoint=tmp_path / "run.npz")

    assert run(1.0) == run(1.0) == 2 and len(calls) == 1
    calls.clear()
    assert run(1.0) == 2
    with pytest.raises(ValueError, match=r"args\[0\] changed"):
        run(2.0)
    monkeypatch.setitem(globals(), "LEVEL", 3.0)
    with pytest.raises(ValueError, match="LEVEL changed"):
        run(1.0)


def test_a_checkpoint_goes_on_after_an_upgrade_and_says_that_it_is_unchecked(tmp_path):
    first_value(jnp.cos, checkpoint=tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    header["objective"] = {"method": "traced with an older JAX", "parts": {"any": "0"}}
    np.savez(tmp_path / "run.npz", **arrays | {"header": json.dumps(header)})
    with pytest.warns(UserWarning, match="unchecked"):
        assert first_value(jnp.cos, checkpoint=tmp_path / "run.npz") == 1


def test_a_logger_and_settings_that_the_objective_does_not_read_refuse_no_checkpoint(tmp_path):
    log, settings = logging.getLogger("simulator"), types.SimpleNamespace(level=1.0, budget=1)

    def fn(x):
        log.debug("called")
        return x + settings.level

    options = {"jit": False, "checkpoint": tmp_path / "run.npz"}
    first_value(fn, **options)
    settings.budget, _ = 2, logging.getLogger("simulator.part")
    assert first_value(fn, **options) == 1
    settings.level = 2.0
    with pytest.raises(ValueError, match="settings changed"):
        first_value(fn, **options)


def test_a_resumed_run_keeps_its_kind_of_key():
    def fn(x, key):
        return x**2 + jax.random.uniform(jax.random.split(key)[0])

    def run(max_evals, **options):
        return jaxes.minimize(fn, 1.0, jaxes.OnePlusOne(), max_evals=max_evals, **options)

    raw = jax.random.PRNGKey(1)
    assert run(20, resume=run(10, key=raw)).x == run(20, key=raw).x
