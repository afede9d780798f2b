"""`constraints=`: what a strategy is told in place of f, and a feasible answer."""
