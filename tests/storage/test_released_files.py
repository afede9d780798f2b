"""Files that earlier releases wrote open whole, and their runs go on.

Each kind of migration is followed by real rounds. Where a further file would only compile a further
program, its call takes it up with no time left, and the state must have the form of a new run's.
"""

import collections
import dataclasses
import functools
import pickle
import shutil
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.released import upgrade
from jaxes.run.resuming import with_run_axis
from jaxes.storage.migrations import version_2, version_3
from jaxes.storage.strategy_json import strategy_from_json
from jaxes.utils.pytree import named
from jaxes.wrappers.given_points import GivenPoints
from tests.fixtures import write_low_rank_3, write_open_rounds, write_pickles_1, write_surrogates
from tests.fixtures import write_version_1 as first
from tests.fixtures import write_version_2 as second
from tests.fixtures import write_version_3 as third

# Other versions of JAX trace an objective to other equations, and a checkpoint says so.
pytestmark = pytest.mark.filterwarnings("ignore:.* goes on unchecked")
FOLDER = Path(first.__file__).parent
OLD_SURROGATES = [FOLDER / f"version-{version}/SurrogateCMA.npz" for version in (1, 2)]
needs_jax_of_pickles = pytest.mark.skipif(
    jax.__version_info__ < (0, 10), reason="they name classes of JAX 0.10"
)
# These tests share a process, since they migrate the same states and compile the same programs.
with_the_default = pytest.mark.xdist_group("NoisyCMA")
NO_TIME = {"time_limit": 1e-9}


def stored_as(pattern):
    """A strategy's files share a process with its other tests, which compile the same."""

    def group(path):
        return pytest.mark.xdist_group(path.stem) if path.stem[0].isupper() else with_the_default

    paths = {str(path.relative_to(FOLDER)): path for path in sorted(FOLDER.glob(pattern))}
    return [pytest.param(path, id=id, marks=group(path)) for id, path in paths.items()]


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "copy")


def assert_history_is_kept(result, stored):
    passed = np.sum(np.atleast_2d(stored.history["num_evals"])[0] <= np.min(stored.num_evals))
    for name, column in stored.history.items():
        # The last entries describe the end of the smaller budget.
        kept = column[..., : min(passed, column.shape[-1] - 2)]
        np.testing.assert_array_equal(result.history[name][..., : kept.shape[-1]], kept, name)


@pytest.mark.parametrize("path", stored_as("version-*/**/*.npz"))
def test_it_opens_whole(path):
    stored = jaxes.load(path)
    state = named(stored.state)
    # Other tests check what is taken over from an algorithm that has been replaced.
    was_replaced = GivenPoints.is_in(stored.state) or path in OLD_SURROGATES
    with np.load(path) as raw:
        arrays = {name.removeprefix("state/"): raw[name] for name in raw if "state/" in name}
        today = version_3.rearranged(version_2.rearranged(arrays))
        for name, array in today.items():
            is_old_test = name.startswith("wrappers/aux_constraints/") and "penalty/" not in name
            if not (is_old_test or (was_replaced and "search/" in name)):
                np.testing.assert_array_equal(state[name], array, name)
        kept = collections.Counter(array.tobytes() for array in today.values())
        assert (
            collections.Counter(array.tobytes() for array in version_2.rearranged(arrays).values())
            <= kept
        )
        for name in {name for name in raw if "state/" not in name} - {"header"}:
            folder, _, rest = name.partition("/")
            found = getattr(stored, folder)[rest] if rest else getattr(stored, folder)
            if isinstance(found, dict):  # A file holds the leaves of a pytree side by side.
                rows = raw[name].shape[:-1]
                leaves = [np.reshape(leaf, (*rows, -1)) for leaf in jax.tree.leaves(found)]
                found = np.concatenate(leaves, axis=-1, dtype=raw[name].dtype)
            np.testing.assert_array_equal(found, raw[name], name)


