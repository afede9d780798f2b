"""Hellwig and Beyer (2020): the steady state of the (pc)CMSA-ES on the noisy ellipsoid."""

import jax
import numpy as np

import jaxes
from benchmarks.papers import as_published, ellipsoids
from benchmarks.papers.ellipsoids import FULL_RATE, IN_TIME, PRINTED, SPECTRA, N, late, steady
from benchmarks.papers.experiments import sigma_sa
from benchmarks.papers.report import Report, bootstrap, near
from jaxes import problems, theory

NAMES, NOISE = ("a_i = i", PRINTED, IN_TIME), problems.AdditiveNoise(1.0)


def fixed_population(report: Report) -> None:
    a, problem = SPECTRA["a_i = i"], problems.ellipsoid(N, noise=NOISE)

    @jax.jit
    def run(seed: jax.Array, stall: int) -> tuple:
        def generation(state: jaxes.State, g: jax.Array) -> tuple:
            # A factor of C that is never renewed is the paper's stalled update.
            es = jaxes.CMSA(200, 60, refactor_every=jax.numpy.where(g < stall, 1, 2**30))
            batch = es.ask(state)
            state, _ = es.tell(state, batch, jax.vmap(problem)(batch.x, batch.keys))
            return state, (state.x, jax.numpy.sqrt(batch.x.var(axis=0).mean()))

        first = jaxes.CMSA(200, 60).init(seed, np.full(N, 0.6), 0.3)
        last, (x, sigma) = jax.lax.scan(generation, first, np.arange(20_000))
        return x, sigma, last.search.covariance.factor

    wanted = theory.steady_state(a, 1.0, 60, 200)
    for stall in (50, 500):
        seeds = np.arange(report.scale(8, 50))
        x, sigma, roots = map(np.asarray, jax.vmap(run, (0, None))(seeds, stall))
        regret, distance = x**2 @ a, np.sqrt(x**2 @ a**2)
        text = f"Fig. 1, C stalled at generation {stall}"
        for first, last in ((1000, 1500), (15_000, 20_000)):
            label = f"{text}: F in generations {first} to {last}, Eq. 54"
            found = bootstrap(regret[:, first:last].mean(axis=1))
            accept = near(wanted.regret, 0.2)
            report.claim(label, wanted.regret, found, accept, reproduced=stall == 50 or last > 1500)
        halving = bootstrap(ellipsoids.needed_window(a, np.float64(roots)), np.median)
        text += ": generations that halve the slowest part of F"
        paper = theory.window_for_full_rate(a)
        report.claim(text, paper, halving, (0, 500), reproduced=stall == 50)
    curves = {
        "F": (regret, wanted.regret),
        "σ": (sigma, wanted.sigma_simplified),
        "σ*": (sigma * a.sum() / distance, wanted.normalised_sigma),
        "ϑ": (1 / (2 * sigma * distance), wanted.noise_to_signal),
    }
    left = "(60/60, 200)-CMSA-ES | generation | F, σ (log)"
    axes = report.figure("fig1", left, "dashed: theory | generation | σ*, ϑ (log)")
    for i, (name, (values, level)) in enumerate(curves.items()):
        (line,) = axes[i // 2].plot(np.exp(np.log(values[:, :1500]).mean(axis=0)), label=name)
        axes[i // 2].axhline(level, linestyle="--", color=line.get_color())


def steady_sigma(report: Report) -> None:
    sizes = report.scale((10, 30, 60), (5, 10, 20, 30, 40, 60, 80, 100))
    spectra = {
        "a_i = i": lambda n: np.arange(1.0, n + 1),
        "discus": lambda n: np.r_[n, np.ones(n - 1)],
    }
    axes = report.figure("fig3", *(f"{name} | N | steady σ (log)" for name in spectra))
    for (name, spectrum), ax in zip(spectra.items(), axes, strict=True):
        wanted = [theory.steady_state(spectrum(n), 1.0, 333, 1000) for n in range(5, sizes[-1] + 1)]
        ax.plot(range(5, sizes[-1] + 1), [w.sigma for w in wanted], "--", label="Eq. 32")
        ax.plot(range(5, sizes[-1] + 1), [w.sigma_simplified for w in wanted], label="Eq. 43")
        for n in sizes:
            problem = problems.ellipsoid(n, spectrum(n), noise=NOISE)
            budget = report.scale(1e6, 1e7)
            options = {"num_runs": 4, "sigma0": 0.1, "max_evals": budget}
            history = as_published(
                problem, np.full(n, 0.03), sigma_sa(333, 1000), **options
            ).history
            sigma = late(history, history["sigma"])
            ax.errorbar(n, sigma.mean(), sigma.std(), fmt="ko", markersize=4)
            if n == 30:
                text = f"Fig. 3, {name}: σ at N = 30, Eq. 32"
                report.claim(text, wanted[25].sigma, bootstrap(sigma), near(wanted[25].sigma, 0.05))


def population_control(report: Report) -> None:
    def figure(number: int, x: str, y: str) -> list:
        return report.figure(f"fig{number}", *(f"{name} | {x} | {y} (log)" for name in NAMES))

    evals, periods = "evaluations (log)", "isolation periods"
    labels = {2: (evals, ""), 4: (evals, "F"), 5: (evals, "σ*"), 6: (evals, "ϑ")}
    labels[7] = "generations", "F"
    labels |= {8: (periods, "F"), 9: (periods, "evaluations"), 10: (periods, "F, 1/evaluations")}
    figures = {number: figure(number, *pair) for number, pair in labels.items()}
    for i, name in enumerate(NAMES):
        runs = ellipsoids.strong_noise(name, report.full)
        a, window = SPECTRA[name], ellipsoids.STRATEGIES[name].window + 1
        h, wanted = runs.history, steady(name, runs.history)
        ax = {k: v[i] for k, v in figures.items()}
        n, g, f, mu = (
            h[key][0] for key in ("num_evals", "num_generations", "regret", "num_parents")
        )
        jaxes.plot.dynamics(runs, ax=ax[2]).set_ylabel("F, σ, λ")
        for number, equation, values, level in (
            (4, 54, h["regret"], wanted.regret),
            (5, 57, h["sigma"] * a.sum() / h["distance"], wanted.normalised_sigma),
            (6, 58, 1 / (2 * h["sigma"] * h["distance"]), wanted.noise_to_signal),
        ):
            ax[number].plot(n, values[0], label="experiment")
            ax[number].step(n, level[0], where="post", label=f"Eq. {equation}")
            ratio = bootstrap(late(h, values / level), np.median)
            text = f"Fig. {number}, {name}: measured over Eq. {equation}"
            report.claim(text, 1, ratio, (0.67, 1.5), reproduced=name != PRINTED)

        # The long-term theory starts after the last reduction of the population.
        start = np.flatnonzero((mu == mu.min()) | (np.diff(mu, prepend=0) < 0))[-1]
        t, since = g / window, (g[start:] - g[start]) / window
        bound = [f[start]]
        for k in range(start, len(g) - 1):
            bound.append(
                theory.isolation_bound(a, bound[-1], int(g[k + 1] - g[k]), 1.0, mu[k], 3 * mu[k])
            )
        ax[7].plot(g, f, label="experiment")
        ax[7].step(g, wanted.regret[0], where="post", label="Eq. 54")
        ax[7].plot(g[start:], bound, "k--", label="Eq. 68")
        ax[8].plot(t, f, label="experiment")
        bound = theory.long_term_bound(a, f[start], since, window, 1.0, mu[start], 3 * mu[start])
        ax[8].plot(t[start:], bound, label="Eq. 83")
        ax[9].plot(t, n, label="experiment")
        spent = n[start] + theory.evaluations_after(since, window, 3 * mu[start])
        ax[9].plot(t[start:], spent, label="Eq. 90")
        ax[10].plot(t, f, label="F")
        ax[10].plot(t, f[-1] * n[-1] / n, "k--", label="∝ 1/evaluations")
        ax[10].set_ylim(f.min() / 3, f.max() * 3)
        rate = theory.convergence_rate(a, window)
        text = f"Fig. 10, {name}: convergence rate"
        found = jaxes.plot.fit_slope(runs)[:3]
        report.claim(text, rate, found, FULL_RATE, reproduced=name != PRINTED)


def reproduce(report: Report) -> None:
    fixed_population(report)
    steady_sigma(report)
    population_control(report)
