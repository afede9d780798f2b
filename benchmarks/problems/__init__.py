"""What the benchmarks optimise. Every method gets a problem from here."""
