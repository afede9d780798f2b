"""One score for the quality of answers, and a verdict on a change: see benchmarks/README.md."""
