"""Kayhani (2018), Chapters 2 and 3: what a surrogate can gain, and how a real one errs."""

import jax
import numpy as np
from scipy import stats

from benchmarks.papers.experiments import model_error, simulated_surrogate
from benchmarks.papers.report import Report, bootstrap, near
from jaxes import theory
from jaxes.utils.precision import enable_x64

FORMULAS = {
    "gain": theory.surrogate_gain,
    "evaluation_rate": theory.evaluation_rate,
    "true_positive_rate": theory.true_positive_rate,
}


def panels(x: str, *names: str) -> list[str]:
    return [
        f"line: N → ∞, ×: N = 10, ○: N = 100 | {x} | {name.replace('_', ' ')}" for name in names
    ]


def simulated_model(report: Report) -> None:
    def points(
        axes: dict, x: np.ndarray, sigma: np.ndarray, noise: np.ndarray, colour: str
    ) -> None:
        for n, marker in ((10.0, "x"), (100.0, "o")):
            run = simulated_surrogate(sigma, noise, n)
            for name, ax in axes.items():
                ax.plot(x, run[name], marker, color=colour, fillstyle="none", markersize=4)

    fine, sigma = np.linspace(0.01, 6, 200), np.linspace(0.5, 6, 12)
    (gain,) = report.figure("fig2.2", *panels("σ*", "gain"))
    (rate,) = report.figure("fig2.3", *panels("σ*", "success_rate"))
    gain.plot(fine, theory.one_plus_one_gain(fine))
    rate.plot(fine, theory.success_rate(fine))
    points({"gain_per_offspring": gain, "evaluation_rate": rate}, sigma, sigma, 0 * sigma, "C1")
    found = simulated_surrogate(1.224, 0.0, 1e3)["gain_per_offspring"]
    report.claim("Fig. 2.2: the best gain, simulated at N = 1,000", 0.202, found, near(0.202, 0.02))

    axes = report.figure("fig3.1", *panels("σ*", "gain")) + report.figure(
        "fig3.2", *panels("σ*", *list(FORMULAS)[1:])
    )
    axes = dict(zip(FORMULAS, axes, strict=True))
    for i, noise in enumerate((0.0, 2.0, 4.0, 6.0)):
        for name, ax in axes.items():
            ax.plot(fine, FORMULAS[name](fine, noise), color=f"C{i}", label=f"σ_ε* = {noise:g}")
        points(axes, sigma, sigma, 0 * sigma + noise, f"C{i}")

    kappa, label = np.geomspace(0.4, 20, 12), "noise-to-signal ratio (log)"
    best = theory.best_surrogate_sigma(kappa)
    *axes, step = report.figure("fig3.4", *panels(label, *list(FORMULAS)[1:])) + report.figure(
        "fig3.3", *panels(label, "gain"), f"N → ∞ | {label} | best σ*"
    )
    axes = dict(zip(("evaluation_rate", "true_positive_rate", "gain"), axes, strict=True))
    step.plot(kappa, best)
    for name, ax in axes.items():
        ax.plot(kappa, FORMULAS[name](best, kappa * best))
    points(axes, kappa, best, kappa * best, "C1")
    text = "Fig. 3.3: the best σ* for a useless model"
    report.claim(text, 1.224, theory.best_surrogate_sigma(1e3), near(1.224, 0.01))

    gain, step = report.figure("fig3.5", f"N → ∞ | {label} | gain", f"N → ∞ | {label} | σ*")
    (share,) = report.figure("fig3.6", f"N → ∞ | {label} | gain over the best gain")
    grid = np.linspace(0.01, 15, 1500)[:, None]
    rates = theory.true_positive_rate(grid, kappa * grid)
    most = theory.surrogate_gain(best, kappa * best)
    for target in (None, 0.5, 0.1, 0.3):
        sigma = best if target is None else grid[np.argmin(abs(rates - target), axis=0), 0]
        gains = theory.surrogate_gain(sigma, kappa * sigma)
        name = f"true positive rate {target:.0%}" if target else "best"
        for ax, values in ((gain, gains), (step, sigma), (share, gains / most)):
            ax.plot(kappa, values, label=name)
    text = "Fig. 3.6: least share of the best gain at 30%, κ > 2"
    report.claim(text, "≈ 1", np.min((gains / most)[kappa > 2]), (0.95, 1))


