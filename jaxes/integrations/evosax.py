"""Runs an algorithm of evosax as a jaxes strategy. This module needs the extra `evosax`.

The adapter is built on the public `BasicStrategy`, like a strategy that a user would write.
"""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.strategies.basic import BasicStrategy
from jaxes.utils.pytree import PyTree

try:
    from evosax.algorithms.distribution_based.base import DistributionBasedAlgorithm
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("from_evosax needs evosax: pip install 'jaxes[evosax]'") from error

__all__ = ["from_evosax"]

_UNROLLED = "needs a problem that is unrolled a few steps at a time, and keeps its state"
# The classes of evosax that cannot run here, each with the reason that the error gives.
_UNSUPPORTED = {
    "PersistentES": _UNROLLED,
    "NoiseReuseES": _UNROLLED,
    "GuidedES": "needs a surrogate gradient in each generation",
    "SV_ES": "keeps several means, and a run has one answer",
}


def from_evosax(cls: type, population_size: int, **options: Any) -> BasicStrategy:
    """Make a strategy of a distribution-based algorithm of evosax.

    The first step size is `sigma0`, times any `std_init` or `std_schedule` that you pass. An
    `optimizer` works in the units of x, so its learning rate means what it does in evosax.

    Fed the same keys, the algorithm takes evosax's own steps. Only its first state comes from a
    fixed key, and `Result.sigma` is measured on the latest samples. If `sigma0` differs between
    coordinates, the optimizer's steps are scaled in the same proportions. Algorithms without a
    single mean are refused, and so are those that need an unrolled problem or a gradient.

    Args:
        cls: The algorithm's class, such as `evosax.algorithms.SNES`.
        population_size: The number of points in a generation.
        **options: Arguments of the class's constructor, or fields of its `Params`.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> from evosax.algorithms import SNES
        >>> es = from_evosax(SNES, 16)
        >>> bool(jaxes.minimize(lambda x: x @ x, jnp.ones(3), es, max_evals=2000).best_value < 1e-4)
        True
    """
    if not isinstance(cls, type):
        raise TypeError(f"from_evosax takes a class, such as evosax.algorithms.SNES, not {cls!r}.")
    if not issubclass(cls, DistributionBasedAlgorithm):
        raise TypeError(
            f"{cls.__name__} is no distribution-based algorithm of evosax: it has no mean to "
            "start at x0. Take one of evosax.algorithms.distribution_based_algorithms."
        )
    for base in cls.__mro__:
        if reason := _UNSUPPORTED.get(base.__name__):
            raise TypeError(f"{cls.__name__} {reason}. Take another algorithm, such as Open_ES.")
    return Evosax(cls, population_size, _Options(options))


class _Options:
    """The user's options in a hashable form, which a strategy's static field must have.

    A value that cannot be hashed counts as equal only to itself.
    """

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = dict(sorted(values.items()))

    def _key(self) -> tuple:
        def hashable(value: Any) -> Any:
            try:
                return hash(value), value
            except TypeError:
                return id(value)

        return tuple((name, hashable(value)) for name, value in self.values.items())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Options) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(self.values)


class EvosaxState(NamedTuple):
    """The state of an evosax algorithm, and the map from its points y to jaxes's points x.

    The map is x = origin + unit·y. Restarts and bounds may change `mean` and `sigma` between two
    generations. The adapter then changes the map to match, and leaves evosax's state as it is.

    Attributes:
        mean: The mean of the search, as a point x.
        sigma: The root mean square of the latest generation's steps.
        own: evosax's own state, whose points are y.
        origin: The x at which y is 0.
        unit: The length in x of a unit step in y.
        last: `mean` and `sigma` as `update` left them, by which a later change is noticed.
    """

    mean: Array
    sigma: Array
    own: PyTree
    origin: Array
    unit: Array
    last: tuple[Array, Array]


