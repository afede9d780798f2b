"""What `NoisyCMA`, `DiagonalES` and `LowRankES` share. They differ in the covariance alone.

A generation samples mirrored pairs m ± σ·A·z, where C = A·Aᵀ has a mean variance of 1. The first
pair of a round lies at the mean, and measures the noise. docs/noisy-cma.md explains each rule.
"""
