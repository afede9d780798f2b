"""What `experiment` runs, how it fails, and its folder."""

import itertools
import os
import signal

import jax
import numpy as np
import pandas as pd
import pytest

import jaxes
from jaxes.experiments import api
from jaxes.experiments.problems import Task
from tests.helpers import Counted, CrossEntropy, finish, python

SPHERE = {"sphere": jaxes.problems.sphere(2)}
CMA = {"CMA": jaxes.CMA()}
SMALL = {"num_runs": 3, "max_evals": 60}


def shifted(x, centre):
    return ((x - centre) ** 2).sum()


def in_python(fn, **more):
    return {"fn": fn, "x0": np.ones(2), "jit": False, "optimum": 0, **more}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_all_kinds_of_strategy_get_the_same_starts_and_instances():
    algorithms = pytest.importorskip("evosax.algorithms")
    strategies = {
        "default": None,
        "own": {"strategy": CrossEntropy(), "sigma0": 1},
        "SNES": jaxes.integrations.evosax.from_evosax(algorithms.SNES, 8),
    }
    problem = {
        "fn": shifted,
        "x0": lambda key: jax.random.normal(key, (2,)),
        "instances": lambda key: jax.random.normal(key, (2,)),
        "optimum": 0,
        "sigma0": 2,
    }
    found = jaxes.experiment({"p": problem}, strategies, num_runs=3, max_evals=lambda n: 900 * n)
    results = [found["p", name] for name in strategies]
    assert [result.history["sigma"][0, 0] for result in results] == [2, 1, 2]
    assert results[0].history["num_evals"][0, -1] == 1800
    assert len(np.unique(np.round(results[0].x, 2))) == 6
    for result in results[1:]:
        np.testing.assert_allclose(result.x, results[0].x, atol=0.01)
        starts = (r.state.wrappers["final_check"].start for r in (result, results[0]))
        np.testing.assert_array_equal(*starts)


def test_a_failed_pair_is_reported_and_the_others_go_on(capsys):
    problems = {
        "broken": in_python(Counted(raises=RuntimeError, at=20)),
        "fine": in_python(Counted()),
    }
    with pytest.warns(UserWarning, match="'CMA' failed on 'broken', with RuntimeError: the sim"):
        found = jaxes.experiment(problems, CMA, **SMALL, progress=True)
    assert found.errors["broken", "CMA"].partial_result.num_evals.sum() == 19
    assert found.summary()["error"].tolist() == ["RuntimeError: the simulator broke", ""]
    assert set(found.to_dataframe()["problem"]) == set(found.ert()["problem"]) == {"fine"}
    with pytest.raises(KeyError, match="has failed"):
        found["broken", "CMA"]
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and "360/360" in shown


def test_ctrl_c_returns_what_has_finished():
    last = Counted()
    problems = {
        "first": in_python(Counted()),
        "second": in_python(lambda x: os.kill(os.getpid(), signal.SIGINT)),
        "third": in_python(last),
    }
    with pytest.warns(UserWarning, match="Interrupted, so 2 of the pairs"):
        found = jaxes.experiment(problems, CMA, **SMALL)
    assert found["first", "CMA"].num_evals.min() > 50 and not last.points


def test_a_noisy_answer_is_not_scored_by_its_luckiest_value(tmp_path):
    """The Python objective takes no key, so only its values show the noise."""
    problems = {
        "key": {"fn": lambda x, key: x @ x + jax.random.normal(key), "x0": np.ones(2)},
        "hidden": in_python(Counted(noise=1), optimum=None),
    }
    options = {"num_runs": 3, "max_evals": 300, "final_check": False, "folder": tmp_path}
    found = jaxes.experiment(problems, CMA, **options)
    for name, runs in found.to_dataframe().groupby("problem"):
        true = np.sum(np.square(found[name, "CMA"].x), axis=1)
        np.testing.assert_allclose(runs["value"], true, atol=0.4)
    again = jaxes.experiment(problems, CMA, **options)
    pd.testing.assert_frame_equal(again.to_dataframe(), found.to_dataframe())
    with pytest.raises(ValueError, match="No problem has a known optimum"):
        found.ert()
    with pytest.warns(UserWarning, match="give it 'regret'"):
        jaxes.experiment({"p": in_python(Counted(noise=1))}, CMA, num_runs=3, max_evals=300)


def test_a_mended_objective_runs_in_the_same_folder(tmp_path):
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        jaxes.experiment({"p": in_python(lambda x: 1 / 0)}, CMA, **SMALL, folder=tmp_path)

    def instances(key):
        return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=2)

    mended = {"p": in_python(shifted, instances=instances)}
    assert not jaxes.experiment(mended, CMA, **SMALL, folder=tmp_path).errors


@pytest.mark.parametrize(
    ("name", "family"),
    [("f1, 2-D", "f1"), ("bowl_d2", "bowl"), ("f2", "f2"), ("noise 0.2", "noise 0.2")],
)
def test_only_a_dimension_is_cut_from_a_name(name, family):
    assert Task.read(name, SPHERE["sphere"], {}, jax.random.key(0), 1).facts.family == family