@pytest.mark.parametrize("path", stored_as("version-*/[A-Z]*.npz"))
def test_a_result_of_each_strategy_goes_on(path):
    stored = jaxes.load(path)
    result = jaxes.minimize(**first.call_of(path.stem), max_evals=400, resume=path)
    assert result.num_evals > 300 and f'"{path.stem}"' in result.strategy_json
    assert result.best_value <= stored.best_value and np.sum(result.x**2) < 1
    assert_history_is_kept(result, stored)


@with_the_default
def test_a_default_that_has_seen_no_noise_goes_on():
    path, call = FOLDER / "version-2/noise-free.npz", {"args": (0.0,), "jit": False}
    result = jaxes.minimize(first.python_bowl, first.X0, max_evals=800, resume=path, **call)
    assert np.sum(result.x**2) < 1e-6
    assert_history_is_kept(result, jaxes.load(path))


@with_the_default
def test_a_sweeps_folder_goes_on(copy):
    folder = copy / "version-2/sweep"
    stored = jaxes.load(folder)
    runs = jaxes.sweep(first.traced_bowl, max_evals=900, checkpoint=folder, **second.SWEEP)
    assert len(list(folder.glob("*.npz"))) == 2 and np.all(runs.num_evals > 800)
    np.testing.assert_allclose(runs.x, 0.5, atol=0.05)
    assert_history_is_kept(runs, stored)
    np.testing.assert_equal(runs.labels, stored.labels)
    np.testing.assert_array_equal(jaxes.load(folder).x, runs.x)


def assert_is_ready_to_go_on(result, stored):
    """Only a run that would take another round ends for want of time."""
    assert np.all(result.status == Status.TIME_LIMIT)
    for name in ("num_evals", "num_restarts", "best_value", "best_x", "x"):
        chex.assert_trees_all_close(getattr(result, name), getattr(stored, name), rtol=1e-6)
    assert_history_is_kept(result, stored)


@with_the_default
@pytest.mark.parametrize(
    ("version", "call"), [(1, {"x0": np.float32(first.X0), **first.SWEEP}), (3, third.SWEEP)]
)
def test_a_sweeps_folder_is_taken_up(copy, version, call):
    folder = copy / f"version-{version}/sweep"
    stored = jaxes.load(folder)
    runs = jaxes.sweep(first.traced_bowl, max_evals=900, checkpoint=folder, **call, **NO_TIME)
    assert_is_ready_to_go_on(runs, stored)
    np.testing.assert_equal(runs.labels, stored.labels)


@with_the_default
@pytest.mark.parametrize(
    ("version", "name"),
    [
        (2, "noisy-restarts"),
        (3, "noisy-restarts"),
        (3, "space"),
        (3, "categories"),
        (3, "constraints"),
        (3, "surrogate-constraints"),
        (3, "low-rank"),
    ],
)
def test_a_checkpoint_is_taken_up_in_the_form_of_a_new_run(copy, version, name):
    call, budget = third.CALLS[name]
    call, path = call | NO_TIME | {"max_evals": 4 * budget}, copy / f"version-{version}/{name}.npz"
    stored, result = jaxes.load(path), jaxes.minimize(**call, checkpoint=path)
    assert_is_ready_to_go_on(result, stored)
    chex.assert_trees_all_equal(result.evaluations, stored.evaluations)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.state, jaxes.minimize(**call).state)


@pytest.mark.xdist_group("old aux constraints")
def test_an_answer_under_noisy_constraints_is_tested_again(copy):
    stored, result = gone_on(copy, "aux-constraints")
    assert result.status == Status.BUDGET_SPENT and result.history["violation"][-1] == 0
    assert_record_is_kept(result, stored)


def gone_on(copy, name, version=3, **options):
    """The result in a checkpoint, and that of the same call with four times its budget."""
    call, budget = third.CALLS[name]
    path = copy / f"version-{version}/{name}.npz"
    stored = jaxes.load(path)
    result = jaxes.minimize(**call, max_evals=4 * budget, checkpoint=path, **options)
    sign = -1 if call.get("maximize") else 1
    assert result.num_evals > stored.num_evals
    assert sign * result.best_value <= sign * stored.best_value
    assert_history_is_kept(result, stored)
    return stored, result


