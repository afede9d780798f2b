"""The base of a user's own strategy: three functions, and checks that name the one at fault."""

import abc
import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Outcome, SamplesWholeRounds, cast
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.basic_keys import key_of
from jaxes.utils.pytree import Fields, PyTree, StaticUnlessFloat, is_static, named, register


@dataclasses.dataclass(frozen=True)
class BasicStrategy(Strategy, SamplesWholeRounds, StaticUnlessFloat):
    """Subclass it as a frozen dataclass, with `start`, `sample` and `update` written in JAX.

    They minimise over flat, unbounded vectors. A field annotated as a float or an array is traced,
    so that a grid can vary it; any other is static. docs/own-strategy.md has the rest.

    Examples:
        >>> import dataclasses, jax, jax.numpy as jnp, jaxes
        >>> @dataclasses.dataclass(frozen=True)
        ... class Cooling(jaxes.BasicStrategy):
        ...     rate: float = 0.9
        ...     def start(self, mean, sigma):
        ...         return {"mean": mean, "sigma": sigma}
        ...     def sample(self, state, key):
        ...         z = jax.random.normal(key, (8, len(state["mean"])))
        ...         return state["mean"] + state["sigma"] * z
        ...     def update(self, state, points, values):
        ...         return {"mean": points[values.argmin()], "sigma": self.rate * state["sigma"]}
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(2), Cooling(), max_evals=400)
        >>> bool(result.best_value < 1e-4)
        True
    """

    @abc.abstractmethod
    def start(self, mean: Array, sigma: Array) -> PyTree:
        """The first state, from a `mean` of shape (N,) and a scalar `sigma`.

        It is any pytree of arrays with a `mean`, and a `sigma` of shape () or (N,).
        """

    @abc.abstractmethod
    def sample(self, state: Any, key: Array) -> Array | tuple[Array, PyTree]:
        """A generation's points, of shape (λ, N). It may add the state that `update` is to get."""

    @abc.abstractmethod
    def update(self, state: Any, points: Array, values: Array) -> PyTree:
        """The next state. Lower values are better, and a failed one lies above all others."""

    def recommend(self, state: Any) -> Array:
        """The answer so far. By default it is the mean."""
        return state.mean

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        _register(cls)  # only now, since the decorator runs after the class is made
        return super().__new__(cls)

    def _check(self, n: int) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            try:
                (hash if is_static(self, field) else np.float64)(value)
            except jax.errors.TracerArrayConversionError:
                continue
            except (TypeError, ValueError):
                raise TypeError(
                    f"{type(self).__name__}'s {field.name} is {value!r}. A field must be hashable, "
                    "such as a tuple, or hold numbers and be annotated as float or jax.Array."
                ) from None
        self._fixed_size(n)

    def _fixed_size(self, n: int) -> int:
        leaves, treedef = jax.tree.flatten(self)
        return _rehearsed(treedef, tuple(map(np.shape, leaves)), n, jnp.result_type(float))

    def _start(self, mean: Array, sigma: Array) -> PyTree:
        with _within(self, "start"):
            state = self.start(mean, sigma)
        state = _as_state(self, "start", state, mean.dtype)
        _require(self, "start", "a mean", state.mean, mean.dtype, mean.shape)
        _require(self, "start", "a sigma", state.sigma, mean.dtype, (), mean.shape)
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)  # no weak types

    def _sample(self, search: Any, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        with _within(self, "sample"):
            found: Any = self.sample(search, key_of(stream))
        points, handed = found if type(found) is tuple and len(found) == 2 else (found, None)
        shape, n = np.shape(points) if isinstance(points, Array) else None, len(search.mean)
        if not shape or shape[1:] != (n,) or not shape[0] or points.dtype.kind != "f":
            raise ValueError(
                f"{type(self).__name__}.sample must return floats of shape (λ, {n}), a row for "
                f"each point, but returned {_shown(points)}."
            )
        points = points.astype(search.mean.dtype)
        if _alike(handed, search):
            for (name, before), after in zip(
                named(search).items(), jax.tree.leaves(handed), strict=True
            ):
                if np.shape(after) != before.shape:
                    _require(
                        self, "sample", f"{name} as start did", after, before.dtype, before.shape
                    )
        return points.at[rows].get(mode="clip"), (points, handed)

    def _sample_block(self, search: Any, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        points, draws = self._sample(search, stream, rows)
        return draws[0] if len(rows) == len(draws[0]) else points, draws

    def _update(self, search: Any, trial: Trial) -> tuple[PyTree, Outcome]:
        (points, handed), tally = trial.stored, trial.tally
        values = _with_finite_failures(trial.values[: len(points)])
        state = self._updated(search, search if handed is None else handed, points, values)
        repeated = (tally.lowest == trial.run.last_loss) | (tally.num_finite == 0)
        return state, Outcome(trial.mean_value, trial.tied if len(points) > 1 else repeated)

    def _updated(self, old: Any, given: Any, points: Array, values: Array) -> PyTree:
        with _within(self, "update"):
            new = self.update(given, points, values)
        new = _as_state(self, "update", new, old.mean.dtype)
        if not _alike(new, old):
            raise TypeError(
                f"{type(self).__name__}.update must return a state like that of start, "
                f"{jax.tree.structure(old)}, but returned {jax.tree.structure(new)}."
            )
        for (name, before), after in zip(named(old).items(), jax.tree.leaves(new), strict=True):
            _require(self, "update", f"{name} as start did", after, before.dtype, before.shape)
        return new

    def _recommend(self, search: Any) -> Array:
        with _within(self, "recommend"):
            x = self.recommend(search)
        _require(self, "recommend", "a point", x, search.mean.dtype, search.mean.shape)
        return x


class _DictState(Fields):
    """A state that the user wrote as a dict."""


@functools.cache
def _register(cls: Any) -> None:
    if inspect.get_annotations(cls) and "__dataclass_fields__" not in vars(cls):
        raise TypeError(
            f"{cls.__name__} has fields, so it needs @dataclasses.dataclass(frozen=True)."
        )
    if check := getattr(cls, "__post_init__", None):

        def until_traced(self: Any, *args: Any) -> None:
            """Its checks have passed on the plain values already."""
            with contextlib.suppress(jax.errors.ConcretizationTypeError):
                check(self, *args)

        cls.__post_init__ = until_traced
    with contextlib.suppress(ValueError):  # the user has made it a pytree already
        register(cls)


@functools.lru_cache(maxsize=256)
def _rehearsed(treedef: Any, shapes: tuple, n: int, dtype: np.dtype) -> int:
    """λ, from a generation that is traced and not computed."""

    def generation(leaves: list, mean: Array) -> Array:
        strategy = cast(jax.tree.unflatten(treedef, leaves), dtype)
        state, rows = strategy._start(mean, mean[0]), jnp.zeros(1, jnp.int32)
        points, handed = strategy._sample(state, Stream(jnp.zeros(2, jnp.uint32)), rows)[1]
        strategy._updated(state, state if handed is None else handed, points, points[:, 0])
        strategy._recommend(state)
        return points

    *leaves, mean = (jax.ShapeDtypeStruct(shape, dtype) for shape in (*shapes, (n,)))
    return len(jax.eval_shape(generation, leaves, mean))


def _alike(*trees: PyTree) -> bool:
    return len(set(map(jax.tree.structure, trees))) == 1


def _with_finite_failures(values: Array) -> Array:
    """As far above the worst value as the best is below it, so that means of values stay finite."""
    worst = jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
    gap = jnp.where(worst > jnp.min(values), worst - jnp.min(values), abs(worst) + 1)
    return jnp.minimum(values, jnp.minimum(worst + gap, jnp.finfo(values.dtype).max))


@contextlib.contextmanager
def _within(strategy: Any, method: str) -> Iterator[None]:
    kind = type(strategy)
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {kind.__name__}.{method}: it applies a Python `if`, `int` or NumPy "
            "to an array or to a float field. Use jax.numpy and jnp.where, or declare that field "
            'as dataclasses.field(default=..., metadata={"static": True}).'
        ) from error
    except Exception as error:
        error.add_note(f"This was raised in {kind.__name__}.{method}.")
        raise


def _as_state(strategy: Any, method: str, state: Any, dtype: np.dtype) -> Any:
    """A pytree of arrays with the attributes `mean` and `sigma`. Python's numbers get a dtype."""
    where = f"{type(strategy).__name__}.{method}"

    def as_array(leaf: Any) -> Array:
        if not isinstance(leaf, Array | np.ndarray | np.generic | int | float):
            raise TypeError(
                f"{where} must return a pytree of arrays, such as a NamedTuple, but it has a "
                f"{type(leaf).__name__}. A dataclass needs jax.tree_util.register_dataclass."
            )
        if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
            raise TypeError(f"{where} keeps a key in the state. Use the one that sample gets.")
        leaf = jnp.asarray(leaf)
        plain = {"f": dtype, "i": jnp.int32}.get(leaf.dtype.kind) if leaf.weak_type else None
        return leaf.astype(plain) if plain else leaf

    state = jax.tree.map(as_array, _DictState(state) if type(state) is dict else state)
    places = jax.tree.map(lambda _: 0, state)
    for name in ("mean", "sigma"):
        with contextlib.suppress(AttributeError, TypeError):
            if type(getattr(places, name)) is int:
                continue
        raise TypeError(f"{where} must return a state with an array in the field `{name}`.")
    return state


def _require(strategy: Any, method: str, what: str, value: Any, dtype: Any, *shapes: tuple) -> None:
    if not isinstance(value, Array) or value.dtype != dtype or value.shape not in shapes:
        wanted = " or ".join(_shown(jax.ShapeDtypeStruct(shape, dtype)) for shape in shapes)
        raise ValueError(
            f"{type(strategy).__name__}.{method} must return {what}: {wanted}, and not "
            f"{_shown(value)}. Give each array its final shape in start, and dtype=mean.dtype."
        )


def _shown(value: Any) -> str:
    if isinstance(value, Array | jax.ShapeDtypeStruct):
        return f"{value.dtype} of shape {value.shape}"
    return f"a {type(value).__name__}"
