import itertools
import math
import pickle

import pytest

import jaxes

optuna = pytest.importorskip("optuna")
cases = pytest.importorskip("optuna.testing.pytest_samplers")
optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.xdist_group("optuna")


def new_sampler():
    return jaxes.integrations.optuna.Sampler(jaxes.CMSA(), seed=0)


class TestOptunasOwnCases(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return new_sampler

    # As with Optuna's CmaEsSampler, categories are sampled independently.
    test_sample_relative_categorical = test_sample_relative_mixed = None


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
    """Threads make each study random, and about one in ten misses, so three of six must not."""
    successes = (1 for _ in range(6) if finds_the_optimum(n_jobs=3))
    assert sum(itertools.islice(successes, 3)) == 3


def test_an_abandoned_trial_does_not_block_the_search():
    study = optuna.create_study(sampler=new_sampler())
    for number in range(200):
        trial = study.ask()
        x = trial.suggest_float("x", -5, 5)
        if number != 3:
            study.tell(trial, (x - 1) ** 2)
    assert study.best_value < 1e-8