@with_the_default
@pytest.mark.parametrize("version", [2, 3])
def test_restarts_go_on(copy, version):
    def is_far_enough(run):  # Each larger population would compile a program.
        return run.num_restarts > before and np.allclose(run.x, 2, rtol=0, atol=0.1)

    before = jaxes.load(copy / f"version-{version}/restarts.npz").num_restarts
    stored, result = gone_on(copy, "restarts", version, callback=is_far_enough)
    assert result.num_restarts > stored.num_restarts > 0
    np.testing.assert_allclose(result.x, 2, atol=0.1)


@with_the_default
def test_integers_log_scales_and_constraints_go_on(copy):
    x = gone_on(copy, "space", 2)[1].best_x
    assert x["heads"] == 4 and x["layers"] % 1 == x["width"] % 1 == 0 >= second.size_limit(x)
    assert second.design(x) < 1.05  # the least is 1, at 10 layers of width 10


@with_the_default
@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_of_the_default_in_many_dimensions_goes_on(copy, version):
    stored, result = gone_on(copy, "wide", version)
    assert np.sum(result.x**2) < np.sum(stored.x**2)


def assert_record_is_kept(result, stored):
    assert len(result.evaluations["value"]) == result.num_evals
    kept = jax.tree.map(lambda column: column[: stored.num_evals], result.evaluations)
    chex.assert_trees_all_equal(kept, stored.evaluations)


@with_the_default
def test_side_results_and_their_record_go_on(copy):
    stored, result = gone_on(copy, "side-results")
    assert_record_is_kept(result, stored)
    np.testing.assert_array_equal(result.best_aux["pair"], result.best_x[1:])


def test_a_users_own_strategy_goes_on(copy):
    stored, result = gone_on(copy, "own-strategy")
    assert third.sphere(result.x) < third.sphere(stored.x) / 10


@with_the_default
def test_a_checkpoint_of_the_earlier_default_goes_on_with_todays(copy):
    stored = jaxes.load(copy / "version-1/wide.npz")
    options = {"max_evals": 600, "checkpoint": copy / "version-1/wide.npz", **first.WIDE}
    result = jaxes.minimize(first.traced_bowl, first.WIDE_X0, **options)
    assert '"NoisyCMA"' in result.strategy_json and result.best_value < stored.best_value
    assert_history_is_kept(result, stored)


@with_the_default
@pytest.mark.parametrize(("version", "paid"), [(1, 104), (2, 109), (3, 104)])
def test_an_interrupted_round_pays_for_no_value_again(copy, version, paid):
    def counted(x, key):
        calls.append(x)
        return first.python_bowl(x, key=key)

    calls, path = [], copy / f"version-{version}/interrupted.npz"
    result = jaxes.minimize(counted, first.X0, max_evals=300, jit=False, checkpoint=path)
    assert result.status is Status.BUDGET_SPENT and result.num_evals == paid + len(calls)


def pickles(version):
    folder = FOLDER / f"version-{version}"
    return [jaxes.load_pickle(folder / f"{n}.pickle") for n in ("result", "optimizer")]


@needs_jax_of_pickles
@with_the_default
@pytest.mark.parametrize("version", [2, 3])
def test_pickles_with_half_a_round_told_ask_for_the_rest(version):
    result, optimizer = pickles(version)
    points = np.load(FOLDER / f"version-{version}/open-round.npy")
    resumed = jaxes.Optimizer(first.X0, max_evals=600, metrics={"sum": np.sum}, resume=result)
    for run in (optimizer, resumed):
        np.testing.assert_allclose(run.ask(), points[second.TOLD :])
        run.tell(np.sum(run.ask() ** 2, axis=1))
        assert run.result.num_evals == result.num_evals + len(points) - second.TOLD
        while not run.done:
            run.tell(np.sum(run.ask() ** 2, axis=1))
        assert np.sum(run.result.x**2) < np.sum(result.x**2) and run.result.num_evals > 550
        assert_history_is_kept(run.result, result)


