"""pcCMSA-ES on the noisy sphere, at the full 10⁸ evaluations."""

import jaxes
from benchmarks.papers.ellipsoids import pc_runs, steady
from benchmarks.papers.report import Report


def reproduce(report: Report) -> None:
    runs = pc_runs("sphere", 1e8, runs=4)
    left, right = report.figure("sphere", "pcCMSA-ES, sphere + N(0, 1), N = 30", "one of the runs")
    jaxes.plot.convergence(runs, ax=left, slope=(1e5, 1e8))
    jaxes.plot.dynamics(runs, ax=right).set_ylabel("regret, σ, λ")
    wanted = steady("sphere", runs.history).regret[0]
    right.plot(runs.history["num_evals"][0], wanted, "k:", label="steady-state theory")
    text = "slope over 10⁵ to 10⁸ evaluations"
    report.claim(text, -1, jaxes.plot.fit_slope(runs, span=(1e5, 1e8))[:3], (-1.1, -0.9))
