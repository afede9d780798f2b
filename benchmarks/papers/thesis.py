"""Kayhani (2018): Design of a Surrogate Assisted (1+1)-ES."""

from benchmarks.papers import thesis_analysis, thesis_runs
from benchmarks.papers.report import Report


def reproduce(report: Report) -> None:
    thesis_analysis.simulated_model(report)
    thesis_analysis.real_model(report)
    thesis_runs.plain(report)
    thesis_runs.reference_constants(report)
    thesis_runs.assisted(report)
