import math
import pickle
import statistics
import time

import pytest

import jaxes
from tests.helpers import CrossEntropy, finish, python

optuna = pytest.importorskip("optuna")
cases = pytest.importorskip("optuna.testing.pytest_samplers")
optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.xdist_group("optuna")


def new_sampler():
    return jaxes.integrations.optuna.Sampler(jaxes.CMA(), seed=0)


class TestOptunasOwnCases(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        """These cases search many spaces, so they get a strategy that compiles quickly."""
        return lambda: jaxes.integrations.optuna.Sampler(CrossEntropy(), seed=0)


def objective(trial):
    rate = trial.suggest_float("rate", 1e-6, 1, log=True)
    layers = trial.suggest_int("layers", 1, 20)
    trial.suggest_categorical("colour", ["red", "blue"])
    if trial.number % 11 == 5:
        raise optuna.TrialPruned
    if trial.number % 13 == 7:
        raise OSError("the job died")
    return -((math.log10(rate) + 4) ** 2) - (layers - 17) ** 2


def finds_the_optimum(n_jobs):
    study = optuna.create_study(direction="maximize", sampler=new_sampler())
    study.enqueue_trial({"rate": 0.1, "layers": 3})
    study.enqueue_trial({"rate": 0.2})
    study.optimize(objective, n_trials=100, n_jobs=n_jobs, catch=OSError)
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.optimize(objective, n_trials=350, n_jobs=n_jobs, catch=OSError)
    return study.best_params["layers"] == 17 and abs(study.best_params["rate"] / 1e-4 - 1) < 0.02


def test_maximises_over_log_and_integer_ranges_despite_failures():
    assert finds_the_optimum(n_jobs=1)


def test_parallel_trials():
    assert finds_the_optimum(n_jobs=3)


def test_an_abandoned_trial_does_not_block_the_search():
    study = optuna.create_study(sampler=new_sampler())
    for number in range(200):
        trial = study.ask()
        x = trial.suggest_float("x", -5, 5)
        if number != 3:
            study.tell(trial, (x - 1) ** 2)
    assert study.best_value < 1e-8


def bowl(trial, n=5):
    return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(n))


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


def test_a_job_array_carries_on_the_one_search():
    straight = optuna.create_study(sampler=new_sampler())
    straight.optimize(bowl, n_trials=320)
    jobs = optuna.create_study()
    for length in (20, 60) * 4:
        jobs.sampler = new_sampler()
        jobs.optimize(bowl, n_trials=length)
    assert points(jobs) == points(straight) and len(set(points(jobs))) == 320
    assert jobs.best_value < 5e-3


def test_many_asks_get_distinct_points_and_the_search_goes_on():
    study = optuna.create_study(sampler=new_sampler())
    for _ in range(10):
        trials = [study.ask() for _ in range(32)]
        for trial, value in [(trial, bowl(trial)) for trial in trials]:
            study.tell(trial, value)
    assert len(set(points(study))) == 320 and study.best_value < 2  # random points reach 5


@pytest.mark.parametrize("workers", [2, 4])
def test_trials_that_always_overlap_before_they_store_their_points(workers):
    study = optuna.create_study(sampler=new_sampler())
    study.optimize(bowl, n_trials=2)
    chosen = []
    for _ in range(300):
        chosen.append(study.ask())
        assert chosen[-1].relative_params  # This chooses the point, and stores none of it.
        if len(chosen) == workers:
            trial = chosen.pop(0)
            study.tell(trial, bowl(trial))
    finished = points(study)[: 1 - workers]
    assert len(set(finished)) == len(finished)
    assert study.best_value < 0.05  # random points reach 5


