"""A strategy as an optax optimizer, for losses that have no useful gradient."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxes.core.moving import moved_to
from jaxes.core.outputs import Outputs
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.step import step
from jaxes.run.compiled import buckets
from jaxes.run.inputs.objective import check_one_each, check_one_number
from jaxes.space.layout import Layout
from jaxes.strategies.averaged import Averaged
from jaxes.strategies.base import Strategy
from jaxes.strategies.default import default_strategy
from jaxes.strategies.pc_cmsa import PcCMSA
from jaxes.strategies.pc_sigma_sa import PcSigmaSA
from jaxes.utils.batching import any_run
from jaxes.utils.pytree import PyTree, select
from jaxes.utils.settings import as_traced, unguarded
from jaxes.wrappers.final_check import FinalCheck
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.stack import wrapped

__all__ = ["as_optax"]

# The widest round of a strategy whose population can grow.
_CAPACITY, _BLOCK = 2**16, 32
_OPTAXS_OWN = {"value", "grad", "grad_fn"}  # extra arguments that its other transformations take


class EvolutionState(NamedTuple):
    run: State  # over the flattened parameters
    sigma0: Array  # as last seen, so that a schedule can rescale the step size


def as_optax(
    strategy: Strategy | None = None,
    *,
    sigma0: PyTree = 1.0,
    key: int | Array = 0,
    share_keys: bool = False,
    batched: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """One generation of `strategy` for each `update`.

    `update(grads, state, params, value_fn=loss, **extra)` ignores `grads`, which may be None, and
    returns the new mean minus `params`. It calls `loss(candidate, **named)` with those of `extra`
    that `loss` names; a parameter `key` that `extra` lacks gets a fresh key for each evaluation.
    The default strategy, `share_keys` and `batched` are those of `jaxes.minimize`.

    The search starts from `params` each time, and a remembered parent value is measured again,
    since the minibatch has changed. If `sigma0` changes, as under a schedule, the step size
    changes by the same factor. While it is 0, the updates are 0.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxes
        >>> optimizer = as_optax(jaxes.CMSA(), sigma0=0.5)
        >>> @jax.jit
        ... def step(params, state):
        ...     updates, state = optimizer.update(
        ...         None, state, params, value_fn=lambda w: abs(w - 2).sum()
        ...     )
        ...     return optax.apply_updates(params, updates), state
        >>> params = jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> for _ in range(60):
        ...     params, state = step(params, state)
        >>> bool(jnp.allclose(params, 2, atol=1e-3))
        True
    """

    def strategy_for(layout: Layout) -> Strategy:
        return _capped(default_strategy(layout.size) if strategy is None else strategy, _CAPACITY)

    @unguarded()
    def init(params: PyTree) -> EvolutionState:
        if not jax.tree.leaves(params):
            # optax.tree_map_params asks so which parts of the state are shaped like the parameters.
            return EvolutionState(0, 0)  # type: ignore[arg-type]
        layout = Layout.of(params)
        sigma = layout.flatten(sigma0, "sigma0")
        sigma = (
            sigma + (sigma == 0).all()
        )  # a schedule may start at 0, and is followed by its ratios
        run = strategy_for(layout).init(key, layout.flatten(params), sigma, share_keys=share_keys)
        # No value on one minibatch holds for the next.
        return EvolutionState(Memory.removed_from(run), jnp.max(sigma))

    @unguarded()
    def update(
        updates: PyTree,
        state: EvolutionState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        **extra: Any,
    ) -> tuple[PyTree, EvolutionState]:
        if params is None or value_fn is None:
            raise ValueError(
                "as_optax needs both: update(grads, state, params, value_fn=loss). Flax's "
                "TrainState.apply_gradients passes no loss on, so call state.tx.update yourself."
            )
        layout, named = Layout.of(params), _named_by(value_fn)
        given = _taken_by(value_fn, extra)

        def loss(point: Array, key: Array) -> Array:
            fresh = {"key": key} if "key" in named else {}
            candidate = layout.unflatten(point)
            with as_traced():
                value = value_fn(candidate, **(fresh | given))
            if batched:
                check_one_each(value, len(point))
                return jnp.reshape(value, -1)
            check_one_number(value)
            return jnp.reshape(value, ())

        es, run, flat = strategy_for(layout), state.run, jnp.asarray(layout.flatten(params))
        sigma = jnp.max(layout.flatten(sigma0, "sigma0"))
        paused = sigma == 0
        sigma = jnp.where(paused, state.sigma0, sigma)
        before = moved_to(run, flat, sigma / state.sigma0)
        # No verdict on one minibatch holds for the next.
        before = replace(before, status=jnp.zeros_like(run.status))
        with _advice_on_masks(params):
            run = _generation(es, before, loss if batched else jax.vmap(loss), ~paused)
        change = (run.search.mean - before.search.mean) * run.space.scale
        return layout.unflatten(change, constants=False), EvolutionState(run, sigma)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@contextlib.contextmanager
def _advice_on_masks(params: PyTree) -> Iterator[None]:
    def is_hidden(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    try:
        yield
    except (TypeError, AttributeError, ValueError) as error:
        if not any(map(is_hidden, jax.tree.leaves(params, is_leaf=is_hidden))):
            raise
        raise TypeError(
            "optax.masked and optax.partition hide the other parameters from as_optax, so "
            "value_fn gets a MaskedNode for each. Let it fill them in: jax.tree.map(lambda whole, "
            "part: whole if isinstance(part, optax.MaskedNode) else part, params, candidate)."
        ) from error


def _capped(strategy: Any, capacity: int) -> Any:
    """Hold a population that has no cap to what a round can take, so that training goes on."""
    if isinstance(strategy, Averaged):
        return replace(strategy, strategy=_capped(strategy.strategy, capacity // strategy.repeats))
    if isinstance(strategy, PcCMSA | PcSigmaSA) and strategy.max_population_size is None:
        return replace(strategy, max_population_size=capacity - 1)
    return strategy


def _named_by(fn: Callable) -> set[str]:
    parameters = list(inspect.signature(fn).parameters.values())[1:]
    return {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def _taken_by(fn: Callable, extra: dict[str, Any]) -> dict[str, Any]:
    """In a chain the others may be for another transformation, so only a likely slip warns."""
    named = _named_by(fn)
    others = extra.keys() - named - _OPTAXS_OWN
    if any(p.kind is p.VAR_KEYWORD for p in inspect.signature(fn).parameters.values()):
        named |= others
    elif others and (unset := named - extra.keys() - {"key", *getattr(fn, "keywords", ())}):
        warnings.warn(
            f"value_fn does not take {', '.join(sorted(others))}, and was not given "
            f"{', '.join(sorted(unset))}. If they are the same, use one name.",
            stacklevel=4,
        )
    return {name: value for name, value in extra.items() if name in named}


def _generation(strategy: Strategy, before: State, evaluate: Callable, active: Array) -> State:
    """Take rounds until one ends a generation."""
    n = len(before.recommendation)
    bucket = buckets.Bucket(0, _CAPACITY, _BLOCK)
    if (sizes := wrapped(strategy, before).sizes(before)).fixed:
        (bucket,) = buckets.choose_buckets(sizes, n, buckets.tuning_under_jit())

    def due(run: State) -> Array:
        return (
            active
            & (run.status == Status.RUNNING.value)
            & (run.num_generations == before.num_generations)
        )

    def take_round(run: State) -> State:
        fits = wrapped(strategy, run).round_size(run) <= bucket.capacity
        refused = replace(run, status=jnp.int32(Status.CAPACITY_EXCEEDED.value))
        run = select(due(run) & ~fits, refused, run)
        return step(
            wrapped(strategy, run),
            run,
            lambda x, keys: Outputs(evaluate(x, keys)),
            capacity=bucket.capacity,
            block=bucket.block,
            active=due(run),
        )[0]

    # The objective may change with each update and the run never ends, so nothing is polled.
    first = FinalCheck.removed_from(before)
    last = jax.lax.while_loop(lambda run: any_run(due(run)), take_round, first)
    return replace(last, wrappers=before.wrappers | last.wrappers)