@needs_jax_of_pickles
def test_a_pickled_optimizer_keeps_the_side_results_of_half_a_round():
    run, points = jaxes.load_pickle(FOLDER / "version-3/stock-optimizer.pickle")
    stored = run.result
    np.testing.assert_allclose(run.ask(), points[third.TOLD :], rtol=1e-6)
    while not run.done:
        third.tell_stock(run)
    assert_record_is_kept(run.result, stored)
    assert run.result.num_evals > 1400 and np.all(run.result.x > 2)


@needs_jax_of_pickles
def test_a_pickled_study_goes_on():
    pytest.importorskip("optuna")
    study = jaxes.load_pickle(FOLDER / "version-3/study.pickle")
    best = study.best_value
    study.optimize(third.trial_bowl, n_trials=125)
    assert len(study.trials) == 150 and study.best_value < best / 10


@needs_jax_of_pickles
def test_pickles_open_and_go_on():
    result, optimizer = pickles(1)
    fresh = write_pickles_1.optimizer()
    resumed = jaxes.Optimizer(first.X0, max_evals=240, metrics={"sum": np.sum}, resume=result)
    values = np.sum(fresh.ask() ** 2, axis=1)
    for run in (fresh, optimizer, resumed):
        run.tell(values)
        np.testing.assert_allclose(run.ask(), fresh.ask())
        np.testing.assert_allclose(run.result.history["sum"][:20], fresh.result.history["sum"][:20])


@with_the_default
@pytest.mark.parametrize("name", ["1/NoisyCMA", "2/NoisyCMA", "2/DiagonalES"])
def test_a_retired_algorithm_hands_over_its_answer_mean_and_covariance(name):
    path = FOLDER / f"version-{name}.npz"
    state = jaxes.Optimizer(first.X0, resume=path).result.state
    with np.load(path) as raw:
        old = {name.removeprefix("state/search/"): raw[name] for name in sorted(raw)}
    np.testing.assert_array_equal(
        [state.search.average, state.search.mean], [old["x"], old["mean"]]
    )
    steps = old["sigma"] * old.get("scales", old.get("covariance/factor"))
    np.testing.assert_allclose(state.search.sigma * state.search.factor, steps)


@pytest.mark.xdist_group("SurrogateCMA")
@pytest.mark.parametrize("version", [1, 2])
def test_a_surrogate_keeps_its_evaluations_and_its_search(version):
    path = FOLDER / f"version-{version}/SurrogateCMA.npz"
    search = named(jaxes.load(path).state.search)
    with np.load(path) as raw:
        old = {name.removeprefix("state/search/"): raw[name] for name in raw}
    for name in old:
        if name.startswith(("mean", "sigma", "covariance/", "plain/")):
            np.testing.assert_array_equal(search[name], old[name], name)
    ring = "noise/evidence" if old.get("noise/seen") else "archive"
    held = old[f"{ring}/counts"] > 0 if old.get("noise/seen") else old["archive/values"] < np.inf
    stored = set(map(tuple, np.c_[old[f"{ring}/points"], old[f"{ring}/values"]][held]))
    rows = np.c_[search["rows/points"], search["rows/values"]]
    kept = set(map(tuple, rows[rows[:, -1] < np.inf]))
    assert kept <= stored and len(kept) == min(len(stored), len(search["rows/values"])) > 5


@functools.cache
def unpickled(name):
    """Each optimizer comes with the options with which it would begin, since beginning compiles."""

    def keep_options(run, fields):
        run.options = fields["_options"]

    with mock.patch.object(jaxes.Optimizer, "__setstate__", keep_options):
        return jaxes.load_pickle(FOLDER / name)


def strategy_and_state_of(pickled):
    result = with_run_axis(pickled.options["resume"])[0]
    state = dataclasses.replace(result.state, status=np.int32(Status.RUNNING))
    return strategy_from_json(result.strategy_json), state


@needs_jax_of_pickles
@pytest.mark.xdist_group("SurrogateCMA")
def test_a_surrogate_goes_on_with_todays_model():
    pickled, points, x = unpickled("version-2/surrogates.pickle")["quiet, in a box"]
    run = jaxes.Optimizer(**pickled.options)
    np.testing.assert_array_equal(run.result.x, x)
    np.testing.assert_allclose(run.ask(), points, rtol=1e-4, atol=1e-5)
    for _ in range(30):
        run.tell(write_surrogates.regrets(run.ask()))
    assert write_surrogates.regrets(run.result.x) < 1e-9 and run.result.history["noise"][-1] == 0