def test_hyperband():
    def trained(trial):
        value = (trial.suggest_float("x", -5, 5) - 1) ** 2
        for step in range(9):
            trial.report(value + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    pruner = optuna.pruners.HyperbandPruner(1, 9)
    study = optuna.create_study(study_name="bands", sampler=new_sampler(), pruner=pruner)
    study.optimize(trained, n_trials=200)
    assert study.best_value < 1e-3


WORKER = """
import sys, optuna
from tests.integrations.test_optuna import bowl, journal, new_sampler

study = optuna.load_study(study_name="one", storage=journal(sys.argv[1]), sampler=new_sampler())
study.optimize(bowl, n_trials=250)
"""


def journal(path):
    return optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(path)))


def test_two_processes_share_one_search(tmp_path):
    storage = journal(tmp_path / "log")
    study = optuna.create_study(study_name="one", storage=storage, sampler=new_sampler())
    study.optimize(bowl, n_trials=2)
    other = python(WORKER, tmp_path / "log")
    try:
        # This process joins in once the other has compiled, so that their trials overlap.
        while len(study.trials) < 4 and other.poll() is None:
            time.sleep(0.05)
        study.optimize(bowl, n_trials=248)
    finally:
        statuses = finish(other)
    assert statuses == [0]
    assert len(set(points(study))) > 480 and study.best_value < 2e-3


def test_the_parameters_that_no_queue_fixes_are_searched():
    study = optuna.create_study(sampler=new_sampler())
    for _ in range(350):
        study.enqueue_trial({"x2": 3.0})
    study.optimize(lambda trial: bowl(trial, 6), n_trials=350)
    assert len(set(points(study))) == 350 and study.best_value < 4.01


def test_categories_are_searched_and_not_drawn():
    costs = {"newton": 3, None: 0, "bfgs": 1, 7: 4, "cg": 2}

    def cost(trial):
        method = trial.suggest_categorical("method", list(costs))
        return costs[method] + trial.suggest_float("x", -2, 2) ** 2

    study = optuna.create_study(sampler=new_sampler())
    study.optimize(cost, n_trials=200)
    assert sum(trial.params["method"] is None for trial in study.trials[-60:]) > 36
    assert study.best_value < 1e-3


def test_constraints_are_heeded():
    def walled(trial):
        x, y = (trial.suggest_float(name, -5, 5) for name in "xy")
        trial.set_constraint("wall", 2 - x)
        if trial.number % 17 == 5:
            raise optuna.TrialPruned
        return x**2 + y**2

    study = optuna.create_study(sampler=new_sampler())
    study.optimize(walled, n_trials=400)
    assert 4 <= study.best_value < 4.1
    assert statistics.median([trial.params["x"] for trial in study.trials[-50:]]) == pytest.approx(
        2, abs=0.1
    )


def test_what_is_not_searched_is_said(caplog):
    def wide(trial):
        return trial.suggest_float("x", -5, 5) + trial.suggest_categorical("level", range(1001))

    optuna.create_study(sampler=new_sampler()).optimize(wide, n_trials=4)
    assert [r.args for r in caplog.records if "jaxes" in r.name] == [("level", "RandomSampler")]


def test_the_population_covers_the_trials_in_flight_in_every_process():
    study = optuna.create_study(sampler=new_sampler())
    in_flight = []
    for _ in range(216):
        trial = study.ask()
        in_flight.append((trial, bowl(trial)))
        if len(in_flight) == 16:
            study.tell(*in_flight.pop(0))
    (search,) = study.sampler._searches.values()
    assert search.strategy.population_size == 32 and len(search.used) > 110
    study.sampler = new_sampler()
    bowl(study.ask())
    (rebuilt,) = study.sampler._searches.values()
    assert rebuilt.used >= search.used


def test_pruned_trials_rank_by_their_last_value():
    def mostly_pruned(trial):
        trial.report(1000.0, 0)
        trial.report(value := bowl(trial), 1)
        if trial.number % 20:
            raise optuna.TrialPruned
        return value

    pruned, complete = (optuna.create_study(sampler=new_sampler()) for _ in range(2))
    pruned.optimize(mostly_pruned, n_trials=100)
    complete.optimize(bowl, n_trials=100)
    assert points(pruned) == points(complete)
