"""Checks that a strategy keeps the rules that jaxes relies on. No test framework is needed.

Each rule is a function under `@_rule`, whose text completes the error "... breaks the rule that".
"""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.run.api import sweep
from jaxes.storage.result import Result
from jaxes.strategies.base import Strategy
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import AnyArray, PyTree, frozen
from jaxes.wrappers.stack import wrapped

__all__ = ["check_strategy"]

_X0 = np.full(5, 2.0, np.float32)
_LEAST_CAPACITY = 64  # A batch has room for at least this many rows.
_LEAST_BUDGET = 4000  # A run's full budget is at least this many evaluations.
_ROUNDS = 100  # If the rounds have a fixed size, that budget also covers this many of them.


def check_strategy(strategy: Strategy) -> None:
    """Check that a strategy keeps the rules that every built-in strategy keeps.

    The check runs the strategy in five dimensions, and takes some seconds.

    Args:
        strategy: An instance of the strategy, not its class.

    Raises:
        AssertionError: If the strategy breaks a rule. The message names the first such rule.

    Examples:
        >>> import jaxes
        >>> check_strategy(jaxes.CMSA())  # doctest: +SKIP
    """
    if not isinstance(strategy, Strategy):
        raise TypeError(
            f"check_strategy takes an instance, such as jaxes.CMSA(), not {strategy!r}."
        )
    for rule, check in _RULES.items():
        try:
            check(strategy)
        except Exception as error:
            raise AssertionError(
                f"{type(strategy).__name__} breaks the rule that {rule}. {error}".strip()
            ) from error


@frozen
class Bowl:
    """The test objective offset + curvature·‖x − centre‖², with optional noise and failures.

    All fields are traced, so every bowl shares one compilation.

    Attributes:
        centre: Each coordinate of the optimum.
        curvature: The factor on the squared distance. With 0 the objective is flat.
        offset: The value at the centre.
        noise: The standard deviation of additive, uniform noise.
        fails_below: An evaluation fails if the first coordinate lies below this.
        failure: The value of a failed evaluation.
        flaky: The chance that an evaluation fails at random. From 1 upwards, all do.
    """

    centre: float = 0.0
    curvature: float = 1.0
    offset: float = 0.0
    noise: float = 0.0
    fails_below: float = -np.inf
    failure: float = np.nan
    flaky: float = 0.0

    def __call__(self, x: Array, key: Array) -> Array:
        draws = jax.random.uniform(key, (2,), x.dtype)
        value = self.offset + self.curvature * self.regret(x)
        value += self.noise * 12**0.5 * (draws[0] - 0.5)  # A uniform draw has the variance 1/12.
        return jnp.where((x[0] < self.fails_below) | (draws[1] < self.flaky), self.failure, value)

    def regret(self, x: Array) -> Array:
        """Return the squared distance from `x` to the centre, whatever the curvature."""
        return jnp.sum((x - self.centre) ** 2)


# The check of each rule, by the rule's text, in the order in which they are defined below.
_RULES: dict[str, Callable[[Strategy], None]] = {}


def _rule(text: str) -> Callable:
    """Return a decorator that registers a function as the check of the rule `text`."""
    return lambda check: _RULES.setdefault(text, check)


def _require(holds: AnyArray, message: str = "") -> None:
    """Raise an `AssertionError` unless every entry of `holds` is true."""
    if not np.all(holds):
        raise AssertionError(message)


def _require_same(a: PyTree, b: PyTree) -> None:
    chex.assert_trees_all_equal(*jax.tree.map(np.asarray, (a, b)))


def _fixed_round_size(es: Strategy) -> int:
    """Return the number of rows in each of the strategy's rounds, or 0 if it varies."""
    state = jax.eval_shape(lambda: es.init(0, _X0))
    return wrapped(es, state).sizes(state).fixed or 0


def _points(es: Strategy, state: State, count: int = 8, padding: float = 0) -> tuple[list, State]:
    """Take `count` rounds on a sphere, and return the points of each round and the last state.

    The rows of padding are told the value `padding`.
    """
    points = []
    capacity = max(_LEAST_CAPACITY, _fixed_round_size(es))
    for _ in range(count):
        batch = es.ask(state, capacity)
        x = np.asarray(batch.x)
        mask = np.asarray(batch.mask)
        points.append(x[mask])
        state, _ = es.tell(state, batch, np.where(mask, np.sum(x**2, axis=1), np.float32(padding)))
    return points, state


def _runs(es: Strategy | None, bowl: Bowl, budget: int, **options: Any) -> Result:
    """Return four runs on the bowl from `_X0`, each of `budget` evaluations."""
    options |= {"progress": False, "final_check": False}  # The check would hide a poor answer.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The objective has given the same value")
        return sweep(bowl, _X0, es, num_runs=4, max_evals=budget, **options)


