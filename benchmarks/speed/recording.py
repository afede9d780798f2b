"""What `record=True` costs the default strategy on the noisy ellipsoid."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxes
from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.speed.timing import side_by_side
from benchmarks.tables import publish

SETTINGS = ((512, 10, 10_000), (64, 30, 30_000), (1, 10, 1_000_000))


def _sweep(runs: int, n: int, budget: int, record: bool) -> int:
    options = {"num_runs": runs, "max_evals": budget, "record": record, "progress": False}
    return int(np.sum(jaxes.sweep(noisy_ellipsoid(n), jnp.ones(n), **options).num_evals))


def recording() -> None:
    rows = []
    for setting in SETTINGS:
        runners = {str(on): functools.partial(_sweep, *setting, on) for on in (False, True)}
        times = side_by_side(runners, repeats=5)
        rows.append([*setting, f"{times['False'].rate / times['True'].rate:.2f}"])
    publish("recording", ["runs", "N", "evaluations", "times as long with a record"], rows)
