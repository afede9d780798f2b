"""The base class of all strategies, which offers the user `init`, `ask` and `tell`.

These methods check their arguments, and then call compiled functions that do the work.
"""

import functools
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import user_loop
from jaxes.core.algorithm import Algorithm, S, validate
from jaxes.core.flax_serialization import register_with_flax
from jaxes.core.random import as_key
from jaxes.core.state import Batch, Info, State
from jaxes.core.stored import restored
from jaxes.space.space import Start
from jaxes.utils.checks import check_flag, check_positive, check_size
from jaxes.utils.pytree import PyTree, Scalar, is_traced
from jaxes.utils.settings import unguarded
from jaxes.utils.values import unmasked
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.wrapper import Constraints
from jaxes.wrappers.stack import begin, wrapped

# The most rows in a batch whose size is traced, unless the user gives a capacity.
DEFAULT_CAPACITY = 1024


class Strategy(Algorithm[S]):
    """The base class of all evolution strategies, for users who write their own loop.

    `init` starts a run, `ask` returns the points to evaluate, and `tell` takes their values. All
    three are pure functions that work under jit, vmap and scan. The search goes on for as long as
    you tell it values, whatever its status reports.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxes
        >>> es = jaxes.CMSA(population_size=12, num_parents=4)
        >>> state = es.init(0, jnp.ones(3), sigma0=1.0)
        >>> for _ in range(80):
        ...     batch = es.ask(state)
        ...     state, info = es.tell(state, batch, jnp.sum(batch.x**2, axis=1))
        >>> bool(jnp.all(abs(state.x) < 1e-3)), int(state.num_evals)
        (True, 960)

    To write a strategy of your own, see `BasicStrategy`.
    """

    def _for_parallel(self, count: int, n: int) -> Self:
        """Return the strategy with rounds that keep `count` evaluations going in `n` dimensions.

        A size that the user has given stays as it is.
        """
        strategy: Any = self
        if getattr(self, "population_size", 0) is not None or count <= (self._fixed_size(n) or 0):
            return self
        return replace(strategy, population_size=count + count % 2)  # Some sample in pairs.

    @unguarded()
    def init(
        self,
        key: int | Array,
        x0: PyTree,
        sigma0: PyTree = 1.0,
        bounds: tuple[PyTree, PyTree] | None = None,
        *,
        maximize: bool = False,
        warm_start: tuple[PyTree, Any] | dict | None = None,
        share_keys: bool = False,
        restarts: bool = False,
        integrality: PyTree = False,
        log_scale: PyTree = False,
        categorical: PyTree = False,
    ) -> State:
        """Start a run at `x0`, and return its state.

        Args:
            key: An integer seed or a JAX key.
            x0: The starting point, which may be any pytree of numbers.
            sigma0: The initial step size, as a scalar or as a pytree like `x0`.
            bounds: A pair `(lower, upper)`. Each side is a scalar or a pytree like `x0`.
            maximize: Whether higher values are better.
            warm_start: A pair `(points, values)` of earlier evaluations, stacked on a leading axis.
                Only a surrogate strategy takes them, and it starts from the best of them.
            share_keys: Whether the rows of a batch that the strategy compares get the same key.
            restarts: Whether the run starts again instead of ending. Its rounds then vary in size,
                up to about 1,024 rows.
            integrality: Which coordinates are whole numbers, as in `minimize`.
            log_scale: Which coordinates are searched on a logarithmic scale, as in `minimize`.
            categorical: Which coordinates are whole numbers without an order, as in `minimize`.
        """
        start = Start.read(x0, sigma0, bounds, warm_start, integrality, log_scale, categorical)
        start.require_steps()
        validate(self, start.dimension)
        check_flag("share_keys", share_keys)
        check_flag("restarts", restarts)
        register_with_flax()
        starts = start.x[None] if restarts else None
        return _begin(self, as_key(key), start, maximize, bool(share_keys), starts)

    @unguarded()
    def ask(self, state: State, capacity: int | None = None) -> Batch:
        """Return the points to evaluate next. Asking again gives the same batch.

        Args:
            state: The state of the run.
            capacity: The number of rows in the batch. It changes the cost, and never the algorithm.
                Defaults to the size of the round, or to at most 1,024 if that size is traced and
                can grow.
        """
        check_size("capacity", capacity)
        state = _steppable(self, state)
        sizes = wrapped(self, state).sizes(state)
        size = sizes.fixed
        if size is None and not is_traced((self, state)):
            size = _round_size(self, state)
            size = None if is_traced(size) else int(size)
        if capacity is None:
            capacity = size or min(DEFAULT_CAPACITY, sizes.most)
        elif size is not None and capacity < size:
            raise ValueError(
                f"This round has {size} points, which do not fit in capacity={capacity}. "
                f"Ask with a capacity of at least {size}, or leave it out."
            )
        return _ask(self, state, capacity)

    @unguarded()
    def tell(self, state: State, batch: Batch, values: Any) -> tuple[State, Info]:
        """Update the run with the values of a batch.

        Args:
            state: The state from which the batch was asked.
            batch: The batch that `ask` returned.
            values: One value for each row of the batch. NaN and infinities count as failures.

        Returns:
            The next state, and the diagnostics of the round.
        """
        values = unmasked(values)
        values = values if isinstance(values, jax.Array | np.ndarray) else jnp.asarray(values)
        if values.shape != batch.mask.shape:
            raise ValueError(
                f"tell needs one value for each row of the batch, shape {batch.mask.shape}, "
                f"but got shape {values.shape}."
            )
        keys = (batch.stream.key, state.stream.key)
        if not is_traced(keys) and not np.array_equal(*keys):
            raise ValueError(
                "This batch is stale: it was told already, or was asked of another state. "
                "Call ask on the current state, and tell each batch once."
            )
        return _tell(self, _steppable(self, state), batch, values)

    @unguarded()
    def recenter(self, state: State, x: PyTree, sigma: Scalar = None) -> State:
        """Return a running state that is centred on `x`.

        The state keeps its learned covariance and its counts, and forgets all values that it has
        stored, its best point among them. Use this when the objective has changed, or when
        something other than the search has moved the parameters.

        Of a `BasicStrategy`'s state only `sigma` is kept, since jaxes cannot tell its covariance
        from its values.

        Args:
            state: The state of the run.
            x: The new centre, a pytree like x0. It is clipped to the bounds.
            sigma: The new step size, as `State.sigma` gives it. By default the step size stays,
                but that of a search which has ended becomes at least a tenth of sigma0.

        Examples:
            >>> import jaxes
            >>> es = jaxes.CMA()
            >>> state = es.recenter(es.init(0, [1.0, 2.0]), [3.0, 4.0], sigma=0.5)
            >>> state.x.tolist(), float(state.sigma)
            ([3.0, 4.0], 0.5)
        """
        if np.ndim(sigma):
            raise ValueError("sigma must be one number. The coordinates keep their proportions.")
        check_positive("sigma", sigma)
        flat = state.space.layout.flatten(x)
        if not is_traced(flat) and not np.all(np.isfinite(flat)):
            raise ValueError(f"x must be finite, but is {x}.")
        return _recenter(self, restored(state, self), flat, sigma)


