import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.lowrank import moments
from jaxes.lowrank.strategy import sampling_factors
from jaxes.run.compiled import arrangement, shares, stepping
from jaxes.strategies.diagonal_es import DiagonalState
from jaxes.utils.pytree import frozen
from tests.helpers import assert_same, finish, python, squares, stepped

pytestmark = pytest.mark.xdist_group("LowRankES")
INPUTS = np.random.default_rng(0).normal(size=(12, 6)).astype(np.float32)
X0 = {"b": np.zeros(4, np.float32), "w": np.zeros((6, 4), np.float32)}
ES, RANK_TWO = jaxes.LowRankES(), jaxes.LowRankES(22, 2)


@frozen
class Misfit:
    """A linear model's error. Its fields are data, so that all such errors share one program."""

    inputs: jax.Array
    bias_inputs: jax.Array
    targets: jax.Array
    least: float

    def __call__(self, x):
        outputs = self.inputs @ x["w"] + self.bias_inputs * x["b"]
        return self.least + jnp.mean((outputs - self.targets) ** 2)


# This is least at w = 1 and b = 2, where it is 1.
misfit = Misfit(INPUTS, np.ones((12, 1), np.float32), INPUTS.sum(axis=1, keepdims=True) + 2, 1.0)


def run(es=ES, fn=misfit, x0=X0, **options):
    return jaxes.minimize(fn, x0, es, **{"max_evals": 400, "record": True} | options)


def assert_close(a, b, tolerance=1e-4):
    for first, second in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("rank", [1, 3])
def test_a_matrix_steps_by_that_rank_with_the_moments_of_white_noise(rank):
    es = jaxes.LowRankES(4002, rank)
    x = es.ask(es.init(0, X0, 0.5)).x
    steps = np.asarray(x["w"])[2:]
    assert set(np.linalg.matrix_rank(steps, 1e-5)) <= {rank}
    np.testing.assert_allclose(steps[::2], -steps[1::2])
    z = np.hstack([x["b"][2::2], steps[::2].reshape(-1, 24)]) / 0.5
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(28), atol=0.2)
    assert np.var(np.sum(z[:, 4:] ** 2, axis=1)) == pytest.approx(2 * 24, rel=0.2)  # of a χ²


def test_without_matrices_it_is_diagonal_es():
    mine, theirs = (run(es) for es in (jaxes.LowRankES(rank=4), jaxes.DiagonalES()))
    assert_same(mine.x, theirs.x)


@frozen
class FedState(DiagonalState):
    z: jax.Array

    def draw(self, stream, pairs):
        return self.z[pairs]


@frozen
class Fed(jaxes.DiagonalES):
    z: jax.Array = None

    def _start(self, mean, sigma):
        return FedState(**vars(super()._start(mean, sigma)), z=self.z)


def test_its_update_is_that_of_diagonal_es_on_the_built_steps(x64):
    """Except that a matrix's scales take a row's term plus a column's."""
    mine, x0 = RANK_TWO, jax.tree.map(np.float64, X0)
    batch = mine.ask(state := mine.init(0, x0))
    z = np.array(batch.points)[::2]
    z[0] = 1  # the pair at the mean, which has no weight
    theirs = Fed(mine.population_size, z=z)
    other = theirs.init(0, x0)
    values = jax.vmap(misfit)(batch.x)
    found = mine.tell(state, batch, values)[0].search
    wanted = theirs.tell(other, theirs.ask(other), values)[0].search
    assert_close((found.mean, found.path), (wanted.mean, wanted.path), 1e-12)

    own, full = (np.log(search.factor) - np.log(search.factor[0]) for search in (found, wanted))
    matrix = full[4:].reshape(6, 4)
    additive = matrix.mean(axis=0) + matrix.mean(axis=1, keepdims=True) - matrix.mean()
    assert_close(own, np.append(full[:4], additive), 1e-12)


def test_a_large_matrix_is_summed_in_bands(monkeypatch):
    monkeypatch.setattr(moments, "_LARGEST_BAND", 12)
    es = jaxes.LowRankES(10, 2)
    state = es.init(0, [np.zeros((7, 4)), np.zeros(3), np.zeros((7, 4))])
    draws = state.stream, jnp.arange(5)
    weights = np.linspace(-1, 2, 5, dtype=np.float32)
    found = moments.weighted_sum(state.search.groups, state.search.parts(*draws), weights)
    assert_close(found, weights @ state.search.draw(*draws))


def test_it_learns_the_scales_of_rows():
    scales = np.geomspace(1, 100, 6, dtype=np.float32)[:, None]
    # This is the sum of (scales·(w − 1))² and of b², as a mean over 48 outputs.
    inputs, bias_inputs = np.split(48**0.5 * np.eye(12, 7, dtype=np.float32), [6], axis=1)
    inputs = inputs * scales.T
    fn = Misfit(inputs, bias_inputs, inputs.sum(axis=1, keepdims=True), 0.0)
    result = run(fn=fn, max_evals=6000, target=1e-7)
    learnt = np.log(result.state.search.factor[4:]).reshape(6, 4).mean(axis=1)
    assert result.best_value < 1e-6 and np.corrcoef(learnt, np.log(scales[:, 0]))[0, 1] < -0.9


