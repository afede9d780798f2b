"""fcmaes, a CMA-ES in C++."""

import numpy as np

from benchmarks.problems.ellipsoid import numpy_ellipsoid
from benchmarks.speed.timing import Runner, sequential_generations


def timed(n: int, size: int) -> Runner:
    from fcmaes.cmaescpp import ACMA_C

    def run() -> int:
        es = ACMA_C(n, x0=np.ones(n), input_sigma=1.0, popsize=size, max_evaluations=10**9)
        fn = numpy_ellipsoid(n)
        for _ in range(sequential_generations(size)):
            es.tell(fn(es.ask()))
        return sequential_generations(size) * size

    return run
