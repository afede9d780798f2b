"""A generation in the user's own `lax.scan` of ask and tell, beside one in `sweep`."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxes
from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.speed.timing import Runner, side_by_side
from benchmarks.tables import publish

# The strategy, the runs, N and the generations.
SETTINGS = (
    (jaxes.NoisyCMA(), 1, 10, 20_000),
    (jaxes.CMA(32), 1, 20, 5000),
    (jaxes.DiagonalES(64), 1, 1000, 2000),
    (jaxes.NoisyCMA(), 256, 10, 500),
)


def _runners(es: jaxes.Strategy, runs: int, n: int, generations: int) -> dict[str, Runner]:
    problem = noisy_ellipsoid(n)
    size = len(es.ask(es.init(0, jnp.ones(n))).mask)

    def generation(state: jaxes.State, _: None) -> tuple[jaxes.State, Array]:
        batch = es.ask(state)
        state, info = es.tell(state, batch, jax.vmap(problem)(batch.x, batch.keys))
        return state, info.value

    def one_run(key: Array) -> Array:
        return jax.lax.scan(generation, es.init(key, jnp.ones(n)), length=generations)[0].num_evals

    def swept() -> int:
        options = {"num_runs": runs, "max_evals": size * generations, "progress": False}
        return int(jaxes.sweep(problem, jnp.ones(n), es, **options).num_evals.sum())

    keys = jax.random.split(jax.random.key(0), runs)
    scanned = jax.jit(jax.vmap(one_run) if runs > 1 else lambda keys: one_run(keys[0]))
    return {"sweep": swept, "scan": lambda: int(scanned(keys).sum())}


def own_loop() -> None:
    rows = []
    for es, *sizes in SETTINGS:
        sweep, scan = side_by_side(_runners(es, *sizes)).values()
        cost = sweep.rate / scan.rate
        rows.append(
            [type(es).__name__, *sizes, f"{cost:.2f}", f"{cost * scan.cores / sweep.cores:.2f}"]
        )
    costs = "time in scan, over that in sweep", "the same in processor time"
    publish("own_loop", ["strategy", "runs", "N", "generations", *costs], rows)
