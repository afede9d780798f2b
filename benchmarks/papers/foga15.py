"""Astete-Morales, Cauwet and Teytaud (2015): a lower bound for simple evolution strategies."""

import functools

import numpy as np
from matplotlib.axes import Axes

import jaxes
from benchmarks.papers import as_published
from benchmarks.papers.report import Estimate, Report, bootstrap
from jaxes import problems, theory

EXPONENT = "evaluations (log) | log(SR/d)/log n"


def run(
    es: jaxes.Strategy, d: int, runs: int, budget: float, noise: float = 1.0, sigma0: float = 1.0
) -> jaxes.Result:
    problem = problems.sphere(d, shift=0.5, noise=problems.AdditiveNoise(noise))
    return as_published(problem, np.zeros(d), es, num_runs=runs, max_evals=budget, sigma0=sigma0)


def slope(runs: jaxes.Result, start: float) -> Estimate:
    return jaxes.plot.fit_slope(runs, span=(start, np.inf), statistic="mean")[:3]


def draw(ax: Axes, runs: jaxes.Result, d: int) -> Estimate:
    """Plots the paper's own measure, and gives its last value."""
    n, regret = runs.history["num_evals"][0, 9:], runs.history["regret"][:, 9:]
    ax.plot(n, theory.regret_exponent(n, theory.simple_regret(regret), d), label=f"d = {d}")
    return bootstrap(regret[:, -1], lambda last: theory.regret_exponent(n[-1], last.mean(), d))


def best_offspring(runs: jaxes.Result, noise: float) -> np.ndarray:
    """Each run's regret if it recommends x₁, the best-looking offspring, as Algorithm 3 does."""
    search, rng = runs.state.search, np.random.default_rng(0)
    count, d = search.mean.shape
    z = rng.normal(size=(count, int(runs.history["population_size"][0, -1]), d))
    steps = search.sigma[:, None, None] * z @ search.covariance.factor.swapaxes(1, 2)
    regrets = np.sum((runs.x[:, None] + steps - 0.5) ** 2, axis=2)
    errors = noise / np.sqrt(search.repeats.wanted[:, None]) * rng.normal(size=regrets.shape)
    return regrets[np.arange(count), np.argmin(regrets + errors, axis=1)]


def long_polynomial(d: int, runs: int, budget: float) -> tuple[np.ndarray, np.ndarray]:
    """The evaluations and regrets of Algorithm 5 with n² repeats. Each mean is one normal draw."""
    rng, repeats = np.random.default_rng(d), np.arange(1.0, (1.5 * budget) ** (1 / 3)) ** 2
    x, sigma, (y, k), regrets = np.full((runs, d), -0.5), np.ones(runs), np.zeros((2, runs)), []
    for r in repeats:
        both = np.stack([x, x + sigma[:, None] * rng.normal(size=x.shape)])
        parent, rival = np.sum(both**2, axis=2) + rng.normal(size=(2, runs)) / r**0.5
        y, k = (k * y + r * parent) / (k + r), k + r
        won = rival < y
        x, sigma, k = np.where(won[:, None], both[1], x), np.where(won, 2, 0.84) * sigma, ~won * k
        regrets.append(np.sum(x**2, axis=1))
    return 2 * np.cumsum(repeats), np.transpose(regrets)


def uncertainty_handling(report: Report, ax: Axes, d: int) -> None:
    budget, paper, accepted = report.scale(1e6, 1e7), "−0.1 to −0.3", (-0.3, -0.1)
    noisy = functools.partial(run, d=d, runs=21, budget=budget, noise=0.3, sigma0=0.6)
    runs, text = noisy(jaxes.UHCMA()), f"Fig. 2, d = {d}: UH-CMA-ES, log(SR/d)/log n"
    report.claim(text, paper, draw(ax, runs, d), accepted, reproduced=False)
    report.claim(f"Theorem 1, d = {d}: UH-CMA-ES's slope", "≥ −0.5", slope(runs, 1e3), (-0.57, 0.3))
    others = {
        "recommending x₁": best_offspring(runs, 0.3),
        "with cmaes.m's constants": noisy(jaxes.UHCMA.pycma()).history["regret"][:, -1],
        "without resampling": noisy(jaxes.UHCMA(repeat_growth=1.0)).history["regret"][:, -1],
    }
    for name, regrets in others.items():
        exponent = bootstrap(regrets, lambda last: theory.regret_exponent(budget, last.mean(), d))
        report.claim(f"{text}, {name}", paper, exponent, accepted, reproduced="without" in name)


