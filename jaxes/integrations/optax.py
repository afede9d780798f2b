"""Runs a strategy as an optax optimizer, for losses that have no useful gradient."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxes.core.endings import NARROW
from jaxes.core.moving import moved_to
from jaxes.core.outputs import Outputs
from jaxes.core.search import replaced, steps
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.step import step
from jaxes.run.compiled import buckets
from jaxes.run.inputs.objective import check_one_each, check_one_number
from jaxes.space.layout import Layout, spans
from jaxes.strategies.averaged import Averaged
from jaxes.strategies.base import Strategy
from jaxes.strategies.default import default_strategy
from jaxes.strategies.pc_cmsa import PcCMSA
from jaxes.strategies.pc_sigma_sa import PcSigmaSA
from jaxes.utils.batching import any_run
from jaxes.utils.pytree import PyTree, select
from jaxes.utils.settings import as_traced, unguarded
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.poll import Poll
from jaxes.wrappers.stack import wrapped

__all__ = ["as_optax"]

_CAPACITY = 2**16  # A strategy whose population can grow may ask for this many rows in a round.
_BLOCK = 32  # Such a round is evaluated this many rows at a time.
# optax's own transformations take these extra arguments, so a `**kwargs` of the loss gets none.
_OPTAX_ARGUMENTS = {"value", "grad", "grad_fn"}


class EvolutionState(NamedTuple):
    """The optimizer state of `as_optax`.

    Attributes:
        run: The strategy's state, over the parameters flattened into one vector.
        sigma0: The largest entry of `sigma0` as it was last seen. Comparing with it lets a schedule
            rescale the step size.
    """

    run: State
    sigma0: Array


def as_optax(
    strategy: Strategy | None = None,
    *,
    sigma0: PyTree = 1.0,
    key: int | Array = 0,
    share_keys: bool = False,
    batched: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Make an optax optimizer whose `update` runs one generation of a strategy.

    `update(grads, state, params, value_fn=loss, **extra)` ignores `grads`, which may be None, and
    returns the new mean minus `params`. The loss is called as `loss(candidate, **named)`, where
    `named` holds the entries of `extra` that the loss has parameters for. If the loss has a
    parameter `key` and `extra` has no such entry, each evaluation gets a fresh key.

    Every generation starts from `params`. A strategy that remembers its parent's value measures it
    again, since the minibatch may have changed.

    - The optimizer works in `optax.chain`, in `nnx.Optimizer` and under `optax.inject_hyperparams`.
      Flax's `TrainState.apply_gradients` passes no loss on, so call `state.tx.update` yourself.
    - A loss with variable keywords gets all of `extra` but optax's `value`, `grad` and `grad_fn`.
    - The search never ends. After it has converged, its steps stay just long enough to see the loss
      move.
    - The mean is kept in float32, so small steps add up in parameters of bfloat16 too. Choose a
      `sigma0` that their rounding does not swallow.
    - The parameters follow the mean, so a strategy that averages its recommendation loses that
      here.
    - A surrogate's archive is kept, so surrogates suit only a loss that does not change.
    - A round holds at most 65,536 evaluations, and a population that grows is capped to fit. The
      repeats of `UHCMA` and `ResamplingOnePlusOne` grow without a cap.

    Args:
        strategy: The strategy. The default is that of `jaxes.minimize`.
        sigma0: The initial step size. If it changes, as under a schedule, the current step size
            changes by the same factor. While it is 0, the updates are 0.
        key: A seed or a JAX key.
        share_keys: Whether points that are compared get the same key, as in `jaxes.minimize`.
        batched: Whether the loss takes many candidates at a time, as in `jaxes.minimize`.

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
            # optax.tree_map_params calls `init` with an empty placeholder, to find the parts of the
            # state that are shaped like the parameters. This state has no such part.
            return EvolutionState(0, 0)  # type: ignore[arg-type]
        layout = Layout.of(params)
        sigma = layout.step_sizes(sigma0)
        # A schedule may start at 0, which a search cannot. Any other start will do, because
        # `update` rescales the step size by the ratio of the new sigma0 to this one.
        sigma = sigma + (sigma == 0).all()
        run = strategy_for(layout).init(key, layout.flatten(params), sigma, share_keys=share_keys)
        # A value on one minibatch does not hold for the next, so no values are remembered.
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
        layout = Layout.of(params)
        parameter_names = _keyword_names(value_fn)
        keywords = _arguments_for(value_fn, extra)

        def loss(point: Array, key: Array) -> Array:
            fresh_key = {"key": key} if "key" in parameter_names else {}
            candidate = layout.unflatten(point)
            with as_traced():
                value = value_fn(candidate, **(fresh_key | keywords))
            if isinstance(value, tuple | list):
                raise TypeError(
                    f"value_fn must return the loss alone, but returned a {type(value).__name__}. "
                    "Wrap it, as in value_fn=lambda params: loss(params, batch)[0]."
                )
            if batched:
                check_one_each(value, len(point))
                return jnp.reshape(value, -1)
            check_one_number(value)
            return jnp.reshape(value, ())

        es = strategy_for(layout)
        run = state.run
        flat = jnp.asarray(layout.flatten(params))
        sigma = jnp.max(layout.step_sizes(sigma0))
        paused = sigma == 0
        sigma = jnp.where(paused, state.sigma0, sigma)
        remainder = _lost_in_rounding(layout, run)
        before = moved_to(run, flat + remainder, sigma / state.sigma0)
        # A run that has ended on one minibatch goes on with the next, so its status is cleared.
        before = replace(before, status=jnp.zeros_like(run.status))
        with _advice_on_masks(params):
            run = _generation(es, before, loss if batched else jax.vmap(loss), active=~paused)
        run = _able_to_recover(run)
        change = (run.search.mean - before.search.mean) * run.space.scale
        change += remainder - _lost_in_rounding(layout, run)
        return layout.unflatten(change, constants=False), EvolutionState(run, sigma)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _lost_in_rounding(layout: Layout, run: State) -> Array:
    """Return what the search's mean loses in the parameters' dtypes, such as bfloat16.

    The next generation starts from the parameters plus this, so that small steps add up.
    """
    x = run.search.mean * run.space.scale
    pairs = zip(spans(layout.shapes), map(jnp.finfo, layout.dtypes), strict=True)
    # XLA may drop a cast to a narrower dtype and back, but never this operation.
    return x - jnp.concatenate([lax.reduce_precision(x[s], f.nexp, f.nmant) for s, f in pairs])


def _able_to_recover(run: State) -> State:
    """Double steps that have collapsed, until values differ again and can show a moving loss."""
    is_narrow = jnp.all(steps(run.search) < NARROW * run.space.sigma0)
    factor = jnp.where(~run.running & is_narrow, 2, jnp.ones_like(run.sign))
    return replace(run, search=replaced(run.search, sigma=factor * run.search.sigma))


@contextlib.contextmanager
def _advice_on_masks(params: PyTree) -> Iterator[None]:
    """If the loss fails on parameters that optax has masked, raise an error with advice."""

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
    """Cap a population that could outgrow `capacity` rows, which would halt the training."""
    if isinstance(strategy, Averaged):
        return replace(strategy, strategy=_capped(strategy.strategy, capacity // strategy.repeats))
    if isinstance(strategy, PcCMSA | PcSigmaSA) and strategy.max_population_size is None:
        return replace(strategy, max_population_size=capacity - 1)  # One row is for the mean.
    return strategy


def _keyword_names(fn: Callable) -> set[str]:
    """Return the names of `fn`'s parameters, after the first, that can be passed by keyword."""
    parameters = list(inspect.signature(fn).parameters.values())[1:]
    return {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def _arguments_for(fn: Callable, extra: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of `extra` that the loss `fn` takes.

    In an `optax.chain`, the other entries may be meant for another transformation. So they cause a
    warning only if a parameter of `fn` is also left unset, which suggests a misspelt name.
    """
    named = _keyword_names(fn)
    others = extra.keys() - named - _OPTAX_ARGUMENTS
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
    """Take rounds until one of them ends a generation. Take none if `active` is false."""
    n = len(before.recommendation)
    bucket = buckets.Bucket(above=0, capacity=_CAPACITY, block=_BLOCK)
    if (sizes := wrapped(strategy, before).sizes(before)).fixed:
        (bucket,) = buckets.choose_buckets(sizes, n, buckets.tuning_under_jit())

    def needs_round(run: State) -> Array:
        return (
            active
            & (run.status == Status.RUNNING.value)
            & (run.num_generations == before.num_generations)
        )

    def take_round(run: State) -> State:
        fits = wrapped(strategy, run).round_size(run) <= bucket.capacity
        refused = replace(run, status=jnp.int32(Status.CAPACITY_EXCEEDED.value))
        run = select(needs_round(run) & ~fits, refused, run)
        return step(
            wrapped(strategy, run),
            run,
            lambda x, keys: Outputs(evaluate(x, keys)),
            capacity=bucket.capacity,
            block=bucket.block,
            active=needs_round(run),
        )[0]

    # The objective may change with each update and the run never ends, so there is no answer to
    # check. The wrapper is put back afterwards, because the state must keep its structure.
    first = Poll.removed_from(before)
    last = jax.lax.while_loop(lambda run: any_run(needs_round(run)), take_round, first)
    return replace(last, wrappers=before.wrappers | last.wrappers)
