"""Reproductions of the five papers: `python -m benchmarks.papers`."""

import functools

import jaxes

# The papers judge an algorithm's own recommendation, after it has had the whole budget.
as_published = functools.partial(jaxes.sweep, final_check=False)
