"""Kayhani (2018), Chapter 4: the strategies on five functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.papers import as_published
from benchmarks.papers.report import Report, bootstrap, near
from jaxes import problems
from jaxes.storage.result import on_host
from jaxes.utils.precision import enable_x64

FUNCTIONS = {
    "linear sphere": problems.linear_sphere,
    "quadratic sphere": problems.sphere,
    "cubic sphere": problems.cubic_sphere,
    "Schwefel": problems.schwefel,
    "quartic": problems.quartic,
}
TABLE_4_2 = {
    4: (557.5, 290.5, 211, 397, 1016),
    8: (1038, 535.5, 383, 1558.5, 3164),
    10: (1270, 673, 472, 2367, 4335),
    16: (1982, 1068, 764.5, 6294, 7539),
    32: (3887.5, 2084, 1517.5, 26167, 15970.5),
}
# Medians at N = 10 of a plain NumPy implementation in float64, over 11 runs.
REFERENCE = {"thesis": (519, 224, 247, 1314, 903), "2018 paper": (523, 213, 203, 1401, 1240)}


def objective(x: Array, which: Array) -> Array:
    """All five behind one signature, so that they share a compilation."""
    return jnp.stack([make(len(x))(x) for make in FUNCTIONS.values()])[which]


@functools.cache
def solve(es: jaxes.Strategy, n: int, runs: int, x64: bool = False) -> list[jaxes.Result]:
    def x0(key: Array) -> Array:
        return jax.random.normal(key, (n,))

    def one(which: int) -> jaxes.Result:
        options = {"num_runs": runs, "max_evals": 4 * TABLE_4_2[n][which], "target": 1e-8}
        return as_published(objective, x0, es, args=(np.int32(which),), **options)

    with enable_x64(x64):
        return [on_host(one(which)) for which in range(5)]


def cost(runs: jaxes.Result) -> np.ndarray:
    return np.where(runs.status == jaxes.Status.TARGET_REACHED, runs.num_evals, 1e9)


def plain(report: Report) -> None:
    (ax,) = report.figure(
        "fig4.1", "(1+1)-ES; dashes: Table 4.2 | N (log) | evaluations to 1e-8 (log)"
    )
    for i, name in enumerate(FUNCTIONS):
        costs = np.array([cost(solve(jaxes.OnePlusOne(), n, 101)[i]) for n in TABLE_4_2])
        table = np.array([row[i] for row in TABLE_4_2.values()])
        medians = np.median(costs, axis=1)
        ax.plot(list(TABLE_4_2), medians, "o-", color=f"C{i}", label=name, markersize=4)
        ax.plot(list(TABLE_4_2), table, "k_", markersize=12)
        worst = np.argmax(abs(np.log(medians / table)))
        text = f"Table 4.2, {name}, at its worst N, {list(TABLE_4_2)[worst]}"
        paper = table[worst]
        report.claim(text, paper, bootstrap(costs[worst], np.median), near(paper, 0.1))


def implied_rate(runs: jaxes.Result) -> np.ndarray:
    """The true positive rate p at N = 10 from Eq. 4.1, if σ falls and the model rejects too.

    Each evaluation adds (p − 0.3)/D to ln σ, and each rejection takes 0.001/D.
    """
    history = runs.history
    first = np.searchsorted(history["num_evals"][0], 40)  # the archive is full
    fall = np.log(history["sigma"][:, first] / runs.sigma) * 11**0.5
    evals = runs.num_evals - history["num_evals"][:, first]
    return 0.3 + (0.001 * (history["num_model_evals"][:, -1] - evals) - fall) / evals


def reference_constants(report: Report) -> None:
    presets = jaxes.SurrogateOnePlusOne(), jaxes.SurrogateOnePlusOne.kayhani_arnold()
    for x64, bits in ((False, 32), (True, 64)):
        for es, (name, medians) in zip(presets, REFERENCE.items(), strict=True):
            costs = np.array([cost(runs) for runs in solve(es, 10, 101, x64)])
            ratios = costs / np.array(medians)[:, None]
            worst = np.argmax(abs(np.log(np.median(ratios, axis=1))))
            text = f"Algorithm 5, {name}'s constants, float{bits}: cost over "
            text += f"NumPy's, at worst ({list(FUNCTIONS)[worst]})"
            report.claim(text, 1, bootstrap(ratios[worst], np.median), (0.85, 1.15))
        for name, runs in zip(FUNCTIONS, solve(presets[0], 10, 101, x64), strict=True):
            rate = bootstrap(runs.history["true_positive_rate"][:, -1], np.median)
            text = f"Fig. 4.4, float{bits}, {name}: true positive rate"
            holds = name not in ("linear sphere", "cubic sphere")
            report.claim(text, 0.3, rate, (0.25, 0.35), reproduced=holds)
            text += ", as the fall of σ implies it"
            implied = bootstrap(implied_rate(runs), np.median)
            report.claim(text, rate[0], implied, near(rate[0], 0.1))


def assisted(report: Report) -> None:
    def results(es: jaxes.Strategy, n: int) -> list[jaxes.Result]:
        return solve(es, n, report.scale(2 if n > 10 else 6, 21))

    def speedups(es: jaxes.Strategy, n: int) -> np.ndarray:
        return np.array(
            [median / cost(runs) for median, runs in zip(TABLE_4_2[n], results(es, n), strict=True)]
        )

    (ax,) = report.figure("fig4.2", "N = 10 | true positive rate aimed at | speed-up")
    rates = (0.1, 0.2, 0.3, 0.4, 0.5)
    medians = [
        np.median(speedups(jaxes.SurrogateOnePlusOne(c2=h, c3=1 - h), 10), axis=1) for h in rates
    ]
    ax.plot(rates, medians, "o-", label=list(FUNCTIONS))

    thesis, kramer = jaxes.SurrogateOnePlusOne(), jaxes.MetaModelOnePlusOne()
    fitted = jaxes.SurrogateOnePlusOne(length_scale=None)
    few = report.scale((4, 10), tuple(TABLE_4_2))
    axes = report.figure("fig4.3", *(f"{name} | N | speed-up" for name in FUNCTIONS))
    for label, es, sizes, figure in (
        ("3.5σ√N", thesis, tuple(TABLE_4_2), "fig4.4"),
        ("likeliest", fitted, few, "fig4.5"),
        ("Kramer", kramer, few, None),
    ):
        for ax, values in zip(
            axes, np.array([np.median(speedups(es, n), axis=1) for n in sizes]).T, strict=True
        ):
            ax.plot(sizes, values, "o-", label=label)
        if figure:
            titles = f"{label} | N | true positive rate", f"{label} | N | evaluation rate (log)"
            curves, *by_size = report.figure(figure, f"{label}, N = 10", *titles)
            jaxes.plot.compare(
                dict(zip(FUNCTIONS, results(es, 10), strict=True)), "best_value", ax=curves
            ).set(xscale="linear", xlim=(0, 2000))
            for ax, key in zip(by_size, ("true_positive_rate", "evaluation_rate"), strict=True):
                ys = [[np.median(r.history[key][:, -1]) for r in results(es, n)] for n in sizes]
                ax.plot(sizes, ys, "o-", label=list(FUNCTIONS))

    reached = np.concatenate([speedups(thesis, n).ravel() > 0.01 for n in TABLE_4_2])
    text = "Fig. 4.3: share of runs that reach 1e-8, N = 4 to 32"
    report.claim(text, 1, reached.mean(), (0.97, 1))
    for i, n, paper in ((1, 4, 5.5), (4, 4, 8.5), (1, 32, 2), (3, 4, 3.5)):
        text = f"Fig. 4.3: speed-up, {list(FUNCTIONS)[i]}, N = {n}"
        report.claim(text, paper, bootstrap(speedups(thesis, n)[i], np.median), near(paper, 0.3))
    lead = speedups(thesis, 10)[4] / np.median(speedups(kramer, 10)[4])
    text = "Fig. 4.3: lead over Kramer, quartic, N = 10"
    report.claim(text, "2 to 3", bootstrap(lead, np.median), (2, 3))