@needs_jax_of_pickles
@pytest.mark.xdist_group("SurrogateCMA")
def test_a_noisy_surrogate_holds_its_answer_and_its_open_batch():
    pickled, points, x = unpickled("version-2/surrogates.pickle")["noisy, in batches"]
    es, state = strategy_and_state_of(pickled)
    np.testing.assert_array_equal(state.x, x)
    assert_asks_for_and_can_be_told(es, state, points)


def open_rounds(version):
    return unpickled(f"version-{version}/open-rounds.pickle")


@needs_jax_of_pickles
@with_the_default
@pytest.mark.parametrize(("version", "name"), [(1, "optimizer"), (2, "optimizer, space")])
def test_a_pickled_optimizer_asks_for_the_points_that_it_handed_out(version, name, tmp_path):
    pickled, points = open_rounds(version)[name]
    run = jaxes.Optimizer(**pickled.options)
    before = run.result
    np.testing.assert_allclose(run.ask(), points, rtol=1e-4, atol=1e-5)
    if name == "optimizer":  # It is saved again in mid-round.
        before.save(tmp_path / "run.npz")
        again = jaxes.Optimizer(write_open_rounds.X0, resume=tmp_path / "run.npz")
        np.testing.assert_array_equal(again.ask(), run.ask())
    run.tell(write_open_rounds.values(points))
    assert run.result.num_evals == before.num_evals + len(points)
    for _ in range(20):
        run.tell(write_open_rounds.values(run.ask()))
    assert np.sum(run.result.x**2) < np.sum(before.x**2) + 0.1


@needs_jax_of_pickles
@pytest.mark.parametrize("name", write_low_rank_3.CASES)
def test_low_rank_es_finishes_a_round_whose_steps_it_would_draw_otherwise(name):
    run, points = jaxes.load_pickle(FOLDER / "version-3/low-rank-rounds.pickle")[name]
    np.testing.assert_allclose(run.ask(), points, rtol=1e-4, atol=1e-5)
    while not run.done:
        run.tell(write_low_rank_3.values(run.ask()))
    assert np.sum(run.result.x**2) < 1e-3


def scanned(es, state, length, capacity):
    def take_round(state, _):
        batch = es.ask(state, capacity)
        return es.tell(state, batch, (batch.x**2).sum(axis=1))

    return jax.lax.scan(take_round, state, length=length)


def assert_asks_for_and_can_be_told(es, state, points):
    """A scan is refused if a round changes the form of the state."""
    np.testing.assert_allclose(es.ask(state).x, points, rtol=1e-4, atol=1e-5)
    jax.eval_shape(lambda: scanned(es, state, 2, len(points)))


@needs_jax_of_pickles
@with_the_default
@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "optimizer, averaged"),
        (1, "optimizer, surrogate"),
        (2, "optimizer"),
        (2, "optimizer, averaged"),
        (2, "optimizer, surrogate"),
    ],
)
def test_the_state_of_a_pickled_optimizer_holds_its_open_round(version, name):
    pickled, points = open_rounds(version)[name]
    assert_asks_for_and_can_be_told(*strategy_and_state_of(pickled), points)


@needs_jax_of_pickles
@with_the_default
@pytest.mark.parametrize(
    ("version", "name"), [(1, "state"), (2, "state, space"), (2, "state, diagonal")]
)
def test_a_pickled_state_holds_its_open_round(version, name):
    assert_asks_for_and_can_be_told(*open_rounds(version)[name])


@needs_jax_of_pickles
@with_the_default
def test_a_pickled_state_finishes_its_round_and_scans():
    es, state, points = open_rounds(2)["state"]
    np.testing.assert_allclose(es.ask(state).x, points, rtol=1e-4, atol=1e-5)
    last, info = scanned(es, state, 20, 64)
    assert info.num_evals[0] == len(points) and last.num_rounds == state.num_rounds + 20
    assert np.sum(last.x**2) < np.sum(state.x**2) + 1e-3


