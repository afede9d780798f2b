"""The search that `NoisyCMA`, `DiagonalES` and `LowRankES` share.

The three strategies differ only in the form of their covariance matrix C = A·Aᵀ, whose mean
variance is 1. A generation samples *mirrored pairs* m ± σ·A·z, where m is the mean, σ is the step
size and z is a standard normal vector. The first pair of a round lies at the mean, and measures
the noise.

The update rules are jaxes's own, unless their docstrings name a source. docs/noisy-cma.md explains
each of them, under the numbers that `update.adapt` gives them. Each round is one generation. Begin
reading at `Mirrored._update` in `strategy.py`, which shows the stages in their order.
"""
