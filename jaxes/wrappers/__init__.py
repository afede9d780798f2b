"""What wraps any strategy: integers, constraints, restarts, and a run of an earlier release."""
