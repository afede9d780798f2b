"""Hellwig and Beyer (2016): Evolution Under Strong Noise."""

import numpy as np

import jaxes
from benchmarks.papers import ellipsoids
from benchmarks.papers.ellipsoids import FULL_RATE, IN_TIME, PRINTED, late, pc_runs, steady
from benchmarks.papers.report import Estimate, Report, bootstrap
from jaxes import theory


def fall(runs: jaxes.Result) -> Estimate:
    """log₁₀ of the last regret over the first."""
    regret = runs.history["regret"]
    return bootstrap(np.log10(np.maximum(regret[:, -1], 1e-38) / regret[:, 0]), np.median)


def reproduce(report: Report) -> None:
    names = "sphere", PRINTED, IN_TIME
    for name, ax in zip(names, report.figure("fig1", *names), strict=True):
        runs = ellipsoids.strong_noise(name, report.full)
        history, wanted = runs.history, steady(name, runs.history)
        jaxes.plot.dynamics(runs, ax=ax).set_ylabel("regret, σ, λ, R")
        ax.plot(history["num_evals"][0], history["distance"][0], color="#CC79A7", label="R")
        ax.step(history["num_evals"][0], wanted.distance[0], "k", where="post", label="R, Eq. 8")
        label = f"Fig. 1, {name}: slope of the last decade"
        found = jaxes.plot.fit_slope(runs)[:3]
        report.claim(label, -1, found, FULL_RATE, reproduced=name != PRINTED)
        ratio = late(history, history["distance"] / wanted.distance)
        label = f"Fig. 1, {name}: R over Eq. 8"
        report.claim(label, 1, bootstrap(ratio, np.median), (0.8, 1.25), reproduced=name != PRINTED)

    long = report.scale(3e6, 1e7)
    axes = report.figure("fig2", *names)
    for name, noise, budget, ax in zip(
        names, (10.0, 4.0, 4.0), (1e5, long, long), axes, strict=True
    ):
        runs = pc_runs(name, budget, normalised_noise=noise)
        jaxes.plot.dynamics(runs, ax=ax).set(xscale="linear", ylabel="regret, σ, λ")
        ax.set_title(f"{name}, σ_ε* = {noise:g}")
        mu = runs.history["num_parents"].max(axis=1)
        label = f"Fig. 2, {name}: log₁₀ of the regret's fall"
        report.claim(label, "< 0", fall(runs), (-99, -3), reproduced=name != PRINTED)
        sizes = np.arange(1, 50)
        least = sizes[theory.evolution_condition(0, noise, sizes, 3 * sizes)][0]
        label = f"Fig. 2, {name}: largest μ, above Eq. 9's"
        found = bootstrap(mu, np.median)
        report.claim(label, f"{least} to 24", found, (least, 48), reproduced=name != PRINTED)

    for name in (PRINTED, IN_TIME):
        runs = pc_runs(name, long, normalised_noise=4.0, reduction=1.0)
        text = f"Fig. 2, {name}: the same fall if μ is never reduced"
        report.claim(text, "< 0", fall(runs), (-99, -3), reproduced=name != PRINTED)
