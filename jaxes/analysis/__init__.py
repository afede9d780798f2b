"""Statistics on results: the value of an answer, the best of many, and convergence rates."""
