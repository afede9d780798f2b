"""An algorithm of evosax as a strategy (extra: evosax). It uses `BasicStrategy` alone."""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.strategies.basic import BasicStrategy

try:
    from evosax.algorithms.distribution_based.base import DistributionBasedAlgorithm
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("from_evosax needs evosax: pip install 'jaxes[evosax]'") from error

__all__ = ["from_evosax"]

_UNROLLED = "needs a problem that is unrolled a few steps at a time, and keeps its state"
_UNFIT = {
    "PersistentES": _UNROLLED,
    "NoiseReuseES": _UNROLLED,
    "GuidedES": "needs a surrogate gradient in each generation",
    "SV_ES": "keeps several means, and a run has one answer",
}


def from_evosax(cls: type, population_size: int, **options: Any) -> BasicStrategy:
    """A distribution-based algorithm of evosax, such as `SNES`, as a strategy.

    `options` are arguments of its constructor, or fields of its `Params`. It searches in units of
    `sigma0`, so its own step size, which is mostly 1, multiplies that.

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
    for kind in cls.__mro__:
        if reason := _UNFIT.get(kind.__name__):
            raise TypeError(f"{cls.__name__} {reason}. Take another algorithm, such as Open_ES.")
    return Evosax(cls, population_size, _Options(options))


class _Options:
    """Hashable, whatever they hold. Those that are not count as equal only to themselves."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = dict(sorted(values.items()))

    def _key(self) -> tuple:
        def part(value: Any) -> Any:
            try:
                return hash(value), value
            except TypeError:
                return id(value)

        return tuple((name, part(value)) for name, value in self.values.items())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Options) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(self.values)


class EvosaxState(NamedTuple):
    """x = origin + unit·y, for evosax's y. Restarts and bounds move x and leave y as it is."""

    mean: Array
    sigma: Array  # the root mean square of the latest steps
    own: Any  # evosax's state
    origin: Array
    unit: Array
    last: tuple[Array, Array]  # `mean` and `sigma` as `update` left them


@dataclasses.dataclass(frozen=True)
class Evosax(BasicStrategy):
    algorithm: type
    population_size: int
    options: _Options

    def start(self, mean: Array, sigma: Array) -> EvosaxState:
        es, params = _built(self, len(mean), mean.dtype)
        own = es.init(jax.random.key(0), mean / sigma, params)
        own = jax.tree.map(lambda a: a.astype(mean.dtype) if a.dtype.kind == "f" else a, own)
        return EvosaxState(mean, sigma, own, jnp.zeros_like(mean), sigma, (mean, sigma))

    def sample(self, state: EvosaxState, key: Array) -> tuple[Array, tuple]:
        es, params = _built(self, len(state.mean), state.mean.dtype)
        unit = state.unit * (state.sigma / state.last[1])
        moved = (state.mean != state.last[0]) | (state.sigma != state.last[1])
        origin = jnp.where(moved, state.mean - unit * state.own.mean, state.origin)
        ask_key, tell_key = jax.random.split(key)
        y, asked = es.ask(ask_key, state.own, params)
        return origin + unit * y, (state._replace(origin=origin, unit=unit), asked, y, tell_key)

    def update(self, state: tuple, points: Array, values: Array) -> EvosaxState:
        old, asked, y, key = state
        es, params = _built(self, len(old.mean), old.mean.dtype)
        own, _ = es.tell(key, y, values, asked, params)
        own = jax.tree.map(lambda new, like: new.astype(like.dtype), own, old.own)
        mean = old.origin + old.unit * own.mean
        sigma = old.unit * jnp.sqrt(jnp.mean((y - old.own.mean) ** 2)).astype(mean.dtype)
        sigma = jnp.maximum(sigma, jnp.finfo(sigma.dtype).tiny)
        return old._replace(mean=mean, sigma=sigma, own=own, last=(mean, sigma))


@functools.lru_cache(maxsize=64)
def _built(strategy: Evosax, n: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The algorithm and its `Params`."""
    cls, options = strategy.algorithm, strategy.options.values
    arguments = inspect.signature(cls).parameters.keys() - {"population_size", "solution"}
    given = {name: value for name, value in options.items() if name in arguments}
    with jax.ensure_compile_time_eval():
        try:
            es = cls(strategy.population_size, solution=jnp.zeros(n, dtype), **given)
        except AssertionError as error:
            raise ValueError(f"{cls.__name__} refuses its options: {error}") from error
        params = es.default_params
    fields = {field.name for field in dataclasses.fields(params)}
    if unknown := options.keys() - arguments - fields:
        raise TypeError(
            f"{cls.__name__} has no option {min(unknown)}. It takes "
            f"{', '.join(sorted(arguments | fields))}."
        )
    return es, params.replace(**{k: v for k, v in options.items() if k not in arguments})
