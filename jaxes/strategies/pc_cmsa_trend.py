"""One-sided tests for a falling trend in a window of noisy values.

Each test takes the values one at a time through `add`. A small `p_value` means that they fall.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxes.utils.pytree import frozen, select


@frozen
class LinearTrend:
    """The t-test on the slope of a regression line, computed from running sums.

    The test is that of Hellwig and Beyer (2016), Eqs. 4 to 6. Below, t is the time of a value, and
    f is the value measured from the first one, in units of the largest deviation so far. The sums
    therefore survive a large offset, and values whose squares would overflow or underflow.

    Attributes:
        count: The number of values so far.
        origin: The first value.
        unit: The largest distance of any value from the first.
        mean_t: The mean of t.
        mean_f: The mean of f.
        tt: The sum of (t − mean_t)².
        tf: The sum of (t − mean_t)·(f − mean_f).
        ff: The sum of (f − mean_f)².
    """

    count: Array
    origin: Array
    unit: Array
    mean_t: Array
    mean_f: Array
    tt: Array
    tf: Array
    ff: Array

    @staticmethod
    def empty(dtype: jnp.dtype) -> "LinearTrend":
        """Return the test of a window that has no values yet."""
        return LinearTrend(*[jnp.zeros((), dtype)] * 8)

    def add(self, time: Array, value: Array) -> "LinearTrend":
        """Add a value to the sums by Welford's update, unless the value is not finite."""
        first_value = jnp.where(self.count == 0, value, self.origin)
        unit = jnp.maximum(self.unit, abs(value - first_value))
        divisor = jnp.where(unit > 0, unit, 1)
        shrink = self.unit / divisor  # This factor converts the old sums to the new unit.
        count = self.count + 1
        dt = time.astype(value.dtype) - self.mean_t
        df = (value - first_value) / divisor - shrink * self.mean_f
        weight = self.count / count
        added = LinearTrend(
            count=count,
            origin=first_value,
            unit=unit,
            mean_t=self.mean_t + dt / count,
            mean_f=shrink * self.mean_f + df / count,
            tt=self.tt + weight * dt * dt,
            tf=shrink * self.tf + weight * dt * df,
            ff=shrink**2 * self.ff + weight * df * df,
        )
        return select(jnp.isfinite(value), added, self)

    def p_value(self) -> Array:
        """Return P(T ≤ â/s_â), for the fitted slope â and its standard error s_â.

        T has Student's distribution with count − 2 degrees of freedom. The result is 1 if there are
        fewer than three values, or if all are equal.
        """
        testable = (self.count > 2) & (self.ff > 0)
        r_squared = jnp.where(testable, (self.tf / self.tt) * (self.tf / self.ff), 0)
        tail = _student_tail(jnp.minimum(r_squared, 1), jnp.maximum(self.count - 2, 1))
        return jnp.where(testable, jnp.where(self.tf < 0, tail, 1 - tail), 1)


def _student_tail(r_squared: Array, dof: Array) -> Array:
    """Return P(T > |t|) to within 1e-4, for Student's T with `dof` degrees of freedom.

    The statistic t is given through r² = t²/(t² + dof), the share of the variance that the line
    explains. The formulas are exact for 1 and 2 degrees of freedom. For more, Hill's (1970) series
    turns t into a normal deviate. The exact incomplete beta function would add a fifth to the time
    that a sweep takes to compile.
    """
    a = dof - 0.5
    b = 48 * a * a
    y = jnp.minimum(-a * jnp.log1p(-r_squared), 200)
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b) + y + 3
    tail = ndtr(-(series / b + 1) * jnp.sqrt(y))
    r = jnp.sqrt(r_squared)
    return jnp.where(dof == 1, jnp.arccos(r) / jnp.pi, jnp.where(dof == 2, (1 - r) / 2, tail))


@frozen
class MannKendall:
    """The Mann-Kendall rank test for a monotone trend, corrected for ties and for continuity.

    Attributes:
        values: The window's values by time, with NaN where there is none.
        score: The number of pairs of values that rise over time, less the number that fall.
        variance: The variance that the score would have without a trend.
    """

    values: Array
    score: Array
    variance: Array

    @staticmethod
    def empty(length: int, dtype: jnp.dtype) -> "MannKendall":
        """Return the test of a window that has room for `length` values, and none yet."""
        zero = jnp.zeros((), dtype)
        return MannKendall(values=jnp.full(length, jnp.nan, dtype), score=zero, variance=zero)

    def add(self, time: Array, value: Array) -> "MannKendall":
        """Compare a value with all the earlier ones and store it, unless it is not finite."""

        def count(condition: Array) -> Array:
            return jnp.sum(condition, dtype=value.dtype)

        # k values have the variance k(k − 1)(2k + 5)/18, and each group of k tied values takes the
        # same term away. One more value raises that term by k(k + 2)/3.
        seen = count(~jnp.isnan(self.values))
        tied = count(self.values == value)
        added = replace(
            self,
            values=self.values.at[time].set(value),
            score=self.score + count(self.values < value) - count(self.values > value),
            variance=self.variance + (seen * (seen + 2) - tied * (tied + 2)) / 3,
        )
        return select(jnp.isfinite(value), added, self)

    def p_value(self) -> Array:
        """Return the probability of so low a score without a trend, by the normal approximation."""
        z = (self.score - jnp.sign(self.score)) / jnp.sqrt(jnp.maximum(self.variance, 1))
        return jnp.where(self.variance > 0, ndtr(z), 1)