def _budget(es: Strategy) -> int:
    """Return a budget within which the strategy should make progress."""
    return max(_LEAST_BUDGET, _ROUNDS * _fixed_round_size(es))


def _traced_rounds(es: Strategy, x0: AnyArray, **options: Any) -> State:
    """Trace a loop of rounds without running it, and return the last state's shapes and dtypes.

    `lax.scan` raises an error if a round changes the state's structure, shapes or dtypes.
    """

    def take_round(state: State, _: None) -> tuple[State, Any]:
        batch = es.ask(state, max(_LEAST_CAPACITY, _fixed_round_size(es)))
        return es.tell(state, batch, jnp.sum(batch.x**2, axis=1))

    return jax.eval_shape(lambda: jax.lax.scan(take_round, es.init(0, x0, **options), length=2)[0])


@_rule("its state keeps its shapes and dtypes, in float32 and in float64")
def _keeps_its_form(es: Strategy) -> None:
    _traced_rounds(es, _X0)
    with enable_x64(True):
        _require(_traced_rounds(es, np.float64(_X0)).search.mean.dtype == np.float64)


@_rule("it works with bounds, integers, restarts and shared keys")
def _takes_the_wrappers(es: Strategy) -> None:
    options = {"integrality": np.arange(5) < 2, "restarts": True, "share_keys": True}
    _traced_rounds(es, _X0, bounds=(-5, 5), **options)


@_rule("its samples follow from the key: equal for one seed, and not for two")
def _follows_the_key(es: Strategy) -> None:
    first, again, other = (np.concatenate(_points(es, es.init(k, _X0))[0]) for k in (0, 0, 1))
    _require_same(first, again)
    _require(not np.array_equal(first, other), "Two seeds gave the same points.")


@_rule("it starts at the mean, with steps of the order of sigma")
def _starts_where_it_is_told(es: Strategy) -> None:
    x0 = np.float32(50 * _X0)
    sigma0 = np.float32(0.01)
    rounds = _points(es, es.init(0, x0, float(sigma0)), count=3)[0]
    # The first rounds may evaluate only x0 itself, and are skipped if so.
    first = next((x for x in rounds if np.any(x != x0)), x0)
    distance = np.sqrt(np.mean((first - x0) ** 2)) / sigma0
    _require(0 < distance < 10, f"Its first samples lie {distance:.3g} times sigma from the mean.")


@_rule("it reads no row of padding")
def _ignores_padding(es: Strategy) -> None:
    _require_same(*(_points(es, es.init(0, _X0), 6, padding)[1] for padding in (0, -1e9)))


@_rule("it minimises: on a sphere its answer ends better than x0")
def _minimises(es: Strategy) -> None:
    runs = _runs(es, Bowl(), _budget(es))
    message = f"The runs went from {_X0 @ _X0} to {runs.history['regret'][:, -1]}."
    if np.all(runs.x == _X0):
        message += (
            " The mean never moved: if update needs the draw, return (points, state) from sample."
        )
    _require(runs.history["regret"][:, -1] < _X0 @ _X0, message)
    _require(runs.status != Status.DIVERGED, "Its mean or sigma became infinite or NaN.")


@_rule("NaN and infinite values give the same run, which stays finite")
def _survives_failures(es: Strategy) -> None:
    bowls = (Bowl(fails_below=0.5, flaky=0.1, failure=bad) for bad in (np.nan, np.inf))
    nan, inf = (_runs(es, bowl, _budget(es)) for bowl in bowls)
    _require_same(nan, inf)
    _require((nan.status != Status.DIVERGED) & np.isfinite(nan.sigma) & np.isfinite(nan.x).all())


@_rule("it stays at x0 and says why, if the objective is flat or always fails")
def _does_not_drift(es: Strategy) -> None:
    endings = {
        Status.FLAT: Bowl(curvature=0.0, offset=7.0),
        Status.EVALUATIONS_FAILED: Bowl(flaky=1.1),
    }
    for status, bowl in endings.items():
        runs = _runs(es, bowl, _budget(es))
        _require((runs.status == status) & np.all(runs.x == _X0), runs.message)


@_rule("a run that is saved and resumed equals one without a break")
def _resumes(es: Strategy) -> None:
    bowl = Bowl(noise=0.1, flaky=0.05)
    budget = _budget(es) // 4
    with tempfile.TemporaryDirectory() as folder:
        _runs(es, bowl, budget // 2).save(path := Path(folder) / "runs.npz")
        _require_same(_runs(es, bowl, budget, resume=path), _runs(es, bowl, budget))
