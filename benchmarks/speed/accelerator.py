"""What one generation asks of a GPU, counted in programs that are compiled for an A100."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from benchmarks.peers import evosax
from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.speed import a100
from benchmarks.tables import publish
from jaxes.run.beginning import begin_runs
from jaxes.run.compiled import buckets, loop
from jaxes.run.compiled.arrangement import arrange
from jaxes.run.compiled.placing import ObjectiveMesh
from jaxes.run.explain import call_of
from jaxes.storage import history

RUNS = 1, 4096
# evosax's algorithm, its λ, N, and the strategies that stand beside it
GROUPS = (
    ("CMA_ES", 20, 20, ("NoisyCMA", "CMA", "CMSA", "PcCMSA")),
    ("Open_ES", 34, 1000, ("DiagonalES",)),
)
_GENERATIONS = 100


def our_text(name: str, n: int, runs: int) -> tuple[str, int]:
    """The program of the first chunk of a sweep, and the generations in one trip of its loop."""
    options = {"num_runs": runs, "max_evals": 10**6}
    es = getattr(jaxes, name)()
    call = call_of(jaxes.sweep, noisy_ellipsoid(n).__call__, np.ones(n), es, **options)
    begun = begin_runs(call, range(runs))
    like, tuning = (
        jax.tree.map(lambda leaf: leaf[0], begun.states),
        buckets.tuning_for("gpu", 80 << 30),
    )
    level = arrange(
        call.job, like, begun.variants, runs, [a100.device()], ObjectiveMesh(), tuning
    ).levels[0]
    assert level.chunk == runs
    logs = jax.tree.map(lambda a: np.zeros((runs, len(history.GRID)), a.dtype), begun.log)
    args = call.job, begun.states, logs, begun.variants, np.ones(runs, bool), np.int32(1)
    return a100.compiled_text(
        lambda *a: loop.advance_chunk(*a, level.bucket), *args
    ), level.bucket.burst


def peers_text(method: str, size: int, n: int, runs: int) -> tuple[str, int]:
    es = evosax.algorithm(method, size, jnp.zeros(n))
    program = evosax.program(
        es, evosax.point_by_point(noisy_ellipsoid(n)), np.ones(n, np.float32), _GENERATIONS
    )
    return a100.compiled_text(program, jax.random.split(jax.random.key(0), runs)), _GENERATIONS


def _per_generation(text: str, generations: int) -> a100.Count:
    return a100.count_of_loops(text) * (1 / generations)


def main() -> None:
    rows = []
    for method, size, n, names in GROUPS:
        peer = [_per_generation(*peers_text(method, size, n, runs)) for runs in RUNS]
        counts = {
            name: [_per_generation(*our_text(name, n, runs)) for runs in RUNS] for name in names
        }
        for name, own in {f"evosax {method}": peer, **counts}.items():
            cells = [
                (f"{a.operations:.1f}", f"{a.operations / b.operations:.2f}", f"{a.waits:.3g}")
                for a, b in zip(own, peer, strict=True)
            ]
            rows.append([name, n, *sum(cells, ())])
    kinds = "operations", "over evosax's", "waits"
    header = [
        "in a generation (of so many runs)",
        "N",
        *(f"{kind} ({runs:,})" for runs in RUNS for kind in kinds),
    ]
    publish("accelerator", header, rows)


if __name__ == "__main__":
    main()
