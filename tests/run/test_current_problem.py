"""A call solves the problem as it is now, and compiles only when the computation is new."""

import collections
import dataclasses
import datetime
import enum
import functools
import gc
import json
import logging
import re
import types
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Jaxpr

import jaxes
from jaxes.run.compiled import kernels, tracing
from jaxes.run.compiled.tracing import trace
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout
from jaxes.utils.pytree import frozen
from tests.helpers import finish, python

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


def test_other_operations_are_other_computations():
    assert [first_value(fn) for fn in (jnp.cos, jnp.sin)] == [1, 0]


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


def through_the_host(fn):
    like = jax.ShapeDtypeStruct((), jnp.float32)
    return lambda x: jax.lax.cond(
        x < 9, lambda: jax.pure_callback(fn, like, x, vmap_method="sequential"), lambda: x
    )


def test_a_new_callback_is_called_without_a_compilation_and_never_by_another_call(compilations):
    def run(level, **options):
        fn = through_the_host(lambda x: np.float32(seen.append(level) or level))
        return jaxes.minimize(fn, 0.0, jaxes.OnePlusOne(), max_evals=2, **options).best_value

    seen = []
    assert run(1) == 1
    compilations.clear()
    assert run(2) == 2 and compilations == []
    seen.clear()
    run(3, callback=lambda so_far: so_far.num_evals == 1 and run(4) != 4)
    assert seen == [3, 4, 4, 3]


@pytest.fixture
def prompt_freeing(monkeypatch):
    """Free old traces at once, and spare the garbage collector the objects of earlier tests."""
    monkeypatch.setattr(tracing, "_FORGETTING_SHARE", 1e9)
    gc.freeze()
    yield
    gc.unfreeze()


def test_an_implicit_solver_is_the_same_computation_each_time_and_leaves_no_trace(prompt_freeing):
    diffrax = pytest.importorskip("diffrax")

    @jax.jit
    def fn(x):
        steps, term = diffrax.PIDController(1e-3, 1e-6), diffrax.ODETerm(lambda t, y, a: -a * y)
        call = term, diffrax.ImplicitEuler(), 0, 1, 0.1, 1.0, x
        return diffrax.diffeqsolve(*call, stepsize_controller=steps).ys.sum()

    def form():
        return trace(Function.of(fn), Layout.of(1.0), jax.random.key(0), ()).program.form

    def num_jaxprs():
        gc.collect()
        return sum(type(item) is Jaxpr for item in gc.get_objects())

    first, before = form(), num_jaxprs()
    assert form() == form() == first
    assert num_jaxprs() < before + 50  # a trace has over 100


def test_the_data_that_old_traces_have_read_are_freed(prompt_freeing):
    data, references = {}, []

    @jax.jit
    def fn(x):
        return jax.lax.scan(lambda total, _: (total + data["now"][0], None), x, length=2)[0]

    for i in range(40):
        data["now"] = jnp.full(1000, float(i))
        references.append(weakref.ref(data["now"]))
        trace(Function.of(fn), Layout.of(1.0), jax.random.key(0), ())
    gc.collect()
    assert sum(reference() is not None for reference in references) < 10


def test_compiled_code_is_kept_within_a_limit_in_bytes(monkeypatch, compilations):
    def compiles(level):
        data = np.full(1000, level, np.float32)
        compilations.clear()
        assert first_value(jax.jit(lambda x: jnp.max(x + data))) == level
        return bool(compilations)

    assert kernels._shelf in jax._src.util._caches  # which `jax.clear_caches` empties
    monkeypatch.setattr(kernels, "_MOST_BYTES", 6000)
    monkeypatch.setattr(kernels, "_shelf", kernels._Shelf())
    assert [compiles(level) for level in (1, 2, 3, 2, 1)] == [True, True, True, False, True]
    kernels._shelf.cache_clear()
    assert compiles(1)


def test_a_ref_from_outside_is_refused():
    level = jax.new_ref(1.0)
    with pytest.raises(TypeError, match="Read it beforehand"):
        first_value(lambda x: x + level[...])


Colour = enum.Enum("Colour", "RED BLUE")


@dataclasses.dataclass(slots=True)
class Slots:
    level: int


class Private:
    def __init__(self, level):
        self._level = level


def nested(value):
    return functools.reduce(lambda inner, _: types.SimpleNamespace(inner=inner), range(12), value)