def _steppable(strategy: Strategy, state: State) -> State:
    """Prepare a state for `ask` or `tell`.

    A state with constraints, aux or a carry is refused, because `tell` receives nothing but values.
    A state that was loaded from a file gets the class of its search back.
    """
    if Constraints.is_in(state) or Carry.is_in(state) or state.best.aux:
        raise TypeError(
            "This state has constraints, aux or a carry. Go on with minimize, sweep or Optimizer."
        )
    return restored(state, strategy)


_begin = jax.jit(begin, static_argnums=4)  # The static argument is `share_keys`.


@functools.partial(jax.jit, static_argnums=2)
def _ask(strategy: Strategy, state: State, capacity: int) -> Batch:
    return user_loop.ask(wrapped(strategy, state), state, capacity)


@jax.jit
def _tell(strategy: Strategy, state: State, batch: Batch, values: Array) -> tuple[State, Info]:
    return user_loop.tell(wrapped(strategy, state), state, batch, values)


@jax.jit
def _recenter(strategy: Strategy, state: State, x: Array, sigma: Array | None) -> State:
    return user_loop.recentred(wrapped(strategy, state), state, x, sigma)


@jax.jit
def _round_size(strategy: Strategy, state: State) -> Array:
    return wrapped(strategy, state).round_size(state)
