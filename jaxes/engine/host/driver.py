"""The loop for objectives that JAX cannot trace. All runs move in step, to share the workers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.engine.host.stepper import Stepper
from jaxes.engine.host.workers import Evaluate
from jaxes.engine.job import Job
from jaxes.engine.place import Place
from jaxes.engine.runs import Runs
from jaxes.engine.watch import Watch
from jaxes.results.result import Result


def run_on_host(
    job: Job,
    place: Place,
    evaluate: Evaluate,
    num_workers: int,
    runs: Runs,
    watch: Watch,
    snapshot: Callable[[], Result],
) -> None:
    """Step until all runs end or `watch` halts them. However it ends, `runs` holds all values."""
    steppers = [Stepper(job, place, runs, i) for i in range(len(runs.sizes))]
    keyed, budget = job.objective.position is not None, int(job.goal.max_evals)
    wanted: list[tuple[Stepper, Any]] = []

    def calls(stepper: Stepper) -> list:
        """The open row, or rows, of each call of the objective."""
        rows = stepper.open_rows
        if not job.objective.batched or not len(rows):
            return rows.tolist()
        parts = max(num_workers, -(-len(rows) // stepper.round.turn.block))
        return np.array_split(rows, min(parts, len(rows)))

    def deliver(i: int, value: Any) -> bool:
        stepper, row = wanted[i]
        stepper.round.values[row] = value
        watch.save_if_due(synced_snapshot)
        return watch.halted()

    def progress() -> int:
        return sum(budget if stepper.done else stepper.round.num_evals for stepper in steppers)

    def sync() -> None:
        for stepper in steppers:
            stepper.sync()

    def synced_snapshot() -> Result:
        sync()
        return snapshot()

    try:
        while not watch.halted() and (active := [s for s in steppers if not s.done]):
            wanted = [(s, row) for s in active for row in calls(s)]
            tasks = ((s.x(row), s.key(row) if keyed else None, s.own_args) for s, row in wanted)
            with watch.ctrl_c.raising(True):
                evaluate(tasks, deliver)
            for stepper in active:
                if watch.stop is None or not np.isnan(stepper.round.values).any():
                    stepper.advance()
            watch(progress, synced_snapshot)
    finally:
        sync()