def polynomial_limit(report: Report, d: int) -> None:
    n, regrets = long_polynomial(d, 400, 1e12)
    for first, last in ((4, 6), (6, 8), (10, 12)):
        inside = (10**first <= n) & (n <= 10**last)

        def fit(rows: np.ndarray, evals: np.ndarray = n[inside]) -> float:
            return np.polyfit(np.log(evals), np.log(rows.mean(axis=0)), 1)[0]

        text = f"Fig. 3, d = {d}: slope with n² repeats in NumPy, 1e{first} to 1e{last} evaluations"
        found = bootstrap(regrets[:, inside], fit)
        report.claim(text, -0.5, found, (-0.57, -0.43), reproduced=False)
    # Iteration n has the noise 1/n, which the regret follows, and ends after n³·2/3 evaluations.
    report.claim(f"d = {d}: the last of these against its limit", "−1/3", found, (-0.35, -0.32))


def reproduce(report: Report) -> None:
    (shamir,) = report.figure("fig1", f"Shamir | {EXPONENT}")
    (uh,) = report.figure("fig2", f"UH-CMA-ES | {EXPONENT}")
    panels = f"(1+1)-ES, n² repeats | {EXPONENT}", f"(1+1)-ES, 1.01ⁿ repeats | {EXPONENT}"
    polynomial, exponential = report.figure("fig3", *panels)
    resample = functools.partial(run, runs=report.scale(48, 400))
    for d in report.scale((2, 4), (2, 4, 8, 16)):
        runs = run(jaxes.Shamir(radius=d**0.5), d, report.scale(100, 400), report.scale(1e5, 1e6))
        draw(shamir, runs, d)
        report.claim(f"Fig. 1, d = {d}: Shamir's slope", -1, slope(runs, 1e3), (-1.15, -0.85))
        kept = {"Shamir": runs}

        uncertainty_handling(report, uh, d)
        polynomial_limit(report, d)

        runs = resample(jaxes.ResamplingOnePlusOne("polynomial"), d, budget=report.scale(1e6, 1e7))
        draw(polynomial, runs, d)
        text = f"Fig. 3, d = {d}: slope with n² repeats"
        report.claim(text, -0.5, slope(runs, 1e4), (-0.57, -0.43), reproduced=False)
        kept["resampling (1+1)-ES"] = runs = resample(jaxes.ResamplingOnePlusOne(), d, budget=1e7)
        draw(exponential, runs, d)
        text = f"Fig. 3, d = {d}: slope with 1.01ⁿ repeats"
        report.claim(text, -0.5, slope(runs, 1e4), (-0.57, -0.43))
        text = f"Eq. 10, d = {d}: growth of σ²/distance² there"
        report.claim(text, 0, theory.simple_es_condition(runs.history).growth, (-0.5, 0.5))

    kept["UH-CMA-ES"] = run(jaxes.UHCMA(), d, 21, 1e6)
    kept["pcCMSA-ES"] = run(jaxes.PcCMSA(), d, 21, 1e6)
    (ax,) = report.figure("slopes", f"sphere + N(0, 1), d = {d}")
    jaxes.plot.compare(kept, ax=ax)
    n = np.array([1e3, 1e7])
    ax.plot(n, (n / 1e2) ** -0.5, "k:", label="slope −1/2")
    ax.plot(n, 30 / n, "k--", label="slope −1")
    text = f"d = {d}: pcCMSA-ES is no simple ES"
    report.claim(text, 1, theory.simple_es_condition(kept["pcCMSA-ES"].history).growth, (0.5, 1.5))