def resume_with(tmp_path, *args, fn=lambda x, *args: 1.0):
    return first_value(fn, args=args, jit=False, checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize(
    "make",
    [
        lambda i: Path(f"data{i}.csv"),
        lambda i: list(Colour)[i],
        lambda i: datetime.date(2020, 1, 1 + i),
        lambda i: {"a", i},
        lambda i: range(i),
        lambda i: collections.deque([i]),
        lambda i: (np.sin, np.cos)[i],
        lambda i: re.compile(f"{i}"),
        lambda i: np.zeros(2, (np.int32, np.float32)[i]),
        lambda i: ([[1], [2]], [[1, 2], []])[i],
        Slots,
        nested,
    ],
)
def test_a_python_objectives_checkpoint_refuses_other_args_of_any_type(make, tmp_path):
    assert resume_with(tmp_path, make(0)) == resume_with(tmp_path, make(0))
    with pytest.raises(ValueError, match="another call"):
        resume_with(tmp_path, make(1))


def test_a_checkpoint_refuses_any_edit_and_names_it(tmp_path):
    path = tmp_path / "run.npz"

    def refused(name, first, second):
        path.unlink(missing_ok=True)
        first()
        first()
        saved = path.read_bytes()
        with pytest.raises(ValueError, match=f"{name}.* changed.*resume="):
            second()
        assert path.read_bytes() == saved

    def call(*args, **options):
        return lambda: resume_with(tmp_path, *args, **options)

    def with_helper(level):
        def helper():
            return level

        return call(fn=lambda x: helper())

    def counting(x, settings):
        settings.calls += 1
        return 1.0

    def counted(level):
        return lambda: call(types.SimpleNamespace(calls=0, level=level), fn=counting)()

    def calling_back(fn):
        return lambda: first_value(through_the_host(fn), checkpoint=path)

    refused(": args", call(1.0), call(2.0))
    refused(r"args\[0\]", call(Private(1)), call(Private(2)))
    refused(r"args\[0\]", counted(1), counted(2))
    refused("objective's code", call(fn=lambda x: 1.0), call(fn=lambda x: 2.0))
    refused("helper", with_helper(1.0), with_helper(2.0))
    refused("callback", calling_back(lambda x: x + 1), calling_back(lambda x: x + 2))
    refused(
        "sigma0",
        *(functools.partial(first_value, jnp.cos, sigma0=s, checkpoint=path) for s in (1, 2)),
    )


def test_a_checkpoint_says_what_it_cannot_tell(tmp_path):
    resume_with(tmp_path, memoryview(b"1"))
    with pytest.warns(UserWarning, match="unchecked.*memoryview, which cannot"):
        resume_with(tmp_path, memoryview(b"2"))


def test_a_checkpoint_refuses_another_optimizer_within_an_adapter(tmp_path):
    open_es = pytest.importorskip("evosax.algorithms").Open_ES
    from jaxes.integrations.evosax import from_evosax

    def run(optimizer):
        es = from_evosax(open_es, 4, optimizer=optimizer)
        return jaxes.minimize(jnp.sum, np.ones(2), es, max_evals=1, checkpoint=tmp_path / "run.npz")

    run(optax.sgd(0.1))
    run(optax.sgd(0.1))
    with pytest.raises(ValueError, match="strategy or its optimizer changed"):
        run(optax.sgd(0.2))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("budget", [40, 1000], ids=["unfinished", "converged"])
def test_a_resumed_run_whose_problem_has_changed_searches_again(jit, budget, tmp_path):
    def run(centre, **options):
        call = lambda x, centre: (x - centre) ** 2 + centre, 0.0, jaxes.OnePlusOne()
        return jaxes.minimize(*call, args=(centre,), jit=jit, **options)

    first = run(1.0, max_evals=budget)
    first.save(tmp_path / "run.npz")
    assert (first.status == jaxes.Status.CONVERGED) == (budget == 1000)
    assert run(1.0, max_evals=budget, resume=first).num_evals == first.num_evals
    for earlier in (first, tmp_path / "run.npz"):
        result = run(3.0, max_evals=2000, resume=earlier)
        assert result.x == pytest.approx(3, abs=0.01) and result.best_value == pytest.approx(3)


def test_huge_data_are_only_sampled_for_a_result():
    class OnDisk:
        shape, size = (10**12,), 10**12

        def __array__(self, *args, **options):
            raise MemoryError

    assert first_value(lambda x, data: 1.0, args=([OnDisk(), [0] * 10**6],), jit=False) == 1


SAME_SCRIPT = """
import sys, numpy as np, jaxes
calls, settings = [], {"names": {"a", "b", "c"}}

def fn(x):
    calls.append(len(settings["names"]))
    return x**2

jaxes.minimize(fn, 1.0, jaxes.OnePlusOne(), max_evals=1, jit=False, checkpoint=sys.argv[1])
sys.exit(10 + len(calls))
"""


def test_the_same_script_resumes_in_a_new_process(tmp_path):
    assert [finish(python(SAME_SCRIPT, tmp_path / "run.npz")) for _ in range(2)] == [[11], [10]]


def test_only_jaxess_own_problems_are_spared_a_fresh_trace():
    @frozen
    class Drifting(jaxes.problems.AdditiveNoise):
        def apply(self, f, x, key, scale):
            return jax.jit(shifted)(f(x))

    def shifted(value):
        return value + offset

    def best(noise):
        problem = jaxes.problems.sphere(1, noise=noise)
        return jaxes.minimize(problem, np.zeros(1), jaxes.OnePlusOne(), max_evals=1).best_value

    for offset in (1.0, 2.0):
        assert best(Drifting()) == offset
    weak, strong = (best(jaxes.problems.AdditiveNoise(strength)) for strength in (1.0, 3.0))
    assert strong == pytest.approx(3 * weak) and weak != 0


def test_a_repeated_call_traces_once_and_numpy_noise_is_still_refused():
    def run(offset):
        def fn(x):
            traces.append(x)
            return jnp.sum(x**2) + offset()

        traces.clear()
        jaxes.minimize(fn, np.zeros(1), jaxes.OnePlusOne(), max_evals=1)
        return len(traces)

    traces = []
    assert [run(lambda: 0.12345) for _ in range(2)] == [2, 1]
    with pytest.raises(ValueError, match="changes from call to call"):
        run(np.random.default_rng(0).normal)