KILLED = """
import os, sys, jaxes, numpy as np
calls = []
def bowl(x):
    calls.append(x)
    if len(calls) == int(os.environ["DIES_AT"]):
        os._exit(9)
    return x @ x
problem = {"fn": bowl, "x0": np.ones(2), "jit": False, "optimum": 0, "checkpoint_interval": 0}
strategies = {"a": jaxes.CMA(), "b": {"strategy": jaxes.CMA(), "sigma0": 0.5}}
found = jaxes.experiment({"p": problem}, strategies, num_runs=1, max_evals=60, folder=sys.argv[1])
found.to_dataframe("running_times").assign(calls=len(calls)).to_csv(sys.argv[2])
"""


def test_a_killed_experiment_goes_on(tmp_path):
    killed = python(KILLED, tmp_path / "killed", tmp_path / "never.csv", DIES_AT="100")
    whole = python(KILLED, tmp_path / "whole", tmp_path / "whole.csv", DIES_AT="0")
    assert finish(killed, whole) == [9, 0]
    assert finish(python(KILLED, tmp_path / "killed", tmp_path / "rest.csv", DIES_AT="0")) == [0]
    rest, whole = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("rest", "whole"))
    assert whole.pop("calls")[0] - 100 < rest.pop("calls")[0] < 30
    pd.testing.assert_frame_equal(rest, whole)
    assert not list(tmp_path.rglob("*.unfinished"))


def test_only_new_pairs_run_and_names_are_no_paths(tmp_path, monkeypatch):
    problems = {"../a/b": SPHERE["sphere"], ".._a_b": jaxes.problems.sphere(2, shift=1.0)}
    first = jaxes.experiment(problems, CMA, **SMALL, folder=tmp_path / "e")
    assert [path.name for path in tmp_path.iterdir()] == ["e"]
    ran, run = [], api._run
    monkeypatch.setattr(api, "_run", lambda pair, *rest: ran.append(pair.names) or run(pair, *rest))
    more = CMA | {"cma": {"strategy": jaxes.CMA(), "sigma0": 0.1}}
    second = jaxes.experiment(problems, more, **SMALL, folder=tmp_path / "e")
    assert ran == [(name, "cma") for name in problems]
    for table in ("runs", "running_times"):
        kept = second.to_dataframe(table).query("strategy == 'CMA'").reset_index(drop=True)
        pd.testing.assert_frame_equal(kept, first.to_dataframe(table))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    jaxes.experiment(SPHERE, CMA, **SMALL, folder=folder)
    return folder


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"num_runs": 4}, "num_runs"),
        ({"key": 1}, "key"),
        ({"targets": [1]}, "targets"),
        ({"max_evals": 61}, "max_evals"),
        ({"restarts": True}, "restarts"),
        ({"sigma0": 0.5}, "sigma0"),
        ({"strategies": {"CMA": jaxes.CMA(population_size=8)}}, "the strategy"),
        ({"problems": {"sphere": jaxes.problems.linear_sphere(2)}}, "the objective or its data"),
        ({"problems": {"ball": SPHERE["sphere"]}}, "every problem"),
        ({"regret": lambda x: x @ x}, "the optimum or the regret, metrics"),
    ],
)
def test_the_folder_of_another_experiment_is_refused_before_anything_runs(saved, change, named):
    before, new = contents(saved), Counted()
    call = {"problems": SPHERE, "strategies": CMA, **SMALL} | change
    call["problems"] = {"new": in_python(new)} | call["problems"]
    with pytest.raises(ValueError, match=f"another experiment: .*{named} changed"):
        jaxes.experiment(**call, folder=saved)
    assert contents(saved) == before and not new.points


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strategies": {}}, "strategies is empty"),
        ({"strategies": [jaxes.CMA()]}, "dict whose keys are names"),
        ({"strategies": {"CMA": jaxes.CMA}}, "must be an instance"),
        ({"strategies": {"CMA": {"bounds": (0, 1)}}}, "cannot have the option 'bounds'"),
        ({"problem": lambda x: x}, "needs an x0"),
        ({"problem": (shifted, 1.0)}, "must be a function, or a dict"),
        ({"problem": {"fn": abs, "x0": 1.0, "optimun": 0}}, "'optimun'"),
        ({"problem": {"fn": abs, "x0": 1.0, "optimum": [0, 0]}}, "its best value"),
        ({"problem": {"fn": abs, "x0": 1.0}, "targets": [1]}, "that of 'p' is unknown"),
        ({"problem": {"fn": lambda x, key: x, "x0": 1.0, "optimum": 0}}, "give it 'regret'"),
        ({"targets": [-1]}, "at least 0"),
        ({"targets": []}, "1 to 1,000"),
        ({"max_evals": lambda n: 0}, "max_evals"),
        ({"num_runs": 0}, "num_runs"),
        ({"judge": "coco"}, "'evaluations'"),
        ({"grid": {"sigma0": [1]}}, "'grid'"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(change, message):
    first = Counted()
    call = {"strategies": CMA, **SMALL, "problem": SPHERE["sphere"]} | change
    problems = {"first": in_python(first), "p": call.pop("problem")}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.experiment(problems, **call)
    assert not first.points


@pytest.mark.filterwarnings("ignore:Interrupted")
def test_ctrl_c_while_the_answers_are_scored_leaves_the_pair_unfinished():
    calls = itertools.count()

    def fn(x, key):
        if next(calls) == 150:
            raise KeyboardInterrupt
        return float(x @ x)

    problems = {"slow": {"fn": fn, "x0": np.ones(2), "jit": False}}
    found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, num_runs=2, max_evals=50)
    assert isinstance(found.errors["slow", "CMA"], KeyboardInterrupt)
