"""Figures of runs, sweeps and experiments.

Each drawing function takes Matplotlib Axes as `ax`, or else makes a new figure. It returns the
Axes, so that you can change or save the figure.
"""

from jaxes.analysis.slope import Slope, fit_slope
from jaxes.plot.experiments import convergence_grid, ecdf, ert
from jaxes.plot.runs import compare, convergence, dynamics, evaluations

__all__ = [
    "Slope",
    "compare",
    "convergence",
    "convergence_grid",
    "dynamics",
    "ecdf",
    "ert",
    "evaluations",
    "fit_slope",
]
