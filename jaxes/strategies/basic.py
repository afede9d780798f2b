"""The base class for a user's own strategy.

The user writes `start`, `sample` and `update`. This module turns them into an `Algorithm`, and
checks what each returns, so that an error message can name the method at fault.
"""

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
from jaxes.core.search import Search
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.basic_keys import key_of
from jaxes.utils.pytree import Fields, PyTree, StaticUnlessFloat, is_static, named, register


@dataclasses.dataclass(frozen=True)
class BasicStrategy(Strategy, SamplesWholeRounds, StaticUnlessFloat):
    """The base class for a strategy of your own.

    Write a subclass as a frozen dataclass, with the methods `start`, `sample` and `update` in JAX.
    These methods minimise over flat, unbounded vectors. A field that is annotated as a float or an
    array is traced, so that a grid can vary it. Any other field is static, and must be hashable.

    To make a float static, write `dataclasses.field(default=0.25, metadata={"static": True})`. As
    under `jax.jit`, a global variable is read once, at the compilation. `__post_init__` may check
    the fields.

    `update` gets the points exactly as `sample` gave them, also under bounds and integers. If it
    needs more of the draw, let `sample` return `points, state._replace(z=z)`, with zeros of that
    shape from `start`. If all values are equal, the update is dropped. So is one that makes `mean`
    or `sigma` infinite or NaN, which ends the run as `DIVERGED`.

    jaxes may set `mean` and `sigma` between generations, to keep steps within the bounds or to keep
    integers moving. A run converges when `sigma` has shrunk to rounding, so if you learn a
    covariance matrix, keep its overall scale in `sigma`. A restart calls `start` again.

    The population is the same in every generation, and its points are all in memory at once. The
    key of `sample` has a faster generator than JAX's own. `jax.random.poisson` alone refuses it, so
    give that `jax.random.wrap_key_data(jax.random.key_data(key))`.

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
        """Return the first state, given a `mean` of shape (N,) and a scalar step size `sigma`.

        The state may be any pytree of arrays that has a `mean`, and a `sigma` of shape () or (N,).
        """

    @abc.abstractmethod
    def sample(self, state: PyTree, key: Array) -> Array | tuple[Array, PyTree]:
        """Return the points of a generation, in an array of shape (λ, N), drawn with `key`.

        The method may also return a pair `(points, state)`. `update` then receives that state.
        """

    @abc.abstractmethod
    def update(self, state: PyTree, points: Array, values: Array) -> PyTree:
        """Return the next state, given the `points` from `sample` and their `values`.

        Lower values are better. A failed evaluation gets a value above all the others.
        """

    def recommend(self, state: PyTree) -> Array:
        """Return the current estimate of the minimum, which by default is the mean."""
        return state.mean

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        # `__init_subclass__` would be too early: the dataclass decorator runs after it.
        _register(cls)
        return super().__new__(cls)

    def _check(self, n: int) -> None:
        """Require hashable static fields and numeric traced ones, and check the user's methods."""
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
        self._fixed_size(n)  # This traces a generation, which runs the checks of every method.

    def _fixed_size(self, n: int) -> int:
        leaves, treedef = jax.tree.flatten(self)
        shapes = tuple(map(np.shape, leaves))
        return _trace_population_size(treedef, shapes, n, jnp.result_type(float))

    def _start(self, mean: Array, sigma: Array) -> PyTree:
        with _blaming(self, "start"):
            state = self.start(mean, sigma)
        state = _as_state(self, "start", state, mean.dtype)
        _require(self, "start", "a mean", state.mean, mean.dtype, mean.shape)
        _require(self, "start", "a sigma", state.sigma, mean.dtype, (), mean.shape)
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)  # This drops weak types.

    def _sample(self, search: Search, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """Call the user's `sample`, check its result, and pick the `rows` from its points.

        The draws are a pair: all the generation's points, and the state that `sample` has passed
        on for `update`, or None.
        """
        with _blaming(self, "sample"):
            result: Any = self.sample(search, key_of(stream))
        points, passed_on = result if type(result) is tuple and len(result) == 2 else (result, None)
        shape = np.shape(points) if isinstance(points, Array) else None
        n = len(search.mean)
        if not shape or shape[1:] != (n,) or not shape[0] or points.dtype.kind != "f":
            raise ValueError(
                f"{type(self).__name__}.sample must return floats of shape (λ, {n}), a row for "
                f"each point, but returned {_describe(points)}."
            )
        points = points.astype(search.mean.dtype)
        # A shape that has changed here would otherwise be blamed on `update`.
        if _same_structure(passed_on, search):
            for (name, before), after in zip(
                named(search).items(), jax.tree.leaves(passed_on), strict=True
            ):
                if np.shape(after) != before.shape:
                    _require(
                        self, "sample", f"{name} as start did", after, before.dtype, before.shape
                    )
        return points.at[rows].get(mode="clip"), (points, passed_on)

    def _sample_block(self, search: Search, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """Do as `_sample`, but skip the picking of rows if the block is the whole generation."""
        points, draws = self._sample(search, stream, rows)
        return draws[0] if len(rows) == len(draws[0]) else points, draws

    def _update(self, search: Search, trial: Trial) -> tuple[PyTree, Outcome]:
        points, passed_on = trial.stored
        tally = trial.tally
        values = _with_finite_failures(trial.values[: len(points)])
        state = self._call_update(
            search, search if passed_on is None else passed_on, points, values
        )
        # A single point always ties with itself. Its round is flat only if it has failed, or has
        # repeated the last round's loss.
        repeated = (tally.lowest == trial.run.last_loss) | (tally.num_finite == 0)
        return state, Outcome(trial.mean_value, flat=trial.tied if len(points) > 1 else repeated)

    def _call_update(self, old: Search, given: PyTree, points: Array, values: Array) -> PyTree:
        """Call the user's `update` on the state `given`, and require a result shaped like `old`."""
        with _blaming(self, "update"):
            new = self.update(given, points, values)
        new = _as_state(self, "update", new, old.mean.dtype)
        if not _same_structure(new, old):
            raise TypeError(
                f"{type(self).__name__}.update must return a state like that of start, "
                f"{jax.tree.structure(old)}, but returned {jax.tree.structure(new)}."
            )
        for (name, before), after in zip(named(old).items(), jax.tree.leaves(new), strict=True):
            _require(self, "update", f"{name} as start did", after, before.dtype, before.shape)
        return new

    def _recommend(self, search: Search) -> Array:
        with _blaming(self, "recommend"):
            x = self.recommend(search)
        _require(self, "recommend", "a point", x, search.mean.dtype, search.mean.shape)
        return x


class _DictState(Fields):
    """A state that the user wrote as a dict. jaxes reads its entries as attributes."""


@functools.cache
def _register(cls: Any) -> None:
    """Make a subclass of `BasicStrategy` a pytree, once."""
    if inspect.get_annotations(cls) and "__dataclass_fields__" not in vars(cls):
        raise TypeError(
            f"{cls.__name__} has fields, so it needs @dataclasses.dataclass(frozen=True)."
        )
    if check := getattr(cls, "__post_init__", None):

        def until_traced(self: Any, *args: Any) -> None:
            """Run the user's `__post_init__` until it needs the value of a traced field.

            JAX rebuilds the strategy with tracers as its fields. The user's checks have already
            passed on the plain values by then.
            """
            with contextlib.suppress(jax.errors.ConcretizationTypeError):
                check(self, *args)

        cls.__post_init__ = until_traced
    with contextlib.suppress(ValueError):  # The user may have registered the class already.
        register(cls)


@functools.lru_cache(maxsize=256)
def _trace_population_size(treedef: Any, shapes: tuple, n: int, dtype: np.dtype) -> int:
    """Return λ, by tracing one generation without computing it.

    The strategy comes as its `treedef` and the `shapes` of its leaves, which the cache can hash.
    """

    def generation(leaves: list, mean: Array) -> Array:
        strategy = cast(jax.tree.unflatten(treedef, leaves), dtype)
        state = strategy._start(mean, mean[0])
        rows = jnp.zeros(1, jnp.int32)
        points, passed_on = strategy._sample(state, Stream(jnp.zeros(2, jnp.uint32)), rows)[1]
        given = state if passed_on is None else passed_on
        strategy._call_update(state, given, points, points[:, 0])
        strategy._recommend(state)
        return points

    *leaves, mean = (jax.ShapeDtypeStruct(shape, dtype) for shape in (*shapes, (n,)))
    return len(jax.eval_shape(generation, leaves, mean))


def _same_structure(*trees: PyTree) -> bool:
    return len(set(map(jax.tree.structure, trees))) == 1


def _with_finite_failures(values: Array) -> Array:
    """Replace the +inf of each failure by a finite value, so that means of values stay finite.

    A failure lies as far above the worst successful value as the best value lies below it. If
    those two are equal, it lies |worst| + 1 above them.
    """
    worst = jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
    gap = jnp.where(worst > jnp.min(values), worst - jnp.min(values), abs(worst) + 1)
    return jnp.minimum(values, jnp.minimum(worst + gap, jnp.finfo(values.dtype).max))


@contextlib.contextmanager
def _blaming(strategy: BasicStrategy, method: str) -> Iterator[None]:
    """Name the user's `method` in any error that it raises, and explain errors of tracing."""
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


def _as_state(strategy: BasicStrategy, method: str, state: Any, dtype: np.dtype) -> Search:
    """Turn what the user's `method` returned into a search, or raise an error that says why not.

    A search is a pytree of arrays with the attributes `mean` and `sigma`. Python's floats become
    arrays of `dtype`, and its ints become int32.
    """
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
        new_dtype = {"f": dtype, "i": jnp.int32}.get(leaf.dtype.kind) if leaf.weak_type else None
        return leaf.astype(new_dtype) if new_dtype else leaf

    state = jax.tree.map(as_array, _DictState(state) if type(state) is dict else state)
    # jaxes must be able to replace `mean` and `sigma`, so each has to be a leaf of the pytree. With
    # every leaf set to 0, such an attribute is an int.
    skeleton = jax.tree.map(lambda _: 0, state)
    for name in ("mean", "sigma"):
        with contextlib.suppress(AttributeError, TypeError):
            if type(getattr(skeleton, name)) is int:
                continue
        raise TypeError(f"{where} must return a state with an array in the field `{name}`.")
    return state


def _require(
    strategy: BasicStrategy, method: str, what: str, value: Any, dtype: np.dtype, *shapes: tuple
) -> None:
    """Raise an error unless `value` is an array with this `dtype` and one of these `shapes`.

    The message says that the user's `method` must return `what`.
    """
    if not isinstance(value, Array) or value.dtype != dtype or value.shape not in shapes:
        wanted = " or ".join(_describe(jax.ShapeDtypeStruct(shape, dtype)) for shape in shapes)
        raise ValueError(
            f"{type(strategy).__name__}.{method} must return {what}: {wanted}, and not "
            f"{_describe(value)}. Give each array its final shape in start, and dtype=mean.dtype."
        )


def _describe(value: Any) -> str:
    """Describe a value for an error message: an array by dtype and shape, and others by type."""
    if isinstance(value, Array | jax.ShapeDtypeStruct):
        return f"{value.dtype} of shape {value.shape}"
    return f"a {type(value).__name__}"
