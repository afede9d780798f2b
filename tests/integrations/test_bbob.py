"""COCO's suites, against COCO's own code and pycma's."""

import jax
import numpy as np
import pytest

import jaxes

bbobax = pytest.importorskip("bbobax")
cocoex = pytest.importorskip("cocoex")
bbobbenchmarks = pytest.importorskip("cma.bbobbenchmarks")

from benchmarks.problems import coco  # noqa: E402
from jaxes.integrations.bbob import suite  # noqa: E402
from jaxes.integrations.bbob_peaks import Peaks  # noqa: E402


@pytest.mark.parametrize("number", [21, 22])
def test_gallaghers_formula_is_cocos(number, x64):
    theirs, least = bbobbenchmarks.instantiate(number, 1)
    theirs(np.zeros(3))
    steps = np.random.default_rng(0).normal(size=(12, 3)) * np.logspace(-4, 0, 12)[:, None]
    x = np.clip(theirs.xopt + steps, -5, 5)
    peaks = Peaks.of(theirs.peakvalues, theirs.xlocal, theirs.arrscales)
    ours = jax.vmap(peaks.value)(x @ theirs.rotation)
    np.testing.assert_allclose(ours, [theirs(row) - least for row in x], rtol=1e-6, atol=1e-12)

    # An instance of ours has the same heights, and the same scales in another order.
    (problem,) = suite("bbob", 3, number).values()
    instance = problem["instances"](jax.random.key(0))
    drawn = instance.peaks[theirs.nhighpeaks]
    np.testing.assert_allclose(np.sort(drawn.square, None), np.sort(peaks.square, None))
    tops = [p.constant - np.sum(p.linear**2 / p.square, axis=1) / 4 for p in (drawn, peaks)]
    np.testing.assert_allclose(*tops, atol=1e-9)
    assert problem["fn"](instance.x_opt, instance) < 1e-16


@pytest.mark.parametrize("name", ["bbob", "bbob-noisy"])
def test_each_name_stands_for_that_function_of_bbobax(name, x64):
    theirs = bbobax.bbob_suite if name == "bbob" else bbobax.bbob_noisy_suite
    problems, key, x = suite(name, 3), jax.random.key(1), np.array([1.0, -2.0, 5.5])
    for (label, ours), own in zip(problems.items(), theirs(num_dims=3).values(), strict=True):
        instance = ours["instances"](key)
        assert ours.get("regret", ours["fn"])(instance.x_opt, instance) < 1e-9
        if label.split()[0] not in ("f21", "f22", "f128", "f129", "f130"):
            noise = own.noise_model.sample(key, 3)
            params = bbobax.BBOBParams(key, instance.x_opt, 0.0, *instance.rotations, noise)
            value = ours["fn"](x, instance, *[key] * (name != "bbob"))
            np.testing.assert_allclose(value, jax.jit(own.evaluate)(key, x, params).fitness, 1e-9)


def running_time_on_coco(number, n, seed, budget):
    """The evaluations of our CMA until COCO itself reports its final target, 1e-8, as hit."""
    problem = coco.problem("bbob", number, n, seed + 1)
    x0 = coco.random_start(np.random.default_rng(seed), n)
    optimizer = jaxes.Optimizer(x0, jaxes.CMA(), sigma0=2, key=seed)
    while problem.evaluations < budget:
        values = []
        for x in optimizer.ask():
            values.append(problem(x))
            if problem.final_target_hit:
                return problem.evaluations
        optimizer.tell(values)
    return np.inf


def test_cmas_ert_agrees_with_that_on_cocos_own_functions(compilations):
    numbers, n, budget, runs = [1, 2, 6, 10, 14], 3, 3000, 15
    problems = suite("bbob", n, numbers)
    found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, num_runs=100, max_evals=budget)
    assert compilations.count("jit(advance_chunk)") == 1
    assert not jax.config.jax_enable_x64
    for number, (_, ours) in zip(numbers, found.ert([1e-8]).iterrows(), strict=True):
        times = np.array([running_time_on_coco(number, n, i, budget) for i in range(runs)])
        assert times.max() < budget
        error = 1.96 * times.std(ddof=1) / runs**0.5
        assert ours["low"] < times.mean() + error and times.mean() - error < ours["high"]


def test_a_noisy_function_is_judged_without_its_noise():
    """Cauchy noise adds 1,000 to every value of f109."""
    problems = suite("bbob-noisy", 2, [109])
    options = {"num_runs": 4, "max_evals": 600, "judge": "evaluations"}
    found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, **options)
    assert found.ert([0.1])["successes"][0] == 4
    assert np.median(found["f109 2-D", "CMA"].history["value"][:, 20]) > 900


@pytest.mark.parametrize("arguments", [("noisy",), ("bbob", 1), ("bbob", 2, [101])])
def test_bad_input_is_refused(arguments):
    with pytest.raises(ValueError, match=r"must|not 101"):
        suite(*arguments)
