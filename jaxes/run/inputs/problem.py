"""Reads and checks what a call is to solve: its functions, its starts and its strategy."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxes.core.outputs import as_arrays, flattened
from jaxes.core.state import State
from jaxes.lowrank.obstacles import obstacle_to_factors
from jaxes.lowrank.strategy import rank_of
from jaxes.run.compiled.tracing import Computation, trace, trace_flat
from jaxes.run.inputs.arguments import Arguments
from jaxes.run.inputs.carry import CarryUpdate, read_carry
from jaxes.run.inputs.constraints import (
    as_aux_constraints,
    read_constraints,
    read_keep_feasible,
    with_aux_constraints,
)
from jaxes.run.inputs.metrics import read_metrics
from jaxes.run.inputs.objective import Function
from jaxes.run.inputs.starts import Starts
from jaxes.run.inputs.variants import Variants
from jaxes.run.job import UserFunction
from jaxes.run.resuming import with_run_axis
from jaxes.space.layout import Layout
from jaxes.space.space import Start, is_record, recorded_rows
from jaxes.storage import history
from jaxes.storage.loading import first_part, load
from jaxes.storage.result import Result
from jaxes.storage.strategy_json import (
    option_in,
    strategy_from_json,
    strategy_to_json,
    traced_options,
)
from jaxes.strategies.averaged import Averaged
from jaxes.strategies.base import Strategy
from jaxes.strategies.default import default_strategy
from jaxes.strategies.surrogate_cma import SurrogateCMA
from jaxes.utils.checks import check_flag
from jaxes.utils.pytree import PyTree
from jaxes.wrappers.restarts.wrapper import Restarts


class AuxForm(NamedTuple):
    """What is known of the objective's side results before the run.

    Attributes:
        layout: Their structure. A Python objective shows it only with its first value.
        num_constraints: How many values `aux_constraints` gives: 0 until that is known, and None
            if the call has none.
    """

    layout: Layout | None
    num_constraints: int | None


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a call solves, and with which strategy. All of it has been checked.

    Attributes:
        starts: The keys, the starting points and the search space.
        strategy: The one that was given, or the default, or that of the run which goes on.
        strategy_json: The same as JSON, which a result stores.
        variants: What each run of a sweep has of its own.
        objective: The objective. It and the next three are traced if the call is compiled.
        metrics: The functions that the history records, by name.
        constraints: The user's `constraints`, or None.
        aux_constraints: The user's `aux_constraints`, or None.
        carry: The first carry of every run, or None.
        update_carry: The function that gives the next one, or None.
        aux: The form of the objective's side results, or None if it has none.
        given: The user's own `fn` and `args`, by which a checkpoint recognises the call.
        resume: The result to go on from, with a run axis, or None.
        records: Whether every evaluation is kept.
        low_rank_obstacle: Why a low-rank strategy's points must be built, or None.
    """

    starts: Starts
    strategy: Strategy
    strategy_json: str
    variants: Variants
    objective: UserFunction
    metrics: dict[str, UserFunction]
    constraints: UserFunction | None
    aux_constraints: UserFunction | None
    carry: PyTree
    update_carry: UserFunction | None
    aux: AuxForm | None
    given: tuple[Callable, tuple]
    resume: Result | None
    records: bool
    low_rank_obstacle: str | None

    @property
    def layout(self) -> Layout:
        """The structure of x."""
        return self.starts.start.layout

    @staticmethod
    def read(arguments: Arguments, starts: Starts) -> "Problem":
        """Check the remaining arguments, choose the strategy, and trace the user's functions."""
        check_flag("record", arguments.record)
        if getattr(arguments.fn, "maximize", None) is True and starts.maximize is False:
            raise ValueError("This problem is one of maximisation: pass maximize=True.")

        # A run that goes on, from `resume` or from a checkpoint, keeps its strategy and its space.
        resume = _read_resume(arguments.resume)
        earlier = resume or first_part(arguments.checkpoint)
        resumed_state = jax.tree.map(lambda leaf: leaf[0], resume.state) if resume else None
        n = resumed_state.space.dimension if resumed_state else starts.start.dimension
        strategy = _chosen_strategy(arguments, n, earlier)
        workers_per_run = -(-starts.hardware.workers.at_a_time // len(starts.keys))
        strategy = _with_batch_size(strategy, workers_per_run, n, earlier)
        if earlier and earlier.state:
            starts = _restarting_like(earlier.state, starts)
        variants = Variants(strategy, n, len(starts.keys), arguments.grid, arguments.per_run_args)
        if not earlier:
            starts.start.require_steps(np.min((arguments.grid or {}).get("sigma0", 1)))
        if resume and len(resume.status) != variants.num_runs:
            raise ValueError(
                f"The result to resume has {len(resume.status)} runs, but "
                f"this call has {variants.num_runs}."
            )

        # The user's functions are checked, and in a compiled call they are traced.
        args = arguments.args
        own_args = variants.of(range(1))[0].args
        with starts.hardware.entered():
            carry = read_carry(arguments.carry, arguments.update_carry)
        has_carry = carry is not None
        with_carry = (*own_args, carry) if has_carry else own_args
        update_carry: UserFunction = arguments.update_carry and CarryUpdate(
            arguments.update_carry, jax.tree.structure(carry)
        )
        objective: UserFunction = Function.of(
            arguments.fn, args, len(own_args), arguments.batched, arguments.has_aux, has_carry
        )
        metrics: dict[str, UserFunction] = {
            name: Function.beside(metric, args, len(own_args), has_carry)
            for name, metric in read_metrics(arguments.fn, arguments.metrics).items()
        }
        on_aux: UserFunction = as_aux_constraints(
            arguments.aux_constraints, objective, len(own_args)
        )
        aux = AuxForm(None, None if on_aux is None else 0)
        rank = rank_of(strategy)
        obstacle = _low_rank_obstacle(arguments, starts, resumed_state, rank) if rank else None
        key = starts.key
        if starts.hardware.compiled:
            if earlier and earlier.state:  # It keeps its own kind of key.
                key = jax.eval_shape(history.metric_key, with_run_axis(earlier)[0].state)

            def traced(function: Function, name: str | None, rank: int | None) -> Computation:
                return trace(function, starts.start.layout, key, with_carry, name, rank)

            objective = traced(objective, None, None if obstacle else rank)
            metrics = {name: traced(metric, name, None) for name, metric in metrics.items()}
            on_aux, num_on_aux = with_aux_constraints(objective, on_aux, key, with_carry)
            aux = AuxForm(objective.aux, num_on_aux)
            update_carry = update_carry and _traced_update(update_carry, carry, objective.aux)

        constraints = None
        count = 0
        if arguments.constraints is not None:
            constraints, count = read_constraints(
                arguments.constraints, starts, args, own_args, key, resumed_state
            )
        hard = read_keep_feasible(arguments.keep_feasible, count)
        start = dataclasses.replace(starts.start, num_constraints=count, hard=hard)
        if arguments.has_aux and on_aux is None and is_record(arguments.warm_start):
            start, aux = _with_warm_aux(start, aux, arguments.warm_start)

        return Problem(
            starts=dataclasses.replace(starts, start=start),
            strategy=strategy,
            strategy_json=strategy_to_json(strategy),
            variants=variants,
            objective=objective,
            metrics=metrics,
            constraints=constraints,
            aux_constraints=on_aux,
            carry=carry,
            update_carry=update_carry,
            aux=aux if arguments.has_aux else None,
            given=(arguments.fn, args),
            resume=resume,
            records=bool(arguments.record or (earlier and earlier.evaluations)),
            low_rank_obstacle=obstacle,
        )


def _traced_update(update: CarryUpdate, carry: PyTree, aux: Layout | None) -> Computation:
    mean_aux = aux and np.zeros(aux.size, aux.dtype)
    return trace_flat(
        lambda leaves, mean: update(leaves, mean, aux), jax.tree.leaves(carry), mean_aux
    )


def _read_resume(resume: Result | str | os.PathLike | None) -> Result | None:
    if resume is None:
        return None
    return with_run_axis(load(resume) if isinstance(resume, str | os.PathLike) else resume)


def _chosen_strategy(arguments: Arguments, n: int, earlier: Result | None) -> Strategy:
    """Return the given strategy, or else that of the run which goes on, or else the default."""
    strategy = arguments.strategy
    if not isinstance(strategy, Strategy | None):
        raise TypeError(f"strategy must be an instance, such as jaxes.CMSA(), not {strategy!r}.")
    if strategy is not None:
        return strategy
    if earlier is None:
        return default_strategy(n, arguments.grid if isinstance(arguments.grid, Mapping) else ())
    if lost := traced_options(earlier.strategy_json):
        raise ValueError(
            f"The run to resume was made under jit or vmap with a traced {', '.join(lost)}, whose "
            "value it does not hold. Pass the strategy with that value."
        )
    return strategy_from_json(earlier.strategy_json)


def _with_batch_size(strategy: Strategy, workers: int, n: int, earlier: Result | None) -> Strategy:
    """Settle a batch size that was left open: by the run that goes on, or else by the `workers`."""
    if isinstance(strategy, Averaged):
        inner = _with_batch_size(strategy.strategy, 1, n, earlier)
        return dataclasses.replace(strategy, strategy=inner)
    if not isinstance(strategy, SurrogateCMA):
        return strategy
    if earlier is not None:
        workers = option_in(earlier.strategy_json, "batch_size") or 1
    return strategy._for_parallel(workers, n)


def _restarting_like(earlier: State, starts: Starts) -> Starts:
    """Give the call restarts if the run that goes on has them. They cannot be added later."""
    if starts.restarts and not Restarts.is_in(earlier):
        raise ValueError(
            "The run to go on was made without restarts, and cannot take them up. Leave restarts "
            "out, or start a new run from its x."
        )
    return dataclasses.replace(starts, restarts=Restarts.is_in(earlier))


def _low_rank_obstacle(
    arguments: Arguments, starts: Starts, resumed: State | None, rank: int
) -> str | None:
    return obstacle_to_factors(
        starts.start,
        resumed.space if resumed else None,
        rank,
        sigma0=arguments.sigma0,
        compiled=starts.hardware.compiled,
        batched=arguments.batched,
        constrained=arguments.constraints is not None or arguments.aux_constraints is not None,
        restarts=starts.restarts,
    )


def _with_warm_aux(start: Start, aux: AuxForm, evaluations: dict) -> tuple[Start, AuxForm]:
    """Take over the side results of a warm start's record, if they have the objective's shapes."""
    _, values, recorded = recorded_rows(evaluations)
    layout, rows = flattened(as_arrays(recorded), start.layout.dtype, values.shape)
    expected = aux.layout or layout
    if not layout.shapes or layout.shapes != expected.shapes:
        return start, aux
    return dataclasses.replace(start, warm_aux=rows), AuxForm(expected, None)
