"""Speed, solution quality and reproductions. Run each with `python -m benchmarks.<name>`."""
