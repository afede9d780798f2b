"""The optimisers that jaxes is compared with, one library a file. Each imports it when called.

A function named `noisy…` maps (objective, x0, sigma0, budget, seed) to its recommendation. The
objective accepts a point or rows of points. None stops on stagnation, which noise would trigger
early, and each may finish the generation in which the budget ends.

The scoreboard's functions give their answers at each of several `stops`, in evaluations.

A function named `timed…` builds a runner, which returns its number of evaluations. A peer that
works on one run at a time is timed on one: its rate does not depend on how many wait. Each gets
the objective in the fastest form that it takes, vectorised over the population.
"""