@dataclasses.dataclass(frozen=True)
class Evosax(BasicStrategy):
    """The strategy that `from_evosax` returns. Its fields are that function's arguments."""

    algorithm: type
    population_size: int
    options: _Options

    def start(self, mean: Array, sigma: Array) -> EvosaxState:
        """Return the first state. evosax gets a fixed key for it, because `start` is given none."""
        es, params, std = _algorithm_and_params(self, len(mean), mean.dtype)
        unit = sigma / std
        own = es.init(jax.random.key(0), mean / unit, params)
        own = jax.tree.map(lambda a: a.astype(mean.dtype) if a.dtype.kind == "f" else a, own)
        return EvosaxState(
            mean, sigma, own, origin=jnp.zeros_like(mean), unit=unit, last=(mean, sigma)
        )

    def sample(self, state: EvosaxState, key: Array) -> tuple[Array, tuple]:
        """Return a generation's points, and a tuple of all that `update` needs."""
        es, params, _ = _algorithm_and_params(self, len(state.mean), state.mean.dtype)
        last_mean, last_sigma = state.last
        unit = state.unit * (state.sigma / last_sigma)
        moved = (state.mean != last_mean) | (state.sigma != last_sigma)
        origin = jnp.where(moved, state.mean - unit * state.own.mean, state.origin)
        ask_key, tell_key = jax.random.split(key)
        y, after_ask = es.ask(ask_key, state.own, params)
        return origin + unit * y, (state._replace(origin=origin, unit=unit), after_ask, y, tell_key)

    def update(self, state: tuple, points: Array, values: Array) -> EvosaxState:
        """Tell evosax the values. Here `state` is the tuple that `sample` returned."""
        old, after_ask, y, key = state
        es, params, _ = _algorithm_and_params(self, len(old.mean), old.mean.dtype)
        if hasattr(es, "optimizer"):
            # The optimizer's rate is in the user's units, so the update is made on the points x.
            in_x = after_ask.replace(
                mean=old.origin + old.unit * after_ask.mean, std=old.unit * after_ask.std
            )
            own, _ = es.tell(key, points, values, in_x, params)
            std = own.std if hasattr(es, "std_schedule") else own.std / old.unit
            own = own.replace(mean=(own.mean - old.origin) / old.unit, std=std)
        else:
            own, _ = es.tell(key, y, values, after_ask, params)
        own = jax.tree.map(lambda new, like: new.astype(like.dtype), own, old.own)
        mean = old.origin + old.unit * own.mean
        # The algorithms have no common field for the step size, so it is measured on the samples.
        sigma = old.unit * jnp.sqrt(jnp.mean((y - old.own.mean) ** 2)).astype(mean.dtype)
        sigma = jnp.maximum(sigma, jnp.finfo(sigma.dtype).tiny)  # `sample` divides by it.
        return old._replace(mean=mean, sigma=sigma, own=own, last=(mean, sigma))

    def _recentred(self, search: EvosaxState, mean: Array, sigma0: Array) -> EvosaxState:
        """evosax's own state stays, so that it keeps its covariance. Only the map to x moves."""
        return search._replace(mean=mean)


@functools.lru_cache(maxsize=64)
def _algorithm_and_params(strategy: Evosax, n: int, dtype: np.dtype) -> tuple[Any, Any, float]:
    """Build evosax's algorithm for `n` dimensions and its `Params`, each with its options.

    The third value is the first step size that the algorithm has by default.
    """
    cls = strategy.algorithm
    options = strategy.options.values
    arguments = inspect.signature(cls).parameters.keys() - {"population_size", "solution"}
    for_constructor = {name: value for name, value in options.items() if name in arguments}
    # The first call may come under jit, and the cache must not keep that call's tracers.
    with jax.ensure_compile_time_eval():
        try:
            es = cls(strategy.population_size, solution=jnp.zeros(n, dtype), **for_constructor)
        except AssertionError as error:
            raise ValueError(f"{cls.__name__} refuses its options: {error}") from error
        params = es.default_params
        std = float(getattr(params, "std_init", 1))
    fields = {field.name for field in dataclasses.fields(params)}
    if unknown := options.keys() - arguments - fields:
        raise TypeError(
            f"{cls.__name__} has no option {min(unknown)}. It takes "
            f"{', '.join(sorted(arguments | fields))}."
        )
    return es, params.replace(**{k: v for k, v in options.items() if k not in arguments}), std
