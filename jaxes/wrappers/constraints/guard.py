"""Implements `keep_feasible`, which keeps the objective from points that violate a constraint.

The constraints that `keep_feasible` names are called *hard*. A sample that violates one is skipped.
It costs no evaluation, and ranks as if the objective had failed there.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.utils.pytree import AnyArray, frozen

# A run gives up after this many rounds in a row without an evaluation. No budget would end them.
_MOST_BARREN = 1000


@frozen
class Guard:
    """Decides which points the objective must not see.

    Attributes:
        hard: For each constraint, whether it is hard.
        safe: A flat point in the user's coordinates that meets the hard constraints. It is x0.
        num_barren: The number of rounds in a row in which no point was evaluated.
    """

    hard: Array
    safe: Array
    num_barren: Array

    def forbids(self, g: AnyArray) -> AnyArray:
        """Return for each row of `g` whether a hard constraint is violated or NaN."""
        return (~(g <= 0) & self.hard.reshape((1,) * (g.ndim - 1) + (-1,))).any(axis=-1)

    def after(self, num_evaluated: Array) -> "Guard":
        """Return the guard after a round in which `num_evaluated` rows reached the objective."""
        return replace(self, num_barren=jnp.where(num_evaluated > 0, 0, self.num_barren + 1))

    @property
    def gives_up(self) -> Array:
        """Whether all rows have been skipped for so long that the run should end."""
        return self.num_barren >= _MOST_BARREN

    def around(self, evaluate: Callable, constraints: Callable) -> Callable:
        """Wrap the compiled objective `evaluate`, so that it never sees a barred point.

        Compiled code cannot leave a row out. It evaluates the safe point in that row instead, and
        reports NaN for the value and for the constraints on aux.
        """

        def guarded(x: Array, keys: Array) -> Outputs:
            # Without the barrier, XLA may round x anew for each of its two uses.
            x = lax.optimization_barrier(x)
            barred = self.forbids(constraints(x).astype(x.dtype))
            outputs = evaluate(jnp.where(barred[:, None], self.safe[None], x), keys)
            values = jnp.where(barred, jnp.nan, outputs.values.astype(x.dtype))
            g = None if outputs.g is None else jnp.where(barred[:, None], jnp.nan, outputs.g)
            return Outputs(values, aux=outputs.aux, g=g, skipped=barred)

        return guarded