def test_streamed_factors_equal_ask_and_tell(x64):
    es, x0 = RANK_TWO, jax.tree.map(np.float64, X0)
    state = es.init(0, x0, {"b": np.arange(1, 5), "w": 0.5})

    def evaluate(points, keys):
        return jax.vmap(misfit)(state.space.layout.unflatten(points.built()))

    step = jax.jit(lambda s: stepped(sampling_factors(es), s, evaluate, 24, 8))
    told = streamed = state
    for _ in range(3):
        batch = es.ask(told)
        told, streamed = es.tell(told, batch, jax.vmap(misfit)(batch.x))[0], step(streamed)
    assert_close(told, streamed, 1e-10)


def test_every_way_to_run_it_takes_the_same_steps(tmp_path):
    options = {"sigma0": {"b": 1.0, "w": 0.3}, "key": jax.random.key(3)}
    compiled, host = run(**options), run(jit=False, **options)
    assert_close((compiled.x, compiled.evaluations), (host.x, host.evaluations))
    assert_close(jax.jit(lambda: run(**options).x)(), host.x)

    run(**options, max_evals=200).save(tmp_path / "half.npz")
    assert_same(run(None, resume=tmp_path / "half.npz").x, compiled.x)


def test_a_sweep_takes_the_steps_of_its_runs():
    """Without noise, averaging changes only the cost."""
    runs = jaxes.sweep(misfit, X0, jaxes.Averaged(ES, 2), num_runs=3, max_evals=400)
    key = jax.random.fold_in(jax.random.key(0), 2)
    assert_close(runs[2].x, run(key=key, max_evals=200, jit=False).x)


def test_shares_change_no_result(monkeypatch):
    plain = run()
    monkeypatch.setattr(arrangement, "num_cores", lambda: 2)
    monkeypatch.setattr(shares, "_LEAST_NUMBERS", 1)
    joins, share = [], stepping.evaluate_share
    monkeypatch.setattr(stepping, "evaluate_share", lambda *a: joins.append(1) or share(*a))
    assert_close(run().x, plain.x)
    assert joins


SPLIT = """
import sys
from tests.lowrank.test_low_rank_es import jax, run
assert jax.device_count() == 3
run().save(sys.argv[1])
"""


def test_devices_split_the_factors(tmp_path):
    assert finish(python(SPLIT, tmp_path / "split.npz", JAX_NUM_CPU_DEVICES="3")) == [0]
    assert_close(jaxes.load(tmp_path / "split.npz").x, run().x)


def test_a_poll_on_factors_moves_each_coordinate_before_it_converges():
    result = run(max_evals=20_000)
    assert result.status is Status.CONVERGED
    assert_close(result.x, {"b": 2, "w": 1}, 0.01)
    x, best = (
        np.hstack([t["b"].reshape(-1, 4), t["w"].reshape(-1, 24)])
        for t in (result.evaluations["x"], result.x)
    )
    moved = x[np.sum(x != best, axis=1) == 1] != best
    assert np.all(moved.sum(axis=0) >= 8)


OBSTACLES = {
    "jit=False": {"jit": False},
    "restarts": {"restarts": True, "x0": lambda key: X0 | {"b": jax.random.normal(key, (4,))}},
    "constraints": {"constraints": lambda x: x["b"] - 9},
    "batched=True": {"batched": True, "fn": jax.vmap(misfit)},
    "a sigma0 that varies": {"sigma0": {"b": 1, "w": 1 + np.eye(6, 4)}},
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_what_needs_whole_points_is_named(cause):
    ways = jaxes.explain_low_rank(**{"fn": misfit, "x0": X0, "strategy": ES} | OBSTACLES[cause])
    assert ways["x['b']"] == "full steps" and ways["x['w']"].startswith(f"built for {cause}")


@pytest.mark.parametrize(
    "causes",
    [
        ["jit=False"],
        ["restarts", "constraints", "batched=True", "a sigma0 that varies"],
    ],
    ids=", ".join,
)
def test_what_needs_whole_points_works(causes):
    options = {name: value for cause in causes for name, value in OBSTACLES[cause].items()}
    assert run(max_evals=3000, **options).best_value < 1.01


def test_a_run_that_goes_on_keeps_its_bounds():
    first = run(bounds=(-0.5, 0.5))
    assert jaxes.explain_low_rank(misfit, X0, resume=first)["x['w']"] == "full steps"
    assert np.max(run(resume=first, max_evals=800).best_x["w"]) <= 0.5


@pytest.mark.parametrize("options", [{"integrality": {"b": True, "w": False}}, {"bounds": (-5, 5)}])
def test_integers_and_bounds_get_full_steps(options):
    assert set(jaxes.explain_low_rank(misfit, X0, **options).values()) == {"full steps"}
    assert_same(*(es.ask(es.init(0, X0, **options)).x for es in (ES, jaxes.DiagonalES())))


def test_bad_input():
    for rank, error in ((0, ValueError), (1.5, TypeError), (None, TypeError)):
        with pytest.raises(error, match="rank"):
            run(jaxes.LowRankES(rank=rank))
    with pytest.raises(TypeError, match="no low-rank steps"):
        jaxes.explain_low_rank(squares, np.ones(3), jaxes.CMA())
    other = run(jaxes.DiagonalES())
    with pytest.raises(TypeError, match=r"DiagonalES.* no low-rank steps"):
        jaxes.explain_low_rank(misfit, X0, resume=other)
    with pytest.raises(TypeError, match="resume needs the host"):
        jax.jit(lambda earlier: run(None, resume=earlier).x)(other)
