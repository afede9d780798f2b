"""Astete-Morales, Cauwet and Teytaud (2015): a lower bound for simple evolution strategies."""

import functools

import numpy as np
from matplotlib.axes import Axes

import jaxes
from benchmarks.papers.report import Estimate, Report, bootstrap
from jaxes import problems, theory

EXPONENT = "evaluations (log) | log(SR/d)/log n"


def run(
    es: jaxes.Strategy, d: int, runs: int, budget: float, noise: float = 1.0, sigma0: float = 1.0
) -> jaxes.Result:
    problem = problems.sphere(d, shift=0.5, noise=problems.AdditiveNoise(noise))
    return jaxes.sweep(problem, np.zeros(d), es, num_runs=runs, max_evals=budget, sigma0=sigma0)


def slope(runs: jaxes.Result, start: float) -> Estimate:
    return jaxes.plot.fit_slope(runs, span=(start, np.inf), statistic="mean")[:3]


def draw(ax: Axes, runs: jaxes.Result, d: int) -> Estimate:
    """Plots the paper's own measure, and gives its last value."""
    n, regret = runs.history["num_evals"][0, 9:], runs.history["regret"][:, 9:]
    ax.plot(n, theory.regret_exponent(n, theory.simple_regret(regret), d), label=f"d = {d}")
    return bootstrap(regret[:, -1], lambda last: theory.regret_exponent(n[-1], last.mean(), d))


def reproduce(report: Report) -> None:
    (shamir,), (uh,) = (
        report.figure("fig1", f"Shamir | {EXPONENT}"),
        report.figure("fig2", f"UH-CMA-ES | {EXPONENT}"),
    )
    polynomial, exponential = report.figure(
        "fig3", f"(1+1)-ES, n² repeats | {EXPONENT}", f"(1+1)-ES, 1.01ⁿ repeats | {EXPONENT}"
    )
    resample = functools.partial(run, runs=report.scale(48, 400))
    for d in report.scale((2, 4), (2, 4, 8, 16)):
        runs = run(jaxes.Shamir(radius=d**0.5), d, report.scale(100, 400), report.scale(1e5, 1e6))
        draw(shamir, runs, d)
        report.claim(f"Fig. 1, d = {d}: Shamir's slope", -1, slope(runs, 1e3), (-1.15, -0.85))
        kept = {"Shamir": runs}

        runs = run(jaxes.UHCMA(), d, 21, report.scale(1e6, 1e7), noise=0.3, sigma0=0.6)
        report.claim(
            f"Fig. 2, d = {d}: UH-CMA-ES, log(SR/d)/log n",
            "−0.1 to −0.3",
            draw(uh, runs, d),
            (-0.3, -0.1),
            reproduced=False,
        )
        report.claim(
            f"Theorem 1, d = {d}: UH-CMA-ES's slope", "≥ −0.5", slope(runs, 1e3), (-0.57, 0.3)
        )

        runs = resample(jaxes.ResamplingOnePlusOne("polynomial"), d, budget=report.scale(1e6, 1e7))
        draw(polynomial, runs, d)
        report.claim(
            f"Fig. 3, d = {d}: slope with n² repeats",
            -0.5,
            slope(runs, 1e4),
            (-0.57, -0.43),
            reproduced=False,
        )
        kept["resampling (1+1)-ES"] = runs = resample(jaxes.ResamplingOnePlusOne(), d, budget=1e7)
        draw(exponential, runs, d)
        report.claim(
            f"Fig. 3, d = {d}: slope with 1.01ⁿ repeats", -0.5, slope(runs, 1e4), (-0.57, -0.43)
        )
        report.claim(
            f"Eq. 10, d = {d}: growth of σ²/distance² there",
            0,
            theory.simple_es_condition(runs.history).growth,
            (-0.5, 0.5),
        )

    kept |= {
        "UH-CMA-ES": run(jaxes.UHCMA(), d, 21, 1e6),
        "pcCMSA-ES": run(jaxes.PcCMSA(), d, 21, 1e6),
    }
    (ax,) = report.figure("slopes", f"sphere + N(0, 1), d = {d}")
    jaxes.plot.compare(kept, ax=ax)
    n = np.array([1e3, 1e7])
    ax.plot(n, (n / 1e2) ** -0.5, "k:", label="slope −1/2")
    ax.plot(n, 30 / n, "k--", label="slope −1")
    report.claim(
        f"d = {d}: pcCMSA-ES is no simple ES",
        1,
        theory.simple_es_condition(kept["pcCMSA-ES"].history).growth,
        (0.5, 1.5),
    )
