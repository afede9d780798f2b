"""Runs cmsa.cu, the hand-written CUDA kernel that shows how fast a card can run CMSA."""

from pathlib import Path

import numpy as np

from benchmarks.speed.timing import Runner

SOURCE = Path(__file__).with_name("cmsa.cu")
_THREADS = 64  # in a block; a thread needs so many registers that large blocks would fit badly


def definitions(n: int, size: int) -> tuple[str, ...]:
    """The compiler's options that fix the dimension and the population, with CMSA's default μ."""
    return f"-DN={n}", f"-DLAMBDA={size}", f"-DMU={size // 4}"


def timed(runs: int, n: int, size: int, generations: int) -> Runner:
    import cupy

    options = *definitions(n, size), "--use_fast_math"
    kernel = cupy.RawKernel(SOURCE.read_text(encoding="utf-8"), "all_runs", options)
    blocks = -(-runs // _THREADS)

    def run() -> int:
        means = cupy.empty((runs, n), cupy.float32)
        kernel((blocks,), (_THREADS,), (np.int32(runs), np.int32(generations), means))
        if not np.median(np.abs(means.get())) < 0.5:  # The runs start at 1, and the minimum is 0.
            raise RuntimeError("The CUDA kernel's runs did not approach the minimum.")
        return runs * size * generations

    return run
