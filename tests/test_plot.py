import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxes
from jaxes import Result, plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def power_law(runs, seed=0, slope=-1.0):
    """Curves whose own slopes scatter around `slope`."""
    grid = np.geomspace(1, 1e4, 41)
    regret = 3 * grid ** (slope + 0.1 * np.random.default_rng(seed).normal(size=(runs, 1)))
    history = {"num_evals": np.tile(grid, (runs, 1)), "regret": regret, "value": -regret}
    counts = np.full(runs, 10**4)
    return Result(None, None, counts, 0 * counts, counts, 0 * counts, None, None, history, None)


def test_interval_covers_the_true_slope_about_as_often_as_it_claims():
    fits = [plot.fit_slope(power_law(31, seed), confidence=0.8) for seed in range(60)]
    assert 0.65 < np.mean([fit.low < -1 < fit.high for fit in fits]) < 0.93
    assert fits[0].span == (1000, 10_000)


def test_convergence_draws_median_band_and_slope():
    runs = power_law(31)
    ax = plot.convergence(runs)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(runs.history["regret"], axis=0))
    assert (ax.get_xscale(), ax.get_yscale(), len(ax.collections)) == ("log", "log", 1)
    assert str(plot.fit_slope(runs)) in ax.get_legend().get_texts()[-1].get_text()


def test_negative_metric_gets_a_linear_axis_and_no_slope():
    assert plot.convergence(power_law(5), "value").get_yscale() == "linear"
    with pytest.raises(ValueError, match="not positive"):
        plot.fit_slope(power_law(5), "value")
    with pytest.raises(KeyError, match="only num_evals, regret"):
        plot.convergence(power_law(5), "loss")


def test_compare_and_dynamics_use_the_given_axes_and_distinct_colours():
    _, (left, right) = plt.subplots(1, 2)
    runs = power_law(5)
    runs.history.update(
        sigma=runs.history["regret"] ** 0.5, population_size=runs.history["num_evals"]
    )
    assert plot.compare({"a": runs, "b": power_law(5, slope=-0.5)}, ax=left) is left
    assert plot.dynamics(runs, 3, ax=right) is right
    np.testing.assert_array_equal(right.lines[1].get_ydata(), runs.history["sigma"][3])
    for ax, count in ((left, 2), (right, 3)):
        assert len({line.get_color() for line in ax.lines}) == count and ax.get_ylabel()


def test_ecdf_counts_runs_and_targets_in_both_directions():
    runs = power_law(9)
    wanted = np.mean(runs.history["regret"][..., None] <= [1, 0.01], axis=(0, 2))
    runs.history["best_value"] = -runs.history["regret"]
    for ax in (plot.ecdf(runs, [1, 0.01]), plot.ecdf({"max": runs}, [-1, -0.01], "best_value")):
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), wanted)


def test_evaluations_are_drawn_over_two_parameters():
    def sloped(x):
        return np.nan if x["b"] > 2 else x["a"] + x["b"] ** 2, {"load": -x["a"]}

    options = {"max_evals": 60, "has_aux": True, "record": True, "jit": False}
    result = jaxes.minimize(sloped, {"a": 1.0, "b": 2.0}, jaxes.CMSA(), **options)
    ax = jaxes.plot.evaluations(result, "b", 0, color="load")
    (dots,), (failed, answer) = ax.collections, ax.lines
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    np.testing.assert_array_equal(dots.get_array(), -dots.get_offsets()[:, 1])
    assert (
        len(failed.get_xdata())
        == result.num_failed
        == result.num_evals - len(dots.get_offsets())
        > 0
    )
    assert answer.get_xdata() == result.x["b"]
    with pytest.raises(ValueError, match="no column 'c'"):
        jaxes.plot.evaluations(result, "c")


def test_each_cell_of_a_grid_gets_its_own_labelled_curve():
    problem, grid = jaxes.problems.sphere(2), {"sigma0": [1e-3, 1]}
    runs = jaxes.sweep(problem, np.ones(2), jaxes.CMSA(), num_runs=3, max_evals=90, grid=grid)
    ax = plot.compare({"CMSA": runs})
    assert [line.get_label() for line in ax.lines] == ["CMSA, sigma0=0.001", "CMSA, sigma0=1"]
    for line, cell in zip(ax.lines, np.split(runs.history["regret"], 2), strict=True):
        np.testing.assert_allclose(line.get_ydata(), np.median(cell, axis=0))
