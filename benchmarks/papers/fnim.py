"""Beyer and Sendhoff: an evolution strategy on a function with noise-induced multi-modality."""

import functools

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxes
from benchmarks.papers import as_published
from benchmarks.papers.experiments import fnim_steady_state, one_generation, sigma_sa
from benchmarks.papers.report import Report, bootstrap, near
from jaxes import problems, theory

STEADY = "ε | steady ∣y_N∣"


def dynamics(report: Report) -> None:
    metrics = {"r": lambda x: jnp.linalg.norm(x[:-1]), "∣y_N∣": lambda x: abs(x[-1])}
    es = jaxes.PcSigmaSA(num_parents=16)
    for name, strategy, budget in (
        ("fig2", es, report.scale(3e6, 1e8)),
        ("fig8", jaxes.Averaged(es, 10), report.scale(1e7, 1.2e9)),
    ):
        options = {"num_runs": 2, "max_evals": budget, "maximize": True, "metrics": metrics}
        runs = as_published(problems.fnim(100), np.ones(100), strategy, **options)
        h = runs.history
        panels = "N = 100, ε = 3 | generation | distance (log)", "ϑ = 0.4 | generation | σ, λ (log)"
        axes = report.figure(name, *panels)
        for i, key in enumerate((*metrics, "sigma", "population_size")):
            axes[i // 2].plot(
                h["num_generations"][0], h[key][0], label=key.replace("_size", " size")
            )
        axes[0].axhline(2**0.5, color="k", linestyle="--", label="robust optimum")
        claim = "Fig. 2: ∣y_N∣ stays short of √2", "< 1.414", (0.6, 1.25)
        if name == "fig8":
            claim = "Fig. 8: with κ = 10 it comes near", 1.414, near(1.414, 0.1)
        report.claim(*claim[:2], bootstrap(h["∣y_N∣"][:, -5:].mean(axis=1)), claim[2])


def progress_rates(report: Report) -> None:
    sigmas, fine = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4]), np.linspace(0.001, 0.4, 80)
    kappas = report.scale((4,), (4, 10))
    cases = {
        "fig4": [(y, theta, 0.0, None) for y in (0.1, 1.5) for theta in (0.3, 0.6)],
        "fig9": [(2.0, theta, 2.0, kappa) for kappa in kappas for theta in (0.3, 0.6)],
    }
    for name, settings in cases.items():
        panels = (
            f"y_N = {y}, ϑ = {theta}, κ = {kappa or 1} | σ | φ" for y, theta, _, kappa in settings
        )
        for (y, theta, u, kappa), ax in zip(settings, report.figure(name, *panels), strict=True):
            es, start = sigma_sa(int(1000 * theta), 1000, 0.0, kappa), np.r_[u, np.zeros(98), y]
            trials = report.scale(50 if kappa else 200, 50_000)
            ends = [one_generation(es, problems.fnim(100), start, s, trials, True) for s in sigmas]
            phi = np.array([y - x[:, -1] for x, _ in ends])
            options = {"truncation": theta, "n": 100, "epsilon": 3.0, "u": u, "repeats": kappa}
            predict = functools.partial(theory.fnim_progress_rate, y, **options)
            ax.errorbar(sigmas, phi.mean(axis=1), phi.std(axis=1), fmt="o", label="experiment")
            ax.plot(fine, predict(fine), label="Eq. 63" if kappa else "Eq. 49")
            if y > 1 and theta == 0.3:
                text = f"Fig. {name[3:]}: φ at σ = 0.1, ϑ = 0.3"
                report.claim(text, predict(0.1), bootstrap(phi[2]), near(predict(0.1), 0.15))

    y, sigma = np.meshgrid(np.linspace(-2, 2, 101), np.linspace(0.001, 0.3, 100))
    for name, epsilon in (("fig5", 3.0), ("fig6", 0.2)):
        (ax,) = report.figure(name, f"Eq. 49 and its zeros, ε = {epsilon} | y_N | σ")
        phi = theory.fnim_progress_rate(y, sigma, 0.3, n=100, epsilon=epsilon)
        ax.figure.colorbar(
            ax.pcolormesh(y, sigma, phi, cmap="PuOr", vmin=-0.05, vmax=0.05), label="φ"
        )
        ax.contour(y, sigma, phi, [0], colors="k")
    ax.axhline(theory.fnim_critical_sigma(0.3, n=100, epsilon=0.2), linestyle=":", label="Eq. 54")

    (ax,) = report.figure("fig10", "Fisher's approximation | ϑ | g")
    theta = np.linspace(0.17, 0.98, 90)
    for repeats, label in ((None, "Eq. 71"), (1, "Eq. 72, κ = 1")):
        ys = theory.fnim_steady_state(0, theta, n=1, epsilon=1, b=0, repeats=repeats) ** 2
        ax.plot(theta, ys, label=label)


def steady_states(report: Report) -> None:
    epsilons = np.array(report.scale([0.5, 1.5, 3, 5], np.arange(0.25, 6.1, 0.25)))
    fine = np.linspace(0, 6, 200)
    sizes = {"lam": report.scale(1000, 10_000), "generations": report.scale(400, 2000)}
    measure = functools.cache(functools.partial(fnim_steady_state, **sizes))

    def draw(ax: Axes, theta: float, repeats: int | None = None, predicted: bool = True) -> None:
        runs = [measure(theta, float(epsilon), repeats=repeats) for epsilon in epsilons]
        y, u, sigma = (np.array([run[key].mean() for run in runs]) for key in ("y", "u", "sigma"))
        ax.plot(epsilons, y, "D", label=f"ϑ = {theta}")
        if predicted:
            steady = functools.partial(
                theory.fnim_steady_state, truncation=theta, n=40, repeats=repeats
            )
            ys = steady(sigma, epsilon=epsilons, u=u)
            ax.plot(epsilons, ys, "--", label="Eq. 70" if repeats else "Eq. 59")
            ax.plot(fine, steady(0, epsilon=fine), label="the same with σ = u = 0")

    (all_ratios,) = report.figure("fig3", f"N = 40 | {STEADY}")
    for theta in (0.3, 0.4, 0.5, 0.6, 0.7):
        draw(all_ratios, theta, predicted=False)
    axes = report.figure("fig7", f"κ = 1 | {STEADY}") + report.figure("fig11", f"κ = 4 | {STEADY}")
    axes += report.figure("fig12", f"κ = 1 | {STEADY}", f"κ = 4 | {STEADY}")
    for ax, case in zip(axes, ((0.4, None), (0.4, 4), (0.7, None), (0.7, 4)), strict=True):
        draw(ax, *case)
    for ax in (all_ratios, *axes):
        ax.plot(fine, np.sqrt(np.maximum(fine - 1, 0)), "k:", label="robust optimum")
    for figure, theta, repeats in ((7, 0.4, None), (3, 0.6, None), (11, 0.4, 4), (12, 0.7, 4)):
        run = measure(theta, 3.0, repeats=repeats)
        wanted = theory.fnim_steady_state(
            run["sigma"].mean(), theta, n=40, epsilon=3.0, u=run["u"].mean(), repeats=repeats
        )
        text = f"Fig. {figure}: ∣y_N∣ at ε = 3, ϑ = {theta}, κ = {repeats or 1}"
        report.claim(text, wanted, bootstrap(run["y"]), near(wanted, 0.1))


def reproduce(report: Report) -> None:
    dynamics(report)
    progress_rates(report)
    steady_states(report)
