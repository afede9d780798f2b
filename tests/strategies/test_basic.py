"""A user's own strategy. tests/contract runs one through all that the built-in ones pass."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxes
from jaxes import cli
from jaxes.core.random import Stream
from jaxes.integrations.optax import as_optax
from jaxes.strategies.basic_keys import key_of
from jaxes.testing import check_strategy
from tests.helpers import Bowl, CrossEntropy, Normal, assert_same, drive, finish, python, squares

pytestmark = pytest.mark.xdist_group("CrossEntropy")
X0 = np.full(5, 2.0, np.float32)


def variant(**methods):
    return type("Mine", (CrossEntropy,), methods)()


def test_it_takes_the_steps_of_its_functions():
    es = CrossEntropy()
    state, own = es.init(0, X0, 0.5), es.start(X0, 0.5)
    for _ in range(5):
        batch = es.ask(state)
        own = es.update(own, batch.x, squares(batch.x))
        state, _ = es.tell(state, batch, squares(batch.x))
    assert type(state.search) is Normal and state.search.generation == 5
    np.testing.assert_allclose(state.search[:2], own[:2], rtol=1e-5)
    assert state.sigma == pytest.approx(np.sqrt(np.mean(own.sigma**2)))


def test_it_gets_every_wrapper_at_once_and_a_grid():
    def fn(x, key):
        return (x["a"] - 3) ** 2 + jnp.sum((x["n"] - 4.2) ** 2) + 0.01 * jax.random.normal(key)

    runs = jaxes.sweep(
        fn,
        {"a": -3.0, "n": jnp.zeros(2)},
        CrossEntropy(),
        num_runs=2,
        max_evals=8000,
        bounds=(-5, 5),
        integrality={"a": False, "n": True},
        constraints=lambda x: x["a"] - 2.5,
        restarts=True,
        share_keys=True,
        grid={"rate": [0.2, 0.4]},
    )
    assert np.all(runs.x["n"] == 4) and np.all(runs.num_restarts > 0)
    assert np.all((runs.x["a"] > 2.4) & (runs.x["a"] <= 2.5))
    assert not np.array_equal(runs.history["sigma"][0], runs.history["sigma"][2])
    with pytest.raises(ValueError, match="annotate it as a float"):
        jaxes.sweep(
            Bowl(), X0, CrossEntropy(), num_runs=1, max_evals=9, grid={"population_size": [8]}
        )


@dataclasses.dataclass(frozen=True)
class OneAtATime(jaxes.BasicStrategy):
    """A (1+1)-ES with a dict as its state, which hands its draw on to `update`."""

    growth: "float" = 1.5

    def start(self, mean, sigma):
        return {"mean": mean, "sigma": sigma, "best": {"value": np.inf}}

    def sample(self, state, key):
        step = state["sigma"] * jax.random.normal(key, state["mean"].shape)
        return (state["mean"] + step)[None], {**state, "step": step}

    def update(self, state, points, values):
        wins = values[0] < state["best"]["value"]
        return {
            "mean": state["mean"] + jnp.where(wins, state["step"], 0).astype(points.dtype),
            "sigma": state["sigma"] * jnp.where(wins, self.growth, self.growth**-0.25),
            "best": {"value": jnp.minimum(values[0], state["best"]["value"])},
        }


def test_a_dict_one_point_a_round_and_a_draw_that_is_handed_on():
    es = OneAtATime()
    assert squares(drive(es, es.init(0, X0), squares, 750).x) < 1e-5


def test_such_a_strategy_is_averaged_restarted_and_resumed(tmp_path):
    es = jaxes.Averaged(OneAtATime(), 2)
    jaxes.minimize(Bowl(), X0, es, max_evals=100, restarts=True).save(tmp_path / "run.npz")
    result = jaxes.minimize(Bowl(), X0, es, max_evals=1500, resume=tmp_path / "run.npz")
    assert squares(result.x) < 1e-5


def test_the_key_of_sample_gives_independent_normals(x64):
    key = key_of(Stream(jnp.zeros(2, jnp.uint32)))
    keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
    for dtype in (np.float32, np.float64):
        z = np.array([jax.random.normal(k, (20_000,), dtype) for k in keys])
        assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
        np.testing.assert_allclose(np.corrcoef([*z, np.roll(z[0], 1)]), np.eye(6), atol=0.03)


def test_failed_values_are_finite_and_worst():
    def update(self, state, points, values):
        return state._replace(sigma=values[:5])

    es = variant(update=update)
    told = drive(es, es.init(0, X0), lambda _: np.float32([1, np.nan, 3, -np.inf, 2] + [2] * 7), 1)
    assert told.search.sigma.tolist() == [1, 5, 3, 5, 2]


def test_a_result_loads_without_the_class_and_goes_on_with_it(tmp_path):
    def run(es, max_evals, **options):
        return jaxes.sweep(Bowl(), X0, es, num_runs=4, max_evals=max_evals, **options)

    path = tmp_path / "runs.npz"
    first = run(CrossEntropy(), 120, checkpoint=path)
    reading = (
        "import sys, jaxes; r = jaxes.load(sys.argv[1]); assert r.state.search.generation[0] == 9"
    )
    assert finish(python(f"{reading}; repr(r)", path)) == [0]
    resumed, straight = run(CrossEntropy(), 240, checkpoint=path), run(CrossEntropy(), 240)
    assert_same((resumed.x, resumed.state.search), (straight.x, straight.state.search))
    assert np.all(resumed.num_evals == straight.num_evals + 4)  # The first answer was checked too.
    first.save(path)
    assert_same(*(CrossEntropy().ask(runs[0].state).x for runs in (jaxes.load(path), first)))
    with pytest.raises(ValueError, match=r"your CrossEntropy.*Pass that strategy again"):
        run(None, 240, resume=path)
    with pytest.raises(ValueError, match=r"rate=0.3\), not .*rate=0.5"):
        run(CrossEntropy(rate=0.5), 240, resume=path)
    edited = type(
        "CrossEntropy", (CrossEntropy,), {"start": lambda s, m, w: Normal(m, w + 0 * m, 0.0)}
    )
    with pytest.raises(ValueError, match="stored state's generation"):
        run(edited(), 240, resume=path)


def test_a_class_that_is_named_like_one_of_ours_is_not_taken_for_it(tmp_path):
    type("CMSA", (CrossEntropy,), {})()
    jaxes.Optimizer(X0, jaxes.CMSA()).result.save(tmp_path / "run.npz")
    assert jaxes.load(tmp_path / "run.npz").state.search.covariance is not None


def test_an_optimizer_pickles_and_optax_steps_it():
    lab = jaxes.Optimizer(X0, CrossEntropy())
    lab.tell(squares(lab.ask()))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lab)).ask(), lab.ask())
    optimizer = as_optax(CrossEntropy())
    updates, _ = optimizer.update(None, optimizer.init(X0), X0, value_fn=squares)
    assert squares(optax.apply_updates(X0, updates)) < squares(X0)


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("start", lambda s, mean, sigma: (mean, sigma), "field `mean`"),
        ("start", lambda s, mean, sigma: {"mean": mean}, "field `sigma`"),
        ("start", lambda s, mean, sigma: Normal(mean, jnp.ones(2), 0), r"a sigma.*shape \(2,\)"),
        ("start", lambda s, mean, sigma: Normal(mean, sigma, object()), "pytree of arrays"),
        ("start", lambda s, mean, sigma: Normal(mean, sigma, jax.random.key(0)), "keeps a key"),
        ("sample", lambda s, state, key: state.mean, r"shape \(λ, 5\)"),
        ("sample", lambda s, state, key: jnp.ones((5, 12)), r"shape \(5, 12\)"),
        ("sample", lambda s, state, key: jnp.ones((int(40 * s.rate), 5)), "static"),
        ("sample", lambda s, x, key: (x.mean[None], x._replace(sigma=x.sigma[1:])), "sigma as"),
        ("update", lambda s, state, x, v: None, "field `mean`"),
        ("update", lambda s, state, x, v: state._asdict(), "like that of start"),
        ("update", lambda s, state, x, v: state._replace(sigma=v[0]), r"sigma as start.*\(5,\)"),
        ("update", lambda s, state, x, v: state._replace(generation=0.5), "generation.*float32"),
        ("update", lambda s, state, x, v: state if v[0] > 0 else None, "jnp.where"),
        ("recommend", lambda s, state: state.mean[None], r"shape \(1, 5\)"),
    ],
)
def test_an_error_names_the_method(method, wrong, message):
    with pytest.raises((TypeError, ValueError), match=rf"Mine\.{method}.*{message}"):
        jaxes.minimize(Bowl(), X0, variant(**{method: wrong}), max_evals=100)


def test_options_can_be_checked_in_post_init_and_a_missing_decorator_is_named():
    @dataclasses.dataclass(frozen=True)
    class Checked(CrossEntropy):
        def __post_init__(self):
            if self.rate <= 0:
                raise ValueError("rate must be positive")

    class Undecorated(CrossEntropy):
        rate: float = 0.5

    assert Checked().init(0, X0).sigma == 1
    with pytest.raises(ValueError, match="must be positive"):
        jaxes.sweep(Bowl(), X0, Checked(), num_runs=1, max_evals=12, grid={"rate": [1, -1]})
    with pytest.raises(TypeError, match="Undecorated has fields"):
        Undecorated()


def test_a_missing_method_and_a_field_without_a_hash_are_named():
    with pytest.raises(TypeError, match=r"sample.*update"):
        type("Mine", (jaxes.BasicStrategy,), {"start": CrossEntropy.start})()
    with pytest.raises(TypeError, match=r"population_size is \[8\].*hashable"):
        CrossEntropy([8]).init(0, X0)


@dataclasses.dataclass(frozen=True)
class Faulty(CrossEntropy):
    """A field that is 1 turns its fault on. The faults are data, so they compile once."""

    ignores_key: float = 0.0
    ignores_sigma: float = 0.0
    maximises: float = 0.0

    def start(self, mean, sigma):
        return super().start(mean, jnp.where(self.ignores_sigma, 1, sigma))

    def sample(self, state, key):
        fixed = super().sample(state, jax.random.key(0))
        return jnp.where(self.ignores_key, fixed, super().sample(state, key))

    def update(self, state, points, values):
        return super().update(state, points, jnp.where(self.maximises, -values, values))


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        ("follow from the key", "ignores_key"),
        ("starts at the mean", "ignores_sigma"),
        ("minimises", "maximises"),
    ],
)
def test_check_strategy_names_the_broken_rule(rule, fault):
    with pytest.raises(AssertionError, match=f"Faulty breaks the rule that .*{rule}"):
        check_strategy(Faulty(**{fault: 1.0}))


def test_the_command_line_takes_a_class(tmp_path, capsys):
    (tmp_path / "my_es.py").write_text("from tests.helpers import CrossEntropy, sphere")
    call = ["sweep", "sphere", "--budget", "120", "--checkpoint", str(tmp_path / "runs.npz")]
    assert (
        cli.main([*call, "--strategy", f"{tmp_path}/my_es.py:CrossEntropy", "--set", "rate=0.5"])
        == 0
    )
    assert '"rate": 0.5' in jaxes.load(tmp_path / "runs.npz").strategy_json
    assert cli.main(call) == cli.main([*call, "--strategy", f"{tmp_path}/my_es.py:sphere"]) == 2
    errors = capsys.readouterr().err
    assert "Pass that strategy again" in errors and "subclass of jaxes.BasicStrategy" in errors