def real_model(report: Report) -> None:
    def error(*args: float, **options: object) -> dict[str, np.ndarray]:
        with enable_x64(True):
            return jax.tree.map(np.asarray, model_error(*args, **options))

    late = np.s_[:, -100:]
    titles = [f"N = 10 | iteration | {name} (log)" for name in ("σ_ε*", "σ_ε", "f")]
    *by_step, by_sigma = report.figure("fig3.7", *titles, "N = 10 | σ* | σ_ε* (log)")
    for sigma in (0.8, 1.2, 1.6):
        run = error(sigma, 3.5)
        for ax, values in zip(
            by_step, (run["noise"], run["noise"] * run["value"] / 5, run["value"]), strict=True
        ):
            ax.plot(values[0], label=f"σ* = {sigma}")
    sigmas = np.arange(0.5, 4.6, 1.0)
    noise = np.array(
        [np.median(error(float(sigma), 3.5)["noise"][late], axis=1) for sigma in sigmas]
    )
    by_sigma.plot(sigmas, noise.mean(axis=1), "o-", sigmas, sigmas, "k:")
    text = "Fig. 3.7: noise-to-signal ratio at σ* = 1.5"
    report.claim(text, "> 1", bootstrap(noise[1] / 1.5), (1, 99), reproduced=False)

    errors = run["error"][late].ravel()
    (ax,) = report.figure("fig3.8", "N = 10, σ* = 1.6 | normalised error | density")
    edges = ax.hist(errors, 40, density=True, label="model")[1]
    ax.plot(edges, stats.norm.pdf(edges, errors.mean(), errors.std()), label="normal")

    lengths = np.array([3, 5, 10, 20, 40, 70, 100.0])
    runs = [error(1.2, float(length / 10**0.5)) for length in lengths]
    titles = [f"N = 10 | length scale/σ | {name}" for name in ("σ_ε*", "mean error")]
    for ax, name in zip(report.figure("fig3.9", *titles), ("noise", "bias"), strict=True):
        ax.plot(lengths, [np.median(run[name][late]) for run in runs], "o-")

    sizes = report.scale((4, 10), (4, 8, 10, 16, 32))

    def by_likelihood(n: int, what: str) -> dict[str, np.ndarray]:
        return error(1.2, n=n, size=4 * n, steps=100 + 8 * n, runs=4, likeliest=what, start=10**7.5)

    fitted = {n: by_likelihood(n, "length and amplitude") for n in sizes}
    title = "likeliest length scale, N = 10 | iteration | length, σ, f (log)"
    left, right = report.figure("fig3.10", title, "N = 10 | iteration | length scale/σ (log)")
    length, sigma, value = (fitted[10][name][0] for name in ("length", "sigma", "value"))
    for name, values in (("length scale", length * sigma), ("σ", sigma), ("f", value)):
        left.plot(values, label=name)
    right.plot(fitted[10]["length"][0])
    (rates,) = report.figure("fig3.11", "σ* = 1.2 | N | true positive rate")
    (scales,) = report.figure("fig3.12", "σ* = 1.2 | N | length scale/σ")
    for name, label in (("success_rate", "no model"), ("true_positive_rate", "Gaussian process")):
        rates.plot(sizes, [np.nanmean(fitted[n][name][late]) for n in sizes], "o-", label=label)
    medians = [np.median(fitted[n]["length"][late]) for n in sizes]
    scales.plot(sizes, medians, "o-", label="maximum likelihood")
    scales.plot(sizes, 3.5 * np.sqrt(sizes), "*", label="3.5·√N")
    found = bootstrap(np.nanmean(fitted[4]["true_positive_rate"][late], axis=1))
    report.claim("Fig. 3.11: true positive rate at N = 4", 0.8, found, (0.7, 0.9), reproduced=False)
    text = "Fig. 3.12: likeliest length scale/σ√N at N = 10"
    found = bootstrap(np.median(fitted[10]["length"][late], axis=1) / 10**0.5)
    report.claim(text, 3.5, found, (1.75, 7), reproduced=False)
    text = "Fig. 3.12: the same if the amplitude is not fitted"
    found = bootstrap(np.median(by_likelihood(10, "length")["length"][late], axis=1) / 10**0.5)
    report.claim(text, 3.5, found, (1.75, 7), reproduced=False)

    (ax,) = report.figure("fig3.13", "σ* = 1.2 | training points/N | true positive rate")
    multiples = np.array(report.scale((1, 2, 4, 6), range(1, 9)))
    for n in report.scale((8,), (4, 8, 16, 32)):
        runs = [error(1.2, n=n, size=int(k * n), steps=100 + 8 * n) for k in multiples]
        ys = [np.nanmean(run["true_positive_rate"][late]) for run in runs]
        ax.plot(multiples, ys, "o-", label=f"N = {n}")
