"""modcma, a CMA-ES in C++."""

import numpy as np

from benchmarks.problems.ellipsoid import numpy_ellipsoid
from benchmarks.speed.timing import Runner, sequential_generations


def timed(n: int, size: int) -> Runner:
    """Its C++ core calls the objective point by point."""
    from modcma import c_maes

    def run() -> int:
        settings = c_maes.parameters.Settings(
            dim=n, x0=np.ones(n), sigma0=1.0, lambda0=size, budget=10**9
        )
        es, fn = c_maes.ModularCMAES(settings), numpy_ellipsoid(n)
        for _ in range(sequential_generations(size)):
            es.step(fn)
        return es.p.stats.evaluations

    return run
