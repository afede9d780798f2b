"""A problem of the scoreboard, as its user would state it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SCORE_SEED = 2**31 - 1  # which no search takes
_ROUNDING = 1e-5  # by which an answer may violate a constraint


@dataclasses.dataclass(frozen=True)
class Task:
    cost: Callable[[Array, Array], Array]  # of a flat x and a key: one evaluation
    x0: Any
    sigma0: Any
    budget: int
    expected: Callable[[Array], Array] | None = None  # the mean cost, where a formula gives it
    scenarios: int = 1024  # or else over how many keys it is taken
    can_share: bool = True  # whether a key is a scenario that different points can both meet
    least: float = np.inf  # the least score, where it is known
    floor: float | None = None  # the least gap that counts; by default a share of x0's
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # of `jaxes.minimize`
    exact: Callable | None = None  # with `aux_constraints`: the mean cost, and the moments of those
    population: int | None = None  # that every method is given; the budget then fixes generations

    def score(self, x: Array) -> Array:
        """The mean cost, on keys that no search has seen. Infinite for an infeasible x."""
        keys = jax.random.split(jax.random.key(_SCORE_SEED), self.scenarios)
        mean = self.expected(x) if self.expected else jax.vmap(self.cost, (None, 0))(x, keys).mean()
        violation = jnp.max(self.options.get("constraints", lambda x: 0)(x))
        return jnp.where((violation <= _ROUNDING) & ~jnp.isnan(mean), mean, jnp.inf)

    def with_population(self, population: int, generations: int) -> "Task":
        return dataclasses.replace(self, population=population, budget=population * generations)
