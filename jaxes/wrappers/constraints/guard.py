"""`keep_feasible=`: the objective is never called where a *hard* constraint is violated.

Such a sample is skipped. It costs no evaluation, and ranks as one that failed there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.utils.pytree import frozen

_MOST_BARREN = 1000  # rounds in a row without an evaluation, which no budget would end


@frozen
class Guard:
    hard: Array  # a flag for each constraint
    safe: Array  # x0, which meets them, in the user's coordinates
    num_barren: Array

    def bars(self, g: Any) -> Any:
        """For each row of `g`, in NumPy or in JAX."""
        return (~(g <= 0) & self.hard.reshape((1,) * (g.ndim - 1) + (-1,))).any(axis=-1)

    def after(self, num_evaluated: Array) -> "Guard":
        return replace(self, num_barren=jnp.where(num_evaluated > 0, 0, self.num_barren + 1))

    @property
    def gives_up(self) -> Array:
        return self.num_barren >= _MOST_BARREN

    def around(self, evaluate: Callable, constraints: Callable) -> Callable:
        """Compiled code cannot leave a row out, so it evaluates the safe point in its place."""

        def guarded(x: Array, keys: Array) -> Outputs:
            x = lax.optimization_barrier(x)  # or XLA may round it anew for each of its two uses
            barred = self.bars(constraints(x).astype(x.dtype))
            found = evaluate(jnp.where(barred[:, None], self.safe[None], x), keys)
            values = jnp.where(barred, jnp.nan, found.values.astype(x.dtype))
            g = None if found.g is None else jnp.where(barred[:, None], jnp.nan, found.g)
            return Outputs(values, found.aux, g, barred)

        return guarded
