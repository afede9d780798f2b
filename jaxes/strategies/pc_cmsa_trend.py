"""One-sided tests for a falling trend in a window of noisy values."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxes.utils.pytree import frozen, select


@frozen
class LinearTrend:
    """The t-test on a regression slope (Hellwig and Beyer 2016, Eqs. 4 to 6), from running sums.

    Values are measured from the first one, in units of the largest deviation so far. The sums
    therefore survive a large offset, and values whose squares would overflow or underflow.
    """

    count: Array
    origin: Array
    unit: Array
    mean_t: Array
    mean_f: Array
    tt: Array  # centred sums of products of the time t and the value f
    tf: Array
    ff: Array

    @staticmethod
    def empty(dtype: jnp.dtype) -> "LinearTrend":
        return LinearTrend(*[jnp.zeros((), dtype)] * 8)

    def add(self, time: Array, value: Array) -> "LinearTrend":
        """Welford's update. A value that is not finite is left out."""
        origin = jnp.where(self.count == 0, value, self.origin)
        unit = jnp.maximum(self.unit, abs(value - origin))
        divisor = jnp.where(unit > 0, unit, 1)
        shrink, count = self.unit / divisor, self.count + 1
        dt = time.astype(value.dtype) - self.mean_t
        df = (value - origin) / divisor - shrink * self.mean_f
        weight = self.count / count
        added = LinearTrend(
            count=count,
            origin=origin,
            unit=unit,
            mean_t=self.mean_t + dt / count,
            mean_f=shrink * self.mean_f + df / count,
            tt=self.tt + weight * dt * dt,
            tf=shrink * self.tf + weight * dt * df,
            ff=shrink**2 * self.ff + weight * df * df,
        )
        return select(jnp.isfinite(value), added, self)

    def p_value(self) -> Array:
        """P(T ≤ â/s_â) for Student's T with count − 2 degrees of freedom."""
        testable = (self.count > 2) & (self.ff > 0)
        explained = jnp.where(testable, (self.tf / self.tt) * (self.tf / self.ff), 0)
        tail = _student_tail(jnp.minimum(explained, 1), jnp.maximum(self.count - 2, 1))
        return jnp.where(testable, jnp.where(self.tf < 0, tail, 1 - tail), 1)


def _student_tail(explained: Array, dof: Array) -> Array:
    """P(T > |t|), given r² = t²/(t² + dof), to within 1e-4.

    Exact for 1 and 2 degrees of freedom, and Hill's (1970) normalising series above that. The
    incomplete beta function would add a fifth to the time that a sweep takes to compile.
    """
    a = dof - 0.5
    b, y = 48 * a * a, jnp.minimum(-a * jnp.log1p(-explained), 200)
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b) + y + 3
    tail, r = ndtr(-(series / b + 1) * jnp.sqrt(y)), jnp.sqrt(explained)
    return jnp.where(dof == 1, jnp.arccos(r) / jnp.pi, jnp.where(dof == 2, (1 - r) / 2, tail))


@frozen
class MannKendall:
    """The rank test for a monotone trend, with the corrections for ties and for continuity."""

    values: Array  # NaN where there is none
    score: Array
    variance: Array

    @staticmethod
    def empty(length: int, dtype: jnp.dtype) -> "MannKendall":
        zero = jnp.zeros((), dtype)
        return MannKendall(jnp.full(length, jnp.nan, dtype), zero, zero)

    def add(self, time: Array, value: Array) -> "MannKendall":
        def count(condition: Array) -> Array:
            return jnp.sum(condition, dtype=value.dtype)

        # A group of k values contributes k(k − 1)(2k + 5)/18, which grows by k(k + 2)/3 with one
        # more.
        seen, tied = count(~jnp.isnan(self.values)), count(self.values == value)
        added = replace(
            self,
            values=self.values.at[time].set(value),
            score=self.score + count(self.values < value) - count(self.values > value),
            variance=self.variance + (seen * (seen + 2) - tied * (tied + 2)) / 3,
        )
        return select(jnp.isfinite(value), added, self)

    def p_value(self) -> Array:
        z = (self.score - jnp.sign(self.score)) / jnp.sqrt(jnp.maximum(self.variance, 1))
        return jnp.where(self.variance > 0, ndtr(z), 1)
