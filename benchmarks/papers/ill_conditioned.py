"""Why pcCMSA-ES as printed stalls on a_i = i², and that it does not if C freezes in time."""

import functools

import numpy as np
from scipy import stats

import jaxes
from benchmarks.papers import ellipsoids
from benchmarks.papers.ellipsoids import FULL_RATE, IN_TIME, PRINTED, N, late, steady, strong_noise
from benchmarks.papers.report import Report, bootstrap

A, WINDOW = ellipsoids.SPECTRA[PRINTED], ellipsoids.STRATEGIES[PRINTED].window


def root_when_frozen(rng: np.random.Generator) -> np.ndarray:
    """Algorithm 1 of the 2016 paper in NumPy and float64, until a test fails. Until then μ is 3."""
    y, sigma, c, mu, tau_c = np.ones(N), 1.0, np.eye(N), 3, 1 + N * (N + 1) / 6
    centroids = []
    while True:
        values, vectors = np.linalg.eigh(c)
        root = vectors * values**0.5 @ vectors.T
        sigmas = sigma * np.exp(rng.normal(size=3 * mu) / np.sqrt(2 * N))
        s = rng.normal(size=(3 * mu, N)) @ root
        offspring = y + sigmas[:, None] * s
        best = np.argsort(offspring**2 @ A + rng.normal(size=3 * mu))[:mu]
        y, sigma = offspring[best].mean(axis=0), sigmas[best].mean()
        centroids.append(y**2 @ A + rng.normal())
        if len(centroids) > WINDOW:
            if stats.linregress(range(WINDOW + 1), centroids, alternative="less").pvalue > 0.05:
                return root
            centroids = []
        c += (s[best].T @ s[best] / mu - c) / tau_c


def reproduce(report: Report) -> None:
    cases = {
        "as printed": strong_noise(PRINTED, report.full),
        "as printed, float64": strong_noise(PRINTED, report.full, x64=True),
        "freeze_after=450": strong_noise(IN_TIME, report.full),
        "C = I": strong_noise(PRINTED, report.full, adapt_covariance=False),
    }
    left, right = report.figure(
        "both",
        "as printed | evaluations (log) | regret (log)",
        "with freeze_after=450 | evaluations (log) | regret (log)",
        xlim=(1e3, report.scale(1e8, 1e9)),
        ylim=(report.scale(1e-3, 1e-4), 1e3),
    )
    for name, runs in cases.items():
        history, holds = runs.history, "printed" not in name
        grid, regret = history["num_evals"][0], history["regret"]
        wanted = steady(PRINTED, history).regret
        slopes = np.array([jaxes.plot.fit_slope(runs[i]).value for i in range(len(regret))])
        at_full_rate = np.mean((FULL_RATE[0] < slopes) & (slopes < FULL_RATE[1]))
        claim = functools.partial(report.claim, reproduced=holds)
        slope = jaxes.plot.fit_slope(runs)[:3]
        claim(f"{name}: slope of the last decade", -1, slope, FULL_RATE)
        text = f"{name}: share of runs with that slope"
        claim(text, 1, at_full_rate, (7 / 8, 1), reproduced=name == "C = I")
        slope = jaxes.plot.fit_slope(runs, span=(grid[-1] / 100, grid[-1]))[:3]
        text = f"{name}: slope of two decades, which the lead-in steepens"
        report.claim(text, -1, slope, FULL_RATE, reproduced=False)
        excess = bootstrap(late(history, regret / wanted), np.median)
        claim(f"{name}: regret over Eq. 54", 1, excess, (0.67, 1.5))
        if name != "C = I":
            needed = ellipsoids.needed_window(A, np.float64(runs.state.search.covariance.factor))
            label = f"{name}: the window that C needs"
            claim(label, WINDOW, bootstrap(needed, np.median), (0, WINDOW))
        if ax := {"as printed": left, "freeze_after=450": right}.get(name):
            lines = ax.plot(grid, regret.T, color="C0", alpha=0.6, linewidth=1)
            lines[0].set_label(f"{len(lines)} runs")
            ax.plot(grid, np.median(wanted, axis=0), "k--", label="steady state of their μ, Eq. 54")

    roots = np.array([root_when_frozen(np.random.default_rng(seed)) for seed in range(8)])
    needed = bootstrap(ellipsoids.needed_window(A, roots), np.median)
    text = "as printed, in NumPy: the window that C needs"
    report.claim(text, WINDOW, needed, (0, WINDOW), reproduced=False)
