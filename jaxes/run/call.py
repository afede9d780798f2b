"""A call's runs, ready to be made: from a plan to runs, and from those to a result."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.core import algorithm
from jaxes.core.outputs import as_arrays, flattened
from jaxes.core.record import Record
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.lowrank.obstacles import obstacle_to_factors, rank_of
from jaxes.run import feasibility
from jaxes.run.checkpoints import first_part, load
from jaxes.run.compiled.kernels import shapes_of
from jaxes.run.compiled.placing import ObjectiveMesh
from jaxes.run.compiled.stepping import measure
from jaxes.run.compiled.tracing import trace
from jaxes.run.host import stepper
from jaxes.run.inputs.arguments import Arguments
from jaxes.run.inputs.constraints import (
    as_aux_constraints,
    read_constraints,
    read_hard,
    values_at,
    with_aux_constraints,
)
from jaxes.run.inputs.objective import Function
from jaxes.run.inputs.starts import Origin
from jaxes.run.inputs.variants import Variants
from jaxes.run.job import Budget, Job, read_metrics
from jaxes.run.resuming import adopt, require_record, taken_up, with_run_axis
from jaxes.run.runs import Runs, begin_all, expecting
from jaxes.space.foreign import labelled
from jaxes.space.layout import Layout
from jaxes.space.space import is_record, recorded_rows
from jaxes.storage import history
from jaxes.storage.result import Result, map_runs, tidy
from jaxes.storage.strategy_json import strategy_from_json, strategy_to_json, traced_options
from jaxes.strategies.base import Strategy
from jaxes.strategies.default import default_strategy
from jaxes.utils.checks import check_count, check_flag
from jaxes.utils.pytree import num_bytes
from jaxes.wrappers.stack import begin
from jaxes.wrappers.warm_start import with_warm_aux

_FIRST_ROWS = 64  # of a record that no budget bounds
_ANSWER = "x", "best_x", "best_value", "sigma"


@dataclasses.dataclass(frozen=True)
class Plan:
    origin: Origin
    job: Job
    variants: Variants
    strategy: Strategy  # as it was given
    strategy_json: str
    resume: Result | None  # with a run axis
    aux: tuple[Layout | None, int | None] | None  # what `with_aux` takes
    recorded: int  # the rows to set aside for each run's evaluations, or 0
    max_memory: int
    obstacle: str | None = None  # to evaluating a low-rank strategy's points as factors

    @staticmethod
    def read(request: Arguments) -> "Plan":
        fn, args, resume, origin = request.fn, request.args, request.resume, Origin.read(request)
        check_flag("record", request.record)
        check_count("max_memory", request.max_memory, 1, 2**62)
        if getattr(fn, "maximize", None) is True and origin.maximize is False:
            raise ValueError("This problem is one of maximisation: pass maximize=True.")
        resume = load(resume) if isinstance(resume, str | os.PathLike) else resume
        resume = None if resume is None else with_run_axis(resume)
        layout = origin.start.layout
        earlier = resume or first_part(request.checkpoint)
        resumed = jax.tree.map(lambda leaf: leaf[0], resume.state) if resume else None
        n = resumed.space.dimension if resumed else origin.start.dimension
        strategy = _chosen(
            request.strategy, n, earlier.strategy_json if earlier else None, request.grid
        )
        if earlier and earlier.state:
            origin = _restarting_like(earlier.state, origin)
        variants = Variants(strategy, n, len(origin.keys), request.grid, request.per_run_args)
        if not earlier:
            origin.start.require_steps(np.min((request.grid or {}).get("sigma0", 1)))
        if resume and len(resume.status) != variants.num_runs:
            raise ValueError(
                f"The result to resume has {len(resume.status)} runs, but "
                f"this call has {variants.num_runs}."
            )
        goal = Budget.read(request.max_evals, request.target, layout.dtype)
        own = variants.of(range(1))[0].args
        objective: Any = Function.of(fn, args, len(own), request.batched, request.has_aux)
        measures: dict[str, Any] = {
            name: Function.beside(metric, args, len(own))
            for name, metric in read_metrics(fn, request.metrics).items()
        }
        on_aux: Any = as_aux_constraints(request.aux_constraints, objective, len(own))
        aux: tuple[Layout | None, int | None] = None, on_aux and 0
        key, rank = origin.key, rank_of(strategy)
        obstacle = obstacle_to_factors(request, origin, resumed, rank) if rank else None
        if origin.place.compiled:
            if earlier and earlier.state:  # which keeps its own kind of key
                key = jax.eval_shape(history.metric_key, with_run_axis(earlier)[0].state)
            objective = trace(objective, layout, key, own, rank=None if obstacle else rank)
            measures = {name: trace(f, layout, key, own, name) for name, f in measures.items()}
            on_aux, count = with_aux_constraints(objective, on_aux, key, own)
            aux = objective.aux, count
        limits, count = None, 0
        if request.constraints is not None:
            limits, count = read_constraints(request.constraints, origin, args, own, key, resumed)
        hard = read_hard(request.keep_feasible, count)
        start = dataclasses.replace(origin.start, num_constraints=count, hard=hard)
        if request.has_aux and on_aux is None and is_record(request.warm_start):
            _, values, given = recorded_rows(request.warm_start)
            known, rows = flattened(as_arrays(given), layout.dtype, values.shape)
            if known.shapes and known.shapes == (aux[0] or known).shapes:
                start, aux = dataclasses.replace(start, warm_aux=rows), (aux[0] or known, None)
        origin = dataclasses.replace(origin, start=start)
        job = Job(algorithm.cast(strategy, layout.dtype), objective, measures, goal, limits, on_aux)
        records = request.record or bool(earlier and earlier.evaluations)
        rows = (int(goal.max_evals) if request.budgeted else _FIRST_ROWS) * records
        own = resume, aux if request.has_aux else None, int(rows), int(request.max_memory)
        plan = Plan(origin, job, variants, strategy, strategy_to_json(strategy), *own, obstacle)
        plan.require_room(aux[0])
        return plan

    def require_room(self, aux: Layout | None) -> None:
        layout = self.origin.start.layout
        row = Record.blank((), layout.size, aux.size if aux else 0, layout.dtype)
        needed = self.variants.num_runs * self.recorded * num_bytes(row)
        if needed > self.max_memory:
            raise ValueError(
                f"The record needs {needed:,} bytes, but max_memory is {self.max_memory:,}. Raise "
                "that, or record fewer evaluations or runs."
            )

    @property
    def budget(self) -> int:
        return int(self.job.budget.max_evals)

    @property
    def state_bytes(self) -> int:
        """Of one run."""
        origin = self.origin
        starts = origin.starts(origin.key[None], origin.start.x[None])
        with origin.place.entered():
            inputs = self.job.strategy, origin.key, origin.start
            first = None if starts is None else starts[0]
            return num_bytes(jax.eval_shape(begin, *inputs, starts=first))

    def begin(self, wave: range, checkpointed: Result | None = None) -> Runs:
        """Some of the runs: from their checkpoint, from the result to resume, or from x0."""
        origin, strategy, variants = self.origin, self.job.strategy, self.variants.of(wave)
        labels, (keys, x) = {} if origin.single else self.variants.labels(wave), origin.of(wave)
        own = keys, x, origin.starts(keys, x), variants
        with origin.place.entered():
            states = begin_all(strategy, origin.start, origin.maximize, origin.share_keys, *own)
            states = expecting(states, *self.aux) if self.aux else states
        earlier = self.resume and self.resume[wave.start : wave.stop]
        earlier = with_run_axis(checkpointed) if checkpointed else earlier
        if earlier:
            same_call = bool(checkpointed)
            with origin.place.entered():
                earlier = taken_up(
                    earlier, strategy, self.strategy_json, origin.place.compiled, same_call
                )
            states = adopt(earlier, states, labels, self.budget, same_call=same_call)
            require_record(earlier, self.recorded > 0, same_call)
            with origin.place.entered():
                states = expecting(states, *self.aux) if self.aux else states
        if self.job.constraints is not None:
            states = self._checked(jax.tree.map(np.asarray, states), variants.args, bool(earlier))
        if origin.start.warm and origin.start.warm_aux is not None and not earlier:
            with origin.place.entered():
                warm = origin.start.warm[1], origin.start.warm_aux
                states = jax.vmap(with_warm_aux, (0, None, None))(states, *warm)
        states = jax.tree.map(np.array, states)
        entry = self._history_entry(jax.tree.map(lambda leaf: leaf[0], states), variants[0].args)
        with origin.place.entered():
            runs = Runs.of(strategy, states, variants, labels, entry, self.budget)
        runs.set_aside(self.recorded)
        if earlier:
            runs.continue_from(earlier, self.job.metrics)
        return runs

    def snapshot(
        self, runs: Runs, unfinished: Status | None = None, max_evals: int | None = None
    ) -> Result:
        with self.origin.place.entered():
            return runs.result(
                self.strategy_json, max_evals or self.budget, unfinished or Status.RUNNING
            )

    def present(self, result: Result) -> Result:
        """The result as the caller sees it. A compiled run's answer consists of JAX arrays."""
        result = result[0] if self.origin.single else tidy(result)
        if self.origin.place.compiled:
            answer = {name: getattr(result, name) for name in _ANSWER}
            with self.origin.place.entered():
                result = dataclasses.replace(result, **map_runs(jax.device_put, answer))
        labels = self.origin.start.layout.labels
        x, best_x = labelled(result.x, labels), labelled(result.best_x, labels)
        return dataclasses.replace(result, x=x, best_x=best_x)

    def _checked(self, states: State, own: tuple, resumed: bool) -> State:
        """Against the constraints."""

        def at(points: np.ndarray) -> np.ndarray:
            return values_at(self.job.constraints, self.origin, points, own)

        with self.origin.place.entered():
            if resumed:
                feasibility.require_same_constraints(states, at)
            elif self.origin.start.warm:
                states = feasibility.with_warm_points(states, self.origin.start.warm, at)
            if states.limits.guard:
                feasibility.require_safe_start(states, at)
        return states

    def _history_entry(self, state: State, own: tuple) -> dict[str, Any]:
        job, place = self.job, self.origin.place
        if place.compiled:
            job = dataclasses.replace(job, objective=None, constraints=None, aux_constraints=None)
            with ObjectiveMesh.of(job).entered():
                return shapes_of(measure, job, own, state)
        entry = stepper.measure(job, own, state, place)
        # A Python metric may give an int at the start, and floats later.
        return entry | {
            k: entry[k].astype(float) for k in job.metrics if entry[k].dtype.kind in "iu"
        }


def _restarting_like(earlier: State, origin: Origin) -> Origin:
    if origin.restarts and earlier.restarts is None:
        raise ValueError(
            "The run to go on was made without restarts, and cannot take them up. Leave restarts "
            "out, or start a new run from its x."
        )
    return dataclasses.replace(origin, restarts=earlier.restarts is not None)


def _chosen(strategy: Any, n: int, strategy_json: str | None, grid: Any) -> Strategy:
    """A run that goes on keeps its strategy, whatever the default is now."""
    if not isinstance(strategy, Strategy | None):
        raise TypeError(f"strategy must be an instance, such as jaxes.CMSA(), not {strategy!r}.")
    if strategy is None and strategy_json and (lost := traced_options(strategy_json)):
        raise ValueError(
            f"The run to resume was made under jit or vmap with a traced {', '.join(lost)}, whose "
            "value it does not hold. Pass the strategy with that value."
        )
    if strategy is None:
        options = grid if isinstance(grid, Mapping) else ()
        return strategy_from_json(strategy_json) if strategy_json else default_strategy(n, options)
    return strategy
