"""An experiment's tables, figures and files, against formulas and other libraries."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import jaxes
from jaxes import plot
from jaxes.experiments import statistics

pytestmark = pytest.mark.xdist_group("experiment tables")
ODD = "_=50% of $1$"
RUNS = 12


@pytest.fixture(scope="module")
def found():
    problems = {f"sphere {n}": jaxes.problems.sphere(n) for n in (2, 3)}
    problems["height"] = {"fn": lambda x: 7 - x @ x, "x0": np.ones(2), "maximize": True}
    strategies = {"CMA": jaxes.CMA(), ODD: {"strategy": jaxes.CMA(), "sigma0": 1e-4}}
    strategies["twin"] = jaxes.CMA()
    yield jaxes.experiment(problems, strategies, num_runs=RUNS, max_evals=300)
    plt.close("all")


def test_ert_is_the_cost_of_all_runs_over_the_successes(found):
    table = found.ert([0.1, 1e-8]).set_index(["problem", "strategy", "target"])
    assert len(table) == 2 * 3 * 2 and 0 < table["successes"].clip(0, RUNS - 1).mean() < RUNS - 1
    times = found.to_dataframe("running_times").groupby(["problem", "strategy", "target"])
    for (problem, strategy, target), row in table.iterrows():
        own = times.get_group((problem, strategy, target))
        cost = np.minimum(own["num_evals"], found[problem, strategy].num_evals).sum()
        successes = np.isfinite(own["num_evals"]).sum()
        assert row["ert"] == (pytest.approx(cost / successes) if successes else np.inf)
        assert row["low"] <= row["ert"] <= row["high"]
    with pytest.raises(ValueError, match=r"target 0.5. The nearest that has them is 0.398"):
        found.ert([0.5])


def test_the_intervals_hold_about_95_times_in_100():
    """Each of 200 trials has 60 runs, which stop at 100 evaluations. The true ERT is then 80."""
    times = np.random.default_rng(0).exponential(80, (60, 200))
    covered = [
        statistics.expected_running_time(
            np.where(own > 100, np.inf, own)[:, None], np.full(60, 100), 0.95
        )[1:, 0]
        for own in times.T
    ]
    low, high = np.transpose(covered)
    assert 0.9 < np.mean((low < 80) & (high > 80)) < 0.99
    _, low, high = statistics.median(times.T, 0.95)
    assert 0.9 < np.mean((low < 80 * np.log(2)) & (high > 80 * np.log(2))) < 0.99


def test_the_summary_has_the_median_regret_or_value(found):
    summary = found.summary().set_index(["problem", "strategy"])
    regrets = np.sum(np.square(found["sphere 3", ODD].x), axis=1)
    assert summary.loc[("sphere 3", ODD), "median"] == pytest.approx(np.median(regrets), rel=1e-4)
    assert summary.loc[("height", "CMA"), ["measure", "median"]].tolist() == ["value", 7]
    assert np.all(summary["low"] <= summary["median"]) and np.all(
        summary["median"] <= summary["high"]
    )


def test_rank_tests_agree_with_scipy_and_statsmodels(found):
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    table = found.rank_tests()
    assert len(table) == 3 * 3
    np.testing.assert_allclose(
        table["p_holm"], multitest.multipletests(table["p_value"], method="holm")[1]
    )
    table = table.set_index(["problem", "strategy", "other"])
    assert table.loc[("sphere 2", "CMA", "twin"), ["wins", "p_value"]].tolist() == [0.5, 1]
    assert table.loc[("sphere 2", "CMA", ODD), "wins"] > 0.8
    values = [found["height", name].best_value for name in ("CMA", ODD)]
    test = scipy.stats.mannwhitneyu(*values)
    expected = [test.statistic / RUNS**2, test.pvalue]
    np.testing.assert_allclose(
        table.loc[("height", "CMA", ODD), ["wins", "p_value"]], expected, 1e-5
    )


def test_runs_that_reach_the_last_target_rank_by_their_running_times():
    strategies = {"near": jaxes.CMA(), "far": {"strategy": jaxes.CMA(), "sigma0": 1e5}}
    # In float32 this optimum is rounded up by more than the last target.
    problems = {"sphere": {"fn": lambda x: x @ x + 1.1, "x0": np.ones(2), "optimum": 1.1}}
    found = jaxes.experiment(problems, strategies, num_runs=RUNS, max_evals=3000)
    assert found.summary()["high"].max() <= 1e-8
    assert found.rank_tests()["wins"][0] == 1


def test_figures_show_the_tables_with_one_colour_for_each_strategy(found):
    ax = plot.ecdf(found)
    times = found.to_dataframe("running_times")
    for line, name in zip(ax.lines, found.strategies, strict=True):
        own = times[times["strategy"] == name]
        scaled = (own["num_evals"] / own["dimension"]).to_numpy()
        expected = [np.mean(scaled <= x) for x in line.get_xdata()]
        np.testing.assert_allclose(line.get_ydata(), expected)
    colours = [line.get_color() for line in ax.lines]
    assert len(set(colours)) == 3

    (panel,) = plot.ert(found, 0.1)
    table = found.ert([0.1]).query("strategy == 'twin'")
    np.testing.assert_allclose(panel.lines[2].get_xydata(), np.c_[[2, 3], table["ert"] / [2, 3]])
    grid = plot.convergence_grid(found)
    assert [each.get_title() for each in grid] == list(found.problems)
    assert grid[2].lines[0].get_ydata()[-1] == 7
    for each in (panel, *grid):
        assert [line.get_color() for line in each.lines] == colours
    for legend in (ax.get_legend(), *panel.figure.legends, *grid[0].figure.legends):
        legend.figure.canvas.draw()
        assert legend.get_texts()[1].get_text().endswith(r"_=50% of \$1\$")


def test_iohinspector_reads_the_same_running_times(found, tmp_path):
    iohinspector = pytest.importorskip("iohinspector")
    found.save_ioh(tmp_path)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    assert {each.name for each in manager.algorithms} == set(found.strategies)
    assert {each.name for each in manager.functions} == {"sphere"} and manager.n_runs == 6 * RUNS
    rows = manager.load(monotonic=True, include_meta_data=True).to_pandas()
    for (problem, strategy), times in found.running_times().items():
        own = rows[(rows["algorithm_name"] == strategy) & (rows["dimension"] == int(problem[-1]))]
        for run, of_run in own.groupby("run_id"):
            is_hit = of_run["raw_y"].to_numpy()[:, None] <= found.targets
            read = np.where(is_hit, of_run["evaluations"].to_numpy()[:, None], np.inf).min(axis=0)
            np.testing.assert_array_equal(read, times[run - 1])
        assert own["run_id"].nunique() == RUNS
    with pytest.raises(ValueError, match="not empty"):
        found.save_ioh(tmp_path)
