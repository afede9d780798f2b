"""The contract that every strategy keeps: init, ask and tell."""

import abc
import dataclasses
from typing import Any, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import rounds
from jaxes.core.checks import check_flag, check_size, check_static
from jaxes.core.pytree import PyTree, Scalar, is_static, is_traced
from jaxes.core.random import Stream, as_key
from jaxes.core.space.space import Start
from jaxes.core.state import Batch, Info, Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Trial

S = TypeVar("S")

# The width of a batch whose size is traced, unless the user gives a capacity.
DEFAULT_CAPACITY = 1024


class Strategy(abc.ABC, Generic[S]):
    """An evolution strategy: three pure functions that work under jit, vmap and scan.

    >>> import jax, jax.numpy as jnp, jaxes
    >>> es = jaxes.CMSA(population_size=12, num_parents=4)
    >>> state = es.init(0, jnp.ones(3), sigma0=1.0)
    >>> for _ in range(80):
    ...     batch = es.ask(state)
    ...     state, info = es.tell(state, batch, jnp.sum(batch.x**2, axis=1))
    >>> bool(jnp.all(abs(state.x) < 1e-3)), int(state.num_evals)
    (True, 960)

    A subclass supplies the underscored methods. They minimise over flat, unbounded vectors, and
    keep their variables in a pytree `S` that has the fields `mean` and `sigma`.
    """

    def init(
        self,
        key: int | Array,
        x0: PyTree,
        sigma0: PyTree = 1.0,
        bounds: tuple[PyTree, PyTree] | None = None,
        *,
        maximize: bool = False,
        warm_start: tuple[PyTree, Any] | None = None,
        share_keys: bool = False,
    ) -> State:
        """Start a run at `x0`, any pytree of numbers.

        `sigma0`, and each side of `bounds = (lower, upper)`, is a scalar or a pytree like `x0`.
        A surrogate strategy takes `warm_start = (points, values)`, evaluated already and stacked
        on a leading axis, and starts from the best of them. With `share_keys`, the rows of a batch
        that the strategy compares get the same key.
        """
        start = Start.read(x0, sigma0, bounds, warm_start)
        self._validate(start.layout.size)
        check_flag("share_keys", share_keys)
        return _begin(self, as_key(key), start, maximize, bool(share_keys))

    def ask(self, state: State, capacity: int | None = None) -> Batch:
        """The points to evaluate next. Asking again gives the same batch.

        `capacity` is the number of rows, which changes the cost and never the algorithm. It
        defaults to the size of the round, or to at most 1,024 where that is traced and can grow.
        """
        check_size("capacity", capacity)
        n = state.recommendation.shape[-1]
        size = self._fixed_size(n)
        if size is None and not is_traced((self, state)):
            size = _round_size(self, state)
            size = None if is_traced(size) else int(size)
        if capacity is None:
            capacity = size or min(DEFAULT_CAPACITY, self._max_size(n, 2**32))
        elif size is not None and capacity < size:
            raise ValueError(
                f"This round has {size} points, which do not fit in capacity={capacity}. "
                f"Ask with a capacity of at least {size}, or leave it out."
            )
        return _ask(self, state, capacity)

    def tell(self, state: State, batch: Batch, values: Any) -> tuple[State, Info]:
        """Take one value for each row of `batch`. NaN and infinities count as failed."""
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
        return _tell(self, state, batch, values)

    @abc.abstractmethod
    def _start(self, mean: Array, sigma: Array) -> S: ...

    @abc.abstractmethod
    def _sample(self, search: S, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """The given rows of the round's points, and what `_update` needs to know of each."""

    @abc.abstractmethod
    def _update(self, search: S, trial: Trial) -> tuple[S, Outcome]: ...

    @abc.abstractmethod
    def _check(self, n: int) -> None:
        """Raise if an option is invalid in dimension `n`."""

    def _sample_block(
        self, search: S, stream: Stream, first: Scalar, count: int
    ) -> tuple[Array, PyTree]:
        """`_sample` for `count` rows from `first` on, which is a multiple of `count`."""
        return self._sample(search, stream, first + jnp.arange(count, dtype=jnp.int32))

    def _key_groups(self, search: S, rows: Array) -> Array:
        """A number for each row. Under `share_keys`, rows with equal numbers get equal keys.

        Rows that are compared belong in one group. Rows that measure or average the noise do not.
        Each round has new keys, so a remembered value stays an independent sample.
        """
        return jnp.zeros_like(rows)

    def _fixed_size(self, n: int) -> int | None:
        """The evaluations in every round; None if they vary, and `_size` gives them."""
        return None

    def _size(self, search: Any) -> Scalar:
        """The evaluations in the next round."""
        return self._fixed_size(len(search.mean))

    def _max_size(self, n: int, budget: int) -> int:
        """A bound on the evaluations of any round within the budget."""
        return self._fixed_size(n) or budget

    def _largest_array(self, n: int) -> int:
        """The numbers that one row works on, which decides how many runs share a tile."""
        return n

    def _population_size(self, search: S) -> Scalar:
        return self._size(search)

    def _recommend(self, search: Any) -> Array:
        return search.mean

    def _absorb(self, search: S, points: Array, values: Array) -> S:
        """Take in evaluations that were made before the run."""
        raise TypeError(
            f"{type(self).__name__} keeps no archive, so it cannot use warm_start. Pass the best "
            "point as x0, or use a surrogate strategy."
        )

    def _move_to(self, search: Any, mean: Array) -> S:
        """Go on from `mean`, on an objective that may have changed."""
        return dataclasses.replace(search, mean=mean)

    def _widen(self, search: S) -> S:
        """Answer a round of ties on a plateau, whose update is dropped."""
        return search

    def _spread(self, search: S) -> Array | float:
        """Each coordinate's standard deviation, in units of sigma."""
        return 1.0

    def _diagnostics(self, search: S) -> dict[str, Array]:
        return {}

    def _status_at_budget(self, search: S) -> Scalar:
        return Status.BUDGET_SPENT.value

    def _validate(self, n: int) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if is_static(self, field):
                check_static(f"{type(self).__name__}'s {field.name}", getattr(self, field.name))
        self._check(n)

    def _cast(self, dtype: jnp.dtype) -> Self:
        """Hyperparameters as arrays of their declared kind, so that none promotes the state."""
        changes: dict[str, Any] = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Strategy):
                changes[field.name] = value._cast(dtype)
            elif value is not None and not is_static(self, field):
                xp: Any = jnp if is_traced(value) else np
                kind = np.int32 if field.type in (int, int | None) else dtype
                changes[field.name] = xp.asarray(value).astype(kind)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


_begin = jax.jit(rounds.begin, static_argnums=4)
_ask = jax.jit(rounds.ask, static_argnums=2)
_tell = jax.jit(rounds.tell)
_round_size = jax.jit(rounds.round_size)
