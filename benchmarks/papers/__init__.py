"""Reproductions of the five papers: `python -m benchmarks.papers`."""