def nested(path):
    tree = {"space": {"box": None}} if "wide" in path.name else {}
    with np.load(path) as raw:
        for name in (name for name in raw if name.startswith("state/")):
            *folders, last = name.split("/")[1:]
            functools.reduce(lambda part, key: part.setdefault(key, {}), folders, tree)[last] = raw[
                name
            ]
    return tree


@with_the_default
def test_states_that_orbax_stored_are_restored(tmp_path):
    saver, es = pytest.importorskip("orbax.checkpoint").StandardCheckpointer(), jaxes.NoisyCMA()

    def stored(name):
        saver.save(tmp_path / name, nested(FOLDER / f"{name}.npz"))
        saver.wait_until_finished()
        return tmp_path / name, jaxes.load(FOLDER / f"{name}.npz").state

    path, wanted = stored("version-1/wide")
    state = upgrade(saver.restore(path), es, es.init(0, first.WIDE_X0))
    running = [dataclasses.replace(s, status=np.int32(Status.RUNNING)) for s in (state, wanted)]
    told = [es.tell(s, (b := es.ask(s)), (b.x**2).sum(1)) for s in running]
    chex.assert_trees_all_close(*told)

    path, wanted = stored("version-2/restarts")
    like = es.init(0, np.zeros(2, np.float32), bounds=(-5, 5), restarts=True)
    chex.assert_trees_all_close(upgrade(saver.restore(path), es, like), wanted)


@pytest.fixture(scope="module")
def restored_by_orbax():
    """The states of version 3, restored without a target and upgraded, as the changelog says."""
    saver = pytest.importorskip("orbax.checkpoint").StandardCheckpointer()
    stored, x0 = saver.restore(FOLDER / "version-3/orbax"), np.float32(first.X0)
    states = {
        name: upgrade(stored[name], es, es.init(0, x0, **options))
        for name, (es, options) in third.STATES.items()
    }
    params, old = stored["optax"]
    _, fresh = third.train(jax.numpy.asarray(x0), None, steps=0)
    run = upgrade(old["run"], jaxes.NoisyCMA(), fresh.run)
    return states | {"optax": (params, fresh._replace(run=run, sigma0=old["sigma0"]))}


@with_the_default
@pytest.mark.parametrize("name", third.STATES)
def test_a_state_that_orbax_stored_asks_for_the_same_points(restored_by_orbax, name):
    es, state = third.STATES[name][0], restored_by_orbax[name]
    points = np.load(FOLDER / f"version-3/next-points-{name}.npy")
    batch = es.ask(state)
    np.testing.assert_allclose(batch.x, points, rtol=1e-4, atol=1e-5)
    told, _ = es.tell(state, batch, third.noisy_squares(points))
    assert state.num_rounds == 12 and told.num_evals == state.num_evals + len(points)


@needs_jax_of_pickles
@with_the_default
def test_pickled_states_equal_those_that_orbax_stored(restored_by_orbax):
    pickled = jaxes.load_pickle(FOLDER / "version-3/states.pickle")
    for name in third.STATES:
        chex.assert_trees_all_equal(pickled[name][0], restored_by_orbax[name])


@with_the_default
def test_training_with_the_optax_adapter_goes_on(restored_by_orbax):
    params, state = restored_by_orbax["optax"]
    trained, update = params, jax.jit(functools.partial(third.train, steps=1))
    for _ in range(10):
        trained, state = update(trained, state)
    assert third.sphere(trained) < third.sphere(params) / 10 < third.sphere(first.X0) / 10


def test_todays_pickles_open_with_load_pickle_too(tmp_path):
    run = jaxes.Optimizer(first.X0, jaxes.CMSA())
    run.tell(np.sum(run.ask() ** 2, axis=1))
    (tmp_path / "run.pickle").write_bytes(pickle.dumps([run, run.result]))
    again, result = jaxes.load_pickle(tmp_path / "run.pickle")
    np.testing.assert_array_equal(again.ask(), run.ask())
    chex.assert_trees_all_equal(result.state, run.result.state)
